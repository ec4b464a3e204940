"""Curves over body mass, and the values that any function of body mass takes on a grid."""

import abc

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Scalar

from jaxfish.core.domains import Declared, Domain, OfSize, positive
from jaxfish.core.errors import InputError
from jaxfish.core.grid import Grid
from jaxfish.core.model import Model, size_functions

_NOTHING = 1e-6


class Curve(Model):
    """The share of fish that a gear reaches. Call it with body masses in grams."""

    size: Declared[Scalar] = positive()

    @abc.abstractmethod
    def __call__(self, sizes: ArrayLike) -> Array: ...

    @abc.abstractmethod
    def _averaged(self, grid: Grid) -> Array:
        """Its mean over each bin, so that a curve may be narrower than a bin."""

    def _bins(self, grid: Grid) -> tuple[Array, Array]:
        """Each bin's lower and upper edge, in log mass above `size`."""
        centre = jnp.log(grid.sizes / self.size)
        return centre - grid.width / 2, centre + grid.width / 2


class KnifeEdge(Curve):
    """Reaches every fish of `size` grams or more, and no other."""

    def __call__(self, sizes: ArrayLike) -> Array:
        return jnp.where(jnp.asarray(sizes) >= self.size, 1.0, 0.0)

    def _averaged(self, grid: Grid) -> Array:
        return grid.share_above(self.size)


class Logistic(Curve):
    """Reaches a share 1 / (1 + (w / size)^-steepness) of the fish of mass w.

    Attributes:
        size: The mass in grams at which half are reached.
        steepness: If 95% are reached at w95, it is log(19) / log(w95 / size).
    """

    steepness: Declared[Scalar] = positive(3.0)

    def __call__(self, sizes: ArrayLike) -> Array:
        return jax.nn.sigmoid(self.steepness * jnp.log(sizes / self.size))

    def _averaged(self, grid: Grid) -> Array:
        low, high = (jax.nn.softplus(self.steepness * edge) for edge in self._bins(grid))
        return jnp.minimum((high - low) / (self.steepness * grid.width), 1.0)


class Gillnet(Curve):
    """A normal curve in log mass, which reaches 1 at `size` grams.

    Attributes:
        size: The mass that is caught best.
        spread: The curve's standard deviation in log mass.
    """

    spread: Declared[Scalar] = positive(0.1)

    def __call__(self, sizes: ArrayLike) -> Array:
        return jnp.exp(-((jnp.log(sizes / self.size) / self.spread) ** 2) / 2)

    def _averaged(self, grid: Grid) -> Array:
        low, high = self._bins(grid)
        return normal_share(low / self.spread, high / self.spread) * jnp.sqrt(2 * jnp.pi) * self.spread / grid.width


def normal_share(low: Array, high: Array) -> Array:
    """The share of a standard normal between two limits, accurate in both tails."""
    side = jnp.where(low > 0, -1.0, 1.0)
    return side * (ndtr(side * high) - ndtr(side * low))


def on_grid(name: str, value: Array | OfSize, grid: Grid | None) -> Array:
    """A function of body mass as one value for each bin. Anything else is returned as it is."""
    if not callable(value):
        return value
    if grid is None:
        raise InputError(f"{name} is a function of body mass, but this stock has no sizes. Leave it out.")
    if isinstance(value, Curve) and grid.width is not None:
        return value._averaged(grid)
    try:
        values = jnp.asarray(value(grid.sizes), float)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} cannot be traced. Write it with jax.numpy, and with jnp.where in place of if."
        ) from error
    if values.shape not in ((), grid.sizes.shape):
        raise InputError(f"{name} gave shape {values.shape} for masses of shape {grid.sizes.shape}. Give one each.")
    return jnp.broadcast_to(values, grid.sizes.shape)


def _functions(model: Model, grid: Grid) -> list[tuple[str, OfSize, Domain, Array]]:
    """The name, the function, the domain and the values of each field that is a function of body mass."""
    named = {f"{type(model).__name__}: {name}": given for name, given in size_functions(model).items()}
    return [(name, given.value, given.domain, on_grid(name, given.value, grid)) for name, given in named.items()]


def functions_in_domain(model: Model, grid: Grid) -> Array:
    return jnp.all(jnp.array([domain.contains(values).all() for *_, domain, values in _functions(model, grid)], bool))


def require_functions(model: Model, grid: Grid) -> None:
    """Raise if a function of body mass leaves its domain, or if a curve reaches no fish. Traced values pass."""
    for name, function, domain, values in _functions(model, grid):
        if isinstance(values, Tracer):
            continue
        if not (inside := domain.contains(values)).all():
            where = jnp.argmin(inside)
            raise InputError(
                f"{name} must be {domain.wording}, but is {values.ravel()[where]:.4g} at "
                f"{grid.sizes.ravel()[where]:.4g} g."
            )
        if isinstance(function, Curve) and values.max() < _NOTHING:
            if grid.width is None:
                raise InputError(
                    f"{name}.size is {function.size:g}, so it reaches no fish: the weights at age run from "
                    f"{grid.sizes.min():.4g} to {grid.sizes.max():.4g}. Give a size among them, in their unit."
                )
            raise InputError(
                f"{name}.size is {function.size:g} g, so it reaches no fish: the stock's sizes run from "
                f"{grid.edges[0]:.4g} to {grid.edges[-1]:.4g} g. Give a mass in grams within them."
            )
