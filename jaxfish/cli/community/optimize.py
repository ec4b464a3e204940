"""`jaxfish optimize`: a community's best steady harvest, beside the one that it has."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

import jaxfish as jf
from jaxfish.cli.community import model, output
from jaxfish.cli.community.app import ModelFlags, ResultFlags
from jaxfish.cli.community.by_name import ByName, as_typed, find, separated
from jaxfish.core.domains import NONNEGATIVE, SHARE
from jaxfish.core.errors import InputError, listing
from jaxfish.core.plain import Keywords
from jaxfish.core.results import Equilibrium
from jaxfish.harvest.depletion import unfished_totals
from jaxfish.harvest.harvest import FLOORS
from jaxfish.harvest.optimum import Optimum
from jaxfish.plot.findings import Drawing, Findings, Table
from jaxfish.stocks.community import Community

_DEPLETED = 0.1


class Goal(NamedTuple):
    objective: str | None
    starts: int | None
    price: list[str]
    cost: list[str]
    min_biomass: list[str]
    min_spawning: list[str]
    free: list[str]
    bounds: list[str]
    effort: list[str]


class _Market(NamedTuple):
    """For yield, every price is 1 and every cost 0."""

    objective: str
    price: Float[np.ndarray, " species"]
    cost: Float[np.ndarray, " gears"]

    def value(self, steady: Equilibrium) -> float:
        return float(self.price @ steady._by_species("yield_rate") - self.cost @ np.asarray(steady.effort))


def _market(stock: Community, goal: Goal) -> _Market:
    objective, species, gears = (
        goal.objective or ("profit" if goal.price else "yield"),
        stock.species,
        stock.gears.names,
    )
    if objective == "yield" and (goal.price or goal.cost):
        raise InputError(
            "--price and --cost count only for profit. Give --price without --objective yield, or neither."
        )
    if objective == "profit" and not goal.price:
        raise InputError(f'Profit needs --price, such as --price 1 --price "{species[-1]}=3".')
    price = ByName("--price", "species", species, np.full(len(species), np.nan if goal.price else 1.0)).read(goal.price)
    cost = ByName("--cost", "gear", gears, np.full(len(gears), np.nan if goal.cost else 0.0)).read(goal.cost)
    return _Market(objective, price.values, cost.values)


def _floors(stock: Community, goal: Goal) -> dict[str, Float[np.ndarray, " species"]]:
    given, none = {name: getattr(goal, name) for name in FLOORS}, np.zeros(len(stock.species))
    flags = {name: ByName(output.in_flags(name), "species", stock.species, none, SHARE) for name in given}
    return {name: flags[name].read(entries).values for name, entries in given.items() if entries}


def _labels(stock: Community, name: str, flag: str) -> list[str]:
    """Each single number that a name stands for."""
    gears, name = stock.gears.names, name.strip()
    if (at := find(name.removeprefix("effort[").removesuffix("]") if name.startswith("effort[") else name, gears)) >= 0:
        return [f"effort[{gears[at]}]"]
    if name == "effort":
        return [f"effort[{gear}]" for gear in gears]
    if not model.field_name(name).startswith("gears."):
        raise InputError(
            f'A name in {flag} is "{name}". Give effort, a setting of the gears such as mesh, or one of the gears: '
            f"{listing(gears, 40)}."
        )
    return list(model.part(stock, name, flag).labels)


def _bounds(stock: Community, entries: list[str], free: list[str]) -> dict[str, tuple[float | None, float | None]]:
    """A bound on fewer numbers wins over one on more."""
    found = []
    for entry in separated(entries):
        name, sign, text = entry.rpartition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in text.split(":"))
        except ValueError:
            raise InputError(
                f'--bounds is "{entry}". Write NAME=LOW:HIGH, such as effort=0:2. Either may be blank.'
            ) from None
        NONNEGATIVE.require(f"--bounds {entry}", [end for end in (low, high) if end not in (None, np.inf)])
        if high is not None and not (low or 0) < high:
            raise InputError(f'--bounds is "{entry}". Put the lower first. To hold a gear, leave it out of --free.')
        labels = [label for label in _labels(stock, name if sign else "effort", "--bounds") if label in free]
        if not labels:
            raise InputError(f'--bounds is "{entry}", but that is not free. Add it to --free.')
        if any(labels == others for others, _ in found):
            raise InputError(f"--bounds names {listing(labels)} twice. Keep one.")
        found.append((labels, (low, high)))
    return {label: pair for labels, pair in sorted(found, key=lambda one: -len(one[0])) for label in labels}


def _settings(steady: Equilibrium, fields: list[str]) -> dict[tuple[str, str], float]:
    """Each gear's effort, and every number in these fields of the gears."""
    stock: Community = steady.stock  # pyright: ignore[reportAssignmentType]
    found = {("effort", gear): float(x) for gear, x in zip(stock.gears.names, np.asarray(steady.effort), strict=True)}
    for field in fields:
        values = np.asarray(getattr(stock.gears, name := field.removeprefix("gears.")))
        found |= {
            (name, x): float(y) for x, y in zip(stock.element_names(field, values.shape) or (), values, strict=True)
        }
    return found


