"""Write tables that a spreadsheet opens safely."""

import csv
import io
import math
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

from jaxfish.core.files import whole

Cell = str | float | None


def write_csv(path: Path, rows: list[dict[str, Cell]]) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row))
    write_rows(path, names, ([row.get(name, "") for name in names] for row in rows))


def write_rows(path: Path, header: Iterable[str], rows: Iterable[Iterable[Cell]]) -> None:
    with whole(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        _write(file, header, rows)


def csv_text(header: Iterable[str], rows: Iterable[Iterable[Cell]]) -> str:
    _write(text := io.StringIO(newline=""), header, rows)
    return text.getvalue()


def _write(file: TextIO, header: Iterable[str], rows: Iterable[Iterable[Cell]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Cell) -> Cell:
    if isinstance(value, str):  # A spreadsheet would run text that starts like a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if isinstance(value, float) and math.isnan(value) else value
