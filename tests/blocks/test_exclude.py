"""`exclude=` gives what NaN in the same places gives, however the rows are written."""

import datetime
import warnings

import dask
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xevmiss
from xevmiss import EvmissWarning

COUNTED = ["block_extreme", "n_observed", "in_record"]


def network(freq="D", years=12, **calendar):
    time = xr.date_range("1990", str(1990 + years), freq=freq, inclusive="left", **calendar)
    values = np.random.default_rng(0).gamma(2, 5, (len(time), 3)).round(1).astype("f4")
    coords = {
        "time": time,
        "station": ["007", "Saint-Véran", "=B"],
        "lat": ("station", [49.625, 50.0, 51.0]),
        "lon": ("station", [-6.125, 7.0, 8.0]),
        "region": ("station", ["west", "east", "east"]),
    }
    return xr.DataArray(values, coords, ("time", "station"), name="rain")


def with_gaps(record, *selections):
    record = record.copy()
    for selection in selections:
        record.loc[selection] = np.nan
    return record


def assert_excludes(record, rows, *selections, **options):
    found = record.evmiss.blocks(exclude=rows, **options)
    expected = with_gaps(record.compute(), *selections).evmiss.blocks(**options)
    assert not expected[COUNTED].equals(record.evmiss.blocks(**options)[COUNTED].compute())
    xr.testing.assert_equal(found[COUNTED].compute(), expected[COUNTED])
    return found


ROWS = pd.DataFrame(
    {
        "station": ["007", "Saint-Véran", "=B"],
        "start": pd.to_datetime(["1993-07-04", "1995-02-01", "1999-12-20"]),
        "end": pd.to_datetime(["1993-07-04", "1995-11-03", "2000-01-15"]),
        "reason": ["a typo, surely", "dead", "<b>flooded</b>"],
    }
)
GAPS = [
    {"station": "007", "time": "1993-07-04"},
    {"station": "Saint-Véran", "time": slice("1995-02-01", "1995-11-03")},
    {"station": "=B", "time": slice("1999-12-20", "2000-01-15")},
]


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "events"}, {"window": 3, "statistic": "sum"}, {"extreme": "min"}],
    ids=str,
)
def test_a_fit_is_that_of_the_record_with_gaps(options):
    record = network()
    before = record.copy()
    fit = record.evmiss.fit(exclude=ROWS, interval=None, **options)
    expected = with_gaps(record, *GAPS).evmiss.fit(interval=None, **options)
    xr.testing.assert_equal(fit[["return_level", *COUNTED]], expected[["return_level", *COUNTED]])
    xr.testing.assert_identical(record, before)
    assert fit.evmiss.exclusions()["n_values"].tolist() == [1, 276, 27]


@settings(max_examples=8)
@given(st.data())
def test_any_rows_in_any_order_of_times_and_chunks(data):
    record = network(years=3)
    ends = st.tuples(st.integers(0, 2), st.integers(0, 1000), st.integers(0, 90))
    rows = data.draw(st.lists(ends, min_size=1, max_size=4))
    expected = record.copy()
    for station, first, length in rows:
        expected[first : first + length + 1, station] = np.nan
    days, names = record.indexes["time"], record.station.values
    table = [{"station": names[k], "start": days[a], "end": days[a + n]} for k, a, n in rows]
    order = np.random.default_rng(data.draw(st.integers(0, 9))).permutation(len(days))
    mixed = record.isel(time=order) if data.draw(st.booleans()) else record.T
    mixed = mixed.chunk(time=400, station=2) if data.draw(st.booleans()) else mixed
    found = mixed.evmiss.blocks(exclude=table).compute()
    xr.testing.assert_equal(found[COUNTED], expected.evmiss.blocks()[COUNTED])


def test_a_lazy_record_is_not_read():
    def refuse(*_, **__):
        raise AssertionError("It was computed.")

    record = network().chunk(time=1000)
    with dask.config.set(scheduler=refuse):
        assert record.evmiss.fit(exclude=ROWS).return_level.chunks
    assert_excludes(record, ROWS, *GAPS)


def test_two_lazy_tables_with_other_rows_stay_apart():
    record = network().chunk(time=1000)
    tables = dask.compute(*(record.evmiss.blocks(exclude=ROWS[:n]).n_observed for n in (1, 2)))
    assert int(tables[0].sum() - tables[1].sum()) == 276


