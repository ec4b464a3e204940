"""Find the tables among a sheet's rows. They may lie under one another or side by side, between titles and notes."""

import itertools
import re
from typing import NamedTuple

from jaxfish.core.errors import InputError
from jaxfish.io.cells import is_datum, is_word, year_in
from jaxfish.io.headers import is_percent, role_of, roles_in_title, words
from jaxfish.io.sources import Lines, filled
from jaxfish.io.vocabulary import DATES

_UNIT = re.compile(r"|-|%|[(\[].*[)\]]|t|mt|kg|g|tons|tonnes|years?|yr|days?|hours?|.*/.*", re.IGNORECASE)
_UNIT_OF_TIME = re.compile(r"|-|[(\[]\D*[)\]]|years?|yr|yyyy", re.IGNORECASE)
_HEADER_ROWS = 3


class Block(NamedTuple):
    title: str
    line: int
    header: list[str]
    body: Lines


def main_block(name: str, lines: Lines) -> tuple[list[Block], Lines]:
    """The table under the row of words that has the longest run of data, and the rows that lie outside it."""
    data = [sum(map(is_datum, row)) for _, row in lines]
    wordy = [i for i, (_, row) in enumerate(lines) if len(row) > 1 and 3 * data[i] < len(row) and not is_datum(row[0])]
    # A row with numbers, under a row of words that is as wide, is data however many words it has.
    wordy = [i for i in wordy if not (i and data[i] and (data[i - 1] or len(lines[i - 1][1]) >= len(lines[i][1])))]
    runs = {
        i: sum(count > 1 for count in data[i + 1 : end])
        for i, end in zip(wordy, [*wordy[1:], len(lines)], strict=False)
    }
    if not wordy or wordy[0] == len(lines) - 1:
        raise InputError(f"{name} has no rows of data under a header. It needs a header, then a row for each year.")
    top = next((i for i in wordy if 4 * runs[i] >= max(*runs.values(), 1)), wordy[0])
    if top and not data[top - 1] and len(lines[top - 1][1]) >= len(lines[top][1]) and _are_units(lines[top][1]):
        top -= 1
    return _block(lines[:top], lines[top:], lines[top][1])


def all_blocks(name: str, lines: Lines) -> tuple[list[Block], Lines]:
    """Each table that has times, and the rows that lie outside them."""
    heads = _heads(lines)
    if len(parts := _side_by_side(lines, heads)) > 1:
        found = [all_blocks(name, part) for part in parts]
        return [block for blocks, _ in found for block in blocks], [row for _, rest in found for row in rest]
    if not heads:
        return main_block(name, lines)
    tops, blocks, outside = sorted({i for i, _ in heads}), [], []
    above = lines[: tops[0]]
    for top, end in zip(tops, [*tops[1:], len(lines)], strict=True):
        section = lines[top:end]
        if len(tops) > 1 and len(_side_by_side(section, [(0, j) for i, j in heads if i == top])) > 1:
            found, rest = all_blocks(name, [row for row in above[-1:] if not any(map(is_datum, row[1]))] + section)
            rest = above + [row for row in rest if row[0] > lines[top][0]]
        else:
            found, rest = _block(above, section, _grouped(above, section[0][1]))
        last = max((line for block in found for line, _ in block.body), default=lines[top][0])
        blocks, above = blocks + found, [row for row in rest if row[0] > last]
        outside += [row for row in rest if row[0] <= last]
    return _continued(blocks), outside + above


def years_across(row: list[str]) -> bool:
    """Whether a row is a header of years."""
    years = [int(year[:4]) for cell in row if (year := year_in(cell))]
    steps = sorted(abs(b - a) for a, b in itertools.pairwise(years))
    mostly = 5 * len(years) >= 4 * sum(bool(year_in(cell)) or is_datum(cell) for cell in row)
    return len(years) > 2 and mostly and 1 <= steps[len(steps) // 2] <= 5 and _mostly_in_order(years)


def _mostly_in_order(years: list[int]) -> bool:
    rises = sum(b > a for a, b in itertools.pairwise(years))
    return min(rises, len(years) - 1 - rises) <= (len(years) + 3) // 8


def _at(lines: Lines, i: int, j: int) -> str:
    return lines[i][1][j] if 0 <= i < len(lines) and j < len(lines[i][1]) else ""


def _are_units(row: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, row))


def _names_time(cell: str) -> bool:
    return len(cell) < 40 and (role_of(cell) == "time" or (len(words(cell)) == 1 and words(cell)[0] in DATES))


