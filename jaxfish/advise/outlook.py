"""The years after the data, as a state-space fit sees them. Until a plan begins, F stays as it is."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from jaxfish.advise.rule import AdviceRule
from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.domains import NONNEGATIVE, listed, single
from jaxfish.core.errors import InputError, require_number
from jaxfish.core.labels import Given
from jaxfish.core.limits import LIMITS
from jaxfish.core.traces import kept_jit
from jaxfish.core.tracing import namespace
from jaxfish.estimate import refits
from jaxfish.estimate.likelihood import SAME_TIME, X
from jaxfish.estimate.state_space.model import StateSpace
from jaxfish.estimate.state_space.reported import Bands, wald_bands
from jaxfish.estimate.state_space.result import StateSpaceFit

MOST_YEARS = LIMITS["forecast years"].most
_LEAST_YEARS = 4  # An outlook has room for these, so that most share a compiled program.
HARDEST = 8.0  # F per year. Beyond it a catch counts as out of reach.


class Plan(NamedTuple):
    """For each step from the last node."""

    factor: Float[Any, " steps"]
    """On the F that would otherwise be."""
    counted: Bool[EitherArray, " steps"]
    """Whether the catch is added up."""

    def from_step(self, start: Int[EitherArray, ""] | int, end: Int[EitherArray, ""] | int, factor: Numeric) -> "Plan":
        """With a new factor from `start` on, and the catch counted from then to `end`."""
        steps = np.arange(len(self.factor))
        return Plan(
            namespace(self, start, factor).where(steps >= start, factor, self.factor), (steps >= start) & (steps < end)
        )


class Unknowns(NamedTuple):
    x: X
    last: Float[EitherArray, " size"]
    """The chain's state at its last node."""
    noise: Float[Any, "steps 2"]
    """Standardized."""


class Future(NamedTuple):
    paths: Float[Array, "4 steps"]
    """The logs of the fit's paths, without the plan's factor on F."""
    log_catch: Scalar


def _room(years: float, h: float) -> int:
    return max(round(_LEAST_YEARS / h), math.ceil(years / h) + 2)


