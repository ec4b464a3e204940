"""Fields of a stock that take a given value in each year."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.domains import Domain
from jaxfish.core.errors import listing
from jaxfish.core.interfaces import Stock
from jaxfish.core.model import in_domain
from jaxfish.core.tracing import constant, is_traced

T = TypeVar("T")
S = TypeVar("S", bound=Stock)
_SAME_TIME = 1e-9


class Target(NamedTuple):
    name: str
    """As the user gave it."""
    field: str
    position: int | None
    """Of one element, in flat order. None is the whole field."""
    domain: Domain


def field_name(path: KeyPath) -> str:
    return jax.tree_util.keystr(tuple(path))[1:]


def year_of(t: ArrayLike) -> Array:
    """The row that holds at a time."""
    return jnp.floor(t + _SAME_TIME).astype(int)


class Forcing(eqx.Module):
    """For each target, a row for each year of a run, and one for its end."""

    rows: tuple[Float[EitherArray, "years ..."], ...]
    targets: tuple[Target, ...] = eqx.field(static=True)

    @property
    def names(self) -> str:
        return listing(target.name for target in self.targets)

    def with_values(self, stock: S, values: Sequence[EitherArray]) -> S:
        """The stock with one value for each target. It is not `prepared`."""

        def forced(path: KeyPath, leaf: EitherArray) -> EitherArray:
            for target, value in zip(self.targets, values, strict=True):
                if target.field == field_name(path) and target.position is None:
                    leaf = value
                elif target.field == field_name(path):
                    chosen = np.arange(np.size(leaf)).reshape(np.shape(leaf)) == target.position
                    leaf = (jnp if is_traced((leaf, value)) else np).where(chosen, value, leaf)
            return leaf

        return jax.tree_util.tree_map_with_path(forced, stock._unprepared())

    def in_year(self, stock: S, year: ArrayLike) -> S:
        """The stock in one year, which is not `prepared`."""
        return self.with_values(stock, [_row(rows, year) for rows in self.rows])

    def each(self, function: Callable[[Stock], T], stock: Stock) -> T:
        """A function of the stock in each year."""
        return jax.vmap(lambda *values: function(self.with_values(stock, values)))(*self.rows)

    def moves(self, function: Callable[[Stock], PyTree[Array]], stock: Stock) -> Bool[Array, " years"]:
        """Whether a function of the stock differs in each year from that of the stock as given."""
        given = jax.tree.leaves(function(stock := constant(stock)))

        def differs(forced: Stock) -> Array:
            pairs = zip(jax.tree.leaves(function(forced)), given, strict=True)
            return jnp.array([jnp.any(jnp.abs(new - old) > 1e-6 * jnp.abs(old)) for new, old in pairs], bool).any()

        return constant(self).each(differs, stock)

    def faults(self, stock: Stock) -> tuple[Bool[Array, " years"], Bool[Array, " years"]]:
        """Whether each year's grid differs from the stock's own, and whether its fields cannot be used."""
        forcing, stock = constant((self, stock))
        unusable = ~forcing.each(in_domain, stock)
        for target, rows in zip(self.targets, forcing.rows, strict=True):
            unusable |= ~target.domain.contains(rows).reshape(len(rows), -1).all(1)
        return self.moves(lambda stock: stock._fixed_grid(), stock), unusable

    def valid(self, stock: Stock) -> Bool[Array, ""]:
        """The checks of the host, for traced values."""
        return ~jnp.stack(self.faults(stock)).any()


def in_step(stock: Stock, values: Forcing | None) -> Stock:
    """The stock, `prepared`, under one row that a loop has cut from a forcing."""
    return stock if values is None else values.with_values(stock, values.rows).prepared()


class Yearly(eqx.Module):
    """A stock that is `prepared` for every year. Tables that the forcing does not reach are held only once."""

    shared: Stock
    varying: Stock

    @classmethod
    def of(cls, stock: Stock, forcing: Forcing) -> Self:
        def prepared(*values: Array) -> Stock:
            return forcing.with_values(stock, values).prepared()

        first = prepared(*(rows[0] for rows in forcing.rows))
        varies = jax.tree.structure(first).unflatten(_batched(prepared, forcing.rows))
        varying = jax.vmap(lambda *values: eqx.filter(prepared(*values), varies))(*forcing.rows)
        return cls(eqx.filter(first, varies, inverse=True), varying)

    def in_year(self, year: ArrayLike) -> Stock:
        return eqx.combine(jax.tree.map(lambda rows: _row(rows, year), self.varying), self.shared)


def _row(rows: Float[EitherArray, "years ..."], year: Int[ArrayLike, ""]) -> Float[EitherArray, "..."]:
    if isinstance(year, int):
        return rows[min(year, len(rows) - 1), ...]
    return jax.lax.dynamic_index_in_dim(jnp.asarray(rows), year, keepdims=False)  # It stops at the last row.


def _batched(function: Callable[..., PyTree[Array]], rows: Sequence[EitherArray]) -> list[bool]:
    """For each leaf of a function's result, whether it depends on the arguments. Only `vmap` knows."""
    found = []

    def traced(*values: Array) -> Array:
        leaves = jax.tree.leaves(function(*values))
        probe = jax.custom_batching.custom_vmap(lambda value, arrays: value)

        @probe.def_vmap
        def _(size: int, batched: list[PyTree[bool]], value: Array, arrays: list[Numeric]) -> tuple[Array, bool]:
            found.extend(map(bool, batched[1]))
            return value, True

        return probe(values[0], [leaf if isinstance(leaf, jax.Array) else math.nan for leaf in leaves])

    jax.eval_shape(jax.vmap(traced), *rows)
    return found
