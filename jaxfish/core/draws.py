"""Many plausible versions of one stock."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxfish.core.arrays import EitherArray
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import State, Stock


class Draws(NamedTuple):
    """Each array has a leading axis, with a row for each draw."""

    stock: Stock
    state: State = None
    """At the end of the data. None stands for the unfished state."""
    process_error: Float[EitherArray, " draws"] | None = None
    """The yearly log standard deviation, where the fit estimates it."""
    random: Stock | None = None
    """The same stocks with yearly noise of their own, where the fit estimates that too. A closed loop takes these."""


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """NumPy's random numbers from a JAX key, for work on the host."""
    if not isinstance(key, jax.Array):
        raise InputError(f"key must come from jax.random.key(seed), but is {key!r}.")
    if isinstance(key, Tracer):
        raise InputError("Draws from a fit are made on the host, so key cannot be traced. Make it outside jit or vmap.")
    with jax.ensure_compile_time_eval():
        return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def stacked(stocks: Sequence[Stock]) -> Draws:
    """Draws from a list of stocks of one kind."""
    if not all(isinstance(stock, Stock) for stock in stocks) or len({jax.tree.structure(s) for s in stocks}) != 1:
        raise InputError("A list given as the stock must hold one or more stocks, all of one kind and grid.")
    return Draws(jax.tree.map(lambda *leaves: jnp.stack(leaves), *stocks))


def central(given: PyTree) -> PyTree:
    """The central stock of a verb's `stock` argument, without drawing anything."""
    if isinstance(given, list | tuple):
        stacked(given)
        return given[0]
    # A fit that has no stock says why when it is asked for draws.
    return (given.stock or given.draws(1, jax.random.key(0))) if hasattr(given, "draws") else given


def uncertain(given: PyTree, count: int, key: PRNGKeyArray) -> tuple[PyTree, Draws | None]:
    """A verb's `stock` argument as a central stock and any draws: from a fit, or a list of stocks."""
    if isinstance(given, list | tuple):
        draws = stacked(given)
        return given[0], draws
    if hasattr(given, "draws"):
        draws = given.draws(count, key)
        return given.stock, draws
    return given, None
