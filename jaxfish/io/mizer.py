"""A model that mizer has saved, as a `Community`, its fishery and its start.

mizer steps a model from its arrays, so those decide every result here. Its tables only say how the arrays would
change with a parameter, and a cell that cannot serve for that is replaced by one that can.
"""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np

from jaxfish.core.domains import NONNEGATIVE, POSITIVE, REAL, SHARE, Domain
from jaxfish.core.errors import InputError, listing
from jaxfish.core.interfaces import Start
from jaxfish.core.limits import require_size
from jaxfish.core.plain import Keywords
from jaxfish.fisheries.constant import ConstantEffort
from jaxfish.io.community import kernels_of, recruitment_fields
from jaxfish.io.gear_table import gears_of
from jaxfish.io.mizer_slots import Slots
from jaxfish.io.named_rows import Rows
from jaxfish.stocks.community import NO_LIMIT, Community
from jaxfish.stocks.size import arrays
from jaxfish.stocks.size.arrays import CURVES, RATES, SHARES, Edit
from jaxfish.stocks.size.gears import GIVEN, SETTINGS, Gears
from jaxfish.stocks.size.kernels import COLUMNS

if TYPE_CHECKING:
    import pandas as pd

Table = dict[str, list[str]]

_SAME = 1e-9
_WORTH_A_NOTE = 1e-4


@dataclasses.dataclass(frozen=True)
class MizerModel:
    """A saved mizer model: `simulate(model.stock, model.fishery, initial=model.initial, ...)` is mizer's `project`.

    Attributes:
        stock: The community, on mizer's grid and with its step. Its `notes` say which arrays differ from the tables.
        fishery: The saved effort, in the order of `stock.gears.names`.
        initial: The saved numbers of fish and of the resource.
        species_params: The saved species table, from which `fit` can take `biomass_observed` and `yield_observed`.
    """

    stock: Community
    fishery: ConstantEffort
    initial: Start
    species_params: "pd.DataFrame"

    def __repr__(self) -> str:
        efforts = (f"{gear} {x:.4g}" for gear, x in zip(self.stock.gears.names, self.fishery.effort, strict=True))
        lines = f"Species: {', '.join(self.stock.species)}.", f"Effort: {', '.join(efforts)}.", *self.stock.notes
        return f"MizerModel(bins={self.stock.bins}" + "".join(f"\n  {line}" for line in lines) + ")"


