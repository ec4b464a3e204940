"""Where the search starts. Unlike SAM's starts, these follow from the data, and so from their units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.core import age_settings as codes
from jaxfish.core.age_settings import AgeSettings, Keys
from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.tracing import namespace
from jaxfish.estimate.catch_at_age.design import ByCell, Design, Series, chosen
from jaxfish.estimate.catch_at_age.likelihood import AgeLikelihood, unstructured

LOG_SD_OF_VALUES = -0.9
_LOG_SD_OF_STEPS, _LOG_SD_OF_RECRUITS = -1.4, -0.35


class Start(NamedTuple):
    """For one of SAM's arrays of parameters."""

    value: Numeric
    information: Float[EitherArray, " keys"]
    """Roughly, the objective's curvature in each: its terms, times what one tells. Zero if no data bear on it."""


def _mean(
    values: Numeric, where: Bool[EitherArray, "..."], axis: int | tuple[int, ...] = 0
) -> Float[EitherArray, "..."]:
    """Zero where there are none."""
    xp = namespace(values, where)
    return xp.where(where, values, 0.0).sum(axis) / xp.maximum(where.sum(axis), 1)


def first_states(design: Design, series: Series, seen: Bool[Array, "years cells"]) -> Float[Array, "years size"]:
    """F from Pope's cohort analysis of the mean catch at each age, and N from that and each year's catch."""
    xp, catch, states = namespace(series, seen), design.own(0), np.array(design.settings.f_states)
    spread = 1.0 * chosen(fished := design.cells[1][catch], design.ages)
    caught, log_catch = seen[:, catch] @ spread > 0, series.log_values[:, catch] @ spread
    m, usual = _mean(series.natural_mortality, seen.any(1, keepdims=True)), _mean(log_catch, caught)
    taken, dead = xp.exp(usual + m / 2) * caught.any(0), xp.cumsum(m) - m
    # The oldest fish that are caught also stand for those that never are.
    remaining = xp.cumsum((taken * xp.exp(dead) * np.where(np.arange(design.ages) == fished[-1], 2.5, 1.0))[::-1])[::-1]
    numbers = xp.maximum(remaining, xp.where(remaining > 0, remaining, np.inf).min()) * xp.exp(-dead)
    f = -xp.log1p(-xp.clip(taken / numbers, 1e-6, 0.7))
    log_n = xp.log(numbers)[None] + xp.where(caught, log_catch - usual[None], 0.0).clip(-2, 2)
    log_f = _mean(xp.log(f)[:, None], chosen(states, states.max() + 1) & caught.any(0)[:, None])
    return xp.concatenate([log_n, xp.broadcast_to(log_f[None], (len(seen), len(log_f)))], 1)


def _abundance(likelihood: AgeLikelihood) -> tuple[ByCell, Float[EitherArray, " years"]]:
    """Roughly, the log of what each survey's cell measures, and of the spawning biomass."""
    xp, design, series = namespace(likelihood), likelihood.design, likelihood.series
    biomass = xp.exp(log_n := likelihood.guess[:, : design.ages]) * series.stock_weight
    log_ssb = xp.log((biomass * (series.maturity + 1e-9)).sum(1))
    kind = np.array(design.settings.biomass_kind)[None, design.cells[0]]
    whole = xp.log(biomass.sum(1, keepdims=True) / np.where(kind == codes.EXPLOITABLE, 2 * design.ages, 1))
    whole = xp.where(kind == codes.SPAWNING, log_ssb[:, None], whole)
    return xp.where(kind < 0, log_n[:, design.cells[1]] - 0.3, whole), log_ssb


def _recruitment(likelihood: AgeLikelihood, periods: int) -> Start:
    """A curve bends at the mean spawning biomass."""
    xp, code, log_r = namespace(likelihood), likelihood.design.settings.recruitment, likelihood.guess[:, 0]
    stepping = np.arange(len(log_r)) < likelihood.length - 1
    if code == codes.RANDOM_WALK:
        return Start(0.0, np.zeros(0))
    r, s = _mean(log_r, stepping), _mean(_abundance(likelihood)[1], stepping)
    if code == codes.CONSTANT:
        return Start(r, 2.0 * (chosen(likelihood.period_keys, periods) & stepping[:, None]).sum(0))
    value = {codes.RICKER: [r - s + 0.6, -s - 0.7], codes.BEVERTON_HOLT: [r - s + 0.7, -s]}.get(code, [r + 0.2, s])
    return Start(xp.stack(value), likelihood.length * np.array([1.0, 0.5]))


