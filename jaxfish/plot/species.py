"""Figures of a run, a steady state or a best harvest in which each species and gear has its name."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxfish.core.results import Equilibrium, Outcome, Trajectory
from jaxfish.harvest.depletion import unfished_totals
from jaxfish.harvest.harvest import FLOORS
from jaxfish.harvest.optimum import Optimum
from jaxfish.plot import style
from jaxfish.strategy.evaluation import Evaluation

MOST_NAMED = 28  # After that many, the colors and dashes repeat.
_DECADES = 8
_WORDS = {"biomass": "Biomass", "spawning_biomass": "Spawning biomass"}


def is_community(result: Outcome) -> bool:
    return result.sizes is not None and np.shape(result.sizes)[:-1] == (len(result.stock.names or ()),)


def log_axis(ax: Axes, tops: ArrayLike, below: float = 2.0, axis: str = "y") -> None:
    """A log axis that shows each species' greatest value, unless that is next to nothing."""
    tops = np.nan_to_num(np.asarray(tops, float), posinf=0.0)
    if (peak := tops.max()) > 0:
        least = tops[tops > peak * 10.0**-_DECADES].min()
        ax.set(**{f"{axis}scale": "log", f"{axis}lim": (least / below, 2 * peak)})


def draw_lines(ax: Axes, x: ArrayLike, rows: ArrayLike, names: Sequence[str]) -> None:
    """A line for each name, which has the same color and dashes in every panel."""
    for i, (name, x_row, row) in enumerate(zip(names, *np.broadcast_arrays(x, rows), strict=True)):
        line = {"color": style.COLORS[i % len(style.COLORS)], "linestyle": style.dashes(i)}
        ax.plot(x_row, row, label=name if len(names) <= MOST_NAMED else "_nolegend", **line)  # pyright: ignore[reportArgumentType]


def name_axis(ax: Axes, names: Sequence[str], label: str = "Species") -> None:
    slanted = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if len(names) * max(map(len, names)) > 40 else {}
    )
    if len(names) <= 2 * MOST_NAMED:
        style.named_ticks(ax.xaxis, names, fontsize="small", **slanted)
    ax.set(xlabel=label, xlim=(-0.6, len(names) - 0.4))


def draw_totals(ax: Axes, names: Sequence[str], totals: Mapping[str, ArrayLike]) -> None:
    for (label, values), marker in zip(totals.items(), "osv", strict=False):
        ax.plot(np.asarray(values), marker, label=label, markerfacecolor="none" if marker == "s" else None)
    log_axis(ax, np.array(list(totals.values())))
    ax.set_ylabel("Mass")
    ax.grid(axis="x", color="0.92")
    name_axis(ax, names)
    style.legend_above(ax)


def where_present(density: np.ndarray, values: ArrayLike) -> np.ndarray:
    """Values by species and size, less those at sizes that a species does not reach."""
    return np.where(density > 1e-6 * density.max(-1, keepdims=True), values, np.nan)


def draw_spectrum(ax: Axes, sizes: ArrayLike, density: np.ndarray, names: Sequence[str]) -> None:
    draw_lines(ax, sizes, where_present(density, density), names)
    log_axis(ax, density.max(-1), below=300)
    ax.set(xscale="log", xlabel="Body mass (g)", ylabel="Biomass per log mass")


def _draw_sizes(spectrum: Axes | None, fishing: Axes, result: Outcome) -> None:
    names, sizes = result.stock.names or (), np.asarray(result.sizes)
    density = result._last("biomass") / np.asarray(result.width)
    if spectrum is not None:
        draw_spectrum(spectrum, sizes, density, names)
    f = where_present(density, result._last("mortality"))
    draw_lines(fishing, sizes, f, names)
    fished = sizes[(f > 0.01 * np.nan_to_num(f).max())]
    fishing.set(xscale="log", xlabel="Body mass (g)", ylabel="F (per year)", ylim=(0, None))
    fishing.set_xlim(max(fished.min() / 3 if len(fished) else 0, sizes.min()), sizes.max())


def _draw_effort(ax: Axes, times: np.ndarray, effort: np.ndarray, gears: Sequence[str], drawstyle: str) -> None:
    """In grays, so that no gear is taken for a species. Marks at different places show gears with the same effort."""
    for i, (gear, line) in enumerate(zip(gears, effort.T, strict=True)):
        (drawn,) = ax.plot(times, line, label=gear, color=str(0.2 * (i % 4)), drawstyle=drawstyle, clip_on=False)
        drawn.set(marker="os^vDPX*"[i % 8], markevery=(0.03 * (i % 8), 0.25), markerfacecolor="white")
    ax.set(ylabel="Effort", ylim=(0, 1.08 * np.nan_to_num(effort).max() or 1))
    style.legend_above(ax)


