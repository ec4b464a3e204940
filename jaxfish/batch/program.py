"""A sweep's function as one compiled program for a chunk, spread over the local devices."""

import hashlib
import itertools
import math
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfish.batch.members import Rows, Scenarios, as_numbers
from jaxfish.core.placement import platform
from jaxfish.core.tracing import is_traced

_CPU_CHUNK, _CPU_BYTES = 2048, 2**24  # More than this outgrows a CPU's cache, and delays a Ctrl-C.
_CHUNKS_A_THREAD, _SAFETY = 4, 4
# To count again would take longer than a GPU does over most sweeps. An entry lasts as long as JAX keeps the program.
_TOUCHED: "weakref.WeakKeyDictionary[jax.extend.core.Jaxpr, list[int]]" = weakref.WeakKeyDictionary()
_NEEDED: "weakref.WeakKeyDictionary[ByCalculation, dict[Hashable, int]]" = weakref.WeakKeyDictionary()


def _member(function: Callable[[PyTree], PyTree], one: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array_like(x) else x, function(one))


def devices_in_use() -> list[Any]:
    """The one that `jax.default_device` names, or else all of the platform's."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


@eqx.filter_jit
def batched(function: Callable[[PyTree], PyTree], chunk: PyTree) -> PyTree:
    devices, (arrays, shared), statics = devices_in_use(), eqx.partition(chunk, eqx.is_array), []

    def share(arrays: PyTree) -> PyTree:
        outputs = eqx.filter_vmap(lambda one: _member(function, one))(eqx.combine(arrays, shared))
        statics.append(eqx.filter(outputs, eqx.is_array, inverse=True))
        return eqx.filter(outputs, eqx.is_array)

    if len(devices) == 1:
        return eqx.combine(share(arrays), statics[0])
    mesh, rows = jax.sharding.Mesh(np.array(devices), "members"), jax.sharding.PartitionSpec("members")
    padded = jax.tree.map(lambda x: x[np.minimum(np.arange(len(x) + -len(x) % len(devices)), len(x) - 1)], arrays)
    outputs = jax.shard_map(share, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)(padded)
    return eqx.combine(outputs, statics[0])


def run_chunk(function: Callable[[PyTree], PyTree], task: tuple[int, int, PyTree]) -> tuple[int, list[np.ndarray]]:
    number, count, chunk = task
    return number, [
        as_numbers(leaf)[:count] for leaf in jax.tree.leaves(batched(function, chunk)) if eqx.is_array(leaf)
    ]


class MemberTrace(NamedTuple):
    """What tracing one member shows."""

    jaxpr: "jax.extend.core.ClosedJaxpr"
    outputs: PyTree
    """The shape of each array."""
    static: PyTree
    held: PyTree
    """The arrays that the function holds as a pytree. They are arguments, and not constants."""
    sizes: list[int]
    """The bytes that each operation yields."""

    @classmethod
    def of(cls, function: Callable[[PyTree], PyTree], chunk: PyTree) -> "MemberTrace":
        one = jax.tree.map(lambda leaf: leaf[0] if eqx.is_array(leaf) else leaf, chunk)
        jaxpr, outputs, static = eqx.filter_make_jaxpr(lambda function, one: _member(function, one))(function, one)
        return cls(jaxpr, outputs, static, eqx.filter(function, eqx.is_array), _touched(jaxpr.jaxpr))

    @property
    def is_traced(self) -> bool:
        return is_traced((self.jaxpr.consts, self.held))

    def digest(self) -> str:
        """Of the whole calculation and every constant in it, and not of its source or its name."""
        lowered = jax.jit(jax.extend.core.jaxpr_as_fun(self.jaxpr), keep_unused=True).trace(*self.jaxpr.in_avals)
        held = b"".join(as_numbers(leaf).tobytes() for leaf in jax.tree.leaves(self.held)) + _constants(self.jaxpr, {})
        return hashlib.sha256(lowered.lower(lowering_platforms=("cpu",)).as_text().encode() + held).hexdigest()

    @property
    def width(self) -> float:
        """How many numbers one member's operations yield, on average."""
        return max(sum(self.sizes) / max(len(self.sizes), 1) / 8 - 1, 1.0)

    @property
    def most_bytes(self) -> int:
        """An estimate of one member's memory, from the most that any one operation touches."""
        return _SAFETY * max(self.sizes, default=8)

    def chunk_size(self, count: int, memory: float, threads: int) -> int:
        """A power of two that should fit the budget, and leave several chunks for each thread."""
        most = memory / (each := self.most_bytes)
        if platform() == "cpu":
            most = min(most, _CPU_CHUNK, _CPU_BYTES / each, 2 * count / (_CHUNKS_A_THREAD * max(threads, 2)))
        return 2 ** int(math.log2(max(most, len(devices_in_use()), 1)))


