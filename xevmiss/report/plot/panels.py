"""The panels that several plots are made of: PP, QQ, density, return level, and lines of levels.

Blocks with gaps have different distributions, so each extreme is first adjusted to the value that
is as rare in a complete block. inference/diagnostics.py finds those numbers, and this file draws
them. Each artist has a `gid`, by which a later fit that is drawn on the same axes can find it.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from xevmiss.core.cf import BOUNDS, is_ungauged
from xevmiss.inference.options import Interval
from xevmiss.model.gev import variate_of_period, variate_of_probability
from xevmiss.model.specification import model_of
from xevmiss.report import words
from xevmiss.report.plot import canvas
from xevmiss.report.plot.canvas import BLUE, GREY, INK, PALE, PURPLE, Appearance
from xevmiss.report.plot.curves import FittedCurve

BAND_OPACITY = 0.18
MOST_BINS = 40
MOST_QUIET_MARKS = 3  # With no more distinct bounds on the quiet years, each gets a line.
MANY_DOTS = 400  # From this number on, dots are drawn smaller.
FITTED_STYLE = {"color": BLUE, "gid": "fitted"}
PREDICTIVE_STYLE: dict[str, Any] = {"linestyle": (0, (1, 1)), "linewidth": 2, "gid": "predictive"}
PERIOD_TICKS = (1.01, 1.1, 2, 5, 10, 25, 100, 1000, 10_000, 100_000)
LETTERS_ACROSS = 36  # About so many letters of tick labels fit along the axis of periods.
# A block and a peak each have these diagnostics. A peak's have the prefix "peak_".
ORDER_STATISTICS = (
    "plotting_position",
    "model_quantile",
    "quantile_lower",
    "quantile_upper",
    "probability",
    "probability_lower",
    "probability_upper",
)


# Dots and bands


def _ranked_blocks(diagnostics: xr.Dataset) -> xr.Dataset:
    """The blocks that have a dot, from the least extreme to the most."""
    position = diagnostics["plotting_position"].values
    return diagnostics.isel(block=np.argsort(position)[: np.isfinite(position).sum()])


def _ranked_dots(diagnostics: xr.Dataset) -> dict[str, np.ndarray]:
    """The numbers of each dot, in order. The dots are the peaks if there are any, or the blocks."""
    if "adjusted_peak" not in diagnostics:
        blocks = _ranked_blocks(diagnostics)
        names = (*ORDER_STATISTICS, "weight", "exposure", "adjusted_extreme")
        dots = {name: blocks[name].values for name in names}
        return dots | {"variate": variate_of_probability(dots["plotting_position"])}
    sources = {name: f"peak_{name}" for name in (*ORDER_STATISTICS, "variate")}
    sources |= {"weight": "weight", "exposure": "exposure", "adjusted_extreme": "adjusted_peak"}
    sizes = diagnostics["adjusted_peak"].sizes
    dots = {
        n: diagnostics[own].variable.set_dims(sizes).values.ravel() for n, own in sources.items()
    }
    position = dots["plotting_position"]
    order = np.argsort(position)[: np.isfinite(position).sum()]
    return {name: values[order] for name, values in dots.items()}


def _draw_dots(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    colour: ColorType = INK,
    label: str = "",
) -> None:
    """A dot is as opaque as its block's weight in the likelihood."""
    fill = to_rgba_array([colour] * len(x), alpha=np.clip(np.asarray(weight), 0, 1))
    style: Any = {"facecolors": fill, "edgecolors": colour, "linewidths": 0.6, "zorder": 3}
    ax.scatter(x, y, 14 if len(x) < MANY_DOTS else 4, gid="blocks", label=label, **style)


def _draw_band(
    ax: Axes, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, label: str, colour: ColorType
) -> None:
    style: Any = {"color": colour, "alpha": BAND_OPACITY, "linewidth": 0}
    ax.fill_between(x, lower, upper, gid="band", label=label, **style)


