"""The cautions that a question earns: values outside the data, and a poor integration."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.flags import CAUTIONS, EXTRAPOLATED, FAR_OUTSIDE, NO_MAXIMUM, OK, POOR_INTEGRATION
from xevmiss.core.messages import warn
from xevmiss.model.specification import model_of

# How many times the data's range a value may lie beyond it. Disasters such as the Kamp's flood of
# 2002 reach two, and a value in other units seldom lies within four.
BEYOND_RECORD, SHORT_OF_MILDEST, BEYOND_COVARIATE = 4.0, 2.0, 10.0
# A skewed record's range hides a value in larger units, such as metres of rain.
SHARE_OF_SMALLEST = 1 / 3
Judge = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def answer_cautions(
    fit: xr.Dataset,
    climates: Iterable[Mapping[str, xr.DataArray]],
    value: xr.DataArray | None = None,
    answers: Iterable[Mapping[str, xr.Variable]] = (),
) -> xr.Variable:
    """The fit's cautions, with those of its own `at` and posterior replaced by the question's."""
    cautions = cautions_of(fit) & ~(POOR_INTEGRATION | EXTRAPOLATED)
    covariates = [item for each in climates for item in each.items()]
    weight = fit.variables["weight"]
    for name, at in covariates:
        what = f"A value of the covariate {name!r}"
        cautions = cautions | _judged(fit, _of_covariate, at, f"covariate_{name}", weight, what)
    if value is not None:
        judge = partial(_of_value, is_minimum=model_of(fit).is_minimum)
        # A block that missed its season would stretch the range.
        share = (weight * fit.variables["exposure"]).fillna(0)
        is_typical = share * (share > 0).sum("block") > 0.8 * share.sum("block")
        cautions = cautions | _judged(fit, judge, value, "block_extreme", is_typical, "The value")
    for answer in answers:
        cautions = (
            cautions | answer["is_poor"] * POOR_INTEGRATION if "is_poor" in answer else cautions
        )
    return cautions.astype(np.int16)


def cautions_of(fit: xr.Dataset) -> xr.Variable:
    """A fit that was masked with `where` has them as floats."""
    cautions = fit.variables["cautions"]
    return cautions if cautions.dtype.kind == "i" else cautions.fillna(0).astype(np.int16)


def _of_covariate(at: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    beyond = np.maximum(at - highest, lowest - at)
    is_far = beyond > BEYOND_COVARIATE * (highest - lowest)
    return EXTRAPOLATED * (beyond > 0) | FAR_OUTSIDE * is_far


def _of_value(
    value: np.ndarray, lowest: np.ndarray, highest: np.ndarray, is_minimum: bool
) -> np.ndarray:
    if is_minimum:
        value, lowest, highest = -value, -highest, -lowest
    is_far = value - highest > BEYOND_RECORD * (highest - lowest)
    is_far |= lowest - value > SHORT_OF_MILDEST * (highest - lowest)
    is_far |= (lowest > 0) & (value < SHARE_OF_SMALLEST * lowest)
    return FAR_OUTSIDE * is_far


def _judged(
    fit: xr.Dataset, judge: Judge, asked: xr.DataArray, name: str, weight: xr.Variable, what: str
) -> xr.Variable:
    inputs = [asked.variable, fit.variables[name], weight, fit.variables["status"]]
    is_lazy = any(variable.chunks is not None for variable in inputs)
    notes: list[str] = []
    found = xr.apply_ufunc(
        partial(_judge_chunk, judge, what, None if is_lazy else notes),
        *inputs,
        input_core_dims=[[], ["block"], ["block"], []],
        dask="parallelized",
        # From a dtype, dask would cast an unset float to find this, and might warn of it.
        dask_gufunc_kwargs={"allow_rechunk": True, "meta": np.empty(0, np.int16)},
    )
    warn(notes)
    return found


def _judge_chunk(
    judge: Judge,
    what: str,
    notes: list[str] | None,
    asked: np.ndarray,
    data: np.ndarray,
    weight: np.ndarray,
    status: np.ndarray,
) -> np.ndarray:
    """One number may well be far outside some cells of a map, so a warning takes most of them."""
    used = np.where(weight > 0, data, np.nan)
    lowest, highest = (outer.reduce(used, -1, initial=np.nan) for outer in (np.fmin, np.fmax))
    is_fitted = np.isin(status, (OK, NO_MAXIMUM))
    found = np.asarray(judge(asked, lowest, highest) * is_fitted, np.int16)
    is_far = found & FAR_OUTSIDE > 0
    cells = tuple(range(-np.ndim(status), 0))
    if np.any(is_far.sum(cells) > 0.5 * np.sum(is_fitted)):
        ends = [np.broadcast_to(a, found.shape)[is_far][0] for a in (asked, lowest, highest)]
        example = ": {:g}, beside {:g} to {:g}".format(*ends)
        words = f"{what} lies far outside the data (far_outside)"
        remedy = CAUTIONS["far_outside"].remedy
        if notes is None:  # The words are fixed, so that Python shows them once for all chunks.
            warn([f"{words}. {remedy}"])
        else:
            notes.append(f"{words}{example}. {remedy}")
    return found
