"""Fit a stock to its data, and give the number that a fit minimizes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, Scalar

from jaxfish.core.catch_at_age import CatchAtAge
from jaxfish.core.domains import OfSize
from jaxfish.core.errors import InputError, listing, require_choice, require_number
from jaxfish.core.interfaces import Fishery, Stock
from jaxfish.core.labels import Given
from jaxfish.core.limits import checked_count
from jaxfish.core.maths import nan_where, precision
from jaxfish.core.model import parameters
from jaxfish.core.observations import Observations
from jaxfish.core.parameters import Parameters
from jaxfish.core.series import START_OF_YEAR, Unstated
from jaxfish.core.tracing import constant, is_traced
from jaxfish.estimate.calibrate import calibrate
from jaxfish.estimate.forcing import over_data
from jaxfish.estimate.likelihood import numbered, outline
from jaxfish.estimate.observation_error.model import ObservationError, derived_names
from jaxfish.estimate.observation_error.result import Intervals, fitted
from jaxfish.estimate.observation_error.setup import SUBSTEPS, Options, likelihood_of
from jaxfish.estimate.state_space import any_stock
from jaxfish.fisheries.constant import ConstantF
from jaxfish.solve.coupling import checked_key, checked_stock, meet
from jaxfish.solve.forcing import ByYear, require_not_free

METHODS = ("state-space", "ode", "annual", any_stock.ANNUAL)
INTERVALS = ("profile", "wald", "bootstrap")
_UNFISHED = Unstated(1.0)


def fit(
    stock: Stock,
    data: Any,
    *,
    free: str | Iterable[str],
    method: str = "ode",
    initial_depletion: float = _UNFISHED,
    b: float = 1.0,
    index_timing: float | Mapping[str, float] = START_OF_YEAR,
    effort_exponent: float = 1.0,
    pulses: Sequence[float] = (),
    selectivity: Given | OfSize | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    intervals: str = "profile",
    level: float = 0.95,
    replicates: int = 1000,
    key: PRNGKeyArray | None = None,
    substeps: int = SUBSTEPS,
    fishery: Fishery | None = None,
    error: float | None = None,
    fixed: Mapping[str, float] | None = None,
    added_error: float | None = None,
    shared: str | Sequence[str] | None = None,
    forcing: ByYear | None = None,
    progress: bool = True,
) -> Any:
    """Run a stock through its catches, and fit log I = log q + b log B + normal error to each index.

    Args:
        stock: The stock. Its free fields give one of the starts, and the rest stay fixed.
        data: The catches and indices.
        free: Dotted names of the stock's fields, and "initial_depletion", "b" or "effort_exponent". "f[2]" or
            "r_max[Cod]" is one element, and the name of a sub-module stands for every array in it.
            Each index's q is always estimated; naming "catchability" also stores the first one in the fitted stock.
        method: "ode" takes each catch evenly through its period. "annual" takes one Euler step a period.
            "state-space" lets biomass and F vary at random, under the priors of `assess`.
            "annual-state-space" is JABBA's model: yearly steps of a random biomass, under known catches.
        initial_depletion: The first biomass, as a share of unfished. Unless given, the state-space methods estimate it.
        b: The index's exponent. Below 1, the index stays high as the stock falls.
        index_timing: How far through the year an index with bare years was taken: one share, or one for each name.
            By default it is 1 January, and the fit says so.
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
        fixed: For the state-space methods, values for a q or a standard deviation, such as {"sc": 0.1}.
        added_error: This and `shared` are for "annual-state-space", and are as in `assess`.
        forcing: As for `simulate`, from the first year of the catches. Rows that are labelled with years are matched
            to those of the data. The unfished stock and the reference points are those without the forcing.
        progress: For a `Community`, as in `optimize`.

    A `Community` is calibrated instead, and gives a `Calibration`. Its `data` is a table with a row for each species,
    and a biomass or a yield. With a year too, it is run through those years, and otherwise it is at a steady state.
    Yields by gear are added up. Of the other options it takes `priors`, `bounds`, `level` and `forcing`.

    It works under `jit`, `vmap` and `grad`. A fit that the data cannot identify has the status "unidentified", a
    warning that says why, no intervals, and NaN for a gradient.
    """
    stock, level = checked_stock(stock), require_number("level", level, high=1)
    require_float64()
    more = _for_state_space(method, fixed=fixed, added_error=added_error, shared=shared)
    if stock.fitted_to == "species":
        if method == any_stock.ANNUAL or more:
            raise InputError(f"{type(stock).__name__} is fitted to a table of species. Leave out method={method!r}.")
        return calibrate(stock, data, free, fishery, priors or {}, bounds or {}, error, level, forcing, progress)
    if fishery is not None or error is not None:
        raise InputError("fishery and error are for a Community. Other stocks are run through the catches in data.")
    settings = method, initial_depletion, b, index_timing, effort_exponent, pulses, selectivity
    options = _checked(stock, data, Options(free, *settings, priors or {}, bounds or {}, substeps), forcing)
    if options.forcing is not None:
        settings = {"initial_depletion": 1.0, "b": 1.0, "effort_exponent": 1.0}
        require_not_free(options.forcing, Parameters.of(stock, options.free, settings, (), stock.element_names).groups)
    require_choice("intervals", intervals, INTERVALS)
    checked_count("bootstrap", replicates, "replicates", least=20)
    checked_key(key)
    if method not in any_stock.METHODS:
        return fitted(stock, data, options, Intervals(intervals, level, replicates, key))
    if intervals == "bootstrap":
        raise InputError("The state-space method has Wald intervals alone. Leave intervals out, or sample the fit.")
    return any_stock.fitted(stock, data, options, initial_depletion is _UNFISHED, level, more)


def loss(
    stock: Stock,
    data: Observations,
    *,
    method: str = "ode",
    b: float = 1.0,
    initial_depletion: float = _UNFISHED,
    index_timing: float | Mapping[str, float] = START_OF_YEAR,
    effort_exponent: float = 1.0,
    selectivity: Given | OfSize | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    substeps: int = SUBSTEPS,
    errors: Mapping[str, float] | None = None,
    added_error: float | None = None,
    forcing: ByYear | None = None,
) -> Scalar:
    """The number that `fit` minimizes, at the stock as it is given, for a training loop of your own.

    The arguments are those of `fit`. For "ode" and "annual", each q and sigma takes its best value. Where the catches
    empty the stock, the loss is finite and its gradient leads away. Traced input that cannot be used gives NaN,
    and so does a stock that is too fast for `substeps`.

    Args:
        errors: For the state-space methods, each q and each standard deviation, by its name in the estimates.
    """
    stock, priors = checked_stock(stock), priors or {}
    require_float64()
    if stock.fitted_to == "species":
        raise InputError(
            f"loss compares a stock with series of catches and indices. For {type(stock).__name__}, use fit."
        )
    settings = method, initial_depletion, b, index_timing, effort_exponent, (), selectivity
    options = _checked(stock, data, Options((), *settings, priors, {}, substeps), forcing)
    indices = len(data.abundance())
    derived = set(derived_names(stock, outline(stock).reference_points, indices)) - set(parameters(stock))
    more = _for_state_space(method, added_error=added_error)
    if method in any_stock.METHODS:
        return any_stock.loss(stock, data, options, initial_depletion is _UNFISHED, errors or {}, more)
    if misplaced := ["errors"] * bool(errors) + [f"a prior on {q}" for q in numbered("q", indices) if q in priors]:
        raise InputError(
            f"loss gives each q and sigma its best value, so it cannot take {listing(misplaced)}. Leave it out."
        )
    free = ["initial_depletion", *(name for name in priors if name not in derived)]
    value, rate, unstable = _at_given(likelihood_of(stock, data, options._replace(free=free))[0])
    if not is_traced(unstable) and unstable:
        raise InputError(
            f"The stock changes at a rate of {rate:.3g} a year, too fast for substeps={substeps}. Add more."
        )
    return value


@eqx.filter_jit
def _at_given(likelihood: ObservationError) -> tuple[Scalar, Scalar, Bool[Array, ""]]:
    x = likelihood.parameters.to_real(likelihood.parameters.values)
    rate, unstable = constant(likelihood).stability(constant(x))
    unstable &= likelihood.method == "ode"  # The annual model's oscillations are its own.
    return nan_where(likelihood.value(x), ~likelihood.valid() | unstable), rate, unstable


def _for_state_space(method: str, **given: Any) -> any_stock.Extras:
    """Those that were given, if the method has a use for them."""
    given = {name: value for name, value in given.items() if value is not None}
    allowed = given if method == any_stock.ANNUAL else ["fixed"] * (method in any_stock.METHODS)
    if misplaced := [name for name in given if name not in allowed]:
        raise InputError(f"{listing(misplaced)} cannot be set for the {method} method. Leave it out, or change method.")
    return any_stock.Extras(**given)


def _checked(stock: Stock, data: Observations, options: Options, forcing: ByYear | None) -> Options:
    require_observations(data)
    require_choice("method", options.method, METHODS)
    checked_count("substeps", options.substeps)
    if not data.step_known and data.step < 1 and not is_traced(stock) and _decays(stock):
        raise InputError("The stock changes with time, but the length of a row is unknown. Give read a step.")
    free = [options.free] if isinstance(options.free, str) else list(options.free)
    return options._replace(free=free, forcing=None if forcing is None else over_data(stock, data, forcing))


def _decays(stock: Stock) -> bool:
    """Whether the stock changes at all when it is left alone."""
    with jax.ensure_compile_time_eval():
        half = jax.tree.map(lambda leaf: leaf / 2, stock.guess())
        change = meet(stock, ConstantF(0.0), jnp.zeros(()), half, None).change
        return any(np.any(leaf) for leaf in jax.tree.leaves(change))


def require_float64() -> None:
    if precision().bits < 64:
        raise InputError("A fit needs float64: its likelihood has valleys too thin for less. Unset JAX_ENABLE_X64.")


def require_observations(data: object) -> None:
    if isinstance(data, CatchAtAge):
        raise InputError("These data are catch at age, which only assess and ages.fit take. Give a table of catches.")
    if not isinstance(data, Observations):
        raise InputError(
            f"data must be Observations, but is a {type(data).__name__}. "
            "Use jaxfish.read(path) for a file or a DataFrame, or jaxfish.Observations(time, catch, index)."
        )
    if not len(data.catch):
        raise InputError("There are indices but no catches. Add their file, or name their column with --catch.")
