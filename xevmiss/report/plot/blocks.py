"""The plot of a fit's blocks through time: each one's extreme, and how much of it was observed.

Other plots also use this file to place blocks along an axis, and to find the least complete.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from xevmiss.core.flags import NO_DATA, OK
from xevmiss.core.messages import whole_number
from xevmiss.inference.diagnostics import block_climates
from xevmiss.inference.options import Interval, Periods
from xevmiss.inference.points import cells_of, fit_at, require_fitted
from xevmiss.model.cautions import WELL_OBSERVED
from xevmiss.model.specification import model_of
from xevmiss.report import words
from xevmiss.report.plot import canvas
from xevmiss.report.plot.canvas import BLUE, GREEN, GREY, INK, PALE, PURPLE, VERMILION, DrawnAxes
from xevmiss.report.plot.curves import levels_of, periods_or_longest
from xevmiss.report.plot.panels import MANY_DOTS
from xevmiss.time.calendars import as_dates, calendar_of

CROSS: dict[str, Any] = {"linestyle": "", "marker": "x", "color": VERMILION, "mew": 1.6, "ms": 8}
BADLY_OBSERVED = 0.5  # By default, every block with a smaller share observed is marked.
FEW_MARKED = 3  # If there is none, up to this many are marked among those not well observed.
MOST_LABEL_LETTERS = 30  # If their names need more, the legend only counts the marked blocks.
MOST_TICKS = 8


def plot_blocks(
    fit: xr.Dataset,
    /,
    *,
    return_periods: Periods | None = None,
    n_marked: int | None = None,
    **keywords: Any,
) -> DrawnAxes:
    """Each block's extreme, peaks or bounds, with the return level; and how complete it is.

    Parameters
    ----------
    return_periods
        Those of the levels, which move with any covariates. By default, the fit's longest.
    n_marked
        How many of the least complete blocks to mark. By default, those under half observed;
        failing any, up to three that are under 90% observed.

    Returns
    -------
    numpy.ndarray
        Two Axes, or two for each point. If `ax` is one Axes, it gets the first panel.

    Examples
    --------
    >>> import numpy as np, xevmiss
    >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
    >>> extremes, counts = fit.evmiss.plot.blocks(return_periods=[10, 100])
    >>> extremes.get_ylabel()
    'block maximum'
    """
    appearance, point = canvas.split_points(keywords, fit["status"], ["return_periods", "n_marked"])
    periods = periods_or_longest(fit, return_periods)
    cells = cells_of(fit_at(fit, point))
    for (
        cell
    ) in cells:  # Only an empty cell is refused. In any other, the blocks may show the fault.
        if cell["status"] == NO_DATA or not cell.sizes["block"]:
            require_fitted(cell)
    marks = [least_complete(cell, _has_extreme(cell), n_marked) for cell in cells]
    axes = canvas.panel_axes(appearance, len(cells), 1 if appearance.is_one_axes else 2, (5.4, 3.8))
    for row, cell, marked in zip(axes, cells, marks, strict=True):
        x, _ = block_positions(cell)
        _draw_extremes(row[0], cell, x, marked)
        if cell["status"] == OK:
            _draw_levels(row[0], cell, x, periods, appearance.artist)
        canvas.add_legend(row[0])
        if len(row) > 1:
            _draw_counts(row[1], cell, x, marked)
            row[0].set_xlim(row[1].get_xlim())
    return canvas.finish_plot(axes, appearance, *words.title_and_places(fit, cells), y_panel=0)


def _has_extreme(cell: xr.Dataset) -> np.ndarray:
    return np.isfinite(cell["block_extreme"].values) & (cell["in_record"].values == 1)


def _draw_extremes(ax: Axes, cell: xr.Dataset, x: np.ndarray, marked: np.ndarray) -> None:
    extremes = cell["block_extreme"]
    _draw_values(ax, cell, x)
    _draw_bounds(ax, cell, x)
    if len(marked):
        label = least_complete_label(cell, marked)
        ax.plot(x[marked], extremes.values[marked], label=label, gid="marked", **CROSS)
    for threshold in np.unique(cell.get("threshold", [])):  # Members may each have their own.
        label = "threshold"
        if not cell["threshold"].ndim:
            label += f": {words.short_number(threshold)}"
        ax.axhline(threshold, color=GREEN, linewidth=1, label=label, gid="threshold")
    if (floor := model_of(cell).floor) is not None:
        ax.axhline(floor, color=GREY, linewidth=1, label=f"floor: {floor:g}", gid="floor")
    if np.isfinite(low := float(cell.get("low_outlier_threshold", np.nan))):
        label = f"low outliers: below {words.short_number(low)}"
        ax.axhline(low, color=GREEN, linewidth=1, label=label, gid="low_outlier_threshold")
    name = "peak" if "block_peaks" in cell else words.extreme_name(cell)
    canvas.label_axes(ax, tick_blocks(ax.xaxis, cell), words.axis_label(extremes, name))
    ax.margins(y=0.12)
    canvas.add_notes(ax, words.cell_notes(cell))


def _draw_values(ax: Axes, cell: xr.Dataset, x: np.ndarray) -> None:
    """Draw each block's extreme, or all of its peaks."""
    has_peaks = "block_peaks" in cell
    values = cell["block_peaks" if has_peaks else "block_extreme"].transpose("block", ...).values
    y = values.reshape(len(x), -1)
    x = np.broadcast_to(x[:, None], y.shape)
    is_used = np.isfinite(y) & (cell["weight"].values > 0)[:, None]
    is_left_out = np.isfinite(y) & ~is_used
    size = 3.5 if np.isfinite(y).sum() < MANY_DOTS else 1.5
    label = "peaks" if has_peaks else "measured" * words.has_bounds(cell)
    ax.plot(x[is_used], y[is_used], "o", color=INK, ms=size, gid="blocks", label=label)
    if is_left_out.any():
        ax.plot(x[is_left_out], y[is_left_out], "o", color=GREY, mfc="none", label="left out")


