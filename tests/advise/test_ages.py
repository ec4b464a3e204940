"""Assessing catch at age: the forecast, the advice, the result as a truth, and its files."""

import dataclasses
import json
import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import jaxfish as jf
from jaxfish.cli.app import run
from jaxfish.io import age_example

from support import ROOT, approx, real_data, slopes

KEY = jax.random.key(0)
STORED = ROOT / "tests" / "stored" / "assessment-ages-1.json"
DATA = jf.example(ages=True)
QUICK = {"diagnostics": "none"}
WEIGHT, MATURITY, DEATH = (getattr(DATA.biology, name)[0] for name in ("stock_weight", "maturity", "natural_mortality"))


@pytest.fixture(scope="module")
def result():
    return jf.assess(DATA)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The example as Lowestoft files."""

    def write(name, head, rows):
        lines = ["Simulated", "1 1", *head, *(" ".join(map(repr, np.ravel(row).tolist())) for row in rows)]
        (tmp_path / "stock" / name).write_text("\n".join(lines) + "\n")

    monkeypatch.chdir(tmp_path)
    (tmp_path / "stock").mkdir()
    write("cn.dat", ["2000 2023", "1 5", "1"], DATA.values[0, :-1])
    for name, row in {"cw": WEIGHT, "sw": WEIGHT, "mo": MATURITY, "nm": DEATH, "pf": [0] * 5, "pm": [0] * 5}.items():
        write(f"{name}.dat", [f"2000 {2023 if name == 'cw' else 2024}", "1 5", "2"], [row])
    lines = []
    for (name, (first, last), time), values, listed in zip(
        DATA.fleets[1:], DATA.values[1:], DATA.listed[1:], strict=True
    ):
        lines += [name, f"{DATA.years[listed][0]} 2024", f"1 1 {time} {time}", f"{first} {last}"]
        lines += [" ".join(map(repr, [1, *row[:last].tolist()])) for row in values[listed]]
    write("survey.dat", lines, [])
    (tmp_path / "stock" / "model.cfg").write_text("$fbarRange\n2 4\n")
    return tmp_path / "stock"


def last_state(result):
    return (result.tables()[name].iloc[-1, 1:].to_numpy(float) for name in ("numbers_at_age", "f_at_age"))


def catch_of(numbers, f):
    return numbers * f / (f + DEATH) * (1 - np.exp(-f - DEATH)) @ WEIGHT


def test_the_estimates_cover_the_truth_and_pass_their_checks(result):
    numbers, f = age_example.true_stock(np.random.default_rng(1))
    assert result.status == "ok" and list(result.estimates)[:3] == ["ssb", "f_bar", "recruitment"]
    for name, truth in {"ssb": numbers @ (MATURITY * WEIGHT), "f_bar": f[:, 1:4].mean(1)}.items():
        yearly = result.tables()["yearly"]
        assert ((yearly[f"{name}_low"] < truth) & (truth < yearly[f"{name}_high"])).mean() > 0.8
        assert result.estimates[name].value == approx(yearly[name].iloc[-1])
    checks = ["convergence", "restarts", "residuals", "retrospective", "leave_out", "self_test"]
    assert {name: one["passed"] for name, one in result.diagnostics["checks"].items()} == dict.fromkeys(checks, True)
    peels = result.tables()["peels"]
    assert peels.gap_ssb.mean() == approx(result.diagnostics["retrospective"]["rho"]["ssb"]) and len(peels) == 5


def test_a_forecast_without_noise_follows_the_equations(result):
    targets = {
        2025: {"f_bar": 0.0},
        2026: {"catch": 2e4},
        2027: {"f_factor": 0.5},
        2028: {"next_ssb": 1.9e5},
        2029: {"f_bar": 1},
    }
    found, (numbers, pattern) = result.forecast(targets), last_state(result)
    assert found.status == "ok" and found.years.tolist() == list(range(2024, 2030))
    assert found.f_bar[0, 0] == approx(result.estimates["f_bar"].value) and found.f_bar[1, 0] == 0
    assert (found.catch[2, 0], found.f_bar[3, 0], found.ssb[5, 0]) == approx((2e4, found.f_bar[2, 0] / 2, 1.9e5))
    for i, f_bar in enumerate(found.f_bar[:, 0]):
        f = pattern * f_bar / pattern[1:4].mean()
        assert (found.catch[i, 0], found.ssb[i, 0]) == approx((catch_of(numbers, f), numbers @ (MATURITY * WEIGHT)))
        left = numbers * np.exp(-f - DEATH)
        numbers = np.array([result.tables()["yearly"].recruitment[-10:].mean(), *left[:3], left[3:].sum()])
    assert "2029" in repr(found) and len(found.to_frame()) == 6 and len(found.plot().axes) == 4

    beyond = result.forecast(targets | {2026: {"catch": 1e7}})
    assert beyond.status == "unreachable" and np.isnan(beyond.ssb[2:]).all() and np.isfinite(beyond.ssb[:2]).all()
    assert np.isnan(beyond.risk).tolist() == [False] * 2 + [True] * 4


def test_a_forecast_has_the_fits_limits_and_a_gradient(result):
    found = result.forecast({2024: {"f_factor": 1}}, key=KEY, draws=20_000)
    for name in ("f_bar", "recruitment"):
        _, low, high = result.estimates[name]
        assert np.log(getattr(found, name)[0, 2] / getattr(found, name)[0, 1]) == approx(
            0.98 * np.log(high / low), rel=0.03
        )
    f = jax.grad(lambda catch: result.forecast({2024: {"catch": catch}}).f_bar[0, 0])(2e4)
    ends = [result.forecast({2024: {"catch": 2e4 + step}}).f_bar[0, 0] for step in (-1, 1)]
    assert f == approx((ends[1] - ends[0]) / 2, rel=1e-6)


@pytest.mark.parametrize(
    ("targets", "options", "words"),
    [
        ({}, {}, "one target for each year"),
        ({2023: {"catch": 1}}, {}, "2024 or more"),
        ({2025: 0.3}, {}, "target for 2025"),
        ({2025: {"quota": 1}}, {}, "f_factor, f_bar, catch"),
        ({2025: {"catch": -1}}, {}, "catch in 2025"),
        ({2025: {"catch": 1}}, {"base_year": 2020}, "last model year, 2024"),
        ({9999: {"catch": 1}}, {}, "the limit is 50"),
    ],
)
def test_a_forecast_that_cannot_be_made_says_why(result, targets, options, words):
    with pytest.raises(jf.InputError, match=words):
        result.forecast(targets, **options)


@pytest.mark.slow
def test_the_forecast_for_cod_is_sams():
    cod, wanted = (
        jf.assess(jf.read(real_data("ages/nscod")), **QUICK),
        pd.read_csv(real_data("ages/nscod/forecast.csv")),
    )
    wanted = wanted.rename(
        columns=lambda x: x.replace("Fbar", "f_bar").replace("SSB", "ssb").replace("R", "recruitment")
    )
    exact = cod.forecast({2016: {"f_bar": 0.3}, 2017: {"catch": 50000}, 2018: {"landings": 40000}})
    random = cod.forecast({2016: {"f_bar": 0.3}, 2017: {"f_bar": 0.3}}, key=KEY, draws=100_000)
    columns = wanted.columns[2:]
    np.testing.assert_allclose(exact.to_frame()[columns], wanted[columns][:4], rtol=1e-4)
    # The reference has 10,000 draws, so its limits for the first recruits are good to 1%. Those have a closed form.
    # Later ones are a toss-up, since half of the pool lies below any value between its two middle ones.
    columns = [name for name in columns if not name.startswith("recruitment")]
    np.testing.assert_allclose(random.to_frame()[columns], wanted[columns][4:], rtol=0.015)
    value, low, high = cod.estimates["recruitment"]
    assert np.asarray(random.recruitment[0]) == approx(value * (high / low) ** np.array([0, -0.49, 0.49]), rel=0.01)
    np.testing.assert_allclose(random.recruitment[1:, 1:], wanted[["recruitment_low", "recruitment_high"]][5:], 1e-4)


def test_the_advice_follows_the_rule(result):
    points, options = result.diagnostics["reference_points"], result.advice["options"]
    assert points["f_target"] == min(points["f_msy"], points["f_risk"]) == approx(result.advice["f"])
    assert points["b_lim"] == result.stock.spawner_scale < points["b_trigger"] < result.advice["ssb"]
    assert result.advice["year"] == 2025 and result.advice["catch"] == options["target F"]["catch"]
    assert options["no fishing"]["catch"] == 0 and options["SSB to Blim"]["next_ssb"] == approx(points["b_lim"])
    assert options["SSB to Blim"]["risk"] == approx(0.5, abs=0.002)

    def advised(**given):
        return jf.assess(DATA, reference_points={"f_msy": 0.4} | given, catches=[1e4, 1e9], **QUICK).advice

    ssb, unfished = result.advice["ssb"], options["no fishing"]["next_ssb"]
    cut = advised(b_trigger=2 * ssb)
    assert cut["f"] == approx(0.2) and cut["options"]["catch 1000000000"] == {"catch": None}
    assert cut["options"]["catch 10000"]["catch"] == approx(1e4)
    rebuilt = advised(b_lim=0.98 * unfished, b_trigger=unfished)
    assert rebuilt["options"]["ICES rule"]["next_ssb"] == approx(0.98 * unfished)
    assert advised(b_lim=1.02 * unfished)["catch"] == 0


def test_there_is_no_advice_without_a_target_or_after_an_impossible_catch():
    for settings, words in (({"reference_points": {"b_lim": 1e7}}, "no target F"), ({"interim_catch": 1e7}, "interim")):
        found = jf.assess(DATA, **settings, **QUICK)
        assert found.ok and found.advice["catch"] is None and words in found.warnings[0]
    fed = jf.assess(DATA, interim_catch=3e4, **QUICK)
    assert fed.tables()["forecast"].catch[0] == approx(3e4) and "30000" in fed.advice["assumption"]


def test_the_advice_is_the_median_of_a_long_forecast(result):
    long = result.forecast({2025: {"f_bar": result.advice["f"]}}, key=KEY, draws=100_000)
    assert (result.advice["catch"], result.advice["ssb"]) == approx((long.catch[1, 0], long.ssb[1, 0]), rel=0.01)
    assert result.advice["options"]["current catch"]["catch"] == approx(DATA.values[0, -2] @ WEIGHT)


def test_a_last_row_of_catches_that_is_blank_is_a_year_still_open():
    listed = DATA.listed.copy()
    listed[0, -1] = True
    blank, absent = (
        jf.assess(data, interim_catch=3e4, **QUICK) for data in (dataclasses.replace(DATA, listed=listed), DATA)
    )
    assert blank.advice["year"] == 2025 and blank.advice["catch"] == approx(absent.advice["catch"], rel=1e-4)


def test_the_warnings_name_what_the_advice_hangs_on(result):
    def warned(data=DATA, **settings):
        return " ".join(jf.assess(data, **settings, **QUICK).warnings)

    def with_weights(weights):
        return dataclasses.replace(DATA, biology=DATA.biology._replace(stock_weight=weights))

    assert result.warnings == ()
    lean = DATA.biology.stock_weight.copy()
    lean[24:] *= 0.5  # The mean of the last five years is then 0.9, or 1.8 times the last.
    assert "change the spawning biomass by +80%" in warned(with_weights(lean))
    assert "mean weights" not in warned(with_weights(np.vstack([lean, lean[-1:], lean[-1:]])))
    b_lim = result.diagnostics["reference_points"]["b_lim"]
    heavy = float(result.forecast({2024: {"next_ssb": b_lim}}).catch[0, 0])
    assert "because of a Blim that is estimated" in warned(interim_catch=heavy)
    assert "Blim that is estimated" not in warned(interim_catch=heavy, reference_points={"b_lim": b_lim})
    # With Blim at nearly the median that the target F leaves, the risk is nearly a half.
    left = result.advice["options"]["target F"]["next_ssb"] * 0.97
    agreed = {"f_msy": result.advice["f"], "b_lim": left, "b_trigger": left}
    assert re.search(r"is below Blim in 2026 is 4\d\.\d%", warned(reference_points=agreed))

    values = DATA.values.copy()
    values[0, 23] *= 3
    vague = {"logSdLogObs[0]": 0.0}  # So that the model need not follow the catch.
    assert f"but {values[0, 23] @ WEIGHT:.0f} was reported" in warned(DATA.with_values(values), fixed=vague)
    poor = np.where(DATA.years[:, None] - DATA.ages >= 2014, 0.35, 1.0)  # The cohorts that enter from 2015 on.
    assert "below the stock-recruit curve" in warned(DATA.with_values(DATA.values * poor), recruitment="constant")
    fixed = {name: list(result.fit.parameters[name]) for name in ("logSdLogFsta", "logSdLogObs")}
    assert "There is no survey" in warned(DATA.without("spring", "autumn"), fixed=fixed)


def test_the_curve_is_a_least_squares_fit():
    found = jf.assess(DATA, recruitment="ricker", recruitment_years=(2005, None), **QUICK)
    yearly, stock = found.tables()["yearly"].set_index("year"), found.stock
    spawners, logs = yearly.ssb.loc[2004:2023].to_numpy(), np.log(yearly.recruitment.loc[2005:].to_numpy())
    best = least_squares(lambda x: x[0] + np.log(spawners) - x[1] * spawners / 1e5 - logs, [0, 1])
    variance = 2 * best.cost / 18
    assert stock.spawner_scale == approx(1e5 / best.x[1], rel=0.005)
    assert stock.recruits_from(8e4) == approx(8e4 * np.exp(best.x[0] - 0.8 * best.x[1] + variance / 2), rel=0.005)


def test_it_is_the_truth_of_a_closed_loop_with_its_uncertainty(result):
    numbers, f = last_state(result)
    draws = result.draws(4000, KEY)
    np.testing.assert_allclose(np.median(draws.state.numbers, 0), numbers, rtol=0.02)
    assert np.log(draws.state.numbers[:, 0]).std() == approx(
        np.log(result.estimates["recruitment"].high / numbers[0]) / 2, rel=0.05
    )
    np.testing.assert_allclose(result.stock.selectivity, f / f[1:4].mean())
    options = {"years": 2, "key": KEY, "replicates": 2000}
    noisy, still = (jf.evaluate(result, jf.ConstantCatch(2e4), **options, process_error=x) for x in (None, 0))
    assert noisy.status == "ok" and noisy.biomass[1].std() > 1.2 * still.biomass[1].std() > 0
    ahead = result.forecast({2024: {"catch": 2e4}, 2025: {"f_bar": 0}}, key=KEY)
    unfished = jf.equilibrium(result.stock).spawning_biomass.sum()
    assert np.median(noisy.spawning[0]) * unfished == approx(ahead.ssb[1, 0], rel=0.04)
    again = jf.ages.long_term(result, key=KEY)
    assert again.f_risk == approx(result.diagnostics["reference_points"]["f_risk"], rel=0.06)


def test_after_a_last_year_with_a_catch_the_loop_starts_a_year_on():
    found = jf.assess(DATA, years=(None, 2023), **QUICK)
    numbers, f = last_state(found)
    left = numbers * np.exp(-f - DEATH)
    np.testing.assert_allclose(
        np.median(found.draws(4000, KEY).state.numbers, 0)[1:], [*left[:3], left[3:].sum()], rtol=0.03
    )
    assert found.advice["year"] == 2024 and "stays" not in found.advice["assumption"]


@pytest.mark.slow
def test_tune_and_optimize_take_it(result):
    best = jf.tune(result, jf.ConstantF(0.1), free="f", key=KEY, years=15, replicates=200, risk_limit=0.15)
    assert best.status == "ok" and best.evaluation.risk <= 0.05 and 0.1 < best.fishery.f < 0.6
    steady = jf.optimize(result, jf.ConstantF(0.1), free="f", draws=20)
    assert steady.ok and steady.fishery.f == approx(jf.ages.per_recruit(result).f_msy, rel=0.2)


@pytest.mark.slow
def test_the_advice_has_a_gradient_in_its_settings_above_blim_and_below_it():
    def advised(x):
        points = {"f_msy": 0.5 * x[0], "b_lim": 1e5 * x[1], "b_trigger": 1.3e5}
        return jf.assess(DATA, reference_points=points, interim_catch=4e4 * x[2], **QUICK).advice["catch"]

    gradient = jax.jit(jax.grad(advised))
    for x in np.array([[1, 0.1, 1], [1, 1.25, 1]]):
        assert advised(x) > 0
        np.testing.assert_allclose(gradient(x), slopes(advised, x, 1e-6), rtol=1e-3, atol=1)


@pytest.mark.slow
def test_a_forecast_without_noise_has_a_gradient_in_the_data_and_the_advice_claims_none():
    def assessed(x):
        spring = np.nan_to_num(DATA.values[1]) * x[0] ** (DATA.years == 2024)[:, None]
        return jf.assess(DATA.with_values({"spring": spring}), reference_points={"f_msy": 0.3}, **QUICK)

    def catch(x):
        return assessed(x).forecast({2025: {"f_bar": 0.3}}).catch[1, 0]

    np.testing.assert_allclose(jax.jit(jax.grad(catch))(np.ones(1)), slopes(catch, np.ones(1), 0.01), rtol=2e-3)
    assert np.isnan(jax.jit(jax.grad(lambda x: assessed(x).advice["catch"]))(np.ones(1)))


@pytest.mark.slow
def test_it_works_under_jit_and_grad(result):
    def found(spring):
        one = jf.assess(DATA.with_values({"spring": spring}), reference_points={"f_msy": 0.3, "b_trigger": 1e4})
        return one.estimates["ssb"].value, one.advice["catch"]

    (ssb, catch), gradient = jax.jit(jax.value_and_grad(found, has_aux=True))(DATA.values[1])
    plain = jf.assess(DATA, reference_points={"f_msy": 0.3, "b_trigger": 1e4}, **QUICK)
    assert (ssb, catch) == approx((plain.estimates["ssb"].value, plain.advice["catch"]), rel=1e-4)
    influence = result.tables()["influence"].query("fleet == 'spring'").influence
    np.testing.assert_allclose((gradient * DATA.values[1] / ssb)[DATA.seen[1]], influence, atol=1e-5)


def test_no_result_depends_on_the_unit_of_biomass(result):
    weights = {name: 1e6 * x for name, x in DATA.biology._asdict().items() if name.endswith("weight")}
    scaled = jf.assess(dataclasses.replace(DATA, biology=DATA.biology._replace(**weights)), **QUICK)
    assert (scaled.advice["catch"] / 1e6, scaled.advice["f"]) == approx(
        (result.advice["catch"], result.advice["f"]), rel=1e-6
    )


def test_it_is_saved_and_loaded_whole(result, tmp_path):
    result.save(path := tmp_path / "ages.json")
    loaded = jf.load(path)
    assert loaded.to_dict() == result.to_dict() and repr(loaded) == repr(result)
    for name, table in result.tables().items():
        pd.testing.assert_frame_equal(loaded.tables()[name], table)
    np.testing.assert_array_equal(loaded.draws(5, KEY).state.numbers, result.draws(5, KEY).state.numbers)
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()
    assert loaded.fit.objective == approx(result.objective, abs=1e-8)

    stored = json.loads(path.read_text())
    damage = {
        "version 2": {"version": 2},
        "damaged": {"history": stored["history"] | {"ssb": [1.0]}},
        "A key": {"more": 1},
    }
    for words, changes in damage.items():
        path.write_text(json.dumps(stored | changes))
        with pytest.raises(jf.InputError, match=words):
            jf.load(path)


def test_a_file_of_version_1_still_loads_and_agrees_with_a_new_fit():
    stored = jf.load(STORED)
    again = jf.assess(stored.data, **stored.settings)
    assert stored.objective == approx(again.objective, abs=1e-4) == stored.fit.objective
    assert stored.advice["catch"] == approx(again.advice["catch"], rel=0.02)
    assert stored.forecast({2025: {"f_bar": 0.3}}).catch[:, 0] == approx(
        again.forecast({2025: {"f_bar": 0.3}}).catch[:, 0], rel=1e-3
    )


def test_the_command_prints_and_writes_everything(result, folder, capsys):
    files = ["--out", "row.csv", "--save", "saved.json", "--run-file", "run.toml", "--figure", "stock.png"]
    assert run(["assess", "stock", "--json", "--diagnostics", "none", *files]) == 0
    printed = json.loads(capsys.readouterr().out)
    for name in ("ssb", "f_bar", "recruitment"):
        assert printed["estimates"][name] == pytest.approx(result.estimates[name]._asdict(), rel=1e-6)
    assert pd.read_csv("row.csv").advice_catch[0] == approx(result.advice["catch"], rel=1e-6)
    assert jf.load("saved.json").to_dict() == printed == jf.assess("stock", **QUICK).to_dict()
    assert run(["assess", "run.toml"]) == 0
    text = capsys.readouterr().out
    assert f"Advice: a catch of {result.advice['catch']:.0f} in 2025" in text and "SSB to Blim" in text
    assert not re.search(r"\bnan\b", text)


@pytest.mark.slow
def test_flags_and_run_files_change_the_model_as_python_does(folder, capsys):
    data = jf.read(folder, settings={"fbarRange": [2, 3], "keyVarLogN": [0, 1, 1, 2, 2]})
    wanted = jf.assess(data, fixed={"logSdLogN[2]": -2}, start={"logSdLogN": [-1, -2, -2]}, **QUICK)
    assert wanted.estimates["logSdLogN[2]"].value == -2
    flags = ["--setting", "fbarRange=2,3", "--setting", "keyVarLogN=0 1 1 2 2", "--fix", "logSdLogN[2]=-2"]
    assert run(["assess", "stock", *flags, "--start", "logSdLogN=-1,-2,-2", "--diagnostics", "none", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["estimates"] == wanted.to_dict()["estimates"]

    (folder.parent / "runs.toml").write_text(
        'data = "stock"\n[base]\ndiagnostics = "none"\n'
        '[runs.changed]\nsettings = {fbarRange = [2, 3], keyVarLogN = [0, 1, 1, 2, 2]}\nfixed = {"logSdLogN[2]" = -2}\n'
        '[runs."<b>no autumn"]\nignore = "autumn"\n[runs.wrong]\nshape = "fox"\n'
    )
    runs = jf.compare("runs.toml")
    table = runs.to_frame().set_index("run")
    assert table.f_bar["changed"] == approx(wanted.estimates["f_bar"].value, rel=1e-4)
    assert table.status.tolist() == ["ok", "ok", "ok", "bad_input"] and "shape cannot" in table.reason["wrong"]
    assert list(runs.objective_groups.values()) == [1, 1, 2, None] and "ssb" in repr(runs)
    assert len(runs.plot().axes) == 4
    assert run(["assess", "runs.toml"]) == 0 and "f_bar" in capsys.readouterr().out
    with pytest.raises(jf.InputError, match="has ages"):
        jf.compare({"ages": wanted, "production": jf.load(STORED.with_name("assessment-2.json"))})


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--shape fox --heavy-tails", "shape, heavy_tails cannot be set for catch at age"),
        ("--method ode", "method cannot"),
        ("--prior r=0.4,0.5", "priors cannot"),
        ("--rule fractile=0.1", "rule cannot"),
        ("--index-timing 0", "index_timing cannot"),
        ("--store kept", "store cannot"),
        ("--workers 2", "Leave out --workers"),
        ("--peels 3 --diagnostics quick", 'Only "full" runs them'),
        ("--peels 22", "room for 21"),
        ("--by stock", "--by is for tables"),
        ("--setting fracMixF=0.1", "fracMixF"),
        ("--setting corFlag", "NAME=VALUES"),
        ("--fix sc=0.1", "sc"),
        ("--ignore winter", "winter"),
        ("--years 1990:2020", "1990"),
        ("--advice-year 2023", "from 2024"),
        ("--reference-point b_pa=1", "f_msy, b_trigger, b_lim"),
        ("--reference-point b_lim=2 --reference-point b_trigger=1", "above b_trigger"),
        ("--recruitment-years 2023:2024", "needs 3 years"),
        ("--save stock/cn.dat", "also an input"),
    ],
)
def test_a_flag_that_cannot_be_used_is_refused_by_name(folder, capsys, flags, words):
    assert run(["assess", "stock", *flags.split()]) == 2
    printed = capsys.readouterr()
    assert words in printed.err and not printed.out


def test_settings_of_ages_are_refused_for_a_production_model():
    with pytest.raises(jf.InputError, match="recruitment can be set only for catch at age"):
        jf.assess(jf.example(), recruitment="ricker")


def test_what_is_no_folder_of_ages_is_told_apart(folder, capsys):
    for command, words in (("assess stock/cn.dat", "Give their folder, stock"), ("deplete stock", "only assess")):
        assert run(command.split()) == 2 and words in capsys.readouterr().err
    with pytest.raises(jf.InputError, match="no folder 'stok'"):
        jf.assess("stok")
    with pytest.raises(jf.InputError, match=r"Give its \.stock"):
        jf.equilibrium(jf.load(STORED))


def test_a_file_of_scenarios_sweeps_a_stock_with_ages(folder):
    (folder.parent / "grid.toml").write_text(
        'verb = "equilibrium"\n[stock]\nkind = "AgeStructured"\nweight = {value = [1, 3]}\nmaturity = 1\n'
        'plus_group = false\nrecruits = [10, 20]\n[fishery]\nkind = "ConstantF"\nf = 0.3\n'
    )
    assert run(["sweep", "grid.toml", "--out", "swept"]) == 0
    assert pd.read_csv("swept/results.csv").biomass.tolist() == approx(np.array([10, 20]) * (1 + 3 * np.exp(-0.5)))


def test_read_shows_what_it_understood(folder, capsys):
    assert run(["read", "stock", "--setting", "corFlag=0"]) == 0
    text = capsys.readouterr().out
    assert (
        "autumn: 2008 to 2024, ages 1 to 3" in text and "independent" in text and f"{DATA.values[0, 3, 2]:.8g}" in text
    )
    assert run(["read", "stock", "--json"]) == 0
    np.testing.assert_array_equal(np.array(json.loads(capsys.readouterr().out)["values"], float), DATA.values)


def test_a_fit_that_fails_gives_no_advice(folder, capsys):
    """A break below every spawning biomass has no effect, so nothing determines it."""
    flags = ["--setting", "stockRecruitmentModelCode=61", "--start", "rec_pars=11,1"]
    assert (
        run(["assess", "stock", *flags, "--report", "failed.html", "--save", "failed.json", "--figure", "f.png"]) == 1
    )
    assert "No advice" in capsys.readouterr().out
    failed, page = jf.load("failed.json"), (folder.parent / "failed.html").read_text()
    assert not failed.ok and failed.advice["catch"] is None
    assert "The fit failed" in page and "Catch options" not in page and "<img" not in page
    for use in (lambda: failed.stock, lambda: failed.draws(2, KEY), lambda: failed.forecast({2025: {"f_bar": 0.1}})):
        with pytest.raises(jf.InputError, match="cannot be carried further"):
            use()


def test_the_report_and_the_export_hold_every_table_and_figure(result, tmp_path):
    dataclasses.replace(result, name="<script>$x_$").report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page and not re.search(r"\b(nan|None)\b", re.sub(r'"data:[^"]*"', "", page))
    files = set(re.findall(r'download="(.*?)"', page))
    figures = "path-recruitment path-ssb path-f_bar path-catch selectivity stock-recruit residuals fit-3 retrospective"
    assert files >= {f"{name}.png" for name in figures.split()} | {f"{name}.csv" for name in result.tables()}
    assert len(result.plot_checks().axes) == 6


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--reference-point b_lim=1e7", "--interim-catch 1e7"])
def test_a_sound_fit_with_no_advice_has_a_report(folder, capsys, flags):
    assert run(["assess", "stock", *flags.split(), "--diagnostics", "none", "--report", "page.html"]) == 0
    page = re.sub(r'"data:[^"]*"', "", (folder.parent / "page.html").read_text())
    for words in (capsys.readouterr().out, page):
        assert "No advice" in words and not re.search(r"\b(nan|None)\b", words)


@pytest.mark.slow
def test_runs_have_a_report_and_an_export(result, tmp_path):
    runs = jf.compare({"base": result, "short": jf.assess(DATA, years=(2003, None), **QUICK)})
    runs.report(tmp_path / "runs.html")
    runs.export(tmp_path / "export")
    assert "cannot be compared" in (tmp_path / "runs.html").read_text()
    numbers = pd.read_csv(tmp_path / "export" / "numbers_at_age.csv")
    assert numbers.groupby("run").year.min().to_dict() == {"base": 2000, "short": 2003}