def read_mizer(path: str | os.PathLike[str], *, name: str | None = None, time_step: float = 0.1) -> MizerModel:
    """Open a `MizerParams` from an .rds, .rda or .RData file. It needs no R, and runs nothing in the file.

    Args:
        path: The file. If it holds a `MizerSim`, the model within that is read.
        name: Which model, where the file holds several.
        time_step: mizer's `dt` in years, which a file does not hold.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_mizer takes the path of a file, but was given a {type(path).__name__}.")
    try:
        with jax.ensure_compile_time_eval():  # A file is a constant, even inside a function that is being traced.
            return _model(Slots(Path(path), name), time_step)
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{Path(path).name} is damaged ({error}). In R, check the model with validParams.") from error


def _model(saved: Slots, time_step: float) -> MizerModel:
    import pandas as pd

    table, (w, w_full) = saved.table("species_params"), _grids(saved)
    if not table.get("species"):
        raise saved.fault("species_params", 'it has no column "species". Check the model with validParams.')
    rows = Rows(pd.DataFrame(table), "species")
    rows.table = dataclasses.replace(rows.table, source=f"{saved.file}, species_params")
    rows.distinct("species", names := table["species"])
    gear_names = saved.slot("catchability").names(0) or saved.slot("selectivity").names(0)
    given = _given_arrays(saved, names, gear_names, len(w), len(w_full))
    n, n_pp = saved.array("initial_n", names, len(w)), saved.array("initial_n_pp", len(w_full))
    dynamics = saved.word("resource_dynamics")
    if dynamics == "resource_constant":
        given["cc_pp"] = n_pp
        saved.notes.append("The resource is constant, so initial_n_pp serves as cc_pp.")
    catchability = saved.array("catchability", gear_names, names)
    gears = _gears(saved, names, gear_names, (catchability > 0) & given["selectivity"].any(-1))
    pairs = tuple(np.array(gears.rows, int).reshape(-1, 2).T)
    given["selectivity"] = given["selectivity"][pairs]
    w_max = rows.numbers("w_max", POSITIVE, rows.given("w_inf"))
    fields: Keywords = {
        "species": tuple(names),
        **_sizes(table, w, w_max, _egg_bins(saved, names, len(w))),
        **_physiology(table, rows),
        **recruitment_fields(rows, saved.settings("rates_funcs").get("RDD", "BevertonHoltRDD")),
        **_resource(saved.settings("resource_params"), w_full, given["rr_pp"], given["cc_pp"]),
        "interaction": saved.array("interaction", names, names),
        "catchability": catchability[pairs],
        "resource_bins": len(w_full) - len(w),
        "_grid_ends": w[[0, -1]],
    }
    stock = Community(
        **fields, gears=gears, resource_dynamics=dynamics, bins=len(w), scheme="upwind", time_step=time_step
    )
    if "a" not in table or "b" not in table:
        saved.notes.append("The model has no a and b, so any length is converted with a = 0.01 and b = 3.")
    stock = _with_saved_arrays(stock, given, saved.notes)
    frame = pd.DataFrame({name: _numbers_if_so(cells) for name, cells in table.items()} | {"species": names})
    return MizerModel(stock, ConstantEffort(_effort(saved, gear_names)), stock.start(n, n_pp), frame)


def _grids(saved: Slots) -> tuple[np.ndarray, np.ndarray]:
    bins, count = saved.slot("w").size, saved.slot("w_full").size
    if not 10 <= bins <= count:
        raise saved.fault("w", f"it has {bins} sizes, and w_full {count}. It needs 10 or more, and w_full no fewer.")
    w, dw, w_full, dw_full = (
        saved.array(slot, count if "full" in slot else bins, domain=POSITIVE)
        for slot in ("w", "dw", "w_full", "dw_full")
    )
    ratio = (w[-1] / w[0]) ** (1 / (bins - 1))
    even = w[0] * ratio ** np.arange(bins - count, bins)
    wanted = {"w": even[-bins:], "w_full": even, "dw": even[-bins:] * (ratio - 1), "dw_full": even * (ratio - 1)}
    for (slot, values), found in zip(wanted.items(), (w, w_full, dw, dw_full), strict=True):
        if not np.allclose(found, values, rtol=1e-7, atol=0):
            raise saved.fault(slot, "it is not evenly spaced in log mass. In R, update the model with validParams.")
    return w, w_full


def _egg_bins(saved: Slots, names: list[str], bins: int) -> np.ndarray:
    first = saved.array("w_min_idx", len(names))
    if not np.isin(first, np.arange(1, bins)).all():
        raise saved.fault("w_min_idx", f"it holds {listing(first)}, and each must be a bin from 1 to {bins - 1}.")
    return first.astype(int) - 1


def _given_arrays(saved: Slots, names: list[str], gears: list[str], bins: int, count: int) -> dict[str, np.ndarray]:
    require_size("community cells", {"species": len(names), "bins": count})
    slots = ["search_vol", "metab", "mu_b", *["ext_encounter"] * ("ext_encounter" in saved.slots)]
    given = {"ext_encounter": np.zeros((len(names), bins))} | {slot: saved.array(slot, names, bins) for slot in slots}
    given |= {slot: saved.array(slot, names, bins, domain=SHARE) for slot in SHARES}
    given |= {slot: saved.array(slot, count) for slot in ("rr_pp", "cc_pp")}
    given["intake_max"] = np.minimum(saved.array("intake_max", names, bins, domain=None), NO_LIMIT**0.5)
    POSITIVE.require(f'{saved.file}, slot "intake_max"', given["intake_max"])
    given["selectivity"] = saved.array("selectivity", gears, names, bins)
    if saved.slot("pred_kernel").size > 1:
        return given | {"pred_kernel": saved.array("pred_kernel", names, bins, count)}
    kernel = np.fft.ifft(saved.array("ft_pred_kernel_e", names, count, domain=None)).real
    # The transform leaves noise of either sign where the kernel is 0.
    return given | {"pred_kernel": np.where(kernel > 1e-14 * kernel.max(-1, keepdims=True), kernel, 0.0)}


def _effort(saved: Slots, gears: list[str]) -> np.ndarray:
    effort, names = (
        saved.array("initial_effort", saved.slot("initial_effort").size),
        saved.slot("initial_effort").names(),
    )
    if sorted(names or gears) != sorted(gears) or len(effort) != len(gears):
        raise saved.fault("initial_effort", f"it must have one value for each gear: {listing(gears)}.")
    return effort[[names.index(gear) for gear in gears]] if names else effort


def _numbers_if_so(cells: list[str]) -> np.ndarray | list[str]:
    try:
        return np.array([cell or "nan" for cell in cells], float)
    except ValueError:
        return cells


def _hint(table: Table, name: str, domain: Domain, otherwise: np.ndarray | float) -> np.ndarray:
    """A column where it is usable. The arrays win, so nothing in it is an error."""
    values = _numbers_if_so(table.get(name, ["none"] * len(table["species"])))
    values = values if isinstance(values, np.ndarray) else np.full(len(values), np.nan)
    return np.where(domain.contains(values), values, otherwise)


def _sizes(table: Table, w: np.ndarray, w_max: np.ndarray, egg_bins: np.ndarray) -> dict[str, np.ndarray]:
    w_min, top = w[egg_bins], np.minimum(w_max, w[-1])
    w_mat = _hint(table, "w_mat", POSITIVE, np.nan)
    w_mat = np.where((w_min < w_mat) & (w_mat < top), w_mat, np.sqrt(w_min * top))
    w_mat25 = _hint(table, "w_mat25", POSITIVE, np.inf)
    return {
        "w_min": w_min,
        "w_mat": w_mat,
        "w_mat25": np.where(w_mat25 < w_mat, w_mat25, w_mat / 3**0.1),
        "w_repro_max": _hint(table, "w_repro_max", POSITIVE, _hint(table, "w_inf", POSITIVE, w_max)),
        "w_max": w_max,
    }


def _physiology(table: Table, rows: Rows) -> dict[str, object]:
    defaults = {"beta": 30.0, "sigma": 2.0, "gamma": 1.0, "h": 30.0, "a": 0.01, "b": 3.0}
    found = {name: _hint(table, name, POSITIVE, value) for name, value in defaults.items()}
    found |= {name: _hint(table, name, REAL, x) for name, x in {"n": 2 / 3, "p": 0.7, "q": 0.8, "m": 1.0}.items()}
    found |= {name: _hint(table, name, NONNEGATIVE, 0.0) for name in ("ks", "k", "z0")}
    if (z_ext := _hint(table, "z_ext", NONNEGATIVE, 0.0)).any():
        found |= {"z_ext": z_ext, "d": _hint(table, "d", REAL, found["n"] - 1)}
    if (e_ext := _hint(table, "E_ext", NONNEGATIVE, 0.0)).any():
        found["e_ext"] = e_ext
    try:
        kernels = kernels_of(rows, [x if x in COLUMNS else "lognormal" for x in table.get("pred_kernel_type", ())])
    except InputError:
        kernels = None
    # A step reads these three from the table itself.
    found |= {"alpha": rows.numbers("alpha", SHARE), "erepro": rows.numbers("erepro", NONNEGATIVE)}
    return {**found, "interaction_resource": rows.numbers("interaction_resource", NONNEGATIVE), "kernels": kernels}


def _resource(listed: dict[str, str], w: np.ndarray, rate: np.ndarray, capacity: np.ndarray) -> dict[str, float]:
    """What the model lists, or else the power laws that are nearest to its arrays."""

    def power_law(values: np.ndarray) -> np.ndarray:
        used = values > 0
        return np.polyfit(np.log(w[used]), np.log(values[used]), 1) if used.sum() > 1 else np.zeros(2)

    def hint(name: str, domain: Domain, otherwise: float) -> float:
        return float(_hint({"species": [""]} | {key: [x] for key, x in listed.items()}, name, domain, otherwise)[0])

    (slope, level), (rise, pace) = power_law(capacity), power_law(rate)
    return {
        "kappa": hint("kappa", POSITIVE, np.exp(level)),
        "resource_exponent": hint("lambda", REAL, -slope),
        "r_pp": hint("r_pp", POSITIVE, np.exp(pace)),
        "resource_n": hint("n", REAL, rise + 1),
        "w_pp_cutoff": hint("w_pp_cutoff", POSITIVE, w[capacity > 0].max(initial=w[0]) * np.sqrt(w[1] / w[0])),
    }


def _gears(saved: Slots, species: list[str], gears: list[str], fished: np.ndarray) -> Gears:
    """A row for each pair that is fished or listed, with the curve that `gear_params` gives it, if that is usable."""
    table = {"species": [], "gear": []} | (saved.table("gear_params") if "gear_params" in saved.slots else {})
    listed = {pair: row for row, pair in enumerate(zip(table["gear"], table["species"], strict=False))}
    pairs = [(g, i) for g, i in np.ndindex(fished.shape) if fished[g, i] or (gears[g], species[i]) in listed]
    at = [listed.get((gears[g], species[i]), -1) for g, i in pairs]

    def column(name: str) -> np.ndarray:
        return np.append(_hint(table, name, NONNEGATIVE, np.nan), np.nan)[at]

    kinds = np.array([*table.get("sel_func", [GIVEN] * len(table["species"])), GIVEN], object)[at]
    settings = {name: column(name) for name in SETTINGS}
    settings["selection_range"] = 2 * (column("l50") - column("l25"))
    settings["selection_range_right"] = 2 * (column("l25_right") - column("l50_right"))
    a, b = (
        _hint(saved.table("species_params"), *x)[[i for _, i in pairs]]
        for x in (("a", POSITIVE, 0.01), ("b", POSITIVE, 3.0))
    )
    by_length = kinds == "knife_edge_length"
    settings["knife_edge_size"] = np.where(by_length, a * column("knife_edge_length") ** b, column("knife_edge_size"))
    kinds[by_length] = "knife_edge"
    for name, users in SETTINGS.items():
        kinds[np.isin(kinds, users) & ~(settings[name] >= 0)] = GIVEN
    kinds[~np.isin(kinds, [kind for users in SETTINGS.values() for kind in users])] = GIVEN
    return gears_of(gears, pairs, kinds.astype(str), settings)


def _with_saved_arrays(stock: Community, given: dict[str, np.ndarray], notes: list[str]) -> Community:
    """Whatever differs from what the tables give is kept as an edit."""
    own, edits = jax.device_get(eqx.filter_jit(_own_and_edits)(stock, given))
    differ = []
    for name, values in given.items():
        if values.ndim > own[name].ndim:
            notes.append("pred_kernel depends on the predator's size, so beta and sigma have no effect.")
            continue
        gap = np.abs(values - own[name]) / (np.maximum(values, own[name]) + 1 / NO_LIMIT if name in RATES else 1.0)
        if name in CURVES:  # Each row that agrees still follows its parameters.
            agrees = (gap.max(-1, initial=0.0) <= _SAME)[:, None]
            edits[name] = Edit(1.0 * agrees, ~agrees * values)
            if not agrees.all():
                stock = _without_settings(stock, name, ~agrees[:, 0], notes)
        elif name in (*RATES, *SHARES) and gap.max() > _WORTH_A_NOTE:
            differ.append(name)
        if gap.max(initial=0.0) <= _SAME:
            del edits[name]
    if differ:
        notes.append(f"These saved arrays differ from what the tables give, and are used: {', '.join(differ)}.")
    return dataclasses.replace(stock._edited(edits), notes=tuple(notes))


def _own_and_edits(stock: Community, given: Keywords) -> tuple[dict[str, jax.Array], dict[str, Edit]]:
    return arrays.from_parameters(stock, stock.grid), arrays.edits_for(stock, given)


def _without_settings(stock: Community, name: str, rows: np.ndarray, notes: list[str]) -> Community:
    if name == "pred_kernel":
        which = listing(np.array(stock.species)[rows], 40)
        notes.append(f"The saved kernel of {which} is not the table's, so its parameters have no effect.")
        return stock
    old = stock.gears
    which = listing((f"{old.names[g]} on {stock.species[i]}" for g, i in np.array(old.rows)[rows]), 40)
    notes.append(f"The saved selectivity of {which} is not that of gear_params, so it has no settings to change.")
    settings = {name: np.ones(len(rows)) for name in SETTINGS if getattr(old, name) is not None}
    for setting, values in settings.items():
        values[old.using(setting)] = getattr(old, setting)
    gears = gears_of(list(old.names), list(old.rows), np.where(rows, GIVEN, old.kinds), settings)
    return dataclasses.replace(stock, gears=gears)
