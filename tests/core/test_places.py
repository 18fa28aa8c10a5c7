"""Which coordinates place the cells, whatever they are called and whatever their units."""

import numpy as np
import pytest
import xarray as xr
from samples import quietly

import xevmiss
from xevmiss.core.places import KM_PER_RADIAN, cell_places, find_places, set_place_coords
from xevmiss.inference.points import locate

RNG = np.random.default_rng(0)
LAT, LON = RNG.uniform(60, 88, 40), RNG.uniform(-180, 180, 40)


def cells(**coords):
    """Forty cells, with each coordinate given as its values and its attributes."""
    return xr.DataArray(np.zeros(40), {n: ("cell", *c) for n, c in coords.items()}, "cell")


def pooled(places):
    values = np.random.default_rng(1).gumbel(3, 1, (25, 40)) * (9 + np.sin(np.radians(LON)))
    maxima = xr.DataArray(values, {"year": 1990 + np.arange(25), **places.coords}, ("year", "cell"))
    return quietly(xevmiss.from_blocks(maxima).evmiss.fit, pool="neighbours", interval=None)


def test_variables_that_hold_places_become_coordinates():
    record, places = (("time", "station"), np.zeros((2, 3))), ("station", [1.0, 2.0, 3.0])
    data = xr.Dataset({"x": record, "lat": places, "LON": places, "height": places})
    assert set(set_place_coords(data).coords) == {"lat", "LON"}


@pytest.mark.parametrize(
    ("north", "east", "distance"),
    [("lat", "lon", 2**0.5), ("rlat", "rlon", 2**0.5), ("y", "x", 270)],
)
def test_angles_lie_on_a_sphere_and_lengths_on_a_plane(north, east, distance):
    places = cell_places(xr.DataArray(np.zeros((1, 2)), {north: [0], east: [0, 270]}))
    assert places.dims[:2] == (north, east)
    assert np.linalg.norm(places[0, 0] - places[0, 1]) == pytest.approx(distance)


SPELLINGS = [
    cells(a=(LAT, {"units": north}), b=(LON, {"units": north.replace(*change)}))
    for change, norths in {
        ("north", "east"): ["degrees_north", "degree_north"],
        ("N", "E"): ["degree_N", "degrees_N", "degreeN", "degreesN"],
    }.items()
    for north in norths
]
SPELLINGS += [
    cells(**{north: (LAT,), east: (LON % 360,)})
    for north, east in [
        ("lat", "long"),
        ("LAT", "lng"),
        ("Latitude (y)", "Longitude (x)"),
        ("dec_lat_va", "dec_long_va"),
        ("XLAT", "XLONG"),
    ]
]
SPELLINGS += [
    cells(
        a=(np.radians(LAT), {"standard_name": "latitude", "units": "radian"}),
        b=(np.radians(LON), {"standard_name": "longitude", "units": "radians"}),
    ),
    cells(latCell=(np.radians(LAT),), lonCell=(np.radians(LON % 360), {"units": "rad"})),
]


@pytest.mark.parametrize("places", SPELLINGS)
def test_every_spelling_gives_the_distances_of_the_haversine_formula(places):
    lat, lon = np.radians(LAT), np.radians(LON)
    haversine = np.sin((lat - lat[0]) / 2) ** 2
    haversine += np.cos(lat) * np.cos(lat[0]) * np.sin((lon - lon[0]) / 2) ** 2
    points = cell_places(places).values
    chords = KM_PER_RADIAN * np.linalg.norm(points - points[0], axis=1)
    np.testing.assert_allclose(chords, 2 * KM_PER_RADIAN * np.sqrt(haversine), atol=1e-6)
    assert locate(places, {"lat": LAT[7], "lon": LON[7]}, ["cell"]) == {"cell": 7}


def test_radians_give_the_pooled_fit_and_the_map_of_degrees():
    radians = pooled(cells(clat=(np.radians(LAT),), clon=(np.radians(LON),)))
    degrees = pooled(cells(lat=(LAT,), lon=(LON,)))
    np.testing.assert_allclose(radians.return_level, degrees.return_level, rtol=1e-6)
    own = {"clat": np.radians(LAT[7]), "clon": np.radians(LON[7])}
    assert locate(radians, own, ["cell"]) == {"cell": 7}
    pytest.importorskip("matplotlib")
    from xevmiss.report.plot.geometry import geometry_of

    geometry = geometry_of(radians["mu"], projected=False, native=False)
    np.testing.assert_allclose([geometry.y, geometry.x % 360], [LAT, LON % 360])


def test_true_angles_win_over_a_rotated_grids_own():
    places = cells(
        rlat=(LAT, {"units": "degrees_north"}),
        rlon=(LON, {"units": "degrees_east"}),
        lat=(LAT,),
        lon=(LON,),
    )
    assert find_places(places) == ("lat", "lon", "geographic")
    assert find_places(places, own_axes=True) == ("rlat", "rlon", "rotated")


def test_a_latitude_in_kilometres_lies_on_a_plane():
    places = cells(lat=(3 * LAT, {"units": "km"}), lon=(LON, {"units": "km"}))
    np.testing.assert_array_equal(cell_places(places), np.column_stack([3 * LAT, LON]))


def test_a_code_is_no_position():
    places = cell_places(cells(lat=(np.append(LAT[1:], -9999),), lon=(LON,)))
    assert np.isnan(places.values).any(axis=1).tolist() == [False] * 39 + [True]


@pytest.mark.parametrize(
    ("places", "words"),
    [
        (cells(lat=(LAT,), lambda_=(LON,)), "nothing gives their longitude. Is it 'lambda_'"),
        (cells(lon=(LON,)), "nothing gives their latitude"),
        (cells(x=(LON,)), "nothing gives their y"),
        (xr.DataArray(np.zeros((40, 2)), {"lat": LAT}, ("lat", "i")), "their longitude"),
        (cells(lat=(LON,), lon=(LAT,)), "swapped"),
        (cells(lat=(1e4 * LAT,), lon=(LON,)), "no latitude"),
    ],
)
def test_half_a_position_or_an_impossible_one_is_refused(places, words):
    with pytest.raises(ValueError, match=words):
        cell_places(places)


def test_cells_along_one_axis_need_no_other():
    zonal = xr.DataArray(np.zeros(40), {"lat": LAT})
    np.testing.assert_array_equal(cell_places(zonal), cell_places(zonal.assign_coords(lon=0)))
