"""Yield and risk under a constant F and random recruitment, once the start is forgotten."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, Scalar

from jaxfish.advise.ages.per_recruit import checked_gear, pattern_of
from jaxfish.core.arrays import EitherArray
from jaxfish.core.domains import NONNEGATIVE, POSITIVE, SHARE, Domain, OfSize, single
from jaxfish.core.draws import Draws, uncertain
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Fishery
from jaxfish.core.labels import Given
from jaxfish.core.limits import checked_count, require_size
from jaxfish.core.maths import all_nan_where, nan_where
from jaxfish.core.results import Result
from jaxfish.core.status import Status
from jaxfish.core.tracing import constant, gradient_unknown
from jaxfish.numerics.roots import bisect
from jaxfish.solve import coupling
from jaxfish.solve.per_recruit import first_zero
from jaxfish.stocks.age_structured import AgeStructured, Numbers, caught

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

_CORRELATION = Domain("above -1 and below 1", -1.0, 1.0, closed=False)
_POINTS, _HALVINGS = 41, 12
MAX_RISK = 0.05
"""The chance of falling below Blim that is usually accepted as precautionary."""
_LEAST_SHARE, _MOST_F = 0.01, 3.0  # The curves end at this share of the spawners, or this F at some age.


class LongTerm(Result):
    """Means over the replicates and the second half of the years. A point beyond the last `f` is infinite.

    Attributes:
        f: The F of each point on the curves.
        catch: The mean catch per year.
        spawning_biomass: The mean spawning biomass, at the time of spawning.
        risk: The share of years in which it is below `b_lim`.
        f_msy: The F at which the mean catch peaks. Like `f_risk`, it is found by a search, and its gradient is NaN.
        msy: The mean catch at that peak.
        b_msy: The mean spawning biomass there.
        f_risk: The highest F up to which the risk is at most `max_risk`. It is NaN, and the status "unreachable", if
            even the unfished stock runs a greater risk.
    """

    f: Array
    catch: Array
    spawning_biomass: Array
    risk: Array
    f_msy: Array
    msy: Array
    b_msy: Array
    f_risk: Array
    b_lim: Array
    max_risk: Array

    def _summary(self) -> str:
        return self._listed("f_msy", "msy", "b_msy", "f_risk", "b_lim")

    def to_frame(self) -> "pd.DataFrame":
        """The curves, with one row for each F."""
        return self._frame(["point"], self._fields("f", "catch", "spawning_biomass", "risk"))

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The mean catch and the risk, against F."""
        return self._figures().plot_long_term(self, ax=ax)


def long_term(
    stock: Any,
    selectivity: Given | OfSize | None = None,
    *,
    key: PRNGKeyArray,
    b_lim: ArrayLike | None = None,
    max_risk: ArrayLike = MAX_RISK,
    process_error: ArrayLike | None = None,
    autocorrelation: ArrayLike | None = None,
    years: int = 200,
    replicates: int = 500,
) -> LongTerm:
    """Fmsy under recruitment noise, and the highest F that keeps the risk to a spawning biomass within a limit.

    F is applied without error, and is not cut when the stock is low. Every F meets the same random numbers.

    Args:
        stock: An `AgeStructured`. With an assessment by age or a list of stocks, each replicate has its own parameters.
        selectivity: As for `per_recruit`.
        key: A `jax.random.key`.
        b_lim: The spawning biomass to stay above. By default an assessment's, or else a fifth of the unfished one.
        max_risk: The share of years in which it may be lower.
        process_error: The log standard deviation of a yearly factor on the recruits, whose mean is 1. It comes on
            top of the stock's own noise. By default it is 0, or an assessment's estimate.
        autocorrelation: The correlation of that factor's log from one year to the next. By default it is 0, or an
            assessment's estimate.
        years: The length of each run, of which the first half is left out.
        replicates: The number of runs.
    """
    if key is None:
        raise InputError("key is None. Give one, such as key=jax.random.key(0).")
    coupling.checked_key(key)
    sizes = {"years": checked_count("years", years, least=2), "replicates": checked_count("replicates", replicates)}
    found = getattr(stock, "diagnostics", {})
    b_lim = found.get("reference_points", {}).get("b_lim") if b_lim is None and "stock_recruit" in found else b_lim
    if autocorrelation is None:
        autocorrelation = found.get("stock_recruit", {}).get("autocorrelation", 0.0)
    stock, draws = uncertain(stock, replicates, jax.random.fold_in(key, 0))
    gear = checked_gear(stock, selectivity, "long_term")
    require_size("saved values", sizes | {"ages": len(stock.ages)})
    draws = draws or Draws(jax.tree.map(lambda leaf: leaf[None], stock))
    if process_error is None:
        stocks, error = draws.random or draws.stock, 0.0 if draws.process_error is None else draws.process_error
    else:
        stocks, error = draws.stock, single("process_error", process_error, NONNEGATIVE)
    limits = None if b_lim is None else single("b_lim", b_lim, POSITIVE), single("max_risk", max_risk, SHARE)
    noise = np.ones(replicates) * error, single("autocorrelation", autocorrelation, _CORRELATION)
    return _long_term(stock, stocks, gear, *limits, *noise, jax.random.fold_in(key, 1), int(years))


