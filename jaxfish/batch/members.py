"""The members of a sweep: rows of a pytree, or the points of a labelled grid."""

import hashlib
import math
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike, PyTree

from jaxfish.core.errors import InputError
from jaxfish.core.limits import require_length
from jaxfish.core.model import Model


def is_key(leaf: PyTree) -> bool:
    return hasattr(leaf, "dtype") and jax.numpy.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_numbers(leaf: ArrayLike) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def _stacked(name: str, items: list[PyTree]) -> PyTree:
    if items and all(type(item) in (int, float) for item in items) and (numbers := np.array(items)).dtype != object:
        return numbers  # A million of them would take many seconds as pytrees.
    if (
        not items
        or len({jax.tree.structure(item) for item in items}) != 1
        or not all(map(eqx.is_array_like, jax.tree.leaves(items)))
    ):
        raise InputError(
            f"{name} must hold one or more numbers, keys or models of one kind. Sweep different kinds apart."
        )
    try:
        return jax.tree.map(lambda *x: jax.numpy.stack(x) if is_key(x[0]) else np.stack(x), *items)
    except ValueError:
        raise InputError(f"The members of {name} differ in shape. Sweep each shape apart.") from None


class Rows:
    """A pytree whose arrays share a leading axis."""

    axes = None

    def __init__(self, inputs: PyTree, name: str = "inputs") -> None:
        if isinstance(inputs, list) and inputs and isinstance(inputs[0], Model):
            inputs = _stacked(name, inputs)
        arrays, self.shared = eqx.partition(inputs, eqx.is_array)
        lengths = {f"{name}{jax.tree_util.keystr(path)}": x.shape[:1] for path, x in jax.tree.leaves_with_path(arrays)}
        if not lengths:
            raise InputError(f"{name} holds no arrays. Give an array, or a pytree of arrays, with a row a member.")
        if len(set(lengths.values())) > 1 or next(iter(lengths.values())) in ((), (0,)):
            found = ", ".join(f"{leaf} has {length[0] if length else 'no axis'}" for leaf, length in lengths.items())
            raise InputError(
                f"Every array in {name} needs the same leading axis, of 1 or more, but {found}. "
                "Give a list of stocks or fisheries, or build them inside the function."
            )
        self.count = next(iter(lengths.values()))[0]
        self.arrays = jax.tree.map(lambda x: x if is_key(x) or isinstance(x, Tracer) else np.asarray(x), arrays)  # pyright: ignore

    def take(self, members: np.ndarray) -> PyTree:
        return eqx.combine(jax.tree.map(lambda leaf: leaf[members], self.arrays), self.shared)

    def digest(self) -> str:
        digest = hashlib.sha256()
        for leaf in map(as_numbers, jax.tree.leaves(self.arrays)):
            digest.update(f"{leaf.dtype}{leaf.shape}".encode())
            digest.update(np.ascontiguousarray(leaf).data)
        return digest.hexdigest()


class Scenarios:
    """Every combination of some named axes, for `sweep`. Its function gets a dict with one value from each.

    An axis is a list of numbers, of keys, or of stocks or fisheries of one kind; or a dict of them by label. The
    combinations are made a chunk at a time, so a grid takes no memory.
    """

    def __init__(self, **axes: PyTree) -> None:
        if not axes:
            raise InputError("Scenarios needs one or more axes, such as f=[0.1, 0.2].")
        self._rows, self.axes = {}, {}
        for name, axis in axes.items():
            require_length("axis", f"the axis {name}", axis)
            axis = np.arange(axis.start, axis.stop, axis.step) if isinstance(axis, range) else axis
            items = axis.values() if isinstance(axis, Mapping) else axis
            listed = isinstance(axis, Mapping | list | tuple)
            self._rows[name] = rows = Rows(_stacked(name, list(items)) if listed else axis, name)
            plain = isinstance(rows.arrays, np.ndarray) and rows.arrays.ndim == 1
            labels = rows.arrays.tolist() if plain else list(range(rows.count))
            self.axes[name] = [str(label) for label in axis] if isinstance(axis, Mapping) else labels
        self.shape = tuple(rows.count for rows in self._rows.values())
        self.count = math.prod(self.shape)

    def take(self, members: np.ndarray) -> dict[str, PyTree]:
        places = np.unravel_index(members, self.shape)
        return {name: rows.take(at) for (name, rows), at in zip(self._rows.items(), places, strict=True)}

    def digest(self) -> str:
        return hashlib.sha256(repr([(name, rows.digest()) for name, rows in self._rows.items()]).encode()).hexdigest()

    def __len__(self) -> int:
        return self.count

    def __repr__(self) -> str:
        return f"Scenarios({' x '.join(f'{len(labels)} {name}' for name, labels in self.axes.items())})"
