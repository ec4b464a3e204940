"""A fit of the annual state-space model."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfish.core.arrays import EitherArray
from jaxfish.core.errors import listing
from jaxfish.core.tracing import namespace
from jaxfish.estimate import refits
from jaxfish.estimate.annual import joint
from jaxfish.estimate.annual.model import FLOOR, HIGHEST, LOWEST, MOST_SB, MOST_SI, Annual
from jaxfish.estimate.intervals import Estimate, exactly, exp
from jaxfish.estimate.names import numbered
from jaxfish.estimate.posterior import Chains, Target
from jaxfish.estimate.residuals import IndexFit, compared
from jaxfish.estimate.state_space import search
from jaxfish.estimate.state_space.model import FIRST_INDEX, Report
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.estimate.state_space.search import Found
from jaxfish.estimate.state_space.setup import Calendar, Setup

_OSCILLATING = 2.0  # The r beyond which yearly steps never settle at K.


@eqx.filter_jit
def _read(likelihood: Annual, x: Float[Array, "draws parameters"], scores: Float[Array, "draws nodes kinds"]) -> Report:
    return jax.vmap(joint.posterior, (None, 0, 0))(likelihood, x, scores)


class AnnualFit(StateSpaceFit):
    """Its F is the harvest rate C/B, and each index's `sigma` is the root mean square of its values' whole errors."""

    _sampling = 4000, 200

    @classmethod
    def of(cls, setup: Setup, found: Found, level: float = 0.95, sets_catchability: bool = False) -> Self:
        fit = super().of(setup, found, level, sets_catchability)
        estimates = fit.estimates.copy()
        estimates["b"] = exactly(1.0, fit.ok)
        return dataclasses.replace(fit, estimates=estimates)

    @staticmethod
    def _compared(
        likelihood: Annual, calendar: Calendar, gaps: Float[EitherArray, " gaps"], estimates: dict[str, Estimate]
    ) -> tuple[dict[str, IndexFit], IndexFit]:
        xp, labels, indices = namespace(likelihood, gaps), calendar.series_names[FIRST_INDEX:], {}
        for code, (name, si) in enumerate(zip(labels, numbered("si", len(labels)), strict=True), FIRST_INDEX):
            mine = np.flatnonzero(calendar.series == code)
            variance = likelihood.known_variance[mine] + (estimates[si].value ** 2 if si in estimates else 0.0)
            sigma = xp.sqrt((variance / likelihood.observed.weight[mine] ** 2).sum() / max(len(mine), 1))
            observed = exp(likelihood.observed.log_value[mine])
            indices[name] = compared(calendar.observed_times[mine], observed, gaps[mine], sigma)
        years, steps = np.flatnonzero(calendar.fished[: calendar.end]), likelihood.steps
        caught = calendar.times[years], exp(steps.log_catch[years]), gaps[len(likelihood.observed_at) + years]
        return indices, compared(*caught, steps.spread[years].mean())

    def _target(self) -> Target:
        """The states are sampled too, so the posterior owes nothing to Laplace's approximation."""
        likelihood, free = self._at_mode(), self._calendar.free
        root = np.zeros(self._peak.covariance.shape)
        root[np.ix_(free, free)] = np.linalg.cholesky(self.covariance)
        scores = len(likelihood.guess), 1 + bool(likelihood.steps.spread.any())
        return Target(eqx.Partial(joint.potential, likelihood), self._x, root, scores)

    def _reports(self, chains: Chains, key: PRNGKeyArray) -> Report:
        return refits.run(_read, self._at_mode(), chains.x, chains.scores, width=len(chains.x))

    def _other_inputs(self) -> Sequence[tuple[str, float | None] | None]:
        """A closure, and the time after the data, hold a copy of the last catch before them."""
        calendar, nodes = self._calendar, np.arange(len(self._likelihood.guess))
        fished = np.flatnonzero(calendar.fished[: calendar.end])
        return [
            ("catch", time)
            for time in calendar.times[fished[(np.searchsorted(fished, nodes, "right") - 1).clip(0)]].tolist()
        ]

    def _cautions(self) -> list[str]:
        value, cautions, calendar = {name: one.value for name, one in self.estimates.items()}, [], self._calendar
        report = self._peak.at.outputs[0]
        share = exp(report.paths[0, : calendar.end] - report.log_unfished)
        if not search.credible(calendar, self._peak):
            cautions.append(
                f"A catch takes more than the stock holds, and leaves its floor of {FLOOR} K. {self._remedy('k', 'r')}"
            )
        if (outside := (share < LOWEST) | (share > HIGHEST)).any():
            cautions.append(
                f"B/K is beyond its soft limits of {LOWEST} and {HIGHEST} in {listing(self.times[:-1][outside])}, so "
                "they shape the fit. Check the indices there, and the prior on initial_depletion."
            )
        limits = {"sb": MOST_SB} | dict.fromkeys(numbered("si", len(self.indices)), MOST_SI)
        cautions += [
            f"{name} is on its soft limit of {limit:g}: the data ask for more noise than the model allows. Check them."
            for name, limit in limits.items()
            if name in self.free and value[name] > 0.99 * limit
        ]
        if value.get("r", 0) > _OSCILLATING:
            cautions.append(f"r is {value['r']:.3g}, at which yearly steps oscillate. Use the state-space method.")
        return cautions

    def _is_open(self, name: str) -> bool:
        """Whether an estimate has no prior of the user's, and is not fixed."""
        return name in self._calendar.defaults or (name != "initial_depletion" and super()._is_open(name))
