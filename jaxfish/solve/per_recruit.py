"""Curves per recruit and their reference points, whether the fish have sizes or ages."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxfish.core.results import Result
from jaxfish.numerics.roots import bisect, differentiable_root

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

SCANNED = np.append(0.0, np.geomspace(1e-3, 1e3, 63))


class PerRecruit(Result):
    """Curves over F, and reference points. A point that is not reached is infinite.

    A recruit is an egg on a size stock, and a fish of the first age on one with ages.

    Attributes:
        f: The F, on fully selected fish, of each point on the curves.
        yield_per_recruit: The yield from one recruit, in grams, or in the unit of the weights at age.
        spawners_per_recruit: Spawning biomass for each recruit a year.
        spawning_share: Spawners per recruit, over their unfished value.
        yield_rate: The steady yield per year, with recruitment following the spawners.
        f_01: The F at which the slope of yield per recruit is a tenth of its slope at zero.
        f_max: The F at which yield per recruit peaks.
        f_spr: The F at which the spawning share falls to the one asked for.
        f_msy: The F at which the steady yield peaks.
        msy: The yield at that peak. Without a peak, it is the yield at `f_resolved`.
        f_resolved: The greatest F that the grid resolves. No peak is sought beyond it. More bins raise it.
            With ages it is infinite.
    """

    f: Array
    yield_per_recruit: Array
    spawners_per_recruit: Array
    spawning_share: Array
    yield_rate: Array
    f_01: Array
    f_max: Array
    f_spr: Array
    f_msy: Array
    msy: Array
    f_resolved: Array

    def _summary(self) -> str:
        return self._listed("f_01", "f_max", "f_spr", "f_msy", "msy", "f_resolved")

    def to_frame(self) -> "pd.DataFrame":
        """The curves, with one row for each F."""
        names = ("f", "yield_per_recruit", "spawners_per_recruit", "spawning_share", "yield_rate")
        return self._frame(["point"], self._fields(*names))

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The curves, with the reference points marked."""
        return self._figures().plot_per_recruit(self, ax=ax)


def first_zero(curve: Callable[[Array], Array], most: Scalar | float = jnp.inf) -> Array:
    """The least F, up to `most`, at which a curve falls to zero."""
    scanned = jnp.asarray(SCANNED)
    passed = (jax.vmap(curve)(scanned) <= 0) & (scanned <= most)
    i, inner = jnp.argmax(passed), passed.any() & ~passed[0]
    root = bisect(lambda f: curve(f) <= 0, scanned[jnp.maximum(i - 1, 0)], scanned[i], halvings=45)[0]
    root = differentiable_root(lambda f: jnp.where(inner, curve(f), f - root), root)
    return jnp.where(passed.any(), root, jnp.inf)


def reference_points(
    caught: Callable[[Array], Array],
    spawners: Callable[[Scalar | float], Array],
    share: Array,
    most: Scalar | float = jnp.inf,
) -> Float[Array, "3"]:
    """F0.1, Fmax and the F that leaves a share of the spawners, from the yield and the spawners per recruit."""
    slope = jax.grad(caught)
    return jnp.array(
        [
            first_zero(lambda f: slope(f) - 0.1 * slope(jnp.zeros(()))),
            first_zero(slope, most),
            first_zero(lambda f: spawners(f) - share * spawners(0.0)),
        ]
    )


def spanning(points: Float[Array, " points"]) -> Float[Array, "101"]:
    """Values of F that span the reference points, of which F0.1 is the first."""
    return jnp.linspace(0, jnp.clip(1.5 * jnp.where(jnp.isfinite(points), points, 0).max(), 3 * points[0], 1e3), 101)
