"""The North Sea community on one core, beside mizer's recorded times, and how its two schemes converge.

Errors are in each living species' steady biomass at effort 1, against "fitted" with 800 bins.
"""

import os

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import numpy as np
from common import data_file, first_and_warm, in_turns, peak_memory

import jaxfish as jf

NAMES = ("species_params", "interaction", "gear_params", "resource_params")
TABLES = [data_file(f"north-sea/{name}.csv") for name in NAMES]
STOCK = jf.Community.from_tables(*TABLES, scheme="upwind", min_w_pp=2.2e-13)
START = jf.equilibrium(STOCK, jf.ConstantEffort(0.5))


def century(effort, stock=STOCK, initial=START):
    return jf.simulate(stock, jf.ConstantEffort(effort), years=100, initial=initial, save_every=1)


def steady_yield(effort):
    return jf.equilibrium(STOCK, jf.ConstantEffort(effort)).yield_rate.sum()


_, compiling, warm = first_and_warm(lambda: century(1.0), 10)
print(f"100 years: {warm:.3f} s ({compiling:.0f} s to compile); mizer's recorded 3.3 s is {3.3 / warm:.0f} times that")
_, compiling, warm = first_and_warm(lambda: jf.sweep(steady_yield, np.linspace(0, 2, 50), chunk_size=5), 2)
print(f"a 50-point curve of steady yields: {warm:.2f} s ({compiling:.0f} s to compile)")
catch = jax.jit(lambda effort: century(effort).catch[-1].sum())
slope = jax.jit(jax.grad(catch))
forward, gradient = in_turns(lambda: catch(np.ones(4)), lambda: slope(np.ones(4)), rounds=6)
print(f"a gradient through 100 years: {gradient:.2f} s, {gradient / forward:.1f} runs; {peak_memory():.2f} GB so far")
many = jf.Community.from_traits(120, scheme="upwind")
run, _, warm = first_and_warm(lambda: century(0.5, many, None), 1)
print(f"120 species, unfished state and 100 years: {warm:.1f} s, {run.status}")


def biomass(scheme, bins):
    stock = jf.Community.from_tables(*TABLES, scheme=scheme, bins=bins, min_w_pp=2.2e-13)
    return np.asarray(jf.equilibrium(stock, jf.ConstantEffort(1.0)).biomass.sum(-1))


fine = biomass("fitted", 800)
for scheme, bins in (("upwind", 100), ("upwind", 400), ("fitted", 100)):
    ours = biomass(scheme, bins)
    errors = np.abs(ours[fine > 0] / fine[fine > 0] - 1)
    print(
        f"{scheme}, {bins} bins: median error {np.median(errors):.1%}, up to {errors.max():.1%}; {sum(ours > 0)} live"
    )
