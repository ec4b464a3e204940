"""A pytree as one vector, for a program that is called so often that passing its leaves would dominate."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    """All but the numbers. Equal forms are one object, so that `jit` can compare them at no cost."""

    tree: Any
    leaves: tuple[Any, ...]


class Packed(NamedTuple):
    numbers: Any
    form: Form

    def unpacked(self) -> Any:
        leaves, start = [], 0
        for leaf in self.form.leaves:
            if isinstance(leaf, jax.ShapeDtypeStruct):
                end = start + math.prod(leaf.shape)
                leaf, start = self.numbers[start:end].reshape(leaf.shape).astype(leaf.dtype), end
            leaves.append(leaf)
        return jax.tree.unflatten(self.form.tree, leaves)


_form = functools.lru_cache(maxsize=256)(Form)


def pack(tree: Any) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    return Packed(
        np.concatenate([np.ravel(x) for x in leaves if eqx.is_array(x)], dtype=float), _form(structure, shapes)
    )
