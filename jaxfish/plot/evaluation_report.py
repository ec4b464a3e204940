"""The report of one or more closed loops."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxfish.advise.assess import assess
from jaxfish.advise.rule import ICES, fields_of
from jaxfish.core.errors import listing
from jaxfish.core.files import require_writable
from jaxfish.core.model import brief
from jaxfish.core.status import Status
from jaxfish.plot import rules
from jaxfish.plot.findings import Drawing, Findings, Table
from jaxfish.strategy.assessed.procedure import DEPARTURES
from jaxfish.strategy.assessed.rule import Assessed, within
from jaxfish.strategy.by_species import BySpecies
from jaxfish.strategy.closed_loop import Plan
from jaxfish.strategy.evaluation import Evaluation
from jaxfish.strategy.evaluations import Evaluations
from jaxfish.strategy.rules import Capped

_NAMES = {"truth": "Truth", "rule": "Rule"}
_BY_PERIOD = _NAMES | {
    "years": "Years",
    "mean_catch": "Catch",
    "catch_variability": "Variability",
    "risk": "Risk",
    "green": "Green",
    "years_closed": "Years closed",
}
_WHOLE_RUN = _NAMES | {
    "mean_catch": "Catch",
    "mean_catch_error": "±",
    "risk": "Risk",
    "risk_error": "±",
    "years_to_rebuild": "Years to rebuild",
    "failed": "Share of fits that failed",
}
_UNITS = {"unfished": "{} of the unfished spawning biomass", "b_msy": "{} of Bmsy", "biomass": "a biomass of {}"}


def _limit(one: Evaluation) -> str:
    return _UNITS[one._world.risk_unit].format(brief(one.risk_limit))


def _years(one: Evaluation, first: int, last: int) -> str:
    before = 0 if one.first_year is None else one.first_year - 1
    return f"{before + first} to {before + last}"


def _tables(scores: Evaluations) -> list[Table]:
    sound = Evaluations({name: one for name, one in scores.items() if one.ok})
    if not sound:
        return []
    summary = sound.summary()
    spans = zip(summary.index.droplevel(-1), summary["first"], summary["last"], strict=True)
    summary.insert(0, "years", [_years(sound[name], first, last) for name, first, last in spans])
    whole = sound.to_frame().assign(years_to_rebuild=summary["years_to_rebuild"].groupby(level=sound._levels).first())
    rounded: dict = dict.fromkeys(("risk", "risk_error", "green", "catch_variability", "years_closed", "failed"), 3)
    tables = [
        Table(
            "periods",
            "By period. Catch is a yearly mean, and variability its mean change from year to year over that. Risk is "
            "the highest yearly share of replicates below the limit. Green is the share of years with B at or above "
            "Bmsy and F at or below Fmsy.",
            summary.reset_index().round(rounded),
            _BY_PERIOD,
        ),
        Table(
            "whole_run",
            "The whole run, with Monte Carlo standard errors. The stock counts as rebuilt once half of the replicates "
            "have reached Bmsy, and a dash means never, or that there is no one Bmsy.",
            whole.drop(columns="status").reset_index().round(rounded),
            _WHOLE_RUN,
        ),
    ]
    if biases := rules.biases(sound):
        frame = pd.concat(biases, names=["loop"]).reset_index()
        tables.append(Table("bias", "Each year's estimates over their true values, less 1.", frame))
    return tables


def _verdict(scores: Evaluations) -> list[str]:
    sound, first = {name: one for name, one in scores.items() if one.ok}, next(iter(scores.values()))
    count, lost = sum(x.assessments for x in sound.values() if x._world.panel.refits), len(scores) - len(sound)
    said = [f"{lost} of {len(scores)} loops could not be run."] * bool(lost)
    if sound:
        risks = np.array([one.risk for one in sound.values()])
        span = f"is {risks[0]:.1%}" if np.ptp(risks) == 0 else f"runs from {risks.min():.1%} to {risks.max():.1%}"
        limits = " or ".join(dict.fromkeys(map(_limit, sound.values())))
        window = first._world.risk_years or (1, first._world.years)
        said.append(f"The risk of falling below {limits} in years {window[0]} to {window[1]} {span}.")
    failed = sum(round(float(one.failed) * one.assessments) for one in sound.values())
    return said + [f"{failed} of the {count} assessments failed. Their replicates stay in every figure."] * bool(count)


def _rule_in_words(rule: Plan) -> str:
    if isinstance(rule, Capped):
        return f"{_rule_in_words(rule.rule)}; the quota changes by {rule.max_change:.0%} at most"
    if isinstance(rule, BySpecies) and within(rule):
        each = (f"{name}: {_rule_in_words(one)}" for name, one in zip(rule.species or (), rule.rules, strict=True))
        return ". ".join([*each, f"The effort is {brief(rule.effort)} at most"])
    if not isinstance(rule, Assessed) or rule._given is None:
        return repr(rule)
    given, usual = dict(rule._given.settings), assess.__kwdefaults__ or {}
    method = given.pop("method")
    settings = ", ".join(f"{name}={x!r}" for name, x in given.items() if repr(x) != repr(usual[name]))
    changes = [f"{name}={x:g}" for name, x in fields_of(rule.rule).items() if x != getattr(ICES, name)]
    return (
        f"{'the shortcut for ' * rule.shortcut}the {method} assessment{f' ({settings})' * bool(settings)}, "
        f"every {'year' if rule.every == 1 else f'{rule.every} years'}, "
        f"and the ICES rule{f' with {listing(changes)}' * bool(changes)}"
    )


def _truth_in_words(one: Evaluation) -> str:
    world = one._world
    errors = {f"{name}_error": np.median(spread) for name, spread in world.errors.items()}
    errors |= {"autocorrelation": world.autocorrelation, "unreported": world.unreported, "lag": world.lag}
    for procedure in filter(None, world.panel.procedures):
        errors |= {name: x for name, x, stated in zip(DEPARTURES, *procedure.frame.monitoring, strict=True) if stated}
    parts = [f"{name} {float(value):.3g}" for name, value in errors.items() if value]
    parts += ["parameters drawn for each replicate"] * (world.draws is not None)
    parts += [f"forcing of {world.forcing.names}"] if world.forcing else []
    return "; ".join([repr(world.stock), *parts])


def findings(given: Mapping[str, Evaluation], settings: Mapping[str, str] | None = None) -> Findings:
    scores = Evaluations(given)
    first, codes = next(iter(scores.values())), scores.status.code
    about = {"Run": f"{first._world.replicates} replicates of {first._world.years} years"} | dict(settings or {})
    pairs = [(name if isinstance(name, tuple) else ("", name), one) for name, one in scores.items()]
    for (truth, _), one in pairs:  # Only a loop with an assessment knows of creep and the like.
        name = f"Truth {truth}".strip()
        about[name] = max(about.get(name, ""), _truth_in_words(one), key=len)
    about |= {f"Rule {rule}": _rule_in_words(one.rule) for (_, rule), one in pairs}
    troubles = (
        f"{rules.label(name)}: {warning}"
        for name, one in scores.items()
        for warning in one.warnings
        if warning not in one._notes
    )
    drawings = [
        Drawing("trade_off", "Catch against risk, and against its variability.", scores.plot),
        Drawing("trajectories", "The median, 90% of the replicates, and three of them.", scores.plot_trajectories),
        Drawing("bias", "The estimates beside the truth: the median, and 90% of the replicates.", scores.plot_bias),
    ]
    return Findings(
        "Management strategy evaluation",
        Status(codes.max()),
        _verdict(scores),
        {"replicates": first._world.replicates, "years": first._world.years},
        list(troubles),
        (tables := _tables(scores)),
        drawings[: len(tables)],
        about,
        list(dict.fromkeys(note for one in scores.values() for note in one._notes)),
    )


def write_evaluations(scores: Mapping[str, Evaluation], path: str | os.PathLike) -> None:
    require_writable(Path(path))
    findings(scores).report(Path(path))
