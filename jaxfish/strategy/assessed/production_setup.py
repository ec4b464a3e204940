"""Make a state-space production model ready for a closed loop, from its fit to the real data."""

import dataclasses

import numpy as np

from jaxfish.advise.assess import plan_of
from jaxfish.advise.assessment import Assessment
from jaxfish.advise.production import prepared
from jaxfish.core.series import first_open_year
from jaxfish.core.tracing import on_host
from jaxfish.estimate.annual.model import Annual
from jaxfish.estimate.likelihood import SAME_TIME
from jaxfish.estimate.state_space.growing import COLD_STARTS, Estimates, Growing
from jaxfish.estimate.state_space.model import CATCH
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.strategy.assessed.procedure import Frame
from jaxfish.strategy.assessed.production import Production
from jaxfish.strategy.assessed.sampling import Slots
from jaxfish.strategy.assessed.series import Extended


def made_ready(first: Assessment, longer: Extended, frame: Frame, each: Slots, heavy_tails: bool) -> Production:
    fit, growing, h = first.fit, _growing(first, longer, frame), first.fit._calendar.h
    start, steps = round((first_open_year(longer.data) + frame.lead - fit.times[0]) / h), round(1 / h)
    return Production(
        frame,
        each,
        heavy_tails,
        growing,
        _first_estimates(fit, growing),
        start + steps * np.arange(frame.years),
        steps=steps,
        longest=steps * (frame.lead + min(frame.lag, frame.years - 1) + 1) + 2,
    )


def _growing(first: Assessment, longer: Extended, frame: Frame) -> Growing:
    """Its priors, and what is fixed, are those that the real fit ended with."""
    fit, settings = first.fit, plan_of(first.settings).settings._replace(padded=False)
    setup, starts = prepared(longer.whole(frame), settings)
    whole, calendar, real = on_host(setup.likelihood), setup.calendar, on_host(fit._likelihood)
    place = np.array([real.parameters.labels.index(label) for label in whole.parameters.labels])
    given = whole.parameters.starting_at(real.parameters.values[place])
    whole = dataclasses.replace(whole, parameters=dataclasses.replace(given, fixed=real.parameters.fixed[place]))
    if not isinstance(whole, Annual):
        whole = dataclasses.replace(whole, first_mean=real.first_mean, first_spread=real.first_spread)
    sources, known = np.full(len(whole.observed_at), -1), np.zeros(len(whole.observed_at), int)
    for series, new in longer.added.items():
        mine = np.flatnonzero(calendar.series == series)
        if len(mine) and len(new.time):
            mine = mine[-len(new.time) :]
            sources[mine], known[mine] = longer.places(series), new.known_from
    # The annual model's steps go by the year that they take, and the other's by the node that they lead to.
    begins = calendar.times[0] + calendar.h * (np.arange(len(whole.guess)) - (not isinstance(whole, Annual)))
    periods, per_year = longer.added[CATCH], round(1 / calendar.h)
    ends = fit._calendar.end + per_year * np.arange(frame.years)
    offset = begins[fit._calendar.end + (not isinstance(whole, Annual))] - periods.time[0]
    period = np.searchsorted(periods.time + offset, begins + SAME_TIME) - 1
    seen = np.where(known <= np.arange(frame.years)[:, None], whole.observed_at, 0).max(1)
    return Growing(
        whole,
        sources,
        np.where(period < 0, -1, longer.places(CATCH)[period]),
        known,
        ends,
        1 + (ends if isinstance(whole, Annual) else np.maximum(ends, seen)),
        np.isin(whole.parameters.names, ["k"] * ("k" in calendar.defaults)),
        starts._replace(x=starts.x[:COLD_STARTS], guess=starts.guess[:COLD_STARTS]),
        calendar.floor,
    )


def _first_estimates(fit: StateSpaceFit, growing: Growing) -> Estimates:
    peak, labels = on_host(fit._peak), fit._likelihood.parameters.labels
    place = np.array([labels.index(label) for label in growing.whole.parameters.labels])
    return Estimates(
        peak.x[place],
        peak.covariance[np.ix_(place, place)],
        peak.at.extra.states[np.minimum(np.arange(len(growing.periods)), int(fit._likelihood.length) - 1)],
        peak.at.outputs[0].last,
        peak.slopes[0].last[place],
        peak.at.extra.last_covariance,
    )
