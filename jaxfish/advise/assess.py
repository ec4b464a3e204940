"""Assess stocks, with a production model or from catch at age."""

import functools
import math
import os
from collections import OrderedDict
from collections.abc import Mapping, Sequence, Sized
from typing import TYPE_CHECKING, Any

from jaxtyping import PyTree

from jaxfish.advise.advice import beyond_record
from jaxfish.advise.ages.assess import OWN_SETTINGS, assess_ages
from jaxfish.advise.assessment import Assessment, Source
from jaxfish.advise.diagnose import LEVELS, Plan
from jaxfish.advise.many import assess_many, failed
from jaxfish.advise.options import Management
from jaxfish.advise.production import FIELDS
from jaxfish.advise.rule import AdviceRule, checked_rule, fields_of
from jaxfish.advise.screening import Screening
from jaxfish.core import doors
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.domains import NONNEGATIVE, listed, single
from jaxfish.core.errors import InputError, listing, require_choice
from jaxfish.core.limits import checked_count
from jaxfish.core.observations import Observations
from jaxfish.core.parameters import traced_or_number
from jaxfish.core.plain import Keywords
from jaxfish.core.runtime import cores
from jaxfish.core.series import START_OF_YEAR, checked_factors, in_chosen_years, span_of, with_factors, year_range
from jaxfish.core.tracing import is_traced
from jaxfish.estimate.fit import INTERVALS, METHODS, require_float64, require_observations
from jaxfish.estimate.likelihood import checked_timing
from jaxfish.estimate.state_space import any_stock
from jaxfish.estimate.state_space.result import CHAINS
from jaxfish.estimate.state_space.setup import Settings

if TYPE_CHECKING:
    from distributed import Client

_SHAPES = {"schaefer": 2.0, "fox": 1.0}
_STATE_SPACE_ONLY = (
    *("fixed", "heavy_tails", "robust", "spin_up", "steps_per_year"),
    *("diagnostics", "peels", "advice_year", "interim_catch", "catches", "sample"),
)
_CONTINUOUS_ONLY = ("heavy_tails", "robust", "spin_up", "steps_per_year", "conventions")
_ANNUAL_ONLY = ("added_error", "shared")


