"""A value belongs to the step and the block that its time says."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from samples import caught, series, series_on

from xevmiss import from_blocks

DAYS = pd.date_range("2001", "2004-12-31")


@pytest.mark.parametrize(
    ("freq", "early", "late"),
    [
        ("h", -3, 3),
        ("h", -40, 5),
        ("h", -900, 900),
        ("10min", -100, 100),
        ("D", -2, 2),
        ("D", -3000, 3000),
    ],
)
@pytest.mark.parametrize("is_given", [False, True])
def test_jitter_changes_nothing(freq, early, late, is_given):
    time = pd.date_range("2001", "2002-12-31 23:50", freq=freq)
    off = np.random.default_rng(0).integers(early, late + 1, len(time)) * (time.month != 3)
    options = {"block": "MS", "step": freq if is_given else None}
    table = series_on(time + pd.to_timedelta(off, "s")).evmiss.blocks(**options)
    xr.testing.assert_identical(table, series_on(time).evmiss.blocks(**options))


def test_jitter_is_removed_among_extra_readings():
    time = pd.date_range("2001", "2001-12-31 23:00", freq="h")
    off = pd.to_timedelta(np.random.default_rng(0).integers(-3, 4, len(time)), "s")
    record = series_on((time + off).union(time[::17] + pd.Timedelta("27min")))
    assert record.evmiss.blocks(step="h").n_observed == 8760


@pytest.mark.parametrize("zone", ["Europe/London", "Atlantic/Azores"])
@pytest.mark.parametrize("hour", [0, 23])
def test_a_local_day_is_kept_where_its_time_crosses_midnight_in_utc(zone, hour):
    local = (DAYS + pd.Timedelta(hours=hour)).tz_localize(zone, DAYS.day > 0, "shift_forward")
    expected = series_on(DAYS).evmiss.blocks(block="MS")
    xr.testing.assert_equal(series_on(local).evmiss.blocks(block="MS"), expected)


def test_fixed_hours_of_reading_are_no_jitter():
    record = series_on((DAYS + pd.Timedelta("13h")).union(DAYS + pd.Timedelta("23h")))
    table = record.copy(data=np.arange(record.size)).evmiss.blocks(step="D")
    assert table.block_extreme[0] == 2 * 365 - 1


def test_the_last_minute_of_a_day_is_meant():
    minutes = np.where(np.arange(len(DAYS)) % 7, 1439, 1438)
    table = series_on(DAYS + pd.to_timedelta(minutes, "min")).evmiss.blocks(block="MS")
    xr.testing.assert_equal(table, series_on(DAYS).evmiss.blocks(block="MS"))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    ("freq", "units"),
    [
        ("h", "days since 1850-01-01"),
        ("30min", "seconds since 1970-01-01"),
        ("D", "seconds since 1900-01-01"),
    ],
)
def test_times_in_single_precision(freq, units, calendar):
    record = series("2001-01-01", "2001-12-31 23:50", freq, calendar)
    record.time.encoding = {"units": units, "dtype": "f8", "calendar": calendar}
    stored = xr.coders.CFDatetimeCoder().encode(record.time.variable).astype("f4")
    rounded = xr.decode_cf(record.to_dataset().assign_coords(time=stored))
    xr.testing.assert_equal(rounded.evmiss.blocks(block="MS"), record.evmiss.blocks(block="MS"))


@pytest.mark.parametrize(
    ("time", "step", "n_steps"),
    [
        (DAYS[DAYS.day.isin([1, 11, 21])], "10D", 36),
        (DAYS[DAYS.day.isin([10, 20]) | DAYS.is_month_end], "10D", 36),
        (DAYS[DAYS.day.isin([1, 6, 11, 16, 21, 26])], "5D", 72),
        (DAYS[DAYS.day.isin([1, 15])], "15D", 24),
        (DAYS[DAYS.day.isin([1, 16])], "15D", 24),
        (DAYS[DAYS.day_of_year % 8 == 1], "8D", 46),
    ],
)
@pytest.mark.parametrize("is_given", [False, True])
def test_steps_that_start_afresh_each_month_or_year(time, step, n_steps, is_given):
    record = series_on(time)
    record[time.day_of_year == 1] += 100 + np.arange(4)[: (time.day_of_year == 1).sum()]
    table = record.evmiss.blocks(step=step if is_given else None)
    assert_array_equal(table.block_extreme, record.resample(time="YS").max())
    assert table.n_observed.values.tolist() == table.n_possible.values.tolist() == [n_steps] * 4


@pytest.mark.parametrize("options", [{}, {"block": "MS"}, {"block": "YS-OCT"}, {"season": "DJF"}])
def test_a_step_of_some_days_never_reaches_into_the_next_block(options):
    rising = xr.DataArray(np.arange(len(DAYS), dtype=float), {"time": DAYS})
    table = rising.evmiss.blocks(step="7D", **options)
    xr.testing.assert_equal(table.block_extreme, rising.evmiss.blocks(**options).block_extreme)
    assert_array_equal(table.n_observed, table.n_possible)


def test_the_step_advised_for_rough_weeks_counts_them_as_nearly_whole():
    weeks = DAYS[3::7]
    record = series_on(
        weeks + pd.to_timedelta(np.random.default_rng(0).integers(-2, 3, len(weeks)), "D")
    )
    with pytest.raises(ValueError, match="step='7D'"):
        record.evmiss.blocks()
    table = record.evmiss.blocks(step="7D")
    assert (table.n_observed / table.n_possible).mean() > 0.8


def test_peaks_of_water_years_are_advised_their_block_or_bring_it():
    peaks = series_on(
        pd.to_datetime(["2000-11-05", "2002-03-01", "2002-12-20", "2004-02-11", "2005-01-07"])
    )
    with pytest.raises(ValueError, match="block='YS-OCT'"):
        peaks.evmiss.blocks()
    table = peaks.evmiss.blocks(block="YS-OCT")
    assert_array_equal(table.block_extreme, peaks)
    xr.testing.assert_identical(peaks.assign_attrs(default_block="YS-OCT").evmiss.blocks(), table)


def bounded(form):
    edges = pd.date_range("2001", "2005", freq="MS")
    data = series_on(edges[1:]).to_dataset()
    pairs = np.column_stack([edges[:-1], edges[1:]])
    days = (pairs - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")
    data.time.encoding["units"] = "days since 2000-01-01"
    return {
        "another name": data.assign(tbnds=(("time", "nv"), pairs)),
        "transposed and reversed": data.assign_coords(time_bnds=(("nv", "time"), pairs.T[::-1])),
        "undecoded": data.assign(time_bnds=(("time", "nv"), days)),
        "bare unit": data.assign(time_bounds=(("time", "nv"), days, {"units": "days"})),
        "durations": data.assign(time_bounds=(("time", "nv"), pairs - np.datetime64("2000-01-01"))),
        "intervals": series_on(pd.IntervalIndex.from_breaks(edges)),
    }[form], series_on(edges[:-1])


@pytest.mark.parametrize(
    "form",
    ["another name", "transposed and reversed", "undecoded", "bare unit", "durations", "intervals"],
)
def test_bounds_are_found_however_they_are_declared(form):
    data, at_start = bounded(form)
    xr.testing.assert_equal(data.evmiss.blocks(), at_start.evmiss.blocks())


def test_bounds_lost_with_the_dataset_are_missed_only_where_it_matters():
    data, at_start = bounded("another name")
    data.time.attrs["bounds"] = at_start.time.attrs["bounds"] = "tbnds"
    with caught() as messages:
        for record in (data, data.x, at_start):
            record.evmiss.blocks()
    assert len(messages) == 1
    assert "whole Dataset" in messages[0]


def test_an_instant_goes_by_its_time_and_not_its_bounds():
    data, _ = bounded("another name")
    data.x.attrs["cell_methods"] = "area: mean time: point"
    xr.testing.assert_equal(data.evmiss.blocks(), data.drop_vars("tbnds").evmiss.blocks())


@pytest.mark.parametrize("far", [1901, 2201])
def test_a_lone_date_is_named(far):
    years = pd.Index([far if year == 2010 else year for year in range(1991, 2021)], name="year")
    maxima = pd.Series(np.arange(30.0), years)
    with caught() as messages:
        from_blocks(maxima)
        from_blocks(maxima.reindex(pd.RangeIndex(1900, 2210, name="year")))
        series_on(DAYS.insert(9, pd.Timestamp(f"{far}-03-04"))).evmiss.blocks()
    assert [message.startswith(str(far)) for message in messages] == [True] * 3


def test_a_long_break_is_no_lone_date():
    with caught() as messages:
        from_blocks(pd.Series(1.0, pd.Index([*range(1900, 1910), *range(1991, 2021)], name="year")))
        from_blocks(pd.Series(1.0, pd.Index([1980, *range(1991, 2021)], name="year")))
    assert not messages


def test_only_copies_are_advised_to_be_dropped():
    record = series_on(DAYS)
    copied = xr.concat([record, record[300:400]], "time")
    with pytest.raises(ValueError, match=r"same values.*drop_duplicates\('time'\)"):
        copied.evmiss.blocks()
    xr.testing.assert_equal(copied.drop_duplicates("time").evmiss.blocks(), record.evmiss.blocks())
    local = pd.date_range("2003", "2004-12-31 23:00", freq="h", tz="Europe/Paris")
    for time, words in [
        (DAYS.repeat(3), "time of day"),
        (local.tz_localize(None), "ambiguous='infer'"),
        (DAYS.append(DAYS[:40]), "two sources overlap"),
    ]:
        with pytest.raises(ValueError, match=f"different values.*{words}") as refusal:
            series_on(time).evmiss.blocks()
        assert "drop_duplicates" not in str(refusal.value)


def test_labels_may_have_the_records_dates_in_another_unit():
    days = pd.date_range("2001", "2003-12-31", unit="ns")
    record = xr.DataArray(np.arange(1095.0), {"time": days.as_unit("s")})
    labels = xr.DataArray(days.year, {"time": days})
    assert record.evmiss.blocks(block=labels).block_extreme.values.tolist() == [364, 729, 1094]
