"""The closed loop with a production model inside. The quick tests share one compiled loop."""

import dataclasses
import inspect
import json
import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfish as jf
from jaxfish.advise.assess import plan_of
from jaxfish.advise.production import prepared
from jaxfish.cli.app import run
from jaxfish.core import placement
from jaxfish.io import example
from jaxfish.rules import Assessed, BySpecies, Capped
from jaxfish.solve.forcing import first_year_after
from jaxfish.strategy.assessed.setup import settled
from jaxfish.strategy.chunks import Running, in_chunks
from jaxfish.strategy.closed_loop import World
from jaxfish.strategy.evaluate import members_of, placed_for
from jaxfish.strategy.setup import Case, Options

from support import ROOT, approx, compilations, real_data

KEY = jax.random.key(0)
LOOP = {"years": 6, "replicates": 4, "key": KEY, "risk_limit": 0.5, "risk_unit": "b_msy"}
MEDIAN = {"fractile": 0.5}


@pytest.fixture(scope="module")
def truth():
    return jf.assess(jf.example(), shape=2, diagnostics="none")


@pytest.fixture(scope="module")
def scored(truth):
    return jf.evaluate(truth, Assessed(), **LOOP)


def agreeing(scored, count, **settings):
    """For some years and replicates, whether a cold assessment gives the loop's quota to 1%, or fails with it."""
    rng, found = np.random.default_rng(0), []
    for year, replicate in rng.integers(scored.quota.shape, size=(count, 2)):
        catch = scored.assessment(year, replicate, **settings).advice["catch"]
        failed = scored.failures[year, replicate]
        found.append(
            failed if catch is None else not failed and catch == approx(scored.quota[year, replicate], rel=0.01)
        )
    return np.array(found)


def test_each_quota_is_the_advice_from_the_data_so_far(truth, scored):
    np.testing.assert_allclose(scored.quota[0], truth.advice["catch"], rtol=1e-9)
    assert scored.first_year == truth.advice["year"] and scored.failed == 0 and scored.assessments == 24
    for year, replicate in [(0, 1), (1, 0), (3, 2), (5, 3)]:
        data = scored.observations(year, replicate)
        for new, old in [(data.catch, truth.data.catch), *zip(values(data), values(truth.data), strict=True)]:
            assert len(new) == len(old) + year and np.array_equal(new[: len(old)], old)
        cold = jf.assess(data, shape=2, diagnostics="none")
        assert cold.advice["catch"] == approx(scored.quota[year, replicate], rel=1e-3)
        error = cold.advice["b_over_bmsy"] / status(scored, year, replicate)
        reading = scored._rest.readings[0].estimates[year, replicate, 2]
        assert reading / status(scored, year, replicate) == approx(error, rel=1e-3)


def values(data):
    return [index.value for index in data.indices.values()]


def status(scored, year, replicate):
    """A Schaefer stock's B/Bmsy as a year begins."""
    return 2 * np.vstack([scored._ends.opening, scored.spawning])[year, replicate]


def test_a_later_year_s_random_numbers_change_no_earlier_quota(scored):
    world, rule = scored._world, Assessed()._with(_given=None)
    mine, other = (members_of(world, rule, jax.random.key(seed)) for seed in (0, 1))
    noise = jax.tree.map(lambda a, b: jnp.concatenate([a[:, :3], b[:, 3:]], 1), mine.noise, other.noise)
    paths, _ = in_chunks(
        eqx.Partial(World.replicate, world.shared(), rule), world, mine._replace(noise=noise), Running()
    )
    assert np.array_equal(paths.quota.T[:4], scored.quota[:4]) and (paths.quota.T[4:] != scored.quota[4:]).all()


def test_the_new_data_follow_the_truth_as_asked(truth):
    scored = jf.evaluate(truth, Assessed(), **LOOP, observation_error=0.0, creep=0.03, b=0.5, unreported=0.2)
    data, opening = scored.observations(5, 1), status(scored, np.arange(5), 1)
    np.testing.assert_allclose(data.catch[-5:], scored.quota[:5, 1], rtol=1e-9)
    np.testing.assert_allclose(scored.catch, 1.2 * scored.quota, rtol=1e-9)
    index = values(data)[0][-5:]
    np.testing.assert_allclose(index / index[0], (opening / opening[0]) ** 0.5 * 1.03 ** np.arange(5), rtol=1e-9)
    assert index[0] / 1.03 == approx(truth.fit.biomass[-1] * truth.estimates["q"].value, rel=0.15)


