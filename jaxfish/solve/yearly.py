"""The steady state of a stock with a `turn_year`: the state at the start of a year that the next year starts in too.

The stock's `steady` is not asked, since it may be inherited from a model that has no such event. A fishery's own state
repeats from year to year too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Scalar

from jaxfish.core.interfaces import Fishery, Own, State, Stock
from jaxfish.core.maths import precision
from jaxfish.core.tracing import constant
from jaxfish.fisheries.constant import ConstantF
from jaxfish.numerics.modes import shrinks
from jaxfish.numerics.roots import rest_of
from jaxfish.solve import coupling
from jaxfish.solve.fixed_steps import runge_kutta
from jaxfish.solve.quota_year import speed
from jaxfish.solve.steady import Coordinates, Rest

_STEPS = 128  # The year's error is then 3e-11 Z^5, for a total mortality of Z a year.
_RATES = ("mortality", "yield_rate", "production", "effort")


class _Year(NamedTuple):
    end: State
    """Before the year turns."""
    own: Own
    means: dict[str, Array]
    """Of each rate, over the year. The mean yield is the year's catch."""


def _year(stock: Stock, fishery: Fishery, state: State, own: Own, steps: int = _STEPS) -> _Year:
    scale = coupling.scale_of(stock)

    def field(t: Scalar, y: _Year) -> _Year:
        state = coupling.without_overdraft(y.end, scale)
        values, now = coupling.measure(stock, fishery, t, state, y.own), coupling.meet(stock, fishery, t, state, y.own)
        return _Year(now.change, fishery.residual(y.own, now.view), {name: values[name] for name in _RATES})

    shapes = jax.eval_shape(field, jnp.zeros(()), _Year(state, own, {})).means
    first = _Year(state, own, jax.tree.map(lambda shape: jnp.zeros(shape.shape), shapes))
    end, own, means = jax.lax.scan(lambda y, _: (runge_kutta(field, y, 1 / steps), None), first, length=steps)[0]
    kept = jax.tree.map(lambda leaf: jnp.where(leaf < 0, 0.0, leaf), end)
    return _Year(kept, own, means | {"yield_rate": means["yield_rate"] - (stock.biomass(kept) - stock.biomass(end))})


def _next(stock: Stock, fishery: Fishery, state: State, own: Own) -> tuple[Float[Array, "states"], Float[Array, "own"]]:
    year = _year(stock, fishery, state, own)
    return ravel_pytree(stock.turn_year(year.end))[0], ravel_pytree(year.own)[0]


def _closed_form(stock: Stock, fishery: Fishery) -> State | None:
    f = fishery.fixed_mortality(coupling.unfished_view(stock, stock.guess()))
    return None if f is None else stock._steady_year(f)


def _search(stock: Stock, fishery: Fishery, start: State) -> tuple[State, Own, Bool[Array, ""]]:
    own = fishery.start(coupling.unfished_view(stock, start), None)
    axes = Coordinates(stock, own)

    def log_growth(stock: Stock, fishery: Fishery, y: Float[Array, "states"]) -> Float[Array, "states"]:
        (state, own), logs, last = _next(stock, fishery, *axes.unpack(y)), y[: axes.count], axes.of_fishery(y)
        return jnp.append(jnp.log(state / (axes.scale * jnp.exp(logs)) + precision().eps), own - last)

    flow, fixed = (functools.partial(log_growth, *models) for models in ((stock, fishery), constant((stock, fishery))))
    y, dead, found = rest_of(flow, fixed, axes.pack(*constant((start, own))), axes.floor)
    # An age that is fed only by ages which have died out comes to rest just above the floor.
    return *axes.unpack(y, dead | (y < 0.75 * axes.log_dead)), found


def _is_accurate(stock: Stock, fishery: Fishery, state: State, own: Own = None) -> Bool[Array, ""]:
    """Whether half the steps give nearly the same year. Their error is 16 times as large."""
    stock, fishery, state, own = constant((stock, fishery, state, own))
    years = (_year(stock, fishery, state, own, steps) for steps in (_STEPS, _STEPS // 2))
    fine, rough = (ravel_pytree((stock.turn_year(end), means["yield_rate"]))[0] for end, _, means in years)
    scale = ravel_pytree((usual := coupling.scale_of(stock), stock.biomass(usual)))[0]
    return jnp.all(jnp.abs(fine - rough) <= max(1e-5, 1e3 * precision().eps) * (fine + 1e-3 * scale))


def _is_stable_step(stock: Stock) -> Bool[Array, ""]:
    """Steps far too long empty the stock at either length, so the two would agree."""
    usual, unravel = ravel_pytree(coupling.scale_of(stock))

    def field(y: Float[Array, "states"]) -> Float[Array, "states"]:
        return ravel_pytree(coupling.meet(constant(stock), ConstantF(0.0), jnp.zeros(()), unravel(y), None).change)[0]

    return speed(field, usual, usual) < 2 * _STEPS


def unfished(stock: Stock) -> tuple[State, Bool[Array, ""]]:
    if (state := _closed_form(stock, ConstantF(0.0))) is not None:
        return state, jnp.asarray(True)
    state, _, found = _search(stock, ConstantF(0.0), stock.guess())
    return state, found & _is_stable_step(stock) & _is_accurate(stock, ConstantF(0.0), state)


def steady(stock: Stock, fishery: Fishery) -> Rest:
    if (state := _closed_form(stock, fishery)) is not None:
        own, found = None, jnp.asarray(True)
    else:
        state, own, found = _search(stock, fishery, unfished(stock)[0])
    t, (end, _, means) = jnp.zeros(()), _year(stock, fishery, state, own)
    emptied = coupling.emptied_by_catch(stock, fishery, t, end, own)
    values = coupling.measure(stock, fishery, t, state, own) | means
    found &= _is_stable_step(stock)
    return Rest(state, own, values, found & (emptied | _is_accurate(stock, fishery, state, own)), emptied)


def is_stable(stock: Stock, fishery: Fishery, rest: Rest) -> Bool[Array, ""]:
    """Whether every mode of the yearly map shrinks. What has died out is tried as a remnant, which might invade."""
    axes, unravel = Coordinates(stock, rest.own), ravel_pytree(rest.state)[1]

    def later(y: Float[Array, "unknowns"]) -> Float[Array, "unknowns"]:
        state, own = _next(stock, fishery, unravel(y[: axes.count] * axes.scale), axes.unpack(y)[1])
        return jnp.append(state / axes.scale, own)

    y = axes.pack(rest.state, rest.own)
    return shrinks(jax.jacfwd(later)(jnp.append(jnp.exp(y[: axes.count]), axes.of_fishery(y))))
