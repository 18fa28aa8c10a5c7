"""The PP, QQ and density panels, each drawn from one point's diagnostics."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from xevmiss.report.plot.canvas import BLUE, INK, PALE, legend, name_axes, styled
from xevmiss.report.plot.captions import with_units

BAND_OPACITY = 0.18
MOST_BINS = 40


def in_order(numbers: xr.Dataset) -> xr.Dataset:
    """The used blocks, from the least extreme to the most."""
    position = numbers["plotting_position"].values
    return numbers.isel(block=np.argsort(position)[: np.isfinite(position).sum()])


def draw_blocks(ax: Axes, x: Any, y: Any, weight: Any, colour: Any = INK, label: str = "") -> None:
    """A block's dot is filled as far as the likelihood counts it."""
    fill = to_rgba_array([colour] * len(x), alpha=np.clip(np.asarray(weight), 0, 1))
    style: Any = {"facecolors": fill, "edgecolors": colour, "linewidths": 0.6, "zorder": 3}
    ax.scatter(x, y, 14, gid="blocks", label=label, **style)


def draw_band(ax: Axes, x: Any, lower: Any, upper: Any, label: str, colour: Any = BLUE) -> None:
    style: Any = {"color": colour, "alpha": BAND_OPACITY, "linewidth": 0}
    ax.fill_between(x, lower, upper, gid="band", label=label, **style)


def draw_probabilities(ax: Axes, numbers: xr.Dataset, style: dict[str, Any]) -> None:
    _draw_ranked(ax, numbers, ("plotting_position", "probability", "probability"), style)
    name_axes(ax, "empirical probability", "fitted probability", "PP plot")


def draw_quantiles(ax: Axes, numbers: xr.Dataset, style: dict[str, Any]) -> None:
    _draw_ranked(ax, numbers, ("model_quantile", "adjusted_extreme", "quantile"), style)
    fitted = with_units(numbers["model_quantile"], "fitted quantile")
    name_axes(ax, fitted, _adjusted_name(numbers), "QQ plot")


def _draw_ranked(
    ax: Axes, numbers: xr.Dataset, names: tuple[str, str, str], style: dict[str, Any]
) -> None:
    used, (x, y, band) = in_order(numbers), names
    (line,) = ax.plot(used[x], used[x], **styled(style, color=BLUE, gid="fitted"))
    label = f"{100 * numbers.attrs['confidence']:g}% range of each dot, if the fit is right"
    draw_band(ax, used[x], used[f"{band}_lower"], used[f"{band}_upper"], label, line.get_color())
    draw_blocks(ax, used[x], used[y], used["weight"])
    legend(ax, loc="upper left")


def draw_histogram(ax: Axes, numbers: xr.Dataset, style: dict[str, Any]) -> None:
    adjusted = in_order(numbers)["adjusted_extreme"].values
    n_bins = min(int(np.ceil(2 * len(adjusted) ** (1 / 3))) + 1, MOST_BINS)
    ax.hist(adjusted, n_bins, density=True, color=PALE, edgecolor="white", label="record")
    draw_density(ax, numbers, {"label": "fit"} | style)
    name_axes(ax, _adjusted_name(numbers), with_units(numbers["density"], "density"), "Density")
    legend(ax)


def draw_density(ax: Axes, numbers: xr.Dataset, style: dict[str, Any]) -> Line2D:
    style = {"color": BLUE, "gid": "fitted"} | style
    return ax.plot(numbers["density_at"], numbers["density"], **style)[0]


def _adjusted_name(numbers: xr.Dataset) -> str:
    extremes = numbers["block_extreme"]
    return with_units(extremes, f"adjusted block {extremes.attrs['extreme']}imum")
