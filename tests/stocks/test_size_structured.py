import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxfish as jf
from jaxfish.solve import stability
from jaxfish.solve.renewal import renewal

import continuous
from continuous import EGGS, growth, mortality
from support import approx, slopes

STOCK = jf.SizeStructured()
RISING = jf.Logistic(270, 3)


def rising_price(w):
    return 0.002 * RISING(w)


def test_the_unfished_stock():
    steady = jf.equilibrium(STOCK)
    assert (steady.biomass / steady.width).max() == approx(5132.82, rel=3e-3)
    assert steady.sizes[steady.biomass.argmax()] == approx(1281.62, rel=0.04)
    for stock in (STOCK, jf.SizeStructured("ricker", 100)):
        assert jf.equilibrium(stock).spawning_biomass.sum() == approx(5347.44, rel=5e-4)


@pytest.mark.parametrize(
    ("profitability", "recruitment", "bins", "smallest", "total"),
    [
        (0.0002, "constant", 800, 1092.77, 15.7911),
        (0.001, "constant", 200, 139.542, 800.333),
        (0.001, "beverton-holt", 200, 188.751, 572.939),
        (0.001, "ricker", 200, 204.221, 521.184),
        (0.002, "constant", 200, 69.6296, 761.199),
        (rising_price, "constant", 200, 214.14, 943.39),
        (rising_price(STOCK.sizes), "constant", 200, 214.14, 943.39),
    ],
)
def test_open_access_yields(profitability, recruitment, bins, smallest, total):
    steady = jf.equilibrium(jf.SizeStructured(recruitment, bins), jf.OpenAccess(profitability))
    assert steady.status == "ok" and steady.stable and steady.yield_rate.sum() == approx(total, rel=5e-3)
    fished = steady.sizes[steady.mortality > 0]
    assert abs(np.log(fished[0] / smallest)) <= steady.width[0] / 2
    assert abs(np.log(fished[-1] / (1294.99 if total > 900 else 1281.62))) <= steady.width[0]


def test_upwind_overstates_the_yield_at_first_order():
    for bins, excess in ((150, 0.127), (600, 0.031)):
        steady = jf.equilibrium(jf.SizeStructured(bins=bins, scheme="upwind"), jf.OpenAccess(0.001))
        assert steady.yield_rate.sum() / 800.333 - 1 == approx(excess, abs=5e-4)


def equation_8(w, f, q):
    def slope(function):
        return (function(w * (1 + 1e-6)) - function(w * (1 - 1e-6))) / (2e-6 * w)

    first = -w / q(w) * slope(lambda w: growth(w) / w) - f(w) * growth(w) * slope(lambda w: 1 / (q(w) * f(w)))
    return first + (growth(w) / w - mortality(w)) / q(w)


@pytest.mark.parametrize("varying", ["nothing", "price", "cost", "catchability"])
def test_effort_is_the_papers_bin_by_bin(varying):
    price, q = (RISING if varying in names else np.ones_like for names in (("price", "cost"), ("catchability",)))
    fishery = {
        "price": jf.OpenAccess.from_prices(RISING, 500),
        "cost": jf.OpenAccess.from_prices(2, lambda w: 1000 / RISING(w)),
    }.get(varying, jf.OpenAccess(0.002))
    steady = jf.equilibrium(jf.SizeStructured(catchability=RISING) if q is RISING else STOCK, fishery)
    inside = np.flatnonzero(steady.mortality > 0)[1:]
    w, effort = np.asarray(steady.sizes[inside]), (steady.effort / steady.width)[inside]
    expected = equation_8(w, lambda w: 0.002 * price(w), q)
    if varying == "nothing":
        np.testing.assert_allclose(expected, 0.8 * (w / 2000) ** (-1 / 3) - 0.6 - mortality(w), atol=1e-8)
    # Effort falls to 0 at the top of the range, so the last few bins are held to its absolute size.
    np.testing.assert_allclose(effort[w < 850], expected[w < 850], rtol=2e-3)
    np.testing.assert_allclose(effort[:-1], expected[:-1], atol=2e-3 * expected.max())
    if varying == "nothing":
        production = growth(w) / w
        assert steady.balance("effort") == approx(np.corrcoef(expected, production)[0, 1], abs=0.1)


@pytest.mark.parametrize("recruitment", ["constant", "beverton-holt"])
def test_the_long_run_of_open_access_is_its_equilibrium(recruitment):
    stock, fishery = jf.SizeStructured(recruitment), jf.OpenAccess(0.001)
    run, steady = jf.simulate(stock, fishery, years=1000, save_every=500), jf.equilibrium(stock, fishery)
    assert (run.catch[2] - run.catch[1]).sum() / 500 == approx(steady.yield_rate.sum(), rel=1e-3)
    np.testing.assert_allclose(run.mortality[-1], steady.mortality, atol=5e-3)


