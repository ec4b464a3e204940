"""The kernels that a GPU launches for each step of a batch, counted in programs that are compiled for an H100.

It needs the `cuda` extra, but no GPU. These are counts, and not times. A fit's gradient is taken after a few Newton
steps for the states, and each of those has a line search of one or more trials.
"""

import importlib.util
import re
import sys
from unittest import mock

import diffrax
import jax
import numpy as np
from common import CANNOT_RUN, data_file
from gpu_jobs import fishers_catch, north_sea
from jax.experimental import topologies

import jaxfish as jf
from jaxfish.fisheries import nets
from jaxfish.numerics.laplace import loops
from jaxfish.solve import adaptive

H100 = """
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" dnn_version_info { major: 9 minor: 4 }
gpu_device_info {
  cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84978434048
}
"""
MOST_STEPS = 4096
NO_LAUNCH = {"parameter", "get-tuple-element", "tuple", "bitcast", "constant", "while", "conditional", "fusion-done"}


def compiled(function, rows):
    """XLA's final text for a batch of the function."""
    device = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1").devices[0]
    shape = jax.ShapeDtypeStruct(rows.shape, rows.dtype, sharding=jax.sharding.SingleDeviceSharding(device))
    jax.clear_caches()
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        traced = jax.jit(jax.vmap(function)).trace(shape)
    return traced.lower().compile().as_text()


def launches(text):
    """For a turn of each loop of unknown length, and for the whole program under "main": its own kernels.

    Loops of known length within it are counted at every turn, and a conditional by its longest branch.
    """
    blocks = re.findall(r"^(ENTRY )?%?([\w.\-]+) \([^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    bodies, found = {name: body.splitlines() for _, name, body in blocks}, {}

    def count(name):
        total = 0
        for line in bodies[name]:
            operation = re.search(r" = .*? ([a-z][a-z\-]*)\(", line)[1]
            total += operation not in NO_LAUNCH
            if operation == "conditional":
                branches = " ".join(re.findall(r"_computations?=(\{.*?\}|\S+)", line))
                total += max(map(count, re.findall(r"[\w.\-]+", branches)))
            elif operation == "while":
                body, turns = re.search(r"body=%?([\w.\-]+)", line)[1], re.search(r'trip_count":\{"n":"(\d+)', line)
                if turns:
                    total += int(turns[1]) * count(body)
                else:
                    found[body] = count(body)
        return total

    found["main"] = count(next(name for entry, name, _ in blocks if entry))
    return found


def show(name, function, rows, summary, baseline=None, words="with its loops in a CPU's form"):
    line = f"{name}: {summary(launches(compiled(function, rows)))}"
    if baseline:
        with mock.patch.object(*baseline):
            line += f"\n  {words}: {summary(launches(compiled(function, rows)))}"
    print(line, flush=True)


if not importlib.util.find_spec("jax_cuda13_plugin"):
    print("JAX's build for CUDA is not installed.", file=sys.stderr)
    sys.exit(CANNOT_RUN)
jax.config.update("jax_platforms", "cpu")
data, community = jf.read(data_file("series/polacheck_albacore.csv")), north_sea()
show(
    "a state-space fit of albacore",
    lambda catch: jf.assess(data.with_values(catch=catch), diagnostics="none").objective,
    np.ones((4096, len(data.catch))),
    lambda found: "{} for a trial, {} for a Newton step and {} for the gradient".format(*found.values()),
    (loops, "platform", lambda: "cpu"),
)
show(
    "1200 fishers for a year",
    lambda seed: fishers_catch(seed, 1),
    np.arange(2048),
    lambda found: f"{found['main'] / 73:.0f} for each of its 73 steps",
    (nets, "platform", lambda: "cpu"),
)
show(
    "20 years of surplus production",
    lambda f: jf.simulate(
        jf.SurplusProduction(125, 1000), jf.ConstantF(f), years=20, save_every=20, max_steps=MOST_STEPS
    ).catch[-1],
    np.ones(1_000_000),
    lambda found: f"{found['main'] / MOST_STEPS:.0f} for each adaptive step",
    (adaptive, "UnrolledTsit5", diffrax.Tsit5),
    "with diffrax's own loop over the stages",
)
show(
    "a North Sea equilibrium",
    lambda effort: jf.equilibrium(community, jf.ConstantEffort(effort)).yield_rate.sum(),
    np.ones(256),
    lambda found: f"{next(iter(found.values()))} for each step of Anderson's mixing",
)
