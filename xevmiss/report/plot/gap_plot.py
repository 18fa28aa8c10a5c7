"""`plot.gaps`: whether a record's gaps fall where its largest events do."""

import calendar
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection
from matplotlib.patches import Patch

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.peak_options import PeakOptions
from xevmiss.core.declaration import option_names
from xevmiss.core.metadata import read_attribute
from xevmiss.core.places import Data
from xevmiss.inference.points import place_of
from xevmiss.report.gap_positions import Gaps, find_gaps
from xevmiss.report.plot import canvas, captions, timeline
from xevmiss.report.plot.canvas import Drawn
from xevmiss.report.plot.styling import split_points
from xevmiss.report.point_series import cells_in, open_series, series_at

LEFT_OUT = "#F0D060"


def gaps(data: Data, variable: Hashable | None, keywords: Mapping[str, Any]) -> Drawn:
    for name in keywords.keys() & set(option_names(PeakOptions)):
        raise ValueError(
            f"plot.gaps finds its own events, as method='events' does, so leave out {name}=. For "
            "the peaks that a fit uses, see its plot.blocks."
        )
    names = option_names(BlockOptions)
    options = BlockOptions(**{name: v for name, v in keywords.items() if name in names})
    record = open_series(data, variable, options)
    rest = {name: v for name, v in keywords.items() if name not in names}
    look, point = split_points(rest, cells_in(record), Collection, options=names)
    series = series_at(record, point)
    each = [find_gaps(one, options) for one in series]
    axes = canvas.panels(look, len(each), 1, (8.0, 5.2))
    for (panel,), found in zip(axes, each, strict=True):
        _draw(panel, found, look.artist)
    season = captions.season_name(each[0].rows)
    subject = f"{captions.quantity(each[0].rows)}: gaps and events{season and f' in {season}'}"
    return canvas.finish(axes, look, subject, [place_of(one.array) for one in series])


def _draw(ax: Axes, found: Gaps, given: dict[str, Any]) -> None:
    rows, plan = found.rows, found.plan
    y, n_possible = timeline.block_places(rows)[0], rows["n_possible"].values
    artists = [_draw_runs(ax, found, found.missing, canvas.SKY, "missing")]
    if len(found.left_out):
        words = "observed, in a part\nblock that is left out"
        artists.append(_draw_runs(ax, found, found.left_out, LEFT_OUT, words, "left out"))
    if len(found.outside):
        artists.append(_draw_runs(ax, found, found.outside, canvas.PALE, "outside the record"))
    is_largest = rows["block_extreme"].attrs["extreme"] == "max"
    label = f"{len(found.peaks):,} {'largest' if is_largest else 'lowest'} events"
    style: Any = {"color": canvas.VERMILION, "linewidth": 0, "gid": "events", "zorder": 3, "s": 14}
    x = _day(found.peaks[:, 1] + 0.5, found)
    events = ax.scatter(x, y[found.peaks[:, 0]], **style | {"label": label} | given)
    half = timeline.block_width(y) / 2
    ax.set(xlim=_day(np.array([0, n_possible.max()]), found), ylim=(y.min() - half, y.max() + half))
    x_name = "day of the block" if plan.grid else "step of the block"
    canvas.name_axes(ax, x_name, timeline.tick_blocks(ax.yaxis, rows))
    if read_attribute(rows, "blocks_per_year") == 1:
        _tick_months(ax, found)
    observed = Patch(facecolor="white", edgecolor=canvas.GREY, label="observed")
    beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    canvas.legend(ax, [observed, *artists, events], **beside)
    canvas.add_notes(ax, captions.flag_notes(found.table))


def _day(position: np.ndarray, found: Gaps) -> np.ndarray:
    """The middle of a block's first day is at 1."""
    return position / found.plan.layout.steps_per_day + 0.5


def _draw_runs(
    ax: Axes, found: Gaps, runs: np.ndarray, colour: str, label: str, gid: str = ""
) -> Collection:
    y = timeline.block_places(found.rows)[0]
    heights = y[runs[:, :1]] + timeline.block_width(y) * np.array([-0.5, -0.5, 0.5, 0.5])
    corners = np.stack([_day(runs[:, [1, 2, 2, 1]], found), heights], axis=-1)
    boxes = PolyCollection(list(corners), facecolors=colour, linewidths=0, label=label)
    boxes.set_gid(gid or label)
    boxes.set_rasterized(len(runs) > 5000)
    return ax.add_collection(boxes)


def _tick_months(ax: Axes, found: Gaps) -> None:
    """Along the top, as they fall in the shortest block."""
    grid, layout = found.plan.grid, found.plan.layout
    if grid is None or grid.is_yearly:
        return
    block = int(np.argmin(layout.n_possible))
    steps = layout.possible.step_at(np.arange(*layout.offsets[block : block + 2]))
    months, firsts = np.unique(grid.calendar.month_of(grid.start_of(steps)), return_index=True)
    edges = _day(np.append(firsts, len(steps)), found)
    top = ax.secondary_xaxis("top")
    top.set_xticks(edges, minor=True)
    top.set_xticks((edges[1:] + edges[:-1]) / 2, [calendar.month_abbr[m % 12 + 1] for m in months])
    top.tick_params(length=0)
