"""The global search: spread-out starts descend a little way in rounds, and the leaders seed the next round.

A production model's likelihood has several optima and thin curved valleys, so one descent is not enough. Nothing
here is random, and the same data always give the same answer.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxfish.core.tracing import choose
from jaxfish.estimate.likelihood import X
from jaxfish.estimate.observation_error.model import ObservationError
from jaxfish.estimate.observation_error.setup import MANY, Region
from jaxfish.numerics.least_squares import Budget, Limits, Minimum, minimize

WIDTH = 8
"""Descents that advance together on a CPU. More would fill no further vector register, and wait longer for the last."""
AT_LIMIT = 1e-2
_STARTS, _CANDIDATES, _LEADERS, _MOST_ROUNDS = 32, 1024, 8, 14
_ROUND, _FINAL = Budget(15, 1e-6), Budget(1500, 1e-11)
_NEAR_STARTS, _NEAR_ROUND, _NEAR_FINAL, _VALLEY_STEPS = 4, Budget(60, 1e-6), Budget(100, 1e-11), 10_000
_DISTINCT, _PROGRESS, _LARGER = 0.05, 1e-3, 8.0
_STIFFNESS = 1e6

Points = Float[Array, "points parameters"]


class Found(NamedTuple):
    best: Minimum
    ends: Minimum
    """Of every start. Rows that were never run have an infinite value."""
    starts: Int[Array, ""]


def limits_of(likelihood: ObservationError, rows: int) -> Limits:
    given = likelihood.parameters
    return Limits(*(jnp.broadcast_to(part, (rows, len(given.low))) for part in (given.low, given.high, _STIFFNESS)))


def descend(
    likelihood: ObservationError,
    x: Points,
    limits: Limits,
    budget: Budget,
    wanted: Bool[Array, " points"] | bool = True,
) -> Minimum:
    width = 1 if x.shape[1] > MANY else WIDTH
    return minimize(lambda _, x: likelihood.linearized(x), None, x, limits, budget, wanted, width)


def plausible(likelihood: ObservationError, ends: Minimum, ceiling: Scalar) -> Bool[Array, " points"]:
    """Which ends are within the limits, and no worse than `ceiling`."""
    low, high = likelihood.parameters.low[None] - AT_LIMIT, likelihood.parameters.high[None] + AT_LIMIT
    return (ends.value < ceiling) & ((ends.quantities > low) & (ends.quantities < high)).all(1)


def evenly(count: int, size: int, offset: Int[Array, ""] | int = 0) -> Float[Array, "count size"]:
    """Points that fill the unit cube evenly, as multiples of the powers of a generalized golden ratio."""
    ratio = np.roots([1, *[0] * (size - 1), -1, -1]).real.max()
    return (0.5 + (offset * count + 1 + jnp.arange(count))[:, None] * ratio ** -np.arange(1.0, size + 1)[None]) % 1


def _candidates(region: Region, leaders: Points, count: Int[Array, ""], number: Int[Array, ""]) -> Points:
    """At first they fill the box. Later, half lie at many distances from the leaders."""
    size, (low, high) = len(region.given), region.box[:, None]
    shares = evenly(_CANDIDATES, size + 2, number)
    anywhere, (parent, distance) = low + (high - low) * shares[:, :size], shares[:, size:].T[..., None]
    bell = jax.scipy.special.logit(shares[:, :size].clip(1e-6, 1 - 1e-6)) / 1.7
    near = leaders[(parent[:, 0] ** 2 * count).astype(int)] + (high - low) * 10 ** (2 * distance - 2.3) * bell
    # Some are far larger stocks with the same rates, which the catches barely touch.
    larger = jnp.maximum(_LARGER * (2 * distance - 1), 0) * ~region.shapes[None]
    return jnp.where(number == 0, anywhere, jnp.where(jnp.arange(_CANDIDATES)[:, None] % 2, near, anywhere + larger))


def _merit(likelihood: ObservationError, x: X) -> Scalar:
    found, given = likelihood.evaluate(x), likelihood.parameters
    return found.value + Limits(given.low, given.high, jnp.asarray(_STIFFNESS)).cost(found.quantities)


def _promising(likelihood: ObservationError, candidates: Points) -> Points:
    """The best candidate near each of the first few, so that the starts stay spread out."""
    # The batches are small enough to stay in the processor's cache.
    merits = jax.lax.map(functools.partial(_merit, likelihood), candidates, batch_size=64)
    # These are minima and comparisons because `argmin` takes XLA twice as long as the model does.
    apart = functools.reduce(jnp.add, ((column[:_STARTS, None] - column[None]) ** 2 for column in candidates.T))
    merits = jnp.where(apart <= apart.min(0, keepdims=True) + 1e-12, jnp.fmin(merits, 1e300)[None], jnp.inf)
    best = jnp.where(merits == merits.min(1, keepdims=True), jnp.arange(1.0 * len(candidates))[None], 0.0).max(1)
    return candidates[best.astype(int)]


def _leaders(ends: Minimum) -> tuple[Points, Int[Array, ""]]:
    """The best ends that differ from every better one, first, and how many they are."""
    order = jnp.argsort(ends.value)
    close = jnp.abs(ends.x[order][:, None] - ends.x[order][None]).max(-1) <= _DISTINCT
    repeated = jnp.tril(close, -1).any(1)
    return ends.x[order[jnp.argsort(repeated)]], jnp.minimum((~repeated).sum(), _LEADERS)


def _along_valley(likelihood: ObservationError, x: X) -> X:
    """With many parameters, Gauss-Newton's costly steps crawl along a bent valley, and BFGS's cheap ones do not."""
    import optimistix  # Slow to load.

    def merit(x: X, _: None) -> Scalar:
        return _merit(likelihood, x)

    end = optimistix.minimise(merit, optimistix.BFGS(1e-10, 1e-10), x, max_steps=_VALLEY_STEPS, throw=False).value
    return jnp.where(merit(end, None) < merit(x, None), end, x)


class _Rounds(NamedTuple):
    number: Int[Array, ""]
    leaders: Points
    leading: Int[Array, ""]
    ends: Minimum
    """Each array has a row for each round."""
    stalled: Bool[Array, ""]
    """If so, the next round takes the best end alone to its optimum, and is the last."""
    done: Bool[Array, ""]


def search(likelihood: ObservationError, region: Region, only_given: Bool[Array, ""]) -> Found:
    size = len(region.given)
    starts, most, budget = (_NEAR_STARTS, 1, _NEAR_ROUND) if size > MANY else (_STARTS, _MOST_ROUNDS, _ROUND)
    patience, position = 3 if size < 3 else 4, jnp.arange(starts)

    def fresh(now: _Rounds) -> Points:
        if size > MANY:
            return region.given[None] + 0.2 * (region.box[1] - region.box[0])[None] * (evenly(starts, size) - 0.5)
        return _promising(likelihood, _candidates(region, now.leaders, now.leading, now.number))

    def onward(now: _Rounds) -> _Rounds:
        return now._replace(leaders=now.leaders.at[0].set(_along_valley(likelihood, now.leaders[0])))

    def one_round(now: _Rounds) -> _Rounds:
        if size > MANY:
            now = jax.lax.cond(now.stalled, onward, lambda now: now, now)
        x = jax.lax.cond(now.stalled, lambda now: now.leaders, fresh, now)
        x = jnp.where((position < now.leading)[:, None], now.leaders, x)
        allowance, wanted = (
            choose(now.stalled, _NEAR_FINAL if size > MANY else _FINAL, budget),
            (position == 0) | ~now.stalled,
        )
        new = descend(likelihood, x, limits_of(likelihood, starts), allowance, wanted)
        ends = jax.tree.map(lambda rows, row: rows.at[now.number].set(row), now.ends, new)
        gained = (now.number < patience) | (new.value.min() < ends.value[now.number - patience].min() - _PROGRESS)
        return _Rounds(now.number + 1, *_leaders(new), ends, ~gained | (now.number + 1 == most), now.stalled)

    rows, count = (most + 1, starts), len(likelihood.parameters.names)
    blank = Minimum(
        jnp.zeros((*rows, size)),
        jnp.full(rows, jnp.inf),
        jnp.zeros((*rows, count)),
        jnp.zeros(rows, bool),
        jnp.zeros(rows, int),
    )
    first = _Rounds(
        jnp.asarray(0), jnp.tile(region.given, (starts, 1)), jnp.asarray(1), blank, only_given, jnp.asarray(False)
    )
    end = jax.lax.while_loop(lambda now: ~now.done, one_round, first)
    ends = jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), end.ends)
    return Found(jax.tree.map(lambda rows: rows[end.number - 1, 0], end.ends), ends, (end.number - 1) * starts + 1)
