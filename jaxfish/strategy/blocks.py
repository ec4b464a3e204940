"""Run a large closed loop on a CPU in blocks of replicates, which share the cores and stay in their caches.

XLA runs the loop over the years on one core, however many replicates it holds.
"""

import math
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxfish.batch.workers import on_threads
from jaxfish.core.placement import platform, under_trace
from jaxfish.core.runtime import SAFE_PROGRAMS, WIDEST_VECTORS
from jaxfish.core.tracing import on_host
from jaxfish.solve.schemes import scheme_of
from jaxfish.strategy.closed_loop import Noise, Plan, World
from jaxfish.strategy.paths import Ends, Paths

_NUMBERS, _FEWEST_REPLICATES = 2500, 25  # In a block.
_ALIGNMENT = 64  # In bytes.

Run = tuple[Paths, Ends]
_wide_jit = eqx.filter_jit(compiler_options=WIDEST_VECTORS)  # pyright: ignore[reportCallIssue]


def block_size(world: World) -> int | None:
    """None where one program is as fast, or is the only way."""
    count = world.replicates // max(_NUMBERS // int(scheme_of(world.stock).width(world.stock)), _FEWEST_REPLICATES)
    return None if count < 2 or under_trace() or platform() != "cpu" else -(-world.replicates // count)


def in_blocks(world: World, rule: Plan, key: PRNGKeyArray, size: int) -> Run:
    """What `world.run` gives. The last block may overlap the one before it, so that all share a program."""
    noise, whole = _noise(world, rule, key), []
    making = threading.Lock()

    def run(first: np.int64) -> None:
        part = on_host(_block(world, rule, noise, size, jnp.asarray(first)))
        with making:
            whole[:] = whole or [_empty(part[0], 1, world.replicates), _empty(part[1], 0, world.replicates)]
        for into, rows in zip(jax.tree.leaves(whole[0]), jax.tree.leaves(part[0]), strict=True):
            into[:, first : first + size] = rows
        for into, rows in zip(jax.tree.leaves(whole[1]), jax.tree.leaves(part[1]), strict=True):
            into[first : first + size] = rows

    firsts = np.minimum(np.arange(0, world.replicates, size), world.replicates - size)
    list(on_threads(run, firsts, SAFE_PROGRAMS, alone=False))
    return jax.device_put(tuple(whole))


def _empty(part: PyTree[np.ndarray], axis: int, count: int) -> PyTree[np.ndarray]:
    """Arrays for `count` replicates, aligned so that JAX takes them without a copy."""

    def aligned(rows: np.ndarray) -> np.ndarray:
        shape = (*rows.shape[:axis], count, *rows.shape[axis + 1 :])
        room = np.empty((size := math.prod(shape) * rows.itemsize) + _ALIGNMENT, np.uint8)
        return room[-room.ctypes.data % _ALIGNMENT :][:size].view(rows.dtype).reshape(shape)

    return jax.tree.map(aligned, part)


@_wide_jit
def _noise(world: World, rule: Plan, key: PRNGKeyArray) -> Noise:
    return world.draw_noise(key, rule)


@_wide_jit
def _block(world: World, rule: Plan, noise: Noise, size: int, first: Int[Array, ""]) -> Run:
    return world.run(rule, noise, (first, size))
