"""The model: hidden states that take normal steps, and are observed at some of their nodes."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from jaxfish.numerics.laplace import algebra
from jaxfish.numerics.laplace.algebra import Vector


class Chain(eqx.Module):
    """z[t] = mean(z[t - 1], steps[t]) + noise, for t from 0. The first step must ignore the state that it is given.

    Only the first `noisy` entries of a state have noise. The rest follow from the past, as a running total does.

    Attributes:
        steps: What each step depends on, with a row for each node.
        observations: The same for each observation, in the order of `observed_at`.
        observed_at: Their nodes, ascending.
        length: The nodes in use. Later ones are padding, which costs no time, and their observations are ignored.
        unrolled: Whether a state is `Scalars` and not an array. It needs exactly two noisy entries.
    """

    steps: PyTree[Array]
    observations: PyTree[Array]
    observed_at: Int[Array, " observations"]
    length: Int[Array, ""]
    noisy: int = eqx.field(static=True)
    unrolled: bool = eqx.field(static=True)

    @abc.abstractmethod
    def mean(self, state: Vector, step: PyTree[Array]) -> Sequence[Float[Array, "..."]]:
        """Of the next state, in parts."""

    @abc.abstractmethod
    def variance(self, step: PyTree[Array]) -> Sequence[Float[Array, "..."]]:
        """Of its noisy entries, in parts. They are independent."""

    @abc.abstractmethod
    def residual(self, state: Vector, observation: PyTree[Array]) -> Scalar:
        """Half its square is the observation's negative log density, less a constant."""

    def next_mean(self, state: Vector, step: PyTree[Array]) -> Vector:
        return algebra.vector(self.mean(state, step), self.unrolled)

    def next_variance(self, step: PyTree[Array]) -> Vector:
        return algebra.vector(self.variance(step), self.unrolled)

    @property
    def nodes(self) -> int:
        """With the padding."""
        return len(jax.tree.leaves(self.steps)[0])

    @property
    def in_use(self) -> Bool[Array, " observations"]:
        return self.observed_at < self.length

    def at_observations(self, rows: PyTree[Array]) -> PyTree[Array]:
        return jax.tree.map(lambda leaf: jnp.take(leaf, self.observed_at, axis=0, mode="clip"), rows)

    def misfit(self, states: Vector) -> Scalar:
        """Half the sum of the squared residuals."""
        residuals = jax.vmap(self.residual)(self.at_observations(states), self.observations)
        return jnp.where(self.in_use, residuals**2, 0.0).sum() / 2
