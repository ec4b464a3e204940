"""Refits to less of the data: peels and hindcasts. Each starts afresh, so that it sees nothing of what it drops."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfish.advise.production import prepared
from jaxfish.advise.records import Hindcast, Retrospective
from jaxfish.core.errors import InputError
from jaxfish.estimate import refits
from jaxfish.estimate.likelihood import SAME_TIME, numbered
from jaxfish.estimate.state_space import search
from jaxfish.estimate.state_space.reported import PATHS
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.estimate.state_space.setup import Cut, Settings

_STARTS = 6


def _refitted(
    whole: StateSpaceFit, settings: Settings, cuts: Sequence[Cut], threads: int
) -> list[StateSpaceFit | None]:
    """For each cut, the first start that converges, at a credible optimum if there is one. None if none does."""
    fits: list[StateSpaceFit | None] = [None] * len(cuts)
    waiting = {}
    for i, cut in enumerate(cuts):
        try:
            waiting[i] = prepared(whole.data, settings, cut)
        except InputError:
            continue
    for start in range(_STARTS):
        peaks = refits.batch(
            search.descend, [begin.member(one.likelihood, start) for one, begin in waiting.values()], threads
        )
        for (i, (setup, _)), peak in zip(list(waiting.items()), peaks, strict=True):
            if peak.converged and ((credible := search.credible(setup.calendar, peak)) or fits[i] is None):
                fits[i] = type(whole).of(setup, search.Found(setup.likelihood, peak, False))
                if credible:
                    del waiting[i]
    return fits


def _annual(fit: StateSpaceFit) -> dict[str, np.ndarray]:
    """Each year's mean status, with years counted back from the end of the catches."""
    calendar, each = fit._calendar, round(1 / fit._calendar.h)
    whole = slice(calendar.end % each, calendar.end)
    paths = np.exp(fit._log_paths()[0][2:, whole])
    paths[1] *= calendar.fished[whole]
    return {"year": fit.times[whole][::each]} | dict(zip(PATHS[2:], paths.reshape(2, -1, each).mean(-1), strict=True))


def retrospective(fit: StateSpaceFit, settings: Settings, peels: int, threads: int) -> Retrospective:
    full, end, h = _annual(fit), fit.times[fit._calendar.end], fit._calendar.h
    # A peel's indices run as far past its catches as the whole data's do.
    reach = h * any(index.time[-1] >= end - h * SAME_TIME for index in fit.indices.values())
    cuts = [Cut(end - dropped, fit.times[-1] - dropped + reach) for dropped in range(1, peels + 1)]
    rows: list[Any] = [
        {"dropped": dropped, "converged": peel is not None} | (_annual(peel) if peel else {})
        for dropped, peel in enumerate(_refitted(fit, settings, cuts, threads), 1)
    ]
    for row in rows:
        for name in PATHS[2:] if row["converged"] else ():
            truth = full[name][-1 - row["dropped"]]
            row[f"gap_{name}"] = float(row[name][-1] / truth - 1) if truth else 0.0
    gaps = {name: [row[f"gap_{name}"] for row in rows if row["converged"]] for name in PATHS[2:]}
    return {
        "rho": {name: float(np.mean(x)) if x else math.nan for name, x in gaps.items()},
        "full": full,
        "peels": rows,
    }


def hindcast(fit: StateSpaceFit, settings: Settings, years: int, threads: int) -> dict[str, Hindcast]:
    """For each index, its MASE and the predictions behind it."""

    def within(time: np.ndarray, first: float) -> np.ndarray:
        return np.flatnonzero((time >= first - SAME_TIME) & (time < first + 1 - SAME_TIME))

    firsts = [fit.times[fit._calendar.end] - back for back in range(years, 0, -1)]
    seen = [first for first in firsts if any(len(within(index.time, first)) for index in fit.indices.values())]
    blind, scores = _refitted(fit, settings, [Cut(first + 1, first) for first in seen], threads), {}
    for (name, index), q in zip(fit.indices.items(), numbered("q", len(fit.indices)), strict=True):
        rows = []
        for first, one in zip(seen, blind, strict=True):
            if one is not None and len(earlier := index.observed[index.time < first - SAME_TIME]):
                j = within(index.time, first)
                biomass = one.biomass.take(one._calendar.grid.position(index.time[j]), mode="clip")
                predicted = one.estimates[q].value * biomass ** one.estimates["b"].value
                rows += zip(index.time[j], index.observed[j], predicted, [earlier[-1]] * len(j), strict=True)
        if rows:
            time, observed, predicted, naive = np.array(rows).T
            ours, theirs = (np.abs(np.log(observed / guess)).mean() for guess in (predicted, naive))
            mase = ours / theirs if theirs else math.inf
            scores[name] = {"mase": mase, "time": time, "observed": observed, "predicted": predicted}
    return scores
