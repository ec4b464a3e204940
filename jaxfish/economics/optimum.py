"""Profit, and the steady harvest that gives the greatest present value of it."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxfish.core.domains import NONNEGATIVE, POSITIVE, single
from jaxfish.core.interfaces import Stock
from jaxfish.core.maths import nan_where, tiny
from jaxfish.fisheries.constant import ConstantEffort
from jaxfish.fisheries.prices import Cost, Price
from jaxfish.harvest.objectives import profit
from jaxfish.harvest.optimum import Optimum
from jaxfish.numerics.roots import bisect, differentiable_root
from jaxfish.solve import coupling
from jaxfish.solve.equilibrium import equilibrium, unfished


def economic_optimum(
    stock: Stock, *, price: ArrayLike = 1.0, cost: ArrayLike = 0.0, discount: ArrayLike = 0.0
) -> Optimum:
    """The steady effort with the greatest present value, on a stock with one compartment.

    With m(B) = price - cost / (q B) the margin on each unit caught, the best biomass solves
    (m P)' = discount m. With no discount that is maximum economic yield, and with no cost P'(B) = discount.

    Args:
        stock: The stock.
        price: The price of a unit of biomass.
        cost: The cost of a unit of effort for a year.
        discount: The continuous discount rate per year.

    The result's `value` is the profit per year. Its status is "collapsed" where extinction pays best.
    """
    coupling.require_one_compartment(coupling.checked_stock(stock), "economic_optimum")
    market = single("price", price, POSITIVE), single("cost", cost, NONNEGATIVE)
    return _economic_optimum(stock, *market, single("discount", discount, NONNEGATIVE))


@eqx.filter_jit
def _economic_optimum(stock: Stock, price: Scalar, cost: Scalar, discount: Scalar) -> Optimum:
    full = stock.biomass(unfished(stock)[0]).sum()

    def at(log_depletion: Array) -> tuple[Array, Array, Array]:
        """The margin, the production, and the catch per effort."""
        view = coupling.view_at(stock, full * jnp.exp(log_depletion))
        per_effort = (view.catchability * view.biomass).sum()
        return price - cost / per_effort, view.production.sum(), per_effort

    def gain(y: Array) -> Array:
        """What one more fish in the sea is worth beyond the interest on catching it now."""
        slope = jax.grad(lambda y: at(y)[0] * at(y)[1])(y) / (full * jnp.exp(y))
        return (slope - discount * at(y)[0]) / price

    lowest = math.log(tiny())
    root = bisect(lambda y: ~((at(y)[0] <= 0) | (gain(y) > 0)), lowest, 0.0)[0]
    idle, extinct = at(jnp.zeros(()))[0] <= 0, root == lowest
    y = differentiable_root(lambda y: jnp.where(idle | extinct, y - root, gain(y)), root)
    valid = POSITIVE.contains(price) & NONNEGATIVE.contains(cost) & NONNEGATIVE.contains(discount)
    fishery = ConstantEffort(nan_where(jnp.where(idle, 0.0, at(y)[1] / at(y)[2]), ~valid))
    steady = equilibrium(stock, fishery)
    return Optimum(fishery, profit(steady, Price(price), Cost(cost)), steady, status=steady.status)
