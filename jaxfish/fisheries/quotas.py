"""Quotas by species in a mixed fishery, where a gear cannot take one species without the others."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from jaxfish.core.domains import Declared, as_array, as_floats, nonnegative
from jaxfish.core.errors import InputError, listing, require_choice
from jaxfish.core.interfaces import Fishery, Own, Stock, View
from jaxfish.core.labels import Labelled
from jaxfish.core.maths import nan_where, tiny
from jaxfish.core.model import brief
from jaxfish.core.tracing import is_traced
from jaxfish.fisheries.series import Series

ByQuota = Float[Array, " quotas"]
ByGear = Float[Array, " gears"]


class Stops(NamedTuple):
    share: ByGear
    """Of its effort, that each gear uses."""
    choke: Int[Array, " gears"]
    """The quota that stops each one, or -1 for none."""


def _lasts(quota: ByQuota, catch: ByQuota) -> ByQuota:
    """The share of a catch at which its quota is exhausted, or 1."""
    over = catch > quota + tiny()
    return jnp.where(over, quota / jnp.where(over, catch, 1.0), 1.0)


def stops(per_effort: Float[Array, "gears quotas"], effort: ByGear, quota: ByQuota, stop: str) -> Stops:
    """All gears raise their effort in step, and draw on the same quotas, until each one stops or has used it all."""
    takes, catch = per_effort > tiny(), effort[:, None] * per_effort
    found = Stops(jnp.ones(len(effort)), jnp.full(len(effort), -1))
    if not len(quota):
        return found

    def next_exhausted(carry: tuple[Stops, Scalar], _: None) -> tuple[tuple[Stops, Scalar], None]:
        (share, choke), now = carry
        fishing = choke < 0
        lasts = _lasts(jnp.maximum(quota - jnp.where(fishing, 0.0, share) @ catch, 0.0), (1.0 * fishing) @ catch)
        first = lasts.argmin()
        now = jnp.where(lasts[first] < now, now, lasts[first])  # Rounding must not turn the clock back.
        stopped = fishing & takes[:, first] & (now < 1)
        return (Stops(jnp.where(stopped, now, share), jnp.where(stopped, first, choke)), now), None

    if stop == "first":
        found = jax.lax.scan(next_exhausted, (found, jnp.zeros(())), length=min(catch.shape))[0][0]
    else:  # Every gear that takes a species is still fishing when its quota is exhausted.
        lasts = _lasts(quota, catch.sum(0))
        last = jnp.where(takes, lasts[None], -1.0).argmax(1)
        stopped = takes.any(1) & (lasts[last] < 1)
        found = Stops(jnp.where(stopped, lasts[last], 1.0), jnp.where(stopped, last, -1))
    return Stops(nan_where(found.share, jnp.isnan(quota).any()), jnp.where(effort > 0, found.choke, -1))


class Mixed(Fishery):
    """Gears that fish until quotas stop them. Each quota is a catch per year, taken evenly through the year."""

    effort: eqx.AbstractVar[Any]
    stop: eqx.AbstractVar[str]
    species: eqx.AbstractVar[tuple[str, ...] | None]
    _members: eqx.AbstractVar[Float[Array, "quotas *compartments"] | None]
    """1 where a compartment counts toward a quota. A verb fills it in."""

    @abc.abstractmethod
    def _quotas(self, t: Scalar, view: View) -> ByQuota: ...

    @abc.abstractmethod
    def _count(self) -> int:
        """Of the quotas."""

    def __check_init__(self) -> None:
        name, species = type(self).__name__, self.species or ()
        require_choice(f"{name}: stop", self.stop, ("first", "last"))
        if repeated := sorted({one for one in species if species.count(one) > 1}):
            raise InputError(f"{name} repeats {listing(map(repr, repeated))}. Give each species once.")
        if self.species is not None and len(species) != self._count():
            raise InputError(f"{name} has {self._count()} values for {listing(species)}. Give one for each, by name.")

    def _on(self, stock: Stock, names: tuple[str, ...], members: Float[Array, "groups *compartments"]) -> Self:
        """Matched to a stock, from the name and the compartments of each of its groups."""
        name, species = type(self).__name__, names if self.species is None else self.species
        if self.species is None and self._count() != len(names):
            raise InputError(
                f"{name} has {self._count()} values without names, and the stock has {len(names)} parts. Give one for "
                f"each, or a dict for any of: {listing(names, 40)}."
            )
        if unknown := [one for one in species if one not in names]:
            raise InputError(f"{name} names {listing(map(repr, unknown))}. Choose among: {listing(names, 40)}.")
        rows = np.array([names.index(one) for one in species], int)
        return dataclasses.replace(self, species=species, _members=members[rows])

    def _total(self, amounts: Float[Array, "*rows_and_compartments"], view: View) -> Float[Array, "*rows quotas"]:
        members: Any = self._members
        axes = list(range(-view.biomass.ndim, 0))
        return jnp.tensordot(amounts, members, (axes, axes))

    def _stops(self, t: Scalar, view: View) -> Stops:
        full = view.mortality_from_effort(self.effort)
        if view.gears is None:  # One gear takes all.
            gears, effort = full[None], jnp.ones(1)
        else:
            gears, effort = view.gears, jnp.broadcast_to(self.effort, view.gears.shape[:1])
        per_effort = self._total(gears * (view.biomass * view.width)[None], view)
        return stops(per_effort, effort, self._quotas(t, view), self.stop)

    def effort_in_use(self, t: Scalar, own: Own, view: View) -> Array:
        share = self._stops(t, view).share
        return self.effort * (share[0] if view.gears is None else share)

    def mortality(self, t: Scalar, own: Own, view: View) -> Array:
        return view.mortality_from_effort(self.effort_in_use(t, own, view))

    def _choke(self, t: Scalar, own: Own, view: View) -> Int[Array, " gears"]:
        return self._stops(t, view).choke

    def holding(self, value: ByQuota) -> "Quotas":
        """The same gears under fixed quotas."""
        return Quotas(quota=value, effort=self.effort, stop=self.stop, species=self.species, _members=self._members)


def _without_names(fishery: Any, axis: int) -> None:
    """Not every species need have a quota, so the names are kept apart and are never put in the stock's order."""
    quota = as_array(fishery.quota)
    if isinstance(quota, Labelled) and len(quota.labels) > axis and (quota.labels[axis] or not quota.size):
        fishery.species, quota = quota.labels[axis], quota.values
    if isinstance(quota, Labelled) or np.ndim(quota) > axis + 1:
        wanted = "a row for each period and a column" if axis else "one number"
        raise InputError(
            f"{type(fishery).__name__}: quota has shape {np.shape(quota)}. Give {wanted} for each species."
        )
    fishery.quota = quota


