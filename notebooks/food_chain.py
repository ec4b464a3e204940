# %% [markdown]
# # Balanced harvesting of a food chain
#
# This notebook draws both figures of Plank, *How should fishing mortality be distributed under balanced harvesting?*,
# and the collapse that its text describes. We had the paper's text and captions, but not its pictures. It does not
# print its parameters, so `FoodChain`'s defaults are second-hand copies. It prints predation mortality with an extra
# factor of the prey's biomass, which we take for a misprint.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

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
axes[2].legend()
left, lowest = steady.biomass / unfished, steady.yield_rate[1:, 0] / steady.yield_rate[1:].sum(1)
print(f"The levels' shares of their unfished biomass differ by at most {np.ptp(left, axis=1).max():.3f}.")
print(f"At c = 0.01 those shares are {left[-1].round(3)}.")
print(f"The lowest level gives {lowest.min():.1%} to {lowest.max():.1%} of the yield.")

# %% [markdown]
# ## Figure 2: four rules compared
#
# The horizontal axis is yield over the biomass of the levels that are fished. The greatest yields are close. The damage
# is not: the two rules that ignore abundance deplete the upper levels far more than the lowest. The paper gives no
# formula for its disturbance index. Ours sums the changes in the biomass ratios of neighboring levels.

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
    print(f"{name:<18} intensity {one.fishery.intensity:<9.4g} yield {one.value:.3f}  production rule {gap:+.2%}")
    print(f"{'':<18} disturbance {chain.disturbance(one.equilibrium.biomass, unfished):.4f}")

# %% [markdown]
# ## The collapse under the productivity rule
#
# The paper reports, from the study that it answers, that all three levels collapse suddenly as the productivity rule
# goes from taking 85% of production to taking 95%. Our collapse is as sudden, but comes a little later. The dots are an
# independent check: SciPy runs the equations forward from the unfished chain until they settle.


# %%
def change(t, log_biomass, share):
    biomass = np.exp(log_biomass)
    productivity = np.array([2, 1, 0.25]) * (1 - biomass / np.append(1000, 0.2 * biomass[:-1]))
    mortality = np.append(0.5 * biomass[1:] / (np.array([100, 10]) + biomass[:-1]), 0.01)
    return productivity - mortality - share * productivity.clip(0)


shares, checked = np.linspace(0.7, 0.975, 551), np.array([0.85, 0.9, 0.94, 0.95, 0.955, 0.97])
left = curve(shares, "productivity").biomass / unfished
runs = [solve_ivp(change, (0, 1e5), np.log(unfished), "LSODA", args=(one,), rtol=1e-10) for one in checked]
settled = np.exp([run.y[:, -1] for run in runs]) / unfished
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.axvspan(0.85, 0.95, color="0.92", label="The paper's range")
for level, line in enumerate(("-", "--", ":")):
    ax.plot(shares, left[:, level], f"C{level}{line}", label=f"Level {level + 1}")
    ax.plot(checked, settled[:, level], f"C{level}o")
ax.set(xlabel="Share of production that is caught", ylabel="Biomass over unfished", ylim=0)
ax.legend()
for share, ours, theirs in zip(checked, curve(checked, "productivity").biomass / unfished, settled, strict=True):
    print(f"Taking {share:.1%} leaves {ours.round(3)} of the unfished biomass. SciPy gives {theirs.round(3)}.")
