"""What every kind of fit minimizes, and what they all ask of a stock."""

import abc
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar, Shaped

from jaxfish.core.arrays import Condition, EitherArray, Numeric
from jaxfish.core.draws import Draws
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import State, Stock
from jaxfish.core.maths import divide, nan_where
from jaxfish.core.model import in_domain
from jaxfish.core.parameters import Parameters
from jaxfish.core.tracing import change_in, is_traced, namespace
from jaxfish.estimate.names import numbered as numbered
from jaxfish.fisheries.constant import ConstantF
from jaxfish.solve.coupling import meet
from jaxfish.solve.equilibrium import unfished

X = Float[Array, " parameters"]
"""The free parameters, on the real line."""
Quantities = Float[Array, " quantities"]
SAME_TIME = 1e-6
"""In years."""


class Likelihood(eqx.Module):
    """A model and its data. Every number in it may be traced.

    Attributes:
        usable: False if traced data hold a value that would have been refused, or left out, on the host.
    """

    parameters: Parameters
    usable: Bool[Condition, ""]

    @abc.abstractmethod
    def value(self, x: X) -> Scalar:
        """The negative log density of the data and of the priors."""

    def quantities(self, x: X) -> Quantities:
        """`x`, and then the logs of what follows from it, in the order of `parameters.names`."""
        return x

    def potential(self, x: X) -> tuple[Scalar, Quantities]:
        """The posterior's negative log density, and the quantities."""
        return self.value(x), self.quantities(x)

    def draw(self, x: X) -> Draws:
        """The stock, and its state at the end of the data where that follows from it."""
        return Draws(self.parameters.at(x)[0])

    def valid(self) -> Bool[Array, ""]:
        """The checks of the host, for traced values."""
        given = self.parameters
        numbers = jax.tree.leaves((given.settings, given.prior_mean, given.prior_precision))
        return in_domain(given.model) & self.usable & jnp.isfinite(jnp.hstack(numbers)).all()


def moving_optimum(likelihood: Likelihood, x: X, covariance: Float[Array, "parameters parameters"]) -> X:
    """An optimum, with its gradient in the likelihood's numbers by the implicit function theorem."""
    return x - covariance @ change_in(jax.grad(likelihood.value)(x))


def require_inside(given: Parameters) -> X:
    """The given values on the real line, where they must be finite."""
    x = given.to_real(given.values)
    for i in () if is_traced(x) else np.flatnonzero(~np.isfinite(x)):
        raise InputError(
            f"{given.labels[i]} is {given.values[i]:g}, the edge of its domain. Start a free field inside it."
        )
    return x


class Outline(NamedTuple):
    """What is known of a stock before any number is computed."""

    states: int
    reference_points: tuple[str, ...]


@jax.jit(static_argnums=1)
def _outlined(arrays: Stock, rest: Stock) -> tuple[State, dict[str, Array]]:
    stock = eqx.combine(arrays, rest)
    return stock.guess(), stock.reference_points()


def outline(stock: Stock) -> Outline:
    guess, points = _outlined.eval_shape(*eqx.partition(stock, eqx.is_array))  # JAX remembers the answer.
    return Outline(sum(leaf.size for leaf in jax.tree.leaves(guess)), tuple(points))


def unfished_or_nan(stock: Stock) -> State:
    state, found = unfished(stock)
    return jax.tree.map(lambda leaf: nan_where(leaf, ~found), state)


def return_rate(stock: Stock, depletion: Numeric = 1.0) -> Scalar:
    """The rate per year at which a small loss is made good, at a share of the unfished state. It limits a step."""

    def growth(state: State) -> Scalar:
        return stock.biomass(meet(stock, ConstantF(0.0), jnp.zeros(()), state, None).change).sum()

    state = jax.tree.map(lambda leaf: depletion * leaf, unfished_or_nan(stock))
    return -jax.jvp(growth, (state,), (state,))[1] / stock.biomass(state).sum()


def depleted(stock: Stock, state: State, depletion: Scalar) -> State:
    """Whatever in the state is not biomass, such as a resource, stays as it is."""
    full = stock.biomass(state)
    shares = jax.tree.map(divide, stock.from_biomass(depletion * full), stock.from_biomass(full))
    return jax.tree.map(jnp.multiply, state, shares)


def bucket(length: int, least: int) -> int:
    """Room for `length` rows. Few sizes are used, so that series of different lengths share a compiled program."""
    return least * 2 ** max(0, math.ceil(math.log2(max(length, 1) / least)))


def padded(values: Shaped[EitherArray, " values"], length: int, fill: float = 0) -> Any:
    return namespace(values).concatenate([values, np.full(length - len(values), fill, values.dtype)])


def checked_timing(timing: Any) -> Any:
    if isinstance(timing, Mapping):
        return {name: checked_timing(share) for name, share in timing.items()}
    if not isinstance(timing, int | float | np.number) or not 0 <= timing <= 1:
        raise InputError(f"index_timing must be a share of the year, from 0 to 1, but is {timing!r}.")
    return timing if isinstance(timing, float) else float(timing)