def draw_evaluation(axes: Sequence[Axes], scored: Evaluation, years: np.ndarray) -> None:
    """Each species' median spawners and catch, its risk, and each gear's effort."""
    paths, risks, gears = scored._by_gears(), scored.by_species(), list(scored.by_gear()["gear"])
    names = list(risks["species"])
    medians = {"Median spawners / unfished": paths.spawning, "Median catch (per year)": paths.catch}
    for ax, (label, values) in zip(axes, medians.items(), strict=False):
        draw_lines(ax, years, lines := np.median(values, 1).T, names)
        log_axis(ax, lines)
        ax.set(xlabel="Year", ylabel=label)
    if not np.ndim(scored.risk_limit):
        style.guide(axes[0], y=scored.risk_limit)
    axes[2].bar(range(len(names)), risks["risk"], color=style.GREY)
    axes[2].set(ylabel="Risk", ylim=(0, 1))
    name_axis(axes[2], names)
    effort = paths.effort.mean(1).reshape(len(years), len(gears), -1).sum(-1)
    _draw_effort(axes[3], years, np.asarray(effort), gears, "default")
    axes[3].set(xlabel="Year", ylabel="Mean effort")
    style.side_legend(axes[0], "Species")


def plot_run(run: Trajectory) -> Figure:
    figure, axes = style.panels(3, 2, style.caption(run), size=(11, 9))
    names, times = run.stock.names or (), np.asarray(run.times)
    biomass, yields = (np.asarray(amounts).sum(-1).T for amounts in (run.biomass, run.yield_rate))
    exploitation = np.divide(yields, biomass, out=np.full_like(yields, np.nan), where=biomass > 0)
    through_time = {"Biomass": biomass, "Yield (per year)": yields, "Yield / biomass (per year)": exploitation}
    for ax, (label, rows) in zip(axes[::2], through_time.items(), strict=True):
        draw_lines(ax, times, rows, names)
        ax.set(xlabel="Time (years)", ylabel=label, ylim=(0, None))
    log_axis(axes[0], biomass)
    log_axis(axes[2], yields)
    _draw_sizes(axes[1], axes[3], run)
    for ax in axes[1], axes[3]:
        ax.set_title(f"After {times[-1]:g} years", fontsize="medium")
    if run._has_gear_effort:
        _draw_effort(axes[5], times, np.asarray(run.effort), run.stock._gear_names or (), "steps-post")
        axes[5].set_xlabel("Time (years)")
    else:
        draw_totals(axes[5], names, {"Biomass at the start": biomass[:, 0], "At the end": biomass[:, -1]})
    style.side_legend(axes[0], "Species")
    return figure


def _with_effort(title: str, result: Outcome) -> str:
    effort = result._effort_text() and textwrap.fill(f"Effort: {result._effort_text()}", 70)
    return "\n".join(filter(None, [title, effort]))


def plot_steady(steady: Equilibrium, title: str) -> Figure:
    figure, axes = style.panels(3, 1, _with_effort(title, steady), size=(8.5, 9.5))
    _draw_sizes(axes[0], axes[1], steady)
    totals = {"Biomass": steady._by_species("biomass"), "Unfished": unfished_totals(steady)["biomass"]}
    draw_totals(axes[2], steady.stock.names or (), totals | {"Yield a year": steady._by_species("yield_rate")})
    style.side_legend(axes[0], "Species")
    return figure


def draw_depletion(ax: Axes, result: Outcome, best: Optimum | None = None) -> None:
    """Each species' share of its unfished biomass, with any floors."""
    names, full = result.stock.names or (), unfished_totals(result)
    for (floor, name), side, color in zip(FLOORS.items(), (-0.2, 0.2), (style.SKY, style.BLUE), strict=True):
        shares = np.divide(result._by_species(name), full[name], np.full(len(names), np.nan), where=full[name] > 0)
        at = np.arange(len(names)) + side
        ax.bar(at, shares, 0.4, color=color, label=_WORDS[name])
        if best is not None and floor in best._asked:
            floors, binds = np.broadcast_to(best._asked[floor], at.shape), np.asarray(best.constraints[floor].binds)
            ax.hlines(floors, at - 0.25, at + 0.25, color="black", label=floor)
            if binds.any():
                ax.plot(at[binds], floors[binds], "o", color=style.RED, markersize=5, label="It binds")
    style.guide(ax, y=1)
    if ax.get_ylim()[1] > 2.5:  # A species that thrives once its predators are fished would flatten the rest.
        ax.set_yscale("symlog", linthresh=1, linscale=2)
        ticks = [x for x in (0, 0.25, 0.5, 0.75, 1, 3, 10, 100, 1000) if x < ax.get_ylim()[1]]
        ax.set_yticks(ticks, [f"{x:g}" for x in ticks])
    ax.set_ylabel("Share of unfished")
    name_axis(ax, names)
    style.legend_above(ax)


def plot_best(best: Optimum, steady: Equilibrium) -> Figure:
    title = style.caption(best, f"The best steady harvest, with a value of {best.value:.4g}" if best.ok else "")
    figure, axes = style.panels(3, 1, title, size=(8.5, 9.5))
    names = steady.stock.names or ()
    if steady._has_gear_effort:
        gears = steady.stock._gear_names or ()
        axes[0].bar_label(axes[0].bar(range(len(gears)), steady._last("effort"), 0.5, color=style.GREY), fmt="%.3g")
        axes[0].set_ylabel("Effort")
        name_axis(axes[0], gears, "Gear")
    else:
        _draw_sizes(None, axes[0], steady)
        style.side_legend(axes[0], "Species")
    draw_depletion(axes[1], steady, best)
    yields = steady._by_species("yield_rate")
    axes[2].bar_label(axes[2].bar(range(len(names)), yields, color=style.GREEN), fmt="%.2g", fontsize="x-small")
    axes[2].set_ylabel("Yield (per year)")
    name_axis(axes[2], names)
    return figure
