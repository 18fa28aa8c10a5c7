"""Two plots about a record's gaps: where they fall, and how much that could matter.

The adjustment for gaps assumes that an extreme is as likely in a missing step as in any other.
`plot.gaps` shows whether the gaps share a season with the largest events. `plot.gap_risk` shows how
far the levels would move if extremes were likelier in the gaps, as when a gauge fails in storms.
"""

import calendar
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from xevmiss.blocks.events import largest_events
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.options import BlockOptions, PeakOptions
from xevmiss.blocks.plan import Plan, plan_blocks
from xevmiss.blocks.series import as_maxima
from xevmiss.blocks.table import table_from_plan
from xevmiss.core.cf import read_attribute
from xevmiss.core.coordinates import Data
from xevmiss.core.messages import warn
from xevmiss.core.options import option_names, shows_options
from xevmiss.inference.diagnostics import attached_climate
from xevmiss.inference.options import Interval, IntervalQuestion, Periods
from xevmiss.inference.points import describe_place
from xevmiss.io.record import Record
from xevmiss.model.options import Climate
from xevmiss.model.specification import model_of
from xevmiss.pipeline import refit
from xevmiss.report import words
from xevmiss.report.plot import canvas, panels
from xevmiss.report.plot.blocks import block_positions, block_width, tick_blocks
from xevmiss.report.plot.canvas import GREY, PALE, SKY, VERMILION, DrawnAxes
from xevmiss.report.plot.curves import (
    BOOTSTRAP_OPTIONS,
    LINE_BAND_OPTIONS,
    as_axis_values,
    band_interval,
    fitted_cells_at,
    levels_of,
    periods_or_longest,
    records_at,
)

# The colour of each kind of run of steps, and its words in the legend. A run is outside the record
# if it comes before the first value or after the last, in a block that is not used.
RUN_STYLES = {
    "missing": (SKY, "missing"),
    "left out": ("#F0D060", "observed, in a part\nblock that is left out"),
    "outside the record": (PALE, "outside the record"),
}
MOST_VECTOR_RUNS = 5000  # More than this are saved as a bitmap, to keep a PDF small.
DEFAULT_RISKS = 2.0 ** np.arange(-2, 4.5, 0.5)


@dataclass(frozen=True, eq=False)
class GapChart:
    """Where one series' gaps and largest events lie within its blocks.

    The chart has a row for each block. A position counts the block's possible steps from 0.
    """

    table: xr.Dataset  # The block table, as a fit would have it
    rows: xr.Dataset  # That table with its part blocks too, since the chart shows them
    plan: Plan
    runs: dict[str, np.ndarray]  # By kind, each run's row, first position, and one past its last
    peaks: np.ndarray  # The row and the position of each event's peak


@shows_options(BlockOptions, without=option_names(PeakOptions))
def plot_gaps(data: Data, /, variable: Hashable | None = None, **keywords: Any) -> DrawnAxes:
    """A raw record's gaps and its largest events, by block and by day within the block.

    If the events have a season and the gaps are long, fit with ``method="events"``.

    Parameters
    ----------
    variable
        Needed if several variables of a Dataset have the time dimension.
    keywords
        The point, the appearance, and the options of
        :meth:`~xevmiss.accessor.DatasetAccessor.blocks`.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several points.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xevmiss
    >>> time = xr.date_range("1991-04-01", "2020-12-31")
    >>> rain = xr.DataArray(np.random.default_rng(0).gamma(0.5, 8, len(time)), {"time": time})
    >>> rain.loc["2003-05":"2003-08"] = np.nan
    >>> rain.evmiss.plot.gaps(block="YS-OCT").get_xlabel()
    'day of the block'
    """
    for name in option_names(PeakOptions):
        if name in keywords:
            raise ValueError(
                f"plot.gaps finds its own events, as method='events' does, so leave out {name}=. "
                "For the peaks that a fit uses, see its plot.blocks."
            )
    names = option_names(BlockOptions)
    options = BlockOptions(**canvas.pop_keywords(keywords, names))
    appearance, records = records_at(data, variable, options, keywords, names, Collection)
    charts = [_find_gaps(record, options) for record in records]
    axes = canvas.panel_axes(appearance, len(charts), 1, (8.0, 5.2))
    for (ax,), chart in zip(axes, charts, strict=True):
        _draw_chart(ax, chart, appearance.artist)
    title = words.record_title(charts[0].rows, "gaps and events")
    return canvas.finish_plot(
        axes, appearance, title, [describe_place(each.array) for each in records]
    )


