# %% [markdown]
# # Within a fishing season
#
# This draws the three figures of Liu and Heino, *Overlooked biological and economic implications of within-season
# fishery dynamics*. Baranov's equation holds F constant through a season. A fleet may hold its catch rate or its
# effort constant instead, and the outcome then depends on how the fish school:
#
# $$\frac{dN}{dt} = -MN - C, \qquad C = qEN^b.$$
#
# Here $N$ is abundance, $M$ natural mortality, $C$ the catch rate, $E$ effort and $q$ catchability. The fish school if
# $b < 1$. We had the paper's text and captions but not its pictures, so we can compare only what it says in words.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxfish as jf

B = (0, 0.5, 1, 1.5)
F, Q = 0.5, 0.1  # The first F is our choice, and these four b are those of the paper's Figure 3.
regimes = {
    "Constant F": jf.ConstantF(F),
    "Constant catch": jf.ConstantCatch(F),
    "Constant effort": jf.ConstantEffort(F / Q),
}


def seasons(fishery, **market):
    return {b: jf.seasons.season(jf.SeasonalStock(1.0, 0.2, Q, b), fishery, **market) for b in B}


def draw(ax, runs, field):
    for (b, run), line in zip(runs.items(), ("-", "--", "-.", ":"), strict=True):
        ax.plot(run.times, getattr(run, field), line, label=f"b = {b}")


# %% [markdown]
# ## Figure 1: three regimes from the same start
#
# F and effort part ways the most. Catch per effort hardly depends on the regime, and strongly on $b$.

# %%
fields = {
    "abundance": "Abundance",
    "mortality": "F per year",
    "catch_rate": "Catch per year",
    "effort": "Effort",
    "catch_per_effort": "Catch per effort",
}
fig, axes = plt.subplots(5, 3, figsize=(10, 11), layout="constrained", sharex=True, sharey="row")
for column, (name, fishery) in zip(axes.T, regimes.items(), strict=True):
    runs = seasons(fishery)
    for ax, field in zip(column, fields, strict=True):
        draw(ax, runs, field)
    column[0].set_title(name)
    column[-1].set_xlabel("Time (years)")
for ax, label in zip(axes[:, 0], fields.values(), strict=True):
    ax.set_ylabel(label)
_ = axes[0, 0].legend()

# %% [markdown]
# ## Figure 2: profit
#
# Setting each `reference` to the first catch rate or effort gives all three markets the same start. The exponents of
# 0.75 are our choice. The paper finds that profit falls faster the less the fish school, and fastest under a constant
# catch rate.

# %%
markets = {
    "Fixed price and cost": {"price": 15, "cost": 1},
    "Falling price": {"price": jf.economics.Price(15, 0.75, reference=F), "cost": 1},
    "Economies of scale": {"price": 15, "cost": jf.economics.Cost(1, 0.75, reference=F / Q)},
}
fig, axes = plt.subplots(3, 3, figsize=(10, 8), layout="constrained", sharex=True, sharey="row")
for row, (name, fishery) in zip(axes, regimes.items(), strict=True):
    for ax, (title, market) in zip(row, markets.items(), strict=True):
        draw(ax, seasons(fishery, **market), "profit_rate")
        ax.set_title(f"{name}: {title.lower()}", fontsize="medium")
    row[0].set_ylabel("Profit per year")
for ax in axes[-1]:
    ax.set_xlabel("Time (years)")
axes[0, 0].legend()
print(f"The fall in profit per year through the season, for b = {B}")
for name, fishery in regimes.items():
    for title, market in markets.items():
        falls = [run.profit_rate[0] - run.profit_rate[-1] for run in seasons(fishery, **market).values()]
        print(f"{name}, {title.lower()}: {np.round(falls, 2)}")

# %% [markdown]
# ## Figure 3: the bias of Baranov's equation
#
# A target F sets a quota through Baranov's equation, and the fleet takes it at a constant catch rate (C) or a
# constant effort (E). The bias is the prediction over the truth, less 1. It is small unless the season takes much
# of the stock.

# %%
outcomes = {"abundance": "Last abundance", "natural_deaths": "Natural deaths", "effort": "Effort", "profit": "Profit"}


def bias(f, b, hold, natural_mortality=0.2):
    """In percent, for each of the outcomes."""
    stock = jf.SeasonalStock(0.8, natural_mortality, 1.0, b)
    quota = jf.seasons.season(stock, jf.ConstantF(f)).catch
    fishery = jf.seasons.plan_season(stock, quota=quota, hold=hold).fishery
    found = jf.seasons.baranov_bias(stock, fishery, price=5, cost=1)
    return 100 * np.array([found[name] for name in outcomes])


