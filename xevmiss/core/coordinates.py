"""The coordinates of cells: which a result keeps, which are spatial, and which cell is nearest.

Coordinates are known by CF's standard names and units where a file gives them, and otherwise by
their usual names.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

# Attributes that name other variables. Some readers move them to the encoding.
REFERENCES = ("bounds", "grid_mapping")
# The rest of an inherited encoding is about the input file, and can spoil or stop a write.
KEPT_ENCODING = ("units", "calendar")
PLACE_NAMES = ("lat", "lon", "latitude", "longitude")
ID_NAMES = r"id|stid|(station|sta|stn|site|gauge|gage|wmo)_?(id|no|nr|number|code|name)s?"
TIMES_COMPARED = 16  # This many times are sampled to see whether a place moves.
# The global attributes that a result keeps.
PROVENANCE = ("institution", "source", "references", "license", "licence", "history")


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
# A position may be as far from a station as that station's nearest neighbour is, within these.
STATION_REACH_KM = (100.0, 500.0)
LONE_CELL_REACH_DEGREES = 1.0


# Bounds and grid mappings


def linked_names(variable: xr.Variable | xr.DataArray, key: str) -> str:
    """The variables that an attribute such as "bounds" names, or an empty string."""
    return str(variable.attrs.get(key, variable.encoding.get(key, "")))


def grid_mappings(variable: xr.Variable | xr.DataArray) -> list[str]:
    """The names in "crs", or in the long form "crs_a: x y crs_b: lat lon"."""
    words = linked_names(variable, "grid_mapping").split()
    return [word[:-1] for word in words if word.endswith(":")] or words


def bounds_and_mappings(dataset: xr.Dataset) -> set[Hashable]:
    """The variables that are bounds or grid mappings."""
    names: set[Hashable] = set()
    for name, variable in dataset.variables.items():
        names.update([linked_names(variable, "bounds"), *grid_mappings(variable)])
        if "grid_mapping_name" in variable.attrs or str(name).endswith(("_bnds", "_bounds")):
            names.add(name)
    return names & set(dataset.variables)


# What a result keeps of its input


def cell_coordinates(dataset: xr.Dataset, array: xr.DataArray, dim: Hashable) -> xr.Dataset:
    """The parts of a dataset that describe the array's cells, and do not vary along `dim`."""
    coords = {name: c for name, c in array.coords.variables.items() if dim not in c.dims}
    for name, variable in dataset.variables.items():
        if name in (*coords, array.name, dim) or not set(variable.dims) <= set(array.dims):
            continue
        if dim not in variable.dims:
            is_name = variable.ndim == 1 and variable.dtype.kind in "OSUT"
            if is_name or marks_a_place(name, variable):
                coords[name] = variable
        elif marks_a_place(name, variable) or _is_label(variable):
            coords |= _without_time_axis(name, variable, dim)
    wanted = [*(linked_names(c, "bounds") for c in coords.values()), *grid_mappings(array)]
    extras = {
        # Joining files along time gives these a time dimension too.
        name: dataset.variables[name].isel({dim: 0}, missing_dims="ignore")
        for name in wanted
        if name in dataset.variables and name not in coords and dataset.variables[name].size
    }
    present = {*coords, *extras}
    kept = xr.Dataset(
        {
            name: _independent_copy(v, present)
            for name, v in extras.items()
            if name not in dataset.coords
        },
        {
            name: _independent_copy(v, present)
            for name, v in coords.items()
            if name not in array.xindexes
        },
        {key: dataset.attrs[key] for key in PROVENANCE if isinstance(dataset.attrs.get(key), str)},
    )
    kept.coords.update(
        {n: _independent_copy(v, present) for n, v in extras.items() if n in dataset.coords}
    )
    # Indexed coordinates are copied with their indexes, so that a MultiIndex stays whole.
    indexed = array.coords.to_dataset().drop_dims([dim], errors="ignore")
    indexed = indexed.drop_vars(set(indexed.coords) - set(indexed.xindexes)).copy()
    for variable in indexed.variables.values():
        variable.attrs, variable.encoding = _metadata(variable, present)
    return kept.assign_coords(indexed.coords)


