"""Join each `Assessed` in a rule to a truth: settle its data and settings, check them, and fit the real data."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeGuard, TypeVar

import numpy as np
from jaxtyping import Float, PyTree

from jaxfish.advise.ages.advice import GIVEN_POINTS
from jaxfish.advise.ages.assess import OWN_SETTINGS
from jaxfish.advise.ages.assessment import METHOD, AgeAssessment, in_use
from jaxfish.advise.ages.history import last_catch_year
from jaxfish.advise.assess import assess, plan_of
from jaxfish.advise.assessment import Assessment
from jaxfish.advise.rule import ICES, AdviceRule, checked_rule, fields_of
from jaxfish.core import doors
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.errors import InputError, listing
from jaxfish.core.interfaces import Stock
from jaxfish.core.observations import Observations
from jaxfish.core.series import first_open_year, in_chosen_years
from jaxfish.core.tracing import is_traced
from jaxfish.estimate.state_space import any_stock
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.solve.forcing import first_year_after
from jaxfish.stocks.age_structured import AgeStructured
from jaxfish.strategy.assessed import age_series, production_setup, sampling_setup, screening, series, shortcut
from jaxfish.strategy.assessed.ages import AtAge, scaled
from jaxfish.strategy.assessed.procedure import Frame, Procedure
from jaxfish.strategy.assessed.rule import Assessed, Data, Given, changed

R = TypeVar("R")
QUOTA = "quota"
_OF_THE_DATA = ("years", "error_factors", "index_timing")
"""The settings that still hold under another method."""
_OF_THE_REPORT = ("rule", "diagnostics", "peels", "catches", "sample", "intervals")
_OF_THE_FIRST_YEAR = ("years", "error_factors", "advice_year", "interim_catch", "recruitment_years")


def settled(rule: R, truth: object) -> R:
    """With the truth's data, settings and rule wherever an `Assessed` gives none."""
    return changed(rule, lambda one: _settled(one, truth))


def _settled(one: Assessed, truth: object) -> Assessed:
    if one._given and one._given.is_settled:
        return one
    data, own, states_rule = _parts(one._given or Given(None, {}, True))
    source = data if isinstance(data, Assessment) else truth
    data = getattr(source, "data", None) if data is None or data is source else data
    data = doors.files().read(data) if isinstance(data, str | os.PathLike) else data
    if not isinstance(data, Data):
        found = f"{type(truth).__name__} has none" if data is None else f"data is a {type(data).__name__}"
        raise InputError(f"Assessed needs the data that each replicate starts with, but {found}. Give data=read(FILE).")
    inherited = dict(source.settings) if isinstance(source, Assessment) else {}
    rule = one.rule if states_rule else checked_rule(inherited.get("rule"))
    by_age = isinstance(data, CatchAtAge)
    usual = METHOD if by_age else inherited.get("method", "state-space")
    method = own.get("method", usual)
    if isinstance(getattr(source, "data", data), CatchAtAge) != by_age:
        inherited = {}
    elif method != usual:
        inherited = {
            name: x for name, x in inherited.items() if name in _OF_THE_DATA[: 2 + (method != any_stock.ANNUAL)]
        }
    settings = {name: x for name, x in (inherited | dict(own)).items() if name not in _OF_THE_REPORT and x is not None}
    if by_age and method != METHOD:
        data = age_series.in_weight(in_use(data, {"years": settings.pop("years", (None, None))}))
    return one._with(rule=rule, _given=Given(data, settings | {"method": method}, True, is_settled=True))


def _parts(given: Given) -> tuple[PyTree, Mapping[str, PyTree], bool]:
    return given.data, given.settings, given.states_rule


def _used(one: Assessed) -> tuple[Data, dict[str, PyTree]]:
    """The real data in the years that are asked for, and the settings of their assessment."""
    assert one._given is not None
    data, settings, _ = _parts(one._given)
    settings = {name: x for name, x in settings.items() if not (name == "interim_catch" and _is_quota(x))}
    return in_use(data, settings) if isinstance(data, CatchAtAge) else in_chosen_years(data, settings), settings


def _is_quota(interim: object) -> bool:
    if isinstance(interim, str) and interim != QUOTA:
        raise InputError(f'interim_catch is {interim!r}. Give "{QUOTA}", or the catch before the first advice.')
    return isinstance(interim, str)


