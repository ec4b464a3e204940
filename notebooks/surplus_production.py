# %% [markdown]
# # Surplus production
#
# This notebook follows a set of lecture notes, *Surplus Production (continued)*, in their order: the move to a
# new equilibrium, Pella and Tomlinson's curve, extinction, and what MSY leaves out. It ends with a fit to
# simulated data.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfish as jf

stock = jf.SurplusProduction(msy=125, k=1000)  # Schaefer, with r = 4 MSY / K = 0.5

# %% [markdown]
# ## Moving to a new equilibrium
#
# When $F$ steps from $F_0$ to $F_1$, a Schaefer stock moves from $B_0$ to $B_e$ along
#
# $$B(t) = \frac{B_e}{1 + c\,e^{-(r - F_1)t}}, \qquad c = \frac{B_e - B_0}{B_0}.$$
#
# It never quite arrives, so we ask when it is within 1%, and what has been caught by then. `transition`
# integrates numerically, for any shape. Here it stands beside the closed forms.

# %%
for f0, f1 in [(0.1, 0.3), (0.3, 0.1)]:
    move = jf.economics.transition(stock, f0, f1)
    old, new, rate = move.start.biomass, move.end.biomass, stock.r - f1
    c = (new - old) / old
    time = np.log(c * 0.99 / 0.01 if c > 0 else -c * 1.01 / 0.01) / rate
    catch = (stock.k - new) * np.log(1 + old / new * np.expm1(rate * time))
    print(f"F {f0} to {f1}: {move.time:.4f} years (formula {time:.4f}), catch {move.catch:.2f} ({catch:.2f})")
    move.plot()

# %% [markdown]
# Fishing harder pays at once and less later. Fishing less costs at once and repays later.
#
# ## The shape of the curve
#
# Schaefer's stock is always most productive at half of $K$. One more parameter frees that:
#
# $$P(B) = \gamma\,\mathrm{MSY}\left[\frac{B}{K} - \left(\frac{B}{K}\right)^n\right], \qquad
# \gamma = \frac{n^{n/(n-1)}}{n-1}, \qquad B_{msy} = K n^{-1/(n-1)}.$$
#
# Our copy of the notes has $\gamma = n/(n-1)$, which has lost an exponent: the dashed curve shows that it would give
# Schaefer's stock only half of its MSY. At $n = 1$ the formula is 0/0, and its limit is Fox's model.

# %%
biomass = np.linspace(0, 1000, 400)
fig, ax = plt.subplots()
for n in (0.5, 1, 2, 5):
    shaped = jf.SurplusProduction(125, 1000, n)
    (line,) = ax.plot(biomass, shaped.production(biomass), label=f"n = {n}: Bmsy/K = {shaped.b_msy / 1000:.5f}")
    ax.plot(shaped.b_msy, shaped.msy, "o", color=line.get_color())
ax.plot(biomass, 2 * 125 * (biomass / 1000) * (1 - biomass / 1000), "k--", label="n = 2, without the exponent")
ax.set(xlabel="Biomass", ylabel="Production per year")
_ = ax.legend(loc="lower center")

# %% [markdown]
# ## Yield, and extinction
#
# A stock dies out once $F$ reaches the slope of its production curve at zero. For $n \le 1$ that slope is
# infinite, so no $F$ is fatal. Fox's model is called exponential because its biomass, and so its catch per
# effort, falls exponentially with effort: a straight line on the right.

# %%
f = np.linspace(0, 1, 401)
fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for n in (0.5, 1, 2, 5):
    shaped = jf.SurplusProduction(125, 1000, n)
    steady = jax.vmap(lambda f, shaped=shaped: jf.equilibrium(shaped, jf.ConstantF(f)))(f)
    left.plot(f, steady.yield_rate, label=f"n = {n}: dies at F = {shaped.f_extinction:.3g}")
    right.semilogy(f, steady.biomass)
