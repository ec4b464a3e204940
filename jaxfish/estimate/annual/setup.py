"""From observations and settings to the annual model's likelihood, and to the starts of its search."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.errors import InputError, listing
from jaxfish.core.interfaces import Stock
from jaxfish.core.limits import require_size
from jaxfish.core.observations import Index, Observations, known, rows_of, usable, values_of
from jaxfish.core.series import missing_periods
from jaxfish.core.tracing import constant, is_traced, namespace, on_host
from jaxfish.estimate import forcing as forced
from jaxfish.estimate.annual import priors
from jaxfish.estimate.annual.model import ERRORS, FLOOR, Annual, Year
from jaxfish.estimate.likelihood import SAME_TIME, bucket, outline, padded
from jaxfish.estimate.names import numbered
from jaxfish.estimate.state_space import search
from jaxfish.estimate.state_space import setup as common
from jaxfish.estimate.state_space.model import FIRST_INDEX, Observed
from jaxfish.estimate.state_space.setup import Calendar, Cut, Grid, Settings, Setup
from jaxfish.solve.schemes import scheme_of

_LEAST_NODES = 104
_BLANK_SE = 0.3
_ADDED_ALONE, _ADDED_TO_SE = 0.1, 0.001


def set_up(stock: Stock, data: Observations, settings: Settings, cut: Cut = Cut()) -> Setup:  # noqa: B008
    """With a `cut`, the arrays keep the shapes of the whole data's, and hold nothing of what it drops."""
    _require_suited(stock, data)
    caught, grid = common.catches_above_zero(data, cut), Grid(float(data.time[0]), 1.0, False)
    years, end = (int(grid.position(time)) for time in (data.ends[-1], data.ends[cut.kept(data)][-1]))
    require_size("assessed years", {"years of catch": years})
    whole, warnings = _usable(data, grid, years)
    indices = [rows_of(index, index.time < cut.indices - SAME_TIME) for index in whole.values()]
    # Padding lets other series share the compiled program. None will under `jit`.
    sizes = years + 1, sum(len(index.time) for index in whole.values()), len(whole)
    if settings.padded and not is_traced(constant((stock, settings, values_of(data)))):
        sizes = map(bucket, sizes, (_LEAST_NODES, common.LEAST_OBSERVATIONS, common.LEAST_SLOTS))
    (nodes, room, slots), every = sizes, list(data.abundance())
    by_number = common.numbered_settings(stock, settings, list(whole), every)
    follows, largest = priors.leaders(settings.shared, list(whole), every), data.catch_rate[caught].max()
    chosen = priors.chosen(stock, by_number, len(whole), slots, largest, follows, _unseen(indices, follows))
    has_errors, given = any(index.se is not None for index in whole.values()), chosen.parameters
    added = (_ADDED_TO_SE if has_errors else _ADDED_ALONE) if settings.added_error is None else settings.added_error
    added = priors.nonnegative("added_error", added)
    columns = [_column(FIRST_INDEX + i, index, added, has_errors) for i, index in enumerate(indices)]
    series, time, log_value, weight, variance = (namespace(x).concatenate(x) for x in zip(*columns, strict=True))
    if not is_traced(variance) and (exact := (variance == 0) & (chosen.adds_si[series - FIRST_INDEX] == 0)).any():
        name = list(whole)[series[exact][0] - FIRST_INDEX]
        raise InputError(f'Index "{name}" has no error at all, with si and added_error both 0. Raise one of them.')
    units = [column[2].sum() / max(len(column[2]), 1) - namespace(largest).log(largest) for column in columns]
    order, before = np.argsort(time, kind="stable"), len(given.labels) - 2 * slots
    likelihood = Annual(
        parameters=given,
        usable=usable(data) & forced.usable(settings.forcing, stock, state_space=True),
        steps=(steps := _years(data, by_number, grid, end, nodes)),
        observed=Observed(
            padded(series[order], room, FIRST_INDEX), *(padded(x[order], room) for x in (log_value, weight))
        ),
        observed_at=padded(grid.position(time[order]), room, nodes),
        length=np.asarray(end + 1),
        guess=np.zeros((nodes, 3)),
        known_variance=padded(variance[order], room, 1.0),
        adds_si=chosen.adds_si,
        end=np.asarray(end),
        source=chosen.source,
        gamma=chosen.gamma,
        log_highest=chosen.log_highest,
        uniform=chosen.uniform,
        log_unit=namespace(units).pad(namespace(units).array(units), (before, 2 * slots - len(units))),
    )
    about = ("catch", "effort", *whole), series[order], time[order], chosen.names, np.flatnonzero(~given.fixed)
    notes = (*warnings, *data.warnings), _assumptions(settings, added, chosen.defaults)
    times, fished = grid.origin + np.arange(end + 1.0), steps.fished[: end + 1] > 0
    calendar = Calendar(times, 1.0, fished, 0, end, *about, *notes, grid, FLOOR, tuple(chosen.defaults))
    return Setup(likelihood, calendar, data, settings)


def _require_suited(stock: Stock, data: Observations) -> None:
    if outline(stock).states != 1 or scheme_of(stock).is_costly or not stock.has_steady_state:
        raise InputError(
            "The annual state-space method needs a stock that is one biomass, with an unfished steady state. "
            f'{type(stock).__name__} is not one. Use method="ode", or "state-space" for one with several states.'
        )
    if data.step != 1:
        raise InputError(
            f"The annual state-space method takes one catch a year, but some periods are {data.step:g} years long. "
            'Add them up by year, or use method="state-space".'
        )
    if data.time[0] % 1:
        raise InputError(
            f"The annual state-space method takes whole years, but the catches begin at {data.time[0]:g}. "
            "Label each fishing year, and its index values, with the year in which it begins."
        )
    if len(missing := missing_periods(data)):
        raise InputError(
            f"The catch is missing for {listing(missing)}, but the annual state-space method takes it as known. "
            'Give it, with 0 for a closure, or use method="state-space".'
        )


