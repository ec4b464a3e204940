"""Whether the interval for b covers the truth, and closes, on simulated seasons. Fails below 90% of either."""

import sys

import numpy as np
from scipy.optimize import brentq

import jaxfish as jf

ROWS, DEPLETION, NOISE, FITS = 60, 0.8, 0.1, 300


def catches(q, b, effort, errors):
    """Shares of the first abundance. Each is set by the abundance in the middle of its row."""
    left, caught = 1.0, []
    for rate in q * effort * errors:
        caught.append(brentq(lambda c, n=left, rate=rate: rate * (n - c / 2) ** b - c, 0, 2 * left))
        left = max(left - caught[-1], 1e-9)
    return np.array(caught)


def intervals(b, random):
    effort = random.uniform(5, 15, ROWS)
    q = brentq(lambda q: catches(q, b, effort, 1.0).sum() - DEPLETION, 1e-5, 1e-2)
    for _ in range(FITS):
        catch = 1e6 * catches(q, b, effort, random.lognormal(0, NOISE, ROWS))
        data = jf.Observations(np.arange(ROWS) / 365, catch, effort=effort)
        yield jf.deplete(data, b="free").estimates["b"]


passed, random = True, np.random.default_rng(1)
for b in (0.5, 1.0, 1.5):
    value, low, high = np.array(list(intervals(b, random))).T
    covered, closed = np.mean((low < b) & (b < high)), np.mean((low > 0) & (high < np.inf))  # No interval is a miss.
    print(f"b = {b}: median {np.median(value):.2f}, covered in {covered:.1%} of {FITS} fits, closed in {closed:.1%}")
    passed &= min(covered, closed) >= 0.9
sys.exit(int(not passed))
