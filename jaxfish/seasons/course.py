"""One fishing season: its course, and its totals."""

import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxfish.core.errors import InputError, require_choice, require_number
from jaxfish.core.interfaces import Fishery, Own, Stock, View
from jaxfish.core.limits import checked_years
from jaxfish.core.maths import divide, nan_where, precision, tiny
from jaxfish.core.model import in_domain
from jaxfish.core.results import Result, emptying
from jaxfish.core.status import Status
from jaxfish.fisheries.prices import Cost, Price
from jaxfish.solve import coupling
from jaxfish.solve.schedule import default_save_every, save_times
from jaxfish.solve.simulate import simulate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

_NODES = 96
COURSE = ("abundance", "mortality", "catch_rate", "effort", "catch_per_effort", "profit_rate")


class Season(Result):
    """A season's course, at each of `times`, and its totals. Fishing and its costs stop if the stock empties.

    Attributes:
        abundance: The number of fish that are left.
        mortality: F per year.
        catch_rate: Catch per year.
        effort: Effort in use.
        catch_per_effort: The catch rate over the effort.
        profit_rate: Profit per year.
        catch: The total catch.
        total_effort: The integral of effort. Infinite if the last fish would take unlimited effort.
        mean_f: F averaged over the season. Infinite if the stock empties.
        natural_deaths: The total lost to other causes.
        profit: The total profit.
        emptied_at: When the stock ran out, in years, or infinity.
    """

    times: Array
    abundance: Array
    mortality: Array
    catch_rate: Array
    effort: Array
    catch_per_effort: Array
    profit_rate: Array
    catch: Array
    total_effort: Array
    mean_f: Array
    natural_deaths: Array
    profit: Array
    emptied_at: Array
    fishery: Fishery

    def _summary(self) -> str:
        shown = self._listed("catch", "total_effort", "mean_f", "natural_deaths", "profit")
        return f"{emptying(self.emptied_at)}abundance {self.abundance[0]:.6g} to {self.abundance[-1]:.6g}, {shown}"

    def to_frame(self) -> "pd.DataFrame":
        """The course, with one row for each time."""
        return self._frame(["time"], {"time": self.times} | self._fields(*COURSE))

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The course of the season."""
        return self._figures().plot_season(self, ax=ax)


def season(
    stock: Stock,
    fishery: Fishery | None = None,
    *,
    years: float = 1.0,
    price: Price | ArrayLike = 1.0,
    cost: Cost | ArrayLike = 0.0,
    save_every: float | None = None,
    method: str = "auto",
    key: PRNGKeyArray | None = None,
) -> Season:
    """Follow a stock that only runs down through one season, with effort and profit.

    Args:
        stock: A stock that only runs down, such as a `SeasonalStock`.
        fishery: Any fishery.
        years: The length of the season.
        price: A `Price`, or a fixed price for each unit of catch.
        cost: A `Cost`, or a fixed cost for each unit of effort and year.
        save_every: Years between saved times.
        method: "auto" uses the stock's closed form if there is one for this fishery. "ode" never does.
        key: A `jax.random.key`, for a fishery that decides at random.
    """
    stock, fishery = coupling.checked_pair(checked_season(stock), fishery)
    require_choice("method", method, ("auto", "ode"))
    years = checked_years(years)
    save_every = default_save_every(years) if save_every is None else require_number("save_every", save_every)
    return _season(
        stock, _WithTotals(fishery, *coupling.checked_market(stock, price, cost)), years, save_every, method, key
    )


def checked_season(stock: Stock) -> Stock:
    if coupling.checked_stock(stock).has_steady_state or jnp.ndim(stock.biomass(stock.guess())):
        raise InputError(f"{type(stock).__name__} is no single season's stock. Use SeasonalStock, or simulate.")
    return stock


class _WithTotals(Fishery):
    """Another fishery, which also keeps running totals of F, effort and profit, each in its own `units`."""

    inner: Fishery
    price: Price
    cost: Cost

    def course(self, f: Array, view: View) -> dict[str, Array]:
        catch, effort = f * view.biomass, divide(f, view.catchability)
        values = view.biomass, f, catch, effort, view.catchability * view.biomass, self.price(catch) - self.cost(effort)
        return dict(zip(COURSE, values, strict=True))

    @property
    def interval(self) -> float | None:
        return self.inner.interval

    def jumps(self) -> Array | None:
        return self.inner.jumps()

    def start(self, view: View, key: PRNGKeyArray | None) -> Own:
        money = self.price(view.biomass) + self.cost(1 / view.catchability)
        units = jnp.array([1.0, 1 / view.catchability, jnp.where(money > 0, money, 1.0)])
        return self.inner.start(view, key), jnp.zeros(3), jax.lax.stop_gradient((units, view.biomass))

    def mortality(self, t: Array, own: Own, view: View) -> ArrayLike:
        return self.inner.mortality(t, own[0], view)

    def derivative(self, t: Array, own: Own, view: View) -> Own:
        (units, first), now = own[2], self.course(jnp.asarray(self.mortality(t, own, view)), view)
        rates = jnp.array([now["mortality"], now["effort"], now["profit_rate"]]) / units
        return self.inner.derivative(t, own[0], view), jnp.where(view.biomass > precision().eps * first, rates, 0), None

    def decide(self, t: Array, own: Own, view: View, key: PRNGKeyArray | None) -> Own:
        return self.inner.decide(t, own[0], view, key), *own[1:]


@eqx.filter_jit
def _season(
    stock: Stock, tallied: _WithTotals, years: float, save_every: float, method: str, key: PRNGKeyArray | None
) -> Season:
    held = tallied.inner.holds
    closed = method == "auto" and held is not None and stock.drawdown(held, jnp.ones(()), years) is not None
    if closed:
        times, course, totals, emptied_at, status = _by_closed_form(stock, tallied, years, save_every)
    else:
        times, course, totals, emptied_at, status = _by_solver(stock, tallied, years, save_every, key)
    catch, f, effort, profit = totals
    # Effort for each fish is 1 / catchability, so the last ones are out of reach unless they school.
    first, last = (coupling.view_at(stock, share * stock.guess()).catchability for share in (1.0, tiny()))
    emptied = status == "emptied"
    endless = emptied & (last <= first * (1 + 1e-9))
    values = course | {
        "catch": catch,
        "total_effort": jnp.where(endless, jnp.inf, effort),
        "mean_f": jnp.where(emptied, jnp.inf, f / years),
        "natural_deaths": course["abundance"][0] - course["abundance"][-1] - catch,
        "profit": jnp.where(endless & (tallied.cost(1.0) > 0), -jnp.inf, profit),
        "emptied_at": emptied_at,
    }
    values = jax.tree.map(lambda x: nan_where(x, ~status.ok & ~emptied), values)
    return Season(times=times, **values, fishery=tallied.inner, status=status)


def _by_solver(stock: Stock, tallied: _WithTotals, years: float, save_every: float, key: PRNGKeyArray | None) -> tuple:
    run = simulate(stock, tallied, years=years, save_every=save_every, key=key)
    course = jax.vmap(lambda f, left: tallied.course(f, coupling.view_at(stock, left)))(run.mortality, run.biomass)
    _, totals, (units, _) = run.fishery_state
    return run.times, course, (run.catch[-1], *(totals * units)), run.emptied_at, run.status


def _by_closed_form(stock: Any, tallied: _WithTotals, years: float, save_every: float) -> tuple:
    fishery, first = tallied.inner, stock.guess()

    def at(left: Array) -> tuple[dict[str, Array], Array]:
        now = coupling.meet(stock, fishery, jnp.zeros(()), left, None)
        return tallied.course(now.mortality, now.view), -now.change

    def drawdown(t: ArrayLike) -> Array:
        return stock.drawdown(fishery.holds, f, t)

    f, times = at(first)[0]["mortality"], jnp.asarray(save_times(years, save_every))
    # Integrate over time while little is lost, and otherwise over the log of what is left. That resolves a
    # stock which is nearly or wholly emptied, where effort can grow without limit.
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    nodes, weights = (nodes + 1) / 2, weights / 2
    loss = -jnp.log(jnp.maximum(drawdown(years) / first, tiny()))
    steep, stretch = loss > 0.5, jnp.log1p(loss)
    left = jnp.where(steep, first * jnp.exp(-jnp.expm1(stretch * nodes)), drawdown(years * nodes))
    rates, falling = jax.vmap(at)(left)
    spans = weights * jnp.where(steep, stretch * jnp.exp(stretch * nodes) * divide(left, falling), years)
    end = stock.time_to(fishery.holds, f, 0.0)
    # What is left may be too little for a float to hold. The rest of the season then runs at the last rates.
    rest = jnp.minimum(end, years) - spans.sum()
    spans = jnp.asarray(spans).at[-1].add(jnp.where(rest > math.sqrt(precision().eps) * years, rest, 0.0))
    totals = [(rates[name] * spans).sum() for name in ("catch_rate", "mortality", "effort", "profit_rate")]
    status = Status.first(
        bad_input=~in_domain(stock, tallied), not_finite=~jnp.isfinite(totals[0]), emptied=end <= years
    )
    return times, jax.vmap(at)(drawdown(times))[0], totals, jnp.where(end <= years, end, jnp.inf), status
