"""`plot.map`: a result on a grid or a network, with failed and cautioned cells marked."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from xevmiss.model.model_options import Climate
from xevmiss.report.plot import canvas, captions, colour_scale, marks
from xevmiss.report.plot.canvas import Drawn
from xevmiss.report.plot.colour_scale import Scale
from xevmiss.report.plot.geometry import Geometry, geometry_along, geometry_of, is_projected
from xevmiss.report.plot.map_fields import Layers, Mapped, joined_layers, result_asked, selected
from xevmiss.report.plot.styling import Look, split_look

if TYPE_CHECKING:
    pass

BAR_KEYWORDS = ("add_colorbar", "cbar_ax", "cbar_kwargs")
OWN_KEYWORDS = (*colour_scale.KEYWORDS, *BAR_KEYWORDS, "transform", "marks")
INCHES, FACET_INCHES = (6.8, 5.2), (4.2, 3.8)


def map_of(
    fit: xr.Dataset,
    result: Mapped,
    stipple: xr.Dataset | xr.DataArray | None,
    at: Climate | None,
    given: Mapping[str, Any],
) -> Drawn:
    keywords = {name: value for name, value in given.items() if value is not None}
    own = {n: keywords.pop(n) for n in OWN_KEYWORDS if n in keywords and n not in fit.coords}
    along = {name: keywords.pop(name) for name in "xy" if isinstance(keywords.get(name), str)}
    asked = result_asked(fit, result, keywords.get("return_period"), at)
    layers = joined_layers(fit, asked, stipple)
    look, selection = split_look(keywords, layers.data, Collection, options=OWN_KEYWORDS)
    layers = selected(layers, selection, list(look.facets.values()))
    parts, shape = _facets(layers, look)
    field = layers.field
    colours = {name: own[name] for name in colour_scale.KEYWORDS if name in own}
    scale = colour_scale.scale_of(str(field.name), field.values.astype(np.float64), colours)
    projected = is_projected(np.ravel(look.ax)[0]) or _is_to_be_projected(look)
    if along:
        geometry = geometry_along(parts[0].field, along.get("x"), along.get("y"))
    else:
        geometry = geometry_of(parts[0].field, projected=projected, native="transform" in own)
    if projected and not (geometry.on_globe or "transform" in own):
        raise ValueError("On a cartopy axis, name the projection of x= and y= with transform=.")
    where = _transform(own.get("transform"), projected)
    axes = canvas.grid(look, *shape, INCHES if len(parts) == 1 else FACET_INCHES)
    spread = [*look.facets.values(), *["window_hours"] * ("window" in look.facets.values())]
    for ax, part in zip(axes.flat, parts, strict=True):
        painted = _paint(ax, geometry, geometry.arrange(part.field), scale, look.artist | where)
        canvas.name_axes(ax, *geometry.names, _labels(part, fit, spread))
        if own.get("marks", True) or stipple is not None:
            found = marks.find(part, geometry, flags=own.get("marks", True))
            marks.draw(ax, geometry, found, where)
    _add_bar(axes, painted, scale, captions.with_units(field) if look.add_labels else "", own)
    others = [name for name, c in field.coords.items() if not c.ndim]
    detail = ", ".join(filter(None, [_labels(layers, fit, others), asked.climate]))
    canvas.finish(axes.reshape(1, -1), look, captions.subject(fit), [detail])
    return axes.item() if axes.size == 1 else axes.squeeze()


def _facets(layers: Layers, look: Look) -> tuple[list[Layers], tuple[int, int]]:
    """The layers of each panel, and the numbers of rows and columns."""
    dims = [look.facets.get(name) for name in ("row", "col")]
    rows, columns = (1 if dim is None else layers.data.sizes[dim] for dim in dims)
    if rows * columns > canvas.MOST_ROWS and look.ax is None:
        raise ValueError(
            f"{rows * columns} maps are too many for a figure. Choose {canvas.MOST_ROWS} at most, "
            f"by giving a list of labels for {dims[1] or dims[0]!r}."
        )
    each = [
        {dim: k for dim, k in zip(dims, index, strict=True) if dim is not None}
        for index in np.ndindex(rows, columns)
    ]
    return [layers._replace(data=layers.data.isel(index)) for index in each], (rows, columns)


def _is_to_be_projected(look: Look) -> bool:
    return hasattr(look.figure.get("subplot_kws", {}).get("projection"), "proj4_params")


def _transform(given: object, projected: bool) -> dict[str, Any]:
    if given is None and projected:
        from cartopy.crs import PlateCarree

        given = PlateCarree()
    return {} if given is None else {"transform": given}


def _paint(
    ax: Axes, geometry: Geometry, values: np.ndarray, scale: Scale, given: dict[str, Any]
) -> Collection:
    shown = scale.shown(values.astype(np.float64))
    style: Any = {"cmap": scale.cmap, "norm": scale.norm, "gid": "field"}
    if geometry.corners:
        painted: Collection = ax.pcolormesh(
            *geometry.corners, shown, **style | {"rasterized": True} | given
        )
    else:
        ax.margins(0.08)
        style |= {"s": marks.size_for(geometry), "edgecolor": canvas.GREY, "linewidth": 0.3}
        style |= {"plotnonfinite": True, "rasterized": shown.size > marks.MOST_VECTORS}
        painted = ax.scatter(geometry.x, geometry.y, c=shown, **style | given)
    if geometry.on_globe and not is_projected(ax) and np.isfinite(geometry.y).any():
        middle = (np.nanmin(geometry.y) + np.nanmax(geometry.y)) / 2
        aspect = 1 / max(np.cos(np.radians(middle)), 0.3)
        is_shared = len(ax.get_shared_x_axes().get_siblings(ax)) > 1
        ax.set_aspect(aspect, "box" if geometry.corners or is_shared else "datalim")
    return painted


def _add_bar(
    axes: np.ndarray, painted: Collection, scale: Scale, label: str, own: Mapping[str, Any]
) -> None:
    if not own.get("add_colorbar", True):
        if own.keys() & {"cbar_ax", "cbar_kwargs"}:
            raise ValueError("cbar_ax and cbar_kwargs need a colour bar. Leave out add_colorbar.")
        return
    first, cax = axes.flat[0], own.get("cbar_ax")
    beside = first if axes.size == 1 else list(axes.flat)
    options: dict[str, Any] = {"cax": cax} if cax else {"ax": beside, "shrink": 0.85}
    options = options | {"extend": scale.extend} | dict(own.get("cbar_kwargs", {}))
    label = options.pop("label", canvas.wrapped(label, first, upright=True))
    first.figure.colorbar(painted, **options).set_label(label, parse_math=False)


def _labels(layers: Layers, fit: xr.Dataset, names: list[Hashable]) -> str:
    """In words, the value of each of these coordinates that has just one."""
    field = layers.field
    scalars = {name: field[name] for name in names if name in field.coords and not field[name].ndim}
    parts = []
    if "return_period" in scalars and "level" in str(field.name):
        parts.append(f"{captions.period_name(float(scalars.pop('return_period')), fit)} level")
    parts.append(captions.place(xr.Dataset(coords={n: c.variable for n, c in scalars.items()})))
    return ", ".join(filter(None, parts))
