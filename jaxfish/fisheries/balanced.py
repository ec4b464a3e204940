"""Balanced harvesting: fishing in proportion to what each compartment produces."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.domains import Declared, OfSize, nonnegative, share
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.interfaces import Fishery, Own, View
from jaxfish.core.maths import divide


class Balanced(Fishery):
    """F = intensity times a measure of each compartment, and never below zero.

    Attributes:
        intensity: The constant of proportion. It is per unit of biomass for "production", and otherwise has no unit.
        by: "production" (mass per year), "productivity" (production per biomass) or "growth_rate"
            (productivity at vanishing biomass).
        where: The share of that F which each compartment meets. [1, 0, 0] fishes the first of three alone,
            and `KnifeEdge(10)` the fish of 10 g and more.
    """

    intensity: Declared[Array] = nonnegative(array=True)
    by: str = eqx.field(default="production", static=True)
    where: Declared[Array | OfSize] = share(1.0, by_size=True)

    def __check_init__(self) -> None:
        require_choice("Balanced: by", self.by, ("production", "productivity", "growth_rate"))

    def mortality(self, t: Array, own: Own, view: View) -> Array:
        intensity = view.per_compartment("intensity", self.intensity) * view.per_compartment("where", self.where)
        # Above its capacity a compartment's production is negative, and fishing must not add fish.
        return intensity * jnp.maximum(self._measure(view), 0.0)

    def _measure(self, view: View) -> Array:
        if self.by == "production":
            return view.production
        if self.by == "productivity":
            return divide(view.production, view.biomass)
        if view.growth_rate is None:
            raise InputError('This stock has no growth rate at vanishing biomass. Use by="productivity".')
        return view.growth_rate
