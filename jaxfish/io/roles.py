"""Tell from its header what each column of a table holds."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jaxfish.core.errors import InputError, listing
from jaxfish.io.table import Table

_WORDS = {
    "spread": {"se", "sd", "cv", "stderr", "stdev", "logse", "logsd", "error", "sigma"},
    "limit": {"low", "lower", "lo", "lwr", "lcl", "min", "high", "upper", "hi", "upr", "ucl", "max", "ci", "var"},
    "index": {"cpue", "lpue", "index", "indice", "survey", "obsi"},
    "effort": {"effort", "esfuerzo", "esforco", "obse"},
    "catch": {"catch", "catches", "landings", "yield", "ct", "obsc", "captura", "capturas", "desembarque"},
    "time": {"year", "years", "yr", "time", "ano", "annee"},
}
_CLOCKS = {"date", "day", "days", "week", "weeks", "month", "months", "period", "pass"}
# A header with one of these words may be a ratio, a logarithm, a count or a time, and not the series that it names.
_DOUBTS = {"log", "ln", "per", "rate", "anomaly", "timing", "month", "timei", "timec", "std", "n"}


class Choices(NamedTuple):
    """The columns that the user has named."""

    time: str | None
    catch: str | None
    indices: Sequence[str]
    effort: str | None
    by: str | None


class Roles(NamedTuple):
    time: str
    catch: str | None
    effort: str | None
    indices: dict[str, str | None]
    """Each index, with its column of standard errors or CVs."""
    own_times: dict[str, str]
    """For an index that has one, its column of times."""
    unknown: list[str]
    clocks: list[str]
    """The columns that could count a season's rows. Empty for a table of years."""
    weight: str | None

    def in_years(self) -> bool:
        """Whether the time's header says that it counts years."""
        return bool((_WORDS["time"] - {"time"}) & set(words(self.time)))

    def describe(self) -> str:
        named = [("time", self.time), ("catch", self.catch), ("effort", self.effort), ("weight", self.weight)]
        for index, spread in self.indices.items():
            named += [("index", index), ("its error", spread), ("its time", self.own_times.get(index))]
        return ", ".join(f'{role} = "{column}"' for role, column in named if column)


def words(header: str) -> list[str]:
    """A header's words, in lower case and without accents or a bracketed unit."""
    plain = unicodedata.normalize("NFKD", re.sub(r"[(\[].*?[)\]]", " ", header)).encode("ascii", "ignore")
    return re.findall(r"[a-z]+|[0-9]+", plain.decode().lower())


def _role(header: str) -> str | None:
    found = set(words(header))
    if words(header)[:2] == ["catch", "per"] and found & {"effort", "unit"}:
        return "index"
    roles = [role for role, known in _WORDS.items() if found & known]
    if roles[:1] in (["spread"], ["limit"]):
        return roles[0]
    if roles == ["index", "time"]:
        return "own time"
    ratio = roles == ["catch"] and "/" in re.sub(r"[(\[].*?[)\]]", "", header)
    doubted = ratio or found & _DOUBTS or re.search(r"[(\[] *(log|ln)", header.lower())
    return roles[0] if len(roles) == 1 and not doubted else None


def find_column(table: Table, name: str) -> str | None:
    """The column with this name, in this case or else in any."""
    matches = [column for column in table.header if column.casefold() == name.casefold()]
    return name if name in matches else next(iter(matches), None)


def assign(table: Table, choices: Choices) -> Roles:
    chosen = {role: name and find_column(table, name) for role, name in choices._asdict().items() if role != "indices"}
    indices = [column for name in choices.indices if (column := find_column(table, name))]
    rest = {column: _role(column) for column in table.header if column not in (*chosen.values(), *indices, "")}

    def single(role: str) -> str | None:
        if chosen[role] or (getattr(choices, role) and role != "time"):
            return chosen[role]
        candidates = [column for column, found in rest.items() if found == role]
        if len(candidates) > 1:
            raise InputError(f"{table.source} has several {role} columns: {quoted(candidates)}. Choose with --{role}.")
        return next(iter(candidates), None)

    time = single("time")
    clocks = [column for column in ([chosen["time"]] if chosen["time"] else rest) if _CLOCKS & set(words(column)[:1])]
    if time and time not in clocks and len(set(table.cells(time))) > 1:
        clocks = []
    time = next(iter(clocks), time)
    weight = next((column for column in rest if clocks and _is_weight(column)), None)
    if time is None:
        raise InputError(f"{table.source} has no year column among {quoted(table.header)}. Name it with --time.")
    spreads = [column for column, found in rest.items() if found == "spread"]
    if not choices.indices:
        indices = [c for c, found in rest.items() if found == "index" or (found is None and _partner(c, spreads))]
        indices = [column for column in indices if not _about(column, indices) and not _counts_rows(table, column)]
    errors = {index: _partner(index, spreads) or _bare(spreads, indices) for index in indices}
    timings = [column for column, found in rest.items() if found == "own time"]
    own_times = {index: timing for index in indices if (timing := _partner(index, timings))}
    used = (*errors, *errors.values(), *own_times.values(), *clocks, weight)
    unknown = [c for c, found in rest.items() if found not in ("limit", "catch", "effort", "time") and c not in used]
    return Roles(time, single("catch"), single("effort"), errors, own_times, unknown, clocks, weight)


def _is_weight(column: str) -> bool:
    return bool({"mean", "avg", "average"} & set(words(column)) and {"weight", "mass", "wt"} & set(words(column)))


def _about(column: str, indices: list[str]) -> bool:
    """Whether a header is another index's with more words, as "cpue_l95" is. "cpue2" is an index of its own."""
    extra = (set(words(column)) - set(words(other)) for other in indices if set(words(other)) < set(words(column)))
    return any(not word.isdigit() for more in extra for word in more)


def _counts_rows(table: Table, column: str) -> bool:
    """Whether a column called "index" is a DataFrame's row numbers."""
    return column == "index" and len(table.rows) > 1 and table.cells(column) == list(map(str, range(len(table.rows))))


def _subject(spread: str) -> list[str]:
    return [word for word in words(spread) if word not in _WORDS["spread"] | _WORDS["time"] | {"log"}]


def _partner(index: str, spreads: list[str]) -> str | None:
    return next((spread for spread in spreads if _subject(spread) == words(index) != []), None)


def _bare(spreads: list[str], indices: list[str]) -> str | None:
    """A column called just "se" or "cv" belongs to the only index."""
    return next((spread for spread in spreads if not _subject(spread)), None) if len(indices) == 1 else None


def quoted(columns: Sequence[str]) -> str:
    return listing((f'"{column[:40]}"' for column in columns if column), most=30)
