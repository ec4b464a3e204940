"""The `free` and `bounds` of `optimize` and `tune`: the free numbers, with a least and a greatest value for each."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxfish.core.domains import as_array
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.interfaces import Fishery, Stock
from jaxfish.core.labels import Given, Labelled, in_order
from jaxfish.core.model import Model, checked_bounds, parameters
from jaxfish.core.parameters import Group, Parameters
from jaxfish.core.tracing import constant, is_traced, namespace
from jaxfish.fisheries.quotas import Mixed, Quotas
from jaxfish.numerics.line import DECADES
from jaxfish.solve.coupling import by_name, goes_by_period

Limits = Float[Array | np.ndarray, "2 free"]


def parameters_of(stock: Stock, model: Any, free: str | Iterable[str], gears: bool = False) -> Parameters:
    """An element may be named by its species or its gear, except in a series, which goes by time.

    With `gears`, the settings of the stock's gears may be free too, under names such as "gears.mesh".
    """
    free = [free] if isinstance(free, str) else list(free)
    settings = _gear_settings(stock, model) if gears and any(str(x).split(".")[0] == "gears" for x in free) else {}

    def names(field: str, shape: tuple[int, ...]) -> Sequence[str] | None:
        if field in settings:
            return stock.element_names(field, shape)
        if isinstance(model, Quotas) and field == "quota":
            return model.species if shape else None
        known = (field == "effort" and stock._gear_names) or (field != "effort" and stock.names) or stock._ages or ()
        fits = shape[:1] == (len(known),) and math.prod(shape) == len(known)
        return known if fits and not goes_by_period(model, field) else None

    chosen = {group.field for group in Parameters.of(model, free, settings, element_names=names).groups}
    return Parameters.of(model, free, {name: x for name, x in settings.items() if name in chosen}, element_names=names)


def _gear_settings(stock: Stock, fishery: Fishery) -> dict[str, Array]:
    if type(fishery).effort_in_use is Fishery.effort_in_use:
        raise InputError(f"free names the gears, but {type(fishery).__name__} does not use them. Use ConstantEffort.")
    return {name: one.value for name, one in parameters(stock).items() if name.startswith("gears.")}


def limits_of(stock: Stock, parameters: Parameters, bounds: Mapping[str, Any] | None) -> Limits:
    """On each number's own scale, where a bound can be reached. Traced bounds that cannot be used give NaN."""
    bounds, model, fields = bounds or {}, parameters.model, [group.field for group in parameters.groups]
    modules = [field[:i] for field in fields for i, letter in enumerate(field) if letter == "."]
    modules += [field.rpartition("[")[0] for field in fields if field.endswith("]")]
    by_position = {f"{g.field}[{i}]": x for g in parameters.groups for i, x in zip(g.positions, g.labels, strict=True)}
    bounds = {name if stock._ages else by_position.get(name, name): pair for name, pair in bounds.items()}
    for name in bounds:
        require_choice("A name in bounds", name, dict.fromkeys([*fields, *modules, *parameters.labels]))

    @functools.cache
    def ends(name: str | None, i: int) -> Limits:
        pair, axis = (None, None) if name is None else bounds[name], int(goes_by_period(model, fields[i]))
        if isinstance(pair, tuple | list) and any(isinstance(as_array(end), Labelled) for end in pair):
            pair = [_in_order(stock, model, f"bounds for {name}", end, parameters.groups[i], axis) for end in pair]
        return _checked(name or fields[i], pair, parameters.groups[i])

    elements = [(i, position) for i, group in enumerate(parameters.groups) for position in group.positions]
    names = parameters.spread("bounds", {name: name for name in bounds})
    given = constant(parameters).values
    xp = namespace(list(bounds.values()), given)
    low, high = xp.stack([ends(name, i)[:, position] for name, (i, position) in zip(names, elements, strict=True)], 1)
    positive = np.array([domain.low == 0 and not domain.closed for domain in parameters.domains])
    return xp.stack([xp.where(positive & (low == 0), 10.0**-DECADES * given, low), high])


def _in_order(stock: Stock, model: Model, name: str, end: Given | None, group: Group, axis: int) -> Array | None:
    if end is not None and group.field.startswith("gears."):
        return in_order(name, as_array(end), stock.element_names(group.field, group.shape), "gears")
    if end is not None and isinstance(model, Mixed) and group.field == "quota":
        return in_order(name, as_array(end), model.species, "quotas", axis)
    return by_name(stock, name, end, group.field == "effort", axis)


def _checked(name: str, pair: Any, group: Group) -> Limits:
    """For every element of the field. The ends may differ along an array, where low may equal high to fix a value."""
    domain, xp = group.domain, namespace(pair)
    if not isinstance(pair, tuple | list) or len(pair) != 2 or not (is_traced(pair) or any(map(np.ndim, pair))):
        pair = checked_bounds(name, pair, domain)
    try:
        ends = zip(pair, (domain.low, domain.high), strict=True)
        low, high = (xp.broadcast_to(xp.asarray(end if x is None else x, float), group.shape) for x, end in ends)
        ordered = xp.all((domain.low <= low) & (low <= high) & (high <= domain.high))
        if is_traced(pair) or ordered:
            return xp.where(ordered, 1.0, np.nan) * xp.stack([low.ravel(), high.ravel()])
    except (TypeError, ValueError):
        pass
    raise InputError(f"bounds for {name} must be numbers or have its shape, {group.shape}, with low at most high.")
