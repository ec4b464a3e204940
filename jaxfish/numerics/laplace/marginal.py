"""The states integrated out: J(z*) + log det H / 2, where z* minimizes J and H is J's Hessian there.

The results have exact first derivatives in all of the chain's numbers, and no higher ones.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxfish.core.arrays import EitherArray
from jaxfish.core.tracing import change_in, constant
from jaxfish.numerics.laplace import algebra, riccati, slopes
from jaxfish.numerics.laplace.algebra import Vector
from jaxfish.numerics.laplace.chain import Chain
from jaxfish.numerics.laplace.loops import row
from jaxfish.numerics.laplace.riccati import Factors

_MOST_STEPS = 40
_SETTLED = 1e-9  # A Newton step that promises less than this is the last.
_ROUNDING = 1e-6  # Of the density, where the states have almost no noise.
_NEAR = 30.0  # Further from the mode than this, Gauss-Newton's steps are the better.
_LONGEST = 3.0  # A longer move in any state may reach another mode.


class Probe(NamedTuple):
    """Asks for another gradient from the same compiled program."""

    weight: Float[EitherArray, ""]
    """The gradient is that of the objective times this, plus the last state times `pull`."""
    pull: Float[EitherArray, " size"]
    tilt: Float[EitherArray, " size"]
    """The last state times this is added to J. That state then moves by minus its covariance times the tilt."""
    settled: float | None = None
    """In place of `_SETTLED`."""


class _Search(NamedTuple):
    states: Vector
    value: Scalar
    factors: Factors
    promise: Scalar
    log_determinant: Scalar
    exactness: Scalar
    steps: Int[Array, ""]
    done: Bool[Array, ""]


def _line_search(chain: Chain, now: _Search, usable: Bool[Array, ""], tilt: Vector) -> tuple[Vector, Scalar]:
    def shorter(trial: tuple[Scalar, Vector, Scalar]) -> tuple[Scalar, Vector, Scalar]:
        states, squares, longest = riccati.advance(chain, now.states, now.factors, share := trial[0] / 3, trial[1])
        value = squares + chain.misfit(states) + tilt @ row(states, chain.length - 1)
        return share, states, jnp.where(longest > _LONGEST, jnp.inf, value)

    def too_far(trial: tuple[Scalar, Vector, Scalar]) -> Bool[Array, ""]:
        share, _, value = trial
        return usable & (share > 1e-4) & ~(value <= now.value - 0.05 * share * now.promise + _ROUNDING)

    return jax.lax.while_loop(too_far, shorter, (jnp.asarray(3.0), now.states, jnp.asarray(jnp.nan)))[1:]


def _mode(chain: Chain, guess: Vector, tilt: Vector, little: float) -> _Search:
    """Newton's method. Where the Hessian is indefinite, its second-order terms are weakened until it is not."""
    factorize = jax.jit(lambda *arguments: riccati.factorize(chain, tilt, *arguments))

    def step(now: _Search) -> _Search:
        usable = jnp.isfinite(now.log_determinant + now.promise)
        states, value = _line_search(chain, now, usable, tilt)
        moved = usable & jnp.isfinite(value) & (value <= now.value + _ROUNDING)
        states = jax.tree.map(lambda new, old: jnp.where(moved, new, old), states, now.states)
        stronger = jnp.where(now.exactness == 0, 1.0, jnp.minimum(now.exactness + 0.4, 1))
        weaker = jnp.where(usable, 0.0, jnp.maximum(now.exactness - 0.35, 0.0))
        exactness = jnp.where(moved & (now.promise < _NEAR), stronger, weaker)
        factors, promise, log_determinant = factorize(states, exactness, now.factors)
        settled = (promise < _SETTLED**2) | ((now.promise < little) & (now.exactness == 1))
        return _Search(
            states,
            jnp.where(moved, value, now.value),
            factors,
            promise,
            log_determinant,
            exactness,
            jnp.where(~moved & (now.exactness == 0), _MOST_STEPS, now.steps + 1),
            settled & moved & (exactness == 1) & jnp.isfinite(log_determinant),
        )

    # With factors of zero, the first step keeps the noisy entries of the guess, and fills in the rest.
    zero = jnp.zeros(())
    blank = jax.tree.map(lambda rows: jnp.zeros(rows.shape), factorize.eval_shape(guess, zero, None)[0])
    start = _Search(guess, zero + jnp.inf, blank, zero, zero, zero, jnp.asarray(0), jnp.asarray(False))
    return jax.lax.while_loop(lambda now: ~now.done & (now.steps < _MOST_STEPS), step, start)


class Marginal(NamedTuple):
    """Rows beyond the chain's length mean nothing."""

    value: Scalar
    """The negative log density of the observations, less their constants. NaN if the states have no clear mode."""
    states: Vector
    covariances: algebra.Matrix
    """Of each node's state. They carry no gradient."""


def laplace(chain: Chain, guess: Float[Array, "nodes size"], probe: Probe | None = None) -> Marginal:
    """Only the noisy entries of `guess` are used. The results are in the chain's form: see `algebra.stacked`."""
    fixed, (weight, *ends, settled) = constant((chain, probe or Probe(jnp.ones(()), *jnp.zeros((2, guess.shape[1])))))
    guess, pull, tilt = (algebra.split(jnp.asarray(constant(part)), 1, chain.unrolled) for part in (guess, *ends))
    mode = _mode(fixed, guess, tilt, settled or _SETTLED)
    gradient, covariances = slopes.gradient(fixed, mode.states, mode.factors, jnp.asarray(weight), pull)
    numbers = jax.tree.leaves(eqx.filter(chain, eqx.is_inexact_array))
    change = sum((slope * number).sum() for slope, number in zip(jax.tree.leaves(gradient), numbers, strict=True))
    value = jnp.where(mode.done, mode.value + mode.log_determinant / 2, jnp.nan) + change_in(change)
    return Marginal(value, mode.states if probe else slopes.moving(chain, mode.states, mode.factors), covariances)
