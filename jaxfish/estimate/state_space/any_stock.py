"""`fit` and `loss` by the two state-space methods, for any stock."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypedDict

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from jaxfish.core.arrays import Numeric
from jaxfish.core.errors import InputError, listing
from jaxfish.core.interfaces import Catches, Stock
from jaxfish.core.maths import nan_where
from jaxfish.core.model import parameters, replace
from jaxfish.core.observations import Observations
from jaxfish.core.parameters import Parameters
from jaxfish.core.runtime import cores
from jaxfish.core.tracing import constant, is_traced, namespace, with_slopes_of
from jaxfish.estimate import refits
from jaxfish.estimate.annual import setup as annual
from jaxfish.estimate.annual.result import AnnualFit
from jaxfish.estimate.likelihood import checked_timing, require_inside
from jaxfish.estimate.observation_error.setup import Options, split_catchability
from jaxfish.estimate.state_space import search
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.estimate.state_space.setup import INITIAL, Settings, Setup, set_up
from jaxfish.fisheries.constant import ConstantF
from jaxfish.solve.coupling import checked_pair

ANNUAL = "annual-state-space"
METHODS = ("state-space", ANNUAL)


class Steps(NamedTuple):
    """From data to a fit, for one of the two models."""

    set_up: Callable[..., Setup]
    starts: Callable[..., search.Starts]
    fit: type[StateSpaceFit]


def steps_for(settings: Settings) -> Steps:
    return (
        Steps(annual.set_up, annual.starts, AnnualFit)
        if settings.annual
        else Steps(set_up, search.starts, StateSpaceFit)
    )


class Extras(TypedDict, total=False):
    """Those of the state-space methods' own keywords that were given."""

    fixed: Mapping[str, float]
    added_error: float
    shared: str | Sequence[str]


def unlike_annual(b: float | None, index_timing: float | Mapping[str, float]) -> dict[str, bool]:
    """Whether each asks for an index that is not in proportion to the biomass as its year begins."""
    shares = index_timing.values() if isinstance(index_timing, Mapping) else [index_timing]
    return {"b": is_traced(b) or b != 1, "index_timing": any(shares)}


def _settings(stock: Stock, options: Options, first_unknown: bool, more: Extras) -> Settings:
    declared, timing, is_annual = parameters(stock), checked_timing(options.index_timing), options.method == ANNUAL
    exponent = is_traced(options.effort_exponent) or options.effort_exponent != 1 or "effort_exponent" in options.free
    unused = {"bounds": options.bounds, "pulses": len(options.pulses), "effort_exponent": exponent}
    if is_annual:
        unused |= unlike_annual(None if "b" in set(options.free) - set(declared) else options.b, timing)
        unused["selectivity"] = options.selectivity is not None
    if misplaced := [name for name, given in unused.items() if given]:
        raise InputError(
            f"{listing(misplaced)} cannot be set for the {options.method} method. Use priors, or change method."
        )
    fixed = {}
    free = [name for name in options.free if name in declared or name not in ("b", INITIAL[0])]
    if not first_unknown and INITIAL[0] not in options.free:
        fixed[INITIAL[0]] = options.initial_depletion
    fixed |= more.get("fixed", {})
    if is_annual:
        own = {"added_error": more.get("added_error"), "shared": more.get("shared", ())}
        return Settings(free, options.priors, fixed, annual=True, forcing=options.forcing, **own)
    if "b" in free or "b" not in options.free:
        fixed.setdefault("b", options.b)
    # A default prior counts even on a field that is not free, as it does in `assess` and in SPiCT.
    fixed |= {name: declared[name].value for name in stock.default_priors() if name not in free}
    free += [name for name in stock.default_priors() if name not in free and free]
    selectivity = checked_pair(stock, ConstantF(1.0, options.selectivity))[1].selectivity  # pyright: ignore
    return Settings(free, options.priors, fixed, timing, False, selectivity, forcing=options.forcing)


def fitted(
    stock: Stock, data: Observations, options: Options, first_unknown: bool, level: float, more: Extras
) -> StateSpaceFit:
    free, sets_catchability = split_catchability(stock, options.free)
    settings = _settings(stock, options._replace(free=free), first_unknown, more)
    require_inside(Parameters.of(stock, settings.free, element_names=stock.element_names))
    catch, middles = constant(data.catch), {}
    for name, (low, high) in stock.start_ranges(Catches(constant(data.catch_rate).max(), catch.sum())).items():
        # A start far from anything that the catches allow, such as a placeholder of 1, would lead nowhere.
        if name in free and np.all(is_traced(low) or low > 0):
            value = parameters(stock)[name].value
            middles[name] = namespace(value, low).where((value < low) | (value > high), (low * high) ** 0.5, value)
    setup = (steps := steps_for(settings)).set_up(replace(stock, middles), data, settings)
    found = search.search(setup, steps.starts(setup), search.FEW_STARTS, cores())
    return steps.fit.of(setup, found, level, sets_catchability)


def loss(
    stock: Stock, data: Observations, options: Options, first_unknown: bool, errors: Mapping[str, Numeric], more: Extras
) -> Scalar:
    positive = [name for name, one in parameters(stock).items() if one.domain.low == 0 and not one.domain.closed]
    free = [name for name in positive if name in options.priors or name in stock.default_priors()] or positive[:1]
    if options.method == ANNUAL:  # Its default priors count, as they do in a fit of all but the shape.
        free = [name for name in positive if name != "n" or name in options.priors]
    settings = _settings(stock, options._replace(free=free), first_unknown, more)
    setup = (steps := steps_for(settings)).set_up(stock, data, settings._replace(fixed={**settings.fixed, **errors}))
    likelihood, given = setup.likelihood, setup.likelihood.parameters
    if missing := [given.labels[i] for i in setup.calendar.free if i >= likelihood.own]:
        raise InputError(f"errors has no value for {listing(missing)}. Give each, or let fit estimate them.")
    if settings.annual:  # It drops the prior of whatever is fixed, but a fit counts those of the errors.
        held = {name: x for name, x in errors.items() if name == "sc" or (not is_traced(x) and x == 0)}
        likelihood = steps.set_up(stock, data, settings._replace(fixed={**settings.fixed, **held})).likelihood
        likelihood = dataclasses.replace(likelihood, parameters=likelihood.parameters.starting_at(given.values))
    # With every parameter fixed, the gradient in the likelihood's numbers reaches the stock's own.
    likelihood = eqx.tree_at(lambda tree: tree.parameters.fixed, likelihood, np.ones_like(given.fixed))
    start, _, metric, *rest = steps.starts(setup).member(likelihood, 0)
    at = refits.run(search.descend, start, given.to_real(given.values), 0 * metric, *rest).at
    return with_slopes_of(
        at.value, lambda moving, at: nan_where(at.outputs[2] @ moving.numbers(), jnp.isnan(at.value)), likelihood, at
    )
