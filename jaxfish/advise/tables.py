"""Every table of an assessment. Their names are ours, so they can be the names of files."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import numpy.typing as npt
import pandas as pd

from jaxfish.advise import understood
from jaxfish.advise.ages import tables as by_age
from jaxfish.advise.ages.assessment import HEADLINE, AgeAssessment
from jaxfish.advise.assessment import Assessment, Assessments
from jaxfish.advise.checklist import ices_checklist
from jaxfish.advise.labels import index_names, label, labelled
from jaxfish.advise.records import OUTCOMES, Verdict
from jaxfish.advise.yearly import yearly
from jaxfish.core.plain import Document

K = TypeVar("K", str, int)
Tables = dict[str, pd.DataFrame]
_STATUS = ("b_over_bmsy", "f_over_fmsy")
_MIXING = ("r_hat", "effective_size", "laplace_gap")
_TESTS = ("bias", "autocorrelation", "normality")


def tables(one: Assessment, with_fit: bool = True) -> Tables:
    """Those that it has. Without `with_fit`, only those that a saved assessment holds without being fitted anew."""
    indices, found = [] if isinstance(one, AgeAssessment) else index_names(one), {"summary": _summary(one)}
    found["warnings"] = pd.DataFrame({"warning": [labelled(warning, indices) for warning in one.warnings]})
    if isinstance(one, AgeAssessment):
        found |= by_age.tables(one)
    elif one.data is not None:
        found |= {"settings": understood.settings(one, indices), "data": one.data.to_frame()}
        found |= {"estimates": _estimates(one, indices), "catch_options": _options(one.advice)}
        found |= _from_fit(one, indices) if with_fit and one.fit is not None else {}
        found |= _checks(one, indices) if "checks" in one.diagnostics else {}
        found |= _diagnostics(one.diagnostics, indices)
    return {name: frame for name, frame in found.items() if len(frame)}


def stacked(batch: Assessments, each: Iterable[Tables]) -> Tables:
    """The tables of all the stocks or runs under one another, with the name of each in the first column."""
    parts: dict[str, list[pd.DataFrame]] = {}
    column = batch.kind.removesuffix("s")
    for key, own in zip(batch, each, strict=True):
        for name, frame in own.items():
            rest = frame.drop(columns=column, errors="ignore") if name == "summary" else frame
            parts.setdefault(name, []).append(_named(column, str(key), rest))
    return {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items()}


def _named(column: str, name: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Indices may share a name with another column, and `concat` needs each to have its own."""
    names = pd.Series([column, *frame.columns])
    repeats = names.groupby(names).cumcount()
    frame = pd.concat([pd.Series(name, frame.index), frame], axis=1)
    return frame.set_axis([f"{x} ({i + 1})" if i else x for x, i in zip(names, repeats, strict=True)], axis=1)


def _summary(one: Assessment) -> pd.DataFrame:
    row = {"stock": one.name, "method": one.method, "status": one.status.name, "objective": one.objective}
    names = (name for name in (*_STATUS, *HEADLINE) if name in one.estimates)
    row |= {name: one.estimates[name].value if one.ok else math.nan for name in names}
    row |= {f"advice_{name}": _number(one.advice[name]) for name in ("year", "catch") if name in one.advice}
    return pd.DataFrame([row | {"failed_checks": " ".join(one.failed_checks), "verdict": one.verdict}])


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def _estimates(one: Assessment, indices: Sequence[str]) -> pd.DataFrame:
    frame = one.to_frame().rename(index=lambda name: label(name, indices)).reset_index()
    return frame if one.ok else frame.drop(columns=["low", "high"]).rename(columns={"value": "best_found"})


def _options(advice: Document) -> pd.DataFrame:
    """An option with no catch asks for more than the stock holds."""
    options = advice.get("options", {})
    if not options and advice.get("catch_at_f_msy") is not None:
        options = {"Fmsy": {"catch": advice["catch_at_f_msy"]}, "advice": {"catch": advice["catch"]}}
    return pd.DataFrame(
        {"option": name, "year": advice["year"]} | {key: _number(value) for key, value in row.items()}
        for name, row in options.items()
    )


