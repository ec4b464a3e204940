"""Fisheries that hold one thing constant: mortality, catch or effort."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.domains import nonnegative
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Fishery, Held, Own, View
from jaxfish.core.maths import divide

Selectivity = Callable[[Array, Array], Array]
"""The share of each size bin that a gear reaches, from the bins' masses and their widths in log mass."""


def _selected(selectivity: Selectivity | None, view: View) -> Array:
    if selectivity is None:
        return jnp.ones_like(view.biomass)
    if view.sizes is None:
        raise InputError("selectivity needs a stock with sizes, and this one has none. Leave it out.")
    return jnp.broadcast_to(selectivity(view.sizes, view.width), view.biomass.shape)


class ConstantF(Fishery):
    """A fixed fishing mortality.

    Attributes:
        f: Mortality per year: one number, or one for each compartment.
        selectivity: A curve that scales `f` by size, on a stock with sizes.
    """

    holds: ClassVar[Held | None] = "mortality"

    f: Any = nonnegative(array=True)
    selectivity: Selectivity | None = None

    def fixed_mortality(self, view: View) -> Array:
        return view.per_compartment("f", self.f) * _selected(self.selectivity, view)

    def mortality(self, t: Array, own: Own, view: View) -> Array:
        return self.fixed_mortality(view)


class ConstantCatch(Fishery):
    """A fixed catch per year, for as long as there are fish: F = rate / B.

    Attributes:
        rate: Biomass per year: one total, taken with the same F everywhere, or one for each compartment.
        selectivity: A curve that shares a total out by size, on a stock with sizes.
    """

    holds: ClassVar[Held | None] = "catch"

    rate: Any = nonnegative(array=True)
    selectivity: Selectivity | None = None

    def mortality(self, t: Array, own: Own, view: View) -> Array:
        selected = _selected(self.selectivity, view)
        exposed = selected * view.biomass * view.width
        rate = view.per_compartment("rate", self.rate)
        return selected * divide(rate, exposed.sum() if jnp.size(self.rate) == 1 else exposed)


class ConstantEffort(Fishery):
    """A fixed effort: F = catchability * effort.

    Attributes:
        effort: One number, or one for each gear (for each compartment, on a stock without gears).
    """

    holds: ClassVar[Held | None] = "effort"

    effort: Any = nonnegative(array=True)

    def mortality(self, t: Array, own: Own, view: View) -> Array:
        return view.mortality_from_effort(self.effort)

    def effort_in_use(self, t: Array, own: Own, view: View) -> Array:
        effort = jnp.asarray(self.effort)
        return effort if view.gears is None else jnp.broadcast_to(effort, view.gears.shape[:1])
