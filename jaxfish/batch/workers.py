"""Run tasks on all local cores, or on a Dask cluster. JAX releases the interpreter, so local threads suffice."""

import hashlib
import itertools
import logging
import queue
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any, TypeVar

import jax
from jaxtyping import PyTree

from jaxfish.core.errors import InputError, extra

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
R = TypeVar("R")
_AHEAD = 3  # Bundles sent for each of a cluster's threads.
_BUNDLE_SECONDS, _MOST_BUNDLED = 0.5, 64  # Each of Dask's tasks costs some 20 ms, so short ones travel together.


def on_threads(work: Callable[[T], R], tasks: Iterable[T], threads: int, alone: bool = True) -> Iterator[R]:
    """Results as they finish. Only one task a thread is taken ahead, so memory does not grow with their number.

    The first runs `alone`, to compile what the rest will share.
    """
    tasks = iter(tasks)
    yield from map(work, itertools.islice(tasks, int(alone)))
    pool, running, device = ThreadPoolExecutor(threads), set(), jax.default_device.value

    def on_device(task: T) -> R:
        with jax.default_device(device):  # A new thread does not inherit it.
            return work(task)

    try:
        while running := running | {
            pool.submit(on_device, task) for task in itertools.islice(tasks, threads + 1 - len(running))
        }:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class _Remote:
    """A worker's copy of a job. It is unpickled once, and its first task runs alone."""

    known: dict[str, "_Remote"] = {}  # noqa: RUF012

    def __init__(self) -> None:
        self.lock, self.work = threading.Lock(), None

    @classmethod
    def run(cls, name: str, pickled: bytes, x64: bool, bundle: bytes) -> tuple[list[PyTree], float]:
        """The result of each task in the bundle, and the seconds that each took."""
        jax.config.update("jax_enable_x64", x64)  # A worker does not inherit it.
        job, loads = cls.known.setdefault(name, cls()), extra("cloudpickle", "cluster").loads
        for old in list(cls.known)[:-8]:
            cls.known.pop(old, None)
        start, results = time.perf_counter(), []
        with job.lock:
            tasks = loads(bundle)
            if job.work is None:
                results.append((work := loads(pickled))(tasks[0]))
                job.work = work
        results += map(job.work, tasks[len(results) :])
        return results, (time.perf_counter() - start) / len(tasks)


def on_cluster(work: Callable[[T], R], tasks: Iterable[T], client: Any) -> Iterator[R]:
    """The same, on Dask. It runs again whatever a lost worker held."""
    distributed, dumps = extra("distributed", "cluster"), extra("cloudpickle", "cluster").dumps
    if not isinstance(client, distributed.Client):
        raise InputError(f"client must be a dask.distributed.Client, but is {client!r}.")
    job, tasks, finished, running = dumps(work), iter(tasks), queue.SimpleQueue(), set()
    name = hashlib.sha256(job).hexdigest()  # The same job sent again finds its compiled program on the workers.
    # As a task's result it can be made again, which scattered data cannot.
    pickled = client.submit(bytes, job, key=f"jaxfish-job-{uuid.uuid4().hex}")
    size = 1
    try:
        while True:
            room = _AHEAD * max(sum(client.nthreads().values()), 1)
            while len(running) < room and (bundle := list(itertools.islice(tasks, size))):
                arguments = name, pickled, jax.config.jax_enable_x64, dumps(bundle)  # pyright: ignore
                running.add(future := client.submit(_Remote.run, *arguments, pure=False))
                future.add_done_callback(finished.put)
            if not running:
                return
            future = finished.get()
            results, seconds = future.result()
            running.remove(future)
            size = max(1, min(2 * size, _MOST_BUNDLED, int(_BUNDLE_SECONDS / max(seconds, 1e-6))))
            yield from results
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def local_cluster(workers: int) -> "Client":
    """A client of that many processes, bound to this machine alone and with no dashboard."""
    client = extra("distributed", "cluster").Client(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        silence_logs=logging.ERROR,
    )
    client.run(_leave_ctrl_c_to_the_driver)
    return client


def _leave_ctrl_c_to_the_driver() -> None:
    """A terminal sends it to every worker too, and each would print a traceback."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def shown(results: Iterable[R], total: int, label: str, progress: bool | None) -> Iterable[R]:
    """With `progress=None`, a bar shows only on a terminal."""
    if total < 2 or not (sys.stderr and sys.stderr.isatty() if progress is None else progress):
        return results
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True, force_terminal=progress)
    return track(results, label, total, console=console, transient=True, disable=not console.is_terminal)


def in_parallel(work: Callable[[T], R], tasks: Sequence[T], threads: int) -> list[R]:
    """`work` on each task, in order."""
    if threads == 1:
        return [work(task) for task in tasks]
    found = dict(on_threads(lambda item: (item[0], work(item[1])), enumerate(tasks), threads))
    return [found[i] for i in range(len(tasks))]
