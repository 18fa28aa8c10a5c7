"""The demo's picture."""

from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

ERROR_SCALE: dict[str, Any] = {"cmap": "RdBu", "vmin": -30, "vmax": 30}
TITLES = {"adjust": "Each cell alone", "pooled": "Pooled with neighbours", "naive": "Gaps ignored"}


def draw(missing_fraction: xr.DataArray, truth: xr.DataArray, levels: xr.Dataset) -> Figure:
    """`levels` holds each fit's return level."""
    figure = Figure(figsize=(12, 5.2), dpi=100, layout="constrained")
    top, bottom = figure.subplots(2, 1 + len(TITLES), sharex=True, sharey=True)
    name = f"{float(levels['return_period']):g}-year level"
    scale = {"cmap": "viridis", "vmin": float(truth.min()), "vmax": float(truth.max())}
    level = _map(top[0], truth.where(levels["adjust"].notnull()), "Truth", **scale)
    missing = _map(bottom[0], 100 * missing_fraction, "Days missing", cmap="Oranges", vmin=0)
    for above, below, (fit, title) in zip(top[1:], bottom[1:], TITLES.items(), strict=True):
        _map(above, levels[fit], title, **scale)
        error = levels[fit] / truth - 1
        words = f"Bias {float(error.mean()):+.1%}, rmse {float((error**2).mean()) ** 0.5:.1%}"
        mesh = _map(below, 100 * error, words, **ERROR_SCALE)
    units = levels["adjust"].attrs["units"]
    figure.colorbar(level, ax=top, label=f"{name} ({units})", extend="both", pad=0.01)
    figure.colorbar(mesh, ax=bottom, label="error, % of the true level", extend="both", pad=0.01)
    figure.colorbar(missing, ax=bottom[0], label="% of days", location="left")
    figure.supxlabel("longitude (°E)", fontsize="medium")
    top[0].set_ylabel("latitude (°N)")
    figure.suptitle("Simulated daily rain with gaps (grey: no fit)")
    return figure


def _map(ax: Axes, field: xr.DataArray, title: str, **style: Any) -> QuadMesh:
    ax.set(title=title, facecolor="0.7")
    return field.plot.pcolormesh(ax=ax, add_labels=False, add_colorbar=False, **style)
