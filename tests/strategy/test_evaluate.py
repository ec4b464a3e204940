import arviz
import jax
import numpy as np
import pytest
from scipy import stats

import jaxfish as jf
from jaxfish.strategy import blocks

from outside import TwoStages
from support import approx, integrate, real_data, slopes

STOCK, KEY = jf.SurplusProduction(125, 1000), jax.random.key(0)
NOISY = {"years": 30, "key": KEY, "process_error": 0.2, "observation_error": 0.2}


def by_scipy(quota, years, lag=0, biomass=1000.0):
    path, catches = [biomass] * (lag + 1), []
    for _ in range(years):
        catches.append(quota(path[-1 - lag], catches[-1] if catches else None))
        path.append(integrate(lambda t, b: b / 2 * (1 - b / 1000) - catches[-1], path[-1], [0, 1]).y[0, -1])
    return np.array(path[lag + 1 :]), np.array(catches)


def stick(b):
    return 0.3 * np.clip((b - 100) / 600, 0, 1) * b


@pytest.mark.parametrize(
    ("rule", "quota", "lag"),
    [
        (jf.ConstantF(0.2), lambda b, last: 0.2 * b, 0),
        (jf.ConstantCatch(110), lambda b, last: 110, 0),
        (jf.HockeyStick(0.3, 700, 100), lambda b, last: stick(b), 2),
        (jf.rules.FollowIndex(150, gain=1.5), lambda b, last: 150 * (b / 1000) ** 1.5, 1),
        (
            jf.rules.Capped(jf.HockeyStick(0.3, 700, 100), 0.2, first=90),
            lambda b, last: np.clip(stick(b), 0.8 * (last or 90), 1.2 * (last or 90)),
            0,
        ),
    ],
)
def test_without_noise_it_is_the_deterministic_run(rule, quota, lag):
    scored = jf.evaluate(STOCK, rule, years=20, key=KEY, replicates=2, lag=lag)
    biomass, catch = by_scipy(quota, 20, lag)
    np.testing.assert_allclose(scored.biomass[:, 0], biomass, rtol=1e-6)
    assert scored.mean_catch == approx(catch.mean()) and scored.errors["mean_catch"] == 0
    assert scored.catch_variability == approx(np.abs(np.diff(catch)).mean() / catch.mean(), rel=1e-5, abs=1e-12)


@pytest.mark.parametrize(
    ("stock", "rate"),
    [
        (STOCK, 200.0),
        (jf.SurplusProduction(125, 1000, 0.7), 300.0),
        (TwoStages(), 30.0),
        (jf.SizeStructured(bins=40), 200.0),
    ],
)
def test_a_quota_is_taken_as_far_as_the_stock_allows(stock, rate):
    scored = jf.evaluate(stock, jf.ConstantCatch(rate), years=20, key=KEY, replicates=2)
    run = jf.simulate(stock, jf.ConstantCatch(rate), years=20)
    assert scored.status == "ok" and scored.mean_catch == approx(run.catch[-1].sum() / 20, rel=2e-3)
    assert scored.biomass[-1, 0] == approx(run.biomass[-1].sum(), rel=1e-3)
    if run.status == "emptied":
        assert scored.risk == scored.ever_below == 1 and 0 < scored.mean_risk < 1


def test_each_error_is_lognormal_with_mean_one():
    still = jf.SurplusProduction(1e-9, 1000)
    errors = {"process_error": 0.3, "autocorrelation": 0.6, "observation_error": 0.2, "implementation_error": 0.1}
    scored = jf.evaluate(still, jf.ConstantF(1e-9), years=3, key=KEY, replicates=20_000, risk_limit=0.5, **errors)
    growth = np.diff(np.log(scored.biomass), axis=0, prepend=np.log(1000))
    draws = {0.3: growth[2], 0.2: np.log(scored.quota[0] / 1e-6), 0.1: np.log(scored.catch / scored.quota)[1]}
    for spread, logs in draws.items():
        assert stats.kstest(np.asarray(logs), stats.norm(-(spread**2) / 2, spread).cdf).pvalue > 0.001
    assert np.corrcoef(growth[1], growth[2])[0, 1] == approx(0.6, abs=0.02)
    below = stats.norm.cdf(np.log(0.5), -0.135, 0.3 * np.sqrt(3 + 4 * 0.6 + 2 * 0.36))
    assert scored.risk == approx(below, abs=3 * float(scored.errors["risk"]))


