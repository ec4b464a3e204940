"""Observations as padded arrays, so that series of different lengths share one compiled program."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfish.core.errors import InputError, listing
from jaxfish.core.observations import Index, Observations

_LEAST_VALUES = 160
_LEAST_STEPS = 160
_LEAST_SUBSTEPS = 1500
_LONGEST_SERIES = 100_000
_SAME_TIME = 1e-6


class Layout(NamedTuple):
    """Steps of the model, and where each index value falls among them."""

    steps: Any
    """How many steps are real; the rest are padding."""
    dt: Any
    catch_rate: Any
    last_period: Any
    """The first step of the last catch period."""
    last_catch: Any
    catch_scale: Any
    total_catch: Any
    pulse_steps: Any
    """The steps at whose start new fish enter."""
    counts: Any
    """How many values each index has."""
    log_index: Any
    """This and the rest are shaped (indices, values)."""
    weight: Any
    """Each value's precision, relative to the index's own; 0 for padding."""
    step: Any
    share: Any
    """How far through its step each value was taken."""
    log_effort: Any
    """For catch per effort, and otherwise 0."""


@dataclasses.dataclass(frozen=True)
class Series:
    """The data that a fit uses, and their layout."""

    layout: Layout
    times: np.ndarray
    indices: dict[str, Index]
    warnings: tuple[str, ...]

    @property
    def count(self) -> int:
        return sum(len(index.value) for index in self.indices.values())


def lay_out(
    data: Observations, *, substeps: int | None, index_timing: float, parameters: int, pulses: Sequence[float]
) -> Series:
    """Lay out a fit. With `substeps` a year, the model also stops at each index time."""
    edges = _edges(data)
    if any(np.abs(edges[1:-1] - time).min(initial=1) > _SAME_TIME for time in pulses):
        raise InputError(f"pulses are at {listing(pulses)}. Each must be the start of a catch period after the first.")
    indices, warnings = _usable(data, edges, index_timing, parameters)
    times = edges if substeps is None else _refined(edges, indices, substeps)
    period = np.searchsorted(edges, times[:-1] + _SAME_TIME / 2) - 1
    steps = len(period)
    length = bucket(steps, _LEAST_STEPS if substeps is None else _LEAST_SUBSTEPS)
    width = bucket(max(len(index.value) for index in indices.values()), _LEAST_VALUES)
    placed = [_placed(index, times, width) for index in indices.values()]
    layout = Layout(
        steps=np.asarray(steps),
        dt=_padded(np.diff(times), length),
        catch_rate=_padded(data.catch[period] / data.step, length),
        last_period=np.asarray(np.argmax(period == period[-1])),
        last_catch=np.asarray(data.catch[-1]),
        catch_scale=np.asarray(data.catch.max() / data.step),
        total_catch=np.asarray(data.catch.sum()),
        pulse_steps=np.searchsorted(times, np.asarray(pulses, float) - _SAME_TIME),
        counts=np.array([len(index.value) for index in indices.values()]),
        log_effort=_log_effort(data, indices, width),
        **{name: np.stack([columns[name] for columns in placed]) for name in placed[0]},
    )
    return Series(layout, times, indices, (*data.warnings, *warnings))


def _log_effort(data: Observations, indices: dict[str, Index], width: int) -> np.ndarray:
    if data.indices or data.effort is None:
        return np.zeros((len(indices), width))
    return _padded(np.log(data.effort[(data.effort > 0) & (data.catch > 0)]), width)[None]


def bucket(length: int, least: int) -> int:
    return least * 2 ** max(0, math.ceil(math.log2(length / least)))


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    return np.concatenate([values, np.zeros(length - len(values), values.dtype)])


def _edges(data: Observations) -> np.ndarray:
    periods = data.periods()
    if periods[-1] > _LONGEST_SERIES:
        raise InputError(f"The catches run from {data.time[0]:g} to {data.time[-1]:g}. Check the years.")
    edges = data.time[0] + data.step * np.arange(periods[-1] + 2)
    if len(periods) <= periods[-1]:
        raise InputError(
            f"The catch is missing for {listing(np.delete(edges[:-1], periods))}. "
            "This method needs every year: fill them in, with 0 for a closure."
        )
    if not data.catch.any():
        raise InputError("The catch is zero in every year, so nothing shows the size of the stock.")
    return edges


def _usable(
    data: Observations, edges: np.ndarray, timing: float, parameters: int
) -> tuple[dict[str, Index], list[str]]:
    """The indices at their true times, without what cannot be used, and a warning for each such part."""
    if not data.abundance():
        raise InputError("There is no index or effort, and catch alone cannot give status. Add one of them.")
    # With fewer values the model could pass through them all, and the likelihood would have no maximum.
    # A season may be very short, so it is allowed the bare minimum.
    least = parameters + (2 if data.step < 1 else 3)
    usable, warnings = {}, []
    if not data.indices and data.effort is not None and (blank := int(((data.effort > 0) & (data.catch == 0)).sum())):
        warnings.append(f"{blank} rows have effort but no catch. Zero has no log, so they are left out.")
    for name, index in data.timed(timing).items():
        times = index.time
        inside = (times >= edges[0] - _SAME_TIME) & (times <= edges[-1] + _SAME_TIME)
        if not inside.all():
            outside = listing(data.abundance()[name].time[~inside])
            warnings.append(f'Index "{name}" lies outside the catch years in {outside}, and is left out there.')
        if inside.sum() < least:
            warnings.append(f'Index "{name}" has too few values to use: {inside.sum()}, and it needs {least}.')
            continue
        usable[name] = Index(times[inside], index.value[inside], None if index.se is None else index.se[inside])
    if not usable:
        raise InputError(
            " ".join([*warnings, f"Add more {'years' if data.step >= 1 else 'rows'}, or free fewer parameters."])
        )
    return usable, warnings


def _refined(edges: np.ndarray, indices: dict[str, Index], substeps: int) -> np.ndarray:
    parts = math.ceil(substeps * (edges[1] - edges[0]) - _SAME_TIME)
    grid = np.interp(np.arange(parts * (len(edges) - 1) + 1) / parts, np.arange(len(edges)), edges)
    taken = np.unique(np.concatenate([index.time for index in indices.values()]))
    nearest = np.searchsorted(grid, taken - 2 * _SAME_TIME).clip(max=len(grid) - 1)
    return np.union1d(grid, taken[np.abs(grid[nearest] - taken) > 2 * _SAME_TIME])


def _placed(index: Index, times: np.ndarray, width: int) -> dict[str, np.ndarray]:
    step = (np.searchsorted(times, index.time + 2 * _SAME_TIME) - 1).clip(0, len(times) - 2)
    share = ((index.time - times[step]) / (times[step + 1] - times[step])).clip(0, 1)
    weight = np.ones(len(step)) if index.se is None else (index.se.mean() / index.se) ** 2
    columns = {"log_index": np.log(index.value), "weight": weight, "step": step, "share": share}
    return {name: _padded(column, width) for name, column in columns.items()}