def test_open_access_is_differentiable_in_profitability_and_the_biology():
    def total(x):
        stock = jf.SizeStructured(jf.sizes.Ricker(0.7 * x[1]), k=0.2 * x[2], w_mat=590 * x[3], w_inf=2000 * x[4])
        return jf.equilibrium(stock, jf.OpenAccess(0.001 * x[0])).yield_rate.sum()

    np.testing.assert_allclose(
        jax.jit(jax.grad(total))(np.ones(5)), slopes(jax.jit(total), np.ones(5), 1e-5), rtol=1e-6
    )


@given(st.floats(20, 1200), st.floats(0.02, 0.6))
def test_a_knife_edge_anywhere_in_a_bin_gives_the_cohorts_yield(size, f):
    steady = jf.equilibrium(jf.SizeStructured(bins=800), jf.ConstantF(f, jf.KnifeEdge(size)))
    totals = steady.yield_rate.sum(), steady.spawning_biomass.sum()
    assert totals == approx(EGGS * np.array(continuous.per_recruit(f, size)), rel=5e-4)


@pytest.mark.parametrize("curve", [jf.KnifeEdge, jf.Logistic, jf.Gillnet])
def test_yield_is_differentiable_in_the_cut_off(curve):
    total = jax.jit(lambda size: jf.equilibrium(STOCK, jf.ConstantF(0.5, curve(size[0]))).yield_rate.sum())
    slope = jax.jit(jax.grad(total))
    for size in (101.0, STOCK.grid.edges[160]):
        np.testing.assert_allclose(slope(np.array([size])), slopes(total, [size], 1e-4), rtol=1e-4)


@pytest.mark.parametrize("curve", [jf.KnifeEdge(300), jf.Logistic(300, 40), jf.Gillnet(300, 0.01), jf.Gillnet(9, 2)])
def test_a_curve_is_averaged_over_each_bin(curve):
    fine = STOCK.sizes[:, None] * np.exp(STOCK.width * (np.arange(2000) - 999.5) / 2000)
    np.testing.assert_allclose(jf.equilibrium(STOCK, jf.ConstantF(1, curve)).mortality, curve(fine).mean(1), atol=3e-4)


def test_a_users_own_functions_give_the_same_stock():
    spawners = 5347.44
    own = jf.SizeStructured(lambda s: 1.1 * EGGS * s / (s + 0.1 * spawners), growth=growth, mortality=mortality, k=9)
    theirs, ours = (jf.equilibrium(s, jf.OpenAccess(0.001)) for s in (own, jf.SizeStructured("beverton-holt")))
    np.testing.assert_allclose(theirs.biomass, ours.biomass, rtol=5e-4)


def test_growth_may_stop_short_of_the_largest_size():
    stock = jf.SizeStructured(w_inf=5000, growth=lambda w: jnp.maximum(growth(w), 0), mortality=mortality, bins=800)
    assert jf.equilibrium(stock).spawning_biomass.sum() == approx(5347.44, rel=1e-3)
    assert np.isfinite(jax.grad(lambda f: jf.equilibrium(stock, jf.ConstantF(f)).yield_rate.sum())(0.1))


def test_with_depensation_the_upper_steady_state_is_found():
    def curve(s):
        return 100 * s**2 / (s**2 + 1500**2)

    steady = jf.equilibrium(jf.SizeStructured(curve), jf.ConstantF(0.05, jf.KnifeEdge(100)))
    each = continuous.per_recruit(0.05, 100)[1]
    upper = optimize.brentq(lambda s: each * curve(s) - s, 1500, 1e5)
    assert steady.stable and steady.spawning_biomass.sum() == approx(upper, rel=1e-3)


@pytest.mark.parametrize("recruitment", ["beverton-holt", "ricker"])
def test_a_life_history_gives_the_textbook_stock(recruitment):
    stock = jf.SizeStructured.from_life_history(
        l_inf=100,
        k=0.15,
        t0=-0.5,
        a=0.01,
        b=3.1,
        l_mat=45,
        natural_mortality=0.2,
        steepness=0.6,
        recruitment=recruitment,
    )
    life, ages = jf.sizes.cohort(stock), np.array([0.0, 1, 5, 12])
    masses = 0.01 * (100 * (1 - np.exp(-0.15 * (ages + 0.5)))) ** 3.1
    np.testing.assert_allclose(life.size_at(ages), masses, rtol=1e-3)
    np.testing.assert_allclose(life.survival_to(masses), np.exp(-0.2 * ages), rtol=2e-3)
    assert stock.rates(0.2 * stock.guess()).eggs == approx(0.6 * stock.recruits)
    assert stock.w_mat == approx(0.01 * 45**3.1)