def test_the_new_values_have_the_errors_of_the_fit(truth):
    loop = LOOP | {"replicates": 24, "process_error": 0.0}
    noisy, exact = (jf.evaluate(truth, Assessed(), **loop, **more) for more in ({}, {"observation_error": 0.0}))
    # The first year's quota is the same in both, and so is the stock through that year.
    index = [values(noisy.observations(1, i))[0][-1] / values(exact.observations(1, i))[0][-1] for i in range(24)]
    catch = [noisy.observations(5, i).catch[-5:] / noisy.catch[:5, i] for i in range(24)]
    for ratios, name in [(index, "si"), (catch, "sc")]:
        assert stats.kstest(np.log(ratios).ravel() / truth.estimates[name].value, "norm").pvalue > 0.01


def test_a_failed_assessment_is_counted_and_the_fallback_sets_the_quota(truth):
    scored = jf.evaluate(truth, Assessed(fallback=0.8), **LOOP, unreported=20.0, observation_error=3.0)
    failures, quota = np.asarray(scored.failures), np.asarray(scored.quota)
    assert scored.ok and 0 < scored.failed == failures.mean() and np.isfinite(quota).all()
    np.testing.assert_allclose(quota[1:][failures[1:]], 0.8 * quota[:-1][failures[1:]], rtol=1e-12)
    assert scored.mean_catch == approx(scored.catch.mean()) and "0.8 times the last" in scored.warnings[0]
    assert scored.summary().loc["all", "failures"] == failures.sum() and scored.to_frame()["failed"][0] == scored.failed


def test_the_bias_is_the_error_of_each_year_s_assessment(scored):
    errors = [
        scored.assessment(4, i, diagnostics="none").advice["b_over_bmsy"] / status(scored, 4, i) for i in range(4)
    ]
    assert scored.bias().loc[4, "b_over_bmsy"] == approx(np.median(errors) - 1, abs=1e-3)


def test_a_store_resumes_and_refuses_another_loop(truth, scored, tmp_path):
    loop = LOOP | {"replicates": 8, "store": tmp_path}
    whole = jf.evaluate(truth, Assessed(), **loop)
    first, second = sorted(tmp_path.glob("chunk-*"))
    second.unlink()
    kept = first.stat().st_mtime_ns
    assert np.array_equal(jf.evaluate(truth, Assessed(), **loop).quota, whole.quota)
    assert first.stat().st_mtime_ns == kept and second.exists()
    with pytest.raises(jf.InputError, match="made from other"):
        jf.evaluate(truth, Assessed({"fractile": 0.2}), **loop)


def test_the_command_runs_each_rule_on_each_truth(truth, scored, tmp_path, capsys):
    (tmp_path / "stock.csv").write_bytes(example.FILE.read_bytes())
    file = shutil.copy(ROOT / "tests" / "stored" / "strategies-1.toml", tmp_path)
    report, table = tmp_path / "report.html", tmp_path / "table.csv"
    assert run(["evaluate", str(file), "--report", str(report), "--out", str(table), "--json"]) == 0
    found, rows = json.loads(capsys.readouterr().out), pd.read_csv(table).set_index(["truth", "rule", "period"])
    assert len(rows) == len(found["periods"]) == 8
    assert rows["mean_catch"]["fitted", "ICES", "late"] == approx(scored.catch[3:].mean(), rel=1e-3)
    assert rows["mean_catch"]["fitted", "<b>cautious</b>", "early"] < rows["mean_catch"]["fitted", "ICES", "early"]
    assert rows["mean_catch"]["creep", "ICES", "late"] > rows["mean_catch"]["fitted", "ICES", "late"]
    page = report.read_text()
    assert page.count("<figure") == 3 and "&lt;b&gt;cautious" in page and "<b>cautious" not in page


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[evaluate]\nyears = 5\nperiods = {long = [11, 20]}", "years 1 to 5"),
        ("[evaluate]\nreplicate = 5", "replicates"),
        ("[rules.a]\nfractile = 35", 'rule "a".*fractile'),
        ("[rules.a]\nmax_chnage = 0.2", "max_change"),
        ("[rules.a]\nrun = 'fox'", "run in the rule"),
        ("[truths.a]\nstock = {kind = 'ConstantF', f = 0.1}", "must be one stock"),
        ("[truths.a]\ncreep = true", "creep in the truth"),
    ],
)
def test_a_mistake_in_the_file_is_named_before_any_fit(text, words, tmp_path, capsys):
    (tmp_path / "stock.csv").write_bytes(example.FILE.read_bytes())
    (file := tmp_path / "runs.toml").write_text(f'data = "stock.csv"\n{text}\n')
    before = len(compilations)
    assert run(["evaluate", str(file)]) == 2 and len(compilations) == before
    assert pd.Series([capsys.readouterr().err]).str.contains(words).all()


