"""Catches, abundance indices and effort, joined by time."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxfish.core import doors
from jaxfish.core.arrays import Condition, EitherArray
from jaxfish.core.errors import InputError, listing, require_choice, require_number
from jaxfish.core.status import Status
from jaxfish.core.tracing import is_traced, namespace

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

_TIME_SLACK = 0.1  # The share of a period by which a rounded time, such as 1990.08, may miss its place.
GIVE_LENGTHS = "give the length of each in years, in a column headed dtc or as lengths=."


@dataclasses.dataclass(frozen=True, eq=False)
class Index:
    """An abundance index with its own times.

    Attributes:
        time: When each value was taken, in years.
        value: The index, with NaN where it is missing.
        se: The standard error of each value's logarithm, or None. It sets the values' relative weights.
        factor: What each value's standard deviation is multiplied by, as given, or None. It is SPiCT's `stdevfacI`.
        stated_se: Where `se` has stand-ins for errors that were blank or zero, the errors as stated, with NaN for a
            blank. The annual state-space model takes these.
    """

    time: Any
    value: Any
    se: Any = None
    factor: Any = None
    stated_se: Any = None


class Observations:
    """The data on one stock: sorted, checked, and with missing values left out.

    Args:
        time: The start of each catch period, in years.
        catch: The catch in each period. NaN is missing, and zero is a closure.
        indices: An `Index`, an array with one value for each time, or a mapping from names to either.
        effort: The effort in each period. A fit uses catch per effort if there is no index.
        step: The length of a period in years. By default it comes from `time`, and is 1 at most.
        lengths: The length of each period in years, where they differ. It is SPiCT's `dtc`.
        catch_factor: What each catch's standard deviation is multiplied by, and `effort_factor` each effort's.
        name: The stock's name.
        notes: How the data were read.

    Attributes:
        warnings: What was left out, and why.
        step_known: False where a file did not say how long its rows are.
    """

    status = Status.named("ok")
    ok = True
    step_known = True
    _known: "Observations | None" = None

    def __init__(
        self,
        time: ArrayLike,
        catch: ArrayLike,
        indices: "Mapping[str, Index | ArrayLike] | Index | ArrayLike | None" = None,
        *,
        effort: ArrayLike | None = None,
        step: float | None = None,
        lengths: ArrayLike | None = None,
        catch_factor: ArrayLike | None = None,
        effort_factor: ArrayLike | None = None,
        name: str = "",
        notes: Iterable[str] = (),
    ) -> None:
        times = _times("time", time)
        catches = _amounts("catch", catch, times)
        if np.isnan(catches).all() and (len(catches) or not indices):
            raise InputError("catch has no values. Give the catch for each year.")
        kept = _sorted_rows(times, ~np.isnan(catches))
        self.name, self.notes = name, tuple(notes)
        self.time, self.catch = times[kept], catches[kept]
        self.effort = None if effort is None else _amounts("effort", effort, times)[kept]
        self.step = _step(self.time) if step is None else require_number("step", step)
        self.catch_factor = _positive("The error factor of the catch", catch_factor, times, kept, blank=1.0)
        self.effort_factor = _positive("The error factor of the effort", effort_factor, times, kept, blank=1.0)
        self._lengths = _positive("The length of the catch period (dtc)", lengths, times, kept)
        if self._lengths is not None and len(kept):
            self.step = _common_step(self.time, self._lengths)
            self._lengths = self.step * np.round(self._lengths / self.step)
        self.indices: dict[str, Index] = {}
        self.warnings: tuple[str, ...] = ()
        named = indices if isinstance(indices, Mapping) else {} if indices is None else {"index": indices}
        for label, index in named.items():
            self._add(str(label), index if isinstance(index, Index) else Index(times, index))

    def _add(self, label: str, index: Index) -> None:
        field = f'index "{label}"'
        times = _times(f"time of {field}", index.time)
        values = _amounts(field, index.value, times)
        if (values == 0).any():
            zeros = listing(np.sort(times[values == 0]))
            self.warnings += (f'Index "{label}" is zero in {zeros}. Zero has no log, so it is left out.',)
        kept = _sorted_rows(times, values > 0)
        se = None if index.se is None else _amounts(f"standard error of {field}", index.se, times)[kept]
        if se is not None and not (se > 0).all():
            raise InputError(
                f"The standard error of {field} is missing or zero in {listing(times[kept][~(se > 0)])}. "
                "Give one above zero for every value, or none at all."
            )
        if len(kept):
            factor = _positive(f"The error factor of {field}", index.factor, times, kept, blank=1.0)
            stated = (
                None if index.stated_se is None else _amounts(f"stated_se of {field}", index.stated_se, times)[kept]
            )
            self.indices[label] = Index(times[kept], values[kept], se, factor, stated)

    @property
    def lengths(self) -> np.ndarray:
        """The length of each catch period, in years. Each is a whole number of `step`s."""
        return np.full(len(self.time), self.step) if self._lengths is None else self._lengths

    @property
    def ends(self) -> np.ndarray:
        """The time at which each catch period ends."""
        return self.time[0] + self.periods() * self.step + self.lengths

    @property
    def catch_rate(self) -> Any:
        """The catch per year in each period."""
        return self.catch / self.lengths

    def with_values(
        self,
        catch: ArrayLike | None = None,
        indices: Mapping[str, ArrayLike] | None = None,
        effort: ArrayLike | None = None,
    ) -> "Observations":
        """The same times with other values, which may be traced. `indices` maps a name to its values.

        Traced values cannot change which rows a fit uses. So one that is missing or negative gives the status
        "bad_input", and so does a zero that would add or remove a row.
        """
        if not isinstance(indices, Mapping | None):
            raise InputError(f"indices must map each name to its values. The names are: {listing(self.indices)}.")
        if effort is not None and self.effort is None:
            raise InputError("These data have no effort to replace. Give it to Observations.")
        new = copy.copy(self)
        new.catch = self.catch if catch is None else _replacing("catch", catch, self.time)
        new.effort = self.effort if effort is None else _replacing("effort", effort, self.time)
        new.indices = dict(self.indices)
        for name, values in (indices or {}).items():
            require_choice("A name in indices", name, list(self.indices))
            old = self.indices[name]
            new.indices[name] = dataclasses.replace(old, value=_replacing(f'index "{name}"', values, old.time))
        if is_traced(values_of(new)):
            new._known = known(self)
            return new
        options = {"effort": new.effort, "step": self.step, "name": self.name, "notes": self.notes}
        options |= {"lengths": self._lengths, "catch_factor": self.catch_factor, "effort_factor": self.effort_factor}
        checked = Observations(self.time, new.catch, new.indices, **options)
        checked.step_known, checked.warnings = self.step_known, (*self.warnings, *checked.warnings)
        return checked

    def periods(self) -> np.ndarray:
        """How many `step`s after the first each catch period begins."""
        exact = (self.time - self.time[0]) / self.step
        numbers = np.round(exact).astype(int)
        astray = np.abs(exact - numbers) > _TIME_SLACK
        astray[1:] |= np.diff(numbers) < np.round(self.lengths[:-1] / self.step)
        if astray.any() and self._lengths is not None:
            raise InputError(
                f"The catch periods from {listing(self.time[astray])} begin before the last has ended. "
                "Check their times and their lengths (dtc)."
            )
        if astray.any():
            raise InputError(
                f"Catch periods are {self.step:g} years long, but {listing(self.time[astray])} do not fit "
                f"that spacing. Give catches for periods of one length, or {GIVE_LENGTHS}"
            )
        return numbers

    def abundance(self) -> dict[str, Index]:
        """The indices, or catch per effort if there are none."""
        if self.indices or self.effort is None:
            return self.indices
        catch, effort = known(self).catch, np.asarray(known(self).effort)
        idle = (effort == 0) & (catch > 0)
        if idle.any():
            raise InputError(f"There is catch but no effort in {listing(self.time[idle])}. Mend one or the other.")
        middle = self.lengths / 2 if self.step < 1 else 0.0  # A bare year is timed as any other index.
        used = (effort > 0) & (catch > 0)
        factor = None if self.effort_factor is None else self.effort_factor[used]
        return {
            "catch per effort": Index((self.time + middle)[used], self.catch[used] / self.effort[used], None, factor)
        }

    def _is_dated(self, index: Index) -> bool:
        """Whether an index has times of its own, and not bare years."""
        return bool((self.step < 1 and not self.indices) or (index.time % 1 != 0).any())

    def timed(self, timing: "float | Mapping[str, float]") -> dict[str, Index]:
        """`abundance`, with a share of the year added to bare years: one for all, or one for each by name."""
        indices = self.abundance()
        given = timing if isinstance(timing, Mapping) else {"*": timing}
        shares = {series_named("index_timing", name, [*indices, "*"]): share for name, share in given.items()}
        return {
            name: index
            if self._is_dated(index)
            else dataclasses.replace(index, time=index.time + shares.get(name, shares.get("*", 0.0)))
            for name, index in indices.items()
        }

    def without_indices(self) -> "Observations":
        data = copy.copy(self)
        data.indices, data._known = {}, self._known and self._known.without_indices()
        return data

    def to_frame(self) -> "pd.DataFrame":
        """One row for each time, and one column for each series."""
        import pandas as pd

        columns = [pd.Series(self.catch, self.time, name="catch")]
        if self.effort is not None:
            columns.append(pd.Series(self.effort, self.time, name="effort"))
        extras = {"dtc": self._lengths, "catch_factor": self.catch_factor, "effort_factor": self.effort_factor}
        columns += [pd.Series(values, self.time, name=name) for name, values in extras.items() if values is not None]
        for label, index in self.indices.items():
            columns.append(pd.Series(index.value, index.time, name=label))
            extras = {f"se_{label}": index.se, f"{label}_factor": index.factor}
            columns += [pd.Series(x, index.time, name=name) for name, x in extras.items() if x is not None]
        return pd.concat(columns, axis=1, sort=True).rename_axis("time").reset_index(allow_duplicates=True)

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The catches and the indices through time."""
        return doors.figures().plot_observations(self, ax=ax)

    def __repr__(self) -> str:
        parts = [repr(self.name)] if self.name else []
        parts += [f"{len(self.catch)} catches from {self.time[0]:g} to {self.time[-1]:g}"] if len(self.time) else []
        parts += [f"{len(index.value)} values of {label!r}" for label, index in self.indices.items()]
        return f"Observations({', '.join(parts + ['effort'] * (self.effort is not None))})"