def draw_clipped_band(
    ax: Axes, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, label: str, colour: ColorType
) -> None:
    """Draw a band whose widest parts run off the plot, so that they do not squeeze its lines."""
    lines = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])
    if not np.isfinite(lines).any():
        return
    widths = upper - lower
    widths = widths[np.isfinite(widths)]
    margin = max(2 * np.median(widths) if widths.size else 0, 1e-3 * np.nanmax(np.abs(lines)))
    low, high = np.nanmin(lines) - margin, np.nanmax(lines) + margin
    far = 100 * (high - low)  # matplotlib would leave a hole at an infinite limit.
    lower, upper = (np.clip(limit, low - far, high + far) for limit in (lower, upper))
    _draw_band(ax, x, lower, upper, label, colour)
    shown = np.clip(np.concatenate([lines, lower, upper]), low, high)
    if ax.get_yscale() == "log":
        shown = np.maximum(shown, np.nanmin(lines) / 2)
    ax.dataLim.intervaly = np.nanmin(shown), np.nanmax(shown)
    ax.autoscale_view()


# The PP, QQ and density panels


def draw_pp(ax: Axes, curve: FittedCurve, style: dict[str, Any]) -> None:
    diagnostics = curve.diagnostics
    _draw_diagonal(ax, diagnostics, style, "plotting_position", "probability", band="probability")
    canvas.label_axes(ax, "probability by rank in the record", "fitted probability", "PP plot")


def draw_qq(ax: Axes, curve: FittedCurve, style: dict[str, Any]) -> None:
    diagnostics = curve.diagnostics
    _draw_diagonal(ax, diagnostics, style, "model_quantile", "adjusted_extreme", band="quantile")
    x_label = words.axis_label(diagnostics["model_quantile"], "fitted value at the same rank")
    if "adjusted_peak" in diagnostics:
        y_label = _observed_label(curve, "peak")
    else:
        y_label = _observed_label(curve, words.extreme_name(curve.cell))
    canvas.label_axes(ax, x_label, y_label, "QQ plot")


def _draw_diagonal(
    ax: Axes, diagnostics: xr.Dataset, style: dict[str, Any], x: str, y: str, *, band: str
) -> None:
    """Draw the dots, the diagonal that they should follow, and the band around it."""
    dots = _ranked_dots(diagnostics)
    (line,) = ax.plot(dots[x], dots[x], **canvas.merge_styles(FITTED_STYLE, style))
    label = f"{100 * diagnostics.attrs['confidence']:g}% range, if the fit is right"
    _draw_band(ax, dots[x], dots[f"{band}_lower"], dots[f"{band}_upper"], label, line.get_color())
    _draw_dots(ax, dots[x], dots[y], dots["weight"])
    canvas.add_legend(ax, loc="upper left")


def draw_histogram(ax: Axes, curve: FittedCurve, style: dict[str, Any]) -> None:
    """Blocks that are known only by bounds have no bar, so the bars' area may be under 1."""
    diagnostics = curve.diagnostics
    blocks = _ranked_blocks(diagnostics)
    adjusted = blocks["adjusted_extreme"].values
    n_bins = min(int(np.ceil(2 * len(adjusted) ** (1 / 3))) + 1, MOST_BINS)
    edges = np.histogram_bin_edges(adjusted, n_bins)
    mass = np.broadcast_to(blocks.get("block_mass", 1 / len(adjusted)), adjusted.shape)
    heights = mass / (edges[1] - edges[0])
    ax.hist(adjusted, edges.tolist(), weights=heights, color=PALE, ec="white", label="record")
    draw_density(ax, diagnostics, {"label": "fit"} | style)
    y_label = words.axis_label(diagnostics["density"], "density")
    x_label = _observed_label(curve, words.extreme_name(curve.cell))
    canvas.label_axes(ax, x_label, y_label, "Density")
    canvas.add_legend(ax)


def draw_density(ax: Axes, diagnostics: xr.Dataset, style: dict[str, Any]) -> Line2D:
    style = canvas.merge_styles(FITTED_STYLE, style)
    return ax.plot(diagnostics["density_at"], diagnostics["density"], **style)[0]


