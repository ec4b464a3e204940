"""From observations and settings to the state-space likelihood."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.domains import OfSize
from jaxfish.core.errors import InputError, listing, require_choice
from jaxfish.core.forcing import Forcing
from jaxfish.core.interfaces import Stock
from jaxfish.core.limits import LIMITS, require_size
from jaxfish.core.model import parameters
from jaxfish.core.observations import (
    GIVE_LENGTHS,
    Index,
    Observations,
    known,
    relative_errors,
    rows_of,
    series_named,
    usable,
    values_of,
)
from jaxfish.core.parameters import Parameters, Prior, checked_prior, traced_or_number
from jaxfish.core.series import is_catch_per_effort, missing_periods, series_names, timing_notes
from jaxfish.core.tracing import constant, is_traced, namespace
from jaxfish.estimate import forcing as forced
from jaxfish.estimate.likelihood import SAME_TIME, bucket, numbered, outline, padded
from jaxfish.estimate.names import by_number
from jaxfish.estimate.state_space.model import (
    CATCH,
    DRAWN,
    ERRORS,
    FIRST_INDEX,
    RUNNING,
    Continuous,
    Observed,
    StateSpace,
    Step,
)
from jaxfish.solve.schemes import scheme_of

INITIAL = ("initial_depletion", "initial_f")
_MOST_STATES, _LONGEST = LIMITS["states"].most, LIMITS["assessed years"].most
_LEAST_NODES, LEAST_OBSERVATIONS, LEAST_SLOTS = 96 * 16 + 8, 256, 12
_LEAST_CATCHES, LEAST_VALUES = 5, 2
FIRST_PRIOR, _RATIO_PRIOR = (math.exp(-0.2234), 10.0), (1.0, 2.0)  # SPiCT's defaults.
_OFF = 10.0  # The log standard deviation that SPiCT leaves on a default prior that is turned off.
_STARTS = {"b": 1.0, "robust_odds": 19.0, "robust_excess": 14.0}
_FAR_OUTSIDE = 10  # Years between an index and the nearest catch.
_PINNED = 1e-3  # The log standard deviation that stands for a fixed first state.


class Settings(NamedTuple):
    free: str | Iterable[str]
    """Of the stock's fields. The errors are all estimated, unless they are `fixed`."""
    priors: Mapping[str, Prior | str | None]
    fixed: Mapping[str, float]
    index_timing: float | Mapping[str, float] = 0.0
    """A share of the year, or one for each index by name."""
    heavy_tails: bool = False
    selectivity: Array | OfSize | None = None
    robust: Sequence[str] = ()
    """The series whose errors are a mixture of two normals."""
    spin_up: float = 0.0
    steps_per_year: int = 16
    first_conventions: bool = False
    """As a saved assessment of version 1 meant its data and priors: each index value at the grid point before it and
    only within the catch years, and a prior on alpha for the first index alone."""
    annual: bool = False
    """Whether the model is the annual one, which alone has the next two."""
    added_error: Numeric | None = None
    shared: Sequence[str] = ()
    forcing: Forcing | None = None
    padded: bool = True
    """Whether the arrays may be padded, so that other series share the compiled program."""


class Cut(NamedTuple):
    """The data that a peel or a hindcast keeps: catches that have ended, and index values taken before a time."""

    catches: float = math.inf
    indices: float = math.inf

    def kept(self, data: Observations) -> np.ndarray:
        return data.ends <= self.catches + SAME_TIME


class Grid(NamedTuple):
    """As SPiCT lays it: from the first observation of any kind, less any spin-up."""

    origin: float
    h: float
    nearest: bool

    def position(self, time: Float[np.ndarray, "..."] | float) -> Int[np.ndarray, "..."]:
        """Of an index value: the nearest point, and the earlier in a tie."""
        steps = (time - self.origin) / self.h
        return (np.ceil(steps - 0.5 - SAME_TIME) if self.nearest else np.floor(steps + SAME_TIME)).astype(int)


