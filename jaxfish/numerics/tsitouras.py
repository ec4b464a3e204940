"""Tsitouras's fifth-order step, with its stages written out.

Diffrax loops over the stages and keeps them in a buffer, so that the field is compiled once. For a small field over a
batch, that buffer takes most of the time: see benchmarks/stepping.py.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar


def _weighted(weights: np.ndarray, stages: list[PyTree[Array]]) -> PyTree[Array]:
    return jax.tree.map(lambda *each: sum(float(w) * k for w, k in zip(weights, each, strict=True)), *stages)


class UnrolledTsit5(diffrax.Tsit5):
    def init(self, *given: PyTree) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Nothing passes from one step to the next."""

    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: PyTree[Array], args: PyTree, *rest: PyTree
    ) -> tuple[PyTree[Array], PyTree[Array], dict[str, PyTree[Array]], None, diffrax.RESULTS]:
        control, tableau = terms.contr(t0, t1), diffrax.Tsit5.tableau
        stage = jax.jit(lambda t, y: terms.vf_prod(t, y, args, control))  # Jitted so that it is traced once.
        stages, y1 = [stage(t0, y0)], y0
        for weights, node in zip(tableau.a_lower, tableau.c, strict=True):  # The last stage is taken at the result.
            y1 = jax.tree.map(jnp.add, y0, _weighted(weights, stages))
            stages.append(stage(t1 if node == 1 else t0 + float(node) * (t1 - t0), y1))
        dense = {"y0": y0, "y1": y1, "k": jax.tree.map(lambda *each: jnp.stack(each), *stages)}
        return y1, _weighted(tableau.b_error, stages), dense, None, diffrax.RESULTS.successful
