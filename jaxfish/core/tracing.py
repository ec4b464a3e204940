"""Helpers for code that runs both on the host, with NumPy, and under `jit`, `vmap` or `grad`."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree

from jaxfish.core.arrays import Condition

T = TypeVar("T")
Inputs = TypeVar("Inputs")
Found = TypeVar("Found")


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: PyTree) -> ModuleType:
    """NumPy, unless something is traced. On the host, jax.numpy would compile each small operation."""
    return jnp if is_traced(trees) else np


def constant(tree: T) -> T:
    """A copy that carries no gradient, of a tree whose leaves need not all be arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else leaf, tree)


def on_host(tree: PyTree) -> PyTree:
    """A copy with NumPy's arrays in place of JAX's. What is traced stays as it is."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) and not isinstance(x, Tracer) else x, tree)


def choose(condition: Condition, if_true: T, if_false: T) -> T:
    """`where`, for whole trees. What both share stays as it is, and so is not batched under `vmap`."""
    if not is_traced(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


@jax.custom_jvp
def change_in(value: Array) -> Array:
    """Zero, with the slopes of `value`, which is then computed only for a derivative."""
    return jnp.zeros_like(value)


change_in.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))


@jax.custom_jvp
def _gradient_unknown(values: PyTree, inputs: PyTree) -> PyTree:
    return values


@_gradient_unknown.defjvp
def _nan_slopes(primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
    change = jnp.nan * sum(jnp.sum(leaf) for leaf in jax.tree.leaves(tangents[1]))
    return primals[0], jax.tree.map(lambda leaf: jnp.broadcast_to(change, jnp.shape(leaf)), primals[0])


def gradient_unknown(values: T, inputs: PyTree) -> T:
    """`values`, which a search found from `inputs`, with NaN for a gradient. Zero would pass for an answer."""
    traced = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Tracer) and eqx.is_inexact_array(leaf)]
    if not traced:
        return values
    floats, rest = eqx.partition(constant(values), eqx.is_inexact_array)
    return eqx.combine(_gradient_unknown(floats, traced), rest)


def with_slopes_of(values: T, function: Callable[[Inputs, Found], PyTree], inputs: Inputs, found: Found) -> T:
    """`values`, which a search `found` from `inputs`, with the first derivatives of `function(inputs, found)`.

    The function is traced only for a derivative. It need not be right to second order, so higher ones are NaN.
    """
    moving, still = eqx.partition(inputs, lambda leaf: isinstance(leaf, Tracer) and eqx.is_inexact_array(leaf))
    if not jax.tree.leaves(moving):
        return values
    traced, known = eqx.partition((still, constant(found)), lambda leaf: isinstance(leaf, Tracer))

    @jax.custom_jvp
    def attached(values: T, moving: PyTree, traced: PyTree) -> T:
        return values

    @attached.defjvp
    def _(primals: tuple[T, PyTree, PyTree], tangents: tuple[T, PyTree, PyTree]) -> tuple[T, T]:
        (still, found), moving = eqx.combine(primals[2], known), gradient_unknown(primals[1], primals[1])
        slopes = jax.jvp(lambda moving: function(eqx.combine(moving, still), found), (moving,), (tangents[1],))[1]
        return attached(*primals), slopes

    return attached(constant(values), moving, traced)
