"""`plot.profile`: a profile log-likelihood, with its interval."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xevmiss.core.messages import fraction, require_choice
from xevmiss.core.metadata import describe, read_attribute
from xevmiss.inference import profile_curves as profiles
from xevmiss.inference.points import cells_of, fit_at, require_fitted
from xevmiss.inference.pointwise import asked_climate, with_climate
from xevmiss.inference.query import as_result
from xevmiss.inference.questions import Periods
from xevmiss.model.formats import model_of
from xevmiss.model.model_options import Climate
from xevmiss.report.plot import canvas, captions
from xevmiss.report.plot.canvas import BLUE, GREY, INK, Drawn
from xevmiss.report.plot.curves import periods_or_longest
from xevmiss.report.plot.styling import split_points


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
    x = captions.with_units(xr.DataArray(attrs=describe(name, cell)), words)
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
