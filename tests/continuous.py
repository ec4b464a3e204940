"""The size-structured model with its default parameters, by quadrature. None of it calls jaxfish."""

import itertools

import numpy as np

from support import integrate

EGGS = 74.995263


def growth(w):
    return 0.6 * w * ((w / 2000) ** (-1 / 3) - 1)


def mortality(w):
    return 0.3 * (w / 2000) ** -0.2


def mass_at(age):
    return 2000 * (1 - (1 - (0.001 / 2000) ** (1 / 3)) * np.exp(-0.2 * age)) ** 3


def age_at(w):
    return -5 * np.log((1 - (w / 2000) ** (1 / 3)) / (1 - (0.001 / 2000) ** (1 / 3)))


def survival(w):
    """Unfished, from the egg to each of the sorted masses."""
    return np.exp(-integrate(lambda age, z: mortality(mass_at(age)), 0.0, np.append(0, age_at(w))).y[0, 1:])


def per_recruit(f, entry):
    """Yield and spawning biomass, by following a cohort through its ages."""
    y, ages = [1.0, 0.0, 0.0], sorted({0, age_at(entry), age_at(590), 150})
    for start, end in itertools.pairwise(ages):
        fished, mature = f * (start >= age_at(entry)), start >= age_at(590)

        def change(age, y, fished=fished, mature=mature):
            w = mass_at(age)
            return -(mortality(w) + fished) * y[0], fished * y[0] * w, mature * y[0] * w

        y = integrate(change, y, [start, end]).y[:, -1]
    return y[1], y[2]
