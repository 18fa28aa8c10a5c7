"""The map of a result, on a grid or on a network of stations.

The result is put on the fit's cells, beside their statuses and cautions. Those layers are cut down
to one field for each panel, and only then computed. All panels share one colour scale, which is
chosen to suit the result. geometry.py places the cells, and marks.py marks the doubtful ones.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.figure import Figure

from xevmiss.core.cf import read_attribute
from xevmiss.core.messages import quote_names, suggest_choices
from xevmiss.inference.options import AS_FITTED, LevelQuestion, Periods, as_periods
from xevmiss.inference.points import Point, locate, resolve_coordinate, select
from xevmiss.inference.return_levels import return_level
from xevmiss.model.covariates import align_to_cells
from xevmiss.model.options import Climate
from xevmiss.report import words
from xevmiss.report.plot import canvas
from xevmiss.report.plot.canvas import Appearance, DrawnAxes
from xevmiss.report.plot.geometry import (
    MapGeometry,
    geometry_along,
    geometry_of,
    is_projected,
    map_dims,
)
from xevmiss.report.plot.marks import MOST_VECTOR_DOTS, dot_area, draw_marks

MappedResult: TypeAlias = Hashable | xr.DataArray | xr.Dataset  # A result, or its name in the fit
ColourBarEnds: TypeAlias = Literal["neither", "min", "max", "both"]

# From a Dataset of results, the first of these that it has is shown.
MAIN_RESULTS = ("return_level", "ratio", "period", "p_value")
# The levels that can be worked out at any period, and the interval that each needs.
LEVEL_INTERVALS: dict[str, Any] = {
    "return_level": None,
    "return_level_se": None,
    "return_level_lower": AS_FITTED,
    "return_level_upper": AS_FITTED,
    "predictive_level": "posterior",
}
CLIMATE_DEPENDENT = (
    "mu",
    "sigma",
    "ratio",
    "period",
    *LEVEL_INTERVALS,
)  # The title gives their covariates.
MAP_INCHES, FACET_INCHES = (6.8, 5.2), (4.2, 3.8)

# These keywords mean what they do in xarray's own plots.
COLOUR_KEYWORDS = ("cmap", "norm", "vmin", "vmax", "center", "robust", "extend", "levels", "colors")
MAP_KEYWORDS = (*COLOUR_KEYWORDS, "add_colorbar", "cbar_ax", "cbar_kwargs", "transform", "marks")
CENTRED_RESULTS = ("xi", "intensity_change")  # Every slope is centred on zero too.
LOGARITHMIC_RESULTS = ("period", "predictive_period", "reference_period", "ratio")
BULK_PERCENTILES = (2, 98)  # The range that `robust=True` keeps
LEAST_BULK_SHARE = 0.25  # Outliers that leave the bulk less of the scale go beyond its ends.
WIDE_RANGE = 100  # Levels whose bulk spans this factor, as those of rivers do, get a log scale.


class MapField(NamedTuple):
    """The result that a map shows."""

    values: xr.DataArray
    cautions: xr.DataArray
    climate: str  # The covariates at which it holds, in words, if they are known and matter


class ColourScale(NamedTuple):
    cmap: Colormap
    norm: Normalize
    extend: ColourBarEnds


def plot_map(
    fit: xr.Dataset,
    /,
    result: MappedResult = "return_level",
    *,
    return_period: Periods | None = None,
    at: Climate | None = None,
    stipple: xr.Dataset | xr.DataArray | None = None,
    marks: bool | None = None,
    row: Hashable | None = None,
    col: Hashable | None = None,
    cmap: str | Colormap | None = None,
    norm: Normalize | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    center: float | bool | None = None,
    robust: bool | None = None,
    levels: int | Sequence[float] | None = None,
    extend: ColourBarEnds | None = None,
    **keywords: Any,
) -> DrawnAxes:
    """A result on a grid or a station network, with failed and cautioned cells marked.

    Parameters
    ----------
    result
        The name of a variable of the fit, any DataArray on its cells, or the Dataset that
        `return_level`, `return_period`, `probability_ratio` or a test gave.
    return_period, at
        Any period, and any covariates, for a level. By default, the fit's longest and its own.
    stipple
        The Dataset that `goodness_of_fit` or `trend_test` gave, or a boolean DataArray.
    marks
        False leaves out the marks of failures and cautions.
    row, col
        A dimension to spread over panels that share their colours, such as "return_period".
    cmap, norm, vmin, vmax, center, robust, levels, extend
        As in xarray. By default, `xi`, slopes and changes are centred on 0; periods, ratios and
        levels that span a hundredfold are on a log scale; and outliers that would squeeze the
        rest go beyond the ends of the colour bar.
    ax
        Plain or from cartopy.
    keywords
        A label along any other dimension, as in ``model="a"``; the appearance; and xarray's
        `colors`, `add_colorbar`, `cbar_ax`, `cbar_kwargs`, `transform`, `x` and `y`.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, with `row` or `col`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xevmiss
    >>> values = np.random.default_rng(0).gumbel(30, 5, (60, 2, 3))
    >>> coords = {"year": np.arange(1961, 2021), "lat": [49.0, 50.0], "lon": [5.0, 6.0, 7.0]}
    >>> fit = xevmiss.from_blocks(xr.DataArray(values, coords), dim="year").evmiss.fit()
    >>> axes = fit.evmiss.plot.map(return_period=[20, 200], col="return_period", levels=7)
    >>> [ax.get_title() for ax in axes]
    ['20-year level', '200-year level']
    """
    # Any of these chooses cells instead if the fit has a coordinate of its name, such as `levels`.
    keywords |= {"cmap": cmap, "norm": norm, "vmin": vmin, "vmax": vmax, "center": center}
    keywords |= {"robust": robust, "levels": levels, "extend": extend, "marks": marks}
    keywords |= {"return_period": return_period, "row": row, "col": col}
    keywords = {name: value for name, value in keywords.items() if value is not None}
    options = canvas.pop_keywords(keywords, [n for n in MAP_KEYWORDS if n not in fit.coords])
    xy_names = canvas.pop_keywords(keywords, [n for n in "xy" if isinstance(keywords.get(n), str)])

    field = _find_field(fit, result, return_period, at)
    layers, dims = _stack_layers(fit, field, stipple)
    appearance, selection = canvas.split_appearance(keywords, layers, MAP_KEYWORDS, Collection)
    facet_dims = list(appearance.facets.values())
    layers = _select_layers(layers, dims, selection, facet_dims)
    facets, shape = _split_facets(layers, appearance)

    name = field.values.name
    colour_options = canvas.pop_keywords(options, COLOUR_KEYWORDS)
    scale = _colour_scale(str(name), layers["field"].values.astype(np.float64), colour_options)
    geometry, transform = _place_cells(facets[0]["field"], appearance, xy_names, options)
    axes = canvas.grid_axes(appearance, *shape, MAP_INCHES if len(facets) == 1 else FACET_INCHES)
    with_flags = options.get("marks", True)
    for ax, facet in zip(axes.flat, facets, strict=True):
        painted = _paint(ax, geometry, facet["field"], scale, appearance.artist | transform)
        canvas.label_axes(ax, *geometry.labels, _selection_words(facet, facet_dims, name, fit))
        draw_marks(ax, facet, geometry, transform, with_flags=with_flags)
    label = words.axis_label(layers["field"].rename(name)) if appearance.add_labels else ""
    _add_colour_bar(axes, painted, scale, label, options)

    details = [_selection_words(layers, list(layers.coords), name, fit), field.climate]
    subtitle = ", ".join(filter(None, details))
    canvas.finish_plot(axes.reshape(1, -1), appearance, words.fit_title(fit), [subtitle])
    return axes.item() if axes.size == 1 else axes.squeeze()


# What the map shows


def _find_field(
    fit: xr.Dataset, result: MappedResult, periods: Periods | None, at: Climate | None
) -> MapField:
    """The result that was asked for. A level that the fit does not hold is worked out from it."""
    if isinstance(result, str) and result in LEVEL_INTERVALS:
        source = _find_levels(fit, result, periods, at)
        values = _as_array(source, result)
    else:
        source = result if isinstance(result, xr.Dataset) else fit
        values = _as_array(fit, result)
        if at is not None or (periods is not None and "return_period" not in values.coords):
            option = "return_period" if at is None else "at"
            raise ValueError(
                f"{option}= goes with the name of a level, such as 'return_level', and "
                f"{values.name or 'this'!r} is none. Leave it out."
            )
    phrases = []
    # A bare DataArray does not say at which covariates it was found.
    if values.name in CLIMATE_DEPENDENT and not isinstance(result, xr.DataArray):
        for attribute, preposition in (("at", "at"), ("reference", "against")):
            if climate := read_attribute(source, attribute):
                phrases.append(f"{preposition} {climate}")
    return MapField(values, source.get("cautions", fit["cautions"]), " ".join(phrases))


def _find_levels(
    fit: xr.Dataset, name: str, periods: Periods | None, at: Climate | None
) -> xr.Dataset:
    """The fit itself if it holds this level at these periods, and else the levels found anew."""
    own: Any = fit["return_period"].values if "return_period" in fit.coords else []
    wanted = own if periods is None else as_periods(periods)
    if at is None and name in fit and np.isin(wanted, own).all():
        return fit
    question = LevelQuestion(
        wanted if np.size(wanted) else None, at=at, interval=LEVEL_INTERVALS[name]
    )
    return return_level(fit, question)


def _as_array(fit: xr.Dataset, result: MappedResult) -> xr.DataArray:
    if isinstance(result, xr.Dataset):
        main = [name for name in MAIN_RESULTS if name in result.data_vars]
        if not main:
            raise ValueError(f"Give one variable of this Dataset: {quote_names(result.data_vars)}.")
        result = result[main[0]]
    elif not isinstance(result, xr.DataArray):
        if not isinstance(result, str) or result not in fit.data_vars:
            names = [name for name, v in fit.data_vars.items() if "block" not in v.dims]
            what = repr(result) if isinstance(result, str) else f"a bare {type(result).__name__}"
            valid = suggest_choices(result, names)
            raise ValueError(f"A map shows a DataArray or a variable, and not {what}. {valid}")
        result = fit[result]
    if result.dtype.kind not in "biuf":
        raise ValueError(f"A map shows numbers, and this holds {result.dtype} values.")
    return result


def _as_stipple(given: object) -> tuple[xr.DataArray, str]:
    """The cells to stipple, and their words in the legend."""
    if isinstance(given, xr.Dataset) and "significant" in given:
        given = given["significant"]
    if not (isinstance(given, xr.DataArray) and given.dtype.kind == "b"):
        raise ValueError(
            "stipple must be the result of fit.evmiss.goodness_of_fit(), or a DataArray of True "
            "and False, such as fit.trend_p_value < 0.05."
        )
    if given.name != "significant":
        return given, f"stippled by {given.name or 'choice'}"
    is_trend_test = "trend" in given.attrs.get("long_name", "")
    return given, "significant trend" if is_trend_test else "GEV rejected"


def _stack_layers(
    fit: xr.Dataset, field: MapField, stipple: xr.Dataset | xr.DataArray | None
) -> tuple[xr.Dataset, list[Hashable]]:
    """The layers of the map on the fit's cells, and the dimensions that the map spreads out.

    The layers are `field`, `status`, `cautions` and perhaps `stipple`. If the result was already
    cut to one label along some dimensions, so are they all, and the attribute `already_cut` names
    those dimensions.
    """
    arrays = {"field": field.values, "status": fit["status"], "cautions": field.cautions}
    if stipple is not None:
        arrays["stipple"], stipple_label = _as_stipple(stipple)
    dims = map_dims(fit["status"])
    for name, array in arrays.items():
        what = "stipple" if name == "stipple" else "The result"
        if lacking := [dim for dim in dims if dim not in array.dims]:
            raise ValueError(
                f"{what} lacks the fit's dimension {lacking[0]!r}, so it cannot be mapped."
            )
        arrays[name] = align_to_cells(array, what, fit)
    if stipple is not None:
        arrays["stipple"] = arrays["stipple"].assign_attrs(long_name=stipple_label)

    layers = xr.Dataset({name: a.variable for name, a in arrays.items()}, fit["status"].coords)
    for array in arrays.values():
        new = {name: c.variable for name, c in array.coords.items() if name not in layers.coords}
        layers = layers.assign_coords(new)
    values = arrays["field"]
    cut_dims = [dim for dim in layers.dims if dim in values.coords and dim not in values.dims]
    labels = {str(dim): values[dim].values[()] for dim in cut_dims}
    layers = layers.isel(locate(layers, labels, cut_dims))
    return layers.assign_attrs(already_cut=list(labels)), dims


def _select_layers(
    layers: xr.Dataset, dims: list[Hashable], selection: Point, facet_dims: list[Hashable]
) -> xr.Dataset:
    """The layers in memory, with no dimensions but those of the map and of its facets."""
    selection = dict(selection)
    for name in selection:
        if name in layers.attrs["already_cut"]:
            raise ValueError(f"The result is already of one {name!r}. Leave out {name}=.")
    if set(facet_dims) & set(dims) or len(set(facet_dims)) < len(facet_dims):
        raise ValueError(f"row= and col= must differ, and not be among {quote_names(dims)}.")
    for dim in selection.keys() & set(facet_dims):
        labels: Any = selection.pop(dim)
        indices = [locate(layers, {dim: label}, [dim])[dim] for label in np.atleast_1d(labels)]
        layers = layers.isel({dim: indices})
    other_dims = [dim for dim in layers.dims if dim not in (*dims, *facet_dims)]
    if "return_period" in other_dims and "return_period" in layers.coords:
        selection.setdefault("return_period", layers["return_period"].values.max())
    for keyword in selection:
        if set(layers[resolve_coordinate(layers, keyword, list(layers.dims))].dims) & set(dims):
            raise ValueError(
                f"A map shows every place, so it cannot choose by {keyword!r}. Leave that out, or "
                "ask for a plot at a point, such as the diagnostics."
            )
    layers = select(layers, selection, other_dims)
    if set(layers.dims) != {*dims, *facet_dims}:
        raise ValueError(
            f"A map shows one field. Give one value for each of {quote_names(selection)}, or name "
            "one of them with col= for a panel each."
        )
    layers["field"] = layers["field"].broadcast_like(layers["status"])
    return layers.compute()


def _split_facets(
    layers: xr.Dataset, appearance: Appearance
) -> tuple[list[xr.Dataset], tuple[int, int]]:
    """The layers of each panel, and the numbers of rows and columns."""
    row_dim, column_dim = appearance.facets.get("row"), appearance.facets.get("col")
    n_rows, n_columns = (1 if dim is None else layers.sizes[dim] for dim in (row_dim, column_dim))
    if n_rows * n_columns > canvas.MOST_PANEL_ROWS and appearance.ax is None:
        raise ValueError(
            f"{n_rows * n_columns} maps are too many for a figure. Choose {canvas.MOST_PANEL_ROWS} "
            f"at most, by giving a list of labels for {column_dim or row_dim!r}."
        )
    facets = [
        layers.isel({dim: k for dim, k in ((row_dim, i), (column_dim, j)) if dim is not None})
        for i, j in np.ndindex(n_rows, n_columns)
    ]
    return facets, (n_rows, n_columns)


def _selection_words(
    layers: xr.Dataset, coordinates: list[Hashable], result_name: Hashable, fit: xr.Dataset
) -> str:
    """Such as "100-year level, model a", from those of the coordinates that have one value."""
    names = [name for name in coordinates if name in words.scalar_labels(layers)]
    phrases = []
    if "return_period" in names and "level" in str(result_name):
        names.remove("return_period")
        phrases.append(words.level_name(float(layers["return_period"]), fit))
    if names:
        phrases.append(words.place_words(layers, names))
    return ", ".join(phrases)


# The colours


def _colour_scale(name: str, values: np.ndarray, given: Mapping[str, Any]) -> ColourScale:
    """A scale that suits the result, changed by any of xarray's keywords that were given."""
    finite = values[np.isfinite(values)]
    base_name = name.removesuffix("_lower").removesuffix("_upper")
    options = _default_colours(base_name, finite, given) | dict(given)
    if isinstance(options.get("norm"), LogNorm):
        finite = finite[finite > 0]
    # xarray works out its colours only as it draws, so it draws a strip that is thrown away.
    strip = xr.DataArray(np.atleast_2d(finite if finite.size else [1.0]))
    image: Any = strip.plot.imshow(ax=Figure().add_subplot(), add_labels=False, **options)
    if "levels" in given:
        extend = image.colorbar.extend
    else:
        extend = given.get("extend", _ends_exceeded(values, image.norm))
    return ColourScale(image.cmap, image.norm, extend)


