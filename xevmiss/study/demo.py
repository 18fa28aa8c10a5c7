"""The record and the picture of `xevmiss demo`.

The record is a grid of daily rain with outages. Its annual maxima have a known GEV distribution,
so the picture can show the error of each way of fitting it.
"""

from typing import Any

import dask.array
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from xevmiss.model.gev import GEV, variate_of_period

SOURCE = "Simulated by xevmiss demo"
LAT, LON = np.arange(40.25, 52, 0.5), np.arange(0.25, 18, 0.5)
FIRST_YEAR = 1921
N_YEARS = 100
DAYS = 365
YEARS_PER_CHUNK = 5
XI = 0.05
SEED = 1

ERROR_SCALE: dict[str, Any] = {"cmap": "RdBu", "vmin": -30, "vmax": 30}
TITLES = {"adjust": "Each cell alone", "pooled": "Pooled with neighbours", "naive": "Gaps ignored"}


def simulate() -> xr.Dataset:
    """The record, which is lazy."""
    chunks = ((YEARS_PER_CHUNK * DAYS,) * (N_YEARS // YEARS_PER_CHUNK), (LAT.size,), (LON.size,))
    rain = dask.array.map_blocks(
        _simulate_chunk, chunks=chunks, meta=np.empty((0, 0, 0), np.float32)
    )
    time = xr.date_range(f"{FIRST_YEAR}-01-01", periods=len(rain), calendar="noleap")
    return xr.Dataset(
        {"rain": (("time", "lat", "lon"), rain, {"long_name": "daily rain", "units": "mm"})},
        {
            "time": time,
            "lat": ("lat", LAT, {"standard_name": "latitude", "units": "degrees_north"}),
            "lon": ("lon", LON, {"standard_name": "longitude", "units": "degrees_east"}),
        },
        {"source": SOURCE},
    )


def true_level(period: float) -> xr.DataArray:
    level = _rain_of_variate(variate_of_period(np.array(period), 1.0))
    return xr.DataArray(level, {"lat": LAT, "lon": LON}, ("lat", "lon"))


def _simulate_chunk(block_id: tuple[int, ...]) -> np.ndarray:
    random = np.random.default_rng([SEED, block_id[0]])
    # The largest of n standard Gumbel variates, less log n, is standard Gumbel again.
    variates = random.gumbel(-np.log(DAYS), size=(YEARS_PER_CHUNK, DAYS, LAT.size, LON.size))
    is_lake = _bump(42.5, 3.5, 1.8) > np.exp(-1)
    rain = np.where(_draw_outages(random) | is_lake, np.nan, _rain_of_variate(variates))
    return rain.reshape(-1, LAT.size, LON.size).astype(np.float32)


def _rain_of_variate(variate: np.ndarray) -> np.ndarray:
    """The annual maximum that has this Gumbel variate. Where that is negative, the day is dry."""
    mu = 35 + 45 * _bump(48, 5, 4) + 30 * _bump(43, 12, 3.5)
    return np.maximum(GEV(mu, mu / 4, XI).level(variate), 0)


def _bump(lat: float, lon: float, radius: float) -> np.ndarray:
    return np.exp(-((LAT[:, None] - lat) ** 2 + (LON - lon) ** 2) / radius**2)


def _draw_outages(random: np.random.Generator) -> np.ndarray:
    """Which days are missing.

    A year has at most one outage, of 6 to 11 months. Outages grow commoner from west to east.
    """
    shape = (YEARS_PER_CHUNK, 1, LAT.size, LON.size)
    happens = random.random(shape) < np.linspace(0, 0.9, LON.size)
    length = happens * random.integers(180, 335, shape)
    start = random.integers(0, DAYS - length)
    day = np.arange(DAYS)[:, None, None]
    return (day >= start) & (day < start + length)


# The picture


def plot_comparison(
    missing_fraction: xr.DataArray, truth: xr.DataArray, levels: xr.Dataset
) -> Figure:
    """Map the true level, each fit's level in `levels`, and their errors."""
    figure = Figure(figsize=(12, 5.2), dpi=100, layout="constrained")
    top, bottom = figure.subplots(2, 1 + len(TITLES), sharex=True, sharey=True)
    name = f"{float(levels['return_period']):g}-year level"
    scale = {"cmap": "viridis", "vmin": float(truth.min()), "vmax": float(truth.max())}
    level = _draw_map(top[0], truth.where(levels["adjust"].notnull()), "Truth", **scale)
    missing = _draw_map(bottom[0], 100 * missing_fraction, "Days missing", cmap="Oranges", vmin=0)
    for above, below, (fit, title) in zip(top[1:], bottom[1:], TITLES.items(), strict=True):
        _draw_map(above, levels[fit], title, **scale)
        error = levels[fit] / truth - 1
        words = f"Bias {float(error.mean()):+.1%}, rmse {float((error**2).mean()) ** 0.5:.1%}"
        mesh = _draw_map(below, 100 * error, words, **ERROR_SCALE)
    units = levels["adjust"].attrs["units"]
    figure.colorbar(level, ax=top, label=f"{name} ({units})", extend="both", pad=0.01)
    figure.colorbar(mesh, ax=bottom, label="error, % of the true level", extend="both", pad=0.01)
    figure.colorbar(missing, ax=bottom[0], label="% of days", location="left")
    figure.supxlabel("longitude (°E)", fontsize="medium")
    top[0].set_ylabel("latitude (°N)")
    figure.suptitle("Simulated daily rain with gaps (grey: no fit)")
    return figure


def _draw_map(ax: Axes, field: xr.DataArray, title: str, **style: Any) -> QuadMesh:
    ax.set(title=title, facecolor="0.7")
    return field.plot.pcolormesh(ax=ax, add_labels=False, add_colorbar=False, **style)
