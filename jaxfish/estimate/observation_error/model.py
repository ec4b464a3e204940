"""The observation-error likelihood: run the stock through its catches, and compare it with the indices.

log I = log q + b log B + normal error. Each index's q and sigma take their closed-form optima.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, Scalar

from jaxfish.core.arrays import EitherArray
from jaxfish.core.domains import OfSize
from jaxfish.core.draws import Draws
from jaxfish.core.forcing import Forcing, Yearly
from jaxfish.core.interfaces import State, Stock, turns_year
from jaxfish.core.maths import batch_log, precision, tiny
from jaxfish.core.tracing import choose
from jaxfish.estimate.likelihood import Likelihood, Quantities, X, depleted, numbered, return_rate, unfished_or_nan
from jaxfish.estimate.observation_error.layout import Layout
from jaxfish.fisheries.constant import ConstantCatch, ConstantF
from jaxfish.numerics.least_squares import Local
from jaxfish.solve.coupling import unfished_view
from jaxfish.solve.fixed_steps import Method, with_remnant
from jaxfish.solve.schemes import scheme_of

T = TypeVar("T")
# The residual for each largest-year's catch that the stock could not supply. Its gradient leads to safety.
_SHORTFALL_WEIGHT = 1e3
_RUNGE_KUTTA_LIMIT = 2.78  # The most that a rate times a step may be, for the classical method to be stable.

ByIndex = Float[Array, " indices"]
Scatter = Float[Array, "indices size size"]


class Path(NamedTuple):
    biomass: Float[Array, " times"]
    """Total biomass at the start of each step, and at the end."""
    exposed: Float[Array, " times"] | None
    """The same, weighted by selectivity, and for catch per effort by catchability over its first value."""
    unfished: Scalar
    state: State
    """The state at the end."""
    last_exposure: Scalar
    """The integral of biomass over the last twelve months."""
    shortfall: Scalar

    @property
    def seen(self) -> Float[Array, " times"]:
        """What the indices follow."""
        return self.biomass if self.exposed is None else self.exposed


class Trial(NamedTuple):
    """The model at one `x`, before it meets the indices."""

    x: X
    points: dict[str, Scalar]
    """The stock's reference points."""
    settings: dict[str, Scalar]
    path: Path


class Terms(NamedTuple):
    offsets: ByIndex
    """Each index's mean residual, which is zero where q has its closed form."""
    penalties: Float[Array, " quantities+1"]
    """Residuals for the priors, and last for the catch that the stock could not supply."""
    quantities: Quantities


class Evaluation(NamedTuple):
    value: Scalar
    quantities: Quantities
    variances: ByIndex
    log_q: ByIndex
    trial: Trial


def pulse_names(count: int) -> list[str]:
    return [f"pulse{i + 1}" for i in range(count)]


def derived_names(stock: Stock, points: tuple[str, ...], indices: int) -> list[str]:
    status = ["b_over_bmsy", "f_over_fmsy"] if {"b_msy", "f_msy"} <= set(points) else []
    return [*points, *status, "depletion", *["escapement"] * (not stock.has_steady_state), *numbered("q", indices)]