def series_named(setting: str, name: str, choices: Sequence[str]) -> str:
    """The name as the data spell it. Letter case matters only where it tells two apart."""
    alike = {choice for choice in choices if choice.casefold() == str(name).strip().casefold()}
    if name not in choices and len(alike) == 1:
        return alike.pop()
    require_choice(f"A name in {setting}", name, choices)
    return name


def rows_of(index: Index, kept: np.ndarray) -> Index:
    return Index(*(None if column is None else column[kept] for column in vars(index).values()))


def relative_errors(index: Index) -> np.ndarray:
    """Each value's standard deviation over the index's own: its standard error over their mean, times its factor."""
    errors = np.ones(len(index.time)) if index.se is None or not len(index.se) else index.se / index.se.mean()
    return errors if index.factor is None else errors * index.factor


def values_of(data: Observations) -> dict[str, PyTree[EitherArray]]:
    """The arguments of `with_values` that give these data."""
    indices = {name: index.value for name, index in data.indices.items()}
    return {"catch": data.catch, "indices": indices, "effort": data.effort}


def known(data: Observations) -> Observations:
    """The data that traced values took the place of, or else these. They settle which rows a fit uses."""
    return data._known or data


def usable(data: Observations, any_closures: bool = False) -> Condition:
    """The constructor's checks for traced values, and whether they are zero just where the `known` ones are."""
    xp, fine = namespace(values_of(data)), np.True_
    for new, old in zip(*(jax.tree.leaves(values_of(one)) for one in (data, known(data))), strict=True):
        same_rows = ((new > 0) == (old > 0)) | (any_closures and new is data.catch)
        fine = fine & xp.all(np.isnan(old) | ((new >= 0) & (new < np.inf) & same_rows))
    return fine


