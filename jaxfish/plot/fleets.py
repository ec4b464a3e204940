"""Figures of individual fishers, and the animation of a size stock."""

from types import EllipsisType

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from jaxfish.core.results import Trajectory
from jaxfish.fisheries.fleet import Fleet
from jaxfish.plot import style
from jaxfish.plot.sizes import log_scale

_MOST_DOTS = 3000


def _dots(fleet: Fleet, time: int | EllipsisType = ...) -> tuple[np.ndarray, np.ndarray]:
    shown = np.flatnonzero(fleet.active[time])[:_MOST_DOTS]
    return np.asarray(fleet.target)[time][shown], np.asarray(fleet.catch_rate)[time][shown]


@style.takes_ax
def plot_fleet(fleet: Fleet) -> Figure:
    figure, (left, right) = style.panels(1, 2, f"{fleet.share_near_best():.0%} catch within 5% of the best")
    left.semilogx(*_dots(fleet), ".", markersize=3, alpha=0.4)
    left.set(xlabel="Target (g)", ylabel="Catch (per year)", ylim=(0, None))
    right.hist(np.asarray(fleet.catch_rate)[np.asarray(fleet.active) > 0], 40)
    right.set(xlabel="Catch (per year)", ylabel="Fishers")
    return figure


def animate(run: Trajectory) -> FuncAnimation:
    fleet = run.fishery_states if isinstance(run.fishery_states, Fleet) else None
    figure, axes = style.panels(3 if fleet else 2, 1, sharex=True)
    sizes, density = (
        np.asarray(run.sizes).ravel(),
        (np.asarray(run.biomass) / np.asarray(run.width)).reshape(len(run.times), -1),
    )
    mortality = np.asarray(run.mortality).reshape(density.shape)
    axes[0].semilogx(sizes, density[0], "--", color=style.GREY, label="At the start")
    (biomass,) = axes[0].plot(sizes, density[0], label="Now")
    log_scale(axes[0], density)
    axes[0].set_ylabel("Biomass per log mass")
    style.legend(axes[0])
    (fishing,) = axes[1].plot(sizes, mortality[0], color=style.RED)
    axes[1].set(ylabel="F (per year)", ylim=(0, 1.05 * np.nan_to_num(mortality).max() or 1))
    axes[-1].set_xlabel("Body mass (g)")
    (dots,) = axes[-1].plot([], [], ".", markersize=3, alpha=0.3)
    if fleet:
        axes[2].set(
            ylabel="Each fisher's catch (per year)", ylim=(0, 1.05 * np.nan_to_num(fleet.catch_rate).max() or 1)
        )

    def draw(frame: int) -> list[Artist]:
        biomass.set_ydata(density[frame])
        fishing.set_ydata(mortality[frame])
        if fleet:
            dots.set_data(*_dots(fleet, frame))
        figure.suptitle(style.caption(run, f"Year {run.times[frame]:.2f}"))
        return [biomass, fishing, dots]

    return FuncAnimation(figure, draw, len(run.times), interval=100)
