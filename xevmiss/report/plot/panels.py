"""The PP, QQ, density and return level panels, each drawn from one point's diagnostics."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from xevmiss.inference.options import Interval
from xevmiss.model.gev import variate_of_period, variate_of_probability
from xevmiss.model.specification import model_of
from xevmiss.report.plot import canvas, captions
from xevmiss.report.plot.canvas import BLUE, INK, PALE, Look, legend, name_axes, styled
from xevmiss.report.plot.captions import axis_label
from xevmiss.report.plot.curves import Curve

# MERGED: The PP, QQ and density panels, each drawn from one point's diagnostics.


BAND_OPACITY = 0.18
MOST_BINS = 40
CROWDED = 400  # So many dots are drawn smaller.
RANKED = (
    *("plotting_position", "model_quantile", "quantile_lower", "quantile_upper"),
    *("probability", "probability_lower", "probability_upper"),
)
OF_BLOCK = ("weight", "exposure")


def in_order(numbers: xr.Dataset) -> xr.Dataset:
    """The blocks that have a dot, from the least extreme to the most."""
    position = numbers["plotting_position"].values
    return numbers.isel(block=np.argsort(position)[: np.isfinite(position).sum()])


def dots_of(numbers: xr.Dataset) -> dict[str, np.ndarray]:
    """In order: the peaks if there are any, under the names that blocks have, or the blocks."""
    if "adjusted_peak" not in numbers:
        used = in_order(numbers)
        dots = {name: used[name].values for name in (*RANKED, *OF_BLOCK, "adjusted_extreme")}
        return dots | {"variate": variate_of_probability(dots["plotting_position"])}
    names = {name: f"peak_{name}" for name in (*RANKED, "variate")} | {n: n for n in OF_BLOCK}
    peaks = numbers["adjusted_peak"]
    position = numbers["peak_plotting_position"].transpose(*peaks.dims).values.ravel()
    order = np.argsort(position)[: np.isfinite(position).sum()]
    return {
        name: numbers[own].variable.set_dims(peaks.sizes).values.ravel()[order]
        for name, own in (names | {"adjusted_extreme": "adjusted_peak"}).items()
    }


def draw_blocks(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    colour: ColorType = INK,
    label: str = "",
) -> None:
    """A block's dot is filled as far as the likelihood counts it."""
    fill = to_rgba_array([colour] * len(x), alpha=np.clip(np.asarray(weight), 0, 1))
    style: Any = {"facecolors": fill, "edgecolors": colour, "linewidths": 0.6, "zorder": 3}
    ax.scatter(x, y, 14 if len(x) < CROWDED else 4, gid="blocks", label=label, **style)


def draw_band(
    ax: Axes, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, label: str, colour: ColorType = BLUE
) -> None:
    style: Any = {"color": colour, "alpha": BAND_OPACITY, "linewidth": 0}
    ax.fill_between(x, lower, upper, gid="band", label=label, **style)


def draw_probabilities(ax: Axes, numbers: xr.Dataset, style: dict[str, Any]) -> None:
    _draw_ranked(ax, numbers, ("plotting_position", "probability", "probability"), style)
    name_axes(ax, "empirical probability", "fitted probability", "PP plot")


def draw_quantiles(ax: Axes, numbers: xr.Dataset, style: dict[str, Any]) -> None:
    _draw_ranked(ax, numbers, ("model_quantile", "adjusted_extreme", "quantile"), style)
    fitted = axis_label(numbers["model_quantile"], "fitted quantile")
    peak = axis_label(numbers["block_extreme"], "adjusted peak")
    name_axes(
        ax, fitted, peak if "adjusted_peak" in numbers else _adjusted_name(numbers), "QQ plot"
    )


