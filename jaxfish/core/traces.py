"""Keep traced programs on disk. JAX's own cache spares a second run the compiling, but not seconds of tracing."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import re
import types
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.export
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.core import cache, placement, runtime
from jaxfish.core.errors import InputError
from jaxfish.core.files import whole
from jaxfish.core.model import Model

R = TypeVar("R")

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "numpy", "scipy", "optax", "optimistix", "lineax")
_CHECKSUM = hashlib.sha256().digest_size
# Equinox marks the structure of each module with one object, and knows it by identity, which pickling would lose.
_MARK = jax.tree.structure(Model()).node_data()[1][0]  # pyright: ignore[reportOptionalSubscript]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Form:
    """All of a pytree but its arrays."""

    tree: Any
    others: tuple[tuple[int, type, Hashable], ...]
    """Each other leaf's position, type and value. Without the type, 1, 1.0 and True would share a program."""

    def filled(self, arrays: Sequence[Array]) -> PyTree:
        leaves: list[Array | Hashable] = list(arrays)
        for position, _, value in self.others:
            leaves.insert(position, value)
        return self.tree.unflatten(leaves)


def _split(tree: PyTree) -> tuple[_Form, list[Array]]:
    (leaves, structure), arrays, others = jax.tree.flatten(tree), [], []
    for position, leaf in enumerate(leaves):
        if isinstance(leaf, (np.ndarray, np.generic, jax.Array)):
            arrays.append(leaf)
        else:
            others.append((position, type(leaf), leaf))
    return _Form(structure, tuple(others)), arrays


def kept_jit(function: Callable[..., R]) -> Callable[..., R]:
    """`equinox.filter_jit`, with each trace kept in the cache folder. Arrays are traced, and all else is static.

    The function must depend on its arguments and on jaxfish's source alone. Nothing is kept of a closure (so apply
    `grad` or `vmap` inside the function), under an outer trace, off the CPU, or if an argument is committed to a
    device or holds code from outside jaxfish.
    """

    def plain(form: _Form, arrays: list[Array]) -> tuple[_Form, list[Array]]:
        args, kwargs = form.filled(arrays)
        return _split(function(*args, **kwargs))

    def kept(form: _Form, arrays: list[Array]) -> tuple[_Form, list[Array]]:
        path = _path(function, form, arrays)
        stored = path and (_read(path) or _written(path, functools.partial(traceable, form), arrays))
        if not stored:
            return traceable(form, arrays)
        result, program = _Loader(io.BytesIO(stored)).load()
        return result, list(jax.export.deserialize(program).call(*arrays))

    plain.__name__ = kept.__name__ = getattr(function, "__name__", "program")
    # `jit` knows every setting that calls for a new trace, and makes a thread wait for one that another has begun.
    traceable, final = jax.jit(plain), jax.jit(kept)

    @functools.wraps(function)
    def call(*args: PyTree, **kwargs: PyTree) -> R:
        form, arrays = _split((args, kwargs))
        # A kept program has no derivatives, and does not follow its arguments to a device.
        if placement.under_trace() or placement.platform() != "cpu" or placement.committed_to(arrays):
            result, arrays = traceable(form, arrays)
            return result.filled(arrays)
        result, arrays = final(form, arrays)
        # JAX commits a kept program's results to their device. They would pass for the user's choice of it, and
        # each program that they went into would compile again. Only on a CPU is it cheap to undo that.
        return result.filled(_put(list(map(np.asarray, arrays))) if placement.committed_to(arrays[:1]) else arrays)

    return call


@jax.jit
def _put(arrays: list[np.ndarray]) -> list[Array]:
    """Five times as fast as `jax.device_put`, on a few small arrays."""
    return list(map(jax.numpy.asarray, arrays))


class _Describer(pickle.Pickler):
    """Writes out a value in full, unless it holds code that could change while jaxfish's source and JAX do not."""

    def persistent_id(self, obj: PyTree) -> str | None:
        return "mark" if obj is _MARK else None

    def reducer_override(self, obj: PyTree) -> types.NotImplementedType:
        named = isinstance(obj, type | types.FunctionType | types.BuiltinFunctionType)
        module = str((obj if named else type(obj)).__module__)
        if not f"{module}.".startswith(("jaxfish.", "builtins.", "copyreg.", "jaxlib.", "equinox._module.")):
            raise pickle.PicklingError(module)
        return NotImplemented


class _Loader(pickle.Unpickler):
    def persistent_load(self, pid: str) -> PyTree:
        return _MARK


def _described(value: PyTree) -> bytes | None:
    describer = _Describer(buffer := io.BytesIO())
    describer.fast = True  # Otherwise the bytes depend on which equal parts are the same object.
    try:
        describer.dump(value)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return buffer.getvalue()


def _path(function: Callable[..., PyTree], form: _Form, arrays: list[Array]) -> Path | None:
    """The file for this trace, named by everything that could change it. None if it cannot be kept."""
    folder, settings = cache.folder(), jax.config.values
    if folder is None or settings["jax_disable_jit"] or not isinstance(function, types.FunctionType):
        return None
    code, sources = function.__code__, sorted(_PACKAGE.rglob("*.py"))
    if function.__closure__ or Path(code.co_filename) not in sources:
        return None
    given = _described((form, function.__defaults__, function.__kwdefaults__))
    # Source that has changed since the import may not be the code that is running.
    if given is None or any(source.stat().st_mtime > runtime.IMPORTED_AT for source in sources):
        return None
    key = (
        (function.__module__, function.__qualname__, code.co_firstlineno, code.co_code, given),
        [str(jax.typeof(array)) + "~" * array.weak_type for array in arrays],
        sorted((name, str(value)) for name, value in settings.items() if not re.search("cache|_log", name)),
        (jax.default_backend(), jax.device_count(), os.environ.get("EQX_ON_ERROR")),
        _code(tuple(sources)),
    )
    return folder / f"trace-{hashlib.sha256(repr(key).encode()).hexdigest()}"


@functools.cache
def _code(sources: tuple[Path, ...]) -> list[str]:
    found = [hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()]
    for library in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found.append(f"{library} {importlib.metadata.version(library)}")
    return found


def _read(path: Path) -> bytes | None:
    """None if it is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[_CHECKSUM:] if stored[:_CHECKSUM] == hashlib.sha256(stored[_CHECKSUM:]).digest() else None


def _written(path: Path, function: Callable[..., tuple[_Form, list[Array]]], arrays: list[Array]) -> bytes | None:
    """None if the program or the form of its result cannot be stored."""
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in arrays]
    result, outputs = jax.eval_shape(function, shapes)
    if any(jax.numpy.issubdtype(x.dtype, jax.dtypes.prng_key) for x in outputs):  # NumPy cannot hold a key.
        return None
    try:
        program = jax.export.export(jax.jit(lambda *x: function(list(x))[1]), platforms=["cpu"])(*shapes).serialize()
    except (NotImplementedError, ValueError, KeyError):  # Such as for a call to the host.
        return None
    if (stored := _described((result, program))) is None or _Loader(io.BytesIO(stored)).load()[0] != result:
        return None
    with contextlib.suppress(InputError, OSError), whole(path) as temporary:  # A full disk only costs time.
        temporary.write_bytes(hashlib.sha256(stored).digest() + stored)
    return stored
