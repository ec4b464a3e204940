"""Search for the best harvest: a steady pattern, or a path in time."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxfish.core.domains import NONNEGATIVE, single
from jaxfish.core.draws import uncertain
from jaxfish.core.errors import InputError, listing, require_choice, require_number
from jaxfish.core.interfaces import Fishery, Start, Stock
from jaxfish.core.labels import Given
from jaxfish.core.limits import checked_count, require_size
from jaxfish.core.parameters import traced_or_number
from jaxfish.core.placement import placed
from jaxfish.core.plain import Keywords
from jaxfish.core.results import Outcome
from jaxfish.core.tracing import is_traced
from jaxfish.fisheries.prices import Cost, Price
from jaxfish.fisheries.series import Series
from jaxfish.harvest.bounds import limits_of, parameters_of
from jaxfish.harvest.harvest import FLOORS, Harvest, Horizon
from jaxfish.harvest.objectives import objective_function, save_step
from jaxfish.harvest.optimum import Optimum
from jaxfish.harvest.search import Method, best_harvest
from jaxfish.solve import coupling
from jaxfish.solve.forcing import ByYear, checked_forcing, first_year_after
from jaxfish.solve.renewal import is_decoupled
from jaxfish.solve.schemes import compartments, scheme_of

T = TypeVar("T", bound=ArrayLike)
_MOST_FOR_SLSQP = 400
_MOST_FORWARD = 2000  # Free numbers times compartments.


def optimize(
    stock: Any,
    fishery: Fishery,
    *,
    free: str | Iterable[str],
    objective: str | Callable[[Any], Array] = "yield",
    bounds: Mapping[str, tuple[Given | None, Given | None]] | None = None,
    min_biomass: ArrayLike | None = None,
    min_spawning: ArrayLike | None = None,
    constraints: Mapping[str, Callable[[Any], Array]] | Callable[[Any], Array] | None = None,
    price: Price | ArrayLike | None = None,
    cost: Cost | ArrayLike | None = None,
    smoothness: float = 0.0,
    years: float | None = None,
    discount: float = 0.0,
    max_change: float | None = None,
    initial: ArrayLike | Outcome | None = None,
    draws: int = 200,
    max_risk: float = 0.05,
    key: PRNGKeyArray | None = None,
    starts: int | None = None,
    method: str = "auto",
    forcing: ByYear | None = None,
    progress: bool = True,
) -> Optimum:
    """Find the settings of a fishery that give the best stable equilibrium, or the best run.

    Args:
        stock: A stock. With a `Fit`, an `Assessment` or a list of stocks, the objective is the mean over draws.
        fishery: The fishery. A free field keeps its shape, so give an array to free each bin or each year. The
            size of the values hardly matters, because their multiples are scanned.
        free: Dotted names of the fishery's fields, of single elements as in "f[2]", or of whole sub-modules.
            The settings of a community's gears may be free too, as in "gears.mesh" or "gears.l50[Otter, Cod]".
        objective: "yield", "profit", or a function of an `Equilibrium` or a `Trajectory`, to maximize.
        bounds: (low, high) for any free field or element. Each may be None, or an array of the field's shape.
        min_biomass: The least share of unfished biomass, for each species or level. In a run, at its end.
        min_spawning: The least share of unfished spawning biomass, in the same way.
        constraints: Functions of the same result, by name, whose values must be 0 or more.
        price: A `Price`, or a number for each unit of biomass, for "profit".
        cost: A `Cost`, or a number for each unit of effort and year, for "profit".
        smoothness: The weight of a penalty on the sum of squared steps along each free array.
        years: Optimize a run of this length. A series with a value for each year sets it by default.
        discount: The continuous discount rate per year, in a run.
        max_change: The most by which a series may change in one step, as a share of its last value.
        initial: Where a run starts, as for `simulate`. By default, where a fit's data end.
        draws: The number of stocks to draw from a fit.
        max_risk: The share of the draws in which each constraint may fail.
        key: The random key for those draws, which have a fixed default, and for a random fishery or stock in a run.
        starts: How many points to climb from. By default 4, or 2 with more than 50 free numbers.
        method: "slsqp" for sequential quadratic programming, or "adam" from optax, which suits rough objectives.
            "auto" takes Adam above 400 free numbers.
        forcing: As for `simulate`, in a run. Floors are shares of the unfished stock as given, without the forcing.
        progress: Whether a search that takes over 3 seconds reports on standard error. Either way, Ctrl-C stops it
            and returns the best point so far, with the status "interrupted".

    It works under `jit`, `vmap` and `grad`. Gradients follow from the conditions that hold at the optimum, and are
    NaN where it has none: after a failure, or on a cliff or a kink.
    """
    checked_count("draws", draws)
    require_choice("method", method, ("auto", "slsqp", "adam"))
    coupling.checked_key(key)
    start = first_year_after(stock)
    stock, drawn = uncertain(stock, draws, jax.random.key(0) if key is None else key)
    stock, fishery = coupling.checked_pair(stock, fishery)
    if not isinstance(initial, Outcome | Start):
        initial = coupling.by_name(stock, "initial", initial)
    for_runs = {"discount": _unless_zero(discount), "max_change": max_change, "initial": initial, "forcing": forcing}
    horizon = _horizon(stock, fishery, years, start, key, for_runs)
    biomass = stock.biomass(stock.guess())
    parameters = parameters_of(stock, fishery if horizon is None else fishery.in_motion(), free, gears=True)
    count = len(parameters.labels)
    require_size("free numbers", {"The count of numbers in free": count})
    rate = horizon and single("discount", discount, NONNEGATIVE)
    floors = _floors(stock, min_biomass, min_spawning)
    # A costly steady state takes a linear solve for each free number in forward mode, or for each margin in reverse.
    margins = scheme_of(stock).is_costly * len(floors) * np.size(stock.by_group(biomass))
    harvest = Harvest(
        parameters=parameters,
        limits=limits_of(stock, parameters, bounds),
        stock=stock,
        draws=drawn,
        horizon=horizon,
        objective=objective_function((stock, fishery), objective, price, cost, rate),
        constraints=_constraints(constraints),
        forward=count <= margins if horizon is None else count * np.size(biomass) <= _MOST_FORWARD,
        **floors,
        smoothness=_unless_zero(single("smoothness", smoothness, NONNEGATIVE)),
        max_change=None if max_change is None else single("max_change", max_change, NONNEGATIVE),
        max_risk=traced_or_number("max_risk", max_risk, low=-1e-300, high=1),
    )
    starts = (4 if count <= 50 else 2) if starts is None else starts
    checked_count("starts", starts)
    adam = count > 1 and (method == "adam" or (method == "auto" and count > _MOST_FOR_SLSQP))
    costly = count == 1 and scheme_of(stock).is_costly and not is_decoupled(stock, fishery)
    members = 1 if drawn is None else len(jax.tree.leaves(drawn)[0])
    _require_room(stock, members, horizon, count, adam, starts)
    with placed(members * scheme_of(stock).width(stock), stock, fishery, key):
        return best_harvest(harvest, Method(costly, int(starts), adam), progress)


def _require_room(stock: Stock, draws: int, horizon: Horizon | None, count: int, adam: bool, starts: int) -> None:
    free, size = {"numbers in free": count}, {"draws": draws} | compartments(stock)
    require_size("saved values", size | ({} if horizon is None else {"years": horizon.years}))
    require_size("matrix entries", free | {"starts": starts})
    if not adam:
        require_size("matrix entries", {"The square of the numbers in free": count**2}, 'Use method="adam".')


def _unless_zero(number: T) -> T | None:
    return number if is_traced(number) or np.any(number) else None


def _horizon(
    stock: Stock,
    fishery: Fishery,
    years: float | None,
    start: float | None,
    key: PRNGKeyArray | None,
    for_runs: Keywords,
) -> Horizon | None:
    if years is None and isinstance(fishery, Series):
        if fishery.times is not None:
            raise InputError(f"This {type(fishery).__name__} has its own times. Give years: when the last period ends.")
        years = len(fishery.values())
    if for_runs["max_change"] is not None and not (isinstance(fishery, Series) and len(fishery.values()) > 1):
        raise InputError("max_change needs a series of two or more values, such as FSeries or CatchSeries.")
    if years is None:
        if given := [name for name, value in for_runs.items() if value is not None]:
            raise InputError(f"{listing(given)} can only act on a run through time. Give years.")
        return None
    require_size("optimized years", {"years": (years := require_number("years", years))})
    forcing = checked_forcing(stock, for_runs["forcing"], years, start)
    return Horizon(years, save_step(fishery, years, forcing is not None), for_runs["initial"], key, forcing)


def _floors(stock: Stock, *given: ArrayLike | None) -> Keywords:
    named = {name: floor for name, floor in zip(FLOORS, given, strict=True) if floor is not None}
    return {name: coupling.checked_floor(stock, name, floor) for name, floor in named.items()}


def _constraints(
    given: Mapping[str, Callable[[Outcome], Array]] | Callable[[Outcome], Array] | None,
) -> dict[str, Callable[[Outcome], Array]]:
    named = {"constraints": given} if callable(given) else given or {}
    if not isinstance(named, Mapping) or not all(map(callable, named.values())):
        raise InputError(f"constraints is {given!r}. Give a dict of functions, each 0 or more where it is met.")
    if taken := set(named) & {*FLOORS, "max_change", "settings"}:
        raise InputError(f"constraints names {listing(taken)}, which is taken. Choose another name.")
    return dict(named)
