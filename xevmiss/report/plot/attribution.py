"""The two figures of an attribution study: the curves of both climates, and the synthesis."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator

from xevmiss.attribution.sentences import (
    RESULTS,
    cells_of,
    describe_climate,
    list_rows,
    number_format,
)
from xevmiss.attribution.synthesis import ENDS, JOINED_ROWS, MARKS, REPLACED
from xevmiss.core.flags import CAUTIONS, IMPOSSIBLE_EVENT
from xevmiss.inference.points import select
from xevmiss.inference.rarity import number_text
from xevmiss.report import words
from xevmiss.report.plot import canvas, panels
from xevmiss.report.plot.canvas import BLUE, GREY, INK, PURPLE, VERMILION, Appearance, DrawnAxes

CLIMATE_STYLES = {"at": (VERMILION, "-"), "reference": (BLUE, "--")}
SHORTEST_PERIOD = 1.02
RATIO_RANGE = (1e-6, 1e6)  # No record supports more.
ROW_INCHES = 0.27
LONGEST_NAME = 40


def _one_cell(
    study: xr.Dataset, keywords: dict[str, Any], options: tuple[str, ...] = ()
) -> tuple[xr.Dataset, Appearance]:
    cells = cells_of(study)
    appearance, point = canvas.split_points(keywords, cells, options, facets=())
    cell = select(study, point, cells.dims).compute()
    if cell["cautions"].ndim > 1:
        raise ValueError("This plot is of one point. Call it once for each.")
    return cell, appearance


def _note_impossible(ax: Axes, rows: xr.Dataset) -> None:
    if (rows["cautions"].astype(int) & IMPOSSIBLE_EVENT).any():
        remedy = CAUTIONS["impossible_event"].remedy
        canvas.add_notes(ax, [f"A fit calls the event impossible in a climate. {remedy}"])


def plot_climates(study: xr.Dataset, /, **keywords: Any) -> DrawnAxes:
    """Of a study: the observations' return levels in both climates, and the event's line.

    A study of one series also has the bands, and the record as it would be in each climate.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, with one for each observed fit.

    Examples
    --------
    >>> study = xevmiss.attribute({"gauge": trend}, {}, 60, reference={"year": 1981})
    >>> study.evmiss.plot.climates().get_ylabel()
    'return level [mm]'
    """
    cell, appearance = _one_cell(study, keywords)
    panels.longest_period_shown(appearance)  # It checks xlim and xticks.
    names = cell["record"].values
    if cell["curve_level"].isnull().all():
        raise ValueError("The observations have no fit at this point. Choose another.")
    axes = canvas.panel_axes(appearance, 1, len(names), (6.4, 4.6))
    for ax, name in zip(axes.flat, names, strict=True):
        row = cell.sel(source=name, record=name)
        if row["curve_level"].notnull().any():
            _draw_climates(ax, row, appearance)
        y_label = words.with_units("return level", str(row["value_units"].item()))
        canvas.label_axes(ax, words.axis_label(row["curve_period"]), y_label, str(name))
        _note_impossible(ax, row)
    places = [words.place_words(cell)]
    return canvas.finish_plot(axes, replace(appearance, axes={}), cell.attrs["quantity"], places)


def _draw_climates(ax: Axes, row: xr.Dataset, appearance: Appearance) -> None:
    x, value = panels.period_position(row["curve_period"]), row["value"].item()
    drawn = np.concatenate([row["curve_level"], row.get("dot_level", [[]] * 2), [[value]] * 2], 1)
    low, high = np.nanmin(drawn), np.nanmax(drawn)
    for climate, (colour, dashes) in CLIMATE_STYLES.items():
        curve = row.sel(climate=climate)
        label = describe_climate(row, climate)
        style: Any = {"color": colour, "linestyle": dashes, "label": label, "gid": "fitted"}
        ax.plot(x, curve["curve_level"], **appearance.artist | style)
        if "dot_level" in row:
            dots = panels.period_position(curve["dot_period"]), curve["dot_level"]
            ax.scatter(*dots, 9, colour, label="record, adjusted to that climate", gid="blocks")
            # matplotlib would leave a hole at an infinite limit.
            limits: Any = [curve[f"curve_level_{end}"] for end in ("lower", "upper")]
            limits = [limit.clip(low - (high - low), high + (high - low)) for limit in limits]
            band: Any = {"color": colour, "alpha": panels.BAND_OPACITY, "linewidth": 0}
            ax.fill_between(
                x, limits[0], limits[1], label=words.interval_words(row), gid="band", **band
            )
    ax.axhline(value, color=INK, linewidth=1.2, label=f"the event: {words.short_number(value)}")
    ax.set_ylim(low - 0.08 * (high - low), high + 0.15 * (high - low))
    ends = {"xlim": (SHORTEST_PERIOD, row["curve_period"].values[-1])}
    panels.finish_return_levels(ax, replace(appearance, axes=ends | appearance.axes))


def plot_synthesis(study: xr.Dataset, /, *, future: bool = False, **keywords: Any) -> DrawnAxes:
    """Of a study: a bar for each source and each joined row, of the ratio and of the change.

    Parameters
    ----------
    future
        Compare the future climate with the event's, by the models alone.

    Returns
    -------
    numpy.ndarray
        The two Axes. `xlim`, `xscale` and `xticks` are for the first, which has the ratio.

    Examples
    --------
    >>> study = xevmiss.attribute({"gauge": trend}, {}, 60, reference={"year": 1981})
    >>> [ax.get_xlabel() for ax in study.evmiss.plot.synthesis()]
    ['probability ratio', 'change in intensity [mm]']
    """
    cell, appearance = _one_cell(study, keywords, ("future",))
    if future and "future_ratio" not in cell:
        raise ValueError("This study has no future climate. Give attribute() future=, and models.")
    order = list_rows(cell, future=future)
    rows = cell.sel(source=order)
    names = [name for name in RESULTS if name.startswith("future") == future]
    axes = canvas.panel_axes(appearance, 1, 2, (5.0, 1.3 + ROW_INCHES * len(order)))
    for ax, name in zip(axes.flat, names, strict=True):
        _draw_bars(ax, rows, name, appearance.artist)
        canvas.label_axes(ax, words.axis_label(rows[name], RESULTS[name]), "")
        ax.set_yticks([])
    ticks = [
        f"{str(name)[:LONGEST_NAME]} ({reason})" if reason else str(name)[:LONGEST_NAME]
        for name, reason in zip(order, rows["reason"].values, strict=True)
    ]
    axes[0, 0].set_yticks(range(len(order)), ticks, parse_math=False)
    for tick, name in zip(axes[0, 0].get_yticklabels(), order, strict=True):
        tick.set_fontweight("bold" if name in JOINED_ROWS else "normal")
    if any((rows[f"{name}_replaced"].astype(int) & REPLACED).any() for name in names):
        canvas.add_notes(axes[0, 0], ["* A rule replaced an infinite number, or a ratio of zero."])
    _note_impossible(axes[0, 0], rows)
    canvas.set_axes(axes[0, 0], appearance.axes)
    title = f"{cell.attrs['quantity']}: estimates and their {words.interval_words(cell)}"
    return canvas.finish_plot(axes, replace(appearance, axes={}), title, [words.place_words(cell)])


def _draw_bars(ax: Axes, rows: xr.Dataset, name: str, style: dict[str, Any]) -> None:
    """A bar that runs off the axes ends in an arrow. That of a source which is left out is grey."""
    is_ratio = "ratio" in name
    numbers = np.array([rows[f"{name}{end}"] for end in ENDS]).T
    no_change = 1.0 if is_ratio else 0.0
    shown = numbers[np.isfinite(numbers) & ((numbers > 0) | (not is_ratio))]
    ax.axvline(no_change, color=INK, linewidth=0.8, linestyle="--")
    if is_ratio:
        shown = np.append(shown, no_change).clip(*RATIO_RANGE)
        ax.set(xscale="log", xlim=(shown.min() / 2, shown.max() * 2))
        between = (1, 2, 5) if shown.max() < 30 * shown.min() else (1,)
        ax.xaxis.set(
            major_locator=LogLocator(subs=between, numticks=6), minor_locator=NullLocator()
        )
        ax.xaxis.set_major_formatter(lambda x, _: "1 million" if x == 1e6 else number_text(x))
    else:
        shown = np.append(shown, no_change)
        margin = 0.08 * (np.ptp(shown) or 1.0)
        ax.set_xlim(shown.min() - margin, shown.max() + margin)
    left, right = ax.get_xlim()
    for k, (estimate, lower, upper) in enumerate(numbers):
        row = rows.isel(source=k)
        source, kind, marks = row["source"].item(), row["kind"].item(), int(row[f"{name}_replaced"])
        colour = BLUE if kind == "observed" or source == "observations" else VERMILION
        colour = PURPLE if source == "synthesis" else colour
        colour = GREY if row["reason"].item() or marks & MARKS["unusable"] else colour
        bar: Any = {"color": colour, "alpha": 1 if kind == "joined" else 0.45, "linewidth": 11}
        ends = np.clip([lower, upper], left, right)
        ax.plot(ends, [k, k], solid_capstyle="butt", gid="bar", **bar | style)
        ax.plot(estimate, k, "|", color=INK, markersize=11, markeredgewidth=2, gid="estimate")
        for end, arrow, is_beyond in ((left, "<", lower < left), (right, ">", upper > right)):
            if is_beyond:
                ax.plot(end, k, arrow, color=colour, markersize=10, clip_on=False, gid="beyond")
        if estimate > right or estimate < left:
            x, side = (0.95, "right") if estimate > right else (0.05, "left")
            place: Any = {"transform": ax.get_yaxis_transform(), "ha": side, "va": "center"}
            ax.text(
                x, k, f"estimate: {number_format(row, name)(estimate)}", size="x-small", **place
            )
        if marks & REPLACED:
            ax.annotate("*", (right, k), (8, -3), textcoords="offset points", va="center")
    ax.set_ylim(len(numbers) - 0.4, -0.6)
    ax.grid(axis="x", color=canvas.PALE, linewidth=0.5)
