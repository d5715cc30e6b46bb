import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from faintwatch.statistic import kernels

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """Test workers share the cores, and idle BLAS threads would spin on them."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    if "FAINTWATCH_DATA" not in os.environ:
        pytest.skip("FAINTWATCH_DATA is not set")
    return Path(os.environ["FAINTWATCH_DATA"])


@pytest.fixture(scope="session")
def tool():
    """Find a program on PATH. Without it the test skips, or fails if FAINTWATCH_REQUIRE_TOOLS is set."""

    def find(name):
        path = shutil.which(name)
        if path is None:
            stop = pytest.fail if os.environ.get("FAINTWATCH_REQUIRE_TOOLS") else pytest.skip
            stop(f"{name} is not installed")
        return path

    return find


@pytest.fixture
def compiled():
    """The compiled kernels. Without them the test skips, or fails if FAINTWATCH_REQUIRE_TOOLS is set."""
    if kernels.compiled is None:
        stop = pytest.fail if os.environ.get("FAINTWATCH_REQUIRE_TOOLS") else pytest.skip
        stop("the kernels were not compiled; `python hatch_build.py` says why")
    return kernels.compiled


@pytest.fixture(params=["compiled", "numpy"])
def engine(request, monkeypatch):
    """Runs a test with the kernels, and again as an install without a C compiler would."""
    if request.param == "compiled":
        request.getfixturevalue("compiled")
    else:
        monkeypatch.setattr(kernels, "compiled", None)
