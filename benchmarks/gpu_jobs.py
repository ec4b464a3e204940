"""The batches that gpu.py times. Each function takes a size, and returns the work to be timed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from common import data_file

import jaxfish as jf
from jaxfish.batch.workers import in_parallel
from jaxfish.core.runtime import cores


def swept(function, inputs):
    return lambda: jf.sweep(function, inputs, progress=False)


def food_chain(count):
    chain, f = jf.FoodChain(), np.random.default_rng(0).uniform(0, 0.7, (count, 3)) * [2, 1, 0.25]
    return swept(jax.value_and_grad(lambda f: jf.equilibrium(chain, jf.ConstantF(f)).yield_rate.sum()), f)


def evaluate(count):
    stock, rule = jf.SurplusProduction(125, 1000), jf.HockeyStick(0.25, 500, 100)
    world = {"years": 50, "replicates": count, "process_error": 0.2, "observation_error": 0.2}
    return lambda: jf.evaluate(stock, rule, key=jax.random.key(0), **world).mean_catch


def assessed(count, years=20):
    truth, rule = jf.assess(jf.read(data_file("series/polacheck_hake.csv")), diagnostics="none"), jf.rules.Assessed()
    world = {"years": years, "replicates": count, "progress": False}

    def catch():
        with jax.default_device(jax.devices()[0]):  # Unless it is chosen, a GPU is not given such a loop.
            return jf.evaluate(truth, rule, key=jax.random.key(0), **world).catch

    return catch


def north_sea():
    names = ("species_params", "interaction", "gear_params", "resource_params")
    tables = [data_file(f"north-sea/{name}.csv") for name in names]
    return jf.Community.from_tables(*tables, scheme="upwind", min_w_pp=2.2e-13)


def centuries(count):
    stock = north_sea()
    start = jf.equilibrium(stock, jf.ConstantEffort(0.5))

    def catch(effort):
        return jf.simulate(stock, jf.ConstantEffort(effort), years=100, initial=start, save_every=100).catch[-1].sum()

    return swept(catch, np.linspace(0.1, 1.5, count))


def community_equilibria(count):
    stock = north_sea()
    return swept(lambda e: jf.equilibrium(stock, jf.ConstantEffort(e)).yield_rate.sum(), np.linspace(0.1, 1.5, count))


def production(count):
    def catch(f):
        return jf.simulate(jf.SurplusProduction(125, 1000), jf.ConstantF(f), years=20, save_every=20).catch[-1]

    return swept(catch, np.linspace(0.05, 0.45, count))


def fishers_catch(seed, years):
    run = jf.simulate(jf.SizeSpectrum(), jf.Fishers(1200), years=years, save_every=years, key=jax.random.key(seed))
    return run.catch[-1].sum()


def fisher_runs(count):
    return swept(lambda seed: fishers_catch(seed, 1), np.arange(count))


def refits(count):
    """Albacore with its catches jittered, each fitted by the state-space method from a cold start."""
    data = jf.read(data_file("series/polacheck_albacore.csv"))
    catches = data.catch * np.random.default_rng(0).lognormal(0, 0.02, (count, len(data.catch)))

    def objective(catch):
        return jf.assess(data.with_values(catch=catch), diagnostics="none").objective

    if jax.default_backend() == "cpu":  # Its cores are fastest with one fit each, so that none waits for another.
        one = jax.jit(objective)
        return lambda: np.array(in_parallel(lambda catch: float(one(catch)), catches, cores()))
    batch = jax.jit(jax.vmap(objective))
    return lambda: batch(catches)


class Job(NamedTuple):
    make: Callable
    size: int
    cpu_size: int | None = None
    """The first so many members, where all would take the CPU minutes. Its time is then scaled up."""
    tolerance: float | None = 1e-8
    """None where the two sizes draw different random numbers."""
    least_agreeing: float = 1.0
    only_if_named: bool = False
    """For a job whose first call keeps the GPU for minutes, and so would hold up all the others."""


# A search may stop a step sooner on one device, and in a few replicates the likelihood has two optima.
FITTED = {"tolerance": 1e-3, "least_agreeing": 0.9}
JOBS = {
    "food_chain": Job(food_chain, 100_000),
    "evaluate": Job(evaluate, 1_000_000),
    "centuries": Job(centuries, 1024),
    "production": Job(production, 1_000_000),
    "fisher_runs": Job(fisher_runs, 2048),
    "equilibria_256": Job(community_equilibria, 256),
    "equilibria_4096": Job(community_equilibria, 4096),
    "refits_4096": Job(refits, 4096, 512, **FITTED),
    "refits_32768": Job(refits, 32_768, 512, **FITTED),
    "assessed_1000": Job(assessed, 1000, **FITTED, only_if_named=True),
    "assessed_10000": Job(assessed, 10_000, 1000, tolerance=None, only_if_named=True),
}
