"""The annual Schaefer fit as one would write it for SciPy: the same objective and limits, in plain Python."""

import math

import numpy as np
from scipy.optimize import least_squares


class Baseline:
    """x is (log MSY, log K)."""

    def __init__(self, data):
        (index,) = data.indices.values()
        self.catches, self.largest = data.catch.tolist(), data.catch.max()
        self.rows, self.log_index = (index.time - data.time[0]).astype(int), np.log(index.value)
        self.bounds = np.log([[1e-7, 0.05], [1e6, 1e5]]) + math.log(self.largest)

    def residuals(self, x):
        """Log residuals, then penalties for catch that was not there to take and for r above 5."""
        k = math.exp(x[1])
        r, floor = 4 * math.exp(x[0]) / k, 4e-10 * k
        biomass, path, missed = k, [], 0.0
        for catch in self.catches:
            path.append(biomass)
            biomass += r * biomass * (1 - biomass / k) - catch
            if biomass < floor:
                missed, biomass = missed + floor - biomass, floor
        errors = self.log_index - np.log(path)[self.rows]
        return np.append(errors - errors.mean(), [100 * missed / self.largest, 100 * max(math.log(r / 5), 0.0)])

    def objective(self, residuals):
        count = len(self.rows)
        spread = count / 2 * (math.log(2 * math.pi * np.mean(residuals[:count] ** 2)) + 1)
        return spread + 50 * (residuals[count:] ** 2).sum()

    def descend(self, start, most=None):
        """The end point and its objective."""
        found = least_squares(self.residuals, np.clip(start, *self.bounds), bounds=self.bounds, max_nfev=most)
        return found.x, self.objective(found.fun)
