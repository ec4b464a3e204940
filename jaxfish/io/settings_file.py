"""A versioned TOML file of settings."""

import tomllib
from pathlib import Path

from jaxfish.core.errors import InputError
from jaxfish.core.plain import Document
from jaxfish.io.sources import decoded

_LARGEST_FILE = 2**20


def read_toml(path: Path, newest: int, if_large: str = "Keep the data in a table of their own") -> Document:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
        if len(raw) > _LARGEST_FILE:
            raise InputError(f"it is larger than 1 MB. {if_large}")
        plan = tomllib.loads(decoded(raw))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if (version := plan.get("version", newest)) != newest:
        remedy = "Upgrade jaxfish" if isinstance(version, int) and version > newest else f"Write version = {newest}"
        raise InputError(f"{path} has version {version!r}, and this reads {newest}. {remedy}.")
    return plan
