"""The size spectrum and its fishers in NumPy, with SciPy's BDF between decisions, as the paper used ode15s."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import ndtr

BINS, TOP = 147, np.log(2290 / 0.001)
DX = TOP / BINS
X = (np.arange(BINS) + 0.5) * DX
W = 0.001 * np.exp(X)
SOMATIC = 1 - np.exp(0.2 * (X - TOP)) / (1 + (W / 220) ** -10)
SEARCH = 750 * W**0.8
X0, GAIN = np.append(0.0, X), 0.2 * 750 * np.append(0.001, W) ** -0.2  # The egg, and then the bins.
PREFERENCE = np.exp(-(((X0[:, None] - X - 5) / 2.5) ** 2) / 2) / (2.5 * np.sqrt(2 * np.pi))
FEEDING, PLANKTON = GAIN[:, None] * PREFERENCE * W, GAIN * 0.2 * ndtr((np.log(20) - X0 + 5) / 2.5)
PREDATION, STARVATION = PREFERENCE[1:].T * SEARCH, 0.2 * np.exp(-0.15 * X)
FECUNDITY = 0.5 * (1 - SOMATIC) * np.exp(X)
NEARBY = np.arange(-6, 7)


def change(t, numbers, f):
    """Upwind. `numbers` has a column for each state, so that BDF gets its Jacobian from one call."""
    growth = FEEDING @ numbers + PLANKTON[:, None]
    death = PREDATION @ numbers + STARVATION[:, None] * growth[0] / growth[1:] + f[:, None]
    outflow = SOMATIC[:, None] * growth[1:] / DX * numbers
    outflow[-1] = 0
    return np.vstack([FECUNDITY @ (growth[1:] * numbers), outflow[:-1]]) - outflow - death * numbers


def nets(targets):
    """The bins near each fisher's target, and that net's F in them."""
    bins = (targets / DX).astype(int)[:, None] + NEARBY
    inside, bins = (bins >= 0) & (bins < BINS), bins.clip(0, BINS - 1)
    return bins, inside * 0.01 / (0.1 * np.sqrt(2 * np.pi)) * np.exp(-(((X[bins] - targets[:, None]) / 0.1) ** 2) / 2)


def run(numbers, count, years, seed):
    """The total yield per year at each decision."""
    random, yields = np.random.default_rng(seed), []
    targets, atol = random.uniform(0, TOP, count), 1e-6 * numbers
    for _ in range(round(73 * years)):
        bins, each = nets(targets)
        f = np.bincount(bins.ravel(), each.ravel(), BINS)
        step = solve_ivp(change, (0, 5 / 365), numbers, "BDF", args=(f,), rtol=1e-4, atol=atol, vectorized=True)
        numbers = step.y[:, -1]
        catches = (each * (W * numbers)[bins]).sum(1)
        yields.append(catches.sum())
        targets = np.where(random.random(count) * catches.max() >= catches, random.uniform(0, TOP, count), targets)
    return np.array(yields)
