"""The time step of every size stock, as a diffrax solver.

It is the modified Patankar-Runge-Kutta method of second order. Each of its two stages is implicit in the numbers,
with rates per fish held fixed. At any step length it keeps numbers positive, accounts for every fish, and has the
steady states of the equations.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.interfaces import Own
from jaxfish.core.maths import tiny
from jaxfish.stocks.size.transport import Transport


class Census(NamedTuple):
    numbers: Array
    caught: Array
    """The number caught so far in each bin."""
    own: Own
    """The part of the fishery's state that flows."""


class Flows(NamedTuple):
    transport: Transport
    own: Own
    """The rate of change of the fishery's state."""
    numbers: Array


class TransportTerm(diffrax.AbstractTerm):
    """A size stock's equations, in the form that `Patankar` needs. Any other solver can take them too."""

    flows: Callable[[Any, Census, Any], Flows]

    def vf(self, t: Any, y: Census, args: Any) -> Flows:
        return self.flows(t, y, args)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Flows, control: Any) -> Census:
        change = Census(vf.transport.change(vf.numbers), vf.transport.fishing * vf.numbers, vf.own)
        return jax.tree.map(lambda rate: control * rate, change)


def _moved(y: Census, transport: Transport, own: Own, dt: Any) -> Census:
    numbers = transport.implicit(y.numbers, dt)
    return Census(
        numbers, y.caught + dt * transport.fishing * numbers, jax.tree.map(lambda x, v: x + dt * v, y.own, own)
    )


class Patankar(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation  # pyright: ignore[reportIncompatibleVariableOverride]

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Census, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Census, args: Any) -> Census:
        return terms.vf_prod(t0, y0, args, 1.0)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Census, args: Any, solver_state: Any, made_jump: Any) -> Any:
        dt, first = terms.contr(t0, t1), terms.vf(t0, y0, args)
        rough = _moved(y0, first.transport, first.own, dt)
        second = terms.vf(t1, rough, args)
        # The first stage's flows were those of the starting numbers, so its rates per fish are reweighted.
        weight = (y0.numbers + tiny()) / (rough.numbers + tiny())
        early = Transport(first.transport.entry, *(weight * rate for rate in first.transport[1:]))
        mean = jax.tree.map(lambda a, b: (a + b) / 2, (early, first.own), (second.transport, second.own))
        y1 = _moved(y0, mean[0], mean[1], dt)
        return y1, jax.tree.map(jnp.subtract, y1, rough), {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def first_order_step(
    terms: TransportTerm, dt: Any, y0: Census, args: Any, adjusted: Callable[..., Transport]
) -> Census:
    """The first stage alone, with its rates `adjusted` for the step's length."""
    flows = terms.vf(jnp.zeros(()), y0, args)
    return _moved(y0, adjusted(flows.transport, dt), flows.own, dt)


class LongestFirst(diffrax.PIDController):
    """Tries `dtmax` first. Giving that to diffrax as `dt0` would add a check that calls back to the host."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        return super().init(terms, t0, t1, y0, self.dtmax, args, func, error_order)


class Controller(LongestFirst):
    """Judges each bin's error against its numbers, plus its share of a stock as depleted as this one."""

    unfished: Array = eqx.field(kw_only=True, default=None)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: Any, y1_candidate: Any, args: Any, y_error: Any, *rest: Any
    ) -> Any:
        numbers = jnp.maximum(y0.numbers, y1_candidate.numbers)
        scale = numbers + self.unfished * (numbers / self.unfished).max() + tiny()
        worst = jnp.max(jnp.array([jnp.abs(x).max() for x in jax.tree.leaves((y_error.numbers / scale, y_error.own))]))
        return super().adapt_step_size(t0, t1, jnp.zeros(()), jnp.zeros(()), args, worst, *rest)
