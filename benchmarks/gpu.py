"""Each job on a machine with a GPU, as a user gets it, beside the same machine's CPU; and whether they agree.

Small jobs go to the CPU by themselves, unless `--forced` is given. With no GPU, this counts each job's calls to the
device instead: what is a few calls can gain from a GPU, and what the host drives call by call cannot.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from common import data_file, first_and_warm, timed

import jaxfish as jf
from jaxfish.advise import many
from jaxfish.estimate import refits

MOST_SECONDS = {"all_state_space": 60, "all_annual": 2, "assessed_1000": 60, "assessed_10000": 180}
MOST_SLOWDOWN = 1.5
# A search may stop a step sooner on one device, and a few real stocks have optima too flat or too many to agree on.
RTOL, OBJECTIVE_GAP, LEAST_AGREEING = 1e-8, 0.01, 0.98

CHAINS = {
    "production": "20 years of adaptive steps, at 4 or more a year",
    "food_chain": "two Newton searches, each until its slowest member ends",
    "evaluate": "50 years of 8 steps",
    "centuries": "1000 steps",
    "community_equilibria": "two searches, each of about 60 steps of Anderson's mixing",
    "fisher_runs": "the unfished state, then 73 steps",
    "one_fisher_run": "the unfished state, then 365 steps",
    **dict.fromkeys(
        ("albacore", "refits_400", "refits_4096", "refits_32768", "all_state_space"),
        "for each start, about 60 gradients of 13 passes over 16 steps a year",
    ),
    **dict.fromkeys(
        ("assessed_1000", "assessed_10000"), "20 years, each of about 14 such gradients or until the slowest ends"
    ),
    **dict.fromkeys(
        ("forty_annual", "all_annual"), "for each stock, about 400 steps of 8 descents, each 2 passes over the years"
    ),
}
"""The chain of sequential steps in each job, at its full size. It sets the least time on a GPU."""


def swept(function, inputs):
    return lambda: jf.sweep(function, inputs, progress=False)


def food_chain(count):
    chain, f = jf.FoodChain(), np.random.default_rng(0).uniform(0, 0.7, (count, 3)) * [2, 1, 0.25]
    return swept(jax.value_and_grad(lambda f: jf.equilibrium(chain, jf.ConstantF(f)).yield_rate.sum()), f)


def evaluate(count):
    stock, rule = jf.SurplusProduction(125, 1000), jf.HockeyStick(0.25, 500, 100)
    world = {"years": 50, "replicates": count, "process_error": 0.2, "observation_error": 0.2}
    return lambda: jf.evaluate(stock, rule, key=jax.random.key(0), **world).mean_catch


def assessed(count):
    truth, rule = jf.assess(jf.read(data_file("series/polacheck_hake.csv")), diagnostics="none"), jf.rules.Assessed()
    return lambda: jf.evaluate(
        truth, rule, years=20, replicates=count, key=jax.random.key(0), progress=False
    ).catch.mean(0)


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


def albacore():
    return jf.read(data_file("series/polacheck_albacore.csv"))


def one_assessment(count):
    data = albacore()
    return lambda: jf.assess(data, diagnostics="none").objective


def stocks(method):
    def job(count):
        first = dict(list(jf.read(data_file("many/cmsy_404_stocks.csv"), by="stock").items())[:count])
        return lambda: [one.objective for one in jf.assess(first, method=method, progress=False).values()]

    return job


def jittered(count):
    """Albacore with its catches jittered, each fitted by the state-space method within one `vmap`."""
    data = albacore()
    catches = data.catch * np.random.default_rng(0).lognormal(0, 0.02, (count, len(data.catch)))
    batch = jax.jit(jax.vmap(lambda catch: jf.assess(data.with_values(catch=catch), diagnostics="none").objective))
    return lambda: batch(catches)


# name: (what makes the work, its size, its size with --small)
MODELS = {
    "food_chain": (food_chain, 100_000, 100),
    "evaluate": (evaluate, 1_000_000, 1000),
    "centuries": (centuries, 1024, 2),
    "production": (production, 1_000_000, 1000),
    "fisher_runs": (fisher_runs, 2048, 2),
    "community_equilibria": (community_equilibria, 256, 2),
    "one_fisher_run": (lambda count: lambda: fishers_catch(0, 5), 1, 1),
}
FITS = {
    "albacore": (one_assessment, 1, 1),
    "forty_annual": (stocks("annual"), 40, 8),
    "refits_400": (jittered, 400, 2),
    "refits_4096": (jittered, 4096, 2),
    "refits_32768": (jittered, 32_768, 2),
    "assessed_1000": (assessed, 1000, 1),
    "assessed_10000": (assessed, 10_000, 1),
    "all_annual": (stocks("annual"), 404, 8),
    "all_state_space": (stocks("state-space"), 404, 2),
}
JOBS = MODELS | FITS


def prepared(name, small):
    make, *sizes = JOBS[name]
    return sizes[small], make(sizes[small])


def device_calls(work):
    """How many compiled programs a warm run launches, by the name that JAX's profiler gives each launch."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level, options.host_tracer_level = 0, 1
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            timed(work)
        planes = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb")))).planes
        names = [event.name for plane in planes for line in plane.lines for event in line.events]
    return sum(name.endswith("::ExecuteHelperOnSingleDevice") for name in names) or "an unknown number of"


