"""Run tasks in step, so that what each asks of the device goes there together with what the others ask.

A GPU takes about as long for one search as for thousands. So each task runs on a thread of its own, and waits whenever
it needs the device. Once all of them wait, their calls of the same program and shapes are made as one.
"""

import itertools
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

T = TypeVar("T")
R = TypeVar("R")
Stacked = Callable[[Callable[..., PyTree], Sequence[tuple[PyTree, ...]]], list[PyTree]]
"""From a program and the arguments of several members to each one's result."""
_MOST_TASKS = 512
_own = threading.local()


def gathering() -> Stacked | None:
    """Within a task of `in_step`, the function that its calls must go through."""
    return getattr(_own, "ask", None)


def in_step(work: Callable[[T], R], tasks: Iterable[T], stacked: Stacked) -> Iterator[R]:
    tasks = iter(tasks)
    while some := list(itertools.islice(tasks, _MOST_TASKS)):
        yield from _in_step(work, some, stacked)


def _in_step(work: Callable[[T], R], tasks: Sequence[T], stacked: Stacked) -> Iterator[R]:
    calls, results = defaultdict(list), [Future() for _ in tasks]
    resting, device = threading.Semaphore(0), jax.default_device.value

    def ask(program: Callable[..., PyTree], members: Sequence[tuple[PyTree, ...]]) -> list[PyTree]:
        for member, answer in zip(members, answers := [Future() for _ in members], strict=True):
            leaves, tree = jax.tree.flatten(member)
            form = tuple((x.shape, x.dtype) if eqx.is_array(x) else (type(x), x) for x in leaves)
            calls[program, tree, form].append((member, answer))
        waking.append(woken := threading.Event())
        resting.release()
        woken.wait()
        return [answer.result() for answer in answers]

    def run(task: T, result: Future) -> None:
        _own.ask = ask
        with jax.default_device(device):  # A new thread does not inherit it.
            _settle([result], lambda: [work(task)])
        resting.release()

    waking: list[threading.Event] = []
    for pair in zip(tasks, results, strict=True):  # One runs at a time, since they would only contend for Python.
        threading.Thread(target=run, args=pair, daemon=True).start()
        resting.acquire()
    while waking:
        for (program, *_), asked in calls.items():
            members, answers = zip(*asked, strict=True)
            _settle(answers, lambda program=program, members=members: stacked(program, members))
        calls.clear()
        for woken in [waking.pop(0) for _ in range(len(waking))]:
            woken.set()
            resting.acquire()
    return (result.result() for result in results)


def _settle(futures: Sequence[Future], find: Callable[[], list[PyTree]]) -> None:
    try:
        for future, value in zip(futures, find(), strict=True):
            future.set_result(value)
    except Exception as error:
        for future in futures:
            future.set_exception(error)
