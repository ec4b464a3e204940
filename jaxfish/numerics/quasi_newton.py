"""BFGS, and the Hessian at its end, for an objective that is costly to compile and carries a warm start.

The descent and the Hessian's differences share one call of the objective, so it is compiled once. The solvers of
optimistix and optax cannot pass one trial's inner solution to the next. In benchmarks/solvers.py they are handed the
final one. Even so, optimistix takes twice as long, and optax about as long with no Hessian and twice the compiling.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from jaxfish.core.tracing import choose
from jaxfish.numerics.laplace.loops import row, with_row

SMALL_GRADIENT = 1e-3
_LONGEST, _SHORTEST = 1.5, 1e-7
_DIFFERENCE, _ONE_SIDED_DIFFERENCE = 1e-3, 1e-5
_STEEP = 10.0  # A descent that ends on a greater gradient is far from any minimum, and gets no Hessian.
_FLATTEST = 1e-5  # A curvature below this is rounding, and gives a log standard error above 300.
_MOST_DESCENTS, _MOST_FAILURES, _POLE = 3, 4, 500.0

Vector = Float[Array, " parameters"]
Matrix = Float[Array, "parameters parameters"]


class Trial(NamedTuple):
    """What the objective gives at one point."""

    value: Scalar
    gradient: Vector
    outputs: PyTree
    """Whatever should have its slopes found at the end."""
    extra: PyTree
    """The rest. The next trial is given that of the best so far."""


class Minimum(NamedTuple):
    x: Vector
    at: Trial
    slopes: PyTree
    """Of `at.outputs`, with a leading axis for the parameters."""
    hessian: Matrix
    """The identity, in the rows of fixed parameters."""
    covariance: Matrix
    """Its inverse, with zeros in those rows."""
    definite: Bool[Array, ""]
    converged: Bool[Array, ""]
    trials: Int[Array, ""]


class _Descent(NamedTuple):
    x: Vector
    at: Trial
    inverse_hessian: Matrix
    move: Vector
    trials: Int[Array, ""]
    failures: Int[Array, ""]
    """Trials that were not finite."""
    gentlest: Scalar
    """The least gradient so far."""

    @property
    def steepness(self) -> Scalar:
        return jnp.abs(self.at.gradient).max()

    def promise(self, inverse_hessian: Matrix) -> Scalar:
        """Twice the fall that Newton's step would give."""
        return self.at.gradient @ inverse_hessian @ self.at.gradient

    @property
    def lost(self) -> Bool[Array, ""]:
        """Toward a pole the objective falls ever more steeply, and beyond it there is none. No minimum is there."""
        return (self.failures >= _MOST_FAILURES) | (self.steepness > jnp.maximum(_POLE, 100 * self.gentlest))


def _updated(inverse: Matrix, step: Vector, change: Vector) -> Matrix:
    """Where the objective curves down along the step, the next steps in that direction are made longer."""
    curve, image = step @ change, inverse @ change
    update = (1 + change @ image / curve) * jnp.outer(step, step) - jnp.outer(step, image) - jnp.outer(image, step)
    return jnp.where(curve > 1e-12 * (step @ step), inverse + update / curve, 1.5 * inverse)


def _after(now: _Descent, trial: Trial) -> _Descent:
    """Take the trial at x + move and plan the next move, or else shorten this one."""
    slope, first = now.at.gradient @ now.move, now.trials == 0
    finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.gradient).all()
    # Near the end the value's rounding hides the gain, and the slope must show it.
    flatter = (trial.value <= now.at.value + 1e-4) & (jnp.abs(trial.gradient @ now.move) < -0.9 * slope)
    better = first | (finite & ((trial.value <= now.at.value + 1e-4 * slope) | flatter))
    inverse = jnp.where(
        first, now.inverse_hessian, _updated(now.inverse_hessian, now.move, trial.gradient - now.at.gradient)
    )
    onward, reach = -inverse @ trial.gradient, jnp.where(first, 0.5, 8 * jnp.abs(now.move).max())
    onward *= jnp.minimum(1.0, jnp.minimum(_LONGEST, reach) / jnp.abs(onward).max())
    shrink = jnp.where(finite, jnp.clip(-slope / (2 * (trial.value - now.at.value - slope)), 0.1, 0.5), 0.25)
    now = now._replace(trials=now.trials + 1, failures=now.failures + ~finite)
    taken = now._replace(x=now.x + now.move, at=trial, inverse_hessian=inverse, move=onward)
    taken = taken._replace(gentlest=jnp.minimum(now.gentlest, taken.steepness))
    return choose(better, taken, now._replace(move=shrink * now.move))


