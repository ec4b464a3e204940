"""The settings of the catch-at-age model, which users give by SAM's names."""

import dataclasses
import difflib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfish.core.arrays import EitherArray
from jaxfish.core.errors import InputError, listing
from jaxfish.core.plain import Keywords

Keys = tuple[tuple[int, ...], ...]
"""A row a fleet and a column an age. Cells with the same number share a parameter, and -1 means none."""

RANDOM_WALK, RICKER, BEVERTON_HOLT, CONSTANT, HOCKEY_STICK = 0, 1, 2, 3, 61
SPAWNING, EXPLOITABLE, TOTAL = 0, 2, 5
RECRUITMENT = {
    RANDOM_WALK: "random walk",
    RICKER: "Ricker",
    BEVERTON_HOLT: "Beverton-Holt",
    CONSTANT: "constant mean",
    HOCKEY_STICK: "hockey stick",
}
BIOMASS = {SPAWNING: "spawning biomass", EXPLOITABLE: "exploitable biomass", TOTAL: "total biomass"}
F_CORRELATION = {0: "independent", 1: "equally correlated", 2: "AR(1)"}

_OFF = ("fracMixF", "fracMixN", "fracMixObs", "stockWeightModel", "catchWeightModel", "matureModel", "mortalityModel")
_OFF += ("logNMeanAssumption", "initState")
_EMPTY = ("keyXtraSd", "keyVarLogP")
_ONLY_FOR_THOSE = ("keyStockWeight", "keyCatchWeight", "keyMature", "keyMortality")


class Fleet(NamedTuple):
    """The catch, or a survey."""

    name: str
    ages: tuple[int, int] | None
    """The first and the last, or None for an index without ages."""
    time: float = 0.0
    """A survey's share of the year."""


class Entry(NamedTuple):
    """A setting as it was given. Numbers are floats, with NaN for NA."""

    rows: Sequence[Sequence[float | str]]
    places: Sequence[str] = ()
    """In a file, where its name is and then each row."""


def _sam(name: str) -> dict[str, str]:
    return {"sam": name}


@dataclasses.dataclass(frozen=True)
class AgeSettings:
    """Checked, and with every default filled in."""

    min_age: int = dataclasses.field(metadata=_sam("minAge"))
    max_age: int = dataclasses.field(metadata=_sam("maxAge"))
    plus_group: tuple[int, ...] = dataclasses.field(metadata=_sam("maxAgePlusGroup"))
    f_states: tuple[int, ...] = dataclasses.field(metadata=_sam("keyLogFsta"))
    f_sd: tuple[int, ...] = dataclasses.field(metadata=_sam("keyVarF"))
    f_correlation: int = dataclasses.field(metadata=_sam("corFlag"))
    n_sd: tuple[int, ...] = dataclasses.field(metadata=_sam("keyVarLogN"))
    recruitment: int = dataclasses.field(metadata=_sam("stockRecruitmentModelCode"))
    recruitment_breaks: tuple[float, ...] = dataclasses.field(metadata=_sam("constRecBreaks"))
    catchability: Keys = dataclasses.field(metadata=_sam("keyLogFpar"))
    power: Keys = dataclasses.field(metadata=_sam("keyQpow"))
    observation_sd: Keys = dataclasses.field(metadata=_sam("keyVarObs"))
    correlation: tuple[str, ...] = dataclasses.field(metadata=_sam("obsCorStruct"))
    gaps: Keys = dataclasses.field(metadata=_sam("keyCorObs"))
    biomass_kind: tuple[int, ...] = dataclasses.field(metadata=_sam("keyBiomassTreat"))
    weight_is_variance: tuple[int, ...] = dataclasses.field(metadata=_sam("fixVarToWeight"))
    link: Keys = dataclasses.field(metadata=_sam("predVarObsLink"))
    scaled_years: tuple[int, ...] = dataclasses.field(metadata=_sam("keyScaledYears"))
    scales: Keys = dataclasses.field(metadata=_sam("keyParScaledYA"))
    f_bar_ages: tuple[int, ...] = dataclasses.field(metadata=_sam("fbarRange"))

    def to_dict(self) -> dict[str, object]:
        """By SAM's names, in a form that JSON can hold and `resolved` can take."""
        named = {field.metadata["sam"]: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: np.array(value).tolist() for name, value in named.items()}

    def columns(self, fleets: Sequence[Fleet]) -> Bool[np.ndarray, "fleets ages"]:
        """The ages that each fleet has in the model. A catch has none where F is zero."""
        return _columns(fleets, self.min_age, self.max_age, np.array(self.f_states) >= 0)


_IMPLEMENTED = (*(field.metadata["sam"] for field in dataclasses.fields(AgeSettings)), "noScaledYears")


