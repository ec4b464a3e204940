"""The joint distribution of a chain's states given its observations, as Laplace's approximation has it.

It is Markov. With u a state less its mode, e a standard normal, and A, G and S as in `riccati`:

    u[t] = G A u[t - 1] + (G S)^(1/2) e[t]

On the host that is one sparse triangular system, so nothing but `linearized` is compiled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.core.arrays import EitherArray
from jaxfish.numerics.laplace import algebra, riccati
from jaxfish.numerics.laplace.chain import Chain


class Joint(NamedTuple):
    slopes: Float[EitherArray, "nodes size size"]
    gain: Float[EitherArray, "nodes size size"]
    spread: Float[EitherArray, "nodes noisy"]
    """The standard deviations of the noise."""
    modal_noise: Float[EitherArray, "nodes noisy"]
    """The standardized noise that leads through the mode."""

    def in_use(self, length: int) -> "Joint":
        """Without its padding, which the other methods cannot take."""
        return Joint(*(rows[:length] for rows in self))

    def _roots(self) -> Float[np.ndarray, "nodes noisy noisy"]:
        noisy = self.spread.shape[1]
        return np.linalg.cholesky(self.gain[:, :noisy, :noisy] * self.spread[:, None] ** 2)

    def _solved(self, right: Float[np.ndarray, "entries *batch"], transposed: bool) -> np.ndarray:
        import scipy.sparse.linalg  # Slow to load.

        nodes, shape = np.arange(len(self.gain)), (len(right), len(right))
        below = scipy.sparse.bsr_array((-(self.gain @ self.slopes)[1:], nodes[:-1], np.append(0, nodes)), shape)
        system = scipy.sparse.identity(len(right)) + (below.T if transposed else below)
        return scipy.sparse.linalg.spsolve_triangular(system.tocsr(), right, lower=not transposed)

    def noise(self, normals: Float[np.ndarray, "nodes noisy"]) -> Float[EitherArray, "nodes noisy"]:
        """The standardized noise of the draw that these standard normals give.

        Each step is measured from the linearized mean. Where the noise is small the states lie in a thin, curved
        valley, and from the true mean its curvature would pass for noise.
        """
        noisy, shocks = self.spread.shape[1], np.zeros(self.gain.shape[:2])
        shocks[:, :noisy] = (self._roots() @ normals[..., None])[..., 0]
        moves = self._solved(shocks.ravel(), False).reshape(shocks.shape)
        expected = np.pad((self.slopes[1:] @ moves[:-1, :, None])[..., 0], ((1, 0), (0, 0)))
        return self.modal_noise + (moves - expected)[:, :noisy] / self.spread

    def variances(self, weights: Float[np.ndarray, "sums nodes size"]) -> Float[np.ndarray, " sums"]:
        """Of weighted sums of the states."""
        by_shock = self._solved(weights.reshape(len(weights), -1).T, True).reshape(*self.gain.shape[:2], -1)
        return ((self._roots().swapaxes(1, 2) @ by_shock[:, : self.spread.shape[1]]) ** 2).sum((0, 1))


def linearized(chain: Chain, mode: Float[Array, "nodes size"]) -> Joint:
    states, tilt = (algebra.split(part, 1, chain.unrolled) for part in (mode, jnp.zeros(mode.shape[1])))
    factors = riccati.factorize(chain, tilt, states, jnp.ones(()), None)[0]
    spread = jnp.sqrt(jax.vmap(lambda step: algebra.stacked(chain.next_variance(step)))(chain.steps))
    noise = (mode - algebra.stacked(factors.mean))[:, : chain.noisy] / spread
    return Joint(algebra.stacked(factors.slopes), algebra.stacked(factors.gain), spread, noise)
