"""mizer's gear table as `Gears`."""

import numpy as np

from jaxfish.core.arrays import Numeric
from jaxfish.core.domains import NONNEGATIVE, POSITIVE
from jaxfish.core.errors import listing
from jaxfish.io.named_rows import Rows
from jaxfish.stocks.size.gears import SETTINGS, Gears

GEAR_COLUMNS = (
    *("gear", "sel_func", "catchability", "knife_edge_size", "knife_edge_length"),
    *("l50", "l25", "l50_right", "l25_right", "sigmoidal_weight", "sigmoidal_sigma"),
)
_SELECTIVITIES = ("knife_edge", "knife_edge_length", "sigmoid_length", "double_sigmoid_length", "sigmoid_weight")
_LEAST_SIZE = 1e-30  # A size of 0 reaches every fish, and has no logarithm.


def gear_fields(rows: Rows, species: Rows, names: list[str], w_mat: np.ndarray) -> dict[str, Gears | np.ndarray]:
    fished, gears = rows.positions("species", names), rows.words("gear", "knife_edge_gear")
    kinds = np.array(rows.words("sel_func", "knife_edge"))
    rows.distinct("gear", [f"{gear} on {names[i]}" for gear, i in zip(gears, fished, strict=True)])
    unknown = ~np.isin(kinds, _SELECTIVITIES)
    rows.require(unknown, "sel_func", lambda i: f'"{kinds[i]}" is not one of {listing(_SELECTIVITIES)}.')
    settings = {name: _setting(rows, name, kinds) for name in ("sigmoidal_weight", "sigmoidal_sigma")}
    for side in ("", "_right"):
        half, quarter = (_setting(rows, name + side, kinds, like=f"l50{side}") for name in ("l50", "l25"))
        spread = 2 * (quarter - half if side else half - quarter)
        wrong = np.isin(kinds, SETTINGS[f"l50{side}"]) & (spread <= 0)
        rows.require(wrong, f"l25{side}", lambda _, side=side: f"it must be {'above' if side else 'below'} l50{side}.")
        settings |= {f"l50{side}": half, f"selection_range{side}": spread}
    in_length = np.isin(np.arange(len(names)), fished[np.char.endswith(kinds, "_length")])
    a, b = (species.numbers(x, POSITIVE, given=np.where(in_length, species.given(x), 1.0))[fished] for x in "ab")
    by_length = kinds == "knife_edge_length"
    length = rows.numbers(
        "knife_edge_length", NONNEGATIVE, given=np.where(by_length, rows.given("knife_edge_length"), 1)
    )
    mass = _setting(rows, "knife_edge_size", kinds, default=w_mat[fished])
    settings["knife_edge_size"] = np.where(by_length, a * length**b, mass)
    order = list(dict.fromkeys(gears))
    pairs = [(order.index(gear), int(i)) for gear, i in zip(gears, fished, strict=True)]
    found = gears_of(order, pairs, np.where(by_length, "knife_edge", kinds), settings)
    return {"gears": found, "catchability": rows.numbers("catchability", NONNEGATIVE, 1.0)}


def _setting(rows: Rows, name: str, kinds: np.ndarray, like: str = "", default: Numeric = np.nan) -> np.ndarray:
    """A column, which only the rows that use it must fill."""
    used = np.isin(kinds, SETTINGS[like or name])
    return rows.numbers(name, NONNEGATIVE, default, np.where(used, rows.given(name), 1.0))


def gears_of(
    names: list[str], pairs: list[tuple[int, int]], kinds: np.ndarray, settings: dict[str, np.ndarray]
) -> Gears:
    """`settings` has a value for every row, and only those of the rows that use it are kept."""
    users = {name: np.isin(kinds, SETTINGS[name]) for name in settings}
    kept = {name: settings[name][used].clip(_LEAST_SIZE) for name, used in users.items() if used.any()}
    first = kept.get("knife_edge_size")
    return Gears(tuple(names), tuple(pairs), tuple(kinds.tolist()), np.ones(len(names)), **kept, _first_edges=first)
