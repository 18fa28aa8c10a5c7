"""The map of a result, on a grid or on a network of stations.

The result is put on the fit's cells, beside their statuses and cautions. Those layers are cut down
to one field for each panel, and only then computed. All panels share one scale from colours.py.
geometry.py places the cells, and marks.py marks the doubtful and the significant ones.
"""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import Colormap, LogNorm, Normalize

from xevmiss.core.cf import read_attribute
from xevmiss.core.messages import quote_names, suggest_choices
from xevmiss.inference.options import AS_FITTED, ClimateQuestion, LevelQuestion, Periods, as_periods
from xevmiss.inference.points import Point, locate, resolve_coordinate, select
from xevmiss.inference.return_levels import confint, return_level
from xevmiss.inference.significance import trend_test
from xevmiss.model.covariates import align_to_cells
from xevmiss.model.options import Climate
from xevmiss.model.specification import model_of
from xevmiss.report import words
from xevmiss.report.plot import canvas, colours
from xevmiss.report.plot.canvas import Appearance, DrawnAxes
from xevmiss.report.plot.colours import COLOUR_KEYWORDS, ColourBarEnds, ColourScale
from xevmiss.report.plot.geometry import (
    MapGeometry,
    geometry_along,
    geometry_of,
    is_projected,
    map_dims,
)
from xevmiss.report.plot.marks import MOST_VECTOR_DOTS, dot_area, draw_marks

MappedResult: TypeAlias = Hashable | xr.DataArray | xr.Dataset  # A result, or its name in the fit

# From a Dataset of results, the first of these that it has is shown.
MAIN_RESULTS = ("return_level", "design_level", "ratio", "period", "risk", "p_value")
# The levels that can be worked out at any period, and the interval that each needs.
LEVEL_INTERVALS: dict[str, Any] = {
    "return_level": None,
    "return_level_se": None,
    "return_level_lower": AS_FITTED,
    "return_level_upper": AS_FITTED,
    "predictive_level": "posterior",
}
# The title of any of these gives the covariates at which it holds.
CLIMATE_DEPENDENT = re.compile(r"(mu|sigma|.*(level|period|ratio|change))(_se|_lower|_upper)?")
LIMIT = "limit_shown"  # The dimension of the panels of `limits=True`
FALSE_DISCOVERY_RATE = 0.05  # For the marks that a slope's map has by default
MAP_INCHES, FACET_INCHES = (6.8, 5.2), (4.2, 3.8)
MAP_KEYWORDS = (*COLOUR_KEYWORDS, "add_colorbar", "cbar_ax", "cbar_kwargs", "transform", "marks")


class MapField(NamedTuple):
    """The result that a map shows."""

    values: xr.DataArray
    cautions: xr.DataArray
    answer: xr.Dataset  # It says what was asked. A bare DataArray has an empty one.


