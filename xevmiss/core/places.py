"""Where the cells are: which coordinates place them, and which cell is nearest to a position.

`find_places` gives the pair of coordinates, and `matching.py` compares those of two arrays. A
latitude or a longitude is known by CF's standard name, or else by CF's units, or else by a usual
name. It may be in degrees or in radians.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Literal, NamedTuple, TypeVar, cast

import numpy as np
import xarray as xr

Labelled = TypeVar("Labelled", bound=xr.Dataset | xr.DataArray)
Angle = Literal["latitude", "longitude"]

_PREFIX = r"(?:(?:nav|station|stn|sta|site|gauge|geo|dec|decimal|x|c)[_ .]?)?"
_SUFFIX = r"(?:[_ .]?(?:cell|rho|dd|deg|degrees|va|wgs84|2d))?(?: ?[(\[].*[)\]])?"
USUAL_NAMES: dict[Angle, re.Pattern[str]] = {
    "latitude": re.compile(f"{_PREFIX}lat(?:s|itudes?)?{_SUFFIX}", re.I),
    "longitude": re.compile(f"{_PREFIX}(?:lng|lon(?:s|g|gitudes?)?){_SUFFIX}", re.I),
}
# CF 4.1 and 4.2 allow degrees_north, degree_north, degree_N, degrees_N, degreeN and degreesN.
CF_UNITS: dict[Angle, re.Pattern[str]] = {
    "latitude": re.compile(r"deg(rees?)?[_ ]?n(orth)?", re.I),
    "longitude": re.compile(r"deg(rees?)?[_ ]?e(ast)?", re.I),
}
RADIANS = re.compile(r"rad(ians?)?([_ ](north|east))?", re.I)
LENGTHS = re.compile(r"k?m|(kilo)?met(er|re)s?", re.I)
NAMES_IN_RADIANS = ("clat", "clon", "latcell", "loncell")  # ICON's and MPAS's, if without units
CORNERS = re.compile(r"bnds|bounds|vertices|corner", re.I)
# The usual names of a projected or rotated grid's axes, and their CF standard names.
PLANAR = {
    "X": (("x", "rlon", "easting"), ("projection_x_coordinate", "grid_longitude")),
    "Y": (("y", "rlat", "northing"), ("projection_y_coordinate", "grid_latitude")),
}
NOT_PLACES = ("block", "window", "window_hours")
SMALLEST_CODE = 999  # An angle of this size is a code for an unknown position.
KM_PER_RADIAN = 6371.0
# A position may be as far from a station as that station's nearest neighbour is, within these.
STATION_REACH_KM = (100.0, 500.0)
LONE_CELL_REACH_DEGREES = 1.0


class Places(NamedTuple):
    """The names of the two coordinates that place the cells. One is None in half a position."""

    north: Hashable | None
    east: Hashable | None
    kind: Literal["geographic", "rotated", "projected"]

    @property
    def is_whole(self) -> bool:
        return self.north is not None and self.east is not None


def find_places(data: xr.Dataset | xr.DataArray, *, own_axes: bool = False) -> Places | None:
    """Latitude and longitude, or else a grid's own axes, or else the one half that there is.

    With `own_axes`, latitude and longitude are passed over.
    """
    coords = data.coords.variables
    axes = {planar_axis(name, c): name for name, c in reversed(list(coords.items()))}
    planar = Places(axes.get("Y"), axes.get("X"), "projected")
    names = [name for name in planar[:2] if name is not None]
    if names and all(is_rotated(name, coords[name]) for name in names):
        planar = planar._replace(kind="rotated")
    found = [planar]
    if not own_axes:
        north, east = (geographic_coordinate(data, kind) for kind in USUAL_NAMES)
        found.insert(0, Places(north, east, "geographic"))
    found = [places for places in found if places[:2] != (None, None)]
    return max(found, key=lambda places: places.is_whole, default=None)


def geographic_coordinate(data: xr.Dataset | xr.DataArray, kind: Angle) -> Hashable | None:
    """The name of the coordinate that holds the latitude, or the longitude."""
    evidence = {name: _evidence(name, c, kind) for name, c in data.coords.variables.items()}
    best = max(evidence, key=evidence.__getitem__, default=None)
    return best if evidence.get(best) else None


def _evidence(name: Hashable, variable: xr.Variable, kind: Angle) -> int:
    """How sure it is that a variable holds this angle, from 0 if it does not."""
    standard_name = str(variable.attrs.get("standard_name", "")).lower()
    units = str(variable.attrs.get("units", "")).strip()
    if variable.dtype.kind not in "iuf" or CORNERS.search(str(name)) or LENGTHS.fullmatch(units):
        return 0
    if standard_name == kind:
        return 5
    if standard_name.startswith(("grid_", "projection_")) or standard_name in USUAL_NAMES:
        return 0
    has_name = named_angle(name) == kind
    if not CF_UNITS[kind].fullmatch(units) or (standard_name and not has_name):
        return 2 * has_name
    # A rotated grid's own axes often bear the units of true ones.
    return 1 if is_rotated(name, variable) else 3 + has_name


def named_angle(name: Hashable) -> Angle | None:
    """The angle of which this is a usual name, if any."""
    return next((kind for kind, names in USUAL_NAMES.items() if names.fullmatch(str(name))), None)


def angle_of(name: Hashable, variable: xr.Variable) -> Angle | None:
    """Whether a variable holds latitudes, longitudes or neither."""
    evidence = {kind: _evidence(name, variable, kind) for kind in USUAL_NAMES}
    return max(evidence, key=evidence.__getitem__) if any(evidence.values()) else None


def planar_axis(name: Hashable, variable: xr.Variable) -> str | None:
    """Which axis of a grid a coordinate is: "X", "Y" or neither."""
    if variable.dtype.kind not in "iuf":
        return None
    attrs = variable.attrs
    for axis, (names, standard_names) in PLANAR.items():
        is_marked = str(attrs.get("standard_name")) in standard_names
        if is_marked or str(name).lower() in names or str(attrs.get("axis")) == axis:
            return axis
    if (kind := named_angle(name)) and LENGTHS.fullmatch(str(attrs.get("units"))):
        return "Y" if kind == "latitude" else "X"
    return None


def is_rotated(name: Hashable, variable: xr.Variable) -> bool:
    return str(variable.attrs.get("standard_name", name)).startswith(("grid_l", "rlat", "rlon"))


def is_spatial(data: xr.Dataset | xr.DataArray, name: Hashable) -> bool:
    variable = data.coords.variables.get(name)
    return variable is not None and bool(angle_of(name, variable) or planar_axis(name, variable))


def set_place_coords(data: Labelled) -> Labelled:
    """Station files often hold their places as variables. This makes coordinates of them."""
    if isinstance(data, xr.DataArray):
        return data
    variables = data.data_vars.variables
    names = [
        name
        for name, v in variables.items()
        if (angle_of(name, v) or planar_axis(name, v))
        # A record may itself be called x. A place describes another variable's cells.
        and any(set(v.dims) < set(other.dims) for other in variables.values())
    ]
    return cast(Labelled, data.set_coords(names))


# Angles


def degrees_per_unit(coordinate: xr.DataArray) -> float:
    """What an angle's values are multiplied by to give degrees."""
    usual = "rad" if str(coordinate.name).lower() in NAMES_IN_RADIANS else "degrees"
    units = str(coordinate.attrs.get("units", usual)).strip()
    return 180 / np.pi if RADIANS.fullmatch(units) else 1.0


