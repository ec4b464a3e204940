"""Flags of the form NAME=VALUE, as the keywords of a verb."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from jaxfish.core.errors import InputError
from jaxfish.core.plain import Json

T = TypeVar("T")
_SAMS = ("log", "rec_pars", "itrans", "transf", "sigmaObs", "predVar")
"""How the names of its parameters begin."""


def _named(flag: str, given: Sequence[str], parse: Callable[[str], T], form: str, ours: bool = True) -> dict[str, T]:
    """Names that are `ours` may have any case, or hyphens. The name of a user's series stays as it is."""
    found = {}
    for entry in given:
        name, sign, value = entry.rpartition("=")
        stem, bracket, series = name.strip().partition("[")
        name = (stem.lower().replace("-", "_") if ours else stem) + bracket + series
        if name in found:
            raise InputError(f"{flag} names {name} twice. Keep one.")
        try:
            found[name] = parse(value if sign else "")
        except ValueError:
            raise InputError(f'{flag} is "{entry}". Write {form}.') from None
    return found


def priors(given: Sequence[str]) -> dict[str, tuple[float, float] | str | None]:
    def parse(value: str) -> tuple[float, float] | str | None:
        if (word := value.strip().lower()) in ("none", "off"):
            return None if word == "none" else word
        median, spread = map(float, value.split(","))
        return median, spread

    return _named("--prior", given, parse, "NAME=MEDIAN,LOG_SD, such as r=0.4,0.5")


def numbers(flag: str, given: Sequence[str], example: str) -> dict[str, float]:
    return _named(flag, given, float, f"NAME=VALUE, such as {example}")


def lists(flag: str, given: Sequence[str], example: str) -> dict[str, float | list[float]]:
    """Each is a number, or several with commas between. SAM's names have capitals, which are kept."""

    def parse(value: str) -> float | list[float]:
        return [float(part) for part in value.split(",")] if "," in value else float(value)

    return _named(flag, given, parse, f"NAME=VALUE, such as {example}", ours=False)


def fixed(given: Sequence[str]) -> dict[str, float | list[float]]:
    """A name of SAM's is kept as it is, and any other may have any case."""
    sams = [entry for entry in given if entry.strip().startswith(_SAMS)]
    ours = numbers("--fix", [entry for entry in given if entry not in sams], "sc=0.1")
    return lists("--fix", sams, "logSdLogN[1]=-2") | ours


def settings(given: Sequence[str]) -> Mapping[str, Json] | None:
    """SAM's, with commas or blanks between the values, and semicolons between the rows of a matrix."""

    def cell(word: str) -> float | str:
        try:
            return float("nan" if word == "NA" else word)
        except ValueError:
            return word.strip('"')

    def parse(value: str) -> list[list[float | str]]:
        if not value:
            raise ValueError
        return [list(map(cell, row.replace(",", " ").split())) for row in value.split(";")]

    return _named("--setting", given, parse, "NAME=VALUES, such as corFlag=1 or fbarRange=2,4", ours=False) or None


def error_factors(given: Sequence[str]) -> dict[str, float]:
    return _named("--error-factor", given, float, 'SERIES[YEARS]=FACTOR, such as "catch[2000:2007]=2"', ours=False)


def timing(given: Sequence[str]) -> float | dict[str, float] | None:
    """A bare share serves every index that has none of its own."""
    entries = [entry if "=" in entry else f"*={entry}" for entry in given]
    try:
        shares = _named("--index-timing", entries, float, "a share of the year, such as 0.5 or survey=0.5", ours=False)
    except InputError as error:
        raise InputError(str(error).replace("*=", "").replace("names *", "gives a share for all")) from None
    return shares["*"] if list(shares) == ["*"] else shares or None
