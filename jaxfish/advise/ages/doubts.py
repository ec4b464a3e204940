"""What the advice assumes, and reasons to doubt it although the fit is sound."""

import numpy as np

from jaxfish.advise.advice import beyond_most
from jaxfish.advise.ages.advice import RULE, Management, Reference
from jaxfish.advise.ages.forecast import rounded
from jaxfish.advise.ages.history import RECENT, RECRUIT_YEARS, History, biology_in, last_catch_year, reported_catch
from jaxfish.advise.ages.long_term import MAX_RISK
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.plain import Document
from jaxfish.estimate.catch_at_age.result import AgeFit
from jaxfish.stocks.age_structured import CURVES

_POOR_RECRUITS, _OTHER_BIOLOGY, _OTHER_CATCH = 0.75, 0.15, 0.2


def assumptions(asked: Management) -> list[str]:
    (kind, years), given = asked.recruitment, asked.points
    said = [
        f"The long term has the mean biology of the last {RECENT} years, the last selectivity, and {kind} recruitment "
        f"fitted to the estimates for {years[0]} to {years[-1]}."
    ]
    defaults = {
        "f_msy": "the target F is the lesser of Fmsy and the F at 5% risk",
        "b_lim": "Blim is where a hockey stick through those estimates breaks"
        + ", or Btrigger if less" * ("b_trigger" in given),
        "b_trigger": "Btrigger is Blim times exp(1.645 s), with s the log standard error of the last spawning biomass",
    }
    if chosen := [words for name, words in defaults.items() if name not in given]:
        said.append(f"By default {'; '.join(chosen)}. Give any agreed values with --reference-point.")
    if "f_msy" in given:
        said.append("The Fmsy that was given is listed as f_target. The f_msy beside it is estimated, and not used.")
    return said


def doubts(advice: Document, reference: Reference, asked: Management, fit: AgeFit, history: History) -> list[str]:
    if advice["catch"] is None:
        return [advice["assumption"], *_of_the_curve(reference, asked, fit.data, history)]
    no_survey = "There is no survey. Catches alone say little about the last years, whatever the limits suggest."
    return [
        *[no_survey] * (not fit.data.seen[1:].any()),
        *beyond_most(advice["catch"], np.nanmax(fit.catch.value)),
        *_of_the_risk(advice),
        *_of_the_cut(advice, reference, asked),
        *_of_the_curve(reference, asked, fit.data, history),
        *_of_the_biology(fit.data, history, asked.year),
        *_of_the_last_catch(fit),
    ]


def _of_the_risk(advice: Document) -> list[str]:
    """The rule limits the long-term risk alone."""
    risk = advice["options"][RULE]["risk"]
    words = f"Under the advice, the risk that the spawning biomass is below Blim in {advice['year'] + 1} is {risk:.1%}."
    return [f"{words} That is above {MAX_RISK:.0%}, so consider a smaller catch option."] * (
        risk > MAX_RISK and advice["catch"] > 0
    )


def _of_the_cut(advice: Document, reference: Reference, asked: Management) -> list[str]:
    full, (low, high) = advice["options"]["target F"]["catch"], reference.break_limits
    by_trigger_alone = "b_trigger" in asked.points and advice["ssb"] >= reference.points["b_lim"]
    if "b_lim" in asked.points or by_trigger_alone or advice["catch"] >= full:
        return []
    return [
        f"The advice is cut from {rounded(full)} to {rounded(advice['catch'])} because of a Blim that is estimated "
        f"here, with 95% limits of {rounded(low)} and {rounded(high)}. Give agreed values with --reference-point."
    ]


def _of_the_curve(reference: Reference, asked: Management, data: CatchAtAge, history: History) -> list[str]:
    curve, (kind, years), found = reference.curve, asked.recruitment, []
    if curve.at_limit:
        found.append(
            "Recruitment still rises at the largest spawning biomass that was seen, so the data do not show where the "
            "stock-recruit curve levels off. Trust Fmsy and Blim little, and try other --recruitment-years."
        )
    spawners, recruits = (one[-RECRUIT_YEARS:] for one in asked.recruitment.pairs(data, history))
    medians = curve.recruits * CURVES[kind](spawners / curve.scale) * np.exp(-(curve.sd**2) / 2)
    share = np.exp(np.log(recruits / medians).mean())
    if share < _POOR_RECRUITS and "f_msy" not in asked.points:
        found.append(
            f"The recruits of {years[-len(recruits)]} to {years[-1]} are {1 - share:.0%} below the stock-recruit "
            "curve. If that lasts, the target F may be too high. Try --recruitment-years with recent years alone, "
            "and give b_lim so that it stays as it is."
        )
    return found


def _of_the_biology(data: CatchAtAge, history: History, year: int) -> list[str]:
    """A mean that is far from the last year's values makes the spawning biomass jump with no change in numbers."""
    biology = biology_in(data, np.array([data.years[-1], year]))
    last, then = (biology.stock_weight * biology.maturity) @ history.numbers[-1]
    given = len(table := data.biology.stock_weight) > (row := year - data.first_year) and np.isfinite(table[row]).all()
    if given or abs(then / last - 1) <= _OTHER_BIOLOGY:
        return []
    return [
        f"The forecast has the mean weights and maturity of the last {RECENT} years, which alone change the spawning "
        f"biomass by {then / last - 1:+.0%} from those of {data.years[-1]}. To assume others, add rows for the coming "
        "years to the tables of weights and maturity."
    ]


def _of_the_last_catch(fit: AgeFit) -> list[str]:
    year = last_catch_year(fit.data)
    (value, low, high), reported = np.array(fit.catch)[:, (row := year - fit.years[0])], reported_catch(fit.data)[row]
    if low <= reported <= high or abs(value / reported - 1) <= _OTHER_CATCH:
        return []
    return [
        f"The model's catch in {year} is {rounded(value)}, but {rounded(reported)} was reported. The catch options "
        "are on the model's scale, so find out why the two differ."
    ]
