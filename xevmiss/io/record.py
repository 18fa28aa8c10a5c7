"""Find the variable and its time dimension in what the user passed."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import require_free_names
from xevmiss.core.coordinates import bounds_and_mappings, cell_coordinates, marks_a_place
from xevmiss.core.messages import choices, listed
from xevmiss.io.masking import as_plain, called, require_numbers, without_quantities
from xevmiss.time.calendars import as_dates, date_coordinate, dates_along, loaded
from xevmiss.time.timestamps import Timestamps, read_timestamps, require_distinct, time_bounds

# MERGED: Find the variable and its time dimension in what the user passed.


ON_RECORD = "xevmiss_on_record"  # The attribute of a covariate that has a value for each row


@dataclass(frozen=True)
class TimeAxis:
    """What the caller knows or needs of the time dimension."""

    dim: Hashable | None = None
    label_dims: tuple[Hashable, ...] = ()  # Those of any block labels
    needs_dates: bool = True


@dataclass(frozen=True, eq=False)
class Record:
    array: xr.DataArray
    dim: Hashable
    dates: pd.Index | None
    time_bounds: np.ndarray | None
    carried: xr.Dataset  # What the results keep: coordinates, their bounds, the grid mapping

    def timestamps(self, wants_whole_days: bool = False) -> Timestamps:
        return read_timestamps(str(self.dim), self.dates, self.time_bounds, wants_whole_days)

    def along_time(self, values: xr.DataArray, option: str) -> np.ndarray:
        """The values of an option that has one for each row."""
        if values.dims != (self.dim,):
            raise ValueError(
                f"{option} must have the one dimension {self.dim!r}, not {listed(values.dims)}."
            )
        self._require_axis(values, option)
        return loaded(values).values

    def dated(self, covariate: xr.DataArray) -> xr.DataArray:
        """A covariate on the record's own axis is marked, and dated as the record's values are."""
        if self.dim not in covariate.dims:
            return covariate
        if not self._shares_axis(covariate):
            if self.dates is None:
                self._require_axis(covariate, "A covariate")
            return covariate
        covariate = covariate.assign_attrs({ON_RECORD: 1})
        if self.dates is None:
            return covariate
        if self.time_bounds is None:
            return covariate.assign_coords({self.dim: self.dates})
        times = self.timestamps()
        rows = slice(None) if times.order is None else times.order
        dates = times.calendar.dates(times.ticks)
        return covariate.isel({self.dim: rows}).assign_coords({self.dim: dates})

    def _require_axis(self, other: xr.DataArray, what: str) -> None:
        if not self._shares_axis(other):
            raise ValueError(
                f"{what} does not have the record's {self.dim!r} coordinate. Build it from that."
            )

    def _shares_axis(self, other: xr.DataArray) -> bool:
        dates = dates_along(other, self.dim)
        if dates is not None and self.dates is not None:
            return bool(dates.equals(self.dates))
        if self.dim in other.indexes:
            return bool(other.indexes[self.dim].equals(self.array[self.dim].to_index()))
        return other.sizes[self.dim] == self.array.sizes[self.dim]


def find_record(
    data: xr.Dataset | xr.DataArray, variable: Hashable | None, axis: TimeAxis
) -> Record:
    _refuse_ragged(data)
    data = without_quantities(data)
    if isinstance(data, xr.DataArray):
        array, dataset = data, data.coords.to_dataset()
    else:
        array, dataset = data[choose_variable(data, variable, axis)], data
    dim = _time_dimension(array, axis)
    require_numbers(array)
    if 0 in array.shape:
        empty = next(name for name, size in array.sizes.items() if size == 0)
        raise ValueError(f"{empty!r} has length 0. Check the selection that made this record.")
    require_free_names(set(array.dims) - {dim}, ["block"])
    name = date_coordinate(array, dim)
    dates = None if name is None else as_dates(array[name])
    if dates is None and axis.needs_dates:
        raise ValueError(_no_dates(array, [dim]))
    if dates is not None:
        require_distinct(array, str(name), dates)
    bounds = None if name is None else time_bounds(dataset, array, name)
    return Record(as_plain(array), dim, dates, bounds, cell_coordinates(dataset, array, dim))


def choose_variable(data: xr.Dataset, variable: Hashable | None, axis: TimeAxis) -> Hashable:
    others, variables = bounds_and_mappings(data), data.variables
    names = [name for name in data.data_vars if name not in others]
    if variable is not None:
        if not isinstance(variable, Hashable) or variable not in data.data_vars:
            raise ValueError(f"There is no variable {variable!r}. {choices(variable, names)}")
        return variable
    dim = _time_dimension(data, axis)
    timed = [name for name in names if dim in variables[name].dims]
    timed = [name for name in timed if variables[name].dtype.kind in "iuf"] or timed
    timed = [name for name in timed if not marks_a_place(name, variables[name])] or timed
    if not timed:
        raise ValueError(f"No variable has the dimension {dim!r}. There are {listed(names)}.")
    if len(timed) > 1:
        raise ValueError(
            f"Several variables have the dimension {dim!r}: {listed(timed)}. "
            "Choose one with variable=."
            + " If each is a station, read the table with wide=True (--wide)."
            * (len(timed) > 3)
        )
    return timed[0]


def _time_dimension(data: xr.Dataset | xr.DataArray, axis: TimeAxis) -> Hashable:
    dims = list(data.dims)
    if axis.dim is not None:
        if axis.dim not in dims:
            raise ValueError(f"There is no dimension {axis.dim!r}. {choices(axis.dim, dims)}")
        return axis.dim
    if len(axis.label_dims) == 1:
        dims = [dim for dim in dims if dim in axis.label_dims] or dims
    indexed = [dim for dim in dims if dim in data.coords and data[dim].dtype.kind in "MO"]
    dated = [dim for dim in indexed if not data.sizes[dim] or as_dates(data[dim]) is not None]
    dated = dated or [dim for dim in dims if date_coordinate(data, dim) is not None]
    if len(dated) > 1:
        raise ValueError(f"Several dimensions hold dates: {listed(dated)}. Choose one with dim=.")
    if dated or (len(dims) == 1 and not axis.needs_dates):
        return (dated or dims)[0]
    raise ValueError(_no_dates(data, dims))


def _no_dates(data: xr.Dataset | xr.DataArray, dims: list[Hashable]) -> str:
    for name, coordinate in data.coords.items():
        units = str(coordinate.attrs.get("units", ""))
        if " since " in units and coordinate.dims and coordinate.dims[0] in dims:
            return (
                f"{name!r} is undecoded time, in {units!r}. Decode it with xr.decode_cf, or open "
                "the file without decode_times=False. If xarray cannot, assign dates to it."
            )
    return (
        f"{called(data)} has no time dimension: none of {listed(dims)} holds dates. Assign dates "
        "to one; or give dim= and block= as a number of steps; or, for block maxima, use "
        "xevmiss.from_blocks."
    )


def _refuse_ragged(data: xr.Dataset | xr.DataArray) -> None:
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords
    for name, variable in variables.items():
        if {"sample_dimension", "instance_dimension"} & set(variable.attrs):
            raise ValueError(
                f"{name!r} marks this as a CF ragged array, with all stations along one "
                "dimension. Open the file with xevmiss.open_record, which gives it (station, time)."
            )


# MERGED: Give one axis of time to a file that has two, or none.


NAMES = ("time", "valid_time")


def from_forecasts(dataset: xr.Dataset) -> xr.Dataset:
    """Starts and steps, as cfgrib saves them, become valid times if no two are the same.

    Left apart, each step would be fitted as a cell of its own.
    """
    valid = dataset.variables.get("valid_time")
    if valid is None or valid.dims != ("time", "step") or valid.dtype.kind != "M":
        return dataset
    times = pd.DatetimeIndex(loaded(valid).values.ravel())
    if not (times.is_unique and times.is_monotonic_increasing):
        return dataset
    joined = {
        name: v.stack(valid=valid.dims).transpose("valid", ...)
        for name, v in dataset.data_vars.variables.items()
        if set(valid.dims) <= set(v.dims) and name != "valid_time"
    }
    flat = dataset.drop_dims(valid.dims).assign(joined).rename_dims(valid="time")
    return flat.assign_coords(time=("time", times, valid.attrs))


def from_one_step(dataset: xr.Dataset, names: list[Hashable]) -> xr.Dataset:
    """A file of a single step may date it by a coordinate with no dimension."""
    dates = [n for n in NAMES[::-1] if n in dataset.coords and dataset[n].dtype.kind in "MO"]
    if not dates or any(dataset[name].ndim for name in dates):
        return dataset
    time = dataset.variables[dates[0]]
    values = {
        name: dataset.variables[name].set_dims(["time", *dataset[name].dims]) for name in names
    }
    axis = xr.Variable("time", np.atleast_1d(time.values), time.attrs)
    return dataset.drop_vars(dates).assign(values).assign_coords(time=axis)
