"""`plot.idf`: intensity-duration-frequency curves, from a fit to a list of windows."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, FixedLocator, NullFormatter, NullLocator

from xevmiss.core.durations import duration_label, window_hours
from xevmiss.core.messages import require_choice
from xevmiss.core.metadata import read_attribute
from xevmiss.inference.points import require_fitted, select
from xevmiss.inference.pointwise import asked_climate, with_climate
from xevmiss.inference.questions import IntervalQuestion, Periods, as_periods
from xevmiss.model.model_options import Climate
from xevmiss.report.plot import canvas, captions, level_lines
from xevmiss.report.plot.canvas import Drawn
from xevmiss.report.plot.curves import levels_of
from xevmiss.report.plot.styling import split_points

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
        level_lines.draw(panel, _lengths(fit), levels, cell, interval, style)
        _label(panel, cell, captions.at_climate(name, asked_climate(cell.isel(window=0))))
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
        return 1.0, captions.with_units(level, "mean over the duration")
    lengths, is_dated = xr.DataArray(_lengths(fit), dims="window"), window_hours(fit) is not None
    if shown == "depth":
        return 1.0, captions.with_units(level, "depth")
    if not (is_dated and units):
        return lengths, captions.with_units(
            level, f"intensity, per {'hour' if is_dated else 'step'}"
        )
    return lengths, f"intensity [{units if units.isalpha() else f'({units})'}/h]"


def _label(ax: Axes, cell: xr.Dataset, name: str) -> None:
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
