"""Turn what was computed from a fit into a labelled Dataset, with its question and its cautions.

A *result* lies on the fit's cells and has its coordinates. An *answer* is a result that also holds
the question: the climates and the value that were asked about. Those are variables and attributes.
As scalar coordinates they would follow every variable about, and two answers could not be put in
one Dataset.

A question can earn cautions that the fit did not have: its value or its covariates may lie outside
the data, its value may lie beyond the fitted end, or its posterior may be poorly integrated.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.cf import (
    add_cf_attrs,
    global_attributes,
    is_ungauged,
    read_attribute,
)
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.flags import (
    CAUTIONS,
    EXTRAPOLATED,
    FAR_OUTSIDE,
    IMPOSSIBLE_EVENT,
    NO_MAXIMUM,
    OK,
    POOR_INTEGRATION,
    CautionBits,
)
from xevmiss.core.messages import warn
from xevmiss.inference.options import DEFAULT_SHAPE_PRIOR, CovariateFields, Interval
from xevmiss.model.cautions import caution_notes
from xevmiss.model.specification import model_of, warn_if_altered

INHERITED_ATTRS = ("extreme", "method", "covariates", "trend")
CLIMATE_LABELS = {"at": "at which the answer holds", "reference": "of the reference climate"}

# A number is far outside the data if it lies beyond them by so many times their range. Disasters
# such as the Kamp's flood of 2002 reach two, and a value in other units seldom lies within four.
BEYOND_RECORD = 4.0
SHORT_OF_MILDEST = 2.0
BEYOND_COVARIATE = 10.0
# A value below this share of the smallest maximum is far outside too. A skewed record's range is
# so wide that it would hide a value in larger units, such as metres of rain.
SHARE_OF_SMALLEST = 1 / 3

# From the number asked about, and the lowest and highest of the data, a rule gives the cautions.
CautionRule = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def as_result(
    fit: xr.Dataset,
    variables: Mapping[str, xr.Variable],
    options: Mapping[str, object],
    climates: Iterable[CovariateFields] = (),
    value: xr.DataArray | None = None,
) -> xr.Dataset:
    """A Dataset on the fit's cells, with the options as its attributes.

    Any dimensions that the climates or the value add keep their coordinates. With covariates,
    `cautions` marks extrapolation.
    """
    climates = [climate for climate in climates if climate]
    if climates and "cautions" not in variables:
        variables = {**variables, "cautions": answer_cautions(fit, climates)}
    cell_dims = set(fit["status"].dims)
    on_cells = [name for name, coord in fit.coords.items() if set(coord.dims) <= cell_dims]
    extras = [name for name in fit.variables if name in bounds_and_mappings(fit)]
    result = fit[extras]
    result = result.drop_vars(set(result.coords) - {*on_cells, *extras})
    result = result.assign_coords(fit["status"].coords).drop_vars("return_period", errors="ignore")
    result = result.assign(add_cf_attrs(variables, fit))
    fields = [] if value is None else [value]
    fields += [field for climate in climates for field in climate.values()]
    for asked in fields:
        added = {
            name: coord.variable
            for name, coord in asked.coords.items()
            if coord.dims and cell_dims.isdisjoint(coord.dims)
        }
        result = result.assign_coords(added)
    result.attrs = global_attributes(options)
    return result


def as_answer(
    fit: xr.Dataset,
    variables: Mapping[str, xr.Variable],
    interval: Interval,
    at: CovariateFields,
    reference: CovariateFields | None = None,
    value: xr.DataArray | None = None,
) -> xr.Dataset:
    """A result that also holds the question which it answers."""
    warn_if_altered(fit)
    climates = {"at": at, "reference": reference or {}}
    result = as_result(fit, variables, interval.attributes, climates.values(), value)
    asked: dict[str, xr.Variable] = {}
    attrs = {name: fit.attrs.get(name) for name in INHERITED_ATTRS}
    for option, climate in climates.items():
        own = _climate_variables(fit, option, climate)
        asked |= {f"{option}_{name}": variable for name, variable in own.items()}
        if own:
            attrs[option] = " ".join(
                f"{n}={_attribute_text(v, f'{option}_{n}')}" for n, v in own.items()
            )
    if value is not None:
        extremes = fit["block_extreme"].attrs
        labels = {"long_name": f"value of {extremes['quantity']}"}
        if "units" in extremes:
            labels["units"] = extremes["units"]
        asked["value"] = xr.Variable(value.dims, value.data, labels)
        if _is_number(value.variable):
            attrs["value"] = value.item()
    if interval.method == "posterior":
        default = "pooled" if read_attribute(fit, "pool") else DEFAULT_SHAPE_PRIOR
        attrs["shape_prior"] = read_attribute(fit, "shape_prior") or default
    if is_ungauged(fit):
        attrs |= {"n_stations": fit.attrs["n_stations"], "shape_prior": "interpolated"}
    _warn_of_new_cautions(fit, result)
    if "year" in fit.coords and fit["year"].size:
        years, weight = fit["year"].values, fit.variables["weight"]
        # A station that was picked from a network has the blocks of all the others too.
        if weight.ndim == 1 and weight.chunks is None and (weight > 0).any():
            years = years[weight.values > 0]
        attrs["years"] = f"{years.min():g}-{years.max():g}"
    result = result.assign(
        {name: v for name, v in asked.items() if name not in fit["status"].coords}
    )
    return result.assign_attrs(global_attributes(attrs))


def years_used(fit: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Each cell's `first_year` and `last_year` in use, if its blocks have years."""
    if "first_year" in fit.data_vars:  # The HTML page finds them once, and keeps them in its fit.
        return {name: fit.variables[name] for name in ("first_year", "last_year")}
    if "year" not in fit.coords or not fit["year"].size or is_ungauged(fit):
        return {}
    is_used = fit.variables["weight"] > 0
    years = fit.variables["year"].astype(np.float32).set_dims(is_used.sizes)
    first = years.where(is_used, np.inf).min("block")
    last = years.where(is_used, -np.inf).max("block")
    return {"first_year": first.where(first <= last), "last_year": last.where(first <= last)}


