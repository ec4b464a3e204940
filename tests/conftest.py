import gc
import importlib.metadata
import os
import tempfile

os.environ["MPLBACKEND"] = "agg"
# The processes that tests start share a cache of their own, and never touch the user's.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache_home = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ["XDG_CACHE_HOME"] = _cache_home.name
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ.pop("JAXFISH_CACHE", None)
# Compiling is most of the suite's time, and is four times faster unoptimized. .ci/full checks the optimized code.
if not os.environ.get("JAXFISH_TEST_OPTIMIZED") and "optimization_level" not in os.environ.get("XLA_FLAGS", ""):
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
    os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

import arviz  # noqa: F401  (its first import writes to the shared cache, and workers that do so at once collide)
import jax
import pytest
from hypothesis import settings

import jaxfish  # noqa: F401  (turns on float64 before any test makes an array)

jax.config.update("jax_enable_compilation_cache", False)  # In this process, storing would cost more than it saves.
gc.set_threshold(200_000)  # Tracing makes many objects, and collecting them often costs a tenth of its time.
settings.register_profile("quick", deadline=None, derandomize=True, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """A process can map only so many compiled programs."""
    yield
    jax.clear_caches()
