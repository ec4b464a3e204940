"""`vmap` in chunks, on cores, devices or a cluster, with a store to resume from."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfish.batch import store as stores
from jaxfish.batch.labelled import Swept, stored_names
from jaxfish.batch.members import Rows, Scenarios, is_key
from jaxfish.batch.program import ByCalculation, MemberTrace, bytes_needed, devices_in_use, run_chunk
from jaxfish.batch.workers import on_cluster, on_threads, shown
from jaxfish.core.errors import InputError, require_count, require_number
from jaxfish.core.limits import require_size
from jaxfish.core.placement import placed, platform
from jaxfish.core.runtime import SAFE_PROGRAMS
from jaxfish.core.tracing import is_traced

if TYPE_CHECKING:
    from distributed import Client

_MEMORY = 2e9  # Known by identity, so that a caller's own 2e9 holds on a GPU too, and the signature stays as released.
_WORTH_COUNTING = 1e9  # In bytes. XLA is asked what a chunk needs only where the estimate is above this.


def sweep(
    function: Callable[[PyTree], PyTree],
    inputs: PyTree,
    *,
    chunk_size: int | None = None,
    memory: float = _MEMORY,
    client: "Client | None" = None,
    store: str | os.PathLike | None = None,
    lazy: bool = False,
    progress: bool | None = None,
) -> PyTree:
    """What `jax.vmap(function)(inputs)` would return, computed in chunks on all local cores or devices.

    Args:
        function: A pure function of one member of the batch. It is compiled once.
        inputs: A pytree whose arrays share a leading axis, a list of stocks or fisheries of one kind, or
            `Scenarios`. With `Scenarios` the result is labelled, for pandas and xarray.
        chunk_size: The members computed together. By default it is chosen to fit `memory`.
        memory: The working memory to keep within, in bytes. If it is left out, a local GPU uses a quarter of its own.
        client: A `dask.distributed.Client` to run the chunks on. It needs the [cluster] extra.
        store: A folder for each finished chunk. Running again does only what is missing. A store of other inputs or
            of another function is refused.
        lazy: Whether to leave the results in the store, and return a labelled view that reads them on demand.
        progress: Whether to show a progress bar. By default it shows on a terminal only.
    """
    members = inputs if isinstance(inputs, Scenarios) else Rows(inputs)
    if lazy and store is None:
        raise InputError("lazy leaves the results in a store. Give store=FOLDER.")
    require_size("members", counts := _counts(members), "Sweep a grid of fewer scenarios.")
    trace = MemberTrace.of(function, first := members.take(np.zeros(1, int)))
    each = {"bytes of each result": sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(trace.outputs))}
    if store is not None:
        stores.require_space(Path(store), counts | each)
    if not lazy:
        remedy = "Give store=FOLDER and lazy=True" if store is None else "Set lazy=True"
        require_size("held bytes", counts | each, f"{remedy}, so that the sweep's results stay on disk.")
    if trace.is_traced or is_traced((first, jnp.zeros(()) + 1)):
        if store is not None or client is not None:
            raise InputError(
                "A store or a client cannot be used under jit, vmap or grad. Put those inside the function."
            )
        return eqx.filter_vmap(function)(members.take(np.arange(members.count)))
    with placed(members.count * trace.width, inputs, trace.held, trace.jaxpr.consts):
        function = eqx.Partial(ByCalculation(function, trace), trace.held) if client is None else function
        if chunk_size is None:
            memory = _usual_memory(client is None) if memory is _MEMORY else require_number("memory", memory)
            chunk_size = _fitting(function, members, trace, memory, client is None)
        else:
            require_count("chunk_size", chunk_size)
            chunk_size = min(int(chunk_size), members.count)
            require_size("held bytes", {"chunk_size": chunk_size} | each)
            if client is None and chunk_size * trace.most_bytes > _WORTH_COUNTING:
                needed = bytes_needed(function, members, chunk_size) // chunk_size
                require_size("held bytes", {"chunk_size": chunk_size, "working bytes of each": needed})
        chunks = {"The number of chunks": math.ceil(members.count / chunk_size)}
        require_size("chunks", chunks, "Use a larger chunk_size, or sweep fewer scenarios.")
        return _in_chunks(function, members, trace, chunk_size, client, store, lazy, progress)


def _counts(members: Rows | Scenarios) -> dict[str, int]:
    if isinstance(members, Rows):
        return {"members of inputs": members.count}
    return {f"axis {name}": len(labels) for name, labels in members.axes.items()}


def _usual_memory(local: bool) -> float:
    """Each chunk costs a GPU the same number of launches, so there they should be few and large."""
    stats = devices_in_use()[0].memory_stats() if local and platform() != "cpu" else None
    return stats["bytes_limit"] / 4 if stats else _MEMORY


def _threads() -> int:
    return SAFE_PROGRAMS if platform() == "cpu" and len(devices_in_use()) == 1 else 1


def _in_chunks(
    function: Callable,
    members: Rows | Scenarios,
    trace: MemberTrace,
    size: int,
    client: "Client | None",
    store: str | os.PathLike[str] | None,
    lazy: bool,
    shows: bool | None,
) -> PyTree:
    names, shapes = stored_names(trace.outputs), jax.tree.leaves(trace.outputs)
    forms = [jax.eval_shape(jax.random.key_data, shape) if is_key(shape) else shape for shape in shapes]
    folder = None if store is None else Path(store)
    if folder is not None:
        outputs = [[name, list(form.shape), str(form.dtype)] for name, form in zip(names, forms, strict=True)]
        identity = {
            "inputs": members.digest(),
            "code: the function, or the version of jaxfish or JAX, differs": trace.digest() + str(names),
        }
        details = {"count": members.count, "chunk_size": size, "axes": members.axes, "outputs": outputs}
        size = stores.claim(folder, stores.SWEEP, identity, details)["chunk_size"]
    arrays = None if lazy else [np.empty((members.count, *form.shape), form.dtype) for form in forms]
    finished = _finished(functools.partial(run_chunk, function), members, size, len(forms), folder, client)
    for number, chunk in shown(finished, math.ceil(members.count / size), "Sweeping", shows):
        for array, part in zip(arrays or (), chunk, strict=False):
            array[number * size : (number + 1) * size] = part
    if arrays is None:
        return Swept.open(folder)  # pyright: ignore[reportArgumentType]
    leaves = [
        jax.random.wrap_key_data(jnp.asarray(x), impl=shape.dtype._impl) if is_key(shape) else jax.device_put(x)
        for x, shape in zip(arrays, shapes, strict=True)
    ]
    values = eqx.combine(jax.tree.structure(trace.outputs).unflatten(leaves), trace.static)
    columns = {name: list(form.shape) for name, form in zip(names, forms, strict=True)}
    return values if members.axes is None else Swept(members.axes, values, columns, arrays)  # pyright: ignore


def _fitting(
    function: Callable[[PyTree], PyTree], members: Rows | Scenarios, trace: MemberTrace, memory: float, local: bool
) -> int:
    memory /= _threads()
    size = min(trace.chunk_size(members.count, memory, _threads()), members.count)
    if local and size > 1 and (needed := bytes_needed(function, members, size)) > memory:
        return max(1, int(0.9 * size * memory / needed))
    return size


def _finished(
    work: Callable[[PyTree], PyTree],
    members: Rows | Scenarios,
    size: int,
    columns: int,
    folder: Path | None,
    client: "Client | None",
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Each chunk once, from the store or newly computed."""
    missing = []
    for number in range(math.ceil(members.count / size)):
        if folder is not None and (stored := stores.read_chunk(folder, number, range(columns))) is not None:
            yield number, stored
        else:
            missing.append(number)
    theirs = []

    def tasks() -> Iterator[tuple[int, int, PyTree]]:
        for number in missing:
            if folder is not None and stores.read_chunk(folder, number, range(columns)) is not None:
                theirs.append(number)  # Another driver has done it meanwhile.
            else:
                rows = number * size + np.arange(size)
                yield number, int((rows < members.count).sum()), members.take(rows.clip(max=members.count - 1))

    # The chunks share one program, and `jit` makes the other threads wait while one compiles it.
    done = on_threads(work, tasks(), _threads(), alone=False) if client is None else on_cluster(work, tasks(), client)
    for number, chunk in done:
        if folder is not None:
            stores.write_chunk(folder, number, chunk)
        yield number, chunk
    yield from ((number, stores.read_chunk(folder, number, range(columns))) for number in theirs)  # pyright: ignore


def chunk_rows(count: int, size: int) -> list[np.ndarray]:
    """The members of each chunk. The last chunk repeats its last member, to keep the one compiled shape."""
    return [np.minimum(np.arange(first, first + size), count - 1) for first in range(0, count, size)]