def add_years(answer: xr.Dataset, fit: xr.Dataset) -> xr.Dataset:
    """Add each cell's years in use, for the sentence of a cell that is picked from the answer."""
    for name, years in years_used(fit).items():
        attrs = {"long_name": f"{str(name).replace('_', ' ')} that was fitted", "units": "1"}
        answer = answer.assign({name: xr.Variable(years.dims, years.data, attrs)})
    return answer


def _climate_variables(
    fit: xr.Dataset, option: str, climate: CovariateFields
) -> dict[str, xr.Variable]:
    """A climate's covariates as variables. If a year chose them, that year comes first."""
    if not climate:
        return {}
    years = [values.attrs["years"] for values in climate.values() if "years" in values.attrs]
    fields = {"year": (years[0], "year")} if years else {}
    for name in model_of(fit).covariates:
        fields[name] = climate[name].variable, fit[f"covariate_{name}"].attrs.get("units", "1")
    return {
        name: xr.Variable(
            v.dims, v.data, {"long_name": f"{name} {CLIMATE_LABELS[option]}", "units": units}
        )
        for name, (v, units) in fields.items()
    }


def _is_number(variable: xr.Variable) -> bool:
    return variable.ndim == 0 and variable.chunks is None


def _attribute_text(variable: xr.Variable, name: str) -> str:
    """The number itself, or else the name of the variable that holds the numbers."""
    return f"{variable.values.item():g}" if _is_number(variable) else name


# Cautions


def answer_cautions(
    fit: xr.Dataset,
    climates: Iterable[CovariateFields],
    value: xr.DataArray | None = None,
    answers: Iterable[Mapping[str, xr.Variable]] = (),
) -> xr.Variable:
    """The cautions of a question about these climates and this value.

    They are the fit's, except that the fit's own `at` and posterior no longer matter.
    """
    cautions = _fit_cautions(fit) & ~(POOR_INTEGRATION | EXTRAPOLATED)
    covariates = [item for each in climates for item in each.items()]
    weight = fit.variables["weight"]
    for name, at in covariates:
        what = f"A value of the covariate {name!r}"
        cautions = cautions | _compare_with_data(
            fit, _covariate_cautions, at, f"covariate_{name}", weight, what
        )
    if value is not None:
        rule = partial(_value_cautions, sign=model_of(fit).sign)
        if is_ungauged(fit):
            fit, weight = _with_usual_extremes(fit), xr.Variable("block", np.ones(2))
        # Leave out blocks with much less exposure than the mean. One that missed the season of
        # the extremes would stretch the range.
        share = (weight * fit.variables["exposure"]).fillna(0)
        is_typical = share * (share > 0).sum("block") > 0.8 * share.sum("block")
        cautions = cautions | _compare_with_data(
            fit, rule, value, "block_extreme", is_typical, "The value"
        )
    for answer in answers:
        if "is_poor" in answer:
            cautions = cautions | answer["is_poor"] * POOR_INTEGRATION
    return cautions.astype(CautionBits)


def impossible_cautions(
    fit: xr.Dataset, value: xr.DataArray, rarity: Mapping[str, xr.Variable]
) -> xr.Variable:
    """`impossible_event` where the value's Gumbel variate is infinite, with no predictive one.

    A value beyond the floor is impossible by the user's word, so no posterior would change that.
    """
    model = model_of(fit)
    is_observable = model.sign * value.variable <= model.observable[1]
    is_impossible = (rarity["value"].isel(target=0) == np.inf) & is_observable
    return is_impossible * CautionBits(0 if "predictive" in rarity else IMPOSSIBLE_EVENT)