def in_degrees(coordinate: xr.DataArray) -> np.ndarray:
    """An angle's values in degrees, with NaN for a code such as -9999."""
    values = coordinate.values.astype(np.float64)
    is_code = np.abs(values) >= SMALLEST_CODE
    if not is_code.all():  # Otherwise they are no angles, and the caller may say so.
        values = np.where(is_code, np.nan, values)
    return values * degrees_per_unit(coordinate)


def longitude_difference(first: np.ndarray | float, second: np.ndarray | float) -> np.ndarray:
    """How far east of the second longitude the first lies, from -180 to 180 degrees."""
    return np.asarray((first - second + 180) % 360 - 180)


def unwrap_longitudes(longitude: np.ndarray) -> np.ndarray:
    """Make the longitudes continuous, if the region straddles their jump at 0 or 180 degrees.

    It does so if the widest step between them is clearly wider than any other, and than the step
    across that jump.
    """
    known = np.unique(longitude[np.isfinite(longitude)])
    steps = np.diff(known)
    if not len(steps) or np.ptp(known) > 360:
        return longitude
    if steps.max() <= 1.5 * np.sort(steps)[:-1].max(initial=360 - np.ptp(known)) + 1e-3:
        return longitude
    west = known[np.argmax(steps) + 1]
    if west > 180:
        return np.where(longitude >= west, longitude - 360, longitude)
    return np.where(longitude < west, longitude + 360, longitude)


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """The points on the unit sphere, with x, y and z along a last axis."""
    lat, lon = np.radians(latitude, dtype=np.float64), np.radians(longitude, dtype=np.float64)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


