"""A run file: TOML that names the data, a base run, and others that change a few settings. It never runs code."""

import inspect
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from jaxtyping import PyTree

from jaxfish.advise.ages.assessment import AgeAssessment
from jaxfish.advise.assess import assess
from jaxfish.advise.assessment import Assessment, plain
from jaxfish.advise.comparison import Run
from jaxfish.advise.rule import ICES, fields_of
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.errors import InputError, listing, require_choice
from jaxfish.core.files import whole
from jaxfish.core.observations import Observations, series_named
from jaxfish.core.plain import Document, Json, Keywords
from jaxfish.core.series import START_OF_YEAR
from jaxfish.io.read import chosen_surveys, read
from jaxfish.io.saved import observations_of, series_of
from jaxfish.io.settings_file import read_toml

VERSION = 1
_DEFAULT = "default"  # As a value, it takes back what the base has set.
_OF_A_LOOP = ("evaluate", "rules", "truths")  # `jaxfish evaluate` reads these.
_NOT_SETTINGS = ("data", "client", "store", "progress")
SETTINGS = {name: one for name, one in inspect.signature(assess).parameters.items() if name not in _NOT_SETTINGS}
_READING = [name for name in inspect.signature(read).parameters if name not in ("paths", "by", "step")]
_FLAGS = {"prior": "priors", "fix": "fixed", "error_factor": "error_factors", "catch_option": "catches"}
_FLAGS |= {"setting": "settings", "reference_point": "reference_points"}
_TABLES = ("priors", "fixed", "error_factors", "rule", "settings", "start", "reference_points")


def checked_keys(where: str, given: Any) -> Document:
    """Under the names of `assess` and `read`. A flag's own spelling will do."""
    if not isinstance(given, dict):
        raise InputError(f"{where} is {given!r}, but must be a table of settings.")
    found = {}
    for key, value in given.items():
        name = str(key).replace("-", "_")
        name = _FLAGS.get(name, name)
        require_choice(f"A key of {where}", name, ["data", *_READING, *SETTINGS])
        if name in found:
            raise InputError(f"{where} gives {name} twice. Keep one.")
        if value != _DEFAULT and not _fits(name, value):
            raise InputError(f"{name} in {where} is {value!r}. {_wanted(name)}.")
        for field in value if name == "rule" and value != _DEFAULT else ():
            require_choice(f"A key of the rule in {where}", field, list(fields_of(ICES)))
        found[name] = value
    return found


def _is_switch(name: str) -> bool:
    return name == "day_first" or (name in SETTINGS and SETTINGS[name].annotation is bool)


def _fits(name: str, value: Json) -> bool:
    """Python would take true for 1, and any word for true."""
    if _is_switch(name) or name in _TABLES:
        return isinstance(value, dict if name in _TABLES else bool) and (name not in _TABLES or is_plain(value))
    if name in ("data", "sample"):
        return name == "sample" or isinstance(value, dict) or all(isinstance(x, str) for x in _listed(value))
    return is_plain(value) and (not isinstance(value, dict) or "Mapping" in str(SETTINGS.get(name)))


def is_plain(value: Json) -> bool:
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
    return type(value) in (int, float, str) if parts is None else all(map(is_plain, parts))


def _wanted(name: str) -> str:
    if name == "data":
        return 'Give the name of a file in quotes, such as "catches.csv", or a list of them'
    if name in _TABLES:
        return "Give a table of names and their values, such as {name = 1}"
    return "Give true or false" if _is_switch(name) else "Give a number, a word in quotes, or a list of them"


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _changed(base: Document, changes: Document) -> Document:
    """A table, such as the priors, changes entry by entry. A changed entry comes last, so that its factor wins."""
    merged = dict(base)
    for name, value in changes.items():
        old = merged.pop(name, None)
        if isinstance(value, dict) and name != "data":
            shared = {"*": old} if name == "index_timing" and isinstance(old, int | float) else {}
            value = _changed(old if isinstance(old, dict) else shared, value)
        if value != _DEFAULT:
            merged[name] = value
    return merged


