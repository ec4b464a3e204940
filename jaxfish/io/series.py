"""One column as a series in time: a catch, an effort, or an index with its errors."""

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.core.observations import Index
from jaxfish.io.headers import words
from jaxfish.io.roles import Roles
from jaxfish.io.table import Table
from jaxfish.io.times import own_times

_LEAST_LOG_ERROR, _LARGEST_LOG_ERROR = 0.005, 2.0
_OUT_OF_RANGE = 20  # Times the largest of the other values.


def _amounts(table: Table, column: str, notes: list[str]) -> np.ndarray:
    values = table.numbers(column, notes)
    nines = np.isin(values, (999, 9999, 99999))
    if (
        coded := nines & (values > _OUT_OF_RANGE * np.nanmax(values[~nines], initial=0)) & (values[~nines] > 0).any()
    ).any():
        raise InputError(
            f"{table.place(coded.argmax(), column)}: {values[coded][0]:g} looks like a code for a missing value. "
            "Leave it blank, or correct it."
        )
    return values


def by_time(table: Table, roles: Roles, column: str, times: np.ndarray, notes: list[str]) -> dict[float, float]:
    times = _dated(table, roles, column, values := _amounts(table, column, notes), times, notes)
    series = {time: value for time, value in zip(times, values, strict=True) if time == time}
    if len(series) < np.isfinite(times).sum():
        raise InputError(f'{table.source}: a year repeats in the times of "{column}". Give each once.')
    return series


def index_of(table: Table, roles: Roles, column: str, times: np.ndarray, notes: list[str]) -> Index:
    values, spread = _amounts(table, column, notes), roles.indices[column]
    errors = _log_errors(table, spread, values, notes) if spread else None
    if limits := (roles.limits or {}).get(column):
        low, high = (table.numbers(limit, notes, signed=True) for limit in limits)
        if ((low > 0) & (high > low))[values > 0].all():
            errors = np.log(np.where(values > 0, high, 1.0) / np.where(values > 0, low, 1.0)) / (2 * 1.96)
    times, used = _dated(table, roles, column, values, times, notes), ~np.isnan(values)
    if roles.part and column not in roles.own_times and (once := _once_a_year(times, values)) is not None:
        notes.append(f'"{column}" repeats through each year, and is counted once.')
        times, used = np.floor(times), once
    return Index(times[used], values[used], None if errors is None else errors[used])


def _dated(
    table: Table, roles: Roles, column: str, values: np.ndarray, times: np.ndarray, notes: list[str]
) -> np.ndarray:
    """The times of one series: its own, or else the rows'."""
    times = own_times(table, roles.own_times[column], notes) if column in roles.own_times else times
    if (undated := ~np.isnan(values) & np.isnan(times)).any():
        raise InputError(f"{table.place(undated.argmax(), column)} has no year. Give one, or remove the value.")
    return times


def _once_a_year(times: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """The first row of each year, if a yearly value is written on the rows of all its quarters."""
    rows = np.flatnonzero(~np.isnan(values))
    _, first, year = np.unique(np.floor(times[rows]), return_index=True, return_inverse=True)
    repeats = len(first) < len(rows) and (values[rows] == values[rows[first]][year]).all()
    return np.isin(np.arange(len(values)), rows[first]) if repeats else None


def _log_errors(table: Table, column: str, index: np.ndarray, notes: list[str]) -> np.ndarray | None:
    """The standard errors of the log index, from CVs or from standard errors on either scale."""
    spread, used = table.numbers(column, notes), index > 0
    if np.isnan(spread[used]).all():
        return None
    if "cv" in words(column):
        percent = np.nanmedian(spread[used]) > _LARGEST_LOG_ERROR
        notes.append(f'"{column}" is read as a CV{", in percent" * bool(percent)}.')
        return np.sqrt(np.log1p((spread / 100 if percent else spread) ** 2))
    relative, known = spread / np.where(used, index, 1.0), used & (spread > 0)
    if "log" not in column.lower() and _in_index_unit(spread[known], relative[known]):
        notes.append(f'"{column}" is read in the unit of the index. If it is on the log scale, add "log" to its name.')
        return relative
    notes.append(f'"{column}" is read as an error on the log scale. If it is not, give a CV instead.')
    return spread


def _in_index_unit(errors: np.ndarray, relative: np.ndarray) -> bool:
    """Judge by which reading gives a believable size. If both or neither do, by whether it follows the index."""
    if not len(errors):
        return False
    as_log, as_natural = (could_be_log_errors(x) for x in (errors, relative))
    if as_log != as_natural:
        return bool(as_natural)
    return bool(np.log(relative).std() < 0.5 * np.log(errors).std())


def could_be_log_errors(errors: np.ndarray) -> bool:
    known = errors[errors > 0]
    return len(known) > 0 and bool(_LEAST_LOG_ERROR < np.median(known) < _LARGEST_LOG_ERROR)
