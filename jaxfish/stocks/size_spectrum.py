"""One species that grows by what it eats: plankton when small, and then its own young."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Scalar

from jaxfish.core.arrays import Condition
from jaxfish.core.domains import Declared, nonnegative, positive, real, share
from jaxfish.core.grid import Grid
from jaxfish.core.maths import tiny
from jaxfish.core.model import refuse_unless
from jaxfish.stocks.size.predation import Predation
from jaxfish.stocks.size.stock import Rates, SizeStock, Tables


class _Feeding(NamedTuple):
    """Arrays over the bins, except those for the egg."""

    predation: Predation
    search: Array
    other_food: Array
    """Growth on anything but fish."""
    egg_food: Array
    """An egg's growth for each fish in a bin."""
    egg_other_food: Array
    somatic: Array
    """The share of growth that stays in the body."""
    edge_somatic: Array
    fecundity: Array
    """Eggs per fish, for each unit of growth."""
    starvation: Array


class SizeSpectrum(SizeStock):
    """A size spectrum, in grams and cubic metres. The defaults are African catfish.

    With x = log(w / w_egg), u the fish per unit x, and s a normal density of log predator over prey mass:

        du/dt = -d(eps g u)/dx - (mu + F) u
        g     = efficiency search_volume w^(alpha-1) * integral of w' s(x - x') (u + plankton)(x') dx'
        mu    = search_volume * integral of w'^alpha s(x' - x) u(x') dx' + egg_mortality exp(-zeta x) g(0) / g(x)
        1-eps = (w/w_inf)^rho / (1 + (w/w_mat)^-maturity_steepness), the share of growth that goes to eggs

    Attributes:
        bins: How many bins lie between the egg and `w_inf`.
        scheme: "fitted", "upwind", or "limited" for sharp cohorts.
        w_egg: The mass of an egg.
        w_mat: The mass at which half are mature.
        w_inf: The largest mass.
        maturity_steepness: How abruptly fish mature.
        rho: How fast adults turn from growth to eggs.
        egg_efficiency: The share of the mass put into reproduction that becomes eggs.
        efficiency: The share of the mass eaten that becomes growth.
        search_volume: The volume that a fish of 1 g searches in a year.
        alpha: The exponent of mass in that volume.
        beta: The mean of s.
        sigma: Its standard deviation.
        egg_mortality: Deaths per year, at the egg, from causes other than predation.
        zeta: How fast that falls with log mass.
        plankton: The number of plankton per unit of x, at the mass of an egg. They are never depleted.
        plankton_exponent: That number goes as mass^(1 - plankton_exponent).
        w_plankton: The largest plankton's mass.
        von_bertalanffy: A growth rate k. Each fish gains 3 k ((w/w_inf)^(-1/3) - 1) times the share of its
            preferred prey that is below `w_plankton`. With `plankton=0`, that takes the plankton's place.
        catchability: F per unit of effort: one number, one for each bin, or a function of mass.
        recruitment_noise: The log standard deviation of a yearly factor on the eggs, whose mean is 1.
        time_step: The longest step of `simulate`, in years.
    """

    density_dependent: ClassVar[bool] = True

    bins: int = eqx.field(default=147, static=True)
    scheme: str = eqx.field(default="fitted", static=True)
    _: dataclasses.KW_ONLY
    w_egg: Declared[Scalar] = positive(0.001)
    w_mat: Declared[Scalar] = positive(220.0)
    w_inf: Declared[Scalar] = positive(2290.0)
    maturity_steepness: Declared[Scalar] = positive(10.0)
    rho: Declared[Scalar] = positive(0.2)
    egg_efficiency: Declared[Scalar] = share(0.5)
    efficiency: Declared[Scalar] = share(0.2)
    search_volume: Declared[Scalar] = positive(750.0)
    alpha: Declared[Scalar] = positive(0.8)
    beta: Declared[Scalar] = positive(5.0)
    sigma: Declared[Scalar] = positive(2.5)
    egg_mortality: Declared[Scalar] = positive(0.2)
    zeta: Declared[Scalar] = real(0.15)
    plankton: Declared[Scalar] = nonnegative(200.0)
    plankton_exponent: Declared[Scalar] = real(2.0)
    w_plankton: Declared[Scalar] = positive(0.02)
    von_bertalanffy: Declared[Scalar] = nonnegative(0.0)
    time_step: float = eqx.field(default=1 / 73, static=True)

    def _fed(self) -> Bool[Array, ""]:
        return (self.efficiency > 0) & (self.plankton + self.von_bertalanffy > 0)

    def consistent(self) -> Condition:
        return super().consistent() & self._fed()

    def _check_model(self) -> None:
        complaint = "SizeSpectrum: the young cannot grow. Give efficiency, and plankton or von_bertalanffy, above 0."
        refuse_unless(lambda: {complaint: self._fed()})

    def _preference(self, log_ratio: Array) -> Array:
        return norm.pdf(log_ratio, self.beta, self.sigma)

    def _search(self, sizes: Array) -> Array:
        return self.search_volume * sizes**self.alpha

    def _other_food(self, sizes: Array) -> Array:
        preferred, power = jnp.log(sizes / self.w_egg) - self.beta, 2 - self.plankton_exponent
        reach = (jnp.log(self.w_plankton / self.w_egg) - preferred) / self.sigma
        density = self.w_egg * self.plankton * jnp.exp(power * (preferred + power * self.sigma**2 / 2))
        plankton = density * ndtr(reach - power * self.sigma)
        fixed = 3 * self.von_bertalanffy * (jnp.cbrt(self.w_inf / sizes) - 1) * ndtr(reach)
        return self.efficiency * self._search(sizes) / sizes * plankton + fixed

    def _maturity(self, sizes: Array) -> Array:
        return jax.nn.sigmoid(self.maturity_steepness * jnp.log(sizes / self.w_mat))

    def _somatic(self, sizes: Array) -> Array:
        return 1 - (sizes / self.w_inf) ** self.rho * self._maturity(sizes)

    def _tabulate(self, grid: Grid) -> tuple[Array, Array, _Feeding]:
        sizes, egg = grid.sizes, jnp.asarray(self.w_egg)
        egg_gain = self.efficiency * self._search(egg) / egg
        feeding = _Feeding(
            predation=Predation.of(self._preference, grid.width, self.bins, self.bins),
            search=self._search(sizes),
            other_food=self._other_food(sizes),
            egg_food=egg_gain * sizes * self._preference(jnp.log(egg / sizes)),
            egg_other_food=self._other_food(egg),
            somatic=self._crossing(self._somatic, grid),
            edge_somatic=self._somatic(grid.upper),
            fecundity=self.egg_efficiency * (1 - self._somatic(sizes)) * sizes / egg,
            starvation=self.egg_mortality * (sizes / egg) ** -self.zeta,
        )
        # A flat spectrum, at a third of the density of an egg's food.
        return self._maturity(sizes), feeding.egg_other_food / egg_gain / 3 * grid.width / sizes, feeding

    def _rates(self, numbers: Array, tables: Tables) -> Rates:
        sizes, feeding = tables.grid.sizes, tables.model
        eaten = feeding.search * feeding.predation.food(sizes * numbers)
        growth = self.efficiency * eaten / sizes + feeding.other_food + tiny() ** 0.3
        egg_growth = (feeding.egg_food * numbers).sum() + feeding.egg_other_food
        mortality = feeding.predation.threat(feeding.search * numbers) + feeding.starvation * egg_growth / growth
        edge_growth = feeding.edge_somatic * jnp.sqrt(growth * jnp.append(growth[1:], growth[-1]))
        return Rates(feeding.somatic * growth, edge_growth, mortality, (feeding.fecundity * growth * numbers).sum())
