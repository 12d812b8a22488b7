import functools
import gc
import itertools
import json
import os
import tempfile
from pathlib import Path

import jax
import pandas as pd
import pytest

# With a worker on each core, OpenBLAS's own threads would only wait for one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests compile far more than they compute.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 "
    "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false"
    * (jax.__version_info__ < (0, 11)),
)

# Compiled programs go to a temporary folder, which the workers share.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _programs = tempfile.TemporaryDirectory(prefix="jaxcred-")
    os.environ["JAXCRED_CACHE"] = _programs.name

DATA = Path(os.environ.get("JAXCRED_DATA", Path(__file__).parents[2] / "shared" / "data"))


_MAPS = Path("/proc/self/maps")
_tests_run = itertools.count()


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled kernel takes memory maps, of which Linux gives a process about 65,000."""
    if next(_tests_run) % 5 == 0 and _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > 25_000:
        from jaxcred.runtime import compiled

        compiled._programs.clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    """Float64 for a test of the array layers. Table functions must not need it."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data_path():
    """The path of a real data file, by name."""

    def find(name):
        if not DATA.is_dir():
            missing = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            missing(f"no data folder at {DATA}: set JAXCRED_DATA")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def real(data_path):
    """A real portfolio as a DataFrame, by file name."""
    read = functools.cache(lambda name: pd.read_csv(data_path(name)))
    return lambda name: read(name).copy()


@pytest.fixture(scope="session")
def reference(data_path):
    """What R returns on public data, by the name of the fit."""
    return json.loads(data_path("../reference/fits.json").read_text())
