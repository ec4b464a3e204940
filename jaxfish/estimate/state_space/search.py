"""Find the best optimum of a state-space likelihood, from a few starts or from more."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from jaxfish.core.arrays import Condition, EitherArray, Numeric
from jaxfish.core.domains import REAL
from jaxfish.core.parameters import Parameters
from jaxfish.core.traces import kept_jit
from jaxfish.core.tracing import change_in, choose, constant, is_traced, namespace, on_host
from jaxfish.estimate import refits
from jaxfish.estimate.likelihood import SAME_TIME, X, unfished_or_nan
from jaxfish.estimate.state_space.model import CATCH, EFFORT, ERRORS, FIRST_INDEX, Q_EFFORT, SB, B, Hidden, StateSpace
from jaxfish.estimate.state_space.setup import INITIAL, Calendar, Settings, Setup, first_priors
from jaxfish.numerics.laplace.marginal import Probe
from jaxfish.numerics.quasi_newton import Matrix, Minimum, Trial, minimize

STARTS, FEW_STARTS = 8, 3
SAME_OPTIMUM = 0.01
ANCHOR = (0.8, 1.0)
_LONG_UNSEEN = 10
_MOST_LOG_F, _LEAST_LOG_START = math.log(16), math.log(1e-3)
BUDGET = 300

Member = tuple[StateSpace, X, Float[EitherArray, "parameters parameters"], Probe, Int[EitherArray, ""]]
"""The arguments of `descend`."""
Peak = Minimum
"""Its outputs are a `Report`, and the gradients in `x` and in the likelihood's `numbers`. Its extra is `Hidden`."""


@kept_jit
def descend(likelihood: StateSpace, x: X, metric: Matrix, probe: Probe, budget: Int[Array, ""]) -> Peak:
    """The one compiled program of every start, peel, hindcast, residual and gradient. A zero metric only evaluates."""
    numbers, rest = eqx.partition(likelihood, eqx.is_inexact_array)

    def objective(x: X, hidden: Hidden) -> Trial:
        def value(x: X, numbers: StateSpace) -> tuple[Scalar, PyTree]:
            found = eqx.combine(numbers, rest).integrated(x, hidden.states, probe)
            return found[0], found

        (gradient, by_number), found = eqx.filter_grad(lambda both: value(*both), has_aux=True)((x, numbers))
        report, new = likelihood.report(x, *found)
        return Trial(jnp.where(valid, report.value, jnp.nan), gradient, (report, gradient, by_number.numbers()), new)

    (nodes, size), valid = likelihood.guess.shape, likelihood.valid()
    first = Hidden(likelihood.guess, jnp.zeros((nodes, 2, 2)), jnp.zeros((size, size)))
    return minimize(objective, x, first, metric, deviations(likelihood), budget)


def deviations(likelihood: StateSpace) -> Bool[Array, " parameters"]:
    """Which parameters are standard deviations."""
    labels = likelihood.parameters.labels
    return jnp.array([name.startswith("s") and i >= likelihood.own for i, name in enumerate(labels)])


def objective_alone(likelihood: StateSpace) -> Probe:
    none = np.zeros(likelihood.guess.shape[1])
    return Probe(np.ones(()), none, none)


def moving(likelihood: StateSpace, peak: Peak) -> X:
    """The optimum, with its gradient in the likelihood's numbers by the implicit function theorem."""
    return likelihood.with_fixed(peak.x - peak.covariance @ (peak.slopes[2] @ change_in(likelihood.numbers())))


def evaluation(likelihood: StateSpace, near: Peak, x: X, probe: Probe | None = None) -> Member:
    """To only evaluate at `x`, with the states starting from those of another point."""
    warm = dataclasses.replace(likelihood, guess=near.at.extra.states)
    return warm, x, np.zeros(near.hessian.shape), probe or objective_alone(likelihood), np.asarray(0)


def with_more_data(likelihood: StateSpace, old: StateSpace, peak: Peak) -> Peak:
    """The states and the curvature under later observations, with the parameters held where `old` put them."""
    rows = np.arange(len(likelihood.guess))
    guess = peak.at.extra.states[namespace(old.length).minimum(rows, old.length - 1)]
    warm, metric = dataclasses.replace(likelihood, guess=guess), np.diag(1.0 * ~likelihood.parameters.fixed)
    new = refits.run(descend, warm, peak.x, metric, objective_alone(likelihood), np.asarray(0))
    # Away from its own optimum the objective need not curve upward. The fit's own curvature then stands.
    hessian, covariance = choose(new.definite, (new.hessian, new.covariance), (peak.hessian, peak.covariance))
    converged = peak.converged & namespace(new).isfinite(new.hessian).all()
    return new._replace(hessian=hessian, covariance=covariance, converged=converged)


def objective(peak: Peak) -> Float[Numeric, ""]:
    xp = namespace(peak.at.value)
    return xp.where(xp.isfinite(peak.at.value), peak.at.value, np.inf)


