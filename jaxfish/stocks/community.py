"""Many species that eat one another and a shared resource, by size."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxfish.core import doors
from jaxfish.core.arrays import Condition
from jaxfish.core.domains import NONNEGATIVE, SHARE, Declared, as_array, as_floats, nonnegative, positive, real, share
from jaxfish.core.errors import InputError, require_choice, require_count
from jaxfish.core.grid import Grid
from jaxfish.core.interfaces import Start, View
from jaxfish.core.labels import TableSource, in_order
from jaxfish.core.limits import checked_count, require_size
from jaxfish.core.maths import precision
from jaxfish.core.model import parameters, refuse_unless
from jaxfish.core.results import Outcome
from jaxfish.stocks.size import arrays as by_size
from jaxfish.stocks.size.arrays import SLACK, Edit, Edits
from jaxfish.stocks.size.ecosystem import Ecosystem, describe
from jaxfish.stocks.size.gears import GIVEN, SETTINGS, Gears
from jaxfish.stocks.size.kernels import Kernels
from jaxfish.stocks.size.predation import Predation, across_species
from jaxfish.stocks.size.resource import DYNAMICS, Resource
from jaxfish.stocks.size.stock import Rates, SizeStock, Tables
from jaxfish.stocks.size.thresholds import Threshold
from jaxfish.stocks.size.transport import Transport, is_last

BySpecies = Float[Array, " species"]
ByBin = Float[Array, "species bins"]

RDD = {
    "BevertonHoltRDD": ("r_max",),
    "noRDD": (),
    "constantRDD": ("constant_reproduction",),
    "RickerRDD": ("ricker_b",),
    "SheperdRDD": ("sheperd_b", "sheperd_c"),
}
"""mizer's names for the limits on recruitment, with the fields that each one uses."""
NO_LIMIT = 1e200
"""Stands for an infinite `r_max` or intake."""
_GUESSED_SLOPE = 0.35


class Web(NamedTuple):
    """What a step needs, by species and bin, and then the resource's."""

    predation: Predation
    eaten_by: Float[Array, "species species"]
    """The transpose of `interaction`, which XLA would multiply by far more slowly if it were made within a step."""
    search: ByBin
    within_reach: Float[Array, "species prey_bins"]
    most_intake: ByBin
    upkeep: ByBin
    allocation: ByBin
    external_food: ByBin
    external_mortality: ByBin
    egg_size: BySpecies
    gears: Float[Array, "gears species bins"]
    prey_sizes: Float[Array, " prey_bins"]
    resource: Resource


class Feeding(NamedTuple):
    encounter: Array
    level: Array
    laid: Array
    """Eggs per year, before the limit on recruitment."""
    resource_mortality: Array