def _assumes_quota(one: Assessed) -> bool:
    return one._given is not None and "interim_catch" in one._given.settings


def origin_of(one: Assessed) -> int:
    """The first year that the real catches do not cover, from which the truth is simulated."""
    data = _used(one)[0]
    return last_catch_year(data) + 1 if isinstance(data, CatchAtAge) else first_open_year(data)


def require_usable(one: Assessed, truth: object, stock: Stock, lag: int) -> None:
    """All that can be known to be wrong before anything is fitted."""
    data, settings = _used(one)
    if is_traced((data, settings)):
        raise InputError("The data and the settings of Assessed shape the loop, and cannot be traced. Its rule can be.")
    if isinstance(data, CatchAtAge):
        _require_ages(one, data, stock)
    else:
        _require_series(one, data, settings, lag)
    if (start := first_year_after(truth)) not in (None, origin_of(one)):
        raise InputError(
            f"The truth's catches end as {start} begins, and those of Assessed as {origin_of(one)} does. "
            "Each replicate carries both on together, so cut one of them with years=."
        )


def _require_ages(one: Assessed, data: CatchAtAge, stock: Stock) -> None:
    if not isinstance(stock, AgeStructured) or not np.array_equal(stock.ages, data.ages):
        found = f"ages {stock.ages[0]} to {stock.ages[-1]}" if isinstance(stock, AgeStructured) else "no numbers at age"
        raise InputError(
            f"The catch-at-age assessment needs catches and surveys at ages {data.ages[0]} to {data.ages[-1]}, but the "
            f'true {type(stock).__name__} has {found}. Use an AgeStructured with those ages, or method="state-space".'
        )
    age_series.require_recent(data)
    for name in ("fractile", "b_fractile", "f_fractile", "ramp_from"):
        if not is_traced(value := getattr(one.rule, name)) and value != getattr(ICES, name):
            raise InputError(
                f"The rule's {name} is {value:g}, but advice from catch at age has no such setting. "
                "Change f_target, trigger or limit."
            )


def _require_series(one: Assessed, data: Observations, settings: dict[str, PyTree], lag: int) -> None:
    if settings["method"] == METHOD:
        raise InputError('method is "catch-at-age", but the data are catches and indices with no ages. Leave it out.')
    if misplaced := [name for name in OWN_SETTINGS if name in settings]:
        raise InputError(f"{listing(misplaced)} can be set only for catch at age. Leave it out.")
    defaults = {name: x for name, x in (assess.__kwdefaults__ or {}).items() if x is not None}
    plan_of(
        defaults | settings | checks_for(settings, "none") | ({} if is_traced(one.rule) else {"rule": one.rule})
    ).check()
    if lag and settings["method"] not in any_stock.METHODS and not one.shortcut:
        raise InputError(
            f'lag is {lag}, but method="{settings["method"]}" advises only on the year after its data. '
            'Give method="state-space" or "annual-state-space".'
        )
    if data.effort is None and not any(len(index.time) > 1 for index in data.indices.values()):
        raise InputError("The data of Assessed have no index or effort to carry on. Add one, with two values or more.")
    if _assumes_quota(one) and data.ends[-1] - first_open_year(data) > 1e-6:
        raise InputError(
            f"interim_catch needs catches that end with a calendar year, but they end in {data.ends[-1]:g}."
        )


def checks_for(settings: Mapping[str, PyTree], level: str) -> dict[str, str]:
    """The methods with error in the index alone have no checks to choose among."""
    return {} if settings.get("method") in ("ode", "annual") else {"diagnostics": level}


def first_assessment(one: Assessed, known: Sequence[object]) -> Assessment:
    """Of the real data. One that is `known` serves if it has the same data and settings."""
    assert one._given is not None
    data, settings = one._given.data, _used(one)[1]

    def is_same(other: object) -> TypeGuard[Assessment]:
        if not isinstance(other, Assessment) or other.data is not data or other.settings.get("sample"):
            return False
        theirs = {"method": other.method} | other.settings
        return repr({name: theirs[name] for name in sorted(theirs) if name not in _OF_THE_REPORT}) == repr(
            dict(sorted(settings.items()))
        )

    level = "none" if isinstance(data, CatchAtAge) else "quick"
    first = next(filter(is_same, known), None) or assess(data, **settings, **checks_for(settings, level))  # pyright: ignore
    if not first.ok or first.advice["catch"] is None:
        reason = first.advice["assumption"] if first.ok else first.warnings[0]
        raise InputError(f"The assessment of the real data gives no advice, so the loop cannot start. {reason}")
    if first.advice["year"] % 1 or (isinstance(first, AgeAssessment) and first.advice["year"] <= first._used.years[-1]):
        raise InputError(f"advice_year is {first.advice['year']:g}. A closed loop needs a whole year after the data.")
    return first


