"""Where a fit's cells lie on a map: a grid, a curvilinear grid or a station network."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xevmiss.core.messages import listed
from xevmiss.core.places import geographic, on_sphere, planar_axis
from xevmiss.report.plot.captions import axis_label

NO_POSITIONS = (
    "A map needs the cells' positions, and this has {}. Assign coordinates lat and lon, or choose "
    "a point for the other plots."
)


class Geometry(NamedTuple):
    """A grid has corners. Its arrays are on (y, x), once put in `order`."""

    order: dict[Hashable, np.ndarray]
    x: np.ndarray
    y: np.ndarray
    corners: tuple[np.ndarray, np.ndarray] | None
    names: tuple[str, str]
    on_globe: bool

    def arrange(self, array: xr.DataArray) -> np.ndarray:
        return array.transpose(*self.order).isel(self.order).values


def is_projected(ax: Axes | None) -> bool:
    return hasattr(ax, "projection")


def position_names(cells: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The coordinates that place the cells: x and y."""
    found = [_geographic_names(cells), _planar_names(cells)]
    return next((names for names in found if names), None)


def map_dims(cells: xr.DataArray) -> list[Hashable]:
    """The dimensions that a map spreads out. Without positions, the last two."""
    names = position_names(cells)
    dims = list(dict.fromkeys(d for n in names[::-1] for d in cells[n].dims)) if names else []
    if not dims and (names or cells.ndim < 2):
        has = f"none along {listed(cells.dims)}" if cells.size > 1 else "only one cell"
        raise ValueError(NO_POSITIONS.format(has))
    return dims or list(cells.dims[-2:])


def geometry_of(cells: xr.DataArray, *, projected: bool, native: bool) -> Geometry:
    """`native` asks for the grid's own axes, where it has latitudes and longitudes too."""
    own = _planar_names(cells) or (cells.dims[::-1] if cells.ndim == 2 else None)
    names = _geographic_names(cells)
    if names and not (native and _planar_names(cells)):
        geometry = _placed(cells, *names, on_globe=True)
        is_torn = cells[names[0]].ndim == 2 and geometry.corners and _is_torn(geometry.x)
        if projected or not (is_torn and own):
            return geometry
    elif projected and not native:
        raise ValueError(
            "A cartopy axis needs coordinates lat and lon. Assign them, or name the grid's own "
            "projection with transform=."
        )
    assert own is not None
    return _placed(cells, own[0], own[1], on_globe=False)


def geometry_along(cells: xr.DataArray, x: Hashable, y: Hashable) -> Geometry:
    """On the coordinates that the caller names."""
    valid = [name for name, c in cells.coords.items() if c.ndim and c.dtype.kind in "iuf"]
    if x not in valid or y not in valid or {*cells[x].dims, *cells[y].dims} != set(cells.dims):
        raise ValueError(
            f"x= and y= together name two coordinates that place every cell, from {listed(valid)}."
        )
    return _placed(cells, x, y, on_globe=(x, y) == _geographic_names(cells))


def _geographic_names(cells: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    lon, lat = geographic(cells, "longitude"), geographic(cells, "latitude")
    return None if lon is None or lat is None else (lon, lat)


def _planar_names(cells: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    axes = {planar_axis(c): name for name, c in cells.coords.items()}
    return (axes["X"], axes["Y"]) if {"X", "Y"} <= axes.keys() else None


def _placed(cells: xr.DataArray, x_name: Hashable, y_name: Hashable, *, on_globe: bool) -> Geometry:
    x, y = (_numeric(cells[name]) for name in (x_name, y_name))
    names = axis_label(cells[x_name]), axis_label(cells[y_name])
    x = x.copy(data=_gathered(x.values)) if on_globe else x
    if x.ndim == y.ndim == 1 and x.dims != y.dims:
        order = {c.dims[0]: np.argsort(c.values) for c in (y, x)}
        xs, ys = np.sort(x.values), np.sort(y.values)
        rows = np.clip(_between(ys), -90, 90) if on_globe else _between(ys)
        across, up = np.meshgrid(xs, ys)
        return Geometry(order, across, up, (_between(xs), rows), names, on_globe)
    xs, ys = (c.set_dims(cells.sizes).transpose(*cells.dims).values for c in (x, y))
    order = {dim: np.arange(size) for dim, size in cells.sizes.items()}
    is_mesh = xs.ndim == 2 and min(xs.shape) > 1 and np.isfinite(xs + ys).all()
    return Geometry(order, xs, ys, _corners(xs, ys, on_globe) if is_mesh else None, names, on_globe)


def _numeric(coordinate: xr.DataArray) -> xr.Variable:
    is_number = coordinate.dtype.kind in "iuf"
    values = coordinate.values if is_number else np.arange(coordinate.size)
    return xr.Variable(coordinate.dims, values.astype(np.float64))


def _gathered(longitude: np.ndarray) -> np.ndarray:
    """The longitudes of a region that straddles their seam, made continuous."""
    known = np.unique(longitude[np.isfinite(longitude)])
    steps = np.diff(known)
    if not len(steps) or np.ptp(known) > 360 or steps.max() <= 1.5 * (360 - np.ptp(known)) + 1e-3:
        return longitude
    west = known[np.argmax(steps) + 1]
    if west > 180:
        return np.where(longitude >= west, longitude - 360, longitude)
    return np.where(longitude < west, longitude + 360, longitude)


def _is_torn(longitude: np.ndarray) -> bool:
    """Whether neighbours lie at opposite edges of a plain map, as they do around a pole."""
    return any((np.abs(np.diff(longitude, axis=axis)) > 180).any() for axis in (0, 1))


def _between(centres: np.ndarray) -> np.ndarray:
    """The edges of cells, along the first axis."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.concatenate(
        [2 * centres[:1] - centres[1:2], centres, 2 * centres[-1:] - centres[-2:-1]]
    )
    return (padded[1:] + padded[:-1]) / 2


def _corners(x: np.ndarray, y: np.ndarray, on_globe: bool) -> tuple[np.ndarray, np.ndarray]:
    centres = on_sphere(y, x) if on_globe else np.stack([x, y], axis=-1)
    a, b, *up = _between(_between(centres).swapaxes(0, 1)).T
    if not on_globe:
        return a, b
    near = np.pad(x, (0, 1), mode="edge")
    longitude = near + (np.degrees(np.arctan2(b, a)) - near + 180) % 360 - 180
    return longitude, np.degrees(np.arctan2(up[0], np.hypot(a, b)))
