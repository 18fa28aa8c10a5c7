import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import assert_equal, rain_grid

from xevmiss.io.open import open_record

DAYS = pd.date_range("2000", periods=12)
HALVES = slice(6), slice(6, None)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def joined(*parts, **saving):
    names = [f"{'abc'[k]}.nc" for k in range(len(parts))]
    for name, part in zip(names, parts, strict=True):
        part.to_netcdf(name, **saving)
    with open_record(names[::-1]) as record:
        return record.load()


def gauges():
    flow = np.arange(48.0).reshape(4, 12)
    return xr.Dataset(
        {"flow": (("site", "time"), flow), "lat": ("site", [50.0, 51, 52, 53])}, {"time": DAYS}
    )


IDS = {
    "index": lambda ds: ds.assign_coords(site=["w", "x", "y", "z"]),
    "numbers": lambda ds: ds.assign(station_id=("site", [101, 7, 33, 4])),
    "bytes": lambda ds: ds.assign(name=("site", np.array([b"Aa", b"B", b"Ccc", b"D"]))),
    "role": lambda ds: ds.assign(k=("site", [0, 1, 2, 3], {"cf_role": "timeseries_id"})),
}


@pytest.mark.parametrize("kind", [*IDS, "renumbered"])
@settings(max_examples=6)
@given(st.lists(st.lists(st.integers(1, 3), unique=True), min_size=3, max_size=3), st.booleans())
def test_stations_line_up_by_id(kind, others, is_turned):
    whole = IDS.get(kind, IDS["numbers"])(gauges())
    parts = [
        whole.isel(time=slice(4 * k, 4 * k + 4), site=[*own, 0]) for k, own in enumerate(others)
    ]
    if kind == "renumbered":
        parts = [part.assign_coords(site=1 + np.arange(part.sizes["site"])) for part in parts]
    parts[1] = parts[1].transpose() if is_turned else parts[1]
    record = joined(*parts).transpose("site", "time")
    expected = np.full((4, 12), np.nan)
    for k, own in enumerate(others):
        rows = np.ix_([*own, 0], range(4 * k, 4 * k + 4))
        expected[rows] = whole.flow.values[rows]
    order = (record.lat.values - 50).astype(int)
    assert sorted(order) == sorted({0}.union(*others))
    np.testing.assert_array_equal(record.flow, expected[order])
    for name in set(whole.variables) - {"flow", "time"}:
        assert record[name].values.tolist() == whole[name].values[order].tolist()


def test_a_respelt_name_or_a_corrected_position_is_the_same_station():
    whole = IDS["numbers"](gauges()).assign(name=("site", list("abcd")))
    late = whole.isel(time=HALVES[1]).assign(lat=whole.lat + 0.01, name=("site", list("ABCD")))
    np.testing.assert_array_equal(joined(whole.isel(time=HALVES[0]), late).flow, whole.flow)


@pytest.mark.parametrize(
    ("first", "change", "words"),
    [
        (IDS["index"], lambda ds: ds.assign(lat=ds.lat + 1), "'lat' at the 'site' 'w': 50 and 51"),
        (IDS["index"], lambda ds: ds.assign_coords(site=list("abcd")), "every 'site'"),
        (IDS["role"], lambda ds: ds.isel(site=[0, 1, 1]), "holds '1' twice"),
        (IDS["numbers"], lambda ds: ds.drop_vars("station_id"), "'station_id': given and absent"),
        (lambda ds: ds, lambda ds: ds.isel(site=[1, 0, 2, 3]), "differ in 'lat'"),
        (lambda ds: ds.rename(lat="area"), lambda ds: ds.isel(site=[1, 0, 2, 3]), "in 'area'"),
        (
            lambda ds: ds.rename(lat="area").assign_coords(site=range(4)),
            lambda ds: ds.isel(site=[1, 0, 2, 3]).assign_coords(site=range(4)),
            "differ in 'area'",
        ),
        (
            lambda ds: IDS["numbers"](ds).isel(site=0),
            lambda ds: ds.assign(station_id=5),
            "101 and 5",
        ),
    ],
)
def test_stations_that_cannot_be_lined_up(first, change, words):
    whole = first(gauges())
    with pytest.raises(ValueError, match=words):
        joined(whole.isel(time=HALVES[0]), change(whole.isel(time=HALVES[1])))


def halves_with(kind, name, values):
    parts = [rain_grid(1).isel(time=slice(12)).isel(time=half) for half in HALVES]
    for part, value in zip(parts, values, strict=True):
        if kind == "mapping":
            part["crs"] = (), 0, {"grid_mapping_name": "rotated_latitude_longitude", name: value}
        elif value is not None:
            owner = {
                "own": part.rain.attrs,
                "global": part.attrs,
                "coord": part.coords,
                "data": part,
            }
            owner[kind][name] = value
    return parts


@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        ("own", "units", ("mm/day", "mm/h")),
        ("own", "standard_name", ("rainfall_amount", "snowfall_amount")),
        ("own", "cell_methods", ("area: time: mean", "area: mean time: maximum")),
        ("coord", "height", (2.0, 10.0)),
        ("data", "height", (2.0, 10.0)),
        ("coord", "member", ("r1", "r2")),
        ("global", "variant_label", ("r1i1p1f1", "r2i1p1f1")),
        ("global", "source_id", ("CanESM5", "MIROC6")),
        ("global", "frequency", ("day", "3hr")),
        ("global", "experiment_id", ("ssp245", "ssp585")),
        ("global", "experiment_id", ("hist-nat", "ssp245")),
        ("global", "experiment_id", ("piControl", "historical")),
        ("global", "experiment_id", ("historical", "piControl")),
        ("mapping", "grid_north_pole_latitude", (39.25, 42.0)),
    ],
)
def test_files_that_differ_in_meaning(kind, name, values):
    with pytest.raises(ValueError, match=rf"a\.nc and b\.nc differ in .*{name}"):
        joined(*halves_with(kind, name, values))


