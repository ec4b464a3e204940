"""A cohort's life in a size stock's steady state, and the fishery that takes it at its peak."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxfish.core.domains import POSITIVE, SHARE, single
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Fishery, Stock
from jaxfish.core.maths import all_nan_where, tiny
from jaxfish.core.model import in_domain
from jaxfish.core.results import Equilibrium, Result
from jaxfish.core.status import Status
from jaxfish.numerics.roots import bisect, differentiable_root
from jaxfish.solve import coupling
from jaxfish.solve.equilibrium import equilibrium
from jaxfish.solve.renewal import recruits_for
from jaxfish.stocks.size.stock import SizeStock

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

_PEAK_FIGURES = ("size", "share", "effort", "yield_rate", "eggs", "spawning_biomass")


def checked_size_stock(stock: Stock, verb: str, fixed_rates: bool = False) -> SizeStock:
    name = type(coupling.checked_stock(stock)).__name__
    if not isinstance(stock, SizeStock):
        raise InputError(f"{verb} needs a stock that grows through sizes, such as SizeStructured, but has a {name}.")
    if stock.fitted_to == "species":
        raise InputError(f"{verb} follows one species, and a {name} has several. Use its describe().")
    if fixed_rates and stock.density_dependent:
        raise InputError(
            f"{verb} needs growth and mortality that fishing cannot change, unlike {name}'s. Use optimize."
        )
    return stock


class Cohort(Result):
    """The life of the fish that enter as eggs. The arrays hold a value for each bin's lower edge.

    Attributes:
        sizes: Body mass in grams.
        ages: Years since the egg.
        survival: The share of the eggs that get there.
        eggs: Eggs per year.
        spawning_biomass: The total spawning biomass that lays those eggs.
        peak_size: The mass at which the cohort's biomass is greatest.
    """

    sizes: Array
    ages: Array
    survival: Array
    eggs: Array
    spawning_biomass: Array
    peak_size: Array
    _last_growth: Array

    def size_at(self, age: ArrayLike) -> Array:
        """Body mass in grams at an age in years."""
        logs, width = jnp.log(self.sizes), jnp.log(self.sizes[1] / self.sizes[0])
        # In the last bin growth slows to nothing, so the largest size is only ever approached.
        beyond = -width * jnp.expm1(-2 * self._last_growth / width * jnp.maximum(age - self.ages[-1], 0.0))
        return jnp.exp(jnp.interp(jnp.asarray(age, float), self.ages, logs) + beyond)

    def survival_to(self, size: ArrayLike) -> Array:
        """The share of the eggs that reach a body mass. The last bin counts as one size."""
        logs = jnp.log(self.survival + tiny())
        return jnp.exp(jnp.interp(jnp.log(jnp.asarray(size, float)), jnp.log(self.sizes), logs)) - tiny()

    def recruits(self, size: ArrayLike = 1.0) -> Array:
        """The fish per year that grow past a body mass."""
        return self.eggs * self.survival_to(size)

    def _summary(self) -> str:
        return f"eggs={self.eggs:.6g}, peak_size={self.peak_size:.6g}"

    def to_frame(self) -> "pd.DataFrame":
        """One row for each size."""
        return self._frame(["edge"], {"size": self.sizes, "age": self.ages, "survival": self.survival})

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Size at age, and the cohort's biomass by size."""
        return self._figures().plot_cohort(self, ax=ax)


def cohort(stock: Stock, fishery: Fishery | None = None) -> Cohort:
    """Size at age and survival by size, in the steady state of a size stock under a fishery."""
    return _cohort(equilibrium(checked_size_stock(stock, "cohort"), fishery))


