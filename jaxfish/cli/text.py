"""Results as plain text for a terminal."""

import math
import textwrap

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
    "b": "exponent of the index",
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


def assessment(one: Assessment, truth: dict[str, float] | None = None) -> str:
    verdict = "converged" if one.status == "ok" else one.status.name.upper()
    lines = [f"{one.name}: {verdict} (method {one.method}, objective {one.objective:.5f})"]
    lines += [_paragraph("", note) for note in (one.fit.data.notes if one.fit else ())]
    rows = [["", "estimate" if one.ok else "best found", "95% interval", *["truth"] * bool(truth), ""]]
    for name, estimate in one.estimates.items():
        true = [_number(truth[name])] if truth else []
        rows.append([name, _number(estimate.value), _interval(estimate), *true, _MEANINGS[name]])
    lines += ["", *_columns(rows), ""]
    if one.advice["catch"] is None:
        lines.append("No advice." if one.ok else "No advice. The values above are not estimates: do not use them.")
    else:
        catch, year, rule = (one.advice[name] for name in ("catch", "year", "rule"))
        lines.append(_paragraph("Advice: ", f"a catch of {_number(catch)} in {year:g} ({rule})."))
    lines += [_paragraph("Warning: ", warning) for warning in one.warnings]
    if "shape_profile" in one.diagnostics:
        lines += ["", "Profile of the shape:", *_shape_profile(one)]
    return "\n".join(lines)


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
