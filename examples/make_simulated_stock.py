"""Print the simulated table that ships as jaxfish/io/simulated_stock.csv."""

import numpy as np

import jaxfish as jf
from jaxfish.io.example import true_stock

stock = true_stock()
random = np.random.default_rng(1)

# Fishing builds up to nearly twice Fmsy, and then falls back so that the stock rebuilds.
years = np.arange(1985, 2025)
f = stock.f_msy * np.interp(years, [1985, 2002, 2008, 2014, 2024], [0.2, 1.8, 1.7, 0.6, 0.7])
planned = jf.simulate(stock, jf.FSeries(f * random.lognormal(0, 0.1, len(years))), years=len(years), save_every=1)
catch = np.round(np.diff(planned.catch))

run = jf.simulate(stock, jf.CatchSeries(catch), years=len(years), save_every=1)
index = stock.catchability * run.biomass[:-1] * random.lognormal(0, 0.1, len(years))

print("# Simulated data, from a Schaefer stock with MSY 1200 and K 12000. It describes no real fishery.")
print("year,catch,cpue")
for row in zip(years, catch, index, strict=True):
    print("{},{:.0f},{:.3f}".format(*row))
