"""Each row's time in years: from years, from dates, or from years with quarters or months."""

import calendar
import re

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.io.cells import MISSING
from jaxfish.io.roles import Roles, words
from jaxfish.io.table import Table

_TOTALS = re.compile(r"(grand |sub)?(tota?l?e?s?|sum|suma|all|annual|mean|average|media|moyenne)\b.*", re.IGNORECASE)
_LONGEST_SEASON = 2 * 365


def without_totals(table: Table, roles: Roles) -> Table:
    """Rows of totals would count the catch twice."""
    columns = [table.cells(column) for column in (roles.time, roles.part) if column]
    return table.subset(
        [i for i, cells in enumerate(zip(*columns, strict=True)) if not any(map(_TOTALS.fullmatch, cells))]
    )


def spans_years(table: Table, column: str) -> bool:
    dates = table.dates(column, required=False) or (
        table.dates(column) if len(table.rows) < 3000 and _many_years(table, column) else None
    )
    return dates is not None and (max(dates) - min(dates)).days > _LONGEST_SEASON


def _many_years(table: Table, column: str) -> bool:
    return len({cell[-2:] for cell in table.cells(column)}) > 3 and len(table.cells(column)[0]) > 5


def times_of(table: Table, roles: Roles) -> np.ndarray:
    """NaN where the time is blank."""
    cells = table.cells(roles.time)
    if all(quarters := [re.fullmatch(r"(\d{4})[ _-]?[QqTt]([1-4])", cell) for cell in cells]):
        return np.array([int(found[1]) + (int(found[2]) - 1) / 4 for found in quarters])  # pyright: ignore
    split = [re.fullmatch(r"(\d{4})[/-](\d\d|\d{4})", cell) for cell in cells]
    if all(found and int(found[2]) % 100 == (int(found[1]) + 1) % 100 for found in split):
        return np.array([float(cell[:4]) for cell in cells])
    if dates := table.dates(roles.time):
        years, shares = np.array(
            [(x.year, (x.timetuple().tm_yday - 1) / (365 + calendar.isleap(x.year))) for x in dates]
        ).T
        if not (roles.catch or roles.quarters):
            return years + shares
        each = np.bincount((years - years.min()).astype(int)).max()
        parts = 1 if each == 1 else 2 if each == 2 else 4 if each <= 4 else 12
        return years + np.array([(x.month - 1) * parts // 12 for x in dates]) / parts
    years = table.numbers(roles.time, [])
    return years if roles.part is None else years + _shares(table, roles.part)


def _shares(table: Table, column: str) -> np.ndarray:
    count = 12 if words(column)[0] in ("month", "mes", "mois") else 4
    names, shares = [name.lower() for name in calendar.month_abbr], []
    for row, cell in enumerate(table.cells(column)):
        found = re.fullmatch(r"[A-Za-z]* ?(\d\d?)(\.0)?", cell)
        part = int(found[1]) if found else names.index(cell[:3].lower()) if cell[:3].lower() in names else 0
        if not 1 <= part <= count and cell.lower() not in MISSING:
            raise InputError(f'{table.place(row, column)}: "{cell[:40]}" must be from 1 to {count}.')
        shares.append((part - 1) / count if part else np.nan)
    return np.array(shares)
