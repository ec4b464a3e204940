"""The few compiled programs that a fit runs. Their shapes do not depend on the data's exact length."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.interfaces import State, Stock
from jaxfish.estimate import likelihood
from jaxfish.estimate.likelihood import Problem
from jaxfish.estimate.marquardt import Limits, Local, Minimum, minimize
from jaxfish.fisheries.constant import ConstantF
from jaxfish.solve.coupling import meet

LANES = 32
"""Descents that run together."""


def _with_slopes(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """A function's value, and its derivatives along a new leading axis."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(jnp.eye(len(x)))


def _gauss_newton(problem: Problem, x: Array) -> Local:
    parts, slopes = _with_slopes(lambda x: likelihood.evaluate(problem, x)[0], x)
    sigma = jnp.sqrt(likelihood.variances(problem.layout, parts.residuals))[:, None]
    residuals = jnp.concatenate([(parts.residuals / sigma).ravel(), parts.penalties])
    jacobian = jnp.concatenate([(slopes.residuals / sigma).reshape(len(x), -1), slopes.penalties], axis=1)
    return Local(
        likelihood.varying(problem, parts),
        (jacobian * residuals).sum(-1),
        (jacobian[:, None] * jacobian).sum(-1),
        parts.quantities,
        slopes.quantities.T,
    )


def descend_one(problem: Problem, x: Array, limits: Limits, max_steps: Any) -> Minimum:
    found = minimize(lambda x: _gauss_newton(problem, x), x, limits, max_steps)
    return found._replace(value=found.value + likelihood.constants(problem))


@eqx.filter_jit
def _descend(problem: Problem, x: Array, limits: Limits, max_steps: Array) -> Minimum:
    return jax.vmap(lambda x, limits: descend_one(problem, x, limits, max_steps))(x, limits)


def descend(problem: Problem, x: np.ndarray, limits: Limits, max_steps: int) -> Minimum:
    """Descend from each row of `x`. The limits are shared, or have a row each."""
    shape = (len(x), len(problem.labels))
    parts = []
    for first in range(0, len(x), LANES):
        rows = np.minimum(np.arange(first, first + LANES), len(x) - 1)
        lanes = Limits(*(np.broadcast_to(part, shape)[rows] for part in limits))
        parts.append(_descend(problem, x[rows], lanes, np.asarray(max_steps)))  # pyright: ignore
    found = Minimum(*(np.concatenate(column)[: len(x)] for column in zip(*parts, strict=True)))
    return found._replace(value=np.where(np.isfinite(found.value), found.value, np.inf))


@eqx.filter_jit
def _screen(problem: Problem, x: Array, limits: Limits) -> Array:
    def merit(x: Array) -> Array:
        parts = likelihood.evaluate(problem, x)[0]
        return likelihood.varying(problem, parts) + limits.cost(parts.quantities)

    return jax.vmap(merit)(x)


def screen(problem: Problem, x: np.ndarray, limits: Limits) -> np.ndarray:
    """A ranking of the rows of `x`: the objective less a constant, plus the cost of passing a limit."""
    merit = np.asarray(_screen(problem, x, limits))  # pyright: ignore
    return np.where(np.isfinite(merit), merit, np.inf)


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
    def objective(x: Array) -> Any:
        parts, path = likelihood.evaluate(problem, x)
        return likelihood.varying(problem, parts), parts, path

    ((_, parts, path), (gradient, slopes, _)), (_, (hessian, _, _)) = _with_slopes(
        lambda x: _with_slopes(objective, x), x
    )
    stock = likelihood.assemble(problem, x)[0]
    return Description(
        gradient=gradient,
        hessian=(hessian + hessian.T) / 2,
        quantities=parts.quantities,
        jacobian=slopes.quantities.T,
        residuals=parts.residuals,
        variances=likelihood.variances(problem.layout, parts.residuals),
        biomass=path.biomass,
        state=path.state,
        stock=stock,
        return_rate=_return_rate(stock),
    )


def _return_rate(stock: Stock) -> Array:
    def growth(state: State) -> Array:
        return stock.biomass(meet(stock, ConstantF(0.0), jnp.zeros(()), state, None).change).sum()

    state = likelihood.first_state(stock, jnp.ones(()))
    return -jax.jvp(growth, (state,), (state,))[1] / stock.biomass(state).sum()


def describe(problem: Problem, x: np.ndarray) -> Description:
    """Everything that is reported about one point."""
    found = _describe(problem, x)  # pyright: ignore
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, found)