@dataclasses.dataclass(frozen=True, eq=False)
class Calendar:
    """When everything happens, and what it is called. None of it is ever traced."""

    times: Float[np.ndarray, " nodes"]
    h: float
    fished: Bool[np.ndarray, " nodes"]
    """False in a closure."""
    first_node: int
    """The chain's node at the first of `times`."""
    end: int
    """The position in `times` at which the last catch period ends."""
    series_names: tuple[str, ...]
    series: Int[np.ndarray, " observations"]
    observed_times: Float[np.ndarray, " observations"]
    """For a catch or an effort, the start of its period."""
    names: tuple[str, ...]
    """Of the quantities that these data have a use for."""
    free: Int[np.ndarray, " free"]
    """The positions of the parameters that are estimated."""
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    grid: Grid
    floor: float = 0.0
    """The share of the unfished biomass below which a step is not allowed to go."""
    defaults: tuple[str, ...] = ()
    """In the annual model, the quantities that have their default priors."""

    @property
    def nodes(self) -> slice:
        return slice(self.first_node, self.first_node + len(self.times))

    @property
    def last_fished(self) -> int:
        """The chain's last node within the catches, at which status is read."""
        return self.first_node + self.end - 1

    def label(self, series: int) -> str:
        name = self.series_names[series]
        return f"{name} (index)" if series >= FIRST_INDEX and name in self.series_names[:FIRST_INDEX] else name

    @property
    def unseen_years(self) -> float:
        """Before the first index value or effort."""
        return float(self.observed_times[self.series != CATCH].min(initial=self.times[-1]) - self.times[0])


class Setup(NamedTuple):
    likelihood: StateSpace
    calendar: Calendar
    data: Observations
    settings: Settings


def _error_names(indices: int) -> tuple[str, ...]:
    return (*ERRORS, *numbered("q", indices), *numbered("si", indices))


def _ratio_names(indices: int) -> tuple[str, ...]:
    return ("beta", "beta_effort", *numbered("alpha", indices))


def checked_parameters(
    stock: Stock, settings: Settings, indices: int, effort: bool, slots: int
) -> tuple[Parameters, list[str]]:
    """The parameters with their priors and fixed values, and the names of the quantities that are in use."""
    points, own = (
        outline(stock).reference_points,
        Parameters.of(stock, settings.free, element_names=stock.element_names),
    )
    errors = _error_names(slots)
    if same := set(own.labels) & {*errors, *_ratio_names(slots), *INITIAL, "biomass", "f"}:
        raise InputError(f"The state-space method has its own {listing(sorted(same))}. Rename the stock's field.")
    derived = *(name for name in points if name not in own.labels), *_ratio_names(slots)
    unused = ["effort"] * (not effort) + ["robust"] * (not settings.robust)
    fields = [*own.labels, *(name for name in _error_names(indices) if not any(word in name for word in unused))]
    names = [*fields, *derived[: len(derived) - slots + indices]]
    names = [name for name in names if effort or name != "beta_effort"]
    defaults = stock.default_priors() | dict.fromkeys(_ratio_names(indices), _RATIO_PRIOR)
    priors = {name: prior for name, prior in defaults.items() if name in names}
    for name, prior in settings.priors.items():
        require_choice("The name of a prior", name, list(dict.fromkeys([*names, *INITIAL, *own.prior_keys])))
        priors[name] = meant(prior, defaults.get(name))
        require_free(name, prior, settings.fixed)
    for name in settings.fixed:
        require_choice("A name in fixed", name, [*fields, *INITIAL])
    fixed = {name: traced_or_number(f"The fixed value of {name}", value) for name, value in settings.fixed.items()}
    start = [fixed.get(name, _STARTS.get(name, math.exp(-1.6))) for name in errors]
    every = own.with_setting("errors", errors, namespace(start).array(start), derived)
    every = every.with_priors({name: prior for name, prior in priors.items() if name not in INITIAL})
    values = [fixed.get(name, value) for name, value in zip(every.labels, every.values, strict=True)]
    return every.starting_at(namespace(values).array(values)), names


