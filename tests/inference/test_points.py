import dask
import numpy as np
import pytest
import xarray as xr
from samples import LAT, LON, curvilinear_table, fitted, gev_table, grid_table, network_table


@pytest.fixture(scope="module")
def fit():
    return fitted(grid_table())


def assert_chooses(fit, point, **index):
    found = fit.evmiss.diagnostics(**point)["block_extreme"]
    np.testing.assert_array_equal(found, fit["block_extreme"].isel(index))


@pytest.mark.parametrize("lon", [353.8, -6.2, 713.8])
def test_nearest_cell_in_either_longitude_convention(fit, lon):
    assert_chooses(fit, {"lat": 49.6, "lon": lon}, lat=1, lon=2)
    assert_chooses(fit.assign_coords(lon=LON - 360), {"lat": 49.6, "lon": lon}, lat=1, lon=2)


def test_nearest_across_the_seam_of_a_global_grid(fit):
    assert_chooses(fit.assign_coords(lon=[0, 90, 180, 270]), {"lat": 49, "lon": 350}, lat=2, lon=0)


@pytest.mark.parametrize("names", [("latitude", "longitude"), ("y", "x"), ("phi", "lam")])
def test_lat_and_lon_serve_whatever_the_grid_calls_them(fit, names):
    fit = fit.assign_coords(
        lat=("lat", LAT, {"standard_name": "latitude"}), lon=("lon", LON, {"units": "degrees_east"})
    )
    renamed = fit.rename(lat=names[0], lon=names[1])
    assert_chooses(renamed, {"lat": 50.1, "lon": -5}, **{names[0]: 0, names[1]: 3})


def test_projected_axes_are_nearest_and_do_not_wrap(fit):
    projected = fit.rename(lat="y", lon="x").assign_coords(x=[0, 360, 720, 1080], y=[0, 5, 10])
    assert_chooses(projected, {"x": 700, "y": 1}, x=2, y=0)
    with pytest.raises(ValueError, match="x=-720 is far outside"):
        projected.evmiss.diagnostics(x=-720, y=1)


@pytest.mark.parametrize("lon", [-179.35, 180.65])
def test_curvilinear_grid_across_the_date_line(lon):
    assert_chooses(fitted(curvilinear_table()), {"lat": 61.32, "lon": lon}, j=2, i=3)


def test_stations_are_nearest_on_the_sphere_and_not_in_degrees():
    fit = fitted(network_table()).assign_coords(
        lat=("station", [80.0, 81.0, np.nan]), lon=("station", [4.0, 0.0, np.nan])
    )
    assert_chooses(fit, {"lat": 80, "lon": 0}, station=0)


def test_other_coordinates_are_exact():
    fit = fitted(network_table()).assign_coords(
        number=("station", [162, 7, 30]),
        code=("station", [b"AM", b"BR", b"CA"]),
        height=("station", np.float32([0.1, 0.2, 0.3])),
    )
    for point in ({"station": "Brest"}, {"number": 7}, {"code": "BR"}, {"height": 0.2}):
        assert_chooses(fit, point, station=1)
    assert_chooses(fit.drop_vars("station"), {"station": 1}, station=1)
    with pytest.raises(ValueError, match=r"no number=161\. Choose from 162, 7, 30"):
        fit.evmiss.diagnostics(number=161)
    with pytest.raises(ValueError, match="Did you mean 'Brest'"):
        fit.evmiss.diagnostics(station="Brist")


def test_lists_pair_up_and_equal_the_single_points(fit):
    both = fit.evmiss.diagnostics(lat=[49, 50], lon=[-8, -5])
    assert both["lat"].values.tolist() == [49, 50]
    for k, (lat, lon) in enumerate([(49, 352), (50, 355)]):
        xr.testing.assert_identical(both.isel(point=k), fit.evmiss.diagnostics(lat=lat, lon=lon))


def test_a_list_along_one_dimension_keeps_it():
    fit = fitted(network_table())
    assert list(fit.evmiss.influence(station=["Caen", "Amos"])["station"]) == ["Caen", "Amos"]
    assert list(fit.evmiss.diagnostics(lat=[48.4], lon=[355.5])["station"]) == ["Brest"]


