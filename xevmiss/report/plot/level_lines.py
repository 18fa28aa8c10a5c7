"""A line for each return period, against something else: a duration, a threshold or a risk."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from xevmiss.inference.questions import Interval
from xevmiss.report.plot import canvas, captions, panels

PREDICTIVE: dict[str, Any] = {"linestyle": (0, (1, 1)), "linewidth": 2, "gid": "predictive"}


def draw(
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
    panels.draw_band(ax, x, lower, upper, label, colour)
    shown = np.clip(np.concatenate([lines, lower, upper]), low, high)
    if ax.get_yscale() == "log":
        shown = np.maximum(shown, np.nanmin(lines) / 2)
    ax.dataLim.intervaly = np.nanmin(shown), np.nanmax(shown)
    ax.autoscale_view()
