"""The states integrated out: J(u*) + log det H / 2, with its gradient by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.estimate.laplace import banded
from jaxfish.estimate.laplace.chain import Chain

_MOST_STEPS = 60
_SETTLED = 1e-9  # A Newton step that promises less than this is the last.
_ROUNDING = 1e-6  # Of the density, where the states have almost no noise.
_NEAR = 30.0  # Further from the mode than this, Gauss-Newton's steps are the better.


class Marginal(NamedTuple):
    value: Any
    """The negative log density of the observations and the priors. NaN if the states have no clear mode."""
    last: Any
    """The states at the last live node."""
    last_covariance: Any
    """Theirs, given the parameters."""


class _Search(NamedTuple):
    u: Array
    value: Array
    exactness: Array
    steps: Array
    done: Array


def mode(chain: Chain, u: Array) -> tuple[Array, Array]:
    """The most likely states, by Newton's method from `u`, and whether they were found."""

    def step(now: _Search) -> _Search:
        gradient = jax.grad(chain.squares)(now.u)
        move, definite = banded.solve(chain.hessian(now.u, now.exactness), -gradient)
        promise = -(gradient * move).sum()
        usable = definite & jnp.isfinite(promise)
        move = jnp.where(usable, move, 0.0)

        def too_far(trial: tuple[Array, Array]) -> Array:
            length, value = trial
            return ~(value <= now.value - 0.05 * length * promise + _ROUNDING) & (length > 1e-4) & usable

        first = 3 * jnp.minimum(1.0, 2 / jnp.abs(move).max()), jnp.asarray(jnp.inf)
        length, value = jax.lax.while_loop(too_far, lambda t: (t[0] / 3, chain.squares(now.u + t[0] / 3 * move)), first)
        moved = usable & (value <= now.value + _ROUNDING)
        exactness = jnp.where(
            usable & (promise < _NEAR), jnp.where(now.exactness == 0, 1.0, jnp.minimum(now.exactness + 0.4, 1)), 0.0
        )
        exactness = jnp.where(~usable & (now.exactness > 0.3), now.exactness - 0.3, exactness)
        stuck = ~moved & (now.exactness == 0)
        return _Search(
            jnp.where(moved, now.u + length * move, now.u),
            jnp.where(moved, value, now.value),
            exactness,
            jnp.where(stuck, _MOST_STEPS, now.steps + 1),
            usable & (promise < _SETTLED) & (now.exactness == 1),
        )

    start = _Search(u, chain.squares(u), jnp.zeros(()), jnp.asarray(0), jnp.asarray(False))
    end = jax.lax.while_loop(lambda now: ~now.done & (now.steps < _MOST_STEPS), step, start)
    return end.u, end.done


class Solved(NamedTuple):
    marginal: Marginal
    u: Any
    gradient: Any
    """Of the weighted outputs, with respect to the inputs."""
    covariances: Array
    """Of each node's states, given the parameters, where the only weight is 1 on the value."""


def solved(build: Callable[[Any], Chain], inputs: Any, u: Array, weights: Marginal) -> Solved:
    """The marginal of the chain that `build` makes from the inputs, starting the states at `u`."""
    u, found = mode(build(inputs), u)

    def outputs(u: Array, inputs: Any, nudge: Array) -> tuple[Marginal, banded.Banded]:
        chain = build(inputs)
        matrix, last = chain.hessian(u), chain.live.sum().astype(int) - 1
        pivots = banded.eliminate(matrix._replace(diagonal=matrix.diagonal + nudge), nudge[..., :0])[0]
        value = chain.squares(u) + chain.normalizers() + banded.log_determinant(pivots) / 2
        return Marginal(value, u[:, last], banded.inverse(pivots[last])[0]), matrix

    marginal, pull_back, matrix = jax.vjp(outputs, u, inputs, jnp.zeros((u.shape[1], len(u), len(u))), has_aux=True)
    by_state, direct, by_nudge = pull_back(weights)
    shift = banded.solve(matrix, by_state)[0]
    through_mode = jax.grad(lambda inputs: jax.jvp(build(inputs).squares, (u,), (shift,))[1])(inputs)
    marginal = marginal._replace(value=jnp.where(found, marginal.value, jnp.nan))
    # The slope of log det H in a diagonal block is that block of the inverse.
    return Solved(marginal, u, jax.tree.map(jnp.subtract, direct, through_mode), 2 * by_nudge)
