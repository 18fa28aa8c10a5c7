"""A result that holds the question which it answers.

The question is in variables and attributes. As scalar coordinates it would follow every variable
about, and two answers could not be put in one Dataset.
"""

from collections.abc import Mapping

import xarray as xr

from xevmiss.core.messages import warn
from xevmiss.core.metadata import global_attributes, read_attribute
from xevmiss.core.statuses import FAR_OUTSIDE
from xevmiss.inference.answer_cautions import cautions_of
from xevmiss.inference.query import Climate, as_result
from xevmiss.inference.questions import DEFAULT_SHAPE_PRIOR, Interval
from xevmiss.model.cautions import caution_notes
from xevmiss.model.formats import model_of, warn_if_altered

OF_THE_FIT = ("extreme", "method", "covariates", "trend")
CLIMATES = {"at": "at which the answer holds", "reference": "of the reference climate"}


def as_answer(
    fit: xr.Dataset,
    variables: Mapping[str, xr.Variable],
    interval: Interval,
    at: Climate,
    reference: Climate | None = None,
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


def _climate_variables(fit: xr.Dataset, option: str, climate: Climate) -> dict[str, xr.Variable]:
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
