"""The usual shortcut, for comparison: the true stock with a random error stands in for the assessment."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxfish.advise.ages.advice import RULE_POINTS, ruled_f
from jaxfish.advise.ages.assessment import AgeAssessment
from jaxfish.advise.ages.history import f_bar_weights
from jaxfish.advise.assessment import Assessment
from jaxfish.advise.outlook import AdviceYear, Outlook
from jaxfish.advise.rule import AdviceRule
from jaxfish.core.arrays import EitherArray
from jaxfish.core.interfaces import State
from jaxfish.core.traces import kept_jit
from jaxfish.core.tracing import constant
from jaxfish.estimate import refits
from jaxfish.estimate.catch_at_age.result import STANDARD_ERRORS
from jaxfish.estimate.intervals import normal_quantile
from jaxfish.estimate.state_space.result import StateSpaceFit
from jaxfish.fisheries.constant import ConstantF
from jaxfish.numerics.roots import bisect
from jaxfish.solve.schemes import scheme_of
from jaxfish.stocks.age_structured import AgeStructured, caught
from jaxfish.strategy.assessed.ages import Points, scaled, true_f_at_age
from jaxfish.strategy.assessed.procedure import BySlot, Count, Fished, Frame, Memory, Present, Procedure

_STEPS = 16


class Shortcut(Procedure):
    """The error is lognormal, has a median of 1, and is drawn afresh each year. The forecast has the true model.

    Attributes:
        errors: The real assessment's standard errors of the logs of the catch, of the biomass and of F.
    """

    errors: Float[EitherArray, "3"]

    @property
    def slots(self) -> int:
        return 0

    def first_fit(self) -> None:
        return None

    def sampled(self, memory: Memory, row: Count, now: Present, year: Fished, own: None) -> tuple[BySlot, BySlot]:
        return memory.first, memory.first

    def _perceived(self, now: Present) -> State:
        factor = jnp.exp(self.errors[1] * jax.random.normal(now.key))
        return jax.tree.map(lambda leaf: factor * leaf, now.state)


class ProductionShortcut(Shortcut):
    """The rule knows the truth's own Bmsy and Fmsy."""

    def assessed(self, memory: Memory, year: Count, rule: AdviceRule, now: Present) -> tuple[None, Scalar, Array]:
        stock, state, msy = now.stock, self._perceived(now), now.msy
        assert msy is not None
        status = stock.spawning_biomass(state).sum() / msy.spawning
        fishery = ConstantF(msy.f * rule.f_over_fmsy(status, *self.errors[1:]), now.gear)

        def step(old: State, _: None) -> tuple[State, Scalar]:
            new = scheme_of(stock).step(stock, fishery, old, 1 / _STEPS).state
            return new, (now.reached(old) + now.reached(new)) / 2

        median = fishery.f * jax.lax.scan(step, state, length=_STEPS)[1].mean()
        return None, rule.catch(median, self.errors[0]), jnp.stack([now.reached(state), jnp.nan, status, jnp.nan])


class AgeShortcut(Shortcut):
    points: Points
    f_bar_weights: Float[EitherArray, " ages"]

    def true_f(self, now: Present, year: Fished) -> Scalar:
        return true_f_at_age(now, year) @ self.f_bar_weights

    def true_biomass(self, now: Present, last_f: Scalar) -> Scalar:
        return now.stock.spawners(now.state.numbers, last_f * now.gear / (now.gear @ self.f_bar_weights))  # pyright: ignore

    def assessed(self, memory: Memory, year: Count, rule: AdviceRule, now: Present) -> tuple[None, Scalar, Array]:
        stock: AgeStructured = now.stock  # pyright: ignore[reportAssignmentType]
        state, pattern = self._perceived(now), now.gear / (now.gear @ self.f_bar_weights)
        (f_target, trigger, b_lim), m = scaled(self.points, rule), stock.natural_mortality

        def falls_short(f: Scalar) -> Array:
            end = state._replace(numbers=state.numbers * jnp.exp(-f * pattern - m))
            return constant(stock.spawners(stock.next_year(end, f * pattern, None).numbers, f * pattern) < b_lim)

        ssb = stock.spawners(state.numbers, f_target * pattern)
        f = jnp.asarray(ruled_f(ssb, f_target, trigger, b_lim, bisect(falls_short, 0.0, f_target, halvings=24)[0]))
        return None, stock.weight @ caught(state.numbers, f * pattern, m), jnp.stack([ssb, *[jnp.nan] * 3])


@kept_jit
def _errors(year: AdviceYear) -> Float[Array, "3"]:
    return year.outlook.error(year.ruling().slopes)


def made_ready(first: Assessment, frame: Frame, advice_year: int) -> Shortcut:
    """With the errors that the real assessment has when it looks as far ahead as the lag asks."""
    if isinstance(first, AgeAssessment):
        ssb, points = first.estimates["ssb"], first.diagnostics["reference_points"]
        errors = np.array([0.0, np.log(ssb.high / ssb.low) / (2 * STANDARD_ERRORS), 0.0])
        points = np.array([points[name] for name in RULE_POINTS])
        return AgeShortcut(frame, errors, points, f_bar_weights(first._used))
    if not isinstance(fit := first.fit, StateSpaceFit):  # Its rule makes no allowance for error.
        status = first.estimates["b_over_bmsy"]
        error = np.log(status.high / status.low) / (2 * normal_quantile(fit.level))
        return ProductionShortcut(frame, np.array([0.0, error, 0.0]))
    ahead, steps = advice_year + frame.lag - fit.times[-1], round(1 / fit._calendar.h)
    start = np.asarray(round(ahead * steps))
    # A closure would leave the catch with no error to measure.
    never_closed = AdviceRule(trigger=0.0, limit=0.0)
    year = AdviceYear(Outlook.of(fit, ahead + 1), start, start + steps, never_closed)
    return ProductionShortcut(frame, refits.run(_errors, year))
