"""The observation-error likelihood: run the stock through its catches, and compare it with the indices.

log I = log q + b log B + normal error. Each index's q and sigma take their closed-form optima.
"""

import math
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.domains import POSITIVE, Domain
from jaxfish.core.interfaces import State, Stock
from jaxfish.core.maths import precision, tiny
from jaxfish.core.model import parameters, replace
from jaxfish.estimate.layout import Layout
from jaxfish.fisheries.constant import ConstantCatch
from jaxfish.solve.equilibrium import unfished
from jaxfish.solve.march import RungeKutta4, stride

SOLVERS = {"ode": RungeKutta4(), "annual": diffrax.Euler()}

# The residual for each largest-year's catch that the stock could not supply. Its gradient leads to safety.
_SHORTFALL_WEIGHT = 1e3


class Slot(NamedTuple):
    """One estimated number: a parameter, or one element of a parameter that is an array."""

    label: str
    field: str
    position: int | None
    domain: Domain


class Problem(eqx.Module):
    """A fit as a pure function of `x`, the free parameters mapped onto the real line.

    Its *quantities* are those parameters followed by the `derived` ones, on the same kind of scale.
    """

    stock: Stock
    settings: dict[str, Any]
    """`initial_depletion` and `b`: parameters of the fit, not of the stock."""
    layout: Layout
    prior_mean: Any
    prior_precision: Any
    """One over each quantity's prior standard deviation, or 0 for no prior."""
    slots: tuple[Slot, ...] = eqx.field(static=True)
    derived: tuple[str, ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)

    @property
    def labels(self) -> tuple[str, ...]:
        return (*(slot.label for slot in self.slots), *self.derived)

    @property
    def domains(self) -> tuple[Domain, ...]:
        return (*(slot.domain for slot in self.slots), *[POSITIVE] * len(self.derived))


class Path(NamedTuple):
    biomass: Array
    """Total biomass at the start of each step, and at the end."""
    state: State
    """The state at the end."""
    last_exposure: Array
    """The integral of biomass over the last catch period."""
    shortfall: Array


class Terms(NamedTuple):
    """What the objective is made of."""

    residuals: Array
    """Shaped (indices, values), each times the root of its weight."""
    penalties: Array
    """Residuals for the priors, and last for the catch that the stock could not supply."""
    quantities: Array


def assemble(problem: Problem, x: Array) -> tuple[Stock, dict[str, Any]]:
    """The stock and the settings at `x`."""
    fields, settings = parameters(problem.stock), dict(problem.settings)
    changes = {}
    for slot, coordinate in zip(problem.slots, x, strict=True):
        value = slot.domain.from_real(coordinate)
        if slot.field not in fields:
            settings[slot.field] = value
        elif slot.position is None:
            changes[slot.field] = value
        else:
            whole = jnp.asarray(changes.get(slot.field, fields[slot.field].value))
            changes[slot.field] = whole.ravel().at[slot.position].set(value).reshape(whole.shape)
    return replace(problem.stock, changes), settings


def first_state(stock: Stock, depletion: Array) -> State:
    state, found = unfished(stock)
    return stock.from_biomass(jnp.where(found, depletion, jnp.nan) * stock.biomass(state))


def run(problem: Problem, stock: Stock, depletion: Array) -> Path:
    layout, solver = problem.layout, SOLVERS[problem.method]

    def step(i: Array, path: Path) -> Path:
        new = stride(stock, ConstantCatch(layout.catch_rate[i]), solver, path.state, layout.dt[i])
        return Path(
            jax.lax.dynamic_update_index_in_dim(path.biomass, stock.biomass(new.state).sum(), i + 1, 0),
            new.state,
            jnp.where(i >= layout.last_period, path.last_exposure + new.exposure, 0.0),
            path.shortfall + new.shortfall,
        )

    state = first_state(stock, depletion)
    biomass = jnp.full(len(layout.dt) + 1, stock.biomass(state).sum())
    return jax.lax.fori_loop(0, layout.steps, step, Path(biomass, state, jnp.zeros(()), jnp.zeros(())))


