"""A state-space assessment from start to end: the fit, each check and its verdict, and the advice."""

import math
import re
from typing import NamedTuple

import jax
import numpy as np

from jaxfish.advise import kobe, retrospective
from jaxfish.advise.advice import no_advice
from jaxfish.advise.assessment import REPORTED, Findings
from jaxfish.advise.checklist import ices_checklist
from jaxfish.advise.influence import elasticities
from jaxfish.advise.options import Advice, Management, advise, advise_from_sample, compiling_ahead
from jaxfish.advise.production import AnnualProductionFit, ProductionFit, prepared
from jaxfish.advise.records import AboutSample, Check, Hindcast, Residuals, Restart, Retrospective
from jaxfish.core.arrays import Condition
from jaxfish.core.errors import InputError
from jaxfish.core.observations import Observations
from jaxfish.core.plain import Document
from jaxfish.core.tracing import is_traced
from jaxfish.estimate import posterior, residuals
from jaxfish.estimate.annual import priors as annual
from jaxfish.estimate.names import names_an_index
from jaxfish.estimate.state_space import search
from jaxfish.estimate.state_space.one_step import one_step_ahead
from jaxfish.estimate.state_space.process import process_residuals
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.estimate.state_space.setup import Settings, Setup, checked_parameters, first_priors
from jaxfish.stocks.surplus_production import SurplusProduction

LEVELS = {"none": 1, "quick": search.FEW_STARTS, "full": search.STARTS}
"""The starts that are always tried."""
_NO_OUTLIERS = {"robust_odds": 1e9, "robust_excess": 14.0}
RIVAL = 2.0
_RHO = (-0.22, 0.30)


class Plan(NamedTuple):
    settings: Settings
    diagnostics: str
    peels: int
    management: Management
    sample: int | None = None
    """How many draws of the posterior take the place of the Laplace fit. 0 is the model's usual number."""

    @property
    def reported(self) -> tuple[str, ...]:
        return REPORTED

    def check(self) -> None:
        """Catch a mistake once, and not once for each stock of a batch."""
        settings = self.settings
        numbers = (re.search(r"\d{1,3}$", name) for name in (*settings.priors, *settings.fixed))
        indices = max((int(number[0]) for number in numbers if number), default=1)
        priors, fixed = (
            {name: value for name, value in given.items() if not names_an_index(name)}
            for given in (settings.priors, settings.fixed)
        )
        stock, settings = SurplusProduction(1, 1), settings._replace(priors=priors, fixed=fixed)
        if settings.annual:
            annual.check(stock, settings, indices)
        else:
            checked_parameters(stock, settings, indices, True, indices)
            first_priors(settings)

    def run(self, data: Observations, threads: int) -> Findings:
        (setup, begin), asked = prepared(data, self.settings), self.management
        traced = is_traced((setup.likelihood, asked))
        if traced and self.sample is not None:
            raise InputError("sample cannot be used under jit, vmap or grad. Leave it out, for the Laplace fit.")
        with compiling_ahead(setup, len(asked.catches), self.diagnostics == "full"):
            found = search.search(setup, begin, LEVELS[self.diagnostics], threads)
        if not traced and not found.peak.converged and (plain := self._without_outliers(data, found, threads)):
            return plain
        fit = mode = (AnnualProductionFit if self.settings.annual else ProductionFit).of(
            setup, found, sets_catchability=True
        )
        advice = advise(mode, setup, asked) if traced or mode.ok else Advice(no_advice(), mode, None)
        values = advice.values
        if self.sample is not None and mode.ok:
            values = advise_from_sample(fit := mode._from_posterior(self.sample, jax.random.key(0)), asked)
        extras = (*fit.free, "initial_depletion", "stochastic_msy", "stochastic_b_msy", "stochastic_f_msy")
        estimates = {
            name: fit.estimates[name]
            for name in (*REPORTED, *(setup.calendar.names if self.settings.annual else extras))
        }
        if traced:
            return Findings(fit, estimates, (), {}, values)
        diagnostics = _diagnose(mode, fit, setup, found, advice, self, threads)
        diagnostics["ices_checklist"] = ices_checklist(estimates, diagnostics)
        checks = diagnostics["checks"].values() if fit.ok else ()
        failures = (f"{check['finding']} {check['remedy']}" for check in checks if check["passed"] is False)
        refusal = [values["assumption"]] if fit.ok and "options" not in values else []
        return Findings(fit, estimates, (*failures, *refusal, *fit.warnings), diagnostics, values)

    def _without_outliers(self, data: Observations, found: search.Found, threads: int) -> Findings | None:
        """Data with no outlier take the mixture to a plain normal, where its two parameters have no optimum."""
        given = self.settings
        if not given.robust or _NO_OUTLIERS.keys() & {*given.fixed, *given.priors}:
            return None
        plain = self._replace(settings=given._replace(fixed={**given.fixed, **_NO_OUTLIERS})).run(data, threads)
        if not plain.fit.ok or plain.fit.objective > search.objective(found.peak) + search.SAME_OPTIMUM:
            return None
        note = "The robust errors find no outlier, so this fit is the same as one with normal errors."
        return plain._replace(warnings=(*plain.warnings, note))


