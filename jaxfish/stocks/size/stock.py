"""A stock on a grid of sizes. A model gives its rates, and all that follows from them is here."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxfish.core.arrays import Condition
from jaxfish.core.domains import Declared, nonnegative
from jaxfish.core.errors import InputError, require_choice, require_number
from jaxfish.core.grid import Grid
from jaxfish.core.interfaces import Fishery, Stock, View
from jaxfish.core.limits import checked_count
from jaxfish.core.maths import tiny
from jaxfish.core.model import Model, require_single, size_functions
from jaxfish.core.selectivity import functions_in_domain, on_grid, require_functions
from jaxfish.stocks.size import transport
from jaxfish.stocks.size.transport import SCHEMES, Transport

_LEAST_BINS = 10
_GAUSS = 0.15**0.5  # The outer nodes of the three-point rule, in bins from the centre.


class Rates(NamedTuple):
    growth: Array
    """Of log mass, per year, at each bin's centre."""
    edge_growth: Array
    """The same at its upper edge."""
    mortality: Array
    """From natural causes."""
    eggs: Array
    """Fish that enter each species' first bin, per year."""
    model: PyTree = None
    """Whatever else the model works out on the way."""


class Tables(NamedTuple):
    """What depends on the parameters alone, and so need not be computed at every step."""

    grid: Grid
    maturity: Array
    catchability: Array
    guess: Array
    model: PyTree
    """Whatever else the model's `rates` needs."""
    egg_factor: Array | float = 1.0
    """This year's factor on the eggs."""
    reached: Any = None
    """1 from the bin that each species' eggs enter, where that is not the first."""


def _slowest() -> float:
    """Where growth stops, the schemes' formulas are 0/0."""
    return tiny() ** 0.4


def _ends(rates: Rates) -> Array:
    return transport.is_last(rates.growth) | (rates.growth <= _slowest())


