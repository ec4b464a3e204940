"""Catch options from a state-space fit, and the advice of a rule."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxfish.advise import influence, projections
from jaxfish.advise.advice import no_advice
from jaxfish.advise.outlook import MOST_YEARS, AdviceYear, Outlook, Unknowns
from jaxfish.advise.rule import ICES, AdviceRule, in_words, is_ices
from jaxfish.core.errors import InputError, require_number
from jaxfish.core.model import in_domain
from jaxfish.core.placement import under_trace
from jaxfish.core.plain import Document
from jaxfish.core.runtime import cores
from jaxfish.core.series import recent_catch_rate, with_next_catch
from jaxfish.core.traces import kept_jit
from jaxfish.core.tracing import gradient_unknown, is_traced, namespace, with_slopes_of
from jaxfish.estimate import refits
from jaxfish.estimate.intervals import exp, normal_quantile, wald
from jaxfish.estimate.likelihood import SAME_TIME
from jaxfish.estimate.state_space import search
from jaxfish.estimate.state_space.any_stock import steps_for
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.estimate.state_space.setup import Setup

_NONE, _CURRENT_F, _F_MSY, _RULED, _CURRENT_CATCH, _ASKED = range(6)
"""The rows of the table."""
_COMPILED: set[tuple[Hashable, ...]] = set()


class Management(NamedTuple):
    """The arguments of `assess` that set the advice, and leave the fit as it is."""

    rule: AdviceRule = ICES
    year: float | None = None
    interim_catch: float | None = None
    catches: Sequence[float] = ()


class _Table(NamedTuple):
    catch: Float[Array, " options"]
    factor: Float[Array, " options"]
    log_status: Float[Array, " options"]
    """B/Bmsy as the year ends."""
    error: Float[Array, " options"]
    opening: Float[Array, "4"]
    slopes: Unknowns
    """As in `Ruling`."""


@kept_jit
def _table(year: AdviceYear, catches: Float[Array, " catches"]) -> _Table:
    outlook, (advised, opening, slopes) = year.outlook, year.ruling()
    needed = jax.lax.map(lambda catch: outlook.factor_for(catch, year.plan), jnp.append(advised, catches))
    factors = jnp.hstack([0.0, outlook.current.factor[0], jnp.exp(-opening[3]), needed])

    def status(unknowns: Unknowns, factor: Scalar) -> tuple[Scalar, Scalar]:
        future = outlook.future(year.plan(factor), unknowns)
        return future.paths[2, year.end], future.log_catch

    (log_status, log_catch), by = jax.lax.map(
        functools.partial(jax.value_and_grad(status, has_aux=True), outlook.expected), factors
    )
    catch = jnp.where(factors == 0, 0.0, jnp.exp(log_catch))
    return _Table(catch, factors, log_status, outlook.error(by), opening, slopes)


@contextlib.contextmanager
def compiling_ahead(setup: Setup, catches: int, for_influence: bool) -> Iterator[None]:
    """Compile the advice on another core, while a first search of this shape is being compiled."""
    likelihood, h = setup.likelihood, setup.calendar.h
    kind = (
        jax.tree.structure(likelihood),
        likelihood.guess.shape,
        likelihood.observed_at.shape,
        h,
        catches,
        for_influence,
    )
    if kind in _COMPILED or under_trace() or cores() == 1:
        yield
        return
    _COMPILED.add(kind)
    year = AdviceYear(Outlook.blank(likelihood, h), np.asarray(0), np.asarray(1), ICES)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(refits.run, _table, year, np.ones(1 + catches))
        if for_influence:
            rows = jax.tree.map(lambda part: np.stack([part] * 3), year.outlook.expected)
            pool.submit(refits.run, influence.probes, year, rows, np.asarray(0), np.zeros(()))
        yield


def _year(fit: StateSpaceFit, asked: Management) -> float:
    """By default the first whole year after the data, or after the interim catch if that needs room."""
    last, end = float(fit.times[-1]), float(fit.times[fit._calendar.end])
    if asked.year is None:
        year = float(math.ceil(last - SAME_TIME))
        return year + (asked.interim_catch is not None and year < end + SAME_TIME)
    year = require_number("advice_year", asked.year, low=-math.inf)
    if not last - SAME_TIME <= year <= last + MOST_YEARS:
        remedy = "Give that year or a later one" if year < last else f"The limit is {MOST_YEARS} years after that"
        raise InputError(f"advice_year is {asked.year}, but the data run to {last:g}. {remedy}.")
    if fit._calendar.h == 1 and (year - last) % 1:
        raise InputError(f"advice_year is {asked.year}, but this model steps a year at a time. Give a whole year.")
    if asked.interim_catch is not None and year < end + SAME_TIME:
        raise InputError(
            f"interim_catch is given, but advice_year is {year:g}, just as the catches end. Give a later one, or none."
        )
    return year


def _with_interim(fit: StateSpaceFit, setup: Setup, catch: float, year: float) -> StateSpaceFit:
    """The catch is one more observation, and the parameters are held at their estimates."""
    old = fit._likelihood
    data = with_next_catch(setup.data, catch, year)
    setup = steps_for(setup.settings).set_up(old.parameters.model, data, setup.settings)
    new = dataclasses.replace(setup.likelihood, **{name: getattr(old, name) for name in old.prior_fields})
    return type(fit).of(setup, search.Found(new, search.with_more_data(new, old, fit._peak), fit._anchored))


def _out_of_reach(interim: float | None) -> Document:
    reason = f"An interim_catch of {interim:g} is more than the stock can give, so there is no advice. Check it."
    return no_advice() | {"assumption": reason}


class Advice(NamedTuple):
    values: Document
    carried: StateSpaceFit
    """The fit, carried on through any interim catch."""
    basis: influence.Basis | None


def advise(fit: StateSpaceFit, setup: Setup, asked: Management) -> Advice:
    """Under a trace it holds only numbers, which are NaN if the fit failed, and only `catch` has a gradient."""
    number, interim = _year(fit, asked), asked.interim_catch
    carried, traced = fit if interim is None else _with_interim(fit, setup, interim, number), is_traced((fit, asked))
    sound = carried.ok & (interim is None or search.credible(carried._calendar, carried._peak))
    if not traced and not sound:
        return Advice(_out_of_reach(interim), carried, None)
    last, h = carried.times[-1], carried._calendar.h
    start, stop = (np.asarray(round((time - last) / h)) for time in (number, number + 1))
    year, current = (
        AdviceYear(Outlook.of(carried, number + 1 - last), start, stop, asked.rule),
        recent_catch_rate(fit.data),
    )
    table = refits.run(_table, year, namespace(current).array([current, *asked.catches]))
    xp, basis = namespace(table), influence.Basis(carried._peak, year, table.slopes)
    f, f_over_fmsy = xp.outer(xp.exp(table.opening[1::2]), table.factor)
    if traced:
        values = table.catch[_RULED], number, f[_RULED], xp.exp(table.opening[2]), table.catch[_F_MSY]
        catch, *rest = (jnp.where(sound & in_domain(asked.rule), value, jnp.nan) for value in values)
        inputs = fit._likelihood, carried._likelihood, asked.rule
        catch = with_slopes_of(catch, influence.moving_catch, inputs, (catch, fit._peak, basis))
        return Advice(dict(zip(no_advice(), (catch, *gradient_unknown(rest, inputs)), strict=False)), carried, basis)
    status = exp(table.log_status), *exp(wald(table.log_status, table.error, normal_quantile(fit.level)))
    rows = np.transpose([table.catch, f, f_over_fmsy, *status])
    return Advice(_worded(fit, asked, rows, float(exp(table.opening[2]))), carried, basis)


def advise_from_sample(fit: StateSpaceFit, asked: Management) -> Document:
    start, end = (round((_year(fit, asked) + i - fit.times[-1]) / fit._calendar.h) for i in (0, 1))
    if (projection := projections.through_interim(fit, asked.interim_catch, start, end)) is None:
        return _out_of_reach(asked.interim_catch)
    catches = [recent_catch_rate(fit.data), *asked.catches]
    return _worded(fit, asked, *projections.options(projection, asked.rule, start, end, catches, fit.level))


def _worded(
    fit: StateSpaceFit, asked: Management, table: Float[np.ndarray, "options 6"], b_over_bmsy: float
) -> Document:
    number, end, interim = _year(fit, asked), fit.times[fit._calendar.end], asked.interim_catch
    values = table[_RULED, 0], number, table[_RULED, 1], b_over_bmsy, table[_F_MSY, 0]
    columns = "catch", "f", "f_over_fmsy", "b_over_bmsy", "b_over_bmsy_low", "b_over_bmsy_high"
    rows = [
        dict(zip(columns, row, strict=True)) if math.isfinite(row[0]) else {"catch": None} for row in table.tolist()
    ]
    shown = {"no fishing": _NONE, "current F": _CURRENT_F, "current catch": _CURRENT_CATCH, "Fmsy": _F_MSY}
    shown["ICES rule" if is_ices(asked.rule) else "advice rule"] = _RULED
    shown |= {f"catch {catch:g}": row for row, catch in enumerate(asked.catches, _ASKED)}
    between = "F stays as it is" if interim is None else f"A catch of {interim:g} in all is assumed"
    between = f"{between} from {end:g}, when the catches end, to {number:g}." if number > end + SAME_TIME else None
    values = [float(value) if math.isfinite(value) else None for value in values]
    advice = dict(zip(no_advice(), (*values, in_words(asked.rule, with_errors=True)), strict=True))
    return advice | {"assumption": between, "options": {x: rows[i] for x, i in shown.items()}}
