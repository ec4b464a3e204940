"""A control rule whose shape is left to a small neural network."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxfish.core.domains import nonnegative, positive
from jaxfish.core.limits import checked_count
from jaxfish.core.maths import divide
from jaxfish.core.rules import Rule, Seen
from jaxfish.solve.coupling import checked_key


class Neural(Rule):
    """F from a network that sees the estimate of biomass, the estimate before it, and last year's quota.

    Untrained, it is close to a constant F. Train it by `tune(..., free="net")`.

    Args:
        f: Roughly the F that it sets before training. It never sets more than three times this.
        reference: A usual biomass, such as Bmsy, by which the inputs are scaled.
        key: A `jax.random.key`, for the first weights.
        width: The units in its one hidden layer.
        selectivity: As for `ConstantF`.
    """

    net: eqx.nn.MLP = eqx.field(repr=False)
    f: Array = positive()
    reference: Array = positive()
    selectivity: PyTree = nonnegative(None, by_size=True)

    def __init__(
        self, f: ArrayLike, reference: ArrayLike, *, key: PRNGKeyArray, width: int = 12, selectivity: PyTree = None
    ) -> None:
        checked_key(key)
        self.net = eqx.nn.MLP(3, "scalar", checked_count("coupled bins", width, "Neural: width"), 1, jnp.tanh, key=key)
        self.f, self.reference, self.selectivity = f, reference, selectivity  # pyright: ignore

    def first_memory(self, seen: Seen) -> tuple[Array, Array]:
        return seen.biomass, seen.biomass

    def remember(self, seen: Seen, memory: tuple[Array, Array]) -> tuple[Array, Array]:
        return memory[1], seen.biomass

    def quota(self, seen: Seen, memory: tuple[Array, Array]) -> Array:
        last = jnp.where(seen.year == 0, seen.biomass, divide(seen.quota, self.f))
        inputs = jnp.stack([*memory, last]) / self.reference - 1
        return 3 * self.f * jax.nn.sigmoid(self.net(inputs) - jnp.log(2.0)) * seen.biomass