def _with_usual_extremes(fit: xr.Dataset) -> xr.Dataset:
    """A place with no gauge, with two blocks that span what a record there would have seen."""
    mu, sigma = fit.variables["mu"], fit.variables["sigma"]
    extremes = mu + model_of(fit).sign * sigma * xr.Variable("block", [-1.5, 6.0])
    return fit.drop_dims("block").assign(block_extreme=extremes, exposure=1.0)


def _fit_cautions(fit: xr.Dataset) -> xr.Variable:
    """The fit's cautions as integers. Masking a fit with `where` turns them into floats."""
    cautions = fit.variables["cautions"]
    return (cautions.fillna(0) if cautions.dtype.kind == "f" else cautions).astype(CautionBits)


def _warn_of_new_cautions(fit: xr.Dataset, result: xr.Dataset) -> None:
    """Warn of the cautions that the fit did not have. A lazy result is not computed for this.

    `far_outside` is left out, as it has a warning of its own.
    """
    if result["cautions"].chunks is None:
        new = result.variables["cautions"] & ~_fit_cautions(fit) & ~FAR_OUTSIDE
        status = fit.variables["status"].set_dims(new.sizes)
        warn(caution_notes(status.values, new.values, counted=True))


def _covariate_cautions(at: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    beyond = np.maximum(at - highest, lowest - at)
    is_far = beyond > BEYOND_COVARIATE * (highest - lowest)
    return EXTRAPOLATED * (beyond > 0) | FAR_OUTSIDE * is_far


def _value_cautions(
    value: np.ndarray, lowest: np.ndarray, highest: np.ndarray, sign: float
) -> np.ndarray:
    value = sign * value
    ends = sign * lowest, sign * highest
    lowest, highest = np.minimum(*ends), np.maximum(*ends)
    is_far = value - highest > BEYOND_RECORD * (highest - lowest)
    is_far |= lowest - value > SHORT_OF_MILDEST * (highest - lowest)
    is_far |= (lowest > 0) & (value < SHARE_OF_SMALLEST * lowest)
    return FAR_OUTSIDE * is_far


def _compare_with_data(
    fit: xr.Dataset,
    rule: CautionRule,
    asked: xr.DataArray,
    name: str,
    weight: xr.Variable,
    what: str,
) -> xr.Variable:
    """Apply a rule to what was asked, and to the range of the variable `name` in each cell.

    Only blocks of positive weight count. `what` is the subject of any warning.
    """
    inputs = [asked.variable, fit.variables[name], weight, fit.variables["status"]]
    is_lazy = any(variable.chunks is not None for variable in inputs)
    notes: list[str] = []
    found = xr.apply_ufunc(
        partial(_compare_chunk, rule, what, None if is_lazy else notes),
        *inputs,
        input_core_dims=[[], ["block"], ["block"], []],
        dask="parallelized",
        # Given only a dtype, dask makes `meta` by casting an unset float, which can warn.
        dask_gufunc_kwargs={"allow_rechunk": True, "meta": np.empty(0, CautionBits)},
    )
    warn(notes)
    return found


def _compare_chunk(
    rule: CautionRule,
    what: str,
    notes: list[str] | None,
    asked: np.ndarray,
    data: np.ndarray,
    weight: np.ndarray,
    status: np.ndarray,
) -> np.ndarray:
    """The cautions of one chunk. Any warning goes to `notes`, or is given at once if that is None.

    One number may well be far outside some cells of a map, so we warn only if it is so in most.
    """
    used = np.where(weight > 0, data, np.nan)
    lowest = np.fmin.reduce(used, -1, initial=np.nan)
    highest = np.fmax.reduce(used, -1, initial=np.nan)
    is_fitted = np.isin(status, (OK, NO_MAXIMUM))
    found = np.asarray(rule(asked, lowest, highest) * is_fitted, CautionBits)
    is_far = found & FAR_OUTSIDE > 0
    cell_axes = tuple(range(-np.ndim(status), 0))
    if np.any(is_far.sum(cell_axes) > 0.5 * np.sum(is_fitted)):
        ends = [np.broadcast_to(a, found.shape)[is_far][0] for a in (asked, lowest, highest)]
        example = ": {:g}, beside {:g} to {:g}".format(*ends)
        words = f"{what} lies far outside the data (far_outside)"
        remedy = CAUTIONS["far_outside"].remedy
        if notes is None:  # The words are fixed, so that Python shows them once for all chunks.
            warn([f"{words}. {remedy}"])
        else:
            notes.append(f"{words}{example}. {remedy}")
    return found
