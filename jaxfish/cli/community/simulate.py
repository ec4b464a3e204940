"""`jaxfish simulate`: a community through time."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

import jaxfish as jf
from jaxfish.cli.community import model, output
from jaxfish.cli.community.app import ModelFlags, ResultFlags
from jaxfish.cli.community.by_name import as_typed
from jaxfish.cli.community.plan import Plan, Scenario, plan_of
from jaxfish.core.errors import InputError, listing
from jaxfish.core.interfaces import Start
from jaxfish.core.results import Equilibrium, Trajectory
from jaxfish.core.status import Status
from jaxfish.plot.findings import Drawing, Findings, Table
from jaxfish.stocks.size.ecosystem import Ecosystem

_SAVES_UNDER_QUOTAS = 10  # In a year, since effort then changes within it.


def _start(loaded: model.Loaded, start: str, effort: Float[np.ndarray, "*years gears"]) -> Start | Equilibrium:
    """Of the model as it was given, so that a change to it shows in the run."""
    if start == "saved":
        if loaded.initial is None:
            raise InputError("--start saved needs a saved model, and tables hold no state. Choose steady or unfished.")
        return loaded.initial
    return jf.equilibrium(loaded.stock, jf.ConstantEffort(np.atleast_2d(effort)[0] * (start == "steady")))


def _table(name: str, caption: str, columns: Mapping[str, tuple[str, ArrayLike]]) -> Table:
    frame = pd.DataFrame({key: np.asarray(values) for key, (_, values) in columns.items()})
    return Table(name, caption, frame, {key: heading for key, (heading, _) in columns.items()})


def _yearly(run: Trajectory, ecosystem: Ecosystem, plan: Plan, saves: int) -> pd.DataFrame:
    frame, count = ecosystem.to_frame().drop(columns=["time", "status"]), len(ecosystem.species)
    frame = frame.iloc[np.arange(len(frame)) // count % saves == 0].reset_index(drop=True)
    frame.insert(0, "year", plan.first_year + np.arange(len(frame)) // count)
    frame["catch"] = np.diff(np.asarray(run.catch)[::saves].sum(-1), axis=0, append=np.nan).ravel()
    if plan.has_quotas:
        quota = np.atleast_2d(plan.quota).take(range(plan.years + 1), 0, mode="clip").ravel()
        frame["quota"] = np.where(np.isfinite(quota) & frame["catch"].notna(), quota, np.nan)
    return frame


def _species(yearly: pd.DataFrame, plan: Plan) -> Table:
    first, last = (yearly[yearly["year"] == year] for year in (plan.first_year, plan.first_year + plan.years))
    before, after = np.asarray(first["biomass"]), np.asarray(last["biomass"])

    def mean(name: str) -> np.ndarray:
        return np.asarray(yearly[name]).reshape(plan.years + 1, -1)[:-1].mean(0)

    columns = {
        "species": ("Species", first["species"]),
        "first_biomass": ("First biomass", before),
        "last_biomass": ("Last biomass", after),
        "last_over_first": ("Ratio", after / np.where(before > 0, before, np.nan)),
        "last_spawning_biomass": ("Last spawners", last["spawning_biomass"]),
        "last_yield_rate": ("Last yield rate", last["yield_rate"]),
        "mean_catch": ("Mean catch", mean("catch")),
    }
    quota = {"mean_quota": ("Mean quota", mean("quota"))} if plan.has_quotas else {}
    caption = f"Each species from year {plan.first_year} to {plan.first_year + plan.years}, and its catch a year."
    return _table("species", caption, columns | quota)


def _gears(run: Trajectory, ecosystem: Ecosystem, saves: int) -> Table:
    effort = np.asarray(run.effort)[:-1].reshape(-1, saves, len(ecosystem.gears)).mean(1)
    columns = {
        "gear": ("Gear", ecosystem.gears),
        "first_effort": ("First year", effort[0]),
        "last_effort": ("Last year", effort[-1]),
        "mean_effort": ("Mean", effort.mean(0)),
    }
    if run.choke is None:
        return _table("gears", "Each gear's effort.", columns)
    counts = [Counter(filter(None, names[:-1])).most_common() for names in run.choke.values()]
    chokes = [", ".join(f"{name} ({n / len(effort) / saves:.0%})" for name, n in some) for some in counts]
    caption = "Each gear's effort, and the species whose quota stops it, with the share of the time."
    return _table("gears", caption, columns | {"choke": ("Choked by", chokes)})


def _tables(run: Trajectory, ecosystem: Ecosystem, plan: Plan, saves: int) -> list[Table]:
    yearly, indicators = _yearly(run, ecosystem, plan, saves), ecosystem.indicators()
    indicators = indicators.assign(**{f"choke[{gear}]": names for gear, names in (run.choke or {}).items()})
    indicators = indicators.iloc[::saves].drop(columns=["time", "status"])
    indicators.insert(0, "year", plan.first_year + np.arange(plan.years + 1))
    return [
        _species(yearly, plan),
        _gears(run, ecosystem, saves),
        Table("yearly", "Each species at the start of every year, with its catch during that year.", yearly),
        Table("indicators", "The slope, the large fish indicator and each gear at the start of each year.", indicators),
    ]


def _verdict(ecosystem: Ecosystem, years: int) -> list[str]:
    biomass, yields, large = (
        np.asarray(x) for x in (ecosystem.biomass, ecosystem.yield_rate, ecosystem.large_fish_indicator)
    )
    return [
        f"In {years} year{'s' * (years != 1)}, the biomass goes from {biomass[0].sum():.4g} to "
        f"{biomass[-1].sum():.4g}, and the yield from {yields[0].sum():.4g} to {yields[-1].sum():.4g} a year. "
        "The first yield is already at this run's effort or quotas.",
        f"The large fish indicator goes from {large[0]:.1%} to {large[-1]:.1%}. It is {ecosystem.large_fish}.",
    ]


def _dwindled(ecosystem: Ecosystem) -> list[str]:
    first, last = np.asarray(ecosystem.biomass)[[0, -1]]
    absent, low = (listing(np.array(ecosystem.species)[x], 40) for x in (first == 0, last < 0.01 * first))
    found = {"These are absent from the start": absent, "These fall below 1% of their first biomass": low}
    return [f"{words}: {names}." for words, names in found.items() if names]


def simulate(path: Path, flags: ModelFlags, scenario: Scenario, results: ResultFlags) -> int:
    output.check(results, [*model.input_files(path, flags), *scenario.forcing], [*scenario.effort, *scenario.quota])
    loaded = model.load(path, flags)
    stock = model.changed(loaded.stock, flags.changes or [])
    plan = plan_of(loaded, stock, scenario)
    start = scenario.start or ("unfished" if loaded.initial is None else "saved")
    initial = _start(loaded, start, plan.effort)
    settings = model.model_settings(path, flags, stock) | {
        "Start": {"saved": "the saved state", "steady": "steady at the first effort", "unfished": "unfished"}[start],
        "Effort": as_typed(scenario.effort) or ("1 for every gear" if loaded.initial is None else "as saved"),
    }
    settings |= {"Forcing": f"{listing(plan.forcing)}, from {as_typed(scenario.forcing)}"} if plan.forcing else {}
    stop, saves = scenario.stop or "first", _SAVES_UNDER_QUOTAS if plan.has_quotas else 1
    settings |= {"Quotas": f"{as_typed(scenario.quota)}; a gear stops at its {stop}"} if plan.has_quotas else {}
    found = Findings(
        f"A run of {path.name}", Status.named("ok"), [], {}, plan.warnings, [], [], settings, list(stock.notes)
    )
    if isinstance(initial, Equilibrium) and not initial.ok:
        verdict = [f"No {start} state was found to start from ({initial.status}). Choose another --start."]
        return output.deliver(found._replace(status=initial.status, verdict=verdict), results)
    fishery = plan.fishery(stock.species, stop)
    state = initial if isinstance(initial, Start) else Start(initial.state)
    run = jf.simulate(stock, fishery, years=plan.years, initial=state, save_every=1 / saves, forcing=plan.forcing)
    ecosystem = stock.describe(run, results.large, results.smallest)
    tables = _tables(run, ecosystem, plan, saves)
    unstable = isinstance(initial, Equilibrium) and not initial.stable
    found = found._replace(
        status=run.status,
        verdict=_verdict(ecosystem, plan.years)
        if run.ok
        else [output.in_flags(f"The run failed ({run.status}). {run.status.message}")],
        summary={"years": plan.years, "first_year": plan.first_year, "large_fish": ecosystem.large_fish},
        warnings=[
            *_dwindled(ecosystem),
            *[f"The {start} start is unstable, so it may begin to cycle."] * unstable,
            *plan.warnings,
        ],
        tables=tables,
        drawings=[
            Drawing("run", f"Each species and gear, from the start of year {plan.first_year}.", run.plot),
            Drawing("ecosystem", "Sizes, feeding, growth and diets at the end, and the large fish.", ecosystem.plot),
        ],
    )
    return output.deliver(found, results, tables[2].frame)
