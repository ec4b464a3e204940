"""How the best harvest changes as a constraint is tightened."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from jaxfish.core import doors
from jaxfish.core.errors import InputError
from jaxfish.core.limits import require_length
from jaxfish.core.plain import Keywords
from jaxfish.core.results import Named, Outcome
from jaxfish.core.tracing import is_traced
from jaxfish.harvest.optimum import Optimum

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels


class TradeOff(Named[Optimum]):
    """An `Optimum` for each value of the keyword that `over` names."""

    kind = "optima"

    def __init__(self, over: str, optima: dict[Any, Optimum], objective: str | Callable[[Outcome], Array]) -> None:
        super().__init__(optima)
        self.over, self._objective = over, objective if isinstance(objective, str) else "objective"

    def to_frame(self) -> "pd.DataFrame":
        """One row for each: the keyword, the best `value`, the keyword's `shadow_price` and the `status`.

        With several species, further columns give those for which it `binds`, each gear's effort and each species'
        yield and biomass, as in "effort[Otter]" and "yield_rate[Cod]". In a run, they are those at its end.
        """
        import pandas as pd

        prices = [
            np.sum(one.constraints[self.over].shadow_price) if self.over in one.constraints else np.nan
            for one in self.values()
        ]
        values = [float(one.value) for one in self.values()]
        columns = {self.over: list(self), "value": values, "shadow_price": prices, "status": self.status.name}
        return pd.DataFrame(columns).join(pd.DataFrame([self._by_name(one) for one in self.values()]))

    def _by_name(self, one: Optimum) -> dict[str, str | float]:
        outcome = one.equilibrium or one.trajectory
        if outcome is None or not (totals := outcome._named_totals()):
            return {}
        table = one.constraint_table()
        binds = ", ".join(table.element[(table.constraint == self.over) & table.binds])
        # Where the search failed, its last point is no plan.
        return {"binds": binds} | {name: float(value) if one.ok else np.nan for name, value in totals.items()}

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The best value against the keyword, and each gear's effort if there are gears."""
        return doors.figures().plot_trade_off(self, ax=ax)


def optima(
    verb: Callable[..., Optimum], stock: Any, fishery: Any, over: str, values: Iterable[float], options: Keywords
) -> dict[float, Optimum]:
    require_length("optima", "values", values)
    values = [float(value) for value in np.ravel(np.asarray(list(values)))]
    if not values or over in options:
        raise InputError(f"Give {over} one or more values, in values and nowhere else.")
    found = {}
    for value in values:
        found[value] = verb(stock, fishery, **{over: value}, **options)
        if not is_traced(found[value]) and found[value].status == "interrupted":
            break
    return found
