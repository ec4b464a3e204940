"""Run a size stock in fixed steps, from a bare loop. That is several times faster than `diffeqsolve`.

The steps never depend on the saved times. A save is a side step from the last step before it, so a run is the
same however often it is saved.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree, Scalar, ScalarLike

from jaxfish.core.interfaces import Fishery, State
from jaxfish.core.maths import all_nan_where, divide, tiny
from jaxfish.core.tracing import constant
from jaxfish.fisheries.quotas import Mixed
from jaxfish.fisheries.series import Series
from jaxfish.solve import coupling
from jaxfish.solve.course import Course, Point, Record
from jaxfish.solve.fixed_steps import Method, Stride, with_remnant
from jaxfish.solve.patankar import Leg, both_stages
from jaxfish.solve.quota_year import Steps, Year
from jaxfish.solve.schedule import Interval, save_times
from jaxfish.solve.zigzag import Zigzag
from jaxfish.stocks.size.stock import SizeStock

Carry = tuple[Point, PyTree[Array], Array, Zigzag, Array]
_MOST_KEPT = 2_000_000  # Steps times bins.
_MANY_SAVED = 50_000  # Saved times, times bins.


class Step(NamedTuple):
    point: Point
    stage: Point | None
    """After the first stage, if there are two."""
    exposure: Scalar
    """The greatest F, times the step's length."""

    def watched(self, zigzag: Zigzag, stock: SizeStock, fishery: Fishery, start: Point, jumped: ArrayLike) -> Zigzag:
        """A turn is no fault where F has just `jumped`, or where a catch strips a bin of all that grows into it."""
        excused = (self.exposure > 20) | jnp.logical_and(jumped, self.stage is None)
        may_switch = fishery.holds is None and not isinstance(fishery, Series)
        return zigzag.after(stock, start, self.stage, self.point, excused, may_switch)


def step(stock: Any, fishery: Fishery, point: Point, t0: Scalar, t1: Scalar) -> Step:
    leg, zero = Leg(stock, fishery, point, t0, t1 - t0), jnp.zeros(())
    if stock.first_order:
        new, f = leg.in_one_stage()
        if isinstance(fishery, Mixed):  # The step's catch is F times its last numbers, so those must set F for a quota.
            new, f = leg.in_one_stage(fished=new.state)
        return Step(new, None, constant(leg.span * jnp.where(stock.fish(new.state) > 0, f, 0.0).max()))
    y1, rough = both_stages(leg.flows, leg.first(), zero, leg.span)
    return Step(leg.point(y1), leg.point(rough), constant(divide(y1.caught, y1.numbers)).max())


def stride(stock: Any, fishery: Fishery, state: State, dt: ScalarLike, method: Method = "ode") -> Stride:
    """This step never overdraws. It takes a little less than was asked, and far less where that was not there."""
    t, biomass = jnp.zeros(()), stock.biomass(state)
    asked = dt * jnp.vdot(coupling.demand(fishery, t, None, coupling.unfished_view(stock, state)), biomass)
    new = step(stock, fishery, Point(state, None, jnp.zeros_like(biomass)), t, t + dt)[0]
    kept = with_remnant(stock, new.state)
    exposure = dt * (biomass + stock.biomass(kept)).sum() / 2
    return Stride(kept, exposure, jnp.maximum(0.95 * asked - new.catch.sum(), 0.0))


def year(stock: SizeStock, fishery: Fishery, state: State, _: Steps, zigzag: Zigzag) -> Year:
    t, steps, by_catch = jnp.zeros(()), math.ceil(1 / stock.time_step - 1e-9), fishery.holds == "catch"
    first = Point(state, None, jnp.zeros_like(stock.biomass(state)))

    def effort(state: State) -> PyTree[Array]:
        return None if by_catch else fishery.effort_in_use(t, None, coupling.unfished_view(stock, state))

    def onward(carry: tuple[Point, Zigzag], jumped: Array) -> tuple[tuple[Point, Zigzag], PyTree[Array]]:
        new = step(stock, fishery, carry[0], t, t + 1 / steps)
        return (new.point, new.watched(carry[1], stock, fishery, carry[0], jumped)), effort(carry[0].state)

    new_quota = (jnp.arange(steps) == 0) & (steps > 1)  # To excuse a year's only step would be to watch none.
    (end, zigzag), efforts = jax.lax.scan(onward, (first, zigzag), new_quota)
    # A step fishes at the effort of its end or, if it has two stages, at that of both its ends.
    late = (1.0 if stock.first_order else 0.5) / steps
    mean = None if by_catch else efforts.mean(0) + late * (effort(end.state) - efforts[0])
    state, catch, mean = all_nan_where((end.state, end.catch.sum() if by_catch else end.catch, mean), zigzag.unstable)
    return Year(state, catch, ~zigzag.unstable, zigzag, mean)


