"""Plots of return levels: against the period, on the density, and against the duration.

`plot.return_level` and `plot.density` can lay several fits over each other. Each curve is then
labelled by whatever sets it apart from the others, and the title says only what they share.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, FixedLocator, NullFormatter, NullLocator
from matplotlib.typing import ColorType

from xevmiss.blocks.options import BlockOptions
from xevmiss.core.cf import cf_attrs, duration_label, read_attribute, window_hours
from xevmiss.core.flags import OK
from xevmiss.core.messages import require_choice, warn
from xevmiss.core.options import option_names, shows_options
from xevmiss.core.places import is_spatial
from xevmiss.inference.diagnostics import attach_climate, attached_climate
from xevmiss.inference.options import IntervalQuestion, LevelOptions, Periods, as_periods
from xevmiss.inference.points import Point, require_fitted, select
from xevmiss.model.options import Climate
from xevmiss.model.specification import model_of, require_fit
from xevmiss.options import FitOptions
from xevmiss.report import words
from xevmiss.report.plot import canvas, panels
from xevmiss.report.plot.canvas import Appearance, DrawnAxes
from xevmiss.report.plot.curves import (
    BAND_OPTIONS,
    BOOTSTRAP_OPTIONS,
    LINE_BAND_OPTIONS,
    FittedCurve,
    band_interval,
    curves_at,
    levels_of,
    periods_or_longest,
)

OtherFits: TypeAlias = xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset]
PanelCurves: TypeAlias = list[tuple[str, FittedCurve]]  # The curves of one panel, with their labels
IdfMeasure: TypeAlias = Literal["intensity", "depth"]

OVERLAY_INCHES = (6.4, 4.6)
OVERLAY_OPTIONS = ("return_periods", "compare")
OVERLAY_FACETS = (*canvas.FACET_KEYWORDS, "hue")
# A curve's label never lists these options: they do not change the curve, or it says them anyway.
NEVER_IN_LABEL = {
    *option_names(LevelOptions),
    *("method", "at", "dim", "covariates", "min_blocks", "step", "preset"),
}
# It lists these unless they have the value here, even if no other curve differs in them. So fits
# that are drawn on the same axes by separate calls are told apart too.
ALWAYS_IN_LABEL = {
    **dict.fromkeys(["shape", "threshold", "peaks_per_year", "largest", "pool", "floor"]),
    "estimator": "likelihood",
    "gap_risk": 1,
}
MOST_LINES_BESIDE_LEGEND = 6  # With more, the legend goes outside the axes.
DURATION_LETTERS_ACROSS = 60  # About so many letters of tick labels fit along that axis.


@shows_options(IntervalQuestion)
def plot_return_level(
    fit: xr.Dataset,
    /,
    *,
    compare: OtherFits | None = None,
    label: str | None = None,
    return_periods: Periods | None = None,
    at: Climate | None = None,
    **keywords: Any,
) -> DrawnAxes:
    """Return levels with their band, and the record. The posterior adds the predictive level.

    Parameters
    ----------
    compare
        Other fits to overlay: one, a list, or ``{label: fit}``. Drawing again on the same `ax`
        overlays too, and ``hue="station"`` overlays every label of a dimension.
    label
        This fit's name in the legend. By default, its method and what else sets it apart.
    return_periods
        Levels to mark and to give in the legend. The curve reaches the longest.
    at
        The covariates to which the blocks are adjusted. By default, the fit's.
    interval, confidence, n_bootstrap, seed
        For the band. A fit with the posterior keeps it, L-moments get the bootstrap, and any
        other fit the profile.
    keywords
        The point and the appearance. `xlim` and `xticks` are return periods.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them. The period T is at ``x = -log10(-log(1 - 1/T))``.

    Examples
    --------
    >>> import numpy as np, xevmiss
    >>> table = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60))
    >>> free, damped = table.evmiss.fit(), table.evmiss.fit(shape_prior="geophysical")
    >>> ax = free.evmiss.plot.return_level(compare=damped, xlim=(2, 1000))
    >>> [text.get_text() for text in ax.get_legend().get_texts()][:2]
    ['fit', 'fit, shape_prior geophysical']
    """
    band = canvas.pop_keywords(keywords, BAND_OPTIONS)
    options = [*OVERLAY_OPTIONS, *BAND_OPTIONS]
    appearance, point = canvas.split_points(keywords, fit["status"], options, facets=OVERLAY_FACETS)
    longest = panels.longest_period_shown(appearance)
    names, fits = _named_fits(fit, label, compare)
    by_point = _curves_by_point(fits, point, at, band, return_periods, longest)
    by_panel = _curves_by_panel(by_point, names, appearance)
    axes = canvas.panel_axes(appearance, len(by_panel), 1, OVERLAY_INCHES)
    for (ax,), curves in zip(axes, by_panel, strict=True):
        for k, (name, curve) in enumerate(curves):
            panels.draw_return_levels(ax, curve, _curve_style(ax, name, appearance, k))
        _add_curve_notes(ax, curves)
        panels.finish_return_levels(ax, appearance)
        if label is None and not panels.has_several_fits(ax):
            # The line keeps its own label, in case another fit is drawn here later.
            text = words.with_covariates("best estimate", attached_climate(curves[0][1].cell))
            ax.get_legend().get_texts()[0].set_text(text)
    return canvas.finish_plot(axes, replace(appearance, axes={}), *_shared_title(fit, by_panel))


def plot_density(
    fit: xr.Dataset,
    /,
    *,
    compare: OtherFits | None = None,
    label: str | None = None,
    return_periods: Periods | None = None,
    at: Climate | None = None,
    **keywords: Any,
) -> DrawnAxes:
    """The density of a complete block's extreme. The options are as for :meth:`return_level`.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several points.

    Examples
    --------
    >>> import numpy as np, xevmiss
    >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
    >>> fit.evmiss.plot.density(return_periods=100, color="black").get_ylabel()
    'fitted density'
    """
    for name in canvas.pop_keywords(keywords, BAND_OPTIONS):
        warn([f"{name}= has no effect on a density, which has no band."])
    appearance, point = canvas.split_points(
        keywords, fit["status"], OVERLAY_OPTIONS, facets=OVERLAY_FACETS
    )
    names, fits = _named_fits(fit, label, compare)
    by_point = _curves_by_point(fits, point, at, {"interval": None}, return_periods)
    by_panel = _curves_by_panel(by_point, names, appearance)
    axes = canvas.panel_axes(appearance, len(by_panel), 1, OVERLAY_INCHES)
    for (ax,), curves in zip(axes, by_panel, strict=True):
        for k, (name, curve) in enumerate(curves):
            line = panels.draw_density(ax, curve.diagnostics, _curve_style(ax, name, appearance, k))
            if curve.marked_levels is not None:
                _mark_on_density(ax, curve.marked_levels, curve.cell, line.get_color())
        _add_curve_notes(ax, curves)
        _, first = curves[0]
        x, y = first.diagnostics["density_at"], first.diagnostics["density"]
        canvas.label_axes(
            ax, words.axis_label(x, words.extreme_name(first.cell)), words.axis_label(y)
        )
        canvas.add_legend(ax, panels.fit_lines(ax))
    return canvas.finish_plot(axes, appearance, *_shared_title(fit, by_panel))


def _mark_on_density(ax: Axes, levels: xr.Dataset, cell: xr.Dataset, colour: ColorType) -> None:
    for k in range(levels.sizes["return_period"]):
        level = levels.isel(return_period=k)
        style = canvas.line_style(k + 1)
        style.update(color=colour, linewidth=1, gid="level")
        ax.axvline(float(level["return_level"]), label=words.level_words(level, cell), **style)


def _curve_style(ax: Axes, label: str, appearance: Appearance, k: int) -> dict[str, Any]:
    """The user's colour or dashes are for the first fit only, so that the others stay distinct."""
    n_drawn = sum(line.get_gid() == "fitted" for line in ax.lines)
    usual = canvas.line_style(n_drawn) | {"label": label}
    return usual | appearance.artist if k == 0 else appearance.artist | usual


