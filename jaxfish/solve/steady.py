"""The steady state of a stock's ODE under a fishery."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxfish.core.interfaces import Fishery, Own, State, Stock
from jaxfish.core.maths import precision
from jaxfish.core.tracing import constant
from jaxfish.fisheries.constant import ConstantF
from jaxfish.numerics.modes import decays
from jaxfish.numerics.roots import held, rest_of
from jaxfish.solve import coupling

Unknowns = Float[Array, "unknowns"]


class Rest(NamedTuple):
    """A steady state, as any scheme reports it."""

    state: State
    own: Own
    values: dict[str, Array | None]
    """The arrays of an `Outcome`."""
    found: Bool[Array, ""]
    emptied: Bool[Array, ""]
    details: PyTree = None
    """Whatever else the scheme needs to judge stability."""


class Coordinates:
    """A steady state's unknowns as one vector: the logs of the stock's state, then the fishery's own."""

    def __init__(self, stock: Stock, own: Own) -> None:
        self.scale, self._state = ravel_pytree(coupling.scale_of(stock))
        flat, self._own = ravel_pytree(own)
        self.count = len(self.scale)
        # A share of the stock's scale so small that what lies there, and still falls, has died out.
        self.log_dead = 2 * math.log(precision().eps)
        self.floor = jnp.concatenate([jnp.full(self.count, self.log_dead), jnp.full(len(flat), -jnp.inf)])

    def pack(self, state: State, own: Own) -> Unknowns:
        logs = jnp.maximum(jnp.log(ravel_pytree(state)[0] / self.scale), self.log_dead)
        return jnp.concatenate([logs, ravel_pytree(own)[0]])

    def unpack(self, y: Unknowns, dead: ArrayLike = False) -> tuple[State, Own]:
        dead = jnp.broadcast_to(dead, y.shape)[: self.count]
        amounts = jnp.where(dead, 0.0, self.scale * jnp.exp(y[: self.count]))
        return self._state(amounts), self._own(self.of_fishery(y))

    def of_fishery(self, y: Unknowns) -> Float[Array, " own"]:
        """After an empty slice of joined arrays, jaxlib 0.10 on one core can fail to compile LAPACK calls."""
        return y[self.count :] if len(y) > self.count else jnp.zeros(0)

    def flow(self, stock: Stock, fishery: Fishery, y: Unknowns) -> Unknowns:
        state, own = self.unpack(y)
        now = coupling.meet(stock, fishery, jnp.zeros(()), state, own)
        growth = ravel_pytree(now.change)[0] / ravel_pytree(state)[0]
        return jnp.concatenate([growth, ravel_pytree(fishery.residual(own, now.view))[0]])


def _closed_form(stock: Stock, fishery: Fishery) -> tuple[State, Bool[Array, ""]] | None:
    f = fishery.fixed_mortality(coupling.unfished_view(stock, stock.guess()))
    state = None if f is None else stock.steady(f)
    return None if state is None else (state, jnp.asarray(True))


def _search(stock: Stock, fishery: Fishery, start: State) -> tuple[State, Bool[Array, ""], Own]:
    own = fishery.start(coupling.unfished_view(stock, start), None)
    axes = Coordinates(stock, own)
    flow, fixed = (functools.partial(axes.flow, *models) for models in ((stock, fishery), constant((stock, fishery))))
    y, dead, found = rest_of(flow, fixed, axes.pack(*constant((start, own))), axes.floor)
    state, own = axes.unpack(y, dead)
    return state, found, own


def unfished(stock: Stock) -> tuple[State, Bool[Array, ""]]:
    return _closed_form(stock, ConstantF(0.0)) or _search(stock, ConstantF(0.0), stock.guess())[:2]


def steady(stock: Stock, fishery: Fishery) -> Rest:
    if known := _closed_form(stock, fishery):
        (state, found), own = known, None
    else:
        # Exactly unfished can be a point of rest that the least loss would leave, as under balanced harvesting.
        state, found, own = _search(stock, fishery, jax.tree.map(lambda leaf: 0.9999 * leaf, unfished(stock)[0]))
    now = stock, fishery, jnp.zeros(()), state, own
    return Rest(state, own, coupling.measure(*now), found, coupling.emptied_by_catch(*now))


def is_stable(stock: Stock, fishery: Fishery, rest: Rest) -> Bool[Array, ""]:
    """Whether every mode decays, and nothing that has died out could invade."""
    axes = Coordinates(stock, rest.own)
    y = axes.pack(rest.state, rest.own)
    rate = axes.flow(stock, fishery, y)
    gone = y <= axes.floor
    jacobian = jax.jacfwd(held(lambda y: axes.flow(stock, fishery, y), gone, y))(y)
    return decays(jacobian) & jnp.all(~gone | (rate <= math.sqrt(precision().eps)))