def _correlations(likelihood: AgeLikelihood) -> tuple[Start, Start]:
    """Of the AR fleets, and of the unstructured ones."""
    xp, design = namespace(likelihood), likelihood.design
    keys = np.array(design.settings.gaps)
    gaps, pairs = xp.zeros(keys.max() + 1), xp.zeros(0)
    for fleet in design.correlated:
        ages, years = design.cells[1][design.own(fleet)], (likelihood.seen[:, design.own(fleet)].sum(1) > 1).sum()
        if (part := unstructured(design).get(fleet)) is None:
            gaps = gaps + years * chosen(keys[fleet, ages[0] : ages[-1]], len(gaps)).sum(0)
        else:
            pairs = xp.concatenate([pairs, years * np.ones(part.stop - part.start)])
    return Start(0.05, 0.2 * gaps), Start(0.0, 0.6 * pairs)


def starts(likelihood: AgeLikelihood, settings: AgeSettings) -> dict[str, Start]:
    """By SAM's names, and in its order."""
    design, series, seen, steps = likelihood.design, likelihood.series, likelihood.seen, likelihood.length - 1

    def keyed(
        keys: Keys, each: float, values: ByCell | None = None, cells: Bool[EitherArray, "years cells"] = seen
    ) -> Start:
        members = chosen(design.of_cells(keys), np.max(keys) + 1)[None] & cells[..., None]
        return Start(0.0 if values is None else _mean(values[..., None], members, (0, 1)), each * members.sum((0, 1)))

    with_sd, n_keys = seen & ~(likelihood.weighted & design.by_variance[None]), np.array(settings.n_sd)
    recruits, f_states = np.arange(n_keys.max() + 1) == n_keys[0], len(design.f_sd_keys)
    n_terms = steps * chosen(n_keys, len(recruits)).sum(0) * np.where(recruits, 1.5, 0.4)
    scaled = chosen(likelihood.scale_keys, int(np.max(settings.scales, initial=-1)) + 1) & seen[..., None]
    gaps, pairs = _correlations(likelihood)
    return {
        "logFpar": keyed(settings.catchability, 5.0, series.log_values - _abundance(likelihood)[0]),
        "logQpow": keyed(settings.power, 5.0),
        "logSdLogFsta": Start(_LOG_SD_OF_STEPS, 0.5 * steps * chosen(design.f_sd_keys, max(settings.f_sd) + 1).sum(0)),
        "logSdLogN": Start(np.where(recruits, _LOG_SD_OF_RECRUITS, _LOG_SD_OF_STEPS), n_terms),
        "logSdLogObs": keyed(settings.observation_sd, 1.0, LOG_SD_OF_VALUES - series.log_factors, with_sd),
        "transfIRARdist": gaps,
        "sigmaObsParUS": pairs,
        "rec_pars": _recruitment(likelihood, len(settings.recruitment_breaks) + 1),
        "itrans_rho": Start(0.5, 0.3 * steps * np.full(int(settings.f_correlation > 0), f_states - 1.0)),
        "logScale": Start(0.0, 15.0 * scaled.sum((0, 1))),
        "predVarObs": keyed(settings.link, 0.5, cells=seen & ~likelihood.weighted),
    }


def first_metric(
    likelihood: AgeLikelihood, information: Float[EitherArray, " parameters"]
) -> Float[EitherArray, "parameters parameters"]:
    """A guess at the covariance. A power or a link multiplies a log abundance, so q or the s.d. moves against it."""
    xp, design, settings, seen = namespace(likelihood), likelihood.design, likelihood.design.settings, likelihood.seen
    fields = np.array([group.field for group in likelihood.parameters.groups for _ in group.labels])

    def named(field: str, keys: Keys) -> Float[np.ndarray, "cells parameters"]:
        return (
            1.0 * (fields == field)[None] * (design.of_cells(keys)[:, None] == (np.cumsum(fields == field) - 1)[None])
        )

    def against(level: np.ndarray, slope: np.ndarray, logs: ByCell) -> Float[EitherArray, "parameters parameters"]:
        return (level.T * (seen * logs).sum(0)[None]) @ slope / xp.maximum(seen.sum(0) @ level, 1)[:, None]

    powers = named("logFpar", settings.catchability), named("logQpow", settings.power), _abundance(likelihood)[0]
    links = (
        named("logSdLogObs", settings.observation_sd),
        named("predVarObs", settings.link),
        likelihood.series.log_values,
    )
    free = ~likelihood.parameters.fixed
    moves = (np.eye(len(fields)) - against(*powers) - against(*links)) * xp.outer(free, free)
    return (moves / (information + 1)[None]) @ moves.T
