import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfish as jf

from support import approx, production, slopes

shapes = st.floats(0.1, 8).filter(lambda n: abs(n - 1) > 1e-3) | st.just(1.0)


@pytest.mark.parametrize(("n", "share"), [(5, 0.66874), (2, 0.5), (1, 0.367879), (0.5, 0.25)])
def test_published_biomass_at_msy(n, share):
    assert jf.SurplusProduction(7, 1, n).b_msy == approx(share, abs=1e-6)


@given(shapes, st.floats(1e-6, 2))
def test_production_is_the_textbook_formula(n, depletion):
    found = jf.SurplusProduction(30, 200, n).production(200 * depletion)
    assert found == approx(production(200 * depletion, 30, 200, n), rel=1e-9, abs=1e-9)


@given(shapes)
def test_production_peaks_at_msy(n):
    stock = jf.SurplusProduction(30, 200, n)
    peak, slope = jax.value_and_grad(stock.production)(stock.b_msy)
    assert (peak, slope) == approx((30, 0), abs=1e-10)
    assert stock.steady(stock.f_msy) == approx(stock.b_msy)
    assert jax.grad(stock.production)(200.0) == approx(-stock.r)


def test_it_is_smooth_through_fox():
    def value(n):
        return jf.SurplusProduction(30, 200, n).production(50.0)

    def textbook(n):
        return production(50.0, 30, 200, n[0])

    assert jax.grad(value)(1.0) == approx(slopes(textbook, [1.0], 1e-2)[0], rel=1e-6)
    second = (textbook([1.005]) - 2 * textbook([1]) + textbook([0.995])) / 0.005**2
    for n in (1.0, 1 + 1e-9, 1 - 1e-7):
        assert jax.hessian(value)(n) == approx(second, rel=1e-4)


@pytest.mark.parametrize("n", [1.5, 2, 5])
def test_extinction_begins_at_the_slope_of_production_at_zero(n):
    stock = jf.SurplusProduction(30, 200, n)
    assert stock.f_extinction == approx(production(1e-30, 30, 200, n) / 1e-30)
    assert stock.steady(0.999 * stock.f_extinction) > 0
    assert stock.steady(1.001 * stock.f_extinction) == 0


@pytest.mark.parametrize("n", [0.3, 1])
def test_no_f_kills_a_stock_with_n_of_one_or_less(n):
    stock = jf.SurplusProduction(30, 200, n)
    assert stock.f_extinction == np.inf
    assert stock.steady(10.0) > 0
    assert stock.production(0.0) == 0
