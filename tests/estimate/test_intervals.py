"""Intervals against a likelihood written out in NumPy, and profiled with SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxfish as jf

from support import CATCH, YEARS, biomass_path, noisy, real_data, slopes

INDEX = noisy(0.01 * biomass_path(CATCH, 100, 1000), 0.15)
COUNT = len(YEARS)


def fit(**options):
    return jf.fit(
        jf.SurplusProduction(1, 1), jf.Observations(YEARS, CATCH, INDEX), free=["msy", "k"], method="annual", **options
    )


def squares(msy, k, log_q=None):
    with np.errstate(all="ignore"):
        errors = np.log(INDEX / biomass_path(CATCH, msy, k))
    return np.nan_to_num(((errors - (errors.mean() if log_q is None else log_q)) ** 2).sum(), nan=1e6)


def test_wald_intervals_are_those_of_nonlinear_regression():
    estimates = fit(level=0.9, intervals="wald").estimates
    x = np.log([estimates[name].value for name in ("msy", "k", "q")])
    hessian = slopes(lambda x: slopes(lambda x: squares(*np.exp(x[:2]), x[2]) / 2, x), x)
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)) * squares(*np.exp(x[:2])) / (COUNT - 3))
    for name, centre, half in zip(("msy", "k", "q"), x, stats.t.ppf(0.95, COUNT - 3) * errors, strict=True):
        np.testing.assert_allclose(np.log(estimates[name][1:]) - centre, [-half, half], rtol=1e-4)


def test_profile_limits_lie_on_the_f_test_contour():
    estimates = fit(intervals="profile").estimates
    msy, k = estimates["msy"].value, estimates["k"].value
    contour = squares(msy, k) * (1 + stats.f.ppf(0.95, 1, COUNT - 3) / (COUNT - 3))

    def msy_for_status(k, status):
        def gap(m):
            with np.errstate(all="ignore"):
                return max(-1, np.nan_to_num(biomass_path(CATCH, m, k)[-1] / (k / 2), nan=-1)) - status

        return optimize.brentq(gap, 50, 300)

    held = {
        "msy": lambda limit, k: squares(limit, k),
        "k": lambda limit, other: squares(other / 10, limit),
        "r": lambda limit, k: squares(limit * k / 4, k),
        "b_over_bmsy": lambda limit, k: squares(msy_for_status(k, limit), k),
    }
    for name, at in held.items():
        for limit in estimates[name][1:]:
            grid = np.linspace(700, 1500, 81)
            near = grid[np.argmin([at(limit, other) for other in grid])]
            best = optimize.minimize_scalar(
                lambda other, at=at, limit=limit: at(limit, other), bounds=(near - 10, near + 10)
            )
            assert best.fun == pytest.approx(contour, rel=2e-4), name


def test_the_bootstrap_has_the_asymptotic_spread_and_follows_its_key():
    first, again, other = (fit(intervals="bootstrap", key=jax.random.key(seed)) for seed in (0, 0, 1))
    assert first.estimates == again.estimates != other.estimates
    assert first.samples["msy"].shape == (1000,)
    errors = np.sqrt(np.diag(first.covariance) * COUNT / (COUNT - 3))
    np.testing.assert_allclose([np.log(first.samples[name]).std() for name in ("msy", "k")], errors, rtol=0.1)


def test_a_prior_keeps_its_spread_in_the_bootstrap():
    prior = {"k": (1000, 0.01)}
    assert np.log(fit(intervals="bootstrap", priors=prior).samples["k"]).std() == pytest.approx(0.01, rel=0.1)


@pytest.mark.slow
def test_the_shape_decides_albacore_status():
    data = jf.read(real_data("series/polacheck_albacore.csv"))
    result = jf.fit(jf.SurplusProduction(1, 1), data, free=["msy", "k", "n"], method="annual")
    profile = result.profile("n", [0.3, 2])
    np.testing.assert_allclose(profile.b_over_bmsy, [1.76, 0.62], atol=0.005)
    assert profile.rise.max() == pytest.approx(0.85, abs=0.005)
    assert result.estimates["n"].low == 0


@pytest.mark.parametrize(
    ("stock", "msy", "k"),
    [
        ("Geny_bla_ChannelsFjordsSChile", 140.7999, 4505.354),
        ("Witch flounder - Northwestern Atlantic Coast", 2350.195, 72908.39),
        ("had.27.6b", 6393.124, 145052.85),
        ("Rexe_sol_SAustralia", 725.672, 75377.16),
        ("Atlantic herring - Northwestern Atlantic Coast", 166679.387, 2154890.091),
    ],
)
def test_profiles_span_a_region_that_bends_back_or_comes_in_pieces(stock, msy, k):
    """Each point is under the cut, by a grid search in NumPy."""
    table = pd.read_csv(real_data("many/cmsy_404_stocks.csv"))
    data = jf.read(table[table.stock == stock])
    estimates = jf.assess(data, method="annual").estimates
    status = data.catch[-1] / biomass_path(data.catch, msy, k)[-1] / (2 * msy / k)
    for name, value in {"msy": msy, "k": k, "f_over_fmsy": status}.items():
        assert 0.99 * estimates[name].low < value < 1.01 * estimates[name].high


def test_a_value_that_no_fit_can_have_is_not_within_the_region():
    row = fit().profile("depletion", [50]).iloc[0]
    assert (row.depletion, row.objective, row.within) == (pytest.approx(50), np.inf, False)
