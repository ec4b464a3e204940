import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxfish as jf

from outside import TwoStages
from support import approx, slopes

CHAIN = jf.FoodChain()
R = np.array([2, 1, 0.25])


def settled(fishing, r=R, half=(100, 10), years=2e4):
    """Biomass and yield after a long run in SciPy, from the paper's equations. `fishing` takes productivity."""

    def rates(biomass):
        productivity = r * (1 - biomass / np.append(1000, 0.2 * biomass[:-1]))
        return productivity - np.append(0.5 * biomass[1:] / (half + biomass[:-1]), 0.01), fishing(productivity)

    start = np.log(1000 * 0.2 ** np.arange(len(r)))
    run = solve_ivp(lambda t, y: np.subtract(*rates(np.exp(y.clip(-600)))), (0, years), start, "LSODA", rtol=1e-10)
    biomass = np.exp(run.y[:, -1].clip(-600))
    return biomass, (rates(biomass)[1] * biomass).sum()


def test_the_unfished_chain():
    steady = jf.equilibrium(CHAIN)
    np.testing.assert_allclose(steady.biomass, [958.83307, 174.35561, 33.476277], rtol=2e-8)
    assert steady.stable and CHAIN.slope(steady.biomass) == approx(-0.72850, abs=5e-6)


@pytest.mark.parametrize(
    ("by", "where", "intensity", "best_yield", "disturbance"),
    [
        ("growth_rate", [1, 0, 0], 0.4842, 462.907, 0.0009),
        ("growth_rate", [1, 1, 1], 0.4901, 503.802, 0.186),
        ("production", [1, 1, 1], 0.001938, 465.055, 0.0027),
    ],
)
def test_each_rules_best_yield(by, where, intensity, best_yield, disturbance):
    best = jf.optimize(CHAIN, jf.Balanced(0.1, by, where), free="intensity")
    assert best.fishery.intensity == approx(intensity, rel=2e-4)
    assert best.value == approx(best_yield, abs=5e-4)
    found = CHAIN.disturbance(best.equilibrium.biomass, jf.equilibrium(CHAIN).biomass)
    assert found == approx(disturbance, rel=3e-3, abs=5e-5)


def test_the_productivity_rules_peak_is_that_of_a_run_long_enough_to_settle():
    best = jf.optimize(CHAIN, jf.Balanced(0.1, "productivity"), free="intensity")
    f = float(best.fishery.intensity)
    below, at, above = (settled(lambda p, f=f + step: f * p.clip(0))[1] for step in (-2e-4, 0, 2e-4))
    assert below < at > above and best.value == approx(at, rel=1e-7)
    assert 465.055 / best.value - 1 == approx(-0.06, abs=0.005)  # The paper's figure.


@pytest.mark.parametrize(("f", "shares"), [(0.85, [0.87, 0.53, 0.41]), (0.96, [0.20, 0.22, 0.003])])
def test_the_productivity_rule_has_a_knife_edge(f, shares):
    steady = jf.equilibrium(CHAIN, jf.Balanced(f, "productivity"))
    np.testing.assert_allclose(steady.biomass / jf.equilibrium(CHAIN).biomass, shares, atol=0.01)


def test_the_production_rule_takes_the_lowest_level_and_falls_smoothly():
    steady = jax.vmap(lambda c: jf.equilibrium(CHAIN, jf.Balanced(c)))(np.linspace(1e-4, 0.01, 100))
    assert (steady.status == "ok").all() and (steady.yield_rate[:, 0] > 0.95 * steady.yield_rate.sum(1)).all()
    assert (np.diff(steady.biomass, axis=0) < 0).all()


def test_free_mortalities_with_a_floor():
    best = jf.optimize(CHAIN, jf.ConstantF([0.1, 0.1, 0.1]), free="f", min_biomass=0.4)
    assert best.value == approx(487.071, abs=5e-4)
    np.testing.assert_allclose(best.fishery.f, [0.9034, 0.2457, 0], atol=5e-5)


@given(st.lists(st.sampled_from([0, 0.3, 0.6, 0.8, 1.2]), min_size=5, max_size=5))
def test_five_levels_reach_what_the_dynamics_reach(shares):
    r, half = np.array([2, 1, 0.5, 0.3, 0.2]), np.array([100, 10, 3, 1])
    steady = jf.equilibrium(jf.FoodChain(r, half_saturation=half), jf.ConstantF(r * shares))
    assert steady.ok and steady.stable
    np.testing.assert_allclose(steady.biomass, settled(lambda _: r * shares, r, half, 3e3)[0], rtol=1e-4, atol=1e-6)


def test_one_level_is_a_logistic_stock():
    steady = jf.equilibrium(jf.FoodChain([0.5], half_saturation=1, top_mortality=0), jf.ConstantF(0.1))
    assert steady.biomass[0] == approx(800)


@pytest.mark.parametrize("f", [[0.5, 0.2, 0.3], [0.5, 1.5, 0.1], [2.5, 0.1, 0.1]])
def test_dead_levels_leave_values_and_gradients_right(f):
    def measures(f):
        steady = jf.equilibrium(CHAIN, jf.ConstantF(f))
        biomass = steady.biomass
        return steady.yield_rate.sum() + CHAIN.slope(biomass) + CHAIN.disturbance(biomass, CHAIN.guess())

    assert jf.equilibrium(CHAIN, jf.ConstantF(f)).status == "collapsed"
    np.testing.assert_allclose(jax.grad(measures)(np.array(f)), slopes(measures, f), rtol=1e-6, atol=1e-9)


def test_levels_starve_when_the_one_below_is_emptied():
    run = jf.simulate(CHAIN, jf.ConstantCatch([600, 0, 0]), years=20)
    assert run.status == "emptied" and run.biomass[-1].sum() == 0
    np.testing.assert_allclose(run.catch[-1, 1:], 0, atol=1e-12)


def test_a_very_long_decline_stays_finite():
    assert jf.simulate(CHAIN, jf.Balanced(1.2, "productivity"), years=3000, save_every=100).ok


def test_balanced_fishing_never_adds_fish_and_works_on_any_stock():
    stock = jf.SurplusProduction(125, 1000)
    assert jf.simulate(stock, jf.Balanced(0.002), years=1, initial=1500).mortality.max() == 0
    assert jf.equilibrium(stock, jf.Balanced(0.002)).biomass == approx(1 / 0.002)
    assert jf.equilibrium(stock, jf.Balanced(0.2, "growth_rate")).mortality == approx(0.1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jf.FoodChain([2, 1, 0.5, 0.2]), "r has 4 levels, so half_saturation needs one number or a list of 3"),
        (lambda: jf.FoodChain(2), "a rate for each level"),
        (lambda: jf.Balanced(1, by="biomass"), "Choose one of: production"),
        (lambda: jf.equilibrium(TwoStages(), jf.Balanced(1, "growth_rate")), "no growth rate"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(jf.InputError, match=message):
        build()
