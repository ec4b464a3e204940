"""Numbers at age."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, Scalar

from jaxfish.core.domains import Declared, OfSize, as_array, nonnegative, positive, share
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.grid import Grid
from jaxfish.core.interfaces import Fishery, Stock, View
from jaxfish.core.labels import first_number
from jaxfish.core.limits import checked_count
from jaxfish.core.maths import divide, exprel, tiny
from jaxfish.core.model import parameters, refuse_unless, size_functions
from jaxfish.core.selectivity import functions_in_domain, require_functions
from jaxfish.core.tracing import namespace

ByAge = Float[Array, "... ages"]

CURVES = {
    "constant": lambda x: 1 + 0 * x,
    "beverton-holt": lambda x: x / (1 + x),
    "ricker": lambda x: x * namespace(x).exp(1 - x),
    "hockey-stick": lambda x: namespace(x).minimum(x, 1.0),
}
"""Recruits over their most, from spawners over their scale."""

_REPLACEMENT = {  # The x at which x / curve(x) is p, for a stock whose most recruits would give spawners of p.
    "constant": lambda p: p,
    "beverton-holt": lambda p: jnp.maximum(p - 1, 0.0),
    "ricker": lambda p: jnp.maximum(1 + jnp.log(p + tiny()), 0.0),
    "hockey-stick": lambda p: jnp.where(p >= 1, p, 0.0),
}


def caught(numbers: ByAge, f: ByAge, m: ByAge) -> ByAge:
    """Baranov's catch in numbers, N (1 - exp(-Z)) F / Z."""
    return numbers * f * exprel(-f - m)


def to_spawning(f: ByAge | float, m: ByAge, f_before: ByAge, m_before: ByAge) -> ByAge:
    """The share of the fish that live from the start of the year to spawn."""
    return jnp.exp(-f_before * f - m_before * m)


def aged(survivors: ByAge, plus_group: bool) -> ByAge:
    """A year older, with no recruits yet."""
    older = jnp.concatenate([jnp.zeros_like(survivors[..., :1]), survivors[..., :-1]], -1)
    return jnp.concatenate([older[..., :-1], older[..., -1:] + plus_group * survivors[..., -1:]], -1)


class Numbers(NamedTuple):
    """The state of an `AgeStructured`."""

    numbers: Float[Array, " ages"]
    opening: Float[Array, " ages"]
    """The numbers as this year began, from which the year's spawners follow."""
    spawned: Float[Array, " years"]
    """The spawning biomass of earlier years whose young are still below the first age, oldest first."""