def _add_curve_notes(ax: Axes, curves: PanelCurves) -> None:
    canvas.add_notes(ax, words.shared_notes((name, curve.diagnostics) for name, curve in curves))


# Laying several fits over each other


def _named_fits(
    fit: xr.Dataset, label: str | None, compare: OtherFits | None
) -> tuple[list[str | None], list[xr.Dataset]]:
    """The names that the user gave, and all the fits to draw."""
    named: list[tuple[str | None, Any]] = [(label, fit)]
    if isinstance(compare, list | tuple):
        named += [(None, other) for other in compare]
    elif isinstance(compare, Mapping) and not isinstance(compare, xr.Dataset):
        named += compare.items()
    elif compare is not None:
        named.append((None, compare))
    fits = [require_fit(each) for _, each in named]
    for name in ("return_level", "return_period"):
        units = sorted({cf_attrs(name, each).get("units", "") for each in fits} - {""})
        if len(units) > 1:
            raise ValueError(
                f"The fits have their {name} in {units[0]!r} and in {units[1]!r}, so they cannot "
                "share an axis. Convert a record, and fit it again."
            )
    return [name for name, _ in named], fits


def _curves_by_point(
    fits: list[xr.Dataset],
    point: Point,
    at: Climate | None,
    band: Mapping[str, Any],
    marked_periods: Periods | None,
    longest_period: float = 0.0,
) -> list[list[FittedCurve]]:
    """For each point, the curve of every fit. All of them reach equally far."""
    longest_period = max(longest_period, *(periods_or_longest(fit)[0] for fit in fits))
    any_has_covariates = any(model_of(fit).covariates for fit in fits)
    by_fit: list[list[FittedCurve]] = []
    for fit in fits:
        # `at` is meant for the fits with covariates. If none has any, it is left to be refused.
        own_at = None if any_has_covariates and not model_of(fit).covariates else at
        # One series that is compared, such as a gauge with a grid, is drawn at every point.
        is_repeated = bool(by_fit) and not fit["status"].dims
        own_point = {} if is_repeated else point
        interval = band_interval(fit, band)
        curves = curves_at(fit, own_point, own_at, interval, marked_periods, longest_period)
        by_fit.append(curves * len(by_fit[0]) if is_repeated else curves)
    return [list(curves) for curves in zip(*by_fit, strict=True)]


