import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import rain_network

from xevmiss.io import stations
from xevmiss.io.open import open_record

WHOLE = rain_network(("a", "b", "c", "d")).drop_vars("station").isel(time=slice(300, 1200))
WHOLE.rain[2] = np.nan  # A station with no rows at all
WHOLE.rain[3, :500] = np.nan
WHOLE = WHOLE.dropna("time", how="all")
STATIONS, STEPS = np.nonzero(WHOLE.rain.notnull().values)
PACKED = {"rain": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows():
    names = ("station", list("abcd"), {"cf_role": "timeseries_id"})
    return xr.Dataset(
        {"rain": ("obs", WHOLE.rain.values[STATIONS, STEPS], WHOLE.rain.attrs), "name": names},
        {"time": ("obs", WHOLE.time.values[STEPS]), "lon": WHOLE.lon.variable},
        {"featureType": "timeSeries"},
    )


def contiguous():
    counts = np.bincount(STATIONS)
    return rows().assign(row_size=("station", counts, {"sample_dimension": "obs"}))


def indexed():
    ragged = rows().assign(which=("obs", STATIONS, {"instance_dimension": "station"}))
    return ragged.isel(obs=np.random.default_rng(0).permutation(len(STEPS)))


def incomplete():
    place = np.arange(len(STEPS)) - np.searchsorted(STATIONS, STATIONS)
    time, rain = np.full((4, 900), np.datetime64("NaT", "s")), np.full((4, 900), np.nan)
    time[STATIONS, place], rain[STATIONS, place] = rows().time.values, rows().rain.values
    dims = ("station", "obs")
    return rows().drop_dims("obs").assign(rain=(dims, rain)).assign_coords(time=(dims, time))


def opened(dataset, *variable):
    dataset.to_netcdf("a.nc", encoding=PACKED)
    with open_record("a.nc", *variable) as record:
        return record.load()


@pytest.mark.parametrize(
    "layout",
    [
        contiguous,
        indexed,
        incomplete,
        lambda: incomplete().transpose(),
        lambda: contiguous().reset_coords(),
        lambda: indexed().swap_dims(obs="time"),
        lambda: indexed().pad(obs=(0, 5)),
        lambda: contiguous().pad(obs=(0, 5)),
        lambda: indexed().isel(obs=[0, *range(len(STEPS))]),
    ],
)
@pytest.mark.parametrize("variable", [None, "rain"])
def test_each_layout_gives_the_dense_array(layout, variable):
    record = opened(layout(), variable)
    np.testing.assert_allclose(record.rain, WHOLE.rain)
    table, expected = record.evmiss.blocks(), WHOLE.evmiss.blocks()
    xr.testing.assert_equal(table.n_observed.drop_vars("name"), expected.n_observed)
    assert table.name.values.tolist() == list("abcd")


def test_bounds_and_another_calendar():
    days = xr.date_range("2000-12-29", periods=4, calendar="360_day")
    ends = np.column_stack([days.shift(-1, "D"), days])[[0, 1, 2, 3, 2, 3]]
    ragged = xr.Dataset(
        {
            "rain": ("obs", [1.0, 2, 9, 4, 8, 6]),
            "n": ("station", [4, 2], {"sample_dimension": "obs"}),
            "ends": (("obs", "nv"), ends),
        },
        {"time": ("obs", ends[:, 1], {"bounds": "ends"})},
    )
    ragged.time.encoding["units"] = "days since 2000-01-01"
    table = opened(ragged).evmiss.blocks(edges="keep")
    np.testing.assert_allclose(table.block_extreme.sel(block=table.year == 2000)[0], [9, 8])


def test_ragged_files_are_joined():
    for name, is_own in {"a.nc": STEPS < 400, "b.nc": STEPS >= 400}.items():
        indexed().sortby(["which", "time"]).isel(obs=is_own).to_netcdf(name)
    np.testing.assert_allclose(open_record("?.nc").rain, WHOLE.rain)


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        (lambda: contiguous().isel(obs=slice(100)), "counts .* rows, and 'obs' has 100"),
        (lambda: contiguous().isel(station=[0, 1]), "rows with no station"),
        (lambda: indexed().assign(which=lambda ds: ds.which.copy(data=ds.which + 1)), "subtract 1"),
        (lambda: indexed().assign(which=lambda ds: ds.which.copy(data=ds.which * 0)), "one time"),
        (lambda: indexed().assign_attrs(featureType="trajectory"), "'trajectory'"),
        (lambda: indexed().assign(row_size=contiguous().row_size), "profiles"),
        (lambda: indexed().drop_vars("time"), "must date the rows"),
    ],
)
def test_arrays_that_cannot_be_read_without_a_guess(layout, words):
    with pytest.raises(ValueError, match=rf"a\.nc: .*{words}"):
        opened(layout())


def test_stations_that_share_no_times_are_refused_before_memory_runs_out(monkeypatch):
    monkeypatch.setattr(stations, "MOST_VALUES", 1000)
    ragged = xr.Dataset(
        {"rain": ("obs", np.ones(300)), "n": ("station", [3] * 100, {"sample_dimension": "obs"})},
        {"time": ("obs", pd.date_range("2000", periods=300, freq="s"))},
    )
    with pytest.raises(ValueError, match="300 different times"):
        opened(ragged)
