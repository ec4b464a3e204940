"""How much of a result is due to the grid."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Stock
from jaxfish.core.limits import require_size
from jaxfish.core.results import Outcome, Result, Trajectory
from jaxfish.core.status import Status
from jaxfish.sizes.life_history import checked_size_stock
from jaxfish.stocks.size.stock import SizeStock

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

_FACTORS = (1, 2, 4)


class GridError(Result):
    """A result on three grids. Each field but `bins` is a dict, by the name of the quantity.

    Attributes:
        bins: The number of bins in each grid.
        values: The quantity on each grid.
        limit: Its estimate with no grid error, by Richardson's extrapolation.
        error: The first grid's value over that limit, less 1.
        order: The observed order of convergence. A cut-off inside a bin can make it erratic.
    """

    bins: tuple[int, ...]
    values: dict[str, np.ndarray]
    limit: dict[str, float]
    error: dict[str, float]
    order: dict[str, float]

    def _summary(self) -> str:
        return ", ".join(f"{name}={self.values[name][0]:.6g} ({error:+.3%})" for name, error in self.error.items())

    def to_frame(self) -> "pd.DataFrame":
        """One row for each quantity."""
        import pandas as pd

        first = {name: values[0] for name, values in self.values.items()}
        return pd.DataFrame({"value": first, "limit": self.limit, "error": self.error, "order": self.order})

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Each quantity's error on the three grids."""
        return self._figures().plot_grid_error(self, ax=ax)


def grid_error(
    function: Callable[[SizeStock], Outcome | ArrayLike | Mapping[str, ArrayLike]], stock: Stock
) -> GridError:
    """Call `function(stock)` again with twice and four times the bins and time steps, and estimate its error.

    It may return a number, a dict of numbers, or an `Equilibrium` or a `Trajectory`, whose last totals are used.
    Give whatever varies with size as a function of body mass, so that it suits each grid.
    """
    sized = checked_size_stock(stock, "grid_error")
    require_size("bins", {"bins": sized.bins, "grid_error's refinement": _FACTORS[-1]}, "Use fewer bins.")
    results = [function(sized.refined(factor)) for factor in _FACTORS]
    numbers = [_numbers(result) for result in results]
    values = {name: np.array([each[name] for each in numbers]) for name in numbers[0]}
    limit, error, order = ({name: _richardson(*three)[i] for name, three in values.items()} for i in range(3))
    failed = [result.status for result in results if isinstance(result, Result) and not result.ok]
    status = Status.named("ok" if np.isfinite(list(values.values())).all() else "not_finite")
    bins = tuple(factor * sized.bins for factor in _FACTORS)
    return GridError(bins, values, limit, error, order, status=next(iter(failed), status))


def _numbers(result: PyTree) -> dict[str, float]:
    if isinstance(result, Outcome):
        timed = isinstance(result, Trajectory)
        names = ("biomass", "spawning_biomass", "yield_rate", *["catch"] * timed)
        return {name: float(getattr(result, name)[-1 if timed else ...].sum()) for name in names}
    named = result if isinstance(result, Mapping) else {"value": result}
    try:
        return {name: float(value) for name, value in named.items()}
    except TypeError:
        raise InputError(
            "grid_error's function must return a number, a dict of numbers, an Equilibrium or a Trajectory, "
            f"but gave a {type(result).__name__}. Sum over the bins, or pick one number."
        ) from None


def _richardson(coarse: float, middle: float, fine: float) -> tuple[float, float, float]:
    """The limit, the relative error of the coarse value, and the order."""
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.log2(abs(middle - coarse) / np.float64(abs(fine - middle)))
        limit = fine + (fine - middle) / (2 ** np.clip(np.nan_to_num(order, nan=2), 1, 2) - 1)
        return float(limit), 0.0 if coarse == limit else float(coarse / limit - 1), float(order)