def _find_gaps(record: Record, options: BlockOptions) -> GapChart:
    plan = plan_blocks(record, options)
    table, notes = table_from_plan(record, options, None, plan)
    warn(notes)
    keeping_edges = options.changed(edges="keep")
    plan_with_edges = plan_blocks(record, keeping_edges)
    rows = table_from_plan(record, keeping_edges, None, plan_with_edges)[0]
    if not rows["in_record"].any():
        place = describe_place(record.array)
        raise ValueError(
            f"The record{f' at {place}' if place else ''} has no values in any block. "
            "Choose another point or season."
        )

    layout, shown = plan.layout, plan_with_edges.layout.in_table
    in_record = np.zeros(len(layout.n_possible), np.int8)
    in_record[layout.in_table] = table["in_record"].values
    values = record.array.values if plan.order is None else record.array.values[plan.order]
    steps, series, events = largest_events(values, layout, plan.recipe, in_record)
    positions = np.column_stack([layout.row_block[steps], layout.row_position[steps]])
    observed = positions[np.isfinite(series) & (positions[:, 0] >= 0)]
    peaks = positions[_peak_steps(as_maxima(series, plan.recipe), events)] - [shown.start, 0]
    return GapChart(table, rows, plan, _find_runs(observed, layout, in_record, shown), peaks)


def _find_runs(
    observed: np.ndarray, layout: Layout, in_record: np.ndarray, shown: slice
) -> dict[str, np.ndarray]:
    """The runs of each kind, from the block and the position of every observed step."""
    runs: dict[str, list[tuple[int, int, int]]] = {kind: [] for kind in RUN_STYLES}
    first, last = tuple(observed[0]), tuple(observed[-1])
    for row, block in enumerate(range(shown.start, shown.stop)):
        # With a step added beyond each end of the block, every gap lies between two steps.
        length = layout.n_possible[block]
        steps = np.concatenate([[-1], observed[observed[:, 0] == block, 1], [length]])
        before_gap = np.flatnonzero(np.diff(steps) > 1)
        starts, stops = steps[before_gap] + 1, steps[before_gap + 1]
        for start, stop in zip(starts, stops, strict=True):
            is_missing = in_record[block] or first < (block, start) < last
            runs["missing" if is_missing else "outside the record"].append((row, start, stop))
        if not in_record[block]:
            between_gaps = zip([0, *stops], [*starts, length], strict=True)
            runs["left out"] += [(row, start, stop) for start, stop in between_gaps if start < stop]
    return {kind: np.array(own, np.int64).reshape(-1, 3) for kind, own in runs.items()}


