"""A stock from its life history: its reference points, and what open access would do to it."""

import jax

import jaxfish as jf

# Made-up values, of the kind that a cod has. Lengths are in cm and masses in grams.
stock = jf.SizeStructured.from_life_history(
    l_inf=120, k=0.15, t0=-0.3, a=0.01, b=3, l_mat=55, natural_mortality=0.2, steepness=0.75, recruits=1e6
)
points = jf.sizes.per_recruit(stock, jf.Logistic(size=800, steepness=5))
print(points)

unfished = jf.equilibrium(stock)
break_even = 1 / (unfished.biomass / unfished.width).max()


def open_access(stock, profitability=5 * break_even):
    return jf.equilibrium(stock, jf.OpenAccess(profitability))


steady = open_access(stock)
print(f"Open access yields {steady.yield_rate.sum() / points.msy:.0%} of that gear's MSY.")
print(f"Its fish weigh {steady.mean_size():.0f} g, and F follows production with correlation {steady.balance():.2f}.")
print(jf.sizes.grid_error(open_access, stock))

slope = jax.grad(lambda factor: open_access(stock, factor * 5 * break_even).yield_rate.sum())(1.0)
print(f"A 1% rise in price changes the yield by {slope / steady.yield_rate.sum():+.2f}%.")
