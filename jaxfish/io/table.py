"""Find the table among a file's rows, and read its columns as numbers."""

import dataclasses
import datetime
import functools
import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxfish.core.errors import InputError, listing
from jaxfish.io import sources
from jaxfish.io.cells import MISSING, date_readings, is_datum, marks_shown, number
from jaxfish.io.sources import Lines

_MISSING_CODES = (-99.0, -999.0, -9999.0)
_UNIT = re.compile(r"|-|[(\[].*[)\]]|t|kg|g|tons|tonnes|years?|days?|hours?|.*/.*", re.IGNORECASE)


class Style(NamedTuple):
    """What the user has said of how a file is written."""

    sheet: str | None = None
    decimal: str | None = None
    day_first: bool | None = None


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of text under a header.

    Attributes:
        source: What to call it in a message.
        lines: Each row's number, as an editor or a spreadsheet shows it.
        marks: The decimal marks that its cells show.
        notes: What was skipped.
    """

    source: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    style: Style = Style()
    marks: frozenset[str] = frozenset()
    delimiter: str = ""
    notes: tuple[str, ...] = ()

    @functools.cached_property
    def _positions(self) -> dict[str, int]:
        return {column: i for i, column in reversed(list(enumerate(self.header)))}

    def cells(self, column: str) -> list[str]:
        position = self._positions[column]
        return [row[position] for row in self.rows]

    def subset(self, rows: Any) -> "Table":
        return dataclasses.replace(self, rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])

    def place(self, row: int | np.integer, column: str) -> str:
        return f'{self.source}, row {self.lines[row]}, column "{column}"'

    def holds_numbers(self, column: str) -> bool:
        filled = [cell for cell in self.cells(column) if cell.lower() not in MISSING]
        return 2 * sum(map(is_datum, filled)) > len(filled)

    def numbers(self, column: str, notes: list[str], signed: bool = False) -> np.ndarray:
        """A column's amounts, with NaN where they are missing. Unless `signed`, none may be negative or infinite."""
        decimal = self._decimal(column)
        values = np.array(
            [self._number(cell, row, column, decimal, signed) for row, cell in enumerate(self.cells(column))], float
        )
        coded = np.isin(values, _MISSING_CODES)
        notes += [f'{code:g} in column "{column}" is read as missing.' for code in np.unique(values[coded])]
        values[coded] = np.nan
        if (values < 0).any() and not signed:
            row = np.argmax(values < 0)
            raise InputError(
                f"{self.place(row, column)}: {values[row]:g} is negative. Correct it, or leave it blank if unknown."
            )
        return values

    def _decimal(self, column: str) -> str:
        """From the column's own cells, or else the table's. "1,234" alone could mean either."""
        cells = self.cells(column)
        if self.style.decimal or len(own := marks_shown(cells)) == 1:
            return self.style.decimal or own.pop()  # pyright: ignore[reportPossiblyUnboundVariable]
        unclear = [row for row, cell in enumerate(cells) if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell)]
        if len(self.marks) == 1 and (not unclear or not self._mixes_sizes(cells, unclear, *self.marks)):
            return min(self.marks)
        commas = [row for row in unclear if "," in cells[row]]
        if commas or (unclear and (self.marks or self.delimiter == ";" or self._mixes_sizes(cells, unclear, "."))):
            row = (commas or unclear)[0]
            raise InputError(
                f'{self.place(row, column)}: "{cells[row]}" could be a decimal or thousands. '
                "Give the decimal mark with --decimal point or --decimal comma."
            )
        return "."

    @staticmethod
    def _mixes_sizes(cells: list[str], unclear: list[int], decimal: str) -> bool:
        """Whether this mark makes 1.200 stand beside 950."""
        small = all(re.fullmatch(rf"\d\d?[{decimal}]\d{{3}}", cells[row]) for row in unclear)
        return small and any(cell.isdigit() and len(cell) == 3 for cell in cells)

    def _number(self, cell: str, row: int, column: str, decimal: str, signed: bool) -> float:
        if cell.lower() in MISSING or (signed and cell.lower() == "inf"):
            return math.inf if cell.lower() == "inf" else math.nan
        if (value := number(cell, decimal)) is None or math.isinf(value):
            raise InputError(
                f'{self.place(row, column)}: "{cell[:40]}" is not a number. Write it with "{decimal}" for '
                "decimals, or leave it blank if unknown."
            )
        return value

    def dates(self, column: str, required: bool = True) -> tuple[datetime.date, ...] | None:
        """None if they are not dates. Dates that could be read two ways are an error, where they are `required`."""
        readings = date_readings(self.cells(column), self.style.day_first)
        if len(readings) > 1 and required:
            row = next(i for i, pair in enumerate(zip(*readings, strict=True)) if len(set(pair)) > 1)
            raise InputError(
                f'{self.place(row, column)}: "{self.cells(column)[row]}" could have the day or the month first. '
                "Give --day-first or --month-first."
            )
        return readings[0] if len(readings) == 1 else None


