"""Newton's equations for a chain's states, solved in time linear in its nodes by Riccati's recursion.

At a node, A is the slope of the mean in the state before, S the variance of the noise, and V the precision that the
observations from there on give the state. Nothing inverts A or S, so an age shift and vanishing noise are both safe.
On a CPU each loop stops at the chain's own length, and so none of them can be differentiated in reverse.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from jaxfish.numerics.laplace.algebra import (
    Matrix,
    Vector,
    diagonal,
    filled,
    jacobian,
    joined,
    known_like,
    largest,
    shrinkage,
    symmetric,
)
from jaxfish.numerics.laplace.chain import Chain
from jaxfish.numerics.laplace.loops import Node, at_nodes, row, scan, summed


class Factors(NamedTuple):
    """The factored Hessian. Each entry has a row for each node."""

    mean: Vector
    slopes: Matrix
    """A."""
    gain: Matrix
    """G = (I + S V)^-1: how the best state answers a change in its mean."""
    precision: Matrix
    """V G, the precision of the mean."""
    multiplier: Vector
    """The slope in the mean of all that follows."""
    move: Vector
    """Newton's step in the noisy entries, if the mean stays."""


def zeros(states: Vector) -> tuple[Vector, Matrix]:
    size = len(row(states, jnp.asarray(0)))
    return filled(known_like(states, np.zeros(size))), filled(known_like(states, np.zeros((size, size))))


def factorize(
    chain: Chain, tilt: Vector, states: Vector, exactness: Scalar, into: Factors | None
) -> tuple[Factors, Scalar, Scalar]:
    """The factors, twice the fall that Newton's step promises, and the log determinant in units of the noise.

    The last is NaN unless the Hessian is positive definite. With `exactness` at 0 it is Gauss-Newton's, which is.
    """
    d = chain.noisy

    def observe(i: Node) -> tuple[None, tuple[Vector, Matrix]]:
        def residual(state: Vector) -> Scalar:
            return chain.residual(state, observation)

        state, observation = row(states, row(chain.observed_at, i)), row(chain.observations, i)
        value, slope = jax.value_and_grad(residual)(state)
        curve = slope[:, None] * slope[None] + jacobian(jax.grad(residual), state) * (exactness * value)
        return None, (slope * value, curve)

    seen = at_nodes(chain, summed(observe, chain.in_use.sum(), len(chain.observed_at))[1])

    def visit(carry: tuple[Vector | Matrix, ...], node: Node) -> tuple[tuple[Vector | Matrix, ...], Factors]:
        *later, promise, log_determinant = carry
        state, before, step = row(states, node), row(states, jnp.maximum(node - 1, 0)), row(chain.steps, node)
        slope, curve = later[0] + row(seen[0], node), symmetric(later[1] + row(seen[1], node))
        mean, variance = chain.next_mean(before, step), chain.next_variance(step)
        shrunk, log_pivot = shrinkage(variance, curve[:d, :d])
        top = joined([shrunk, shrunk @ (variance[:, None] * curve[:d, d:]) * -1.0], 1)
        gain = joined([top, known_like(top, np.eye(len(state))[d:])])
        excess = (mean - state)[:d] - variance * slope[:d]
        move = shrunk @ excess
        multiplier, precision = slope + curve[:, :d] @ move, symmetric(gain.T @ curve)
        slopes = jacobian(lambda z: chain.next_mean(z, step), before)
        bend = jacobian(jax.grad(lambda z: multiplier @ chain.next_mean(z, step)), before)
        earlier = filled(slopes.T @ multiplier), filled(symmetric(slopes.T @ (precision @ slopes) + bend * exactness))
        totals = promise + move @ (excess / variance), log_determinant + log_pivot
        return (*earlier, *totals), Factors(mean, slopes, gain, precision, multiplier, move)

    last = tilt, zeros(states)[1], jnp.zeros(()), jnp.zeros(())
    (*_, promise, log_determinant), factors = scan(chain, visit, last, into, backward=True)
    return factors, promise, log_determinant


def advance(
    chain: Chain, states: Vector, factors: Factors, share: Scalar, into: Vector
) -> tuple[Vector, Scalar, Scalar]:
    """The states after a share of Newton's step, half the sum of squares of their noise, and the longest move.

    Each moves with its true mean and not the linearized one, as in differential dynamic programming. Where the noise
    is small, a straight step would leave the thin, curved valley in which the states lie.
    """
    d = chain.noisy

    def visit(carry: tuple[Vector, Scalar, Scalar], node: Node) -> tuple[tuple[Vector, Scalar, Scalar], Vector]:
        step, old = row(chain.steps, node), row(factors, node)
        mean = chain.next_mean(carry[0], step)
        move = old.move * share + old.gain[:d] @ (mean - old.mean)
        state = joined([noisy := row(states, node)[:d] + move, mean[d:]])
        squares = (noisy - mean[:d]) @ ((noisy - mean[:d]) / chain.next_variance(step))
        return (state, carry[1] + squares / 2, jnp.maximum(carry[2], largest(move))), state

    (_, squares, furthest), new = scan(chain, visit, (zeros(states)[0], jnp.zeros(()), jnp.zeros(())), into)
    return new, squares, furthest


def _padded(variance: Vector, size: int) -> Vector:
    return joined([variance, known_like(variance, np.zeros(size - len(variance)))])


def spread(here: Factors, variance: Vector, before: Matrix) -> tuple[Matrix, Matrix, Vector]:
    """A state's covariance from that of the one before, and the slopes of half of log det H in its step's A and S."""
    _, slopes, gain, precision, *_ = here
    carried = slopes @ before
    of_mean = symmetric(carried @ slopes.T)
    covariance = filled(symmetric(gain @ of_mean @ gain.T + gain * _padded(variance, len(gain))[None]))
    return covariance, precision @ carried, diagonal(precision - precision @ of_mean @ precision)[: len(variance)] * 0.5


def solve(chain: Chain, factors: Factors, right: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
    """Solve with the Hessian of the Lagrangian. Both sides are pairs: for the states, and for their multipliers."""

    def back(later: Vector, node: Node) -> tuple[Vector, Vector]:
        (_, slopes, gain, precision, *_), (pull, drift) = row(factors, node), row(right, node)
        slope = later - pull
        return filled(slopes.T @ (gain.T @ slope - precision @ drift)), slope

    def forward(before: Vector, node: Node) -> tuple[Vector, tuple[Vector, Vector]]:
        (_, slopes, gain, precision, *_), slope = row(factors, node), row(from_later, node)
        mean = slopes @ before - row(right[1], node)
        state = gain @ (mean - _padded(chain.next_variance(row(chain.steps, node)), len(gain)) * slope)
        return state, (state, precision @ mean + gain.T @ slope)

    none = zeros(right[0])[0]
    from_later = scan(chain, back, none, backward=True)[1]
    return scan(chain, forward, none)[1]