def judged(passed: Condition | None, finding: str, remedy: str) -> Check:
    return {"passed": None if passed is None else bool(passed), "finding": finding, "remedy": remedy}


def _diagnose(
    fit: StateSpaceFit,
    shown: StateSpaceFit,
    setup: Setup,
    searched: search.Found,
    advice: Advice,
    plan: Plan,
    threads: int,
) -> Document:
    """`fit` and `advice` are Laplace's. `shown` is that fit too, unless the posterior has taken its place."""
    gradient = float(np.abs(searched.peak.at.gradient).max())
    checks = {
        "convergence": judged(fit.ok, f"The largest gradient is {gradient:.1g}." if fit.ok else fit.warnings[0], "")
    }
    found: Document = {
        "checks": checks,
        "status_year": float(fit.times[setup.calendar.end - 1]),
        "gradient": gradient,
        "assumptions": fit.assumptions,
    }
    if not fit.ok:
        return found
    if (sample := shown._sample) is not None:
        found["posterior"] = about = _about_sample(sample.posterior, shown, fit, advice.values["catch"])
        found["assumptions"] += (_beside_laplace(about),)
        checks["posterior"] = _mixing(sample.posterior, shown)
    checks |= {"precision": _precision(shown), "production_curve": _production_curve(shown)}
    found |= {"reference_points": "stochastic" if fit.stochastic else "deterministic", "kobe": kobe.quadrants(shown)}
    if plan.diagnostics != "none":
        found["restarts"] = _optima(fit, setup, searched, advice.values["catch"], plan)
        found["runs"] = {name: residuals.runs_test(index.residual) for name, index in shown.indices.items()}
        checks |= {"restarts": _restarts(fit, found["restarts"]), "runs": _runs(found["runs"])}
    if plan.diagnostics == "full":
        settings = search.with_anchor(plan.settings) if searched.anchored else plan.settings
        for kind, each in (("residuals", one_step_ahead(fit, threads)), ("process_residuals", process_residuals(fit))):
            found[kind] = {name: series | residuals.tests(series["residual"]) for name, series in each.items()}
        found["retrospective"] = retrospective.retrospective(fit, settings, plan.peels, threads)
        found["hindcast"] = retrospective.hindcast(fit, settings, plan.peels, threads)
        found["influence"] = (
            elasticities(fit, advice.carried, advice.basis) if advice.basis and advice.values["catch"] else []
        )
        checks |= {
            "residuals": _residuals(
                found["residuals"], not (settings.heavy_tails or settings.robust or settings.annual)
            ),
            "retrospective": _retrospective(fit, found["retrospective"]),
            "hindcast": _hindcast(found["hindcast"]),
        }
    return found


def _about_sample(
    sample: posterior.Posterior, shown: StateSpaceFit, mode: StateSpaceFit, catch: float | None
) -> AboutSample:
    return {
        "chains": len(sample.diverging),
        "draws": sample.diverging.size,
        "diverged": int(sample.diverging.sum()),
        "r_hat": sample.r_hat,
        "effective_size": sample.effective_size,
        "laplace_gap": {name: mode.estimates[name].value / shown.estimates[name].value - 1 for name in sample.samples},
        "laplace_catch": catch,
    }


def _beside_laplace(about: AboutSample) -> str:
    words = {"msy": "MSY", "k": "K", "r": "r", "b_over_bmsy": "B/Bmsy", "f_over_fmsy": "F/Fmsy"}
    gaps = ", ".join(
        f"{about['laplace_gap'][x]:+.1%} in {word}" for x, word in words.items() if x in about["laplace_gap"]
    )
    catch = "" if about["laplace_catch"] is None else f", and would advise {about['laplace_catch']:.5g}"
    return (
        f"The estimates are the medians of {about['draws']} posterior draws. The Laplace fit differs by {gaps}{catch}."
    )


def _mixing(sample: posterior.Posterior, fit: StateSpaceFit) -> Check:
    finding = (
        f"R-hat is up to {max(sample.r_hat.values(), default=math.nan):.3f}, effective sizes are from "
        f"{min(sample.effective_size.values(), default=0):.0f}, and {sample.diverging.mean():.1%} of the draws "
        f"diverged. {posterior.MOST_R_HAT}, {posterior.LEAST_EFFECTIVE} and {posterior.MOST_DIVERGENT:.0%} pass."
    )
    more = "" if sample.diverging.mean() > posterior.MOST_DIVERGENT else "Ask for more --draws. "
    return judged(sample.ok, finding, more + fit._remedy("r", "k", shape=True))


def _precision(fit: StateSpaceFit) -> Check:
    ranges = (fit.estimates[name] for name in ("b_over_bmsy", "f_over_fmsy"))
    b, f = (one.high / one.low if one.low else 1.0 if one.value == 0 else math.inf for one in ranges)
    finding = f"The limits of B/Bmsy span a factor of {b:.3g}, and those of F/Fmsy {f:.3g}. At most 10 passes."
    lead = "The fit converged but is uninformative about biomass. " if not b <= 10 else ""
    return judged(b <= 10 and f <= 10, lead + finding, fit._remedy("r", "initial_depletion", shape=True))


