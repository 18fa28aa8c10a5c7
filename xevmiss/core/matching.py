"""Whether two arrays are on the same cells, and how to bring one to the other's.

Files of one grid seldom agree to the last digit. One holds its latitudes in single precision, or to
three decimals, and another counts its longitudes from 0 and not from -180. Such coordinates match
here, and so do ids that differ only in case or spacing. A grid that is really shifted does not.
"""

import unicodedata
from collections.abc import Hashable, Iterable
from typing import NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import is_id
from xevmiss.core.messages import warn
from xevmiss.core.places import (
    USUAL_NAMES,
    angle_of,
    cell_places,
    find_places,
    geographic_coordinate,
    in_degrees,
    is_rotated,
    longitude_difference,
    planar_axis,
)

SINGLE_PRECISION = 2e-7  # Relative to the value
# Rounding may move an angle by the last digit that it is written to, within these degrees. The
# first, about 10 m, covers grids that were worked out in single precision.
ROUNDING_DEGREES = (1e-4, 0.00501)
# It never moves a cell by more than this share of the grid's spacing.
SHARE_OF_SPACING = {"angle": 0.1, "length": 0.01}
STATION_DRIFT_DEGREES = 0.05  # Agencies correct their stations' positions by up to this.
MOST_NAMED = 5


# Comparing one coordinate with another


def same_coordinate(ours: xr.DataArray, theirs: xr.DataArray) -> bool:
    """Whether two coordinates hold the same values in the same order, but for rounding."""
    if dict(ours.sizes) != dict(theirs.sizes):
        return False
    if ours.variable.equals(theirs.variable):
        return True
    theirs = theirs.transpose(*ours.dims)
    if not _are_measures(ours, theirs):
        return ours.variable.equals(theirs.variable)
    first, second, tolerance = _comparable_values(ours, theirs)
    is_close = _distance(first, second, _is_longitude(ours)) <= tolerance
    return bool(np.all(is_close | (np.isnan(first) & np.isnan(second))))


def describe_difference(ours: xr.DataArray, theirs: xr.DataArray) -> tuple[str, ...]:
    """The two values that differ most, to show in an error. Empty if there is no such pair."""
    if dict(ours.sizes) != dict(theirs.sizes):
        return ()
    theirs = theirs.transpose(*ours.dims)
    if _are_measures(ours, theirs):
        first, second, _ = _comparable_values(ours, theirs)
        worst = np.argmax(_distance(first, second, _is_longitude(ours)))
    else:
        worst = np.argmax(ours.values != theirs.values)
    return str(ours.values.flat[worst]), str(theirs.values.flat[worst])


def find_labels(given: xr.DataArray, wanted: xr.DataArray) -> np.ndarray:
    """Where each wanted label is among those that are given, or -1 if it is not there once."""
    if _are_measures(given, wanted):
        return _find_nearest(*_comparable_values(given, wanted), _is_longitude(given))
    own, others = (pd.Index(np.ravel(labels.values)) for labels in (given, wanted))
    if not own.is_unique:
        return np.full(len(others), -1)
    found = own.get_indexer(others)
    if found.min(initial=0) >= 0 or not {given.dtype.kind, wanted.dtype.kind} & set("OSUT"):
        return found
    own, others = ids_in(given), ids_in(wanted)
    if {given.dtype.kind, wanted.dtype.kind} & set("iuf"):  # A number has lost its leading zeros.
        own, others = own.str.lstrip("0"), others.str.lstrip("0")
    if own.is_unique and (found := own.get_indexer(others)).min() >= 0:
        return found
    if own.map(fold_id).is_unique and others.map(fold_id).is_unique:
        found = own.map(fold_id).get_indexer(others.map(fold_id))
        pairs = [(b, own[k]) for b, k in zip(others, found, strict=True) if k >= 0 and own[k] != b]
        warn(respelling_notes(pairs, is_merged=True))
    return found


