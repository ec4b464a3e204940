"""A stock and a fishery at one instant: the single place where the two interfaces meet."""

from collections.abc import Hashable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, Scalar

from jaxfish.core.domains import SHARE, Domain, as_array
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Fishery, Own, State, Stock, View, turns_year
from jaxfish.core.labels import Given, Labelled, has_names, in_order
from jaxfish.core.maths import tiny
from jaxfish.core.model import in_domain, labelled, replace, require_single
from jaxfish.core.tracing import constant, namespace, on_host
from jaxfish.fisheries.constant import ConstantF
from jaxfish.fisheries.prices import Cost, Price
from jaxfish.fisheries.quotas import Mixed
from jaxfish.fisheries.series import Series

M = TypeVar("M", bound=eqx.Module)


class Instant(NamedTuple):
    view: View
    mortality: Array
    yield_rate: Array
    change: State


def checked_stock(stock: object) -> Stock:
    if not isinstance(stock, Stock) and hasattr(stock, "draws"):
        raise InputError(f"stock must be a Stock, but is a whole {type(stock).__name__}. Give its .stock.")
    if not isinstance(stock, Stock):
        raise InputError(f"stock must be a Stock, such as SurplusProduction(msy, k), but is {stock!r}.")
    require_single(stock)
    return stock


def checked_pair(stock: Stock, fishery: Fishery | None) -> tuple[Stock, Fishery]:
    """The first two arguments of a verb. None means no fishing."""
    stock, fishery = checked_stock(stock), ConstantF(0.0) if fishery is None else fishery
    if not isinstance(fishery, Fishery):
        raise InputError(f"fishery must be a Fishery, such as ConstantF(0.2), but is {fishery!r}.")
    require_single(fishery := matched(stock, fishery))
    stock.check(fishery)
    return stock, fishery


def by_name(stock: Stock, field: str, given: Given | None, is_effort: bool = False, axis: int = 0) -> Any:
    """Numbers as an array. Any names are matched to the stock's groups or, for an effort, to its gears."""
    if not has_names(value := as_array(given)):
        return value
    view = outline(stock)[0]
    if is_effort and view.gears is not None:
        return in_order(field, value, stock._gear_names, "stock's gears", axis)
    if stock._ages:
        return in_order(field, value, stock._ages, "stock's ages", axis)
    return in_order(field, value, stock.names, "stock's parts", axis, axis + view.biomass.ndim)


def matched(stock: Stock, model: M) -> M:
    """A fishery, a rule or a price, with whatever it was given by name in the stock's order."""
    ordered = {}
    for field, value in labelled(model).items():
        owner, is_effort = f"{type(model).__name__}: {field}", field.rpartition(".")[2] == "effort"
        ordered[field] = by_name(stock, owner, value, is_effort, int(goes_by_period(model, field)))
    model = replace(model, ordered)
    if not isinstance(model, Mixed):
        return model
    return model._on(stock, group_names(stock), on_host(_members(stock)))


def goes_by_period(model: eqx.Module | None, field: str) -> bool:
    """Whether a field's first axis is time."""
    return isinstance(model, Series) and field not in ("selectivity", *["effort"] * isinstance(model, Mixed))


def group_names(stock: Stock) -> tuple[str, ...]:
    """Groups that have no names are known by their positions."""
    return tuple(stock.names or map(str, range(outline(stock)[1].size)))


@eqx.filter_jit
def _members(stock: Stock) -> Float[Array, "groups *compartments"]:
    return constant(
        jax.jacrev(lambda amounts: jnp.ravel(stock.by_group(amounts)))(jnp.ones(outline(stock)[0].biomass.shape))
    )


def checked_market(stock: Stock, price: Price | Given, cost: Any, fishery: Fishery | None = None) -> tuple[Price, Cost]:
    """A verb's `price` and `cost`. A plain number is a fixed amount for each unit."""
    price, cost = price if isinstance(price, Price) else Price(price), cost if isinstance(cost, Cost) else Cost(cost)
    (view, groups), by_effort = outline(stock), hasattr(fishery, "effort")
    per_catch, per_effort = by_name(stock, "price", price.per_unit), by_name(stock, "cost", cost.per_unit, by_effort)
    if view.biomass.ndim > 1 and np.shape(per_catch) == groups.shape == view.biomass.shape[:1]:
        per_catch = per_catch.reshape(-1, *[1] * (view.biomass.ndim - 1))
    _require_spread("price", per_catch, view.biomass.shape, "species or compartment")
    if by_effort and view.gears is not None:
        _require_spread("cost", per_effort, view.gears.shape[:1], "gear")
    return replace(price, {"per_unit": per_catch}), replace(cost, {"per_unit": per_effort})


