"""A stock says how fish grow and die. A fishery says what mortality they meet. They share a `View`."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, Scalar

from jaxfish.core.domains import OfSize
from jaxfish.core.errors import InputError
from jaxfish.core.grid import Grid
from jaxfish.core.hooks import Catches as Catches
from jaxfish.core.hooks import ClosedForms, FitHints, Labels, RandomYears, RunHooks, SteadyForms, StockLimits
from jaxfish.core.hooks import Held as Held
from jaxfish.core.selectivity import on_grid

State = PyTree
"""A stock's state: any pytree of amounts that cannot be negative."""
Own = PyTree
"""A fishery's own state: any pytree."""
ByCompartment = Float[Array, "*compartments"]


class Start(NamedTuple):
    """A whole state, to give as `initial`."""

    state: State


class View(eqx.Module):
    """All that a fishery sees of a stock. Amounts are densities: per unit of the compartment's `width`.

    Attributes:
        biomass: Biomass density. Its shape is the shape of the compartments.
        production: Density of production, in mass per year.
        catchability: F per unit of effort in each compartment. It may depend on the state.
        width: The step in log mass on a size stock, and otherwise 1.
        sizes: Body mass in grams, on a size stock.
        gears: F per unit of each gear's effort, shaped (gears, *compartments), on a stock that has gears.
        available: The density that pays for effort, where that differs from `biomass`. It may depend on F.
        growth_rate: Production per biomass as biomass vanishes, on a stock that has such a limit.
        at_edges: Whether `available` is read at each bin's upper edge, and not at its centre.
        weights: The body mass of each age, on a stock that has ages.
        selectivity: The stock's own selectivity, for a fishery that gives no pattern.
    """

    biomass: ByCompartment
    production: ByCompartment
    catchability: ByCompartment | float = 1.0
    width: Array | float = 1.0
    sizes: Array | None = None
    gears: Float[Array, "gears *compartments"] | None = None
    available: ByCompartment | None = None
    growth_rate: ByCompartment | None = None
    at_edges: bool = eqx.field(default=False, static=True)
    weights: ByCompartment | None = None
    selectivity: ByCompartment | None = None

    @property
    def grid(self) -> Grid | None:
        return None if self.sizes is None else Grid(self.sizes, self.width)  # pyright: ignore[reportArgumentType]

    def where_available(self, values: Array) -> Array:
        """Values at the bins' centres, moved to where `available` is read. A zero stays in its own bin."""
        if not self.at_edges:
            return values
        above = jnp.concatenate([values[..., 1:], values[..., -1:]], -1)
        both = (values > 0) & (above > 0)
        return values * jnp.sqrt(jnp.where(both, above, 1.0) / jnp.where(both, values, 1.0))

    def per_compartment(self, name: str, value: ArrayLike | OfSize) -> Array:
        """Spread a fishery's field over the compartments. It may be a function of body mass."""
        if callable(value):
            grid = self.grid if self.weights is None else Grid.at(self.weights)
            return jnp.broadcast_to(on_grid(name, value, grid), jnp.shape(self.biomass))
        shape = jnp.shape(self.biomass)
        if jnp.size(value) == 1:
            return jnp.broadcast_to(jnp.reshape(value, ()), shape)
        sizes = zip(jnp.shape(value), shape, strict=False)
        if jnp.ndim(value) != len(shape) or any(given not in (1, wanted) for given, wanted in sizes):
            raise InputError(
                f"{name} has shape {jnp.shape(value)}, but the stock's compartments have shape {shape}. Give "
                "one number, or one for each compartment. To run many values, use jax.vmap or jaxfish.sweep."
            )
        return jnp.broadcast_to(value, shape)

    def selected(self, selectivity: ArrayLike | OfSize | None, amount: ArrayLike = 1.0) -> Array:
        """The share of each compartment that a gear reaches.

        None stands for the stock's own selectivity, unless the fishery's `amount` already differs by compartment.
        Without either, all are reached.
        """
        selectivity = self.selectivity if selectivity is None and jnp.size(amount) == 1 else selectivity
        return self.per_compartment("selectivity", 1.0 if selectivity is None else selectivity)

    def mortality_from_effort(self, effort: ArrayLike) -> Array:
        """F from one effort for all, or one for each gear (for each compartment, if there are no gears)."""
        if self.gears is None:
            return self.per_compartment("effort", effort) * self.catchability
        count = len(self.gears)
        if jnp.shape(effort) not in ((), (count,)):
            raise InputError(f"effort has shape {jnp.shape(effort)}. Give one number, or {count}: one a gear.")
        return jnp.tensordot(jnp.broadcast_to(effort, (count,)), self.gears, 1)


