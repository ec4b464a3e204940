"""A table whose rows are named things, with defaults for its blank cells and errors that say where."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfish.core.arrays import Numeric
from jaxfish.core.domains import Domain
from jaxfish.core.errors import InputError, listing
from jaxfish.core.labels import in_order, is_pandas, with_labels
from jaxfish.io.cells import MISSING
from jaxfish.io.table import Table, load

_RESERVED_IN_R = "if else repeat while function for in next break TRUE FALSE NULL Inf NaN NA".split()  # noqa: SIM905


class Rows:
    def __init__(self, source: Any, kind: str) -> None:
        if is_pandas(source) and source.ndim == 1:
            source = source.to_dict() if source.index.is_unique else source.to_frame().T.reset_index(drop=True)
        if isinstance(source, Mapping):
            import pandas as pd

            source = aligned(source)
            try:
                source = pd.DataFrame(
                    dict(zip(source, np.broadcast_arrays(*map(np.atleast_1d, source.values())), strict=True))
                )
            except ValueError:
                raise InputError(
                    f"The columns of the {kind} table differ in length. Give one value, or one a row."
                ) from None
        self.table: Table = source if isinstance(source, Table) else load(source, name=f"the {kind} table")
        self.used: set[str] = set()
        self.filled: list[str] = []
        self.other_case: dict[str, str] = {}
        self.remarks: list[str] = []

    def __len__(self) -> int:
        return len(self.table.rows)

    def column(self, *names: str) -> str | None:
        """The first of these that the table has. Case counts in a single letter, or to tell two columns apart."""
        for name in names:
            matches = [column for column in self.table.header if column.casefold() == name.casefold()]
            if len(name) == 1 and name not in matches:  # Growth's K is not mizer's k.
                self.other_case |= dict.fromkeys(matches, name)
            elif matches:
                self.used.add(found := name if name in matches else matches[0])
                return found
        return None

    def fault(self, row: int, name: str, complaint: str) -> InputError:
        return InputError(f"{self.table.place(row, self.column(name) or name)}: {complaint}")

    def require(self, wrong: np.ndarray, name: str, complaint: Callable[[int], str]) -> None:
        if wrong.any():
            raise self.fault(row := int(wrong.argmax()), name, complaint(row))

    def given(self, *names: str) -> np.ndarray:
        """Numbers, with NaN where there are none. Infinity may be spelled out."""
        column = self.column(*names)
        return np.full(len(self), np.nan) if column is None else self.table.numbers(column, [], signed=True)

    def numbers(
        self, name: str, domain: Domain, default: Numeric = np.nan, given: np.ndarray | None = None
    ) -> np.ndarray:
        values = self.given(name) if given is None else given
        blank, defaults = np.isnan(values), np.broadcast_to(default, values.shape)
        values = np.where(blank, defaults, values)
        self.require(np.isnan(values), name, lambda _: "there is no value, and no default. Give one.")
        self.require(
            ~domain.contains(values),
            name,
            lambda i: f"{'its default of ' * int(blank[i])}{values[i]:g} must be {domain.wording}.",
        )
        if blank.any():
            shown = f" = {defaults[blank][0]:.4g}" if np.ptp(defaults[blank]) == 0 else ""
            self.filled.append(
                f"{name}{shown}" + ("" if blank.all() else f" (row {listing(np.array(self.table.lines)[blank])})")
            )
        return values

    def words(self, name: str, default: str | Sequence[str] | None = None) -> list[str]:
        column, defaults = self.column(name), np.broadcast_to(np.array(default, object), len(self))
        cells = [""] * len(self) if column is None else self.table.cells(column)
        blank = np.array([cell.lower() in MISSING for cell in cells])
        self.require(blank & (default is None), name, lambda _: "there is no name. Give one.")
        if blank.any():
            self.filled.append(f"{name} = {defaults[0]}")
        return np.where(blank, defaults, cells).tolist()

    def distinct(self, name: str, keys: Sequence[Hashable]) -> None:
        first: dict[Hashable, int] = {}
        for row, key in enumerate(keys):
            if first.setdefault(key, row) != row:
                raise self.fault(row, name, f'"{key}" repeats row {self.table.lines[first[key]]}. Give each once.')

    def positions(self, name: str, known: Sequence[str], cells: Sequence[str] | None = None) -> np.ndarray:
        """Where each row's name lies among those known."""
        cells = self.words(name) if cells is None else cells
        found = np.array([position(cell, known) for cell in cells])
        self.require(found < 0, name, lambda i: f'"{cells[i]}" is not among the species: {listing(known)}.')
        return found

    def notes(self, ignored: Sequence[str] = ()) -> list[str]:
        unused = [
            column for column in self.table.header if column and column not in self.used and column not in ignored
        ]
        parts = (("Defaults in", self.filled), ("Not used in", unused))
        lists = [f"{lead} {self.table.source}: {', '.join(names)}." for lead, names in parts if names]
        cases = [f'"{found}" is not "{name}"' for found, name in self.other_case.items() if found in unused]
        letters = [f"A one-letter column is matched with its case, so {listing(cases)}."] if cases else []
        return [*lists, *letters, *self.remarks]


def aligned(columns: Mapping[str, Any]) -> Mapping[str, Any]:
    """Columns whose rows correspond: by species where they have names, and otherwise by pandas' own index."""
    if "species" in columns:
        names = [str(name) for name in np.atleast_1d(columns["species"])]
        given = {name: with_labels(column, np.asarray) for name, column in columns.items() if name != "species"}
        return {**columns} | {name: in_order(name, column, names, "species") for name, column in given.items()}
    if not any(is_pandas(column) or isinstance(column, Mapping) for column in columns.values()):
        return columns
    import pandas as pd

    return pd.DataFrame(columns).sort_index().to_dict("list")


def position(name: str, known: Sequence[str]) -> int:
    """-1 if it is not there. A name also matches as R rewrites it, if only one does."""
    if name in known:
        return list(known).index(name)
    matches = [i for i, one in enumerate(known) if name in (_as_in_r(one), re.sub("[ -]", ".", one))]
    matches = matches or [i for i, one in enumerate(known) if one == _as_in_r(name)]
    return matches[0] if len(matches) == 1 else -1


def _as_in_r(name: str) -> str:
    """The name by the rules of R's `make.names`, which `read.csv` applies to a header."""
    start = "" if re.match(r"[^\W\d_]|\.(?!\d)", name) else "X"
    return start + re.sub(r"[^\w.]", ".", name) + "." * (name in _RESERVED_IN_R)
