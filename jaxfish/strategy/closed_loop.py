"""A stock under a control rule, year by year: observe, set a quota, fish, and let chance act."""

import dataclasses
from collections.abc import Callable
from types import EllipsisType
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree, Scalar

from jaxfish.core.arrays import Numeric
from jaxfish.core.draws import Draws
from jaxfish.core.forcing import Forcing
from jaxfish.core.interfaces import State, Stock
from jaxfish.core.maths import divide, nan_where
from jaxfish.core.placement import platform, under_trace
from jaxfish.core.rules import Rule, Seen
from jaxfish.core.tracing import choose
from jaxfish.fisheries.constant import ConstantCatch, ConstantEffort
from jaxfish.fisheries.prices import Cost, Price
from jaxfish.fisheries.quotas import Quotas
from jaxfish.solve import coupling
from jaxfish.solve.equilibrium import unfished
from jaxfish.solve.quota_year import Steps
from jaxfish.solve.schemes import scheme_of
from jaxfish.solve.zigzag import Zigzag
from jaxfish.strategy.assessed.panel import Panel
from jaxfish.strategy.assessed.procedure import Present
from jaxfish.strategy.by_species import BySpecies, as_rule
from jaxfish.strategy.msy import Msy, fishing_rate, msy_of
from jaxfish.strategy.paths import Ends, MixedPaths, Paths, Window
from jaxfish.strategy.rules import by_gears

T = TypeVar("T")
Plan = Rule | Quotas | ConstantEffort
"""Whatever a closed loop can run."""
ERRORS = ("process", "observation", "implementation")
CONDITIONS, DRAWS, SAMPLING = range(len(ERRORS), len(ERRORS) + 3)
"""The other random streams."""
UNITS = ("unfished", "b_msy", "biomass")
_SAFE = 1e3  # Times its limit, for a species that has none.


class Noise(NamedTuple):
    """A world's random numbers, which every rule meets alike. Each has the leading axes (years, replicates)."""

    factors: dict[str, Array]
    """For each kind of error in use, and then by any quotas. Their mean is 1."""
    conditions: PRNGKeyArray | None
    """For a stock with random conditions of its own."""
    sampling: PRNGKeyArray | None
    """For the data of an assessment."""


class Member(NamedTuple):
    """All that differs among the replicates."""

    number: Int[Array, ""]
    draw: Draws | None
    own: PyTree
    noise: Noise


class _Carry(NamedTuple):
    state: State
    history: Array
    """The biomass that the gear reached, from `lag` years ago to now."""
    memory: PyTree
    records: PyTree
    last: tuple[Array, Array]
    """The catch as it was reported, and the quota."""
    zigzag: Zigzag
    followed: Array