def require_free(name: str, prior: Prior | str | None, fixed: Mapping[str, Numeric]) -> None:
    if not isinstance(prior, str | None) and name in fixed:
        word = "shape" if name == "n" else name
        raise InputError(f"{name} has a prior but is fixed at {fixed[name]:g}. Set {word} to free.")


def meant(prior: Prior | str | None, default: Prior | None) -> Any:
    """A prior, with the words "off" and "none" spelled out."""
    off = default and (default[0], _OFF)
    return {"off": off, "none": None}.get(prior.lower(), prior) if isinstance(prior, str) else prior


def numbered_settings(stock: Stock, settings: Settings, used: Sequence[str], every: Sequence[str]) -> Settings:
    """With each index's priors and fixed values under its number. A prior on plain alpha is for them all."""
    if {"q", "si", "alpha"} & parameters(stock).keys():
        return settings
    priors = dict(settings.priors)
    if "alpha" in priors and not settings.first_conventions:
        priors = {"alpha[*]": priors.pop("alpha")} | priors
    fixed = by_number("fixed", settings.fixed, used, every)
    return settings._replace(priors=by_number("priors", priors, used, every), fixed=fixed)


def first_priors(settings: Settings) -> dict[str, Float[EitherArray, "2"]]:
    """The likelihood's `first_mean` and `first_spread`."""
    priors = []
    for name in INITIAL:
        if (prior := meant(settings.priors.get(name, FIRST_PRIOR), FIRST_PRIOR)) is None:
            raise InputError(f"{name} needs some prior. Give a wide one, such as (0.8, 10).")
        priors.append(checked_prior(name, (settings.fixed[name], _PINNED) if name in settings.fixed else prior))
    medians, spreads = (xp := namespace(priors)).array(priors).T
    return {"first_mean": xp.log(medians), "first_spread": spreads}


