"""`plot.gaps` and `plot.gap_risk`: where a record's gaps fall, and how much that could matter."""

import calendar
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from xevmiss.blocks.events import largest_events
from xevmiss.blocks.high_values import as_maxima
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.options import BlockOptions, PeakOptions
from xevmiss.blocks.plan import Plan, plan_blocks
from xevmiss.blocks.table import planned_table
from xevmiss.core.cf import read_attribute
from xevmiss.core.messages import warn
from xevmiss.core.options import option_names
from xevmiss.core.places import Data
from xevmiss.inference.diagnostics import asked_climate, with_climate
from xevmiss.inference.options import Interval, Periods
from xevmiss.inference.points import cells_of, fit_at, place_of, require_fitted
from xevmiss.io.record import Record
from xevmiss.model.options import Climate
from xevmiss.model.specification import model_of
from xevmiss.pipeline import refit
from xevmiss.report.plot import blocks, canvas, captions, panels
from xevmiss.report.plot.canvas import GREY, Drawn, split_points
from xevmiss.report.plot.curves import (
    band_of,
    cells_in,
    levels_of,
    open_series,
    periods_or_longest,
    rising_numbers,
    series_at,
)

# MERGED: Where a raw record's gaps and largest events lie within its blocks, at chosen points.


@dataclass(frozen=True, eq=False)
class Gaps:
    """Blocks are numbered as in `rows`. A position counts a block's possible steps from 0.

    A run is a block, its first position and the one after its last.
    """

    table: xr.Dataset  # as a fit would have it
    rows: xr.Dataset  # the table with its part blocks too
    plan: Plan
    missing: np.ndarray  # runs, like the next two
    left_out: np.ndarray  # observed, but in a part block that is dropped
    outside: np.ndarray  # before the first value or after the last, in a block that is not used
    peaks: np.ndarray  # on (event, 2): the block, and the position of the event's peak


def find_gaps(record: Record, options: BlockOptions) -> Gaps:
    plan, widest = plan_blocks(record, options), options.changed(edges="keep")
    table, notes = planned_table(record, options, None, plan)
    warn(notes)
    whole = plan_blocks(record, widest)
    rows, shown = planned_table(record, widest, None, whole)[0], whole.layout.in_table
    if not rows["in_record"].any():
        place = place_of(record.array)
        raise ValueError(
            f"The record{f' at {place}' if place else ''} has no values in any block. "
            "Choose another point or season."
        )
    layout = plan.layout
    in_record = np.zeros(len(layout.n_possible), np.int8)
    in_record[layout.in_table] = table["in_record"].values
    values = record.array.values if plan.order is None else record.array.values[plan.order]
    steps, series, events = largest_events(values, layout, plan.recipe, in_record)
    places = np.column_stack([layout.row_block[steps], layout.row_position[steps]])
    runs = _runs(places[np.isfinite(series) & (places[:, 0] >= 0)], layout, in_record, shown)
    peaks = places[_peaks(as_maxima(series, plan.recipe), events)] - [shown.start, 0]
    return Gaps(table, rows, plan, *runs, peaks)