def _draw_ranked(
    ax: Axes, numbers: xr.Dataset, names: tuple[str, str, str], style: dict[str, Any]
) -> None:
    used, (x, y, band) = dots_of(numbers), names
    (line,) = ax.plot(used[x], used[x], **styled(style, color=BLUE, gid="fitted"))
    label = f"{100 * numbers.attrs['confidence']:g}% range of each dot, if the fit is right"
    draw_band(ax, used[x], used[f"{band}_lower"], used[f"{band}_upper"], label, line.get_color())
    draw_blocks(ax, used[x], used[y], used["weight"])
    legend(ax, loc="upper left")


def draw_histogram(ax: Axes, numbers: xr.Dataset, style: dict[str, Any]) -> None:
    """Blocks that have only bounds have no bar, so the bars' area may be under 1."""
    used = in_order(numbers)
    adjusted = used["adjusted_extreme"].values
    n_bins = min(int(np.ceil(2 * len(adjusted) ** (1 / 3))) + 1, MOST_BINS)
    edges = np.histogram_bin_edges(adjusted, n_bins)
    mass = np.broadcast_to(used.get("block_mass", 1 / len(adjusted)), adjusted.shape)
    bars: Any = {"color": PALE, "edgecolor": "white", "label": "record"}
    ax.hist(adjusted, edges.tolist(), weights=mass / (edges[1] - edges[0]), **bars)
    draw_density(ax, numbers, {"label": "fit"} | style)
    name_axes(ax, _adjusted_name(numbers), axis_label(numbers["density"], "density"), "Density")
    legend(ax)


def draw_density(ax: Axes, numbers: xr.Dataset, style: dict[str, Any]) -> Line2D:
    style = {"color": BLUE, "gid": "fitted"} | style
    return ax.plot(numbers["density_at"], numbers["density"], **style)[0]


def _adjusted_name(numbers: xr.Dataset) -> str:
    extremes = numbers["block_extreme"]
    return axis_label(extremes, f"adjusted block {extremes.attrs['extreme']}imum")


# MERGED: The return level panel, on which any number of fits can be drawn in turn.


PERIOD_TICKS = (1.0001, 1.1, 2, 5, 10, 25, 100, 1000, 10_000, 100_000)
LETTERS_ACROSS = 36


def period_axis(variate: Any, blocks_per_year: float) -> np.ndarray:
    """-log10(-log(1 - 1/T)), on which the levels are a straight line if xi is 0."""
    return (np.asarray(variate) - np.log(blocks_per_year)) / np.log(10)


def place_of_period(period: Any) -> np.ndarray:
    return period_axis(variate_of_period(np.asarray(period, float), 1.0), 1.0)


def reach_of(look: Look) -> float:
    """The longest period that the look puts on the axis, whose keywords are in years."""
    if "xscale" in look.axes:
        raise ValueError("Return periods have their own scale, the Gumbel. Leave out xscale.")
    periods = [p for name in ("xlim", "xticks") for p in look.axes.get(name, ()) if p is not None]
    if not all(1 <= period < np.inf for period in periods):
        raise ValueError("xlim and xticks are return periods, of 1 or more, as in xlim=(2, 1000).")
    return max(periods, default=0.0)


def draw(ax: Axes, curve: Curve, style: dict[str, Any], dots: ColorType | None = None) -> None:
    shared = ax.get_ylim()
    numbers, per_year = curve.numbers, model_of(curve.cell).blocks_per_year
    x, used = period_axis(numbers["variate"], per_year), dots_of(numbers)
    (line,) = ax.plot(x, numbers["return_level"], **canvas.styled(style, gid="fitted"))
    colour = line.get_color()
    if "predictive_level" in numbers:
        words = "predictive level, with the fit's uncertainty"
        ax.plot(x, numbers["predictive_level"], color=colour, label=words, **PREDICTIVE)
    empirical, words = period_axis(used["variate"], per_year), _record_name(curve, used["exposure"])
    draw_blocks(ax, empirical, used["adjusted_extreme"], used["weight"], dots or colour, words)
    bottom, top = _level_range(ax, numbers)
    if "return_level_lower" in numbers:
        # An infinite limit runs off the plot, where matplotlib would leave a hole.
        beyond: Any = {
            "neginf": bottom - 100 * (top - bottom),
            "posinf": top + 100 * (top - bottom),
        }
        ends = (numbers[f"return_level_{end}"].values for end in ("lower", "upper"))
        lower, upper = (np.nan_to_num(end, nan=np.nan, **beyond) for end in ends)
        words = captions.interval_name(numbers.attrs["interval"], numbers.attrs["confidence"])
        draw_band(ax, x, lower, upper, words, colour)
    if curve.marked is not None:
        _mark(ax, curve.marked, curve.cell, colour)
    for other in ax.get_shared_y_axes().get_siblings(ax):
        if other is not ax and other.has_data():
            bottom, top = min(bottom, shared[0]), max(top, shared[1])
    ax.set_ylim(bottom, top)
    periods, levels = numbers["return_period"], numbers["return_level"]
    canvas.name_axes(ax, captions.axis_label(periods), captions.axis_label(levels, "return level"))


