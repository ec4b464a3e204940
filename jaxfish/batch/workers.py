"""Run tasks on all local cores. JAX releases the interpreter while it computes, so threads suffice."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax.core import Tracer

T = TypeVar("T")
R = TypeVar("R")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def in_parallel(
    work: Callable[[T], R], tasks: Sequence[T], *, label: str, progress: bool | None, threads: int
) -> list[R]:
    """`work` on each task, in order. With `progress=None`, a bar shows only on a terminal."""

    def results() -> Iterable[R]:
        # The first task runs alone, so that it compiles once what the rest will share.
        first = work(tasks[0])
        yield first
        if is_traced(first):  # A transform is at work outside, and its values cannot pass to other threads.
            yield from map(work, tasks[1:])
            return
        pool = ThreadPoolExecutor(threads)
        try:
            yield from pool.map(work, tasks[1:])
        finally:
            pool.shutdown(cancel_futures=True)

    if len(tasks) < 2:
        return [work(task) for task in tasks]
    if progress is False:
        return list(results())
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True, force_terminal=progress)
    return list(track(results(), label, len(tasks), console=console, transient=True, disable=not console.is_terminal))
