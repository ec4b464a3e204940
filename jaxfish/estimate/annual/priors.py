"""The annual model's parameters: their priors, and which are fixed or shared."""

import dataclasses
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfish.core.arrays import EitherArray, Numeric
from jaxfish.core.errors import InputError, listing, require_choice
from jaxfish.core.interfaces import Stock
from jaxfish.core.maths import nan_where
from jaxfish.core.model import parameters
from jaxfish.core.observations import series_named
from jaxfish.core.parameters import Parameters, traced_or_number
from jaxfish.core.tracing import is_traced, namespace
from jaxfish.estimate.annual.model import ERRORS, MOST_SB, MOST_SI
from jaxfish.estimate.likelihood import outline
from jaxfish.estimate.names import numbered
from jaxfish.estimate.state_space.setup import Settings, meant, require_free

_GAMMA = {"sb_precision": (4.0, 0.01), "si_precision": (0.001, 0.001)}
"""The shape and the rate, for 1 / sb^2 and for each 1 / si^2."""
_FOUR_TENTHS = 1.188  # The n at which Bmsy is 0.4 K.
_STARTS = {"sb": 0.08, "initial_depletion": 0.9}
_GROUP = re.compile(r"\s*(q|si)\s*\[(.+)\]\s*", re.S)


class Chosen(NamedTuple):
    """The arrays are as in `Annual`."""

    parameters: Parameters
    source: Int[np.ndarray, " parameters"]
    gamma: Float[EitherArray, "2 parameters"]
    log_highest: Float[np.ndarray, " parameters"]
    uniform: Bool[np.ndarray, " parameters"]
    adds_si: Float[np.ndarray, " slots"]
    names: tuple[str, ...]
    """Of the quantities that are in use."""
    defaults: dict[str, tuple[Any, float]]
    """The lognormal priors that the user did not give."""


def nonnegative(name: str, value: Numeric) -> Numeric:
    if is_traced(value):
        return nan_where(value, ~(value >= 0))
    if not isinstance(value, int | float | np.number) and np.ndim(value) == 0 and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 <= value < math.inf:
        raise InputError(f"{name} is {value!r}. Give a standard deviation on the log scale, of 0 or more.")
    return float(value)


def groups_in(shared: str | Sequence[str]) -> list[tuple[str, list[str]]]:
    """Each parameter that is shared, and the names of the indices that share it."""
    entries = [shared] if isinstance(shared, str) or not isinstance(shared, Sequence) else shared
    found = [_GROUP.fullmatch(entry) if isinstance(entry, str) else None for entry in entries]
    if not all(one and ("," in one[2] or one[2].strip() == "*") for one in found):
        raise InputError(f'shared is {shared!r}. Name two indices or more in each, as in ["q[north,south]", "si[*]"].')
    return [(one[1], [name.strip() for name in one[2].split(",")]) for one in found if one]


def leaders(shared: str | Sequence[str], used: Sequence[str], every: Sequence[str]) -> dict[str, str]:
    """For each q or si that takes another's value, the name of that other: the first of its group."""
    found: dict[str, str] = {}
    for kind, names in groups_in(shared):
        members = {series_named("shared", name, [*every, "*"]) for name in names}
        labels = [label for label, name in zip(numbered(kind, len(used)), used, strict=True) if members & {name, "*"}]
        if twice := [used[numbered(kind, len(used)).index(label)] for label in labels if label in found]:
            raise InputError(f"shared puts the {kind} of {listing(twice)} in two groups. Join them into one.")
        found |= {label: labels[0] for label in labels}
    return {label: leader for label, leader in found.items() if label != leader}


def _lognormal_defaults(stock: Stock, largest_catch: Numeric) -> dict[str, tuple[Any, float]]:
    """JABBA's. Only in a stock that has both r and k are those surely its rate of increase and unfished biomass."""

    def spread(cv: float) -> float:
        return math.sqrt(math.log1p(cv**2))

    production = {"r": (0.2, 0.5), "k": (8 * largest_catch, spread(1.0)), "n": (_FOUR_TENTHS, 0.3)}
    has_both = {"r", "k"} <= {*parameters(stock), *outline(stock).reference_points}
    return stock.default_priors() | (production if has_both else {}) | {"initial_depletion": (0.9, spread(0.25))}


def _to_leaders(setting: str, given: Mapping[str, Any], follows: dict[str, str]) -> dict[str, Any]:
    moved: dict[str, Any] = {}
    for name, value in given.items():
        old = moved.setdefault(leader := follows.get(name, name), value)
        if old is not value and (is_traced((old, value)) or not np.array_equal(old, value)):
            raise InputError(f"{setting} has {old} and {value} for indices that share {leader}. Give it for one.")
    return moved


