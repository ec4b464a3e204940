"""Give each column of a table its role, and pair each series with its errors, limits and times."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxfish.core.errors import InputError, listing
from jaxfish.io.cells import MISSING
from jaxfish.io.headers import (
    CLOCKS,
    DATES,
    HIGH,
    LOW,
    PARTS,
    WORDS,
    file_words,
    is_weight,
    limit_of,
    role_of,
    subject_of,
    words,
)
from jaxfish.io.table import Table

FLAGS = "Name the columns with --time, --catch, --index or --effort."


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
    """For an index or the effort, its own column of times if it has one."""
    unknown: list[str]
    clocks: list[str]
    """The columns that could count a season's rows. Empty for a table of years."""
    weight: str | None
    part: str | None = None
    """A column of quarters or months, beside the year."""
    quarters: tuple[str, ...] = ()
    """Four columns that hold the catch by quarter. `catch` is then their total, if there is one."""
    limits: dict[str, tuple[str, str]] | None = None
    """For an index that has them and no errors, its interval's columns."""
    unclear: tuple[str, ...] = ()
    """The unknown columns that could be an index."""
    time_named: bool = False

    def in_years(self) -> bool:
        """Whether the time's header says that it counts years."""
        return "time" not in words(self.time)

    def describe(self) -> str:
        named = [("time", self.time), ("catch", self.catch), ("effort", self.effort)]
        named += [("its time", self.own_times.get(self.effort or "")), ("weight", self.weight)]
        named += [("part of the year", self.part), *(("catch by quarter", column) for column in self.quarters)]
        for index, spread in self.indices.items():
            named += [("index", index), ("its error", spread), ("its time", self.own_times.get(index))]
            named += [("its limit", column) for column in (self.limits or {}).get(index, ())]
        return ", ".join(f'{role} = "{column}"' for role, column in named if column)


def find_column(table: Table, name: str) -> str | None:
    """The column with this name, in this case or else in any."""
    matches = [column for column in table.header if column.casefold() == name.casefold()]
    return name if name in matches else next(iter(matches), None)


def _looks_like_years(table: Table, column: str) -> bool:
    cells = [cell for cell in table.cells(column) if not cell[:1].isalpha()]
    if len(cells) < 3 or not all(re.fullmatch(r"(1[89]|20)\d\d(\.0)?", cell) for cell in cells):
        return False
    years = {int(cell[:4]) for cell in cells}
    return max(years) - min(years) < 3 * len(years)


def _is_row_names(table: Table, column: str) -> bool:
    unnamed = re.fullmatch(r"column \d+|X|Unnamed: 0|\.\.\.1", column) or column.lower() == "index"
    cells = table.cells(column)
    counts = len(cells) > 1 and all(cell.isdigit() for cell in cells) and len(set(cells)) == len(cells)
    leads = all(name.startswith("column ") for name in table.header[: table.header.index(column)])
    in_order = counts and cells in ([str(i + first) for i in range(len(cells))] for first in (0, 1))
    return bool(unnamed) and (not any(cells) or (in_order if column.lower() == "index" else counts and leads))


def _timing(
    table: Table, rest: dict[str, str | None], time: str | None, chosen: str | None
) -> tuple[str, list[str], str | None]:
    """The time's column, any that count a season's rows, and any that gives a part of the year."""
    clocks = [column for column in ([chosen] if chosen else rest) if CLOCKS & set(words(column)[:1])]
    if time is None and not clocks:
        years = [c for c in rest if rest[c] in (None, "own time") and _looks_like_years(table, c)]
        time = years[0] if len(years) == 1 else None
    part = next(
        (
            c
            for c in rest
            if c != time and len(words(c)) == 1 and words(c)[0] in PARTS and len(set(table.cells(c))) <= 13
        ),
        None,
    )
    count = len(set(table.cells(time))) if time and time not in clocks else 0
    over_new_year = count == 2 < len(table.rows) and clocks and not part
    if time and count > 1 and not over_new_year:
        return time, [], part if count < len(table.rows) else None
    if (time := next(iter(clocks), time)) is None:
        raise InputError(f"{table.source} has no year column among {quoted(table.header)}. {FLAGS}")
    return time, clocks, None


