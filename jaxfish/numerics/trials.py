"""A constrained maximization, and the table of points that a search has tried."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

Scalar = Float[Array, ""]
Vector = Float[Array, "free"]
Slopes = Float[Array, "1+constraints free"]
Margins = dict[str, Float[Array, "..."]]

SLACK = 1e-8
"""By how much an answer may miss a constraint, in that constraint's own unit."""


class Score(NamedTuple):
    value: Float[Array, "*trials"]
    margins: Margins
    """Each is met where it is 0 or more."""
    sound: Bool[Array, "*trials"]
    """Whether the model was solved."""
    stable: Bool[Array, "*trials"]
    level: Float[Array, "*trials"]
    """A figure to watch. A sudden fall in it marks a cliff."""


class Problem(eqx.Module):
    """Maximize a value between `low` and `high`, with every margin 0 or more.

    Attributes:
        side: Margins that need no run of the model. There may be many, so they are differentiated apart.
        forward: Whether the model's slopes are cheaper in forward mode.
    """

    model: Callable[[Vector], Score]
    side: Callable[[Vector], Margins]
    low: Vector
    high: Vector
    forward: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: Callable, side: Callable, limits: Float[Array, "2 free"], forward: bool) -> Self:
        """Whatever the functions close over becomes a leaf, so that its gradient can be stopped or followed."""
        model, side = (eqx.filter_closure_convert(function, limits[0]) for function in (model, side))
        return cls(model, side, limits[0], limits[1], forward)

    def clipped(self, x: Vector) -> Vector:
        return jnp.clip(x, self.low, self.high)

    def score(self, x: Vector) -> Score:
        score = self.model(x)
        return score._replace(margins=score.margins | self.side(x))

    def blank(self) -> Score:
        """Of a point that was not tried."""
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda x: self.score(x), self.low))

    def derivative(self, function: Callable, **options: bool) -> Callable:
        return (jax.jacfwd if self.forward else jax.jacrev)(function, **options)  # pyright: ignore[reportArgumentType]

    def linearized(self, x: Vector) -> tuple[Score, Slopes]:
        def costly(x: Vector) -> tuple[tuple[Scalar, Margins], Score]:
            return (score := self.model(x))[:2], score

        (value, margins), score = self.derivative(costly, has_aux=True)(x)
        rows = jax.tree.leaves((value, margins | jax.jacfwd(lambda x: self.side(x))(x)))
        return score._replace(margins=score.margins | self.side(x)), jnp.vstack([r.reshape(-1, len(x)) for r in rows])


def outputs(score: Score) -> Float[Array, " 1+constraints"]:
    """The value and then every margin, in the order of the rows of `Slopes`."""
    return ravel_pytree(score[:2])[0]


def margins_of(score: Score) -> Float[Array, " constraints"]:
    """Not a slice of `outputs`. After an empty slice of joined arrays, jaxlib 0.10 can fail to compile LAPACK calls."""
    return ravel_pytree(score.margins)[0].astype(float)


class Trials(NamedTuple):
    """A row for each point."""

    x: Float[Array, "*trials free"]
    position: Float[Array, "*trials"]
    """Along the line that is being searched. NaN if the point is off it, or was not tried."""
    score: Score
    shortfall: Float[Array, "*trials"]
    """The most by which a constraint is missed. Infinite where the model has no answer."""
    merit: Float[Array, "*trials"]
    """The value where the point is sound, stable and feasible, and minus infinity elsewhere."""

    @classmethod
    def of(cls, x: Vector, position: Scalar, score: Score) -> Self:
        sound = score.sound & ~jnp.isnan(outputs(score)).any()
        shortfall = jnp.where(sound, -margins_of(score).min(initial=0.0), jnp.inf)
        return cls(x, position, score, shortfall, jnp.where(score.stable & (shortfall <= SLACK), score.value, -jnp.inf))

    def rows(self, index: ArrayLike | slice) -> Self:
        return jax.tree.map(lambda column: column[index], self)

    def ranked(self) -> Int[Array, " trials"]:
        """Best first: by merit, and then by how nearly feasible."""
        return jnp.lexsort((self.shortfall, -self.merit))


class Proposal(NamedTuple):
    x: Vector
    wanted: ArrayLike = True
    position: ArrayLike = np.nan
    notes: PyTree = None
    """To replace the search's notes."""
    finished: ArrayLike = True
    """False to be asked again for the same row, which only `in_part` does."""


Stage = tuple[int, Callable[[Trials, PyTree, Int[Array, ""]], Proposal]]
"""A count of rows, and what proposes each: from the trials so far, the notes, and its number within the stage."""


class Progress(NamedTuple):
    trials: Trials
    notes: PyTree
    row: Int[Array, ""]
    """The next to fill."""
    runs: Int[Array, ""]
    """Of the model, so far."""


def begun(problem: Problem, stages: Sequence[Stage], notes: PyTree = None) -> Progress:
    empty = Trials.of(jnp.zeros_like(problem.low), jnp.full((), np.nan, float), problem.blank())
    trials = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(_places(stages)), *leaf.shape)), empty)
    # With the types that they will have later, so that carrying on compiles nothing new.
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), Progress(trials, notes, *np.zeros(2, int))
    )


def _places(stages: Sequence[Stage]) -> Int[np.ndarray, "rows 2"]:
    return np.array([(stage, number) for stage, (count, _) in enumerate(stages) for number in range(count)])


def _filled(problem: Problem, stages: Sequence[Stage], now: Progress) -> tuple[Progress, Bool[Array, ""]]:
    """With one more row, and whether that is finished.

    Each place that calls the model compiles it again, so all stages share this one.
    """

    def branch(propose: Callable[..., Proposal], trials: Trials, notes: PyTree, number: Array) -> tuple:
        x, wanted, position, new, finished = propose(trials, notes, number)
        position = jnp.where(wanted, jnp.asarray(position, float), jnp.nan)
        return problem.clipped(x), jnp.asarray(wanted), position, notes if new is None else new, jnp.asarray(finished)

    stage, number = jnp.asarray(_places(stages))[now.row]
    branches = [jax.tree_util.Partial(branch, propose) for _, propose in stages]
    x, wanted, position, notes, finished = jax.lax.switch(stage, branches, now.trials, now.notes, number)
    # Unlike `cond` under `vmap`, a loop is skipped when no member of the batch wants it.
    first = wanted & finished, problem.blank()
    score = jax.lax.while_loop(lambda left: left[0], lambda _: (False, problem.score(x)), first)[1]
    trials = jax.tree.map(lambda old, new: old.at[now.row].set(new), now.trials, Trials.of(x, position, score))
    return Progress(trials, notes, now.row + 1, now.runs + wanted), finished


def in_stages(problem: Problem, stages: Sequence[Stage], notes: PyTree = None) -> tuple[Trials, PyTree]:
    """Fill a table of trials."""
    first = begun(problem, stages, notes)
    last, _ = jax.lax.scan(lambda now, _: (_filled(problem, stages, now)[0], None), first, length=len(first.trials.x))
    return last.trials, last.notes


def in_part(problem: Problem, stages: Sequence[Stage], now: Progress, runs: Int[ArrayLike, ""]) -> Progress:
    """Carry on for so many runs of the model, so that the host can report or stop in between."""

    def onward(old: Progress) -> Progress:
        new, finished = _filled(problem, stages, old)
        return new._replace(row=old.row + finished)

    return jax.lax.while_loop(lambda new: (new.row < len(now.trials.x)) & (new.runs < now.runs + runs), onward, now)
