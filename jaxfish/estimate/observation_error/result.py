"""An observation-error fit, from the compiled program's arrays."""

import dataclasses
from collections import OrderedDict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar
from numpy.typing import ArrayLike

from jaxfish.core import doors
from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.interfaces import State, Stock
from jaxfish.core.limits import require_length
from jaxfish.core.maths import all_nan_where, tiny
from jaxfish.core.observations import Observations
from jaxfish.core.parameters import Parameters
from jaxfish.core.plain import Document
from jaxfish.core.tracing import gradient_unknown, is_traced, namespace, with_slopes_of
from jaxfish.estimate import refits
from jaxfish.estimate.intervals import exp, number, tabulated
from jaxfish.estimate.likelihood import moving_optimum
from jaxfish.estimate.observation_error import checks, profile
from jaxfish.estimate.observation_error.batches import bootstrap
from jaxfish.estimate.observation_error.kernel import Confidence, Description, Solution, describe, solve
from jaxfish.estimate.observation_error.layout import Series
from jaxfish.estimate.observation_error.model import ObservationError
from jaxfish.estimate.observation_error.setup import Options, Region, Setup, set_up
from jaxfish.estimate.posterior import Chains
from jaxfish.estimate.residuals import compared
from jaxfish.estimate.result import Fit, Held

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels


class Intervals(NamedTuple):
    """`fit`'s arguments, where they set the intervals."""

    method: str
    level: float
    replicates: int
    key: PRNGKeyArray | None


class ObservationErrorFit(Fit):
    """A stock run exactly through its catches.

    Attributes:
        biomass: Total biomass at `times`, those of the model's steps to the end of the last catch.
        state: The stock's state at the end of the last catch.
        samples: For a bootstrap, each estimate in each replicate.
        starts: How many descents the search ran, and `starts_at_best` how many ended at the best objective.
    """

    biomass: Float[EitherArray, " times"]
    state: State
    samples: dict[str, Float[np.ndarray, " replicates"]] | None
    starts: int
    starts_at_best: int
    _solution: Solution
    _region: Region
    _limits: Float[EitherArray, "2 quantities"]
    _rise: Float[Numeric, ""]
    _unsettled: float
    """The share of a bootstrap's refits that did not settle."""
    _step_error: float
    """The most that a quantity moves when the time step is halved."""
    _asked: str = eqx.field(static=True)
    _series: Series = eqx.field(static=True)

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        return self._series.times

    @property
    def intervals(self) -> str:
        """The method of the intervals."""
        profiled = self._solution.profiled
        if is_traced(profiled) or np.ndim(profiled) or not self.ok:
            return self._asked
        return "profile" if profiled else "wald" if self._asked == "profile" else self._asked

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The indices against the fitted biomass, and their residuals."""
        self._require_single()
        return doors.figures().plot_fit(self, ax=ax)

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self._series.assumptions

    def _findings(self) -> Sequence[str | None]:
        about = self._likelihood.parameters, self._region, self._solution
        if not self.ok:
            return checks.failure(*about, self._likelihood.method), *self._series.warnings
        rough = f"{self._unsettled:.0%} of the bootstrap's refits did not settle, so its intervals are rough."
        shift = np.expm1(min(self._step_error, 9))
        coarse = f"Halving the time step moves an estimate by {shift:.0%}. Fit with more substeps."
        return (
            *checks.cautions(*about, self._limits),
            rough if self._unsettled > 0.025 else None,
            *(checks.streaks(name, index.residual) for name, index in self.indices.items()),
            None if self._step_error < 0.01 else coarse,
            *self._series.warnings,
        )

    def _sampled(self, chains: Chains, key: PRNGKeyArray) -> dict[str, Float[Array, " draws"]]:
        likelihood, layout, x = self._likelihood, self._likelihood.layout, chains.x
        logs, variances = eqx.filter_jit(eqx.filter_vmap(lambda of, x: of.evaluate(x)[1:3], in_axes=(None, 0)))(
            likelihood, x
        )
        samples = dict(
            zip(likelihood.parameters.names, likelihood.parameters.from_real(np.asarray(logs).T), strict=True)
        )
        for i, name in enumerate(likelihood.q_names):
            if name in likelihood.parameters.derived:  # Given the rest, log q has Student's distribution.
                count = layout.counts[i]
                noise = jax.random.t(jax.random.fold_in(key, i), count - 1.0, (len(x),))
                samples[name] = samples[name] * np.exp(
                    noise * np.sqrt(variances[:, i] * count / (count - 1) / layout.total_weights[i])
                )
        return samples

    def _profile(self, name: str, values: ArrayLike | None) -> Document:
        given, found = self._likelihood.parameters, self._solution.found
        require_choice("The name to profile", name, given.names)
        i = given.names.index(name)
        if values is None:
            ends = np.clip(found.best.quantities[i] + profile.FAR / 2 * np.array([-1, 1]), given.low[i], given.high[i])
            targets = np.linspace(ends[0], ends[1], 32)
        else:
            require_length("optima", "values", values)
            given.domains[i].require(name, values)
            targets = np.sort(given.domains[i].to_real(np.ravel(values).astype(float)))
        if not len(targets):
            raise InputError("values is empty. Give the values at which to hold the estimate.")
        ends = refits.run(profile.curve, self._likelihood, found, np.asarray(i), targets)
        table = {name: None} | dict(zip(given.names, given.from_real(ends.quantities.T), strict=True))
        rise = ends.value - self.objective
        return table | {"objective": ends.value, "rise": rise, "within": rise < self._rise}


@eqx.filter_jit
def moving_description(likelihood: ObservationError, found: Solution) -> Description:
    x = moving_optimum(likelihood, found.found.best.x, found.covariance)
    return all_nan_where(describe(likelihood, x), ~found.status.ok)


def _natural(
    given: Parameters, quantities: Float[EitherArray, "quantities *rest"]
) -> Float[EitherArray, "quantities *rest"]:
    """The stand-in for zero, as in a closed year's F, becomes zero."""
    values = given.from_real(quantities)
    return namespace(values).where(abs(values) < 2 * tiny(), 0.0, values)


