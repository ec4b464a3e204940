"""Run every benchmark, or those named, and rewrite their sections of docs/benchmarks.md."""

import argparse
import ast
import importlib.metadata
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

from common import CANNOT_RUN

from jaxfish.core.files import whole
from jaxfish.core.runtime import cores

HERE = Path(__file__).parent
SCRIPTS = (
    *("release", "runs", "state_space", "state_space_many", "state_space_coverage", "jabba", "sam", "age_coverage"),
    *("solvers", "best_objective", "coverage", "season_coverage", "stepping"),
    *("food_chain", "size_structured", "fishers", "predation", "community"),
    *("search", "rules", "assessed", "neural", "sweeps", "scaling", "gpu", "kernels", "precision"),
)
HEAD = """# Benchmarks

`python benchmarks/run.py [NAME...]` rewrites this page. Each section gives a script's method, the machine, and its
figures. Times are warm, with compiling apart, and each baseline is timed in the same run unless it is called
recorded. A section that this machine cannot run keeps its last figures. Real data are read from `JAXFISH_DATA`: jaxfish
does not ship them. The 404 stocks are the CMSY++ collection (SISTA16/cmsyPlusPlus), albacore is from Polacheck, Hilborn
and Punt, and the North Sea model is mizer's.
"""


def machine():
    """Asked in another process, so that this one holds no device."""
    ask = [sys.executable, "-c", "import jax; print(len(jax.devices()), jax.devices()[0].device_kind)"]
    devices = subprocess.run(ask, capture_output=True, text=True, check=True).stdout.strip()
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "scipy"))
    processor = model[1] if model else platform.machine()
    commit = subprocess.run(["git", "rev-parse", "--short", "HEAD"], cwd=HERE, capture_output=True, text=True).stdout
    software = f"Python {platform.python_version()}, {versions}; commit {commit.strip() or 'unknown'}"
    return f"{cores()} cores of {processor}; {devices} device; {software}."


def section(name, hardware):
    """The script's exit status, and its text for the page."""
    script, start = HERE / f"{name}.py", time.perf_counter()
    done = subprocess.run([sys.executable, script], stdout=subprocess.PIPE, text=True)
    print(f"{name}, in {time.perf_counter() - start:.0f} s:\n{done.stdout}", flush=True)
    method = ast.get_docstring(ast.parse(script.read_text()))
    return done.returncode, f"{method}\n\n{hardware}\n\n```text\n{done.stdout.rstrip()}\n```\n"


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(SCRIPTS)}")
parser.add_argument("--page", type=Path, default=HERE.parent / "docs" / "benchmarks.md")
options, hardware, failed = parser.parse_args(), machine(), []
if unknown := set(options.names) - set(SCRIPTS):
    parser.error(f"there is no benchmark called {', '.join(unknown)}")
for name in options.names or SCRIPTS:
    status, text = section(name, hardware)
    if status:
        failed += [name] * (status != CANNOT_RUN)
        continue
    sections = dict(re.findall(r"^## (\w+)\n\n(.*?)(?=\n## |\Z)", options.page.read_text(), re.MULTILINE | re.DOTALL))
    sections[name] = text
    with whole(options.page) as temporary:
        temporary.write_text(HEAD + "".join(f"\n## {one}\n\n{sections[one]}" for one in SCRIPTS if one in sections))
sys.exit(f"These failed, and keep their old sections: {', '.join(failed)}" if failed else 0)
