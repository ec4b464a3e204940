"""What `fit` returns, whatever the likelihood."""

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Scalar
from numpy.typing import ArrayLike

from jaxfish.core.arrays import Condition, EitherArray
from jaxfish.core.draws import Draws
from jaxfish.core.errors import InputError
from jaxfish.core.interfaces import Stock
from jaxfish.core.limits import checked_count
from jaxfish.core.observations import Observations, known, values_of
from jaxfish.core.results import Result
from jaxfish.core.tracing import is_traced, on_host
from jaxfish.estimate import draws as drawing
from jaxfish.estimate import posterior
from jaxfish.estimate.intervals import Estimate, estimates_frame, estimates_text
from jaxfish.estimate.likelihood import Likelihood, X
from jaxfish.estimate.posterior import Chains, Posterior, Target
from jaxfish.estimate.residuals import IndexFit

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels

BAD_INPUT = "A traced value of the data, the stock or a prior is missing or out of range. Fit it alone to see which."


class Held(eqx.Module):
    """Observations inside a result, in a form that `jit` and `vmap` can return."""

    traced: dict[str, PyTree[Array]] | None
    template: Observations | None = eqx.field(static=True)

    @classmethod
    def of(cls, data: Observations | None) -> "Held":
        return cls(None, data) if data is None or known(data) is data else cls(values_of(data), known(data))

    @property
    def data(self) -> Any:
        return self.template and (self.template if self.traced is None else self.template.with_values(**self.traced))


def _potential(likelihood: Likelihood, x: X) -> tuple[Scalar, X]:
    """The posterior's negative log density, which is infinite outside the limits, and its gradient."""

    def both(x: X) -> tuple[Scalar, Scalar]:
        value, quantities = likelihood.potential(x)
        return value, jnp.where(drawing.allowed(likelihood, value, quantities), value, jnp.inf)

    return jax.jacfwd(both, has_aux=True)(x)[::-1]


class Fit(Result):
    """A stock fitted to data. Each method of `fit` adds a few attributes of its own, which docs/fitting.md lists.

    Attributes:
        stock: The stock with its fitted fields. Unless `ok`, they are the best found and no estimate.
        estimates: The free parameters and what follows from them, each with its interval.
        objective: The negative log density of the logs of the data and of the priors.
        indices: Each index's observed and predicted values.
        covariance: The covariance of the free parameters, on the log scale (logit for a share). It is NaN unless `ok`.
        level: The intervals' confidence level.
    """

    stock: Stock
    estimates: dict[str, Estimate]
    objective: float
    indices: dict[str, IndexFit]
    covariance: Float[EitherArray, "free free"]
    level: float = eqx.field(static=True)
    _likelihood: Any
    _x: X
    _data: Held

    @property
    def data(self) -> Observations:
        return self._data.data

    @property
    def converged(self) -> Condition:
        """Whether the search settled on an optimum that the data identify."""
        return self.ok

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the fit failed, if it did, and then anything else that a user should know. A batch has only `status`."""
        if is_traced(self) or np.ndim(self.status.code):
            return ()
        fit = on_host(self) if isinstance(self.status.code, jax.Array) else self
        return (BAD_INPUT,) if fit.status == "bad_input" else tuple(filter(None, fit._findings()))

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the fit took for granted where the data were silent, such as the time of year of an index."""
        return ()

    @property
    def residuals(self) -> Any:
        """log(observed / predicted) for each index."""
        return {name: index.residual for name, index in self.indices.items()}

    def draws(self, count: int, key: PRNGKeyArray) -> Draws:
        """Stocks, and their states at the end of the data, drawn from the fit's uncertainty."""
        self._require_ok("count", count)
        return self._draws(count, key)

    def sample(self, key: PRNGKeyArray, *, draws: int = 1000, warmup: int = 500, chains: int = 2) -> Posterior:
        """Sample the posterior by NumPyro's NUTS, within the fit's bounds, as one batch of chains. It needs [bayes]."""
        self._require_ok("draws", draws)
        found = posterior.nuts(self._target(), key, draws, warmup, chains)
        return posterior.summarized(self._sampled(found, jax.random.fold_in(key, 1)), found.diverging)

    def profile(self, name: str, values: ArrayLike | None = None) -> "pd.DataFrame":
        """Refit with one estimate held at each of `values`: by default 32, within tenfold of it.

        Each row has every estimate, the `objective`, its `rise` over the best, and whether that is `within`
        the confidence region. Where no fit has the value, the objective is infinite.
        """
        import pandas as pd

        return pd.DataFrame(self._profile(name, values))

    def to_frame(self) -> "pd.DataFrame":
        """One row for each estimate: its value, low and high."""
        if np.ndim(self.status.code):
            return self._frame([], {name: estimate.value for name, estimate in self.estimates.items()})
        return estimates_frame(self.estimates)

    @abc.abstractmethod
    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Draw the model beside the data."""

    @abc.abstractmethod
    def _findings(self) -> Sequence[str | None]:
        """The words of `warnings`."""

    def _summary(self) -> str:
        notes = "".join(f"\n  {note}" for note in (*self.assumptions, *(f"! {one}" for one in self.warnings)))
        return f"objective={self.objective:.5f}{estimates_text(self.estimates)}{notes}\n"

    def _require_ok(self, name: str, count: int) -> None:
        checked_count("forecast years" if name == "years" else "draws", count, name)
        if is_traced(self) or np.ndim(self.status.code):
            raise InputError("This needs one finished fit, and not a batch or a fit under jit, vmap or grad.")
        if self.status != "ok":
            raise InputError(f"The fit is {self.status}, so it cannot be carried further. {self.warnings[0]}")

    def _draws(self, count: int, key: PRNGKeyArray) -> Draws:
        return drawing.resampled(self._likelihood, self._x, self.covariance, count, key)

    def _target(self) -> Target:
        free = ~np.asarray(self._likelihood.parameters.fixed)
        return Target.by_slopes(eqx.Partial(_potential, self._likelihood), self._x, free, self.covariance)

    def _sampled(self, chains: Chains, key: PRNGKeyArray) -> Mapping[str, Float[EitherArray, " draws"]]:
        """Each estimate, at each draw."""
        given, quantities = (
            self._likelihood.parameters,
            jax.jit(jax.vmap(lambda x: self._likelihood.quantities(x)))(chains.x),
        )
        return dict(zip(given.names, given.from_real(np.asarray(quantities).T), strict=True))

    def _profile(self, name: str, values: ArrayLike | None) -> dict[str, np.ndarray]:
        raise InputError(
            'Only the "ode" and "annual" fits of a series have profiles. Refit with a tight prior instead.'
        )
