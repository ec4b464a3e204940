"""The short-term forecast: draws of the last state, carried on under a target for each year."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxfish.advise.ages.history import RECRUIT_YEARS, Chance, History, biology_in, by_age, drawn_states, f_bar_weights
from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.catch_at_age import Biology, CatchAtAge
from jaxfish.core.domains import NONNEGATIVE, single
from jaxfish.core.draws import generator
from jaxfish.core.errors import InputError, require_choice, require_count
from jaxfish.core.limits import checked_count, require_size
from jaxfish.core.maths import nan_where
from jaxfish.core.results import Result
from jaxfish.core.status import Status
from jaxfish.core.tracing import change_in, constant, namespace, on_host
from jaxfish.numerics.roots import bisect, differentiable_root
from jaxfish.stocks.age_structured import aged, caught, to_spawning

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

TARGETS = ("f_factor", "f_bar", "catch", "landings", "next_ssb")
QUANTITIES = ("f_bar", "recruitment", "ssb", "catch", "landings")
_MOST_F_BAR = 10.0  # A target that needs more counts as out of reach.
_POINTS = np.array([0.5, 0.025, 0.975])

ByDraw = Float[Array, "draws ages"]


class Basis(NamedTuple):
    """All that a forecast needs but its targets. What goes by year has one more row, for the year after."""

    numbers: Float[Array, "draws ages"]
    """In the base year."""
    patterns: Float[EitherArray, "years draws ages"]
    """F before any factor."""
    survival: Float[EitherArray, "years draws ages"]
    """The factor by which noise changes the numbers."""
    recruits: Float[EitherArray, "years draws"]
    biology: Biology
    f_bar_weights: Float[EitherArray, " ages"]


def basis_of(data: CatchAtAge, history: History, years: np.ndarray, chance: Chance) -> Basis:
    xp, steps, pool = namespace(history), len(years), history.numbers[-RECRUIT_YEARS:, 0]
    numbers, f = drawn_states(data, history, years[0], chance)
    walk = by_age(data, chance.correlated(history.f_steps, steps).cumsum(0))
    survival = xp.exp(chance.normal(steps + 1, *numbers.shape) * history.n_steps)
    if chance.rng is None:
        recruits = xp.full((steps + 1, 1), pool.mean())
    else:
        recruits = pool[chance.positions(len(pool), steps + 1)]
    biology = biology_in(data, np.append(years, years[-1] + 1))
    return Basis(numbers, xp.concatenate([f[None], f * walk]), survival, recruits, biology, f_bar_weights(data))


class Course(NamedTuple):
    """The median, the low limit and the high one, of each of `QUANTITIES`. From a target out of reach on, NaN."""

    figures: Float[EitherArray, "years quantities 3"]
    risk: Float[EitherArray, " years"]
    reached: Bool[EitherArray, " years"]


def _steadied(median: Float[Array, "*rows"], values: Float[Array, "*rows draws"]) -> Float[Array, "*rows"]:
    """The median, with the mean slope of the middle fifth of the draws. Its own is that of just one of them."""
    count = values.shape[-1]
    return constant(median) + change_in(jnp.sort(values)[..., 2 * count // 5 : count - 2 * count // 5].mean(-1))


@jax.jit(static_argnames="steady")
def projected(
    basis: Basis, kinds: Int[Array, " years"], targets: Float[Array, " years"], b_lim: ArrayLike, steady: bool = False
) -> Course:
    """A kind is a position in `TARGETS`. With `steady`, the medians' slopes hold over more than a tiny change."""

    def median(values: Float[Array, " draws"]) -> Scalar:
        return _steadied(jnp.median(values), values) if steady else jnp.median(values)

    def year(carry: tuple[ByDraw, Scalar], row: tuple[Array, Array, Array]) -> tuple[tuple[ByDraw, Scalar], Course]:
        (numbers, last_level), (i, kind, target) = carry, row
        now, then = (Biology(*(table[i + later] for table in basis.biology)) for later in (0, 1))

        def landed(level: Scalar, weight: Array) -> Array:
            return caught(numbers, level * basis.patterns[i], now.natural_mortality) @ weight

        def following(level: Scalar) -> ByDraw:
            # The new year's M, and always a plus group, as in SAM's forecast.
            left = numbers * jnp.exp(-level * basis.patterns[i] - then.natural_mortality)
            return (aged(left, True) * basis.survival[i + 1]).at[:, 0].set(basis.recruits[i + 1])

        def gap(level: Scalar) -> Scalar:
            """It rises with F."""
            weight = jnp.where(
                kind == TARGETS.index("catch"), now.catch_weight, now.landed_fraction * now.landed_weight
            )
            values = jax.lax.cond(
                kind == TARGETS.index("next_ssb"),
                lambda: -_ssb(following(level), level * basis.patterns[i + 1], then),
                lambda: landed(level, weight),
            )
            return median(values) - jnp.where(kind == TARGETS.index("next_ssb"), -target, target)

        def solved() -> Scalar:
            low, high = bisect(lambda level: constant(gap(level)) >= 0, 0.0, most := _MOST_F_BAR / unit, halvings=40)
            within = (high < most) & ((low > 0) | (gap(jnp.zeros(())) <= 0))
            return nan_where(differentiable_root(gap, low), ~within)

        f_bar = basis.patterns[i] @ basis.f_bar_weights
        unit = median(f_bar)
        level = jax.lax.switch(kind, [lambda: target * last_level, lambda: target / unit, solved])
        level = nan_where(level, jnp.isnan(last_level) | ~NONNEGATIVE.contains(target))
        ssb = _ssb(numbers, level * basis.patterns[i], now)
        catches = landed(level, now.catch_weight), landed(level, now.landed_fraction * now.landed_weight)
        figures = jnp.quantile(draws := jnp.stack([level * f_bar, numbers[:, 0], ssb, *catches]), _POINTS, axis=1).T
        figures = figures.at[:, 0].set(_steadied(figures[:, 0], draws)) if steady else figures
        failed = jnp.isnan(level)
        return (following(level), level), Course(
            nan_where(figures, failed), nan_where((ssb < b_lim).mean(dtype=float), failed), ~failed
        )

    return jax.lax.scan(year, (basis.numbers, jnp.ones(())), (jnp.arange(len(kinds)), kinds, targets))[1]


