"""`plot.gap_risk`: how much the levels would move if the gauge failed in storms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from xevmiss.inference.points import cells_of, fit_at, require_fitted
from xevmiss.inference.pointwise import asked_climate, with_climate
from xevmiss.inference.questions import Interval, Periods
from xevmiss.model.formats import model_of
from xevmiss.model.model_options import Climate
from xevmiss.pipeline import refit
from xevmiss.report.plot import canvas, captions, level_lines
from xevmiss.report.plot.canvas import GREY, Drawn
from xevmiss.report.plot.curves import band_of, levels_of, periods_or_longest, rising_numbers
from xevmiss.report.plot.styling import split_points

USUAL_RISKS = 2.0 ** np.arange(-2, 4.5, 0.5)
X_NAME = "gap_risk: how many times likelier an extreme was in a missing step"
NO_GAPS = "The blocks in use have no gaps, so gap_risk changes nothing."


def gap_risk(
    fit: xr.Dataset,
    given: Sequence[float] | None,
    periods: Periods | None,
    at: Climate | None,
    band: Mapping[str, Any],
    keywords: Mapping[str, Any],
) -> Drawn:
    model = model_of(fit)
    if model.method not in ("adjust", "events"):
        raise ValueError(
            f"gap_risk changes the exposures, which method={model.method!r} does not use. Fit "
            "with method='adjust' or method='events', and plot that."
        )
    look, point = split_points(keywords, fit["status"], options=["risks", "return_periods", *band])
    usual = np.union1d(USUAL_RISKS, model.gap_risk)
    risks = usual if given is None else rising_numbers("risks", given, above=0)
    interval, periods = band_of(fit, band), periods_or_longest(fit, periods)
    cells = [require_fitted(cell) for cell in cells_of(fit_at(with_climate(fit, at), point))]
    each = [_levels(cell, risks, periods, interval) for cell in cells]
    axes = canvas.panels(look, len(cells), 1, (6.4, 4.6))
    for (panel,), cell, levels in zip(axes, cells, each, strict=True):
        level_lines.draw(panel, risks, levels, cell, interval, look.artist)
        _label(panel, cell, levels)
    return canvas.finish(axes, look, *captions.heading(fit, cells))


def _levels(
    cell: xr.Dataset, risks: np.ndarray, periods: np.ndarray, interval: Interval
) -> xr.Dataset:
    refits = (refit(cell, gap_risk=float(risk), interval=None) for risk in risks)
    return xr.concat([levels_of(f, periods, interval, asked_climate(cell)) for f in refits], "risk")


def _label(ax: Axes, cell: xr.Dataset, levels: xr.Dataset) -> None:
    own = model_of(cell).gap_risk
    words = "this fit: gaps at random" if own == 1 else f"this fit: {own:g}"
    ax.axvline(own, color=GREY, linestyle=":", label=words, gid="own")
    ax.set_xscale("log")
    ax.xaxis.set(major_locator=LogLocator(2), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter("{x:g}")
    name = captions.at_climate("return level", asked_climate(cell))
    canvas.name_axes(ax, X_NAME, captions.with_units(cell["mu"], name))
    canvas.legend(ax)
    notes = [] if (cell["exposure"].where(cell["weight"] > 0) < 1).any() else [NO_GAPS]
    if n_failed := int(levels["return_level"].isnull().any("return_period").sum()):
        notes.append(f"There is no fit at {n_failed} of the values of gap_risk.")
    canvas.add_notes(ax, [*captions.flag_notes(cell), *notes])