# Cells as points


def cell_places(data: xr.DataArray) -> xr.Variable | None:
    """Each cell as a point, along a last axis. None if the cells have no spatial coordinates.

    Angles become points on the unit sphere, so that a straight line always measures the distance.
    """
    cells = data.drop_vars([n for n, c in data.coords.variables.items() if "block" in c.dims])
    places = find_places(cells)
    if places is None:
        return None
    if not places.is_whole:
        _require_transect(cells, places)
    is_spherical = places.kind != "projected"
    read = in_degrees if is_spherical else lambda coordinate: coordinate.values.astype(np.float64)
    north, east = xr.broadcast(
        *(
            xr.DataArray(0.0) if n is None else xr.DataArray(read(cells[n]), dims=cells[n].dims)
            for n in places[:2]
        )
    )
    if not is_spherical:
        return xr.Variable((*north.dims, "axis"), np.stack([north.values, east.values], axis=-1))
    require_latitudes(places, north.values)
    return xr.Variable((*north.dims, "axis"), unit_vectors(north.values, east.values))


def _require_transect(cells: xr.DataArray, places: Places) -> None:
    """Refuse half a position, unless the cells lie along that one axis, as zonal means do."""
    name = places.east if places.north is None else places.north
    dims = cells[name].dims
    labels = [cells[other] for other in dict.fromkeys([*cells.coords, *cells.dims])]
    others = [
        c.name
        for c in labels
        if c.name not in (name, *NOT_PLACES) and c.size > 1 and c.dtype.kind in "iuf"
    ]
    if not dims or (dims == (name,) and not others):
        return
    halves = ("latitude", "longitude") if places.kind == "geographic" else ("y", "x")
    given, absent = halves[::-1] if places.north is None else halves
    guess = f" Is it {others[0]!r}?" if others and others[0] not in dims else ""
    raise ValueError(
        f"{name!r} gives the cells' {given}, but nothing gives their {absent}.{guess} Name that "
        f"coordinate {absent!r}, with .rename or .assign_coords. If all the cells share one "
        f"{absent}, assign that number."
    )


def require_latitudes(places: Places, degrees: np.ndarray) -> None:
    if np.any(np.abs(degrees) > 90.001):
        raise ValueError(
            f"{places.north!r} runs from {np.nanmin(degrees):g} to {np.nanmax(degrees):g} degrees, "
            "so it is no latitude. Are the coordinates swapped? If they are on a map's own axes, "
            "rename them 'y' and 'x'. Otherwise correct their values, or their attribute 'units'."
        )


# The cell that is nearest to a position


def nearest_cell(
    data: xr.Dataset | xr.DataArray, wanted: Mapping[Hashable, float]
) -> dict[Hashable, int]:
    """The index of the nearest cell, along the dimensions that these coordinates share.

    A latitude or a longitude is wanted in degrees, whatever its own units are.
    """
    first = data[next(iter(wanted))]
    given = {name: data[name].transpose(*first.dims) for name in wanted}
    angles = {angle_of(name, c.variable): name for name, c in given.items()}
    lat, lon = angles.get("latitude"), angles.get("longitude")
    values = {
        name: in_degrees(c) if name in (lat, lon) else c.values.astype(np.float64)
        for name, c in given.items()
    }
    on_globe = lat in wanted and lon in wanted
    cells, target = _positions(values, lat, lon), _positions(wanted, lat, lon)
    distance = np.linalg.norm(cells - target, axis=-1)
    if np.isnan(distance).all():
        raise ValueError(f"{first.name!r} has no values. Choose the point by another coordinate.")
    index = np.unravel_index(np.nanargmin(distance), distance.shape)
    if distance[index] > _greatest_distance(cells, index, on_globe, lat in wanted or lon in wanted):
        arc = 2 * np.arcsin(min(distance[index] / 2, 1.0))
        away = f", {KM_PER_RADIAN * arc:,.0f} km away" if on_globe else ""
        shown = {n: unwrap_longitudes(v) if n == lon else v for n, v in values.items()}
        spans = (f"{n} from {np.nanmin(v):g} to {np.nanmax(v):g}" for n, v in shown.items())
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