class Outlook(NamedTuple):
    likelihood: StateSpace
    expected: Unknowns
    covariance: Float[Array, "parameters parameters"]
    last_slopes: Float[Array, "parameters size"]
    last_covariance: Float[Array, "size size"]
    """Given the parameters."""
    stochastic: Bool[Array, ""]
    current: Plan

    @classmethod
    def of(cls, fit: StateSpaceFit, years: float) -> "Outlook":
        peak, steps = fit._peak, _room(years, fit._calendar.h)
        return cls(
            fit._likelihood,
            Unknowns(peak.x, peak.at.outputs[0].last, np.zeros((steps, 2))),
            peak.covariance,
            peak.slopes[0].last,
            peak.at.extra.last_covariance,
            namespace(fit.stochastic).asarray(fit.stochastic),
            Plan(np.full(steps, float(fit._calendar.fished[-1])), np.zeros(steps, bool)),
        )

    @classmethod
    def blank(cls, likelihood: StateSpace, h: float) -> "Outlook":
        """With the shapes of a real one."""
        count, size, steps = len(likelihood.parameters.labels), likelihood.guess.shape[1], _room(0, h)
        shapes = count, size, (steps, 2), (count, count), (count, size), (size, size), ()
        zeros: list[PyTree] = [np.zeros(shape) for shape in shapes]
        current = Plan(np.ones(steps), np.zeros(steps, bool))
        return cls(likelihood, Unknowns(*zeros[:3]), zeros[3], zeros[4], zeros[5], zeros[6].astype(bool), current)

    def future(self, plan: Plan, unknowns: Unknowns | None = None) -> Future:
        x, last, noise = unknowns or self.expected
        chain = self.likelihood.dynamics(x)
        spread = jnp.sqrt(jnp.stack(chain.noise))

        def step(state: Array, row: tuple[Scalar, Array]) -> tuple[Array, tuple[Array, Scalar]]:
            log_b, taken = chain.ahead(state[0], row[0] * jnp.exp(state[1]))
            return jnp.stack([log_b, state[1]]) + spread * row[1], (state, taken)

        states, taken = jax.lax.scan(step, jnp.stack([last[0], last[self.likelihood.f_entry]]), (plan.factor, noise))[1]
        paths = states.T + jnp.array([[1.0], [0.0]]) * chain.log_unfished
        status = paths - self.likelihood.references(self.likelihood.levels(x), self.stochastic)[1:, None]
        catch = jnp.where(plan.counted, taken, 0.0).sum()
        return Future(jnp.concatenate([paths, status]), jnp.log(catch + 1e-300) + chain.log_unfished)

    def through_parameters(self, slopes: Unknowns) -> Float[Array, "*batch parameters"]:
        """The total slopes in the parameters, which move the last state too."""
        return slopes.x + slopes.last @ self.last_slopes.T

    def error(self, slopes: Unknowns) -> Float[Array, "*batch"]:
        """The standard error of something with these slopes."""
        total = self.through_parameters(slopes)
        forms = (total @ self.covariance * total).sum(-1) + (slopes.last @ self.last_covariance * slopes.last).sum(-1)
        return jnp.sqrt(forms + (slopes.noise**2).sum((-2, -1)))

    def factor_for(self, catch: Scalar, plan: Callable[[Scalar], Plan]) -> Scalar:
        """The factor on F whose median catch is this, by bisection of its logarithm. NaN if there is none."""

        def halve(i: Int[Array, ""], bracket: tuple[Scalar, Bool[Array, ""]]) -> tuple[Scalar, Bool[Array, ""]]:
            (high, reached), trial = bracket, bracket[0] - jnp.where(i == 0, 0.0, 128 * 0.5**i)
            enough = self.future(plan(jnp.exp(trial))).log_catch > jnp.log(catch)
            return jnp.where(enough, trial, high), jnp.where(i == 0, enough, reached)

        high, reached = jax.lax.fori_loop(
            0, 48, halve, (math.log(HARDEST) - self.expected.last[self.likelihood.f_entry], jnp.asarray(False))
        )
        return jnp.where(catch == 0, 0.0, jnp.where(reached, jnp.exp(high), jnp.nan))


class Ruling(NamedTuple):
    catch: Scalar
    opening: Float[Array, "4"]
    """The logs of the paths as the year begins."""
    slopes: Unknowns
    """Of the logs of the median catch, and of B/Bmsy and F/Fmsy as the year begins: a row for each."""


class AdviceYear(NamedTuple):
    """The steps of an outlook that are advised on, and the rule."""

    outlook: Outlook
    start: Int[EitherArray, ""]
    end: Int[EitherArray, ""]
    rule: AdviceRule

    def plan(self, factor: Numeric) -> Plan:
        return self.outlook.current.from_step(self.start, self.end, factor)

    def opening(self, unknowns: Unknowns) -> Float[Array, "4"]:
        """The logs of the paths as it begins."""
        return self.outlook.future(self.outlook.current, unknowns).paths[:, self.start]

    def ruled(self, opening: Float[Array, "4"], errors: Float[Array, "2"]) -> Scalar:
        """The rule's F, as a factor on the current one. The errors are those of the logs of the status."""
        return self.rule.f_over_fmsy(jnp.exp(opening[2]), *errors) * jnp.exp(-opening[3])

    def log_catch(self, unknowns: Unknowns, factor: Scalar) -> Scalar:
        return self.outlook.future(self.plan(factor), unknowns).log_catch

    def ruling(self) -> Ruling:
        """The catch that the rule advises."""
        outlook = self.outlook
        by_status, opening = jax.jacrev(lambda at: ((logs := self.opening(at))[2:], logs), has_aux=True)(
            outlook.expected
        )
        ruled = self.ruled(opening, outlook.error(by_status))
        log_median, by_catch = jax.value_and_grad(self.log_catch)(outlook.expected, ruled)
        catch = jnp.where(ruled == 0, 0.0, self.rule.catch(jnp.exp(log_median), outlook.error(by_catch)))
        return Ruling(catch, opening, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), by_catch, by_status))