def between(coordinate: xr.DataArray, low: float, high: float) -> np.ndarray:
    """The positions of the values from `low` to `high`, with any that miss only by rounding.

    Angles are in degrees. Longitudes run east from `low`, and come in that order, so -10 to 10 and
    170 to 190 suit any grid.
    """
    is_angle = angle_of(coordinate.name, coordinate.variable) is not None
    values = in_degrees(coordinate) if is_angle else coordinate.values.astype(np.float64)
    slack = SINGLE_PRECISION * np.nanmax(np.abs(values), initial=0)
    if is_angle:
        slack = max(slack, min(ROUNDING_DEGREES[0], SHARE_OF_SPACING["angle"] * _spacing(values)))
    if not _is_longitude(coordinate) or np.isinf(high - low):
        return np.flatnonzero((values >= low - slack) & (values <= high + slack))
    width = 360 if high - low >= 360 else (high - low) % 360
    eastward = (values.ravel() - low + slack) % 360
    inside = np.flatnonzero(eastward <= width + 2 * slack)
    return inside[np.argsort(eastward[inside], kind="stable")]


def _are_measures(first: xr.DataArray, second: xr.DataArray) -> bool:
    """Whether both hold numbers that may have been rounded, and not ids or counts."""
    kinds = {first.dtype.kind, second.dtype.kind}
    return kinds <= set("iuf") and ("f" in kinds or _is_longitude(first))


def _is_longitude(coordinate: xr.DataArray) -> bool:
    return angle_of(coordinate.name, coordinate.variable) == "longitude"


