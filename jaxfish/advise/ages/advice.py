"""Reference points, the catch options, and the advice by the ICES rule for stocks with an analytical assessment."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxfish.advise.ages import truth
from jaxfish.advise.ages.forecast import QUANTITIES, TARGETS, Course, basis_of, projected
from jaxfish.advise.ages.history import Chance, History, f_bar_weights, first_open_year, last_catch_year, reported_catch
from jaxfish.advise.ages.long_term import LongTerm, long_term
from jaxfish.advise.ages.per_recruit import per_recruit
from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.draws import Draws
from jaxfish.core.errors import InputError, require_number
from jaxfish.core.limits import LIMITS
from jaxfish.core.plain import Document
from jaxfish.core.tracing import is_traced, namespace, on_host
from jaxfish.estimate.intervals import Estimate
from jaxfish.solve.per_recruit import PerRecruit
from jaxfish.stocks.age_structured import AgeStructured

GIVEN_POINTS = ("f_msy", "b_trigger", "b_lim")
RULE_POINTS = ("f_target", "b_trigger", "b_lim")
"""What the rule uses: those that are given, or else estimates of them."""
RULE = "ICES rule"
_DRAWS, _REPLICATES = 4000, 500
_F_BAR, _CATCH, _NEXT_SSB = map(TARGETS.index, ("f_bar", "catch", "next_ssb"))
_UPPER_5 = 1.645


class Management(NamedTuple):
    """The arguments of `assess` that set the advice, and leave the fit as it is."""

    recruitment: truth.Recruitment
    points: Mapping[str, Numeric]
    year: int
    interim_catch: Float[EitherArray, ""] | None
    catches: Sequence[float]


def no_advice() -> Document:
    return dict.fromkeys(("catch", "year", "f", "ssb", "rule"))


def advice_year(data: CatchAtAge, asked: float | None, has_interim: bool) -> int:
    """By default the first year after the data, or after the interim catch if that needs room."""
    last, open_year = int(data.years[-1]), first_open_year(data)
    if asked is None:
        return max(last + 1, open_year + has_interim)
    year, most = require_number("advice_year", asked, low=-math.inf), last + LIMITS["forecast years"].most
    if year % 1 or not open_year <= year <= most:
        raise InputError(f"advice_year is {year:g}. Give a whole year from {open_year} to {most}.")
    if has_interim and year == open_year:
        raise InputError(
            f"interim_catch is given, but advice_year is {year:g}, just as the catches end. Give a later one, or none."
        )
    return int(year)


class Reference(NamedTuple):
    points: Document
    curve: truth.Curves
    per_recruit: PerRecruit
    long_term: LongTerm
    break_limits: Float[EitherArray, "2"]
    """Of the hockey stick, over resamples of the stock-recruit pairs."""


@dataclasses.dataclass
class _Uncertain:
    """What `long_term` asks of an assessment."""

    stock: AgeStructured
    drawn: Draws

    def draws(self, count: int, key: PRNGKeyArray) -> Draws:
        return self.drawn


def reference(data: CatchAtAge, history: History, ssb: Estimate, asked: Management) -> Reference:
    xp, given = namespace(history, asked.points), asked.points
    stock = truth.stock_of(data, history, asked.recruitment)
    curve = truth.Curves(*(x[0] for x in truth.fitted_curves(data, history, asked.recruitment, Chance(None, 1))))
    drawn = truth.draws_of(data, history, asked.recruitment, Chance(np.random.default_rng(0), _REPLICATES))
    stick, resampled = (
        truth.fitted_curves(data, history, asked.recruitment._replace(curve="hockey-stick"), chance)
        for chance in (Chance(None, 1), Chance(np.random.default_rng(0), _REPLICATES))
    )
    b_lim = given.get("b_lim", xp.minimum(stick.scale[0], given.get("b_trigger", np.inf)))
    options = {"b_lim": b_lim, "autocorrelation": curve.autocorrelation, "replicates": _REPLICATES}
    each, noisy = on_host((per_recruit(stock), long_term(_Uncertain(stock, drawn), key=jax.random.key(0), **options)))
    error = xp.log(ssb.high / ssb.low) / 4  # The limits are at two standard errors.
    points = {
        "f_target": given.get("f_msy", xp.minimum(noisy.f_msy, noisy.f_risk)),
        "b_trigger": given.get("b_trigger", b_lim * xp.exp(_UPPER_5 * error)),
        "b_lim": b_lim,
        **noisy._fields("f_msy", "msy"),
        "ssb_msy": noisy.b_msy,
        "f_risk": noisy.f_risk,
        **each._fields("f_01", "f_max", "f_spr"),
    }
    still_rising = (curve.at_limit & ("f_msy" not in given)) | (stick.at_limit[0] & ("b_lim" not in given))
    limits = xp.quantile(resampled.scale, np.array([0.025, 0.975]))
    return Reference(points, curve._replace(at_limit=still_rising), each, noisy, limits)


def ruled_f(ssb: Numeric, f_target: Numeric, trigger: Numeric, b_lim: Numeric, rebuilding: Numeric) -> Numeric:
    """The ICES rule. `rebuilding` is the most F that leaves the stock at Blim a year later."""
    xp = namespace(ssb, f_target, trigger, b_lim, rebuilding)
    f = f_target * xp.minimum(ssb / trigger, 1.0)
    return xp.where(ssb < b_lim, xp.minimum(f, rebuilding), f)


def advise(
    data: CatchAtAge, history: History, points: Document, asked: Management, steady: bool = False
) -> tuple[Document, Document]:
    """The advice, and the forecast under it.

    Each option's F is held in the year after, which matters where some of it comes before spawning. `steady` is as
    for `projected`.
    """
    years, first_open = np.arange(data.years[-1], asked.year + 2), last_catch_year(data) + 1
    xp, (f_target, trigger, b_lim) = (
        namespace(history, points, asked.interim_catch),
        (points[name] for name in RULE_POINTS),
    )
    basis = basis_of(data, history, years, Chance(np.random.default_rng(1), _DRAWS, balanced=True))
    interim = (years >= first_open) & (years < asked.year) & (asked.interim_catch is not None)
    each = 0.0 if asked.interim_catch is None else asked.interim_catch / (asked.year - first_open)
    options: dict[str, tuple[int, Numeric]] = {
        "no fishing": (_F_BAR, 0.0),
        "current F": (_F_BAR, history.f[-1] @ f_bar_weights(data)),
        "current catch": (_CATCH, reported_catch(data)[first_open - 1 - data.first_year]),
        "target F": (_F_BAR, f_target),
        "SSB to Blim": (_NEXT_SSB, b_lim),
        "SSB to Btrigger": (_NEXT_SSB, trigger),
        **{f"catch {catch:.10g}": (_CATCH, catch) for catch in asked.catches},
    }

    def run(kind: int, target: Numeric) -> Course:
        kinds = np.where(years == asked.year, kind, _CATCH * interim)
        targets = xp.where(years == asked.year, target, xp.where(interim, each, 1.0))
        return on_host(projected(basis, kinds, targets, np.float64(0) + b_lim, steady))

    # Under a trace only the advice is returned, and it needs no other option.
    needed = ("no fishing", "target F", "SSB to Blim") if is_traced((basis, points, each)) else options
    rows = {name: _option(run(*options[name])) for name in needed}
    opening, to_limit = rows["target F"]["ssb"], rows["SSB to Blim"]["f_bar"]
    beyond_reach = xp.where(rows["no fishing"]["next_ssb"] > b_lim, np.inf, 0.0)
    f = ruled_f(opening, f_target, trigger, b_lim, xp.where(xp.isnan(to_limit), beyond_reach, to_limit))
    ruled = _option(course := run(_F_BAR, f))
    advice = {"catch": ruled["catch"], "year": asked.year, "f": ruled["f_bar"], "ssb": ruled["ssb"]}
    if is_traced(advice):
        return advice, {}
    table = {name: {key: float(x) for key, x in row.items()} for name, row in ({RULE: ruled} | rows).items()}
    table = {name: row if math.isfinite(row["catch"]) else {"catch": None} for name, row in table.items()}
    if not math.isfinite(f_target):
        return no_advice() | {"year": asked.year, "assumption": _no_target(points), "options": table}, {}
    if not course.reached.all():
        reason = f"An interim_catch of {asked.interim_catch:g} is more than the stock can give, so there is no advice."
        return no_advice() | {"assumption": f"{reason} Check it."}, {}
    words = {
        "rule": _in_words(float(opening), float(f), f_target, trigger, b_lim),
        "assumption": _between(first_open, asked),
    }
    if len(asked.points) < len(GIVEN_POINTS):
        unagreed = "It rests on reference points that are estimated here, and not agreed."
        words["assumption"] = " ".join(filter(None, [words["assumption"], unagreed]))
    forecast: dict[str, Numeric] = {"year": years}
    for i, name in enumerate(QUANTITIES):
        forecast |= {name + side: course.figures[:, i, j] for j, side in enumerate(("", "_low", "_high"))}
    numbers = {name: float(value) for name, value in advice.items()} | {"year": asked.year}
    return numbers | words | {"options": table}, forecast | {"risk": course.risk}


def _option(course: Course) -> dict[str, Numeric]:
    now, after = (dict(zip(QUANTITIES, course.figures[i], strict=True)) for i in (-2, -1))
    medians = {name: now[name][0] for name in ("catch", "landings", "f_bar", "ssb")}
    limits = dict(zip(("next_ssb", "next_ssb_low", "next_ssb_high"), after["ssb"], strict=True))
    return medians | limits | {"risk": course.risk[-1]}


def _no_target(points: Mapping[str, Numeric]) -> str:
    reason = (
        "Even without fishing the stock would be below Blim in over 5% of years"
        if math.isnan(points["f_risk"])
        else "The long-term catch has no peak, and no F puts the stock at risk"
    )
    return f"{reason}, so there is no target F and no advice. Give one, as with --reference-point f_msy=0.3."


def _in_words(ssb: float, f: float, f_target: float, trigger: float, b_lim: float) -> str:
    if ssb >= trigger:
        return f"the ICES rule: the target F of {f_target:.3g}, as the spawning biomass is above Btrigger"
    if f == 0:
        return "the ICES rule: even with no fishing, the spawning biomass is below Blim a year later"
    cut = f"the ICES rule: the target F of {f_target:.3g} times SSB/Btrigger, which is {ssb / trigger:.2f}"
    return cut + ", and no more than lets the stock reach Blim a year later" * bool(ssb < b_lim)


def _between(first: int, asked: Management) -> str | None:
    if first >= asked.year:
        return None
    span = f"in {first}" if first == asked.year - 1 else f"from {first} to {asked.year - 1}"
    if asked.interim_catch is None:
        return f"F stays at its last estimate {span}."
    return f"A catch of {asked.interim_catch:g} in all is assumed {span}."
