# %% [markdown]
# # Balanced harvesting from individual fishers
#
# This notebook draws Figures 1 to 4 of Plank, Kolding, Law, Gerritsen and Reid, *Balanced harvesting can emerge from
# fishing decisions by individual fishers in a small-scale fishery*, and our versions of its supplement's Figures S1 to
# S8. Its Figure 5 shows catches from the Bangweulu Swamps and the Celtic Sea, which we lack.
#
# Every five days each fisher moves their gillnet to a random size, with probability $1 - Y_i / \max Y$, where $Y_i$ is
# their catch. We had the paper's text and captions, but neither its pictures nor its supplement. So these are our
# choices:
#
# - The paper takes finite differences on a grid of 0.1 in log mass, and does not say which. We use first-order upwind
#   differences, and Figure 4 shows how much that matters.
# - The formulas for plankton, reproduction and starvation follow later models by the same group.
# - Our runs start from the unfished stock. The paper starts from a stock fished at one F, which it does not give.
# - Our runs last five years, as in the paper's captions. Its methods say ten.

# %%
import os

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfish as jf

QUICK = bool(os.environ.get("JAXFISH_QUICK"))  # For the tests: fewer runs.
stock, key = jf.SizeSpectrum(scheme="upwind"), jax.random.key(0)
FIGURE_1 = 75, 1200, 3000, 6000


def fished(count, min_size=0.001, stock=stock, area=0.01, years=5, key=key, initial=None):
    """The fleets have one capacity, so that runs of one length share a compiled program."""
    fleet = jf.Fishers(count, min_size, capacity=7500, area=area)
    return jf.simulate(stock, fleet, years=years, key=key, save_every=1, initial=initial)


def flat_range(run, price=1.0):
    """The least and greatest sizes whose biomass, or its worth, is within 10% of the peak."""
    worth = price * run.biomass[-1]
    return np.asarray(run.sizes[worth > 0.9 * worth.max()])[[0, -1]]


def targets(run):
    return run.fishery_state.to_frame().target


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
    low, high = flat_range(run)
    top = run.biomass[-1][(run.sizes >= low) & (run.sizes <= high)]
    print(
        f"{title}: yield {run.yield_rate[-1].sum():.3f}, correlation {run.balance()[-1]:.2f}."
        f" From {low:.3g} to {high:.3g} g, biomass is at least {top.min() / top.max():.0%} of its peak."
    )


def draw_all(runs):
    _, axes = plt.subplots(len(runs), 2, figsize=(10, 2.6 * len(runs)), layout="constrained", squeeze=False)
    for pair, (title, run) in zip(axes, runs.items(), strict=True):
        draw(*pair, run, title)
    axes[0, 0].legend()


def mark_figure_1(ax):
    for count in FIGURE_1:
        ax.axvline(count, color="gray", linestyle=":", linewidth=0.8)


# %% [markdown]
# ## Figure 1: no size limit
#
# A few fishers gather where biomass peaks, which the paper puts near 300 g. Many flatten the spectrum, and their F
# comes to follow production. Each correlation is between the two, over the sizes where F is at least a twentieth of its
# peak.

# %%
free = {count: fished(count) for count in FIGURE_1}
draw_all({f"{count} fishers": run for count, run in free.items()})
for count, run in free.items():
    peak = run.sizes[run.production[-1].argmax()]
    print(
        f"{count} fishers: the median target is {targets(run).median():.3g} g,"
        f" and {(targets(run) > float(peak)).mean():.0%} aim above the peak of production, at {peak:.2f} g"
    )

# %% [markdown]
# The paper has 99% of 6000 fishers catching within 5% of the best catch. One run's share depends on its random
# numbers, so here are several.

# %%
repeats = [fished(6000, key=jax.random.key(seed)) for seed in range(2 if QUICK else 20)]
for name, values in {
    "Share within 5% of the best catch": [run.fishery_state.share_near_best() for run in repeats],
    "Correlation of F with production": [run.balance()[-1] for run in repeats],
}.items():
    print(f"{name}: median {np.median(values):.3f}, from {min(values):.3f} to {max(values):.3f}")

# %% [markdown]
# ## Figure 2: more fishers catch smaller fish
#
# The paper does not say whether its mean size weights fish by number or by mass, so both are drawn. The dotted lines
# mark the fleets of Figure 1.

# %%
counts = np.linspace(75, 6000, 3 if QUICK else 24)
runs = [fished(count) for count in counts]
_, ax = plt.subplots(layout="constrained")
ax.fill_between(
    counts, *np.array([flat_range(run) for run in runs]).T, color="0.8", label="Biomass within 10% of its peak"
)
for by, line in [("mass", "k--"), ("number", "k-.")]:
    ax.semilogy(counts, [run.mean_size(by)[-1] for run in runs], line, label=f"Mean size in the catch, by {by}")