def test_a_stock_fished_to_extinction_gives_nothing_and_says_so():
    stock = jf.SizeStructured("beverton-holt")

    def total(f):
        return jf.equilibrium(stock, jf.ConstantF(f)).yield_rate.sum()

    assert jf.equilibrium(stock, jf.ConstantF(3.0)).status == "collapsed"
    assert jax.value_and_grad(total)(3.0) == (0, 0)
    assert jf.simulate(stock, jf.ConstantF(3.0), years=100).status == "collapsed"


@pytest.mark.parametrize("recruitment", ["constant", "beverton-holt"])
def test_a_catch_that_cannot_be_met_takes_only_what_grows_in(recruitment):
    stock, fishery = jf.SizeStructured(recruitment), jf.ConstantCatch(3000, jf.KnifeEdge(200))
    run, steady = jf.simulate(stock, fishery, years=100), jf.equilibrium(stock, fishery)
    assert run.status == steady.status == "emptied" and 3 < run.emptied_at < 4
    assert run.catch[3].sum() == approx(9000, rel=2e-3)
    passing = 200 * EGGS * continuous.survival(np.array([200.0]))[0] * (recruitment == "constant")
    assert (run.yield_rate[-1].sum(), steady.yield_rate.sum()) == approx([passing] * 2, rel=0.04, abs=1e-6)


@pytest.mark.parametrize("by", ["production", "productivity"])
def test_balanced_harvesting_follows_its_measure(by):
    steady = jf.equilibrium(
        STOCK, jf.Balanced(2e-4 if by == "production" else 0.2, by, jf.KnifeEdge(STOCK.grid.edges[99]))
    )
    if by == "production":
        assert steady.balance() == approx(1)
    else:
        np.testing.assert_allclose(
            steady.mortality[99:-5], 0.2 * (growth(steady.sizes) / steady.sizes)[99:-5], rtol=3e-3
        )
    assert not steady.mortality[:99].any()


@pytest.mark.parametrize("fishery", [jf.ConstantF(0.0), jf.ConstantF(0.4, jf.KnifeEdge(50)), jf.OpenAccess(3e-4, 0.05)])
def test_stability_by_nyquist_is_that_of_the_eigenvalues(fishery):
    @jax.jit
    def verdicts(steepness, natural):
        stock = jf.SizeStructured(
            jf.sizes.Ricker(steepness), 120, natural_mortality=natural, recruits=75 * (natural / 0.3) ** 9
        )
        stock = stock.prepared()
        rest = renewal(stock, fishery)
        return stability.is_stable(stock, fishery, rest), stability._by_eigenvalues(stock, fishery, rest)

    found = np.array([verdicts(h, m) for h in np.geomspace(0.25, 500, 16) for m in (0.3, 0.6)])
    assert (found[:, 0] == found[:, 1]).all() and 0 < found.sum() < found.size


def test_an_unstable_steady_state_is_one_that_a_run_leaves():
    stock = jf.SizeStructured(jf.sizes.Ricker(100.0))
    steady = jf.equilibrium(stock)
    run = jf.simulate(stock, years=400, initial=1.001 * steady.biomass)
    assert not steady.stable and run.biomass[-50:].sum(1).std() > 0.1 * steady.biomass.sum()


def test_noisy_recruitment_has_mean_one_and_needs_a_key():
    stock = jf.SizeStructured(bins=20, natural_mortality=1e-30, recruitment_noise=0.5, time_step=0.3)
    run = jf.simulate(stock, years=4000, key=jax.random.key(0), initial=np.zeros(20))
    factors = np.diff((run.biomass / run.sizes).sum(1)) / EGGS
    assert (factors.mean(), np.log(factors).std()) == approx((1, 0.5), rel=0.03)
    with pytest.raises(jf.InputError, match="key"):
        jf.simulate(stock, years=1)