def assess(
    data: Observations | CatchAtAge | str | os.PathLike | Mapping[str, Observations | InputError],
    *,
    method: str = "state-space",
    shape: str | float | None = None,
    initial_depletion: str | float | None = None,
    b: str | float = 1.0,
    index_timing: float | Mapping[str, float] = START_OF_YEAR,
    priors: Mapping[str, tuple[float, float] | str | None] | None = None,
    years: tuple[int | None, int | None] | None = None,
    error_factors: Mapping[str, float] | None = None,
    rule: AdviceRule | Mapping[str, float] | None = None,
    intervals: str | None = None,
    fixed: Mapping[str, float] | None = None,
    heavy_tails: bool = False,
    robust: str | Sequence[str] | None = None,
    spin_up: float | None = None,
    steps_per_year: int | None = None,
    diagnostics: str | None = None,
    peels: int | None = None,
    advice_year: float | None = None,
    interim_catch: float | None = None,
    catches: Sequence[float] | None = None,
    sample: bool | int | None = None,
    added_error: float | None = None,
    shared: str | Sequence[str] | None = None,
    conventions: int | None = None,
    start: Mapping[str, float | Sequence[float]] | None = None,
    reference_points: Mapping[str, float] | None = None,
    recruitment: str | None = None,
    recruitment_years: tuple[int | None, int | None] | None = None,
    client: "Client | None" = None,
    store: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Any:
    """Fit a model, check the fit, and give stock status and next year's catch.

    Catches and indices get a production model. `CatchAtAge` gets SAM's model, whose settings go with the data. For it
    only `years`, `fixed`, those from `diagnostics` to `catches`, and those from `start` to `recruitment_years` apply.

    Args:
        data: One stock's observations, or a mapping of them by name, as `read(..., by=...)` gives. In a
            mapping, a stock whose data cannot be used gets the status "bad_input" and stops no other. Catch at age
            may also be given as the path of its folder.
        method: "state-space" lets biomass and F vary at random, as SPiCT does. "annual-state-space" is JABBA's model:
            yearly steps of a random biomass, under known catches. "ode" and "annual" allow for error in the indices
            alone, in continuous time or by the textbook difference equation.
        shape: "schaefer", "fox", "free" or a value of n. By default "free" for "state-space", or else "schaefer".
        initial_depletion: "free", or the first biomass as a share of K. By default "free" for the state-space
            methods, or else 1.
        b: "free", or the index's exponent.
        index_timing: How far through the year an index with bare years was taken: one share, or one for each name.
            By default it is 1 January, and the result says so.
        priors: (median, log standard deviation) for any estimate, such as "r", "si[survey]" or "si[*]". None or
            "none" removes a default one, and "off" widens it to a log standard deviation of 10, as SPiCT does.
        years: The first and the last calendar year to use, both included.
        error_factors: What some observations' standard deviation is multiplied by, as in {"catch[2000:2007]": 2}.
        rule: The rule that sets the advice. By default it is the ICES rule.
        intervals: For "ode" and "annual": "profile" (the default), "wald" or "bootstrap".
        fixed: Values for parameters, such as {"sc": 0.1}. This and all up to `sample` need a state-space method.
        heavy_tails: Whether observation errors follow Student's t with 4 degrees of freedom. The annual state-space
            model has neither this nor the next three.
        robust: The series, such as "catch" or an index's name, whose errors are SPiCT's mixture of two normals.
        spin_up: How many years before the first observation the model starts.
        steps_per_year: The model's steps in a year: 16 by default.
        diagnostics: "full", the default for one stock; "quick", the default for many, which leaves out residuals,
            peels, hindcasts and influence; or "none", which leaves out restarts too.
        peels: The years that the retrospective and the hindcast go back: 5 by default.
        advice_year: The year to advise on. By default the first whole year after the data.
        interim_catch: The whole catch between the last one reported and the advice year. That year is then by default
            the first to leave room for it.
        catches: Further catch options.
        sample: True, or a number of draws, to give the posterior's medians, limits and advice in place of the Laplace
            fit's. It needs the [bayes] extra.
        added_error: For "annual-state-space", a log standard deviation whose square is added to each index value's
            variance. By default it is 0.1, or 0.001 if the data have standard errors.
        shared: For "annual-state-space", the indices that have one q or one si, as in ["q[north,south]", "si[*]"].
        conventions: 1 reads the data and the priors as in a saved assessment of format version 1, whose `settings`
            hold it where it matters.
        start: For catch at age, where the search starts. Here and in `fixed`, parameters have SAM's names and scales,
            as in {"rec_pars": [13, 12], "logSdLogN[1]": -2}.
        reference_points: For catch at age, any agreed "f_msy", "b_trigger" and "b_lim". The others are estimated.
        recruitment: For catch at age, the curve for the long term: "hockey-stick", "beverton-holt", "ricker" or
            "constant". By default it is of the model's kind, or else a hockey stick.
        recruitment_years: The first and the last year of the recruits that this curve is fitted to.
        client: For many stocks, a `dask.distributed.Client` to run them on.
        store: For many stocks, a folder for each finished one. Running again does only what is missing.
        progress: Whether a batch shows a progress bar. By default it shows on a terminal only.

    Returns an `Assessment`, or a mapping of them with its own `to_frame()` and `plot()`. For one stock it works
    under `jit`, `vmap` and `grad`. It then runs no checks, and the advice is NaN where the fit failed.
    """
    settings = {
        name: value
        for name, value in locals().items()
        if name not in ("data", "client", "store", "progress") and value is not None
    }
    many = isinstance(data, Mapping)
    if isinstance(data, str | os.PathLike) and not os.path.isfile(data):
        data = _folder(data)
    if isinstance(data, CatchAtAge):
        settings |= {name: x for name, x in (("client", client), ("store", store)) if x is not None}
        return assess_ages(data, {name: x for name, x in settings.items() if not _is_default(name, x)})
    if isinstance(data, Mapping) and any(isinstance(one, CatchAtAge) for one in data.values()):
        raise InputError("Catch at age is assessed one stock at a time. Call assess on each.")
    if misplaced := [name for name in OWN_SETTINGS if name in settings]:
        raise InputError(f"{listing(misplaced)} can be set only for catch at age. Leave it out.")
    if method in any_stock.METHODS:
        settings.setdefault("diagnostics", "quick" if many else "full")
    plan = plan_of(settings)
    plan.check()
    settings |= {"rule": fields_of(rule)} if isinstance(rule, AdviceRule) else {}  # So that they are plain data.
    if not isinstance(data, Mapping):
        require_observations(data)
        assert isinstance(data, Observations)
        if client is not None or store is not None:
            raise InputError("A store or a cluster is for many stocks. Name their column with --by.")
        return _assessed(data.name, data, settings, plan, cores())
    return assess_many(functools.partial(_attempt, settings=settings), data, settings, client, store, progress)


def _folder(path: str | os.PathLike) -> CatchAtAge:
    if not os.path.isdir(path):
        raise InputError(f"There is no folder {os.fspath(path)!r}. Give one of Lowestoft files, or what read returns.")
    return doors.files().read(path)


def _is_default(name: str, value: PyTree) -> bool:
    default = (assess.__kwdefaults__ or {})[name]
    return (type(value) is type(default) and value == default) or (isinstance(value, Mapping) and not value)


def plan_of(settings: Keywords) -> Any:
    require_float64()
    require_choice("method", settings["method"], METHODS)
    random, annual = settings["method"] in any_stock.METHODS, settings["method"] == any_stock.ANNUAL
    timing, shape_is_free = (
        checked_timing(settings["index_timing"]),
        random and (not annual or _has_prior("n", settings)),
    )
    defaults = {"shape": "free" if shape_is_free else 2.0, "initial_depletion": "free" if random else 1.0}
    words = {"n": "shape", "initial_depletion": "initial_depletion", "b": "b"}
    values = {name: _setting(word, (defaults | settings)[word]) for name, word in words.items()}
    unsuited = *(("intervals",) if random else _STATE_SPACE_ONLY), *(_CONTINUOUS_ONLY if annual else _ANNUAL_ONLY)
    misplaced = [name for name in unsuited if _is_set(name, settings.get(name))]
    misplaced += (
        [name for name, given in any_stock.unlike_annual(values.pop("b"), timing).items() if given] if annual else []
    )
    if misplaced:
        raise InputError(
            f"{listing(misplaced)} cannot be set for the {settings['method']} method. Leave it out, or change method."
        )
    rule, factors = checked_rule(settings.get("rule")), checked_factors(settings.get("error_factors", {}))
    year_range(settings.get("years", (None, None)))
    if settings.get("conventions", 2) not in (1, 2):
        raise InputError(f"conventions is {settings['conventions']!r}. Give 1 or 2, or leave it out.")
    if not random:
        for key in (key for key in factors if key.partition("[")[0].strip().lower() == "catch"):
            raise InputError(f'error_factors has "{key}", but this method takes the catch as exact. Use state-space.')
        require_choice("intervals", intervals := settings.get("intervals", "profile"), INTERVALS)
        return Screening(
            values,
            {
                "method": settings["method"],
                "index_timing": timing,
                "priors": settings.get("priors"),
                "intervals": intervals,
            },
            rule,
        )
    require_choice("diagnostics", settings["diagnostics"], LEVELS)
    peels = checked_count("peels", settings.get("peels", 5))
    fixed = {name: value for name, value in values.items() if value is not None} | dict(settings.get("fixed", {}))
    catches = listed("catches", settings["catches"], NONNEGATIVE).tolist() if len(settings.get("catches", ())) else []
    robust = [given] if isinstance(given := settings.get("robust", ()), str) else given
    if not isinstance(robust, Sequence):
        raise InputError(f'robust is {given!r}. Name the series, such as ["catch"], or give "*" for all of them.')
    if robust and settings["heavy_tails"]:
        raise InputError("heavy_tails and robust are two ways to allow for outliers. Give one of them.")
    model = Settings(
        FIELDS,
        settings.get("priors", {}),
        fixed,
        timing,
        bool(settings["heavy_tails"]),
        robust=robust,
        spin_up=_amount("spin_up", settings) or 0.0,
        steps_per_year=checked_count("substeps", settings.get("steps_per_year", 16), "steps_per_year"),
        first_conventions=settings.get("conventions") == 1,
        annual=annual,
        added_error=settings.get("added_error"),
        shared=settings.get("shared", ()),
    )
    management = Management(rule, settings.get("advice_year"), _amount("interim_catch", settings), catches)
    return Plan(model, settings["diagnostics"], peels, management, _draws(settings.get("sample", False)))


def _has_prior(name: str, settings: Keywords) -> bool:
    return not isinstance(settings.get("priors", {}).get(name), str | None)


def _draws(sample: bool | int) -> int | None:
    """As `Plan.sample` has them."""
    if isinstance(sample, bool):
        return 0 if sample else None
    return checked_count("samples", sample, "sample", least=10 * CHAINS)


def _is_set(name: str, value: PyTree) -> bool:
    """Zero, False and an empty list ask for nothing, but a catch or an error of zero is a setting."""
    counts_at_zero = name in ("interim_catch", "added_error")
    return value is not None and bool(counts_at_zero or (len(value) if isinstance(value, Sized) else value))


def _amount(name: str, settings: Keywords) -> float | None:
    if is_traced(settings.get(name)):
        raise InputError(f"{name} decides the model's steps, so it cannot be traced. Give a plain number.")
    return float(single(name, settings[name], NONNEGATIVE)) if name in settings else None


def _setting(name: str, given: float | str) -> float | None:
    """A setting's value, or None if it is free."""
    named = {"free": None} | (_SHAPES if name == "shape" else {})
    if isinstance(given, str) and given.lower() in named:
        return named[given.lower()]
    try:
        return traced_or_number(name, given)
    except InputError:
        raise InputError(f"{name} is {given!r}. Give {', '.join(named)} or a number above 0.") from None


def _assessed(name: str, data: Observations, settings: Keywords, plan: Plan | Screening, threads: int) -> Assessment:
    used = in_chosen_years(with_factors(data, settings.get("error_factors", {})), settings)
    fit, estimates, warnings, diagnostics, advice = plan.run(used, threads)
    if is_traced((fit, advice)):
        findings = OrderedDict(estimates), (), diagnostics, advice
    else:
        findings = estimates, (*beyond_record(advice["catch"], used), *warnings), diagnostics, advice
    return Assessment(
        name, settings["method"], fit.objective, *findings, Source(data, settings, fit), status=fit.status
    )


def _attempt(name: str, data: Observations | InputError, settings: Keywords) -> Assessment:
    """One stock of a batch. Whatever goes wrong with its numbers becomes its status."""
    plan = plan_of(settings)
    try:
        if isinstance(data, InputError):
            raise data
        require_observations(data)
        if "years" in settings:  # Stocks begin and end in different years, so each has as many of these as it can.
            (first, last), span = year_range(settings["years"]), span_of(data)
            if (first or -math.inf) <= span[1] and (last or math.inf) >= span[0]:
                settings = settings | {"years": (max(first or span[0], span[0]), min(last or span[1], span[1]))}
        return _assessed(str(name), data, settings, plan, 1)
    except (ValueError, ArithmeticError) as error:
        return failed(str(name), error, settings, plan.reported)
