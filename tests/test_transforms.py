"""vmap, grad, jacfwd and hessian against finite differences: once for each stock and fishery, or for all pairs."""

import os

import jax
import numpy as np
import pytest

import jaxfish as jf

from pairs import EVERY_PAIR, STEADY_PAIRS, build, covering, run
from support import slopes


def marked(pairs):
    """One cover is quick, and a second is slow. The rest run if JAXFISH_EVERY_PAIR is set, which takes half an hour."""
    quick = covering(pairs)
    others = [pair for pair in pairs if pair not in quick]
    slow = others if os.environ.get("JAXFISH_EVERY_PAIR") else covering(others[::2])
    return [
        pytest.param(pair, id="-".join(pair), marks=() if pair in quick else pytest.mark.slow) for pair in quick + slow
    ]


# With nothing produced at the start, balanced harvesting never begins, and there is no slope to check.
IDLE = [(stock, "balanced") for stock in ("schaefer", "through_fox", "seasonal")]


def check_transforms(function):
    x, batch = np.ones(2), np.array([[1.0, 1.0], [0.9, 1.2], [1.1, 0.7]])
    value, gradient = jax.jit(function), jax.jit(jax.grad(function))
    np.testing.assert_allclose(jax.jit(jax.vmap(function))(batch), [value(row) for row in batch], rtol=1e-9)
    expected = slopes(value, x, 1e-3)
    assert np.abs(expected).min() > 1e-3
    np.testing.assert_allclose(gradient(x), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(function))(x), expected, rtol=1e-5)
    curvature = slopes(gradient, x, 1e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(function))(x), curvature, atol=1e-5 * np.abs(curvature).max())


@pytest.mark.parametrize("pair", marked([pair for pair in EVERY_PAIR if pair not in IDLE]))
def test_simulate(pair):
    def outcome(x):
        result = run(pair, x, save_every=1)
        return result.catch[-1].sum() + 0.5 * result.biomass[-1].sum()

    check_transforms(outcome)


@pytest.mark.parametrize("pair", marked(STEADY_PAIRS))
def test_equilibrium(pair):
    def outcome(x):
        result = jf.equilibrium(*build(pair, x))
        return result.yield_rate.sum() + 0.5 * result.biomass.sum()

    check_transforms(outcome)
