"""Pool a cell's windows: one shape for all of them, and levels that are in order."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import isotonic_regression

from xevmiss.core.cf import read_attribute
from xevmiss.core.parallel import Cells, apply_to_cells
from xevmiss.model.fit import block_scores
from xevmiss.model.gev import standard_level
from xevmiss.model.pooling.evidence import evidence_of, prior_type, with_prior
from xevmiss.model.specification import Model, fitted_variables, model_of
from xevmiss.model.workspace import LOG_SIGMA, XI

# MERGED: One shape for all the windows of a cell.
#
# It maximises the sum of the windows' likelihoods. They see the same storms, so its variance comes
# from their scores summed within each block. Each window then gets the prior that brings its own
# fit to just that shape, with just that variance.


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


# MERGED: Keep the levels of a cell's windows in order: totals rise with the window, and means do not.
#
# One shape nearly ensures that, but each window's location and scale still have errors of their own.
# With one shape, levels that are in order at two return periods are so at all between. So those two
# are replaced by the nearest that are in order, and the prior is tilted to bring the fit there.


VARIATES = np.array([0.0, 10.0])  # Return periods of 1.6 and 22,000 blocks
MARGIN = 0.002  # In scales, for each factor e of the window, so that rounding cannot undo the order
TILTING_SHARE = 0.1  # A tilt needs some precision: this share of what the window's own fit has.
MOST_ROUNDS = 50


def has_order(table: xr.Dataset) -> bool:
    return read_attribute(table, "statistic") is not None


def ordering_priors(fit: xr.Dataset, priors: xr.Variable) -> xr.Variable:
    """`priors` gave `fit` its one shape. Those of windows that are in order stay as they are."""
    model = model_of(fit)
    lengths = fit["window_hours" if "window_hours" in fit.coords else "window"].values
    to_mean = lengths if fit.attrs["statistic"] == "sum" else np.ones(len(lengths))
    is_amount = ~(fit.variables["block_extreme"] < 0).any("block")
    given = [*(fit.variables[name] for name in ("mu", "sigma", "xi")), is_amount]
    chunks = given[0].chunksizes
    targets = xr.apply_ufunc(
        partial(_in_order, lengths.astype(float), model.sign * to_mean),
        *(v.chunk({"window": -1}) if chunks else v for v in given),
        input_core_dims=[["window"]] * len(given),
        output_core_dims=[["window"]] * 2,
        dask="parallelized",
        output_dtypes=[np.float64] * 2,
    )
    inputs = fitted_variables(fit, with_blocks=True) | {"priors": priors, "own_sigma": given[1]}
    inputs |= {"own_mu": given[0], "mu": targets[0], "sigma": targets[1]}
    outputs: dict = {"priors": (prior_type(len(model.parameters)), ()), "is_moved": (bool, ())}
    return apply_to_cells(partial(_tilted, model), inputs, outputs)["priors"]


def _in_order(
    lengths: np.ndarray, to_mean: np.ndarray, *arrays: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The location and the scale. Dividing by `to_mean` gives the maxima of a mean."""
    order = np.argsort(lengths)
    mu, sigma, xi, is_amount = (array[..., order] for array in np.broadcast_arrays(*arrays))
    lengths, to_mean = lengths[order], to_mean[order]
    shape: Any = xi[..., None, :]
    scale, growth = sigma / abs(to_mean), standard_level(VARIATES[:, None], shape)
    levels = (mu / to_mean)[..., None, :] + scale[..., None, :] * growth
    is_amount = is_amount.all(axis=-1) & (to_mean[0] > 0)  # For minima, the means say it all.
    with np.errstate(invalid="ignore"):
        is_rising = (np.diff(levels * lengths) > 0).all(axis=(-2, -1)) | ~is_amount
        is_in_order = is_rising & (np.diff(levels) < 0).all(axis=(-2, -1))
    for cell in map(tuple, np.argwhere(~is_in_order & (np.isfinite(mu).sum(axis=-1) > 1))):
        has = np.isfinite(mu[cell])
        low, high = (
            _nearest_in_order(row, scale[cell][has], lengths[has], is_amount[cell])
            for row in levels[cell][:, has]
        )
        new = np.array(
            [low * to_mean[has], (high - low) / growth[cell][1, has] * abs(to_mean[has])]
        )
        is_moved = (abs(new - [mu[cell][has], sigma[cell][has]]) > 1e-9 * new[1]).any(axis=0)
        moved = np.flatnonzero(has)[is_moved]
        mu[cell][moved], sigma[cell][moved] = new[:, is_moved]
    return mu[..., np.argsort(order)], sigma[..., np.argsort(order)]


def _nearest_in_order(
    means: np.ndarray, scale: np.ndarray, lengths: np.ndarray, is_amount: bool
) -> np.ndarray:
    for _ in range(MOST_ROUNDS):
        before = means
        for factor in (-np.ones_like(lengths), lengths)[: 2 if is_amount else 1]:
            sd = scale * abs(factor)
            margin = MARGIN * sd.min() * np.log(lengths)
            means = (
                isotonic_regression(means * factor - margin, weights=sd**-2).x + margin
            ) / factor
        if (abs(means - before) < 1e-10 * scale).all():
            break
    return means


def _tilted(model: Model, cells: Cells, threaded: bool) -> dict[str, np.ndarray]:
    given, priors = cells.arrays, cells.arrays["priors"].copy()
    size = len(model.parameters)
    score = block_scores(cells, model, threaded=threaded)["score"].sum(axis=-1).reshape(-1, size)
    is_moved = (given["mu"] != given["own_mu"]) | (given["sigma"] != given["own_sigma"])
    is_moved &= np.isfinite(score).all(axis=1) & (priors["precision"][:, XI, XI] > 0)
    target = np.column_stack([given[name][is_moved] for name in model.parameters])
    target[:, LOG_SIGMA] = np.log(target[:, LOG_SIGMA])
    units = np.where(np.arange(size) == LOG_SIGMA, given["own_sigma"][is_moved, None], 1.0)
    information = np.linalg.inv(given["covariance"][is_moved]) * units[:, None] * units[..., None]
    information[:, XI] = information[:, :, XI] = 0.0
    precision = priors["precision"][is_moved] + TILTING_SHARE * information
    priors["mean"][is_moved] = target - np.linalg.solve(precision, score[is_moved, :, None])[..., 0]
    priors["precision"][is_moved] = precision
    return {"priors": cells.restore(priors), "is_moved": cells.restore(is_moved)}
