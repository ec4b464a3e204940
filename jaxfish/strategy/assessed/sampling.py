"""A year's new catches, indices and effort, for any production model in a closed loop."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from jaxfish.core.arrays import EitherArray
from jaxfish.core.maths import tiny
from jaxfish.estimate.state_space.model import CATCH, EFFORT, FREEDOM
from jaxfish.strategy.assessed.procedure import BySlot, Count, Fished, Memory, Present, Procedure

_SLOTS = Float[EitherArray, " slots"]
_LEAST_INDEX = 1e-6  # Of its first value. An emptied stock must still give the fit a logarithm.


class Slots(NamedTuple):
    """The values that each year adds."""

    series: Int[EitherArray, " slots"]
    timing: _SLOTS
    """The share of the year at which the biomass is read."""
    shares: Float[EitherArray, "2 slots"]
    """For a catch or an effort, how much of the year before and of this one its period covers."""
    spread: _SLOTS
    outliers: Float[EitherArray, "2 slots"]
    """The chance of a wider error, and how many times wider it is."""
    selectivity: Float[EitherArray, "slots *compartments"] | None
    """None stands for the gear's."""


class Catchability(NamedTuple):
    """log index = `level` + `power` log B0 + `b` log(B / B0), where B0 is what it measures in the first year.

    Where the truth has its own q, `level` is its log and `power` is b. Otherwise `power` is 0, and the index carries
    on from its fitted level. Effort is the catch over such an index.
    """

    level: _SLOTS
    power: _SLOTS
    b: _SLOTS


class OfSeries(Procedure):
    each: Slots
    heavy_tails: bool = eqx.field(static=True)

    @property
    def slots(self) -> int:
        return len(self.each.series)

    def sampled(
        self, memory: Memory, row: Count, now: Present, year: Fished, own: Catchability
    ) -> tuple[BySlot, BySlot]:
        each, given = self.each, self.frame.monitoring

        def measured(state: Array) -> BySlot:
            if each.selectivity is None:
                return jnp.log(now.reached(state) + tiny())
            return jnp.log(each.selectivity @ now.stock.biomass(state) + tiny())

        logs = (1 - each.timing) * measured(now.state) + each.timing * measured(year.state)
        first = jnp.where(row == 0, logs, memory.first)
        change = given.value("b", own.b) * jnp.maximum(logs - first, np.log(_LEAST_INDEX))
        index = jnp.exp(own.level + own.power * first + change + given.drift(row))
        taken, reported = jnp.stack([(row > 0) * memory.catches[row - 1], memory.catches[row]], 1) @ each.shares
        values = jnp.where(each.series == CATCH, reported, jnp.where(each.series == EFFORT, taken / index, index))
        return values * jnp.exp(given.spread(each.spread, each.series == CATCH) * self._scores(now.key)), first

    def _scores(self, key: Array) -> BySlot:
        """Each slot has its own stream, so that procedures with other indices meet the same errors in the catch."""

        def score(slot: Count, chance: Scalar, width: Scalar) -> Scalar:
            keys = jax.random.split(jax.random.fold_in(key, slot))
            if self.heavy_tails:  # Half a chi-square with an even number of degrees is a sum of exponentials.
                width = jax.lax.rsqrt(jax.random.exponential(keys[1], (int(FREEDOM) // 2,)).mean())
            else:
                width = jnp.where(jax.random.uniform(keys[1]) < chance, width, 1.0)
            return width * jax.random.normal(keys[0])

        return jax.vmap(score)(jnp.arange(self.slots), *self.each.outliers)

    def before_advice(self, memory: Memory, row: Count, now: Present, own: Catchability) -> Memory:
        return self.observe(memory, row, now, Fished(now.state, *jnp.zeros(3)), own)
