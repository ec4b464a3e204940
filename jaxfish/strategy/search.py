"""The search of `tune` where a run is cheap: screen many settings, and climb from the best."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxfish.core.domains import REAL
from jaxfish.core.maths import tiny
from jaxfish.core.parameters import Parameters
from jaxfish.core.progress import Report, in_parts
from jaxfish.core.rules import Rule
from jaxfish.harvest.bounds import Limits
from jaxfish.numerics.constrained import worth_of
from jaxfish.numerics.local import by_adam, by_sqp
from jaxfish.numerics.trials import (
    Problem,
    Progress,
    Proposal,
    Scalar,
    Score,
    Stage,
    Trials,
    Vector,
    begun,
    in_part,
    in_stages,
)
from jaxfish.strategy.closed_loop import World
from jaxfish.strategy.paths import ByYear, during, variability

_SCREENED, _STRETCHED, _STARTS, _STEPS = 48, 8, 2, 25
_MOST_FOR_SLSQP, _MOST_SCREENED = 40, 8
_WEIGHT_SCALE = 4.0  # Adam's first steps then move a weight by about 0.03.
Found = tuple[tuple[Vector, Bool[Array, ""]], ArrayLike]
"""The best settings and whether Ctrl-C ended the search, and then whether the steps could follow the stock."""


class Aims(NamedTuple):
    """What a search keeps within. They lie a little below the user's limits."""

    risk: Scalar
    variability: Scalar | None


class Task(NamedTuple):
    world: World
    parameters: Parameters
    limits: Limits
    spawning: ByYear
    """Under the rule as given, and so is `biomass`."""
    biomass: ByYear
    key: PRNGKeyArray
    start: Vector
    aims: Aims

    def margins(self, x: Vector) -> Float[Array, " margins"]:
        """Of the rule's settings against one another."""
        rule = self.parameters.with_values(x)[0]
        return rule.margins() if isinstance(rule, Rule) else jnp.zeros(0)


def _problem(task: Task) -> Problem:
    """Each replicate's step from safe to unsafe is blurred, to give risk a slope."""
    world, parameters, limits, aims = *task[:3], task.aims
    noise, target = world.draw_noise(task.key, parameters.model), aims.risk if world.is_random else 0.3
    # In log spawning biomass. It is narrow beside the scatter, so that a world without noise is solved closely.
    blur = jnp.clip(0.15 * jnp.log(jnp.maximum(task.spawning, 1e-3)).std(1).max(), 2e-3, 0.05)

    def margin_of(level: Float[Array, "years replicates"], limit: ArrayLike) -> Float[Array, " years"]:
        depth = jnp.log(limit / (during(level, world.risk_years) + tiny()) + tiny()) / blur
        # Two scales: the narrow one is true to the risk, and a trace of a wide one keeps a slope far from the limit.
        unsafe = jax.nn.sigmoid(depth) + 1e-2 * target * (1 + depth / (1 + jnp.abs(depth))) / 2
        return jnp.log(target / unsafe.mean(1))

    def model(x: Vector) -> Score:
        paths, ends = world.run(parameters.with_values(x)[0], noise)
        level, limit = paths.at_risk(world.risk_limit)
        margin = margin_of(level, limit)
        if paths.mixed is not None:  # The least of several has a kink. Each species' own margin shows a climb past it.
            each = jax.vmap(margin_of, (2, 1))(paths.mixed.spawning, ends.limit.reshape(world.replicates, -1))
            margin = jnp.append(margin, each.min(1))
        exact = during(level < limit, world.risk_years).mean(1, dtype=float).max()
        gain = paths.catch if paths.profit is None else paths.profit
        margins = {"max_risk": margin}
        if aims.variability is not None:
            margins["max_variability"] = 1 - variability(paths.catch)[None] / aims.variability
        return Score(gain.mean(), margins, jnp.isfinite(margin).all(), ends.followed.all(), exact)

    return Problem.of(model, lambda x: {"settings": task.margins(x)}, jnp.asarray(limits), forward=limits.shape[1] <= 8)


def _corrected(task: Task, problem: Problem, near: Score, wanted: Bool[Array, ""]) -> Problem:
    """With the smoothed risk scaled to equal the exact one at a point that is near the answer."""
    smoothed = task.aims.risk * jnp.exp(-near.margins["max_risk"].min())
    ratio = jnp.clip(smoothed / jnp.maximum(near.level, 1e-9), 0.5, 2.0)
    by = jnp.where(wanted & task.world.is_random, jnp.log(ratio), 0.0)

    def model(x: Vector) -> Score:
        score = problem.model(x)
        return score._replace(margins=score.margins | {"max_risk": score.margins["max_risk"] + by})

    return dataclasses.replace(problem, model=model)


