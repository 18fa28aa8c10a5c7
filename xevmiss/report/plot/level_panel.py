"""The return level panel, on which any number of fits can be drawn in turn."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from xevmiss.model.formats import model_of
from xevmiss.model.periods import variate_of_period
from xevmiss.report.plot import canvas, captions, panels
from xevmiss.report.plot.curves import Curve
from xevmiss.report.plot.level_lines import PREDICTIVE
from xevmiss.report.plot.styling import Look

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
    x, used = period_axis(numbers["variate"], per_year), panels.dots_of(numbers)
    (line,) = ax.plot(x, numbers["return_level"], **canvas.styled(style, gid="fitted"))
    colour = line.get_color()
    if "predictive_level" in numbers:
        words = "predictive level, with the fit's uncertainty"
        ax.plot(x, numbers["predictive_level"], color=colour, label=words, **PREDICTIVE)
    empirical, words = period_axis(used["variate"], per_year), _record_name(curve, used["exposure"])
    panels.draw_blocks(
        ax, empirical, used["adjusted_extreme"], used["weight"], dots or colour, words
    )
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
        panels.draw_band(ax, x, lower, upper, words, colour)
    if curve.marked is not None:
        _mark(ax, curve.marked, curve.cell, colour)
    for other in ax.get_shared_y_axes().get_siblings(ax):
        if other is not ax and other.has_data():
            bottom, top = min(bottom, shared[0]), max(top, shared[1])
    ax.set_ylim(bottom, top)
    periods, levels = numbers["return_period"], numbers["return_level"]
    canvas.name_axes(ax, captions.with_units(periods), captions.with_units(levels, "return level"))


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
