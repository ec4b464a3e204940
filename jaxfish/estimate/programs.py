"""The few compiled programs that a fit runs. Their shapes do not depend on the data's exact length."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.batch.sweep import chunk_rows
from jaxfish.core.interfaces import State, Stock
from jaxfish.estimate import likelihood
from jaxfish.estimate.likelihood import Problem
from jaxfish.estimate.marquardt import Budget, Limits, Local, Minimum, minimize
from jaxfish.estimate.packing import Form, Packed
from jaxfish.fisheries.constant import ConstantF
from jaxfish.solve.coupling import meet
from jaxfish.solve.equilibrium import unfished

LANES = 32
"""Descents that run together."""


def _with_slopes(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """A function's value, and its derivatives along a new leading axis."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(jnp.eye(len(x)))


def _gauss_newton(problem: Problem, x: Array) -> Local:
    """The objective's quadratic model, from the scatter of each residual together with its slopes."""
    layout = problem.layout
    at, slopes = _with_slopes(lambda x: likelihood.trial(problem, x), x)

    def pushed(function: Callable, values: Any, slopes: Any) -> Any:
        """Each output, with its value and then its slopes along a new last axis."""
        outputs = jax.vmap(lambda slope: jax.jvp(function, values, slope), out_axes=(None, -1))(slopes)
        return jax.tree.map(lambda value, slope: jnp.concatenate([value[..., None], slope], -1), *outputs)

    def row(i: Array) -> Array:
        inputs = ((part.settings, part.path.seen) for part in (at, slopes))
        return pushed(lambda settings, seen: likelihood.log_ratio(layout, settings, seen, i), *inputs)

    mean, scatter = likelihood.moments(layout, row)
    offsets, penalties, quantities = pushed(
        functools.partial(likelihood.terms, problem), (at, mean[:, 0]), (slopes, mean[:, 1:].T)
    )
    scatter = likelihood.about_q(layout, scatter, offsets)
    variances = likelihood.variances(layout, scatter)
    products = (scatter / variances[:, None, None]).sum(0) + (penalties[:, :, None] * penalties[:, None, :]).sum(0)
    value = likelihood.varying(layout, variances, penalties[:, 0])
    return Local(value, products[0, 1:], products[1:, 1:], quantities[:, 0], quantities[:, 1:])


def descend_one(problem: Problem, x: Array, limits: Limits, budget: Budget) -> Minimum:
    found = minimize(jax.jit(lambda x: _gauss_newton(problem, x)), x, limits, budget)
    return found._replace(value=found.value + likelihood.constants(problem))


@functools.partial(jax.jit, static_argnums=1)
def _descend(numbers: Array, form: Form, x: Array, limits: Array, budget: Array) -> Array:
    problem = Packed(numbers, form).unpacked()
    found = jax.vmap(lambda x, limits: descend_one(problem, x, Limits(*limits), Budget(*budget)))(x, limits)
    return jnp.column_stack([found.value, found.converged, found.steps, found.x, found.quantities])


def descend(problem: Packed, x: np.ndarray, limits: Limits, budget: Budget) -> Minimum:
    """Descend from each row of `x`. The limits are shared, or have a row each."""
    count, size = x.shape
    table = np.empty((count, 3, limits.low.shape[-1]))
    table[:, 0], table[:, 1], table[:, 2] = limits
    chunks = chunk_rows(count, 1 if count == 1 else LANES)
    ends = np.concatenate([_descend(*problem, x[rows], table[rows], np.array(budget, float)) for rows in chunks])[
        :count
    ]
    value = np.where(np.isfinite(ends[:, 0]), ends[:, 0], np.inf)
    return Minimum(ends[:, 3 : 3 + size], value, ends[:, 3 + size :], ends[:, 1] > 0, ends[:, 2])


@functools.partial(jax.jit, static_argnums=1)
def _screen(numbers: Array, form: Form, x: Array, limits: Array) -> Array:
    problem = Packed(numbers, form).unpacked()

    def merit(x: Array) -> Array:
        found = likelihood.evaluate(problem, x)
        return found.value + Limits(*limits).cost(found.quantities)

    merits = jax.lax.map(merit, x, batch_size=2 * LANES)  # Small enough to stay in the processor's cache.
    return jnp.where(jnp.isfinite(merits), merits, jnp.inf)


def screen(problem: Packed, x: np.ndarray, limits: Limits) -> np.ndarray:
    """A ranking of the rows of `x`: the objective less a constant, plus the cost of passing a limit."""
    return np.asarray(_screen(*problem, x, np.array(limits)))


class Description(NamedTuple):
    gradient: Any
    hessian: Any
    quantities: Any
    jacobian: Any
    """Of the quantities, shaped (quantities, parameters)."""
    residuals: Any
    """Each times the root of its weight."""
    variances: Any
    biomass: Any
    state: State
    stock: Stock
    return_rate: Any
    """The rate per year at which the unfished stock recovers from a small loss."""


@eqx.filter_jit
def _describe(problem: Problem, x: Array) -> Description:
    evaluate = functools.partial(likelihood.evaluate, problem)
    (found, slopes), (_, curves) = _with_slopes(lambda x: _with_slopes(evaluate, x), x)
    layout, path, stock = problem.layout, found.trial.path, likelihood.assemble(problem, x)[0]
    ratio = functools.partial(likelihood.log_ratio, layout, found.trial.settings, path.seen)
    ratios = jax.vmap(ratio, out_axes=1)(jnp.arange(layout.weight.shape[1]))
    return Description(
        gradient=slopes.value,
        hessian=(curves.value + curves.value.T) / 2,
        quantities=found.quantities,
        jacobian=slopes.quantities.T,
        residuals=(ratios - found.log_q[:, None]) * jnp.sqrt(layout.weight),
        variances=found.variances,
        biomass=path.biomass,
        state=path.state,
        stock=stock,
        return_rate=_return_rate(stock),
    )


def _return_rate(stock: Stock) -> Array:
    def growth(state: State) -> Array:
        return stock.biomass(meet(stock, ConstantF(0.0), jnp.zeros(()), state, None).change).sum()

    state = unfished(stock)[0]
    return -jax.jvp(growth, (state,), (state,))[1] / stock.biomass(state).sum()


def describe(problem: Problem, x: np.ndarray) -> Description:
    """Everything that is reported about one point."""
    found = _describe(problem, x)  # pyright: ignore
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, found)
