"""Find the variable and its time dimension in what the user passed."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.blocks.calendars import as_dates
from xevmiss.blocks.options import BlockOptions
from xevmiss.carried import carried_along, describers, reference
from xevmiss.messages import choices, listed

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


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
        try:
            return xr.align(self.array[self.dim], values, join="exact", copy=False)[1].values
        except ValueError:
            raise ValueError(
                f"{option} does not have the record's {self.dim!r} coordinate. Build it from that."
            ) from None


def find_record(
    data: xr.Dataset | xr.DataArray, variable: Hashable | None, options: BlockOptions
) -> Record:
    _refuse_ragged(data)
    if isinstance(data, xr.DataArray):
        array, dataset = data, data.coords.to_dataset()
    else:
        array, dataset = data[choose_variable(data, variable, options)], data
    dim = _time_dimension(array, options)
    require_numbers(array)
    if 0 in array.shape:
        empty = next(name for name, size in array.sizes.items() if size == 0)
        raise ValueError(f"{empty!r} has length 0. Check the selection that made this record.")
    name = _dates_on(array, dim)
    dates = None if name is None else as_dates(array[name])
    if dates is None and (options.block_span or options.step_span):
        raise ValueError(_no_dates(array, [dim]))
    bounds = None if name is None else _time_bounds(dataset, name)
    return Record(_unpacked(array), dim, dates, bounds, carried_along(dataset, array, dim))


def choose_variable(data: xr.Dataset, variable: Hashable | None, options: BlockOptions) -> Hashable:
    names = [name for name in data.data_vars if name not in describers(data)]
    if variable is not None:
        if variable not in data.data_vars:
            raise ValueError(f"There is no variable {variable!r}. {choices(variable, names)}")
        return variable
    dim = _time_dimension(data, options)
    timed = [name for name in names if dim in data[name].dims]
    timed = [name for name in timed if data[name].dtype.kind in "iuf"] or timed
    if not timed:
        raise ValueError(f"No variable has the dimension {dim!r}. There are {listed(names)}.")
    if len(timed) > 1:
        raise ValueError(
            f"Several variables have the dimension {dim!r}: {listed(timed)}. "
            f"Choose one with variable={timed[0]!r}."
        )
    return timed[0]


def require_numbers(array: xr.DataArray) -> None:
    if array.dtype.kind in "iuf":
        return
    remedy = "Convert it with .astype(float), or choose a numeric variable."
    if array.dtype.kind == "m":
        remedy = "Open the file with decode_timedelta=False."
    raise TypeError(f"{_called(array)} holds {array.dtype} values, not numbers. {remedy}")


def _called(data: xr.Dataset | xr.DataArray) -> str:
    return repr(data.name) if isinstance(data, xr.DataArray) and data.name else "The data"


def _time_dimension(data: xr.Dataset | xr.DataArray, options: BlockOptions) -> Hashable:
    dims = list(data.dims)
    if options.dim is not None:
        if options.dim not in dims:
            raise ValueError(f"There is no dimension {options.dim!r}. {choices(options.dim, dims)}")
        return options.dim
    if isinstance(options.block, xr.DataArray) and options.block.ndim == 1:
        dims = [dim for dim in dims if dim in options.block.dims] or dims
    dated = [dim for dim in dims if _dates_on(data, dim) is not None]
    dated = [dim for dim in dated if _dates_on(data, dim) == dim] or dated
    if len(dated) > 1:
        raise ValueError(f"Several dimensions hold dates: {listed(dated)}. Choose one with dim=.")
    if dated or (len(dims) == 1 and not options.block_span):
        return (dated or dims)[0]
    raise ValueError(_no_dates(data, dims))


def _dates_on(data: xr.Dataset | xr.DataArray, dim: Hashable) -> Hashable | None:
    """The coordinate that dates a dimension: its own, or else the only one along it."""
    if dim in data.coords and (data.sizes[dim] == 0 or as_dates(data[dim]) is not None):
        return dim if data[dim].dtype.kind in "MO" else None
    along = [name for name, c in data.coords.items() if c.dims == (dim,) and not c.chunks]
    dated = [name for name in along if as_dates(data[name]) is not None]
    return dated[0] if len(dated) == 1 else None


def _no_dates(data: xr.Dataset | xr.DataArray, dims: list[Hashable]) -> str:
    for name, coordinate in data.coords.items():
        units = str(coordinate.attrs.get("units", ""))
        if " since " in units and coordinate.dims and coordinate.dims[0] in dims:
            return (
                f"{name!r} is undecoded time, in {units!r}. Decode it with xr.decode_cf, or open "
                "the file without decode_times=False. If xarray cannot, assign dates to it."
            )
    return (
        f"{_called(data)} has no time dimension: none of {listed(dims)} holds dates. Assign dates "
        "to one; or give dim= and block= as a number of steps; or, for block maxima, use "
        "xevmiss.from_blocks."
    )


def _refuse_ragged(data: xr.Dataset | xr.DataArray) -> None:
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords
    for name, variable in variables.items():
        if {"sample_dimension", "instance_dimension"} & set(variable.attrs):
            raise ValueError(
                f"{name!r} marks this as a CF ragged array, with all stations along one "
                "dimension. Reshape it to (station, time) first: give each row its station, "
                "then use .set_index and .unstack."
            )


def _time_bounds(dataset: xr.Dataset, name: Hashable) -> np.ndarray | None:
    bounds = dataset.variables.get(reference(dataset.variables[name], "bounds"))
    dim = dataset[name].dims[0]
    if bounds is None or dim not in bounds.dims or bounds.size != 2 * dataset.sizes[dim]:
        return None
    # Even a lazy fit needs these now. They are few, so no cluster is troubled for them.
    values = bounds.compute(scheduler="synchronous").transpose(dim, ...).values.reshape(-1, 2)
    if values.dtype.kind != dataset[name].dtype.kind or pd.isna(values).any():
        raise ValueError(
            f"The bounds of {name!r} are not all dates. Decode or correct them, or drop them with "
            f".drop_vars({reference(dataset.variables[name], 'bounds')!r}) to go by the stamps."
        )
    return values


def _unpacked(array: xr.DataArray) -> xr.DataArray:
    """Apply any packing and fill value that were left undecoded."""
    if not any(key in array.attrs for key in PACKING):
        return array
    bare = array.variable.copy(deep=False)
    bare.attrs = dict(array.attrs)
    bare.encoding = {key: value for key, value in array.encoding.items() if key not in PACKING}
    options = {"decode_times": False, "decode_timedelta": False, "decode_coords": False}
    decoded = xr.decode_cf(xr.Dataset({"values": bare}), **options)["values"]  # type: ignore[arg-type]
    return decoded.assign_coords(array.coords).rename(array.name)
