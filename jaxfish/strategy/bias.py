"""How far the assessments of a closed loop were from the truth."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxfish.core.tracing import on_host
from jaxfish.strategy.assessed.procedure import QUANTITIES, Reading
from jaxfish.strategy.periods import References

if TYPE_CHECKING:
    import pandas as pd

_POINTS = {"": 0.5, "_low": 0.05, "_high": 0.95}


def table(reading: Reading, spawning: Float[np.ndarray, "years replicates"], references: References) -> "pd.DataFrame":
    """`spawning` is a share of unfished, as each year begins. A quantity that cannot be compared has no columns."""
    import pandas as pd

    _, estimates, true = on_host(reading)
    true = [true[..., 0], true[..., 1]]
    if references.msy is not None:
        true += [spawning / references.as_share(1.0, "b_msy")[:, 0], true[1] / references.msy.fishing]
    columns = {}
    for i, (name, values) in enumerate(zip(QUANTITIES, true, strict=False)):
        errors = pd.DataFrame(estimates[..., i] / np.where(values > 0, values, np.nan) - 1)
        if errors.notna().any(axis=None):
            columns |= {name + side: errors.quantile(point, axis=1) for side, point in _POINTS.items()}
    return pd.DataFrame(columns).rename_axis("year").dropna(how="all")
