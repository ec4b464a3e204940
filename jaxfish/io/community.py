"""mizer's tables as the fields of a `Community`."""

import math
import re
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfish.core.arrays import Numeric
from jaxfish.core.domains import NONNEGATIVE, POSITIVE, REAL, SHARE
from jaxfish.core.errors import InputError, listing, require_choice, require_count, require_number
from jaxfish.core.labels import TableSource
from jaxfish.core.limits import require_size
from jaxfish.core.plain import Keywords
from jaxfish.io.gear_table import GEAR_COLUMNS, gear_fields
from jaxfish.io.named_rows import Rows, aligned, position
from jaxfish.stocks.community import NO_LIMIT, RDD
from jaxfish.stocks.size.kernels import COLUMNS, Kernels, preference
from jaxfish.stocks.size.resource import DYNAMICS

_OPTIONS = ("bins", "min_w_pp", "time_step", "recruitment_noise", "rdd", "resource_dynamics")
_INERT = ("is_background", "d", "linecolour", "linetype", "legend_name", "biomass_observed", "yield_observed")
# Settings that would change mizer's result, and what to do instead.
_UNSUPPORTED = {
    "D_ext": "Diffusion is not modelled.",
    "ext_mort": "Give z_ext, or use with_arrays(mu_b=...).",
    "ext_encounter": "Give E_ext, or use with_arrays(ext_encounter=...).",
    "constant_recruitment": "Give constant_reproduction.",
    "reproduction_level": "Give R_max and erepro.",
    **dict.fromkeys(
        ("resource_level", "resource_rate", "resource_capacity", "rr_pp", "cc_pp"),
        "Use with_arrays(rr_pp=..., cc_pp=...).",
    ),
}
# R and pandas write row names under a blank heading, which is "column 1" here, and read it back as "X" or "Unnamed: 0".
_TIME_COLUMNS = ("year", "time", "column 1", "x", "unnamed: 0")
_LENGTH_AGREES = 0.03  # As a share of the length, which tables often round to a whole cm.


def community_fields(
    species: TableSource,
    interaction: TableSource | None,
    gears: TableSource | None,
    resource: TableSource | None,
    scheme: str,
    **options: Any,
) -> Keywords:
    for name in options:
        require_choice("A keyword of from_tables", name, _OPTIONS)
    rows, pool = Rows(species, "species"), Rows({"kappa": math.nan} if resource is None else resource, "resource")
    if len(pool) != 1:
        raise InputError(f"{pool.table.source} has {len(pool)} rows. Give one, with a column for each parameter.")
    require_count("bins", bins := options.pop("bins", 100), 10)
    names = rows.words("species")
    require_size("species", {"The number of species": len(names)})
    rows.distinct("species", names)
    fields: Keywords = _resource(pool, rows) | _sizes(rows) | {"kernels": kernels_of(rows)}
    dynamics = options.pop("resource_dynamics", None) or _one_of(pool, "resource_dynamics", DYNAMICS)
    rdd = options.pop("rdd", None) or _one_of(pool if pool.column("RDD") else rows, "RDD", tuple(RDD))
    fields |= {"resource_dynamics": dynamics} | recruitment_fields(rows, rdd)
    lowest = (
        require_number("min_w_pp", options.pop("min_w_pp"))
        if "min_w_pp" in options
        else pool.numbers("min_w_pp", POSITIVE, 1e-12)[0]
    )
    width = math.log(fields["w_max"].max() / fields["w_min"].min()) / (bins - (scheme == "upwind"))
    below = max(math.ceil(math.log(fields["w_min"].min() / lowest) / width - 1e-6), 0)
    require_size("community cells", {"species": len(names), "bins from min_w_pp up": below + bins})
    fields |= _physiology(
        rows, fields, width * np.arange(below + bins), math.expm1(width) if scheme == "upwind" else width
    )
    gear_rows = rows if gears is None else Rows(gears, "gear")
    fields |= gear_fields(gear_rows, rows, names, fields["w_mat"])
    fields |= {"a": rows.numbers("a", POSITIVE, 0.01), "b": rows.numbers("b", POSITIVE, 3.0)}
    who = None if interaction is None else Rows(interaction, "interaction")
    fields["interaction"] = np.ones((len(names),) * 2) if who is None else _interaction(who, names)
    tables = dict.fromkeys((rows, gear_rows, pool))
    for table in tables:
        _refuse_unsupported(table)
    notes = [note for table in tables for note in table.notes((*_INERT, *GEAR_COLUMNS))]
    notes += ["Every interaction is 1."] if who is None else who.remarks
    notes += (
        [f"No gear fishes {listing(idle)}."]
        if (idle := [x for i, x in enumerate(names) if all(i != row[1] for row in fields["gears"].rows)])
        else []
    )
    wanted = (fields["w_min"] / fields["beta"] * np.exp(-3 * fields["sigma"])).min()
    if fields["kernels"] is None and wanted < fields["w_min"].min() * math.exp(-width * below):
        notes.append(f"Some larvae feed below the resource's grid. min_w_pp={wanted:.3g} would take in three sigmas.")
    del fields["w_inf"]
    return (
        fields
        | options
        | {"species": tuple(names), "bins": bins, "resource_bins": below, "scheme": scheme, "notes": tuple(notes)}
    )


