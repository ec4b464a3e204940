"""Wald, profile and bootstrap intervals, on the scale where quantities are unbounded."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jaxtyping import Array, PRNGKeyArray

from jaxfish.batch.sweep import sweep
from jaxfish.estimate import programs
from jaxfish.estimate.likelihood import Problem, q_names
from jaxfish.estimate.marquardt import Budget, Limits, Minimum, joined
from jaxfish.estimate.programs import Description
from jaxfish.estimate.search import Found
from jaxfish.estimate.setup import Setup

FAR = math.log(100)
"""A profile that has not closed this far from the estimate is open."""

AT_LIMIT = 1e-2

_PROFILE = Budget(40, 1e-5)
_REFIT = Budget(200, 1e-8)
_CURVE = Budget(60, 1e-7)
_PROFILE_ROUNDS = 40


class Confidence(NamedTuple):
    """Cut-offs from Student's t and not the normal, because sigma is estimated from a short series."""

    level: float
    values: int
    parameters: int

    @property
    def inflation(self) -> float:
        """From the maximum-likelihood sigma to the unbiased one."""
        return math.sqrt(self.values / (self.values - self.parameters))

    @property
    def errors(self) -> float:
        """A Wald interval's half-width, in standard errors."""
        return self.inflation * float(scipy.special.stdtrit(self.values - self.parameters, (1 + self.level) / 2))

    @property
    def rise(self) -> float:
        """How far the objective may rise within a profile interval: the F(1, values - parameters) cut."""
        return self.values / 2 * math.log1p(self.errors**2 / self.values)


def confidence(setup: Setup, level: float) -> Confidence:
    closed_form = set(q_names(len(setup.series.indices))) & set(setup.problem.derived)
    return Confidence(level, setup.series.count, len(setup.given) + len(closed_form))


def _own_variance(problem: Problem, at: Description) -> np.ndarray:
    """The variance that a closed-form q would have even if the parameters were known."""
    own = dict(zip(q_names(len(at.variances)), at.variances / problem.layout.weight.sum(-1), strict=True))
    return np.array([own.get(name, 0.0) if name in problem.derived else 0.0 for name in problem.labels])


def _errors(at: Description) -> np.ndarray:
    return np.sqrt(np.abs((at.jacobian * np.linalg.solve(at.hessian, at.jacobian.T).T).sum(1)))


def wald(problem: Problem, at: Description, cut: Confidence) -> np.ndarray:
    """The low and the high limit of each quantity, by the delta method."""
    half = cut.errors * np.sqrt(_errors(at) ** 2 + _own_variance(problem, at))
    return at.quantities + np.array([-half, half])


def confined(limits: Limits, which: np.ndarray, low: Any, high: Any, stiffness: Any = None) -> Limits:
    """One row of limits for each entry of `which`, with that quantity held between `low` and `high`."""
    rows = Limits(*(np.tile(part, (len(which), 1)) for part in limits))
    lanes = np.arange(len(which)), which
    rows.low[lanes], rows.high[lanes] = low, high
    if stiffness is not None:
        rows.stiffness[lanes] = stiffness
    return rows


class _Bracket:
    """For each lane, the furthest probe known to be under the cut, and the nearest known to be over it.

    A probe is three numbers: how far out it was pulled, how far it went, and the root of twice its rise,
    which is nearly linear in either distance.
    """

    def __init__(self, lanes: int, goal: float) -> None:
        self.goal, self.inner, self.outer = goal, np.zeros((3, lanes)), np.full((3, lanes), np.inf)

    @property
    def closed(self) -> np.ndarray:
        return np.isfinite(self.outer[0])

    def record(self, lanes: np.ndarray, probes: np.ndarray) -> np.ndarray:
        under = probes[2] < self.goal
        self.inner[:, lanes[under]], self.outer[:, lanes[~under]] = probes[:, under], probes[:, ~under]
        return under

    def crossing(self, margin: float = 0.0) -> np.ndarray:
        """Both distances at the cut, by the secant. Without an outer probe, the line is from the estimate."""
        outer = np.where(self.closed, self.outer, self.inner * 2)
        share = (self.goal - self.inner[2]) / np.maximum(outer[2] - self.inner[2], 1e-9)
        share = np.clip(share, margin, np.where(self.closed, 1 - margin, 2.0))
        return (self.inner + share * (outer - self.inner))[:2]

    def reopen(self, distance: np.ndarray) -> np.ndarray:
        """Start again each finished lane that is known to be under the cut at a greater `distance`."""
        lanes = self.found() & (distance > 1.02 * self.crossing()[1] + 1e-9)
        self.inner[:, lanes] = distance[lanes], distance[lanes], np.full(lanes.sum(), 0.9 * self.goal)
        self.outer[:, lanes] = np.inf
        return lanes

    def found(self) -> np.ndarray:
        near = np.minimum(self.goal - self.inner[2], self.outer[2] - self.goal) < 0.01
        return near | (self.outer[0] - self.inner[0] < 1e-3 * self.inner[0])


def plausible(setup: Setup, ends: Minimum, ceiling: float) -> np.ndarray:
    """Which ends are within the limits, and no worse than `ceiling`."""
    within = (ends.quantities > setup.limits.low - AT_LIMIT) & (ends.quantities < setup.limits.high + AT_LIMIT)
    return (ends.value < ceiling) & within.all(1)


