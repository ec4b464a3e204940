"""What `assess` returns, for one stock and for many."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxfish.core.draws import Draws
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Stock
from jaxfish.core.results import Named, Result
from jaxfish.estimate.result import Estimate, Fit, estimates_frame, estimates_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Assessment(Result):
    """A production model fitted, checked and turned into advice.

    Attributes:
        name: The stock's name.
        method: How it was fitted.
        objective: The best objective found, whether or not the fit converged.
        estimates: Parameters, reference points and the last status, each with its 95% interval.
        warnings: Why the fit failed, if it did, and then anything else that a user should know.
        diagnostics: Figures on the search and the residuals, and the profile of a free shape.
        advice: Next year's `catch` and how it was set. All None unless the status is "ok".
        fit: The fit itself, or None for a stock in a batch whose data could not be used.
    """

    name: str
    method: str
    objective: float
    estimates: dict[str, Estimate]
    warnings: tuple[str, ...]
    diagnostics: dict[str, Any]
    advice: dict[str, Any]
    fit: Fit | None

    @property
    def converged(self) -> bool:
        """Whether the search settled on an optimum that the data identify."""
        return bool(self.ok)

    @property
    def stock(self) -> Stock:
        """The fitted stock."""
        return self._sound_fit().stock

    def draws(self, count: int, key: PRNGKeyArray) -> Draws:
        """Stocks, and their states at the end of the data, drawn from the fit's uncertainty."""
        return self._sound_fit().draws(count, key)

    def _sound_fit(self) -> Any:
        if self.fit is None:
            raise InputError(f"There is no fit. {self.warnings[0]}")
        return self.fit

    def _advice_text(self) -> str:
        return "none" if self.advice["catch"] is None else f"a catch of {self.advice['catch']:.5g}"

    def _summary(self) -> str:
        notes = "".join(f"\n  ! {warning}" for warning in self.warnings)
        head = f"name={self.name!r}, method={self.method}, objective={self.objective:.5f}"
        return f"{head}{estimates_text(self.estimates)}\n  advice: {self._advice_text()}{notes}\n"

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data for JSON, with None for whatever is not finite."""
        return _plain(
            {
                "stock": self.name,
                "method": self.method,
                "status": self.status.name,
                "converged": self.converged,
                "objective": self.objective,
                "estimates": {name: estimate._asdict() for name, estimate in self.estimates.items()},
                "warnings": self.warnings,
                "diagnostics": self.diagnostics,
                "advice": self.advice,
            }
        )

    def to_frame(self) -> "pd.DataFrame":
        """One row for each estimate: its value, low and high."""
        return estimates_frame(self.estimates)

    def plot(self) -> "Figure":
        """The fit, the status through time, the production curve, and the profile of a free shape."""
        from jaxfish.plot.assessments import plot_assessment

        if self.fit is None:
            raise InputError(f"There is no fit to draw. {self.warnings[0]}")
        return plot_assessment(self, self.fit)


class Assessments(Named[Assessment]):
    """An `Assessment` for each stock, by name."""

    kind = "stocks"

    def rows(self) -> list[dict[str, Any]]:
        """The rows of `to_frame`."""
        return [_row(one) for one in self.values()]

    def to_frame(self) -> "pd.DataFrame":
        """One row for each stock: its status, each estimate with its limits, the advice, and any `reason`."""
        import pandas as pd

        return pd.DataFrame(self.rows())

    def plot(self) -> "Figure":
        """The last status of each stock that converged."""
        from jaxfish.plot.assessments import plot_assessments

        return plot_assessments(self)


def _row(one: Assessment) -> dict[str, Any]:
    row = {"stock": one.name, "status": one.status.name, "converged": one.converged, "objective": one.objective}
    for name, estimate in one.estimates.items():
        row |= {name: estimate.value, f"{name}_low": estimate.low, f"{name}_high": estimate.high}
    reasons = 0 if one.status == "ok" else 1
    return row | {
        "advice_catch": math.nan if one.advice["catch"] is None else one.advice["catch"],
        "reason": " ".join(one.warnings[:reasons]),
        "warnings": " ".join(one.warnings[reasons:]),
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
