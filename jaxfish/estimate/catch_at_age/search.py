"""The one compiled program of every catch-at-age fit, peel and refit."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Scalar

from jaxfish.core.age_settings import HOCKEY_STICK
from jaxfish.core.traces import kept_jit
from jaxfish.core.tracing import change_in, choose, constant
from jaxfish.estimate.catch_at_age.design import ByCell, Series
from jaxfish.estimate.catch_at_age.likelihood import PATHS, SHARP, AgeLikelihood
from jaxfish.estimate.likelihood import X
from jaxfish.numerics.laplace import band, banded
from jaxfish.numerics.laplace.band import Rows
from jaxfish.numerics.laplace.banded import Mode
from jaxfish.numerics.quasi_newton import Matrix, Minimum, Trial, minimize

BUDGET = 600
LEAST_CURVATURE = 0.01
_ROUNDINGS = (0.15, 0.04, SHARP)
_MAY_VANISH = ("logSd", "transfIRARdist", "sigmaObsParUS", "itrans_rho", "predVarObs")


class Report(NamedTuple):
    """What has a gradient in the data."""

    value: Scalar
    x: X
    states: Rows
    log_paths: Float[Array, "paths years"]
    log_predicted: ByCell
    log_sd: ByCell


class Found(NamedTuple):
    minimum: Minimum
    """Its outputs are the states, and the gradients in `x` and in the series. Its extra is the `Mode`."""
    report: Report
    covariances: Float[Array, "years size size"]
    """Of each year's state, if the parameters are known."""
    path_slopes: Float[Array, "paths years size"]
    """Of the log paths, in the same year's state."""
    rounding: Scalar
    """See `AgeLikelihood`."""

    def state_covariance(self, row: int | Int[Array, ""]) -> Float[Array, "size size"]:
        """Of one year's state, with the uncertainty of the parameters included."""
        slopes = self.minimum.slopes[0][:, row]
        return self.covariances[row] + slopes.T @ self.minimum.covariance @ slopes


def _report(likelihood: AgeLikelihood, value: Scalar, x: X, states: Rows) -> Report:
    return Report(value, x, states, likelihood.log_paths(states), *likelihood.joint(x).predictions(states))


def may_vanish(likelihood: AgeLikelihood) -> np.ndarray:
    """The parameters that may run off to where they no longer matter, such as the log of a variance."""
    fields = _MAY_VANISH + ("rec_pars",) * likelihood.design.smooth_curve
    return np.array([label.startswith(fields) for label in likelihood.parameters.labels])


def _minimum(likelihood: AgeLikelihood, metric: Matrix, budget: Int[Array, ""]) -> Minimum:
    def objective(x: X, start: Mode) -> Trial:
        def value(x: X, series: Series) -> tuple[Scalar, Mode]:
            return dataclasses.replace(likelihood, series=series).integrated(x, start)

        (found, mode), gradients = jax.value_and_grad(value, (0, 1), has_aux=True)(x, likelihood.series)
        return Trial(jnp.where(valid, found, jnp.nan), gradients[0], (mode.states, *gradients), mode)

    valid, first = likelihood.valid(), Mode.guessed(likelihood.guess, likelihood.design.further)
    vanishing = jnp.asarray(may_vanish(likelihood))
    return minimize(objective, likelihood.parameters.values, first, metric, vanishing, budget, LEAST_CURVATURE)


def _around_the_corner(likelihood: AgeLikelihood, metric: Matrix, budget: Int[Array, ""]) -> tuple[Minimum, Scalar]:
    """A hockey stick's corner can trap a search. If so, round it, and then sharpen it as far as a minimum remains."""
    roundings, minimum = jnp.array([likelihood.rounding, *_ROUNDINGS]), jax.jit(_minimum)

    def attempt(state: tuple[Int[Array, ""], Minimum, Scalar]) -> tuple[Int[Array, ""], Minimum, Scalar]:
        i, best, _ = state
        warm, cold = (
            (best.x, best.at.extra.states, best.covariance),
            (likelihood.parameters.values, likelihood.guess, metric),
        )
        x, guess, first = choose(best.converged, warm, cold)
        parameters = likelihood.parameters.starting_at(x)
        new = minimum(
            dataclasses.replace(likelihood, parameters=parameters, guess=guess, rounding=roundings[i]), first, budget
        )
        done = (i == 0) & (new.converged | (budget == 0))
        return jnp.where(done, len(roundings), i + 1), *choose((i == 0) | new.converged, (new, roundings[i]), state[1:])

    blank = jax.tree.map(jnp.zeros_like, minimum.eval_shape(likelihood, metric, budget))
    return jax.lax.while_loop(lambda state: state[0] < len(roundings), attempt, (jnp.asarray(0), blank, roundings[0]))[
        1:
    ]


@kept_jit
def descend(likelihood: AgeLikelihood, metric: Matrix, budget: Int[Array, ""]) -> Found:
    """From the values of the likelihood's parameters, and its guess at the states. See `minimize`."""
    if likelihood.design.settings.recruitment == HOCKEY_STICK:
        minimum, rounding = _around_the_corner(likelihood, metric, budget)
    else:
        minimum, rounding = _minimum(likelihood, metric, budget), likelihood.rounding
    states, factors = minimum.at.extra
    slopes = jax.jacrev(lambda states: likelihood.log_paths(states).sum(1))(states)
    covariances = band.inverse(factors, likelihood.length)[:, : likelihood.design.size]
    return Found(minimum, _report(likelihood, minimum.at.value, minimum.x, states), covariances, slopes, rounding)


@eqx.filter_jit
def moving_report(likelihood: AgeLikelihood, found: Found) -> Report:
    """With first derivatives in the series and in the fixed parameters, by the implicit function theorem."""
    minimum, given = found.minimum, likelihood.parameters
    numbers = list(map(change_in, (jnp.where(given.fixed, given.values, 0.0), *likelihood.series)))

    def change(slopes: PyTree[Array]) -> Array | int:
        return sum(
            jnp.tensordot(one, moved, moved.ndim) for one, moved in zip(jax.tree.leaves(slopes), numbers, strict=True)
        )

    x = minimum.x + numbers[0] - minimum.covariance @ change(minimum.slopes[1:])
    value = minimum.at.value + change(minimum.at.outputs[1:])
    return _report(likelihood, value, x, banded.moving(likelihood.joint(x), constant(minimum.at.extra)))


@kept_jit
def influence(likelihood: AgeLikelihood, found: Found) -> ByCell:
    """The slopes of the log of the last spawning biomass in the logs of the observations."""

    def log_ssb(log_values: ByCell) -> Scalar:
        changed = dataclasses.replace(likelihood, series=likelihood.series._replace(log_values=log_values))
        return moving_report(changed, found).log_paths[PATHS.index("ssb"), likelihood.length - 1]

    return jax.grad(log_ssb)(likelihood.series.log_values)
