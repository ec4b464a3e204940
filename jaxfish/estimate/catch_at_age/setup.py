"""From the data and a user's choices to the likelihood, and to where its search starts."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.domains import REAL, as_floats
from jaxfish.core.errors import InputError, listing
from jaxfish.core.labels import Given
from jaxfish.core.limits import require_size
from jaxfish.core.parameters import Parameters
from jaxfish.core.tracing import constant, is_traced, namespace
from jaxfish.estimate.catch_at_age.design import Design, Series
from jaxfish.estimate.catch_at_age.likelihood import SHARP, AgeLikelihood, Coefficients
from jaxfish.estimate.catch_at_age.starts import LOG_SD_OF_VALUES, first_metric, first_states, starts

_YEARS_A_SIZE = 8
LEAST_YEARS = 3
_LEAST_SD = math.log(2e-4)
_FURTHEST_BEND = 10.0  # From the mean spawning biomass, in logs. Beyond it a stock-recruit curve is a straight line.
_LIMITS = {
    "logSdLogFsta": (_LEAST_SD, np.inf),
    "logSdLogN": (_LEAST_SD, np.inf),
    "transfIRARdist": (-10.0, 2.8),  # A correlation of 1e-5. Further out, no slope would lead a search back.
    "sigmaObsParUS": (-10.0, 10.0),
    "itrans_rho": (-5.0, 5.0),
}


class Setup(NamedTuple):
    likelihood: AgeLikelihood
    """Its parameters hold their starts."""
    metric: Float[EitherArray, "parameters parameters"]
    """A guess at their covariance."""


def without_empty_years(data: CatchAtAge) -> CatchAtAge:
    """The model starts with the first year that a fleet lists. Under a trace, that must be the first of the data."""
    if is_traced(data.listed):
        return data
    years = data.years[np.asarray(data.listed).any(0)]
    if len(years) < LEAST_YEARS or not (is_traced(data.values) or (np.asarray(data.values[0]) > 0).any()):
        raise InputError(f"The data need catches, and {LEAST_YEARS} years at least, but have {len(years)} years.")
    return data if years[0] == data.first_year else data.in_years(years[0], data.years[-1])


def _design(data: CatchAtAge) -> Design:
    settings = dataclasses.replace(data.settings, scaled_years=(), scales=(), recruitment_breaks=())
    return Design(settings, tuple(fleet._replace(name="") for fleet in data.fleets))


def likelihood_of(data: CatchAtAge) -> AgeLikelihood:
    """With no parameters yet. The years are padded, so that most new years need no new program."""
    xp, design, settings, count = namespace(data), _design(data), data.settings, len(data.years)
    years = _YEARS_A_SIZE * math.ceil(count / _YEARS_A_SIZE)
    sizes = {
        "the years": years,
        "the states": design.size,
        "the ages of all fleets": len(design.cells[0]) + design.size,
    }
    require_size("age states", sizes, "Use a younger plus group.")

    def padded(table: Shaped[EitherArray, "..."], fill: float) -> Any:
        return xp.concatenate([table[:count], np.full((years - count, table.shape[1]), fill, table.dtype)])

    def by_cell(cells: Shaped[EitherArray, "..."], fill: float) -> Any:
        return padded(cells[design.cells[0], :, design.cells[1]].T, fill)

    seen, weighted = by_cell(data.seen, False), by_cell(data.expected & (data.weights > 0), False)
    log_values = xp.log(xp.where(seen, by_cell(data.values, 1.0), 1.0))
    log_factors = xp.log(xp.where(weighted, by_cell(data.weights, 1.0), 1.0)) * (design.by_variance[None] - 0.5)
    series = Series(log_values, log_factors, *(padded(getattr(data.biology, name), 1.0) for name in Series._fields[2:]))
    series = series._replace(catch_weight=xp.where(series.catch_weight.sum(1)[:, None] > 0, series.catch_weight, 1.0))
    usable = data.listed[:, 0].any() & data.seen[0].any() & xp.isfinite(xp.hstack(series)).all()
    scale_keys, scaled = np.full(data.values.shape, -1), np.array(settings.scaled_years, int) - data.first_year
    scale_keys[0, scaled] = np.reshape(settings.scales, (-1, design.ages))
    return AgeLikelihood(
        parameters=None,  # pyright: ignore[reportArgumentType]
        usable=usable & (xp.hstack(series[2:]) >= 0).all(),
        series=series,
        seen=seen,
        missing=by_cell(data.expected, False) & ~seen,
        weighted=weighted,
        scale_keys=by_cell(scale_keys, -1),
        period_keys=np.searchsorted(settings.recruitment_breaks, data.first_year + 1 + np.arange(years)),
        rounding=np.asarray(SHARP),
        length=namespace(data.listed).asarray((data.listed * np.arange(1, count + 1)[None]).max()),
        guess=first_states(design, constant(series), seen),
        design=design,
    )


def _by_label(argument: str, given: Mapping[str, Any] | None, parameters: Parameters) -> dict[str, Numeric]:
    """A value for single parameters. A whole array's may be one number, or a list with None to skip some."""
    if not isinstance(given, Mapping | None):
        raise InputError(f'{argument} must be a dict by name, such as {{"logSdLogN[1]": -2}}, but is {given!r}.')
    arrays, whole, single = {group.field: group.labels for group in parameters.groups}, {}, {}
    for name, value in (given or {}).items():
        if (label := re.sub(r"_(\d+)$", r"[\1]", str(name))) in parameters.labels:
            single[label] = value
        elif name in arrays:
            several = isinstance(value, list | tuple) or np.ndim(value)
            if several and len(value) != len(arrays[name]):
                raise InputError(
                    f"{argument} has {len(value)} values of {name}, but the model has {len(arrays[name])}."
                )
            whole |= {label: value[i] if several else value for i, label in enumerate(arrays[name])}
        else:
            choices = [f"{field}[0{f' to {len(labels) - 1}' * (len(labels) > 1)}]" for field, labels in arrays.items()]
            raise InputError(
                f"{argument} names {name!r}, which is no parameter of this model. It has: {listing(choices)}."
            )
    found = {label: as_floats(value) for label, value in (whole | single).items() if value is not None}
    for label, value in found.items():
        REAL.require(f"{label} in {argument}", value)
        if np.ndim(value):
            raise InputError(f"{label} in {argument} must be one number.")
    return found


