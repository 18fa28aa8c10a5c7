"""`plot.map`: a result on a grid or a network, with failed and cautioned cells marked."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PathCollection
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle
from matplotlib.transforms import Affine2D, ScaledTranslation

from xevmiss.core import flags
from xevmiss.core.cf import read_attribute
from xevmiss.core.flags import CAUTIONS, STATUSES
from xevmiss.core.messages import choices, listed
from xevmiss.inference.options import AS_FITTED, LevelQuestion, as_periods
from xevmiss.inference.points import Point, coordinate_meant, locate, select
from xevmiss.inference.return_levels import return_level
from xevmiss.model.covariates import on_cells
from xevmiss.model.options import Climate
from xevmiss.report.plot import canvas, captions
from xevmiss.report.plot.canvas import Drawn, Look, split_look
from xevmiss.report.plot.geometry import (
    Geometry,
    geometry_along,
    geometry_of,
    is_projected,
    map_dims,
)

if TYPE_CHECKING:
    pass


# MERGED: What a map shows: a result and its marks, on the same cells and in memory.


# What is shown of a Dataset of results.
MAIN_RESULTS = ("return_level", "ratio", "period", "p_value")
# The levels that can be worked out at any period, and the interval that each needs.
Mapped: TypeAlias = Hashable | xr.DataArray | xr.Dataset  # A result, or its name in the fit
LEVELS: dict[str, Any] = {
    **dict.fromkeys(["return_level", "return_level_se"]),
    **dict.fromkeys(["return_level_lower", "return_level_upper"], AS_FITTED),
    "predictive_level": "posterior",
}


class Layers(NamedTuple):
    data: xr.Dataset  # `field`, `status`, `cautions` and perhaps `stipple`
    name: Hashable
    stipple_words: str
    dims: list[Hashable]  # Those that the map spreads out

    @property
    def field(self) -> xr.DataArray:
        return self.data["field"].rename(self.name)


class Asked(NamedTuple):
    field: xr.DataArray
    cautions: xr.DataArray
    climate: str  # in words, if it is known and matters


def result_asked(fit: xr.Dataset, result: Mapped, periods: Any, at: Climate | None) -> Asked:
    """A level that the fit does not hold is worked out from it."""
    source = result if isinstance(result, xr.Dataset) else fit
    if is_level := isinstance(result, str) and result in LEVELS:
        own: Any = fit["return_period"].values if "return_period" in fit.coords else []
        periods = (own if np.size(own) else None) if periods is None else as_periods(periods)
        if at is not None or result not in fit or not np.isin(periods, own).all():
            source = return_level(fit, LevelQuestion(periods, at=at, interval=LEVELS[result]))
    field = _field(source if is_level else fit, result)
    is_unused = at is not None or (periods is not None and "return_period" not in field.coords)
    if is_unused and not is_level:
        option = "return_period" if at is None else "at"
        raise ValueError(
            f"{option}= goes with the name of a level, such as 'return_level', and "
            f"{field.name or 'this'!r} is none. Leave it out."
        )
    moves = field.name in ("mu", "sigma", "ratio", "period", *LEVELS)
    climates = {"at": "at", "reference": "against"}
    words = [f"{w} {text}" for n, w in climates.items() if (text := read_attribute(source, n))]
    is_known = moves and not isinstance(result, xr.DataArray)
    return Asked(field, source.get("cautions", fit["cautions"]), " ".join(words) * is_known)


def joined_layers(
    fit: xr.Dataset, asked: Asked, stipple: xr.Dataset | xr.DataArray | None
) -> Layers:
    layers = {"field": asked.field, "status": fit["status"], "cautions": asked.cautions}
    words = ""
    if stipple is not None:
        layers["stipple"], words = _stipple(stipple)
    dims = map_dims(fit["status"])
    for name, layer in layers.items():
        layers[name] = _on_cells(layer, fit, dims, "stipple" if name == "stipple" else "The result")
    variables = {name: layer.variable for name, layer in layers.items()}
    joined = xr.Dataset(variables, fit["status"].coords)
    for layer in layers.values():
        new = {name: c.variable for name, c in layer.coords.items() if name not in joined.coords}
        joined = joined.assign_coords(new)
    field = layers["field"]
    chosen = [d for d in joined.dims if d in field.coords and d not in field.dims]
    own = {str(dim): field[dim].values[()] for dim in chosen}
    joined = joined.isel(locate(joined, own, chosen)).assign_attrs(chosen=list(own))
    return Layers(joined, asked.field.name, words, dims)


def selected(layers: Layers, selection: Mapping[str, Any], facets: list[Hashable]) -> Layers:
    """In memory, on the map's dimensions and those of its facets alone."""
    data, selection = layers.data, dict(selection)
    for name in selection.keys() & set(data.attrs["chosen"]):
        raise ValueError(f"The result is already of one {name!r}. Leave out {name}=.")
    if set(facets) & set(layers.dims) or len(set(facets)) < len(facets):
        raise ValueError(f"row= and col= must differ, and not be among {listed(layers.dims)}.")
    for dim in selection.keys() & set(facets):
        labels = np.atleast_1d(selection.pop(dim))
        data = data.isel({dim: [locate(data, {dim: label}, [dim])[dim] for label in labels]})
    others = [dim for dim in data.dims if dim not in (*layers.dims, *facets)]
    if "return_period" in others and "return_period" in data.coords:
        selection.setdefault("return_period", data["return_period"].values.max())
    _require_no_place(data, selection, layers.dims)
    data = select(data, selection, others)
    if set(data.dims) != {*layers.dims, *facets}:
        raise ValueError(
            f"A map shows one field. Give one value for each of {listed(selection)}, or name one "
            "of them with col= for a panel each."
        )
    data["field"] = data["field"].broadcast_like(data["status"])
    return layers._replace(data=data.compute())