def _curves_by_panel(
    by_point: list[list[FittedCurve]], names: list[str | None], appearance: Appearance
) -> list[PanelCurves]:
    """Each point has a panel of its own, unless `hue` puts them all in one."""
    if "hue" in appearance.facets:
        curves = [curve for curves in by_point for curve in curves]
        return [_label_curves(curves, names * len(by_point))]
    return [_label_curves(curves, names) for curves in by_point]


def _label_curves(curves: list[FittedCurve], names: list[str | None]) -> PanelCurves:
    """Label each curve by its name or its options, and add details until the labels differ."""
    cells = [curve.cell for curve in curves]
    labels = []
    for name, cell in zip(names, cells, strict=True):
        if name is None:
            labels.append(_option_label(cell, cells))
        else:  # Curves with a trend can be compared only if their climates are known.
            climate = attached_climate(cell) if len(cells) > 1 else {}
            labels.append(words.with_covariates(str(name), climate))
    for detail_of in (_station_name, words.place_words, words.fit_title, _interval_label):
        pairs = [(label, detail_of(cell)) for label, cell in zip(labels, cells, strict=True)]
        n_details = Counter(label for label, _ in set(pairs))
        labels = [
            ", ".join(filter(None, [label, detail])) if n_details[label] > 1 else label
            for label, detail in pairs
        ]
    counts = Counter(labels)
    labels = [f"{text} ({k})" if counts[text] > 1 else text for k, text in enumerate(labels, 1)]
    return list(zip(labels, curves, strict=True))


