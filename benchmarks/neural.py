"""A neural network against a hockey stick, both tuned on one Schaefer stock for a risk of 5% below 0.3 of unfished.

Both are then scored on 10,000 fresh replicates of 40 years, on that truth and on three that they were not tuned on.
The network also sees the estimate before the last, and last year's quota. Differences are paired by replicate.
"""

import jax
from common import timed

import jaxfish as jf

STOCK = jf.SurplusProduction(125, 1000)
WORLD = {"years": 40, "initial": 500.0, "process_error": 0.15, "observation_error": 0.2, "risk_limit": 0.3}
TRUTHS = {
    "the same": STOCK,
    "a fifth less productive": jf.SurplusProduction(100, 1000),
    "autocorrelated": {"stock": STOCK, "autocorrelation": 0.6},
    "data a year late": {"stock": STOCK, "lag": 1},
}
STARTS = {
    "hockey stick": (jf.HockeyStick(0.25, 500, 100), ["f_target", "trigger", "limit"]),
    "network": (jf.rules.Neural(0.25, 500, key=jax.random.key(0)), "net"),
}

for limits in ({}, {"max_variability": 0.3}):
    rules = {}
    for name, (start, free) in STARTS.items():
        best, seconds = timed(
            lambda start=start, free=free, limits=limits: jf.tune(
                STOCK, start, free=free, key=jax.random.key(1), progress=False, **WORLD, **limits
            )
        )
        rules[name] = best.rule
        print(f"{name}, {limits or 'any variability'}: {best.status}, in {seconds:.0f} s with compiling")
    scores = jf.evaluate(TRUTHS, rules, replicates=10_000, key=jax.random.key(2), **WORLD)
    for truth in TRUTHS:
        stick, net = (scores[truth, name] for name in rules)
        gain = (net.catch - stick.catch).mean(0) / stick.mean_catch
        print(
            f"  {truth}: the network's catch is {gain.mean():+.1%} (± {gain.std() / 100:.2%}); risk {net.risk:.3f} "
            f"against {stick.risk:.3f}; variability {net.catch_variability:.2f} against {stick.catch_variability:.2f}",
            flush=True,
        )