def _require_no_place(data: xr.Dataset, selection: Point, dims: list[Hashable]) -> None:
    for keyword in selection:
        if set(data[coordinate_meant(data, keyword, list(data.dims))].dims) & set(dims):
            raise ValueError(
                f"A map shows every place, so it cannot choose by {keyword!r}. Leave that out, or "
                "ask for a plot at a point, such as the diagnostics."
            )


def _field(fit: xr.Dataset, result: Mapped) -> xr.DataArray:
    if isinstance(result, xr.Dataset):
        main = [name for name in MAIN_RESULTS if name in result.data_vars]
        if not main:
            raise ValueError(f"Give one variable of this Dataset: {listed(result.data_vars)}.")
        result = result[main[0]]
    elif not isinstance(result, xr.DataArray):
        if not isinstance(result, str) or result not in fit.data_vars:
            names = [name for name, v in fit.data_vars.items() if "block" not in v.dims]
            what = repr(result) if isinstance(result, str) else f"a bare {type(result).__name__}"
            valid = choices(result, names)
            raise ValueError(f"A map shows a DataArray or a variable, and not {what}. {valid}")
        result = fit[result]
    if result.dtype.kind not in "biuf":
        raise ValueError(f"A map shows numbers, and this holds {result.dtype} values.")
    return result


def _stipple(given: object) -> tuple[xr.DataArray, str]:
    """The cells, and their words in the legend."""
    if isinstance(given, xr.Dataset) and "significant" in given:
        given = given["significant"]
    if not (isinstance(given, xr.DataArray) and given.dtype.kind == "b"):
        raise ValueError(
            "stipple must be the result of fit.evmiss.goodness_of_fit(), or a DataArray of True "
            "and False, such as fit.trend_p_value < 0.05."
        )
    if given.name != "significant":
        return given, f"stippled by {given.name or 'choice'}"
    is_of_trend = "trend" in given.attrs.get("long_name", "")
    return given, "significant trend" if is_of_trend else "GEV rejected"


def _on_cells(
    layer: xr.DataArray, fit: xr.Dataset, dims: list[Hashable], what: str
) -> xr.DataArray:
    for dim in dims:
        if dim not in layer.dims:
            raise ValueError(f"{what} lacks the fit's dimension {dim!r}, so it cannot be mapped.")
    return on_cells(layer, what, fit)


# MERGED: A map's colours: a scale that suits the result, changed by xarray's own keywords.


Extend: TypeAlias = Literal["neither", "min", "max", "both"]
KEYWORDS = ("cmap", "norm", "vmin", "vmax", "center", "robust", "extend", "levels", "colors")
SIGNED = ("xi", "intensity_change")  # and every slope
LOGARITHMIC = ("period", "predictive_period", "reference_period", "ratio")
BULK = (2, 98)  # The percentiles that robust=True keeps
SQUEEZED = 0.25  # Outliers that leave the bulk less of the scale than this go beyond its ends.
WIDE_RANGE = 100  # Levels whose bulk spans such a factor, as rivers' do, get a log scale.


class Scale(NamedTuple):
    cmap: Colormap
    norm: Normalize
    extend: Extend

    def shown(self, values: np.ndarray) -> np.ndarray:
        """Give infinities, and zeros on a log scale, the end colours: a blank looks missing."""
        is_low = values <= (0 if isinstance(self.norm, LogNorm) else -np.inf)
        ends: list[Any] = [self.norm.vmin, self.norm.vmax]
        return np.ma.masked_invalid(np.select([is_low, values == np.inf], ends, values))


