"""Find the variable and its time dimension in what the user passed.

`find_record` is where a Dataset or a DataArray enters, whether xevmiss or the user opened it. The
`Record` that it gives has plain values, distinct dates, and the coordinates that results keep.
"""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import require_blocks, require_free_names
from xevmiss.core.coordinates import bounds_and_mappings, cell_coordinates, marks_a_place
from xevmiss.core.messages import quote_names, suggest_choices, warn
from xevmiss.io.cds import tidy_download
from xevmiss.io.classic import find_truncation
from xevmiss.io.forecasts import find_cube
from xevmiss.io.masking import as_plain, display_name, require_numbers, strip_quantities
from xevmiss.io.stations import ragged_marks
from xevmiss.io.totals import settle_array, settle_forecasts
from xevmiss.time.calendars import (
    as_dates,
    compute_now,
    date_coordinate,
    dates_along,
    has_time_units,
    same_dates,
    time_dimensions,
)
from xevmiss.time.timestamps import Timestamps, read_timestamps, require_distinct

# The attribute of a column that may be measured at only some of its file's times of day
OWN_TIMES = "xevmiss_own_times"
ON_RECORD = "xevmiss_on_record"  # The attribute of a covariate that has a value for each row


@dataclass(frozen=True)
class TimeAxis:
    """What the caller knows or needs of the time dimension."""

    dim: Hashable | None = None
    label_dims: tuple[Hashable, ...] = ()  # The dimensions of the user's own block labels, if any
    needs_dates: bool = True
    members: tuple[Hashable, ...] = ()  # The dimensions that the fit will join
    is_summed: bool = False  # Whether the values will be summed, and not compared one by one


@dataclass(frozen=True, eq=False)
class Record:
    """One variable's values, and the dimension and dates along which they run."""

    array: xr.DataArray
    dim: Hashable
    dates: pd.Index | None
    time_bounds: np.ndarray | None
    carried: xr.Dataset  # What the results keep: coordinates, their bounds, the grid mapping

    @property
    def labelled(self) -> xr.DataArray:
        """The array with all that describes its cells as coordinates, so that any can name one."""
        cell_dims = set(self.array.dims) - {self.dim}
        labels = {
            name: c.variable
            for name, c in self.carried.coords.items()
            if name not in self.array.coords and set(c.dims) <= cell_dims
        }
        return self.array.assign_coords(labels)

    def timestamps(self, wants_whole_days: bool = False) -> Timestamps:
        return read_timestamps(str(self.dim), self.dates, self.time_bounds, wants_whole_days)

    def along_time(self, values: xr.DataArray, option: str) -> np.ndarray:
        """The values of an option that has one for each row."""
        values = tidy_download(values, reads_numbers=self.dates is not None)
        if values.dims != (self.dim,):
            raise ValueError(
                f"{option} must have the one dimension {self.dim!r}, not "
                f"{quote_names(values.dims)}."
            )
        self._require_axis(values, option)
        return compute_now(values).values

    def dated(self, covariate: xr.DataArray) -> xr.DataArray:
        """The covariate, marked if it lies on the record's own axis, and then dated alike."""
        covariate = tidy_download(covariate, reads_numbers=self.dates is not None)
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
            return same_dates(dates, self.dates)
        if self.dim in other.indexes:
            return bool(other.indexes[self.dim].equals(self.array[self.dim].to_index()))
        return other.sizes[self.dim] == self.array.sizes[self.dim]


def find_record(
    data: xr.Dataset | xr.DataArray, variable: Hashable | None, axis: TimeAxis
) -> Record:
    require_blocks(data)
    _refuse_ragged(data)
    data = tidy_download(strip_quantities(data), reads_numbers=axis.needs_dates)  # type: ignore[type-var]
    if not axis.label_dims:  # The user's own labels are for the rows as they are.
        data, variable = _lay_forecasts(data, variable, axis)
    if isinstance(data, xr.DataArray):
        array, dataset = data, data.coords.to_dataset()
    else:
        array, dataset = data[choose_variable(data, variable, axis)], data
    dim = _time_dimension(array, axis)
    require_numbers(array)
    _warn_of_truncation(array)
    if 0 in array.shape:
        empty = next(name for name, size in array.sizes.items() if size == 0)
        raise ValueError(f"{empty!r} has length 0. Check the selection that made this record.")
    require_free_names(set(array.dims) - {dim}, ["block"])
    name = date_coordinate(array, dim)
    dates = None if name is None else as_dates(array[name])
    if dates is None and axis.needs_dates:
        raise ValueError(_no_dates_message(array, [dim]))
    if isinstance(dates, pd.DatetimeIndex) and OWN_TIMES in array.attrs and not axis.label_dims:
        rows = _rows_at_own_times(array, dim, dates)
        array, dataset, dates = array.isel({dim: rows}), dataset.isel({dim: rows}), dates[rows]
    carried, bounds = cell_coordinates(dataset, array, dim), None
    if dates is not None:
        require_distinct(array, str(name), dates)
        array, bounds = settle_array(dataset, array, name, axis.is_summed)
        dates = dates if len(dates) == array.sizes[dim] else as_dates(array[name])
    return Record(as_plain(array), dim, dates, bounds, carried)