def _default_colours(name: str, finite: np.ndarray, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords for xarray that suit this result, and that do not clash with those given."""
    defaults: dict[str, Any] = {"center": False}
    if "norm" in given or not finite.size:
        return defaults
    low, high = np.percentile(finite, BULK_PERCENTILES)
    has_limits = "vmin" in given or "vmax" in given
    must_be_linear = "levels" in given or "center" in given
    has_data_units = "level" in name or name in ("mu", "sigma")
    is_wide = has_data_units and not has_limits and 0 < WIDE_RANGE * low < high
    suits_log = not must_be_linear and (is_wide or name in LOGARITHMIC_RESULTS)
    if suits_log and (finite > 0).any() and given.get("vmin", 1) > 0:
        defaults |= {"norm": LogNorm(), "robust": is_wide}
    elif name not in ("status", "cautions") and not has_limits:
        defaults["robust"] = bool(0 < high - low < LEAST_BULK_SHARE * np.ptp(finite))
    if name in CENTRED_RESULTS or ("_slope_" in name and not name.endswith("_se")):
        if "colors" not in given:
            defaults["cmap"] = "RdBu_r"
        if not has_limits:
            defaults["center"] = 0
    return defaults


def _ends_exceeded(values: np.ndarray, norm: Any) -> ColourBarEnds:
    is_below, is_above = (values < norm.vmin).any(), (values > norm.vmax).any()
    if is_below:
        return "both" if is_above else "min"
    return "max" if is_above else "neither"


def _add_colour_bar(
    axes: np.ndarray, painted: Collection, scale: ColourScale, label: str, given: Mapping[str, Any]
) -> None:
    if not given.get("add_colorbar", True):
        if "cbar_ax" in given or "cbar_kwargs" in given:
            raise ValueError("cbar_ax and cbar_kwargs need a colour bar. Leave out add_colorbar.")
        return
    first = axes.flat[0]
    options: dict[str, Any] = {"extend": scale.extend}
    if "cbar_ax" in given:
        options["cax"] = given["cbar_ax"]
    else:
        options |= {"ax": first if axes.size == 1 else list(axes.flat), "shrink": 0.85}
    options.update(given.get("cbar_kwargs", {}))
    label = options.pop("label", canvas.wrap_to_axes(label, first, vertical=True))
    first.figure.colorbar(painted, **options).set_label(label, parse_math=False)


# Painting the cells


def _place_cells(
    cells: xr.DataArray,
    appearance: Appearance,
    xy_names: Mapping[str, str],
    given: Mapping[str, Any],
) -> tuple[MapGeometry, dict[str, Any]]:
    """Where the cells go, and the keyword `transform` for matplotlib if they need one."""
    projection = appearance.figure.get("subplot_kws", {}).get("projection")
    projected = is_projected(np.ravel(appearance.ax)[0]) or hasattr(projection, "proj4_params")
    if xy_names:
        geometry = geometry_along(cells, xy_names.get("x"), xy_names.get("y"))
    else:
        geometry = geometry_of(cells, projected=projected, native="transform" in given)
    if "transform" in given:
        return geometry, {"transform": given["transform"]}
    if not projected:
        return geometry, {}
    if not geometry.on_globe:
        raise ValueError("On a cartopy axis, name the projection of x= and y= with transform=.")
    from cartopy.crs import PlateCarree

    return geometry, {"transform": PlateCarree()}


def _paint(
    ax: Axes, geometry: MapGeometry, field: xr.DataArray, scale: ColourScale, given: dict[str, Any]
) -> Collection:
    # A blank would look missing, so infinities, and zeros on a log scale, get the end colours.
    values = geometry.arrange(field).astype(np.float64)
    is_low = values <= (0 if isinstance(scale.norm, LogNorm) else -np.inf)
    ends: list[Any] = [scale.norm.vmin, scale.norm.vmax]
    values = np.ma.masked_invalid(np.select([is_low, values == np.inf], ends, values))

    style: Any = {"cmap": scale.cmap, "norm": scale.norm, "gid": "field"}
    if geometry.corners:
        style["rasterized"] = True
        painted: Collection = ax.pcolormesh(*geometry.corners, values, **style | given)
    else:
        ax.margins(0.08)
        style |= {"s": dot_area(geometry), "edgecolor": canvas.GREY, "linewidth": 0.3}
        style |= {"plotnonfinite": True, "rasterized": values.size > MOST_VECTOR_DOTS}
        painted = ax.scatter(geometry.x, geometry.y, c=values, **style | given)
    if geometry.on_globe and not is_projected(ax) and np.isfinite(geometry.y).any():
        # A degree of longitude is shorter than one of latitude, by the cosine of the latitude.
        middle = (np.nanmin(geometry.y) + np.nanmax(geometry.y)) / 2
        aspect = 1 / max(np.cos(np.radians(middle)), 0.3)
        is_shared = len(ax.get_shared_x_axes().get_siblings(ax)) > 1
        ax.set_aspect(aspect, "box" if geometry.corners or is_shared else "datalim")
    return painted
