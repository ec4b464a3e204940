"""How the data and the settings are laid out. A *cell* is one age of one fleet, and the catch's come first."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfish.core import age_settings as codes
from jaxfish.core.age_settings import AgeSettings, Fleet, Keys
from jaxfish.core.arrays import EitherArray

ByAge = Float[Array, "years ages"]
ByCell = Float[Array, "years cells"]


def chosen(keys: Int[EitherArray, "*cells"], count: int) -> Bool[EitherArray, "*cells count"]:
    """Which of so many things each key names. A product with this has a faster derivative than indexing has."""
    return keys[..., None] == np.arange(count).reshape(*[1] * keys.ndim, count)


@dataclasses.dataclass(frozen=True)
class Design:
    """What shapes the compiled program. It holds no year and no name."""

    settings: AgeSettings
    fleets: tuple[Fleet, ...]

    @property
    def cells(self) -> tuple[Int[np.ndarray, " cells"], ...]:
        """The fleet of each, and the position of its age."""
        return np.nonzero(self.settings.columns(self.fleets))

    def of_cells(self, keys: Keys) -> Int[np.ndarray, " cells"]:
        return np.array(keys)[self.cells]

    def own(self, fleet: int) -> slice:
        """A fleet's cells."""
        return slice(*np.searchsorted(self.cells[0], [fleet, fleet + 1]).tolist())

    @property
    def ages(self) -> int:
        return len(self.settings.f_states)

    @property
    def f_sd_keys(self) -> Int[np.ndarray, " f_states"]:
        """A state takes the key of its youngest age."""
        states = self.settings.f_states
        return np.array([self.settings.f_sd[states.index(state)] for state in range(max(states) + 1)])

    @property
    def size(self) -> int:
        """Of a state, which is log N at every age and then each distinct log F."""
        return self.ages + len(self.f_sd_keys)

    @property
    def by_variance(self) -> Bool[np.ndarray, " cells"]:
        """Where a weight is the variance itself."""
        return np.array(self.settings.weight_is_variance)[self.cells[0]] > 0

    @property
    def correlated(self) -> list[int]:
        """The fleets whose ages are."""
        sizes = np.bincount(self.cells[0])
        return [i for i, kind in enumerate(self.settings.correlation) if kind != "ID" and sizes[i] > 1]

    @property
    def from_spawners(self) -> bool:
        return self.settings.recruitment not in (codes.RANDOM_WALK, codes.CONSTANT)

    @property
    def smooth_curve(self) -> bool:
        return self.settings.recruitment in (codes.RICKER, codes.BEVERTON_HOLT)

    @property
    def lag(self) -> int:
        """The years from the state that recruits are predicted from to their own."""
        return self.settings.min_age if self.from_spawners else 1

    @property
    def further(self) -> int:
        """The years beyond the next whose recruits follow from a state."""
        return max(self.lag - 1, 0)


class Series(NamedTuple):
    """The numbers that the user gives, with harmless ones wherever there are none."""

    log_values: ByCell
    log_factors: ByCell
    """What its weight adds to the log of a value's standard deviation."""
    stock_weight: ByAge
    maturity: ByAge
    natural_mortality: ByAge
    f_before_spawning: ByAge
    m_before_spawning: ByAge
    catch_weight: ByAge
