"""Who eats whom, where preference depends only on the ratio of two body masses.

On a grid that is even in log mass, that ratio depends only on the difference of two bin numbers, so both sums over
the other party are convolutions. Leading axes, such as one for the predator's species, are broadcast. The prey's
grid may reach further down than the predators', as a resource's does: the two share their last bin.
"""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jaxfish.core.placement import platform

Method = Literal["matrix", "sliding", "fft"]
Kernel = Float[Array, "*groups predators+prey-1"]

# benchmarks/predation.py measures each method as the grid grows.
LARGEST_MATRIX = 300**2
"""In pairs of bins, over all species. A larger one leaves the processor's cache. Below this size sliding sums can be
a little faster, but their slopes need an FFT, which is slower."""
LONGEST_SLIDING = 170**2
"""In pairs of bins for one species."""
_FEW_SPECIES = 24  # Each adds a term to the program, and so to the time that it takes to compile.
_AT_ONCE = 5  # Terms of a sliding sum whose factors stay in registers.


class Predation(eqx.Module):
    table: PyTree[Array]
    """Preference as a matrix shaped (..., predators, prey), or as the kernel and its reverse, or their transforms."""
    predators: int = eqx.field(static=True)
    prey: int = eqx.field(static=True)
    method: Method = eqx.field(static=True)

    @classmethod
    def of(
        cls, preference: Callable[[Array], Array], width: Array, predators: int, prey: int, method: Method | None = None
    ) -> "Predation":
        """`preference` takes the log of predator over prey mass, along its last axis."""
        return cls._tabulated(preference(width * np.arange(1 - predators, prey)), predators, prey, method)

    @classmethod
    def by_distance(cls, preference: Array, predators: int, method: Method | None = None) -> "Predation":
        """From the preference for prey that lie 0, 1, 2 and more bins below the predator, along the last axis."""
        kernel = jnp.pad(preference, [(0, 0)] * (preference.ndim - 1) + [(predators - 1, 0)])
        return cls._tabulated(kernel, predators, preference.shape[-1], method)

    @classmethod
    def by_pair(cls, preference: Float[Array, "*groups predators prey"]) -> "Predation":
        return cls(preference, preference.shape[-2], preference.shape[-1], "matrix")

    @classmethod
    def _tabulated(cls, kernel: Kernel, predators: int, prey: int, method: Method | None) -> "Predation":
        if method is None:
            slides = predators * prey <= LONGEST_SLIDING and platform() == "cpu"
            method = (
                "matrix" if predators * prey * kernel[..., 0].size <= LARGEST_MATRIX else "sliding" if slides else "fft"
            )
        if method == "matrix":
            return cls.by_pair(kernel[..., np.arange(predators)[:, None] - np.arange(prey) + prey - 1])
        both = (kernel, kernel[..., ::-1])
        both = tuple(jnp.fft.rfft(one, _length(predators, prey)) for one in both) if method == "fft" else both
        return cls(both, predators, prey, method)

    def food(self, prey: Float[Array, "*groups prey"]) -> Float[Array, "*groups predators"]:
        """For each predator bin, the sum of preference times an amount in each prey bin."""
        if self.method == "matrix":
            return (self.table @ prey[..., None])[..., 0]
        return self._convolved(self.table[0], prey, self.predators)

    def threat(self, predators: Float[Array, "*groups predators"]) -> Float[Array, "*groups prey"]:
        """For each prey bin, the sum of preference times an amount in each predator bin."""
        if self.method == "matrix":
            return (predators[..., None, :] @ self.table)[..., 0, :]
        return self._convolved(self.table[1], predators, self.prey)

    def _convolved(self, kernel: Array, amounts: Array, count: int) -> Array:
        if self.method == "sliding":
            return _slid(kernel, amounts)
        length, first = _length(self.predators, self.prey), amounts.shape[-1] - 1
        sums = jnp.fft.irfft(kernel * jnp.fft.rfft(amounts, length), length)[..., first : first + count]
        # Rounding errs by a share of the largest term, and could make a small sum negative.
        return jnp.maximum(sums, 0.0)


def across_species(
    interaction: Float[Array, "species species"], amounts: Float[Array, "species bins"]
) -> Float[Array, "species bins"]:
    """For each species and bin, the sum over all species of its interaction with them times their amounts."""
    if len(amounts) <= _FEW_SPECIES and platform() == "cpu":
        return _term_by_term(interaction, amounts)
    return interaction @ amounts


@jax.custom_jvp
def _term_by_term(interaction: Array, amounts: Array) -> Array:
    """XLA hands a matrix product to a library, and then does not compile the loop round it whole."""
    return jnp.asarray(sum(interaction[:, i, None] * amounts[i][None] for i in range(len(amounts))))


_term_by_term.defjvps(
    lambda slope, _, __, amounts: slope @ amounts, lambda slope, _, interaction, __: interaction @ slope
)


def _length(predators: int, prey: int) -> int:
    return int(scipy.fft.next_fast_len(predators + prey - 1, real=True))  # pyright: ignore[reportArgumentType]


@jax.custom_jvp
def _slid(kernel: Kernel, amounts: Float[Array, "*groups terms"]) -> Float[Array, "*groups sums"]:
    """The convolution, wherever all the amounts lie under the kernel. Unlike an FFT, XLA fuses it with a whole step."""
    return _sliding_sums(kernel, amounts)


@jax.jit
def _sliding_sums(kernel: Kernel, amounts: Array) -> Array:
    terms, count = amounts.shape[-1], kernel.shape[-1] - amounts.shape[-1] + 1

    def some(first: Array | int, size: int) -> Array:
        options = {"axis": -1, "allow_negative_indices": False}
        window = jax.lax.dynamic_slice_in_dim(kernel, terms - first - size, count + size - 1, **options)
        factors = jax.lax.dynamic_slice_in_dim(amounts, first, size, **options)
        return jnp.asarray(sum(factors[..., i, None] * window[..., size - 1 - i :][..., :count] for i in range(size)))

    odd = (terms - 1) % _AT_ONCE + 1
    return jax.lax.fori_loop(
        0, (terms - odd) // _AT_ONCE, lambda i, sums: sums + some(odd + i * _AT_ONCE, _AT_ONCE), some(0, odd)
    )


def _slid_slopes(values: tuple[Array, Array], slopes: tuple[Array, Array]) -> tuple[Array, Array]:
    """By FFT, since the reverse of a loop over slices is slow."""
    length, sums = _length(values[0].shape[-1], 1), _slid(*values)
    moving = [pair for pair in zip(values[::-1], slopes, strict=True) if not isinstance(pair[1], SymbolicZero)]
    change = sum(jnp.fft.rfft(value, length) * jnp.fft.rfft(slope, length) for value, slope in moving)
    return sums, jnp.fft.irfft(change, length)[..., values[1].shape[-1] - 1 : values[0].shape[-1]]


_slid.defjvp(_slid_slopes, symbolic_zeros=True)
