"""From what a state-space likelihood reports to estimates and paths, with their limits."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxfish.core.arrays import Condition, EitherArray
from jaxfish.core.tracing import namespace
from jaxfish.estimate.intervals import Estimate, exp, normal_quantile, standard_errors, tabulated, wald
from jaxfish.estimate.state_space.model import Report, StateSpace
from jaxfish.estimate.state_space.search import Peak
from jaxfish.estimate.state_space.setup import INITIAL, Calendar

if TYPE_CHECKING:
    import pandas as pd

PATHS = ("biomass", "f", "b_over_bmsy", "f_over_fmsy")
REFERENCES = ("stochastic_msy", "stochastic_b_msy", "stochastic_f_msy")
Bands = Float[np.ndarray, "3 paths times"]
"""The value of each path, its low limit and its high one."""


def log_paths(likelihood: StateSpace, report: Report, stochastic: Condition) -> Float[Any, "*batch paths nodes"]:
    """`PATHS`, or its first two for a stock with no reference points. They are linear in the report."""
    if not likelihood.has_references:
        return report.paths
    status = report.paths - likelihood.references(report, stochastic)[..., 1:, None]
    return namespace(status).concatenate([report.paths, status], -2)


def log_estimates(
    likelihood: StateSpace, calendar: Calendar, report: Report, stochastic: Condition
) -> Float[EitherArray, "*batch rows"]:
    """What follows the quantities among the estimates: the last of each path, the first depletion, the references."""
    last = log_paths(likelihood, report._replace(paths=report.paths[..., calendar.last_fished, None]), stochastic)
    parts = [last[..., 0], (report.paths[..., 0, calendar.first_node] - report.log_unfished)[..., None]]
    parts += [likelihood.references(report, stochastic)] if likelihood.has_references else []
    return namespace(parts).concatenate([report.quantities, *parts], -1)


def natural(
    likelihood: StateSpace, calendar: Calendar, logs: Float[EitherArray, "rows *batch"]
) -> tuple[list[str], Float[EitherArray, "estimates *batch"]]:
    """The names of the estimates, and their values, from the rows of `log_estimates`."""
    given, xp, count = likelihood.parameters, namespace(logs), len(likelihood.parameters.names)
    names = [*given.names, *PATHS[: 4 if likelihood.has_references else 2], INITIAL[0], *REFERENCES][: len(logs)]
    rows = {name: names.index(name) for name in (*calendar.names, *names[count:])}
    rows["q"] = names.index("q" if "q" in rows else "q_effort")
    closed = np.isin(names, PATHS[1::2]) & ~calendar.fished[calendar.end - 1]
    values = xp.concatenate([given.from_real(logs[:count]), exp(logs[count:])])
    return list(rows), xp.where(closed.reshape(-1, *[1] * (logs.ndim - 1)), 0.0, values)[np.array(list(rows.values()))]


def estimates_of(
    likelihood: StateSpace,
    calendar: Calendar,
    peak: Peak,
    report: Report,
    stochastic: Condition,
    covariance: Float[EitherArray, "free free"],
    level: float,
) -> dict[str, Estimate]:
    xp, spread = namespace(likelihood), peak.at.extra.path_covariances
    with np.errstate(invalid="ignore"):
        logs, slopes = (log_estimates(likelihood, calendar, one, stochastic) for one in (report, peak.slopes[0]))
    count, pairs = len(likelihood.parameters.names), 2 if likelihood.has_references else 1
    # The states would be uncertain even if the parameters were known.
    own = xp.append(xp.tile(xp.diag(spread[calendar.last_fished]), pairs), spread[calendar.first_node, 0, 0])
    errors = standard_errors(slopes[calendar.free], covariance, xp.pad(own, (count, len(logs) - count - len(own))))
    limits = natural(likelihood, calendar, wald(logs, errors, normal_quantile(level)).T)[1].T
    return tabulated(*natural(likelihood, calendar, logs), limits, likelihood)


def wald_bands(
    logs: Float[EitherArray, "paths times"], errors: Float[EitherArray, "paths times"], level: float
) -> Bands:
    return exp(np.concatenate([logs[None], wald(logs, errors, normal_quantile(level))]))


def paths_frame(times: Float[np.ndarray, " times"], bands: Bands) -> "pd.DataFrame":
    import pandas as pd

    columns = {"time": times}
    for name, rows in zip(PATHS, bands.swapaxes(0, 1), strict=False):
        columns |= dict(zip((name, f"{name}_low", f"{name}_high"), rows, strict=True))
    return pd.DataFrame(columns)
