"""How the size-structured stock scales with its bins, and a yield curve against stepping SciPy to its average."""

import jax
import numpy as np
from common import first_and_warm, timed
from scipy.integrate import solve_ivp

import jaxfish as jf


def steady(stock):
    return jf.equilibrium(stock, jf.OpenAccess(0.001))


WORK = {
    "equilibrium with stability": steady,
    "its gradient": jax.grad(lambda stock: steady(stock).yield_rate.sum()),
    "simulate, 10 years": lambda stock: jf.simulate(stock, jf.ConstantF(0.3), years=10),
}
for name, work in WORK.items():
    for bins in (200, 2000, 20_000):
        stock = jf.SizeStructured("beverton-holt", bins)
        program, compiling = timed(lambda work=work, stock=stock: jax.jit(work).lower(stock).compile())
        warm, memory = timed(lambda program=program, stock=stock: program(stock), 20)[1], program.memory_analysis()
        size = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 2**20
        print(f"{name}, {bins} bins: {warm * 1e3:.2f} ms, {size:.2f} MB ({compiling:.1f} s to compile)")

STOCK = jf.SizeStructured()
W, WIDTH = np.asarray(STOCK.sizes), float(STOCK.width)
CROSSING, DEATH = 0.6 * ((W / 2000) ** (-1 / 3) - 1) / WIDTH, 0.3 * (W / 2000) ** -0.2
EDGES = W[:-1] * np.exp(WIDTH / 2)
READING = np.append(EDGES / (0.6 * ((EDGES / 2000) ** (-1 / 3) - 1)), 0.0)
UNFISHED = np.asarray(STOCK.guess())


def by_scipy(profitability, target, method):
    """The same scheme in NumPy. It stops at the first 10 years whose mean yield is within 1% of the answer."""

    def change(t, y):
        numbers, effort = y[:200], np.exp(np.minimum(y[200:400], 10))
        z = np.minimum((DEATH + effort) / CROSSING, 700)
        outflow = numbers * CROSSING * z / np.expm1(z)
        outflow[-1] = 0
        growth = np.append(74.995263, outflow[:-1]) - outflow - (DEATH + effort) * numbers
        return np.concatenate([growth, profitability * READING * outflow - 1, [effort * numbers @ W]])

    y = np.concatenate([UNFISHED, np.full(200, np.log(0.01)), [0.0]])
    for _ in range(100):
        caught, y = y[-1], solve_ivp(change, (0, 10), y, method).y[:, -1]
        if abs((y[-1] - caught) / 10 / target - 1) < 0.01:
            return
    raise RuntimeError("SciPy did not settle")


profitabilities = np.linspace(0.0003, 0.004, 200)
curve = jax.jit(jax.vmap(lambda f: jf.equilibrium(STOCK, jf.OpenAccess(f)).yield_rate.sum()))
yields, compiling, ours = first_and_warm(lambda: curve(profitabilities), 10)
print(f"200-point curve: {ours * 1e3:.1f} ms ({compiling:.1f} s to compile)")
sample = list(zip(profitabilities[10::20], np.asarray(yields)[10::20], strict=True))
for method in ("LSODA", "BDF", "RK23"):
    seconds = timed(lambda method=method: [by_scipy(*point, method) for point in sample])[1] * 200 / len(sample)
    print(f"SciPy's {method}, from {len(sample)} of the points: {seconds:.0f} s, ratio {seconds / ours:.0f}")
