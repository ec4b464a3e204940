# %% [markdown]
# # Within a fishing season
#
# This draws the three figures of Liu and Heino, *Overlooked biological and economic implications of within-season
# fishery dynamics*. Baranov's equation holds F constant through a season. A fleet may hold its catch rate or its
# effort constant instead, and the outcome then depends on how the fish school:
#
# $$\frac{dN}{dt} = -MN - C, \qquad C = qEN^b.$$

# %%
import matplotlib.pyplot as plt
import numpy as np

import jaxfish as jf

B = (0, 0.5, 1, 1.5)
F, Q = 0.5, 0.1  # The first F is our choice: the paper's captions do not give it.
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
# Setting each `reference` to the first catch rate or effort gives all three markets the same start. The exponents
# of 0.75 are our choice.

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
_ = axes[0, 0].legend()

# %% [markdown]
# ## Figure 3: the bias of Baranov's equation
#
# A target F sets a quota through Baranov's equation, and the fleet takes it at a constant catch rate (C) or a
# constant effort (E). The bias is the prediction over the truth, less 1. It is small unless the season takes much
# of the stock.

# %%
outcomes = {"abundance": "Last abundance", "natural_deaths": "Natural deaths", "effort": "Effort", "profit": "Profit"}
fig, axes = plt.subplots(2, 4, figsize=(12, 6), layout="constrained", sharex=True, sharey="row")
for row, f in zip(axes, (0.3, 1.0), strict=True):
    for hold in ("catch", "effort"):
        biases = []
        for b in B:
            stock = jf.SeasonalStock(0.8, 0.2, 1.0, b)
            quota = jf.seasons.season(stock, jf.ConstantF(f)).catch
            biases.append(
                jf.seasons.baranov_bias(
                    stock, jf.seasons.plan_season(stock, quota=quota, hold=hold).fishery, price=5, cost=1
                )
            )
        for ax, name in zip(row, outcomes, strict=True):
            percent = 100 * np.array([bias[name] for bias in biases])
            ax.plot(B, percent, marker=f"${hold[0].upper()}$", markersize=10, linewidth=0.8)
        print(f"F = {f}, constant {hold}: bias in profit {percent.round(2)} %")
    for ax, title in zip(row, outcomes.values(), strict=True):
        ax.axhline(0, color="grey", linewidth=0.5)
        ax.set(title=title, xlabel="b")
    row[0].set_ylabel(f"Bias (%) at F = {f}")
