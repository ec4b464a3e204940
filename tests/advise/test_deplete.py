import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxfish as jf

from support import approx, integrate, real_data

EFFORT = 10 + 6 * np.sin(np.arange(40.0))


def simulated(b=1.0, m=0.0, exponent=1.0, effort=EFFORT, pulse=None, noise=0.0):
    """Weekly catches from 10,000 fish, each taken evenly and set by the abundance in the middle of its week."""

    def left(start, catch, weeks):
        decay = m * 7 / 365
        return (start + catch / decay) * np.exp(-decay * weeks) - catch / decay if m else start - catch * weeks

    abundance, catches, random = 1e4, [], np.random.default_rng(0)
    for row, each in enumerate(effort, 1):
        abundance += 3000 * (row == pulse)
        scale = 0.02 * (each / 10) ** exponent * 1e4 * random.lognormal(0, noise)
        catches.append(optimize.brentq(lambda c, n=abundance, s=scale: s * (left(n, c, 0.5) / 1e4) ** b - c, 0, 1500))
        abundance = left(abundance, catches[-1], 1)
    table = pd.DataFrame({"week": np.arange(len(effort)) + 1, "catch": catches, "effort": effort})
    return jf.read(table), abundance


def values(result, *names):
    return [result.estimates[name].value for name in names]


def season(name):
    return jf.read(real_data(f"seasons/{name}.csv"))


def test_leslie_on_the_blue_crab():
    result = jf.deplete(season("blue_crab"), method="leslie")
    assert values(result, "abundance", "catchability") == approx([329426.14, 0.000563186], rel=1e-6)
    assert result.diagnostics["abundance_se"] == approx(15784.5, abs=0.05) and not result.warnings


def test_both_regressions_on_the_bass():
    data = season("smallmouth_bass")
    found = [jf.deplete(data, method=method, correction=True) for method in ("leslie", "delury")]
    assert [one.estimates["abundance"].value for one in found] == approx([1077.57, 1150.42], abs=0.005)


def test_the_bass_cannot_give_b():
    result = jf.deplete(season("smallmouth_bass"), b="free", target=100)
    assert result.status == "unidentified" and result.advice["effort"] is None
    assert np.isnan(result.estimates["abundance"].low)


def profile_test(data, b, best, exponent_free):
    """The F statistic for a value of b against the best, from SciPy's fit to the same equation."""
    earlier, logs = np.cumsum(data.catch) - data.catch / 2, np.log(data.catch / data.effort)
    design = np.column_stack([np.ones(len(logs)), np.log(data.effort)])[:, : 1 + exponent_free]

    def squares(b):
        def spread(x):
            return np.linalg.lstsq(design, logs - b * np.log(data.catch.sum() * (1 + np.exp(x)) - earlier))[1][0]

        return optimize.minimize_scalar(spread, bounds=(-8, 8), options={"xatol": 1e-9}).fun

    spare = len(logs) - 3 - exponent_free
    return spare * (squares(b) / squares(best) - 1) / stats.f.ppf(0.95, 1, spare)


def test_the_squid_in_numbers():
    data = season("squid_falklands1990")
    result = jf.deplete(data, b="free", effort_exponent="free")
    assert result.estimates["abundance"].value == approx(2.57e9, rel=0.01)
    assert values(result, "effort_exponent", "b") == approx([1.78, 0.59], abs=0.005)
    value, *limits = result.estimates["b"]
    assert [profile_test(data, limit, value, True) for limit in limits] == approx([1, 1], rel=0.02)


@pytest.mark.parametrize(("b", "m"), [(0.5, 0.0), (1.0, 0.8), (1.5, 0.3)])
def test_a_season_without_noise_is_recovered_across_closed_weeks(b, m):
    data, escapement = simulated(b, m, effort=np.where(np.arange(40) % 7 == 3, 0, EFFORT))
    result = jf.deplete(data, b="free", natural_mortality=m)
    found = values(result, "abundance", "catchability", "b", "escapement")
    assert found == approx([1e4, 0.002, b, escapement], rel=1e-5)


