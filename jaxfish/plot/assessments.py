"""Figures of assessments."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from jaxfish.advise.assessment import Assessment, Assessments
from jaxfish.advise.yearly import period_f
from jaxfish.estimate.observation_error.result import ObservationErrorFit
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.plot import style
from jaxfish.plot.fits import draw_indices, draw_residuals
from jaxfish.plot.state_space import draw_curve, draw_quadrants, plot_state_space_fit


@style.takes_ax
def plot_assessment(assessment: Assessment, fit: ObservationErrorFit | StateSpaceFit) -> Figure:
    if isinstance(fit, StateSpaceFit):
        return plot_state_space_fit(fit, assessment.name)
    profile = assessment.diagnostics.get("shape_profile")
    figure, axes = style.panels(3 if profile else 2, 2, style.caption(assessment, assessment.name))
    draw_indices(axes[0], fit)
    draw_last_status(axes[1], assessment, fit)
    draw_residuals(axes[2], fit)
    draw_curve(axes[3], fit)
    if profile:
        draw_shape_profile(axes[4], axes[5], profile)
    return figure


def _status(assessment: Assessment, fit: ObservationErrorFit) -> Float[np.ndarray, "2 periods"]:
    paths = np.interp(fit.data.time, fit.times, fit.biomass), period_f(fit, assessment.method)
    return np.array(paths) / [[assessment.estimates[name].value] for name in ("b_msy", "f_msy")]


def draw_point_kobe(ax: Axes, assessment: Assessment, fit: ObservationErrorFit) -> None:
    draw_quadrants(ax, fit.data.time, path := _status(assessment, fit), path[:, -1], {})


def draw_last_status(ax: Axes, assessment: Assessment, fit: ObservationErrorFit) -> None:
    estimates, time, (b, f) = assessment.estimates, fit.data.time, _status(assessment, fit)
    paths = {"b_over_bmsy": ("B/Bmsy", b, style.BLUE), "f_over_fmsy": ("F/Fmsy", f, style.RED)}
    for shift, (name, (label, path, color)) in enumerate(paths.items()):
        ax.plot(time, path, color=color, label=label)
        ax.vlines(time[-1] + 0.3 * shift, estimates[name].low, min(estimates[name].high, 2 * path.max()), color)
    style.guide(ax, y=1)
    ax.set(xlabel="Year (bars: last 95% intervals)", ylabel="Status", ylim=(0, None))
    style.legend(ax)


def draw_shape_profile(left: Axes, right: Axes, profile: dict[str, np.ndarray]) -> None:
    n, within, objective = profile["n"], profile["within"], np.array(profile["objective"], float)
    rise = objective - np.nanmin(objective)
    left.plot(n, rise, color="black")
    left.set(ylabel="Rise in the objective", ylim=(0, 6))
    right.plot(n, profile["b_over_bmsy"], color=style.BLUE, label="B/Bmsy")
    right.plot(n, profile["f_over_fmsy"], color=style.RED, label="F/Fmsy")
    right.set(ylabel="Last status", ylim=(0, None))
    style.guide(right, y=1)
    style.legend(right)
    for ax in (left, right):
        ax.fill_between(n, 0, 1, where=within, color=style.SKY, alpha=0.2, transform=ax.get_xaxis_transform())
        ax.set(xscale="log", xlabel="Shape n (shaded: allowed at 95%)")
        ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))


@style.takes_ax
def plot_assessments(assessments: Assessments) -> Figure:
    good = [one for one in assessments.values() if one.status == "ok"]
    figure, (ax,) = style.panels(1, 1, f"Last status of the {len(good)} stocks with an answer, of {len(assessments)}")
    b, f = (np.array([one.estimates[name].value for one in good]) for name in ("b_over_bmsy", "f_over_fmsy"))
    ax.plot(b, f, "o", markersize=4, alpha=0.7, clip_on=False)
    style.guide(ax, x=1, y=1)
    ax.set_yscale("symlog", linthresh=2, linscale=2)
    ax.set_yticks([tick for tick in (0, 0.5, 1, 1.5, 2, 5, 10, 20, 50, 100) if tick <= f.max(initial=2)])
    ax.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.set(xlabel="B/Bmsy", ylabel="F/Fmsy (log scale above 2)", xlim=(0, None), ylim=(0, None))
    return figure