def _production_curve(fit: StateSpaceFit) -> Check:
    share = fit.estimates["b_msy"].value / fit.estimates["k"].value
    remedy = fit._remedy("n", shape=True) if "n" in fit.free else "Use a shape nearer to 2."
    return judged(0.1 <= share <= 0.9, f"Bmsy/K is {share:.2f}. From 0.1 to 0.9 passes.", remedy)


def _optima(fit: StateSpaceFit, setup: Setup, searched: search.Found, catch: float | None, plan: Plan) -> list[Restart]:
    """Each distinct end of a descent, with how many starts led there. The fit's own is first."""

    def row(one: StateSpaceFit, catch: float | None) -> Restart:
        return Restart(
            objective=one.objective,
            starts=0,
            converged=one.ok,
            credible=bool(search.credible(setup.calendar, one._peak)),
            msy=one.estimates["msy"].value,
            b_over_bmsy=one.estimates["b_over_bmsy"].value,
            f_over_fmsy=one.estimates["f_over_fmsy"].value,
            catch=catch,
        )

    rows = [row(fit, catch)]
    for peak in (peak for peak in searched.peaks if math.isfinite(peak.at.value)):
        same = next((x for x in rows if abs(x["objective"] - peak.at.value) < search.SAME_OPTIMUM), None)
        if same is None:
            other = type(fit).of(setup, searched._replace(peak=peak))
            rows.append(same := row(other, advise(other, setup, plan.management).values["catch"] if other.ok else None))
        same["starts"] += 1
    return rows


def _restarts(fit: StateSpaceFit, optima: list[Restart]) -> Check:
    best, starts = optima[0], sum(row["starts"] for row in optima)
    rivals = [
        row
        for row in optima[1:]
        if row["credible"] and row["objective"] < best["objective"] + (RIVAL if row["converged"] else 0)
    ]
    finding = f"{best['starts']} of {starts} starts reach this optimum." + "".join(
        f" Another {'optimum' if row['converged'] else 'end, not converged,'} has objective {row['objective']:.2f} "
        f"and B/Bmsy {row['b_over_bmsy']:.2g}" + ("." if row["catch"] is None else f", and advises {row['catch']:.4g}.")
        for row in rivals
    )
    return judged(
        not rivals, finding, f"The data do not choose between them. {fit._remedy('initial_depletion', 'r', 'k')}"
    )


def _low(chances: dict[str, float | None]) -> tuple[bool | None, str]:
    tested = {name: p for name, p in chances.items() if p is not None}
    failed = ", ".join(f"{name} (p = {p:.2g})" for name, p in tested.items() if p <= 0.05)
    return (not failed if tested else None), failed


def _runs(chances: dict[str, float | None]) -> Check:
    passed, failed = _low(chances)
    finding = f"Too few runs of one sign in {failed}." if failed else "No index has too few runs of one sign."
    return judged(passed, finding, "Look for a change in catchability, and split that index there.")


def _residuals(series: dict[str, Residuals], could_be_heavier: bool) -> Check:
    kinds = {"bias": "bias", "autocorrelation": "autocorrelation", "normality": "non-normality"}
    passed, failed = _low(
        {f"{word} in {name}": one[kind] for name, one in series.items() for kind, word in kinds.items()}
    )
    finding = f"The one-step-ahead residuals show {failed or 'no bias, autocorrelation or non-normality'}."
    also = " --heavy-tails lessens the pull of outliers." * could_be_heavier
    return judged(passed, finding, f"Check the data for outliers and breaks.{also}")


def _retrospective(fit: StateSpaceFit, found: Retrospective) -> Check:
    (b, f), lost = found["rho"].values(), sum(not row["converged"] for row in found["peels"])
    finding = (
        f"Mohn's rho is {b:.2f} for B/Bmsy and {f:.2f} for F/Fmsy. From {_RHO[0]} to {_RHO[1]:.2f} passes."
        if math.isfinite(b)
        else ""
    )
    finding += f" {lost} of {len(found['peels'])} peels did not converge." * bool(lost)
    passed = all(_RHO[0] <= rho <= _RHO[1] for rho in (b, f)) and 2 * lost < len(found["peels"])
    return judged(passed, finding.strip(), f"The status moves as years are added. {fit._remedy('r', shape=True)}")


def _hindcast(scores: dict[str, Hindcast]) -> Check:
    if not scores:
        return judged(None, "No index has values to predict in the last years.", "")
    finding = ", ".join(f"{one['mase']:.2f} for {name}" for name, one in scores.items())
    passed = all(one["mase"] < 1 for one in scores.values())
    return judged(
        passed,
        f"MASE is {finding}. Below 1 passes.",
        "The model predicts no better than last year's value. Trust forecasts little.",
    )