def compare(problem: Problem, settings: dict[str, Any], path: Path) -> tuple[Array, Array]:
    """Each value's log residual, and each index's log q."""
    layout = problem.layout
    biomass = (1 - layout.share) * path.biomass[layout.step] + layout.share * path.biomass[layout.step + 1]
    ratio = layout.log_index - settings["b"] * jnp.log(biomass)
    log_q = (layout.weight * ratio).sum(-1) / layout.weight.sum(-1)
    for i, name in enumerate(q_names(len(log_q))):
        if name in settings:  # It has a prior or bounds, and so no closed form.
            log_q = log_q.at[i].set(jnp.log(settings[name]))
    return ratio - log_q[:, None], log_q


@eqx.filter_jit
def _reference_points(stock: Stock) -> dict[str, Array]:
    return stock.reference_points()


def derived_names(stock: Stock, indices: int) -> list[str]:
    points = list(_reference_points(stock))
    status = ["b_over_bmsy", "f_over_fmsy"] if {"b_msy", "f_msy"} <= set(points) else []
    return [*points, *status, "depletion", *q_names(indices)]


def q_names(indices: int) -> list[str]:
    return ["q", *(f"q{i + 1}" for i in range(1, indices))]


def _derived(problem: Problem, stock: Stock, path: Path, log_q: Array) -> dict[str, Array]:
    """The logs of all that `derived_names` lists."""
    layout = problem.layout
    last = path.biomass[layout.last_period]
    years = jnp.where(jnp.arange(len(layout.dt)) >= layout.last_period, layout.dt, 0.0).sum()
    f = layout.catch_rate[layout.last_period] * years / path.last_exposure
    values = stock.reference_points() | {"depletion": last / stock.biomass(unfished(stock)[0]).sum()}
    if "b_over_bmsy" in problem.derived:
        values |= {"b_over_bmsy": last / values["b_msy"], "f_over_fmsy": f / values["f_msy"]}
    logs = {name: jnp.log(jnp.maximum(value, tiny())) for name, value in values.items()}
    return logs | dict(zip(q_names(len(log_q)), log_q, strict=True))


def evaluate(problem: Problem, x: Array) -> tuple[Terms, Path]:
    stock, settings = assemble(problem, x)
    path = run(problem, stock, settings["initial_depletion"])
    residuals, log_q = compare(problem, settings, path)
    derived = _derived(problem, stock, path, log_q)
    quantities = jnp.concatenate([x, jnp.stack([derived[name] for name in problem.derived])])
    priors = (quantities - problem.prior_mean) * problem.prior_precision
    shortfall = _SHORTFALL_WEIGHT * path.shortfall / problem.layout.catch_scale
    return Terms(residuals * jnp.sqrt(problem.layout.weight), jnp.append(priors, shortfall), quantities), path


def variances(layout: Layout, residuals: Array) -> Array:
    """Each index's sigma squared. A floor keeps the objective finite on data without noise."""
    return (residuals**2).sum(-1) / (layout.weight > 0).sum(-1) + precision().eps ** 0.75


def constants(problem: Problem) -> Array:
    """The part of the objective that no parameter changes."""

    def normal(precision: Array) -> Array:
        used = precision > 0
        return jnp.where(
            used, math.log(2 * math.pi) / 2 - jnp.log(jnp.where(used, precision, 1.0)), 0.0
        ).sum()

    weight = problem.layout.weight
    return normal(jnp.sqrt(weight)) + (weight > 0).sum() / 2 + normal(problem.prior_precision)


def varying(problem: Problem, parts: Terms) -> Array:
    """The negative log density of the log indices and of the priors, less `constants`."""
    counts = (problem.layout.weight > 0).sum(-1)
    return (counts * jnp.log(variances(problem.layout, parts.residuals))).sum() / 2 + (
        parts.penalties**2
    ).sum() / 2
