"""Each model in float32, against itself in float64: the greatest relative error of a yield, a catch and a slope."""

import json
import os
import subprocess
import sys

import jax
import numpy as np

import jaxfish as jf

KEY = jax.random.key(0)


def verbs(stock, f):
    def steady_yield(f):
        return jf.equilibrium(stock, jf.ConstantF(f)).yield_rate.sum()

    catch = jf.simulate(stock, jf.ConstantF(f), years=10).catch[-1].sum()
    return [catch, *(jax.jit(jax.value_and_grad(steady_yield))(f) if stock.has_steady_state else ())]


CASES = {
    "SurplusProduction": lambda: verbs(jf.SurplusProduction(125, 1000, 1.3), 0.1),
    "SeasonalStock": lambda: verbs(jf.SeasonalStock(1000, 0.2, 1, 0.7), 0.1),
    "FoodChain": lambda: verbs(jf.FoodChain(), 0.1),
    "SizeStructured": lambda: verbs(jf.SizeStructured("beverton-holt"), 0.03),
    "SizeSpectrum": lambda: verbs(jf.SizeSpectrum(), 1.0),
    "OpenAccess": lambda: [jf.equilibrium(jf.SizeStructured(), jf.OpenAccess(0.001)).yield_rate.sum()],
    "Fishers, at the Nash equilibrium": lambda: [jf.equilibrium(jf.SizeSpectrum(), jf.Fishers(1200)).yield_rate.sum()],
    "evaluate": lambda: [
        jf.evaluate(
            jf.SurplusProduction(125, 1000), jf.HockeyStick(0.2, 500), years=50, key=KEY, process_error=0.2
        ).mean_catch
    ],
    "Community": lambda: verbs(jf.Community.from_traits(3, bins=20), 0.1),
    "fit": lambda: [jf.fit(jf.SurplusProduction(100, 1000), jf.example(), free=["msy", "k"]).objective],
    "assess": lambda: [jf.assess(jf.example()).objective],
}


def attempt(name):
    try:
        return list(map(float, CASES[name]()))
    except jf.InputError:
        return None


if "--child" in sys.argv:
    print(json.dumps({name: attempt(name) for name in CASES}))
else:
    child = [sys.executable, __file__, "--child"]
    single = json.loads(
        subprocess.run(child, env=os.environ | {"JAX_ENABLE_X64": "0"}, stdout=subprocess.PIPE, check=True).stdout
    )
    errors = {
        name: values and float(np.abs(np.divide(values, attempt(name)) - 1).max()) for name, values in single.items()
    }
    lines = (f"{name}: {'refuses float32' if error is None else f'{error:.0e}'}" for name, error in errors.items())
    print(json.dumps(errors) if "--json" in sys.argv else "\n".join(lines))