@pytest.mark.parametrize(
    ("stock", "rule", "options", "words"),
    [
        (example.true_stock(), Assessed(), {}, "SurplusProduction has none"),
        (example.true_stock(), Assessed(data=jf.example(ages=True)), {}, "no numbers at age"),
        (jf.AgeStructured([1, 2, 3], 1.0), Assessed(data=jf.example(ages=True)), {}, "has ages 1 to 3"),
        (example.true_stock(), Assessed(data=jf.example().without_indices()), {}, "no index or effort"),
        (None, Assessed(years=(None, 2010)), {}, "catches end as"),
        (None, Assessed(method="catch-at-age"), {}, "no ages"),
        (None, Assessed(priors={"banana": (1, 1)}), {}, "banana"),
        (None, Assessed(method="annual"), {"lag": 1}, "only on the year after"),
        (None, Assessed(interim_catch="tac"), {}, '"quota"'),
        (None, Assessed(), {"risk_years": (3, 7)}, "years 1 to 6"),
        (None, Assessed(), {"periods": {"long": (0, 6)}}, '"long" is'),
        (None, Assessed(), {"years": 1000}, "the limit is 500"),
        (None, Assessed(), {"replicates": 10**8}, "the limit is"),
        (None, Assessed(), {"creep": -2}, "creep must be"),
        (None, jf.AdviceRule(), {}, "rules.Assessed"),
        (None, jf.ConstantF(0.1), {"b": 0.5}, "no rule is a rules.Assessed"),
        (jf.FoodChain(), jf.ConstantF(0.1), {}, "no one Bmsy"),
    ],
)
def test_what_cannot_be_run_is_refused_before_anything_compiles(truth, stock, rule, options, words):
    before = len(compilations)
    with pytest.raises(jf.InputError, match=words):
        jf.evaluate(stock or truth, rule, **(LOOP | options))
    assert len(compilations) == before


@pytest.mark.parametrize("method", ["state-space", pytest.param("annual-state-space", marks=pytest.mark.slow)])
def test_each_year_s_likelihood_is_that_of_its_data(method):
    """With an index that stopped four years before the catches, a gap, and closures in the past and the future."""
    data, rng = jf.example(), np.random.default_rng(0)
    index = np.where((data.time > 2020) | (data.time == 2019), np.nan, values(data)[0])
    data = jf.Observations(data.time, np.where(data.time == 2010, 0, data.catch), index)
    truth = jf.assess(data, method=method, shape=2, diagnostics="none")
    defaults = {name: one.default for name, one in inspect.signature(jf.evaluate).parameters.items()} | LOOP
    loop = Case.of(truth, {"": Assessed()}, Options(*map(defaults.get, Options._fields))).loops(KEY)[""]
    procedure = loop.world.panel.procedures[0]
    record = 1500 * rng.lognormal(size=(procedure.frame.rows, procedure.slots))
    record[1, 0] = 0

    def in_use(likelihood):
        used = (likelihood.observed_at < likelihood.length) & (likelihood.observed.weight > 0)
        rows = np.array([likelihood.observed_at, *likelihood.observed[:3]])[:, used]
        priors = likelihood.parameters.prior_mean[:2]
        return np.concatenate([rows.ravel(), likelihood.steps.fished[: likelihood.length], priors])

    for added in (0, 2, 5):
        seen = loop.about.replays[0].data.observations(record, added)
        cold = prepared(seen, plan_of(truth.settings).settings)[0].likelihood
        assert seen.indices["index"].time[35:].tolist() == list(range(2025, 2025 + added))
        np.testing.assert_allclose(in_use(procedure.growing.after(added, record.ravel())), in_use(cold), rtol=1e-12)
    assert "taken up again" in loop.about.notes[0]


