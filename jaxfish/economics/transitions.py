"""The time and the catch on the way from one equilibrium to another."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike

from jaxfish.core import doors
from jaxfish.core.domains import NONNEGATIVE, as_floats
from jaxfish.core.errors import require_number
from jaxfish.core.interfaces import Stock
from jaxfish.core.maths import nan_where
from jaxfish.core.results import Equilibrium, Result
from jaxfish.core.status import Status
from jaxfish.fisheries.constant import ConstantF
from jaxfish.solve import coupling
from jaxfish.solve.equilibrium import equilibrium

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

_NODES = 96


class Transition(Result):
    """The way to a new equilibrium after a step in F.

    Attributes:
        time: Years until biomass is within the tolerance of its new level.
        catch: The catch up to then.
        start: The old equilibrium.
        end: The new equilibrium.
    """

    time: Array
    catch: Array
    start: Equilibrium
    end: Equilibrium

    def _summary(self) -> str:
        return f"time={self.time:.6g}, catch={self.catch:.6g}"

    def to_frame(self) -> "pd.DataFrame":
        ends = {"start": self.start.biomass, "end": self.end.biomass}
        biomass = {f"biomass_{name}": np.reshape(value, np.shape(self.time)) for name, value in ends.items()}
        return self._frame([], {"time": self.time, "catch": self.catch} | biomass)

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The path, with the time of arrival marked."""
        self._require_single()
        return doors.figures().plot_transition(self, ax=ax)


def transition(stock: Stock, f_from: ArrayLike, f_to: ArrayLike, *, tolerance: float = 0.01) -> Transition:
    """How long biomass takes to come within a share `tolerance` of its new equilibrium, when F steps.

    The time is the integral of dB / (P(B) - F B), so it needs a stock with one compartment. Both time and
    catch are 0 if the stock is that close already. They are NaN, with the status "unreachable", if the
    stock is extinct at either F.
    """
    coupling.require_one_compartment(coupling.checked_stock(stock), "transition")
    NONNEGATIVE.require("f_from", as_floats(f_from))
    NONNEGATIVE.require("f_to", as_floats(f_to))
    if not isinstance(tolerance, Tracer):
        require_number("tolerance", tolerance, high=1)
    start, end = equilibrium(stock, ConstantF(f_from)), equilibrium(stock, ConstantF(f_to))
    return _transition(start, end, jnp.asarray(tolerance))


@eqx.filter_jit
def _transition(start: Equilibrium, end: Equilibrium, tolerance: Array) -> Transition:
    old, new, f = start.biomass.sum(), end.biomass.sum(), end.mortality.sum()
    gap = jnp.log(old / new)
    goal = jnp.log1p(jnp.where(gap > 0, tolerance, -tolerance))
    # In the log of the log of B / Be, the approach is at a nearly steady pace, and the integrand is smooth.
    length = jnp.log(jnp.maximum(gap / goal, 1.0))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    distance = goal * jnp.exp(length * (nodes + 1) / 2)
    biomass = new * jnp.exp(distance)
    production = jax.vmap(lambda b: coupling.view_at(end.stock, b).production.sum())(biomass)
    years = length * weights / 2 * distance / (f - production / biomass)
    valid = (start.status != "bad_input") & (end.status != "bad_input") & (tolerance > 0) & (tolerance < 1)
    status = Status.first(bad_input=~valid, not_converged=~(start.ok & end.ok), unreachable=(old == 0) | (new == 0))
    time, catch = nan_where(years.sum(), ~status.ok), nan_where((f * biomass * years).sum(), ~status.ok)
    return Transition(time, catch, start, end, status=status)
