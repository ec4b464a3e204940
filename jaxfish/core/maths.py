"""Functions that stay right, in value and in derivatives, where their formula is 0/0.

They are jitted so that JAX traces and differentiates each once, which shortens every start-up.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, PyTree

_SERIES_RADIUS = 0.02
_SERIES_TERMS = 9


def precision() -> np.finfo:
    """The limits of the floats that JAX is set to use."""
    return np.finfo(jnp.result_type(float))


def tiny() -> float:
    """A positive stand-in for zero, whose reciprocal can be cubed without overflow."""
    return float(precision().tiny) ** 0.25


def at_least(x: ArrayLike, floor: ArrayLike) -> Array:
    """`jnp.maximum` for an inner loop. That one's derivative costs two divisions, to share out a tie."""
    return jnp.where(jnp.less(x, floor), floor, x)


def _series(z: Array, coefficients: list[float]) -> Array:
    total = jnp.full_like(z, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * z + coefficient
    return total


@jax.jit
def exprel(z: ArrayLike) -> Array:
    """(exp(z) - 1) / z, which is 1 at z = 0."""
    z = jnp.asarray(z, float)
    near = jnp.abs(z) < _SERIES_RADIUS
    far = jnp.where(near, 1.0, z)
    series = _series(jnp.where(near, z, 0.0), [1 / math.factorial(i + 1) for i in range(_SERIES_TERMS)])
    return jnp.where(near, series, (jnp.exp(far) - 1) / far)


@jax.jit
def logrel(z: ArrayLike) -> Array:
    """log(1 + z) / z, which is 1 at z = 0."""
    z = jnp.asarray(z, float)
    near = jnp.abs(z) < _SERIES_RADIUS
    far = jnp.where(near, 1.0, z)
    series = _series(jnp.where(near, z, 0.0), [(-1) ** i / (i + 1) for i in range(_SERIES_TERMS)])
    return jnp.where(near, series, jnp.log1p(far) / far)


@jax.custom_jvp
def batch_log(x: Array) -> Array:
    """log(x) in float64, to two units in the last place. XLA's own calls the C library once for each element."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    # As a product it has a derivative of its own, which JAX falls back on for a second derivative within a loop.
    fraction = x * jax.lax.bitcast_convert_type((1023 - exponent) << 52, jnp.float64)
    ratio = (fraction - 1) / (fraction + 1)
    value = ratio * _series(ratio**2, [2 / k for k in range(1, 23, 2)]) + exponent.astype(jnp.int32) * math.log(2)
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.nan)


batch_log.defjvp(lambda primals, tangents: (batch_log(primals[0]), tangents[0] / primals[0]))


@jax.jit
def bernoulli(z: ArrayLike) -> Array:
    """z / (exp(z) - 1) for z >= 0. It is 1 at z = 0, and falls to 0 without overflow."""
    z = jnp.asarray(z, float)
    near = z < _SERIES_RADIUS
    small, far = jnp.where(near, z, 0.0), jnp.where(near, 1.0, z)
    return jnp.where(near, _series(small**2, [1, 1 / 12, -1 / 720, 1 / 30240]) - small / 2, _far_bernoulli(far))


def _far_bernoulli(z: Array) -> Array:
    decay = jnp.exp(-z)
    return z * decay / (1 - decay)


@jax.custom_jvp
def box_cox_of_log(log_x: Array, power: Array) -> Array:
    """`box_cox`, from the logarithm."""
    return log_x * exprel(power * log_x)


@functools.partial(box_cox_of_log.defjvp, symbolic_zeros=True)
def _box_cox_of_log_slope(
    primals: tuple[Array, Array], tangents: tuple[Array | SymbolicZero, Array | SymbolicZero]
) -> tuple[Array, Array]:
    (log_x, power), (d_log_x, dpower), slopes = primals, tangents, []
    if not isinstance(d_log_x, SymbolicZero):
        slopes.append(jnp.exp(power * log_x) * d_log_x)
    if not isinstance(dpower, SymbolicZero):
        slopes.append(log_x * jax.jvp(exprel, (power * log_x,), (dpower * log_x,))[1])
    return box_cox_of_log(log_x, power), functools.reduce(jnp.add, slopes)


@jax.jit
def _any_box_cox(x: Array, power: Array) -> Array:
    return box_cox_of_log(jnp.log(x), power)


@jax.custom_jvp
def _box_cox(x: Array, power: Array) -> Array:
    # Schaefer's curve is the common case, and skipping its log and exp nearly halves the time of a fit.
    return jax.lax.cond(power == 1, lambda x, _: x - 1, _any_box_cox, x, power)


@functools.partial(_box_cox.defjvp, symbolic_zeros=True)
def _box_cox_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array | SymbolicZero]) -> tuple[Array, Array]:
    (x, power), (dx, dpower) = primals, tangents
    if isinstance(dpower, SymbolicZero):
        value = _box_cox(x, power)
        return value, dx * (1 + power * value) / x
    return jax.jvp(_any_box_cox, primals, (jnp.zeros_like(x) if isinstance(dx, SymbolicZero) else dx, dpower))


_jitted_box_cox = jax.jit(_box_cox)


def box_cox(x: ArrayLike, power: ArrayLike) -> Array:
    """(x^power - 1) / power for x > 0 and one power, which is log(x) at power = 0."""
    if isinstance(power, int) and power == 1:
        return jnp.subtract(x, 1.0)
    return _jitted_box_cox(jnp.asarray(x, float), jnp.asarray(power, float))


@jax.jit
def inverse_box_cox(y: ArrayLike, power: ArrayLike) -> Array:
    """The x whose `box_cox` is y, or 0 where y lies below every value that it takes."""
    z = jnp.asarray(power) * y
    exists = z > -1
    return jnp.where(exists, jnp.exp(y * logrel(jnp.where(exists, z, 0.0))), 0.0)


@jax.jit
def divide(top: ArrayLike, bottom: ArrayLike) -> Array:
    """top / bottom, or 0 where the bottom is 0."""
    zero = jnp.equal(bottom, 0)
    return jnp.where(zero, 0.0, top / jnp.where(zero, 1.0, bottom))


def correlation(x: Array, y: Array, where: Array) -> Array:
    """Pearson's correlation along the last axis, over the entries chosen. 0 where either does not vary."""

    def standardized(values: Array) -> Array:
        values = jnp.where(where, values, 0.0)
        gaps = where * (values - divide(values.sum(-1, keepdims=True), where.sum(-1, keepdims=True)))
        squares = (gaps**2).sum(-1, keepdims=True)
        varies = squares > precision().eps * (values**2).sum(-1, keepdims=True)
        return jnp.where(varies, gaps, 0.0) / jnp.sqrt(jnp.where(varies, squares, 1.0))

    return (standardized(x) * standardized(y)).sum(-1)


def nan_where(value: ArrayLike, failed: ArrayLike) -> Array:
    """`value`, but NaN in value and in gradient where `failed`."""
    return jnp.where(failed, jnp.nan, 1.0) * value


def all_nan_where(tree: PyTree, failed: ArrayLike) -> PyTree:
    """`nan_where` for each array of floats in a tree."""
    return jax.tree.map(lambda leaf: nan_where(leaf, failed) if eqx.is_inexact_array(leaf) else leaf, tree)
