"""Levenberg-Marquardt with limits on any quantity, written to run as a batch of small problems.

Optimistix's solver takes no limits, and calls LAPACK once for each member of a batch: benchmarks/solvers.py times
both. Here a limit is a stiff one-sided quadratic, which each step sees coming through the quantities' Jacobian.
Equal limits pin a quantity, which gives its profile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, Scalar

from jaxfish.core.arrays import EitherArray
from jaxfish.core.maths import precision
from jaxfish.core.tracing import choose
from jaxfish.numerics.batches import Iteration, refilled

_LONGEST_STEP = 2.0
_MOST_UNROLLED = 10

Vector = Float[Array, " parameters"]
Quantities = Float[Array, "*members quantities"]


class Local(NamedTuple):
    """An objective's quadratic model at a point, and the quantities' linear one."""

    value: Scalar
    gradient: Vector
    curvature: Float[Array, "parameters parameters"]
    quantities: Quantities
    jacobian: Float[Array, "quantities parameters"]
    extra: PyTree = None
    """Whatever else is wanted at the end, so that a costly model need not be compiled again for it."""


class Limits(NamedTuple):
    low: Float[EitherArray, "*members quantities"]
    high: Float[EitherArray, "*members quantities"]
    stiffness: Quantities

    def excess(self, quantities: Quantities) -> Quantities:
        return quantities - jnp.clip(quantities, self.low, self.high)

    def cost(self, quantities: Quantities) -> Scalar:
        return (self.stiffness * self.excess(quantities) ** 2).sum() / 2


class Budget(NamedTuple):
    steps: ArrayLike
    tolerance: ArrayLike
    """A descent has settled when no step promises a greater fall than this."""


class Minimum(NamedTuple):
    x: Float[Array, "*members parameters"]
    value: Float[Array, "*members"]
    """Infinite where the model is not finite."""
    quantities: Quantities
    converged: Bool[Array, "*members"]
    steps: Int[Array, "*members"]
    extra: PyTree = None


class Descent(NamedTuple):
    x: Vector
    local: Local
    merit: Scalar
    damping: Scalar
    move: Vector
    promise: Scalar
    steps: Int[Array, ""]


def _solve(matrix: Float[Array, "parameters parameters"], right: Vector) -> Vector:
    """Gauss-Jordan elimination on a small positive definite matrix, in operations that fuse under vmap."""
    if len(right) > _MOST_UNROLLED:
        return jax.scipy.linalg.solve(matrix, right, assume_a="pos")
    rows = jnp.concatenate([matrix, right[:, None]], axis=1)
    for i in range(len(right)):
        pivot = rows[i] / rows[i, i]
        rows = jnp.where((jnp.arange(len(right)) == i)[:, None], pivot, rows - rows[:, i, None] * pivot)
    return rows[:, -1]


def _propose(local: Local, limits: Limits, damping: Scalar) -> tuple[Vector, Scalar]:
    """A damped step, and the fall in merit that the local model promises for it."""
    curvature = local.curvature + jnp.diag(damping + 100 * precision().eps * jnp.diag(local.curvature))

    def ahead(move: Array) -> Array:
        return local.quantities + (local.jacobian * move).sum(-1)

    def refine(_: Array, move: Array) -> Array:
        excess = limits.excess(ahead(move))
        pull = jnp.where((excess != 0) | (limits.low == limits.high), limits.stiffness, 0.0)[:, None] * local.jacobian
        gap = local.quantities - (ahead(move) - excess)
        walls = (pull[:, :, None] * local.jacobian[:, None, :]).sum(0)
        return _solve(curvature + walls, -local.gradient - (pull * gap[:, None]).sum(0))

    move = jax.lax.fori_loop(0, 3, refine, jnp.zeros_like(local.gradient))
    move = move / jnp.maximum(1.0, jnp.abs(move).max() / _LONGEST_STEP)
    fall = -(move * (local.gradient + (local.curvature * move).sum(-1) / 2)).sum()
    return move, fall + limits.cost(local.quantities) - limits.cost(ahead(move))


def _step(trial: Local, limits: Limits, search: Descent) -> Descent:
    merit = trial.value + limits.cost(trial.quantities)
    better = (merit < search.merit) & jnp.isfinite(trial.curvature.sum() + trial.jacobian.sum())
    gain = (search.merit - merit) / search.promise
    x, local, merit = choose(better, (search.x + search.move, trial, merit), (search.x, search.local, search.merit))
    # After a poor step, damp by at least enough to shorten it, however steep the objective is.
    enough = jnp.abs(search.promise) / jnp.maximum((search.move**2).sum(), precision().tiny)
    raised = jnp.maximum(4 * search.damping, enough)
    damping = jnp.where(better & (gain > 0.25), search.damping * jnp.where(gain > 0.75, 0.1, 0.5), raised)
    damping = jnp.where(search.steps == 0, search.damping, damping)
    return Descent(x, local, merit, damping, *_propose(local, limits, damping), search.steps + 1)


def descent(model: Callable[[PyTree, Vector], Local], shapes: Local, budget: Budget) -> Iteration:
    """A member is what `model` takes beside a point, a start, and limits. `shapes` are those of what it gives."""

    def begin(member: tuple[PyTree, Vector, Limits]) -> Descent:
        x, blank = member[1], jax.tree.map(lambda leaf: jnp.full(leaf.shape, jnp.inf, leaf.dtype), shapes)
        return Descent(x, blank, blank.value, jnp.ones(()), jnp.zeros(len(x)), jnp.ones(()), jnp.zeros((), int))

    def step(member: tuple[PyTree, Vector, Limits], search: Descent) -> Descent:
        return _step(model(member[0], search.x + search.move), member[2], search)

    def settled(search: Descent) -> Bool[Array, ""]:
        return jnp.abs(search.promise) < budget.tolerance

    def going(search: Descent) -> Bool[Array, ""]:
        return (search.steps == 0) | (~settled(search) & jnp.isfinite(search.merit) & (search.steps < budget.steps))

    def result(end: Descent) -> Minimum:
        return Minimum(end.x, end.local.value, end.local.quantities, settled(end), end.steps, end.local.extra)

    return Iteration(begin, step, going, result)


def minimize(
    model: Callable[[PyTree, Vector], Local],
    members: PyTree[Array],
    x: Float[Array, "members parameters"],
    limits: Limits,
    budget: Budget,
    wanted: Bool[ArrayLike, "#members"],
    width: int,
) -> Minimum:
    """Descend from each wanted row of `x`, `width` at a time, until it settles or has spent its steps.

    `model` is given that row of `members`, and a point.
    """
    model = jax.jit(model)
    shapes = model.eval_shape(*jax.tree.map(lambda rows: rows[0], (members, x)))
    return refilled(descent(model, shapes, budget), (members, x, limits), jnp.broadcast_to(wanted, len(x)), width)
