"""The closed loop on an age-structured truth."""

import jax
import numpy as np
import pytest

import jaxfish as jf
from jaxfish.rules import Assessed

from support import approx, real_data

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def truth():
    return jf.assess(jf.example(ages=True), diagnostics="none")


def assert_replays(scored, cases):
    for year, replicate in cases:
        cold = scored.assessment(year, replicate, diagnostics="none")
        assert cold.advice["catch"] == approx(scored.quota[year, replicate], rel=1e-3)


def test_each_quota_is_the_advice_from_the_ages_so_far(truth):
    scored = jf.evaluate(truth, Assessed(), years=6, replicates=2, key=KEY)
    np.testing.assert_allclose(scored.quota[0], truth.advice["catch"], rtol=1e-6)
    old, new = truth.data, scored.observations(4, 1)
    assert scored.first_year == 2025 and np.array_equal(new.listed.sum(1), old.listed.sum(1) + 4)
    assert np.array_equal(new.values[:, :25][old.seen], old.values[old.seen])
    assert_replays(scored, [(1, 0), (5, 1)])
    exact = jf.evaluate(truth, Assessed(), years=6, replicates=2, key=KEY, observation_error=0.0, unreported=0.25)
    caught = exact.observations(5, 0).values[0, 25:29] @ truth.stock.weight
    np.testing.assert_allclose(1.25 * caught, exact.catch[:4, 0], rtol=1e-9)


def test_without_noise_f_settles_at_the_rule_s_target(truth):
    stock, rule = truth.stock, Assessed({"f_target": 0.7}, data=truth)
    scored = jf.evaluate(stock, rule, years=25, replicates=1, key=KEY, observation_error=0.0)
    f = 0.7 * truth.diagnostics["reference_points"]["f_target"]
    rest = jf.equilibrium(stock, jf.ConstantF(f))
    assert scored.failed == 0 and scored.catch[-1, 0] == approx(rest.yield_rate.sum(), rel=0.03)
    assert scored.biomass[-1, 0] == approx(rest.biomass.sum(), rel=0.05)
    assert abs(scored.bias().iloc[-1][["biomass", "f"]]).max() < 0.05


def test_a_lag_with_the_quota_as_the_interim_catch(truth):
    scored = jf.evaluate(truth, Assessed(interim_catch="quota"), years=4, replicates=1, key=KEY, lag=1)
    assert_replays(scored, [(0, 0), (1, 0), (3, 0)])


def test_a_production_model_the_shortcut_and_a_plain_rule_meet_the_same_stock(truth):
    production = Assessed(method="annual-state-space", priors={"r": (0.6, 0.3)})
    rules = {"production": production, "shortcut": Assessed(shortcut=True), "none": jf.ConstantF(0.0)}
    scores = jf.evaluate(truth, rules, years=5, replicates=3, key=KEY)
    data = scores["production"].observations(3, 0)
    assert data.catch[0] == approx(truth.data.values[0, 0] @ truth.data.biology.catch_weight[0])
    assert list(data.indices) == ["spring", "autumn"] and len(data.catch) == 24 + 3
    assert_replays(scores["production"], [(0, 0), (4, 2)])
    assert len({tuple(one._ends.opening.round(9).tolist()) for one in scores.values()}) == 1
    assert {one.first_year for one in scores.values()} == {2025}
    assert np.median(scores["shortcut"].quota[0]) == approx(truth.advice["catch"], rel=0.5)


def test_the_gradient_passes_through_the_refits(truth):
    def quota(f_target):
        return jf.evaluate(truth, Assessed({"f_target": f_target}), years=4, replicates=1, key=KEY).quota[-1, 0]

    # The advice is a median of draws, which is rough over a small step.
    assert jax.jacfwd(quota)(0.8) == approx((quota(0.9) - quota(0.7)) / 0.2, rel=0.05)


def test_north_sea_cod():
    truth = jf.assess(real_data("ages/nscod"), diagnostics="none")
    scored = jf.evaluate(truth, Assessed(), years=5, replicates=1, key=KEY)
    assert scored.failed == 0 and scored.quota[0, 0] == approx(truth.advice["catch"])
    assert_replays(scored, [(4, 0)])
