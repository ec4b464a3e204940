"""What `optimize` can maximize: a rate at a steady state, or its present value over a run."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.domains import nonnegative
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.interfaces import Fishery, Stock
from jaxfish.core.maths import divide, exprel
from jaxfish.core.model import Model
from jaxfish.core.results import Equilibrium, Outcome, Trajectory
from jaxfish.core.tracing import is_traced
from jaxfish.fisheries.prices import Cost, Price
from jaxfish.numerics.trials import Scalar
from jaxfish.solve import coupling

_LEAST_PERIODS, _MOST_PERIODS = 48, 2000


def effort_of(stock: Stock, fishery: Fishery, effort: Array | None, mortality: Array, biomass: Array) -> Array:
    """The effort in use, or that which this F takes on a stock with one compartment."""
    if effort is not None:
        return effort
    if biomass.size != 1:
        raise InputError(
            f"{type(fishery).__name__} does not say what effort it takes to fish several "
            "compartments, so its cost is unknown. Use ConstantEffort, or write your own objective."
        )
    return divide(mortality, coupling.view_at(stock, biomass).catchability)


def profit(steady: Equilibrium, price: Price, cost: Cost) -> Array:
    """Revenue less cost, per year."""
    effort = effort_of(steady.stock, steady.fishery, steady.effort, steady.mortality, steady.biomass)
    return price(steady.yield_rate) - cost(effort)


class _Objective(Model):
    """Yield or, with a price and a cost, profit. `discount` is None at a steady state."""

    price: Price | None
    cost: Cost | None
    discount: Scalar | None = nonnegative(None)

    def __call__(self, result: Any) -> Scalar:
        if self.discount is not None:
            return self._present_value(result, self.discount)
        return profit(result, self.price, self.cost) if self.price and self.cost else result.yield_rate.sum()

    def _present_value(self, run: Trajectory, discount: Scalar) -> Scalar:
        """Each period spans two saves, and its effort is read at the middle one."""
        start, length = run.times[:-1:2], jnp.diff(run.times[::2])
        rates = jax.vmap(jnp.divide)(jnp.diff(run.catch[::2], axis=0), length)
        if self.price and self.cost:
            middle = jax.tree.map(lambda x: x[1::2], (run.times, run.effort, run.mortality, run.biomass))
            effort = jax.vmap(lambda t, *now: effort_of(run._stock_at(t), run.fishery, *now))(*middle)
            gain = jax.vmap(self.price.__call__)(rates) - jax.vmap(self.cost.__call__)(effort)
        else:
            gain = jax.vmap(jnp.sum)(rates)
        return (gain * length * jnp.exp(-discount * start) * exprel(-discount * length)).sum()


def save_step(fishery: Fishery, years: float, forced: bool = False) -> float:
    """Half of a period. Periods are short, and each jump in F falls between two where that can be arranged."""
    with jax.ensure_compile_time_eval():
        jumps = fishery.jumps()
    if is_traced(jumps):
        raise InputError(f"The times of {type(fishery).__name__} set the shape of the run, so they cannot be traced.")
    jumps = np.append([] if jumps is None else jumps, [1.0] * forced)
    parts = math.lcm(*(Fraction(t / years).limit_denominator(_MOST_PERIODS).denominator for t in jumps if t < years))
    parts = min(parts, _MOST_PERIODS)
    return years / (2 * parts * math.ceil(max(_LEAST_PERIODS, 2 * years) / parts))


def objective_function(
    pair: tuple[Stock, Fishery],
    objective: str | Callable[[Outcome], Array],
    price: Any,
    cost: Any,
    discount: Scalar | None,
) -> Callable[[Outcome], Array]:
    """`discount` is None at a steady state."""
    if not callable(objective):
        require_choice("objective", objective, ("yield", "profit"))
    if objective != "profit" and (price is not None or cost is not None):
        raise InputError('price and cost count only with objective="profit". Set it, or leave them out.')
    if objective == "profit" and (price is None or cost is None):
        raise InputError('objective="profit" needs price (per unit of biomass) and cost (per unit of effort).')
    if callable(objective):
        if is_traced(discount) or discount:
            raise InputError("discount does not act on your own objective. Discount within it, by the run's times.")
        return objective
    price, cost = (None, None) if price is None else coupling.checked_market(pair[0], price, cost, pair[1])
    return _Objective(price, cost, discount)