def scale_of(name: str, values: np.ndarray, given: Mapping[str, Any]) -> Scale:
    finite = values[np.isfinite(values)]
    options = _with_defaults(name.removesuffix("_lower").removesuffix("_upper"), finite, given)
    if isinstance(options.get("norm"), LogNorm):
        finite = finite[finite > 0]
    # xarray works out its colours only as it draws, so it draws a strip that is thrown away.
    strip = xr.DataArray(np.tile(finite if finite.size else [1.0], (1, 1)))
    image: Any = strip.plot.imshow(ax=Figure().add_subplot(), add_labels=False, **options)
    norm = image.norm
    beyond = int((values < norm.vmin).any()) + 2 * int((values > norm.vmax).any())
    extend = given.get("extend", ("neither", "min", "max", "both")[beyond])
    return Scale(image.cmap, norm, image.colorbar.extend if "levels" in given else extend)


def _with_defaults(name: str, finite: np.ndarray, given: Mapping[str, Any]) -> dict[str, Any]:
    usual: dict[str, Any] = {"center": False}
    if "norm" in given or not finite.size:
        return usual | dict(given)
    low, high = np.percentile(finite, BULK)
    is_free = not given.keys() & {"vmin", "vmax", "levels", "center"}
    is_wide = "level" in name or name in ("mu", "sigma")
    is_wide = is_wide and is_free and 0 < WIDE_RANGE * low < high
    is_logarithmic = name in LOGARITHMIC and not given.keys() & {"levels", "center"}
    if (is_wide or is_logarithmic) and (finite > 0).any() and given.get("vmin", 1) > 0:
        usual |= {"norm": LogNorm(), "robust": is_wide}
    elif name not in ("status", "cautions") and not given.keys() & {"vmin", "vmax"}:
        usual["robust"] = bool(0 < high - low < SQUEEZED * np.ptp(finite))
    if name in SIGNED or ("_slope_" in name and not name.endswith("_se")):
        usual |= {} if "colors" in given else {"cmap": "RdBu_r"}
        usual |= {} if given.keys() & {"vmin", "vmax"} else {"center": 0}
    return usual | dict(given)


# MERGED: `plot.map`: a result on a grid or a network, with failed and cautioned cells marked.


BAR_KEYWORDS = ("add_colorbar", "cbar_ax", "cbar_kwargs")
OWN_KEYWORDS = (*KEYWORDS, *BAR_KEYWORDS, "transform", "marks")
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
    colours = {name: own[name] for name in KEYWORDS if name in own}
    scale = scale_of(str(field.name), field.values.astype(np.float64), colours)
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
            found = find(part, geometry, flags=own.get("marks", True))
            draw(ax, geometry, found, where)
    _add_bar(axes, painted, scale, captions.axis_label(field) if look.add_labels else "", own)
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
        style |= {"s": size_for(geometry), "edgecolor": canvas.GREY, "linewidth": 0.3}
        style |= {"plotnonfinite": True, "rasterized": shown.size > MOST_VECTORS}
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


# MERGED: The marks on a map, and their legend: failures, cautions, infinite values and stipple.


FULL_SIZE = 70.0  # square points
MOST_ACROSS = 40  # A finer grid with many marks gets one for each patch of cells.
FEW = 60  # So many marks bury nothing, even if they are larger than their cells.
PATCH_SHARE = 0.3  # A mark that stands for a whole patch is at least this large.
MOST_VECTORS = 2000
MAGENTA = "#E000B0"  # It is in none of the usual colour maps.


class Style(NamedTuple):
    marker: Any
    share: float  # of the full size
    fill: str
    edge: str


# A caution sits at the corner of its cell or station, and leaves the colour in sight.
BADGE = MarkerStyle("D", transform=Affine2D().translate(0.9, 0.9))
STYLES = {
    "no data": Style("o", 0.5, "none", canvas.GREY),
    "no fit": Style("X", 0.8, canvas.INK, "white"),
    "caution": Style(BADGE, 0.22, MAGENTA, "white"),
    "infinite": Style("^", 0.5, "white", "black"),
    "stipple": Style("o", 0.25, "black", "white"),
}
Mark = tuple[str, np.ndarray, str]  # Its kind, the cells that get it, and its words in the legend


def size_for(geometry: Geometry) -> float:
    """That of a station, or of a mark that fits in a cell or a patch of a grid."""
    if geometry.corners:
        return min(50_000 / min(max(geometry.x.shape), MOST_ACROSS) ** 2, FULL_SIZE)
    return min(25_000 / geometry.x.size + 2, FULL_SIZE)


def find(layers: Layers, geometry: Geometry, *, flags: bool) -> Iterator[Mark]:
    if flags:
        yield from _flags(layers, geometry)
    if "stipple" in layers.data:
        dots = geometry.arrange(layers.data["stipple"])
        yield "stipple", dots, f"{layers.stipple_words} ({dots.sum():,})"


