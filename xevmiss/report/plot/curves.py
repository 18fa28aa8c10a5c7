"""The numbers that a fit's curves are drawn from, at chosen points."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xevmiss.blocks.options import BlockOptions
from xevmiss.core.cf import has_counts, read_attribute
from xevmiss.core.places import Data
from xevmiss.inference.diagnostics import (
    asked_climate,
    diagnostics_of,
    split_keywords,
    with_climate,
)
from xevmiss.inference.intervals import CovariateFields
from xevmiss.inference.options import AS_FITTED, Interval, Periods, as_periods
from xevmiss.inference.points import Point, cells_of, fit_at, select
from xevmiss.inference.return_levels import level_variables, period_coordinate
from xevmiss.io.record import Record, find_record

# MERGED: The numbers that a fit's curves are drawn from, at chosen points.


MOST_TRIALS = 200


class Curve(NamedTuple):
    cell: xr.Dataset
    numbers: xr.Dataset  # its diagnostics
    marked: xr.Dataset | None  # the levels that were asked for by their periods


def periods_or_longest(fit: xr.Dataset, given: Periods | None) -> np.ndarray:
    own = as_periods(read_attribute(fit, "return_periods"))
    return as_periods(own.max() if given is None else given)


def rising_numbers(name: str, given: object, above: float = -np.inf) -> np.ndarray:
    """The values along an axis, each of which costs a fit."""
    values = np.asarray(given)
    is_list = values.ndim == 1 and values.dtype.kind in "iuf" and 1 < values.size <= MOST_TRIALS
    if not (is_list and np.all(np.isfinite(values) & (values > above))):
        kind = "numbers" if above == -np.inf else f"numbers above {above:g}"
        raise ValueError(f"{name} must be a list of 2 to {MOST_TRIALS} {kind}, or be left out.")
    return np.unique(values).astype(np.float64)


def band_of(fit: xr.Dataset, options: Mapping[str, Any]) -> Interval:
    given = {name: value for name, value in options.items() if value is not AS_FITTED}
    return split_keywords(fit, given)[0]


def levels_of(
    cell: xr.Dataset, periods: np.ndarray, interval: Interval, at: CovariateFields
) -> xr.Dataset:
    coordinate = period_coordinate(periods, cell)
    return xr.Dataset(
        level_variables(cell, coordinate, interval, at), {"return_period": coordinate}
    )


def curves_at(
    fit: xr.Dataset,
    point: Point,
    at: object,
    interval: Interval,
    periods: Periods | None = None,
    reach: float = 0.0,
) -> list[Curve]:
    """The curves go at least as far as the periods, and as the period `reach`."""
    marked = None if periods is None else as_periods(periods)
    longest = max(*periods_or_longest(fit, None), *periods_or_longest(fit, marked), reach)
    return [
        Curve(
            cell,
            diagnostics_of(cell.assign_attrs(return_periods=longest), interval),
            None if marked is None else levels_of(cell, marked, interval, asked_climate(cell)),
        )
        for cell in cells_of(fit_at(with_climate(fit, at), point))
    ]


# MERGED: A raw record at chosen points.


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
