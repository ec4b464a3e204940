"""Assess many stocks on threads, a GPU or a cluster, with a store to resume from."""

import functools
import hashlib
import importlib.metadata
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtyping import PyTree

from jaxfish.advise.advice import no_advice
from jaxfish.advise.assessment import Assessment, Assessments, Source, plain
from jaxfish.batch import store as stores
from jaxfish.batch.gather import in_step
from jaxfish.batch.workers import on_cluster, on_threads, shown
from jaxfish.core import doors
from jaxfish.core.errors import InputError
from jaxfish.core.observations import Observations
from jaxfish.core.placement import on_accelerator
from jaxfish.core.plain import Json, Keywords
from jaxfish.core.runtime import cores
from jaxfish.core.status import Status
from jaxfish.estimate import refits
from jaxfish.estimate.intervals import Estimate

if TYPE_CHECKING:
    from distributed import Client

Member = Observations | InputError
"""A stock's data, or why they could not be read."""
Attempt = Callable[[str, Member], Assessment]


def failed(name: str, error: Exception, settings: Keywords, reported: Sequence[str]) -> Assessment:
    """One member of a batch, with what went wrong as its status and its reason."""
    estimates = dict.fromkeys(reported, Estimate(math.nan, math.nan, math.nan))
    status = Status.named("bad_input" if isinstance(error, InputError) else "not_finite")
    parts = estimates, (str(error),), {}, no_advice(), Source(None, settings, None)
    return Assessment(name, settings["method"], math.nan, *parts, status=status)


def _digest(value: PyTree) -> str:
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True, default=str).encode()).hexdigest()


def _in_place(attempt: Attempt, task: tuple[int, tuple[str, Member]]) -> tuple[int, Assessment]:
    return task[0], attempt(*task[1])


def _as_document(attempt: Attempt, task: tuple[int, tuple[str, Member]]) -> tuple[int, dict[str, Json]]:
    """Plain data, which is far smaller to send than a fit."""
    return task[0], doors.files().document(attempt(*task[1]))


def assess_many(
    attempt: Attempt,
    stocks: Mapping[str, Member],
    settings: Keywords,
    client: "Client | None",
    store: str | os.PathLike | None,
    progress: bool | None,
) -> Assessments:
    saved: Any = None if store is None and client is None else doors.files()
    done, folder = {}, None if store is None else Path(store)
    if folder is not None:
        data = [
            (name, saved.series_of(one) if isinstance(one, Observations) else str(one)) for name, one in stocks.items()
        ]
        identity = {  # The version is first, since a new one may spell the same settings differently.
            "version of jaxfish": importlib.metadata.version("jaxfish"),
            "data": _digest(data),
            "settings": _digest(settings),
        }
        stores.claim(folder, stores.ASSESSMENTS, identity, {"stocks": list(map(str, stocks))})
        for number in range(len(stocks)):
            try:
                done[number] = saved.load(saved.stock_path(folder, number))
            except InputError:
                continue
        # A stock whose result has since been corrected must not stand beside new ones.
        done = {i: one for i, one in done.items() if one.settings.get("conventions") == settings.get("conventions")}
    tasks = [task for task in enumerate(stocks.items()) if task[0] not in done]
    if client is None and on_accelerator(len(tasks)):
        results = in_step(functools.partial(_in_place, attempt), tasks, refits.as_one_call)
    elif client is None:
        results = on_threads(functools.partial(_in_place, attempt), tasks, cores())
    else:
        results = (
            (number, saved.restored(one))
            for number, one in on_cluster(functools.partial(_as_document, attempt), tasks, client)
        )
    for number, assessment in shown(results, len(tasks), "Assessing", progress):
        done[number] = assessment
        if folder is not None:
            assessment.save(saved.stock_path(folder, number))
    return Assessments({name: done[number] for number, name in enumerate(stocks)})
