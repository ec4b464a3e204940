"""The stock-recruit curve that a size stock's steady states trace out as it is fished down."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxfish.core.domains import NONNEGATIVE, POSITIVE, listed, single
from jaxfish.core.interfaces import Stock
from jaxfish.core.results import Result
from jaxfish.core.selectivity import KnifeEdge
from jaxfish.core.status import Status
from jaxfish.fisheries.constant import ConstantF
from jaxfish.numerics.roots import bisect
from jaxfish.sizes.life_history import checked_size_stock, cohort
from jaxfish.stocks.size.stock import SizeStock

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels


class StockRecruit(Result):
    """One steady state for each F.

    Attributes:
        size: The body mass at which recruits are counted, in grams.
        f: F on the fish above that size.
        spawning_biomass: The total spawning biomass.
        recruits: The fish per year that reach that size.
    """

    size: Array
    f: Array
    spawning_biomass: Array
    recruits: Array

    def _summary(self) -> str:
        best = self.recruits.argmax()
        return f"most recruits={self.recruits[best]:.6g}, at spawning_biomass={self.spawning_biomass[best]:.6g}"

    def to_frame(self) -> "pd.DataFrame":
        """One row for each F."""
        return self._frame(["point"], self._fields("f", "spawning_biomass", "recruits"))

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Recruits against spawning biomass."""
        return self._figures().plot_stock_recruit(self, ax=ax)


def stock_recruit(stock: Stock, f: ArrayLike | None = None, *, size: ArrayLike = 1.0) -> StockRecruit:
    """Recruits of `size` grams against spawning biomass, as F rises on the fish above that size.

    By default there are 41 values of F, from 0 to where a thousandth of the spawners is left.
    """
    stock, entry = checked_size_stock(stock, "stock_recruit"), single("size", size, POSITIVE)
    stock.check(ConstantF(1.0, KnifeEdge(entry)))
    return _stock_recruit(stock, None if f is None else listed("f", f, NONNEGATIVE), entry)


@eqx.filter_jit
def _stock_recruit(stock: SizeStock, f: Float[Array, " levels"] | None, size: Scalar) -> StockRecruit:
    @jax.jit
    def point(f: Array) -> tuple[Array, Array, Status]:
        life = cohort(stock, ConstantF(f, KnifeEdge(size)))
        return life.spawning_biomass, life.recruits(size), life.status

    if f is None:
        least = 1e-3 * point(jnp.zeros(()))[0]
        f = jnp.linspace(0, jnp.exp(bisect(lambda log_f: point(jnp.exp(log_f))[0] < least, -5.0, 5.0, 10)[1]), 41)
    spawners, recruits, each = jax.lax.map(point, f)
    status = Status.first(bad_input=(each == "bad_input").any(), not_converged=~each.ok.all())
    return StockRecruit(size, f, spawners, recruits, status=status)
