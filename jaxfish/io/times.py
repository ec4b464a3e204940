"""Each row's time in years: from years, from dates, or from years with quarters or months."""

import calendar
import datetime
import re
from collections.abc import Iterable

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.io.cells import MISSING, date_readings
from jaxfish.io.headers import is_time, words
from jaxfish.io.roles import Roles, lacks_years
from jaxfish.io.table import Table

_TOTALS = re.compile(
    r"(grand |sub)?(tota?l?e?s?|sum|suma|all|annual|anual|year|mean|average|media|moyenne)\b.*", re.IGNORECASE
)
_ROMAN = {"I": "1", "II": "2", "III": "3", "IV": "4"}
_LEAST_YEARS, _FIRST_YEAR, _LAST_YEAR = 4, 1800, 2200


def without_totals(table: Table, roles: Roles) -> Table:
    """Rows of totals would count the catch twice."""
    columns = [table.cells(column) for column in (roles.time, roles.part) if column]
    return table.subset(
        [i for i, cells in enumerate(zip(*columns, strict=True)) if not any(map(_TOTALS.fullmatch, cells))]
    )


def spans_years(table: Table, column: str) -> bool:
    """Whether dates are those of a series of years. One slip of the pen in a season's dates does not make it so."""
    return any(len({x.year for x in dates}) >= _LEAST_YEARS for dates in date_readings(table.cells(column), None))


def times_of(table: Table, roles: Roles) -> np.ndarray:
    """NaN where the time is blank."""
    cells = table.cells(roles.time)
    if all(quarters := [re.fullmatch(r"(\d{4})[ _-]?[QqTt]([1-4])", cell) for cell in cells]):
        return np.array([int(found[1]) + (int(found[2]) - 1) / 4 for found in quarters])  # pyright: ignore
    split = [re.fullmatch(r"(\d{4})[/\u2013-](\d\d|\d{4})", cell) for cell in cells]
    if all(found and int(found[2]) % 100 == (int(found[1]) + 1) % 100 for found in split):
        return np.array([float(cell[:4]) for cell in cells])
    if dates := table.dates(roles.time):
        if not (roles.catch or roles.quarters):
            return _in_years(dates)
        years = np.array([float(x.year) for x in dates])
        each = np.bincount((years - years.min()).astype(int)).max()
        parts = 1 if each == 1 else 2 if each == 2 else 4 if each <= 4 else 12
        return years + np.array([(x.month - 1) * parts // 12 for x in dates]) / parts
    years = table.numbers(roles.time, [])
    return years if roles.part is None else years + _shares(table, roles.part)


def _in_years(dates: Iterable[datetime.date]) -> np.ndarray:
    return np.array([x.year + (x.timetuple().tm_yday - 1) / (365 + calendar.isleap(x.year)) for x in dates])


def own_times(table: Table, column: str, notes: list[str]) -> np.ndarray:
    """A series' own years or dates. NaN where it has none."""
    filled = [row for row, cell in enumerate(table.cells(column)) if cell.lower() not in MISSING]
    if not (dates := table.subset(filled).dates(column)):
        return table.numbers(column, notes)
    times = np.full(len(table.rows), np.nan)
    times[filled] = _in_years(dates)
    return times


def require_one_timeline(table: Table, roles: Roles, times: np.ndarray) -> None:
    """Other years beside the rows' own must belong to a known series, or it would be joined by position.

    Where the user has named the time, a full column of other years is just another way to count the rows.
    """
    for column in (column for column in roles.unknown if is_time(column) and not lacks_years(table, column)):
        try:
            others = own_times(table, column, [])
        except InputError:
            continue
        years = (others > _FIRST_YEAR) & (others < _LAST_YEAR)
        if (np.floor(others) != np.floor(times))[years].any() and not (roles.time_named and years.all()):
            raise InputError(
                f'{table.source}: "{column}" holds other years than "{roles.time}", and names no index or effort. '
                'Head it with its series\' name and "year", as in "cpue year", or remove it.'
            )


def _shares(table: Table, column: str) -> np.ndarray:
    count = 12 if words(column)[0] in ("month", "mes", "mois") else 4
    names, shares = [name.lower() for name in calendar.month_abbr], []
    for row, cell in enumerate(table.cells(column)):
        found = re.fullmatch(r"[A-Za-z]* ?(\d\d?)(\.0|[TtQq])?", _ROMAN.get(cell, cell))
        part = int(found[1]) if found else names.index(cell[:3].lower()) if cell[:3].lower() in names else 0
        if not 1 <= part <= count and cell.lower() not in MISSING:
            raise InputError(f'{table.place(row, column)}: "{cell[:40]}" must be from 1 to {count}.')
        shares.append((part - 1) / count if part else np.nan)
    return np.array(shares)
