"""What `assess` returns for catch at age."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxfish.advise.ages import truth
from jaxfish.advise.ages.forecast import Forecast, forecast
from jaxfish.advise.ages.history import Chance, History, first_open_year
from jaxfish.advise.assessment import Assessment
from jaxfish.core import doors
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.draws import Draws, generator
from jaxfish.core.errors import InputError
from jaxfish.core.limits import checked_count
from jaxfish.core.plain import Document, Keywords
from jaxfish.core.series import year_range
from jaxfish.core.tracing import is_traced
from jaxfish.stocks.age_structured import AgeStructured

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

METHOD = "catch-at-age"
HEADLINE = ("ssb", "f_bar", "recruitment")


def in_use(data: CatchAtAge, settings: Keywords) -> CatchAtAge:
    """Cut to the years that were asked for, and to those in which some fleet is left."""
    if is_traced(data.listed):
        raise InputError("assess needs to know which years hold data. Trace only the values, by data.with_values().")
    asked, held = year_range(settings.get("years", (None, None))), data.years[np.asarray(data.listed).any(0)]
    for year in asked:
        if year is not None and not held[0] <= year <= held[-1]:
            raise InputError(f"years has {year}, but the data are for {held[0]} to {held[-1]}.")
    return data.in_years(asked[0] or held[0], asked[1] or held[-1])


def recruitment_of(data: CatchAtAge, settings: Keywords) -> truth.Recruitment:
    try:
        span = year_range(settings.get("recruitment_years", (None, None)))
    except InputError as error:
        raise InputError(f"recruitment_{error}") from None
    return truth.Recruitment.of(data, settings.get("recruitment"), span)


class AgeAssessment(Assessment):
    """An `Assessment` of catch at age. Its `estimates` begin with the last year's ssb, f_bar and recruitment."""

    _history: History | None = None
    _stored_fit: Document | None = None

    @property
    def _used(self) -> CatchAtAge:
        return in_use(self.data, self.settings)

    def _sound(self) -> tuple[CatchAtAge, History]:
        if not is_traced(self.status) and np.ndim(self.status.code):
            raise InputError("This needs one assessment. Pick a member with jax.tree.map(lambda x: x[0], result).")
        if self._history is None:
            raise InputError(f"The fit is {self.status}, so it cannot be carried further. {self.warnings[0]}")
        return self._used, self._history

    def _first_open_year(self) -> int:
        return first_open_year(self._sound()[0])

    @property
    def stock(self) -> AgeStructured:
        """A stock with the recent biology, the fitted stock-recruit curve and the last selectivity. Its F is Fbar."""
        data, history = self._sound()
        return truth.stock_of(data, history, recruitment_of(data, self.settings))

    def draws(self, count: int, key: PRNGKeyArray) -> Draws:
        """Stocks, and their numbers as the first year with no catch opens, drawn from the fit's uncertainty."""
        (data, history), chance = self._sound(), Chance(generator(key), checked_count("draws", count, "count"))
        return truth.draws_of(data, history, recruitment_of(data, self.settings), chance)

    def forecast(
        self,
        targets: Mapping[int, Mapping[str, ArrayLike]],
        *,
        key: PRNGKeyArray | None = None,
        draws: int = 1000,
        base_year: int | None = None,
    ) -> Forecast:
        """The short-term forecast, from the base year to the last year of the targets.

        Args:
            targets: The target in each year, as in {2030: {"f_bar": 0.3}, 2031: {"catch": 5000}}. The median of
                "f_bar", "catch", "landings" or "next_ssb" is brought to the value, and "f_factor" multiplies the F of
                the year before. In a year with no target, F stays as it is.
            key: A `jax.random.key`. Without one there is no noise, and recruits are the mean of the last ten years.
            draws: The number of random draws, if there is a key.
            base_year: The last model year, which is the default, or the one before.
        """
        b_lim = self.diagnostics.get("reference_points", {}).get("b_lim", math.nan)
        return forecast(*self._sound(), targets, key, draws, base_year, b_lim)

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Recruitment, spawning biomass, Fbar and catch, with their limits."""
        self._require_single()
        if self.data is None:
            raise InputError(f"There is no fit to draw. {self.warnings[0]}")
        return doors.figures().plot_age_assessment(self, ax=ax)

    def plot_checks(self, ax: "Panels | None" = None) -> "Figure":
        """The one-step-ahead residuals of each fleet, and the peels."""
        if "retrospective" not in self.diagnostics:
            raise InputError('There are no checks to draw. They need a fit that converged, with diagnostics="full".')
        return doors.figures().plot_age_checks(self, ax=ax)
