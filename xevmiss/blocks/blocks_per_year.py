"""How many blocks a year has, by the blocks that a table really holds."""

from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.messages import warn
from xevmiss.core.metadata import read_attribute
from xevmiss.core.statuses import SEASONAL_BLOCKS
from xevmiss.io.calendars import DAY, as_dates, calendar_of

FEWEST_YEARS = 2  # In less, a time of year that has no block may just not have come yet.
SHORTEST_BREAK_DAYS = 28
FEWER_BLOCKS = (
    "In some cells a part of the year has no value in any year, but its blocks still count "
    "towards the {:.4g} in a year, so the return levels there are too extreme (seasonal_blocks). "
    "Give season=, or select the blocks that have values from .evmiss.blocks()."
)


class Year:
    """Where in the year a table's blocks begin."""

    def __init__(self, table: xr.Dataset) -> None:
        dates = as_dates(table.get("block_start", table["block"]))
        self.stated = read_attribute(table, "blocks_per_year")
        self.is_from_record = "block" in table.attrs
        self.is_known = bool(self.stated) and dates is not None and not dates.hasnans
        if dates is None or not self.is_known:
            return
        calendar = calendar_of(dates)
        self.ticks, self.rows = np.unique(calendar.ticks(dates), return_inverse=True)
        self.length = calendar.days_per_year
        self.is_known = np.ptp(self.ticks) >= (FEWEST_YEARS - 0.01) * self.length * DAY
        self.months, offsets = calendar.month_and_offset(self.ticks)
        common_year = calendar.month_start(2001 * 12 + np.arange(12))
        self.days = (common_year[self.months % 12] - common_year[0] + offsets) / DAY
        self.is_monthly = bool(np.diff(self.months).all())

    @property
    def slots(self) -> np.ndarray:
        """Each block's month, which is as finely as cells are told apart."""
        return (self.months % 12)[self.rows]

    def count(self, is_held: np.ndarray) -> float:
        """The number of blocks in a year, if these are the blocks there are."""
        held = np.unique(self.rows[is_held])
        if not len(held):
            return self.stated
        if self.is_monthly:
            per_year = np.unique(self.months[held] // 12, return_counts=True)[1]
            found = float(len(np.unique(self.months[held] % 12)))
            if self.is_from_record and 1 <= self.stated <= np.median(per_year) - 1:
                return found  # Tables of several seasons were joined.
            if len(np.unique(self.days[held])) > 2 * found:  # These keep to no months.
                found = float(min(found, per_year.max()))
        else:
            found = self._in_season(held)
        return found if found <= self.stated - 1 else self.stated

    def _in_season(self, held: np.ndarray) -> float:
        block = np.diff(self.ticks).min() / DAY
        days = np.unique(self.days[held])
        jumps = np.diff(days, append=days[0] + self.length)
        is_break = jumps >= SHORTEST_BREAK_DAYS + min(block, np.median(jumps))
        if not is_break.any():
            return np.inf
        usual = np.mean(jumps[~is_break]) if not is_break.all() else block
        return float((jumps[~is_break].sum() + usual * is_break.sum()) / block)


def with_blocks_per_year(table: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """The table with that attribute put right, and notes to warn with.

    One number serves all cells. Those that have fewer blocks are cautioned, as are all the cells
    of a lazy table whose empty blocks only show when it is computed.
    """
    year = Year(table) if table.sizes["block"] > 1 else None
    if year is None or not year.is_known or (year.stated <= 1 and not _is_crowded(year)):
        return table, []
    held = [table.variables[name] > 0 for name in ("n_observed", "n_possible")]
    known = next((v for v in held if v.chunks is None), xr.Variable("block", year.rows >= 0))
    cells = known.transpose(..., "block").values.reshape(-1, table.sizes["block"])
    in_month = _months_held(year.slots, cells)
    is_held = cells[in_month.sum(axis=-1).argmax()] if _are_apart(in_month) else cells.any(axis=0)
    count = year.count(np.asarray(is_held))
    notes = []
    if count != year.stated and not year.is_from_record:
        notes.append(
            f"blocks_per_year is {year.stated:g}, but by their dates these blocks are {count:.4g} "
            "a year, and so they are counted."
        )
    table = table.assign_attrs(blocks_per_year=count)
    if count <= 1:
        return table, notes
    n_months = in_month.sum(axis=-1).max()
    observed = held[0] if held[0].chunks is None else held[0].chunk({"block": -1})
    flags = xr.apply_ufunc(
        partial(_cautions, year.slots, n_months, count, observed.chunks is not None),
        observed,
        input_core_dims=[["block"]],
        dask="parallelized",
        output_dtypes=[np.int16],
        keep_attrs=False,
    )
    if flags.chunks is None:
        if not flags.values.any():
            return table, notes
        notes.append(FEWER_BLOCKS.format(count))
    before = table.variables.get("cautions", xr.Variable((), np.int16(0)))
    after = before | flags
    return table.assign(cautions=xr.Variable(after.dims, after.data, before.attrs)), notes


def _is_crowded(year: Year) -> bool:
    return year.is_from_record and not np.diff(year.months // 12).all()


def _months_held(slots: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    return np.stack([is_held[..., slots == month].any(axis=-1) for month in range(12)], axis=-1)


def _are_apart(in_month: np.ndarray) -> bool:
    """Whether no cell has all the months, as when tables of two seasons lie side by side."""
    return bool(in_month.sum(axis=-1).max() < in_month.any(axis=0).sum())


def _cautions(
    slots: np.ndarray, n_months: int, count: float, warns: bool, is_held: np.ndarray
) -> np.ndarray:
    n_held = _months_held(slots, is_held).sum(axis=-1)
    per_year = count * n_held / n_months
    is_short = (
        (n_held > 0) & (n_held < n_months) & (is_held.sum(axis=-1) >= FEWEST_YEARS * per_year)
    )
    if warns and is_short.any():
        warn([FEWER_BLOCKS.format(count)])
    return np.asarray(is_short * np.int16(SEASONAL_BLOCKS))
