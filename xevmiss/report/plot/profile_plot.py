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
from xevmiss.inference.questions import as_periods
from xevmiss.model.formats import model_of
from xevmiss.report.plot import canvas
from xevmiss.report.plot.canvas import BLUE, GREY, INK


def profile(
    fit: xr.Dataset,
    name: str,
    period: Any,
    confidence: Any,
    at: Any,
    ax: Any,
    point: Mapping[str, Any],
) -> Any:
    require_choice("parameter", name, ["return_level", *model_of(fit).parameters])
    if period is not None and (name != "return_level" or np.size(period) != 1):
        raise ValueError("return_period is one number, and goes with parameter='return_level'.")
    period = as_periods(read_attribute(fit, "return_periods") if period is None else period).max()
    confidence = read_attribute(fit, "confidence") if confidence is None else confidence
    confidence = fraction("confidence", confidence, 0.95)
    cells = [require_fitted(cell) for cell in cells_of(fit_at(with_climate(fit, at), point))]
    axes = canvas.panels(ax, len(cells), 1, (6.0, 4.2))
    for (panel,), cell in zip(axes, cells, strict=True):
        climate = asked_climate(cell)
        _draw(panel, profiles.profile(cell, name, period, confidence, climate), confidence)
        words = f"{canvas.period_name(period, cell)} level" if name == "return_level" else name
        if climate and name in ("return_level", "mu", "sigma"):
            words += f", at {canvas.climate_name(climate)}"
        x = canvas.with_units(xr.DataArray(attrs=describe(name, cell)), words)
        kind = "penalised" if model_of(cell).shape_prior else "profile"
        canvas.name_axes(panel, x, f"{kind} log-likelihood, less its maximum", canvas.heading(cell))
        flagged = as_result(cell, {}, {}, [climate]) if climate else cell
        canvas.add_notes(panel, canvas.flag_notes(flagged))
    return canvas.drawn(axes)


def _draw(ax: Axes, curve: profiles.Profile, confidence: float) -> None:
    ax.plot(curve.values, curve.log_likelihood, color=BLUE, gid="profile")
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
