"""Find when new fish most likely entered, by fitting every candidate time as one batch."""

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxfish.batch.sweep import sweep
from jaxfish.estimate.likelihood import Problem
from jaxfish.estimate.marquardt import Budget, Limits
from jaxfish.estimate.programs import descend_one
from jaxfish.estimate.setup import Setup

_STARTS = 8


def _objective(problem: Problem, limits: Limits, member: tuple[Array, Array]) -> Array:
    step, x = member
    problem = eqx.tree_at(lambda p: p.layout.pulse_steps, problem, problem.layout.pulse_steps.at[-1].set(step))
    return descend_one(problem, x, limits, Budget(100, 1e-6)).value


def scan_last_pulse(setup: Setup, times: np.ndarray) -> np.ndarray:
    """The best objective with the problem's last pulse moved to each of `times`."""
    steps = np.searchsorted(setup.series.times, times - 1e-6)
    starts = np.random.default_rng(0).uniform(setup.box[0], setup.box[1], (_STARTS, len(setup.given)))
    members = np.repeat(steps, _STARTS), np.tile(starts, (len(steps), 1))
    values = sweep(eqx.Partial(_objective, setup.problem, setup.limits), members, chunk_size=64, progress=False)
    return np.nan_to_num(np.asarray(values), nan=np.inf, posinf=np.inf).reshape(-1, _STARTS).min(1)
