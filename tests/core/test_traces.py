from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfish.core import runtime
from jaxfish.core.traces import kept_jit


class Pair(NamedTuple):
    power: Any
    total: Any


def test_a_trace_is_kept_for_each_shape_and_static_value_and_made_again_if_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "trace_folder", tmp_path)
    traces, x = [], np.array([1.0, 2.0, 3.0])

    def powers(x, n):
        traces.append(n)
        return Pair(x**n, jnp.sum(x))

    kept_jit(powers, returns=[Pair])
    for _ in range(2):
        for values, n in ((x, 2), (x, 3), (x[:2], 2)):
            found = kept_jit(powers, static=1)(values, n)
            np.testing.assert_array_equal(found.power, values**n)
            assert found.total == values.sum()
    assert traces == [2, 3, 2]
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    np.testing.assert_array_equal(kept_jit(powers, static=1)(x, 3).power, x**3)
    assert traces == [2, 3, 2, 3]
