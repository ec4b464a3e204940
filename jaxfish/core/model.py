"""What stocks and fisheries share: declared parameters, reached by their dotted names."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PyTree

from jaxfish.core import cache as _cache  # noqa: F401  (here, since every verb loads this before it compiles)
from jaxfish.core.arrays import Condition
from jaxfish.core.domains import Domain
from jaxfish.core.errors import InputError
from jaxfish.core.labels import Labelled, Numbered, has_names

Bounds = tuple[float | None, float | None]
"""(low, high), with None for no limit."""
M = TypeVar("M")


class Parameter(NamedTuple):
    value: PyTree
    domain: Domain
    array: bool


class Model(eqx.Module):
    """A frozen set of parameters, each checked against its domain on construction."""

    def __check_init__(self) -> None:
        for name, parameter in parameters(self).items():
            parameter.domain.require(f"{type(self).__name__}: {name}", parameter.value)

    def consistent(self) -> Condition:
        """Whether the parameters meet any conditions beyond their domains. It must work on traced values."""
        return True

    def __repr__(self) -> str:
        fields = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self) if field.repr)
        return f"{type(self).__name__}({', '.join(f'{name}={brief(x)}' for name, x in fields if x is not None)})"


def brief(value: PyTree) -> str:
    """A number, a short array or the shape of a long one, for a repr."""
    if isinstance(value, Labelled):
        return f"{brief(value.values)} for {', '.join(label for labels in value.labels for label in labels)}"
    if isinstance(value, jax.tree_util.Partial):
        return "<function>"
    if not eqx.is_array(value) or isinstance(value, Tracer):
        return repr(value)
    if value.size > 6:
        return f"<array of shape {value.shape}>"
    return np.array2string(np.asarray(value), separator=", ", formatter={"float_kind": "{:.6g}".format})


def _parts(model: eqx.Module, prefix: str = "") -> Iterator[tuple[str, eqx.Module]]:
    """A model and each model within it, with the prefix of their dotted names."""
    yield prefix, model
    for field in dataclasses.fields(model):
        if isinstance(value := getattr(model, field.name), eqx.Module):
            yield from _parts(value, f"{prefix}{field.name}.")


def _declared(model: eqx.Module, functions: bool) -> dict[str, Parameter]:
    found = {}
    for prefix, part in _parts(model):
        for field in dataclasses.fields(part):
            value, about = getattr(part, field.name), field.metadata
            if "domain" not in about or (value is None and about["optional"]):
                continue
            if (about["by_size"] and callable(value)) == functions:
                found[prefix + field.name] = Parameter(value, about["domain"], about["array"])
    return found


def parameters(model: eqx.Module) -> dict[str, Parameter]:
    """Every declared number of a model and of its parts, by dotted name."""
    return _declared(model, functions=False)


def labelled(model: eqx.Module) -> dict[str, Labelled | Numbered]:
    """Every declared parameter that still has the names that it was given with."""
    return {name: one.value for name, one in parameters(model).items() if has_names(one.value)}


def size_functions(model: eqx.Module) -> dict[str, Parameter]:
    """Every declared parameter that has been given as a function of body mass."""
    return _declared(model, functions=True)


def replace(model: M, values: Mapping[str, PyTree]) -> M:
    """A copy of a model with new values for some dotted names. They are not checked."""
    if not values:
        return model
    return eqx.tree_at(
        lambda tree: [functools.reduce(getattr, name.split("."), tree) for name in values], model, list(values.values())
    )


def checked_bounds(name: str, bounds: Sequence[float | None], domain: Domain) -> tuple[float, float]:
    """One entry of a verb's `bounds`, with None for no limit."""
    try:
        low, high = bounds
        low, high = float(domain.low if low is None else low), float(domain.high if high is None else high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not domain.low <= low < high <= domain.high:
        raise InputError(
            f"bounds for {name} are {bounds!r}. Give (low, high) with low below high, "
            f"from {domain.low:g} to {domain.high:g}."
        )
    return low, high


def refuse_unless(conditions: Callable[[], Mapping[str, ArrayLike]]) -> None:
    """Raise the first complaint whose condition fails. One that is traced is left for `consistent` to catch."""
    with jax.ensure_compile_time_eval():
        for complaint, holds in conditions().items():
            if not isinstance(holds, Tracer) and not np.all(holds):
                raise InputError(complaint)


def require_single(model: Model) -> None:
    """Refuse a batch of models, which would otherwise pass for one model with several compartments."""
    for name, parameter in parameters(model).items():
        if not parameter.array and np.ndim(parameter.value):
            raise InputError(
                f"{type(model).__name__}: {name} must be one number, but has shape "
                f"{np.shape(parameter.value)}. To run many values, use jax.vmap or jaxfish.sweep."
            )


def in_domain(*models: Model) -> Array:
    """Whether every parameter is in its domain. Unlike the constructor's check, this sees traced values."""
    inside = [jnp.all(p.domain.contains(p.value)) for model in models for p in parameters(model).values()]
    inside += [jnp.all(part.consistent()) for model in models for _, part in _parts(model) if isinstance(part, Model)]
    return jnp.all(jnp.array(inside, bool))
