import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

# Cloud libraries search files, the environment and metadata addresses for credentials. This stops
# them, before any is imported, in this process and in those that the tests start.
for name in list(os.environ):
    if name.startswith(("AWS_", "GOOGLE_", "GCE_", "GCSFS_", "CLOUDSDK_", "FSSPEC_")):
        del os.environ[name]
NOWHERE = str(Path(__file__).parent / "no such folder")
os.environ |= {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_SHARED_CREDENTIALS_FILE": NOWHERE,
    "AWS_CONFIG_FILE": NOWHERE,
    "BOTO_CONFIG": NOWHERE,
    "NO_GCE_CHECK": "true",
    "GOOGLE_APPLICATION_CREDENTIALS": NOWHERE,
    "GOOGLE_API_USE_CLIENT_CERTIFICATE": "false",
    "CLOUDSDK_CONFIG": NOWHERE,
    "GCSFS_NO_TELEMETRY": "true",  # It asks the metadata address which machine this is.
    "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",  # It asks Google what kind each bucket is.
    "FSSPEC_CONFIG_DIR": NOWHERE,
}

matplotlib.use("agg")  # As the command spells it, or older versions take it for a change.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """The tests are of the compiled kernels, whichever of them are on the disk so far.

    No second process compiles ahead, since the tests have work of their own for each core.
    """
    from xevmiss.core import compile_ahead
    from xevmiss.core.interpreter import INTERPRETER

    INTERPRETER.stop()
    compile_ahead._start = lambda interval, has_trend: None


SHARED = Path(os.environ.get("XEVMISS_SHARED", Path(__file__).parents[2] / "shared"))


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
