"""Carry catches and indices on into the years of a closed loop, with the timing and the errors of their fit."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.advise.assess import plan_of
from jaxfish.advise.assessment import Assessment
from jaxfish.advise.production import prepared
from jaxfish.core.errors import listing
from jaxfish.core.observations import Index, Observations, rows_of
from jaxfish.core.tracing import on_host
from jaxfish.estimate.annual.model import Annual
from jaxfish.estimate.likelihood import SAME_TIME
from jaxfish.estimate.names import numbered
from jaxfish.estimate.state_space.growing import COLD_STARTS, Estimates, Growing
from jaxfish.estimate.state_space.model import CATCH, EFFORT, FIRST_INDEX
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.estimate.state_space.setup import Setup
from jaxfish.strategy.assessed.procedure import Frame
from jaxfish.strategy.assessed.production import Catchability, Production, Slots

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

    def notes(self) -> list[str]:
        stopped = [f'"{name}"' for i, name in enumerate(self.names) if i >= FIRST_INDEX and i not in self.added]
        times = {self.names[i]: self.data.indices[self.names[i]].time for i in self.added if i >= FIRST_INDEX}
        resumed = [f'"{name}"' for name, time in times.items() if not _goes_on(time, self.data.ends[-1])]
        return [
            *[f"No more values are added to {listing(stopped)}, which ended before the others."] * bool(stopped),
            *[f"{listing(resumed)} ended years before the catches, and is taken up again."] * bool(resumed),
        ]


def _usual(factors: Float[np.ndarray, " values"] | None) -> float:
    return 1.0 if factors is None else float(np.median(factors[-_RECENT:]))


def _with_usual(factors: Float[np.ndarray, " values"] | None, count: int) -> Float[np.ndarray, " more"] | None:
    return None if factors is None else np.append(factors, np.full(count, _usual(factors)))


def _longer(index: Index, time: Float[np.ndarray, " values"], value: Float[np.ndarray, " values"]) -> Index:
    """New values get the mean standard error, which leaves the weights of the old ones as they were."""
    se, stated = (
        None if old is None else np.append(old, np.full(len(time), index.se.mean()))
        for old in (index.se, index.stated_se)
    )
    factor = _with_usual(index.factor, len(time))
    return Index(np.append(index.time, time), np.append(index.value, value), se, factor, stated)


def first_year(data: Observations) -> int:
    """The first calendar year that the catches do not cover whole."""
    return math.floor(data.ends[-1] + SAME_TIME)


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


def _extended(data: Observations, fit: StateSpaceFit, timing: object, frame: Frame) -> Extended:
    calendar, origin, end, advice = fit._calendar, first_year(data), data.ends[-1], first_year(data) + frame.lead
    (starts, lengths), years, slots, added = _last_periods(data), np.arange(frame.years + frame.lead), [], {}
    rows = np.ceil(starts + 1 + lengths - origin - SAME_TIME).astype(int) - 1
    within = np.minimum(starts + 1 + lengths - origin - rows, lengths)
    # If every series has stopped, the latest are taken up again.
    latest = min(end, calendar.observed_times[calendar.series != CATCH].max() + 1)
    for series in (CATCH, EFFORT):
        if _goes_on(calendar.observed_times[calendar.series == series], latest) or series == CATCH:
            columns = starts + 1 + years[:, None], rows + years[:, None], len(slots) + np.arange(len(rows))
            added[series] = Added(*map(np.ravel, np.broadcast_arrays(*columns, 1 + years[:, None])))
            middles = np.clip(starts + 1 + lengths / 2 - origin - rows, 0, 1)
            slots += [_Slot(series, *row) for row in zip(middles, zip(lengths - within, within))]  # noqa: B905
    timed = data.timed(0.0 if isinstance(fit._likelihood, Annual) else timing)  # pyright: ignore[reportArgumentType]
    for series, name in enumerate(calendar.series_names[FIRST_INDEX:], FIRST_INDEX):
        if not _goes_on(true := timed[name].time, latest):
            continue
        (count, interval), grid = _pattern(true), calendar.grid
        shifts = interval * np.arange(1, len(years) + 4 + math.ceil(end - latest))[:, None]
        read = grid.origin + grid.h * grid.position(true[-count:] + shifts)
        row = np.floor(read - origin + SAME_TIME).astype(int)
        # It is known once the catches have passed it, or as far ahead of them as the real index is.
        ahead = np.ceil(np.maximum(true[-count:] + shifts - true[-1], read - advice) - SAME_TIME)
        known = np.maximum(np.minimum(np.floor(true[-count:] + shifts - end + SAME_TIME) + 1, ahead), 1).astype(int)
        columns = np.broadcast_arrays(
            data.indices[name].time[-count:] + shifts, row, len(slots) + np.arange(count), known
        )
        added[series] = Added(*(column[(row >= 0) & (known < frame.years)] for column in columns))
        slots += [_Slot(series, float(max(share, 0))) for share in (read - origin - row)[0]]
    return Extended(data, calendar.series_names, added, np.tile(lengths, len(years)), tuple(slots))


def _growing(first: Assessment, longer: Extended, frame: Frame) -> tuple[Growing, Setup]:
    """Its priors, and what is fixed, are those that the real fit ended with."""
    fit, settings = first.fit, plan_of(first.settings).settings._replace(padded=False)
    # Until they are simulated, the new values repeat the last real ones. They settle only the cold starts.
    setup, starts = prepared(longer.observations(_placeholders(longer, frame), frame.years + frame.lead), settings)
    whole, calendar, real = on_host(setup.likelihood), setup.calendar, on_host(fit._likelihood)
    place = np.array([real.parameters.labels.index(label) for label in whole.parameters.labels])
    given = whole.parameters.starting_at(real.parameters.values[place])
    whole = dataclasses.replace(whole, parameters=dataclasses.replace(given, fixed=real.parameters.fixed[place]))
    if not isinstance(whole, Annual):
        whole = dataclasses.replace(whole, first_mean=real.first_mean, first_spread=real.first_spread)
    sources, known = np.full(len(whole.observed_at), -1), np.zeros(len(whole.observed_at), int)
    for series, new in longer.added.items():
        mine = np.flatnonzero(calendar.series == series)
        if len(mine) and len(new.time):
            mine = mine[-len(new.time) :]
            sources[mine], known[mine] = new.row * len(longer.slots) + new.slot, new.known_from
    # The annual model's steps go by the year that they take, and the other's by the node that they lead to.
    begins = calendar.times[0] + calendar.h * (np.arange(len(whole.guess)) - (not isinstance(whole, Annual)))
    periods, per_year = longer.added[CATCH], round(1 / calendar.h)
    ends = fit._calendar.end + per_year * np.arange(frame.years)
    offset = begins[fit._calendar.end + (not isinstance(whole, Annual))] - periods.time[0]
    period = np.searchsorted(periods.time + offset, begins + SAME_TIME) - 1
    seen = np.where(known <= np.arange(frame.years)[:, None], whole.observed_at, 0).max(1)
    return Growing(
        whole,
        sources,
        np.where(period < 0, -1, (periods.row * len(longer.slots) + periods.slot)[period]),
        known,
        ends,
        1 + (ends if isinstance(whole, Annual) else np.maximum(ends, seen)),
        np.isin(whole.parameters.names, ["k"] * ("k" in calendar.defaults)),
        starts._replace(x=starts.x[:COLD_STARTS], guess=starts.guess[:COLD_STARTS]),
        calendar.floor,
    ), setup


def _placeholders(longer: Extended, frame: Frame) -> Record:
    data = longer.data
    columns = data.catch, np.asarray(data.effort), *(data.indices[name].value for name in longer.names[FIRST_INDEX:])
    last = [columns[slot.series][columns[slot.series] > 0][-1] for slot in longer.slots]
    return np.tile(last, (frame.rows, 1))


def _first_estimates(fit: StateSpaceFit, growing: Growing) -> Estimates:
    peak, labels = on_host(fit._peak), fit._likelihood.parameters.labels
    place = np.array([labels.index(label) for label in growing.whole.parameters.labels])
    return Estimates(
        peak.x[place],
        peak.covariance[np.ix_(place, place)],
        peak.at.extra.states[np.minimum(np.arange(len(growing.periods)), int(fit._likelihood.length) - 1)],
        peak.at.outputs[0].last,
        peak.slopes[0].last[place],
        peak.at.extra.last_covariance,
    )


def _has(fit: StateSpaceFit, name: str, series: int) -> bool:
    if series == EFFORT:
        return "s_effort" in fit.estimates
    return name in fit.indices or series == CATCH


def _errors(fit: StateSpaceFit, name: str, series: int) -> tuple[float, float, float]:
    """The standard deviation of a series' new values, the chance of an outlier, and how much wider that is."""
    data, value, likelihood = fit.data, {name: one.value for name, one in fit.estimates.items()}, fit._likelihood
    if isinstance(likelihood, Annual):  # Its sigma has the factors and the standard errors in it.
        return float((fit.catches if series == CATCH else fit.indices[name]).sigma), 0.0, 1.0
    if series >= FIRST_INDEX:
        spread = fit.indices[name].sigma * _usual(data.indices[name].factor)
        series = fit._calendar.series_names.index(name, FIRST_INDEX)
    else:
        spread = value[("sc", "s_effort")[series]] * _usual((data.catch_factor, data.effort_factor)[series])
    robust = likelihood.observed.robust
    if robust is None or not robust[np.flatnonzero(fit._calendar.series == series)[0]]:
        return spread, 0.0, 1.0
    return spread, 1 / (1 + value["robust_odds"]), 1 + value["robust_excess"]