def test_a_record_of_integers_that_is_still_in_its_file(tmp_path):
    record = network().astype("i2")
    record.to_netcdf(tmp_path / "rain.nc")
    with xr.open_dataarray(tmp_path / "rain.nc") as opened:
        found = opened.evmiss.blocks(exclude=ROWS)
    expected = with_gaps(record.astype("f4"), *GAPS).evmiss.blocks()
    xr.testing.assert_equal(found[COUNTED], expected[COUNTED])


# Times


@pytest.mark.parametrize(
    ("row", "when"),
    [
        ({"start": "1993"}, "1993"),
        ({"year": 1993}, "1993"),
        ({"start": "1993-07", "end": "1993-08"}, slice("1993-07", "1993-08")),
        ({"Date": "4 July 1993"}, "1993-07-04"),
        ({"start": datetime.date(1993, 7, 4)}, "1993-07-04"),
        ({"start": pd.Timestamp("1993-07-04")}, "1993-07-04"),
        ({"start": "1993-07-04 00:00"}, "1993-07-04 00:00"),
        ({"start": "1993-07-04", "check": "spike"}, "1993-07-04 00:00"),
        ({"time": pd.Timestamp("1993-07-04 06:00")}, "1993-07-04 06:00"),
        ({"start": "7/14/1993 6:00 PM", "end": "7/15/1993"}, slice("1993-07-14 18", "1993-07-15")),
    ],
    ids=str,
)
def test_a_date_is_as_precise_as_it_is_written(row, when):
    assert_excludes(network("6h", years=5), [row], {"time": when})


def test_a_day_means_its_value_whatever_the_hour_of_reading():
    record = network()
    record["time"] = record.time + np.timedelta64(9, "h")
    assert_excludes(record, ROWS, *GAPS)


def test_times_with_a_zone_go_by_the_records_clock():
    record = network("6h", years=5)
    record["time"] = record.indexes["time"].tz_localize("Etc/GMT-6")
    row = {"start": pd.Timestamp("1993-07-04 18:00", tz="UTC")}
    assert_excludes(record, row, {"time": "1993-07-05 00:00"})


def test_the_thirtieth_of_february():
    record = network(calendar="360_day", use_cftime=True)
    assert_excludes(record, {"start": "1993-02-30"}, {"time": "1993-02-30"})
    assert_excludes(record, {"start": record.time.values[59]}, {"time": "1990-02-30"})
    with pytest.warns(EvmissWarning, match="nothing is dated 1993-02-30"):
        network().evmiss.blocks(exclude={"start": "1993-02-30"})


def test_a_record_without_dates_goes_by_its_labels():
    record = xr.DataArray(np.arange(100.0), {"day": np.arange(1, 101)})
    assert_excludes(record, {"start": 18, "end": 20}, {"day": slice(18, 20)}, block=10)


def test_the_value_tells_days_from_months():
    record = network()
    value = float(record.sel(station="007", time="1993-04-07"))
    row = {"station": "007", "start": "04/07/1993"}
    assert_excludes(record, row | {"value": value}, {"station": "007", "time": "1993-04-07"})
    with pytest.raises(ValueError, match=r"1993-07-04.*1993-04-07.*year-month-day"):
        record.evmiss.blocks(exclude=row)


# Cells


@pytest.mark.parametrize(
    ("labels", "stations"),
    [
        ({"station": 7}, ["007"]),
        ({"Station": " saint-véran"}, ["Saint-Véran"]),
        ({"id": "7.0"}, ["007"]),
        ({"latitude": "49,63", "longitude": 353.875}, ["007"]),
        ({"station": "007", "lat": 49.6, "checked by": "me"}, ["007"]),
        ({"region": "east"}, ["Saint-Véran", "=B"]),
        ({"station": "*"}, slice(None)),
        ({"comment": "a strike"}, slice(None)),
    ],
    ids=str,
)
def test_ways_to_name_cells(labels, stations):
    assert_excludes(network(), labels | {"start": "1993"}, {"station": stations, "time": "1993"})


def test_a_grid_with_members():
    record = network().drop_vars(["lat", "lon", "region"]).rename(station="member")
    record = record.expand_dims(lat=np.float32([49.1, 49.2]), lon=[6.0, 7.0]).copy()
    where = {"lat": np.float32(49.2), "lon": 6.0, "time": "1993"}
    assert_excludes(record, {"lat": 49.2, "lon": 6, "start": 1993}, where)


