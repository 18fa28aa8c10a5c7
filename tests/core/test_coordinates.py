import numpy as np
import pytest
import xarray as xr

from xevmiss.core.coordinates import cell_places, set_place_coords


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
