"""Laplace's approximation for states whose joint density is given whole, with a Hessian in the form of `band`.

Unlike a `Chain`, this allows correlated noise, correlated observations, lags and a flat prior on the first state.
It needs noise in every state. The results have exact first derivatives in the model's numbers, and no higher ones.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from jaxfish.core.tracing import change_in, choose, constant
from jaxfish.numerics.laplace import band
from jaxfish.numerics.laplace.band import Columns, Factors, Rows

_MOST_FACTORINGS = 60
_SETTLED = 1e-16  # Twice the fall that a step promises, below which the states are at their mode.
_STUCK = 0.1  # A mode that lies on a kink of the density is never reached. This is near enough to one.
_ROUNDING, _NO_GAIN = 1e-9, 1e-13
_LONGEST, _SHORTEST = 2.0, 1e-3


class Banded(eqx.Module):
    """Hidden states at a row of nodes.

    Attributes:
        length: The nodes in use. The rest are padding, to which the density must give no weight.
    """

    length: Int[Array, ""]

    @abc.abstractmethod
    def density(self, states: Rows) -> Scalar:
        """The negative log density of the states and the observations."""

    @abc.abstractmethod
    def hessian(self, states: Rows) -> Columns:
        """Of `density`."""

    def surplus(self, states: Rows) -> Scalar:
        """A part of `density` that shapes the mode, and is then taken off the result."""
        return jnp.zeros(())


class Mode(NamedTuple):
    """Where the density is highest, and the start of a search nearby."""

    states: Rows
    factors: Factors

    @classmethod
    def guessed(cls, states: Rows, further: int) -> "Mode":
        """`further` is how many nodes beyond the next have their first entry linked to a node."""
        nodes, size = states.shape
        return cls(states, Factors(jnp.zeros((nodes, 2 * size + further, size)), jnp.full((), jnp.nan, float)))


class _Point(NamedTuple):
    states: Rows
    value: Scalar
    step: Rows
    promise: Scalar


def _descend(model: Banded, start: Mode) -> tuple[_Point, Bool[Array, ""]]:
    """Newton's steps with one set of factors, for as long as they converge fast. Also, whether they could not move.

    Each costs a tenth as much as new factors do.
    """

    def attempt(state: tuple[_Point, Scalar, Bool[Array, ""]]) -> tuple[_Point, Scalar, Bool[Array, ""]]:
        now, share, _ = state
        value, gradient = jax.value_and_grad(model.density)(states := now.states - share * now.step)
        step = band.solve(start.factors, gradient, model.length)
        new = _Point(states, value, step, (gradient * step).sum())
        better = (value <= now.value - 0.1 * share * now.promise + _ROUNDING) & jnp.isfinite(new.promise)
        fast = (new.promise < 0.2 * now.promise) & (new.promise > _SETTLED)
        share = jnp.where(better, jnp.minimum(1.0, _LONGEST / jnp.abs(step).max()), share / 3)
        return choose(better, new, now), share, jnp.where(better, fast, share * _LONGEST > _SHORTEST**2)

    huge = jnp.asarray(jnp.finfo(float).max)
    first = _Point(start.states, huge, jnp.zeros_like(start.states), huge)
    usable = jnp.isfinite(start.factors.log_determinant)
    end, share, _ = jax.lax.while_loop(lambda state: state[2], attempt, (first, jnp.zeros(()), usable))
    return end, usable & (share < _SHORTEST)


def _mode(model: Banded, start: Mode) -> tuple[Mode, Scalar]:
    """And the density there, or NaN. Where the Hessian is indefinite, its diagonal is raised until it is not."""

    class Search(NamedTuple):
        mode: Mode
        value: Scalar
        damping: Scalar
        rounds: Int[Array, ""]
        done: Bool[Array, ""]

    def improve(now: Search) -> Search:
        end, stuck = _descend(model, now.mode)
        failed = (now.rounds > 0) & ~jnp.isfinite(now.mode.factors.log_determinant)
        eased = jnp.where((now.damping > 0.5) & (end.promise > 1e-3), now.damping / 8, 0.0)
        damping = jnp.where(failed, jnp.maximum(4 * now.damping, 1.0), eased)
        columns = model.hessian(end.states)
        factors = band.factorize(columns + damping * jnp.eye(columns.shape[1], columns.shape[2])[None], model.length)
        # Rounding, or a kink, can stop the steps short of `_SETTLED`.
        stalled = (now.rounds > 0) & (end.promise < _STUCK) & (stuck | (now.value - end.value < _NO_GAIN))
        done = ((end.promise < _SETTLED) | stalled) & (damping == 0) & jnp.isfinite(factors.log_determinant)
        hopeless = damping > 1e8
        rounds = jnp.where(hopeless, _MOST_FACTORINGS, now.rounds + 1)
        return Search(Mode(end.states, factors), end.value, damping, rounds, done)

    first = Search(start, jnp.full((), jnp.inf, float), jnp.zeros(()), jnp.asarray(0), jnp.asarray(False))
    last = jax.lax.while_loop(lambda now: ~now.done & (now.rounds < _MOST_FACTORINGS), improve, first)
    return last.mode, jnp.where(last.done, last.value, jnp.nan)


def laplace(model: Banded, start: Mode) -> tuple[Scalar, Mode]:
    """The negative log density with the states integrated out, and their mode, which carries no gradient.

    Half of log det H has the slopes of half of tr(H^-1 H) with the inverse held fixed, and that needs the inverse
    only where H has entries.
    """
    fixed = constant(model)
    mode, density = _mode(fixed, constant(start))
    size = mode.states.shape[1]
    inverse = band.inverse(mode.factors, fixed.length)
    inverse *= jnp.where(jnp.arange(inverse.shape[1]) < size, 0.5, 1.0)[None, :, None]

    def spread(both: tuple[Banded, Rows]) -> Scalar:
        return (inverse * both[0].hessian(both[1])).sum() - both[0].surplus(both[1])

    direct, by_state = eqx.filter_grad(spread)((fixed, mode.states))
    shift = band.solve(mode.factors, by_state, fixed.length)

    def through_mode(model: Banded) -> Scalar:
        value, slope = jax.jvp(model.density, (mode.states,), (shift,))
        return value - slope

    gradients = map(jax.tree.leaves, (direct, eqx.filter_grad(through_mode)(fixed)))
    numbers = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
    change = sum(((one + other) * number).sum() for one, other, number in zip(*gradients, numbers, strict=True))
    constants = size * fixed.length * jnp.log(2 * jnp.pi)
    value = density + (mode.factors.log_determinant - constants) / 2 - fixed.surplus(mode.states)
    return value + change_in(change), mode


def moving(model: Banded, mode: Mode) -> Rows:
    """The mode, with its first derivatives in the model's numbers."""
    factors, length = constant((mode.factors, model.length))

    def solve(_: Callable[[Rows], Rows], right: Rows) -> Rows:
        return band.solve(factors, right, length)

    # This tells JAX that the solve is its own transpose. The matrix itself would serve only second derivatives.
    pull = change_in(jax.grad(model.density)(mode.states))
    return mode.states - jax.lax.custom_linear_solve(lambda x: x, pull, solve, symmetric=True)