def minimize(
    objective: Callable[[Vector, PyTree], Trial],
    x: Vector,
    extra: PyTree,
    metric: Matrix,
    may_vanish: Bool[Array, " parameters"],
    budget: Int[Array, ""],
    least_curvature: float = 0.0,
    rough: float | None = None,
) -> Minimum:
    """Descend from `x`. Where that stops short of a minimum, go on from the true Hessian.

    Args:
        metric: A first inverse Hessian. A row of zeros fixes a parameter, so all zeros only evaluates the objective.
        may_vanish: The parameters that may end on a slope that flattens out, such as the log of a variance.
        budget: The most trials in one descent. With 0 it stays at `x`, and takes the Hessian however steep it is there.
        least_curvature: Given to a parameter that may vanish and has. It then does not spoil the others' covariance.
        rough: For a caller that takes the last Newton step itself: the descent ends once that step promises less than
            this, and differences are one-sided.
    """
    objective, free, size = jax.jit(objective), jnp.diag(metric) > 0, len(x)
    pairs, steepest = jnp.outer(free, free), jnp.where(budget > 0, _STEEP, jnp.inf)
    sides, difference = (1, _ONE_SIDED_DIFFERENCE) if rough else (2, _DIFFERENCE)

    def descending(now: _Descent) -> Bool[Array, ""]:
        # At a clear minimum, a few more trials give digits that differences of the whole search can rely on.
        move = jnp.abs(now.move).max()
        steep = now.steepness > SMALL_GRADIENT / jnp.where(move < 1e-3, 1e3, 10)
        if rough:
            steep = (now.promise(now.inverse_hessian) > rough) | (now.steepness > _STEEP / 2)
        steep &= move > _SHORTEST
        return (now.trials == 0) | (steep & (now.trials < budget) & jnp.isfinite(now.at.value) & ~now.lost)

    def evaluate(state: tuple[_Descent, PyTree, Int[Array, ""]]) -> tuple[_Descent, PyTree, Int[Array, ""]]:
        now, slopes, taken = state
        going = descending(now)
        # While the descent lasts, differences go to a spare last row, so that the slopes are never copied.
        which, side = jnp.where(going, size, (free.cumsum() <= taken // sides).sum()), 1 - 2 * (taken % sides)
        trial = objective(
            now.x + jnp.where(going, now.move, side * difference * (jnp.arange(size) == which)), now.at.extra
        )
        trial = trial._replace(gradient=jnp.where(free, trial.gradient, 0.0) + 0 * trial.value)

        def differenced(rows: Array, new: Array, middle: Array) -> Array:
            if rough:
                return with_row(rows, which, (new - middle) / difference)
            return with_row(rows, which, jnp.where(side > 0, new, (row(rows, which) - new) / (2 * difference)))

        slopes = jax.tree.map(differenced, slopes, *((one.gradient, one.outputs) for one in (trial, now.at)))
        return choose(going, _after(now, trial), now), slopes, taken + ~going

    def unfinished(state: tuple[_Descent, PyTree, Int[Array, ""]]) -> Bool[Array, ""]:
        return descending(state[0]) | ((state[2] < sides * free.sum()) & (state[0].steepness < steepest))

    def descend(state: tuple[Minimum, Matrix, Int[Array, ""]]) -> tuple[Minimum, Matrix, Int[Array, ""]]:
        last, metric, count = state
        start = _Descent(last.x, last.at, metric, jnp.zeros(size), jnp.asarray(0), jnp.asarray(0), jnp.asarray(jnp.inf))
        end, (hessian, slopes), _ = jax.lax.while_loop(unfinished, evaluate, (start, no_slopes, jnp.asarray(0)))
        hessian = jnp.where(
            pairs, (hessian[:-1] + hessian[:-1].T) / jnp.where(end.steepness < steepest, 2, jnp.nan), jnp.eye(size)
        )
        if least_curvature:
            vanished = may_vanish & (jnp.abs(jnp.diag(hessian)) < least_curvature)
            hessian = jnp.where(vanished[:, None] | vanished[None], least_curvature * jnp.eye(size), hessian)
        finite = jnp.isfinite(hessian).all()
        curves, axes = jnp.linalg.eigh(jnp.where(finite, hessian, jnp.eye(size)))
        covariance, metric = (pairs * (axes / some[None] @ axes.T) for some in (curves, jnp.abs(curves).clip(1e-3)))
        # On a slope that only flattens out, the gradient is small too, but Newton's step is not.
        near = (may_vanish | (jnp.abs(covariance @ end.at.gradient) < 0.1)).all()
        definite = finite & (curves[0] > _FLATTEST)
        level = end.promise(covariance) < 4 * rough if rough else end.steepness < SMALL_GRADIENT
        converged = definite & near & level
        slopes = jax.tree.map(lambda rows: rows[:-1], slopes)
        found = Minimum(end.x, end.at, slopes, hessian, covariance, definite, converged, last.trials + end.trials)
        again = (budget > 0) & finite & ~converged & ~end.lost & (end.steepness > SMALL_GRADIENT / 10)
        return found, metric, jnp.where(again, count + 1, _MOST_DESCENTS)

    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape), objective.eval_shape(x, extra))._replace(extra=extra)
    no_slopes = jax.tree.map(lambda one: jnp.zeros((size + 1, *one.shape)), (blank.gradient, blank.outputs))
    no, slopes = jnp.asarray(False), jax.tree.map(lambda rows: rows[:-1], no_slopes[1])
    start = Minimum(x, blank, slopes, metric, metric, no, no, jnp.asarray(0)), metric, jnp.asarray(0)
    return jax.lax.while_loop(lambda state: state[2] < _MOST_DESCENTS, descend, start)[0]
