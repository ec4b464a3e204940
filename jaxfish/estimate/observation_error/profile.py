"""Profiles of an observation-error likelihood, on the scale where quantities are unbounded."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.traces import kept_jit
from jaxfish.core.tracing import choose
from jaxfish.estimate.observation_error.model import ObservationError
from jaxfish.estimate.observation_error.search import AT_LIMIT, Found, Points, descend, evenly, limits_of, plausible
from jaxfish.estimate.observation_error.setup import Region
from jaxfish.numerics.least_squares import Budget, Limits, Minimum

FAR = math.log(100)
"""A profile that has not closed this far from the estimate is open."""
_PROBE, _PULL, _CURVE = Budget(25, 1e-4), Budget(40, 1e-5), Budget(60, 1e-7)
_MOST_ROUNDS = 40

BySide = Float[Array, " sides"]
"""For the low side of each quantity, and then for the high side."""


def _confined(
    limits: Limits, which: Int[EitherArray, " rows"], low: Array, high: Array, stiffness: Array | None = None
) -> Limits:
    """In each row of limits, the quantity `which` is held between `low` and `high`."""
    chosen = which[:, None] == jnp.arange(limits.low.shape[1])[None]
    new = low, high, limits.stiffness[:, 0] if stiffness is None else stiffness
    return Limits(*(jnp.where(chosen, column[:, None], old) for column, old in zip(new, limits, strict=True)))


class _Bracket(NamedTuple):
    """On each side, the furthest point known to be under the cut, and the nearest known to be over it.

    A point is three numbers: how far out it was pulled, how far it went, and the root of twice its rise over the
    cut's, which is nearly linear in either distance and is 1 at the cut.
    """

    inner: Float[Array, "3 sides"]
    outer: Float[Array, "3 sides"]

    @property
    def closed(self) -> Bool[Array, " sides"]:
        return jnp.isfinite(self.outer[0])

    @property
    def found(self) -> Bool[Array, " sides"]:
        near = jnp.minimum(1 - self.inner[2], self.outer[2] - 1) < 0.005
        return near | (self.outer[0] - self.inner[0] < 1e-3 * self.inner[0])

    def crossing(self, margin: float = 0.0) -> Float[Array, "2 sides"]:
        """Both distances at the cut, by the secant. Without an outer point, the line is from the estimate."""
        outer = jnp.where(self.closed[None], self.outer, self.inner * 2)
        share = (1 - self.inner[2]) / jnp.maximum(outer[2] - self.inner[2], 1e-9)
        share = jnp.clip(share, margin, jnp.where(self.closed, 1 - margin, 2.0))
        return (self.inner + share[None] * (outer - self.inner))[:2]


class _Pulling(NamedTuple):
    number: Int[Array, ""]
    bracket: _Bracket
    x: Points
    pull: BySide
    live: Bool[Array, " sides"]
    furthest: BySide
    """The greatest distance at which any end has been seen under the cut, and `furthest_x` that end."""
    furthest_x: Points
    open_sides: Bool[Array, "2 parameters"]


def _probes(
    likelihood: ObservationError, region: Region, best: Minimum
) -> tuple[Points, Limits, Float[Array, "2 parameters"]]:
    """Starts and limits that hold one parameter a hundred times away, or at its limit; and those edges."""
    count, given = len(best.x), likelihood.parameters
    low, high = given.low[:count], given.high[:count]
    edges = jnp.stack([jnp.maximum(best.x - FAR, low), jnp.minimum(best.x + FAR, high)])
    side, which, attempt = np.indices((2, count, max(4, 16 // count))).reshape(3, -1)
    edge = edges[side, which]
    # The other parameters start where they are, or follow in step, or anywhere in the box.
    in_step = best.x[None] + (attempt * (edge - best.x[which]))[:, None] * ~region.shapes[None]
    anywhere = region.box[:1] + (region.box[1:] - region.box[:1]) * evenly(len(which), count)
    x = jnp.where(which[:, None] == np.arange(count), edge[:, None], jnp.where(attempt[:, None] < 2, in_step, anywhere))
    held = jnp.where(side, edge, low[which]), jnp.where(side, high[which], edge)
    return x, _confined(limits_of(likelihood, len(x)), which, *held), edges


def distances(
    likelihood: ObservationError,
    region: Region,
    found: Found,
    errors: Float[EitherArray, " quantities"],
    rise: Float[Numeric, ""],
    wanted: tuple[Bool[Array, ""], Bool[Array, ""]],
) -> tuple[Bool[Array, "2 parameters"], Float[Array, "2 quantities"]]:
    """Which sides of each parameter are open, and how far away each quantity's profile last crosses the cut.

    The first round probes for open sides. Each later one pulls every quantity outward with a spring. Wherever that
    comes to rest is a point on the profile, and a soft spring gets there in far fewer steps than a pin. The region
    under the cut may bend back or come in pieces, so a side starts again from any point that is seen beyond its limit.

    Args:
        wanted: Whether to probe at all, and whether to go on even if no side is open.
    """
    best, count, given = found.best, len(errors), likelihood.parameters
    which, side = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    centre, error, goal = best.quantities[which], errors[which], jnp.sqrt(2 * rise)
    reach, still = jnp.minimum(FAR, jnp.abs(jnp.concatenate([given.low, given.high]) - centre)), error < 1e-12
    probes, beyond, edges = _probes(likelihood, region, best)
    rows = max(len(probes), 2 * count)

    def filled(tree: PyTree[Array]) -> PyTree[Array]:
        return jax.tree.map(lambda part: jnp.pad(part, [(0, rows - len(part))] + [(0, 0)] * (part.ndim - 1)), tree)

    def open_at(ends: Minimum) -> Bool[Array, "2 parameters"]:
        good = plausible(likelihood, ends, best.value + rise)[:, None]
        return jnp.stack(
            [(good & (ends.x < edges[:1] + AT_LIMIT)).any(0), (good & (ends.x > edges[1:] - AT_LIMIT)).any(0)]
        )

    def furthest(ends: Minimum) -> tuple[BySide, Points]:
        gone = side[None] * (ends.quantities[:, which] - centre[None])
        gone = jnp.where(plausible(likelihood, ends, best.value + rise)[:, None], gone, 0.0)
        return gone.max(0), ends.x[gone.argmax(0)]

    def pulled(now: _Pulling, ends: Minimum) -> _Pulling:
        went = side * (ends.quantities[np.arange(2 * count), which] - centre)
        point = jnp.stack([now.pull, went, jnp.sqrt(2 * jnp.clip(ends.value[: 2 * count] - best.value, 0, 1e6)) / goal])
        under = now.live & (point[2] < 1)
        bracket = _Bracket(
            jnp.where(under[None], point, now.bracket.inner),
            jnp.where((now.live & ~under)[None], point, now.bracket.outer),
        )
        gone, there = furthest(ends)
        return now._replace(
            bracket=bracket,
            x=jnp.where(under[:, None], ends.x[: 2 * count], now.x),
            pull=jnp.minimum(bracket.crossing(margin=0.05)[0], reach),
            furthest=jnp.maximum(gone, now.furthest),
            furthest_x=jnp.where((gone > now.furthest)[:, None], there, now.furthest_x),
        )

    def one_round(now: _Pulling) -> _Pulling:
        target, probing = centre + side * now.pull, now.number == 0
        springs = _confined(
            limits_of(likelihood, 2 * count), which, target, target, 100 / jnp.clip(error, 1e-9, 0.3) ** 2
        )
        first, later = filled((probes, beyond, jnp.ones(len(probes), bool))), filled((now.x, springs, now.live))
        (x, limits, live), budget = choose(probing, (first, _PROBE), (later, _PULL))
        ends = descend(likelihood, x, limits, budget, live)
        now = choose(probing, now._replace(open_sides=now.open_sides | open_at(ends)), pulled(now, ends))
        again = now.bracket.found & (now.furthest > 1.02 * now.bracket.crossing()[1] + 1e-9)
        restart = jnp.stack([now.furthest, now.furthest, jnp.full(2 * count, 0.9)])
        bracket = _Bracket(
            jnp.where(again[None], restart, now.bracket.inner), jnp.where(again[None], jnp.inf, now.bracket.outer)
        )
        needed = (wanted[1] | now.open_sides.any()) & ~(now.open_sides[1] & ~region.shapes & ~region.bounded).any()
        return now._replace(
            number=now.number + 1,
            bracket=bracket,
            x=jnp.where(again[:, None], now.furthest_x, now.x),
            pull=jnp.where(again, 1.02 * now.furthest, now.pull),
            live=needed & ~still & ~bracket.found & (bracket.inner[0] < reach),
        )

    bracket, x = (
        _Bracket(jnp.zeros((3, 2 * count)), jnp.full((3, 2 * count), jnp.inf)),
        jnp.tile(best.x, (2 * count, 1)),
    )
    pull, live = jnp.minimum(reach, jnp.minimum(goal * error, 0.5)), jnp.full(2 * count, wanted[0])
    start = _Pulling(jnp.asarray(0), bracket, x, pull, live, *furthest(found.ends), open_at(found.ends))
    end = jax.lax.while_loop(lambda now: now.live.any() & (now.number <= _MOST_ROUNDS), one_round, start)
    distance = jnp.where(end.bracket.closed | end.bracket.found, end.bracket.crossing()[1], jnp.inf)
    return end.open_sides, jnp.where(still, 0.0, distance).reshape(2, count)


@kept_jit
def curve(
    likelihood: ObservationError, found: Found, quantity: Int[Array, ""], targets: Float[Array, " targets"]
) -> Minimum:
    """The best fit with one quantity held at each of the sorted targets. Each tries several starts."""
    pinned = _confined(limits_of(likelihood, len(targets)), jnp.full(len(targets), quantity), targets, targets)
    gaps = jnp.abs(jnp.nan_to_num(found.ends.quantities[None, :, quantity]) - targets[:, None])
    nearest = found.ends.x[(found.ends.value[None] + 20 * gaps).argmin(1)]

    def merit(ends: Minimum) -> Float[Array, " targets"]:
        return ends.value + pinned.stiffness[:, quantity] * (ends.quantities[:, quantity] - targets) ** 2 / 2

    def attempt(i: Int[Array, ""], ends: Minimum) -> Minimum:
        """From the best fit, then from the search's nearest end, and then from the neighbors in turn."""
        x = jnp.where(i == 1, nearest, jnp.roll(ends.x, 1 - 2 * (i % 2), axis=0))
        other = descend(likelihood, x, pinned, _CURVE)
        return jax.vmap(choose)(merit(other) < merit(ends), other, ends)

    best = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(targets), *leaf.shape)), found.best)
    ends = jax.lax.fori_loop(0, 5, attempt, best._replace(value=best.value + jnp.inf))
    # Where no fit has the value asked for, the nearest one must not pass for it.
    missed = jnp.abs(ends.quantities[:, quantity] - targets) > AT_LIMIT
    quantities = jnp.where(missed[:, None], jnp.nan, ends.quantities).at[:, quantity].set(targets)
    return ends._replace(value=jnp.where(missed, jnp.inf, ends.value), quantities=quantities)
