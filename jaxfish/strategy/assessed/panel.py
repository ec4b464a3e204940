"""All the assessments of one closed loop: one for the whole stock, or one for each of some species."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfish.core.interfaces import State
from jaxfish.core.rules import Rule
from jaxfish.strategy.assessed.procedure import Count, Fished, Memory, Present, Procedure, Reading
from jaxfish.strategy.assessed.rule import Assessed, within
from jaxfish.strategy.assessed.shortcut import ProductionShortcut, Shortcut
from jaxfish.strategy.by_species import BySpecies

Memories = tuple[Memory | None, ...]


def by_quota(rule: PyTree) -> list[Assessed | None]:
    """For each quota that a rule sets, the `Assessed` that it rests on."""
    return [next(iter(within(one)), None) for one in (rule.rules if isinstance(rule, BySpecies) else [rule])]


class Panel(NamedTuple):
    procedures: tuple[Procedure | None, ...] = ()
    """One for each quota, or none at all."""

    @property
    def refits(self) -> bool:
        return any(one is not None and not isinstance(one, Shortcut) for one in self.procedures)

    @property
    def needs_msy(self) -> bool:
        return any(isinstance(one, ProductionShortcut) for one in self.procedures)

    def first_memory(self) -> Memories:
        return tuple(one and one.first_memory() for one in self.procedures)

    def _each(self, present: Present) -> Iterator[tuple[int, Procedure, Present]]:
        """Under quotas by species, the gear has a row for each."""
        by_species = present.gear.ndim > present.stock.biomass(present.state).ndim
        for i, one in enumerate(self.procedures):
            if one is not None:
                gear = present.gear[i] if by_species else present.gear
                yield i, one, present._replace(gear=gear, key=jax.random.fold_in(present.key, i))

    def advise(
        self, rule: Rule, memories: Memories, year: Count, present: Present, own: PyTree
    ) -> tuple[Memories, tuple[Reading | None, ...]]:
        new: list[PyTree] = [(None, None)] * len(memories)
        for i, one, now in self._each(present):
            memory = one.before_advice(memories[i], year + one.frame.lead, now, own[i])  # pyright: ignore
            new[i] = one.advise(memory, year, by_quota(rule)[i].rule, now)  # pyright: ignore
        return tuple(memory for memory, _ in new), tuple(reading for _, reading in new)

    def advice(self, readings: tuple[Reading | None, ...], shape: tuple[int, ...]) -> Array | None:
        """As `Seen` holds it."""
        each = [jnp.nan if one is None else one.advice for one in readings]
        return jnp.array(each).reshape(shape) if each else None

    def observe(
        self, memories: Memories, year: Count, present: Present, state: State, amounts: tuple[Array, ...], own: PyTree
    ) -> Memories:
        """The `amounts` are the quotas, the catches and what was reported of them."""
        new = list(memories)
        for i, one, now in self._each(present):
            fished = Fished(state, *(jnp.ravel(amount)[i] for amount in amounts))
            new[i] = one.observe(memories[i], year + one.frame.lead, now, fished, own[i])  # pyright: ignore
        return tuple(new)
