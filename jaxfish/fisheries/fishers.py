"""Individual fishers, who each set a gillnet and chase their own catch."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.core import Tracer
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Scalar

from jaxfish.core.arrays import Condition
from jaxfish.core.domains import Declared, OfSize, as_function, nonnegative, positive
from jaxfish.core.errors import InputError, require_choice, require_number
from jaxfish.core.grid import Grid
from jaxfish.core.hooks import Ceiling
from jaxfish.core.interfaces import Fishery, Own, View
from jaxfish.core.limits import checked_count
from jaxfish.core.maths import divide, tiny
from jaxfish.fisheries.choices import NAMED, Fisher, Rule, Scene, Uniforms
from jaxfish.fisheries.fleet import Fleet
from jaxfish.fisheries.nets import LEAST_SPAN, Nets

_KINDS = 7  # The widths that unequal nets come in.


class _State(NamedTuple):
    effort: Array
    """The sum of the nets' curves in each bin."""
    log_size: Any = None
    strength: Float[Array, " fishers"] | None = None
    """Each net's area over the mean, where they differ."""
    kind: Int[Array, "*fishers"] | None = None
    """Which width it has, likewise."""
    nets: Any = None


def _rule(given: str | Rule) -> Rule:
    if not callable(given):
        require_choice("Fishers: rule, unless it is a function,", given, NAMED)
    return as_function(given if callable(given) else NAMED[given])


