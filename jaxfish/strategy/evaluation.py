"""What `evaluate` returns for one rule."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxfish.advise.assess import assess
from jaxfish.advise.assessment import Assessment
from jaxfish.core import doors
from jaxfish.core.arrays import EitherArray
from jaxfish.core.doors import Panels
from jaxfish.core.errors import InputError, require_choice, require_count
from jaxfish.core.results import Result, choking, gear_names
from jaxfish.core.rules import Rule
from jaxfish.core.tracing import is_traced, namespace
from jaxfish.solve.coupling import group_names, outline
from jaxfish.strategy import bias
from jaxfish.strategy.assessed.panel import by_quota
from jaxfish.strategy.assessed.rule import Data
from jaxfish.strategy.assessed.setup import Replay
from jaxfish.strategy.closed_loop import World
from jaxfish.strategy.paths import Ends, MixedPaths, Paths, Window
from jaxfish.strategy.periods import References, by_period, checked_limit, checked_periods
from jaxfish.strategy.setup import About

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FIGURES = ("mean_catch", "risk", "mean_risk", "ever_below", "catch_variability")


class Evaluation(Result):
    """A control rule's score. Every replicate counts in every figure, whether or not it collapses.

    Attributes:
        mean_catch: The mean catch per year.
        risk: The highest yearly share of replicates whose spawning biomass is below `risk_limit`.
        mean_risk: The mean of those yearly shares.
        ever_below: The share of replicates that are below it in any year.
        catch_variability: The mean absolute change in catch from year to year, over the mean catch.
        errors: The Monte Carlo standard error of each of those, by name.
        biomass: The biomass at the end of each year, shaped (years, replicates).
        spawning: The spawning biomass in the same shape, as a share of unfished, for the species or level that is worst
            off.
        catch: The catch in each year and replicate. `quota` holds what the rule set.
        mean_profit: The mean profit per year, if a price was given. `profit` has it for each year and replicate.
        mixed: Where the gears fish, the `catch`, `spawning` and `quota` by species, and the `effort` and `choke` by
            gear, each with the leading axes (years, replicates). `by_species()` and `by_gear()` sum them up.
    """

    mean_catch: Array
    risk: Array
    mean_risk: Array
    ever_below: Array
    catch_variability: Array
    errors: dict[str, Array]
    biomass: Array
    spawning: Array
    catch: Array
    quota: Array
    risk_limit: Array
    rule: Rule
    _world: World
    _rest: Paths
    """Those that are not above."""
    _ends: Ends
    _about: About = About()
    mean_profit: Array | None = None
    profit: Array | None = None
    mixed: MixedPaths | None = None
    _worst: Array | None = None

    @property
    def _worst_off(self) -> Any:
        """Among several species, the name of the one that most often has the least share of its spawners left."""
        names = np.array([*(self._world.stock.names or ()), None], object)
        return None if self._worst is None else names[np.where(self.ok, self._worst, -1)]

    @property
    def _notes(self) -> tuple[str, ...]:
        return self._about.notes

    @property
    def _paths(self) -> Paths:
        return self._rest._replace(**self._fields("biomass", "spawning", "catch", "quota", "profit", "mixed"))

    @property
    def first_year(self) -> int | None:
        """The calendar year of `quota[0]`, after a fit or under `rules.Assessed`."""
        return self._about.first_year

    def _failed_fits(self) -> list[Bool[Array, "*batch years replicates"]]:
        """For each assessed quota."""
        years, each = np.arange(self._world.years)[:, None], zip(self._world.panel.procedures, self._rest.readings)  # noqa: B905
        return [namespace(x).isnan(x.advice) & (years % one.frame.every == 0) for one, x in each if one and x]

    @property
    def failures(self) -> Bool[EitherArray, "years replicates"]:
        """Where an assessment failed, so that the fallback set the quota."""
        return sum(self._failed_fits(), np.zeros(np.shape(self.quota), int)) > 0

    @property
    def assessments(self) -> int:
        """The number of assessments that the loop ran, over all years and replicates."""
        world = self._world
        return sum(world.replicates * -(-world.years // one.frame.every) for one in world.panel.procedures if one)

    @property
    def failed(self) -> Float[EitherArray, ""]:
        """The share of the assessments that failed. Their replicates stay in every figure."""
        counts = (failed.sum((-2, -1)) for failed in self._failed_fits())
        return sum(counts, np.zeros(np.shape(self.status.code))) / max(self.assessments, 1)

    def _failure_note(self) -> list[str]:
        if is_traced(self) or np.ndim(self.status.code) or not self.failed:
            return []
        share = next(float(one.fallback) for one in by_quota(self.rule) if one)
        quota = "stayed as it was" if share == 1 else f"was {share:g} times the last one"
        count = round(float(self.failed) * self.assessments)
        return [f"{count} of {self.assessments} assessments ({self.failed:.1%}) failed. The quota then {quota}."]

    @property
    def _figure_names(self) -> tuple[str, ...]:
        return ("mean_profit",) * (self.mean_profit is not None) + _FIGURES

    @property
    def warnings(self) -> tuple[str, ...]:
        """What went wrong, or may mislead."""
        troubles = dict.fromkeys(np.atleast_1d(self.status.message)[np.atleast_1d(self.status != "ok")])
        return *troubles, *self._failure_note(), *self._notes

    def _summary(self) -> str:
        names = (name for name in self._figure_names if name not in ("mean_risk", "ever_below"))
        figures = ", ".join(f"{name}={getattr(self, name):.4g} ± {self.errors[name]:.2g}" for name in names)
        figures += f"; {self._worst_off} is worst off" * bool(self._worst_off)
        figures += "" if (chokes := self._chokes()) is None else choking(self._world.stock, chokes, "years")
        return figures + "".join(f"\n  ! {warning}" for warning in self.warnings)

    def to_frame(self) -> "pd.DataFrame":
        """One row: each figure, its Monte Carlo error, the species that is most often `worst_off`, and any chokes."""
        columns = {}
        for name in self._figure_names:
            columns |= {name: getattr(self, name), f"{name}_error": self.errors[name]}
        columns |= {"failed": self.failed} if self._world.panel.procedures else {}
        columns |= {} if self._worst is None else {"worst_off": self._worst_off}
        if (chokes := self._chokes()) is not None:
            gears, commonest = gear_names(self._world.stock, chokes.shape[-1]), self._commonest()[0]
            columns |= {f"choke[{gear}]": commonest[..., i] for i, gear in enumerate(gears)}
        return self._frame([], columns)

    def by_species(self) -> "pd.DataFrame":
        """Where the gears fish, one row for each species: its mean catch and quota, and its own risk."""
        paths, names = self._by_gears(), group_names(self._world.stock)
        quota = np.full((*np.shape(self.status.code), len(names)), np.nan)
        quota[..., [names.index(name) for name in self._with_quotas]] = paths.quota.mean((-3, -2))
        limit = np.reshape(self._ends.limit, (*quota.shape[:-1], 1, self._world.replicates, -1))
        risk = np.where(np.asarray(self.ok)[..., None], (paths.spawning < limit).mean(-2).max(-2), np.nan)
        frame = self._frame(["species"], {"mean_catch": paths.catch.mean((-3, -2)), "mean_quota": quota, "risk": risk})
        return frame.assign(species=np.array(names, object)[frame["species"]])

    def by_gear(self) -> "pd.DataFrame":
        """One row for each gear: its mean effort, the species that most often stops it, and in what share of years."""
        effort = self._by_gears().effort
        effort = effort.reshape(*effort.shape[: np.ndim(self.catch)], -1)
        if outline(self._world.stock)[0].gears is None:
            effort = effort.sum(-1, keepdims=True)
        columns = {"mean_effort": effort.mean((-3, -2))}
        columns |= dict(zip(("choke", "choke_share"), self._commonest(), strict=True)) if self._with_quotas else {}
        frame = self._frame(["gear"], columns)
        return frame.assign(gear=np.array(gear_names(self._world.stock, effort.shape[-1]), object)[frame["gear"]])

    def _by_gears(self) -> MixedPaths:
        if self.mixed is None:
            raise InputError(
                f"{type(self.rule).__name__} sets one quota for the whole stock. For figures by species and by gear, "
                "evaluate rules.BySpecies, Quotas or ConstantEffort."
            )

        def blanked(rows: Array) -> np.ndarray:
            return np.where(np.asarray(self.ok).T, np.asarray(rows).T, np.nan if rows.dtype.kind == "f" else -1).T

        return jax.tree.map(blanked, self.mixed)

    @property
    def _with_quotas(self) -> tuple[str, ...]:
        return () if self.mixed is None else getattr(self.rule, "species", ())

    def _chokes(self) -> np.ndarray | None:
        if not self._with_quotas:
            return None
        return np.array([*self._with_quotas, None], object)[self._by_gears().choke]

    def _commonest(self) -> tuple[np.ndarray, np.ndarray]:
        """For each gear, the species that stops it most often, and its share of the years."""
        shares = np.stack([(self._chokes() == name).mean((-3, -2)) for name in self._with_quotas])
        names = np.array(self._with_quotas, object)[shares.argmax(0)]
        return np.where(shares.max(0) > 0, names, np.array(None)), shares.max(0)

    def summary(
        self,
        periods: Mapping[str, Window] | None = None,
        *,
        risk_limit: ArrayLike | None = None,
        risk_unit: str | None = None,
    ) -> "pd.DataFrame":
        """A table for managers, with a row for each period. The arguments default to those given to `evaluate`.

        Beside the catch and the risk, `green` is the share of years with B at or above Bmsy and F at or below Fmsy.
        `years_closed` is the mean number with no quota. `rebuilt` is the share of replicates that have reached Bmsy
        by the period's end, and `years_to_rebuild` is when half of them have. Where there is no one Bmsy, as among
        several species, those that need it are NaN.
        """
        import pandas as pd

        self._require_finished("summary")
        world, paths, references = self._world, self._paths, References.of(self._world, self.rule)
        windows = dict(self._about.periods) if periods is None else checked_periods(periods, world.years)
        level, limit = map(np.asarray, paths.at_risk(world.risk_limit))
        if risk_limit is not None or risk_unit is not None:
            if risk_limit is None:
                raise InputError(f"risk_unit is {risk_unit!r}. Give a risk_limit in that unit too.")
            level, limit = self._levels(references, risk_limit, risk_unit or world.risk_unit), 1.0
        frame = pd.DataFrame(by_period(paths, np.asarray(self._ends.opening), level < limit, references, windows))
        failures = [self.failures[first - 1 : last].sum() for first, last in windows.values()]
        return (frame.assign(failures=failures) if world.panel.refits else frame).set_index("period")

    def _levels(self, references: References, given: ArrayLike, unit: str) -> np.ndarray:
        """Spawning biomass over another limit than the run's own."""
        limit = checked_limit(self._world.stock, given, unit)
        if unit == "b_msy" and (references.msy is None or np.isnan(references.msy.spawning).any()):
            raise InputError('This stock has no Bmsy under this rule. Give risk_unit="unfished" or "biomass".')
        shares = references.as_share(limit, unit)
        if self.mixed is None and np.ptp(shares, axis=1).any():
            raise InputError("Only the species that is worst off was kept. Give this risk_limit to evaluate itself.")
        spawning = np.asarray(self.spawning)[..., None] if self.mixed is None else np.asarray(self.mixed.spawning)
        return np.where(spawning < shares, 0.0, 1.0).min(-1)

    def _require_finished(self, name: str) -> None:
        if is_traced(self) or np.ndim(self.status.code):
            raise InputError(f"{name} needs one finished evaluation, and not a batch or one under jit, vmap or grad.")
        if not self.ok:
            raise InputError(f"The evaluation is {self.status}, so it has no {name}. {self.status.message}")

    def _assessed(self, name: str, species: str | None) -> int:
        """The place of an assessed quota."""
        self._require_finished(name)
        places = [i for i, one in enumerate(self._world.panel.procedures) if one is not None]
        if not places:
            raise InputError(f"{type(self.rule).__name__} runs no assessment, so it has no {name}. Use rules.Assessed.")
        if species is None and len(places) == 1:
            return places[0]
        require_choice("species", species, [self._with_quotas[i] for i in places if self._with_quotas])
        return self._with_quotas.index(species)

    def bias(self, species: str | None = None) -> "pd.DataFrame":
        """Each estimate over its true value, less 1, by year: the replicates' median, and their 5% and 95% points.

        Biomass is that as the advice year begins: the part that the gear reaches or, for catch at age, the spawners.
        F is that of the last year of catch. Years count from 0, and an assessment that failed has no estimates.
        """
        reading = self._rest.readings[self._assessed("bias", species)]
        assert reading is not None
        spawning = np.vstack([self._ends.opening, self.spawning[:-1]])
        return bias.table(reading, spawning, References.of(self._world, self.rule))

    def _replay(self, name: str, year: int, replicate: int, species: str | None) -> tuple[int, Replay]:
        i, sizes = self._assessed(name, species), (self._world.years, self._world.replicates)
        for word, number, count in zip(("year", "replicate"), (year, replicate), sizes, strict=True):
            require_count(word, number, least=0)
            if number >= count:
                raise InputError(f"{word} is {number}, but the run's go from 0 to {count - 1}.")
        if (replay := self._about.replays[i]) is None or replay.data is None:
            raise InputError(f"The shortcut collects no data, so it has no {name}. Evaluate it with shortcut=False.")
        return i, replay

    def observations(self, year: int, replicate: int, species: str | None = None) -> Data:
        """The data that the assessment saw before `quota[year, replicate]` was set. Both count from 0."""
        i, replay = self._replay("observations", year, replicate, species)
        record = np.asarray(self._ends.records[i][0])[replicate]  # pyright: ignore[reportOptionalSubscript]
        return replay.data.observations(record, int(replay.frame.added(year)))  # pyright: ignore

    def assessment(self, year: int, replicate: int, species: str | None = None, **settings: Any) -> Assessment:
        """`assess` on those `observations` from a cold start, with the loop's settings and any others of your own."""
        i, replay = self._replay("assessment", year, replicate, species)
        quotas = np.asarray(self._ends.records[i][1])[replicate]  # pyright: ignore[reportOptionalSubscript]
        arguments = replay.arguments(year, by_quota(self.rule)[i].rule, quotas)  # pyright: ignore
        merged: PyTree = arguments | settings
        return assess(self.observations(year, replicate, species), **merged)

    def report(self, path: str | os.PathLike) -> None:
        """Write the `summary`, the `bias` and the figures as one HTML file."""
        self._require_finished("report")
        doors.reports().write_evaluations({type(self.rule).__name__: self}, path)

    def plot_bias(self, ax: "Panels | None" = None) -> "Figure":
        """The `bias` through time."""
        return self._figures().plot_bias({type(self.rule).__name__: self}, ax=ax)

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The spread of spawning biomass and of catch through time."""
        return self._figures().plot_evaluation(self, ax=ax)
