"""The four diagnostic panels, each drawn from one point's diagnostics."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from xevmiss.model.distribution import variate_of_probability
from xevmiss.model.periods import variate_of_period
from xevmiss.report.plot.canvas import BLUE, INK, PALE, name_axes, with_units

BAND_OPACITY = 0.18
PERIOD_TICKS = (1.0001, 1.1, 2, 5, 10, 25, 100, 1000, 10_000, 100_000)
LETTERS_ACROSS = 36
MOST_BINS = 40


def in_order(numbers: xr.Dataset) -> xr.Dataset:
    """The used blocks, from the least extreme to the most."""
    position = numbers["plotting_position"].values
    return numbers.isel(block=np.argsort(position)[: np.isfinite(position).sum()])


def draw_blocks(ax: Axes, x: Any, y: Any, weight: Any, colour: str = INK) -> None:
    """A block's dot is filled as far as the likelihood counts it."""
    fill = to_rgba_array([colour] * len(x), alpha=np.clip(np.asarray(weight), 0, 1))
    ax.scatter(x, y, 14, facecolors=fill, edgecolors=colour, linewidths=0.6, zorder=3, gid="blocks")


def draw_band(ax: Axes, x: Any, lower: Any, upper: Any, colour: str = BLUE) -> None:
    ax.fill_between(x, lower, upper, color=colour, alpha=BAND_OPACITY, linewidth=0, gid="band")


def draw_probabilities(ax: Axes, numbers: xr.Dataset) -> None:
    _draw_ranked(ax, numbers, "plotting_position", "probability", "probability")
    name_axes(ax, "empirical probability", "fitted probability", "PP plot")


def draw_quantiles(ax: Axes, numbers: xr.Dataset) -> None:
    _draw_ranked(ax, numbers, "model_quantile", "adjusted_extreme", "quantile")
    fitted = with_units(numbers["model_quantile"], "fitted quantile")
    name_axes(ax, fitted, _adjusted_name(numbers), "QQ plot")


def _draw_ranked(ax: Axes, numbers: xr.Dataset, x: str, y: str, band: str) -> None:
    used = in_order(numbers)
    draw_band(ax, used[x], used[f"{band}_lower"], used[f"{band}_upper"])
    ax.plot(used[x], used[x], color=BLUE, gid="fitted")
    draw_blocks(ax, used[x], used[y], used["weight"])


def period_axis(variate: Any, blocks_per_year: float) -> np.ndarray:
    """-log10(-log(1 - 1/T)), on which the levels are a straight line if xi is 0."""
    return (np.asarray(variate) - np.log(blocks_per_year)) / np.log(10)


def draw_return_levels(
    ax: Axes, numbers: xr.Dataset, blocks_per_year: float, dots: str = INK, **style: Any
) -> Line2D:
    x, used = period_axis(numbers["variate"], blocks_per_year), in_order(numbers)
    style = {"color": BLUE, "gid": "fitted"} | style
    (curve,) = ax.plot(x, numbers["return_level"], **style)
    empirical = period_axis(variate_of_probability(used["plotting_position"]), blocks_per_year)
    draw_blocks(ax, empirical, used["adjusted_extreme"], used["weight"], dots)
    bottom, top = _level_range(ax, numbers)
    if "return_level_lower" in numbers:
        # An infinite limit runs off the plot, where matplotlib would leave a hole.
        beyond = {"neginf": bottom - 100 * (top - bottom), "posinf": top + 100 * (top - bottom)}
        ends = (numbers[f"return_level_{end}"].values for end in ("lower", "upper"))
        lower, upper = (np.nan_to_num(end, nan=np.nan, **beyond) for end in ends)  # type: ignore[call-overload]
        draw_band(ax, x, lower, upper, style["color"])
    ax.set_ylim(bottom, top)
    _label_periods(ax)
    periods, levels = numbers["return_period"], numbers["return_level"]
    name_axes(ax, with_units(periods), with_units(levels, "return level"), "Return level plot")
    return curve


def _level_range(ax: Axes, numbers: xr.Dataset) -> tuple[float, float]:
    """All of every curve and block on the axes, and as much of the bands as leaves them legible."""
    curves = [np.asarray(line.get_ydata()) for line in ax.lines if line.get_gid() == "fitted"]
    dots = [np.asarray(c.get_offsets())[:, 1] for c in ax.collections if c.get_gid() == "blocks"]
    shown = np.concatenate([*curves, *dots])
    low, high, span = shown.min(), shown.max(), np.ptp(shown)
    bands = [c for c in ax.collections if c.get_gid() == "band"]
    limits = [np.asarray(path.vertices)[:, 1] for band in bands for path in band.get_paths()]
    limits += [numbers[name].values for name in numbers if str(name).startswith("return_level")]
    reach = np.clip(np.concatenate([shown, *limits]), low - 0.75 * span, high + 0.75 * span)
    return np.nanmin(reach) - 0.04 * span, np.nanmax(reach) + 0.04 * span


def _label_periods(ax: Axes) -> None:
    left, right = ax.dataLim.intervalx
    places = period_axis(variate_of_period(np.array(PERIOD_TICKS), 1.0), 1.0)
    letter, free_from = (right - left) / LETTERS_ACROSS, -np.inf
    ticks: dict[float, str] = {}
    for place, period in zip(places, PERIOD_TICKS, strict=True):
        label = f"{period:,g}"
        half = letter * (len(label) + 1) / 2
        if left <= place <= right + 1e-9 and place - half > free_from:
            ticks[place], free_from = label, place + half
    ax.set_xticks(list(ticks), list(ticks.values()))


def draw_histogram(ax: Axes, numbers: xr.Dataset) -> None:
    adjusted = in_order(numbers)["adjusted_extreme"].values
    n_bins = min(int(np.ceil(2 * len(adjusted) ** (1 / 3))) + 1, MOST_BINS)
    ax.hist(adjusted, n_bins, density=True, color=PALE, edgecolor="white")
    draw_density(ax, numbers)
    name_axes(ax, _adjusted_name(numbers), with_units(numbers["density"], "density"), "Density")


def draw_density(ax: Axes, numbers: xr.Dataset, **style: Any) -> Line2D:
    style = {"color": BLUE, "gid": "fitted"} | style
    return ax.plot(numbers["density_at"], numbers["density"], **style)[0]


def _adjusted_name(numbers: xr.Dataset) -> str:
    extremes = numbers["block_extreme"]
    return with_units(extremes, f"adjusted block {extremes.attrs['extreme']}imum")
