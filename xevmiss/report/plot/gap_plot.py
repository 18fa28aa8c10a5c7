"""`plot.gaps`: whether a record's gaps fall where its largest events do."""

import calendar
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from xevmiss.core.metadata import read_attribute
from xevmiss.core.places import Data
from xevmiss.report.gap_positions import Gaps, find_gaps
from xevmiss.report.plot import canvas, timeline


def gaps(data: Data, variable: Hashable | None, ax: Any, keywords: Mapping[str, Any]) -> Any:
    each = find_gaps(data, variable, keywords)
    axes = canvas.panels(ax, len(each), 1, (8.0, 5.2))
    for (panel,), found in zip(axes, each, strict=True):
        _draw(panel, found)
    return canvas.drawn(axes)


def _draw(ax: Axes, found: Gaps) -> None:
    table, plan = found.table, found.plan
    y, n_possible = timeline.block_places(table)[0], table["n_possible"].values
    outside = np.flatnonzero(table["in_record"].values == 0)
    whole = np.column_stack([outside, 0 * outside, n_possible[outside]])
    artists = [_draw_runs(ax, found, found.runs, canvas.SKY, "missing")]
    if len(outside):
        artists.append(_draw_runs(ax, found, whole, canvas.PALE, "outside the record"))
    extremes = table["block_extreme"].attrs
    label = f"{len(found.peaks):,} {'largest' if extremes['extreme'] == 'max' else 'lowest'} events"
    x = _day(found.peaks[:, 1] + 0.5, found)
    style: Any = {"color": canvas.VERMILION, "linewidths": 0, "gid": "events", "zorder": 3}
    events = ax.scatter(x, y[found.peaks[:, 0]], 14, label=label, **style)
    half = timeline.block_width(y) / 2
    ax.set(xlim=_day(np.array([0, n_possible.max()]), found), ylim=(y.min() - half, y.max() + half))
    title = ": ".join(filter(None, [str(extremes["quantity"]), found.place]))
    x_name = "day of the block" if plan.grid else "step of the block"
    canvas.name_axes(ax, x_name, timeline.tick_blocks(ax.yaxis, table), title)
    if read_attribute(table, "blocks_per_year") == 1:
        _tick_months(ax, found)
    canvas.legend(ax, [*artists, events], loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    canvas.add_notes(ax, canvas.flag_notes(table))


def _day(position: np.ndarray, found: Gaps) -> np.ndarray:
    """The middle of a block's first day is at 1."""
    return position / found.plan.layout.steps_per_day + 0.5


def _draw_runs(ax: Axes, found: Gaps, runs: np.ndarray, colour: str, label: str) -> Any:
    y = timeline.block_places(found.table)[0]
    heights = y[runs[:, :1]] + timeline.block_width(y) * np.array([-0.5, -0.5, 0.5, 0.5])
    corners = np.stack([_day(runs[:, [1, 2, 2, 1]], found), heights], axis=-1)
    boxes = PolyCollection(list(corners), facecolors=colour, linewidths=0, label=label, gid=label)
    boxes.set_rasterized(len(runs) > 5000)
    return ax.add_collection(boxes)


def _tick_months(ax: Axes, found: Gaps) -> None:
    """Along the top, as they fall in the shortest block."""
    grid, layout = found.plan.grid, found.plan.layout
    if grid is None or grid.is_yearly:
        return
    block = layout.in_table.start + int(np.argmin(layout.n_possible[layout.in_table]))
    steps = layout.possible.step_at(np.arange(*layout.offsets[block : block + 2]))
    months, firsts = np.unique(grid.calendar.month_of(grid.start_of(steps)), return_index=True)
    edges = _day(np.append(firsts, len(steps)), found)
    top = ax.secondary_xaxis("top")
    top.set_xticks(edges, minor=True)
    top.set_xticks((edges[1:] + edges[:-1]) / 2, [calendar.month_abbr[m % 12 + 1] for m in months])
    top.tick_params(length=0)
