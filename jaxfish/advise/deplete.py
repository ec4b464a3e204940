"""Estimate a season's abundance from how its catch per effort falls."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfish.advise.assessment import Assessment, Source
from jaxfish.advise.screening import fit_diagnostics
from jaxfish.core import doors
from jaxfish.core.domains import NONNEGATIVE, as_floats
from jaxfish.core.errors import InputError, require_choice, require_number
from jaxfish.core.observations import Observations
from jaxfish.core.parameters import Prior, checked_prior
from jaxfish.core.status import Status
from jaxfish.estimate.fit import fit, require_observations
from jaxfish.estimate.intervals import Estimate, exactly
from jaxfish.estimate.observation_error.batches import scan_last_pulse
from jaxfish.estimate.observation_error.model import pulse_names
from jaxfish.estimate.observation_error.setup import Options, set_up
from jaxfish.estimate.regressions import Regression, regress
from jaxfish.fisheries.constant import ConstantEffort
from jaxfish.solve import coupling
from jaxfish.solve.simulate import simulate
from jaxfish.stocks.seasonal import SeasonalStock

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

_NO_DEPLETION = "Catch per effort does not fall measurably through the season. Without depletion there is no abundance."
_MIDDLE = 0.5  # Catch per effort is that of the middle of its row, even where rows are years.
_PULSE_MARGIN = 2  # Rows that a scanned pulse must leave on each side.


class Depletion(Assessment):
    """A season's depletion fit, with the fields of an `Assessment`.

    Its `advice` holds the `escapement` after the last row, and for a target, the `effort` and the `catch`
    that are left before it. `regression` holds Leslie's or DeLury's line, where that was the method.
    """

    regression: Regression | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        raise InputError("A depletion fit has no saved form. Write its to_dict() as JSON.")

    def _advice_text(self) -> str:
        return ", ".join(f"{name} {value:.5g}" for name, value in self.advice.items() if value is not None) or "none"

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Catch per effort beside the model."""
        return doors.figures().plot_depletion(self, ax=ax)


def deplete(
    data: Observations,
    *,
    method: str = "continuous",
    b: str | float = 1.0,
    natural_mortality: float = 0.0,
    effort_exponent: str | float = 1.0,
    pulses: Sequence[int] = (),
    scan_pulse: bool = False,
    priors: Mapping[str, tuple[float, float]] | None = None,
    correction: bool = False,
    target: float | None = None,
) -> Depletion:
    """Fit C = q E^a N0 (N/N0)^b to a season's catches, with N at the middle of each row.

    Args:
        data: A season's catch and effort.
        method: "continuous", or the classical regressions "leslie" and "delury", which have b = 1 and M = 0.
        b: "free", or its value.
        natural_mortality: M per year. A prior on "natural_mortality" frees it.
        effort_exponent: "free", or the value of a.
        pulses: The days or weeks, counted from 1, at whose start new fish enter. Each pulse's size is fitted.
        scan_pulse: Whether to try one more pulse on every row, and keep the best.
        priors: (median, log standard deviation) for any estimate.
        correction: Whether a regression takes Ricker's half-step correction.
        target: An escapement to leave. The advice then gives the effort that remains.
    """
    require_observations(data)
    require_choice("method", method, ("continuous", "leslie", "delury"))
    NONNEGATIVE.require("natural_mortality", as_floats(natural_mortality))
    target = None if target is None else require_number("target", target)
    if data.effort is None:
        raise InputError("A depletion needs effort beside the catch. Name its column with --effort.")
    data = data.without_indices()
    data.abundance()  # Refuses catch without effort.
    usable = int((np.asarray(data.effort) > 0).sum())
    if usable < 3:
        raise InputError(f"A depletion needs 3 or more rows with effort, but there are {usable}. Add more rows.")
    exponents = {"b": _fixed("b", b), "effort_exponent": _fixed("effort_exponent", effort_exponent)}
    given = {"b": b, "natural_mortality": natural_mortality, "effort_exponent": effort_exponent, "pulses": list(pulses)}
    given |= {"method": method, "scan_pulse": scan_pulse, "priors": priors, "correction": correction, "target": target}
    if method == "continuous":
        if correction:
            raise InputError("correction is for the leslie and delury methods. The continuous one has it built in.")
        model = _model(data, exponents, natural_mortality, priors or {})
        result = _continuous(data, model, list(pulses), scan_pulse, target)
    elif set(exponents.values()) != {1} or natural_mortality or len(pulses) or scan_pulse or priors:
        raise InputError(f"{method} has b = 1, and no M, exponent, pulses or priors. For those, use continuous.")
    else:
        result = _classical(data, method, correction, target)
    return dataclasses.replace(result, _source=Source(data, given, result.fit))


def _fixed(name: str, given: str | float) -> float | None:
    """A setting's value, or None if it is free."""
    if given == "free":
        return None
    if name == "b" and given in (0, "0"):
        raise InputError("With b = 0, catch per effort says nothing of abundance. Give a b above 0, or free it.")
    return require_number(f'{name}, unless it is "free",', given)


class _Model(NamedTuple):
    """The arguments of `fit`, less the pulses."""

    stock: SeasonalStock
    free: list[str]
    effort_exponent: float
    priors: dict[str, Prior]


def _model(data: Observations, exponents: dict[str, float | None], mortality: float, priors: Mapping) -> _Model:
    free = ["abundance", "catchability", *(name for name, value in exponents.items() if value is None)]
    if "natural_mortality" in priors:
        free.append("natural_mortality")
        mortality = checked_prior("natural_mortality", priors["natural_mortality"])[0]
    if mortality and not data.step_known:
        raise InputError("Natural mortality is per year, but the length of a row is unknown. Give it with --step.")
    start = 2 * data.catch.sum() or 1.0
    stock = SeasonalStock(start, mortality, 1.0, exponents["b"] or 1.0, reference=start)
    priors = {"q" if name == "catchability" else name: prior for name, prior in priors.items()}
    return _Model(stock, free, exponents["effort_exponent"] or 1.0, priors)


