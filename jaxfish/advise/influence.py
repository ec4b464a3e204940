"""What the advice owes to each observation, prior and field of the rule."""

from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, Scalar

from jaxfish.advise.outlook import AdviceYear, Unknowns
from jaxfish.advise.records import Elasticity
from jaxfish.advise.rule import AdviceRule
from jaxfish.core.traces import kept_jit
from jaxfish.core.tracing import change_in, constant, is_traced
from jaxfish.estimate import refits
from jaxfish.estimate.likelihood import X
from jaxfish.estimate.state_space import search
from jaxfish.estimate.state_space.model import StateSpace
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.estimate.state_space.search import Peak
from jaxfish.numerics.laplace.marginal import Probe


class Basis(NamedTuple):
    """What the advice was drawn from."""

    peak: Peak
    """With any interim catch."""
    year: AdviceYear
    slopes: Unknowns
    """As in `Ruling`."""


class _Probes(NamedTuple):
    """Where to evaluate the likelihood, and what to ask there, for the gradient of the log of the advice."""

    x: Float[Array, "probes parameters"]
    probes: Probe
    direct: Float[Array, " parameters"]
    """The part of the gradient in the parameters that passes through neither the states nor the objective."""
    by_errors: Float[Array, "3"]
    by_rule: Float[Array, " fields"]


@kept_jit
def probes(year: AdviceYear, rows: Unknowns, which: Int[Array, ""], weight: Scalar) -> _Probes:
    """For `which` of the three quantities. The advice has the first's median and error, and the others' errors.

    An error rests on two variances, and neither has a gradient that comes with the objective's. That through the
    parameters, G V G', is the greatest 2 G w - w' H w. So w may be held fixed in its slope, and both terms come from
    a step to each side of the optimum along it. That of the last state is how far a tilt moves it.

    Args:
        weight: For the second and the third, the slope of the log of the advice in that error.
    """
    outlook, sides, slopes = year.outlook, jnp.array([-1.0, 0.0, 1.0]), jax.tree.map(lambda part: part[which], rows)
    w, own = outlook.covariance @ outlook.through_parameters(slopes), outlook.last_covariance @ slopes.last
    step, tilt = 0.01 / jnp.maximum(jnp.abs(w).max(), 1e-6), 1e-3 / jnp.sqrt(own @ slopes.last + 1e-12)
    along = Unknowns(w, w @ outlook.last_slopes, jnp.zeros_like(slopes.noise))
    near = jax.tree.map(lambda at, move: at[None] + step * jnp.tensordot(sides, move, 0), outlook.expected, along)

    def log_advice(near: Unknowns, objectives: Array, own_variance: Scalar, errors: Array, rule: AdviceRule) -> Scalar:
        opening = year.opening(jax.tree.map(lambda part: part[1], near))
        factor = year._replace(rule=rule).ruled(opening, errors[1:])

        def watched(unknowns: Unknowns) -> Scalar:
            future = outlook.future(year.plan(jnp.where(factor > 0, factor, 1.0)), unknowns)
            return jnp.append(future.log_catch, future.paths[2:, year.start])[which]

        logs, by = jax.vmap(jax.value_and_grad(watched))(near)
        through = (logs[2] - logs[0]) / step - (objectives[2] - 2 * objectives[1] + objectives[0]) / step**2
        variance = through + own_variance + 2 * by.last[1] @ own + (by.noise[1] ** 2).sum()
        error = constant(errors[which])
        error += change_in(variance) / (2 * jnp.maximum(error, 1e-12))
        return (factor > 0) * jnp.where(which == 0, logs[1] + jnp.log(rule.catch(1.0, error)), weight * error)

    by_near, by_objective, by_variance, by_errors, by_rule = jax.grad(log_advice, range(5))(
        near, jnp.zeros(3), 0.0, outlook.error(rows), year.rule
    )
    tilts = jnp.outer(sides[::2], slopes.last)
    pulls = jnp.vstack([by_near.last, -by_variance * tilts / (2 * tilt)])
    asked = Probe(jnp.pad(by_objective, (0, 2)), pulls, jnp.pad(tilt * tilts, ((3, 0), (0, 0))))
    x = jnp.vstack([near.x, near.x[1], near.x[1]])
    return _Probes(x, asked, by_near.x.sum(0), by_errors, ravel_pytree(by_rule)[0])


def _gradient(likelihood: StateSpace, basis: Basis) -> tuple[X, Float[Array, " numbers"], Float[Array, " fields"]]:
    """Of the log of the advice: in the optimum, and with that held, in the likelihood's numbers and in the rule."""
    rule = basis.year.rule
    found = [first := refits.run(probes, *basis[1:], np.asarray(0), np.zeros(()))]
    for which, fractile in enumerate((rule.b_fractile, rule.f_fractile), 1):
        if is_traced(fractile) or fractile != 0.5:
            found.append(refits.run(probes, *basis[1:], np.asarray(which), first.by_errors[which]))
    members = [
        search.evaluation(likelihood, basis.peak, x, Probe(*probe))
        for one in found
        for x, *probe in zip(one.x, *one.probes[:3], strict=True)
    ]
    _, by_x, by_number = zip(*(one.at.outputs for one in refits.batch(search.descend, members, 1)), strict=True)
    return sum(by_x) + sum(one.direct for one in found), sum(by_number), first.by_rule  # pyright: ignore


def moving_catch(inputs: tuple[StateSpace, StateSpace, AdviceRule], found: tuple[Scalar, Peak, Basis]) -> Scalar:
    """A number with the advice's gradient. The parameters follow the first likelihood, and the states the second."""
    (fitted, carried, rule), (catch, peak, basis) = inputs, found
    by_x, by_number, by_rule = _gradient(constant(carried), basis)
    return catch * (
        by_x @ search.moving(fitted, peak) + by_number @ carried.numbers() + by_rule @ ravel_pytree(rule)[0]
    )


def elasticities(fit: StateSpaceFit, carried: StateSpaceFit, basis: Basis) -> list[Elasticity]:
    """The percent change in the advice for a 1% rise in each observation, and in each prior's median."""
    (by_x, by_number, _), slopes = _gradient(carried._likelihood, basis), defaultdict(float)
    for one, by in ((fit, -by_x @ fit._peak.covariance @ fit._peak.slopes[2]), (carried, by_number)):
        for series, time, slope in one._by_input(by):
            slopes[series, time and round(time, 9)] += float(slope)
    return [{"series": series, "time": time, "elasticity": slope} for (series, time), slope in slopes.items()]