def _record_name(curve: Curve, exposure: np.ndarray) -> str:
    numbers, has_peaks = curve.numbers, "adjusted_peak" in curve.numbers
    words = "peaks" if has_peaks else "record"
    if model_of(curve.cell).covariates:
        words += ", adjusted to these covariates"
    elif (exposure < 1).any() and not has_peaks:
        words += ", adjusted for gaps"
    if (count := int(np.sum(numbers.get("is_censored", 0)))) and not has_peaks:
        why = (
            "with only a bound" if model_of(curve.cell).floor is None else "at the floor or bounded"
        )
        words += f"\n(no dot for {count:,} {why})"
    return words


def _mark(ax: Axes, levels: xr.Dataset, cell: xr.Dataset, colour: ColorType) -> None:
    style: Any = {"color": colour, "mec": "white", "ms": 7, "zorder": 4, "gid": "level"}
    for period in levels["return_period"].values:
        level = levels.sel(return_period=period)
        label = captions.level_sentence(level, cell)
        ax.plot(place_of_period(period), level["return_level"], "D", label=label, **style)


def _shown(ax: Axes) -> np.ndarray:
    curves = [np.asarray(line.get_ydata()) for line in ax.lines if line.get_gid() == "fitted"]
    dots = [np.asarray(c.get_offsets())[:, 1] for c in ax.collections if c.get_gid() == "blocks"]
    return np.concatenate([*curves, *dots])


def _level_range(ax: Axes, numbers: xr.Dataset) -> tuple[float, float]:
    """All of every curve and block on the axes, and as much of the bands as leaves them legible."""
    shown = _shown(ax)
    low, high, span = np.nanmin(shown), np.nanmax(shown), np.nanmax(shown) - np.nanmin(shown)
    bands = [c for c in ax.collections if c.get_gid() == "band"]
    limits = [np.asarray(path.vertices)[:, 1] for band in bands for path in band.get_paths()]
    limits += [np.asarray(line.get_ydata()) for line in ax.lines if line.get_gid() == "predictive"]
    limits += [numbers[name].values for name in numbers if str(name).startswith("return_level")]
    reach = np.clip(np.concatenate([shown, *limits]), low - 0.75 * span, high + 0.75 * span)
    margin = 0.04 * (span or 1.0)
    return np.nanmin(reach) - margin, np.nanmax(reach) + margin


def finish(ax: Axes, look: Look) -> None:
    """Add the legend, and apply the look's keywords for the axes."""
    keywords = dict(look.axes)
    ticks, ends = keywords.pop("xticks", None), keywords.pop("xlim", (None, None))
    ax.autoscale(axis="x")
    ax.set_xlim(*(None if end in (None, 1) else float(place_of_period(end)) for end in ends))
    if ticks is None:
        _label_periods(ax)
    else:
        ticks = [period for period in ticks if period > 1]
        ax.set_xticks(place_of_period(ticks), [f"{period:,g}" for period in ticks])
    if keywords.get("yscale") == "log" and ax.get_ylim()[0] <= 0 < ax.get_ylim()[1]:
        shown = _shown(ax)
        ax.set_ylim(bottom=0.8 * shown[shown > 0].min(initial=ax.get_ylim()[1]))
    canvas.set_axes(ax, keywords)
    _add_legend(ax)