def _columns(
    fleets: Sequence[Fleet], youngest: int, oldest: int, fished: Bool[np.ndarray, " ages"] | bool = True
) -> Bool[np.ndarray, "fleets ages"]:
    ages = np.arange(youngest, oldest + 1)
    spans = [fleet.ages or (youngest, youngest) for fleet in fleets]
    columns = np.array([(ages >= first) & (ages <= last) for first, last in spans])
    columns[0] &= fished
    return columns


def as_entry(value: object) -> Entry:
    """From a number, a word, a list or a matrix."""
    if isinstance(value, Entry):
        return value
    array = np.array([] if value is None else value, object)
    nested = array.ndim > 1 or any(np.ndim(item) for item in array.flat)
    rows = [np.array(row, object).ravel() for row in (array if nested else [array])]

    def cell(item: object) -> float | str:
        number = isinstance(item, int | float | np.number | np.bool_)
        return float(item) if number else np.nan if item is None else str(item)

    return Entry([[cell(item) for item in row] for row in rows if len(row)])


class _Given:
    """The settings as given, with errors that say where each one is."""

    def __init__(self, settings: Mapping[str, object], source: str) -> None:
        self.entries, self.source = {str(name): as_entry(value) for name, value in settings.items()}, source

    def fault(self, name: str, complaint: str, row: int = -1) -> InputError:
        places = self.entries[name].places if name in self.entries else [self.source] * bool(self.source)
        place = f"{places[row + 1 if row + 1 < len(places) else 0]}: " if places else ""
        return InputError(f"{place}{name} {complaint}")

    def cells(self, name: str) -> list[float | str]:
        return [cell for row in self.entries.get(name, Entry([])).rows for cell in row]

    def numbers(self, name: str, whole: bool = True) -> Float[np.ndarray, " cells"]:
        for i, row in enumerate(self.entries.get(name, Entry([])).rows):
            for cell in row:
                if isinstance(cell, str) or abs(cell) > 1e6 or (whole and cell % 1 > 0):
                    raise self.fault(name, f"holds {cell!r}. Give {'whole ' * whole}numbers.", i)
        return np.array(self.cells(name), float)

    def vector(self, name: str, default: Sequence[int] | np.ndarray, each: str) -> Int[np.ndarray, " cells"]:
        if not len(found := self.numbers(name)):
            return np.array(default, int)
        if len(found) != len(default):
            raise self.fault(name, f"has {len(found)} values, but needs {len(default)}{each}.")
        return np.nan_to_num(found, nan=-1).astype(int)

    def code(self, name: str, default: int, choices: Mapping[int, str]) -> int:
        self.require_among(name, found := self.vector(name, [default], ""), choices)
        return int(found[0])

    def require_among(self, name: str, values: np.ndarray, choices: Mapping[int, str]) -> None:
        for value in set(values.tolist()) - set(choices):
            known = ", ".join(f"{code} ({meaning})" for code, meaning in choices.items())
            raise self.fault(name, f"is {value}, which jaxfish does not implement. Choose one of: {known}.")

    def keys(self, name: str, default: np.ndarray, row: str = "fleet", column: str = "age") -> np.ndarray:
        if not len(found := self.numbers(name)):
            return default
        rows, (height, width) = self.entries[name].rows, default.shape
        wanted = f"but needs a row for each {row} ({height}) and a column for each {column} ({width})."
        for i in (i for i, cells in enumerate(rows) if len(cells) != width):
            raise self.fault(name, f"has {len(rows[i])} columns in row {i + 1}, {wanted}", i)
        if len(rows) != height:
            raise self.fault(name, f"has {len(rows)} rows, {wanted}")
        if (found >= found.size).any():
            raise self.fault(name, f"holds {np.nanmax(found):g}. Number the parameters 0, 1, 2 and so on.")
        return np.nan_to_num(found, nan=-1).clip(-1).astype(int).reshape(default.shape)

    def catch_keys(self, name: str, default: np.ndarray, fleets: int) -> Int[np.ndarray, " ages"]:
        """SAM has a row for every fleet, of which only the catch's means anything."""
        rows = 1 if len(self.entries.get(name, Entry([])).rows) == 1 else fleets
        keys = self.keys(name, np.vstack([default, np.full((rows - 1, len(default)), -1)]))
        for i in np.flatnonzero((keys[1:] >= 0).any(1)).tolist():
            raise self.fault(name, f"has keys in row {i + 2}, but jaxfish implements one catch fleet. Use -1.", i + 1)
        return keys[0]

    def refuse_the_rest(self) -> None:
        for name in (name for name in self.entries if name not in _IMPLEMENTED):
            if name in _OFF or name.startswith("fracMix"):
                wrong, allowed = [cell for cell in self.cells(name) if cell != 0], "0"
            elif name in _EMPTY:
                wrong, allowed = self.cells(name) if any(cell != 0 for cell in self.cells(name)) else [], "empty"
            elif name == "obsLikelihoodFlag":
                wrong, allowed = [cell for cell in self.cells(name) if cell != "LN"], '"LN"'
            elif name.startswith(_ONLY_FOR_THOSE):
                continue
            else:
                alike = difflib.get_close_matches(name, _IMPLEMENTED, 1, 0.8)
                remedy = f"Did you mean {alike[0]}?" if alike else "Remove it if the model should do without it."
                raise self.fault(name, f"is not a setting that jaxfish implements. {remedy}")
            if wrong:
                found = listing(dict.fromkeys(wrong))
                raise self.fault(name, f"holds {found}, which jaxfish does not implement. It must be {allowed}.")


