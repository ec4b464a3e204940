import dataclasses
import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import jaxfish as jf
from jaxfish.core.parameters import Parameters

from support import approx, real_data, slopes

TODAY = jf.ConstantEffort(1.0)
SPECIES = pd.DataFrame({"species": ["sprat", "sea bass", "cod"], "w_max": [30, 800, 9000], "R_max": [3e11, 1e10, 1e9]})
GEARS = pd.DataFrame(
    {"gear": ["trawl", "line", "trawl"], "species": ["cod", "cod", "sprat"], "catchability": [0.3, 0.1, 0.5]}
)
WHO = pd.DataFrame(np.arange(1, 10).reshape(3, 3) / 10, SPECIES.species.tolist(), SPECIES.species.tolist())


def table(name):
    return pd.read_csv(real_data(f"north-sea/{name}.csv"), index_col=0)


@functools.cache
def north_sea(scheme="upwind", **options):
    files = [
        real_data(f"north-sea/{name}.csv")
        for name in ("species_params", "interaction", "gear_params", "resource_params")
    ]
    return jf.Community.from_tables(*files, scheme, min_w_pp=table("resource_grid").index[0], **options)


def mizer_start():
    return north_sea().start(table("initial_n").T, table("resource_grid").initial_n_pp)


def assert_as_mizer(ours, theirs):
    """Herring larvae are left out: mizer's FFT wraps round, and feeds them a trace of the largest fish."""
    clear = np.ones((12, 100), bool)
    clear[3, :10] = False
    np.testing.assert_allclose(
        np.asarray(ours)[clear], theirs.to_numpy()[clear], rtol=1e-5, atol=1e-9
    )  # Its zeros are rounded.


def test_the_rates_are_mizer_s():
    stock = north_sea()
    rates = jax.jit(lambda state: stock.prepared().rates(state))(mizer_start().state)
    ours = {
        "encounter": rates.model.encounter,
        "feeding_level": rates.model.level,
        "e_growth": rates.growth * stock.sizes,
        "mort": rates.mortality + stock.tables.model.gears.sum(0),
    }
    for name, values in ours.items():
        assert_as_mizer(values, table(f"rate0_{name}").T)
    prey = np.asarray(stock.interaction[3] @ stock.biomass(mizer_start().state))
    apart = 226 + np.arange(10)[:, None] - np.arange(100)
    liking = (apart < 226) * np.exp(-((apart * float(stock.width) - np.log(280540)) ** 2) / (2 * 3.2**2))
    wrapped = stock.gamma[3] * stock.sizes[:10] ** 0.8 * (liking @ prey)
    np.testing.assert_allclose(
        rates.model.encounter[3, :10] + wrapped, table("rate0_encounter").Herring[:10], rtol=1e-7
    )
    np.testing.assert_allclose([rates.model.laid, rates.eggs], table("rate0_reproduction")[["rdi", "rdd"]].T, rtol=1e-5)
    np.testing.assert_allclose(rates.model.resource_mortality, table("resource_grid").resource_mort_t0, 1e-5, 1e-14)


def test_the_first_step_and_a_century_are_mizer_s():
    stock, expected = north_sea(), table("summary_years_1_10_100")
    run = jf.simulate(stock, TODAY, years=100, initial=mizer_start(), save_every=0.1)
    assert_as_mizer(run.biomass[1] / stock.sizes**2 / stock.crossed, table("n_step1").T)
    summary = stock.describe(run).to_frame()
    for year in (1, 10, 100):
        ours = summary[summary.time == year][["biomass", "spawning_biomass", "yield_rate"]]
        np.testing.assert_allclose(ours, expected.loc[year].iloc[:, 1:], rtol=1e-5)
    steady = jf.equilibrium(stock, TODAY)
    assert steady.status == "ok" and steady.stable
    np.testing.assert_allclose(steady.biomass.sum(-1), run.biomass[-1].sum(-1), rtol=1e-3)
    assert set(steady.to_frame().species) == set(stock.names) and stock.describe(run).plot().axes[0].has_data()
    plt.close("all")


