"""From `fit`'s arguments to a problem, its limits and the box that its starts fill."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfish.core.domains import POSITIVE, Domain
from jaxfish.core.errors import InputError, listing, require_choice, require_number
from jaxfish.core.interfaces import Catches, Stock
from jaxfish.core.model import Parameter, checked_bounds, free_names, parameters
from jaxfish.core.observations import Observations
from jaxfish.estimate.layout import Series, lay_out
from jaxfish.estimate.likelihood import SOLVERS, Problem, Slot, derived_names, pulse_names, q_names
from jaxfish.estimate.marquardt import Limits
from jaxfish.estimate.packing import Packed, pack
from jaxfish.fisheries.constant import ConstantF
from jaxfish.solve.coupling import checked_pair
from jaxfish.stocks.size.stock import SizeStock

_SETTING_LIMITS = {"initial_depletion": (0.01, 2.0), "b": (0.05, 5.0), "effort_exponent": (0.05, 5.0)}
_SETTING_STARTS = {"initial_depletion": (0.1, 1.0), "b": (0.5, 1.5), "effort_exponent": (0.5, 1.5)}
_START_SPREAD = math.log(10)
_LIMIT_SPREAD = math.log(1e5)
_NARROW = math.log(1e3)
_STIFFNESS = 1e6


class Options(NamedTuple):
    """`fit`'s arguments, where they define the problem."""

    free: str | Iterable[str]
    method: str
    initial_depletion: float
    b: float
    index_timing: float
    priors: Mapping[str, Any]
    bounds: Mapping[str, Any]
    substeps: int
    effort_exponent: float = 1.0
    pulses: Sequence[float] = ()
    selectivity: Any = None


class Setup(NamedTuple):
    problem: Problem
    packed: Packed
    series: Series
    limits: Limits
    given: np.ndarray
    """The user's own values, as one start."""
    box: np.ndarray
    """The low and the high corner of the starts."""
    shapes: np.ndarray
    """Which parameters are confined by nature to a narrow range, as a curve's shape is. The rest set scales."""
    bounded: np.ndarray
    """Which parameters the user has bounded."""
    sets_catchability: bool


def set_up(stock: Stock, data: Observations, options: Options) -> Setup:
    if options.method == "state-space":
        raise InputError("The state-space model is a production model alone. Use assess(data).fit for it.")
    require_choice("method", options.method, SOLVERS)
    if options.method == "annual" and isinstance(stock, SizeStock):
        raise InputError(f'{type(stock).__name__} cannot take steps of a whole year. Use method="ode".')
    settings = {name: np.asarray(require_number(name, getattr(options, name))) for name in _SETTING_LIMITS}
    known = {name: Parameter(value, POSITIVE, False) for name, value in settings.items()} | parameters(stock)
    asked = free_names(options.free, known)
    # Catches are given, so catchability acts only through the index, where it has a closed form.
    slots = [slot for name in asked if name != "catchability" for slot in _slots(name, known[name])]
    if not slots:
        raise InputError("free names only catchability, which every fit estimates. Free another field too.")
    if "catchability" in asked and np.ndim(known["catchability"].value):
        raise InputError("free names catchability, which has several values here. Leave it out: q is always estimated.")
    per_effort = not data.indices
    if not per_effort and ("effort_exponent" in asked or options.effort_exponent != 1):
        raise InputError("effort_exponent needs catch per effort, but this fit uses an index. Leave one out.")
    for name in pulse_names(len(options.pulses)):
        slots.append(Slot(name, name, None, POSITIVE))
        known[name] = Parameter(0.5 * data.catch.sum() or 1.0, POSITIVE, False)
    substeps = options.substeps if options.method == "ode" else None
    timing = checked_timing(options.index_timing)
    series = lay_out(data, substeps=substeps, index_timing=timing, parameters=len(slots), pulses=options.pulses)
    for name in q_names(len(series.indices)):
        if name in options.priors or name in options.bounds:
            slots.append(Slot(name, name, None, POSITIVE))
            known[name] = Parameter(_typical_q(name, options), POSITIVE, False)
    derived = tuple(name for name in derived_names(stock, len(series.indices)) if name not in known)
    names = [*(slot.field for slot in slots), *derived]
    priors = _priors(options.priors, names, [*(slot.domain for slot in slots), *[POSITIVE] * len(derived)])
    selectivity = checked_pair(stock, ConstantF(1.0, options.selectivity))[1].selectivity  # pyright: ignore
    problem = Problem(
        stock, settings, series.layout, selectivity, *priors, tuple(slots), derived, options.method, per_effort
    )
    given = np.array([_coordinate(slot, known[slot.field]) for slot in slots])
    bounded = np.array([slot.field in options.bounds for slot in slots])
    return Setup(
        problem,
        pack(problem),
        series,
        *_ranges(problem, names, given, options.bounds),
        bounded,
        "catchability" in asked,
    )


