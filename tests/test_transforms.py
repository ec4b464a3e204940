"""vmap, grad, jacfwd and hessian against finite differences: once for each stock and fishery, or for all pairs."""

import os

import jax
import numpy as np
import pytest

import jaxfish as jf

from pairs import EVERY_PAIR, STEADY_PAIRS, build, covering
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
# After half a year the second level's production turns negative, and its F stops at 0. No Hessian holds past that.
KINKED = ("food_chain", "balanced")


def check_transforms(function):
    @jax.jit
    def derivatives(x):
        """A Hessian is jacfwd of grad, so one program gives all four."""
        return jax.jacfwd(lambda x: (jax.value_and_grad(function)(x),) * 2, has_aux=True)(x)

    x, batch = np.ones(2), np.array([[1.0, 1.0], [0.9, 1.2], [1.1, 0.7]])
    value, gradient = (lambda x: derivatives(x)[1][0]), (lambda x: derivatives(x)[1][1])
    forward, hessian = derivatives(x)[0]
    np.testing.assert_allclose(jax.jit(jax.vmap(function))(batch), [value(row) for row in batch], rtol=1e-9)
    expected = slopes(value, x, 1e-3)
    assert np.abs(expected).min() > 1e-3
    np.testing.assert_allclose(gradient(x), expected, rtol=1e-5)
    np.testing.assert_allclose(forward, expected, rtol=1e-5)
    curvature = slopes(gradient, x, 1e-3)
    np.testing.assert_allclose(hessian, curvature, atol=1e-5 * np.abs(curvature).max())


def after(pair, years):
    def outcome(x):
        result = jf.simulate(*build(pair, x), years=years, key=jax.random.key(0), save_every=years / 2)
        return result.catch[-1].sum() + 0.5 * result.biomass[-1].sum()

    return outcome


@pytest.mark.parametrize("pair", marked([pair for pair in EVERY_PAIR if pair not in IDLE]))
def test_simulate(pair):
    check_transforms(after(pair, 0.25 if pair == KINKED else 2))


def test_a_gradient_holds_through_a_kink():
    outcome = jax.jit(jax.value_and_grad(after(KINKED, 2)))
    np.testing.assert_allclose(outcome(np.ones(2))[1], slopes(lambda x: outcome(x)[0], np.ones(2), 1e-3), rtol=1e-5)


@pytest.mark.parametrize("pair", marked(STEADY_PAIRS))
def test_equilibrium(pair):
    def outcome(x):
        result = jf.equilibrium(*build(pair, x))
        return result.yield_rate.sum() + 0.5 * result.biomass.sum()

    check_transforms(outcome)