def _observed_label(curve: FittedCurve, name: str) -> str:
    """The name of the record's values, with "adjusted" only if they are not as observed."""
    cell = curve.cell
    has_gaps = name != "peak" and (cell["exposure"].where(cell["weight"] > 0) < 1).any()
    is_adjusted = has_gaps or model_of(cell).covariates
    return words.axis_label(cell["block_extreme"], f"adjusted {name}" if is_adjusted else name)


# The return level panel. Any number of fits can be drawn on it in turn, before it is finished.


def _variate_position(variate: Any, blocks_per_year: float) -> np.ndarray:
    """x = -log10(-log(1 - 1/T)) for the period T. On that axis a Gumbel's levels are straight."""
    return (np.asarray(variate) - np.log(blocks_per_year)) / np.log(10)


def period_position(period: Any) -> np.ndarray:
    return _variate_position(variate_of_period(np.asarray(period, float), 1.0), 1.0)


def longest_period_shown(appearance: Appearance) -> float:
    """The longest period that `xlim` or `xticks` puts on the axis, or 0 if neither is given."""
    if "xscale" in appearance.axes:
        raise ValueError("Return periods have their own scale, the Gumbel. Leave out xscale.")
    given = [*appearance.axes.get("xlim", ()), *appearance.axes.get("xticks", ())]
    periods = [period for period in given if period is not None]
    if not all(1 <= period < np.inf for period in periods):
        raise ValueError("xlim and xticks are return periods, of 1 or more, as in xlim=(2, 1000).")
    return max(periods, default=0.0)


def draw_return_levels(
    ax: Axes, curve: FittedCurve, style: dict[str, Any], dot_colour: ColorType | None = None
) -> None:
    """Draw one fit's levels with their band, and the record."""
    earlier_bottom, earlier_top = ax.get_ylim()
    diagnostics, per_year = curve.diagnostics, model_of(curve.cell).blocks_per_year
    x = _variate_position(diagnostics["variate"], per_year)
    (line,) = ax.plot(x, diagnostics["return_level"], **canvas.merge_styles(FITTED_STYLE, style))
    colour = line.get_color()
    if "predictive_level" in diagnostics:
        label = "predictive level, with the fit's uncertainty"
        ax.plot(x, diagnostics["predictive_level"], color=colour, label=label, **PREDICTIVE_STYLE)
    if not is_ungauged(curve.cell):
        dots = _ranked_dots(diagnostics)
        dot_x = _variate_position(dots["variate"], per_year)
        label = _record_label(curve, dots["exposure"])
        _draw_dots(ax, dot_x, dots["adjusted_extreme"], dots["weight"], dot_colour or colour, label)
    if "range_position" in diagnostics and "adjusted_peak" not in diagnostics:
        _draw_ranges(ax, curve, colour if has_several_fits(ax) else PURPLE)

    bottom, top = _level_range(ax, diagnostics)
    if "return_level_lower" in diagnostics:
        far = 100 * (top - bottom)  # matplotlib would leave a hole at an infinite limit.
        lower, upper = (
            np.nan_to_num(
                diagnostics[name].values, nan=np.nan, neginf=bottom - far, posinf=top + far
            )
            for name in ("return_level_lower", "return_level_upper")
        )
        _draw_band(ax, x, lower, upper, words.interval_words(diagnostics), colour)
    if curve.marked_levels is not None:
        _mark_levels(ax, curve.marked_levels, curve.cell, colour)

    siblings = ax.get_shared_y_axes().get_siblings(ax)
    if any(other is not ax and other.has_data() for other in siblings):
        bottom, top = min(bottom, earlier_bottom), max(top, earlier_top)
    ax.set_ylim(bottom, top)
    x_label = words.axis_label(diagnostics["return_period"])
    canvas.label_axes(ax, x_label, words.axis_label(diagnostics["return_level"], "return level"))


def has_several_fits(ax: Axes) -> bool:
    return sum(line.get_gid() == "fitted" for line in ax.lines) > 1


