"""How a record is laid out does not change its fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import METHODS, assert_same_fit, network, nothing_computed, series, with_outages

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*gaps_suspect")]
OPTIONS = [
    {},
    {"extreme": "min", "window": 3, "statistic": "mean"},
    {"season": "NDJFM", "edges": "keep"},
]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    def test_absent_rows_are_as_nan(self, method, options):
        record = with_outages(series())
        record = record.where(record.time.dt.year != 1990)
        expected = record.evmiss.fit(method=method, **options)
        for other in (record.dropna("time"), record.fillna(np.inf), record.fillna(-np.inf)):
            xr.testing.assert_identical(other.evmiss.fit(method=method, **options), expected)

    @pytest.mark.parametrize("chunks", [{"station": 1}, {"time": 1000, "station": 2}, {"time": 97}])
    def test_chunks_change_nothing(self, method, options, chunks):
        record = with_outages(network())
        with nothing_computed():
            lazy = record.T.chunk(chunks).evmiss.fit(method=method, **options)
        assert lazy.mu.chunks
        xr.testing.assert_identical(lazy.compute(), record.evmiss.fit(method=method, **options))

    def test_a_station_fits_alone_as_in_a_longer_network(self, method, options):
        alone = with_outages(series("1976-12-09", "2011-01-20", seed=7))
        others = network(2, start="1975-03-01", end="2012-08-01")
        joined = xr.concat([others, alone.assign_coords(station="z")], "station", join="outer")
        fits = [each.evmiss.fit(method=method, **options) for each in (alone, joined)]
        assert_same_fit(fits[0], fits[1].sel(station="z"))
        assert fits[0].missing_fraction == fits[1].missing_fraction.sel(station="z")


@pytest.mark.parametrize("method", ["adjust", "weight2", "events"])
@pytest.mark.parametrize("extreme", ["max", "min"])
def test_a_daily_step_fits_as_the_daily_extremes(method, extreme):
    hourly = series("1991-01-01", "2010-12-31 23:00", "4h")
    is_seen = with_outages(series("1991-01-01")).notnull().values.repeat(6)
    hourly = hourly.where(is_seen & (np.random.default_rng(1).random(len(hourly)) > 0.1))
    daily = xr.DataArray(hourly.to_series().resample("D").agg(extreme))
    expected = daily.evmiss.fit(method=method, extreme=extreme)
    for each in (hourly, hourly.chunk(time=5003)):
        assert_same_fit(each.evmiss.fit(method=method, extreme=extreme, step="D"), expected)


@pytest.mark.parametrize("method", METHODS)
def test_shuffled_time_and_extra_dimensions_change_nothing(method):
    record = with_outages(network(4))
    order = np.random.default_rng(0).permutation(record.sizes["time"])
    index = pd.MultiIndex.from_product([[0, 1], [0, 1]], names=["member", "x"])
    coords = xr.Coordinates.from_pandas_multiindex(index, "station")
    grid = record.rename("v").drop_vars("station").assign_coords(coords).unstack()
    fit = grid.transpose("member", "time", "x").isel(time=order).evmiss.fit(method=method)
    np.testing.assert_array_equal(fit.xi.values.ravel(), record.evmiss.fit(method=method).xi)
