"""Station networks: CF's ragged layouts on one time axis, and stations lined up by their ids.

CF has three layouts in which each station has its own times. A *contiguous* ragged array counts
each station's rows, an *indexed* one gives each row its station, and an *incomplete* array pads
each station's times to one length. All three become (station, time), with gaps.
"""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import bounds_and_mappings, linked_names
from xevmiss.core.matching import alike_ids, ids_in, respelling_notes
from xevmiss.core.messages import quote_names, warn
from xevmiss.core.places import is_spatial
from xevmiss.time.calendars import compute_now, has_time_units

# The attributes that mark a contiguous ragged array, and an indexed one.
COUNT = "sample_dimension"
INDEX = "instance_dimension"
# Stations that share no times would fill an array that is nearly all gaps. One that is both larger
# and emptier than these limits is refused.
MOST_VALUES = 200_000_000
LEAST_FILLED = 0.02

ID_NAME = re.compile(
    r"(.*[_ ])?(id|ids|code|number|no|nr)|.*(station|stn|site|gauge|sta)_?(id)?", re.I
)
LABEL_NAME = re.compile(r".*(name|label|location|member|realization)s?", re.I)


# Ragged and incomplete arrays


def ragged_marks(data: xr.Dataset | xr.DataArray) -> list[Hashable]:
    """The variables that say which rows of a ragged array belong to which station."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    return [name for name, v in variables.items() if {COUNT, INDEX} & set(v.attrs)]


def on_shared_times(dataset: xr.Dataset) -> xr.Dataset:
    """A ragged or incomplete array as (station, time). Any other dataset comes back as it is."""
    marks = ragged_marks(dataset)
    if len(marks) > 1:
        raise ValueError(
            f"{quote_names(marks)} make this a ragged array of profiles or tracks. Only time "
            "series at fixed stations are read: take one level of each station, and save that."
        )
    feature = str(dataset.attrs.get("featureType", "timeSeries"))
    if marks and feature.lower() != "timeseries":
        raise ValueError(
            f"This is a ragged array of the feature type {feature!r}. Only 'timeSeries', at fixed "
            "stations, is read."
        )
    if marks:
        mark = compute_now(dataset.variables[marks[0]])
        dataset = dataset.drop_vars(marks)
        return _unstack_rows(dataset, *_stations_of_rows(marks[0], mark, dataset))
    if "featureType" in dataset.attrs and feature.lower() == "timeseries":
        return _from_incomplete(dataset)
    return dataset


def _stations_of_rows(
    name: Hashable, mark: xr.Variable, dataset: xr.Dataset
) -> tuple[Hashable, int, Hashable, np.ndarray]:
    """The stations' dimension and number, the rows' dimension, and each row's station or -1."""
    numbers = mark.values
    if INDEX in mark.attrs:
        station = mark.attrs[INDEX]
        row = mark.dims[0]
        index = np.where(pd.isna(numbers), -1, numbers).astype(np.int64)
        n_stations = dataset.sizes.get(station, int(index.max(initial=-1)) + 1)
        if index.max(initial=-1) >= n_stations:
            raise ValueError(
                f"{name!r} goes up to {index.max()}, and there are {n_stations} along {station!r}. "
                "CF counts them from 0: if these count from 1, subtract 1."
            )
        return station, n_stations, row, index
    station = mark.dims[0]
    row = mark.attrs[COUNT]
    counts = np.where(pd.isna(numbers), 0, numbers).astype(np.int64)
    spare = dataset.sizes.get(row, 0) - counts.sum()
    if spare < 0 or counts.min(initial=0) < 0:
        raise ValueError(
            f"{name!r} counts {counts.sum():,} rows, and {row!r} has {counts.sum() + spare:,}. "
            "If the file was cut along that dimension, use the whole one."
        )
    index = np.repeat([*range(len(counts)), -1], [*counts, spare])
    return station, len(counts), row, index


