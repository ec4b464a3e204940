"""From `fit`'s arguments to a likelihood, its limits and the box that its starts fill."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.domains import POSITIVE, Domain, OfSize
from jaxfish.core.errors import InputError
from jaxfish.core.forcing import Forcing
from jaxfish.core.interfaces import Catches, Stock
from jaxfish.core.labels import Given
from jaxfish.core.model import Bounds, checked_bounds, parameters
from jaxfish.core.observations import Observations, usable, values_of
from jaxfish.core.parameters import Parameters, Prior, checked_prior, traced_or_number
from jaxfish.core.tracing import constant, is_traced, namespace
from jaxfish.estimate import forcing as forced
from jaxfish.estimate.likelihood import checked_timing, numbered, outline, padded, require_inside
from jaxfish.estimate.names import by_number
from jaxfish.estimate.observation_error.layout import Series, lay_out
from jaxfish.estimate.observation_error.model import ObservationError, derived_names, pulse_names
from jaxfish.fisheries.constant import ConstantF
from jaxfish.solve.coupling import checked_pair
from jaxfish.solve.schemes import scheme_of

SUBSTEPS = 8
"""Runge-Kutta steps a year."""
MANY = 10
"""With more parameters than this, as in a neural network, a fit searches near its start and takes no profiles."""
_SETTING_LIMITS = {"initial_depletion": (0.01, 2.0), "b": (0.05, 5.0), "effort_exponent": (0.05, 5.0)}
_SETTING_STARTS = {"initial_depletion": (0.1, 1.0), "b": (0.5, 1.5), "effort_exponent": (0.5, 1.5)}
_START_SPREAD, _LIMIT_SPREAD, _NARROW = math.log(10), math.log(1e5), math.log(1e3)


class Options(NamedTuple):
    """`fit`'s arguments, where they define the likelihood."""

    free: str | Iterable[str]
    method: Any = "ode"
    initial_depletion: float = 1.0
    b: float = 1.0
    index_timing: float | Mapping[str, float] = 0.0
    effort_exponent: float = 1.0
    pulses: Sequence[float] = ()
    selectivity: Given | OfSize | None = None
    priors: Mapping[str, Prior] = {}
    bounds: Mapping[str, Bounds] = {}
    substeps: int = SUBSTEPS
    forcing: Forcing | None = None


class Region(NamedTuple):
    """Where to search."""

    given: Float[Array, " parameters"]
    """The user's own values, as one start."""
    box: Float[Array, "2 parameters"]
    """The low and the high corner of the starts."""
    shapes: Bool[EitherArray, " parameters"]
    """Which parameters are confined by nature to a narrow range, as a curve's shape is. The rest set scales."""
    bounded: Bool[np.ndarray, " parameters"]
    """Which the user has bounded."""


class Setup(NamedTuple):
    likelihood: ObservationError
    series: Series
    region: Region
    sets_catchability: bool


def split_catchability(stock: Stock, free: str | Iterable[str]) -> tuple[list[str], bool]:
    """The other names, and whether it was one. With catches given it acts only through the index, so it is q."""
    names, declared = [free] if isinstance(free, str) else list(free), parameters(stock)
    if "catchability" not in names or "catchability" not in declared:
        return names, False
    if set(names) == {"catchability"}:
        raise InputError("free names only catchability, which every fit estimates. Free another field too.")
    if np.ndim(declared["catchability"].value):
        raise InputError("free names catchability, which has several values here. Leave it out: q is always estimated.")
    return [name for name in names if name != "catchability"], True