left.set(xlabel="F per year", ylabel="Steady yield per year", ylim=(0, 175))
right.set(xlabel="F per year", ylabel="Steady biomass", ylim=(10, 1100))
_ = right.legend(*left.get_legend_handles_labels())

# %% [markdown]
# ## The equilibrium yield surface
#
# The notes contrast this with a stock that has ages, in which fish below the age at entry are safe. They give no
# parameters, so we use the default `SizeStructured` stock with Beverton-Holt recruitment, which matures at 5.4 years.
# With early entry, a high $F$ kills the stock. Entry well after maturity spares enough spawners at any $F$.

# %%
aged = jf.SizeStructured("beverton-holt")
_ = jf.sizes.yield_surface(aged, np.linspace(0, 1.5, 61), np.linspace(0, 12, 49)).plot()
hardest = jf.sizes.yield_surface(aged, [0.0, 100.0], np.linspace(0, 12, 121))
spared = hardest.spawning_biomass[:, 1] > 1e-6 * hardest.spawning_biomass[:, 0]
print(f"The stock outlasts F = 100 a year if entry is at {hardest.ages[spared][0]:.1f} years or later.")

# %% [markdown]
# ## What MSY leaves out
#
# MSY is not the most profitable harvest. With a cost on effort, profit peaks at a higher biomass. Discounting
# pulls the other way, and with enough of it the owner's best choice nears open access, where effort enters
# until no profit is left.

# %%
price, cost = 1.0, 250.0
discount = np.geomspace(0.002, 20, 100)
best = jax.vmap(lambda d: jf.economics.economic_optimum(stock, price=price, cost=cost, discount=d))(discount)
open_access = jf.OpenAccess(profitability=price / cost, responsiveness=0.3)

fig, ax = plt.subplots()
ax.semilogx(discount, best.equilibrium.biomass, label="Best for a sole owner")
ax.axhline(stock.b_msy, color="k", linestyle=":", label="Bmsy")
ax.axhline(jf.equilibrium(stock, open_access).biomass, color="k", linestyle="--", label="Open access")
ax.set(xlabel="Discount rate per year", ylabel="Steady biomass", ylim=(0, 700))
ax.legend()
_ = jf.simulate(stock, open_access, years=80, save_every=0.25).plot()

# %% [markdown]
# The notes also warn that holding a mixed fishery at one stock's $F_{msy}$ can wipe out a less productive one. Here a
# made-up stock with $r = 0.2$ is caught beside ours, at the same $F$, and is gone before ours reaches its MSY.

# %%
f = np.linspace(0, 0.5, 501)
pair = {"r = 0.5": stock, "r = 0.2": jf.SurplusProduction(msy=25, k=500)}
yields = {
    name: jax.vmap(lambda f, one=one: jf.equilibrium(one, jf.ConstantF(f)).yield_rate)(f) for name, one in pair.items()
}
yields["Both"] = sum(yields.values())
fig, ax = plt.subplots()
for (name, values), line in zip(yields.items(), ("--", ":", "k"), strict=True):
    ax.plot(f, values, line, label=name)
ax.axvline(stock.f_msy, color="gray", linewidth=0.8, label="Fmsy of the first")
ax.set(xlabel="F per year", ylabel="Steady yield per year", ylim=0)
_ = ax.legend()

# %% [markdown]
# MSY is also a knife edge when it is taken as a fixed catch: a little more empties the stock.

# %%
for rate in (120, 125, 130):
    print(rate, jf.equilibrium(stock, jf.ConstantCatch(rate)))

# %% [markdown]
# ## Fitting the shape
#
# The notes warn that very different $n$ can fit the same data. The simulated example is a kind case, because
# the stock falls and then rebuilds. Its true $n$ is 2. The bottom row shows the range that the data allow, and
# how status moves across it.

# %%
assessment = jf.assess(jf.example(), method="ode", shape="free")
assessment.plot()
assessment.to_frame()