def profile_limits(setup: Setup, found: Found, at: Description, cut: Confidence) -> np.ndarray:
    """Where each quantity's profile last crosses the cut; infinite where it does not. Each side is one lane.

    A lane pulls its quantity outward with a spring. Wherever that comes to rest is a point on the profile,
    and a soft spring gets there in far fewer steps than a pin. The region under the cut may bend back or
    come in pieces, so a lane starts again from any point under the cut that is seen beyond its limit.
    """
    best, count = found.best, len(at.quantities)
    which, side = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    centre, error = at.quantities[which], _errors(at)[which]
    reach = np.minimum(FAR, np.abs(np.concatenate([setup.limits.low, setup.limits.high]) - centre))
    stiffness = 100 / np.clip(error, 1e-9, 0.3) ** 2
    bracket, x = _Bracket(2 * count, math.sqrt(2 * cut.rise)), np.tile(best.x, (2 * count, 1))
    pull, still = np.minimum(reach, np.minimum(bracket.goal * error, 0.5)), error < 1e-12
    seen = found.field
    for _ in range(_PROFILE_ROUNDS):
        under = plausible(setup, seen, best.value + cut.rise)
        distances = np.where(under[:, None], side * (seen.quantities[:, which] - centre), 0.0)
        beyond = bracket.reopen(distances.max(0))
        x[beyond], pull[beyond] = seen.x[distances.argmax(0)][beyond], 1.02 * distances.max(0)[beyond]
        live = np.flatnonzero(~still & ~bracket.found() & (bracket.inner[0] < reach))
        if not len(live):
            break
        target = (centre + side * pull)[live]
        springs = confined(setup.limits, which[live], target, target, stiffness[live])
        ends = programs.descend(setup.packed, x[live], springs, _PROFILE)
        seen = joined([seen, ends])
        went = side[live] * (ends.quantities[np.arange(len(live)), which[live]] - centre[live])
        root = np.sqrt(2 * np.clip(ends.value - best.value, 0, 1e6))
        under = bracket.record(live, np.array([pull[live], went, root]))
        x[live[under]] = ends.x[under]
        pull = np.minimum(bracket.crossing(margin=0.05)[0], reach)
    distance = np.where(still, 0.0, np.where(bracket.closed | bracket.found(), bracket.crossing()[1], np.inf))
    own = cut.errors**2 * _own_variance(setup.problem, at)[which]
    return (centre + side * np.sqrt(distance**2 + own)).reshape(2, count)


def profile_curve(setup: Setup, search: Found, quantity: int, targets: np.ndarray) -> Minimum:
    """The best fit with one quantity held at each of the sorted targets. Each tries several starts."""
    pinned = confined(setup.limits, np.full(len(targets), quantity), targets, targets)

    def merit(found: Minimum) -> np.ndarray:
        return found.value + pinned.stiffness[:, quantity] * (found.quantities[:, quantity] - targets) ** 2 / 2

    found = programs.descend(setup.packed, np.tile(search.best.x, (len(targets), 1)), pinned, _CURVE)
    field = search.field
    nearest = (field.value + 20 * np.abs(np.nan_to_num(field.quantities[:, quantity]) - targets[:, None])).argmin(1)
    for shift in (0, 1, -1, 1):
        starts = np.roll(found.x, shift, axis=0) if shift else field.x[nearest]
        other = programs.descend(setup.packed, starts, pinned, _CURVE)
        better = merit(other) < merit(found)
        found = Minimum(*(np.where(better, new.T, old.T).T for new, old in zip(other, found, strict=True)))
    # Where no fit has the value asked for, the nearest one must not pass for it.
    missed = np.abs(found.quantities[:, quantity] - targets) > AT_LIMIT
    quantities = np.where(missed[:, None], np.nan, found.quantities)
    quantities[:, quantity] = targets
    return found._replace(value=np.where(missed, np.inf, found.value), quantities=quantities)


def _refit(problem: Problem, x: Array, limits: Limits, data: tuple[Array, Array]) -> Minimum:
    problem = eqx.tree_at(lambda p: (p.layout.log_index, p.prior_mean), problem, data)
    return programs.descend_one(problem, x, limits, _REFIT)


def bootstrap(
    setup: Setup, best: Minimum, at: Description, cut: Confidence, replicates: int, key: PRNGKeyArray
) -> Minimum:
    """Refit to resampled residuals, as one batch. A prior's median is redrawn too, as one more observation."""
    problem, layout = setup.problem, setup.problem.layout
    random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), "uint32")))
    counts = layout.counts[:, None]
    picks = (random.random((replicates, *layout.weight.shape)) * counts).astype(int)
    noise = cut.inflation * np.take_along_axis(at.residuals[None], picks, -1) - at.residuals
    log_index = layout.log_index + noise / np.sqrt(np.where(layout.weight > 0, layout.weight, 1.0))
    spread = 1 / np.where(problem.prior_precision > 0, problem.prior_precision, np.inf)
    medians = problem.prior_mean + spread * random.normal(size=(replicates, len(spread)))
    refit = eqx.Partial(_refit, problem, best.x, setup.limits)
    return Minimum(*map(np.asarray, sweep(refit, (log_index, medians), chunk_size=64, progress=False)))
