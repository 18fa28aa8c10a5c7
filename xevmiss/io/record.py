"""Find the variable and its time dimension in what the user passed."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import bounds_and_mappings, cell_coordinates, reference
from xevmiss.core.messages import choices, listed
from xevmiss.core.metadata import require_free_names
from xevmiss.io.calendars import as_dates, date_coordinate, dates_along, loaded
from xevmiss.io.plain_values import as_plain, called, require_numbers, without_quantities
from xevmiss.io.timestamps import read_stamps

ON_RECORD = "xevmiss_on_record"  # The attribute of a covariate that has a value for each row
RESHAPE = (
    "Reshape it to (station, time) first: give each row its station, then use .set_index and "
    ".unstack."
)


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
        stamps = read_stamps(str(self.dim), self.dates, self.time_bounds, False)
        rows = slice(None) if stamps.order is None else stamps.order
        dates = stamps.calendar.dates(stamps.ticks)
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
    if dates is not None and name != dim and not dates.dropna().is_unique:
        raise ValueError(
            f"{name!r} holds {dates[dates.duplicated() & dates.notna()][0]} twice. Remove the "
            f"repeats, unless this is a ragged array with all stations along {dim!r}. {RESHAPE}"
        )
    bounds = None if name is None else _time_bounds(dataset, name)
    return Record(as_plain(array), dim, dates, bounds, cell_coordinates(dataset, array, dim))


def choose_variable(data: xr.Dataset, variable: Hashable | None, axis: TimeAxis) -> Hashable:
    names = [name for name in data.data_vars if name not in bounds_and_mappings(data)]
    if variable is not None:
        if not isinstance(variable, Hashable) or variable not in data.data_vars:
            raise ValueError(f"There is no variable {variable!r}. {choices(variable, names)}")
        return variable
    dim = _time_dimension(data, axis)
    timed = [name for name in names if dim in data[name].dims]
    timed = [name for name in timed if data[name].dtype.kind in "iuf"] or timed
    if not timed:
        raise ValueError(f"No variable has the dimension {dim!r}. There are {listed(names)}.")
    if len(timed) > 1:
        raise ValueError(
            f"Several variables have the dimension {dim!r}: {listed(timed)}. "
            "Choose one with variable=."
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


def _time_bounds(dataset: xr.Dataset, name: Hashable) -> np.ndarray | None:
    """On (time, 2). Many operations lose the attribute that names them, but not the variable."""
    names = [reference(dataset.variables[name], "bounds"), f"{name}_bnds", f"{name}_bounds"]
    found, dim = next((n for n in names if n in dataset.variables), None), dataset[name].dims[0]
    if found is None or dim not in (bounds := dataset.variables[found]).dims:
        return None
    pairs = [d for d in bounds.dims if d != dim and bounds.sizes[d] == 2]
    if not pairs:
        return None
    # Joining ensemble members gives the bounds their dimension too.
    bounds = bounds.isel({d: 0 for d in bounds.dims if d not in (dim, pairs[-1])})
    values = loaded(bounds).transpose(dim, ...).values
    if values.dtype.kind != dataset[name].dtype.kind or pd.isna(values).any():
        raise ValueError(
            f"The bounds of {name!r} are not all dates. Decode or correct them, or drop them with "
            f".drop_vars({found!r}) to go by the stamps."
        )
    return values
