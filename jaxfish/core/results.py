"""What `simulate` and `equilibrium` return."""

import html
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.core import doors
from jaxfish.core.errors import InputError, require_choice
from jaxfish.core.forcing import Forcing, year_of
from jaxfish.core.interfaces import Fishery, Own, State, Stock
from jaxfish.core.labels import by_label, each_named
from jaxfish.core.maths import correlation, divide
from jaxfish.core.status import Status
from jaxfish.core.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels


class Result(eqx.Module):
    """A result that says how its calculation ended."""

    status: Status = eqx.field(kw_only=True)

    @property
    def ok(self) -> Any:
        """Whether the result answers the question that was asked."""
        return self.status.ok

    def _summary(self) -> str:
        raise NotImplementedError

    def _details(self) -> str:
        """Further lines of the repr."""
        return ""

    def _named_totals(self) -> dict[str, Array]:
        """Single numbers such as "biomass[Cod]", for a table that has one row for each of many results."""
        return {}

    def __repr__(self) -> str:
        name, code = type(self).__name__, self.status.code
        if not eqx.is_array(code) or is_traced(self):
            return f"{name}(<traced>)"
        if np.ndim(code):
            return f"{name}(batch of shape {np.shape(code)}: {self.status})"
        return f"{name}(status={self.status}, {self._summary()}{self._details()})"

    def _repr_html_(self) -> str | None:
        """For Jupyter: the summary, above the table."""
        if is_traced(self):
            return None
        table: pd.DataFrame = getattr(self, "to_frame")()  # noqa: B009
        lines = repr(self).splitlines()
        summary = "\n".join([lines[0], *(line for line in lines[1:] if not re.match(r"  \S+  +[-\d]|\)$", line))])
        return f'<pre style="white-space: pre-wrap">{html.escape(summary)}</pre>{table.to_html(max_rows=24)}'

    def _require_single(self) -> None:
        if np.ndim(self.status.code):
            raise InputError(
                "plot() draws one result, and this is a batch. "
                "Pick a member with jax.tree.map(lambda x: x[0], result), or plot to_frame()."
            )

    def _figures(self) -> ModuleType:
        self._require_single()
        return doors.figures()

    def _fields(self, *names: str) -> dict[str, Array]:
        return {name: getattr(self, name) for name in names}

    def _listed(self, *names: str) -> str:
        return ", ".join(f"{name}={value:.6g}" for name, value in self._fields(*names).items())

    def _frame(self, inner: list[str], columns: Mapping[str, ArrayLike]) -> "pd.DataFrame":
        """A long table. Each column's axes are the batch's, then as many of `inner` as it has."""
        import pandas as pd

        batch = np.ndim(self.status.code)
        axes = [*(["member"] if batch == 1 else [f"member_{i}" for i in range(batch)]), *inner]
        arrays = {name: np.asarray(value) for name, value in columns.items()}
        arrays["status"] = np.asarray(self.status.name)
        padded = [array[(..., *[None] * (len(axes) - array.ndim))] for array in arrays.values()]
        full = np.broadcast_arrays(*padded)
        table = dict(zip(axes, np.indices(full[0].shape), strict=True)) | dict(zip(arrays, full, strict=True))
        return pd.DataFrame({name: column.ravel() for name, column in table.items()})


R = TypeVar("R", bound=Result)
S = TypeVar("S", bound=Stock)


class Named(Mapping[str, R]):
    """Several results, by name."""

    kind: ClassVar[str]

    def __init__(self, results: Mapping[str, R]) -> None:
        self._results = dict(results)

    def __getitem__(self, name: str) -> R:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} {self.kind}: {self.status})"

    def _repr_html_(self) -> str:
        return getattr(self, "to_frame")().to_html(max_rows=24)  # noqa: B009

    @property
    def status(self) -> Status:
        return Status(np.array([one.status.code for one in self.values()], int))

    @property
    def ok(self) -> Any:
        return self.status.ok


def emptying(time: Array) -> str:
    """For a repr: when the stock was emptied, if it was."""
    return f"emptied after {time:.6g} years, " if np.isfinite(time) else ""


