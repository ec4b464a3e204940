"""Figures of an assessment of catch at age, drawn from its tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfish.advise.ages.assessment import HEADLINE, AgeAssessment
from jaxfish.advise.ages.forecast import Forecast
from jaxfish.advise.ages.history import f_bar_weights, reported_catch
from jaxfish.advise.comparison import Comparison
from jaxfish.core.plain import Keywords
from jaxfish.plot import style
from jaxfish.plot.comparison import by_run, run_color
from jaxfish.stocks.age_structured import CURVES

LABELS = {"recruitment": "Recruitment", "ssb": "Spawning biomass", "f_bar": "Fbar, per year", "catch": "Catch"}
_HEADROOM = 1.8
_GUIDES = {"ssb": {"b_trigger": ("Btrigger", "--"), "b_lim": ("Blim", ":")}, "f_bar": {"f_target": ("Target F", "--")}}


def _band(ax: Axes, frame: Any, name: str, color: str, **line: Any) -> None:
    ax.fill_between(frame.year, frame[f"{name}_low"], frame[f"{name}_high"], color=color, alpha=0.18, linewidth=0)
    ax.plot(frame.year, frame[name], color=color, **line)


def _finish(ax: Axes, name: str) -> None:
    """One vague year, such as the last recruits, must not flatten the rest."""
    style.year_axis(ax)
    highest = np.nanmax([0.0, *(y for line in ax.lines for y in np.ravel(line.get_ydata()))])
    ax.set(ylabel=LABELS[name], ylim=(0, min(ax.get_ylim()[1], _HEADROOM * highest or np.inf)))


def _legend(ax: Axes) -> None:
    """Above the panel, and to the right, since a large unit's power of ten stands at the left."""
    style.legend(ax, ncols=4, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0, columnspacing=1)


def draw_path(ax: Axes, one: AgeAssessment, tables: dict[str, pd.DataFrame], name: str) -> None:
    _band(ax, tables["yearly"], name, style.BLUE)
    if "forecast" in tables:
        _band(ax, tables["forecast"], name, style.ORANGE, label="Forecast" if name == "catch" else None)
    if name == "catch":
        data = one._used
        reported = reported_catch(data)
        ax.plot(data.years[reported > 0], reported[reported > 0], "x", color="black", markersize=4, label="Reported")
    for point, (label, dashes) in _GUIDES.get(name, {}).items():
        if (value := one.diagnostics["reference_points"][point]) is not None:
            ax.axhline(value, color=style.GREY, linestyle=dashes, linewidth=1, label=label)
    _finish(ax, name)
    _legend(ax)


@style.takes_ax
def plot_age_assessment(one: AgeAssessment) -> Figure:
    if not one.ok:
        figure = one._used.plot()
        figure.suptitle(style.caption(one, one.name), parse_math=False)
        return figure
    (figure, axes), tables = style.panels(2, 2, one.name), one.tables()
    for ax, name in zip(axes, LABELS, strict=True):
        draw_path(ax, one, tables, name)
    return figure


@style.takes_ax
def plot_forecast(found: Forecast) -> Figure:
    figure, axes = style.panels(2, 2, style.caption(found))
    for ax, name in zip(axes, LABELS, strict=True):
        _band(ax, found.to_frame(), name, style.BLUE, marker="o")
        _finish(ax, name)
    return figure


