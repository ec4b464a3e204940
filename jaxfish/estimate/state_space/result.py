"""A state-space fit: its estimates, its paths, and draws from its uncertainty."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from jaxfish.core import doors
from jaxfish.core.arrays import Condition, EitherArray
from jaxfish.core.draws import Draws, generator
from jaxfish.core.maths import all_nan_where
from jaxfish.core.status import Status
from jaxfish.core.tracing import gradient_unknown, is_traced, namespace, on_host, with_slopes_of
from jaxfish.estimate import refits
from jaxfish.estimate.draws import normal
from jaxfish.estimate.intervals import Estimate, exp, number, quantiles, standard_errors
from jaxfish.estimate.likelihood import X, numbered, return_rate
from jaxfish.estimate.posterior import Chains, Posterior, Target, nuts, summarized
from jaxfish.estimate.residuals import IndexFit, compared
from jaxfish.estimate.result import Fit, Held
from jaxfish.estimate.state_space import search
from jaxfish.estimate.state_space.model import CATCH, FIRST_INDEX, LEAST_SB, SB, Report, StateSpace
from jaxfish.estimate.state_space.reported import (
    REFERENCES,
    estimates_of,
    log_estimates,
    log_paths,
    natural,
    paths_frame,
    wald_bands,
)
from jaxfish.estimate.state_space.search import ANCHOR, Found, Peak
from jaxfish.estimate.state_space.setup import FIRST_PRIOR, INITIAL, Calendar, Setup
from jaxfish.numerics.quasi_newton import SMALL_GRADIENT

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

_COARSE = 1.0  # A rate times a step. Beyond 1 Euler's method overshoots, and beyond 2 it is unstable.
_return_rate = eqx.filter_jit(return_rate)
FURTHEST = 8.0  # A sample's distance from the estimate, on the log scale. It makes the flat priors proper.
CHAINS = 4


class Sample(NamedTuple):
    """Draws from the posterior of the parameters and the states."""

    x: Float[Any, "draws parameters"]
    paths: Float[EitherArray, "draws 2 times"]
    """The logs of biomass and F."""
    references: Float[np.ndarray, "draws 2"]
    """The logs of Bmsy and Fmsy."""
    last: Float[Any, "draws size"]
    gaps: Float[np.ndarray, " gaps"]
    """Their medians."""
    posterior: Posterior

    def log_paths(self) -> Float[np.ndarray, "draws 4 times"]:
        return np.concatenate([self.paths, self.paths - self.references[..., None]], 1)


def _potential(likelihood: StateSpace, best: X, x: X) -> tuple[Scalar, X]:
    value, slope = jax.value_and_grad(likelihood.value)(x)
    allowed = jnp.isfinite(value) & (jnp.abs(x - best).max() < FURTHEST)
    return jnp.where(allowed, value, jnp.inf), jnp.nan_to_num(slope)


@eqx.filter_jit
def _moving_report(likelihood: StateSpace, peak: Peak) -> Report:
    x = search.moving(likelihood, peak)
    report = likelihood.report(x, *likelihood.integrated(x, peak.at.extra.states))[0]
    return all_nan_where(report._replace(value=peak.at.outputs[2] @ likelihood.numbers()), ~peak.converged)


class StateSpaceFit(Fit):
    """A stock with random biomass and F, fitted by Laplace's approximation.

    Attributes:
        catches: The observed and the fitted catches.
        biomass: Total biomass at each of `times`, the model's grid to the end of the data.
        stochastic: Whether status is measured against the stochastic reference points.
    """

    catches: IndexFit
    biomass: Float[np.ndarray, " times"]
    stochastic: Bool[Condition, ""]
    _peak: Peak
    _anchored: Bool[Condition, ""]
    _calendar: Calendar = eqx.field(static=True)
    _sample: Sample | None = None
    """Where there is one, the estimates, paths and draws are the posterior's."""

    _sampling: ClassVar[tuple[int, int]] = 1000, 150
    """For `_from_posterior`: the draws in all unless it is told, and each chain's warm-up."""

    @classmethod
    def of(cls, setup: Setup, found: Found, level: float = 0.95, sets_catchability: bool = False) -> Self:
        (likelihood, peak, anchored, _), calendar = found, setup.calendar
        given, xp, traced = likelihood.parameters, namespace(likelihood), is_traced(likelihood)
        report = with_slopes_of(peak.at.outputs[0], _moving_report, likelihood, peak)
        stochastic = likelihood.noise_factors_hold(report) if likelihood.has_references else np.False_
        covariance = xp.where(peak.converged, peak.covariance[np.ix_(calendar.free, calendar.free)], np.nan)
        estimates = estimates_of(likelihood, calendar, peak, report, stochastic, covariance, level)
        indices, catches = cls._compared(likelihood, calendar, report.gaps, estimates)
        finite = xp.isfinite(peak.hessian).all()
        level_ground = finite & (~peak.definite | (abs(peak.at.gradient).max() < SMALL_GRADIENT))
        bad = ~likelihood.valid() if traced else False
        x = report.quantities[: len(given.labels)]
        stock = given.at(x if traced else peak.x)[0]
        return cls(
            stock=stock.with_catchability(xp.asarray(estimates["q"].value)) if sets_catchability else stock,
            estimates=estimates,
            objective=number(report.value),
            indices=OrderedDict(indices) if traced else indices,
            covariance=gradient_unknown(covariance, likelihood),
            level=level,
            catches=catches,
            biomass=exp(report.paths[0, calendar.nodes]),
            stochastic=stochastic if traced else bool(stochastic),
            status=Status.first(
                bad_input=bad, unidentified=~peak.converged & level_ground, not_converged=~peak.converged
            ),
            _likelihood=likelihood,
            _x=peak.x,
            _data=Held.of(setup.data),
            _peak=peak,
            _anchored=anchored,
            _calendar=calendar,
        )

    @staticmethod
    def _compared(
        likelihood: Any, calendar: Calendar, gaps: Float[Any, " gaps"], estimates: dict[str, Estimate]
    ) -> tuple[dict[str, IndexFit], IndexFit]:
        """The indices and the catches, beside the model."""

        def series(code: int, deviation: str) -> IndexFit:
            mine = np.flatnonzero(calendar.series == code)
            observed = exp(likelihood.observed.log_value[mine])
            return compared(calendar.observed_times[mine], observed, gaps[mine], estimates[deviation].value)

        labels = enumerate(calendar.series_names[FIRST_INDEX:])
        return {name: series(FIRST_INDEX + i, numbered("si", i + 1)[i]) for i, name in labels}, series(CATCH, "sc")

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        return self._calendar.times

    @property
    def free(self) -> tuple[str, ...]:
        """The parameters of `covariance`."""
        return tuple(self._likelihood.parameters.labels[i] for i in self._calendar.free)

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self._calendar.assumptions

    def paths(self) -> "pd.DataFrame":
        """Biomass, F and each over its reference point at each of `times`, with `_low` and `_high` limits."""
        if self._sample is None:
            logs, slopes = self._log_paths()
            own = np.diagonal(self._peak.at.extra.path_covariances[self._calendar.nodes], axis1=1, axis2=2).T
            bands = wald_bands(
                logs, standard_errors(slopes, self.covariance, np.tile(own, (len(logs) // 2, 1))), self.level
            )
        else:
            bands = exp(quantiles(self._sample.log_paths(), self.level))
        bands[:, 1::2, ~self._calendar.fished] = 0.0
        return paths_frame(self.times, bands)

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The fit, the status through time, the Kobe plot and the production curve."""
        self._require_single()
        return doors.figures().plot_state_space_fit(self, ax=ax)

    def _log_paths(self) -> tuple[Float[np.ndarray, "paths times"], Float[np.ndarray, "free paths times"]]:
        """And their slopes. In a closure F is what it would have been."""
        calendar, peak = self._calendar, on_host(self._peak)
        reports = peak.at.outputs[0], jax.tree.map(lambda rows: rows[calendar.free], peak.slopes[0])
        with np.errstate(invalid="ignore"):
            logs, slopes = (
                log_paths(self._likelihood, one, bool(self.stochastic))[..., calendar.nodes] for one in reports
            )
        return logs.copy(), slopes

    def _joint_draws(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Of the parameters and of the chain's last state, from their normal approximation or from the sample."""
        if (sample := self._sample) is not None:
            rows = np.resize(random.permutation(len(sample.x)), count)
            return sample.x[rows], sample.last[rows]
        peak, free, sb = on_host(self._peak), self._calendar.free, self._likelihood.own + SB
        moves, x = normal(random, np.zeros(len(free)), self.covariance, count), np.tile(peak.x, (count, 1))
        x[:, free] += moves
        # Where sb may be zero its logarithm is far from normal, and would give absurd draws. So sb itself is drawn.
        x[:, sb] = peak.x[sb] + np.log(np.abs(1 + x[:, sb] - peak.x[sb]))
        own = normal(random, peak.at.outputs[0].last, peak.at.extra.last_covariance, count)
        return x, own + moves @ peak.slopes[0].last[free]

    def _draws(self, count: int, key: PRNGKeyArray) -> Draws:
        likelihood = eqx.tree_at(lambda tree: tree.parameters.model, self._likelihood, self.stock)
        return refits.run(_drawn, likelihood, *self._joint_draws(count, generator(key)), width=count)

    def _at_mode(self) -> StateSpace:
        """The likelihood, with its search for the states starting from their mode."""
        return dataclasses.replace(self._likelihood, guess=self._peak.at.extra.states)

    def _target(self) -> Target:
        potential = eqx.Partial(_potential, self._at_mode(), self._x)
        return Target.by_slopes(potential, self._x, self._calendar.free, self.covariance)

    def _reports(self, chains: Chains, key: PRNGKeyArray) -> Report:
        """At each draw of the parameters, with a draw of the states from Laplace's approximation.

        One pair of normal scores serves all the nodes of a draw, which is right for each node by itself.
        """
        random, reports, used = generator(key), [], self._calendar.nodes.stop
        for x in chains.x:
            at = refits.run(search.descend, *search.evaluation(self._likelihood, self._peak, x)).at
            report, spread = at.outputs[0], np.linalg.cholesky(at.extra.path_covariances[:used])
            paths = report.paths[:, :used] + (spread @ random.normal(size=2)).T
            reports.append(
                report._replace(paths=paths, last=normal(random, report.last, at.extra.last_covariance, None))
            )
        return jax.tree.map(lambda *rows: np.stack(rows), *reports)

    def _is_stochastic(self, reports: Report) -> Condition:
        return self.stochastic and self._likelihood.noise_factors_hold(reports)[:, None]

    def _columns(self, reports: Report) -> dict[str, Float[np.ndarray, " draws"]]:
        logs = log_estimates(self._likelihood, self._calendar, reports, self._is_stochastic(reports))
        return dict(zip(*natural(self._likelihood, self._calendar, logs.T), strict=True))

    def _distinct(self, columns: dict[str, Float[np.ndarray, " draws"]]) -> dict[str, Float[np.ndarray, " draws"]]:
        return {name: column for name, column in columns.items() if self.stochastic or name not in REFERENCES}

    def _sampled(self, chains: Chains, key: PRNGKeyArray) -> dict[str, Float[np.ndarray, " draws"]]:
        return self._distinct(self._columns(self._reports(chains, key)))

    def _from_posterior(self, draws: int, key: PRNGKeyArray) -> Self:
        """A copy that holds the posterior's medians and limits. The stock must have reference points."""
        likelihood, calendar, (usual, warmup) = self._likelihood, self._calendar, self._sampling
        chains = nuts(self._target(), key, math.ceil((draws or usual) / CHAINS), warmup, CHAINS)
        columns = self._columns(reports := self._reports(chains, jax.random.fold_in(key, 1)))
        estimates = self.estimates | {name: Estimate(*quantiles(x, self.level).tolist()) for name, x in columns.items()}
        references = likelihood.references(reports, self._is_stochastic(reports))[:, 1:]
        posterior = summarized(self._distinct(columns), chains.diverging)
        paths, gaps = reports.paths[..., calendar.nodes].copy(), np.median(reports.gaps, 0)
        indices, catches = self._compared(likelihood, calendar, gaps, estimates)
        stock = likelihood.parameters.at(np.median(chains.x, 0))[0]
        return dataclasses.replace(
            self,
            stock=stock.with_catchability(np.asarray(estimates["q"].value)),
            estimates=estimates,
            indices=indices,
            covariance=np.atleast_2d(np.cov(chains.x[:, calendar.free].T)),
            catches=catches,
            biomass=exp(np.median(paths[:, 0], 0)),
            _sample=Sample(chains.x, paths, references, reports.last, gaps, posterior),
        )

    def _by_input(self, slopes: Float[EitherArray, " numbers"]) -> list[tuple[str, float | None, float]]:
        """Slopes in the likelihood's `numbers`, for the log of each observation and prior median, with its time."""
        calendar, count = self._calendar, len(self._likelihood.observed_at)
        observed, others, priors = np.split(slopes, [count, count + len(inputs := self._other_inputs())])
        rows = [*zip(map(calendar.label, calendar.series), calendar.observed_times.tolist(), observed, strict=False)]
        rows += [(*named, slope) for named, slope in zip(inputs, others, strict=True) if named]
        given = self._likelihood.parameters
        return rows + [(f"prior on {given.names[i]}", None, priors[i]) for i in np.flatnonzero(given.prior_precision)]

    def _other_inputs(self) -> Sequence[tuple[str, float | None] | None]:
        """What the `numbers` between the observations and the priors stand for. None is padding."""
        return [(f"prior on {name}", None) for name in INITIAL]

    def _findings(self) -> Sequence[str | None]:
        anchor = (
            f"No index covers the first {self._calendar.unseen_years:.0f} years, and the default priors gave no "
            f"credible optimum. This fit adds --prior initial_depletion={ANCHOR[0]:g},{ANCHOR[1]:g}. Give your own "
            "if the stock began depleted."
        )
        findings = self._cautions() if self.ok else [self._failure()]
        return *findings, anchor if self._anchored else None, *self._calendar.warnings

    def _cautions(self) -> list[str]:
        value, catch, cautions = {name: one.value for name, one in self.estimates.items()}, self.data.catch, []
        if not search.credible(self._calendar, self._peak):
            cautions.append(f"The fit has an F above 16 a year, or starts below 0.001 K. {self._remedy(INITIAL[0])}")
        if self._likelihood.has_references and not self.stochastic:
            cautions.append(
                "The stochastic reference points fail at this Fmsy and sb. Status uses the deterministic ones."
            )
        if value[INITIAL[0]] < 0.3 and catch[0] < catch.max() / 10:
            cautions.append(
                f"The fit starts at {value[INITIAL[0]]:.2g} of K, though the first catches are small."
                + " If the fishery was new then, give --prior initial_depletion=0.9,0.2." * self._is_open(INITIAL[0])
            )
        rate = value["r"] if "r" in value else float(refits.run(_return_rate, self.stock))
        if rate * self._calendar.h > _COARSE:
            cautions.append(
                f"The stock recovers at a rate of {rate:.3g} a year, which steps of {self._calendar.h:.3g} years "
                "follow badly. Raise steps_per_year, or give r a prior."
            )
        if value["sb"] < LEAST_SB:
            cautions.append(f"sb is on its lower limit of about {LEAST_SB:g}: the fit finds no noise in biomass.")
        if value.get("si", math.inf) < 0.005:
            cautions.append(
                "The index is fitted almost exactly. If it is a model's output, the intervals are too narrow."
            )
        return cautions

    def _failure(self) -> str:
        peak, free = self._peak, self._calendar.free
        if not np.isfinite(peak.hessian).all():
            return f"The states have no clear mode near the best fit. {self._remedy('sb', shape=True)}"
        if self.status == "not_converged":
            name, lead = self.free[np.abs(peak.at.gradient[free]).argmax()], "The gradient is not small"
        else:
            name = self.free[np.abs(np.linalg.eigh(peak.hessian[np.ix_(free, free)])[1][:, 0]).argmax()]
            lead = "The likelihood has no peak" if peak.definite else "The Hessian is not positive definite"
        name = "k" if name.startswith("q") and "k" in self.estimates else name
        remedy = "Fix it, as with --shape schaefer" if name == "n" else f"Give it a prior: --prior {name}=MEDIAN,0.5"
        remedy = remedy if name == "n" or self._is_open(name) else "Narrow its prior, or fix another parameter"
        also = " A prior on r often helps too." * self._is_open("r")
        return f"{lead}: the data do not determine {name}. {remedy}.{also}"

    def _is_open(self, name: str) -> bool:
        """Whether an estimate is neither fixed nor under a prior, other than a vague default."""
        given = self._likelihood.parameters
        if name == INITIAL[0]:
            return bool(self._likelihood.first_spread[0] == FIRST_PRIOR[1])
        if name not in given.names or (name in given.labels and name not in self.free):
            return False
        return bool(given.prior_precision[given.names.index(name)] <= 0.5 * (name == "n"))

    def _remedy(self, *priors: str, shape: bool = False) -> str:
        """Advice to fix the shape or to add one of these priors, less whatever has been done."""
        names = " or ".join(filter(self._is_open, priors))
        ways = ["--shape schaefer"] * (shape and "n" in self.free) + [f"a --prior on {names}"] * bool(names)
        return f"Try {', or '.join(ways)}." if ways else "Check the data, and that the priors suit them."


@eqx.filter_jit
def _drawn(likelihood: StateSpace, x: Float[Array, "draws parameters"], last: Float[Array, "draws size"]) -> Draws:
    def one(x: X, last: Float[Array, " size"]) -> Draws:
        return Draws(
            likelihood.parameters.at(x)[0], likelihood.dynamics(x).stock_state(last), jnp.exp(x[likelihood.own + SB])
        )

    return eqx.filter_vmap(one)(x, last)
