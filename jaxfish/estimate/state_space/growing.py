"""A state-space likelihood with room for years that are still to come, and its refit from last year's answer.

The arrays have the same shapes in every year, so one program serves a whole closed loop.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxfish.core.arrays import EitherArray
from jaxfish.core.tracing import choose
from jaxfish.estimate.annual.model import Annual
from jaxfish.estimate.likelihood import X
from jaxfish.estimate.state_space import search
from jaxfish.estimate.state_space.model import CATCH, StateSpace
from jaxfish.numerics.laplace.marginal import Probe
from jaxfish.numerics.quasi_newton import Matrix, Minimum, Trial, minimize

Count = Int[Array, ""]
_ROUGH = 1e-3  # From a thirtieth of a standard error away, one Newton step gives the advice to about four digits.
_SETTLED = 1e-6  # For the states. It spares each of the Hessian's differences one pass in three.
COLD_STARTS = 3


class Estimates(NamedTuple):
    """What a forecast needs of a fit, and what the next one starts from."""

    x: X
    covariance: Matrix
    states: Float[Array, "nodes size"]
    """Beyond the data they repeat the `last`."""
    last: Float[Array, " size"]
    last_slopes: Float[Array, "parameters size"]
    last_covariance: Float[Array, "size size"]


class Growing(eqx.Module):
    """The likelihood of all the years. What is yet to come is read from a flat record of simulated values.

    Attributes:
        sources: Each observation's place in the record, or -1 if it is real.
        periods: Likewise, for the catch that each step takes.
        known_from: How many years must have been added before an observation is known.
        ends: For each number of added years, the node at which the catches end, and `lengths` the nodes in use.
        follows_catch: The quantities whose prior is in proportion to the largest catch.
        floor: As in `Calendar`.
    """

    whole: StateSpace
    sources: Int[EitherArray, " observations"]
    periods: Int[EitherArray, " nodes"]
    known_from: Int[EitherArray, " observations"]
    ends: Int[EitherArray, " added"]
    lengths: Int[EitherArray, " added"]
    follows_catch: Bool[EitherArray, " quantities"]
    starts: search.Starts
    floor: float = eqx.field(static=True)

    def after(self, added: Count, record: Float[Array, " values"]) -> StateSpace:
        """With so many years more than the real data."""
        whole, end = self.whole, self.ends[added]
        values = jnp.where(self.sources < 0, 1.0, record[self.sources])
        observed = whole.observed._replace(
            log_value=jnp.where(self.sources < 0, whole.observed.log_value, _log(values)),
            weight=jnp.where((self.known_from <= added) & (values > 0), whole.observed.weight, 0.0),
        )
        new = self._fished(dataclasses.replace(whole, observed=observed, length=self.lengths[added]), record, end)
        if not isinstance(new, Annual):
            return new
        rise = new.steps.log_catch.max() - jnp.where(self.periods < 0, whole.steps.log_catch, -jnp.inf).max()
        return eqx.tree_at(
            lambda one: one.parameters.prior_mean, new, whole.parameters.prior_mean + self.follows_catch * rise
        )

    def with_interim(
        self, fitted: StateSpace, added: Count, record: Float[Array, " values"], catch: Scalar, until: Count
    ) -> StateSpace:
        """With one more catch, from the end of the others to this node."""
        end, nodes = self.ends[added], jnp.arange(len(self.periods))
        if isinstance(fitted, Annual):
            longer = dataclasses.replace(fitted, length=until + 1)
            return self._fished(longer, record, until, nodes >= end, catch / (until - end))
        last = (fitted.observed.series == CATCH) & (fitted.observed_at == until)
        observed = fitted.observed._replace(
            log_value=jnp.where(last, _log(catch), fitted.observed.log_value),
            weight=jnp.where(last, 1.0 * (catch > 0), fitted.observed.weight),
        )
        steps = fitted.steps._replace(continues=fitted.steps.continues | (nodes > end + 1))
        longer = dataclasses.replace(fitted, observed=observed, steps=steps, length=until + 1)
        return self._fished(longer, record, until, nodes > end, catch)

    def _fished(
        self,
        likelihood: StateSpace,
        record: Float[Array, " values"],
        end: Count,
        assumed: Bool[Array, " nodes"] | bool = False,
        catch: Scalar | float = 0.0,
    ) -> StateSpace:
        """With the steps of the catches to the `end`. As in any fit, the last catch or closure then goes on."""
        given, nodes, real = self.whole.steps, jnp.arange(len(self.periods)), self.periods < 0
        catches = jnp.where(assumed, catch, record[self.periods])
        fished = jnp.where(real, given.fished > 0, catches > 0)
        if not isinstance(likelihood, Annual):
            return eqx.tree_at(lambda one: one.steps.fished, likelihood, fished[jnp.minimum(nodes, end)])
        rows = jnp.minimum(nodes, end - 1)
        log_catch = jnp.where(real, given.log_catch, _log(catches))[jax.lax.cummax(nodes * fished)[rows]]
        steps = given._replace(log_catch=log_catch, fished=1.0 * fished[rows])
        return dataclasses.replace(likelihood, steps=steps, end=end)

    def refit(self, likelihood: StateSpace, old: Estimates) -> tuple[Estimates, Bool[Array, ""]]:
        """From the old estimates and, if that fails, from a few cold starts. If all fail, the old ones are kept."""
        starts = jax.tree.map(jnp.asarray, self.starts)

        def attempt(state: tuple[Count, Estimates, Array]) -> tuple[Count, Estimates, Array]:
            i = state[0]
            cold = starts.x[i - 1], starts.metric, starts.guess[i - 1]
            x, metric, guess = choose(i == 0, (old.x, old.covariance, old.states), cold)
            peak = _descend(likelihood, x, metric, guess, search.BUDGET)
            # A warm start carries on from an optimum that was accepted. A cold one may land anywhere.
            sound = peak.converged & ((i == 0) | _credible(likelihood, peak, self.floor))
            step = -peak.covariance @ peak.at.gradient
            step *= jnp.minimum(1.0, 0.5 / (jnp.abs(step).max() + 1e-300))
            return i + 1, choose(sound, _estimates(likelihood, peak, step), old), sound

        first = jnp.asarray(0), old, jnp.asarray(False)
        return jax.lax.while_loop(lambda state: ~state[2] & (state[0] <= len(starts.x)), attempt, first)[1:]

    def held(self, likelihood: StateSpace, old: Estimates) -> tuple[Estimates, Bool[Array, ""]]:
        """The states and the curvature under more data, with the parameters held, as in `search.with_more_data`."""
        peak = _descend(likelihood, old.x, jnp.diag(1.0 * ~likelihood.parameters.fixed), old.states, 0)
        new = _estimates(likelihood, peak, jnp.zeros_like(old.x))
        sound = jnp.isfinite(peak.hessian).all() & _credible(likelihood, peak, self.floor)
        return new._replace(covariance=jnp.where(peak.definite, new.covariance, old.covariance)), sound


def _log(values: Array) -> Array:
    return jnp.log(jnp.where(values > 0, values, 1.0))


class _Extra(NamedTuple):
    states: Float[Array, "nodes size"]
    last_covariance: Float[Array, "size size"]
    paths: Float[Array, "2 nodes"]
    log_unfished: Scalar


def _descend(likelihood: StateSpace, x: X, metric: Matrix, guess: Float[Array, "nodes size"], budget: int) -> Minimum:
    """Unlike `search.descend` it has slopes for the last state alone, and none in the data."""

    def objective(x: X, start: _Extra) -> Trial:
        def value(x: X) -> tuple[Scalar, tuple]:
            found = likelihood.integrated(
                x, start.states, search.objective_alone(likelihood)._replace(settled=_SETTLED)
            )
            return found[0], found

        gradient, found = jax.grad(value, has_aux=True)(x)
        report, hidden = likelihood.report(x, *found)
        extra = _Extra(hidden.states, hidden.last_covariance, report.paths, report.log_unfished)
        return Trial(report.value, gradient, report.last, extra)

    nodes, size = guess.shape
    first = _Extra(guess, jnp.zeros((size, size)), jnp.zeros((2, nodes)), jnp.zeros(()))
    return minimize(objective, x, first, metric, search.deviations(likelihood), jnp.asarray(budget), rough=_ROUGH)


def _in_use(likelihood: StateSpace) -> Int[Array, " nodes"]:
    return jnp.minimum(np.arange(len(likelihood.guess)), likelihood.length - 1)


def _credible(likelihood: StateSpace, peak: Minimum, floor: float) -> Array:
    extra = peak.at.extra
    return jnp.asarray(search.credible_paths(extra.paths[:, _in_use(likelihood)], extra.log_unfished, floor))


def _estimates(likelihood: StateSpace, peak: Minimum, step: X) -> Estimates:
    """A small `step` away from where the search ended."""
    states, last = peak.at.extra.states[_in_use(likelihood)], peak.at.outputs + step @ peak.slopes
    return Estimates(peak.x + step, peak.covariance, states, last, peak.slopes, peak.at.extra.last_covariance)


def slopes(likelihood: StateSpace, near: Estimates, x: X, probe: Probe) -> tuple[X, Float[Array, " numbers"]]:
    """The gradient that a probe asks for, in the parameters and in the likelihood's `numbers`."""
    numbers, rest = eqx.partition(likelihood, eqx.is_inexact_array)

    def value(x: X, numbers: StateSpace) -> Scalar:
        return eqx.combine(numbers, rest).integrated(x, near.states, probe)[0]

    by_x, by_number = jax.grad(value, (0, 1))(x, numbers)
    return by_x, by_number.numbers()
