"""From names to one vector and back: what `fit` estimates and what `optimize` sets."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.domains import POSITIVE, REAL, Domain
from jaxfish.core.errors import InputError, listing, require_number
from jaxfish.core.maths import nan_where
from jaxfish.core.model import Bounds, checked_bounds, parameters
from jaxfish.core.tracing import is_traced, namespace

T = TypeVar("T")
A = TypeVar("A", bound=EitherArray)
Prior = tuple[Numeric, Numeric]
"""A median, and a standard deviation on the real line."""
Vector = Float[EitherArray, "parameters"]
Quantities = Float[EitherArray, "quantities"]
ElementNames = Callable[[str, tuple[int, ...]], Sequence[str] | None]
"""From a field's name and shape, the name of each of its elements, or None if they have only positions."""

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class Group(NamedTuple):
    """The free elements of one array."""

    field: str
    leaf: int
    """Its place among the leaves of (model, settings)."""
    shape: tuple[int, ...]
    positions: tuple[int, ...]
    labels: tuple[str, ...]
    domain: Domain

    @property
    def whole(self) -> bool:
        return len(self.positions) == math.prod(self.shape)


# Not an Equinox module, whose every method call is slow enough to show in a screen of hundreds of stocks.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parameters:
    """Some of a model's numbers as one vector, with the rest at their given values.

    `values` are on each parameter's own scale. `x` is on the real line, by log, logit or nothing, as its domain
    says. The *quantities* are `x` followed by the logs of what is `derived`, and any may have a prior or limits.

    Attributes:
        settings: Positive parameters of a verb and not of the model, such as `initial_depletion`.
        prior_precision: One over each prior's standard deviation, or 0 for no prior.
        fixed: Entries of `x` that a search must leave alone. Unlike leaving them out, this compiles nothing new.
    """

    model: PyTree
    settings: dict[str, PyTree[ArrayLike]]
    prior_mean: Quantities
    prior_precision: Quantities
    low: Quantities
    high: Quantities
    fixed: Bool[EitherArray, "parameters"]
    groups: tuple[Group, ...] = dataclasses.field(metadata={"static": True})
    derived: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        model: PyTree,
        free: str | Iterable[str],
        settings: Mapping[str, PyTree[ArrayLike]] | None = None,
        derived: Sequence[str] = (),
        element_names: ElementNames = lambda field, shape: None,
    ) -> Self:
        """`free` names fields, single elements as in "f[2]" or "r_max[Cod]", or sub-modules with all their arrays."""
        settings = dict(settings or {})
        groups = _chosen(_fields(model, settings, element_names), [free] if isinstance(free, str) else list(free))
        return cls._unrestricted(model, settings, groups, derived)

    @classmethod
    def _unrestricted(
        cls, model: PyTree, settings: dict[str, PyTree[ArrayLike]], groups: tuple[Group, ...], derived: Sequence[str]
    ) -> Self:
        count = sum(len(group.positions) for group in groups)
        none, no_limit = np.zeros(count + len(derived)), np.full(count + len(derived), np.inf)
        return cls(model, settings, none, none, -no_limit, no_limit, np.zeros(count, bool), groups, tuple(derived))

    def with_setting(self, name: str, labels: Sequence[str], values: Vector, derived: Sequence[str]) -> Self:
        """With a verb's own positive parameters, as one free array. The model must have had no settings or priors."""
        leaf, count = len(jax.tree.leaves(self.model)), len(labels)
        group = Group(f"_{name}", leaf, (count,), tuple(range(count)), tuple(labels), POSITIVE)
        return self._unrestricted(self.model, {name: values}, (*self.groups, group), derived)

    def starting_at(self, values: Vector) -> Self:
        model, settings = self.with_values(values)
        return dataclasses.replace(self, model=model, settings=settings)

    @property
    def prior_keys(self) -> list[str]:
        """The fields and sub-modules that stand for all their elements in priors and bounds."""
        return [key for group in self.groups for key in _ancestors(group.field)]

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(label for group in self.groups for label in group.labels)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the quantities."""
        return (*self.labels, *self.derived)

    @property
    def domains(self) -> tuple[Domain, ...]:
        return (*(group.domain for group in self.groups for _ in group.labels), *[POSITIVE] * len(self.derived))

    @property
    def values(self) -> Float[Any, "parameters"]:
        """As the model was given."""
        leaves = jax.tree.leaves((self.model, self.settings))
        arrays = [leaves[group.leaf] for group in self.groups]
        xp = namespace(arrays)
        parts = (
            xp.ravel(xp.asarray(a, float))[... if g.whole else np.array(g.positions)]
            for a, g in zip(arrays, self.groups, strict=True)
        )
        return xp.concatenate(list(parts))

    def _parts(self, vector: EitherArray) -> list[tuple[Group, EitherArray]]:
        ends = np.cumsum([len(group.positions) for group in self.groups])
        return [(group, vector[end - len(group.positions) : end]) for group, end in zip(self.groups, ends, strict=True)]

    def to_real(self, values: A) -> A:
        return namespace(values).concatenate([group.domain.to_real(part) for group, part in self._parts(values)])

    def from_real(self, quantities: Quantities) -> Quantities:
        """`x`, or all the quantities, on their own scales. Any further axes come last."""
        parts = [group.domain.from_real(part) for group, part in self._parts(quantities)]
        return namespace(quantities).concatenate([*parts, POSITIVE.from_real(quantities[len(self.labels) :])])

    def by_field(self, vector: Vector) -> dict[str, EitherArray]:
        """Any vector in pieces: a field that is free as a whole in its own shape, and other elements by label."""
        pieces = {}
        for group, part in self._parts(vector):
            pieces |= {group.field: part.reshape(group.shape)} if group.whole else dict(zip(group.labels, part))  # noqa: B905
        return pieces

    def with_values(self, values: Vector) -> tuple[PyTree, dict[str, PyTree[ArrayLike]]]:
        """The model and the settings."""
        return self._placed(self._parts(values))

    def at(self, x: Vector) -> tuple[PyTree, dict[str, PyTree[ArrayLike]]]:
        """The model and the settings."""
        return self._placed([(group, group.domain.from_real(part)) for group, part in self._parts(x)])

    def _placed(self, parts: list[tuple[Group, EitherArray]]) -> tuple[PyTree, dict[str, PyTree[ArrayLike]]]:
        leaves, tree = jax.tree.flatten((self.model, self.settings))
        for group, part in parts:
            if not group.whole:
                part = jnp.asarray(leaves[group.leaf], float).ravel().at[np.array(group.positions)].set(part)
            leaves[group.leaf] = part.reshape(group.shape)
        return tree.unflatten(leaves)

    def spread(self, argument: str, given: Mapping[str, T]) -> list[T | None]:
        """For each quantity, its entry in a verb's argument, or None. An element's own wins over its field's."""
        keys = [(label, *_ancestors(group.field)) for group in self.groups for label in group.labels]
        keys += [(name,) for name in self.derived]
        for name in given.keys() - {key for some in keys for key in some}:
            choices = dict.fromkeys([*(group.field for group in self.groups), *self.names])
            raise InputError(
                f"{argument} names {name!r}, which this fit does not estimate. "
                f"Free it, or choose one of: {listing(choices, most=40)}."
            )
        return [next((given[key] for key in some if key in given), None) for some in keys]

    def with_priors(self, priors: Mapping[str, Prior | None]) -> Self:
        """Each is (median, standard deviation on the real line), and may be traced."""
        rows = [
            (0.0, 0.0) if prior is None else _normal(name, prior, domain)
            for name, domain, prior in zip(self.names, self.domains, self.spread("A prior", priors), strict=True)
        ]
        mean, precision = namespace(rows).array(rows).T
        return dataclasses.replace(self, prior_mean=mean, prior_precision=precision)

    def bounds(self, bounds: Mapping[str, Bounds]) -> Float[np.ndarray, "2 quantities"]:
        """The user's bounds on the real line, infinite where there are none."""
        rows = zip(self.names, self.domains, self.spread("bounds", bounds), strict=True)
        return np.array(
            [
                (-np.inf, np.inf) if pair is None else domain.to_real(np.array(checked_bounds(name, pair, domain)))
                for name, domain, pair in rows
            ]
        ).T

    def prior_residuals(self, quantities: Quantities) -> Quantities:
        return (quantities - self.prior_mean) * self.prior_precision

    def prior_constant(self) -> Float[Array, ""]:
        """The priors' negative log density, less half the sum of their squared residuals."""
        return normal_constant(self.prior_precision)


