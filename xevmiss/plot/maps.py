"""`plot.map`: a result on a grid or a network, with failed and cautioned cells marked."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.transforms import offset_copy

from xevmiss.flags import CAUTIONS, STATUSES
from xevmiss.kernels import codes
from xevmiss.plot import canvas
from xevmiss.plot.fields import map_layers
from xevmiss.plot.geometry import Geometry, geometry_of, is_projected
from xevmiss.results.points import place_of

COLOUR_OPTIONS = ("cmap", "norm", "vmin", "vmax")
SIGNED = ("xi", "intensity_change")  # and every slope
LOGARITHMIC = ("period", "ratio")
# Each kind of mark: its marker, its size beside the others, and its fill.
MARKS = {
    "no data": ("o", 0.5, "none"),
    "no fit": ("X", 1.0, canvas.INK),
    "caution": ("s", 1.0, "none"),
    "infinite": ("^", 0.8, "white"),
    "stipple": ("o", 0.2, "black"),
}
EDGES = {"no data": canvas.GREY, "no fit": "white", "caution": canvas.VERMILION, "stipple": "white"}
LARGEST_MARK = 60.0  # square points
ONE_STATION = 70.0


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
    _mark(ax, geometry, _marks(layers, geometry, values), where)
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
        size = min(ONE_STATION, 30_000 / values.size + 2)
        edges: Any = {"edgecolors": canvas.GREY, "linewidths": 0.3, "plotnonfinite": True}
        painted = ax.scatter(geometry.x, geometry.y, size, shown, **edges, **style)
    painted.set_gid("field")
    # matplotlib would leave these blank, like missing cells. They take the ends of the scale.
    low, high = painted.norm.vmin, painted.norm.vmax
    if low is not None and high is not None:
        lowest = low if isinstance(painted.norm, LogNorm) else -np.inf
        filled = np.nan_to_num(np.maximum(values, lowest), nan=np.nan, posinf=high, neginf=low)
        is_whole = np.isinf(values).any() or (values < lowest).any()
        if is_whole:
            painted.set_array(np.ma.masked_invalid(filled if geometry.corners else filled.ravel()))
    if geometry.on_globe and not is_projected(ax) and np.isfinite(geometry.y).any():
        middle = (np.nanmin(geometry.y) + np.nanmax(geometry.y)) / 2
        aspect = 1 / max(np.cos(np.radians(middle)), 0.3)
        ax.set_aspect(aspect, "box" if geometry.corners else "datalim")
    return painted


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


def _marks(
    layers: Mapping[str, xr.DataArray], geometry: Geometry, values: np.ndarray
) -> Iterator[tuple[str, np.ndarray, str]]:
    """Each kind of mark, the cells that get it, and its words in the legend."""
    status, cautions = (geometry.arrange(layers[name]) for name in ("status", "cautions"))
    is_empty = status == codes.NO_DATA
    if not geometry.corners:  # On a grid these are a mask, such as the sea, and stay blank.
        yield "no data", is_empty, f"no data ({is_empty.sum():,})"
    is_failed = (status != codes.OK) & ~is_empty
    failures = {name: is_failed & (status == flag.code) for name, flag in STATUSES.items()}
    yield "no fit", is_failed, f"no fit: {_counted(failures)}"
    doubts = {name: (cautions & flag.code) != 0 for name, flag in CAUTIONS.items()}
    yield "caution", cautions != 0, f"caution: {_counted(doubts)}"
    yield "infinite", np.isinf(values), f"infinite ({np.isinf(values).sum():,})"
    if "stipple" in layers:
        dots = geometry.arrange(layers["stipple"])
        is_test = layers["stipple"].name == "significant"
        words = "GEV rejected" if is_test else f"stippled by {layers['stipple'].name or 'choice'}"
        yield "stipple", dots, f"{words} ({dots.sum():,})"


def _counted(flags: Mapping[str, np.ndarray]) -> str:
    return ", ".join(f"{name} ({cells.sum():,})" for name, cells in flags.items() if cells.any())


def _mark(
    ax: Axes,
    geometry: Geometry,
    marks: Iterator[tuple[str, np.ndarray, str]],
    where: dict[str, Any],
) -> None:
    size = min(LARGEST_MARK, 20_000 / max(geometry.x.shape) ** 2) if geometry.corners else 0.0
    size = max(size, 0.5) if geometry.corners else min(ONE_STATION, 30_000 / geometry.x.size + 2)
    artists = []
    for kind, cells, words in marks:
        if cells.any() or kind == "stipple":
            marker, share, fill = MARKS[kind]
            around = 1.8 if kind == "caution" and not geometry.corners else 1.0
            style: Any = {"marker": marker, "facecolors": fill, "edgecolors": EDGES.get(kind, "k")}
            style |= {"linewidths": np.sqrt(size * share) / 8, "gid": kind, "zorder": 3} | where
            x, y, label = geometry.x[cells], geometry.y[cells], canvas.wrapped(words, ax)
            artists.append(ax.scatter(x, y, size * share * around, label=label, **style))
    drop = -6 if is_projected(ax) else canvas.BELOW_THE_LABEL
    below = offset_copy(ax.transAxes, ax.get_figure(), y=drop, units="points")
    anchor = {"bbox_to_anchor": (0, 0), "bbox_transform": below, "borderaxespad": 0}
    box = canvas.legend(ax, artists, loc="upper left", frameon=False, **anchor)
    for handle, artist in zip(box.legend_handles if box else [], artists, strict=True):
        handle.set(sizes=[LARGEST_MARK * MARKS[str(artist.get_gid())][1]], linewidths=0.8)  # type: ignore[union-attr]
