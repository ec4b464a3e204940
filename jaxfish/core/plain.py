"""The types of plain data, as JSON and TOML hold them, and of keywords that are passed on."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

Json: TypeAlias = bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"] | None
Document: TypeAlias = dict[str, Any]
"""A table of a JSON or TOML file, such as an assessment's advice. Its reader knows the type of each entry."""
Keywords: TypeAlias = dict[str, Any]
"""Arguments by name, such as the settings of `assess`. The function that takes them checks each."""
