"""Yield and spawners per recruit, the reference points that follow from them, and the yield surface."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxfish.advise.ages import per_recruit as by_age
from jaxfish.core.domains import NONNEGATIVE, SHARE, OfSize, listed, single
from jaxfish.core.interfaces import Fishery, Stock
from jaxfish.core.labels import Given
from jaxfish.core.limits import require_size
from jaxfish.core.maths import all_nan_where, divide
from jaxfish.core.results import Result
from jaxfish.core.selectivity import KnifeEdge
from jaxfish.core.status import Status
from jaxfish.fisheries.constant import ConstantF
from jaxfish.sizes.life_history import checked_size_stock, cohort
from jaxfish.solve import coupling
from jaxfish.solve.equilibrium import equilibrium
from jaxfish.solve.per_recruit import SCANNED, PerRecruit, first_zero, reference_points, spanning
from jaxfish.solve.renewal import recruits_for
from jaxfish.stocks.age_structured import AgeStructured
from jaxfish.stocks.size.stock import SizeStock

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels


def per_recruit(
    stock: Stock,
    selectivity: Given | OfSize | None = None,
    *,
    f: ArrayLike | None = None,
    spawning_share: ArrayLike = 0.4,
) -> PerRecruit:
    """Yield and spawners per recruit, with F0.1, Fmax, F at a share of spawners, and Fmsy.

    Args:
        stock: A stock with sizes, such as a `SizeStructured`.
        selectivity: As for `ConstantF`. The default fishes all sizes, eggs too.
        f: Where to give the curves. The default is 101 values that span the reference points.
        spawning_share: The share of unfished spawners per recruit that sets `f_spr`.
    """
    if isinstance(stock, AgeStructured):
        return by_age.per_recruit(stock, selectivity, f=f, spawning_share=spawning_share)
    stock = checked_size_stock(stock, "per_recruit", fixed_rates=True)
    gear = coupling.checked_pair(stock, ConstantF(1.0, selectivity))[1]
    rates = None if f is None else listed("f", f, NONNEGATIVE)
    require_size("array values", {"values of f": 1 if rates is None else np.size(rates), "bins": stock.bins})
    return _per_recruit(stock, gear, rates, single("spawning_share", spawning_share, SHARE))


@eqx.filter_jit
def _per_recruit(given: SizeStock, gear: Fishery, f: Float[Array, " levels"] | None, target: Scalar) -> PerRecruit:
    stock = given.prepared()
    rates = stock.rates(stock.guess())
    selected = gear.fixed_mortality(coupling.unfished_view(stock, stock.guess()))
    assert selected is not None

    def numbers(f: Scalar | float) -> Array:
        return stock.per_recruit(rates, f * selected)

    def caught(f: Array) -> Array:
        return f * (selected * stock.biomass(numbers(f))).sum()

    def spawners(f: Scalar | float) -> Array:
        return stock.spawning_biomass(numbers(f)).sum()

    def steady_yield(f: Array) -> Array:
        eggs, found = recruits_for(stock, numbers(f))
        return all_nan_where(eggs * caught(f), ~found)

    def resolved(f: Array) -> Array:
        """Whether the fish caught mostly outlive their bin. If not, the grid can make a false peak."""
        catch = selected * stock.biomass(numbers(f))
        return divide((catch * jnp.minimum(f * selected * stock.width / rates.growth, 2.0)).sum(), catch.sum()) < 1

    most = jnp.max(jnp.where(jnp.cumsum(~jax.vmap(resolved)(jnp.asarray(SCANNED))) == 0, SCANNED, SCANNED[1]))
    points = jnp.append(reference_points(caught, spawners, target, most), first_zero(jax.grad(steady_yield), most))
    f = spanning(points) if f is None else f
    yields = jax.vmap(steady_yield)(jnp.append(f, jnp.minimum(points[-1], most)))
    each = jax.vmap(spawners)(f)
    valid = coupling.valid(stock, gear) & SHARE.contains(target) & NONNEGATIVE.contains(f).all() & selected.any()
    status = Status.first(bad_input=~valid, not_converged=jnp.isnan(yields).any())
    values = jax.vmap(caught)(f), each, each / spawners(0.0), yields[:-1], *points, yields[-1], most
    return PerRecruit(f, *all_nan_where(values, ~status.ok), status=status)


class YieldSurface(Result):
    """Steady states over the age at entry and F. The last two arrays are shaped (ages, f).

    Attributes:
        f: The F on fish above the age at entry.
        ages: Ages at entry, in years.
        sizes: The unfished body mass at each of those ages.
        yield_rate: Catch per year.
        spawning_biomass: The total spawning biomass.
    """

    f: Array
    ages: Array
    sizes: Array
    yield_rate: Array
    spawning_biomass: Array

    def _summary(self) -> str:
        age, f = np.unravel_index(np.argmax(self.yield_rate), self.yield_rate.shape)
        return f"greatest yield_rate={self.yield_rate[age, f]:.6g} at age {self.ages[age]:.4g} and f={self.f[f]:.4g}"

    def to_frame(self) -> "pd.DataFrame":
        """One row for each age and F."""
        axes = {"age": self.ages, "size": self.sizes, "f": self.f[..., None, :]}
        return self._frame(["age", "f"], axes | self._fields("yield_rate", "spawning_biomass"))

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Contours of yield."""
        return self._figures().plot_yield_surface(self, ax=ax)


def yield_surface(stock: Stock, f: ArrayLike, ages: ArrayLike) -> YieldSurface:
    """The steady yield of a size stock for each F, with a knife edge at the unfished mass of each age at entry."""
    stock = checked_size_stock(stock, "yield_surface")
    rates, entries = listed("f", f, NONNEGATIVE), listed("ages", ages, NONNEGATIVE)
    require_size("grid points", {"values of f": len(rates), "ages": len(entries)})
    require_size("array values", {"values of f": len(rates), "bins": stock.bins})
    return _yield_surface(stock, rates, entries)


@eqx.filter_jit
def _yield_surface(stock: SizeStock, f: Array, ages: Array) -> YieldSurface:
    def totals(size: Array, f: Array) -> tuple[Array, Array, Status]:
        steady = equilibrium(stock, ConstantF(f, KnifeEdge(size)))
        return steady.yield_rate.sum(), steady.spawning_biomass.sum(), steady.status

    sizes = cohort(stock).size_at(ages)
    yields, spawners, each = jax.lax.map(lambda size: jax.vmap(totals, (None, 0))(size, f), sizes)
    status = Status.first(bad_input=(each == "bad_input").any() | (ages < 0).any(), not_converged=~each.ok.all())
    return YieldSurface(f, ages, sizes, yields, spawners, status=status)
