"""Run tasks on all local cores. JAX releases the interpreter while it computes, so threads suffice."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(work: Callable[[T], R], tasks: Sequence[T], *, label: str, progress: bool | None) -> list[R]:
    """`work` on each task, in order. With `progress=None`, a bar shows only on a terminal."""

    def results() -> Iterable[R]:
        # The first task runs alone, so that it compiles once what the rest will share.
        yield from map(work, tasks[:1])
        pool = ThreadPoolExecutor(cores())
        try:
            yield from pool.map(work, tasks[1:])
        finally:
            pool.shutdown(cancel_futures=True)

    if progress is False or len(tasks) < 2:
        return list(results())
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True, force_terminal=progress)
    return list(
        track(results(), label, len(tasks), console=console, transient=True, disable=not console.is_terminal)
    )
