import os
import tempfile
from pathlib import Path

import jax
import pytest

import jaxrisk as rk

rk.enable_x64()
# Compiling takes most of the suite's time, so compiled code is kept between runs.
CACHE = os.environ.get("JAXRISK_TEST_CACHE", Path(tempfile.gettempdir()) / "jaxrisk-test-cache")
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def data_file():
    """The path of a public data set that the project may not ship. Skips when it is absent."""

    def find(name):
        default = Path(__file__).parents[2] / "shared" / "data"
        path = Path(os.environ.get("JAXRISK_DATA", default)) / name
        if not path.exists():
            pytest.skip(f"{name} is absent; set JAXRISK_DATA to its folder")
        return path

    return find
