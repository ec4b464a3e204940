"""Bring a truth to where the real catches end, so that a replicate can carry both on together."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.advise.ages import truth
from jaxfish.advise.ages.assessment import AgeAssessment, recruitment_of
from jaxfish.advise.ages.history import Chance
from jaxfish.advise.assessment import Assessment
from jaxfish.core.draws import Draws
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import State
from jaxfish.core.observations import Observations
from jaxfish.core.tracing import is_traced
from jaxfish.estimate.likelihood import SAME_TIME
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.fisheries.constant import ConstantCatch
from jaxfish.solve.quota_year import Steps
from jaxfish.solve.schemes import scheme_of
from jaxfish.solve.zigzag import Zigzag
from jaxfish.strategy.closed_loop import Plan, World
from jaxfish.strategy.rules import by_gears


def conditioned(
    world: World, rule: Plan, first: Assessment, fit: StateSpaceFit | None, origin: int
) -> tuple[World, list[str]]:
    """And what was assumed. `first` is the assessment of the real data, and `fit` the truth's own."""
    draws = world.draws
    if world.initial is not None:
        return world, []
    if draws is not None and fit is not None:
        # Its states are drawn where the last value of any kind lies, which may be within a year.
        factor = np.interp(origin, fit.times, fit.biomass) / fit.biomass[-1]
        return dataclasses.replace(
            world, draws=draws._replace(state=jax.tree.map(lambda x: factor * x, draws.state))
        ), []
    if draws is not None and draws.state is not None:
        return world, []
    if by_gears(rule):
        return world, ["The true stock starts unfished, though the data have a history of catches. Give initial."]
    if isinstance(first, AgeAssessment):
        data, history = first._sound()
        drawn = truth.draws_of(data, history, recruitment_of(data, first.settings), Chance(None, 1))
        start = jax.tree.map(lambda rows: rows[0], drawn.state)
        return dataclasses.replace(world, initial=start), ["The true stock starts with the estimated numbers at age."]
    years, catches = _by_year(first.fit.data, origin)
    states, short = _through(world.shared(), rule, draws, jnp.asarray(catches))
    if not is_traced(short) and np.any(short):
        raise InputError(
            f"From unfished, the true stock cannot give the real catches: it is emptied in "
            f"{years[np.reshape(short, (-1, len(years))).any(0).argmax()]}. Use a larger stock, or give initial."
        )
    note = f"The true stock was unfished in {years[0]}, and has given the real catches since."
    new = {"initial": states} if draws is None else {"draws": draws._replace(state=states)}
    return dataclasses.replace(world, **new), [note]


def _by_year(data: Observations, end: int) -> tuple[np.ndarray, Float[np.ndarray, " years"]]:
    """The catch of each calendar year. Through a gap its rate changes in a line."""
    years = np.arange(int(np.floor(data.time[0] + SAME_TIME)), end)
    starts = data.ends - data.lengths
    covered = np.clip(np.minimum(data.ends, years[:, None] + 1) - np.maximum(starts, years[:, None]), 0, None)
    known = covered.sum(1) > SAME_TIME
    return years, np.interp(years, years[known], (covered @ data.catch_rate)[known] / covered.sum(1)[known])


@eqx.filter_jit
def _through(world: World, rule: Plan, draws: Draws | None, catches: Float[Array, " years"]) -> tuple[State, Array]:
    """The state after these catches, and whether each year fell short of its own."""

    def one(draw: Draws | None) -> tuple[State, Array]:
        stock, (full, _, gear, _) = (draw or world).stock.prepared(), world.references(rule, draw, False)

        def year(carry: tuple[State, Zigzag], catch: Array) -> tuple[tuple[State, Zigzag], Array]:
            taken = scheme_of(stock).year(stock, ConstantCatch(catch, gear), carry[0], Steps(8, 1e-4), carry[1])
            return (stock.turn_year(taken.state), taken.zigzag), taken.catch < 0.99 * catch

        (state, _), short = jax.lax.scan(year, jax.tree.map(jnp.asarray, (full, Zigzag.none(stock, full))), catches)
        return state, short

    return one(None) if draws is None else eqx.filter_vmap(one)(draws)
