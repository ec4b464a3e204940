"""Read catches, indices and effort from tables."""

import collections
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np

from jaxfish.core.errors import InputError, listing, require_choice
from jaxfish.core.observations import Observations
from jaxfish.io.cells import MISSING
from jaxfish.io.error_file import with_errors
from jaxfish.io.headers import is_time
from jaxfish.io.roles import FLAGS, Choices, Roles, assign, find_column, quoted
from jaxfish.io.seasons import STEPS, season_observations
from jaxfish.io.series import by_time, index_of
from jaxfish.io.table import Style, Table, load
from jaxfish.io.times import require_one_timeline, spans_years, times_of, without_totals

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
    tables = [load(path, style=Style(sheet, _DECIMALS.get(decimal or ""), day_first)) for path in paths]
    _require_columns(tables, choices)
    if by is not None and by.casefold() in ("year", (time or "").casefold()):
        raise InputError(f'--by names "{by}", which is the time. Name the column that tells the stocks apart.')
    sources = [_source(table, choices, step) for table in with_errors(tables, choices)]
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
    names = collections.Counter(column for _, roles in sources for column in roles.indices)
    if len(twice := [column for column, count in names.items() if count > 1]) > 1:
        raise InputError(
            f"More than one file holds the indices {quoted(twice)}. "
            'If one holds their errors, put "se" or "cv" in its name. Otherwise rename its columns.'
        )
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
                series[role] = by_time(table, roles, column, times, notes)
        if roles.quarters:
            series["catch"] = _by_quarter(table, roles, times, notes, warnings)
        for column in roles.indices:
            if repeated := column in indices:
                warnings.append(f'"{column}" in {table.source} is read as a second index of that name, not as errors.')
            indices[f"{column} ({table.source})" if repeated else column] = index_of(table, roles, column, times, notes)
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
    numeric = [column for column in numeric if not (roles.clocks and is_time(column))]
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


def _times(table: Table, roles: Roles) -> np.ndarray:
    times, seen = times_of(table, roles), {}
    amounts = [
        table.cells(column)
        for column in (roles.catch, roles.effort, *roles.quarters)
        if column and column not in roles.own_times
    ]
    for row, time in enumerate(times):
        if np.isnan(time) and any(cells[row].lower() not in MISSING for cells in amounts):
            if roles.part and table.cells(roles.part)[row].lower() in MISSING:
                raise InputError(f'{table.place(row, roles.part)} is blank. If the row is a total, write "total".')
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