def test_one_station_takes_only_its_own_rows_and_says_so():
    series = network().sel(station="007")
    with pytest.warns(EvmissWarning, match=r"2 match no value: row 1 \(there is no station Saint"):
        table = assert_excludes(series, ROWS, {"time": "1993-07-04"})
    assert table.evmiss.exclusions()["n_values"].tolist() == [1, 0, 0]


def test_a_row_that_hits_only_a_gap_is_warned_of():
    with pytest.warns(EvmissWarning, match=r"row 0 \(it is a gap already\)"):
        with_gaps(network(), GAPS[0]).evmiss.blocks(exclude=ROWS)


def test_no_rows_change_nothing():
    record = network()
    xr.testing.assert_identical(record.evmiss.blocks(exclude=ROWS[:0]), record.evmiss.blocks())


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.rename(columns={"station": "staton"}), "no column 'station'.*'staton'"),
        (ROWS.assign(station=["007", None, "=B"]), "row 1 has nothing under 'station'"),
        (ROWS.assign(start=[None, "1995", "1999"]), "row 0 has no 'start'"),
        (ROWS.assign(end="1994-01-01"), "row 1 ends before it starts"),
        (ROWS.assign(end="last spring"), "'last spring', which is not a date"),
        (ROWS.drop(columns="start"), "none of its columns says when"),
        ({"year": 1993, "month": 7}, "several columns"),
        (["1993-07-04"], "takes a table, not list"),
        ("absent.csv", "absent.csv: cannot open it"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_a_table_that_is_unclear_is_refused(rows, message):
    with pytest.raises((ValueError, TypeError), match=message):
        network().evmiss.blocks(exclude=rows)


def test_a_series_that_has_lost_its_name_does_not_take_every_stations_rows():
    with pytest.raises(ValueError, match="several of 'station'"):
        network().isel(station=0, drop=True).evmiss.blocks(exclude=ROWS)


@pytest.mark.parametrize("options", [{"block": "YS-OCT"}, {"season": "DJF"}], ids=str)
def test_a_year_is_refused_where_blocks_are_not_calendar_years(options):
    with pytest.raises(ValueError, match="calendar year or one of these blocks"):
        network().evmiss.blocks(exclude={"year": 1993}, **options)


# Files


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (ROWS.to_csv(), "utf-8"),
        (ROWS.to_csv(sep=";", index=False, date_format="%d.%m.%Y") + ";;;\r\n", "cp1252"),
        ("Wrong values\n\n" + ROWS.to_csv(sep="\t", index=False, date_format="%m/%d/%y"), "utf-16"),
        (ROWS.to_csv(index=False, date_format="%d-%b-%y").replace("007", "7"), "utf-8-sig"),
        ("STATION,From,To\n7,34154,\nSaint-Véran,34731,35006\n'=B,36514,36540\n", "utf-8"),
    ],
    ids=["pandas", "German", "Unicode text", "British", "day numbers"],
)
def test_a_file_as_a_spreadsheet_saves_it(tmp_path, text, encoding):
    (tmp_path / "rows.csv").write_bytes(text.encode(encoding))
    assert_excludes(network(), tmp_path / "rows.csv", *GAPS)


def test_a_workbook_with_dates_numbers_and_another_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Checked in May"])
    sheet = book.create_sheet("rows")
    sheet.append(["station", "start", "end"])
    sheet.append([7, datetime.datetime(1993, 7, 4), None])
    sheet.append(["Saint-Véran", datetime.date(1995, 2, 1), "1995-11-03"])
    book.save(tmp_path / "rows.xlsx")
    assert_excludes(network(), str(tmp_path / "rows.xlsx"), *GAPS[:2])


def test_a_year_of_two_digits_is_refused_in_a_record_of_over_a_century():
    record = network("MS", years=110)
    with pytest.raises(ValueError, match="has no century"):
        record.evmiss.blocks(exclude={"start": "14/07/93"})


# Block tables


def test_given_maxima_lose_whole_years():
    maxima = pd.Series(np.arange(30.0), pd.Index(range(1971, 2001), name="year"))
    rows = [{"year": 1980}, {"start": "1990-01-01", "end": "1991-12-31"}]
    table = xevmiss.from_blocks(maxima).evmiss.blocks(exclude=rows)
    expected = xevmiss.from_blocks(maxima.mask(maxima.index.isin([1980, 1990, 1991])))
    xr.testing.assert_equal(table[COUNTED], expected[COUNTED])
    with pytest.raises(ValueError, match="only part of a block"):
        xevmiss.from_blocks(maxima).evmiss.fit(exclude={"start": "1980-07-04"})


