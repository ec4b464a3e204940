"""Read catches, indices and effort from tables."""

import collections
import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict, Unpack, overload

from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.observations import Observations, series_named
from jaxfish.io.choices import Choices, find_columns, quoted
from jaxfish.io.error_file import with_errors
from jaxfish.io.join import Source, joined, require_roles
from jaxfish.io.layouts import upright, with_merged_years
from jaxfish.io.long import Long, long_form, series_in, widened
from jaxfish.io.lowestoft import SettingsSource, read_folder
from jaxfish.io.roles import assign
from jaxfish.io.seasons import STEPS
from jaxfish.io.sources import PathOrFrame
from jaxfish.io.table import Style, Table, load_all
from jaxfish.io.times import data_rows
from jaxfish.io.timing import timing_of

_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


class Columns(TypedDict, total=False):
    """The keywords of `read` that say how to take a table."""

    time: str | None
    catch: str | Sequence[str] | None
    index: str | Sequence[str] | None
    effort: str | None
    step: str | None
    sheet: str | Sequence[str] | None
    decimal: str | None
    day_first: bool | None
    ignore: str | Sequence[str] | None


@overload
def read(*paths: str | os.PathLike[str], settings: SettingsSource) -> CatchAtAge: ...
@overload
def read(*paths: PathOrFrame, by: None = None, **columns: Unpack[Columns]) -> Observations: ...
@overload
def read(*paths: PathOrFrame, by: str, **columns: Unpack[Columns]) -> dict[str, Observations | InputError]: ...
def read(  # pyright: ignore[reportInconsistentOverload]
    *paths: PathOrFrame,
    by: str | None = None,
    time: str | None = None,
    catch: str | Sequence[str] | None = None,
    index: str | Sequence[str] | None = None,
    effort: str | None = None,
    step: str | None = None,
    sheet: str | Sequence[str] | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    ignore: str | Sequence[str] | None = None,
    settings: SettingsSource | None = None,
) -> Observations | CatchAtAge | dict[str, Observations | InputError]:
    """Read one or more tables, and join them by time. Or read a folder of Lowestoft files, as `CatchAtAge`.

    Columns are recognized by their headers, and the result's `notes` say how.

    Args:
        paths: Text files, Excel workbooks or DataFrames. Or one folder, which a .cfg file of settings may follow.
        by: A column that names the stock. The result is then a dict by name, in which a stock whose rows
            cannot be used holds its `InputError`, so that it stops no other.
        time: The year column, where the header does not tell.
        catch: The catch column, where the header does not tell. Several columns are added up.
        index: The index column or columns. No other is then taken as an index.
        effort: The effort column.
        step: "day", "week" or "month", for a season whose dates and header do not give a row's length.
        sheet: The sheet or sheets to read, where a workbook has data on several.
        decimal: "point" or "comma", where a number such as 1,234 could be read either way.
        day_first: Whether 01/02/2024 is in February, where the dates do not show it.
        ignore: A column or columns to leave out, whatever they hold. In a long table, also a series. In a
            folder, this and `index` name surveys.
        settings: For a folder: a file to read in place of model.cfg, or a dict of changes to it by SAM's names.
    """
    if not paths:
        raise InputError("There is no file to read. Give a table with years, catches and an index.")
    if isinstance(paths[0], str | os.PathLike) and os.path.isdir(paths[0]):
        for_tables = {"by": by, "time": time, "catch": catch, "effort": effort, "step": step}
        for_tables |= {"sheet": sheet, "decimal": decimal, "day-first": day_first}
        data = _folder(paths, settings, [flag for flag, value in for_tables.items() if value is not None])
        return chosen_surveys(data, _names(index), _names(ignore))
    if isinstance(paths[0], str | os.PathLike) and _among_lowestoft_files(first := Path(paths[0])):
        raise InputError(f"{first.name} is one of a set of Lowestoft files. Give their folder, {first.parent}.")
    if settings is not None:
        raise InputError("settings are for a folder of Lowestoft files, and what was given is no folder.")
    if step is not None:
        require_choice("step", step, STEPS)
    if decimal is not None:
        require_choice("decimal", decimal, _DECIMALS)
    choices = Choices(*map(_names, (time, catch, index, effort, by, ignore)))
    style = Style(_names(sheet), _DECIMALS.get(decimal or ""), day_first)
    tables, forms, choices = _prepared([table for path in paths for table in load_all(path, style)], choices)
    if by is not None:
        return _stocks(tables, forms, choices, step)
    sources = _sources(tables, forms, choices)
    return joined(sources, Path(paths[0]).stem if isinstance(paths[0], str | os.PathLike) else "", step)


def _among_lowestoft_files(path: Path) -> bool:
    named = path.name in ("cn.dat", "survey.dat") or path.suffix == ".cfg"
    return named and all(os.path.isfile(path.with_name(name)) for name in ("cn.dat", "survey.dat", "nm.dat"))


