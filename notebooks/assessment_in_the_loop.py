# %% [markdown]
# # Tuning the ICES rule, with and without the shortcut
#
# The ICES rule for a production model advises the 35th percentile of the catch at Fmsy. Which percentile gives one
# stock the most catch, with a risk of at most 5%? The usual *shortcut* answers without running the assessment: it
# adds a random error to the true biomass. This notebook tunes the percentile both ways, and then tries each answer
# with the real assessment in the loop. It takes about ten minutes on 2 cores.
#
# The stock is Namibian hake, from Polacheck, Hilborn and Punt. jaxfish does not ship it. Put `polacheck_hake.csv`
# beside this notebook, or in a folder `series` within the one that `JAXFISH_DATA` names. Without it, the first 20 years
# of the simulated example take its place.

# %%
import os
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pandas as pd

import jaxfish as jf

QUICK = bool(os.environ.get("JAXFISH_QUICK"))  # For the tests: a few short replicates.
data = Path(os.environ.get("JAXFISH_DATA", "../shared/data"))  # From the project's root, or from this folder.
folders = Path(), data / "series", ".." / data / "series"
files = [file for folder in folders if (file := folder / "polacheck_hake.csv").exists()]
if files and not QUICK:
    truth = jf.assess(jf.read(files[0]), diagnostics="quick")
else:
    truth = jf.assess(jf.example(), years=(None, 2004), shape=2, priors={"r": (0.4, 0.5)}, diagnostics="quick")
print(truth)

# %% [markdown]
# ## The loop
#
# Each replicate draws its own true stock from the fit. The data reach the assessment a year late, and the quota that is
# already set is assumed for the year between. The risk is that of falling below half of Bmsy after the first five
# years.

# %%
years, replicates = (8, 8) if QUICK else (20, 300)
loop = {"years": years, "replicates": replicates, "lag": 1}
loop |= {"risk_limit": 0.5, "risk_unit": "b_msy", "risk_years": (6, years)}
most = 0.4 if QUICK else 0.05


def procedure(fractile, shortcut):
    return jf.rules.Assessed(jf.AdviceRule(fractile=fractile), interim_catch="quota", shortcut=shortcut)


# %% [markdown]
# ## Tune the percentile
#
# With the assessment in the loop, `tune` follows the gradient of each replicate's biomass and catch through all its
# refits, and so needs only a few runs. Each answer is scored on random numbers that its search never saw.

# %%
tuned = {}
for name, shortcut in {"shortcut": True, "assessment": False}.items():
    best = jf.tune(truth, procedure(0.35, shortcut), free="fractile", max_risk=most, key=jax.random.key(0), **loop)
    tuned[name] = float(best.rule.rule.fractile)
    print(
        f"With the {name}: the fractile is {tuned[name]:.3f}, and the risk {best.evaluation.risk:.1%} ({best.status})"
    )

# %% [markdown]
# ## How far does the shortcut misjudge the risk?
#
# Each of the three percentiles is now run both ways, on the same new random numbers.

# %%
fractiles = {"ICES": 0.35} | {f"tuned with the {name}": fractile for name, fractile in tuned.items()}
ways = {"shortcut": True, "assessment": False}
scores = {
    way: jf.evaluate(
        truth, {name: procedure(x, shortcut) for name, x in fractiles.items()}, key=jax.random.key(1), **loop
    )
    for way, shortcut in ways.items()
}
table = pd.concat({way: one.to_frame().assign(fractile=list(fractiles.values())) for way, one in scores.items()})
print(table[["fractile", "mean_catch", "risk", "risk_error", "catch_variability", "failed"]].round(3).to_string())

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for way in ways:
    rows = table.loc[way].sort_values("fractile")
    for ax, name in zip(axes, ("risk", "mean_catch"), strict=True):
        ax.errorbar(rows["fractile"], rows[name], 2 * rows[f"{name}_error"], marker="o", label=f"With the {way}")
axes[0].axhline(most, color="gray", linestyle=":")
axes[0].set(xlabel="Fractile of the catch", ylabel="Risk below half of Bmsy")
axes[1].set(xlabel="Fractile of the catch", ylabel="Mean catch (per year)")
axes[0].legend(loc="upper left")

# %% [markdown]
# ## Why they differ
#
# For hake, the shortcut puts the risk at about a third of what it is, or less. The percentile that it takes to be safe
# has about twice the risk that is allowed, and the real assessment needs one well below the 35th.
#
# The shortcut knows each replicate's true Fmsy, and its errors are new each year, so they cancel. A real assessment has
# to estimate Fmsy, and next year's data are almost the same as this year's. A replicate whose productivity is
# overestimated is therefore overfished for years on end. The figure shows the estimates beside the truth under the ICES
# rule.

# %%
scores["assessment"]["ICES"].plot_bias()
plt.show()
