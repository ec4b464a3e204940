"""Draw the README's figure, as fishers.png."""

import jax
import matplotlib.pyplot as plt

import jaxfish as jf

stock = jf.SizeSpectrum(scheme="upwind")
figure, axes = plt.subplots(1, 3, figsize=(9, 2.4), layout="constrained", sharex=True)
for ax, count in zip(axes, (75, 1200, 6000), strict=True):
    run = jf.simulate(stock, jf.Fishers(count, capacity=6000), years=5, key=jax.random.key(0))
    production, f = run.production[-1], run.mortality[-1]
    ax.fill_between(run.sizes, production / production.max(), color="#56B4E9", alpha=0.4, label="Production")
    ax.semilogx(run.sizes, f / f.max(), color="#D55E00", label="Fishing mortality")
    ax.set(title=f"{count} fishers", xlabel="Body mass (g)", ylim=(0, 1.05))
    print(f"{count} fishers: correlation {run.balance()[-1]:.2f}")
axes[0].set_ylabel("Share of the peak")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
figure.savefig("fishers.png", dpi=100)
