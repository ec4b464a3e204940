"""Tuning with the assessment in the loop, under a limit on variability, and of a network."""

import jax
import numpy as np
import pytest

import jaxfish as jf
from jaxfish.rules import Assessed, Neural

from support import approx

pytestmark = pytest.mark.slow
STOCK, KEY = jf.SurplusProduction(125, 1000), jax.random.key(0)
NOISY = {"years": 20, "key": KEY, "process_error": 0.15, "observation_error": 0.2}


@pytest.fixture(scope="module")
def truth():
    return jf.assess(jf.example(), shape=2, diagnostics="none")


def test_a_limit_on_variability_binds_and_beats_a_grid():
    free, rule = ["f_target", "trigger"], jf.HockeyStick(0.2, 500)
    plain, steady = (jf.tune(STOCK, rule, free=free, **NOISY, **more) for more in ({}, {"max_variability": 0.3}))
    assert steady.ok and 0.28 < steady.evaluation.catch_variability <= 0.3 < plain.evaluation.catch_variability
    grid = [
        jf.evaluate(STOCK, jf.HockeyStick(f, b), **NOISY) for f in np.linspace(0.1, 0.3, 9) for b in (100, 400, 600)
    ]
    assert steady.value > 0.98 * max(x.mean_catch for x in grid if x.risk <= 0.04 and x.catch_variability <= 0.295)


def test_it_says_when_even_no_fishing_is_too_risky(truth):
    low = jf.tune(STOCK, jf.HockeyStick(0.2, 500), free="f_target", initial=120.0, **NOISY)
    loop = {"years": 6, "replicates": 8, "key": KEY, "risk_limit": 0.9}
    for best in (low, jf.tune(truth, Assessed(), free="fractile", **loop)):
        assert best.status == "infeasible" and np.isnan(best.value) and "Even with no fishing" in best.warnings[1]
    assert jf.tune(STOCK, jf.HockeyStick(0.2, 500), free="f_target", initial=120.0, risk_years=(8, 20), **NOISY).ok


def test_an_advice_rule_is_tuned_through_the_refits(truth):
    loop = {"years": 6, "replicates": 24, "key": KEY, "risk_limit": 0.42, "risk_years": (4, 6)}
    best = jf.tune(truth, Assessed(), free="f_target", max_risk=0.3, **loop)
    assert best.ok and best.evaluation.risk <= 0.3 and best.evaluation.assessments == 144
    f = float(best.rule.rule.f_target)
    same, harder = (jf.evaluate(truth, Assessed({"f_target": x}), **loop) for x in (f, 1.25 * f))
    assert same.risk <= 0.3 and harder.risk > same.risk and harder.mean_catch > same.mean_catch
    assert best.value != same.mean_catch and best.value == approx(same.mean_catch, rel=0.1)
    assert best.evaluation.assessment(3, 0).advice["catch"] == approx(best.evaluation.quota[3, 0], rel=0.01)


def test_a_network_learns_to_do_as_well_as_a_hockey_stick():
    stick = jf.tune(STOCK, jf.HockeyStick(0.25, 500, 100), free=["f_target", "trigger", "limit"], **NOISY)
    net = jf.tune(STOCK, Neural(0.25, 500, key=KEY), free="net", **NOISY)
    assert net.ok and net.evaluation.risk <= 0.05 and net.value > 0.98 * stick.value
