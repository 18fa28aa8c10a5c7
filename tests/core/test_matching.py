"""Coordinates that differ only by rounding, order or spelling are the same cells."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import assert_equal

import xevmiss
from xevmiss.core.matching import align_cells, between, find_labels, same_coordinate

LAT, LON = np.array([-1.40635123, -0.46878374, 0.46878374]), np.array([-2.8125, 0.0, 2.8125, 5.625])
FIELD = xr.DataArray(np.arange(12.0).reshape(3, 4) + 20, {"lat": LAT, "lon": LON})
COPIES = {
    "single": lambda a: a.assign_coords(lat=a.lat.astype("f4")),
    "rounded": lambda a: a.assign_coords(lat=a.lat.round(2), lon=a.lon.round(3)),
    "cut": lambda a: a.assign_coords(lat=np.trunc(a.lat * 1000) / 1000),
    "from Greenwich": lambda a: a.assign_coords(lon=a.lon % 360).sortby("lon"),
    "turned": lambda a: a.assign_coords(lat=a.lat.round(5)).isel(lat=slice(None, None, -1)),
}


def axis(name, values, **attrs):
    return xr.DataArray(np.asarray(values), dims="cell", name=name, attrs=attrs)


def record():
    noise = np.random.default_rng(0).gumbel(size=(730, 3, 4))
    days = xr.DataArray(noise, {"time": pd.date_range("2001", periods=730), **FIELD.coords})
    return (days + FIELD).rename("rain")


@settings(max_examples=30)
@given(st.floats(0.06, 3), st.floats(-180, 180), st.integers(2, 7), st.randoms())
def test_a_rounded_grid_is_found_and_a_shifted_one_is_not(spacing, west, decimals, random):
    exact = west + spacing * np.arange(40)
    order = random.sample(range(40), 40)
    written = axis("lon", (exact[order] % 360).round(decimals))
    assert find_labels(written, axis("lon", exact)).tolist() == np.argsort(order).tolist()
    assert find_labels(written, axis("lon", exact + spacing / 3)).max() == -1


@pytest.mark.parametrize(
    ("ours", "theirs", "is_same"),
    [
        (axis("lat", LAT), axis("lat", np.radians(LAT), units="radian"), True),
        (axis("lat", LAT), axis("lat", LAT + 0.003), False),
        (axis("lat", [50.0, 50.001]), axis("lat", [50.001, 50.002]), False),
        (axis("lat", [50.0, np.nan]), axis("lat", [50.00001, np.nan]), True),
        (axis("lon", [-10, 10]), axis("lon", [350, 10]), True),
        (axis("x", [500.25, 1500.25]), axis("x", [500, 1500]), True),
        (axis("x", [500.0, 1500.0]), axis("x", [600.0, 1600.0]), False),
        (axis("depth", [0.1, 0.2]), axis("depth", [0.101, 0.2]), False),
        (axis("id", [60230099999.0]), axis("id", [60230099998.0]), False),
    ],
)
def test_what_counts_as_rounding(ours, theirs, is_same):
    assert same_coordinate(ours, theirs) == same_coordinate(theirs, ours) == is_same


@pytest.mark.parametrize("copy", COPIES.values(), ids=COPIES)
def test_files_of_one_grid_are_joined(copy, tmp_path):
    whole = record()
    whole[:365].to_netcdf(tmp_path / "a.nc")
    copy(whole[365:]).to_netcdf(tmp_path / "b.nc")
    with xevmiss.open_record(str(tmp_path / "*.nc")) as joined:
        assert_equal(joined.rain, whole)


def test_a_shifted_grid_is_refused_with_the_values_that_differ(tmp_path):
    record()[:365].to_netcdf(tmp_path / "a.nc")
    record()[365:].assign_coords(lon=LON + np.array([0, 0, 0.5, 0])).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(ValueError, match=r"differ in 'lon': 2\.8125 and 3\.3125"):
        xevmiss.open_record(str(tmp_path / "*.nc"))


@pytest.mark.parametrize("copy", [*COPIES.values(), lambda a: a.rename(lat="latitude")])
def test_thresholds_and_other_fields_come_to_the_records_cells(copy):
    table = record().evmiss.blocks(threshold=copy(FIELD + 4))
    np.testing.assert_array_equal(table.threshold.transpose("lat", "lon"), FIELD + 4)
    assert_equal(align_cells(copy(FIELD), table.block_extreme, "regions"), FIELD)


def stations(**labels):
    places = {"lat": [50.0, 51.3, 52.1, 49.2], "lon": [4.0, 6.1, 3.3, 5.0], **labels}
    return xr.DataArray(np.arange(4.0), {n: ("station", v) for n, v in places.items()}, "station")


@pytest.mark.parametrize("labels", [{}, {"station_id": ["a", "b", "c", "d"]}])
def test_stations_with_no_index_go_by_their_ids_or_places(labels):
    cells = stations(**labels)
    assert align_cells(cells[[2, 0, 3, 1]], cells, "z").values.tolist() == [0, 1, 2, 3]
    assert align_cells(cells, cells[[3, 1]], "z").values.tolist() == [3, 1]
    with pytest.raises(ValueError, match="z does not cover the record's 'station'"):
        align_cells(cells[[0, 1]], cells[[2, 3]], "z")


def test_a_covariate_on_stations_in_another_order_goes_to_its_own_station():
    years = xr.DataArray(np.arange(30.0), {"year": 1990 + np.arange(30)})
    maxima = years.copy(data=np.random.default_rng(0).gumbel(size=30)) + stations()
    covariate = (years * (1 + stations())).isel(station=[2, 0, 3, 1])
    fit = xevmiss.from_blocks(maxima).evmiss.fit(covariates={"z": covariate}, interval=None)
    assert fit.at_z.values.tolist() == [29, 58, 87, 116]


def test_a_field_that_was_sampled_from_a_coarse_grid_keeps_its_order():
    cells = stations()
    coarse = cells.assign_coords(lat=2 * (cells.lat / 2).round(), lon=2 * (cells.lon / 2).round())
    assert align_cells(coarse, cells, "z").values.tolist() == [0, 1, 2, 3]


def test_ids_in_another_case_or_spacing_are_matched_and_named(tmp_path):
    days = pd.date_range("2001", periods=4)
    flow = xr.DataArray(np.eye(4, 2), {"time": days, "site": ["Mill Lane", "Weir"]}, name="flow")
    flow[:2].to_netcdf(tmp_path / "a.nc")
    flow[2:].assign_coords(site=["MILLLANE", "Weir"]).to_netcdf(tmp_path / "b.nc")
    with pytest.warns(xevmiss.EvmissWarning, match="'Mill Lane' and 'MILLLANE'"):
        joined = xevmiss.open_record(str(tmp_path / "*.nc"))
    with joined:
        assert_equal(joined.flow, flow)
    with pytest.warns(xevmiss.EvmissWarning, match="'Weir' and 'weir'"):
        assert find_labels(axis("site", ["weir", "Mill Lane"]), flow.site).tolist() == [1, 0]
    assert find_labels(axis("site", [12, 7]), axis("site", ["007", "012"])).tolist() == [1, 0]


@pytest.mark.parametrize("west", [-180, 0])
@pytest.mark.parametrize(("low", "high"), [(-20, 10), (340, 10), (160, 190), (160, -170)])
def test_an_area_may_cross_greenwich_or_the_date_line(west, low, high):
    longitudes = axis("lon", np.arange(west, west + 360, 10.0) + 1e-5)
    found = longitudes.values[between(longitudes, low, high)]
    assert (found.round() % 360).tolist() == [(low + 10 * k) % 360 for k in range(4)]
