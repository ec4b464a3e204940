"""Catches and survey indices at age, with the stock's biology and the settings of the model."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxfish.core import doors
from jaxfish.core.age_settings import BIOMASS, EXPLOITABLE, F_CORRELATION, RECRUITMENT, AgeSettings, Fleet, resolved
from jaxfish.core.arrays import EitherArray
from jaxfish.core.errors import InputError, listing, require_count
from jaxfish.core.labels import is_pandas
from jaxfish.core.observations import series_named
from jaxfish.core.plain import Document, Json
from jaxfish.core.status import Status
from jaxfish.core.tracing import is_traced, namespace

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

Table = Float[Any, "rows ages"]
Cells = Float[Any, "fleets years ages"]


class Biology(NamedTuple):
    """A row a year from the first of the data. Rows may go on past the last, and are NaN where a table has ended."""

    stock_weight: Table
    maturity: Table
    natural_mortality: Table
    f_before_spawning: Table
    m_before_spawning: Table
    catch_weight: Table
    landed_weight: Table
    discard_weight: Table
    landed_fraction: Table


OF_THE_CATCH = Biology._fields[5:]
"""These span the years of the catch, and the others every year."""


class CatchAtAge(eqx.Module):
    """The data of an age-structured assessment. Get them from `read(FOLDER)`, or from `CatchAtAge.from_tables`.

    Attributes:
        values: The observations by fleet, year and age, with NaN where there is none. The first fleet is the catch in
            numbers. An index without ages is in the first column.
        weights: The weight of each observation in the likelihood, or NaN where none was given.
        listed: The years that each fleet has a row for. The model runs from the first of any to the last.
        biology: Weights, maturity and natural mortality by year and age.
        fleets: Each one's name, ages and time of year.
        settings: The model's settings. `settings.to_dict()` has them by SAM's names.
        notes: How the data were read, and `files` the paths that they came from.
    """

    values: Cells
    weights: Cells
    listed: Bool[EitherArray, "fleets years"]
    biology: Biology
    first_year: int = eqx.field(static=True)
    fleets: tuple[Fleet, ...] = eqx.field(static=True)
    settings: AgeSettings = eqx.field(static=True)
    name: str = eqx.field(static=True, default="")
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    files: tuple[str, ...] = eqx.field(static=True, default=())

    status: ClassVar[Status] = Status.named("ok")
    ok: ClassVar[bool] = True

    @staticmethod
    def from_tables(
        catch: "pd.DataFrame",
        surveys: "Mapping[str, pd.DataFrame | pd.Series]",
        *,
        survey_times: Mapping[str, float],
        settings: Mapping[str, object] | str,
        weights: "pd.DataFrame | None" = None,
        name: str = "",
        **biology: "pd.DataFrame | pd.Series | float",
    ) -> "CatchAtAge":
        """Build the data from DataFrames of years by ages, or with the columns year, age and a value.

        Args:
            surveys: Each survey's table, by name. A Series by year is an index without ages.
            survey_times: When each survey is taken, as a share of the year.
            settings: The model's settings by SAM's names, or the path of a settings file. `fbarRange` is required.
            weights: The weights of the observations, as a table with the columns fleet, year, age and weight.
            biology: `stock_weight`, `catch_weight`, `maturity` and `natural_mortality`, and if need be
                `f_before_spawning`, `m_before_spawning`, `landed_fraction`, `landed_weight` and `discard_weight`.
                Each may also be a Series by age, or one number.
        """
        return doors.files().from_age_frames(catch, surveys, survey_times, settings, weights, name, biology)

    @property
    def years(self) -> np.ndarray:
        return self.first_year + np.arange(self.values.shape[-2])

    @property
    def ages(self) -> np.ndarray:
        return np.arange(self.settings.min_age, self.settings.max_age + 1)

    @property
    def fleet_names(self) -> tuple[str, ...]:
        return tuple(fleet.name for fleet in self.fleets)

    @property
    def expected(self) -> Bool[EitherArray, "fleets years ages"]:
        """The cells that the model predicts, whether or not they have a value."""
        return self.listed[..., None] & self.settings.columns(self.fleets)[:, None]

    @property
    def seen(self) -> Bool[EitherArray, "fleets years ages"]:
        """The cells that a fit uses."""
        return self.expected & (self.values > 0)

    def with_values(self, values: ArrayLike | Mapping[str, ArrayLike]) -> Self:
        """A copy with other values, which may be traced: an array like `values`, or some fleets' arrays by name."""
        if isinstance(values, Mapping):
            named = {series_named("values", name, self.fleet_names): one for name, one in values.items()}
            rows = [named[name] if name in named else self.values[i] for i, name in enumerate(self.fleet_names)]
        else:
            rows = [values]
        xp, shape = namespace(rows), self.values.shape[isinstance(values, Mapping) :]
        for row in rows:
            if is_pandas(row) or np.shape(row) != shape:
                found = "a DataFrame" if is_pandas(row) else f"of shape {np.shape(row)}"
                raise InputError(f"New values must be an array of shape {shape}, like the old, but are {found}.")
        new = xp.stack([xp.asarray(row, float) for row in rows]).reshape(self.values.shape)
        if not is_traced(new) and np.isinf(new).any():
            raise InputError("New values cannot be infinite. Use NaN where one is missing.")
        return dataclasses.replace(self, values=xp.where(new > 0, new, np.nan))

    def with_settings(self, settings: Mapping[str, object] | str) -> Self:
        """A copy with some settings changed, by SAM's names. The path of a settings file replaces them all."""
        given, source = (
            (self.settings.to_dict() | dict(settings), "")
            if isinstance(settings, Mapping)
            else doors.files().read_age_settings(settings)
        )
        years, caught = range(self.years[0], self.years[-1] + 1), (self.values[0] > 0).any(0)
        return dataclasses.replace(self, settings=resolved(given, self.fleets, years, caught, source))._checked()

    def keeping(self, rows: Bool[EitherArray, "#fleets years"]) -> Self:
        """A copy with only these years of each fleet. No shape changes, and `rows` may be traced."""
        xp, listed = namespace(self, rows), self.listed & rows
        return dataclasses.replace(self, values=xp.where(listed[..., None], self.values, np.nan), listed=listed)

    def peeled(self, years: int) -> Self:
        """A copy without each fleet's own last years, for a retrospective analysis."""
        if not is_traced(years):
            require_count("years", years, least=0)
        number = np.arange(self.listed.shape[1])
        last = (self.listed * number[None]).max(1)
        return self.keeping(number[None] <= last[:, None] - years)

    def without(self, *surveys: str) -> Self:
        """A copy with these surveys left out."""
        names = [series_named("surveys", name, self.fleet_names[1:]) for name in surveys]
        return self.keeping(~np.isin(self.fleet_names, names)[:, None])

    def in_years(self, first: int, last: int) -> Self:
        """A copy that is cut to these years, both included. The biology of later years stays, for a forecast."""
        rows = np.flatnonzero((self.years >= first) & (self.years <= last))
        if not len(rows):
            raise InputError(f"The data are for {self.years[0]} to {self.years[-1]}, and none for {first} to {last}.")
        given = self.settings
        scaled = {
            year: keys for year, keys in zip(given.scaled_years, given.scales, strict=True) if first <= year <= last
        }
        return dataclasses.replace(
            self,
            values=self.values[:, rows],
            weights=self.weights[:, rows],
            listed=self.listed[:, rows],
            biology=Biology(*(table[rows[0] :] for table in self.biology)),
            first_year=int(self.years[rows[0]]),
            settings=dataclasses.replace(given, scaled_years=tuple(scaled), scales=tuple(scaled.values())),
        )

    def to_dict(self) -> dict[str, Json]:
        """The same data in a plain form that JSON can hold, with None where there is no value."""
        arrays = {"values": self.values, "weights": self.weights} | self.biology._asdict()
        return {
            "name": self.name,
            "notes": list(self.notes),
            "first_year": self.first_year,
            "fleets": [{"name": name, "ages": ages and list(ages), "time": time} for name, ages, time in self.fleets],
            "settings": self.settings.to_dict(),
            "listed": np.asarray(self.listed).tolist(),
        } | {name: np.where(np.isnan(array), np.array(None), array).tolist() for name, array in arrays.items()}

    @classmethod
    def from_dict(cls, stored: Document) -> Self:
        """The inverse of `to_dict`."""
        try:
            values, weights, *tables = (np.array(stored[key], float) for key in ("values", "weights", *Biology._fields))
            fleets = tuple(
                Fleet(one["name"], one["ages"] and tuple(one["ages"]), one["time"]) for one in stored["fleets"]
            )
            (_, years, ages), first, listed = values.shape, int(stored["first_year"]), np.array(stored["listed"], bool)
            shapes = {values.shape, weights.shape, (*listed.shape, ages)}
            shapes |= {(len(fleets), *table[:years].shape) for table in tables}
            if len(shapes) > 1:
                raise ValueError("their tables differ in shape")
            settings = resolved(stored["settings"], fleets, range(first, first + years), (values[0] > 0).any(0))
            about = str(stored["name"]), tuple(stored["notes"])
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"These are not stored catch-at-age data: {error}") from None
        return cls(values, weights, listed, Biology(*tables), first, fleets, settings, *about)

    def _checked(self) -> Self:
        """Refuse what only the data and the settings together show to be wrong."""
        unweighed = np.isnan(self.biology.catch_weight[: len(self.years)]).any(1)
        for i in np.flatnonzero(np.array(self.settings.biomass_kind) == EXPLOITABLE):
            if (lacking := unweighed & self.seen[i, :, 0]).any():
                raise InputError(
                    f'"{self.fleets[i].name}" is an index of exploitable biomass in {listing(self.years[lacking])}, '
                    "but the catch weights (cw.dat) do not go so far. Extend them, or shorten the index."
                )
        return self

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a fit will leave out, and why."""
        missing, unfished = (self.expected & ~self.seen).sum((1, 2)), np.array(self.settings.f_states) < 0
        counts = [f'{count} of "{name}"' for name, count in zip(self.fleet_names, missing, strict=True) if count]
        warnings = [f"Values that are zero, negative or NA count as missing: {', '.join(counts)}."] * bool(counts)
        if dropped := (self.values[0][:, unfished] > 0).sum():
            ages = listing(self.ages[unfished])
            warnings.append(f"keyLogFsta sets F to zero at age {ages}, so {dropped} catches there are left out.")
        absolute = np.any(self.seen.any(1) & (np.array(self.settings.catchability) < 0), axis=1)
        for name in np.array(self.fleet_names)[1:][absolute[1:]]:
            warnings.append(f'"{name}" has values with no key in keyLogFpar. Their catchability is taken to be 1.')
        return tuple(warnings)

    def _described(self) -> list[str]:
        """The fleets and the model, in words."""
        given, lines = self.settings, []
        for i in np.flatnonzero(self.listed.any(1)):
            fleet, years, plus = self.fleets[i], self.years[self.listed[i]], "+" * given.plus_group[i]
            parts = [f"{years[0]} to {years[-1]}"]
            parts += [
                f"ages {fleet.ages[0]} to {fleet.ages[1]}{plus}" if fleet.ages else BIOMASS[given.biomass_kind[i]]
            ]
            parts += [f"at {fleet.time:.3g} of the year"] * bool(i) + [f"{self.seen[i].sum()} values"]
            parts += [f"{count} weighted" for count in [(self.seen[i] & (self.weights[i] > 0)).sum()] if count]
            parts += [f"{given.correlation[i]} correlation between ages"] * (given.correlation[i] != "ID")
            parts += ["catchability with a power"] * (max(given.power[i]) >= 0)
            parts += ["variance tied to the prediction"] * (max(given.link[i]) >= 0)
            lines.append(f"{fleet.name}: {', '.join(parts)}.")
        lines.append(
            f"F has {max(given.f_states) + 1} states, whose steps are {F_CORRELATION[given.f_correlation]}. "
            f"Fbar is for ages {given.f_bar_ages[0]} to {given.f_bar_ages[1]}. "
            f"Recruitment: {RECRUITMENT[given.recruitment]}."
        )
        return lines + [f"The catch is scaled in {listing(given.scaled_years, 40)}."] * bool(given.scaled_years)

    def cells_frame(self, where: Bool[EitherArray, "fleets years ages"], **columns: Cells) -> "pd.DataFrame":
        """A row for each of these cells, with its fleet, year and age. An index without ages has no age."""
        import pandas as pd

        fleet, year, age = cells = np.nonzero(np.asarray(where))
        has_ages = np.array([one.ages is not None for one in self.fleets])
        ages = pd.Series(self.ages[age], dtype="Int64").where(has_ages[fleet])
        labels = {"fleet": np.array(self.fleet_names, object)[fleet], "year": self.years[year], "age": ages}
        return pd.DataFrame(labels | {name: np.asarray(column)[cells] for name, column in columns.items()})

    def to_frame(self) -> "pd.DataFrame":
        """One row for each value that a fit uses: its fleet, year, age, value and weight."""
        return self.cells_frame(self.seen, value=self.values, weight=self.weights)

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Each fleet's values by year and age."""
        return doors.figures().plot_catch_at_age(self, ax=ax)

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.values) or self.values.ndim > 3:
            return "CatchAtAge(<traced or batched>)"
        lines = "".join(f"\n  {line}" for line in (*self._described(), *(f"! {one}" for one in self.warnings)))
        return f"CatchAtAge({repr(self.name) * bool(self.name)}{lines}\n)"
