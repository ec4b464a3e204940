"""What `simulate` and `equilibrium` return."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Fishery, Own, State, Stock
from jaxfish.core.status import Status

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result(eqx.Module):
    """A result that says how its calculation ended."""

    status: Status = eqx.field(kw_only=True)

    @property
    def ok(self) -> Any:
        """Whether the result answers the question that was asked."""
        return self.status.ok

    def _summary(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        name, code = type(self).__name__, self.status.code
        if not eqx.is_array(code) or any(isinstance(x, Tracer) for x in jax.tree.leaves(self)):
            return f"{name}(<traced>)"
        if np.ndim(code):
            return f"{name}(batch of shape {np.shape(code)}: {self.status})"
        return f"{name}(status={self.status}, {self._summary()})"

    def _require_single(self) -> None:
        if np.ndim(self.status.code):
            raise InputError(
                "plot() draws one result, and this is a batch. "
                "Pick a member with jax.tree.map(lambda x: x[0], result), or plot to_frame()."
            )

    def _frame(self, inner: list[str], columns: dict[str, Any]) -> "pd.DataFrame":
        """A long table. Each column's axes are the batch's, then as many of `inner` as it has."""
        import pandas as pd

        batch = np.ndim(self.status.code)
        axes = [*(["member"] if batch == 1 else [f"member_{i}" for i in range(batch)]), *inner]
        arrays = {name: np.asarray(value) for name, value in columns.items()}
        arrays["status"] = np.asarray(self.status.name)
        padded = [array[(..., *[None] * (len(axes) - array.ndim))] for array in arrays.values()]
        full = np.broadcast_arrays(*padded)
        table = dict(zip(axes, np.indices(full[0].shape), strict=True)) | dict(zip(arrays, full, strict=True))
        return pd.DataFrame({name: column.ravel() for name, column in table.items()})


def emptying(time: Array) -> str:
    """For a repr: when the stock was emptied, if it was."""
    return f"emptied after {time:.6g} years, " if np.isfinite(time) else ""


class Outcome(Result):
    """A stock under a fishery. The first five arrays hold one value for each compartment.

    Attributes:
        biomass: Biomass, in the user's unit.
        spawning_biomass: Its mature part.
        mortality: Fishing mortality, per year.
        yield_rate: Catch per year.
        production: Production, in biomass per year.
        effort: The effort in use, or None for a fishery that does not work by effort.
        sizes: Body mass in grams, or None for a stock without sizes.
        state: The stock's whole state (the last, in a trajectory).
        fishery_state: The fishery's own state (likewise).
    """

    biomass: Array
    spawning_biomass: Array
    mortality: Array
    yield_rate: Array
    production: Array
    effort: Array | None
    sizes: Array | None
    stock: Stock
    fishery: Fishery
    state: State
    fishery_state: Own

    def _compartment_frame(self, leading: list[str], extra: dict[str, Any]) -> "pd.DataFrame":
        outer = np.ndim(self.status.code) + len(leading)
        count = np.ndim(self.biomass) - outer
        axes = ["compartment"] if count == 1 else [f"compartment_{i}" for i in range(count)]
        names = ("biomass", "spawning_biomass", "mortality", "yield_rate", "production")
        columns = {name: getattr(self, name) for name in names}
        if self.effort is not None and np.shape(self.effort) == np.shape(self.biomass):
            columns["effort"] = self.effort
        if self.sizes is not None:
            columns["size"] = np.expand_dims(self.sizes, tuple(range(outer - len(leading), outer)))
        return self._frame([*leading, *axes], columns | extra)


class Trajectory(Outcome):
    """A run through time. Each array of `Outcome` gains a leading time axis.

    Attributes:
        times: Years since the start, both ends included.
        catch: The catch so far in each compartment.
        emptied_at: When the fishery first emptied a compartment, or infinity. It carries no gradient.
    """

    times: Array
    catch: Array
    emptied_at: Array

    def _summary(self) -> str:
        return (
            f"{emptying(self.emptied_at)}{len(self.times)} times over {self.times[-1]:g} years, "
            f"biomass {self.biomass[0].sum():.6g} to {self.biomass[-1].sum():.6g}, catch {self.catch[-1].sum():.6g}"
        )

    def to_frame(self) -> "pd.DataFrame":
        """One row for each time and compartment."""
        return self._compartment_frame(["time"], {"catch": self.catch, "time": self.times})

    def plot(self) -> "Figure":
        """Biomass, yield and fishing mortality through time."""
        from jaxfish.plot.dynamics import plot_trajectory

        self._require_single()
        return plot_trajectory(self)


class Equilibrium(Outcome):
    """A steady state.

    Attributes:
        stable: Whether the stock and the fishery return to it after any small disturbance.
    """

    stable: Array

    def _summary(self) -> str:
        return f"biomass={self.biomass.sum():.6g}, yield_rate={self.yield_rate.sum():.6g}, stable={self.stable}"

    def to_frame(self) -> "pd.DataFrame":
        """One row for each compartment."""
        return self._compartment_frame([], {"stable": self.stable})

    def plot(self) -> "Figure":
        """The steady state on the production curve, or by compartment where there are several."""
        from jaxfish.plot.dynamics import plot_equilibrium

        self._require_single()
        return plot_equilibrium(self)