def _yearly_factors(
    stock: AgeStructured, error: Scalar, rho: Scalar, key: PRNGKeyArray, years: int
) -> Float[Array, "years ages"]:
    def step(last: Scalar, fresh: Scalar) -> tuple[Scalar, Scalar]:
        return rho * last + jnp.sqrt(1 - rho**2) * fresh, last

    fresh = jax.random.normal(key, (years + 1,))
    noise = jax.lax.scan(step, fresh[0], fresh[1:])[1]
    own = jax.vmap(stock.noise)(jax.random.split(jax.random.fold_in(key, 1), years))
    return own * jnp.where(stock.ages == stock.first_age, jnp.exp(error * noise - error**2 / 2)[:, None], 1.0)


@eqx.filter_jit
def _long_term(
    central: AgeStructured,
    stocks: PyTree[EitherArray],
    gear: Fishery,
    b_lim: Scalar | None,
    max_risk: Scalar,
    errors: Float[Any, " replicates"],
    rho: Scalar,
    key: PRNGKeyArray,
    years: int,
) -> LongTerm:
    stocks = jax.tree.map(lambda leaf: leaf[np.arange(len(errors)) % len(leaf)], stocks)
    keys = jax.random.split(key, len(errors))
    factors = jax.vmap(_yearly_factors, (0, 0, None, 0, None), 1)(stocks, errors, rho, keys, years)
    b_lim = 0.2 * central.spawners(central.guess().numbers, 0.0) if b_lim is None else b_lim

    def run(stock: AgeStructured, factors: Float[Array, "years ages"], f: Scalar) -> Float[Array, "3"]:
        by_age, m = f * pattern_of(stock, gear), stock.natural_mortality

        def year(carry: tuple[Numbers, Array], row: tuple[Array, Array]) -> tuple[tuple[Numbers, Array], None]:
            (state, sums), (factors, weight) = carry, row
            spawners, catch = stock.spawners(state.numbers, by_age), stock.weight @ caught(state.numbers, by_age, m)
            end = state._replace(numbers=state.numbers * jnp.exp(-by_age - m))
            sums += weight * jnp.array([catch, spawners, spawners < b_lim])
            return (stock.next_year(end, by_age, factors), sums), None

        late = np.arange(years) >= years // 2
        return jax.lax.scan(year, (stock.guess(), jnp.zeros(3)), (factors, late / late.sum()))[0][1]

    def means(f: Scalar) -> Float[Array, "3"]:
        return jax.vmap(run, (0, 1, None))(stocks, factors, f).mean(0)

    pattern = pattern_of(central, gear)

    def spawners_left(f: Scalar | float) -> Scalar:
        return central.spawners(central.per_recruit(f * pattern), f * pattern)

    spent = first_zero(lambda f: spawners_left(f) / spawners_left(0.0) - _LEAST_SHARE)
    top = jnp.minimum(spent, _MOST_F / pattern.max())
    f = constant(top) * np.linspace(0, 1, _POINTS) ** 2
    catch, spawners, risk = jax.lax.map(means, f).T
    peak, unsafe = catch.argmax(), risk > max_risk
    beside = f[jnp.clip(peak + np.array([-1, 1]), 0, _POINTS - 1)]
    f_msy = bisect(lambda f: constant(jax.jacfwd(means)(f)[0]) <= 0, *beside, halvings=_HALVINGS).mean()
    about = f[unsafe.argmax() - np.array([1, 0])]
    f_risk = bisect(lambda f: constant(means(f)[2]) > max_risk, *about, halvings=_HALVINGS)[0]
    msy, b_msy, _ = means(f_msy)
    points = jnp.where(peak == _POINTS - 1, jnp.inf, f_msy), jnp.where(unsafe.any(), f_risk, jnp.inf)
    f_msy, f_risk, b_msy, risk = gradient_unknown((*points, b_msy, risk), (stocks, gear, errors, rho, b_lim, max_risk))
    valid = jax.vmap(lambda stock: coupling.valid(stock, gear))(stocks).all() & pattern.any() & SHARE.contains(max_risk)
    valid &= NONNEGATIVE.contains(errors).all() & _CORRELATION.contains(rho) & POSITIVE.contains(b_lim)
    finite = coupling.all_finite((catch, spawners))
    status = Status.first(bad_input=~valid, not_finite=~finite, unreachable=unsafe[0])
    values = all_nan_where((catch, spawners, risk, f_msy, msy, b_msy, nan_where(f_risk, unsafe[0])), ~(valid & finite))
    return LongTerm(f, *values, b_lim=b_lim, max_risk=max_risk, status=status)