def without_gpu(names):
    """Always at the small sizes, since the profiler records every operation of every step."""
    print("There is no GPU here, so no target can be judged. Each job at its small size, on the CPU.")
    print("A sweep here is a call for each of up to 8 chunks, to share the cores. On a GPU, a chunk fills `memory`.")
    print("Many stocks are gathered into shared calls, as on a GPU that the user has chosen.")
    many.on_accelerator = lambda width: True
    for name in names:
        size, work = prepared(name, small=True)
        with mock.patch.object(refits, "as_one_call", wraps=refits.as_one_call) as gathered:
            _, compiling, warm = first_and_warm(work, 1)
        # Those were two runs. The profiler's record of a gathered search would not fit in memory.
        calls = gathered.call_count // 2 or device_calls(work)
        chain = f"; in sequence, {CHAINS[name]}" if name in CHAINS else ""
        print(f"{name}, {size}: {warm:.3g} s ({compiling:.0f} s to compile); {calls} calls{chain}")


def measured(name, small, platforms):
    """The numbers, the time to compile and the warm time, from a process of its own."""
    environment = {key: value for key, value in os.environ.items() if key != "JAX_PLATFORMS"}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, __file__, name, "--into", f"{folder}/out", *["--small"] * small]
        subprocess.run(command, check=True, env=environment | ({"JAX_PLATFORMS": platforms} if platforms else {}))
        return pickle.loads(Path(folder, "out").read_bytes())


def measure(name, small, into):
    result, compiling, warm = first_and_warm(prepared(name, small)[1], 1 if name in FITS else 2)
    numbers = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result)])
    into.write_bytes(pickle.dumps((numbers, compiling, warm)))


def with_gpu(names, small, forced):
    """Print each job, and return the targets that were missed."""
    missed = []
    for name in names:
        (ours, compiling, gpu), (theirs, cpu_compiling, cpu) = (
            measured(name, small, platforms) for platforms in ("cuda" if forced else None, "cpu")
        )
        tolerances = {"rtol": 0, "atol": OBJECTIVE_GAP} if name in FITS else {"rtol": RTOL, "atol": 1e-10}
        agreeing = np.isclose(ours, theirs, equal_nan=name in FITS, **tolerances).mean()
        print(
            f"{name}, {JOBS[name][1 + small]}: {gpu:.3g} s, and {cpu:.3g} s on the CPU, ratio {cpu / gpu:.3g} "
            f"({compiling:.0f} s and {cpu_compiling:.0f} s to compile); {agreeing:.1%} agree"
        )
        if agreeing < (LEAST_AGREEING if name in FITS else 1) or not np.isfinite(ours).any():
            missed.append(f"{name} does not agree with the CPU")
        if not small and gpu > MOST_SECONDS.get(name, np.inf):
            missed.append(f"{name} takes over {MOST_SECONDS[name]} s")
        if not forced and gpu > MOST_SLOWDOWN * cpu:
            missed.append(f"{name} is over {MOST_SLOWDOWN} times slower than on the CPU")
    return missed


def gpu_name():
    """Asked in another process, so that this one holds none of the GPU's memory."""
    ask = "import jax; device = jax.devices()[0]; print(device.device_kind * (device.platform != 'cpu'))"
    return subprocess.run([sys.executable, "-c", ask], capture_output=True, text=True, check=True).stdout.strip()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="JOB", help=f"any of: {', '.join(JOBS)}")
    parser.add_argument("--small", action="store_true", help="a few members of each job, to try the script")
    parser.add_argument("--forced", action="store_true", help="run even small jobs on the GPU")
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(JOBS):
        parser.error(f"there is no job called {', '.join(unknown)}")
    sys.stdout.reconfigure(line_buffering=True)
    if options.into:
        measure(options.names[0], options.small, options.into)
    elif not (gpu := gpu_name()):
        without_gpu(options.names or JOBS)
    else:
        print(f"On a machine with {gpu}:")
        missed = with_gpu(options.names or JOBS, options.small, options.forced)
        print("\n".join(f"Missed: {target}." for target in missed) or "These jobs met every target.")
        sys.exit(bool(missed))


if __name__ == "__main__":
    main()