class World(eqx.Module):
    """All of a closed loop but its rule.

    Attributes:
        initial: None stands for each draw's own state, or else the unfished one.
        errors: The log standard deviation of each kind that is in use: one, or one for each replicate.
        searching: For a cheaper copy to differentiate, in longer steps. What it finds is scored on the world itself.
        interim: The quotas of the `lead` years, which pass between the end of the catches and the first advice.
            Where one is NaN, the rule sets it.
        own: What the `panel` needs that differs among the replicates, with a row for each.
    """

    stock: Stock
    draws: Draws | None
    initial: State
    errors: dict[str, Numeric]
    autocorrelation: Numeric | None
    risk_limit: Numeric
    forcing: Forcing | None
    market: tuple[Price, Cost] | None
    unreported: Numeric
    years: int = eqx.field(static=True)
    replicates: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    risk_unit: str = eqx.field(static=True)
    risk_years: Window | None = eqx.field(static=True)
    adaptive: bool = eqx.field(default=True, static=True)
    searching: bool = eqx.field(default=False, static=True)
    lead: int = eqx.field(default=0, static=True)
    interim: Numeric = np.nan
    panel: Panel = Panel()
    own: PyTree = ()

    @property
    def is_random(self) -> bool:
        return bool(self.errors or self.panel.procedures) or self.draws is not None or self.stock.is_random

    def _steps(self) -> Steps:
        if self.searching:
            return Steps(max(self.substeps // 4, min(self.substeps, 2)), 3e-2, self.adaptive, unrolled=False)
        # Noise sends a few replicates to extremes each year, where a fifth digit is lost in the Monte Carlo error.
        return Steps(self.substeps, 3e-3 if self.errors else 1e-4, self.adaptive, unrolled=not self.panel.refits)

    def solved(self, attempt: Callable[["World"], tuple[T, ArrayLike]]) -> T:
        """The result of an `attempt`, which also says whether its steps could follow the stock.

        Few stocks need adaptive steps, so a plain call compiles them only once the fixed ones have failed.
        """
        if not under_trace():
            result, followed = attempt(dataclasses.replace(self, adaptive=False))
            if followed:
                return result
        return attempt(dataclasses.replace(self, adaptive=True))[0]

    def draw_noise(self, key: PRNGKeyArray, rule: Plan) -> Noise:
        """A longer run begins with the numbers of a shorter one."""
        shape, factors = (self.lead + self.years, self.replicates), {}
        for name, spread in self.errors.items():
            stream, (each, chosen) = jax.random.fold_in(key, ERRORS.index(name)), self._streams(name, rule)
            # Single precision halves the cost, and reaches 5 standard deviations.
            noise = jax.random.normal(stream, shape + each, jnp.float32).astype(float)[:, :, chosen]
            if name == "process" and self.autocorrelation is not None:
                noise = _autocorrelated(noise, self.autocorrelation)
            factors[name] = jnp.exp(spread * noise - spread**2 / 2)
        wanted = {CONDITIONS: (self.draws or self).stock.is_random, SAMPLING: self.panel.procedures}
        keys = (jax.random.split(jax.random.fold_in(key, i), shape) if wanted[i] else None for i in wanted)
        return Noise(factors, *keys)

    def _streams(self, error: str, rule: Plan) -> tuple[tuple[int, ...], np.ndarray | EllipsisType]:
        """The shape of a year's random numbers, and those that a rule uses. Each species keeps its own."""
        if error == "process" or not by_gears(rule):
            return (), ...
        if error == "implementation" and not getattr(rule, "species", ()):  # With no quotas it falls on the effort.
            gears = coupling.outline(self.stock)[0].gears
            return () if gears is None else gears.shape[:1], ...
        names = coupling.group_names(self.stock)
        return (len(names),), np.array([names.index(name) for name in getattr(rule, "species", ())], int)

    def members(self, noise: Noise) -> Member:
        """With a row for each replicate."""
        by_replicate = jax.tree.map(lambda rows: jnp.swapaxes(rows, 0, 1), noise)
        return Member(jnp.arange(self.replicates), self.draws, self.own, by_replicate)

    def shared(self) -> "World":
        """Without what the `members` hold, so that any number of them share a compiled program."""
        errors = dict.fromkeys(self.errors, 0.0)
        return dataclasses.replace(self, draws=None, own=(), errors=errors, replicates=1, risk_years=None)

    def run(self, rule: Plan, noise: Noise, block: tuple[Int[Array, ""], int] | None = None) -> tuple[Paths, Ends]:
        """Every replicate, or without assessments a `block` of them, given as the first and their number."""
        if self.panel.refits and platform() == "cpu":  # A batch would wait for its slowest search, and gains nothing.
            paths, ends = jax.lax.map(lambda member: self.replicate(rule, member), self.members(noise))
            return years_first(paths), ends
        members, axes = Member(jnp.arange(self.replicates), self.draws, self.own, noise), Member(0, 0, 0, 1)  # pyright: ignore
        if block is not None:
            members = jax.tree.map(
                lambda axis, part: jax.tree.map(lambda rows: jax.lax.dynamic_slice_in_dim(rows, *block, axis), part),
                axes,
                members,
            )
        return jax.vmap(lambda member: self.replicate(rule, member), (axes,), (1, 0))(members)

    def references(self, rule: Plan, draw: Draws | None, with_msy: bool) -> tuple[State, Array, Array, Msy | None]:
        """One replicate's unfished state and spawning biomass, its rule's gear, and its maximum sustainable yield."""
        given = (draw or self).stock
        stock, (full, found) = given.prepared(), unfished(given)
        gear = as_rule(rule, self.stock).gear(coupling.unfished_view(stock, full))
        spawners = nan_where(stock.by_group(stock.spawning_biomass(full)), ~found)
        return full, spawners, gear, msy_of(stock, gear) if with_msy else None

    def replicate(self, plan: Plan, member: Member) -> tuple[Paths, Ends]:
        given, rule, panel = (member.draw or self).stock, as_rule(plan, self.stock), self.panel
        stock, mixed = given.prepared(), isinstance(rule, BySpecies)
        full, spawners, usual_gear, msy = self.references(
            plan, member.draw, self.risk_unit == "b_msy" or panel.needs_msy
        )
        starts = self.initial, member.draw and member.draw.state, full
        state = next(one for one in starts if one is not None)
        limit = as_share(self.risk_limit, self.risk_unit, spawners, msy)

        def observe(year: Array, reached: Array, last: tuple[Array, ...], error: Numeric, advice: Array | None) -> Seen:
            return Seen(year, reached * error, last[0], last[1], self.lag, self.years, advice)

        def forced(year: Array | int) -> Stock:
            return stock if self.forcing is None else self.forcing.in_year(given, jnp.maximum(year, 0)).prepared()

        def gear(stock: Stock) -> Array:
            return usual_gear if self.forcing is None else rule.gear(coupling.unfished_view(stock, full))

        def reach(stock: Stock, state: State) -> Array:
            biomass = stock.biomass(state)
            return jnp.tensordot(gear(stock), biomass, biomass.ndim) if mixed else (gear(stock) * biomass).sum()

        def shares_of(stock: Stock, state: State) -> Array:
            return jnp.where(spawners == 0, 1.0, divide(stock.by_group(stock.spawning_biomass(state)), spawners))

        def year(old: _Carry, row: tuple[Array, Noise]) -> tuple[_Carry, Paths]:
            number, (factors, conditions, sampling) = row
            usual, after = forced(number), forced(number + 1)
            present = Present(usual, old.state, gear(usual), msy, sampling)  # pyright: ignore[reportArgumentType]
            records, readings = panel.advise(rule, old.records, number, present, member.own)
            advice = panel.advice(readings, reached.shape)
            seen = observe(jnp.maximum(number, 0), old.history[0], old.last, factors.get("observation", 1.0), advice)
            memory = rule.remember(seen, old.memory)
            quota = jnp.maximum(jnp.reshape(rule.quota(seen, memory), reached.shape), 0.0).astype(float)
            if self.lead:
                quota = jnp.where((number < 0) & ~jnp.isnan(self.interim), self.interim, quota)
                memory = choose(number < 0, old.memory, memory)
            excess = 1 + self.unreported
            error = factors.get("implementation", 1.0) * excess
            fishery = rule._fishing(quota, error) if mixed else ConstantCatch(quota * error, gear(usual))
            this_year = usual if conditions is None else usual.in_year(conditions)
            taken = scheme_of(stock).year(this_year, fishery, old.state, self._steps(), old.zigzag)
            end = stock.perturb(this_year.turn_year(taken.state), factors.get("process", 1.0))
            shares = shares_of(after, end)
            caught = jnp.tensordot(rule._members, taken.catch, taken.catch.ndim) if mixed else taken.catch
            now = Paths(after.biomass(end).sum(), shares.min(), taken.catch.sum(), quota.sum(), readings=readings)
            now = now._replace(
                safety=self._safety(shares, limit),
                lowest=shares.argmin().astype(jnp.int16) if len(stock.names or ()) > 1 else None,
                fishing=None if mixed else fishing_rate(caught, reach(usual, old.state), reach(usual, taken.state)),
            )
            if mixed:
                choke = fishery._choke(jnp.zeros(()), None, coupling.unfished_view(this_year, old.state))
                parts = MixedPaths(stock.by_group(taken.catch).ravel(), shares.ravel(), quota, taken.effort, choke)
                now = now._replace(
                    profit=self.market and self.market[0](taken.catch) - self.market[1](taken.effort), mixed=parts
                )
            records = panel.observe(records, number, present, taken.state, (quota, caught, caught / excess), member.own)
            history = jnp.concatenate([old.history[1:], reach(after, end)[None]])
            last, followed = (caught / excess, quota), old.followed & taken.resolved
            return _Carry(end, history, memory, records, last, taken.zigzag, followed), now

        reached, first_error = reach(forced(0), state), member.noise.factors.get("observation", jnp.ones(1))[0]
        nothing, history = (jnp.zeros_like(reached),) * 2, jnp.broadcast_to(reached, (self.lag + 1, *reached.shape))
        no_advice = panel.advice((None,) * len(panel.procedures), reached.shape)
        memory = rule.first_memory(observe(jnp.asarray(0), reached, nothing, first_error, no_advice))
        start = _Carry(state, history, memory, panel.first_memory(), nothing, Zigzag.none(stock, state), True)  # pyright: ignore
        rows = jnp.arange(-self.lead, self.years), member.noise
        end, paths = jax.lax.scan(year, jax.tree.map(jnp.asarray, start), rows)
        opening = paths.spawning[self.lead - 1] if self.lead else shares_of(forced(0), state).min()
        records = tuple(one and (one.record, one.quotas) for one in end.records)
        return jax.tree.map(lambda rows: rows[self.lead :], paths), Ends(end.followed, opening, limit, records)

    def _safety(self, shares: Float[Array, "*groups"], limit: Float[Array, "*groups"]) -> Scalar | None:
        if self.risk_unit == "unfished" and not jnp.ndim(self.risk_limit):
            return None
        return safety(shares, limit).min()


def safety(shares: Array, limit: Array) -> Array:
    """Spawning biomass over its limit."""
    return jnp.where(limit == 0, _SAFE, shares / jnp.where(limit == 0, 1.0, limit))


def as_share(limit: Numeric, unit: str, spawners: Array, msy: Msy | None) -> Array:
    """A limit in one of the `UNITS`, as a share of the unfished spawning biomass."""
    if unit == "unfished":
        return jnp.asarray(limit) * jnp.ones_like(spawners)
    return divide(limit, spawners) * (1.0 if unit == "biomass" or msy is None else msy.spawning)


def years_first(paths: T) -> T:
    return jax.tree.map(lambda rows: jnp.swapaxes(rows, 0, 1), paths)


def _autocorrelated(noise: Array, rho: Numeric) -> Array:
    """A stationary first-order autoregression, with the same variance."""

    def step(last: Array, fresh: Array) -> tuple[Array, Array]:
        now = jnp.multiply(rho, last) + jnp.sqrt(1 - rho**2) * fresh
        return now, now

    return jnp.concatenate([noise[:1], jax.lax.scan(step, noise[0], noise[1:])[1]])