def assign(table: Table, choices: Choices) -> Roles:
    chosen = {role: name and find_column(table, name) for role, name in choices._asdict().items() if role != "indices"}
    indices = [column for name in choices.indices if (column := find_column(table, name))]
    rest = {column: role_of(column) for column in table.header if column not in (*chosen.values(), *indices)}
    counters = [column for column in rest if column.lower() == "index" and _is_row_names(table, column)]
    rest |= dict.fromkeys(counters)

    def having(role: str | None) -> list[str]:
        return [column for column, found in rest.items() if found == role]

    def single(role: str) -> str | None:
        if chosen[role] or (getattr(choices, role) and role != "time"):
            return chosen[role]
        if len(candidates := [column for column in having(role) if column not in quarters]) > 1:
            raise InputError(f"{table.source} has several {role} columns: {quoted(candidates)}. Choose with --{role}.")
        return next(iter(candidates), None)

    quarters = () if choices.catch else _quarters(rest)
    time, clocks, part = _timing(table, rest, single("time"), chosen["time"])
    if part and len(yearly := [c for c in having("catch") if _is_yearly_total(table, c, time)]) < len(having("catch")):
        rest = {column: role for column, role in rest.items() if column not in yearly}
    weight = next((column for column in rest if clocks and is_weight(column)), None)
    loose = [c for c in having(None) if c not in (time, part, weight, *clocks, *quarters)]
    idle = [c for c in loose if _is_row_names(table, c) and c not in counters]
    numeric = [c for c in loose if c not in idle and c not in counters and table.holds_numbers(c)]
    catch, about, spreads = single("catch"), file_words(table.source), having("spread")
    if catch is None and not choices.catch and (quarters or about & WORDS["catch"]):
        catch = next((c for c in numeric if words(c) in (["tot"], ["total"])), None)
        lone = len(numeric) == 1 and not (quarters or having("index") or about & WORDS["index"])
        catch = numeric[0] if lone else catch
    plain = [c for c in numeric if c != catch and not set(words(c)) & set().union(*WORDS.values())]
    if not choices.indices:
        lone = len(plain) == 1 and not having("index") and _limits(plain[0], having("limit"), True)
        whole_file = catch is None and about & {"cpue", "lpue", "index", "indices"}  # As JABBA keeps them.
        indices = [
            c for c in rest if rest[c] == "index" or (c in plain and (_partner(c, spreads) or lone or whole_file))
        ]
        indices = [column for column in indices if not _about(column, indices)]
    errors = {index: _partner(index, spreads) or _bare(spreads, indices) for index in indices}
    timings, effort = [c for c in having("own time") if c != time and not lacks_years(table, c)], single("effort")
    own_times = _own_times(indices, effort, timings)
    limits = {x: pair for x in indices if not errors[x] and (pair := _limits(x, having("limit"), len(indices) == 1))}
    used = {time, part, catch, weight, *clocks, *quarters, *idle, *errors, *errors.values(), *own_times.values()}
    used |= {c for c in having("limit") if limit_of(c) in ([], *map(words, indices))}
    unknown = [c for c, found in rest.items() if found not in ("catch", "effort") and c not in used]
    unclear = () if choices.indices or clocks else tuple(c for c in plain if c in unknown)
    found = Roles(time, catch, effort, errors, own_times, unknown, clocks, weight, part, quarters, limits, unclear)
    return found._replace(time_named=bool(chosen["time"]))


def _is_yearly_total(table: Table, column: str, time: str) -> bool:
    """Whether a column beside the quarters' catches holds one total for each year."""
    filled = {
        pair for pair in zip(table.cells(time), table.cells(column), strict=True) if pair[1].lower() not in MISSING
    }
    return bool({"total", "annual", "anual", "annuel"} & set(words(column))) and len(filled) == len(dict(filled))


def lacks_years(table: Table, column: str) -> bool:
    """Whether it holds dates such as "15 Jul", which cannot place a series in time."""
    dated = any(re.search(r"\d{4}|\d\W\w+\W\d", cell[:60]) for cell in table.cells(column))
    return bool(DATES & set(words(column))) and not dated


def _own_times(indices: list[str], effort: str | None, columns: list[str]) -> dict[str, str]:
    """A column of times goes with the series that it names. "Index year" or "timeI" serves any index that has none."""

    def general(names: set[str]) -> str | None:
        return next((column for column in columns if " ".join(subject_of(column)) in names), None)

    shared = general({"index", "indice", "obsi"} - {*map(str.lower, indices)})
    found = {index: _partner(index, columns) or shared for index in indices}
    found |= {effort: _partner(effort, columns) or general(WORDS["effort"])} if effort else {}
    return {series: column for series, column in found.items() if column}


def _quarters(columns: Iterable[str]) -> tuple[str, ...]:
    found = {}
    for column in columns:
        rest = sorted(set(words(column)) - WORDS["catch"] - {"st", "nd", "rd", "th", "er", "o"}, reverse=True)
        if len(rest) == 2 and rest[0] in ("q", "qtr", "quarter", "t", "trimestre") and rest[1] in list("1234"):
            found[rest[1]] = column
    return tuple(found[number] for number in "1234") if set(found) == set("1234") else ()


def _limits(index: str, limits: list[str], alone: bool) -> tuple[str, str] | None:
    def side(names: set[str]) -> list[str]:
        subjects = {column: limit_of(column) for column in limits if names & set(words(column))}
        return [column for column, subject in subjects.items() if subject == words(index) or (alone and not subject)]

    low, high = side(LOW), side(HIGH)
    return (low[0], high[0]) if len(low) == len(high) == 1 else None


def _about(column: str, indices: list[str]) -> bool:
    """Whether a header is another index's with more words, as "cpue_l95" is. "cpue2" is an index of its own."""
    extra = (set(words(column)) - set(words(other)) for other in indices if set(words(other)) < set(words(column)))
    return any(not word.isdigit() for more in extra for word in more)


def _partner(index: str, spreads: list[str]) -> str | None:
    names = words(index), [re.sub("(?<=pue)[a-z]$", "", word) for word in words(index)]
    return next((spread for name in names for spread in spreads if subject_of(spread) == name != []), None)


def _bare(spreads: list[str], indices: list[str]) -> str | None:
    """A column called just "se" or "cv" belongs to the only index."""
    return next((spread for spread in spreads if not subject_of(spread)), None) if len(indices) == 1 else None


def quoted(columns: Sequence[str]) -> str:
    return listing((f'"{column[:40]}"' for column in columns if column), most=30)