def _age_axis(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axis.set_label_text("Age")


def draw_selectivity(ax: Axes, one: AgeAssessment, f: pd.DataFrame) -> None:
    data, values = one._used, f.set_index("year").to_numpy()
    patterns = values / (values @ f_bar_weights(data))[:, None]
    ax.plot(data.ages, patterns.T, color="0.85", linewidth=0.7)
    for row in np.unique(np.linspace(0, len(f) - 1, 4).round().astype(int)):
        ax.plot(data.ages, patterns[row], ".-", label=str(data.years[row]))
    _age_axis(ax.xaxis)
    ax.set(ylabel="F over Fbar", ylim=(0, None))
    _legend(ax)


def draw_stock_recruit(ax: Axes, one: AgeAssessment, pairs: pd.DataFrame) -> None:
    about, spawners = one.diagnostics["stock_recruit"], np.linspace(0, 1.05 * pairs.ssb.max(), 200)
    mean = about["recruits"] * CURVES[about["curve"]](spawners / about["spawner_scale"])
    ax.plot(spawners, mean, color="black", label=f"Mean {about['curve']}")
    points = ax.scatter(pairs.ssb, pairs.recruitment, 16, pairs.year)
    ax.figure.colorbar(points, ax=ax, label="Year of recruitment", ticks=MaxNLocator(5, integer=True))
    ax.set(xlabel="Spawning biomass", ylabel="Recruitment", xlim=(0, None), ylim=(0, None))
    ax.locator_params("x", nbins=4)
    _legend(ax)


def draw_bubbles(ax: Axes, fleet: str, cells: pd.DataFrame, column: str, unit: float = 1.0) -> None:
    """A value of one `unit` has the same area in every panel."""
    cells = cells.dropna(subset=column)
    ages, values = cells.age.fillna(0).to_numpy(float), cells[column].to_numpy() / unit
    colors = np.where(values > 0, style.BLUE, style.RED).tolist()
    ax.scatter(cells.year, ages, 30 * np.abs(values), colors, alpha=0.55, linewidths=0)
    _age_axis(ax.yaxis)
    if cells.age.isna().all():
        ax.set(yticks=[], ylabel="No ages")
    ax.set_ylim(ages.min(initial=ages.max(initial=0)) - 0.7, ages.max(initial=0) + 0.7)
    style.year_axis(ax, "")
    style.heading(ax, fleet)


def draw_fit(ax: Axes, title: str, cells: pd.DataFrame) -> None:
    ax.plot(cells.year, np.log(cells.observed), "o", color="black", markersize=2.5)
    ax.plot(cells.year, np.log(cells.fitted), color=style.BLUE)
    style.year_axis(ax, "")
    style.heading(ax, title)
    ax.locator_params("y", nbins=4)


def draw_refits(axes: Sequence[Axes], yearly: pd.DataFrame, refits: pd.DataFrame, label: str, span: int = 0) -> None:
    """The full fit with its limits, and each refit. The first column names those. Without a `label` all are alike."""
    first = yearly.year.max() - span if span else yearly.year.min()
    for ax, name in zip(axes, HEADLINE, strict=True):
        _band(ax, yearly[yearly.year >= first], name, "black", zorder=3, linewidth=1.2)
        for i, (key, run) in enumerate(refits[refits.year >= first].groupby(refits.columns[0], sort=False), 1):
            line: Keywords = {"color": run_color(i), "label": str(key)} if label else {"color": style.SKY, "alpha": 0.5}
            ax.plot(run.year, run[name], marker="o", markevery=[-1], markersize=3 * bool(label), linewidth=1, **line)
        _finish(ax, name)
    style.side_legend(axes[0], label)


@style.takes_ax
def plot_age_checks(one: AgeAssessment) -> Figure:
    tables = one.tables()
    fleets = list(tables["residuals"].groupby("fleet", sort=False))
    figure, axes = style.panels(1 + -(-len(fleets) // 3), 3, one.name)
    if "retrospective" in tables:
        draw_refits(axes[:3], tables["yearly"], tables["retrospective"], "Years dropped", 20)
    for ax, (fleet, cells) in zip(axes[3:], fleets, strict=False):
        draw_bubbles(ax, str(fleet), cells, "residual")
    for ax in axes[3 + len(fleets) :]:
        ax.set_visible(False)
    return figure


@style.takes_ax
def plot_age_comparison(runs: Comparison) -> Figure:
    sound = {name: one for name, one in runs.items() if one.ok}
    failed = [style.shortened(name) for name in runs if name not in sound]
    figure, axes = style.panels(2, 2, f"Not drawn, as they failed: {', '.join(failed)}" if failed else "")
    for ax, column in zip(axes, HEADLINE, strict=False):
        for i, (name, one) in enumerate(sound.items()):
            frame = pd.DataFrame(one.diagnostics["yearly"], dtype=float)
            line: Keywords = {"label": name, "linestyle": style.dashes(i)}
            if i:
                ax.plot(frame.year, frame[column], color=run_color(i), **line)
            else:
                _band(ax, frame, column, run_color(i), **line)
        _finish(ax, column)
        ax.set_xlabel("Year (band: the first run's limits)")
    style.side_legend(axes[0], "Run")
    advice = {
        name: (np.nan if one.advice["catch"] is None else one.advice["catch"],) * 3 for name, one in sound.items()
    }
    by_run(axes[3], advice, "Advised catch")
    return figure
