"""Levenberg-Marquardt with limits on any quantity, written to run as a batch of small problems.

Optimistix's solver takes no limits, and calls LAPACK once for each member of a batch. Here a limit is a stiff
one-sided quadratic, which each step sees coming through the quantities' Jacobian. Equal limits pin a
quantity, which gives its profile.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.maths import precision

_LONGEST_STEP = 2.0


class Local(NamedTuple):
    """An objective's quadratic model at a point, and the quantities' linear one."""

    value: Array
    gradient: Array
    curvature: Array
    quantities: Array
    jacobian: Array


class Limits(NamedTuple):
    low: Any
    high: Any
    stiffness: Any

    def excess(self, quantities: Array) -> Array:
        return quantities - jnp.clip(quantities, self.low, self.high)

    def cost(self, quantities: Array) -> Array:
        return (self.stiffness * self.excess(quantities) ** 2).sum() / 2


class Budget(NamedTuple):
    steps: Any
    tolerance: Any = 1e-11
    """A descent has settled when no step promises a greater fall than this."""


class Minimum(NamedTuple):
    x: Any
    value: Any
    quantities: Any
    converged: Any
    steps: Any


def joined(batches: Sequence[Minimum]) -> Minimum:
    return Minimum(*map(np.concatenate, zip(*batches, strict=True)))


class _Search(NamedTuple):
    x: Array
    local: Local
    merit: Array
    damping: Array
    move: Array
    promise: Array
    steps: Array


def _solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination on a small positive definite matrix, in operations that fuse under vmap."""
    rows = jnp.concatenate([matrix, right[:, None]], axis=1)
    for i in range(len(right)):
        pivot = rows[i] / rows[i, i]
        rows = jnp.where((jnp.arange(len(right)) == i)[:, None], pivot, rows - rows[:, i, None] * pivot)
    return rows[:, -1]


def _propose(local: Local, limits: Limits, damping: Array) -> tuple[Array, Array]:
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


def _step(model: Callable[[Array], Local], limits: Limits, search: _Search) -> _Search:
    x = search.x + search.move
    trial = model(x)
    merit = trial.value + limits.cost(trial.quantities)
    better = (merit < search.merit) & jnp.isfinite(trial.curvature.sum() + trial.jacobian.sum())
    gain = (search.merit - merit) / search.promise
    x, local, merit = jax.tree.map(
        lambda new, old: jnp.where(better, new, old), (x, trial, merit), (search.x, search.local, search.merit)
    )
    # After a poor step, damp by at least enough to shorten it, however steep the objective is.
    enough = jnp.abs(search.promise) / jnp.maximum((search.move**2).sum(), precision().tiny)
    raised = jnp.maximum(4 * search.damping, enough)
    damping = jnp.where(better & (gain > 0.25), search.damping * jnp.where(gain > 0.75, 0.1, 0.5), raised)
    damping = jnp.where(search.steps == 0, search.damping, damping)
    return _Search(x, local, merit, damping, *_propose(local, limits, damping), search.steps + 1)


def minimize(model: Callable[[Array], Local], x: Array, limits: Limits, budget: Budget) -> Minimum:
    """Descend from `x` until it settles or has spent its steps."""

    def settled(search: _Search) -> Array:
        return jnp.abs(search.promise) < budget.tolerance

    def going(search: _Search) -> Array:
        return (search.steps == 0) | (~settled(search) & jnp.isfinite(search.merit) & (search.steps < budget.steps))

    blank = jax.tree.map(lambda shape: jnp.full(shape.shape, jnp.inf, shape.dtype), jax.eval_shape(model, x))
    start = _Search(x, blank, blank.value, jnp.ones(()), jnp.zeros_like(x), jnp.ones(()), jnp.asarray(0))
    end = jax.lax.while_loop(going, lambda search: _step(model, limits, search), start)
    return Minimum(end.x, end.local.value, end.local.quantities, settled(end), end.steps)
