"""One shape for all the windows of a cell.

It maximises the sum of the windows' likelihoods. They see the same storms, so its variance comes
from their scores summed within each block. Each window then gets the prior that brings its own
fit to just that shape, with just that variance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xevmiss.model.formats import model_of
from xevmiss.model.kernels.codes import XI
from xevmiss.model.pooling.evidence import evidence_of, prior_type, with_prior

N_NEWTON_STEPS = 3
LONGEST_STEP = 0.15
SHAPES = (-0.8, 1.5)  # The steps stay between these.
HOLDING = 1e4  # The precision of a prior that holds xi, while the likelihood is measured there
LEAST_PRIOR_SHARE = 0.05  # Of the information. Without any, a prior could not move a window.
UNLIKE = 3.5  # In standard deviations


class Profile(NamedTuple):
    """Each window's profile likelihood of xi, around the point where it was held."""

    shape: np.ndarray
    score: np.ndarray
    information: np.ndarray
    lends: np.ndarray


def require_windows(table: xr.Dataset) -> None:
    if "window" not in table["block_extreme"].dims:
        raise ValueError(
            "pool='windows' gives several windows one shape, and this fit has only one. Give a "
            "list, such as window=['1h', '6h', '24h'] with statistic='sum'."
        )


def shared_shape_priors(
    table: xr.Dataset, alone: xr.Dataset, fit_table: Callable[[xr.Dataset], xr.Dataset]
) -> xr.Variable:
    model = model_of(alone)
    dtype = prior_type(len(model.parameters))
    has_enough = alone.variables["n_blocks"] >= model.min_blocks
    evidence = evidence_of(alone)
    priors = _over_windows(_first_guess, dtype, evidence)
    for k in range(N_NEWTON_STEPS + 1):
        held = evidence_of(fit_table(with_prior(table, priors, alone)))
        step = _newton_step if k < N_NEWTON_STEPS else _final_priors
        priors = _over_windows(step, dtype, held, priors, has_enough)
    return priors


def _over_windows(function: Callable[..., Any], dtype: np.dtype, *inputs: xr.Variable) -> Any:
    def call(*arrays: np.ndarray) -> np.ndarray:
        priors = np.zeros(arrays[0].shape, dtype)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean, precision, priors["is_unlike"] = function(*arrays)
        is_known = np.isfinite(mean + precision) & (arrays[0].shape[-1] > 1)
        priors["mean"][..., XI] = np.where(is_known, mean, 0.0)
        priors["precision"][..., XI, XI] = np.where(is_known, precision, 0.0)
        return priors

    chunks = inputs[0].chunksizes
    result = xr.apply_ufunc(
        call,
        *(v.chunk({"window": -1}) if chunks else v for v in inputs),
        input_core_dims=[["window"]] * len(inputs),
        output_core_dims=[["window"]],
        dask="parallelized",
        dask_gufunc_kwargs={"meta": np.empty(0, dtype)},
    )
    return result.chunk(chunks) if chunks else result


def _sum(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.sum(values, axis=-1, where=where, keepdims=True)


def _first_guess(evidence: np.ndarray) -> tuple[np.ndarray, float, bool]:
    shapes, is_fitted = evidence["estimate"][..., XI].clip(*SHAPES), evidence["is_fitted"]
    return _sum(shapes, is_fitted) / _sum(is_fitted, is_fitted), HOLDING, False


def _profile(held: np.ndarray, priors: np.ndarray, has_enough: np.ndarray) -> Profile:
    is_held = priors["precision"][..., XI, XI] > 0
    shape = np.where(is_held, priors["mean"][..., XI], np.nan)
    precision = 1 / held["variance"][..., XI]
    score = precision * (held["estimate"][..., XI] - shape)
    return Profile(shape, score, precision - HOLDING, held["is_fitted"] & has_enough)


def _newton_step(*arrays: np.ndarray) -> tuple[np.ndarray, float, bool]:
    shape, score, information, lends = _profile(*arrays)
    step = _sum(score, lends) / np.maximum(_sum(information, lends), 1.0)
    return (shape + step.clip(-LONGEST_STEP, LONGEST_STEP)).clip(*SHAPES), HOLDING, False


def _final_priors(held: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    shape, score, information, lends = _profile(held, *arrays)
    total = _sum(information, lends)
    expected = held["count"] * total / _sum(held["count"], lends)  # Steadier than each one's own
    influence = held["influence"][..., XI, :]
    is_used = influence != 0
    influence = (influence - _sum(influence, is_used) / _sum(is_used, is_used)) * is_used
    influence *= np.sqrt(expected[..., None] / _sum(influence**2, is_used))
    by_block = np.sum(influence, axis=-2, where=lends[..., None])
    wanted = total**2 / np.sum(by_block**2, axis=-1, keepdims=True)
    precision = np.maximum(wanted - information, LEAST_PRIOR_SHARE * wanted)
    precision = np.where(held["is_fitted"], precision, np.nan)
    return shape - score / precision, precision, score**2 > UNLIKE**2 * expected
