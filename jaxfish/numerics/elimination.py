"""Gaussian elimination with partial pivoting, written out for the few compartments of a stock without sizes.

A library's routine costs far more to call than so small a system does to solve, and a batch calls it for every member.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxfish.core.tracing import choose

MOST_WRITTEN_OUT = 4
"""Rows. The program grows as their cube."""


class Factored(NamedTuple):
    """What the LU factors of a matrix give."""

    solve: Callable[[Float[Array, " n"]], Float[Array, " n"]]
    determinant_sign: Scalar


def factored(matrix: Float[Array, "n n"]) -> Factored:
    if len(matrix) <= MOST_WRITTEN_OUT:
        return _written_out(matrix)
    lu, pivots = jax.scipy.linalg.lu_factor(matrix)
    swaps = jnp.sum(pivots != jnp.arange(len(pivots)))
    sign = jnp.prod(jnp.sign(jnp.diag(lu))) * (1 - 2 * (swaps % 2))
    return Factored(lambda right: jax.scipy.linalg.lu_solve((lu, pivots), right), sign)


def solve(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    return _written_out(matrix).solve(right) if len(matrix) <= MOST_WRITTEN_OUT else jnp.linalg.solve(matrix, right)


def _written_out(matrix: Float[Array, "n n"]) -> Factored:
    n, lu, swaps = len(matrix), [list(row) for row in matrix], {}
    for k in range(n):
        for i in range(k + 1, n):
            swaps[k, i] = jnp.abs(lu[i][k]) > jnp.abs(lu[k][k])
            lu[k], lu[i] = choose(swaps[k, i], (lu[i], lu[k]), (lu[k], lu[i]))
        for i in range(k + 1, n):
            lu[i][k] /= lu[k][k]
            lu[i][k + 1 :] = [lu[i][j] - lu[i][k] * lu[k][j] for j in range(k + 1, n)]

    def substitute(right: Float[Array, " n"]) -> Float[Array, " n"]:
        x = list(right)
        for (k, i), swapped in swaps.items():
            x[k], x[i] = choose(swapped, (x[i], x[k]), (x[k], x[i]))
        for i in range(n):
            for j in range(i):
                x[i] -= lu[i][j] * x[j]
        for i in reversed(range(n)):
            for j in range(i + 1, n):
                x[i] -= lu[i][j] * x[j]
            x[i] /= lu[i][i]
        return jnp.array(x)

    signs = [jnp.sign(lu[i][i]) for i in range(n)] + [jnp.where(swapped, -1, 1) for swapped in swaps.values()]
    return Factored(substitute, jnp.asarray(math.prod(signs)))