def set_up(stock: Stock, data: Observations, settings: Settings, cut: Cut = Cut()) -> Setup:  # noqa: B008
    """With a `cut`, the arrays keep the shapes of the whole data's, and hold nothing of what it drops."""
    states, plain, kept = _states(stock), known(data), cut.kept(data)
    indices, effort, warnings = _usable(data, settings)
    grid, before, last = _grid(data, indices, settings)
    h, first = grid.h, float(data.time[0]) - before * grid.h
    starts = before + data.periods() * round(data.step / h)
    ends = starts + np.round(data.lengths / h).astype(int)
    # Padding lets other series share the compiled program. None will under `jit`, and with many states it is costly.
    roomy = settings.padded and states == 1 and not is_traced(constant((stock, settings, values_of(data))))
    slots = bucket(len(indices), LEAST_SLOTS) if roomy else max(len(indices), 1)
    by_name = numbered_settings(stock, settings, list(indices), list(data.indices))
    given, names = checked_parameters(stock, by_name, len(indices), effort, slots)
    caught = catches_above_zero(data, cut)
    totals = [(caught, Index(first + h * starts, data.catch, None, data.catch_factor))]
    if effort:
        totals.append((caught & (plain.effort > 0), Index(first + h * starts, data.effort, None, data.effort_factor)))  # pyright: ignore
    columns = [_column(series, rows_of(rows, used), ends[used]) for series, (used, rows) in enumerate(totals, CATCH)]
    most = sum(len(column.time) for column in columns) + (~kept).sum() * len(totals)
    for series, whole in enumerate(indices.values(), FIRST_INDEX):
        index, most = rows_of(whole, whole.time < cut.indices - SAME_TIME), most + len(whole.time)
        columns.append(_column(series, index, grid.position(index.time)))
    series, time, node, log_value, weight = (
        namespace(parts).concatenate(parts) for parts in zip(*columns, strict=True)
    )
    order, end = np.lexsort((time, node)), int(ends[kept][-1])  # As they become known.
    length, lead = max(end, node.max()) + 1, int(states > 1)
    longest = max(ends[-1] + round(1 / h), last) + 2 + lead
    nodes, room = (bucket(longest, _LEAST_NODES), bucket(most, LEAST_OBSERVATIONS)) if roomy else (longest, most)
    leaving = np.arange(nodes) - lead - 1  # The position in the times that each step starts from.
    within = np.minimum(leaving, end - 1)  # A closure in the last period goes on.
    row = np.searchsorted(starts, within, "right") - 1
    closed = (row >= 0) & (within < ends[row]) & (plain.catch[row] == 0)
    new_year = np.floor(first + h * (leaving + 1) + SAME_TIME) > np.floor(first + h * leaving + SAME_TIME)
    kind = np.where(leaving < 0, np.arange(nodes) + DRAWN, RUNNING)
    continues = (leaving > 0) & ~np.isin(leaving, [*starts, *ends])
    by_step = forced.by_step(settings.forcing, data, first + h * leaving)
    unseen = {name for i, name in enumerate(numbered("q", len(indices)), FIRST_INDEX) if i not in series}
    estimated = set(names) - {*by_name.fixed, *unseen} - (set() if indices else {"b"})
    free, labels = np.array([name in estimated for name in given.labels]), ("catch", "effort", *indices)
    observed = (series, log_value, weight, *([_robust(settings, data, labels)[series]] if settings.robust else []))
    likelihood = Continuous(
        parameters=dataclasses.replace(given, fixed=~free),
        usable=usable(data) & forced.usable(settings.forcing, stock, state_space=True),
        steps=Step(kind, (leaving >= 0) & ~closed, continues, new_year, by_step),
        observed=Observed(*(padded(part[order], room) for part in observed)),
        observed_at=padded(node[order] + lead, room, nodes),
        length=np.asarray(length + lead),
        h=np.asarray(h),
        **first_priors(settings),
        selectivity=settings.selectivity,
        guess=np.zeros((nodes, states + 1 + len(totals))),
        totals=len(totals),
        heavy_tails=settings.heavy_tails,
    )
    about = labels, series[order], time[order], tuple(names), np.flatnonzero(free)
    assumed = *timing_notes(data, settings.index_timing, indices), *forced.assumptions(settings.forcing)
    notes = (*warnings, *_notes(plain, settings)), assumed
    calendar = Calendar(first + h * np.arange(length), h, ~closed[lead + 1 :][:length], lead, end, *about, *notes, grid)
    return Setup(likelihood, calendar, data, settings)


def catches_above_zero(data: Observations, cut: Cut) -> Bool[np.ndarray, " periods"]:
    if (count := (caught := cut.kept(data) & (known(data).catch > 0)).sum()) < _LEAST_CATCHES:
        raise InputError(f"There are {count} catches above zero. Give {_LEAST_CATCHES} or more.")
    return caught


def _grid(data: Observations, indices: dict[str, Index], settings: Settings) -> tuple[Grid, int, int]:
    """And the positions of the first catch's start and of the last observation."""
    h = data.step / math.ceil(settings.steps_per_year * data.step - SAME_TIME)
    times = np.concatenate([data.time[:1], data.ends[-1:], *(index.time for index in indices.values())])
    if np.ptp(times) + settings.spin_up > _LONGEST:
        span = f"The data run from {times.min():g} to {times.max():g}" + ", with a spin_up" * bool(settings.spin_up)
        raise InputError(f"{span}, but the limit is {_LONGEST} years. Check the years.")
    require_size("fitted steps", {"years": math.ceil(np.ptp(times) + settings.spin_up), "steps_per_year": round(1 / h)})
    grid = Grid(float(times.min()) - h * round(settings.spin_up / h), h, not settings.first_conventions)
    return grid, math.floor((times[0] - grid.origin) / h + SAME_TIME), int(grid.position(times).max())


def _robust(settings: Settings, data: Observations, labels: Sequence[str]) -> Bool[np.ndarray, " series"]:
    chosen = {series_named("robust", name, [*series_names(data), "*"]) for name in settings.robust}
    return np.array([bool(chosen & {label, "*"}) for label in labels])