def _in_turn(columns: Bool[EitherArray, "fleets ages"]) -> Int[np.ndarray, "fleets ages"]:
    """A key for each cell, but the last two of a row share one."""
    remaining = columns[:, ::-1].cumsum(1)[:, ::-1]
    new = columns & ((remaining > 1) | (columns.sum(1, keepdims=True) == 1))
    return np.where(columns, new.cumsum().reshape(columns.shape) - 1, -1)


def _plus_groups(given: _Given, fleets: Sequence[Fleet], oldest: int) -> Int[np.ndarray, " fleets"]:
    name, reaches = "maxAgePlusGroup", np.array([bool(fleet.ages) and fleet.ages[1] == oldest for fleet in fleets])
    if len(given.cells(name)) == 1:
        flags = reaches * given.vector(name, [1], "")
        flags[0] = given.vector(name, [1], "")[0]
    else:
        flags = given.vector(name, 1 * reaches, ": one for each fleet, or one for the catch alone")
    given.require_among(name, flags, {0: "no plus group", 1: "a plus group"})
    if flags[0] and not reaches[0]:
        raise given.fault(name, f"gives the catch a plus group, but the catch stops short of age {oldest}.")
    for i in np.flatnonzero(reaches & (flags != flags[0])).tolist():
        raise given.fault(
            name, f'is {flags[i]} for "{fleets[i].name}" and {flags[0]} for the catch. Both reach age {oldest}, '
            "so they must agree."
        )  # fmt: skip
    return flags


def _correlations(given: _Given, fleets: Sequence[Fleet], columns: np.ndarray) -> tuple[list[str], np.ndarray]:
    kinds = [str(cell) for cell in given.cells("obsCorStruct")] or ["ID"] * len(fleets)
    if len(kinds) != len(fleets):
        raise given.fault("obsCorStruct", f"has {len(kinds)} values, but needs {len(fleets)}: one for each fleet.")
    for kind in set(kinds) - {"ID", "AR", "US"}:
        raise given.fault("obsCorStruct", f'holds {kind}, which jaxfish does not implement. Use "ID", "AR" or "US".')
    gaps = given.keys("keyCorObs", np.full_like(columns[:, 1:], -1, int), column="gap between ages")
    spanned = (columns.cumsum(1) > 0)[:, :-1] & (columns[:, ::-1].cumsum(1)[:, ::-1] > 0)[:, 1:]
    for i in np.flatnonzero((np.array(kinds) == "AR") & (spanned & (gaps < 0)).any(1)).tolist():
        raise given.fault("keyCorObs", f'needs a key for every gap between the ages of "{fleets[i].name}".', i)
    return kinds, gaps


def _scaling(given: _Given, years: range, ages: int) -> tuple[np.ndarray, np.ndarray]:
    scaled = given.vector("keyScaledYears", given.numbers("keyScaledYears"), "")
    if (count := given.vector("noScaledYears", [len(scaled)], "")[0]) != len(scaled):
        raise given.fault("noScaledYears", f"is {count}, but keyScaledYears has {len(scaled)} years.")
    if len(set(scaled)) < count or any(year not in years for year in scaled):
        raise given.fault("keyScaledYears", f"must hold distinct years from {years[0]} to {years[-1]}.")
    if count and not given.cells("keyParScaledYA"):
        raise given.fault("keyParScaledYA", "is empty, but needs a row for each of keyScaledYears.")
    return scaled, given.keys("keyParScaledYA", np.full((count, ages), -1), row="scaled year")


def _f_bar_ages(given: _Given, youngest: int, oldest: int, fished: np.ndarray) -> Int[np.ndarray, "2"]:
    if not given.cells("fbarRange"):
        raise given.fault("fbarRange", "is not given. Give the first and the last age of the mean F.")
    first, last = ages = given.vector("fbarRange", [0, 0], ": the first age and the last")
    if not youngest <= first <= last <= oldest or not fished[first - youngest : last - youngest + 1].any():
        raise given.fault("fbarRange", f"is {first} to {last}. Give fished ages within {youngest} to {oldest}.")
    return ages


