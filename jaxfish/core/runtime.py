"""The process-wide JAX settings that jaxfish relies on. A user's own setting always wins."""

import os

import jax

_EXTRA_OPTIONS = "--xla_backend_extra_options"
_SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold=65536"


def configure() -> None:
    """Turn on float64, and have XLA compile small loops whole, which runs them many times faster."""
    # A `jax.enable_x64` context inside the library would give float32 under the caller's `grad`.
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if _EXTRA_OPTIONS not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}={_SMALL_LOOPS}".strip()
