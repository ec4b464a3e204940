"""Results as plain text for a terminal."""

import math
import textwrap
from collections.abc import Sequence

from jaxfish.estimate.result import Estimate
from jaxfish.manage.assessment import Assessment, Assessments

MEANINGS = {
    "msy": "maximum sustainable yield, per year",
    "k": "unfished biomass",
    "n": "shape of the production curve",
    "r": "n Fmsy, per year",
    "q": "catchability of an index",
    "b_msy": "biomass at MSY",
    "f_msy": "fishing mortality at MSY, per year",
    "b_over_bmsy": "last biomass over Bmsy",
    "f_over_fmsy": "last fishing mortality over Fmsy",
    "initial_depletion": "first biomass over K",
    "b": "exponent of abundance in the index",
    "sb": "noise in log biomass, per root year",
    "sf": "noise in log F, per root year",
    "sc": "error in log catch",
    "si": "error in the log index",
    "q_effort": "F per unit of effort",
    "s_effort": "error in log effort",
    "stochastic_msy": "MSY, allowing for noise",
    "stochastic_b_msy": "Bmsy, likewise; status uses it",
    "stochastic_f_msy": "Fmsy, likewise",
    "abundance": "at the start of the season",
    "catchability": "first F per unit of effort",
    "effort_exponent": "exponent of effort in the catch",
    "natural_mortality": "per year",
    "pulse": "fish that entered during the season",
    "escapement": "left after the last row",
}


def number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def interval(estimate: Estimate) -> str:
    if math.isnan(estimate.low):
        return "-"
    if estimate.low == estimate.high:
        return "fixed"
    return f"{number(estimate.low)} to {'no limit' if math.isinf(estimate.high) else number(estimate.high)}"


def _columns(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]


def _paragraph(lead: str, words: str) -> str:
    return textwrap.fill(words, 100, initial_indent=lead, subsequent_indent="  ", break_on_hyphens=False)


def _report(one: Assessment, notes: Sequence[str], advice: str | None, truth: dict[str, float] | None) -> list[str]:
    outcome = "converged" if one.status == "ok" else one.status.name.upper()
    lines = [f"{one.name}: {outcome} (method {one.method}, objective {one.objective:.5f})"]
    failed = [one.diagnostics["checks"][name] for name in one.failed_checks] if one.ok else []
    if "checks" in one.diagnostics:
        lines += [
            "",
            _paragraph("", one.verdict),
            *(_paragraph("- ", f"{c['finding']} {c['remedy']}") for c in failed),
            "",
        ]
    lines += [_paragraph("", note) for note in notes]
    rows = [["", "estimate" if one.ok else "best found", "95% interval", *["truth"] * bool(truth), ""]]
    for name, estimate in one.estimates.items():
        true = [number(truth.get(name, math.nan))] if truth else []
        rows.append([name, number(estimate.value), interval(estimate), *true, MEANINGS[name.rstrip("0123456789")]])
    lines += ["", *_columns(rows), ""]
    if not one.ok:
        lines.append("No advice. The values above are not estimates: do not use them.")
    elif advice:
        lines.append(_paragraph("", advice))
    return lines + [_paragraph("Warning: ", warning) for warning in one.warnings[len(failed) :]]


def assessment(one: Assessment, truth: dict[str, float] | None = None) -> str:
    catch, year, rule = (one.advice[name] for name in ("catch", "year", "rule"))
    advice = "No advice." if catch is None else f"Advice: a catch of {number(catch)} in {year:g} ({rule})."
    advice = " ".join(filter(None, [advice, one.advice.get("assumption")]))
    lines = _report(one, one.data.notes if one.data else (), advice, truth)
    if "options" in one.advice:
        names = ("catch", "f_over_fmsy", "b_over_bmsy")
        rows = [[name, *(number(row.get(key)) for key in names)] for name, row in one.advice["options"].items()]
        lines += ["", *_columns([[f"Options for {year:g}", "catch", "F/Fmsy", "B/Bmsy after"], *rows])]
    if "shape_profile" in one.diagnostics:
        lines += ["", "Profile of the shape:", *_shape_profile(one)]
    return "\n".join(lines)


def depletion(one: Assessment, notes: Sequence[str]) -> str:
    target, effort, catch = (one.advice[name] for name in ("target", "effort", "catch"))
    advice = None
    if effort == 0:
        advice = f"The stock is already at or below the target escapement of {number(target)}. No effort is left."
    elif effort:
        advice = (
            f"Effort left before an escapement of {number(target)}: {number(effort)}, for a catch of "
            f"{number(catch)} (at the recent pace; no allowance for error)."
        )
    return "\n".join(_report(one, notes, advice, None)).rstrip()


def _shape_profile(one: Assessment) -> list[str]:
    profile = one.diagnostics["shape_profile"]
    names = ["n", "objective", "msy", "b_over_bmsy", "f_over_fmsy"]
    rows = [
        [*(number(profile[name][i]) for name in names), "yes" if profile["within"][i] else "no"]
        for i in range(0, len(profile["n"]), 3)
    ]
    return _columns([[*names, "allowed"], *rows])


def assessments(batch: Assessments, listed: bool) -> str:
    names = ["msy", "b_over_bmsy", "f_over_fmsy"]
    rows = [["stock", "status", *names, "reason"]]
    for one in batch.values():
        values = [number(one.estimates[name].value if one.ok else math.nan) for name in names]
        failed = f"fails: {', '.join(one.failed_checks)}" if one.failed_checks else ""
        rows.append([one.name, one.status.name, *values, failed if one.status == "ok" else one.warnings[0]])
    return "\n".join([*([*_columns(rows), ""] if listed else []), f"{len(batch)} stocks: {batch.status}"])
