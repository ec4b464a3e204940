"""Random biomass and F, observed through catches, indices and effort.

On a grid of step h, with g the stock's growth per head under fishing and each e a standard normal:

    x' = x + h (g(x, F) - sb^2/2) + sb sqrt(h) e      x is the log of each of the stock's states, over unfished
    f' = f + sf sqrt(h) e                             f is log F

The chain's state is x, f, and then the catch and the effort so far in the period.
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from jaxfish.core.arrays import Condition, EitherArray
from jaxfish.core.domains import OfSize
from jaxfish.core.forcing import Forcing, in_step
from jaxfish.core.interfaces import State, Stock, turns_year
from jaxfish.core.maths import exprel, logrel
from jaxfish.core.parameters import normal_constant
from jaxfish.core.tracing import change_in, constant, namespace
from jaxfish.estimate.likelihood import Likelihood, Quantities, X, depleted, unfished_or_nan
from jaxfish.fisheries.constant import ConstantF
from jaxfish.numerics.laplace import algebra
from jaxfish.numerics.laplace.algebra import Vector
from jaxfish.numerics.laplace.chain import Chain
from jaxfish.numerics.laplace.loops import row
from jaxfish.numerics.laplace.marginal import Marginal, Probe, laplace
from jaxfish.solve.coupling import meet, unfished_view

ERRORS = ("sb", "sf", "sc", "b", "q_effort", "s_effort", "robust_odds", "robust_excess")
"""The parameters that follow the stock's own. Then come each index's q, and each one's si.

A robust error is N(0, s) with chance p, and otherwise N(0, k s). The last two are p / (1 - p) and k - 1.
"""
SB, SF, SC, B, Q_EFFORT, S_EFFORT, ODDS, EXCESS = range(len(ERRORS))
CATCH, EFFORT, FIRST_INDEX = range(3)
"""The number of each series."""
DRAWN, SHARED_OUT, RUNNING = range(3)
"""The kinds of step. The first depletion is drawn, and where there are several states it is then shared out."""
LEAST_SB = 2e-4
"""Below this a penalty rises. An index that is another model's output would take sb down until rounding rules."""
FREEDOM = 4.0  # Of Student's t.
_T_OVER_NORMAL = math.lgamma(FREEDOM / 2) - math.lgamma((FREEDOM + 1) / 2) + math.log(FREEDOM / 2) / 2
_TRACE = 1e-12  # Of unfished. It keeps finite the log of an age that the turn of the year has emptied.


class Step(NamedTuple):
    kind: Int[EitherArray, "*nodes"]
    fished: Any
    """The factor on F: 0 in a closure."""
    continues: Bool[EitherArray, "*nodes"]
    """False for the first step of a catch period."""
    ends_year: Bool[Any, "*nodes"]
    forced: Forcing | None = None


class Observed(NamedTuple):
    series: Int[EitherArray, "*observations"]
    log_value: Float[Array, "*observations"]
    weight: Float[EitherArray, "*observations"]
    """One over its standard deviation, relative to its series' own. 0 hides it."""
    robust: Bool[EitherArray, "*observations"] | None = None