def _step_length(stock: SizeStock, fishery: Fishery) -> float:
    if fishery.interval is None:
        return stock.time_step
    return fishery.interval / math.ceil(fishery.interval / stock.time_step - 1e-9)


def run(course: Course, first: Point, sound: Bool[Array, ""]) -> Record:
    stock: Any = course.stock
    plan = course.schedule(length := _step_length(stock, course.fishery), yearly=stock.is_random)
    times = jnp.asarray(save_times(course.years, course.save_every))
    on_stops = np.isin(save_times(course.years, course.save_every), save_times(course.years, length)).all()
    slots = jnp.searchsorted(times, plan.stops)  # The last stop to write to a slot is the last before its save.

    def kept(saves: PyTree[Array], slot: Array, point: Point) -> Point:
        return jax.tree.map(lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, slot, 0), saves, point)

    # A gradient copies a long record of saves at each step. Where every step fits in memory, it is faster to keep all.
    bins = first.state.size
    keep_all = len(slots) * bins <= _MOST_KEPT and len(times) * bins > _MANY_SAVED and not jax.tree.leaves(first.own)
    # Better still, where the saves are evenly among the steps, is a loop within a loop.
    every = round(course.save_every / length)
    even = on_stops and len(slots) == len(save_times(course.years, length)) == every * (len(times) - 1) + 1
    every, keep_all = every if even else 1, keep_all or even

    def onward(carry: Carry, row: tuple[Interval, Array, Array]) -> tuple[Carry, None]:
        (point, saves, limited_at, zigzag, stable_until), (now, slot, jumped) = carry, row
        taken = step(course.stock_at(now.t0), course.fishery, point, now.t0, now.t1)
        at_limit = taken.exposure > 0.4 * stock.most_mortality * (now.t1 - now.t0)
        limited_at, new = (
            jnp.minimum(limited_at, jnp.where(at_limit, now.t0, jnp.inf)),
            course.at_stop(taken.point, now),
        )
        zigzag = taken.watched(zigzag, stock, course.fishery, point, jumped)
        notes = limited_at, zigzag, jnp.where(zigzag.unstable, jnp.minimum(stable_until, constant(now.t0)), jnp.inf)
        return (new, None if keep_all else kept(saves, slot, point), *notes), None

    def to_next_kept(carry: Carry, rows: tuple[Interval, Array, Array]) -> tuple[Carry, Point | None]:
        carry = jax.lax.scan(body, carry, rows)[0]
        return carry, carry[0] if keep_all else None

    def save(point: Point, t0: Array, t1: Array) -> dict[str, PyTree[Array]]:
        return course.observe(t1, point if on_stops else step(course.stock_at(t0), course.fishery, point, t0, t1)[0])

    saves = None if keep_all else jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(times), *leaf.shape)), first)
    jumps = course.fishery.jumps()
    jumped = (plan.decisions > 0) | plan.year_ends | (jumps is not None and jnp.isin(plan.stops, jumps))
    if course.forced is not None and stock.time_step < 1:  # To excuse a year's only step would be to watch none.
        jumped |= plan.stops % 1 == 0
    stops, never = (plan.intervals(), slots[:-1], jumped[:-1]), jnp.asarray(jnp.inf)
    body = jax.checkpoint(onward, prevent_cse=False)  # pyright: ignore  # Cheaper to compute again than to store.
    stops = jax.tree.map(lambda rows: rows.reshape(-1, every), stops)
    opening = first, saves, never, Zigzag.none(stock, first.state), never
    (last, saves, limited_at, zigzag, stable_until), later = jax.lax.scan(to_next_kept, opening, stops)
    before = jnp.searchsorted(plan.stops, times, side="right") - 1
    if keep_all:
        starts = jax.tree.map(
            lambda row, rows: jnp.concatenate([row[None], rows])[... if even else before], first, later
        )
    else:
        starts = jax.tree.map(lambda rows: rows[slots[before]], kept(saves, slots[-1], last))
    saved = jax.vmap(save)(starts, plan.stops[before], times)
    running = sound & (times <= stable_until) & (jnp.cumsum(~jax.vmap(coupling.all_finite)(saved)) == 0)
    trace = tiny() ** 0.25 * stock.guess()
    overdrawn = coupling.overdrawn(stock, course.fishery, jnp.minimum(limited_at, course.years), trace, last.own)
    return Record(
        jax.vmap(all_nan_where)(saved, ~running),
        last,
        running[-1],
        jnp.asarray(False),
        jnp.where(overdrawn, limited_at, jnp.inf),
        zigzag.unstable,
    )
