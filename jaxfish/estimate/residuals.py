"""A series beside the model, and the tests of its residuals."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from jaxfish.core.arrays import Numeric
from jaxfish.estimate.intervals import exp, number

_LEAST_TESTED, _LAGS = 5, 4


class IndexFit(NamedTuple):
    """One series beside the model. `residual` is log(observed / predicted), and `sigma` its standard deviation."""

    time: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray
    residual: np.ndarray
    sigma: float


def compared(time: np.ndarray, observed: Any, residual: Any, sigma: Float[Numeric, ""]) -> IndexFit:
    with np.errstate(over="ignore"):
        return IndexFit(time, observed, observed * exp(-residual), residual, number(sigma))


def autocorrelation(residuals: np.ndarray, lag: int = 1) -> float:
    return float(residuals[lag:] @ residuals[:-lag] / max(residuals @ residuals, 1e-300))


def tests(residuals: np.ndarray) -> dict[str, float | None]:
    """The p-values of a t-test, of Ljung and Box's test, and of Shapiro and Wilk's. None for too short a series."""
    import scipy.stats  # Slow to load.

    values = residuals[np.isfinite(residuals)]
    count, gaps = len(values), values - values.sum() / max(len(values), 1)
    if count < _LEAST_TESTED or np.ptp(values) < 1e-6:
        return dict.fromkeys(("bias", "autocorrelation", "normality"))
    lags = np.arange(1, min(_LAGS, count - 2) + 1)
    correlations = np.array([autocorrelation(gaps, int(lag)) for lag in lags])
    portmanteau = count * (count + 2) * (correlations**2 / (count - lags)).sum()
    return {
        "bias": float(scipy.stats.ttest_1samp(values, 0).pvalue),  # pyright: ignore[reportAttributeAccessIssue]
        "autocorrelation": float(scipy.stats.chi2.sf(portmanteau, len(lags))),
        "normality": float(scipy.stats.shapiro(values).pvalue),
    }


def runs_test(residuals: np.ndarray) -> float | None:
    """The chance of so few runs of one sign, by Wald and Wolfowitz's normal approximation."""
    signs = residuals > 0
    count, pairs = len(signs), 2 * int(signs.sum()) * int((~signs).sum())
    if count < _LEAST_TESTED or not pairs:
        return None
    variance = pairs * (pairs - count) / (count**2 * (count - 1))
    return float(scipy.special.ndtr((np.count_nonzero(np.diff(signs)) - pairs / count) / math.sqrt(variance)))