def test_monte_carlo_errors_are_the_scatter_between_keys():
    keys = jax.random.split(KEY, 200)
    many = jax.vmap(lambda key: jf.evaluate(STOCK, jf.ConstantF(0.25), replicates=100, **NOISY | {"key": key}))(keys)
    for name in ("mean_catch", "mean_risk", "ever_below", "catch_variability"):
        assert many.errors[name].mean() == approx(getattr(many, name).std(), rel=0.15)


def test_rules_meet_the_same_random_numbers():
    scores = jf.evaluate(STOCK, {"f": jf.ConstantF(0.2), "stick": jf.HockeyStick(0.2, 0.0)}, **NOISY)
    np.testing.assert_allclose(scores["f"].catch, scores["stick"].catch, rtol=1e-9)
    assert list(scores.to_frame().index) == ["f", "stick"]


def test_the_mean_catch_has_a_gradient():
    def catch(x):
        return jf.evaluate(STOCK, jf.HockeyStick(x[0], 2000 * x[1]), replicates=20, **NOISY).mean_catch

    x = np.array([0.4, 1.5])
    np.testing.assert_allclose(jax.grad(catch)(x), slopes(catch, x), rtol=1e-5)


VAGUE = {"prior_error": 0.7, "process_error": 0.0}  # For a first guess that is half the truth, in a calm world.


def test_a_rule_that_refits_learns_the_stock():
    rule = jf.rules.Refitted(model=jf.SurplusProduction(60, 1500), observation_error=0.01, **VAGUE)
    scored = jf.evaluate(STOCK, rule, years=40, key=KEY, replicates=2, lag=1)
    assert scored.catch[-5:].mean() == approx(125, rel=0.02) and scored.biomass[-1, 0] == approx(500, rel=0.1)


@pytest.mark.slow
def test_a_rule_that_refits_nears_the_rule_that_knows_the_stock():
    rules = {
        "known": jf.ConstantF(0.2),
        "refitted": jf.rules.Refitted(0.8, model=STOCK),
        "trusting": jf.rules.Refitted(0.8, 1e-6, model=STOCK, prior_error=1e-5, process_error=1e3),
    }
    world = {"process_error": 0.15, "observation_error": 0.2, "initial": 500.0, "replicates": 400}
    scores = jf.evaluate(STOCK, rules, years=30, key=KEY, **world).to_frame()
    assert scores.mean_catch["trusting"] == approx(scores.mean_catch["known"], rel=1e-5)
    assert scores.mean_catch["refitted"] == approx(scores.mean_catch["known"], rel=0.05)
    assert scores.risk["refitted"] < 0.05


@pytest.mark.slow
def test_a_rule_that_refits_on_a_size_structured_truth():
    stock, gear = jf.SizeStructured("beverton-holt", 40), jf.KnifeEdge(200.0)
    rule = jf.rules.Refitted(model=jf.SurplusProduction(300, 8000), selectivity=gear, **VAGUE)
    scored = jf.evaluate(stock, rule, years=40, key=KEY, replicates=8, observation_error=0.1)
    assert scored.catch[-10:].mean() == approx(jf.sizes.per_recruit(stock, gear).msy, rel=0.25)


def test_tuning_beats_a_grid_and_meets_the_limit():
    def scored(x):
        one = jf.evaluate(STOCK, jf.HockeyStick(x[0], x[1]), **NOISY)
        return one.mean_catch, one.risk

    best = jf.tune(STOCK, jf.HockeyStick(0.2, 400), free=["f_target", "trigger"], max_risk=0.03, **NOISY)
    assert best.status == "ok" and best.evaluation.risk <= 0.03 and best.value == best.evaluation.mean_catch
    grid = np.stack(np.meshgrid(np.linspace(0.1, 0.8, 8), np.linspace(300, 2000, 8)), -1).reshape(-1, 2)
    catch, risk = jf.sweep(scored, grid)
    assert best.value > catch[risk <= best.evaluation.risk].max() - 3 * best.evaluation.errors["mean_catch"]
    assert best.value != jf.evaluate(STOCK, best.rule, **NOISY).mean_catch


def test_tuning_without_noise_runs_to_the_limit_or_says_it_cannot():
    options = {"free": "f", "years": 60, "key": KEY, "replicates": 2, "risk_limit": 0.7}
    best = jf.tune(STOCK, jf.ConstantF(0.1), **options)
    assert best.ok and best.value == approx(by_scipy(lambda b, last: 0.15 * b, 60)[1].mean(), rel=0.01)
    hopeless = jf.tune(STOCK, jf.ConstantF(0.1), initial=100.0, **options)
    assert hopeless.status == "infeasible" and "max_risk=0.05" in hopeless.warnings[0] and np.isnan(hopeless.value)