def _lay_forecasts(
    data: xr.Dataset | xr.DataArray, variable: Hashable | None, axis: TimeAxis
) -> tuple[xr.Dataset | xr.DataArray, Hashable | None]:
    """A cube's one record along its valid times, and its name. Other data stays as it is."""
    dataset = data.coords.to_dataset() if isinstance(data, xr.DataArray) else data
    cube = find_cube(dataset)
    if cube is None:
        return data, variable
    if isinstance(data, xr.DataArray):
        chosen = data.name or "the data"
        dataset = data.to_dataset(name=chosen)
    else:
        chosen = choose_variable(data, variable, TimeAxis(cube.start))
        others = [n for n, v in data.data_vars.items() if cube.lead in v.dims and n != chosen]
        dataset = data.drop_vars([n for n in others if data[n].dtype.kind in "iuf"])
    return settle_forecasts(dataset, [chosen], axis.dim, axis.members), chosen


def _rows_at_own_times(array: xr.DataArray, dim: Hashable, dates: pd.DatetimeIndex) -> np.ndarray:
    """The rows at those times of day at which this quantity is measured.

    A buoy may log the wind every ten minutes, and the waves twice an hour. Its other rows are then
    no gaps in the waves' record.
    """
    others = [other for other in array.dims if other != dim]
    has_value = compute_now(array.variable.notnull().any(others)).values
    time_of_day = pd.factorize(dates - dates.normalize(), use_na_sentinel=False)[0]
    counts = np.bincount(time_of_day, has_value)
    return np.flatnonzero(has_value | (counts[time_of_day] >= 0.01 * counts.max()))


def choose_variable(data: xr.Dataset, variable: Hashable | None, axis: TimeAxis) -> Hashable:
    """The variable that was named, or else the only one along time that could be fitted."""
    others = bounds_and_mappings(data)
    variables = data.variables
    names = [name for name in data.data_vars if name not in others]
    if variable is not None:
        if not isinstance(variable, Hashable) or variable not in data.data_vars:
            raise ValueError(
                f"There is no variable {variable!r}. {suggest_choices(variable, names)}"
            )
        return variable
    dim = _time_dimension(data, axis)
    timed = [name for name in names if dim in variables[name].dims]
    timed = [name for name in timed if variables[name].dtype.kind in "iuf"] or timed
    timed = [name for name in timed if not marks_a_place(name, variables[name])] or timed
    if not timed:
        raise ValueError(f"No variable has the dimension {dim!r}. There are {quote_names(names)}.")
    if len(timed) > 1:
        remedy = "Choose one with variable=."
        if len(timed) > 3:
            remedy += " If each is a station, read the table with wide=True."
        raise ValueError(
            f"Several variables have the dimension {dim!r}: {quote_names(timed)}. {remedy}"
        )
    return timed[0]


def _time_dimension(data: xr.Dataset | xr.DataArray, axis: TimeAxis) -> Hashable:
    dims = list(data.dims)
    if axis.dim is not None:
        if axis.dim not in dims:
            raise ValueError(
                f"There is no dimension {axis.dim!r}. {suggest_choices(axis.dim, dims)}"
            )
        return axis.dim
    if len(axis.label_dims) == 1:
        dims = [dim for dim in dims if dim in axis.label_dims] or dims
    dated = time_dimensions(data, dims)
    if len(dated) > 1:
        raise ValueError(
            f"Several dimensions hold dates: {quote_names(dated)}. Choose one with dim=."
        )
    if dated:
        return dated[0]
    if len(dims) == 1 and not axis.needs_dates:
        return dims[0]
    raise ValueError(_no_dates_message(data, dims))


def _no_dates_message(data: xr.Dataset | xr.DataArray, dims: list[Hashable]) -> str:
    for name, coordinate in data.coords.items():
        if has_time_units(coordinate.attrs) and coordinate.dims and coordinate.dims[0] in dims:
            units = str(coordinate.attrs["units"])
            return (
                f"{name!r} is undecoded time, in {units!r}. Decode it with xr.decode_cf, or open "
                "the file without decode_times=False. If xarray cannot, assign dates to it."
            )
    reason = f"none of {quote_names(dims)} holds dates" if dims else "it is a single value"
    return (
        f"{display_name(data)} has no time dimension: {reason}. "
        "Assign dates to one; or give dim= and block= as a number of steps; or, for block maxima, "
        "use xevmiss.from_blocks."
    )


def _warn_of_truncation(array: xr.DataArray) -> None:
    """xarray opens a classic NetCDF file that was cut short, and reads zeros for what is lost."""
    source = array.encoding.get("source")
    if (
        isinstance(source, str)
        and os.path.isfile(source)
        and (cut := find_truncation(Path(source)))
    ):
        warn([f"{source} is truncated: {cut}. What is lost reads as zeros. Download it again."])


def _refuse_ragged(data: xr.Dataset | xr.DataArray) -> None:
    if marks := ragged_marks(data):
        raise ValueError(
            f"{marks[0]!r} marks this as a CF ragged array, with all stations along one "
            "dimension. Open the file with xevmiss.open_record, which gives it (station, time)."
        )
