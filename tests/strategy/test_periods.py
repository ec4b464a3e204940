"""Risk by period and in other units, the Kobe quadrant, closures and rebuilding."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxfish as jf

from support import approx

STOCK, KEY = jf.SurplusProduction(125, 1000, 1.5), jax.random.key(0)
B_MSY = 1000 / 1.5**2
NOISY = {"years": 14, "key": KEY, "replicates": 300, "process_error": 0.2, "initial": 250.0}
RULE = jf.HockeyStick(0.3, 400, 220)


@pytest.fixture(scope="module")
def scored():
    return jf.evaluate(STOCK, RULE, **NOISY)


def test_each_figure_is_counted_from_the_paths(scored):
    table, biomass = scored.summary(risk_limit=0.6, risk_unit="b_msy"), np.asarray(scored.biomass)
    assert table[["first", "last"]].to_numpy().tolist() == [[1, 5], [6, 10], [11, 14], [1, 14]]
    medium, reached = table.loc["medium"], np.maximum.accumulate(biomass >= B_MSY).mean(1)
    assert medium["risk"] == (biomass[5:10] < 0.6 * B_MSY).mean(1).max() > 0
    assert medium["mean_catch"] == approx(scored.catch[5:10].mean()) and medium["rebuilt"] == reached[9]
    assert table.loc["all", "years_closed"] == approx((scored.quota == 0).sum() / 300) and (scored.quota == 0).any()
    assert medium["years_to_rebuild"] == 1 + np.argmax(reached >= 0.5)
    assert scored.summary().loc["all", ["risk", "catch_variability"]].tolist() == approx(
        [scored.risk, scored.catch_variability]
    )


def test_one_limit_gives_one_risk_in_every_unit(scored):
    expected = (scored.biomass[2:9] < 300).mean(1, dtype=float).max()
    for unit, limit in {"unfished": 0.3, "b_msy": 300 / B_MSY, "biomass": 300}.items():
        assert scored.summary({"some": (3, 9)}, risk_limit=limit, risk_unit=unit)["risk"].item() == approx(expected)
    assert jf.evaluate(STOCK, RULE, **NOISY, risk_limit=300, risk_unit="biomass", risk_years=(3, 9)).risk == approx(
        expected
    )


@pytest.mark.parametrize("ages", [False, True])
def test_a_steady_f_is_green_just_when_it_is_below_f_msy(ages):
    stock = STOCK
    if ages:
        stock = jf.AgeStructured([1, 3, 6, 9], [0, 0.5, 1, 1], 0.3, 100, recruitment="beverton-holt", spawner_scale=150)
    best = optimize.minimize_scalar(
        lambda f: -jf.equilibrium(stock, jf.ConstantF(f)).yield_rate.sum(), bounds=(0.05, 0.6)
    )
    rest = jf.equilibrium(stock, jf.ConstantF(best.x))
    rate = rest.yield_rate.sum() / rest.biomass.sum()
    rules = {"below": jf.ConstantF(0.95 * rate), "above": jf.ConstantF(1.05 * rate)}
    table = jf.evaluate(stock, rules, years=80, replicates=1, key=KEY).summary(
        {"late": (70, 80)}, risk_limit=1, risk_unit="b_msy"
    )
    assert table["green"].tolist() == [1, 0] and table["risk"].tolist() == [0, 1]


def test_several_truths_meet_the_same_random_numbers(scored):
    truths = {"usual": STOCK, "cheating": {"stock": STOCK, "unreported": 0.3}}
    scores = jf.evaluate(truths, {"stick": RULE, "gentle": jf.HockeyStick(0.1, 400, 220)}, **NOISY)
    assert np.array_equal(scores["usual", "stick"].biomass, scored.biomass)
    assert scores["cheating", "stick"].catch[0] == approx(1.3 * scored.catch[0])
    assert scores.to_frame().index.names == ["truth", "rule"] and len(scores.summary()) == 16
    assert len(scores.plot_trajectories().axes) == 8 and len(scores.plot().axes[0].containers) == 4
    with pytest.raises(jf.InputError, match=r'The truth "odd".*unreported'):
        jf.evaluate({"odd": {"stock": STOCK, "unreportd": 0.3}}, RULE, **NOISY)


def test_any_rule_can_run_in_chunks_with_a_store(scored, tmp_path):
    np.testing.assert_allclose(jf.evaluate(STOCK, RULE, **NOISY, store=tmp_path).catch, scored.catch, rtol=1e-9)
    assert len(list(tmp_path.glob("chunk-*"))) > 1
