"""Fit the catch-at-age model, alone or as a batch, or take up a fit that was stored."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxfish.core.arrays import Condition
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.errors import InputError
from jaxfish.core.labels import Given
from jaxfish.core.plain import Document, Json
from jaxfish.core.runtime import SAFE_PROGRAMS
from jaxfish.core.tracing import constant, is_traced, namespace
from jaxfish.estimate import refits
from jaxfish.estimate.catch_at_age import search
from jaxfish.estimate.catch_at_age.likelihood import SHARP
from jaxfish.estimate.catch_at_age.result import AgeFit
from jaxfish.estimate.catch_at_age.setup import Setup, prepared, without_empty_years
from jaxfish.estimate.likelihood import X
from jaxfish.numerics.laplace.band import Rows
from jaxfish.numerics.quasi_newton import Matrix

_STORED = 1
_MOST_VARIANCE = 1.0


def fit(
    data: CatchAtAge, *, fixed: Mapping[str, Given] | None = None, start: Mapping[str, Given] | AgeFit | None = None
) -> AgeFit:
    """Fit the age-structured state-space model that the data's settings describe.

    Args:
        fixed: Parameters to hold, by SAM's names and on its scales: {"logSdLogN[1]": -2} or {"rec_pars": [13, 12]}.
        start: Starting values in the same form, or an earlier fit with the same parameters. By default they
            follow from the data.
    """
    if not isinstance(data, CatchAtAge):
        raise InputError(f"data is of type {type(data).__name__}. Give read(FOLDER) or CatchAtAge.from_tables(...).")
    data = without_empty_years(data)
    setup = warmed(prepared(data, fixed), data, start) if isinstance(start, AgeFit) else prepared(data, fixed, start)
    return searched([(data, setup)])[0]


def searched(members: Sequence[tuple[CatchAtAge, Setup]], budget: int = search.BUDGET) -> list[AgeFit]:
    """As one batch. Their arrays must agree in shape."""
    arguments = [(*setup, np.asarray(budget)) for _, setup in members]
    found = refits.batch(search.descend, arguments, SAFE_PROGRAMS if len(members) > 1 else 1)
    return [AgeFit.of(data, setup.likelihood, one) for (data, setup), one in zip(members, found, strict=True)]


def warmed(setup: Setup, data: CatchAtAge, earlier: AgeFit) -> Setup:
    """Starting from another fit's parameters, curvature and states, if that one is `ok`."""
    likelihood, given, old = setup.likelihood, setup.likelihood.parameters, constant(earlier)
    minimum, xp = old._found.minimum, namespace(setup, old)
    if old._likelihood.parameters.labels != given.labels or old._likelihood.design.size != likelihood.design.size:
        raise InputError("start is a fit with other parameters or states. Give those that they share in a dict.")
    years = (np.arange(len(likelihood.guess)) + data.first_year - old.data.first_year).clip(0)
    guess = xp.asarray(old._report.states)[xp.minimum(years, old._likelihood.length - 1)]
    return starting_from(setup, minimum.x, minimum.covariance, guess, old.ok)


def starting_from(setup: Setup, x: X, covariance: Matrix, states: Rows, sound: Condition) -> Setup:
    """From these parameters, their covariance and these states, if they are `sound`."""
    likelihood, given, xp = setup.likelihood, setup.likelihood.parameters, namespace(setup, x, states, sound)
    # A parameter that had run off to where it did not matter could not find its way back, so it starts afresh.
    variance = xp.diag(covariance)
    kept = sound & ~given.fixed & (variance > 0) & ~(search.may_vanish(likelihood) & (variance > _MOST_VARIANCE))
    metric = xp.where(xp.outer(kept, kept), covariance, setup.metric * xp.outer(~kept, ~kept))
    parameters = given.starting_at(xp.where(kept, x, given.values))
    guess = xp.where(sound, states, likelihood.guess)
    return Setup(dataclasses.replace(likelihood, parameters=parameters, guess=guess), metric)


def stored(fit: AgeFit) -> dict[str, Json]:
    """What `restored` needs beside the data, in a form that JSON can hold."""
    if is_traced(fit) or np.ndim(fit.status.code):
        raise InputError("Only one finished fit can be stored, and not a batch or a fit under jit, vmap or grad.")
    values = dict(zip(fit._likelihood.parameters.labels, np.asarray(fit._x).tolist(), strict=True))
    kept = {"version": _STORED, "parameters": values, "free": list(fit.free), "states": fit.states.tolist()}
    return kept | ({"rounding": float(fit._found.rounding)} if fit._found.rounding > SHARP else {})


def restored(data: CatchAtAge, kept: Document) -> AgeFit:
    """The fit at stored parameters, with no search. Unless they are at an optimum for these data, it is not `ok`."""
    try:
        if kept["version"] != _STORED:
            raise InputError(f"it has version {kept['version']!r}, and this reads {_STORED}. Upgrade jaxfish")
        data, values, states = without_empty_years(data), kept["parameters"], np.array(kept["states"], float)
        likelihood, metric = prepared(data, {name: values[name] for name in values if name not in kept["free"]}, values)
        guess = likelihood.guess.copy()
        guess[: likelihood.length] = states
        likelihood = dataclasses.replace(likelihood, guess=guess, rounding=np.array(kept.get("rounding", SHARP), float))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"Cannot use the stored fit: {error}.") from None
    return searched([(data, Setup(likelihood, metric))], budget=0)[0]
