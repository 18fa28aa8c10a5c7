"""Keep a part of a record: what `select=` asks for, and the filled part of a padded time axis.

A record is cut twice. `cut_file` cuts each file before it is chunked, so that nothing else is ever
read. It is lenient, since a label may be in another file. `select_record` then makes the exact cut
of the joined record, and refuses what is not there.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import linked_names
from xevmiss.core.matching import between, find_labels, ids_in
from xevmiss.core.messages import suggest_choices, warn
from xevmiss.core.places import (
    angle_of,
    degrees_per_unit,
    geographic_coordinate,
    in_degrees,
    longitude_difference,
    named_angle,
)
from xevmiss.io.files import DamagedFile
from xevmiss.io.forecasts import LEAD_NAMES, find_cube
from xevmiss.io.stored_chunks import kept_lengths
from xevmiss.time.calendars import as_dates, date_coordinate, time_dimensions

# For each coordinate: a slice, a list of labels, or one label
Selection = Mapping[str, Any]
DateParts = tuple[int, ...]  # The year, and as many as were given of the month, day, hour and so on

DATE = re.compile(
    r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)[.\d]*)?)?)?)?)?"
)
DATE_LIMITS = ((0, 9999), (1, 12), (1, 31), (0, 23), (0, 59), (0, 59))
TIME_OF_DAY = re.compile(r"\d[T ]\d\d?(:\d\d(?![\d-]))*")
PADDING = ("valid_time_start", "valid_time_stop")  # An archive is empty outside these, inclusive.
RANGE_ATTRS = ("actual_range", "valid_range", "valid_min", "valid_max")


# The option


def parse_selection(text: str) -> tuple[str, Any]:
    """From NAME=FIRST:LAST, NAME=A,B or NAME=A. Labels stay text for now."""
    name, labels = (part.strip() for part in text.split("=", 1))
    masked = TIME_OF_DAY.sub(lambda time: "_" * len(time[0]), labels)
    if not labels or masked.count(":") > 1 or {":", ","} <= set(masked):
        raise ValueError(text)
    if (colon := masked.find(":")) >= 0:
        return name, slice(labels[:colon].strip() or None, labels[colon + 1 :].strip() or None)
    return name, [label.strip() for label in labels.split(",")] if "," in labels else labels


def check_selection(option: str, given: object) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise ValueError(
            f"{option}= takes the labels to keep for each coordinate, such as "
            f"{{'latitude': slice(55, 60)}}, not {given!r}."
        )
    selection: dict[str, Any] = {}
    for name, wanted in given.items():
        if isinstance(wanted, xr.DataArray):
            wanted = wanted.values[()]
        if isinstance(wanted, slice) and wanted.step is not None:
            raise ValueError(f"{option}= takes no step, as {name!r} has. List the labels instead.")
        if isinstance(wanted, tuple) and len(wanted) == 2:
            raise ValueError(
                f"In {option}=, {wanted} may mean a range of {name!r} or two labels. Give "
                f"slice{wanted} or {list(wanted)}."
            )
        if isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes):
            wanted = list(wanted)
        labels = [] if isinstance(wanted, slice) else _as_list(wanted) or [None]
        if any(label is None or isinstance(label, bool | np.bool_ | slice) for label in labels):
            raise ValueError(f"{option}= needs a slice, a label or a list of labels for {name!r}.")
        selection[name] = wanted
    return selection


def _as_list(wanted: Any) -> list[Any]:
    return wanted if isinstance(wanted, list) else [wanted]


def _as_text(name: Hashable, wanted: Any) -> str:
    if isinstance(wanted, slice):
        ends = ("" if end is None else str(end) for end in (wanted.start, wanted.stop))
        return f"{name}={':'.join(ends)}"
    labels = _as_list(wanted)
    more = f" and {len(labels) - 10:,} more" if len(labels) > 10 else ""
    return f"{name}={','.join(map(str, labels[:10]))}{more}"


# The two cuts


def cut_file(dataset: xr.Dataset, selection: Selection, *, keeps_step_before: bool) -> xr.Dataset:
    """The file without what is surely not wanted. A running total needs the step before, too."""
    found = _find_settled(dataset, selection)
    rows = _find_rows(dataset, found, keeps_step_before)
    return _take(dataset, {dim: own for dim, own in rows.items() if own.size}, found)


def holds_selected_time(dataset: xr.Dataset, selection: Selection, keeps_step_before: bool) -> bool:
    """Whether a file is needed at all."""
    for name, wanted in _find_settled(dataset, selection).items():
        dates = as_dates(dataset[name])
        if dates is not None and not _find_dates(name, dates, wanted, keeps_step_before).size:
            return False
    return True


def select_record(record: xr.Dataset, selection: Selection) -> xr.Dataset:
    """Exactly what was asked for. As in `Dataset.sel`, one label removes its dimension."""
    if not selection:
        return record
    found = {}
    for given, wanted in selection.items():
        name = _find_name(record, given)
        if name is None:
            advice = suggest_choices(given, record.coords)
            raise ValueError(f"select= names {given!r}, which is no coordinate. {advice}")
        if name in found:
            raise ValueError(f"select= gives {name!r} twice, by two names. Give it once.")
        _require_labels(record[name], wanted)
        found[name] = wanted
    found = {name: wanted for name, wanted in found.items() if record[name].ndim}
    rows = _find_rows(record, found, keeps_step_before=False)
    words = ", ".join(_as_text(*each) for each in selection.items())
    if not all(own.size for own in rows.values()):
        raise ValueError(f"No cell meets all of {words} at once. Widen select=.")
    record = _take(record, rows, found)
    for name, wanted in found.items():
        is_one_label = not isinstance(wanted, slice | list) and record[name].ndim == 1
        if is_one_label and as_dates(record[name]) is None:
            record = record.isel({record[name].dims[0]: 0})
    return _add_history(record, f"selected {words}")


def select_leads(leads: xr.DataArray, wanted: Any) -> np.ndarray:
    """The leads of a cube that are wanted. They are chosen before it is laid on its valid times."""
    name, labels = str(leads.name), leads.values
    if leads.dtype.kind == "m":
        labels = labels / np.timedelta64(1, "h")
        if isinstance(wanted, slice):
            wanted = slice(_as_hours(name, wanted.start), _as_hours(name, wanted.stop))
        else:
            wanted = [_as_hours(name, label) for label in _as_list(wanted)]
    coordinate = xr.DataArray(labels, dims=name, name=name)
    _require_labels(coordinate, wanted)
    return leads.values[_find_labels(coordinate, wanted)]


def _as_hours(name: str, label: Any) -> float | None:
    if label is None:
        return None
    with suppress(ValueError, TypeError):
        if re.search("[a-z]|:", str(label), re.IGNORECASE):  # A bare number has no units.
            return pd.Timedelta(label) / pd.Timedelta("1h")
    raise ValueError(f"{name!r} holds leads, so select= needs the likes of '10D' or '36h' for it.")


def _find_settled(dataset: xr.Dataset, selection: Selection) -> dict[Hashable, Any]:
    """The selection along one file's axes, but not a forecast's times, which are not final."""
    leads = {dim for dim in dataset.dims if LEAD_NAMES.fullmatch(str(dim))}
    has_forecasts = bool(leads or find_cube(dataset))
    found = {}
    for given, wanted in selection.items():
        name = _find_name(dataset, given)
        if name is None or not dataset[name].ndim or name in leads:
            continue
        is_time = dataset[name].dtype.kind in "mM" or as_dates(dataset[name]) is not None
        if not (has_forecasts and is_time):
            found[name] = wanted
    return found


def _find_name(dataset: xr.Dataset, given: str) -> Hashable | None:
    """The coordinate that is meant. The usual names of places and time suit any file."""
    if given in dataset.variables or (given in dataset.dims and given != "time"):
        return given
    if kind := named_angle(given):
        return geographic_coordinate(dataset.set_coords(list(dataset.data_vars)), kind)
    dims = time_dimensions(dataset, dataset.dims) if given == "time" else []
    return date_coordinate(dataset, dims[0]) if len(dims) == 1 else None


def _find_rows(
    dataset: xr.Dataset, selection: Mapping[Hashable, Any], keeps_step_before: bool
) -> dict[Hashable, np.ndarray]:
    """The indices to keep along each dimension. A curvilinear grid keeps a box of cells."""
    rows: dict[Hashable, np.ndarray] = {}
    masks: dict[Hashable, xr.Variable] = {}

    def keep(dim: Hashable, indices: np.ndarray) -> None:
        rows[dim] = rows[dim][np.isin(rows[dim], indices)] if dim in rows else indices

    for name, wanted in selection.items():
        coordinate = dataset[name]
        if (dates := as_dates(coordinate)) is not None:
            keep(coordinate.dims[0], _find_dates(name, dates, wanted, keeps_step_before))
        elif coordinate.ndim == 1:
            keep(coordinate.dims[0], _find_labels(coordinate, wanted))
        elif isinstance(wanted, slice):
            inside = np.zeros(coordinate.shape, bool)
            inside.flat[_find_labels(coordinate, wanted)] = True
            mask, dims = xr.Variable(coordinate.dims, inside), frozenset(coordinate.dims)
            masks[dims] = mask & masks.get(dims, True)
    for mask in masks.values():
        for dim, used in zip(mask.dims, np.nonzero(mask.values), strict=True):
            keep(dim, np.arange(used.min(), used.max() + 1) if used.size else used)
    return rows


def _take(
    dataset: xr.Dataset, rows: Mapping[Hashable, np.ndarray], selection: Mapping[Hashable, Any]
) -> xr.Dataset:
    """The dataset at these rows. Its encoding still tells where the file's own chunks end."""
    rows = {d: own for d, own in rows.items() if not np.array_equal(own, range(dataset.sizes[d]))}
    indexers = {
        dim: slice(own[0], own[-1] + 1) if np.all(np.diff(own) == 1) else own
        for dim, own in rows.items()
    }
    dataset = dataset.isel(indexers).copy()
    for variable in dataset.variables.values():
        if stored := variable.encoding.get("preferred_chunks"):
            kept = {dim: kept_lengths(rows[dim], stored[dim]) for dim in rows if dim in stored}
            variable.encoding = variable.encoding | {"preferred_chunks": stored | kept}
    for name, wanted in selection.items():
        if name in dataset.dims and _is_longitude(dataset[name]) and isinstance(wanted, slice):
            dataset = _relabel_longitudes(dataset, name, *_ends(dataset[name], wanted))
    return dataset


