"""On a machine with a GPU, run on the CPU what is too small to gain from it. A user's own choice always wins."""

import contextlib
import os

import jax
import jax.extend.core
from jax.core import Tracer
from jaxtyping import PyTree

LEAST_WIDTH = 20_000
"""The fewest numbers that must advance together for a GPU to pay.

Each sequential step costs a GPU some kernel launches, however few numbers it moves. Taking the whole time of each
batch on an H200 as that fixed cost, 16 cores would match it at 12,000 replicates of `evaluate`, at 28,000 bins of a
community's equilibria, at 49,000 bins of its runs and at 85,000 production runs. Those are upper limits.
"""

with jax.ensure_compile_time_eval():
    _OUTSIDE_TRACES = jax.extend.core.get_opaque_trace_state()


def under_trace() -> bool:
    """Whether this call is within `jit`, `vmap`, `grad` or the like, even if none of its own inputs is traced."""
    return jax.extend.core.get_opaque_trace_state() != _OUTSIDE_TRACES


def platform() -> str:
    """Where new work runs. Unlike `jax.default_backend`, this follows `jax.default_device`."""
    chosen = jax.default_device.value
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def committed_to(inputs: PyTree) -> set[str]:
    """The platforms of the devices that the user has put any of these arrays on."""
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer))
    return {device.platform for array in arrays if array.committed for device in array.devices()}


def on_accelerator(width: float, *inputs: PyTree) -> bool:
    """Whether work that advances `width` numbers together (members times the elements of each) runs off the CPU."""
    if jax.default_backend() == "cpu":
        return False
    if committed := committed_to(inputs):
        return committed != {"cpu"}
    named = jax.config.jax_platforms or os.environ.get("JAX_PLATFORM_NAME")  # pyright: ignore[reportAttributeAccessIssue]
    if named or jax.default_device.value is not None or under_trace():
        return platform() != "cpu"
    return width >= LEAST_WIDTH


def placed(width: float, *inputs: PyTree) -> contextlib.AbstractContextManager:
    """A context in which work runs where `on_accelerator` says. Like all of JAX's, it holds for this thread alone.

    Results are not committed to the CPU, so they can go on into work on the GPU.
    """
    if platform() == "cpu" or under_trace() or on_accelerator(width, *inputs):
        return contextlib.nullcontext()
    return jax.default_device(jax.local_devices(backend="cpu")[0])