def _usable(data: Observations, grid: Grid, years: int) -> tuple[dict[str, Index], list[str]]:
    """The indices, timed at the start of their years, and a warning for each part that is left out or made up."""
    kept, warnings = {}, []
    for name, given in data.abundance().items():
        node = grid.position(given.time)
        if not (inside := (node >= 0) & (node <= years)).all():
            warnings.append(
                f'Index "{name}" lies outside the catch years in {listing(given.time[~inside])}, and is left out '
                "there. Check its years, or add the catches for them."
            )
        index = rows_of(dataclasses.replace(given, time=grid.origin + node), inside)
        if len(index.time) >= common.LEAST_VALUES:
            kept[name] = index
        elif len(index.time) or not len(given.time):
            warnings.append(common.too_short(name, index))
    if not kept:
        raise InputError(
            " ".join([*warnings, "There is no index to fit, and catch alone cannot give status. Add one."])
        )
    if 0 < len(bare := [f'"{name}"' for name, index in kept.items() if index.se is None]) < len(kept):
        warnings.append(
            f"{listing(bare)} has no standard errors, though other indices have. Each of its values is given "
            f"{_BLANK_SE}, as a blank is. Add a column of errors to set them."
        )
    if data.indices and data.effort is not None:
        warnings.append("The annual state-space method does not use the effort. Give catch per effort as an index.")
    return kept, warnings


def _unseen(indices: Sequence[Index], follows: dict[str, str]) -> set[str]:
    """The parameters of indices that a cut has emptied."""
    own = [
        (name, len(index.time))
        for kind in ("q", "si")
        for name, index in zip(numbered(kind, len(indices)), indices, strict=True)
    ]
    return {name for name, _ in own} - {follows.get(name, name) for name, count in own if count}


def _column(series: int, index: Index, added: Numeric, has_errors: bool) -> tuple[EitherArray, ...]:
    ones, se = np.ones(len(index.time)), index.se if index.stated_se is None else index.stated_se
    se = _BLANK_SE * has_errors * ones if se is None else np.nan_to_num(se, nan=_BLANK_SE)
    weight = ones if index.factor is None else 1 / index.factor
    return np.full(len(ones), series), index.time, namespace(index.value).log(index.value), weight, se**2 + added**2


def _years(data: Observations, settings: Settings, grid: Grid, end: int, nodes: int) -> Year:
    """A catch for several years, as an interim one may be, is spread evenly over them."""
    sc, factors = priors.nonnegative("The fixed value of sc", settings.fixed.get("sc", 0.0)), data.catch_factor
    if factors is not None and (factors != 1).any() and not is_traced(sc) and sc == 0:
        raise InputError(
            "The catch has error factors, but the annual state-space method takes it as exact. "
            "Give it an error to scale, as with --fix sc=0.1, or leave the factors out."
        )
    rows = np.searchsorted(grid.position(data.time), np.arange(nodes).clip(max=end - 1), "right") - 1
    fished, positive = known(data).catch[rows] > 0, np.flatnonzero(known(data).catch > 0)
    rates = data.catch_rate[positive[(np.searchsorted(positive, rows, "right") - 1).clip(0)]]
    spread, times = sc * (np.ones(nodes) if factors is None else factors[rows]), grid.origin + np.arange(nodes)
    return Year(namespace(rates).log(rates), spread, 1.0 * fished, forced.by_step(settings.forcing, data, times))


def _assumptions(settings: Settings, added: Numeric, defaults: dict[str, tuple[Numeric, float]]) -> tuple[str, ...]:
    said = ["Each index value is compared with the biomass at the start of its year, and F is the harvest rate C/B."]
    said += [f"added_error is {added:g}, by default."] if settings.added_error is None else []
    if defaults and not is_traced(defaults):
        each = "; ".join(f"{name} {median:.4g}, {spread:.3g}" for name, (median, spread) in defaults.items())
        said.append(f"These priors are defaults (median, log s.d.): {each}. They inform the result, so give your own.")
    return *said, *forced.assumptions(settings.forcing)


def starts(setup: Setup, reach: Sequence[float] | None = None) -> search.Starts:
    """The stock's parameters do not start at their priors, where a small K could not give the catches."""
    likelihood, series = on_host(constant(setup.likelihood)), setup.calendar.series
    xp, given, own = namespace(likelihood), likelihood.parameters, likelihood.own
    informed = (given.prior_precision[: len(given.labels)] > 1) & (np.arange(len(given.labels)) >= own)
    x, level, log_unfished, metric = search.spread_out(likelihood, reach, informed)
    # At the floor the states have no slope to follow, so they start with more fish than each catch takes.
    needed = likelihood.steps.log_catch[None] + math.log(1.5) - log_unfished[:, None]
    log_p, columns = xp.maximum(level[:, None], needed), list(x.T)
    places = likelihood.source[own + len(ERRORS) - FIRST_INDEX + series]
    for i in set(places):
        mine = np.flatnonzero(places == i)
        seen = log_p[:, setup.calendar.grid.position(setup.calendar.observed_times[mine])].mean(1) + log_unfished
        columns[i] = xp.where(
            given.fixed[i] | informed[i], columns[i], likelihood.observed.log_value[mine].mean() - seen
        )
    return search.Starts(xp.stack(columns, 1), log_p[..., None] * np.eye(3)[None, :1], metric)