class SizeStock(Stock):
    """Fish that enter as eggs, grow and die. The state is the number of fish in each bin."""

    density_dependent: ClassVar[bool]
    """Whether growth and mortality depend on the state. Eggs always may."""
    # F that leaves no fish in a bin. A catch that cannot be met drives F here, and takes all that grows in.
    most_mortality: ClassVar[float | None] = 1e6

    bins: eqx.AbstractVar[int]
    scheme: eqx.AbstractVar[str]
    w_egg: eqx.AbstractVar[Declared[Array]]
    w_mat: eqx.AbstractVar[Declared[Array]]
    w_inf: eqx.AbstractVar[Declared[Array]]
    time_step: eqx.AbstractVar[float]

    _: dataclasses.KW_ONLY
    catchability: Any = nonnegative(1.0, by_size=True)
    recruitment_noise: Any = nonnegative(None)
    _tables: Tables | None = eqx.field(default=None, repr=False)

    @abc.abstractmethod
    def _tabulate(self, grid: Grid) -> tuple[Array, Array, PyTree]:
        """The `maturity`, `guess` and `model` of the tables."""

    @abc.abstractmethod
    def _rates(self, numbers: Array, tables: Tables) -> Rates: ...

    def __check_init__(self) -> None:
        self._match_labels()
        name = type(self).__name__
        checked_count("bins", self.bins, f"{name}: bins", _LEAST_BINS)
        require_choice(f"{name}: scheme", self.scheme, SCHEMES)
        require_number(f"{name}: time_step", self.time_step)
        self._check_shapes()
        require_single(self)
        for small, large in (("w_egg", "w_mat"), ("w_mat", "w_inf")):
            low, high = getattr(self, small).max(), getattr(self, large).min()
            if not isinstance(low, Tracer) and not isinstance(high, Tracer) and not float(low) < float(high):
                raise InputError(f"{name}: {small} is {low:g} g, but must be below {large}, which is {high:g} g.")
        self._check_functions(self)
        self._check_model()

    def _check_shapes(self) -> None:
        if np.shape(self.catchability) not in ((), (self.bins,)):
            raise InputError(
                f"{type(self).__name__}: catchability has shape {np.shape(self.catchability)}. "
                f"Give one number, {self.bins} for the bins, or a function of body mass."
            )

    def _check_model(self) -> None:
        """The model's own checks, which may rely on a sound grid."""

    def consistent(self) -> Condition:
        return jnp.all((self.w_egg < self.w_mat) & (self.w_mat < self.w_inf)) & functions_in_domain(self, self.grid)

    def _check_functions(self, model: Model) -> None:
        if size_functions(model):
            with jax.ensure_compile_time_eval():
                require_functions(model, self.grid)

    def check(self, fishery: Fishery) -> None:
        self._check_functions(fishery)
        with jax.ensure_compile_time_eval():
            for message, applies in fishery.misfits(self.grid).items():
                if not isinstance(applies, Tracer) and applies:
                    sizes = f"the stock's sizes run from {self.w_egg:g} to {self.w_inf:g} g"
                    raise InputError(f"{message.format_map(vars(fishery))}: {sizes}.")

    def accepts(self, fishery: Fishery) -> Array:
        misfits = jnp.array(list(fishery.misfits(self.grid).values()), bool)
        return functions_in_domain(fishery, self.grid) & ~misfits.any()

    def _crossing(self, growth: Callable[[Array], Array], grid: Grid) -> Array:
        """For a growth rate by mass, the steady one that would cross each bin in the time that fish really take.

        Growth slows so sharply near w_inf that its value at the centre understates that time, and so the deaths.
        Upwind keeps the centre's value, as the sources that use it do.
        """
        centre = growth(grid.sizes)
        if self.scheme == "upwind":
            return centre
        below, above = (growth(grid.sizes * jnp.exp(side * _GAUSS * grid.width)) for side in (-1, 1))
        return jnp.where(transport.is_last(centre), centre, 18 / (5 / below + 8 / centre + 5 / above))

    @property
    def grid(self) -> Grid:
        return self._new_grid() if self._tables is None else self._tables.grid

    def _new_grid(self) -> Grid:
        return Grid.spanning(self.w_egg, self.w_inf, self.bins)

    @property
    def crossed(self) -> Array:
        """What the growth of log mass is divided by, to give bins per year."""
        return self.width

    @property
    def first_order(self) -> bool:
        """Whether `simulate` takes one semi-implicit stage a step, to match another program."""
        return False

    def one_stage(self, state: Array, rates: Rates, f: Array, dt: Array) -> Array:
        """The state after such a step."""
        return self.transport(state, rates, f).implicit(state, dt)

    def fish(self, state: Array) -> Array:
        """The numbers of fish. A state may have further rows, such as a resource's."""
        return state

    def with_fish(self, fish: Array, rates: Rates) -> Array:
        """The state with these fish, and the rest at its balance under these rates."""
        return fish

    def inflow(self, fish: Array, rates: Rates) -> Array:
        """The recruits per year that would maintain each species' first bin, unfished."""
        first = self._egg_bin()
        return (first * fish).sum(-1) / (first * self.per_recruit(rates, 0.0)).sum(-1)

    def _reached(self) -> Array | float:
        return 1.0 if self.tables.reached is None else self.tables.reached

    def _egg_bin(self) -> Array:
        reached = jnp.ones(self.bins) if self.tables.reached is None else self.tables.reached
        return reached - transport.from_below(reached)

    @property
    def sizes(self) -> Array:
        """Body mass in grams at each bin's centre."""
        return self.grid.sizes

    @property
    def width(self) -> Array:
        """The step in log mass."""
        return self.grid.width

    @property
    def tables(self) -> Tables:
        return self._new_tables() if self._tables is None else self._tables

    def _new_tables(self) -> Tables:
        grid = self.grid
        maturity, guess, model = self._tabulate(grid)
        return Tables(grid, maturity, on_grid("catchability", self.catchability, grid), guess, model)

    def _with(self, tables: Tables) -> Self:
        return eqx.tree_at(lambda stock: stock._tables, self, tables, is_leaf=lambda leaf: leaf is None)

    def prepared(self) -> Self:
        return self._with(self.tables)

    def _unprepared(self) -> Self:
        return (
            self if self._tables is None else eqx.tree_at(lambda stock: stock._tables, self, replace_fn=lambda _: None)
        )

    def _fixed_grid(self) -> Grid:
        return self.grid

    @property
    def is_random(self) -> bool:
        return self.recruitment_noise is not None

    def in_year(self, key: PRNGKeyArray) -> Self:
        noise = self.recruitment_noise
        return self._with(
            self.tables._replace(
                egg_factor=jnp.exp(noise * jax.random.normal(key, self.tables.maturity.shape[:-1]) - noise**2 / 2)
            )
        )

    def refined(self, factor: int) -> Self:
        """A copy with this many times the bins and the time steps."""
        return dataclasses.replace(self, bins=factor * self.bins, time_step=self.time_step / factor)

    def guess(self) -> Array:
        return self.tables.guess

    def biomass(self, state: Array) -> Array:
        return self.fish(state) * self.sizes

    def from_biomass(self, biomass: Array) -> Array:
        return biomass / self.sizes

    def spawning_biomass(self, state: Array) -> Array:
        return self.biomass(state) * self.tables.maturity

    def perturb(self, state: Array, factor: ArrayLike) -> Array:
        """The factor may differ by species."""
        return state * jnp.asarray(factor)[..., None]

    def by_group(self, amounts: Array) -> Array:
        return amounts.sum(-1)

    def rates(self, state: Array) -> Rates:
        tables = self.tables
        growth, edge_growth, mortality, eggs, model = self._rates(state, tables)
        growth, edge_growth = jnp.maximum(growth, _slowest()), jnp.maximum(edge_growth, _slowest())
        return Rates(growth, edge_growth, mortality, eggs * tables.egg_factor, model)

    def _reading(self, rates: Rates) -> Array:
        """The biomass density that pays for effort, for each unit of a bin's outflow.

        It is read at the upper edge, where the fitted scheme gives it exactly. Effort that held each bin's
        mean at a threshold would alternate from bin to bin. Upwind, and in the last bin, the mean is right.
        """
        mean = self.sizes / rates.growth * self.crossed / self.width
        return jnp.where(_ends(rates) | (self.scheme == "upwind"), mean, self.grid.upper / rates.edge_growth)

    def passage(self, rates: Rates, f: Array | float) -> Array:
        """The rate per fish at which each bin passes fish to the next, in a steady state."""
        return transport.passage(self.scheme, rates.growth / self.crossed, rates.mortality + f)

    def view(self, state: Array, rates: Rates, f: Array) -> View:
        density = self.biomass(state) / self.width
        outflow = self.fish(state) * jnp.where(_ends(rates), rates.growth / self.crossed, self.passage(rates, f))
        return View(
            biomass=density,
            production=density * rates.growth,
            catchability=self.tables.catchability,
            width=self.width,
            sizes=self.sizes,
            available=outflow * self._reading(rates),
            at_edges=self.scheme != "upwind",
        )

    def transport(self, state: Array, rates: Rates, f: Array) -> Transport:
        entry = self._egg_bin() * rates.eggs[..., None]
        flows = Transport(entry, self.passage(rates, f), rates.mortality, f)
        return transport.limited(flows, self.fish(state)) if self.scheme == "limited" else flows

    def derivative(self, state: Array, rates: Rates, f: Array) -> Array:
        return self.transport(state, rates, f).change(state)

    def per_recruit(self, rates: Rates, f: Array | float) -> Array:
        """The steady numbers from one recruit a year, if growth and mortality stayed as they are."""
        return transport.steady_numbers(self.scheme, rates.growth / self.crossed, rates.mortality + f, self._reached())

    def mortality_to_cap(self, rates: Rates, log_density: Array, share: Array | float) -> Array:
        """The least F that holds the steady available density, from one recruit a year, at a cap or below."""
        log_cap = log_density - jnp.log(self._reading(rates))
        return transport.mortality_to_cap(
            self.scheme, rates.growth / self.crossed, rates.mortality, log_cap, share, self._reached()
        )
