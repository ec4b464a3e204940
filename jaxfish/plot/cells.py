"""A table as it is printed: headings in words, rounded numbers, and limits beside their value."""

import math
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from jaxfish.plot.wording import meaning, number

_MOST_COLUMNS = 8
_HEADINGS = {
    "b_over_bmsy": "B/Bmsy",
    "f_over_fmsy": "F/Fmsy",
    "f": "F",
    "msy": "MSY",
    "ssb": "SSB",
    "f_bar": "Fbar",
    "next_ssb": "SSB a year later",
    "gap_ssb": "Relative gap in SSB",
    "gap_f_bar": "Relative gap in Fbar",
    "gap_recruitment": "Relative gap in recruitment",
    "log_sd": "Log s.d.",
    "sd": "S.d.",
    "r_hat": "R-hat",
    "p_bias": "Bias, p",
    "p_autocorrelation": "Autocorrelation, p",
    "p_normality": "Normality, p",
    "gap_b_over_bmsy": "Relative gap in B/Bmsy",
    "gap_f_over_fmsy": "Relative gap in F/Fmsy",
}
_OWN_HEADINGS = {
    "catch_options": {"b_over_bmsy": "B/Bmsy a year later"},
    "estimates": {"value": "Estimate"},
    "priors": {"value": "Estimate", "gamma_shape": "Shape", "gamma_rate": "Rate"},
    "restarts": {"catch": "Advice"},
}
_LIMITS = {"value": ("low", "high"), "median": ("prior_low", "prior_high")}
_EXACT = ("year", "first", "last")


class Printed(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    numeric: list[bool]


def printed(name: str, frame: pd.DataFrame) -> list[Printed]:
    return list(_data(frame)) if name == "data" else [by_year(frame) if name == "yearly" else _bracketed(name, frame)]


def _heading(key: str) -> str:
    return _HEADINGS.get(key, key.replace("_", " ").capitalize())


def _data(frame: pd.DataFrame) -> Iterator[Printed]:
    """In parts that fit across a page, each with the times and without its empty rows."""
    parts, series = [[0]], ""
    for i, name in enumerate(frame.columns[1:], 1):
        if name not in (f"se_{series}", f"{series}_factor"):  # A series' errors stay beside it.
            parts, series = parts + [[0]] * (len(parts[-1]) >= _MOST_COLUMNS), name
        parts[-1].append(i)
    for part in parts:
        rows = [["" if x != x else f"{x:.9g}" for x in row] for row in frame.iloc[:, part].to_numpy()]
        yield Printed(list(frame.columns[part]), [row for row in rows if any(row[1:])], [True] * len(part))


def by_year(frame: pd.DataFrame) -> Printed:
    """Each limit has its own column, and each quantity the decimals that give its usual value three digits."""
    headings, columns = ["Year"], [[f"{year:.7g}" for year in frame.year]]
    for key in frame.columns[1:]:
        stem = key.removesuffix("_low").removesuffix("_high")
        usual = statistics.median([x for x in frame[stem] if x > 0] or [1])
        decimals = max(0, 2 - math.floor(math.log10(usual)))
        headings.append(_heading(key) if key == stem else key.rpartition("_")[2])
        columns.append(["" if x != x else f"{x:.2g}" if x > 1e4 * usual else f"{x:.{decimals}f}" for x in frame[key]])
    return Printed(headings, list(map(list, zip(*columns, strict=True))), [True] * len(headings))


def _bracketed(name: str, frame: pd.DataFrame) -> Printed:
    frame = frame.dropna(axis=1, how="all")
    limits = {key: _LIMITS.get(key, (f"{key}_low", f"{key}_high")) for key in frame.columns}
    limits = {key: pair for key, pair in limits.items() if set(pair) <= set(frame)}
    keys = [key for key in frame.columns if not any(key in pair for pair in limits.values())]
    headings = [_OWN_HEADINGS.get(name, {}).get(key, _heading(key)) for key in keys]
    rows = [
        [_cell(key, row[key]) + _bracket(*(row[side] for side in limits.get(key, ()))) for key in keys]
        for row in frame.to_dict("records")
    ]
    numeric = [frame[key].dtype.kind in "if" for key in keys]
    if name == "estimates":
        rows = [[*row, meaning(row[0])] for row in rows]
        headings, numeric = [*headings, "Meaning"], [*numeric, False]
    return Printed(headings, rows, numeric)


def _cell(key: str, value: float | str | bool | None) -> str:
    if isinstance(value, str | bool):
        return value if isinstance(value, str) else "yes" if value else "no"
    if value is None or math.isnan(value):
        return ""
    return f"{value:.7g}" if key in _EXACT else f"{value:.3f}" if key == "objective" else number(value, _digits(key))


def _digits(key: str) -> int:
    return 2 if key.startswith(("p_", "gap_")) or key in ("mean", "sd", "laplace_gap", "risk") else 4


def _bracket(low: float = math.nan, high: float = math.nan) -> str:
    if math.isnan(low) or low == high == 0:
        return ""
    if low == high:
        return " (fixed)"
    return f" ({number(low, 3)} to {'no limit' if math.isinf(high) else number(high, 3)})"
