"""Read a folder of Lowestoft files, with SAM's settings file. Nothing in them is evaluated."""

import dataclasses
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.core.age_settings import Entry
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.errors import InputError, listing
from jaxfish.io.age_tables import MOST_AGES, MOST_YEARS, AgeTable, Survey, assembled
from jaxfish.io.cells import PLAIN
from jaxfish.io.sources import decoded

_BIOLOGY = {
    "cw.dat": "catch_weight",
    "sw.dat": "stock_weight",
    "mo.dat": "maturity",
    "nm.dat": "natural_mortality",
    "pf.dat": "f_before_spawning",
    "pm.dat": "m_before_spawning",
    "lf.dat": "landed_fraction",
    "lw.dat": "landed_weight",
    "dw.dat": "discard_weight",
}
_MEANINGS = {"cn.dat": "catch in numbers", "survey.dat": "surveys"} | _BIOLOGY
_DISCARDING = ("lf.dat", "lw.dat", "dw.dat")
_LAYOUTS = {1: "a row a year", 2: "one row for all years", 3: "one number", 5: "one column for all ages"}
_LARGEST_FILE = 5 * 2**20

SettingsSource = Mapping[str, object] | str | os.PathLike[str]


class _Line(NamedTuple):
    place: str
    text: str

    @property
    def fields(self) -> list[str]:
        return self.text.partition("#")[0].split()

    def numbers(self, count: int, wanted: str) -> Float[np.ndarray, " count"]:
        """The first so many. Any more are ignored."""
        fields = self.fields[:count]
        for field in (field for field in fields if _number(field) is None):
            remedy = " Use a decimal point, and blanks or tabs between values." * bool(re.search("[,;]", field))
            raise InputError(f'{self.place}: "{field[:40]}" is not a number.{remedy}')
        if len(fields) < count:
            raise InputError(f"{self.place} has {len(fields)} values, but needs {count}: {wanted}.")
        return np.array([_number(field) for field in fields])

    def span(self, what: str, most: int) -> range:
        first, last = self.numbers(2, f"the first and the last {what}")
        if not (0 <= first <= last < min(first + most, 10**4) and first % 1 == last % 1 == 0):
            raise InputError(
                f"{self.place} has {first:g} and {last:g}, but needs the first and the last {what}, "
                f"as whole numbers less than {most} apart."
            )
        return range(int(first), int(last) + 1)


def _number(field: str) -> float | None:
    if field.lower() in ("na", "nan"):
        return np.nan
    return float(field) if PLAIN.fullmatch(field) and np.isfinite(float(field)) else None


def _lines(path: Path) -> list[_Line]:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > _LARGEST_FILE or "\0" in (text := decoded(raw) if raw else ""):
        raise InputError(f"{path.name} is not a text file of under {_LARGEST_FILE >> 20} MB. Save it as plain text.")
    lines = re.split(r"\r*\n|\r", re.sub("[\ufeff\u200b\x1a]", "", text))
    return [_Line(f"{path.name}, line {i}", line.strip()) for i, line in enumerate(lines, 1)]


def _require_rows(rows: Sequence[_Line], count: int, header: _Line, reason: str) -> None:
    if len(rows) > count:
        raise InputError(f"{rows[count].place} is a row too many: {header.place} {reason}, so there must be {count}.")
    if len(rows) < count:
        last = f" The last is {rows[-1].place}." if rows else ""
        raise InputError(f"{header.place} {reason}, so there must be {count} rows, but there are {len(rows)}.{last}")


