"""How often `assess` finds the best objective that SciPy finds from 100 random starts. Fails below 98%."""

import math
import sys

import numpy as np
from common import usable_stocks
from scipy_schaefer import Baseline

import jaxfish as jf


def best_of_random_starts(data, random):
    """Starts are log-uniform: r from 0.01 to 2, and K from 1 to 100 times the largest catch."""
    baseline = Baseline(data)
    log_k = math.log(baseline.largest) + random.uniform(0, math.log(100), 100)
    log_r = random.uniform(math.log(0.01), math.log(2), 100)
    return min(baseline.descend(start)[1] for start in np.column_stack([log_r + log_k - math.log(4), log_k]))


stocks, random = usable_stocks(), np.random.default_rng(2026)
results = jf.assess(stocks, method="annual")
gaps = np.array([results[name].objective - best_of_random_starts(data, random) for name, data in stocks.items()])
print(results)
print(f"within 0.01 of SciPy's best, or better: {np.sum(gaps < 0.01)} of {len(gaps)}; better: {np.sum(gaps < -0.01)}")
for name, gap in zip(stocks, gaps, strict=True):
    if gap >= 0.01:
        print(f"  {name}: {gap:.2f} worse, status {results[name].status}")
sys.exit(int(np.mean(gaps < 0.01) < 0.98))
