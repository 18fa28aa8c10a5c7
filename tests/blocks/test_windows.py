"""Windows as durations and lists, totals of a step, and `min_periods`."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from samples import assert_same_fit, caught, network, nothing_computed, series, series_on

from xevmiss.blocks.windows import crossing_caution
from xevmiss.core.cf import decode_windows
from xevmiss.core.flags import CURVES_CROSS

HOURLY = series("2001-01-01", "2003-12-31 23:00", "h")


def assert_blocks_of(table, expected, freq="YS"):
    groups = expected.resample(time=freq)
    assert_allclose(table.block_extreme.transpose("block", ...), groups.max(), rtol=1e-12)
    assert_array_equal(table.n_observed.transpose("block", ...), groups.count())


@settings(max_examples=20)
@given(st.integers(2, 40), st.floats(0, 1), st.sampled_from(["sum", "mean"]), st.integers(0, 999))
def test_a_window_is_xarrays_rolling_in_any_form(window, share, statistic, seed):
    rng, least = np.random.default_rng(seed), max(round(share * window), 1)
    record = network(end="1982-12-31").T
    record = record.where(rng.random(record.shape) > 0.03)
    gaps = rng.integers(1, 700, (6, 1)) + np.arange(rng.integers(1, 25))
    record[gaps.ravel()], record[[0, -1]] = np.nan, 20.0
    with xr.set_options(use_bottleneck=False, use_numbagg=False):
        expected = getattr(record.rolling(time=window, min_periods=least), statistic)()
    options = {"window": window, "statistic": statistic, "min_periods": least, "block": "QS"}
    table = record.evmiss.blocks(**options)
    assert_blocks_of(table, expected, "QS")
    absent = record.dropna("time", how="all")
    for form in (absent, absent[::-1].T.copy(), absent.chunk(time=int(rng.integers(100, 300)))):
        other = form.evmiss.blocks(**options)
        xr.testing.assert_equal(
            other[["block_extreme", "n_observed"]], table[["block_extreme", "n_observed"]]
        )


def test_a_wide_grid_is_summed_in_strips():
    time = pd.date_range("2001", periods=365)
    record = xr.DataArray(
        np.random.default_rng(0).random((365, 600)), {"time": time}, ("time", "x")
    )
    table = record.evmiss.blocks(window=7, statistic="sum")
    assert_blocks_of(table, record.rolling(time=7).sum())


@pytest.mark.parametrize("window", ["24h", "1D", pd.Timedelta(days=1), np.timedelta64(1440, "m")])
def test_a_duration_is_its_number_of_steps(window):
    table = HOURLY.evmiss.blocks(window=window, statistic="sum")
    xr.testing.assert_identical(table, HOURLY.evmiss.blocks(window=24, statistic="sum"))
    assert table.block_extreme.attrs["quantity"] == "24 h sum of x"


@pytest.mark.parametrize("method", ["adjust", "events"])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_list_of_windows_fits_as_each_does(method, is_lazy):
    record = network(2, end="2000-12-31")
    record[:, 400:480] = np.nan
    options = {"statistic": "sum", "method": method, "interval": None}
    with nothing_computed():
        source = record.chunk(time=3000) if is_lazy else record
        fit = source.evmiss.fit(window=["5D", "1D", 2], **options)
    fit = fit.compute()
    assert fit.window_hours.values.tolist() == [120, 24, 48]
    for label, steps in {"5D": 5, "24h": 1, "2D": 2}.items():
        assert_same_fit(fit.sel(window=label), record.evmiss.fit(window=steps, **options))


def test_each_window_may_have_its_threshold():
    threshold = xr.DataArray([150, 40], {"window": ["6h", "1h"]})
    table = HOURLY.evmiss.blocks(window=["1h", "6h"], statistic="sum", threshold=threshold)
    alone = HOURLY.evmiss.blocks(window=6, statistic="sum", threshold=150)
    assert table.threshold.values.tolist() == [40, 150]
    assert alone.block_peaks.count() > 3
    assert_array_equal(table.block_peaks.sel(window="6h"), alone.block_peaks)


def test_windows_share_one_reading():
    reads = []

    def read(values):
        reads.append(values.size)
        return values

    lazy = dask.array.from_array(HOURLY.values, 5000).map_blocks(read, meta=np.empty(0))
    HOURLY.copy(data=lazy).evmiss.blocks(window=[1, 6, 24], statistic="sum").compute()
    assert sum(reads) == HOURLY.size


@pytest.mark.parametrize(("windows", "label"), [(["1h", "6h"], "6h"), ([1, 6], 6)])
def test_windows_survive_files(tmp_path, windows, label):
    HOURLY.to_netcdf(tmp_path / "record.nc")
    with xr.open_dataarray(tmp_path / "record.nc") as record:
        table = record.evmiss.blocks(window=windows, statistic="sum")
    assert not table.chunks
    table.to_netcdf(tmp_path / "table.nc")
    for decodes in (None, False):
        saved = decode_windows(xr.load_dataset(tmp_path / "table.nc", decode_timedelta=decodes))
        assert_blocks_of(saved.sel(window=label), HOURLY.rolling(time=6).sum())


def test_windows_of_a_seasonal_record_have_their_own_counts():
    record = series()
    summers = record.sel(time=record.time.dt.season == "JJA")
    table = summers.evmiss.blocks(window=[1, 5], statistic="mean")
    assert table.n_possible.isel(block=0).values.tolist() == [92, 88]


@pytest.mark.parametrize("statistic", ["sum", "mean"])
@pytest.mark.parametrize(("step", "least"), [("D", None), ("D", 20), ("MS", None), ("6h", 1)])
def test_a_step_with_a_statistic_is_resampling_that_keeps_gaps(statistic, step, least):
    record = HOURLY.copy()
    record[100:103] = record[5000:5100] = np.nan
    groups = record.to_series().resample(step)
    expected = groups.agg(statistic).where(groups.count() >= (least or groups.size())).to_xarray()
    for form in (record, record.dropna("time"), record.chunk(time=7000)):
        table = form.evmiss.blocks(step=step, statistic=statistic, min_periods=least)
        assert_blocks_of(table, expected)


def test_a_window_runs_over_the_totals_of_steps():
    table = HOURLY.evmiss.blocks(step="D", window="3D", statistic="sum")
    assert_blocks_of(table, HOURLY.resample(time="D").sum().rolling(time=3).sum())
    assert table.block_extreme.attrs["quantity"] == "3-day sum of x"


def test_a_local_day_is_complete_with_23_or_25_hours():
    record = series_on(pd.date_range("2003", "2003-12-31 23:00", freq="h", tz="Europe/Paris"))
    table = xr.ones_like(record).evmiss.blocks(step="D", statistic="sum")
    assert (table.n_observed.item(), table.block_extreme.item()) == (365, 25)


def test_irregular_times_need_min_periods_for_their_totals():
    minutes = np.unique(np.random.default_rng(0).integers(0, 365 * 1440, 9000))
    record = series_on(pd.Timestamp("2001") + pd.to_timedelta(minutes + minutes**0.5 / 99, "min"))
    with pytest.raises(ValueError, match="Give min_periods="):
        record.evmiss.blocks(step="D", statistic="mean")
    table = record.evmiss.blocks(step="D", statistic="mean", min_periods=1)
    assert_blocks_of(table, record.resample(time="D").mean())


@pytest.mark.parametrize(
    ("units", "expected", "factor"),
    [
        ("mm", "mm", None),
        ("kg m-2", "kg m-2", None),
        ("mm/h", "mm", None),
        ("mm hr-1", "mm", None),
        ("millimeter / hour", "millimeter", None),
        ("mm/day", "(mm/day) h", 1 / 24),
        ("mm per 3h", "(mm per 3h) h", 1 / 3),
        ("kg m**-2 s**-1", "(kg m**-2 s**-1) h", 3600),
        ("m3/s", "(m3/s) h", 3600),
    ],
)
def test_a_sum_of_rates_is_an_amount(units, expected, factor):
    rates = HOURLY.assign_attrs(units=units)
    with caught() as messages:
        total = rates.evmiss.blocks(window=24, statistic="sum")
        mean = rates.evmiss.blocks(window=24, statistic="mean")
    assert (total.block_extreme.units, mean.block_extreme.units) == (expected, units)
    assert [f"by {factor:.7g} " in message for message in messages] == [True] * bool(factor)


def test_a_statistic_of_nothing_warns():
    with caught() as messages:
        HOURLY.evmiss.blocks(statistic="sum")
        HOURLY.evmiss.blocks(statistic="sum", window=1)
    assert len(messages) == 1
    assert "step='D'" in messages[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"window": "90min"}, "no whole number.*such as '2h'"),
        ({"window": "MS"}, "no whole number"),
        ({"window": ["1D", 24]}, "one length twice"),
        ({"window": []}, "from 1 to 100"),
        ({"window": "soon"}, "not a length of time"),
        ({"window": 6, "min_periods": 7}, "more than the 6 values"),
        ({"min_periods": 3}, "max_missing="),
        ({"step": "10min"}, "shorter than the record's own"),
        ({"window": [1, 6], "statistic": None}, "needs its statistic"),
    ],
)
def test_bad_windows_name_their_cause(options, words):
    with pytest.raises(ValueError, match=words):
        HOURLY.evmiss.blocks(**{"statistic": "sum"} | options)


@pytest.mark.parametrize(
    ("statistic", "extreme", "levels", "crossed"),
    [
        ("sum", "max", [100, 30, 60], [0, 0, 0]),
        ("sum", "max", [59, 30, 60], [1, 0, 1]),
        ("sum", "max", [250, 10, np.nan], [1, 1, 0]),
        ("mean", "max", [-9, -1, -5], [0, 0, 0]),
        ("mean", "min", [3, 1, 2], [0, 0, 0]),
        ("mean", "min", [3, 2, 1], [0, 1, 1]),
    ],
)
def test_curves_that_cross_are_found_lazily(statistic, extreme, levels, crossed):
    fit = xr.Dataset(
        {"return_level": (("return_period", "window"), np.array([levels], float))},
        {"window": [24, 1, 6]},
        {"statistic": statistic, "extreme": extreme},
    )
    with nothing_computed():
        caution = crossing_caution(fit.chunk(window=1))
    assert_array_equal(caution, np.multiply(crossed, CURVES_CROSS))