def _table(path: Path) -> AgeTable:
    if len(lines := [line for line in _lines(path)[2:] if line.fields]) < 3:
        raise InputError(f"{path.name} ends before its data. Lines 3 to 5 must give the years, the ages and a layout.")
    years, ages, rows = lines[0].span("year", MOST_YEARS), lines[1].span("age", MOST_AGES), lines[3:]
    if (layout := lines[2].numbers(1, "the layout")[0]) not in _LAYOUTS:
        choices = ", ".join(f"{code} ({meaning})" for code, meaning in _LAYOUTS.items())
        raise InputError(f"{lines[2].place}: the layout is {layout:g}. Choose one of: {choices}.")
    if layout in (1, 5):
        _require_rows(rows, len(years), lines[0], f"gives the years {years[0]} to {years[-1]}")
    else:
        _require_rows(rows, 1, lines[2], f"gives layout {layout:g}")
    width = len(ages) if layout in (1, 2) else 1
    values = np.array([row.numbers(width, f"one for each age from {ages[0]} to {ages[-1]}") for row in rows])
    for row in (
        row for row, first in zip(rows, values[:, 0], strict=True) if len(row.fields) > width and first == years[0]
    ):
        if [_number(one.fields[0]) for one in rows] == list(years):
            raise InputError(f"{row.place} begins with its year, which would pass for a value. Remove that column.")
    places = [row.place for row in rows] * (len(years) // len(rows))
    return AgeTable(
        np.broadcast_to(values, (len(years), len(ages))), years, ages, lines[0].place, lines[1].place, places
    )


def _names_a_survey(line: _Line) -> bool:
    return bool(re.match(r"""["']?(#|[^\W\d_])""", line.text)) and not re.match(r"(NA|NaN)\s+(NA|[-\d.])", line.text)


def _surveys(path: Path) -> Iterator[Survey]:
    lines = [line for line in _lines(path)[2:] if line.text]
    starts = [i for i, line in enumerate(lines) if _names_a_survey(line)]
    if starts[:1] != [0]:
        place = lines[0].place if lines else f"{path.name}, line 3"
        raise InputError(f"{place} must name the first survey, and begin with a letter.")
    for start, end in zip(starts, [*starts[1:], None], strict=True):
        title, *body = lines[start:end]
        name = " ".join(title.text.lstrip("#").strip("\"' \t").split()) or "survey"
        if len(body) < 3:
            raise InputError(
                f'{title.place} names a survey, "{name[:40]}", but its years, times and ages do not follow.'
            )
        years, rows = body[0].span("year", MOST_YEARS), body[3:]
        begins, ends = body[1].numbers(4, "any two, and then the survey's start and end as shares of the year")[2:]
        if not 0 <= begins <= ends <= 1:
            raise InputError(
                f"{body[1].place}: the survey runs from {begins:g} to {ends:g}. Give shares of one year, in order."
            )
        ageless = (body[2].numbers(2, "the first and the last age, or -1 -1") == -1).all()
        ages = None if ageless else body[2].span("age", MOST_AGES)
        _require_rows(rows, len(years), body[0], f'gives "{name}" the years {years[0]} to {years[-1]}')
        wanted = "the effort, and " + (f"a value for each age from {ages[0]} to {ages[-1]}" if ages else "the index")
        values = np.array([row.numbers(1 + len(ages or [0]), wanted) for row in rows])
        for i in np.flatnonzero(~(values[:, 0] > 0)):
            raise InputError(
                f"{rows[i].place}: the effort is {rows[i].fields[0]}, but must be above 0. "
                "For a year with no survey, give an effort of 1 and values of -1."
            )
        if values[:, 0].tolist() == list(years):
            raise InputError(f"{rows[0].place} begins with its year, which would pass for the effort. Give 1 there.")
        places = [row.place for row in rows]
        table = AgeTable(values[:, 1:] / values[:, :1], years, ages, body[0].place, body[2].place, places)
        yield Survey(name, table, float(begins + ends) / 2)


def read_age_settings(source: SettingsSource) -> tuple[dict[str, object], str]:
    """Settings by SAM's names, and the name of the file that they came from."""
    if isinstance(source, Mapping):
        return dict(source), ""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"settings is {source!r}. Give the path of a settings file, or a dict by SAM's names.")
    entries: dict[str, tuple[list[list[float | str]], list[str]]] = {}
    rows, places = None, []
    for line in (line for line in _lines(Path(source)) if line.fields):
        fields = line.fields
        if fields[0].startswith("$"):
            if (name := fields.pop(0)[1:]) in entries:
                raise InputError(f"{line.place}: {name} was given before, at {entries[name][1][0]}. Give it once.")
            rows, places = entries[name] = [], [line.place]
        if rows is None:
            raise InputError(f'{line.place}: "{line.text[:40]}" belongs to no setting. Begin each with $ and its name.')
        if fields:
            rows.append([field.strip("\"'") if (number := _number(field)) is None else number for field in fields])
            places.append(line.place)
    return {name: Entry(*parts) for name, parts in entries.items()}, Path(source).name


