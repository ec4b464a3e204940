"""The catch-at-age model in a closed loop: the year's catches and surveys at age, the refit, and the advice."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxfish.advise.ages import advice as advising
from jaxfish.advise.ages.history import RECRUIT_YEARS, History, by_age, f_bar_weights
from jaxfish.advise.rule import ICES, AdviceRule
from jaxfish.core.arrays import EitherArray
from jaxfish.core.catch_at_age import Biology, CatchAtAge
from jaxfish.core.maths import divide, tiny
from jaxfish.core.parameters import Parameters
from jaxfish.core.tracing import choose, constant, namespace, with_slopes_of
from jaxfish.estimate.catch_at_age import search
from jaxfish.estimate.catch_at_age.abundance import Abundance, of_the_model
from jaxfish.estimate.catch_at_age.design import Series
from jaxfish.estimate.catch_at_age.fit import starting_from
from jaxfish.estimate.catch_at_age.likelihood import PATHS, AgeLikelihood, f_step_covariance
from jaxfish.estimate.catch_at_age.setup import Setup, likelihood_of
from jaxfish.stocks.age_structured import AgeStructured
from jaxfish.strategy.assessed.procedure import BySlot, Count, Fished, Memory, Present, Procedure

Points = Float[EitherArray, "3"]
"""The target F, Btrigger and Blim."""


class Warm(NamedTuple):
    x: Float[Array, " parameters"]
    covariance: Float[Array, "parameters parameters"]
    states: Float[Array, "years size"]
    """Beyond the data they repeat the last."""


class Future(eqx.Module):
    """The data of all the years, and when each part becomes known.

    Attributes:
        listed_from: For each fleet and year, how many years must have been added before it has a row.
        known_from: Likewise, before a cell has a value. Real ones have 0.
        biology_from: Likewise, for each table's rows.
        origin: The position among the years of the record's first row.
        real: How many years the real data have.
    """

    whole: CatchAtAge
    listed_from: Int[EitherArray, "fleets years"]
    known_from: Int[EitherArray, "fleets years ages"]
    biology_from: Biology
    origin: int = eqx.field(static=True)
    real: int = eqx.field(static=True)

    def after(self, added: Count | int, record: Float[EitherArray, "rows cells"]) -> CatchAtAge:
        """Its shapes are always those of `whole`."""
        data, xp = self.whole, namespace(self, added, record)
        columns = data.settings.columns(data.fleets)
        rows = (np.arange(len(data.years)) - self.origin).clip(0)
        new = xp.swapaxes(record[rows][:, (columns.cumsum() - 1).reshape(columns.shape)], 0, 1)
        values = xp.where(self.known_from == 0, data.values, xp.where(self.known_from <= added, new, np.nan))
        tables = zip(data.biology, self.biology_from, strict=True)
        biology = Biology(*(xp.where(known[:, None] <= added, table, np.nan) for table, known in tables))
        return dataclasses.replace(data, values=values, listed=self.listed_from <= added, biology=biology)


def scaled(points: Points, rule: AdviceRule) -> Points:
    """The ICES rule leaves them as they are."""
    factors = rule.f_target / ICES.f_target, rule.trigger / ICES.trigger, rule.limit / ICES.limit
    return points * namespace(rule).stack(factors) + tiny()


def true_f_at_age(now: Present, year: Fished) -> Float[Array, " ages"]:
    left = jnp.maximum(divide(year.state.numbers, now.state.numbers), tiny())
    return jnp.maximum(-jnp.log(left) - now.stock.natural_mortality, 0.0)  # pyright: ignore[reportAttributeAccessIssue]


class AtAge(Procedure):
    """Its reference points stay those of the real assessment, as they do between an ICES stock's benchmarks.

    Attributes:
        fitted: The likelihood of all the years, at the real estimates. It gives the errors of new values.
        cold: The parameters and the metric that a search starts from, if the last fit is no help.
        least_catch: What is reported in a closure. The model reads a catch of zero as a missing one.
    """

    future: Future
    fitted: AgeLikelihood
    cold: tuple[Parameters, Float[EitherArray, "parameters parameters"]]
    first: Warm
    points: Points
    least_catch: Scalar

    @property
    def slots(self) -> int:
        return self.fitted.seen.shape[1]

    def first_fit(self) -> Warm:
        return self.first

    def true_biomass(self, now: Present, last_f: Scalar) -> Scalar:
        stock: AgeStructured = now.stock  # pyright: ignore[reportAssignmentType]
        return stock.spawners(now.state.numbers, divide(last_f * now.gear, now.gear @ f_bar_weights(self.future.whole)))

    def true_f(self, now: Present, year: Fished) -> Scalar:
        return true_f_at_age(now, year) @ f_bar_weights(self.future.whole)

    def sampled(self, memory: Memory, row: Count, now: Present, year: Fished, own: None) -> tuple[BySlot, BySlot]:
        design, given, x = self.fitted.design, self.frame.monitoring, self.first.x
        mean, log_sd = self._expected(now, year)
        is_catch, weight = design.cells[0] == 0, (now.stock.biomass(now.state._replace(numbers=1.0)))[design.cells[1]]
        total = jnp.where(is_catch, jnp.exp(mean) * weight, 0.0).sum()
        first = jnp.where(row == 0, mean, memory.first)
        survey = first + given.value("b", 1.0) * (mean - first) + given.drift(row)
        mean = jnp.where(is_catch, mean + jnp.log(jnp.maximum(year.reported, self.least_catch) / total), survey)
        scores = jnp.linalg.cholesky(self.fitted.cell_correlation(x)) @ jax.random.normal(now.key, mean.shape)
        return jnp.exp(mean + given.spread(jnp.exp(log_sd), is_catch) * scores), first

    def _expected(self, now: Present, year: Fished) -> tuple[BySlot, BySlot]:
        """By the model's own equations, but with the truth's biology, and with an F for each age."""
        design, stock = self.fitted.design, now.stock
        fished = np.array(design.settings.f_states) >= 0
        keys = tuple(np.where(fished, fished.cumsum() - 1, -1).tolist())
        each_age = dataclasses.replace(design, settings=dataclasses.replace(design.settings, f_states=keys))
        tables = {name: jnp.broadcast_to(x, fished.shape)[None] for name, x in biology_of(stock).items()}  # pyright: ignore
        abundance = Abundance.of(each_age, of_the_model(design), Series(None, None, **tables))  # pyright: ignore
        # In a closure the catch keeps the gear's pattern, and an emptied stock must still give logarithms.
        f, numbers = true_f_at_age(now, year) + 1e-6 * now.gear + tiny(), now.state.numbers
        state = jnp.log(jnp.concatenate([jnp.maximum(numbers, 1e-12 * stock.guess().numbers), f[fished]]))
        joint = dataclasses.replace(self.fitted.joint(self.first.x), abundance=abundance)
        return tuple(rows[len(self.future.whole.years) - 1] for rows in joint.predictions(state[None]))  # pyright: ignore

    def assessed(self, memory: Memory, year: Count, rule: AdviceRule, now: Present) -> tuple[Warm, Scalar, Array]:
        data = self.future.after(added := self.frame.added(year), memory.record)
        whole = dataclasses.replace(data, biology=self.future.whole.biology)
        likelihood = dataclasses.replace(likelihood_of(whole), parameters=self.cold[0])
        found = _refit(Setup(constant(likelihood), self.cold[1]), memory.fit)
        likelihood, sound = dataclasses.replace(likelihood, rounding=found.rounding), found.minimum.converged
        report = with_slopes_of(found.report, search.moving_report, likelihood, found)
        states = found.report.states[jnp.minimum(np.arange(len(report.states)), likelihood.length - 1)]
        warm = choose(sound, Warm(found.minimum.x, found.minimum.covariance, states), memory.fit)
        window, history = self._recent(data, added, likelihood, found, report)
        points: dict[str, Array] = dict(zip(advising.RULE_POINTS, scaled(self.points, rule), strict=True))

        def advised(waited: int) -> tuple[Scalar, Scalar]:
            gap = self.frame.lead + waited
            interim = self.frame.interim_catch(memory.quotas, year) if self.frame.assumes_quota and gap else None
            advice_year = self.future.whole.first_year + self.future.origin + gap
            asked = advising.Management(None, points, advice_year, interim, ())  # pyright: ignore[reportArgumentType]
            advice = advising.advise(window, history, points, asked, steady=True)[0]
            return advice["catch"], advice["ssb"]

        # Each length of forecast has its own shapes. It lengthens until the lag has set in.
        waits = [functools.partial(advised, waited) for waited in range(min(self.frame.lag, self.frame.years - 1) + 1)]
        catch, ssb = jax.lax.switch(year, waits)
        f_bar = jnp.exp(report.log_paths[PATHS.index("f_bar"), self.future.origin - 1 + added])
        return warm, jnp.where(sound, catch, jnp.nan), constant(jnp.stack([ssb, f_bar, jnp.nan, jnp.nan]))

    def _recent(
        self, data: CatchAtAge, added: Count, likelihood: AgeLikelihood, found: search.Found, report: search.Report
    ) -> tuple[CatchAtAge, History]:
        """The last years, which are all that a forecast reads, under the dates of the last real ones.

        The spread of the forecast carries no gradient. The advice is a median, and so depends little on it.
        """
        real, count = self.future.real, min(RECRUIT_YEARS, self.future.real)

        def recent(rows: Array, axis: int = 0, beyond: int = 0) -> Array:
            return jax.lax.dynamic_slice_in_dim(rows, real - count + added, count + beyond, axis)

        window = dataclasses.replace(
            data,
            values=recent(data.values, 1),
            listed=np.tile(np.arange(real - count, real) < self.future.origin, (len(data.fleets), 1)),
            biology=Biology(*(recent(table, 0, len(table) - len(data.years)) for table in data.biology)),
            first_year=data.first_year + real - count,
        )
        states, ages, given = recent(report.states), len(data.ages), likelihood.parameters.at(report.x)[0]
        return window, History(
            jnp.exp(states[:, :ages]),
            by_age(data, states[:, ages:]),
            jnp.exp(recent(report.log_paths[PATHS.index("ssb")])),
            states[-2:],
            jnp.stack([found.state_covariance(likelihood.length - back) for back in (2, 1)]),
            f_step_covariance(likelihood.design, given),
            jnp.exp(given.logSdLogN[np.array(data.settings.n_sd)]),
            window.values,
        )


def biology_of(stock: AgeStructured) -> dict[str, EitherArray]:
    """Under the names of the data's tables."""
    same = ("maturity", "natural_mortality", "f_before_spawning", "m_before_spawning")
    in_stock = stock.weight if stock.spawning_weight is None else stock.spawning_weight
    return {"stock_weight": in_stock, "catch_weight": stock.weight} | {name: getattr(stock, name) for name in same}


def _refit(cold: Setup, old: Warm) -> search.Found:
    """From the last fit and, if that fails, from the usual start."""

    def attempt(state: tuple[Count, search.Found]) -> tuple[Count, search.Found]:
        start = starting_from(cold, *old, sound=state[0] == 0)
        return state[0] + 1, search.descend(*start, jnp.asarray(search.BUDGET))

    def wanted(state: tuple[Count, search.Found]) -> Bool[Array, ""]:
        return (state[0] < 2) & ~state[1].minimum.converged

    shapes = eqx.filter_eval_shape(search.descend, *starting_from(cold, *old, jnp.asarray(True)), jnp.asarray(0))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.lax.while_loop(wanted, attempt, (jnp.asarray(0), blank))[1]
