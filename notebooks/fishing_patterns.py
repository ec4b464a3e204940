# %% [markdown]
# # Four ways to fish one spectrum
#
# Which pattern yields most, if each must leave 40% of the unfished spawners?

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import jaxfish as jf

QUICK = bool(os.environ.get("JAXFISH_QUICK"))  # For the tests: a coarse grid, and fewer patterns.
stock = jf.SizeSpectrum(20 if QUICK else 147)
free_f = {"free": "f", "bounds": {"f": (0, 20)}}
patterns = {"Free in each bin": (jf.ConstantF(np.ones(stock.bins)), free_f)}
if not QUICK:
    patterns |= {f"From {size:g} g": (jf.ConstantF(1.0, jf.KnifeEdge(size)), free_f) for size in (1, 10, 100)}
    patterns["Balanced"] = jf.Balanced(1.0), {"free": "intensity", "bounds": {"intensity": (0, 100)}}
    patterns["Open access"] = jf.OpenAccess(10.0), {"free": "profitability", "bounds": {"profitability": (0, 100)}}

full = jf.equilibrium(stock).spawning_biomass.sum()


def spawners(steady):
    return steady.spawning_biomass.sum() / full


# Two constraints hold the spawners at 40%, even where a pattern's best yield would leave more.
equal = {"min_spawning": 0.4, "constraints": {"at most": lambda steady: 0.405 - spawners(steady)}}
best = {name: jf.optimize(stock, fishery, **equal, **options) for name, (fishery, options) in patterns.items()}

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for name, one in best.items():
    steady = one.equilibrium
    print(f"{name}: {one.status}, yield {one.value:.3f}, spawners {spawners(steady):.1%}")
    left.semilogx(steady.sizes, steady.mortality, label=f"{name}: {one.value:.2f}")
    right.loglog(steady.sizes, steady.biomass / steady.width)
left.set(xlabel="Body mass (g)", ylabel="F (per year)")
right.set(xlabel="Body mass (g)", ylabel="Biomass per log mass (g/m³)", ylim=(1e-3, 0.5))
left.legend(title="Yield (g/m³ a year)", fontsize="small")

# %% [markdown]
# Yield is greatest where small fish are taken, since production peaks below 1 g. The model gives all catch one
# worth. With a price by size, use your own objective.

# %%
if not QUICK:
    floors = [0.2, 0.4, 0.6, 0.8]
    jf.trade_off(stock, jf.ConstantF(1.0, jf.KnifeEdge(1)), over="min_spawning", values=floors, **free_f).plot()
plt.show()
