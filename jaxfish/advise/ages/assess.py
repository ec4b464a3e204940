"""An assessment of catch at age from start to end: the fit, its checks, the reference points and the advice."""

import math
from collections import OrderedDict
from collections.abc import Mapping

import numpy as np

from jaxfish.advise.ages import advice as advising
from jaxfish.advise.ages.assessment import HEADLINE, METHOD, AgeAssessment, in_use, recruitment_of
from jaxfish.advise.ages.diagnose import diagnose
from jaxfish.advise.ages.doubts import assumptions, doubts
from jaxfish.advise.ages.history import History
from jaxfish.advise.assessment import Source, plain
from jaxfish.advise.diagnose import LEVELS
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.domains import NONNEGATIVE, POSITIVE, listed, single
from jaxfish.core.errors import InputError, listing, require_choice
from jaxfish.core.limits import checked_count
from jaxfish.core.maths import all_nan_where
from jaxfish.core.plain import Document, Keywords
from jaxfish.core.status import Status
from jaxfish.core.tracing import is_traced, namespace, on_host
from jaxfish.estimate.catch_at_age.fit import fit, stored
from jaxfish.estimate.catch_at_age.result import AgeFit
from jaxfish.estimate.catch_at_age.setup import LEAST_YEARS
from jaxfish.estimate.intervals import Estimate
from jaxfish.stocks.age_structured import CURVES

OWN_SETTINGS = ("start", "reference_points", "recruitment", "recruitment_years")
SETTINGS = ("years", "fixed", "diagnostics", "peels", "advice_year", "interim_catch", "catches", *OWN_SETTINGS)


def _management(data: CatchAtAge, settings: Keywords) -> advising.Management:
    if "recruitment" in settings:
        require_choice("recruitment", settings["recruitment"], CURVES)
    if not isinstance(given := settings.get("reference_points", {}), Mapping):
        raise InputError(f'reference_points is {given!r}. Give them by name, as in {{"b_lim": 70000}}.')
    for name in given:
        require_choice("A name in reference_points", name, advising.GIVEN_POINTS)
    points = {name: single(name, value, POSITIVE) for name, value in given.items()}
    if not is_traced(points) and points.get("b_lim", 0) > points.get("b_trigger", math.inf):
        raise InputError(f"b_lim is {points['b_lim']:g}, above b_trigger at {points['b_trigger']:g}. Lower it.")
    interim = single("interim_catch", settings["interim_catch"], NONNEGATIVE) if "interim_catch" in settings else None
    catches = (
        listed("catches", settings["catches"], NONNEGATIVE).tolist() if np.size(settings.get("catches", ())) else []
    )
    year = advising.advice_year(data, settings.get("advice_year"), interim is not None)
    return advising.Management(recruitment_of(data, settings), points, year, interim, catches)


def _peels(data: CatchAtAge, settings: Keywords) -> int:
    room = max(int(data.listed[0].sum()) - LEAST_YEARS, 0)
    if "peels" not in settings:
        return min(5, room)
    if settings["diagnostics"] != "full":
        raise InputError(f'peels is given, but diagnostics is "{settings["diagnostics"]}". Only "full" runs them.')
    if (peels := checked_count("peels", settings["peels"])) > room:
        raise InputError(f"peels is {peels}, but the catches leave room for {room}. Ask for fewer.")
    return peels


def _history(found: AgeFit) -> History:
    means, covariances = zip(*(found.state(year) for year in found.years[-2:]), strict=True)
    states = namespace(means).stack(means), namespace(covariances).stack(covariances)
    steps = found.f_step_covariance, found.n_sd
    return on_host(History(found.numbers, found.f, found.ssb.value, *states, *steps, found.predicted))


def assess_ages(data: CatchAtAge, settings: Keywords) -> AgeAssessment:
    settings = {name: value for name, value in settings.items() if not (name == "method" and value == METHOD)}
    if misplaced := [name for name in settings if name not in SETTINGS]:
        raise InputError(
            f"{listing(misplaced)} cannot be set for catch at age. Leave {'them' if misplaced[1:] else 'it'} out. "
            "The model's own settings go in model.cfg, or in --setting."
        )
    settings = {"diagnostics": "full"} | settings
    require_choice("diagnostics", settings["diagnostics"], LEVELS)
    used = in_use(data, settings)
    peels, asked = _peels(used, settings), _management(used, settings)
    found = fit(used, fixed=settings.get("fixed"), start=settings.get("start"))
    if isinstance(settings.get("start"), AgeFit):  # So that the settings are plain data.
        settings["start"] = settings["start"].parameters
    head, source = (data.name, METHOD, found.objective), Source(data, settings, found)
    traced = is_traced((found, asked))
    if not traced and not found.ok:
        parts = found.estimates, found.warnings, diagnose(found, "none", peels), advising.no_advice(), source
        return AgeAssessment(*head, *parts, status=found.status)
    history = _history(found)
    reference = advising.reference(used, history, found.estimates["ssb"], asked)
    advice, forecast = advising.advise(used, history, reference.points, asked)
    if traced:
        advice, history = all_nan_where((advice, history), found.status != "ok")
        return AgeAssessment(*head, OrderedDict(found.estimates), (), {}, advice, source, history, status=found.status)
    diagnostics = diagnose(found, settings["diagnostics"], peels) | _outlook(reference, asked, used, history)
    diagnostics |= {"forecast": forecast} if forecast else {}
    failures = [f"{one['finding']} {one['remedy']}" for one in diagnostics["checks"].values() if one["passed"] is False]
    warnings = *doubts(advice, reference, asked, found, history), *failures, *found.warnings, *used.warnings
    findings = found.estimates, tuple(dict.fromkeys(warnings)), plain(diagnostics), plain(advice)
    return AgeAssessment(*head, *findings, source, history, stored(found), status=found.status)


def failed(name: str, error: Exception, settings: Keywords) -> AgeAssessment:
    """One of several runs, with what went wrong as its status and its reason."""
    estimates = {name: Estimate(math.nan, math.nan, math.nan) for name in HEADLINE}
    status = Status.named("bad_input" if isinstance(error, InputError) else "not_finite")
    parts = estimates, (str(error),), {}, advising.no_advice(), Source(None, settings, None)
    return AgeAssessment(name, METHOD, math.nan, *parts, status=status)


def _outlook(found: advising.Reference, asked: advising.Management, data: CatchAtAge, history: History) -> Document:
    (kind, years), curve = asked.recruitment, found.curve
    spawners, recruits = asked.recruitment.pairs(data, history)
    about = {"curve": kind, "recruits": curve.recruits, "spawner_scale": curve.scale, "sd": curve.sd}
    pairs = {"year": years, "ssb": spawners, "recruitment": recruits}
    return {
        "assumptions": assumptions(asked),
        "reference_points": found.points,
        "stock_recruit": about | {"autocorrelation": curve.autocorrelation, "pairs": pairs},
        "per_recruit": found.per_recruit._fields("f", "yield_per_recruit", "spawners_per_recruit", "spawning_share"),
        "long_term": found.long_term._fields("f", "catch", "spawning_biomass", "risk"),
    }