@eqx.filter_jit
def _cohort(steady: Equilibrium) -> Cohort:
    stock: Any = steady.stock.prepared()
    rates, edges = stock.rates(steady.state), stock.grid.edges[:-1]
    numbers, death = stock.per_recruit(rates, steady.mortality), rates.mortality + steady.mortality
    survival = numbers * (stock.passage(rates, steady.mortality) + death)
    # Biomass peaks where growth falls to the death rate: between the centres on each side of the best edge.
    best, gain = jnp.clip(jnp.argmax(edges * survival), 1, stock.bins - 1), rates.growth - death
    shift = jnp.clip(gain[best - 1] / jnp.maximum(gain[best - 1] - gain[best], tiny()), -0.5, 1.5)
    peak = stock.sizes[best - 1] * jnp.exp(shift * stock.width)
    ages = jnp.append(0.0, jnp.cumsum(stock.width / rates.growth[:-1]))
    spawners = steady.spawning_biomass.sum()
    return Cohort(edges, ages, survival, rates.eggs, spawners, peak, rates.growth[-1], status=steady.status)


class PeakHarvest(Result):
    """The steady state of a fishery that takes a share of the fish as they pass one size.

    Attributes:
        size: The body mass at which fish are taken, in grams.
        share: The share of the fish that is taken.
        effort: The area under F, over log mass, that it takes. Infinite for a share of 1.
        yield_rate: Catch per year.
        eggs: Eggs per year.
        spawning_biomass: The total spawning biomass.
    """

    size: Array
    share: Array
    effort: Array
    yield_rate: Array
    eggs: Array
    spawning_biomass: Array
    stock: Stock

    def _summary(self) -> str:
        return self._listed(*_PEAK_FIGURES)

    def to_frame(self) -> "pd.DataFrame":
        return self._frame([], self._fields(*_PEAK_FIGURES))

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Yield against the share taken, with this one marked."""
        return self._figures().plot_peak_harvest(self, ax=ax)


def peak_harvest(stock: Stock, share: ArrayLike | None = None, *, size: ArrayLike | None = None) -> PeakHarvest:
    """The managed fishery: a share of the fish is taken at one size, and recruitment follows the spawners left.

    No F on a grid is narrow enough for this, so it is worked from the cohort's survival.

    Args:
        stock: A stock with sizes, such as a `SizeStructured`.
        share: The share taken. The default is the one with the greatest yield.
        size: Body mass in grams. The default is where an unfished cohort's biomass peaks.
    """
    stock = checked_size_stock(stock, "peak_harvest", fixed_rates=True)
    taken = None if share is None else single("share", share, SHARE)
    return _peak_harvest(stock, taken, None if size is None else single("size", size, POSITIVE))


@eqx.filter_jit
def _peak_harvest(given: SizeStock, share: Scalar | None, size: Scalar | None) -> PeakHarvest:
    stock, life = given.prepared(), cohort(given)
    size = life.peak_size if size is None else size
    rates = stock.rates(stock.guess())

    def left(share: Array) -> Array:
        return stock.per_recruit(rates, 0.0) * (1 - share * stock.grid.share_above(size))

    gain = jax.grad(lambda share: share * recruits_for(stock, left(share))[0])
    if share is None:
        low, high = bisect(lambda share: gain(share) <= 0, 0.0, 1.0, halvings=50)
        share = differentiable_root(
            lambda share: jnp.where(high == 1, share - 1, gain(share)), jnp.where(high == 1, 1.0, low)
        )
    eggs, found = recruits_for(stock, left(share))
    valid = in_domain(stock) & SHARE.contains(share) & (size >= life.sizes[0]) & (size <= life.sizes[-1])
    status = Status.first(bad_input=~valid, not_converged=~found, collapsed=eggs == 0)
    growth = jnp.interp(jnp.log(size), jnp.log(stock.sizes), rates.growth)
    effort = jnp.where(share < 1, -growth * jnp.log1p(-jnp.where(share < 1, share, 0.0)), jnp.inf)
    spawners = eggs * stock.spawning_biomass(left(share)).sum()
    values = effort, share * eggs * size * life.survival_to(size), eggs, spawners
    return PeakHarvest(size, share, *all_nan_where(values, ~status.ok), stock=given, status=status)