def _numbers(field: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{field} must be numbers: {error}.") from None
    if array.ndim != 1:
        raise InputError(f"{field} must be a flat list of numbers, but has shape {array.shape}.")
    return array


def _times(field: str, values: ArrayLike) -> np.ndarray:
    times = _numbers(field, values)
    if not np.isfinite(times).all():
        raise InputError(f"{field} is missing at position {np.argmin(np.isfinite(times))}. Every row needs one.")
    unique, counts = np.unique(times, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"{field} repeats {listing(unique[counts > 1])}. Give each year once.")
    return times


def _amounts(field: str, values: ArrayLike, times: np.ndarray) -> np.ndarray:
    amounts = _numbers(field, values)
    if len(amounts) != len(times):
        raise InputError(f"{field} has {len(amounts)} values for {len(times)} times. Use NaN where missing.")
    wrong = (amounts < 0) | np.isinf(amounts)
    if wrong.any():
        raise InputError(
            f"{field} is {amounts[wrong][0]:g} in {times[wrong][0]:.8g}, but cannot be negative or infinite. "
            "Use NaN where it is missing."
        )
    return amounts


def _positive(
    field: str, values: ArrayLike | None, times: np.ndarray, kept: np.ndarray, blank: float = np.nan
) -> np.ndarray | None:
    if values is None:
        return None
    numbers = _numbers(field, np.full(len(times), values) if np.isscalar(values) else values)
    if len(numbers) != len(times):
        raise InputError(f"{field} has {len(numbers)} values for {len(times)} times. Give one for each.")
    numbers = np.where(np.isnan(numbers), blank, numbers)[kept]
    for i in np.flatnonzero(~((numbers > 0) & (numbers < np.inf))):
        found = "missing" if np.isnan(numbers[i]) else f"{numbers[i]:g}"
        raise InputError(f"{field} is {found} in {times[kept][i]:.8g}. Give a number above 0.")
    return numbers


def _replacing(field: str, values: Any, times: np.ndarray) -> Any:
    if not is_traced(values):
        return _amounts(field, values, times)
    values = jax.numpy.asarray(values, float)
    if values.shape != times.shape:
        raise InputError(f"{field} has shape {values.shape} for {len(times)} times. For a batch, use jax.vmap.")
    return values


def _sorted_rows(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    order = np.argsort(times)
    return order[wanted[order]]


def _step(times: np.ndarray) -> float:
    if len(times) < 2:
        return 1.0
    if ((gaps := np.diff(times)) >= 1).all():
        return 1.0
    return 1 / max(1, round(1 / gaps[gaps < 1.5 * np.median(gaps)].mean()))


def _common_step(times: np.ndarray, lengths: np.ndarray) -> float:
    """The longest share of a year that every period is a whole number of, and begins on."""
    for count in range(max(1, round(1 / max(lengths.min(), 1e-4))), 367):
        exact = count * np.concatenate([times - times[0], lengths])
        if np.abs(exact - np.round(exact)).max() <= _TIME_SLACK:
            return 1 / count
    raise InputError(
        f"The lengths of the catch periods (dtc) are {listing(np.unique(lengths))} years. "
        "Give whole numbers of years, quarters, months or days, as shares of a year."
    )