def marks_a_place(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable is a position, or a station's id."""
    standard_name = str(variable.attrs.get("standard_name"))
    is_position = str(name).lower() in PLACE_NAMES or standard_name in PLACE_NAMES
    return is_position or _is_id(name, variable)


def _is_id(name: Hashable, variable: xr.Variable) -> bool:
    return "cf_role" in variable.attrs or bool(re.fullmatch(ID_NAMES, str(name), re.IGNORECASE))


def _is_label(variable: xr.Variable) -> bool:
    return variable.ndim == 2 and variable.dtype.kind in "SUT"


def _without_time_axis(
    name: Hashable, variable: xr.Variable, dim: Hashable
) -> dict[Hashable, xr.Variable]:
    """A place or label without the time axis that joining files gave it. Empty if it moves."""
    if not variable.size:
        return {}
    rows = np.unique(np.linspace(0, variable.sizes[dim] - 1, TIMES_COMPARED).astype(int))
    sample = variable.isel({dim: rows}).transpose(dim, ...)
    values = sample.compute(scheduler="synchronous").values
    is_present = ~pd.isna(values)
    first = np.take_along_axis(values, is_present.argmax(axis=0)[None], axis=0)
    if np.all((values == first) | ~is_present):
        return {name: xr.Variable(sample.dims[1:], first[0], variable.attrs, variable.encoding)}
    if variable.ndim > 1 and _is_id(name, variable) and "name" not in str(name).lower():
        raise ValueError(
            f"{name!r} changes along {dim!r}, so different stations were joined as one. Open the "
            "files with xevmiss.open_record, which lines the stations up by their ids."
        )
    return {}


def _independent_copy(variable: xr.Variable, present: set[Hashable]) -> xr.Variable:
    """A copy that shares no metadata with the input, and outlives its file unless it is lazy."""
    data = variable.data if variable.chunks else variable.values
    return xr.Variable(variable.dims, data, *_metadata(variable, present))


def _metadata(variable: xr.Variable, present: set[Hashable]) -> tuple[dict[Any, Any], ...]:
    """The attributes and encoding to keep. Bounds are named only if they are `present`."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in REFERENCES}
    if linked_names(variable, "bounds") in present:
        attrs["bounds"] = linked_names(variable, "bounds")
    encoding = {key: variable.encoding[key] for key in KEPT_ENCODING if key in variable.encoding}
    if variable.dtype.kind == "f" and "_FillValue" not in attrs:
        encoding["_FillValue"] = None
    return attrs, encoding


# Which coordinates are spatial


def geographic_coordinate(data: Data, kind: str) -> Hashable | None:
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
    on_globe = name in (
        geographic_coordinate(data, "latitude"),
        geographic_coordinate(data, "longitude"),
    )
    return on_globe or (name in data.coords and planar_axis(data[name]) is not None)


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """The points on the unit sphere, with x, y and z along a last axis."""
    lat, lon = np.radians(latitude, dtype=np.float64), np.radians(longitude, dtype=np.float64)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def set_place_coords(data: Data) -> Data:
    """Station files often hold their places as variables. This makes coordinates of them."""
    if isinstance(data, xr.DataArray):
        return data
    every = data.set_coords(list(data.data_vars))
    return data.set_coords(
        [
            name
            for name in data.data_vars
            if is_spatial(every, name) and _describes_cells(data, name)
        ]
    )


def _describes_cells(data: xr.Dataset, name: Hashable) -> bool:
    """Whether this describes another variable's cells. A record may itself be called x."""
    return any(set(data[name].dims) < set(other.dims) for other in data.data_vars.values())


def cell_places(data: xr.DataArray) -> xr.Variable | None:
    """Each cell as a point, along a last axis. None if the cells have no spatial coordinates.

    Angles become points on the unit sphere, so that a straight line always measures the distance.
    """
    on_cells = data.drop_vars([name for name, c in data.coords.items() if "block" in c.dims])
    names = [geographic_coordinate(on_cells, kind) for kind in GEOGRAPHIC]
    axes = {planar_axis(c): name for name, c in reversed(list(on_cells.coords.items()))}
    planar = [axes.get("Y"), axes.get("X")]
    if None in names and None not in planar:
        # The axes of a rotated grid are angles too.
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
    if is_spherical:
        places = unit_vectors(north.values, east.values)
    else:
        places = np.stack([north.values, east.values], axis=-1)
    return xr.Variable((*north.dims, "axis"), places)


# The cell that is nearest to a position


def nearest_cell(data: Data, wanted: Mapping[Hashable, float]) -> dict[Hashable, int]:
    """The index of the nearest cell, along the dimensions that these coordinates share."""
    first = data[next(iter(wanted))]
    values = {name: data[name].transpose(*first.dims).values.astype(np.float64) for name in wanted}
    lat, lon = geographic_coordinate(data, "latitude"), geographic_coordinate(data, "longitude")
    on_globe = lat in wanted and lon in wanted
    cells, target = _positions(values, lat, lon), _positions(wanted, lat, lon)
    distance = np.linalg.norm(cells - target, axis=-1)
    if np.isnan(distance).all():
        raise ValueError(f"{first.name!r} has no values. Choose the point by another coordinate.")
    index = np.unravel_index(np.nanargmin(distance), distance.shape)
    if distance[index] > _greatest_distance(cells, index, on_globe, lat in wanted or lon in wanted):
        arc = 2 * np.arcsin(min(distance[index] / 2, 1.0))
        away = f", {KM_PER_RADIAN * arc:,.0f} km away" if on_globe else ""
        spans = (f"{n} from {np.nanmin(v):g} to {np.nanmax(v):g}" for n, v in values.items())
        raise ValueError(
            f"{_format_position(wanted)} is far outside the grid or network, which has "
            f"{' and '.join(spans)}. Choose a point inside it: the nearest is "
            f"{_format_position({name: v[index] for name, v in values.items()})}{away}."
        )
    return {dim: int(k) for dim, k in zip(first.dims, index, strict=True)}


def _positions(values: Mapping, lat: Hashable | None, lon: Hashable | None) -> np.ndarray:
    """Points along a last axis: on the unit sphere if a latitude or a longitude is given."""
    if lat in values or lon in values:
        zero = np.zeros_like(next(iter(values.values())))
        return unit_vectors(values.get(lat, zero), values.get(lon, zero))
    return np.stack(list(values.values()), axis=-1)


def _greatest_distance(cells: np.ndarray, index: tuple, on_globe: bool, is_angle: bool) -> float:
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


def _format_position(position: Mapping[Hashable, float]) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in position.items())
