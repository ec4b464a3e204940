"""What working groups set, against SPiCT 1.3.9; and their runs side by side."""

import functools
import json

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfish as jf
from jaxfish.cli.app import run

import dense_state_space
from support import ROOT, approx, compilations, real_data

quick = functools.partial(jf.assess, diagnostics="none")


@functools.cache
def real(name):
    return jf.read(real_data(f"series/polacheck_{name}.csv"))


def simulated(seed=0, **changes):
    catch, index, _ = dense_state_space.simulate(seed, 28)
    survey = jf.Index(1990.25 + np.arange(10, 28), 7 * index[10:] * np.random.default_rng(1).lognormal(0, 0.3, 18))
    given = {"time": 1990 + np.arange(28), "catch": catch, "indices": {"CPUE": index, "survey": survey}}
    return jf.Observations(**given | changes)


def in_quarters(data, years=5, shares=(0.24, 0.26, 0.27, 0.23), **given):
    time = np.append(data.time[:-years], data.time[-years:, None] + np.arange(4) / 4)
    catch = np.append(data.catch[:-years], np.outer(data.catch[-years:], shares))
    given = {"lengths": np.where(time < data.time[-years], 1, 0.25)} | given
    return jf.Observations(time, catch, data.indices, **given)


OFF = {"shape": 2, "priors": {"alpha": "off", "beta": "off", "sb": (0.15, 0.5)}}
# A change, and then for albacore and for hake: the objective, MSY, B/Bmsy and the advice.
REFERENCES = {
    "catch factor": (
        lambda d: (d, {"error_factors": {f"catch[:{d.time[7]:g}]": 3}}),
        [-0.643107, 22.6643, 0.94376, 19.5378],
        [1.000653, 269.411, 1.2987, 298.002],
    ),
    "index factor": (
        lambda d: (d, {"error_factors": {f"cpue[{d.time[0]:g}:{d.time[9]:g}]": 5}}),
        [2.111052, 22.1554, 1.0569, 21.0225],
        [1.874432, 275.469, 1.2920, 296.712],
    ),
    "mid-year": (
        lambda d: (d, {"index_timing": {"cpue": 0.5}}),
        [-3.113284, 23.8963, 1.1652, 24.6146],
        [1.828459, 263.485, 1.1168, 246.138],
    ),
    "nearest point": (
        lambda d: (d, {"index_timing": 11 / 12}),
        [-2.621136, 23.7128, 1.1356, 23.9192],
        [3.764553, 257.390, 1.2085, 255.936],
    ),
    "index before the catches": (
        lambda d: (jf.Observations(d.time[4:], d.catch[4:], d.indices), {}),
        [-0.179545, 21.8844, 0.84978, 17.1142],
        [-4.431527, 267.586, 1.3284, 306.156],
    ),
    # With nseasons = 1. By default SPiCT adds a seasonal F to quarterly catches, which this model does not have.
    "quarters": (
        lambda d: (in_quarters(d), {}),
        [-10.009328, 22.56668, 0.9185283, 19.33872],
        [-4.094359, 264.673, 1.286703, 298.411],
    ),
    "4 steps": (
        lambda d: (d, {"steps_per_year": 4}),
        [-1.111364, 22.3997, 0.92274, 18.7040],
        [1.414582, 264.473, 1.2305, 279.842],
    ),
    "spin-up": (lambda d: (d, {"spin_up": 5}), None, [-0.421497, 297.825, 1.7318, 417.05]),
    "priors off": (lambda d: (d, OFF), [6.409017, 21.3198, 0.65293, 12.7208], [5.348314, 285.592, 1.4157, 331.086]),
}


@pytest.mark.parametrize("change", REFERENCES)
def test_each_setting_agrees_with_spict(change):
    changed, *rows = REFERENCES[change]
    for name, row in zip(("albacore", "hake"), rows, strict=True):
        if row:
            data, settings = changed(real(name))
            result = quick(data, **settings)
            found = [result.estimates["msy"].value, result.estimates["b_over_bmsy"].value, result.advice["catch"]]
            assert result.objective == approx(row[0], abs=1e-4) and found == approx(row[1:], rel=2e-4)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("albacore", [16.361, 15.0308, 18.0138, 16.3363]), ("hake", [222.293, 245.907, 268.731, 276.197])],
)
def test_rules_and_interim_catches_agree_with_spict(name, expected):
    data = real(name)
    quick(data)
    before, later = len(compilations), data.time[-1] + 2
    rules = jf.AdviceRule(fractile=0.15), jf.AdviceRule(b_fractile=0.35, f_fractile=0.35, limit=0)
    settings = *({"rule": rule} for rule in rules), {"advice_year": later}, {"interim_catch": 1.3 * data.catch[-1]}
    advice = [quick(data, **one).advice for one in settings]
    assert [one["catch"] for one in advice] == approx(expected, rel=1e-4) and advice[3]["year"] == later
    quick(data, priors={"r": (0.3, 0.5), "alpha": "off"}, error_factors={"catch": 2})
    assert len(compilations) == before


