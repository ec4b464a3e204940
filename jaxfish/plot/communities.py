"""Figures of a community, and of its calibration."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxfish.plot import style
from jaxfish.plot.sizes import log_scale
from jaxfish.stocks.size.ecosystem import Ecosystem

_MOST_NAMED = 20


def _named(ax: Any, axis: str, names: Any) -> None:
    if len(names) <= _MOST_NAMED + 1:
        getattr(ax, f"set_{axis}ticks")(
            range(len(names)), names, fontsize="small", parse_math=False, rotation=90 * (axis == "x")
        )


@style.takes_ax
def plot_ecosystem(one: Ecosystem) -> Figure:
    figure, axes = style.panels(3, 2, style.caption(one))
    density, count = np.asarray(one.density), len(one.species)
    for i, name in enumerate(one.species):
        present, line = density[i] > 1e-9 * density[i].max(), {"linestyle": style.dashes(i)}
        axes[0].semilogx(one.sizes[present], density[i, present], **line)
        axes[1].semilogx(
            one.sizes[present],
            one.feeding_level[i, present],
            label=name if count <= _MOST_NAMED else "_nolegend",
            **line,
        )
        axes[2].semilogy(one.ages[i, present], one.sizes[present], **line)
    log_scale(axes[0], density, decades=6)
    axes[0].set(xlabel="Body mass (g)", ylabel="Biomass per log mass")
    axes[1].set(xlabel="Body mass (g)", ylabel="Feeding level", ylim=(0, 1))
    axes[2].set(xlabel="Age (years)", ylabel="Body mass (g)", xlim=(0, 15), ylim=(1, None))
    style.legend(axes[1])
    diet = (density[..., None] * one.diet).sum(1) / np.maximum(density.sum(1), 1e-300)[:, None]
    figure.colorbar(axes[3].imshow(diet, cmap="cividis", vmin=0, aspect="auto"), label="Share of the diet")
    axes[3].set(xlabel="Prey", ylabel="Predator")
    _named(axes[3], "x", [*one.species, "Resource"])
    _named(axes[3], "y", one.species)
    now = ... if one.times is None else -1
    for name, label in (("biomass", "Biomass"), ("spawning_biomass", "Spawners"), ("yield_rate", "Yield a year")):
        axes[4].plot(np.asarray(getattr(one, name)[now]), "o", label=label)
    log_scale(axes[4], one.biomass[now], decades=5)
    axes[4].set(xlabel="Species", ylabel="Mass")
    _named(axes[4], "x", one.species)
    style.legend(axes[4])
    if one.times is None:
        axes[5].semilogx(one.sizes, density.sum(0), color="black")
        log_scale(axes[5], density.sum(0))
        axes[5].set(xlabel="Body mass (g)", ylabel="All biomass per log mass")
    else:
        axes[5].plot(one.times, one.large_fish_indicator)
        axes[5].set(xlabel="Time (years)", ylabel="Large fish indicator", ylim=(0, None))
    axes[5].set_title(f"Slope {one.slope[now]:.2f}, large fish {one.large_fish_indicator[now]:.1%}", fontsize="medium")
    return figure


@style.takes_ax
def plot_calibration(fit: Any) -> Figure:
    figure, (ax,) = style.panels(1, 1, style.caption(fit))
    table = fit.compared()
    for name, rows in table.groupby("quantity"):
        ax.loglog(rows.observed, rows.predicted, "o", markersize=4, label=name)
    worst = table.sort_values("residual", key=abs, ascending=False)
    for row in worst.drop_duplicates("species").head(3).itertuples():
        point = row.observed, row.predicted
        ax.annotate(row.species, point, (4, -8), textcoords="offset points", fontsize="x-small", parse_math=False)
    ends = [table.observed.min(), table.observed.max()]
    ax.plot(ends, ends, ":", color=style.GREY)
    ax.set(xlabel="Observed (g, or g per year)", ylabel="Model (the worst fits are named)")
    style.legend(ax)
    return figure
