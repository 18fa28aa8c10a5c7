"""`plot.return_level`, `plot.density` and `plot.idf`."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, FixedLocator, NullFormatter, NullLocator
from matplotlib.typing import ColorType

from xevmiss.core.cf import describe, duration_label, read_attribute, window_hours
from xevmiss.core.messages import require_choice
from xevmiss.core.options import option_names
from xevmiss.inference.diagnostics import asked_climate, with_climate
from xevmiss.inference.options import IntervalQuestion, LevelOptions, Periods, as_periods
from xevmiss.inference.points import Point, require_fitted, select
from xevmiss.model.options import Climate
from xevmiss.model.specification import model_of, require_fit
from xevmiss.options import FitOptions
from xevmiss.report.plot import canvas, captions, panels
from xevmiss.report.plot.canvas import FACETS, Drawn, Look, split_points
from xevmiss.report.plot.curves import Curve, band_of, curves_at, levels_of, periods_or_longest

# MERGED: `plot.return_level` and `plot.density`, which can lay several fits over each other.


Fits: TypeAlias = xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset]
INCHES = (6.4, 4.6)
OPTIONS = ("return_periods", "compare")
SPREADS = (*FACETS, "hue")
NOT_TELLING = {
    *option_names(LevelOptions),
    "method",
    "at",
    "dim",
    "covariates",
    "min_blocks",
    "step",
}
# These are always named, so that fits drawn in turn on one Axes are told apart too.
ALWAYS_TOLD = ("shape", "threshold", "peaks_per_year", "largest", "pool", "floor")
USUAL = {"estimator": "likelihood", "gap_risk": 1}


class Overlay(NamedTuple):
    compare: Fits | None
    label: str | None
    periods: Periods | None
    at: Climate | None
    band: Mapping[str, Any]


Layer: TypeAlias = tuple[str, Curve]


def return_level(fit: xr.Dataset, request: Overlay, keywords: Mapping[str, Any]) -> Drawn:
    options = [*OPTIONS, *request.band]
    look, point = split_points(keywords, fit["status"], facets=SPREADS, options=options)
    rows = _layers(fit, request, look, point, panels.reach_of(look))
    axes = canvas.panels(look, len(rows), 1, INCHES)
    for (panel,), layers in zip(axes, rows, strict=True):
        for k, (label, curve) in enumerate(layers):
            panels.draw(panel, curve, _style(panel, label, look, k))
        canvas.add_notes(panel, captions.shared_notes((n, c.numbers) for n, c in layers))
        panels.finish(panel, look)
    return canvas.finish(axes, panels.without_axes(look), *_heading(fit, rows))


def density(fit: xr.Dataset, request: Overlay, keywords: Mapping[str, Any]) -> Drawn:
    look, point = split_points(keywords, fit["status"], facets=SPREADS, options=OPTIONS)
    rows = _layers(fit, request, look, point)
    axes = canvas.panels(look, len(rows), 1, INCHES)
    for (panel,), layers in zip(axes, rows, strict=True):
        for k, (label, curve) in enumerate(layers):
            line = panels.draw_density(panel, curve.numbers, _style(panel, label, look, k))
            _mark_levels(panel, curve, line.get_color())
        canvas.add_notes(panel, captions.shared_notes((n, c.numbers) for n, c in layers))
        x, y = (captions.axis_label(layers[0][1].numbers[n]) for n in ("density_at", "density"))
        canvas.name_axes(panel, x, y)
        canvas.legend(
            panel, [line for line in panel.lines if line.get_gid() in ("fitted", "level")]
        )
    return canvas.finish(axes, look, *_heading(fit, rows))


def _mark_levels(ax: Axes, curve: Curve, colour: ColorType) -> None:
    for k in range(0 if curve.marked is None else curve.marked.sizes["return_period"]):
        level = curve.marked.isel(return_period=k)  # type: ignore[union-attr]
        style = canvas.styled(canvas.line_style(k + 1), {"color": colour}, linewidth=1, gid="level")
        label = captions.level_sentence(level, curve.cell)
        ax.axvline(float(level["return_level"]), label=label, **style)


def _style(ax: Axes, label: str, look: Look, k: int) -> dict[str, Any]:
    """A colour or dashes that the caller gave are for the first fit, so the rest stay distinct."""
    n_drawn = sum(line.get_gid() == "fitted" for line in ax.lines)
    usual = canvas.line_style(n_drawn) | {"label": label}
    return usual | look.artist | (usual if k else {})


def _layers(
    fit: xr.Dataset, request: Overlay, look: Look, point: Point, reach: float = 0.0
) -> list[list[Layer]]:
    """The curves of each panel."""
    named = [(request.label, fit), *_others(request.compare)]
    fits = [require_fit(each) for _, each in named]
    _require_same_units(fits)
    has_covariates = any(model_of(each).covariates for each in fits)
    reach = max(reach, *(periods_or_longest(each, None)[0] for each in fits))
    columns: list[list[Curve]] = []
    for each in fits:
        at = None if has_covariates and not model_of(each).covariates else request.at
        is_series = bool(columns) and not each["status"].dims  # such as a gauge beside a grid
        band = band_of(each, request.band)
        curves = curves_at(each, {} if is_series else point, at, band, request.periods, reach)
        columns.append(curves * len(columns[0]) if is_series else curves)
    names, rows = [name for name, _ in named], [list(row) for row in zip(*columns, strict=True)]
    if "hue" in look.facets:
        curves = [curve for row in rows for curve in row]
        return [list(zip(_labels(curves, names * len(rows)), curves, strict=True))]
    return [list(zip(_labels(row, names), row, strict=True)) for row in rows]


def _others(compare: Fits | None) -> Iterator[tuple[str | None, Any]]:
    if isinstance(compare, list | tuple):
        yield from ((None, fit) for fit in compare)
    elif isinstance(compare, Mapping) and not isinstance(compare, xr.Dataset):
        yield from compare.items()
    elif compare is not None:
        yield None, compare


def _require_same_units(fits: list[xr.Dataset]) -> None:
    for name in ("return_level", "return_period"):
        units = sorted({describe(name, fit).get("units", "") for fit in fits} - {""})
        if len(units) > 1:
            raise ValueError(
                f"The fits have their {name} in {units[0]!r} and in {units[1]!r}, so they cannot "
                "share an axis. Convert a record, and fit it again."
            )


def _labels(curves: list[Curve], names: list[str | None]) -> list[str]:
    """The names given, or else whatever sets each curve apart."""
    cells = [curve.cell for curve in curves]
    labels = [_label(c, cells) if n is None else str(n) for n, c in zip(names, cells, strict=True)]
    for detail in (captions.name_of, captions.place, captions.subject, _interval):
        pairs = [(label, detail(cell)) for label, cell in zip(labels, cells, strict=True)]
        variants = Counter(label for label, _ in set(pairs))
        labels = [", ".join(filter(None, p)) if variants[p[0]] > 1 else p[0] for p in pairs]
    counts = Counter(labels)
    return [f"{label} ({k + 1})" if counts[label] > 1 else label for k, label in enumerate(labels)]


def _interval(cell: xr.Dataset) -> str:
    return f"interval {read_attribute(cell, 'interval')}"


def _label(cell: xr.Dataset, cells: list[xr.Dataset]) -> str:
    parts = [str(cell.attrs["method"])]
    for name in option_names(FitOptions):
        value = read_attribute(cell, name)
        if name in NOT_TELLING or value is None or value == USUAL.get(name):
            continue
        differs = any(read_attribute(other, name) != value for other in cells)
        if differs or name in (*ALWAYS_TOLD, *USUAL):
            parts.append(f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}")
    return ", ".join(filter(None, [*parts, captions.climate_name(asked_climate(cell))]))


def _heading(fit: xr.Dataset, rows: list[list[Layer]]) -> tuple[str, list[str]]:
    """Only what holds for every curve."""
    cells = [[curve.cell for _, curve in row] for row in rows]
    subject = captions.heading(fit, [row[0] for row in cells])[0]
    for words, shorter in ((captions.subject, captions.quantity(fit)), (captions.quantity, "")):
        if any(len(set(map(words, row))) > 1 for row in cells):
            subject = shorter
    places = [np.unique([captions.place(cell) for cell in row]) for row in cells]
    return subject, [str(own[0]) if len(own) == 1 else "" for own in places]


# MERGED: `plot.idf`: intensity-duration-frequency curves, from a fit to a list of windows.


Shown: TypeAlias = Literal["intensity", "depth"]
LETTERS_ACROSS = 60


def idf(
    fit: xr.Dataset,
    shown: Shown,
    given: Periods | None,
    at: Climate | None,
    band: Mapping[str, Any],
    keywords: Mapping[str, Any],
) -> Drawn:
    require_choice("show", shown, get_args(Shown))
    if fit["status"].sizes.get("window", 1) < 2 or read_attribute(fit, "statistic") is None:
        raise ValueError(
            "These curves need a fit to several windows. Fit the record with a list of "
            "durations for window=, statistic='sum' and pool='windows'."
        )
    places = fit["status"].isel(window=0, drop=True)
    look, point = split_points(keywords, places, options=["return_periods", "show", *band])
    periods = as_periods(read_attribute(fit, "return_periods") if given is None else given)
    interval = IntervalQuestion(**band).interval_for(fit)
    fit = fit.isel(window=np.argsort(_lengths(fit)))
    divisor, name = _measure(fit, shown)
    points = select(with_climate(fit, at), point, places.dims).compute()
    dims = [dim for dim in points["status"].dims if dim != "window"]
    cells = [points.isel({dims[0]: k}) for k in range(points.sizes[dims[0]])] if dims else [points]
    for cell in cells:
        if (cell["status"] != 0).all():
            require_fitted(cell.isel(window=0))
    each = [levels_of(cell, periods, interval, asked_climate(cell)) for cell in cells]
    axes = canvas.panels(look, len(cells), 1, (6.6, 4.8))
    for (panel,), cell, levels in zip(axes, cells, each, strict=True):
        levels = levels.drop_vars(["cautions", "n_bootstrap_failed"], errors="ignore") / divisor
        is_positive = not (levels["return_level"] <= 0).any()
        panel.set(xscale="log", yscale="log" if is_positive else "linear")
        style = {"marker": "o", "markersize": 4} | look.artist
        panels.draw_level_lines(panel, _lengths(fit), levels, cell, interval, style)
        _label_durations(panel, cell, captions.at_climate(name, asked_climate(cell.isel(window=0))))
    return canvas.finish(axes, look, *captions.heading(fit, cells))


def _lengths(fit: xr.Dataset) -> np.ndarray:
    """In hours, or in steps for a record with no dates."""
    hours = window_hours(fit)
    return (fit["window"] if hours is None else hours).values.astype(np.float64)


def _measure(fit: xr.Dataset, shown: Shown) -> tuple[Any, str]:
    """What a level is divided by, and the name of the result."""
    level, units = fit["mu"], fit["mu"].attrs.get("units", "")
    if read_attribute(fit, "statistic") == "mean":
        if shown == "depth":
            raise ValueError("A depth is a total, and this fit is to means. Use statistic='sum'.")
        return 1.0, captions.axis_label(level, "mean over the duration")
    lengths, is_dated = xr.DataArray(_lengths(fit), dims="window"), window_hours(fit) is not None
    if shown == "depth":
        return 1.0, captions.axis_label(level, "depth")
    if not (is_dated and units):
        return lengths, captions.axis_label(
            level, f"intensity, per {'hour' if is_dated else 'step'}"
        )
    return lengths, f"intensity [{units if units.isalpha() else f'({units})'}/h]"


def _label_durations(ax: Axes, cell: xr.Dataset, name: str) -> None:
    lengths, is_dated = _lengths(cell), window_hours(cell) is not None
    labels = [duration_label(length) if is_dated else f"{length:g}" for length in lengths]
    letter = np.ptp(np.log(lengths)) / LETTERS_ACROSS
    ax.set_xticks(lengths, canvas.spaced(np.log(lengths), labels, letter))
    ax.xaxis.set_minor_locator(NullLocator())
    if ax.get_yscale() == "log":
        low, high = ax.get_ylim()
        ticks = np.outer(10.0 ** np.arange(np.log10(low) // 1, np.log10(high)), [1, 2, 5]).ravel()
        locator = FixedLocator(ticks.tolist()) if high > 8 * low else AutoLocator()
        ax.yaxis.set(major_locator=locator, minor_formatter=NullFormatter())
        ax.yaxis.set_major_formatter("{x:g}")
    ax.grid(color=canvas.PALE, linewidth=0.5)
    x_name = "duration" if is_dated else "duration [steps]"
    canvas.name_axes(ax, x_name, name)
    canvas.legend(ax)
    windows = [(label, cell.isel(window=k)) for k, label in enumerate(labels)]
    canvas.add_notes(ax, captions.shared_notes(windows))
