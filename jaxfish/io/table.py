"""Rows of text under a header, and their columns as numbers."""

import contextlib
import dataclasses
import datetime
import functools
import math
import os
import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxfish.core.errors import InputError, listing
from jaxfish.io import sources
from jaxfish.io.blocks import Block, all_blocks, main_block, years_across
from jaxfish.io.cells import (
    FOOTNOTE,
    FORMULA_ERROR,
    MISSING,
    PLAIN,
    TOTAL,
    date_readings,
    is_datum,
    is_word,
    marks_shown,
    number,
    unmarked,
    year_in,
)
from jaxfish.io.headers import has, role_of, topic_of
from jaxfish.io.sources import Lines, PathOrFrame
from jaxfish.io.vocabulary import DATES

if TYPE_CHECKING:
    import pandas as pd

_MISSING_CODES = (-99.0, -999.0, -9999.0)
_SAMPLE = 500
_DIGITS = re.compile("[0-9.]*")
_REMARK = re.compile(r"([12]\d{3})[ ?#+]\D*")
_EITHER_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


class Style(NamedTuple):
    """What the user has said of how a file is written."""

    sheets: Sequence[str] = ()
    decimal: str | None = None
    day_first: bool | None = None


class Log(NamedTuple):
    """Notes say how a table was read. Warnings say what may be wrong, and reach every result."""

    notes: list[str]
    warnings: list[str]


class Series(NamedTuple):
    """A column made from a long table: the column that held its values, and what its rows were called."""

    origin: str
    label: str
    role: str | None
    unit: str
    is_fleet: bool


