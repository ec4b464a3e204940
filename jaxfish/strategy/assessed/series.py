"""Carry catches and indices on into the years of a closed loop, with the timing of their fit."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.core.errors import listing
from jaxfish.core.observations import Index, Observations
from jaxfish.core.series import first_open_year
from jaxfish.estimate.annual.model import Annual
from jaxfish.estimate.likelihood import SAME_TIME
from jaxfish.estimate.observation_error.result import ObservationErrorFit
from jaxfish.estimate.state_space.model import CATCH, EFFORT, FIRST_INDEX
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.strategy.assessed.procedure import Frame

SeriesFit = StateSpaceFit | ObservationErrorFit
_RECENT = 10  # Values, whose median error factor the new ones get.
Record = Float[np.ndarray, "rows slots"]


class Added(NamedTuple):
    """One series' new values, in the order of time."""

    time: Float[np.ndarray, " values"]
    row: Int[np.ndarray, " values"]
    slot: Int[np.ndarray, " values"]
    known_from: Int[np.ndarray, " values"]
    """How many years must have been added before each is known."""

    def values(self, record: Record, added: int) -> Float[np.ndarray, " values"]:
        return np.where(self.known_from <= added, record[self.row, self.slot], np.nan)


class _Slot(NamedTuple):
    series: int
    timing: float
    shares: tuple[float, float] = (0.0, 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Extended:
    """The real data, and where each later value comes from. `added` goes by the number of the series."""

    data: Observations
    names: tuple[str, ...]
    added: dict[int, Added]
    lengths: Float[np.ndarray, " periods"]
    slots: tuple[_Slot, ...]

    def observations(self, record: Record, added: int) -> Observations:
        data, periods, indices = self.data, self.added[CATCH], dict(self.data.indices)
        for series, new in self.added.items():
            if series >= FIRST_INDEX:
                indices[self.names[series]] = _longer(indices[self.names[series]], new.time, new.values(record, added))
        effort = self.added[EFFORT].values(record, added) if EFFORT in self.added else np.nan * periods.time
        longer = Observations(
            np.append(data.time, periods.time),
            np.append(data.catch, periods.values(record, added)),
            indices,
            effort=None if data.effort is None else np.append(data.effort, effort),
            step=data.step,
            lengths=None if (data.lengths == data.step).all() else np.append(data.lengths, self.lengths),
            catch_factor=_with_usual(data.catch_factor, len(periods.time)),
            effort_factor=_with_usual(data.effort_factor, len(periods.time)),
            name=data.name,
        )
        # An index that `years` has emptied keeps its name, which the settings may use.
        longer.indices = {name: longer.indices.get(name, index) for name, index in data.indices.items()}
        return longer

    def whole(self, frame: Frame) -> Observations:
        """With room for every year. The new values repeat the last real ones, and settle only where a search starts."""
        data = self.data
        columns = data.catch, np.asarray(data.effort), *(data.indices[name].value for name in self.names[FIRST_INDEX:])
        last = [columns[slot.series][columns[slot.series] > 0][-1] for slot in self.slots]
        return self.observations(np.tile(last, (frame.rows, 1)), frame.years + frame.lead)

    def places(self, series: int) -> Int[np.ndarray, " values"]:
        """Of a series' new values, in the record laid flat."""
        return self.added[series].row * len(self.slots) + self.added[series].slot

    def notes(self) -> list[str]:
        stopped = [f'"{name}"' for i, name in enumerate(self.names) if i >= FIRST_INDEX and i not in self.added]
        times = {self.names[i]: self.data.indices[self.names[i]].time for i in self.added if i >= FIRST_INDEX}
        resumed = [f'"{name}"' for name, time in times.items() if not _goes_on(time, self.data.ends[-1])]
        return [
            *[f"No more values are added to {listing(stopped)}, which ended before the others."] * bool(stopped),
            *[f"{listing(resumed)} ended years before the catches, and is taken up again."] * bool(resumed),
        ]


def usual(factors: Float[np.ndarray, " values"] | None) -> float:
    return 1.0 if factors is None else float(np.median(factors[-_RECENT:]))


def _with_usual(factors: Float[np.ndarray, " values"] | None, count: int) -> Float[np.ndarray, " more"] | None:
    return None if factors is None else np.append(factors, np.full(count, usual(factors)))


def _longer(index: Index, time: Float[np.ndarray, " values"], value: Float[np.ndarray, " values"]) -> Index:
    """New values get the mean standard error, which leaves the weights of the old ones as they were."""
    se, stated = (
        None if old is None else np.append(old, np.full(len(time), index.se.mean()))
        for old in (index.se, index.stated_se)
    )
    factor = _with_usual(index.factor, len(time))
    return Index(np.append(index.time, time), np.append(index.value, value), se, factor, stated)


def last_catch(data: Observations) -> float:
    starts, lengths = _last_periods(data)
    rows = np.searchsorted(data.ends, starts + SAME_TIME).clip(max=len(data.time) - 1)
    return float(data.catch_rate[rows] @ lengths)


def _last_periods(data: Observations) -> tuple[Float[np.ndarray, " periods"], Float[np.ndarray, " periods"]]:
    """The starts and the lengths of those that make up the last twelve months, or else of one that does."""
    recent = data.ends > data.ends[-1] - 1 + SAME_TIME
    if abs(data.lengths[recent].sum() - 1) > SAME_TIME:
        return data.ends[-1:] - 1, np.ones(1)
    return (data.ends - data.lengths)[recent], data.lengths[recent]


def _pattern(time: Float[np.ndarray, " values"]) -> tuple[int, int]:
    """How many values an index has in a year, and the years from one such year to the next."""
    years, counts = np.unique(np.floor(time + SAME_TIME), return_counts=True)
    return int(np.median(counts[-3:])), int(np.diff(years)[-2:].min(initial=np.inf)) if len(years) > 1 else 1


def _goes_on(time: Float[np.ndarray, " values"], end: float) -> bool:
    """Whether a series is still being collected: it may have missed one year, but no more."""
    return len(time) > 1 and time[-1] + _pattern(time)[1] + 1 >= end - SAME_TIME


def names_of(fit: SeriesFit) -> tuple[str, ...]:
    """Of the series that it uses, by their numbers."""
    return fit._calendar.series_names if isinstance(fit, StateSpaceFit) else ("catch", "effort", *fit._series.names)


def extended(fit: SeriesFit, timing: float | Mapping[str, float], frame: Frame) -> Extended:
    """A model that reads effort only as catch per effort is given that as an index."""
    data, names, calendar = fit.data, names_of(fit), fit._calendar if isinstance(fit, StateSpaceFit) else None
    if not data.indices and len(names) > FIRST_INDEX:
        same = {"step": data.step, "lengths": data._lengths, "catch_factor": data.catch_factor, "name": data.name}
        data = Observations(data.time, data.catch, data.abundance(), **same)
    timed = data.timed(0.0 if isinstance(fit._likelihood, Annual) else timing) if data.indices else {}
    worked = data.time[:0] if calendar is None else calendar.observed_times[calendar.series == EFFORT]
    origin, end, advice = first_open_year(data), data.ends[-1], first_open_year(data) + frame.lead
    (starts, lengths), years, slots, added = _last_periods(data), np.arange(frame.years + frame.lead), [], {}
    rows = np.ceil(starts + 1 + lengths - origin - SAME_TIME).astype(int) - 1
    within = np.minimum(starts + 1 + lengths - origin - rows, lengths)
    # If every series has stopped, the latest are taken up again.
    latest = min(end, np.concatenate([worked, *(timed[name].time for name in names[FIRST_INDEX:])]).max() + 1)
    for series in (CATCH, EFFORT):
        if series == CATCH or _goes_on(worked, latest):
            columns = starts + 1 + years[:, None], rows + years[:, None], len(slots) + np.arange(len(rows))
            added[series] = Added(*map(np.ravel, np.broadcast_arrays(*columns, 1 + years[:, None])))
            middles = np.clip(starts + 1 + lengths / 2 - origin - rows, 0, 1)
            slots += [_Slot(series, *row) for row in zip(middles, zip(lengths - within, within))]  # noqa: B905
    for series, name in enumerate(names[FIRST_INDEX:], FIRST_INDEX):
        if not _goes_on(true := timed[name].time, latest):
            continue
        count, interval = _pattern(true)
        shifts = interval * np.arange(1, len(years) + 4 + math.ceil(end - latest))[:, None]
        read = true[-count:] + shifts
        read = read if calendar is None else calendar.grid.origin + calendar.h * calendar.grid.position(read)
        row = np.floor(read - origin + SAME_TIME).astype(int)
        # It is known once the catches have passed it, or as far ahead of them as the real index is.
        ahead = np.ceil(np.maximum(true[-count:] + shifts - true[-1], read - advice) - SAME_TIME)
        known = np.maximum(np.minimum(np.floor(true[-count:] + shifts - end + SAME_TIME) + 1, ahead), 1).astype(int)
        columns = np.broadcast_arrays(
            data.indices[name].time[-count:] + shifts, row, len(slots) + np.arange(count), known
        )
        added[series] = Added(*(column[(row >= 0) & (known < frame.years)] for column in columns))
        slots += [_Slot(series, float(max(share, 0))) for share in (read - origin - row)[0]]
    return Extended(data, names, added, np.tile(lengths, len(years)), tuple(slots))
