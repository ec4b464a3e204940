"""Run a stock from each stop to the next, with diffrax's adaptive steps."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, Scalar

from jaxfish.core.arrays import Condition, Numeric
from jaxfish.core.interfaces import Own, State
from jaxfish.core.maths import all_nan_where, precision, tiny
from jaxfish.core.tracing import constant
from jaxfish.numerics.tsitouras import UnrolledTsit5
from jaxfish.solve import coupling
from jaxfish.solve.course import Course, Point, Record, split, within
from jaxfish.solve.patankar import Census, Leg, both_stages
from jaxfish.solve.schedule import Interval

Time = Float[Numeric, ""]
_SIZE_TERM = diffrax.ODETerm(lambda t, y, leg: leg.change(t, y))


class _Patankar(diffrax.AbstractAdaptiveSolver):
    """It needs rates per fish, which it takes from the `Leg` in `args`. Any other solver can take the term alone."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation  # pyright: ignore[reportIncompatibleVariableOverride]

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 2

    def init(self, terms: diffrax.AbstractTerm, t0: Time, t1: Time, y0: Census, args: Leg) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Time, y0: Census, args: Leg) -> Census:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: Census,
        args: Leg,
        solver_state: None,
        made_jump: Bool[ArrayLike, ""],
    ) -> tuple[Census, Census, dict[str, Census], None, diffrax.RESULTS]:
        y1, rough = both_stages(args.flows, y0, jnp.asarray(t0), jnp.asarray(t1))
        return y1, jax.tree.map(jnp.subtract, y1, rough), {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class _LongestFirst(diffrax.PIDController):
    """Tries `dtmax` first. Giving that to diffrax as `dt0` would add a check that calls back to the host."""

    def init(
        self,
        terms: PyTree[diffrax.AbstractTerm],
        t0: Time,
        t1: Time,
        y0: PyTree,
        dt0: Time | None,
        args: PyTree,
        func: Callable[..., PyTree],
        error_order: Time | None,
    ) -> tuple[Time, PyTree]:
        return super().init(terms, t0, t1, y0, self.dtmax, args, func, error_order)


class _ByBin(_LongestFirst):
    """Judges each bin's error against its numbers, plus its share of a stock as depleted as this one."""

    unfished: Array = eqx.field(kw_only=True, default=None)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Time, t1: Time, y0: Census, y1_candidate: Census, args: Leg, y_error: Census, *rest: PyTree
    ) -> tuple[Condition, Time, Time, Condition, PyTree, diffrax.RESULTS]:
        numbers = jnp.maximum(y0.numbers, y1_candidate.numbers)
        scale = numbers + self.unfished * (numbers / self.unfished).max() + tiny()
        worst = jnp.max(jnp.array([jnp.abs(x).max() for x in jax.tree.leaves((y_error.numbers / scale, y_error.own))]))
        return super().adapt_step_size(t0, t1, jnp.zeros(()), jnp.zeros(()), args, worst, *rest)


def _solve(
    course: Course,
    term: diffrax.AbstractTerm,
    solver: diffrax.AbstractSolver,
    controller: diffrax.PIDController,
    span: Scalar,
    y0: PyTree,
    args: PyTree,
) -> tuple:
    """The value after `span` years, and whether the solver got there."""
    options = {"adjoint": course.adjoint or diffrax.DirectAdjoint(), "max_steps": course.max_steps, "throw": False}
    solution = diffrax.diffeqsolve(term, solver, 0.0, span, None, y0, args, stepsize_controller=controller, **options)
    return jax.tree.map(lambda leaf: leaf[0], solution.ys), solution.result == diffrax.RESULTS.successful


class _Arrival(NamedTuple):
    point: Point
    arrived: Array
    emptied_at: Array


class _Amounts(NamedTuple):
    state: State
    own: Own
    catch: Array
    lasted: Array
    """For how long no further compartment was empty."""


def _speed(field: Callable[[Array], Array], y: Array, size: Array) -> Scalar:
    """The fastest rate per year at which a change in the amounts acts on them."""
    response = jax.jvp(field, (y,), (size,))[1]
    return jnp.maximum(jnp.max(jnp.where(size > 0, jnp.abs(response) / jnp.where(size > 0, size, 1.0), 0.0)), 0.25)


