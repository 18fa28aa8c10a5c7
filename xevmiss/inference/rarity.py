"""How rare an event is, how much that differs between two climates, and the same in a sentence.

With k blocks a year, a value z is reached in a year with the chance p = 1 - G(z)**k, and its return
period is 1 / p. The probability ratio is p in one climate over p in a reference climate. The change
in intensity is z, less the value that is as rare in the reference climate.

A predictive period is one over the mean of p over the posterior, and the predictive ratio is the
ratio of those two means. They are finite even where the best fit calls z impossible.

Intervals are found for the Gumbel variate of z and for the log of the ratio, and then transformed.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.cf import read_attribute
from xevmiss.core.flags import CAUTIONS
from xevmiss.core.progress import shows_progress
from xevmiss.inference.answers import add_years, answer_cautions, as_answer, impossible_cautions
from xevmiss.inference.intervals import estimate_targets, limit_variables, resolve_climate
from xevmiss.inference.options import AttributionQuestion, CovariateFields, Interval, RarityQuestion
from xevmiss.model.covariates import as_field
from xevmiss.model.gev import period_of_variate
from xevmiss.model.specification import model_of
from xevmiss.model.workspace import CHANGE, GUMBEL_VARIATE, LOG_RATIO

INTERVAL_NAMES = {
    "profile": "profile-likelihood confidence",
    "delta": "delta-method confidence",
    "bootstrap": "bootstrap confidence",
    "posterior": "credible",
}
LARGEST_QUOTED = 1e6  # No record supports the digits of a longer period or a greater ratio.
LONGEST_PREDICTED = 1e7  # The posterior does not settle a longer predictive period.
QUOTE_PREDICTIVE = "The fitted end is uncertain, so quote the posterior's predictive answer."


def return_period(fit: xr.Dataset, question: RarityQuestion) -> xr.Dataset:
    interval = question.interval_for(fit)
    at = resolve_climate(fit, question.at)
    event = as_event(question.value, fit)
    answer = _estimate_for_event(fit, [GUMBEL_VARIATE], event, interval, at)
    variables = _period_variables("period", answer, fit, interval)
    cautions = answer_cautions(fit, [at], event, [answer])
    variables["cautions"] = cautions | impossible_cautions(fit, event, answer)
    return _add_sentence(add_years(as_answer(fit, variables, interval, at, value=event), fit))


@shows_progress("Comparing the climates")
def probability_ratio(fit: xr.Dataset, question: AttributionQuestion) -> xr.Dataset:
    if not model_of(fit).covariates:
        raise ValueError(
            "A probability ratio compares two climates, and this fit has one. Fit with "
            "covariates, such as covariates='year'."
        )
    if question.reference is None:
        raise ValueError("Give reference=, the covariates of the climate to compare with.")
    interval = question.interval_for(fit)
    event = as_event(question.value, fit)
    now = resolve_climate(fit, question.at)
    then = resolve_climate(fit, question.reference, "reference", default=now)
    answer = _estimate_for_event(fit, [LOG_RATIO, CHANGE], event, interval, now, then)
    variables = _target_variables("ratio", answer, 0, _ratio_of_log, interval)
    variables |= _target_variables("intensity_change", answer, 1, np.asarray, interval)
    rarities = [
        _estimate_for_event(fit, [GUMBEL_VARIATE], event, interval, at) for at in (now, then)
    ]
    cautions = answer_cautions(fit, [now, then], event, [answer, *rarities])
    for name, rarity in zip(("period", "reference_period"), rarities, strict=True):
        variables |= _period_variables(name, rarity, fit, interval)
        cautions = cautions | impossible_cautions(fit, event, rarity)
    if interval.method == "posterior":
        periods = variables["predictive_reference_period"], variables["predictive_period"]
        variables["predictive_ratio"] = xr.apply_ufunc(
            _ratio_of_periods, *periods, dask="parallelized", output_dtypes=[float]
        )
    variables["cautions"] = cautions
    return _add_sentence(add_years(as_answer(fit, variables, interval, now, then, event), fit))


def as_event(value: object, fit: xr.Dataset) -> xr.DataArray:
    """The value as a field, which must be in the units of the fit."""
    units = fit["block_extreme"].attrs.get("units")
    event = as_field(value, "value", "value", fit, units)
    given = event.attrs.get("units")
    if units and given and given != units:
        raise ValueError(
            f"value is in {given!r}, and the fit in {units!r}. Convert it; or, if those are the "
            f"same, say so with value.assign_attrs(units={units!r})."
        )
    return event


def _estimate_for_event(
    fit: xr.Dataset,
    kinds: list[int],
    event: xr.DataArray,
    interval: Interval,
    at: CovariateFields,
    reference: CovariateFields | None = None,
) -> dict[str, xr.Variable]:
    """Estimate targets that all have the event as their argument."""
    arguments = event.variable + xr.Variable("target", np.zeros(len(kinds)))
    return estimate_targets(fit, kinds, arguments, interval, at, reference)


def _period_variables(
    name: str, answer: Mapping[str, xr.Variable], fit: xr.Dataset, interval: Interval
) -> dict[str, xr.Variable]:
    to_period = partial(period_of_variate, blocks_per_year=model_of(fit).blocks_per_year)
    variables = _target_variables(name, answer, 0, to_period, interval)
    if "predictive" in answer:
        variables[f"predictive_{name}"] = _transform_target(answer["predictive"], 0, to_period)
    return variables


def _target_variables(
    name: str,
    answer: Mapping[str, xr.Variable],
    target: int,
    transform: Callable[[np.ndarray], np.ndarray],
    interval: Interval,
) -> dict[str, xr.Variable]:
    """One target's estimate and limits, transformed, under the names that they have in a result."""
    own = {
        key: _transform_target(answer[key], target, transform)
        for key in ("value", "lower", "upper")
    }
    return {name: own["value"]} | limit_variables(name, {**answer, **own}, interval)


