"""Observations as padded arrays, so that series of different lengths share one compiled program."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfish.core.arrays import EitherArray
from jaxfish.core.errors import InputError, listing
from jaxfish.core.limits import require_size
from jaxfish.core.observations import GIVE_LENGTHS, Index, Observations, known, relative_errors, rows_of
from jaxfish.core.series import missing_periods, timing_notes
from jaxfish.core.tracing import namespace
from jaxfish.estimate.likelihood import SAME_TIME, bucket, padded

LEAST_VALUES = 160
_LEAST_STEPS = 160
_LEAST_SUBSTEPS = 1500
_LONGEST_SERIES = 100_000

ByValue = Float[EitherArray, "indices values"]


class Layout(NamedTuple):
    """Steps of the model, and where each index value falls among them."""

    steps: Int[EitherArray, ""] | int
    """How many steps are real, and `most_values` how many columns. With no padding they are plain integers."""
    most_values: Int[EitherArray, ""] | int
    dt: Float[EitherArray, " steps"]
    catch_rate: Float[EitherArray, " steps"]
    ends_year: Bool[EitherArray, " steps"]
    last_period: Int[EitherArray, ""]
    """The first step of the last catch period."""
    last_year: Int[EitherArray, ""]
    """The first step of the last twelve months, over which the last F is measured, and `last_catch` their catch."""
    last_catch: Float[EitherArray, ""]
    catch_scale: Float[EitherArray, ""]
    pulse_steps: Int[EitherArray, " pulses"]
    """The steps at whose start new fish enter."""
    counts: Int[EitherArray, " indices"]
    total_weights: Float[EitherArray, " indices"]
    constant: Float[EitherArray, ""]
    """The part of the indices' negative log density that the weights alone set."""
    time: ByValue
    log_index: ByValue
    weight: ByValue
    """Each value's precision, relative to the index's own; 0 for padding."""
    step: Int[EitherArray, "indices values"]
    share: ByValue
    """How far through its step each value was taken."""
    log_effort: ByValue
    """For catch per effort, and otherwise 0."""

    def indexable(self) -> "Layout":
        """With JAX's arrays, since NumPy's cannot take a traced index."""
        return Layout._make(part if isinstance(part, int) else jnp.asarray(part) for part in self)


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """The times and the names of the data that a fit uses. None of it is ever traced."""

    times: Float[np.ndarray, " times"]
    names: tuple[str, ...]
    index_times: tuple[Float[np.ndarray, " values"], ...]
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]


def lay_out(
    data: Observations,
    *,
    substeps: int | None,
    index_timing: float | Mapping[str, float],
    parameters: int,
    pulses: Sequence[float],
    shared: bool,
) -> tuple[Layout, Series]:
    """Lay out a fit. With `substeps` a year, the model also stops at each index time. Only a `shared` one is padded."""
    edges = _edges(known(data))
    if any(np.abs(edges[1:-1] - time).min(initial=1) > SAME_TIME for time in pulses):
        raise InputError(f"pulses are at {listing(pulses)}. Each must be the start of a catch period after the first.")
    indices, warnings = _usable(data, edges, index_timing, parameters)
    times = edges if substeps is None else _refined(edges, indices, substeps)
    period = np.searchsorted(edges, times[:-1] + SAME_TIME / 2) - 1
    recent = min(np.searchsorted(edges, edges[-1] - 1 - SAME_TIME), period[-1])
    counts = np.array([len(index.time) for index in indices.values()])
    length, width = used = len(period), int(counts.max())
    if shared:
        length, width = (
            bucket(length, _LEAST_STEPS if substeps is None else _LEAST_SUBSTEPS),
            bucket(width, LEAST_VALUES),
        )
    rows = [_placed(index, times, width) for index in indices.values()]
    columns = {name: namespace(parts := [row[name] for row in rows]).stack(parts) for name in rows[0]}
    xp, weight = namespace(data.catch), columns["weight"]
    layout = Layout(
        *(map(np.asarray, used) if shared else used),
        dt=padded(np.diff(times), length),
        catch_rate=padded(data.catch_rate[period], length),
        ends_year=padded(np.diff(np.floor(times + SAME_TIME)) > 0, length),
        last_period=np.asarray(np.argmax(period == period[-1])),
        last_year=np.asarray(np.argmax(period == recent)),
        last_catch=xp.asarray(data.catch[recent:].sum()),
        catch_scale=xp.asarray(data.catch_rate.max()),
        pulse_steps=np.searchsorted(times, np.asarray(pulses, float) - SAME_TIME),
        counts=counts,
        total_weights=weight.sum(1),
        constant=np.asarray(np.log(2 * math.pi / weight[weight > 0]).sum() / 2),
        log_effort=_log_effort(data, len(indices), width),
        **columns,
    )
    index_times = tuple(index.time for index in indices.values())
    notes = (*data.warnings, *warnings), timing_notes(data, index_timing, indices)
    return layout, Series(times, tuple(indices), index_times, *notes)