class Community(SizeStock):
    """The multi-species size spectrum, with mizer's names. Build it with `read_mizer`, `from_tables` or `from_traits`.

    For a predator i of mass w, with phi its preference for prey, and N the fish per gram:

        E   = gamma w^q * sum over prey of phi (interaction_resource N_R + interaction N) w_prey dw_prey + e_ext w^n
        f   = E / (E + h w^n)
        e   = max(0, alpha (1 - f) E - ks w^p - k w)
        psi = maturity (w / w_repro_max)^(m - n), the share of e that goes to eggs
        mu  = z0 + z_ext w^d + sum over predators of interaction phi (1 - f) gamma w^q N dw
        R   = R_p / (1 + R_p / r_max), with R_p = erepro / (2 w_min) * sum of psi e N dw

    The resource relaxes toward kappa w^-resource_exponent below `w_pp_cutoff`, at the rate r_pp w^(resource_n - 1).
    Compartments have shape (species, bins), and most fields hold a value for each species.

    Attributes:
        species: The names of the species.
        interaction: How available each prey is to each predator, shaped (predators, prey).
        gears: The gears' names and selectivities. `catchability` has one value for each row of their table.
        resource_bins: How many bins the resource has below the smallest egg.
        notes: The defaults that were filled in, and the columns that were not used.
        a: With `b`, it gives the mass in grams as a times the length in cm to the power b.
        kernels: The kinds and parameters of phi, where it is not the lognormal of `beta` and `sigma`.
        rdd: mizer's name for the limit on recruitment. "noRDD" is R_p, "constantRDD" is `constant_reproduction`,
            "RickerRDD" is R_p exp(-ricker_b R_p), and "SheperdRDD" is R_p / (1 + (sheperd_b R_p)^sheperd_c).
        resource_dynamics: "resource_semichemostat", "resource_logistic" or "resource_constant".
    """

    density_dependent: ClassVar[bool] = True
    fitted_to: ClassVar[Literal["series", "species"]] = "species"

    _: dataclasses.KW_ONLY
    species: tuple[str, ...] = eqx.field(static=True)
    w_min: BySpecies = positive(array=True)
    w_mat: Declared[BySpecies] = positive(array=True)
    w_mat25: BySpecies = positive(array=True)
    w_repro_max: BySpecies = positive(array=True)
    w_max: BySpecies = positive(array=True)
    beta: BySpecies = positive(array=True)
    sigma: BySpecies = positive(array=True)
    gamma: BySpecies = positive(array=True)
    q: BySpecies = real(array=True)
    h: BySpecies = positive(array=True)
    n: BySpecies = real(array=True)
    alpha: BySpecies = share(array=True)
    ks: BySpecies = nonnegative(array=True)
    p: BySpecies = real(array=True)
    k: BySpecies = nonnegative(array=True)
    m: BySpecies = real(array=True)
    z0: BySpecies = nonnegative(array=True)
    erepro: BySpecies = nonnegative(array=True)
    r_max: BySpecies = positive(array=True)
    interaction_resource: BySpecies = nonnegative(array=True)
    interaction: Float[Array, "species species"] = nonnegative(array=True)
    gears: Gears
    catchability: Float[Array, " rows"] = nonnegative(array=True)
    kappa: Scalar = positive()
    resource_exponent: Scalar = real()
    r_pp: Scalar = positive()
    resource_n: Scalar = real()
    w_pp_cutoff: Scalar = positive()
    bins: int = eqx.field(static=True)
    resource_bins: int = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    time_step: float = eqx.field(default=0.1, static=True)
    notes: tuple[str, ...] = eqx.field(default=(), static=True)
    a: BySpecies | None = positive(None, array=True)
    b: BySpecies | None = positive(None, array=True)
    z_ext: BySpecies | None = nonnegative(None, array=True)
    d: BySpecies | None = real(None, array=True)
    e_ext: BySpecies | None = nonnegative(None, array=True)
    kernels: Kernels | None = None
    rdd: str = eqx.field(default="BevertonHoltRDD", static=True)
    constant_reproduction: BySpecies | None = nonnegative(None, array=True)
    ricker_b: BySpecies | None = nonnegative(None, array=True)
    sheperd_b: BySpecies | None = nonnegative(None, array=True)
    sheperd_c: BySpecies | None = positive(None, array=True)
    resource_dynamics: str = eqx.field(default="resource_semichemostat", static=True)
    _edits: Edits | None = eqx.field(default=None, repr=False)
    _grid_ends: Float[Array, "2"] | None = eqx.field(default=None, repr=False)
    """Of a saved grid, which need not run from the smallest egg to the largest fish."""

    @classmethod
    def from_tables(
        cls,
        species: TableSource,
        interaction: TableSource | None = None,
        gears: TableSource | None = None,
        resource: TableSource | None = None,
        scheme: str = "fitted",
        **options: Any,
    ) -> Self:
        """Load mizer's tables, as paths or DataFrames. They are matched by name, and `notes` lists the defaults.

        Args:
            species: A row for each species.
            interaction: A row for each predator and a column for each prey. By default all are 1.
            gears: A row for each gear and species. By default the species table's columns, or knife edges at maturity.
            resource: One row, or a dict, of kappa, lambda, r_pp, n, w_pp_cutoff and min_w_pp.
            scheme: "fitted", "limited", or "upwind", which is mizer's own grid and step.
            options: `bins` (100), `min_w_pp` (1e-12), `time_step` (0.1), `recruitment_noise`, `rdd` or
                `resource_dynamics`.
        """
        checked_count("bins", options.get("bins", 100), least=10)
        with jax.ensure_compile_time_eval():  # Tables are constants, even inside a function that is being traced.
            return cls(**doors.files().community_fields(species, interaction, gears, resource, scheme, **options))

    @classmethod
    def from_traits(
        cls, count: int = 10, smallest: float = 10.0, largest: float = 1e4, *, recruitment: float = 1.0, **options: Any
    ) -> Self:
        """Species that differ only in their largest mass, which runs evenly in logs between two values in grams.

        One gear has a knife edge at each one's maturity. `recruitment` scales every `r_max`. `options` are further
        columns of the species table, such as `beta=100`, or those of `from_tables`.
        """
        checked_count("species", count, "count", least=2)
        species, options = doors.files().trait_table(count, smallest, largest, recruitment, options)
        return cls.from_tables(species, **options)

    @property
    def names(self) -> tuple[str, ...]:
        return self.species

    @property
    def _gear_names(self) -> tuple[str, ...]:
        return self.gears.names

    def element_names(self, field: str, shape: tuple[int, ...]) -> list[str] | None:
        """Label an array's elements by species, by "predator, prey" or by "gear, species" (or gear, if unique)."""
        if field == "gears.mesh":
            return list(self.gears.names)
        if field == "catchability" or field.startswith("gears."):
            setting, every = field.removeprefix("gears."), self.gears.rows
            rows = [every[i] for i in self.gears.using(setting)] if setting in SETTINGS else every
            alone = len({gear for gear, _ in every}) == len(every)
            names = [self.gears.names[gear] + ("" if alone else f", {self.species[i]}") for gear, i in rows]
            return names if shape == (len(set(names)),) else None
        if field.startswith("kernels.") and len(shape) == 2:
            return [f"{self.species[i]}, {component + 1}" for i, component in np.ndindex(shape)]
        if set(shape) != {len(self.species)}:
            return None
        return [", ".join(self.species[i] for i in at) for at in np.ndindex(shape)]

    @property
    def w_egg(self) -> Scalar:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.w_min.min() if self._grid_ends is None else self._grid_ends[0]

    @property
    def w_inf(self) -> Scalar:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.w_max.max() if self._grid_ends is None else self._grid_ends[1]

    def __repr__(self) -> str:
        notes = "".join(f"\n  {note}" for note in self.notes)
        grid = f"bins={self.bins}, scheme={self.scheme!r}"
        return f"Community({len(self.species)} species, gears={self.gears.names}, {grid}{notes})"

    def _check_shapes(self) -> None:
        count = len(self.species)
        checked_count("species", count)
        require_count("Community: resource_bins", self.resource_bins, 0)
        require_size("community cells", {"species": count, "bins + resource_bins": self.bins + self.resource_bins})
        shapes = {name: (count,) for name, one in parameters(self).items() if one.array and "." not in name}
        for name, shape in (shapes | {"interaction": (count, count), "catchability": (len(self.gears.rows),)}).items():
            if np.shape(getattr(self, name)) != shape:
                raise InputError(f"Community: {name} has shape {np.shape(getattr(self, name))}. Give shape {shape}.")
        require_choice("Community: resource_dynamics", self.resource_dynamics, DYNAMICS)
        require_choice("Community: rdd", self.rdd, RDD)
        needs = [(f"rdd={self.rdd!r}", name) for name in RDD[self.rdd]] + [("z_ext", "d")] * (self.z_ext is not None)
        for reason, name in needs:
            if getattr(self, name) is None:
                raise InputError(f"Community: {reason} needs {name}. Give a value for each species.")
        if self._edits and self._edits.grid != self._layout:
            scheme, bins, _ = self._edits.grid
            raise InputError(
                f"This community holds arrays that were given for scheme={scheme!r} and bins={bins}, so its grid "
                "cannot change. Build one from tables for another grid."
            )
        if precision().bits < 64:
            raise InputError("A Community needs float64: its numbers overflow float32. Unset JAX_ENABLE_X64.")

    @property
    def _layout(self) -> tuple[str, int, int]:
        return self.scheme, self.bins, self.resource_bins

    def consistent(self) -> Condition:
        edits = (
            [edit for name, edit in self._edits.by_name.items() if name not in by_size.SHARES] if self._edits else []
        )
        given = jnp.array([NONNEGATIVE.contains(part).all() for part in jax.tree.leaves(edits)], bool).all()
        return super().consistent() & jnp.all((self.w_mat25 < self.w_mat) & (self.w_mat < self.w_max)) & given

    def refined(self, factor: int) -> Self:
        return dataclasses.replace(super().refined(factor), resource_bins=factor * self.resource_bins)

    @property
    def first_order(self) -> bool:
        return self.scheme == "upwind"

    def _new_grid(self) -> Grid:
        if not self.first_order:
            return super()._new_grid()
        width = jnp.log(self.w_inf / self.w_egg) / (self.bins - 1)
        return Grid(self.w_egg * jnp.exp(width * jnp.arange(self.bins)), width)

    @property
    def crossed(self) -> Array:
        """A bin's width in grams, over the mass at which its rates are taken."""
        return jnp.expm1(self.width) if self.first_order else self.width

    @property
    def arrays(self) -> dict[str, Array]:
        """The rates by size that are in use, with the names and shapes of mizer's slots."""
        return _arrays(self)

    def with_arrays(self, **arrays: ArrayLike | Mapping[str, ArrayLike]) -> Self:
        """A copy in which any of `arrays` are given directly. They may be traced, and may be by species' name.

        A later change to a parameter still acts: `gamma` scales a given `search_vol`, and `kappa` a given `cc_pp`.
        Only a given `pred_kernel` or `selectivity` no longer follows its parameters.
        """
        shapes, given = jax.eval_shape(_arrays, self), {}
        for name, values in arrays.items():
            require_choice("A keyword of with_arrays", name, shapes)
            names = self.gears.names if name == "selectivity" else self.species
            values = in_order(name, as_array(values), names, "gears" if name == "selectivity" else "species")
            if name == "intake_max" and not isinstance(values, jax.Array):
                values = np.minimum(values, NO_LIMIT**0.5)
            (SHARE if name in by_size.SHARES else NONNEGATIVE).require(name, values)
            if np.shape(values) != shapes[name].shape:
                raise InputError(f"{name} has shape {np.shape(values)}. Give shape {shapes[name].shape}.")
            given[name] = values
        gears = self.gears
        if (selectivity := given.get("selectivity")) is not None:
            given["selectivity"] = by_row = selectivity[tuple(np.transpose(gears.rows))]
            complaint = "selectivity is above 0 for a gear and a species that have no row in the gear table. Add one."
            refuse_unless(lambda: {complaint: (by_row > 0).sum() == (selectivity > 0).sum()})
            gears = Gears(gears.names, gears.rows, (GIVEN,) * len(gears.rows))
        return dataclasses.replace(self, gears=gears)._edited(eqx.filter_jit(by_size.edits_for)(self, given))

    def _edited(self, edits: dict[str, Edit]) -> Self:
        earlier = self._edits.by_name if self._edits else {}
        return dataclasses.replace(self, _edits=Edits(earlier | edits, self._layout), _tables=None)

    def _tabulate(self, grid: Grid) -> tuple[Array, Array, Web]:
        rates, w, prey_sizes = by_size.in_use(self, grid), grid.sizes[None], by_size.prey_sizes(self, grid)
        lower, kernel = grid.sizes if self.first_order else grid.edges[:-1], rates["pred_kernel"]
        by_ratio = kernel.ndim == 2
        web = Web(
            predation=Predation.by_distance(kernel, self.bins) if by_ratio else Predation.by_pair(kernel),
            eaten_by=jnp.asarray(self.interaction).T,
            search=rates["search_vol"],
            within_reach=rates["ft_mask"] if by_ratio else jnp.ones_like(rates["ft_mask"]),  # As mizer has it.
            most_intake=rates["intake_max"],
            upkeep=rates["metab"],
            allocation=rates["psi"],
            external_food=rates["ext_encounter"],
            external_mortality=rates["mu_b"] + 1e-12,
            egg_size=jnp.where(lower[None] <= self.w_min[:, None] * (1 + SLACK), lower[None], 0.0).max(-1),
            gears=self.gears.by_gear(self.catchability[:, None] * rates["selectivity"], len(self.species)),
            prey_sizes=prey_sizes,
            resource=Resource(rates["rr_pp"], rates["cc_pp"] * prey_sizes * self.crossed),
        )
        # A power law for each species, that of a community spectrum, with no more recruits than its limit.
        density = self.kappa / 1000 * self.w_max ** (2 * self.n - self.q - 2 + _GUESSED_SLOPE)
        recruits = density * jnp.minimum(self.h, 1e3) / 3 * self.w_min**-_GUESSED_SLOPE
        density *= jnp.minimum(100.0, self._most_recruits() / recruits)
        present = (lower[None] >= web.egg_size[:, None]) * jnp.where(w > self.w_max[:, None], 1e-3, 1.0)
        fish = present * density[:, None] * w ** (1 - self.n[:, None] - _GUESSED_SLOPE) * grid.width
        return rates["maturity"], self._joined(fish, web.resource.capacity), web

    def _new_tables(self) -> Tables:
        maturity, guess, web = self._tabulate(grid := self.grid)
        return Tables(
            grid, maturity, jnp.ones(()), guess, web, reached=1.0 * (grid.sizes[None] >= web.egg_size[:, None])
        )

    def _joined(self, fish: Array, resource: Array, padding: float = 0.0) -> Array:
        """The resource takes further rows of the state, so that one solver moves both."""
        rows = jnp.pad(resource, (0, -len(resource) % self.bins), constant_values=padding)
        return jnp.vstack([fish, rows.reshape(-1, self.bins)])

    def fish(self, state: Array) -> Array:
        return state[..., : len(self.species), :]

    def resource(self, state: Array) -> Array:
        """The resource's numbers in each of its bins."""
        constant = self.resource_dynamics == "resource_constant"
        return self.tables.model.resource.capacity if constant else self._below_fish(state)

    def _below_fish(self, rows: Array) -> Array:
        return rows[len(self.species) :].ravel()[: self.resource_bins + self.bins]

    def _recruits(self, laid: BySpecies) -> BySpecies:
        first, second, *_ = (*(getattr(self, name) for name in RDD[self.rdd]), 1.0, 1.0)
        return {
            "BevertonHoltRDD": lambda: laid / (1 + laid / first),
            "noRDD": lambda: laid,
            "constantRDD": lambda: jnp.asarray(first),
            "RickerRDD": lambda: laid * jnp.exp(-first * laid),
            "SheperdRDD": lambda: laid / (1 + jnp.maximum(first * laid, 1 / NO_LIMIT) ** second),
        }[self.rdd]()

    def _most_recruits(self) -> BySpecies | float:
        """Roughly, for a first guess."""
        if not RDD[self.rdd]:
            return NO_LIMIT
        first = jnp.maximum(getattr(self, RDD[self.rdd][0]), 1 / NO_LIMIT)
        return 1 / first if RDD[self.rdd][0].endswith("_b") else first

    def _rates(self, numbers: Array, tables: Tables) -> Rates:
        web, w, fish = tables.model, tables.grid.sizes[None], self.fish(numbers)
        prey = self.interaction_resource[:, None] * (self.resource(numbers) * web.prey_sizes)[None]
        among_fish = prey[:, self.resource_bins :] + across_species(self.interaction, fish * w)
        prey = jax.lax.dynamic_update_slice_in_dim(prey, among_fish, self.resource_bins, 1)
        encounter = web.search * web.predation.food(prey) + web.external_food
        hunger = 1 / (1 + encounter / web.most_intake)
        energy = jnp.maximum(self.alpha[:, None] * hunger * encounter - web.upkeep, 0.0)
        threat = web.within_reach * web.predation.threat(hunger * web.search * fish)
        laid = self.erepro / (2 * web.egg_size) * (web.allocation * energy * fish).sum(-1)
        growth = (1 - web.allocation) * energy / w
        above = jnp.concatenate([growth[:, 1:], growth[:, -1:]], 1)
        mortality = across_species(web.eaten_by, threat[:, self.resource_bins :]) + web.external_mortality
        if self.first_order:  # In mizer, fish that grow out of the last bin are lost.
            mortality += is_last(growth)[None] * growth / self.crossed
        feeding = Feeding(encounter, 1 - hunger, laid, self.interaction_resource @ threat)
        return Rates(growth, (growth + above) / 2, mortality, self._recruits(laid), feeding)

    def view(self, state: Array, rates: Rates, f: Array) -> View:
        return dataclasses.replace(super().view(state, rates, f), gears=self.tables.model.gears)

    def transport(self, state: Array, rates: Rates, f: Array) -> Transport:
        fish, plankton = super().transport(state, rates, f), self.tables.model.resource
        entry, loss = plankton.flows(self.resource_dynamics, self._below_fish(state), rates.model.resource_mortality)
        passage, fishing = (self._joined(rate, jnp.zeros_like(entry)) for rate in (fish.passage, fish.fishing))
        return Transport(self._joined(fish.entry, entry), passage, self._joined(fish.natural, loss, 1.0), fishing)

    def one_stage(self, state: Array, rates: Rates, f: Array, dt: Scalar) -> Array:
        """One stage of a time step, in which the resource follows its exact solution."""
        fish = super().transport(state, rates, f).implicit(self.fish(state), dt)
        terms = self.resource_dynamics, self._below_fish(state), rates.model.resource_mortality, dt
        return self._joined(fish, self.tables.model.resource.after(*terms))

    def with_fish(self, fish: Array, rates: Rates) -> Array:
        plankton = self.tables.model.resource
        return self._joined(fish, plankton.balance(self.resource_dynamics, rates.model.resource_mortality))

    def perturb(self, state: Array, factor: ArrayLike) -> Array:
        return jnp.vstack(
            [
                super().perturb(self.fish(state), jnp.broadcast_to(factor, (len(self.species),))),
                state[len(self.species) :],
            ]
        )

    def from_biomass(self, biomass: Array) -> Array:
        """The state with this biomass of fish, and with the resource in balance with them."""
        stock, fish = self.prepared(), biomass / self.sizes[None]
        first = stock._joined(fish, stock.tables.model.resource.capacity)
        return jax.lax.scan(lambda state, _: (stock.with_fish(fish, stock.rates(state)), None), first, length=40)[0]

    def start(self, n: ArrayLike, n_pp: ArrayLike) -> Start:
        """An `initial` from numbers per gram, as mizer holds them: by species and bin, and on the resource's grid."""
        fish = in_order("n", as_array(n), self.species, "species")
        resource, web = as_floats(n_pp), eqx.filter_jit(Community.prepared)(self).tables.model
        for name, given, shape in (("n", fish, web.search.shape), ("n_pp", resource, web.prey_sizes.shape)):
            NONNEGATIVE.require(name, given)
            if np.shape(given) != shape:
                raise InputError(f"{name} has shape {np.shape(given)}. Give {shape}, or change bins and min_w_pp.")
        if self.resource_dynamics == "resource_constant":
            complaint = "n_pp differs from cc_pp, at which this resource is held. Use with_arrays(cc_pp=n_pp)."
            refuse_unless(lambda: {complaint: jnp.isclose(resource, self.arrays["cc_pp"], 1e-6, 0.0)})
        return Start(_per_bin(self, fish, resource))

    def effort(self, by_gear: TableSource) -> np.ndarray:
        """Efforts in the gears' order, from a dict or a Series, or a table with a column a gear and a row a year."""
        return doors.files().efforts(by_gear, self.gears.names)

    def describe(self, result: Outcome, large: float | str = 1000.0, smallest: float | str = 10.0) -> Ecosystem:
        """An equilibrium or a run by species, with feeding, diet, growth and the community's indicators.

        The slope and the large fish indicator count fish from `smallest`, and large ones from `large`. Each is in
        grams, or has a unit, as in "40 cm" or "1 kg". A length is converted with each species' own `a` and `b`.
        """
        result._require_single()
        return describe(self, result, Threshold.of("large", large), Threshold.of("smallest", smallest))


@eqx.filter_jit
def _per_bin(stock: Community, n: ByBin, n_pp: Float[Array, " prey_bins"]) -> Array:
    return stock._joined(n * stock.sizes[None], n_pp * by_size.prey_sizes(stock, stock.grid)) * stock.crossed


@eqx.filter_jit
def _arrays(stock: Community) -> dict[str, Array]:
    arrays = by_size.in_use(stock, stock.grid)
    del arrays["ft_mask"]
    if (kernel := arrays["pred_kernel"]).ndim == 2:
        arrays["pred_kernel"] = Predation.by_distance(kernel, stock.bins, "matrix").table
    return arrays | {"selectivity": stock.gears.by_gear(arrays["selectivity"], len(stock.species))}
