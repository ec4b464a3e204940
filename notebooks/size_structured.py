# %% [markdown]
# # Open access at every size
#
# This notebook draws the three figures of Plank, *Balanced harvesting is the bioeconomic equilibrium of a
# size-structured Beverton-Holt model*, and the further runs that its text describes. Effort at each body mass $w$ grows
# while it pays:
#
# $$\frac{\partial n}{\partial t} = -\frac{\partial (Gn)}{\partial w} - (\mu + qE)n, \qquad
# \frac{\partial E}{\partial t} \propto E\,(f q w^2 n - 1).$$
#
# Here $n$ is the density of fish, $G$ growth, $\mu$ natural mortality, $q$ catchability, $E$ effort, and $f$ the
# profitability, which is price over cost.
#
# We had the paper's text and captions, but neither its pictures nor its supplement. The number of eggs and the price
# curve are our choices, made to fit its words, so the sizes that are fished at a given $f$ are no independent test.
# The gains from management do not depend on either choice.

# %%
import os

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_trapezoid

import jaxfish as jf

QUICK = bool(os.environ.get("JAXFISH_QUICK"))  # For the tests: a coarse grid, and one kind of recruitment.
LINES = {"constant": "-"} if QUICK else {"constant": "-", "beverton-holt": "--", "ricker": ":"}
stocks = {name: jf.SizeStructured(name, bins=100 if QUICK else 800) for name in LINES}
stock = stocks["constant"]
unfished, w = jf.equilibrium(stock), stock.sizes


def draw_spectra(stock, levels, title, shape=1.0):
    """One row for each level of profitability, which `shape` multiplies at each size."""
    figure, axes = plt.subplots(3, 2, figsize=(11, 9), layout="constrained", sharex=True)
    figure.suptitle(title)
    print(title)
    for (left, right), level in zip(axes, levels, strict=True):
        profitability = level * shape * np.ones(stock.bins)
        steady = jf.equilibrium(stock, jf.OpenAccess(profitability))
        fished = np.flatnonzero(steady.mortality > 0)
        span = f"Fished from {w[fished[0]]:.0f} to {w[fished[-1]]:.0f} g"
        if w[fished[-1]] > 2 * w[fished[0]]:
            inside = fished[1:-1]  # The two bins at the ends are only partly fished.
            span += f", correlation {np.corrcoef(steady.effort[inside], steady.production[inside])[0, 1]:.3f}"
        left.loglog(w, unfished.biomass / stock.width, "k--", label="Unfished")
        left.loglog(w, steady.biomass / stock.width, "k", label="Fished")
        left.loglog(w, 1 / (profitability * stock.catchability), "k:", label="Break-even, 1/(fq)")
        left.set(xlim=(1, 2000), ylim=(10, 2e4), ylabel="Biomass per log mass (g)", title=f"f = {level:g} per g")
        right.fill_between(w, steady.effort / stock.width, color="0.7")
        right.set(ylabel="Effort (gray)", ylim=(0, None), title=span)
        twin = right.twinx()
        twin.plot(w, steady.production / stock.width, "k")
        twin.set(ylabel="Production (black, g per year)", ylim=(0, None))
        print(f"  f = {level:g}. {span}. The yield is {steady.yield_rate.sum():.4g} g a year.")
    for ax in axes[-1]:
        ax.set_xlabel("Body mass (g)")
    axes[0, 0].legend()


# %% [markdown]
# ## Figure 1: one price for all sizes
#
# Fishing shaves the top off the biomass spectrum, down to where it breaks even. Across that range effort follows
# production, though nobody planned it. The paper puts the unfished peak a little above 1000 g, and has the middle row
# fished from roughly 100 to 1000 g.

# %%
LEVELS = 0.0002, 0.001, 0.002
draw_spectra(stock, LEVELS, "Constant recruitment")
print(f"Unfished biomass peaks at {w[unfished.biomass.argmax()]:.0f} g.")

# %% [markdown]
# ### Effort against the paper's formula
#
# The paper's Equation 9 gives the effort at every fished size, and its Equation 10 the production. jaxfish uses
# neither, so they test it. A high correlation is weaker than proportion: effort over production is nearly level among
# small fish, and then falls to zero at the largest size fished, as the paper foresees.


# %%
def growth(w):
    """G / w, with the paper's parameters."""
    return 0.6 * ((w / 2000) ** (-1 / 3) - 1)


def mortality(w):
    return 0.3 * (w / 2000) ** -0.2


def equation_9(w):
    return 0.8 * (w / 2000) ** (-1 / 3) - 0.6 - mortality(w)


steady = jf.equilibrium(stock, jf.OpenAccess(0.002))
inside = np.flatnonzero(steady.mortality > 0)[1:-1]
sizes, effort = w[inside], steady.effort[inside] / stock.width
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.semilogx(sizes, effort, color="0.7", linewidth=5, label="jaxfish")
left.semilogx(sizes, equation_9(sizes), "k--", label="Equation 9")
left.set(xlabel="Body mass (g)", ylabel="Effort at f = 0.002", ylim=0)
left.legend()
right.semilogx(sizes, steady.effort[inside] / steady.production[inside], color="0.7", linewidth=5)
right.semilogx(sizes, equation_9(sizes) / (growth(sizes) / 0.002), "k--")
right.set(xlabel="Body mass (g)", ylabel="Effort over production", ylim=0)
print(f"Effort differs from Equation 9 by at most {np.abs(effort / equation_9(sizes) - 1).max():.2%}.")