def _option_label(cell: xr.Dataset, cells: list[xr.Dataset]) -> str:
    """The method, the options that set this fit apart, and its covariates."""
    method = str(cell.attrs["method"])
    if len({other.attrs["method"] for other in cells}) > 1:
        parts = [method]
    else:
        parts = ["fit" if method == "adjust" else f"fit, method {method}"]
    for name in option_names(FitOptions):
        value = read_attribute(cell, name)
        if name in NEVER_IN_LABEL or value in (None, ALWAYS_IN_LABEL.get(name)):
            continue
        # Extremes that were given have no options for blocks, so they do not differ in those.
        others = [c for c in cells if name in c.attrs or name not in option_names(BlockOptions)]
        if name in ALWAYS_IN_LABEL or any(read_attribute(c, name) != value for c in others):
            parts.append(f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}")
    if words.has_bounds(cell) and not all(map(words.has_bounds, cells)):
        parts.append("with the values known by bounds")
    if at := attached_climate(cell):
        parts.append(words.covariate_words(at))
    return ", ".join(parts)


def _station_name(cell: xr.Dataset) -> str:
    """The cell's place, without its position on a map."""
    return words.place_words(
        cell.drop_vars([name for name in cell.coords if is_spatial(cell, name)])
    )


def _interval_label(cell: xr.Dataset) -> str:
    return f"interval {read_attribute(cell, 'interval')}"


def _shared_title(fit: xr.Dataset, by_panel: list[PanelCurves]) -> tuple[str, list[str]]:
    """The title and each panel's place, with only what holds for all the curves of a panel."""
    rows = [[curve.cell for _, curve in curves] for curves in by_panel]
    if any(len(set(map(words.quantity_name, cells))) > 1 for cells in rows):
        title = ""
    elif any(len(set(map(words.fit_title, cells))) > 1 for cells in rows):
        title = words.subject_name(fit)
    else:
        title, _ = words.title_and_places(fit, [cells[0] for cells in rows])
    places = [set(map(words.place_words, cells)) for cells in rows]
    return title, [own.pop() if len(own) == 1 else "" for own in places]


# Intensity-duration-frequency curves


@shows_options(IntervalQuestion, without=BOOTSTRAP_OPTIONS)
def plot_idf(
    fit: xr.Dataset,
    /,
    show: IdfMeasure = "intensity",
    *,
    return_periods: Periods | None = None,
    at: Climate | None = None,
    **keywords: Any,
) -> DrawnAxes:
    """Intensity-duration-frequency curves on log scales, from a fit to a list of windows.

    Parameters
    ----------
    show
        "intensity" is the total divided by its duration, and "depth" is the total itself.
    return_periods
        A curve for each; by default, the fit's. The longest gets its band.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several points. Durations are in hours.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xevmiss
    >>> time = xr.date_range("1991-01-01", "2020-12-31")
    >>> depths = np.random.default_rng(0).gamma(0.5, 8, len(time))
    >>> rain = xr.DataArray(depths, {"time": time}, attrs={"units": "mm"})
    >>> fit = rain.evmiss.fit(window=["1D", "2D", "5D"], statistic="sum")
    >>> fit.evmiss.plot.idf(return_periods=[2, 10, 100]).get_ylabel()
    'intensity [mm/h]'
    """
    require_choice("show", show, get_args(IdfMeasure))
    if fit["status"].sizes.get("window", 1) < 2 or read_attribute(fit, "statistic") is None:
        raise ValueError(
            "These curves need a fit to several windows. Fit the record with a list of "
            "durations for window=, statistic='sum' and pool='windows'."
        )
    band = canvas.pop_keywords(keywords, LINE_BAND_OPTIONS)
    places = fit["status"].isel(window=0, drop=True)
    options = ["return_periods", "show", *LINE_BAND_OPTIONS]
    appearance, point = canvas.split_points(keywords, places, options)
    if return_periods is None:
        return_periods = read_attribute(fit, "return_periods")
    periods = as_periods(return_periods)
    interval = IntervalQuestion(**band).interval_for(fit)

    fit = fit.isel(window=np.argsort(_window_lengths(fit)))
    divisor, y_label = _idf_measure(fit, show)
    stations = _each_station(select(attach_climate(fit, at), point, places.dims).compute())
    by_station = [levels_of(each, periods, interval, attached_climate(each)) for each in stations]
    axes = canvas.panel_axes(appearance, len(stations), 1, (6.6, 4.8))
    style = {"marker": "o", "markersize": 4} | appearance.artist
    for (ax,), station, levels in zip(axes, stations, by_station, strict=True):
        levels = levels.drop_vars(["cautions", "n_bootstrap_failed"], errors="ignore") / divisor
        ax.set(xscale="log", yscale="linear" if (levels["return_level"] <= 0).any() else "log")
        panels.draw_level_lines(ax, _window_lengths(fit), levels, station, interval, style)
        climate = attached_climate(station.isel(window=0))
        _label_idf(ax, station, words.with_covariates(y_label, climate))
    return canvas.finish_plot(axes, appearance, *words.title_and_places(fit, stations))