def credible(calendar: Calendar, peak: Peak) -> Bool[Condition, ""]:
    """Small early catches can also be fitted by a trace of fish under an enormous F, where the steps are too long."""
    report = peak.at.outputs[0]
    return credible_paths(report.paths[:, calendar.nodes], report.log_unfished, calendar.floor)


def credible_paths(paths: Float[EitherArray, "2 nodes"], log_unfished: Scalar, floor: float) -> Condition:
    log_depletion, f = paths[0] - log_unfished, paths[1]
    above_floor = log_depletion.min() > math.log(2 * floor) if floor else True
    return (f.max() < _MOST_LOG_F) & (log_depletion[0] > _LEAST_LOG_START) & above_floor


def _sound(setup: Setup, peak: Peak) -> Bool[Condition, ""]:
    return peak.converged & credible(setup.calendar, peak)


def _better(setup: Setup, old: Peak, new: Peak) -> Peak:
    """One that converges comes first, and of those one that is credible."""
    was, now = (1 * peak.converged + 1 * _sound(setup, peak) for peak in (old, new))
    return choose((now > was) | ((now == was) & (objective(new) < objective(old))), new, old)


def _halton(index: int, base: int) -> float:
    return (index % base + _halton(index // base, base)) / base if index else 0.0


@kept_jit
def _scales(parameters: Parameters, x: Float[Array, "starts parameters"]) -> tuple[Float[Array, " starts"], Array]:
    """The log of the unfished biomass, and its gradient."""

    def log_unfished(x: X) -> Scalar:
        stock = parameters.at(x)[0]
        return jnp.log(stock.biomass(unfished_or_nan(stock)).sum())

    return jax.lax.map(jax.value_and_grad(log_unfished), x)


class Starts(NamedTuple):
    """The first is the middle of the rest."""

    x: Float[EitherArray, "starts parameters"]
    guess: Float[EitherArray, "starts nodes size"]
    metric: Float[EitherArray, "parameters parameters"]

    def member(self, likelihood: StateSpace, i: Int[EitherArray, ""] | int) -> Member:
        warm = dataclasses.replace(likelihood, guess=self.guess[i])
        return warm, self.x[i], self.metric, objective_alone(likelihood), np.asarray(BUDGET)


class Spread(NamedTuple):
    """The part of the starts that both models share."""

    x: Float[EitherArray, "starts parameters"]
    level: Float[np.ndarray, " starts"]
    """The log of a share of the unfished biomass, at which the states start."""
    log_unfished: Float[EitherArray, " starts"]
    metric: Float[EitherArray, "parameters parameters"]


def spread_out(
    likelihood: StateSpace, reach: Sequence[float] | None, informed: Bool[EitherArray, " parameters"]
) -> Spread:
    """Those that are `informed` start at their priors.

    Args:
        reach: How far each of the stock's free parameters is spread to either side, on the real line.
    """
    xp, given, own = namespace(likelihood), likelihood.parameters, likelihood.own
    spread = np.array([[2 * _halton(i + 11, base) - 1 for base in (2, 3, 5, 7, 11)] for i in range(STARTS)])
    spread = (
        np.hstack([spread, np.random.default_rng(0).uniform(-1, 1, (STARTS, own))]) * (np.arange(STARTS) > 0)[:, None]
    )
    reach = reach or [0.2 if domain is REAL else 1.2 for domain in given.domains[:own]]
    middle, shifts = given.to_real(given.values), np.zeros((STARTS, len(given.labels)))
    shifts[:, :own], shifts[:, own + SB] = np.delete(spread, [3, 4], 1)[:, :own] * reach, 1.2 * spread[:, 3] - 0.4
    x = xp.where(given.fixed, middle, xp.where(informed, given.prior_mean[: len(middle)], middle + shifts))
    log_unfished, slopes = refits.run(_scales, given, x)
    # The indices pin q times the unfished biomass far better than they do either.
    is_q = np.array([i >= own + len(likelihood.error_names) and name[0] == "q" for i, name in enumerate(given.labels)])
    scale = xp.nan_to_num(slopes[0] / xp.maximum(slopes[0] @ slopes[0], 1.0)) - is_q
    metric = (0.05 * np.eye(len(scale)) + 0.1 * xp.outer(scale, scale)) * np.outer(~given.fixed, ~given.fixed)
    return Spread(x, -0.7 + 0.7 * spread[:, 4], log_unfished, metric)


def starts(setup: Setup, reach: Sequence[float] | None = None) -> Starts:
    """For the continuous model."""
    likelihood, calendar = on_host(constant(setup.likelihood)), setup.calendar
    xp, given, own, count = namespace(likelihood), likelihood.parameters, likelihood.own, len(calendar.series)
    informed = given.prior_precision[: len(given.labels)] > 1
    x, level, log_unfished, metric = spread_out(likelihood, reach, informed)
    log_biomass, log_value = level + log_unfished, likelihood.observed.log_value[:count]
    caught, worked, times = calendar.series == CATCH, calendar.series == EFFORT, calendar.observed_times
    grid = calendar.times[0] + likelihood.h * (np.arange(len(likelihood.guess)) - calendar.first_node)
    lengths = setup.data.lengths[np.searchsorted(setup.data.ends, times[caught] + SAME_TIME)]
    f = xp.interp(grid, times[caught] + lengths / 2, log_value[caught] - np.log(lengths)) - log_biomass[:, None]
    columns = list(x.T)
    for series in set(calendar.series) - {CATCH}:
        i = own + (Q_EFFORT if series == EFFORT else len(ERRORS) + series - FIRST_INDEX)
        q = log_value[calendar.series == series].mean() - xp.exp(x[:, own + B]) * log_biomass
        if series == EFFORT:
            q = log_value[caught][np.isin(times[caught], times[worked])].mean() - log_value[worked].mean() - log_biomass
        columns[i] = xp.where(given.fixed[i] | informed[i], columns[i], q)
    position, noisy = np.arange(likelihood.guess.shape[1]), likelihood.guess.shape[1] - likelihood.totals
    guess = xp.where(position < noisy - 1, level[:, None, None], f[..., None])
    return Starts(xp.stack(columns, 1), guess, metric)


class Found(NamedTuple):
    likelihood: StateSpace
    peak: Peak
    anchored: Bool[Condition, ""]
    """Whether the likelihood has gained the `ANCHOR` as a prior on the first biomass."""
    peaks: Sequence[Peak] = ()
    """Where every start ended. Under a trace these are not kept."""


def with_anchor(settings: Settings) -> Settings:
    return settings._replace(priors={**settings.priors, INITIAL[0]: ANCHOR})


def _anchored(setup: Setup) -> StateSpace | None:
    """The likelihood with the `ANCHOR`, if nothing sees the first years and the user has said nothing of them.

    Such a start may be a full stock or a trace. Where the two modes meet, Laplace's objective falls without limit.
    """
    settings = setup.settings
    if (
        settings.annual
        or setup.calendar.unseen_years < _LONG_UNSEEN
        or INITIAL[0] in (*settings.priors, *settings.fixed)
    ):
        return None
    return dataclasses.replace(setup.likelihood, **first_priors(with_anchor(settings)))


def _enough(setup: Setup, best: Peak, worst: Float[Numeric, ""]) -> Bool[Condition, ""]:
    return _sound(setup, best) & (worst < objective(best) + SAME_OPTIMUM)


def search(setup: Setup, begin: Starts, least: int, threads: int) -> Found:
    """Try `least` starts, and the rest unless those agree on a sound optimum. If none is sound, try the anchor."""
    plain, anchored = setup.likelihood, _anchored(setup)
    if is_traced(constant(plain)):
        return _traced_search(setup, begin, least, anchored)

    def from_starts(likelihood: StateSpace) -> Found:
        peaks: list[Peak] = []
        for numbers in (range(least), range(least, STARTS)):
            peaks += refits.batch(descend, [begin.member(likelihood, i) for i in numbers], threads)
            if _enough(
                setup, best := functools.reduce(functools.partial(_better, setup), peaks), max(map(objective, peaks))
            ):
                break
        return Found(likelihood, best, np.asarray(likelihood is anchored), peaks)  # pyright: ignore

    found = from_starts(plain)
    if anchored is None or _sound(setup, found.peak):
        return found
    return again if _sound(setup, (again := from_starts(anchored)).peak) else found


def _traced_search(setup: Setup, begin: Starts, least: int, anchored: StateSpace | None) -> Found:
    """The same as one loop, so that `descend` is compiled once. Counts from `STARTS` on have the anchor."""
    plain, begin = setup.likelihood, jax.tree.map(jnp.asarray, begin)
    likelihoods, last = (anchored or plain, plain), STARTS * (1 if anchored is None else 2)

    def start(state: tuple[Int[Array, ""], Peak, Peak, Scalar]) -> tuple[Int[Array, ""], Peak, Peak, Scalar]:
        count, kept, best, worst = state
        number, second = count % STARTS, count >= STARTS
        peak = refits.run(descend, *begin.member(choose(second, *likelihoods), number))
        best = choose(number == 0, peak, _better(setup, best, peak))
        worst = jnp.where(number == 0, objective(peak), jnp.maximum(worst, objective(peak)))
        done = ((number == least - 1) & _enough(setup, best, worst)) | ((number == STARTS - 1) & _sound(setup, best))
        # One past the end marks a search that the anchor finished.
        return jnp.where(done, last + second, count + 1), choose(~second | done, best, kept), best, worst

    shapes = eqx.filter_eval_shape(descend, *constant(begin.member(plain, 0)))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    count, peak, *_ = jax.lax.while_loop(
        lambda state: state[0] < last, start, (jnp.asarray(0), blank, blank, jnp.zeros(()))
    )
    return Found(choose(count > last, *likelihoods), peak, count > last)
