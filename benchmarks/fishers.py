"""Fishers on a size spectrum: as their number grows, against the paper's method, and the cost of a gradient.

The baseline is the same model in NumPy, with SciPy's BDF at rtol 1e-4 between decisions.
"""

import jax
import numpy as np
import scipy_spectrum
from common import first_and_warm, in_turns, peak_memory, timed

import jaxfish as jf

STOCK, KEY = jf.SizeSpectrum(scheme="upwind"), jax.random.key(0)


def run(count, area=0.01):
    return jf.simulate(STOCK, jf.Fishers(count, area=area), years=5, key=KEY, save_every=0.1)


for count in (1_000_000, 100_000, 10_000):
    warm = first_and_warm(lambda count=count: run(count, 12 / count), 1)[2]
    print(f"{count} fishers: {warm:.3f} s, {warm / count / 365 * 1e9:.0f} ns for each fisher and decision")
    if count == 1_000_000:
        print(f"peak memory of the process: {peak_memory():.2f} GB")

ours, compiling, warm = first_and_warm(lambda: run(1200), 30)
unfished = np.asarray(jf.equilibrium(STOCK).state)
theirs, seconds = timed(lambda: scipy_spectrum.run(unfished, 1200, 5, seed=0), 2)
print(f"1200 fishers for 5 years: {warm * 1e3:.1f} ms ({compiling:.1f} s to compile)")
print(f"SciPy: {seconds:.2f} s, ratio {seconds / warm:.0f}")
print(f"fifth year's yield: {(ours.catch[-1] - ours.catch[-11]).sum():.4f}, and SciPy's {theirs[-73:].mean():.4f}")


def total_catch(f):
    return jf.simulate(jf.SizeSpectrum(), jf.ConstantF(f), years=5).catch[-1].sum()


value, slope = jax.jit(total_catch), jax.jit(jax.grad(total_catch))
forward, gradient = in_turns(lambda: value(1.0), lambda: slope(1.0), rounds=50)
print(f"ConstantF for 5 years: {forward * 1e3:.1f} ms; gradient {gradient * 1e3:.1f} ms, {gradient / forward:.1f} runs")
