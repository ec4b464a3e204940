"""What every stock and fishery pair promises, under jit."""

import jax
import numpy as np
import pytest

import jaxfish as jf

from pairs import EVERY_PAIR, REFUSED, STEADY_PAIRS, build, covering, run

ONES = np.ones(2)
COVER = covering(STEADY_PAIRS)
QUICK = {*COVER, *covering(EVERY_PAIR), *EVERY_PAIR[::4]}
PAIRS = [pytest.param(pair, id="-".join(pair), marks=() if pair in QUICK else pytest.mark.slow) for pair in EVERY_PAIR]


def assert_stays(steady):
    # Agents only hover about their steady state.
    fishery = steady.fishery if steady.fishery.interval is None else jf.ConstantF(steady.mortality)
    later = jf.simulate(steady.stock, fishery, years=2, initial=steady, save_every=2)
    np.testing.assert_allclose(later.biomass[-1], steady.biomass, rtol=1e-8)
    np.testing.assert_allclose(later.catch[-1], 2 * steady.yield_rate, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("pair", PAIRS)
def test_a_run_keeps_the_contract(pair):
    program = jax.jit(lambda x, unit: run(pair, x, unit, save_every=1 / 256))
    base = program(ONES, 1.0)
    assert base.status == "ok"
    assert base.times[0] == 0 and base.times[-1] == 2

    # Every jump in F falls on an even save, so the midpoint rule never straddles one.
    integral = np.cumsum(base.yield_rate[1::2], axis=0) / 128
    np.testing.assert_allclose(base.catch[2::2], integral, rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(base.yield_rate, base.mortality * base.biomass, rtol=1e-12)

    for unit in (1e-6, 1e9):
        scaled = program(ONES, unit)
        np.testing.assert_allclose(scaled.biomass / unit, base.biomass, rtol=1e-8)
        np.testing.assert_allclose(scaled.catch / unit, base.catch, rtol=1e-8)
        np.testing.assert_allclose(scaled.mortality, base.mortality, rtol=1e-8)

    for pressure in (0.0, 30.0, 100.0):
        hard = program(np.array([1.0, pressure]), 1.0)
        assert hard.status.name in ("ok", "collapsed", "emptied")
        assert hard.biomass.min() >= 0
        assert np.diff(hard.catch, axis=0).min() >= -1e-9

    broken = program(np.array([-1.0, 1.0]), 1.0)
    assert broken.status == "bad_input" and np.isnan(broken.catch).all()


@pytest.mark.parametrize("pair", PAIRS)
def test_an_equilibrium_keeps_the_contract(pair):
    if pair not in STEADY_PAIRS:
        with pytest.raises(jf.InputError, match="no steady state"):
            jf.equilibrium(*build(pair, ONES))
        return
    program = jax.jit(lambda x, unit: jf.equilibrium(*build(pair, x, unit)))
    steady = program(ONES, 1.0)
    assert steady.status == "ok" and steady.stable

    if pair in COVER:
        assert_stays(steady)
    for unit in (1e-6, 1e9):
        np.testing.assert_allclose(program(ONES, unit).biomass / unit, steady.biomass, rtol=1e-9)
    for pressure in (0.0, 30.0, 100.0):
        assert program(np.array([1.0, pressure]), 1.0).biomass.min() >= 0
    broken = program(np.array([1.0, -1.0]), 1.0)
    assert broken.status == "bad_input" and np.isnan(broken.biomass).all()


@pytest.mark.slow
@pytest.mark.parametrize("pair", [pair for pair in STEADY_PAIRS if pair not in COVER], ids="-".join)
def test_a_run_stays_at_every_other_equilibrium(pair):
    assert_stays(jf.equilibrium(*build(pair, ONES)))


@pytest.mark.parametrize("pair", REFUSED, ids="-".join)
def test_a_pair_that_cannot_work_says_why(pair):
    with pytest.raises(jf.InputError, match="grows through sizes"):
        run(pair, ONES)
