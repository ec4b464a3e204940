import os

os.environ["MPLBACKEND"] = "agg"

import pytest
from hypothesis import settings

import jaxfish  # noqa: F401  (turns on float64 before any test makes an array)

settings.register_profile("quick", deadline=None, derandomize=True, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """A process can map only so many compiled programs."""
    import jax

    yield
    jax.clear_caches()
