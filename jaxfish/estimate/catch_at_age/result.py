"""A catch-at-age fit: its estimates, its paths and their uncertainty."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxfish.core import doors
from jaxfish.core.arrays import EitherArray
from jaxfish.core.catch_at_age import CatchAtAge, Cells
from jaxfish.core.draws import Draws
from jaxfish.core.errors import InputError, listing
from jaxfish.core.status import Status
from jaxfish.core.tracing import gradient_unknown, is_traced, namespace, with_slopes_of
from jaxfish.estimate.catch_at_age import search
from jaxfish.estimate.catch_at_age.design import ByCell, chosen
from jaxfish.estimate.catch_at_age.likelihood import PATHS, SHARP, AgeLikelihood, f_step_covariance
from jaxfish.estimate.catch_at_age.search import Found, Report
from jaxfish.estimate.intervals import Estimate, exp, number, standard_errors, tabulated, wald
from jaxfish.estimate.posterior import Target
from jaxfish.estimate.residuals import IndexFit
from jaxfish.estimate.result import Fit
from jaxfish.numerics.quasi_newton import SMALL_GRADIENT

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

STANDARD_ERRORS = 2.0
"""To each side, as in SAM."""
_LAST = ("ssb", "f_bar", "recruitment")
_VAGUE, _WIDE = 5.0, 10.0


class AgeFit(Fit):
    """An age-structured state-space model fitted to catches and surveys at age. For a `stock`, use `assess`.

    Attributes:
        estimates: The last year's `ssb`, `f_bar` and `recruitment`, and then SAM's parameters on its scales.
        recruitment: Numbers at the first age. Like `ssb`, `f_bar` and `catch`, it is an `Estimate` of arrays by year.
        catch: The catch in weight, without any scaling. It is NaN after the last year of the catches.
        indices: Each survey's observed and predicted values, by year and age.
        covariance: The covariance of the `free` parameters.
        level: The confidence level of the limits, which are at two standard errors.
    """

    recruitment: Estimate
    ssb: Estimate
    f_bar: Estimate
    catch: Estimate
    _data: CatchAtAge  # pyright: ignore[reportIncompatibleVariableOverride]
    _found: Found
    _report: Report

    @classmethod
    def of(cls, data: CatchAtAge, likelihood: AgeLikelihood, found: Found) -> Self:
        likelihood = dataclasses.replace(likelihood, rounding=found.rounding)
        minimum, given, traced = found.minimum, likelihood.parameters, is_traced((likelihood, found))
        xp, report = namespace(likelihood, found), with_slopes_of(found.report, search.moving_report, likelihood, found)
        covariance = xp.where(minimum.converged, minimum.covariance, np.nan)
        own = xp.einsum("pys,yst,pyt->py", found.path_slopes, found.covariances, found.path_slopes)
        errors = standard_errors(xp.einsum("pys,iys->ipy", found.path_slopes, minimum.slopes[0]), covariance, own)
        rows = np.arange(len(data.years) if is_traced(likelihood.length) else int(likelihood.length))
        known = (rows < likelihood.length)[None] & (data.listed[:1, rows] | (np.array(PATHS) != "catch")[:, None])
        values = xp.where(known, exp(report.log_paths[:, rows]), np.nan)
        limits = xp.where(known[None], exp(wald(report.log_paths, errors, STANDARD_ERRORS))[..., rows], np.nan)
        last = np.array([PATHS.index(name) for name in _LAST]), likelihood.length - 1
        of_x = wald(report.x, standard_errors(np.eye(len(report.x)), covariance), STANDARD_ERRORS)
        estimates = tabulated(
            (*_LAST, *given.labels),
            xp.concatenate([values[last], report.x]),
            xp.concatenate([limits[:, *last], of_x], 1),
            likelihood,
        )
        low, high = gradient_unknown(tuple(limits), likelihood)
        level_ground = ~minimum.definite | (abs(minimum.at.gradient).max() < SMALL_GRADIENT)
        free = np.arange(len(report.x)) if is_traced(given.fixed) else np.flatnonzero(~given.fixed)
        fit = cls(
            stock=None,  # pyright: ignore[reportArgumentType]
            estimates=estimates,
            objective=number(report.value),
            indices={},
            covariance=gradient_unknown(covariance[np.ix_(free, free)], likelihood),
            level=math.erf(STANDARD_ERRORS / math.sqrt(2)),
            status=Status.first(
                bad_input=~(likelihood.valid() if traced else likelihood.usable),
                unidentified=~minimum.converged & xp.isfinite(minimum.hessian).all() & level_ground,
                not_converged=~minimum.converged,
            ),
            _likelihood=likelihood,
            _x=minimum.x,
            _data=data,
            _found=found,
            _report=report,
            **{name: Estimate(values[i], low[i], high[i]) for i, name in enumerate(PATHS)},
        )
        return dataclasses.replace(fit, indices=(OrderedDict if traced else dict)(fit._surveys()))

    def _surveys(self) -> list[tuple[str, IndexFit]]:
        data, predicted, sd = self.data, self.predicted, self._as_cells(exp(self._report.log_sd))
        residual = namespace(data, predicted).log(data.values / predicted)
        return [
            (
                name,
                IndexFit._make([data.years, *(table[i][:, own] for table in (data.values, predicted, residual, sd))]),
            )
            for i, (name, own) in enumerate(zip(data.fleet_names, data.settings.columns(data.fleets), strict=True))
            if i
        ]

    def _as_cells(self, values: ByCell) -> Cells:
        """By fleet, year and age, with NaN where the model predicts nothing."""
        data, xp = self.data, namespace(self.data, values)
        columns = data.settings.columns(data.fleets)
        rows = (columns.cumsum() - 1).reshape(columns.shape)
        return xp.where(data.expected, xp.swapaxes(values[: len(data.years), rows], 0, 1), np.nan)

    @property
    def data(self) -> CatchAtAge:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self._data

    @property
    def years(self) -> np.ndarray:
        """The model's years. Under a trace they are the data's, and results are NaN in any that were peeled."""
        return self.data.years[: self.ssb.value.shape[-1]]  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def ages(self) -> np.ndarray:
        return self.data.ages

    @property
    def free(self) -> tuple[str, ...]:
        """The parameters that were estimated. The others were fixed, or no data bear on them."""
        given = self._likelihood.parameters
        return tuple(label for label, fixed in zip(given.labels, given.fixed, strict=True) if not fixed)

    @property
    def parameters(self) -> dict[str, Float[EitherArray, " keys"]]:
        """Each of SAM's arrays of parameters, in the form that `start` and `fixed` take."""
        return self._likelihood.parameters.by_field(self._report.x)

    @property
    def states(self) -> Float[EitherArray, "years size"]:
        """Log N at every age, and then each distinct log F."""
        xp, states = namespace(self), self._report.states[..., : len(self.years), :]
        return xp.where(xp.isnan(self.recruitment.value)[..., None], np.nan, states)

    @property
    def numbers(self) -> Float[EitherArray, "years ages"]:
        """The numbers at each age at the start of each year."""
        return exp(self.states[..., : len(self.ages)])

    @property
    def f(self) -> Float[EitherArray, "years ages"]:
        """Fishing mortality by year and age."""
        distinct = exp(self.states[..., len(self.ages) :])
        return distinct @ (1.0 * chosen(np.array(self.data.settings.f_states), distinct.shape[-1])).T

    @property
    def predicted(self) -> Cells:
        """The median of each of `data.values`, with any scaling of the catch."""
        return self._as_cells(exp(self._report.log_predicted))

    @property
    def n_sd(self) -> Float[EitherArray, " ages"]:
        """The standard deviations of the yearly noise in log N. The first is that of the recruits."""
        return exp(self.parameters["logSdLogN"][np.array(self.data.settings.n_sd)])

    @property
    def f_step_covariance(self) -> Float[EitherArray, "f_states f_states"]:
        """The covariance of the yearly steps in log F."""
        return f_step_covariance(self._likelihood.design, self._likelihood.parameters.at(self._report.x)[0])

    def state(self, year: int) -> tuple[Float[EitherArray, " size"], Float[EitherArray, "size size"]]:
        """A row of `states`, and its covariance with the uncertainty of the parameters included."""
        if year not in self.years:
            raise InputError(f"year is {year!r}, but the model runs from {self.years[0]} to {self.years[-1]}.")
        covariance = self._found.state_covariance(row := int(year - self.years[0]))
        return self.states[row], gradient_unknown(namespace(self).where(self.ok, covariance, np.nan), self._report)

    def paths(self) -> "pd.DataFrame":
        """Recruitment, spawning biomass, mean F and catch by year, with `_low` and `_high` limits."""
        import pandas as pd

        ends = ("", "_low", "_high")
        columns = {name + end: x for name in PATHS for end, x in zip(ends, getattr(self, name), strict=True)}
        if np.ndim(self.status.code):
            return self._frame(["year"], columns).assign(year=lambda table: self.years[table["year"]])
        return pd.DataFrame({"year": self.years} | columns)

    def fitted(self) -> "pd.DataFrame":
        """Each value that the fit used, beside its prediction and the standard deviation of its log."""
        data, sd = self.data, self._as_cells(exp(self._report.log_sd))
        return data.cells_frame(data.seen, observed=data.values, predicted=self.predicted, sd=sd)

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The `paths`, with their limits."""
        self._require_single()
        return doors.figures().plot_age_fit(self, ax=ax)

    def _draws(self, count: int, key: PRNGKeyArray) -> Draws:
        raise InputError("A catch-at-age fit has no stock to draw. Use the result of assess(data), or state(year).")

    def _target(self) -> Target:
        raise InputError("The catch-at-age model has no priors, and so no posterior to sample. Use its intervals.")

    def _profile(self, name: str, values: ArrayLike | None) -> dict[str, np.ndarray]:
        raise InputError(f'To profile a catch-at-age fit, refit it with fixed={{"{name}": value}} and start=fit.')

    def _findings(self) -> Sequence[str | None]:
        return *(self._cautions() if self.ok else [self._failure()]), *self.data.warnings

    def _cautions(self) -> list[str]:
        likelihood, (_, low, high), cautions = self._likelihood, self.estimates["ssb"], []
        vague = (np.diag(self._found.minimum.covariance) > _VAGUE**2) | (likelihood.beyond_limits(self._x) != 0)
        if vague.any():
            cautions.append(
                f"The data set no limit on {listing(np.array(likelihood.parameters.labels)[vague])}, as when a "
                "variance or a correlation is zero, or a curve does not bend. The search stopped where more would "
                "make no difference. Fix it, or simplify the model."
            )
        if likelihood.rounding > SHARP:
            cautions.append(
                "No optimum was found with a sharp hockey stick, as when a year lies on its corner. The corner "
                f"is rounded over about {100 * float(likelihood.rounding):.0f}% of spawning biomass to each side."
            )
        if high > _WIDE * low:
            cautions.append(f"The last spawning biomass is barely known: its limits are {low:.3g} and {high:.3g}.")
        return cautions

    def _failure(self) -> str:
        minimum, labels = self._found.minimum, self._likelihood.parameters.labels
        if not np.isfinite(minimum.at.value):
            return (
                "The numbers and F at age have no clear mode at the start of the search. Check that the data see "
                "every age in the first years, and any values in start and fixed."
            )
        if self.status == "not_converged":
            name, lead = labels[np.abs(minimum.at.gradient).argmax()], "The gradient is not small"
        else:
            name, lead = labels[np.abs(np.linalg.eigh(minimum.hessian)[1][:, 0]).argmax()], "The likelihood has no peak"
        remedy = "use a simpler stockRecruitmentModelCode" if name.startswith("rec_pars") else "let it share a key"
        return f"{lead}: the data do not determine {name}. Fix it, give it another start, or {remedy}."
