"""`plot.blocks`: each block's extreme and count, and the return level."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from xevmiss.core import flags
from xevmiss.core.cf import read_attribute
from xevmiss.core.messages import whole_number
from xevmiss.inference.diagnostics import block_climates
from xevmiss.inference.options import Interval, Periods
from xevmiss.inference.points import cells_of, fit_at, label_text, require_fitted
from xevmiss.model.cautions import WELL_OBSERVED
from xevmiss.model.specification import model_of
from xevmiss.report.plot import canvas, captions
from xevmiss.report.plot.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    PALE,
    PURPLE,
    VERMILION,
    Drawn,
    split_points,
)
from xevmiss.report.plot.curves import levels_of, periods_or_longest
from xevmiss.report.plot.panels import CROWDED
from xevmiss.time.calendars import as_dates, calendar_of

# MERGED: `plot.blocks`: each block's extreme and count, and the return level.


CROSS: dict[str, Any] = {"linestyle": "", "marker": "x", "color": VERMILION, "mew": 1.6, "ms": 8}


def blocks(
    fit: xr.Dataset, given: Periods | None, n_marked: int | None, keywords: Mapping[str, Any]
) -> Drawn:
    look, point = split_points(keywords, fit["status"], options=["return_periods", "n_marked"])
    periods, cells = periods_or_longest(fit, given), cells_of(fit_at(fit, point))
    for cell in cells:  # Where a fit failed for another reason, its blocks may show why.
        if cell["status"] == flags.NO_DATA or not cell.sizes["block"]:
            require_fitted(cell)
    marks = [least_complete(cell, _has_extreme(cell), n_marked) for cell in cells]
    axes = canvas.panels(look, len(cells), 1 if look.is_one_axes else 2, (5.4, 3.8))
    for row, cell, marked in zip(axes, cells, marks, strict=True):
        _draw_extremes(row[0], cell, marked)
        if cell["status"] == flags.OK:
            _draw_levels(row[0], cell, periods, look.artist)
        canvas.legend(row[0])
        if len(row) > 1:
            _draw_counts(row[1], cell, marked)
            row[0].set_xlim(row[1].get_xlim())
    return canvas.finish(axes, look, *captions.heading(fit, cells), main=0)


def _has_extreme(cell: xr.Dataset) -> np.ndarray:
    return np.isfinite(cell["block_extreme"].values) & (cell["in_record"].values == 1)


def _draw_values(ax: Axes, cell: xr.Dataset, x: np.ndarray) -> None:
    """Each block's extreme, or all its peaks."""
    has_peaks = "block_peaks" in cell
    values = cell["block_peaks" if has_peaks else "block_extreme"].transpose("block", ...).values
    y = values.reshape(len(x), -1)
    x, is_used = (np.broadcast_to(a[:, None], y.shape) for a in (x, cell["weight"].values > 0))
    size = 3.5 if np.isfinite(y).sum() < CROWDED else 1.5
    shown = np.isfinite(y) & is_used
    ax.plot(x[shown], y[shown], "o", color=INK, ms=size, gid="blocks", label="peaks" * has_peaks)
    if (shown := np.isfinite(y) & ~is_used).any():
        ax.plot(x[shown], y[shown], "o", color=GREY, mfc="none", label="left out")


def _draw_bounds(ax: Axes, cell: xr.Dataset, x: np.ndarray) -> None:
    unknown = np.isnan(cell["block_extreme"].values)
    lower, upper = (
        np.where(unknown, cell.get(name, np.nan), np.nan) for name in ("block_lower", "block_upper")
    )
    if (both := np.isfinite(lower) & np.isfinite(upper)).any():
        words = "known to lie between"
        ax.vlines(x[both], lower[both], upper[both], PURPLE, lw=2.5, label=words, gid="between")
    for end, marker, words in ((lower, "^", "at least"), (upper, "v", "at most")):
        if (alone := np.isfinite(end) & ~both).any():
            ax.plot(x[alone], end[alone], marker, color=GREEN, ms=3, label=words, gid=words)


def _draw_extremes(ax: Axes, cell: xr.Dataset, marked: np.ndarray) -> None:
    x, y = block_places(cell)[0], cell["block_extreme"].values
    _draw_values(ax, cell, x)
    _draw_bounds(ax, cell, x)
    if len(marked):
        label = marked_label(cell, marked)
        ax.plot(x[marked], y[marked], label=label, gid="marked", **CROSS)
    for threshold in np.unique(cell.get("threshold", [])):  # Members may each have their own.
        label = (
            "threshold" if cell["threshold"].ndim else f"threshold: {captions.number(threshold)}"
        )
        ax.axhline(threshold, color=GREEN, linewidth=1, label=label, gid="threshold")
    if (floor := model_of(cell).floor) is not None:
        ax.axhline(floor, color=GREY, linewidth=1, label=f"floor: {floor:g}", gid="floor")
    extremes = cell["block_extreme"]
    name = captions.axis_label(
        extremes, "peak" if "block_peaks" in cell else f"block {extremes.attrs['extreme']}imum"
    )
    canvas.name_axes(ax, tick_blocks(ax.xaxis, cell), name)
    ax.margins(y=0.12)
    canvas.add_notes(ax, captions.flag_notes(cell))


def _draw_levels(ax: Axes, cell: xr.Dataset, periods: np.ndarray, style: dict[str, Any]) -> None:
    x = block_places(cell)[0]
    levels = levels_of(cell, periods, Interval(None), block_climates(cell))["return_level"]
    for k, period in enumerate(periods):
        level = np.broadcast_to(levels.isel(return_period=k), x.shape)
        own = {"color": BLUE, "label": f"{captions.period_name(period, cell)} level"}
        ax.plot(x, level, **canvas.styled(canvas.line_style(k), own, style, gid="level"))


def _draw_counts(ax: Axes, cell: xr.Dataset, marked: np.ndarray) -> None:
    x, observed = block_places(cell)[0], cell["n_observed"].values
    possible = cell["n_possible"].values
    ax.fill_between(x, possible, step="mid", color=PALE, linewidth=0, label="possible")
    ax.plot(x, observed, "o", color=INK, ms=3.5, label="observed", gid="blocks")
    if cell.attrs["method"] == "events":
        exposed = np.where(_has_extreme(cell), cell["exposure"].values * possible, np.nan)
        ax.plot(x, exposed, "_", color=BLUE, mew=1.6, label="exposure, as steps", gid="exposure")
    ax.plot(x[marked], observed[marked], gid="marked", **CROSS)
    step = read_attribute(cell, "step")
    name = "number of steps" + (f" [{step}]" if step else "")
    canvas.name_axes(ax, tick_blocks(ax.xaxis, cell), name, "Completeness")
    canvas.legend(ax)


# MERGED: Where blocks go on an axis, what they are called, and which are the least complete.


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
