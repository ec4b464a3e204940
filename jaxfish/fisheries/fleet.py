"""What a run reports of its individual fishers."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.core import doors
from jaxfish.core.errors import InputError
from jaxfish.core.maths import divide

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxfish.core.doors import Panels


class Fleet(eqx.Module):
    """The fishers at one time: a result's `fishery_state`. The first three hold a value for each, up to the capacity.

    Attributes:
        target: The body mass that each aims at, in grams.
        catch_rate: Each one's catch per year.
        active: 1 for those who fish, and 0 for the spare capacity.
    """

    target: Array
    catch_rate: Array
    active: Array
    _state: PyTree[Array] = eqx.field(repr=False)

    def share_near_best(self, within: float = 0.05) -> Array:
        """The share of the fishers whose catch is within a share of the best. 0 if there are none."""
        near = self.catch_rate >= (1 - within) * self.catch_rate.max(-1, keepdims=True)
        return divide((self.active * near).sum(-1), self.active.sum(-1))

    def catch_spread(self) -> Array:
        """The standard deviation of their catches over the mean. 0 if nothing is caught."""
        count = self.active.sum(-1, keepdims=True)
        gaps = divide(self.catch_rate * count, self.catch_rate.sum(-1, keepdims=True)) - self.active
        return jnp.sqrt(divide((gaps**2).sum(-1), count[..., 0])) * (self.catch_rate.max(-1) > 0)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each fisher. Any leading axes, of a batch or of saved times, come first as `axis_0` and so on."""
        import pandas as pd

        where = np.nonzero(np.asarray(self.active))
        names = [*(f"axis_{i}" for i in range(len(where) - 1)), "fisher"]
        values = {name: np.asarray(getattr(self, name))[where] for name in ("target", "catch_rate")}
        return pd.DataFrame(dict(zip(names, where, strict=True)) | values)

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Each fisher's catch against their target, and the spread of the catches."""
        if np.ndim(self.target) != 1:
            raise InputError("plot() draws one fleet at one time. Pick it with jax.tree.map(lambda x: x[0], fleet).")
        return doors.figures().plot_fleet(self, ax=ax)
