"""Join one stock's tables by time."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from jaxfish.core.errors import InputError, listing
from jaxfish.core.observations import Observations
from jaxfish.core.plain import Keywords
from jaxfish.io.choices import FLAGS, quoted
from jaxfish.io.headers import is_time
from jaxfish.io.long import require_one_unit
from jaxfish.io.roles import Roles
from jaxfish.io.seasons import season_observations
from jaxfish.io.series import catch_of, effort_of, index_of, period_settings
from jaxfish.io.table import Log, Table
from jaxfish.io.times import distinct_times, own_times, require_one_timeline
from jaxfish.io.years import Timeline, check_years

Source = tuple[Table, Roles]


def require_roles(sources: Sequence[Source], stacked: bool) -> None:
    """The tables must hold one catch and one effort at most, and nothing that may be a lost index."""
    with_catch = [table.source for table, roles in sources if roles.catches]
    if len(with_catch) > 1:
        raise InputError(f"{' and '.join(with_catch[:2])} each hold a catch. Keep it in one, and assess stocks apart.")
    if sum(bool(roles.effort) for _, roles in sources) > 1:
        raise InputError("More than one table holds effort. Keep it in one.")
    names = collections.Counter(column for _, roles in sources for column in roles.indices)
    if len(twice := [column for column, count in names.items() if count > 1]) > 1:
        raise InputError(
            f"More than one file holds the indices {quoted(twice)}. "
            'If one holds their errors, put "se" or "cv" in its name. Otherwise rename its columns.'
        )
    anywhere = any(roles.indices or roles.effort for _, roles in sources)
    for table, roles in sources:
        # Beside a known index, a full column is left out with a warning. One with gaps looks too like a survey.
        gappy = any(len(table.given(c)) < len(table.rows) for c in roles.unclear)
        idle = not (roles.catches or roles.indices or roles.effort)
        if not (idle and table.shares_sheet and with_catch) and (gappy or (roles.unclear and not anywhere) or idle):
            if not stacked and not roles.clocks:
                distinct_times(table, roles, Log([], []))  # Stacked stocks are the likelier cause.
            values = next((series.origin for series in table.series.values()), None)
            remedy = f'--catch "{values}" adds them up, and --index "{values}" makes each an index.'
            raise InputError(
                f"{table.source}: cannot tell the role of {quoted(roles.unclear or roles.unknown or table.header)}. "
                f"Its columns are {quoted(table.header)}. {FLAGS} "
                + (remedy if values else "Leave one out with --ignore.")
            )
    if not with_catch and not any(roles.indices for _, roles in sources):
        raise InputError(f"{sources[0][0].source} has no catch column among {quoted(sources[0][0].header)}. {FLAGS}")


def joined(sources: Sequence[Source], name: str, step: str | None) -> Observations:
    log, has_catch = Log([], []), any(roles.catches for _, roles in sources)
    for table, roles in sources:
        log.notes.extend(table.notes)
        log.warnings.extend([*table.warnings, *roles.doubts, *_unused(table, roles, has_catch)])
    sources = [(table, roles) for table, roles in sources if roles.catches or roles.indices or roles.effort]
    if not step and not any(roles.clocks for _, roles in sources):
        data = _years(sources, name, log)
    elif len(sources) > 1:
        raise InputError("A season is read from one table. Put its catch and effort together.")
    else:
        data = season_observations(*sources[0], step, name, log)
    data.warnings += tuple(dict.fromkeys(log.warnings))
    return data


def _years(sources: Sequence[Source], name: str, log: Log) -> Observations:
    catches, efforts, indices, timelines, settings = {}, None, {}, [], {}
    for table, roles in sources:
        log.notes.append(f"Columns of {table.source}: {roles.describe()}.")
        times = distinct_times(table, roles, log)
        if re.search(r"\b(prel|provis)", " ".join(table.rows[last := np.fmax(times, 0).argmax()]), re.IGNORECASE):
            log.notes.append(f"{table.source}, row {table.lines[last]} is provisional, and is kept.")
        require_one_timeline(table, roles, times)
        require_one_unit(table, [""] * len(times))
        timelines.append(Timeline(table, roles.time, times, bool(roles.catches)))
        timelines += [Timeline(table, c, own_times(table, c, Log([], [])), False) for c in roles.own_times.values()]
        catches = catch_of(table, roles, times, log) if roles.catches else catches
        efforts = effort_of(table, roles, roles.effort, times, log) if roles.effort else efforts
        settings |= period_settings(table, roles, times, log)
        for column in roles.indices:
            if (repeated := column in indices) and not (table.shares_sheet and table.topic):
                log.warnings.append(
                    f'"{column}" in {table.source} is read as a second index of that name, not as errors.'
                )
            indices[f"{column} ({table.source})" if repeated else column] = index_of(table, roles, column, times, log)
    check_years(timelines, log)
    effort = None if efforts is None else _beside_catches(efforts, catches, log)
    given: Keywords = {key: [values.get(time, np.nan) for time in catches] for key, values in settings.items()}
    data = Observations([*catches], [*catches.values()], indices, effort=effort, name=name, notes=log.notes, **given)
    data.step_known = all(roles.in_years() for _, roles in sources)
    return data


def _beside_catches(efforts: dict[float, float], catches: dict[float, float], log: Log) -> list[float]:
    catch_rows, effort_rows = (max(collections.Counter(np.floor([*x])).values(), default=0) for x in (catches, efforts))
    if min(catch_rows, effort_rows) == 1 < max(catch_rows, effort_rows):
        raise InputError(
            f"A year has up to {catch_rows} catches and {effort_rows} efforts. Give both for the same periods, or name "
            "a yearly total with --catch or --effort."
        )
    if stray := [time for time, value in efforts.items() if value == value and np.isnan(catches.get(time, np.nan))]:
        log.warnings.append(f"The effort in {listing(stray)} has no catch at the same time, and is not used.")
    return [efforts.get(time, np.nan) for time in catches]


def _unused(table: Table, roles: Roles, has_catch: bool) -> list[str]:
    remedy = "" if roles.clocks else " If one is an index, name it with --index."
    remedy += "" if has_catch or table.topic in ("index", "survey") else " No catch was found: name it with --catch."
    unused = [c for c in roles.unknown if table.holds_numbers(c) and not (roles.clocks and is_time(c))]
    return [f"{table.source}: {quoted(unused)} not used.{remedy}"] if unused else []
