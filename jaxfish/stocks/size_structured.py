"""A Beverton-Holt stock in body mass: growth and natural mortality are fixed functions of size."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Scalar

from jaxfish.core.arrays import Condition
from jaxfish.core.domains import (
    NONNEGATIVE,
    POSITIVE,
    Declared,
    OfSize,
    as_floats,
    as_function,
    nonnegative,
    positive,
    real,
)
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.grid import Grid
from jaxfish.core.interfaces import Catches
from jaxfish.core.maths import tiny
from jaxfish.core.model import refuse_unless
from jaxfish.core.selectivity import on_grid
from jaxfish.stocks.size import transport
from jaxfish.stocks.size.recruitment import NAMED, Recruitment
from jaxfish.stocks.size.stock import Rates, SizeStock, Tables

_PROBES = (1e-6, 1e-3, 0.1, 0.2, 0.5, 1.0)  # Shares of the unfished spawners at which a user's curve is checked.


def _recruitment(given: str | Recruitment | Callable[[Array], Array]) -> Callable[[Array], Array]:
    if isinstance(given, Recruitment) or callable(given):
        return as_function(given)
    require_choice("SizeStructured: recruitment, unless it is a function,", given, NAMED)
    return NAMED[given]()


class SizeStructured(SizeStock):
    """Fish that grow and die at rates set by their body mass w, in grams.

    dn/dt = -d(G n)/dw - (mu + F) n, with G n = R at the egg. Unless you give your own functions,
    G = b k w ((w/w_inf)^(-1/b) - 1) and mu = natural_mortality (w/w_inf)^(-mortality_exponent).

    Attributes:
        recruitment: "constant", "beverton-holt", "ricker", a `BevertonHolt` or a `Ricker` with its steepness,
            or your own function from spawning biomass to eggs per year.
        bins: How many bins lie between the egg and `w_inf`.
        scheme: "fitted", "upwind", or "limited" for sharp cohorts.
        k: Von Bertalanffy's growth rate, per year.
        b: The exponent of length in body mass.
        w_egg: The mass at which fish enter.
        w_mat: The mass above which they spawn.
        w_inf: The largest mass.
        natural_mortality: The natural mortality per year at `w_inf`.
        mortality_exponent: How fast it falls with mass.
        recruits: Eggs per year in the unfished stock. It sets the unit of biomass. With your own recruitment
            function it is only a first guess.
        growth: Your own G, in grams per year, as a function of mass.
        mortality: Your own mu, per year, as a function of mass.
        catchability: F per unit of effort: one number, one for each bin, or a function of mass.
        recruitment_noise: The log standard deviation of a yearly factor on the eggs, whose mean is 1.
        time_step: The longest step of `simulate`, in years.
    """

    density_dependent: ClassVar[bool] = False

    recruitment: Callable[[Array], Array] = eqx.field(default="constant", converter=_recruitment)
    bins: int = eqx.field(default=200, static=True)
    scheme: str = eqx.field(default="fitted", static=True)
    _: dataclasses.KW_ONLY
    k: Declared[Scalar] = positive(0.2)
    b: Declared[Scalar] = positive(3.0)
    w_egg: Declared[Scalar] = positive(0.001)
    w_mat: Declared[Scalar] = positive(590.0)
    w_inf: Declared[Scalar] = positive(2000.0)
    natural_mortality: Declared[Scalar] = positive(0.3)
    mortality_exponent: Declared[Scalar] = real(0.2)
    recruits: Declared[Scalar] = positive(74.995263)
    growth: Declared[Array | OfSize | None] = nonnegative(None, by_size=True)
    mortality: Declared[Array | OfSize | None] = nonnegative(None, by_size=True)
    time_step: float = eqx.field(default=1 / 32, static=True)

    @classmethod
    def from_life_history(
        cls,
        *,
        l_inf: ArrayLike,
        k: ArrayLike,
        a: ArrayLike,
        b: ArrayLike = 3.0,
        l_mat: ArrayLike,
        natural_mortality: ArrayLike,
        steepness: ArrayLike,
        t0: ArrayLike = 0.0,
        recruitment: str = "beverton-holt",
        **fields: Any,
    ) -> "SizeStructured":
        """A stock from length = l_inf (1 - exp(-k (age - t0))) and mass in grams = a length^b.

        Fish enter at their mass at age 0, or at 0.001 g if that is less. Natural mortality is the same at all
        sizes unless you give a `mortality_exponent`. Any other field of the stock may follow, such as `recruits`.
        """
        require_choice("recruitment", recruitment, ("beverton-holt", "ricker"))
        given = {"l_inf": l_inf, "k": k, "a": a, "b": b, "l_mat": l_mat}
        for name, value in given.items():
            POSITIVE.require(name, as_floats(value))
        NONNEGATIVE.require("-t0", -as_floats(t0))
        length, rate, scale, power, mature = map(as_floats, given.values())
        with jax.ensure_compile_time_eval():
            first = length * -jnp.expm1(rate * as_floats(t0))
            ordered = (first < mature) & (mature < length)
            if not isinstance(ordered, Tracer) and not ordered.all():
                raise InputError(f"l_mat is {mature}. It must lie between the length at age 0, {first}, and l_inf.")
            w_egg = jnp.maximum(scale * jnp.maximum(first, tiny()) ** power, 0.001)
            masses = {"w_egg": w_egg, "w_mat": scale * mature**power, "w_inf": scale * length**power}
        rates = {"k": k, "b": b, "natural_mortality": natural_mortality, "mortality_exponent": 0.0}
        return cls(NAMED[recruitment](steepness), **(masses | rates | fields))

    def _check_model(self) -> None:
        for name in ("growth", "mortality"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise InputError(f"SizeStructured: {name} must be a function of body mass, or left out.")
        if self.growth is not None or self.mortality is not None or not isinstance(self.recruitment, Recruitment):
            refuse_unless(lambda: {f"SizeStructured: {what}.": holds for what, holds in self._requirements().items()})

    def _requirements(self) -> dict[str, Array]:
        """What a user's functions must do, beyond being 0 or more at each size."""
        tables = self.tables
        rates, spawners = tables.model
        eggs = jax.vmap(lambda share: self._rates(share * tables.guess, tables).eggs)(jnp.array(_PROBES))
        return {
            "growth must be above 0 up to w_mat, or no fish would spawn": jnp.all(
                (rates.growth > tiny()) | (self.sizes > self.w_mat)
            ),
            "mortality must be above 0 at the largest sizes, or fish would pile up there for ever": jnp.all(
                (rates.mortality > 0) | (rates.growth > tiny()).at[-1].set(False)
            ),
            "recruitment must give a finite number of eggs, 0 or more, for any spawning biomass": jnp.all(
                NONNEGATIVE.contains(eggs) | ~jnp.isfinite(spawners)
            ),
        }

    def consistent(self) -> Condition:
        return super().consistent() & jnp.all(jnp.array(list(self._requirements().values())))

    def _growth(self, sizes: Array) -> Array:
        """G / w, the growth of log mass."""
        if self.growth is not None:
            return jnp.maximum(on_grid("growth", self.growth, Grid(sizes, self.width)) / sizes, tiny())
        return self.b * self.k * jnp.expm1(jnp.log(self.w_inf / sizes) / self.b)

    def _mortality(self, grid: Grid) -> Array:
        if self.mortality is not None:
            return on_grid("mortality", self.mortality, grid)
        return self.natural_mortality * (grid.sizes / self.w_inf) ** -self.mortality_exponent

    def _tabulate(self, grid: Grid) -> tuple[Array, Array, tuple[Rates, Scalar]]:
        # The last bin's upper edge is never used, and a user's function may not be finite there.
        edge_growth = self._growth(grid.upper.at[-1].set(grid.sizes[-1]))
        rates = Rates(
            self._crossing(self._growth, grid), edge_growth, self._mortality(grid), jnp.asarray(self.recruits)
        )
        unfished = rates.eggs * transport.steady_numbers(self.scheme, rates.growth / grid.width, rates.mortality)
        maturity = grid.share_above(self.w_mat)
        return maturity, unfished, (rates, (maturity * grid.sizes * unfished).sum())

    def _rates(self, numbers: Array, tables: Tables) -> Rates:
        rates, unfished_spawners = tables.model
        spawners = (tables.maturity * tables.grid.sizes * numbers).sum()
        if isinstance(self.recruitment, Recruitment):
            return rates._replace(eggs=self.recruits * self.recruitment.relative(spawners / unfished_spawners))
        return rates._replace(eggs=jnp.asarray(self.recruitment(spawners), float))

    def start_ranges(self, catches: Catches) -> dict[str, tuple[float, float]]:
        recruits = float(catches.largest * self.recruits / self.biomass(self.guess()).sum())
        return {"recruits": (recruits, 100 * recruits)}

    def search_limits(self, catches: Catches) -> dict[str, tuple[float, float]]:
        recruits = self.start_ranges(catches)["recruits"][0]
        steepest = 1.0 if isinstance(self.recruitment, NAMED["beverton-holt"]) else 5.0
        return {"recruits": (0.05 * recruits, 1e5 * recruits), "recruitment.steepness": (0.21, steepest)}
