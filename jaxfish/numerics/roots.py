"""Find the steady state that a flow leads to, by pseudo-transient continuation.

Each step is one Newton iteration of implicit Euler. Short steps follow the flow, and so pick its branch.
They lengthen as the flow straightens, until the iteration is Newton's method for the root.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.core.arrays import Numeric
from jaxfish.core.maths import nan_where, precision
from jaxfish.core.tracing import constant
from jaxfish.numerics.elimination import factored, solve
from jaxfish.numerics.krylov import gmres

Flow = Callable[[Array], Array]

_MAX_STEPS, _MOST_KRYLOV_STEPS = 2000, 100
_SMALL_STEP, _MOST_SMALL_STEPS, _ALL_BUT_STILL = 0.2, 500, 2000  # The last is in roundings.
_CURVATURE = 0.05  # The error allowed in a step's linearisation.


class _Search(NamedTuple):
    y: Array
    dt: Array
    steps: Array
    done: Array


def _rounding() -> float:
    return 20 * float(precision().eps)


def resting(y: Array, rate: Array, floor: Array) -> Array:
    """The coordinates that lie on their floor and are pushed against it."""
    return (y <= floor) & (rate <= _rounding())


def held(flow: Flow, fixed: Array, at: Array) -> Flow:
    """The flow with its `fixed` coordinates pulled to `at` instead."""
    return lambda y: jnp.where(fixed, at - y, flow(y))


def _step(flow: Flow, floor: Array, search: _Search) -> _Search:
    y, dt = search.y, search.dt
    flow = held(flow, resting(y, flow(y), floor), y)
    rate, jacobian = flow(y), jax.jacfwd(flow)(y)
    factors = factored(jnp.eye(len(y)) / dt - jacobian)
    move = factors.solve(rate)
    after = flow(y + move)
    correction = factors.solve(after - rate - jacobian @ move)
    stride = jnp.max(jnp.abs(move) / jnp.maximum(1.0, jnp.abs(y) / 2))
    excess = jnp.maximum(jnp.sqrt(jnp.max(jnp.abs(correction)) / _CURVATURE), stride)
    # A negative determinant means that the step outruns a growing mode, and so runs against the flow.
    usable = (factors.determinant_sign > 0) & jnp.isfinite(excess)
    # A step that leaps a steep part of the flow, where the root may lie, needs a correction as large as itself.
    usable &= jnp.max(jnp.abs(correction)) <= jnp.max(jnp.abs(move)) + precision().eps ** 0.7
    accepted = usable & (excess <= 1)
    # Only a step that is long beside the flow's own time scales says how far away the root is.
    newton = jnp.max(jnp.abs(move - factors.solve(-jacobian @ move)))
    size = jnp.max(jnp.abs(move))
    done = accepted & (size < precision().eps ** 0.6) & (newton <= size / 2)
    done &= jnp.max(jnp.abs(after)) < precision().eps ** 0.4  # Where the flow is steep, a short step is not enough.
    # At a bifurcation the Jacobian is singular, and only the flow itself can say that it has stopped.
    still = jnp.max(jnp.abs(rate)) <= _rounding()
    dt = dt * jnp.where(usable, jnp.clip(0.8 / excess, 0.1, 4.0), 0.25)
    y = jnp.where(accepted & ~still, jnp.maximum(y + move, floor), y)
    return _Search(y, jnp.minimum(dt, 1 / precision().eps), search.steps + 1, done | still)


class Lead(NamedTuple):
    """Where a cheaper method has got to."""

    y: Array
    near: Array
    """Whether Newton's method should begin at once."""
    done: Array


def by_small_steps(flow: Flow, y: Array, floor: Array, known: tuple[Array, Array] | None = None) -> Lead:
    """Short explicit steps. They need no Jacobian, which pays for a large flow whose rates are of order one.

    `known` is another method's answer, and whether it found one. If it did, no step is taken.
    """
    still = _ALL_BUT_STILL * precision().eps

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        new = jnp.maximum(carry[0] + _SMALL_STEP * flow(carry[0]), floor)
        return new, jnp.abs(new - carry[0]).max() / _SMALL_STEP, carry[2] + 1

    root, found = (y, False) if known is None else known
    first = jnp.where(found, root, y), jnp.where(found, 0.0, 1.0), jnp.asarray(0)
    ahead, speed, _ = jax.lax.while_loop(lambda carry: (carry[1] > still) & (carry[2] < _MOST_SMALL_STEPS), step, first)
    return Lead(jnp.where(speed < 1e-3, ahead, y), speed < 1e-3, speed <= still)


