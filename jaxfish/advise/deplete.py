"""Estimate a season's abundance from how its catch per effort falls."""

import dataclasses
import math
import os
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfish.advise.assessment import Assessment, Source
from jaxfish.advise.screening import fit_diagnostics
from jaxfish.core import doors
from jaxfish.core.arrays import Condition
from jaxfish.core.domains import NONNEGATIVE, as_floats
from jaxfish.core.errors import InputError, listing, require_choice
from jaxfish.core.maths import all_nan_where
from jaxfish.core.observations import Observations, known, usable, values_of
from jaxfish.core.parameters import Prior, checked_prior, traced_or_number
from jaxfish.core.status import Status
from jaxfish.core.tracing import choose, is_traced, namespace
from jaxfish.estimate.fit import fit, require_observations
from jaxfish.estimate.intervals import Estimate, exactly, number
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

    It works under `jit`, `vmap` and `grad`, except with `scan_pulse`. It then has no warnings, and the advice is NaN
    where the fit failed.
    """
    require_observations(data)
    require_choice("method", method, ("continuous", "leslie", "delury"))
    NONNEGATIVE.require("natural_mortality", as_floats(natural_mortality))
    target = None if target is None else traced_or_number("target", target)
    if data.effort is None:
        raise InputError("A depletion needs effort beside the catch. Name its column with --effort.")
    data = data.without_indices()
    data.abundance()  # Refuses catch without effort.
    fished = int((np.asarray(known(data).effort) > 0).sum())
    if fished < 3:
        raise InputError(f"A depletion needs 3 or more rows with effort, but there are {fished}. Add more rows.")
    exponents = {"b": _fixed("b", b), "effort_exponent": _fixed("effort_exponent", effort_exponent)}
    given = {"b": b, "natural_mortality": natural_mortality, "effort_exponent": effort_exponent, "pulses": list(pulses)}
    given |= {"method": method, "scan_pulse": scan_pulse, "priors": priors, "correction": correction, "target": target}
    if scan_pulse and is_traced((values_of(data), given)):
        raise InputError("scan_pulse chooses a row, so it cannot be traced. Run it once, and give that row in pulses.")
    held = exponents["b"], exponents["effort_exponent"], natural_mortality
    if method == "continuous":
        if correction:
            raise InputError("correction is for the leslie and delury methods. The continuous one has it built in.")
        model = _model(data, exponents, natural_mortality, priors or {})
        result = _continuous(data, model, list(pulses), scan_pulse, target)
    elif is_traced(held) or held != (1, 1, 0) or len(pulses) or scan_pulse or priors:
        raise InputError(f"{method} has b = 1, and no M, exponent, pulses or priors. For those, use continuous.")
    else:
        result = _classical(data, method, correction, target)
    return dataclasses.replace(result, _source=Source(data, given, result.fit))


def _fixed(name: str, given: str | float) -> float | None:
    """A setting's value, or None if it is free."""
    if isinstance(given, str) and given == "free":
        return None
    if name == "b" and not is_traced(given) and given in (0, "0"):
        raise InputError("With b = 0, catch per effort says nothing of abundance. Give a b above 0, or free it.")
    return traced_or_number(f'{name}, unless it is "free",', given)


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
    if (is_traced(mortality) or mortality) and not data.step_known:
        raise InputError("Natural mortality is per year, but the length of a row is unknown. Give it with --step.")
    start = 2 * known(data).catch.sum() or 1.0
    b, effort_exponent = (1.0 if value is None else value for value in exponents.values())
    stock = SeasonalStock(start, mortality, 1.0, b, reference=start)
    priors = {"q" if name == "catchability" else name: prior for name, prior in priors.items()}
    return _Model(stock, free, effort_exponent, priors)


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
    found = {"b": exactly(model.stock.b, fitted.ok)} | fitted.estimates
    names = ["abundance", "catchability", "b", *model.free, *pulse_names(len(rows)), "escapement"]
    estimates, status = {name: found[name] for name in names}, fitted.status
    advice, warnings = _no_advice(), ()
    if (traced := is_traced((fitted, target))) or fitted.ok:
        exponent = found["effort_exponent"].value if "effort_exponent" in found else model.effort_exponent
        advice = _advice(fitted.stock, data, found["escapement"].value, exponent, target)
    if traced:
        status = choose(_unusable(target), Status.named("bad_input"), status)
        estimates, advice = OrderedDict(estimates), all_nan_where(advice, jnp.logical_not(status.ok))
    else:
        warnings = (*[_NO_DEPLETION] * (not fitted.ok and _never_falls(data)), *fitted.warnings, *cautions)
        diagnostics = fit_diagnostics(fitted) | diagnostics
    findings = estimates, warnings, diagnostics, advice
    return Depletion(data.name, "continuous", fitted.objective, *findings, Source(data, {}, fitted), status=status)


