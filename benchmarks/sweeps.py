"""`sweep` into a store: memory as the count grows, two cores against one, and Dask against threads.

Each case is a fresh process. A production run is 20 years of `simulate`, and a fisher run is 300 fishers for a year.
A short sweep runs first, so no time includes compiling.
"""

import os
import subprocess
import sys
import tempfile
import time

if __name__ == "__main__" and "one-core" in sys.argv and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import numpy as np
from common import peak_memory, timed

import jaxfish as jf
from jaxfish.batch.workers import local_cluster
from jaxfish.core.runtime import cores


def production(member):
    stock = jf.SurplusProduction(member["a"] * 200, 1000)
    return jf.simulate(stock, jf.ConstantF(member["b"] / 2), years=20, save_every=20).catch[-1]


def fishers(member):
    fleet = jf.Fishers(300, area=member["a"] / 10, min_size=member["b"])
    return jf.simulate(jf.SizeSpectrum(), fleet, years=1, save_every=1, key=jax.random.key(0)).catch[-1].sum()


def measure(kind, count, client=None):
    function = {"production": production, "fishers": fishers}[kind]
    size = {"production": 1024, "fishers": 16}[kind]

    def run(count):
        grid = jf.Scenarios(a=np.linspace(0.5, 1, 100), b=np.linspace(0.1, 1, count // 100))
        with tempfile.TemporaryDirectory() as folder:
            jf.sweep(function, grid, store=folder, lazy=True, client=client, chunk_size=size)

    run(12 * size // 100 * 100 + 100)
    start = time.process_time()
    print(timed(lambda: run(count))[1], peak_memory(), (time.process_time() - start) * size / count)


def case(*arguments):
    done = subprocess.run([sys.executable, __file__, *map(str, arguments)], stdout=subprocess.PIPE, check=True)
    return list(map(float, done.stdout.split()))


if __name__ == "__main__" and sys.argv[1:]:
    client = local_cluster(cores()) if "dask" in sys.argv else None
    measure(sys.argv[1], int(sys.argv[2]), client)
    if client:
        client.close()
elif __name__ == "__main__":
    seconds = {}
    for kind, count in (("production", 100_000), ("production", 1_000_000), ("fishers", 1000), ("fishers", 10_000)):
        seconds[count], memory, _ = case(kind, count)
        print(
            f"{count} {kind} runs: {seconds[count]:.1f} s, {seconds[count] / count * 1e6:.0f} us each, {memory:.2f} GB"
        )
    alone = case("production", 1_000_000, "one-core")[0]
    print(f"{cores()} cores give {alone / seconds[1_000_000]:.2f} times the throughput of one")
    count = 100_000 * int(np.ceil(650 / seconds[1_000_000]))
    local, (dask, _, driver) = case("production", count)[0], case("production", count, "dask")
    print(f"{count} production runs: {local:.0f} s on threads, and {dask:.0f} s on Dask: {dask / local - 1:+.0%}")
    print(f"Dask's driver and scheduler work for {driver * 1e3:.1f} ms on each chunk")
