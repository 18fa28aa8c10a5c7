"""A raw record at chosen points."""

from collections.abc import Hashable
from dataclasses import replace

import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.core.metadata import has_counts
from xevmiss.core.places import Data
from xevmiss.inference.points import Point, select
from xevmiss.io.record import Record, find_record


def open_series(data: Data, variable: Hashable | None, options: BlockOptions) -> Record:
    """The record, with all that describes its cells as coordinates."""
    if has_counts(data):
        raise ValueError(
            "This plot needs the raw record, and this holds only its blocks. Call it on the "
            "record, or use plot.blocks on a fit."
        )
    record = find_record(data, variable, options.time_axis)
    cell_dims = set(record.array.dims) - {record.dim}
    places = {
        name: c.variable
        for name, c in record.carried.coords.items()
        if name not in record.array.coords and set(c.dims) <= cell_dims
    }
    return replace(record, array=record.array.assign_coords(places), carried=xr.Dataset())


def cells_in(record: Record) -> xr.DataArray:
    return record.array.isel({record.dim: 0}, drop=True)


def series_at(record: Record, point: Point) -> list[Record]:
    """The record of each point, in memory."""
    series = select(record.array, point, cells_in(record).dims).compute()
    each = [series] if series.ndim == 1 else list(series.transpose(..., record.dim))
    return [replace(record, array=array) for array in each]
