"""An assessment by an observation-error fit: quick, and with no formal checks."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxfish.advise.advice import advise, no_advice
from jaxfish.advise.assessment import REPORTED, Findings
from jaxfish.advise.rule import ICES, AdviceRule, fields_of
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.observations import Observations
from jaxfish.core.parameters import Prior, checked_prior
from jaxfish.core.plain import Keywords
from jaxfish.core.tracing import constant, is_traced, namespace
from jaxfish.estimate.fit import fit
from jaxfish.estimate.intervals import exactly
from jaxfish.estimate.likelihood import numbered
from jaxfish.estimate.observation_error.checks import remedy
from jaxfish.estimate.observation_error.result import ObservationErrorFit
from jaxfish.estimate.residuals import autocorrelation
from jaxfish.stocks.surplus_production import SurplusProduction

_PROFILED_SHAPES = np.geomspace(0.1, 10, 31)


class Screening(NamedTuple):
    values: dict[str, float | None]
    """n, the initial depletion and b. None is free."""
    options: Keywords
    rule: AdviceRule

    @property
    def free(self) -> tuple[str, ...]:
        return ("msy", "k", *(name for name, value in self.values.items() if value is None))

    @property
    def reported(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*REPORTED, *self.free)))

    def check(self) -> None:
        """Catch a mistake once, and not once for each stock of a batch."""
        priors: Mapping[str, Prior] = self.options["priors"] or {}
        for name, prior in priors.items():
            if self.values.get(name) is not None:
                word = "shape" if name == "n" else name
                raise InputError(f"{name} has a prior but is fixed at {self.values[name]:g}. Set {word} to free.")
            if not re.fullmatch(r"q(\d+|\[.+\])", name):
                require_choice("The name of a prior", name, (*self.reported, "depletion"))
            checked_prior(name, prior)
        for name, value in fields_of(self.rule).items():
            if "fractile" in name and not is_traced(value) and value not in (0.5, getattr(ICES, name)):
                raise InputError(f"The rule's {name} needs a state-space method, which allows for error. Leave it out.")

    def run(self, data: Observations, threads: int) -> Findings:
        catch = constant(data.catch_rate).max()
        catch = namespace(catch).where(catch > 0, catch, 1.0)
        starts = zip(self.values.values(), (2.0, 1.0, 1.0), strict=True)
        n, depletion, b = (start if value is None else value for value, start in starts)
        stock = SurplusProduction(catch, 10 * catch, n)
        fitted = fit(stock, data, free=self.free, initial_depletion=depletion, b=b, **self.options)
        known = {"n": exactly(n, fitted.ok)} | fitted.estimates
        estimates = {label: known[label] for label in self.reported}
        if is_traced((fitted, self.rule)):
            return Findings(fitted, estimates, (), {}, advise(fitted, self.options["method"], self.rule))
        warnings, advice = list(fitted.warnings), no_advice()
        diagnostics = {"status_year": float(data.time[-1]), "assumptions": fitted.assumptions} | fit_diagnostics(fitted)
        if "n" in self.free and math.isfinite(fitted.objective):
            diagnostics["shape_profile"] = _shape_profile(fitted)
            warnings.append(_shape_warning(diagnostics["shape_profile"]))
        if fitted.status == "ok":
            advice = advise(fitted, self.options["method"], self.rule)
        elif fitted.ok:
            warnings[0] += " So there is no advice." + remedy(fitted._likelihood.parameters, "r", "k")
        return Findings(fitted, estimates, tuple(warnings), diagnostics, advice)


def fit_diagnostics(fitted: ObservationErrorFit) -> dict[str, object]:
    q = [fitted.estimates[name].value for name in numbered("q", len(fitted.indices))]
    indices = {
        name: {"values": len(i.time), "q": q, "sigma": i.sigma, "autocorrelation": autocorrelation(i.residual)}
        for (name, i), q in zip(fitted.indices.items(), q, strict=True)
    }
    return {
        "intervals": fitted.intervals,
        "starts": fitted.starts,
        "starts_at_best": fitted.starts_at_best,
        "indices": indices,
    }


def _shape_profile(fitted: ObservationErrorFit) -> dict[str, np.ndarray]:
    table = fitted._profile("n", np.append(_PROFILED_SHAPES, fitted.estimates["n"].value))
    return {name: table[name] for name in ("n", "objective", "within", "msy", "b_over_bmsy", "f_over_fmsy")}


def _shape_warning(profile: dict[str, np.ndarray]) -> str:
    within = profile["within"] | (profile["objective"] == profile["objective"].min())
    n, b, f = (profile[name][within] for name in ("n", "b_over_bmsy", "f_over_fmsy"))
    crosses = b.min() < 1 < b.max() or f.min() < 1 < f.max()
    return (
        f"The data allow a shape n from {n.min():.2g} to {n.max():.2g}. Across that range the last B/Bmsy runs "
        f"from {b.min():.2f} to {b.max():.2f}, and F/Fmsy from {f.min():.2f} to {f.max():.2f}"
        + (", so the shape decides the status." if crosses else ".")
    )
