"""Why a fit takes fixed steps in a bare loop, how `sweep` uses the cores, and what unrolled stages gain."""

from unittest import mock

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import first_and_warm

import jaxfish as jf
from jaxfish.core.runtime import cores
from jaxfish.solve import adaptive, fixed_steps

catch = jf.example().catch
points = np.column_stack([np.linspace(1200, 1500, 32), np.linspace(12000, 15000, 32)])


def simulated(x):
    stock, adjoint = jf.SurplusProduction(*x), diffrax.ForwardMode()
    return jf.simulate(stock, jf.CatchSeries(catch), years=len(catch), save_every=1, adjoint=adjoint).biomass[-1]


def stepped(x):
    def step(biomass, rate):
        return fixed_steps.step(jf.SurplusProduction(*x), jf.ConstantCatch(rate), biomass, 1 / 8).state, None

    return jax.lax.scan(step, x[1], jnp.repeat(catch, 8))[0]


programs = [jax.jit(jax.vmap(jax.jacfwd(run))) for run in (simulated, stepped)]
(exact, _, slow), (close, _, fast) = (first_and_warm(lambda p=program: p(points), 10) for program in programs)
print(
    f"32 Jacobians of 40 years: simulate {slow * 1e3:.1f} ms, fixed steps {fast * 1e3:.2f} ms, ratio {slow / fast:.0f}"
)
print(f"largest relative difference {np.abs(close / exact - 1).max():.0e}")


def total_catch(f):
    return jf.simulate(jf.SurplusProduction(100, 1000), jf.ConstantF(f), years=50).catch[-1]


f, whole = np.linspace(0, 0.6, 16384), jax.jit(jax.vmap(total_catch))
(_, _, one), (_, compiling, many) = (first_and_warm(lambda: whole(f)), first_and_warm(lambda: jf.sweep(total_catch, f)))
print(f"{len(f)} runs: vmap {one:.2f} s, sweep on {cores()} cores {many:.2f} s, ratio {one / many:.1f}")
print(f"sweep compiled in {compiling:.1f} s")
with mock.patch.object(adaptive, "UnrolledTsit5", diffrax.Tsit5):
    jax.clear_caches()
    looped = first_and_warm(lambda: jf.sweep(total_catch, f))[2]
print(f"with diffrax's own loop over the stages, it takes {looped / many:.1f} times as long")
