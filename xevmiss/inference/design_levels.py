"""The design level of a service life, and the risk that a given level is passed in it.

Over the years t of the life, with k blocks a year, a level z is passed at least once with

    risk(z) = 1 - prod_t G_t(z)^k

(Rootzén and Katz, 2013). The design level is the z that has a given risk. The predictive risk is
the mean of risk(z) over the posterior, and the predictive level is the z that has a given one. The
years share one unknown fit, so that is not the same as compounding a predictive yearly chance.

model/service_life.py makes both into ordinary targets, so they take every kind of interval.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.cf import cf_attrs, read_attribute
from xevmiss.core.progress import shows_progress
from xevmiss.inference.answers import add_years, answer_cautions, as_answer, impossible_cautions
from xevmiss.inference.intervals import estimate_targets, limit_variables
from xevmiss.inference.options import (
    AS_FITTED,
    DesignQuestion,
    Interval,
    LifeOptions,
    LifeQuestion,
    RiskQuestion,
    ServiceLife,
    has_posterior,
)
from xevmiss.inference.rarity import (
    QUOTE_PREDICTIVE,
    as_event,
    caution_sentences,
    limits_text,
    source_sentence,
    units_text,
)
from xevmiss.model.cautions import add_level_cautions
from xevmiss.model.future_covariates import covariates_in_years
from xevmiss.model.gev import period_of_variate, variate_of_period
from xevmiss.model.specification import model_of
from xevmiss.model.workspace import GUMBEL_VARIATE, LEVEL


@shows_progress("Finding the design level")
def design_level(fit: xr.Dataset, question: DesignQuestion) -> xr.Dataset:
    interval, life = question.interval_for(fit), service_life(fit, question)
    risks = np.atleast_1d(np.array(question.risk))
    per_year = model_of(fit).blocks_per_year
    variates = variate_of_period(1 / risks, per_year * life.n_years)
    arguments = xr.Variable("target", variates)
    answer = _estimate(fit, [LEVEL] * len(risks), arguments, question, interval, life)

    cautions = answer_cautions(fit, _extreme_climates(life), answers=[answer])
    levels = _rename_target(answer["value"], "return_period")
    cautions = add_level_cautions(fit, cautions, levels, period_of_variate(variates, per_year))
    variables = {"design_level": answer["value"], "design_level_se": answer["error"]}
    variables |= limit_variables("design_level", answer, interval)
    if "predictive" in answer:
        variables["predictive_level"] = answer["predictive"]
    variables = {name: _rename_target(v, "risk") for name, v in variables.items()}
    result = _as_life_answer(fit, variables | {"cautions": cautions}, interval, life)
    if "predictive_level" in result:
        result["predictive_level"].attrs = cf_attrs("predictive_design_level", fit)
    result = result.assign_coords(risk=("risk", risks, cf_attrs("risk", fit)))
    result["risk"].encoding["_FillValue"] = None
    if not np.ndim(question.risk):  # As in other answers, one number is a variable.
        result = result.squeeze("risk").reset_coords("risk")
    return _add_sentence(result)


@shows_progress("Finding the risk")
def risk(fit: xr.Dataset, question: RiskQuestion) -> xr.Dataset:
    interval, life = question.interval_for(fit), service_life(fit, question)
    value = as_event(question.value, fit)
    arguments = value.variable + xr.Variable("target", [0.0])
    answer = _estimate(fit, [GUMBEL_VARIATE], arguments, question, interval, life)
    to_risk = partial(_risk_of_variate, model_of(fit).blocks_per_year * life.n_years)
    # The greater variate has the lesser risk.
    sources = {"value": "value", "lower": "upper", "upper": "lower", "predictive": "predictive"}
    risks = {
        name: xr.apply_ufunc(
            to_risk, answer[source].isel(target=0), dask="parallelized", output_dtypes=[float]
        )
        for name, source in sources.items()
        if source in answer
    }
    variables = {"risk": risks["value"]} | limit_variables("risk", answer | risks, interval)
    if "predictive" in risks:
        variables["predictive_risk"] = risks["predictive"]
    cautions = answer_cautions(fit, _extreme_climates(life), value, [answer])
    variables["cautions"] = cautions | impossible_cautions(fit, value, answer)
    return _add_sentence(_as_life_answer(fit, variables, interval, life, value))


def service_life(fit: xr.Dataset, options: LifeOptions) -> ServiceLife:
    first, last = options.years or ()
    if "year" in fit.coords and read_attribute(fit, "blocks_per_year") is None:
        raise ValueError(
            "These blocks are not yearly, and the fit does not know how many a year has. Give "
            "xevmiss.from_blocks that number as blocks_per_year=, and fit them again."
        )
    return ServiceLife(first, last, covariates_in_years(fit, first, last, options.covariates))


def _estimate(
    fit: xr.Dataset,
    kinds: list[int],
    arguments: xr.Variable,
    question: LifeQuestion,
    interval: Interval,
    life: ServiceLife,
) -> dict[str, xr.Variable]:
    """The targets with their interval, and their predictive values whatever the fit's interval is.

    Those need the posterior, which is costly. So a call that names another interval does without.
    """
    answer = estimate_targets(fit, kinds, arguments, interval, life=life)
    if "predictive" not in answer and question.interval is AS_FITTED and has_posterior(fit):
        posterior = replace(interval, method="posterior")
        more = estimate_targets(fit, kinds, arguments, posterior, life=life)
        answer |= {name: more[name] for name in ("predictive", "is_poor")}
    return answer


def _risk_of_variate(n_blocks: float, variate: np.ndarray) -> np.ndarray:
    return 1 / period_of_variate(variate, n_blocks)


def _rename_target(variable: xr.Variable, dim: str) -> xr.Variable:
    return xr.Variable([dim if own == "target" else own for own in variable.dims], variable.data)


def _extreme_climates(life: ServiceLife) -> list[dict[str, xr.DataArray]]:
    """Each covariate's least and greatest value, to compare with those of the record."""
    series = life.covariates.items()
    return [
        {name: values.min("life_year", skipna=False) for name, values in series},
        {name: values.max("life_year", skipna=False) for name, values in series},
    ]


