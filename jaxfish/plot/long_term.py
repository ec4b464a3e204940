"""Long-term catch and risk, against F."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.advise.ages.long_term import LongTerm
from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.plot import style


def mark(
    ax: Axes, f: Float[EitherArray, " points"], curve: Float[EitherArray, " points"], points: Mapping[str, Numeric]
) -> None:
    """A curve over F, with each reference point on it and in the legend."""
    ax.plot(f, curve)
    for name, at in points.items():
        label = f"{name} = {at:.3g}" if np.isfinite(at) else f"no {name}"
        ax.plot(at, np.interp(at, f, curve, np.nan, np.nan), "o", label=label)
    ax.set_ylim(bottom=0)
    style.legend(ax)


def draw_long_term(
    axes: Sequence[Axes], curves: LongTerm | pd.DataFrame, f_msy: Numeric, f_risk: Numeric, max_risk: Numeric
) -> None:
    mark(axes[0], curves.f, curves.catch, {"Fmsy": f_msy})
    mark(axes[1], curves.f, curves.risk, {f"F at {100 * max_risk:g}% risk": f_risk})
    style.guide(axes[1], y=max_risk)
    axes[0].set(xlabel="F (per year)", ylabel="Mean catch")
    axes[1].set(xlabel="F (per year)", ylabel="Share of years below Blim")


@style.takes_ax
def plot_long_term(curves: LongTerm) -> Figure:
    figure, axes = style.panels(1, 2, style.caption(curves))
    draw_long_term(axes, curves, curves.f_msy, curves.f_risk, curves.max_risk)
    return figure