def _never_falls(data: Observations) -> bool:
    (index,) = data.abundance().values()
    return bool((index.time - index.time.mean()) @ np.log(index.value) >= -1e-12)


def _classical(data: Any, method: str, correction: bool, target: float | None) -> Depletion:
    line = regress(data, data.effort, method, correction)
    xp, total = namespace(line), data.catch.sum()
    estimates = {
        "abundance": line.abundance,
        "catchability": line.catchability,
        "b": Estimate(1.0, 1.0, 1.0),
        "escapement": Estimate(*(number(xp.maximum(value - total, 0)) for value in line.abundance)),
    }
    depleted = line.catchability.low > 0
    unidentified = xp.logical_not(depleted) | (line.abundance.value <= total)
    status = Status.first(bad_input=~usable(data) | _unusable(target), unidentified=unidentified)
    warnings, advice = (), _no_advice()
    if is_traced(status) or status.ok:
        stock = SeasonalStock(line.abundance.value, 0.0, line.catchability.value)
        advice = _advice(stock, data, estimates["escapement"].value, 1.0, target)
    if is_traced(status):
        estimates, advice = all_nan_where((OrderedDict(estimates), advice), ~status.ok)
    elif status.ok:
        warnings = *_gaps(data), *data.warnings
    else:
        few = f"The line gives fewer fish than the {total:g} that were caught. Try --method continuous."
        warnings = few if depleted else _NO_DEPLETION, *data.warnings
        estimates = {name: Estimate(value, math.nan, math.nan) for name, (value, _, _) in estimates.items()}
    diagnostics = {"abundance_se": line.abundance_se, "correction": correction}
    findings = estimates, warnings, diagnostics, advice
    return Depletion(data.name, method, line.objective, *findings, Source(data, {}, None), line, status=status)


def _gaps(data: Observations) -> list[str]:
    starts = data.ends[:-1][data.time[1:] - data.ends[:-1] > data.step / 2]
    words = f"No catch is given at the times {listing(starts)}, which count as closed."
    return [f"{words} If fish were taken then, the abundance is too low, so give that catch."] * bool(len(starts))


def _unusable(target: float | None) -> Condition:
    """A traced target that is out of range has become NaN."""
    return np.False_ if target is None else namespace(target).isnan(target)


def _no_advice() -> dict[str, float | None]:
    return dict.fromkeys(("escapement", "target", "effort", "catch"))


def _advice(
    stock: SeasonalStock, data: Any, escapement: float, exponent: float, target: float | None
) -> dict[str, float | None]:
    """What is left before the target, if effort carries on at its mean over the last five rows fished."""
    advice = _no_advice() | {"escapement": escapement, "target": target}
    if target is None:
        return advice
    if not is_traced((target, escapement)) and target >= escapement:
        return advice | {"effort": 0.0, "catch": 0.0}

    each_row = data.effort[np.asarray(known(data).effort) > 0][-5:].mean()
    left = jnp.maximum(escapement, target)  # So that no time is left where the target has been passed.
    now = SeasonalStock(left, stock.natural_mortality, stock.catchability, stock.b, stock.reference)
    effort = each_row**exponent / data.step
    f = coupling.meet(now, ConstantEffort(effort), jnp.zeros(()), now.guess(), None).mortality
    years = now.time_to("effort", f, target / left)
    # The length of a run cannot be traced, so the rates are scaled to make this time one year.
    scaled = dataclasses.replace(now, natural_mortality=now.natural_mortality * years)
    catch = simulate(scaled, ConstantEffort(effort * years), years=1, save_every=1).catch[-1]
    return advice | {"effort": number(each_row * years / data.step), "catch": number(catch)}
