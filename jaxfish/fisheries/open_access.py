"""Gordon-Schaefer open access: effort grows while it pays."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxfish.core.domains import nonnegative, positive
from jaxfish.core.interfaces import Fishery, View

# Effort that does not pay falls for ever. Below this log effort it counts as none.
_LOG_NO_EFFORT = -70.0


class OpenAccess(Fishery):
    """Effort that follows profit, in each compartment. Its own state is log effort.

    dE/dt = responsiveness E (profitability q B - 1), and F = q E. It settles at B = 1 / (profitability q).

    Attributes:
        profitability: Price per unit of biomass over cost per unit of effort.
        responsiveness: The rate per year at which effort leaves when it catches nothing.
        initial_effort: The effort at the start of a run.
    """

    profitability: Any = nonnegative(array=True)
    responsiveness: Any = positive(1.0, array=True)
    initial_effort: Any = positive(0.01, array=True)

    def start(self, view: View, key: PRNGKeyArray | None) -> Array:
        return jnp.log(view.per_compartment("initial_effort", self.initial_effort))

    def mortality(self, t: Array, own: Array, view: View) -> Array:
        return view.catchability * _effort(own)

    def effort_in_use(self, t: Array, own: Array, view: View) -> Array:
        return _effort(own) * view.width

    def derivative(self, t: Array, own: Array, view: View) -> Array:
        density = view.biomass if view.available is None else view.available
        revenue = view.per_compartment("profitability", self.profitability) * view.catchability * density
        return view.per_compartment("responsiveness", self.responsiveness) * (revenue - 1)

    def residual(self, own: Array, view: View) -> Array:
        # Either effort breaks even, or it makes a loss and rests just below the level that counts as none.
        return jnp.maximum(self.derivative(jnp.zeros(()), own, view), _LOG_NO_EFFORT - 1 - own)


def _effort(log_effort: Array) -> Array:
    return jnp.where(log_effort > _LOG_NO_EFFORT, jnp.exp(log_effort), 0.0)