def _draw_ranges(ax: Axes, curve: FittedCurve, colour: ColorType) -> None:
    """Draw the blocks that are known only by bounds: historical floods, and the years between."""
    cell, model, diagnostics = curve.cell, model_of(curve.cell), curve.diagnostics
    position, start, end = (diagnostics[f"range_{n}"].values for n in ("position", "start", "end"))
    x = _variate_position(variate_of_probability(position), model.blocks_per_year)
    noun = words.block_noun(cell)

    def count(is_drawn: np.ndarray) -> str:
        return f"{is_drawn.sum():,} {noun}{'s' * int(is_drawn.sum() > 1)}"

    if (has_both := np.isfinite(x + end)).any():
        style: Any = {"linewidth": 3, "zorder": 3, "gid": "ranges"}
        label = f"{count(has_both)} known within a range"
        ax.vlines(x[has_both], start[has_both], end[has_both], colour, label=label, **style)
    beyond, short = ("below", "above") if model.is_minimum else ("above", "below")
    if (is_open := np.isfinite(x) & ~has_both).any():
        label = f"{count(is_open)} known to be {beyond} this"
        marker = "v" if model.is_minimum else "^"
        ax.scatter(x[is_open], start[is_open], 40, colour, marker=marker, label=label, gid="open")
    quiet = np.broadcast_to(cell.get(BOUNDS[not model.is_minimum], np.nan), x.shape)
    quiet = np.where(np.isnan(x) & (cell["weight"].values > 0), quiet, np.nan)
    marks = np.unique(quiet[np.isfinite(quiet)])
    if len(marks) <= MOST_QUIET_MARKS and not model.covariates:  # A trend would move each year's.
        for mark in marks:
            label = f"{count(quiet == mark)} known to be {short} {words.short_number(mark)}"
            ax.axhline(mark, color=colour, linestyle="--", linewidth=1, label=label, gid="quiet")


def _record_label(curve: FittedCurve, exposure: np.ndarray) -> str:
    """What the legend calls the dots."""
    model, has_peaks = model_of(curve.cell), "adjusted_peak" in curve.diagnostics
    label = "peaks" if has_peaks else "record"
    if model.covariates:
        label += ", adjusted to these covariates"
    elif (exposure < 1).any() and not has_peaks:
        label += ", adjusted for gaps"
    n_censored = int(np.sum(curve.diagnostics.get("is_censored", 0)))
    if (
        n_censored
        and not has_peaks
        and (model.floor is not None or not words.has_bounds(curve.cell))
    ):
        reason = "with only a bound" if model.floor is None else "at the floor or bounded"
        label += f"\n(no dot for {n_censored:,} {reason})"
    return label


def _mark_levels(ax: Axes, levels: xr.Dataset, cell: xr.Dataset, colour: ColorType) -> None:
    style: Any = {"color": colour, "mec": "white", "ms": 7, "zorder": 4, "gid": "level"}
    for period in levels["return_period"].values:
        level = levels.sel(return_period=period)
        label = words.level_words(level, cell)
        ax.plot(period_position(period), level["return_level"], "D", label=label, **style)


def _plotted_values(ax: Axes) -> np.ndarray:
    """The heights of every fitted curve, dot and range on the axes."""
    curves = [np.asarray(line.get_ydata()) for line in ax.lines if line.get_gid() == "fitted"]
    dots = [c.get_offsets() for c in ax.collections if c.get_gid() in ("blocks", "open")]
    ranges = [p.vertices for c in ax.collections if c.get_gid() == "ranges" for p in c.get_paths()]
    return np.concatenate([*curves, *(np.asarray(points)[:, 1] for points in (*dots, *ranges))])


def _level_range(ax: Axes, diagnostics: xr.Dataset) -> tuple[float, float]:
    """A range with all of the curves and dots, and as much of the bands as leaves them legible."""
    values = _plotted_values(ax)
    low, high = np.nanmin(values), np.nanmax(values)
    span = high - low
    bands = [c for c in ax.collections if c.get_gid() == "band"]
    limits = [np.asarray(path.vertices)[:, 1] for band in bands for path in band.get_paths()]
    limits += [np.asarray(line.get_ydata()) for line in ax.lines if line.get_gid() == "predictive"]
    limits += [diagnostics[n].values for n in diagnostics if str(n).startswith("return_level")]
    shown = np.clip(np.concatenate([values, *limits]), low - 0.75 * span, high + 0.75 * span)
    margin = 0.04 * (span or 1.0)
    return np.nanmin(shown) - margin, np.nanmax(shown) + margin