def test_a_species_that_dies_out_leaves_the_rest_finite_and_cycles_are_flagged():
    stock = north_sea()
    steady = jf.equilibrium(stock, jf.ConstantEffort(3.0))
    alive = np.asarray(steady.biomass.sum(-1)) > 0
    assert steady.status == "collapsed" and np.array(stock.names)[~alive].tolist() == ["Gurnard"] and not steady.stable
    run = jf.simulate(stock, steady.fishery, years=100, initial=1.01 * steady.biomass, save_every=0.1)
    assert np.ptp(run.biomass[-100:].sum((1, 2))) > 0.05 * steady.biomass.sum()
    assert all(np.isfinite(values).all() for values in (run.biomass, stock.describe(steady).diet))


@pytest.mark.parametrize(
    "load",
    [lambda: jf.Community.from_tables(SPECIES, WHO, GEARS, bins=20), lambda: jf.Community.from_traits(3, bins=20)],
    ids=["tables", "traits"],
)
def test_a_community_may_be_loaded_inside_jit(load):
    np.testing.assert_array_equal(jax.jit(lambda: load().gamma)(), load().gamma)


@pytest.mark.slow
def test_the_gradient_of_a_large_steady_state():
    def total(effort):
        return jf.equilibrium(north_sea(), jf.ConstantEffort(effort)).yield_rate.sum() / 1e12

    np.testing.assert_allclose(
        jax.jit(jax.grad(total))(np.ones(4)), slopes(jax.jit(total), np.ones(4), 1e-3), rtol=1e-5
    )


@pytest.mark.slow
def test_calibration_recovers_every_maximum_recruitment():
    stock = north_sea()
    truth = pd.DataFrame({"species": stock.names, "biomass": jf.equilibrium(stock, TODAY).biomass.sum(-1)})
    for seed in range(2):
        wrong = dataclasses.replace(stock, r_max=stock.r_max * 10 ** np.random.default_rng(seed).uniform(-1, 1, 12))
        fitted = jf.fit(wrong, truth[::-1], free="R_max")
        assert fitted.ok and fitted.estimates["r_max[Cod]"].value == approx(8.26e9, rel=1e-6)
        np.testing.assert_allclose(fitted.stock.r_max, stock.r_max, rtol=1e-6)
    assert fitted.plot().axes[0].has_data()
    plt.close("all")


@pytest.mark.slow
def test_calibration_through_time_recovers_catchability_and_says_what_it_cannot():
    stock = jf.Community.from_tables(SPECIES, WHO, GEARS, bins=20, min_w_pp=1e-6)
    effort = jf.EffortSeries(stock.effort({"line": [1, 3, 0, 1, 2], "trawl": [1, 0.5, 2, 1, 1]}))
    run = jf.simulate(stock, effort, years=5, initial=jf.equilibrium(stock, TODAY), save_every=1)
    columns = {"biomass": run.biomass[:-1].sum(-1).ravel(), "yield": np.diff(run.catch.sum(-1), axis=0).ravel()}
    data = pd.DataFrame({"year": np.repeat(np.arange(2000, 2005), 3), "species": stock.names * 5} | columns)
    wrong = dataclasses.replace(stock, r_max=3 * stock.r_max, catchability=[0.1, 0.2, 0.3])
    fitted = jf.fit(wrong, data, free=["r_max", "catchability"], fishery=effort)
    np.testing.assert_allclose(
        [fitted.stock.r_max, fitted.stock.catchability], [stock.r_max, stock.catchability], rtol=1e-5
    )
    steady_effort = jf.EffortSeries(np.ones((5, 2)))
    blind = jf.fit(wrong, data, free=["r_max", "catchability"], fishery=steady_effort)
    assert blind.status == "unidentified" and "catchability[line, cod]" in blind.warnings[0]


def test_tables_are_matched_by_name():
    base = jf.Community.from_tables(SPECIES, WHO, GEARS)
    mixed = jf.Community.from_tables(
        SPECIES, WHO.iloc[::-1, [1, 2, 0]].rename(columns={"sea bass": "sea.bass"}), GEARS[::-1]
    )
    np.testing.assert_array_equal(mixed.interaction, WHO)
    np.testing.assert_array_equal(mixed.tables.model.gears, base.tables.model.gears)
    assert base.effort({"line": 2, "trawl": 5}).tolist() == [5, 2] and "No gear fishes sea bass." in base.notes


