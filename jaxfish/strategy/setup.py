"""From the arguments of `evaluate` to closed loops that are ready to run."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxfish.advise.assessment import Assessment
from jaxfish.core.arrays import Numeric
from jaxfish.core.domains import NONNEGATIVE, Domain, single
from jaxfish.core.draws import central, generator, uncertain
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Stock, View
from jaxfish.core.limits import checked_count, require_size, require_stops
from jaxfish.core.results import Outcome
from jaxfish.core.series import Unstated
from jaxfish.fisheries.constant import ConstantEffort, ConstantF
from jaxfish.fisheries.prices import Cost, Price
from jaxfish.solve import coupling
from jaxfish.solve.forcing import ByYear, checked_forcing, first_year_after
from jaxfish.solve.schemes import compartments, scheme_of
from jaxfish.solve.simulate import resumed
from jaxfish.strategy.assessed import setup as assessed
from jaxfish.strategy.assessed.panel import Panel, by_quota
from jaxfish.strategy.assessed.procedure import CHANGE, DEPARTURES, Frame, Monitoring
from jaxfish.strategy.assessed.rule import Assessed, within
from jaxfish.strategy.closed_loop import DRAWS, ERRORS, Plan, World
from jaxfish.strategy.conditioning import conditioned
from jaxfish.strategy.msy import has_msy
from jaxfish.strategy.paths import Window
from jaxfish.strategy.periods import checked_limit, checked_periods, checked_window
from jaxfish.strategy.rules import by_gears, matched_rule

AS_FITTED = Unstated(0.0)
_CORRELATION = Domain("above -1 and below 1", -1.0, 1.0, closed=False)


class Options(NamedTuple):
    """The keywords of `evaluate` that shape its result."""

    years: int
    replicates: int
    initial: ArrayLike | Outcome | None
    process_error: ArrayLike | None
    autocorrelation: ArrayLike
    observation_error: ArrayLike
    implementation_error: ArrayLike
    lag: int
    risk_limit: ArrayLike
    substeps: int
    forcing: ByYear | None
    price: Price | ArrayLike | None
    cost: Cost | ArrayLike | None
    risk_unit: str
    risk_years: Window | None
    periods: Mapping[str, Window] | None
    unreported: ArrayLike
    catch_error: ArrayLike | None
    creep: ArrayLike
    b: ArrayLike | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class About:
    """What a result says of its loop, and no compiled program reads."""

    notes: tuple[str, ...] = ()
    periods: tuple[tuple[str, Window], ...] = ()
    first_year: int | None = None
    replays: tuple[assessed.Replay | None, ...] = ()


class Loop(NamedTuple):
    world: World
    rule: Plan
    about: About


class Case(NamedTuple):
    """One truth and its rules, checked as far as they can be before anything is fitted or drawn."""

    truth: PyTree
    rules: dict[str, Plan]
    options: Options
    world: World
    monitoring: Monitoring

    @classmethod
    def of(cls, truth: PyTree, rules: Mapping[str, Plan], options: Options) -> "Case":
        require_sizes(options.years, options.replicates, options.risk_years, options.periods, options.lag)
        years, replicates, lag = int(options.years), int(options.replicates), int(options.lag)
        if not (stock := coupling.checked_stock(central(truth))).has_steady_state:
            raise InputError(f"{type(stock).__name__} does not last from year to year. Use season or optimize.")
        process_error = 0.0 if options.process_error is None else options.process_error
        spreads = process_error, options.observation_error, options.implementation_error
        errors = {name: single(f"{name}_error", x, NONNEGATIVE) for name, x in zip(ERRORS, spreads, strict=True)}
        world = World(
            stock.specialized(),
            None,
            None,
            {name: spread for name, spread in errors.items() if _unless_zero(spread) is not None},
            _unless_zero(single("autocorrelation", options.autocorrelation, _CORRELATION)),
            checked_limit(stock, options.risk_limit, options.risk_unit),
            None,
            _market(stock, options.price, options.cost),
            single("unreported", options.unreported, CHANGE),
            years=years,
            replicates=replicates,
            lag=lag,
            substeps=checked_count("substeps", options.substeps),
            risk_unit=options.risk_unit,
            risk_years=options.risk_years and checked_window("risk_years", options.risk_years, years),
        )
        rules = {name: _checked(world, assessed.settled(rule, truth), truth) for name, rule in rules.items()}
        _require_room(world, truth is not stock or bool(within(rules)))
        return cls(truth, rules, options, world, _monitoring(options, bool(within(rules))))

    def loops(self, key: PRNGKeyArray) -> dict[str, Loop]:
        """They start from the same state in the same year, and so differ only in their rules."""
        truth, rules, options, world, monitoring = self
        with jax.ensure_compile_time_eval():  # A fit's draws are made on the host.
            key = jax.random.fold_in(key, DRAWS)
        stock, draws = uncertain(truth, world.replicates, key)
        draws, errors = jax.tree.map(lambda leaf: leaf[np.arange(world.replicates) % len(leaf)], draws), world.errors
        if options.process_error is None and draws is not None:
            errors = errors if draws.process_error is None else {"process": draws.process_error} | errors
            draws = draws if draws.random is None else draws._replace(stock=draws.random, random=None)
        firsts, after = self._first_assessments(), first_year_after(truth)
        start = max(
            (int(first.advice["year"]) for first in firsts.values()), default=None if after is None else int(after)
        )
        forcing = checked_forcing(stock, options.forcing, world.years, start)
        initial = resumed(stock, ConstantF(0.0), options.initial, forcing)[0]
        world = dataclasses.replace(world, draws=draws, errors=errors, initial=initial, forcing=forcing)
        about = About(periods=tuple(checked_periods(options.periods, world.years).items()), first_year=start)
        if not firsts or start is None:
            return {name: Loop(world, rule, about) for name, rule in rules.items()}
        name, one = next((name, within(rule)[0]) for name, rule in rules.items() if within(rule))
        fit, origin = assessed.state_space_fit(truth), assessed.origin_of(one)
        world, notes = conditioned(world, rules[name], firsts[id(one)], fit, origin)
        interim = assessed.interim_of(one, max(start - origin, 1))
        world = dataclasses.replace(world, lead=start - origin)
        notes += [f"Until the first advice, for {start}, the quota is {interim:.5g} a year."] * bool(world.lead)
        has_q = fit is not None and stock.log_growth() is not None
        drawn = fit._joint_draws(world.replicates, generator(key))[0] if fit and has_q else None
        given = assessed.Truth(truth, stock, drawn, world.replicates)
        frame = Frame(monitoring, world.years, 1, world.lag, world.lead, False)

        def loop(rule: Plan) -> Loop:
            each = by_quota(rule)
            if not any(each):
                first_quota = np.asarray(np.nan if by_gears(rule) or by_gears(rules[name]) else interim)
                return Loop(
                    dataclasses.replace(world, interim=first_quota),
                    rule,
                    dataclasses.replace(about, notes=tuple(notes)),
                )
            ready = [one and assessed.made_ready(one, firsts[id(one)], given, frame) for one in each]
            procedures, own, replays = zip(*(one or (None,) * 3 for one in ready), strict=True)
            quotas = np.array([np.nan if one is None else assessed.interim_of(one, max(world.lead, 1)) for one in each])
            said = (note for replay in replays if replay and replay.data for note in replay.data.notes())
            new = {"interim": quotas if by_gears(rule) else quotas[0, ...], "panel": Panel(procedures), "own": own}
            # A loop of refits is slow to compile, so it has every kind of error, even one that is zero.
            new["errors"] = dict.fromkeys(ERRORS * Panel(procedures).refits, np.zeros(())) | world.errors
            said = dataclasses.replace(about, notes=(*notes, *said), replays=replays)
            return Loop(dataclasses.replace(world, **new), rule, said)

        return {name: loop(rule) for name, rule in rules.items()}

    def _first_assessments(self) -> dict[int, Assessment]:
        """Of the real data, by the identity of each `Assessed`."""
        found: dict[int, Assessment] = {}
        for one in within(list(self.rules.values())):
            found[id(one)] = assessed.first_assessment(one, [self.truth, *found.values()])
        return found


def require_sizes(years: PyTree, replicates: PyTree, risk_years: PyTree, periods: PyTree, lag: PyTree) -> None:
    years, runs = checked_count("years", years), {"replicates": checked_count("replicates", replicates)}
    require_size("replicate years", runs | {"years": years})
    require_size("array values", runs | {"lag": checked_count("lag", lag, least=0)})
    checked_periods(periods, years)
    if risk_years is not None:
        checked_window("risk_years", risk_years, years)


def _market(stock: Stock, price: Price | ArrayLike | None, cost: Cost | ArrayLike | None) -> tuple[Price, Cost] | None:
    if price is None and cost is not None:
        raise InputError("cost needs a price, for each unit of biomass. Give both, or neither.")
    if price is None:
        return None
    return coupling.checked_market(stock, price, 0.0 if cost is None else cost, ConstantEffort(0.0))


def _monitoring(options: Options, is_assessed: bool) -> Monitoring:
    given = {name: x for name in DEPARTURES if (x := getattr(options, name)) is not None and x is not AS_FITTED}
    given = {name: single(name, value, DEPARTURES[name]) for name, value in given.items()}
    for name in given.keys() - {"observation_error"} if not is_assessed else ():
        if name != "creep" or _unless_zero(given[name]) is not None:
            raise InputError(f"{name} changes an assessment's data, but no rule is a rules.Assessed. Leave it out.")
    return Monitoring.of(given)


def _require_room(world: World, is_random: bool) -> None:
    stock: PyTree = world.stock
    size, steps = compartments(stock), {"substeps": world.substeps}
    if scheme_of(stock).is_costly:
        steps = {"1 / time_step": require_stops("time_step", stock.time_step, 1)}
    if is_random or world.is_random:  # Otherwise one run serves every replicate.
        size = {"replicates": world.replicates} | size
    require_size("compartments", size)
    require_size("updates", size | {"years": world.years} | steps)


def _unless_zero(number: Numeric) -> Numeric | None:
    """None for a plain 0, so that no random numbers are drawn for it."""
    return None if not isinstance(number, Tracer) and float(number) == 0 else number


def _checked(world: World, rule: Plan, truth: PyTree) -> Plan:
    rule, size = matched_rule(world.stock, rule), {"replicates": world.replicates, "years": world.years}
    if world.market is not None and not by_gears(rule):
        raise InputError(
            f"price and cost need the catch and the effort of each gear, which {type(rule).__name__} does not give. "
            "Put it in rules.BySpecies, or use Quotas or ConstantEffort."
        )
    if by_gears(rule):
        eqx.filter_eval_shape(View.mortality_from_effort, coupling.outline(world.stock)[0], rule.effort)  # pyright: ignore
        require_size("replicate years", size | {"species": coupling.outline(world.stock)[1].size})
        if world.risk_unit == "b_msy":
            raise InputError('Where the gears fish, there is no one Bmsy. Give risk_unit="unfished" or "biomass".')
    if each := within(rule):
        require_size("managed years", {"years": world.years}, "An assessment's cost grows with each. Give fewer.")
        require_size("assessments", size | {"assessed species": len(each)})
        _require_assessed(world, rule, each, truth)
    return rule


def _require_assessed(world: World, rule: Plan, each: list[Assessed], truth: PyTree) -> None:
    if len(each) > sum(map(bool, by_quota(rule))):
        raise InputError("One quota rests on several of rules.Assessed. Give each quota one.")
    for one in each:
        assessed.require_usable(one, truth, world.stock, world.lag)
        if one.shortcut and (by_gears(rule) or not has_msy(world.stock)):
            raise InputError(
                "The shortcut reads the true Bmsy and Fmsy, which a species that is fished with others does not have. "
                "Compare with a HockeyStick and an observation_error."
            )
    if len(origins := sorted({assessed.origin_of(one) for one in each})) > 1:
        raise InputError(
            f"The species' catches end in different years, {origins}. Cut them to the same one with years=."
        )
