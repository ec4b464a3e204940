import jax.numpy as jnp
import numpy as np
import pytest

import jaxfish as jf

from outside import TwoStages
from support import biomass_path, integrate, production

STOCK = jf.SurplusProduction(125, 1000, catchability=0.02)


def test_a_catch_series_matches_scipy():
    catch = [100, 0, 250, 180, 20]
    run = jf.simulate(STOCK, jf.CatchSeries(catch), years=5, save_every=1)
    np.testing.assert_allclose(run.biomass[:-1], biomass_path(catch, 125, 1000, method="ode"), rtol=1e-8)
    np.testing.assert_allclose(np.diff(run.catch), catch, atol=1e-9)


def test_a_short_pulse_between_saves_is_not_stepped_over():
    run = jf.simulate(STOCK, jf.CatchSeries([0, 1e5, 0], [0, 0.4, 0.401]), years=3, save_every=3)
    assert run.catch[-1] == pytest.approx(100, rel=1e-10)


def test_effort_is_f_over_catchability_and_the_last_value_holds():
    by_effort = jf.simulate(STOCK, jf.EffortSeries([5, 20]), years=4, save_every=1)
    by_f = jf.simulate(STOCK, jf.FSeries([0.1, 0.4]), years=4, save_every=1)
    np.testing.assert_allclose(by_effort.biomass, by_f.biomass, rtol=1e-10)
    assert by_effort.effort.tolist() == [5, 20, 20, 20, 20]


@pytest.mark.parametrize("profitability", [0.1, 2.0])
def test_open_access_matches_scipy_even_through_a_deep_crash(profitability):
    def logs(t, y):
        biomass, effort = np.exp(y)
        return production(biomass, 125, 1000, 2) / biomass - 0.02 * effort, 0.7 * (profitability * 0.02 * biomass - 1)

    run = jf.simulate(STOCK, jf.OpenAccess(profitability, 0.7), years=120)
    biomass, effort = np.exp(integrate(logs, np.log([1000, 0.01]), np.array(run.times)).y)
    np.testing.assert_allclose(run.biomass, biomass, rtol=1e-5)
    np.testing.assert_allclose(run.effort, effort, rtol=1e-4, atol=1e-20)


@pytest.mark.parametrize(("profitability", "biomass"), [(0.1, 500), (50, 1), (0.05, 1000), (0.04, 1000), (0, 1000)])
def test_open_access_settles_where_revenue_meets_cost_or_leaves(profitability, biomass):
    steady = jf.equilibrium(STOCK, jf.OpenAccess(profitability))
    assert steady.status == "ok"
    assert steady.biomass == pytest.approx(biomass)
    assert steady.effort == pytest.approx(0.5 * (1 - biomass / 1000) / 0.02, abs=1e-10)


def test_gears_and_selectivity_reach_the_right_compartments():
    stock = TwoStages()
    np.testing.assert_allclose(jf.equilibrium(stock, jf.ConstantEffort([0.2, 0])).mortality, [[0.04, 0.2], [0, 0]])
    large = jf.ConstantF(0.1, selectivity=lambda sizes: jnp.where(sizes > 50, 1.0, 0.0))
    np.testing.assert_allclose(jf.equilibrium(stock, large).mortality, [[0, 0.1], [0, 0.1]])
    rates = [[1.0, 5.0], [0.0, 3.0]]
    np.testing.assert_allclose(jf.equilibrium(stock, jf.ConstantCatch(rates)).yield_rate, rates)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jf.CatchSeries([1, 2], [1990, 1991]), "must start at 0.*subtract the first"),
        (lambda: jf.CatchSeries([1, 2], [0]), "2 values but 1 times"),
        (lambda: jf.FSeries(0.1), "needs a list"),
        (lambda: jf.equilibrium(STOCK, jf.ConstantF([0.1, 0.2])), r"f has shape \(2,\)"),
        (lambda: jf.equilibrium(STOCK, jf.ConstantF(0.1, jnp.minimum)), "this stock has no sizes"),
        (lambda: jf.equilibrium(TwoStages(), jf.ConstantEffort([1, 2, 3])), "one a gear"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(jf.InputError, match=message):
        build()
