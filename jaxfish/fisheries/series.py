"""Fisheries that step through a series of mortalities, catches or efforts."""

import abc
import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from jaxfish.core.domains import REAL, Declared, OfSize, as_floats, nonnegative
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Fishery, Own, View
from jaxfish.core.periods import by_period
from jaxfish.fisheries.constant import ConstantCatch, ConstantEffort, ConstantF


class Series(Fishery):
    """One constant fishery after another. Each value holds from its time to the next, and the last holds on.

    `times` are years since the start of the run, so the first is 0. Without them, each value lasts a year.
    """

    times: eqx.AbstractVar[Float[Array, " periods"] | None]

    @abc.abstractmethod
    def holding(self, value: Array) -> Fishery:
        """The constant fishery for one value."""

    def values(self) -> Float[Array, "periods ..."]:
        """The series, which is the first field."""
        return getattr(self, dataclasses.fields(self)[0].name)

    def __post_init__(self) -> None:
        field = dataclasses.fields(self)[0].name
        periods = by_period(f"{type(self).__name__}: {field}", getattr(self, field), yearly=self.times is None)
        setattr(self, field, periods.values)

    def __check_init__(self) -> None:
        name, shape = type(self).__name__, np.shape(self.values())
        if not shape or not shape[0]:
            raise InputError(f"{name} needs a list of values, one for each period, but has shape {shape}.")
        if self.times is None:
            return
        REAL.require(f"{name}: times", self.times)
        if np.shape(self.times) != shape[:1]:
            raise InputError(f"{name} has {shape[0]} values but {np.size(self.times)} times. Give one each.")
        if isinstance(self.times, Tracer):
            return
        if self.times[0] != 0 or np.any(np.diff(self.times) <= 0):
            raise InputError(
                f"{name}: times must start at 0 and rise, but begin {np.asarray(self.times)[:4].tolist()}. "
                "They are years since the start of the run: sort them, and subtract the first."
            )

    def jumps(self) -> Array:
        return jnp.arange(len(self.values()), dtype=float) if self.times is None else jnp.asarray(self.times)

    def _value_at(self, t: Array) -> Array:
        period = jnp.searchsorted(self.jumps(), t, side="right", method="compare_all") - 1
        return jnp.asarray(self.values())[jnp.maximum(period, 0)]

    def _at(self, t: Array) -> Fishery:
        return self.holding(self._value_at(t))

    def mortality(self, t: Array, own: Own, view: View) -> ArrayLike:
        return self._at(t).mortality(t, own, view)

    def effort_in_use(self, t: Array, own: Own, view: View) -> Array | None:
        return self._at(t).effort_in_use(t, own, view)


class FSeries(Series):
    """`ConstantF` with one `f` for each period. Periods begin at `times`: by default 0, 1, 2 and so on."""

    f: Declared[Float[Array, "periods ..."]] = nonnegative(array=True)
    times: Float[Array, " periods"] | None = eqx.field(default=None, converter=as_floats)
    selectivity: Declared[Array | OfSize | None] = nonnegative(None, by_size=True)

    def holding(self, value: Array) -> Fishery:
        return ConstantF(value, self.selectivity)


class CatchSeries(Series):
    """`ConstantCatch` with one `rate` for each period. Periods begin at `times`: by default 0, 1, 2 and so on."""

    rate: Declared[Float[Array, "periods ..."]] = nonnegative(array=True)
    times: Float[Array, " periods"] | None = eqx.field(default=None, converter=as_floats)
    selectivity: Declared[Array | OfSize | None] = nonnegative(None, by_size=True)

    def holding(self, value: Array) -> Fishery:
        return ConstantCatch(value, self.selectivity)


class EffortSeries(Series):
    """`ConstantEffort` with one `effort` for each period. Periods begin at `times`: by default 0, 1, 2..."""

    effort: Declared[Float[Array, "periods ..."]] = nonnegative(array=True)
    times: Float[Array, " periods"] | None = eqx.field(default=None, converter=as_floats)

    def holding(self, value: Array) -> Fishery:
        return ConstantEffort(value)