def _folder(paths: Sequence[Any], settings: SettingsSource | None, flags: Sequence[str]) -> CatchAtAge:
    folder, *others = paths
    if flags:
        raise InputError(f"--{flags[0]} is for tables, but {folder} is a folder, which is read as Lowestoft files.")
    if len(others) == 1 and isinstance(settings, Mapping | None) and str(others[0]).lower().endswith(".cfg"):
        data = read_folder(Path(folder), others[0])
        return data.with_settings(settings) if settings else data
    if others:
        raise InputError(f"{folder} is a folder of Lowestoft files. Give it alone, or with one .cfg file of settings.")
    return read_folder(Path(folder), settings)


def chosen_surveys(data: CatchAtAge, index: Sequence[str], ignore: Sequence[str]) -> CatchAtAge:
    surveys = data.fleet_names[1:]
    kept = {series_named("index", name, surveys) for name in index} or set(surveys)
    kept -= {series_named("ignore", name, surveys) for name in ignore}
    if not (left_out := [name for name in surveys if name not in kept]):
        return data
    return dataclasses.replace(data.without(*left_out), notes=(*data.notes, f"Left out, as asked: {quoted(left_out)}."))


def _names(given: str | Iterable[str] | None) -> list[str]:
    several = hasattr(given, "__iter__") and not isinstance(given, str)
    return [] if given is None else list(map(str, given if several else [given]))


def _prepared(tables: list[Table], choices: Choices) -> tuple[list[Table], list[Long | None], Choices]:
    """Tables with a time in each row and without the ignored columns. Each name that was given must be in one."""
    found = [find_columns(table, name) and name for table in tables for name in choices.ignore]
    for flag in ("time", "catch", "index", "effort", "by"):
        if both := [x for x in getattr(choices, flag) if x.casefold() in map(str.casefold, choices.ignore)]:
            raise InputError(f"--{flag} and --ignore both name {quoted(both)}. Give one or the other.")
    if choices.by and choices.by[0].casefold() in ("year", *map(str.casefold, choices.time)):
        raise InputError(
            f'--by names "{choices.by[0]}", which is the time. Name the column that tells the stocks apart.'
        )
    tables = upright([_ignoring(table, choices) for table in tables])
    tables = [with_merged_years(data_rows(table, timing_of(table, choices).time), choices) for table in tables]
    forms = [long_form(table, choices) for table in tables]
    series = [series_in(table, form) if form else {} for table, form in zip(tables, forms, strict=True)]
    views = [dataclasses.replace(x, header=[*x.header, *y], series=y) for x, y in zip(tables, series, strict=True)]
    shared = []
    for flag, name in ((flag, name) for flag, names in vars(choices).items() for name in names):
        lacking = [table for table in views if not find_columns(table, name)]
        if (len(lacking) == len(tables) and name not in found) or (lacking and flag == "by"):
            table = lacking[0]
            raise InputError(f'--{flag} names "{name}", but the columns of {table.source} are {quoted(table.header)}.')
        shared += [name] * (len(tables) - len(lacking) > 1)
    return tables, forms, dataclasses.replace(choices, shared=shared)


def _ignoring(table: Table, choices: Choices) -> Table:
    ignored = choices.columns(table, "ignore")
    return table.without(ignored).noting(ignored and f"Left out of {table.source}, as asked: {quoted(ignored)}.")


def _sources(tables: list[Table], forms: list[Long | None], choices: Choices, stacked: bool = False) -> list[Source]:
    tables = [widened(table, form, choices) if form else table for table, form in zip(tables, forms, strict=True)]
    sources = []
    for table in with_errors(tables, choices):
        roles = assign(table, choices)
        if not table.rows:
            raise InputError(f"{table.source} has no rows of data. It needs a header, then a row for each year.")
        sources.append((data_rows(table, roles.time, roles.part) if roles.part else table, roles))
    require_roles(sources, stacked)
    return sources


def _stocks(
    tables: list[Table], forms: list[Long | None], choices: Choices, step: str | None
) -> dict[str, Observations | InputError]:
    """Roles are found once for all the stocks, except in a long table, where each has its own series."""
    whole = [] if any(forms) else _sources(tables, forms, choices, stacked=True)
    parts, stocks = collections.defaultdict(dict), {}
    for i, table in enumerate([table for table, _ in whole] or tables):
        column, rows = choices.columns(table, "by")[0], collections.defaultdict(list)
        for row, name in enumerate(table.cells(column)):
            rows[name].append(row)
        if "" in rows:
            raise InputError(f"{table.place(rows[''][0], column)} is blank. Name the stock in every row.")
        for name, members in rows.items():
            parts[name][i] = table.subset(members)
    for name, own in parts.items():
        try:
            sources = [(table, whole[i][1]) for i, table in own.items()] if whole else []
            stocks[name] = joined(sources or _sources([*own.values()], [forms[i] for i in own], choices), name, step)
        except InputError as error:
            stocks[name] = error
    return stocks
