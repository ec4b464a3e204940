"""Types for code that runs both on the host, with NumPy, and under `jit`, `vmap` or `grad`.

What only a compiled program reads is typed `Array`, whatever it was made from, since `jit` converts it.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Array

EitherArray: TypeAlias = Array | np.ndarray
"""NumPy's on the host, and JAX's where something is traced. Give it a shape: `Float[EitherArray, " years"]`."""
Numeric: TypeAlias = EitherArray | float
"""An array of either kind, or a plain number."""
Condition: TypeAlias = EitherArray | np.bool_ | bool
"""The result of a comparison, which may be traced."""
Listed: TypeAlias = Numeric | Sequence["Listed"]
"""Numbers as a user may write them: one, an array, or lists nested to any depth."""