@pytest.mark.slow
def test_tuning_a_batch_equals_a_loop_and_has_no_gradient():
    def tuned(msy):
        options = {"years": 20, "key": KEY, "replicates": 100, "process_error": 0.2, "risk_limit": 0.3}
        return jf.tune(jf.SurplusProduction(msy, 1000), jf.ConstantF(0.1), free="f", **options)

    batch = jax.jit(jax.vmap(tuned))(np.array([125.0, 80.0, -1.0]))
    assert batch.status.name.tolist() == ["ok", "ok", "bad_input"] and np.isnan(batch.value[2])
    assert batch.value[:2].tolist() == approx([tuned(125.0).value, tuned(80.0).value])
    assert np.isnan(jax.jit(jax.grad(lambda msy: tuned(msy).value))(125.0))


@pytest.mark.slow
def test_draws_from_a_fit_follow_its_likelihood():
    data = jf.read(real_data("series/polacheck_albacore.csv"))
    assessment = jf.assess(data, method="annual", priors={"r": (0.3, 0.3)})
    draws = assessment.draws(2000, KEY)
    msy, k = np.meshgrid(np.geomspace(10, 25, 600), np.geomspace(120, 700, 600))
    path = [k]
    for catch in data.catch[:-1]:
        path.append(np.maximum(path[-1] * (1 + 4 * msy / k * (1 - path[-1] / k)) - catch, 1e-9))
    variance = np.log(np.moveaxis(path, 0, -1) / data.indices["cpue"].value).var(-1)
    density = (variance**-11.5 * stats.norm.pdf(np.log(4 * msy / k / 0.3), 0, 0.3)).ravel()
    for name, values in (("msy", msy), ("k", k)):
        exact = np.quantile(values.ravel(), [0.05, 0.5, 0.95], weights=density, method="inverted_cdf")
        assert np.quantile(getattr(draws.stock, name), [0.05, 0.5, 0.95]).tolist() == approx(exact, rel=0.03)
    posterior, weights = assessment.fit.sample(KEY, draws=1500, warmup=300), density * np.sqrt(variance).ravel()
    exact = np.quantile(k.ravel(), [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
    assert posterior.ok and np.quantile(posterior.samples["k"], [0.05, 0.5, 0.95]).tolist() == approx(exact, rel=0.03)
    summary = arviz.summary(posterior.to_xarray(), round_to=4)
    assert summary.ess_bulk["k"] == approx(posterior.effective_size["k"], rel=0.2) and posterior.plot().axes
    end = (path[-1] * (1 + 4 * msy / k * (1 - path[-1] / k)) - data.catch[-1]).ravel()
    assert np.median(draws.state) == approx(np.quantile(end, 0.5, weights=density, method="inverted_cdf"), rel=0.03)
    scored = jf.evaluate(assessment, jf.ConstantF(0.0), years=1, key=KEY)
    assert 0.3 < np.median(scored.spawning) < 0.4 and scored.spawning.std() > 0.02


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.tune(STOCK, jf.HockeyStick(0.2, 400), free="f", **NOISY), "f_target, trigger, limit"),
        (lambda: jf.evaluate(STOCK, jf.Balanced(1.0), **NOISY), "cannot set a quota"),
        (lambda: jf.evaluate(STOCK, jf.ConstantF(0.1), years=5, key=None), "key"),
        (lambda: jf.evaluate(STOCK, jf.ConstantF(0.1), years=2.5, key=KEY), "years must be a whole"),
        (lambda: jf.evaluate(STOCK, jf.ConstantF(0.1), risk_limit=20, **NOISY), "risk_limit must be a share"),
        (lambda: jf.evaluate(jf.SeasonalStock(1, 0, 1), jf.ConstantF(0.1), **NOISY), "year to year"),
        (lambda: jf.HockeyStick(0.2, 100, 200), "limit is 200"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(jf.InputError, match=words):
        call()


@pytest.mark.parametrize("stock", [STOCK, jf.SurplusProduction(5000, 1000)], ids=["slow", "needs adaptive steps"])
def test_blocks_of_replicates_give_what_one_program_does(stock, monkeypatch):
    world = NOISY | {"years": 5, "replicates": 103, "autocorrelation": 0.5}
    whole = jf.evaluate(stock, rule := jf.HockeyStick(0.3, 700, 100), **world)
    monkeypatch.setattr(blocks, "_NUMBERS", 1)  # There are then four, and the last overlaps the third.
    assert blocks.block_size(whole._world) == 26
    parts = jf.evaluate(stock, rule, **world)
    assert parts.ok and jax.tree.structure(parts) == jax.tree.structure(whole)
    for ours, theirs in zip(*map(jax.tree.leaves, (parts, whole)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)
