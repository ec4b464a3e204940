"""The state-space method on the 404 stocks, against SPiCT's recorded fits.

It runs `jaxfish assess --by stock`. A stock is usable with 15 index values. A CSV from `--out` may be given to score.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import data_file, timed, usable_stocks

with tempfile.TemporaryDirectory() as folder:
    out = Path(sys.argv[1] if sys.argv[1:] else f"{folder}/out.csv")
    if not out.exists():
        stocks = data_file("many/cmsy_404_stocks.csv")
        command = [sys.executable, "-m", "jaxfish", "assess", stocks, "--by", "stock", "--out", out]
        seconds = timed(lambda: subprocess.run(command, check=True, stdout=sys.stderr))[1]
        print(f"{seconds:.0f} s, {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20:.2f} GB")
    ours = pd.read_csv(out, index_col="stock")

usable = ours.loc[list(usable_stocks())]
checks = usable.failed_checks.fillna("")
ours["anchored"] = ours.warnings.str.contains("This fit adds", na=False)
plain = usable.converged & ~ours.anchored[usable.index]
print(f"of {len(usable)} usable stocks, {plain.mean():.1%} converge with the default priors")
print(f"{usable.converged.mean():.1%} converge, with those that need a prior on initial_depletion")
print(f"{(usable.converged & ~checks.str.contains('precision')).mean():.1%} also pass the precision check")
print(f"{usable.warnings.str.contains('lower limit').sum()} have sb on its lower limit. Those that do not converge:")
print(usable.reason.dropna().str.split(r"[:.]").str[0].value_counts().to_string(header=False))
theirs = pd.read_csv(data_file("spict/cmsy_fits.csv"), index_col="stock").query("converged")
gap = (ours.objective.mask(ours.anchored) - theirs.objective)[theirs.index]
print(f"of SPiCT's {len(gap)} converged fits, ours is within 0.01 or better on {(gap <= 0.01).mean():.1%}")
print(f"and better on {(gap < -0.01).sum()}. The rest:\n{gap[~(gap <= 0.01)].to_string(header=False)}")
assert (gap <= 0.01).mean() >= 0.95 and plain.mean() >= 0.85