def _peak_steps(maxima: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The first step at which each event is highest. `events` is negative outside any event."""
    steps = np.flatnonzero(events >= 0)
    steps = steps[np.argsort(-maxima[steps], kind="stable")]
    return steps[np.unique(events[steps], return_index=True)[1]]


def _draw_chart(ax: Axes, chart: GapChart, style: dict[str, Any]) -> None:
    rows = chart.rows
    y, _ = block_positions(rows)
    boxes = [
        _draw_runs(ax, chart, kind, y)
        for kind, runs in chart.runs.items()
        if len(runs) or kind == "missing"
    ]
    label = f"{len(chart.peaks):,} {words.extreme_words(rows).superlative} events"
    usual = {"color": VERMILION, "linewidth": 0, "gid": "events", "zorder": 3, "s": 14}
    style = canvas.merge_styles(usual, {"label": label}, style)
    peak_days = _as_days(chart.peaks[:, 1] + 0.5, chart)
    events = ax.scatter(peak_days, y[chart.peaks[:, 0]], **style)

    half_width = block_width(y) / 2
    days = _as_days(np.array([0, rows["n_possible"].values.max()]), chart)
    ax.set(xlim=days, ylim=(y.min() - half_width, y.max() + half_width))
    x_label = "day of the block" if chart.plan.grid else "step of the block"
    canvas.label_axes(ax, x_label, tick_blocks(ax.yaxis, rows))
    if read_attribute(rows, "blocks_per_year") == 1:
        _tick_months(ax, chart)
    artists = [Patch(facecolor="white", edgecolor=GREY, label="observed"), *boxes, events]
    canvas.add_legend(ax, artists, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    canvas.add_notes(ax, words.cell_notes(chart.table))


def _as_days(position: np.ndarray, chart: GapChart) -> np.ndarray:
    """Positions on the x axis, on which the middle of a block's first day is at 1."""
    return position / chart.plan.layout.steps_per_day + 0.5


def _draw_runs(ax: Axes, chart: GapChart, kind: str, y: np.ndarray) -> Collection:
    """Draw a box for each run of this kind."""
    runs = chart.runs[kind]
    colour, label = RUN_STYLES[kind]
    rows, starts, stops = runs.T
    corner_x = _as_days(np.column_stack([starts, stops, stops, starts]), chart)
    corner_y = y[rows, None] + block_width(y) * np.array([-0.5, -0.5, 0.5, 0.5])
    corners = list(np.stack([corner_x, corner_y], axis=-1))
    boxes = PolyCollection(corners, facecolors=colour, linewidths=0, label=label, gid=kind)
    boxes.set_rasterized(len(runs) > MOST_VECTOR_RUNS)
    return ax.add_collection(boxes)


def _tick_months(ax: Axes, chart: GapChart) -> None:
    """Name the months along the top, as they fall in the shortest block."""
    grid, layout = chart.plan.grid, chart.plan.layout
    if grid is None or grid.is_yearly:
        return
    block = int(np.argmin(layout.n_possible))
    steps = layout.possible.step_at(np.arange(*layout.offsets[block : block + 2]))
    months, firsts = np.unique(grid.calendar.month_of(grid.start_of(steps)), return_index=True)
    edges = _as_days(np.append(firsts, len(steps)), chart)
    top = ax.secondary_xaxis("top")
    top.set_xticks(edges, minor=True)
    top.set_xticks((edges[1:] + edges[:-1]) / 2, [calendar.month_abbr[m % 12 + 1] for m in months])
    top.tick_params(length=0)


# The return level against the risk in gaps


@shows_options(IntervalQuestion, without=BOOTSTRAP_OPTIONS)
def plot_gap_risk(
    fit: xr.Dataset,
    /,
    risks: Sequence[float] | None = None,
    *,
    return_periods: Periods | None = None,
    at: Climate | None = None,
    **keywords: Any,
) -> DrawnAxes:
    """The return level against `gap_risk`: how much it matters if the gauge fails in storms.

    The blocks are fitted again at each value, with the rest of the fit's own model.

    Parameters
    ----------
    risks
        The values of `gap_risk`. By default, from a quarter to 16.
    return_periods
        A line for each; by default, the fit's longest. The longest gets its band.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several points.

    Examples
    --------
    >>> import numpy as np, xevmiss
    >>> maxima = np.random.default_rng(0).gumbel(30, 5, 60)
    >>> fit = xevmiss.from_blocks(maxima, np.tile([365, 300, 200], 20), 365).evmiss.fit()
    >>> levels = fit.evmiss.plot.gap_risk([1, 2, 4]).lines[0].get_ydata()
    >>> bool(levels[0] < levels[1] < levels[2])
    True
    """
    model = model_of(fit)
    if model.method not in ("adjust", "events"):
        raise ValueError(
            f"gap_risk changes the exposures, which method={model.method!r} does not use. Fit "
            "with method='adjust' or method='events', and plot that."
        )
    band = canvas.pop_keywords(keywords, LINE_BAND_OPTIONS)
    options = ["risks", "return_periods", *LINE_BAND_OPTIONS]
    appearance, point = canvas.split_points(keywords, fit["status"], options)
    if risks is None:
        x = np.union1d(DEFAULT_RISKS, model.gap_risk)
    else:
        x = as_axis_values("risks", risks, above=0)
    interval, periods = band_interval(fit, band), periods_or_longest(fit, return_periods)
    cells = fitted_cells_at(fit, point, at)
    by_cell = [_levels_by_risk(cell, x, periods, interval) for cell in cells]
    axes = canvas.panel_axes(appearance, len(cells), 1, (6.4, 4.6))
    for (ax,), cell, levels in zip(axes, cells, by_cell, strict=True):
        panels.draw_level_lines(ax, x, levels, cell, interval, appearance.artist)
        _label_risks(ax, cell, levels)
    return canvas.finish_plot(axes, appearance, *words.title_and_places(fit, cells))


def _levels_by_risk(
    cell: xr.Dataset, risks: np.ndarray, periods: np.ndarray, interval: Interval
) -> xr.Dataset:
    fits = (refit(cell, gap_risk=float(risk), interval=None) for risk in risks)
    return xr.concat(
        [levels_of(fit, periods, interval, attached_climate(cell)) for fit in fits], "risk"
    )


def _label_risks(ax: Axes, cell: xr.Dataset, levels: xr.Dataset) -> None:
    own_risk = model_of(cell).gap_risk
    label = "this fit: gaps at random" if own_risk == 1 else f"this fit: {own_risk:g}"
    ax.axvline(own_risk, color=GREY, linestyle=":", label=label, gid="own")
    ax.set_xscale("log")
    ax.xaxis.set(major_locator=LogLocator(2), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter("{x:g}")
    x_label = "gap_risk: how many times likelier an extreme was in a missing step"
    name = words.with_covariates("return level", attached_climate(cell))
    canvas.label_axes(ax, x_label, words.axis_label(cell["mu"], name))
    canvas.add_legend(ax)
    notes = words.cell_notes(cell)
    if not (cell["exposure"].where(cell["weight"] > 0) < 1).any():
        notes.append("The blocks in use have no gaps, so gap_risk changes nothing.")
    if n_failed := int(levels["return_level"].isnull().any("return_period").sum()):
        notes.append(f"There is no fit at {n_failed} of the values of gap_risk.")
    canvas.add_notes(ax, notes)