class Dynamics(Chain):
    """The chain at one value of the parameters. Each observation is on the model's scale, and has its true weight."""

    stock: Stock
    unfished: State
    scale: State
    """The unfished state, with the stock's guess for any part that is empty as a year begins."""
    log_unfished: Scalar
    log_growth: Callable[[Scalar], Scalar] | None
    selectivity: Array | OfSize | None
    h: Scalar
    noise: tuple[Scalar, Scalar]
    """The variances of x and of f in one step."""
    first_mean: tuple[Scalar, ...]
    first_variance: tuple[Scalar, ...]
    b: Scalar
    mixture: tuple[Scalar, Scalar]
    """For robust errors: the narrow normal's share of the density at zero, and 1 / k^2."""
    totals: int = eqx.field(static=True)
    heavy_tails: bool = eqx.field(static=True)

    def _x(self, state: Vector) -> Float[Array, "*states"]:
        return state[0] if self.noisy == 2 else state[: self.noisy - 1]

    def stock_state(self, state: Vector) -> State:
        scale, unravel = ravel_pytree(self.scale)
        return unravel(scale * jnp.exp(self._x(state)))

    def _logs(self, state: State) -> Float[Array, "*states"]:
        shares = ravel_pytree(state)[0] / ravel_pytree(self.scale)[0]
        return jnp.log(jnp.maximum(shares[0] if self.noisy == 2 else shares, _TRACE))

    def log_depletion(self, state: Vector, selectivity: Array | OfSize | None = None) -> Scalar:
        """Total biomass, or that which is selected, over the unfished total."""
        if self.log_growth is not None:
            return state[0]
        fish = self.stock_state(state)
        selected = 1.0 if selectivity is None else unfished_view(self.stock, fish).selected(selectivity)
        return jnp.log((selected * self.stock.biomass(fish)).sum()) - self.log_unfished

    def _grown(
        self, state: Vector, f: Scalar, ends_year: Bool[Array, ""], forced: Forcing | None = None
    ) -> tuple[Float[Array, "*states"], Scalar]:
        """x a step later without noise, and the yearly rate of catch over the unfished biomass."""
        x, fish, stock = self._x(state), self.stock_state(state), in_step(self.stock, forced)
        if self.log_growth is not None and forced is None:
            return x + self.h * (self.log_growth(x) - f), f * jnp.exp(x)
        now = meet(stock, ConstantF(f, self.selectivity), jnp.zeros(()), fish, None)
        taken = now.yield_rate.sum() * jnp.exp(-self.log_unfished)
        if not turns_year(self.stock):
            return x + self.h * (ravel_pytree(now.change)[0] / ravel_pytree(fish)[0]).reshape(x.shape), taken
        # The youngest age may be empty as a year begins, when its logarithm has no rate of change.
        later = jax.tree.map(lambda leaf, change: leaf + self.h * change, fish, now.change)
        return jnp.where(ends_year, self._logs(stock.turn_year(later)), self._logs(later)), taken

    def mean(self, state: Vector, step: Step) -> Sequence[Float[Array, "..."]]:
        log_f, running = state[self.noisy - 1], step.kind == RUNNING
        x, taken = self._grown(state, f := step.fished * jnp.exp(log_f), step.ends_year, step.forced)
        x = jnp.where(running, x - self.noise[0] / 2, self.first_mean[0])
        if self.noisy > 2:
            x = jnp.where(
                step.kind == SHARED_OUT, self._logs(depleted(self.stock, self.unfished, jnp.exp(state[0]))), x
            )
        flows = enumerate((taken, f)[: self.totals], self.noisy)
        totals = [jnp.where(step.continues, state[i], 0.0) + self.h * flow for i, flow in flows]
        return x, jnp.where(running, log_f, self.first_mean[1]), *totals

    def ahead(self, log_depletion: Scalar, f: Scalar) -> tuple[Scalar, Scalar]:
        """For a stock of one state, a step after the data: the next mean, and the catch over the unfished biomass."""
        x, taken = self._grown(jnp.stack([log_depletion]), f, jnp.asarray(False))
        return x - self.noise[0] / 2, self.h * taken

    def variance(self, step: Step) -> Sequence[Float[Array, "..."]]:
        of_x = jnp.where(step.kind == DRAWN, self.first_variance[0], self.noise[0])
        of_f = jnp.where(step.kind == RUNNING, self.noise[1], self.first_variance[1])
        return of_x if self.noisy == 2 else jnp.full(self.noisy - 1, of_x), of_f

    def gap(self, state: Vector, observation: Observed) -> Scalar:
        """log(observed / predicted)."""
        is_index = observation.series >= FIRST_INDEX
        total = jnp.where(observation.series == CATCH, state[self.noisy], state[self.noisy + self.totals - 1])
        log_total = jnp.log(jnp.where(is_index | (observation.weight == 0), 1.0, total))
        return observation.log_value - jnp.where(
            is_index, self.b * self.log_depletion(state, self.selectivity), log_total
        )

    def residual(self, state: Vector, observation: Observed) -> Scalar:
        z = self.gap(state, observation) * observation.weight
        if observation.robust is not None:
            # The root of twice the fall in the mixture's log density, in a form that is smooth through zero.
            share, wide = self.mixture
            fall = (wide - 1) * z**2 / 2
            narrow = share * (1 - wide) * exprel(fall) * logrel(share * jnp.expm1(fall))
            return z * jnp.where(observation.robust, jnp.sqrt(wide + narrow), 1.0)
        return z * jnp.sqrt((1 + 1 / FREEDOM) * logrel(z**2 / FREEDOM)) if self.heavy_tails else z


