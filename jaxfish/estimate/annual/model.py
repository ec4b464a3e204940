"""One biomass in yearly steps under known catches, observed through indices.

With P the biomass over unfished as a year begins, g the stock's growth per head, and each e and u a standard normal:

    log P_1 = log initial_depletion + sb e
    log P'  = log max(P (1 + g(P) - H), 0.001) + sb e        H = C exp(sc u) / B is the harvest rate
    log I   = log(q B) + sqrt(se^2 + added_error^2 + si^2) e

The chain has a node for the start of each year, and one for the end of the last. Its state is log P, that year's u,
and the log of H in the year before.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxfish.core.arrays import EitherArray
from jaxfish.core.forcing import Forcing, in_step
from jaxfish.core.interfaces import State, Stock
from jaxfish.core.parameters import normal_constant
from jaxfish.core.tracing import change_in, constant, namespace
from jaxfish.estimate.likelihood import Quantities, X, unfished_or_nan
from jaxfish.estimate.state_space.model import FIRST_INDEX, SB, Hidden, Levels, Report, StateSpace
from jaxfish.fisheries.constant import ConstantF
from jaxfish.numerics.laplace import algebra
from jaxfish.numerics.laplace.algebra import Vector
from jaxfish.numerics.laplace.chain import Chain
from jaxfish.numerics.laplace.loops import row
from jaxfish.numerics.laplace.marginal import Marginal, Probe, laplace
from jaxfish.solve.coupling import meet

ERRORS = ("sb", "initial_depletion")
"""The parameters that follow the stock's own. Then come each index's q, and each one's si."""
FLOOR = 0.001
LOWEST, HIGHEST, MOST_SB, MOST_SI = 0.02, 1.3, 0.2, 1.0
"""The soft limits, of which the first two are on P."""
_FIRMNESS = math.sqrt(1000)
_CORNER = 0.1  # In log P, to each side of a limit.


class Year(NamedTuple):
    """The catch of each year. A closure, and the time after the data, hold the last catch before them."""

    log_catch: Float[Array, "*nodes"]
    spread: Float[Any, "*nodes"]
    """The standard deviation of its logarithm."""
    fished: Float[Any, "*nodes"]
    """0 in a closure, and otherwise 1."""
    forced: Forcing | None = None

    def log_rate(self, log_biomass: Array, u: Array) -> Array:
        """Of H."""
        return self.log_catch + self.spread * u - log_biomass


class Evidence(NamedTuple):
    """What bears on log P at a node: all its index values as one, or else the soft limits."""

    log_depletion: Float[EitherArray, "*rows"]
    weight: Float[EitherArray, "*rows"]
    """One over the standard deviation."""
    is_limit: Bool[EitherArray, "*rows"]


def beyond_limits(log_p: Array, positive_part: Callable[[Array], Array]) -> Array:
    return positive_part(log_p - math.log(HIGHEST)) + positive_part(math.log(LOWEST) - log_p)


def _rounded(excess: Array) -> Array:
    """max(excess, 0), with three smooth derivatives. At a sharp corner, Laplace's objective would jump."""
    t = jnp.where(excess > -_CORNER, (excess + _CORNER) / (2 * _CORNER), 0.0)
    return jnp.where(excess < _CORNER, 2 * _CORNER * t**4 * (t * (t - 3) + 2.5), excess)


class Dynamics(Chain):
    """The chain at one value of the parameters. A step holds whether it is the first, and the `Year` that it takes."""

    stock: Stock
    unfished: State
    log_unfished: Scalar
    log_growth: Callable[[Scalar], Scalar] | None
    log_first: Scalar
    noise: tuple[Scalar, Scalar]
    """The variances of log P, and of log H after the data, in one step."""

    def stock_state(self, state: Vector) -> State:
        return jax.tree.map(lambda leaf: leaf * jnp.exp(state[0]), self.unfished)

    def _left(self, log_p: Scalar, rate: Scalar, forced: Forcing | None = None) -> Scalar:
        """P a year later, without noise or floor."""
        if self.log_growth is not None and forced is None:
            return jnp.exp(log_p) * (1 + self.log_growth(log_p) - rate)
        fish, stock = self.stock_state([log_p]), in_step(self.stock, forced)
        change = meet(stock, ConstantF(0.0), jnp.zeros(()), fish, None).change
        later = stock.turn_year(jax.tree.map(lambda leaf, change: leaf * (1 - rate) + change, fish, change))
        return self.stock.biomass(later).sum() * jnp.exp(-self.log_unfished)

    def _after(self, log_p: Scalar, rate: Scalar, forced: Forcing | None = None) -> Scalar:
        return jnp.log(jnp.where((left := self._left(log_p, rate, forced)) < FLOOR, FLOOR, left))

    def mean(self, state: Vector, step: tuple[Bool[Array, ""], Year]) -> Sequence[Scalar]:
        first, year = step
        log_rate = year.log_rate(self.log_unfished + state[0], state[1])
        log_p = jnp.where(first, self.log_first, self._after(state[0], year.fished * jnp.exp(log_rate), year.forced))
        return log_p, jnp.zeros(()), jnp.where(first, 0.0, log_rate)

    def variance(self, step: Year) -> Sequence[Scalar]:
        return self.noise[0], jnp.ones(())

    def residual(self, state: Vector, observation: Evidence) -> Scalar:
        gap = jnp.where(observation.is_limit, beyond_limits(state[0], _rounded), observation.log_depletion - state[0])
        return gap * observation.weight

    def ahead(self, log_p: Scalar, f: Scalar) -> tuple[Scalar, Scalar]:
        """A year after the data: the next mean, and the catch over the unfished biomass."""
        there = jnp.maximum(self._left(log_p, jnp.zeros(())) - FLOOR, 0.0)
        return self._after(log_p, f), jnp.minimum(f * jnp.exp(log_p), there)


