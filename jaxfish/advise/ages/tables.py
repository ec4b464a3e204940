"""Every table of an assessment of catch at age. None needs a new fit."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxfish.advise.ages.assessment import HEADLINE, AgeAssessment
from jaxfish.advise.assessment import plain
from jaxfish.advise.records import OUTCOMES
from jaxfish.core.plain import Document

Tables = dict[str, pd.DataFrame]


def frame_of(columns: Mapping[str, Sequence[float | str | None]]) -> pd.DataFrame:
    """Plain data have None for whatever is missing."""
    kinds = {"fleet": object, "year": int, "age": "Int64"}
    return pd.DataFrame({name: pd.Series(values, dtype=kinds.get(name, float)) for name, values in columns.items()})


def tables(one: AgeAssessment) -> Tables:
    """Those that it has, but for the summary and the warnings."""
    if one.data is None:
        return {}
    data, found, estimates = one._used, one.diagnostics, one.to_frame().reset_index()
    made = {
        "settings": _rows("setting", "value", plain(one.settings)),
        "model": _rows("setting", "value", data.settings.to_dict()),
        "data": data.to_frame(),
        "estimates": estimates if one.ok else estimates.iloc[:, :2].rename(columns={"value": "best_found"}),
        "checks": pd.DataFrame(
            {"check": name, "result": OUTCOMES[check["passed"]], "finding": check["finding"]}
            for name, check in found["checks"].items()
        ),
    }
    if (history := one._history) is None:
        return made
    for name, values in (("numbers_at_age", history.numbers), ("f_at_age", history.f)):
        made[name] = pd.DataFrame(values, pd.Index(data.years, name="year"), list(map(str, data.ages))).reset_index()
    made["observations"] = data.cells_frame(data.seen, observed=data.values, fitted=history.predicted)
    made["reference_points"] = (
        pd.Series(found["reference_points"], dtype=float).rename_axis("name").reset_index(name="value")
    )
    options = pd.DataFrame(list(one.advice.get("options", {}).values()), dtype=float)
    made["catch_options"] = options.assign(option=list(one.advice.get("options", {})), year=one.advice["year"])[
        ["option", "year", *options]
    ]
    made |= {
        name: frame_of(found.get(name, {})) for name in ("yearly", "forecast", "per_recruit", "long_term", "influence")
    }
    made |= {
        "stock_recruit": frame_of(found["stock_recruit"]["pairs"]),
        "restarts": pd.DataFrame(found.get("restarts")),
    }
    return made | (_checks(found, made["yearly"].set_index("year")) if "retrospective" in found else {})


def _rows(key: str, value: str, given: Document) -> pd.DataFrame:
    texts = {name: x if isinstance(x, str) else json.dumps(x) for name, x in given.items() if x not in ([], {})}
    return pd.DataFrame(texts.items(), columns=[key, value])


def _paths(key: str, runs: Mapping[str, Document] | Mapping[int, Document]) -> pd.DataFrame:
    frames = [
        pd.DataFrame({key: name} | {column: run[column] for column in ("year", *HEADLINE)})
        for name, run in runs.items()
        if run["converged"]
    ]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def _checks(found: Document, full: pd.DataFrame) -> Tables:
    peels = {peel["dropped"]: peel for peel in found["retrospective"]["peels"]}

    def gaps(peel: Document) -> dict[str, float]:
        last = (lambda name: peel[name][-1] / full[name][peel["year"][-1]]) if peel["converged"] else lambda _: np.nan
        return {f"gap_{name}": last(name) - 1 for name in HEADLINE}

    tests = pd.DataFrame(found["residuals"]["tests"], dtype=float).T.astype({"values": int})
    return {
        "residuals": frame_of(found["residuals"]["values"]),
        "residual_tests": tests.rename_axis("fleet").reset_index(),
        "retrospective": _paths("years_dropped", peels),
        "peels": pd.DataFrame(
            {"years_dropped": dropped, "converged": peel["converged"], "objective": peel["objective"]} | gaps(peel)
            for dropped, peel in peels.items()
        ),
        "leave_out": _paths("without", found["leave_out"]),
        "self_test": _paths("trial", dict(enumerate(found["self_test"], 1))),
    }