class _Column(NamedTuple):
    series: Int[np.ndarray, " values"]
    time: Float[np.ndarray, " values"]
    node: Int[np.ndarray, " values"]
    log_value: Float[EitherArray, " values"]
    weight: Float[np.ndarray, " values"]


def _column(series: int, rows: Index, node: Int[np.ndarray, " values"]) -> _Column:
    logs = namespace(rows.value).log(rows.value)
    return _Column(np.full(len(node), series), rows.time, node, logs, 1 / relative_errors(rows))


def _states(stock: Stock) -> int:
    count = outline(stock).states
    if count > _MOST_STATES or scheme_of(stock).is_costly or not stock.has_steady_state:
        raise InputError(
            f"The state-space method needs a stock with an unfished steady state, no size grid, and {_MOST_STATES} "
            f'states at most. {type(stock).__name__} is not one. Use method="ode".'
        )
    return count


def _usable(data: Observations, settings: Settings) -> tuple[dict[str, Index], bool, list[str]]:
    """The indices at their true times, whether effort is used, and a warning for each part that is left out."""
    if not data.indices and data.effort is None:
        raise InputError("There is no index or effort, and catch alone cannot give status. Add one of them.")
    kept, warnings, plain, first, end = {}, [], known(data), data.time[0], data.ends[-1]
    for name, given in (data.timed(settings.index_timing) if data.indices else {}).items():
        reach = (0, 1) if settings.first_conventions else (_FAR_OUTSIDE, _FAR_OUTSIDE)
        near = (given.time >= first - reach[0] - SAME_TIME) & (given.time <= end + reach[1] + SAME_TIME)
        # An index with no value near the catches has the wrong years.
        dropped = settings.first_conventions or not near.any()
        if not near.all():
            warnings.append(
                f'Index "{name}" lies outside the catch years in {listing(data.indices[name].time[~near])}, and '
                f"{'is left out' if dropped else 'F is unknown'} there. Check its years, or add the catches for them."
            )
        if len((index := rows_of(given, near | (not dropped))).time) >= LEAST_VALUES:
            kept[name] = index
        elif len(index.time) or not len(given.time):
            warnings.append(too_short(name, index))
    effort = plain.effort is not None and int(((plain.effort > 0) & (plain.catch > 0)).sum()) >= LEAST_VALUES
    if effort and (same := [name for name in kept if is_catch_per_effort(plain, name)]):
        effort = False
        warnings.append(f'Index "{same[0]}" is the catch over the effort, so the effort is not counted again.')
    if not kept and not effort:
        raise InputError(" ".join([*warnings, "No index or effort is left to fit. Each needs two values or more."]))
    return kept, effort, warnings


def too_short(name: str, index: Index) -> str:
    if len(index.time):
        return f'Index "{name}" has one value, which shows no trend, and is left out. Add more years.'
    return f'Index "{name}" has no value in these years, and is left out.'


def _notes(data: Observations, settings: Settings) -> Sequence[str]:
    periods, notes = data.periods(), []
    if data.step < 1 and data._lengths is None and not settings.first_conventions:
        gaps = np.diff(periods)
        for i in np.flatnonzero((gaps[:-2] > 1) & (gaps[:-2] == gaps[1:-1]) & (gaps[:-2] == gaps[2:])):
            raise InputError(
                f"The catch periods seem to differ in length: they are {gaps[i] * data.step:g} years apart from "
                f"{data.time[i]:g}, and {data.step:g} elsewhere. To say which is meant, {GIVE_LENGTHS}"
            )
    if len(missing := missing_periods(data)):
        notes.append(f"The catch is missing for {listing(missing)}. F is taken to run on through the gap.")
    if (short := data.lengths < 1).any():
        seasons = np.unique(periods[short] % round(1 / data.step), return_inverse=True)[1]
        by_season = np.bincount(seasons, data.catch_rate[short]) / np.bincount(seasons)
        if by_season.max() > 1.5 * by_season.min():
            notes.append(
                "The catches are seasonal and the model's F is not, so F/Fmsy may be the last season's. "
                "Compare a fit to yearly totals."
            )
    return [*data.warnings, *notes]
