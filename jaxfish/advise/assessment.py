"""What `assess` returns, for one stock and for many."""

import json
import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxfish.core import doors
from jaxfish.core.arrays import Condition
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.draws import Draws
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Stock
from jaxfish.core.observations import Observations
from jaxfish.core.plain import Document, Keywords
from jaxfish.core.results import Named, Result
from jaxfish.core.series import first_open_year, in_chosen_years
from jaxfish.core.tracing import is_traced
from jaxfish.estimate.intervals import Estimate, estimates_frame, estimates_text
from jaxfish.estimate.result import Held

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels


REPORTED = ("msy", "k", "n", "r", "q", "b_msy", "f_msy", "b_over_bmsy", "f_over_fmsy")


class Findings(NamedTuple):
    """What a method of assessment returns."""

    fit: Any
    estimates: dict[str, Estimate]
    warnings: tuple[str, ...]
    diagnostics: Document
    advice: Document


@jax.tree_util.register_pytree_node_class
class Source:
    """What an assessment was made from. The fit may be a function, which is called when it is first needed."""

    def __init__(self, data: Observations | CatchAtAge | Held | None, settings: Keywords, fit: Any) -> None:
        self._data = data if isinstance(data, Held | CatchAtAge) else Held.of(data)
        self.settings, self._fit = settings, fit

    def tree_flatten(self) -> tuple[tuple[PyTree, PyTree], str]:
        """So that `jit` and `vmap` can return an assessment. Settings that were traced are not kept."""
        return (self._data, self._fit), json.dumps({} if is_traced(self.settings) else plain(self.settings))

    @classmethod
    def tree_unflatten(cls, settings: str, children: tuple[PyTree, PyTree]) -> "Source":
        return cls(children[0], json.loads(settings), children[1])

    @property
    def data(self) -> Any:
        return self._data.data if isinstance(self._data, Held) else self._data

    @property
    def fit(self) -> Any:
        if callable(self._fit):
            self._fit = self._fit()
        return self._fit


