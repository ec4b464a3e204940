"""Compare ways to harvest a food chain: the best yield of each, and what it does to the chain."""

import jaxfish as jf

chain = jf.FoodChain()
unfished = jf.equilibrium(chain).biomass

searches = {
    f"by {by}": jf.optimize(chain, jf.Balanced(0.1, by), free="intensity")
    for by in ("production", "productivity", "growth_rate")
}
searches["lowest level only"] = jf.optimize(chain, jf.Balanced(0.1, "growth_rate", where=[1, 0, 0]), free="intensity")
searches["free F, 40% kept"] = jf.optimize(chain, jf.ConstantF([0.1, 0.1, 0.1]), free="f", min_biomass=0.4)

for name, best in searches.items():
    biomass = best.equilibrium.biomass
    print(
        f"{name:<18} yield {best.value:.1f}, disturbance {chain.disturbance(biomass, unfished):.4f}, "
        f"worst-off level at {(biomass / unfished).min():.0%}"
    )
