"""A stock under a fishery, through time."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxfish.core.domains import NONNEGATIVE
from jaxfish.core.errors import InputError, listing, require_number
from jaxfish.core.forcing import Forcing, Yearly
from jaxfish.core.interfaces import Fishery, Own, Start, State, Stock, turns_year
from jaxfish.core.labels import Given
from jaxfish.core.limits import checked_count, checked_years, require_size, require_stops
from jaxfish.core.maths import all_nan_where
from jaxfish.core.placement import placed
from jaxfish.core.results import Outcome, Trajectory
from jaxfish.core.status import Status
from jaxfish.core.tracing import is_traced
from jaxfish.solve import coupling
from jaxfish.solve.course import Course, Point
from jaxfish.solve.equilibrium import unfished
from jaxfish.solve.forcing import ByYear, checked_forcing
from jaxfish.solve.schedule import default_save_every, save_times
from jaxfish.solve.schemes import compartments, scheme_of

if TYPE_CHECKING:
    import diffrax

_COLLAPSED = 1e-9  # A run that ends with no more than this share of a species' usual biomass has lost it.


def simulate(
    stock: Stock,
    fishery: Fishery | None = None,
    *,
    years: float,
    key: PRNGKeyArray | None = None,
    initial: ArrayLike | Outcome | Start | None = None,
    save_every: float | None = None,
    save_fishery: bool = False,
    adjoint: "diffrax.AbstractAdjoint | None" = None,
    rtol: float | None = None,
    max_steps: int = 4096,
    forcing: ByYear | Forcing | None = None,
) -> Trajectory:
    """Run a stock under a fishery. The clock and the catch start at 0.

    Args:
        stock: The stock.
        fishery: The fishery, or None for no fishing.
        years: The length of the run. It sets the result's shape, so it cannot be traced.
        key: A `jax.random.key`, for a fishery or a stock that is random.
        initial: A biomass for each compartment, or an `Equilibrium` or a `Trajectory` to carry on from.
            The default is the unfished stock.
        save_every: Years between saved times. The default is a round step that gives 50 or more.
        save_fishery: Whether to keep the fishery's own state at each saved time, as `fishery_states`.
        adjoint: How diffrax differentiates adaptive steps. The default, `DirectAdjoint`, serves every JAX transform.
        rtol: The solver's relative tolerance: by default 1e-9 in float64. A size stock takes fixed steps of its
            `time_step`, unless this is given or the fishery has a state that flows (then 0.01 by default).
        max_steps: The most solver steps between two saved times.
        forcing: The value of any of the stock's fields in each year, as in `{"kappa": by_year}`. Row y holds from time
            y to y + 1. The default `initial` is still the unfished state of the stock as given.

    A stock that is emptied stays at zero, and the status and `emptied_at` say so. If the solver fails, values
    are NaN from that time on. A stock's `turn_year` comes at each year's end, before the values there are saved.
    """
    stock, fishery = coupling.checked_pair(stock, fishery)
    fishery, years = fishery.in_motion(), checked_years(years)
    save_every = default_save_every(years) if save_every is None else require_number("save_every", save_every)
    rtol = None if rtol is None else require_number("rtol", rtol, high=1)
    checked_count("solver steps", max_steps, "max_steps")
    _require_room(stock, fishery, years, save_every, save_fishery, rtol)
    coupling.checked_key(key)
    if key is None and stock.is_random:
        raise InputError(f"This {type(stock).__name__} varies at random. Give simulate a key=jax.random.key(0).")
    elapsed = initial.elapsed if isinstance(initial, Trajectory) else np.zeros(())
    with placed(scheme_of(stock).width(stock), stock, fishery, key, initial):
        forcing = checked_forcing(stock, forcing, years)
        start, into_year = resumed(stock, fishery, initial, forcing), _into_year(stock, elapsed)
        settings = years, save_every, save_fishery, adjoint, rtol, max_steps
        return _simulate(Course(stock, fishery, key, elapsed, into_year, *settings), *start, forcing)


def _require_room(
    stock: Stock, fishery: Fishery, years: float, save_every: float, save_fishery: bool, rtol: float | None
) -> None:
    saves = {"years / save_every": require_stops("save_every", save_every, years)}
    size, fishers = compartments(stock), {"Fishers: count or capacity": getattr(fishery, "capacity", None) or 1}
    require_size("saved values", saves | size, "Use a longer save_every, or a smaller run.")
    if save_fishery:
        require_size("saved values", saves | fishers, "Use a longer save_every, or leave out save_fishery.")
    if fishery.interval is not None:
        name = "decide_every" if hasattr(fishery, "decide_every") else "interval"
        require_size("updates", {f"years / {name}": require_stops(name, fishery.interval, years)} | fishers)
    if rtol is None and (step := getattr(stock, "time_step", None)) and scheme_of(stock).is_costly:
        require_size("updates", {"years / time_step": require_stops("time_step", step, years)} | size)


def _into_year(stock: Stock, elapsed: ArrayLike) -> float | None:
    """It sets the stops, so a traced time is taken as a whole number of years. The status says if it is not."""
    if not turns_year(stock):
        return None
    return 0.0 if is_traced(elapsed) else round(round(float(np.asarray(elapsed)), 11) % 1, 11)


def resumed(
    stock: Stock, fishery: Fishery, initial: Outcome | Start | Given | None, forcing: Forcing | None = None
) -> tuple[State | None, Own]:
    """The states that `initial` sets. The fishery's own carries on only into a fishery of the same kind."""
    if initial is None:
        return None, None
    guess, amounts = _usual(stock)
    if not isinstance(initial, Outcome | Start):
        biomass, shape = coupling.by_name(stock, "initial", initial), amounts.shape
        NONNEGATIVE.require("initial", biomass)
        if jnp.shape(biomass) != shape and (shape or jnp.size(biomass) != 1):
            raise InputError(f"initial has shape {jnp.shape(biomass)}. Give a biomass of shape {shape}.")
        first = stock if forcing is None else forcing.in_year(stock, 0)
        return eqx.filter_jit(type(stock).from_biomass)(first, jnp.reshape(biomass, shape)), None
    if _shapes(initial.state) != _shapes(guess):
        raise InputError(
            f"initial holds a state of shape {_shapes(initial.state)}, but this stock's is {_shapes(guess)}. "
            "Carry on from one result of the same kind of stock, or give a biomass."
        )
    earlier = initial.stock.names if isinstance(initial, Outcome) else None
    if earlier and stock.names and tuple(earlier) != tuple(stock.names):
        raise InputError(
            f"initial is a result for {listing(earlier)}, but this stock has {listing(stock.names)}. "
            "Give its biomass by name, as dict(zip(result.stock.names, biomass))."
        )
    same = isinstance(initial, Outcome) and type(initial.fishery) is type(fishery)
    return initial.state, initial.fishery_state if same else None  # pyright: ignore[reportAttributeAccessIssue]


