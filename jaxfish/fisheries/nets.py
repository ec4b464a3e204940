"""Many gillnets on a grid of sizes, at a cost that grows with their number plus the bins.

Nets are shared between the two nearest of a row of nodes, several to a bin, and one short convolution takes the
nodes to the bins. A net's curve is integrated over each bin, so it may be narrower than one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.grid import Grid
from jaxfish.core.placement import platform
from jaxfish.core.selectivity import normal_share

# The arrays' shapes cannot depend on a grid's span in log mass, which may be traced, so they allow for this range.
LEAST_SPAN, _MOST_SPAN = 6.0, 20.0
_REACH, _NODES_A_SPREAD = 4.0, 2.5


class Nets(NamedTuple):
    shares: Array
    """Of a net at each node of a bin, in each nearby bin. Shaped (nearby bins, kinds of net, nodes)."""
    lowest: Array
    """The log mass of the grid's lower edge."""
    width: Array

    @classmethod
    def on(cls, grid: Grid, spreads: np.ndarray) -> "Nets":
        """`spreads` are the standard deviations, in log mass, of each kind of net."""
        bins = len(grid.sizes)
        nodes = math.ceil(_NODES_A_SPREAD * _MOST_SPAN / bins / spreads.min())
        reach = min(bins, math.ceil(_REACH * spreads.max() * bins / LEAST_SPAN))
        # Sharing a net between two nodes widens it, by a sixth of their squared distance on average.
        spread = jnp.sqrt(
            jnp.maximum((spreads / grid.width) ** 2 - 1 / (6 * nodes**2), (spreads / grid.width / 2) ** 2)
        )
        edges = (np.arange(-reach, reach + 2)[:, None, None] - np.arange(nodes) / nodes) / spread[:, None]
        return cls(normal_share(edges[:-1], edges[1:]), jnp.log(grid.sizes[0]) - grid.width / 2, grid.width)

    def _nodes(self, log_size: Array, kind: Array, bins: int) -> tuple[Array, Array]:
        """The number of the node below each net, and how far the net is toward the next."""
        nodes = self.shares.shape[2]
        place = (log_size - self.lowest) * (nodes / self.width)
        below = jnp.clip(place.astype(jnp.int32), 0, bins * nodes - 1)
        return below + kind * (bins + 1) * nodes, place - below

    def reading(self, density: Array, log_size: Array, kind: Array) -> Array:
        """A density averaged under each net. It counts as 0 beyond the grid."""
        reach, bins = len(self.shares) // 2, len(density)
        table = _sliding(self.shares[..., None], jnp.pad(density, (reach, reach + 1)), bins + 1)
        table = table.swapaxes(1, 2).ravel()
        below, part = self._nodes(log_size, kind, bins)
        low, high = (row.at[below].get(mode="promise_in_bounds") for row in (table[:-1], table[1:]))
        return low + part * (high - low)

    def effort(self, area: Array, log_size: Array, kind: Array, bins: int) -> Array:
        """The sum of the nets' curves in each bin. It is the transpose of `reading`."""
        reach, (_, kinds, nodes) = len(self.shares) // 2, self.shares.shape
        below, part = self._nodes(log_size, kind, bins)
        sums = jnp.zeros((kinds * (bins + 1) * nodes, 2))
        sums = sums.at[below].add(jnp.stack([area - area * part, area * part], -1), mode="promise_in_bounds")
        table = (sums[:, 0] + jnp.roll(sums[:, 1], 1)).reshape(kinds, bins + 1, nodes).swapaxes(1, 2)
        padded = jnp.pad(table, ((0, 0), (0, 0), (reach, reach)))
        return _sliding(self.shares[::-1, ..., None], padded, bins).sum((0, 1)) / self.width


def _sliding(weights: Array, values: Array, length: int) -> Array:
    """The sum over r of weights[r] times values[..., r : r + length]."""
    if platform() != "cpu":  # One kernel, where the loop would launch two for each term.
        windows = values[..., np.arange(len(weights))[:, None] + np.arange(length)]
        return (jnp.moveaxis(weights[..., 0], 0, -1)[..., None] * windows).sum(-2)

    def add(r: Array, total: Array) -> Array:
        return total + weights[r] * jax.lax.dynamic_slice_in_dim(values, r, length, -1)

    return jax.lax.fori_loop(0, len(weights), add, jnp.zeros((*weights.shape[1:-1], length)))