def _from_incomplete(dataset: xr.Dataset) -> xr.Dataset:
    """An incomplete array as (station, time). Its times have a row for each station."""
    times = [v for v in _dates_in(dataset).values() if v.ndim == 2]
    if len(times) != 1 or any(dim in _dates_in(dataset) for dim in times[0].dims):
        return dataset
    # The stations' dimension is the one that other variables describe, as names or positions do.
    described = {v.dims[0] for v in dataset.variables.values() if v.ndim == 1}
    if len(described & set(times[0].dims)) > 1:
        described -= set(dataset.xindexes)
    station, row = sorted(times[0].dims, key=lambda dim: dim not in described)
    rows = {
        name: v.stack({"row": (station, row)})
        for name, v in dataset.variables.items()
        if {station, row} <= set(v.dims)
    }
    index = np.repeat(np.arange(dataset.sizes[station]), dataset.sizes[row])
    coords = [name for name in rows if name in dataset.coords]
    flat = dataset.drop_dims([row]).assign(rows).set_coords(coords)
    return _unstack_rows(flat, station, dataset.sizes[station], "row", index)


def _dates_in(dataset: xr.Dataset) -> dict[Hashable, xr.Variable]:
    others = bounds_and_mappings(dataset)
    return {
        name: v
        for name, v in dataset.variables.items()
        if name not in others and (v.dtype.kind == "M" or has_time_units(v.encoding))
    }


def _time_of_rows(dataset: xr.Dataset, row: Hashable) -> Hashable:
    names = [name for name, v in _dates_in(dataset).items() if v.dims == (row,)]
    plain = [n for n in names if n == "time" or dataset[n].attrs.get("standard_name") == "time"]
    if len(plain or names) != 1:
        raise ValueError(
            f"One variable must date the rows along {row!r}, and those that hold dates are "
            f"{quote_names(names)}. Give it CF units and the standard name 'time'."
        )
    return (plain or names)[0]


def _unstack_rows(
    dataset: xr.Dataset, station: Hashable, n_stations: int, row: Hashable, index: np.ndarray
) -> xr.Dataset:
    """The rows laid out on (station, time). `index` gives each row's station, or -1 for none."""
    time = _time_of_rows(dataset, row)
    steps, dates = pd.factorize(dataset[time].values, sort=True)
    rows = np.flatnonzero((index >= 0) & (steps >= 0))
    places = index[rows] * len(dates) + steps[rows]  # In the flattened result
    shape = n_stations, len(dates)
    if shape[0] * shape[1] > max(MOST_VALUES, len(rows) / LEAST_FILLED):
        raise ValueError(
            f"The {n_stations:,} stations have {len(dates):,} different times among "
            f"{len(rows):,} values. Round {time!r} to their step, or save fewer to a file."
        )
    result = dataset.drop_dims([row])
    result.coords[time] = xr.Variable(time, dates, dataset[time].attrs, dataset[time].encoding)
    bounds = linked_names(dataset[time], "bounds")
    if bounds in dataset.variables:
        edges = dataset.variables[bounds].transpose(row, ...)
        firsts = np.unique(steps, return_index=True)[1][-len(dates) :]
        result[bounds] = (time, *edges.dims[1:]), edges.values[firsts]
    for name, variable in dataset.data_vars.variables.items():
        if row in variable.dims and variable.dtype.kind in "iuf" and name not in (time, bounds):
            values = compute_now(variable).transpose(row, ...)
            _require_no_stray_values(name, values.values, rows)
            spread = _scatter(values.values[rows], places, shape, name, dates)
            result[name] = xr.Variable((station, time, *values.dims[1:]), spread, variable.attrs)
    return result


def _require_no_stray_values(name: Hashable, values: np.ndarray, rows: np.ndarray) -> None:
    """Refuse values outside `rows`. A writer may leave spare rows, but those must be empty."""
    lost = np.count_nonzero(pd.notna(np.delete(values, rows, axis=0)))
    if lost:
        raise ValueError(
            f"{name!r} has {lost:,} values in rows with no station or no date. Give them theirs, "
            "or make them missing."
        )


def _scatter(
    values: np.ndarray,
    places: np.ndarray,
    shape: tuple[int, int],
    name: Hashable,
    dates: np.ndarray,
) -> np.ndarray:
    """An array with the values at their places. Two values for one place must be equal."""
    dtype = values.dtype if values.dtype.kind == "f" else np.float64
    is_seen = pd.notna(values).reshape(len(values), -1).any(axis=1)
    values, places = values[is_seen], places[is_seen]
    spread = np.full((shape[0] * shape[1], *values.shape[1:]), np.nan, dtype)
    spread[places] = values
    overwritten = np.nonzero((spread[places] != values) & pd.notna(values))[0]
    if len(overwritten):
        station, step = divmod(places[overwritten[0]], shape[1])
        raise ValueError(
            f"{name!r} has different values for one time, {pd.Index(dates)[step]}, at the station "
            f"in position {station} (from 0). Correct the time, or remove the wrong value."
        )
    return spread.reshape(*shape, *values.shape[1:])


