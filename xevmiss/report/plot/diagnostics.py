"""`plot.diagnostics`, `plot.influence` and `plot.profile`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from xevmiss.core.cf import describe, read_attribute
from xevmiss.core.messages import fraction, require_choice, warn
from xevmiss.inference import return_levels as profiles
from xevmiss.inference.diagnostics import asked_climate, with_climate
from xevmiss.inference.influence import influence_of
from xevmiss.inference.intervals import as_result
from xevmiss.inference.options import Periods
from xevmiss.inference.points import cells_of, fit_at, require_fitted
from xevmiss.model.options import Climate
from xevmiss.model.specification import model_of
from xevmiss.report.plot import blocks, canvas, captions, panels
from xevmiss.report.plot.canvas import BLUE, GREY, INK, Drawn, Look, split_points
from xevmiss.report.plot.curves import band_of, curves_at, periods_or_longest

# MERGED: `plot.diagnostics`: the four panels for each point.


def diagnostics(
    fit: xr.Dataset,
    periods: Periods | None,
    at: Climate | None,
    band: Mapping[str, Any],
    keywords: Mapping[str, Any],
) -> Drawn:
    look, point = split_points(keywords, fit["status"], options=["return_periods", *band])
    curves = curves_at(fit, point, at, band_of(fit, band), periods, panels.reach_of(look))
    axes = canvas.panels(look, len(curves), 4)
    for (pp, qq, levels, density), curve in zip(axes, curves, strict=True):
        panels.draw_probabilities(pp, curve.numbers, look.artist)
        panels.draw_quantiles(qq, curve.numbers, look.artist)
        panels.draw_histogram(density, curve.numbers, look.artist)
        panels.draw(levels, curve, {"color": BLUE, "label": "fit"} | look.artist, INK)
        panels.finish(levels, look)
        title = captions.at_climate("Return level plot", asked_climate(curve.cell))
        canvas.name_panel(levels, title)
        canvas.add_notes(levels, captions.flag_notes(curve.numbers))
    heading = captions.heading(fit, [curve.cell for curve in curves])
    return canvas.finish(axes, panels.without_axes(look), *heading)


# MERGED: `plot.influence`: the influence curves, with the blocks marked on them.


X_NAME = "normal quantile, on the scale of a complete block"
ONE_AXES = "One Axes shows only the parameters, so return_periods is not used. Give two, or no ax."


def influence(
    fit: xr.Dataset, periods: Periods | None, n_marked: int | None, keywords: Mapping[str, Any]
) -> Drawn:
    look, point = split_points(keywords, fit["status"], options=["return_periods", "n_marked"])
    warn([ONE_AXES] if look.is_one_axes and periods is not None else [])
    cells = cells_of(fit_at(fit, point))
    each = [influence_of(cell, periods) for cell in cells]
    marks = [blocks.least_complete(cell, cell["weight"].values > 0, n_marked) for cell in cells]
    axes = canvas.panels(look, len(cells), 1 if look.is_one_axes else 2, (5.6, 4.2))
    for row, cell, curves, marked in zip(axes, cells, each, marks, strict=True):
        _draw_parameters(row[0], cell, curves, marked, look)
        if len(row) > 1:
            _draw_levels(row[1], cell, curves, marked, look)
        canvas.add_notes(row[0], [*captions.flag_notes(cell), *_notes(curves)])
    return canvas.finish(axes, look, *captions.heading(fit, cells), main=0)


def _draw_parameters(
    ax: Axes, cell: xr.Dataset, curves: xr.Dataset, marked: np.ndarray, look: Look
) -> None:
    shape_axes = ax.twinx()
    lines = [
        _draw_curve(ax, curves["mu"], curves, 0, "mu", look),
        _draw_curve(ax, curves["sigma"], curves, 1, "sigma", look),
        _draw_curve(shape_axes, curves["xi"], curves, 2, "xi (right scale)", look),
        *_mark(ax, cell, curves, marked),
    ]
    for each in (ax, shape_axes):  # The two scales share their zero.
        reach = np.abs(each.get_ylim()).max()
        each.set_ylim(-reach, reach)
    name = captions.axis_label(curves["mu"], "influence on mu and sigma")
    canvas.name_axes(ax, X_NAME, name, "Parameters")
    shape_axes.set_ylabel("influence on xi" if look.add_labels else "")
    canvas.legend(shape_axes, lines if look.add_legend else [], loc="lower center")


def _draw_levels(
    ax: Axes, cell: xr.Dataset, curves: xr.Dataset, marked: np.ndarray, look: Look
) -> None:
    names = [captions.period_name(period, cell) for period in curves["return_period"].values]
    lines = [
        _draw_curve(ax, level, curves, k, names[k], look)
        for k, level in enumerate(curves["return_level"])
    ]
    _mark(ax, cell, curves, marked)
    name = captions.axis_label(curves["return_level"], "influence on the level")
    canvas.name_axes(ax, X_NAME, name, "Return levels")
    canvas.legend(ax, lines)


def _draw_curve(
    ax: Axes, curve: xr.DataArray, curves: xr.Dataset, k: int, label: str, look: Look
) -> Line2D:
    grid, blocks = curves["normal_quantile"].values, curves["observed_quantile"].values
    blocks = blocks[(blocks >= grid[0]) & (blocks <= grid[-1])]
    style = canvas.styled(canvas.line_style(k), look.artist, label=label, gid="curve")
    ax.plot(blocks, np.interp(blocks, grid, curve), "o", color=style["color"], ms=3, gid="blocks")
    return ax.plot(grid, curve, **style)[0]


def _mark(ax: Axes, cell: xr.Dataset, curves: xr.Dataset, marked: np.ndarray) -> list[Line2D]:
    """Upright lines at the least complete blocks. One of them serves the legend."""
    grid, label = curves["normal_quantile"].values, blocks.marked_label(cell, marked)
    ax.axhline(0, color=canvas.PALE, zorder=0)
    ax.set_xlim(grid[0] - 0.2, grid[-1] + 0.2)
    style: Any = {"color": canvas.GREY, "linestyle": "--", "linewidth": 1, "gid": "marked"}
    lines = [
        ax.axvline(z, label=label, **style) for z in curves["observed_quantile"].values[marked]
    ]
    return lines[:1]


def _notes(curves: xr.Dataset) -> list[str]:
    grid, blocks = curves["normal_quantile"].values, curves["observed_quantile"].values
    beyond = blocks[(blocks < grid[0]) | (blocks > grid[-1])]
    notes = [curves.attrs["comment"]] if "comment" in curves.attrs else []
    if len(beyond):
        furthest = max(beyond, key=abs)
        notes.append(f"Blocks beyond the axis: {len(beyond)}, the furthest at {furthest:.1f}.")
    return notes


# MERGED: `plot.profile`: a profile log-likelihood, with its interval.


def profile(
    fit: xr.Dataset,
    name: str,
    given: Periods | None,
    confidence: float | None,
    at: Climate | None,
    keywords: Mapping[str, Any],
) -> Drawn:
    require_choice("parameter", name, ["return_level", *model_of(fit).parameters])
    if given is not None and name != "return_level":
        raise ValueError("return_period goes with parameter='return_level'.")
    look, point = split_points(keywords, fit["status"], options=["return_period", "confidence"])
    periods = periods_or_longest(fit, given)
    confidence = read_attribute(fit, "confidence") if confidence is None else confidence
    confidence = fraction("confidence", confidence, 0.95)
    cells = [require_fitted(cell) for cell in cells_of(fit_at(with_climate(fit, at), point))]
    curves = [
        [profiles.profile(cell, name, p, confidence, asked_climate(cell)) for p in periods]
        for cell in cells
    ]
    axes = canvas.panels(look, len(cells), len(periods), (6.0, 4.2))
    for row, cell, own in zip(axes, cells, curves, strict=True):
        for panel, period, curve in zip(row, periods, own, strict=True):
            _draw(panel, curve, confidence, look.artist)
            _name_axes(panel, cell, name, period)
        climate = asked_climate(cell)
        flagged = as_result(cell, {}, {}, [climate]) if climate else cell
        canvas.add_notes(row[0], captions.flag_notes(flagged))
    return canvas.finish(axes, look, *captions.heading(fit, cells))


def _name_axes(ax: Axes, cell: xr.Dataset, name: str, period: float) -> None:
    words = f"{captions.period_name(period, cell)} level" if name == "return_level" else name
    if name in ("return_level", "mu", "sigma"):
        words = captions.at_climate(words, asked_climate(cell))
    x = captions.axis_label(xr.DataArray(attrs=describe(name, cell)), words)
    kind = "penalised" if model_of(cell).shape_prior or "prior_mean" in cell else "profile"
    canvas.name_axes(ax, x, f"{kind} log-likelihood, less its maximum")


def _draw(ax: Axes, curve: profiles.Profile, confidence: float, style: dict[str, Any]) -> None:
    ax.plot(curve.values, curve.log_likelihood, **canvas.styled(style, color=BLUE, gid="profile"))
    ax.plot(curve.estimate, 0, "o", color=INK, label=f"estimate: {curve.estimate:.5g}")
    label = f"{100 * confidence:g}% interval: {curve.limits[0]:.5g} to {curve.limits[1]:.5g}"
    ax.axhline(curve.cut, color=GREY, linestyle="--", label=label, gid="cut")
    for limit in filter(np.isfinite, curve.limits):
        ax.axvline(limit, color=GREY, linestyle=":", gid="limit")
    # Past a limit, a flat profile can run far enough to squeeze the rest out of sight.
    inside = curve.values[curve.log_likelihood >= curve.cut]
    margin, (left, right) = 0.3 * np.ptp(inside), ax.get_xlim()
    if margin > 0:
        ax.set_xlim(max(left, inside[0] - margin), min(right, inside[-1] + margin))
    canvas.legend(ax)
