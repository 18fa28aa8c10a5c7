import numpy as np
import pytest
import xarray as xr
from servers import serving

from xevmiss.io.remote import retries


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(retries, "FIRST_WAIT_SECONDS", 0.001)


@pytest.fixture
def server(tmp_path):
    with serving(tmp_path) as running:
        yield running


@pytest.fixture
def record():
    """Twelve years of daily values, with a few gaps."""
    rng = np.random.default_rng(3)
    time = xr.date_range("2001", "2012-12-31", unit="us")
    values = rng.gumbel(20, 3, (len(time), 4, 6)).astype("f4")
    values[rng.random(values.shape) < 0.05] = np.nan
    places = {"time": time, "lat": [60.0, 55.0, 50.0, 45.0], "lon": np.arange(0.0, 360, 60)}
    return xr.DataArray(values, places, name="tx", attrs={"units": "degC"}).to_dataset()


@pytest.fixture
def store(record, tmp_path, server):
    """The URL of the record in Zarr, in 15 chunks."""
    record.to_zarr(tmp_path / "tx.zarr", zarr_format=2, encoding={"tx": {"chunks": (300, 4, 6)}})
    return f"{server.url}/tx.zarr"