# %% [markdown]
# ## The supplement's Figures S1 to S3: recruitment that depends on spawners
#
# The text describes these three together, so we cannot say which of our figures has which number. All three curves
# give the same eggs when there is no fishing. The Beverton-Holt and Ricker curves rise to 10% more than that, and the
# unfished stock lies beyond the top of Ricker's.

# %%
spawners = np.linspace(0, 1.5, 301)[1:]
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
f = np.geomspace(0.0002, 0.004, 300)
open_access = {
    name: jax.vmap(lambda f, one=one: jf.equilibrium(one, jf.OpenAccess(f)))(f) for name, one in stocks.items()
}
smallest = {name: w[np.argmax(steady.mortality > 0, axis=1)] for name, steady in open_access.items()}
for name, line in LINES.items():
    left.plot(spawners, jax.vmap(stocks[name].recruitment.relative)(spawners), "k" + line, label=name.title())
    right.semilogy(1000 * f, smallest[name], "k" + line)
left.set(xlabel="Spawning biomass over unfished", ylabel="Eggs over unfished", xlim=0, ylim=0)
right.set(xlabel="Profitability (per kg)", ylabel="Smallest size fished (g)")
left.legend()
for name in list(stocks)[1:]:
    draw_spectra(stocks[name], LEVELS, f"{name.title()} recruitment")

# %% [markdown]
# Fewer spawners give fewer eggs, so a cohort must grow larger before it is worth fishing. The paper calls that rise in
# the smallest size slight. Ours is a third or more at f = 0.001, and it grows with f. Under Ricker's curve light
# fishing raises recruitment, so at low f the smallest size is lower than with constant recruitment, which the paper
# does not mention.
#
# ## Figure 2: yield as profitability rises, and a managed fishery
#
# The managed fishery takes a share of the fish at the one size where a cohort's biomass peaks. As the paper says, the
# three curves of the third panel lie on one another.

# %%
shares = -np.expm1(-np.linspace(0, 6, 300))
_, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
for name, line in LINES.items():
    managed = jax.vmap(lambda share, name=name: jf.sizes.peak_harvest(stocks[name], share))(shares)
    total, effort = open_access[name].yield_rate.sum(1), open_access[name].effort.sum(1)
    axes[0, 0].plot(1000 * f, total, "k" + line, label=name.title())
    axes[0, 1].plot(effort, total, "k" + line)
    axes[1, 0].plot(effort, smallest[name], "k" + line)
    axes[1, 0].axvline(effort[total.argmax()], color="gray", linestyle=line, linewidth=0.7)
    axes[1, 1].plot(managed.effort, managed.yield_rate, "k" + line)
    print(
        f"{name:<14} best yield {total.max():.0f} at f = {f[total.argmax()]:.5f}, effort {effort[total.argmax()]:.2f}"
    )
axes[0, 0].set(xlabel="Profitability (per kg)", ylabel="Yield (g per year)")
axes[0, 1].set(xlabel="Total effort", ylabel="Yield (g per year)")
axes[1, 0].set(xlabel="Total effort (gray: at the best yield)", ylabel="Smallest size fished (g)")
axes[1, 1].set(xlabel="Effort at the cohort's peak", ylabel="Managed yield (g per year)")
axes[0, 0].legend()
print(f"A cohort's biomass peaks at {jf.sizes.cohort(stock).peak_size:.0f} g.")

# %% [markdown]
# ### Two gains differ from the paper's
#
# The paper has the managed fishery gaining 38%, 13% and 3% over open access. We get the first, but far less for
# the other two. So we work them out again without jaxfish, by integrating the paper's equations over body mass. Under
# open access the fish grow undisturbed to some smallest size. From there Equation 9 holds their biomass level, until it
# gives no effort.

# %%
log_mass = np.linspace(np.log(0.001), np.log(2000), 200_001)[:-1]
mass = np.exp(log_mass)


def onward(density):
    """The integral over log mass, from each size to the largest."""
    return -cumulative_trapezoid(density[::-1], log_mass[::-1], initial=0)[::-1]


cohort = mass * np.exp(-cumulative_trapezoid(mortality(mass) / growth(mass), log_mass, initial=0))
biomass, mature = cohort / growth(mass), mass >= 590
spawners_above = onward(biomass * mature)

# Open access, for each smallest size that could be fished. Yield is per egg, and spawners are a share of the unfished.
end = biomass.argmax()  # Equation 9 reaches zero where unfished biomass peaks.
level = biomass[:end]
shape = np.where(mass > mass[end], biomass / biomass[end], 1.0)
open_yield = level * onward(np.maximum(equation_9(mass), 0))[:end]
open_spawners = 1 - (spawners_above[:end] - level * onward(shape * mature)[:end]) / spawners_above[0]
taken = np.linspace(0, 1, 10_001)[:-1]


