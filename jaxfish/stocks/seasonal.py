"""A stock within one fishing season."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxfish.core.domains import Declared, nonnegative, positive
from jaxfish.core.interfaces import Catches, Held, Stock, View
from jaxfish.core.maths import box_cox, exprel, inverse_box_cox, logrel
from jaxfish.core.model import replace


class SeasonalStock(Stock):
    """A stock with no growth or recruitment, whose catch per effort need not fall in step with it.

    dN/dt = -(M + F) N, with F = q E (N/reference)^(b-1). The state is N, and results call it `biomass`.

    Attributes:
        abundance: N at the start of the season.
        natural_mortality: M, per year.
        catchability: q, the F per unit of effort when N is at the reference.
        b: Below 1 the fish school, and catch per effort holds up as they dwindle. Above 1 it falls faster.
        reference: The abundance at which q is given.
    """

    has_steady_state: ClassVar[bool] = False

    abundance: Declared[Scalar] = positive()
    natural_mortality: Declared[Scalar] = nonnegative()
    catchability: Declared[Scalar] = positive()
    b: Declared[Scalar] = nonnegative(1.0)
    reference: Declared[Scalar] = positive(1.0)

    def guess(self) -> Scalar:
        return jnp.asarray(self.abundance)

    def view(self, state: Scalar, rates: None, f: Scalar) -> View:
        share = jnp.where(state > 0, state, self.reference) / self.reference
        catchability = jnp.where(state > 0, self.catchability * jnp.exp((self.b - 1) * jnp.log(share)), 0.0)
        return View(biomass=state, production=jnp.zeros_like(state), catchability=catchability)

    def derivative(self, state: Scalar, rates: None, f: Scalar) -> Scalar:
        return -(self.natural_mortality + f) * state

    def _power(self, held: Held) -> Scalar | float:
        """With u = N / N0, each regime is du/dt = -M u - F0 u^(1 - power): a Bernoulli equation."""
        return {"mortality": 0.0, "catch": 1.0, "effort": 1 - self.b}[held]

    def drawdown(self, held: Held, f: Scalar, t: ArrayLike) -> Array:
        power, decay = self._power(held), self.natural_mortality * t
        return self.abundance * jnp.exp(-decay) * inverse_box_cox(-f * t * exprel(power * decay), power)

    def time_to(self, held: Held, f: Scalar, share: ArrayLike) -> Scalar:
        power, total = self._power(held), self.natural_mortality + f
        left = jnp.asarray(share) > 0
        reached = jnp.where(left, total > 0, (power > 0) & (f > 0))
        fall = jnp.where(left, -box_cox(jnp.where(left, share, 1.0), power), 1 / jnp.where(power > 0, power, 1.0))
        span = jnp.where(reached, fall, 0.0) / jnp.where(reached, total, 1.0)
        return jnp.where(reached, span * logrel(-self.natural_mortality * power * span), jnp.inf)

    def with_catchability(self, q: Scalar) -> "SeasonalStock":
        return replace(self, {"catchability": q, "reference": self.abundance})

    def search_limits(self, catches: Catches) -> dict[str, tuple[float, float]]:
        return {"abundance": (1e-3 * catches.total, 1e5 * catches.total), "b": (0.03, 29.0)}

    def start_ranges(self, catches: Catches) -> dict[str, tuple[float, float]]:
        return {"abundance": (catches.total, 10 * catches.total), "b": (0.3, 3.0)}
