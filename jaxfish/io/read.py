"""Read catches, indices and effort from tables."""

import collections
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np

from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.observations import Index, Observations
from jaxfish.io.roles import Choices, Roles, assign, find_column, quoted, words
from jaxfish.io.seasons import STEPS, season_observations
from jaxfish.io.table import Table, load

_LEAST_LOG_ERROR, _LARGEST_LOG_ERROR = 0.005, 2.0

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
) -> Observations | dict[str, Observations | InputError]:
    """Read one or more tables, and join them by time.

    Columns are recognized by their headers, and the result's `notes` say how.

    Args:
        paths: Delimited text files or DataFrames, each with a header and a row for each time.
        by: A column that names the stock. The result is then a dict by name, in which a stock whose rows
            cannot be used holds its `InputError`, so that it stops no other.
        time: The year column, where the header does not tell.
        catch: The catch column, likewise.
        index: The index column or columns. No other is then taken as an index.
        effort: The effort column.
        step: "day", "week" or "month", for a season whose dates and header do not give a row's length.
    """
    if not paths:
        raise InputError("There is no file to read. Give a table with years, catches and an index.")
    choices = Choices(time, catch, [index] if isinstance(index, str) else list(index or ()), effort, by)
    if step is not None:
        require_choice("step", step, STEPS)
    tables = [load(path) for path in paths]
    _require_columns(tables, choices)
    if by is not None and by.casefold() in ("year", (time or "").casefold()):
        raise InputError(f'--by names "{by}", which is the time. Name the column that tells the stocks apart.')
    sources = [(table, assign(table, choices)) for table in tables]
    _require_roles(sources)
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


def _require_roles(sources: list[_Source]) -> None:
    with_catch = [table.source for table, roles in sources if roles.catch]
    if len(with_catch) > 1:
        raise InputError(f"{' and '.join(with_catch)} each hold a catch. Keep it in one, and assess stocks apart.")
    if not with_catch:
        table = sources[0][0]
        raise InputError(f"{table.source} has no catch column among {quoted(table.header)}. Name it with --catch.")
    if sum(bool(roles.effort) for _, roles in sources) > 1:
        raise InputError("More than one file holds effort. Keep it in one.")
    anywhere = any(roles.indices or roles.effort for _, roles in sources)
    for table, roles in sources:
        if not (roles.catch or roles.indices or roles.effort) or (roles.unknown and not anywhere):
            raise InputError(
                f"{table.source}: cannot tell which of {quoted(table.header)} is the abundance index. "
                "Name the columns with --time, --catch, --index or --effort."
            )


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
        notes.append(f"Columns of {table.source}: {roles.describe()}.")
        warnings += _unused(table, roles)
        times = _times(table, roles)
        for role, column in (("catch", roles.catch), ("effort", roles.effort)):
            if column:
                series[role] = dict(zip(times, table.numbers(column, notes), strict=True))
        for column, spread in roles.indices.items():
            values = table.numbers(column, notes)
            errors = _log_errors(table, spread, values, notes) if spread else None
            index = Index(times, values, errors)
            if column in roles.own_times:
                index = _retimed(index, table.numbers(roles.own_times[column], notes))
            indices[f"{column} ({table.source})" if column in indices else column] = index
    if "catch" not in series:
        raise InputError(f"There are no catches for {name}. Add them.")
    times = list(series["catch"])
    effort = [series["effort"].get(time, np.nan) for time in times] if "effort" in series else None
    data = Observations(times, list(series["catch"].values()), indices, effort=effort, name=name, notes=notes)
    data.warnings += tuple(warnings)
    data.step_known = all(roles.in_years() for _, roles in sources)
    return data


def _unused(table: Table, roles: Roles) -> tuple[str, ...]:
    remedy = "" if roles.clocks else " If one is an index, name it with --index."
    return (f"{table.source}: {quoted(roles.unknown)} not used.{remedy}",) if roles.unknown else ()


def _retimed(index: Index, times: np.ndarray) -> Index:
    used = ~np.isnan(index.value)
    return Index(times[used], index.value[used], None if index.se is None else index.se[used])


def _times(table: Table, roles: Roles) -> np.ndarray:
    times, seen = table.numbers(roles.time, []), {}
    for row, time in enumerate(times):
        if np.isnan(time):
            raise InputError(f"{table.place(row, roles.time)} has no year. Give one, or remove the row.")
        if time in seen:
            raise InputError(
                f"{table.place(row, roles.time)}: {time:.8g} repeats row {table.lines[seen[time]]}. "
                + _repeat_remedy(table, roles)
            )
        seen[time] = row
    return times


def _repeat_remedy(table: Table, roles: Roles) -> str:
    for column in roles.unknown:
        pairs = set(zip(table.cells(column), table.cells(roles.time), strict=True))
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