def test_the_catchs_mean_size_and_spectrum():
    steady = jf.equilibrium(STOCK, jf.OpenAccess(0.001))
    w = np.geomspace(139.542, 1281.62, 2000)
    spectrum = 1000 * (0.8 * (w / 2000) ** (-1 / 3) - 0.6 - mortality(w))
    assert steady.mean_size() == approx(spectrum.sum() / (spectrum / w).sum(), rel=3e-3)
    assert steady.mean_size("mass") == approx(spectrum @ w / spectrum.sum(), rel=3e-3)
    assert steady.yield_spectrum()[175] == approx(np.interp(steady.sizes[175], w, spectrum), rel=2e-3)
    runs = jax.vmap(lambda f: jf.simulate(STOCK, jf.ConstantF(f), years=1, save_every=0.5))(np.array([0.0, 0.2]))
    assert runs.mean_size().shape == (2, 3) and not runs.mean_size()[0].any() and not runs.balance().any()


@pytest.mark.slow
def test_fit_recovers_a_size_stock():
    gear, catch = jf.Logistic(300), np.interp(np.arange(25), [0, 10, 24], [200, 1100, 300])
    stock = jf.SizeStructured("beverton-holt", 20, recruits=100, time_step=1 / 8)
    run = jf.simulate(stock, jf.CatchSeries(catch, selectivity=gear), years=25, save_every=1)
    data = jf.Observations(np.arange(25), catch, (run.yield_rate.sum(1) / run.mortality[:, -1])[:-1])
    guess = jf.SizeStructured("beverton-holt", 20, recruits=1)
    assert jf.fit(guess, data, free="recruits", selectivity=gear).stock.recruits == approx(100, rel=1e-4)


LIFE = {"l_inf": 100, "k": 0.15, "a": 0.01, "l_mat": 45, "natural_mortality": 0.2, "steepness": 0.6}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jf.SizeStructured(w_mat=3000), "w_mat is 3000 g, but must be below w_inf"),
        (lambda: jf.SizeStructured(w_egg=600), "w_egg is 600 g, but must be below w_mat"),
        (lambda: jf.SizeStructured(bins=3), "bins must be a whole number, 10 or more"),
        (lambda: jf.SizeStructured(scheme="central"), "scheme is 'central'"),
        (lambda: jf.SizeStructured("shepherd"), "recruitment.* is 'shepherd'"),
        (lambda: jf.SizeStructured(growth=lambda w: 1000 - w), "growth must be .* but is -.* at 10.. g"),
        (lambda: jf.SizeStructured(growth=lambda w: jnp.where(w < 9, w, 0)), "growth must be above 0 up to w_mat"),
        (lambda: jf.SizeStructured(mortality=lambda w: -0.1), "mortality must be .* but is -0.1"),
        (lambda: jf.SizeStructured(mortality=lambda w: 0.0), "pile up"),
        (lambda: jf.SizeStructured(mortality=0.2), "mortality must be a function"),
        (lambda: jf.SizeStructured(lambda s: 10 - s), "recruitment must give"),
        (lambda: jf.equilibrium(jf.SizeStructured(mortality=lambda w: np.exp(-w / 1e4))), "mortality .*jax.numpy"),
        (lambda: jf.sizes.BevertonHolt(1.2), "steepness must be above 0.2 and at most 1"),
        (lambda: jf.SizeStructured.from_life_history(**LIFE | {"l_mat": 120}), "l_mat is 120"),
        (lambda: jf.equilibrium(STOCK, jf.ConstantF(1, jf.KnifeEdge(2500))), "selectivity.size is 2500 g"),
        (lambda: jf.simulate(STOCK, jf.FSeries([1], None, jf.Gillnet(1e-5)), years=1), "selectivity.size is 1e-05"),
        (lambda: jf.equilibrium(STOCK, jf.OpenAccess(lambda w: w - 1)), "profitability must be"),
        (lambda: jf.equilibrium(STOCK, jf.Balanced(1, "growth_rate")), "no growth rate"),
        (lambda: jf.equilibrium(jf.SizeStructured(bins=5000), jf.Balanced(1)), "4000 or fewer"),
        (lambda: jf.equilibrium(jf.FoodChain()).mean_size(), "needs a stock with sizes"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(jf.InputError, match=message):
        build()


def test_traced_mistakes_are_a_status():
    def status(x):
        stock = jf.SizeStructured(jf.sizes.BevertonHolt(x[0]), 20, w_mat=x[1], mortality=lambda w: x[2] - w / 1e4)
        return jf.equilibrium(stock, jf.ConstantF(0.01, lambda w: x[3])).status

    rows = np.array([[0.7, 590, 1, 1], [0.1, 590, 1, 1], [0.7, 3e3, 1, 1], [0.7, 590, 0.1, 1], [0.7, 590, 1, -1]])
    assert jax.vmap(status)(rows).name.tolist() == ["ok"] + ["bad_input"] * 4
