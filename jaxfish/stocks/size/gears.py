"""Gears: which species and sizes each one reaches. A row is one gear on one species."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.domains import positive, real
from jaxfish.core.grid import Grid
from jaxfish.core.model import Model

OPEN = 40.0
"""A logit at which a sigmoid is 1, for the rows that have no such sigmoid."""


class Gears(Model):
    """Each row's selectivity is a knife edge times three sigmoids, each the logistic of intercept + slope * x.

    Attributes:
        names: Of the gears, in the order of an effort's values.
        rows: For each row, the number of its gear and of its species.
        edge: The least body mass reached, in grams.
        intercepts: Shaped (3, rows). The first two sigmoids are in length, and the third in log mass.
        slopes: Likewise.
        a: With `b`, for each row: mass is a times length to the power b.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    rows: tuple[tuple[int, int], ...] = eqx.field(static=True, repr=False)
    edge: Any = positive(array=True)
    intercepts: Any = real(array=True)
    slopes: Any = real(array=True)
    a: Any = positive(array=True)
    b: Any = positive(array=True)

    def on(self, grid: Grid, at_points: bool, catchability: Array, species: int) -> Array:
        """F per unit of effort, shaped (gears, species, bins)."""
        sizes, edge = grid.sizes[None], self.edge[:, None]
        length = (sizes / self.a[:, None]) ** (1 / self.b[:, None])
        x = jnp.stack([length, length, jnp.broadcast_to(jnp.log(sizes), length.shape)])
        sigmoids = jax.nn.sigmoid(self.intercepts[..., None] + self.slopes[..., None] * x).prod(0)
        above = sizes >= edge * (1 - 1e-12) if at_points else Grid(sizes, grid.width).share_above(edge)
        table = jnp.zeros((len(self.names), species, len(grid.sizes)))
        return table.at[tuple(np.transpose(self.rows))].add(catchability[:, None] * sigmoids * above)