def _krylov_step(flow: Flow, floor: Array, search: _Search) -> _Search:
    """The same step, for a flow with rates of order one, without forming its Jacobian."""
    y, dt = search.y, search.dt
    flow = held(flow, resting(y, flow(y), floor), y)
    rate, linear = jax.linearize(flow, y)
    move = gmres(lambda v: v / dt - linear(v), rate, 1e-4, 150)[0]
    size = jnp.abs(move).max()
    new = jnp.maximum(y + move / jnp.maximum(1.0, size / 2), floor)
    before, after = jnp.linalg.norm(rate), jnp.linalg.norm(flow(new))
    accepted = after < jnp.where(dt > 3, 1.0, 2.0) * before
    done = (jnp.abs(rate).max() < precision().eps ** 0.7) | (accepted & (dt > 50) & (size < precision().eps ** 0.6))
    dt = dt * jnp.where(accepted, jnp.clip(1.3 * before / after, 0.5, 10.0), 0.25)
    return _Search(
        jnp.where(accepted, new, y), jnp.minimum(dt, 1e12), search.steps + _MAX_STEPS // _MOST_KRYLOV_STEPS, done
    )


def _checked_gmres(linear: Flow, right: Array) -> Array:
    x, missed = gmres(linear, right, float(precision().eps) ** 0.7, 900)
    return nan_where(x, missed > precision().eps ** 0.4)


def relax(flow: Flow, y: Array | Lead, floor: Array, large: bool = False) -> tuple[Array, Array]:
    """Follow dy/dt = flow(y), with y >= floor, to rest. Return where, and whether it came to rest.

    Coordinates should be of order one. Nothing here is differentiable: see `differentiable_root`.
    """
    y, near, done = y if isinstance(y, Lead) else Lead(y, jnp.asarray(False), jnp.asarray(False))
    dt = jnp.where(near, 100.0, 0.1 / jnp.maximum(jnp.max(jnp.abs(flow(y))), 0.1))
    search = jax.lax.while_loop(
        lambda search: ~search.done & (search.steps < _MAX_STEPS) & (search.dt > 0),
        lambda search: (_krylov_step if large else _step)(flow, floor, search),
        _Search(y, dt, jnp.asarray(0), done),
    )
    return search.y, search.done


def differentiable_root(residual: Flow, root: Array, large: bool = False) -> Array:
    """Give a known root its derivatives, of any order, by the implicit function theorem."""

    def solve_linear(linear: Flow, right: Array) -> Array:
        if large:
            return jax.lax.custom_linear_solve(linear, right, _checked_gmres, _checked_gmres)
        if right.size == 1:
            return right / linear(jnp.ones_like(right))
        return solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)

    return jax.lax.custom_root(residual, jax.lax.stop_gradient(root), lambda _, y: y, solve_linear)


def rest_of(
    flow: Flow, fixed: Flow, start: Array | Lead, floor: Array, large: bool = False
) -> tuple[Array, Array, Array]:
    """Where a flow comes to rest, with gradients; which coordinates lie on their floor; and whether it was found.

    `fixed` is the same flow, closed over values that carry no gradient.
    """
    y, found = relax(fixed, start, floor, large)
    # At the very threshold of extinction the decline is too slow to reach the floor.
    low = jnp.where(jnp.isfinite(floor) & (y < math.log(1e3 * precision().eps)), floor, y)
    dead = resting(low, fixed(low), floor)
    y = jnp.where(dead, low, y)
    return differentiable_root(held(flow, dead, y), y, large), dead, found


def bisect(
    passed: Callable[[Array], Array], low: Float[Numeric, "..."], high: Float[Numeric, "..."], halvings: int = 64
) -> Array:
    """The narrow bracket, as (low, high), within which `passed` turns true. It carries no gradient."""

    def halve(_: Array, ends: Array) -> Array:
        middle = ends.mean(0)
        return jnp.where(passed(middle), jnp.stack([ends[0], middle]), jnp.stack([middle, ends[1]]))

    return jax.lax.fori_loop(0, halvings, halve, constant(jnp.array([low, high], float)))