class Moved(str):
    """A cell of a reshaped table, which remembers where the user will find it."""

    place: str


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of text under a header.

    Attributes:
        source: What to call it in a message.
        lines: Each row's number, as an editor or a spreadsheet shows it.
        marks: The decimal marks that its cells show.
        topic: The role that its title, or the name of its sheet or file, says that it holds.
        shares_sheet: Whether other tables lie on its sheet.
        series: The columns that were made from a long table.
    """

    source: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    style: Style = Style()
    marks: frozenset[str] = frozenset()
    delimiter: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    topic: str | None = None
    shares_sheet: bool = False
    series: Mapping[str, Series] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def _positions(self) -> dict[str, int]:
        return {column: i for i, column in reversed(list(enumerate(self.header)))}

    @functools.cached_property
    def _columns(self) -> list[tuple[str, ...]]:
        return list(zip(*self.rows, strict=True)) or [()] * len(self.header)

    def cells(self, column: str) -> list[str]:
        return list(self._columns[self._positions[column]])

    def cell(self, row: int, column: str) -> str:
        return self.rows[row][self._positions[column]]

    def given(self, column: str) -> list[str]:
        """The cells that are not missing."""
        return [cell for cell in self.cells(column) if cell.lower() not in MISSING]

    def heading(self, column: str) -> str:
        """The header that says what a column holds. In a long table, that may be the header of its values."""
        return self.series[column].origin if column in self.series and role_of(self.series[column].origin) else column

    def subset(self, rows: Iterable[int]) -> "Table":
        return dataclasses.replace(self, rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])

    def without(self, columns: Collection[str]) -> "Table":
        kept = [j for j, column in enumerate(self.header) if column not in columns]
        rows = [[row[j] for j in kept] for row in self.rows] if columns else self.rows
        return dataclasses.replace(self, header=[self.header[j] for j in kept], rows=rows)

    def with_cells(self, column: str, cells: Sequence[str]) -> "Table":
        j = self._positions[column]
        return dataclasses.replace(self, rows=[[*x[:j], y, *x[j + 1 :]] for x, y in zip(self.rows, cells, strict=True)])

    def noting(self, *notes: str | Collection[Hashable] | bool | None) -> "Table":
        """With those of the notes that are not empty."""
        return dataclasses.replace(self, notes=(*self.notes, *filter(None, notes)))

    def warning(self, *warnings: str | Collection[Hashable] | bool | None) -> "Table":
        return dataclasses.replace(self, warnings=(*self.warnings, *filter(None, warnings)))

    def place(self, row: int | np.integer, column: str) -> str:
        cell = self.rows[row][self._positions[column]] if column in self._positions else ""
        return cell.place if isinstance(cell, Moved) else f'{self.source}, row {self.lines[row]}, column "{column}"'

    def moved(self, row: int, column: str, text: str | None = None) -> Moved:
        cell = Moved(self.cell(row, column) if text is None else text)
        cell.place = self.place(row, column)
        return cell

    def holds_numbers(self, column: str) -> bool:
        filled = list(filter(None, self.cells(column)))
        sample = [cell for cell in filled[:: 1 + len(filled) // _SAMPLE] if cell.lower() not in MISSING]
        sample = sample if len(sample) > _SAMPLE / 10 else self.given(column)
        return 2 * sum(map(is_datum, sample)) > len(sample)

    def cleaned(self, column: str, log: Log, year: bool = False) -> "Table":
        """With the footnotes taken off a column's numbers, and a spreadsheet's errors made blank."""
        if _DIGITS.fullmatch("".join(cells := self.cells(column))):
            return self
        odd = [row for row, cell in enumerate(cells) if cell and not PLAIN.fullmatch(cell)]
        failed = {row: "" for row in odd if FORMULA_ERROR.fullmatch(cells[row])}
        marked = {row: bare for row in odd if (bare := unmarked(cells[row], year)) != cells[row]}
        marked |= {row: x[1] for row in odd if year and row not in marked and (x := _REMARK.fullmatch(cells[row]))}
        remarked = {row for row in marked if unmarked(cells[row]) == cells[row]}
        for rows, messages, outcome in (
            (failed, log.warnings, "An error in a spreadsheet is read as missing"),
            (remarked, log.warnings, "A year with a remark is read as a whole year"),
            (marked.keys() - remarked, log.notes, "A value that is marked, as provisional ones are, is kept"),
        ):
            places = [f'{self.place(row, column)} is "{cells[row]}"' for row in sorted(rows)]
            messages += [f"{outcome}: {listing(places, most=6)}."] if places else []
        for row, text in (failed | marked).items():
            cells[row] = self.moved(row, column, text)
        return self.with_cells(column, cells) if failed or marked else self

    def amounts(self, column: str, log: Log, signed: bool = False) -> np.ndarray:
        return self.cleaned(column, log).numbers(column, log.notes, signed)

    def numbers(self, column: str, notes: list[str], signed: bool = False) -> np.ndarray:
        """A column's amounts, with NaN where they are missing. Unless `signed`, none may be negative or infinite."""
        decimal, cells = self._decimal(column), self.cells(column)
        if decimal == "." and _DIGITS.fullmatch("".join(cells)):
            with contextlib.suppress(ValueError):  # Most columns are this plain, and are read five times faster so.
                if math.inf not in (plain := [float(cell or "nan") for cell in cells]):
                    return np.array(plain)
        values = np.array([self._number(cell, row, column, decimal, signed) for row, cell in enumerate(cells)], float)
        if not (values < 0).any():
            return values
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
        if self.style.decimal or "".join(cells).isdecimal():
            return self.style.decimal or "."
        if len(own := marks_shown(cells)) == 1:
            return own.pop()
        unclear = [row for row, cell in enumerate(cells) if _EITHER_MARK.fullmatch(cell)]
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
        readings = date_readings(self.cells(column), self.style.day_first, has(column, {*DATES, "data"}))
        if len(readings) > 1 and required:
            row = next(i for i, pair in enumerate(zip(*readings, strict=True)) if len(set(pair)) > 1)
            raise InputError(
                f'{self.place(row, column)}: "{self.cells(column)[row]}" could have the day or the month first. '
                "Give --day-first or --month-first."
            )
        return readings[0] if len(readings) == 1 else None


def load(source: "PathOrFrame | pd.Series", name: str = "the DataFrame", style: Style | None = None) -> Table:
    """The main table of a file, whatever its rows stand for."""
    return _load(source, name, style or Style(), several=False)[0]


def load_all(source: PathOrFrame, style: Style) -> list[Table]:
    """Every table of times in a file."""
    return _load(source, "the DataFrame", style, several=True)


def _load(source: "PathOrFrame | pd.Series", name: str, style: Style, several: bool) -> list[Table]:
    if hasattr(source, "columns") and hasattr(source, "isna"):
        lines = sources.from_frame(source)
        return [_tabled(name, Block("", *lines[0], lines[1:]), style, "")]
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a path or a DataFrame, but is a {type(source).__name__}.")
    file, (sheets, delimiter), tables = Path(source).name, sources.from_file(Path(source), style.sheets), []
    for sheet, lines in sheets.items():
        name = f"{file}, sheet {sheet}" if len(sheets) > 1 else file
        lines = _uncommented(lines) if delimiter in (" ", "\t") else lines
        blocks, outside = all_blocks(name, lines) if several else main_block(name, lines)
        shared = len(blocks) > 1
        for block in blocks:
            called = f"{name} ({block.title[:40] or f'table under the header in row {block.line}'})" if shared else name
            names = (block.title,) if shared else (sheet, file if len(sheets) == 1 else "", block.title)
            table = _tabled(called, block, style, delimiter)
            note, warning = _skipped(name, outside if block is blocks[0] else [])
            table = dataclasses.replace(table, topic=topic_of(names), shares_sheet=shared)
            tables.append(table.noting(note).warning(warning))
    return tables


