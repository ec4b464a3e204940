"""Derivatives of a chain's mode and of its log determinant, by the implicit function theorem.

The mode is where a Lagrangian is stationary in the states and in a multiplier for each step. Unlike the joint density,
that never divides by the variance of the noise, which may be nearly zero.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree, Scalar

from jaxfish.core.tracing import constant
from jaxfish.numerics.laplace import riccati
from jaxfish.numerics.laplace.algebra import Matrix, Vector, jacobian
from jaxfish.numerics.laplace.chain import Chain
from jaxfish.numerics.laplace.loops import Node, at_nodes, plus, row, scan, summed, with_row
from jaxfish.numerics.laplace.riccati import Factors

Point = tuple[Vector, Vector]
"""The states, and the multiplier of each one's step."""


def _of_step(chain: Chain, step: PyTree[Array], before: Vector, multiplier: Vector) -> Scalar:
    """A step's part of the Lagrangian, but for minus the multiplier times the state."""
    noisy = multiplier[: chain.noisy]
    return multiplier @ chain.next_mean(before, step) - noisy @ (chain.next_variance(step) * noisy) / 2


def _of_observation(chain: Chain, observation: PyTree[Array], state: Vector) -> Scalar:
    return chain.residual(state, observation) ** 2 / 2


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


def gradient(chain: Chain, states: Vector, factors: Factors, weight: Scalar, pull: Vector) -> tuple[Chain, Matrix]:
    """Of `weight` times Laplace's objective plus `pull` times the last state, in each of the chain's numbers.

    The states' covariances are found on the way, and returned too. Half of log det H has the slopes of half of
    tr(H^-1 H) with the inverse held fixed, which is a sum over the nodes that needs only those covariances.
    """
    shared, observed = dataclasses.replace(chain, steps=None, observations=None), chain.in_use.sum()

    def slopes_of(term: Callable[..., Scalar], given: PyTree[Array], *at: Vector) -> tuple[PyTree[Array], ...]:
        """In the chain's shared numbers, in those of one step or observation, and in each vector."""
        return eqx.filter_grad(lambda inputs: term(*inputs))((shared, given, *at))

    def before(rows: PyTree[Array], node: Node) -> PyTree[Array]:
        return row(rows, jnp.maximum(node - 1, 0))

    def trace_of_step(carry: tuple[Matrix, Chain], node: Node) -> tuple[tuple[Matrix, Chain], PyTree[Array]]:
        here, step = row(factors, node), row(chain.steps, node)
        covariance, by_slopes, by_variance = riccati.spread(here, chain.next_variance(step), carry[0])

        def trace(chain: Chain, step: PyTree[Array], state: Vector, multiplier: Vector) -> Scalar:
            bend = jacobian(jax.grad(lambda z: multiplier @ chain.next_mean(z, step)), state)
            direct = (jacobian(lambda z: chain.next_mean(z, step), state) * by_slopes).sum()
            return weight * (direct + (bend * carry[0]).sum() / 2 + chain.next_variance(step) @ by_variance)

        by_shared, *rest = slopes_of(trace, step, before(states, node), here.multiplier)
        return (covariance, plus(carry[1], by_shared)), (covariance, *rest)

    none = jax.tree.map(jnp.zeros_like, _floats(shared))
    (_, total), (covariances, by_step, by_before, drift) = scan(chain, trace_of_step, (riccati.zeros(states)[1], none))

    def trace_of_observation(i: Node) -> Callable[[Chain, PyTree[Array], Vector], Scalar]:
        def trace(chain: Chain, observation: PyTree[Array], state: Vector) -> Scalar:
            bend = jacobian(jax.grad(lambda z: _of_observation(chain, observation, z)), state)
            return weight * (bend * row(covariances, row(chain.observed_at, i))).sum() / 2

        return trace

    def observe(i: Node) -> tuple[Chain, list[PyTree[Array]]]:
        state = row(states, row(chain.observed_at, i))
        by_shared, *rest = slopes_of(trace_of_observation(i), row(chain.observations, i), state)
        return by_shared, rest

    more, (by_observation, by_state) = summed(observe, observed, len(chain.observed_at))
    pulls = with_row(jax.tree.map(lambda rows: jnp.roll(rows, -1, 0), by_before), chain.length - 1, pull)
    shifts = riccati.solve(chain, factors, (at_nodes(chain, by_state, pulls), drift))

    def through_mode(
        term: Callable[..., Scalar], given: PyTree[Array], at: tuple[Vector, ...], shift: tuple[Vector, ...]
    ) -> tuple[Chain, PyTree[Array]]:
        def moved(chain: Chain, given: PyTree[Array]) -> Scalar:
            value, slope = jax.jvp(lambda *at: term(chain, given, *at), at, shift)
            return weight * value - slope

        return slopes_of(moved, given)

    def shift_step(node: Node) -> tuple[Chain, PyTree[Array]]:
        at, shift = (
            (before(states, node), row(factors.multiplier, node)),
            (before(shifts[0], node), row(shifts[1], node)),
        )
        by_shared, by_own = through_mode(_of_step, row(chain.steps, node), at, shift)
        return by_shared, plus(row(by_step, node), by_own)

    def shift_observation(i: Node) -> tuple[Chain, PyTree[Array]]:
        at, shift = ((row(z, row(chain.observed_at, i)),) for z in (states, shifts[0]))
        by_shared, by_own = through_mode(_of_observation, row(chain.observations, i), at, shift)
        return by_shared, plus(row(by_observation, i), by_own)

    of_steps, steps = summed(shift_step, chain.length, chain.nodes)
    of_observations, observations = summed(shift_observation, observed, len(chain.observed_at))
    total = plus(plus(total, more), plus(of_steps, of_observations))
    return dataclasses.replace(total, steps=steps, observations=observations), covariances


def _lagrangian(point: Point, chain: Chain) -> Scalar:
    def term(step: PyTree[Array], before: Vector, state: Vector, multiplier: Vector) -> Scalar:
        return _of_step(chain, step, before, multiplier) - multiplier @ state

    terms = jax.vmap(term)(chain.steps, jax.tree.map(lambda rows: jnp.roll(rows, 1, 0), point[0]), *point)
    return chain.misfit(point[0]) + jnp.where(jnp.arange(len(terms)) < chain.length, terms, 0.0).sum()


@jax.custom_jvp
def _stationary(point: Point, gradient: Point, chain: Chain, factors: Factors) -> Point:
    """`point`, moving so as to keep the Lagrangian's `gradient` at zero."""
    return point


@_stationary.defjvp
def _implicit_slope(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Point, Point]:
    point, _, chain, factors = primals
    right, unravel = ravel_pytree(tangents[1])

    def solve(_: Callable[[Array], Array], right: Array) -> Array:
        return ravel_pytree(riccati.solve(chain, factors, unravel(right)))[0]

    # This tells JAX that the solve is its own transpose. The matrix itself would serve only second derivatives.
    return point, unravel(jax.lax.custom_linear_solve(lambda x: x, -right, solve, symmetric=True))


def moving(chain: Chain, states: Vector, factors: Factors) -> Vector:
    """The mode, with its first derivatives in the chain's numbers."""
    point = states, factors.multiplier
    return _stationary(point, jax.grad(_lagrangian)(point, chain), constant(chain), factors)[0]
