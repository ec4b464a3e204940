"""From a table of catches to the best steady harvest. Usage: python examples/best_harvest.py [FILE.csv]"""

import sys

import jax
import numpy as np

import jaxfish as jf

data = jf.read(sys.argv[1]) if len(sys.argv) > 1 else jf.example()  # The example is simulated.
assessment = jf.assess(data, method="ode")
print(assessment)
if assessment.status != "ok":
    sys.exit("These data give no basis for a harvest.")
stock = assessment.fit.stock

# The greatest yield that keeps 60% of the unfished biomass, and the way there from today's F.
best = jf.optimize(stock, jf.ConstantF(0.1), free="f", min_biomass=0.6)
print(best)
print(jf.economics.transition(stock, assessment.estimates["f_over_fmsy"].value * stock.f_msy, best.fishery.f))


def catch_in_20_years(f):
    return jf.simulate(stock, jf.ConstantF(f), years=20, initial=assessment.fit.biomass[-1]).catch[-1]


f = np.linspace(0, 3 * stock.f_msy, 1000)
print(f"Over 20 years alone, the catch is greatest at F = {f[jf.sweep(catch_in_20_years, f).argmax()]:.3f}.")
print(f"At Fmsy, it still rises by {jax.grad(catch_in_20_years)(stock.f_msy) / 100:.4g} for each 0.01 of F.")