def _uncommented(lines: Lines) -> Lines:
    """Stock Synthesis ends rows with comments. Between spaces, a footnote belongs to the number before it."""
    kept = []
    for line, row in lines:
        cells = row[:1]
        for cell in row[1:]:
            if cell.startswith("#") and not is_datum(cell) and is_datum(row[0]):
                break
            if cell[:1] in ("(", "[", "*") and re.fullmatch(FOOTNOTE, cell, re.IGNORECASE) and is_datum(cells[-1]):
                cell = f"{cells.pop()} {cell}" if len(kept) and len(row) > len(kept[-1][1]) else cell
            cells.append(cell)
        kept.append((line, cells))
    return kept


def _skipped(name: str, lines: Lines) -> tuple[str, str]:
    """A note of the rows outside the tables, and a warning of those that look like data."""

    def is_data(row: list[str]) -> bool:
        cells = [cell for cell in row if cell]
        dated = any(map(year_in, cells)) or bool(re.search(r"(?<!\d)(19|20)\d\d(?!\d)", cells[0]))
        amounts = sum(is_datum(cell) and not year_in(cell) for cell in cells[1:])
        return dated and 0 < amounts >= sum(map(is_word, cells)) - 2 and not TOTAL.fullmatch(cells[0])

    skipped = sorted({line for line, _ in lines})
    data = [f'row {line} ("{" ".join(filter(None, row))[:40]}")' for line, row in lines if is_data(row)]
    return (
        f"Rows of {name} that are skipped, as not part of its table: {listing(skipped)}." if skipped else "",
        f"{name}: numbers outside the table are not used, in {listing(data, most=4)}. If they are data, put them "
        "under a header that has a year."
        if data
        else "",
    )


def _tabled(name: str, block: Block, style: Style, delimiter: str) -> Table:
    header, body = block.header, block.body
    if not body:
        raise InputError(f"{name} has no rows of data. It needs a header, then a row for each year.")
    width = max(len(row) for _, row in body)
    if width == len(header) + 1 and _has_row_names(header, body):
        header = ["", *header]
    elif width > len(header) and _has_margin(len(header), body, delimiter):
        header = header + [""] * (width - len(header))
    for line, row in body:
        if len(row) > len(header) or (delimiter == " " and len(row) < len(header)):
            raise InputError(
                f"{name}, row {line} has {len(row)} cells, but the header in row {block.line} has {len(header)}. "
                "Give each column a name without spaces, and write NA where a value is missing."
            )
    header = [" ".join(column.lstrip("#").split()) or f"column {i + 1}" for i, column in enumerate(header)]
    if years_across(header):  # FAO heads the flag of every year "S".
        header = [x if year_in(x) or x not in header[:j] else f"{x} {j + 1}" for j, x in enumerate(header)]
    header = qualified(header)
    if len(set(header)) < len(header):
        raise InputError(f'{name} has two columns named "{max(header, key=header.count)}". Rename one.')
    rows = [row if len(row) == len(header) else row + [""] * (len(header) - len(row)) for _, row in body]
    marks = frozenset(marks_shown({cell for row in rows for cell in row}))
    return Table(name, header, rows, [line for line, _ in body], style, marks, delimiter)


def _has_margin(width: int, body: Lines, delimiter: str) -> bool:
    """Whether the cells beyond the header are remarks, and not the sign of a cell that has been cut in two."""
    if delimiter == " ":
        return False
    apart = not any(any(row[width : width + 1]) for _, row in body)
    wordy = not any(is_datum(cell) for _, row in body for cell in row[width:])
    return not delimiter or apart or (wordy and not any(is_word(x) for _, row in body for x in row[width - 1 : width]))


def qualified(header: list[str]) -> list[str]:
    """In "A, CV, B, CV", each CV is that of the series before it."""
    bare = [
        re.fullmatch(r"((?:cv|se|sd)(?: ?\(?%\)?)?|lower|upper|low|high)(\.\d+)?", column, re.IGNORECASE)
        for column in header
    ]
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
    counted = all(x.isdecimal() and int(x[:9]) < 1000 for x in firsts) or not any(map(is_datum, firsts))
    timeless = not any(re.match(r"y(ea)?r|time|a[nñ]|date", column.lower()) for column in header)
    extra = [row[-1] for _, row in body if len(row) > len(header)]
    remarked = 2 * len(extra) < len(body) and all(map(is_word, extra)) and not counted
    return len(set(firsts)) == len(firsts) and (counted or timeless) and not remarked
