"""The names of the parameters that each index has: q, q2, q3 and so on, or by the index, as in q[survey]."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

from jaxfish.core.observations import series_named

T = TypeVar("T")
_BY_INDEX = re.compile(r"(q|si|alpha)\[(.+)\]", re.S)


def numbered(name: str, count: int) -> list[str]:
    return [name, *(f"{name}{i + 1}" for i in range(1, count))][:count]


def names_an_index(name: str) -> bool:
    return bool(_BY_INDEX.fullmatch(str(name)))


def by_number(setting: str, given: Mapping[str, T], used: Sequence[str], every: Sequence[str]) -> dict[str, T]:
    """With numbered names alone. One index's own entry wins over "[*]", and one that is not `used` has none."""
    for_all, plain, for_one = {}, {}, {}
    for key, value in given.items():
        if not (found := _BY_INDEX.fullmatch(str(key))):
            plain[key] = value
        elif found[2] == "*":
            for_all |= dict.fromkeys(numbered(found[1], len(used)), value)
        elif (index := series_named(f'{setting} ("{key}")', found[2], every)) in used:
            for_one[numbered(found[1], len(used))[used.index(index)]] = value
    return for_all | plain | for_one
