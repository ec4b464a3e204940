"""What can be checked for a GPU without one: every program lowers for CUDA, and float32 is near or refused."""

import json
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_triangular

import jaxfish as jf
from jaxfish.advise import many
from jaxfish.batch.gather import in_step
from jaxfish.estimate import refits
from jaxfish.fisheries import nets
from jaxfish.numerics import modes
from jaxfish.stocks.size import transport

from pairs import STOCKS, build
from support import ROOT


@pytest.fixture(autouse=True)
def _as_on_a_gpu(monkeypatch):
    assert "EQX_ON_ERROR" not in os.environ
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def assert_runs_on_the_device(function, *arguments):
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @([\w.]+)", lowered))
    assert not [call for call in calls if re.search("callback|lapack|cpu|hybrid", call)]
    allowed = [jax.export.DisabledSafetyCheck.custom_call(call) for call in calls]
    assert jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=allowed)(*arguments).platforms == (
        "cuda",
    )


@pytest.mark.parametrize("stock", STOCKS)
def test_each_stock_lowers_for_cuda(stock):
    def outcomes(x):
        pair = build((stock, "constant_effort"), x)
        total = jf.simulate(*pair, years=2).catch.sum()
        if stock == "seasonal":
            return total, True
        steady = jf.equilibrium(*pair)
        return total + steady.biomass.sum(), steady.stable

    assert_runs_on_the_device(jax.value_and_grad(outcomes, has_aux=True), np.ones(2))


def test_fishers_and_the_closed_loop_lower_for_cuda():
    def outcomes(key):
        run = jf.simulate(jf.SizeSpectrum(20), jf.Fishers(10), years=1, key=key)
        return run.catch, jf.evaluate(run.stock, jf.HockeyStick(1, 0.5), years=2, key=key, process_error=0.1).risk

    assert_runs_on_the_device(outcomes, jax.random.key(0))


@pytest.mark.parametrize("method", ["state-space", "ode"])
def test_a_batch_of_assessments_lowers_for_cuda(method):
    data, options = jf.example(), {"diagnostics": "none"} if method == "state-space" else {}

    def advice(catch):
        return jf.assess(data.with_values(catch=catch), method=method, **options).advice["catch"]

    assert_runs_on_the_device(jax.vmap(advice), np.tile(data.catch, (4, 1)))


@pytest.mark.parametrize("sweep_up", [transport.in_order, transport.by_halves])
@given(seed=st.integers(0, 10**6))
def test_both_sweeps_solve_the_triangular_system(sweep_up, seed):
    gain, offset = np.random.default_rng(seed).uniform(0, 1.5, (2, 3, 37))
    exact = [
        solve_triangular(np.eye(37) - np.diag(g[1:], -1), b, lower=True) for g, b in zip(gain, offset, strict=True)
    ]
    np.testing.assert_allclose(sweep_up(gain, offset), exact, rtol=1e-12)


def test_a_gpu_s_sliding_sums_are_correlations():
    weights, values = np.random.default_rng(0).normal(size=(5, 2, 3, 1)), np.arange(84.0).reshape(2, 3, 14) ** 0.5
    for given_values in (values, values[0, 0]):
        rows = np.broadcast_to(given_values, values.shape)
        exact = [[np.correlate(rows[i, j], weights[:, i, j, 0]) for j in range(3)] for i in range(2)]
        np.testing.assert_allclose(nets._sliding(weights, given_values, 10), exact, atol=1e-12)


@given(st.integers(0, 10**6), st.sampled_from([-1e-4, 1e-4, -0.3, 0.3]), st.sampled_from([0.01, 1, 100]))
def test_squaring_judges_stability_as_the_eigenvalues_do(seed, slowest, speed):
    matrix = np.random.default_rng(seed).normal(size=(12, 12))
    matrix -= (np.linalg.eigvals(matrix).real.max() - slowest) * np.eye(12)
    assert modes.decays(speed * matrix) == (slowest < 0)


@pytest.mark.slow
def test_float32_is_near_or_refused():
    done = subprocess.run(
        [sys.executable, ROOT / "benchmarks" / "precision.py", "--json"], capture_output=True, check=True
    )
    errors = json.loads(done.stdout)
    assert {name for name, error in errors.items() if error is None} == {"Community", "fit", "assess"}
    assert max(error for error in errors.values() if error is not None) < 2e-3


def test_tasks_in_step_share_their_calls_and_keep_their_errors_apart():
    sizes = []

    def stacked(kernel, members):
        sizes.append(len(members))
        return refits.as_one_call(kernel, members)

    def halvings(x):
        count = 0
        while x.sum() > 1:
            x, count = refits.run(_halved, x), count + 1
        return count if count else 1 / count

    tasks = [np.full(1 + i % 2, 2.0 ** (i % 3 + 1)) for i in range(30)]
    assert list(in_step(halvings, tasks, stacked)) == [round(np.log2(x.sum())) for x in tasks]
    assert sorted(sizes) == [5, 5, 10, 10, 15, 15, 15]
    results = in_step(halvings, [tasks[0], np.zeros(1)], stacked)
    assert next(results) == 1
    with pytest.raises(ZeroDivisionError):
        next(results)


def _halved(x):
    return x / 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["annual", "state-space"])
def test_many_stocks_as_a_gpu_gets_them_agree_with_the_cpu_s(method, monkeypatch):
    data = jf.example()
    stocks = {str(i): jf.Observations(data.time[:-i], data.catch[:-i], data.indices["cpue"].value[:-i]) for i in (1, 4)}
    expected = jf.assess(
        stocks := stocks | {"short": jf.Observations([1, 2], [1, 2], [1, 2])}, method=method
    ).to_frame()
    monkeypatch.setattr(many, "on_accelerator", lambda width: True)
    found = jf.assess(stocks, method=method).to_frame()
    assert found.status.tolist() == expected.status.tolist() == ["ok", "ok", "bad_input"]
    np.testing.assert_allclose(found[["objective", "advice_catch"]], expected[["objective", "advice_catch"]], rtol=1e-4)
