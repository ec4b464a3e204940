"""The Pella-Tomlinson production model, with Schaefer and Fox as special cases."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.core import Tracer
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxfish.core.domains import Declared, positive
from jaxfish.core.interfaces import Catches, Stock, View
from jaxfish.core.maths import at_least, box_cox, box_cox_of_log, exprel, inverse_box_cox, tiny
from jaxfish.core.model import replace


def _log_growth(r: Scalar, n: Scalar, log_depletion: Scalar) -> Scalar:
    return -r * box_cox_of_log(log_depletion, n - 1)


class SurplusProduction(Stock):
    """A stock whose growth depends only on its biomass. The state is the biomass, a scalar.

    dB/dt = gamma MSY (B/K) (1 - (B/K)^(n-1)) - F B, with gamma = n^(n/(n-1)) / (n-1).

    Attributes:
        msy: Maximum sustainable yield, in biomass per year.
        k: Unfished biomass.
        n: Shape of the production curve: 2 is Schaefer, 1 is Fox.
        catchability: F per unit of effort.
    """

    msy: Declared[Scalar] = positive()
    k: Declared[Scalar] = positive()
    n: Declared[Scalar] = positive(2.0)
    catchability: Declared[Scalar] = positive(1.0)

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
        depletion = at_least(biomass * (1 / self.k), tiny())
        return -self.r * biomass * box_cox(depletion, self.n - 1)

    def log_growth(self) -> Callable[[Scalar], Scalar] | None:
        # A subclass may have changed the equations.
        return Partial(_log_growth, self.r, self.n) if type(self) is SurplusProduction else None

    def noise_factors(self, sb: Scalar) -> Float[Array, "3"]:
        """The factors by which process error changes the reference points, to second order in `sb`, as in SPiCT."""
        n, d = self.n, self.f_msy
        losses = (
            n / 2 / (1 - (1 - d) ** 2),
            (1 + d * (n - 2) / 2) / (d * (2 - d) ** 2),
            (n - 1) * (1 - d) / (d * (2 - d) ** 2),
        )
        return 1 - sb**2 * jnp.stack(losses)

    def default_priors(self) -> dict[str, tuple[float, float]]:
        return {"n": (2.0, 2.0)}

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