def test_data_outside_the_run_are_refused(scored):
    for year, replicate in [(6, 0), (0, 4), (-1, 0)]:
        with pytest.raises(jf.InputError, match=r"year|replicate"):
            scored.observations(year, replicate)


def test_the_shortcut_settles_where_the_rule_says(truth):
    """For a Schaefer stock, B/Bmsy = 2 - F/Fmsy."""
    rule = Assessed(MEDIAN | {"f_target": 0.6}, shortcut=True)
    scored = jf.evaluate(truth, rule, years=60, replicates=200, key=KEY, process_error=0.0)
    assert 2 * scored.spawning[-20:].mean() == approx(1.4, rel=0.005)
    bias = scored.bias().mean()
    b = truth.estimates["b_over_bmsy"]
    assert abs(bias["b_over_bmsy"]) < 0.005 and np.log1p(bias["b_over_bmsy_high"]) == approx(
        1.645 * np.log(b.high / b.low) / 3.92, rel=0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "status"), [({}, 1.0), ({"f_target": 0.6}, 1.4), ({"trigger": 1.6}, 2 / (1 + 1 / 1.6))]
)
def test_with_the_right_model_and_no_noise_it_settles_where_the_rule_says(rule, status):
    stock, years = jf.SurplusProduction(125, 1000), np.arange(40)
    past = jf.simulate(
        stock, jf.FSeries(np.interp(years, [0, 18, 30, 39], [0.02, 0.5, 0.05, 0.2])), years=40, save_every=1
    )
    data = jf.Observations(1980 + years, np.diff(past.catch.ravel()), 0.01 * past.biomass.ravel()[:-1])
    procedure = Assessed(MEDIAN | rule, data=data, shape=2, fixed={"sb": 0.005, "si": 0.01, "sc": 0.01})
    scored = jf.evaluate(stock, procedure, years=30, replicates=1, key=KEY, observation_error=0.0)
    assert scored.failed == 0 and scored.biomass[-1, 0] / 500 == approx(status, rel=0.01)
    assert scored.catch[-1, 0] == approx(125 * status * (2 - status), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["albacore", "hake", "lobster"])
def test_real_stocks_replay_and_seldom_fail(name):
    truth = jf.assess(jf.read(real_data(f"series/polacheck_{name}.csv")), shape=2, diagnostics="quick")
    scored = jf.evaluate(truth, Assessed(), years=20, replicates=20, key=KEY)
    assert scored.failed < 0.05 and agreeing(scored, 50).sum() >= 48


@pytest.mark.slow
def test_a_longer_run_begins_as_a_shorter_one_and_a_cluster_agrees(truth, scored):
    from jaxfish.batch.workers import local_cluster

    with local_cluster(1) as client:
        longer = jf.evaluate(truth, Assessed(), **(LOOP | {"years": 8}), client=client)
    np.testing.assert_allclose(longer.quota[:6], scored.quota, rtol=1e-6)


