"""The Pella-Tomlinson production model, with Schaefer and Fox as special cases."""

from typing import Any

import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Scalar

from jaxfish.core.domains import positive
from jaxfish.core.interfaces import Catches, Stock, View
from jaxfish.core.maths import box_cox, box_cox_of_log, exprel, inverse_box_cox, tiny
from jaxfish.core.model import replace


class SurplusProduction(Stock):
    """A stock whose growth depends only on its biomass. The state is the biomass, a scalar.

    dB/dt = gamma MSY (B/K) (1 - (B/K)^(n-1)) - F B, with gamma = n^(n/(n-1)) / (n-1).

    Attributes:
        msy: Maximum sustainable yield, in biomass per year.
        k: Unfished biomass.
        n: Shape of the production curve: 2 is Schaefer, 1 is Fox.
        catchability: F per unit of effort.
    """

    msy: Any = positive()
    k: Any = positive()
    n: Any = positive(2.0)
    catchability: Any = positive(1.0)

    @property
    def b_msy(self) -> Scalar:
        """The biomass that yields MSY: K n^(-1/(n-1))."""
        return self.k * jnp.exp(-1 / exprel(jnp.log(self.n)))

    @property
    def f_msy(self) -> Scalar:
        """The fishing mortality that yields MSY."""
        return self.msy / self.b_msy

    @property
    def r(self) -> Scalar:
        """n Fmsy: the rate of return to K, and Schaefer's intrinsic rate of increase."""
        return self.n * self.f_msy

    @property
    def f_extinction(self) -> Scalar:
        """The least F that kills the stock: the slope of production at zero. Infinite for n <= 1."""
        mortal = self.n > 1
        return jnp.where(mortal, self.r / jnp.where(mortal, self.n - 1, 1.0), jnp.inf)

    def production(self, biomass: ArrayLike) -> Array:
        """Surplus production, in biomass per year."""
        depletion = jnp.maximum(biomass * (1 / self.k), tiny())
        return -self.r * biomass * box_cox(depletion, self.n - 1)

    def productivity(self, log_depletion: Array) -> Array:
        """Production per biomass, at a value of log(B/K)."""
        return -self.r * box_cox_of_log(log_depletion, self.n - 1)

    def specialized(self) -> "SurplusProduction":
        return replace(self, {"n": 2}) if not isinstance(self.n, Tracer) and float(self.n) == 2 else self

    def guess(self) -> Scalar:
        return jnp.asarray(self.k)

    def rates(self, state: Scalar) -> Scalar:
        return self.production(state)

    def view(self, state: Scalar, rates: Scalar, f: Scalar) -> View:
        return View(biomass=state, production=rates, catchability=self.catchability, growth_rate=self.f_extinction)

    def derivative(self, state: Scalar, rates: Scalar, f: Scalar) -> Scalar:
        return rates - f * state

    def steady(self, f: Scalar) -> Scalar:
        return self.k * inverse_box_cox(-f / self.r, self.n - 1)

    def reference_points(self) -> dict[str, Array]:
        return {"r": self.r, "b_msy": self.b_msy, "f_msy": self.f_msy}

    def search_limits(self, catches: Catches) -> dict[str, tuple[float, float]]:
        catch = catches.largest
        return {"msy": (1e-7 * catch, 1e6 * catch), "k": (0.05 * catch, 1e5 * catch), "n": (0.1, 10), "r": (0, 5)}

    def start_ranges(self, catches: Catches) -> dict[str, tuple[float, float]]:
        catch = catches.largest
        return {"msy": (0.05 * catch, 10 * catch), "k": (catch, 100 * catch), "n": (0.5, 4)}
