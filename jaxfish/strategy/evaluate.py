"""Score a control rule in a closed loop."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxfish.core.arrays import Condition
from jaxfish.core.domains import NONNEGATIVE, SHARE
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.maths import all_nan_where
from jaxfish.core.model import in_domain
from jaxfish.core.placement import placed
from jaxfish.core.results import Outcome
from jaxfish.core.status import Status
from jaxfish.fisheries.prices import Cost, Price
from jaxfish.solve import coupling
from jaxfish.solve.forcing import ByYear
from jaxfish.solve.schemes import scheme_of
from jaxfish.strategy.assessed.rule import bare
from jaxfish.strategy.blocks import block_size, in_blocks
from jaxfish.strategy.chunks import Running, in_chunks
from jaxfish.strategy.closed_loop import Member, Plan, World, years_first
from jaxfish.strategy.evaluation import Evaluation
from jaxfish.strategy.evaluations import Evaluations
from jaxfish.strategy.paths import Ends, Paths, Window, statistics
from jaxfish.strategy.setup import AS_FITTED, Case, Loop, Options

if TYPE_CHECKING:
    from distributed import Client

_SHOWN = ("biomass", "spawning", "catch", "quota", "profit", "mixed")


def evaluate(
    stock: PyTree,
    rule: Plan | Mapping[str, Plan],
    *,
    years: int,
    key: PRNGKeyArray,
    replicates: int = 1000,
    initial: ArrayLike | Outcome | None = None,
    process_error: ArrayLike | None = None,
    autocorrelation: ArrayLike = 0.0,
    observation_error: ArrayLike = AS_FITTED,
    implementation_error: ArrayLike = 0.0,
    lag: int = 0,
    risk_limit: ArrayLike = 0.2,
    substeps: int = 8,
    forcing: ByYear | None = None,
    price: Price | ArrayLike | None = None,
    cost: Cost | ArrayLike | None = None,
    risk_unit: str = "unfished",
    risk_years: Window | None = None,
    periods: Mapping[str, Window] | None = None,
    unreported: ArrayLike = 0.0,
    catch_error: ArrayLike | None = None,
    creep: ArrayLike = 0.0,
    b: ArrayLike | None = None,
    client: "Client | None" = None,
    store: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Any:
    """Run a stock many times under a rule that sees only estimates of its biomass, and score the rule.

    Each year the rule sets a quota, which is taken evenly through the year as far as the stock allows. Each
    error is the log standard deviation of a yearly lognormal factor whose mean is 1.

    Args:
        stock: A stock. With a `Fit`, an `Assessment` or a list of stocks, each replicate has its own parameters.
            A mapping of names to such truths runs each. One may be a dict of a "stock" and keywords of its own.
        rule: A rule such as `HockeyStick`, `ConstantF` or `ConstantCatch`. A mapping of names to rules compares them.
            `rules.BySpecies`, `Quotas` and `ConstantEffort` fish through the stock's gears.
            `rules.Assessed` runs a real assessment each year.
        years: The length of each run.
        key: A `jax.random.key`. One key gives every rule the same random numbers.
        replicates: The number of runs.
        initial: The first state, as for `simulate`. By default a run starts where a fit's data end, or else unfished.
        process_error: The error that multiplies the fish at each year's end, after any `turn_year`. By default it is 0,
            or a state-space fit's estimate.
        autocorrelation: The correlation of the process error from one year to the next.
        observation_error: The error in the biomass that the rule sees. Under `rules.Assessed` it is on every new value
            of the data, with a median of 1, and by default each series has its fitted error.
        implementation_error: The error in the catch that the fleet tries to take.
        lag: The age in years of the biomass that the rule sees, or how many years late an assessment gets its data.
        risk_limit: The share of unfished spawning biomass below which a replicate counts toward the risk: one, or one
            for each species by name. A species that is not named then has no limit.
        substeps: Runge-Kutta steps a year. A year that they cannot follow is taken in adaptive steps. A size stock
            takes steps of its own `time_step`.
        forcing: As for `simulate`, and the same in every replicate. `risk_limit` is a share of the unfished stock as
            given, without the forcing. After a fit, rows that are labelled with years are read from where its data end.
        price: As for `optimize`, with `cost`, where the gears fish. The result then has a `mean_profit`.
        risk_unit: What `risk_limit` is in: a share of "unfished", a share of each replicate's "b_msy", or "biomass".
        risk_years: The first and the last year that count toward the risk, counted from 1. By default all do.
        periods: Ranges of years by name, for the result's `summary()`. By default 1 to 5, 6 to 10, the rest, and all.
        unreported: What the fleet takes on top of the catch that it reports, as a share of that catch.
        catch_error: Under `rules.Assessed`, the error of the reported catch, in place of `observation_error`.
        creep: Under `rules.Assessed`, the share by which every index's catchability rises each year.
        b: Under `rules.Assessed`, the power of the biomass that the new index values follow. Below 1, they hold up.
        client: A `dask.distributed.Client` to run the replicates on.
        store: A folder for each finished chunk of replicates. Running again does only what is missing.
        progress: Whether chunks show a progress bar. By default they do on a terminal only.

    Returns an `Evaluation`, or a mapping of them with its own `to_frame()` and `plot()`. With several truths, its
    keys are pairs of a truth's name and a rule's.
    """
    given, running = locals(), Running(client, store, progress)
    options = Options(*(given[name] for name in Options._fields))
    require_key(key)
    truths = stock if isinstance(stock, Mapping) else {"": stock}
    rules = rule if isinstance(rule, Mapping) else {type(rule).__name__: rule}
    if not truths or not rules:
        raise InputError(f"{'rule' if truths else 'stock'} is an empty mapping. Give it one entry or more.")
    cases, scores = {name: _case(name, truth, rules, options) for name, truth in truths.items()}, {}
    for truth, case in cases.items():
        for name, loop in case.loops(key).items():
            own = running if len(cases) == len(rules) == 1 else running.within(f"loop-{len(scores)}")
            scores[(truth, name) if truths is stock else name] = score(_noted(loop, rules is rule and rules), key, own)
    return Evaluations(scores) if truths is stock or rules is rule else scores.popitem()[1]


def require_key(key: PRNGKeyArray) -> None:
    if key is None:
        raise InputError("key is None. Give one, such as key=jax.random.key(0).")
    coupling.checked_key(key)


def _case(name: str, truth: PyTree, rules: Mapping[str, Plan], options: Options) -> Case:
    own = dict(truth) if isinstance(truth, Mapping) else {"stock": truth}
    try:
        for keyword in own:
            require_choice("A key", keyword, ["stock", *Options._fields])
        if "stock" not in own:
            raise InputError('It has no "stock". Give one, as in {"stock": fit, "creep": 0.02}.')
        return Case.of(own.pop("stock"), rules, options._replace(**own))
    except InputError as error:
        raise (InputError(f'The truth "{name}": {error}') if name else error) from None


def _noted(loop: Loop, names: Mapping[str, Plan] | bool) -> Loop:
    species = loop.world.stock.names or ()
    if isinstance(names, bool) or len(species) < 2 or not set(names) <= set(species):
        return loop
    note = "Each of these rules was tried by itself on the whole stock. For one a species, use rules.BySpecies."
    return loop._replace(about=dataclasses.replace(loop.about, notes=(*loop.about.notes, note)))


def placed_for(world: World, *inputs: PyTree) -> contextlib.AbstractContextManager:
    # A batch of refits waits for its slowest search in every year, and so is far slower on a GPU than on the cores.
    width = 0 if world.panel.refits else scheme_of(world.stock).width(world.stock)
    return placed(world.replicates * width, world, *inputs)


def score(loop: Loop, key: PRNGKeyArray, running: Running) -> Evaluation:
    world, rule = loop.world, bare(loop.rule)
    with placed_for(world, rule, key):
        if running.wanted_for(world):
            each = eqx.Partial(World.replicate, world.shared(), rule)
            paths, ends = in_chunks(each, world, members_of(world, rule, key), running)
            scored = _scored(world, rule, years_first(paths), ends)
        else:
            scored = world.solved(lambda world: _attempt(world, rule, key))
    notes = *coupling.ungrouped(world.stock, "risk_limit applies"), *loop.about.notes
    return dataclasses.replace(scored, rule=loop.rule, _about=dataclasses.replace(loop.about, notes=notes))


def _attempt(world: World, rule: Plan, key: PRNGKeyArray) -> tuple[Evaluation, Condition]:
    if (size := block_size(world)) is None:
        return _score(world, rule, key)
    return _and_if_followed(_scored(world, rule, *in_blocks(world, rule, key, size)))


@eqx.filter_jit
def members_of(world: World, rule: Plan, key: PRNGKeyArray) -> Member:
    return world.members(world.draw_noise(key, rule))


@eqx.filter_jit
def _score(world: World, rule: Plan, key: PRNGKeyArray) -> tuple[Evaluation, Condition]:
    return _and_if_followed(_scored(world, rule, *world.run(rule, world.draw_noise(key, rule))))


def _and_if_followed(scored: Evaluation) -> tuple[Evaluation, Condition]:
    return scored, scored.status != "too_fast"


def _scored(world: World, rule: Plan, paths: Paths, ends: Ends) -> Evaluation:
    """The paths are added outside the compiled program, which would copy them."""
    shown, rest = {name: getattr(paths, name) for name in _SHOWN}, paths._replace(**dict.fromkeys(_SHOWN), lowest=None)
    return dataclasses.replace(_figures(world, rule, paths, ends), **shown, _rest=rest)


@eqx.filter_jit
def _figures(world: World, rule: Plan, paths: Paths, ends: Ends) -> Evaluation:
    numbers = [NONNEGATIVE.contains(x) for x in jax.tree.leaves((world.errors, world.initial))]
    numbers += [] if world.forcing is None else [world.forcing.valid(world.stock)]
    numbers += [(SHARE if world.risk_unit == "unfished" else NONNEGATIVE).contains(world.risk_limit)]
    numbers += [world.unreported > -1]
    numbers += [one.frame.monitoring.valid() for one in world.panel.procedures if one is not None]
    sound = jnp.array([jnp.all(x) for x in (*numbers, in_domain(world.stock, rule, *(world.market or ())))])
    figures, errors = statistics(paths, world.risk_limit, world.risk_years)
    # What is not finite in any year stays so to the last.
    finite = coupling.all_finite((figures, errors, jax.tree.map(lambda rows: rows[-1], paths._replace(readings=()))))
    status = Status.first(bad_input=~sound.all(), too_fast=~ends.followed.all(), not_finite=~finite)
    figures, errors = all_nan_where((figures, errors), ~status.ok)
    left_out: PyTree = dict.fromkeys((*_SHOWN, "_rest"))
    species = len(world.stock.names or ())
    return Evaluation(
        **figures,
        **left_out,
        errors=errors,
        risk_limit=jnp.asarray(world.risk_limit),
        rule=rule,  # pyright: ignore[reportArgumentType]
        _world=dataclasses.replace(world, adaptive=True),
        _ends=ends,
        _worst=None if paths.lowest is None else jnp.bincount(paths.lowest.ravel(), length=species).argmax(),
        status=status,
    )
