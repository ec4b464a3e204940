"""A Holling-Tanner food chain."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxfish.core.domains import Declared, nonnegative, positive
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Stock, View
from jaxfish.core.limits import checked_count
from jaxfish.core.maths import divide

# A level whose prey is gone has no capacity, and the equation would kill it at an infinite rate.
_MOST_CROWDING = 1e3


class FoodChain(Stock):
    """Trophic levels that each eat the one below. The state is the biomass of each level, lowest first.

    dB_i/dt = r_i B_i (1 - B_i/K_i) - (M_i + F_i) B_i, with K_i = e B_(i-1) above the lowest level, and
    M_i = p B_(i+1) / (D_i + B_i) below the top.

    Attributes:
        r: Each level's intrinsic growth rate per year. Its length sets the number of levels.
        k: The lowest level's carrying capacity.
        efficiency: e, the capacity that a unit of prey supports: one number, or one for each link.
        predation: p, the most that a unit of predator eats in a year: one number, or one for each link.
        half_saturation: D, the prey biomass at which it eats half of that: one number, or one for each link.
        top_mortality: The top level's natural mortality per year.
        catchability: F per unit of effort: one number, or one for each level.
    """

    r: Declared[Float[Array, "#levels"]] = positive((2.0, 1.0, 0.25), array=True)
    k: Declared[Scalar] = positive(1000.0)
    efficiency: Declared[Float[Array, "#links"]] = positive(0.2, array=True)
    predation: Declared[Float[Array, "#links"]] = nonnegative(0.5, array=True)
    half_saturation: Declared[Float[Array, "#links"]] = positive((100.0, 10.0), array=True)
    top_mortality: Declared[Scalar] = nonnegative(0.01)
    catchability: Declared[Float[Array, "#levels"]] = nonnegative(1.0, array=True)

    def __check_init__(self) -> None:
        if np.ndim(self.r) != 1 or not np.size(self.r):
            raise InputError(f"FoodChain: r must list a rate for each level, but has shape {np.shape(self.r)}.")
        levels = checked_count("species", len(self.r), "FoodChain: the number of levels in r")
        lengths = dict.fromkeys(("efficiency", "predation", "half_saturation"), levels - 1) | {"catchability": levels}
        for name, length in lengths.items():
            if np.shape(getattr(self, name)) not in ((), (length,)):
                raise InputError(
                    f"FoodChain: r has {levels} levels, so {name} needs one number or a list of {length}, "
                    f"but it has {np.size(getattr(self, name))}."
                )

    def guess(self) -> Array:
        links = jnp.broadcast_to(self.efficiency, (len(self.r) - 1,))
        return self.k * jnp.cumprod(jnp.append(1.0, links))

    def by_group(self, amounts: Array) -> Array:
        """Each level is a group of its own."""
        return amounts

    def rates(self, state: Array) -> Array:
        """Each level's production."""
        capacity = jnp.append(self.k, self.efficiency * state[:-1])
        return self.r * state * (1 - divide(state, jnp.maximum(capacity, state / _MOST_CROWDING)))

    def view(self, state: Array, rates: Array, f: Array) -> View:
        return View(biomass=state, production=rates, catchability=self.catchability, growth_rate=self.r)

    def derivative(self, state: Array, rates: Array, f: Array) -> Array:
        eaten = self.predation * state[1:] / (self.half_saturation + state[:-1])
        return rates - (jnp.append(eaten, self.top_mortality) + f) * state

    @staticmethod
    def slope(biomass: ArrayLike) -> Array:
        """The least-squares slope of log10 biomass against level, over the living levels. 0 with fewer than two."""
        alive = jnp.asarray(biomass) > 0
        level = jnp.broadcast_to(jnp.arange(alive.shape[-1], dtype=float), alive.shape)
        centred = alive * (level - divide((alive * level).sum(-1, keepdims=True), alive.sum(-1, keepdims=True)))
        return divide((centred * jnp.log10(jnp.where(alive, biomass, 1.0))).sum(-1), (centred**2).sum(-1))

    @staticmethod
    def disturbance(biomass: ArrayLike, unfished: ArrayLike) -> Array:
        """The sum over neighbouring levels of the change in their biomass ratio. A dead level's ratio is 0."""
        fished, natural = (divide(b[..., 1:], b[..., :-1]) for b in jnp.broadcast_arrays(biomass, unfished))
        return jnp.abs(fished - natural).sum(-1)
