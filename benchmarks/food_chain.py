"""10,000 food-chain equilibria with gradients, against `solve_ivp` run to the same accuracy without them."""

import jax
import numpy as np
from common import first_and_warm, timed
from scipy.integrate import solve_ivp

import jaxfish as jf

ACCURACY = 1e-8
R = np.array([2, 1, 0.25])
mortalities = np.random.default_rng(0).uniform(0, 0.7, (10_000, 3)) * R
chain = jf.FoodChain()


@jax.value_and_grad
def total_yield(f):
    return jf.equilibrium(chain, jf.ConstantF(f)).yield_rate.sum()


def by_scipy(f):
    """LSODA, the fastest of SciPy's solvers here, stopped as soon as the chain is at rest."""
    f1, f2, f3 = f.tolist()

    def change(t, biomass):
        a, b, c = biomass.tolist()
        return (
            a * (2 * (1 - a / 1000) - 0.5 * b / (100 + a) - f1),
            b * (1 - b / (0.2 * a) - 0.5 * c / (10 + b) - f2),
            c * (0.25 * (1 - c / (0.2 * b)) - 0.01 - f3),
        )

    def at_rest(t, biomass):
        return np.abs(change(t, biomass) / biomass).max() - ACCURACY / 10

    at_rest.terminal = True
    run = solve_ivp(change, (0, 1e5), np.array([958.8, 174.4, 33.5]), "LSODA", rtol=1e-6, atol=1e-9, events=at_rest)
    return f @ run.y[:, -1]


(ours, _), compiling, warm = first_and_warm(lambda: jf.sweep(total_yield, mortalities))
theirs, seconds = timed(lambda: np.array([by_scipy(f) for f in mortalities[:200]]), repeats=3)
each, baseline = warm / len(mortalities), seconds / len(theirs)
print(f"jaxfish {each * 1e6:.1f} us each ({compiling:.1f} s to compile); SciPy {baseline * 1e3:.2f} ms each")
print(f"ratio {baseline / each:.0f}; yields agree to {np.abs(theirs / ours[:200] - 1).max():.0e}")
