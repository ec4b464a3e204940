"""The optional methods of a stock and of a fishery, by purpose. Each has a default, so write only those that apply."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfish.core.errors import InputError
from jaxfish.core.grid import Grid
from jaxfish.core.labels import in_order
from jaxfish.core.model import Model, labelled, replace

if TYPE_CHECKING:
    from jaxfish.core.interfaces import ByCompartment, Fishery, Own, State, View

Held = Literal["mortality", "catch", "effort"]


class Catches(NamedTuple):
    """The size of the catches that a stock is fitted to."""

    largest: Any
    """Per year."""
    total: float


class Ceiling(NamedTuple):
    """A steady fishery that takes, at each size, just enough to hold the available density at 1 / pull."""

    log_pull: Array
    open: Array | float = 1.0
    """The share of each bin that may be fished."""
    responsiveness: Array | float = 1.0
    """The rate per year at which log effort answers a relative excess."""
    area: Any = None
    """If given, the whole ceiling is raised or lowered until this is the area under effort, over log mass."""


class ClosedForms(Model):
    """Shortcuts that spare a stock a solver."""

    def steady(self, f: "ByCompartment") -> "State | None":
        """The steady state under a fixed `f`."""
        return None

    def _steady_year(self, f: "ByCompartment") -> "State | None":
        """The same for a stock with a `turn_year`, at the start of its year."""
        return None

    def drawdown(self, held: Held, f: Array, t: ArrayLike) -> Array | None:
        """The biomass `t` years after `guess()`, with F starting at `f`."""
        return None

    def time_to(self, held: Held, f: Array, share: ArrayLike) -> Array:
        """The inverse of `drawdown`: the years until a share of the first biomass is left."""
        raise NotImplementedError

    def specialized(self) -> Self:
        """A copy in which a common value of some parameter is a plain number, so that a faster program compiles."""
        return self


class FitHints(Model):
    """What `fit` should know of a stock, to search better or to report more."""

    fitted_to: ClassVar[Literal["series", "species"]] = "series"
    """The data that `fit` takes: series of catches and indices, or a table with a row for each species."""

    def element_names(self, field: str, shape: tuple[int, ...]) -> Sequence[str] | None:
        """A name for each element of an array parameter, in flat order, as in `free="r_max[Cod]"`."""
        return None

    def reference_points(self) -> dict[str, Array]:
        """Positive numbers that a fit should report. With `b_msy` and `f_msy` it reports status too."""
        return {}

    def search_limits(self, catches: Catches) -> dict[str, tuple[float, float]]:
        """How far a fit may take parameters or reference points."""
        return {}

    def start_ranges(self, catches: Catches) -> dict[str, tuple[float, float]]:
        """Where a fit should spread each parameter's starts. The default is tenfold about its value."""
        return {}

    def default_priors(self) -> dict[str, tuple[float, float]]:
        """(median, log standard deviation) for any fields, which a state-space fit uses unless it is given others."""
        return {}

    def with_catchability(self, q: Array) -> Self:
        """A copy whose first F per unit of effort is `q`, as a fit has found it."""
        return replace(self, {"catchability": q})

    def log_growth(self) -> Callable[[Array], Array] | None:
        """For a stock that is one biomass, production per biomass at a log(B / unfished), if it has a closed form.

        It must be a pytree, such as an `equinox.Partial`. A state-space fit then takes no logarithm in its steps.
        """
        return None

    def noise_factors(self, sb: Array) -> Float[Array, "3"]:
        """The factors by which noise in biomass changes MSY, Bmsy and Fmsy, where they are known."""
        return jnp.ones(3)


class RandomYears(Model):
    """For a stock whose conditions vary from year to year."""

    @property
    def is_random(self) -> bool:
        """Whether `simulate` needs a key for `in_year`."""
        return False

    def in_year(self, key: PRNGKeyArray) -> Self:
        """A copy with one year's random conditions."""
        return self


class StockLimits(Model):
    """What a stock cannot do, or cannot be paired with."""

    has_steady_state: ClassVar[bool] = True
    """False for a stock that only runs down, such as a season. It then starts at `guess()`."""
    most_mortality: ClassVar[float | None] = None
    """The greatest F that the stock is given, whatever a fishery asks."""

    def check(self, fishery: "Fishery") -> None:
        """Raise if a fishery's settings do not suit this stock."""

    def accepts(self, fishery: "Fishery") -> ArrayLike:
        """The same check, for traced values."""
        return True


class Labels(Model):
    """What the parts of a stock are called: in tables and figures, and in a dict, a Series or a DataFrame."""

    def __check_init__(self) -> None:
        self._match_labels()

    def _match_labels(self: Any) -> None:
        """Put in order each of its own fields that was given by name."""
        for field, value in labelled(self).items():
            if "." not in field:
                names = (value.ndim == 1 and self.element_names(field, value.shape)) or self.names
                ordered = in_order(f"{type(self).__name__}: {field}", value, names, "stock's parts")
                object.__setattr__(self, field, ordered)

    @property
    def _gear_names(self) -> tuple[str, ...] | None:
        return None

    @property
    def _ages(self) -> tuple[str, ...] | None:
        """For a stock whose compartments are ages, and so have names although their total is one group."""
        return None

    @property
    def names(self) -> tuple[str, ...] | None:
        """A name for each of the totals that `by_group` gives."""
        return None


class SteadyForms(Model):
    """What `equilibrium` and a stock's closed forms should know of a fishery."""

    holds: ClassVar[Held | None] = None
    """What this fishery keeps constant, if anything. A stock's `drawdown` can then be used."""

    def at_rest(self: Any) -> "Fishery":
        """A fishery without decisions or jumps that has this one's steady state."""
        if self.interval is not None or self.jumps() is not None:
            raise InputError(
                f"{type(self).__name__} changes with time, so it has no steady state. Use simulate instead."
            )
        return self

    def fixed_mortality(self, view: "View") -> "ByCompartment | None":
        """F, if it depends on neither time nor state. A stock's closed form can then be used."""
        return None

    def ceiling(self, view: "View") -> Ceiling | None:
        """The steady state as a ceiling on density, if it is one. A size stock then solves for F directly."""
        return None

    def state_at(self, f: "ByCompartment", view: "View") -> "Own":
        """The fishery's own state, where its `ceiling` has led to this F."""
        return None


class RunHooks(Model):
    """How a fishery is made ready for a run, and how its state enters and leaves one."""

    def in_motion(self) -> Self:
        """This fishery, ready for `simulate`. It is called before tracing, so it may fix the shapes of arrays."""
        return self

    def misfits(self, grid: Grid) -> Mapping[str, ArrayLike]:
        """Ways in which the settings may not suit a size stock: each message, and whether it applies.

        A message may name a field in braces, to show its value.
        """
        return {}

    def carry_on(self, earlier: "Own", fresh: "Own", view: "View") -> "Own":
        """The state to start from, given the one that a fishery of this kind reported at the end of a run."""
        same = [jnp.shape(leaf) for leaf in jax.tree.leaves(earlier)] == [jnp.shape(x) for x in jax.tree.leaves(fresh)]
        return earlier if same else fresh

    def reported(self, own: "Own", view: "View") -> "Own":
        """The state as a `Trajectory` shows it."""
        return own

    def _choke(self, t: Array, own: "Own", view: "View") -> Array | None:
        """Under quotas, the place in `species` of the one that stops each gear, or -1."""
        return None