def _embedded_ages(where: str, stored: Document, reading: Keywords) -> CatchAtAge:
    if others := reading.keys() - {"index", "ignore", "settings"}:
        raise InputError(f"{listing(others)} chooses among the columns of a table, but {where} holds catch at age.")
    fleets = [{"ages": None} | fleet for fleet in _listed(stored["fleets"]) if isinstance(fleet, dict)]
    data = CatchAtAge.from_dict(stored | {"fleets": fleets}).with_settings(reading.get("settings", {}))
    return chosen_surveys(data, *(_listed(reading.get(key, [])) for key in ("index", "ignore")))


def _embedded(where: str, series: Document, reading: Keywords) -> Observations | CatchAtAge:
    """Data that were written into the file. Their indices can still be chosen."""
    if "fleets" in series:
        return _embedded_ages(where, series, reading)
    try:
        data = observations_of({"effort": None} | series)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The data in {where} are damaged ({error}). Write the file again, or name a table.") from None
    for key in series:
        require_choice(f"A key of the data in {where}", key, [*series_of(data)])
    if others := reading.keys() - {"index", "ignore"}:
        raise InputError(f"{listing(others)} chooses among the columns of a table, but {where} holds its own data.")
    names = [*data.indices, *["effort"] * (data.effort is not None)]
    kept, ignored = (
        {series_named(key, name, names) for name in _listed(reading.get(key, default))}
        for key, default in (("index", names), ("ignore", []))
    )
    data.indices = {name: index for name, index in data.indices.items() if name in kept - ignored}
    data.effort = None if "effort" in ignored else data.effort
    return data


def read_runs(path: str | os.PathLike, flags: Keywords | None = None) -> tuple[dict[str, Run], list[Path]]:
    """Each run by name, and the files that they read. `flags` change the base, as a run does."""
    plan, path = read_toml(Path(path), VERSION), Path(path)
    top = {key: value for key, value in plan.items() if key not in ("version", "base", "runs", *_OF_A_LOOP)}
    if strays := [key for key in top if key != "data"]:
        raise InputError(
            f"A key of {path.name} is {strays[0]!r}. Choose one of: version, data, base, runs, evaluate, rules, "
            'truths. Settings go under [base], or under a run such as [runs."my run"].'
        )
    base = _changed({}, checked_keys(path.name, top) | checked_keys(f"[base] of {path.name}", plan.get("base", {})))
    base, others = _changed(base, flags or {}), plan.get("runs", {})
    if not isinstance(others, dict) or "base" in others:
        raise InputError(f'In {path.name}, head the base run [base], and each other one as in [runs."my run"].')
    each = {name: _changed(base, checked_keys(f'the run "{name}" of {path.name}', run)) for name, run in others.items()}
    runs, sources = {}, [path]
    for name, settings in ({"base": base} | each).items():
        if not (given := settings.pop("data", None)):
            raise InputError(f'{path.name} names no data for the run "{name}". Begin it with data = "catches.csv".')
        reading = {key: settings.pop(key) for key in _READING if key in settings}
        sources += (files := [] if isinstance(given, dict) else [path.parent / file for file in _listed(given)])
        try:
            runs[name] = (read(*files, **reading) if files else _embedded(path.name, given, reading)), settings
        except InputError as error:
            runs[name] = error, settings
        sources += map(Path, getattr(runs[name][0], "files", ()))
    return runs, sources


def _written(value: PyTree) -> Json:
    """TOML has no null, though it has NaN."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: _written(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [math.nan if item is None else _written(item) for item in value]
    return value


def write_runs(one: Assessment, path: str | os.PathLike) -> None:
    if one.data is None or not one.estimates.keys() & {"msy", "ssb"}:
        raise InputError("Only a result of assess whose data could be read has a run file.")
    settings = {name: value for name, value in plain(one.settings).items() if value not in (None, {})}
    if one.settings.get("index_timing") is START_OF_YEAR:
        del settings["index_timing"]
    if "priors" in settings:
        settings["priors"] = {name: "none" if prior is None else prior for name, prior in settings["priors"].items()}
    for name in ("years", "recruitment_years"):
        if isinstance(settings.get(name), list):
            settings[name] = ":".join("" if end is None else str(end) for end in settings[name])
    data = one.data.to_dict() if isinstance(one, AgeAssessment) else series_of(one.data)
    head = "# jaxfish assess THIS_FILE gives the assessment again. Add other runs under headings such as [runs.NAME].\n"
    text = tomli_w.dumps({"version": VERSION, "base": settings, "data": _written(data)})
    with whole(Path(path)) as temporary:
        temporary.write_text(head + text, encoding="utf-8")