print(f"Bias in percent, for b = {B}")
fig, axes = plt.subplots(2, 4, figsize=(12, 6), layout="constrained", sharex=True, sharey="row")
for row, f in zip(axes, (0.3, 1.0), strict=True):
    for hold in ("catch", "effort"):
        biases = np.array([bias(f, b, hold) for b in B]).T
        for ax, title, percent in zip(row, outcomes.values(), biases, strict=True):
            ax.plot(B, percent, marker=f"${hold[0].upper()}$", markersize=10, linewidth=0.8)
            print(f"F = {f}, constant {hold}, {title.lower()}: {percent.round(2) + 0}")
    for ax, title in zip(row, outcomes.values(), strict=True):
        ax.axhline(0, color="gray", linewidth=0.5)
        ax.set(title=title, xlabel="b")
    row[0].set_ylabel(f"Bias (%) at F = {f}")

# %% [markdown]
# jaxfish uses closed forms for these seasons. As a check, SciPy integrates the same ones step by step.


# %%
def integrated(catch_rate, b):
    """The catch, and then the four outcomes, for a catch rate that is a function of abundance."""

    def change(t, y):
        n, c = y[0], catch_rate(y[0])
        return -0.2 * n - c, c, 0.2 * n, c / n**b

    n, catch, deaths, effort = solve_ivp(change, (0, 1), [0.8, 0, 0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    return np.array([catch, n, deaths, effort, 5 * catch - effort])


def integrated_bias(f, b, hold):
    predicted, power = integrated(lambda n: f * n, b), {"catch": 0, "effort": b}[hold]

    def true(level):
        return integrated(lambda n: level * n**power, b)

    quota = predicted[0]
    level = brentq(lambda level: true(level)[0] - quota, 0.9 * quota, 1.1 * quota / predicted[1] ** (0.6 * power))
    return 100 * (predicted / true(level) - 1)[1:]


cases = [(f, b, hold) for f in (0.3, 1.0) for b in B for hold in ("catch", "effort")]
gap = max(np.abs(bias(*case) - integrated_bias(*case)).max() for case in cases)
print(f"The two differ by at most {gap:.1g} of a percentage point.")

# %% [markdown]
# ## High natural mortality
#
# The paper says, without a figure, that high natural mortality also makes the bias worse. These seasons have the lower
# target, F = 0.3, and a constant catch rate. Profit is left out of the figure, because the true profit passes through
# zero, where a relative bias means nothing.

# %%
m = np.linspace(0.05, 1.5, 30)
fig, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained", sharex=True)
for b, line in zip(B, ("-", "--", "-.", ":"), strict=True):
    biases = np.array([bias(0.3, b, "catch", one) for one in m]).T
    for ax, title, percent in zip(axes, outcomes.values(), biases, strict=False):
        ax.plot(m, percent, line, label=f"b = {b}")
        ax.set(title=title, xlabel="M per year")
axes[0].set_ylabel("Bias (%)")
axes[0].legend()
for one in (0.2, 1.0):
    print(f"M = {one}, b = 1: {dict(zip(outcomes, bias(0.3, 1, 'catch', one).round(2).tolist(), strict=True))}")

# %% [markdown]
# ## When effort is limited, and not catch
#
# The paper's discussion adds that under a limit on total effort the bias falls on the catch and on the stock that is
# left. Here a target F sets the season's effort through Baranov's equation, and the fleet spends it in either way.

# %%
fig, axes = plt.subplots(2, 2, figsize=(7, 6), layout="constrained", sharex=True, sharey="row")
for row, f in zip(axes, (0.3, 1.0), strict=True):
    for hold in ("catch", "effort"):
        biases = []
        for b in B:
            stock = jf.SeasonalStock(0.8, 0.2, 1.0, b)
            predicted = jf.seasons.season(stock, jf.ConstantF(f))
            true = jf.seasons.plan_season(stock, effort=predicted.total_effort, hold=hold)
            biases.append([predicted.abundance[-1] / true.abundance[-1] - 1, predicted.catch / true.catch - 1])
        for ax, title, percent in zip(row, ("Last abundance", "Catch"), 100 * np.array(biases).T, strict=True):
            ax.plot(B, percent, marker=f"${hold[0].upper()}$", markersize=10, linewidth=0.8)
            ax.axhline(0, color="gray", linewidth=0.5)
            ax.set(title=title, xlabel="b")
            print(f"F = {f}, constant {hold}, {title.lower()}: {percent.round(2) + 0}")
    row[0].set_ylabel(f"Bias (%) at F = {f}")
