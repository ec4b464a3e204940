"""How estimates are worded, on a terminal and in a report."""

import math
from collections.abc import Collection

import pandas as pd

from jaxfish.advise.assessment import Assessment
from jaxfish.estimate.intervals import Estimate

MEANINGS = {
    "msy": "maximum sustainable yield, per year",
    "k": "unfished biomass",
    "n": "shape of the production curve",
    "r": "n times Fmsy, per year",
    "q": "catchability of an index",
    "b_msy": "biomass at MSY",
    "f_msy": "fishing mortality at MSY, per year",
    "b_over_bmsy": "last biomass over Bmsy",
    "f_over_fmsy": "last fishing mortality over Fmsy",
    "initial_depletion": "first biomass over K",
    "b": "exponent of abundance in the index",
    "sb": "noise in log biomass, per root year",
    "sf": "noise in log F, per root year",
    "sc": "error in log catch",
    "si": "error in the log index",
    "q_effort": "F per unit of effort",
    "s_effort": "error in log effort",
    "robust_odds": "odds that a robust error is an ordinary one",
    "robust_excess": "an outlier's error over an ordinary one, less 1",
    "stochastic_msy": "MSY, allowing for noise",
    "stochastic_b_msy": "Bmsy, likewise; status uses it",
    "stochastic_f_msy": "Fmsy, likewise",
    "abundance": "at the start of the season",
    "catchability": "first F per unit of effort",
    "effort_exponent": "exponent of effort in the catch",
    "natural_mortality": "per year",
    "pulse": "fish that entered during the season",
    "escapement": "left after the last row",
    "ssb": "spawning biomass in the last year",
    "f_bar": "mean F in the last year",
    "recruitment": "in the last year",
    "ssb_msy": "mean spawning biomass at Fmsy",
    "f_target": "the F of the advice, above Btrigger",
    "b_trigger": "spawning biomass below which F is cut",
    "b_lim": "spawning biomass to stay above",
    "f_risk": "highest F with at most a 5% long-term risk of being below Blim",
    "f_01": "F at a tenth of the first slope of yield per recruit",
    "f_max": "F at the greatest yield per recruit",
    "f_spr": "F that leaves 40% of the spawners per recruit",
    "logFpar": "log catchability",
    "logQpow": "log of an index's power",
    "logSdLogFsta": "log s.d. of the steps in log F",
    "logSdLogN": "log s.d. of the steps in log N",
    "logSdLogObs": "log s.d. of the log observations",
    "transfIRARdist": "log distance between ages",
    "sigmaObsParUS": "of the correlations between ages",
    "rec_pars": "of recruitment",
    "itrans_rho": "atanh of the correlation of the steps in log F",
    "logScale": "log of the true catch over that reported",
    "predVarObs": "ties the variance to the prediction",
}
ONLY_AS_FILES = {
    "summary": "The verdict, the last status and the advice.",
    "warnings": "The warnings.",
    "observations": "Each value that was fitted, with its time, its fit and its error factor.",
    "kobe": "The chance of each quadrant of the Kobe plot.",
    "residuals": "One-step-ahead residuals.",
    "process_residuals": "Process residuals.",
    "retrospective": "Each year's status in each peel.",
    "hindcast": "The hindcast's predictions, and each index's MASE.",
    "correlations": "Correlations of the parameters.",
    "influence": "The percent change in the advice for 1% on each observation and prior median.",
    "shape_profile": "The profile of the shape.",
}
TABLES = ONLY_AS_FILES | {
    "stocks": "The last status and the advice for each stock.",
    "runs": "The estimates and the advice of each run.",
    "settings": "Settings.",
    "priors": "Priors in force, and fixed values.",
    "series": "The series that were fitted.",
    "estimates": "Parameters, reference points and the last status.",
    "yearly": "Biomass, F, status and catch.",
    "catch_options": "Catch options.",
    "ices_checklist": "The ICES checklist.",
    "checks": "The checks behind the verdict.",
    "posterior": "How well the chains mixed, and the Laplace fit over the posterior median, less 1.",
    "restarts": "Where the starts of the search ended.",
    "residual_tests": "Tests of the one-step-ahead residuals.",
    "process_residual_tests": "Tests of the process residuals.",
    "peels": "The last status of each peel, against that year's from all the data.",
    "data": "The data as they were read.",
}


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10**digits - 0.5 <= abs(value) < 10 ** (2 * digits + 1) else f"{value:.{digits}g}"


def interval(estimate: Estimate) -> str:
    if math.isnan(estimate.low):
        return "-"
    if estimate.low == estimate.high:
        return "fixed"
    return f"{number(estimate.low)} to {'no limit' if math.isinf(estimate.high) else number(estimate.high)}"


def meaning(name: str) -> str:
    return MEANINGS.get(name) or MEANINGS.get(name.partition("[")[0].rstrip("0123456789"), "")


def status(one: Assessment) -> str:
    names = {"b_over_bmsy": "B/Bmsy", "f_over_fmsy": "F/Fmsy", "ssb": "the spawning biomass", "f_bar": "Fbar"}
    found = [f"{names[x]} is {number(y.value)} ({interval(y)})" for x, y in one.estimates.items() if x in names]
    if not one.ok or not found:
        return ""
    return f"Status in {one.diagnostics['status_year'] // 1:.0f}: {', and '.join(found)}."


def checklist(items: pd.DataFrame) -> str:
    """From the table of its items."""
    run, failed = items[items.result != "not run"], items.item[items.result == "fails"]
    names = f" It fails on {', '.join(failed).replace('_', ' ')}." * bool(len(failed))
    return f"On the ICES checklist it passes {len(run) - len(failed)} of the {len(run)} items that were run.{names}"


def yearly(one: Assessment, columns: Collection[str]) -> str:
    f = "F and the catch are over the year."
    if one.method == "state-space" and "posterior" in one.diagnostics:
        f = "F is that of mid-year."
    limits = " This method gives limits for the last status alone." * ("f_low" not in columns)
    return f"Biomass is that at the start of the year. {f}{limits}"


def advice(one: Assessment) -> str:
    given = one.advice
    if not one.ok:
        return "No advice. The values found are not estimates: do not use them."
    if "escapement" not in given:
        if given["catch"] is None:
            return "No advice."
        words = f"Advice: a catch of {number(given['catch'])} in {given['year']:g} ({given['rule']})."
        return " ".join(filter(None, [words, given.get("assumption")]))
    target, effort = number(given["target"]), given["effort"]
    if effort is None:
        return ""
    if effort == 0:
        return f"The stock is already at or below the target escapement of {target}. No effort is left."
    return (
        f"Effort left before an escapement of {target}: {number(effort)}, for a catch of "
        f"{number(given['catch'])} (at the recent pace; no allowance for error)."
    )
