"""Plots that check a fit at a point.

The four diagnostic panels show whether the model suits the record. The influence curves show how
much one block can move the estimates. The profile log-likelihood shows how well the record settles
a level or a parameter.
"""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from xevmiss.core.cf import cf_attrs, read_attribute
from xevmiss.core.messages import fraction, require_choice, warn
from xevmiss.core.options import shows_options
from xevmiss.inference.answers import as_result
from xevmiss.inference.diagnostics import attached_climate
from xevmiss.inference.influence import influence_at_points
from xevmiss.inference.options import IntervalQuestion, Periods
from xevmiss.inference.points import cells_of, fit_at
from xevmiss.inference.return_levels import ProfileCurve, profile_curve
from xevmiss.model.options import Climate
from xevmiss.model.specification import model_of
from xevmiss.report import words
from xevmiss.report.plot import canvas, panels
from xevmiss.report.plot.blocks import least_complete, least_complete_label
from xevmiss.report.plot.canvas import BLUE, GREY, INK, PALE, Appearance, DrawnAxes
from xevmiss.report.plot.curves import (
    BAND_OPTIONS,
    band_interval,
    curves_at,
    fitted_cells_at,
    periods_or_longest,
)

INFLUENCE_X_LABEL = "how extreme the value is, as a normal quantile"
PERIODS_UNUSED = (
    "One Axes shows only the parameters, so return_periods is not used. Give two, or no ax."
)


@shows_options(IntervalQuestion)
def plot_diagnostics(
    fit: xr.Dataset,
    /,
    *,
    return_periods: Periods | None = None,
    at: Climate | None = None,
    **keywords: Any,
) -> DrawnAxes:
    """The PP, QQ, return level and density plots of the adjusted extremes.

    The options are those of :meth:`return_level`. `xlim`, `yscale` and the like go to that
    panel alone.

    Returns
    -------
    numpy.ndarray
        The four Axes, or four for each point.

    Examples
    --------
    >>> import numpy as np, xevmiss
    >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
    >>> [ax.get_title() for ax in fit.evmiss.plot.diagnostics(figsize=(8, 6))]
    ['PP plot', 'QQ plot', 'Return level plot', 'Density']
    """
    band = canvas.pop_keywords(keywords, BAND_OPTIONS)
    options = ["return_periods", *BAND_OPTIONS]
    appearance, point = canvas.split_points(keywords, fit["status"], options)
    interval, longest = band_interval(fit, band), panels.longest_period_shown(appearance)
    curves = curves_at(fit, point, at, interval, return_periods, longest)
    axes = canvas.panel_axes(appearance, len(curves), 4)
    style = appearance.artist
    for (pp, qq, levels, density), curve in zip(axes, curves, strict=True):
        panels.draw_pp(pp, curve, style)
        panels.draw_qq(qq, curve, style)
        panels.draw_histogram(density, curve, style)
        panels.draw_return_levels(levels, curve, {"label": "fit"} | style, INK)
        panels.finish_return_levels(levels, appearance)
        title = words.with_covariates("Return level plot", attached_climate(curve.cell))
        canvas.title_panel(levels, title)
        canvas.add_notes(levels, words.cell_notes(curve.diagnostics))
    title, places = words.title_and_places(fit, [curve.cell for curve in curves])
    return canvas.finish_plot(axes, replace(appearance, axes={}), title, places)


def plot_checks(cell: xr.Dataset) -> np.ndarray:
    """The other three panels, for a page that has already shown the return levels."""
    appearance, _ = canvas.split_points({}, cell["status"], ())
    (curve,) = curves_at(cell, {}, None, band_interval(cell, {"interval": None}), None, 0)
    (axes,) = canvas.grid_axes(appearance, 1, 3, (3.1, 2.9))
    for ax, draw in zip(axes, (panels.draw_pp, panels.draw_qq, panels.draw_histogram), strict=True):
        draw(ax, curve, {})
    return axes


# Influence curves


