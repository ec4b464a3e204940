"""Conversions between a season's quota, effort and mean F, and the error of Baranov's equation."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxfish.core.domains import NONNEGATIVE, single
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.interfaces import Fishery, Stock
from jaxfish.core.limits import checked_years
from jaxfish.core.maths import all_nan_where, divide, nan_where, precision
from jaxfish.core.plain import Keywords
from jaxfish.core.status import Status
from jaxfish.fisheries.constant import ConstantCatch, ConstantEffort, ConstantF
from jaxfish.fisheries.prices import Cost, Price
from jaxfish.numerics.roots import bisect, differentiable_root
from jaxfish.seasons.course import Season, checked_season, season
from jaxfish.solve import coupling

_TOTALS = {"quota": "catch", "effort": "total_effort", "mean_f": "mean_f"}


def plan_season(
    stock: Stock,
    *,
    quota: ArrayLike | None = None,
    effort: ArrayLike | None = None,
    mean_f: ArrayLike | None = None,
    hold: str = "mortality",
    years: float = 1.0,
    price: Price | ArrayLike = 1.0,
    cost: Cost | ArrayLike = 0.0,
) -> Season:
    """The season that meets one target. Its `catch`, `total_effort` and `mean_f` give the other two.

    Args:
        stock: A stock that only runs down, such as a `SeasonalStock`.
        quota: The total catch.
        effort: The total effort.
        mean_f: The mean fishing mortality per year.
        hold: What stays constant through the season: "mortality" (as Baranov assumed), "catch" or "effort".
        years: The length of the season.
        price: As for `season`.
        cost: As for `season`.

    If the target cannot be met without emptying the stock, the status is "unreachable" and values are NaN.
    """
    targets = {name: value for name, value in zip(_TOTALS, (quota, effort, mean_f), strict=True) if value is not None}
    if len(targets) != 1:
        raise InputError(f"Give one of quota, effort and mean_f, but {len(targets)} were given.")
    ((name, target),) = targets.items()
    target = single(name, target, NONNEGATIVE)
    require_choice("hold", hold, ("mortality", "catch", "effort"))
    years = checked_years(years)
    return _plan(
        checked_season(stock), _TOTALS[name], target, hold, years, *coupling.checked_market(stock, price, cost)
    )


def _starting_at(stock: Stock, hold: str, f: Array) -> Fishery:
    """The fishery that holds one thing constant, and whose F begins at `f`."""
    view = coupling.unfished_view(stock, stock.guess())
    kinds = {"mortality": ConstantF(f), "catch": ConstantCatch(f * view.biomass)}
    return kinds.get(hold) or ConstantEffort(f / view.catchability)


@eqx.filter_jit
def _plan(stock: Stock, total: str, target: Scalar, hold: str, years: float, price: Price, cost: Cost) -> Season:
    def excess(f: Array) -> tuple[Array, Array]:
        result = season(stock, _starting_at(stock, hold, f), years=years, save_every=years)
        return getattr(result, total) - target, result.status == "emptied"

    def passed(log_f: Array) -> Array:
        over, emptied = excess(jnp.exp(log_f))
        return emptied | (over > 0)

    root = jnp.where(target > 0, jnp.exp(bisect(passed, -70.0, 14.0 - math.log(years))[0]), 0.0)
    f = differentiable_root(lambda f: excess(f)[0], root)
    result = season(stock, _starting_at(stock, hold, f), years=years, price=price, cost=cost)
    met = jnp.abs(getattr(result, total) - target) <= math.sqrt(precision().eps) * target
    status = Status.first(bad_input=(result.status == "bad_input") | ~NONNEGATIVE.contains(target), unreachable=~met)
    result = all_nan_where(result, ~status.ok)
    return eqx.tree_at(lambda result: result.status.code, result, status.code)


def baranov_bias(
    stock: Stock, fishery: Fishery, *, years: float = 1.0, price: Price | ArrayLike = 1.0, cost: Cost | ArrayLike = 0.0
) -> Keywords:
    """What Baranov's equation predicts for a season's catch, over what this fishery really gives, less 1.

    The result holds that bias for the last `abundance`, the total `effort`, `profit` and `natural_deaths`.
    Its `status` is "unreachable", and the biases NaN, if the fishery empties the stock.
    """
    terms: Keywords = {"years": years, "price": price, "cost": cost}
    true = season(stock, fishery, **terms)
    assumed = plan_season(stock, quota=jnp.nan_to_num(true.catch), **terms)
    status = Status(jnp.where(true.ok, assumed.status.code, true.status.code))
    status = Status(jnp.where(true.status == "emptied", Status.named("unreachable").code, status.code))

    def outcomes(result: Season) -> tuple[Array, ...]:
        deaths = jnp.where(result.natural_deaths > 1e-8 * result.abundance[0], result.natural_deaths, 0.0)
        return result.abundance[-1], result.total_effort, result.profit, deaths

    biases = (nan_where(divide(a - b, b), ~status.ok) for a, b in zip(outcomes(assumed), outcomes(true), strict=True))
    return dict(zip(("abundance", "effort", "profit", "natural_deaths"), biases, strict=True)) | {"status": status}
