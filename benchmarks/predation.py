"""Predation by matrix product against FFT, as the grid grows. It sets `LARGEST_MATRIX`."""

import jax
import jax.numpy as jnp
from common import first_and_warm
from jax.scipy.stats import norm

from jaxfish.stocks.size.predation import Predation

STEPS = 500


@jax.jit
def steps(predation, amounts):
    def step(amounts, _):
        return 1 / (1 + predation.food(amounts) + predation.threat(amounts)), None

    return jax.lax.scan(step, amounts, length=STEPS)[0]


for bins in (50, 100, 147, 200, 250, 300, 400, 800, 1600):
    kernels = (Predation.of(lambda d: norm.pdf(d, 5, 2.5), 14.6 / bins, bins, bins, fft) for fft in (False, True))
    matrix, fft = (first_and_warm(lambda k=k, n=bins: steps(k, jnp.ones(n)), 5)[2] / STEPS * 1e6 for k in kernels)
    print(f"{bins} bins: matrix {matrix:.1f} us, FFT {fft:.1f} us")