def plot_influence(
    fit: xr.Dataset,
    /,
    *,
    return_periods: Periods | None = None,
    n_marked: int | None = None,
    **keywords: Any,
) -> DrawnAxes:
    """The influence curves of the parameters and of the levels, with the blocks on them.

    By default, the periods are the fit's. `n_marked` is as for :meth:`blocks`.

    Returns
    -------
    numpy.ndarray
        Two Axes, or two for each point. If `ax` is one Axes, it gets the first panel.

    Examples
    --------
    >>> import numpy as np, xevmiss
    >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
    >>> [ax.get_title() for ax in fit.evmiss.plot.influence(return_periods=[25, 100])]
    ['Parameters', 'Return levels']
    """
    appearance, point = canvas.split_points(keywords, fit["status"], ["return_periods", "n_marked"])
    if appearance.is_one_axes and return_periods is not None:
        warn([PERIODS_UNUSED])
    cells = cells_of(fit_at(fit, point))
    influences = [influence_at_points(cell, return_periods) for cell in cells]
    marks = [least_complete(cell, cell["weight"].values > 0, n_marked) for cell in cells]
    axes = canvas.panel_axes(appearance, len(cells), 1 if appearance.is_one_axes else 2, (5.6, 4.2))
    for row, cell, influence, marked in zip(axes, cells, influences, marks, strict=True):
        _draw_parameter_influence(row[0], cell, influence, marked, appearance)
        if len(row) > 1:
            _draw_level_influence(row[1], cell, influence, marked, appearance.artist)
        canvas.add_notes(row[0], [*words.cell_notes(cell), *_influence_notes(influence)])
    return canvas.finish_plot(axes, appearance, *words.title_and_places(fit, cells), y_panel=0)


def _draw_parameter_influence(
    ax: Axes, cell: xr.Dataset, influence: xr.Dataset, marked: np.ndarray, appearance: Appearance
) -> None:
    shape_ax, style = ax.twinx(), appearance.artist  # xi has no units, so it needs its own scale.
    lines = [
        _draw_influence_curve(ax, influence, influence["mu"], "mu", 0, style),
        _draw_influence_curve(ax, influence, influence["sigma"], "sigma", 1, style),
        _draw_influence_curve(shape_ax, influence, influence["xi"], "xi (right scale)", 2, style),
    ]
    lines += _mark_blocks(ax, cell, influence, marked)[:1]  # One mark in the legend is enough.
    for each in (ax, shape_ax):  # Centre both scales, so that they share their zero.
        extent = np.abs(each.get_ylim()).max()
        each.set_ylim(-extent, extent)
    y_label = words.axis_label(influence["mu"], "influence on mu and sigma")
    canvas.label_axes(ax, INFLUENCE_X_LABEL, y_label, "Parameters")
    # `finish_plot` does not see the twin axes, so their label and legend are decided here.
    if appearance.add_labels:
        shape_ax.set_ylabel("influence on xi")
    if appearance.add_legend:
        canvas.add_legend(shape_ax, lines, loc="lower center")


def _draw_level_influence(
    ax: Axes, cell: xr.Dataset, influence: xr.Dataset, marked: np.ndarray, style: dict[str, Any]
) -> None:
    labels = [words.period_name(period, cell) for period in influence["return_period"].values]
    lines = [
        _draw_influence_curve(ax, influence, curve, labels[k], k, style)
        for k, curve in enumerate(influence["return_level"])
    ]
    _mark_blocks(ax, cell, influence, marked)
    y_label = words.axis_label(influence["return_level"], "influence on the level")
    canvas.label_axes(ax, INFLUENCE_X_LABEL, y_label, "Return levels")
    canvas.add_legend(ax, lines)


def _draw_influence_curve(
    ax: Axes, influence: xr.Dataset, curve: xr.DataArray, label: str, k: int, style: dict[str, Any]
) -> Line2D:
    """Draw the panel's curve number `k`, with a dot on it for each block."""
    grid, blocks = influence["normal_quantile"].values, influence["observed_quantile"].values
    blocks = blocks[(blocks >= grid[0]) & (blocks <= grid[-1])]
    style = canvas.line_style(k) | {"label": label, "gid": "curve"} | style
    ax.plot(blocks, np.interp(blocks, grid, curve), "o", color=style["color"], ms=3, gid="blocks")
    return ax.plot(grid, curve, **style)[0]


def _mark_blocks(
    ax: Axes, cell: xr.Dataset, influence: xr.Dataset, marked: np.ndarray
) -> list[Line2D]:
    """Draw the zero line, and return a vertical line for each of the marked blocks."""
    grid = influence["normal_quantile"].values
    ax.axhline(0, color=PALE, zorder=0)
    ax.set_xlim(grid[0] - 0.2, grid[-1] + 0.2)
    label = least_complete_label(cell, marked)
    return [
        ax.axvline(quantile, label=label, color=GREY, linestyle="--", linewidth=1, gid="marked")
        for quantile in influence["observed_quantile"].values[marked]
    ]