def test_the_rule_is_its_equation():
    rule = jf.AdviceRule(b_fractile=0.2, f_fractile=0.3, trigger=0.8, ramp_from=0.2, limit=0.3, f_target=0.9)
    for status in np.linspace(0.05, 1.5, 30):
        b, v = stats.lognorm(0.4, scale=status).ppf(0.2), 1 / stats.lognorm(0.25).ppf(0.7)
        expected = 0.9 * v * np.clip((b - 0.2) / 0.6, 0, 1) * (b >= 0.3)
        assert rule.f_over_fmsy(status, 0.4, 0.25) == approx(expected, abs=1e-12)
    assert jf.AdviceRule(trigger=0, limit=0).f_over_fmsy(0.01) == 1


def test_influence_follows_the_rule_and_the_interim_catch():
    data = simulated()
    rule = jf.AdviceRule(b_fractile=0.3, f_fractile=0.3, trigger=3.0)
    settings = {"shape": 2, "rule": rule, "interim_catch": 1.2 * data.catch[-1]}
    rows = jf.assess(data, peels=1, **settings).diagnostics["influence"]
    found = {(row["series"], row["time"]): row["elasticity"] for row in rows}

    def advice(key, factor):
        catch, index = data.catch.copy(), data.indices["CPUE"].value.copy()
        (catch if key[0] == "catch" else index)[data.time == key[1]] *= factor
        interim = {"interim_catch": settings["interim_catch"] * (factor if key[1] == 2018 else 1)}
        return quick(data.with_values(catch, {"CPUE": index}), **settings | interim).advice["catch"]

    for key in (("CPUE", 2017), ("catch", 2016), ("catch", 2018)):
        assert found[key] == approx(np.log(advice(key, np.exp(0.003)) / advice(key, np.exp(-0.003))) / 0.006, rel=0.02)


@pytest.mark.slow
def test_the_advice_has_gradients_in_the_rule_and_through_an_interim_catch():
    data = simulated()

    def advice(x):
        rule = jf.AdviceRule(fractile=x[0], f_fractile=x[1], trigger=x[2])
        moved = data.with_values(catch=data.catch * jnp.where(data.time == 2016, x[3], 1.0))
        return quick(moved, shape=2, rule=rule, interim_catch=50.0).advice["catch"]

    x = np.array([0.3, 0.4, 3.0, 1.0])
    differences = [(advice(x + step) - advice(x - step)) / 2e-3 for step in 1e-3 * np.eye(4)]
    assert jax.grad(advice)(x).tolist() == approx(differences, rel=0.01)
    assert jax.jit(advice)(x) == approx(advice(x), rel=1e-5)


def test_priors_go_by_the_index_s_name_and_alpha_reaches_them_all():
    data, prior = simulated(), (2.0, 0.3)

    def objective(**priors):
        return quick(data, priors=priors).objective

    both = objective(alpha=prior, alpha2=prior)
    assert objective(alpha=prior) == objective(**{"alpha[*]": prior}) == both
    assert objective(alpha=prior, alpha2=(1, 2)) == objective(**{"alpha[cpue]": prior}) != both
    assert objective(**{"si[survey]": prior}) == objective(si2=prior)
    assert objective(n="off", beta="off") == objective(n=(2, 10), beta=(1, 10))
    assert objective(alpha="none") == objective(alpha=None, alpha2=None)


def test_years_and_factors_mean_what_the_data_would():
    data = simulated()
    cpue, survey = data.indices.values()
    factors = np.where(data.time[5:-2] <= 2000, 2.0, 1.0), np.where(survey.time[:-2] == 2010.25, 3.0, 1.0)
    indices = {
        "CPUE": jf.Index(cpue.time[5:-2], cpue.value[5:-2]),
        "survey": jf.Index(survey.time[:-2], survey.value[:-2], factor=factors[1]),
    }
    direct = jf.Observations(data.time[5:-2], data.catch[5:-2], indices, catch_factor=factors[0])
    result = quick(data, years=(1995, 2015), error_factors={"catch[1990:2000]": 2, "survey[2010]": 3})
    assert result.objective == quick(direct).objective and result.advice["year"] == 2016
    assert len(result.data.time) == 28
    # A factor on a whole series is only another scale for its standard deviation, once no prior holds that.
    plain, doubled = (quick(data, priors={"alpha2": None}, error_factors={"survey": x}) for x in (1, 2))
    assert doubled.estimates["si2"].value == approx(plain.estimates["si2"].value / 2, rel=1e-3)
    many = quick({"long": data, "short": direct}, years="1992:2017")
    assert [one.settings["years"] for one in many.values()] == [(1992, 2017), (1995, 2015)]