def _require_spread(name: str, value: ArrayLike, shape: tuple[int, ...], each: str) -> None:
    pairs = zip(np.shape(value)[::-1], shape[::-1], strict=False)
    if np.size(value) != 1 and (np.ndim(value) > len(shape) or any(given not in (1, n) for given, n in pairs)):
        raise InputError(f"{name} has shape {np.shape(value)}. Give one number, or one for each {each}: shape {shape}.")


def checked_floor(stock: Stock, name: str, given: Given, domain: Domain = SHARE) -> Array:
    """One share, or one for each group. A group that is not named has no floor."""
    floor, names = as_array(given), stock.names
    domain.require(name, floor)
    if isinstance(floor, Labelled) and floor.ndim == 1 and names:
        rest = tuple(one for one in names if one not in floor.labels[0])
        floor = Labelled(namespace(floor).pad(floor.values, (0, len(rest))), (floor.labels[0] + rest,))
    floor = in_order(name, floor, names, "stock's parts")
    if np.ndim(floor) and np.shape(floor) != (groups := outline(stock)[1].shape):
        raise InputError(f"{name} has shape {np.shape(floor)}. Give one share, or shape {groups}.")
    return floor


@jax.jit(static_argnums=1)
def _outlined(arrays: Stock, rest: tuple[Any, tuple[Hashable, ...]]) -> tuple[View, Array]:
    stock = eqx.combine(arrays, rest[0].unflatten(rest[1]))
    return unfished_view(stock, stock.guess()), stock.by_group(stock.biomass(stock.guess()))


def outline(stock: Stock) -> tuple[View, Array]:
    """The shapes of a stock's view and of its totals by group. JAX remembers the answer."""
    arrays, rest = eqx.partition(stock, eqx.is_array)
    return _outlined.eval_shape(arrays, (jax.tree.structure(rest), tuple(jax.tree.leaves(rest))))


def ungrouped(stock: Stock, what: str) -> tuple[str, ...]:
    """A warning, if a stock has several compartments and does not say which of them make up one species."""
    if type(stock).by_group is not Stock.by_group:
        return ()
    count = eqx.filter_eval_shape(lambda: stock.biomass(stock.guess())).size
    return (
        f"{type(stock).__name__} has {count} compartments and no by_group, so {what} to each one by itself. "
        "For their total, give it by_group(self, amounts), returning amounts.sum().",
    ) * (count > 1)


def valid(stock: Stock, fishery: Fishery) -> Array:
    """The checks of `checked_pair` and of the constructors, for traced values."""
    return in_domain(stock, fishery) & stock.accepts(fishery)


def checked_key(key: PRNGKeyArray | None) -> None:
    if key is not None and not isinstance(key, jax.Array):
        raise InputError(f"key must come from jax.random.key(seed), but is {key!r}.")


def unfished_view(stock: Stock, state: State, rates: PyTree = None) -> View:
    """The view before F is known."""
    rates = stock.rates(state) if rates is None else rates
    return stock.view(state, rates, jnp.zeros_like(stock.biomass(state)))


def demand(fishery: Fishery, t: Array, own: Own, view: View) -> Array:
    return view.per_compartment(f"{type(fishery).__name__}'s mortality", fishery.mortality(t, own, view))


def mortality(stock: Stock, fishery: Fishery, t: Array, own: Own, view: View) -> Array:
    f = demand(fishery, t, own, view)
    return f if stock.most_mortality is None else jnp.minimum(f, stock.most_mortality)


