"""A sum is whole only if its values tile it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xevmiss import EvmissWarning

pytestmark = pytest.mark.filterwarnings("error::xevmiss.EvmissWarning")

TIMES = pd.date_range("2001", "2001-08-31 23:50", freq="10min")
RAIN = pd.Series(np.random.default_rng(0).gamma(0.05, 3, len(TIMES)), TIMES)
DAILY = {"step": "D", "statistic": "sum", "block": "MS"}


def as_array(series, **attrs):
    return xr.DataArray(series.values, {"time": series.index}, attrs=attrs)


def resampled(first, second, at="2001-05-01", how="sum"):
    parts = RAIN[RAIN.index < at], RAIN[RAIN.index >= at]
    return pd.concat(
        [part.resample(e).agg(how) for part, e in zip(parts, (first, second), strict=True)]
    )


def with_bounds(series, length):
    bounds = np.c_[series.index, series.index + pd.Timedelta(length)]
    return xr.Dataset({"rain": as_array(series), "time_bnds": (("time", "nv"), bounds)})


@pytest.mark.parametrize("how", ["sum", "mean"])
@pytest.mark.parametrize(
    ("first", "second", "at"),
    [
        ("h", "10min", "2001-05-01"),
        ("10min", "h", "2001-05-01"),
        ("h", "10min", "2001-08-20"),
        ("D", "h", "2001-05-01"),
        ("30min", "20min", "2001-03-01"),
    ],
)
def test_a_gauge_that_changed_its_sampling_loses_no_day(first, second, at, how):
    table = as_array(resampled(first, second, at, how)).evmiss.blocks(**DAILY | {"statistic": how})
    np.testing.assert_allclose(
        table.block_extreme, RAIN.resample("D").agg(how).resample("MS").max()
    )
    assert (table.n_observed == table.n_possible).all()
    assert "sampling changes" in table.read_as


def test_an_absent_row_costs_its_day_at_either_sampling():
    mixed = resampled("h", "10min").drop(pd.to_datetime(["2001-02-03 05:00", "2001-06-03 05:10"]))
    table = as_array(mixed).evmiss.blocks(**DAILY, window=2)
    assert (table.n_possible - table.n_observed).values.tolist() == [1, 2, 0, 0, 0, 2, 0, 0]


def test_sums_that_depend_on_the_sampling_are_lost_with_a_warning():
    with pytest.warns(EvmissWarning, match="2001-01-01 to 2001-04-30.*24 of 144"):
        table = as_array(resampled("h", "10min"), units="degC").evmiss.blocks(**DAILY)
    assert not table.n_observed[:4].any()


@pytest.mark.parametrize("chunks", [None, 9000])
def test_coarser_values_among_gaps_are_lost_with_a_warning(chunks):
    padded = as_array(resampled("h", "10min").reindex(TIMES))
    padded = padded.chunk(time=chunks) if chunks else padded
    with pytest.warns(EvmissWarning, match="sampled every 'h'.*min_periods=24"):
        padded.evmiss.blocks(**DAILY).compute()
    table = padded.evmiss.blocks(**DAILY, min_periods=24).compute()
    np.testing.assert_allclose(table.block_extreme, RAIN.resample("D").sum().resample("MS").max())


@pytest.mark.parametrize(("length", "words"), [("1h", "holes"), ("12h", "overlap")])
@pytest.mark.parametrize("options", [DAILY, {"window": "24h", "statistic": "sum", "block": "MS"}])
def test_values_that_leave_holes_or_overlap_make_no_total(length, words, options):
    with pytest.warns(EvmissWarning, match=words):
        table = with_bounds(RAIN.resample("6h").sum(), length).evmiss.blocks(**options)
    assert not table.n_observed.any()


@pytest.mark.parametrize("length", ["6h", "359min", "5h"])
def test_bounds_that_end_at_the_last_reading_leave_no_hole(length):
    table = with_bounds(RAIN.resample("6h").sum(), length).evmiss.blocks(**DAILY)
    assert (table.n_observed == table.n_possible).all()


def test_times_of_day_that_are_never_read_are_no_gaps():
    readings = RAIN[(TIMES.minute == 0) & TIMES.hour.isin([6, 12, 18])].drop("2001-02-03 12:00")
    readings[pd.Timestamp("2001-03-05")] = 99  # One extra reading, at midnight
    table = as_array(readings.sort_index()).evmiss.blocks(block="MS")
    assert table.n_possible[:3].values.tolist() == [93, 84, 94]
    assert table.n_observed[:3].values.tolist() == [93, 83, 94]
    assert table.block_extreme[2] == 99
    means = as_array(readings.sort_index()).evmiss.blocks(**DAILY | {"statistic": "mean"})
    assert means.n_observed[:2].values.tolist() == [31, 27]
    with pytest.warns(EvmissWarning, match="3 of 4 values"):
        as_array(readings[:93]).evmiss.blocks(**DAILY)


@pytest.mark.parametrize(("years", "first"), [(1, 1971), (30, 1972)])
def test_climatology_bounds_date_the_values_unless_they_overlap(years, first):
    edges = pd.date_range("1971", periods=50, freq="YS")
    spans = ("time", "nv"), np.c_[edges[:20], edges[years : 20 + years]]
    time = "time", edges[1:21], {"climatology": "spans"}
    record = xr.Dataset({"x": ("time", RAIN.values[:20]), "spans": spans}, {"time": time})
    assert record.evmiss.blocks("x").year[0] == first
