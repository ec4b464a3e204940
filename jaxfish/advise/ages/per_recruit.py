"""Yield and spawners per recruit, by age."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxfish.core.domains import NONNEGATIVE, SHARE, OfSize, listed, single
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Fishery, Stock
from jaxfish.core.labels import Given
from jaxfish.core.limits import require_size
from jaxfish.core.maths import all_nan_where
from jaxfish.core.status import Status
from jaxfish.fisheries.constant import ConstantF
from jaxfish.solve import coupling
from jaxfish.solve.per_recruit import PerRecruit, first_zero, reference_points, spanning
from jaxfish.stocks.age_structured import AgeStructured, ByAge, caught


def checked_gear(stock: Stock, selectivity: Given | OfSize | None, verb: str) -> Fishery:
    """The fishery at an F of 1."""
    if not isinstance(stock, AgeStructured):
        raise InputError(f"{verb} needs an AgeStructured or an assessment by age, but has a {type(stock).__name__}.")
    return coupling.checked_pair(stock, ConstantF(1.0, selectivity))[1]


def pattern_of(stock: AgeStructured, gear: Fishery) -> ByAge:
    return jnp.asarray(gear.fixed_mortality(coupling.unfished_view(stock, stock.guess())))


def per_recruit(
    stock: AgeStructured,
    selectivity: Given | OfSize | None = None,
    *,
    f: ArrayLike | None = None,
    spawning_share: ArrayLike = 0.4,
) -> PerRecruit:
    """Yield and spawners per recruit, with F0.1, Fmax, F at a share of unfished spawners, and Fmsy without noise.

    Args:
        stock: An `AgeStructured`, or an assessment by age.
        selectivity: As for `ConstantF`. By default it is the stock's own, under which an assessment's F is Fbar.
        f: Where to give the curves. The default is 101 values that span the reference points.
        spawning_share: The share of unfished spawners per recruit that sets `f_spr`.
    """
    stock = getattr(stock, "stock", None) or stock
    gear, rates = checked_gear(stock, selectivity, "per_recruit"), None if f is None else listed("f", f, NONNEGATIVE)
    require_size("array values", {"values of f": 1 if rates is None else np.size(rates), "ages": len(stock.ages)})
    return _per_recruit(stock, gear, rates, single("spawning_share", spawning_share, SHARE))


@eqx.filter_jit
def _per_recruit(stock: AgeStructured, gear: Fishery, f: Float[Array, " levels"] | None, share: Array) -> PerRecruit:
    pattern = pattern_of(stock, gear)

    def landed(f: Scalar) -> Scalar:
        return (stock.weight * caught(stock.per_recruit(f * pattern), f * pattern, stock.natural_mortality)).sum()

    def spawners(f: Scalar | float) -> Scalar:
        return stock.spawners(stock.per_recruit(f * pattern), f * pattern)

    def steady_yield(f: Scalar) -> Scalar:
        return stock.steady_recruits(f * pattern) * landed(f)

    points = reference_points(landed, spawners, share)
    if stock.recruitment == "hockey-stick":  # The yield may peak at the edge of a collapse, where it has no slope.
        f_msy = jnp.minimum(points[1], first_zero(lambda f: stock.recruits * spawners(f) / stock._scale - 1))
        msy = stock.recruits * landed(jnp.minimum(f_msy, 1e3))
    else:
        f_msy = first_zero(jax.grad(steady_yield))
        msy = steady_yield(jnp.minimum(f_msy, 1e3))
    f = spanning(jnp.append(points, f_msy)) if f is None else f
    valid = coupling.valid(stock, gear) & SHARE.contains(share) & NONNEGATIVE.contains(f).all() & pattern.any()
    status = Status.first(bad_input=~valid, collapsed=stock.steady_recruits(0.0) == 0)
    each, yields = jax.vmap(spawners)(f), jax.vmap(steady_yield)(f)
    values = jax.vmap(landed)(f), each, each / spawners(0.0), yields, *points, f_msy, msy, jnp.asarray(jnp.inf)
    return PerRecruit(f, *all_nan_where(values, ~valid), status=status)