def gear_names(stock: Stock, count: int) -> tuple[str, ...]:
    return stock._gear_names or (("gear",) if count == 1 else tuple(f"gear {i}" for i in range(count)))


def choking(stock: Stock, chokes: np.ndarray, cases: str) -> str:
    """For a repr: what stops each gear, from the names of species along a last axis of gears."""
    parts = []
    for gear, column in zip(gear_names(stock, chokes.shape[-1]), chokes.reshape(-1, chokes.shape[-1]).T, strict=True):
        counts = Counter(filter(None, column)).most_common()
        shares = (name + f" ({n / len(column):.0%} of {cases})" * (n < len(column)) for name, n in counts)
        parts += [f"{gear} is choked by {' and '.join(shares)}"] * bool(counts)
    return f"; {'; '.join(parts) or 'no gear is choked'}"


class Outcome(Result):
    """A stock under a fishery. The first five arrays hold one value for each compartment.

    Attributes:
        biomass: Biomass, in the user's unit.
        spawning_biomass: The mature part of the biomass.
        mortality: Fishing mortality, per year.
        yield_rate: Catch per year.
        production: Production, in biomass per year.
        effort: The effort in use, or None for a fishery that does not work by effort.
        sizes: Body mass in grams, or None for a stock without sizes.
        width: Each bin's step in log mass, or None without sizes. An amount divided by it is a density.
        state: The stock's whole state. In a trajectory it is the last one.
        fishery_state: The fishery's own state. In a trajectory it is the last one.
    """

    biomass: Array
    spawning_biomass: Array
    mortality: Array
    yield_rate: Array
    production: Array
    effort: Array | None
    sizes: Array | None
    width: Array | None
    stock: Stock
    fishery: Fishery
    state: State
    fishery_state: Own
    _choke: Array | None = eqx.field(default=None, kw_only=True)

    @property
    def choke(self) -> dict[str, Any] | None:
        """Under quotas, the species that stops each gear, or None where none does. In a run, one for each time."""
        if self._choke is None:
            return None
        names = self._choke_names()
        return {gear: names[..., i][()] for i, gear in enumerate(gear_names(self.stock, names.shape[-1]))}

    def _choke_names(self) -> np.ndarray:
        choke = np.asarray(self._choke)
        failed = np.isnan(np.asarray(self.mortality)).reshape(*choke.shape[:-1], -1).any(-1, keepdims=True)
        return np.array([*self.fishery.species, None], object)[np.where(failed, -1, choke)]  # pyright: ignore

    def _choking(self) -> str:
        """For a repr."""
        return "" if self._choke is None else choking(self.stock, self._choke_names(), "times")

    def by_gear(self) -> "pd.DataFrame":
        """One row for each gear and time: its effort and, under quotas, the species that stops it."""
        times = {"time": self.times} if isinstance(self, Trajectory) else {}
        outer = np.shape(self.biomass)[: np.ndim(self.status.code) + len(times)]
        gears = self.stock._gear_names or (self._choke is not None and self._choke.shape[-1] * [None])
        if self.effort is None or not gears or np.shape(self.effort) not in (outer, (*outer, len(gears))):
            raise InputError(
                f"{type(self.fishery).__name__} on {type(self.stock).__name__} has no effort by gear. Use to_frame()."
            )
        columns = {"effort": np.reshape(self.effort, (*outer, -1))} | times
        frame = self._frame([*times, "gear"], columns | ({} if self._choke is None else {"choke": self._choke_names()}))
        return frame.assign(gear=np.array(gear_names(self.stock, len(gears)), object)[frame["gear"]])

    def _choke_column(self, rows: int) -> dict[str, np.ndarray]:
        """On each species' rows, the gears that it stops. Where the rows are not species, what stops each gear."""
        if self._choke is None:
            return {}
        chokes = self._choke_names()
        gears, names = gear_names(self.stock, chokes.shape[-1]), self.stock.names or ()

        def words(row: np.ndarray, species: str | None) -> str:
            return ", ".join(str(gear) for gear, one in zip(gears, row, strict=True) if one == species)

        flat = chokes.reshape(-1, len(gears))
        if len(names) != rows:
            text = [", ".join(filter(None, row)) for row in flat]
            return {"choke": np.array(text, object).reshape(chokes.shape[:-1])}
        text = [[words(row, species) for species in names] for row in flat]
        return {"chokes": np.array(text, object).reshape(*chokes.shape[:-1], -1)}

    def _at_end(self, stock: S) -> S:
        """The stock with the fields that it had in `state`."""
        return stock

    def _by_size(self, name: str) -> tuple[Array, Array]:
        """`sizes` and `width`, shaped to go with the other arrays."""
        if self.sizes is None or self.width is None:
            raise InputError(f"{name} needs a stock with sizes, and {type(self.stock).__name__} has none.")
        batch = jnp.ndim(self.status.code)
        time = tuple(range(batch, batch + jnp.ndim(self.biomass) - jnp.ndim(self.sizes)))
        return jnp.expand_dims(self.sizes, time), jnp.expand_dims(self.width, time)

    def _last(self, name: str) -> np.ndarray:
        """One of the arrays, at the end if this is a run."""
        return np.asarray(getattr(self, name))[-1 if isinstance(self, Trajectory) else ...]

    def _by_species(self, name: str) -> np.ndarray:
        """Likewise, as a total for each group."""
        return np.ravel(self.stock.by_group(self._last(name)))  # pyright: ignore[reportArgumentType]

    @property
    def _has_gear_effort(self) -> bool:
        gears = self.stock._gear_names
        return (
            bool(gears)
            and self.effort is not None
            and self.effort.shape[isinstance(self, Trajectory) :] == (len(gears),)
        )

    def _named_totals(self) -> dict[str, Array]:
        now, species = -1 if isinstance(self, Trajectory) else ..., self.stock.names or ()
        if len(species) < 2:
            return {}
        parts = {name: jnp.ravel(self.stock.by_group(getattr(self, name)[now])) for name in ("yield_rate", "biomass")}
        effort = each_named("effort", self.stock._gear_names, self.effort[now]) if self._has_gear_effort else {}  # pyright: ignore
        return effort | {
            key: x for name, values in parts.items() for key, x in each_named(name, species, values).items()
        }

    def _effort_text(self) -> str:
        return by_label(self.stock._gear_names or (), self._last("effort")) if self._has_gear_effort else ""

    def _details(self) -> str:
        names, when = self.stock.names or (), " at the end" * isinstance(self, Trajectory)
        if len(names) < 2:
            return ""
        totals = {name: self._by_species(name) for name in ("biomass", "yield_rate")}
        lines = {name: by_label(names, values) for name, values in totals.items() if len(values) == len(names)}
        return "".join(f"\n  {name}{when}: {x}" for name, x in (lines | {"effort": self._effort_text()}).items() if x)

    def yield_spectrum(self) -> Array:
        """Yield per year and per unit of log mass. Unlike `yield_rate`, it does not depend on the bins' width."""
        return self.yield_rate / self._by_size("yield_spectrum")[1]

    def mean_size(self, by: str = "number") -> Array:
        """The mean body mass in the catch, in grams, weighted by "number" or by "mass". 0 where there is none."""
        require_choice("by", by, ("number", "mass"))
        sizes = self._by_size("mean_size")[0]
        weights = self.yield_rate / sizes if by == "number" else self.yield_rate
        return divide((weights * sizes).sum(-1), weights.sum(-1))

    def balance(self, of: str = "mortality") -> Array:
        """The correlation of "mortality" or "effort" with production, over the sizes that are fished.

        Those are where F is at least a twentieth of its peak, which leaves out stray nets. The correlation is 1
        under balanced harvesting, and 0 where either does not vary.
        """
        require_choice("of", of, ("mortality", "effort"))
        values, width = getattr(self, of), self._by_size("balance")[1]
        if jnp.shape(values) != jnp.shape(self.biomass):
            raise InputError(f'{type(self.fishery).__name__} has no effort by size. Use of="mortality".')
        fished = self.mortality > self.mortality.max(-1, keepdims=True) / 20
        return correlation(values / width if of == "effort" else values, self.production / width, fished)

    def _compartment_frame(self, leading: list[str], extra: dict[str, ArrayLike]) -> "pd.DataFrame":
        outer = np.ndim(self.status.code) + len(leading)
        count = np.ndim(self.biomass) - outer
        axes = ["compartment"] if count == 1 else [f"compartment_{i}" for i in range(count)]
        columns = self._fields("biomass", "spawning_biomass", "mortality", "yield_rate", "production")
        if self.effort is not None and np.shape(self.effort) == np.shape(self.biomass):
            columns["effort"] = self.effort
        if self.sizes is not None:
            columns["size"] = self._by_size("to_frame")[0]
        columns |= self._choke_column(np.shape(self.biomass)[outer] if count else -1)
        frame = self._frame([*leading, *axes], columns | extra)
        if self.stock._ages:
            frame[axes[0]] += int(self.stock._ages[0])
            return frame.rename(columns={axes[0]: "age"})
        labels = self.stock.names
        if labels is None or np.shape(labels) != np.shape(self.biomass)[outer : outer + 1] or not count:
            return frame
        frame[axes[0]] = np.array(labels, object)[frame[axes[0]]]
        return frame.rename(columns=dict(zip(axes, ("species", "bin"), strict=False)))