def resolved(
    settings: Mapping[str, object],
    fleets: Sequence[Fleet],
    years: range,
    caught: Bool[EitherArray, " ages"],
    source: str = "",
) -> AgeSettings:
    """Check settings against the data, and fill in the defaults. `caught` marks the ages that have any catch."""
    given, count, ages = _Given(settings, source), len(fleets), len(caught)
    given.refuse_the_rest()
    youngest = min(fleet.ages[0] for fleet in fleets if fleet.ages)
    oldest, by_fleet = youngest + ages - 1, ": one for each fleet"
    for name, age in (("minAge", youngest), ("maxAge", oldest)):
        if (found := given.vector(name, [age], "")[0]) != age:
            raise given.fault(name, f"is {found}, but the data have ages {youngest} to {oldest}. Make them agree.")

    states = given.catch_keys("keyLogFsta", _in_turn(caught[None])[0], count)
    if set(states[states >= 0]) != set(range(max(states.max() + 1, 1))):
        raise given.fault("keyLogFsta", "must number its states 0, 1, 2 and so on, with none left out.", 0)
    for state in set(states[states >= 0]) - set(states[caught]):
        raise given.fault("keyLogFsta", f"has state {state} only at ages with no catch. Use -1 there.", 0)
    f_sd = given.catch_keys("keyVarF", np.zeros(ages, int), count)
    for i in (i for i in np.unique(states, return_index=True)[1] if states[i] >= 0 > f_sd[i]):
        raise given.fault("keyVarF", f"needs a key at age {youngest + i}, where an F state begins.", 0)
    n_sd = given.vector("keyVarLogN", np.arange(ages).clip(0, 1), ": one for each age")
    if not ((n_sd >= 0) & (n_sd < ages)).all():
        raise given.fault("keyVarLogN", "needs a key at every age, numbered 0, 1, 2 and so on.")

    columns, none = _columns(fleets, youngest, oldest, states >= 0), np.full((count, ages), -1)
    catchability = given.keys("keyLogFpar", np.vstack([none[:1], _in_turn(columns[1:])]))
    power = given.keys("keyQpow", none)
    for name in (name for name, keys in (("keyLogFpar", catchability), ("keyQpow", power)) if keys[0].max() >= 0):
        raise given.fault(name, "has keys in row 1, but the catch has no catchability. Use -1.", 0)
    observation_sd = given.keys("keyVarObs", np.where(columns, np.arange(count)[:, None], -1))
    for i, age in np.argwhere(columns & (observation_sd < 0)):
        raise given.fault("keyVarObs", f'needs a key for "{fleets[i].name}" in column {age + 1}.', i)
    ageless = np.array([fleet.ages is None for fleet in fleets])
    biomass = np.where(ageless, given.vector("keyBiomassTreat", np.zeros(count), by_fleet), -1)
    given.require_among("keyBiomassTreat", biomass[ageless], BIOMASS)
    for i in np.flatnonzero((biomass == TOTAL) & (power[:, 0] >= 0)).tolist():
        raise given.fault("keyQpow", f'has a key for "{fleets[i].name}", but total biomass takes no power.', i)
    lone = len(given.cells("fixVarToWeight")) == 1
    is_variance = np.resize(given.vector("fixVarToWeight", np.zeros(1 if lone else count), by_fleet), count)
    given.require_among("fixVarToWeight", is_variance, {0: "relative weights", 1: "variances"})

    recruitment = given.code("stockRecruitmentModelCode", RANDOM_WALK, RECRUITMENT)
    breaks = given.numbers("constRecBreaks", whole=False)
    if not (np.diff(breaks) > 0).all() or np.isnan(breaks).any():
        raise given.fault("constRecBreaks", "must be years in rising order.")
    kinds, gaps = _correlations(given, fleets, columns)
    scaled_years, scales = _scaling(given, years, ages)
    fields = {
        "plus_group": _plus_groups(given, fleets, oldest),
        "f_states": states,
        "f_sd": f_sd,
        "n_sd": n_sd,
        "recruitment_breaks": breaks,
        "catchability": catchability,
        "power": power,
        "observation_sd": observation_sd,
        "correlation": np.array(kinds),
        "gaps": gaps,
        "biomass_kind": biomass,
        "weight_is_variance": is_variance,
        "link": given.keys("predVarObsLink", none),
        "scaled_years": scaled_years,
        "scales": scales,
        "f_bar_ages": _f_bar_ages(given, youngest, oldest, states >= 0),
    }
    frozen: Keywords = {name: tuple(map(tuple, x.tolist()) if x.ndim > 1 else x.tolist()) for name, x in fields.items()}
    f_correlation = given.code("corFlag", 2, F_CORRELATION)
    return AgeSettings(youngest, oldest, f_correlation=f_correlation, recruitment=recruitment, **frozen)