def normal_constant(precision: EitherArray) -> Float[Array, ""]:
    """The sum of log(sd sqrt(2 pi)) over the entries whose precision, 1/sd, is not 0."""
    return jnp.where(precision > 0, _LOG_ROOT_2PI - jnp.log(jnp.where(precision > 0, precision, 1.0)), 0.0).sum()


def checked_prior(name: str, prior: Prior, domain: Domain = POSITIVE) -> tuple[Any, Any]:
    try:
        median, spread = prior
    except (TypeError, ValueError):
        raise InputError(f"The prior on {name} is {prior!r}. Give (median, log standard deviation).") from None
    return (
        traced_or_number(f"The median of the prior on {name}", median, domain.low, domain.high),
        traced_or_number(f"The standard deviation of the prior on {name}", spread),
    )


def traced_or_number(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> Any:
    """`require_number`, but a traced value is NaN outside the limits, which gives a verb's status "bad_input"."""
    if not is_traced(value):
        return require_number(name, value, low, high)
    return nan_where(value, ~((value > low) & (value < high)))


def _normal(name: str, prior: Prior, domain: Domain) -> tuple[Numeric, Numeric]:
    median, spread = checked_prior(name, prior, domain)
    return domain.to_real(median), 1 / spread


def _ancestors(field: str) -> list[str]:
    """The field, and each sub-module that holds it, from the nearest."""
    return [field, *(field[:i] for i in range(len(field) - 1, 0, -1) if field[i] in ".[")]


def _fields(model: PyTree, settings: dict[str, PyTree[ArrayLike]], element_names: ElementNames) -> dict[str, Group]:
    """Every array that could be free. In a sub-module, one that declares no domain may take any value."""
    declared, fields = parameters(model), {}
    for leaf, (path, value) in enumerate(jax.tree_util.tree_leaves_with_path((model, settings))):
        is_setting = path[0].idx == 1
        name = path[1].key if is_setting else jax.tree_util.keystr(path[1:])[1:]
        inner = len(path) > 2 and isinstance(getattr(model, path[1].name), eqx.Module) and not name.startswith("_")
        if is_setting and name in declared:
            continue
        if is_setting or name in declared or (inner and eqx.is_inexact_array(value)):
            shape, domain = (
                np.shape(value),
                POSITIVE if is_setting else declared[name].domain if name in declared else REAL,
            )
            elements = element_names(name, shape) or range(math.prod(shape))
            labels = tuple(f"{name}[{element}]" for element in elements) if shape else (name,)
            fields[name] = Group(name, leaf, shape, tuple(range(len(labels))), labels, domain)
    return fields | getattr(model, "_inner_fields", dict)()


def fields_of(model: eqx.Module) -> dict[str, Group]:
    return _fields(model, {}, lambda field, shape: None)


def _chosen(fields: dict[str, Group], free: list[Any]) -> tuple[Group, ...]:
    chosen: dict[str, dict[int, str]] = {}
    for name in free or [None]:
        whole = [group for field, group in fields.items() if name in _ancestors(field)]
        for group in whole:
            chosen[group.field] = dict(enumerate(group.labels))
        if not whole:
            field, position = element_of(fields, name)
            chosen.setdefault(field, {}).setdefault(position, name)
    return tuple(
        fields[field]._replace(positions=tuple(sorted(labels)), labels=tuple(labels[i] for i in sorted(labels)))
        for field, labels in chosen.items()
    )


def element_of(fields: dict[str, Group], name: str, argument: str = "free") -> tuple[str, int]:
    """The field and the flat position of an element, which is given by its name or by its position."""
    owner = next((group for field, group in fields.items() if str(name).startswith(f"{field}[") and group.shape), None)
    if owner is None:
        choices = dict.fromkeys(field if "[" not in field else field.partition(".")[0] for field in fields)
        raise InputError(f"A name in {argument} is {name!r}. Choose one of: {listing(choices, most=40)}.")
    spellings = {f"{owner.field}[{i}]": i for i in owner.positions}
    spellings |= {f"{owner.field}[{','.join(map(str, at))}]": i for i, at in enumerate(np.ndindex(owner.shape))}
    if all(re.fullmatch(r".*\[\d+\]", label) for label in owner.labels) and len(owner.shape) == 1:
        spellings = {}  # Ages are names, and a position must not pass for one.
    spellings |= {label.replace(", ", ","): i for i, label in enumerate(owner.labels)}
    if (position := spellings.get(name.replace(", ", ","))) is None:
        labels = listing(owner.labels, 40)
        raise InputError(f"A name in {argument} is {name!r}. Choose {owner.field}, or one of: {labels}.")
    return owner.field, position