def _training(task: Task, problem: Problem, scale: Vector) -> list[Stage]:
    """A network's weights mean nothing one by one, so there is nothing to screen. It climbs twice from where it is."""

    def climb(trials: Trials, _: None, i: Array) -> Proposal:
        last = trials.rows(i)
        return Proposal(
            by_adam(_corrected(task, problem, last.score, i > 0), scale, worth_of(last.score)).climb(last.x).x
        )

    return [(1, lambda *_: Proposal(task.start)), (2, climb)]


def _search(task: Task) -> tuple[Problem, list[Stage]]:
    """Screen a spread, climb from the best, correct the smoothed risk by the exact one, and climb again."""
    from scipy.stats.qmc import Halton  # Slow to load.

    problem, start = _problem(task), task.start
    values, (low, high) = jnp.asarray(task.parameters.values), task.limits
    # A setting at 0 takes the size of the one before it, as a limit does that of its trigger.
    known, half = jax.lax.cummax(jnp.where(values != 0, jnp.arange(len(values)), -1)), task.biomass[0].max() / 2
    scale = jnp.where(known >= 0, jnp.abs(values[known]), jnp.where(half > 0, half, 1.0))
    scale = jnp.where(jnp.isfinite(high), high / 3, scale)
    if (weights := np.array([domain is REAL for domain in task.parameters.domains])).sum() > _MOST_SCREENED:
        return problem, _training(task, problem, jnp.where(weights, _WEIGHT_SCALE, scale))
    spread = low.clip(0) + 3 * scale * Halton(len(scale), rng=0).random(_SCREENED - 8) ** 1.5
    points = jnp.vstack([jnp.outer(0.6 ** np.arange(8), start), spread])

    def stretch(trials: Trials, _: None, i: Array) -> Proposal:
        """Bisect on a multiple of the best. A climb from far below would leap into a collapse, which has no slope."""
        return Proposal(trials.x[trials.ranked()[0]] * 16.0 ** (0.5**i))

    def climb(trials: Trials, _: None, i: Array) -> Proposal:
        pool, ends = trials.rows(np.s_[: -2 * _STARTS]), trials.rows(np.s_[-2 * _STARTS : -_STARTS])
        order = pool.rows(np.s_[:_SCREENED]).ranked()[:_STARTS].at[0].set(pool.ranked()[0])
        starts, again = pool.rows(order), i >= _STARTS
        best = ends.rows(jnp.lexsort((-ends.score.value, ends.shortfall > 0.05))[0]).score
        eased, start, worth = (
            _corrected(task, problem, best, again),
            jnp.vstack([starts.x, ends.x])[i],
            worth_of(starts.score),
        )
        if len(scale) > _MOST_FOR_SLSQP:
            return Proposal(by_adam(eased, scale, worth).climb(start).x)
        return Proposal(by_sqp(eased, scale, worth / 3, jnp.where(again, _STEPS // 3, _STEPS), 1e-4).climb(start).x)

    screen = _SCREENED, lambda _, __, i: Proposal(points[i])
    return problem, [screen, (_STRETCHED, stretch), (2 * _STARTS, climb)]


def _best(task: Task, trials: Trials, count: ArrayLike) -> tuple[Vector, Bool[Array, ""]]:
    """Of the first so many trials, and whether the steps could follow the stock in all of them."""
    exact = trials.score
    excess = jnp.maximum(exact.level - 1.1 * task.aims.risk * task.world.is_random, 0)
    excess += (exact.margins["settings"] < -1e-6).any(-1)
    excess += jnp.maximum(-exact.margins.get("max_variability", jnp.zeros((1, 1))) - 1e-3, 0)[:, 0]
    best = trials.x[jnp.lexsort((-exact.value, jnp.where(exact.sound, excess, jnp.inf)))[0]]
    return best, exact.stable.all(where=jnp.arange(len(trials.x)) < count)


@eqx.filter_jit
def whole(task: Task) -> Found:
    trials, _ = in_stages(*_search(task))
    x, followed = _best(task, trials, len(trials.x))
    return (x, jnp.asarray(False)), followed


@eqx.filter_jit
def _begun(task: Task) -> Progress:
    return begun(*_search(task))


@eqx.filter_jit
def _carried_on(task: Task, now: Progress, runs: Int[np.ndarray, ""]) -> tuple[Progress, tuple[Vector, Array]]:
    now = in_part(*_search(task), now, runs)
    return now, _best(task, now.trials, now.row)


def watched(task: Task, report: Report) -> Found:
    """The same search as `whole`, which the host can watch, and Ctrl-C can stop."""

    def standing(state: tuple[Progress, tuple[Vector, Array]]) -> str | None:
        row, count = int(state[0].row), len(state[0].trials.x)
        return f"{row} of {count} trials" if row < count else None

    first = _begun(task), (task.start, jnp.asarray(True))
    (_, (x, followed)), stopped = in_parts(lambda now, runs: _carried_on(task, now[0], runs), first, standing, report)
    return (x, jnp.asarray(stopped)), followed or stopped
