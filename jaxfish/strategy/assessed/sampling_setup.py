"""The errors and the catchability of each series' new values: the truth's, or else those of the real fit."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxfish.core.series import first_open_year
from jaxfish.estimate.annual.model import Annual
from jaxfish.estimate.names import numbered
from jaxfish.estimate.observation_error.result import ObservationErrorFit
from jaxfish.estimate.state_space.model import CATCH, EFFORT, FIRST_INDEX
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.strategy.assessed.sampling import Catchability, Slots
from jaxfish.strategy.assessed.series import Extended, SeriesFit, names_of, usual


def slots_of(
    longer: Extended, own: SeriesFit, truth: StateSpaceFit | None, patterns: Mapping[str, Float[np.ndarray, " ages"]]
) -> Slots:
    """`patterns` are the selectivities of any surveys of an age-structured truth. They serve if each index has one."""
    named = [(longer.names[series], series) for series, *_ in longer.slots]
    errors = np.array([_errors(truth if truth and _has(truth, *one) else own, *one) for one in named]).T
    series, timing, shares = map(np.array, zip(*longer.slots, strict=True))
    selectivity = None
    if all(code == CATCH or (code != EFFORT and name in patterns) for name, code in named):
        selectivity = np.array([patterns[named[-1][0] if code == CATCH else name] for name, code in named])
    return Slots(series, timing, shares.T, errors[0], errors[1:], selectivity)


def _power(fit: SeriesFit) -> float:
    return fit.estimates["b"].value if "b" in fit.estimates else float(fit._likelihood.parameters.settings["b"])


def _has(fit: StateSpaceFit, name: str, series: int) -> bool:
    if series == EFFORT:
        return "s_effort" in fit.estimates
    return name in fit.indices or series == CATCH


def _errors(fit: SeriesFit, name: str, series: int) -> tuple[float, float, float]:
    """The standard deviation of a series' new values, the chance of an outlier, and how much wider that is."""
    data, value, likelihood = fit.data, {name: one.value for name, one in fit.estimates.items()}, fit._likelihood
    if isinstance(fit, ObservationErrorFit):
        return 0.0 if series == CATCH else fit.indices[name].sigma * usual(fit.data.abundance()[name].factor), 0.0, 1.0
    if isinstance(likelihood, Annual):  # Its sigma has the factors and the standard errors in it.
        return float((fit.catches if series == CATCH else fit.indices[name]).sigma), 0.0, 1.0
    if series >= FIRST_INDEX:
        spread = fit.indices[name].sigma * usual(data.indices[name].factor)
        series = fit._calendar.series_names.index(name, FIRST_INDEX)
    else:
        spread = value[("sc", "s_effort")[series]] * usual((data.catch_factor, data.effort_factor)[series])
    robust = likelihood.observed.robust
    if robust is None or not robust[np.flatnonzero(fit._calendar.series == series)[0]]:
        return spread, 0.0, 1.0
    return spread, 1 / (1 + value["robust_odds"]), 1 + value["robust_excess"]


def _q_name(fit: SeriesFit, name: str, series: int) -> str:
    names = names_of(fit)[FIRST_INDEX:]
    return "q_effort" if series == EFFORT else numbered("q", len(names))[names.index(name)]


def catchability(
    longer: Extended, own: SeriesFit, truth: StateSpaceFit | None, drawn: np.ndarray | None, replicates: int
) -> Catchability:
    """A truth that was fitted to an index gives each replicate its own q and b, which go with its biomass."""
    biomass, columns = np.interp(first_open_year(longer.data), own.times, own.biomass), []
    for series, *_ in longer.slots:
        name = longer.names[series]
        if series == CATCH:
            columns.append((0.0, 0.0, 1.0))
        elif truth is None or drawn is None or not _has(truth, name, series):
            b = 1.0 if series == EFFORT else _power(own)
            columns.append((np.log(own.estimates[_q_name(own, name, series)].value * biomass**b), 0.0, b))
        else:
            labels, source = truth._likelihood.parameters.labels, getattr(truth._likelihood, "source", slice(None))
            b = np.exp(drawn[:, labels.index("b")]) if "b" in labels and series != EFFORT else 1.0
            columns.append((drawn[:, source][:, labels.index(_q_name(truth, name, series))], b, b))
    return Catchability(*(np.stack([np.broadcast_to(x, replicates) for x in part], 1) for part in zip(*columns)))  # noqa: B905
