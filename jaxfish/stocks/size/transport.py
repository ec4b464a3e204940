"""How fish move up a grid of sizes, by finite volumes in log mass. Bins lie along the last axis.

With N the number in a bin, every scheme is dN_j/dt = entry_j + passage_(j-1) N_(j-1) - (passage_j + death_j) N_j,
and none passes out of the last bin. A scheme is a choice of `passage`. It depends on z, the deaths per fish in
the time that growth takes to cross a bin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ScalarLike

from jaxfish.core.maths import bernoulli, tiny
from jaxfish.core.placement import platform

SCHEMES = ("fitted", "upwind", "limited")

_BOTTOMLESS = 1e4  # A depth that no fish survives.
_SMOOTH = 0.01  # Jumps in the flux below this share of it are not limited, which keeps a steady state smooth.


class Transport(NamedTuple):
    """Numbers per year that enter each bin from outside, and the rates per fish at which they leave it."""

    entry: Array
    passage: Array
    natural: Array
    fishing: Array

    def change(self, numbers: Array) -> Array:
        moving = self.passage * numbers
        return self.entry + from_below(moving) - moving - (self.natural + self.fishing) * numbers

    def implicit(self, numbers: Array, dt: ScalarLike) -> Array:
        """Numbers after a step that is implicit in them: one upward sweep, positive at any step length."""
        kept = 1 / (1 + dt * (self.passage + self.natural + self.fishing))
        return sweep_up(dt * from_below(self.passage) * kept, (numbers + dt * self.entry) * kept)


def from_below(values: Array) -> Array:
    """Each bin's lower neighbour, and 0 for the first."""
    return jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., :-1]], -1)


@jax.custom_jvp
def sweep_up(gain: Array, offset: Array) -> Array:
    """Solve x_j = gain_j x_(j-1) + offset_j. A CPU is fastest in order, and other devices by halves."""
    return (_in_place if platform() == "cpu" else by_halves)(gain, offset)


@sweep_up.defjvp
def _sweep_slopes(values: tuple[Array, Array], slopes: tuple[Array, Array]) -> tuple[Array, Array]:
    """The slope obeys the same recurrence, which is cheaper than the slope of each step."""
    x = sweep_up(*values)
    return x, _swept(values[0], slopes[1] + slopes[0] * from_below(x))


def _swept(gain: Array, offset: Array) -> Array:
    return (in_order if platform() == "cpu" else by_halves)(gain, offset)


@jax.jit
def by_halves(gain: Array, offset: Array) -> Array:
    def joined(low: tuple[Array, Array], high: tuple[Array, Array]) -> tuple[Array, Array]:
        return low[0] * high[0], high[0] * low[1] + high[1]

    return jax.lax.associative_scan(joined, (gain, offset), axis=gain.ndim - 1)[1]


@jax.jit
def _in_place(gain: Array, offset: Array) -> Array:
    """This spares the transposes that `in_order` makes, but its reverse derivative would be slow."""

    def step(j: Array, x: Array) -> Array:
        below, own, factor = (jax.lax.dynamic_slice_in_dim(*at, 1, -1) for at in ((x, j - 1), (x, j), (gain, j)))
        return jax.lax.dynamic_update_slice_in_dim(x, factor * below + own, j, -1)

    return jax.lax.fori_loop(1, offset.shape[-1], step, offset)


