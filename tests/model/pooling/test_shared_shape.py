"""pool="windows"."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize_scalar
from scipy.stats import genextreme

import xevmiss
from benchmarks.pooling import window_coverage
from benchmarks.simulated_fields import windows_of_storms
from xevmiss.core.flags import CURVES_CROSS


def fit(maxima, **options):
    table = xevmiss.from_blocks(maxima, dim="year")
    return table.evmiss.fit(**{"pool": "windows", "interval": None} | options)


def test_the_shape_maximises_the_sum_of_the_likelihoods():
    maxima = windows_of_storms(0.7, n_cells=1)[0].isel(cell=0, window=[0, 2, 4])

    def cost(xi):
        samples = maxima.transpose("window", "year").values
        return sum(genextreme.nnlf(genextreme.fit(x, fc=-xi), x) for x in samples)

    best = minimize_scalar(cost, bounds=(-0.3, 0.6), options={"xatol": 1e-4}).x
    np.testing.assert_allclose(fit(maxima).xi, best, atol=1e-3)


@pytest.mark.parametrize("correlation", [0.5, 0.95])
def test_intervals_allow_for_shared_storms(correlation):
    assert 0.91 < window_coverage(correlation, n_cells=400) < 0.98


def test_copies_of_a_window_add_little():
    maxima = windows_of_storms(1.0, n_cells=20)[0]
    together, alone = fit(maxima), fit(maxima, pool=None)
    np.testing.assert_allclose(together.xi, alone.xi, atol=1e-5)
    assert (together.xi_se > 0.96 * alone.xi_se).all()


def assert_in_order(found, statistic="sum", sign=1):
    found = found.sortby("window")
    means = found.return_level / (found.window_hours if statistic == "sum" else 1)
    assert ((means * found.window_hours).diff("window") > 0).all()
    assert (sign * means.diff("window") < 0).all()
    assert not (found.cautions & CURVES_CROSS).any()
    assert (found.xi.std("window") < 1e-4).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
@pytest.mark.parametrize(
    ("statistic", "extreme"), [("sum", "max"), ("mean", "max"), ("mean", "min")]
)
def test_levels_stay_in_order_on_any_chunks(statistic, extreme):
    rng = np.random.default_rng(0)
    time = xr.date_range("1991", periods=30 * 365, calendar="noleap")
    values = rng.lognormal(0, 1.2 if extreme == "max" else 0.2, (len(time), 8))
    record = xr.DataArray(values, {"time": time}, ("time", "station"), name="rain")
    options = {"window": ["14D", "12D", "13D", "15D"], "statistic": statistic, "extreme": extreme}
    assert (record.evmiss.fit(**options).cautions & CURVES_CROSS).any()
    found = record.evmiss.fit(pool="windows", **options)
    assert_in_order(found, statistic, 1 if extreme == "max" else -1)
    lazy = record.chunk(station=3).evmiss.fit(pool="windows", **options)
    assert lazy.xi.chunks
    xr.testing.assert_allclose(lazy.return_level_upper, found.return_level_upper)


@pytest.mark.slow
@pytest.mark.parametrize("hours", [(1, 2, 3, 4, 6, 12, 24), (3, 4, 21, 22)])
def test_real_depths_rise_and_intensities_fall(data, hours):
    record = xr.load_dataset(data / "stations" / "rain_10min_1991-2020.nc")
    found = record.evmiss.fit(window=[f"{h}h" for h in hours], statistic="sum", pool="windows")
    assert_in_order(found)
    assert (found.xi_se > 0.12).all()  # One window alone has 0.17 to 0.3.


def test_a_fixed_shape_is_refused():
    with pytest.raises(ValueError, match="already gives every window one shape"):
        fit(windows_of_storms(0.5, n_cells=1)[0], shape=0)