# Lining up the stations, or members, of several files by their ids


def id_along(datasets: Sequence[xr.Dataset], dim: Hashable) -> Hashable | None:
    """The variable that tells apart what lies along a dimension, unless that is a grid's axis."""
    first = datasets[0]
    if is_spatial(first, dim) or (dim in first.coords and first[dim].dtype.kind == "f"):
        return None
    shared = [n for n in first.variables if all(_is_label(d, n, dim) for d in datasets)]
    ranks = {
        name: rank
        for name in shared
        if (rank := _id_rank([dataset[name] for dataset in datasets], dim)) is not None
    }
    return min(ranks, key=lambda name: ranks[name], default=None)


def spell_ids_alike(ids: Sequence[pd.Index]) -> list[pd.Index]:
    """Each file's ids, with one spelling for those that differ only in case or spacing.

    Two that are in one file are two stations.
    """
    groups = alike_ids(ids[0].append(list(ids[1:])).unique())
    merged = [group for group in groups if all(own.isin(group).sum() < 2 for own in ids)]
    warn(respelling_notes(merged, is_merged=True))
    spellings = {text: group[0] for group in merged for text in group}
    return [own.map(lambda text: spellings.get(text, text)) if merged else own for own in ids]


def align_stations(
    datasets: Sequence[xr.Dataset], dim: Hashable, name: Hashable, time: Hashable
) -> list[xr.Dataset]:
    """Each dataset with the stations of all, in one order. Those that it lacks are gaps."""
    ids = [ids_in(dataset[name]) for dataset in datasets]
    if all(own.equals(ids[0]) for own in ids):
        return list(datasets)
    ids = spell_ids_alike(ids)
    every = ids[0].append(ids[1:])
    bare = [dataset.drop_indexes([dim], errors="ignore") for dataset in datasets]
    along = [n for n, v in bare[0].variables.items() if dim in v.dims and time not in v.dims]
    along = [n for n in along if all(n in dataset.variables for dataset in bare)]
    # What describes a station comes from the first file that has it.
    described = {
        n: xr.Variable.concat([dataset.variables[n] for dataset in bare], dim).isel(
            {dim: np.flatnonzero(~every.duplicated())}
        )
        for n in along
        if n == name or n != dim or not counts_rows(bare[0][dim])
    }
    coords = [n for n in described if n == name or n in bare[0].coords]
    results = []
    for dataset, own in zip(bare, ids, strict=True):
        static = [n for n, v in dataset.variables.items() if dim in v.dims and time not in v.dims]
        timed = dataset.drop_vars(static).assign_coords({dim: own})
        timed = timed.reindex({dim: every.unique()}).drop_vars([dim])
        results.append(timed.assign(described).set_coords(coords))
    return results


def _is_label(dataset: xr.Dataset, name: Hashable, dim: Hashable) -> bool:
    """Whether a variable gives a text or a whole number to each place along a dimension."""
    labels = dataset.variables.get(name)
    if labels is None or labels.dims != (dim,) or labels.dtype.kind not in "iufOSUT":
        return False
    # Whole numbers with a fill value are decoded as floats.
    return labels.dtype.kind != "f" or bool(np.all(labels.values % 1 == 0))


def _id_rank(labels: list[xr.DataArray], dim: Hashable) -> int | None:
    """How sure it is that a variable holds ids, from 0 for certain. None if it does not."""
    name = labels[0].name
    if str(labels[0].attrs.get("cf_role", "")).endswith("_id"):
        return 0
    if not all(ids_in(own).is_unique for own in labels):
        return None
    if name == dim and not all(map(counts_rows, labels)):
        return 1
    if name == dim:  # Counting from 0, it only numbers the rows. From 1, it may hold ids.
        return 5 if all(own.values[0] == 1 for own in labels) else None
    if ID_NAME.fullmatch(str(name)):
        return 2
    if labels[0].dtype.kind not in "OSUT":
        return None
    return 3 if LABEL_NAME.fullmatch(str(name)) else 4


def counts_rows(labels: xr.DataArray) -> bool:
    """Whether the labels only count upwards, from 0 or from 1."""
    values = labels.values
    if values.dtype.kind not in "iu" or not len(values):
        return False
    return values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))
