"""Calibrate a stock of many species to each one's biomass and yield, by least squares on the logs."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from jaxfish.core import doors
from jaxfish.core.arrays import EitherArray
from jaxfish.core.domains import POSITIVE
from jaxfish.core.errors import InputError, listing
from jaxfish.core.forcing import Forcing
from jaxfish.core.interfaces import Fishery, Stock
from jaxfish.core.labels import TableSource
from jaxfish.core.maths import all_nan_where
from jaxfish.core.model import Bounds, replace
from jaxfish.core.parameters import Parameters, Prior, traced_or_number
from jaxfish.core.progress import in_parts, reporting
from jaxfish.core.status import Status
from jaxfish.core.traces import kept_jit
from jaxfish.core.tracing import constant, gradient_unknown, is_traced, namespace, with_slopes_of
from jaxfish.estimate import forcing as forced
from jaxfish.estimate import refits
from jaxfish.estimate.by_species import QUANTITIES, BySpecies, Table, read_by_species
from jaxfish.estimate.intervals import exp, normal_quantile, number, tabulated, wald
from jaxfish.estimate.likelihood import Likelihood, X, moving_optimum
from jaxfish.estimate.result import Fit, Held
from jaxfish.fisheries.constant import ConstantEffort
from jaxfish.fisheries.series import Series
from jaxfish.numerics.batches import Iteration
from jaxfish.numerics.least_squares import Budget, Descent, Limits, Local, descent
from jaxfish.solve import coupling
from jaxfish.solve.equilibrium import equilibrium
from jaxfish.solve.forcing import ByYear, checked_forcing, require_not_free
from jaxfish.solve.simulate import simulate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

_ASSUMED_ERROR = 0.2
_BUDGET = Budget(150, 1e-13)
_NO_START = "The community as given has no steady state under this fishery. Start from other values."
_FURTHEST, _LOOSE = math.log(1e8), 1e-5
_TRACE = 1e-30  # Of an observation: it keeps the log of a species that has died out finite.


class SpeciesTable(Likelihood):
    """Half the sum of the squares of the log residuals over `error`, and of the priors'. Every `x` is a logarithm."""

    fishery: Fishery
    data: BySpecies
    error: Scalar
    forcing: Forcing | None = None

    def predicted(self, x: X) -> Table:
        stock, fishery = self.parameters.at(x)[0], self.fishery
        steady = equilibrium(
            stock, fishery.holding(jnp.asarray(fishery.values())[0]) if isinstance(fishery, Series) else fishery
        )
        biomass, yields = steady.biomass[None], steady.yield_rate[None]
        if self.data.years is not None:
            run = simulate(
                stock, fishery, years=len(self.data.years), initial=steady, save_every=1, forcing=self.forcing
            )
            biomass, yields = run.biomass[:-1], jnp.diff(run.catch, axis=0)
        counted = (steady.sizes >= self.data.cutoff[:, None])[None]
        return jnp.stack([(counted * biomass).sum(-1), yields.sum(-1)])

    def gaps(self, x: X) -> Table:
        """log(observed / predicted)."""
        return jnp.where(self.data.seen, -jnp.log(self.predicted(x) / self.data.observed + _TRACE), 0.0)

    def residuals(self, x: X) -> Float[Array, " residuals"]:
        return jnp.append(self.gaps(x) / self.error, self.parameters.prior_residuals(x))

    def value(self, x: X) -> Scalar:
        return (self.residuals(x) ** 2).sum() / 2


class _Optimum(NamedTuple):
    x: X
    residuals: Float[Array, " residuals"]
    covariance: Float[Array, "parameters parameters"]
    """Gauss-Newton's, at the error that was assumed."""
    dead: Bool[Array, " species"]
    loose: Bool[Array, " parameters"]
    bounded: Bool[Array, " parameters"]
    status: Status


def _linearized(likelihood: SpeciesTable, x: X) -> Local:
    slopes, residuals = jax.jacfwd(lambda x: (likelihood.residuals(x),) * 2, has_aux=True)(x)
    curvature = slopes.T @ slopes
    return Local(residuals @ residuals / 2, slopes.T @ residuals, curvature, x, jnp.eye(len(x)), (residuals, curvature))


def _search(likelihood: SpeciesTable) -> tuple[Iteration, tuple[SpeciesTable, X, Limits]]:
    given, size = likelihood.parameters, len(likelihood.parameters.labels)
    vector, square, residuals = np.zeros(size), np.eye(size), np.zeros(likelihood.data.seen.size + size)
    shapes: PyTree = np.zeros(()), vector, square, vector, square, (residuals, square)
    limits = Limits(given.low, given.high, jnp.full(size, 1e8 / likelihood.error**2))
    start = jnp.clip(given.to_real(given.values), given.low, given.high)
    return descent(_linearized, Local(*shapes), _BUDGET), (likelihood, start, limits)