def test_catch_periods_of_mixed_lengths():
    data = simulated()
    yearly, mixed = quick(data, shape=2), quick(in_quarters(data), shape=2)
    assert mixed.estimates["msy"].value == approx(yearly.estimates["msy"].value, rel=0.05)
    assert mixed.advice["options"]["current catch"]["catch"] == approx(data.catch[-1])
    assert not any("missing" in warning for warning in mixed.warnings)
    with pytest.raises(jf.InputError, match=r"differ in length.*1 years apart from 1990.*dtc"):
        quick(in_quarters(data, years=12, lengths=None))


def test_columns_of_lengths_and_factors_are_read(tmp_path):
    data = in_quarters(simulated(indices=simulated().indices["CPUE"]))
    frame = pd.DataFrame({"timeC": data.time, "obsC": data.catch, "dtc": data.lengths, "stdevfacC": 2.0})
    frame["obsI"] = pd.Series(data.indices["index"].value, data.indices["index"].time).reindex(data.time).to_numpy()
    frame["stdevfacI"] = np.where(frame.obsI > 0, 1 + (data.time < 2000), np.nan)
    found = jf.read(frame)
    for one in (found, jf.read(found.to_frame())):
        assert one.lengths.tolist() == data.lengths.tolist() and set(one.catch_factor) == {2} and not one.warnings
        assert one.indices["obsI"].factor.tolist() == [2] * 10 + [1] * 18 and one.indices["obsI"].se is None
    with pytest.raises(jf.InputError, match=r'"stdevfacC".* is 0'):
        jf.read(frame.assign(stdevfacC=0))
    with pytest.raises(jf.InputError, match="could belong to any"):
        jf.read(frame.rename(columns={"obsI": "cpue"}).assign(survey=frame.obsI))


def test_a_forecast_keeps_to_calendar_years_after_a_late_survey():
    data = simulated()
    fit = quick(jf.Observations(data.time[:-1], data.catch[:-1], data.indices), shape=2).fit
    ahead = fit.forecast(2, catch=[60, 110])
    paths = pd.concat([fit.paths()[:-1], ahead[:-1]])
    assert (paths.f * paths.biomass / 16).groupby(paths.time // 1).sum()[-2:].to_dict() == pytest.approx(
        {2017: 60, 2018: 110}
    )
    assert fit.times[-1] == 2017.25 and fit.kobe_matrix([80], 2, draws=50).year.tolist() == [2017, 2018]


@pytest.mark.slow
def test_robust_errors_against_a_dense_calculation():
    random, years = np.random.default_rng(1), np.arange(12.0)
    effort = np.exp(np.cumsum(random.normal(0, 0.15, 12)))
    catch = 80 * effort * np.exp(-years / 20) * random.lognormal(0, 0.1, 12)
    values = [np.exp(-years / 20) * random.lognormal(0, 0.1, 12) for _ in range(2)]
    values[1][5] *= 6
    data = jf.Observations(2000 + years, catch, dict(zip("ab", values, strict=True)), effort=effort)
    fit = quick(data, fixed={"msy": 80, "k": 900, "sb": 0.1}, robust="b").fit
    assert fit.ok and fit.estimates["si2"].value < 0.25
    p, start = {name: one.value for name, one in fit.estimates.items()}, np.log(np.append(fit.biomass, fit.paths().f))
    series = [(years, value, 1.0) for value in values]
    assert fit.objective == approx(
        dense_state_space.dense_objective(p, catch, 1, series, effort, False, start), abs=1e-6
    )


@pytest.mark.slow
def test_robust_errors_agree_with_spict_and_become_normal_without_an_outlier():
    data = real("albacore")
    spoiled = data.with_values(indices={"cpue": data.indices["cpue"].value * np.where(data.time == 1976, 3, 1)})
    found, plain = (jf.assess(one, robust="cpue", diagnostics="quick") for one in (spoiled, data))
    assert [found.objective, found.advice["catch"], plain.advice["catch"]] == approx(
        [5.461276, 18.9563, 19.2845], rel=1e-4
    )
    assert "no outlier" in plain.warnings[-1] and not any("outlier" in warning for warning in found.warnings)