def _runs(
    observed: np.ndarray, layout: Layout, in_record: np.ndarray, shown: slice
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those that are missing, left out and outside the record."""
    found: tuple[list[Any], ...] = ([], [], [])
    missing, left_out, outside = found
    first, last = tuple(observed[0]), tuple(observed[-1])
    for row, block in enumerate(range(shown.start, shown.stop)):
        own = observed[observed[:, 0] == block, 1]
        seen = np.concatenate([[-1], own, [layout.n_possible[block]]])
        before = np.flatnonzero(np.diff(seen) > 1)
        starts, stops = seen[before] + 1, seen[before + 1]
        for start, stop in zip(starts, stops, strict=True):
            is_missing = in_record[block] or first < (block, start) < last
            (missing if is_missing else outside).append((row, start, stop))
        if not in_record[block]:
            between = zip([0, *stops], [*starts, seen[-1]], strict=True)
            left_out += [(row, start, stop) for start, stop in between if start < stop]
    return tuple(np.array(runs, np.int64).reshape(-1, 3) for runs in found)  # type: ignore[return-value]


def _peaks(maxima: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The first step at which each event is highest."""
    members = np.flatnonzero(events >= 0)
    members = members[np.argsort(-maxima[members], kind="stable")]
    return members[np.unique(events[members], return_index=True)[1]]


# MERGED: `plot.gaps`: whether a record's gaps fall where its largest events do.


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
    y, n_possible = blocks.block_places(rows)[0], rows["n_possible"].values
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
    half = blocks.block_width(y) / 2
    ax.set(xlim=_day(np.array([0, n_possible.max()]), found), ylim=(y.min() - half, y.max() + half))
    x_name = "day of the block" if plan.grid else "step of the block"
    canvas.name_axes(ax, x_name, blocks.tick_blocks(ax.yaxis, rows))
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
    y = blocks.block_places(found.rows)[0]
    heights = y[runs[:, :1]] + blocks.block_width(y) * np.array([-0.5, -0.5, 0.5, 0.5])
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


# MERGED: `plot.gap_risk`: how much the levels would move if the gauge failed in storms.


USUAL_RISKS = 2.0 ** np.arange(-2, 4.5, 0.5)
X_NAME = "gap_risk: how many times likelier an extreme was in a missing step"
NO_GAPS = "The blocks in use have no gaps, so gap_risk changes nothing."


def gap_risk(
    fit: xr.Dataset,
    given: Sequence[float] | None,
    periods: Periods | None,
    at: Climate | None,
    band: Mapping[str, Any],
    keywords: Mapping[str, Any],
) -> Drawn:
    model = model_of(fit)
    if model.method not in ("adjust", "events"):
        raise ValueError(
            f"gap_risk changes the exposures, which method={model.method!r} does not use. Fit "
            "with method='adjust' or method='events', and plot that."
        )
    look, point = split_points(keywords, fit["status"], options=["risks", "return_periods", *band])
    usual = np.union1d(USUAL_RISKS, model.gap_risk)
    risks = usual if given is None else rising_numbers("risks", given, above=0)
    interval, periods = band_of(fit, band), periods_or_longest(fit, periods)
    cells = [require_fitted(cell) for cell in cells_of(fit_at(with_climate(fit, at), point))]
    each = [_levels(cell, risks, periods, interval) for cell in cells]
    axes = canvas.panels(look, len(cells), 1, (6.4, 4.6))
    for (panel,), cell, levels in zip(axes, cells, each, strict=True):
        panels.draw_level_lines(panel, risks, levels, cell, interval, look.artist)
        _label(panel, cell, levels)
    return canvas.finish(axes, look, *captions.heading(fit, cells))


def _levels(
    cell: xr.Dataset, risks: np.ndarray, periods: np.ndarray, interval: Interval
) -> xr.Dataset:
    refits = (refit(cell, gap_risk=float(risk), interval=None) for risk in risks)
    return xr.concat([levels_of(f, periods, interval, asked_climate(cell)) for f in refits], "risk")


def _label(ax: Axes, cell: xr.Dataset, levels: xr.Dataset) -> None:
    own = model_of(cell).gap_risk
    words = "this fit: gaps at random" if own == 1 else f"this fit: {own:g}"
    ax.axvline(own, color=GREY, linestyle=":", label=words, gid="own")
    ax.set_xscale("log")
    ax.xaxis.set(major_locator=LogLocator(2), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter("{x:g}")
    name = captions.at_climate("return level", asked_climate(cell))
    canvas.name_axes(ax, X_NAME, captions.axis_label(cell["mu"], name))
    canvas.legend(ax)
    notes = [] if (cell["exposure"].where(cell["weight"] > 0) < 1).any() else [NO_GAPS]
    if n_failed := int(levels["return_level"].isnull().any("return_period").sum()):
        notes.append(f"There is no fit at {n_failed} of the values of gap_risk.")
    canvas.add_notes(ax, [*captions.flag_notes(cell), *notes])
