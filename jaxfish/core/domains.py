"""Parameter domains. One declaration drives validation, and the scale on which a search moves."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PyTree

from jaxfish.core.arrays import Numeric
from jaxfish.core.errors import InputError
from jaxfish.core.labels import Given, Labelled, with_labels
from jaxfish.core.limits import require_length

T = TypeVar("T")
OfSize = Callable[[Array], ArrayLike]
"""A function of body mass in grams."""


@dataclasses.dataclass(frozen=True)
class Domain:
    """The finite numbers between `low` and `high`; the limits themselves count if `closed`."""

    wording: str
    low: float
    high: float
    closed: bool

    def contains(self, value: Any) -> Any:
        if self.closed:
            return (value >= self.low) & (value <= self.high) & (abs(value) < np.inf)
        return (value > self.low) & (value < self.high)

    def to_real(self, value: Numeric) -> Any:
        """Map the domain onto the real line, by log, logit or nothing."""
        traced = isinstance(value, jax.Array)
        if self.high < np.inf:
            return (jax.scipy.special if traced else scipy.special).logit(value)
        with np.errstate(divide="ignore"):
            return (jnp if traced else np).log(value) if self.low == 0 else value

    def from_real(self, x: Numeric) -> Any:
        traced = isinstance(x, jax.Array)
        if self.high < np.inf:
            return (jax.scipy.special if traced else scipy.special).expit(x)
        with np.errstate(over="ignore"):
            return (jnp if traced else np).exp(x) if self.low == 0 else x

    def require(self, name: str, value: Given) -> None:
        """Raise unless `value` is in the domain. A traced value is left for a verb's status to catch."""
        value = value.values if isinstance(value, Labelled) else value
        if isinstance(value, Tracer):
            return
        values = np.asarray(value)
        if values.dtype.kind not in "fiu":
            raise InputError(f"{name} must be a number, but is {values.tolist()!r}.")
        outside = ~self.contains(values)
        if outside.any():
            verb = "holds" if values.ndim else "is"
            raise InputError(f"{name} must be {self.wording}, but {verb} {values[outside].flat[0]:g}.")


POSITIVE = Domain("a finite number above 0", 0.0, np.inf, closed=False)
NONNEGATIVE = Domain("a finite number, 0 or more", 0.0, np.inf, closed=True)
SHARE = Domain("a share from 0 to 1", 0.0, 1.0, closed=True)
REAL = Domain("a finite number", -np.inf, np.inf, closed=False)


def as_floats(value: Given | None) -> Any:
    """Numbers as a float array, so that a new value compiles nothing. Anything else is left for `require`."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(value)
    except ValueError:
        return np.asarray(value, object)
    return array.astype(float) if array.dtype.kind in "fiub" else value


def as_array(value: Given | None) -> Any:
    """`as_floats`, but what has names keeps them, to be put `in_order`."""
    return with_labels(value, as_floats)


def single(name: str, value: Given | None, domain: Domain) -> Any:
    """A verb's argument as one number, which may be traced."""
    number = as_floats(value)
    domain.require(name, number)
    if np.ndim(number):
        raise InputError(f"{name} must be one number. To run many values, use jax.vmap or jaxfish.sweep.")
    return number


def listed(name: str, values: Given, domain: Domain) -> Any:
    """A verb's argument as a flat list of numbers, which may be traced."""
    require_length("grid points", name, values)
    numbers = as_floats(values)
    domain.require(name, numbers)
    if np.ndim(numbers) > 1 or not np.size(numbers):
        raise InputError(f"{name} must be a flat list of numbers, but has shape {np.shape(numbers)}.")
    return numbers.reshape(-1)


def as_function(value: Callable[..., PyTree] | eqx.Module) -> PyTree:
    """A function as a pytree, so that a model which holds it can pass through `jit` and `vmap`."""
    return value if isinstance(value, eqx.Module | jax.tree_util.Partial) else jax.tree_util.Partial(value)


def as_floats_or_function(value: Given | OfSize) -> Any:
    return as_function(value) if callable(value) else as_array(value)


class Declared(Generic[T]):
    """The type of a parameter that a model converts: it holds a `T`, and may be given as any numbers.

    It is for type checkers alone, which take a descriptor's two methods for a field's two types.
    """

    if TYPE_CHECKING:

        def __get__(self, model: eqx.Module | None, owner: type) -> T: ...

        def __set__(self, model: eqx.Module, value: T | Given) -> None: ...


def _declaration(domain: Domain) -> Callable[..., Any]:
    def declare(default: Any = dataclasses.MISSING, *, array: bool = False, by_size: bool = False) -> Any:
        metadata = {"domain": domain, "array": array or by_size, "by_size": by_size, "optional": default is None}
        converter = as_floats_or_function if by_size else as_array if array else as_floats
        return eqx.field(default=default, converter=converter, metadata=metadata)

    declare.__doc__ = (
        f"Declare a parameter that is {domain.wording}. With `array=True` it may hold several, and with "
        "`by_size=True` it may also be a function of body mass."
    )
    return declare


positive = _declaration(POSITIVE)
nonnegative = _declaration(NONNEGATIVE)
share = _declaration(SHARE)
real = _declaration(REAL)