def load(source: Any, name: str = "the DataFrame", style: Style | None = None) -> Table:
    style = style or Style()
    if hasattr(source, "columns") and hasattr(source, "isna"):
        lines = sources.from_frame(source)
        return _tabled(name, lines[0], lines[1:], style, "", ())
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a path or a DataFrame, but is a {type(source).__name__}.")
    name, (lines, delimiter) = Path(source).name, sources.from_file(Path(source), style.sheet)
    filled = [(line, row) for line, row in lines if any(row)]
    header, body = _found(name, filled)
    used = {header[0], *(line for line, _ in body)}
    skipped = [line for line, _ in filled if line not in used]
    notes = (f"Rows of {name} that are skipped, as not part of its table: {listing(skipped)}.",) if skipped else ()
    return _tabled(name, header, body, style, delimiter, notes)


def _found(name: str, lines: Lines) -> tuple[tuple[int, list[str]], Lines]:
    """The header is the row of words above the longest run of data. Titles and notes lie outside that."""
    data = [sum(map(is_datum, row)) for _, row in lines]
    wordy = [i for i, (_, row) in enumerate(lines) if len(row) > 1 and 3 * data[i] < len(row) and not is_datum(row[0])]
    wordy = [i for i in wordy if not data[i] or i == 0 or not data[i - 1]]
    runs = {
        i: sum(count > 1 for count in data[i + 1 : end])
        for i, end in zip(wordy, [*wordy[1:], len(lines)], strict=False)
    }
    if not wordy or wordy[0] == len(lines) - 1:
        raise InputError(f"{name} has no rows of data under a header. It needs a header, then a row for each year.")
    top = next((i for i in wordy if 4 * runs[i] >= max(*runs.values(), 1)), wordy[0])
    first = top + 1
    if (
        top
        and not data[top - 1]
        and len(lines[top - 1][1]) >= len(lines[top][1])
        and all(map(_UNIT.fullmatch, lines[top][1]))
    ):
        top -= 1  # A row of units lies under the header.
    width, keyed = len(lines[top][1]), is_datum(next(filter(None, lines[first][1])))

    def is_note(i: int) -> bool:
        row, apart = lines[i][1], lines[i][0] > lines[i - 1][0] + 1
        words = sum(cell.lower() not in MISSING for cell in row) - data[i]
        starts_with_words = not is_datum(next(filter(None, row)))
        return (
            not data[i] or (keyed and starts_with_words and (words > data[i] or apart)) or (apart and words > data[i])
        )

    sound = [i for i in range(first, len(lines)) if data[i] > 1 and not is_note(i) and len(lines[i][1]) <= width + 1]
    end = next((i for i in range(max(sound, default=first) + 1, len(lines)) if is_note(i)), len(lines))
    return lines[top], [entry for entry in lines[first:end] if entry[1] != lines[top][1]]


def _tabled(
    name: str, head: tuple[int, list[str]], body: Lines, style: Style, delimiter: str, notes: tuple[str, ...]
) -> Table:
    first, header = head
    if not body:
        raise InputError(f"{name} has no rows of data. It needs a header, then a row for each year.")
    if max(len(row) for _, row in body) == len(header) + 1 and _has_row_names(header, body):
        header = ["", *header]
    for line, row in body:
        if len(row) > len(header) or (delimiter == " " and len(row) < len(header)):
            raise InputError(
                f"{name}, row {line} has {len(row)} cells, but the header in row {first} has {len(header)}. "
                "Give each column a name without spaces, and write NA where a value is missing."
            )
    header = [" ".join(column.lstrip("#").split()) or f"column {i + 1}" for i, column in enumerate(header)]
    header = _qualified(header)
    if len(set(header)) < len(header):
        raise InputError(f'{name} has two columns named "{max(header, key=header.count)}". Rename one.')
    rows = [row + [""] * (len(header) - len(row)) for _, row in body]
    marks = frozenset(marks_shown(cell for row in rows for cell in row))
    return Table(name, header, rows, [line for line, _ in body], style, marks, delimiter, notes)


def _qualified(header: list[str]) -> list[str]:
    """In "A, CV, B, CV", each CV is that of the series before it."""
    bare = [re.fullmatch(r"(cv|se|sd|lower|upper|low|high)(\.\d+)?", column, re.IGNORECASE) for column in header]
    kinds = [found[1].lower() for found in bare if found]
    if len(set(kinds)) == len(kinds) or bare[0]:
        return header
    named, series = [], ""
    for column, found in zip(header, bare, strict=True):
        series = series if found else column
        named.append(f"{series} {found[1]}" if found else column)
    return named


def _has_row_names(header: list[str], body: Lines) -> bool:
    """R writes them with no header. A stray decimal comma also adds a cell, but then the year is first and named."""
    firsts = [row[0] for _, row in body]
    counted = all(x.isdigit() and int(x[:9]) < 1000 for x in firsts) or not any(map(is_datum, firsts))
    timeless = not any(re.match(r"y(ea)?r|time|a[nñ]|date", column.lower()) for column in header)
    return len(set(firsts)) == len(firsts) and (counted or timeless)
