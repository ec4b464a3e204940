"""The kernel of `optimize`: arrays in, and arrays and a status out."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Int, PyTree

from jaxfish.core.draws import Draws
from jaxfish.core.maths import nan_where
from jaxfish.core.progress import Report, in_parts, reporting
from jaxfish.core.results import Outcome
from jaxfish.core.status import Status
from jaxfish.core.tracing import choose, constant, is_traced, namespace
from jaxfish.fisheries.constant import ConstantEffort
from jaxfish.harvest.depletion import unfished_beside
from jaxfish.harvest.harvest import FLOORS, Harvest
from jaxfish.harvest.optimum import Constraint, Optimum
from jaxfish.numerics.constrained import Maximum, Search, along_line, by_gradient
from jaxfish.numerics.optimality import Active, Solution, priced, with_gradients
from jaxfish.numerics.trials import SLACK, Problem, Progress, Slopes, Vector, begun, in_part, margins_of
from jaxfish.solve import coupling
from jaxfish.solve.schemes import scheme_of


class Method(NamedTuple):
    costly: bool
    starts: int
    adam: bool


def best_harvest(harvest: Harvest, method: Method, progress: bool) -> Optimum:
    with reporting("optimize", progress and not is_traced(harvest)) as report:
        return _best_harvest(harvest, method, report)


def _best_harvest(harvest: Harvest, method: Method, report: Report) -> Optimum:
    """It is compiled in parts, so that the outcome shares its program with `equilibrium` or `simulate`."""
    harvest = dataclasses.replace(harvest, units=_units(constant(harvest)))
    fixed = dataclasses.replace(constant(harvest), unfished=_unfished(constant(harvest)) if harvest.floors else {})
    harvest = harvest if is_traced(harvest) else fixed
    first = None if is_traced(fixed) else _begun(fixed, method)
    found = _whole(fixed, method) if first is None or is_traced(first) else _watched(fixed, method, first, report)
    slopes = _slopes(fixed, found) if found.slopes is None else found.slopes
    solution, active = priced(found, fixed.limits, slopes, 1e-3 if method.adam else 1e-6)
    outcome = _outcome(fixed, found.x)
    stable = getattr(outcome, "stable", np.True_)
    best, x = _concluded(harvest, found, solution, active, outcome.status, stable)
    if is_traced(best):  # Again, now that the settings carry their gradient.
        outcome = _outcome(harvest, x)
    else:
        best = dataclasses.replace(best, constraints=jax.tree.map(lambda x: np.asarray(x)[()], best.constraints))
    return dataclasses.replace(best, **{"equilibrium" if harvest.horizon is None else "trajectory": outcome})


def _unfished(harvest: Harvest) -> dict[str, Array]:
    fishery, stock = harvest.parameters.model, harvest.stock
    steady = harvest.horizon is None and harvest.draws is None
    if not (steady and type(fishery) is ConstantEffort and scheme_of(stock).is_costly):
        return eqx.filter_jit(Harvest.unfished_amounts)(harvest)
    idle = unfished_beside(stock, fishery)
    return {name: stock.by_group(getattr(idle, FLOORS[name])) for name in harvest.floors}


def _units(harvest: Harvest) -> dict[str, Array]:
    """A constraint's size is its margin with no fishing or, failing that, with the fishery as given."""
    units, given = {}, harvest.parameters.values
    if harvest.constraints:
        units = _sizes(harvest.constraints, *(_outcome(harvest, x) for x in (harvest.of_gears * given, given)))
    return units if harvest.max_change is None else units | {"max_change": _for_unit_f(harvest)}


@eqx.filter_jit
def _sizes(constraints: dict[str, Callable[[Outcome], Array]], idle: Outcome, given: Outcome) -> dict[str, Array]:
    def size(function: Callable[[Outcome], Array]) -> Array:
        first, second = (jnp.nan_to_num(jnp.abs(jnp.asarray(function(x), float)), posinf=0.0) for x in (idle, given))
        return jnp.where(first > 1e-6 * second, first, jnp.where(second > 0, second, 1.0))

    return {name: size(function) for name, function in constraints.items()}


@eqx.filter_jit
def _for_unit_f(harvest: Harvest) -> Array:
    """The value in a series that gives an F of 1."""
    stock, series = harvest.stock, harvest.parameters.model
    fishery = series.holding(jnp.ones_like(series.values()[0]))
    f = coupling.demand(fishery, jnp.zeros(()), None, coupling.unfished_view(stock, stock.guess()))
    return 1 / jnp.where(f.max() > 0, f.min(where=f > f.max() / 1e3, initial=jnp.inf), 1.0)


def _outcome(harvest: Harvest, x: Vector) -> Outcome:
    state = None if harvest.draws is None else harvest.draws.state
    return harvest.outcome(x, Draws(harvest.stock, jax.tree.map(lambda x: namespace(x).median(x, 0), state)))


def _problem(harvest: Harvest, stability: bool = False) -> Problem:
    """With the quickest adjoint for first derivatives."""
    adjoint = diffrax.ForwardMode() if harvest.forward else diffrax.RecursiveCheckpointAdjoint()
    return constant(harvest.problem(adjoint, stability))