def eggs(name, spawners_per_egg):
    """At equilibrium, with both as shares of their unfished values."""
    z = 1.502322  # The root above 1 of exp(z - 1) / z = 1.1.
    curves = {
        "constant": np.ones_like(spawners_per_egg),
        "beverton-holt": 1.1 - 0.1 / spawners_per_egg,
        "ricker": (1 + np.log(spawners_per_egg) / z) / spawners_per_egg,
    }
    return np.maximum(curves[name], 0)


def best_open_access(name):
    return (open_yield * eggs(name, open_spawners)).max()


def integrated_gain(name, size):
    """Of the best share taken at one size, over the best open access."""
    at = np.searchsorted(mass, size)
    managed = cohort[at] * taken * eggs(name, 1 - taken * spawners_above[at] / spawners_above[0])
    return managed.max() / best_open_access(name) - 1


for name, one in stocks.items():
    by_integration = integrated_gain(name, mass[cohort.argmax()])
    by_jaxfish = jf.sizes.peak_harvest(one).yield_rate / open_access[name].yield_rate.sum(1).max() - 1
    # Every spawner is above the peak, so taking a share there first cuts the spawners by that share.
    no_feedback = (cohort.max() * taken * one.recruitment.relative(1 - taken)).max() / best_open_access(name) - 1
    print(f"{name:<14} jaxfish {by_jaxfish:.2%}, integration {by_integration:.2%}, without feedback {no_feedback:.1%}")

# %% [markdown]
# The two calculations agree. At equilibrium, fewer spawners give fewer eggs, which give fewer spawners again. The last
# column reads the eggs off the first drop in spawners and leaves out that feedback, and it gives the paper's figures.
# That is our inference about their cause: we have not seen the paper's calculation.
#
# Once eggs depend on spawners, the cohort's peak is also no longer the best size to take, because the fish there have
# not yet spawned. The next figure shows the best yield at each size.

# %%
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
targets = np.geomspace(200, 1500, 3 if QUICK else 120)
for name, line in LINES.items():
    harvest = jax.vmap(lambda size, name=name: jf.sizes.peak_harvest(stocks[name], size=size))(targets)
    gain = harvest.yield_rate / open_access[name].yield_rate.sum(1).max() - 1
    ax.plot(targets, 100 * gain, "k" + line, label=name.title())
    size = targets[gain.argmax()]
    print(
        f"{name:<14} gains most at {size:.0f} g: {gain.max():.1%}, or {integrated_gain(name, size):.1%} by integration"
    )
ax.axhline(0, color="gray", linewidth=0.5)
ax.set(xlabel="The one size that is taken (g)", ylabel="Gain over the best open-access yield (%)")
_ = ax.legend()

# %% [markdown]
# ## Figure 3: large fish fetch more
#
# A fish of 270 g is half as profitable as the largest, whose f is in each title. The paper gives that one point, and
# the logistic curve through it is ours. Effort moves to larger sizes, and still follows production.

# %%
RISING_LEVELS, rising = (0.0002, 0.0006, 0.002), jf.Logistic(270, steepness=3)(w)
draw_spectra(stock, RISING_LEVELS, "Price rises with size", rising)

# %% [markdown]
# ## The supplement's Figure S5: large fish are easier to catch
#
# Now the price is the same for all sizes, and catchability follows the rising curve. Fishing mortality is as in
# Figure 3, but it takes more effort to cause it among the small fish.

# %%
selective = jf.SizeStructured(bins=stock.bins, catchability=rising)
draw_spectra(selective, RISING_LEVELS, "Catchability rises with size")

by_price = jf.equilibrium(stock, jf.OpenAccess(0.002 * rising))
by_catchability = jf.equilibrium(selective, jf.OpenAccess(0.002))
_, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained", sharex=True)
axes[0].semilogx(w, rising, "k")
for steady, line, label in [(by_price, "C0", "Price rises"), (by_catchability, "k--", "Catchability rises")]:
    axes[1].plot(w, steady.mortality, line, label=label)
    axes[2].plot(w, steady.effort / stock.width, line)
for ax, label in zip(axes, ("Price or catchability, over its greatest", "F per year", "Effort"), strict=True):
    ax.set(xlabel="Body mass (g)", ylabel=label, xlim=(50, 2000), ylim=0)
axes[1].legend()
print(f"F differs by {np.abs(by_price.mortality - by_catchability.mortality).max():.1g} a year at most.")
print(f"Total effort is {by_catchability.effort.sum() / by_price.effort.sum():.2f} times as great.")

# %% [markdown]
# ## Getting there
#
# The paper gives only equilibria. From an unfished start, effort overshoots, and then swings about the equilibrium for
# decades. `equilibrium` finds it directly.

# %%
run = jf.simulate(jf.SizeStructured(), jf.OpenAccess(0.001), years=20 if QUICK else 200, save_every=0.25)
_ = run.plot()
