"""Laplace's method on chains of 1 to 30 states, against dense algebra."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxfish  # noqa: F401
from jaxfish.numerics.laplace import algebra, loops
from jaxfish.numerics.laplace.chain import Chain
from jaxfish.numerics.laplace.joint import linearized
from jaxfish.numerics.laplace.marginal import laplace

from support import slopes

NODES, USED = 9, 7


class Ages(Chain):
    """Each age moves up one, so the transition is singular. The last entry is a running total, with no noise."""

    survival: jax.Array
    spread: jax.Array
    bend: jax.Array

    def _ages(self, state):
        return jnp.stack([state[i] for i in range(self.noisy)]) if self.unrolled else state[:-1]

    def mean(self, state, step):
        ages, later = self._ages(state), step["later"]
        moved = jnp.append(step["recruits"] + self.bend * jnp.sin(ages[-1]), self.survival * ages[:-1]) * later
        total = later * (0.5 * state[self.noisy] + ages.mean() + self.bend * ages[0] ** 2)
        return [*moved, total] if self.unrolled else [moved, total]

    def variance(self, step):
        return list(self.spread**2) if self.unrolled else [self.spread**2]

    def residual(self, state, observation):
        seen = self._ages(state) @ observation["loadings"] + state[self.noisy]
        return (observation["value"] - seen - self.bend * jnp.tanh(seen)) / 0.3


def chain_of(size, bend, unrolled=False, smallest=0.2):
    random = np.random.default_rng(size)
    nodes = np.array([0, 2, 2, 2, 3, 5, 6, 6, 8])  # The last lies in the padding.
    return Ages(
        steps={"recruits": random.normal(size=NODES), "later": np.arange(NODES) > 0},
        observations={"value": random.normal(size=len(nodes)), "loadings": random.normal(size=(len(nodes), size))},
        observed_at=nodes,
        length=np.asarray(USED),
        noisy=size,
        unrolled=unrolled,
        survival=np.asarray(0.8),
        spread=np.geomspace(smallest, 0.6, size),
        bend=np.asarray(bend),
    )


@eqx.filter_jit
def solved(chain):
    def value(chain):
        found = laplace(chain, jnp.zeros((NODES, chain.noisy + 1)))
        return found.value, (algebra.stacked(found.states)[:USED], algebra.stacked(found.covariances)[:USED])

    return eqx.filter_value_and_grad(value, has_aux=True)(chain)


def walk(chain, noise):
    """The states and the predicted observations, from the standardized noise. It is written afresh."""
    ages, total, states = jnp.zeros(chain.noisy), 0.0, []
    for t, shock in enumerate(noise.reshape(USED, -1)):
        if t:
            total = 0.5 * total + ages.mean() + chain.bend * ages[0] ** 2
            ages = jnp.append(chain.steps["recruits"][t] + chain.bend * jnp.sin(ages[-1]), chain.survival * ages[:-1])
        states.append(jnp.append(ages := ages + chain.spread * shock, total))
    at = jnp.stack(states)[chain.observed_at[:-1]]
    seen = (at[:, :-1] * chain.observations["loadings"][:-1]).sum(1) + at[:, -1]
    return jnp.stack(states), seen + chain.bend * jnp.tanh(seen)


def joint(noise, chain):
    return (noise @ noise + (((chain.observations["value"][:-1] - walk(chain, noise)[1]) / 0.3) ** 2).sum()) / 2


@jax.jit
def derivatives(noise, chain):
    states, by_noise = walk(chain, noise)[0], jax.jacfwd(lambda noise: walk(chain, noise)[0])(noise)
    return *jax.value_and_grad(joint)(noise, chain), jax.hessian(joint)(noise, chain), states, by_noise


def modal_noise(chain):
    first = optimize.minimize(lambda e: derivatives(e, chain)[:2], np.zeros(USED * chain.noisy), jac=True).x
    return optimize.root(lambda e: derivatives(e, chain)[1:3], first, jac=True, tol=1e-13).x


def dense(chain):
    value, _, hessian, states, by_noise = map(np.asarray, derivatives(modal_noise(chain), chain))
    return value + np.linalg.slogdet(hessian)[1] / 2, states, by_noise @ np.linalg.inv(hessian) @ by_noise.mT


@pytest.mark.parametrize(("size", "unrolled"), [(1, False), (2, True), (3, False), (30, False)])
def test_the_value_the_mode_and_its_covariances(size, unrolled):
    for smallest in (0.2, 1e-7):
        (value, found), _ = solved(chain := chain_of(size, 0.1, unrolled, smallest))
        exact, *wanted = dense(chain)
        assert value == pytest.approx(exact, abs=1e-8)
        for ours, theirs in zip(found, wanted, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize(("size", "unrolled"), [(2, True), (30, False)])
def test_a_linear_chain_gives_the_exact_normal_density(size, unrolled):
    chain, none = chain_of(size, 0.0, unrolled), np.zeros(USED * size)
    loadings = np.asarray(jax.jit(jax.jacfwd(lambda noise: walk(chain, noise)[1]))(none))
    density = stats.multivariate_normal(walk(chain, none)[1], loadings @ loadings.T + 0.09 * np.eye(8))
    constants = 8 * np.log(0.3 * np.sqrt(2 * np.pi))
    assert solved(chain)[0][0] + constants == pytest.approx(-density.logpdf(chain.observations["value"][:-1]))


@pytest.mark.parametrize(("size", "unrolled"), [(2, True), (3, False)])
def test_the_gradient_in_every_number_is_that_of_the_dense_calculation(size, unrolled):
    numbers, rest = eqx.partition(chain := chain_of(size, 0.1, unrolled), eqx.is_inexact_array)
    gradient, random = solved(chain)[1], np.random.default_rng(0)
    for _ in range(3):
        way = jax.tree.map(lambda leaf: random.normal(size=leaf.shape), numbers)

        def along(t, way=way):
            return dense(eqx.combine(jax.tree.map(lambda leaf, d: leaf + t[0] * d, numbers, way), rest))[0]

        ours = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, way)))
        assert ours == pytest.approx(slopes(along, [0.0])[0], rel=1e-6)


@pytest.mark.parametrize(("size", "unrolled"), [(2, True), (3, False)])
def test_a_draw_and_a_sum_of_the_states_have_the_dense_distribution(size, unrolled):
    for smallest in (0.2, 1e-5):
        mode = modal_noise(chain := chain_of(size, 0.1, unrolled, smallest))
        *_, hessian, states, by_noise = map(np.asarray, derivatives(mode, chain))
        found = jax.device_get(eqx.filter_jit(linearized)(chain, np.resize(states, (NODES, size + 1)))).in_use(USED)
        # A draw is affine in its normals, so these give its whole distribution.
        centre, *moved = (found.noise(e.reshape(USED, size)).ravel() for e in np.eye(1 + len(mode))[:, 1:])
        np.testing.assert_allclose(centre, mode, atol=1e-8)
        np.testing.assert_allclose((moved - centre).T @ (moved - centre), np.linalg.inv(hessian), atol=1e-8)
        weights = np.random.default_rng(0).normal(size=(4, *states.shape))
        sums = np.tensordot(weights, by_noise, 2)
        np.testing.assert_allclose(found.variances(weights), np.diag(sums @ np.linalg.inv(hessian) @ sums.T), rtol=1e-8)


@pytest.mark.parametrize(("size", "unrolled"), [(2, True), (3, False)])
def test_the_loops_of_a_gpu_give_each_member_of_a_batch_the_cpu_s_answer(size, unrolled, monkeypatch):
    chain, lengths = chain_of(size, 0.1, unrolled), np.array([USED, NODES, 3])

    def of_length(length):
        return eqx.tree_at(lambda chain: chain.length, chain, length)

    wanted = [solved(of_length(np.asarray(length))) for length in lengths]
    monkeypatch.setattr(loops, "platform", lambda: "gpu")
    jax.clear_caches()
    found = jax.jit(jax.vmap(lambda length: solved(of_length(length))))(lengths)
    jax.clear_caches()
    assert found[0][0][0] == pytest.approx(dense(chain)[0], abs=1e-8)
    for ours, *theirs in zip(*map(jax.tree.leaves, (found, *wanted)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_states_with_no_mode_give_nan():
    chain = eqx.tree_at(lambda chain: chain.survival, chain_of(3, 0.1), np.asarray(np.inf))
    assert np.isnan(solved(chain)[0][0])
