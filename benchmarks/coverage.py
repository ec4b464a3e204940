"""Whether intervals cover the truth, and n is recovered, on series from SciPy's solver. Fails if not."""

import sys

import numpy as np
from scipy.integrate import solve_ivp

import jaxfish as jf

MSY, K = 100.0, 1000.0


def series(n, years):
    """Biomass and catch as F builds to nearly twice Fmsy, and then falls to half of it."""
    gamma, f_msy = n ** (n / (n - 1)) / (n - 1), MSY / (K * n ** (-1 / (n - 1)))
    biomass, catches = [K], []
    for f in f_msy * np.interp(np.arange(years) / years, [0, 0.35, 0.5, 0.65, 1], [0.3, 1.7, 1.7, 0.5, 0.5]):
        catches.append(0.9 * f * biomass[-1])
        year = solve_ivp(
            lambda t, b: gamma * MSY * (b / K - (b / K) ** n) - catches[-1], (0, 1), biomass[-1:], rtol=1e-10
        )
        biomass.append(year.y[0, -1])
    return np.array(biomass[:-1]), np.array(catches)


def fits(n, years, noise, count, **options):
    biomass, catch = series(n, years)
    indices = 0.01 * biomass * np.random.default_rng(1).lognormal(0, noise, (count, years))
    data = {str(i): jf.Observations(np.arange(years), catch, index) for i, index in enumerate(indices)}
    return jf.assess(data, **{"method": "ode"} | options).to_frame()


def covered(table, name, truth):
    """A fit with no interval counts as a miss."""
    return ((table[f"{name}_low"] < truth) & (truth < table[f"{name}_high"])).mean()


passed = True
for intervals in ("wald", "profile"):
    table = fits(2.0, 30, 0.2, 1000, intervals=intervals)
    share = covered(table, "msy", MSY)
    print(f"{intervals}: {table.converged.sum()} of 1000 converged; MSY covered in {share:.1%}")
    passed &= 0.90 <= share <= 0.98
for n in (0.6, 2.0, 4.0):
    table = fits(n, 50, 0.05, 200, shape="free")
    low, median, high = table.n.quantile([0.05, 0.5, 0.95])
    share = covered(table, "n", n)
    print(f"n = {n}: median {median:.2f}, 90% of 200 fits in {low:.2f} to {high:.2f}, covered in {share:.1%}")
    passed &= abs(median / n - 1) < 0.1 and share >= 0.9
sys.exit(int(not passed))