class YearSoFar(NamedTuple):
    """The calendar year in which the data end, which is the first of a forecast. It may have only just begun."""

    year: int
    steps: int
    catch: float
    """As reported, and as fitted where an index runs on after the catches."""
    f: float
    """Its integral."""

    @classmethod
    def of(cls, fit: StateSpaceFit) -> "YearSoFar":
        calendar, data, year = fit._calendar, fit.data, math.floor(fit.times[-1] + SAME_TIME)
        steps, (biomass, f) = round((fit.times[-1] - year) / calendar.h), np.exp(fit._log_paths()[0][:2, :-1])
        position = np.arange(len(f))
        f = calendar.h * f * calendar.fished[:-1] * (position >= len(f) - steps)
        reported = data.catch_rate @ np.clip(data.ends - year, 0, data.lengths)
        return cls(year, steps, float(reported + (f * biomass)[calendar.end :].sum()), float(f.sum()))

    def steps_to(self, years: int, fit: StateSpaceFit) -> int:
        """From the end of the data to the end of so many calendar years."""
        return max(round(years / fit._calendar.h) - self.steps, 0)

    def left_of(self, catch: float, i: int) -> Float[np.ndarray, ""]:
        """Of the catch for the year `i` after this."""
        return np.maximum(catch - self.catch * (i == 0), 0.0)

    def too_much(self, catch: float, i: int) -> InputError:
        return InputError(f"A catch of {catch:g} in {self.year + i} is more than the stock holds. Give a smaller one.")


@kept_jit
def _factor_for(outlook: Outlook, catch: Scalar, before: Plan, steps: Int[Array, "2"]) -> Scalar:
    return outlook.factor_for(catch, lambda factor: before.from_step(steps[0], steps[1], factor))


@kept_jit
def _paths(outlook: Outlook, plan: Plan) -> tuple[Float[Array, "4 steps"], Float[Array, "4 steps"]]:
    slopes, logs = jax.jacfwd(lambda unknowns: (outlook.future(plan, unknowns).paths,) * 2, has_aux=True)(
        outlook.expected
    )
    return logs + jnp.where(jnp.arange(4)[:, None] % 2, jnp.log(plan.factor)[None], 0.0), outlook.error(slopes)


def checked_plan(years: int, f: Given | None, catch: Given | None) -> tuple[float | None, Float[np.ndarray, " years"]]:
    """The factor on F, and each year's catch, where they are given."""
    if f is not None and catch is not None:
        raise InputError("Give f or catch, not both.")
    require_number("years", years, high=MOST_YEARS + 1)
    catches = [] if catch is None else listed("catch", catch, NONNEGATIVE)
    if len(catches) not in (0, 1, years):
        raise InputError(f"catch has {len(catches)} values. Give one, or one for each of the {years} years.")
    return None if f is None else float(single("f", f, NONNEGATIVE)), np.resize(catches, years if len(catches) else 0)


def forecast(fit: StateSpaceFit, years: int, f: float | None, catches: Float[np.ndarray, " years"]) -> Bands:
    outlook, so_far = Outlook.of(fit, years), YearSoFar.of(fit)
    plan = outlook.current if f is None else outlook.current.from_step(0, 0, f)
    for i, catch in enumerate(catches):
        steps = np.array([so_far.steps_to(year, fit) for year in (i, i + 1)])
        if np.isnan(factor := refits.run(_factor_for, outlook, so_far.left_of(catch, i), plan, steps)):
            raise so_far.too_much(catch, i)
        plan = plan.from_step(steps[0], steps[1], factor)
    return wald_bands(*refits.run(_paths, outlook, plan), fit.level)[..., : so_far.steps_to(years, fit) + 1]
