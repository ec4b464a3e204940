"""Estimates, and their intervals by the delta method on the scale where they are unbounded."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, PyTree

from jaxfish.core.arrays import Condition, EitherArray, Numeric
from jaxfish.core.tracing import gradient_unknown, is_traced, namespace

if TYPE_CHECKING:
    import pandas as pd

Values = Float[EitherArray, "*quantities"]
Limits = Float[EitherArray, "2 *quantities"]


class Estimate(NamedTuple):
    """A `value`, with its `low` and `high` limits. An open limit is 0 or infinite; both are NaN if the fit failed."""

    value: float
    low: float
    high: float


def normal_quantile(level: float) -> float:
    return float(scipy.special.ndtri((1 + level) / 2))


def standard_errors(
    slopes: Float[EitherArray, "parameters *quantities"],
    covariance: Float[EitherArray, "parameters parameters"],
    own: Numeric = 0.0,
) -> Values:
    """A quantity's variance is that through the parameters, plus its `own` when they are known."""
    xp = namespace(slopes, covariance, own)
    with np.errstate(invalid="ignore", over="ignore"):
        return xp.sqrt((xp.einsum("ij,j...->i...", covariance, slopes) * slopes).sum(0) + own)


def wald(centres: Values, errors: Values, quantile: Numeric) -> Limits:
    with np.errstate(invalid="ignore"):
        return namespace(centres, errors, quantile).stack([centres - quantile * errors, centres + quantile * errors])


def quantiles(draws: Float[np.ndarray, "draws *quantities"], level: float) -> Float[np.ndarray, "3 *quantities"]:
    """The median, the low limit and the high one."""
    return np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], 0)


def exp(logs: Numeric) -> Any:
    """Where it overflows it is infinite, which stands for an open limit."""
    with np.errstate(over="ignore"):
        return namespace(logs).exp(logs)


def number(value: Numeric) -> Any:
    """A plain float, unless it is traced."""
    return value if is_traced(value) else float(value)


def exactly(value: Numeric, ok: Condition) -> Estimate:
    """For a parameter that was held fixed."""
    limit = number(namespace(value, ok).where(ok, value, np.nan))
    return Estimate(number(value), limit, limit)


def tabulated(names: Sequence[str], values: Values, limits: Limits, inputs: PyTree) -> dict[str, Estimate]:
    """Limits have no known gradient in the `inputs` of the fit. JAX would sort the names of a plain dict."""
    rows = zip(names, values, *gradient_unknown(tuple(limits), inputs), strict=True)
    return (OrderedDict if is_traced(values) else dict)((name, Estimate(*map(number, row))) for name, *row in rows)


def estimates_frame(estimates: dict[str, Estimate]) -> "pd.DataFrame":
    import pandas as pd

    rows = np.array(list(estimates.values()), float)
    return pd.DataFrame(rows, pd.Index(list(estimates), name="name"), list(Estimate._fields))


def estimates_text(estimates: dict[str, Estimate]) -> str:
    width = max(map(len, estimates), default=0)
    return "".join(
        f"\n  {name:<{width}}  {value:<10.5g}" + (f"  ({low:.4g} to {high:.4g})" if low < high else "")
        for name, (value, low, high) in estimates.items()
    )