mark_figure_1(ax)
ax.set(xlabel="Fishers", ylabel="Body mass (g)")
ax.legend(loc="lower left", fontsize="small")
_ = ax.set_ylim(bottom=0.1)

# %% [markdown]
# ## Figure 3: a minimum size of 100 g
#
# F piles up on the limit, and the large fish go. The paper says that most of the 1200 fishers aim close to the limit.
# Fewer of ours do. A net on the limit catches so much more than any other that the rest keep moving, and a move is to a
# random size. At the Nash equilibrium, where nobody gains by moving, most of the effort is near the limit.

# %%
limited = {count: fished(count, 100) for count in (75, 1200)}
draw_all({f"{count} fishers, 100 g or more": run for count, run in limited.items()})
print(", ".join(f"{(targets(limited[1200]) < size).mean():.0%} aim below {size} g" for size in (110, 125, 200)))
if not QUICK:
    nash = jf.equilibrium(stock, jf.Fishers(1200, 100)).mortality
    print(f"At the Nash equilibrium, {nash[stock.sizes < 125].sum() / nash.sum():.0%} of the effort is below 125 g.")
for name, run in [("no limit", free[1200]), ("the limit", limited[1200])]:
    large = run.biomass[:, run.sizes > 500].sum(1)
    print(f"With 1200 fishers and {name}, {large[-1] / large[0]:.1%} of the biomass above 500 g is left.")

# %% [markdown]
# ## Figure 4: yield
#
# The paper's peaks are at 5000, 3000, 1200 and 1200 fishers, and it has collapses at 7000, 4500 and 2000. We count a
# yield under a tenth of the peak as a collapse. Upwind differences let more fish slip past the nets than the equations
# do. The `"fitted"` scheme has far less of that error: the pattern holds, but collapse comes with fewer fishers.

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
        collapse = f"collapse at {gone[0]:.0f}" if len(gone) else "no collapse"
        print(f"{name}, {scheme}: a peak of {curve.max():.2f} at {counts[curve.argmax()]:.0f} fishers, and {collapse}")
mark_figure_1(ax)
ax.set(xlabel="Fishers", ylabel="Yield in the fifth year (g/m³)", ylim=(0, 3.3))
_ = ax.legend(ncols=2, fontsize="small", loc="upper left")

# %% [markdown]
# A grid four times as fine shows which scheme is nearer to the equations: the `"fitted"` yield hardly moves.

# %%
for scheme in [] if QUICK else ["upwind", "fitted"]:
    runs = [fished(4250, stock=jf.SizeSpectrum(bins, scheme)) for bins in (147, 588)]
    coarse, fine = (np.diff(run.catch.sum(-1))[-1] for run in runs)
    print(f"4250 fishers, {scheme}: a yield of {coarse:.2f}, and {fine:.2f} on the finer grid")

# %% [markdown]
# ## The start, the length of the run, and the size of a net
#
# The paper says that its runs settle within ten years, whatever their start, and that stronger nets act like more
# fishers. Both hold for 3000 fishers. With 6000, a number that the paper calls dangerous, a stock that begins heavily
# fished may collapse, and chance decides whether it does. With 7000, the fifth year catches the stock on its way down.

# %%
if not QUICK:
    _, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained", sharey=True)
    for f in (0.0, 1.0, 2.0, 3.0):
        start = jf.equilibrium(stock, jf.ConstantF(f))
        for ax, count in zip(axes, (3000, 6000, 7000), strict=True):
            yearly = np.diff(fished(count, years=10, initial=start).catch.sum(-1))
            ax.plot(range(1, 11), yearly, "o-", markersize=3, label=f"From F = {f:g}")
            ax.set(xlabel="Year", title=f"{count} fishers")
            print(f"{count} fishers from F = {f:g}: {yearly[4]:.2f} in year 5, and {yearly[9]:.2f} in year 10")
        again = [fished(6000, years=10, initial=start, key=jax.random.key(seed)) for seed in range(20)]
        last = np.array([np.diff(run.catch.sum(-1))[-1] for run in again])
        print(f"20 runs of 6000 fishers from F = {f:g} yield {last.min():.2f} to {last.max():.2f} in year 10")
    axes[0].set(ylabel="Yield (g/m³)", ylim=0)
    axes[0].legend()
    draw_all(
        {f"{count} fishers, nets of area {30 / count:g}": fished(count, area=30 / count) for count in (3000, 1000)}
    )

# %% [markdown]
# ## Figures S1 and S2: growth and recruitment
#
# Nothing in the model states a growth curve or a stock-recruit curve. Both follow from feeding. The caption of Figure
# S1 gives a von Bertalanffy curve for African catfish to set beside the first. For the fished stock we use the steady
# state that 3000 fishers approach. The paper does not say how it varied the spawners in Figure S2, and we do it by
# raising F on all fish above 1 g. The last straight stretch of that curve is a jump to collapse.