class Quotas(Mixed):
    """A catch per year for each of some species, taken by gears that catch several at once.

    All gears raise their effort in step and draw on the same quotas. A result's `choke` names the species that stops
    each gear.

    Attributes:
        quota: The catch per year, by the name of the species. One that is left out has no quota, and stops no gear.
        effort: As for `ConstantEffort`: what each gear uses if no quota stops it. It never uses more.
        stop: "first" stops a gear when any quota of a species that it takes is exhausted, so none is exceeded. "last"
            stops it when they all are, and what it takes above a quota counts as catch.
        species: The names that go with `quota`, which is kept as an array.
    """

    quota: Declared[Float[Array, "#quotas"]] = nonnegative(array=True)
    effort: Declared[Array] = nonnegative(array=True)
    stop: str = eqx.field(default="first", static=True)
    _: dataclasses.KW_ONLY
    species: tuple[str, ...] | None = eqx.field(default=None, static=True)
    _members: Float[Array, "quotas *compartments"] | None = eqx.field(default=None, repr=False)

    def __post_init__(self) -> None:
        _without_names(self, 0)

    def _count(self) -> int:
        return np.size(self.quota)

    def _quotas(self, t: Scalar, view: View) -> ByQuota:
        return jnp.ravel(self.quota)

    def __repr__(self) -> str:
        quota = brief(self.quota)
        if self.species and np.shape(self.quota) == (len(self.species),) and not is_traced(self.quota):
            quota = (
                f"{{{listing((f'{name!r}: {x:.6g}' for name, x in zip(self.species, self.quota, strict=True)), 40)}}}"
            )
        return f"Quotas(quota={quota}, effort={brief(self.effort)}, stop={self.stop!r})"


class QuotaSeries(Mixed, Series):
    """`Quotas` with one row of `quota` for each period. Periods begin at `times`: by default 0, 1, 2 and so on."""

    quota: Declared[Float[Array, "periods #quotas"]] = nonnegative(array=True)
    effort: Declared[Float[Array, "#gears"]] = nonnegative(array=True)
    stop: str = eqx.field(default="first", static=True)
    times: Float[Array, " periods"] | None = eqx.field(default=None, converter=as_floats)
    _: dataclasses.KW_ONLY
    species: tuple[str, ...] | None = eqx.field(default=None, static=True)
    _members: Float[Array, "quotas *compartments"] | None = eqx.field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        _without_names(self, 1)

    def _count(self) -> int:
        return np.shape(self.quota)[1] if np.ndim(self.quota) > 1 else 1

    def _quotas(self, t: Scalar, view: View) -> ByQuota:
        return jnp.ravel(self._value_at(t))
