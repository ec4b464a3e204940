"""`jaxfish simulate`, `jaxfish optimize`, and `jaxfish read` of a saved model."""

import dataclasses
import json
import os
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxfish as jf
from jaxfish.cli.app import run

from support import approx, real_data

HOSTILE = "=<script>$\\x{$"
TABLES = {
    "species": {"species": [HOSTILE, "Cod"], "w_min": 0.1, "w_max": [50, 400], "h": 4, "R_max": [125, 31], "z0": 0.1}
    | {"a": [0.004, 0.01], "b": [3.2, 3.0]},
    "gears": {"gear": ["Net", "Otter"], "species": [HOSTILE, "Cod"], "knife_edge_size": [10, 100]},
    "resource": {"kappa": [1250], "r_pp": 1, "min_w_pp": 1e-4},
    "plan": {"year": [2022, 2020, 2021], "Otter": [0.3, 0.1, 0.2], "kappa_multiplier": [0.5, 1, 0.8]},
    "typo": {"year": [2020, 2021], "Otter": 1, "Nett": 1},
    "later": {"year": [2021, 2022, 2023], "kappa": 1000},
    "gap": {"year": [2020, 2022], "Otter": 1},
    "blank": {"year": [2020, 2021], "Otter": [1, None], "Net": 1},
    "both": {"year": [2020, 2021], "kappa": 1250, "kappa_multiplier": [1, 2]},
    "quotas": {"year": [2020, 2021, 2022], "Cod": [2, None, 3]},
    "prices": {"species": ["cod", HOSTILE], "price": [3, 1]},
}
MODEL = "species.csv --gears gears.csv --resource resource.csv --bins 16"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, columns in TABLES.items():
        pd.DataFrame(columns).to_csv(f"{name}.csv", index=False)
    yield
    plt.close("all")


@pytest.fixture
def jaxfish(capsys):
    return lambda line: (run(shlex.split(line)), *capsys.readouterr())


def community():
    stock = jf.Community.from_tables("species.csv", None, "gears.csv", "resource.csv", "upwind", bins=16)
    return dataclasses.replace(stock, gears=dataclasses.replace(stock.gears, mesh=np.ones(2)))


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def assert_self_contained(path):
    page = Path(path).read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page and "<script" not in page and "http:" not in page and "https:" not in page
    assert page.count("<img") == page.count('<img src="data:image/png') == 2


def test_simulate_is_the_run_that_python_gives(jaxfish):
    status, out, _ = jaxfish(
        f"simulate {MODEL} --effort plan.csv --effort net=0.5x --forcing plan.csv --set r_max[Cod]=2x --start steady "
        "--large 20cm --smallest 1g --json --out run.csv --report run.html"
    )
    stock, found, table = community(), strict(out), pd.read_csv("run.csv")
    start = jf.equilibrium(stock, jf.ConstantEffort([0.5, 0.1]))
    fishery, richer = jf.EffortSeries([[0.5, 0.1], [0.5, 0.2], [0.5, 0.3]]), dataclasses.replace(stock, r_max=[125, 62])
    wanted = jf.simulate(richer, fishery, years=3, initial=start, save_every=1, forcing={"kappa": [1250, 1000, 625]})
    assert status == 0 and found["ok"] and table.year.tolist() == np.repeat([2020, 2021, 2022, 2023], 2).tolist()
    assert table.species[:2].tolist() == [f"'{HOSTILE}", "Cod"] and found["species"][0]["species"] == HOSTILE
    np.testing.assert_allclose(table.biomass, wanted.biomass.sum(-1).ravel(), rtol=1e-12)
    assert table.catch[1::2].sum() == approx(wanted.catch[-1, 1].sum()) == 3 * found["species"][1]["mean_catch"]
    assert found["gears"][1] == {"gear": "Otter", "first_effort": 0.1, "last_effort": 0.3, "mean_effort": approx(0.2)}
    assert_self_contained("run.html")

    # The large fish indicator, with each bin spread evenly over log mass.
    logs, width, biomass = np.log(wanted.sizes[0]), float(stock.width), np.asarray(wanted.biomass[-1])

    def above(grams):
        return sum(
            row @ np.clip((logs + width / 2 - np.log(w)) / width, 0, 1) for row, w in zip(biomass, grams, strict=True)
        )

    assert found["indicators"][-1]["large_fish_indicator"] == approx(above([0.004 * 20**3.2, 80]) / above([1, 1]))
    assert "fish over 20 cm, as a share of that of fish over 1 g" in found["verdict"]
    by_mass = richer.describe(wanted, "0.1 kg", 1.0)
    assert by_mass.large_fish_indicator[-1] == approx(above([100, 100]) / above([1, 1]))
    assert "over 100 g" in repr(by_mass) and by_mass.indicators()["effort[Otter]"].tolist() == [0.1, 0.2, 0.3, 0.3]
    for figure in wanted.plot(), by_mass.plot():
        assert [text.get_text() for text in figure.legends[0].get_texts()] == [HOSTILE, "Cod"]


