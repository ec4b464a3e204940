"""A verb's `forcing`, from the user's names and tables to checked rows."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxfish.core.arrays import EitherArray
from jaxfish.core.domains import REAL, as_array
from jaxfish.core.errors import InputError, listing
from jaxfish.core.forcing import Forcing, Target, field_name
from jaxfish.core.interfaces import Stock
from jaxfish.core.labels import Given, Labelled, in_order, is_pandas
from jaxfish.core.limits import require_size
from jaxfish.core.model import parameters, size_functions
from jaxfish.core.observations import Observations
from jaxfish.core.parameters import Group, element_of
from jaxfish.core.periods import by_period, with_year_as_index
from jaxfish.core.series import first_open_year
from jaxfish.core.tracing import is_traced, namespace

ByYear = Mapping[str, Given]
"""From the name of a field, or of one element, to its values in each year. A DataFrame's columns serve too."""


def checked_forcing(stock: Stock, given: Any, years: float, start: float | None = None) -> Forcing | None:
    """Rows for a run of this length. Where the run has a year in which to `start`, rows with years are held to it."""
    if given is None or isinstance(given, Forcing):
        return given
    if hasattr(given, "columns"):
        given = dict(with_year_as_index(given).items())
    if not isinstance(given, Mapping):
        raise InputError(
            f'forcing is a {type(given).__name__}. Give a dict with the values of each field, as in {{"k": by_year}}.'
        )
    if not given:
        return None
    fields, needed = _fields(stock := stock._unprepared()), math.ceil(years - 1e-9)
    targets = [_target(stock, fields, name) for name in given]
    periods = [by_period(f"forcing for {name}", values) for name, values in given.items()]
    firsts = {name: one.first for name, one in zip(given, periods, strict=True) if one.first is not None}
    if start is None and len(set(firsts.values())) > 1:
        begins = listing(f"{name} in {first:g}" for name, first in firsts.items())
        raise InputError(f"The fields of forcing begin in different years: {begins}. Begin them all in the same year.")
    columns = []
    for target, (values, first) in zip(targets, periods, strict=True):
        rows, origin = _in_order(stock, fields[target.field], target, values), first or 0
        if first and start is not None:  # Years that count from 0 count from the start of the run.
            if (start - first) % 1 or start < first:
                raise InputError(f"forcing for {target.name} begins in {first:g}, but needs a row for {start:g}.")
            rows, origin = rows[int(start - first) :], start
        if len(rows) < max(needed, 1):
            span = f", from {origin:g} to {origin + needed - 1:g}" * bool(origin)
            raise InputError(
                f"forcing for {target.name} covers {len(rows)} years, but {needed} are needed{span}. Give a value for "
                "each, or shorten the run."
            )
        count = math.floor(years + 1e-9) + 1
        require_size("array values", {"years": count, f"values of {target.name}": math.prod(rows.shape[1:])})
        columns.append(rows := rows[np.minimum(np.arange(count), len(rows) - 1)])
        for year in () if is_traced(rows) else np.nonzero(~target.domain.contains(rows))[0][:1]:
            target.domain.require(f"forcing for {target.name} in year {origin + year:g}", rows[year])
    _require_apart(targets)
    forcing = Forcing(tuple(columns), tuple(targets))
    _require_usable(stock, forcing, (start if any(firsts.values()) else None) or max(firsts.values(), default=0))
    return forcing


def first_year_after(fit: Any) -> float | None:
    """The year in which a run starts from a fit to a series of catches: where its data end. Otherwise None."""
    if hasattr(fit, "_first_open_year"):
        return fit._first_open_year()
    data = getattr(fit, "data", None) if hasattr(fit, "draws") else None
    return first_open_year(data) if isinstance(data, Observations) else None


def require_not_free(forcing: Forcing | None, free: Iterable[Group]) -> None:
    """A forced value takes the place of the field's own, so a fit could not move it."""
    for group in free if forcing is not None else ():
        for target in forcing.targets:  # pyright: ignore[reportOptionalMemberAccess]
            if target.field == group.field and target.position in (None, *group.positions):
                raise InputError(
                    f"{target.name} is both forced and free. Its forced values take the place of its own, so leave "
                    "it out of free or out of forcing."
                )


def _fields(stock: Stock) -> dict[str, Group]:
    """Every number and array in the stock. One that declares no domain may take any finite value."""
    declared, fields = parameters(stock), {}
    for leaf, (path, value) in enumerate(jax.tree_util.tree_leaves_with_path(stock)):
        name, shape = field_name(path), np.shape(value)
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if (is_number or eqx.is_inexact_array(value)) and "._" not in f".{name}":
            elements = _element_names(stock, name, shape) or range(math.prod(shape))
            labels = tuple(f"{name}[{element}]" for element in elements)
            domain = declared[name].domain if name in declared else REAL
            fields[name] = Group(name, leaf, shape, tuple(range(len(labels))), labels, domain)
    return fields


