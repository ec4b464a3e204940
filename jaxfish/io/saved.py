"""An assessment as versioned JSON, with the data and the settings that gave it."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

import jaxfish
from jaxfish.core.errors import InputError
from jaxfish.core.observations import Index, Observations
from jaxfish.core.status import Status
from jaxfish.estimate.result import Estimate
from jaxfish.io.write import require_writable, whole
from jaxfish.manage.assess import assess
from jaxfish.manage.assessment import Assessment, Source, plain

FORMAT, VERSION = "jaxfish assessment", 1


def document(assessment: Assessment) -> dict[str, Any]:
    data = assessment.data
    if data is None:
        raise InputError(f"There is nothing to save. {assessment.warnings[0]}")
    series = {name: getattr(data, name) for name in ("name", "time", "catch", "effort", "step", "notes", "warnings")}
    series["indices"] = {name: vars(index) for name, index in data.indices.items()}
    head = {"format": FORMAT, "version": VERSION, "jaxfish": jaxfish.__version__}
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
    require_writable(Path(path))
    with whole(Path(path)) as temporary:
        temporary.write_text(text, encoding="utf-8")


def load(path: str | os.PathLike) -> Assessment:
    """Open what `Assessment.save` wrote. The results are the stored ones, and nothing is fitted.

    The first use of `fit`, as by `plot` or `evaluate`, fits the stored data anew with the stored settings.
    """
    try:
        stored = json.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        stored = None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{path} is not a whole saved assessment. Write one with save() or --save.")
    if stored.get("version") != VERSION:
        raise InputError(
            f"{path} has format version {stored.get('version')!r}, and this reads {VERSION}. Upgrade jaxfish."
        )
    try:
        return _restored(stored)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). Save the assessment again.") from None


def _restored(stored: dict[str, Any]) -> Assessment:
    series, result, settings = stored["data"], stored["result"], dict(stored["settings"])
    indices = {name: Index(**index) for name, index in series["indices"].items()}
    data = Observations(
        series["time"], series["catch"], indices, **{k: series[k] for k in ("effort", "step", "name", "notes")}
    )
    data.warnings = tuple(series["warnings"])
    estimates = {
        name: Estimate(*np.array([row[k] for k in Estimate._fields], float).tolist())
        for name, row in result["estimates"].items()
    }
    estimates |= {name: estimates[name]._replace(high=math.inf) for name in stored["no_upper_limit"]}
    objective = float(np.array(result["objective"], float))

    def refit() -> Any:
        fit: Any = assess(data, **settings).fit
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
        Source(data, settings, refit),
    )
    return Assessment(
        result["stock"], result["method"], objective, estimates, *parts, status=Status.named(result["status"])
    )
