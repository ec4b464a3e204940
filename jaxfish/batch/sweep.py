"""`vmap` in chunks, over all local cores."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxfish.batch.workers import in_parallel, is_traced
from jaxfish.core.errors import InputError, require_count
from jaxfish.core.runtime import SAFE_PROGRAMS

_LARGEST_CHUNK = 1024
_LEAST_CHUNKS = 8


def sweep(
    function: Callable[[Any], Any], inputs: Any, *, chunk_size: int | None = None, progress: bool | None = None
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
    if is_traced((arrays, jnp.zeros(()) + 1)):  # Under jit, chunks would only be compiled one after another.
        return eqx.filter_vmap(function)(inputs)
    arrays = jax.tree.map(_on_host, arrays)

    def run(members: np.ndarray) -> Any:
        chunk = eqx.combine(jax.tree.map(lambda leaf: leaf[members], arrays), shared)
        return jax.tree.map(_on_host, _batched(function, chunk))

    chunks = in_parallel(
        run, chunk_rows(count, min(chunk_size, count)), label="Sweeping", progress=progress, threads=SAFE_PROGRAMS
    )
    return jax.tree.map(lambda *parts: _joined(parts, count), *chunks)


def chunk_rows(count: int, size: int) -> list[np.ndarray]:
    """The members of each chunk. The last chunk repeats its last member, to keep the one compiled shape."""
    return [np.minimum(np.arange(first, first + size), count - 1) for first in range(0, count, size)]


@eqx.filter_jit
def _batched(function: Callable[[Any], Any], chunk: Any) -> Any:
    def member(one: Any) -> Any:
        return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array_like(x) else x, function(one))

    return eqx.filter_vmap(member)(chunk)


def _count(arrays: Any) -> int:
    leaves = jax.tree.leaves_with_path(arrays)
    lengths = {f"inputs{jax.tree_util.keystr(path)}": leaf.shape[:1] for path, leaf in leaves}
    if not lengths:
        raise InputError("inputs holds no arrays. Give an array, or a pytree of arrays, with a row a member.")
    if len(set(lengths.values())) > 1 or next(iter(lengths.values())) in ((), (0,)):
        found = ", ".join(f"{name} has {length[0] if length else 'no axis'}" for name, length in lengths.items())
        raise InputError(
            f"Every array in inputs needs the same leading axis, of 1 or more, but {found}. "
            "Build stocks and fisheries inside the function, from the values that vary."
        )
    return next(iter(lengths.values()))[0]


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _on_host(leaf: Any) -> Any:
    movable = isinstance(leaf, jax.Array) and not _is_key(leaf) and not isinstance(leaf, Tracer)
    return np.asarray(leaf) if movable else leaf


def _joined(parts: tuple[Any, ...], count: int) -> Any:
    if not eqx.is_array(parts[0]):
        return parts[0]
    if isinstance(parts[0], jax.Array):
        return jnp.concatenate(parts)[:count]
    return jax.device_put(np.concatenate(parts)[:count])
