"""From a text file, a workbook or a DataFrame to numbered rows of text cells."""

import csv
import io
import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from jaxfish.core.errors import InputError
from jaxfish.io import workbook
from jaxfish.io.cells import is_datum
from jaxfish.io.workbook import MOST_CELLS, as_text

if TYPE_CHECKING:
    import pandas as pd

PathOrFrame: TypeAlias = Union[str, os.PathLike[str], "pd.DataFrame"]
Lines = list[tuple[int, list[str]]]
_LARGEST_FILE, _MOST_LINES, MOST_COLUMNS = 100 * 2**20, 3_000_000, 2000
_SAMPLE = 300


def from_file(path: Path, sheets: Sequence[str]) -> tuple[dict[str, Lines], str]:
    """The filled rows of each sheet, and their delimiter: "" for a workbook, and " " for any run of spaces."""
    try:
        with path.open("rb") as file:
            raw = b"" if path.stat().st_size > _LARGEST_FILE else file.read(_LARGEST_FILE + 1)
        if max(len(raw), path.stat().st_size) > _LARGEST_FILE:
            raise InputError(f"{path.name} is larger than {_LARGEST_FILE >> 20} MB. Split it.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if raw.startswith(workbook.SIGNATURES):
        found = workbook.sheets_of(path.name, raw, sheets)
        return {sheet: _checked(path.name, filled(enumerate(rows, 1))) for sheet, rows in found.items()}, ""
    text = decoded(raw) if raw else ""
    if "\0" in text:
        raise InputError(f"{path.name} is not a text table or a workbook, or is in a rare encoding. Save it as UTF-8.")
    for old, new in (("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\u200b", ""), ("\x1a", "")):
        text = text.replace(old, new)
    if text.count("\n") > _MOST_LINES or sum(map(text.count, ",;\t|")) > MOST_CELLS:
        raise InputError(f"{path.name} has over {_MOST_LINES} lines or {MOST_CELLS} cells. Split it.")
    delimiter = _delimiter([line[:5000] for line in itertools.islice(filter(str.strip, io.StringIO(text)), _SAMPLE)])
    return {"": _checked(path.name, _split(path.name, text, delimiter))}, delimiter


def decoded(raw: bytes) -> str:
    from bs4 import UnicodeDammit  # Slow to load.

    return UnicodeDammit(raw, user_encodings=["utf-8", "cp1252"]).unicode_markup or ""


def filled(lines: Iterable[tuple[int, list[str]]]) -> Lines:
    """The rows that hold something, without the blanks at their ends."""
    kept = []
    for line, row in lines:
        cells = list(map(str.strip, row))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            kept.append((line, cells))
    return kept


def _checked(name: str, lines: Lines) -> Lines:
    width = max((len(row) for _, row in lines), default=0)
    if width > MOST_COLUMNS or width * len(lines) > MOST_CELLS:
        raise InputError(
            f"{name} has {width} columns and {len(lines)} rows, and the limits are {MOST_COLUMNS} columns and "
            f"{MOST_CELLS} cells. Split it."
        )
    return lines


def _split(name: str, text: str, delimiter: str, strict: bool = True) -> Lines:
    text = text.replace("\t", " ") if delimiter == " " else text
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        return filled((reader.line_num, row) for row in reader)
    except csv.Error as error:
        raise InputError(f"{name}, row {reader.line_num}: {error}. Check its quotation marks.") from None


def _delimiter(sample: list[str]) -> str:
    """The one that gives the most numbers. A comma or a space may lie within a number, so those come last."""

    def score(mark: str) -> int:
        rows = (row for line in sample if mark in line for _, row in _split("", line, mark, strict=False))
        return sum(is_datum(cell) for row in rows for cell in row)

    scores = {mark: score(mark) for mark in "\t;|, "}
    best = max("\t;|", key=scores.__getitem__)
    return best if 3 * scores[best] > max(scores[","], scores[" "]) else max(", ", key=scores.__getitem__)


def from_frame(frame: Any) -> Lines:
    labelled = any(name is not None and name not in frame.columns for name in frame.index.names)
    if (
        labelled
        or frame.index.dtype.kind not in "iu"
        or (len(frame) and 1800 < frame.index.min() <= frame.index.max() < 2200)
    ):
        frame = frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
    cells = frame.astype(object).where(~frame.isna(), "").to_numpy()
    header = [str(name).strip() for name in frame.columns]
    return list(enumerate([header, *([as_text(x).strip() for x in row] for row in cells)]))