def test_the_timing_of_an_index_is_said_and_mid_year_suggested(capsys):
    data = simulated(indices={"CPUE": simulated().indices["CPUE"], "survey": simulated(1).indices["CPUE"]})
    cpue, survey = (result := quick(data)).diagnostics["assumptions"]
    assert (
        "1 January" in cpue
        and '--index-timing "CPUE=0.5"' in cpue
        and cpue in repr(result)
        and cpue in repr(result.fit)
    )
    assert "1 January" in survey and "mid-year" not in survey
    assert all("--index-timing" not in note for note in quick(data, index_timing=0.0).diagnostics["assumptions"])
    assert len(quick(simulated()).diagnostics["assumptions"]) == 1


@pytest.mark.parametrize("unit", [1e-6, 1e15])
def test_no_assessment_depends_on_the_unit_of_biomass(unit):
    """The first F has a prior and the first biomass only a share, so the unit reaches no prior."""
    data = simulated()
    plain, scaled = quick(data), quick(data.with_values(catch=unit * data.catch))
    assert scaled.objective == approx(plain.objective, abs=1e-6)
    assert scaled.advice["catch"] == approx(unit * plain.advice["catch"], rel=1e-4, abs=0)
    assert list(scaled.estimates["b_over_bmsy"]) == approx(list(plain.estimates["b_over_bmsy"]), rel=1e-3)


@pytest.mark.parametrize("change", ["grid", "outside", "alpha", "factors"])
def test_a_saved_assessment_of_the_first_format_keeps_its_meaning(change, tmp_path):
    path = ROOT / "tests" / "stored" / f"assessment-1-{change}.json"
    loaded, stored = jf.load(path), json.loads(path.read_text())
    assert loaded.to_dict() == stored["result"]
    assert loaded.fit.objective == approx(stored["result"]["objective"], abs=1e-5)
    loaded.save(tmp_path / "again.json")
    assert jf.load(tmp_path / "again.json").fit.objective == loaded.fit.objective
    assert change == "factors" or abs(jf.assess(loaded.data, **stored["settings"]).objective - loaded.objective) > 0.01


def test_the_second_format_opens():
    loaded = jf.load(path := ROOT / "tests" / "stored" / "assessment-2.json")
    assert loaded.to_dict() == json.loads(path.read_text())["result"] and set(loaded.data.lengths) == {1, 0.25}
    assert loaded.fit.objective == approx(loaded.objective, abs=1e-5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"error_factors": {"acoustic": 2}}, "error_factors is 'acoustic'. Choose one of: catch, CPUE, survey"),
        ({"error_factors": {"catch[1950:1960]": 2}}, r"catch\[1950:1960\].* names 1950, but the data run from 1990"),
        ({"error_factors": {"survey[1992]": 2}}, r"survey\[1992\].* covers no value"),
        ({"error_factors": {"catch": 0}}, r'error_factors\["catch"\] must be .* above 0'),
        ({"error_factors": {"catch": 2}, "method": "ode", "diagnostics": None}, "takes the catch as exact"),
        ({"years": (2000, 2030)}, "years names 2030"),
        ({"years": (2010, 2000)}, r"years is \(2010, 2000\)"),
        ({"priors": {"si[acoustic]": (1, 1)}}, r"si\[acoustic\].*CPUE, survey"),
        ({"index_timing": {"acoustic": 0.5}}, "index_timing is 'acoustic'"),
        ({"robust": ["acoustic"]}, "robust is 'acoustic'"),
        ({"rule": {"ramp_from": 0.6}}, "ramp_from is 0.6.*runs backward"),
        ({"rule": {"fractile": 35}}, "fractile must be"),
        ({"rule": {"percentile": 0.3}}, "rule is 'percentile'"),
        ({"spin_up": -1}, "spin_up must be"),
        ({"steps_per_year": 0}, "steps_per_year must be"),
        ({"interim_catch": 50, "advice_year": 2018}, "interim_catch is given, but advice_year"),
    ],
)
def test_a_bad_setting_is_named(settings, words):
    with pytest.raises(jf.InputError, match=words):
        quick(simulated(), **settings)


RUNS = (ROOT / "tests" / "stored" / "runs-1.toml").read_text()


