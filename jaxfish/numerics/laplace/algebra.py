"""Small vectors and matrices in two forms with the same operators: JAX's arrays, and `Scalars`.

XLA runs a loop over separate scalars as straight machine code, and one over 3 x 3 arrays as many tiny loops. For two
noisy states the first is far faster, as benchmarks/solvers.py shows. For more, its graph grows as their cube.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Scalar

from jaxfish.core.arrays import Numeric

Entry = Numeric | int


def _is(entry: Entry, number: int) -> bool:
    return isinstance(entry, int) and entry == number


def _entrywise(function: Callable[[Entry, Entry], Entry]) -> np.ufunc:
    return np.frompyfunc(function, 2, 1)


_ADD = _entrywise(lambda a, b: b if _is(a, 0) else a if _is(b, 0) else a + b)
_SUBTRACT = _entrywise(lambda a, b: a if _is(b, 0) else -b if _is(a, 0) else a - b)
_MULTIPLY = _entrywise(lambda a, b: 0 if _is(a, 0) or _is(b, 0) else b if _is(a, 1) else a if _is(b, 1) else a * b)


@jax.tree_util.register_pytree_node_class
class Scalars:
    """A vector or a matrix whose entries are separate JAX values. A known 0 or 1 is an integer, and costs nothing."""

    def __init__(self, entries: np.ndarray) -> None:
        self.entries = entries

    @classmethod
    def of(cls, entries: Sequence[Entry], shape: tuple[int, ...] = (-1,)) -> Self:
        return cls(np.fromiter(entries, object, len(entries)).reshape(shape))

    def tree_flatten(self) -> tuple[list[Entry], tuple[tuple[int, ...], tuple[int | None, ...]]]:
        known = tuple(entry if type(entry) is int else None for entry in self.entries.flat)
        return [entry for entry in self.entries.flat if type(entry) is not int], (self.entries.shape, known)

    @classmethod
    def tree_unflatten(cls, form: tuple[tuple[int, ...], tuple[int | None, ...]], leaves: Sequence[Entry]) -> Self:
        rest = iter(leaves)
        return cls.of([next(rest) if known is None else known for known in form[1]], form[0])

    def _with(self, operation: np.ufunc, other: "Scalars | Numeric") -> "Scalars":
        return Scalars(operation(self.entries, (other if isinstance(other, Scalars) else Scalars.of([other])).entries))

    def __add__(self, other: "Scalars | Numeric") -> "Scalars":
        return self._with(_ADD, other)

    def __sub__(self, other: "Scalars | Numeric") -> "Scalars":
        return self._with(_SUBTRACT, other)

    def __mul__(self, other: "Scalars | Numeric") -> "Scalars":
        return self._with(_MULTIPLY, other)

    def __truediv__(self, other: "Scalars | Numeric") -> "Scalars":
        return self._with(np.divide, other)

    def __matmul__(self, other: "Scalars") -> "Vector | Matrix":
        left = self.entries if other.entries.ndim == 1 else self.entries[..., None]
        return _wrapped(_ADD.reduce(_MULTIPLY(left, other.entries), self.entries.ndim - 1))

    def __getitem__(self, index: Any) -> "Vector | Matrix":
        return _wrapped(self.entries[index])

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def T(self) -> "Scalars":
        return Scalars(self.entries.T)

    def sum(self) -> Scalar:
        return _ADD.reduce(self.entries.ravel())


Vector: TypeAlias = Any
"""`Scalars` or an array, with one axis."""
Matrix: TypeAlias = Any
"""Likewise, with two."""


def _wrapped(value: np.ndarray | Entry) -> Vector:
    return Scalars(value) if isinstance(value, np.ndarray) else value


def split(array: Array, axes: int, unrolled: bool) -> Vector | Matrix:
    """An array in the form to work in. The last `axes` are the vector's or the matrix's."""
    if not unrolled:
        return array
    shape = array.shape[array.ndim - axes :]
    return Scalars.of([array[(..., *at)] for at in np.ndindex(shape)], shape)


def stacked(value: Vector | Matrix) -> Array:
    """The inverse of `split`."""
    if not isinstance(value, Scalars):
        return value
    array = jnp.stack(jnp.broadcast_arrays(*value.entries.flat), -1)
    return array.reshape(*array.shape[:-1], *value.entries.shape)


def vector(parts: Sequence[Float[Array, "..."]], unrolled: bool) -> Vector:
    return Scalars.of(parts) if unrolled else jnp.hstack(parts)


def known_like(value: Vector | Matrix, numbers: np.ndarray) -> Vector | Matrix:
    """Zeros and ones, in the form that `value` has."""
    return Scalars(numbers.astype(int).astype(object)) if isinstance(value, Scalars) else jnp.asarray(numbers, float)


def filled(value: Vector | Matrix) -> Vector | Matrix:
    """With no entry taken as known, as whatever a loop carries must be."""
    if not isinstance(value, Scalars):
        return value
    return Scalars.of([jnp.asarray(entry, float) for entry in value.entries.flat], value.entries.shape)


def largest(value: Vector) -> Scalar:
    return functools.reduce(jnp.maximum, (jnp.abs(leaf).max() for leaf in jax.tree.leaves(value)))


def joined(parts: Sequence[Vector | Matrix], axis: int = 0) -> Vector | Matrix:
    if isinstance(parts[0], Scalars):
        return Scalars(np.concatenate([part.entries for part in parts], axis))
    return jnp.concatenate(parts, axis)


def diagonal(matrix: Matrix) -> Vector:
    return matrix[np.diag_indices(len(matrix))]


def symmetric(matrix: Matrix) -> Matrix:
    """From its upper triangle. Left to itself, rounding makes a recursion lose its symmetry and then diverge."""
    upper = np.triu(np.ones((len(matrix),) * 2, bool))
    if isinstance(matrix, Scalars):
        return Scalars(np.where(upper, matrix.entries, matrix.entries.T))
    return jnp.where(upper, matrix, matrix.T)


def jacobian(function: Callable[[Vector], Vector], at: Vector) -> Matrix:
    if not isinstance(at, Scalars):
        return jax.jacfwd(function)(at)
    leaves, form = jax.tree.flatten(at)

    def column(i: int) -> np.ndarray:
        known: list[bool] = []

        # With one input moving at a time, JAX knows which slopes are zero, and tells only a rule such as this.
        def noted(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Vector, Vector]:
            known[:] = [isinstance(entry, SymbolicZero) for entry in tangents[0].entries]
            return primals[0], tangents[0]

        (note := jax.custom_jvp(lambda value: value)).defjvp(noted, symbolic_zeros=True)

        def along(entry: Scalar) -> Vector:
            return note(filled(function(form.unflatten([*leaves[:i], entry, *leaves[i + 1 :]]))))

        slopes = jax.jvp(along, (leaves[i],), (jnp.ones_like(leaves[i]),))[1].entries
        return np.where(known or True, 0, slopes)

    return Scalars(np.stack([column(i) for i in range(len(at))], -1))


def shrinkage(variance: Vector, precision: Matrix) -> tuple[Matrix, Scalar]:
    """The inverse of I + diag(variance) precision, and its log determinant.

    That is NaN unless diag(1 / variance) + precision is positive definite.
    """
    if isinstance(precision, Scalars):
        (a, b), (c, d) = (variance[:, None] * precision).entries
        determinant = (1 + a) * (1 + d) - b * c
        inverse = Scalars.of([1 + d, -b, -c, 1 + a], (2, 2)) * (1 / determinant)
        return inverse, jnp.log(jnp.where(1 + a > 0, determinant, -1.0))
    spread, identity = jnp.sqrt(variance), jnp.eye(len(variance))
    root = jnp.linalg.cholesky(identity + jnp.outer(spread, spread) * precision)
    inverse = jax.scipy.linalg.cho_solve((root, True), identity) * jnp.outer(spread, 1 / spread)
    return inverse, 2 * jnp.log(jnp.diag(root)).sum()