def _constants(jaxpr: Any, known: dict[int, bytes]) -> bytes:
    """A digest of the arrays within a calculation, at any depth. Newer JAX leaves large ones out of its text."""
    if id(jaxpr) not in known:
        core, steps = jax.extend.core, jaxpr.eqns
        literals = (x.val for step in steps for x in step.invars if isinstance(x, core.Literal) and x.aval.shape)
        digest = hashlib.sha256(b"".join(as_numbers(x).tobytes() for x in (*getattr(jaxpr, "consts", ()), *literals)))
        for step in steps:
            digest.update(b"".join(_constants(inner, known) for inner in core.jaxprs_in_params(step.params)))
        known[id(jaxpr)] = digest.digest()
    return known[id(jaxpr)]


class ByCalculation:
    """A function that shares a compiled program only with the same calculation.

    JAX goes by a function's identity, and would give old results after a change to a global variable that it reads.
    """

    def __init__(self, function: Callable[[PyTree], PyTree], trace: MemberTrace) -> None:
        self.rest, self.signature = eqx.filter(function, eqx.is_array, inverse=True), _signature(trace.jaxpr)

    def __call__(self, held: PyTree, member: PyTree) -> PyTree:
        return eqx.combine(held, self.rest)(member)

    def __hash__(self) -> int:
        return hash(self.signature)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByCalculation) and self.signature == other.signature


def _signature(value: Any) -> Hashable:
    core = jax.extend.core
    if isinstance(value, core.ClosedJaxpr) and value.jaxpr is not value:
        return _signature(value.jaxpr), *(hashlib.sha256(as_numbers(x).tobytes()).digest() for x in value.consts)
    if isinstance(value, list | tuple):
        return tuple(map(_signature, value))
    if not isinstance(value, core.Jaxpr):
        try:
            return hash(value), value
        except TypeError:
            return object()
    numbers: dict[jax.extend.core.Var, int] = {}

    def named(*variables: "jax.extend.core.Var | jax.extend.core.Literal") -> tuple[Hashable, ...]:
        return tuple(
            (
                x.aval,
                as_numbers(x.val).tobytes() if isinstance(x, core.Literal) else numbers.setdefault(x, len(numbers)),
            )
            for x in variables
        )

    steps = [named(*value.constvars, *value.invars), *(as_numbers(x).tobytes() for x in getattr(value, "consts", ()))]
    for step in value.eqns:  # JAX keeps one jaxpr for a jitted function, so those are told apart by identity.
        whole = step.primitive.name in ("jit", "pjit")
        options = step.params["jaxpr"] if whole else _signature(sorted(step.params.items()))
        steps.append((step.primitive, named(*step.invars, *step.outvars), options))
    return *steps, named(*value.outvars)


def _touched(jaxpr: "jax.extend.core.Jaxpr") -> list[int]:
    """The member's own trace is new at each sweep, but those of the verbs that it calls are not."""
    called = {inner for step in jaxpr.eqns for inner in jax.extend.core.jaxprs_in_params(step.params)}
    for inner in called:
        if inner not in _TOUCHED:
            _TOUCHED[inner] = list(_at_any_depth(inner, set()))
    return [*map(_yielded, jaxpr.eqns), *itertools.chain.from_iterable(_TOUCHED[inner] for inner in called)]


def _at_any_depth(jaxpr: "jax.extend.core.Jaxpr", seen: set[int]) -> Iterator[int]:
    seen.add(id(jaxpr))
    for equation in jaxpr.eqns:
        yield _yielded(equation)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            if id(inner) not in seen:
                yield from _at_any_depth(inner, seen)


def _yielded(equation: "jax.extend.core.JaxprEqn") -> int:
    return 8 * sum(math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars) + 8


def bytes_needed(function: Callable[[PyTree], PyTree], members: Rows | Scenarios, size: int) -> int:
    """For a chunk of a function that is known `ByCalculation`, by XLA's own count, on each device."""
    known, case = _NEEDED.setdefault(function.func, {}), (size, *devices_in_use())  # pyright: ignore
    if case not in known:
        chunk = members.take(np.zeros(size, int))
        used = batched.lower(function, chunk).compile().compiled.memory_analysis()  # pyright: ignore
        known[case] = used.temp_size_in_bytes + used.output_size_in_bytes + used.argument_size_in_bytes if used else 0
    return known[case]
