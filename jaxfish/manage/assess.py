"""Assess stocks with a production model."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, overload

import numpy as np

from jaxfish.batch.workers import in_parallel
from jaxfish.core.errors import InputError, require_choice, require_number
from jaxfish.core.observations import Observations
from jaxfish.core.runtime import cores
from jaxfish.core.status import Status
from jaxfish.estimate.checks import autocorrelation
from jaxfish.estimate.fit import INTERVALS, fit, require_observations
from jaxfish.estimate.likelihood import SOLVERS, q_names
from jaxfish.estimate.result import Estimate, Fit
from jaxfish.estimate.setup import checked_prior, checked_timing
from jaxfish.manage.advice import advise, no_advice
from jaxfish.manage.assessment import Assessment, Assessments
from jaxfish.stocks.surplus_production import SurplusProduction

_REPORTED = ("msy", "k", "n", "r", "q", "b_msy", "f_msy", "b_over_bmsy", "f_over_fmsy")
_SHAPES = {"schaefer": 2.0, "fox": 1.0}
_PROFILED_SHAPES = np.geomspace(0.1, 10, 31)


class _Plan(NamedTuple):
    values: dict[str, float]
    """n, the initial depletion and b: fixed, or one start if they are in `free`."""
    free: tuple[str, ...]
    options: dict[str, Any]

    @property
    def reported(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*_REPORTED, *self.free)))


@overload
def assess(data: Observations, **options: Any) -> Assessment: ...
@overload
def assess(data: Mapping[str, Observations | InputError], **options: Any) -> Assessments: ...
def assess(  # pyright: ignore[reportInconsistentOverload]
    data: Observations | Mapping[str, Observations | InputError],
    *,
    method: str = "ode",
    shape: str | float = "schaefer",
    initial_depletion: str | float = 1.0,
    b: str | float = 1.0,
    index_timing: float = 0.0,
    priors: Mapping[str, tuple[float, float]] | None = None,
    intervals: str = "profile",
    progress: bool | None = None,
) -> Assessment | Assessments:
    """Fit a production model, check the fit, and give stock status and next year's catch.

    Args:
        data: One stock's observations, or a mapping of them by name, as `read(..., by=...)` gives. In a
            mapping, a stock whose data cannot be used gets the status "bad_input" and stops no other.
        method: "ode" for continuous time, or "annual" for the textbook difference equation.
        shape: "schaefer", "fox", "free" or a value of n.
        initial_depletion: "free", or the first biomass as a share of K.
        b: "free", or the index's exponent.
        index_timing: How far through the year an index with bare years was taken.
        priors: (median, log standard deviation) for any estimate, such as "r" or "k".
        intervals: "profile", "wald" or "bootstrap".
        progress: Whether a batch shows a progress bar. By default it shows on a terminal only.
    """
    require_choice("method", method, SOLVERS)
    require_choice("intervals", intervals, INTERVALS)
    words = {"n": ("shape", shape), "initial_depletion": ("initial_depletion", initial_depletion), "b": ("b", b)}
    settings = {name: _setting(*given) for name, given in words.items()}
    plan = _Plan(
        {name: value or (2.0 if name == "n" else 1.0) for name, value in settings.items()},
        ("msy", "k", *(name for name, value in settings.items() if value is None)),
        {"method": method, "index_timing": checked_timing(index_timing), "priors": priors, "intervals": intervals},
    )
    _check_priors(priors or {}, plan)
    if not isinstance(data, Mapping):
        require_observations(data)
        return _assess(data.name, data, plan)
    results = in_parallel(
        lambda item: _attempt(*item, plan), list(data.items()), label="Assessing", progress=progress, threads=cores()
    )
    return Assessments(dict(zip(data, results, strict=True)))


def _setting(name: str, given: Any) -> float | None:
    """A setting's value, or None if it is free."""
    named = {"free": None} | (_SHAPES if name == "shape" else {})
    if isinstance(given, str) and given.lower() in named:
        return named[given.lower()]
    try:
        return require_number(name, given)
    except InputError:
        raise InputError(f"{name} is {given!r}. Give {', '.join(named)} or a number above 0.") from None


def _check_priors(priors: Mapping[str, Any], plan: _Plan) -> None:
    """Catch a mistake once, and not once for each stock of a batch."""
    for name, prior in priors.items():
        if name in plan.values and name not in plan.free:
            word = "shape" if name == "n" else name
            raise InputError(f"{name} has a prior but is fixed at {plan.values[name]:g}. Set {word} to free.")
        if not (name[:1] == "q" and name[1:].isdigit()):
            require_choice("The name of a prior", name, (*plan.reported, "depletion"))
        require_number(f"The median of the prior on {name}", checked_prior(name, prior)[0])


def _attempt(name: str, data: Observations | InputError, plan: _Plan) -> Assessment:
    try:
        if isinstance(data, InputError):
            raise data
        require_observations(data)
        return _assess(str(name), data, plan)
    except InputError as error:
        estimates = dict.fromkeys(plan.reported, Estimate(math.nan, math.nan, math.nan))
        method, status = plan.options["method"], Status.named("bad_input")
        return Assessment(str(name), method, math.nan, estimates, (str(error),), {}, no_advice(), None, status=status)


def _assess(name: str, data: Observations, plan: _Plan) -> Assessment:
    catch = float(data.catch.max() / data.step) or 1.0
    n, depletion, b = plan.values.values()
    stock = SurplusProduction(catch, 10 * catch, n)
    fitted = fit(stock, data, free=plan.free, initial_depletion=depletion, b=b, **plan.options)
    known = {"n": Estimate(n, n, n) if fitted.ok else Estimate(n, math.nan, math.nan)} | fitted.estimates
    warnings, diagnostics, advice = (
        list(fitted.warnings),
        {"status_year": float(data.time[-1])} | fit_diagnostics(fitted),
        no_advice(),
    )
    if "n" in plan.free and math.isfinite(fitted.objective):
        diagnostics["shape_profile"] = _shape_profile(fitted)
        warnings.append(_shape_warning(diagnostics["shape_profile"]))
    if fitted.status == "ok":
        advice = advise(fitted, plan.options["method"])
    elif fitted.ok:
        warnings[0] += " So there is no advice. Add a prior, such as --prior r=MEDIAN,0.5."
    estimates = {label: known[label] for label in plan.reported}
    method = plan.options["method"]
    return Assessment(
        name, method, fitted.objective, estimates, tuple(warnings), diagnostics, advice, fitted, status=fitted.status
    )


def fit_diagnostics(fitted: Fit) -> dict[str, Any]:
    q = [fitted.estimates[name].value for name in q_names(len(fitted.indices))]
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


def _shape_profile(fitted: Fit) -> dict[str, Any]:
    table = fitted._profile("n", np.append(_PROFILED_SHAPES, fitted.estimates["n"].value))
    return {name: table[name] for name in ("n", "objective", "within", "msy", "b_over_bmsy", "f_over_fmsy")}


def _shape_warning(profile: dict[str, Any]) -> str:
    within = profile["within"] | (profile["objective"] == profile["objective"].min())
    n, b, f = (profile[name][within] for name in ("n", "b_over_bmsy", "f_over_fmsy"))
    crosses = b.min() < 1 < b.max() or f.min() < 1 < f.max()
    return (
        f"The data allow a shape n from {n.min():.2g} to {n.max():.2g}. Across that range the last B/Bmsy runs "
        f"from {b.min():.2f} to {b.max():.2f}, and F/Fmsy from {f.min():.2f} to {f.max():.2f}"
        + (", so the shape decides the status." if crosses else ".")
    )
