"""The numbers that the plots are drawn from: a fit's curves, or a raw record, at chosen points."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.lines import Line2D

from xevmiss.blocks.exclude import exclude_from_record
from xevmiss.blocks.options import BlockOptions
from xevmiss.core.cf import has_counts, read_attribute
from xevmiss.core.coordinates import Data
from xevmiss.core.options import option_names
from xevmiss.inference.diagnostics import (
    attach_climate,
    attached_climate,
    diagnostics_at_points,
    split_keywords,
)
from xevmiss.inference.options import (
    CovariateFields,
    Interval,
    IntervalQuestion,
    Periods,
    as_periods,
)
from xevmiss.inference.points import Point, cells_of, fit_at, require_fitted, select
from xevmiss.inference.return_levels import level_variables, period_coordinate
from xevmiss.io.record import Record, find_record
from xevmiss.model.options import Climate
from xevmiss.report.plot.canvas import Appearance, split_points

# The options of a plot's band. The plots that draw a line for each period, against a duration or a
# risk, leave the bootstrap's own options as the fit has them.
BAND_OPTIONS = option_names(IntervalQuestion)
BOOTSTRAP_OPTIONS = ("n_bootstrap", "seed")
LINE_BAND_OPTIONS = [name for name in BAND_OPTIONS if name not in BOOTSTRAP_OPTIONS]
MOST_AXIS_VALUES = 200  # Along an axis on which each value costs a fit


class FittedCurve(NamedTuple):
    """All that is drawn of one fit at one point."""

    cell: xr.Dataset
    diagnostics: xr.Dataset
    marked_levels: xr.Dataset | None  # At the return periods that the user named, if any


def curves_at(
    fit: xr.Dataset,
    point: Point,
    at: Climate | None,
    interval: Interval,
    marked_periods: Periods | None,
    longest_period: float,
) -> list[FittedCurve]:
    """A curve for each point. It reaches the fit's periods, the marked ones and the longest."""
    marked = None if marked_periods is None else as_periods(marked_periods)
    longest = max(*periods_or_longest(fit), *periods_or_longest(fit, marked), longest_period)
    return [
        FittedCurve(
            cell,
            diagnostics_at_points(cell.assign_attrs(return_periods=longest), interval),
            None if marked is None else levels_of(cell, marked, interval, attached_climate(cell)),
        )
        for cell in fitted_cells_at(fit, point, at)
    ]


def fitted_cells_at(fit: xr.Dataset, point: Point, at: Climate | None) -> list[xr.Dataset]:
    """Each point's cell, in memory and with the covariates that were asked for."""
    return [require_fitted(cell) for cell in cells_of(fit_at(attach_climate(fit, at), point))]


def levels_of(
    cell: xr.Dataset, periods: np.ndarray, interval: Interval, at: CovariateFields
) -> xr.Dataset:
    coordinate = period_coordinate(periods, cell)
    levels = level_variables(cell, coordinate, interval, at)
    return xr.Dataset(levels, {"return_period": coordinate})


def band_interval(fit: xr.Dataset, band_options: Mapping[str, Any]) -> Interval:
    """The interval that a plot's band shows. Its defaults are those of the diagnostics."""
    return split_keywords(fit, band_options)[0]


def periods_or_longest(fit: xr.Dataset, given: Periods | None = None) -> np.ndarray:
    """The return periods that were given, or else the longest of the fit's own."""
    if given is None:
        given = as_periods(read_attribute(fit, "return_periods")).max()
    return as_periods(given)


def as_axis_values(option: str, given: object, above: float = -np.inf) -> np.ndarray:
    """Check and sort the values along an axis on which each of them costs a fit."""
    values = np.asarray(given)
    is_list = (
        values.ndim == 1 and values.dtype.kind in "iuf" and 1 < values.size <= MOST_AXIS_VALUES
    )
    if not (is_list and np.all(np.isfinite(values) & (values > above))):
        kind = "numbers" if above == -np.inf else f"numbers above {above:g}"
        raise ValueError(
            f"{option} must be a list of 2 to {MOST_AXIS_VALUES} {kind}, or be left out."
        )
    return np.unique(values).astype(np.float64)


# A raw record


def records_at(
    data: Data,
    variable: Hashable | None,
    block_options: BlockOptions,
    keywords: Mapping[str, Any],
    options: Iterable[str],
    artist: type[Artist] = Line2D,
) -> tuple[Appearance, list[Record]]:
    """The appearance that the keywords ask for, and the record of each point, in memory."""
    if has_counts(data):
        raise ValueError(
            "This plot needs the raw record, and this holds only its blocks. Call it on the "
            "record, or use plot.blocks on a fit."
        )
    if isinstance(data, xr.DataArray):
        # It has no variables to choose from, but `to_dataarray()` makes a coordinate of that name.
        keywords = {**keywords, "variable": variable}
        variable = None
    record = find_record(data, variable, block_options.time_axis)
    record = exclude_from_record(record, block_options)
    array = record.labelled
    cells = array.isel({record.dim: 0}, drop=True)
    appearance, point = split_points(keywords, cells, options, artist)
    array = select(array, point, cells.dims).compute()
    series = [array] if array.ndim == 1 else list(array.transpose(..., record.dim))
    bare = xr.Dataset(attrs=record.carried.attrs)
    return appearance, [replace(record, array=each, carried=bare) for each in series]
