"""`select=` and a padded time axis, in local files."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xevmiss
from xevmiss.io.select import check_selection, cut_file, parse_selection, select_record

TIME = xr.date_range("2001", "2003-12-31 12:00", freq="12h", unit="us")


def grid(lon=range(0, 360, 30), time=TIME):
    places = {
        "time": time,
        "latitude": np.float32([60.1, 55.1, 50.1]),
        "longitude": np.float64(lon),
    }
    shape = [len(labels) for labels in places.values()]
    return xr.DataArray(np.arange(np.prod(shape), dtype="f4").reshape(shape), places, name="tx")


def select(data, **selection):
    selection = check_selection("select", selection)
    dataset = data.to_dataset() if isinstance(data, xr.DataArray) else data
    return select_record(cut_file(dataset, selection, keeps_step_before=True), selection)


def test_ranges_go_either_way_and_hold_both_ends():
    expected = grid().isel(latitude=[0, 1]).sel(time=slice("2002-03", "2002"))
    for step in (1, -1):
        part = select(grid(), lat=slice(*[55.1, 60.1][::step]), time=slice(*["2002-03", "2002"]))
        xr.testing.assert_equal(part.tx, expected)
        assert len(select(grid(), time=slice(*[2002, 2003][::step])).time) == 1460


@pytest.mark.parametrize("start", [0, -180])
@pytest.mark.parametrize(
    ("wanted", "labels"),
    [
        (slice(-40, 30), [-30, 0, 30]),
        (slice(30, -40), [-30, 0, 30]),
        (slice(320, 30), [-30, 0, 30]),
        (slice(150, -150), [150, 180, 210]),
        (slice(150, 210), [150, 180, 210]),
        (slice(90, 30), [30, 60, 90]),
        (slice(-180, 180), range(-180, 180, 30)),
    ],
)
def test_longitudes_on_either_kind_of_grid(start, wanted, labels):
    whole = grid(range(start, start + 360, 30))
    part = select(whole, longitude=wanted).tx
    assert part.longitude.values.tolist() == list(labels)
    own = (np.array(labels) - start) % 360 + start
    np.testing.assert_array_equal(part, whole.sel(longitude=own))


def test_bounds_move_with_their_longitudes():
    whole = grid().to_dataset()
    whole["edges"] = whole.longitude + xr.DataArray([-15, 15], dims="side")
    whole.longitude.attrs = {"bounds": "edges", "units": "degrees_east"}
    part = select(whole, longitude=slice(-30, 0))
    assert part.edges.values.tolist() == [[-45, -15], [-15, 15]]
    assert part.longitude.attrs == whole.longitude.attrs


@settings(max_examples=15)
@given(
    st.lists(st.datetimes(TIME[0], TIME[-1]), min_size=2, max_size=2), st.sampled_from([4, 7, 10])
)
def test_dates_agree_with_pandas(ends, length):
    first, last = sorted(str(end)[:length] for end in ends)
    series = grid([0]).isel(time=slice(None, None, -1))
    part = select(series, time=slice(last, first))
    assert part.indexes["time"][::-1].equals(TIME[TIME.slice_indexer(first, last)])


def test_dates_of_any_type_and_calendar():
    days = xr.date_range("2001", periods=720, calendar="360_day", use_cftime=True)
    assert len(select(grid(time=days), time=slice("2001-02-30", "2001-12-31")).time) == 301
    for day in (datetime.date(2002, 5, 1), np.datetime64("2002-05-01"), "2002-5-1"):
        assert len(select(grid().rename(time="valid_time"), time=day).valid_time) == 2
    assert len(select(grid(), time=slice(pd.Timestamp("2003-12-31"), None)).time) == 2
    assert len(select(grid(), time=[2001, "2003-02"]).time) == 730 + 56


def test_one_label_drops_its_dimension_and_a_list_keeps_it():
    part = select(grid(), latitude="55.1", longitude=[-30, 60]).tx
    xr.testing.assert_equal(part, grid().isel(latitude=1, longitude=[11, 2]))


def test_stations_by_id_and_by_place():
    stations = xr.Dataset(
        {
            "rain": (("time", "station"), np.ones((len(TIME), 4))),
            "lon": ("station", [359.0, 20.0, 1.0, 2.0]),
            "lat": ("station", [50.0, 50.0, 50.0, 10.0]),
        },
        {"time": TIME, "station": ["007", "7", "b", "c"]},
    )
    assert select(stations, station=["b", "007"]).station.values.tolist() == ["b", "007"]
    inside = select(stations, longitude=slice(-5, 5), latitude=slice(40, 60))
    assert inside.station.values.tolist() == ["007", "b"]
    with pytest.raises(ValueError, match="No cell meets all of lon=15:25, lat=0:20"):
        select(stations, lon=slice(15, 25), lat=slice(0, 20))


def test_a_curvilinear_grid_keeps_the_box_round_the_cells():
    y, x = np.mgrid[:6, :6]
    places = {"lat": (("y", "x"), 40.0 + y + x), "lon": (("y", "x"), 1.0 * x - y), "time": TIME[:2]}
    whole = xr.DataArray(np.ones((2, 6, 6)), places, ("time", "y", "x"), name="tx")
    part = select(whole, lat=slice(44, 46), lon=slice(0, 0))
    xr.testing.assert_equal(part.tx, whole.isel(y=[2, 3], x=[2, 3]))


@pytest.mark.parametrize(
    ("selection", "words"),
    [
        ({"lattitude": 50}, "Did you mean 'latitude'"),
        ({"latitude": 54}, "The nearest is 55.1"),
        ({"latitude": slice(0, 10)}, "no latitude=0:10. Its labels run from 50.09"),
        ({"latitude": "north"}, "needs numbers"),
        ({"latitude": (50, 60)}, r"Give slice\(50, 60\) or \[50, 60\]"),
        ({"latitude": slice(50, 60, 2)}, "no step"),
        ({"latitude": []}, "needs a slice, a label or a list"),
        ({"latitude": 50.1, "lat": 50.1}, "twice"),
        ({"time": slice(1990, 1995)}, "It runs from 2001-01-01"),
        ({"time": "14/03/2001"}, "needs a year or a date"),
        ({"time": "2001-13"}, "needs a year or a date"),
    ],
)
def test_mistakes_are_named(selection, words):
    with pytest.raises(ValueError, match=words):
        select(grid(), **selection)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("a=35:70", slice("35", "70")),
        ("a=-10:", slice("-10", None)),
        ("a=:2020", slice(None, "2020")),
        ("a=2001-01-01T06:00:2002-01-01 18:30", slice("2001-01-01T06:00", "2002-01-01 18:30")),
        ("a=2001-01-01T06:2002", slice("2001-01-01T06", "2002")),
        ("a=2001-01-01T06:00", "2001-01-01T06:00"),
        ("a=007, 12", ["007", "12"]),
    ],
)
def test_the_flag(text, wanted):
    assert parse_selection(text) == ("a", wanted)


def test_files_outside_the_selection_are_never_read(tmp_path):
    for year, part in grid().groupby("time.year"):
        part.to_netcdf(tmp_path / f"{year}.nc", encoding={"tx": {"zlib": True}})
    wanted = {"time": slice("2002-06", "2002-08"), "lon": slice(-30, 30), "lat": 50.1}
    with xevmiss.open_record(tmp_path / "*.nc", select=wanted) as opened:
        for year in (2001, 2003):
            (tmp_path / f"{year}.nc").write_bytes(b"")
        expected = grid().sel(time=wanted["time"]).isel(latitude=2, longitude=[11, 0, 1])
        np.testing.assert_array_equal(opened.tx, expected)
        assert opened.history == "selected time=2002-06:2002-08, lon=-30:30, lat=50.1"


def test_a_station_may_be_in_only_some_files(tmp_path):
    (tmp_path / "1.csv").write_text("date,id,rain\n2001-01-01,a,1\n2001-01-01,b,2\n")
    (tmp_path / "2.csv").write_text("date,id,rain\n2001-01-02,a,3\n2001-01-02,c,4\n")
    part = xevmiss.open_record(tmp_path / "*.csv", station_column="id", select={"station": "c"})
    np.testing.assert_array_equal(part.rain, [np.nan, 4])


def test_padding_is_skipped_up_to_the_end_of_its_last_day(tmp_path):
    padded = grid().where(grid().time.dt.year == 2002).to_dataset()
    padded.attrs = {"valid_time_start": "2002-01-01", "valid_time_stop": "2002-12-31"}
    padded.to_netcdf(tmp_path / "padded.nc")
    with xevmiss.open_record(tmp_path / "padded.nc") as opened:
        xr.testing.assert_equal(opened.tx, grid().sel(time="2002"))
        assert opened.attrs == {"history": "skipped the padding outside time=2002-01-01:2002-12-31"}
    grid().to_dataset().assign_attrs(padded.attrs).to_netcdf(tmp_path / "stale.nc")
    with pytest.warns(xevmiss.EvmissWarning, match="there are values outside that"):
        xevmiss.open_record(tmp_path / "stale.nc").close()


@pytest.mark.parametrize("netcdf", ["NETCDF4", "NETCDF3_64BIT"])
def test_scattered_labels_are_read_from_netcdf(tmp_path, netcdf):
    storage = {"zlib": True, "chunksizes": (100, 2, 5)} if netcdf == "NETCDF4" else {}
    grid().to_netcdf(tmp_path / "tx.nc", format=netcdf, encoding={"tx": storage})
    wanted = {"time": [2003, 2001], "lat": [50.1, 60.1], "lon": [330, 0, 60, 30, 240]}
    expected = grid().isel(latitude=[2, 0], longitude=[11, 0, 2, 1, 8])
    with xevmiss.open_record(tmp_path / "tx.nc", select=wanted) as opened:
        xr.testing.assert_equal(opened.tx, expected[TIME.year != 2002])


@pytest.mark.parametrize("start", ["2001-01-02T01", "2001-01-02T05", "2001-01-03T00"])
def test_a_running_total_keeps_its_first_amount(tmp_path, start):
    """The step before the selection may be in the file before."""
    hours = xr.date_range("2001-01-01 01:00", periods=24 * 6, freq="h")
    amounts = np.random.default_rng(0).integers(1, 9, (6, 24)).astype(float)
    running = xr.DataArray(amounts.cumsum(1).ravel(), {"time": hours}, name="tp")
    for day, part in running.groupby("time.day"):
        part.to_netcdf(tmp_path / f"{day}.nc")
    options = {"accumulation": "running", "select": {"time": slice(start, None)}}
    with xevmiss.open_record(tmp_path / "*.nc", **options) as opened:
        np.testing.assert_array_equal(opened.tp, amounts.ravel()[hours >= start])
