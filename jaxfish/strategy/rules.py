"""Harvest control rules."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree, Scalar

from jaxfish.advise.rule import AdviceRule
from jaxfish.core.arrays import Condition
from jaxfish.core.domains import Declared, OfSize, nonnegative, positive, share
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Fishery, Own, Stock, View
from jaxfish.core.maths import divide, tiny
from jaxfish.core.model import require_single
from jaxfish.core.rules import Rule, Seen
from jaxfish.fisheries.constant import ConstantEffort, ConstantF
from jaxfish.fisheries.quotas import Mixed, Quotas
from jaxfish.solve.coupling import matched


def ramp(biomass: Array, limit: Array, trigger: Array) -> Array:
    """0 up to the limit, 1 from the trigger, and straight between."""
    between = (biomass > limit) & (biomass < trigger)
    rise = jnp.subtract(biomass, limit) / jnp.where(between, jnp.subtract(trigger, limit), 1.0)
    return jnp.where(between, rise, jnp.where(biomass >= trigger, 1.0, 0.0))


class Tapered(Rule):
    """A rule whose F is `f_target` from the `trigger` up, and falls in a line to 0 at the `limit`."""

    f_target: Declared[Scalar] = nonnegative()
    trigger: Declared[Scalar] = nonnegative()
    limit: Declared[Scalar] = nonnegative(0.0)

    def consistent(self) -> Condition:
        return self.limit <= self.trigger

    def __check_init__(self) -> None:
        with jax.ensure_compile_time_eval():
            ordered = self.consistent()
        if not isinstance(ordered, Tracer) and not np.all(ordered):
            raise InputError(
                f"{type(self).__name__}: limit is {self.limit}, above trigger at {self.trigger}. Lower it."
            )

    def margins(self) -> Array:
        return divide(self.trigger - self.limit, self.trigger + self.limit)[None] - 1e-6 * (self.limit > 0)


class HockeyStick(Tapered, Fishery):
    """F that is cut as biomass falls. `simulate` applies it at each instant, and `evaluate` once a year.

    Attributes:
        f_target: F per year at the trigger and above.
        trigger: The biomass below which F is cut.
        limit: The biomass at which F reaches 0.
        selectivity: As for `ConstantF`. The rule then looks at the total biomass that the gear reaches.
    """

    selectivity: Declared[Array | OfSize | None] = nonnegative(None, by_size=True)

    def mortality(self, t: Array, own: Own, view: View) -> Array:
        gear = self.gear(view)
        return gear * self.f_target * ramp((gear * view.biomass * view.width).sum(), self.limit, self.trigger)

    def quota(self, seen: Seen, memory: None) -> Array:
        return self.f_target * ramp(seen.biomass, self.limit, self.trigger) * seen.biomass


class FollowIndex(Rule):
    """A quota that follows a smoothed index: catch (index / reference)^gain. It needs no model of the stock.

    Attributes:
        catch: The quota when the index is at the reference.
        reference: The biomass at which the quota is `catch`. By default it is the first observation.
        gain: 1 moves the quota in step with the index, and more moves it further.
        smoothing: The weight that the smoothed index keeps from last year.
        selectivity: As for `ConstantF`.
    """

    catch: Declared[Scalar] = nonnegative()
    reference: Declared[Scalar | None] = positive(None)
    gain: Declared[Scalar] = nonnegative(1.0)
    smoothing: Declared[Scalar] = share(0.0)
    selectivity: Declared[Array | OfSize | None] = nonnegative(None, by_size=True)

    def first_memory(self, seen: Seen) -> tuple[Array, Array]:
        return seen.biomass, seen.biomass

    def remember(self, seen: Seen, memory: tuple[Array, Array]) -> tuple[Array, Array]:
        return memory[0], self.smoothing * memory[1] + (1 - self.smoothing) * seen.biomass

    def quota(self, seen: Seen, memory: tuple[Array, Array]) -> Array:
        ratio = divide(memory[1], memory[0] if self.reference is None else self.reference)
        return self.catch * jnp.maximum(ratio, tiny()) ** self.gain


class Capped(Rule):
    """Another rule, with a cap on the change in quota from year to year. It does not apply after a closure.

    Attributes:
        rule: The rule to cap. `tune` names its settings as "rule.f_target" and so on.
        max_change: The most that the quota may rise or fall, as a share of last year's.
        first: The quota of the year before the run. Without it, the first year has no cap.
    """

    rule: Rule
    max_change: Declared[Scalar] = nonnegative(0.2)
    _: dataclasses.KW_ONLY
    first: Declared[Scalar] = nonnegative(0.0)

    def __check_init__(self) -> None:
        checked_rule(self.rule)

    def first_memory(self, seen: Seen) -> PyTree:
        return self.rule.first_memory(seen)

    def remember(self, seen: Seen, memory: PyTree) -> PyTree:
        return self.rule.remember(seen, memory)

    def quota(self, seen: Seen, memory: PyTree) -> Array:
        wanted, last = self.rule.quota(seen, memory), jnp.where(seen.year == 0, self.first, seen.quota)
        return jnp.where(last > 0, jnp.clip(wanted, last * (1 - self.max_change), last * (1 + self.max_change)), wanted)

    def gear(self, view: View) -> Array:
        return self.rule.gear(view)

    def margins(self) -> Array:
        return self.rule.margins()


def checked_rule(rule: object) -> Rule:
    """One that sets a single quota, and so may be a part of another."""
    if isinstance(rule, Mixed):
        raise InputError(
            f"{type(rule).__name__} cannot be a part of another rule. Give each species its own, as in "
            'BySpecies({"Cod": Capped(rule)}, effort).'
        )
    if isinstance(rule, AdviceRule):
        raise InputError("An AdviceRule acts on an assessment. Give rules.Assessed(rule), which runs one each year.")
    if not isinstance(rule, Rule):
        raise InputError(
            f"rule is {rule!r}, which cannot set a quota from observations alone. "
            "Use HockeyStick, ConstantF, ConstantCatch, one of jaxfish.rules, or your own subclass of its Rule."
        )
    return rule


def by_gears(rule: object) -> bool:
    """Whether a closed loop fishes through the stock's gears, and not by one even catch."""
    return isinstance(rule, Quotas | ConstantEffort) or (isinstance(rule, Mixed) and isinstance(rule, Rule))


def matched_rule(stock: Stock, rule: PyTree) -> PyTree:
    """Whatever a closed loop can run, checked and with its names in the stock's order."""
    require_single(rule := matched(stock, rule if by_gears(rule) else checked_rule(rule)))
    if isinstance(inner := getattr(rule, "rule", None), Rule):
        matched_rule(stock, inner)
    stock.check(ConstantF(1.0, getattr(rule, "selectivity", None)))
    return rule