def _by_usual_names(found: Mapping[str, Path]) -> dict[str, Path]:
    """A group may put the stock's name before every file's, and call its one settings file anything."""
    catches, settings = ([name for name in found if name.endswith(end)] for end in ("cn.dat", ".cfg"))
    prefix = catches[0].removesuffix("cn.dat") if len(catches) == 1 else ""
    renamed = {prefix + name: name for name in (*_MEANINGS, "weights.csv") if prefix + name in found}
    renamed |= {settings[0]: "model.cfg"} if len(settings) == 1 else {}
    others = {name: path for name, path in found.items() if name not in renamed}
    return others | {usual: found[name] for name, usual in renamed.items()}


def _attributes(path: Path) -> Iterator[str]:
    """SAM runs the R code in such comments, which can give weights or covariances."""
    for line in (line for line in _lines(path) if re.match(r"#+'\s*@", line.text)):
        yield f"{line.place} starts an attribute, which SAM would run as R code. Here it is a comment, with no effect."


def _files(folder: Path) -> dict[str, Path]:
    """By lower-case name. stockassessment.org keeps the data in data/ and the settings in conf/, side by side."""
    found: dict[str, Path] = {}
    try:
        here = any(path.name.lower().endswith("cn.dat") for path in folder.iterdir())
        places = [folder] if here else [folder / "data", folder]
        beside = [folder.resolve().parent / "conf"] * (folder.resolve().name == "data")
        for place in filter(Path.is_dir, [*places, folder / "conf", *beside]):
            for path in sorted(filter(Path.is_file, place.iterdir()), reverse=True):
                found.setdefault(path.name.lower(), path)
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}. Check the path.") from None
    return _by_usual_names(found)


def read_folder(folder: Path, settings: SettingsSource | None = None) -> CatchAtAge:
    """A file of `settings` takes the place of model.cfg, and a mapping changes some of what that holds."""
    files, notes = _files(folder), []
    all_landed = not any(name in files for name in _DISCARDING)
    for name in (name for name in _MEANINGS if name not in files and not (all_landed and name in _DISCARDING)):
        raise InputError(
            f"{folder} has no {name}, the Lowestoft file of the {_MEANINGS[name].replace('_', ' ')}. "
            f"An age-structured assessment needs {listing(_MEANINGS)}, and model.cfg."
        )
    if settings is None and "model.cfg" not in files:
        raise InputError(
            f"{folder} has no model.cfg, SAM's settings file. Add one with $fbarRange at least, or give the first and "
            "last age of Fbar, as in --setting fbarRange=2,4."
        )
    changes_only = "model.cfg" in files and (settings is None or isinstance(settings, Mapping))
    given, source = read_age_settings(chosen := files["model.cfg"] if changes_only or settings is None else settings)
    given |= settings if isinstance(settings, Mapping) else {}
    catch = _table(files["cn.dat"])
    biology = {field: _table(files[name]) for name, field in _BIOLOGY.items() if name in files}
    if all_landed:
        weight = biology["landed_weight"] = biology["discard_weight"] = biology["catch_weight"]
        biology["landed_fraction"] = weight._replace(values=np.ones(weight.values.shape))
        notes.append("There is no lf.dat, lw.dat or dw.dat, so the whole catch is taken to be landed.")
    notes += [f"The settings are from {source}."] * bool(source)
    if "weights.csv" in files:
        notes.append(f"The weights of the observations are from {files['weights.csv'].name}.")
    used = [files[name] for name in (*_MEANINGS, "weights.csv") if name in files]
    others = [path.name for _, path in sorted(files.items()) if path not in used and path.name != source]
    unread = [name for name in others if name.lower().endswith((".dat", ".cfg"))]
    notes += [*_attributes(files["cn.dat"]), *[f"Not read: {listing(unread)}."] * bool(unread)]
    surveys = list(_surveys(files["survey.dat"]))
    data = assembled(catch, surveys, biology, (given, source), files.get("weights.csv"), folder.resolve().name, notes)
    paths = used + [chosen] * isinstance(chosen, str | os.PathLike)
    return dataclasses.replace(data, files=tuple(map(str, paths)))