def by_runge_kutta(course: Course, point: Point, t0: Scalar, t1: Scalar) -> _Arrival:
    stock, fishery = course.stock_at(t0), course.fishery
    scale = coupling.scale_of(stock)
    flowing, fixed = split(stock, fishery, point.state, point.own)
    y0, unravel = ravel_pytree(_Amounts(point.state, flowing, jnp.zeros_like(point.catch), jnp.zeros(())))
    span, eps = t1 - t0, float(precision().eps)
    rtol = course.rtol or max(1e-9, 30 * eps)

    def count_living(state: State) -> Array:
        return jnp.sum(stock.biomass(state) > tiny() * stock.biomass(scale))

    def field(elapsed: Time, y: Array, args: PyTree) -> Array:
        stock, fishery, fixed, t0, span, living = args
        t, (state, flowing, _, _) = within(t0, span, elapsed), unravel(y)
        own = eqx.combine(flowing, fixed)
        now = coupling.meet(stock, fishery, t, coupling.without_overdraft(state, scale), own)
        lasting = jnp.where(count_living(state) < living, 0.0, 1.0)
        return ravel_pytree(_Amounts(now.change, fishery.derivative(t, own, now.view), now.yield_rate, lasting))[0]

    def filled(state: State, own: float, catch: Array) -> Array:
        owns = jax.tree.map(lambda x: jnp.full_like(x, own), flowing)
        return ravel_pytree(_Amounts(state, owns, catch, jnp.asarray(own)))[0]

    args = (stock, fishery, fixed, t0, span, count_living(point.state))
    size = filled(point.state, 1.0, jnp.zeros_like(point.catch))
    speed = _speed(lambda y: field(0.0, y, constant(args)), *constant((y0, size)))
    controller = _LongestFirst(
        rtol=rtol,
        # Error is relative for the stock, so a crash and a recovery are followed down to 1e-30 of it.
        atol=constant(filled(jax.tree.map(lambda x: eps**2.5 * x, scale), rtol, eps * stock.biomass(scale))),
        # A step this short passes untested, which carries a stock that empties through zero. So it must be stable.
        dtmin=jnp.minimum(eps**0.7 * constant(span), 1e-2 / speed),
        # Short enough for the derivatives too, which the error estimate cannot see at a steady state.
        dtmax=jnp.maximum(0.25 / speed, constant(span) / 1000),
    )
    # With several compartments, unrolled stages gain less, and a gradient of them takes longer to compile.
    solver = (UnrolledTsit5 if point.catch.size == 1 else diffrax.Tsit5)(scan_kind="bounded")
    y1, arrived = _solve(course, diffrax.ODETerm(field), solver, controller, span, y0, args)
    state, flowing, caught, lasted = unravel(y1)
    kept = jax.tree.map(lambda leaf, size: jnp.where(leaf < tiny() * size, 0.0, leaf), state, scale)
    end = Point(kept, eqx.combine(flowing, fixed), point.catch + caught - (stock.biomass(kept) - stock.biomass(state)))
    return _Arrival(
        end, arrived, jnp.where(coupling.emptied_by_catch(stock, fishery, t0, kept, end.own), t0 + lasted, jnp.inf)
    )


def by_patankar(course: Course, point: Point, t0: Scalar, t1: Scalar) -> _Arrival:
    stock: Any = course.stock_at(t0)
    leg = Leg(stock, course.fishery, point, t0, t1 - t0)
    controller = _ByBin(
        rtol=0.0,
        atol=course.rtol or 1e-2,
        dtmin=stock.time_step * 1e-6,
        dtmax=stock.time_step,
        unfished=constant(stock.guess()) + tiny(),
    )
    y1, arrived = _solve(course, _SIZE_TERM, _Patankar(), controller, leg.span, leg.first(), leg)
    end = leg.point(y1)
    overdrawn = coupling.overdrawn(stock, course.fishery, t0, end.state, end.own)
    return _Arrival(end, arrived, jnp.where(overdrawn, t1, jnp.inf))


def run(advance: Callable[..., _Arrival], course: Course, first: Point, sound: Bool[Array, ""], yearly: bool) -> Record:
    plan = course.schedule(course.save_every, yearly)

    def onward(carry: tuple[Point, Array], now: Interval) -> tuple[tuple[Point, Array], tuple]:
        point, running = carry
        # A run that has failed takes no more steps, so that it does not hold up a batch.
        end = advance(course, point, now.t0, jnp.where(running, now.t1, now.t0))
        point = course.at_stop(end.point, now)
        values, stalled = course.observe(now.t1, point), running & ~end.arrived
        running &= end.arrived & coupling.all_finite(values)
        return (point, running), (all_nan_where(values, ~running), stalled, end.emptied_at)

    (last, finished), (later, stalled, emptied) = jax.lax.scan(onward, (first, sound), plan.intervals())
    opening = all_nan_where(course.observe(plan.stops[0], first), ~sound)
    saved = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest])[plan.saves], opening, later)
    return Record(saved, last, finished, stalled.any(), emptied.min())