def checked_timing(timing: Any) -> Any:
    if isinstance(timing, Mapping):
        return {name: checked_timing(share) for name, share in timing.items()}
    if not isinstance(timing, int | float | np.number) or not 0 <= timing <= 1:
        raise InputError(f"index_timing must be a share of the year, from 0 to 1, but is {timing!r}.")
    return float(timing)


def checked_prior(name: str, prior: Any) -> tuple[float, float]:
    try:
        median, spread = prior
    except (TypeError, ValueError):
        raise InputError(f"The prior on {name} is {prior!r}. Give (median, log standard deviation).") from None
    median = require_number(f"The median of the prior on {name}", median, low=-math.inf)
    return median, require_number(f"The standard deviation of the prior on {name}", spread)


def _slots(name: str, parameter: Parameter) -> list[Slot]:
    if np.ndim(parameter.value) == 0:
        return [Slot(name, name, None, parameter.domain)]
    return [Slot(f"{name}[{i}]", name, i, parameter.domain) for i in range(np.size(parameter.value))]


def _coordinate(slot: Slot, parameter: Parameter) -> float:
    value = np.ravel(parameter.value)[slot.position or 0]
    coordinate = float(slot.domain.to_real(value))
    if not math.isfinite(coordinate):
        raise InputError(f"{slot.label} is {value:g}, the edge of its domain. Start a free field inside it.")
    return coordinate


def _typical_q(name: str, options: Options) -> float:
    if name in options.priors:
        return checked_prior(name, options.priors[name])[0]
    low, high = checked_bounds(name, options.bounds[name], POSITIVE)
    return high if high < math.inf else low or 1.0


def _require_estimated(argument: str, given: Iterable[str], names: list[str]) -> None:
    for name in given:
        if name not in names:
            raise InputError(
                f"{argument} names {name!r}, which this fit does not estimate. "
                f"Free it, or choose one of: {listing(dict.fromkeys(names), most=40)}."
            )


def _priors(priors: Mapping[str, Any], names: list[str], domains: list[Domain]) -> tuple[np.ndarray, np.ndarray]:
    _require_estimated("A prior", priors, names)
    mean, precision = np.zeros(len(names)), np.zeros(len(names))
    for i, (name, domain) in enumerate(zip(names, domains, strict=True)):
        if name in priors:
            median, spread = checked_prior(name, priors[name])
            require_number(f"The median of the prior on {name}", median, domain.low, domain.high)
            mean[i], precision[i] = domain.to_real(median), 1 / spread
    return mean, precision


def _ranges(
    problem: Problem, names: list[str], given: np.ndarray, bounds: Mapping[str, Any]
) -> tuple[Limits, np.ndarray, np.ndarray, np.ndarray]:
    """The `limits`, `given`, `box` and `shapes` of a `Setup`."""
    _require_estimated("bounds", bounds, names)
    count, domains = len(given), problem.domains
    catch = Catches(float(problem.layout.catch_scale), float(problem.layout.total_catch))

    def around(spread: float, hints: Mapping[str, Any]) -> np.ndarray:
        ranges = np.tile([-np.inf, np.inf], (len(names), 1))
        for i, (name, domain) in enumerate(zip(names, domains, strict=True)):
            if name in hints:
                ranges[i] = domain.to_real(np.array(hints[name], float))
            elif i < count:
                width = spread if domain.low == 0 else math.exp(spread) * max(1.0, abs(given[i])) / 10
                ranges[i] = given[i] - width, given[i] + width
        return ranges.T

    limits = around(_LIMIT_SPREAD, _SETTING_LIMITS | problem.stock.search_limits(catch))
    shapes = (limits[1] - limits[0])[:count] < _NARROW
    for i, (name, domain) in enumerate(zip(names, domains, strict=True)):
        if name in bounds:
            limits[:, i] = _bounded(domain.to_real(np.array(checked_bounds(name, bounds[name], domain))), limits[:, i])
    box = around(_START_SPREAD, _SETTING_STARTS | problem.stock.start_ranges(catch))[:, :count]
    low, high = limits[:, :count]
    box = np.clip(box, low, high)
    box = np.where(box[0] < box[1], box, [low, high])
    return (Limits(limits[0], limits[1], np.full(len(names), _STIFFNESS)), np.clip(given, low, high), box, shapes)


def _bounded(asked: np.ndarray, default: np.ndarray) -> tuple[float, float]:
    """The user's limits, with the default on a side that they leave open."""
    low = asked[0] if np.isfinite(asked[0]) else min(default[0], asked[1] - _NARROW)
    high = asked[1] if np.isfinite(asked[1]) else max(default[1], asked[0] + _NARROW)
    return low, high