class Annual(StateSpace):
    """Its steps are `Year`s, and each observation's weight is one over its error factor.

    Attributes:
        known_variance: For each observation, se^2 + added_error^2.
        adds_si: For each index, 0 if its si is fixed at zero.
        end: The number of years of catch.
        source: For each parameter, the position of the one whose value it shares, or its own.
        gamma: For each parameter, the shape and rate of a gamma prior on its inverse square. Zeros are none.
        log_highest: Each parameter's soft limit, which is infinite where it has none.
        uniform: Which parameters have a prior that is uniform on their own scale.
        log_unit: The log of that scale's unit. It follows the data, so that the objective depends on no unit.
    """

    error_names, f_entry, prior_fields = ERRORS, 2, ("parameters", "gamma", "uniform", "log_unit")
    processes = ("biomass",)

    known_variance: Float[EitherArray, " observations"]
    adds_si: Float[EitherArray, " slots"]
    end: Int[EitherArray, ""]
    source: Int[EitherArray, " parameters"]
    gamma: Float[EitherArray, "2 parameters"]
    log_highest: Float[EitherArray, " parameters"]
    uniform: Bool[EitherArray, " parameters"]
    log_unit: Float[EitherArray, " parameters"]

    def with_fixed(self, x: X) -> X:
        return super().with_fixed(x)[self.source]

    def levels(self, x: X) -> Levels:
        return Levels(self.quantities(x), jnp.zeros(3))

    def noise_factors_hold(self, report: Report | Levels) -> Bool[EitherArray, "*batch"]:
        """Its reference points have no stochastic correction."""
        return np.zeros(np.shape(report.quantities)[:-1], bool)

    def quantities(self, x: X) -> Quantities:
        points = self.parameters.at(x)[0].reference_points()
        return jnp.hstack([x, *(jnp.log(points[name]) for name in self.parameters.derived)])

    def implied(self, x: X, log_unfished: Scalar) -> tuple[Float[Array, " observations"], Array]:
        """The log P that each index value implies, and one over its standard deviation."""
        (_, q, si), slot = self._errors(x), self.observed.series - FIRST_INDEX
        variance = self.known_variance + (self.adds_si * jnp.exp(2 * si))[slot]
        weight = jnp.where(self.observed_at < self.length, constant(self.observed.weight), 0.0)
        return self.observed.log_value - q[slot] - log_unfished, weight * jax.lax.rsqrt(variance)

    def pooled(self, x: X, log_unfished: Scalar) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"], Scalar]:
        """The weighted mean of those at each node, its precision, and the rest of their negative log density."""
        log_p, weight = self.implied(x, log_unfished)
        sums = jnp.stack([weight**2, weight**2 * log_p], 1)
        precision, total = jax.ops.segment_sum(sums, self.observed_at, len(self.guess), indices_are_sorted=True).T
        mean = total / jnp.where(precision > 0, precision, 1.0)
        return mean, precision, ((sums[:, 1] * log_p).sum() - (total * mean).sum()) / 2 + normal_constant(weight)

    def dynamics(self, x: X) -> Dynamics:
        stock, errors, nodes = self.parameters.at(x)[0].prepared(), self._errors(x)[0], jnp.arange(len(self.guess))
        log_unfished = jnp.log(stock.biomass(state := unfished_or_nan(stock)).sum())
        mean, precision, _ = self.pooled(x, log_unfished)
        weight = (precision > 0) * jnp.sqrt(jnp.where(precision > 0, precision, 1.0))
        pairs = (mean, mean), (weight, self.limit_weights()), (nodes < 0, nodes >= 0)
        return Dynamics(
            steps=(nodes == 0, jax.tree.map(lambda rows: jnp.roll(rows, 1, 0), self.steps)),
            observations=Evidence(*(jnp.stack(pair, 1).ravel() for pair in pairs)),
            observed_at=jnp.repeat(nodes, 2),
            length=self.length,
            noisy=2,
            unrolled=True,
            stock=stock if self.steps.forced is None else self.parameters.at(x)[0],
            unfished=state,
            log_unfished=log_unfished,
            log_growth=stock.log_growth(),
            log_first=errors[1],
            noise=(jnp.exp(2 * errors[SB]), jnp.zeros(())),
        )

    def limit_weights(self) -> Float[Array, " nodes"]:
        return _FIRMNESS * (jnp.arange(len(self.guess)) < self.end)

    def prior(self, x: X) -> Scalar:
        """The negative log density of the parameters on the real line, with the soft limits on sb and si."""
        given, has = self.parameters, self.gamma[0] > 0
        lognormal = (given.prior_residuals(self.quantities(x)) ** 2).sum() / 2 + given.prior_constant()
        shape, rate = jnp.where(has[None], self.gamma, 1.0)
        log_scaled = jnp.log(rate) - 2 * jnp.where(has, x, 0.0)
        gamma = jnp.exp(log_scaled) - shape * log_scaled + jax.scipy.special.gammaln(shape) - math.log(2)
        excess = x - self.log_highest
        others = jnp.where(has, gamma, 0.0) + jnp.where(self.uniform, self.log_unit - x, 0.0)
        return lognormal + others.sum() + (jnp.where(excess > 0, _FIRMNESS * excess, 0.0) ** 2).sum() / 2

    def integrated(
        self, x: X, guess: Float[Array, "nodes size"], probe: Probe | None = None
    ) -> tuple[Scalar, Dynamics, Marginal]:
        chain = self.dynamics(x := self.with_fixed(x))
        found, rest = laplace(chain, guess, probe), self.pooled(x, chain.log_unfished)[2] + self.prior(x)
        return found.value + constant(rest) + change_in(rest) * (probe.weight if probe else 1), chain, found

    def paths(self, log_unfished: Scalar, states: Float[Array, "nodes 3"]) -> Float[Array, "2 nodes"]:
        """The logs of biomass and H. After the catches, H stays as it was."""
        log_p, u, before = states.T
        rates = jnp.where(jnp.arange(len(states)) < self.end, self.steps.log_rate(log_unfished + log_p, u), before)
        return jnp.stack([log_unfished + log_p, rates])

    def path_slopes(self) -> Float[Array, "nodes 2 3"]:
        xp, during = namespace(self.end, self.steps), 1.0 * (np.arange(len(self.guess)) < self.end)
        of_rate = xp.stack([-during, during * constant(self.steps.spread), 1 - during], 1)
        return xp.stack([xp.broadcast_to(np.eye(3)[0], of_rate.shape), of_rate], 1)

    def read(self, x: X, value: Scalar, log_unfished: Scalar, states: Float[Array, "nodes 3"]) -> Report:
        """The gaps of the indices are followed by one for each year's catch."""
        gaps = self.implied(x, log_unfished)[0] - jnp.take(states[:, 0], self.observed_at, mode="clip")
        gaps, last = jnp.append(gaps, -self.steps.spread * states[:, 1]), row(states, self.length - 1)
        return Report(value, *self.levels(x), log_unfished, self.paths(log_unfished, states), gaps, last)

    def report(self, x: X, value: Scalar, chain: Dynamics, found: Marginal) -> tuple[Report, Hidden]:
        states, covariances, slopes = *map(algebra.stacked, found[1:]), self.path_slopes()
        hidden = Hidden(states, slopes @ covariances @ slopes.mT, row(covariances, self.length - 1))
        return self.read(self.with_fixed(x), value, chain.log_unfished, states), hidden

    def valid(self) -> Bool[Array, ""]:
        return super().valid() & jnp.isfinite(self.numbers()).all()

    def numbers(self) -> Float[Array, " numbers"]:
        given = self.parameters
        rest = given.prior_precision, given.model, given.settings, self.steps.spread, self.known_variance, self.gamma
        parts = self.observed.log_value, self.steps.log_catch, given.prior_mean, self.log_unit
        return ravel_pytree((parts, eqx.filter(rest, eqx.is_inexact_array), self.steps.forced))[0]
