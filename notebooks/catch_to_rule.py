# %% [markdown]
# # From a catch file to a tuned rule
#
# The file here is simulated. Put the path of your own in its place.

# %%
import os

import jax
import matplotlib.pyplot as plt

import jaxfish as jf

QUICK = bool(os.environ.get("JAXFISH_QUICK"))  # For the tests: fewer rules.
jf.example().to_frame().to_csv("simulated_catches.csv", index=False)
assessment = jf.assess(jf.read("simulated_catches.csv"))
print(assessment)
_ = assessment.plot()

# %% [markdown]
# ## Tune a hockey stick
#
# Each replicate draws its own parameters and biomass from the fit. Managers see last year's biomass, with error.

# %%
stock = assessment.stock
world = {"years": 30, "key": jax.random.key(0), "process_error": 0.15, "observation_error": 0.2, "lag": 1}
start = jf.rules.Capped(jf.HockeyStick(stock.f_msy, stock.b_msy, 0.2 * stock.b_msy), max_change=0.3)
tuned = jf.tune(assessment, start, free=["rule.f_target", "rule.trigger"], max_risk=0.05, **world)
print(tuned)
_ = tuned.plot()

# %% [markdown]
# ## Compare it with others, on the same random numbers

# %%
rules = {"Tuned": tuned.rule, "Untuned": start}
if not QUICK:
    rules |= {
        "Fmsy": jf.ConstantF(stock.f_msy),
        "70% of MSY": jf.ConstantCatch(0.7 * stock.msy),
        "Follow the index": jf.rules.FollowIndex(0.8 * stock.msy, stock.b_msy, smoothing=0.5),
        "Refit each year": jf.rules.Refitted(0.8, model=stock),
    }
scores = jf.evaluate(assessment, rules, **world | {"key": jax.random.key(1)})
print(scores.to_frame()[["mean_catch", "risk", "catch_variability"]])
scores.plot()
plt.show()