def plot_map(
    fit: xr.Dataset,
    /,
    result: MappedResult = "return_level",
    *,
    return_period: Periods | None = None,
    at: Climate | None = None,
    limits: bool = False,
    stipple: xr.Dataset | xr.DataArray | bool | None = None,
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
        `return_level`, `return_period`, `probability_ratio` or a test gave. "cautions" and
        "status" get a named colour for each kind.
    return_period, at
        Any period, and any covariates, for a level. By default, the fit's longest and its own.
    limits
        True draws three maps on one scale: the lower limit, the estimate and the upper limit.
    stipple
        The Dataset that `goodness_of_fit` or `trend_test` gave, or a boolean DataArray. By
        default a slope is stippled where `trend_test` finds a trend, and False leaves that out.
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
    >>> [ax.get_title() for ax in fit.evmiss.plot.map(limits=True)]
    ['lower 95% limit', 'estimate', 'upper 95% limit']
    """
    # Any of these chooses cells instead if the fit has a coordinate of its name, such as `levels`.
    keywords |= {"cmap": cmap, "norm": norm, "vmin": vmin, "vmax": vmax, "center": center}
    keywords |= {"robust": robust, "levels": levels, "extend": extend, "marks": marks}
    if limits:
        if row is not None and col is not None:
            raise ValueError("limits=True fills each row of maps. Give row= or col=, not both.")
        row, col = col if row is None else row, LIMIT
    keywords |= {"return_period": return_period, "row": row, "col": col}
    keywords = {name: value for name, value in keywords.items() if value is not None}
    options = canvas.pop_keywords(keywords, [n for n in MAP_KEYWORDS if n not in fit.coords])
    xy_names = canvas.pop_keywords(keywords, [n for n in "xy" if isinstance(keywords.get(n), str)])

    field = _find_field(fit, result, return_period, at, limits)
    layers, dims = _stack_layers(fit, field, _choose_stipple(fit, field, stipple))
    appearance, selection = canvas.split_appearance(keywords, layers, MAP_KEYWORDS, Collection)
    layers = _select_layers(layers, dims, selection, list(appearance.facets.values()))
    layers, scale, label = _colour(layers, field, canvas.pop_keywords(options, COLOUR_KEYWORDS))
    facets, shape = _split_facets(layers, appearance)

    geometry, transform = _place_cells(facets[0]["field"], appearance, xy_names, options)
    axes = canvas.grid_axes(appearance, *shape, MAP_INCHES if len(facets) == 1 else FACET_INCHES)
    with_flags = options.get("marks", True)
    shared = list(_describe(layers, field, fit))
    for ax, facet in zip(axes.flat, facets, strict=True):
        painted = _paint(ax, geometry, facet["field"], scale, appearance.artist | transform)
        own = [phrase for phrase in _describe(facet, field, fit) if phrase not in shared]
        canvas.label_axes(ax, *geometry.labels, ", ".join(own))
        draw_marks(ax, facet, field.values.name, geometry, transform, with_flags=with_flags)
    colours.add_colour_bar(axes, painted, scale, label if appearance.add_labels else "", options)
    canvas.finish_plot(axes.reshape(1, -1), appearance, words.fit_title(fit), [", ".join(shared)])
    return axes.item() if axes.size == 1 else axes.squeeze()


# What the map shows


def _find_field(
    fit: xr.Dataset,
    result: MappedResult,
    periods: Periods | None,
    at: Climate | None,
    with_limits: bool,
) -> MapField:
    """The result that was asked for. A level that the fit does not hold is worked out from it."""
    if isinstance(result, str) and result in LEVEL_INTERVALS:
        needs_limits = with_limits and result == "return_level"
        source = _find_levels(fit, "return_level_lower" if needs_limits else result, periods, at)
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
        if with_limits and isinstance(result, str) and result in model_of(fit).parameters:
            source = confint(fit, ClimateQuestion())
    answer = xr.Dataset() if isinstance(result, xr.DataArray) else source
    if with_limits:
        values = _join_limits(values, answer)
    return MapField(values, source.get("cautions", fit["cautions"]), answer)


def _join_limits(values: xr.DataArray, answer: xr.Dataset) -> xr.DataArray:
    """The estimate between its limits, along a new dimension."""
    names = [f"{values.name}_{end}" for end in ("lower", "upper")]
    if not all(name in answer for name in names):
        raise ValueError(
            f"limits=True needs an interval, and {values.name or 'this'!r} comes with none. Give "
            "the name 'return_level' or a parameter's, or the whole of an answer with an interval."
        )
    lower, upper = (answer.variables[name] for name in names)
    joined = xr.Variable.concat([lower, values.variable, upper], LIMIT)
    labels = [_limit_words("lower", answer), "estimate", _limit_words("upper", answer)]
    array = xr.DataArray(joined, values.coords, name=values.name).assign_coords({LIMIT: labels})
    return array.assign_attrs(values.attrs)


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


def _choose_stipple(fit: xr.Dataset, field: MapField, given: object) -> xr.DataArray | None:
    """The cells to stipple, with their words for the legend as the long name."""
    if given is None and "trend_p_value" in fit and colours.is_slope(str(field.values.name)):
        p_values = fit["trend_p_value"]
        if p_values.chunks is not None or p_values.notnull().any():
            given = trend_test(fit, FALSE_DISCOVERY_RATE)
    if given is None or given is False:
        return None
    rate = None
    if isinstance(given, xr.Dataset) and "significant" in given:
        rate = read_attribute(given, "false_discovery_rate")
        given = given["significant"]
    if not (isinstance(given, xr.DataArray) and given.dtype.kind == "b"):
        raise ValueError(
            "stipple must be the result of fit.evmiss.goodness_of_fit(), or a DataArray of True "
            "and False, such as fit.trend_p_value < 0.05."
        )
    if given.name != "significant":
        label = f"stippled by {given.name or 'choice'}"
    elif "trend" in given.attrs.get("long_name", ""):
        label = "significant trend"
        if sum(map(colours.is_slope, model_of(fit).parameters)) > 1:
            label += ", of all slopes together"
        if rate:
            label += f", at a false discovery rate of {100 * rate:g}%"
    else:
        label = "GEV rejected"
    return given.assign_attrs(long_name=label)


def _stack_layers(
    fit: xr.Dataset, field: MapField, stipple: xr.DataArray | None
) -> tuple[xr.Dataset, list[Hashable]]:
    """The layers of the map on the fit's cells, and the dimensions that the map spreads out.

    The layers are `field`, `status`, `cautions`, perhaps `stipple`, and what was asked, such as
    `at_year`. If the result was already cut to one label along some dimensions, so are they all,
    and the attribute `already_cut` names those dimensions.
    """
    arrays = {"field": field.values, "status": fit["status"], "cautions": field.cautions}
    if stipple is not None:
        arrays["stipple"] = stipple
    dims = map_dims(fit["status"])
    for name, array in arrays.items():
        what = "stipple" if name == "stipple" else "The result"
        if lacking := [dim for dim in dims if dim not in array.dims]:
            raise ValueError(
                f"{what} lacks the fit's dimension {lacking[0]!r}, so it cannot be mapped."
            )
        arrays[name] = align_to_cells(array, what, fit)

    layers = xr.Dataset({name: a.variable for name, a in arrays.items()}, fit["status"].coords)
    for array in arrays.values():
        new = {name: c.variable for name, c in array.coords.items() if name not in layers.coords}
        layers = layers.assign_coords(new)
    values = arrays["field"]
    for name in _asked_names(field):
        asked = align_to_cells(field.answer[name], "The result", fit)
        if name not in layers.coords and set(asked.dims) <= set(layers.dims):
            layers[name] = asked.variable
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


def _colour(
    layers: xr.Dataset, field: MapField, given: Mapping[str, Any]
) -> tuple[xr.Dataset, ColourScale, str]:
    """The layers as they are painted, their scale, and the label of its bar."""
    name, values = str(field.values.name), layers["field"]
    status = layers.variables["status"].set_dims(values.sizes).values
    categories = colours.find_categories(name, values.values, status)
    if not categories:
        scale = colours.colour_scale(name, values.values.astype(np.float64), given)
        return layers, scale, words.axis_label(values.rename(field.values.name))
    layers = layers.assign(field=(values.dims, colours.number_categories(categories)))
    label = ""
    if name == "cautions":  # The colours say all that their marks would.
        layers["cautions"] = xr.zeros_like(layers["cautions"])
        if np.sum([category.cells for category in categories], axis=0).max() > 1:
            label = f"a {words.cell_noun(layers)} with several shows the rarest"
    return layers, colours.category_scale(categories, given), label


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


# What the map shows, in words


def _asked_names(field: MapField) -> list[str]:
    """The variables that hold the question which the result answers."""
    names = ["value", "risk"] if field.values.name != "risk" else ["value"]
    if CLIMATE_DEPENDENT.fullmatch(str(field.values.name)):
        for option in ("at", "reference"):
            covariates = str(read_attribute(field.answer, option) or "").split()
            names += [f"{option}_{text.partition('=')[0]}" for text in covariates]
    return [name for name in names if name in field.answer.variables]


def _describe(layers: xr.Dataset, field: MapField, fit: xr.Dataset) -> Iterator[str]:
    """Phrases for all that has one value in these layers, such as "100-year level", "model a"."""
    asked = _asked_names(field)
    said = {LIMIT, "return_period", *asked, *(name.removeprefix("at_") for name in asked)}
    if subject := _subject_words(layers, field, fit):
        yield subject
    if LIMIT in words.scalar_labels(layers):
        yield str(layers[LIMIT].item())
    yield from (
        words.place_words(layers, [n]) for n in words.scalar_labels(layers) if n not in said
    )
    for name in filter(layers.variables.__contains__, asked):
        option, _, covariate = name.partition("_")
        preposition = {"at": "at", "reference": "against"}.get(option, "for")
        values = layers[name].values
        distinct = np.unique(values[~np.isnan(values)])
        if len(distinct) == 1:
            yield f"{preposition} {_asked_words(name, distinct[0], fit)}"
        elif set(layers[name].dims) & set(map_dims(fit["status"])):
            yield f"{preposition} each {words.cell_noun(fit)}'s own {covariate or name}"
    if life := field.answer.attrs.get("service_life"):
        yield f"in {life}"


def _asked_words(name: str, value: float, fit: xr.Dataset) -> str:
    if name == "risk":
        return f"a risk of {100 * value:g}%"
    if name == "value":
        return f"{value:g} {words.units_of(fit)}".strip()
    return f"{name.partition('_')[2]}={value:g}"


def _subject_words(layers: xr.Dataset, field: MapField, fit: xr.Dataset) -> str:
    """Such as "standard error of the 100-year level". It is empty if the panels' periods differ."""
    name = str(field.values.name or "")
    subject = str(field.values.attrs.get("long_name") or name)
    if field.values.dtype.kind == "b" and name != "significant":
        subject = f"condition on {subject or 'the fit'}"
    if "return_period" not in layers.coords:
        return subject
    if layers["return_period"].ndim:
        return "" if name in LEVEL_INTERVALS else subject
    period = float(layers["return_period"])
    if name not in LEVEL_INTERVALS or field.values.dtype.kind == "b":
        return f"{subject} for the {words.period_name(period, fit)} period".lstrip()
    level = words.level_name(period, fit)
    return {
        "return_level": level,
        "return_level_se": f"standard error of the {level}",
        "return_level_lower": f"{_limit_words('lower', field.answer)} of the {level}",
        "return_level_upper": f"{_limit_words('upper', field.answer)} of the {level}",
        "predictive_level": f"predictive {level}",
    }[name]


def _limit_words(end: str, answer: xr.Dataset) -> str:
    confidence = read_attribute(answer, "confidence")
    return f"{end} {100 * confidence:g}% limit" if confidence else f"{end} limit"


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
        # Among categories the rare ones are drawn last, so that no other dot hides them.
        order = np.argsort(values, axis=None) if scale.categories else slice(None)
        x, y, c = (array.ravel()[order] for array in (geometry.x, geometry.y, values))
        painted = ax.scatter(x, y, c=c, **style | given)
    if geometry.on_globe and not is_projected(ax) and np.isfinite(geometry.y).any():
        # A degree of longitude is shorter than one of latitude, by the cosine of the latitude.
        middle = (np.nanmin(geometry.y) + np.nanmax(geometry.y)) / 2
        aspect = 1 / max(np.cos(np.radians(middle)), 0.3)
        is_shared = len(ax.get_shared_x_axes().get_siblings(ax)) > 1
        ax.set_aspect(aspect, "box" if geometry.corners or is_shared else "datalim")
    return painted
