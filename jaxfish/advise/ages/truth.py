"""The assessed stock as an `AgeStructured`, for the long term."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfish.advise.ages.history import Chance, History, drawn_states, f_bar_weights, last_catch_year, recent_mean
from jaxfish.core.age_settings import BEVERTON_HOLT, RICKER
from jaxfish.core.arrays import EitherArray
from jaxfish.core.catch_at_age import Biology, CatchAtAge
from jaxfish.core.draws import Draws
from jaxfish.core.errors import InputError
from jaxfish.core.model import replace
from jaxfish.core.tracing import namespace
from jaxfish.stocks.age_structured import CURVES, AgeStructured, ByAge, Numbers

_LEAST_PAIRS = 3
_SCALES = np.linspace(0, 1, 400)
# How far the curve's scale may lie below the least spawning biomass seen, and above the greatest.
_REACH = {"hockey-stick": (1.0, 1.0), "beverton-holt": (0.01, 5.0), "ricker": (1.0, 5.0), "constant": (1.0, 1.0)}


class Recruitment(NamedTuple):
    """Which curve is fitted to the estimates of spawners and recruits, and to the recruits of which years."""

    curve: str
    years: np.ndarray

    @classmethod
    def of(cls, data: CatchAtAge, curve: str | None, span: tuple[int | None, int | None]) -> "Recruitment":
        """A model whose recruits ignore the spawners could bear any F for ever, so it is given a hockey stick."""
        own = {RICKER: "ricker", BEVERTON_HOLT: "beverton-holt"}.get(data.settings.recruitment, "hockey-stick")
        paired = data.years[data.ages[0] :]
        years = paired[(paired >= (span[0] or -np.inf)) & (paired <= (span[1] or np.inf))]
        if len(years) < _LEAST_PAIRS:
            raise InputError(
                f"A stock-recruit curve needs {_LEAST_PAIRS} years of recruits whose spawners are in the data, but "
                f"has {len(years)}. The data are for {data.years[0]} to {data.years[-1]}. Widen recruitment_years."
            )
        return cls(curve or own, years)

    def pairs(
        self, data: CatchAtAge, history: History
    ) -> tuple[Float[EitherArray, " pairs"], Float[EitherArray, " pairs"]]:
        rows = self.years - data.first_year
        return history.ssb[rows - data.ages[0]], history.numbers[rows, 0]


class Curves(NamedTuple):
    """Fits by least squares in the logs."""

    recruits: Float[EitherArray, " fits"]
    """For the mean, which is exp(sd^2 / 2) times the median."""
    scale: Float[EitherArray, " fits"]
    sd: Float[EitherArray, " fits"]
    autocorrelation: Float[EitherArray, " fits"]
    at_limit: Bool[EitherArray, " fits"]
    """Whether the recruits still rise at the greatest scale that is tried."""


def fitted_curves(data: CatchAtAge, history: History, recruitment: Recruitment, chance: Chance) -> Curves:
    """To the pairs as they are or, with random numbers, to each resample of them."""
    spawners, recruits = recruitment.pairs(data, history)
    xp, count, (below, above) = namespace(spawners, recruits), len(recruits), _REACH[recruitment.curve]
    least, most = below * spawners.min(), above * spawners.max()
    scales = least * (most / least) ** _SCALES
    gaps = xp.log(recruits) - xp.log(CURVES[recruitment.curve](spawners / scales[:, None]) + 1e-300)
    even = np.full(count, 1 / count)
    weights = even[None] if chance.rng is None else chance.rng.multinomial(count, even, chance.draws) / count
    centres = gaps.mean(1, keepdims=True)
    means = weights @ (gaps - centres).T
    variances = xp.maximum(weights @ ((gaps - centres) ** 2).T - means**2, 0.0)
    best, fit = variances.argmin(1), np.arange(len(weights))
    variance = variances[fit, best] * count / (count - 1 - (recruitment.curve != "constant"))
    left = (gaps - centres)[best]
    rho = xp.clip((left[:, 1:] * left[:, :-1]).sum(1) / ((left**2).sum(1) + 1e-300), -0.9, 0.9)
    level = xp.exp(centres[best, 0] + means[fit, best] + variance / 2)
    at_limit = (best == len(_SCALES) - 1) & (recruitment.curve != "constant")
    return Curves(level, scales[best], xp.sqrt(variance), rho, at_limit)


def stock_of(data: CatchAtAge, history: History, recruitment: Recruitment) -> AgeStructured:
    """With the recent biology and the last selectivity, scaled so that a fishery's F is Fbar."""
    xp, curve = namespace(data.biology), fitted_curves(data, history, recruitment, Chance(None, 1))
    # Files often hold a catch weight of 0 for an age of which none were caught.
    weight = xp.where(data.biology.catch_weight > 0, data.biology.catch_weight, np.nan)
    usual = Biology(*(recent_mean(data, table) for table in data.biology._replace(catch_weight=weight)))
    weight = xp.where(usual.catch_weight > 0, usual.catch_weight, usual.stock_weight)
    return AgeStructured(
        xp.maximum(weight, 1e-9 * weight.max()),
        usual.maturity,
        xp.maximum(usual.natural_mortality, 1e-6),
        curve.recruits[0],
        recruitment=recruitment.curve,
        spawner_scale=None if recruitment.curve == "constant" else curve.scale[0],
        first_age=int(data.ages[0]),
        plus_group=bool(data.settings.plus_group[0]),
        selectivity=history.f[-1] / (history.f[-1] @ f_bar_weights(data)),
        spawning_weight=usual.stock_weight,
        f_before_spawning=usual.f_before_spawning,
        m_before_spawning=usual.m_before_spawning,
    )


def draws_of(data: CatchAtAge, history: History, recruitment: Recruitment, chance: Chance) -> Draws:
    """Each has its own curve, selectivity and numbers, as the first year with no catch in the data opens."""
    central, curves = stock_of(data, history, recruitment), fitted_curves(data, history, recruitment, chance)
    xp, (numbers, f) = namespace(central, history), drawn_states(data, history, data.years[-1], chance)
    own = {"recruits": curves.recruits, "selectivity": f / (f @ f_bar_weights(data))[:, None]}
    own |= {} if central.spawner_scale is None else {"spawner_scale": curves.scale}

    def each(tree: PyTree[EitherArray]) -> PyTree[EitherArray]:
        return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (chance.draws, *np.shape(leaf))), tree)

    stocks = replace(each(central), own)
    random = replace(each(dataclasses.replace(central, survival_noise=history.n_steps)), own)
    waiting = np.maximum(len(data.years) - 1 - np.arange(1, data.ages[0])[::-1], 0)
    state = Numbers(numbers, numbers, each(history.ssb[waiting]))
    if last_catch_year(data) == data.years[-1]:
        noise, sd = chance.normal(*numbers.shape), curves.sd[:, None]
        logs = xp.where(data.ages == data.ages[0], sd * noise - sd**2 / 2, history.n_steps * noise)
        state = _a_year_on(stocks, state, f, data.biology.natural_mortality[len(data.years) - 1], xp.exp(logs))
    return Draws(stocks, state, curves.sd, random)


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(0, 0, 0, None, 0))
def _a_year_on(stock: AgeStructured, state: Numbers, f: ByAge, m: ByAge, factors: Array) -> Numbers:
    return stock.next_year(state._replace(numbers=state.numbers * jnp.exp(-f - m)), f, factors)
