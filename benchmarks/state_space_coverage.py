"""How often the 95% interval for the last B/Bmsy covers the truth, in 500 series drawn from the model."""

import sys
from pathlib import Path

import numpy as np

import jaxfish as jf

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import dense_state_space

series = {str(seed): dense_state_space.simulate(seed) for seed in range(500)}
data = {name: jf.Observations(np.arange(30), catch, index) for name, (catch, index, _) in series.items()}
table = jf.assess(data, diagnostics="none").to_frame().assign(truth=[one[2] for one in series.values()])
good = table[table.converged]
covered = ((good.b_over_bmsy_low < good.truth) & (good.truth < good.b_over_bmsy_high)).mean()
print(f"{len(good)} of {len(table)} converge, and the interval covers the truth in {covered:.1%} of those")
assert covered >= 0.88
