"""A TOML file of stocks and fisheries, as a grid to sweep. It is data: it can name only jaxfish's own models."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish.batch.members import Scenarios
from jaxfish.core.errors import InputError, listing, require_choice, require_count, require_number
from jaxfish.core.limits import require_size
from jaxfish.core.model import parameters, replace
from jaxfish.core.plain import Document, Json, Keywords
from jaxfish.core.selectivity import Gillnet, KnifeEdge, Logistic
from jaxfish.fisheries.balanced import Balanced
from jaxfish.fisheries.constant import ConstantCatch, ConstantEffort, ConstantF
from jaxfish.fisheries.fishers import Fishers
from jaxfish.fisheries.open_access import OpenAccess
from jaxfish.fisheries.series import CatchSeries, EffortSeries, FSeries
from jaxfish.io.settings_file import read_toml
from jaxfish.solve.equilibrium import equilibrium
from jaxfish.solve.simulate import simulate
from jaxfish.stocks.age_structured import AgeStructured
from jaxfish.stocks.community import Community
from jaxfish.stocks.food_chain import FoodChain
from jaxfish.stocks.seasonal import SeasonalStock
from jaxfish.stocks.size.recruitment import BevertonHolt, Ricker
from jaxfish.stocks.size_spectrum import SizeSpectrum
from jaxfish.stocks.size_structured import SizeStructured
from jaxfish.stocks.surplus_production import SurplusProduction
from jaxfish.strategy.evaluate import evaluate
from jaxfish.strategy.rules import Capped, FollowIndex, HockeyStick

VERSION = 1
_RANGE = ("from", "to", "count", "log")
_ONE_ARRAY = "For one array, write {value = [...]}."
_MODELS = (
    *(SurplusProduction, SeasonalStock, FoodChain, SizeStructured, SizeSpectrum, Community, AgeStructured),
    *(ConstantF, ConstantCatch, ConstantEffort, FSeries, CatchSeries, EffortSeries),
    *(Balanced, OpenAccess, Fishers, HockeyStick, FollowIndex, Capped),
    *(KnifeEdge, Logistic, Gillnet, BevertonHolt, Ricker),
)
_KINDS: dict[Any, Any] = {model.__name__: model for model in _MODELS}
_TABLES = ("species", "interaction", "gears", "resource")
_LOOP = (
    "replicates",
    "process_error",
    "autocorrelation",
    "observation_error",
    "implementation_error",
    "lag",
    "risk_limit",
)
_OPTIONS = {"equilibrium": (), "simulate": ("years", "initial"), "evaluate": ("years", "initial", *_LOOP)}


def _plain(name: str, given: Json) -> Any:
    """A number, a word, or nested lists of them. Python would take true for 1, and NumPy a table for no number."""
    if isinstance(given, list):
        return [_plain(name, item) for item in given]
    if type(given) not in (int, float, str) or (isinstance(given, int) and abs(given) >= 2**63):
        found = f"a table of {listing(given)}" if isinstance(given, dict) else repr(given)
        raise InputError(f"{name} holds {found}. Give a word, or a number (below 2^63 if it is whole).")
    return given


def _range(name: str, given: Document) -> np.ndarray:
    for key in given:
        require_choice(f"A key of {name}", key, _RANGE)
    if lacking := [key for key in _RANGE[:3] if key not in given]:
        raise InputError(f"{name} is a range with no {listing(lacking)}. Write {{from = 0, to = 1, count = 11}}.")
    if not isinstance(log := given.get("log", False), bool):
        raise InputError(f"{name}.log is {log!r}. Write true or false, without quotes.")
    require_count(f"{name}.count", given["count"])
    require_size("file axis", {f"{name}.count": given["count"]}, "Give that many or fewer.")
    ends = (
        require_number(f"{name}.{key}", _plain(f"{name}.{key}", given[key]), 0 if log else -math.inf)
        for key in _RANGE[:2]
    )
    with np.errstate(all="ignore"):  # The field's domain refuses what overflows.
        return (np.geomspace if log else np.linspace)(*ends, given["count"])  # pyright: ignore


def _field(name: str, given: Any, folder: Path, axes: dict[str, np.ndarray]) -> Any:
    """A field's value. For an axis it is one of the values, and the axis is added to `axes`."""
    if isinstance(given, list):
        if not given or not all(type(x) in (int, float) for x in given):
            raise InputError(f"{name} is {given!r}. A list is an axis, and must hold numbers. {_ONE_ARRAY}")
        axes[name] = np.array(_plain(name, given), float)
    elif not isinstance(given, dict):
        return _plain(name, given)
    elif "kind" in given:
        return model_of(name, given, folder, axes)
    elif "value" in given:
        for key in given:
            require_choice(f"A key of {name}", key, ["value"])
        # A community's tables may be written out, column by column.
        return given["value"] if name.endswith(_TABLES) else _plain(name, given["value"])
    elif given.keys() & _RANGE:
        axes[name] = _range(name, given)
    else:
        raise InputError(
            f"{name} is a table of {listing(given) or 'nothing'}, with no kind. Add one for a model, such as "
            'kind = "KnifeEdge". A range has from, to and count, and one array is {value = [...]}.'
        )
    return axes[name].max() if name.endswith((".count", ".trigger")) else axes[name].min()


