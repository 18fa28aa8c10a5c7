"""Return levels, and intervals for the parameters."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import erf

from xevmiss.core.cf import describe, global_attributes, read_attribute
from xevmiss.core.flags import FAR_OUTSIDE
from xevmiss.core.messages import warn
from xevmiss.inference.cautions import answer_cautions, cautions_of
from xevmiss.inference.intervals import CovariateFields, as_result, ask, climate, with_limits
from xevmiss.inference.options import (
    DEFAULT_SHAPE_PRIOR,
    Interval,
    LevelQuestion,
    Periods,
    Question,
    as_periods,
    require_likelihood,
)
from xevmiss.model.cautions import caution_notes, with_level_cautions
from xevmiss.model.gev import variate_of_period
from xevmiss.model.specification import model_of, warn_if_altered
from xevmiss.model.workspace import LEVEL, PARAMETER, SIGMA

# MERGED: Return levels, and intervals for the parameters.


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
    kinds = [LEVEL, SIGMA, *[PARAMETER] * (len(names) - 2)]
    return kinds, xr.Variable("target", np.arange(float(len(names))))


def period_coordinate(periods: Periods | None, fit: xr.Dataset) -> xr.Variable:
    attrs = describe("return_period", fit)
    return xr.Variable("return_period", as_periods(periods), attrs, {"_FillValue": None})


def level_variables(
    fit: xr.Dataset, periods: xr.Variable, interval: Interval, at: CovariateFields | None = None
) -> dict[str, xr.Variable]:
    variates = variate_of_period(periods.values, model_of(fit).blocks_per_year)
    answer = ask(fit, [LEVEL] * len(variates), xr.Variable("target", variates), interval, at)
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


# MERGED: A profile log-likelihood, traced as the limits of intervals of rising confidence.


# Normal scores, as shares of the interval's own. The curve goes on a little past the limits.
N_INSIDE = 30
SHARES = np.arange(1, N_INSIDE + 7) / N_INSIDE


class Profile(NamedTuple):
    values: np.ndarray  # rising, and finite
    log_likelihood: np.ndarray  # less that of the fit
    estimate: float
    limits: tuple[float, float]
    cut: float


def profile(
    cell: xr.Dataset, name: str, period: float, confidence: float, at: CovariateFields
) -> Profile:
    """That of a parameter, or of "return_level" at the period."""
    model = model_of(cell)
    require_likelihood(cell, "A profile")
    if name == "xi" and model.shape is not None:
        raise ValueError("xi is fixed in this fit, so it has no profile. Refit without shape=.")
    if name == "return_level":
        kind, argument = LEVEL, variate_of_period(period, model.blocks_per_year)
    else:
        (kinds, arguments), k = parameter_targets(model.parameters), model.parameters.index(name)
        kind, argument = kinds[k], arguments.values[k]
    scores = NormalDist().inv_cdf((1 + confidence) / 2) * SHARES
    confidences = np.minimum(erf(scores / np.sqrt(2)), 1 - 1e-15)
    targets = [kind] * len(scores), xr.Variable("target", np.full(len(scores), argument))
    answer = ask(cell, *targets, Interval("profile", tuple(confidences)), at)
    estimate, lower, upper = (answer[key].values for key in ("value", "lower", "upper"))
    values = np.concatenate([lower[::-1], estimate[:1], upper])
    heights = -0.5 * np.concatenate([scores[::-1], [0.0], scores]) ** 2
    is_finite, last = np.isfinite(values), N_INSIDE - 1
    if name == "return_level" and model.floor is not None:  # Those beyond it were held at it.
        is_finite &= values > model.floor
    limits = lower[last], upper[last]
    cut = -0.5 * scores[last] ** 2
    return Profile(values[is_finite], heights[is_finite], estimate[0], limits, cut)


# MERGED: A result that holds the question which it answers.
#
# The question is in variables and attributes. As scalar coordinates it would follow every variable
# about, and two answers could not be put in one Dataset.


OF_THE_FIT = ("extreme", "method", "covariates", "trend")
CLIMATES = {"at": "at which the answer holds", "reference": "of the reference climate"}


def as_answer(
    fit: xr.Dataset,
    variables: Mapping[str, xr.Variable],
    interval: Interval,
    at: CovariateFields,
    reference: CovariateFields | None = None,
    value: xr.DataArray | None = None,
) -> xr.Dataset:
    warn_if_altered(fit)
    climates = {"at": at, "reference": reference or {}}
    result = as_result(
        fit, variables, interval, climates.values(), [] if value is None else [value]
    )
    asked: dict[str, xr.Variable] = {}
    attrs = {name: fit.attrs.get(name) for name in OF_THE_FIT}
    for option, climate in climates.items():
        own = _climate_variables(fit, option, climate)
        asked |= {f"{option}_{name}": variable for name, variable in own.items()}
        if own:
            attrs[option] = " ".join(f"{n}={_text(v, f'{option}_{n}')}" for n, v in own.items())
    if value is not None:
        extremes = fit["block_extreme"].attrs
        labels = {"long_name": f"value of {extremes['quantity']}"}
        labels |= {"units": extremes["units"]} if "units" in extremes else {}
        asked["value"] = xr.Variable(value.dims, value.data, labels)
        attrs |= {"value": value.item()} if _is_number(value.variable) else {}
    if interval.method == "posterior":
        default = "pooled" if "prior_mean" in fit else DEFAULT_SHAPE_PRIOR
        attrs["shape_prior"] = read_attribute(fit, "shape_prior") or default
    _warn_of_new_cautions(fit, result)
    if "year" in fit.coords and fit["year"].size:
        attrs["years"] = f"{fit['year'].values.min():g}-{fit['year'].values.max():g}"
    result = result.assign(
        {name: v for name, v in asked.items() if name not in fit["status"].coords}
    )
    return result.assign_attrs(global_attributes(attrs))


def _warn_of_new_cautions(fit: xr.Dataset, result: xr.Dataset) -> None:
    """Those that the fit did not have. A lazy result has them only in its `cautions`."""
    if result["cautions"].chunks is None:
        new = result.variables["cautions"] & ~cautions_of(fit) & ~FAR_OUTSIDE
        status = fit.variables["status"].set_dims(new.sizes)
        warn(caution_notes(status.values, new.values, counted=True))


def _climate_variables(
    fit: xr.Dataset, option: str, climate: CovariateFields
) -> dict[str, xr.Variable]:
    """The covariates, after the year if they were chosen by one."""
    years = [values.attrs["years"] for values in climate.values() if "years" in values.attrs]
    fields = {"year": (years[0], "year")} if years else {}
    for name in model_of(fit).covariates if climate else ():
        fields[name] = climate[name].variable, fit[f"covariate_{name}"].attrs.get("units", "1")
    return {
        name: xr.Variable(
            v.dims, v.data, {"long_name": f"{name} {CLIMATES[option]}", "units": units}
        )
        for name, (v, units) in fields.items()
    }


def _is_number(variable: xr.Variable) -> bool:
    return variable.ndim == 0 and variable.chunks is None


def _text(variable: xr.Variable, name: str) -> str:
    return f"{variable.values.item():g}" if _is_number(variable) else name