def test_a_cell_that_was_selected_already_is_checked(fit):
    cell = fit.sel(lat=49.5, lon=353)
    assert_chooses(cell, {"lat": 49.6, "lon": -7})
    with pytest.raises(ValueError, match="far outside"):
        cell.evmiss.diagnostics(lat=10, lon=-7)


def test_stacked_cells_and_a_selected_period(fit):
    stacked = fit.sel(return_period=100).stack(cell=["lat", "lon"])
    assert_chooses(stacked, {"lat": 49.5, "lon": -6}, cell=6)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ({}, "12 cells along 'lat', 'lon'.*as in lat=49.5, lon=354"),
        ({"lat": 49}, "4 cells along 'lon'"),
        ({"lat": 52, "lon": 353}, "lat=52 is far outside.*from 49 to 50"),
        ({"lat": 49, "lon": 6}, "lon=6 is far outside"),
        ({"lat": 353, "lon": 49}, "swapped"),
        ({"lat": np.nan, "lon": 353}, "finite number"),
        ({"lat": "49", "lon": 353}, "finite number"),
        ({"lat": slice(49, 50), "lon": 353}, "finite number"),
        ({"lat": [49, 50], "lon": [352, 353, 354]}, "one length"),
        ({"lat": [], "lon": []}, "not empty"),
        ({"lta": 49, "lon": 353}, "no coordinate or option 'lta'"),
        ({"lat": 49, "latitude": 50, "lon": 353}, "twice"),
    ],
)
def test_bad_points_are_explained(fit, point, message):
    with pytest.raises(ValueError, match=message):
        fit.evmiss.diagnostics(**point)


@pytest.mark.parametrize("blocks", [network_table, curvilinear_table])
def test_far_from_scattered_cells(blocks):
    fit = fitted(blocks())
    with pytest.raises(ValueError, match=r"far outside.* km away"):
        fit.evmiss.diagnostics(lat=40, lon=10)
    with pytest.raises(ValueError, match="Give 'lon' too"):
        fit.evmiss.diagnostics(lat=49)


def test_a_label_that_several_cells_share_is_refused():
    fit = fitted(network_table()).assign_coords(river=("station", ["Orne", "Orne", "Vire"]))
    with pytest.raises(ValueError, match="2 cells have river='Orne'"):
        fit.evmiss.diagnostics(river="Orne")


@pytest.mark.parametrize("call", ["diagnostics", "influence"])
def test_a_point_with_no_fit_says_why(call):
    blocks = network_table()
    blocks["block_extreme"] = blocks["block_extreme"].where(blocks["station"] != "Amos", 3.0)
    blocks["block_extreme"] = blocks["block_extreme"].where(blocks["n_observed"] > 0)
    with pytest.raises(ValueError, match=r"no fit at .*Amos.*status is constant"):
        getattr(fitted(blocks).evmiss, call)(station=["Caen", "Amos"])


def test_a_lazy_fit_reads_only_the_points_and_only_once(fit):
    reads = []

    def counted(chunk):
        reads.append(chunk.shape)
        return chunk

    blocks = grid_table().chunk(lat=1, lon=1)
    extremes = blocks["block_extreme"].data
    blocks["block_extreme"].data = extremes.map_blocks(counted, meta=extremes._meta)
    point = {"lat": [49, 50], "lon": [352, 355]}
    with dask.config.set(scheduler="synchronous"):
        found = blocks.evmiss.fit().evmiss.diagnostics(**point)
    assert len(reads) == 2
    xr.testing.assert_allclose(found, fit.evmiss.diagnostics(**point))


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_reopened_fit_gives_the_same(tmp_path, chunks):
    fit = fitted(
        network_table(extreme="min", drift=0.05), covariates="year", shape_prior=(0.0, 0.2)
    )
    fit.to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", chunks=chunks) as saved:
        for call in ("diagnostics", "influence"):
            found, wanted = (getattr(f.evmiss, call)(station=["Caen"]) for f in (saved, fit))
            xr.testing.assert_allclose(found, wanted)
            found.to_netcdf(tmp_path / f"{call}.nc")


def test_a_block_table_is_not_a_fit():
    with pytest.raises(ValueError, match="not a fit"):
        gev_table().evmiss.diagnostics()
