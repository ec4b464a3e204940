"""What `evaluate` returns for several rules, or on several truths."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from jaxtyping import ArrayLike

from jaxfish.core import doors
from jaxfish.core.errors import InputError
from jaxfish.core.results import Named
from jaxfish.strategy.evaluation import Evaluation
from jaxfish.strategy.paths import Window

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Evaluations(Named[Evaluation]):
    """An `Evaluation` for each rule by name, or for each pair of a truth and a rule, all on the same random numbers."""

    kind = "rules"

    @property
    def _levels(self) -> list[str]:
        return ["truth", "rule"] if any(isinstance(name, tuple) for name in self) else ["rule"]

    def _stacked(self, table: Callable[[Evaluation], "pd.DataFrame | None"]) -> "pd.DataFrame":
        import pandas as pd

        tables = {name: frame for name, one in self.items() if (frame := table(one)) is not None}
        if not tables:
            raise InputError(f"None of these has such a table. Their statuses are: {self.status}.")
        return pd.concat(tables, names=self._levels)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each evaluation."""
        return self._stacked(Evaluation.to_frame).droplevel(-1)

    def summary(
        self,
        periods: Mapping[str, Window] | None = None,
        *,
        risk_limit: ArrayLike | None = None,
        risk_unit: str | None = None,
    ) -> "pd.DataFrame":
        """The `summary` of each that is `ok`, under one another."""
        return self._stacked(
            lambda one: one.summary(periods, risk_limit=risk_limit, risk_unit=risk_unit) if one.ok else None
        )

    def bias(self, species: str | None = None) -> "pd.DataFrame":
        """The `bias` of each that is `ok` and has an assessment, under one another."""
        return self._stacked(lambda one: one.bias(species) if one.ok and one.assessments else None)

    def report(self, path: str | os.PathLike) -> None:
        """Write the tables and the figures as one HTML file."""
        doors.reports().write_evaluations(self, path)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Each rule's catch against its risk, and against its variability."""
        return doors.figures().plot_evaluations(self, ax=ax)

    def plot_trajectories(self, ax: "Axes | None" = None) -> "Figure":
        """The spread of spawning biomass and of catch through time, with the same few replicates drawn in each."""
        return doors.figures().plot_trajectories(self, ax=ax)

    def plot_bias(self, ax: "Axes | None" = None) -> "Figure":
        """The `bias` through time."""
        return doors.figures().plot_bias(self, ax=ax)
