"""Fisheries that hold one thing constant: mortality, catch or effort."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.domains import Declared, OfSize, nonnegative
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Fishery, Held, Own, View
from jaxfish.core.maths import divide, tiny
from jaxfish.core.rules import Rule, Seen


class ConstantF(Fishery, Rule):
    """A fixed fishing mortality.

    Attributes:
        f: Mortality per year: one number, or one for each compartment.
        selectivity: What scales `f` by size: a curve such as `KnifeEdge`, or any function of body mass.
    """

    holds: ClassVar[Held | None] = "mortality"

    f: Declared[Array] = nonnegative(array=True)
    selectivity: Declared[Array | OfSize | None] = nonnegative(None, by_size=True)

    def fixed_mortality(self, view: View) -> Array:
        return view.per_compartment("f", self.f) * view.selected(self.selectivity, self.f)

    def mortality(self, t: Array, own: Own, view: View) -> Array:
        return self.fixed_mortality(view)

    def gear(self, view: View) -> Array:
        pattern = 1.0 if jnp.size(self.f) == 1 else divide(view.per_compartment("f", self.f), jnp.max(self.f))
        return pattern * view.selected(self.selectivity, self.f)

    def quota(self, seen: Seen, memory: None) -> Array:
        return jnp.max(self.f) * seen.biomass


class ConstantCatch(Fishery, Rule):
    """A fixed catch per year, for as long as there are fish: F = rate / B.

    Attributes:
        rate: Biomass per year: one total, taken with the same F everywhere, or one for each species or compartment.
        selectivity: How a total catch is shared among sizes, as for `ConstantF`.
    """

    holds: ClassVar[Held | None] = "catch"

    rate: Declared[Array] = nonnegative(array=True)
    selectivity: Declared[Array | OfSize | None] = nonnegative(None, by_size=True)

    def mortality(self, t: Array, own: Own, view: View) -> Array:
        selected = view.selected(self.selectivity, self.rate)
        exposed = selected * view.biomass * view.width
        rate = view.per_compartment("rate", self.rate)
        shared = tuple(axis for axis, length in enumerate(jnp.shape(self.rate)) if length == 1)
        exposed = exposed.sum() if jnp.size(self.rate) == 1 else exposed.sum(shared, keepdims=True)
        # F stays finite as the last fish dwindle, and is 0 once they are gone.
        return selected * divide(rate, jnp.where(exposed > 0, jnp.maximum(exposed, tiny() ** 1.3 * rate), 0.0))

    def quota(self, seen: Seen, memory: None) -> Array:
        if jnp.size(self.rate) != 1:
            raise InputError(
                "ConstantCatch: as a control rule, rate must be one total. Share it out by selectivity, or use Quotas."
            )
        return self.rate


class ConstantEffort(Fishery):
    """A fixed effort: F = catchability * effort.

    Attributes:
        effort: One number, or one for each gear (for each compartment, on a stock without gears).
    """

    holds: ClassVar[Held | None] = "effort"

    effort: Declared[Array] = nonnegative(array=True)

    def mortality(self, t: Array, own: Own, view: View) -> Array:
        return view.mortality_from_effort(self.effort)

    def effort_in_use(self, t: Array, own: Own, view: View) -> Array:
        effort = jnp.asarray(self.effort)
        return effort if view.gears is None else jnp.broadcast_to(effort, view.gears.shape[:1])
