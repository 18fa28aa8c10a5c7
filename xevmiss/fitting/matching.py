"""Give a covariate one value for each block: by its block, by its year, or as a mean over time."""

from collections.abc import Hashable

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.blocks.calendars import DAY, as_dates, calendar_of
from xevmiss.messages import listed
from xevmiss.results.climates import on_cells


def on_blocks(name: str, given: xr.DataArray | None, table: xr.Dataset) -> xr.Variable:
    """The covariate on (block, ...), with NaN where it is absent. None stands for the year."""
    if given is None:
        return xr.Variable("block", _years(name, table).astype(np.float64))
    cell_dims = set(table["block_extreme"].dims) - {"block"}
    along = [dim for dim in given.dims if dim not in cell_dims]
    if len(along) != 1:
        raise ValueError(
            f"The covariate {name!r} has the dimensions {listed(given.dims)}. It needs one of "
            f"time, year or block, and may also have any of the record's: {listed(cell_dims)}."
        )
    values = on_cells(given, f"The covariate {name!r}", table).variable.transpose(..., along[0])
    first, stop, order = _rows_of_blocks(name, given, along[0], table)
    values = values.astype(np.float64) if order is None else values[..., order].astype(np.float64)
    means = _means(values.data, first, stop)
    return xr.Variable((*values.dims[:-1], "block"), means).transpose("block", ...)


def _years(name: str, table: xr.Dataset) -> np.ndarray:
    if "year" not in table.coords:
        raise ValueError(
            f"The covariate {name!r} goes by year, but these blocks have no years. Give the "
            "record dates, or name the index of the maxima 'year'."
        )
    return table["year"].values


def _rows_of_blocks(
    name: str, given: xr.DataArray, dim: Hashable, table: xr.Dataset
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """For each block, the first and the stop row of the covariate, once its rows are in order."""
    keys, starts, stops = _keys(name, given, dim, table)
    if not pd.Index(keys).is_unique:
        raise ValueError(f"The covariate {name!r} repeats a value of {dim!r}. Give each once.")
    order = np.argsort(keys, kind="stable")
    first = np.searchsorted(keys[order], starts)
    stop = np.searchsorted(keys[order], *((starts, "right") if stops is None else (stops, "left")))
    return first, stop, None if np.all(np.diff(order) == 1) else order


def _keys(
    name: str, given: xr.DataArray, dim: Hashable, table: xr.Dataset
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The covariate's rows and the blocks' starts and stops, on one scale. No stops: match."""
    dates, labels = as_dates(given[dim]), table["block"].values
    block_dates = as_dates(table.get("block_start", table["block"]))
    if dates is not None and block_dates is not None:
        moments, starts = _moments(dates), _moments(block_dates)
        years = moments // (372 * DAY)
        if dim == "block" or (
            "block_end" not in table
            and np.isin(starts, moments).all()
            and len(moments) < 2 * len(starts)
        ):
            return moments, starts, None
        if pd.Index(years).is_unique:
            return years, _years(name, table), None
        if "block_end" in table:
            return moments, starts, _moments(table["block_end"].to_index())
    if dates is not None:
        starts = _years(name, table).astype(np.int64) * 372 * DAY
        if not pd.Index(starts).is_unique:
            raise ValueError(
                f"The covariate {name!r} cannot be averaged over blocks whose ends are not known. "
                "Give it one value for each block, on the dimension 'block'."
            )
        return _moments(dates), starts, starts + 372 * DAY
    if str(dim).lower() == "year" and dim in given.coords:
        return given[dim].values, _years(name, table), None
    if "block_end" in table and block_dates is None and dim == table.attrs.get("dim"):
        return np.arange(given.sizes[dim]), table["block_start"].values, table["block_end"].values
    if dim in ("block", table.attrs.get("dim")):
        if dim not in given.coords and given.sizes[dim] == len(labels):
            return np.arange(len(labels)), np.arange(len(labels)), None
        if dim in given.coords and block_dates is None and "block_end" not in table:
            return given[dim].values, labels, None
        if dim == "block" and block_dates is not None and labels.dtype.kind not in "M":
            return given[dim].values, labels, None
    raise ValueError(
        f"The covariate {name!r} runs along {dim!r}, which cannot be matched to the blocks. Give "
        "it dates, a 'year' coordinate, or one value for each block on the dimension 'block'."
    )


def _moments(dates: pd.Index) -> np.ndarray:
    """Dates as ticks of a year of twelve 31-day months, on which all calendars can be compared."""
    calendar = calendar_of(dates)
    months, offsets = calendar.month_and_offset(calendar.ticks(dates))
    return months * 31 * DAY + offsets


def _means(values: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The mean of the finite values in each range of the last axis."""
    if not len(first):
        return values[..., :0]
    columns = []
    for start, end in zip(first, stop, strict=True):
        part = values[..., start:end]
        is_finite = np.isfinite(part)
        count = is_finite.sum(axis=-1)
        columns.append(np.where(is_finite, part, 0.0).sum(axis=-1) / np.where(count, count, np.nan))
    stacked = np.stack(columns, axis=-1)
    return (
        stacked.rechunk({stacked.ndim - 1: -1})
        if isinstance(stacked, dask.array.Array)
        else stacked
    )