def _add_history(dataset: xr.Dataset, line: str) -> xr.Dataset:
    """A fit keeps its record's history, and the report shows it."""
    earlier = dataset.attrs.get("history")
    return dataset.assign_attrs(history=f"{earlier}\n{line}" if earlier else line)


# Labels that are not dates


def _is_longitude(coordinate: xr.DataArray) -> bool:
    return angle_of(coordinate.name, coordinate.variable) == "longitude"


def _find_labels(coordinate: xr.DataArray, wanted: Any) -> np.ndarray:
    """The flat positions of the wanted labels that are there."""
    if not isinstance(wanted, slice):
        found = _positions(coordinate, _as_list(wanted))
        return pd.unique(found[found >= 0])
    if coordinate.dtype.kind not in "iuf":
        ends = [None if end is None else str(end) for end in (wanted.start, wanted.stop)]
        first, last = ends if None in ends else sorted(map(str, ends))
        return np.flatnonzero([(first or "") <= own <= (last or own) for own in ids_in(coordinate)])
    low, high = _ends(coordinate, wanted)
    if coordinate.dtype.kind != "f" and not _is_longitude(coordinate):  # Long ids match exactly.
        return np.flatnonzero((coordinate.values >= low) & (coordinate.values <= high))
    found = between(coordinate, low, high)
    if _is_longitude(coordinate) and coordinate.name in coordinate.dims:
        # A global grid may hold its first meridian again at its end.
        return found[~pd.Index(in_degrees(coordinate)[found].round(4) % 360).duplicated()]
    return np.sort(found)


