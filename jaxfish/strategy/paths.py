"""What a closed loop records, and the figures that score it."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from jaxfish.core.maths import divide
from jaxfish.strategy.assessed.procedure import Reading

A = TypeVar("A", Array, np.ndarray)
ByYear = Float[Array, "years replicates"]
Window = tuple[int, int]
"""The first and the last year, counted from 1."""


class MixedPaths(NamedTuple):
    """Where the gears fish. In an `Evaluation`, each has the leading axes (years, replicates)."""

    catch: Float[Array, "*cases species"]
    spawning: Float[Array, "*cases species"]
    """As a share of unfished, at the year's end."""
    quota: Float[Array, "*cases quotas"]
    """In the order of the rule's `species`."""
    effort: Float[Array, "*cases gears"]
    """Its mean over the year."""
    choke: Int[Array, "*cases gears"] | None
    """The place among the quotas of the one that stops each gear as the year begins, or -1."""


class Paths(NamedTuple):
    """Biomass is that at each year's end."""

    biomass: ByYear
    spawning: ByYear
    """Spawning biomass as a share of unfished, for the species or level that is worst off."""
    catch: ByYear
    quota: ByYear
    safety: ByYear | None = None
    """Unless one share of unfished is the limit for all, the least of the spawning biomasses over their limits."""
    profit: ByYear | None = None
    mixed: MixedPaths | None = None
    lowest: Int[Array, "years replicates"] | None = None
    """Among several species with names, the place of the one that is worst off."""
    fishing: ByYear | None = None
    """F, as `fishing_rate` measures it."""
    readings: tuple[Reading | None, ...] = ()
    """For each quota that an assessment sets."""

    def at_risk(self, risk_limit: ArrayLike) -> tuple[ByYear, ArrayLike]:
        """A level for each year and replicate, and the one limit below which it counts toward the risk."""
        return (self.spawning, risk_limit) if self.safety is None else (self.safety, 1.0)


class Ends(NamedTuple):
    """What each replicate has only one of."""

    followed: Bool[Array, " replicates"]
    """Whether the solver could follow it."""
    opening: Float[Array, " replicates"]
    """Its `spawning` as the run begins."""
    limit: Float[Array, "replicates *groups"]
    """The limit on risk, as a share of unfished."""
    records: tuple[tuple[Float[Array, "replicates rows slots"], Float[Array, "replicates rows"]] | None, ...]
    """Each assessment's new values, and the quotas that it was told of."""


def during(rows: A, window: Window | None) -> A:
    return rows if window is None else rows[window[0] - 1 : window[1]]


def variability(catch: ByYear) -> Scalar:
    """The mean absolute change from year to year, over the mean."""
    return divide(jnp.abs(jnp.diff(catch, axis=0)).sum(0).mean() / max(len(catch) - 1, 1), catch.mean())


def statistics(paths: Paths, risk_limit: ArrayLike, window: Window | None) -> tuple[dict[str, Scalar], ...]:
    """An `Evaluation`'s figures, and their Monte Carlo errors. The `window` is that of the risk."""
    years, zero = len(paths.catch), jnp.zeros_like(paths.catch[0])
    (level, limit), (first, last) = paths.at_risk(risk_limit), window or (1, years)

    def add(sums: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        (catch, change, low, before), now, below = sums, row[0], row[2] * (row[1] < limit)
        return (catch + now / years, change + jnp.abs(now - before), low + below, now), below.sum() + row[2]

    # A year at a time is three times as fast as reductions over whole arrays.
    counted = 1.0 * ((jnp.arange(years) >= first - 1) & (jnp.arange(years) < last))
    start = zero, zero, zero, paths.catch[0]
    (catch, change, low, _), counts = jax.lax.scan(add, start, (paths.catch, level, counted))
    change /= max(years - 1, 1)
    ratio = divide(change.mean(), catch.mean())
    by_replicate = {
        "mean_catch": catch,
        "risk": 1.0 * (level[counts.argmax()] < limit),
        "mean_risk": low / (last - first + 1),
        "ever_below": 1.0 * (low > 0),
        "catch_variability": ratio + divide(change - ratio * catch, catch.mean()),  # The delta method.
    }
    by_replicate |= {} if paths.profit is None else {"mean_profit": paths.profit.mean(0)}
    errors = {name: values.std() / max(len(values) - 1, 1) ** 0.5 for name, values in by_replicate.items()}
    return {name: values.mean() for name, values in by_replicate.items()}, errors
