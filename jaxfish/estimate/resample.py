"""Draws from a fit's likelihood, by importance resampling.

Draws from the normal approximation would not do: the likelihood lies along a thin, bent valley, and beside it the
stock crashes under catches that were in fact taken.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxfish.batch.sweep import chunk_rows
from jaxfish.core.draws import Draws, generator
from jaxfish.core.errors import InputError
from jaxfish.estimate import likelihood
from jaxfish.estimate.likelihood import Problem
from jaxfish.estimate.setup import Setup

_CHUNK, _PILOT, _LEAST_EFFECTIVE, _MOST_ROUNDS = 1024, 2048, 100, 40


@eqx.filter_jit
def _tried(problem: Problem, x: Array) -> tuple[Array, Array, Draws]:
    def one(x: Array) -> tuple[Array, Array, Draws]:
        found = likelihood.evaluate(problem, x)
        stock = jax.tree.map(jnp.asarray, likelihood.assemble(problem, x)[0])
        return found.value, found.quantities, Draws(stock, found.trial.path.state)

    return jax.vmap(one)(x)


def _weighed(setup: Setup, x: np.ndarray, log_density: np.ndarray) -> tuple[np.ndarray, Draws]:
    parts = [_tried(setup.problem, jnp.asarray(x[rows])) for rows in chunk_rows(len(x), _CHUNK)]
    value, quantities, draws = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    allowed = ((quantities >= setup.limits.low) & (quantities <= setup.limits.high)).all(-1) & np.isfinite(value)
    return np.where(allowed, -value - log_density, -np.inf), draws


def _shares(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def resample(setup: Setup, best: np.ndarray, covariance: np.ndarray, count: int, key: PRNGKeyArray) -> Draws:
    import scipy.stats  # Slow to load.

    random = generator(key)

    def batch(centre: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray, Draws]:
        proposal = scipy.stats.multivariate_t(centre, shape, df=4, allow_singular=True)  # pyright: ignore
        x = np.reshape(proposal.rvs(_PILOT, random), (_PILOT, -1))
        return x, *_weighed(setup, x, proposal.logpdf(x))

    x, log_weights, _ = batch(best, covariance)
    shares = _shares(log_weights)
    centre, shape = shares @ x, (np.cov(x.T, aweights=shares, ddof=0) + covariance) / 2
    batches = []
    for _ in range(_MOST_ROUNDS):
        batches.append(batch(centre, shape)[1:])
        shares = _shares(np.concatenate([log_weights for log_weights, _ in batches]))
        if 1 / (shares**2).sum() > max(5 * count, _LEAST_EFFECTIVE):
            break
    if 1 / (shares**2).sum() < _LEAST_EFFECTIVE:
        raise InputError(
            "The likelihood is too far from normal to draw from. Add priors, fix the shape, or use the "
            "state-space method."
        )
    chosen = random.choice(len(shares), count, p=shares)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[chosen], *(draws for _, draws in batches))
