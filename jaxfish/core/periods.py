"""Values with a row for each period: from a list, a dict, a Series or a DataFrame, whose rows may be years."""

import numbers
import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import numpy.typing as npt

from jaxfish.core.domains import REAL, as_array
from jaxfish.core.errors import InputError, listing
from jaxfish.core.labels import Given, Labelled, is_pandas

if TYPE_CHECKING:
    import pandas as pd

_EARLIEST = 1000  # Of calendar years.


class Periods(NamedTuple):
    values: Given
    """With the periods first, in order. Any names of columns are kept."""
    first: float | None = None
    """The year of the first row, if the rows are labelled with years."""


def by_period(field: str, given: Any, yearly: bool = True) -> Periods:
    """A dict or a table may name its columns, and give the year of each row. If `yearly`, none may be missing."""
    if isinstance(given, Mapping):
        import pandas as pd

        numbered = bool(given) and all(isinstance(key, numbers.Real) for key in given)
        # Small numbers that each hold a series are ages.
        if numbered and (min(given) >= _EARLIEST or not any(map(_is_series, given.values()))):
            return Periods([given[year] for year in sorted(given)], _first(field, sorted(given), yearly))
        if any(is_pandas(column) or isinstance(column, Mapping) for column in given.values()):
            given = pd.DataFrame(given)
        elif any(map(np.ndim, given.values())) and "year" not in given:
            columns = as_array(given)
            if columns.values.dtype.kind != "f":
                REAL.require(field, columns)
            return Periods(Labelled(columns.values.swapaxes(0, 1), ((), *columns.labels)))
        else:
            given = pd.DataFrame(given) if "year" in given else pd.Series(given)
    if not is_pandas(given) or not len(given):
        return Periods(given)
    given, first = with_year_as_index(given), None
    if named := [label for label in given.index if isinstance(label, str) and not re.search(r"\d", label)]:
        raise InputError(f"{field} has rows named {listing(named)}. Give a row a period, and a column for each name.")
    if hasattr(given.index, "year"):
        given = given.sort_index()
        first = float(given.index.year[0]) if (np.diff(given.index.year) == 1).all() else None
    elif _is_year(given.index.name) or all(re.fullmatch(r"(1[89]|2[01])\d\d(\.\d+)?", str(x)) for x in given.index):
        try:
            given = given.set_axis(given.index.astype(float)).sort_index()
        except (TypeError, ValueError):
            raise InputError(f"{field} has the years {listing(given.index, 3)}. Give each as one number.") from None
        first = _first(field, given.index, yearly)
    return Periods(given.reset_index(drop=True), first)


def with_year_as_index(table: "pd.Series | pd.DataFrame") -> "pd.Series | pd.DataFrame":
    year = [name for name in getattr(table, "columns", ()) if _is_year(name)]
    return table.set_index(year[0]) if year else table


def _is_series(value: npt.ArrayLike | Mapping[Hashable, float]) -> bool:
    return isinstance(value, Mapping | list | tuple) or np.ndim(value) > 0


def _is_year(name: Hashable) -> bool:
    return str(name).lower() == "year"


def _first(field: str, years: Any, yearly: bool) -> float:
    if yearly and (gaps := ~np.isclose(np.diff(years), 1)).any():
        before, after = years[gaps.argmax() :][:2]
        raise InputError(f"{field} goes from {before:g} to {after:g}. Give one row for every year.")
    return float(years[0])