@kept_jit
def _begun(likelihood: SpeciesTable) -> Descent:
    search, member = _search(likelihood)
    return search.begin(member)


@kept_jit
def _carried_on(likelihood: SpeciesTable, now: Descent, steps: Int[np.ndarray, ""]) -> tuple[Descent, _Optimum]:
    """The status is "interrupted" for as long as there are steps to take."""
    (search, member), given, size = _search(likelihood), likelihood.parameters, len(now.x)
    last = now.steps + steps
    now = jax.lax.while_loop(lambda now: search.going(now) & (now.steps < last), partial(search.step, member), now)
    end, ends = search.result(now), (given.low, given.high)
    residuals, curvature = end.extra
    curves, axes = jnp.linalg.eigh(jnp.nan_to_num(curvature, posinf=0))
    loose = (axes**2 * (curves < _LOOSE**2 * curves[-1])[None]).sum(1) > min(0.1, 0.5 / size)
    dead = (residuals[:-size].reshape(likelihood.data.seen.shape) * likelihood.error > -math.log(1.001 * _TRACE)).any(
        (0, 1)
    )
    status = Status.first(
        bad_input=~likelihood.valid(),
        not_finite=~jnp.isfinite(end.value),
        interrupted=search.going(now),
        unreachable=dead.any(),
        unidentified=curves[0] < _LOOSE**2 * curves[-1],
        not_converged=~end.converged,
    )
    x, covariance = jnp.clip(end.x, *ends), jnp.where(status.ok, axes / curves[None] @ axes.T, jnp.nan)
    bounded = (x - given.low < 1e-6) | (given.high - x < 1e-6)
    return now, _Optimum(x, residuals, covariance, dead, loose, bounded, status)


def _optimum(likelihood: SpeciesTable, progress: bool) -> _Optimum:
    def carry_on(state: tuple[Descent, PyTree], steps: Int[np.ndarray, ""]) -> tuple[Descent, PyTree]:
        return refits.run(_carried_on, likelihood, state[0], steps)

    def standing(state: tuple[Descent, PyTree]) -> str | None:
        return f"{state[0].steps} steps, objective {state[0].merit:.4g}" if state[1].status == "interrupted" else None

    first: tuple[Descent, PyTree] = refits.run(_begun, likelihood), None
    if is_traced(first):
        return carry_on(first, np.asarray(_BUDGET.steps))[1]
    with reporting("fit", progress) as report:
        return in_parts(carry_on, first, standing, report)[0][1]


@eqx.filter_jit
def _moving(likelihood: SpeciesTable, found: _Optimum) -> tuple[X, Float[Array, " residuals"]]:
    inside = jnp.outer(~found.bounded, ~found.bounded)
    hessian = jnp.where(inside, jax.hessian(constant(likelihood).value)(found.x), jnp.eye(len(found.x)))
    x = moving_optimum(likelihood, found.x, inside * jnp.linalg.inv(hessian))
    return all_nan_where((x, likelihood.residuals(x)), ~found.status.ok)