@pytest.fixture
def run_file(tmp_path):
    index = simulated().indices["CPUE"].value
    frame = pd.DataFrame({"year": simulated().time, "catch": simulated().catch, "cpue": index})
    frame.assign(survey=index * np.random.default_rng(1).lognormal(0, 0.3, 28)).to_csv(
        tmp_path / "stock.csv", index=False
    )
    (tmp_path / "runs.toml").write_text(RUNS)
    return tmp_path / "runs.toml"


def test_a_run_file_gives_what_the_keywords_would(run_file, tmp_path, capsys):
    assert run(["assess", str(run_file), "--out", str(tmp_path / "runs.csv"), "--figure", str(tmp_path / "a.png")]) == 0
    table, printed = pd.read_csv(tmp_path / "runs.csv", index_col="run"), " ".join(capsys.readouterr().out.split())
    base = {"shape": 2, "index_timing": 0.5, "priors": {"r": (0.4, 0.5), "alpha": "off"}}
    data, alone = (jf.read(tmp_path / "stock.csv", index=names) for names in (None, "cpue"))
    runs = {"base": quick(data, **base), "no survey": quick(alone, **base)}
    runs["cautious"] = quick(data, **base, rule=jf.AdviceRule(fractile=0.15))
    runs["no r"] = quick(data, **base | {"priors": {"alpha": "off"}})
    compared = jf.compare(runs)
    np.testing.assert_allclose(table.advice_catch[:4], compared.to_frame().advice_catch)
    assert table.objective_group[:4].tolist() == [1, 2, 1, 3] and table.index[3] == "'=no r"
    assert table.status["wrong"] == "bad_input" and "acoustic" in table.reason["wrong"] and "acoustic" in printed
    assert (
        '"no survey" cannot be compared with that of "base": the data' in printed and "priors" in compared.warnings[1]
    )
    assert len(compared.plot().axes[0].get_legend().get_texts()) == 4
    plt.close("all")


def test_an_assessment_writes_the_run_file_that_gives_it_again(tmp_path, capsys):
    settings = {"priors": {"beta": None, "si[survey]": (0.3, 0.5)}, "years": (1992, None), "interim_catch": 50}
    data = in_quarters(simulated(), catch_factor=2, name='a "b"')
    result = quick(data, rule=jf.AdviceRule(limit=0.1), error_factors={"survey[2010]": 3}, **settings)
    result.write_run_file(tmp_path / "run.toml")
    assert run(["assess", str(tmp_path / "run.toml"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == result.to_dict()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("shape = 2", "shpae = 2", "A key of [base] of runs.toml is 'shpae'"),
        ("fractile", "fractal", "A key of the rule in the run \"cautious\" of runs.toml is 'fractal'"),
        ("[base]", "[bass]", "A key of runs.toml is 'bass'"),
        ("shape = 2", "shape = true", "shape in [base]"),
        ("shape = 2", "shape = {n = 2}", "shape in [base]"),
        ("shape = 2", "heavy_tails = 'no'", "Give true or false"),
        ("shape = 2", "years = '1900:2000'", "years names 1900"),
        ('data = "stock.csv"', "", "names no data"),
        ("stock.csv", "lost.csv", "lost.csv"),
        ("[base]", "version = 2\n[base]", "Upgrade jaxfish"),
    ],
)
def test_a_mistake_in_a_run_file_is_named(run_file, capsys, old, new, words):
    run_file.write_text(RUNS.replace(old, new))
    assert run(["assess", str(run_file)]) == 2 and words in capsys.readouterr().err


def test_blonde_ray_as_its_working_group_ran_it(tmp_path):
    source = (ROOT / "benchmarks" / "blonde_ray.toml").read_text().partition("[runs.")[0]
    (tmp_path / "blonde_ray.csv").write_bytes(real_data("working-groups/blonde_ray.csv").read_bytes())
    (tmp_path / "runs.toml").write_text(source + '[runs.low]\ndiagnostics = "none"\nrule = {fractile = 0.15}')
    base, low = jf.compare(tmp_path / "runs.toml").values()
    found = [base.estimates[name].value for name in ("msy", "k", "b_over_bmsy", "f_over_fmsy")]
    assert found == approx([322.04, 4597.7, 0.9114, 1.0955], rel=2e-4)
    assert list(base.diagnostics["retrospective"]["rho"].values()) == approx([0.290, -0.128], abs=1e-3)
    catches = [base.advice["options"][name]["catch"] for name in ("current F", "Fmsy", "ICES rule")]
    assert [*catches, low.advice["catch"]] == approx([305.8, 280.8, 259.56, 227.32], rel=2e-4)
