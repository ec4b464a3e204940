"""Draws from a fit's uncertainty: from the normal approximation, or by importance resampling."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from jaxfish.batch.sweep import chunk_rows
from jaxfish.core.arrays import EitherArray
from jaxfish.core.draws import Draws, generator
from jaxfish.core.errors import InputError
from jaxfish.estimate import refits
from jaxfish.estimate.likelihood import Likelihood, Quantities, X

T = TypeVar("T")
_CHUNK, _PILOT, _LEAST_EFFECTIVE, _MOST_ROUNDS = 1024, 2048, 100, 40


def normal(
    random: np.random.Generator,
    centre: Float[EitherArray, " size"],
    covariance: Float[EitherArray, "size size"],
    count: int | None,
) -> Float[np.ndarray, "count size"]:
    """The covariance may be singular, as it is where one state follows from others."""
    return random.multivariate_normal(centre, covariance, count, check_valid="ignore")


def allowed(likelihood: Likelihood, value: Scalar, quantities: Quantities) -> Bool[Array, ""]:
    given = likelihood.parameters
    return jnp.isfinite(value) & ((quantities >= given.low) & (quantities <= given.high)).all()


@eqx.filter_jit
def _tried(likelihood: Likelihood, x: Float[Array, "draws parameters"]) -> tuple[Float[Array, " draws"], Draws]:
    def one(x: X) -> tuple[Scalar, Draws]:
        value = likelihood.value(x)
        return jnp.where(allowed(likelihood, value, likelihood.quantities(x)), value, jnp.inf), likelihood.draw(x)

    return eqx.filter_vmap(one)(x)


def _rows(function: Callable[[Sequence[np.ndarray]], np.ndarray], *draws: T) -> T:
    """`function` on each array. A stock may hold other things too, such as a network's activation."""
    return jax.tree.map(lambda *leaves: function(leaves) if eqx.is_array(leaves[0]) else leaves[0], *draws)


def _shares(log_weights: Float[np.ndarray, " draws"]) -> Float[np.ndarray, " draws"]:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def resampled(
    likelihood: Likelihood,
    best: Float[EitherArray, " parameters"],
    covariance: Float[EitherArray, "parameters parameters"],
    count: int,
    key: PRNGKeyArray,
) -> Draws:
    """In proportion to the likelihood and the priors.

    Without process error the normal approximation would not do. The likelihood lies along a thin, bent valley, and
    beside it the stock crashes under catches that were in fact taken.
    """
    import scipy.stats  # Slow to load.

    random = generator(key)

    def batch(centre: EitherArray, shape: EitherArray) -> tuple[np.ndarray, np.ndarray, Draws]:
        proposal = scipy.stats.multivariate_t(centre, shape, df=4, allow_singular=True)  # pyright: ignore
        x = np.reshape(proposal.rvs(_PILOT, random), (_PILOT, -1))
        parts = [refits.run(_tried, likelihood, x[rows], width=_CHUNK) for rows in chunk_rows(len(x), _CHUNK)]
        value, draws = _rows(np.concatenate, *parts)
        return x, -value - proposal.logpdf(x), draws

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
            "The likelihood is too far from normal to draw from. Free fewer parameters, give the rest narrower "
            "priors, or use the state-space method."
        )
    chosen = random.choice(len(shares), count, p=shares)
    return _rows(lambda leaves: np.concatenate(leaves)[chosen], *(draws for _, draws in batches))
