"""Fixed steps through a series of catches, for a fit that runs the same model many thousand times.

Driving a diffrax solver's `step` from a bare loop is many times faster than `diffeqsolve`, and it makes the
result a smooth function of the parameters. benchmarks/stepping.py measures the gain.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.interfaces import Fishery, State, Stock
from jaxfish.core.maths import precision
from jaxfish.solve import coupling


class RungeKutta4(diffrax.Euler):
    """The classical fourth-order step, without the error estimate that makes diffrax's own slow in a loop."""

    def order(self, terms: Any) -> int:
        return 4

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        def slope(share: float, towards: Any) -> Any:
            y = jax.tree.map(lambda y, k: y + share * (t1 - t0) * k, y0, towards)
            return terms.vf(t0 + share * (t1 - t0), y, args)

        k1 = terms.vf(t0, y0, args)
        k2 = slope(0.5, k1)
        k3 = slope(0.5, k2)
        k4 = slope(1.0, k3)
        y1 = jax.tree.map(lambda y, a, b, c, d: y + (t1 - t0) * (a + 2 * (b + c) + d) / 6, y0, k1, k2, k3, k4)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class Stride(NamedTuple):
    state: State
    exposure: Array
    """The integral of total biomass over the step."""
    shortfall: Array
    """The catch that was not there to take."""


def stride(stock: Stock, fishery: Fishery, solver: diffrax.AbstractSolver, state: State, dt: Array) -> Stride:
    """One step under a fishery with no state of its own. An emptied stock keeps a trace, so its log is finite."""
    scale = coupling.scale_of(stock)

    def field(t: Any, y: tuple[State, Array], args: Any) -> tuple[State, Array]:
        state = coupling.solvent(y[0], scale)
        return coupling.meet(stock, fishery, t, state, None).change, stock.biomass(state).sum()

    y0 = (state, jnp.zeros(()))
    state, exposure = solver.step(diffrax.ODETerm(field), jnp.zeros(()), dt, y0, None, None, False)[0]
    kept = jax.tree.map(lambda leaf, size: jnp.maximum(leaf, trace() * size), state, stock.guess())
    return Stride(kept, exposure, (stock.biomass(kept) - stock.biomass(state)).sum())


def trace() -> float:
    """The share of its scale that an emptied stock keeps."""
    return float(precision().eps) ** 0.6