def _q_name(fit: StateSpaceFit, name: str, series: int) -> str:
    names = fit._calendar.series_names[FIRST_INDEX:]
    return "q_effort" if series == EFFORT else numbered("q", len(names))[names.index(name)]


def _catchability(
    longer: Extended, own: StateSpaceFit, truth: StateSpaceFit | None, drawn: np.ndarray | None, replicates: int
) -> Catchability:
    """A truth that was fitted to an index gives each replicate its own q and b, which go with its biomass."""
    biomass, columns = np.interp(first_year(longer.data), own.times, own.biomass), []
    for series, *_ in longer.slots:
        name = longer.names[series]
        if series == CATCH:
            columns.append((0.0, 0.0, 1.0))
        elif truth is None or drawn is None or not _has(truth, name, series):
            b = 1.0 if series == EFFORT else own.estimates["b"].value
            columns.append((np.log(own.estimates[_q_name(own, name, series)].value * biomass**b), 0.0, b))
        else:
            labels, source = truth._likelihood.parameters.labels, getattr(truth._likelihood, "source", slice(None))
            b = np.exp(drawn[:, labels.index("b")]) if "b" in labels and series != EFFORT else 1.0
            columns.append((drawn[:, source][:, labels.index(_q_name(truth, name, series))], b, b))
    return Catchability(*(np.stack([np.broadcast_to(x, replicates) for x in part], 1) for part in zip(*columns)))  # noqa: B905


