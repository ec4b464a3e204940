"""How large a job may be. A job past a limit, or too large for the memory, is refused before any work."""

import contextlib
import functools
import math
import os
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from jaxfish.core.errors import InputError, require_count, require_number

_SURELY_FITS = 2**28  # In bytes. A smaller job does not ask how much memory there is.


class Limit(NamedTuple):
    most: int
    bytes_each: int = 0
    """The least that each one takes, so that no job which would fit is refused."""


LIMITS = {
    "years": Limit(10**7),
    "replicates": Limit(5 * 10**8),
    "replicate years": Limit(2 * 10**10, 32),
    "lag": Limit(10**4),
    "assessments": Limit(10**8, 200),
    "managed years": Limit(500),
    "substeps": Limit(10**4),
    "solver steps": Limit(2**63 - 1),  # A ceiling and not a size, so a user may well give the largest integer.
    "stops": Limit(10**7),
    "saved values": Limit(2 * 10**10, 32),
    "updates": Limit(10**13),
    "bins": Limit(10**6),
    "coupled bins": Limit(4000),
    "species": Limit(10**4),
    "community cells": Limit(10**9, 64),
    "steady state": Limit(10**9, 1000),
    "compartments": Limit(10**10, 32),
    "fishers": Limit(5 * 10**8, 32),
    "grid points": Limit(10**7),
    "free numbers": Limit(10**6),
    "matrix entries": Limit(10**10, 16),
    "optimized years": Limit(10**5),
    "starts": Limit(10**5),
    "optima": Limit(10**5),
    "draws": Limit(5 * 10**8, 32),
    "array values": Limit(5 * 10**10, 8),
    "bootstrap": Limit(10**7),
    "fitted steps": Limit(10**6),
    "chains": Limit(10**4),
    "samples": Limit(10**8, 32),
    "forecast years": Limit(50),
    "assessed years": Limit(2000),
    "states": Limit(64),
    "age states": Limit(10**8, 16),
    "peels": Limit(2000),
    "axis": Limit(10**8, 32),
    "members": Limit(10**11),
    "held bytes": Limit(10**12, 1),
    "chunks": Limit(10**8),
    "file axis": Limit(10**6),
    "file members": Limit(10**10),
    "workers": Limit(1024, 10**8),
}


def require_size(kind: str, factors: Mapping[str, float], remedy: str = "") -> None:
    """Refuse a product of counts that is past its limit. `factors` gives each by the user's name for it."""
    limit = LIMITS[kind]
    size = math.prod(x if isinstance(x, float) else int(x) for x in factors.values())  # NumPy's would overflow.
    if size > limit.most:
        reason = f"the limit is {limit.most:,}"
    elif (needed := size * limit.bytes_each) > _SURELY_FITS and needed > (room := memory()):
        reason = (
            f"the limit is {room // limit.bytes_each:,} in the {room / 1e9:.3g} GB of memory here. "
            f"It needs {needed / 1e9:.3g} GB or more"
        )
    else:
        return
    named = {name: count for name, count in factors.items() if count != 1}
    found = " times ".join(f"{name} ({_figure(count)})" for name, count in named.items())
    found, what = (found, "one of them") if len(named) > 1 else (next(iter(named)), "it")
    raise InputError(f"{found} is {_figure(size)}, but {reason}. {remedy or f'Lower {what}.'}")


def checked_count(kind: str, value: int, name: str | None = None, least: int = 1) -> int:
    """A whole number within its limit. `name` is the user's, where that is not `kind`."""
    require_count(name or kind, value, least)
    require_size(kind, {name or kind: value})
    return int(value)


def require_length(kind: str, name: str, values: Any) -> None:
    """Refuse a list that is too long, before anything copies it. A `range` of any length takes no memory."""
    with contextlib.suppress(TypeError):  # One number has no length.
        length = (values.stop - values.start) // values.step if isinstance(values, range) else len(values)
        require_size(kind, {f"The length of {name}": length}, "Give fewer.")


def checked_years(value: float) -> float:
    require_size("years", {"years": (years := require_number("years", value))})
    return years


def require_stops(name: str, step: float, years: float) -> int:
    """How many steps of this length a run holds, if that is within the limit."""
    count, most = years / step * (1 + 1e-12), LIMITS["stops"].most
    if count >= most + 1:
        raise InputError(
            f"{name} of {step:g} gives {count:.3g} stops where years is {years:g}, but the limit is {most:,}. "
            f"Use a longer one{', or fewer years' if years > 1 else ''}."
        )
    return math.floor(count)


def memory() -> int:
    """The bytes that a job may use: a GPU's or the machine's, within any cap on the process or its container."""
    import jax

    caps = [_installed()]
    with contextlib.suppress(ImportError, OSError):  # Only Linux has both.
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:  # JAX's own threads take gigabytes of this cap.
            caps.append(max(cap - int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize(), 1))
    devices = sum((device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices())
    return max(min(caps), devices)


@functools.cache
def _installed() -> int:
    sizes = [2**62]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(size for size in sizes if size > 0)


def _figure(count: float) -> str:
    return f"{count:,.0f}" if count < 1e15 else f"{Decimal(count if isinstance(count, float) else int(count)):.3g}"
