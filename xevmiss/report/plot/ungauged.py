"""The plot of an interpolation's skill: each station's level, as the other stations predict it."""

from typing import Any

import xarray as xr
from matplotlib.collections import Collection

from xevmiss.report import words
from xevmiss.report.plot import canvas
from xevmiss.report.plot.canvas import BLUE, GREY, PALE, DrawnAxes
from xevmiss.report.ungauged import USUAL_SCORE, longest_window_rows

WIDE_RANGE = 20  # Levels that span this factor, as those of rivers do, get a log scale.


def plot_leave_one_out(fit: xr.Dataset, /, **keywords: Any) -> DrawnAxes:
    """For an interpolated fit: each station's own level, and that which the others predict.

    The second panel shows whether the errors outgrow their standard errors far from other stations.
    Of several windows it draws the longest: choose another with ``.sel``.

    Returns
    -------
    numpy.ndarray
        The two Axes.

    Examples
    --------
    >>> network = xevmiss.tutorial.open_dataset("simulated_rain").isel(lat=slice(4))
    >>> site = network.evmiss.fit().evmiss.interpolate(network.isel(lat=0, lon=0))
    >>> site.evmiss.plot.leave_one_out().size
    2
    """
    table, name = longest_window_rows(fit)
    appearance, _ = canvas.split_appearance(keywords, xr.Dataset(), [], Collection, facets=())
    axes = canvas.panel_axes(appearance, 1, 2, (4.4, 4.0))
    levels, errors = axes[0]
    dots: Any = {"s": 14 if len(table) < 400 else 6, "color": BLUE, "alpha": 0.6, "linewidth": 0}
    dots = canvas.merge_styles(dots, appearance.artist)

    own, units = table["return_level"], words.units_of(fit)
    levels.scatter(own, table["predicted_level"], **dots)
    levels.plot(*[[own.min(), own.max()]] * 2, color=GREY, linewidth=1, label="no error")
    if own.max() > WIDE_RANGE * own.min() > 0:
        levels.set(xscale="log", yscale="log")
    x, y = (words.with_units(text, units) for text in ("by its own fit", "predicted by the others"))
    canvas.label_axes(levels, x, y, f"Each station's {name}")

    errors.axhspan(-USUAL_SCORE, USUAL_SCORE, color=PALE, label="where 95% should lie")
    errors.scatter(table["station_distance"], table["standardised_error"], **dots)
    errors.set_xscale("symlog", linthresh=table["station_distance"].median() or 1.0)
    errors.set_xlim(left=0)
    errors.xaxis.set_major_formatter("{x:g}")
    x = words.axis_label(fit["station_distance"], "distance to the nearest other station")
    canvas.label_axes(
        errors, x, "error, in standard errors", "Are the errors as large as expected?"
    )
    for ax in axes[0]:
        canvas.add_legend(ax, loc="upper left")
    return canvas.finish_plot(axes, appearance, words.fit_title(fit), [""], y_panel=0)