def _ssb(numbers: ByDraw, f: ByDraw, biology: Biology) -> Float[Array, " draws"]:
    alive = to_spawning(f, biology.natural_mortality, biology.f_before_spawning, biology.m_before_spawning)
    return (numbers * alive) @ (biology.maturity * biology.stock_weight)


def rounded(value: float) -> str:
    """To four digits, but with no exponent for a large number."""
    return f"{value:.0f}" if value >= 1000 else f"{value:.4g}"


class Forecast(Result):
    """A short-term forecast. Each quantity is shaped (years, 3): the median, and the 2.5% and 97.5% points.

    If a target is out of reach, the status is "unreachable", and the values are NaN from its year on.

    Attributes:
        years: The years of the forecast, from the base year on.
        risk: The share of the draws whose `ssb` is below the assessment's Blim.
    """

    years: np.ndarray
    f_bar: Array
    recruitment: Array
    ssb: Array
    catch: Array
    landings: Array
    risk: Array

    def _summary(self) -> str:
        medians = self.to_frame().filter(["year", *QUANTITIES, "risk"])
        return f"medians\n{medians.to_string(index=False, na_rep='-', float_format=rounded)}\n"

    def to_frame(self) -> "pd.DataFrame":
        """One row for each year: each median, and its limits."""
        columns = {"year": self.years}
        for name, values in self._fields(*QUANTITIES).items():
            columns |= {name + side: values[..., i] for i, side in enumerate(("", "_low", "_high"))}
        return self._frame(["year"], columns | {"risk": self.risk})

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Recruitment, spawning biomass, Fbar and catch, with their limits."""
        return self._figures().plot_forecast(self, ax=ax)


def _checked(targets: Mapping[int, Mapping[str, ArrayLike]], first: int) -> dict[int, tuple[int, Numeric]]:
    form = 'Give one target for each year, as in {2030: {"f_bar": 0.3}, 2031: {"catch": 5000}}.'
    if not isinstance(targets, Mapping) or not targets:
        raise InputError(f"targets is {targets!r}. {form}")
    found = {}
    for year, target in targets.items():
        require_count("A year of the targets", year, least=first)
        if not isinstance(target, Mapping) or len(target) != 1:
            raise InputError(f"The target for {year} is {target!r}. {form}")
        ((name, value),) = target.items()
        require_choice(f"The kind of the target for {year}", name, TARGETS)
        found[year] = TARGETS.index(name), single(f"{name} in {year}", value, NONNEGATIVE)
    return found


def forecast(
    data: CatchAtAge,
    history: History,
    targets: Mapping[int, Mapping[str, ArrayLike]],
    key: PRNGKeyArray | None,
    draws: int,
    base_year: int | None,
    b_lim: ArrayLike,
) -> Forecast:
    last = int(data.years[-1])
    if base_year not in (None, last, last - 1):
        raise InputError(f"base_year is {base_year!r}. Give the last model year, {last}, or the one before.")
    given = _checked(targets, first := int(base_year or last))
    require_size("forecast years", {"The last year of the targets, less the base year,": max(given) - first})
    years, count = np.arange(first, max(given) + 1), checked_count("draws", draws)
    require_size("saved values", {"draws": count, "years": len(years), "ages": len(data.ages)})
    basis = basis_of(data, history, years, Chance(None, 1) if key is None else Chance(generator(key), count))
    kinds, values = zip(*(given.get(year, (0, 1.0)) for year in years.tolist()), strict=True)
    xp, values = namespace(basis, values, b_lim), namespace(values).array(values)
    figures, risk, reached = on_host(projected(basis, np.array(kinds), values, b_lim))
    status = Status.first(bad_input=~NONNEGATIVE.contains(values).all(), unreachable=~reached.all())
    return Forecast(years, *xp.moveaxis(figures, 1, 0), risk=risk, status=status)
