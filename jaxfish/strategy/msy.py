"""Where a true stock stands at its maximum sustainable yield, under the gear of a rule."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxfish.core.interfaces import Stock
from jaxfish.core.maths import all_nan_where, divide
from jaxfish.core.tracing import constant, gradient_unknown
from jaxfish.fisheries.constant import ConstantCatch, ConstantF
from jaxfish.solve import coupling
from jaxfish.solve.quota_year import Steps
from jaxfish.solve.schemes import scheme_of
from jaxfish.solve.zigzag import Zigzag

_LEAST_F, _MOST_F = 0.002, 8.0
_POINTS, _ROUNDS = 9, 7  # Each round narrows the range of log F fourfold.


class Msy(NamedTuple):
    """All is NaN if the yield has no peak."""

    spawning: Float[Array, "*cases"]
    f: Float[Array, "*cases"]
    """What multiplies the gear's pattern."""
    fishing: Float[Array, "*cases"]
    """The same as `fishing_rate` measures it."""


def fishing_rate(catch: Array, opening: Array, closing: Array) -> Array:
    """A year's F: its catch over the mean of the biomass that the gear reaches as it opens and as it closes."""
    return divide(2 * catch, opening + closing)


def has_msy(stock: Stock) -> bool:
    """Among several species or levels, the best F on each depends on how the others are fished."""
    return coupling.outline(stock)[1].size == 1


def msy_of(stock: Stock, gear: Float[Array, "*compartments"]) -> Msy:
    """For a `prepared` stock. Without a closed form it is found by a search, and its gradient is NaN."""
    if {"b_msy", "f_msy"} <= (points := stock.reference_points()).keys() and gear.size == 1:
        f = points["f_msy"] / gear.sum()
        return Msy(stock.spawning_biomass(stock.from_biomass(jnp.full_like(gear, points["b_msy"]))).sum(), f, f)
    given, (stock, gear), scheme = (stock, gear), constant((stock, gear)), scheme_of(stock)

    def rest_at(log_f: Scalar) -> tuple[Scalar, Array]:
        rest = scheme.steady(stock, ConstantF(jnp.exp(log_f), gear))
        return jnp.where(rest.found, jnp.nan_to_num(jnp.asarray(rest.values["yield_rate"]).sum()), 0.0), rest.state

    def narrowed(span: tuple[Scalar, Scalar], _: None) -> tuple[tuple[Scalar, Scalar], tuple[Scalar, Array]]:
        grid = span[0] + span[1] * np.linspace(-1, 1, _POINTS)
        best = (tried := jax.lax.map(rest_at, grid))[0].argmax()
        return (grid[best], span[1] * 2 / (_POINTS - 1)), jax.tree.map(lambda rows: rows[best], tried)

    whole = jnp.log(_LEAST_F * _MOST_F) / 2, jnp.log(_MOST_F / _LEAST_F) / 2
    (log_f, _), rounds = jax.lax.scan(narrowed, whole, length=_ROUNDS)
    catch, state = jax.tree.map(lambda rows: rows[-1], rounds)
    end = scheme.year(stock, ConstantCatch(catch, gear), state, Steps(16, 1e-3), Zigzag.none(stock, state)).state
    fishing = fishing_rate(catch, *((gear * stock.biomass(one)).sum() for one in (state, end)))
    found = Msy(stock.spawning_biomass(state).sum(), jnp.exp(log_f), fishing)
    return gradient_unknown(all_nan_where(found, (log_f > math.log(_MOST_F)) | ~(catch > 0)), given)
