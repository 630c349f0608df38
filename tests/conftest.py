import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest

import jaxrisk as rk

rk.enable_x64()
# Compiling takes most of the suite's time, so it is done hastily and kept between runs.
if not os.environ.get("JAXRISK_TEST_OPTIMISED"):
    flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
    flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip()
# Traces are millions of objects that live on, and Python would search them over and over.
gc.freeze()
gc.set_threshold(100_000, 20, 100)
CACHE = os.environ.get("JAXRISK_TEST_CACHE", Path(tempfile.gettempdir()) / "jaxrisk-test-cache")
# The tests trace every program afresh, and leave the user's own cache alone.
os.environ["JAXRISK_CACHE"] = "off"
for option, value in {
    "compilation_cache_dir": str(CACHE),
    "persistent_cache_min_compile_time_secs": 0.05,
    "traceback_in_locations_limit": 0,
}.items():
    jax.config.update(f"jax_{option}", value)
    os.environ[f"JAX_{option.upper()}"] = str(value)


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