def _limited(parameters: Parameters, design: Design) -> Parameters:
    """An observation's s.d. has its limit on the scale of its weights. Under a link it has units, and so no limit."""
    fields = [group.field for group in parameters.groups for _ in group.labels]
    low, high = np.array([_LIMITS.get(field, (-np.inf, np.inf)) for field in fields]).T
    keys, linked = design.of_cells(design.settings.observation_sd), design.of_cells(design.settings.link) >= 0
    plain = np.isin(parameters.labels, [f"logSdLogObs[{key}]" for key in np.setdiff1d(keys, keys[linked])])
    bend = np.isin(parameters.labels, ["rec_pars[1]"] * design.smooth_curve)
    xp, usual = namespace(parameters), parameters.values
    low = xp.where(plain, usual - LOG_SD_OF_VALUES + _LEAST_SD, xp.where(bend, usual - _FURTHEST_BEND, low))
    high = xp.where(bend, usual + _FURTHEST_BEND, high)
    return dataclasses.replace(parameters, low=low, high=high)


def prepared(
    data: CatchAtAge, fixed: Mapping[str, Given] | None = None, start: Mapping[str, Given] | None = None
) -> Setup:
    """A parameter that no data bear on, as after a peel, stays at its start."""
    likelihood = likelihood_of(data)
    xp, usual = namespace(likelihood), starts(constant(likelihood), data.settings)
    model = Coefficients(**{name: value + xp.zeros(len(information)) for name, (value, information) in usual.items()})
    parameters = _limited(
        Parameters.of(model, [name for name in usual if len(usual[name].information)]), likelihood.design
    )
    information, held = (
        xp.concatenate([one.information for one in usual.values()]),
        _by_label("fixed", fixed, parameters),
    )
    if given := _by_label("start", start, parameters) | held:
        values = [given.get(label, value) for label, value in zip(parameters.labels, parameters.values, strict=True)]
        parameters = parameters.starting_at(namespace(values).stack(values))
    parameters = dataclasses.replace(parameters, fixed=np.isin(parameters.labels, list(held)) | (information == 0))
    likelihood = dataclasses.replace(likelihood, parameters=parameters)
    return Setup(likelihood, first_metric(constant(likelihood), information))
