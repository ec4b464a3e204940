"""Figures of a state-space fit."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import cast

import numpy as np
import numpy.typing as npt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.advise import kobe
from jaxfish.advise.production import ProductionFit
from jaxfish.estimate.observation_error.result import ObservationErrorFit
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.plot import style
from jaxfish.plot.dynamics import draw_production
from jaxfish.plot.wording import number

STATUS = ("b_over_bmsy", "f_over_fmsy")
_QUADRANT_COLORS = (style.GREEN, style.ORANGE, style.YELLOW, style.RED)


def _band(ax: Axes, paths: pd.DataFrame, name: str, color: str, line: str = "-") -> None:
    ax.plot(paths["time"], paths[name], line, color=color)
    ax.fill_between(
        paths["time"],
        paths[f"{name}_low"],
        paths[f"{name}_high"].clip(upper=1e30),
        color=color,
        alpha=0.15,
        linewidth=0,
    )


def _top(values: npt.ArrayLike) -> float:
    return float(np.nan_to_num(values, posinf=0).max()) or 1.0


def _frame(ax: Axes, paths: pd.DataFrame, name: str, least: float, key: str = "") -> None:
    """Room for the band, unless that would flatten the line. A band that is cut says so, or its edge would mislead."""
    line, band = _top(paths[name]), np.nan_to_num(paths[f"{name}_high"], posinf=1e300).max()
    top = min(2 * max(line, least / 1.5), 1.1 * max(line, band, least))
    ax.set_ylim(0, top)
    style.year_axis(ax, f"Year (band: 95%{', cut at top' * bool(band > top)}{key})" if band else "Year")


def draw_biomass(ax: Axes, fit: StateSpaceFit) -> None:
    _band(ax, paths := fit.paths(), "biomass", style.GREY)
    for name, index in fit.indices.items():
        implied = np.interp(index.time, fit.times, fit.biomass) * np.exp(index.residual / fit.estimates["b"].value)
        ax.plot(index.time, implied, "o", markersize=3.5, markeredgecolor="0.3", markeredgewidth=0.3, label=name)
    _frame(ax, paths, "biomass", max(_top(line.get_ydata()) for line in ax.lines))
    ax.set_ylabel("Biomass, and each index over its q")
    if fit.indices:
        style.legend(ax)


def draw_catch(ax: Axes, fit: StateSpaceFit | ObservationErrorFit) -> None:
    """For a fit of any kind. Catches are drawn as yearly rates, so that periods of any length can be compared."""
    data = fit.data
    if isinstance(fit, StateSpaceFit) and fit.catches.sigma != 0:
        rates = fit.catches.predicted / data.lengths[np.abs(data.time - fit.catches.time[:, None]).argmin(1)]
        ax.plot(fit.catches.time, rates, color=style.GREY, label="Fitted")
    ax.plot(data.time, data.catch_rate, "o", markersize=3, label="Observed")
    top = _top(data.catch_rate)
    name, label = ("stochastic_msy", "Stochastic MSY") if getattr(fit, "stochastic", False) else ("msy", "MSY")
    if fit.ok and (msy := fit.estimates.get(name)):
        ax.axhline(msy.value, color=style.GREEN, linestyle=":", label=f"{label}, {number(msy.value)}")
        top = max(top, min(msy.value, 3 * top))
    style.year_axis(ax)
    ax.set(ylabel="Catch per year", ylim=(0, 1.2 * top))
    style.legend(ax)


def draw_status(ax: Axes, fit: StateSpaceFit, name: str) -> None:
    label, color = ("B/Bmsy", style.BLUE) if name == "b_over_bmsy" else ("F/Fmsy", style.RED)
    _band(ax, paths := fit.paths(), name, color)
    if ahead := fit.ok and isinstance(fit, ProductionFit):
        _band(ax, cast(ProductionFit, fit).forecast(), name, color, "--")
        ax.lines[-1].set_dashes((1.5, 1))  # A year is shorter than one of the usual dashes.
    style.guide(ax, y=1)
    _frame(ax, paths, name, 1.5, "; dashed: forecast" * bool(ahead))
    ax.set_ylabel(label)


def draw_kobe(ax: Axes, fit: StateSpaceFit) -> None:
    paths, last = fit.paths()[: fit._calendar.end], [fit.estimates[name].value for name in STATUS]
    draw_quadrants(ax, paths["time"], [paths[name] for name in STATUS], last, kobe.quadrants(fit) if fit.ok else {})
    if fit.ok:
        draws = np.exp(kobe.status_draws(fit, 500).clip(max=50)).T
        ax.plot(*draws, ".", color=style.GREY, markersize=2, alpha=0.5, zorder=1.5)
        ax.set_xlabel("B/Bmsy (circle: last status; dots: its draws)")


def draw_quadrants(
    ax: Axes,
    times: npt.ArrayLike,
    path: Iterable[npt.ArrayLike],
    last: Sequence[float] | np.ndarray,
    shares: Mapping[str, float],
) -> None:
    """A Kobe plot of a path and the last status, each as B/Bmsy and F/Fmsy, with the chance of each quadrant."""
    ends = np.nan_to_num(last, posinf=0)
    right, top = (1.3 * max(min(_top(line), 8), end, 1.6) for line, end in zip(path, ends, strict=True))
    for i, (name, color) in enumerate(zip(kobe.QUADRANTS, _QUADRANT_COLORS, strict=True)):
        x, y = (0, 1) if i >= 2 else (1, right), (1, top) if i % 2 else (0, 1)
        ax.fill_between(x, *y, color=color, alpha=0.25, linewidth=0)
        if shares:
            ax.text(
                0.02 if i >= 2 else 0.98,
                0.97 if i % 2 else 0.03,
                f"{shares[name]:.0%}",
                transform=ax.transAxes,
                ha="left" if i >= 2 else "right",
                va="top" if i % 2 else "bottom",
                fontweight="bold",
            )
    ax.plot(*path, "s-", color="black", linewidth=1, markevery=[0], markersize=4)
    first = tuple(np.asarray(path)[:, 0])
    ax.annotate(f"{np.min(times) // 1:.0f}", first, (0, 5), textcoords="offset points", ha="center", fontsize="small")
    ax.plot(*last, "o", color="white", markeredgecolor="black")
    ax.set(xlabel="B/Bmsy (circle: last status)", ylabel="F/Fmsy", xlim=(0, right), ylim=(0, top))


def draw_curve(ax: Axes, fit: StateSpaceFit | ObservationErrorFit) -> None:
    """For a fit of either kind."""
    draw_production(ax, fit.stock)
    biomass = np.interp(fit.data.time, fit.times, fit.biomass)
    ax.plot(biomass, fit.data.catch_rate, ".-", color=style.ORANGE, linewidth=0.6, label="Catch")
    ax.set_ylim(bottom=0)
    ax.locator_params("x", nbins=5)
    style.legend(ax)


@style.takes_ax
def plot_state_space_fit(fit: StateSpaceFit, title: str = "") -> Figure:
    """Status needs a stock with reference points."""
    drawers: list[Callable[[Axes, StateSpaceFit], None]] = [draw_biomass, draw_catch]
    if "b_over_bmsy" in fit.estimates:
        drawers += [functools.partial(draw_status, name=name) for name in STATUS]
        drawers += [draw_kobe, draw_curve] if isinstance(fit, ProductionFit) else []
    figure, axes = style.panels(len(drawers) // 2, 2, style.caption(fit, title))
    for draw, ax in zip(drawers, axes, strict=True):
        draw(ax, fit)
    return figure
