"""Thousands of fishers, each after their own catch, come to fish in proportion to production."""

import jax
import matplotlib.pyplot as plt

import jaxfish as jf

stock, fishers = jf.SizeSpectrum(), jf.Fishers(3000)
run = jf.simulate(stock, fishers, years=5, key=jax.random.key(0))
nash = jf.equilibrium(stock, fishers)
print(f"Yield {run.yield_rate[-1].sum():.3f}; at the Nash equilibrium {nash.yield_rate.sum():.3f}")
print(f"Correlation of F with production: {run.balance()[-1]:.2f}")
print(f"{run.fishery_state.share_near_best():.0%} of the fishers catch within 5% of the best")
run.plot()
run.fishery_state.plot()
plt.show()
