"""Gears: which species and sizes each one reaches. A row is one gear on one species."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.core.arrays import EitherArray
from jaxfish.core.domains import nonnegative, positive
from jaxfish.core.grid import Grid
from jaxfish.core.model import Model

BySetting = Float[EitherArray, " rows_with_setting"] | None

SETTINGS = {
    "knife_edge_size": ("knife_edge",),
    "l50": ("sigmoid_length", "double_sigmoid_length"),
    "selection_range": ("sigmoid_length", "double_sigmoid_length"),
    "l50_right": ("double_sigmoid_length",),
    "selection_range_right": ("double_sigmoid_length",),
    "sigmoidal_weight": ("sigmoid_weight",),
    "sigmoidal_sigma": ("sigmoid_weight",),
}
"""The kinds of curve that use each setting."""
GIVEN = "given"
"""The kind of a row whose curve is an array, and so has no settings."""

_QUARTILES = 2 * math.log(3)  # The logit of 3/4, less that of 1/4.


class Gears(Model):
    """Selectivity curves. Each setting has a value for each row whose kind uses it, and is None if none does.

    Attributes:
        names: Of the gears, in the order of an effort's values.
        rows: For each row, the number of its gear and of its species.
        kinds: For each row, mizer's name for its curve.
        mesh: For each gear, its mesh size as a multiple of the given one. It multiplies every length on its curves.
        knife_edge_size: The least body mass reached, in grams.
        l50: The length in cm at which half are reached, and `l50_right` that at which half escape again.
        selection_range: The cm between the lengths at which a quarter and three quarters are reached.
        sigmoidal_weight: The mass at which half are reached, and `sigmoidal_sigma` the logit's slope in log mass.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    rows: tuple[tuple[int, int], ...] = eqx.field(static=True, repr=False)
    kinds: tuple[str, ...] = eqx.field(static=True, repr=False)
    mesh: Float[EitherArray, " gears"] | None = positive(None, array=True)
    knife_edge_size: BySetting = positive(None, array=True)
    l50: BySetting = positive(None, array=True)
    selection_range: BySetting = positive(None, array=True)
    l50_right: BySetting = positive(None, array=True)
    selection_range_right: BySetting = positive(None, array=True)
    sigmoidal_weight: BySetting = positive(None, array=True)
    sigmoidal_sigma: BySetting = nonnegative(None, array=True)
    _first_edges: BySetting = eqx.field(default=None, repr=False)
    """`knife_edge_size` as it was loaded."""

    def using(self, setting: str) -> np.ndarray:
        """The numbers of the rows that have a setting."""
        return np.flatnonzero(np.isin(self.kinds, SETTINGS[setting]))

    def curves(
        self, grid: Grid, at_points: bool, a: Float[Array, " species"], b: Float[Array, " species"]
    ) -> Float[Array, "rows bins"]:
        """The share of each bin that each row reaches, where mass is a times length to the power b."""
        gear, species = np.array(self.rows, int).reshape(-1, 2).T
        # A wider mesh takes a fish as the given one takes a shorter fish.
        mesh = jnp.ones(len(self.names)) if self.mesh is None else jnp.asarray(self.mesh)
        sizes = grid.sizes[None] / (mesh[gear] ** b[species])[:, None]
        lengths, shares = (sizes / a[species, None]) ** (1 / b[species, None]), jnp.ones_like(sizes)
        if self.knife_edge_size is not None:
            rows, edge = self.using("knife_edge_size"), self.knife_edge_size
            edge = edge * self._to_whole_bins(grid) if at_points else edge
            shares = shares.at[rows].set(Grid(sizes[rows], grid.width).share_above(edge[:, None]))
        sides = (
            ("l50", self.l50, self.selection_range, 1),
            ("l50_right", self.l50_right, self.selection_range_right, -1),
        )
        for setting, half, spread, sign in sides:
            if half is not None and spread is not None:
                logit = sign * _QUARTILES * (lengths[rows := self.using(setting)] - half[:, None]) / spread[:, None]
                shares = shares.at[rows].set(shares[rows] * jax.nn.sigmoid(logit))
        if self.sigmoidal_weight is not None and self.sigmoidal_sigma is not None:
            logs = jnp.log(sizes[rows := self.using("sigmoidal_weight")] / self.sigmoidal_weight[:, None])
            shares = shares.at[rows].set(jax.nn.sigmoid(self.sigmoidal_sigma[:, None] * logs))
        return shares

    def _to_whole_bins(self, grid: Grid) -> Float[Array, " edges"]:
        """mizer fishes the whole of each bin whose point is at the edge or above it.

        This factor makes that so for the edges as they were loaded. From there an edge slides, and so has a slope.
        """
        assert self._first_edges is not None
        bins = jnp.log(self._first_edges / grid.sizes[0]) / grid.width
        return jax.lax.stop_gradient(jnp.exp((jnp.ceil(bins - 1e-9) - bins - 0.5) * grid.width))

    def by_gear(self, values: Float[Array, "rows bins"], species: int) -> Float[Array, "gears species bins"]:
        """Values by row, with 0 where a gear does not take a species."""
        table = jnp.zeros((len(self.names), species, values.shape[-1]))
        return table.at[tuple(np.array(self.rows, int).reshape(-1, 2).T)].add(values)
