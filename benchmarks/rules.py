"""`evaluate` against Python and NumPy, and `tune` against a grid on the albacore fit."""

import jax
import numpy as np
from common import data_file, first_and_warm, in_turns, timed

import jaxfish as jf

KEY, YEARS, STEP = jax.random.key(0), 50, 1 / 8
WORLD = {"years": YEARS, "key": KEY, "process_error": 0.2, "observation_error": 0.2}


def closed_loop(factors, biomass, clip):
    """The same loop and Runge-Kutta steps, for one replicate in floats or for all in arrays."""
    total = 0.0
    for observation, process in factors:
        seen = biomass * observation
        quota = 0.25 * clip((seen - 100) / 400, 0.0, 1.0) * seen
        for _ in range(8):
            k1 = biomass * (0.5 - 5e-4 * biomass) - quota
            k2 = (b := biomass + STEP / 2 * k1) * (0.5 - 5e-4 * b) - quota
            k3 = (b := biomass + STEP / 2 * k2) * (0.5 - 5e-4 * b) - quota
            k4 = (b := biomass + STEP * k3) * (0.5 - 5e-4 * b) - quota
            new = biomass + STEP / 6 * (k1 + 2 * (k2 + k3) + k4)
            biomass = clip(new, 0.0, np.inf)
            total = total + STEP * quota - (biomass - new)
        biomass = biomass * process
    return total / YEARS


def factors(*shape):
    return np.random.default_rng(0).lognormal(-0.02, 0.2, shape)


def by_python():
    runs = factors(10_000, YEARS, 2).tolist()
    return np.mean([closed_loop(run, 1000.0, lambda x, low, high: min(max(x, low), high)) for run in runs])


def by_numpy():
    return closed_loop(factors(YEARS, 2, 10_000), np.full(10_000, 1000.0), np.clip).mean()


def by_jaxfish():
    rule = jf.HockeyStick(0.25, 500, 100)
    return jf.evaluate(jf.SurplusProduction(125, 1000), rule, replicates=10_000, **WORLD).mean_catch


ours, compiling, _ = first_and_warm(by_jaxfish)
(warm, vectorized), (theirs, looped) = in_turns(by_jaxfish, by_numpy), timed(by_python)
print(f"evaluate: {warm * 1e3:.0f} ms ({compiling:.1f} s to compile); mean catch {ours:.2f}, and Python's {theirs:.2f}")
print(f"Python: {looped:.1f} s, ratio {looped / warm:.0f}. NumPy: {vectorized * 1e3:.0f} ms, {vectorized / warm:.1f}")

fit = jf.assess(jf.read(data_file("series/polacheck_albacore.csv")), method="ode").fit
stock, free = fit.stock, ["f_target", "trigger", "limit"]
start = jf.HockeyStick(stock.f_msy, stock.b_msy, 0.2 * stock.b_msy)
WORLD |= {"process_error": 0.3}
best, compiling, warm = first_and_warm(lambda: jf.tune(stock, start, free=free, **WORLD), 2)
print(f"tune: {warm:.1f} s ({compiling:.0f} s to compile): {best}")


def scored(x):
    one = jf.evaluate(stock, jf.HockeyStick(x[0], x[1], x[1] * x[2]), **WORLD)
    return one.mean_catch, one.risk


axes = np.linspace(0.2, 4, 20) * stock.f_msy, np.linspace(0.1, 2, 20) * stock.k, np.linspace(0, 0.95, 20)
grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
jf.sweep(scored, grid[:8], chunk_size=4)
(catch, risk), seconds = timed(lambda: jf.sweep(scored, grid, chunk_size=4))
same_catch, same_risk = scored(np.array([best.rule.f_target, best.rule.trigger, best.rule.limit / best.rule.trigger]))
print(f"on the grid's random numbers, the tuned rule has catch {same_catch:.3f} and risk {same_risk:.3f}")
print(
    f"grid: {seconds:.0f} s, ratio {seconds / warm:.0f}; best catch at that risk {catch[risk <= same_risk].max():.3f}"
)
print(f"and at a risk of 5%, {catch[risk <= 0.05].max():.3f}")
