"""The part of a run file that `jaxfish evaluate` reads: the loop, the rules and the truths. It never runs code."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jaxtyping import PyTree

from jaxfish.advise.assessment import Assessment
from jaxfish.advise.comparison import Run
from jaxfish.advise.rule import ICES, checked_rule, fields_of
from jaxfish.core.domains import NONNEGATIVE, single
from jaxfish.core.errors import InputError, require_choice, require_count
from jaxfish.core.interfaces import Stock
from jaxfish.core.rules import Rule
from jaxfish.io import runs, scenarios
from jaxfish.io.settings_file import read_toml
from jaxfish.strategy.assessed.rule import Assessed
from jaxfish.strategy.assessed.setup import checks_for, last_catch_of, settled
from jaxfish.strategy.rules import Capped
from jaxfish.strategy.setup import Options, require_sizes

_USUAL = {"years": 20, "replicates": 100, "seed": 0}
_OF_THE_LOOP = ("years", "replicates", "risk_years", "periods")
_OF_A_TRUTH = [name for name in Options._fields if name not in (*_OF_THE_LOOP, "price", "cost")]
_OF_A_RULE = ("every", "fallback", "shortcut")


class _Procedure(NamedTuple):
    run: str
    changes: dict[str, PyTree]
    """To that run's advice rule."""
    keywords: dict[str, PyTree]
    max_change: float | None

    def rule(self, assessment: Assessment) -> Rule:
        advice = fields_of(checked_rule(assessment.settings.get("rule"))) | self.changes
        rule = Assessed(advice, data=assessment, **self.keywords)
        if self.max_change is None:
            return rule
        return Capped(rule, self.max_change, first=last_catch_of(settled(rule, assessment)))


class Strategies(NamedTuple):
    """A truth's "stock" is the name of a run, or else a model."""

    runs: dict[str, Run]
    """Those that are used."""
    files: list[Path]
    seed: int
    options: dict[str, PyTree]
    rules: dict[str, _Procedure]
    truths: dict[str, dict[str, PyTree]]

    def arguments(self, fitted: Mapping[str, Assessment]) -> tuple[dict[str, PyTree], dict[str, Rule]]:
        """The truths and the rules, for `evaluate`."""
        truths = {
            name: one | {"stock": fitted[one["stock"]]} if isinstance(one["stock"], str) else one
            for name, one in self.truths.items()
        }
        return truths, {name: one.rule(fitted[one.run]) for name, one in self.rules.items()}


def _table(where: str, given: PyTree) -> dict[str, PyTree]:
    if not isinstance(given, dict):
        raise InputError(f"{where} is {given!r}, but must be a table of settings.")
    return {str(key).replace("-", "_"): value for key, value in given.items()}


def _values(where: str, given: dict[str, PyTree], keys: list[str]) -> dict[str, PyTree]:
    for key, value in given.items():
        require_choice(f"A key of {where}", key, keys)
        if not runs.is_plain(value):
            raise InputError(f"{key} in {where} is {value!r}. Give a number, a word in quotes, or a list of them.")
    return given


def _procedure(where: str, table: PyTree, names: list[str]) -> _Procedure:
    given, fields = _table(where, table), list(fields_of(ICES))
    changes = _table(f"rule in {where}", given.pop("rule", {})) | {x: given.pop(x) for x in fields if x in given}
    require_choice(f"run in {where}", run := given.pop("run", "base"), names)
    own = {name: given.pop(name) for name in (*_OF_A_RULE, "max_change") if name in given}
    _values(where, {name: x for name, x in own.items() if name != "shortcut"}, [*own])
    for key in given:
        require_choice(f"A key of {where}", key, ["run", *fields, *_OF_A_RULE, "max_change", *runs.SETTINGS])
    most = float(single(f"max_change in {where}", own.pop("max_change"), NONNEGATIVE)) if "max_change" in own else None
    keywords = own | runs.checked_keys(where, given)
    try:
        Assessed(_values(where, changes, fields), **keywords)
    except InputError as error:
        raise InputError(f"In {where}: {error}") from None
    return _Procedure(run, changes, keywords, most)


def _truth(where: str, table: PyTree, names: list[str], folder: Path) -> dict[str, PyTree]:
    given = _table(where, table)
    if {"run", "stock"} <= given.keys():
        raise InputError(f"{where} has both a run and a stock. Keep one.")
    if "stock" in given:
        stock = scenarios.model_of("stock", given.pop("stock"), folder, axes := {})
        if axes or not isinstance(stock, Stock):
            raise InputError(f"stock in {where} must be one stock. Give each field one value, or {{value = [...]}}.")
    else:
        require_choice(f"run in {where}", stock := given.pop("run", "base"), names)
    return {"stock": stock} | _values(where, given, ["run", "stock", *_OF_A_TRUTH])


def read_strategies(path: str | os.PathLike, flags: Mapping[str, int]) -> Strategies:
    """Without rules, the base run's advice is tried with its shortcut. Without truths, each run is one."""
    (every, files), path = runs.read_runs(path), Path(path)
    plan, names, where = read_toml(path, runs.VERSION), list(every), f"[evaluate] of {path.name}"
    options = _values(where, _table(where, plan.get("evaluate", {})), ["seed", *_OF_THE_LOOP, *_OF_A_TRUTH])
    options = _USUAL | options | dict(flags)
    require_count("seed", seed := options.pop("seed"), least=0)
    if seed >= 2**63:
        raise InputError(f"seed is {seed}. Give a whole number below 2^63.")
    require_sizes(**{name: options.get(name) for name in _OF_THE_LOOP}, lag=options.get("lag", 0))
    for part in ("rules", "truths"):
        _table(f"[{part}] of {path.name}", plan.get(part, {}))
    listed = plan.get("rules") or {"Assessment": {}, "Shortcut": {"shortcut": True}}
    rules = {name: _procedure(f'the rule "{name}" of {path.name}', one, names) for name, one in listed.items()}
    listed = plan.get("truths") or {name: {"run": name} for name in names}
    truths = {name: _truth(f'the truth "{name}" of {path.name}', x, names, path.parent) for name, x in listed.items()}
    used = [one.run for one in rules.values()] + [x["stock"] for x in truths.values() if isinstance(x["stock"], str)]
    for name in used:
        if isinstance(error := every[name][0], InputError):
            raise InputError(f'The run "{name}" of {path.name}: {error}')
    quick = {name: (data, _without_checks(settings)) for name, (data, settings) in every.items() if name in used}
    return Strategies(quick, files, seed, options, rules, truths)


def _without_checks(settings: dict[str, PyTree]) -> dict[str, PyTree]:
    """A loop needs the fit alone."""
    return {name: x for name, x in settings.items() if name != "peels"} | checks_for(settings, "quick")