def without_axes(look: Look) -> Look:
    return replace(look, axes={})


def _add_legend(ax: Axes) -> None:
    """Each fit with its levels, and then one entry for each kind of band, line and dot."""
    own = [line for line in ax.lines if line.get_gid() in ("fitted", "level")]
    shared: dict[Any, list[Artist]] = {}
    for artist in ax.get_legend_handles_labels()[0]:
        if artist not in own:
            shared.setdefault(artist.get_label(), []).append(artist)
    box: Any = canvas.legend(ax, [*own, *(artists[0] for artists in shared.values())])
    for handle, artists in zip(box.legend_handles[len(own) :], shared.values(), strict=True):
        if len(artists) > 1:  # It stands for several fits, so it has the colour of none.
            handle.set(color=canvas.GREY, alpha=artists[0].get_alpha())


def _label_periods(ax: Axes) -> None:
    left, right = sorted(ax.get_xlim())
    places = place_of_period(PERIOD_TICKS)
    is_inside = (places >= left - 1e-9) & (places <= right + 1e-9)
    labels = [f"{period:,g}" for period in np.array(PERIOD_TICKS)[is_inside]]
    kept = np.array(canvas.spaced(places[is_inside], labels, (right - left) / LETTERS_ACROSS))
    ax.set_xticks(places[is_inside][kept != ""], kept[kept != ""].tolist())


# MERGED: A line for each return period, against something else: a duration, a threshold or a risk.


PREDICTIVE: dict[str, Any] = {"linestyle": (0, (1, 1)), "linewidth": 2, "gid": "predictive"}


def draw_level_lines(
    ax: Axes,
    x: np.ndarray,
    levels: xr.Dataset,
    fit: xr.Dataset,
    interval: Interval,
    given: dict[str, Any],
) -> None:
    """Only the longest period gets its band and predictive level: more would hide each other."""
    periods = np.sort(levels["return_period"].values)[::-1]
    for k, period in enumerate(periods):
        name = f"{captions.period_name(period, fit)} level"
        style = canvas.styled(canvas.line_style(k), given, label=name, gid="level")
        ax.plot(x, levels["return_level"].sel(return_period=period), **style)
    longest, name = levels.sel(return_period=periods[0]), captions.period_name(periods[0], fit)
    colour = given.get("color", canvas.PALETTE[0])
    if "predictive_level" in longest:
        label = f"{name} predictive level"
        ax.plot(x, longest["predictive_level"], color=colour, label=label, **PREDICTIVE)
    if interval.method:
        label = captions.interval_name(interval.method, float(np.max(interval.confidence)))
        label += f", {name}" if len(periods) > 1 else ""
        ends = longest["return_level_lower"].values, longest["return_level_upper"].values
        draw_wide_band(ax, x, ends, label, colour)


def draw_wide_band(
    ax: Axes, x: np.ndarray, ends: tuple[np.ndarray, np.ndarray], label: str, colour: ColorType
) -> None:
    """A band whose widest parts, and any infinite ones, run off the plot and do not squeeze it."""
    lines = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])
    widths = (ends[1] - ends[0])[np.isfinite(ends[1] - ends[0])]
    if not np.isfinite(lines).any():
        return
    room = max(2 * np.median(widths) if widths.size else 0, 1e-3 * np.nanmax(np.abs(lines)))
    low, high = np.nanmin(lines) - room, np.nanmax(lines) + room
    far = 100 * (high - low)
    lower, upper = (np.clip(end, low - far, high + far) for end in ends)
    draw_band(ax, x, lower, upper, label, colour)
    shown = np.clip(np.concatenate([lines, lower, upper]), low, high)
    if ax.get_yscale() == "log":
        shown = np.maximum(shown, np.nanmin(lines) / 2)
    ax.dataLim.intervaly = np.nanmin(shown), np.nanmax(shown)
    ax.autoscale_view()
