"""What the drivers of `simulate` share: the point that they carry, and what happens at a stop."""

import math
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree, Scalar

from jaxfish.core.forcing import Yearly, year_of
from jaxfish.core.interfaces import Fishery, Own, State, Stock
from jaxfish.core.maths import precision
from jaxfish.solve import coupling
from jaxfish.solve.schedule import Interval, Schedule, schedule

if TYPE_CHECKING:
    import diffrax

_SAME_TIME = 1e-9
_STOCK_STREAM = 2**31 - 1  # The stock's random stream, apart from those of the decisions.


class Point(NamedTuple):
    state: State
    own: Own
    catch: Array


class Record(NamedTuple):
    """What a driver returns."""

    saved: dict[str, PyTree[Array]]
    """Each with a leading time axis, and NaN from the first failure on."""
    last: Point
    finished: Array
    stalled: Array
    emptied_at: Array
    too_fast: ArrayLike = False
    """Whether fixed steps were unstable."""


class Course(eqx.Module):
    """A run's fixed parts. Each decision and each year has its own key, so saving more often changes no draw."""

    stock: Stock
    fishery: Fishery
    key: PRNGKeyArray | None
    elapsed: Scalar | np.ndarray
    """The years of earlier runs that this one carries on from, so that it draws new numbers."""
    into_year: float | None
    """How far into the stock's year the run starts, or None for a stock with no `turn_year`."""
    years: float
    save_every: float
    save_fishery: bool
    adjoint: "diffrax.AbstractAdjoint | None"
    rtol: float | None
    max_steps: int
    forced: Yearly | None = None
    """The stock in each year, under a forcing. `stock` is then the one that was given."""

    def schedule(self, step: float, yearly: bool) -> Schedule:
        return schedule(self.fishery, self.years, step, yearly or self.forced is not None, self.into_year)

    def _numbered(self, number: Int[ArrayLike, ""], interval: float) -> Array:
        return (jnp.ceil(self.elapsed / interval - _SAME_TIME) + number).astype(jnp.uint32)

    def key_for(self, decision: ArrayLike) -> PRNGKeyArray | None:
        if self.key is None:
            return None
        return jax.random.fold_in(self.key, self._numbered(decision, self.fishery.interval or math.inf))

    def forced_at(self, t: ArrayLike) -> Stock:
        """The stock at a time, without its random conditions."""
        return self.stock if self.forced is None else self.forced.in_year(year_of(t))

    def stock_at(self, t: Array) -> Stock:
        if self.key is None or not self.stock.is_random:
            return self.forced_at(t)
        year = self._numbered(jnp.floor(t + _SAME_TIME), 1.0)
        return self.forced_at(t).in_year(jax.random.fold_in(jax.random.fold_in(self.key, _STOCK_STREAM), year))

    def at_stop(self, point: Point, interval: Interval) -> Point:
        """The point after an interval's end. The year turns first, so a decision sees the new year's stock."""
        state, t = point.state, interval.t1
        if self.into_year is not None:
            turned = self.stock_at(interval.t0).turn_year(state)
            state = jax.tree.map(lambda new, old: jnp.where(interval.year_ends, new, old), turned, state)
        if self.fishery.interval is None:
            return point._replace(state=state)

        def decide(own: Own) -> Own:
            view = coupling.meet(self.forced_at(t), self.fishery, t, state, own).view
            return self.fishery.decide(t, own, view, self.key_for(interval.decision))

        return Point(state, jax.lax.cond(interval.decision > 0, decide, lambda own: own, point.own), point.catch)

    def reported(self, t: Scalar, point: Point) -> Own:
        now = coupling.meet(self.forced_at(t), self.fishery, t, point.state, point.own)
        return self.fishery.reported(point.own, now.view)

    def observe(self, t: Array, point: Point) -> dict[str, PyTree[Array]]:
        values = coupling.measure(self.forced_at(t), self.fishery, t, point.state, point.own)
        return values | {"catch": point.catch, "fishery_states": self.reported(t, point) if self.save_fishery else None}


def split(stock: Stock, fishery: Fishery, state: State, own: Own) -> tuple[Own, Own]:
    """The parts of the fishery's state that flow, and those that are held between decisions."""
    change = jax.eval_shape(lambda: fishery.derivative(jnp.zeros(()), own, coupling.unfished_view(stock, state)))
    return eqx.partition(own, jax.tree.map(lambda leaf: leaf is not None, change, is_leaf=lambda leaf: leaf is None))


def within(t0: Array, span: Array, elapsed: ArrayLike) -> Array:
    """The time so far into an interval. It stays short of the end, where the next period's F begins."""
    return jnp.maximum(t0, jnp.minimum(t0 + elapsed, (t0 + span) * (1 - 4 * float(precision().eps))))