def _comparable_values(
    first: xr.DataArray, second: xr.DataArray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Both coordinates' values in one unit, and how far rounding may have moved the second's."""
    name, variable = first.name, first.variable
    is_angle = angle_of(name, variable) or is_rotated(name, variable)
    pair = [in_degrees(c) if is_angle else c.values.astype(np.float64) for c in (first, second)]
    spacing, digit = min(map(_spacing, pair)), max(map(_last_digit, pair))
    rounding = 1e-10
    if is_angle:
        rounding = min(np.clip(digit, *ROUNDING_DEGREES), SHARE_OF_SPACING["angle"] * spacing)
    elif planar_axis(name, variable) and spacing < np.inf:
        rounding = min(digit, SHARE_OF_SPACING["length"] * spacing)
    # Whole numbers that were decoded as floats, such as long ids, have no error of precision.
    is_whole = all(np.array_equal(values, values.round(), equal_nan=True) for values in pair)
    precision = 0.0 if is_whole else SINGLE_PRECISION
    return pair[0], pair[1], np.fmax(precision * np.abs(pair[1]), rounding)


def _spacing(values: np.ndarray) -> float:
    """The usual step from one cell to the next, along the axis on which that is largest."""
    steps = (np.abs(np.diff(values, axis=axis)) for axis in range(values.ndim))
    usual = [np.median(each[each > 0]) for each in steps if np.any(each > 0)]
    return float(max(usual, default=np.inf))


def _last_digit(values: np.ndarray) -> float:
    """The unit of the last decimal to which the values are written, or 0 if they have many."""
    for decimals in range(5):
        rounded = values.round(decimals)
        if np.allclose(values, rounded, rtol=SINGLE_PRECISION, atol=1e-9, equal_nan=True):
            return 1.001 * 10.0**-decimals
    return 0.0


def _distance(first: np.ndarray, second: np.ndarray, is_longitude: bool) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.abs(longitude_difference(first, second) if is_longitude else first - second)


def _find_nearest(
    given: np.ndarray, wanted: np.ndarray, tolerance: np.ndarray, is_longitude: bool
) -> np.ndarray:
    given, wanted = given.ravel(), wanted.ravel()
    if not len(given) or not pd.Index(given).is_unique:
        return np.full(len(wanted), -1)
    keys, targets = (given % 360, wanted % 360) if is_longitude else (given, wanted)
    order = np.argsort(keys)
    after = np.searchsorted(keys[order], targets)
    sides = order[np.stack([after - 1, after % len(keys)])]  # These wrap round, as longitudes do.
    distances = np.nan_to_num(_distance(given[sides], wanted, is_longitude), nan=np.inf)
    nearest = np.choose(distances.argmin(axis=0), sides)
    return np.where(distances.min(axis=0) <= tolerance, nearest, -1)


# Stations' ids


def ids_in(labels: xr.DataArray) -> pd.Index:
    """The ids as text, since one file may hold bytes or numbers where another holds strings."""
    values = np.ravel(labels.values)
    if values.dtype.kind == "f":
        values = values.astype(np.int64)
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)
    return pd.Index([text.strip(" \0") for text in texts], dtype=object)


def fold_id(text: str) -> str:
    """What is left of an id without its case and its spaces."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def alike_ids(ids: Iterable[str]) -> list[list[str]]:
    """The groups of ids that differ only in case or spacing."""
    groups: dict[str, list[str]] = {}
    for text in dict.fromkeys(ids):
        groups.setdefault(fold_id(text), []).append(text)
    return [group for group in groups.values() if len(group) > 1]


def respelling_notes(groups: Iterable[Iterable[str]], *, is_merged: bool) -> list[str]:
    """A note that names such ids, and says whether each group became one station."""
    named = [" and ".join(map(repr, group)) for group in groups]
    if not named:
        return []
    more = f"; and {len(named) - MOST_NAMED:,} more" if len(named) > MOST_NAMED else ""
    fault = f"Some ids differ only in case or spacing: {'; '.join(named[:MOST_NAMED])}{more}."
    if is_merged:
        return [f"{fault} They were taken as one station. If they are two, give them other ids."]
    return [f"{fault} They were kept apart. If they are one station, spell its id in one way."]


# Bringing a field, such as a threshold, a covariate or regions, to a record's cells


def align_cells(
    field: xr.DataArray, cells: xr.DataArray, what: str, *, skip: Iterable[Hashable] = ()
) -> xr.DataArray:
    """The field at the cells, in their order and with their labels. It must cover them all.

    The field's other dimensions, and those in `skip`, stay as they are. Errors call it `what`.
    """
    field = _rename_axes(field, cells)
    unlabelled = []
    for dim in (dim for dim in field.dims if dim not in skip):
        is_selected = dim in cells.coords and not cells.coords[dim].ndim
        if dim not in cells.dims and not is_selected:
            continue
        name = _shared_labels(field, cells, dim)
        if name is not None:
            field = _select_labels(field, cells, dim, name, what)
        if not is_selected and (name is None or _counts_rows(cells[name])):
            unlabelled.append(dim)
    field = _match_places(field, cells, unlabelled, what) if unlabelled else field
    for dim in unlabelled:
        if field.sizes[dim] != cells.sizes[dim]:
            _refuse(what, dim, f"it has {field.sizes[dim]:,} cells for {cells.sizes[dim]:,}")
    return field


def _rename_axes(field: xr.DataArray, cells: xr.DataArray) -> xr.DataArray:
    """The field with the cells' own names for its axes, as in "latitude" for "lat"."""
    if set(field.dims) <= set(cells.dims):
        return field
    for kind in USUAL_NAMES:
        own, wanted = geographic_coordinate(field, kind), geographic_coordinate(cells, kind)
        is_foreign = own in field.dims and own not in cells.dims and wanted not in field.coords
        if is_foreign and wanted in cells.dims and wanted not in field.dims:
            field = field.rename({own: wanted})
    return field


def _shared_labels(field: xr.DataArray, cells: xr.DataArray, dim: Hashable) -> Hashable | None:
    """The coordinate that labels a dimension in both. Ids beat an index that only counts."""
    has_index = dim in field.xindexes and dim in cells.coords
    if not has_index or _counts_rows(cells[dim]):
        for name, labels in cells.coords.variables.items():
            own = field.coords.variables.get(name)
            if own is None or not own.dims == labels.dims == (dim,) or own.chunks or labels.chunks:
                continue
            if is_id(name, labels) and pd.Index(own.values).is_unique:
                return name
    return dim if has_index else None


def _counts_rows(labels: xr.DataArray) -> bool:
    is_count = labels.ndim == 1 and labels.dtype.kind in "iu"
    return is_count and np.array_equal(labels.values, np.arange(labels.size))


def _select_labels(
    field: xr.DataArray, cells: xr.DataArray, dim: Hashable, name: Hashable, what: str
) -> xr.DataArray:
    given, wanted = field[name], cells[name]
    if given.variable.equals(wanted.variable):
        return field
    is_same = same_coordinate(given, wanted)
    rows = np.arange(wanted.size) if is_same else find_labels(given, wanted)
    if rows.min(initial=0) < 0:
        label = np.ravel(wanted.values)[np.argmax(rows < 0)]
        count = "no" if pd.Index(given.values).is_unique else "repeats, so no one"
        _refuse(what, dim, f"it has {count} {name} {label}")
    field = field.isel({dim: rows.reshape(wanted.shape)})
    if isinstance(field.indexes.get(name), pd.MultiIndex):
        return field
    names = [n for n in {name, dim} if n in cells.coords and n in field.coords]
    return field.assign_coords({n: cells[n].variable for n in names})


def _match_places(
    field: xr.DataArray, cells: xr.DataArray, dims: list[Hashable], what: str
) -> xr.DataArray:
    """Cells without labels go by their places, if both arrays say where they are.

    A field that was sampled from a coarser grid keeps that grid's places. So the places may differ,
    as long as no cell is much nearer to another's value than to its own.
    """
    pairs = [_place_coordinates(array, dims) for array in (field, cells)]
    if not all(pairs) or all(map(same_coordinate, *pairs)):
        return field
    given, wanted = cell_places(field), cell_places(cells)
    if given is None or wanted is None or set(given.dims) != set(wanted.dims):
        return field
    if given.sizes["axis"] != wanted.sizes["axis"]:  # One is on the globe, and one on a plane.
        return field
    given = given.transpose(*wanted.dims)
    own, targets = (places.values.reshape(-1, given.shape[-1]) for places in (given, wanted))
    known, is_known = np.flatnonzero(np.isfinite(own).all(1)), np.isfinite(targets).all(1)
    if not len(known):
        return field
    from scipy.spatial import KDTree  # Slow to import, and seldom needed

    distance, nearest = KDTree(own[known]).query(targets[is_known])
    if given.shape == wanted.shape:
        slack = SINGLE_PRECISION * np.abs(own[known]).max()
        if not np.any(np.linalg.norm(own - targets, axis=1)[is_known] > 1.5 * distance + slack):
            return field
    if wanted.ndim == 2 and is_known.all():  # Stations, perhaps in another order
        dim = wanted.dims[0]
        ordered = field.isel({dim: known[nearest]}).drop_vars([dim], errors="ignore")
        is_found = all(map(same_coordinate, _place_coordinates(ordered, dims), pairs[1]))
        if is_found and pd.Index(nearest).is_unique:
            return ordered
    _refuse(what, wanted.dims[0], f"its {pairs[0][0].name!r} and {pairs[0][1].name!r} differ")


def _place_coordinates(array: xr.DataArray, dims: list[Hashable]) -> list[xr.DataArray]:
    """The two coordinates that place the cells along these dimensions, if they are in memory."""
    places = find_places(array)
    pair = [array[name] for name in places[:2]] if places and places.is_whole else []
    is_usable = all(c.ndim and set(c.dims) <= set(dims) and not c.chunks for c in pair)
    return pair if is_usable else []


def _refuse(what: str, dim: Hashable, detail: str) -> NoReturn:
    raise ValueError(
        f"{what} does not cover the record's {dim!r}: {detail}. Put it on the same cells first, "
        "with .interp_like or .reindex_like."
    )
