"""Where a fit's cells lie on a map.

A regular grid has a coordinate along each of its two dimensions, and a curvilinear grid has two
coordinates on both. Those are drawn as meshes, so their cells need corners. Anything else is a
network of stations, and is drawn as dots.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xevmiss.core.messages import quote_names
from xevmiss.core.places import (
    degrees_per_unit,
    find_places,
    in_degrees,
    longitude_difference,
    unit_vectors,
    unwrap_longitudes,
)
from xevmiss.report.words import axis_label


class MapGeometry(NamedTuple):
    order: dict[Hashable, np.ndarray]  # The dimensions in the map's order, and the cells along each
    x: np.ndarray  # The centre of each cell, in that order
    y: np.ndarray
    corners: tuple[np.ndarray, np.ndarray] | None  # Their x and y. Stations have none.
    labels: tuple[str, str]  # Of the x and y axes
    on_globe: bool  # Whether x and y are longitude and latitude

    def arrange(self, array: xr.DataArray) -> np.ndarray:
        """The values of an array on the cells, in the order of `x` and `y`."""
        return array.transpose(*self.order).isel(self.order).values


def is_projected(ax: Axes | None) -> bool:
    """Whether the axes are cartopy's. It is not imported for this, as it may not be installed."""
    return hasattr(ax, "projection")


def position_names(cells: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The names of the coordinates that give the cells' x and y."""
    return _geographic_names(cells) or _planar_names(cells)


def map_dims(cells: xr.DataArray) -> list[Hashable]:
    """The dimensions that a map spreads out. If the cells have no positions, the last two."""
    dims: list[Hashable] = []
    if names := position_names(cells):
        x, y = names
        dims = list(dict.fromkeys([*cells[y].dims, *cells[x].dims]))
    elif cells.ndim >= 2:
        dims = list(cells.dims[-2:])
    if not dims:
        has = f"none along {quote_names(cells.dims)}" if cells.size > 1 else "only one cell"
        raise ValueError(
            f"A map needs the cells' positions, and this has {has}. Assign coordinates lat and "
            "lon, or choose a point for the other plots."
        )
    return dims


def geometry_of(cells: xr.DataArray, *, projected: bool, native: bool) -> MapGeometry:
    """The geometry on longitude and latitude if the cells have them, and else on their own axes.

    `native` prefers the grid's own axes, for which the user has named the projection.
    """
    own_axes = _planar_names(cells) or (cells.dims[::-1] if cells.ndim == 2 else None)
    lon_lat = _geographic_names(cells)
    if lon_lat and not (native and _planar_names(cells)):
        geometry = _build_geometry(cells, *lon_lat, on_globe=True)
        is_curvilinear = cells[lon_lat[0]].ndim == 2 and geometry.corners
        is_torn = is_curvilinear and _is_torn(geometry.x)
        if projected or not (is_torn and own_axes):
            return geometry
    elif projected and not native:
        raise ValueError(
            "A cartopy axis needs coordinates lat and lon. Assign them, or name the grid's own "
            "projection with transform=."
        )
    assert own_axes is not None  # `map_dims` has refused cells with no positions at all.
    return _build_geometry(cells, own_axes[0], own_axes[1], on_globe=False)


def geometry_along(cells: xr.DataArray, x: Hashable, y: Hashable) -> MapGeometry:
    """The geometry on the coordinates that the user names."""
    valid = [name for name, c in cells.coords.items() if c.ndim and c.dtype.kind in "iuf"]
    if x not in valid or y not in valid or {*cells[x].dims, *cells[y].dims} != set(cells.dims):
        raise ValueError(
            "x= and y= together name two coordinates that place every cell, from "
            f"{quote_names(valid)}."
        )
    return _build_geometry(cells, x, y, on_globe=(x, y) == _geographic_names(cells))


def _geographic_names(cells: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    places = find_places(cells)
    is_found = places and places.is_whole and places.kind == "geographic"
    return (places.east, places.north) if places and is_found else None


def _planar_names(cells: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    places = find_places(cells, own_axes=True)
    return (places.east, places.north) if places and places.is_whole else None


def _build_geometry(
    cells: xr.DataArray, x_name: Hashable, y_name: Hashable, *, on_globe: bool
) -> MapGeometry:
    labels = axis_label(cells[x_name]), axis_label(cells[y_name])
    x, y = _as_numbers(cells[x_name]), _as_numbers(cells[y_name])
    if on_globe:
        x = x.copy(data=unwrap_longitudes(in_degrees(cells[x_name])))
        y = y.copy(data=in_degrees(cells[y_name]))
        if degrees_per_unit(cells[x_name]) != 1:
            labels = "longitude [degrees_east]", "latitude [degrees_north]"
    if x.ndim == y.ndim == 1 and x.dims != y.dims:  # A regular grid
        order = {y.dims[0]: np.argsort(y.values), x.dims[0]: np.argsort(x.values)}
        xs, ys = np.sort(x.values), np.sort(y.values)
        y_edges = np.clip(_cell_edges(ys), -90, 90) if on_globe else _cell_edges(ys)
        mesh_x, mesh_y = np.meshgrid(xs, ys)
        return MapGeometry(order, mesh_x, mesh_y, (_cell_edges(xs), y_edges), labels, on_globe)
    order = {dim: np.arange(size) for dim, size in cells.sizes.items()}
    xs, ys = (c.set_dims(cells.sizes).transpose(*cells.dims).values for c in (x, y))
    is_curvilinear = xs.ndim == 2 and min(xs.shape) > 1 and np.isfinite(xs + ys).all()
    corners = _mesh_corners(xs, ys, on_globe) if is_curvilinear else None
    return MapGeometry(order, xs, ys, corners, labels, on_globe)


def _as_numbers(coordinate: xr.DataArray) -> xr.Variable:
    """A coordinate's values, or its positions if it does not hold numbers."""
    values = coordinate.values if coordinate.dtype.kind in "iuf" else np.arange(coordinate.size)
    return xr.Variable(coordinate.dims, values.astype(np.float64))


def _is_torn(longitude: np.ndarray) -> bool:
    """Whether neighbours lie at opposite edges of a plain map, as they do around a pole."""
    return any((np.abs(np.diff(longitude, axis=axis)) > 180).any() for axis in (0, 1))


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    """The edges of cells along the first axis: halfway between centres, and as far beyond them."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    before, after = 2 * centres[:1] - centres[1:2], 2 * centres[-1:] - centres[-2:-1]
    padded = np.concatenate([before, centres, after])
    return (padded[1:] + padded[:-1]) / 2


def _mesh_corners(x: np.ndarray, y: np.ndarray, on_globe: bool) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of a curvilinear grid's corners.

    On the globe they are found from unit vectors, which have no jump and no trouble at a pole.
    """
    centres = unit_vectors(y, x) if on_globe else np.stack([x, y], axis=-1)
    corners = _cell_edges(_cell_edges(centres).swapaxes(0, 1)).T
    if not on_globe:
        return corners[0], corners[1]
    longitude = np.degrees(np.arctan2(corners[1], corners[0]))
    latitude = np.degrees(np.arctan2(corners[2], np.hypot(corners[0], corners[1])))
    nearby = np.pad(x, (0, 1), mode="edge")  # Keep each corner within 180 degrees of its cell.
    return nearby + longitude_difference(longitude, nearby), latitude
