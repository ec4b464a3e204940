"""Whether an optimum is an answer. Each check returns its finding in words, or None."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxfish.core.errors import listing
from jaxfish.estimate import programs
from jaxfish.estimate.intervals import AT_LIMIT, FAR, Confidence, confined, plausible
from jaxfish.estimate.marquardt import Budget, Minimum
from jaxfish.estimate.programs import LANES, Description
from jaxfish.estimate.search import Found
from jaxfish.estimate.setup import Setup

_NEARLY_EMPTY = 1e-4
_PROBE = Budget(25, 1e-4)
_CHANCE = 0.025


class Verdict(NamedTuple):
    status: str
    findings: list[str | None]
    open_sides: np.ndarray | None = None
    """Shaped (2, parameters): whether the profile stays under the cut below and above each estimate."""


def judge(setup: Setup, found: Found, at: Description, cut: Confidence) -> Verdict:
    if not np.isfinite(found.best.value):
        return Verdict("not_finite", ["The model is not finite at any start. Check the stock's other fields."])
    priors, no_signal = setup.problem.prior_precision.any(), _no_signal(setup, at, cut)
    finding = _emptied(at)
    if no_signal and not priors:
        finding = finding or f"{no_signal}, so the stock's size is not identified.{_remedy(setup, None)}"
    finding = finding or _oscillates(setup, at) or _on_limit(setup, at)
    if finding:
        return Verdict("unidentified", [finding])
    open_sides = _open_sides(setup, found, cut)
    loose = open_sides & ~setup.shapes & ~setup.bounded
    if loose[1].any():
        return Verdict("unidentified", [_open_wording(setup, loose) + _remedy(setup, loose[1].argmax())])
    if not _curves_up(at):
        return Verdict("unidentified", ["The likelihood is flat in some direction. Free fewer parameters."])
    if at.gradient @ np.linalg.solve(at.hessian, at.gradient) > 1e-4:
        return Verdict("not_converged", ["The likelihood is too rough to settle on. Give r or k a prior."])
    findings = [
        _open_wording(setup, open_sides) if open_sides.any() else None,
        no_signal and f"{no_signal}. The priors, and not the data, set this result.",
    ]
    return Verdict("open_ended" if loose.any() else "ok", findings, open_sides)


def _value(setup: Setup, at: Description, i: np.integer | int) -> float:
    return float(setup.problem.domains[i].from_real(at.quantities[i]))


def _remedy(setup: Setup, i: np.integer | int | None) -> str:
    """A prior to add: for quantity `i`, or else for the stock's size."""
    labels = setup.problem.labels
    name = labels[i] if i is not None else "k" if "k" in labels else labels[0]
    # The rate is what a scientist can know of a species beforehand, and it carries MSY with it.
    name = "r" if name == "msy" and "r" in labels else name
    return f" Add a prior, such as --prior {name}=MEDIAN,0.5."


def _no_signal(setup: Setup, at: Description, cut: Confidence) -> str | None:
    """An index that a constant explains as well, or that climbs where the model cannot follow."""
    layout, gain, climbs = setup.problem.layout, 0.0, True
    for i, index in enumerate(setup.series.indices.values()):
        count = len(index.value)
        logs, weight = layout.log_index[i, :count], layout.weight[i, :count]
        spread = (weight * (logs - np.average(logs, weights=weight)) ** 2).mean()
        gain += count * math.log(max(spread / at.variances[i], 1e-300))
        first, last = at.biomass[layout.step[i, [0, count - 1]]]
        climbs &= spread > 0 and last <= first and _correlation(index.time, logs) > 0.7
    if climbs:
        return "The index rises where the fitted stock cannot, and shows no depletion"
    free, spare = len(setup.given), cut.values - cut.parameters
    ratio = math.expm1(min(gain / cut.values, 700)) * spare / free
    if ratio <= 0 or scipy.special.fdtrc(free, spare, ratio) > _CHANCE:
        return "A flat line fits the index as well as any response to the catches"
    return None


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    a, b = a - a.mean(), b - b.mean()
    return float(a @ b / math.sqrt((a @ a) * (b @ b) + 1e-300))


def _emptied(at: Description) -> str | None:
    if at.biomass.min() > _NEARLY_EMPTY * at.biomass.max():
        return None
    return "The best fit cannot supply the catches, or only with its very last fish. Check them, and any fixed size."


def _oscillates(setup: Setup, at: Description) -> str | None:
    if setup.problem.method != "annual" or at.return_rate * setup.problem.layout.dt.max() < 2:
        return None
    return (
        f"At the best fit r is {at.return_rate:.3g}. Above 2 the annual model oscillates by itself, and fits "
        "noise. Give r a prior, such as --prior r=0.4,0.5, or use --method ode."
    )


