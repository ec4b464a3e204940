"""Figures over body mass, on log axes."""

import equinox as eqx
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.core.arrays import EitherArray
from jaxfish.core.results import Outcome, Trajectory
from jaxfish.plot import style
from jaxfish.sizes.refinement import GridError
from jaxfish.solve.equilibrium import unfished


def log_scale(ax: Axes, *curves: Float[EitherArray, "..."], decades: int = 4) -> None:
    """A log axis that shows the top of the curves, unless they hold nothing."""
    peak = max(np.nan_to_num(curve).max() for curve in curves)
    if peak > 0:
        ax.set(yscale="log", ylim=(peak * 10.0**-decades, 2 * peak))


def draw_spectra(axes: list[Axes], result: Outcome) -> None:
    """Biomass, yield beside production, and F, by size. For a trajectory, at its end."""
    now, sizes = -1 if isinstance(result, Trajectory) else ..., np.asarray(result.sizes).T
    full = result.stock.biomass(eqx.filter_jit(unfished)(result.stock)[0])
    pairs = {
        "Biomass": {"Unfished": full, "Fished": result.biomass[now]},
        "Mass a year": {"Production": result.production[now], "Yield": result.yield_rate[now]},
    }
    for ax, (label, pair) in zip(axes, pairs.items(), strict=False):
        densities = [(np.asarray(amounts) / np.asarray(result.width)).T for amounts in pair.values()]
        for name, density, line, color in zip(pair, densities, ("--", "-"), (style.GREY, style.BLUE), strict=True):
            ax.plot(sizes, density, line, color=color)[0].set_label(name)
        log_scale(ax, *densities)
        ax.set_ylabel(f"{label} per log mass")
        style.legend(ax)
    axes[2].plot(sizes, np.asarray(result.mortality[now]).T, color=style.RED)
    axes[2].set(ylabel="F (per year)", xlabel="Body mass (g)", ylim=(0, None))
    for ax in axes:
        ax.set_xscale("log")


@style.takes_ax
def plot_grid_error(result: GridError) -> Figure:
    figure, (ax,) = style.panels(1, 1, style.caption(result))
    for name, values in result.values.items():
        ax.plot(result.bins, 100 * (values - result.limit[name]) / (result.limit[name] or 1), "o-", label=name)
    style.guide(ax, y=0)
    ax.set(xlabel="Bins", ylabel="Estimated error (%)", xticks=result.bins)
    style.legend(ax)
    return figure
