"""How many blocks a year has, judged by the blocks that a table really holds.

That number turns a return period in years into a probability for one block. Monthly blocks are 12
a year by the calendar, but only 3 if the record has values in summer alone, or if the user has
selected the summer's blocks. Counting 12 would then make every return level too extreme.
"""

from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.cf import read_attribute
from xevmiss.core.flags import SEASONAL_BLOCKS, CautionBits
from xevmiss.core.messages import warn
from xevmiss.time.calendars import DAY, as_dates, calendar_of

FEWEST_YEARS = 2  # In a shorter table, a time of year with no block may just not have come yet.
SHORTEST_BREAK_DAYS = 28  # A time of year with no block is out of season if it lasts this long.
FEWER_BLOCKS = (
    "In some cells a part of the year has no value in any year, but its blocks still count "
    "towards the {:.4g} in a year, so the return levels there are too extreme (seasonal_blocks). "
    "Give season=, or select the blocks that have values from .evmiss.blocks()."
)


class BlockDates:
    """Where in the year a table's blocks begin. If `is_known` is false, the dates cannot say."""

    def __init__(self, table: xr.Dataset) -> None:
        dates = as_dates(table.get("block_start", table["block"]))
        self.stated = read_attribute(table, "blocks_per_year")
        self.is_from_record = "block" in table.attrs
        self.is_known = bool(self.stated) and dates is not None and not dates.hasnans
        if dates is None or not self.is_known:
            return
        calendar = calendar_of(dates)
        # The arrays below are on the distinct dates, and `rows` gives each block's index in them.
        self.ticks, self.rows = np.unique(calendar.ticks(dates), return_inverse=True)
        self.length = calendar.days_per_year
        self.is_known = np.ptp(self.ticks) >= (FEWEST_YEARS - 0.01) * self.length * DAY
        self.months, offsets = calendar.month_and_offset(self.ticks)
        common_year = calendar.month_start(2001 * 12 + np.arange(12))
        self.days = (common_year[self.months % 12] - common_year[0] + offsets) / DAY
        self.is_monthly = bool(np.diff(self.months).all())

    @property
    def month_of_year(self) -> np.ndarray:
        """Each block's month, from 0 to 11. Cells are compared by month, and no more finely."""
        return (self.months % 12)[self.rows]

    def count(self, is_held: np.ndarray) -> float:
        """The number of blocks in a year, if the table holds only the flagged ones."""
        held = np.unique(self.rows[is_held])
        if not len(held):
            return self.stated
        if self.is_monthly:
            per_year = np.unique(self.months[held] // 12, return_counts=True)[1]
            found = float(len(np.unique(self.months[held] % 12)))
            if self.is_from_record and 1 <= self.stated <= np.median(per_year) - 1:
                return found  # Tables of several seasons were joined.
            if len(np.unique(self.days[held])) > 2 * found:  # They start on no fixed dates.
                found = float(min(found, per_year.max()))
        else:
            found = self._in_season(held)
        return found if found <= self.stated - 1 else self.stated

    def _in_season(self, held: np.ndarray) -> float:
        """The length of the season in blocks, or infinity if there is no break in the year."""
        block = np.diff(self.ticks).min() / DAY
        days = np.unique(self.days[held])
        jumps = np.diff(days, append=days[0] + self.length)
        is_break = jumps >= SHORTEST_BREAK_DAYS + min(block, np.median(jumps))
        if not is_break.any():
            return np.inf
        usual = np.mean(jumps[~is_break]) if not is_break.all() else block
        return float((jumps[~is_break].sum() + usual * is_break.sum()) / block)


def correct_blocks_per_year(table: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """The table with its `blocks_per_year` put right, and notes to warn with.

    One number serves all cells, so those that have fewer blocks get a caution. A lazy table's
    empty blocks show too late to change the number, so they can only give that caution.
    """
    dates = BlockDates(table) if table.sizes["block"] > 1 else None
    if dates is None or not dates.is_known or (dates.stated <= 1 and not _is_crowded(dates)):
        return table, []
    # Judge by the best evidence that needs no computing.
    observed, possible = (table.variables[name] > 0 for name in ("n_observed", "n_possible"))
    if observed.chunks is None:
        known = observed
    elif possible.chunks is None:
        known = possible
    else:
        known = xr.Variable("block", np.ones(table.sizes["block"], bool))
    cells = known.transpose(..., "block").values.reshape(-1, table.sizes["block"])
    in_month = _months_held(dates.month_of_year, cells)
    is_held = cells[in_month.sum(axis=-1).argmax()] if _are_apart(in_month) else cells.any(axis=0)
    count = dates.count(np.asarray(is_held))
    notes = []
    if count != dates.stated and not dates.is_from_record:
        notes.append(
            f"blocks_per_year is {dates.stated:g}, but by their dates these blocks are {count:.4g} "
            "a year, and so they are counted."
        )
    table = table.assign_attrs(blocks_per_year=count)
    if count <= 1:
        return table, notes
    n_months = in_month.sum(axis=-1).max()
    if observed.chunks is not None:
        observed = observed.chunk({"block": -1})
    flags = xr.apply_ufunc(
        partial(
            _flag_seasonal_cells, dates.month_of_year, n_months, count, observed.chunks is not None
        ),
        observed,
        input_core_dims=[["block"]],
        dask="parallelized",
        output_dtypes=[CautionBits],
        keep_attrs=False,
    )
    if flags.chunks is None:
        if not flags.values.any():
            return table, notes
        notes.append(FEWER_BLOCKS.format(count))
    before = table.variables.get("cautions", xr.Variable((), CautionBits(0)))
    after = before | flags
    return table.assign(cautions=xr.Variable(after.dims, after.data, before.attrs)), notes


def _is_crowded(dates: BlockDates) -> bool:
    """Whether a table from a record has two blocks in one year, as joined tables may."""
    return dates.is_from_record and not np.diff(dates.months // 12).all()


def _months_held(months: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """For each cell, whether it holds a block in each month of the year."""
    return np.stack([is_held[..., months == month].any(axis=-1) for month in range(12)], axis=-1)


def _are_apart(in_month: np.ndarray) -> bool:
    """Whether no cell has all the months, as when tables of two seasons lie side by side."""
    return bool(in_month.sum(axis=-1).max() < in_month.any(axis=0).sum())


def _flag_seasonal_cells(
    months: np.ndarray, n_months: int, count: float, warns: bool, is_held: np.ndarray
) -> np.ndarray:
    """The caution for each cell that lacks some months, although its record is long enough."""
    n_held = _months_held(months, is_held).sum(axis=-1)
    per_year = count * n_held / n_months
    is_short = (
        (n_held > 0) & (n_held < n_months) & (is_held.sum(axis=-1) >= FEWEST_YEARS * per_year)
    )
    if warns and is_short.any():
        warn([FEWER_BLOCKS.format(count)])
    return np.where(is_short, CautionBits(SEASONAL_BLOCKS), CautionBits(0))