class Levels(NamedTuple):
    """What the reference points follow from."""

    quantities: Quantities
    log_noise_factors: Float[Array, "3"]


class Report(NamedTuple):
    """All that is reported at one value of the parameters, with the states at their mode."""

    value: Scalar
    quantities: Quantities
    log_noise_factors: Float[Array, "3"]
    log_unfished: Scalar
    paths: Float[Array, "2 nodes"]
    """The logs of total biomass and of F. In a closure F is what it would have been."""
    gaps: Float[Array, " observations"]
    last: Float[Array, " size"]
    """The chain's state at its last node."""


class Hidden(NamedTuple):
    """The states' mode, and their spread given the parameters."""

    states: Float[Array, "nodes size"]
    path_covariances: Float[Array, "nodes 2 2"]
    last_covariance: Float[Array, "size size"]


class StateSpace(Likelihood):
    """A model with hidden states, which are integrated out.

    Its one setting, "errors", holds sb and whatever else `error_names` lists, and then each index's q and each one's
    si. It has room for more indices than most stocks have.

    Attributes:
        guess: Where the search for the states starts.
    """

    error_names: ClassVar[tuple[str, ...]]
    f_entry: ClassVar[int]
    """Where the last state of a stock with one biomass holds log F."""
    prior_fields: ClassVar[tuple[str, ...]]
    """Those that hold the parameters and their priors."""
    processes: ClassVar[tuple[str, ...]] = ("biomass", "f")
    """What takes random steps, in the order of the states of a stock with one biomass."""

    steps: PyTree[EitherArray]
    observed: Observed
    observed_at: Int[Any, " observations"]
    length: Int[Any, ""]
    guess: Float[Any, "nodes size"]

    @abc.abstractmethod
    def levels(self, x: X) -> Levels: ...

    @abc.abstractmethod
    def dynamics(self, x: X) -> Any:
        """The `Chain`. It also has `log_unfished`, `noise`, `stock_state` and `ahead`, as `Dynamics` has them."""

    @abc.abstractmethod
    def integrated(
        self, x: X, guess: Float[Array, "nodes size"], probe: Probe | None = None
    ) -> tuple[Scalar, Any, Marginal]:
        """The objective, the chain, and its states. With a probe, the objective has the gradient that it asks for."""

    @abc.abstractmethod
    def report(self, x: X, value: Scalar, chain: Any, found: Marginal) -> tuple[Report, Hidden]:
        """From `x`, and what `integrated` gives there."""

    @abc.abstractmethod
    def numbers(self) -> Float[Array, " numbers"]:
        """All that a result may have a gradient in, as one vector. The observations come first."""

    def value(self, x: X) -> Scalar:
        return self.integrated(x, self.guess)[0]

    @property
    def own(self) -> int:
        """How many of the parameters are the stock's."""
        return len(self.parameters.labels) - len(self.parameters.settings["errors"])

    def _errors(self, x: X) -> tuple[Array, Array, Array]:
        """The logs of the `error_names`, of each q and of each si."""
        q, si = jnp.split(x[self.own + len(self.error_names) :], 2)
        return x[self.own : self.own + len(self.error_names)], q, si

    def path_slopes(self) -> Float[EitherArray, "nodes 2 size"]:
        """Of the logs of biomass and F in each node's state, for a stock with one biomass."""
        nodes, size = self.guess.shape
        return np.broadcast_to(np.eye(2, size), (nodes, 2, size))

    def with_fixed(self, x: X) -> X:
        """With what is fixed taken from its given value, so that gradients reach that."""
        given = self.parameters
        return jnp.where(given.fixed, given.to_real(jnp.asarray(given.values)), x)

    def references(self, report: Report | Levels, stochastic: Condition) -> Float[Array, "*batch 3"]:
        """The logs of the MSY, Bmsy and Fmsy that status is measured against. They are linear in the report."""
        b_msy, f_msy = (report.quantities[..., self.parameters.names.index(name), None] for name in ("b_msy", "f_msy"))
        xp = namespace(report, stochastic)
        return xp.concatenate([b_msy + f_msy, b_msy, f_msy], -1) + xp.where(stochastic, report.log_noise_factors, 0.0)

    def noise_factors_hold(self, report: Report | Levels) -> Bool[EitherArray, "*batch"]:
        """They come from an expansion that fails as Fmsy nears 0 or 2."""
        near = (report.log_noise_factors > math.log(0.5)) & (report.log_noise_factors < math.log(1.5))
        return near.all(-1) & (report.quantities[..., self.parameters.names.index("f_msy")] < math.log(2))

    @property
    def has_references(self) -> bool:
        return {"b_msy", "f_msy"} <= set(self.parameters.names)


