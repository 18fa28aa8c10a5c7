"""Events, minima, covariates, members, peaks, pooling, the posterior and dask all combine."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cf_checker import errors_in
from dask.base import tokenize
from samples import quietly

OPTIONS = {
    "events": {"method": "events"},
    "minima": {"extreme": "min"},
    "covariates": {"covariates": "year"},
    "members": {"members": "run"},
    "peaks": {"peaks_per_year": 3},
    "pool": {"pool": "neighbours"},
    "posterior": {"interval": "posterior"},
    "largest": {"largest": 2},
    "windows": {"window": ["1D", "3D"], "statistic": "mean"},
    "shape": {"shape": -0.1},
    "gap_risk": {"gap_risk": 2},
}
CASES = [
    "events minima covariates members peaks pool posterior",
    "events peaks pool",
    "minima largest posterior gap_risk",
    "members largest pool shape",
    "windows events members covariates",
    "windows peaks minima pool",
]
LEVELS = ["return_level", "return_level_lower", "return_level_upper"]


@pytest.fixture(scope="module")
def record():
    """With outages, and one masked cell."""
    rng, time = np.random.default_rng(0), pd.date_range("2001", "2016-12-31")
    values = rng.normal(15, 3, (len(time), 2, 3, 3))
    for start, *cell in rng.integers(0, [len(time) - 900, 2, 3, 3], (60, 4)):
        values[(slice(start + 400, start + 470), *cell)] = np.nan
    values[..., 2, 2] = np.nan
    coords = {
        "time": time,
        "run": ("run", np.int32([1, 2]), {"long_name": "run"}),
        "lat": ("lat", [50.0, 51, 52], {"standard_name": "latitude", "units": "degrees_north"}),
        "lon": ("lon", [3.0, 4, 5], {"standard_name": "longitude", "units": "degrees_east"}),
    }
    return xr.DataArray(values, coords, tuple(coords), "tas", {"units": "K"})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
@pytest.mark.parametrize("case", CASES)
def test_options_combine(record, case, tmp_path):
    options = {"return_periods": 50} | {
        k: v for name in case.split() for k, v in OPTIONS[name].items()
    }
    fit = quietly(record.evmiss.fit, **options)
    assert (fit.status == 0).mean() == pytest.approx(8 / 9)
    is_inside = (fit.return_level_lower < fit.return_level) & (
        fit.return_level < fit.return_level_upper
    )
    assert is_inside.mean() == pytest.approx(8 / 9)

    lazy, again = (record.chunk(time=1500, lat=2, run=1).evmiss.fit(**options) for _ in range(2))
    assert tokenize(lazy.return_level.data) == tokenize(again.return_level.data)
    xr.testing.assert_allclose(lazy.compute(), fit, rtol=1e-6)

    fit.to_netcdf(tmp_path / "fit.nc")
    assert not errors_in(tmp_path / "fit.nc")
    saved = xr.load_dataset(tmp_path / "fit.nc")
    assert saved.xevmiss_format == 2
    cell = saved.isel(lat=1, lon=0, run=0, window=0, missing_dims="ignore")
    xr.testing.assert_allclose(cell.evmiss.return_level()[LEVELS], cell[LEVELS], rtol=1e-5)
    assert cell.evmiss.return_period(
        cell.return_level.item(), interval=None
    ).period == pytest.approx(50)
    assert 0 < cell.evmiss.goodness_of_fit(n_bootstrap=30).p_value <= 1
    assert cell.evmiss.diagnostics(interval=None).probability.count() >= 14
    assert "50-year level" in cell.evmiss.summary()
