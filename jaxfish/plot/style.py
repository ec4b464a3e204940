"""The one style of every figure. It changes none of matplotlib's global settings."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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


def panels(rows: int, columns: int, title: str = "", **options: Any) -> tuple[Figure, list[Axes]]:
    size = (max(6.0, 4.6 * columns), max(4.0, (3.4 if columns > 1 else 2.3) * rows))
    figure, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)
    for ax in grid.flat:
        ax.set_prop_cycle(color=COLORS)
        ax.spines[["top", "right"]].set_visible(False)
    if title:
        figure.suptitle(title, parse_math=False)
    return figure, list(grid.flat)


def legend(ax: Axes) -> None:
    """A legend whose labels stay text, whatever a user's column is called."""
    handles = [a for a in (*ax.lines, *ax.collections, *ax.containers) if not _unlabelled(a)]
    if not handles:
        return
    labels = [str(handle.get_label()) for handle in handles]
    drawn = ax.legend(handles, labels, frameon=False, fontsize="small", ncols=1 + len(labels) // 5)
    for text in drawn.get_texts():
        text.set_parse_math(False)


def _unlabelled(artist: Any) -> bool:
    return str(artist.get_label()).startswith(("_child", "_container", "_nolegend"))


def guide(ax: Axes, *, x: Any = None, y: Any = None) -> None:
    """Dotted lines at reference values."""
    for draw, value in ((ax.axvline, x), (ax.axhline, y)):
        if value is not None and np.isfinite(value):
            draw(float(value), color=GREY, linestyle=":", linewidth=1)


def caption(result: Any, name: str = "") -> str:
    """A title that carries any status other than "ok", so that a failure's figure cannot pass for an answer."""
    trouble = "" if result.status == "ok" else f"{result.status.name}: {result.status.message}"
    return "\n".join(filter(None, [name, trouble]))


def dashes(number: int) -> str:
    """A line style that changes each time the colours have all been used."""
    return ("-", "--", ":", "-.")[number // len(COLORS) % 4]