def _gamma(name: str, prior: tuple[Numeric, Numeric] | str | None) -> tuple[Numeric, Numeric]:
    if (prior := meant(prior, None)) is None:
        return 0.0, 0.0
    try:
        shape, rate = prior
    except (TypeError, ValueError):
        raise InputError(f"The prior on {name} is {prior!r}. Give a gamma distribution's (shape, rate).") from None
    words = f"of the prior on {name}"
    return traced_or_number(f"The shape {words}", shape), traced_or_number(f"The rate {words}", rate)


def chosen(
    stock: Stock,
    settings: Settings,
    indices: int,
    slots: int,
    largest_catch: Numeric,
    follows: dict[str, str],
    unseen: Collection[str],
) -> Chosen:
    """From settings that name each index by its number. The `unseen` parameters have no data, and are held."""
    own, (q, si) = Parameters.of(stock, settings.free, element_names=stock.element_names), _by_index(indices)
    errors = (*ERRORS, *(name for names in _by_index(slots) for name in names))
    if same := set(own.labels) & {*errors, "sc", "b", "biomass", "f"}:
        raise InputError(f"The state-space method has its own {listing(sorted(same))}. Rename the stock's field.")
    fields = [*own.labels, *ERRORS, *q, *si]
    derived = [name for name in outline(stock).reference_points if name not in own.labels]
    for name in settings.fixed:
        require_choice("A name in fixed", name, [*fields, "sc"])
    for name in settings.priors:
        require_choice("The name of a prior", name, list(dict.fromkeys([*fields, *derived, *_GAMMA, *own.prior_keys])))
    fixed, given = _to_leaders("fixed", settings.fixed, follows), _to_leaders("priors", settings.priors, follows)
    for name, prior in given.items():
        require_free(name, prior, fixed)
    if "sb_precision" in given and {"sb"} & {*given, *fixed}:
        raise InputError("sb_precision has a prior, but sb is fixed or has one too. Give one of them.")
    zero = [name for name in si if not is_traced(value := fixed.get(follows.get(name, name), 1)) and value == 0]
    values = {
        name: traced_or_number(f"The fixed value of {name}", fixed[name]) for name in fixed.keys() - {"sc", *zero}
    }
    free = [name for name in fields if name not in (*fixed, *follows, *unseen)]
    usual = _lognormal_defaults(stock, largest_catch)
    defaults = {name: prior for name, prior in usual.items() if name in (*free, *derived) and name not in given}
    priors = {name: meant(prior, usual.get(name)) for name, prior in given.items() if name not in (*_GAMMA, *fixed)}
    every = own.with_setting("errors", errors, np.array([_STARTS.get(name, 0.1) for name in errors]), derived)
    every = every.with_priors(defaults | priors)
    start = [values.get(name, value) for name, value in zip(every.labels, every.values, strict=True)]
    every = dataclasses.replace(every.starting_at(namespace(start).array(start)), fixed=~np.isin(every.labels, free))
    gamma = {name: _gamma(name, given.get(name, prior)) for name, prior in _GAMMA.items()}
    plain = {"sb": gamma["sb_precision"]} | dict.fromkeys(si, gamma["si_precision"])
    rows = [
        plain[name] if name in plain and name in free and name not in given else (0.0, 0.0) for name in every.labels
    ]
    highest = {"sb": MOST_SB} | dict.fromkeys(si, MOST_SI)
    return Chosen(
        every,
        np.array([every.labels.index(follows.get(name, name)) for name in every.labels]),
        namespace(rows).array(rows).T,
        np.log([highest.get(name, np.inf) if name in free else np.inf for name in every.labels]),
        np.isin(every.labels, [name for name in q if name in free and name not in given]),
        1.0 * ~np.isin(_by_index(slots)[1], zero),
        tuple(name for name in (*fields, *derived) if name not in zero),
        defaults,
    )


def check(stock: Stock, settings: Settings, indices: int) -> None:
    """Raise for whatever is wrong with the settings on any data."""
    chosen(stock, settings, indices, indices, 1.0, {}, ())
    groups_in(settings.shared)
    nonnegative("The fixed value of sc", settings.fixed.get("sc", 0.0))
    nonnegative("added_error", 0.0 if settings.added_error is None else settings.added_error)


def _by_index(count: int) -> tuple[list[str], list[str]]:
    return numbered("q", count), numbered("si", count)