def _element_names(stock: Stock, field: str, shape: tuple[int, ...]) -> Sequence[str] | None:
    return stock.element_names(field, shape) or (stock.names if shape == (len(stock.names or ()),) else None)


def _target(stock: Stock, fields: dict[str, Group], name: str) -> Target:
    if name in fields:
        return Target(name, name, None, fields[name].domain)
    if name in size_functions(stock):
        raise InputError(f"forcing names {name}, which is a function in this stock. Force a number in its place.")
    for field in (field for field in dataclasses.fields(stock) if field.name == name):
        if field.metadata.get("static"):
            raise InputError(f"forcing names {name}, which sets the form of the model or its grid, and cannot vary.")
        if getattr(stock, name) is None:
            raise InputError(f"forcing names {name}, which is None in this stock. Build the stock with a value for it.")
    field, position = element_of(fields, name, "forcing")
    return Target(name, field, position, fields[field].domain)


def _in_order(stock: Stock, field: Group, target: Target, values: Given) -> Float[EitherArray, "years ..."]:
    """The values as an array with a row for each year, and with any names in the stock's order."""
    what, shape = f"forcing for {target.name}", field.shape if target.position is None else ()
    names = (len(shape) == 1 and stock.element_names(field.field, shape)) or stock.names

    def ordered(values: Given, axis: int) -> EitherArray:
        if isinstance(values := as_array(values), Labelled) and not shape and values.shape[axis:] == (1,):
            return values.values  # A table of one column, whatever its heading.
        return in_order(what, values, names, "stock's parts", axis)

    if isinstance(values, list | tuple) and any(isinstance(row, Mapping) or is_pandas(row) for row in values):
        values = [ordered(row, 0) for row in values]
    rows = ordered(values, 1)
    if not eqx.is_inexact_array(rows):
        raise InputError(f"{what} must hold numbers, with as many in each year, but is {str(values)[:60]}.")
    if rows.ndim and math.prod(rows.shape[1:]) == math.prod(shape) == 1:
        return rows.reshape(len(rows), *shape)
    # An array field that was given as one number may have a value for each part, which the stock then checks.
    declared = parameters(stock).get(target.name)
    if not rows.ndim or (rows.shape[1:] != shape and not (not shape and declared and declared.array)):
        each = f"a row of shape {shape}" if shape else "one number"
        element = f' For one element, name it, as in "{field.labels[0]}".' * bool(shape)
        raise InputError(f"{what} has shape {rows.shape}. Give {each} for each year, with the years first.{element}")
    return namespace(rows).asarray(rows)


def _require_apart(targets: list[Target]) -> None:
    for i, one in enumerate(targets):
        for other in (other for other in targets[:i] if other.field == one.field):
            if None in (one.position, other.position) or one.position == other.position:
                raise InputError(f"forcing names both {other.name} and {one.name}, which overlap. Leave one out.")


_faults = eqx.filter_jit(Forcing.faults)


def _require_usable(stock: Stock, forcing: Forcing, origin: float) -> None:
    """What only the stock can judge. Traced values are left for the status."""
    if is_traced((stock, forcing)):
        return
    if any(rows.ndim > 1 for rows in forcing.rows):
        _rebuild(stock, forcing, 0, origin)
    if is_traced(faults := _faults(forcing, stock)):
        return
    moved, unusable = map(np.asarray, faults)
    if moved.any():
        raise InputError(
            f"forcing for {forcing.names} would move the stock's grid of sizes in year {origin + moved.argmax():g}. "
            "Fish cannot be carried from one grid to another, so force a rate, such as that of growth, in its place."
        )
    if unusable.any():
        _rebuild(stock, forcing, year := int(unusable.argmax()), origin)
        raise InputError(
            f"With the forcing for {forcing.names} in year {origin + year:g}, the fields of {type(stock).__name__} "
            "do not agree with one another. Check that year's values against its other fields."
        )


def _rebuild(stock: Stock, forcing: Forcing, year: int, origin: float) -> None:
    """Run the constructor's checks on one year's stock, for their messages."""
    forced = forcing.in_year(stock, year)
    try:
        for kind in type(forced).__mro__:
            vars(kind).get("__check_init__", lambda stock: None)(forced)
    except InputError as error:
        raise InputError(f"With the forcing in year {origin + year:g}, {error}") from None
