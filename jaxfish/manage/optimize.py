"""Search for the best steady harvest."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.core.domains import SHARE, as_floats
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.interfaces import Fishery, Stock
from jaxfish.core.model import checked_bounds, free_names, parameters
from jaxfish.core.results import Equilibrium
from jaxfish.core.status import Status
from jaxfish.fisheries.prices import Cost, Price, market
from jaxfish.manage.economics import profit
from jaxfish.manage.harvest import BATCH, Harvest, scores, with_slopes
from jaxfish.manage.optimum import Optimum
from jaxfish.solve import coupling
from jaxfish.solve.equilibrium import equilibrium

_DECADES = 12
_ZOOMS = 6
_STARTS = 4


class _Box(NamedTuple):
    given: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def scaled(self, pattern: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return np.clip(factors[:, None] * pattern, self.low, self.high)


def optimize(
    stock: Stock,
    fishery: Fishery,
    *,
    free: str | Iterable[str],
    objective: str | Callable[[Equilibrium], Array] = "yield",
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    min_biomass: ArrayLike | None = None,
    min_spawning: ArrayLike | None = None,
    price: Price | ArrayLike | None = None,
    cost: Cost | ArrayLike | None = None,
) -> Optimum:
    """Find the settings of a fishery that give the best stable equilibrium.

    Args:
        stock: The stock.
        fishery: The fishery. The size of its free fields hardly matters: all scales are scanned.
        free: Dotted names of the fishery's fields.
        objective: "yield", "profit", or a function of an `Equilibrium`, to maximize.
        bounds: (low, high) for any free field.
        min_biomass: The least share of unfished biomass, for each species or level.
        min_spawning: The same for spawning biomass.
        price: A `Price`, or a number for each unit of biomass, for "profit".
        cost: A `Cost`, or a number for each unit of effort and year, for "profit".

    The search runs on the host, so it cannot itself be traced.
    """
    stock, fishery = coupling.checked_pair(stock, fishery)
    names = free_names(free, parameters(fishery))
    harvest = Harvest(
        stock, fishery, _objective(objective, price, cost), _floors(stock, min_biomass, min_spawning), names
    )
    box = _box(fishery, names, bounds or {})
    u, status = _along_ray(harvest, box)
    if len(u) > 1:
        u, status = _by_gradient(harvest, box, u)
    steady = equilibrium(stock, harvest.fishery_at(u))
    if status == "ok" and steady.status == "collapsed":
        status = "collapsed"
    verdict = Status.named(status)
    value = jnp.sum(harvest.objective(steady)) if verdict.ok else jnp.asarray(jnp.nan)
    return Optimum(harvest.fishery_at(u), value, steady, _warnings(verdict, min_biomass, min_spawning), status=verdict)


def _total_yield(steady: Equilibrium) -> Array:
    return steady.yield_rate.sum()


def _objective(objective: Any, price: Any, cost: Any) -> Callable:
    if not callable(objective):
        require_choice("objective", objective, ("yield", "profit"))
    if objective != "profit":
        if price is not None or cost is not None:
            raise InputError('price and cost count only with objective="profit". Set it, or leave them out.')
        return objective if callable(objective) else _total_yield
    if price is None or cost is None:
        raise InputError('objective="profit" needs price (per unit of biomass) and cost (per unit of effort).')
    price, cost = market(price, cost)
    return eqx.Partial(profit, price=price, cost=cost)


def _floors(stock: Stock, min_biomass: Any, min_spawning: Any) -> dict[str, Any]:
    floors, groups = {}, jnp.shape(stock.by_group(stock.biomass(stock.guess())))
    for name, field, floor in (
        ("min_biomass", "biomass", min_biomass),
        ("min_spawning", "spawning_biomass", min_spawning),
    ):
        if floor is not None:
            floors[field] = as_floats(floor)
            SHARE.require(name, floors[field])
            if np.shape(floor) not in ((), groups):
                raise InputError(f"{name} has shape {np.shape(floor)}. Give one share, or shape {groups}.")
    return floors


def _box(fishery: Fishery, names: tuple[str, ...], bounds: Mapping[str, Any]) -> _Box:
    for name in bounds:
        require_choice("A name in bounds", name, names)
    columns = []
    for name in names:
        value, domain, _ = parameters(fishery)[name]
        low, high = checked_bounds(name, bounds.get(name, (None, None)), domain)
        if low == domain.low and not domain.closed and np.isfinite(low):
            low = 10.0**-_DECADES * np.min(value)
        columns.append(np.broadcast_arrays(np.ravel(value), low, high))
    return _Box(*np.concatenate(columns, axis=1))


def _along_ray(harvest: Harvest, box: _Box) -> tuple[np.ndarray, str]:
    """Scan every multiple of the given values, and close in on the best. Cliffs and kinks do no harm."""
    pattern = np.where(box.given != 0, box.given, np.abs(box.given).max() or 1.0)
    factors = np.append(0.0, np.logspace(-_DECADES, _DECADES, 3 * BATCH - 1))
    if np.isfinite(box.high).all():
        factors = np.append(factors, np.linspace(0, (box.high / pattern).max(), BATCH))
    factors = np.append(factors, -factors) if (box.low < 0).any() else factors
    reach = np.concatenate([box.low, box.high]) / np.tile(pattern, 2)
    factors = np.unique(np.clip(factors, reach.min(), reach.max()))
    merit = scores(harvest, box.scaled(pattern, factors)).merit()
    if not np.isfinite(merit.max()):
        return box.scaled(pattern, factors)[0], "infeasible"
    level = merit.max() - 1e-9 * abs(merit.max())
    if not np.isfinite(box.high).all() and merit[-1] >= level and not merit[0] >= level:
        return box.scaled(pattern, factors)[-1], "unbounded"
    best, near = factors[merit.argmax()], factors[max(merit.argmax() - 1, 0) : merit.argmax() + 2]
    half = (BATCH - 1) // 2
    for spacing in np.abs(near - best).max() / half ** np.arange(1.0, _ZOOMS + 1):
        zoomed = np.clip(best + spacing * np.arange(-half, half + 1), factors[0], factors[-1])
        best = zoomed[scores(harvest, box.scaled(pattern, zoomed)).merit().argmax()]
    return box.scaled(pattern, best[None])[0], "knife_edge" if _on_cliff(harvest, box, best * pattern) else "ok"


def _on_cliff(harvest: Harvest, box: _Box, u: np.ndarray) -> bool:
    near = scores(harvest, box.scaled(u, np.array([1.0, 1 - 1e-5, 1 + 1e-5])))
    return bool(u.any() and (~near.sound | (near.biomass < 0.9 * near.biomass[0])).any())


def _by_gradient(harvest: Harvest, box: _Box, seed: np.ndarray) -> tuple[np.ndarray, str]:
    """SLSQP from the best few of a batch of starts around the seed."""
    scale = np.where(seed != 0, np.abs(seed), np.abs(seed).max() or np.abs(box.given).max() or 1.0)
    spread = np.random.default_rng(0).uniform(0, 2, (BATCH - 1, len(seed)))
    starts = np.vstack([seed, np.clip(scale * spread, box.low, box.high)])
    screened = scores(harvest, starts)
    order = np.lexsort((-screened.margins.min(-1, initial=1.0), -screened.merit()))[:_STARTS]
    worth = np.abs(np.nan_to_num(screened.value)).max() or 1.0
    ends, settled = zip(*(_slsqp(harvest, box, starts[i], scale, worth) for i in order), strict=True)
    merit = scores(harvest, np.array(ends)).merit()
    found = max(merit.max(), screened.merit().max())
    if not np.isfinite(found):
        return seed, "infeasible"
    best = np.where(settled, merit, -np.inf).argmax()
    if not settled[best] or merit[best] < found - 1e-6 * worth:
        return ends[merit.argmax()], "not_converged"
    if _runs_off(harvest, box, ends[best], merit[best]):
        return ends[best], "unbounded"
    return ends[best], "knife_edge" if _on_cliff(harvest, box, ends[best]) else "ok"


def _runs_off(harvest: Harvest, box: _Box, u: np.ndarray, merit: float) -> bool:
    """Whether a thousand times more of any one setting is better still."""
    further = np.clip(u * (1 + 999 * np.eye(len(u))), box.low, box.high)
    return bool(((scores(harvest, further).merit() > merit + 1e-9 * abs(merit)) & np.isinf(box.high)).any())


def _slsqp(harvest: Harvest, box: _Box, start: np.ndarray, scale: np.ndarray, worth: float) -> tuple[np.ndarray, bool]:
    import scipy.optimize  # Slow to load, and only needed here.

    evaluate = with_slopes(harvest)

    def loss(v: np.ndarray) -> tuple[float, np.ndarray]:
        outputs, jacobian = evaluate(v * scale)
        # Where there is no equilibrium, a large loss makes the line search step back.
        return np.nan_to_num(-outputs[0] / worth, nan=1e3), np.nan_to_num(-jacobian[0] * scale / worth)

    floors = {
        "type": "ineq",
        "fun": lambda v: np.nan_to_num(evaluate(v * scale)[0][1:], nan=-1.0),
        "jac": lambda v: np.nan_to_num(evaluate(v * scale)[1][1:] * scale),
    }
    found = scipy.optimize.minimize(
        loss,
        start / scale,
        jac=True,
        method="SLSQP",
        bounds=list(zip(box.low / scale, box.high / scale, strict=True)),
        constraints=[floors] if harvest.floors else [],
        options={"maxiter": 1000, "ftol": 1e-13},
    )
    return np.clip(found.x * scale, box.low, box.high), bool(found.success)


def _warnings(status: Status, min_biomass: Any, min_spawning: Any) -> tuple[str, ...]:
    floors = {"min_biomass": min_biomass, "min_spawning": min_spawning}
    named = " and ".join(f"{name}={floor}" for name, floor in floors.items() if floor is not None)
    if status == "infeasible":
        return (f"No setting within the bounds gives a stable equilibrium{' with ' * bool(named)}{named}.",)
    return () if status == "ok" else (status.message,)