def _heads(lines: Lines) -> list[tuple[int, int]]:
    """The row and column of each header's time: a word above years, or the first of the years across the top."""
    heads, names, across = [], set(), True
    data = {cell for cell in {cell for _, row in lines for cell in row} if cell.isdecimal() or is_datum(cell)}
    numeric = [tuple(map(data.__contains__, row)) for _, row in lines]
    for i, (_, row) in enumerate(lines):
        under_header = not across and True in numeric[i][heads[-1][1] : heads[-1][1] + 1]
        if under_header and numeric[i] == numeric[i - 1]:
            continue
        if len(row) > 2 and not under_header and years_across(row) and not _continues_down(lines, i):
            if not (heads and across and _is_amounts(row, lines[heads[-1][0]][1])):
                heads.append((i, next(j for j, cell in enumerate(row) if year_in(cell))))
                across = True
        elif len(row) > 1 and not (any(numeric[i]) and numeric[i - 1 : i + 2] == [numeric[i]] * 3):
            if heads and i - heads[-1][0] < _HEADER_ROWS and not any(map(any, numeric[heads[-1][0] : i + 1])):
                continue  # A second row of the same header.
            repeated = set(map(str.casefold, row)) == names and i + 1 < len(lines)
            found = [j for j in range(len(row)) if not numeric[i][j] and _heads_times(lines, i, j, any(numeric[i]))]
            # Under a named time, a blank is a merged year, and no header.
            found = [
                j for j in found if _names_time(row[j]) or not any(_names_time(_at(lines, k, j)) for k, _ in heads)
            ]
            if found or repeated:
                heads += [(i, j) for j in found or [heads[-1][1]]]
                names, across = set(map(str.casefold, row)), False
    return heads


def _continues_down(lines: Lines, i: int) -> bool:
    """Whether a row that starts with a year is followed by the next year, as in any table of years."""
    first, below = (year_in(_at(lines, row, 0)) for row in (i, i + 1))
    return bool(first and below and abs(int(first[:4]) - int(below[:4])) <= 1)


def _is_amounts(row: list[str], header: list[str]) -> bool:
    """Whether a row under years holds amounts that only resemble years."""
    years = [int(year[:4]) for cell in row if (year := year_in(cell))]
    return row[0].casefold() != header[0].casefold() and any(abs(b - a) != 1 for a, b in itertools.pairwise(years))


def _heads_times(lines: Lines, i: int, j: int, among_data: bool) -> bool:
    cell, row = lines[i][1][j], lines[i][1]
    named = _names_time(cell)
    if (among_data and (not named or is_datum(_at(lines, i - 1, j)))) or (named and sum(map(bool, row)) < 2):
        return False
    below = (_at(lines, k, j) for k in range(i + 1, min(i + 30, len(lines))))
    times = list(itertools.islice(filter(None, itertools.dropwhile(_UNIT_OF_TIME.fullmatch, below)), 2))
    if named:
        return len(times) == 2 and all(is_datum(time) or re.match(r"\d{4}", time) for time in times)
    years = [int(year[:4]) for time in times if (year := year_in(time))]
    leads = not any(map(_names_time, row)) and not any(is_datum(_at(lines, i + 1, k)) for k in range(j))
    in_turn = len(years) == 2 and abs(years[1] - years[0]) <= 3 and bool(year_in(_at(lines, i + 1, j)))
    return in_turn and leads and len(words(cell)) < 2 and any(role_of(x) and len(words(x)) < 4 for x in row)


def _side_by_side(lines: Lines, heads: list[tuple[int, int]]) -> list[Lines]:
    """Cut between two columns of times: at an empty column, or where one header names the time twice."""
    starts = sorted({j for _, j in heads})
    used = {j for _, row in lines for j, cell in enumerate(row) if cell} if len(starts) > 1 else set()
    cuts = [0]
    for left, right in itertools.pairwise(starts):
        gaps = [j for j in range(left, right) if j not in used and len(used & set(range(cuts[-1], j))) > 1]
        twice = all(_at(lines, i, left).casefold() == _at(lines, i, right).casefold() for i, _ in heads)
        cut = gaps[-1] + 1 if gaps else right
        if (gaps or (twice and right > left + 1)) and max(used) > cut:
            cuts.append(cut)
    if len(cuts) == 1:
        return [lines]
    return [filled((line, row[a:b]) for line, row in lines) for a, b in zip(cuts, [*cuts[1:], None], strict=True)]


def _grouped(above: Lines, header: list[str]) -> list[str]:
    """A row that starts further right, just above a header, names groups of its columns."""
    first = next(j for j, cell in enumerate(header) if cell)
    if not above or any(above[-1][1][: first + 1]) or any(map(is_datum, above[-1][1])) or years_across(header):
        return header
    return _joined(above[-1][1], header, both=False)


