"""A community's results by species, and its indicators."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.core.errors import listing
from jaxfish.core.labels import by_label, each_named
from jaxfish.core.maths import divide
from jaxfish.core.results import Outcome, Result
from jaxfish.stocks.size.thresholds import Threshold

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels
    from jaxfish.stocks.community import Community

_USUAL_A, _USUAL_B = 0.01, 3.0


class Ecosystem(Result):
    """A community by species. For a run, the first five have a leading time axis, and the rest are for its end.

    Attributes:
        biomass: The biomass of each species. `spawning_biomass` and `yield_rate` have the same shape.
        slope: The slope of log numbers per gram against log mass, for all species together, by least squares.
        large_fish_indicator: The large fish's share of the biomass, as `large_fish` says in words.
        effort: The effort of each of `gears`, through time for a run, or None where the fishery has no effort by gear.
        density: Biomass per log mass, shaped (species, bins).
        feeding_level: Intake over its greatest value, shaped (species, bins).
        diet: The share of each prey, with the resource last, shaped (predators, bins, prey).
        ages: The years that an egg takes to reach each of `sizes`, or infinity.
        recruits: Each species' recruits per year.
    """

    biomass: Array
    spawning_biomass: Array
    yield_rate: Array
    slope: Array
    large_fish_indicator: Array
    density: Array
    feeding_level: Array
    diet: Array
    ages: Array
    recruits: Array
    sizes: Array
    times: Array | None
    species: tuple[str, ...] = eqx.field(static=True)
    effort: Float[Array, "*times gears"] | None
    gears: tuple[str, ...] = eqx.field(static=True)
    _large: Threshold
    _smallest: Threshold
    _usual_shape: Bool[Array, " species"]
    """Whether a and b are mizer's defaults."""

    @property
    def large_fish(self) -> str:
        """What `large_fish_indicator` measures, with its thresholds."""
        self._require_single()
        usual = np.array(self.species)[np.asarray(self._usual_shape)]
        whose = "every species" if len(usual) == len(self.species) else listing(usual)
        guessed = len(usual) and "cm" in (self._large.unit, self._smallest.unit)
        lengths = f", with lengths from the default a = {_USUAL_A:g} and b = {_USUAL_B:g} for {whose}" * bool(guessed)
        return f"the biomass of fish over {self._large}, as a share of that of fish over {self._smallest}{lengths}"

    def _summary(self) -> str:
        now = ... if self.times is None else -1
        return (
            f"{len(self.species)} species, yield_rate={self.yield_rate[now].sum():.6g}, slope={self.slope[now]:.3f}, "
            f"large_fish_indicator={self.large_fish_indicator[now]:.3f}"
        )

    def _details(self) -> str:
        now = ... if self.times is None else -1
        lines = {name: by_label(self.species, getattr(self, name)[now]) for name in ("biomass", "yield_rate")}
        lines |= {} if self.effort is None else {"effort": by_label(self.gears, self.effort[now])}
        named = "".join(f"\n  {name}{' at the end' * (self.times is not None)}: {x}" for name, x in lines.items())
        return f"\n  The large fish indicator is {self.large_fish}.{named}"

    def _named_totals(self) -> dict[str, Array]:
        now = ... if self.times is None else -1
        totals = {} if self.effort is None else each_named("effort", self.gears, self.effort[now])
        for name in ("yield_rate", "biomass"):
            totals |= each_named(name, self.species, getattr(self, name)[now])
        return totals

    def indicators(self) -> "pd.DataFrame":
        """One row, or one for each time: the slope, the large fish indicator with its thresholds, and each effort."""
        times = {} if self.times is None else {"time": self.times}
        columns = times | self._fields("slope", "large_fish_indicator")
        for name, threshold in (("large", self._large), ("smallest", self._smallest)):
            columns[f"{name}_{threshold.unit}"] = threshold.size
        if self.effort is not None:
            columns |= each_named("effort", self.gears, np.asarray(self.effort))
        return self._frame(list(times), columns)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each species, and for each time of a run."""
        times = {} if self.times is None else {"time": self.times}
        frame = self._frame([*times, "species"], self._fields("biomass", "spawning_biomass", "yield_rate") | times)
        return frame.assign(species=[self.species[i] for i in frame["species"]])

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Spectra, feeding levels, growth curves, diets, and the totals by species."""
        return self._figures().plot_ecosystem(self, ax=ax)


def _slope(biomass: Array, sizes: Array) -> Array:
    used = biomass > 1e-12 * biomass.max()
    x = used * (jnp.log(sizes) - divide((used * jnp.log(sizes)).sum(), used.sum()))
    return divide((x * jnp.log(jnp.where(used, biomass / sizes**2, 1.0))).sum(), (x**2).sum())


@eqx.filter_jit
def describe(community: "Community", result: Outcome, large: Threshold, smallest: Threshold) -> Ecosystem:
    stock = result._at_end(community).prepared()
    web, rates, sizes = stock.tables.model, stock.rates(result.state), stock.sizes
    a, b = (
        jnp.full(len(stock.species), usual) if x is None else x
        for x, usual in ((stock.a, _USUAL_A), (stock.b, _USUAL_B))
    )
    least = smallest.grams(a, b)[:, None]
    grid = stock.grid._replace(sizes=sizes[None])
    shares = grid.share_above(jnp.maximum(large.grams(a, b)[:, None], least)), grid.share_above(least)
    pooled = jnp.einsum("...sb,sb->...b", result.biomass, 1.0 * (sizes[None] >= least))
    by_gear = result.effort is not None and result.effort.shape == (*result.biomass.shape[:-2], len(stock.gears.names))
    biomass = stock.biomass(result.state)
    prey = jnp.vstack(
        [jnp.pad(biomass, ((0, 0), (stock.resource_bins, 0))), stock.resource(result.state) * web.prey_sizes]
    )
    liking = jnp.vstack([stock.interaction.T, stock.interaction_resource])
    eaten = jnp.moveaxis(
        jax.vmap(lambda amounts, liking: web.predation.food(liking[:, None] * amounts[None]))(prey, liking), 0, -1
    )
    crossing = stock.tables.reached * stock.crossed / rates.growth
    ages = jnp.cumsum(crossing, -1) - crossing * (1.0 if stock.first_order else 0.5)
    return Ecosystem(
        *(getattr(result, name).sum(-1) for name in ("biomass", "spawning_biomass", "yield_rate")),
        slope=jnp.vectorize(lambda row: _slope(row, sizes), signature="(n)->()")(pooled),
        large_fish_indicator=divide(*(jnp.tensordot(result.biomass, share, 2) for share in shares)),
        density=biomass / stock.width,
        feeding_level=rates.model.level,
        diet=divide(eaten, eaten.sum(-1, keepdims=True)),
        ages=jnp.where(jnp.cumsum(crossing > 1e6, -1) > 0, jnp.inf, ages),
        recruits=rates.eggs,
        sizes=sizes,
        times=getattr(result, "times", None),
        species=stock.species,
        effort=result.effort if by_gear else None,
        gears=stock.gears.names,
        _large=large,
        _smallest=smallest,
        _usual_shape=(a == _USUAL_A) & (b == _USUAL_B),
        status=result.status,
    )