class Continuous(StateSpace):
    """The model at the head of this file.

    Attributes:
        first_mean: The prior on the first x and f, and `first_spread` its standard deviations.
        totals: 1 for the catch alone, and 2 with effort.
    """

    error_names, f_entry, prior_fields = ERRORS, 1, ("parameters", "first_mean", "first_spread")

    h: Float[Any, ""]
    first_mean: Float[EitherArray, "2"]
    first_spread: Float[EitherArray, "2"]
    selectivity: Array | OfSize | None
    totals: int = eqx.field(static=True)
    heavy_tails: bool = eqx.field(static=True)

    def levels(self, x: X) -> Levels:
        factors = self.parameters.at(x)[0].noise_factors(jnp.exp(x[self.own + SB]))
        return Levels(self.quantities(x), jnp.log(jnp.maximum(factors, 0.1)))

    def quantities(self, x: X) -> Quantities:
        (errors, _, si), points = self._errors(x), self.parameters.at(x)[0].reference_points()
        logs = [jnp.log(points[name]) for name in self.parameters.derived if name in points]
        return jnp.hstack([x, *logs, errors[SC] - errors[SF], errors[S_EFFORT] - errors[SF], si - errors[SB]])

    def dynamics(self, x: X) -> Dynamics:
        stock, (errors, q, si) = self.parameters.at(x)[0].prepared(), self._errors(x)
        state, (h, weight), series = (
            unfished_or_nan(stock),
            constant((self.h, self.observed.weight)),
            self.observed.series,
        )
        log_unfished, b = jnp.log(stock.biomass(state).sum()), jnp.exp(errors[B])
        intercepts = jnp.hstack([log_unfished, -errors[Q_EFFORT], q + b * log_unfished])
        precisions = jnp.exp(-jnp.hstack([errors[SC], errors[S_EFFORT], si]))
        noisy = self.guess.shape[1] - self.totals

        def by_series(values: Array) -> Float[Array, " observations"]:  # The gradient of indexing would be a scatter.
            return jnp.where(series[:, None] == jnp.arange(len(values))[None], values[None], 0.0).sum(1)

        return Dynamics(
            steps=self.steps,
            observations=self.observed._replace(
                log_value=self.observed.log_value - by_series(intercepts), weight=weight * by_series(precisions)
            ),
            observed_at=self.observed_at,
            length=self.length,
            noisy=noisy,
            unrolled=noisy == 2,
            stock=stock if self.steps.forced is None else self.parameters.at(x)[0],
            unfished=state,
            scale=jax.tree.map(lambda leaf, guess: jnp.where(leaf < 1e-9 * guess, guess, leaf), state, stock.guess()),
            log_unfished=log_unfished,
            log_growth=stock.log_growth(),
            selectivity=self.selectivity,
            h=h,
            noise=(h * jnp.exp(2 * errors[SB]), h * jnp.exp(2 * errors[SF])),
            first_mean=tuple(self.first_mean),
            first_variance=tuple(self.first_spread**2),
            b=b,
            mixture=(
                jax.nn.sigmoid(errors[ODDS] + jax.nn.softplus(errors[EXCESS])),
                jax.nn.sigmoid(-errors[EXCESS]) ** 2,
            ),
            totals=self.totals,
            heavy_tails=self.heavy_tails,
        )

    def integrated(
        self, x: X, guess: Float[Array, "nodes size"], probe: Probe | None = None
    ) -> tuple[Scalar, Dynamics, Marginal]:
        chain = self.dynamics(x := self.with_fixed(x))
        found, weight = laplace(chain, guess, probe), jnp.where(chain.in_use, chain.observations.weight, 0.0)
        rest = normal_constant(weight) + self.heavy_tails * _T_OVER_NORMAL * (weight > 0).sum()
        if self.observed.robust is not None:  # The density at zero is p / share times a normal's.
            each = jnp.log(chain.mixture[0]) - jax.nn.log_sigmoid(x[self.own + ODDS])
            rest += each * (self.observed.robust & (weight > 0)).sum()
        rest += (self.parameters.prior_residuals(self.quantities(x)) ** 2).sum() / 2 + self.parameters.prior_constant()
        rest += 10 * jnp.maximum(math.log(LEAST_SB) - x[self.own + SB], 0.0) ** 3
        return found.value + constant(rest) + change_in(rest) * (probe.weight if probe else 1), chain, found

    def valid(self) -> Bool[Array, ""]:
        return super().valid() & jnp.isfinite(self.first_mean + self.first_spread).all()

    def report(self, x: X, value: Scalar, chain: Dynamics, found: Marginal) -> tuple[Report, Hidden]:
        def paths(state: Vector) -> Float[Array, "2"]:
            return jnp.stack([chain.log_unfished + chain.log_depletion(state), state[chain.noisy - 1]])

        states, last = algebra.stacked(found.states), row(found[1:], self.length - 1)
        if chain.log_growth is None:
            slopes = constant(jax.vmap(jax.jacrev(paths))(states))
            covariances = slopes @ algebra.stacked(found.covariances) @ slopes.mT
        else:
            covariances = algebra.stacked(found.covariances[:2, :2])
        gaps = jax.vmap(chain.gap)(chain.at_observations(found.states), chain.observations)
        tracks = jax.vmap(paths, out_axes=1)(found.states)
        report = Report(value, *self.levels(x), chain.log_unfished, tracks, gaps, algebra.stacked(last[0]))
        return report, Hidden(states, covariances, algebra.stacked(last[1]))

    def numbers(self) -> Float[Array, " numbers"]:
        given = self.parameters
        rest = (
            given.prior_precision,
            self.first_spread,
            given.model,
            given.settings,
            self.selectivity,
            self.steps.forced,
        )
        parts = self.observed.log_value, self.first_mean, given.prior_mean, eqx.filter(rest, eqx.is_inexact_array)
        return ravel_pytree(parts)[0]
