"""A whole observation-error fit as one compiled program: the search, the checks and the intervals."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import scipy.special
from jaxtyping import Array, Bool, Float, Scalar

from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.interfaces import State
from jaxfish.core.maths import precision
from jaxfish.core.status import Status
from jaxfish.core.traces import kept_jit
from jaxfish.core.tracing import choose
from jaxfish.estimate.intervals import Limits, standard_errors, wald
from jaxfish.estimate.likelihood import Quantities, X
from jaxfish.estimate.observation_error import profile
from jaxfish.estimate.observation_error.model import ByIndex, ObservationError, with_slopes
from jaxfish.estimate.observation_error.search import AT_LIMIT, Found, plausible, search
from jaxfish.estimate.observation_error.setup import MANY, Region, Setup

_NEARLY_EMPTY, _CHANCE = 1e-4, 0.025


class Confidence(NamedTuple):
    """Cut-offs from Student's t and not the normal, because sigma is estimated from a short series."""

    inflation: Float[Numeric, ""]
    """From the maximum-likelihood sigma to the unbiased one."""
    errors: Float[Numeric, ""]
    """A Wald interval's half-width, in standard errors."""
    rise: Float[Numeric, ""]
    """How far the objective may rise within a profile interval: the F(1, values - parameters) cut."""
    signal: Float[Numeric, ""]
    """How far a flat line's objective must lie above the best, by an F test."""

    @classmethod
    def of(cls, setup: Setup, level: float) -> "Confidence":
        likelihood, free = setup.likelihood, len(setup.region.given)
        values = int(likelihood.layout.counts.sum())
        used = free + len(set(likelihood.q_names) & set(likelihood.parameters.derived))
        # A network's weights, held by their priors, use up far fewer degrees of freedom than their number.
        free, spare = (free, values - used) if used < values and free <= MANY else (1, max(values - used, values // 2))
        inflation = math.sqrt(values / spare)
        errors = inflation * scipy.special.stdtrit(spare, (1 + level) / 2)
        ratios = errors**2 / values, scipy.special.fdtri(free, spare, 1 - _CHANCE) * free / spare
        return cls(inflation, errors, *(values / 2 * math.log1p(ratio) for ratio in ratios))


class Description(NamedTuple):
    """All that is reported at one value of the parameters."""

    value: Scalar
    quantities: Quantities
    residuals: Float[Array, "indices values"]
    variances: ByIndex
    biomass: Float[Array, " times"]
    state: State


class Faults(NamedTuple):
    """What may be wrong with an optimum, with the most telling first."""

    not_finite: Bool[Array, ""]
    emptied: Bool[Array, ""]
    no_signal: Bool[Array, ""]
    """And no prior to stand in for one."""
    oscillates: Bool[Array, ""]
    on_limit: Bool[Array, " quantities"]
    no_upper_limit: Bool[Array, " parameters"]
    flat: Bool[Array, ""]
    rough: Bool[Array, ""]


class Solution(NamedTuple):
    found: Found
    at: Description
    covariance: Float[Array, "parameters parameters"]
    limits: Limits
    profiled: Bool[Array, ""]
    status: Status
    faults: Faults
    open_sides: Bool[Array, "2 parameters"]
    """Whether the profile stays under the cut below and above each estimate."""
    climbs: Bool[Array, ""]
    """Whether every index rises where the fitted stock does not."""
    level_index: Bool[Array, ""]
    """Whether a constant explains the indices as well."""
    return_rate: Scalar
    """The rate per year at which the unfished stock recovers from a small loss."""
    plausible: Bool[Array, " points"]
    """Which of the search's ends lie under the cut."""


def describe(likelihood: ObservationError, x: X) -> Description:
    found = likelihood.evaluate(x)
    (_, _, settings, path), values = found.trial, jnp.arange(likelihood.layout.weight.shape[1])
    ratios = jax.vmap(likelihood.log_ratio, (None, None, 0), 1)(settings, path.seen, values)
    return Description(
        found.value, found.quantities, ratios - found.log_q[:, None], found.variances, path.biomass, path.state
    )


def _derivatives(
    likelihood: ObservationError, x: X
) -> tuple[Description, Description, Float[Array, "parameters parameters"]]:
    """The description, its slopes, and the objective's Hessian."""
    if len(x) > MANY:
        return *with_slopes(lambda x: describe(likelihood, x), x), jax.hessian(likelihood.value)(x)
    first, (_, second) = with_slopes(lambda x: with_slopes(lambda x: describe(likelihood, x), x), x)
    return *first, (second.value + second.value.T) / 2


def _trend(likelihood: ObservationError, at: Description) -> tuple[Bool[Array, ""], Scalar]:
    """Whether every index climbs where the stock does not, and how far a flat line's objective lies above the fit's."""
    layout, used = likelihood.layout, likelihood.layout.weight > 0

    def centred(values: EitherArray, weight: EitherArray) -> EitherArray:
        return used * (values - (weight * values).sum(1, keepdims=True) / weight.sum(1, keepdims=True))

    spread = (layout.weight * centred(layout.log_index, layout.weight) ** 2).sum(1) / layout.counts
    time, logs = centred(layout.time, used), centred(layout.log_index, used)
    rising = (time * logs).sum(1) > 0.7 * jnp.sqrt((time**2).sum(1) * (logs**2).sum(1)) + 1e-9
    falling = at.biomass[layout.step.max(1)] <= at.biomass[layout.step[:, 0]]
    return (rising & falling).all(), (layout.counts * jnp.log(jnp.maximum(spread / at.variances, 1e-300))).sum() / 2


@kept_jit
def solve(
    likelihood: ObservationError,
    region: Region,
    cut: Confidence,
    by_profile: Bool[Array, ""],
    only_given: Bool[Array, ""],
) -> Solution:
    """With `only_given`, it descends from the region's given start alone, and looks for no open sides."""
    given, layout, found = likelihood.parameters, likelihood.layout, search(likelihood, region, only_given)
    at, slopes, hessian = _derivatives(likelihood, x := found.best.x)
    curves, axes = jnp.linalg.eigh(jnp.nan_to_num(hessian, posinf=0, neginf=0) * jnp.isfinite(hessian).all())
    covariance, (climbs, gain) = axes / curves[None] @ axes.T, _trend(likelihood, at)
    errors = standard_errors(slopes.quantities, axes / jnp.abs(curves)[None] @ axes.T)
    rate, unstable = likelihood.stability(x)
    margin = jnp.minimum(AT_LIMIT, (given.high - given.low) / 1000)
    early = (
        ~jnp.isfinite(found.best.value),
        at.biomass.min() <= _NEARLY_EMPTY * at.biomass.max(),
        (climbs | (gain <= cut.signal)) & ~given.prior_precision.any(),
        unstable,
        jnp.minimum(at.quantities - given.low, given.high - at.quantities) < margin,
    )
    sound, flat = ~jnp.hstack(early).any(), ~(curves[0] > jnp.maximum(1e-6, 4 * precision().eps * curves[-1]))
    rough = ~(slopes.value @ covariance @ slopes.value <= 1e-4)
    # A closed-form q would have a variance even if the parameters were known.
    own = dict(zip(likelihood.q_names, at.variances / layout.total_weights, strict=True))
    own = jnp.hstack([jnp.zeros(len(x)), *(own.get(name, 0.0) for name in given.derived)])
    limits, open_sides, profiled = (
        wald(at.quantities, jnp.sqrt(errors**2 + own), cut.errors),
        jnp.zeros((2, len(x)), bool),
        False,
    )
    if len(x) <= MANY:
        wanted = sound & ~only_given, by_profile & ~flat & ~rough
        open_sides, distances = profile.distances(likelihood, region, found, errors, cut.rise, wanted)
        distances = jnp.where(jnp.pad(open_sides, ((0, 0), (0, len(given.derived)))), jnp.inf, distances)
        reach, profiled = jnp.sqrt(distances**2 + cut.errors**2 * own[None]), by_profile | open_sides.any()
        limits = jnp.where(profiled, jnp.stack([at.quantities - reach[0], at.quantities + reach[1]]), limits)
    loose = open_sides & (~region.shapes & ~region.bounded)[None]
    status = Status.first(
        bad_input=~likelihood.valid(),
        not_finite=early[0],
        unidentified=~sound | loose[1].any() | flat,
        not_converged=rough,
        open_ended=loose.any(),
    )
    covariance, limits = (jnp.where(status.ok, part, jnp.nan) for part in (covariance, limits))
    checks = Faults(*early, loose[1], flat, rough), open_sides, climbs, gain <= cut.signal, rate
    under = plausible(likelihood, found.ends, found.best.value + cut.rise)
    # Gauss-Newton closes in only linearly. One true Newton step gives digits that differences of whole fits rely on.
    move = -covariance @ slopes.value
    moved = jax.tree.map(lambda value, slope: value + jnp.tensordot(move, slope, 1), at, slopes)
    at = choose(jnp.abs(move).max() < 1e-5, moved, at)
    return Solution(found, at, covariance, limits, jnp.asarray(profiled), status, *checks, under)
