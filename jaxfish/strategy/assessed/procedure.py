"""What a closed loop asks of an assessment: to be shown each year's fishing, and to advise on the next."""

import abc
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Scalar

from jaxfish.advise.rule import AdviceRule
from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.domains import NONNEGATIVE, POSITIVE, Domain
from jaxfish.core.interfaces import State, Stock
from jaxfish.core.maths import nan_where
from jaxfish.core.tracing import constant, namespace
from jaxfish.numerics.laplace.loops import with_row
from jaxfish.strategy.msy import Msy, fishing_rate

Count = Int[Array, ""]
BySlot = Float[Array, " slots"]
"""A *slot* is one of the values that a year adds to the data, such as one survey's index or one age's catch."""
QUANTITIES = ("biomass", "f", "b_over_bmsy", "f_over_fmsy")
CHANGE = Domain("a share above -1, such as 0.02", -1.0, np.inf, closed=False)
DEPARTURES = {"observation_error": NONNEGATIVE, "catch_error": NONNEGATIVE, "creep": CHANGE, "b": POSITIVE}


class Present(NamedTuple):
    """The truth as a year begins."""

    stock: Stock
    state: State
    gear: Float[Array, "*compartments"]
    msy: Msy | None
    key: PRNGKeyArray

    def reached(self, state: State) -> Scalar:
        return (self.gear * self.stock.biomass(state)).sum()


class Fished(NamedTuple):
    """How that year went."""

    state: State
    """Before the year turns."""
    quota: Scalar
    catch: Scalar
    reported: Scalar


class Monitoring(NamedTuple):
    """How the truth's data depart from what the fit says of them. All ways share one compiled program."""

    values: Float[EitherArray, "4"]
    """In the order of `DEPARTURES`."""
    stated: Bool[EitherArray, "4"]
    """Where one is not, the fit's own value holds."""

    @classmethod
    def of(cls, given: Mapping[str, Numeric]) -> "Monitoring":
        values = namespace(given).array([given.get(name, 0.0) for name in DEPARTURES])
        return cls(values, np.array([name in given for name in DEPARTURES]))

    def value(self, name: str, fitted: Numeric) -> Array:
        i = list(DEPARTURES).index(name)
        return jnp.where(self.stated[i], self.values[i], fitted)

    def valid(self) -> Bool[Array, ""]:
        """The checks of the host, for traced values."""
        return jnp.array([domain.contains(self.value(name, 1.0)) for name, domain in DEPARTURES.items()]).all()

    def spread(self, fitted: Float[EitherArray, " slots"], is_catch: Bool[EitherArray, " slots"]) -> BySlot:
        spread = self.value("observation_error", fitted)
        return jnp.where(is_catch, self.value("catch_error", spread), spread)

    def drift(self, row: Count) -> Scalar:
        """In the log of catchability."""
        return (row + 1) * jnp.log1p(self.value("creep", 0.0))


class Memory(NamedTuple):
    """Its rows count from the first year that the real catches do not cover."""

    record: Float[Array, "rows slots"]
    quotas: Float[Array, " rows"]
    catches: Float[Array, "rows 2"]
    """Taken, and reported."""
    f: Float[Array, " rows"]
    """The true one, in the assessment's own terms."""
    first: BySlot
    """The log of what each slot measured in the first row."""
    fit: PyTree
    """The last that converged."""


class Reading(NamedTuple):
    """What an assessment made of the stock. All is NaN in a year in which there was none, or it failed."""

    advice: Float[Array, "*cases"]
    estimates: Float[Array, "*cases 4"]
    """In the order of `QUANTITIES`. Biomass is that as the advice year begins, and F that of the last catch."""
    true: Float[Array, "*cases 2"]
    """The same biomass and F."""


class Frame(eqx.Module):
    """When a procedure assesses, and what it has seen by then.

    Attributes:
        lead: The years from the end of the catches to the first advice.
        assumes_quota: Whether a forecast takes the quotas already set as the interim catch.
    """

    monitoring: Monitoring
    years: int = eqx.field(static=True)
    every: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    lead: int = eqx.field(static=True)
    assumes_quota: bool = eqx.field(static=True)

    @property
    def rows(self) -> int:
        """Of the memory. The last catch period may reach into a year after the run."""
        return self.lead + self.years + 1

    def added(self, year: Count | int) -> Count:
        """How many years more than the real data an assessment sees."""
        return namespace(year).maximum(year - self.lag, 0)

    def interim_catch(self, quotas: Float[EitherArray, " rows"], year: Count | int) -> Scalar:
        rows = np.arange(len(quotas))
        return (((rows >= self.added(year)) & (rows < self.lead + year)) * quotas).sum()


class Procedure(eqx.Module):
    """An assessment and its data, made ready for one closed loop."""

    frame: Frame

    @property
    @abc.abstractmethod
    def slots(self) -> int: ...

    @abc.abstractmethod
    def first_fit(self) -> PyTree:
        """To the real data."""

    @abc.abstractmethod
    def assessed(self, memory: Memory, year: Count, rule: AdviceRule, now: Present) -> tuple[PyTree, Scalar, Array]:
        """The fit, the advice or NaN, and the estimates."""

    @abc.abstractmethod
    def sampled(self, memory: Memory, row: Count, now: Present, year: Fished, own: PyTree) -> tuple[BySlot, BySlot]:
        """A year's values, and the memory's `first`. `own` is whatever differs among the replicates."""

    def true_biomass(self, now: Present, last_f: Scalar) -> Scalar:
        return now.reached(now.state)

    def true_f(self, now: Present, year: Fished) -> Scalar:
        return fishing_rate(year.catch, now.reached(now.state), now.reached(year.state))

    def first_memory(self) -> Memory:
        rows, fit = self.frame.rows, jax.tree.map(jnp.asarray, self.first_fit())
        return Memory(jnp.ones((rows, self.slots)), *map(jnp.zeros, (rows, (rows, 2), rows, self.slots)), fit=fit)

    def advise(self, memory: Memory, year: Count, rule: AdviceRule, now: Present) -> tuple[Memory, Reading]:
        """`year` counts from the first advice, and so is negative before it."""
        none = memory.fit, jnp.full((), jnp.nan), jnp.full(len(QUANTITIES), jnp.nan)
        due = (year >= 0) & (year % self.frame.every == 0)
        fit, advice, estimates = jax.lax.cond(due, lambda: self.assessed(memory, year, rule, now), lambda: none)
        f = jnp.where((added := self.frame.added(year)) > 0, memory.f[added - 1], jnp.nan)
        true = jnp.stack([self.true_biomass(now, memory.f[jnp.maximum(self.frame.lead + year - 1, 0)]), f])
        return memory._replace(fit=fit), Reading(advice, *constant((nan_where(estimates, jnp.isnan(advice)), true)))

    def observe(self, memory: Memory, row: Count, now: Present, year: Fished, own: PyTree) -> Memory:
        new = year.quota, jnp.stack([year.catch, year.reported]), self.true_f(now, year)
        quotas, catches, f = with_row(memory[1:4], row, new)
        memory = memory._replace(quotas=quotas, catches=catches, f=f)
        values, first = self.sampled(memory, row, now, year, own)
        return memory._replace(record=with_row(memory.record, row, values), first=first)

    def before_advice(self, memory: Memory, row: Count, now: Present, own: PyTree) -> Memory:
        """With any values of 1 January, which the same year's assessment may see."""
        return memory