def test_the_defaults_are_those_of_the_equations_and_are_listed():
    stock = jf.Community.from_tables(
        SPECIES.assign(k_vb=[0.7, np.nan, 0.2], colour="red"), resource={"w_pp_cutoff": 1e9}
    )
    level = stock.rates(stock.from_biomass(jnp.zeros((3, 100)))).model.level
    np.testing.assert_allclose(level, 0.6, rtol=1e-9)
    # At that feeding level, on upkeep of a fifth of the greatest intake, a sprat matures at the von Bertalanffy age.
    age = integrate.quad(lambda w: 1 / (0.6 * 0.4 * stock.h[0] * w ** (2 / 3)), 0.001, 7.5)[0]
    assert age == approx(-np.log(1 - 0.25 ** (1 / 3)) / 0.7) and stock.h[1] == 30
    assert "beta = 30" in stock.notes[0] and "colour" in stock.notes[1]


def test_each_selectivity_passes_through_its_stated_points():
    species = SPECIES.assign(a=0.01, b=3)
    gears = {
        "gear": list("abc"),
        "species": "cod",
        "sel_func": ["sigmoid_length", "double_sigmoid_length", "sigmoid_weight"],
    }
    gears = pd.DataFrame(gears).assign(
        l50=20, l25=18, l50_right=60, l25_right=65, sigmoidal_weight=100, sigmoidal_sigma=2
    )
    stock = jf.Community.from_tables(species, gears=gears, bins=2000)
    curves = stock.arrays["selectivity"][:, 2]
    points = [
        (0, 80, 0.5),
        (0, 58.32, 0.25),
        (1, 80, 0.5),
        (1, 2160, 0.5),
        (1, 2746.25, 0.25),
        (2, 100, 0.5),
        (2, 300, 0.9),
    ]
    assert [np.interp(w, stock.sizes, curves[i]) for i, w, _ in points] == approx([p[2] for p in points], abs=1e-3)


@pytest.mark.slow
def test_eggs_of_different_sizes_growth_diet_and_indicators():
    stock = jf.Community.from_tables(SPECIES.assign(w_min=[0.001, 0.05, 0.002]), WHO, GEARS, bins=30, min_w_pp=1e-6)
    steady = jf.equilibrium(stock, TODAY)
    run, found = jf.simulate(stock, TODAY, years=80), stock.describe(steady)
    np.testing.assert_allclose(run.biomass[-1], steady.biomass, rtol=1e-3, atol=1e-9 * steady.biomass.max())
    assert steady.biomass[1, stock.grid.upper < 0.05].max() == 0 < steady.biomass[1].max()
    np.testing.assert_allclose(found.diet.sum(-1), 1)
    pooled, sizes, width = np.asarray(steady.biomass.sum(0)), np.asarray(stock.sizes), float(stock.width)
    above = [np.clip(np.log(sizes / size) / width + 0.5, 0, 1) @ pooled for size in (1000, 10)]
    assert found.large_fish_indicator == approx(above[0] / above[1])
    used = (sizes > 10) & (pooled > 1e-12 * pooled.max())
    assert found.slope == approx(np.polyfit(np.log(sizes[used]), np.log(pooled / sizes**2)[used], 1)[0])
    growth = np.asarray(stock.rates(steady.state).growth[2])
    assert found.ages[2, 20] == approx(width * (1 / growth[1:21]).sum() - width / 2 / growth[20])