def _measures(steady: Equilibrium, full: dict[str, np.ndarray]) -> dict[str, Float[np.ndarray, " species"]]:
    amounts = {name: steady._by_species(name) for name in ("yield_rate", *full)}
    shares = {f"{name}_share": amounts[name] / np.where(x > 0, x, np.nan) for name, x in full.items()}
    return amounts | shares


def _tables(given: Equilibrium, best: Optimum, found: Equilibrium, free: list[str], kept: bool) -> list[Table]:
    """Unless the best point is `kept`, it is no plan, and is left blank."""
    fields = list(dict.fromkeys(label.partition("[")[0] for label in free if not label.startswith("effort[")))
    before, after, blank = _settings(given, fields), _settings(found, fields), 1.0 if kept else np.nan
    settings = pd.DataFrame(
        {
            "setting": field,
            "name": name,
            "free": model.field_name(f"{field}[{name}]") in free,
            "given": x,
            "best": blank * after[field, name],
        }
        for (field, name), x in before.items()
    )
    full, columns = unfished_totals(given), {"species": given.stock.names}
    for (name, old), new in zip(_measures(given, full).items(), _measures(found, full).values(), strict=True):
        columns |= {f"given_{name}": old, f"best_{name}": blank * new}
    species = pd.DataFrame(columns).assign(**{name: np.asarray(floor) for name, floor in best._asked.items()})
    words = {"yield_rate": "Yield", "biomass_share": "Biomass", "spawning_biomass_share": "Spawners"}
    headings = {"species": "Species"}
    for (name, word), floor in zip(words.items(), (None, *FLOORS), strict=True):
        headings |= {f"given_{name}": f"{word}, given", f"best_{name}": "best"} | ({floor: "floor"} if floor else {})
    limits = best.constraint_table().query("binds").drop(columns=["binds", "margin", "status"])
    prices = "What holds the best harvest back, and what it would gain for each unit by which that was eased."
    return [
        Table("settings", "The gears, as given and at their best.", settings, {x: x.capitalize() for x in settings}),
        Table(
            "species",
            "Each species' yield a year, and its biomass and spawners as shares of unfished.",
            species,
            headings,
        ),
        Table(
            "binding",
            prices,
            limits,
            {"constraint": "Limit", "element": "On", "shadow_price": "Shadow price"} if len(limits) else None,
        ),
    ]


def _long(tables: list[Table], totals: dict[str, tuple[float, float]]) -> pd.DataFrame:
    """All the numbers in one table."""
    rows = [(name, "", *pair) for name, pair in totals.items()]
    rows += tables[0].frame[["setting", "name", "given", "best"]].itertuples(index=False)
    species = tables[1].frame
    for name in (column.removeprefix("given_") for column in species if column.startswith("given_")):
        rows += [(name, *row) for row in species[["species", f"given_{name}", f"best_{name}"]].itertuples(index=False)]
    return pd.DataFrame(rows, columns=pd.Index(["quantity", "name", "given", "best"]))


def _below_floors(species: pd.DataFrame) -> str:
    shares = dict(zip(FLOORS, ("given_biomass_share", "given_spawning_biomass_share"), strict=True))
    below = [species[share] < species[floor] for floor, share in shares.items() if floor in species]
    return listing(species.species[np.any(below, 0)], 40) if below else ""