@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        ("own", "units", ("kg m**-2", "kg/m2")),
        ("own", "standard_name", ("rainfall_amount", None)),
        ("own", "cell_methods", ("area: time: mean", "time: mean (interval: 1 hour)")),
        ("coord", "height", (np.float32(1.1), 1.1)),
        ("coord", "expver", ("0001", "0005")),
        ("coord", "expver", (None, ("time", ["0005"] * 6))),
        ("global", "experiment_id", ("historical", "ssp585")),
        ("global", "history", ("Monday", "Tuesday")),
    ],
)
def test_files_that_differ_only_in_wording(kind, name, values):
    np.testing.assert_array_equal(
        joined(*halves_with(kind, name, values)).rain, rain_grid(1).rain[:12]
    )


def test_a_silent_file_does_not_hide_a_difference():
    parts = [gauges().isel(time=slice(k, k + 4)) for k in (0, 4, 8)]
    parts[1].attrs["source_id"], parts[2].attrs["source_id"] = "A", "B"
    with pytest.raises(ValueError, match=r"b\.nc and c\.nc differ in source_id"):
        joined(*parts)


def test_latitude_may_run_the_other_way():
    early, late = halves_with("own", "comment", (None, None))
    assert_equal(joined(early, late.isel(lat=[1, 0])), rain_grid(1).isel(time=slice(12)))


def test_each_file_has_its_own_packing_and_valid_range(tmp_path):
    early = xr.Dataset({"q": ("time", np.int16([10, 500, -32767]))}, {"time": DAYS[:3]})
    late = xr.Dataset({"q": ("time", np.int16([500, 31000, -1]))}, {"time": DAYS[3:6]})
    early.q.attrs = {"scale_factor": 0.5, "valid_max": np.int16(100)}
    late.q.attrs = {"scale_factor": 2.0, "add_offset": 1.0, "missing_value": np.int16(-1)}
    record = joined(early, late)
    np.testing.assert_array_equal(record.q, [5, np.nan, np.nan, 1001, 62001, np.nan])
    assert record.evmiss.blocks(block=6).block_extreme == 62001
    record.to_netcdf("again.nc")
    assert_equal(xr.load_dataset("again.nc"), record)


def test_a_valid_range_binds_only_its_own_file():
    early, late = halves_with("own", "valid_max", (50.0, None))
    record = joined(early, late.assign(rain=late.rain.copy(data=late.rain + 100)))
    assert record.evmiss.blocks(block=12).block_extreme.max() > 100


@pytest.mark.parametrize(
    ("calendar", "years"), [("standard", (1582, 1583)), ("standard", (2262, 2263))]
)
def test_one_calendar_in_two_kinds_of_date(calendar, years):
    days = xr.date_range(f"{years[0]}", f"{years[1]}-12-31", calendar=calendar, use_cftime=True)
    ends = np.column_stack([days, days.shift(1, "D")])
    whole = xr.Dataset(
        {"q": ("time", np.arange(len(days))), "time_bnds": (("time", "nv"), ends)}, {"time": days}
    )
    whole.time.attrs["bounds"] = "time_bnds"
    whole.time.encoding["units"] = "days since 1500-01-01"
    record = joined(*(whole.sel(time=str(year)) for year in years))
    table, expected = record.evmiss.blocks(), whole.evmiss.blocks()
    for name in ("block_extreme", "n_observed", "n_possible", "year"):
        np.testing.assert_array_equal(table[name], expected[name])


def test_the_two_gregorian_calendars_differ_before_1582():
    days = [
        xr.date_range(y, periods=3, calendar=c, use_cftime=True)
        for y, c in (("1500", "standard"), ("1510", "proleptic_gregorian"))
    ]
    with pytest.raises(ValueError, match="calendar: proleptic_gregorian and standard"):
        joined(*(xr.Dataset({"q": ("time", np.ones(3))}, {"time": own}) for own in days))


def test_files_of_one_step_each():
    whole = gauges().isel(time=slice(3))
    record = joined(*(whole.isel(time=k) for k in range(3)))
    assert_equal(record.flow.T, whole.flow)


def test_text_files_may_list_different_stations(tmp_path):
    (tmp_path / "a.csv").write_text("date,x,y\n2000-01-01,1,2\n2000-01-02,3,4\n")
    (tmp_path / "b.csv").write_text("date,z,y\n2000-01-03,5,6\n2000-01-04,7,8\n")
    values = open_record("*.csv", wide=True).value.transpose("station", "time")
    expected = [[1, 3, np.nan, np.nan], [2, 4, 6, 8], [np.nan, np.nan, 5, 7]]
    np.testing.assert_array_equal(values.sel(station=["x", "y", "z"]), expected)


def test_time_is_told_from_the_dates_on_which_stations_opened(tmp_path):
    opened = ("station", np.array(["1950", "1960"], "M8[ns]"))
    for year in ("2001", "2002"):
        coords = {"time": xr.date_range(year, periods=365), "station": ["a", "b"], "opened": opened}
        rain = xr.DataArray(np.ones((365, 2)), coords, ("time", "station"), name="rain")
        rain.to_netcdf(tmp_path / f"{year}.nc")
    with open_record(tmp_path / "*.nc") as record:
        assert dict(record.sizes) == {"time": 730, "station": 2}