@eqx.filter_jit
def _usual(stock: Stock) -> tuple[State, Array]:
    guess = jax.tree.map(jnp.asarray, stock.guess())
    return guess, jnp.asarray(stock.biomass(guess))


def _shapes(tree: PyTree) -> list[tuple[int, ...]]:
    return [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(tree)]


def _opening(course: Course, state: State | None, own: Own) -> tuple[Point, Array]:
    """The first point, and whether it was found."""
    stock, fishery = course.stock, course.fishery
    state, found = unfished(stock) if state is None else (state, jnp.asarray(True))
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), state)
    view = coupling.unfished_view(course.forced_at(0.0), state)
    fresh = fishery.start(view, course.key_for(0))
    own = fresh if own is None else fishery.carry_on(own, fresh, view)
    return Point(state, jax.tree.map(jnp.asarray, own), jnp.zeros_like(stock.biomass(state))), found


@eqx.filter_jit
def _simulate(given: Course, state: State | None, own: Own, forcing: Forcing | None) -> Trajectory:
    stock, fishery = given.stock.prepared(), given.fishery
    course = dataclasses.replace(given, stock=stock, forced=forcing and Yearly.of(given.stock, forcing))
    first, found = _opening(course, state, own)
    valid = coupling.valid(stock, fishery) & jnp.all(NONNEGATIVE.contains(stock.biomass(first.state)))
    if forcing is not None:
        valid &= forcing.valid(given.stock)
    if course.into_year is not None:
        valid &= jnp.abs((course.elapsed - course.into_year + 0.5) % 1 - 0.5) < 1e-6
    record = scheme_of(stock).run(course, first, valid & found)
    return Trajectory(
        **record.saved,
        **coupling.grid_of(stock, first.state),
        times=jnp.asarray(save_times(course.years, course.save_every)),
        elapsed=jnp.add(course.elapsed, course.years),
        emptied_at=jax.lax.stop_gradient(record.emptied_at),
        stock=given.stock,
        _forcing=forcing,
        fishery=fishery,
        state=all_nan_where(record.last.state, ~record.finished),
        fishery_state=course.reported(jnp.asarray(course.years), record.last),
        status=Status.first(
            bad_input=~valid,
            not_converged=~found,
            max_steps=record.stalled,
            too_fast=record.too_fast,
            not_finite=~record.finished,
            emptied=jnp.isfinite(record.emptied_at),
            collapsed=coupling.died_out(stock, record.last.state, _COLLAPSED),
        ),
    )