def test_a_quota_is_taken_and_names_the_choke_and_a_blank_is_no_quota(jaxfish):
    status, out, _ = jaxfish(f"simulate {MODEL} --quota quotas.csv --effort 0.3 --json")
    found = strict(out)
    cod = [row for row in found["yearly"] if row["species"] == "Cod"]
    assert status == 0 and [row["quota"] for row in cod] == [2, None, 3, None]
    assert [cod[0]["catch"], cod[2]["catch"]] == approx([2, 3], rel=0.01) and cod[1]["catch"] > 5
    assert [row["choke"] for row in found["gears"]] == ["", "Cod (67%)"]
    assert [row["choke[Otter]"] for row in found["indicators"]] == ["Cod", None, "Cod", "Cod"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate absent.rds", "absent.rds"),
        ("simulate absent.rds --bins 20", "Drop --bins"),
        ("simulate plan.csv", '"species"'),
        ("simulate MODEL --years 0", "--years must be"),
        ("simulate MODEL --effort Beam=1", '"Beam" is not among the gears: Net, Otter'),
        ("simulate MODEL --effort Otter=-1", "--effort Otter must be"),
        ("simulate MODEL --effort nan", "--effort must be"),
        ("simulate MODEL --effort Otter=1,otter=2", "a value for Otter twice"),
        ("simulate MODEL --effort Otter", "NAME=NUMBER"),
        ("simulate MODEL --effort typo.csv", '"Nett" is not among the gears'),
        ("simulate MODEL --effort gap.csv", "from 2020 to 2022"),
        ("simulate MODEL --effort blank.csv", 'row 3, column "Otter"'),
        ("simulate MODEL --effort plan.csv --forcing later.csv", "begin in different years"),
        ("simulate MODEL --forcing plan.csv --years 4", "has 3 years"),
        ("simulate MODEL --forcing typo.csv", "header of typo.csv is 'Nett'"),
        ("simulate MODEL --forcing both.csv", "disagrees"),
        ("simulate MODEL --set alpha=2x", "alpha must be a share"),
        ("simulate MODEL --set kapa=1", "Did you mean 'kappa'"),
        ("simulate MODEL --start saved", "needs a saved model"),
        ("simulate MODEL --large 3ft", "--large is '3ft'"),
        ("simulate MODEL --effort plan.csv --out plan.csv", "also an input"),
        ("simulate MODEL --quota Hake=1", '"Hake" is not among the species'),
        ("simulate MODEL --quota Cod=1 --effort plan.csv", "no table by year"),
        ("simulate MODEL --stop last", "Give --quota"),
        ("optimize MODEL --objective profit", "needs --price"),
        ("optimize MODEL --cost 1", "only for profit"),
        ("optimize MODEL --price Cod=1", "--price has no value for =<script>"),
        ("optimize MODEL --price plan.csv", 'needs the columns "species" and "price"'),
        ("optimize MODEL --min-biomass 20", "--min-biomass must be a share"),
        ("optimize MODEL --free kappa", "one of the gears: Net, Otter"),
        ("optimize MODEL --free Net --bounds Otter=0:1", "not free"),
        ("optimize MODEL --bounds Otter=2:1", "lower first"),
        ("optimize MODEL --bounds Otter=2", "NAME=LOW:HIGH"),
        ("read absent.rds plan.csv", "alone"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(jaxfish, line, message):
    status, out, error = jaxfish(line.replace("MODEL", MODEL) + " --json")
    assert (status, out) == (2, "") and message in error


def test_optimize_finds_what_scipy_does_and_keeps_a_gear_that_is_not_free(jaxfish):
    line = f"optimize {MODEL} --price prices.csv --cost Otter=20 --cost 5 --effort 0.1 --free Otter --json"
    status, out, _ = jaxfish(f"{line} --min-biomass 0.01 --bounds 0:3 --out best.csv --report best.html")
    stock, found, table = community(), strict(out), pd.read_csv("best.csv").set_index(["quantity", "name"])

    def profit(effort):
        return (
            jf.equilibrium(stock, jf.ConstantEffort([0.1, effort])).yield_rate.sum(-1) @ np.array([1, 3])
            - 20 * effort
            - 0.5
        )

    wanted = scipy.optimize.minimize_scalar(lambda x: -profit(x), bounds=(0, 3), options={"xatol": 1e-6})
    assert status == 0 and found["value"] == approx(-wanted.fun) and found["given_value"] == approx(profit(0.1))
    assert [row["best"] for row in found["settings"]] == approx([0.1, wanted.x], rel=1e-3) and not found["binding"]
    assert table.best["effort", "Otter"] == approx(found["settings"][1]["best"])
    assert_self_contained("best.html")
    assert "less than the floor" not in found["verdict"]
    assert "less than the floor of Cod" in jaxfish(f"{line} --min-biomass Cod=0.99 --bounds 0:3")[1]

    status, out, _ = jaxfish(f"{line} --min-biomass Cod=0.99 --bounds 1:3")
    found = strict(out)
    assert (status, found["status"], found["value"], found["settings"][1]["best"]) == (1, "infeasible", None, None)
    assert "--min-biomass (short by Cod" in found["verdict"]


@pytest.mark.slow
def test_saved_models_against_mizer(jaxfish):
    folder = real_data("mizer")
    series = folder / "forcing" / "series.csv"
    cases = {
        f"{folder}/NS_params.rda --effort {series} --forcing {series}": "forcing/both",
        f"{folder}/NS_params.rda --forcing {series}": "forcing/kappa",
        f"{folder}/cel_model_landings.rds --effort 2x": "cel_model_landings_double_effort",
    }
    for line, name in cases.items():
        assert jaxfish(f"simulate {line} --out run.csv")[0] == 0
        both = pd.read_csv(folder / f"{name}.csv").merge(pd.read_csv("run.csv"), "left", ["year", "species"])
        np.testing.assert_allclose(both[["biomass_y", "yield_rate_y"]], both[["biomass_x", "yield_rate_x"]], rtol=1e-4)
    found, first = (
        strict(jaxfish(f"read {folder}/Baltic_params.RData --json")[1]),
        pd.read_csv(folder / "Baltic_params.csv"),
    )
    assert [row["biomass"] for row in found["species"]] == approx(first.biomass[:3])
    assert found["effort"] == {"small": 0.3, "medium": 0.3, "large": 0.7}
    assert jaxfish(f"simulate {folder}/altered/custom_rate.rds")[0] == 2


@pytest.mark.slow
@pytest.mark.parametrize("command", ["simulate", "optimize --free Otter --bounds 0:1"])
def test_in_a_browser_at_the_width_of_a_phone(jaxfish, command, tmp_path):
    from playwright.sync_api import sync_playwright

    assert jaxfish(f"{command} {MODEL} --effort 0.1 --report report.html")[0] == 0
    address, events = (tmp_path / "report.html").as_uri(), []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=os.environ.get("JAXFISH_BROWSER") or shutil.which("chromium"),
            args=["--disable-background-networking", "--disable-component-update", "--disable-sync"],
        )
        page = browser.new_page(viewport={"width": 360, "height": 740})
        page.on("request", lambda request: request.url.startswith(("data:", address)) or events.append(request))
        page.goto(address)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert not events and HOSTILE in page.inner_text("body")
