"""A steady harvest problem: a fishery's free fields as one vector, and how good each vector is."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxfish.batch.sweep import chunk_rows
from jaxfish.core.interfaces import Fishery, Stock
from jaxfish.core.model import parameters, replace
from jaxfish.core.results import Equilibrium
from jaxfish.solve.equilibrium import equilibrium, unfished

SLACK = 1e-8
"""By how much, as a share of unfished, an answer may miss a floor."""
BATCH = 64


class Score(NamedTuple):
    value: Any
    margins: Any
    """Each floor's slack, as a share of unfished, in the order of `Harvest.floors`."""
    sound: Any
    """Whether there is a stable equilibrium that gives the fishery what it asks."""

    biomass: Any

    def merit(self) -> np.ndarray:
        """The value where the harvest is sound and feasible, and minus infinity elsewhere."""
        usable = self.sound & (self.margins >= -SLACK).all(-1) & np.isfinite(self.value)
        return np.where(usable, self.value, -np.inf)


class Harvest(eqx.Module):
    stock: Stock
    fishery: Fishery
    objective: Callable[[Equilibrium], Array]
    floors: dict[str, Any]
    """The least share of unfished, for "biomass" or "spawning_biomass"."""
    free: tuple[str, ...] = eqx.field(static=True)

    def fishery_at(self, u: Any) -> Fishery:
        fields = parameters(self.fishery)
        values = ravel_pytree([jnp.asarray(fields[name].value) for name in self.free])[1](u)
        return replace(self.fishery, dict(zip(self.free, values, strict=True)))

    def score(self, u: Array) -> Score:
        stock, steady = self.stock, equilibrium(self.stock, self.fishery_at(u))
        margins = [jnp.zeros(0)]
        for name, floor in self.floors.items():
            full = stock.by_group(getattr(stock, name)(unfished(stock)[0]))
            margins.append(jnp.ravel(stock.by_group(getattr(steady, name)) / full - floor))
        return Score(
            jnp.sum(self.objective(steady)), jnp.concatenate(margins), steady.ok & steady.stable, steady.biomass.sum()
        )


@eqx.filter_jit
def _scores(harvest: Harvest, u: Array) -> Score:
    return jax.vmap(harvest.score)(u)


def scores(harvest: Harvest, u: np.ndarray) -> Score:
    """The score of each row, in batches of one compiled shape."""
    parts = [_scores(harvest, jnp.asarray(u[rows])) for rows in chunk_rows(len(u), BATCH)]
    return Score(*(np.concatenate(column)[: len(u)] for column in zip(*parts, strict=True)))


@eqx.filter_jit
def _slopes(harvest: Harvest, u: Array) -> tuple[Array, Array]:
    def outputs(u: Array) -> tuple[Array, Array]:
        score = harvest.score(u)
        return (jnp.append(score.value, score.margins),) * 2  # pyright: ignore[reportReturnType]

    return jax.jacrev(outputs, has_aux=True)(u)


def with_slopes(harvest: Harvest) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """A function giving the value then the margins, and their Jacobian. It remembers its last point."""

    @functools.lru_cache(maxsize=1)
    def at(u: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        jacobian, outputs = _slopes(harvest, jnp.array(u))
        return np.array(outputs), np.array(jacobian)

    return lambda u: at(tuple(u))
