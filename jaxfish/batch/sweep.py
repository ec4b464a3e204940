"""`vmap` in chunks, over all local cores."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfish.batch.workers import in_parallel
from jaxfish.core.errors import InputError, require_count

_LARGEST_CHUNK = 1024
_LEAST_CHUNKS = 8


def sweep(
    function: Callable[[Any], Any],
    inputs: Any,
    *,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Any:
    """What `jax.vmap(function)(inputs)` would return, computed in chunks on all cores.

    Args:
        function: A pure function of one member of the batch. It is compiled once.
        inputs: A pytree whose arrays share a leading axis.
        chunk_size: The members computed together, which bounds the working memory. At most 1024 by default.
        progress: Whether to show a progress bar. By default it shows on a terminal only.
    """
    arrays, shared = eqx.partition(inputs, eqx.is_array)
    count = _count(arrays)
    if chunk_size is None:
        chunk_size = min(_LARGEST_CHUNK, 2 ** math.ceil(math.log2(math.ceil(count / _LEAST_CHUNKS))))
    require_count("chunk_size", chunk_size)
    size = min(chunk_size, count)
    if _is_traced(function, arrays, shared):
        return eqx.filter_vmap(function)(inputs)
    arrays = jax.tree.map(_on_host, arrays)

    def run(start: int) -> Any:
        # The last chunk repeats its last member, to keep the one compiled shape.
        members = np.minimum(np.arange(start, start + size), count - 1)
        chunk = eqx.combine(jax.tree.map(lambda leaf: leaf[members], arrays), shared)
        return jax.tree.map(_on_host, _batched(function, chunk))

    chunks = in_parallel(run, range(0, count, size), label="Sweeping", progress=progress)
    return jax.tree.map(lambda *parts: _joined(parts, count), *chunks)


@eqx.filter_jit
def _batched(function: Callable[[Any], Any], chunk: Any) -> Any:
    def member(one: Any) -> Any:
        return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array_like(x) else x, function(one))

    return eqx.filter_vmap(member)(chunk)


def _is_traced(function: Any, arrays: Any, shared: Any) -> bool:
    """Whether a transform is at work outside, whose values cannot pass to other threads."""
    probe = jnp.zeros(()) + 1
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((probe, function, arrays, shared)))


def _count(arrays: Any) -> int:
    leaves = jax.tree.leaves_with_path(arrays)
    lengths = {f"inputs{jax.tree_util.keystr(path)}": leaf.shape[:1] for path, leaf in leaves}
    if not lengths:
        raise InputError("inputs holds no arrays. Give an array, or a pytree of arrays, with a row a member.")
    if len(set(lengths.values())) > 1 or next(iter(lengths.values())) in ((), (0,)):
        found = ", ".join(
            f"{name} has {length[0] if length else 'no axis'}" for name, length in lengths.items()
        )
        raise InputError(
            f"Every array in inputs needs the same leading axis, of 1 or more, but {found}. "
            "Build stocks and fisheries inside the function, from the values that vary."
        )
    return next(iter(lengths.values()))[0]


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _on_host(leaf: Any) -> Any:
    movable = isinstance(leaf, jax.Array) and not _is_key(leaf) and not isinstance(leaf, jax.core.Tracer)
    return np.asarray(leaf) if movable else leaf


def _joined(parts: tuple[Any, ...], count: int) -> Any:
    if not eqx.is_array(parts[0]):
        return parts[0]
    if isinstance(parts[0], jax.Array):
        return jnp.concatenate(parts)[:count]
    return jax.device_put(np.concatenate(parts)[:count])
