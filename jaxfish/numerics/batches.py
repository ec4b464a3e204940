"""Run an iteration for many members, a few at a time, so that a slow one holds up no other.

Under `vmap` alone, a loop goes on until its slowest member ends. Here a member that ends gives its place to the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jaxfish.core.tracing import choose


class Iteration(NamedTuple):
    """For one member."""

    begin: Callable[[PyTree], PyTree]
    """From the member to its first state."""
    step: Callable[[PyTree, PyTree], PyTree]
    """From the member and a state to the next."""
    going: Callable[[PyTree], Bool[Array, ""]]
    result: Callable[[PyTree], PyTree]


class _Batch(NamedTuple):
    states: PyTree[Array]
    numbers: Int[Array, " width"]
    """Of the members in each place. The count of all members marks an empty one."""
    begun: Int[Array, ""]
    results: PyTree[Array]


def refilled(
    iteration: Iteration, members: PyTree[Array], wanted: Bool[Array, " members"], width: int
) -> PyTree[Array]:
    """Each wanted member's result. The others have that of a first state."""
    count, total = len(wanted), wanted.sum()
    ranks, width = wanted.cumsum(), min(width, count)
    begin, going, result = (jax.vmap(function) for function in (iteration.begin, iteration.going, iteration.result))

    def picked(tree: PyTree[Array], numbers: Int[Array, " rows"]) -> PyTree[Array]:
        return jax.tree.map(lambda rows: jnp.take(rows, numbers, axis=0, mode="clip"), tree)

    def refill(batch: _Batch) -> _Batch:
        empty = batch.numbers == count
        following = (ranks[None] < (batch.begun + empty.cumsum())[:, None]).sum(1)
        numbers = jnp.where(empty, following, batch.numbers)
        running, begun = picked(members, numbers), batch.begun + empty.sum()

        def busy(states: PyTree[Array]) -> Bool[Array, " width"]:
            return going(states) & (numbers < count)

        states = jax.lax.while_loop(
            lambda states: busy(states).sum() > jnp.where(begun < total, width * 3 // 4, 0),
            lambda states: jax.vmap(choose)(busy(states), jax.vmap(iteration.step)(running, states), states),
            jax.vmap(choose)(empty, begin(running), batch.states),
        )
        # Each member looks up its place, because a scatter would stop XLA from compiling this loop whole.
        places = ((jnp.arange(count)[:, None] == numbers[None]) * jnp.arange(1, width + 1)[None]).sum(1)
        results = jax.vmap(choose)(places > 0, picked(result(states), places - 1), batch.results)
        return _Batch(states, jnp.where(busy(states), numbers, count), begun, results)

    none = jnp.full(width, count, ranks.dtype)
    first = _Batch(begin(picked(members, none)), none, jnp.zeros_like(total), result(begin(members)))
    return jax.lax.while_loop(
        lambda batch: (batch.begun < total) | (batch.numbers < count).any(), refill, first
    ).results
