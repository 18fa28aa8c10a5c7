"""How rare an event is, and how much that differs between two climates."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.inference.answer_cautions import answer_cautions
from xevmiss.inference.answered_question import as_answer
from xevmiss.inference.query import ask, climate, with_limits
from xevmiss.inference.questions import AttributionQuestion, Interval, RarityQuestion
from xevmiss.inference.sentences import with_sentence
from xevmiss.model.fields import as_field
from xevmiss.model.formats import model_of
from xevmiss.model.kernels import codes
from xevmiss.model.periods import period_of_variate


def return_period(fit: xr.Dataset, question: RarityQuestion) -> xr.Dataset:
    interval, values = question.interval_for(fit), climate(fit, question.at)
    event = _event(question.value, fit)
    answer = ask(fit, [codes.VARIATE], _for_targets(event, 1), interval, values)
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
    answer = ask(fit, [codes.LOG_RATIO, codes.CHANGE], _for_targets(event, 2), interval, now, then)
    variables = _named("ratio", answer, 0, _exponential, interval)
    variables |= _named("intensity_change", answer, 1, np.asarray, interval)
    rarities = [
        ask(fit, [codes.VARIATE], _for_targets(event, 1), interval, at) for at in (now, then)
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