class Calibration(Fit):
    """A community fitted to biomasses and yields. Its estimates have Wald intervals, and names such as "r_max[Cod]".

    Attributes:
        objective: Half the sum of squares of the log residuals and of the priors, over the error's variance.
        error: The log standard deviation of the data, as given or as the residuals show it.
    """

    error: float
    _gaps: Table
    _found: _Optimum
    _error_assumed: bool = eqx.field(static=True)

    @property
    def residuals(self) -> Float[EitherArray, " observations"]:
        """log(observed / predicted), in the order of `compared`."""
        return self._gaps[np.asarray(self._likelihood.data.seen)]

    def compared(self) -> "pd.DataFrame":
        """One row for each observation, beside the model's value."""
        import pandas as pd

        data = jax.device_get(self._likelihood.data)
        where = quantity, year, species = np.nonzero(data.seen)
        columns = {"quantity": np.array(list(QUANTITIES))[quantity], "species": np.array(self.stock.names)[species]}
        columns |= {} if data.years is None else {"year": data.years[year]}
        shares = np.exp(-self.residuals)
        predicted = data.observed[where] * np.where(shares < 1.001 * _TRACE, 0.0, shares)
        return pd.DataFrame(
            columns | {"observed": data.observed[where], "predicted": predicted, "residual": self.residuals}
        )

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The model against the observations."""
        self._require_single()
        return doors.figures().plot_calibration(self, ax=ax)

    def _findings(self) -> Sequence[str | None]:
        found, labels = self._found, np.array(self._likelihood.parameters.labels)
        dead, loose = listing(np.array(self.stock.names)[found.dead]), listing(labels[found.loose])
        words = {
            "not_finite": _NO_START,
            "unreachable": f"The model has no biomass or no yield of {dead}. Check the gears, or raise erepro.",
            "unidentified": f"The data do not determine {loose}. Add more data or narrower priors, or free less.",
            "not_converged": "The search did not settle. Start nearer, or use narrower priors.",
            "interrupted": "The search was stopped. `stock` is the best point that it had seen, and no estimate.",
            "ok": f"{listing(labels[found.bounded])} ended on a bound." if found.bounded.any() else None,
        }
        assumed = f"The residuals cannot show the data's error, so it is taken as {_ASSUMED_ERROR}. Set it with error=."
        return words[self.status.name], assumed if self._error_assumed else None


@eqx.filter_jit
def _with_finite_r_max(stock: Any) -> Any:
    """With no limit there is no slope, so one starts where recruitment is guessed to be."""
    guessed = stock.inflow(stock.fish(stock.guess()), stock.rates(stock.guess()))
    return jnp.where(stock.r_max > 1e100, guessed, stock.r_max)


def _parameters(
    stock: Stock, free: str | Iterable[str], priors: Mapping[str, Prior | None], bounds: Mapping[str, Bounds]
) -> Parameters:
    names = [name.replace("R_max", "r_max") for name in ([free] if isinstance(free, str) else free)]
    given = Parameters.of(stock, names, element_names=stock.element_names)
    tops, labels = np.log([domain.high for domain in given.domains]), np.array(given.labels)
    given = dataclasses.replace(given, groups=tuple(group._replace(domain=POSITIVE) for group in given.groups))
    if any(group.field == "r_max" for group in given.groups):
        finite = replace(stock, {"r_max": refits.run(_with_finite_r_max, stock)})
        given = given.starting_at(dataclasses.replace(given, model=finite).values)
    if not is_traced(values := constant(given.values)) and (values <= 0).any():
        raise InputError(f"{listing(labels[values <= 0])} must start above 0. Change it, or fix the field.")
    (low, high), x, xp = given.bounds(bounds), given.to_real(values), namespace(values)
    high = np.where(np.isfinite(high), high, tops)
    limits = xp.where(np.isfinite(low), low, x - _FURTHEST), xp.where(np.isfinite(high), high, x + _FURTHEST)
    return dataclasses.replace(given.with_priors(priors), low=limits[0], high=limits[1])


def calibrate(
    stock: Any,
    source: TableSource | Array,
    free: str | Iterable[str],
    fishery: Fishery | None,
    priors: Mapping[str, Prior | None],
    bounds: Mapping[str, Bounds],
    error: float | None,
    level: float,
    forcing: ByYear | None,
    progress: bool,
) -> Calibration:
    stock, fishery = coupling.checked_pair(stock, ConstantEffort(1.0) if fishery is None else fishery)
    given, data = _parameters(stock, free, priors, bounds), read_by_species(source, stock.names)
    if isinstance(fishery, Series) and data.years is None:
        raise InputError(
            'The fishery is a series, so the data need a "year" column. Its first year is the series\' first.'
        )
    spread = _ASSUMED_ERROR if error is None else traced_or_number("error", error)
    usable = ((data.observed > 0) & (data.observed < np.inf)).all() & (spread > 0)
    if forcing is not None and data.years is None:
        raise InputError('forcing acts through time, so the data need a "year" column. Add one, or leave it out.')
    by_year = None if data.years is None else checked_forcing(stock, forcing, len(data.years), data.years[0])
    require_not_free(by_year, given.groups)
    usable &= forced.usable(by_year, stock)
    likelihood = SpeciesTable(given, usable, fishery, data, namespace(spread).asarray(spread), by_year)
    found = _optimum(likelihood, progress)
    if not is_traced(likelihood) and found.status == "not_finite":
        raise InputError(_NO_START)
    x, residuals = with_slopes_of((found.x, found.residuals), _moving, likelihood, found)
    spare, quantile, scale, xp = data.seen.sum() - len(x), normal_quantile(level), 1.0, namespace(x)
    if measured := error is None and spare > 0 and not priors:
        scale, quantile = xp.sqrt(residuals @ residuals / spare), scipy.special.stdtrit(spare, (1 + level) / 2)
    covariance = constant(scale) ** 2 * found.covariance
    return Calibration(
        stock=given.at(x)[0],
        estimates=tabulated(given.labels, exp(x), exp(wald(x, xp.sqrt(xp.diag(covariance)), quantile)), likelihood),
        objective=number(residuals @ residuals / 2),
        indices={},
        covariance=gradient_unknown(covariance, likelihood),
        level=level,
        error=number(scale * spread),
        status=found.status,
        _likelihood=likelihood,
        _x=found.x,
        _data=Held.of(None),
        _gaps=spread * residuals[: -len(x)].reshape(data.seen.shape),
        _found=found,
        _error_assumed=error is None and not measured,
    )
