"""What a fit to catch at age says of the stock: all that a forecast or a closed loop starts from."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish.core.arrays import EitherArray
from jaxfish.core.catch_at_age import Biology, CatchAtAge
from jaxfish.core.tracing import is_traced, namespace

RECENT = 5
"""The last model years, whose mean biology stands for the future."""
RECRUIT_YEARS = 10
"""The last model years, from whose recruits a forecast draws."""


class History(NamedTuple):
    """It is saved with an assessment, so that a loaded one needs no new fit. A state is log N, then each log F."""

    numbers: Float[EitherArray, "years ages"]
    f: Float[EitherArray, "years ages"]
    ssb: Float[Any, " years"]
    mean: Float[EitherArray, "2 states"]
    """In the year before the last, and in the last."""
    covariance: Float[EitherArray, "2 states states"]
    """With the uncertainty of the parameters."""
    f_steps: Float[EitherArray, "f f"]
    """The covariance of a year's step in log F."""
    n_steps: Float[EitherArray, " ages"]
    """The standard deviation of a year's step in log N."""
    predicted: Float[EitherArray, "fleets years ages"]


class Chance(NamedTuple):
    """Random numbers, drawn on the host so that no length of series compiles anything. None stands for no noise."""

    rng: np.random.Generator | None
    draws: int
    balanced: bool = False
    """Whether the draws, an even number, come in opposite pairs. That steadies their median."""

    def normal(self, *shape: int) -> Float[np.ndarray, "... draws n"]:
        if self.rng is None:
            return np.zeros(shape)
        noise = self.rng.standard_normal(shape)
        return np.concatenate([half := noise[..., ::2, :], -half], -2) if self.balanced else noise

    def positions(self, count: int, rows: int) -> Int[np.ndarray, "rows draws"]:
        """Among so many. If the draws are balanced, each comes up equally often."""
        assert self.rng is not None
        if self.balanced:
            return self.rng.permuted(np.tile(np.arange(self.draws) % count, (rows, 1)), axis=1)
        return self.rng.integers(count, size=(rows, self.draws))

    def correlated(
        self, covariance: Float[EitherArray, "n n"], *leading: int
    ) -> Float[EitherArray, "*leading draws n"]:
        if self.rng is None:  # Not zero times the covariance, whose gradient is unknown.
            return self.normal(*leading, self.draws, len(covariance))
        xp = namespace(covariance)
        # A standard deviation that has gone to zero leaves the matrix singular to rounding.
        padded = covariance + xp.diag(1e-10 * xp.diag(covariance) + 1e-30)
        return self.normal(*leading, self.draws, len(covariance)) @ xp.linalg.cholesky(padded).T


def by_age(data: CatchAtAge, log_f: Float[EitherArray, "... f"]) -> Float[EitherArray, "... ages"]:
    """F at each age, from its distinct logs."""
    states = np.array(data.settings.f_states)
    return namespace(log_f).exp(log_f[..., states]) * (states >= 0)


def f_bar_weights(data: CatchAtAge) -> Float[np.ndarray, " ages"]:
    counted = (data.ages >= data.settings.f_bar_ages[0]) & (data.ages <= data.settings.f_bar_ages[1])
    return counted / counted.sum()


def last_catch_year(data: CatchAtAge) -> int:
    """A last row with no values stands for a catch that is not yet known. Traced values cannot show that."""
    return int(data.years[np.asarray(data.listed[0] if is_traced(data.values) else data.seen[0].any(1))][-1])


def reported_catch(data: CatchAtAge) -> Float[Any, " years"]:
    """In weight."""
    xp = namespace(data)
    weights = xp.nan_to_num(data.biology.catch_weight[: len(data.years)])
    return (xp.where(data.values[0] > 0, data.values[0], 0.0) * weights).sum(1)


def first_open_year(data: CatchAtAge) -> int:
    """The first whose catch is still to be chosen, and from which the stock can be carried on."""
    return max(last_catch_year(data) + 1, int(data.years[-1]))


def drawn_states(
    data: CatchAtAge, history: History, year: int, chance: Chance
) -> tuple[Float[Any, "draws ages"], Float[Any, "draws ages"]]:
    """N and F in the last year or the one before."""
    row, ages = year - data.years[-2], len(data.ages)
    states = history.mean[row] + chance.correlated(history.covariance[row])
    return namespace(states).exp(states[:, :ages]), by_age(data, states[:, ages:])


def recent_mean(data: CatchAtAge, table: Float[EitherArray, "rows ages"]) -> Float[EitherArray, " ages"]:
    """Over those of the last model years that the table holds or, if it ends before them, its last row."""
    xp, table = namespace(table), table[: len(data.years)]
    held, row = ~xp.isnan(table), np.arange(len(table))[:, None]
    used = held & (row >= xp.minimum(len(table) - RECENT, (held * row).max(0)))
    return xp.where(used, table, 0.0).sum(0) / xp.maximum(used.sum(0), 1)


def biology_in(data: CatchAtAge, years: np.ndarray) -> Biology:
    """From the files for a year that they hold, and otherwise the recent mean."""

    def rows(table: Float[EitherArray, "rows ages"]) -> Float[EitherArray, "years ages"]:
        xp, row = namespace(table), years - data.first_year
        given = table[np.minimum(row, len(table) - 1)]
        return xp.where(xp.isnan(given) | (row >= len(table))[:, None], recent_mean(data, table), given)

    return Biology(*map(rows, data.biology))
