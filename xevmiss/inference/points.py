"""Choose cells by keyword: the nearest for spatial coordinates, and exactly for all others.

A *point* is the keywords of a call, such as `lat=49.6, lon=6.1` or `station="Amos"`. Lists pair up
to choose several points. A *cell* is a fit at one of them.
"""

import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import duration_label
from xevmiss.core.coordinates import Data
from xevmiss.core.flags import STATUSES
from xevmiss.core.matching import fold_id
from xevmiss.core.messages import quote_names, suggest_choices
from xevmiss.core.places import (
    angle_of,
    degrees_per_unit,
    geographic_coordinate,
    is_spatial,
    named_angle,
    nearest_cell,
)

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
# One label of a coordinate, or one for each of several points
Labels: TypeAlias = Hashable | Sequence[Hashable] | np.ndarray | pd.Index | pd.Series | xr.DataArray
Point: TypeAlias = Mapping[str, Labels]
MOST_LABELS_LISTED = 12
KEYWORDS_IN_DEGREES = ("lat", "lon", "latitude", "longitude")


class PointNeeded(ValueError):
    """Several cells are left, where one is needed."""

    def __init__(self, data: Data, dims: list[Hashable]) -> None:
        labels = {dim: data[dim].values for dim in dims}
        middle = {dim: values[len(values) // 2] for dim, values in labels.items() if len(values)}
        self.example = {dim: label_text(value) for dim, value in middle.items()}
        self.cause = (
            f"There are {math.prod(map(len, labels.values())):,} cells along {quote_names(dims)}."
        )
        keywords = ", ".join(
            f"{dim}={text if isinstance(middle[dim], numbers.Real) else repr(text)}"
            for dim, text in self.example.items()
        )
        super().__init__(f"{self.cause} Choose a point by its coordinates, as in {keywords}.")


def fit_at(fit: xr.Dataset, point: Point) -> xr.Dataset:
    """The fit at the points, in memory and without its return levels.

    If the keywords are lists, the cells lie along one dimension. Otherwise there is a single cell.
    """
    if "block" not in fit["weight"].dims:
        raise ValueError("This fit holds only one of its blocks. Use the fit with all of them.")
    fit = fit.drop_vars(
        [
            name
            for name in fit.variables
            if "return_period" in fit[name].dims or str(name).startswith("return_level")
        ]
    )
    fit = fit.drop_vars("return_period", errors="ignore")
    return select(fit, point, fit["status"].dims).compute()


def cells_of(points: xr.Dataset) -> list[xr.Dataset]:
    """Each cell of a result of `fit_at`."""
    dims = points["status"].dims
    return [points.isel({dims[0]: k}) for k in range(points["status"].size)] if dims else [points]


def require_fitted(cell: xr.Dataset) -> xr.Dataset:
    for name, flag in STATUSES.items():
        if name != "ok" and cell["status"] == flag.code:
            where = (
                f"at {describe_place(cell['status'])}" if describe_place(cell["status"]) else "here"
            )
            raise ValueError(
                f"There is no fit {where}: its status is {name}, as {flag.meaning}. {flag.remedy}"
            )
    return cell


# From keywords to positions


def select(data: Labelled, point: Mapping[str, Any], dims: Iterable[Hashable]) -> Labelled:
    """The data at the points, which must choose along each of `dims` that has several cells."""
    dims = list(dims)
    found = [locate(data, each, dims) for each in _split_points(point)]
    for dim in dims:
        if dim not in found[0] and data.sizes[dim] != 1:
            raise PointNeeded(data, [each for each in dims if each not in found[0]])
    indexers: dict[Hashable, Any] = dict.fromkeys(dims, 0) | found[0]
    lists = [
        resolve_coordinate(data, name, dims) for name, value in point.items() if np.ndim(value)
    ]
    along = {dim for name in lists for dim in data[name].dims}
    for dim in along:
        indices = [each[dim] for each in found]
        indexers[dim] = indices if len(along) == 1 else xr.Variable("point", indices)
    return data.isel(indexers)


def _split_points(point: Mapping[str, Any]) -> list[dict[str, object]]:
    """The keywords of each point. Lists pair up, and a single value goes with every point."""
    arrays = {
        name: np.asarray(v) if isinstance(v, xr.DataArray) else v for name, v in point.items()
    }
    shapes = {np.shape(value) for value in arrays.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or shape == (0,) for shape in shapes):
        raise ValueError(
            f"Each of {quote_names(point)} must be one value or a list with an item for each "
            "point. Lists pair up, so they must be of one length, and not empty."
        )
    size = shapes.pop()[0] if shapes else 1
    columns = {
        name: list(v) if np.ndim(v) else [v[()] if isinstance(v, np.ndarray) else v] * size
        for name, v in arrays.items()
    }
    return [{name: column[k] for name, column in columns.items()} for k in range(size)]


def locate(data: Data, point: Mapping[str, object], dims: list[Hashable]) -> dict[Hashable, int]:
    """The position of one point along each dimension that its keywords settle."""
    by_dims: dict[frozenset, dict[Hashable, object]] = {}
    for keyword, value in point.items():
        name = resolve_coordinate(data, keyword, dims)
        # Coordinates on the same dimensions choose together. A scalar one is a group of its own.
        group = by_dims.setdefault(frozenset(data[name].dims or [(name,)]), {})
        if name in group:
            raise ValueError(f"{name!r} is given twice, once as {keyword!r}. Give it once.")
        # An angle's own name, such as ICON's clat, takes its own units.
        has_own_units = keyword == name and keyword not in KEYWORDS_IN_DEGREES
        if (
            has_own_units
            and isinstance(value, numbers.Real)
            and angle_of(name, data[name].variable)
        ):
            value = float(value) * degrees_per_unit(data[name])
        group[name] = value
    found: dict[Hashable, int] = {}
    for wanted in by_dims.values():
        is_near = all(is_spatial(data, name) for name in wanted)
        own = _locate_nearest(data, wanted) if is_near else _locate_exact(data, wanted)
        if repeated := own.keys() & found.keys():
            dim = repeated.pop()
            raise ValueError(
                f"{quote_names(point)} choose twice along {dim!r}. Give fewer of them."
            )
        found |= own
    return found


def resolve_coordinate(data: Data, keyword: str, dims: list[Hashable]) -> Hashable:
    """The coordinate that a keyword means. `lat` and `lon` serve whatever the grid calls them."""
    coordinates = [name for name, c in data.coords.items() if set(c.dims) <= set(dims)]
    valid = list(dict.fromkeys([*coordinates, *dims]))
    if keyword in valid:
        return keyword
    if (kind := named_angle(keyword)) and geographic_coordinate(data, kind) in valid:
        return geographic_coordinate(data, kind)
    raise ValueError(
        f"There is no coordinate or option {keyword!r}. {suggest_choices(keyword, valid)}"
    )


def _locate_nearest(data: Data, wanted: Mapping[Hashable, Any]) -> dict[Hashable, int]:
    lat, lon = geographic_coordinate(data, "latitude"), geographic_coordinate(data, "longitude")
    for name, value in wanted.items():
        if not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
            raise ValueError(f"{name} must be a finite number, not {value!r}.")
        if name == lat and abs(float(value)) > 90:
            raise ValueError(f"{name}={value} is outside -90 to 90. Are the coordinates swapped?")
        other = {lat: lon, lon: lat}.get(name)
        is_paired = other is not None and data[name].dims == data[other].dims != ()
        if is_paired and other not in wanted and np.unique(data[other]).size > 1:
            raise ValueError(f"{name!r} alone does not place a point here. Give {other!r} too.")
    return nearest_cell(data, {name: float(value) for name, value in wanted.items()})


def _locate_exact(data: Data, wanted: Mapping[Hashable, object]) -> dict[Hashable, int]:
    first = data[next(iter(wanted))]
    matches = np.ones(first.shape, bool)
    for name, value in wanted.items():
        labels = data[name].transpose(*first.dims).values
        own = _match_labels(labels, value)
        if not own.any():
            raise ValueError(f"There is no {name}={value!r}. {_suggest_labels(value, labels)}")
        matches &= own
    if matches.sum() != 1:
        spelled = ", ".join(f"{name}={value!r}" for name, value in wanted.items())
        raise ValueError(f"{matches.sum()} cells have {spelled}. Choose by another coordinate.")
    return {dim: int(k) for dim, k in zip(first.dims, np.argwhere(matches)[0], strict=True)}


def _match_labels(labels: np.ndarray, value: object) -> np.ndarray:
    if labels.dtype.kind in "iuf":
        if not isinstance(value, numbers.Real):
            return np.zeros(labels.shape, bool)
        is_float = labels.dtype.kind == "f"  # 0.1 means the float32 nearest to it, too.
        return np.asarray(labels == (labels.dtype.type(value) if is_float else value))
    if labels.dtype.kind == "m" and isinstance(value, str):  # "24h", "1D" and "24 h" are one.
        with suppress(ValueError):
            value = pd.Timedelta(value)
    texts = np.reshape([label_text(label) for label in labels.ravel()], labels.shape)
    return np.asarray(texts == label_text(value))


def _suggest_labels(given: object, labels: np.ndarray) -> str:
    is_number = labels.dtype.kind in "iuf"
    valid = list(dict.fromkeys(v.item() if is_number else label_text(v) for v in labels.ravel()))
    alike = [v for v in valid if not is_number and fold_id(v) == fold_id(str(given))]
    if alike:
        return f"Did you mean {alike[0]!r}?"
    if len(valid) <= MOST_LABELS_LISTED:
        return suggest_choices(given, valid)
    suggestion = suggest_choices(given, valid).partition("Choose from")[0]
    return f"{suggestion}There are {len(valid):,}, such as {quote_names(valid[:3])}."


# Points in words


def describe_place(data: Data) -> str:
    """The scalar coordinates, in words."""
    scalars = {name: c for name, c in data.coords.items() if c.ndim == 0}
    return ", ".join(
        f"{name} {label_text(c.values[()])}"
        for name, c in scalars.items()
        if "grid_mapping_name" not in c.attrs and not isinstance(c.values[()], tuple)
    )


def label_text(label: object) -> str:
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    if isinstance(label, timedelta) and not pd.isna(label):
        return duration_label(label.total_seconds() / 3600)
    if isinstance(label, float | np.floating):
        return f"{label:.7g}"
    return str(label).strip().removesuffix(" 00:00:00")
