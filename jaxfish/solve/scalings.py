"""The parameters of a stock and its fishery as a list of named factors, each of which scales one number or several."""

import difflib
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfish.core.arrays import EitherArray
from jaxfish.core.errors import InputError, listing
from jaxfish.core.forcing import Forcing, Target, field_name
from jaxfish.core.interfaces import Fishery, Stock
from jaxfish.core.model import parameters
from jaxfish.fisheries.quotas import Mixed
from jaxfish.solve import coupling

_UNLIMITED = 1e100  # A parameter above this stands for no limit.
_MOST_BY_POSITION = 100


class _Field(NamedTuple):
    name: str
    owner: str
    """The word "stock" or "fishery"."""
    leaf: int
    """Its place among the leaves of (stock, fishery)."""
    shape: tuple[int, ...]
    elements: Sequence[str]
    """Along its leading axes, in flat order. One factor scales all that lies along the other axes."""

    def label(self, element: str) -> str:
        return f"{self.name}[{element}]" if element else self.name


class Scalings(eqx.Module):
    """A stock and a fishery as a function of the logs of some factors on their parameters.

    Attributes:
        owners: For each array that is scaled, by its place among the leaves, the factor that acts on each of its
            numbers. One that is left alone has the count of the factors.
        labels: Of the factors, such as "r_max[Cod]".
    """

    pair: tuple[Stock, Fishery | None]
    owners: dict[int, Int[np.ndarray, "..."]]
    labels: tuple[str, ...] = eqx.field(static=True)
    fields: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, stock: Stock, fishery: Fishery | None, names: str | Iterable[str] | None, argument: str = "parameters"
    ) -> Self:
        """`argument` is what a message calls the names."""
        fields = list(_fields(stock, fishery))
        names = ["stock", "fishery"] if names is None else [names] if isinstance(names, str) else names
        if not isinstance(names, Iterable) or not (names := list(names)):
            raise InputError(f"{argument} is {names!r}. Give one or more names, or leave it out for all.")
        chosen = {}
        for name in names:
            chosen |= {
                field.label(element): (field, where) for field, element, where in _matches(fields, name, argument)
            }
        owners = {field.leaf: np.full(field.shape, len(chosen)) for field, _ in chosen.values()}
        for factor, (label, (field, where)) in enumerate(chosen.items()):
            flat = owners[field.leaf].reshape(-1)
            if (taken := flat[where].min()) < factor:
                raise InputError(f"{argument} has {label} and {list(chosen)[taken]}, which overlap. Keep one.")
            flat[where] = factor
        if not chosen:
            raise InputError(f"{argument} is {names!r}, which declares no parameters. Name others.")
        return cls((stock, fishery), owners, tuple(chosen), tuple(field.name for field, _ in chosen.values()))

    def at(self, logs: Float[Array, " factors"]) -> tuple[Stock, Fishery]:
        leaves, tree = jax.tree.flatten(self.pair)
        factors = jnp.append(jnp.exp(logs), 1.0)
        for leaf, owners in self.owners.items():
            leaves[leaf] = _scaled(leaves[leaf], factors[owners])
        return tree.unflatten(leaves)

    def forcing_at(self, logs: Float[Array, " factors"], forcing: Forcing) -> Forcing:
        """A forced value takes the place of the field's own, so the field's factor acts on it."""
        factors, paths = jnp.append(jnp.exp(logs), 1.0), jax.tree.leaves_with_path(self.pair[0])
        by_field = {field_name(paths[leaf][0]): factors[x] for leaf, x in self.owners.items() if leaf < len(paths)}

        def scaled(target: Target, rows: EitherArray) -> EitherArray:
            if (factor := by_field.get(target.field)) is None:
                return rows
            factor = factor if target.position is None else factor.ravel()[target.position]
            return _scaled(rows, jnp.broadcast_to(factor, rows.shape))

        return Forcing(tuple(map(scaled, forcing.targets, forcing.rows)), forcing.targets)

    def idle(self) -> tuple[Bool[Array, " factors"], Bool[Array, " factors"]]:
        """Whether all that each factor scales is zero, and whether all that is not zero is unlimited."""
        leaves, count = jax.tree.leaves(self.pair), len(self.labels)
        sizes = jnp.concatenate([jnp.abs(jnp.ravel(leaves[leaf])) for leaf in self.owners])
        owners = jnp.concatenate([jnp.ravel(owners) for owners in self.owners.values()])
        least = jax.ops.segment_min(jnp.where(sizes == 0, jnp.inf, sizes.clip(max=_UNLIMITED)), owners, count)
        return least == jnp.inf, least == _UNLIMITED


def _scaled(values: EitherArray, factors: Array) -> Array:
    limited = jnp.abs(values) < _UNLIMITED
    return jnp.where(limited, factors * jnp.where(limited, values, 0.0), values)