def _transform_target(
    found: xr.Variable, target: int, transform: Callable[[np.ndarray], np.ndarray]
) -> xr.Variable:
    return xr.apply_ufunc(
        transform, found.isel(target=target), dask="parallelized", output_dtypes=[float]
    )


def _ratio_of_log(log_ratio: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(log_ratio)


def _ratio_of_periods(reference_period: np.ndarray, period: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # It is undefined if both are infinite.
        return reference_period / period


# The answer in words


def is_rarity(data: xr.Dataset) -> bool:
    """Whether this is a result of `return_period()` or `probability_ratio()`."""
    return "period" in data and "value" in data.variables and "extreme" in data.attrs


def _add_sentence(answer: xr.Dataset) -> xr.Dataset:
    """Add the attribute `summary`, if this is a single answer that has been computed."""
    is_single = answer["cautions"].size == 1 and answer["cautions"].chunks is None
    return answer.assign_attrs(summary=sentence(answer)) if is_single else answer


def sentence(answer: xr.Dataset) -> str:
    """What a result says of one value in one cell."""
    if answer["cautions"].size != 1:
        raise ValueError("A sentence is about one value in one cell. Choose them with .sel first.")
    answer = answer.compute()
    value = answer["value"]
    side = "less" if answer.attrs["extreme"] == "min" else "more"
    event = f"{value.item():g}{units_text(value)} or {side}"
    quantity = value.attrs["long_name"].removeprefix("value of ")
    event = f"a value of {event}"
    if quantity != "the data":
        event += f" ({quantity})"
    if np.isnan(answer["period"]).item():
        return " ".join([f"There is no estimate for {event}.", *caution_sentences(answer)])
    parts = [f"{climate_text(answer, 'at')}{event} {_rarity_text(answer, 'period')}."]
    if "predictive_period" in answer:
        period = _period_text(answer, "predictive_period")
        parts.append(f"Allowing for the uncertainty of the fit, its return period is {period}.")
    if "ratio" in answer:
        parts += _comparison_sentences(answer)
    if "predictive_ratio" in answer:
        parts.append(_predictive_ratio_sentence(answer))
    periods = [answer[name].item() for name in ("period", "reference_period") if name in answer]
    if math.inf in periods and answer.get("predictive_period", math.inf) < math.inf:
        parts.append(QUOTE_PREDICTIVE)
    parts += [source_sentence(answer), *caution_sentences(answer)]
    return " ".join(part[0].upper() + part[1:] for part in parts)


def _comparison_sentences(answer: xr.Dataset) -> list[str]:
    ratio = answer["ratio"].item()
    change = answer["intensity_change"]
    if math.isnan(ratio):
        likelihood = "The probability ratio is undefined"
    elif ratio in (0.0, math.inf):
        likelihood = f"The probability ratio is {'infinite' if ratio else 'zero'}"
    else:
        likelihood = (
            f"It is {number_text(ratio)} times as likely in the first climate as in the second"
        )
    likelihood += _rarity_limits_text(answer, "ratio")
    intensity = f"{change.item():+.3g}{units_text(change)}"
    intensity += limits_text(answer, "intensity_change", "{:+.3g}".format)
    return [
        f"{climate_text(answer, 'reference')}it {_rarity_text(answer, 'reference_period')}.",
        f"{likelihood}, and the change in intensity at the same rarity is {intensity}.",
    ]


def predictive_ratio_text(answer: xr.Dataset) -> str:
    """A period that is too long to be accurate gives only a bound on the ratio. Two give ""."""
    now, then = (answer[f"predictive_{name}"].item() for name in ("period", "reference_period"))
    if not (now <= LONGEST_PREDICTED or then <= LONGEST_PREDICTED):
        return ""
    bound = "over " if then > LONGEST_PREDICTED else "under " if now > LONGEST_PREDICTED else ""
    ratio = number_text(min(then, LONGEST_PREDICTED) / min(now, LONGEST_PREDICTED))
    return bound + ratio.removeprefix(bound)


def _predictive_ratio_sentence(answer: xr.Dataset) -> str:
    opening = "Allowing for the uncertainty of the fit,"
    if not (ratio := predictive_ratio_text(answer)):
        return f"{opening} it is too rare in both climates for a predictive ratio to be quoted."
    return (
        f"{opening} its return period in the second climate is "
        f"{_period_text(answer, 'predictive_reference_period')}, and the predictive ratio is "
        f"{ratio}."
    )


def _rarity_limits_text(answer: xr.Dataset, name: str) -> str:
    if answer.get(f"{name}_lower", 0) == math.inf == answer[name]:
        return f" throughout the {100 * answer.attrs['confidence']:g}% interval"
    return limits_text(answer, name, number_text)


def _rarity_text(answer: xr.Dataset, name: str) -> str:
    limits = _rarity_limits_text(answer, name)
    if math.isinf(answer[name].item()):
        return f"lies beyond the fitted distribution, so its return period is infinite{limits}"
    return f"has a return period of {_period_text(answer, name)}{limits}"


def _period_text(answer: xr.Dataset, name: str) -> str:
    # Capped, so that an infinite period reads "over a million years".
    period = min(answer[name].item(), 2 * LARGEST_QUOTED)
    return f"{number_text(period)} {answer[name].attrs['units']}"


def limits_text(answer: xr.Dataset, name: str, text: Callable[[float], str]) -> str:
    if f"{name}_lower" not in answer:
        return ""
    lower, upper = (answer[f"{name}_{end}"].item() for end in ("lower", "upper"))
    if math.isnan(lower) or math.isnan(upper):
        return " (no interval)"
    return f" ({100 * answer.attrs['confidence']:g}% interval: {text(lower)} to {text(upper)})"


def climate_text(answer: xr.Dataset, option: str) -> str:
    covariates = (read_attribute(answer, "covariates") or "").split()
    asked = {name: answer[f"{option}_{name}"] for name in covariates if name != "year"}
    values = [f"{name} at {at.item():.4g}{units_text(at)}" for name, at in asked.items()]
    parts = [f"with {' and '.join(values)}, "] if values else []
    if f"{option}_year" in answer.variables:
        parts.insert(0, f"in the climate of {answer[f'{option}_year'].item():g}, ")
    return "".join(parts)


def source_sentence(answer: xr.Dataset) -> str:
    years = f" to {answer.attrs['years']}" if "years" in answer.attrs else ""
    if "first_year" in answer and answer["first_year"].notnull().item():
        years = f" to {answer['first_year'].item():g}-{answer['last_year'].item():g}"
    method = read_attribute(answer, "interval")
    intervals = f", with {INTERVAL_NAMES[method]} intervals" if method else ""
    if count := read_attribute(answer, "n_stations"):
        return f"This is interpolated from GEV fits at {count:,} stations{intervals}."
    return f"This is from a GEV fit{years}{intervals}."


def caution_sentences(answer: xr.Dataset) -> list[str]:
    found = answer["cautions"].item()
    meanings = {name: flag.meaning for name, flag in CAUTIONS.items() if found & flag.code}
    sentences = {name: f"Caution ({name}): {meaning}." for name, meaning in meanings.items()}
    if "impossible_event" in sentences:  # Without the remedy, the answer is a dead end.
        sentences["impossible_event"] += f" {CAUTIONS['impossible_event'].remedy}"
    return list(sentences.values())


def units_text(array: xr.DataArray) -> str:
    units = array.attrs.get("units", "1")
    return "" if units == "1" else f" {units}"


def number_text(number: float) -> str:
    """To two figures, or three near 1, where the third says which way a ratio points."""
    if number > LARGEST_QUOTED:
        return "infinity" if math.isinf(number) else "over a million"
    rounded = float(f"{number:.{3 if 1 <= number < 2 else 2}g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:g}"
