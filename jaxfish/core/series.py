"""The series of one stock by name and by year: which years are used, and how far each value is trusted."""

import copy
import dataclasses
import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxfish.core.arrays import Numeric
from jaxfish.core.errors import InputError, listing, require_number
from jaxfish.core.observations import Index, Observations, known, rows_of, series_named
from jaxfish.core.plain import Keywords
from jaxfish.core.tracing import namespace

YearRange = tuple[int | None, int | None] | str
Changes = Mapping[str, Numeric | dict[str, Index]]
"""New attributes of `Observations`, by name."""
_BY_PERIOD = ("time", "catch", "effort", "catch_factor", "effort_factor", "_lengths")
_RANGE = re.compile(r"(.*?)\s*\[\s*(\d*)\s*(?:([:-])\s*(\d*)\s*)?\]")
# In English, Spanish, Portuguese and French, and as ICES abbreviates landings per unit of effort.
_PER_EFFORT = re.compile(r"[cl]pue|cpua|\bpue\b|per.?(unit|effort|day|hour|trip|hook)|catch.?rate|rendim", re.I)
_ASSUMED = "on 1 January. That is assumed, as the data give years but no times."
_MID_YEAR = _ASSUMED + " Catch per effort is a mean over the year, so mid-year suits it better: {}0.5{}."
_LATER = _ASSUMED + " For a later time, give the share of the year that had passed: {}SHARE{}."


def calendar_year(time: Float[np.ndarray, " values"]) -> Float[np.ndarray, " values"]:
    return np.floor(time + 1e-6)


def series_names(data: Observations) -> list[str]:
    return ["catch", *["effort"] * (data.effort is not None), *data.indices]


def span_of(data: Observations) -> tuple[int, int]:
    """The first and the last calendar year with a value of any kind."""
    years = calendar_year(np.concatenate([data.time, *(index.time for index in data.indices.values())]))
    return int(years.min()), int(years.max())


def missing_periods(data: Observations) -> Float[np.ndarray, " periods"]:
    """The start of each `step` that lies between two catches and in neither."""
    if (starts := data.periods())[-1] < len(starts):
        return data.time[:0]
    numbers = np.arange(starts[-1])
    row = np.searchsorted(starts, numbers, "right") - 1
    return data.time[0] + data.step * numbers[numbers - starts[row] >= np.round(data.lengths[row] / data.step)]


def recent_catch_rate(data: Observations) -> Float[Numeric, ""]:
    """The catch per year over the periods that end in the last twelve months."""
    recent = data.ends > data.ends[-1] - 1 + 1e-6
    return data.catch[recent].sum() / data.lengths[recent].sum()


def year_range(years: YearRange) -> tuple[int | None, int | None]:
    """From a pair, in which None is no limit, or from text such as "2001:2022"."""
    try:
        first, last = [end.strip() or None for end in re.split("[:-]", years)] if isinstance(years, str) else years
        ends = [None if end is None else float(end) for end in (first, last)]
    except (TypeError, ValueError):
        ends = [np.nan]
    if not all(end is None or end.is_integer() for end in ends) or (None not in ends and ends != sorted(ends)):  # pyright: ignore
        raise InputError(f"years is {years!r}. Give the first year and the last, such as (2001, 2022) or 2001:2022.")
    return tuple(None if end is None else int(end) for end in ends)  # pyright: ignore[reportReturnType]


def _require_within(setting: str, ends: Sequence[int | None], data: Observations) -> tuple[int, int]:
    span = span_of(data)
    if outside := [end for end in ends if end is not None and not span[0] <= end <= span[1]]:
        raise InputError(f"{setting} names {outside[0]}, but the data run from {span[0]} to {span[1]}. Keep to those.")
    first, last = (limit if end is None else end for end, limit in zip(ends, span, strict=True))
    return first, last


def _during(time: Float[np.ndarray, " values"], first: int, last: int) -> Bool[np.ndarray, " values"]:
    return (calendar_year(time) >= first) & (calendar_year(time) <= last)


def _changed(data: Observations, change: Callable[[Observations], Changes]) -> Observations:
    """A copy with new attributes. Traced values and the `known` ones that they stand for change alike."""
    new = copy.copy(data)
    vars(new).update(change(data), _known=data._known and _changed(data._known, change))
    return new


def in_chosen_years(data: Observations, settings: Keywords) -> Observations:
    """Cut to the years that an assessment's settings ask for."""
    return in_years(data, settings["years"]) if "years" in settings else data


def first_open_year(data: Observations) -> int:
    """The first calendar year that the catches do not cover whole. A run after them starts in it."""
    return math.floor(data.ends[-1] + 1e-6)


