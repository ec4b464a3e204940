"""Several assessments of one stock, side by side."""

import functools
import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

from jaxfish.advise.ages import assess as by_age
from jaxfish.advise.ages.assessment import HEADLINE, AgeAssessment
from jaxfish.advise.assess import assess
from jaxfish.advise.assessment import REPORTED, Assessment, Assessments, plain
from jaxfish.advise.many import failed
from jaxfish.batch.workers import in_parallel
from jaxfish.core import doors
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.errors import InputError, listing
from jaxfish.core.observations import Observations
from jaxfish.core.plain import Document, Json, Keywords
from jaxfish.core.runtime import cores
from jaxfish.core.series import in_chosen_years
from jaxfish.core.tracing import is_traced

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

Run = tuple[Observations | CatchAtAge | InputError, Keywords]
"""The data, or why they could not be read, and the keywords of `assess`."""


def _basis(one: Assessment) -> Mapping[str, Json] | None:
    """What must be the same for two objectives to be on one scale. None if the fit has no objective to compare."""
    if not one.ok or one.data is None or not math.isfinite(one.objective):
        return None
    if isinstance(one, AgeAssessment):
        # The first year's states have a flat prior, so each one more shifts the objective.
        data = one._used
        return {"data": data.values[data.seen].tolist(), "numbers of F states": max(data.settings.f_states)}
    data, settings = in_chosen_years(one.data, one.settings), one.settings
    values = [data.catch, data.effort, sorted(index.value.tolist() for index in data.indices.values())]
    priors = {name: "none" if prior is None else prior for name, prior in (settings.get("priors") or {}).items()}
    priors |= {"shared": settings["shared"]} if settings.get("shared") else {}  # A q or an si less is a prior less.
    return plain({"method": one.method, "data": [values, settings.get("conventions", 2)], "priors": priors})


class Comparison(Assessments):
    """An `Assessment` for each run, by name. The first is the base."""

    kind = "runs"

    @property
    def _by_age(self) -> bool:
        return isinstance(next(iter(self.values())), AgeAssessment)

    @property
    def _shown(self) -> tuple[str, ...]:
        """The estimates for a narrow table."""
        return HEADLINE if self._by_age else ("msy", "b_over_bmsy", "f_over_fmsy")

    @property
    def objective_groups(self) -> dict[str, int | None]:
        """Objectives can be compared only between runs with the same number here. A failed run has None."""
        bases = {name: _basis(one) for name, one in self.items()}
        kinds = [basis for i, basis in enumerate(bases.values()) if basis and basis not in [*bases.values()][:i]]
        return {name: kinds.index(basis) + 1 if basis else None for name, basis in bases.items()}

    @property
    def warnings(self) -> tuple[str, ...]:
        """Which objectives cannot be compared with the first sound run's, and why."""
        bases = {name: basis for name, one in self.items() if (basis := _basis(one))}
        reasons: dict[str, list[str]] = {}
        for name, basis in bases.items():
            if differing := [part for part, value in next(iter(bases.values())).items() if basis[part] != value]:
                reasons.setdefault(" and ".join(differing), []).append(f'"{name}"')
        return tuple(
            f'The objective of {listing(names)} cannot be compared with that of "{next(iter(bases))}": the {reason} '
            f"{'is' if reason == 'method' else 'are'} not the same."
            for reason, names in reasons.items()
        )

    def rows(self) -> list[Document]:
        """The rows of `to_frame`: one for each run, with its estimates, status, advice and failed checks."""
        groups, rows = self.objective_groups, []
        for (name, one), row in zip(self.items(), super().rows(), strict=True):
            head = {"run": name} | {key: row.pop(key) for key in ("stock", "status", "converged", "objective")}
            estimates = {key: value if one.ok else math.nan for key, value in row.items() if isinstance(value, float)}
            rest = {"objective_group": groups[name], "method": one.method, "advice_year": one.advice.get("year")}
            rows.append(head | rest | row | estimates)
        return rows

    def to_dict(self) -> dict[str, Json]:
        """Plain data for JSON: each of the `runs` by name, with its `objective_group`, and the `warnings`."""
        groups = self.objective_groups
        runs = {name: one.to_dict() | {"objective_group": groups[name]} for name, one in self.items()}
        return {"runs": runs, "warnings": list(self.warnings)}

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The paths of biomass, F and status of the runs that converged, overlaid, and their MSY and advice."""
        figures = doors.figures()
        return (figures.plot_age_comparison if self._by_age else figures.plot_comparison)(self, ax=ax)

    def __repr__(self) -> str:
        columns = ["run", "status", "objective", *self._shown, "advice_catch", "failed_checks"]
        table = (
            self.to_frame().reindex(columns=columns).to_string(index=False, na_rep="-", float_format="{:.5g}".format)
        )
        return "\n".join([super().__repr__(), table, *(f"! {warning}" for warning in self.warnings)])


def compare(runs: Mapping[str, Assessment] | str | os.PathLike) -> Comparison:
    """Set assessments side by side: `to_frame()` gives one table, and `plot()` overlays them.

    Args:
        runs: Assessments by name, with the base first. Or the path of a run file, whose runs are then fitted. One
            that cannot be fitted gets a status and a reason, and stops no other.
    """
    if isinstance(runs, str | os.PathLike):
        return fitted(doors.files().read_runs(runs)[0])
    if not isinstance(runs, Mapping) or not runs:
        raise InputError('runs must name the assessments, as in {"base": a, "no survey": b}, or be a run file.')
    for name, one in runs.items():
        if not isinstance(one, Assessment) or not one.estimates.keys() & {"msy", "ssb"} or is_traced(one):
            raise InputError(f'The run "{name}" is a {type(one).__name__}. Give a finished result of assess or load.')
    _require_one_kind({name: isinstance(one, AgeAssessment) for name, one in runs.items()})
    return Comparison({str(name): one for name, one in runs.items()})


def _require_one_kind(has_ages: Mapping[str, bool]) -> None:
    if len(set(has_ages.values())) > 1:
        names = listing(f'"{name}"' for name, ages in has_ages.items() if ages)
        raise InputError(f"Only {names} of the runs has ages. Compare runs that all have them, or that all do not.")


def fitted(runs: Mapping[str, Run]) -> Comparison:
    kinds = {name: isinstance(data, CatchAtAge) for name, (data, _) in runs.items() if not isinstance(data, InputError)}
    _require_one_kind(kinds)
    attempt = functools.partial(_attempt, has_ages=any(kinds.values()))
    return Comparison(dict(zip(runs, in_parallel(attempt, list(runs.values()), cores()), strict=True)))


def _attempt(run: Run, has_ages: bool) -> Assessment:
    data, settings = run
    try:
        if isinstance(data, InputError):
            raise data
        return assess(data, **settings)
    except (ValueError, ArithmeticError) as error:
        if has_ages:
            return by_age.failed(getattr(data, "name", ""), error, settings)
        method = str(settings.get("method", "state-space"))
        return failed(getattr(data, "name", ""), error, settings | {"method": method}, REPORTED)
