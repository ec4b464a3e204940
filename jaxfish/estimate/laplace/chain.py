"""A chain of latent states with normal steps, observed at points and through sums over periods.

The states are d arrays over the nodes, stacked. Every method acts node by node, or value by value, so the Hessian
of the joint density is block tridiagonal, plus one term of rank one for each observed sum.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.estimate.laplace.banded import Banded

LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class Chain(eqx.Module):
    """A residual is standardized: its square over 2 is its negative log density, less the part in `constant`."""

    live: eqx.AbstractVar[Array]
    """For each node, 1 until the padding begins."""
    nodes: eqx.AbstractVar[Array]
    """The node of each point observation."""
    period: eqx.AbstractVar[int]
    """Nodes to a period."""

    @abc.abstractmethod
    def step(self, *state: Array) -> Sequence[Array]:
        """The mean of the next node's states."""

    @abc.abstractmethod
    def step_spread(self) -> Array:
        """Their standard deviations."""

    @abc.abstractmethod
    def point_residuals(self, *state: Array) -> Array:
        """From the states at `nodes`."""

    @abc.abstractmethod
    def flows(self, *state: Array) -> Sequence[Array]:
        """What each node adds to each kind of sum."""

    @abc.abstractmethod
    def sum_residuals(self, sums: Array) -> Array:
        """Shaped (kinds, periods), as the sums are."""

    @abc.abstractmethod
    def constant(self) -> Array:
        """The rest of the negative log density of the observations, and that of the priors."""

    def sums(self, u: Array) -> Array:
        flows = jnp.stack(list(self.flows(*u)))
        return flows.reshape(len(flows), -1, self.period).sum(-1)

    def squares(self, u: Array) -> Array:
        """The part of the negative log joint density that depends on the states. Padding is standard normal."""
        steps = self.live[None, 1:] * (u[:, 1:] - jnp.stack(list(self.step(*u)))[:, :-1]) / self.step_spread()[:, None]
        parts = (
            steps,
            self.point_residuals(*u[:, self.nodes]),
            self.sum_residuals(self.sums(u)),
            (1 - self.live[None]) * u,
        )
        return sum((part**2).sum() for part in parts) / 2  # pyright: ignore[reportReturnType]

    def normalizers(self) -> Array:
        """The rest of it, less the (2 pi)^(1/2) for each state that the Laplace integral gives back."""
        spread = self.step_spread()
        return self.constant() + (self.live.sum() - 1) * jnp.log(spread).sum() - len(spread) * LOG_ROOT_2PI

    def hessian(self, u: Array, exactness: Any = 1.0) -> Banded:
        """Of `squares`. With `exactness` at 0 it is Gauss-Newton's, which is never indefinite."""
        d, after = len(u), jnp.append(self.live[1:], 0.0)
        pairs, weights = [(a, b) for a in range(d) for b in range(d)], 1 / self.step_spread() ** 2
        steps, flows = _jets(self.step, u), _jets(self.flows, u)
        (point,) = _jets(lambda *state: [self.point_residuals(*state)], u[:, self.nodes])
        (total,) = _jets(lambda sums: [self.sum_residuals(sums)], [self.sums(u)])
        pulls = jnp.repeat(exactness * total.value * total.slope[0], self.period, -1)

        def entry(a: int, b: int) -> Array:
            own = (1 - self.live) * (a == b)
            for c, step in enumerate(steps):
                own += exactness * after * weights[c] * (step.value - jnp.roll(u[c], -1)) * step.curve[a][b]
            own += sum(pull * flow.curve[a][b] for pull, flow in zip(pulls, flows, strict=True))
            return own + jnp.zeros_like(after).at[self.nodes].add(point.squared(a, b, point.value, exactness))

        upper = {(a, b): entry(a, b) for a, b in pairs if a <= b}
        starts = jnp.arange(len(after)) % self.period == 0
        return Banded(
            diagonal=jnp.stack([upper[min(pair), max(pair)] for pair in pairs], -1).reshape(-1, d, d),
            slopes=jnp.stack([steps[c].slope[a] for c, a in pairs], -1).reshape(-1, d, d),
            precision=after[:, None] * weights[None],
            loadings=jnp.stack([slope for flow in flows for slope in flow.slope], -1).reshape(-1, len(flows), d),
            stiffness=starts[:, None] * jnp.repeat(total.squared(0, 0, total.value, exactness).T, self.period, 0),
            continues=1.0 - jnp.roll(starts, -1),
        )


class _Jet(NamedTuple):
    value: Array
    slope: list[Array]
    curve: list[list[Array]]

    def squared(self, a: int, b: int, residual: Array, exactness: Any) -> Array:
        """A second derivative of half the square of a residual that moves as this does."""
        return self.slope[a] * self.slope[b] + exactness * residual * self.curve[a][b]


def _jets(function: Callable[..., Sequence[Array]], inputs: Any) -> list[_Jet]:
    """Each output's first and second derivatives. One input at a time, so that JAX drops the terms that are zero."""

    def along(function: Callable[..., Any], a: int, *at: Array) -> Any:
        return jax.jvp(lambda x: function(*at[:a], x, *at[a + 1 :]), (at[a],), (jnp.ones_like(at[a]),))[1]

    at, axes = tuple(inputs), range(len(inputs))
    slopes = [along(function, a, *at) for a in axes]
    upper = {(a, b): along(functools.partial(along, function, a), b, *at) for a in axes for b in axes if a <= b}
    return [
        _Jet(value, [slope[i] for slope in slopes], [[upper[min(a, b), max(a, b)][i] for b in axes] for a in axes])
        for i, value in enumerate(function(*at))
    ]
