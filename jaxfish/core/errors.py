"""The one error that jaxfish raises for input it cannot use, and phrases for its messages."""

import importlib
import math
import numbers
from collections.abc import Collection, Hashable, Iterable
from types import ModuleType
from typing import Any

import numpy as np


class InputError(ValueError):
    """Input that cannot be used. The message names the field, what was found and what to do."""


class MissingExtra(ImportError):
    """An optional dependency is not installed."""


def listing(items: Iterable[Hashable], most: int = 12) -> str:
    """Join items with commas, and cut a long list short."""
    words = [f"{item:.8g}" if isinstance(item, float) else str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def require_choice(name: str, value: str | None, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Choose one of: {listing(choices, most=40)}.")


def require_count(name: str, value: int | np.integer, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, but is {value!r}.")


def require_number(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    """Return `value` as a float, if it is a plain number strictly between the limits."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not low < number < high:
        wanted = f"above {low:g}" + (f" and below {high:g}" if high < math.inf else "")
        wanted = wanted if low > -math.inf else "that is finite"
        raise InputError(f"{name} must be a plain number {wanted}, but is {value!r}.")
    return number


def extra(module: str, name: str) -> ModuleType:
    """A module that only an optional extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingExtra(
            f'This needs {module.split(".")[0]}. In the jaxfish folder, run: pip install ".[{name}]"'
        ) from None
