"""Calendars, steps, stamps and bounds."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import caught, nothing_computed, series, series_on


def counts(record, **options):
    """`n_possible`, of a record that must have no gap."""
    table = record.evmiss.blocks(**options)
    np.testing.assert_array_equal(table.n_observed, table.n_possible)
    return table.n_possible.values.tolist()


@pytest.mark.parametrize(
    ("calendar", "days"),
    [
        ("standard", [365, 365]),
        ("proleptic_gregorian", [365, 365]),
        ("julian", [365, 366]),
        ("noleap", [365, 365]),
        ("all_leap", [366, 366]),
        ("360_day", [360, 360]),
    ],
)
def test_the_calendar_counts_the_days(calendar, days):
    record = series("1899-01-01", "1901-01-01", calendar=calendar)
    assert counts(record) == days
    assert record.evmiss.blocks().block.dt.year.values.tolist() == [1899, 1900]


def test_the_year_of_the_gregorian_reform_is_short():
    time = xr.date_range("1581-01-01", "1583-12-31", calendar="standard", use_cftime=True)
    assert counts(series_on(time)) == [365, 355, 365]


@pytest.mark.parametrize("calendar", ["standard", "julian", "noleap", "360_day"])
def test_a_control_run_may_start_in_year_one(calendar):
    record = series_on(
        xr.date_range("0001-01-01", "0005-01-01", calendar=calendar, use_cftime=True)
    )
    with caught() as messages:
        assert record.evmiss.blocks().year.values.tolist() == [1, 2, 3, 4]
        assert counts(record, season="JJA")[0] in (90, 92)
        assert len(counts(record.sel(time=record.time.dt.season == "DJF"))) == 3
    assert not messages


@pytest.mark.parametrize(
    ("freq", "step", "expected"),
    [
        ("10min", "10min", [52560, 52704]),
        ("h", "h", [8760, 8784]),
        ("3h", "3h", [2920, 2928]),
        ("36h", "36h", [244, 244]),
        ("D", "D", [365, 366]),
        ("7D", "7D", [53, 52]),
        ("45D", "45D", [9, 8]),
        ("MS", "MS", [12, 12]),
        ("ME", "MS", [12, 12]),
        ("QS", "3MS", [4, 4]),
        ("YS", "YS", [1, 1]),
        ("YE", "YS", [1, 1]),
    ],
)
def test_the_step_is_inferred(freq, step, expected):
    record = series("2003-01-01", "2004-12-31 23:59", freq)
    assert counts(record) == expected
    assert record.evmiss.blocks().attrs["step"] == step


def test_a_change_of_reading_hour_changes_nothing():
    record = series("2001-01-01", "2004-12-31")
    hours = pd.to_timedelta(np.where(record.time.dt.year < 2003, 7, 18), "h")
    moved = record.assign_coords(time=record.time.values + hours)
    xr.testing.assert_identical(moved.evmiss.blocks(), record.evmiss.blocks())


def test_annual_maxima_may_be_dated_by_their_event():
    time = pd.to_datetime(["2000-12-30", "2001-01-02", "2002-07-14", "2004-03-01", "2005-11-11"])
    table = series_on(time).evmiss.blocks()
    assert table.n_observed.values.tolist() == [1, 1, 1, 0, 1, 1]
    assert table.year.values.tolist() == list(range(2000, 2006))


def test_a_year_with_no_rows_is_an_empty_block():
    record = series("2001-01-01", "2005-12-31")
    table = record.sel(time=record.time.dt.year != 2004).evmiss.blocks()
    assert table.n_observed.values.tolist() == [365, 365, 365, 0, 365]
    assert table.n_possible.values.tolist() == [365, 365, 365, 366, 365]
    assert np.isnan(table.block_extreme[3])
    assert table.in_record.all()


def test_times_stored_as_fractions_of_days_are_rounded():
    days = xr.Variable("time", 50000 + np.arange(20000) / 24, {"units": "days since 1850-01-01"})
    time = xr.decode_cf(xr.Dataset(coords={"time": days})).time.values
    assert counts(series_on(time)) == [8760, 8784]


@pytest.mark.parametrize("zone", ["Europe/Paris", "America/Sao_Paulo", "Asia/Kolkata"])
@pytest.mark.parametrize("hours", [1, 12])
def test_zoned_stamps_turn_the_year_at_local_midnight(zone, hours):
    time = pd.date_range("2003-01-01", "2004-12-31 23:00", freq=f"{hours}h", tz=zone)
    record = series_on(time)
    assert counts(record) == [365 * 24 // hours, 366 * 24 // hours]
    assert counts(record, step="D") == [365, 366]
    assert counts(record, block=record.copy(data=time.year.values)) == counts(record)
    expected = pd.Series(record.values, time).resample("MS").max()
    np.testing.assert_array_equal(record.evmiss.blocks(block="MS").block_extreme, expected)


@pytest.mark.parametrize(("freq", "per_day"), [("D", 1), ("6h", 4)])
def test_readings_by_the_local_clock_are_regular(freq, per_day):
    time = pd.date_range("2003-01-01", "2004-12-31 23:00", freq=freq).tz_localize("Europe/Paris")
    assert counts(series_on(time)) == [365 * per_day, 366 * per_day]


def test_a_given_step_counts_the_steps_that_hold_a_value():
    record = series("2001-01-01", "2002-12-31 23:00", "h")
    record.loc["2001-03-01":"2001-03-10 22:00"] = np.nan
    for each in (record, record.dropna("time"), record.chunk(time=1000)):
        table = each.evmiss.blocks(step="D")
        assert table.n_observed.values.tolist() == [356, 365]
        np.testing.assert_array_equal(table.block_extreme, record.groupby("time.year").max())


def test_irregular_stamps_offer_a_step_and_from_blocks():
    time = pd.date_range("2001-01-01", "2002-12-31 23:00", freq="h")
    record = series_on(time + pd.to_timedelta(np.where(time.year == 2002, 50, 0), "min"))
    with pytest.raises(ValueError, match=r"2002-01-01 00:50.*step='h'.*from_blocks"):
        record.evmiss.blocks()
    assert counts(record, step="h") == [8760, 8760]


@pytest.mark.parametrize("form", ["nan", "absent", "lazy"])
def test_years_at_a_coarser_step_suggest_it(form):
    record = series("2001-01-01", "2004-12-31 23:00", "h")
    record = record.where((record.time.dt.year > 2001) | (record.time.dt.hour % 3 == 0))
    record = {"nan": record, "absent": record.dropna("time"), "lazy": record.chunk(time=5000)}[form]
    with caught() as messages:
        record.evmiss.blocks().compute()
        assert counts(record, step="3h") == [2920, 2920, 2920, 2928]
    assert len(messages) == 1
    assert "step='3h'" in messages[0]


def test_monthly_rows_in_a_daily_record_suggest_months():
    record = series("2001-01-01", "2004-12-31")
    record = record.sel(time=(record.time.dt.year != 2002) | (record.time.dt.day == 15))
    with caught() as messages:
        record.evmiss.blocks()
        assert counts(record, step="MS") == [12] * 4
    assert len(messages) == 1
    assert "step='MS'" in messages[0]


def stamped_at_the_end(freq="MS", calendar="noleap"):
    edges = series("2000-01-01", "2004-01-01", freq, calendar).time.values
    dataset = series_on(edges[1:]).to_dataset()
    dataset["time_bnds"] = (("time", "bnds"), np.column_stack([edges[:-1], edges[1:]]))
    dataset.time.attrs["bounds"] = "time_bnds"
    return dataset, series_on(edges[:-1])


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("freq", ["6h", "D", "MS", "YS"])
def test_a_value_belongs_to_the_middle_of_its_bounds(freq, calendar):
    dataset, at_start = stamped_at_the_end(freq, calendar)
    xr.testing.assert_equal(dataset.evmiss.blocks(), at_start.evmiss.blocks())


def test_bounds_are_found_after_common_operations():
    dataset, at_start = stamped_at_the_end()
    expected = at_start.evmiss.blocks()
    with nothing_computed():
        lazy = dataset.chunk(time=7).evmiss.blocks()
    members = xr.concat([dataset, dataset], "member", data_vars="all").evmiss.blocks()
    for table in (lazy, members.isel(member=1), dataset.drop_attrs().evmiss.blocks()):
        xr.testing.assert_equal(table, expected)


def test_bounds_that_were_left_behind_are_refused():
    dataset, _ = stamped_at_the_end("D", "standard")
    moved = dataset.assign_coords(time=dataset.time + np.timedelta64(400, "D"))
    with pytest.raises(ValueError, match=r"bounds of 'time' do not match.*drop_vars"):
        moved.evmiss.blocks()


def test_dates_may_be_periods_objects_or_beside_the_dimension():
    record = series("2003-01-01", "2004-12-31")
    index = record.indexes["time"]
    beside = xr.DataArray(record.values, {"date": ("row", index)}, "row")
    for each in (series_on(index.to_period("D")), series_on(index.date), beside, beside.chunk()):
        assert counts(each) == [365, 366]
