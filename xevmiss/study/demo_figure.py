"""The demo's picture."""

from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

ERROR_SCALE: dict[str, Any] = {"cmap": "RdBu", "vmin": -30, "vmax": 30, "extend": "both"}


def draw(missing_fraction: xr.DataArray, level: xr.DataArray, errors: xr.Dataset) -> Figure:
    """`errors` holds each method's relative error in the level."""
    figure = Figure(figsize=(9, 5.6), dpi=110, layout="constrained")
    top, bottom = figure.subplots(2, 2, sharex=True, sharey=True)
    name = f"{float(level['return_period']):g}-year level"
    _map(top[0], 100 * missing_fraction, "Days missing", "%", cmap="Oranges", vmin=0)
    _map(top[1], level, f"Adjusted {name}", level.attrs["units"], cmap="viridis")
    for ax, method in zip(bottom, ("naive", "adjust"), strict=True):
        title = f"Error of {method}: mean {float(errors[method].mean()):+.1%}"
        _map(ax, 100 * errors[method], title, f"% of the true {name}", **ERROR_SCALE)
        ax.set_xlabel("longitude (°E)")
    for ax in (top[0], bottom[0]):
        ax.set_ylabel("latitude (°N)")
    figure.suptitle("Simulated daily rain with gaps (grey: no fit)")
    return figure


def _map(ax: Axes, field: xr.DataArray, title: str, label: str, **style: Any) -> None:
    field.plot.pcolormesh(ax=ax, add_labels=False, cbar_kwargs={"label": label}, **style)
    ax.set(title=title, facecolor="0.7")