class Fishers(Fishery):
    """Each fisher adds an effort that is a normal curve in log mass, and now and then may aim it elsewhere.

    `simulate` runs them, and needs a key. `equilibrium` gives the smooth state that they approach, where none gains
    by moving: open access, with a total area under effort of `count` times `area`.

    Attributes:
        count: The number of fishers.
        min_size: The least body mass that they may aim at, in grams. A net's tail reaches below it.
        capacity: The most fishers that the arrays can hold. Runs with one capacity share a compiled program, and can be
            batched over `count`. By default it is the count.
        rule: "random", "informed", "incremental", "imitating", or your own function of (me, scene, draws).
        area: The area under one net's curve of effort, per year.
        spread: That curve's standard deviation in log mass.
        variation: The log standard deviation of area and of spread among the fishers.
        price: The price of a unit of catch: one number, one for each bin, or a function of body mass.
        step: The standard deviation of a small change of target, in log mass, for the rules that make one.
        decide_every: Years between decisions.
    """

    count: Declared[Scalar] = nonnegative()
    min_size: Declared[Scalar | None] = positive(None)
    capacity: int | None = eqx.field(default=None, static=True)
    _: dataclasses.KW_ONLY
    rule: Rule = eqx.field(default="random", converter=_rule)
    area: Declared[Scalar] = nonnegative(0.01)
    spread: float = eqx.field(default=0.1, static=True)
    variation: float = eqx.field(default=0.0, static=True)
    price: Declared[Array | OfSize] = nonnegative(1.0, by_size=True)
    step: Declared[Scalar] = nonnegative(0.05)
    decide_every: float = eqx.field(default=5 / 365, static=True)

    def __check_init__(self) -> None:
        require_number("Fishers: spread", self.spread, low=1e-3, high=10)
        require_number("Fishers: decide_every", self.decide_every)
        if self.variation != 0:
            require_number("Fishers: variation, unless it is 0,", self.variation, high=1.5)
        if self.capacity is not None:
            checked_count("fishers", self.capacity, "Fishers: capacity", least=0)
            if not isinstance(self.count, Tracer) and np.max(self.count) > self.capacity:
                raise InputError(
                    f"Fishers: count is {np.max(self.count):g}, but capacity is {self.capacity}. Raise it."
                )

    def consistent(self) -> Condition:
        return True if self.capacity is None else self.count <= self.capacity

    def misfits(self, grid: Grid) -> Mapping[str, ArrayLike]:
        narrow = grid.width * grid.sizes.shape[-1] < LEAST_SPAN - 0.01
        problems = {"Fishers need a largest size at least 400 times the smallest": narrow}
        if self.min_size is not None:
            above_all = self.min_size >= grid.upper[-1] * (1 - 1e-12)
            problems["Fishers: min_size is {min_size:g} g, so no fish may be caught"] = above_all
        return problems

    @property
    def interval(self) -> float:
        return self.decide_every

    def in_motion(self) -> "Fishers":
        if self.capacity is not None:
            return self
        if isinstance(self.count, Tracer):
            raise InputError("Fishers: count is traced, so give a capacity: a plain number that no count exceeds.")
        return dataclasses.replace(self, capacity=checked_count("fishers", math.ceil(self.count), "Fishers: count", 0))

    def at_rest(self) -> "Fishers":
        return self

    def _grid(self, view: View) -> Grid:
        if view.available is None or view.grid is None:
            raise InputError("Fishers need a stock that grows through sizes, such as SizeSpectrum or SizeStructured.")
        return view.grid

    def _legal(self, grid: Grid) -> tuple[Array, Array]:
        low, high = jnp.log(grid.edges[0]), jnp.log(grid.edges[-1])
        return low if self.min_size is None else jnp.clip(jnp.log(self.min_size), low, high), high

    def _active(self) -> Array:
        """A count that is not whole leaves its last fisher a part share.

        At a whole count the slope is that of the last fisher. `clip` would give half of it.
        """
        left = self.count - (before := jnp.arange(max(self.capacity or 0, 1)))
        return jnp.where(left > 1, 1.0, jnp.where((left <= 0) & (before > 0), 0.0, left))

    def _areas(self, own: _State) -> Array:
        return self.area * self._active() * (1.0 if own.strength is None else own.strength)

    def _aimed(self, own: _State, log_size: Array, view: View) -> _State:
        log_size = jnp.clip(log_size, *self._legal(self._grid(view)))
        return own._replace(
            log_size=log_size, effort=own.nets.effort(self._areas(own), log_size, own.kind, view.biomass.shape[-1])
        )

    def start(self, view: View, key: PRNGKeyArray | None) -> _State:
        grid = self._grid(view)
        if key is None:
            raise InputError("Fishers decide at random. Give simulate a key, such as key=jax.random.key(0).")
        draws, (low, high) = _uniform_draws(key, len(self._active())), self._legal(grid)
        own = _State(jnp.zeros(()), kind=jnp.zeros((), jnp.int32), nets=Nets.on(grid, np.array([self.spread])))
        if self.variation:
            spreads = self.spread * np.exp(self.variation * scipy.special.ndtri((np.arange(_KINDS) + 0.5) / _KINDS))
            strength = jnp.exp(self.variation * ndtri(draws[1]) - self.variation**2 / 2)
            own = own._replace(
                strength=strength, kind=(draws[2] * _KINDS).astype(jnp.int32), nets=Nets.on(grid, spreads)
            )
        return self._aimed(own, low + draws[0] * (high - low), view)

    def carry_on(self, earlier: Own, fresh: _State, view: View) -> _State:
        """Continue an earlier run. Its fishers keep their targets, and their nets if these are still unequal."""
        if not isinstance(earlier, Fleet):
            return fresh
        shared = min(len(earlier.target), len(fresh.log_size))

        def kept(name: str) -> Array:
            old, new = getattr(earlier._state, name), getattr(fresh, name)
            return new.at[:shared].set(old[:shared]) if jnp.ndim(old) and jnp.ndim(new) else new

        names = ("strength", "kind") if self.variation and earlier._state.strength is not None else ()
        return self._aimed(fresh._replace(**{name: kept(name) for name in names}), kept("log_size"), view)

    def mortality(self, t: Array, own: _State, view: View) -> Array:
        return jnp.broadcast_to(view.catchability * own.effort, view.biomass.shape)

    def effort_in_use(self, t: Array, own: _State, view: View) -> Array:
        return own.effort * view.width

    def decide(self, t: Array, own: _State, view: View, key: PRNGKeyArray | None) -> _State:
        assert key is not None  # `start` has refused a run without one.
        grid, worth = (
            self._grid(view),
            _pooled(view.per_compartment("price", self.price) * view.catchability * view.biomass),
        )
        fishers = Fisher(
            own.log_size, jnp.where(self._active() > 0, own.nets.reading(worth, own.log_size, own.kind), 0.0)
        )
        scene = Scene(*self._legal(grid), fishers.earnings.max(), fishers, self.step, grid, worth)
        chosen = jax.vmap(self.rule, (0, None, 0))(fishers, scene, _uniform_draws(key, len(own.log_size)))
        if jnp.shape(chosen) != own.log_size.shape:
            raise InputError("Fishers: rule must return one number, the log of the new target mass in grams.")
        return self._aimed(own, jax.lax.stop_gradient(chosen), view)

    def reported(self, own: _State, view: View) -> Fleet:
        catch = self._areas(own) * own.nets.reading(_pooled(view.catchability * view.biomass), own.log_size, own.kind)
        return Fleet(jnp.exp(own.log_size), catch, self._active(), own)

    def ceiling(self, view: View) -> Ceiling:
        grid = self._grid(view)
        if view.biomass.ndim > 1:
            raise InputError(
                "Fishers' nets take every species at once, and no steady state is solved for that. Use simulate."
            )
        pull = view.where_available(view.per_compartment("price", self.price) * view.catchability)
        legal = (view.catchability > 0) * (1.0 if self.min_size is None else grid.share_above(self.min_size))
        return Ceiling(jnp.log(pull + tiny()), legal, area=self.count * self.area)

    def state_at(self, f: Array, view: View) -> _State:
        return _State(divide(f, view.catchability))


def _pooled(density: Array) -> Array:
    """A net takes every species of its size."""
    return density.reshape(-1, density.shape[-1]).sum(0)


def _uniform_draws(key: PRNGKeyArray, count: int) -> Uniforms:
    """Four uniform draws for each fisher, which do not depend on how many fishers there are."""
    bits = (jax.random.bits(jax.random.fold_in(key, i), (count,), jnp.uint32) for i in range(4))
    return tuple((draw.astype(float) + 0.5) / 2.0**32 for draw in bits)  # pyright: ignore[reportReturnType]