class Stock(ClosedForms, FitHints, RandomYears, StockLimits, Labels):
    """How fish grow and die. Write `guess`, `view` and `derivative`; the other methods have defaults.

    Every method must be pure, and finite at a state of zero. The base classes hold further hooks, all optional.
    """

    @abc.abstractmethod
    def guess(self) -> State:
        """A positive state near the unfished one. It also sets the scale for the solvers' tolerances."""

    def rates(self, state: State) -> PyTree:
        """Whatever `view` and `derivative` both need, such as growth and predation, computed once."""
        return None

    @abc.abstractmethod
    def view(self, state: State, rates: PyTree, f: ByCompartment) -> View:
        """What a fishery sees. Only `available` may depend on `f`."""

    @abc.abstractmethod
    def derivative(self, state: State, rates: PyTree, f: ByCompartment) -> State:
        """The state's rate of change, per year, under fishing mortality `f` in each compartment."""

    def turn_year(self, state: State) -> State:
        """The state after whatever happens all at once at each year's end, such as aging and recruitment."""
        return state

    def biomass(self, state: State) -> ByCompartment:
        """Biomass in each compartment, linear in the state. By default the state is the biomass."""
        return state

    def from_biomass(self, biomass: ByCompartment) -> State:
        """The state with this biomass in each compartment, and defaults for the rest."""
        return biomass

    def spawning_biomass(self, state: State) -> ByCompartment:
        """The mature part of each compartment's biomass."""
        return self.biomass(state)

    def by_group(self, amounts: ByCompartment) -> Float[Array, "*groups"]:
        """Totals for each species or level. A size stock sums over its sizes here."""
        return amounts

    def perturb(self, state: State, factor: ArrayLike) -> State:
        """The state after a year's process error, which multiplies the fish by a factor."""
        return jax.tree.map(lambda leaf: leaf * factor, state)

    def prepared(self) -> "Stock":
        """A copy that holds whatever depends on the parameters alone. A verb calls this once, before its loops."""
        return self

    def _unprepared(self) -> "Stock":
        """A copy without what `prepared` holds, so that its fields may be changed."""
        return self

    def _fixed_grid(self) -> tuple[Array, Array | float] | None:
        """What gives the compartments their meaning, and so cannot change during a run."""
        state = self.guess()
        view = self.view(state, self.rates(state), jnp.zeros_like(self.biomass(state)))
        return None if view.sizes is None else (view.sizes, view.width)


def turns_year(stock: Stock) -> bool:
    """Whether the stock has a `turn_year` of its own."""
    return type(stock).turn_year is not Stock.turn_year


class Fishery(SteadyForms, RunHooks):
    """What fishing mortality a stock meets. Write `mortality`; the other methods have defaults.

    The base classes hold further hooks, all optional.
    """

    @abc.abstractmethod
    def mortality(self, t: Scalar, own: Own, view: View) -> ArrayLike:
        """F per year in each compartment, `t` years into the run."""

    def start(self, view: View, key: PRNGKeyArray | None) -> Own:
        """The fishery's own first state."""
        return None

    def derivative(self, t: Scalar, own: Own, view: View) -> Own:
        """The rate of change of `own`, with None for each part that changes only by `decide`.

        The parts that flow should be free of units and of order one, as logarithms are.
        """
        return None

    @property
    def interval(self) -> float | None:
        """Years between calls of `decide`, as a plain number, or None if it makes no decisions."""
        return None

    def decide(self, t: Scalar, own: Own, view: View, key: PRNGKeyArray | None) -> Own:
        """The state after a decision."""
        return own

    def jumps(self) -> Float[Array, "jumps"] | None:
        """The times at which `mortality` jumps, other than decisions."""
        return None

    def residual(self, own: Own, view: View) -> Own:
        """Zero at the steady state. It must equal `derivative`, except where it holds a part at a limit."""
        return self.derivative(jnp.zeros(()), own, view)

    def effort_in_use(self, t: Scalar, own: Own, view: View) -> Array | None:
        """The effort in use, for a fishery that works by effort. Its sum is what costs are paid on."""
        return None