def _as_life_answer(
    fit: xr.Dataset,
    variables: Mapping[str, xr.Variable],
    interval: Interval,
    life: ServiceLife,
    value: xr.DataArray | None = None,
) -> xr.Dataset:
    """An answer that also holds the life's years, and the covariates at its start and its end."""
    result = add_years(as_answer(fit, variables, interval, {}, value=value), fit)
    for name, values in life.covariates.items():
        units = fit[f"covariate_{name}"].attrs.get("units", "1")
        for end, position in (("start", 0), ("end", -1)):
            own = values.variable.isel(life_year=position)
            attrs = {"long_name": f"{name} at the {end} of the service life", "units": units}
            result[f"{end}_{name}"] = xr.Variable(own.dims, own.data, attrs)
        added = set(values.indexes) - set(fit["status"].dims) - {"life_year"}
        result = result.assign_coords({dim: values[dim].variable for dim in added})
    return result.assign_attrs(service_life=f"{life.first} to {life.last}")


# The answer in words


def is_about_life(data: xr.Dataset) -> bool:
    """Whether this is a result of `design_level()` or `risk()`."""
    return "service_life" in data.attrs and "risk" in data.variables and "cautions" in data


def main_result(answer: xr.Dataset) -> xr.DataArray:
    return answer["design_level" if "design_level" in answer else "risk"]


def _add_sentence(answer: xr.Dataset) -> xr.Dataset:
    """Add the attribute `summary`, if this is a single answer that has been computed."""
    is_single = main_result(answer).size == 1 and answer["cautions"].chunks is None
    return answer.assign_attrs(summary=life_sentence(answer)) if is_single else answer


def life_sentence(answer: xr.Dataset) -> str:
    """What a result says of one level in one cell."""
    if main_result(answer).size != 1:
        raise ValueError("A sentence is about one level in one cell. Choose them with .sel first.")
    answer = answer.compute()
    is_level = "design_level" in answer
    name, predictive = ("design_level", "level") if is_level else ("risk", "risk")
    units = units_text(answer["design_level" if is_level else "value"])

    def text(number: float) -> str:
        return f"{number:.4g}{units}" if is_level else percent_text(number)

    passed = "undershot" if answer.attrs["extreme"] == "min" else "exceeded"
    event = f"{passed} at least once in {answer.attrs['service_life']}"
    if is_level:
        subject = f"level that has a {percent_text(answer['risk'].item())} chance of being {event}"
    else:
        subject = f"chance that {answer['value'].item():g}{units} is {event}"
    is_impossible = not is_level and answer["risk"].item() == 0
    if answer[name].isnull().item():
        parts = [f"There is no estimate of the {subject}."]
    elif is_impossible:
        has_range = answer.get("risk_upper", 0) > 0
        limits = limits_text(answer, name, text) if has_range else ""
        parts = [f"The {subject} is zero{limits}, as that lies beyond the fitted distribution."]
    else:
        parts = [f"The {subject} is {text(answer[name].item())}{limits_text(answer, name, text)}."]
    found = answer.get(f"predictive_{predictive}")
    if found is not None and found.notnull().item():
        parts.append(f"Allowing for the uncertainty of the fit, it is {text(found.item())}.")
        if is_impossible and found > 0:
            parts.append(QUOTE_PREDICTIVE)
    return " ".join([*parts, source_sentence(answer), *caution_sentences(answer)])


def percent_text(chance: float) -> str:
    """To three figures. No record supports the digits of a chance below one in a million."""
    return "under 0.0001%" if chance < 1e-6 else f"{100 * chance:.3g}%"
