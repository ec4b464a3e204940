"""An observation-error fit's findings, in words."""

import math
from typing import SupportsIndex

import numpy as np
from jaxtyping import Bool, Float

from jaxfish.core.arrays import EitherArray
from jaxfish.core.errors import listing
from jaxfish.core.parameters import Parameters
from jaxfish.estimate.observation_error.kernel import Solution
from jaxfish.estimate.observation_error.setup import Region
from jaxfish.estimate.residuals import autocorrelation


def failure(given: Parameters, region: Region, found: Solution, method: str) -> str:
    faults, at = found.faults, found.at.quantities
    if faults.not_finite:
        return "The model is not finite at any start. Check the stock's other fields."
    if faults.emptied:
        return (
            "The best fit cannot supply the catches, or only with its very last fish. Check them, and any fixed size."
        )
    if faults.no_signal:
        return f"{_no_signal(found)}, so the stock's size is not identified.{_remedy(given, None)}"
    if faults.oscillates and method == "ode":
        return (
            f"The best fit changes at a rate of {found.return_rate:.3g} a year, too fast for its steps. Add substeps."
        )
    if faults.oscillates:
        return (
            f"At the best fit r is {found.return_rate:.3g}. Above 2 the annual model oscillates by itself, and fits "
            f"noise. Use --method ode.{remedy(given, 'r')}"
        )
    for i in np.flatnonzero(faults.on_limit):
        side = "lower" if at[i] - given.low[i] < given.high[i] - at[i] else "upper"
        value = given.from_real(at)[i]
        return f"{given.names[i]} is on its {side} bound, {value:.3g}, so it is not identified.{_remedy(given, i)}"
    if faults.no_upper_limit.any():
        loose = found.open_sides & ~region.shapes & ~region.bounded
        return _open(given, region, loose) + _remedy(given, faults.no_upper_limit.argmax())
    if faults.flat:
        return "The likelihood is flat in some direction. Free fewer parameters." + remedy(given, *given.labels)
    return "The likelihood is too rough to settle on." + remedy(given, "r", "k")


def cautions(
    given: Parameters, region: Region, found: Solution, limits: Float[EitherArray, "2 quantities"]
) -> list[str | None]:
    unclosed = [name for name, ends in zip(given.names, limits.T, strict=True) if not np.isfinite(ends).all()]
    is_open, no_signal = found.open_sides.any(), _no_signal(found)
    return [
        _open(given, region, found.open_sides) if is_open else None,
        no_signal and f"{no_signal}. The priors, and not the data, set this result.",
        f"The intervals of {listing(unclosed)} are open: they run into a bound of the search."
        if unclosed and not is_open
        else None,
        _rival(given, found, limits),
    ]


def _remedy(given: Parameters, i: SupportsIndex | None) -> str:
    """A prior to add: for quantity `i`, or else for the stock's size."""
    name = given.names[i] if i is not None else "k" if "k" in given.names else given.names[0]
    # The rate is what a scientist can know of a species beforehand, and it carries MSY with it.
    name = "r" if name == "msy" and "r" in given.names else name
    return remedy(given, name)


def remedy(given: Parameters, *names: str) -> str:
    """Advice to give a prior to the first of these that has none."""
    precisions = dict(zip(given.names, given.prior_precision, strict=True))
    if not (names := tuple(name for name in names if name in precisions)):
        return ""
    if (name := next((name for name in names if not precisions[name]), None)) is None:
        return f" Check the prior on {names[0]}, or narrow it."
    return f" Add a prior, such as --prior {name}=MEDIAN,0.5."


def _no_signal(found: Solution) -> str | None:
    if found.climbs:
        return "The index rises where the fitted stock cannot, and shows no depletion"
    return "A flat line fits the index as well as any response to the catches" if found.level_index else None


def _open(given: Parameters, region: Region, sides: Bool[EitherArray, "2 parameters"]) -> str:
    words = {(True, False): "lower", (False, True): "upper", (True, True): "lower or upper"}
    parts = [
        f"no {words[bool(below), bool(above)]} limit on {label}{' within its bounds' * bool(bounded)}"
        for label, bounded, below, above in zip(given.labels, region.bounded, *sides, strict=True)
        if below or above
    ]
    return f"The data set {' and '.join(parts)}."


def _rival(given: Parameters, found: Solution, limits: Float[EitherArray, "2 quantities"]) -> str | None:
    """Another optimum that fits about as well, and lies outside the intervals."""
    (best, ends, _), count = found.found, len(given.labels)
    astray = (ends.x < limits[0, :count]) | (ends.x > limits[1, :count])
    others = np.flatnonzero(ends.converged & astray.any(1) & found.plausible)
    if not len(others):
        return None
    rival = others[ends.value[others].argmin()]
    values = listing(f"{name} = {x:.4g}" for name, x in zip(given.labels, given.from_real(ends.x[rival]), strict=True))
    return f"Another optimum, outside the intervals, is only {ends.value[rival] - best.value:.2f} worse: {values}."


def streaks(name: str, residuals: np.ndarray) -> str | None:
    correlation = autocorrelation(residuals)
    if correlation < 2 / math.sqrt(len(residuals)) or residuals.std() < 1e-4:
        return None
    return (
        f'The residuals of "{name}" run in streaks (autocorrelation {correlation:.2f}). '
        "The model misses part of the trend, and the intervals are too narrow."
    )
