"""The years after the data, and the advice, from draws of the posterior. Each draw has its own future."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxfish.advise.outlook import HARDEST, Future, Outlook, Plan, Unknowns, YearSoFar
from jaxfish.advise.rule import AdviceRule
from jaxfish.core.traces import kept_jit
from jaxfish.estimate import refits
from jaxfish.estimate.intervals import exp, quantiles
from jaxfish.estimate.state_space.reported import Bands
from jaxfish.estimate.state_space.result import StateSpaceFit

ByDraw = Float[np.ndarray, " draws"]


def _own(outlook: Outlook, unknowns: Unknowns) -> Outlook:
    holds = outlook.likelihood.noise_factors_hold(outlook.likelihood.levels(unknowns.x))
    return outlook._replace(expected=unknowns, stochastic=outlook.stochastic & holds)


@kept_jit
def _futures(
    outlook: Outlook, draws: Unknowns, factors: Float[Array, "draws steps"], counted: Bool[Array, " steps"]
) -> Future:
    return jax.vmap(lambda one, factor: _own(outlook, one).future(Plan(factor, counted)))(draws, factors)


@kept_jit
def _needed(
    outlook: Outlook, draws: Unknowns, factors: Float[Array, "draws steps"], catch: Scalar, steps: Int[Array, "2"]
) -> Float[Array, " draws"]:
    def needed(one: Unknowns, factor: Float[Array, " steps"]) -> Scalar:
        before = Plan(factor, jnp.zeros(len(factor), bool))
        return _own(outlook, one).factor_for(catch, lambda new: before.from_step(steps[0], steps[1], new))

    return jax.vmap(needed)(draws, factors)


class Projection(NamedTuple):
    outlook: Outlook
    draws: Unknowns
    factors: Float[np.ndarray, "draws steps"]
    """On the F that would otherwise be."""

    @classmethod
    def of(cls, fit: StateSpaceFit, steps: int) -> Self:
        """At the current F. The noise is seeded, and a longer projection begins with that of a shorter one."""
        outlook, sample = Outlook.of(fit, 0), fit._sample
        assert sample is not None
        noise = np.random.default_rng(0).normal(size=(steps + 1, len(sample.x), 2)).swapaxes(0, 1)
        return cls(outlook, Unknowns(sample.x, sample.last, noise), np.full(noise.shape[:2], outlook.current.factor[0]))

    def from_step(self, start: int, factor: Float[np.ndarray, "#draws"] | float) -> Self:
        later = np.arange(self.factors.shape[1]) >= start
        return self._replace(factors=np.where(later, np.reshape(factor, (-1, 1)), self.factors))

    def taking(self, catch: Float[np.ndarray, ""] | float, start: int, end: int) -> Self | None:
        """Each draw takes this catch, or else all that it can. None if most of them cannot."""
        factor = refits.run(_needed, *self, np.asarray(float(catch)), np.array([start, end]), width=len(self.factors))
        hardest = HARDEST * exp(-self.draws.last[:, self.outlook.likelihood.f_entry])
        return (
            None
            if np.isnan(factor).mean() >= 0.5
            else self.from_step(start, np.where(np.isnan(factor), hardest, factor))
        )

    def run(self, start: int = 0, end: int = 0) -> tuple[Float[np.ndarray, "draws 4 steps"], ByDraw]:
        """The paths without the factors on F, and the catch between two steps."""
        counted = np.isin(np.arange(self.factors.shape[1]), range(start, end))
        future = refits.run(_futures, *self, counted, width=len(self.factors))
        return exp(future.paths), exp(future.log_catch) * self.factors[:, counted].any(1)

    def bands(self, level: float) -> Bands:
        paths = self.run()[0]
        paths[:, 1::2] *= self.factors[:, None]
        return quantiles(paths, level)


def through_interim(fit: StateSpaceFit, catch: float | None, start: int, end: int) -> Projection | None:
    """To the `end` of the advice year. Any interim catch is exact, and counts from the end of the reported ones."""
    projection, calendar = Projection.of(fit, end), fit._calendar
    if catch is None:
        return projection
    after = fit.paths()[calendar.end : -1]  # An index may run on after the catches.
    return (
        projection.taking(max(catch - calendar.h * (after.biomass @ after.f), 0.0), 0, start) if start else projection
    )


def options(
    projection: Projection, rule: AdviceRule, start: int, end: int, catches: Sequence[float], level: float
) -> tuple[Float[np.ndarray, "options 6"], float]:
    """The rows of the table of options, and the median B/Bmsy as the year begins.

    The first are for no fishing, the current F, Fmsy and the rule, and the rest for the `catches`. Each has the catch,
    the median F and F/Fmsy, and B/Bmsy after the year with its limits. A catch that is out of reach has NaN.
    """
    current = projection.factors[:, start]
    usual = np.where(current > 0, current, 1.0)  # In a closure, factors are on the F that there would have been.
    _, f, b_over_bmsy, f_over_fmsy = projection.run()[0][..., start].T

    def at(multiplier: Float[np.ndarray, "#draws"] | float) -> Projection:
        return projection.from_step(start, multiplier * usual)

    def row(plan: Projection | None) -> list[float]:
        if plan is None:
            return [math.nan] * 6
        (paths, catch), factor = plan.run(start, end), plan.factors[:, start]
        return [*np.median([catch, factor * f, factor * f_over_fmsy], 1), *quantiles(paths[:, 2, end], level)]

    target = float(rule.f_over_fmsy(np.quantile(b_over_bmsy, float(rule.b_fractile))))
    ruled = at(target / np.quantile(usual * f_over_fmsy, 1 - float(rule.f_fractile)))
    advised = float(np.quantile(ruled.run(start, end)[1], float(rule.fractile)))
    plans = at(0.0), projection, at(1 / np.median(usual * f_over_fmsy))
    rows = map(row, (*plans, *(projection.taking(catch, start, end) for catch in (advised, *catches))))
    return np.array(list(rows)), float(np.median(b_over_bmsy))


def forecast(fit: StateSpaceFit, years: int, f: float | None, catches: Float[np.ndarray, " years"]) -> Bands:
    so_far = YearSoFar.of(fit)
    projection = Projection.of(fit, so_far.steps_to(years, fit))
    projection = projection if f is None else projection.from_step(0, f)
    for i, catch in enumerate(catches):
        steps = (so_far.steps_to(year, fit) for year in (i, i + 1))
        if (projection := projection.taking(so_far.left_of(catch, i), *steps)) is None:
            raise so_far.too_much(catch, i)
    return projection.bands(fit.level)
