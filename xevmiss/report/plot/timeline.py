"""Where blocks go on an axis, what they are called, and which are the least complete."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from xevmiss.core.messages import whole_number
from xevmiss.inference.points import label_text
from xevmiss.io.calendars import as_dates, calendar_of
from xevmiss.model.cautions import WELL_OBSERVED

BADLY_OBSERVED = 0.5
FEW_MARKED = 3
MOST_NAMED = 6
MOST_TICKS = 8


def block_places(table: xr.Dataset) -> tuple[np.ndarray, str | None]:
    """A number for each block, in any calendar, and what it is. None means only a count."""
    if _is_yearly(table):
        return table["year"].values, "year"
    dates = as_dates(_labels(table))
    if dates is not None:
        calendar = calendar_of(dates)
        ticks = calendar.ticks(dates)
        year = calendar.month_of(ticks) // 12
        start, stop = calendar.month_start(12 * year), calendar.month_start(12 * year + 12)
        return year + (ticks - start) / (stop - start), "year"
    if _labels(table).dtype.kind in "iuf":
        return _labels(table).values, "block"
    return pd.factorize(_labels(table).values)[0], None


def _labels(table: xr.Dataset) -> xr.DataArray:
    """The members of an ensemble repeat them."""
    return table["block_label" if "block_label" in table.coords else "block"]


def block_width(places: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(places)))) if len(places) > 1 else 1.0


def block_names(table: xr.Dataset) -> np.ndarray:
    names = (table["year"] if _is_yearly(table) else _labels(table)).values
    return np.array([label_text(name) for name in names])


def _is_yearly(table: xr.Dataset) -> bool:
    n_labels = len(pd.unique(_labels(table).values))
    return "year" in table.coords and len(np.unique(table["year"])) == n_labels


def tick_blocks(axis: Axis, table: xr.Dataset) -> str:
    """Put ticks on an axis of blocks, and give its name."""
    places, name = block_places(table)
    if name is None:
        some = slice(None, None, -(-len(places) // MOST_TICKS))
        axis.set_ticks(places[some], block_names(table)[some].tolist(), parse_math=False)
    else:
        axis.set_major_locator(MaxNLocator(MOST_TICKS, steps=[1, 2, 5, 10], integer=True))
        axis.set_major_formatter("{x:.10g}")
    return name or "block"


def least_complete(cell: xr.Dataset, among: np.ndarray, n_marked: int | None) -> np.ndarray:
    """The blocks to mark, in order of their counts, or of their exposure if that is less."""
    share = np.fmin((cell["n_observed"] / cell["n_possible"]).values, cell["exposure"].values)
    share = np.where(among, share, 1.0)
    if n_marked is None:
        n_bad, n_short = (int(np.sum(share < least)) for least in (BADLY_OBSERVED, WELL_OBSERVED))
        n_marked = n_bad or min(n_short, FEW_MARKED)
    n_marked = min(whole_number("n_marked", n_marked, 0), int(np.sum(share < 1)))
    return np.argsort(share, kind="stable")[:n_marked]


def marked_label(cell: xr.Dataset, marked: np.ndarray) -> str:
    names = list(dict.fromkeys(block_names(cell)[np.sort(marked)]))
    listing = ", ".join(names) if len(",".join(names)) < 5 * MOST_NAMED else f"{len(marked)} blocks"
    return f"least complete: {listing}"
