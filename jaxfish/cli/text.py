"""Results as plain text for a terminal."""

import math
import textwrap
from collections.abc import Sequence

from jaxfish.estimate.result import Estimate
from jaxfish.manage.assessment import Assessment, Assessments

_MEANINGS = {
    "msy": "maximum sustainable yield, per year",
    "k": "unfished biomass",
    "n": "shape of the production curve",
    "r": "n Fmsy, per year",
    "q": "catchability of the first index",
    "b_msy": "biomass at MSY",
    "f_msy": "fishing mortality at MSY, per year",
    "b_over_bmsy": "last biomass over Bmsy",
    "f_over_fmsy": "last fishing mortality over Fmsy",
    "initial_depletion": "first biomass over K",
    "b": "exponent of abundance in the index",
    "abundance": "at the start of the season",
    "catchability": "first F per unit of effort",
    "effort_exponent": "exponent of effort in the catch",
    "natural_mortality": "per year",
    "pulse": "fish that entered during the season",
    "escapement": "left after the last row",
}


def _number(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def _interval(estimate: Estimate) -> str:
    if math.isnan(estimate.low):
        return "-"
    if estimate.low == estimate.high:
        return "fixed"
    return f"{_number(estimate.low)} to {'no limit' if math.isinf(estimate.high) else _number(estimate.high)}"


def _columns(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]


def _paragraph(lead: str, words: str) -> str:
    return textwrap.fill(words, 100, initial_indent=lead, subsequent_indent="  ", break_on_hyphens=False)


def _report(one: Assessment, notes: Sequence[str], advice: str | None, truth: dict[str, float] | None) -> list[str]:
    verdict = "converged" if one.status == "ok" else one.status.name.upper()
    lines = [f"{one.name}: {verdict} (method {one.method}, objective {one.objective:.5f})"]
    lines += [_paragraph("", note) for note in notes]
    rows = [["", "estimate" if one.ok else "best found", "95% interval", *["truth"] * bool(truth), ""]]
    for name, estimate in one.estimates.items():
        true = [_number(truth[name])] if truth else []
        rows.append([name, _number(estimate.value), _interval(estimate), *true, _MEANINGS[name.rstrip("0123456789")]])
    lines += ["", *_columns(rows), ""]
    if not one.ok:
        lines.append("No advice. The values above are not estimates: do not use them.")
    elif advice:
        lines.append(_paragraph("", advice))
    return lines + [_paragraph("Warning: ", warning) for warning in one.warnings]


def assessment(one: Assessment, truth: dict[str, float] | None = None) -> str:
    catch, year, rule = (one.advice[name] for name in ("catch", "year", "rule"))
    advice = "No advice." if catch is None else f"Advice: a catch of {_number(catch)} in {year:g} ({rule})."
    lines = _report(one, one.fit.data.notes if one.fit else (), advice, truth)
    if "shape_profile" in one.diagnostics:
        lines += ["", "Profile of the shape:", *_shape_profile(one)]
    return "\n".join(lines)


def depletion(one: Assessment, notes: Sequence[str]) -> str:
    target, effort, catch = (one.advice[name] for name in ("target", "effort", "catch"))
    advice = None
    if effort == 0:
        advice = f"The stock is already at or below the target escapement of {_number(target)}. No effort is left."
    elif effort:
        advice = (
            f"Effort left before an escapement of {_number(target)}: {_number(effort)}, for a catch of "
            f"{_number(catch)} (at the recent pace; no allowance for error)."
        )
    return "\n".join(_report(one, notes, advice, None)).rstrip()


def _shape_profile(one: Assessment) -> list[str]:
    profile = one.diagnostics["shape_profile"]
    names = ["n", "objective", "msy", "b_over_bmsy", "f_over_fmsy"]
    rows = [
        [*(_number(profile[name][i]) for name in names), "yes" if profile["within"][i] else "no"]
        for i in range(0, len(profile["n"]), 3)
    ]
    return _columns([[*names, "allowed"], *rows])


def assessments(batch: Assessments, listed: bool) -> str:
    names = ["msy", "b_over_bmsy", "f_over_fmsy"]
    rows = [["stock", "status", *names, "reason"]]
    for one in batch.values():
        values = [_number(one.estimates[name].value if one.ok else math.nan) for name in names]
        rows.append([one.name, one.status.name, *values, "" if one.status == "ok" else one.warnings[0]])
    return "\n".join([*([*_columns(rows), ""] if listed else []), f"{len(batch)} stocks: {batch.status}"])
