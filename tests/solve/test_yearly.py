"""A stock with a yearly event, against the textbook's equations for numbers at age."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxfish as jf
from jaxfish.core.interfaces import turns_year

from outside import Ages, TwoStages
from support import ROOT, approx, slopes

WEIGHTS, DEATH = np.arange(1.0, 5.0), 0.3


def baranov(numbers, f):
    return f / (f + DEATH) * -np.expm1(-f - DEATH) * numbers @ WEIGHTS


def next_year(numbers, f):
    left = numbers * np.exp(-f - DEATH)
    spawners = left[2:] @ WEIGHTS[2:]
    return np.array([1000 * spawners / (2000 + spawners), left[0], left[1], left[2] + left[3]])


def steady_numbers(f):
    survival = np.exp(-f - DEATH)
    per_recruit = survival ** np.arange(4) / np.array([1, 1, 1, 1 - survival])
    return max(1000 - 2000 / (survival * per_recruit[2:] @ WEIGHTS[2:]), 0) * per_recruit


def f_for(numbers, catch):
    """The fixed F that leaves as many fish as an even catch does, under which dB/dt = -M B - C."""
    total = numbers @ WEIGHTS
    return np.log(total / ((total + catch / DEATH) * np.exp(-DEATH) - catch / DEATH)) - DEATH


def test_only_a_stock_with_its_own_event_turns_the_year():
    assert turns_year(Ages()) and not turns_year(TwoStages())


def test_a_run_ages_the_fish_at_each_years_end_even_if_it_is_carried_on_from_midyear():
    numbers = [steady_numbers(0)]
    for _ in range(3):
        numbers.append(next_year(numbers[-1], 0.2))
    half = jf.simulate(Ages(), jf.ConstantF(0.2), years=1.5, save_every=0.75)
    rest = jf.simulate(Ages(), jf.ConstantF(0.2), years=1.5, save_every=0.75, initial=half)
    assert half.status == "ok" and rest.status == "ok"
    np.testing.assert_allclose(half.biomass[0], numbers[0] * WEIGHTS, rtol=1e-8)
    np.testing.assert_allclose(half.biomass[-1], numbers[1] * np.exp(-0.25) * WEIGHTS, rtol=1e-8)
    np.testing.assert_allclose(rest.biomass[-1], numbers[3] * WEIGHTS, rtol=1e-8)
    assert (half.catch[-1] + rest.catch[-1]).sum() == approx(sum(baranov(n, 0.2) for n in numbers[:3]), rel=1e-8)
    # A traced time cannot set the stops, and the year must not turn at the wrong one.
    traced = jax.jit(lambda earlier: jf.simulate(Ages(), jf.ConstantF(0.2), years=1, initial=earlier).status)
    assert traced(half) == "bad_input"


@pytest.mark.parametrize("f", [0.0, 0.1, 0.2])
def test_the_steady_year_is_that_of_spawners_per_recruit(f):
    steady = jf.equilibrium(Ages(), jf.ConstantF(f))
    assert steady.status == "ok" and steady.stable
    np.testing.assert_allclose(steady.state, steady_numbers(f), rtol=1e-9)
    assert steady.yield_rate.sum() == approx(baranov(steady_numbers(f), f), rel=1e-9)


@pytest.mark.parametrize("f", [0.21, 1.0, 30.0])
def test_too_few_spawners_per_recruit_is_a_collapse(f):
    steady = jf.equilibrium(Ages(), jf.ConstantF(f))
    assert not steady_numbers(f).any()
    assert steady.status == "collapsed" and steady.stable and steady.biomass.sum() == 0


def test_steps_too_long_for_the_mortality_give_no_number():
    steady = jf.equilibrium(Ages(half_saturation=200), jf.ConstantF(jnp.array([0, 0, 0, 356.0])))
    assert steady.status == "not_converged" and np.isnan(steady.biomass).all()


def test_a_catch_is_taken_from_the_upper_steady_state_or_empties_the_stock():
    f = brentq(lambda f: f_for(steady_numbers(f), 200) - f, 0, 0.08, xtol=1e-14)
    steady = jf.equilibrium(Ages(), jf.ConstantCatch(200))
    assert steady.status == "ok" and steady.stable and steady.yield_rate.sum() == approx(200, rel=1e-9)
    assert steady.mortality[0] == approx(f, rel=1e-8)
    np.testing.assert_allclose(steady.state, steady_numbers(f), rtol=1e-8)
    assert jf.equilibrium(Ages(), jf.ConstantCatch(2000)).status == "emptied"


def test_the_steady_year_has_gradients_and_batches():
    def catch(f):
        return jf.equilibrium(Ages(), jf.ConstantF(f)).yield_rate.sum()

    def exact(f):
        return baranov(steady_numbers(f[0]), f[0])

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(catch)))(np.array([0.05, 0.2]))
    np.testing.assert_allclose(values, [exact([0.05]), exact([0.2])], rtol=1e-9)
    np.testing.assert_allclose(gradients, [slopes(exact, [f])[0] for f in (0.05, 0.2)], rtol=1e-7)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It needs to hold a process to one core.")
def test_the_steady_year_compiles_on_one_core():
    code = (
        "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); import jaxfish as jf, outside; "
        "print(jf.equilibrium(outside.Ages(), jf.ConstantF(0.1)).yield_rate.sum())"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT / "tests", stdout=subprocess.PIPE, check=True)
    assert float(done.stdout) == approx(baranov(steady_numbers(0.1), 0.1))


def test_the_closed_loop_ages_the_fish_too():
    scored = jf.evaluate(Ages(), jf.ConstantCatch(500), years=3, key=jax.random.key(0), replicates=2)
    numbers = steady_numbers(0)
    for biomass in scored.biomass:
        numbers = next_year(numbers, f_for(numbers, 500))
        np.testing.assert_allclose(biomass, numbers @ WEIGHTS, rtol=1e-6)


def test_what_assumes_steady_growth_refuses():
    class Pulsed(jf.SurplusProduction):
        def turn_year(self, state):
            return 1.1 * state

    class Sized(jf.SizeStructured):
        turn_year = Pulsed.turn_year

    with pytest.raises(jf.InputError, match="turn_year"):
        jf.economics.transition(Pulsed(100, 1000), 0.1, 0.2)
    with pytest.raises(jf.InputError, match="turn_year"):
        jf.equilibrium(Sized(bins=12))


def test_a_closed_form_for_a_stock_without_the_event_is_not_trusted():
    class Pulsed(jf.SurplusProduction):
        def turn_year(self, state):
            return state / 1.1

    # The logistic's yearly map is Beverton and Holt's.
    growth = np.exp(0.4)
    assert jf.equilibrium(Pulsed(100, 1000)).biomass == approx(1000 * (growth / 1.1 - 1) / (growth - 1), rel=1e-9)
