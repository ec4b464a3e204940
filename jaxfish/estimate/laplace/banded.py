"""A block-tridiagonal matrix with a term of rank one for each period, solved in time linear in the nodes.

The rest of each period's sum is carried as a further state, and the nodes are eliminated in order. Products are
written as sums, because a call to BLAS would stop XLA from compiling the loop whole.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Banded(NamedTuple):
    """Each array has a row for each node."""

    diagonal: Array
    """The node's own block, without the steps."""
    slopes: Array
    """A, the slopes of the next state's mean. The step adds (next - A this)' W (next - A this) to the form."""
    precision: Array
    """The diagonal of W."""
    loadings: Array
    """Of this node's states in each kind of sum, shaped (kinds, d)."""
    stiffness: Array
    """The weight of each sum's square, at its period's first node."""
    continues: Array
    """1 if the next node is in the same period."""


def _times(a: Array, b: Array) -> Array:
    return sum(a[:, i, None] * b[None, i] for i in range(a.shape[1]))  # pyright: ignore[reportReturnType]


def inverse(block: Array) -> tuple[Array, Array]:
    """A symmetric block's inverse, and its determinant if it is positive definite, or else 0 or less."""
    if len(block) != 2:
        return jnp.linalg.inv(block), jnp.prod(jnp.diag(jnp.linalg.cholesky(block))) ** 2
    a, b, c = block[0, 0], (block[0, 1] + block[1, 0]) / 2, block[1, 1]
    determinant = a * c - b * b
    return jnp.stack([c, -b, -b, a]).reshape(2, 2) / determinant, jnp.where(a > 0, determinant, -1.0)


def _undone(slopes: Array) -> Array:
    if slopes.shape[1] != 2:
        return jnp.linalg.inv(slopes)
    a, b, c, d = slopes.reshape(-1, 4).T
    return jnp.stack([d, -b, -c, a], -1).reshape(-1, 2, 2) / (a * d - b * c)[:, None, None]


def eliminate(matrix: Banded, right: Array) -> tuple[Array, Array]:
    """Each node's pivot, and its state as a linear function of (the next state, the rest of the sums, -right).

    `right` is shaped (nodes, d, columns), and may have no columns. The matrix is positive definite if all pivots
    are, its determinant is the product of theirs, and the last pivot is the precision of the last state.
    """
    (kinds, d), columns = matrix.loadings.shape[1:], right.shape[-1]
    size = d + kinds
    on_sums = jnp.eye(size, size + columns) * (jnp.arange(size) >= d)[:, None]

    def node(form: Array, row: tuple[Banded, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        (diagonal, slopes, precision, loadings, stiffness, continues), undone, right = row
        form = form + on_sums * jnp.pad(stiffness, (d, 0))[:, None]
        rows, beside = form[:d] + _times(loadings.T, form[d:]), -slopes.T * precision[None]
        own = diagonal + rows[:, :d] + _times(rows[:, d:size], loadings)
        pivot = own - _times(beside, slopes)
        links = jnp.concatenate([continues * rows[:, d:size], rows[:, size:] + right], 1)
        gains = _times(inverse(pivot)[0], jnp.concatenate([beside, links], 1))
        # The next state's block is W less a matrix that is nearly W where the noise is small. This form of it
        # does not cancel.
        top = -_times(gains[:, :d].T, jnp.concatenate([_times(own, undone), links], 1))
        below = continues * form[d:, d:] - _times(links[:, :kinds].T, gains[:, d:])
        return jnp.vstack([top, jnp.hstack([top[:, d:size].T, below])]), (pivot, gains)

    return jax.lax.scan(node, jnp.zeros((size, size + columns)), (matrix, _undone(matrix.slopes), right))[1]


def log_determinant(pivots: Array) -> Array:
    """NaN unless the matrix is positive definite."""
    return jnp.log(jax.vmap(inverse)(pivots)[1]).sum()


def solve(matrix: Banded, right: Array) -> tuple[Array, Array]:
    """The solution, shaped (d, nodes) as `right` is, and whether the matrix is positive definite."""
    pivots, gains = eliminate(matrix, right.T[..., None])
    d = len(right)

    def node(later: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gains, loadings, continues = row
        state = gains[:, -1] - _times(gains[:, :-1], later[:, None])[:, 0]
        return jnp.concatenate([state, _times(loadings, state[:, None])[:, 0] + continues * later[d:]]), state

    rows = gains, matrix.loadings, matrix.continues
    states = jax.lax.scan(node, jnp.zeros(gains.shape[-1] - 1), rows, reverse=True)[1]
    return states.T, (jax.vmap(inverse)(pivots)[1] > 0).all()