def _refuse_unsupported(rows: Rows) -> None:
    for name, remedy in _UNSUPPORTED.items():
        if rows.column(name):
            values = np.nan_to_num(rows.given(name))
            rows.require(values != 0, name, lambda _, remedy=remedy: f"it is not supported. {remedy}")


def _one_of(rows: Rows, name: str, choices: tuple[str, ...]) -> str:
    """A setting of the whole model. The first choice is the default."""
    if not rows.column(name):
        return choices[0]
    cells = rows.words(name, choices[0])
    rows.require(~np.isin(cells, choices), name, lambda i: f'"{cells[i]}" is not one of {listing(choices)}.')
    rows.require(np.not_equal(cells, cells[0]), name, lambda _: f'give "{cells[0]}" in every row, as in the first.')
    return cells[0]


def recruitment_fields(rows: Rows, rdd: str) -> dict[str, str | np.ndarray]:
    require_choice("rdd", rdd, RDD)
    r_max = rows.given("R_max") if "r_max" in RDD[rdd] else np.full(len(rows), np.inf)
    rows.filled += ["R_max = infinite"] * bool(np.isnan(r_max).any())
    r_max = rows.numbers("R_max", POSITIVE, given=np.minimum(np.nan_to_num(r_max, nan=np.inf), NO_LIMIT))
    for other, names in RDD.items():
        if other != rdd and (idle := [x for x in names if x != "r_max" and np.isfinite(rows.given(x)).any()]):
            rows.remarks.append(f"{listing(idle)} would act only with rdd={other!r}, and recruitment is {rdd!r}.")
    used = {name: rows.numbers(name, NONNEGATIVE) for name in RDD[rdd] if name != "r_max"}
    return {"rdd": rdd, "r_max": r_max} | used


def kernels_of(rows: Rows, kinds: list[str] | None = None) -> Kernels | None:
    """None if every one is the plain lognormal."""
    kinds = kinds or (rows.words("pred_kernel_type", "lognormal") if rows.column("pred_kernel_type") else ["lognormal"])
    unknown = ~np.isin(kinds, list(COLUMNS))
    rows.require(unknown, "pred_kernel_type", lambda i: f'"{kinds[i]}" is not one of {listing(COLUMNS)}.')
    fields = {}
    for kind in sorted(set(kinds)):
        has = np.equal(kinds, kind)
        if kind == "gaussian_mixture":
            fields |= _mixtures(rows, has)
        else:
            domain = NONNEGATIVE if kind == "box" else REAL
            fields |= {x: rows.numbers(x, domain, given=np.where(has, rows.given(x), 1.0)) for x in COLUMNS[kind]}
    if "box" in kinds:
        empty = np.equal(kinds, "box") & (fields["ppmr_min"] >= fields["ppmr_max"])
        rows.require(empty, "ppmr_min", lambda _: "it must be below ppmr_max.")
    return None if set(kinds) == {"lognormal"} else Kernels(tuple(kinds), **fields)


