"""A second `jaxfish assess`, on a new file, against importing JAX and diffrax."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import data_file, timed


def seconds(*arguments, repeats=1):
    return timed(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), repeats)[1]


with tempfile.TemporaryDirectory() as cache:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache
    baseline = seconds("-c", "import jax, diffrax", repeats=3)
    print(f"import jax, diffrax: {baseline:.2f} s. jaxfish --help: {seconds('-m', 'jaxfish', '--help'):.2f} s")
    for method in ("state-space", "ode", "annual"):
        command = ("-m", "jaxfish", "assess", "--method", method)
        first = seconds(*command, data_file("series/polacheck_albacore.csv"))
        before = set(Path(cache).iterdir())
        second = seconds(*command, data_file("series/polacheck_hake.csv"), repeats=3)
        compiled = len(set(Path(cache).iterdir()) - before)
        print(
            f"{method}: first {first:.1f} s; second {second:.2f} s, ratio {second / baseline:.1f}, compiled {compiled}"
        )