def _draw_bounds(ax: Axes, cell: xr.Dataset, x: np.ndarray) -> None:
    """Draw the bounds of the blocks whose extreme is not known."""
    is_unknown = np.isnan(cell["block_extreme"].values)
    lower = np.where(is_unknown, cell.get("block_lower", np.nan), np.nan)
    upper = np.where(is_unknown, cell.get("block_upper", np.nan), np.nan)
    if (both := np.isfinite(lower) & np.isfinite(upper)).any():
        label = "known within a range"
        ax.vlines(x[both], lower[both], upper[both], PURPLE, lw=2.5, label=label, gid="between")
    passed = "below" if model_of(cell).is_minimum else "above"
    for bound, marker, side in ((lower, "^", "above"), (upper, "v", "below")):
        if (alone := np.isfinite(bound) & ~both).any():
            # The few floods that passed a mark must show among the many years that did not.
            style: Any = (
                {"color": PURPLE, "ms": 8, "zorder": 3}
                if side == passed
                else {"color": GREEN, "ms": 3}
            )
            ax.plot(
                x[alone], bound[alone], marker, label=f"known to be {side} this", gid=side, **style
            )


def _draw_levels(
    ax: Axes, cell: xr.Dataset, x: np.ndarray, periods: np.ndarray, style: dict[str, Any]
) -> None:
    """Draw each level at every block's own covariates."""
    levels = levels_of(cell, periods, Interval(None), block_climates(cell))["return_level"]
    for k, period in enumerate(periods):
        level = np.broadcast_to(levels.isel(return_period=k), x.shape)
        usual = {"color": BLUE, "label": words.level_name(period, cell), "gid": "level"}
        ax.plot(x, level, **canvas.merge_styles(canvas.line_style(k), usual, style))


