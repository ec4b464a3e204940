"""An assessment year by year: biomass as each begins, and F and the catch over it."""

import math

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxfish.advise.assessment import Assessment
from jaxfish.core.arrays import EitherArray
from jaxfish.core.observations import Observations
from jaxfish.estimate.likelihood import SAME_TIME
from jaxfish.estimate.observation_error.result import ObservationErrorFit
from jaxfish.estimate.state_space.process import yearly_means
from jaxfish.estimate.state_space.result import StateSpaceFit

Years = Float[np.ndarray, " years"]
_SLACK = 0.01  # In years. A month may be written as 1990.08.
_SIDES = ("", "_low", "_high")


def period_f(fit: ObservationErrorFit, method: str) -> Float[np.ndarray, " periods"]:
    """Each period's rate of catch over its mean biomass, or in annual steps over its first."""
    if method == "annual":
        return fit.data.catch_rate / fit.biomass[:-1]
    exposure = np.append(0, np.cumsum(np.diff(fit.times) * (fit.biomass[1:] + fit.biomass[:-1]) / 2))
    return fit.data.catch / np.diff(np.interp(np.append(fit.data.time, fit.times[-1]), fit.times, exposure))


def _starts(fit: StateSpaceFit | ObservationErrorFit) -> Years:
    """Calendar years, unless the yearly catches begin in another season. A spin-up is left out."""
    data = fit.data
    yearly = data.time[data.lengths > 1 - _SLACK]
    season = yearly[0] % 1 if len(yearly) else 0.0
    first = min([data.time[0], *(index.time[0] // 1 + season for index in fit.indices.values())])
    first, last = max(first, fit.times[0]) - season, fit.times[-1] - season
    return season + np.arange(math.ceil(first - _SLACK), math.floor(last + _SLACK) + 1)


def _totals(data: Observations, amounts: Float[np.ndarray, " periods"], starts: Years) -> Years:
    """NaN for a year that the periods do not fill."""
    since = data.time - starts[:, None] + _SLACK
    inside: Bool[np.ndarray, "years periods"] = (since >= 0) & (since < 1)
    return np.where(abs(inside @ data.lengths - 1) < _SLACK, np.where(inside, amounts, 0).sum(1), np.nan)


def _with_limits(fit: StateSpaceFit, nodes: Int[np.ndarray, " years"]) -> dict[str, Years]:
    def at(name: str, rows: Int[np.ndarray, " years"]) -> Float[np.ndarray, "3 years"]:
        return paths[[name + side for side in _SIDES]].to_numpy()[rows].T

    paths, starts = fit.paths(), fit.times[nodes]
    if fit._sample is None:
        over = yearly_means(fit, starts)
        if not fit.catches.sigma:  # The catch is taken as known.
            del over["fitted_catch"]
    else:  # Its draws hold for each time by itself, and so would give a mean over the year too wide a range.
        middles = np.minimum(nodes + round(1 / fit._calendar.h) // 2, len(paths) - 1)
        over = {name: at(name, middles) for name in ("f", "f_over_fmsy")}
    found = {name: at(name, nodes) for name in ("biomass", "b_over_bmsy")}
    found |= {name: np.where(starts + 1 <= fit.times[-1] + SAME_TIME, rows, np.nan) for name, rows in over.items()}
    return {name + side: row for name, rows in found.items() for side, row in zip(_SIDES, rows, strict=True)}


def yearly(one: Assessment) -> pd.DataFrame:
    """The last row may hold the biomass alone. Fits with error in the indices alone have no limits here."""
    fit, starts = one.fit, _starts(one.fit)
    nearest = np.abs(fit.times - starts[:, None]).argmin(1)
    columns: dict[str, EitherArray] = {"year": starts}
    if isinstance(fit, ObservationErrorFit):
        f = _totals(fit.data, period_f(fit, one.method) * fit.data.lengths, starts)
        columns |= {"biomass": fit.biomass[nearest], "b_over_bmsy": fit.biomass[nearest] / one.estimates["b_msy"].value}
        columns |= {"f": f, "f_over_fmsy": f / one.estimates["f_msy"].value}
    else:
        columns |= _with_limits(fit, nearest)
    frame = pd.DataFrame(columns | {"catch": _totals(fit.data, fit.data.catch, starts)})
    return frame if (starts % 1).any() else frame.astype({"year": int})