def likelihood_of(
    stock: Stock, data: Observations, options: Options, shared: bool = False
) -> tuple[ObservationError, Series]:
    """A `shared` one is padded, so that other series can use its compiled program. It has no reverse derivative."""
    if options.method == "annual" and (scheme_of(stock).is_costly or stock._ages):  # Euler would misstate exp(-Z).
        raise InputError(f'{type(stock).__name__} cannot take steps of a whole year. Use method="ode".')
    settings = {name: traced_or_number(name, getattr(options, name)) for name in _SETTING_LIMITS}
    pulses, declared, per_effort = pulse_names(len(options.pulses)), parameters(stock), not data.indices
    asked = Parameters.of(stock, options.free, settings, element_names=stock.element_names)
    if not per_effort and (
        "effort_exponent" in asked.labels or is_traced(options.effort_exponent) or options.effort_exponent != 1
    ):
        raise InputError("effort_exponent needs catch per effort, but this fit uses an index. Leave one out.")
    # A network's weights may outnumber the data, and are then held by their priors.
    count = sum(len(group.labels) for group in asked.groups if group.field in declared or group.field in settings)
    layout, series = lay_out(
        data,
        substeps=options.substeps if options.method == "ode" else None,
        index_timing=checked_timing(options.index_timing),
        parameters=count + len(pulses),
        pulses=options.pulses,
        shared=shared and len(asked.labels) + len(pulses) <= MANY,
    )
    if not declared.keys() & {"q", "si", "alpha"}:
        options = options._replace(priors=by_number("priors", options.priors, series.names, list(data.abundance())))
    extras = dict.fromkeys(pulses, 0.5 * constant(data.catch).sum())
    extras |= {
        q: _typical_q(q, options) for q in numbered("q", len(series.names)) if q in (*options.priors, *options.bounds)
    }
    settings = {name: namespace(value).asarray(value) for name, value in (settings | extras).items()}
    derived = [
        name
        for name in derived_names(stock, outline(stock).reference_points, len(series.names))
        if name not in (*declared, *settings)
    ]
    given = Parameters.of(stock, [*options.free, *extras], settings, derived, stock.element_names).with_priors(
        options.priors
    )
    selectivity = checked_pair(stock, ConstantF(1.0, options.selectivity))[1].selectivity  # pyright: ignore
    fine = usable(data, any_closures=not per_effort) & (layout.catch_scale > 0)
    forcing, years = options.forcing, None
    if forcing is not None:
        fine &= forced.usable(forcing, stock)
        years = padded(forced.rows_at(forcing, data, series.times), len(layout.dt) + 1)
        series = dataclasses.replace(series, assumptions=series.assumptions + forced.assumptions(forcing))
    return ObservationError(given, fine, layout, selectivity, options.method, per_effort, forcing, years), series


def set_up(stock: Stock, data: Observations, options: Options) -> Setup:
    free, sets_catchability = split_catchability(stock, options.free)
    traced = is_traced((stock, values_of(data), options))
    likelihood, series = likelihood_of(stock, data, options._replace(free=free), shared=not traced)
    given, layout = constant(likelihood.parameters), constant(likelihood.layout)
    x, xp = require_inside(given), namespace(given, layout)
    catch = Catches(layout.catch_scale[()], constant(data.catch).sum())

    def around(spread: float, hints: Mapping[str, tuple[Numeric, Numeric]]) -> Float[EitherArray, "2 quantities"]:
        def row(i: int, name: str, domain: Domain) -> Float[EitherArray, "2"]:
            if name in hints:
                return domain.to_real(xp.array(hints[name], float))
            if i >= len(x):
                return np.array([-np.inf, np.inf])
            return x[i] + np.array([-1, 1]) * (
                spread if domain.low == 0 else math.exp(spread) * xp.maximum(1.0, abs(x[i])) / 10
            )

        fields = [*(group.field for group in given.groups for _ in group.labels), *given.derived]
        return xp.stack([row(i, *pair) for i, pair in enumerate(zip(fields, given.domains, strict=True))], 1)

    default, asked = around(_LIMIT_SPREAD, _SETTING_LIMITS | stock.search_limits(catch)), given.bounds(options.bounds)
    # On a side that the user leaves open, the default stands, but never close to the other bound.
    low = xp.where(np.isfinite(asked[0]), asked[0], xp.minimum(default[0], asked[1] - _NARROW))
    high = xp.where(np.isfinite(asked[1]), asked[1], xp.maximum(default[1], asked[0] + _NARROW))
    limits = xp.stack([low, high])[:, : len(x)]
    box = xp.clip(
        around(_START_SPREAD, _SETTING_STARTS | stock.start_ranges(catch))[:, : len(x)], limits[:1], limits[1:]
    )
    bounded = np.array([pair is not None for pair in given.spread("bounds", options.bounds)[: len(x)]])
    shapes = (default[1] - default[0])[: len(x)] < _NARROW
    region = Region(xp.clip(x, *limits), xp.where((box[0] < box[1])[None], box, limits), shapes, bounded)
    limited = dataclasses.replace(likelihood.parameters, low=low, high=high)
    return Setup(dataclasses.replace(likelihood, parameters=limited), series, region, sets_catchability)


def _typical_q(name: str, options: Options) -> float:
    if name in options.priors:
        return checked_prior(name, options.priors[name])[0]
    low, high = checked_bounds(name, options.bounds[name], POSITIVE)
    return high if high < math.inf else low or 1.0
