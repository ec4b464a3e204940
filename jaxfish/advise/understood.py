"""The settings, the priors and the observations of an assessment, as its fit took them."""

import itertools
import json
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import numpy.typing as npt
import pandas as pd
import scipy.special
from jaxtyping import Float

from jaxfish.advise.assessment import Assessment, plain
from jaxfish.advise.labels import label
from jaxfish.core.plain import Json
from jaxfish.estimate.annual.result import AnnualFit
from jaxfish.estimate.intervals import Estimate, exp, normal_quantile, wald
from jaxfish.estimate.names import numbered
from jaxfish.estimate.observation_error.result import ObservationErrorFit
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.estimate.state_space.setup import INITIAL, Settings, numbered_settings

_MOST_SPANS = 4
_PRIORS = [
    "name",
    "source",
    "median",
    "log_sd",
    "prior_low",
    "prior_high",
    "gamma_shape",
    "gamma_rate",
    *Estimate._fields,
]


def _words(value: Json, indices: Sequence[str] = ()) -> str:
    if isinstance(value, Mapping):
        keys = (label(key, indices) if key[-1:].isdigit() else key for key in value)
        return "; ".join(f"{key} = {_words(item)}" for key, item in zip(keys, value.values(), strict=True)) or "none"
    if isinstance(value, list):
        return ", ".join(map(_words, value)) or "none"
    if isinstance(value, bool) or value is None:
        return "none" if value is None else json.dumps(value)
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def settings(one: Assessment, indices: Sequence[str]) -> pd.DataFrame:
    given = plain(one.settings).items()
    rows = [(name, _words(value, indices if name in ("priors", "fixed") else ())) for name, value in given]
    return pd.DataFrame(rows, columns=["setting", "value"])


def priors(one: Assessment, indices: Sequence[str]) -> pd.DataFrame:
    """Each prior in force beside its estimate, and then each parameter that was held fixed."""
    fit, typed = one.fit, Settings((), one.settings.get("priors") or {}, {})
    typed = typed._replace(first_conventions=one.settings.get("conventions") == 1)
    asked = numbered_settings(fit.stock, typed, indices, list(dict.fromkeys([*fit.data.indices, *indices]))).priors
    given, estimates = fit._likelihood.parameters, dict(fit.estimates)
    logs = {
        name: (mean, 1 / precision)
        for name, mean, precision in zip(given.names, given.prior_mean, given.prior_precision, strict=True)
        if precision
    }
    if isinstance(fit, ObservationErrorFit):
        held = {name: given.settings[name] for name in ("initial_depletion", "b")}
        held |= {"n": one.estimates["n"].value} if "n" in one.estimates else {}
        fixed = {name: value for name, value in held.items() if name not in given.labels}
    else:
        in_use = (name for name in given.labels if name in fit._calendar.names)  # With effort alone, q is not.
        fixed = {name: estimates[name].value for name in in_use if name not in fit.free}
    others = _annual_priors(fit, asked) if isinstance(fit, AnnualFit) else {}
    if isinstance(fit, AnnualFit):
        fixed = {name: value for name, value in fixed.items() if name not in others}
        fixed |= {name: 0.0 for name in numbered("si", len(indices)) if name not in estimates}
        fixed["sc"] = (one.settings.get("fixed") or {}).get("sc", 0.0)
    elif isinstance(fit, StateSpaceFit):
        logs |= zip(INITIAL, zip(fit._likelihood.first_mean, fit._likelihood.first_spread, strict=True), strict=True)
        held = one.settings | dict(one.settings.get("fixed") or {})
        fixed |= {name: math.exp(logs[name][0]) for name in INITIAL if str(held.get(name, "free")).lower() != "free"}
        if fit._calendar.fished[0]:
            estimates["initial_f"] = Estimate(*fit.paths().loc[0, ["f", "f_low", "f_high"]])
    rows = {}
    for name, (mean, spread) in logs.items():
        unasked = name in fit._calendar.defaults if isinstance(fit, AnnualFit) else name not in asked
        source = "default" if unasked else "off" if isinstance(asked.get(name), str) else "given"
        source = "added by the fit" if name == INITIAL[0] and getattr(fit, "_anchored", False) else source
        low, high = exp(wald(np.asarray(mean), spread, normal_quantile(fit.level)))
        rows[name] = {"source": source, "median": exp(mean), "log_sd": spread, "prior_low": low, "prior_high": high}
    rows = {name: row for name, row in (rows | others).items() if name not in fixed}
    rows = {
        name: row | (estimates[name]._asdict() if one.ok and name in estimates else {}) for name, row in rows.items()
    }
    rows |= {name: {"source": "fixed", "median": float(value)} for name, value in fixed.items()}
    return pd.DataFrame([{"name": label(name, indices)} | row for name, row in rows.items()], columns=_PRIORS)


