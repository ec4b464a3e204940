"""What a search for the best harvest returns."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfish.core.interfaces import Fishery
from jaxfish.core.results import Equilibrium, Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Optimum(Result):
    """The best steady harvest.

    Attributes:
        fishery: The fishery with its best settings.
        value: The objective there, per year. NaN if the search failed.
        equilibrium: The stock's steady state under that fishery.
        warnings: What went wrong, if anything did.
    """

    fishery: Fishery
    value: Any
    equilibrium: Equilibrium
    warnings: tuple[str, ...] = ()

    def _summary(self) -> str:
        notes = "".join(f"\n  ! {warning}" for warning in self.warnings)
        return f"value={self.value:.6g}, fishery={self.fishery}, biomass={self.equilibrium.biomass.sum():.6g}{notes}"

    def to_frame(self) -> "pd.DataFrame":
        """The equilibrium's table, with the objective's `value` and this search's status."""
        frame = self.equilibrium.to_frame()
        rows = len(frame) // np.size(self.value)
        return frame.assign(value=np.repeat(self.value, rows), status=np.repeat(self.status.name, rows))

    def plot(self) -> "Figure":
        """The best equilibrium."""
        return self.equilibrium.plot()
