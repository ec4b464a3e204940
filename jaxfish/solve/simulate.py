"""A stock under a fishery, through time."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxfish.core.domains import NONNEGATIVE, as_floats
from jaxfish.core.errors import InputError, require_count, require_number
from jaxfish.core.interfaces import Fishery, Own, State, Stock
from jaxfish.core.maths import poison, precision
from jaxfish.core.model import in_domain
from jaxfish.core.results import Outcome, Trajectory
from jaxfish.core.status import Status
from jaxfish.solve import coupling
from jaxfish.solve.equilibrium import unfished
from jaxfish.solve.flow import Integrator, Point, advance
from jaxfish.solve.schedule import default_save_every, schedule


def simulate(
    stock: Stock,
    fishery: Fishery | None = None,
    *,
    years: float,
    key: PRNGKeyArray | None = None,
    initial: ArrayLike | Outcome | None = None,
    save_every: float | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    rtol: float | None = None,
    max_steps: int = 4096,
) -> Trajectory:
    """Run a stock under a fishery. The clock and the catch start at 0.

    Args:
        stock: The stock.
        fishery: The fishery, or None for no fishing.
        years: The length of the run. It sets the result's shape, so it cannot be traced.
        key: A `jax.random.key`, for a fishery that decides at random.
        initial: A biomass for each compartment, or an `Equilibrium` or a `Trajectory` to carry on from.
            The default is the unfished stock.
        save_every: Years between saved times. The default is a round step that gives 50 or more.
        adjoint: How diffrax differentiates. The default, `DirectAdjoint`, serves every JAX transform.
        rtol: The solver's relative tolerance: by default 1e-9 in float64.
        max_steps: The most solver steps between two saved times.

    A stock that is emptied stays at zero, and the status and `emptied_at` say so. If the solver fails, values
    are NaN from that time on.
    """
    stock, fishery = coupling.checked_stock(stock), coupling.checked_fishery(fishery)
    years = require_number("years", years)
    save_every = default_save_every(years) if save_every is None else require_number("save_every", save_every)
    rtol = max(1e-9, 30 * float(precision().eps)) if rtol is None else require_number("rtol", rtol, high=1)
    require_count("max_steps", max_steps)
    coupling.checked_key(key)
    integrator = Integrator(adjoint or diffrax.DirectAdjoint(), rtol, max_steps)
    return _simulate(stock, fishery, key, *_resumed(stock, fishery, initial), years, save_every, integrator)


def _resumed(stock: Stock, fishery: Fishery, initial: Any) -> tuple[State | None, Own]:
    """The states that `initial` sets. The fishery's own carries on only into a fishery of the same kind."""
    if initial is None:
        return None, None
    guess = stock.guess()
    if not isinstance(initial, Outcome):
        biomass, shape = as_floats(initial), jnp.shape(stock.biomass(guess))
        NONNEGATIVE.require("initial", biomass)
        if jnp.shape(biomass) != shape and (shape or jnp.size(biomass) != 1):
            raise InputError(f"initial has shape {jnp.shape(biomass)}. Give a biomass of shape {shape}.")
        return stock.from_biomass(jnp.reshape(biomass, shape)), None
    if _shapes(initial.state) != _shapes(guess):
        raise InputError(
            f"initial holds a state of shape {_shapes(initial.state)}, but this stock's is {_shapes(guess)}. "
            "Carry on from one result of the same kind of stock, or give a biomass."
        )
    return initial.state, initial.fishery_state if type(initial.fishery) is type(fishery) else None


def _shapes(tree: Any) -> list[tuple[int, ...]]:
    return [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def _key(key: PRNGKeyArray | None, decision: ArrayLike) -> PRNGKeyArray | None:
    """Each decision has its own key, so a run does not depend on how often it is saved."""
    return None if key is None else jax.random.fold_in(key, decision)


def _decided(
    stock: Stock, fishery: Fishery, point: Point, t: Array, decision: Array, key: PRNGKeyArray | None
) -> Point:
    if fishery.interval is None:
        return point

    def decide(own: Own) -> Own:
        view = coupling.meet(stock, fishery, t, point.state, own).view
        return fishery.decide(t, own, view, _key(key, decision))

    return point._replace(own=jax.lax.cond(decision > 0, decide, lambda own: own, point.own))


@eqx.filter_jit
def _simulate(
    stock: Stock,
    fishery: Fishery,
    key: PRNGKeyArray | None,
    state: State | None,
    own: Own,
    years: float,
    save_every: float,
    integrator: Integrator,
) -> Trajectory:
    state, found = unfished(stock) if state is None else (state, jnp.asarray(True))
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), state)
    fresh = fishery.start(coupling.unfished_view(stock, state), _key(key, 0))
    own = jax.tree.map(jnp.asarray, own if own is not None and _shapes(own) == _shapes(fresh) else fresh)
    valid = in_domain(stock, fishery) & jnp.all(NONNEGATIVE.contains(stock.biomass(state)))
    plan = schedule(fishery, years, save_every)

    def observe(t: Array, point: Point) -> dict[str, Any]:
        return coupling.measure(stock, fishery, t, point.state, point.own) | {"catch": point.catch}

    def interval(carry: tuple[Point, Array], stop: tuple[Array, Array, Array]) -> tuple[Any, Any]:
        (point, running), (t0, t1, decision) = carry, stop
        # A run that has failed takes no more steps, so that it does not hold up a batch.
        point, arrived = advance(stock, fishery, point, t0, jnp.where(running, t1, t0), integrator)
        emptied = jnp.where(coupling.relentless(stock, fishery, t0, point.state, point.own), t0 + point.lasted, jnp.inf)
        point = _decided(stock, fishery, point, t1, decision, key)
        values = observe(t1, point)
        stalled = running & ~arrived
        running &= arrived & coupling.all_finite(values)
        return (point, running), (jax.tree.map(lambda x: poison(x, ~running), values), stalled, emptied)

    first = Point(state, own, jnp.zeros_like(stock.biomass(state)), jnp.zeros(()))
    stops = (plan.stops[:-1], plan.stops[1:], plan.decisions[1:])
    (last, finished), (later, stalled, emptied) = jax.lax.scan(interval, (first, valid & found), stops)
    opening = jax.tree.map(lambda x: poison(x, ~(valid & found)), observe(plan.stops[0], first))
    return Trajectory(
        **jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest])[plan.saves], opening, later),
        times=plan.stops[plan.saves],
        emptied_at=jax.lax.stop_gradient(emptied.min()),
        sizes=coupling.sizes_of(stock, state),
        stock=stock,
        fishery=fishery,
        state=jax.tree.map(lambda x: poison(x, ~finished), last.state),
        fishery_state=last.own,
        status=Status.first(
            bad_input=~valid,
            not_converged=~found,
            max_steps=stalled.any(),
            not_finite=~finished,
            emptied=jnp.isfinite(emptied.min()),
            collapsed=coupling.died_out(stock, last.state),
        ),
    )
