"""Gordon-Schaefer open access: effort grows while it pays."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxfish.core.arrays import EitherArray
from jaxfish.core.domains import NONNEGATIVE, POSITIVE, Declared, OfSize, as_floats_or_function, nonnegative, positive
from jaxfish.core.errors import InputError
from jaxfish.core.hooks import Ceiling
from jaxfish.core.interfaces import Fishery, View
from jaxfish.core.labels import Given, Labelled, in_order
from jaxfish.core.maths import divide, tiny

# Effort that does not pay falls for ever. Below this log effort it counts as none.
_LOG_NO_EFFORT = -70.0


class OpenAccess(Fishery):
    """Effort that follows profit, in each compartment. Its own state is log effort.

    dE/dt = responsiveness E (profitability q B - 1), and F = q E. It settles at B = 1 / (profitability q).

    Attributes:
        profitability: Price per unit of biomass over cost per unit of effort.
        responsiveness: The rate per year at which effort leaves when it catches nothing.
        initial_effort: The effort at the start of a run.

    Each is one number, one for each compartment, or a function of body mass. On a size stock, B and E are per unit
    of log mass.
    """

    profitability: Declared[Array | OfSize] = nonnegative(by_size=True)
    responsiveness: Declared[Array | OfSize] = positive(1.0, by_size=True)
    initial_effort: Declared[Array | OfSize] = positive(0.01, by_size=True)

    @classmethod
    def from_prices(
        cls, price: Any, cost: Any, speed: Any = 1.0, initial_effort: Given | OfSize = 0.01
    ) -> "OpenAccess":
        """dE/dt = speed E (price q B - cost). Price and cost are numbers, arrays or functions of body mass."""
        terms = {"price": price, "cost": cost, "speed": speed}
        price, cost, speed = (as_floats_or_function(value) for value in terms.values())
        for name, value in zip(terms, (price, cost, speed), strict=True):
            if not callable(value):
                (NONNEGATIVE if name == "price" else POSITIVE).require(name, value)
        given = [value for value in (price, cost, speed) if isinstance(value, Labelled)]
        if given:
            if any(callable(x) or (np.ndim(x) and not isinstance(x, Labelled)) for x in (price, cost, speed)):
                raise InputError("from_prices: where one term has names, give the others by name or as one number.")
            names = given[0].labels[0]
            price, cost, speed = (
                in_order(name, x, names, "names") for name, x in zip(terms, (price, cost, speed), strict=True)
            )
            return cls(_named(price / cost, names), _named(speed * cost, names), initial_effort)
        return cls(_combined(operator.truediv, price, cost), _combined(operator.mul, speed, cost), initial_effort)

    def start(self, view: View, key: PRNGKeyArray | None) -> Array:
        return jnp.log(view.per_compartment("initial_effort", self.initial_effort))

    def mortality(self, t: Array, own: Array, view: View) -> Array:
        return view.catchability * _effort(own)

    def effort_in_use(self, t: Array, own: Array, view: View) -> Array:
        return _effort(own) * view.width

    def _pull(self, view: View) -> Array:
        """Revenue over cost, for each unit of available density."""
        return view.where_available(view.per_compartment("profitability", self.profitability) * view.catchability)

    def derivative(self, t: Array, own: Array, view: View) -> Array:
        density = view.biomass if view.available is None else view.available
        return view.per_compartment("responsiveness", self.responsiveness) * (self._pull(view) * density - 1)

    def ceiling(self, view: View) -> Ceiling:
        responsiveness = view.per_compartment("responsiveness", self.responsiveness)
        return Ceiling(jnp.log(self._pull(view) + tiny()), responsiveness=responsiveness)

    def state_at(self, f: Array, view: View) -> Array:
        effort = divide(f, view.catchability)
        fished = effort > math.exp(_LOG_NO_EFFORT)
        return jnp.where(fished, jnp.log(jnp.where(fished, effort, 1.0)), _LOG_NO_EFFORT - 1)

    def residual(self, own: Array, view: View) -> Array:
        # Either effort breaks even, or it makes a loss and rests just below the level that counts as none.
        return jnp.maximum(self.derivative(jnp.zeros(()), own, view), _LOG_NO_EFFORT - 1 - own)


def _effort(log_effort: Array) -> Array:
    return jnp.where(log_effort > _LOG_NO_EFFORT, jnp.exp(log_effort), 0.0)


def _named(values: EitherArray, names: tuple[str, ...]) -> EitherArray | Labelled:
    return Labelled(values, (names,)) if np.ndim(values) else values


def _combined(
    operation: Callable[[Array, Array], Array], first: Array | OfSize, second: Array | OfSize
) -> Array | OfSize:
    if callable(first) or callable(second):
        return Partial(_at_sizes, Partial(operation), first, second)
    return operation(first, second)


def _at_sizes(
    operation: Callable[[ArrayLike, ArrayLike], Array], first: Array | OfSize, second: Array | OfSize, sizes: Array
) -> Array:
    return operation(*(term(sizes) if callable(term) else term for term in (first, second)))