def test_the_interval_of_b_is_scipys_profile_cut_with_f():
    data, _ = simulated(0.7, effort=2 * EFFORT[:30], noise=0.05)
    value, *limits = jf.deplete(data, b="free").estimates["b"]
    assert min(profile_test(data, value * factor, value, False) for factor in (0.999, 1.001)) > 0
    assert [profile_test(data, limit, value, False) for limit in limits] == approx([1, 1], rel=0.02)


def test_the_scan_finds_a_pulse_and_its_size():
    result = jf.deplete(simulated(pulse=17)[0], scan_pulse=True)
    assert result.diagnostics["pulse_rows"] == [17]
    assert values(result, "abundance", "pulse1") == approx([1e4, 3000], rel=1e-5)


def test_a_prior_frees_natural_mortality():
    result = jf.deplete(simulated(m=0.8, noise=0.02)[0], priors={"natural_mortality": (0.8, 0.2)})
    assert result.estimates["natural_mortality"].low < 0.8 < result.estimates["natural_mortality"].high


def test_the_effort_left_takes_the_stock_to_its_target():
    data, escapement = simulated(0.6, 0.5, exponent=1.3)
    advice = jf.deplete(data, b=0.6, natural_mortality=0.5, effort_exponent=1.3, target=1000).advice
    pace = EFFORT[-5:].mean()

    def change(week, y):
        catch = 200 * (pace / 10) ** 1.3 * (y[0] / 1e4) ** 0.6
        return -0.5 * 7 / 365 * y[0] - catch, catch

    end = integrate(change, [escapement, 0], [0, advice["effort"] / pace]).y[:, -1]
    assert end == approx([1000, advice["catch"]], rel=1e-5)
    assert jf.deplete(data, method="leslie", target=1e5).advice["effort"] == 0


def test_fit_takes_a_seasonal_stock_and_returns_one_that_repeats_the_season():
    data, escapement = simulated(0.5)
    stock = jf.fit(jf.SeasonalStock(1, 0, 1), data, free=["abundance", "catchability", "b"]).stock
    assert (stock.abundance, stock.reference, stock.b) == approx((1e4, 1e4, 0.5), rel=1e-5)
    run = jf.simulate(stock, jf.EffortSeries(EFFORT / data.step, data.time), years=40 * data.step)
    assert run.biomass[-1] == approx(escapement, rel=1e-3)


