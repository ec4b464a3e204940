"""The sheets of an Excel workbook, as rows of text."""

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from jaxfish.core.errors import InputError, listing
from jaxfish.io.cells import is_datum, year_in

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

SIGNATURES = _ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
MOST_CELLS, _LARGEST_UNPACKED = 30_000_000, 300 * 2**20
_BUILT_IN_PERCENTS = {"9", "10"}
_SAMPLE = 300


def sheets_of(name: str, raw: bytes, wanted: Sequence[str]) -> dict[str, list[list[str]]]:
    """The sheets that are named, or else the only one that holds data."""
    from python_calamine import CalamineWorkbook

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(_ZIP) else None
        if archive:
            _require_modest(name, archive)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        for sheet in wanted:
            if sheet not in book.sheet_names:
                raise InputError(f'--sheet names "{sheet}", but {name} has {listing(book.sheet_names)}.')
        sheets = {one: _rows(book.get_sheet_by_name(one, load_merged_cells=True)) for one in wanted or book.sheet_names}
        filled = [one for one, rows in sheets.items() if sum(any(map(is_datum, row)) for row in rows[:_SAMPLE]) > 1]
        if len(filled) > 1 and not wanted:
            raise InputError(
                f"{name} has data on several sheets: {listing(filled)}. Choose one with --sheet, or repeat it for more."
            )
        sheets = {one: sheets[one] for one in wanted or filled or [max(sheets, key=lambda one: len(sheets[one]))]}
        for sheet, rows in sheets.items():
            for row, column, text in _as_shown(archive, sheet) if archive else ():
                rows += [[] for _ in range(row + 1 - len(rows))]
                rows[row] += [""] * (column + 1 - len(rows[row]))
                rows[row][column] = text
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # A panic in the reader is no Exception.
        raise InputError(f"{name} is not a text table or a sound workbook ({error}). Save it as CSV.") from None
    return sheets


def as_text(value: str | float | datetime.date | datetime.time | datetime.timedelta) -> str:
    """A typed number is written so that it cannot be taken for thousands."""
    if isinstance(value, float):
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text
    return str(value)


def _rows(sheet: "CalamineSheet") -> list[list[str]]:
    """A year that is merged over rows is written in each. An amount is not, as it would then count twice."""
    rows = [list(map(as_text, row)) for row in sheet.to_python(skip_empty_area=False)]
    for (top, left), (bottom, _) in sheet.merged_cell_ranges:
        if top < len(rows) and left < len(rows[top]):
            first = next((j for j, cell in enumerate(rows[top]) if year_in(cell)), None)
            for row in rows[top + 1 : bottom + 1] if first == left else ():
                row[left] = rows[top][left] if any(row) else ""
    return rows


def _as_shown(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Errors and percentages, with their rows and columns. Calamine gives the first as blanks, and 4% as 0.04."""

    def elements(member: str, path: str) -> list[ElementTree.Element]:
        return ElementTree.fromstring(archive.read(member)).findall(path) if member in archive.namelist() else []

    percents = _BUILT_IN_PERCENTS | {
        form.get("numFmtId")
        for form in elements("xl/styles.xml", "{*}numFmts/*")
        if "%" in re.sub(r'".*?"|\\.', "", form.get("formatCode", ""))
    }
    styles = {str(i) for i, x in enumerate(elements("xl/styles.xml", "{*}cellXfs/*")) if x.get("numFmtId") in percents}
    entry = next(x for x in elements("xl/workbook.xml", "{*}sheets/*") if x.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    target = next(x.attrib["Target"] for x in elements("xl/_rels/workbook.xml.rels", "*") if x.get("Id") == link)
    row = -1
    for _, element in ElementTree.iterparse(archive.open(target[1:] if target[0] == "/" else f"xl/{target}")):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            column = _column_number(cell.get("r", "")) - 1 if cell.get("r") else column + 1
            kind, value = cell.get("t", "n"), cell.findtext("{*}v")
            if kind == "e":
                yield row, column, value or "#N/A"
            elif kind == "n" and value and cell.get("s") in styles:
                yield row, column, as_text(round(100 * float(value), 13)) + "%"
        element.clear()


def _column_number(reference: str) -> int:
    letters = list(itertools.takewhile(str.isalpha, reference.upper()))
    return sum(26**i * (ord(letter) - 64) for i, letter in enumerate(reversed(letters)))


def _require_modest(name: str, archive: zipfile.ZipFile) -> None:
    """A small workbook can unpack to something huge, or hold one cell a million rows down."""
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"{name} is not a text table or an .xlsx workbook. Save it as one of them.")
    if sum(member.file_size for member in archive.infolist()) > _LARGEST_UNPACKED:
        raise InputError(f"{name} unpacks to more than {_LARGEST_UNPACKED >> 20} MB. Save the table alone, as CSV.")
    cells = 0
    for member in archive.infolist():
        row, column = 0, b""
        for found in re.finditer(rb"""\br\s*=\s*["']([A-Za-z]{0,9})(\d{1,12})""", archive.read(member)):
            row, column = max(row, int(found[2])), max(column, found[1].upper(), key=lambda x: (len(x), x))
        cells += row * _column_number(column.decode())
    if cells > MOST_CELLS:
        raise InputError(f"{name} spans more than {MOST_CELLS} cells. Save the table alone, as CSV.")
