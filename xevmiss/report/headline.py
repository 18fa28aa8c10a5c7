"""The answer that a page opens with: the level of the fit's longest return period, in sentences."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from xevmiss.core.cf import is_ungauged, read_attribute
from xevmiss.core.flags import OK
from xevmiss.inference.significance import trend_test
from xevmiss.model.specification import model_of
from xevmiss.report import words
from xevmiss.report.layout import format_estimate

SIGNIFICANCE = 0.05
PREDICTIVE = "Allowing for the uncertainty of the fit, the predictive level is"


def answer_sentences(fit: xr.Dataset, places: list[xr.Dataset]) -> Iterator[str]:
    """The longest period's level: at each of the `places` that were chosen, and over the fit."""
    period = float(fit["return_period"].max())
    name = words.level_name(period, fit)
    for place in places:
        where = words.place_name(place)
        subject = f"At {where}, the {name}" if where else f"The {name}"
        yield from _place_sentences(place.sel(return_period=period), subject)
    if len(places) < fit["status"].size // fit["status"].sizes.get("window", 1):
        yield from _range_sentences(fit.sel(return_period=period), name)
    if is_ungauged(fit):
        yield "There is no gauge here, so the levels are interpolated from the stations around."
    extreme = words.extreme_words(fit)
    yield (
        f"The chance that a {words.period_unit(fit)}'s {extreme.singular} {extreme.passes} the "
        f"{name} is {100 / period:.3g}%."
    )
    if model_of(fit).covariates:
        climate = words.climate_words(fit).removeprefix("year = ")
        yield f"The levels are for the climate of {climate}."
        yield from trend_sentences(fit)


def _place_sentences(place: xr.Dataset, subject: str) -> Iterator[str]:
    """For a list of windows, they give the shortest and the longest."""
    cells = [place]
    if "window" in place.dims:
        ends = dict.fromkeys([place["window"].values.argmin(), place["window"].values.argmax()])
        cells = [place.isel(window=k) for k in ends]
    if levels := [_level_text(c, "return_level") for c in cells if c["return_level"].notnull()]:
        yield f"{subject} is {', and '.join(levels)}."
    else:
        yield f"{subject} has no best estimate."
    known = [cell for cell in cells if np.isfinite(cell.get("predictive_level", np.nan))]
    if known:
        levels = [_level_text(cell, "predictive_level") for cell in known]
        yield f"{PREDICTIVE} {', and '.join(levels)}."


def _level_text(cell: xr.Dataset, name: str) -> str:
    """Such as "61.2 mm in 24 h (95% interval: 55.0 to 72.3)"."""
    error = 10 * float(cell["return_level_se"])
    text = _with_units(format_estimate(float(cell[name]), error), cell)
    if "window" in cell.coords:
        text += f" for {words.window_words(cell)}"
    lower, upper = (float(cell.get(f"{name}_{end}", np.nan)) for end in ("lower", "upper"))
    return text + interval_text(cell, lower, upper, error)


def interval_text(fit: xr.Dataset, lower: float, upper: float, error: float) -> str:
    if math.isnan(lower) or math.isnan(upper):
        return ""
    ends = [format_estimate(limit, error).replace("inf", "infinity") for limit in (lower, upper)]
    return f" ({100 * read_attribute(fit, 'confidence'):g}% interval: {ends[0]} to {ends[1]})"


def _range_sentences(fit: xr.Dataset, name: str) -> Iterator[str]:
    if "window" in fit.dims:
        fit = fit.isel(window=int(fit["window"].values.argmax()))
        name += f" for {words.window_words(fit)}"
    is_fitted = fit["status"].values == OK
    if not is_fitted.any():
        return
    count = f"{is_fitted.sum():,} {'' if is_fitted.all() else 'fitted '}{words.cell_noun(fit)}s"
    least, median, greatest = _range_texts(fit, "return_level", is_fitted)
    yield f"Over the {count}, the {name} is {least} to {greatest}, with a median of {median}."
    if "predictive_level" in fit:
        least, _, greatest = _range_texts(fit, "predictive_level", is_fitted)
        yield f"{PREDICTIVE} {least} to {greatest}."


def _range_texts(fit: xr.Dataset, name: str, is_fitted: np.ndarray) -> tuple[str, str, str]:
    levels, errors = (
        fit[n].transpose(*fit["status"].dims).values[is_fitted] for n in (name, "return_level_se")
    )
    # Rivers differ a thousandfold, so each number is rounded by the error of a cell of its size.
    least, median, greatest = (
        format_estimate(
            level, 10 * errors[np.argmin(np.nan_to_num(abs(levels - level), nan=np.inf))]
        )
        for level in np.nanpercentile(levels, (0, 50, 100))
    )
    return least, _with_units(median, fit), _with_units(greatest, fit)


def _with_units(number: str, fit: xr.Dataset) -> str:
    units = words.units_of(fit)
    return number if units in ("", "1") else f"{number} {units}"


def trend_sentences(fit: xr.Dataset) -> Iterator[str]:
    """Whether, or where, the trend is significant."""
    if "trend_p_value" not in fit or not (n_tested := int(fit["trend_p_value"].count())):
        return
    n_significant = int(trend_test(fit, SIGNIFICANCE)["significant"].sum())
    if fit["status"].size == 1:
        verdict = "significant" if n_significant else "not significant"
        yield f"The trend is {verdict} at 5% ({p_value_text(fit['trend_p_value'].item())})."
    else:
        count = f"{n_significant:,}" if n_significant else "none"
        yield f"The trend is significant in {count} of the {n_tested:,} {words.cell_noun(fit)}s."


def p_value_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
