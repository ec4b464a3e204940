"""Each check of a fit to catch at age, with its verdict and the figures behind it."""

import math
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish.advise.ages.assessment import HEADLINE
from jaxfish.advise.checklist import LONG_LIVED_RHO
from jaxfish.advise.diagnose import RIVAL, judged
from jaxfish.advise.records import Check
from jaxfish.core.plain import Document
from jaxfish.estimate import residuals
from jaxfish.estimate.catch_at_age import checks
from jaxfish.estimate.catch_at_age.result import AgeFit

if TYPE_CHECKING:
    import pandas as pd

_SAME_OPTIMUM = 0.01
_MOST_BIAS = 0.1
_Found = tuple[PyTree, Check]


def diagnose(fit: AgeFit, level: str, peels: int) -> Document:
    verdicts = {"convergence": judged(fit.ok, "The search reached an optimum." if fit.ok else fit.warnings[0], "")}
    found = {"checks": verdicts, "status_year": int(fit.years[-1])}
    if not fit.ok:
        return found
    found["yearly"] = columns(fit.paths())
    tests = {"restarts": _restarts} if level != "none" else {}
    if level == "full":
        tests |= {"residuals": _residuals, "retrospective": lambda fit: _retrospective(fit, peels)}
        tests |= {"leave_out": _leave_out, "self_test": _self_test}
        found["influence"] = columns(checks.influence(fit))
    for name, test in tests.items():
        found[name], verdicts[name] = test(fit)
    return found


def columns(frame: "pd.DataFrame") -> dict[str, list[float | str | None]]:
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


def _refit(fit: AgeFit) -> Document:
    paths = {"year": fit.years} | {name: getattr(fit, name).value for name in HEADLINE} if fit.ok else {}
    return {"converged": bool(fit.ok), "objective": fit.objective} | paths


def _restarts(fit: AgeFit) -> _Found:
    rows = [
        {"objective": one.objective, "converged": bool(one.ok), "ssb": one.estimates["ssb"].value}
        for one in checks.restarts(fit, jax.random.key(0))
    ]
    gaps = np.array([row["objective"] for row in rows]) - fit.objective
    same = np.abs(gaps) < _SAME_OPTIMUM
    rivals = [
        row for row, gap in zip(rows, gaps, strict=True) if abs(gap) >= _SAME_OPTIMUM and gap < RIVAL * row["converged"]
    ]
    finding = f"{same.sum()} of {len(rows)} other starts reach this optimum."
    if rivals:
        best = min(rivals, key=lambda row: row["objective"])
        finding += f" Another ends at an objective of {best['objective']:.2f}, with a last SSB of {best['ssb']:.6g}."
    remedy = "Try other values with --start, or a simpler model."
    return rows, judged(not rivals if rivals or same.any() else None, finding, remedy)


def _residuals(fit: AgeFit) -> _Found:
    frame, tested = checks.residuals(fit), {}
    for name, own in frame.groupby("fleet", sort=False):
        # Age after age, so that the neighbors in the series are the same age in successive years.
        values = own.sort_values(["age", "year"]).residual.dropna()
        tested[name] = {"values": len(values), "mean": values.mean(), "sd": values.std()}
        tested[name] |= {f"p_{test}": p for test, p in residuals.tests(values.to_numpy()).items()}
    words = {"p_bias": "bias", "p_autocorrelation": "autocorrelation", "p_normality": "non-normality"}
    chances = {
        f"{words[key]} in {name}": row[key] for name, row in tested.items() for key in words if row[key] is not None
    }
    level = 0.05 / max(len(chances), 1)
    failed = ", ".join(f"{name} (p = {p:.2g})" for name, p in chances.items() if p <= level)
    finding = (
        f"The one-step-ahead residuals show {failed or 'no bias, autocorrelation or non-normality'}. "
        f"Over {len(chances)} tests, p above {level:.2g} passes."
    )
    remedy = "Look for year, age and cohort effects in the bubbles, and at keyVarObs and obsCorStruct."
    return {"values": columns(frame), "tests": tested}, judged(not failed if chances else None, finding, remedy)


def _retrospective(fit: AgeFit, count: int) -> _Found:
    peels, (low, high) = checks.peels(fit, count), LONG_LIVED_RHO
    rho, lost = checks.mohns_rho(fit, peels), sum(not peel.ok for peel in peels)
    finding = (
        f"Mohn's rho is {rho['ssb']:.3f} for SSB, {rho['f_bar']:.3f} for Fbar and {rho['recruitment']:.3f} for "
        f"recruitment. For SSB, from {low} to {high:.2f} passes."
    ) * math.isfinite(rho["ssb"]) + f" {lost} of {len(peels)} peels did not converge." * bool(lost)
    rows = [{"dropped": dropped} | _refit(peel) for dropped, peel in enumerate(peels, 1)]
    remedy = "The estimates move as years are added. Look for a change in catchability, in M or in reporting."
    passed = low <= rho["ssb"] <= high and 2 * lost < len(peels) if peels else None
    return {"rho": rho, "peels": rows}, judged(passed, finding.strip() or "There are too few years.", remedy)


def _leave_out(fit: AgeFit) -> _Found:
    runs, gaps, passed = checks.leave_out(fit), [], []
    for name, one in runs.items():
        if not one.ok:
            gaps.append(f"an unknown amount without {name}, as that fit fails")
            continue
        (value, low, high), other = np.array(fit.ssb)[:, one.years[-1] - fit.years[0]], one.estimates["ssb"]
        when = f" (in {one.years[-1]}, where that fit ends)" * bool(one.years[-1] < fit.years[-1])
        gaps.append(f"{other.value / value - 1:+.0%} without {name}{when}")
        passed.append(low <= other.value <= high or other.low <= value <= other.high)
    finding = (
        f"The last SSB changes by {', '.join(gaps)}. It passes if one estimate is within the other's limits."
        if runs
        else "There is one survey."
    )
    remedy = "The result rests on one survey, and the other data disagree with it. Find out why."
    return {name: _refit(one) for name, one in runs.items()}, judged(all(passed) if passed else None, finding, remedy)


def _self_test(fit: AgeFit) -> _Found:
    trials = checks.self_test(fit, jax.random.key(1))
    ratios = np.array([one.estimates["ssb"].value / truth["ssb"][-1] for one, truth in trials if one.ok])
    finding, passed = f"{len(ratios)} of {len(trials)} fits to data simulated from this one converge.", False
    if len(ratios) > 1:
        bias, error = np.log(ratios).mean(), np.log(ratios).std(ddof=1) / math.sqrt(len(ratios))
        passed = abs(bias) <= _MOST_BIAS + 2 * error and 2 * len(ratios) > len(trials)
        finding += (
            f" Their last SSB is off by {math.expm1(bias):+.1%} on average, give or take {2 * error:.1%}. "
            f"A bias that may be within {_MOST_BIAS:.0%} passes."
        )
    remedy = "The model cannot recover its own stock from data like these. Try one with fewer parameters."
    return [_refit(one) for one, _ in trials], judged(passed, finding, remedy)