def meet(stock: Stock, fishery: Fishery, t: Scalar, state: State, own: Own) -> Instant:
    rates = stock.rates(state)
    f = mortality(stock, fishery, t, own, unfished_view(stock, state, rates))
    return Instant(stock.view(state, rates, f), f, f * stock.biomass(state), stock.derivative(state, rates, f))


def measure(stock: Stock, fishery: Fishery, t: Array, state: State, own: Own) -> dict[str, PyTree[Array]]:
    """The arrays of an `Outcome`."""
    now = meet(stock, fishery, t, state, own)
    return {
        "biomass": stock.biomass(state),
        "spawning_biomass": stock.spawning_biomass(state),
        "mortality": now.mortality,
        "yield_rate": now.yield_rate,
        "production": now.view.production * now.view.width,
        "effort": fishery.effort_in_use(t, own, now.view),
        "_choke": fishery._choke(t, own, now.view),
    }


def require_one_compartment(stock: Stock, verb: str) -> None:
    guess = eqx.filter_eval_shape(stock.guess)
    if not stock.has_steady_state or turns_year(stock) or sum(leaf.size for leaf in jax.tree.leaves(guess)) != 1:
        raise InputError(
            f"{verb} needs a stock whose whole state is one biomass with a steady state and no turn_year, such as "
            f"SurplusProduction. For {type(stock).__name__}, use simulate or optimize."
        )


def view_at(stock: Stock, biomass: Array) -> View:
    """The view of a stock with one compartment, at a scalar biomass."""
    shape = jnp.shape(stock.biomass(stock.guess()))
    return unfished_view(stock, stock.from_biomass(jnp.reshape(biomass, shape)))


def grid_of(stock: Stock, state: State) -> dict[str, PyTree[Array]]:
    """The `sizes` and the `width` of an `Outcome`."""
    view = unfished_view(stock, state)
    grid = {"sizes": view.sizes, "width": view.width}
    return {name: None if view.sizes is None else jnp.broadcast_to(x, view.biomass.shape) for name, x in grid.items()}


def scale_of(stock: Stock) -> State:
    """The size of each part of the state, in the user's unit."""
    return jax.lax.stop_gradient(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), stock.guess()))


def without_overdraft(state: State, scale: State) -> State:
    """The state with a trace of fish in place of any overdraft, so that no model sees a negative amount.

    A catch goes on being taken from that trace, so the flow stays continuous through zero. The overdraft
    that builds up is then exactly the catch that was not there to take.
    """
    return jax.tree.map(lambda x, size: jnp.where((x < tiny() * size) & (x != 0), tiny() * size, x), state, scale)


def _demands(stock: Stock, fishery: Fishery, t: Array, states: tuple[State, State], own: Own) -> tuple[Array, Array]:
    """F asked of the first state, and whether it is higher in the second, where there are far fewer fish."""
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)
    few, fewer = jax.vmap(lambda state: demand(fishery, t, own, unfished_view(stock, state)))(both)
    return few, fewer > 1.1 * few + 1e-6


def emptied_by_catch(stock: Stock, fishery: Fishery, t: Array, state: State, own: Own) -> Array:
    """Whether some compartment is empty because F on the last fish grows without limit."""

    def trace(share: float) -> State:
        return jax.tree.map(lambda leaf, size: jnp.maximum(leaf, share * size), state, scale_of(stock))

    rising = _demands(stock, fishery, t, (trace(tiny() ** 0.25), trace(tiny() ** 0.5)), own)[1]
    return jnp.any((stock.biomass(state) == 0) & rising)


def overdrawn(stock: Stock, fishery: Fishery, t: Array, state: State, own: Own) -> Array:
    """The same for a stock that limits F, and so never quite empties: whether F would pass that limit."""
    f, rising = _demands(stock, fishery, t, (state, jax.tree.map(lambda leaf: 1e-3 * leaf, state)), own)
    return jnp.any((f >= (stock.most_mortality or jnp.inf)) & rising)


def died_out(stock: Stock, state: State, share: float = 0.0) -> Array:
    """Whether any species or level is down to a share of its usual biomass."""
    return jnp.any(stock.by_group(stock.biomass(state)) <= share * stock.by_group(stock.biomass(scale_of(stock))))


def all_finite(tree: PyTree) -> Array:
    return jnp.all(
        jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)], bool)
    )