def made_ready(
    first: Assessment,
    frame: Frame,
    truth: StateSpaceFit | None,
    drawn: Float[np.ndarray, "replicates parameters"] | None,
    selectivity: dict[str, np.ndarray] | None,
    replicates: int,
) -> tuple[Production, Catchability, Extended]:
    """From the assessment of the real data. `drawn` are the parameters of each replicate, if the truth has a q."""
    fit, data = first.fit, first.fit.data
    if isinstance(fit._likelihood, Annual) and not data.indices:
        indices = {name: rows_of(index, index.value > 0) for name, index in data.abundance().items()}
        data = Observations(data.time, data.catch, indices, catch_factor=data.catch_factor, name=data.name)
    longer = _extended(data, fit, first.settings["index_timing"], frame)
    (growing, setup), named = _growing(first, longer, frame), [(longer.names[s], s) for s, *_ in longer.slots]
    errors = np.array([_errors(truth if truth and _has(truth, *one) else fit, *one) for one in named]).T
    series, timing, shares = map(np.array, zip(*longer.slots, strict=True))
    patterns = selectivity and np.array(
        [selectivity.get(name, 0 * next(iter(selectivity.values()))) for name, _ in named]
    )
    calendar, steps = setup.calendar, round(1 / setup.calendar.h)
    start = round((first_year(data) + frame.lead - fit.times[-1]) / calendar.h) + len(fit.times) - 1
    procedure = Production(
        frame,
        growing,
        _first_estimates(fit, growing),
        Slots(series, timing, shares.T, errors[0], errors[1:], patterns),  # pyright: ignore[reportArgumentType]
        start + steps * np.arange(frame.years),
        steps=steps,
        longest=steps * (frame.lead + min(frame.lag, frame.years - 1) + 1) + 2,
        heavy_tails=getattr((truth or fit)._likelihood, "heavy_tails", False),
    )
    return procedure, _catchability(longer, fit, truth, drawn, replicates), longer
