"""Values that come with names, from a dict, a Series or a DataFrame. They are put in order by name."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard, Union

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jaxfish.core.arrays import EitherArray
from jaxfish.core.errors import InputError, listing
from jaxfish.core.tracing import namespace

if TYPE_CHECKING:
    import pandas as pd

_OLDEST = 500


class Labelled(eqx.Module):
    """An array that keeps its names until it meets those of a stock. NumPy and JAX cannot read it before then."""

    values: EitherArray
    labels: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    """For each leading axis. Empty for an axis that has only positions."""

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.values)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return np.size(self.values)

    def __len__(self) -> int:
        return len(self.values)


Given: TypeAlias = Union[ArrayLike, Labelled, Sequence["Given"], Mapping[Any, "Given"], "pd.Series", "pd.DataFrame"]
"""Numbers as a user may give them: plain, in lists or arrays, or under names, ages or years."""
TableSource: TypeAlias = Union[str, os.PathLike[str], Mapping[str, Any], "pd.Series", "pd.DataFrame"]
"""A table of named things: its path, its columns by name, one row, or a DataFrame."""


class Numbered(np.ndarray):
    """The values of a Series, or the columns of a table, under small whole numbers.

    Those are ages to a stock that has ages. To any other they only count rows, so this is a plain array too.
    """

    numbers: tuple[str, ...] = ()


def has_names(value: Given) -> bool:
    return isinstance(value, Labelled) or (isinstance(value, Numbered) and bool(value.numbers))


def first_number(value: Given | None, default: int) -> int:
    """The least of a value's names, if they are whole numbers."""
    names = value.labels[0] if isinstance(value, Labelled) else getattr(value, "numbers", ())
    return min(map(int, names)) if names and all(name.isdecimal() for name in names) else default


def _numbered(table: "pd.Series | pd.DataFrame", values: EitherArray) -> EitherArray:
    """0, 1, 2 and so on is what pandas gives to rows that have no names."""
    axis = table.axes[-1]
    if not isinstance(values, np.ndarray) or axis.dtype.kind not in "iuf" or list(axis) == list(range(len(axis))):
        return values
    if not axis.isin(range(_OLDEST)).all():
        return values
    values = values.view(Numbered)
    values.numbers = tuple(f"{number:.0f}" for number in axis)
    return values


def by_label(names: Sequence[str], values: ArrayLike) -> str:
    """Numbers with their names, for a repr or a message."""
    return listing((f"{name} {value:.4g}" for name, value in zip(names, np.ravel(values), strict=True)), 20)


def each_named(field: str, names: Sequence[str], values: EitherArray) -> dict[str, Any]:
    """Along the last axis, under keys such as "biomass[Cod]". It is empty unless there is a name for each."""
    return {f"{field}[{name}]": values[..., i] for i, name in enumerate(names) if values.shape[-1] == len(names)}


def is_pandas(value: Given) -> "TypeGuard[pd.Series | pd.DataFrame]":
    return hasattr(value, "axes") and hasattr(value, "iloc")


def _has_labels(value: Given) -> bool:
    return isinstance(value, Mapping | Labelled) or (is_pandas(value) and any(map(_words, value.axes)))


def _words(axis: "pd.Index") -> tuple[str, ...]:
    """A pandas axis of numbers or dates counts rows, and names nothing."""
    return tuple(map(str, axis)) if any(isinstance(label, str) for label in axis) else ()


def with_labels(value: Any, convert: Callable[[Given], EitherArray]) -> Any:
    """`convert(value)`, which is `Labelled` if the value has names."""
    if has_names(value):
        return value
    if is_pandas(value) and _has_labels(value):
        return Labelled(convert(value), tuple(map(_words, value.axes)))
    if is_pandas(value):
        return _numbered(value, convert(value))
    named = isinstance(value, Mapping)
    rows = list(value.values()) if named else value if isinstance(value, list | tuple) else ()
    outer = tuple(map(str, value)) if named else ()
    if not rows or not all(map(_has_labels, rows)):
        if any(map(_has_labels, rows[:100])):
            raise InputError("Some rows of a value have names and others have none. Name all of them, or none.")
        return Labelled(convert(rows), (outer,)) if named else convert(value)
    rows = [with_labels(row, convert) for row in rows]
    inner = rows[0].labels[0]
    return Labelled(convert([in_order("A row", row, inner, "first row's names") for row in rows]), (outer, inner))


def in_order(field: str, value: Any, names: Sequence[str] | None, kind: str, axis: int = 0, ndim: int = 0) -> Any:
    """A `Labelled` as an array whose `axis` follows `names`, with `ndim` axes at least. Anything else is returned."""
    if isinstance(value, Numbered):
        by_age = value.numbers and names and all(name.isdecimal() for name in names) and value.ndim > axis
        labels, value = (*[()] * (value.ndim - 1), value.numbers), np.asarray(value)
        value = Labelled(value, labels) if by_age else value
    if not isinstance(value, Labelled):
        return value
    named = [i for i, labels in enumerate(value.labels) if labels]
    if not named or not names:
        given = listing(label for labels in value.labels for label in labels) or "nothing"
        raise InputError(f"{field} names {given}, but the {kind} have no names. Give a list, in their order.")
    # The other axis of a table may be headed by bins or by years.
    values, matching = value.values, [i for i in named if set(value.labels[i]) & set(names)] or named[-1:]
    for i in matching:
        labels = value.labels[i]
        faults = {
            "names {}, which it should not": [label for label in labels if label not in names],
            "has no value for {}": [name for name in names if name not in labels],
            "repeats {}": sorted({label for label in labels if labels.count(label) > 1}),
        }
        if found := [fault.format(listing(map(repr, which))) for fault, which in faults.items() if which]:
            raise InputError(f"{field} {', and '.join(found)}. Give one for each of the {kind}: {listing(names, 40)}.")
        values = namespace(values).take(values, np.array([labels.index(name) for name in names]), i)
    values = namespace(values).moveaxis(values, matching[0], axis)
    return values[(..., *[None] * (ndim - values.ndim))]