def test_a_loop_with_refits_goes_to_a_gpu_only_when_the_user_chooses_it(scored, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.delenv("JAX_PLATFORM_NAME", raising=False)
    world, before = dataclasses.replace(scored._world, replicates=10**6), jax.config.jax_platforms
    jax.config.update("jax_platforms", None)
    try:
        with placed_for(world):
            assert placement.platform() == "cpu"
        with jax.default_device("gpu"), placed_for(world):
            assert placement.platform() == "gpu"
    finally:
        jax.config.update("jax_platforms", before)


@pytest.mark.slow
def test_the_one_batch_that_a_gpu_gets_gives_the_same_quotas(truth, scored, monkeypatch):
    monkeypatch.setattr("jaxfish.strategy.closed_loop.platform", lambda: "gpu")
    quotas = jax.jit(lambda fractile: jf.evaluate(truth, Assessed({"fractile": fractile}), **LOOP).quota)
    np.testing.assert_allclose(quotas(0.35), scored.quota, rtol=1e-5)
    assert "callback" not in quotas.trace(0.35).lower(lowering_platforms=("cuda",)).as_text()


def awkward():
    """Quarterly catches that end in June, effort, a biennial survey, one that has stopped, and one that runs ahead."""
    rng, quarters = np.random.default_rng(1), 1995 + np.arange(102) / 4
    f = np.interp(np.arange(27), [0, 12, 20, 26], [0.05, 0.45, 0.1, 0.2])
    past = jf.simulate(jf.SurplusProduction(125, 1000), jf.FSeries(f), years=27, save_every=0.25)

    def seen(times):
        biomass = np.interp(times - 1995, past.times, past.biomass.ravel())
        return jf.Index(times, biomass * rng.lognormal(0, 0.1, len(times)), rng.uniform(0.1, 0.2, len(times)))

    indices = {"old": np.arange(1995.5, 2005), "biennial": np.arange(1997.3, 2020, 2), "ahead": np.arange(2000.8, 2021)}
    catch, effort = (x[:102] * rng.lognormal(0, 0.1, 102) for x in (np.diff(past.catch.ravel()), np.repeat(f, 4)))
    return jf.Observations(quarters, catch, {name: seen(times) for name, times in indices.items()}, effort=effort)


@pytest.mark.slow
def test_awkward_data_go_on_as_they_were():
    truth = jf.assess(awkward(), shape=2, robust="biennial", error_factors={"catch[1995:2000]": 2}, diagnostics="none")
    scored = jf.evaluate(truth, Assessed(), years=5, replicates=2, key=KEY)
    old, new = truth.data, scored.observations(4, 1)
    assert scored.quota[0, 0] == approx(truth.advice["catch"]) and len(new.catch) == len(new.effort) == 102 + 16
    added = {name: new.indices[name].time[len(index.time) :].round(1).tolist() for name, index in old.indices.items()}
    assert added == {"old": [], "biennial": [2021.3, 2023.3], "ahead": [2021.8, 2022.8, 2023.8, 2024.8]}
    assert agreeing(scored, 6).all() and any('"old"' in warning for warning in scored.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["state-space", "annual-state-space"])
def test_lags_interim_catches_and_closures_replay(method):
    data = jf.example()
    name, index = next(iter(data.indices.items()))
    ahead = jf.Index(np.append(index.time, index.time[-1] + 1), np.append(index.value, index.value[-1]))
    truth = jf.assess(jf.Observations(data.time, data.catch, {name: ahead}), method=method, shape=2, diagnostics="none")
    limit = 0.98 * truth.advice["b_over_bmsy"]
    rule = Assessed({"f_target": 2.0, "trigger": limit, "limit": limit}, interim_catch="quota")
    scored = jf.evaluate(truth, rule, years=10, replicates=3, key=KEY, lag=2)
    assert [len(scored.observations(year, 0).catch) - 40 for year in range(5)] == [0, 0, 0, 1, 2]
    assert (scored.quota[:7] == 0).any() and agreeing(scored, 12).all()
    assert scored.summary().loc["all", "years_closed"] == (scored.quota == 0).sum() / 3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ode", "annual"])
def test_the_methods_with_error_in_the_index_alone_replay_and_have_gradients(method):
    truth = jf.assess(jf.example(), method=method, index_timing=0.5 * (method == "ode"))

    def scored(f_target):
        return jf.evaluate(truth, Assessed({"f_target": f_target}), **LOOP, process_error=0.05)

    plain = scored(1.0)
    assert plain.quota[0, 0] == approx(truth.advice["catch"]) and plain.failed == 0 and agreeing(plain, 8).all()
    np.testing.assert_allclose(plain.observations(5, 2).catch[-5:], plain.catch[:5, 2], rtol=1e-12)
    assert abs(plain.bias().loc[3, "b_over_bmsy"]) < 0.15
    difference = (scored(1.01).quota[-1].mean() - scored(0.99).quota[-1].mean()) / 0.02
    assert jax.grad(lambda f: scored(f).quota[-1].mean())(1.0) == approx(difference, rel=0.01)


@pytest.mark.slow
def test_advice_every_third_year_within_a_cap_under_forcing(truth):
    msy, first = truth.stock.msy * np.linspace(1, 0.2, 9), truth.data.catch[-1]
    rule = Capped(Assessed(every=3), 0.05, first=first)
    scored = jf.evaluate(truth, rule, years=9, replicates=2, key=KEY, forcing={"msy": msy})
    quota = np.asarray(scored.quota[:, 1])
    assert scored.assessments == 6 and np.array_equal(quota, np.repeat(quota[::3], 3))
    for year, last in zip((0, 3, 6), (first, quota[0], quota[3]), strict=True):
        advice = scored.assessment(year, 1).advice["catch"]
        assert quota[year] == approx(np.clip(advice, 0.95 * last, 1.05 * last), rel=1e-3)
    assert list(scored.bias().index) == [0, 3, 6] and scored.bias().loc[6, "b_over_bmsy"] > 0


@pytest.mark.slow
def test_one_species_of_a_community_is_assessed_from_its_own_data():
    model = jf.read_mizer(real_data("mizer/NS_params.rda"))
    cod, effort = model.stock.names.index("Cod"), model.fishery.effort
    shares = np.interp(np.arange(30), [0, 14, 22, 29], [0.3, 1.6, 0.5, 0.8])
    past = jf.simulate(
        model.stock, jf.EffortSeries(shares[:, None] * effort), years=30, initial=model.initial, save_every=1
    )
    catch, biomass = np.diff(past.catch[:, cod].sum(1)), past.spawning_biomass[:-1, cod].sum(1)
    errors = np.random.default_rng(0).lognormal(0, 0.1, (2, 30))
    data = jf.Observations(1990 + np.arange(30), catch * errors[0], biomass * errors[1])
    rule = BySpecies({"Cod": Assessed(data=data, shape=2, priors={"r": (1.0, 0.5)})}, 3 * effort)
    scored = jf.evaluate(model.stock, rule, years=5, replicates=2, key=KEY, initial=past, observation_error=0.05)
    assert scored.ok and agreeing(scored, 4).all()
    np.testing.assert_allclose(scored.mixed.catch[..., cod], scored.quota, rtol=0.02)
    np.testing.assert_allclose(scored.observations(4, 0, "Cod").catch[-4:], scored.mixed.catch[:4, 0, cod], rtol=0.2)
    assert np.isnan(scored.summary()["green"]).all() and "biomass" in scored.bias()


@pytest.mark.slow
def test_gradients_pass_through_the_refits(truth):
    def outcome(x):
        rule = Assessed(jf.AdviceRule(fractile=x[0], b_fractile=x[1], f_fractile=x[2], trigger=1.8))
        scored = jf.evaluate(truth, rule, **LOOP, creep=x[3] / 10)
        return scored.quota[-1].mean() * scored.spawning[-1].mean()

    x = np.array([0.35, 0.3, 0.4, 0.1])
    differences = [(outcome(x + step) - outcome(x - step)) / 2e-2 for step in 1e-2 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(outcome))(x), differences, rtol=0.01)


def test_a_rule_that_tune_has_prepared_takes_no_setting_from_the_truth_afterwards(truth):
    with_prior = jf.assess(jf.example(), shape=2, priors={"r": (0.4, 0.3)}, diagnostics="none")
    once = settled(Assessed(data=truth), with_prior)
    assert settled(Assessed(), with_prior)._given.settings["priors"]
    assert not settled(once, with_prior)._given.settings.get("priors")


def test_a_fit_to_early_years_goes_on_from_the_last_of_them():
    assert first_year_after(jf.assess(jf.example(), years=(None, 2004), shape=2, diagnostics="none")) == 2005
