"""Loops over the nodes that a chain uses, written so that XLA compiles each into one plain function."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jaxfish.numerics.laplace.chain import Chain

Carry = TypeVar("Carry")
Node = Int[Array, ""]
Visit = Callable[[Carry, Node], tuple[Carry, PyTree[Array]]]
"""From what is carried and a node, to what is carried on and that node's row."""


def row(rows: PyTree[Array], i: Node) -> PyTree[Array]:
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_index_in_dim(leaf, i, 0, False, allow_negative_indices=False), rows
    )


def with_row(rows: PyTree[Array], i: Node, new: PyTree[Array]) -> PyTree[Array]:
    """Unlike `.at[i].set`, this is no scatter, which would stop XLA from compiling a loop whole."""
    update = functools.partial(jax.lax.dynamic_update_index_in_dim, index=i, axis=0, allow_negative_indices=False)
    return jax.tree.map(update, rows, new)


def scan(
    chain: Chain, visit: Visit[Carry], carry: Carry, into: PyTree[Array] = None, backward: bool = False
) -> tuple[Carry, PyTree[Array]]:
    """`lax.scan` over the nodes in use. The rows beyond them are those of `into`, or else zero."""
    jitted, first = jax.jit(visit), jnp.zeros_like(chain.length)  # Jitted so that it is traced once, not twice.

    def body(i: Node, both: tuple[Carry, PyTree[Array]]) -> tuple[Carry, PyTree[Array]]:
        carry, new = jitted(both[0], node := chain.length - 1 - i if backward else i)
        return carry, with_row(both[1], node, new)

    if into is None:
        size = len(jax.tree.leaves(chain.steps)[0])
        into = jax.tree.map(lambda one: jnp.zeros((size, *one.shape)), jitted.eval_shape(carry, first)[1])
    return jax.lax.fori_loop(first, chain.length, body, (carry, into))
