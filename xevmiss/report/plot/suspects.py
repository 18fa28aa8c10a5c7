"""The plot of a suspect value or stretch, beside what its neighbours measured at the time."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from xevmiss.blocks.row_matching import Match, label_columns, match_rows, record_timeline
from xevmiss.core.cf import has_counts
from xevmiss.core.coordinates import Data
from xevmiss.core.messages import number_above
from xevmiss.core.places import KM_PER_RADIAN, cell_places, set_place_coords
from xevmiss.inference.points import label_text
from xevmiss.io.exclusions import as_exclusions
from xevmiss.io.record import Record, TimeAxis, find_record
from xevmiss.report import words
from xevmiss.report.plot import canvas
from xevmiss.report.plot.canvas import INK, PALE, PALETTE, VERMILION, DrawnAxes
from xevmiss.screening.survey import N_NEARBY
from xevmiss.time.calendars import DAY, Calendar, calendar_of

N_SHOWN = 5
NEIGHBOUR_COLOURS = [colour for colour in PALETTE if colour != VERMILION]
STEPS_EITHER_SIDE = 10
MOST_MARKED_STEPS = 100  # A longer view has lines with no dots.
N_TICKS = 4


class View(NamedTuple):
    """What one panel shows."""

    ticks: np.ndarray
    values: np.ndarray
    is_suspect: np.ndarray
    neighbours: dict[str, np.ndarray]  # By their names, the nearest first
    place: str


def plot_suspect(
    data: Data,
    /,
    rows: Any,
    variable: Hashable | None = None,
    *,
    days: float | None = None,
    dim: Hashable | None = None,
    **keywords: Any,
) -> DrawnAxes:
    """A suspect value or stretch of a raw record, beside its nearest neighbours' values.

    Parameters
    ----------
    rows
        One row of the table of :meth:`~xevmiss.accessor.DatasetAccessor.screen`, or a few. Any
        table that `exclude=` takes will do. Each row gets a panel.
    variable, dim
        Needed if several variables or dimensions could be meant.
    days
        How many days to show on either side. By default ten steps or two days, whichever is
        longer, and more for a long stretch.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several rows.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xevmiss
    >>> time = xr.date_range("1991-01-01", "2020-12-31")
    >>> heat = xr.DataArray(np.random.default_rng(0).normal(20, 4, len(time)), {"time": time})
    >>> heat.loc["2003-08-05"] = 86.7
    >>> heat.evmiss.plot.suspect(heat.evmiss.screen()).get_title()
    '2003-08-05'
    """
    if has_counts(data):
        raise ValueError("This plot needs the raw record, and this holds only its blocks.")
    appearance, _ = canvas.split_appearance(keywords, xr.DataArray(), ["days"], canvas.Line2D, ())
    margin = None if days is None else round(number_above("days", days, 0) * DAY)
    table = as_exclusions(rows)
    if not 0 < len(table) <= canvas.MOST_PANEL_ROWS:
        raise ValueError(
            f"The table has {len(table):,} rows. Give from 1 to {canvas.MOST_PANEL_ROWS}, as with "
            "suspects.head(3)."
        )
    record = find_record(set_place_coords(data), variable, TimeAxis(dim))
    array = record.labelled
    assert record.dates is not None
    calendar = calendar_of(record.dates)
    matches = match_rows(table, array, record_timeline(array, record.dim, record.dates))
    names = [labels.name for labels in label_columns(table, array, record.dim).values()]
    views = [
        _find_view(record, calendar.ticks(record.dates), match, margin, names, row)
        for row, match in zip(table.index, matches, strict=True)
    ]
    axes = canvas.panel_axes(appearance, len(views), 1, (8.5, 3.8))
    for (ax,), view, reason in zip(
        axes, views, table.get("reason", [None] * len(views)), strict=True
    ):
        _draw_view(ax, view, calendar, appearance.artist)
        canvas.label_axes(ax, "", words.axis_label(array))
        canvas.add_notes(ax, [str(reason or "")])
    return canvas.finish_plot(axes, appearance, "", [view.place for view in views])


def _find_view(
    record: Record,
    ticks: np.ndarray,
    match: Match,
    margin: int | None,
    names: list[Hashable],
    row: str,
) -> View:
    array = record.labelled
    axis = array.get_axis_num(record.dim)
    if not match.size:
        raise ValueError(f"In the table, {row} matches nothing: {match.fault}. Correct it.")
    ranges = np.unique(np.delete(match.boxes, axis, axis=1), axis=0)
    if len(ranges) > 1 or (np.diff(ranges) > 1).any():
        raise ValueError(f"In the table, {row} covers several cells. Give the labels of one.")
    dims = [dim for dim in array.dims if dim != record.dim]
    cell = dict(zip(dims, ranges[0, :, 0], strict=True))
    own = np.concatenate([np.arange(*ends) for ends in match.boxes[:, axis]])
    first, last = ticks[own].min(), ticks[own].max()
    if margin is None:
        step = np.median(np.diff(np.sort(ticks))) if len(ticks) > 1 else DAY
        margin = int(max(STEPS_EITHER_SIDE * step, 2 * DAY, (last - first) / 2))
    shown = np.flatnonzero((ticks >= first - margin) & (ticks <= last + margin))
    part = array.isel({record.dim: shown[np.argsort(ticks[shown])]})

    def name_of(position: dict[Hashable, int]) -> str:
        labels = (array[n].isel(position, missing_dims="ignore").values[()] for n in names)
        return ", ".join(f"{n} {label_text(x)}" for n, x in zip(names, labels, strict=True))

    neighbours: dict[str, np.ndarray] = {}
    for position, distance in _nearest_cells(array.isel({record.dim: 0}, drop=True), cell):
        if len(neighbours) < N_SHOWN and np.isfinite(values := part.isel(position).values).any():
            neighbours[f"{name_of(position)}{distance}"] = values
    times = np.sort(ticks[shown])
    when = " to ".join(dict.fromkeys([match.start, match.end]))
    place = ": ".join(filter(None, [name_of(cell), when]))
    return View(
        times, part.isel(cell).values, (times >= first) & (times <= last), neighbours, place
    )


def _nearest_cells(
    cells: xr.DataArray, cell: dict[Hashable, int]
) -> list[tuple[dict[Hashable, int], str]]:
    """The positions of the nearest other cells, and how far each is, if that is known in km."""
    places = cell_places(cells)
    if places is None or places.ndim == 1:
        return []
    dims = places.dims[:-1]
    own = tuple(cell[dim] for dim in dims)
    chords = np.linalg.norm(places.values - places.values[own], axis=-1)
    chords[own] = np.nan
    found = []
    for k in np.argsort(chords, axis=None, kind="stable")[:N_NEARBY]:
        if np.isfinite(chord := chords.flat[k]):
            position = dict(zip(dims, map(int, np.unravel_index(k, chords.shape)), strict=True))
            km = 2 * KM_PER_RADIAN * np.arcsin(min(chord / 2, 1))
            found.append((cell | position, f" ({km:,.0f} km)" if places.shape[-1] == 3 else ""))
    return found


def _draw_view(ax: Axes, view: View, calendar: Calendar, style: dict[str, Any]) -> None:
    x = (view.ticks - view.ticks[0]) / DAY  # Days serve for every calendar.
    dots: dict[str, Any] = {"marker": "o" if len(x) <= MOST_MARKED_STEPS else "", "markersize": 3}
    for (name, values), colour in zip(view.neighbours.items(), NEIGHBOUR_COLOURS, strict=False):
        ax.plot(x, values, color=colour, linewidth=0.9, alpha=0.8, label=name, **dots)
    usual = {"color": INK, "linewidth": 1.6, "label": "this series", "gid": "series", **dots}
    ax.plot(x, view.values, **canvas.merge_styles(usual, style))
    marked = x[view.is_suspect]
    if len(marked) > 1:
        ax.axvspan(marked[0], marked[-1], color=PALE, alpha=0.6, linewidth=0, zorder=0)
    size = 8 if dots["marker"] else 2
    ring: dict[str, Any] = {"color": VERMILION, "mfc": "none", "mew": 1.6, "ms": size}
    ax.plot(marked, view.values[view.is_suspect], "o", label="suspect", gid="suspect", **ring)
    rows = pd.unique(np.linspace(0, len(x) - 1, N_TICKS + 1).round().astype(int))
    ax.set_xticks(x[rows], [calendar.describe(t)[:16].replace(" ", "\n") for t in view.ticks[rows]])
    canvas.add_legend(ax, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
