"""Return levels, and intervals for the parameters."""

import numpy as np
import xarray as xr

from xevmiss.core.metadata import describe, read_attribute
from xevmiss.inference.answer_cautions import answer_cautions
from xevmiss.inference.answered_question import as_answer
from xevmiss.inference.query import Climate, ask, climate, with_limits
from xevmiss.inference.questions import Interval, LevelQuestion, Periods, Question, as_periods
from xevmiss.model.cautions import with_level_cautions
from xevmiss.model.formats import model_of
from xevmiss.model.kernels import codes
from xevmiss.model.periods import variate_of_period


def return_level(fit: xr.Dataset, question: LevelQuestion) -> xr.Dataset:
    interval, values = question.interval_for(fit), climate(fit, question.at)
    periods = (
        read_attribute(fit, "return_periods") if question.periods is None else question.periods
    )
    coordinate = period_coordinate(periods, fit)
    variables = level_variables(fit, coordinate, interval, values)
    return as_answer(fit, variables, interval, values).assign_coords(return_period=coordinate)


def confint(fit: xr.Dataset, question: Question) -> xr.Dataset:
    interval, values = question.interval_for(fit), climate(fit, question.at)
    if interval.method is None:
        raise ValueError("confint() needs an interval, such as interval='profile'.")
    names = model_of(fit).parameters
    answer = ask(fit, *parameter_targets(names), interval, values)
    variables: dict[str, xr.Variable] = {}
    for k, name in enumerate(names):
        own = {key: array.isel(target=k, missing_dims="ignore") for key, array in answer.items()}
        variables |= with_limits(name, own, interval)
    variables["cautions"] = answer_cautions(fit, [values], answers=[answer])
    return as_answer(fit, variables, interval, values)


def parameter_targets(names: list[str]) -> tuple[list[int], xr.Variable]:
    """The kinds and arguments of all the parameters. mu is the level whose variate is 0."""
    kinds = [codes.LEVEL, codes.SIGMA, *[codes.PARAMETER] * (len(names) - 2)]
    return kinds, xr.Variable("target", np.arange(float(len(names))))


def period_coordinate(periods: Periods | None, fit: xr.Dataset) -> xr.Variable:
    attrs = describe("return_period", fit)
    return xr.Variable("return_period", as_periods(periods), attrs, {"_FillValue": None})


def level_variables(
    fit: xr.Dataset, periods: xr.Variable, interval: Interval, at: Climate | None = None
) -> dict[str, xr.Variable]:
    variates = variate_of_period(periods.values, model_of(fit).blocks_per_year)
    answer = ask(fit, [codes.LEVEL] * len(variates), xr.Variable("target", variates), interval, at)
    answer = {
        key: xr.Variable([("return_period" if d == "target" else d) for d in v.dims], v.data)
        for key, v in answer.items()
    }
    estimates = {"return_level": answer["value"], "return_level_se": answer["error"]}
    predictive = {"predictive_level": answer["predictive"]} if "predictive" in answer else {}
    cautions = answer_cautions(fit, [at or climate(fit, None)], answers=[answer])
    cautions = with_level_cautions(fit, cautions, answer["value"], periods.values)
    limits = with_limits("return_level", answer, interval)
    return estimates | limits | predictive | {"cautions": cautions}
