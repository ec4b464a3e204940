"""A forcing, set against the years of a series of catches."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfish.core.arrays import Condition
from jaxfish.core.errors import InputError
from jaxfish.core.forcing import Forcing
from jaxfish.core.interfaces import Stock
from jaxfish.core.observations import Observations
from jaxfish.core.tracing import is_traced
from jaxfish.estimate.likelihood import SAME_TIME
from jaxfish.solve.forcing import ByYear, checked_forcing


def _origin(data: Observations) -> float:
    """Yearly catches may keep to fishing years, and shorter ones keep to the calendar."""
    return float(data.time[0]) if data.step >= 1 else math.floor(data.time[0] + SAME_TIME)


def over_data(stock: Stock, data: Observations, given: ByYear | None) -> Forcing | None:
    years = math.ceil(data.ends[-1] - _origin(data) - SAME_TIME)
    return checked_forcing(stock, given, years, _origin(data))


def rows_at(forcing: Forcing, data: Observations, times: Float[np.ndarray, " times"]) -> Int[np.ndarray, " times"]:
    """Before the first row and after the last, the nearest holds."""
    return np.floor(times - _origin(data) + SAME_TIME).astype(int).clip(0, len(forcing.rows[0]) - 1)


def by_step(forcing: Forcing | None, data: Observations, times: Float[np.ndarray, " steps"]) -> Forcing | None:
    """With a row for each of a model's steps, in place of each year."""
    return forcing and jax.tree.map(lambda rows: rows[rows_at(forcing, data, times)], forcing)


def usable(forcing: Forcing | None, stock: Stock, state_space: bool = False) -> Bool[Condition, ""]:
    """For a likelihood's `usable`."""
    if forcing is None:
        return np.True_
    sound = forcing.valid(stock) if is_traced((forcing, stock)) else np.True_
    if not state_space:
        return sound
    if not is_traced(reweighed := _reweighed(forcing, stock)) and reweighed:
        raise InputError(
            f"forcing for {forcing.names} changes the biomass that a state of the stock stands for, which the "
            'state-space methods cannot follow. Use method="ode".'
        )
    return sound & ~reweighed if is_traced(reweighed) else sound


@eqx.filter_jit
def _reweighed(forcing: Forcing, stock: Stock) -> Bool[Array, ""]:
    state = stock.guess()
    return forcing.moves(lambda forced: forced.biomass(state), stock).any()


def assumptions(forcing: Forcing | None) -> tuple[str, ...]:
    if forcing is None:
        return ()
    return (
        f"The fit forces {forcing.names}. The unfished biomass, the reference points and status are those of the "
        "stock as given, without the forcing.",
    )