def _log_effort(data: Observations, indices: int, width: int) -> ByValue:
    if data.indices or data.effort is None:
        return np.zeros((indices, width))
    used = (np.asarray(known(data).effort) > 0) & (known(data).catch > 0)
    return padded(namespace(data.effort).log(data.effort[used]), width)[None]


def _edges(data: Observations) -> np.ndarray:
    if data.periods()[-1] > _LONGEST_SERIES:
        raise InputError(f"The catches run from {data.time[0]:g} to {data.time[-1]:g}. Check the years.")
    if len(missing := missing_periods(data)):
        raise InputError(
            f"The catch is missing for {listing(missing)}. This method needs every year: fill them in, with 0 for "
            "a closure." + f" If the periods differ in length, {GIVE_LENGTHS}" * (data.step < 1)
        )
    if not data.catch.any():
        raise InputError("The catch is zero in every year, so nothing shows the size of the stock.")
    return np.append(data.time[0], data.ends)


def _usable(
    data: Observations, edges: np.ndarray, timing: float | Mapping[str, float], parameters: int
) -> tuple[dict[str, Index], list[str]]:
    """The indices at their true times, without what cannot be used, and a warning for each such part."""
    if not data.abundance():
        raise InputError("There is no index or effort, and catch alone cannot give status. Add one of them.")
    # With fewer values the model could pass through them all, and the likelihood would have no maximum.
    # A season may be very short, so it is allowed the bare minimum.
    least = parameters + (2 if data.step < 1 else 3)
    usable, warnings = {}, []
    catch, effort = known(data).catch, known(data).effort
    if not data.indices and effort is not None and (blank := int(((effort > 0) & (catch == 0)).sum())):
        warnings.append(f"{blank} rows have effort but no catch. Zero has no log, so they are left out.")
    for name, index in data.timed(timing).items():
        times = index.time
        inside = (times >= edges[0] - SAME_TIME) & (times <= edges[-1] + SAME_TIME)
        if not inside.all():
            outside = listing(data.abundance()[name].time[~inside])
            warnings.append(f'Index "{name}" lies outside the catch years in {outside}, and is left out there.')
        if inside.sum() < least:
            warnings.append(f'Index "{name}" has too few values to use: {inside.sum()}, and it needs {least}.')
            continue
        usable[name] = rows_of(index, inside)
    if not usable:
        raise InputError(
            " ".join([*warnings, f"Add more {'years' if data.step >= 1 else 'rows'}, or free fewer parameters."])
        )
    return usable, warnings


def _refined(edges: np.ndarray, indices: dict[str, Index], substeps: int) -> np.ndarray:
    parts = np.ceil(substeps * np.diff(edges) - SAME_TIME).astype(int)
    require_size("fitted steps", {"catch periods": len(parts), "substeps in each": int(parts.max())})
    grid = np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), edges)
    taken = np.unique(np.concatenate([index.time for index in indices.values()]))
    nearest = np.searchsorted(grid, taken - 2 * SAME_TIME).clip(max=len(grid) - 1)
    return np.union1d(grid, taken[np.abs(grid[nearest] - taken) > 2 * SAME_TIME])


def _placed(index: Index, times: np.ndarray, width: int) -> dict[str, Float[Array, " values"]]:
    step = (np.searchsorted(times, index.time + 2 * SAME_TIME) - 1).clip(0, len(times) - 2)
    share = ((index.time - times[step]) / (times[step + 1] - times[step])).clip(0, 1)
    columns = {
        "time": index.time,
        "log_index": namespace(index.value).log(index.value),
        "weight": relative_errors(index) ** -2,
        "step": step,
        "share": share,
    }
    return {name: padded(column, width) for name, column in columns.items()}
