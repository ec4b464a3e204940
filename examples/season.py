"""Estimate a season's abundance and b, then plan the next. Usage: python examples/season.py [FILE.csv]"""

import sys

import numpy as np

import jaxfish as jf


def simulated():
    """Sixty days on a million schooling fish. Rates are per year, so a boat fishing all year is 365 boat-days."""
    random, days = np.random.default_rng(0), np.arange(60) / 365
    boats = random.integers(8, 16, len(days))
    stock = jf.SeasonalStock(1e6, 0.0, 0.0017, b=0.6, reference=1e6)
    run = jf.simulate(stock, jf.EffortSeries(365 * boats, days), years=60 / 365, save_every=1 / 365)
    return jf.Observations(days, np.diff(run.catch) * random.lognormal(0, 0.05, len(days)), effort=boats)


result = jf.deplete(jf.read(sys.argv[1]) if len(sys.argv) > 1 else simulated(), b="free", target=1e5)
print(result)
if not result.ok:
    sys.exit("These data show too little depletion.")

stock = result.fit.stock
for hold in ("mortality", "effort", "catch"):
    plan = jf.seasons.plan_season(stock, quota=stock.abundance / 2, hold=hold, years=60 / 365)
    first, last = plan.effort[0] / 365, plan.effort[-1] / 365
    print(f"To take half of the stock in 60 days at constant {hold}, daily effort goes from {first:.1f} to {last:.1f}.")