def _joined(upper: list[str], lower: list[str], both: bool) -> list[str]:
    """One header from two rows. Unless `both` are surely the header, the upper is used only where it is needed."""
    header, group = [], ""
    for top, bottom in itertools.zip_longest(upper, lower, fillvalue=""):
        group = top or group
        needed = both or (role_of(group) and not role_of(bottom)) or lower.count(bottom) > 1
        header.append(f"{group} {bottom}".strip() if bottom and needed else bottom or top)
    return header


def _block(above: Lines, lines: Lines, header: list[str]) -> tuple[list[Block], Lines]:
    """The table whose header is the first of `lines`, and the rows that lie outside it."""
    first, outside = 1, list(above)
    while first < min(_HEADER_ROWS, len(lines) - 1) and not any(map(is_datum, row := lines[first][1])):
        if _are_units(row):
            header = [f"{x} (%)" if is_percent(unit) else x for x, unit in zip(header, row + header, strict=False)]
            outside.append(lines[first])
        elif not row[0] and len(row) > 1 and any(map(is_datum, lines[first + 1][1])):
            header = _joined(header, row, both=True)
        else:
            break
        first += 1
    rows = [entry for entry in lines[first:] if entry[1] != lines[0][1]]
    end = _end(rows, len(header))
    titles = [" ".join(filter(None, row)) for line, row in above[-2:] if not any(map(is_datum, row[:1]))]
    title = next((text for text in reversed(titles) if roles_in_title(text)), "".join(titles[-1:]))
    return [Block(title[:80], lines[0][0], list(header), rows[:end])], outside + rows[end:]


def _end(lines: Lines, width: int) -> int:
    """Where the notes under a table begin."""
    if not lines:
        return 0
    keyed = is_datum(next(filter(None, lines[0][1])))
    shape = list(map(is_word, lines[0][1]))
    # A row of a table of gears, say, may hold names alone.
    is_named = not keyed and not any(map(year_in, lines[0][1])) and shape[:2] == [True, True]

    def is_labelled(i: int) -> bool:
        """Whether a number follows a label that earlier rows have too, as under a merged year."""
        row = lines[i][1]
        labels = [j for j, cell in enumerate(row) if is_word(cell)]
        seen = all(any(_at(lines, k, j) == row[j] for k in range(max(0, i - 200), i)) for j in labels)
        return bool(labels) and len(row) <= width and any(map(is_datum, row[labels[0] :])) and seen

    def is_note(i: int) -> bool:
        row, apart = lines[i][1], i > 0 and lines[i][0] > lines[i - 1][0] + 1
        data, first = sum(map(is_datum, row)), next(filter(None, row))
        if is_named and not apart and 1 < len(row) <= width and list(map(is_word, row)) == shape[: len(row)]:
            return False
        # Words in a column of words say nothing against a row of numbers.
        text = sum(is_word(cell) and not (data > 1 and any(shape[j : j + 1])) for j, cell in enumerate(row))
        footnote = len(row) == 1 and not first.replace(".", "").isdecimal()
        return not data or footnote or (keyed and is_word(first) and (text > data or apart)) or (apart and text > data)

    def is_sound(i: int) -> bool:
        row = lines[i][1]
        fits = len(row) <= width + 1 or is_datum(row[0])
        return (sum(map(is_datum, row)) > 1 and not is_note(i) and fits) or is_labelled(i)

    dated = next((i for i in reversed(range(len(lines))) if any(map(year_in, lines[i][1]))), len(lines))
    headers = (i for i in range(dated, len(lines)) if sum(map(is_word, lines[i][1])) == len(lines[i][1]) > 1)
    end = next(headers, len(lines)) if any(map(year_in, lines[0][1][:1])) else len(lines)  # A table of something else.
    last = next(filter(is_sound, reversed(range(end))), 0)
    return next(filter(is_note, range(last + 1, len(lines))), len(lines))


def _continued(blocks: list[Block]) -> list[Block]:
    """Rows under a second header join the first table by name, if they have its columns and no title of their own."""
    joined = blocks[:1]
    for block in blocks[1:]:
        last = joined[-1]
        old, new = ([name.casefold() for name in one.header] for one in (last, block))
        titled = block.title not in ("", last.title) and not re.search(r"\b(cont|suite)", block.title, re.IGNORECASE)
        nested = (set(old) <= set(new) or set(new) <= set(old)) and len({*new}) == len(new) and len({*old}) == len(old)
        fits = all(len(row) <= len(one.header) for one in (last, block) for _, row in one.body[-50:])
        if titled or block.line == last.line or not (old == new or (nested and fits)):
            joined.append(block)
        elif old == new:
            last.body.extend(block.body)
        else:
            last.header.extend(name for name in block.header if name.casefold() not in old)
            for line, row in block.body:
                cells = dict(zip(new, row, strict=False))
                last.body.append((line, [cells.get(name.casefold(), "") for name in last.header] + row[len(new) :]))
    return joined
