"""Loops over the nodes and observations that a chain uses, in the form that is fastest on each kind of device.

On a CPU each is written so that XLA compiles it into one plain function, and it stops at the chain's own length. A GPU
launches a kernel for each array that a step writes, and waits for the host at each step of a loop whose length it does
not know. So there a loop covers the padding too, and writes one array; and what needs no order is done all at once.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int, PyTree

from jaxfish.core.placement import platform
from jaxfish.core.tracing import choose
from jaxfish.numerics.laplace.chain import Chain

Carry = TypeVar("Carry")
Node = Int[Array, ""]
Visit = Callable[[Carry, Node], tuple[Carry, PyTree[Array]]]
"""From what is carried and a node, to what is carried on and that node's row."""
_UNROLLED = 4  # The nodes that a GPU takes between two writes. More would lengthen the compiling.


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
    if platform() != "cpu":
        return _in_few_kernels(chain, jitted, carry, into, backward)

    def body(i: Node, both: tuple[Carry, PyTree[Array]]) -> tuple[Carry, PyTree[Array]]:
        carry, new = jitted(both[0], node := chain.length - 1 - i if backward else i)
        return carry, with_row(both[1], node, new)

    if into is None:
        into = _blank(jitted.eval_shape(carry, first)[1], chain.nodes)
    return jax.lax.fori_loop(first, chain.length, body, (carry, into))


def _blank(shapes: PyTree[jax.ShapeDtypeStruct], *rows: int) -> PyTree[Array]:
    return jax.tree.map(lambda one: jnp.zeros((*rows, *one.shape)), shapes)


def _only(used: Bool[Array, " rows"], rows: PyTree[Array], others: PyTree[Array] = None) -> PyTree[Array]:
    return jax.vmap(choose)(used, rows, jax.tree.map(jnp.zeros_like, rows) if others is None else others)


def _in_few_kernels(
    chain: Chain, visit: Visit[Carry], carry: Carry, into: PyTree[Array], backward: bool
) -> tuple[Carry, PyTree[Array]]:
    last, blocks = chain.nodes - 1, -(-chain.nodes // _UNROLLED)
    unravel = ravel_pytree(_blank(jax.eval_shape(visit, carry, chain.length)[1]))[1]

    def block(carry: Carry, number: Node) -> tuple[Carry, Array]:
        rows = {}
        for k in reversed(range(_UNROLLED)) if backward else range(_UNROLLED):
            new, found = visit(carry, jnp.minimum(node := number * _UNROLLED + k, last))
            # Without the barrier, XLA computes the step again for each array that it writes.
            carry, rows[k] = jax.lax.optimization_barrier((choose(node < chain.length, new, carry), found))
        return carry, ravel_pytree(rows)[0]

    carry, packed = jax.lax.scan(block, carry, jnp.arange(blocks, dtype=chain.length.dtype), reverse=backward)
    rows = jax.vmap(unravel)(packed.reshape(blocks * _UNROLLED, -1)[: chain.nodes])
    return carry, _only(jnp.arange(chain.nodes) < chain.length, rows, into)


def summed(
    term: Callable[[Node], tuple[PyTree[Array], PyTree[Array]]], count: Node, size: int
) -> tuple[PyTree[Array], PyTree[Array]]:
    """For the first `count` of `size` numbers: the sum of the term's first part, and a row of its second for each."""
    jitted, first = jax.jit(term), jnp.zeros_like(count)
    if platform() != "cpu":
        numbers = jnp.arange(size, dtype=count.dtype)
        parts, rows = _only(numbers < count, jax.vmap(jitted)(numbers))
        return jax.tree.map(lambda leaf: leaf.sum(0), parts), rows

    def body(i: Node, both: tuple[PyTree[Array], PyTree[Array]]) -> tuple[PyTree[Array], PyTree[Array]]:
        part, new = jitted(i)
        return plus(both[0], part), with_row(both[1], i, new)

    part, new = jitted.eval_shape(first)
    return jax.lax.fori_loop(first, count, body, (_blank(part), _blank(new, size)))


def at_nodes(chain: Chain, rows: PyTree[Array], into: PyTree[Array] = None) -> PyTree[Array]:
    """The row of each observation in use, added to that of its node."""
    into = _blank(row(rows, jnp.asarray(0)), chain.nodes) if into is None else into
    if platform() != "cpu":
        return jax.tree.map(lambda sums, new: sums.at[chain.observed_at].add(new), into, _only(chain.in_use, rows))

    def body(i: Node, sums: PyTree[Array]) -> PyTree[Array]:
        return with_row(sums, node := row(chain.observed_at, i), plus(row(sums, node), row(rows, i)))

    return jax.lax.fori_loop(0, chain.in_use.sum(), body, into)


def plus(a: PyTree[Array], b: PyTree[Array]) -> PyTree[Array]:
    return jax.tree.map(jnp.add, a, b)