class Trajectory(Outcome):
    """A run through time. It also has the attributes of an `Outcome`, whose arrays gain a leading time axis.

    Attributes:
        times: Years since the start, both ends included.
        catch: The catch so far in each compartment.
        emptied_at: When the fishery first emptied a compartment, or infinity. It carries no gradient.
        elapsed: The years of this run and of those that it carries on from.
        fishery_states: The fishery's own state at each time, if `save_fishery` was set.
    """

    times: Array
    catch: Array
    emptied_at: Array
    elapsed: Array
    fishery_states: Own
    _forcing: Forcing | None = eqx.field(default=None, kw_only=True)

    def _stock_at(self, t: Array) -> Stock:
        return self.stock if self._forcing is None else self._forcing.in_year(self.stock, year_of(t))

    def _at_end(self, stock: S) -> S:
        return stock if self._forcing is None else self._forcing.in_year(stock, year_of(self.times[-1]))

    def _summary(self) -> str:
        forced = "" if self._forcing is None else f"forcing {self._forcing.names}, "
        return (
            f"{emptying(self.emptied_at)}{len(self.times)} times over {self.times[-1]:g} years, {forced}"
            f"biomass {self.biomass[0].sum():.6g} to {self.biomass[-1].sum():.6g}, catch {self.catch[-1].sum():.6g}"
            f"{self._choking()}"
        )

    def to_frame(self) -> "pd.DataFrame":
        """One row for each time and compartment."""
        return self._compartment_frame(["time"], {"catch": self.catch, "time": self.times})

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Biomass, yield and fishing mortality through time."""
        return self._figures().plot_trajectory(self, ax=ax)

    def animate(self) -> "FuncAnimation":
        """A size stock's biomass and F at each saved time, with each fisher if `save_fishery` was set.

        Write it with `.save("run.gif")`, or show `.to_jshtml()` in a notebook.
        """
        self._by_size("animate")
        return self._figures().animate(self)


class Equilibrium(Outcome):
    """A steady state. It also has the attributes of an `Outcome`, such as `biomass` and `yield_rate`.

    Attributes:
        stable: Whether the stock and the fishery return to it after any small disturbance.
    """

    stable: Array

    def _summary(self) -> str:
        totals = f"biomass={self.biomass.sum():.6g}, yield_rate={self.yield_rate.sum():.6g}"
        return f"{totals}, stable={self.stable}{self._choking()}"

    def to_frame(self) -> "pd.DataFrame":
        """One row for each compartment."""
        return self._compartment_frame([], {"stable": self.stable})

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The steady state on the production curve, or by compartment where there are several."""
        return self._figures().plot_equilibrium(self, ax=ax)