def _flags(layers: Layers, geometry: Geometry) -> Iterator[Mark]:
    values, status, cautions = (
        geometry.arrange(layers.data[name]) for name in ("field", "status", "cautions")
    )
    is_empty, is_fitted = status == flags.NO_DATA, status == flags.OK
    if not geometry.corners:  # On a grid these are a mask, such as the sea, and stay blank.
        yield "no data", is_empty, f"no data ({is_empty.sum():,})"
    is_failed = ~is_fitted & ~is_empty
    failures = {name: is_failed & (status == flag.code) for name, flag in STATUSES.items()}
    yield "no fit", is_failed, f"no fit: {_counted(failures)}"
    doubts = {name: (cautions & flag.code) != 0 for name, flag in CAUTIONS.items()}
    # Marks on every cell would say nothing that a line cannot, and would hide the rarer ones.
    general = {n: c for n, c in doubts.items() if is_fitted.sum() > 1 and c[is_fitted].all()}
    doubts = {name: cells for name, cells in doubts.items() if name not in general}
    yield "caution", np.any([is_empty & False, *doubts.values()], 0), f"caution: {_counted(doubts)}"
    if general:
        yield "everywhere", is_fitted, f"Caution in every fitted cell: {_counted(general)}."
    yield "infinite", np.isinf(values), f"infinite ({np.isinf(values).sum():,})"


def _counted(flags: Mapping[str, np.ndarray]) -> str:
    return ", ".join(f"{name} ({cells.sum():,})" for name, cells in flags.items() if cells.any())


def draw(ax: Axes, geometry: Geometry, marks: Iterable[Mark], where: dict[str, Any]) -> None:
    artists = []
    for kind, cells, words in marks:
        if kind == "everywhere":
            artists.append(ax.scatter([], [], 0, gid=kind, label=words))
        elif cells.any() or kind == "stipple":  # That no cell is stippled is news too.
            artists.append(_scatter(ax, geometry, (kind, cells, words), where))
    _legend_below(ax, artists)


def _scatter(ax: Axes, geometry: Geometry, mark: Mark, where: dict[str, Any]) -> PathCollection:
    kind, cells, words = mark
    marker, share, fill, edge = STYLES[kind]
    size, shares = size_for(geometry) * share, np.ones(1)
    if geometry.corners and max(cells.shape) > MOST_ACROSS:
        marker = "D" if marker is BADGE else marker  # A corner is another cell.
        size = size_for(geometry) * max(share, PATCH_SHARE)
        if cells.sum() > FEW:
            cells, shares = _in_patches(cells)
            shares = np.sqrt(shares)  # So that a lone cell's mark can be seen
            words += "; sized by density"
    width = np.sqrt(size * shares) / 10 + (0.3 if fill == "none" else 0.0)
    style: Any = {"marker": marker, "facecolors": fill, "edgecolors": edge, "linewidths": width}
    style |= {"gid": kind, "zorder": 3, "label": words} | where
    style["rasterized"] = cells.sum() > MOST_VECTORS
    return ax.scatter(geometry.x[cells], geometry.y[cells], size * shares, **style)


def _in_patches(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each patch, the marked cell nearest to its middle, and the share that is marked."""
    side = -(-max(cells.shape) // MOST_ACROSS)
    places = np.argwhere(cells)
    places = places[np.argsort(np.abs(places % side - (side - 1) / 2).sum(1), kind="stable")]
    patch = np.ravel_multi_index(tuple((places // side).T), cells.shape)
    first, counts = np.unique(patch, return_index=True, return_counts=True)[1:]
    shares = np.zeros(cells.shape)
    shares[tuple(places[first].T)] = counts / side**2
    return shares > 0, shares[shares > 0]


def _legend_below(ax: Axes, artists: list[Any]) -> None:
    drop = -6 if is_projected(ax) else canvas.BELOW_THE_LABEL
    below = ax.transAxes + ScaledTranslation(0, drop / 72, ax.figure.dpi_scale_trans)
    anchor = {"bbox_to_anchor": (0, 0), "bbox_transform": below, "borderaxespad": 0}
    box = canvas.legend(ax, artists, loc="upper left", frameon=False, **anchor)
    handles: list[Any] = box.legend_handles if box else []
    for handle, artist in zip(handles, artists, strict=True):
        if style := STYLES.get(artist.get_gid()):
            plain = MarkerStyle("D" if style.marker is BADGE else style.marker)
            handle.set_paths([plain.get_path().transformed(plain.get_transform())])
            handle.set(sizes=[FULL_SIZE * max(style.share, 0.3)], linewidths=0.8)