# %%
if not QUICK:
    ages, shown = np.linspace(0, 8, 161), np.array([1.0, 2.0, 4.0])
    curves = {
        "Unfished": (jf.sizes.cohort(stock).size_at, "k"),
        "3000 fishers": (jf.sizes.cohort(stock, jf.Fishers(3000)).size_at, "k--"),
        "Von Bertalanffy": (lambda age: 2290 * (1 - np.exp(-0.51 * (age + 0.5))) ** 2.983, "k:"),
    }
    _, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for name, (size_at, line) in curves.items():
        left.plot(ages, size_at(ages), line, label=name)
        print(f"{name}: {np.asarray(size_at(shown)).round()} g at ages {shown}")
    left.set(xlabel="Age (years)", ylabel="Body mass (g)", xlim=0, ylim=0)
    left.legend()
    curve = jf.sizes.stock_recruit(stock)
    right.plot(curve.spawning_biomass, curve.recruits, "k.-")
    right.set(xlabel="Spawning biomass (g/m³)", ylabel="Recruits of 1 g (per m³ a year)", xlim=0, ylim=0)
    print(curve)

# %% [markdown]
# ## Figures S3 to S8: other fishers and other fish
#
# The paper reports that every variant flattens the spectrum and matches F closely to production. It describes them only
# in words, so the formulas and their settings are ours, and so is the fleet of 3000. Figure S3 is the rule of Figure 1
# beside three others:
#
# - An informed fisher draws a new size in proportion to the biomass there.
# - An incremental fisher who does not jump takes a small step.
# - An imitating fisher copies one who is doing well.
#
# The text calls the slow fishers both Figure S3 and Figure S5, and the list of figures has S5. We did not find the
# paper's values for mackerel, so our Figure S4 is a made-up species that is smaller and matures sooner.

# %%
small_species = jf.SizeSpectrum(scheme="upwind", w_inf=650, w_mat=150, w_egg=0.0005, sigma=2.2, plankton=400)
variants = {
    "S3: random": (stock, {}),
    "S3: informed": (stock, {"rule": "informed"}),
    "S3: incremental": (stock, {"rule": "incremental"}),
    "S3: imitating": (stock, {"rule": "imitating"}),
    "S4: another species": (small_species, {}),
    "S5: decisions every 60 days": (stock, {"decide_every": 60 / 365}),
    "S6: unequal nets": (stock, {"variation": 0.3}),
    "S7: variable recruitment": (jf.SizeSpectrum(scheme="upwind", recruitment_noise=0.5), {}),
}


def varied(name, years=5):
    stock, settings = variants[name]
    return jf.simulate(stock, jf.Fishers(3000, **settings), years=years, key=key, save_every=1)


names = list(variants)
for group in [] if QUICK else (names[:4], names[4:]):
    draw_all({name: varied(name) for name in group})

# %% [markdown]
# Slow fishers have made only 30 decisions in five years. The paper says that they reach the same end, only later, so
# here they have as many decisions as the others had.

# %%
if not QUICK:
    draw_all({"Decisions every 60 days, after 60 years": varied("S5: decisions every 60 days", years=60)})

# %% [markdown]
# In Figure S8 there is no plankton, and the young grow along a von Bertalanffy curve. We do not know the paper's growth
# rate or fleet. With the catfish's rate from Figure S1, 0.51 a year, our stock bears 600 fishers and collapses under
# 1200. With a faster rate of our own it bears 3000. In both of the stocks that survive, the spectrum keeps a dip at
# middle sizes, and F falls away faster than production does.

# %%
cases = [(0.8, 3000)] if QUICK else [(0.51, 600), (0.51, 1200), (0.8, 3000)]
draw_all(
    {
        f"S8: growth rate {k}, {count} fishers": fished(
            count, stock=jf.SizeSpectrum(scheme="upwind", plankton=0, von_bertalanffy=k)
        )
        for k, count in cases
    }
)

# %% [markdown]
# ## A price that rises with size
#
# The paper's discussion predicts, without running it, that fishers who are paid more for large fish will flatten price
# times biomass. The price here is our own.

# %%
if not QUICK:
    price = stock.sizes**0.1
    run = jf.simulate(stock, jf.Fishers(3000, price=price), years=5, key=key)
    _, ax = plt.subplots(layout="constrained")
    ax.loglog(run.sizes, run.biomass[-1] / run.width, "k", label="Biomass")
    ax.loglog(run.sizes, price * run.biomass[-1] / run.width, color="#D55E00", label="Price times biomass")
    ax.set(xlabel="Body mass (g)", ylabel="Per log mass and m³", ylim=(1e-2, 0.2))
    ax.legend()
    print("Price times biomass is flat from {:.3g} to {:.3g} g.".format(*flat_range(run, price)))
    # To watch the fishers spread: simulate(..., save_fishery=True).animate().save("fishers.gif")
plt.show()
