"""`plot.diagnostics`: the four panels for each point."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xevmiss.inference.pointwise import asked_climate
from xevmiss.inference.questions import Periods
from xevmiss.model.model_options import Climate
from xevmiss.report.plot import canvas, captions, level_panel, panels
from xevmiss.report.plot.canvas import BLUE, INK, Drawn
from xevmiss.report.plot.curves import band_of, curves_at
from xevmiss.report.plot.styling import split_points


def diagnostics(
    fit: xr.Dataset,
    periods: Periods | None,
    at: Climate | None,
    band: Mapping[str, Any],
    keywords: Mapping[str, Any],
) -> Drawn:
    look, point = split_points(keywords, fit["status"], options=["return_periods", *band])
    curves = curves_at(fit, point, at, band_of(fit, band), periods, level_panel.reach_of(look))
    axes = canvas.panels(look, len(curves), 4)
    for (pp, qq, levels, density), curve in zip(axes, curves, strict=True):
        panels.draw_probabilities(pp, curve.numbers, look.artist)
        panels.draw_quantiles(qq, curve.numbers, look.artist)
        panels.draw_histogram(density, curve.numbers, look.artist)
        level_panel.draw(levels, curve, {"color": BLUE, "label": "fit"} | look.artist, INK)
        level_panel.finish(levels, look)
        title = captions.at_climate("Return level plot", asked_climate(curve.cell))
        canvas.name_panel(levels, title)
        canvas.add_notes(levels, captions.flag_notes(curve.numbers))
    heading = captions.heading(fit, [curve.cell for curve in curves])
    return canvas.finish(axes, level_panel.without_axes(look), *heading)
