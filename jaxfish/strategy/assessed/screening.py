"""A production model with error in the index alone in a closed loop: the "ode" and "annual" methods.

Its likelihood has several optima, and its status rests on profiles. So each year runs the whole search of `fit`, with
last year's answer as one of the starts.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from jaxfish.advise.advice import catch_by_rule, steps_of
from jaxfish.advise.assessment import Assessment
from jaxfish.advise.rule import AdviceRule
from jaxfish.core.arrays import EitherArray
from jaxfish.core.series import first_open_year
from jaxfish.core.tracing import constant, with_slopes_of
from jaxfish.estimate.likelihood import SAME_TIME, X
from jaxfish.estimate.observation_error.kernel import Confidence, solve
from jaxfish.estimate.observation_error.layout import lay_out
from jaxfish.estimate.observation_error.model import ObservationError
from jaxfish.estimate.observation_error.result import moving_description, specialized
from jaxfish.estimate.observation_error.setup import SUBSTEPS, Region, Setup
from jaxfish.estimate.state_space.model import CATCH, FIRST_INDEX
from jaxfish.strategy.assessed.procedure import Count, Frame, Memory, Present
from jaxfish.strategy.assessed.sampling import OfSeries, Slots
from jaxfish.strategy.assessed.series import Extended


class Screened(OfSeries):
    """The likelihood has the steps of all the years. Those that are still to come are given no length.

    Attributes:
        sources: Each index value's place in the flat record, or -1 if it is real, and `periods` each step's catch's.
        lengths: Of each step's catch period.
        known_from: How many years must have been added before an index value is used.
        marks: For each number of added years, the first step of the last twelve months, of the last period, and after.
        cuts: The cut-offs, likewise.
        wait: The part of a year from the end of the catches to the advice.
    """

    whole: ObservationError
    region: Region
    sources: Int[Array, "indices values"]
    periods: Int[Array, " steps"]
    lengths: Float[Array, " steps"]
    known_from: Int[Array, "indices values"]
    marks: Int[Array, "added 3"]
    cuts: Float[Array, "added 4"]
    wait: Float[EitherArray, ""]
    steps: int = eqx.field(static=True)

    def first_fit(self) -> X:
        return self.region.given

    def _after(self, added: Count, record: Float[Array, " values"]) -> ObservationError:
        layout, (last_year, last_period, end) = self.whole.layout, self.marks[added]
        during, weight = jnp.arange(len(layout.dt)) < end, jnp.where(self.known_from <= added, layout.weight, 0.0)
        rate = jnp.where(self.periods < 0, layout.catch_rate, record[self.periods] / self.lengths) * during
        values = jnp.where((self.sources >= 0) & (weight > 0), record[self.sources], 1.0)
        layout = layout._replace(
            dt=layout.dt * during,
            catch_rate=rate,
            ends_year=layout.ends_year & during,
            last_period=last_period,
            last_year=last_year,
            last_catch=(rate * layout.dt * (jnp.arange(len(rate)) >= last_year)).sum(),
            catch_scale=constant(rate.max()),
            counts=(weight > 0).sum(1),
            total_weights=weight.sum(1),
            log_index=jnp.where(self.sources < 0, layout.log_index, jnp.log(values)),
            weight=weight,
            step=layout.step * (weight > 0),
        )
        return dataclasses.replace(self.whole, layout=layout)

    def assessed(self, memory: Memory, year: Count, rule: AdviceRule, now: Present) -> tuple[X, Scalar, Array]:
        likelihood, given = self._after(year, memory.record.ravel()), self.whole.parameters
        arguments = likelihood, self.region._replace(given=memory.fit), Confidence(*self.cuts[year])
        found = solve(*constant(arguments), jnp.asarray(False), jnp.asarray(False))

        def advised() -> tuple[Scalar, Array]:
            at = with_slopes_of(found.at, moving_description, likelihood, found)
            value = dict(zip(given.names, jnp.exp(at.quantities), strict=True))
            points = jnp.stack([value["b_msy"], value["f_msy"], value["f_over_fmsy"], self.wait])
            stock = given.at(at.quantities[: len(given.labels)])[0]
            catch, _, status, _ = catch_by_rule(stock, at.state, points, rule, likelihood.method, self.steps)
            return catch, jnp.stack([status * points[0], points[1] * points[2], status, points[2]])

        sound = found.status == "ok"
        catch, estimates = jax.lax.cond(sound, advised, lambda: (jnp.full((), jnp.nan), jnp.full(4, jnp.nan)))
        return jnp.where(sound, found.found.best.x, memory.fit), catch, estimates


def made_ready(first: Assessment, longer: Extended, frame: Frame, each: Slots, heavy_tails: bool) -> Screened:
    fit, real, data, added = first.fit, first.fit._likelihood, longer.whole(frame), np.arange(frame.years)
    data.indices = {name: data.indices[name] for name in longer.names[FIRST_INDEX:]}
    substeps, timing = SUBSTEPS if real.method == "ode" else None, first.settings["index_timing"]
    timing = {
        name: index.time[0] - data.indices[name].time[0]
        for name, index in longer.data.timed(timing).items()
        if name in data.indices
    }
    layout, series = lay_out(data, substeps=substeps, index_timing=timing, parameters=0, pulses=(), shared=False)
    end, sources = longer.data.ends[-1], np.full(layout.weight.shape, -1)
    known = np.ceil(layout.time - end - SAME_TIME).clip(0).astype(int)  # It uses no value from after the catches.
    for i, count in enumerate(layout.counts):
        if (new := longer.added.get(FIRST_INDEX + i)) is not None and len(new.time):
            mine = i, slice(count - len(new.time), count)
            sources[mine], known[mine] = longer.places(FIRST_INDEX + i), np.maximum(known[mine], new.known_from)
    period = np.searchsorted(longer.added[CATCH].time, series.times[:-1] + SAME_TIME) - 1
    marks = np.searchsorted(series.times, end + added[:, None] - [1, longer.data.lengths[-1], 0] - SAME_TIME)
    whole = specialized(dataclasses.replace(real, layout=layout, per_effort=False))

    def cut(counts: np.ndarray) -> Confidence:
        shorter = dataclasses.replace(whole, layout=layout._replace(counts=counts))
        return Confidence.of(Setup(shorter, series, fit._region, False), fit.level)

    counts = ((known <= added[:, None, None]) & (layout.weight > 0)).sum(-1)
    arrays = (
        sources,
        np.where(period < 0, -1, longer.places(CATCH)[period]),
        longer.lengths[period],
        known,
        marks,
        np.array(list(map(cut, counts))),
        np.asarray(first_open_year(longer.data) + frame.lead - end),
    )
    steps = steps_of(real.method, longer.data)
    return Screened(frame, each, heavy_tails, whole, fit._region._replace(given=fit._x), *arrays, steps=steps)  # pyright: ignore
