"""What stocks and fisheries share: declared parameters, reached by their dotted names."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from jaxfish.core.domains import Domain
from jaxfish.core.errors import InputError, require_choice

M = TypeVar("M")


class Parameter(NamedTuple):
    value: Any
    domain: Domain
    array: bool


class Model(eqx.Module):
    """A frozen set of parameters, each checked against its domain on construction."""

    def __check_init__(self) -> None:
        for name, parameter in parameters(self).items():
            parameter.domain.require(f"{type(self).__name__}: {name}", parameter.value)

    def __repr__(self) -> str:
        shown = (f"{field.name}={brief(getattr(self, field.name))}" for field in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(shown)})"


def brief(value: Any) -> str:
    """A number, a short array or the shape of a long one, for a repr."""
    if not eqx.is_array(value) or isinstance(value, Tracer):
        return repr(value)
    if value.size > 6:
        return f"<array of shape {value.shape}>"
    return np.array2string(np.asarray(value), separator=", ", formatter={"float_kind": "{:.6g}".format})


def parameters(model: Any) -> dict[str, Parameter]:
    """Every declared parameter of a model and of its parts, by dotted name."""
    found = {}
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if "domain" in field.metadata:
            found[field.name] = Parameter(value, field.metadata["domain"], field.metadata["array"])
        elif isinstance(value, eqx.Module):
            found |= {f"{field.name}.{name}": inner for name, inner in parameters(value).items()}
    return found


def replace(model: M, values: Mapping[str, Any]) -> M:
    """A copy of a model with new values for some dotted names. They are not checked."""
    if not values:
        return model
    return eqx.tree_at(
        lambda tree: [functools.reduce(getattr, name.split("."), tree) for name in values], model, list(values.values())
    )


def free_names(free: str | Iterable[str], choices: Iterable[str]) -> tuple[str, ...]:
    """The `free` argument of a verb, as distinct and valid names."""
    names = tuple(dict.fromkeys([free] if isinstance(free, str) else free))
    choices = list(choices)
    for name in names or [None]:
        require_choice("A name in free", name, choices)
    return names


def checked_bounds(name: str, bounds: Any, domain: Domain) -> tuple[float, float]:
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
    return jnp.all(jnp.array(inside, bool))
