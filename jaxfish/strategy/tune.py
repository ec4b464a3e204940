"""Search for a control rule's best settings under a limit on risk."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray, PyTree

from jaxfish.core.draws import central
from jaxfish.core.errors import InputError
from jaxfish.core.maths import divide, nan_where
from jaxfish.core.parameters import Parameters, fields_of, traced_or_number
from jaxfish.core.placement import under_trace
from jaxfish.core.progress import Report, reporting
from jaxfish.core.status import Status
from jaxfish.core.tracing import constant, gradient_unknown, is_traced, namespace
from jaxfish.fisheries.constant import ConstantCatch
from jaxfish.harvest.bounds import Limits, limits_of, parameters_of
from jaxfish.harvest.optimum import Optimum
from jaxfish.numerics.trials import Scalar, Vector
from jaxfish.solve.coupling import checked_stock
from jaxfish.strategy import linearized, search
from jaxfish.strategy.assessed.panel import Panel
from jaxfish.strategy.assessed.rule import bare, within
from jaxfish.strategy.assessed.setup import settled
from jaxfish.strategy.chunks import Running
from jaxfish.strategy.closed_loop import Plan, World
from jaxfish.strategy.evaluate import evaluate, placed_for, require_key, score
from jaxfish.strategy.evaluation import Evaluation
from jaxfish.strategy.rules import by_gears, matched_rule
from jaxfish.strategy.search import Aims, Task
from jaxfish.strategy.setup import Loop

_CAUTION = 1.5  # Monte Carlo errors below the limit that the search aims at, so that fresh numbers meet it too.
_ATTEMPTS = 4
_FRACTILES = (0.01, 0.99)  # At 0 and at 1 the normal quantile is infinite.


def tune(
    stock: PyTree,
    rule: Plan,
    *,
    free: str | Iterable[str],
    max_risk: float = 0.05,
    bounds: Mapping[str, tuple[ArrayLike | None, ArrayLike | None]] | None = None,
    key: PRNGKeyArray,
    progress: bool = True,
    max_variability: float | None = None,
    **options: Any,
) -> Optimum:
    """Find the settings of a control rule that give the most catch, with a risk of at most `max_risk`.

    Args:
        stock: As for `evaluate`.
        rule: As for `evaluate`. Its free settings should be of about the right size, or have bounds.
        free: Names of its settings, as for `optimize`. Those of an `AdviceRule` need no prefix.
        max_risk: The limit on the evaluation's `risk`.
        bounds: (low, high) for any free setting.
        key: A `jax.random.key`.
        progress: As for `optimize`. After Ctrl-C, the best rule so far is still scored on fresh random numbers.
        max_variability: A limit on the evaluation's `catch_variability`.
        options: `years`, and any other keywords of `evaluate`. With a `price`, profit takes the place of catch.

    The search follows gradients on fixed random numbers, under `rules.Assessed` through every refit. The result's
    `evaluation` scores the exact rule on fresh ones, and `value` is its mean catch. If that score misses a limit, the
    search aims lower and is scored anew. The status is "infeasible" if it never meets the limits, and the warnings
    then say whether even no fishing would.

    It works under `jit` and `vmap`. The exact risk moves in jumps, so the result's gradient is NaN.
    """
    require_key(key)
    if isinstance(stock, Mapping) or isinstance(rule, Mapping) or options.get("store") is not None:
        raise InputError("tune takes one rule on one truth, and keeps no store. Give those to evaluate.")
    middle = checked_stock(central(stock))
    rule = matched_rule(middle, settled(rule, stock))
    parameters = parameters_of(
        middle, rule, [_spelled(rule, name) for name in ([free] if isinstance(free, str) else free)]
    )
    limits = _limits(
        parameters, limits_of(middle, parameters, {_spelled(rule, x): y for x, y in (bounds or {}).items()})
    )
    asked = {"max_risk": traced_or_number("max_risk", max_risk, high=1)}
    asked |= (
        {} if max_variability is None else {"max_variability": traced_or_number("max_variability", max_variability)}
    )
    options["progress"] = False  # The search has a line of its own.
    with reporting("tune", progress and not under_trace(), "running the rule as given") as report:
        given: Evaluation = evaluate(stock, rule, key=key, **options)
        if not is_traced(given) and not given.ok:
            raise InputError(f"The rule as given cannot be evaluated. {given.status.message}")
        inputs = parameters, limits, given, {name: namespace(x).asarray(x) for name, x in asked.items()}
        tuning = _Tuning(*constant(inputs), key=key, running=Running(options.get("client"), None, False))
        if is_traced(inputs):
            return gradient_unknown(tuning.traced(), inputs)
        with placed_for(given._world, rule, key):
            return tuning.watched(lambda rule, key: evaluate(stock, rule, key=key, **options), report)


def _spelled(rule: Plan, name: str) -> str:
    """The whole name of a setting of an `AdviceRule`."""
    fields = fields_of(rule) if within(rule) else {}
    found = {field if "[" in str(name) else field.partition("[")[0] for field in fields if f"rule.{name}" in field}
    return found.pop() if len(found) == 1 and name not in fields and name != "rule" else name


def _limits(parameters: Parameters, limits: Limits) -> Limits:
    is_fractile = np.array([(domain.low, domain.high, domain.closed) == (0, 1, False) for domain in parameters.domains])
    return namespace(limits).where(is_fractile, limits.clip(*_FRACTILES), limits)


class _Attempt(NamedTuple):
    x: Vector
    aims: Aims
    """For the next attempt."""
    fresh: Evaluation
    number: Int[Array, ""]
    stopped: Bool[Array, ""]


class _Tuning(NamedTuple):
    parameters: Parameters
    limits: Limits
    given: Evaluation
    asked: dict[str, Scalar]
    key: PRNGKeyArray
    running: Running

    def _first(self) -> _Attempt:
        limit, given, most = self.asked["max_risk"], self.given, self.asked.get("max_variability")
        risk = jnp.maximum(limit - _CAUTION * jnp.sqrt(limit * (1 - limit) / given._world.replicates), limit / 2)
        scatter = divide(given.errors["catch_variability"], given.catch_variability)
        aims = Aims(risk, None if most is None else most * jnp.clip(1 - _CAUTION * scatter, 0.8, 0.995))
        return _Attempt(jnp.asarray(self.parameters.values), aims, given, jnp.asarray(0), jnp.asarray(False))

    def _overshoots(self, fresh: Evaluation) -> Aims:
        """Each figure over its limit."""
        most = self.asked.get("max_variability")
        return Aims(fresh.risk / self.asked["max_risk"], None if most is None else fresh.catch_variability / most)

    def _misses(self, fresh: Evaluation) -> Bool[Array, ""]:
        return (jnp.array(jax.tree.leaves(self._overshoots(fresh))) > 1).any()

    def _wanted(self, last: _Attempt) -> Array:
        return (last.number == 0) | (self._misses(last.fresh) & (last.number < _ATTEMPTS) & ~last.stopped)

    def _rescored(self, rule: Plan, key: PRNGKeyArray) -> Evaluation:
        """With new errors, but the same draws of the parameters."""
        return score(Loop(self.given._world, rule, self.given._about), key, self.running)

    def _attempt(self, last: _Attempt, scored: PyTree, report: Report | None) -> _Attempt:
        given, parameters = self.given, bare(self.parameters)
        task = Task(given._world, parameters, self.limits, given.spawning, given.biomass, self.key, last.x, last.aims)

        def climbed(world: World) -> search.Found:
            own = task._replace(world=world)
            return search.whole(own) if report is None or under_trace() else search.watched(own, report)

        if task.world.panel.refits:
            x, stopped = linearized.best(task, self.running, report)
        else:
            x, stopped = dataclasses.replace(task.world, searching=True).solved(climbed)
        if report is not None:
            report.text = "scoring on fresh random numbers"
        fresh = constant(scored(self.parameters.with_values(x)[0], jax.random.fold_in(self.key, 1000 + last.number)))

        def lowered(aim: Scalar | None, over: Scalar | None, least: float) -> Scalar | None:
            return (
                None if aim is None or over is None else aim * jnp.where(over > 1, jnp.clip(1 / over, 0.5, least), 1.0)
            )

        aims = Aims._make(map(lowered, last.aims, self._overshoots(fresh), (0.9, 0.99)))
        return _Attempt(x, aims, fresh, last.number + 1, stopped)

    def traced(self) -> Optimum:
        first, static = eqx.partition(self._first(), eqx.is_array)

        def attempt(arrays: _Attempt) -> _Attempt:
            return eqx.filter(self._attempt(eqx.combine(arrays, static), self._rescored, None), eqx.is_array)

        return self._result(eqx.combine(jax.lax.while_loop(self._wanted, attempt, first), static))

    def watched(self, drawn_anew: PyTree, report: Report) -> Optimum:
        """The same loop, where the score shares its program with `evaluate`."""
        last, world = self._first(), self.given._world
        if world.panel.refits:  # Each run is costly, so it pays to ask first.
            if (least := self._unfished_risk()) > self.asked["max_risk"]:
                return self._result(last._replace(fresh=self.given), least)
            last = last._replace(aims=last.aims._replace(risk=jnp.maximum(last.aims.risk, least)))
        while self._wanted(last):
            last = self._attempt(last, self._rescored if world.draws is None else drawn_anew, report)
        missed = not last.stopped and last.fresh.risk > self.asked["max_risk"] and not under_trace()
        return self._result(last, self._unfished_risk() if missed else 0.0)

    def _unfished_risk(self) -> Scalar:
        """With no catch from the first advice on."""
        world = self.given._world
        interim = np.asarray(np.nan) if by_gears(self.given.rule) else world.interim
        world = dataclasses.replace(world, panel=Panel(), own=(), market=None, interim=interim)
        return score(Loop(world, ConstantCatch(0.0), self.given._about), self.key, Running()).risk

    def _result(self, last: _Attempt, unfished_risk: Scalar | float = 0.0) -> Optimum:
        fresh, given, misses = last.fresh, self.given, self._misses(last.fresh)
        numbers = jnp.append(jnp.array(list(self.asked.values())), self.limits)
        hopeless = not is_traced(self.asked) and bool(unfished_risk > self.asked["max_risk"])
        status = Status.first(
            bad_input=~(given.ok | (given.status == "too_fast")) | jnp.isnan(numbers).any(),
            too_fast=fresh.status == "too_fast",
            not_finite=~fresh.ok,
            interrupted=last.stopped,
            infeasible=misses | hopeless,
        )
        kept = status.ok | ((status == "interrupted") & ~misses)
        value = nan_where(fresh.mean_catch if fresh.mean_profit is None else fresh.mean_profit, ~kept)
        notes = (*fresh._failure_note(), *fresh._notes)
        if hopeless:
            notes = (
                f"Even with no fishing the risk is {unfished_risk:.3g}, so no rule can meet the limit. Count the risk "
                "over later years with risk_years, or ease max_risk or risk_limit.",
                *notes,
            )
        return Optimum(fresh.rule, value, evaluation=fresh, _asked=self.asked, _notes=notes, status=status)