class AgeStructured(Stock):
    """Numbers at age, which fall through the year by dN/dt = -(M + F) N. As it ends, the fish age and recruits enter.

    Recruits are `recruits` times a curve of x = S / `spawner_scale`: 1, x / (1 + x), x exp(1 - x) or min(x, 1).
    S is the sum of N maturity spawning_weight exp(-f_before_spawning F - m_before_spawning M) in the year of their
    birth. At a first age of 0, S takes the F of the year before.

    Any field that varies with age may be one number, a list, or a dict or Series by age.

    Attributes:
        weight: The weight of a fish at each age, for the biomass and for the catch. A gear that selects by size reads
            it too.
        maturity: The share that is mature.
        natural_mortality: M, per year.
        recruits: The most recruits that can enter in a year, in the unit of biomass over that of weight.
        recruitment: "constant", "beverton-holt", "ricker" or "hockey-stick".
        spawner_scale: The spawning biomass at which those curves reach half of `recruits`, peak, and level off.
        first_age: The age of the recruits. By default it is the youngest that `weight` names, or else 1.
        plus_group: Whether the last age holds all older fish. If not, they die.
        selectivity: What scales F at each age under a fishery that gives no pattern of its own.
        catchability: F per unit of effort, which `selectivity` scales too.
        spawning_weight: The weight of a spawner at each age, if that differs from `weight`.
        f_before_spawning: The share of the year's F that comes before spawning.
        m_before_spawning: The same share of M. Results give the spawning biomass at their own times, before either.
        recruitment_noise: The log standard deviation of a yearly factor on the recruits. Its mean is 1.
        survival_noise: The standard deviation of what is added each year to log N at each older age.
    """

    weight: Declared[Float[Array, " ages"]] = positive(array=True)
    maturity: Declared[Float[Array, " ages"]] = share(array=True)
    natural_mortality: Declared[Float[Array, "#ages"]] = positive(0.2, array=True)
    recruits: Declared[Scalar] = positive(1.0)
    _: dataclasses.KW_ONLY
    recruitment: str = eqx.field(default="constant", static=True)
    spawner_scale: Declared[Scalar | None] = positive(None)
    first_age: int = eqx.field(default=None, static=True)
    plus_group: bool = eqx.field(default=True, static=True)
    selectivity: Declared[Float[Array, "#ages"] | OfSize | None] = nonnegative(None, by_size=True)
    catchability: Declared[Float[Array, "#ages"]] = nonnegative(1.0, array=True)
    spawning_weight: Declared[Float[Array, "#ages"] | None] = nonnegative(None, array=True)
    f_before_spawning: Declared[Float[Array, "#ages"]] = share(0.0, array=True)
    m_before_spawning: Declared[Float[Array, "#ages"]] = share(0.0, array=True)
    recruitment_noise: Declared[Scalar | None] = nonnegative(None)
    survival_noise: Declared[Float[Array, "#ages"] | None] = nonnegative(None, array=True)
    _factors: Float[Array, " ages"] | None = eqx.field(default=None, repr=False)
    """This year's noise at each age."""

    def __post_init__(self) -> None:
        if self.first_age is None:
            self.first_age = first_number(as_array(self.weight), default=1)

    def _match_labels(self) -> None:
        checked_count("forecast years", self.first_age, "AgeStructured: first_age", least=0)
        if np.ndim(self.weight) != 1 or len(self.weight) < 2:
            raise InputError(
                f"AgeStructured: weight must list two or more ages, but has shape {np.shape(self.weight)}."
            )
        super()._match_labels()

    def __check_init__(self) -> None:
        self._match_labels()
        require_choice("AgeStructured: recruitment", self.recruitment, CURVES)
        if not isinstance(self.plus_group, bool | np.bool_):
            raise InputError(f"AgeStructured: plus_group is {self.plus_group!r}. Give True or False.")
        if self.recruitment == "constant" and self.spawner_scale is not None:
            raise InputError('AgeStructured: spawner_scale needs a curve. Give one, such as recruitment="ricker".')
        if self.recruitment != "constant" and self.spawner_scale is None:
            raise InputError(f'AgeStructured: recruitment="{self.recruitment}" needs a spawner_scale.')
        count = checked_count("coupled bins", len(self.weight), "AgeStructured: the number of ages in weight")
        for name, given in parameters(self).items():
            given.domain.require(f"AgeStructured: {name}", given.value)
            if given.array and np.shape(given.value) not in ((), (count,)):
                raise InputError(
                    f"AgeStructured: weight has {count} ages, so {name} needs one number or a list of {count}, "
                    f"but it has shape {np.shape(given.value)}."
                )
        refuse_unless(lambda: {"AgeStructured: no age spawns. Raise maturity above 0.": self._spawns()})
        self.check(self)

    def _spawns(self) -> Bool[Array, ""]:
        return (self._mature_weight > 0).any()

    def consistent(self) -> Bool[Array, ""]:
        return self._spawns() & self.accepts(self)

    def check(self, fishery: "Fishery | AgeStructured") -> None:
        if size_functions(fishery):
            with jax.ensure_compile_time_eval():
                require_functions(fishery, Grid.at(self.weight))

    def accepts(self, fishery: "Fishery | AgeStructured") -> Bool[Array, ""]:
        return functions_in_domain(fishery, Grid.at(self.weight))

    @property
    def ages(self) -> np.ndarray:
        return self.first_age + np.arange(np.shape(self.weight)[-1])

    @property
    def _ages(self) -> tuple[str, ...]:
        return tuple(map(str, self.ages))

    def element_names(self, field: str, shape: tuple[int, ...]) -> Sequence[str] | None:
        return self._ages if shape else None

    @property
    def _mature_weight(self) -> ByAge:
        weight = self.weight if self.spawning_weight is None else self.spawning_weight
        return jnp.broadcast_to(jnp.multiply(weight, self.maturity), self.ages.shape)

    def spawners(self, numbers: ByAge, f: ByAge | float) -> Scalar:
        """The spawning biomass S, in a year that opens with these numbers at age."""
        alive = to_spawning(f, self.natural_mortality, self.f_before_spawning, self.m_before_spawning)
        return (numbers * alive * self._mature_weight).sum()

    def recruits_from(self, spawners: ArrayLike) -> Array:
        return self.recruits * CURVES[self.recruitment](jnp.divide(spawners, self._scale))

    @property
    def _scale(self) -> Scalar | float:
        return 1.0 if self.spawner_scale is None else self.spawner_scale

    def per_recruit(self, f: ByAge | float) -> ByAge:
        """The steady numbers at the start of a year, for one recruit a year."""
        z = jnp.broadcast_to(self.natural_mortality + f, self.ages.shape)
        alive = jnp.exp(z - jnp.cumsum(z))
        return jnp.append(alive[:-1], alive[-1] / -jnp.expm1(-z[-1])) if self.plus_group else alive

    def steady_recruits(self, f: ByAge | float) -> Scalar:
        """The recruits a year in the steady state under `f`, or 0 if the stock cannot replace itself."""
        most = self.recruits * self.spawners(self.per_recruit(f), f) / self._scale
        return self.recruits * CURVES[self.recruitment](_REPLACEMENT[self.recruitment](most))

    def _opening(self, numbers: ByAge, f: ByAge | float) -> Numbers:
        return Numbers(numbers, numbers, jnp.full(max(self.first_age - 1, 0), self.spawners(numbers, f)))

    def _steady_year(self, f: ByAge) -> Numbers:
        return self._opening(self.steady_recruits(f) * self.per_recruit(f), f)

    def guess(self) -> Numbers:
        unfished = self.steady_recruits(0.0)
        return self._opening(jnp.where(unfished > 0, unfished, self.recruits) * self.per_recruit(0.0), 0.0)

    def from_biomass(self, biomass: ByAge) -> Numbers:
        """The state with this biomass at each age. Earlier years are taken to have had the same spawners."""
        return self._opening(biomass / self.weight, 0.0)

    def biomass(self, state: Numbers) -> ByAge:
        return state.numbers * self.weight

    def spawning_biomass(self, state: Numbers) -> ByAge:
        return state.numbers * self._mature_weight

    def by_group(self, amounts: ByAge) -> Scalar:
        return amounts.sum(-1)

    def view(self, state: Numbers, rates: None, f: ByAge) -> View:
        """What a fishery sees. Production is the weight that the fish will gain at the end of the year."""
        gain = jnp.diff(jnp.asarray(self.weight), append=self.weight[-1:])
        biomass, weight = self.biomass(state), jnp.asarray(self.weight)
        pattern = View(biomass, biomass, weights=weight).selected(self.selectivity)
        return View(biomass, state.numbers * gain, self.catchability * pattern, weights=weight, selectivity=pattern)

    def derivative(self, state: Numbers, rates: None, f: ByAge) -> Numbers:
        return jax.tree.map(jnp.zeros_like, state)._replace(numbers=-(self.natural_mortality + f) * state.numbers)

    def turn_year(self, state: Numbers) -> Numbers:
        # The year's F is read from the fish that are left, since it may have varied through the year.
        left = jnp.maximum(divide(state.numbers, state.opening), tiny())
        return self.next_year(state, -jnp.log(left) - self.natural_mortality, self._factors)

    def next_year(self, end: Numbers, f: ByAge, factors: ByAge | None) -> Numbers:
        """The state that follows the end of a year in which F was `f`, with any `noise`."""
        factors = jnp.ones(len(self.ages)) if factors is None else factors
        older, youngest = factors * aged(end.numbers, self.plus_group), self.ages == self.first_age
        parents = end.opening if self.first_age else jnp.where(youngest, end.opening, older)
        spawned = jnp.append(end.spawned, self.spawners(parents, f))
        numbers = jnp.where(youngest, factors[0] * self.recruits_from(spawned[0]), older)
        return Numbers(numbers, numbers, spawned[1:])

    def perturb(self, state: Numbers, factor: ArrayLike) -> Numbers:
        """The state after a year's process error, which multiplies the recruits alone."""
        factors = jnp.where(self.ages == self.first_age, factor, 1.0)
        return Numbers(factors * state.numbers, factors * state.opening, state.spawned)

    @property
    def is_random(self) -> bool:
        return self.recruitment_noise is not None or self.survival_noise is not None

    def noise(self, key: PRNGKeyArray) -> ByAge:
        """One year's factor on the numbers at each age."""
        young, old = (0.0 if x is None else x for x in (self.recruitment_noise, self.survival_noise))
        noise = jax.random.normal(key, self.ages.shape)
        return jnp.exp(jnp.where(self.ages == self.first_age, young * noise - young**2 / 2, old * noise))

    def in_year(self, key: PRNGKeyArray) -> Self:
        return eqx.tree_at(lambda stock: stock._factors, self, self.noise(key), is_leaf=lambda leaf: leaf is None)