def model_of(name: str, table: Any, folder: Path, axes: dict[str, np.ndarray]) -> Any:
    """A model with one value of each axis. The axes are added to `axes` by dotted name."""
    if not isinstance(table, dict):
        found = "There is no" if table is None else f"{name} is {table!r}, and not one"
        example = "SurplusProduction" if name == "stock" else "ConstantF"
        raise InputError(f'{found} [{name}] table. Write one, with a line such as kind = "{example}".')
    require_choice(f"{name}.kind", kind := table.get("kind"), _KINDS)
    build, fields = _KINDS[kind], {}
    declared = {field.name: field for field in dataclasses.fields(build) if not field.name.startswith("_")}
    known = (*_TABLES, "scheme", "bins", "min_w_pp") if kind == "Community" else declared
    for key, given in table.items():
        require_choice(f"A key of [{name}]", key, ["kind", *known])
        if isinstance(given, bool) and key in declared and isinstance(declared[key].default, bool):
            fields[key] = given
        elif key != "kind":
            value = _field(f"{name}.{key}", given, folder, axes)
            fields[key] = folder / str(value) if key in _TABLES and not isinstance(given, dict) else value
        if isinstance(given, str) and key in declared and isinstance(declared[key].default, float):
            fields[key] = require_number(f"{name}.{key}", given, -math.inf)  # A number in quotes.
        if f"{name}.{key}" in axes and (key not in declared or "domain" not in declared[key].metadata):
            raise InputError(f"{name}.{key} cannot vary in one sweep. Give it one value.")
    try:
        return (build.from_tables if kind == "Community" else build)(**fields)
    except TypeError as error:
        raise InputError(f"[{name}] is not a whole {kind}: {error}.") from None
    except InputError as error:
        listed = any(isinstance(given, list) and declared[key].metadata["array"] for key, given in table.items())
        raise InputError(f"{error}{f' In this file a list is an axis. {_ONE_ARRAY}' * listed}") from None


def _outcome(verb: str, models: Document, options: Keywords, seed: int, member: Document) -> Document:
    stock, fishery = (
        replace(
            model,
            {name.removeprefix(f"{part}."): value for name, value in member.items() if name.startswith(f"{part}.")},
        )
        for part, model in ((part, models[part]) for part in ("stock", "fishery"))
    )
    key = jax.random.fold_in(jax.random.key(seed), member["run"]) if "run" in member else jax.random.key(seed)
    if verb == "evaluate":
        scored = evaluate(stock, fishery, key=key, **options)
        return {
            name: getattr(scored, name)
            for name in ("status", "mean_catch", "risk", "mean_risk", "ever_below", "catch_variability")
        }
    if verb == "equilibrium":
        result, now = equilibrium(stock, fishery), ...
        more = {"stable": result.stable}
    else:
        result, now = simulate(stock, fishery, key=key, save_every=1.0, **options), -1
        more = {"catch": result.catch[-1].sum()}
    return (
        {name: getattr(result, name)[now].sum() for name in ("biomass", "spawning_biomass", "yield_rate")}
        | more
        | result._named_totals()
        | {"status": result.status}
    )


def read_scenarios(path: Path) -> tuple[Callable[[PyTree], PyTree], Scenarios]:
    plan = read_toml(path, VERSION, "Write long axes as {from = 0, to = 1, count = 1000}")
    require_choice("verb", verb := plan.get("verb", "simulate"), _OPTIONS)
    for key in plan:
        require_choice(
            f"A key of {path.name}", key, ("version", "verb", "seed", "runs", "stock", "fishery", *_OPTIONS[verb])
        )
    if verb != "equilibrium":
        require_number("years", plan.get("years"))
    axes: dict[str, np.ndarray] = {}
    models = {part: model_of(part, plan.get(part), path.parent, axes) for part in ("stock", "fishery")}
    for name, values in axes.items():
        part, _, field = name.partition(".")
        if field not in (declared := parameters(models[part])):
            raise InputError(f"{name} cannot vary in one sweep. Those that can are {listing(declared, 40)}.")
        declared[field].domain.require(name, values)
    require_count("seed", seed := _plain("seed", plan.get("seed", 0)), 0)
    require_count("runs", runs := plan.get("runs", 1))
    too_many = f"{path.name} asks for too many runs. Give fewer."
    require_size("file axis", {"runs": runs}, too_many)
    require_size("file members", {name: len(values) for name, values in axes.items()} | {"runs": runs}, too_many)
    if verb == "simulate" and hasattr(models["fishery"], "in_motion"):
        models["fishery"] = models["fishery"].in_motion()
    options = {name: _plain(name, plan[name]) for name in _OPTIONS[verb] if name in plan}
    return eqx.Partial(_outcome, verb, models, options, seed), Scenarios(
        **axes, **{"run": np.arange(runs)} if runs > 1 or not axes else {}
    )
