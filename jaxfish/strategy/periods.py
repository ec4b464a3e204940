"""What managers read of a closed loop, for each period of years."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfish.core.arrays import Numeric
from jaxfish.core.domains import NONNEGATIVE
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.interfaces import Stock
from jaxfish.core.tracing import on_host
from jaxfish.solve import coupling
from jaxfish.strategy.closed_loop import UNITS, Plan, World, as_share
from jaxfish.strategy.msy import Msy, has_msy
from jaxfish.strategy.paths import Paths, Window, during
from jaxfish.strategy.rules import by_gears

_USUAL = {"short": (1, 5), "medium": (6, 10), "long": (11, np.inf)}


def checked_window(name: str, window: object, years: int) -> Window:
    whole = isinstance(window, tuple | list) and all(isinstance(x, int | np.integer) for x in window)
    if (
        not isinstance(window, tuple | list)
        or not whole
        or len(window) != 2
        or not 1 <= window[0] <= window[1] <= years
    ):
        raise InputError(
            f"{name} is {window!r}, but the run has years 1 to {years}. Give a first and a last year among those."
        )
    return int(window[0]), int(window[1])


def checked_periods(periods: Mapping[str, Window] | None, years: int) -> dict[str, Window]:
    if periods is None:
        usual = {name: (first, int(min(last, years))) for name, (first, last) in _USUAL.items() if first <= years}
        return (usual if len(usual) > 1 else {}) | {"all": (1, years)}
    if not isinstance(periods, Mapping) or not periods:
        raise InputError(f'periods is {periods!r}. Give each a name, as in {{"short": (1, 5), "long": (11, 20)}}.')
    return {str(name): checked_window(f'The period "{name}"', window, years) for name, window in periods.items()}


def checked_limit(stock: Stock, limit: ArrayLike, unit: str) -> Numeric:
    require_choice("risk_unit", unit, UNITS)
    if unit == "b_msy" and not has_msy(stock):
        raise InputError(
            f"{type(stock).__name__} has several species or levels, and so no one Bmsy. "
            'Give risk_unit="unfished" or "biomass".'
        )
    return coupling.checked_floor(stock, "risk_limit", limit, *[NONNEGATIVE] * (unit != "unfished"))


class References(NamedTuple):
    """With a row for each replicate, or one for them all."""

    spawners: Float[np.ndarray, "replicates groups"]
    """Unfished."""
    msy: Msy | None

    @classmethod
    def of(cls, world: World, rule: Plan) -> "References":
        spawners, msy = on_host(
            _references(world.shared(), rule, world.draws, has_msy(world.stock) and not by_gears(rule))
        )
        return cls(spawners.reshape(len(spawners), -1), msy)

    def as_share(self, limit: Numeric, unit: str) -> Float[np.ndarray, "replicates groups"]:
        msy = self.msy and Msy(*(column[:, None] for column in self.msy))
        return np.asarray(as_share(np.ravel(limit)[None], unit, self.spawners, msy))  # pyright: ignore


@eqx.filter_jit
def _references(world: World, rule: Plan, draws: object, with_msy: bool) -> tuple[Array, Msy | None]:
    if draws is None:
        return jax.tree.map(lambda leaf: leaf[None], world.references(rule, None, with_msy)[1::2])
    return eqx.filter_vmap(lambda draw: world.references(rule, draw, with_msy)[1::2])(draws)


def by_period(
    paths: Paths,
    opening: Float[np.ndarray, " replicates"],
    below: np.ndarray,
    references: References,
    periods: Mapping[str, Window],
) -> list[dict[str, float | str]]:
    """`below` says whether each year and replicate counts toward the risk."""
    paths, rows = on_host(paths), []
    healthy = green = np.full(below.shape, np.nan)
    if references.msy is not None:
        target = references.as_share(1.0, "b_msy")[:, 0]
        known = np.where(np.isnan(target), np.nan, 1.0)
        healthy = known * (np.vstack([opening, paths.spawning]) >= target)
        green = healthy[1:] * (np.asarray(paths.fishing) <= references.msy.fishing)
    shut = (paths.quota if paths.mixed is None or paths.mixed.quota.size else paths.catch) == 0
    rebuilt = np.maximum.accumulate(healthy)
    for name, window in periods.items():
        catch, shares = during(paths.catch, window), during(below, window).mean(1)
        change = np.abs(np.diff(catch, axis=0)).mean() if len(catch) > 1 else 0.0
        rows.append(
            {
                "period": name,
                "first": window[0],
                "last": window[1],
                "mean_catch": catch.mean(),
                "catch_variability": change / catch.mean() if catch.any() else 0.0,
                "risk": shares.max(),
                "risk_error": np.sqrt(shares.max() * (1 - shares.max()) / max(below.shape[1] - 1, 1)),
                "ever_below": during(below, window).any(0).mean(),
                "green": during(green, window).mean(),
                "years_closed": during(shut, window).sum(0).mean(),
                "rebuilt": rebuilt[min(window[1], len(rebuilt) - 1)].mean(),
                "years_to_rebuild": _years_to_half(rebuilt.mean(1)),
            }
        )
    return rows


def _years_to_half(shares: Float[np.ndarray, " times"]) -> float:
    return np.nan if np.isnan(shares).any() else float((shares >= 0.5).argmax()) if shares[-1] >= 0.5 else np.inf
