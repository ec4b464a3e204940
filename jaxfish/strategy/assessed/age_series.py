"""Carry catch at age on into the years of a closed loop, or sum it up for a production model."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxfish.advise.ages.advice import RULE_POINTS
from jaxfish.advise.ages.assessment import AgeAssessment
from jaxfish.advise.ages.history import RECENT, last_catch_year, recent_mean, reported_catch
from jaxfish.core import age_settings as codes
from jaxfish.core.catch_at_age import Biology, CatchAtAge
from jaxfish.core.errors import InputError, listing
from jaxfish.core.observations import Index, Observations
from jaxfish.core.tracing import on_host
from jaxfish.estimate.catch_at_age.setup import prepared
from jaxfish.stocks.age_structured import AgeStructured
from jaxfish.strategy.assessed.ages import AtAge, Future, Warm, biology_of
from jaxfish.strategy.assessed.procedure import Frame

_NEVER = np.iinfo(np.int32).max
_BYCATCH = 0.01  # Of the last real catch, in a closure.


@dataclasses.dataclass(frozen=True, eq=False)
class ExtendedAges:
    future: Future

    def observations(self, record: Float[np.ndarray, "rows cells"], added: int) -> CatchAtAge:
        data = self.future.after(added, record)
        data = data.in_years(data.first_year, data.first_year + self.future.real + added - 1)
        rows = len(self.future.whole.biology.maturity) - len(self.future.whole.years) + len(data.years)
        return dataclasses.replace(data, biology=Biology(*(table[:rows] for table in data.biology)))

    def notes(self) -> list[str]:
        data, known = self.future.whole, self.future.known_from[:, self.future.real :]
        stopped = [f'"{name}"' for name, own in zip(data.fleet_names, known, strict=True) if (own == _NEVER).all()]
        notes = [f"No more values are added to {listing(stopped)}, which ended before the catches."] * bool(stopped)
        return [*notes * bool(known.size), "The reference points stay those of the real assessment in every year."]


def last_catch(data: CatchAtAge) -> float:
    return float(reported_catch(data)[last_catch_year(data) - data.first_year])


def require_recent(data: CatchAtAge) -> None:
    """A truth is carried on from the last model year, so it has no catches to give for earlier ones."""
    caught, seen = last_catch_year(data), np.asarray(data.seen[1:].any((0, 2)))
    if data.years[-1] > caught + 1:
        raise InputError(
            f"The catches end in {caught}, but a survey runs to {data.years[-1]}. A closed loop needs every catch "
            f"up to the year before the last survey. Add them, or give years=(None, {caught + 1})."
        )
    if not seen[data.years >= caught - 1].any():
        raise InputError(f"Every survey stops years before the catches end in {caught}. Add the recent values.")


def _future(data: CatchAtAge, stock: AgeStructured, more: int) -> Future:
    real, origin = len(data.years), last_catch_year(data) + 1 - data.first_year
    year, seen = np.arange(real + more), np.pad(data.seen, ((0, 0), (0, more), (0, 0)))
    listed = np.pad(data.listed, ((0, 0), (0, more)))
    last_listed, last_seen = ((rows * (year + 1)).max(1) - 1 for rows in (listed, seen.any(2)))
    # A fleet may have missed one year. Its ages are those that it has had lately.
    ages = (seen & (year > last_seen[:, None] - 3)[..., None]).any(1) & (last_seen >= origin - 2)[:, None]
    new = (year > last_seen[:, None]) & (year >= origin) & ages.any(1)[:, None]
    waits = [np.where(new, year - np.maximum(last, origin - 1)[:, None], _NEVER) for last in (last_listed, last_seen)]
    known = np.where(seen, 0, np.where(ages[:, None], waits[1][..., None], _NEVER))

    def carried_on(cells: np.ndarray) -> np.ndarray:
        """New values repeat the recent ones. Until they are simulated, they settle only the cold start."""
        recent = np.where(data.seen & (year[:real] > last_seen[:, None] - RECENT)[..., None], cells, np.nan)
        usual = np.ma.masked_invalid(recent).mean(1).filled(np.nan)[:, None]
        longer = np.pad(cells, ((0, 0), (0, more), (0, 0)), constant_values=np.nan)
        return np.where((known > 0) & (known < _NEVER), usual, longer)

    rows, own, tables, known_rows = max(map(len, data.biology)) + more, biology_of(stock), [], []
    for name, table in data.biology._asdict().items():
        held = int(((~np.isnan(table)).any(1) * np.arange(1, len(table) + 1)).max())
        later = np.broadcast_to(own[name] if name in own else recent_mean(data, table), (rows - held, len(data.ages)))
        tables.append(np.vstack([table[:held], later]))
        known_rows.append((np.arange(rows) + 1 - held).clip(0))
    listed_from = np.where(listed, 0, waits[0])
    whole = dataclasses.replace(
        data,
        values=carried_on(data.values),
        weights=carried_on(data.weights),
        listed=listed_from < _NEVER,
        biology=Biology(*tables),
        notes=(),
        files=(),
    )
    return Future(whole, listed_from, known, Biology(*known_rows), origin, real)


def made_ready(first: AgeAssessment, frame: Frame, stock: AgeStructured) -> tuple[AtAge, None, ExtendedAges]:
    """From the assessment of the real data. The data's future biology is the true stock's."""
    fit, points = on_host(first.fit), first.diagnostics["reference_points"]
    future = _future(fit.data, on_host(stock), max(frame.years - 1, 1))
    likelihood, _ = prepared(future.whole)
    cold, minimum = prepared(fit.data, first.settings.get("fixed"), first.settings.get("start")), fit._found.minimum
    states = fit._report.states[np.minimum(np.arange(len(likelihood.guess)), len(fit.years) - 1)]
    procedure = AtAge(
        frame,
        future,
        likelihood,
        (cold.likelihood.parameters, cold.metric),
        Warm(minimum.x, minimum.covariance, states),
        np.array([points[name] for name in RULE_POINTS]),
        np.asarray(_BYCATCH * last_catch(fit.data)),  # pyright: ignore[reportArgumentType]
    )
    return procedure, None, ExtendedAges(future)


def _surveys(data: CatchAtAge) -> list[int]:
    """A survey of one age follows the recruits, and not the stock."""
    return [i for i, fleet in enumerate(data.fleets) if i and (fleet.ages is None or fleet.ages[0] < fleet.ages[1])]


def in_weight(data: CatchAtAge) -> Observations:
    """The catch, and each survey as one index of biomass. A year that lacks one of a survey's ages is left out."""
    weight, columns, indices = data.biology.stock_weight[: len(data.years)], data.settings.columns(data.fleets), {}
    for i in _surveys(data):
        fleet, values = data.fleets[i], np.where(data.seen[i], data.values[i], np.nan)
        indices[fleet.name] = Index(
            data.years + fleet.time, (values if fleet.ages is None else values * weight)[:, columns[i]].sum(1)
        )
    catch = reported_catch(data)
    return Observations(data.years, np.where(catch > 0, catch, np.nan), indices, name=data.name)


def survey_patterns(truth: AgeAssessment) -> dict[str, Float[np.ndarray, " ages"]]:
    """How much each age's true biomass counts in each index of `in_weight`, up to a factor."""
    (data, history), stock, patterns = truth._sound(), on_host(truth.stock), {}
    in_stock = np.asarray(stock.spawning_weight / stock.weight)
    for i in _surveys(data):
        last = np.flatnonzero(data.listed[i])[-1]
        own = {codes.SPAWNING: stock.maturity * in_stock, codes.EXPLOITABLE: stock.selectivity, codes.TOTAL: in_stock}
        by_age = np.nan_to_num(history.predicted[i, last]) / history.numbers[last] * in_stock
        patterns[data.fleets[i].name] = by_age if data.fleets[i].ages else own[data.settings.biomass_kind[i]]
    return patterns
