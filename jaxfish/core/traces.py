"""Keep traced programs on disk. JAX's own cache spares a second run the compiling, but not seconds of tracing."""

import contextlib
import functools
import hashlib
import importlib.metadata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.export

from jaxfish.core import runtime
from jaxfish.core.errors import InputError
from jaxfish.core.files import whole

_CHECKSUM = hashlib.sha256().digest_size


def kept_jit(function: Callable[..., Any], returns: Sequence[type] = (), static: int | None = None) -> Any:
    """`jax.jit`, with each trace kept in `runtime.trace_folder` if that is set. It can then only be called.

    Args:
        function: It must depend on its arguments and on jaxfish's source alone.
        returns: The named tuples in its result.
        static: The position of an argument that is a plain number.
    """
    for kind in returns:
        jax.export.register_namedtuple_serialization(kind, serialized_name=f"{kind.__module__}.{kind.__name__}")

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        if runtime.trace_folder is None:
            return function(*arguments)
        leaves, tree = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]

        def flat(*arrays: Any) -> Any:
            given = iter(arrays)
            return function(*tree.unflatten(next(given) if isinstance(x, jax.Array) else x for x in leaves))

        forms = [jax.typeof(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
        key = function.__module__, function.__name__, tree, forms, jax.default_backend(), _code()
        path = runtime.trace_folder / f"trace-{hashlib.sha256(repr(key).encode()).hexdigest()}"
        return jax.export.deserialize(bytearray(_read(path) or _written(path, flat, arrays))).call(*arrays)

    return jax.jit(traced, static_argnums=static)


@functools.cache
def _code() -> tuple[str, ...]:
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(source).hexdigest(), *map(importlib.metadata.version, ("jax", "jaxlib", "equinox"))


def _read(path: Path) -> bytes | None:
    """None if it is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[_CHECKSUM:] if stored[:_CHECKSUM] == hashlib.sha256(stored[_CHECKSUM:]).digest() else None


def _written(path: Path, function: Callable[..., Any], arrays: list[Any]) -> bytes:
    forms = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in arrays]
    program = bytes(jax.export.export(jax.jit(function))(*forms).serialize())
    with contextlib.suppress(InputError), whole(path) as temporary:  # A full disk only costs the next run time.
        temporary.write_bytes(hashlib.sha256(program).digest() + program)
    return program