def _arrays(model: Stock | Fishery, first_leaf: int) -> Iterator[tuple[str, int, tuple[int, ...]]]:
    """What is declared, and every array of floats in a sub-module, such as a neural network."""
    declared = parameters(model)
    for leaf, (path, value) in enumerate(jax.tree.leaves_with_path(model), first_leaf):
        name = field_name(path)
        inner = len(path) > 1 and isinstance(getattr(model, path[0].name), eqx.Module) and eqx.is_inexact_array(value)
        private = any(part.startswith("_") for part in name.split("."))
        if np.size(value) and (name in declared or (inner and not private)):
            yield name, leaf, np.shape(value)


def _fields(stock: Stock, fishery: Fishery | None) -> Iterator[_Field]:
    view = coupling.outline(stock)[0]
    bins = math.inf if view.sizes is None else view.biomass.shape[-1]
    own = list(_arrays(stock, 0))
    for name, leaf, shape in own:
        named = stock.element_names(name, shape) if shape else None
        yield _Field(name, "stock", leaf, shape, named or _elements(stock, name, shape, bins, None))
    for name, leaf, shape in () if fishery is None else _arrays(fishery, len(jax.tree.leaves(stock))):
        elements = _elements(stock, name, shape, bins, fishery)
        yield _Field("fishery." * any(name == other[0] for other in own) + name, "fishery", leaf, shape, elements)


def _named_axes(stock: Stock, name: str, shape: tuple[int, ...], fishery: Fishery | None) -> list[Sequence[object]]:
    """The leading axes of an array that go by period, and by gear or species."""
    axes: list[Sequence[object]] = [range(shape[0])] if shape and coupling.goes_by_period(fishery, name) else []
    # There may be as many gears as species, so the count alone cannot say which an axis holds.
    names = (name.endswith("effort") and stock._gear_names) or stock.names or stock._ages or ()
    if isinstance(fishery, Mixed) and name == "quota":  # They keep the order in which they were given.
        names = fishery.species or ()
    return [*axes, names] if shape[len(axes) :][:1] == (len(names),) else axes


def _joined(axes: Sequence[Sequence[object]]) -> list[str]:
    return [", ".join(map(str, parts)) for parts in itertools.product(*axes)]


def element_names(stock: Stock, name: str, shape: tuple[int, ...], fishery: Fishery | None = None) -> list[str]:
    """A name for each number of an array, in flat order: by gear or species where it has those, or by position.

    Give the `fishery` if the array is one of its fields.
    """
    axes = _named_axes(stock, name, shape, fishery)
    return _joined([*axes, *map(range, shape[len(axes) :])])


def _elements(stock: Stock, name: str, shape: tuple[int, ...], bins: float, fishery: Fishery | None) -> list[str]:
    """As `element_names`, but what lies along an axis of sizes goes together, as do very many numbers."""
    rest = shape[len(axes := _named_axes(stock, name, shape, fishery)) :]
    apart = rest and rest[-1] < bins and 1 < math.prod(rest) <= _MOST_BY_POSITION
    return element_names(stock, name, shape, fishery) if apart else _joined(axes)


def _matches(fields: list[_Field], name: object, argument: str) -> Iterator[tuple[_Field, str, slice]]:
    """Each element that a name stands for, and where its numbers lie in the flat array."""
    spelled = str(name).replace("R_max", "r_max").replace(", ", ",")

    def within(field: _Field) -> bool:
        paths = field.name, f"{field.owner}.{field.name}"
        return any(path == spelled or path.startswith((f"{spelled}.", f"{spelled}[")) for path in paths)

    def parts(field: _Field, wanted: str | None = None) -> list[tuple[_Field, str, slice]]:
        each = math.prod(field.shape) // len(field.elements)
        every = [(field, element, slice(i * each, (i + 1) * each)) for i, element in enumerate(field.elements)]
        exact = [part for part in every if wanted in (None, part[1].replace(", ", ","))]
        return exact or [part for part in every if wanted in part[1].split(", ")]

    if spelled in ("stock", "fishery") or any(map(within, fields)):
        yield from (part for field in filter(within, fields) for part in parts(field))
        return
    for field in fields:
        stem = next((x for x in (field.name, f"{field.owner}.{field.name}") if spelled.startswith(f"{x}[")), None)
        if stem is None or not spelled.endswith("]"):
            continue
        wanted, size = spelled[len(stem) + 1 : -1], math.prod(field.shape)
        found = parts(field, wanted)
        if not found and field.shape and wanted.isdecimal() and (at := int(wanted)) < size:
            found = [(field, field.elements[at] if len(field.elements) == size else wanted, slice(at, at + 1))]
        if not found:
            choices = dict.fromkeys([field.name, *map(field.label, field.elements)])
            raise InputError(f"A name in {argument} is {name!r}. Choose one of: {listing(choices, 40)}.")
        yield from found
        return
    known = [field.name for field in fields]
    near = "".join(f" Did you mean {x!r}?" for x in difflib.get_close_matches(spelled.partition("[")[0], known, 1))
    raise InputError(f"A name in {argument} is {name!r}.{near} Choose one of: {listing(known, 60)}.")
