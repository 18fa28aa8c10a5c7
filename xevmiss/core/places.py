"""Which coordinates are spatial, and which of their cells is nearest to a position."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

Data = xr.Dataset | xr.DataArray

# The usual names of each, and its CF units.
GEOGRAPHIC = {
    "latitude": (("lat", "latitude", "nav_lat", "xlat"), ("degrees_north", "degree_north")),
    "longitude": (("lon", "longitude", "nav_lon", "xlong"), ("degrees_east", "degree_east")),
}
# The usual names of a projected or rotated grid's axes, and their CF standard names.
PLANAR = {
    "X": (("x", "rlon", "easting"), ("projection_x_coordinate", "grid_longitude")),
    "Y": (("y", "rlat", "northing"), ("projection_y_coordinate", "grid_latitude")),
}
KM_PER_RADIAN = 6371.0
# A station stands for places as far off as its nearest neighbour, within these bounds.
STATION_REACH_KM = (100.0, 500.0)
LONE_CELL_REACH_DEGREES = 1.0


def geographic(data: Data, kind: str) -> Hashable | None:
    """The name of the coordinate that holds the latitude, or the longitude."""
    names, units = GEOGRAPHIC[kind]
    numeric = {name: c for name, c in data.coords.items() if c.dtype.kind in "iuf"}
    standard = [name for name, c in numeric.items() if c.attrs.get("standard_name") == kind]
    # A rotated grid's own axes may bear the names or the units of true ones.
    plain = {name: c for name, c in numeric.items() if "standard_name" not in c.attrs}
    named = [
        name
        for name, c in numeric.items()
        if str(name).lower() in names and not str(c.attrs.get("standard_name")).startswith("grid_")
    ]
    marked = [name for name, c in plain.items() if str(c.attrs.get("units")) in units]
    return next(iter(standard + named + marked), None)


def planar_axis(coordinate: xr.DataArray) -> str | None:
    """Which axis of a grid a coordinate is: "X", "Y" or neither."""
    for axis, (names, standard_names) in PLANAR.items():
        is_marked = coordinate.attrs.get("standard_name") in standard_names
        if (
            is_marked
            or str(coordinate.name).lower() in names
            or coordinate.attrs.get("axis") == axis
        ):
            return axis if coordinate.dtype.kind in "iuf" else None
    return None


def is_spatial(data: Data, name: Hashable) -> bool:
    on_globe = name in (geographic(data, "latitude"), geographic(data, "longitude"))
    return on_globe or (name in data.coords and planar_axis(data[name]) is not None)


def on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Unit vectors, along a last axis."""
    lat, lon = np.radians(latitude, dtype=np.float64), np.radians(longitude, dtype=np.float64)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def with_places(data: Data) -> Data:
    """Station files often hold their places as variables. This makes coordinates of them."""
    if isinstance(data, xr.DataArray):
        return data
    every = data.set_coords(list(data.data_vars))
    return data.set_coords(
        [name for name in data.data_vars if is_spatial(every, name) and _is_fixed(data, name)]
    )


def _is_fixed(data: xr.Dataset, name: Hashable) -> bool:
    """A record may itself be called x, but then no other variable has more dimensions."""
    return any(set(data[name].dims) < set(other.dims) for other in data.data_vars.values())


def cell_places(data: xr.DataArray) -> xr.Variable | None:
    """Points, along a last axis, between which the straight line is a fair distance."""
    on_cells = data.drop_vars([name for name, c in data.coords.items() if "block" in c.dims])
    names = [geographic(on_cells, kind) for kind in GEOGRAPHIC]
    axes = {planar_axis(c): name for name, c in reversed(list(on_cells.coords.items()))}
    planar = [axes.get("Y"), axes.get("X")]
    if None in names and None not in planar:
        kinds = [data[name].attrs.get("standard_name", name) for name in planar]
        names = planar
        is_spherical = all(str(kind).startswith(("grid_l", "rl")) for kind in kinds)
    else:
        is_spherical = names != [None, None]
        names = names if is_spherical else planar
    if names == [None, None]:
        return None
    given = [xr.DataArray(0.0 if name is None else data.coords[name].variable) for name in names]
    north, east = xr.broadcast(*(coordinate.astype(np.float64) for coordinate in given))
    places = (on_sphere if is_spherical else _side_by_side)(north.values, east.values)
    return xr.Variable((*north.dims, "axis"), places)


def _side_by_side(north: np.ndarray, east: np.ndarray) -> np.ndarray:
    return np.stack([north, east], axis=-1)


def nearest(data: Data, wanted: Mapping[Hashable, float]) -> dict[Hashable, int]:
    """The nearest cell along the dimensions that these coordinates share."""
    first = data[next(iter(wanted))]
    values = {name: data[name].transpose(*first.dims).values.astype(np.float64) for name in wanted}
    lat, lon = geographic(data, "latitude"), geographic(data, "longitude")
    on_globe = lat in wanted and lon in wanted
    cells, target = _positions(values, lat, lon), _positions(wanted, lat, lon)
    distance = np.linalg.norm(cells - target, axis=-1)
    if np.isnan(distance).all():
        raise ValueError(f"{first.name!r} has no values. Choose the point by another coordinate.")
    index = np.unravel_index(np.nanargmin(distance), distance.shape)
    if distance[index] > _reach(cells, index, on_globe, lat in wanted or lon in wanted):
        arc = 2 * np.arcsin(min(distance[index] / 2, 1.0))
        away = f", {KM_PER_RADIAN * arc:,.0f} km away" if on_globe else ""
        spans = (f"{n} from {np.nanmin(v):g} to {np.nanmax(v):g}" for n, v in values.items())
        raise ValueError(
            f"{_spelled(wanted)} is far outside the grid or network, which has "
            f"{' and '.join(spans)}. Choose a point inside it: the nearest is "
            f"{_spelled({name: v[index] for name, v in values.items()})}{away}."
        )
    return {dim: int(k) for dim, k in zip(first.dims, index, strict=True)}


def _positions(values: Mapping, lat: Hashable | None, lon: Hashable | None) -> np.ndarray:
    """Points between which the straight line is a fair distance, with angles in radians."""
    if lat in values or lon in values:
        zero = np.zeros_like(next(iter(values.values())))
        return on_sphere(values.get(lat, zero), values.get(lon, zero))
    return np.stack(list(values.values()), axis=-1)


def _reach(cells: np.ndarray, index: tuple, on_globe: bool, is_angle: bool) -> float:
    """How far from a cell a position may lie, and still be taken to mean it."""
    if cells.ndim > 2:  # A curvilinear grid: as far as the furthest cell that touches it.
        around = cells[tuple(slice(max(k - 1, 0), k + 2) for k in index)]
        spacing = np.nanmax(np.linalg.norm(around - cells[index], axis=-1))
    else:
        others = np.linalg.norm(cells - cells[index], axis=-1)
        spacing = others[others > 0].min() if (others > 0).any() else 0.0
    if on_globe and cells.ndim <= 2:
        return float(np.clip(spacing, *np.divide(STATION_REACH_KM, KM_PER_RADIAN)))
    alone = np.radians(LONE_CELL_REACH_DEGREES) if is_angle else 1e-6 * abs(cells[index]).max()
    return float(spacing or alone)


def _spelled(position: Mapping[Hashable, float]) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in position.items())
