"""`plot.blocks`: each block's extreme and count, and the return level."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xevmiss.core import statuses
from xevmiss.core.metadata import read_attribute
from xevmiss.inference.points import cells_of, fit_at, require_fitted
from xevmiss.inference.pointwise import block_climates
from xevmiss.inference.questions import Interval, Periods
from xevmiss.model.formats import model_of
from xevmiss.report.plot import canvas, captions, timeline
from xevmiss.report.plot.canvas import BLUE, GREEN, GREY, INK, PALE, PURPLE, VERMILION, Drawn
from xevmiss.report.plot.curves import levels_of, periods_or_longest
from xevmiss.report.plot.panels import CROWDED
from xevmiss.report.plot.styling import split_points

CROSS: dict[str, Any] = {"linestyle": "", "marker": "x", "color": VERMILION, "mew": 1.6, "ms": 8}


def blocks(
    fit: xr.Dataset, given: Periods | None, n_marked: int | None, keywords: Mapping[str, Any]
) -> Drawn:
    look, point = split_points(keywords, fit["status"], options=["return_periods", "n_marked"])
    periods, cells = periods_or_longest(fit, given), cells_of(fit_at(fit, point))
    for cell in cells:  # Where a fit failed for another reason, its blocks may show why.
        if cell["status"] == statuses.NO_DATA or not cell.sizes["block"]:
            require_fitted(cell)
    marks = [timeline.least_complete(cell, _has_extreme(cell), n_marked) for cell in cells]
    axes = canvas.panels(look, len(cells), 1 if look.is_one_axes else 2, (5.4, 3.8))
    for row, cell, marked in zip(axes, cells, marks, strict=True):
        _draw_extremes(row[0], cell, marked)
        if cell["status"] == statuses.OK:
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
    x, y = timeline.block_places(cell)[0], cell["block_extreme"].values
    _draw_values(ax, cell, x)
    _draw_bounds(ax, cell, x)
    if len(marked):
        label = timeline.marked_label(cell, marked)
        ax.plot(x[marked], y[marked], label=label, gid="marked", **CROSS)
    for threshold in np.unique(cell.get("threshold", [])):  # Members may each have their own.
        label = (
            "threshold" if cell["threshold"].ndim else f"threshold: {captions.number(threshold)}"
        )
        ax.axhline(threshold, color=GREEN, linewidth=1, label=label, gid="threshold")
    if (floor := model_of(cell).floor) is not None:
        ax.axhline(floor, color=GREY, linewidth=1, label=f"floor: {floor:g}", gid="floor")
    extremes = cell["block_extreme"]
    name = captions.with_units(
        extremes, "peak" if "block_peaks" in cell else f"block {extremes.attrs['extreme']}imum"
    )
    canvas.name_axes(ax, timeline.tick_blocks(ax.xaxis, cell), name)
    ax.margins(y=0.12)
    canvas.add_notes(ax, captions.flag_notes(cell))


def _draw_levels(ax: Axes, cell: xr.Dataset, periods: np.ndarray, style: dict[str, Any]) -> None:
    x = timeline.block_places(cell)[0]
    levels = levels_of(cell, periods, Interval(None), block_climates(cell))["return_level"]
    for k, period in enumerate(periods):
        level = np.broadcast_to(levels.isel(return_period=k), x.shape)
        own = {"color": BLUE, "label": f"{captions.period_name(period, cell)} level"}
        ax.plot(x, level, **canvas.styled(canvas.line_style(k), own, style, gid="level"))


def _draw_counts(ax: Axes, cell: xr.Dataset, marked: np.ndarray) -> None:
    x, observed = timeline.block_places(cell)[0], cell["n_observed"].values
    possible = cell["n_possible"].values
    ax.fill_between(x, possible, step="mid", color=PALE, linewidth=0, label="possible")
    ax.plot(x, observed, "o", color=INK, ms=3.5, label="observed", gid="blocks")
    if cell.attrs["method"] == "events":
        exposed = np.where(_has_extreme(cell), cell["exposure"].values * possible, np.nan)
        ax.plot(x, exposed, "_", color=BLUE, mew=1.6, label="exposure, as steps", gid="exposure")
    ax.plot(x[marked], observed[marked], gid="marked", **CROSS)
    step = read_attribute(cell, "step")
    name = "number of steps" + (f" [{step}]" if step else "")
    canvas.name_axes(ax, timeline.tick_blocks(ax.xaxis, cell), name, "Completeness")
    canvas.legend(ax)
