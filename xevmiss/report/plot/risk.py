"""The risk that a level is passed in a service life, against that level."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, PercentFormatter

from xevmiss.core.messages import EvmissWarning
from xevmiss.core.options import shows_options
from xevmiss.inference.design_levels import design_level, percent_text
from xevmiss.inference.options import DesignQuestion, IntervalQuestion
from xevmiss.inference.rarity import caution_sentences
from xevmiss.report import words
from xevmiss.report.plot import canvas
from xevmiss.report.plot.canvas import BLUE, DrawnAxes
from xevmiss.report.plot.curves import BAND_OPTIONS, fitted_cells_at
from xevmiss.report.plot.panels import PREDICTIVE_STYLE

RISKS = (0.01, 0.95)  # The curves cover at least these.
N_RISKS = 40
TICKS = np.outer(10.0 ** np.arange(-6, 1), [1, 2, 5]).ravel()
BAND_REACH = 0.5  # A band may widen the x axis by this share of the curves' own range.


@shows_options(IntervalQuestion)
def plot_risk(
    fit: xr.Dataset,
    /,
    *,
    years: Sequence[int] | None = None,
    risk: float | Sequence[float] = 0.1,
    covariates: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> DrawnAxes:
    """The chance that a level is passed at least once in a service life, against that level.

    Parameters
    ----------
    years, covariates
        The service life, as for :meth:`~xevmiss.accessor.DatasetAccessor.design_level`.
    risk
        The design level of this risk is marked, or of each in a list.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several points.

    Examples
    --------
    >>> fit.evmiss.plot.risk(years=(2030, 2079)).get_ylabel()
    'chance of being exceeded in 2030 to 2079'
    """
    band = canvas.pop_keywords(keywords, BAND_OPTIONS)
    options = ["years", "risk", "covariates", *BAND_OPTIONS]
    appearance, point = canvas.split_points(keywords, fit["status"], options)
    asked: dict[str, Any] = {"years": years, "covariates": covariates, **band}
    marked = np.atleast_1d(np.array(DesignQuestion(risk=risk, **asked).risk)).tolist()
    cells = fitted_cells_at(fit, point, None)
    marks = [design_level(cell, DesignQuestion(risk=marked, **asked)) for cell in cells]
    if marks[0]["design_level"].ndim > 1:
        raise ValueError("This plot takes one series of each covariate. Call it once for each.")
    least, most = -np.log1p([-min(RISKS[0], *marked), -max(RISKS[1], *marked)])
    # Even steps in the log of the mean number of exceedances are nearly even steps in the level.
    risks = (-np.expm1(-np.geomspace(least, most, N_RISKS))).tolist()
    with warnings.catch_warnings():  # The cautions that matter are those of the marked levels.
        warnings.simplefilter("ignore", EvmissWarning)
        curves = [design_level(cell, DesignQuestion(risk=risks, **asked)) for cell in cells]
    axes = canvas.panel_axes(appearance, len(cells), 1, (6.4, 4.6))
    for (ax,), cell, curve, mark in zip(axes, cells, curves, marks, strict=True):
        colour = _draw_curves(ax, curve, appearance.artist)
        _mark_levels(ax, mark, colour)
        _label(ax, cell, curve)
        canvas.add_notes(ax, caution_sentences(mark))
    return canvas.finish_plot(axes, appearance, *words.title_and_places(fit, cells))


def _draw_curves(ax: Axes, curve: xr.Dataset, style: dict[str, Any]) -> Any:
    """Draw the estimate, the predictive level and the band, and return their colour."""
    risks, drawn = curve["risk"].values, [curve["design_level"].values]
    own = canvas.merge_styles({"color": BLUE, "label": "best estimate", "gid": "risk"}, style)
    colour = ax.plot(drawn[0], risks, **own)[0].get_color()
    if "predictive_level" in curve:
        drawn.append(curve["predictive_level"].values)
        ax.plot(drawn[1], risks, color=colour, label="predictive", **PREDICTIVE_STYLE)
    if "design_level_lower" in curve:
        # The limits may be infinite, or so far out that they would squeeze the curves into a line.
        low, high = np.nanmin(drawn), np.nanmax(drawn)
        reach = BAND_REACH * (high - low)
        limits = np.array([curve[f"design_level_{end}"].values for end in ("lower", "upper")])
        left = np.nanmin([low, *np.maximum(limits[0], low - reach)])
        right = np.nanmax([high, *np.minimum(limits[1], high + reach)])
        band: Any = {"color": colour, "alpha": 0.18, "linewidth": 0, "gid": "band"}
        shown = limits.clip(left - reach, right + reach)
        ax.fill_betweenx(risks, *shown, label=words.interval_words(curve), **band)
        if left < right:
            ax.set_xlim(left, right)
    return colour


def _mark_levels(ax: Axes, marked: xr.Dataset, colour: Any) -> None:
    names = [name for name in ("design_level", "predictive_level") if name in marked]
    for risk in marked["risk"].values:
        levels = [float(marked[name].sel(risk=risk)) for name in names]
        label = ", predictive ".join(map(words.short_number, levels))
        style: Any = {"color": colour, "mec": "white", "ms": 7, "zorder": 4, "gid": "level"}
        ax.plot(levels, [risk] * len(levels), "o", label=f"{percent_text(risk)}: {label}", **style)


def _label(ax: Axes, cell: xr.Dataset, curve: xr.Dataset) -> None:
    least = float(curve["risk"].min())
    ax.set(yscale="log", ylim=(least, 1.0), yticks=TICKS[(0.99 * least <= TICKS) & (TICKS <= 1)])
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter(PercentFormatter(1.0, None if least < 0.01 else 0))
    ax.grid(color=canvas.PALE, linewidth=0.5)
    passed = "undershot" if curve.attrs["extreme"] == "min" else "exceeded"
    y_label = f"chance of being {passed} in {curve.attrs['service_life']}"
    canvas.label_axes(ax, words.axis_label(cell["mu"], "level"), y_label)
    canvas.add_legend(ax)
