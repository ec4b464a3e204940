"""What a cell of text may spell: a number in any usual style, a date, or nothing."""

import datetime
import re
from collections.abc import Iterable

MISSING = {"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "<na>", "-", "\u2013", "\u2014", "."}
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([, '\u00a0\u202f\u2009\u2019])[0-9]{3}(\1[0-9]{3})*(\.[0-9]*)?")
_SWAPPED = str.maketrans(",.", ".,")
_DATE = re.compile(r"(\d{4}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d\d(\d\d)?)([ T][\d:.]+Z?)?")
_FORMS = ("%Y-%m-%d", "%Y-%m", "%d-%b-%Y", "%d-%B-%Y", "%d-%b-%y")
_DAY_FIRST, _MONTH_FIRST = ("%d-%m-%Y", "%d-%m-%y"), ("%m-%d-%Y", "%m-%d-%y")
_YEARLESS = ("%b%d", "%b-%d", "%d-%b")


def number(cell: str, decimal: str) -> float | None:
    """None unless it is a number with this decimal mark."""
    if len(cell) > 400:
        return None
    text = (cell.translate(_SWAPPED) if decimal == "," else cell).replace("\u2212", "-")
    if _PLAIN.fullmatch(text):
        return float(text)
    return float(text.replace(grouped[1], "")) if (grouped := _GROUPED.fullmatch(text)) else None


def is_datum(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None or bool(_DATE.fullmatch(cell))


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks without which some cell would be no number. "1,234" shows none."""
    marks = set()
    for cell in cells:
        if ("," in cell or ("." in cell and "." not in marks)) and (number(cell, ".") is None) != (
            number(cell, ",") is None
        ):
            marks.add("," if number(cell, ".") is None else ".")
    return marks


def date_readings(cells: list[str], day_first: bool | None) -> list[tuple[datetime.date, ...]]:
    """Each distinct way in which all the cells are dates."""
    if not cells or _PLAIN.fullmatch(cells[0]):
        return []
    texts = [re.sub(r"[/. ]", "-", re.sub(r"[ T]\d\d?:[\d:.]+Z?$", "", cell[:60])) for cell in cells]
    forms = (*_FORMS, *(_DAY_FIRST if day_first is not False else ()), *(() if day_first else _MONTH_FIRST))
    readings = {}
    for form, suffix in [*((form, "") for form in forms), *((f"{form} %Y", " 2001") for form in _YEARLESS)]:
        try:
            dates = [datetime.datetime.strptime(text + suffix, form).date() for text in texts]
        except ValueError:
            continue
        if "%y" in form:  # Data lie in the past.
            dates = [x.replace(year=x.year - 100) if x.year > datetime.date.today().year + 1 else x for x in dates]
        if not suffix or dates == sorted(dates):  # Without a year, order alone shows a turn of the year.
            readings[tuple(dates)] = None
    return list(readings)
