import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfish as jf
from jaxfish.batch.program import batched


def member(inputs):
    draw = jax.random.normal(inputs["key"])
    return {"sum": inputs["x"].sum() + draw, "key": jax.random.fold_in(inputs["key"], 1), "constant": 2.0}


@pytest.mark.parametrize("chunk_size", [None, 1, 4, 11, 100])
def test_it_equals_vmap_whatever_the_chunks(chunk_size):
    inputs = {"x": np.arange(22.0).reshape(11, 2), "key": jax.random.split(jax.random.key(0), 11)}
    found, expected = jf.sweep(member, inputs, chunk_size=chunk_size), jax.vmap(member)(inputs)
    np.testing.assert_allclose(found["sum"], expected["sum"], rtol=1e-14)
    np.testing.assert_array_equal(found["constant"], expected["constant"])
    assert (found["key"] == expected["key"]).all()


def test_results_come_back_whole_and_a_bad_member_harms_no_other():
    f = np.array([0.1, -1.0, 0.2, 0.5, 0.3])
    result = jf.sweep(lambda f: jf.equilibrium(jf.SurplusProduction(100, 1000), jf.ConstantF(f)), f, chunk_size=2)
    table = result.to_frame()
    assert table.status.tolist() == ["ok", "bad_input", "ok", "collapsed", "ok"]
    np.testing.assert_allclose(table.biomass, [750, np.nan, 500, 0, 250])
    assert repr(result) == "Equilibrium(batch of shape (5,): 1 bad_input, 1 collapsed, 3 ok)"


def test_it_traces_no_more_for_more_chunks():
    traced = []
    jf.sweep(lambda x: traced.append(1) or x, np.arange(50.0), chunk_size=8)
    assert len(traced) == 2  # Once for its shapes, and once to compile.


def test_a_changed_variable_is_seen_and_an_unchanged_one_compiles_nothing():
    def total(f):
        return jf.equilibrium(jf.SurplusProduction(100, now["k"]), jf.ConstantF(f)).biomass + now["offset"]

    now = {}
    compiled = []
    for k, offset in ((1000, 0.0), (2000, 0.0), (2000, 1.0), (1000, 0.0)):
        now.update(k=k, offset=offset)
        np.testing.assert_allclose(jf.sweep(total, np.zeros(3)), k + offset)
        compiled.append(batched._cached._cache_size())
    assert compiled[-1] == compiled[-2]


def test_it_works_inside_other_transforms():
    x = np.arange(9.0)
    assert jax.grad(lambda a: jf.sweep(lambda x: a * x, x, chunk_size=2).sum())(1.0) == 36
    np.testing.assert_allclose(jax.grad(lambda x: jf.sweep(jnp.square, x, chunk_size=2).sum())(x), 2 * x)
    assert jax.jit(lambda a: jf.sweep(lambda x: a * x, x, chunk_size=2).sum())(1.0) == 36


def test_progress_shows_on_request_and_not_in_a_pipe(capfd):
    jf.sweep(jnp.square, np.arange(9.0), chunk_size=2)
    assert capfd.readouterr() == ("", "")
    jf.sweep(jnp.square, np.arange(9.0), chunk_size=2, progress=True)
    assert "Sweeping" in capfd.readouterr().err


@pytest.mark.parametrize("inputs", [(np.ones(3), np.ones(4)), np.ones(0), [1.0, 2.0], jf.SurplusProduction([1, 2], 9)])
def test_inputs_without_one_leading_axis_are_refused(inputs):
    with pytest.raises(jf.InputError, match="inputs"):
        jf.sweep(lambda x: x, inputs)


LINEAR_ALGEBRA = """
import jax, jax.numpy as jnp, numpy as np
{before}
import jaxfish as jf

def member(a):
    b = jax.lax.fori_loop(0, 3, lambda i, b: jnp.sin(jnp.linalg.solve(a, b)), a)
    return jnp.linalg.eigvals(b).real.max() + jnp.linalg.eigvals(b.T + 1).real.max()

print(len(jf.sweep(member, np.random.default_rng(0).random((40960, 8, 8)), chunk_size=2048)))
"""


@pytest.mark.parametrize("before", ["", "jnp.ones(1)"])
def test_batched_linear_algebra_does_not_deadlock(before):
    environment = {name: value for name, value in os.environ.items() if name != "PJRT_NPROC"}
    command = [sys.executable, "-c", LINEAR_ALGEBRA.format(before=before)]
    assert subprocess.run(command, env=environment, capture_output=True, timeout=300).stdout.strip() == b"40960"