@jax.jit
def in_order(gain: Array, offset: Array) -> Array:
    def step(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = row[0] * below + row[1]
        return x, x

    rows = jnp.moveaxis(gain, -1, 0), jnp.moveaxis(offset, -1, 0)
    return jnp.moveaxis(jax.lax.scan(step, jnp.zeros_like(offset[..., 0]), rows)[1], 0, -1)


def is_last(values: Array) -> Array:
    return jnp.arange(values.shape[-1]) == values.shape[-1] - 1


def _is_end(z: Array) -> Array:
    """The last bin, and any in which growth has stopped."""
    return is_last(z) | (z > tiny() ** -0.3)


def passage(scheme: str, crossing: Array, death: Array) -> Array:
    """The rate of passage under which the scheme has its steady states. `crossing` is growth in bins per year."""
    rate = crossing if scheme == "upwind" else crossing * bernoulli(death / crossing)
    return jnp.where(_is_end(death / crossing), 0.0, rate)


def limited(transport: Transport, numbers: Array) -> Transport:
    """Steepen the fitted flux by van Albada's limiter, for second order in transients.

    What is limited is the jump between one bin's outflow and the inflow that would hold the next bin steady.
    Those jumps vanish at a steady state, so it is exactly that of the fitted scheme.
    """
    outflow = transport.passage * numbers
    behind = -transport.change(numbers)
    ahead = jnp.roll(behind, -1, -1)
    behind = jnp.where(jnp.roll(is_last(behind), 1), 2 * behind, behind)  # Eggs enter only half a bin below.
    scale = jnp.abs(behind) + jnp.abs(ahead) + outflow + tiny()
    a, b, floor = behind / scale, ahead / scale, (_SMOOTH * (outflow + tiny()) / scale) ** 2
    slope = scale * jnp.maximum(a * b + floor, 0.0) * (a + b) / (a**2 + b**2 + 2 * floor)
    # The last bin has no way out, so it says nothing of the slope below it.
    slope = jnp.where(jnp.roll(is_last(slope), -1), 0.0, slope)
    return transport._replace(passage=transport.passage * jnp.clip(1 + slope / (2 * (outflow + tiny())), 0.0, 2.0))


def depth(scheme: str, z: Array) -> Array:
    """log(inflow / outflow) of each bin at a steady state. For the last bin, the outflow that it would have upwind."""
    return jnp.where(_is_end(z), jnp.log(z + tiny()), jnp.log1p(z) if scheme == "upwind" else z)


def _deepened(scheme: str, z: Array, extra: Array) -> Array:
    """The rise in z that adds `extra` to each bin's depth."""
    growth = jnp.expm1(jnp.minimum(extra, -jnp.log(tiny())))
    return jnp.where(_is_end(z), z * growth, (1 + z) * growth if scheme == "upwind" else extra)


def steady_numbers(scheme: str, crossing: Array, death: Array, reached: Array | float = 1.0) -> Array:
    """The numbers that one recruit a year maintains. It enters the first bin that is `reached`."""
    if scheme == "upwind":  # The same numbers, without the logarithms that would take most of the time.
        onward, reached = passage(scheme, crossing, death), jnp.broadcast_to(reached, death.shape)
        return sweep_up(from_below(onward) / (onward + death), (reached - from_below(reached)) / (onward + death))
    passed = from_below(reached * jnp.where(_is_end(z := death / crossing), _BOTTOMLESS, depth(scheme, z)))
    survival = reached * jnp.exp(-sweep_up(jnp.ones_like(passed), passed))
    return survival / (passage(scheme, crossing, death) + death)


def mortality_to_cap(
    scheme: str, crossing: Array, death: Array, log_cap: Array, share: Array | float, reached: Array | float = 1.0
) -> Array:
    """The least extra mortality that holds each bin's steady outflow per recruit at its cap or below.

    This solves a complementarity problem exactly, in one upward sweep. A bin of which only a `share` may be
    fished takes that share of its cut, and leaves the rest to the next.
    """
    z = death / crossing

    def step(log_inflow: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        natural, cap, share = row
        cut = share * jnp.maximum(log_inflow - natural - cap, 0.0)
        return log_inflow - natural - cut, cut

    rows = (
        jnp.moveaxis(jnp.broadcast_to(row, z.shape), -1, 0)
        for row in (reached * depth(scheme, z), log_cap, reached * share)
    )
    cuts = jax.lax.scan(step, jnp.zeros_like(z[..., 0]), tuple(rows))[1]
    return crossing * _deepened(scheme, z, jnp.moveaxis(cuts, 0, -1))