def _search(harvest: Harvest, method: Method, cut_short: Array | None = None) -> Search:
    given, sizes = jnp.asarray(harvest.parameters.values), [len(g.positions) for g in harvest.parameters.groups]
    if len(given) == 1:
        return along_line(_problem(harvest, stability=True), given, method.costly)
    held = harvest.of_gears & ~harvest.of_gears.all()
    return by_gradient(_problem(harvest), given, sizes, method.starts, method.adam, held, cut_short)


@eqx.filter_jit
def _whole(harvest: Harvest, method: Method) -> Maximum:
    return _search(harvest, method).run()


@eqx.filter_jit
def _begun(harvest: Harvest, method: Method) -> Progress:
    return begun(*_search(harvest, method, jnp.asarray(False))[:3])


@eqx.filter_jit
def _carried_on(harvest: Harvest, method: Method, now: Progress, runs: Int[np.ndarray, ""]) -> tuple[Progress, Maximum]:
    """For so many runs of the model. With 0, the row in hand is finished as it stands."""
    search = _search(harvest, method, jnp.equal(runs, 0))
    now = in_part(search.problem, search.stages, now, jnp.maximum(runs, 1))
    return now, choose(now.row == len(now.trials.x), search.concluded(*now[:2]), search.best_so_far(*now[:2]))


def _watched(harvest: Harvest, method: Method, first: Progress, report: Report) -> Maximum:
    """The same search as `_whole`, which the host can watch, and Ctrl-C can stop."""

    def standing(state: tuple[Progress, PyTree]) -> str | None:
        row, merit = jax.device_get((state[0].row, state[0].trials.merit))
        best = f"best {merit.max():.6g}" if merit.max() > -np.inf else "none feasible yet"
        return f"{state[0].runs} runs of the model, {best}" if row < len(merit) else None

    def carry_on(state: tuple[Progress, PyTree], runs: Int[np.ndarray, ""]) -> tuple[Progress, PyTree]:
        return _carried_on(harvest, method, state[0], runs)

    begun: tuple[Progress, PyTree] = first, None
    state, stopped = in_parts(carry_on, begun, standing, report)
    return (carry_on(state, np.asarray(0)) if stopped else state)[1]


def _slopes(harvest: Harvest, found: Maximum) -> Slopes:
    """They serve only to price constraints and bounds. With none in play, a plain call need not compile them."""
    if not is_traced(found) and not any(margin.size for margin in found.score.margins.values()):
        gaps = np.abs(np.asarray(found.x) - np.asarray(harvest.limits))
        if (gaps > 1e-3 * np.asarray(found.scale)).all():
            return np.zeros((1, len(found.x)))  # pyright: ignore[reportReturnType]
    return _linearized(harvest, found.x)


@eqx.filter_jit
def _linearized(harvest: Harvest, x: Vector) -> Slopes:
    return _problem(harvest).linearized(x)[1]


@eqx.filter_jit
def _concluded(
    harvest: Harvest, found: Maximum, solution: Solution, active: Active, outcome: Status, stable: ArrayLike
) -> tuple[Optimum, Vector]:
    """All but the outcome, of which this takes the status and the stability, and the free numbers."""
    verdict = Status.first(
        bad_input=~harvest.valid(),
        unstable=found.status.ok & outcome.ok & ~jnp.asarray(stable),
        collapsed=(found.status == "ok") & (outcome == "collapsed"),
    )
    status = Status(jnp.where(verdict == "ok", found.status.code, verdict.code))
    smooth, failed = status.ok & (status != "knife_edge"), ~status.ok
    x, value, margins, prices, bound_prices = with_gradients(harvest.problem(), solution, active, smooth)
    x = nan_where(x, status == "bad_input")

    def by_name(margins: Array, bounds: Vector, power: int) -> dict[str, PyTree[Array]]:
        """In the user's units, of which they hold this power."""
        fields = {f"bounds.{name}": part for name, part in harvest.parameters.by_field(bounds).items()}
        named = ravel_pytree(found.score.margins)[1](margins) if len(margins) else {}
        return {name: x * harvest.units.get(name, 1.0) ** power for name, x in named.items()} | fields

    gaps = by_name(margins, jnp.minimum(x - harvest.limits[0], harvest.limits[1] - x), 1)
    binds = by_name(1.0 * active.binds, active.sides, 0)
    costs = by_name(nan_where(prices, failed), nan_where(bound_prices, failed), -1)
    feasible = found.score.sound & (margins_of(found.score) >= -SLACK).all()
    best = Optimum(
        fishery=harvest.fishery(x),
        gear_settings=harvest.parameters.with_values(x)[1],
        value=nan_where(value + harvest.penalty(x), failed & ~((status == "interrupted") & feasible & stable)),
        constraints={k: Constraint(gap, (binds[k] != 0) & ~failed, costs[k]) for k, gap in gaps.items() if gap.size},
        _asked=harvest.floors,
        _notes=coupling.ungrouped(harvest.stock, "a floor applies") if harvest.floors else (),
        status=status,
    )
    return best, x