def _annual_priors(fit: AnnualFit, asked: Collection[str]) -> dict[str, dict[str, str | float]]:
    """The priors that are not lognormal, and which parameters take another's value."""
    likelihood, labels, found = fit._likelihood, fit._likelihood.parameters.labels, {}
    for i, (name, (shape, rate)) in enumerate(zip(labels, likelihood.gamma.T, strict=True)):
        if shape > 0:
            source = f"{'given' if f'{name[:2]}_precision' in asked else 'default'}: gamma on 1/{name[:2]}^2"
            found[name] = {"source": source, "gamma_shape": shape, "gamma_rate": rate}
            if shape >= 1:  # Below that, its upper limit is beyond any meaning.
                points = (
                    scipy.special.gammainccinv(shape, [0.5, (1 - fit.level) / 2, (1 + fit.level) / 2]) / rate
                ) ** -0.5
                found[name] |= zip(("median", "prior_low", "prior_high"), points, strict=True)
        elif likelihood.uniform[i]:
            found[name] = {"source": "default: uniform"}
        elif likelihood.source[i] != i and name in fit.estimates:
            found[name] = {"source": f"same as {label(labels[likelihood.source[i]], list(fit.indices))}"}
    return found


def observations(fit: StateSpaceFit | ObservationErrorFit) -> pd.DataFrame:
    """Each value that was fitted, at its time. Its standard deviation is its series' times its `error_factor`."""
    if isinstance(fit, StateSpaceFit):
        calendar, observed = fit._calendar, fit._likelihood.observed
        order = np.argsort(calendar.series, kind="stable")
        names = [calendar.label(series) for series in calendar.series[order]]
        times, values, factors = (
            calendar.observed_times[order],
            np.exp(observed.log_value[order]),
            observed.weight[order],
        )
        gaps = np.asarray((fit._sample or fit._peak.at.outputs[0]).gaps)
        parts: list[tuple[npt.ArrayLike, ...]] = [(names, times, values, gaps[order], 1 / factors)]
        if isinstance(fit, AnnualFit):  # Its catches are no observations of the chain.
            catches, scaled = fit.catches, fit.data.catch_factor
            scaled = 1.0 if scaled is None else scaled[np.searchsorted(fit.data.time, catches.time, "right") - 1]
            parts.insert(0, ("catch", catches.time, catches.observed, catches.residual, scaled))
    else:
        parts = [
            (name, index.time, index.observed, index.residual, _relative_errors(fit, i, len(index.time)))
            for i, (name, index) in enumerate(fit.indices.items())
        ]
    columns = "series", "time", "observed", "residual", "error_factor"
    frame = pd.concat([pd.DataFrame(dict(zip(columns, part, strict=True))) for part in parts], ignore_index=True)
    frame.insert(3, "fitted", frame.observed * exp(-frame.residual.to_numpy()))
    return frame


def _relative_errors(fit: ObservationErrorFit, index: int, count: int) -> Float[np.ndarray, " values"]:
    return np.asarray(fit._likelihood.layout.weight)[index, :count] ** -0.5


def series(observed: pd.DataFrame) -> pd.DataFrame:
    """A line for each series of `observations`."""
    rows = [
        (name, len(one), one.time.min(), one.time.max(), _timing(one.time), _factors(one.time, one.error_factor))
        for name, one in observed.groupby("series", sort=False)
    ]
    return pd.DataFrame(rows, columns=["series", "values", "first", "last", "time_of_year", "error_factors"])


def _timing(times: Float[np.ndarray, " values"]) -> str:
    shares = np.unique(np.round(times % 1, 3))
    return ", ".join(f"{x:g}" for x in shares) if len(shares) <= _MOST_SPANS else f"{shares[0]:g} to {shares[-1]:g}"


def _factors(times: Float[np.ndarray, " values"], factors: Float[np.ndarray, " values"]) -> str:
    spans = []
    for factor, run in itertools.groupby(zip(factors, times, strict=True), lambda pair: f"{pair[0]:.4g}"):
        first, *_, last = 2 * [math.floor(time) for _, time in run]
        spans += [f"{factor} in {first}" + f" to {last}" * (last > first)] * (factor != "1")
    if len(spans) > _MOST_SPANS:
        return f"from {min(factors):.3g} to {max(factors):.3g}"
    return "; ".join(spans) or "1"