def _influence_notes(influence: xr.Dataset) -> list[str]:
    notes = [influence.attrs["comment"]] if "comment" in influence.attrs else []
    grid, blocks = influence["normal_quantile"].values, influence["observed_quantile"].values
    beyond = blocks[(blocks < grid[0]) | (blocks > grid[-1])]
    if len(beyond):
        furthest = max(beyond, key=abs)
        notes.append(f"Blocks beyond the axis: {len(beyond)}, the furthest at {furthest:.1f}.")
    return notes


# The profile log-likelihood


def plot_profile(
    fit: xr.Dataset,
    /,
    parameter: Literal["return_level", "mu", "sigma", "xi"] | str = "return_level",
    *,
    return_period: Periods | None = None,
    confidence: float | None = None,
    at: Climate | None = None,
    **keywords: Any,
) -> DrawnAxes:
    """The profile log-likelihood of a return level, a parameter or a slope, with its interval.

    By default, `return_period` is the fit's longest, and `confidence` is the fit's.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several points or periods.

    Examples
    --------
    >>> import numpy as np, xevmiss
    >>> fit = xevmiss.from_blocks(np.random.default_rng(0).gumbel(30, 5, 60)).evmiss.fit()
    >>> fit.evmiss.plot.profile("xi", confidence=0.9).get_xlabel()
    'xi'
    """
    require_choice("parameter", parameter, ["return_level", *model_of(fit).parameters])
    if return_period is not None and parameter != "return_level":
        raise ValueError("return_period goes with parameter='return_level'.")
    appearance, point = canvas.split_points(
        keywords, fit["status"], ["return_period", "confidence"]
    )
    periods = periods_or_longest(fit, return_period)
    if confidence is None:
        confidence = read_attribute(fit, "confidence")
    confidence = fraction("confidence", confidence, 0.95)
    cells = fitted_cells_at(fit, point, at)
    by_cell = [
        [
            profile_curve(cell, parameter, period, confidence, attached_climate(cell))
            for period in periods
        ]
        for cell in cells
    ]
    axes = canvas.panel_axes(appearance, len(cells), len(periods), (6.0, 4.2))
    for row, cell, curves in zip(axes, cells, by_cell, strict=True):
        for ax, period, curve in zip(row, periods, curves, strict=True):
            _draw_profile(ax, curve, confidence, appearance.artist)
            _label_profile(ax, cell, parameter, period)
        # Covariates outside the record add a caution that the fit itself does not have.
        climate = attached_climate(cell)
        flagged = as_result(cell, {}, {}, [climate]) if climate else cell
        canvas.add_notes(row[0], words.cell_notes(flagged))
    return canvas.finish_plot(axes, appearance, *words.title_and_places(fit, cells))


def _draw_profile(ax: Axes, curve: ProfileCurve, confidence: float, style: dict[str, Any]) -> None:
    style = canvas.merge_styles({"color": BLUE, "gid": "profile"}, style)
    ax.plot(curve.values, curve.log_likelihood, **style)
    ax.plot(curve.estimate, 0, "o", color=INK, label=f"estimate: {curve.estimate:.5g}")
    label = f"{100 * confidence:g}% interval: {curve.limits[0]:.5g} to {curve.limits[1]:.5g}"
    ax.axhline(curve.cut, color=GREY, linestyle="--", label=label, gid="cut")
    for limit in filter(np.isfinite, curve.limits):
        ax.axvline(limit, color=GREY, linestyle=":", gid="limit")
    # Past a limit, a flat profile can run far enough to squeeze the rest out of sight.
    inside = curve.values[curve.log_likelihood >= curve.cut]
    margin = 0.3 * np.ptp(inside)
    if margin > 0:
        left, right = ax.get_xlim()
        ax.set_xlim(max(left, inside[0] - margin), min(right, inside[-1] + margin))
    canvas.add_legend(ax)


def _label_profile(ax: Axes, cell: xr.Dataset, parameter: str, period: float) -> None:
    name = words.level_name(period, cell) if parameter == "return_level" else parameter
    if parameter in ("return_level", "mu", "sigma"):
        name = words.with_covariates(name, attached_climate(cell))
    x_label = words.with_units(name, cf_attrs(parameter, cell).get("units", ""))
    kind = "penalised" if model_of(cell).shape_prior or "prior_mean" in cell else "profile"
    canvas.label_axes(ax, x_label, f"{kind} log-likelihood, less its maximum")
