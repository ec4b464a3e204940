# %% [markdown]
# # Balanced harvesting of a food chain
#
# This draws both figures of Plank, *How should fishing mortality be distributed under balanced harvesting?* The
# paper does not print its parameters. `FoodChain`'s defaults are second-hand copies, and give its three yield
# comparisons.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfish as jf

chain = jf.FoodChain()
unfished = jf.equilibrium(chain).biomass


def curve(intensities, by, where=1.0):
    return jax.vmap(lambda intensity: jf.equilibrium(chain, jf.Balanced(intensity, by, where)))(intensities)


# %% [markdown]
# ## Figure 1: fishing in proportion to production
#
# Most of the fishing falls on the lowest level. The levels above lose capacity in step with it, so all three
# decline together and the chain keeps its shape. F eases as a level dwindles, so nothing collapses.

# %%
c = np.linspace(0, 0.01, 201)
steady = curve(c, "production")
fig, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for level, line in enumerate(("-", "--", ":")):
    axes[0].plot(c, steady.biomass[:, level] / unfished[level], line, label=f"Level {level + 1}")
    axes[1].plot(c, steady.yield_rate[:, level] / steady.yield_rate[:, level].max(), line)
axes[2].plot(c, chain.slope(steady.biomass), "k--", label="Slope")
axes[2].plot(c, chain.disturbance(steady.biomass, unfished), "k", label="Disturbance")
for ax, label in zip(axes, ("Biomass over unfished", "Yield over its greatest", "Trophic structure"), strict=True):
    ax.set(xlabel="Intensity c (per unit of biomass)", ylabel=label)
axes[0].legend()
_ = axes[2].legend()

# %% [markdown]
# ## Figure 2: four rules compared
#
# The horizontal axis is yield over the biomass of the levels that are fished. The greatest yields are close. The
# damage is not: the two rules that ignore abundance deplete the upper levels far more than the lowest.

# %%
rules = {
    "Lowest level only": (np.linspace(0, 0.99, 100), "growth_rate", [1, 0, 0]),
    "By growth rate": (np.linspace(0, 0.95, 100), "growth_rate", [1, 1, 1]),
    "By productivity": (np.linspace(0, 0.959, 960), "productivity", [1, 1, 1]),
    "By production": (np.geomspace(1e-5, 0.1, 200), "production", [1, 1, 1]),
}
labels = "Total biomass", "Total yield per year", "Slope", "Disturbance"
fig, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained", sharex=True)
for (name, (intensities, by, where)), line in zip(rules.items(), ("k--", "C0", "C2", "C3"), strict=True):
    steady = curve(intensities, by, where)
    biomass, total = steady.biomass, steady.yield_rate.sum(1)
    measures = biomass.sum(1), total, chain.slope(biomass), chain.disturbance(biomass, unfished)
    for ax, measure, label in zip(axes.flat, measures, labels, strict=True):
        ax.plot(total / (biomass @ np.array(where)), measure, line, label=name, zorder=3 if line == "k--" else 2)
        ax.set(xlabel="Mean F per year", ylabel=label)
_ = axes[0, 0].legend()

# %% [markdown]
# The paper has the production rule 0.4% above the first rule, and 8% and 6% below the next two.

# %%
best = {
    name: jf.optimize(chain, jf.Balanced(0.1, by, where), free="intensity") for name, (_, by, where) in rules.items()
}
for name, one in best.items():
    gap = best["By production"].value / one.value - 1
    print(f"{name:<18} intensity {one.fishery.intensity:<9.4g} yield {one.value:.3f}  production rule {gap:+.1%}")