class Assessment(Result):
    """The result of `assess`: a fitted model, its checks and the advice.

    Attributes:
        name: The stock's name.
        method: How it was fitted.
        objective: The best objective found, whether or not the fit converged.
        estimates: Parameters, reference points and the last status, each with its 95% interval.
        warnings: Why the fit failed, if it did, and then anything else that a user should know.
        diagnostics: The `checks`, each with whether it `passed`, and the figures behind them.
        advice: Next year's `catch` and how it was set. Every entry is None unless the status is "ok".
        fit: The fit itself, or None for a stock in a batch whose data could not be used.
    """

    name: str = eqx.field(static=True)
    method: str = eqx.field(static=True)
    objective: float
    estimates: dict[str, Estimate]
    warnings: tuple[str, ...]
    diagnostics: Document
    advice: Document
    _source: Source

    @property
    def fit(self) -> Any:
        return self._source.fit

    @property
    def data(self) -> Any:
        """`Observations` or `CatchAtAge`, or None if they could not be used."""
        return self._source.data

    def _first_open_year(self) -> int | None:
        """`data` is the whole series, and the fit may have used fewer years."""
        return None if self.data is None else first_open_year(in_chosen_years(self.data, self.settings))

    @property
    def settings(self) -> Keywords:
        """The keywords that give this result again."""
        return self._source.settings

    @property
    def failed_checks(self) -> list[str]:
        return [name for name, check in self.diagnostics.get("checks", {}).items() if check["passed"] is False]

    @property
    def verdict(self) -> str:
        """One sentence on whether to trust the result."""
        checks, failed = self.diagnostics.get("checks"), self.failed_checks
        if not self.ok:
            return "The fit failed, so there are no estimates and no advice."
        if not checks:
            return "The fit converged. This method has no formal checks, so use it for screening."
        run = sum(check["passed"] is not None for check in checks.values())
        if not failed and run == 1:
            return "The fit converged. No other check was run."
        if not failed:
            return f"The fit converged, and passes all {run} checks that were run."
        names = ", ".join(name.replace("_", " ") for name in failed)
        return f"The fit converged, but fails {len(failed)} of {run} checks: {names}. Treat the advice with care."

    def save(self, path: str | os.PathLike) -> None:
        """Write the result, its data and its settings as versioned JSON, for `jaxfish.load`."""
        doors.files().save(self, path)

    def write_run_file(self, path: str | os.PathLike) -> None:
        """Write the data and the settings as TOML, from which `jaxfish assess` or `compare` gives this result again."""
        doors.files().write_runs(self, path)

    def report(self, path: str | os.PathLike) -> None:
        """Write one HTML file that works offline and prints well."""
        doors.reports().write_report(self, path)

    def tables(self) -> dict[str, "pd.DataFrame"]:
        """Each table of the report, by name: "yearly", "catch_options", "ices_checklist" and so on."""
        from jaxfish.advise.tables import tables

        return tables(self)

    def export(self, folder: str | os.PathLike) -> None:
        """Write each table as CSV and each figure as PNG, into a folder that is new, empty or an earlier export."""
        doors.reports().write_export(self, folder)

    def plot_checks(self, ax: "Panels | None" = None) -> "Figure":
        """The residuals, peels, hindcasts and influence of a state-space assessment."""
        if "retrospective" not in self.diagnostics:
            raise InputError(
                'There are no checks to draw. They need a state-space fit that converged, with diagnostics="full".'
            )
        return doors.figures().plot_checks(self.diagnostics, self.name, ax=ax)

    @property
    def converged(self) -> Condition:
        """Whether the search settled on an optimum that the data identify."""
        return self.ok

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
        said = *self.diagnostics.get("assumptions", ()), *(f"! {warning}" for warning in self.warnings)
        notes = "".join(f"\n  {note}" for note in said)
        head = f"name={self.name!r}, method={self.method}, objective={self.objective:.5f}"
        return f"{head}\n  {self.verdict}{estimates_text(self.estimates)}\n  advice: {self._advice_text()}{notes}\n"

    def to_dict(self) -> Document:
        """The result as plain data for JSON, with None for whatever is not finite."""
        return plain(
            {
                "stock": self.name,
                "method": self.method,
                "status": self.status.name,
                "converged": self.converged,
                "verdict": self.verdict,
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

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The fit, the status through time, the production curve, and the profile of a free shape."""
        if self.fit is None:
            raise InputError(f"There is no fit to draw. {self.warnings[0]}")
        return doors.figures().plot_assessment(self, self.fit, ax=ax)


class Assessments(Named[Assessment]):
    """An `Assessment` for each stock, by name."""

    kind = "stocks"

    def report(self, path: str | os.PathLike) -> None:
        """Write one HTML file that works offline and prints well."""
        doors.reports().write_report(self, path)

    def tables(self) -> dict[str, "pd.DataFrame"]:
        """The tables of all the stocks under one another, with a `stock` column, or for a comparison `run`."""
        from jaxfish.advise.tables import stacked

        return stacked(self, (one.tables() for one in self.values()))

    def export(self, folder: str | os.PathLike) -> None:
        """Write each of `tables` as CSV, and the report's figures as PNG."""
        doors.reports().write_export(self, folder)

    def rows(self) -> list[dict[str, float | str | bool]]:
        """The rows of `to_frame`."""
        return [_row(one) for one in self.values()]

    def to_frame(self) -> "pd.DataFrame":
        """One row for each stock: its status, each estimate with its limits, the advice, and any `reason`."""
        import pandas as pd

        return pd.DataFrame(self.rows())

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The last status of each stock that converged."""
        return doors.figures().plot_assessments(self, ax=ax)


def _row(one: Assessment) -> dict[str, float | str | bool]:
    row = {"stock": one.name, "status": one.status.name, "converged": one.converged, "objective": one.objective}
    for name, estimate in one.estimates.items():
        row |= {name: estimate.value, f"{name}_low": estimate.low, f"{name}_high": estimate.high}
    reasons = 0 if one.status == "ok" else 1
    return row | {
        "advice_catch": math.nan if one.advice["catch"] is None else one.advice["catch"],
        "failed_checks": " ".join(one.failed_checks),
        "reason": " ".join(one.warnings[:reasons]),
        "warnings": " ".join(one.warnings[reasons:]),
    }


def plain(value: PyTree) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
