"""From SAM's parameters to the joint density, and from that to the likelihood."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxfish.core.age_settings import CONSTANT
from jaxfish.core.arrays import EitherArray
from jaxfish.core.domains import real
from jaxfish.core.model import Model
from jaxfish.core.tracing import namespace
from jaxfish.estimate.catch_at_age.abundance import Abundance, of_the_model, spawners
from jaxfish.estimate.catch_at_age.design import Design, Series, chosen
from jaxfish.estimate.catch_at_age.model import Errors, Joint, Noise
from jaxfish.estimate.likelihood import Likelihood, X
from jaxfish.numerics.laplace.band import Rows
from jaxfish.numerics.laplace.banded import Mode, laplace

SHARP = 1e-12
PATHS: tuple[str, ...] = ("recruitment", "ssb", "f_bar", "catch")
Vector = Float[EitherArray, " keys"]


class Coefficients(Model):
    """The parameters, by SAM's names and on its scales. A key of the settings is a position in one of them."""

    logFpar: Vector = real(array=True)
    logQpow: Vector = real(array=True)
    logSdLogFsta: Vector = real(array=True)
    logSdLogN: Vector = real(array=True)
    logSdLogObs: Vector = real(array=True)
    transfIRARdist: Vector = real(array=True)
    sigmaObsParUS: Vector = real(array=True)
    rec_pars: Vector = real(array=True)
    itrans_rho: Vector = real(array=True)
    logScale: Vector = real(array=True)
    predVarObs: Vector = real(array=True)


def _keyed(values: Vector, keys: Int[EitherArray, "*cells"]) -> Float[Array, "*cells"]:
    """Zero where the key is -1."""
    return jnp.asarray(chosen(keys, len(values)), float) @ values


@jax.custom_jvp
def _inverted(matrix: Float[Array, "*batch size size"]) -> tuple[Float[Array, "*batch size size"], Scalar]:
    """The inverses and the sum of the log determinants, which are NaN unless the matrices are positive definite."""
    root = jnp.linalg.cholesky(matrix)
    inverse = jax.scipy.linalg.cho_solve((root, True), jnp.broadcast_to(jnp.eye(root.shape[-1]), root.shape))
    return inverse, 2 * jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum()


@_inverted.defjvp
def _without_more_solves(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Scalar], tuple[Array, Scalar]]:
    inverse, log_determinant = _inverted(*primals)
    return (inverse, log_determinant), (-inverse @ tangents[0] @ inverse, (inverse * tangents[0]).sum())