def _positions(coordinate: xr.DataArray, labels: list[Any]) -> np.ndarray:
    """Where each label is, or -1."""
    if coordinate.dtype.kind in "iuf":
        labels = [_as_number(coordinate.name, label) for label in labels]
    attrs = dict(coordinate.attrs)
    if angle_of(coordinate.name, coordinate.variable) and degrees_per_unit(coordinate) != 1:
        attrs["units"] = "degrees"
    wanted = xr.DataArray(labels, dims="label", name=coordinate.name, attrs=attrs)
    return find_labels(coordinate, wanted)


def _as_number(name: Hashable, label: Any) -> Any:
    with suppress(ValueError, TypeError):
        number = pd.to_numeric(label)
        if np.ndim(number) == 0 and np.isreal(number) and not np.isnan(number):
            return number
    raise ValueError(f"{name!r} holds numbers, so select= needs numbers for it, not {label!r}.")


def _ends(coordinate: xr.DataArray, wanted: slice) -> tuple[float, float]:
    """A range's ends, rising. Longitudes that are given falling go the shorter way round."""
    first = -np.inf if wanted.start is None else _as_number(coordinate.name, wanted.start)
    last = np.inf if wanted.stop is None else _as_number(coordinate.name, wanted.stop)
    if _is_longitude(coordinate) and 180 < first - last < 360:
        return (first - 360, last) if first > 180 else (first, last + 360)
    return min(first, last), max(first, last)


