"""What the benchmarks share: a timer, and the real stocks."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax

import jaxfish as jf

jax.config.update("jax_enable_compilation_cache", False)  # Otherwise a time to compile may be a time to load.
RELEASE = "4bce736"
CANNOT_RUN = 3
"""The exit status of a benchmark that needs a device which this machine lacks."""
DATA = Path(os.environ.get("JAXFISH_DATA", Path(__file__).parents[2] / "shared" / "data"))


def timed(work, repeats=1):
    """The result of `work`, and its shortest time in seconds."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def first_and_warm(work, repeats=3):
    """The result of `work`, the extra time of its first call (tracing and compiling), and its warm time."""
    _, first = timed(work)
    result, warm = timed(work, repeats)
    return result, max(first - warm, 0.0), warm


def data_file(name):
    if not (DATA / name).exists():
        sys.exit(f"{DATA / name} is absent. Set JAXFISH_DATA to the folder of reference data.")
    return DATA / name


def unpack_release(folder):
    """Put the package as it was at `RELEASE` in a folder, for a baseline."""
    command = ["git", "archive", RELEASE, "jaxfish"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)


def environment_for(source):
    """For a process that runs another copy of the package. This one's settings must not be passed on."""
    plain = {key: value for key, value in os.environ.items() if not key.startswith(("XLA_", "JAX_", "PJRT_"))}
    return plain | {"PYTHONPATH": str(source)}


def usable_stocks():
    """The CMSY++ stocks that have 15 or more positive index values."""
    stocks = jf.read(data_file("many/cmsy_404_stocks.csv"), by="stock")
    return {name: data for name, data in stocks.items() if sum(len(i.value) for i in data.indices.values()) >= 15}


def in_turns(*works, rounds=20):
    """The shortest warm time of each. They take turns, so that a busy moment falls on all alike."""
    return [min(seconds) for seconds in zip(*([timed(work)[1] for work in works] for _ in range(rounds)), strict=True)]


def peak_memory():
    """Of this process, in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