def unstructured(design: Design) -> dict[int, slice]:
    """Each such fleet's part of `sigmaObsParUS`."""
    parts, start = {}, 0
    for fleet in (fleet for fleet in design.correlated if design.settings.correlation[fleet] == "US"):
        size = (design.cells[0] == fleet).sum()
        parts[fleet] = slice(start, start := start + int(size * (size - 1) // 2))
    return parts


def correlation(design: Design, given: Coefficients, fleet: int) -> Float[Array, "own_cells own_cells"]:
    """Between a fleet's ages."""
    ages = design.cells[1][design.own(fleet)]
    if fleet not in design.correlated:
        return jnp.eye(len(ages))
    if design.settings.correlation[fleet] == "AR":
        gaps = np.arange(design.ages - 1)[None, None]
        between = (gaps >= ages[:, None, None]) != (gaps >= ages[None, :, None])
        return 0.5 ** (1.0 * between @ _keyed(jnp.exp(given.transfIRARdist), np.array(design.settings.gaps[fleet])))
    keys, part = np.full((len(ages),) * 2, -1), unstructured(design)[fleet]
    keys[np.tril_indices(len(ages), -1)] = np.arange(part.start, part.stop)
    lower = np.eye(len(ages)) + _keyed(given.sigmaObsParUS, keys)
    lower /= jnp.linalg.norm(lower, axis=1, keepdims=True)
    return lower @ lower.T


def f_step_covariance(design: Design, given: Coefficients) -> Float[EitherArray, "f_states f_states"]:
    xp, keys, flag = namespace(given), design.f_sd_keys, design.settings.f_correlation
    sd, apart = xp.exp(given.logSdLogFsta[keys]), abs(np.subtract.outer(*[np.arange(len(keys))] * 2))
    rho = xp.tanh(given.itrans_rho.sum())
    return xp.outer(sd, sd) * rho ** (apart if flag == 2 else apart.clip(0, 1))


class AgeLikelihood(Likelihood):
    """The catch-at-age model, with its states integrated out by Laplace's approximation.

    Attributes:
        weighted: The cells that have a weight.
        scale_keys: Into `logScale`.
        period_keys: Into `rec_pars`, for the constant mean of the next year's recruits.
        rounding: Of a hockey stick's corner. It is `SHARP` unless the fit found no optimum so.
        length: The years in use. The rest are padding.
        guess: Where the search for the states starts.
    """

    series: Series
    seen: Bool[Array, "years cells"]
    missing: Bool[Array, "years cells"]
    weighted: Bool[Array, "years cells"]
    scale_keys: Int[EitherArray, "years cells"]
    period_keys: Int[EitherArray, " years"]
    rounding: Float[Any, ""]
    length: Int[Array, ""]
    guess: Rows
    design: Design = eqx.field(static=True)

    def _errors(self, given: Coefficients) -> Errors:
        design, settings = self.design, self.design.settings
        link = design.of_cells(settings.link)
        log_sd = _keyed(given.logSdLogObs, design.of_cells(settings.observation_sd))[None]
        log_q = _keyed(given.logFpar, design.of_cells(settings.catchability))[None]

        def among_seen(fleet: int) -> Float[Array, "years own_cells own_cells"]:
            seen, whole = self.seen[:, design.own(fleet)], correlation(design, given, fleet)
            return jnp.where(seen[:, None] & seen[..., None], whole[None], jnp.eye(len(whole))[None])

        inverses = [_inverted(among_seen(fleet)) for fleet in design.correlated]
        return Errors(
            log_q - _keyed(given.logScale, self.scale_keys),
            jnp.exp(_keyed(given.logQpow, design.of_cells(settings.power))),
            jnp.where(self.weighted & design.by_variance[None], 0.0, log_sd) + self.series.log_factors,
            jnp.expm1(_keyed(given.predVarObs, link)),
            ~self.weighted & (link[None] >= 0),
            tuple(inverse for inverse, _ in inverses),
            sum((log_determinant for _, log_determinant in inverses), jnp.zeros(())),
        )

    def joint(self, x: X) -> Joint:
        design, given = self.design, self.parameters.at(x)[0]
        curve = jnp.broadcast_to(given.rec_pars[None], (len(self.seen), len(given.rec_pars)))
        noise = Noise(
            jnp.exp(_keyed(given.logSdLogN, np.array(design.settings.n_sd))),
            *_inverted(f_step_covariance(design, given)),
            _keyed(given.rec_pars, self.period_keys)[:, None] if design.settings.recruitment == CONSTANT else curve,
            self.rounding,
        )
        abundance = Abundance.of(design, of_the_model(design), self.series)
        return Joint(
            self.length, self.series.log_values, self.seen, self.missing, abundance, self._errors(given), noise
        )

    def log_paths(self, states: Rows) -> Float[Array, "paths years"]:
        """In the order of `PATHS`."""
        design, settings, catch = self.design, self.design.settings, self.design.own(0)
        logs = Abundance.of(design, (*of_the_model(design)[catch], spawners(design)), self.series).logs(states)
        weighed = jnp.exp(logs[:, :-1]) * self.series.catch_weight[:, design.cells[1][catch]]
        first, last = (age - settings.min_age for age in settings.f_bar_ages)
        f_bar = jnp.exp(states[:, design.ages :]) @ chosen(
            np.array(settings.f_states[first : last + 1]), len(design.f_sd_keys)
        ).mean(0)
        return jnp.stack([states[:, 0], logs[:, -1], jnp.log(f_bar), jnp.log(weighed.sum(1))])

    def noise_covariance(self, x: X) -> Float[Array, "size size"]:
        """Of a year's step."""
        given = self.parameters.at(x)[0]
        n_sd = jnp.exp(given.logSdLogN[np.array(self.design.settings.n_sd)])
        return jax.scipy.linalg.block_diag(jnp.diag(n_sd**2), f_step_covariance(self.design, given))

    def cell_correlation(self, x: X) -> Float[Array, "cells cells"]:
        """Between the errors of a year's values."""
        given, fleets = self.parameters.at(x)[0], range(len(self.design.fleets))
        return jax.scipy.linalg.block_diag(*(correlation(self.design, given, fleet) for fleet in fleets))

    def beyond_limits(self, x: X) -> X:
        """A free parameter may pass its limit at a cost, so that a search neither runs away nor meets a wall."""
        given = self.parameters
        return namespace(self, x).where(given.fixed, 0.0, x - x.clip(given.low, given.high))

    def integrated(self, x: X, start: Mode) -> tuple[Scalar, Mode]:
        value, mode = laplace(self.joint(x), start)
        return value + (self.beyond_limits(x) ** 2).sum(), mode

    def value(self, x: X) -> Scalar:
        return self.integrated(x, Mode.guessed(self.guess, self.design.further))[0]