def interim_of(one: Assessed, lead: int) -> float:
    """The catch of each year before the first advice."""
    settings = _used(one)[1]
    return float(settings["interim_catch"]) / lead if "interim_catch" in settings else last_catch_of(one)


def last_catch_of(one: Assessed) -> float:
    data = _used(one)[0]
    return age_series.last_catch(data) if isinstance(data, CatchAtAge) else series.last_catch(data)


@dataclasses.dataclass(frozen=True, eq=False)
class Replay:
    """What the host needs to give back any year's data, and to assess them again."""

    data: series.Extended | age_series.ExtendedAges | None
    """None for a shortcut."""
    settings: Mapping[str, PyTree]
    frame: Frame
    first_year: int
    points: np.ndarray | None

    def arguments(self, year: int, rule: AdviceRule, quotas: Float[np.ndarray, " rows"]) -> dict[str, PyTree]:
        """For `assess`, beside the data."""
        settings = {name: x for name, x in self.settings.items() if name not in _OF_THE_FIRST_YEAR}
        if checks := checks_for(settings, "quick"):
            settings |= checks | {"advice_year": self.first_year + year}
        if self.frame.assumes_quota and self.frame.lead + min(year, self.frame.lag):
            settings["interim_catch"] = float(self.frame.interim_catch(quotas, year))
        if self.points is None:
            return settings | {"rule": {name: float(x) for name, x in fields_of(rule).items()}}
        return settings | {"reference_points": dict(zip(GIVEN_POINTS, scaled(self.points, rule).tolist(), strict=True))}


class Ready(NamedTuple):
    procedure: Procedure
    own: PyTree
    """With a row for each replicate."""
    replay: Replay


class Truth(NamedTuple):
    """What the data of a closed loop need of it."""

    given: object
    stock: Stock
    drawn: Float[np.ndarray, "replicates parameters"] | None
    """The parameters of each replicate, if they include a q."""
    replicates: int

    @property
    def fit(self) -> StateSpaceFit | None:
        return state_space_fit(self.given)


def state_space_fit(truth: object) -> StateSpaceFit | None:
    fit = truth.fit if isinstance(truth, Assessment) and not isinstance(truth, AgeAssessment) else truth
    return fit if isinstance(fit, StateSpaceFit) else None


def made_ready(one: Assessed, first: Assessment, truth: Truth, frame: Frame) -> Ready:
    frame = dataclasses.replace(frame, every=one.every, assumes_quota=_assumes_quota(one))
    first_year = origin_of(one) + frame.lead
    if not checks_for(first.settings, "none") and first.advice["year"] != first_year and not one.shortcut:
        raise InputError(
            f'method="{first.method}" advises only on {first.advice["year"]:g}, but another rule first advises on '
            f"{first_year}. Evaluate them apart."
        )
    if one.shortcut:
        procedure, own, data = shortcut.made_ready(first, frame, first_year), None, None
    elif isinstance(first, AgeAssessment):
        procedure, own, data = age_series.made_ready(first, frame, truth.stock)  # pyright: ignore[reportArgumentType]
    else:
        patterns = age_series.survey_patterns(truth.given) if isinstance(truth.given, AgeAssessment) else {}
        data = series.extended(first.fit, first.settings["index_timing"], frame)
        each = sampling_setup.slots_of(data, first.fit, truth.fit, patterns)
        own = sampling_setup.catchability(data, first.fit, truth.fit, truth.drawn, truth.replicates)
        heavy_tails = getattr((truth.fit or first.fit)._likelihood, "heavy_tails", False)
        kind = production_setup if first.method in any_stock.METHODS else screening
        procedure = kind.made_ready(first, data, frame, each, heavy_tails)
    points = procedure.points if isinstance(procedure, AtAge) else None
    return Ready(procedure, own, Replay(data, _used(one)[1], frame, first_year, points))  # pyright: ignore
