"""What `sensitivity` returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfish.core.errors import listing
from jaxfish.core.results import Result
from jaxfish.core.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

BASES = ("gradient", "step", "no effect", "zero", "no limit", "sets the grid")
"""What an elasticity rests on. A code is a position here."""
_MOST_PRINTED = 8


class Sensitivity(Result):
    """Elasticities: the percentage by which each result changes, for each 1% added to a parameter.

    Attributes:
        value: Each result, with the parameters as they were given.
        elasticity: The elasticities, shaped (results, parameters). It is NaN for a result that is zero, and for what
            sets the grid.
        results: The names of the results, such as "yield" and "yield[Cod]".
        parameters: The names of the parameters, such as "r_max[Cod]".
    """

    value: Float[Array, " results"]
    elasticity: Float[Array, "results parameters"]
    results: tuple[str, ...] = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)
    _fields_of: tuple[str, ...] = eqx.field(static=True)
    _basis: Int[Array, " parameters"]
    _step: Float[Array, ""]
    """In the log of a parameter, to either side."""
    _stable: Bool[Array, ""]
    _notes: tuple[str, ...] = eqx.field(static=True)

    @property
    def basis(self) -> np.ndarray:
        """For each parameter: "gradient", "step", "no effect", "zero", "no limit" or "sets the grid"."""
        return np.array(BASES, object)[np.asarray(self._basis)]

    @property
    def warnings(self) -> tuple[str, ...]:
        """What went wrong, or may mislead. A batch has only `status`."""
        if is_traced(self) or np.ndim(self.status.code):
            return ()
        value, failure = np.asarray(self.value), () if self.status == "ok" else (self.status.message,)
        if not np.isfinite(value).any():
            return failure
        lost = ~np.isfinite(np.asarray(self.elasticity)[value != 0]).all(0) & (self.basis != "sets the grid")
        found = {
            "These results are zero, and so have no elasticity": listing(np.array(self.results)[value == 0]),
            "These have no finite elasticity": self._named(lost),
            f"These act by steps, so they were moved {np.expm1(self._step):.0%} each way": self._named("step"),
            "These set the grid of sizes, and have no elasticity": self._named("sets the grid"),
            "These are zero, so no percentage changes them": self._named("zero"),
            "These have no limit, so no percentage changes them": self._named("no limit"),
        }
        unstable = () if self._stable else ("The equilibrium is unstable, so the stock would not stay there.",)
        return (*failure, *unstable, *self._notes, *(f"{words}: {names}." for words, names in found.items() if names))

    def _named(self, which: str | np.ndarray) -> str:
        """Where several elements of a field are meant, the field stands for them."""
        which = self.basis == which if isinstance(which, str) else which
        fields, labels, words = np.array(self._fields_of), np.array(self.parameters), []
        for field in dict.fromkeys(fields[which]):
            own, count = labels[which & (fields == field)], np.sum(fields == field)
            words += list(own) if len(own) == 1 else [field if len(own) == count else f"{len(own)} of {field}"]
        return listing(words)

    def _ranked(self, rows: int | slice = slice(None)) -> np.ndarray:
        """The parameters that have an effect on any of these results, from the strongest."""
        strength = np.abs(np.nan_to_num(np.atleast_2d(np.asarray(self.elasticity)[rows]))).max(0)
        order = np.argsort(-strength.round(9), kind="stable")
        return order[strength[order] > 1e-12]

    def _summary(self) -> str:
        shown, first = self._ranked(0)[:_MOST_PRINTED], np.asarray(self.elasticity)[0]
        width = max((len(self.parameters[i]) for i in shown), default=0)
        lines = [f"{self.parameters[i]:{width}}  {first[i]: .4g}" for i in shown]
        lines += [f"! {warning}" for warning in self.warnings]
        others = f" and {len(self.results) - 1} more" * (len(self.results) > 1)
        count = f"{len(self.parameters)} parameter{'s' * (len(self.parameters) > 1)}"
        strongest = f". The largest elasticities of {self.results[0]}:" * bool(len(shown))
        return f"{self.results[0]}={self.value[0]:.6g}{others}, {count}{strongest}" + "\n  ".join(["", *lines]) + "\n"

    def to_frame(self) -> "pd.DataFrame":
        """One row for each result and parameter, with the parameter's `field`, the `elasticity` and its `basis`."""
        columns = {"elasticity": self.elasticity, "basis": self.basis[..., None, :], "value": self.value}
        frame = self._frame(["result", "parameter"], columns)
        at = frame["parameter"].to_numpy()
        frame.insert(list(frame).index("parameter") + 1, "field", np.array(self._fields_of, object)[at])
        names = np.array(self.results, object)[frame["result"].to_numpy()]
        return frame.assign(result=names, parameter=np.array(self.parameters, object)[at])

    def table(self) -> "pd.DataFrame":
        """A row for each parameter, from the strongest on the first result; a column for each result; and `basis`."""
        import pandas as pd

        if np.ndim(self.status.code):
            return self.to_frame()
        index = pd.Index(self.parameters, name="parameter")
        wide = pd.DataFrame(np.asarray(self.elasticity).T, index, pd.Index(self.results))
        order = list(dict.fromkeys([*self._ranked(0), *range(len(wide))]))
        return wide.assign(basis=self.basis).iloc[order]

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The largest elasticities: as bars for one result, and as a grid of colors for several."""
        return self._figures().plot_sensitivity(self, ax=ax)
