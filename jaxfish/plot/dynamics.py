"""Figures of trajectories and steady states."""

import jax
import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.core.interfaces import Stock
from jaxfish.core.results import Equilibrium, Outcome, Trajectory
from jaxfish.economics.transitions import Transition
from jaxfish.plot import species, style
from jaxfish.plot.sizes import draw_spectra, log_scale
from jaxfish.solve.coupling import view_at
from jaxfish.solve.equilibrium import unfished
from jaxfish.solve.simulate import simulate

_LABELS = {"biomass": "Biomass", "yield_rate": "Yield (per year)", "mortality": "F (per year)"}


def _by_group(result: Outcome, amounts: Float[Array, "times *compartments"]) -> np.ndarray:
    return np.asarray(jax.vmap(result.stock.by_group)(amounts)).reshape(len(amounts), -1)


@style.takes_ax
def plot_trajectory(run: Trajectory) -> Figure:
    if species.is_community(run):
        return species.plot_run(run)
    columns = 1 if run.sizes is None else 2
    figure, panels = style.panels(3, columns, style.caption(run), sharex="col")
    axes = panels[::columns]
    if run.sizes is not None:
        draw_spectra(panels[1::2], run)
        panels[1].set_title(f"After {run.times[-1]:g} years", fontsize="medium")
    biomass, yields = _by_group(run, run.biomass), _by_group(run, run.yield_rate)
    mortality = np.divide(yields, biomass, out=np.full_like(yields, np.nan), where=biomass > 0)
    for ax, label, lines in zip(axes, _LABELS.values(), (biomass, yields, mortality), strict=True):
        for group, line in enumerate(lines.T):
            ax.plot(
                run.times,
                line,
                label=run.stock.names[group] if run.stock.names else f"Group {group + 1}",
                linestyle=style.dashes(group),
            )
        ax.set_ylabel(label)
        ax.set_ylim(0, 1.08 * np.nanmax(np.append(lines, 0)) or 1)
        if run.stock.names and label != _LABELS["mortality"]:
            log_scale(ax, lines)
    if biomass.shape[1] > 1:
        style.legend(axes[0])
    axes[-1].set_xlabel("Time (years)")
    return figure


@style.takes_ax
def plot_transition(move: Transition) -> Figure:
    years = 1.5 * float(move.time) if move.time > 0 else 30.0
    figure = plot_trajectory(simulate(move.end.stock, move.end.fishery, years=years, initial=move.start))
    style.guide(figure.axes[-3], x=move.time, y=move.end.biomass.sum())
    figure.suptitle(style.caption(move) or f"Arrives after {move.time:.3g} years, having yielded {move.catch:.4g}")
    return figure


def draw_production(ax: Axes, stock: Stock) -> None:
    biomass = np.linspace(0, 1, 301) * float(stock.biomass(unfished(stock)[0]).sum())
    ax.plot(biomass, jax.vmap(lambda b: view_at(stock, b).production.sum())(biomass), label="Production")
    ax.set(xlabel="Biomass", ylabel="Biomass per year")


@style.takes_ax
def plot_equilibrium(steady: Equilibrium) -> Figure:
    title = style.caption(steady, "Stable equilibrium" if steady.stable else "No stable equilibrium")
    if species.is_community(steady):
        return species.plot_steady(steady, title)
    if sum(np.size(leaf) for leaf in jax.tree.leaves(steady.state)) > 1:
        return _plot_compartments(steady, title)
    figure, (ax,) = style.panels(1, 1, title)
    draw_production(ax, steady.stock)
    point = float(steady.biomass.sum()), float(steady.yield_rate.sum())
    ax.plot(*point, "o", color=style.RED, clip_on=False, label=f"Yield {point[1]:.4g} at biomass {point[0]:.4g}")
    ax.plot([0, point[0]], [0, point[1]], "--", color=style.RED, label=f"F = {steady.mortality.sum():.3g} per year")
    ax.set_ylim(bottom=0)
    style.legend(ax)
    return figure


def _plot_compartments(steady: Equilibrium, title: str) -> Figure:
    figure, axes = style.panels(3, 1, title, sharex=True)
    if steady.sizes is not None:
        draw_spectra(axes, steady)
        return figure
    for ax, (name, label) in zip(axes, _LABELS.items(), strict=True):
        values = np.asarray(getattr(steady, name))
        ax.bar(np.arange(values.size) + 1, values.ravel(), color=style.BLUE)
        ax.set(ylabel=label, ylim=(0, 1.08 * np.nanmax(np.append(values, 0)) or 1), xticks=np.arange(values.size) + 1)
    axes[-1].set_xlabel("Age" if steady.stock._ages else "Compartment")
    if steady.stock._ages:
        axes[-1].set_xticklabels(steady.stock._ages)
    return figure
