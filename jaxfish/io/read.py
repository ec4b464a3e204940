"""Read catches, indices and effort from tables."""

import collections
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np

from jaxfish.core.errors import InputError, listing, require_choice
from jaxfish.core.observations import Index, Observations
from jaxfish.io.cells import MISSING
from jaxfish.io.headers import words
from jaxfish.io.roles import FLAGS, Choices, Roles, assign, find_column, quoted
from jaxfish.io.seasons import STEPS, season_observations
from jaxfish.io.table import Style, Table, load
from jaxfish.io.times import own_times, require_one_timeline, spans_years, times_of, without_totals

_LEAST_LOG_ERROR, _LARGEST_LOG_ERROR = 0.005, 2.0

_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_Source = tuple[Table, Roles]


@overload
def read(*paths: Any, by: None = None, **columns: Any) -> Observations: ...
@overload
def read(*paths: Any, by: str, **columns: Any) -> dict[str, Observations | InputError]: ...
def read(  # pyright: ignore[reportInconsistentOverload]
    *paths: Any,
    by: str | None = None,
    time: str | None = None,
    catch: str | None = None,
    index: str | Sequence[str] | None = None,
    effort: str | None = None,
    step: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> Observations | dict[str, Observations | InputError]:
    """Read one or more tables, and join them by time.

    Columns are recognized by their headers, and the result's `notes` say how.

    Args:
        paths: Text files, Excel workbooks or DataFrames, each with a header and a row for each time.
        by: A column that names the stock. The result is then a dict by name, in which a stock whose rows
            cannot be used holds its `InputError`, so that it stops no other.
        time: The year column, where the header does not tell.
        catch: The catch column, likewise.
        index: The index column or columns. No other is then taken as an index.
        effort: The effort column.
        step: "day", "week" or "month", for a season whose dates and header do not give a row's length.
        sheet: The sheet to read, where a workbook has data on several.
        decimal: "point" or "comma", where a number such as 1,234 could be read either way.
        day_first: Whether 01/02/2024 is in February, where the dates do not show it.
    """
    if not paths:
        raise InputError("There is no file to read. Give a table with years, catches and an index.")
    choices = Choices(time, catch, [index] if isinstance(index, str) else list(index or ()), effort, by)
    if step is not None:
        require_choice("step", step, STEPS)
    if decimal is not None:
        require_choice("decimal", decimal, _DECIMALS)
    tables = _with_errors([load(path, style=Style(sheet, _DECIMALS.get(decimal or ""), day_first)) for path in paths])
    _require_columns(tables, choices)
    if by is not None and by.casefold() in ("year", (time or "").casefold()):
        raise InputError(f'--by names "{by}", which is the time. Name the column that tells the stocks apart.')
    sources = [_source(table, choices, step) for table in tables]
    _require_roles(sources, by)
    if by is None:
        return _observations(sources, Path(paths[0]).stem if isinstance(paths[0], str | os.PathLike) else "", step)
    return {name: _attempt(parts, name, step) for name, parts in _by_stock(sources, by).items()}


def _require_columns(tables: list[Table], choices: Choices) -> None:
    single = {"time": choices.time, "catch": choices.catch, "effort": choices.effort, "by": choices.by}
    for flag, name in [*single.items(), *(("index", name) for name in choices.indices)]:
        lacking = [table for table in tables if name is not None and find_column(table, name) is None]
        if len(lacking) == len(tables) or (lacking and flag == "by"):
            table = lacking[0]
            raise InputError(f'--{flag} names "{name}", but the columns of {table.source} are {quoted(table.header)}.')


def _with_errors(tables: list[Table]) -> list[Table]:
    """JABBA keeps standard errors in a file of their own, under the indices' names. Join it to theirs by year."""
    for errors in tables:
        kind = min(set(words(errors.source)) & {"se", "cv", "sd"}, default=None)
        twin = next((table for table in tables if table is not errors and table.header == errors.header), None)
        if kind and twin:
            by_year, blank = {row[0]: row[1:] for row in errors.rows}, [""] * (len(twin.header) - 1)
            header = [*twin.header, *(f"{kind}_{column}" for column in twin.header[1:])]
            joined = dataclasses.replace(
                twin, header=header, rows=[row + by_year.get(row[0], blank) for row in twin.rows]
            )
            return [joined if table is twin else table for table in tables if table is not errors]
    return tables


def _source(table: Table, choices: Choices, step: str | None) -> _Source:
    roles = assign(table, choices)
    table = without_totals(table, roles)
    if not table.rows:
        raise InputError(f"{table.source} has no rows of data. It needs a header, then a row for each year.")
    return table, roles._replace(clocks=[]) if roles.clocks and not step and spans_years(table, roles.time) else roles


def _require_roles(sources: list[_Source], by: str | None) -> None:
    with_catch = [table.source for table, roles in sources if roles.catch or roles.quarters]
    if len(with_catch) > 1:
        raise InputError(f"{' and '.join(with_catch)} each hold a catch. Keep it in one, and assess stocks apart.")
    if sum(bool(roles.effort) for _, roles in sources) > 1:
        raise InputError("More than one file holds effort. Keep it in one.")
    anywhere = any(roles.indices or roles.effort for _, roles in sources)
    for table, roles in sources:
        # Beside a known index, a full column is left out with a warning. One with gaps looks too like a survey.
        gappy = any(cell.lower() in MISSING for column in roles.unclear for cell in table.cells(column))
        if (
            gappy
            or (roles.unclear and not anywhere)
            or not (roles.catch or roles.quarters or roles.indices or roles.effort)
        ):
            if by is None and not roles.clocks:
                _times(table, roles)  # Stacked stocks are the likelier cause.
            unclear = quoted(roles.unclear or roles.unknown or table.header)
            raise InputError(
                f"{table.source}: cannot tell the role of {unclear}. Its columns are {quoted(table.header)}. {FLAGS}"
            )
    if not with_catch and not any(roles.indices for _, roles in sources):
        raise InputError(f"{sources[0][0].source} has no catch column among {quoted(sources[0][0].header)}. {FLAGS}")


def _by_stock(sources: list[_Source], by: str) -> dict[str, list[_Source]]:
    stocks = collections.defaultdict(list)
    for table, roles in sources:
        column, rows = find_column(table, by) or by, collections.defaultdict(list)
        for row, name in enumerate(table.cells(column)):
            if not name:
                raise InputError(f"{table.place(row, column)} is blank. Name the stock in every row.")
            rows[name].append(row)
        for name, members in rows.items():
            stocks[name].append((table.subset(members), roles))
    return stocks


def _attempt(sources: list[_Source], name: str, step: str | None) -> Observations | InputError:
    try:
        return _observations(sources, name, step)
    except InputError as error:
        return error


def _observations(sources: list[_Source], name: str, step: str | None) -> Observations:
    if step or any(roles.clocks for _, roles in sources):
        if len(sources) > 1:
            raise InputError("A season is read from one table. Put its catch and effort together.")
        data = season_observations(*sources[0], step, name)
        data.warnings += _unused(*sources[0])
        return data
    notes, warnings, indices, series = [], [], {}, {}
    for table, roles in sources:
        notes += [*table.notes, f"Columns of {table.source}: {roles.describe()}."]
        warnings += _unused(table, roles)
        times = _times(table, roles)
        require_one_timeline(table, roles, times)
        for role, column in (("catch", roles.catch), ("effort", roles.effort)):
            if column:
                series[role] = _by_time(table, roles, column, times, notes)
        if roles.quarters:
            series["catch"] = _by_quarter(table, roles, times, notes, warnings)
        for column in roles.indices:
            indices[f"{column} ({table.source})" if column in indices else column] = _index(
                table, roles, column, times, notes
            )
    catches = series.get("catch", {})
    if series.get("effort") and any(roles.quarters for _, roles in sources):
        raise InputError("The catch is by quarter and the effort by year. Name the yearly total with --catch.")
    if stray := [time for time, value in series.get("effort", {}).items() if time not in catches and value == value]:
        warnings.append(f"The effort in {listing(stray)} has no catch at the same time, and is not used.")
    effort = [series["effort"].get(time, np.nan) for time in catches] if "effort" in series else None
    data = Observations(list(catches), list(catches.values()), indices, effort=effort, name=name, notes=notes)
    data.warnings += tuple(warnings)
    data.step_known = all(roles.in_years() for _, roles in sources)
    return data


def _unused(table: Table, roles: Roles) -> tuple[str, ...]:
    remedy = "" if roles.clocks else " If one is an index, name it with --index."
    numeric = [column for column in roles.unknown if table.holds_numbers(column)]
    return (f"{table.source}: {quoted(numeric)} not used.{remedy}",) if numeric else ()


def _by_quarter(
    table: Table, roles: Roles, years: np.ndarray, notes: list[str], warnings: list[str]
) -> dict[float, float]:
    catches = np.stack([table.numbers(column, notes) for column in roles.quarters], 1)
    if roles.catch:
        totals = table.numbers(roles.catch, notes)
        notes.append(
            f'"{roles.catch}" is the total of the quarters, and is not added. For yearly catches, name it with --catch.'
        )
        if (off := np.abs(np.nansum(catches, 1) - totals) > 0.01 * totals + 2).any():
            warnings.append(
                f'The quarters do not add up to "{roles.catch}" in {listing(years[off])}. The quarters are used.'
            )
    return {
        year + i / 4: catch
        for year, row in zip(years, catches, strict=True)
        if year == year
        for i, catch in enumerate(row)
    }


def _index(table: Table, roles: Roles, column: str, times: np.ndarray, notes: list[str]) -> Index:
    values, spread = table.numbers(column, notes), roles.indices[column]
    errors = _log_errors(table, spread, values, notes) if spread else None
    if limits := (roles.limits or {}).get(column):
        low, high = (table.numbers(limit, notes, signed=True) for limit in limits)
        if ((low > 0) & (high > low))[values > 0].all():
            errors = np.log(np.where(values > 0, high, 1.0) / np.where(values > 0, low, 1.0)) / (2 * 1.96)
    times, used = _dated(table, roles, column, values, times, notes), ~np.isnan(values)
    return Index(times[used], values[used], None if errors is None else errors[used])


def _dated(
    table: Table, roles: Roles, column: str, values: np.ndarray, times: np.ndarray, notes: list[str]
) -> np.ndarray:
    """The times of one series: its own, or else the rows'."""
    times = own_times(table, roles.own_times[column], notes) if column in roles.own_times else times
    if (undated := ~np.isnan(values) & np.isnan(times)).any():
        raise InputError(f"{table.place(undated.argmax(), column)} has no year. Give one, or remove the value.")
    return times


def _by_time(table: Table, roles: Roles, column: str, times: np.ndarray, notes: list[str]) -> dict[float, float]:
    times = _dated(table, roles, column, values := table.numbers(column, notes), times, notes)
    series = {time: value for time, value in zip(times, values, strict=True) if time == time}
    if len(series) < np.isfinite(times).sum():
        raise InputError(f'{table.source}: a year repeats in the times of "{column}". Give each once.')
    return series


def _times(table: Table, roles: Roles) -> np.ndarray:
    times, seen = times_of(table, roles), {}
    amounts = [
        table.cells(column)
        for column in (roles.catch, roles.effort, *roles.quarters)
        if column and column not in roles.own_times
    ]
    for row, time in enumerate(times):
        if np.isnan(time) and any(cells[row].lower() not in MISSING for cells in amounts):
            raise InputError(f"{table.place(row, roles.time)} has no year. Give one, or remove the row.")
        if time in seen:
            raise InputError(
                f"{table.place(row, roles.time)}: {time:.8g} repeats row {table.lines[seen[time]]}. "
                + _repeat_remedy(table, roles, times)
            )
        seen[time] = row
    return times


def _repeat_remedy(table: Table, roles: Roles, times: np.ndarray) -> str:
    for column in roles.unknown:
        pairs = set(zip(table.cells(column), times, strict=True))
        if len(pairs) == len(table.rows) and len(set(table.cells(column))) <= len(table.rows) / 2:
            return f'If "{column}" names different stocks, assess them with --by "{column}".'
    return "Give each year once."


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
    as_log, as_natural = (_LEAST_LOG_ERROR < np.median(x) < _LARGEST_LOG_ERROR for x in (errors, relative))
    if as_log != as_natural:
        return bool(as_natural)
    return bool(np.log(relative).std() < 0.5 * np.log(errors).std())
