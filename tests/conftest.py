import gc
import os

import pytest
from hypothesis import HealthCheck, settings

# The tests' processes already fill the cores, and idle BLAS threads would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_itemcollected(item):
    """The manual's examples are full-size runs and fits, so they are left to CI."""
    if item.path.name == "test_docs.py" and item.name.startswith("test_the_examples_run"):
        item.add_marker(pytest.mark.ci)


def pytest_collection_finish():
    """Spare the garbage collector the imported libraries, which compiling makes it walk often."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(tmp_path_factory):
    """One cache for all workers, apart from the user's: HIVSTOCH_TEST_CACHE, or an empty one."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = os.path.abspath(os.environ.get("HIVSTOCH_TEST_CACHE") or shared / "cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HIVSTOCH_CACHE", folder)
        yield
