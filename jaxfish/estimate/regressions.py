"""Leslie's and DeLury's regressions: the classical depletion estimates, for b = 1 and M = 0."""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.errors import InputError
from jaxfish.core.observations import Observations, known
from jaxfish.core.tracing import namespace
from jaxfish.estimate.intervals import Estimate, number

_Errors = tuple[Numeric, Numeric]
"""The standard errors of the line's mean height and of its slope."""


class Regression(NamedTuple):
    x: Float[EitherArray, " rows"]
    """Earlier catch (Leslie) or earlier effort (DeLury)."""
    y: Float[EitherArray, " rows"]
    """Catch per effort (Leslie) or its log (DeLury)."""
    fitted: Float[EitherArray, " rows"]
    objective: float
    abundance: Estimate
    catchability: Estimate
    abundance_se: float


def regress(data: Observations, effort: Float[EitherArray, " periods"], method: str, correction: bool) -> Regression:
    """With Ricker's `correction`, half of each row's own catch or effort counts as earlier."""
    leslie, xp = method == "leslie", namespace(data.catch, effort)
    used = _rows_used(known(data), leslie)
    removed, count = data.catch if leslie else effort, int(used.sum())
    x = (xp.cumsum(removed) - removed * (0.5 if correction else 1.0))[used]
    y = data.catch[used] / effort[used]
    y = y if leslie else xp.log(y)
    spread = xp.maximum(((x - x.mean()) ** 2).sum(), 1e-300)
    q = -((x - x.mean()) @ (y - y.mean())) / spread
    fitted = y.mean() - q * (x - x.mean())
    squares = xp.maximum(((y - fitted) ** 2).sum(), xp.maximum(1e-24 * (y @ y), 1e-300))
    variance, t = squares / (count - 2), float(scipy.special.stdtrit(count - 2, 0.975))
    errors = xp.sqrt(variance / count), xp.sqrt(variance / spread)
    *abundance, se = (_leslie if leslie else _delury)(x.mean(), y.mean(), xp.where(q > 0, q, np.nan), errors, t)
    objective = count / 2 * (xp.log(2 * np.pi * squares / count) + 1)
    catchability = Estimate(*map(number, (q, q - t * errors[1], q + t * errors[1])))
    return Regression(x, y, fitted, number(objective), Estimate(*map(number, abundance)), catchability, number(se))


def _rows_used(data: Observations, leslie: bool) -> np.ndarray:
    effort = np.asarray(data.effort)
    if not leslie and np.isnan(effort).any():
        raise InputError("DeLury's method needs the effort of every row. Fill it in, or use another method.")
    used = (effort > 0) & (leslie | (data.catch > 0))
    if used.sum() < 3:
        raise InputError(f"A depletion needs 3 or more rows with catch and effort, but there are {used.sum()}.")
    return used


def _leslie(x: Numeric, y: Numeric, q: Numeric, errors: _Errors, t: float) -> tuple[Numeric, ...]:
    """Where the line reaches zero; Fieller's interval, which is its profile interval; and its standard error."""
    xp = namespace(q)
    room = q**2 - (t * errors[1]) ** 2
    room = xp.where(room > 0, room, np.nan)
    half = t * xp.sqrt((y * errors[1]) ** 2 + room * errors[0] ** 2)
    return x + y / q, x + (q * y - half) / room, x + (q * y + half) / room, xp.hypot(errors[0], y / q * errors[1]) / q


def _delury(x: Numeric, y: Numeric, q: Numeric, errors: _Errors, t: float) -> tuple[Numeric, ...]:
    """The first catch per effort over q; a delta-method interval on the log scale; and its standard error."""
    xp = namespace(q)
    value, log_se = xp.exp(y + q * x) / q, xp.hypot(errors[0], (x - 1 / q) * errors[1])
    factor = xp.exp(xp.minimum(t * log_se, 100))  # A nearly flat line would overflow.
    return value, value / factor, value * factor, value * log_se
