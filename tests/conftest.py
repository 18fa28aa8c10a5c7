import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from xarray.backends.file_manager import FILE_CACHE

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

SHARED = Path(os.environ.get("XEVMISS_SHARED", Path(__file__).parents[2] / "shared"))


@pytest.fixture(autouse=True)
def close_files():
    """netCDF-C can crash on opening a file with strings while another handle to it is left open."""
    yield
    for key in list(FILE_CACHE):
        if (file := FILE_CACHE.pop(key, None)) is not None:
            file.close()


def shared_folder(name):
    folder = SHARED / name
    if not folder.is_dir():
        pytest.skip(f"needs other people's records in ../shared/{name}, which is absent")
    return folder


@pytest.fixture(scope="session")
def data():
    return shared_folder("data")


@pytest.fixture(scope="session")
def reference():
    return shared_folder("reference")