def _mixtures(rows: Rows, has: np.ndarray) -> dict[str, np.ndarray]:
    """A cell holds a number for each component. A species with fewer than another has more of no weight."""

    def vector(name: str, row: int) -> np.ndarray:
        column = rows.column(name)
        cell = rows.table.cells(column)[row] if column else ""
        words = [word for word in re.split(r"c?\(|[\s;|)\[\]]+|,(?=\s)|,(?=\d*\.)", cell) if word]
        try:
            values = np.array([word.replace(",", ".") for word in words], float)
        except ValueError:
            values = np.zeros(0)
        domain = {"kernel_p": NONNEGATIVE, "kernel_mean": REAL, "kernel_sd": POSITIVE}[name]
        if not (values.size and domain.contains(values).all() and (name != "kernel_p" or values.any())):
            raise rows.fault(row, name, f'"{cell}" must hold {domain.wording} for each component, between spaces.')
        return values

    names = COLUMNS["gaussian_mixture"]
    vectors = [[vector(name, row) if has[row] else np.ones(1) for name in names] for row in range(len(rows))]
    uneven = np.array([len({len(x) for x in row}) > 1 for row in vectors])
    rows.require(uneven, "kernel_p", lambda _: f"{listing(names)} must hold equally many numbers.")
    most = max(len(row[0]) for row in vectors)
    return {
        name: np.array([np.pad(row[i], (0, most - len(row[i])), constant_values=min(i, 1)) for row in vectors])
        for i, name in enumerate(names)
    }


def _resource(pool: Rows, species: Rows) -> dict[str, Numeric]:
    columns = {
        "kappa": ("kappa", POSITIVE, 1e11),
        "resource_exponent": ("lambda", REAL, 2.05),
        "r_pp": ("r_pp", POSITIVE, 10.0),
        "resource_n": ("n", REAL, 2 / 3),
        "w_pp_cutoff": ("w_pp_cutoff", POSITIVE, 10.0),
    }
    fields = {field: pool.numbers(*column)[0] for field, column in columns.items()}
    if (np.abs(np.nan_to_num(species.given("n") - fields["resource_n"])) > 1e-3).any():
        species.remarks.append(
            f"As in mizer, the column n does not reach the resource or the default z0, which use "
            f"n = {fields['resource_n']:.4g}. For the older rule, give the same n in the resource's table, "
            "or n - 1 in a column z0exp."
        )
    return fields


def _either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(first), second, first)