def _relabel_longitudes(dataset: xr.Dataset, name: Hashable, low: float, high: float) -> xr.Dataset:
    """Count the longitudes as the range does, so that they rise without a jump."""
    if np.isinf(high - low):
        return dataset
    degrees = in_degrees(dataset[name])
    turns = xr.Variable([name], np.ceil((low - degrees) / 360 - 1e-6))
    if not turns.any() or np.any(degrees + 360 * turns.values > high + 1e-3):
        return dataset
    shift = turns * 360 / degrees_per_unit(dataset[name])
    dataset = dataset.copy()
    for own in (name, linked_names(dataset[name], "bounds")):
        if (variable := dataset.variables.get(own)) is not None:
            moved = variable.to_base_variable() + shift
            moved = moved.astype(np.promote_types(variable.dtype, np.int16))
            moved.attrs = {k: v for k, v in variable.attrs.items() if k not in RANGE_ATTRS}
            dataset[own] = moved
    return dataset


def _require_labels(coordinate: xr.DataArray, wanted: Any) -> None:
    """Refuse a range that holds nothing, or a label that is not there."""
    name = coordinate.name
    if not coordinate.ndim:
        coordinate = xr.DataArray([coordinate.values], name=name, attrs=coordinate.attrs)
    if (dates := as_dates(coordinate)) is not None:
        for each in _as_list(wanted):
            if not _find_dates(name, dates, each, keeps_step_before=False).size:
                raise ValueError(
                    f"The record has no {_as_text(name, each)}. It runs from {dates.min()} to "
                    f"{dates.max()}: give select= dates within that."
                )
    elif isinstance(wanted, slice):
        if not _find_labels(coordinate, wanted).size:
            known = coordinate.values if coordinate.dtype.kind in "iuf" else ids_in(coordinate)
            known = pd.Series(np.ravel(known))
            raise ValueError(
                f"The record has no {_as_text(name, wanted)}. Its labels run from {known.min()} to "
                f"{known.max()}: give select= a range that holds some."
            )
    elif coordinate.ndim > 1:
        raise ValueError(f"{name!r} has several dimensions, so select= needs a range of it.")
    else:
        for label, k in zip(
            _as_list(wanted), _positions(coordinate, _as_list(wanted)), strict=True
        ):
            if k < 0:
                raise ValueError(f"The record has no {name}={label}. {_advice(coordinate, label)}")


def _advice(coordinate: xr.DataArray, label: Any) -> str:
    """What to do about a label that was not found."""
    if not pd.Index(coordinate.values).is_unique:
        return "Or it has it more than once: give select= a range, which keeps them all."
    if coordinate.dtype.kind not in "iuf":
        return suggest_choices(label, ids_in(coordinate))
    is_angle = angle_of(coordinate.name, coordinate.variable)
    values = in_degrees(coordinate) if is_angle else coordinate.values
    number = _as_number(coordinate.name, label)
    away = longitude_difference(values, number) if _is_longitude(coordinate) else values - number
    return (
        f"The nearest is {values[np.nanargmin(np.abs(away))]:.7g}: give select= that, or a range."
    )


