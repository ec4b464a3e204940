"""A harvest problem: how good each setting of a fishery's free numbers is."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from jaxfish.core.domains import NONNEGATIVE, nonnegative, share
from jaxfish.core.draws import Draws
from jaxfish.core.forcing import Forcing
from jaxfish.core.interfaces import Fishery, Start, Stock
from jaxfish.core.maths import divide
from jaxfish.core.model import Model, in_domain, replace
from jaxfish.core.parameters import Parameters
from jaxfish.core.results import Outcome
from jaxfish.core.rules import Rule
from jaxfish.fisheries.series import Series
from jaxfish.harvest.bounds import Limits
from jaxfish.numerics.trials import Margins, Problem, Scalar, Score, Vector
from jaxfish.solve import coupling
from jaxfish.solve.equilibrium import equilibrium, unfished
from jaxfish.solve.simulate import simulate

FLOORS = {"min_biomass": "biomass", "min_spawning": "spawning_biomass"}


class Horizon(NamedTuple):
    years: float
    save_every: float
    initial: ArrayLike | Outcome | Start | None
    key: PRNGKeyArray | None
    forcing: Forcing | None


class Harvest(Model):
    """The arguments of `optimize`. The model in `parameters` is the fishery, and its settings are the gears'."""

    parameters: Parameters
    limits: Limits
    stock: Stock
    draws: Draws | None
    horizon: Horizon | None
    objective: Callable[[Outcome], Array]
    constraints: dict[str, Callable[[Outcome], Array]]
    forward: bool = eqx.field(static=True)
    min_biomass: Array | None = share(None, array=True)
    min_spawning: Array | None = share(None, array=True)
    smoothness: Scalar | None = nonnegative(None)
    max_change: Scalar | None = nonnegative(None)
    max_risk: Scalar = share(0.0)
    units: dict[str, Array] = eqx.field(default_factory=dict)
    """The size of each constraint that has a unit. The search sees margins over these, so that one slack suits all."""
    unfished: dict[str, Array] = eqx.field(default_factory=dict)
    """What each floor is a share of, with a leading axis for any draws, if it has been worked out once for all.

    It is left empty for gradients, which must see that it moves with the stock.
    """

    @property
    def floors(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in FLOORS if getattr(self, name) is not None}

    def valid(self) -> Bool[Array, ""]:
        """The checks of `optimize`, for traced values."""
        checks = [in_domain(self), coupling.valid(self.stock, self.parameters.model), self.max_risk < 1]
        checks += [jax.vmap(in_domain)(self.draws.stock)] if self.draws is not None else []
        if self.horizon is not None and eqx.is_array(self.horizon.initial):
            checks.append(NONNEGATIVE.contains(self.horizon.initial))
        if self.horizon is not None and self.horizon.forcing is not None:
            checks.append(self.horizon.forcing.valid(self.stock))
        return jnp.array([jnp.all(check) for check in (*checks, ~jnp.isnan(self.limits))]).all()

    def fishery(self, x: Vector) -> Fishery:
        return self.parameters.with_values(x)[0]

    @property
    def of_gears(self) -> Bool[np.ndarray, " free"]:
        """Which of the free numbers are settings of the stock's gears."""
        return np.array([g.field in self.parameters.settings for g in self.parameters.groups for _ in g.positions])

    def unfished_amounts(self) -> dict[str, Array]:
        def amounts(stock: Stock) -> dict[str, Array]:
            state = unfished(stock)[0]
            return {name: stock.by_group(getattr(stock, FLOORS[name])(state)) for name in self.floors}

        return amounts(self.stock) if self.draws is None else jax.vmap(amounts)(self.draws.stock)

    def outcome(self, x: Vector, draw: Draws, adjoint: diffrax.AbstractAdjoint | None = None) -> Outcome:
        fishery, settings = self.parameters.with_values(x)
        draw = draw._replace(stock=replace(draw.stock, settings))
        if self.horizon is None:
            return equilibrium(draw.stock, fishery)
        years, save_every, initial, key, forcing = self.horizon
        if initial is None and draw.state is not None:
            initial = draw.stock.biomass(draw.state)
        options = {"save_every": save_every, "initial": initial, "key": key, "adjoint": adjoint, "forcing": forcing}
        return simulate(draw.stock, fishery, years=years, **options)

    def _in_units(self, name: str, margin: ArrayLike) -> Array:
        return jnp.asarray(margin, float) / self.units[name]

    def _score(self, x: Vector, draw: Draws, full: dict[str, Array], adjoint: diffrax.AbstractAdjoint | None) -> Score:
        stock, result, margins = draw.stock, self.outcome(x, draw, adjoint), {}
        end = ... if self.horizon is None else -1
        for name, floor in self.floors.items():
            left = stock.by_group(getattr(result, FLOORS[name])[end])
            margins[name] = jnp.where(full[name] == 0, 1.0, divide(left, full[name])) - floor
        margins |= {name: self._in_units(name, function(result)) for name, function in self.constraints.items()}
        value, stable = jnp.sum(self.objective(result), dtype=float), getattr(result, "stable", jnp.asarray(True))
        return Score(value, margins, result.ok, stable, result.biomass[end].sum())

    def _over_draws(self, x: Vector, adjoint: diffrax.AbstractAdjoint | None) -> Score:
        full = self.unfished or (self.unfished_amounts() if self.floors else {})
        if self.draws is None:
            return self._score(x, Draws(self.stock), full, adjoint)
        each = jax.vmap(lambda draw, full: self._score(x, draw, full, adjoint))(self.draws, full)
        spared = (self.max_risk * len(each.value) + 1e-9).astype(int)
        margins, sound, stable = jax.tree.map(lambda values: jnp.sort(values, 0)[spared], each[1:4])
        return Score(each.value.mean(), margins, sound, stable, each.level.mean())

    def penalty(self, x: Vector) -> Scalar | float:
        """On the steps along each free array: in time for a series, and otherwise in size."""
        if self.smoothness is None:
            return 0.0
        leaves, axis = jax.tree.leaves(self.fishery(x)), 0 if isinstance(self.parameters.model, Series) else -1
        arrays = [leaves[group.leaf] for group in self.parameters.groups if group.shape and group.leaf < len(leaves)]
        return self.smoothness * sum((jnp.diff(array, axis=axis) ** 2).sum() for array in arrays)

    def _side(self, x: Vector) -> Margins:
        fishery = self.fishery(x)
        margins = {"settings": fishery.margins()} if isinstance(fishery, Rule) else {}
        if self.max_change is not None and isinstance(fishery, Series):
            old, new = fishery.values()[:-1].ravel(), fishery.values()[1:].ravel()
            margins["max_change"] = self._in_units(
                "max_change", self.max_change * old + jnp.stack([old - new, new - old])
            )
        return margins

    def problem(self, adjoint: diffrax.AbstractAdjoint | None = None, stability: bool = False) -> Problem:
        """Stability can cost far more than the rest."""

        def model(x: Vector) -> Score:
            score = self._over_draws(x, adjoint)
            stable = score.stable if stability else jnp.asarray(True)
            return score._replace(value=score.value - self.penalty(x), stable=stable)

        return Problem.of(model, self._side, jnp.asarray(self.limits), self.forward)
