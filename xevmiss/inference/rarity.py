"""How rare an event is, and how much that differs between two climates."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.cf import read_attribute
from xevmiss.core.flags import CAUTIONS
from xevmiss.inference.cautions import answer_cautions
from xevmiss.inference.intervals import ask, climate, with_limits
from xevmiss.inference.options import AttributionQuestion, Interval, RarityQuestion
from xevmiss.inference.return_levels import as_answer
from xevmiss.model.covariates import as_field
from xevmiss.model.gev import period_of_variate
from xevmiss.model.specification import model_of
from xevmiss.model.workspace import CHANGE, GUMBEL_VARIATE, LOG_RATIO

# MERGED: How rare an event is, and how much that differs between two climates.


def return_period(fit: xr.Dataset, question: RarityQuestion) -> xr.Dataset:
    interval, values = question.interval_for(fit), climate(fit, question.at)
    event = _event(question.value, fit)
    answer = ask(fit, [GUMBEL_VARIATE], _for_targets(event, 1), interval, values)
    variables = _periods("period", answer, fit, interval)
    variables["cautions"] = answer_cautions(fit, [values], event, [answer])
    return with_sentence(as_answer(fit, variables, interval, values, value=event))


def probability_ratio(fit: xr.Dataset, question: AttributionQuestion) -> xr.Dataset:
    if not model_of(fit).covariates:
        raise ValueError(
            "A probability ratio compares two climates, and this fit has one. Fit with "
            "covariates, such as covariates='year'."
        )
    if question.reference is None:
        raise ValueError("Give reference=, the covariates of the climate to compare with.")
    interval, event = question.interval_for(fit), _event(question.value, fit)
    now = climate(fit, question.at)
    then = climate(fit, question.reference, "reference", default=now)
    answer = ask(fit, [LOG_RATIO, CHANGE], _for_targets(event, 2), interval, now, then)
    variables = _named("ratio", answer, 0, _exponential, interval)
    variables |= _named("intensity_change", answer, 1, np.asarray, interval)
    rarities = [
        ask(fit, [GUMBEL_VARIATE], _for_targets(event, 1), interval, at) for at in (now, then)
    ]
    for name, rarity in zip(("period", "reference_period"), rarities, strict=True):
        variables |= _periods(name, rarity, fit, interval)
    variables["cautions"] = answer_cautions(fit, [now, then], event, [answer, *rarities])
    return with_sentence(as_answer(fit, variables, interval, now, then, event))


def _periods(
    name: str, answer: Mapping[str, xr.Variable], fit: xr.Dataset, interval: Interval
) -> dict[str, xr.Variable]:
    to_period = partial(period_of_variate, blocks_per_year=model_of(fit).blocks_per_year)
    variables = _named(name, answer, 0, to_period, interval)
    if name == "period" and "predictive" in answer:
        variables["predictive_period"] = _transformed(answer["predictive"], 0, to_period)
    return variables


def _event(value: object, fit: xr.Dataset) -> xr.DataArray:
    units = fit["block_extreme"].attrs.get("units")
    event = as_field(value, "value", "value", fit, units)
    given = event.attrs.get("units")
    if units and given and given != units:
        raise ValueError(
            f"value is in {given!r}, and the fit in {units!r}. Convert it; or, if those are the "
            f"same, say so with value.assign_attrs(units={units!r})."
        )
    return event


def _for_targets(event: xr.DataArray, n: int) -> xr.Variable:
    return event.variable + xr.Variable("target", np.zeros(n))


def _exponential(log_ratio: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(log_ratio)


def _named(
    name: str,
    answer: Mapping[str, xr.Variable],
    target: int,
    transform: Callable[[np.ndarray], np.ndarray],
    interval: Interval,
) -> dict[str, xr.Variable]:
    own = {key: _transformed(answer[key], target, transform) for key in ("value", "lower", "upper")}
    return {name: own["value"]} | with_limits(name, {**answer, **own}, interval)


def _transformed(
    found: xr.Variable, target: int, transform: Callable[[np.ndarray], np.ndarray]
) -> xr.Variable:
    return xr.apply_ufunc(
        transform, found.isel(target=target), dask="parallelized", output_dtypes=[float]
    )


# MERGED: A return period or an attribution in words.


INTERVALS = {
    "profile": "profile-likelihood confidence",
    "delta": "delta-method confidence",
    "bootstrap": "bootstrap confidence",
    "posterior": "credible",
}
BEYOND_TELLING = 1e6  # No record supports the digits of a longer period or a greater ratio.


def is_rarity(data: xr.Dataset) -> bool:
    """Whether this is a result of `return_period()` or `probability_ratio()`."""
    return "period" in data and "value" in data.variables and "extreme" in data.attrs


def with_sentence(answer: xr.Dataset) -> xr.Dataset:
    """With the attribute `summary`, if it is a single answer that has been computed."""
    is_single = answer["cautions"].size == 1 and answer["cautions"].chunks is None
    return answer.assign_attrs(summary=sentence(answer)) if is_single else answer


def sentence(answer: xr.Dataset) -> str:
    """What a result says of one value in one cell."""
    if answer["cautions"].size != 1:
        raise ValueError("A sentence is about one value in one cell. Choose them with .sel first.")
    answer = answer.compute()
    value = answer["value"]
    side = "less" if answer.attrs["extreme"] == "min" else "more"
    event = f"{value.item():g}{_units(value)} or {side}"
    quantity = value.attrs["long_name"].removeprefix("value of ")
    event = f"a value of {event}" + ("" if quantity == "the data" else f" ({quantity})")
    if np.isnan(answer["period"]).item():
        return " ".join([f"There is no estimate for {event}.", *_cautions(answer)])
    first = f"{_climate(answer, 'at')}{event} {_rarity(answer, 'period')}."
    parts = [first, *(_comparison(answer) if "ratio" in answer else [])]
    if "predictive_period" in answer:
        period = _in_periods(answer, "predictive_period")
        parts.insert(1, f"Allowing for the uncertainty of the fit, its return period is {period}.")
    parts += [_source(answer), *_cautions(answer)]
    return " ".join(part[0].upper() + part[1:] for part in parts)


def _comparison(answer: xr.Dataset) -> list[str]:
    ratio, change = answer["ratio"].item(), answer["intensity_change"]
    if math.isnan(ratio):
        likelihood = "The probability ratio is undefined"
    elif ratio in (0.0, math.inf):
        likelihood = f"The probability ratio is {'infinite' if ratio else 'zero'}"
    else:
        likelihood = (
            f"It is {_rounded(ratio)} times as likely in the first climate as in the second"
        )
    likelihood += _limits(answer, "ratio", _rounded)
    intensity = f"{change.item():+.3g}{_units(change)}"
    intensity += _limits(answer, "intensity_change", "{:+.3g}".format)
    return [
        f"{_climate(answer, 'reference')}it {_rarity(answer, 'reference_period')}.",
        f"{likelihood}, and the change in intensity at the same rarity is {intensity}.",
    ]


def _rarity(answer: xr.Dataset, name: str) -> str:
    limits = _limits(answer, name, _rounded)
    if math.isinf(answer[name].item()):
        return f"lies beyond the fitted distribution, so its return period is infinite{limits}"
    return f"has a return period of {_in_periods(answer, name)}{limits}"


def _in_periods(answer: xr.Dataset, name: str) -> str:
    period, units = answer[name].item(), answer[name].attrs["units"]
    return f"{_rounded(min(period, 2 * BEYOND_TELLING))} {units}"


def _limits(answer: xr.Dataset, name: str, text: Callable[[float], str]) -> str:
    if f"{name}_lower" not in answer:
        return ""
    lower, upper = (answer[f"{name}_{end}"].item() for end in ("lower", "upper"))
    if math.isnan(lower) or math.isnan(upper):
        return " (no interval)"
    return f" ({100 * answer.attrs['confidence']:g}% interval: {text(lower)} to {text(upper)})"


def _climate(answer: xr.Dataset, option: str) -> str:
    covariates = (read_attribute(answer, "covariates") or "").split()
    values = [
        f"{name} at {answer[f'{option}_{name}'].item():.4g}{_units(answer[f'{option}_{name}'])}"
        for name in covariates
        if name != "year"
    ]
    parts = [f"with {' and '.join(values)}, "] if values else []
    if f"{option}_year" in answer.variables:
        parts.insert(0, f"in the climate of {answer[f'{option}_year'].item():g}, ")
    return "".join(parts)


def _source(answer: xr.Dataset) -> str:
    years = f" to {answer.attrs['years']}" if "years" in answer.attrs else ""
    method = read_attribute(answer, "interval")
    intervals = f", with {INTERVALS[method]} intervals" if method else ""
    return f"This is from a GEV fit{years}{intervals}."


def _cautions(answer: xr.Dataset) -> list[str]:
    found = answer["cautions"].item()
    meanings = {name: flag.meaning for name, flag in CAUTIONS.items() if found & flag.code}
    if "extrapolated" in meanings:  # Its usual words name a keyword.
        meanings["extrapolated"] = "a climate lies outside the range of those in the record"
    return [f"Caution ({name}): {meaning}." for name, meaning in meanings.items()]


def _units(array: xr.DataArray) -> str:
    units = array.attrs.get("units", "1")
    return "" if units == "1" else f" {units}"


def _rounded(number: float) -> str:
    """To two figures, or three near 1, where the third says which way a ratio points."""
    if number > BEYOND_TELLING:
        return "infinity" if math.isinf(number) else "over a million"
    rounded = float(f"{number:.{3 if 1 <= number < 2 else 2}g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:g}"
