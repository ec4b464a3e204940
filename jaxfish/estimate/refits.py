"""Run a compiled search on one member or on a batch: starts, peels, hindcasts or resampled data."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfish.batch.gather import gathering
from jaxfish.batch.workers import in_parallel
from jaxfish.core.placement import on_accelerator, placed, under_trace
from jaxfish.core.tracing import constant, is_traced, namespace, on_host

R = TypeVar("R")


def run(kernel: Callable[..., R], *arguments: PyTree, width: int = 1) -> R:
    """A search's result, in NumPy unless it is traced. Gradients never pass through its steps.

    Args:
        width: How many members advance together, which decides whether a GPU would pay.
    """
    if is_traced(arguments) and is_traced(arguments := constant(arguments)):  # Under `grad` alone, they are now plain.
        return kernel(*arguments)
    if (ask := gathering()) and not under_trace():
        return ask(kernel, [arguments])[0]
    # Within a function that is being compiled, a search on constants is run at once, and so has all its checks.
    compiling = under_trace() and is_traced(jnp.zeros(()) + 1)
    at_once = jax.ensure_compile_time_eval() if compiling else contextlib.nullcontext()
    with at_once, placed(width, *arguments):
        return on_host(kernel(*arguments))


def batch(kernel: Callable[..., R], members: Sequence[tuple[PyTree, ...]], threads: int) -> list[R]:
    """`run` for each member. Each core takes the next as it finishes one, so none waits for the slowest.

    Under a trace, or on a GPU that the user has chosen, they are stacked and run in one call.
    """
    members = constant(members) if is_traced(members) else members
    if (ask := gathering()) and not under_trace():
        return ask(kernel, members)
    if len(members) < 2 or not (is_traced(members) or on_accelerator(len(members), members)):
        return in_parallel(lambda arguments: run(kernel, *arguments), members, threads)
    # What all the members share stays unbatched, so that a loop over the length of a series remains one loop.
    varies = jax.tree.map(
        lambda *leaves: any(leaf is not leaves[0] for leaf in leaves) and eqx.is_array(leaves[0]), *members
    )
    return _stacked(kernel, members, varies)


def as_one_call(kernel: Callable[..., R], members: Sequence[tuple[PyTree, ...]]) -> list[R]:
    """For members of different stocks. The last is repeated up to a power of 8, so that few sizes are compiled."""
    spare = 8 ** math.ceil(math.log2(len(members)) / 3) - len(members)
    return _stacked(kernel, [*members, *members[-1:] * spare], eqx.is_array)[: len(members)]


def _stacked(
    kernel: Callable[..., R], members: Sequence[tuple[PyTree, ...]], varies: PyTree[bool] | Callable[[PyTree], bool]
) -> list[R]:
    own = (eqx.filter(member, varies) for member in members)
    rows = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *own)
    results = run(_together, kernel, rows, eqx.filter(members[0], varies, inverse=True), width=len(members))
    return [jax.tree.map(lambda leaf, i=i: leaf[i, ...], results) for i in range(len(members))]


@eqx.filter_jit
def _together(kernel: Callable[..., R], rows: PyTree, shared: PyTree) -> R:
    return jax.vmap(lambda own: kernel(*eqx.combine(own, shared)))(rows)
