"""Give a covariate one value for each block: by its block, by its year, or as a mean over time."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.means import segment_means
from xevmiss.core.messages import listed
from xevmiss.core.metadata import read_attribute
from xevmiss.io.calendars import DAY, as_dates, calendar_of, dates_along, loaded
from xevmiss.io.record import ON_RECORD
from xevmiss.io.timestamps import require_dates
from xevmiss.model.fields import on_cells

# Dates become moments of a year of twelve 31-day months, on which all calendars can be compared.
MONTH = 31 * DAY
YEAR = 12 * MONTH


@dataclass(frozen=True, eq=False)
class Covariate:
    name: str
    array: xr.DataArray
    dim: Hashable  # The one that is not the cells'

    def refusal(self, words: str) -> ValueError:
        return ValueError(f"The covariate {self.name!r} {words}")

    def picked(self, keys: np.ndarray, wanted: np.ndarray) -> xr.Variable:
        """For each block, the row that has the key it wants."""
        self.require_unique(index := pd.Index(keys))
        return _taken(self.array.variable, self.dim, index.get_indexer(wanted))

    def averaged(self, keys: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> xr.Variable:
        """For each block, the mean of the rows whose keys run from its start up to its stop."""
        values = self.array.variable.transpose(..., self.dim)
        if np.any(np.diff(keys) < 0):
            values, keys = values[..., np.argsort(keys)], np.sort(keys)
        first, stop = np.searchsorted(keys, starts), np.searchsorted(keys, stops)
        edges = np.unique(np.concatenate([[0, len(keys)], first, stop]))
        means = xr.Variable(values.dims, segment_means(values.data, edges))
        return _taken(means, self.dim, np.where(stop > first, np.searchsorted(edges, first), -1))

    def require_unique(self, index: pd.Index) -> None:
        if not index.is_unique:
            raise self.refusal(f"repeats a value of {self.dim!r}. Give each once.")


def on_blocks(name: str, given: xr.DataArray | None, table: xr.Dataset) -> xr.Variable:
    """The covariate on (block, ...), with NaN where it is absent. None stands for the year."""
    if given is None:
        return xr.Variable("block", _years(name, table).astype(np.float64))
    given = on_cells(given, f"The covariate {name!r}", table)
    cell_dims = [dim for dim in table["block_extreme"].dims if dim != "block"]
    along = [dim for dim in given.dims if dim not in cell_dims]
    if len(along) != 1:
        raise ValueError(
            f"The covariate {name!r} has the dimensions {listed(given.dims)}. It needs one of "
            f"time, year or block, and may also have any of the record's: {listed(cell_dims)}."
        )
    if not given.size:
        raise ValueError(f"The covariate {name!r} is empty. Check the selection that made it.")
    return _matched(Covariate(name, given, along[0]), table)


def _matched(covariate: Covariate, table: xr.Dataset) -> xr.Variable:
    array, dim = covariate.array, covariate.dim
    dates, is_own_dim = dates_along(array, dim), dim == table.attrs.get("dim")
    years = [c for n, c in array.coords.items() if str(n).lower() == "year" and c.dims == (dim,)]
    if is_own_dim and "block_end" in table and table["block_end"].dtype.kind == "i":
        return _by_row(covariate, table)
    if dim == "block" and not (is_own_dim and "block_end" in table):
        return _by_block(covariate, table)
    if dates is not None:
        require_dates(str(dim), dates)
        covariate.require_unique(dates)
        return _by_date(covariate, _moments(dates), table)
    if years and ("year" in table.coords or _is_from_record(table)):
        return covariate.picked(loaded(years[0]).values, _years(covariate.name, table))
    if (years or is_own_dim) and not _is_from_record(table):
        return _by_block(covariate, table)
    raise covariate.refusal(
        f"runs along {dim!r}, which cannot be matched to the blocks. Give it dates, a 'year' "
        "coordinate, or one value for each block on the dimension 'block'."
    )


def _by_row(covariate: Covariate, table: xr.Dataset) -> xr.Variable:
    """A record with no dates has row numbers for the starts and ends of its blocks."""
    rows, starts = covariate.array[covariate.dim].values, table["block_start"].values
    is_checkable = covariate.dim in covariate.array.coords and table.attrs["block"] != "labels"
    if np.any(starts >= len(rows)) or (is_checkable and np.any(rows[starts] != table["block"])):
        raise covariate.refusal(f"is not on the record's {covariate.dim!r}. Build it from that.")
    return covariate.averaged(np.arange(len(rows)), starts, table["block_end"].values)


def _by_block(covariate: Covariate, table: xr.Dataset) -> xr.Variable:
    labels, blocks = covariate.array[covariate.dim], table["block"]
    if covariate.dim not in covariate.array.coords:
        if labels.size != blocks.size:
            raise covariate.refusal(
                f"has {labels.size} values for {blocks.size} blocks. Give it one for each, or a "
                "'year' coordinate."
            )
        return covariate.picked(labels.values, labels.values)
    dates, block_dates = as_dates(labels), as_dates(blocks)
    if dates is None or block_dates is None:
        return covariate.picked(labels.values, blocks.values)
    return covariate.picked(_moments(dates), _moments(block_dates))


def _by_date(covariate: Covariate, moments: np.ndarray, table: xr.Dataset) -> xr.Variable:
    block_dates = as_dates(table.get("block_start", table["block"]))
    starts = None if block_dates is None else _moments(block_dates)
    if ON_RECORD not in covariate.array.attrs:
        if starts is not None and _are_block_dates(moments, starts):
            return covariate.picked(moments, starts)
        if pd.Index(moments // YEAR).is_unique:
            return covariate.picked(moments // YEAR, _years(covariate.name, table))
    if starts is not None and "block_end" in table:
        return covariate.averaged(moments, starts, _moments(table["block_end"].to_index()))
    years = _years(covariate.name, table).astype(np.int64)
    if not _are_calendar_years(table, years, starts):
        raise covariate.refusal(
            "cannot be averaged over blocks whose ends are not known. Fit the record itself, or "
            "give one value for each block: with the blocks' dates, or on the dimension 'block'."
        )
    return covariate.averaged(moments, years * YEAR, (years + 1) * YEAR)


def _are_block_dates(moments: np.ndarray, starts: np.ndarray) -> bool:
    """As after resampling to the same blocks, which dates the water year 2000 in October 1999."""
    inside = starts[(starts >= moments.min()) & (starts <= moments.max())]
    if len(inside) < 2 or np.isin(inside, moments).mean() <= 0.5:
        return False
    spacing, block_spacing = (np.diff(np.sort(dates)).min() for dates in (moments, starts))
    return bool(0.8 * block_spacing <= spacing <= 1.25 * block_spacing)


def _are_calendar_years(table: xr.Dataset, years: np.ndarray, starts: np.ndarray | None) -> bool:
    if not len(years):
        return True
    if _is_from_record(table):
        per_year, season = (read_attribute(table, key) for key in ("blocks_per_year", "season"))
        return per_year == 1 and not season and starts is not None and not np.any(starts % YEAR)
    months = [] if starts is None else np.unique(starts % YEAR // MONTH).tolist()
    starts_midyear = len(months) == 1 and months[0] not in (0, 11)
    return pd.Index(years).is_unique and not starts_midyear


def _is_from_record(table: xr.Dataset) -> bool:
    return "block" in table.attrs


def _years(name: str, table: xr.Dataset) -> np.ndarray:
    if "year" not in table.coords:
        raise ValueError(
            f"The covariate {name!r} goes by year, but these blocks have no years. Give the "
            "record dates, or name the index of the maxima 'year'."
        )
    return table["year"].values


def _moments(dates: pd.Index) -> np.ndarray:
    calendar = calendar_of(dates)
    months, offsets = calendar.month_and_offset(calendar.ticks(dates))
    return months * MONTH + offsets


def _taken(values: xr.Variable, dim: Hashable, rows: np.ndarray) -> xr.Variable:
    """Those rows as blocks, with NaN for row -1."""
    taken = values.isel({dim: np.maximum(rows, 0)}).transpose(dim, ...).astype(np.float64)
    taken = xr.Variable(("block", *taken.dims[1:]), taken.data)
    if not len(rows):
        return taken.copy(data=np.empty(taken.shape))
    taken = taken.where(xr.Variable("block", rows >= 0) & (abs(taken) < np.inf))
    return taken.chunk({"block": -1}) if taken.chunks else taken
