"""The search of `tune` where a run takes minutes, and so only a few can be had.

Each run gives the slopes of every replicate's biomass and catch in the free settings, through all its refits. The best
settings of that linear model, within a region where it is trusted, are the next to be run.
"""

import contextlib
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfish.core.maths import divide
from jaxfish.core.parameters import Parameters
from jaxfish.core.placement import under_trace
from jaxfish.core.progress import Report
from jaxfish.core.tracing import choose
from jaxfish.numerics.trials import Scalar, Vector
from jaxfish.strategy.chunks import Running, in_chunks
from jaxfish.strategy.closed_loop import Member, World
from jaxfish.strategy.evaluate import members_of
from jaxfish.strategy.paths import during, variability
from jaxfish.strategy.search import Task

_MOST_RUNS, _POINTS, _ROUNDS = 8, 48, 8
_LEAST_GAIN = 2e-3  # Of the catch. A run's Monte Carlo error is larger.
_PENALTY = 20.0  # The share of the catch that is given up for each unit of the log of a missed limit.
_EMPTY = 1e-4  # Of the limit. Below it, all stocks count as equally low.

Outputs = Float[Array, "*replicates 3 years"]
"""The log of spawning biomass over its limit, the catch, and what is to be maximized."""


def _outputs(world: World, parameters: Parameters, x: Vector, member: Member) -> Outputs:
    paths = world.replicate(parameters.with_values(x)[0], member)[0]
    level, limit = paths.at_risk(world.risk_limit)
    safety = jnp.where(jnp.greater(limit, 0), divide(level, limit), 1 / _EMPTY)
    return jnp.stack([jnp.log(safety + _EMPTY), paths.catch, paths.catch if paths.profit is None else paths.profit])


def _with_slopes(world: World, parameters: Parameters, x: Vector, member: Member) -> tuple[Array, Outputs]:
    return jax.jacfwd(lambda x: (_outputs(world, parameters, x, member),) * 2, has_aux=True)(x)


class _Linear(NamedTuple):
    x: Vector
    outputs: Outputs
    slopes: Float[Array, "replicates 3 years free"]

    def at(self, x: Vector) -> Outputs:
        """A fit that is about to fail has slopes without limit, which hold only very near."""
        most = jnp.abs(self.outputs).mean((0, 2)).at[0].set(1.0)[None, :, None]
        outputs = self.outputs + jnp.clip(jnp.nan_to_num(self.slopes) @ (x - self.x), -most, most)
        return outputs.at[:, 1].max(0.0)


class _Search(NamedTuple):
    best: _Linear
    proposal: Vector
    radius: Vector
    worth: Scalar
    """A usual size of what is maximized."""
    runs: Int[Array, ""]
    promise: Scalar


def _merit(task: Task, x: Vector, outputs: Outputs, worth: Scalar) -> Scalar:
    """The risk is within its aim just when a certain order statistic is safe, and that statistic moves smoothly."""
    (safety, catch, gain), aims = jnp.transpose(outputs, (1, 2, 0)), task.aims
    allowed = jnp.floor(aims.risk * task.world.replicates + 1e-9).astype(int)
    missed = jnp.maximum(-jnp.sort(during(safety, task.world.risk_years), 1)[:, allowed].min(), 0.0)
    missed += 0.0 if aims.variability is None else jnp.maximum(variability(catch) / aims.variability - 1, 0.0)
    merit = gain.mean() / worth - _PENALTY * missed
    return jnp.where(jnp.isnan(merit) | (task.margins(x) < 0).any(), -jnp.inf, merit)


@eqx.filter_jit
def _after(task: Task, now: _Search, new: _Linear) -> _Search:
    """Keep the better of the last two runs, and propose the next."""
    from scipy.stats.qmc import Halton  # Slow to load.

    first = now.runs == 0
    worth = jnp.where(first, jnp.abs(new.outputs[:, 2]).mean() + 1e-3 * task.biomass[0].mean(), now.worth)
    old, got = (_merit(task, one.x, one.outputs, worth) for one in (now.best, new))
    best, stride = choose(first | (got > old), new, now.best), jnp.abs(divide(new.x - now.best.x, now.radius)).max()
    factor = jnp.where(got > old, jnp.where((got - old > now.promise / 2) & (stride > 0.9), 1.5, 1.0), stride / 3)
    radius = now.radius * jnp.where(first, 1.0, factor)
    low, high = jnp.maximum(task.limits[0], best.x - radius), jnp.minimum(task.limits[1], best.x + radius)
    spread = np.vstack([np.zeros(len(low)), 2.4 * Halton(len(low), rng=0).random(_POINTS) - 1.2])

    def narrowed(centre: Vector, reach: Scalar) -> tuple[Vector, Scalar]:
        points = jnp.clip(centre[None] + reach * radius[None] * spread, low[None], high[None])
        merits = jax.lax.map(lambda x: _merit(task, x, best.at(x), worth), points)
        return points[merits.argmax()], merits.max()

    proposal, merits = jax.lax.scan(narrowed, best.x, 0.5 ** jnp.arange(_ROUNDS))
    promise = merits[-1] - _merit(task, best.x, best.outputs, worth)
    return _Search(best, proposal, radius, worth, now.runs + 1, promise)


def best(task: Task, running: Running, report: Report | None) -> tuple[Vector, Bool[Array, ""]]:
    """The best settings that were run, and whether Ctrl-C ended the search."""
    world, parameters, x = task.world, task.parameters, task.start
    members = members_of(world, parameters.model, task.key)
    # A closure is a jump, to which no path has a slope. Its limit gets a difference between two runs.
    jumps = [i for i, label in enumerate(parameters.labels) if label.partition("[")[0].endswith("rule.limit")]

    def run(x: Vector) -> _Linear:
        each = eqx.Partial(_with_slopes, world.shared(), parameters, x)
        slopes, outputs = jax.lax.map(each, members) if under_trace() else in_chunks(each, world, members, running)
        return _Linear(x, outputs, slopes)

    def step(now: _Search) -> _Search:
        new = run(now.proposal)
        for i in jumps:
            shift = now.radius[i] / 2 * jnp.where(new.x[i] + now.radius[i] / 2 > task.limits[1, i], -1, 1)
            difference = (run(new.x.at[i].add(shift)).outputs - new.outputs) / shift
            new = new._replace(slopes=new.slopes.at[..., i].set(difference))
        return _after(task, now, new)

    def going(now: _Search) -> Array:
        return (now.runs < _MOST_RUNS) & (now.promise > _LEAST_GAIN)

    shape, x = (world.replicates, 3, world.years), jnp.clip(x, *task.limits)
    blank = _Linear(x, jnp.zeros(shape), jnp.zeros((*shape, len(x))))
    now = _Search(
        blank, x, jnp.maximum(jnp.abs(x), 0.3) / 2, jnp.ones(()), jnp.zeros((), int), jnp.full((), jnp.inf, float)
    )
    if report is None or under_trace():
        return jax.lax.while_loop(going, step, now).best.x, jnp.asarray(False)
    with contextlib.suppress(KeyboardInterrupt):
        while going(now):
            report.text = f"run {now.runs + 1} of {_MOST_RUNS} at most. Ctrl-C keeps the best"
            now = jax.block_until_ready(step(now))
        return now.best.x, jnp.asarray(False)
    return now.best.x, jnp.asarray(True)
