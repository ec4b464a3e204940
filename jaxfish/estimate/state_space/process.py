"""What needs the states of several times at once: process residuals, and yearly means with their limits."""

import numpy as np
from jaxtyping import Array, Float

from jaxfish.core.arrays import EitherArray
from jaxfish.core.traces import kept_jit
from jaxfish.estimate import refits
from jaxfish.estimate.intervals import exp, normal_quantile, standard_errors, wald
from jaxfish.estimate.likelihood import SAME_TIME, X
from jaxfish.estimate.state_space.model import StateSpace
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.numerics.laplace.joint import Joint, linearized

_PRODUCTS = {"f": [1], "f_over_fmsy": [3], "fitted_catch": [0, 1]}
"""Which of the paths each is the product of."""


@kept_jit
def _linearized(likelihood: StateSpace, x: X, mode: Float[Array, "nodes size"]) -> Joint:
    return linearized(likelihood.dynamics(likelihood.with_fixed(x)), mode)


def _joint(fit: StateSpaceFit) -> Joint:
    """For a stock of one state."""
    found = refits.run(_linearized, fit._likelihood, fit._peak.x, fit._peak.at.extra.states)
    return found.in_use(int(fit._likelihood.length))


def process_residuals(fit: StateSpaceFit) -> dict[str, dict[str, np.ndarray]]:
    """The standardized steps of log B and log F in one seeded draw of the states, by year and with unit variance.

    The mode will not do: it is smoothed, so its steps are too small and are correlated.
    """
    joint, starts = _joint(fit), fit.times[:-1] + SAME_TIME
    noise = joint.noise(np.random.default_rng(0).normal(size=joint.spread.shape))[fit._calendar.nodes][1:]
    seen = starts >= fit._calendar.observed_times.min()  # Steps of a spin-up are only draws from the model.
    years, year, counts = np.unique(np.floor(starts[seen]), return_inverse=True, return_counts=True)
    return {
        name: {"time": years, "residual": np.bincount(year, steps) / np.sqrt(counts)}
        for name, steps in zip(fit._likelihood.processes, noise[seen].T, strict=False)
    }


def yearly_means(fit: StateSpaceFit, starts: Float[np.ndarray, " years"]) -> dict[str, Float[EitherArray, "3 years"]]:
    """F, F/Fmsy and the rate of catch over the year from each start, with limits by the delta method."""
    calendar, since = fit._calendar, fit.times - starts[:, None] + SAME_TIME
    inside, found = (since >= 0) & (since < 1), {}
    (logs, slopes), joint, by_state = fit._log_paths(), _joint(fit), fit._likelihood.path_slopes()[calendar.nodes]
    for name, rows in _PRODUCTS.items():
        terms = inside * calendar.fished * np.exp(logs[rows].sum(0))
        total = terms.sum(1, keepdims=True)
        shares = terms / np.where(total > 0, total, 1)  # The slopes of the log of the sum in the log of each term.
        weights = np.zeros((len(starts), *joint.gain.shape[:2]))
        weights[:, calendar.nodes] = shares[..., None] * by_state[:, np.mod(rows, 2)].sum(1)
        errors = standard_errors(slopes[:, rows].sum(1) @ shares.T, fit.covariance, joint.variances(weights))
        factors = exp(wald(0 * errors, errors, normal_quantile(fit.level)))
        found[name] = total[:, 0] / inside.sum(1) * np.vstack([np.ones(len(starts)), factors])
    return found