@pytest.mark.slow
def test_the_best_effort_keeps_each_species_above_its_floor():
    stock = jf.Community.from_tables(SPECIES, WHO, GEARS, bins=20, min_w_pp=1e-6)
    best = jf.optimize(stock, jf.ConstantEffort([1.0, 1.0]), free="effort", min_spawning=0.4, starts=1)
    shares = best.equilibrium.spawning_biomass.sum(-1) / jf.equilibrium(stock).spawning_biomass.sum(-1)
    assert best.ok and shares.min() == approx(0.4, abs=1e-6) and best.constraints["min_spawning"].binds[shares.argmin()]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (
            {"species": SPECIES.assign(species=["a", "b", "a"])},
            'species table, row 3, column "species": "a" repeats row 1',
        ),
        ({"species": SPECIES.assign(w_mat=[5, 900, 50])}, 'row 2, column "w_mat": 900 g must be below w_max'),
        ({"species": SPECIES.drop(columns="w_max")}, 'row 1, column "w_max": there is no value'),
        ({"species": SPECIES.assign(beta=[1, -2, 3])}, 'row 2, column "beta": -2 must be'),
        ({"species": SPECIES.assign(pred_kernel_type="bell")}, '"bell" is not one of lognormal'),
        ({"species": SPECIES.assign(pred_kernel_type="box")}, 'row 1, column "ppmr_min": there is no value'),
        ({"species": SPECIES.assign(D_ext=[0, 0, 0.1])}, 'row 3, column "D_ext"'),
        ({"interaction": WHO.iloc[:2]}, 'interaction table has no row for "cod"'),
        ({"interaction": WHO.rename(columns={"cod": "ling"})}, 'column "ling"'),
        ({"interaction": WHO.reset_index(drop=True)[:2]}, "no names on its 2 rows"),
        ({"gears": GEARS.assign(sel_func="bell")}, 'gear table, row 1, column "sel_func": "bell"'),
        ({"gears": GEARS.assign(species="ling")}, 'gear table, row 1, column "species": "ling"'),
        ({"gears": GEARS.assign(sel_func="sigmoid_length", l50=9, l25=8)}, 'species table, row 1, column "a"'),
        ({"resource": {"resource_dynamics": "resource_seasonal"}}, "not one of resource_semichemostat"),
        ({"no_w": 50}, "Choose one of: bins"),
    ],
)
def test_an_error_names_the_table_row_and_column(tables, words):
    with pytest.raises(jf.InputError, match=words):
        jf.Community.from_tables(**{"species": SPECIES} | tables)


def test_elements_are_named_by_species_and_by_gear():
    gears = {"species": ["sprat", "cod", "cod"], "gear": ["seine", "seine", "trawl"]}
    stock = jf.Community.from_tables(SPECIES, WHO, pd.DataFrame(gears), bins=12)
    free = ["r_max[cod]", "interaction[sea bass, sprat]", "catchability[trawl, cod]"]
    groups = Parameters.of(stock, free, element_names=stock.element_names).groups
    assert {group.field: group.positions for group in groups} == {
        "r_max": (2,),
        "interaction": (3,),
        "catchability": (2,),
    }
    apart = jf.Community.from_tables(SPECIES, gears=pd.DataFrame(gears)[1:], bins=12)
    assert apart.element_names("catchability", (2,)) == ["seine", "trawl"]
    assert apart.element_names("gears.knife_edge_size", (2,)) == ["seine", "trawl"] and stock.fitted_to == "species"


@pytest.mark.slow
def test_one_species_is_calibrated_with_a_gradient_in_the_data():
    stock = jf.Community.from_tables(SPECIES, WHO, GEARS, bins=20, min_w_pp=1e-6)
    biomass = np.asarray(jf.equilibrium(stock, TODAY).biomass.sum(-1)) * [1.3, 0.9, 1.1]

    def r_max(biomass):
        fitted = jf.fit(stock, biomass, free="r_max[cod]")
        return fitted.estimates["r_max[cod]"].value, fitted.stock.r_max

    (value, every), cod = r_max(biomass), stock.names.index("cod")
    np.testing.assert_allclose(every, np.where(np.arange(3) == cod, value, stock.r_max))
    gradient = jax.grad(lambda scale: r_max(scale * biomass)[0])(np.ones(3))
    np.testing.assert_allclose(gradient, slopes(lambda scale: r_max(scale * biomass)[0], np.ones(3), 1e-2), rtol=1e-3)


@pytest.mark.parametrize(
    "rows", [["gear,species", "seine,{}", "trawl,{}"], ["gear,species,catchability", "seine,{},1", "trawl,{},"]]
)
def test_a_gear_file_keeps_its_rows_of_names_alone(rows, tmp_path):
    species = pd.DataFrame({"species": ["sprat", "cod"], "w_inf": [30.0, 20000.0]})
    (tmp_path / "gears.csv").write_text("\n".join(rows).format(*species["species"]) + "\n\nMade up, for a test\n")
    gears = jf.Community.from_tables(species, gears=tmp_path / "gears.csv").tables.model.gears
    assert (np.asarray(gears).max(-1) > 0).tolist() == [[True, False], [False, True]]
