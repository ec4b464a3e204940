"""The entries of an assessment's `diagnostics`. Once saved, an array is a list with None for NaN."""

from typing import TypedDict

import numpy as np
from jaxtyping import Float

Column = Float[np.ndarray, " rows"] | list[float]
OUTCOMES = {True: "passes", False: "fails", None: "not run"}
"""A verdict's `passed`, in words."""


class Verdict(TypedDict):
    passed: bool | None
    """None if it could not be run."""
    finding: str


class Check(Verdict):
    remedy: str


class ChecklistItem(Verdict):
    criterion: str
    ours: Verdict | None
    """Our own check, where that is another test."""


class AboutSample(TypedDict):
    chains: int
    draws: int
    diverged: int
    r_hat: dict[str, float]
    effective_size: dict[str, float]
    laplace_gap: dict[str, float]
    laplace_catch: float | None


class Restart(TypedDict):
    """One end of a descent."""

    objective: float
    starts: int
    """How many led there."""
    converged: bool
    credible: bool
    msy: float
    b_over_bmsy: float
    f_over_fmsy: float
    catch: float | None


class Residuals(TypedDict):
    """Of one series. Where they were tested, each test's p-value is there too, under the name of the test."""

    time: Column
    residual: Column


class Peel(TypedDict):
    """A refit without the last years. Only one that converged has a `year` and the paths."""

    dropped: int
    converged: bool
    year: Column
    b_over_bmsy: Column
    f_over_fmsy: Column


class Retrospective(TypedDict):
    rho: dict[str, float]
    full: dict[str, np.ndarray]
    peels: list[Peel]


class Hindcast(TypedDict):
    mase: float
    time: Column
    observed: Column
    predicted: Column


class Elasticity(TypedDict):
    series: str
    time: float | None
    """None for a prior."""
    elasticity: float
