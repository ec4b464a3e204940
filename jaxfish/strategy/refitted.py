"""A control rule that assesses the stock anew each year."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxfish.core.domains import Declared, OfSize, nonnegative, positive
from jaxfish.core.errors import InputError
from jaxfish.core.maths import tiny
from jaxfish.core.model import replace
from jaxfish.core.rules import Seen
from jaxfish.fisheries.constant import ConstantCatch
from jaxfish.solve.schemes import scheme_of
from jaxfish.stocks.surplus_production import SurplusProduction
from jaxfish.strategy.rules import Tapered, ramp

_STEPS = 5


class _Record(NamedTuple):
    log_biomass: Array
    catch: Array
    x: Array
    """The logs of MSY, K and the first biomass, each over its prior median."""


def _latest(seen: Seen) -> Array:
    """The year that the newest observation is of."""
    return jnp.maximum(seen.year - seen.lag, 0)


class Refitted(Tapered):
    """Fit MSY, K and the first biomass to the run's observations so far, and apply a hockey stick to the fit.

    The model takes annual steps, and a Kalman filter draws its biomass toward each observation. Each year's fit is
    a few Levenberg-Marquardt steps from the last.

    Attributes:
        f_target: F over the estimated Fmsy.
        trigger: Biomass over the estimated Bmsy, below which F is cut.
        limit: Biomass over the estimated Bmsy, at which F reaches 0.
        model: A `SurplusProduction`. Its `msy` and `k` are the medians of the priors, and its `n` is kept.
        prior_error: The log standard deviation of those priors. They stand in for all data from before the run.
            With wide ones, the first few fits follow the noise, and can set quotas of several times MSY.
        observation_error: The error that the fit assumes in the estimates of biomass.
        process_error: The error that the fit assumes in each year's growth.
        selectivity: As for `ConstantF`.
    """

    f_target: Declared[Scalar] = nonnegative(1.0)
    trigger: Declared[Scalar] = nonnegative(0.5)
    _: dataclasses.KW_ONLY
    model: SurplusProduction
    prior_error: Declared[Scalar] = positive(0.3)
    observation_error: Declared[Scalar] = positive(0.2)
    process_error: Declared[Scalar] = nonnegative(0.1)
    selectivity: Declared[Array | OfSize | None] = nonnegative(None, by_size=True)

    def __check_init__(self) -> None:
        if not isinstance(self.model, SurplusProduction):
            raise InputError(f"Refitted: model must be a SurplusProduction(msy, k), but is {self.model!r}.")

    def _filtered(self, seen: Seen, record: _Record, x: Array) -> tuple[SurplusProduction, Array, Array]:
        """The model at `x`, its estimate of each year's first biomass, and each observation's standardised surprise.

        The gain is a random walk's. So it does not depend on `x`, and the fit stays one of least squares.
        """
        stock = replace(self.model, {"msy": self.model.msy * jnp.exp(x[0]), "k": self.model.k * jnp.exp(x[1])})

        def year(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            (biomass, variance), (observed, log_biomass, catch) = carry, row
            surprise, total = (
                jnp.where(observed, log_biomass - jnp.log(biomass), 0.0),
                variance + self.observation_error**2,
            )
            gain = observed * variance / total
            biomass = biomass * jnp.exp(gain * surprise)
            # A whole year's step would be unstable in a fast model, which is all but settled after a shorter one.
            after = (
                scheme_of(stock)
                .step(stock, ConstantCatch(catch), biomass, jnp.minimum(1.0, 1.5 / stock.r), "annual")
                .state
            )
            return (after, (1 - gain) * variance + self.process_error**2), (biomass, surprise / jnp.sqrt(total))

        rows = jnp.arange(seen.years) <= _latest(seen), record.log_biomass, record.catch
        return stock, *jax.lax.scan(year, (jnp.exp(record.log_biomass[0] + x[2]), jnp.zeros(())), rows)[1]

    def first_memory(self, seen: Seen) -> _Record:
        return _Record(jnp.zeros(seen.years), jnp.zeros(seen.years), jnp.zeros(3))

    def remember(self, seen: Seen, memory: _Record) -> _Record:
        years = jnp.arange(seen.years)
        log_biomass = jnp.where(years == _latest(seen), jnp.log(seen.biomass + tiny()), memory.log_biomass)
        record = _Record(log_biomass, jnp.where(years == seen.year - 1, seen.catch, memory.catch), memory.x)

        def residuals(x: Array) -> Array:
            return jnp.concatenate([self._filtered(seen, record, x)[2], x / self.prior_error])

        def step(x: Array, _: None) -> tuple[Array, None]:
            now, slopes = residuals(x), jax.jacfwd(residuals)(x)
            normal, downhill = slopes.T @ slopes, -slopes.T @ now
            dampings = jnp.array([0.0, 0.03, 3.0])[:, None, None] * jnp.diag(jnp.diag(normal))
            moves = jnp.cross(jnp.roll(normal + dampings, -1, 1), jnp.roll(normal + dampings, -2, 1))  # Cramer's rule.
            moves = (moves @ downhill) / ((normal + dampings)[:, 0] * moves[:, 0]).sum(-1, keepdims=True)
            # Where the model crashes under the known catches it has no slope, so a larger stock is tried too.
            trials = x + jnp.vstack([jnp.zeros(3), jnp.clip(jnp.nan_to_num(moves), -1, 1), jnp.array([0.1, 0.1, 0])])
            return trials[jnp.nanargmin((jax.vmap(residuals)(trials) ** 2).sum(-1))], None

        return record._replace(x=jax.lax.scan(step, record.x, length=_STEPS)[0])

    def quota(self, seen: Seen, memory: _Record) -> Array:
        stock, path, _ = self._filtered(seen, memory, memory.x)
        biomass = path[seen.year]
        return self.f_target * stock.f_msy * ramp(biomass / stock.b_msy, self.limit, self.trigger) * biomass
