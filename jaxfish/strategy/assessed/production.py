"""A state-space production model in a closed loop: the refit, and the advice."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxfish.advise import influence
from jaxfish.advise.outlook import AdviceYear, Outlook, Plan, Ruling, Unknowns
from jaxfish.advise.rule import AdviceRule
from jaxfish.core.arrays import EitherArray
from jaxfish.core.maths import tiny
from jaxfish.core.tracing import constant, with_slopes_of
from jaxfish.estimate.state_space import growing, search
from jaxfish.estimate.state_space.growing import Estimates, Growing
from jaxfish.estimate.state_space.model import StateSpace
from jaxfish.strategy.assessed.procedure import Count, Memory, Present
from jaxfish.strategy.assessed.sampling import OfSeries


class Production(OfSeries):
    """Its `first` estimates are those from the real data.

    Attributes:
        advice_nodes: The node at which each year of advice begins.
        steps: In a year.
        longest: The most steps from the data to the end of the advice year.
    """

    growing: Growing
    first: Estimates
    advice_nodes: Int[EitherArray, " years"]
    steps: int = eqx.field(static=True)
    longest: int = eqx.field(static=True)

    def first_fit(self) -> tuple[Estimates, Count]:
        """And how many added years it saw."""
        return self.first, jnp.asarray(0)

    def assessed(
        self, memory: Memory, year: Count, rule: AdviceRule, now: Present
    ) -> tuple[tuple[Estimates, Count], Scalar, Array]:
        (old, seen), added, record = memory.fit, self.frame.added(year), memory.record.ravel()
        fitted = carried = self.growing.after(added, record)
        new, sound = jax.lax.cond(
            added == seen, lambda: (old, jnp.asarray(True)), lambda: self.growing.refit(constant(fitted), old)
        )
        kept, held, until = (new, jnp.where(sound, added, seen)), new, self.advice_nodes[year]
        if self.frame.assumes_quota:
            interim = self.frame.interim_catch(memory.quotas, year)
            longer = self.growing.with_interim(fitted, added, record, interim, until)
            waiting = until > self.growing.ends[added]
            carried = jax.tree.map(lambda a, b: jnp.where(waiting, a, b) if eqx.is_array(a) else a, longer, fitted)
            held, reached = jax.lax.cond(
                waiting & sound, lambda: self.growing.held(constant(carried), new), lambda: (new, sound)
            )
            sound &= reached
        start = until - (carried.length - 1)
        advice_year = constant(AdviceYear(self._outlook(carried, held), start, start + self.steps, rule))
        ruling = advice_year.ruling()
        sound &= jnp.isfinite(ruling.catch)
        found = _Found(new, held, advice_year, ruling, sound)
        catch = with_slopes_of(ruling.catch, _moving_catch, (fitted, carried, rule), found)
        return kept, jnp.where(sound, catch, jnp.nan), self._estimates(constant(fitted), new, ruling)

    def _outlook(self, likelihood: StateSpace, at: Estimates) -> Outlook:
        current = jnp.full(self.longest, likelihood.steps.fished[likelihood.length - 1], float)
        return Outlook(
            likelihood,
            Unknowns(at.x, at.last, jnp.zeros((self.longest, 2))),
            at.covariance,
            at.last_slopes,
            at.last_covariance,
            jnp.asarray(likelihood.noise_factors_hold(likelihood.levels(at.x))),
            Plan(current, jnp.zeros(self.longest, bool)),
        )

    def _estimates(self, fitted: StateSpace, at: Estimates, ruling: Ruling) -> Float[Array, "4"]:
        biomass, f, b_over_bmsy, f_over_fmsy = jnp.exp(ruling.opening)
        last = jnp.exp(at.last[fitted.f_entry]) * fitted.steps.fished[fitted.length - 1]
        return jnp.stack([biomass, last, b_over_bmsy, last / f * f_over_fmsy])


class _Found(NamedTuple):
    fitted: Estimates
    carried: Estimates
    """Through any interim catch."""
    year: AdviceYear
    ruling: Ruling
    sound: Bool[Array, ""]


def _moving_catch(inputs: tuple[StateSpace, StateSpace, AdviceRule], found: _Found) -> Scalar:
    """A number with the advice's gradient, as `influence.moving_catch` is for a whole fit."""
    (fitted, carried, rule), (_, _, year, ruling, sound) = inputs, found
    numbers = fitted.numbers(), carried.numbers(), ravel_pytree(rule)[0]

    def add(which: Count, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        def probed() -> tuple[Array, ...]:
            asked = influence.probes(year, ruling.slopes, which, sums[3][which])
            by_x, by_number = jax.lax.map(
                lambda one: growing.slopes(constant(carried), found.carried, *one), (asked.x, asked.probes)
            )
            rest = (
                jnp.where(which == 0, new, old) for new, old in ((asked.by_rule, sums[2]), (asked.by_errors, sums[3]))
            )
            return sums[0] + by_x.sum(0) + asked.direct, sums[1] + by_number.sum(0), *rest

        # The errors of the status count only if the rule allows for them.
        return jax.lax.cond((which == 0) | (sums[3][which] != 0), probed, lambda: sums)

    def gradient() -> tuple[Array, ...]:
        first = tuple(map(jnp.zeros_like, (found.fitted.x, *numbers[1:], jnp.zeros(3))))
        by_x, by_number, by_rule, _ = jax.lax.fori_loop(0, 3, add, first)
        # The optimum moves by minus its covariance times the change in the objective's gradient.
        along = found.fitted.covariance @ by_x
        step, alone = 1e-3 / (jnp.abs(along).max() + tiny()), search.objective_alone(fitted)
        sides = jax.lax.map(
            lambda side: growing.slopes(constant(fitted), found.fitted, found.fitted.x + side * along, alone)[1],
            jnp.array([step, -step]),
        )
        return (sides[1] - sides[0]) / (2 * step), by_number, by_rule

    # A closure stays one under a small change. A probe beside a pole has no slope to give, and must not spoil the rest.
    slopes = jax.lax.cond(sound & (ruling.catch > 0), gradient, lambda: tuple(map(jnp.zeros_like, numbers)))
    usable = jnp.isfinite(jnp.concatenate(slopes)).all()
    change = sum(jnp.where(usable, slope, 0.0) @ moved for slope, moved in zip(slopes, numbers, strict=True))
    return jnp.where(sound, ruling.catch, 0.0) * change