def _on_limit(setup: Setup, at: Description) -> str | None:
    low, high = at.quantities - setup.limits.low, setup.limits.high - at.quantities
    margin = np.minimum(AT_LIMIT, (setup.limits.high - setup.limits.low) / 1000)
    for i in np.flatnonzero(np.minimum(low, high) < margin):
        side = "lower" if low[i] < high[i] else "upper"
        name = setup.problem.labels[i]
        return f"{name} is on its {side} bound, {_value(setup, at, i):.3g}, so it is not identified." + _remedy(
            setup, i
        )
    return None


def _open_sides(setup: Setup, found: Found, cut: Confidence) -> np.ndarray:
    """Look for a fit within the cut that has a parameter a hundred times away, or at its limit."""
    best, count = found.best, len(setup.given)
    low, high = setup.limits.low[:count], setup.limits.high[:count]
    edges = np.array([np.maximum(best.x - FAR, low), np.minimum(best.x + FAR, high)])
    tries = max(4, LANES // (2 * count))
    side, which = (axis.ravel() for axis in np.indices((2, count, tries))[:2])
    edge = edges[side, which]
    # The other parameters start where they are, or follow in step, or anywhere in the box.
    x = np.random.default_rng(0).uniform(setup.box[0], setup.box[1], (len(which), count))
    x[::tries] = best.x
    x[1::tries] = best.x + (edge - best.x[which])[1::tries, None] * ~setup.shapes
    x[np.arange(len(x)), which] = edge
    beyond = confined(setup.limits, which, np.where(side, edge, low[which]), np.where(side, high[which], edge))
    probes = programs.descend(setup.packed, x, beyond, _PROBE)
    good = np.concatenate([ends.x[plausible(setup, ends, best.value + cut.rise)] for ends in (probes, found.field)])
    return np.array([(good < edges[0] + AT_LIMIT).any(0), (good > edges[1] - AT_LIMIT).any(0)])


def _open_wording(setup: Setup, open_sides: np.ndarray) -> str:
    words = {(True, False): "lower", (False, True): "upper", (True, True): "lower or upper"}
    parts = [
        f"no {words[bool(below), bool(above)]} limit on {label}{' within its bounds' * bool(bounded)}"
        for label, bounded, below, above in zip(setup.problem.labels, setup.bounded, *open_sides, strict=False)
        if below or above
    ]
    return f"The data set {' and '.join(parts)}."


def _curves_up(at: Description) -> bool:
    if not np.isfinite(at.hessian).all():
        return False
    values = np.linalg.eigvalsh(at.hessian)
    return bool(values[0] > max(1e-6, 4 * np.finfo(values.dtype).eps * values[-1]))


def rivals(setup: Setup, found: Found, limits: np.ndarray, cut: Confidence) -> str | None:
    """Another optimum that fits about as well, and lies outside the intervals."""
    field, count = found.field, len(setup.given)
    astray = (field.x < limits[0, :count]) | (field.x > limits[1, :count])
    others = np.flatnonzero(field.converged & astray.any(1) & plausible(setup, field, found.best.value + cut.rise))
    if not len(others):
        return None
    rival = others[field.value[others].argmin()]
    slots = setup.problem.slots
    values = listing(f"{s.label} = {s.domain.from_real(x):.4g}" for s, x in zip(slots, field.x[rival], strict=True))
    return (
        f"Another optimum, outside the intervals, is only {field.value[rival] - found.best.value:.2f} worse: {values}."
    )


def unclosed(setup: Setup, limits: np.ndarray) -> str | None:
    names = [label for label, ends in zip(setup.problem.labels, limits.T, strict=True) if not np.isfinite(ends).all()]
    return f"The intervals of {listing(names)} are open: they run into a bound of the search." if names else None


def unsettled(refits: Minimum) -> str | None:
    share = 1 - refits.converged.mean()
    return (
        f"{share:.0%} of the bootstrap's refits did not settle, so its intervals are rough." if share > 0.025 else None
    )


def autocorrelation(residuals: np.ndarray) -> float:
    """The correlation of each residual with the next."""
    return float(residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-300))


def runs_in_residuals(name: str, residuals: np.ndarray) -> str | None:
    correlation = autocorrelation(residuals)
    if correlation < 2 / math.sqrt(len(residuals)) or residuals.std() < 1e-4:
        return None
    return (
        f'The residuals of "{name}" run in streaks (autocorrelation {correlation:.2f}). '
        "The model misses part of the trend, and the intervals are too narrow."
    )
