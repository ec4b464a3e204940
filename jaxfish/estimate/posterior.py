"""Posterior sampling by NumPyro's NUTS."""

import importlib
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxfish.core import doors
from jaxfish.core.arrays import EitherArray
from jaxfish.core.errors import extra
from jaxfish.core.limits import checked_count, require_size
from jaxfish.core.results import Result
from jaxfish.core.status import Status
from jaxfish.core.tracing import change_in, constant
from jaxfish.estimate import refits
from jaxfish.estimate.likelihood import X

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure
    from numpyro.infer.hmc import HMCState

    from jaxfish.core.doors import Panels

MOST_R_HAT, LEAST_EFFECTIVE, MOST_DIVERGENT = 1.05, 100, 0.02


class Posterior(Result):
    """Samples from a fit's posterior. Parameters with no prior have one that is flat on the log scale.

    The status is "not_converged" if an R-hat is above 1.05, an effective size below 100, or over 2% diverged.

    Attributes:
        samples: For each estimate, an array shaped (chains, draws).
        r_hat: The split R-hat of each estimate, from its ranks. `effective_size` has its effective sample size.
        diverging: Whether each draw's trajectory diverged.
    """

    samples: dict[str, np.ndarray]
    r_hat: dict[str, float]
    effective_size: dict[str, float]
    diverging: np.ndarray

    def _summary(self) -> str:
        return (
            f"{self.diverging.shape} draws, {self.diverging.sum()} diverged, "
            f"R-hat up to {max(self.r_hat.values()):.3f}, "
            f"effective size from {min(self.effective_size.values()):.0f}"
        )

    def to_frame(self) -> "pd.DataFrame":
        """One row for each estimate: its median, 95% limits, R-hat and effective sample size."""
        import pandas as pd

        rows = {name: np.quantile(values, [0.5, 0.025, 0.975]) for name, values in self.samples.items()}
        table = pd.DataFrame(rows, pd.Index(["value", "low", "high"])).T.rename_axis("name")
        return table.assign(r_hat=pd.Series(self.r_hat), effective_size=pd.Series(self.effective_size))

    def to_xarray(self) -> "xr.Dataset":
        """A Dataset over (chain, draw), which ArviZ's functions take as it is."""
        coordinates = dict(zip(("chain", "draw"), map(np.arange, self.diverging.shape), strict=True))
        return extra("xarray", "bayes").Dataset(
            {k: (tuple(coordinates), x) for k, x in self.samples.items()}, coordinates
        )

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Each estimate's histogram, by chain."""
        return doors.figures().plot_posterior(self, ax=ax)


class Target(NamedTuple):
    """A density to sample, and a normal one that is like it."""

    potential: Callable[[X, Array], Scalar]
    """The negative log density of the parameters and the scores. As a pytree, it shares its compiled program."""
    center: Float[EitherArray, " parameters"]
    root: Float[EitherArray, "parameters directions"]
    """Of the covariance. A column of zeros is padding."""
    scores: tuple[int, ...] = (0,)
    """The shape of further unknowns, which are about standard normal."""

    @classmethod
    def by_slopes(
        cls,
        value_and_slope: Callable[[X], tuple[Scalar, X]],
        center: Float[EitherArray, " parameters"],
        free: Int[np.ndarray, " free"],
        covariance: Float[EitherArray, "free free"],
    ) -> Self:
        """For a density that has its own way to a gradient. `free` picks the parameters of the covariance."""
        root = np.eye(len(center))[:, free] @ np.linalg.cholesky(covariance)
        return cls(eqx.Partial(_with_slope, value_and_slope), np.asarray(center), root)


def _with_slope(value_and_slope: Callable[[X], tuple[Scalar, X]], x: X, scores: Array) -> Scalar:
    value, slope = value_and_slope(constant(x))
    return value + change_in(slope @ x)


class Chains(NamedTuple):
    """The draws of one chain follow those of another."""

    x: Float[EitherArray, "draws parameters"]
    scores: Float[EitherArray, "draws *scores"]
    diverging: Bool[EitherArray, "chains each"]


def nuts(target: Target, key: PRNGKeyArray, draws: int, warmup: int, chains: int) -> Chains:
    """The chains run as one batch. The counts are for each."""
    length = checked_count("samples", draws, "draws", 10) + checked_count("samples", warmup, "warmup", 10)
    counts = {"draws + warmup": length, "chains": checked_count("chains", chains)}
    require_size("samples", counts)
    require_size("array values", counts | {"unknowns": 4 * (len(target.center) + math.prod(target.scores))})
    extra("numpyro.infer", "bayes")
    return refits.run(_chains, target, jax.random.key_data(jax.random.split(key, chains)), draws, warmup, width=chains)


@eqx.filter_jit
def _chains(target: Target, keys: Array, draws: int, warmup: int) -> Chains:
    directions, scores = target.root.shape[1], math.prod(target.scores)

    def unknowns(z: Array) -> tuple[X, Array]:
        return jnp.add(target.center, target.root @ z[:directions]), z[directions:].reshape(target.scores)

    def potential(z: Array) -> Scalar:
        return target.potential(*unknowns(z)) + (~target.root.any(0) * z[:directions] ** 2).sum() / 2

    # Scores are too many for a dense mass matrix, and the states' soft limits are walls that call for short steps.
    tuning = {"target_accept_prob": 0.95} if scores else {"target_accept_prob": 0.9, "dense_mass": True}
    kernel = extra("numpyro.infer", "bayes").NUTS(potential_fn=potential, step_size=0.3, max_tree_depth=8, **tuning)

    def step(state: "HMCState", _: None) -> "tuple[HMCState, tuple[Array, Array]]":
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging)

    def chain(key: PRNGKeyArray) -> tuple[Array, Array]:
        first = kernel.init(key, warmup, 0.2 * jax.random.normal(jax.random.fold_in(key, 1), (directions + scores,)))
        return jax.tree.map(lambda rows: rows[warmup:], jax.lax.scan(step, first, length=warmup + draws)[1])

    z, diverging = jax.vmap(chain)(jax.random.wrap_key_data(keys))
    return Chains(*jax.vmap(unknowns)(z.reshape(-1, directions + scores)), diverging)


def summarized(
    rows: Mapping[str, Float[EitherArray, " draws"]], diverging: Bool[EitherArray, "chains each"]
) -> Posterior:
    stats, diagnostics = importlib.import_module("scipy.stats"), extra("numpyro.diagnostics", "bayes")
    samples = {
        name: np.asarray(x).reshape(diverging.shape) for name, x in rows.items() if np.ptp(x) > 1e-9 * np.abs(x).max()
    }
    scores = {name: stats.norm.ppf(stats.rankdata(x).reshape(x.shape) / (x.size + 1)) for name, x in samples.items()}
    r_hat = {name: float(diagnostics.split_gelman_rubin(x)) for name, x in scores.items()}
    sizes = {name: float(diagnostics.effective_sample_size(x)) for name, x in scores.items()}
    mixed = bool(samples) and max(r_hat.values()) <= MOST_R_HAT and min(sizes.values()) >= LEAST_EFFECTIVE
    status = Status.named("ok" if mixed and diverging.mean() <= MOST_DIVERGENT else "not_converged")
    return Posterior(samples, r_hat, sizes, np.asarray(diverging), status=status)
