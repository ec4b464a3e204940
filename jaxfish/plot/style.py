"""The one style of every figure. It changes none of matplotlib's global settings."""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfish.core.arrays import Numeric
from jaxfish.core.doors import Panels
from jaxfish.core.errors import InputError
from jaxfish.core.plain import Keywords
from jaxfish.core.results import Result

# The Okabe-Ito colours, which stay distinct under colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW = COLORS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
)
GREY = "#666666"


_TARGET: "contextvars.ContextVar[Panels | None]" = contextvars.ContextVar("ax", default=None)


def takes_ax(plot: Callable[..., Figure]) -> Callable[..., Figure]:
    """Give a figure's function the keyword `ax`: one Axes, which is divided if need be, or one for each panel."""

    @functools.wraps(plot)
    def drawn(*arguments: Any, ax: "Panels | None" = None) -> Figure:
        token = _TARGET.set(_TARGET.get() if ax is None else ax)
        try:
            return plot(*arguments)
        finally:
            _TARGET.reset(token)

    return drawn


def _given(target: Any, rows: int, columns: int, options: Keywords) -> list[Axes]:
    axes: Any = list(np.ravel(target))
    if not all(isinstance(ax, Axes) for ax in axes) or len(axes) not in (1, rows * columns):
        raise InputError(f"ax must be one matplotlib Axes, or {rows * columns}: one for each panel.")
    if len(axes) == rows * columns:
        return axes
    parts = axes[0].get_subplotspec().subgridspec(rows, columns).subplots(squeeze=False, **options)
    axes[0].remove()
    return list(parts.flat)


def panels(
    rows: int, columns: int, title: str = "", size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, list[Axes]]:
    if (target := _TARGET.get()) is None:
        size = size or (max(6.0, 4.6 * columns), max(4.0, (3.4 if columns > 1 else 2.3) * rows))
        figure, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)
        axes, entitle = list(grid.flat), figure.suptitle
    else:
        axes = _given(target, rows, columns, options)
        figure, entitle = cast(Figure, axes[0].figure), axes[0].set_title
    if title:
        entitle(title, parse_math=False)
    return figure, _styled(axes)


def sheet(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """For a file: panels in rows of this size in inches, on a figure that pyplot never shows."""
    rows = -(-count // columns)
    figure = Figure((size[0], size[1] * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    return figure, _styled([figure.add_subplot(grid[i]) for i in range(count)])


def _styled(axes: list[Axes]) -> list[Axes]:
    for ax in axes:
        ax.set_prop_cycle(color=COLORS)
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def heading(ax: Axes, text: str) -> None:
    """A panel's title, which may be a user's text."""
    ax.set_title(shortened(text), fontsize="medium", parse_math=False)


def shortened(text: str, most: int = 32) -> str:
    """A long name would squeeze its panel to nothing."""
    return text if len(text) <= most else f"{text[: most - 12]}…{text[-11:]}"


def named_ticks(axis: Axis, names: Sequence[str], **options: Any) -> None:
    axis.set_ticks(range(len(names)), list(map(shortened, names)), parse_math=False, **options)


def year_axis(ax: Axes, label: str = "Year") -> None:
    ax.set_xlabel(label)
    bins = max(3, int(2 * ax.bbox.width / ax.figure.dpi))  # A year takes half an inch.
    ax.xaxis.set_major_locator(MaxNLocator(bins, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="x", useOffset=False)


def legend(ax: Axes, **options: Any) -> None:
    """A legend whose labels stay text, whatever a user's column is called."""
    handles = [a for a in (*ax.lines, *ax.collections, *ax.containers) if not _unlabelled(a)]
    if not handles:
        return
    labels = [shortened(str(handle.get_label()), 48) for handle in handles]
    options = {"ncols": 1 + len(labels) // 5, **options}
    drawn = ax.legend(handles, labels, edgecolor="0.85", framealpha=0.6, fontsize="small", **options)
    for text in drawn.get_texts():
        text.set_parse_math(False)


def legend_above(ax: Axes) -> None:
    """In one row, where it can hide nothing."""
    legend(ax, ncols=6, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0, columnspacing=1)


def side_legend(ax: Axes, title: str) -> None:
    """For many lines, in all the panels: to the right of the figure, or within this panel of a user's figure."""
    lines = [line for line in ax.lines if not _unlabelled(line)]
    labels, own = [shortened(str(line.get_label())) for line in lines], _TARGET.get() is None
    place: Keywords = {"loc": "outside right center", "fontsize": "small"} if own else {"fontsize": "xx-small"}
    if lines:
        drawn = (ax.figure if own else ax).legend(lines, labels, title=title, frameon=False, **place)
        for text in drawn.get_texts():
            text.set_parse_math(False)


def _unlabelled(artist: Artist | Container) -> bool:
    return str(artist.get_label()).startswith(("_child", "_container", "_nolegend"))


def guide(ax: Axes, *, x: Numeric | None = None, y: Numeric | None = None) -> None:
    """Dotted lines at reference values."""
    for draw, value in ((ax.axvline, x), (ax.axhline, y)):
        if value is not None and np.isfinite(value):
            draw(float(value), color=GREY, linestyle=":", linewidth=1)


def caption(result: Result, name: str = "") -> str:
    """A title that carries any status other than "ok", so that a failure's figure cannot pass for an answer."""
    trouble = "" if result.status == "ok" else f"{result.status.name}: {result.status.message}"
    return "\n".join(filter(None, [name, trouble]))


def dashes(number: int) -> str:
    """A line style that changes each time the colours have all been used."""
    return ("-", "--", ":", "-.")[number // len(COLORS) % 4]
