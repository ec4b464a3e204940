"""The only three places where a layer reaches one above it: for figures, reports and files.

Each loads on first use, so a calculation never waits for matplotlib or pandas.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes

Panels: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"
"""Where a result may be drawn: one pair of axes, or one for each of its panels."""


def figures() -> ModuleType:
    from jaxfish.plot import figures

    return figures


def reports() -> ModuleType:
    from jaxfish.plot import report

    return report


def files() -> ModuleType:
    from jaxfish.io import files

    return files
