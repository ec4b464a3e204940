"""How one fisher chooses the next target. A rule is any function of the same three arguments.

`luck` holds four independent draws, uniform between 0 and 1. The new target is in log grams, and is held within
the legal range afterwards.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array

from jaxfish.core.grid import Grid
from jaxfish.core.maths import divide


class Fisher(NamedTuple):
    log_size: Array
    """The log of the target mass in grams."""
    earnings: Array
    """Price times catch per year, for each unit of the net's area."""


class Scene(NamedTuple):
    """What a fisher may know."""

    low: Array
    high: Array
    """The legal range of targets, in log grams."""
    best: Array
    """The highest earnings."""
    others: Fisher
    """Everyone, as arrays. Those who are not fishing earn 0."""
    step: Array
    """The size of a small change of target."""
    grid: Grid
    worth: Array
    """Price times catchability times biomass density, in each bin."""


Luck = tuple[Array, Array, Array, Array]
Rule = Callable[[Fisher, Scene, Luck], Array]


def _switches(me: Fisher, scene: Scene, luck: Array) -> Array:
    """With probability 1 - earnings / best. Where nobody earns anything, all search."""
    return luck * scene.best >= me.earnings


def _anywhere(scene: Scene, luck: Array) -> Array:
    return scene.low + luck * (scene.high - scene.low)


def _drawn(weights: Array, luck: Array) -> tuple[Array, Array]:
    """An index in proportion to the weights, and how far through its weight the draw fell."""
    totals = jnp.cumsum(weights)
    index = jnp.minimum(jnp.searchsorted(totals, luck * totals[-1]), len(weights) - 1)
    return index, 1 - divide(totals[index] - luck * totals[-1], weights[index])


def random(me: Fisher, scene: Scene, luck: Luck) -> Array:
    """A fisher who switches tries any legal size."""
    return jnp.where(_switches(me, scene, luck[0]), _anywhere(scene, luck[1]), me.log_size)


def informed(me: Fisher, scene: Scene, luck: Luck) -> Array:
    """A fisher who switches draws a size in proportion to the biomass there, or its worth."""
    legal = scene.grid.share_above(jnp.exp(scene.low))
    index, part = _drawn(legal * scene.worth, luck[1])
    drawn = jnp.log(scene.grid.upper)[index] - (1 - part) * legal[index] * scene.grid.width
    drawn = jnp.where((legal * scene.worth).sum() > 0, drawn, _anywhere(scene, luck[1]))
    return jnp.where(_switches(me, scene, luck[0]), drawn, me.log_size)


def incremental(me: Fisher, scene: Scene, luck: Luck) -> Array:
    """As `random`, but a fisher who does not switch takes a small normal step."""
    nearby = me.log_size + scene.step * ndtri(luck[1])
    return jnp.where(_switches(me, scene, luck[0]), _anywhere(scene, luck[1]), nearby)


def imitating(me: Fisher, scene: Scene, luck: Luck) -> Array:
    """A fisher who switches copies one drawn in proportion to earnings, give or take a small normal step."""
    copied = scene.others.log_size[_drawn(scene.others.earnings, luck[1])[0]] + scene.step * ndtri(luck[2])
    copied = jnp.where(scene.best > 0, copied, _anywhere(scene, luck[1]))
    return jnp.where(_switches(me, scene, luck[0]), copied, me.log_size)


NAMED: dict[str, Rule] = {rule.__name__: rule for rule in (random, informed, incremental, imitating)}
