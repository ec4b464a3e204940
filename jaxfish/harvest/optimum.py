"""What a search for the best harvest returns."""

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfish.core import doors
from jaxfish.core.labels import by_label
from jaxfish.core.results import Equilibrium, Result, Trajectory
from jaxfish.numerics.trials import SLACK, Scalar
from jaxfish.solve.scalings import element_names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

_MOST_LISTED = 20


class Constraint(NamedTuple):
    """Each field has the constraint's own shape."""

    margin: Float[Array, "*shape"]
    """By how much it is met: for a floor, as a share of unfished."""
    binds: Bool[Array, "*shape"]
    shadow_price: Float[Array, "*shape"]
    """What the objective would gain for each unit by which it was eased. NaN if the search failed."""


class Optimum(Result):
    """The best harvest. It holds one of `equilibrium`, `trajectory` and `evaluation`.

    Attributes:
        fishery: The fishery or the rule, with its best settings.
        value: The objective there, without any penalty: per year, or a run's total. NaN if the search failed.
        equilibrium: The stock's steady state under that fishery.
        trajectory: Its run, for a path in time.
        evaluation: A tuned rule's score, on random numbers that the search never saw.
        constraints: By name, each one's `margin`, whether it `binds`, and its `shadow_price`. A bound on the field
            f is named "bounds.f".
        gear_settings: The settings of the gears that were free, by field. The outcome's `stock` has them.
    """

    fishery: Any
    value: Scalar
    equilibrium: Equilibrium | None = None
    trajectory: Trajectory | None = None
    evaluation: Any = None
    constraints: dict[str, Constraint] = eqx.field(default_factory=dict)
    gear_settings: dict[str, Array] = eqx.field(default_factory=dict)
    _asked: dict[str, Array] = eqx.field(default_factory=dict)
    """The floors or the limit on risk, for a warning to quote."""
    _notes: tuple[str, ...] = eqx.field(default=(), static=True)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What went wrong, or may mislead. For a batch, the meaning of each status other than "ok"."""
        return (*self._failures(), *self._notes)

    def _failures(self) -> tuple[str, ...]:
        status = self.status
        if np.ndim(status.code):
            return tuple(dict.fromkeys(status.message[np.asarray(status != "ok")]))
        if status == "not_converged":
            return (f"{status.message} If the best harvest lies at the edge of a collapse, give min_biomass.",)
        if status == "interrupted" and np.isnan(self.value):
            return ("The search was stopped before it had found a stable setting that meets the constraints.",)
        if status != "infeasible":
            return () if status == "ok" else (status.message,)
        if self.evaluation is not None:
            asked = " and ".join(f"{name}={limit:g}" for name, limit in self._asked.items())
            last = f"The last one tried has a risk of {self.evaluation.risk:.3g}"
            also = f" and a variability of {self.evaluation.catch_variability:.3g}" * (len(self._asked) > 1)
            return (f"No setting was found that meets {asked}. {last}{also}.",)
        asked = {name: f"{name}={floor:g}" if not np.ndim(floor) else name for name, floor in self._asked.items()}
        missed = " and ".join(
            f"{asked.get(name, name)} (short by {self._shortfall(name)} at best)"
            for name, one in self.constraints.items()
            if np.min(one.margin) < (-SLACK if name in asked else 0) and not name.startswith("bounds.")
        )
        wanted = f"meets {missed}" if missed else "the stock can sustain, at a stable equilibrium"
        return (f"No setting was found within the bounds that {wanted}.",)

    def _elements(self, name: str) -> list[str]:
        """A name for each part of a constraint."""
        stock, shape = getattr(self._outcome, "stock", None), np.shape(self.constraints[name].margin)
        shape, field = shape[np.ndim(self.status.code) :], name.removeprefix("bounds.")
        if stock is None or not shape or name == "max_change":
            return [", ".join(map(str, at)) for at in np.ndindex(shape)]
        own = stock.element_names(field, shape) if field != name and not hasattr(self.fishery, field) else None
        return list(own or element_names(stock, field, shape, self.fishery if field != name else None))

    def _with_names(self, name: str, values: ArrayLike, which: ArrayLike) -> str:
        """Some parts of a constraint, each with a number. It is empty unless they have names."""
        elements, which = np.array(self._elements(name)), np.ravel(which)
        named = not re.fullmatch(r"[\d, ]*", elements[0]) and which.sum() <= _MOST_LISTED
        return by_label(list(elements[which]), np.ravel(values)[which]) if named else ""

    def _shortfall(self, name: str) -> str:
        margin = np.asarray(self.constraints[name].margin)
        missed = margin < (-SLACK if name in self._asked else 0)
        return self._with_names(name, -margin, missed) or f"{-margin.min():.3g}"

    @property
    def rule(self) -> Any:
        """The same as `fishery`."""
        return self.fishery

    @property
    def binding(self) -> dict[str, Array]:
        """The shadow price of each constraint that binds anywhere."""
        return {name: one.shadow_price for name, one in self.constraints.items() if np.any(one.binds)}

    @property
    def _outcome(self) -> Any:
        return self.equilibrium or self.trajectory or self.evaluation

    def _price(self, name: str) -> str:
        _, binds, price = self.constraints[name]
        return self._with_names(name, price, binds) or f"{'up to ' * bool(np.ndim(price))}{np.max(price):.4g}"

    def _summary(self) -> str:
        binding = "".join(f"\n  {name} binds, at a shadow price of {self._price(name)}" for name in self.binding)
        notes = "".join(f"\n  ! {warning}" for warning in self.warnings)
        for field, values in self.gear_settings.items():
            binding = (
                f"\n  {field}: {by_label(self._outcome.stock.element_names(field, values.shape), values)}{binding}"
            )
        outcome = self._outcome._summary().partition("\n")[0]  # Without its warnings, which are among these.
        by_name = "" if self.evaluation is not None else self._outcome._details()
        return f"value={self.value:.6g}, fishery={self.fishery}, {outcome}{by_name}{binding}{notes}"

    def constraint_table(self) -> "pd.DataFrame":
        """One row for each constraint and bound, and each species, gear or `element` that it applies to."""
        import pandas as pd

        def rows(name: str) -> "pd.DataFrame":
            shape = (*np.shape(self.status.code), -1)
            columns = {field: np.reshape(values, shape) for field, values in self.constraints[name]._asdict().items()}
            frame = self._frame(["element"], columns)
            frame.insert(list(frame).index("element"), "constraint", name)
            return frame.assign(element=np.array(self._elements(name), object)[frame["element"].to_numpy()])

        none = pd.DataFrame(columns=pd.Index(["constraint", "element", *Constraint._fields, "status"]))
        return pd.concat(map(rows, self.constraints), ignore_index=True) if self.constraints else none

    def to_frame(self) -> "pd.DataFrame":
        """The table of the equilibrium, run or evaluation, with the objective's `value` and this search's status."""
        frame = self._outcome.to_frame()
        rows = len(frame) // np.size(self.value)
        return frame.assign(value=np.repeat(self.value, rows), status=np.repeat(self.status.name, rows))

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The best equilibrium, run or evaluation. For a community's equilibrium: effort, depletion and yield."""
        return doors.figures().plot_optimum(self, ax=ax)
