"""The data that a community is calibrated to: each species' biomass and yield, at a steady state or by year."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxfish.core import doors
from jaxfish.core.arrays import EitherArray
from jaxfish.core.errors import InputError
from jaxfish.core.tracing import is_traced

QUANTITIES = {
    "biomass": ("biomass", "biomass_observed", "biomass_g"),
    "yield": ("yield", "yield_observed", "catch", "yield_rate", "yield_g_per_yr"),
}

Table = Float[EitherArray, "quantities years species"]


class BySpecies(NamedTuple):
    observed: Table
    """1 where there is none."""
    seen: Bool[EitherArray, "quantities years species"]
    cutoff: Float[Any, " species"]
    """The least mass that counts in each species' biomass."""
    years: Float[np.ndarray, " years"] | None


def read_by_species(source: Any, names: tuple[str, ...]) -> BySpecies:
    if is_traced(source):
        if isinstance(source, Mapping) or jnp.shape(source) != (len(names),):
            raise InputError(f"Traced data must be one array of {len(names)} biomasses, in the order of the species.")
        data = read_by_species(np.ones(len(names)), names)
        return data._replace(observed=jnp.asarray(data.observed).at[0, 0].set(source))
    if not isinstance(source, Mapping) and not hasattr(source, "columns") and np.shape(source) == (len(names),):
        source = {"species": names, "biomass": np.asarray(source)}
    rows = doors.files().Rows(source, "observation")
    species, years = rows.positions("species", names), rows.given("year")
    dated = rows.column("year") is not None
    rows.require(
        dated & ~((years % 1 == 0) & (years - np.nanmin(years, initial=np.inf) < 1000)),
        "year",
        lambda _: "give a whole year.",
    )
    offsets = (years - years.min()).astype(int) if dated else np.zeros(len(rows), int)
    whose = [f"{names[i]} in {year:g}" if dated else names[i] for i, year in zip(species, years, strict=True)]
    gears = rows.words("gear", "no gear") if rows.column("gear") else None
    rows.distinct("species", [f"{gear} on {one}" for gear, one in zip(gears, whose, strict=True)] if gears else whose)
    observed, cutoff = np.full((2, offsets.max() + 1, len(names)), np.nan), np.zeros(len(names))
    for i, (quantity, aliases) in enumerate(QUANTITIES.items()):
        values, column = rows.given(*aliases), rows.column(*aliases) or ""
        rows.require((values < 0) | np.isinf(values), column, lambda _: "it must be 0 or more, and finite.")
        values = (_added if quantity == "yield" else _shared)(rows, column, values, whose)
        observed[i, offsets, species] = np.where(values > 0, values, np.nan)
    if np.isnan(observed).all():
        raise InputError(f'{rows.table.source} has no values above 0 in a column "biomass" or "yield". Add one.')
    cutoff[species] = np.nan_to_num(
        _shared(rows, "biomass_cutoff", rows.given("biomass_cutoff"), [names[i] for i in species])
    )
    years = years.min() + np.arange(offsets.max() + 1) if dated else None
    return BySpecies(np.nan_to_num(observed, nan=1.0), np.isfinite(observed), cutoff, years)


def _added(rows: Any, column: str, values: Float[np.ndarray, " rows"], whose: list[str]) -> Float[np.ndarray, " rows"]:
    """For each row, its species' total over the gears."""
    group, blank = np.unique(whose, return_inverse=True)[1], np.isnan(values)
    partly = blank & (np.bincount(group, ~blank)[group] > 0)
    rows.require(partly, column, lambda i: f"{whose[i]} has a yield for another gear. Give this one's too, or 0.")
    return np.bincount(group, values)[group]


def _shared(rows: Any, column: str, values: Float[np.ndarray, " rows"], whose: list[str]) -> Float[np.ndarray, " rows"]:
    """For each row, the one value that its species has in any of them."""
    group, highest = np.unique(whose, return_inverse=True)[1], np.full(len(whose), np.nan)
    np.fmax.at(highest, group, values)
    rows.require(values < highest[group], column, lambda i: f"{whose[i]} has another value in another row. Give one.")
    return highest[group]