def specialized(likelihood: ObservationError) -> ObservationError:
    """Schaefer's curve needs no power, which halves the time."""
    if is_traced(given := likelihood.parameters):
        return likelihood
    given = dataclasses.replace(given, model=given.model.specialized()).starting_at(given.values)
    return dataclasses.replace(likelihood, parameters=given)


def _solved(setup: Setup, cut: Confidence, by_profile: bool, only_given: bool) -> Solution:
    flags, likelihood = (np.asarray(by_profile), np.asarray(only_given)), specialized(setup.likelihood)
    return refits.run(solve, likelihood, setup.region, Confidence(*map(np.asarray, cut)), *flags)


def fitted(stock: Stock, data: Observations, options: Options, intervals: Intervals) -> ObservationErrorFit:
    likelihood, series, region, sets_catchability = setup = set_up(stock, data, options)
    found = _solved(setup, cut := Confidence.of(setup, intervals.level), intervals.method == "profile", False)
    given, layout, xp, traced = likelihood.parameters, likelihood.layout, namespace(likelihood), is_traced(likelihood)
    at, limits, samples = with_slopes_of(found.at, moving_description, likelihood, found), found.limits, None
    unsettled: Scalar | float = 0.0
    if intervals.method == "bootstrap" and (traced or found.status.ok):
        again, tails = (
            bootstrap(likelihood, found, cut, *intervals[2:]),
            np.array([1 - intervals.level, 1 + intervals.level]) / 2,
        )
        limits = xp.where(
            found.profiled | ~xp.asarray(found.status.ok), limits, xp.quantile(again.quantities, tails, axis=0)
        )
        samples = dict(zip(given.names, gradient_unknown(_natural(given, again.quantities.T), likelihood), strict=True))
        unsettled = 1 - again.converged.mean()
    step_error = 0.0
    if options.method == "ode" and not traced and found.status.ok:
        finer = set_up(stock, data, options._replace(substeps=2 * options.substeps))
        refit = _solved(finer._replace(region=region._replace(given=found.found.best.x)), cut, False, True)
        step_error = float(np.abs(refit.at.quantities - at.quantities).max())
    estimates = tabulated(given.names, _natural(given, at.quantities), _natural(given, limits.T).T, likelihood)
    stock = given.at(at.quantities[: len(given.labels)])[0]
    if sets_catchability:
        estimates["catchability"] = estimates["q"]
        stock = stock.with_catchability(xp.asarray(estimates["q"].value))
    indices = [
        (
            name,
            compared(
                time, exp(layout.log_index[i, : len(time)]), at.residuals[i, : len(time)], xp.sqrt(at.variances[i])
            ),
        )
        for i, (name, time) in enumerate(zip(series.names, series.index_times, strict=True))
    ]
    counts: Any = found.found.starts, (found.found.ends.value < found.found.best.value + 0.01).sum()
    return ObservationErrorFit(
        stock=stock,
        estimates=estimates,
        objective=number(xp.where(xp.isfinite(found.found.best.value), at.value, np.inf)),
        indices=(OrderedDict if traced else dict)(indices),
        covariance=gradient_unknown(found.covariance, likelihood),
        level=intervals.level,
        biomass=at.biomass[: len(series.times)],
        state=at.state,
        samples=samples,
        starts=counts[0] if traced else int(counts[0]),
        starts_at_best=counts[1] if traced else int(counts[1]),
        status=found.status,
        _likelihood=likelihood,
        _x=found.found.best.x,
        _data=Held.of(data),
        _solution=found,
        _region=region,
        _limits=limits,
        _rise=cut.rise,
        _unsettled=number(unsettled),
        _step_error=step_error,
        _asked=intervals.method,
        _series=series,
    )
