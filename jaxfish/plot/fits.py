"""Figures of observations, and of a model beside them."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.core.observations import Observations
from jaxfish.estimate.observation_error.result import ObservationErrorFit
from jaxfish.estimate.posterior import Posterior
from jaxfish.plot import style


@style.takes_ax
def plot_observations(data: Observations) -> Figure:
    indices = data.abundance()
    figure, axes = style.panels(2 if indices else 1, 1, data.name, sharex=True)
    axes[0].bar(data.time, data.catch, 0.85 * data.lengths, align="edge", color=style.BLUE)
    axes[0].set_ylabel("Catch")
    if indices:
        for name, index in indices.items():
            axes[1].plot(index.time, index.value / index.value.mean(), ".-", label=name)
        axes[1].set(ylabel="Index over its mean", ylim=(0, None))
        style.legend(axes[1])
    axes[-1].set_xlabel("Year")
    return figure


def draw_indices(ax: Axes, fit: ObservationErrorFit) -> None:
    """The fitted biomass, with each index on the scale of biomass."""
    ax.plot(fit.times, fit.biomass, color="black", label="Fitted")
    b = fit.estimates["b"].value if "b" in fit.estimates else float(fit._likelihood.parameters.settings["b"])
    for (name, index), color in zip(fit.indices.items(), itertools.cycle(style.COLORS)):
        implied = np.interp(index.time, fit.times, fit.biomass) * np.exp(index.residual / b)
        ax.plot(index.time, implied, "o", markersize=4, color=color, label=name)
    ax.set(xlabel="Year", ylabel="Biomass", ylim=(0, None))
    style.legend(ax)


def draw_residuals(ax: Axes, fit: ObservationErrorFit) -> None:
    for index, color in zip(fit.indices.values(), itertools.cycle(style.COLORS)):
        ax.vlines(index.time, 0, index.residual, color=color, linewidth=0.8)
        ax.plot(index.time, index.residual, "o", markersize=4, color=color)
    style.guide(ax, y=0)
    ax.set(xlabel="Year", ylabel="log(observed / fitted)")


@style.takes_ax
def plot_fit(fit: ObservationErrorFit) -> Figure:
    figure, axes = style.panels(2, 1, style.caption(fit, fit.data.name), sharex=True)
    draw_indices(axes[0], fit)
    draw_residuals(axes[1], fit)
    axes[0].set_xlabel("")
    return figure


@style.takes_ax
def plot_posterior(posterior: Posterior) -> Figure:
    shown = dict(list(posterior.samples.items())[:15])
    figure, axes = style.panels(-(-len(shown) // 3), 3, style.caption(posterior))
    for ax, (name, chains) in zip(axes, shown.items(), strict=False):
        low, high = chains.min(), chains.max()
        wide = 0 < 10 * low < high
        ax.locator_params(axis="x", nbins=4)
        ax.hist(chains.T, np.geomspace(low, high, 31) if wide else 30, histtype="step")
        ax.set(xlabel=name, ylabel="Draws in each chain")
        if wide:
            ax.set_xscale("log")
    for ax in axes[len(shown) :]:
        ax.remove()
    return figure
