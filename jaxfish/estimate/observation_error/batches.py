"""Refits to changed data as one batch: a bootstrap, and a scan for the time when new fish entered."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxfish.core.arrays import EitherArray
from jaxfish.core.errors import InputError
from jaxfish.core.limits import require_size
from jaxfish.core.placement import on_accelerator
from jaxfish.core.runtime import cores
from jaxfish.core.traces import kept_jit
from jaxfish.core.tracing import constant, is_traced, namespace
from jaxfish.estimate import refits
from jaxfish.estimate.likelihood import SAME_TIME, bucket
from jaxfish.estimate.observation_error.kernel import Confidence, Solution
from jaxfish.estimate.observation_error.layout import LEAST_VALUES
from jaxfish.estimate.observation_error.model import ObservationError
from jaxfish.estimate.observation_error.search import WIDTH, Points, limits_of
from jaxfish.estimate.observation_error.setup import Setup
from jaxfish.numerics.least_squares import Budget, Local, Minimum, minimize

_CHUNK = 128
_PULSE_STARTS = 8


@kept_jit
def _refitted(
    likelihood: ObservationError,
    where: Callable[..., PyTree],
    members: tuple[PyTree[EitherArray], Points],
    budget: Budget,
    width: int,
) -> Minimum:
    """Each member has a start, and its own values for what `where` picks out of the likelihood."""

    def linearized(values: PyTree[Array], x: Array) -> Local:
        return eqx.tree_at(where, likelihood, values).linearized(x)

    return minimize(linearized, *members, limits_of(likelihood, len(members[1])), budget, True, width)


def _batch(
    likelihood: ObservationError,
    where: Callable[..., PyTree],
    members: tuple[PyTree[EitherArray], Float[EitherArray, "points parameters"]],
    budget: Budget,
) -> Minimum:
    count, budget = len(members[1]), Budget(*map(np.asarray, budget))
    if is_traced(members) or on_accelerator(count):
        return refits.run(
            _refitted, likelihood, where, members, budget, count if on_accelerator(count) else WIDTH, width=count
        )
    rows = np.minimum(np.arange(-(-count // _CHUNK) * _CHUNK), count - 1).reshape(-1, _CHUNK)
    chunks = [
        (likelihood, where, jax.tree.map(lambda leaf, some=some: leaf[some], members), budget, WIDTH) for some in rows
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *refits.batch(_refitted, chunks, cores()))


def _observed(likelihood: ObservationError) -> tuple[EitherArray, EitherArray]:
    return likelihood.layout.log_index, likelihood.parameters.prior_mean


def bootstrap(
    likelihood: ObservationError, found: Solution, cut: Confidence, replicates: int, key: PRNGKeyArray | None
) -> Minimum:
    """Refit to resampled residuals. A prior's median is redrawn too, as one more observation."""
    if is_traced(key):
        raise InputError("A bootstrap needs a key that is not traced. Make it outside jit or vmap.")
    with jax.ensure_compile_time_eval():
        seed = np.asarray(jax.random.bits(jax.random.key(0) if key is None else key, (4,), jnp.uint32))
    random, xp, (given, layout) = (
        np.random.default_rng(seed),
        namespace(likelihood),
        constant((likelihood.parameters, likelihood.layout)),
    )
    (indices, width), root = layout.weight.shape, np.sqrt(np.where(layout.weight > 0, layout.weight, 1.0))
    require_size("saved values", {"replicates": replicates, "index values": indices * width})
    shares = random.random((replicates, indices, bucket(width, LEAST_VALUES)))[..., :width]
    picked = (found.at.residuals * root)[np.arange(indices)[:, None], (shares * layout.counts[:, None]).astype(int)]
    log_index = (layout.log_index - found.at.residuals)[None] + cut.inflation * picked / root[None]
    spread = 1 / xp.where(given.prior_precision > 0, given.prior_precision, np.inf)
    medians = given.prior_mean[None] + spread[None] * random.normal(size=(replicates, len(spread)))
    return _batch(
        likelihood, _observed, ((log_index, medians), xp.tile(found.found.best.x, (replicates, 1))), Budget(200, 1e-8)
    )


def _pulse_steps(likelihood: ObservationError) -> Int[EitherArray, " pulses"]:
    return likelihood.layout.pulse_steps


def scan_last_pulse(setup: Setup, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
    """The best objective with the likelihood's last pulse moved to each of `times`."""
    steps = np.tile(setup.likelihood.layout.pulse_steps, (len(times) * _PULSE_STARTS, 1))
    steps[:, -1] = np.repeat(np.searchsorted(setup.series.times, times - SAME_TIME), _PULSE_STARTS)
    starts = np.random.default_rng(0).uniform(
        setup.region.box[0], setup.region.box[1], (_PULSE_STARTS, len(setup.region.given))
    )
    ends = _batch(setup.likelihood, _pulse_steps, (steps, np.tile(starts, (len(times), 1))), Budget(100, 1e-6))
    return np.asarray(ends.value).reshape(-1, _PULSE_STARTS).min(1)
