# %% [markdown]
# # Open access at every size
#
# This draws the three figures of Plank, *Balanced harvesting is the bioeconomic equilibrium of a size-structured
# Beverton-Holt model*. Effort at each body mass $w$ grows while it pays:
#
# $$\frac{\partial n}{\partial t} = -\frac{\partial (Gn)}{\partial w} - (\mu + qE)n, \qquad
# \frac{\partial E}{\partial t} \propto E\,(f q w^2 n - 1).$$
#
# We did not have the paper's supplement. The scale of recruitment and the price curve are our choices, made to fit
# its words.

# %%
import os

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfish as jf

QUICK = bool(os.environ.get("JAXFISH_QUICK"))  # For the tests: a coarse grid, and one kind of recruitment.
stock = jf.SizeStructured(bins=100 if QUICK else 800)
unfished, w = jf.equilibrium(stock), stock.sizes


def draw_spectra(levels, shape):
    _, axes = plt.subplots(3, 2, figsize=(11, 9), layout="constrained", sharex=True)
    for (left, right), level in zip(axes, levels, strict=True):
        steady = jf.equilibrium(stock, jf.OpenAccess(level * shape))
        left.loglog(w, unfished.biomass / stock.width, "k--", label="Unfished")
        left.loglog(w, steady.biomass / stock.width, "k", label="Fished")
        left.loglog(w, 1 / (level * shape), "k:", label="Break-even, 1/f")
        left.set(xlim=(1, 2000), ylim=(10, 2e4), ylabel="Biomass per log mass (g)", title=f"f up to {level:g} per g")
        right.fill_between(w, steady.effort / stock.width, color="0.7")
        right.set(ylabel="Effort (grey)", ylim=(0, None), title=f"Correlation {steady.balance('effort'):.2f}")
        twin = right.twinx()
        twin.plot(w, steady.production / stock.width, "k")
        twin.set(ylabel="Production (black, g per year)", ylim=(0, None))
        print(f"f up to {level:g}: yield {steady.yield_rate.sum():.5g}, from {w[steady.mortality > 0][0]:.4g} g")
    for ax in axes[-1]:
        ax.set_xlabel("Body mass (g)")
    axes[0, 0].legend()


# %% [markdown]
# ## Figure 1: one price for all sizes
#
# Fishing shaves the top off the biomass spectrum, down to where it breaks even. Across that range effort follows
# production, though nobody planned it.

# %%
draw_spectra([0.0002, 0.001, 0.002], np.ones(stock.bins))

# %% [markdown]
# ## Figure 2: yield as profitability rises, and a managed fishery
#
# The managed fishery takes a share of the fish at the one size where a cohort's biomass peaks.

# %%
f, shares = np.geomspace(0.0002, 0.004, 300), -np.expm1(-np.linspace(0, 6, 300))
fig, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
best = {}
for name, line in [("constant", "k-"), ("beverton-holt", "k--"), ("ricker", "k:")][: 1 if QUICK else 3]:
    one = jf.SizeStructured(name, bins=stock.bins)
    steady = jax.vmap(lambda f, one=one: jf.equilibrium(one, jf.OpenAccess(f)))(f)
    managed = jax.vmap(lambda share, one=one: jf.sizes.peak_harvest(one, share))(shares)
    total, effort = steady.yield_rate.sum(1), steady.effort.sum(1)
    axes[0, 0].plot(1000 * f, total, line, label=name)
    axes[0, 1].plot(effort, total, line)
    axes[1, 0].plot(effort, w[np.argmax(steady.mortality > 0, axis=1)], line)
    axes[1, 0].axvline(effort[total.argmax()], color="grey", linestyle=line[1:], linewidth=0.7)
    axes[1, 1].plot(managed.effort, managed.yield_rate, line)
    best[name] = one, total.max()
axes[0, 0].set(xlabel="Profitability (per kg)", ylabel="Yield (g per year)")
axes[0, 1].set(xlabel="Total effort", ylabel="Yield (g per year)")
axes[1, 0].set(xlabel="Total effort (grey: at the best yield)", ylabel="Smallest size fished (g)")
axes[1, 1].set(xlabel="Effort at the cohort's peak", ylabel="Managed yield (g per year)")
_ = axes[0, 0].legend()

# %% [markdown]
# ### Two gains differ from the paper's
#
# The paper has the managed fishery gaining 38%, 13% and 3% over open access. We get the first, but far less for
# the other two. At a true equilibrium, fewer spawners give fewer recruits, which give fewer spawners again. The
# paper's figures come out if recruitment is read off the first drop in spawners and that loop is left open. That is
# our inference: we have not seen its calculation.

# %%
for name, (one, open_access) in best.items():
    true = jf.sizes.peak_harvest(one)
    # Every spawner is above the peak, so taking a share there first cuts spawners by that share.
    open_loop = jf.sizes.peak_harvest(stock).yield_rate * shares * one.recruitment.relative(1 - shares)
    gains = true.yield_rate / open_access - 1, open_loop.max() / open_access - 1
    print(f"{name:<14} at equilibrium {gains[0]:6.2%}, with the loop left open {gains[1]:5.1%}")

# %% [markdown]
# ## Figure 3: large fish fetch more
#
# A fish of 270 g is half as profitable as the largest. Effort moves to larger sizes, and still follows production.

# %%
draw_spectra([0.0002, 0.0006, 0.002], jf.Logistic(270, steepness=3)(w))

# %% [markdown]
# ## Getting there
#
# From an unfished start, effort overshoots and then circles the equilibrium, which `equilibrium` finds directly.

# %%
run = jf.simulate(jf.SizeStructured(), jf.OpenAccess(0.001), years=20 if QUICK else 200, save_every=0.25)
_ = run.plot()

# %% [markdown]
# ## The yield surface
#
# With early entry, a high F kills the stock. Entry after maturity spares spawners at any F.

# %%
_ = jf.sizes.yield_surface(jf.SizeStructured("beverton-holt"), np.linspace(0, 1.5, 61), np.linspace(0, 12, 49)).plot()