def _draw_counts(ax: Axes, cell: xr.Dataset, x: np.ndarray, marked: np.ndarray) -> None:
    observed, possible = cell["n_observed"].values, cell["n_possible"].values
    ax.fill_between(x, possible, step="mid", color=PALE, linewidth=0, label="possible")
    ax.plot(x, observed, "o", color=INK, ms=3.5, label="observed", gid="blocks")
    if cell.attrs["method"] == "events":  # Its exposure is not simply the share observed.
        exposed = np.where(_has_extreme(cell), cell["exposure"].values * possible, np.nan)
        ax.plot(x, exposed, "_", color=BLUE, mew=1.6, label="counted as", gid="exposure")
    ax.plot(x[marked], observed[marked], gid="marked", **CROSS)
    y_label = f"{words.step_words(cell)[1]}s in the {words.block_noun(cell)}"
    canvas.label_axes(ax, tick_blocks(ax.xaxis, cell), y_label, "Completeness")
    canvas.add_legend(ax)


# Blocks along an axis


def block_positions(table: xr.Dataset) -> tuple[np.ndarray, str | None]:
    """A number for each block, and the name of that axis. It has none if the numbers only count.

    Dates become years with a fraction, which serves for every calendar.
    """
    if _has_distinct_years(table):
        return table["year"].values, "year"
    labels = words.block_labels(table)
    if (dates := as_dates(labels)) is not None:
        calendar = calendar_of(dates)
        ticks = calendar.ticks(dates)
        year = calendar.month_of(ticks) // 12
        start, stop = calendar.month_start(12 * year), calendar.month_start(12 * year + 12)
        return year + (ticks - start) / (stop - start), "year"
    if labels.dtype.kind in "iuf":
        return labels.values, "block"
    return pd.factorize(labels.values)[0], None


def _has_distinct_years(table: xr.Dataset) -> bool:
    """Whether the years tell the blocks apart as well as their labels do."""
    n_labels = len(pd.unique(words.block_labels(table).values))
    return "year" in table.coords and len(np.unique(table["year"])) == n_labels


def block_width(positions: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(positions)))) if len(positions) > 1 else 1.0


def tick_blocks(axis: Axis, table: xr.Dataset) -> str:
    """Put ticks on an axis of blocks, and return its name."""
    positions, name = block_positions(table)
    if name is None:
        step = math.ceil(len(positions) / MOST_TICKS)
        labels = words.block_names(table, as_years=False)
        axis.set_ticks(positions[::step], labels[::step], parse_math=False)
        return "block"
    axis.set_major_locator(MaxNLocator(MOST_TICKS, steps=[1, 2, 5, 10], integer=True))
    axis.set_major_formatter("{x:.10g}")
    return name


# The least complete blocks


def least_complete(cell: xr.Dataset, among: np.ndarray, n_marked: int | None) -> np.ndarray:
    """The positions of the blocks to mark, by their share observed, or their exposure if less."""
    share = np.fmin((cell["n_observed"] / cell["n_possible"]).values, cell["exposure"].values)
    share = np.where(among, share, 1.0)
    if n_marked is None:
        n_bad, n_short = int(np.sum(share < BADLY_OBSERVED)), int(np.sum(share < WELL_OBSERVED))
        n_marked = n_bad or min(n_short, FEW_MARKED)
    n_marked = min(whole_number("n_marked", n_marked, 0), int(np.sum(share < 1)))
    return np.argsort(share, kind="stable")[:n_marked]


def least_complete_label(cell: xr.Dataset, marked: np.ndarray) -> str:
    every_name = words.block_names(cell, as_years=_has_distinct_years(cell))
    names = list(dict.fromkeys(every_name[k] for k in sorted(marked)))
    if len(",".join(names)) >= MOST_LABEL_LETTERS:
        return f"least complete: {len(marked)} {words.block_noun(cell)}s"
    return f"least complete: {', '.join(names)}"
