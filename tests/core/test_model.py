import jax
import numpy as np
import pytest

import jaxfish as jf
from jaxfish.core.model import parameters, replace

from outside import RandomF


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jf.SurplusProduction(-1, 10), "SurplusProduction: msy must be a finite number above 0, but is -1"),
        (lambda: jf.SurplusProduction(1, 10, n=0), "n must be .* above 0"),
        (lambda: jf.SurplusProduction(1, float("nan")), "k must be .* but is nan"),
        (lambda: jf.SurplusProduction(1, "ten"), "k must be a number, but is 'ten'"),
        (lambda: jf.SurplusProduction(None, 10), "msy must be a number"),
        (lambda: jf.ConstantF([0.1, -0.2]), "f must be .* but holds -0.2"),
        (lambda: jf.ConstantCatch(float("inf")), "rate must be a finite"),
        (lambda: RandomF(0.1, spread=1.5), "spread must be a share"),
    ],
)
def test_a_parameter_outside_its_domain_is_named(build, message):
    with pytest.raises(jf.InputError, match=message):
        build()


def test_a_constant_is_checked_even_under_jit():
    with pytest.raises(jf.InputError, match="k must be"):
        jax.jit(lambda msy: jf.SurplusProduction(msy, -5).r)(1.0)


def test_integers_become_floats_that_can_be_differentiated():
    gradient = jax.grad(lambda stock: stock.r)(jf.SurplusProduction(100, 1000))
    np.testing.assert_allclose([gradient.msy, gradient.k], [4 / 1000, -400 / 1000**2])


def test_nested_fields_have_dotted_names():
    class Wrapped(jf.Fishery):
        inner: jf.Fishery

        def mortality(self, t, own, view):
            return self.inner.mortality(t, own, view)

    fishery = Wrapped(jf.ConstantF(0.1))
    assert list(parameters(fishery)) == ["inner.f"]
    assert replace(fishery, {"inner.f": 0.3}).inner.f == 0.3


def test_status_is_named_and_works_in_a_batch():
    stock = jf.SurplusProduction(100, 1000)
    status = jax.vmap(lambda f: jf.equilibrium(stock, jf.ConstantF(f)).status)(np.array([0.1, 0.9, -1.0]))
    assert list(status.name) == ["ok", "collapsed", "bad_input"]
    assert list(status.ok) == [True, True, False]
    assert list(status != "ok") == [False, True, True]
    with pytest.raises(jf.InputError, match="Choose one of: ok"):
        _ = status == "okay"
