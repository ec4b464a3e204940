"""From a file or a DataFrame to a table of text cells, and from its columns to numbers."""

import codecs
import csv
import dataclasses
import io
import itertools
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxfish.core.errors import InputError

_LARGEST_FILE = 100 * 2**20
_MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "-", "."}
_MISSING_CODES = (-99.0, -999.0, -9999.0)
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of text under a header.

    Attributes:
        source: What to call it in a message.
        lines: Each row's number, as an editor or a spreadsheet shows it.
        decimal: The decimal mark.
    """

    source: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    decimal: str = "."

    def cells(self, column: str) -> list[str]:
        position = self.header.index(column)
        return [row[position] for row in self.rows]

    def subset(self, rows: list[int]) -> "Table":
        return dataclasses.replace(self, rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])

    def place(self, row: int | np.integer, column: str) -> str:
        return f'{self.source}, row {self.lines[row]}, column "{column}"'

    def numbers(self, column: str, notes: list[str], signed: bool = False) -> np.ndarray:
        """A column's amounts, with NaN where they are missing. None may be negative."""
        values = np.array(
            [
                math.inf if signed and cell.lower() == "inf" else self._number(cell, row, column)
                for row, cell in enumerate(self.cells(column))
            ]
        )
        self._require_one_reading(column)
        coded = (values[:, None] == _MISSING_CODES).any(1)
        notes += [f'{code:g} in column "{column}" is read as missing.' for code in np.unique(values[coded])]
        values[coded] = np.nan
        if (values < 0).any() and not signed:
            row = np.argmax(values < 0)
            raise InputError(
                f"{self.place(row, column)}: {values[row]:g} is negative. Correct it, or leave it blank if unknown."
            )
        return values

    def _require_one_reading(self, column: str) -> None:
        """Refuse 1.200 beside 950, where the point may well mark thousands."""
        cells = self.cells(column)
        marked = [row for row, cell in enumerate(cells) if self.decimal in cell and cell not in MISSING]
        hundreds = any(cell.isdigit() and len(cell) == 3 for cell in cells)
        if marked and hundreds and all(re.fullmatch(r"[1-9][0-9]?[.,][0-9]{3}", cells[row]) for row in marked):
            raise InputError(
                f'{self.place(marked[0], column)}: "{cells[marked[0]]}" could be a decimal or thousands. '
                "Remove any thousands separators, or write a fourth decimal."
            )

    def _number(self, cell: str, row: int, column: str) -> float:
        if cell.lower() in MISSING:
            return math.nan
        text = cell.translate(str.maketrans(",.", ".,")) if self.decimal == "," else cell
        if not _NUMBER.fullmatch(text) or math.isinf(float(text)):
            raise InputError(
                f'{self.place(row, column)}: "{cell[:40]}" is not a number. Write it with "{self.decimal}" for '
                "decimals and no thousands separator, or leave it blank if unknown."
            )
        return float(text)


def load(source: Any, name: str = "the DataFrame") -> Table:
    if hasattr(source, "columns") and hasattr(source, "isna"):
        return _from_frame(source, name)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"read takes paths or DataFrames, but was given a {type(source).__name__}.")
    name, text = Path(source).name, _text(Path(source))
    delimiter = _delimiter(text)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{name}, row {reader.line_num}: {error}. Check its quotation marks.") from None
    # Comments come before the header. Further down, "#1" may be a stock.
    filled = ((line, row) for line, row in rows if any(row))
    table = _tabled(name, list(itertools.dropwhile(lambda entry: entry[1][0].startswith("#"), filled)))
    return dataclasses.replace(table, decimal=_decimal_mark(table))


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > _LARGEST_FILE:
        raise InputError(f"{path.name} is larger than {_LARGEST_FILE >> 20} MB. Split it.")
    marked = [encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)]
    for encoding in marked or ["utf-8", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(f"{path.name} is not a text table. Save it as CSV.")


def _delimiter(text: str) -> str:
    """The first of tab, semicolon and comma that the header holds outside quotes, or else a space."""
    lines = (line for line in io.StringIO(text, newline=None) if line.strip() and not line.startswith("#"))
    header = re.sub(r'"[^"]*"', "", next(lines, ""))
    return next((mark for mark in "\t;,|" if mark in header), " ")


def _decimal_mark(table: Table) -> str:
    """A comma, if any number plainly has one. "1,234" alone could mean either, and is refused later."""
    for cell in (cell for row in table.rows for cell in row):
        if cell.count(",") == 1 and _NUMBER.fullmatch(cell.replace(",", ".")) and not _THOUSANDS.fullmatch(cell):
            return ","
    return "."


def _tabled(name: str, rows: list[tuple[int, list[str]]]) -> Table:
    if len(rows) < 2:
        raise InputError(f"{name} has no rows of data. It needs a header, then a row for each year.")
    (first, header), body = rows[0], rows[1:]
    for line, row in body:
        if any(row[len(header) :]) or (len(row) < len(header) and any(header[len(row) :])):
            raise InputError(
                f"{name}, row {line} has {len(row)} cells, but the header in row {first} has {len(header)}. "
                "The header must come first, and each row needs every cell, blank if unknown."
            )
    for column in filter(None, header):
        if header.count(column) > 1:
            raise InputError(f'{name} has two columns named "{column}". Rename one.')
    padded = [(row + [""] * len(header))[: len(header)] for _, row in body]
    return Table(name, header, padded, [line for line, _ in body])


def _from_frame(frame: Any, source: str) -> Table:
    if not all(isinstance(label, int | np.integer) for label in frame.index[:1]) or any(
        name is not None and name not in frame.columns for name in frame.index.names
    ):
        frame = frame.reset_index()
    cells = frame.astype(object).where(~frame.isna(), "").to_numpy()
    rows = [[str(name) for name in frame.columns], *([str(cell).strip() for cell in row] for row in cells)]
    return _tabled(source, list(enumerate(rows)))