def _pulse_times(data: Observations, rows: Sequence[int]) -> list[float]:
    last = int(data.periods()[-1]) + 1
    if len(set(rows)) < len(rows) or any(row not in range(2, last + 1) for row in rows):
        raise InputError(f"pulses are {list(rows)}. Give different rows, from 2 to {last}.")
    return [data.time[0] + (row - 1) * data.step for row in rows]


class _Scan(TypedDict):
    row: list[int]
    objective: Float[np.ndarray, " rows"]


def _scan(data: Observations, model: _Model, rows: list[int]) -> _Scan:
    """The best objective with one more pulse, on each row where it could be."""
    last = int(data.periods()[-1]) + 1
    candidates = [row for row in range(1 + _PULSE_MARGIN, last + 2 - _PULSE_MARGIN) if row not in rows]
    if not candidates:
        raise InputError("The season is too short to scan for a pulse. Leave scan_pulse out.")
    pulses = _pulse_times(data, [*rows, candidates[0]])
    options = Options(
        model.free, index_timing=_MIDDLE, effort_exponent=model.effort_exponent, pulses=pulses, priors=model.priors
    )
    objectives = scan_last_pulse(set_up(model.stock, data, options), np.array(_pulse_times(data, candidates)))
    return {"row": candidates, "objective": objectives}


def _continuous(data: Observations, model: _Model, rows: list[int], scan: bool, target: float | None) -> Depletion:
    diagnostics: dict[str, object] = {"pulse_rows": rows}
    cautions = []
    if scan:
        scanned = diagnostics["pulse_scan"] = _scan(data, model, rows)
        rows.append(scanned["row"][scanned["objective"].argmin()])
        cautions.append(f"The scan put a pulse on row {rows[-1]}. Some row always fits best, and intervals ignore it.")
    fitted = fit(data=data, index_timing=_MIDDLE, pulses=_pulse_times(data, rows), **model._asdict())
    known = {"b": exactly(model.stock.b, fitted.ok)} | fitted.estimates
    names = ["abundance", "catchability", "b", *model.free, *pulse_names(len(rows)), "escapement"]
    estimates = {name: known[name] for name in names}
    warnings = (*[_NO_DEPLETION] * (not fitted.ok and _never_falls(data)), *fitted.warnings, *cautions)
    advice = _no_advice()
    if fitted.ok:
        exponent = known["effort_exponent"].value if "effort_exponent" in known else model.effort_exponent
        advice = _advice(fitted.stock, data, known["escapement"].value, exponent, target)
    diagnostics = fit_diagnostics(fitted) | diagnostics
    return Depletion(
        data.name,
        "continuous",
        fitted.objective,
        estimates,
        warnings,
        diagnostics,
        advice,
        Source(data, {}, fitted),
        status=fitted.status,
    )


def _never_falls(data: Observations) -> bool:
    (index,) = data.abundance().values()
    return bool((index.time - index.time.mean()) @ np.log(index.value) >= -1e-12)


def _classical(data: Any, method: str, correction: bool, target: float | None) -> Depletion:
    line = regress(data, data.effort, method, correction)
    total, depleted = float(data.catch.sum()), line.catchability.low > 0
    estimates = {
        "abundance": line.abundance,
        "catchability": line.catchability,
        "b": Estimate(1.0, 1.0, 1.0),
        "escapement": Estimate(*(float(np.maximum(value - total, 0)) for value in line.abundance)),
    }
    warnings, advice = [], _no_advice()
    if not depleted:
        warnings.append(_NO_DEPLETION)
    elif line.abundance.value <= total:
        warnings.append(f"The line gives fewer fish than the {total:g} that were caught. Try --method continuous.")
    if warnings:
        estimates = {name: Estimate(value, math.nan, math.nan) for name, (value, _, _) in estimates.items()}
    else:
        stock = SeasonalStock(line.abundance.value, 0.0, line.catchability.value)
        advice = _advice(stock, data, estimates["escapement"].value, 1.0, target)
    status = Status.named("unidentified" if warnings else "ok")
    diagnostics = {"abundance_se": line.abundance_se, "correction": correction}
    notes = (*warnings, *data.warnings)
    return Depletion(
        data.name,
        method,
        line.objective,
        estimates,
        notes,
        diagnostics,
        advice,
        Source(data, {}, None),
        line,
        status=status,
    )


def _no_advice() -> dict[str, float | None]:
    return dict.fromkeys(("escapement", "target", "effort", "catch"))


def _advice(
    stock: SeasonalStock, data: Any, escapement: float, exponent: float, target: float | None
) -> dict[str, float | None]:
    """What is left before the target, if effort carries on at its mean over the last five rows fished."""
    advice = _no_advice() | {"escapement": escapement, "target": target}
    if target is None:
        return advice
    if target >= escapement:
        return advice | {"effort": 0.0, "catch": 0.0}

    each_row = float(data.effort[data.effort > 0][-5:].mean())
    now = SeasonalStock(escapement, stock.natural_mortality, stock.catchability, stock.b, stock.reference)
    fishery = ConstantEffort(each_row**exponent / data.step)
    f = coupling.meet(now, fishery, jnp.zeros(()), now.guess(), None).mortality
    years = float(now.time_to("effort", f, target / escapement))
    catch = float(simulate(now, fishery, years=years, save_every=years).catch[-1])
    return advice | {"effort": each_row * years / data.step, "catch": catch}
