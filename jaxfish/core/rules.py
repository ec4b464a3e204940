"""A control rule sets each year's quota from what has been observed."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxfish.core.interfaces import View
from jaxfish.core.model import Model


class Seen(eqx.Module):
    """All that a rule knows at the start of a year.

    Attributes:
        year: Counted from 0.
        biomass: The latest estimate of the biomass that the gear reaches. It has error, and is `lag` years old.
        catch: Last year's catch, or 0 in the first year.
        quota: Last year's quota, likewise.
        lag: The age of the estimate, in years.
        years: The length of the run, for sizing a memory.
    """

    year: Array
    biomass: Array
    catch: Array
    quota: Array
    lag: int = eqx.field(static=True)
    years: int = eqx.field(static=True)
    _advice: Array | None = None
    """Under `rules.Assessed`, the catch that this year's assessment advises. It is NaN if there is none."""


class Rule(Model):
    """How a quota follows from observations. Write `quota`; the other methods have defaults."""

    @abc.abstractmethod
    def quota(self, seen: Seen, memory: PyTree) -> ArrayLike:
        """This year's quota."""

    def first_memory(self, seen: Seen) -> PyTree:
        """Whatever the rule carries from year to year: any pytree of arrays."""
        return None

    def remember(self, seen: Seen, memory: PyTree) -> PyTree:
        """The memory with this year's observation in it. It is called before `quota`."""
        return memory

    def gear(self, view: View) -> Array:
        """The share of each compartment that the quota is taken from, and that the estimates measure."""
        return view.selected(getattr(self, "selectivity", None))

    def margins(self) -> Array:
        """Numbers of order one that `tune` must keep at 0 or more, where settings depend on one another."""
        return jnp.zeros(0)
