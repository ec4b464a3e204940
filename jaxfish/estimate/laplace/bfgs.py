"""BFGS for an objective that carries a warm start from one trial to the next, and is traced only once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

_LONGEST = 1.5
_SHORTEST = 1e-7


class Descent(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    extra: Any
    """What the objective returned there. Each trial is given it."""
    inverse_hessian: Array
    move: Array
    trials: Array


def minimize(
    objective: Callable[[Array, Any], tuple[Array, Array, Any]], x: Array, extra: Any, metric: Array, budget: Array
) -> Descent:
    """`metric` is a first inverse Hessian, whose rows of zeros fix parameters. A budget of 1 only evaluates."""

    def trial(now: Descent) -> Descent:
        value, gradient, extra = objective(now.x + now.move, now.extra)
        slope, first = now.gradient @ now.move, now.trials == 0
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        # Near the end the value's rounding hides the gain, and the slope must show it.
        flatter = (value <= now.value + 1e-4) & (jnp.abs(gradient @ now.move) < -0.9 * slope)
        better = first | (finite & ((value <= now.value + 1e-4 * slope) | flatter))
        inverse = jnp.where(
            better & ~first, _updated(now.inverse_hessian, now.move, gradient - now.gradient), now.inverse_hessian
        )
        onward = -inverse @ gradient
        onward *= jnp.minimum(
            1.0, jnp.minimum(_LONGEST, jnp.where(first, 0.5, 8 * jnp.abs(now.move).max())) / jnp.abs(onward).max()
        )
        shrink = jnp.where(finite, jnp.clip(-slope / (2 * (value - now.value - slope)), 0.1, 0.5), 0.25)
        new = Descent(now.x + now.move, value, gradient, extra, inverse, onward, now.trials + 1)
        old = now._replace(move=shrink * now.move, trials=now.trials + 1)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), new, old)

    def going(now: Descent) -> Array:
        steep = jnp.abs(jnp.where(jnp.diag(metric) > 0, now.gradient, 0.0)).max() > 1e-4
        return (now.trials == 0) | (steep & (now.trials < budget) & (jnp.abs(now.move).max() > _SHORTEST))

    zeros = jnp.zeros_like(x)
    return jax.lax.while_loop(
        going, trial, Descent(x, jnp.asarray(jnp.inf), zeros, extra, metric, zeros, jnp.asarray(0))
    )


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """Where the objective curves down along the step, the next steps in that direction are made longer."""
    curve, image = step @ change, inverse @ change
    update = (1 + change @ image / curve) * jnp.outer(step, step) - jnp.outer(step, image) - jnp.outer(image, step)
    return jnp.where(curve > 1e-12 * (step @ step), inverse + update / curve, 1.5 * inverse)
