"""Return levels, intervals for the parameters, and the profile log-likelihood of either.

With k blocks a year, the T-year level z solves G(z)**k = 1 - 1 / T. So

    z = mu + sigma (exp(xi y) - 1) / xi,  where  y = -log(-log(1 - 1 / T) / k)

is the Gumbel variate of the period.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import erf

from xevmiss.core.cf import cf_attrs, read_attribute
from xevmiss.inference.answers import answer_cautions, as_answer
from xevmiss.inference.fitted_cells import parameter_targets
from xevmiss.inference.intervals import estimate_targets, limit_variables, resolve_climate
from xevmiss.inference.options import (
    ClimateQuestion,
    CovariateFields,
    Interval,
    LevelQuestion,
    Periods,
    as_periods,
    require_likelihood,
)
from xevmiss.model.cautions import add_level_cautions
from xevmiss.model.gev import variate_of_period
from xevmiss.model.specification import model_of
from xevmiss.model.workspace import LEVEL

# A profile is traced at these multiples of the normal score of the interval's limit. N_INSIDE of
# them lie within the interval, and the rest carry the curve a little past it.
N_INSIDE = 30
SCORE_SHARES = np.arange(1, N_INSIDE + 7) / N_INSIDE


class ProfileCurve(NamedTuple):
    values: np.ndarray  # rising, and finite
    log_likelihood: np.ndarray  # relative to its maximum
    estimate: float
    limits: tuple[float, float]
    cut: float  # The relative log-likelihood at the limits


def return_level(fit: xr.Dataset, question: LevelQuestion) -> xr.Dataset:
    interval = question.interval_for(fit)
    at = resolve_climate(fit, question.at)
    periods = (
        read_attribute(fit, "return_periods") if question.periods is None else question.periods
    )
    coordinate = period_coordinate(periods, fit)
    variables = level_variables(fit, coordinate, interval, at)
    return as_answer(fit, variables, interval, at).assign_coords(return_period=coordinate)


def level_variables(
    fit: xr.Dataset, periods: xr.Variable, interval: Interval, at: CovariateFields | None = None
) -> dict[str, xr.Variable]:
    """The levels on `return_period`, with their standard errors, limits and cautions."""
    variates = variate_of_period(periods.values, model_of(fit).blocks_per_year)
    arguments = xr.Variable("target", variates)
    answer = estimate_targets(fit, [LEVEL] * len(variates), arguments, interval, at)
    answer = {
        key: xr.Variable([("return_period" if d == "target" else d) for d in v.dims], v.data)
        for key, v in answer.items()
    }
    cautions = answer_cautions(fit, [at or resolve_climate(fit, None)], answers=[answer])
    cautions = add_level_cautions(fit, cautions, answer["value"], periods.values)
    variables = {"return_level": answer["value"], "return_level_se": answer["error"]}
    variables |= limit_variables("return_level", answer, interval)
    if "predictive" in answer:
        variables["predictive_level"] = answer["predictive"]
    return variables | {"cautions": cautions}


def period_coordinate(periods: Periods | None, fit: xr.Dataset) -> xr.Variable:
    attrs = cf_attrs("return_period", fit)
    return xr.Variable("return_period", as_periods(periods), attrs, {"_FillValue": None})


def confint(fit: xr.Dataset, question: ClimateQuestion) -> xr.Dataset:
    interval = question.interval_for(fit)
    at = resolve_climate(fit, question.at)
    if interval.method is None:
        raise ValueError("confint() needs an interval, such as interval='profile'.")
    names = model_of(fit).parameters
    answer = estimate_targets(fit, *parameter_targets(names), interval, at)
    variables: dict[str, xr.Variable] = {}
    for k, name in enumerate(names):
        own = {key: array.isel(target=k, missing_dims="ignore") for key, array in answer.items()}
        variables |= limit_variables(name, own, interval)
    variables["cautions"] = answer_cautions(fit, [at], answers=[answer])
    return as_answer(fit, variables, interval, at)


def profile_curve(
    cell: xr.Dataset, name: str, period: float, confidence: float, at: CovariateFields
) -> ProfileCurve:
    """The profile log-likelihood of a parameter, or of "return_level" at the period.

    It is traced as the limits of intervals of rising confidence, so it needs no search of its own.
    """
    model = model_of(cell)
    require_likelihood(cell, "A profile")
    if name == "xi" and model.shape is not None:
        raise ValueError("xi is fixed in this fit, so it has no profile. Refit without shape=.")
    if name == "return_level":
        kind = LEVEL
        argument = variate_of_period(period, model.blocks_per_year)
    else:
        kinds, arguments = parameter_targets(model.parameters)
        k = model.parameters.index(name)
        kind, argument = kinds[k], arguments.values[k]
    scores = NormalDist().inv_cdf((1 + confidence) / 2) * SCORE_SHARES
    confidences = np.minimum(erf(scores / np.sqrt(2)), 1 - 1e-15)
    targets = [kind] * len(scores), xr.Variable("target", np.full(len(scores), argument))
    answer = estimate_targets(cell, *targets, Interval("profile", tuple(confidences)), at)
    estimate, lower, upper = (answer[key].values for key in ("value", "lower", "upper"))
    values = np.concatenate([lower[::-1], estimate[:1], upper])
    log_likelihood = -0.5 * np.concatenate([scores[::-1], [0.0], scores]) ** 2
    is_finite = np.isfinite(values)
    if name == "return_level" and model.floor is not None:
        # Levels beyond the floor were held at it, and are no part of the curve.
        is_finite &= values > model.floor
    last = N_INSIDE - 1
    limits = lower[last], upper[last]
    cut = -0.5 * scores[last] ** 2
    return ProfileCurve(values[is_finite], log_likelihood[is_finite], estimate[0], limits, cut)
