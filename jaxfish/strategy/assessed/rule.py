"""The rule that users write, and how to find it within another."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxfish.advise.assess import assess
from jaxfish.advise.assessment import Assessment
from jaxfish.advise.rule import AdviceRule, checked_rule
from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.domains import nonnegative
from jaxfish.core.errors import InputError, listing, require_choice
from jaxfish.core.limits import checked_count
from jaxfish.core.maths import divide
from jaxfish.core.observations import Observations
from jaxfish.core.rules import Rule, Seen

R = TypeVar("R")
Data = Observations | CatchAtAge
_UNSTATED = AdviceRule()
_NOT_IN_A_LOOP = ("client", "store", "progress", "sample", "intervals")
_SETTINGS = [name for name in inspect.signature(assess).parameters if name not in ("data", "rule", *_NOT_IN_A_LOOP)]


@dataclasses.dataclass(frozen=True, eq=False)
class Given:
    """The arguments for `assess`. They shape a loop on the host, and no compiled program depends on them."""

    data: Data | Assessment | str | os.PathLike | None
    settings: Mapping[str, PyTree]
    states_rule: bool
    is_settled: bool = False
    """Whether the defaults are filled in, so that a truth has nothing to add."""


class Assessed(Rule):
    """Collect a year's data, run the assessment again, and take the catch that it advises as the quota.

    Each replicate starts with the real data. If the truth is an `Assessment`, its data, its settings and its rule are
    the defaults.

    Args:
        rule: The `AdviceRule`. `tune` names its settings as "rule.fractile" and so on. For catch at age, `f_target`
            scales the target F, a `trigger` of 0.5 is Btrigger, and a `limit` of 0.3 is Blim.
        every: The years from one assessment to the next. In between, the quota stays as it is.
        data: The history, for a truth that has none. An `Assessment` gives its settings too, in place of the truth's.
        fallback: What last year's quota is multiplied by when an assessment fails. Before the first quota there is
            the last catch.
        shortcut: Whether to put the true stock and a random error in the place of the assessment, for comparison.
        selectivity: As for `ConstantF`. The indices measure the biomass that it reaches.
        settings: Keywords of `assess`. With `interim_catch="quota"`, the quotas already set are assumed to be taken
            between the data and the advice.
    """

    rule: AdviceRule
    every: int = eqx.field(static=True)
    fallback: Array = nonnegative(1.0)
    shortcut: bool = eqx.field(default=False, static=True)
    selectivity: PyTree = nonnegative(None, by_size=True)
    _given: Given | None = eqx.field(default=None, static=True, repr=False)

    def __init__(
        self,
        rule: AdviceRule | Mapping[str, float] = _UNSTATED,
        every: int = 1,
        *,
        data: Data | Assessment | str | os.PathLike | None = None,
        fallback: ArrayLike = 1.0,
        shortcut: bool = False,
        selectivity: PyTree = None,
        **settings: PyTree,
    ) -> None:
        if unused := [name for name in settings if name in _NOT_IN_A_LOOP]:
            raise InputError(
                f"Assessed cannot take {listing(unused)}. Each year's fit is Laplace's, and client, store and progress "
                "are arguments of evaluate."
            )
        for name in settings:
            require_choice("A keyword of Assessed", name, ["data", "fallback", "shortcut", "selectivity", *_SETTINGS])
        if not isinstance(shortcut, bool):
            raise InputError(f"Assessed: shortcut is {shortcut!r}. Give True or False.")
        self.rule, self.every = checked_rule(rule), checked_count("managed years", every, "Assessed: every")
        self.fallback, self.shortcut, self.selectivity = fallback, shortcut, selectivity  # pyright: ignore
        self._given = Given(data, settings, rule is not _UNSTATED)

    def quota(self, seen: Seen, memory: None) -> Array:
        if seen._advice is None:
            raise InputError("Assessed needs the data of a closed loop. Use it in evaluate or tune.")
        advised = jnp.where(jnp.isnan(seen._advice), self.fallback * seen.quota, seen._advice)
        return jnp.where(seen.year % self.every == 0, advised, seen.quota)

    def margins(self) -> Array:
        return divide(self.rule.trigger - self.rule.ramp_from, self.rule.trigger + self.rule.ramp_from)[None]

    def _with(self, **fields: PyTree) -> "Assessed":
        new = jax.tree.map(lambda leaf: leaf, self)
        vars(new).update(fields)
        return new


def _is_assessed(node: PyTree) -> bool:
    return isinstance(node, Assessed)


def within(rule: PyTree) -> list[Assessed]:
    """Each that is this rule, or a part of it."""
    return list(filter(_is_assessed, jax.tree.leaves(rule, is_leaf=_is_assessed)))


def changed(rule: R, change: Callable[[Assessed], Assessed]) -> R:
    return jax.tree.map(lambda node: change(node) if _is_assessed(node) else node, rule, is_leaf=_is_assessed)


def bare(rule: R) -> R:
    """Without data and settings, so that rules which differ only in those share a compiled program."""
    return changed(rule, lambda one: one._with(_given=None))
