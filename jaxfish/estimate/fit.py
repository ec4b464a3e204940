"""Fit a stock to catches and abundance indices."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxfish.core.errors import InputError, require_choice, require_count, require_number
from jaxfish.core.interfaces import Fishery, Stock
from jaxfish.core.maths import precision, tiny
from jaxfish.core.observations import Observations
from jaxfish.core.status import Status
from jaxfish.estimate import checks
from jaxfish.estimate.calibrate import calibrate
from jaxfish.estimate.intervals import bootstrap, confidence, profile_limits, wald
from jaxfish.estimate.likelihood import Problem
from jaxfish.estimate.marquardt import Budget
from jaxfish.estimate.programs import Description, descend, describe
from jaxfish.estimate.result import Estimate, Fit, IndexFit
from jaxfish.estimate.search import Found, search
from jaxfish.estimate.setup import Options, Setup, set_up
from jaxfish.fisheries.constant import ConstantF
from jaxfish.solve.coupling import checked_key, checked_stock, meet

INTERVALS = ("profile", "wald", "bootstrap")
SUBSTEPS = 8
"""Runge-Kutta steps a year."""


def fit(
    stock: Stock,
    data: Any,
    *,
    free: str | Iterable[str],
    method: str = "ode",
    initial_depletion: float = 1.0,
    b: float = 1.0,
    index_timing: float = 0.0,
    effort_exponent: float = 1.0,
    pulses: Sequence[float] = (),
    selectivity: Any = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    intervals: str = "profile",
    level: float = 0.95,
    replicates: int = 1000,
    key: PRNGKeyArray | None = None,
    substeps: int = SUBSTEPS,
    fishery: Fishery | None = None,
    error: float | None = None,
) -> Any:
    """Run a stock through its catches, and fit log I = log q + b log B + normal error to each index.

    Args:
        stock: The stock. Its free fields give one of the starts, and the rest stay fixed.
        data: The catches and indices.
        free: Dotted names of the stock's fields, and "initial_depletion", "b" or "effort_exponent".
            Each index's q is always estimated; naming "catchability" also stores the first one in the fitted stock.
        method: "ode" takes each catch evenly through its period. "annual" takes one Euler step a period.
        initial_depletion: The first biomass, as a share of unfished.
        b: The index's exponent. Below 1, the index stays high as the stock falls.
        index_timing: How far through the year an index with bare years was taken.
        effort_exponent: a, where the index is catch per effort and catch grows as effort^a.
        pulses: Times at which new fish enter. Their sizes are fitted, as "pulse1" and so on.
        selectivity: On a size stock, the fish that the catches take and the indices follow, as for `ConstantF`.
        priors: (median, log standard deviation) for any estimate, such as "k", "r" or "q".
        bounds: (low, high) for any estimate.
        intervals: "profile", "wald" or "bootstrap". The last two give way to the first where a profile does not close.
        level: The intervals' confidence level.
        replicates: The size of the bootstrap.
        key: The bootstrap's random key. The default is a fixed one.
        substeps: Runge-Kutta steps a year, for "ode".
        fishery: For a `Community`, the fishing that the data were taken under. By default, effort 1 on every gear.
        error: For a `Community`, the log standard deviation of the data. By default it comes from the residuals.

    A `Community` is calibrated instead, and gives a `Calibration`. Its `data` is a table with a row for each species,
    and a biomass or a yield. With a year too, it is run through those years, and otherwise it is at a steady state.
    Of the other options it takes `priors`, `bounds` and `level`.

    A fit that the data cannot identify has the status "unidentified", a warning that says why, and no
    intervals.
    """
    stock = checked_stock(stock)
    if stock.names is not None:
        require_float64()
        return calibrate(
            stock, data, free, fishery, priors or {}, bounds, error, require_number("level", level, high=1)
        )
    if fishery is not None or error is not None:
        raise InputError("fishery and error are for a Community. Other stocks are run through the catches in data.")
    require_observations(data)
    require_choice("intervals", intervals, INTERVALS)
    require_count("replicates", replicates, least=20)
    require_count("substeps", substeps)
    checked_key(key)
    require_float64()
    if not data.step_known and data.step < 1 and _decays(stock):
        raise InputError("The stock changes with time, but the length of a row is unknown. Give read a step.")
    options = Options(
        free,
        method,
        initial_depletion,
        b,
        index_timing,
        priors or {},
        bounds or {},
        substeps,
        effort_exponent,
        pulses,
        selectivity,
    )
    setup = set_up(stock, data, options)
    problem, cut = setup.problem, confidence(setup, require_number("level", level, high=1))
    found = search(setup)
    at = describe(problem, found.best.x)
    verdict = checks.judge(setup, found, at, cut)
    indices, warnings = _index_fits(setup, at), verdict.findings
    limits, samples = np.full((2, len(problem.labels)), np.nan), None
    if verdict.open_sides is not None:
        if intervals == "bootstrap":
            refits = bootstrap(setup, found.best, at, cut, replicates, jax.random.key(0) if key is None else key)
            limits = np.quantile(refits.quantities, [(1 - cut.level) / 2, (1 + cut.level) / 2], axis=0)
            samples = _natural(problem, refits.quantities.T)
            warnings.append(checks.unsettled(refits))
        if intervals == "profile" or verdict.open_sides.any():
            limits, intervals = profile_limits(setup, found, at, cut), "profile"
            free_limits = limits[:, : len(setup.given)]
            free_limits[:] = np.where(verdict.open_sides, [[-np.inf], [np.inf]], free_limits)
            warnings.append(None if verdict.open_sides.any() else checks.unclosed(setup, limits))
        elif intervals == "wald":
            limits = wald(problem, at, cut)
        warnings.append(checks.rivals(setup, found, limits, cut))
        warnings += [checks.runs_in_residuals(name, index.residual) for name, index in indices.items()]
        if method == "ode":
            warnings.append(_step_error(set_up(stock, data, options._replace(substeps=2 * substeps)), found, at))
    rows = _natural(problem, np.vstack([at.quantities, limits]).T)
    estimates = {name: Estimate(*map(float, row)) for name, row in rows.items()}
    if setup.sets_catchability:
        estimates["catchability"] = estimates["q"]
    return Fit(
        stock=at.stock.with_catchability(jnp.asarray(estimates["q"].value)) if setup.sets_catchability else at.stock,
        estimates=estimates,
        objective=float(found.best.value),
        status=Status.named(verdict.status),
        warnings=(*filter(None, warnings), *setup.series.warnings),
        data=data,
        indices=indices,
        times=setup.series.times,
        biomass=at.biomass[: len(setup.series.times)],
        state=at.state,
        covariance=np.full_like(at.hessian, np.nan) if verdict.open_sides is None else np.linalg.inv(at.hessian),
        samples=samples,
        intervals=intervals,
        level=cut.level,
        starts=len(found.field.value),
        starts_at_best=int((found.field.value < found.best.value + 0.01).sum()),
        _setup=setup,
        _found=found,
        _cut=cut,
    )


def _decays(stock: Stock) -> bool:
    """Whether the stock changes at all when it is left alone."""
    half = jax.tree.map(lambda leaf: leaf / 2, stock.guess())
    return any(np.any(leaf) for leaf in jax.tree.leaves(meet(stock, ConstantF(0.0), jnp.zeros(()), half, None).change))


def require_float64() -> None:
    if precision().bits < 64:
        raise InputError("A fit needs float64: its likelihood has valleys too thin for less. Unset JAX_ENABLE_X64.")


def require_observations(data: object) -> None:
    if not isinstance(data, Observations):
        raise InputError(
            f"data must be Observations, but is a {type(data).__name__}. "
            "Use jaxfish.read(path) for a file or a DataFrame, or jaxfish.Observations(time, catch, index)."
        )
    if not len(data.catch):
        raise InputError("There are indices but no catches. Add their file, or name their column with --catch.")


def _natural(problem: Problem, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Each quantity's row, back on its own scale. The stand-in for zero, as in a closed year's F, is zero."""
    values = (domain.from_real(row) for domain, row in zip(problem.domains, rows, strict=True))
    return {name: np.where(abs(row) < 2 * tiny(), 0.0, row) for name, row in zip(problem.labels, values, strict=True)}


def _index_fits(setup: Setup, at: Description) -> dict[str, IndexFit]:
    fits = {}
    for i, (name, index) in enumerate(setup.series.indices.items()):
        count = len(index.value)
        residual = at.residuals[i, :count] / np.sqrt(setup.problem.layout.weight[i, :count])
        sigma = float(np.sqrt(at.variances[i]))
        fits[name] = IndexFit(index.time, index.value, index.value * np.exp(-residual), residual, sigma)
    return fits


def _step_error(finer: Setup, found: Found, at: Description) -> str | None:
    """Refit with steps half as long, to see whether their length shows in the answer."""
    refit = descend(finer.packed, found.best.x[None], finer.limits, Budget(50, 1e-8))
    shift = float(np.abs(refit.quantities[0] - at.quantities).max())
    if shift < 0.01:
        return None
    return f"Halving the time step moves an estimate by {np.expm1(min(shift, 9)):.0%}. Fit with more substeps."
