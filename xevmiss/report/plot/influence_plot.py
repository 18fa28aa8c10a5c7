"""`plot.influence`: the influence curves, with the blocks marked on them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from xevmiss.core.messages import warn
from xevmiss.inference.influence import influence_of
from xevmiss.inference.points import cells_of, fit_at
from xevmiss.inference.questions import Periods
from xevmiss.report.plot import canvas, captions, timeline
from xevmiss.report.plot.canvas import Drawn
from xevmiss.report.plot.styling import Look, split_points

X_NAME = "normal quantile, on the scale of a complete block"
ONE_AXES = "One Axes shows only the parameters, so return_periods is not used. Give two, or no ax."


def influence(
    fit: xr.Dataset, periods: Periods | None, n_marked: int | None, keywords: Mapping[str, Any]
) -> Drawn:
    look, point = split_points(keywords, fit["status"], options=["return_periods", "n_marked"])
    warn([ONE_AXES] if look.is_one_axes and periods is not None else [])
    cells = cells_of(fit_at(fit, point))
    each = [influence_of(cell, periods) for cell in cells]
    marks = [timeline.least_complete(cell, cell["weight"].values > 0, n_marked) for cell in cells]
    axes = canvas.panels(look, len(cells), 1 if look.is_one_axes else 2, (5.6, 4.2))
    for row, cell, curves, marked in zip(axes, cells, each, marks, strict=True):
        _draw_parameters(row[0], cell, curves, marked, look)
        if len(row) > 1:
            _draw_levels(row[1], cell, curves, marked, look)
        canvas.add_notes(row[0], [*captions.flag_notes(cell), *_notes(curves)])
    return canvas.finish(axes, look, *captions.heading(fit, cells), main=0)


def _draw_parameters(
    ax: Axes, cell: xr.Dataset, curves: xr.Dataset, marked: np.ndarray, look: Look
) -> None:
    shape_axes = ax.twinx()
    lines = [
        _draw_curve(ax, curves["mu"], curves, 0, "mu", look),
        _draw_curve(ax, curves["sigma"], curves, 1, "sigma", look),
        _draw_curve(shape_axes, curves["xi"], curves, 2, "xi (right scale)", look),
        *_mark(ax, cell, curves, marked),
    ]
    for each in (ax, shape_axes):  # The two scales share their zero.
        reach = np.abs(each.get_ylim()).max()
        each.set_ylim(-reach, reach)
    name = captions.with_units(curves["mu"], "influence on mu and sigma")
    canvas.name_axes(ax, X_NAME, name, "Parameters")
    shape_axes.set_ylabel("influence on xi" if look.add_labels else "")
    canvas.legend(shape_axes, lines if look.add_legend else [], loc="lower center")


def _draw_levels(
    ax: Axes, cell: xr.Dataset, curves: xr.Dataset, marked: np.ndarray, look: Look
) -> None:
    names = [captions.period_name(period, cell) for period in curves["return_period"].values]
    lines = [
        _draw_curve(ax, level, curves, k, names[k], look)
        for k, level in enumerate(curves["return_level"])
    ]
    _mark(ax, cell, curves, marked)
    name = captions.with_units(curves["return_level"], "influence on the level")
    canvas.name_axes(ax, X_NAME, name, "Return levels")
    canvas.legend(ax, lines)


def _draw_curve(
    ax: Axes, curve: xr.DataArray, curves: xr.Dataset, k: int, label: str, look: Look
) -> Line2D:
    grid, blocks = curves["normal_quantile"].values, curves["observed_quantile"].values
    blocks = blocks[(blocks >= grid[0]) & (blocks <= grid[-1])]
    style = canvas.styled(canvas.line_style(k), look.artist, label=label, gid="curve")
    ax.plot(blocks, np.interp(blocks, grid, curve), "o", color=style["color"], ms=3, gid="blocks")
    return ax.plot(grid, curve, **style)[0]


def _mark(ax: Axes, cell: xr.Dataset, curves: xr.Dataset, marked: np.ndarray) -> list[Line2D]:
    """Upright lines at the least complete blocks. One of them serves the legend."""
    grid, label = curves["normal_quantile"].values, timeline.marked_label(cell, marked)
    ax.axhline(0, color=canvas.PALE, zorder=0)
    ax.set_xlim(grid[0] - 0.2, grid[-1] + 0.2)
    style: Any = {"color": canvas.GREY, "linestyle": "--", "linewidth": 1, "gid": "marked"}
    lines = [
        ax.axvline(z, label=label, **style) for z in curves["observed_quantile"].values[marked]
    ]
    return lines[:1]


def _notes(curves: xr.Dataset) -> list[str]:
    grid, blocks = curves["normal_quantile"].values, curves["observed_quantile"].values
    beyond = blocks[(blocks < grid[0]) | (blocks > grid[-1])]
    notes = [curves.attrs["comment"]] if "comment" in curves.attrs else []
    if len(beyond):
        furthest = max(beyond, key=abs)
        notes.append(f"Blocks beyond the axis: {len(beyond)}, the furthest at {furthest:.1f}.")
    return notes
