"""A sweep's results by name, in memory or on disk."""

import dataclasses
import math
import os
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish.batch import store
from jaxfish.core.errors import InputError, extra, require_choice
from jaxfish.core.limits import require_size
from jaxfish.core.results import Result
from jaxfish.core.status import Status

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_STATUS = "#code"
"""A `Status` is stored as its code, under a name that ends with this, and is shown by its name."""


@dataclasses.dataclass(frozen=True)
class Swept:
    """A sweep's outputs, each under its dotted name, such as "yield_rate" or "status".

    `swept[name]` is that output as an array, with a leading axis for each of the grid's. From a store, only what is
    asked for is read.

    Attributes:
        axes: Each axis's labels. Plain inputs have one, "member".
        values: The function's own pytree with one leading axis, as `vmap` gives it. None for a store.
    """

    axes: Mapping[str, Sequence[Hashable]]
    values: PyTree
    _columns: dict[str, list[int]]
    """Each output's name and shape."""
    _arrays: list[np.ndarray] | None
    _folder: Path = Path()
    _chunk_size: int = 0

    @classmethod
    def open(cls, folder: str | os.PathLike) -> "Swept":
        manifest = store.read_manifest(Path(folder))
        axes = manifest["axes"] or {"member": range(manifest["count"])}
        columns = {name: shape for name, shape, _ in manifest["outputs"]}
        return cls(axes, None, columns, None, Path(folder), manifest["chunk_size"])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def names(self) -> list[str]:
        return [name.removesuffix(_STATUS) for name in self._columns]

    def chunks(self, names: Sequence[str] | None = None) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """Each chunk's member numbers and outputs. Members count along the last axis fastest."""
        names, count = list(self.names if names is None else names), math.prod(self.shape)
        for name in names:
            require_choice("The name of an output", name, self.names)
        columns, size = [self.names.index(name) for name in names], self._chunk_size or count
        for number, first in enumerate(range(0, count, size)):
            arrays = (
                [self._arrays[i] for i in columns]
                if self._arrays is not None
                else store.read_chunk(self._folder, number, columns)
            )  # pyright: ignore
            if arrays is None:
                raise InputError(self._unfinished(lacking=number))
            decoded = (
                Status(x).name if list(self._columns)[i] != name else x
                for i, name, x in zip(columns, names, arrays, strict=True)
            )
            yield np.arange(first, min(first + size, count)), dict(zip(names, decoded, strict=True))

    def _unfinished(self, lacking: int | None = None) -> str:
        """How much a store holds and how to finish it, or nothing if it has a file for every chunk."""
        count, size = math.prod(self.shape), self._chunk_size
        held = store.chunks_in(self._folder) - {lacking}
        if (members := sum(max(0, min(size, count - number * size)) for number in held)) == count:
            return ""
        return (
            f"The store {self._folder} is unfinished. It holds {members:,} of {count:,} results, in {len(held):,} of "
            f"{math.ceil(count / size):,} chunks. {f'Chunk {lacking} is absent or damaged. ' * (lacking is not None)}"
            "Run the sweep again with the same store to finish it: only what is missing is computed."
        )

    def _require_room(self, numbers_each: int) -> None:
        factors = {"the sweep's members": math.prod(self.shape), "numbers for each": numbers_each}
        require_size("array values", factors, "Read it a part at a time, with chunks() or frames().")

    def __getitem__(self, name: str) -> np.ndarray:
        self._require_room(math.prod(self._columns.get(name, ())))
        values = np.concatenate([outputs[name] for _, outputs in self.chunks([name])])
        return values.reshape(*self.shape, *values.shape[1:])

    def frames(self) -> Iterator["pd.DataFrame"]:
        """`to_frame`, a chunk at a time."""
        import pandas as pd

        single = [name for name, shape in zip(self.names, self._columns.values(), strict=True) if not shape]
        axes = {name: None if isinstance(axis, range) else np.asarray(axis) for name, axis in self.axes.items()}
        for members, outputs in self.chunks(single):
            outputs |= self._by_species()
            places = zip(axes.items(), np.unravel_index(members, self.shape), strict=True)
            labels = {name: at if axis is None else axis[at] for (name, axis), at in places}
            yield pd.DataFrame(labels | {self._unique(name): values for name, values in outputs.items()}, members)

    def _by_species(self) -> dict[str, np.ndarray]:
        """Only results in memory, which come as one chunk, know their species and gears."""
        if not isinstance(self.values, Result):
            return {}
        totals = eqx.filter_vmap(lambda one: OrderedDict(one._named_totals()))(self.values)  # A dict would be sorted.
        return {name: np.asarray(values) for name, values in totals.items()}

    def to_frame(self) -> "pd.DataFrame":
        """One row for each member: its labels, each output that is one number, and a community's totals by name."""
        import pandas as pd

        self._require_room(len(self.axes) + 1)
        return pd.concat(self.frames())

    def to_xarray(self, names: Sequence[str] | None = None) -> "xr.Dataset":
        """A Dataset over the axes, of all the outputs or those named."""
        variables = {}
        for name in self.names if names is None else names:
            values = self[name]
            inner = [f"{name}_{i}" for i in range(values.ndim - len(self.axes))]
            variables[self._unique(name)] = [*self.axes, *inner], values
        return extra("xarray", "cluster").Dataset(variables, {name: list(axis) for name, axis in self.axes.items()})

    def _unique(self, name: str) -> str:
        return f"result.{name}" if name in self.axes else name

    def __repr__(self) -> str:
        axes = " x ".join(f"{len(labels)} {name}" for name, labels in self.axes.items())
        outputs = f"{len(self.names)} outputs: {', '.join(self.names[:8])}{', ...' * (len(self.names) > 8)}"
        unfinished = self._unfinished() if self._arrays is None else ""
        return f"Swept({axes}; {outputs}{'. ' * bool(unfinished)}{unfinished})"


def stored_names(tree: PyTree) -> list[str]:
    """A name for each array."""
    leaves = jax.tree.leaves_with_path(tree, is_leaf=lambda x: isinstance(x, Status))
    names = (jax.tree_util.keystr(path, simple=True, separator=".") or "value" for path, _ in leaves)
    return [name + _STATUS * isinstance(leaf, Status) for name, (_, leaf) in zip(names, leaves, strict=True)]
