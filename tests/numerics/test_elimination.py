"""The written-out elimination and the library's, against NumPy."""

import itertools

import jax
import numpy as np
import pytest

from jaxfish.numerics.elimination import MOST_WRITTEN_OUT, factored, solve


@jax.jit
@jax.vmap
def answers(matrix, right):
    factors = factored(matrix)
    return factors.solve(right), solve(matrix, right), factors.determinant_sign


@pytest.mark.parametrize("n", range(1, MOST_WRITTEN_OUT + 2))
def test_solutions_and_signs_are_those_of_numpy_in_every_order_of_the_rows(n):
    rng = np.random.default_rng(n)
    shuffled = np.array(list(itertools.permutations(np.eye(n))))
    # Without pivoting, the first would divide by zero and the second would lose its digits.
    matrices = np.concatenate(
        [shuffled, shuffled + 1e-14 * rng.normal(size=shuffled.shape), rng.normal(size=(200, n, n))]
    )
    rights = rng.normal(size=matrices.shape[:2])
    *found, signs = answers(matrices, rights)
    np.testing.assert_allclose(found, [np.linalg.solve(matrices, rights[..., None])[..., 0]] * 2, rtol=1e-9)
    np.testing.assert_array_equal(signs, np.sign(np.linalg.det(matrices)))


def test_the_gradient_is_that_of_the_closed_form():
    rng = np.random.default_rng(0)
    matrix, right = rng.normal(size=(3, 3)), rng.normal(size=3)
    by_matrix, by_right = jax.jit(jax.grad(lambda a, b: solve(a, b).sum(), (0, 1)))(matrix, right)
    adjoint = np.linalg.solve(matrix.T, np.ones(3))
    np.testing.assert_allclose(by_right, adjoint, rtol=1e-10)
    np.testing.assert_allclose(by_matrix, -np.outer(adjoint, np.linalg.solve(matrix, right)), rtol=1e-10)


def test_a_singular_matrix_gives_no_number():
    *found, signs = answers(np.array([[[1.0, 2], [2, 4]], [[0, 1], [0, 1]]]), np.array([[1.0, 1], [1, 2]]))
    assert not np.isfinite(found).all(-1).any() and not (signs > 0).any()