def in_years(data: Observations, years: YearRange) -> Observations:
    """Both ends are included."""
    first, last = _require_within("years", year_range(years), data)
    if not (kept := _during(data.time, first, last)).any():
        raise InputError(f"years is {first}:{last}, which holds no catch. Catches run from {data.time[0]:g}.")
    rows = {name: _during(index.time, first, last) for name, index in data.indices.items()}

    def change(one: Observations) -> Changes:
        columns = {name: vars(one)[name] for name in _BY_PERIOD if vars(one)[name] is not None}
        indices = {name: rows_of(index, rows[name]) for name, index in one.indices.items()}
        return {name: column[kept] for name, column in columns.items()} | {"indices": indices}

    return _changed(data, change)  # An index that is left empty keeps its name, which other settings may use.


def checked_factors(factors: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(factors, Mapping):
        raise InputError(f'error_factors is {factors!r}. Give a mapping, such as {{"catch[2000:2007]": 2}}.')
    return {str(key): require_number(f'error_factors["{key}"]', factor) for key, factor in factors.items()}


def with_factors(data: Observations, factors: Mapping[str, float]) -> Observations:
    """Each entry replaces the factors of its years, whether those came from the data or from an earlier entry."""
    for key, factor in checked_factors(factors).items():
        ranged = None if key in series_names(data) else _RANGE.fullmatch(key.strip())
        name, first, through, last = ranged.groups() if ranged else (key, "", ":", "")
        name, setting = series_named("error_factors", name, series_names(data)), f'error_factors["{key}"]'
        ends = [int(end) if end else None for end in (first, last if through else first)]
        is_index = name != "catch" and name in data.indices
        time = data.indices[name].time if is_index else data.time
        if not (chosen := _during(time, *_require_within(setting, ends, data))).any():
            held = listing(np.unique(calendar_year(time)), most=60)
            raise InputError(f"{setting} covers no value of {name}, which has them in {held}. Check the years.")
        old = data.indices[name].factor if is_index else vars(data)[f"{name}_factor"]
        new = np.where(chosen, factor, 1.0 if old is None else old)
        data = _changed(data, lambda one, name=name, new=new, is_index=is_index: _factored(one, name, new, is_index))
    return data


def _factored(data: Observations, name: str, factor: Float[np.ndarray, " values"], is_index: bool) -> Changes:
    if not is_index:
        return {f"{name}_factor": factor}
    return {"indices": data.indices | {name: dataclasses.replace(data.indices[name], factor=factor)}}


def with_next_catch(data: Observations, catch: float, until: float) -> Observations:
    """With one more catch, from the end of the last. Its length may call for a shorter `step`."""
    start = data.ends[-1]
    rows = {"time": start, "catch": catch, "effort": np.nan, "catch_factor": 1.0, "effort_factor": 1.0}
    step = Observations([*data.time, start], [*known(data).catch, catch], lengths=[*data.lengths, until - start])

    def change(one: Observations) -> Changes:
        columns = {name: vars(one)[name] for name in rows if vars(one)[name] is not None}
        longer = {name: namespace(column).append(column, rows[name]) for name, column in columns.items()}
        return longer | {"_lengths": step.lengths, "step": min(data.step, step.step)}

    return _changed(data, change)


def is_catch_per_effort(data: Observations, name: str) -> bool:
    """Whether an index is the catch over the effort, in its numbers."""
    data = known(data)
    if data.effort is None or name not in data.indices:
        return False
    index, row = data.indices[name], np.searchsorted(data.time, data.indices[name].time + 1e-6).clip(1) - 1
    both = (data.effort[row] > 0) & (data.catch[row] > 0)
    ratios = index.value[both] * data.effort[row][both] / data.catch[row][both]
    return bool(both.sum() > 2 and np.log(ratios).std() < 0.03)


class Unstated(float):
    """A default that can be told from the same number given."""


START_OF_YEAR = Unstated(0.0)


def timing_notes(data: Observations, timing: float | Mapping[str, float], used: Collection[str]) -> tuple[str, ...]:
    """When each index with bare years is taken to have been measured, in words."""
    if not used:
        return ()
    timed, groups = known(data).timed(timing), defaultdict(list)
    by_name = isinstance(timing, Mapping)
    stated = {series_named("index_timing", name, [*timed, "*"]) for name in timing} if by_name else set()
    for name, index in known(data).abundance().items():
        if name not in used or data._is_dated(index):
            continue
        if stated & {name, "*"} or not (by_name or timing is START_OF_YEAR):
            share = timed[name].time[0] - index.time[0]
            when = {0: "on 1 January", 0.5: "in mid-year"}.get(share, f"{share:.3g} of the way through the year")
            groups[f"{when}, as set."].append(name)
        else:
            groups[_MID_YEAR if _PER_EFFORT.search(name) or is_catch_per_effort(data, name) else _LATER].append(name)
    notes = []
    for words, names in groups.items():
        quoted = listing(f'"{name}"' for name in names)
        lead = f"Index {quoted} is read" if len(names) == 1 else f"Indices {quoted} are read"
        flag = ("--index-timing ", "") if len(names) == len(timed) else (f'--index-timing "{names[0]}=', '"')
        notes.append(f"{lead} {words.format(*flag)}")
    return tuple(notes)