@pytest.mark.parametrize("kind", ["table", "lazy table", "fit"])
def test_our_own_table_loses_whole_blocks_and_keeps_the_earlier_rows(kind):
    record = network().chunk() if kind == "lazy table" else network()
    make = record.evmiss.fit if kind == "fit" else record.evmiss.blocks
    table = make(block="YS-OCT", exclude=ROWS[:1])
    gap = {"station": "=B", "time": slice("1995-10-01", "1996-09-30")}
    expected = with_gaps(network(), GAPS[0], gap).evmiss.blocks(block="YS-OCT")
    for when in ({"year": 1996}, {"start": "1995-10-01", "end": "1996-09-30"}):
        found = table.evmiss.blocks(exclude={"station": "=B"} | when)
        xr.testing.assert_equal(
            found[COUNTED].reset_coords(drop=True).compute(),
            expected[COUNTED].reset_coords(drop=True),
        )
        assert found.evmiss.exclusions()["station"].tolist() == ["007", "=B"]
    with pytest.raises(ValueError, match=r"only part of a block.*raw record"):
        table.evmiss.fit(exclude=ROWS)


# What is kept


def test_a_saved_fit_keeps_its_rows_and_they_serve_again(tmp_path):
    record = network()
    record.evmiss.fit(exclude=ROWS, interval=None).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    summary = " ".join(str(fit.evmiss.summary()).split())
    assert "3 rows, covering 304 values" in summary
    assert "Excluded station 007, 1993-07-04: a typo, surely" in summary
    assert_excludes(record, fit.evmiss.exclusions(), *GAPS)
    assert len(fit.evmiss.fit(interval=None).evmiss.exclusions()) == 3


def test_the_plot_of_gaps_shows_what_is_excluded():
    def areas(ax):
        return sum(len(each.get_paths()) for each in ax.collections)

    record = network()
    with_rows = record.evmiss.plot.gaps(station="=B", exclude=ROWS)
    assert areas(with_rows) == areas(with_gaps(record, *GAPS).evmiss.plot.gaps(station="=B"))
    assert areas(with_rows) > areas(record.evmiss.plot.gaps(station="=B"))


@pytest.mark.slow
def test_the_page_lists_the_rows_as_text(tmp_path):
    fit = network().sel(station="=B").evmiss.fit(exclude=ROWS[2:])
    page = fit.evmiss.report(tmp_path / "fit.html").read_text("utf-8")
    assert all(text in page for text in ("1999-12-20 to 2000-01-15", "&lt;b&gt;flooded"))
    assert "exclude=fit.evmiss.exclusions()" in page


@pytest.mark.slow
def test_a_backtest_excludes_from_the_years_that_it_fits_and_those_that_it_scores():
    record, rules = network(years=45), {"Gumbel": {"shape": 0}}
    wrong = record.copy()
    wrong[[1000, -400], 0] = 500
    rows = {"station": "007", "start": list(record.indexes["time"][[1000, -400]])}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = wrong.evmiss.backtest(rules, exclude=rows)
        expected = record.where(wrong < 500).evmiss.backtest(rules)
    pd.testing.assert_frame_equal(found, expected)
    assert not [each for each in caught if "exclude" in str(each.message)]


@pytest.mark.slow
def test_a_checkpoint_does_not_serve_other_rows(tmp_path):
    for record in (network(), network().chunk(time=1000)):
        record.evmiss.blocks(checkpoint=tmp_path).compute()
        for n in (1, 3):
            found = record.evmiss.blocks(checkpoint=tmp_path, exclude=ROWS[:n]).compute()
            expected = with_gaps(network(), *GAPS[:n]).evmiss.blocks()
            xr.testing.assert_equal(found[COUNTED], expected[COUNTED])


@pytest.mark.slow
def test_a_checkpoint_of_a_record_in_its_file_does_not_serve_other_rows(tmp_path):
    network().to_netcdf(tmp_path / "rain.nc")
    with xr.open_dataarray(tmp_path / "rain.nc") as record:
        for n in (1, 3):
            found = record.evmiss.blocks(checkpoint=tmp_path / "kept", exclude=ROWS[:n])
            expected = with_gaps(network(), *GAPS[:n]).evmiss.blocks()
            xr.testing.assert_equal(found[COUNTED], expected[COUNTED])
