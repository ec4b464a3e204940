"""The global search: spread-out starts race in short batches, and the leaders seed the next batch.

A production model's likelihood has several optima and thin curved valleys, so one descent is not enough.
The search is seeded, and the same data always give the same answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfish.estimate import programs
from jaxfish.estimate.marquardt import Budget, Minimum, joined
from jaxfish.estimate.programs import LANES
from jaxfish.estimate.setup import Setup

_CANDIDATES = 1024
HEAT = Budget(15, 1e-6)
_FINAL = Budget(1500)
_MOST_HEATS = 14
_LEADERS = 8
_DISTINCT = 0.05
_PROGRESS = 1e-3
_LARGER = 8.0


class Found(NamedTuple):
    best: Minimum
    field: Minimum
    """Where every start ended."""


def search(setup: Setup, descend: Callable = programs.descend) -> Found:
    """Find the best optimum. A benchmark passes its own `descend`, to record the starts."""
    problem, limits = setup.packed, setup.limits
    random = np.random.default_rng(0)

    def heat(kept: np.ndarray, candidates: np.ndarray) -> Minimum:
        fresh = _best_of_each_region(candidates, programs.screen(problem, candidates, limits), LANES - len(kept))
        return descend(problem, np.concatenate([kept, fresh]), limits, HEAT)

    heats = [heat(setup.given[None], _spread(setup.box, _CANDIDATES, random))]
    while len(heats) < _MOST_HEATS and not _stalled(heats, patience=3 if len(setup.given) < 3 else 4):
        leaders = _leaders(heats[-1])
        heats.append(heat(leaders, _offspring(leaders, setup, random)))
    heats.append(descend(problem, _leaders(heats[-1])[:1], limits, _FINAL))
    return Found(Minimum(*(column[heats[-1].value.argmin()] for column in heats[-1])), joined(heats))


def _stalled(heats: list[Minimum], patience: int) -> bool:
    return len(heats) > patience and not heats[-1].value.min() < heats[-1 - patience].value.min() - _PROGRESS


def _spread(box: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """A Latin hypercube in the box."""
    cells = random.permuted(np.tile(np.arange(count), (box.shape[1], 1)), axis=1).T
    return box[0] + (box[1] - box[0]) * (cells + random.random(cells.shape)) / count


def _offspring(leaders: np.ndarray, setup: Setup, random: np.random.Generator) -> np.ndarray:
    """Half of the candidates at many distances from the leaders, and half from anywhere."""
    count = _CANDIDATES // 2
    parents = leaders[(random.random(count) ** 2 * len(leaders)).astype(int)]
    reach = (setup.box[1] - setup.box[0]) * 10 ** random.uniform(-2.3, -0.3, (count, 1))
    near = parents + reach * random.normal(size=parents.shape)
    # Some are far larger stocks with the same rates, which the catches barely touch.
    larger = np.maximum(random.uniform(-_LARGER, _LARGER, (count, 1)), 0) * ~setup.shapes
    return random.permutation(np.concatenate([near, _spread(setup.box, count, random) + larger]))


def _best_of_each_region(candidates: np.ndarray, merit: np.ndarray, regions: int) -> np.ndarray:
    """The best candidate near each of the first few, so that the starts stay spread out."""
    centres = candidates[:regions]
    nearest = (candidates @ centres.T - (centres**2).sum(1) / 2).argmax(1)
    order, best = np.argsort(-merit), np.arange(regions)
    best[nearest[order]] = order  # The last to be written in each region is its best.
    return candidates[best]


def _leaders(heat: Minimum) -> np.ndarray:
    """The best ends of a heat that differ from every better one."""
    ranked = heat.x[np.argsort(heat.value, kind="stable")]
    close = np.abs(ranked[:, None] - ranked).max(-1) <= _DISTINCT
    return ranked[~np.tril(close, -1).any(1)][:_LEADERS]
