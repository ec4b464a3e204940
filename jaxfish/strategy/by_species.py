"""Control rules for a mixed fishery: one for each species, whose quotas are taken by the gears."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Scalar

from jaxfish.core.arrays import Condition
from jaxfish.core.domains import Declared, nonnegative
from jaxfish.core.errors import InputError, listing
from jaxfish.core.interfaces import Fishery, Stock, View
from jaxfish.core.labels import is_pandas
from jaxfish.core.maths import divide
from jaxfish.core.model import brief, in_domain
from jaxfish.core.parameters import Group, fields_of
from jaxfish.core.rules import Rule, Seen
from jaxfish.fisheries.constant import ConstantCatch, ConstantEffort
from jaxfish.fisheries.quotas import ByQuota, Mixed, Quotas
from jaxfish.solve.coupling import outline
from jaxfish.strategy.rules import checked_rule, matched_rule


class BySpecies(Mixed, Rule):
    """A control rule for each of some species. Each sets that species' quota, which is then fished as in `Quotas`.

    A rule sees the biomass of its species that the gears reach: each size is weighted by its F under `effort`, over
    the greatest such F. `evaluate` applies the rules once a year, and the other verbs at each instant.

    Attributes:
        rules: For each species by name, a rule, or a number for a fixed quota. A species that is left out has no quota.
            `tune` names their settings as "trigger[Cod]", and "trigger" stands for all of them.
        effort: What each gear uses if no quota stops it.
        stop: "first" or "last", as for `Quotas`.
        species: The names that go with `rules`, which are kept as a tuple.
    """

    rules: Any
    effort: Declared[Array] = nonnegative(array=True)
    stop: str = eqx.field(default="first", static=True)
    _: dataclasses.KW_ONLY
    species: tuple[str, ...] | None = eqx.field(default=None, static=True)
    _members: Any = eqx.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.rules, Mapping) or is_pandas(self.rules):
            self.species = tuple(str(name) for name, _ in self.rules.items())
            self.rules = [rule for _, rule in self.rules.items()]
        if not isinstance(self.rules, list | tuple):
            raise InputError(f"BySpecies: rules is {self.rules!r}. Give a dict with a rule for each species.")
        rules = (rule if isinstance(rule, eqx.Module) else ConstantCatch(rule) for rule in self.rules)
        self.rules = tuple(map(checked_rule, rules))

    def __repr__(self) -> str:
        rules = self.rules if self.species is None else dict(zip(self.species, self.rules, strict=True))
        return f"BySpecies(rules={rules}, effort={brief(self.effort)}, stop={self.stop!r})"

    def consistent(self) -> Condition:
        return in_domain(*self.rules)

    def _count(self) -> int:
        return len(self.rules)

    def _on(self, stock: Stock, names: tuple[str, ...], members: Float[Array, "groups *compartments"]) -> Self:
        rules = [matched_rule(stock, rule) for rule in self.rules]
        return dataclasses.replace(super()._on(stock, names, members), rules=rules)

    def _inner_fields(self) -> dict[str, Group]:
        """The settings of each rule, for `free`."""
        paths = [path for path, _ in jax.tree_util.tree_leaves_with_path(self)]
        leaves, fields = [i for i, path in enumerate(paths) if path[0].name == "rules"], {}
        for name, rule in zip(self.species or range(len(self.rules)), self.rules, strict=True):
            for field, group in fields_of(rule).items():
                labels = tuple(f"{label}[{name}]" for label in group.labels)
                fields[f"{field}[{name}]"] = group._replace(
                    field=f"{field}[{name}]", leaf=leaves[group.leaf], labels=labels
                )
            leaves = leaves[len(jax.tree.leaves(rule)) :]
        return fields

    def gear(self, view: View) -> Float[Array, "quotas *compartments"]:
        def reach(members: Array, rule: Rule) -> Array:
            f = members * view.mortality_from_effort(self.effort)
            return divide(f, f.max()) * rule.gear(dataclasses.replace(view, selectivity=None))

        return jnp.array(list(map(reach, self._members, self.rules))).reshape(self._members.shape)

    def _each(self, seen: Seen) -> list[tuple[Rule, Seen]]:
        def own(i: int) -> Seen:
            return jax.tree.map(lambda values: values[i] if jnp.ndim(values) else values, seen)

        return [(rule, own(i)) for i, rule in enumerate(self.rules)]

    def first_memory(self, seen: Seen) -> list[PyTree]:
        return [rule.first_memory(own) for rule, own in self._each(seen)]

    def remember(self, seen: Seen, memory: list[PyTree]) -> list[PyTree]:
        return [rule.remember(own, last) for (rule, own), last in zip(self._each(seen), memory, strict=True)]

    def quota(self, seen: Seen, memory: list[PyTree]) -> ByQuota:
        quotas = (rule.quota(own, last) for (rule, own), last in zip(self._each(seen), memory, strict=True))
        return jnp.array([jnp.reshape(quota, ()) for quota in quotas], float)

    def _fishing(self, quota: ByQuota, error: Any) -> Fishery:
        """For a year of a closed loop."""
        return self.holding(quota * error) if self.rules else ConstantEffort(self.effort * error)

    def margins(self) -> Array:
        return jnp.concatenate([jnp.zeros(0), *(rule.margins() for rule in self.rules)])

    def _quotas(self, t: Scalar, view: View) -> ByQuota:
        if yearly := [type(rule).__name__ for rule in self.rules if not isinstance(rule, Fishery)]:
            raise InputError(
                f"BySpecies holds {listing(dict.fromkeys(yearly))}, which sets a quota once a year. Use evaluate or "
                "tune, or give HockeyStick, ConstantF or ConstantCatch, which can act at each instant."
            )
        reached = jnp.tensordot(self.gear(view), view.biomass * view.width, view.biomass.ndim)
        seen = Seen(jnp.floor(t).astype(int), reached, 0 * reached, 0 * reached, 0, 1)
        return self.quota(seen, self.first_memory(seen))


def as_rule(plan: Any, stock: Stock) -> Any:
    """Fixed quotas and a fixed effort are the simplest rules by species."""
    if isinstance(plan, Quotas):
        return BySpecies(
            rules=list(jnp.ravel(plan.quota)),
            effort=plan.effort,
            stop=plan.stop,
            species=plan.species,
            _members=plan._members,
        )
    if isinstance(plan, ConstantEffort):
        return BySpecies(rules={}, effort=plan.effort, _members=jnp.zeros((0, *outline(stock)[0].biomass.shape)))
    return plan