def with_slopes(function: Callable[[X], T], x: X) -> tuple[T, T]:
    """A function's value, and its derivatives along a new leading axis."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(jnp.eye(len(x)))


def _recruited(stock: Stock, state: State, biomass: Array) -> State:
    more, none = stock.from_biomass(biomass), stock.from_biomass(jnp.zeros_like(biomass))
    return jax.tree.map(lambda leaf, more, none: leaf + more - none, state, more, none)


class ObservationError(Likelihood):
    """Its settings are `initial_depletion`, `b`, `effort_exponent`, each pulse, and each q with a prior or bounds.

    Attributes:
        selectivity: What shares the catches out by size, and weights the biomass that the indices follow.
        per_effort: Whether the index is catch per effort, and so follows catchability as well as biomass.
        forced_years: The row of `forcing` that holds at the start of each step, and at the end.
    """

    layout: Layout
    selectivity: Array | OfSize | None
    method: Method = eqx.field(static=True)
    per_effort: bool = eqx.field(static=True)
    forcing: Forcing | None = None
    forced_years: Int[EitherArray, " times"] | None = None

    @property
    def q_names(self) -> list[str]:
        return numbered("q", len(self.layout.counts))

    def value(self, x: X) -> Scalar:
        return self.evaluate(x).value

    def quantities(self, x: X) -> Quantities:
        return self.evaluate(x).quantities

    def potential(self, x: X) -> tuple[Scalar, Quantities]:
        """Each index's sigma, and its q unless that has a prior, are integrated out."""
        found, closed_form = self.evaluate(x), jnp.array([name in self.parameters.derived for name in self.q_names])
        return found.value - (closed_form * jnp.log(found.variances)).sum() / 2, found.quantities

    def draw(self, x: X) -> Draws:
        return Draws(self.parameters.at(x)[0], self._trial(x).path.state)

    def stability(self, x: X) -> tuple[Scalar, Bool[Array, ""]]:
        """The stock's fastest return rate, and whether the steps are too long to be stable at it."""
        stock, settings = self.parameters.at(x)
        if scheme_of(stock).is_costly or not stock.has_steady_state:  # A size grid's own step is implicit.
            return jnp.zeros(()), jnp.asarray(False)
        annual = self.method == "annual"
        at_start = functools.partial(
            return_rate, depletion=1.0 if annual else jnp.maximum(settings["initial_depletion"], 1.0)
        )
        rate = at_start(stock) if self.forcing is None else jnp.nanmax(self.forcing.each(at_start, stock))
        return rate, rate * self.layout.dt.max() >= (2 if annual else _RUNGE_KUTTA_LIMIT)

    def evaluate(self, x: X) -> Evaluation:
        at = self._trial(x)
        mean, scatter = self._moments(lambda i: self.log_ratio(at.settings, at.path.seen, i)[:, None])
        offsets, penalties, quantities = self._terms(at, mean[:, 0])
        variances = self._variances(self._about_q(scatter, offsets[:, None]))
        return Evaluation(self._objective(variances, penalties), quantities, variances, mean[:, 0] - offsets, at)

    def linearized(self, x: X) -> Local:
        """Gauss-Newton's model of the objective, from the scatter of each residual together with its slopes."""
        at, slopes = with_slopes(self._trial, x)

        def pushed(
            function: Callable[..., PyTree[Array]], values: tuple[PyTree[Array], ...], slopes: tuple[PyTree[Array], ...]
        ) -> PyTree[Array]:
            """Each output, with its value and then its slopes along a new last axis."""
            outputs = jax.vmap(lambda slope: jax.jvp(function, values, slope), out_axes=(None, -1))(slopes)
            return jax.tree.map(lambda value, slope: jnp.concatenate([value[..., None], slope], -1), *outputs)

        inputs = [(part.settings, part.path.seen) for part in (at, slopes)]
        mean, scatter = self._moments(lambda i: pushed(functools.partial(self.log_ratio, i=i), *inputs))
        offsets, penalties, quantities = pushed(self._terms, (at, mean[:, 0]), (slopes, mean[:, 1:].T))
        variances = self._variances(scatter := self._about_q(scatter, offsets))
        products = (scatter / variances[:, None, None]).sum(0) + (penalties[:, :, None] * penalties[:, None, :]).sum(0)
        value = self._objective(variances, penalties[:, 0])
        return Local(value, products[0, 1:], products[1:, 1:], quantities[:, 0], quantities[:, 1:])

    def log_ratio(self, settings: dict[str, Scalar], seen: Float[Array, " times"], i: Int[Array, ""]) -> ByIndex:
        """log I - b log B, less the part that effort explains, for the i-th value of each index."""
        layout = self.layout.indexable()
        step, share = layout.step[:, i], layout.share[:, i]
        before, after = jnp.stack([jax.lax.dynamic_slice_in_dim(seen, start, 2) for start in step], axis=1)
        observed = layout.log_index[:, i] - (settings["effort_exponent"] - 1) * layout.log_effort[:, i]
        return jnp.subtract(observed, settings["b"] * batch_log((1 - share) * before + share * after))

    def _trial(self, x: X) -> Trial:
        stock, settings = self.parameters.at(x)
        return Trial(x, stock.reference_points(), settings, self._run(stock, settings))

    def _run(self, given: Stock, settings: dict[str, Scalar]) -> Path:
        stock, yearly = given.prepared(), self.forcing and Yearly.of(given, self.forcing)
        layout, stride, full = self.layout.indexable(), scheme_of(stock).step, unfished_or_nan(stock)
        pulses = jnp.array([settings[name] for name in pulse_names(len(layout.pulse_steps))])
        state, unfished = depleted(stock, full, settings["initial_depletion"]), stock.biomass(full)

        def pattern(stock: Stock) -> Array:
            return ConstantF(1.0, self.selectivity).fixed_mortality(unfished_view(stock, first))

        first = state
        fixed = pattern(stock) if yearly is None else None

        def selected(stock: Stock) -> Array:
            return pattern(stock) if fixed is None else fixed

        def at(i: Int[ArrayLike, ""]) -> Stock:
            return stock if yearly is None else yearly.in_year(jnp.asarray(self.forced_years)[i])

        def seen(stock: Stock, state: State) -> Scalar:
            catchability = unfished_view(stock, state).catchability if self.per_effort else 1.0
            return (catchability * selected(stock) * stock.biomass(state)).sum()

        def step(i: Int[Array, ""], path: Path) -> Path:
            stock, after = at(i), at(i + 1)
            fishery = ConstantCatch(layout.catch_rate[i], None if self.selectivity is None else selected(stock))
            new = stride(stock, fishery, path.state, layout.dt[i], self.method)
            state, exposed = new.state, path.exposed
            if turns_year(stock):
                state = choose(layout.ends_year[i], with_remnant(stock, stock.turn_year(state)), state)
            if len(pulses):
                state = _recruited(
                    after, state, unfished / unfished.sum() * (pulses * (layout.pulse_steps == i + 1)).sum()
                )
            if exposed is not None:
                exposed = jax.lax.dynamic_update_index_in_dim(exposed, seen(after, state) * unit, i + 1, 0)
            return Path(
                jax.lax.dynamic_update_index_in_dim(path.biomass, after.biomass(state).sum(), i + 1, 0),
                exposed,
                path.unfished,
                state,
                jnp.where(i >= layout.last_year, path.last_exposure + new.exposure, 0.0),
                path.shortfall + new.shortfall,
            )

        biomass, zero = jnp.full(len(layout.dt) + 1, at(0).biomass(state).sum()), jnp.zeros(())
        reach = (selected(at(0)) * at(0).biomass(state)).sum()
        exposed = jnp.full_like(biomass, reach) if self.per_effort or self.selectivity is not None else None
        unit = reach / seen(at(0), state)
        return jax.lax.fori_loop(0, layout.steps, step, Path(biomass, exposed, unfished.sum(), state, zero, zero))

    def _moments(
        self, row: Callable[[Array], Float[Array, "indices size"]]
    ) -> tuple[Float[Array, "indices size"], Scatter]:
        """For each index, the weighted mean of `row(i)` over its values, and their scatter matrix about it.

        Welford's running sums skip the padding, and run twice as fast as reductions over whole arrays.
        """

        def add(i: Int[Array, ""], sums: tuple[Array, Array, Scatter]) -> tuple[Array, Array, Scatter]:
            total, mean, scatter = sums
            weight = jnp.asarray(self.layout.weight)[:, i, None]
            gap, share = row(i) - mean, weight / (total + weight)
            return total + weight, mean + share * gap, scatter + (total * share * gap)[:, :, None] * gap[:, None, :]

        indices, size = jax.eval_shape(row, jnp.asarray(0)).shape
        zeros = jnp.zeros((indices, 1)), jnp.zeros((indices, size)), jnp.zeros((indices, size, size))
        return jax.lax.fori_loop(0, self.layout.most_values, add, zeros)[1:]

    def _terms(self, at: Trial, mean_ratio: ByIndex) -> Terms:
        layout, path, given = self.layout, at.path, self.parameters
        log_q = {q: jnp.log(at.settings[q]) if q in at.settings else mean_ratio[i] for i, q in enumerate(self.q_names)}
        last = path.biomass[layout.last_period]
        values = at.points | {"depletion": last / path.unfished, "escapement": path.biomass[layout.steps]}
        if "b_over_bmsy" in given.derived:
            f = layout.last_catch / path.last_exposure
            values |= {"b_over_bmsy": last / values["b_msy"], "f_over_fmsy": f / values["f_msy"]}
        logs = {name: jnp.log(jnp.maximum(value, tiny())) for name, value in values.items()} | log_q
        quantities = jnp.hstack([at.x, *(logs[name] for name in given.derived)])
        penalties = jnp.append(
            given.prior_residuals(quantities), _SHORTFALL_WEIGHT * path.shortfall / layout.catch_scale
        )
        return Terms(mean_ratio - jnp.stack(list(log_q.values())), penalties, quantities)

    def _about_q(self, scatter: Scatter, offsets: Float[Array, "indices size"]) -> Scatter:
        """Move each index's scatter matrix from its mean to its q."""
        return scatter + self.layout.total_weights[:, None, None] * offsets[:, :, None] * offsets[:, None, :]

    def _variances(self, scatter: Scatter) -> ByIndex:
        """Each index's sigma squared. A floor keeps the objective finite on data without noise."""
        return scatter[:, 0, 0] / self.layout.counts + precision().eps ** 0.75

    def _objective(self, variances: ByIndex, penalties: Array) -> Scalar:
        varying = (self.layout.counts * (1 + jnp.log(variances))).sum() + (penalties**2).sum()
        return varying / 2 + self.layout.constant + self.parameters.prior_constant()
