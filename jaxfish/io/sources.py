"""From a text file, a workbook or a DataFrame to numbered rows of text cells."""

import codecs
import csv
import io
import itertools
import re
import zipfile
from pathlib import Path
from typing import Any

from jaxfish.core.errors import InputError, listing
from jaxfish.io.cells import is_datum

Lines = list[tuple[int, list[str]]]
_LARGEST_FILE, _LARGEST_UNPACKED, _MOST_CELLS = 100 * 2**20, 300 * 2**20, 30_000_000
_MOST_LINES, _MOST_COLUMNS = 3_000_000, 2000
_MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAMPLE = 300


def from_file(path: Path, sheet: str | None) -> tuple[Lines, str]:
    """The rows, and their delimiter: "" for a workbook, and " " for any run of spaces."""
    try:
        with path.open("rb") as file:
            raw = b"" if path.stat().st_size > _LARGEST_FILE else file.read(_LARGEST_FILE + 1)
        if max(len(raw), path.stat().st_size) > _LARGEST_FILE:
            raise InputError(f"{path.name} is larger than {_LARGEST_FILE >> 20} MB. Split it.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if raw.startswith((_ZIP, _OLD_EXCEL)):
        return _from_workbook(path.name, raw, sheet), ""
    text = _decoded(path.name, raw).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if text.count("\n") > _MOST_LINES or sum(map(text.count, ",;\t|")) > _MOST_CELLS:
        raise InputError(f"{path.name} has over {_MOST_LINES} lines or {_MOST_CELLS} cells. Split it.")
    delimiter = _delimiter([line[:5000] for line in itertools.islice(filter(str.strip, io.StringIO(text)), _SAMPLE)])
    return _checked(path.name, _split(path.name, text, delimiter)), delimiter


def _checked(name: str, lines: Lines) -> Lines:
    width = max((len(row) for _, row in lines), default=0)
    if width > _MOST_COLUMNS or width * len(lines) > _MOST_CELLS:
        raise InputError(
            f"{name} has {width} columns and {len(lines)} rows, which is too many. Give a row to each year."
        )
    return lines


def _decoded(name: str, raw: bytes) -> str:
    marked = [encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)]
    unmarked = ["utf-16-le"] if raw[1:2] == b"\0" else ["utf-16-be"] if raw[:1] == b"\0" else ["utf-8", "cp1252"]
    for encoding in marked or unmarked:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").replace("\u200b", "")
    raise InputError(f"{name} is not a text table or a workbook. Save it as CSV.")


def _split(name: str, text: str, delimiter: str, strict: bool = True) -> Lines:
    text = text.replace("\t", " ") if delimiter == " " else text
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        return [(reader.line_num, _trimmed(row)) for row in reader]
    except csv.Error as error:
        raise InputError(f"{name}, row {reader.line_num}: {error}. Check its quotation marks.") from None


def _trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(sample: list[str]) -> str:
    """The one that gives the most numbers. A comma or a space may lie within a number, so those come last."""

    def score(mark: str) -> int:
        rows = (row for line in sample if mark in line for _, row in _split("", line, mark, strict=False))
        return sum(is_datum(cell) for row in rows for cell in row)

    scores = {mark: score(mark) for mark in "\t;|, "}
    best = max("\t;|", key=scores.__getitem__)
    return best if 3 * scores[best] > max(scores[","], scores[" "]) else max(", ", key=scores.__getitem__)


def _from_workbook(name: str, raw: bytes, sheet: str | None) -> Lines:
    from python_calamine import CalamineWorkbook

    try:
        if raw.startswith(_ZIP):
            _require_modest(name, raw)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f'--sheet names "{sheet}", but {name} has {listing(book.sheet_names)}.')
        sheets = {
            one: book.get_sheet_by_name(one).to_python(skip_empty_area=False)
            for one in ([sheet] if sheet else book.sheet_names)
        }
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # A panic in the reader is no Exception.
        raise InputError(f"{name} is not a text table or a sound workbook ({error}). Save it as CSV.") from None
    filled = [
        one for one, rows in sheets.items() if sum(any(is_datum(_text(x)) for x in row) for row in rows[:_SAMPLE]) > 1
    ]
    if len(filled) > 1:
        raise InputError(f"{name} has data on several sheets: {listing(filled)}. Choose one with --sheet.")
    rows = sheets[filled[0] if filled else max(sheets, key=lambda one: len(sheets[one]))]
    return _checked(name, [(i + 1, _trimmed(list(map(_text, row)))) for i, row in enumerate(rows)])


def _require_modest(name: str, raw: bytes) -> None:
    """A small workbook can unpack to something huge, or hold one cell a million rows down."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{name} is not a text table or an .xlsx workbook. Save it as one of them.")
        if sum(member.file_size for member in archive.infolist()) > _LARGEST_UNPACKED:
            raise InputError(f"{name} unpacks to more than {_LARGEST_UNPACKED >> 20} MB. Save the table alone, as CSV.")
        cells = 0
        for member in archive.infolist():
            row, column = 0, b""
            for found in re.finditer(rb"""\br\s*=\s*["']([A-Za-z]{0,9})(\d{1,12})""", archive.read(member)):
                row, column = max(row, int(found[2])), max(column, found[1].upper(), key=lambda x: (len(x), x))
            cells += row * sum(26**i * (letter - 64) for i, letter in enumerate(reversed(column)))
        if cells > _MOST_CELLS:
            raise InputError(f"{name} spans more than {_MOST_CELLS} cells. Save the table alone, as CSV.")


def _text(value: Any) -> str:
    """A typed number is written so that it cannot be taken for thousands."""
    if isinstance(value, float):
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text
    return str(value)


def from_frame(frame: Any) -> Lines:
    labelled = any(name is not None and name not in frame.columns for name in frame.index.names)
    if (
        labelled
        or frame.index.dtype.kind not in "iu"
        or (len(frame) and 1800 < frame.index.min() <= frame.index.max() < 2200)
    ):
        frame = frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
    cells = frame.astype(object).where(~frame.isna(), "").to_numpy()
    return list(
        enumerate([[str(name).strip() for name in frame.columns], *([_text(x).strip() for x in row] for row in cells)])
    )
