# %% [markdown]
# # Balanced harvesting from individual fishers
#
# This draws Figures 1 to 4 of Plank, Kolding, Law, Gerritsen and Reid, *Balanced harvesting can emerge from fishing
# decisions by individual fishers in a small-scale fishery*, and each of its variants. Their Figure 5 needs field data
# from the Bangweulu Swamps, which we lack.
#
# Every five days each fisher moves their gillnet to a random size, with probability $1 - Y_i / \max Y$. Runs last
# five years from the unfished stock. The paper starts from a fished one.

# %%
import os

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfish as jf

QUICK = bool(os.environ.get("JAXFISH_QUICK"))  # For the tests: fewer runs.
stock, key = jf.SizeSpectrum(scheme="upwind"), jax.random.key(0)  # The paper's scheme.


def fished(count, min_size=0.001, stock=stock):
    """One capacity, so all these runs share a compiled program."""
    return jf.simulate(stock, jf.Fishers(count, min_size, capacity=7500), years=5, key=key, save_every=1)


def draw(left, right, run, title):
    left.loglog(run.sizes, run.biomass[0] / run.width, "k--", label="Unfished")
    left.loglog(run.sizes, run.biomass[-1] / run.width, "k", label="Fished")
    left.set(ylim=(1e-3, 1), xlabel="Body mass (g)", ylabel="Biomass (g/m³)", title=title)
    right.semilogx(run.sizes, run.mortality[-1], color="#D55E00")
    right.set(xlabel="Body mass (g)", ylabel="F (red, per year)", title=f"Correlation {run.balance()[-1]:.2f}")
    twin = right.twinx()
    twin.plot(run.sizes, run.production[-1] / run.width, "k--")
    twin.set(ylabel="Production (dashed)", ylim=(0, None))
    right.set_ylim(bottom=0)
    print(f"{title}: yield {run.yield_rate[-1].sum():.3f}, near the best {run.fishery_state.share_near_best():.0%}")


def draw_all(runs):
    _, axes = plt.subplots(len(runs), 2, figsize=(10, 2.6 * len(runs)), layout="constrained", squeeze=False)
    for pair, (title, run) in zip(axes, runs.items(), strict=True):
        draw(*pair, run, title)
    axes[0, 0].legend()


# %% [markdown]
# ## Figure 1: no size limit
#
# A few fishers gather where biomass peaks. Many flatten the spectrum, and their F comes to follow production.

# %%
draw_all({f"{count} fishers": fished(count) for count in (75, 1200, 3000, 6000)})

# %% [markdown]
# ## Figure 2: more fishers catch smaller fish

# %%
counts = np.linspace(75, 6000, 3 if QUICK else 24)
runs = [fished(count) for count in counts]
flat = np.array([run.sizes[run.biomass[-1] > 0.9 * run.biomass[-1].max()][np.array([0, -1])] for run in runs])
_, ax = plt.subplots(layout="constrained")
ax.fill_between(counts, *flat.T, color="0.8", label="Biomass within 10% of its peak")
ax.semilogy(counts, [run.mean_size("mass")[-1] for run in runs], "k--", label="Mean size in the catch, by mass")
ax.set(xlabel="Fishers", ylabel="Body mass (g)")
ax.legend()

# %% [markdown]
# ## Figure 3: a minimum size of 100 g
#
# The fishers crowd onto the limit, and the large fish go.

# %%
draw_all({f"{count} fishers, 100 g or more": fished(count, 100) for count in (75, 1200)})

# %% [markdown]
# ## Figure 4: yield
#
# Each scheme's four curves are one batch. The paper's first-order scheme lets more fish survive the nets than the
# equations do. Without that error the pattern holds, but collapse comes with fewer fishers.

# %%
limits, counts = np.array([0.001, 10, 100, 250]), np.linspace(0, 7500, 3 if QUICK else 31)
pairs = np.stack(np.meshgrid(counts, limits), -1).reshape(-1, 2)
_, ax = plt.subplots(figsize=(8, 5), layout="constrained")
for scheme, line in [("upwind", "-"), ("fitted", "--")][: 1 if QUICK else 2]:
    catch = jf.sweep(lambda pair, scheme=scheme: fished(*pair, jf.SizeSpectrum(scheme=scheme)).catch.sum(-1), pairs)
    curves = (catch[:, -1] - catch[:, -2]).reshape(4, -1)
    for limit, curve, color in zip(limits, curves, ("#0072B2", "#E69F00", "#009E73", "#D55E00"), strict=True):
        name = f"{limit:g} g" if limit > 1 else "No limit"
        ax.plot(counts, curve, line, color=color, label=f"{name}, {scheme}")
        gone = counts[1:][np.asarray(curve[1:] < 0.1 * curve.max())]
        print(f"{name}, {scheme}: {curve.max():.2f} at {counts[curve.argmax()]:.0f}; under a tenth from {gone[:1]}")
ax.set(xlabel="Fishers", ylabel="Yield in the fifth year (g/m³)")
ax.legend(ncols=2, fontsize="small")

# %% [markdown]
# ## The variants
#
# The paper describes these in words, so the formulas are ours. So are the parameters of the second species, a
# smaller one that matures sooner: we did not find the paper's values for mackerel.

# %%
small_species = jf.SizeSpectrum(scheme="upwind", w_inf=650, w_mat=150, w_egg=0.0005, sigma=2.2, plankton=400)
variants = {
    "Informed": (stock, {"rule": "informed"}),
    "Incremental": (stock, {"rule": "incremental"}),
    "Imitating": (stock, {"rule": "imitating"}),
    "Slow": (stock, {"decide_every": 60 / 365}),
    "Unequal": (stock, {"variation": 0.3}),
    "Priced": (stock, {"price": lambda w: w**0.1}),
    "Variable recruitment": (jf.SizeSpectrum(scheme="upwind", recruitment_noise=0.5), {}),
    "No plankton": (jf.SizeSpectrum(scheme="upwind", plankton=0, von_bertalanffy=0.8), {}),
    "Another species": (small_species, {}),
}
names = list(variants)
for group in [["No plankton"]] if QUICK else (names[:3], names[3:6], names[6:]):
    fleets = {name: jf.Fishers(3000, **variants[name][1]) for name in group}
    draw_all({name: jf.simulate(variants[name][0], fleet, years=5, key=key) for name, fleet in fleets.items()})

# %% [markdown]
# ## What else emerges
#
# Nothing in the model states a stock-recruit curve or a growth curve. Both follow from feeding.

# %%
if not QUICK:
    jf.sizes.stock_recruit(stock).plot()
    jf.sizes.cohort(stock).plot()
    # To watch the fishers spread: simulate(..., save_fishery=True).animate().save("fishers.gif")
plt.show()
