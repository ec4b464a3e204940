"""Run a closed loop's replicates in chunks: on cores, a GPU or a cluster, and with a store to resume from."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import equinox as eqx
import jax
from jax.custom_batching import sequential_vmap
from jaxtyping import PyTree

from jaxfish.batch.sweep import sweep
from jaxfish.core.placement import platform, under_trace
from jaxfish.strategy.assessed.ages import AtAge
from jaxfish.strategy.closed_loop import Member, World

if TYPE_CHECKING:
    from distributed import Client

R = TypeVar("R")
# A chunk takes a few seconds at most, which is all that a Ctrl-C waits for or loses.
_SERIES_A_CHUNK, _AGES_A_CHUNK = 4, 1


class Running(NamedTuple):
    """Where the replicates run. It has no effect on the result."""

    client: "Client | None" = None
    store: str | os.PathLike | None = None
    progress: bool | None = None

    def wanted_for(self, world: World) -> bool:
        return self.client is not None or self.store is not None or (world.panel.refits and not under_trace())

    def within(self, name: str) -> "Running":
        """For one of several loops."""
        return self if self.store is None else self._replace(store=Path(self.store, name))


def in_chunks(function: Callable[[Member], R], world: World, members: Member, running: Running) -> R:
    """`function` of each member, with a row for each. It must be a pytree, so that new numbers compile nothing."""
    size = None
    if world.panel.refits and platform() == "cpu":
        function = eqx.Partial(_in_turn, function)
        size = _AGES_A_CHUNK if any(isinstance(one, AtAge) for one in world.panel.procedures) else _SERIES_A_CHUNK
    return sweep(function, members, chunk_size=size, **running._asdict())


@eqx.filter_jit
def _called(function: Callable[[Member], R], member: Member) -> R:
    return function(member)


@eqx.filter_jit
def _in_turn(function: Callable[[Member], R], member: Member) -> R:
    """Under `vmap` the members go one at a time, as in `World.run`."""
    arrays, rest = eqx.partition((function, member), eqx.is_array)

    def one(arrays: PyTree) -> R:
        return jax.tree.map(jax.numpy.asarray, _called(*eqx.combine(arrays, rest)))

    return sequential_vmap(one)(arrays)
