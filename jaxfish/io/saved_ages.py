"""An assessment of catch at age as versioned JSON, with its data, its settings and all that a forecast needs."""

import functools
import importlib.metadata

import numpy as np

from jaxfish.advise.ages.assess import SETTINGS
from jaxfish.advise.ages.assessment import METHOD, AgeAssessment, in_use
from jaxfish.advise.ages.history import History
from jaxfish.advise.assessment import Source, plain
from jaxfish.core.arrays import Listed
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.errors import require_choice
from jaxfish.core.plain import Document, Json
from jaxfish.core.status import Status
from jaxfish.estimate.catch_at_age import fit as fits
from jaxfish.estimate.intervals import Estimate

FORMAT, VERSION = "jaxfish assessment of catch at age", 1
_PARTS = ("format", "version", "jaxfish", "data", "settings", "result", "history", "fit")


def document(one: AgeAssessment) -> dict[str, Json]:
    head = {"format": FORMAT, "version": VERSION, "jaxfish": importlib.metadata.version("jaxfish")}
    given = {"data": one.data and one.data.to_dict(), "settings": one.settings}
    found = {"result": one.to_dict(), "history": one._history and one._history._asdict(), "fit": one._stored_fit}
    return plain(head | given | found)


def _history(stored: dict[str, Listed], data: CatchAtAge) -> History:
    history = History(**{name: np.array(values, float) for name, values in stored.items()})
    years, ages, f = len(data.years), len(data.ages), max(data.settings.f_states) + 1
    states = (2, ages + f), (2, ages + f, ages + f)
    shapes = (years, ages), (years, ages), (years,), *states, (f, f), (ages,), data.values.shape
    for name, values, shape in zip(History._fields, history, shapes, strict=True):
        if values.shape != shape or not (name == "predicted" or np.isfinite(values).all()):
            raise ValueError(f"{name} should be numbers of shape {shape}")
    return history


def restored(stored: Document) -> AgeAssessment:
    result, settings = stored["result"], dict(stored["settings"])
    for kind, found, known in (("A key", stored, _PARTS), ("A setting", settings, SETTINGS)):
        for key in found:
            require_choice(kind, key, known)
    data, status = stored["data"] and CatchAtAge.from_dict(stored["data"]), Status.named(result["status"])
    estimates = {
        name: Estimate(*np.array([row[key] for key in Estimate._fields], float).tolist())
        for name, row in result["estimates"].items()
    }
    used = data and in_use(data, settings)
    fit = functools.partial(fits.restored, used, stored["fit"]) if status.ok else None
    history = _history(stored["history"], used) if status.ok else None
    head = str(result["stock"]), METHOD, float(np.array(result["objective"], float))
    findings = estimates, tuple(result["warnings"]), dict(result["diagnostics"]), dict(result["advice"])
    return AgeAssessment(*head, *findings, Source(data, settings, fit), history, stored["fit"], status=status)