def _mass(rows: Rows, name: str) -> np.ndarray:
    """A size in grams, from its own column or from the length's."""
    mass, length = rows.given(f"w_{name}"), rows.given(f"l_{name}")
    if np.isnan(length).all():
        return mass
    a, b = (rows.given(column) for column in "ab")
    usable = (a > 0) & (b > 0) & (length > 0)
    rows.require(
        np.isnan(mass) & ~np.isnan(length) & ~usable, f"l_{name}", lambda _: "a length needs a and b, all above 0."
    )
    from_length = np.where(usable, a * np.abs(length) ** np.abs(b), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        apart = np.flatnonzero(np.abs(np.log(from_length / mass)) > b * _LENGTH_AGREES)
    if len(apart):
        pairs = (f"row {rows.table.lines[i]} has {mass[i]:.4g} g against {from_length[i]:.4g} g" for i in apart)
        rows.remarks.append(f"w_{name} is used, but l_{name} disagrees with it: {listing(pairs)}.")
    return _either(mass, from_length)


def _sizes(rows: Rows) -> dict[str, np.ndarray]:
    """The biology follows w_inf, and w_max says how far the grid reaches."""
    asymptotic, largest, repro_max = (_mass(rows, name) for name in ("inf", "max", "repro_max"))
    w_inf = _either(asymptotic, _either(repro_max, largest))
    rows.require(np.isnan(w_inf), "w_max", lambda _: "there is no value, here or in w_inf. Give one.")
    for name, values in (("w_inf", asymptotic), ("w_repro_max", repro_max)):
        rows.numbers(name, POSITIVE, given=np.nan_to_num(values, nan=1.0, posinf=np.inf))
    w_max = rows.numbers("w_max", POSITIVE, 1.5 * w_inf, largest)
    if (w_inf != w_max).any():
        rows.remarks.append(
            "As in mizer from 3.1, the defaults follow w_inf, and w_max (1.5 w_inf if blank) only sets the grid. "
            "For the older rule, give the size in w_max alone."
        )
    w_mat = rows.numbers("w_mat", POSITIVE, w_inf / 4, _mass(rows, "mat"))
    sizes = {
        "w_min": rows.numbers("w_min", POSITIVE, 0.001, _mass(rows, "min")),
        "w_mat25": rows.numbers("w_mat25", POSITIVE, w_mat / 3**0.1, _mass(rows, "mat25")),
        "w_repro_max": rows.numbers("w_repro_max", POSITIVE, w_inf, repro_max),
        "w_mat": w_mat,
        "w_max": w_max,
        "w_inf": w_inf,
    }
    for low, high in (("w_mat", "w_max"), ("w_min", "w_mat"), ("w_mat25", "w_mat"), ("w_mat", "w_repro_max")):
        rows.require(
            sizes[low] >= sizes[high],
            low,
            lambda i, low=low, high=high: f"{sizes[low][i]:g} g must be below {high}, which is {sizes[high][i]:g} g.",
        )
    if (beyond := sizes["w_repro_max"] > w_max).any():
        names = listing(np.array(rows.words("species"))[beyond])
        rows.remarks.append(f"{names} can grow past w_max, since w_repro_max lies above it.")
    return sizes


def _physiology(rows: Rows, known: Keywords, log_ratios: np.ndarray, step: float) -> dict[str, np.ndarray]:
    plain = {
        "n": (REAL, known["resource_n"]),
        "p": (REAL, 0.7),
        "alpha": (SHARE, 0.6),
        "beta": (POSITIVE, 30.0),
        "sigma": (POSITIVE, 2.0),
    }
    plain |= {"k": (NONNEGATIVE, 0.0), "m": (REAL, 1.0), "erepro": (NONNEGATIVE, 1.0)}
    found: Keywords = {name: rows.numbers(name, *how) for name, how in plain.items()}
    if known["kernels"] is not None:  # Only the plain lognormal has defaults.
        for name in ("beta", "sigma"):
            blank = np.equal(known["kernels"].kinds, "truncated_lognormal") & np.isnan(rows.given(name))
            rows.require(blank, name, lambda _: "a truncated_lognormal kernel needs a value. Give one.")
    n, alpha, w_mat, exponent = found["n"], found["alpha"], known["w_mat"], known["resource_exponent"]
    found["q"] = rows.numbers("q", REAL, exponent - 2 + n)
    found["z0"] = rows.numbers(
        "z0",
        NONNEGATIVE,
        _either(rows.given("z0pre"), np.array(0.6))
        * known["w_inf"] ** _either(rows.given("z0exp"), known["resource_n"] - 1),
    )
    if np.nan_to_num(rows.given("z_ext")).any():
        found |= {"z_ext": rows.numbers("z_ext", NONNEGATIVE, 0.0), "d": rows.numbers("d", REAL, n - 1)}
    if np.nan_to_num(rows.given("E_ext")).any():
        found["e_ext"] = rows.numbers("E_ext", NONNEGATIVE, 0.0)
    found["interaction_resource"] = rows.numbers(
        "interaction_resource", NONNEGATIVE, 1.0, rows.given("interaction_resource", "interaction_p")
    )
    needed = {name: np.isnan(rows.given(name)).any() for name in ("h", "ks", "gamma")}
    f0 = rows.numbers("f0", SHARE, 0.6) if needed["h"] or needed["gamma"] else rows.given("f0")
    fc = rows.numbers("fc", SHARE, 0.2) if needed["h"] or needed["ks"] else rows.given("fc")
    with np.errstate(invalid="ignore", divide="ignore"):
        grown = (w_mat / known["w_inf"]) ** (1 / _either(rows.given("b"), np.array(3.0)))
        age = _either(rows.given("age_mat"), -np.log(1 - grown) / rows.given("k_vb") + np.nan_to_num(rows.given("t0")))
        from_age = (w_mat ** (1 - n) - known["w_min"] ** (1 - n)) / (age * (1 - n) * alpha * (f0 - fc))
        found["h"] = h = rows.numbers("h", POSITIVE, np.where(np.isnan(age), 30.0, from_age))
        found["ks"] = rows.numbers("ks", NONNEGATIVE, fc * alpha * h * w_mat ** (n - found["p"]))
        liking = np.asarray(preference(jnp.asarray(log_ratios), found["beta"], found["sigma"], known["kernels"]))
        food = known["kappa"] * step * liking @ np.exp((exponent - 2) * log_ratios)
        found["gamma"] = rows.numbers("gamma", POSITIVE, h * f0 / (1 - f0) / food)
    return found


def _interaction(rows: Rows, names: list[str]) -> np.ndarray:
    table = rows.table
    unnamed = position(table.header[0], names) >= 0
    headings = [column for column in table.header[0 if unnamed else 1 :] if column]
    if unnamed and len(rows) != len(headings):
        raise InputError(
            f"{table.source} has no names on its {len(rows)} rows, and {len(headings)} columns. "
            "Make its first column the predators' names."
        )
    predators = rows.positions(table.header[0], names, headings if unnamed else [row[0] for row in table.rows])
    rows.distinct(table.header[0], [names[i] for i in predators])
    rows.remarks += [f"{table.source} has no row names, so its rows are in the order of its columns."] * unnamed
    columns = {position(column, names): column for column in headings}
    if -1 in columns:
        raise InputError(
            f'{table.source}, header, column "{columns[-1]}": it is not among the species: {listing(names)}.'
        )
    for i, name in enumerate(names):
        if i not in predators or i not in columns:
            raise InputError(f'{table.source} has no {"column" if i in predators else "row"} for "{name}". Add one.')
    return np.stack([rows.numbers(columns[i], NONNEGATIVE) for i in range(len(names))], 1)[np.argsort(predators)]


def efforts(by_gear: TableSource, names: tuple[str, ...]) -> np.ndarray:
    rows = Rows(by_gear, "effort")
    times = [x for x in rows.table.header if x.lower() in _TIME_COLUMNS and x not in names]
    columns = {}
    for column in (x for x in rows.table.header if x not in times):
        require_choice("A column of effort", gear := [*names, column][position(column, names)], (*names, "year"))
        columns[gear] = column
    years = rows.given(times[-1]) if times else np.arange(len(rows))
    order = np.argsort(years)
    if not np.all(np.diff(years[order]) == 1):
        raise InputError(f"{rows.table.source} must have a row for every year, once.")
    table = np.stack([rows.numbers(columns.get(name, name), NONNEGATIVE) for name in names], 1)[order]
    cells = by_gear.values() if isinstance(by_gear, Mapping) else None
    single = (
        getattr(by_gear, "ndim", 2) == 1
        if cells is None
        else not any(np.ndim(x) or isinstance(x, Mapping) for x in cells)
    )
    return table[0] if single else table


def trait_table(
    count: int, smallest: float, largest: float, recruitment: float, options: Keywords
) -> tuple[dict[str, np.ndarray], Keywords]:
    """The species table, and the options that are left for `from_tables`."""
    require_count("count", count, 2)
    w_max = np.geomspace(require_number("smallest", smallest), require_number("largest", largest, low=smallest), count)
    # Recruits fall with size as they must for the species to add up to a power law.
    r_max = require_number("recruitment", recruitment) * 3e12 * math.log(w_max[1] / w_max[0]) * w_max**-1.05
    columns = {"species": [f"Species {i + 1}" for i in range(count)], "w_max": w_max, "R_max": r_max}
    columns |= {"h": 40.0, "beta": 100.0, "sigma": 1.3, "erepro": 0.1, "gear": "Gear"}
    rest = {
        name: options.pop(name) for name in (*_OPTIONS, "scheme", "resource", "interaction", "gears") if name in options
    }
    if np.ndim(n := options.get("n", [])) == 0 and isinstance(pool := rest.get("resource"), Mapping | None):
        rest["resource"] = {"n": n, **(pool or {})}  # In a trait-based model, one exponent serves the resource too.
    return {name: np.broadcast_to(value, count) for name, value in aligned(columns | options).items()}, rest
