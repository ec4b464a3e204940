"""Integrate a stock and a fishery from one stop to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxfish.core.interfaces import Fishery, Own, State, Stock
from jaxfish.core.maths import precision, tiny
from jaxfish.solve import coupling
from jaxfish.solve.relax import constant


class Integrator(eqx.Module):
    adjoint: diffrax.AbstractAdjoint
    rtol: float
    max_steps: int


class Point(NamedTuple):
    state: State
    own: Own
    catch: Array
    lasted: Array
    """For how long, in the latest interval, no further compartment was empty."""


def _split(stock: Stock, fishery: Fishery, t: Array, point: Point) -> tuple[Own, Own]:
    """The parts of the fishery's state that flow, and those that are held between decisions."""
    view = coupling.unfished_view(stock, point.state)
    change = jax.eval_shape(lambda: fishery.derivative(t, point.own, view))
    flows = jax.tree.map(lambda leaf: leaf is not None, change, is_leaf=lambda leaf: leaf is None)
    return eqx.partition(point.own, flows)


def _longest_step(field: Callable[[Array], Array], y: Array, size: Array, span: Array) -> Array:
    """A step short enough for the derivatives too, which the error estimate cannot see at a steady state."""
    response = jax.jvp(field, (y,), (size,))[1]
    speed = jnp.max(jnp.where(size > 0, jnp.abs(response) / jnp.where(size > 0, size, 1.0), 0.0))
    return jnp.maximum(0.25 / jnp.maximum(speed, 0.25), span / 1000)


def advance(
    stock: Stock, fishery: Fishery, point: Point, t0: Array, t1: Array, integrator: Integrator
) -> tuple[Point, Array]:
    """The point at `t1`, and whether the solver got there."""
    scale = coupling.scale_of(stock)
    flowing, fixed = _split(stock, fishery, t0, point)
    y0, unravel = ravel_pytree(Point(point.state, flowing, jnp.zeros_like(point.catch), jnp.zeros(())))
    span, eps = t1 - t0, float(precision().eps)

    def count_living(state: State) -> Array:
        return jnp.sum(stock.biomass(state) > tiny() * stock.biomass(scale))

    def field(elapsed: Any, y: Array, args: Any) -> Array:
        stock, fishery, fixed, t0, span, living = args
        # Stay short of the end, where the next period's F begins.
        t = jnp.maximum(t0, jnp.minimum(t0 + elapsed, (t0 + span) * (1 - 4 * eps)))
        state, flowing, _, _ = unravel(y)
        own = eqx.combine(flowing, fixed)
        now = coupling.meet(stock, fishery, t, coupling.solvent(state, scale), own)
        lasting = jnp.where(count_living(state) < living, 0.0, 1.0)
        return ravel_pytree(Point(now.change, fishery.derivative(t, own, now.view), now.yield_rate, lasting))[0]

    def filled(state: State, own: float, catch: Array) -> Array:
        return ravel_pytree(
            Point(state, jax.tree.map(lambda x: jnp.full_like(x, own), flowing), catch, jnp.asarray(own))
        )[0]

    args = (stock, fishery, fixed, t0, span, count_living(point.state))
    size = filled(point.state, 1.0, jnp.zeros_like(point.catch))
    longest = _longest_step(lambda y: field(0.0, y, constant(args)), *constant((y0, size, span)))
    # Error is relative for the stock, so a crash and a recovery are followed down to 1e-30 of it.
    atol = filled(jax.tree.map(lambda x: eps**2.5 * x, scale), integrator.rtol, eps * stock.biomass(scale))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(scan_kind="bounded"),
        0.0,
        span,
        longest,
        y0,
        args,
        stepsize_controller=diffrax.PIDController(
            rtol=integrator.rtol,
            atol=constant(atol),
            dtmin=eps**0.7 * constant(span),  # Carries a stock that empties through zero.
            dtmax=longest,
        ),
        adjoint=integrator.adjoint,
        max_steps=integrator.max_steps,
        throw=False,
    )
    assert solution.ys is not None
    state, flowing, caught, lasted = unravel(solution.ys[0])
    kept = jax.tree.map(lambda leaf, size: jnp.where(leaf < tiny() * size, 0.0, leaf), state, scale)
    caught = caught - (stock.biomass(kept) - stock.biomass(state))
    arrived = solution.result == diffrax.RESULTS.successful
    return Point(kept, eqx.combine(flowing, fixed), point.catch + caught, lasted), arrived
