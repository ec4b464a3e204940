"""An assessment as versioned JSON, with the data and the settings that gave it."""

import contextlib
import importlib.metadata
import inspect
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxfish.advise.ages.assessment import AgeAssessment
from jaxfish.advise.assess import assess
from jaxfish.advise.assessment import Assessment, Assessments, Source, plain
from jaxfish.batch import store
from jaxfish.batch.labelled import Swept
from jaxfish.core.errors import InputError, listing, require_choice
from jaxfish.core.files import whole
from jaxfish.core.observations import Index, Observations
from jaxfish.core.plain import Document, Json, Keywords
from jaxfish.core.status import Status
from jaxfish.estimate.intervals import Estimate
from jaxfish.estimate.result import Fit
from jaxfish.io import saved_ages

FORMAT, VERSION = "jaxfish assessment", 2
_PARTS = ("format", "version", "jaxfish", "data", "settings", "result", "no_upper_limit")


def series_of(data: Observations) -> dict[str, PyTree]:
    series = {name: getattr(data, name) for name in ("name", "time", "catch", "effort", "step", "notes", "warnings")}
    # These are left out unless given, so that data without them still match a store that was begun before them.
    extras = {"lengths": data._lengths, "catch_factor": data.catch_factor, "effort_factor": data.effort_factor}
    series |= {name: values for name, values in extras.items() if values is not None}
    return series | {
        "indices": {
            name: {key: values for key, values in vars(index).items() if key == "se" or values is not None}
            for name, index in data.indices.items()
        },
        "step_known": data.step_known,
    }


def stock_path(folder: Path, number: int) -> Path:
    """By number, because a stock's name must never become a path."""
    return folder / f"stock-{number:06d}.json"


def document(assessment: Assessment) -> dict[str, Json]:
    if isinstance(assessment, AgeAssessment):
        return saved_ages.document(assessment)
    series = None if assessment.data is None else series_of(assessment.data)
    head = {"format": FORMAT, "version": VERSION, "jaxfish": importlib.metadata.version("jaxfish")}
    # JSON has no infinity, and an open limit is not the same as a missing one.
    open_ended = [name for name, estimate in assessment.estimates.items() if estimate.high == math.inf]
    return plain(
        head
        | {
            "data": series,
            "settings": assessment.settings,
            "result": assessment.to_dict(),
            "no_upper_limit": open_ended,
        }
    )


def save(assessment: Assessment, path: str | os.PathLike) -> None:
    text = json.dumps(document(assessment), indent=1, allow_nan=False)
    with whole(Path(path)) as temporary:
        temporary.write_text(text, encoding="utf-8")


def load(path: str | os.PathLike) -> Any:
    """Open what `Assessment.save` wrote, or the `store` of `assess` or of `sweep`. Nothing is computed.

    A sweep's results are read on demand. An assessment's are the stored ones, and the first use of its `fit`, as by
    `plot` or `evaluate`, fits the stored data anew with the stored settings. One of catch at age needs no new fit.
    """
    if os.path.isdir(path):
        manifest = store.read_manifest(Path(path))
        if manifest["format"] == store.SWEEP:
            return Swept.open(path)
        return _stored_stocks(Path(path), manifest["stocks"])
    try:
        stored = json.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        stored = None
    if not isinstance(stored, dict) or stored.get("format") not in (FORMAT, saved_ages.FORMAT):
        raise InputError(f"{path} is not a whole saved assessment. Write one with save() or --save.")
    newest = VERSION if stored["format"] == FORMAT else saved_ages.VERSION
    if stored.get("version") not in range(1, newest + 1):
        raise InputError(
            f"{path} has format version {stored.get('version')!r}, and this reads 1 to {newest}. Upgrade jaxfish."
        )
    try:
        if stored["format"] == saved_ages.FORMAT:
            return saved_ages.restored(stored)
        assessment = restored(stored)
    except (KeyError, TypeError, AttributeError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is damaged ({error}). Save the assessment again.") from None
    for where, found, known in (
        ("", stored, _PARTS),
        ("the data of ", stored["data"] or (), assessment.data and series_of(assessment.data)),
        ("the settings of ", assessment.settings, list(inspect.signature(assess).parameters)[1:]),
    ):
        for key in found:
            require_choice(f"A key of {where}{path}", key, known or ())
    return assessment


def _stored_stocks(folder: Path, names: list[str]) -> Assessments:
    found = {}
    for number, name in enumerate(names):
        with contextlib.suppress(InputError):
            found[name] = load(stock_path(folder, number))
    if lacking := [name for name in names if name not in found]:
        raise InputError(
            f"The store {folder} is unfinished. It holds {len(names) - len(lacking)} of {len(names)} stocks, and lacks "
            f"{listing(lacking)}. To resume it, run assess again with the same data, settings and store, in the "
            "same version of jaxfish: only what is missing is fitted."
        )
    return Assessments(found)


def observations_of(series: Document) -> Observations:
    indices = {name: Index(**index) for name, index in series["indices"].items()}
    options = {name: series[name] for name in ("effort", "step", "name", "notes")}
    options |= {name: series.get(name) for name in ("lengths", "catch_factor", "effort_factor")}
    data = Observations(series["time"], series["catch"], indices, **options)
    data.warnings, data.step_known = tuple(series["warnings"]), series["step_known"]
    return data


def _meaning_has_changed(data: Observations, settings: Keywords) -> bool:
    """Whether version 2 would read these otherwise. Columns of factors were stored as standard errors, and stay so."""
    if settings["method"] != "state-space" or not data.indices:
        return settings["method"] == "state-space" and data.step < 1
    times = np.concatenate([index.time for index in data.timed(settings["index_timing"]).values()])
    astray = ((times - data.time[0]) % 1 != 0) | (times < data.time[0]) | (times > data.time[-1] + data.step)
    return astray.any() or data.step < 1 or ("alpha" in settings.get("priors", {}) and len(data.indices) > 1)


def restored(stored: Document) -> Assessment:
    series, result, settings = stored["data"], stored["result"], dict(stored["settings"])
    data = None if series is None else observations_of(series)
    if stored["version"] == 1 and data is not None and _meaning_has_changed(data, settings):
        settings["conventions"] = 1
    estimates = {
        name: Estimate(*np.array([row[k] for k in Estimate._fields], float).tolist())
        for name, row in result["estimates"].items()
    }
    estimates |= {name: estimates[name]._replace(high=math.inf) for name in stored["no_upper_limit"]}
    objective = float(np.array(result["objective"], float))

    def refit() -> Fit:
        fit: Any = assess(data, **settings).fit  # pyright: ignore[reportArgumentType]
        if abs(fit.objective - objective) > 1e-3:
            raise InputError(
                f"The stored objective is {objective:.4f}, from jaxfish {stored['jaxfish']}, but a new fit gives "
                f"{fit.objective:.4f}. Run assess(saved.data, **saved.settings) for results that agree."
            )
        return fit

    parts = (
        tuple(result["warnings"]),
        dict(result["diagnostics"]),
        dict(result["advice"]),
        Source(data, settings, data and refit),
    )
    return Assessment(
        result["stock"], result["method"], objective, estimates, *parts, status=Status.named(result["status"])
    )