# Dates, in any calendar


def _date_parts(name: Hashable, label: Any) -> DateParts:
    match = DATE.fullmatch(str(label).strip())
    parts = tuple(int(part) for part in match.groups() if part) if match else ()
    if not parts or any(not a <= n <= b for n, (a, b) in zip(parts, DATE_LIMITS, strict=False)):
        raise ValueError(
            f"{name!r} holds dates, so select= needs a year or a date for it, such as 2001, "
            f"2001-03-14 or 2001-03-14T06:00, not {label!r}."
        )
    return parts


def _parts_at(dates: pd.Index, n_parts: int, row: int) -> DateParts:
    date = dates[row]
    return (date.year, date.month, date.day, date.hour, date.minute, date.second)[:n_parts]


def _find_dates(
    name: Hashable, dates: pd.Index, wanted: Any, keeps_step_before: bool
) -> np.ndarray:
    """The rows with these dates. A year, a month or a day stands for the whole of it."""
    order = np.arange(len(dates)) if dates.is_monotonic_increasing else dates.argsort()
    order = order[~dates.isna()[order]]
    is_kept = np.zeros(len(dates), bool)
    for each in _as_list(wanted):
        ends = (each.start, each.stop) if isinstance(each, slice) else (each, each)
        first, last = (() if end is None else _date_parts(name, end) for end in ends)
        if first[: len(last)] > last[: len(first)]:
            first, last = last, first
        start = bisect_left(order, first, key=partial(_parts_at, dates, len(first)))
        stop = bisect_right(order, last, key=partial(_parts_at, dates, len(last)))
        if keeps_step_before and start and _is_just_before(dates[order[start - 1]], first):
            start -= 1
        is_kept[order[start:stop]] = True
    return np.flatnonzero(is_kept)


def _is_just_before(date: Any, first: DateParts) -> bool:
    """Whether a date is in the month of `first` or the one before, as the last step must be."""
    year, month = (*first, 1)[:2]
    return 12 * (year - date.year) + month - date.month <= 1


# A time axis that was laid out ahead of the data


def skip_padding(dataset: xr.Dataset, names: Iterable[Hashable], *, looks: bool) -> xr.Dataset:
    """The file without the times that its attributes call empty.

    Attributes outlive the joining of records. So with `looks`, the axis's ends are read, to warn if
    they hold values.
    """
    stated = [dataset.attrs.get(key) for key in PADDING]
    name = _find_name(dataset, "time") if any(stated) else None
    if name is None or (dates := as_dates(dataset[name])) is None:
        return dataset
    try:
        filled = slice(*(end and re.sub(r"Z$|\+00:?00$", "", str(end)) for end in stated))
        rows = _find_dates(name, dates, filled, keeps_step_before=False)
    except ValueError:  # They are not dates. It is safe to read everything.
        return dataset
    dataset = dataset.copy()
    dataset.attrs = {key: value for key, value in dataset.attrs.items() if key not in PADDING}
    if rows.size in (0, len(dates)):
        return dataset
    dim, words = dataset[name].dims[0], _as_text(name, filled)
    ends = [k for k in (0, len(dates) - 1) if k not in rows]
    if looks and any(_holds_values(dataset[own], dim, ends) for own in list(names)[:1]):
        warn(
            [
                f"Only {words} is read, as the attributes {' and '.join(PADDING)} say, but there "
                "are values outside that. To use them, correct or delete those attributes."
            ]
        )
    return _add_history(_take(dataset, {dim: rows}, {}), f"skipped the padding outside {words}")


def _holds_values(array: xr.DataArray, dim: Hashable, rows: list[int]) -> bool:
    with suppress(DamagedFile):  # What is not to be read need not be readable.
        return any(np.nan_to_num(array.isel({dim: k}, missing_dims="ignore")).any() for k in rows)
    return False
