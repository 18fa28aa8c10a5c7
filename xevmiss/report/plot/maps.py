"""`plot.map`: a result on a grid or a network, with failed and cautioned cells marked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm

from xevmiss.inference.points import place_of
from xevmiss.report.plot import canvas, marks
from xevmiss.report.plot.geometry import Geometry, geometry_of, is_projected
from xevmiss.report.plot.map_fields import map_layers

COLOUR_OPTIONS = ("cmap", "norm", "vmin", "vmax")
SIGNED = ("xi", "intensity_change")  # and every slope
LOGARITHMIC = ("period", "ratio")


def map_of(
    fit: xr.Dataset, result: Any, stipple: Any, ax: Any, keywords: Mapping[str, Any]
) -> Axes:
    selection = {k: v for k, v in keywords.items() if k not in (*COLOUR_OPTIONS, "transform")}
    layers = map_layers(fit, result, stipple, selection)
    field, transform = layers["field"], keywords.get("transform")
    geometry = geometry_of(field, projected=is_projected(ax), native=transform is not None)
    values = geometry.arrange(field).astype(np.float64)
    colours = _colours(field, values, {k: keywords[k] for k in COLOUR_OPTIONS if k in keywords})
    ax = canvas.panels(ax, 1, 1, (6.8, 5.2)).item()
    if is_projected(ax) and transform is None:
        from cartopy.crs import PlateCarree

        transform = PlateCarree()
    where = {} if transform is None else {"transform": transform}
    painted = _paint(ax, geometry, values, colours | where)
    bar = ax.figure.colorbar(painted, ax=ax, extend=_overflow(values, painted.norm), shrink=0.85)
    bar.set_label(canvas.wrapped(canvas.with_units(field), ax, upright=True), parse_math=False)
    canvas.name_axes(ax, *geometry.names, _title(field, fit))
    marks.draw(ax, geometry, marks.find(layers, geometry, values), where)
    return ax


def _colours(field: xr.DataArray, values: np.ndarray, given: dict[str, Any]) -> dict[str, Any]:
    """A scale that suits the result, unless one is given."""
    name = str(field.name).removesuffix("_lower").removesuffix("_upper")
    finite = values[np.isfinite(values)]
    if "norm" in given or not finite.size:
        return {"cmap": "viridis"} | given
    if name in LOGARITHMIC and (finite > 0).any() and given.get("vmin", 1) > 0:
        ends = given.pop("vmin", finite[finite > 0].min()), given.pop("vmax", finite.max())
        return {"cmap": "viridis", "norm": LogNorm(*ends)} | given
    is_signed = name in SIGNED or ("_slope_" in name and not name.endswith("_se"))
    if is_signed and not {"vmin", "vmax"} & given.keys():
        return {"cmap": "RdBu_r", "norm": CenteredNorm(0, np.abs(finite).max() or 1)} | given
    return {"cmap": "RdBu_r" if is_signed else "viridis"} | given


def _paint(ax: Axes, geometry: Geometry, values: np.ndarray, style: dict[str, Any]) -> Any:
    shown = np.ma.masked_invalid(values)
    if geometry.corners:
        painted: Any = ax.pcolormesh(*geometry.corners, shown, rasterized=True, **style)
    else:
        size = marks.size_for(geometry)
        ax.margins(0.08)
        edges: Any = {"edgecolors": canvas.GREY, "linewidths": 0.3, "plotnonfinite": True}
        painted = ax.scatter(geometry.x, geometry.y, size, shown, **edges, **style)
    painted.set_gid("field")
    _paint_the_ends(painted, values)
    if geometry.on_globe and not is_projected(ax) and np.isfinite(geometry.y).any():
        middle = (np.nanmin(geometry.y) + np.nanmax(geometry.y)) / 2
        aspect = 1 / max(np.cos(np.radians(middle)), 0.3)
        ax.set_aspect(aspect, "box" if geometry.corners else "datalim")
    return painted


def _paint_the_ends(painted: Any, values: np.ndarray) -> None:
    """Give infinities, and zeros on a log scale, the end colours. Left blank, they look missing."""
    low, high = painted.norm.vmin, painted.norm.vmax
    if low is not None and high is not None:
        is_low = values <= (0 if isinstance(painted.norm, LogNorm) else -np.inf)
        filled = np.select([is_low, values == np.inf], [low, high], values)
        painted.set_array(np.ma.masked_invalid(filled).reshape(painted.get_array().shape))


def _overflow(values: np.ndarray, norm: Any) -> Any:
    if norm.vmin is None or norm.vmax is None:
        return "neither"
    return ("neither", "min", "max", "both")[
        int((values < norm.vmin).any()) + 2 * int((values > norm.vmax).any())
    ]


def _title(field: xr.DataArray, fit: xr.Dataset) -> str:
    place = field.drop_vars("return_period", errors="ignore")
    parts = [str(fit["block_extreme"].attrs["quantity"]), place_of(place)]
    if "return_period" in field.coords and str(field.name).startswith("return_level"):
        parts.insert(1, f"{canvas.period_name(float(field['return_period']), fit)} level")
    return ", ".join(filter(None, parts))
