"""Large batches on a GPU, beside all the cores of the same machine, and whether the two agree.

Each job has a process for each device. They compile side by side, which takes longer than alone, and are then timed
one at a time. A profile of one more run counts the GPU's kernels and adds up their times. The closed loops with an
assessment in each year take a GPU minutes, and run only when they are named.
"""

import argparse
import collections
import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from common import CANNOT_RUN, timed
from gpu_jobs import JOBS

from jaxfish.core import placement

MOST_SECONDS = {"assessed_1000": 60, "assessed_10000": 180}
LONGEST_REPEATED = 1.0  # In seconds. The profile of a longer job has more kernels than the profiler keeps.


def compiling_time(work):
    """The seconds of a first call that go on tracing and compiling, by JAX's own record."""
    spans = []
    jax.monitoring.register_event_time_span_listener(lambda event, start, end, **_: spans.append((start, end)))
    timed(work)
    total = reached = 0.0
    for start, end in sorted(spans):  # One trace may lie within another.
        total, reached = total + max(end - max(start, reached), 0.0), max(reached, end)
    return total


def kernel_times(work):
    """The name and seconds of each kernel and copy that the GPU runs."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level, options.host_tracer_level = 0, 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            timed(work)
        planes = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb")))).planes
        streams = [line for plane in planes if "GPU" in plane.name for line in plane.lines if "Stream" in line.name]
        return [(event.name, event.duration_ns / 1e9) for line in streams for event in line.events]


def profile(work, most):
    times, totals, counts = kernel_times(work), collections.Counter(), collections.Counter()
    for name, seconds in times:
        totals[name] += seconds
        counts[name] += 1
    busy = totals.total()
    lines = [f"  {len(times)} kernels take {busy:.3g} s, or {1e6 * busy / max(len(times), 1):.1f} us each"]
    lines += [
        f"    {seconds / busy:.0%} in {counts[name]} of {name[:70]}" for name, seconds in totals.most_common(most)
    ]
    return "\n".join(lines)


def worker(name, size, on_gpu, most, pipe):
    placement.LEAST_WIDTH = 100  # Every batch goes to the GPU, and a single fit that sets one up stays on the CPU.
    if not on_gpu:
        jax.config.update("jax_platforms", "cpu")
    work = JOBS[name].make(size)
    pipe.send(compiling_time(work))
    pipe.recv()
    result, seconds = timed(work)
    if quick := seconds < LONGEST_REPEATED:
        seconds = min(seconds, timed(work, 2)[1])
    numbers = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result)])
    pipe.send((numbers, seconds, profile(work, most) if quick and on_gpu else ""))


def started(*arguments):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    context.Process(target=worker, args=(*arguments, theirs), daemon=True).start()
    return ours


def compared(name, gpu, cpu):
    """Print a job's figures, and return the targets that it missed."""
    job, (compiling, ours, seconds, kernels), (cpu_compiling, theirs, cpu_seconds, _) = JOBS[name], gpu, cpu
    cpu_seconds *= job.size / (job.cpu_size or job.size)
    agreeing = np.isclose(ours[: len(theirs)], theirs, job.tolerance, 1e-10).mean() if job.tolerance else 1.0
    print(
        f"{name.rstrip('_0123456789')}, {job.size}: {seconds:.3g} s, and {cpu_seconds:.3g} s on the CPU"
        f"{f' (from {job.cpu_size})' * bool(job.cpu_size)}; ratio {cpu_seconds / seconds:.3g}\n"
        f"  {compiling:.0f} s and {cpu_compiling:.0f} s to compile"
        + (f"; {agreeing:.1%} agree to {job.tolerance:g}" if job.tolerance else "")
        + f"\n{kernels}" * bool(kernels)
    )
    late = seconds > MOST_SECONDS.get(name, np.inf)
    return [f"{name} does not agree with the CPU"] * int(agreeing < job.least_agreeing) + [f"{name} is too slow"] * late


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="JOB", help=f"any of: {', '.join(JOBS)}")
    parser.add_argument("--kernels", type=int, default=0, help="how many of the costliest kernels to list")
    options = parser.parse_args()
    if unknown := set(options.names) - set(JOBS):
        parser.error(f"there is no job called {', '.join(unknown)}")
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # Otherwise the first process takes most of the memory.
    if jax.default_backend() == "cpu":
        print("There is no GPU here.", file=sys.stderr)
        sys.exit(CANNOT_RUN)
    sys.stdout.reconfigure(line_buffering=True)
    runs = {
        name: [(name, JOBS[name].size, True), (name, JOBS[name].cpu_size or JOBS[name].size, False)]
        for name in options.names or [name for name, job in JOBS.items() if not job.only_if_named]
    }
    pipes = {name: [started(*run, options.kernels) for run in pair] for name, pair in runs.items()}
    compiling, missed = {pipe: pipe.recv() for pair in pipes.values() for pipe in pair}, []

    def measured(pipe):
        pipe.send(None)
        found = compiling[pipe], *pipe.recv()
        time.sleep(1)  # For that process to end.
        return found

    for name, pair in pipes.items():
        missed += compared(name, *map(measured, pair))
    sys.exit("\n".join(f"Missed: {target}." for target in missed) or 0)


if __name__ == "__main__":
    main()