def _from_fit(one: Assessment, indices: Sequence[str]) -> Tables:
    fit, observed = one.fit, understood.observations(one.fit)
    found = {"priors": understood.priors(one, indices), "series": understood.series(observed)}
    if not one.ok:
        return found | {"observations": observed.drop(columns=["fitted", "residual"])}
    names = [label(name, indices) for name in getattr(fit, "free", fit._likelihood.parameters.labels)]
    sample = getattr(fit, "_sample", None)
    covariance = np.atleast_2d(np.cov(sample.x[:, fit._calendar.free].T)) if sample else fit.covariance
    spreads = np.sqrt(np.diag(covariance))
    correlations = pd.DataFrame(covariance / np.outer(spreads, spreads), pd.Index(names, name="name"), names)
    found |= {"observations": observed, "correlations": correlations.reset_index()}
    return found | ({"yearly": yearly(one)} if "b_msy" in one.estimates else {})


def _checks(one: Assessment, indices: Sequence[str]) -> Tables:
    def reading(check: Verdict | None) -> tuple[str, str]:
        if check is None:
            return "", ""
        return OUTCOMES[check["passed"]], labelled(check["finding"], indices)

    checks = [(name, *reading(check)) for name, check in one.diagnostics["checks"].items()]
    items = one.diagnostics.get("ices_checklist") or ices_checklist(one.estimates, one.diagnostics)
    rows = [(name, item["criterion"], *reading(item), *reading(item["ours"])) for name, item in items.items()]
    return {
        "checks": pd.DataFrame(checks, columns=["check", "result", "finding"]),
        "ices_checklist": pd.DataFrame(
            rows, columns=["item", "criterion", "result", "finding", "our_result", "our_finding"]
        ),
    }


def _stack(key: str, groups: Mapping[K, Mapping[str, npt.ArrayLike]], columns: Sequence[str]) -> pd.DataFrame:
    """Once saved, an array is a list with None for NaN."""
    frames = [
        pd.DataFrame({key: name} | {column: np.array(group[column], float) for column in columns})
        for name, group in groups.items()
    ]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def _diagnostics(found: Document, indices: Sequence[str]) -> Tables:
    made = {}
    for kind in ("residual", "process_residual"):
        series = found.get(f"{kind}s", {})
        made[f"{kind}s"] = _stack("series", series, ("time", "residual"))
        made[f"{kind}_tests"] = pd.DataFrame(_tested(name, one) for name, one in series.items())
    if "retrospective" in found:
        peels = found["retrospective"]["peels"]
        runs = {0: found["retrospective"]["full"]} | {peel["dropped"]: peel for peel in peels if peel["converged"]}
        made["retrospective"] = _stack("years_dropped", runs, ("year", *_STATUS))
        made["peels"] = pd.DataFrame(
            {"years_dropped": peel["dropped"], "converged": peel["converged"]}
            | {f"gap_{name}": _number(peel.get(f"gap_{name}")) for name in _STATUS}
            for peel in peels
        )
    made["hindcast"] = _stack("series", found.get("hindcast", {}), ("time", "observed", "predicted", "mase"))
    made["kobe"] = pd.DataFrame(found.get("kobe", {}).items(), columns=["quadrant", "probability"])
    if about := found.get("posterior"):
        made["posterior"] = pd.DataFrame(
            {"name": label(name, indices)} | {key: _number(about[key][name]) for key in _MIXING}
            for name in about["r_hat"]
        )
    made["restarts"] = pd.DataFrame(found.get("restarts", []))
    made["influence"] = pd.DataFrame(
        row | {"series": labelled(row["series"], indices), "time": math.nan} if row["time"] is None else row
        for row in found.get("influence", [])
    )
    made["shape_profile"] = pd.DataFrame(found.get("shape_profile", {}))
    return made


def _tested(name: str, series: Document) -> dict[str, str | float]:
    values = pd.Series(series["residual"], dtype=float).dropna()
    row = {"series": name, "values": len(values), "mean": values.mean(), "sd": values.std()}
    return row | {f"p_{test}": _number(series[test]) for test in _TESTS}