@pytest.mark.parametrize("method", ["continuous", "leslie", "delury"])
def test_a_rising_catch_per_effort_gives_no_abundance(method):
    data = jf.read(pd.DataFrame({"day": range(12), "catch": 50 + 3 * np.arange(12), "effort": 5}))
    result = jf.deplete(data, method=method)
    assert result.status == "unidentified" and "Without depletion there is no abundance" in result.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": simulated(effort=[5, 0, 0, 5])[0]}, "3 or more rows with effort, but there are 2"),
        ({"data": jf.Observations([1, 2, 3], [5, 4, 3])}, "needs effort"),
        ({"data": jf.Observations([1, 2, 3, 4], [5, 4, 3, 2], effort=[1, 0, 1, 1])}, "catch but no effort in 2"),
        ({"b": "loose"}, 'b, unless it is "free"'),
        ({"b": 0}, "says nothing of abundance"),
        ({"natural_mortality": -1}, "natural_mortality must be"),
        ({"pulses": [1]}, "from 2 to 40"),
        ({"method": "leslie", "b": "free"}, "leslie has b = 1"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.deplete(**{"data": simulated()[0]} | options)


@pytest.mark.parametrize("method", ["continuous", "leslie", "delury"])
def test_no_depletion_estimate_depends_on_the_unit(method):
    data, _ = simulated(noise=0.05)
    plain = jf.deplete(data, method=method, target=3000)
    for unit in (1e-6, 1e15, *10 ** np.random.default_rng(0).uniform(-6, 15, 2)):
        scaled = jf.deplete(data.with_values(catch=unit * data.catch), method=method, target=3000 * unit)
        assert np.divide(scaled.estimates["abundance"], unit) == approx(plain.estimates["abundance"], rel=1e-4)
        assert scaled.status == plain.status and scaled.advice["effort"] == approx(plain.advice["effort"], rel=1e-4)


@pytest.mark.parametrize("method", ["leslie", "delury", pytest.param("continuous", marks=pytest.mark.slow)])
def test_a_compiled_batch_of_seasons_is_a_loop_and_a_bad_member_gets_a_status(method):
    data, _ = simulated(noise=0.05)
    catches = data.catch * np.random.default_rng(1).lognormal(0, 0.05, (5, 40))
    catches[2], catches[3, 5], targets = EFFORT * np.linspace(10, 20, 40), -1, np.array([2000, 9000, 2000, 2000, -1.0])

    def one(catch, target):
        return jf.deplete(data.with_values(catch=catch), method=method, target=target)

    def figures(result):
        return np.array([*result.estimates["abundance"], result.advice["effort"], result.advice["catch"]]).T

    batch = jax.jit(jax.vmap(one))(catches, targets)
    found = figures(batch)
    assert list(batch.status.name) == ["ok", "ok", "unidentified", "bad_input", "bad_input"]
    np.testing.assert_allclose(found[:2], [figures(one(catches[i], targets[i])) for i in range(2)], rtol=1e-6)
    assert found[0, -1] > 0 and not found[1, -2:].any() and np.isnan(found[2:, -2:]).all()


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("leslie", {}),
        ("delury", {}),
        pytest.param("continuous", {"b": 0.8, "natural_mortality": 0.3}, marks=pytest.mark.slow),
    ],
)
def test_the_abundance_and_the_advice_have_the_gradients_of_finite_differences(method, settings):
    data, _ = simulated(noise=0.05)
    start = np.array([1.0, 1.0, 2000.0, *settings.values()])

    def figures(x):
        tilted = data.with_values(catch=data.catch * x[0] ** np.linspace(1, 0, 40), effort=data.effort * x[1])
        given = dict(zip(settings, x[3:], strict=True))
        result = jf.deplete(tilted, method=method, target=x[2], **given)
        return jnp.array([*values(result, "abundance"), result.advice["effort"], result.advice["catch"]])

    differences = np.array([figures(start + step) - figures(start - step) for step in np.diag(1e-4 * start)]) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.jacrev(figures))(start) * start, differences.T, rtol=1e-4, atol=1e-2)


def test_a_scan_for_a_pulse_says_that_it_cannot_be_traced():
    data, _ = simulated()
    with pytest.raises(jf.InputError, match="give that row in pulses"):
        jax.jit(lambda catch: jf.deplete(data.with_values(catch=catch), scan_pulse=True))(data.catch)


@pytest.mark.parametrize("method", ["leslie", "delury"])
def test_a_regression_says_that_it_takes_a_missing_catch_for_a_closure(method):
    data, _ = simulated()
    row = np.arange(40) == 5
    closed = jf.deplete(data.with_values(catch=data.catch * ~row, effort=data.effort * ~row), method=method)
    missing = jf.deplete(data.with_values(catch=np.where(row, np.nan, data.catch)), method=method)
    assert values(missing, "abundance") == approx(values(closed, "abundance"), rel=1e-12)
    assert "count as closed" in missing.warnings[0] and not closed.warnings


def test_a_season_whose_rows_have_no_known_length_can_be_compiled():
    data = jf.read(pd.DataFrame({"period": np.arange(40) + 1, "catch": simulated()[0].catch, "effort": EFFORT}))
    abundance = jax.jit(lambda catch: values(jf.deplete(data.with_values(catch=catch)), "abundance"))
    assert not data.step_known and abundance(2 * data.catch) == approx([2e4], rel=1e-6)
