"""The PP, QQ and density panels, each drawn from one point's diagnostics."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from xevmiss.model.distribution import variate_of_probability
from xevmiss.report.plot.canvas import BLUE, INK, PALE, legend, name_axes, styled
from xevmiss.report.plot.captions import with_units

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
    fitted = with_units(numbers["model_quantile"], "fitted quantile")
    peak = with_units(numbers["block_extreme"], "adjusted peak")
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
    name_axes(ax, _adjusted_name(numbers), with_units(numbers["density"], "density"), "Density")
    legend(ax)


def draw_density(ax: Axes, numbers: xr.Dataset, style: dict[str, Any]) -> Line2D:
    style = {"color": BLUE, "gid": "fitted"} | style
    return ax.plot(numbers["density_at"], numbers["density"], **style)[0]


def _adjusted_name(numbers: xr.Dataset) -> str:
    extremes = numbers["block_extreme"]
    return with_units(extremes, f"adjusted block {extremes.attrs['extreme']}imum")
