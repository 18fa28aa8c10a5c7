import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import artists, band_at, fitted, gamma_series, gev_table, legend_of, scipy_gev, words

WINDOWS = ["5D", "6h", "24h"]


@pytest.fixture(scope="module")
def fit():
    return fitted(gamma_series(freq="6h"), window=WINDOWS, statistic="sum")


def test_intensities_are_depths_over_their_hours(fit):
    hours = np.array([6, 24, 120])
    ordered = fit.sortby("window")
    ax, depths = (fit.evmiss.plot.idf(s, return_periods=[2, 200]) for s in ("intensity", "depth"))
    for k, period in enumerate([200, 2]):
        wanted = scipy_gev(ordered).isf(1 / period)
        assert_allclose(artists(ax, "level")[k].get_data(), [hours, wanted / hours])
        assert_allclose(artists(depths, "level")[k].get_ydata(), wanted)
    level = fit.evmiss.return_level(200).sel(window="24h").squeeze() / 24
    assert_allclose(band_at(ax, 24), [level["return_level_lower"], level["return_level_upper"]])
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel()) == ("log", "log", "intensity [mm/h]")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["6 h", "24 h", "5 days"]
    assert legend_of(ax)[:2] == ["200-year level", "2-year level"]


def test_totals_and_means_of_a_rate_give_the_same_intensity():
    rate = gamma_series().assign_attrs(units="mm day-1")
    total, mean = (
        fitted(rate, window=[1, 4], statistic=statistic).evmiss.plot.idf()
        for statistic in ("sum", "mean")
    )
    assert total.get_ylabel() == "intensity [mm/h]"
    assert mean.get_ylabel() == "mean over the duration [mm day-1]"
    hourly, daily = (artists(ax, "level")[0].get_ydata() for ax in (total, mean))
    assert_allclose(24 * hourly, daily, rtol=1e-5)


def test_stations_and_one_window(fit):
    record = xr.concat([gamma_series(), gamma_series(seed=1)], "station").assign_coords(
        station=["a", "b"]
    )
    network = fitted(record, window=["1D", "3D"], statistic="sum")
    _, second = network.evmiss.plot.idf("depth", col="station")
    wanted = network["return_level"].sel(station="b", return_period=100)
    assert_allclose(artists(second, "level")[0].get_ydata(), wanted)
    assert "window 24 h" in words(fit.evmiss.plot.blocks(window="24h"))


def test_one_window_is_refused():
    with pytest.raises(ValueError, match="several windows"):
        fitted(gev_table()).evmiss.plot.idf()
