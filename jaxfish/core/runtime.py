"""The process-wide JAX settings that jaxfish relies on. A user's own setting always wins.

They are made when jaxfish is imported, without importing JAX.
"""

import importlib.metadata
import os
import sys
import time

_EXTRA_OPTIONS = "--xla_backend_extra_options"
_SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold=4194304"  # Room for a whole state-space descent.
_POOL_THREADS_A_PROGRAM = 4
_JAXLIB = tuple(map(int, importlib.metadata.version("jaxlib").split(".")[:2]))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _use_float64() -> None:
    # A `jax.enable_x64` context inside the library would give float32 under the caller's `grad`.
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"


def _compile_small_loops_whole() -> None:
    flags = os.environ.get("XLA_FLAGS", "")
    if flags.strip() and not flags.lstrip().startswith("--"):  # XLA then takes the whole of it for a file's name.
        return
    # XLA aborts on an option that it does not know, so this is kept to the versions where it was measured.
    if _JAXLIB < (0, 13) and _EXTRA_OPTIONS not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}={_SMALL_LOOPS}".strip()


def _pool_has_started() -> bool:
    """JAX has no public call for this, but it refuses a new number of devices once it has made them."""
    if "jax" not in sys.modules:
        return False
    config = sys.modules["jax"].config
    devices = config.jax_num_cpu_devices
    try:
        config.update("jax_num_cpu_devices", abs(devices) + 1)
    except RuntimeError:
        return True
    config.update("jax_num_cpu_devices", devices)
    return False


def _make_room_for_programs() -> int:
    """Enlarge XLA's thread pool where that is needed, and return how many programs may run at once.

    Before jaxlib 0.12, a batched LAPACK call blocks one thread of the pool while it waits for others. With a
    thread a core and a program a core, they can all wait for ever.
    """
    if _JAXLIB >= (0, 12):
        return cores()
    if _pool_has_started():
        return 1
    pool = os.environ.setdefault("PJRT_NPROC", str(_POOL_THREADS_A_PROGRAM * cores()))
    return max(1, min(cores(), int(pool) // _POOL_THREADS_A_PROGRAM)) if pool.isdigit() else 1


_use_float64()
_compile_small_loops_whole()
SAFE_PROGRAMS = _make_room_for_programs()
"""How many arbitrary compiled programs may run at once."""
WIDEST_VECTORS = {"xla_cpu_prefer_vector_width": 512} if _JAXLIB < (0, 13) else {}
"""Options for a program of long elementwise loops. By default XLA uses half of the widest registers."""
IMPORTED_AT = time.time()