def _warnings(given: Equilibrium, species: pd.DataFrame) -> list[str]:
    low = listing(species.species[species.best_spawning_biomass_share < _DEPLETED * (1 - 1e-4)], 40)
    absent = listing(species.species[species.given_biomass_share.isna()], 40) if given.ok else ""
    warnings = {
        f"Under {_DEPLETED:.0%} of the unfished spawners are left of {low}. --min-spawning sets a floor.": low,
        f"These have no unfished biomass, so no floor protects them: {absent}.": absent,
        f"The given effort has no steady state to compare with ({given.status}).": not given.ok,
        "The steady state at the given effort is unstable, so the community would not stay there.": given.ok
        and not given.stable,
    }
    return [words for words, applies in warnings.items() if applies]


def optimize(path: Path, flags: ModelFlags, goal: Goal, results: ResultFlags) -> int:
    output.check(
        results,
        model.input_files(path, flags),
        [*goal.price, *goal.cost, *goal.min_biomass, *goal.min_spawning, *goal.effort],
    )
    loaded = model.load(path, flags)
    stock = model.changed(loaded.stock, flags.changes or [])
    fishery = jf.ConstantEffort(loaded.effort_flag(yearly=False).read(goal.effort).values)
    market, floors = _market(stock, goal), _floors(stock, goal)
    free = list(dict.fromkeys(label for name in goal.free or ["effort"] for label in _labels(stock, name, "--free")))
    money = {
        "price": dict(zip(stock.species, market.price, strict=True)),
        "cost": dict(zip(stock.gears.names, market.cost, strict=True)),
    }
    money = money if market.objective == "profit" else {}
    bounds = _bounds(stock, goal.bounds, free)
    options: Keywords = {"objective": market.objective, "bounds": bounds, "starts": goal.starts} | money | floors
    best = jf.optimize(stock, fishery, free=free, **options)
    given, found, kept = jf.equilibrium(stock, fishery), best.equilibrium, bool(np.isfinite(best.value))
    assert found is not None
    before, after = (one.stock.describe(one, results.large, results.smallest) for one in (given, found))  # pyright: ignore[reportAttributeAccessIssue]
    large = float(before.large_fish_indicator), float(after.large_fish_indicator) if kept else np.nan
    totals = {market.objective: (market.value(given), float(best.value)), "large_fish_indicator": large}
    tables, warnings = _tables(given, best, found, free, kept), list(map(output.in_flags, best.warnings))
    verdict = [
        f"The best steady {market.objective} is {best.value:.4g} a year, against {market.value(given):.4g} as given.",
        f"The large fish indicator is {large[1]:.1%}, against {large[0]:.1%}. It is {after.large_fish}.",
    ]
    if broken := _below_floors(tables[1].frame):
        verdict.insert(1, f"The given effort leaves less than the floor of {broken}, so it is not an option.")
    if not best.ok:
        lead = "The search did not finish, and this is its best point so far" if kept else "No best harvest was found"
        verdict, warnings = [f"{lead} ({best.status}). {warnings[0]}", *verdict * kept], warnings[1:]
    asked = {name: as_typed(getattr(goal, name)) for name in ("effort", "price", "cost", *FLOORS, "free", "bounds")}
    settings = {name.replace("_", " ").capitalize(): words for name, words in asked.items() if words}
    drawings = [
        Drawing("best", "The best effort, and what it leaves and takes of each species.", best.plot),
        Drawing("ecosystem", "Sizes, feeding, growth and diets under the best harvest.", after.plot),
    ]
    findings = Findings(
        title=f"The best harvest of {path.name}",
        status=best.status,
        verdict=verdict,
        summary={"objective": market.objective, "value": float(best.value), "given_value": market.value(given)}
        | {"large_fish_indicator": large[1], "given_large_fish_indicator": large[0], "large_fish": after.large_fish},
        warnings=[*warnings, *_warnings(given, tables[1].frame)],
        tables=tables,
        drawings=drawings * kept,
        settings=model.model_settings(path, flags, stock) | settings,
        notes=[*["With no --cost, the profit is the revenue."] * bool(money and not goal.cost), *stock.notes],
    )
    return output.deliver(findings, results, _long(tables, totals))
