"""Figures of the checks of an assessment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jaxfish.advise.records import Elasticity, Hindcast, Residuals, Retrospective
from jaxfish.core.plain import Document
from jaxfish.estimate.intervals import normal_quantile
from jaxfish.estimate.residuals import autocorrelation
from jaxfish.plot import style
from jaxfish.plot.wording import number

_Z = normal_quantile(0.95)
_MOST_LAGS, _MOST_WRITTEN = 8, 12
_WIDEST = 5.0  # How far to each side a density is drawn, on the log scale.


def draw_residuals(axes: Sequence[Axes], series: Residuals, label: str) -> None:
    """Through time, their autocorrelation, and against normal quantiles. Each is titled with any test of it."""
    residuals = np.array(series["residual"], float)
    axes[0].vlines(series["time"], 0, residuals, color=style.BLUE, linewidth=0.8)
    axes[0].plot(series["time"], residuals, "o", markersize=3)
    style.year_axis(axes[0])
    axes[0].set_ylabel(label)
    values = residuals[np.isfinite(residuals)]
    count, lags = len(values), range(1, min(_MOST_LAGS, len(values) - 2) + 1)
    if count > 1:
        axes[1].bar(lags, [autocorrelation(values - values.mean(), lag) for lag in lags], 0.4)
        for side in (-1, 1):
            axes[1].axhline(side * _Z / count**0.5, color=style.GREY, linestyle="--", linewidth=1)
        normal = scipy.special.ndtri((np.arange(count) + 0.5) / count)
        axes[2].plot(normal, values.mean() + values.std(ddof=1) * normal, color=style.GREY, linewidth=1)
        axes[2].plot(normal, np.sort(values), "o", markersize=3)
    axes[1].set(xlabel="Lag (dashed: 95% if independent)", ylabel="Autocorrelation", ylim=(-1, 1), xticks=lags)
    axes[2].set(xlabel="Normal quantile", ylabel="Residual")
    for ax in axes[:2]:
        style.guide(ax, y=0)
    for ax, test in zip(axes, ("bias", "autocorrelation", "normality"), strict=True):
        if (p := series.get(test)) is not None:
            words = f"{test.capitalize()}: p = {p:.2g}{', fails' * (p <= 0.05)}"
            ax.set_title(words, fontsize="medium", color=style.RED if p <= 0.05 else "black")


def draw_index(ax: Axes, name: str, series: pd.DataFrame) -> None:
    ax.plot(series.time, series.fitted, color=style.GREY)
    ax.plot(series.time, series.observed, "o", markersize=3)
    style.heading(ax, name)
    style.year_axis(ax)
    ax.set(ylabel="Index", ylim=(0, 1.1 * series[["observed", "fitted"]].to_numpy().max()))


def _halves(x: Float[np.ndarray, " points"], logs: Float[np.ndarray, "3"]) -> Float[np.ndarray, " points"]:
    """The density of two half normals that meet at a middle value, and have these 95% limits."""
    spreads = np.maximum(np.diff(logs) / _Z, 1e-6)
    return np.exp(-(((x - logs[1]) / np.where(x < logs[1], *spreads)) ** 2) / 2) / spreads.sum() / (np.pi / 2) ** 0.5


def draw_prior(ax: Axes, row: Any, draws: Float[np.ndarray, " draws"] | None) -> None:
    """A lognormal or gamma row of the table of priors, beside the posterior's draws or else the estimate."""
    with np.errstate(divide="ignore"):
        prior, estimate = np.log([[row.prior_low, row.median, row.prior_high], [row.low, row.value, row.high]])
    known = [logs for logs in (prior, estimate) if np.isfinite(logs).all()]
    # A prior that is all but flat would squeeze the estimate to a line.
    shown = [logs for logs in known if np.ptp(logs) < 4 * _WIDEST] or [np.log(row.value) + np.array([-3, 0, 3])]
    reach = [logs[1] + np.clip(1.7 * (logs[::2] - logs[1]), -_WIDEST, _WIDEST) for logs in shown]
    x = np.unique([np.linspace(low, high, 151) for low, high in (*reach, (np.min(reach), np.max(reach)))])
    if row.log_sd > 0:
        density = _halves(x, prior)
    else:  # It is on 1 / s^2.
        scaled = row.gamma_rate * np.exp(-2 * x)
        density = 2 * np.exp(row.gamma_shape * np.log(scaled) - scaled - scipy.special.gammaln(row.gamma_shape))
    ax.plot(np.exp(x), density, "--", color=style.GREY, label="Prior")
    if draws is not None:
        heights, edges = np.histogram(np.log(draws), 40, density=True)
        ax.plot(np.exp(edges), np.append(heights, 0), drawstyle="steps-post", label="Posterior")
    elif np.isfinite(estimate).all():
        ax.plot(np.exp(x), _halves(x, estimate), label="Estimate")
    style.guide(ax, x=row.value)
    style.heading(ax, row.name)
    ax.set(xscale="log", ylim=(0, None), ylabel="Density of the log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    if decades < 0.8:
        ax.xaxis.set_major_locator(MaxNLocator(3))
    else:
        multiples = (1, 2, 5) if decades < 1.3 else (1, 3) if decades < 2 else (1,)
        ax.xaxis.set_major_locator(LogLocator(subs=multiples, numticks=4))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    ax.xaxis.set_minor_locator(NullLocator())


def draw_correlations(ax: Axes, table: pd.DataFrame) -> None:
    """The lower triangle, with its numbers if they fit."""
    names, values = list(table.iloc[:, 0]), table.iloc[1:, 1:-1].to_numpy(float)
    shown = np.tri(len(values), dtype=bool)
    image = ax.imshow(np.where(shown, values, np.nan), cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    for i, j in np.argwhere(shown & ((len(names) <= _MOST_WRITTEN) | (np.abs(values) >= 0.5))):
        color, size = "white" if abs(values[i, j]) > 0.6 else "black", 9 if len(names) <= _MOST_WRITTEN else 6
        ax.text(j, i, f"{values[i, j]:z.2f}", ha="center", va="center", color=color, fontsize=size)
    style.named_ticks(ax.xaxis, names[:-1], rotation=45, ha="right", rotation_mode="anchor")
    style.named_ticks(ax.yaxis, names[1:])
    ax.figure.colorbar(image, ax=ax, label="Correlation")


def draw_retrospective(axes: Sequence[Axes], found: Retrospective) -> None:
    for ax, name, label in zip(axes, ("b_over_bmsy", "f_over_fmsy"), ("B/Bmsy", "F/Fmsy"), strict=True):
        ax.plot(found["full"]["year"], found["full"][name], color="black", label="All years")
        for peel in filter(lambda peel: peel["converged"], found["peels"]):
            words = f"Less {peel['dropped']}"
            ax.plot(peel["year"], peel[name], "o-", markevery=[-1], markersize=4, linewidth=1, label=words)
        rho = np.array(found["rho"][name], float)
        style.guide(ax, y=1)
        style.year_axis(ax)
        ax.set(ylabel=f"{label} (Mohn's rho {rho:.2f})" if np.isfinite(rho) else label, ylim=(0, None))
    style.legend(axes[0])


def draw_hindcast(ax: Axes, name: str, score: Hindcast, series: pd.DataFrame) -> None:
    """`series` holds all the index's values, of which a few earlier ones are drawn too."""
    recent = series[series.time >= min(score["time"]) - 5]
    ax.plot(recent.time, recent.observed, "o-", markersize=3, linewidth=0.8, label="Observed")
    ax.plot(score["time"], score["predicted"], "D", markersize=4, color=style.RED, label="Predicted")
    style.heading(ax, name)
    style.year_axis(ax, f"Year (MASE {number(score['mase'], 3)})")
    ax.set(ylabel="Index", ylim=(0, 1.1 * ax.get_ylim()[1]))


def draw_influence(ax: Axes, influence: Sequence[Elasticity]) -> None:
    dated = [row for row in influence if row["time"] is not None]
    for name in dict.fromkeys(row["series"] for row in dated):
        time, elasticity = zip(
            *((row["time"], row["elasticity"]) for row in dated if row["series"] == name), strict=True
        )
        ax.plot(time, elasticity, marker=".", linewidth=0.6, label=name, color="black" if name == "catch" else None)
    style.guide(ax, y=0)
    style.year_axis(ax)
    ax.set_ylabel("% on the advice, for 1% on a value")
    style.legend(ax)


@style.takes_ax
def plot_checks(found: Document, title: str) -> Figure:
    figure, axes = style.panels(3, 2, title)
    for name, series in found["residuals"].items():
        axes[name not in ("catch", "effort")].plot(series["time"], series["residual"], "o", markersize=3, label=name)
    for ax in axes[:2]:
        style.guide(ax, y=0)
        ax.set(xlabel="Year", ylabel="One-step-ahead residual")
    if "catch" not in found["residuals"] and (steps := found.get("process_residuals", {}).get("biomass")):
        axes[0].plot(steps["time"], steps["residual"], "o", markersize=3, label="log biomass")
        axes[0].set_ylabel("Process residual")
    draw_retrospective(axes[2:4], retrospective := found["retrospective"])
    for name, one in found["hindcast"].items():
        axes[4].plot(one["time"], np.divide(one["observed"], one["predicted"]), "o-", label=name)
    style.guide(axes[4], y=1)
    axes[4].set(xlabel="Year", ylabel="Hindcast: observed / predicted")
    years = retrospective["full"]["year"]
    axes[4].set_xlim(years[-1] - len(retrospective["peels"]), years[-1] + 1)
    axes[4].locator_params("x", integer=True)
    draw_influence(axes[5], found.get("influence", ()))
    for ax in (*axes[:2], axes[4]):
        style.legend(ax)
    return figure