def finish_return_levels(ax: Axes, appearance: Appearance) -> None:
    """Add the legend, and apply the keywords for the axes. Those for x are return periods."""
    keywords = dict(appearance.axes)
    ends = keywords.pop("xlim", (None, None))
    ax.autoscale(axis="x")
    # The period 1 is infinitely far to the left, so that end is left to matplotlib.
    ax.set_xlim(*(None if end in (None, 1) else float(period_position(end)) for end in ends))
    if "xticks" in keywords:
        ticks = [period for period in keywords.pop("xticks") if period > 1]
        ax.set_xticks(period_position(ticks), [f"{period:,g}" for period in ticks])
    else:
        _tick_periods(ax)
    if keywords.get("yscale") == "log" and ax.get_ylim()[0] <= 0 < ax.get_ylim()[1]:
        values = _plotted_values(ax)
        ax.set_ylim(bottom=0.8 * values[values > 0].min(initial=ax.get_ylim()[1]))
    canvas.set_axes(ax, keywords)
    _add_level_legend(ax)


def _tick_periods(ax: Axes) -> None:
    left, right = sorted(ax.get_xlim())
    positions = period_position(PERIOD_TICKS)
    is_inside = (positions >= left - 1e-9) & (positions <= right + 1e-9)
    positions = positions[is_inside]
    labels = [f"{period:,g}" for period in np.array(PERIOD_TICKS)[is_inside]]
    kept = np.array(canvas.blank_overlaps(positions, labels, (right - left) / LETTERS_ACROSS))
    ax.set_xticks(positions[kept != ""], kept[kept != ""].tolist())


def _add_level_legend(ax: Axes) -> None:
    """List each fit with its levels, and then each kind of band, line and dot once."""
    fits = fit_lines(ax)
    by_label: dict[Any, list[Artist]] = {}
    for artist in ax.get_legend_handles_labels()[0]:
        if artist not in fits:
            by_label.setdefault(artist.get_label(), []).append(artist)
    legend: Any = canvas.add_legend(ax, [*fits, *(artists[0] for artists in by_label.values())])
    for handle, artists in zip(legend.legend_handles[len(fits) :], by_label.values(), strict=True):
        if len(artists) > 1:  # This entry stands for several fits, so it has the colour of none.
            handle.set(color=GREY, alpha=artists[0].get_alpha())


def fit_lines(ax: Axes) -> list[Line2D]:
    """Each fit's curve, followed by the marks of its levels."""
    return [line for line in ax.lines if line.get_gid() in ("fitted", "level")]


# A line for each return period, against a duration, a threshold or a risk


def draw_level_lines(
    ax: Axes,
    x: np.ndarray,
    levels: xr.Dataset,
    fit: xr.Dataset,
    interval: Interval,
    style: dict[str, Any],
) -> None:
    """Only the longest period gets its band and predictive level, as more would hide each other."""
    periods = np.sort(levels["return_period"].values)[::-1]
    for k, period in enumerate(periods):
        named = {"label": words.level_name(period, fit), "gid": "level"}
        own_style = canvas.merge_styles(canvas.line_style(k), named, style)
        ax.plot(x, levels["return_level"].sel(return_period=period), **own_style)
    longest, name = levels.sel(return_period=periods[0]), words.period_name(periods[0], fit)
    colour = style.get("color", BLUE)
    if "predictive_level" in longest:
        label = f"{name} predictive level"
        ax.plot(x, longest["predictive_level"], color=colour, label=label, **PREDICTIVE_STYLE)
    if interval.method:
        label = words.interval_name(interval.method, float(np.max(interval.confidence)))
        if len(periods) > 1:
            label += f", {name}"
        lower, upper = longest["return_level_lower"].values, longest["return_level_upper"].values
        draw_clipped_band(ax, x, lower, upper, label, colour)
