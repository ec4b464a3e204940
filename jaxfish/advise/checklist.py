"""The seven items by which ICES accepts a fit of a production model."""

import math
from collections.abc import Mapping

from jaxfish.advise.records import ChecklistItem, Retrospective, Verdict
from jaxfish.core.plain import Document
from jaxfish.estimate.intervals import Estimate

LONG_LIVED_RHO = (-0.15, 0.20)
_Reading = tuple[bool | None, str]


def ices_checklist(estimates: Mapping[str, Estimate], diagnostics: Document) -> dict[str, ChecklistItem]:
    """Each item's `criterion`, whether it `passed` as ICES reads it, and the `finding`. None is for an item not run.

    Where our own check is another test, `ours` holds its `passed` and `finding`. It needs no fit, so a saved
    assessment has its checklist too.
    """
    checks = diagnostics["checks"]

    def ours(name: str) -> _Reading:
        return (checks[name]["passed"], checks[name]["finding"]) if name in checks else (None, "")

    def item(criterion: str, reading: _Reading, differs_from: str = "") -> ChecklistItem:
        passed, finding = ours(differs_from)
        own = Verdict(passed=passed, finding=finding) if differs_from in checks else None
        return {"criterion": criterion, "passed": reading[0], "finding": reading[1], "ours": own}

    converged, not_run = checks["convergence"]["passed"], (None, "")
    rho = _retrospective(diagnostics["retrospective"]) if "retrospective" in diagnostics else not_run
    return {
        "convergence": item("The fit converged", ours("convergence")),
        "variances": item("Every variance is finite", _variances(estimates) if converged else not_run),
        "residuals": item("The residuals show no bias, autocorrelation or non-normality", ours("residuals")),
        "retrospective": item("The retrospective is consistent", rho, "retrospective"),
        "production_curve": item("The production curve is realistic", ours("production_curve")),
        "precision": item("The status is precise enough", _precision(estimates) if converged else not_run, "precision"),
        "restarts": item("Other starts give the same answer", ours("restarts")),
    }


def _variances(estimates: Mapping[str, Estimate]) -> _Reading:
    unbounded = sum(not math.isfinite(one.low + one.high) for one in estimates.values())
    return not unbounded, f"{len(estimates) - unbounded} of {len(estimates)} estimates have finite limits."


def _retrospective(found: Retrospective) -> _Reading:
    (low, high), peels = LONG_LIVED_RHO, len(found["peels"])
    if not (converged := sum(peel["converged"] for peel in found["peels"])):
        return False, f"None of the {peels} peels converged."
    b, f = (math.nan if rho is None else rho for rho in found["rho"].values())
    return bool(low <= b <= high and low <= f <= high and 2 * converged > peels), (
        f"Mohn's rho is {b:.3f} for B/Bmsy and {f:.3f} for F/Fmsy, and {converged} of {peels} peels converged. "
        f"For a long-lived stock, from {low} to {high:.2f} passes."
    )


def _powers_of_ten(one: Estimate) -> float:
    if one.value == 0:  # F in a closure is known.
        return 0
    if not 0 < one.low <= one.high < math.inf:
        return math.inf
    return math.floor(math.log10(one.high)) - math.floor(math.log10(one.low))


def _precision(estimates: Mapping[str, Estimate]) -> _Reading:
    b, f = (_powers_of_ten(estimates[name]) for name in ("b_over_bmsy", "f_over_fmsy"))
    finding = f"The powers of ten between the limits number {b:g} for B/Bmsy and {f:g} for F/Fmsy. At most 1 passes."
    return b <= 1 and f <= 1, finding
