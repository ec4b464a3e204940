"""Next year's catch from a fitted stock."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxfish.advise.rule import AdviceRule, in_words
from jaxfish.core.interfaces import State, Stock
from jaxfish.core.maths import all_nan_where
from jaxfish.core.model import in_domain
from jaxfish.core.observations import Observations
from jaxfish.core.plain import Document
from jaxfish.core.traces import kept_jit
from jaxfish.core.tracing import is_traced, namespace
from jaxfish.estimate import refits
from jaxfish.estimate.likelihood import SAME_TIME
from jaxfish.estimate.observation_error.result import ObservationErrorFit
from jaxfish.fisheries.constant import ConstantF
from jaxfish.solve.fixed_steps import Method
from jaxfish.solve.schemes import scheme_of

_FAR_BEYOND = 2
_SUBSTEPS = 64  # Stable at any Fmsy that a fit allows.


def no_advice() -> Document:
    return dict.fromkeys(("catch", "year", "f", "b_over_bmsy", "catch_at_f_msy", "rule"))


def beyond_record(catch: float | None, data: Observations) -> tuple[str, ...]:
    """A warning, if the advice lies far beyond any yearly catch that the stock is known to have borne."""
    years = np.floor(data.time - data.time[0] + 1e-6).astype(int)
    return beyond_most(catch, np.bincount(years, np.nan_to_num(data.catch) / np.maximum(data.lengths, 1)).max())


def beyond_most(catch: float | None, most: float) -> tuple[str, ...]:
    if catch is None or not catch > _FAR_BEYOND * most > 0:
        return ()
    return (
        f"The advice is {catch / most:.1f} times the largest yearly catch on record, {most:.5g}. "
        "No data show that the stock can bear it. Raise catches in steps, if at all.",
    )


def steps_of(method: Method, data: Observations) -> int:
    """In the year of the advice."""
    return _SUBSTEPS if method == "ode" else max(1, round(1 / data.lengths[-1]))


def advise(fit: ObservationErrorFit, method: Method, rule: AdviceRule) -> Document:
    """The catch for the year that follows the data, by the rule on the point estimates."""
    data, end, traced = fit.data, float(fit.times[-1]), is_traced((fit, rule))
    # Whole years may be fishing years. Shorter periods that stop within a year leave the rest of it to be fished.
    year = end if data.step >= 1 else float(math.ceil(end - SAME_TIME))
    points = [fit.estimates[name].value for name in ("b_msy", "f_msy", "f_over_fmsy")]
    arguments = (
        fit.stock,
        fit.state,
        namespace(points).array([*points, year - end]),
        rule,
        method,
        steps_of(method, data),
    )
    catch, *rest = catch_by_rule(*arguments) if traced else refits.run(catch_by_rule, *arguments)
    if traced:
        values = all_nan_where(jnp.array([catch, year, *rest]), (fit.status != "ok") | ~in_domain(rule))
        return dict(zip(no_advice(), values, strict=False))
    advice = dict(zip(no_advice(), (*map(float, (catch, year, *rest)), in_words(rule, False)), strict=True))
    between = f"F stays as in the last twelve months from {end:g}, when the catches end, to {year:g}."
    return advice | ({"assumption": between} if year > end + SAME_TIME else {})


@kept_jit
def catch_by_rule(
    stock: Stock, state: State, given: Float[Array, "4"], rule: AdviceRule, method: Method, steps: int
) -> Float[Array, "4"]:
    """The rule's catch, its F, the opening B/Bmsy and the catch at Fmsy, under the dynamics that were fitted."""
    b_msy, f_msy, f_over_fmsy, wait = given

    def fished(state: State, f: Scalar, years: Scalar | float) -> tuple[State, Float[Array, " steps"]]:
        def step(state: State, _: None) -> tuple[State, Scalar]:
            new = scheme_of(stock).step(stock, ConstantF(f), state, years / steps, method)
            return new.state, f * new.exposure - new.shortfall

        return jax.lax.scan(step, state, length=steps)

    state = fished(state, f_over_fmsy * f_msy, wait)[0]
    f = f_msy * rule.f_over_fmsy(status := stock.biomass(state).sum() / b_msy)
    catches = jax.vmap(lambda f: fished(state, f, 1.0)[1].sum())(jnp.stack([f, f_msy]))
    return jnp.stack([catches[0], f, status, catches[1]])