def _each_station(points: xr.Dataset) -> list[xr.Dataset]:
    """Each point with all of its windows, of which at least one must have a fit."""
    stations = [points]
    if dims := [dim for dim in points["status"].dims if dim != "window"]:
        stations = [points.isel({dims[0]: k}) for k in range(points.sizes[dims[0]])]
    for station in stations:
        if (station["status"] != OK).all():
            require_fitted(station.isel(window=0))
    return stations


def _window_lengths(fit: xr.Dataset) -> np.ndarray:
    """In hours, or in steps for a record with no dates."""
    hours = window_hours(fit)
    return (fit["window"] if hours is None else hours).values.astype(np.float64)


def _idf_measure(fit: xr.Dataset, show: IdfMeasure) -> tuple[Any, str]:
    """What each level is divided by, and the label of the result."""
    units = words.units_of(fit)
    if read_attribute(fit, "statistic") == "mean":
        if show == "depth":
            raise ValueError("A depth is a total, and this fit is to means. Use statistic='sum'.")
        return 1.0, words.with_units("mean over the duration", units)
    if show == "depth":
        return 1.0, words.with_units("depth", units)
    lengths = xr.DataArray(_window_lengths(fit), dims="window")
    if window_hours(fit) is None:
        return lengths, words.with_units("intensity, per step", units)
    if not units:
        return lengths, "intensity, per hour"
    return lengths, f"intensity [{units}/h]" if units.isalpha() else f"intensity [({units})/h]"


def _label_idf(ax: Axes, station: xr.Dataset, y_label: str) -> None:
    lengths, has_dates = _window_lengths(station), window_hours(station) is not None
    labels = [duration_label(length) if has_dates else f"{length:g}" for length in lengths]
    letter_width = np.ptp(np.log(lengths)) / DURATION_LETTERS_ACROSS
    ax.set_xticks(lengths, canvas.blank_overlaps(np.log(lengths), labels, letter_width))
    ax.xaxis.set_minor_locator(NullLocator())
    if ax.get_yscale() == "log":  # Label it with plain numbers: 1, 2, 5, 10 and so on.
        low, high = ax.get_ylim()
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high))
        ticks = np.outer(decades, [1, 2, 5]).ravel()
        locator = FixedLocator(ticks.tolist()) if high > 8 * low else AutoLocator()
        ax.yaxis.set(major_locator=locator, minor_formatter=NullFormatter())
        ax.yaxis.set_major_formatter("{x:g}")
    ax.grid(color=canvas.PALE, linewidth=0.5)
    canvas.label_axes(ax, "duration" if has_dates else "duration [steps]", y_label)
    first, *_, last = np.asarray(ax.lines[0].get_ydata())
    if len(ax.lines) > MOST_LINES_BESIDE_LEGEND:
        canvas.add_legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    else:
        canvas.add_legend(ax, loc="lower left" if first > last else "upper left")
    windows = [(label, station.isel(window=k)) for k, label in enumerate(labels)]
    canvas.add_notes(ax, words.shared_notes(windows))
