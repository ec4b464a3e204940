"""How much each result of an equilibrium or a run owes to each parameter."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfish.core.errors import InputError, listing, require_choice
from jaxfish.core.interfaces import Fishery, Start, Stock
from jaxfish.core.limits import checked_years, require_size
from jaxfish.core.maths import divide, nan_where, precision
from jaxfish.core.placement import placed
from jaxfish.core.plain import Keywords
from jaxfish.core.results import Outcome, Trajectory
from jaxfish.core.status import Status
from jaxfish.core.tracing import constant, is_traced
from jaxfish.solve import coupling
from jaxfish.solve.elasticities import BASES, Sensitivity
from jaxfish.solve.equilibrium import equilibrium
from jaxfish.solve.forcing import checked_forcing
from jaxfish.solve.scalings import Scalings, element_names
from jaxfish.solve.schemes import compartments, scheme_of
from jaxfish.solve.simulate import simulate

Function = Callable[[Outcome], ArrayLike | Mapping[str, ArrayLike]]
Logs = Float[Array, " parameters"]
Flags = Bool[Array, " parameters"]

_ARRAYS = {
    "yield": "yield_rate",
    "biomass": "biomass",
    "spawning_biomass": "spawning_biomass",
    "production": "production",
    "catch": "catch",
}
_FOR_RUNS = ("initial", "key", "forcing", "save_every", "rtol", "max_steps")
_HELD_CHOICES = (
    "The fishery makes choices, and a gradient holds the discrete ones as they were. An elasticity that acts through "
    "those, as that of Fishers' min_size does, is incomplete. Compare runs, or use the equilibrium."
)
_STEP = math.log(1.1)  # On a stock with sizes it is one bin, so that an edge crosses one grid point each way.


def sensitivity(
    stock: Stock,
    fishery: Fishery | None = None,
    *,
    of: str | Iterable[str] | Function = "yield",
    parameters: str | Iterable[str] | None = None,
    years: float | None = None,
    **options: Any,
) -> Sensitivity:
    """The elasticity, d log(result) / d log(parameter), of an equilibrium or a run to each parameter.

    Args:
        stock: The stock.
        fishery: The fishery, or None for no fishing.
        of: One or more of "yield", "biomass", "spawning_biomass" and "production", which a run has at its end, and
            a run's whole "catch". Each gives the total and each species, or "yield[Cod]" gives one. Or a function
            of an `Equilibrium` or a `Trajectory` that returns a number, one for each species, or a dict of those.
        parameters: Fields of the stock or the fishery, their elements as in "r_max[Cod]", or the words "stock"
            and "fishery". By default all. An array by size is scaled as a whole, for each species.
        years: Use a run of this length, and not the equilibrium.
        options: For a run: `initial`, `key`, `forcing`, `save_every`, `rtol` or `max_steps`, as for `simulate`.

    Elasticities come from exact gradients. A parameter that acts only by steps, such as a cut-off on mizer's
    grid, has a gradient of zero, so it is moved one bin each way instead (10% on a stock without sizes). The
    result's `basis` says which those are, and they carry no gradient of their own.
    """
    stock, fishery = coupling.checked_pair(stock, fishery)
    options = {name: value for name, value in options.items() if value is not None}
    for name in options:
        require_choice("A keyword of sensitivity", name, ("of", "parameters", "years", *_FOR_RUNS))
    if years is None and options:
        raise InputError(f"{listing(options)} can only act on a run through time. Give years.")
    if years is not None:
        fishery, options = fishery.in_motion(), _run_options(stock, checked_years(years), options)
    scalings = Scalings.of(stock, fishery, parameters)
    question = _Question(scalings, of if callable(of) else _names(of, years is not None), options)
    results = question.labels()
    require_size("matrix entries", {"results": len(results), "parameters": len(scalings.labels)})
    passes = {"the fewer of results and parameters": min(len(results), len(scalings.labels))}
    require_size("saved values", passes | compartments(stock), "Ask for fewer results or parameters.")
    with placed(scheme_of(stock).width(stock), stock, fishery):
        found, flat, regrids = _by_gradient(question, results)
        if is_traced(found) or np.any(flat) or np.any(regrids):  # A plain call need not compile what it cannot use.
            found = _with_steps(constant(question), found, flat, regrids)
    return found


def _run_options(stock: Stock, years: float, options: Keywords) -> Keywords:
    """As arrays, which can pass into a compiled program."""
    if not isinstance(initial := options.get("initial"), Outcome | Start | None):
        options = options | {"initial": coupling.by_name(stock, "initial", initial)}
    return options | {"years": years, "forcing": checked_forcing(stock, options.get("forcing"), years)}


def _names(of: str | Iterable[str], is_run: bool) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(map(str, of))) if isinstance(of, Iterable) and not isinstance(of, str) else (str(of),)
    for name in names or ("",):
        if (stem := name.partition("[")[0]) not in _ARRAYS:
            raise InputError(f"of is {name!r}. Give a function of the result, or choose from: {listing(_ARRAYS)}.")
        if stem == "catch" and not is_run:
            raise InputError('of="catch" is the whole catch of a run. Give years, or use "yield".')
    return names


class _Answer(NamedTuple):
    value: Float[Array, " results"]
    status: Status
    stable: Bool[Array, ""]


class _Question(eqx.Module):
    """The results as a function of the logs of factors on the parameters."""

    scalings: Scalings
    of: tuple[str, ...] | Function
    run: Keywords
    """The keywords of `simulate`, or none for an equilibrium."""

    def _outcome(self, logs: Logs) -> Outcome:
        pair = self.scalings.at(logs)
        if not self.run:
            return equilibrium(*pair)
        forcing = self.run["forcing"] and self.scalings.forcing_at(logs, self.run["forcing"])
        run: Keywords = self.run | {"forcing": forcing}
        return simulate(*pair, **run)

    def _labelled(self, outcome: Outcome) -> list[tuple[list[str], Array]]:
        if callable(self.of):
            found = self.of(outcome)
            named = found if isinstance(found, Mapping) else {"result": found}
            return [_by_element(outcome.stock, str(name), value) for name, value in named.items()]
        return [_built_in(outcome, name) for name in self.of]

    def labels(self) -> tuple[str, ...]:
        def names() -> list[str]:
            outcome = self._outcome(jnp.zeros(len(self.scalings.labels)))
            return [label for labels, _ in self._labelled(outcome) for label in labels]

        labels = eqx.filter_eval_shape(names)
        if not labels or len(set(labels)) < len(labels):
            raise InputError(f"of gives {listing(labels) or 'nothing'}. Ask for one result or more, each of them once.")
        return tuple(labels)

    def answer(self, logs: Logs) -> _Answer:
        outcome = self._outcome(logs)
        value = jnp.concatenate([values for _, values in self._labelled(outcome)])
        return _Answer(value, outcome.status, getattr(outcome, "stable", jnp.asarray(True)))

    def grid(self, logs: Logs) -> Float[Array, "2"]:
        """The mean log size and the step, if there are sizes."""
        stock = self.scalings.at(logs)[0]
        view = coupling.unfished_view(stock, stock.guess())
        return jnp.array([0.0, _STEP] if view.sizes is None else [jnp.log(view.sizes).mean(), jnp.mean(view.width)])


def _by_element(stock: Stock, name: str, value: ArrayLike) -> tuple[list[str], Array]:
    try:
        values = jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"of returned a {type(value).__name__}. Return a number, an array or a dict.") from None
    require_size("free numbers", {"The count of numbers that of returns": values.size}, "Return fewer.")
    if not values.ndim:
        return [name], values[None]
    return [f"{name}[{element}]" for element in element_names(stock, name, values.shape)], values.ravel()


def _built_in(outcome: Outcome, name: str) -> tuple[list[str], Array]:
    stem = name.partition("[")[0]
    amounts = getattr(outcome, _ARRAYS[stem])[-1 if isinstance(outcome, Trajectory) else ...]
    labels, groups = _by_element(outcome.stock, stem, outcome.stock.by_group(amounts))
    if name != stem:
        require_choice("of", name, dict.fromkeys([stem, *labels]))
        return [name], groups[labels.index(name)][None]
    return ([stem], groups) if len(groups) == 1 else ([stem, *labels], jnp.append(groups.sum(), groups))


def _code(basis: str) -> int:
    return BASES.index(basis)


@eqx.filter_jit
def _by_gradient(question: _Question, results: tuple[str, ...]) -> tuple[Sensitivity, Flags, Flags]:
    """With the parameters whose gradient is zero, and those whose gradient is that of a shared grid."""
    scalings = question.scalings
    zero, stock = jnp.zeros(len(scalings.labels)), scalings.pair[0]

    def values(logs: Logs) -> tuple[Array, _Answer]:
        return (answer := question.answer(logs)).value, answer

    # Forward mode takes a pass for each parameter, and reverse a dearer one for each result.
    jacobian = jax.jacfwd if len(zero) <= 2 * len(results) else jax.jacrev
    slopes, (value, status, stable) = jacobian(values, has_aux=True)(zero)
    forced = jnp.any(jnp.abs(slopes) > 0, 0)  # Its own value may be zero where its forced ones are not.
    is_zero, unlimited = (idle & ~forced for idle in scalings.idle())
    acts = ~is_zero & ~unlimited
    elasticity = jnp.where(acts[None], divide(slopes, value[:, None]), 0.0)
    flat = acts & jnp.all(jnp.abs(elasticity) < precision().eps ** 0.75, 0) & status.ok & jnp.any(value != 0)
    # Species share a grid, which the least egg and the greatest adult set. To move it is not to change that species.
    shared = len(stock.names or ()) > 1
    regrids = acts & status.ok & (shared and jax.grad(lambda logs: constant(question).grid(logs)[0])(zero) != 0)
    finite = jnp.isfinite(jnp.where(regrids[None], 0.0, elasticity)).all() & jnp.isfinite(value).all()
    found = Sensitivity(
        value=nan_where(value, ~status.ok),
        elasticity=nan_where(jnp.where(value[:, None] == 0, jnp.nan, elasticity), ~status.ok),
        results=results,
        parameters=scalings.labels,
        _fields_of=scalings.fields,
        _basis=jnp.select([is_zero, unlimited], [_code("zero"), _code("no limit")], _code("gradient")),
        _step=constant(question.grid(zero)[1]),
        _stable=stable,
        _notes=(_HELD_CHOICES,) * (bool(question.run) and getattr(scalings.pair[1], "interval", None) is not None),
        status=Status(jnp.where(status.ok & ~finite, Status.named("not_finite").code, status.code)),
    )
    return found, flat & ~regrids, regrids


class _Sides(NamedTuple):
    """The results with each parameter moved down and up."""

    value: Float[Array, "2 parameters results"]
    sound: Bool[Array, "2 parameters"]
    """False where it was not tried, the model failed or the grid moved."""


def _moved(question: _Question, wanted: Flags, leaders: Array, step: Array, results: int) -> _Sides:
    """Move each `wanted` parameter, with all those that it leads. The loop runs only as far as there are any."""
    count, order = len(wanted), jnp.argsort(~wanted)
    grid = question.grid(jnp.zeros(count))

    def one(i: Array, sides: _Sides) -> _Sides:
        side, at = i % 2, order[i // 2]
        logs = (leaders == at) * (2 * side - 1) * step
        answer, same = question.answer(logs), jnp.abs(question.grid(logs) - grid).max() < precision().eps ** 0.75
        sound = answer.status.ok & jnp.isfinite(answer.value).all() & same
        return _Sides(sides.value.at[side, at].set(answer.value), sides.sound.at[side, at].set(sound))

    return jax.lax.fori_loop(
        0, 2 * wanted.sum(), one, _Sides(jnp.zeros((2, count, results)), jnp.zeros((2, count), bool))
    )


@eqx.filter_jit
def _with_steps(question: _Question, found: Sensitivity, flat: Flags, regrids: Flags) -> Sensitivity:
    """A gradient of zero may mean no effect, a peak, a limit that is not reached, or an effect by steps.

    Three rounds tell them apart. The first moves each field as a whole, to see whether it has any effect. The second
    moves it a little further, which changes nothing if it acts by steps. The third moves its elements one by one.
    """
    value, step, own = *constant((found.value, found._step)), jnp.arange(len(flat))
    fields = np.unique(question.scalings.fields, return_inverse=True)[1]
    leaders = jnp.where(flat, jax.ops.segment_min(jnp.where(flat, own, len(own)), fields, len(own))[fields], -1)

    def differs(sides: _Sides, other: Array) -> Flags:
        gaps = jnp.abs(sides.value - other) > precision().eps ** 0.5 * jnp.abs(value)[None, None]
        return (gaps.any(-1) & sides.sound).any(0)

    def onward(carry: tuple[Flags, _Sides], turn: Array) -> tuple[tuple[Flags, _Sides], tuple[Flags, _Sides]]:
        wanted, earlier = carry
        size = step * jnp.where(turn == 1, 1.01, 1.0)
        sides = _moved(question, wanted, jnp.where(turn == 2, own, leaders), size, len(value))
        matters = wanted & (differs(sides, value[None, None]) | ~sides.sound.any(0))
        level = wanted & ~differs(sides._replace(sound=sides.sound & earlier.sound), earlier.value)
        return (jnp.where(turn == 0, matters, (flat & level[leaders]) | regrids), sides), (wanted, sides)

    none = _Sides(jnp.zeros((2, len(own), len(value))), jnp.zeros((2, len(own)), bool))
    (_, last), ((_, matters, stepped), _) = jax.lax.scan(onward, (leaders == own, none), jnp.arange(3))
    down, up = jnp.where(last.sound[..., None], last.value, value[None, None])
    secants = ((up - down) / (step * last.sound.sum(0))[:, None] / value[None]).T
    changes, lost = differs(last, value[None, None]), stepped & ~last.sound.any(0)
    basis = jnp.select(
        [lost & regrids, stepped & (changes | lost), stepped | (flat & ~matters[leaders])],
        [_code("sets the grid"), _code("step"), _code("no effect")],
        found._basis,
    )
    nothing = jnp.where(value == 0, jnp.nan, 0.0)[:, None]
    elasticity = jnp.where((basis == _code("no effect"))[None], nothing, found.elasticity)
    elasticity = jnp.where((changes | lost)[None], secants + nothing, elasticity)
    return dataclasses.replace(found, elasticity=elasticity, _basis=basis)
