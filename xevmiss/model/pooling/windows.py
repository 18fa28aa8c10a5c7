"""pool="windows": one shape for all the windows of a cell, and levels that are in order.

The shared shape maximises the sum of the windows' likelihoods. The windows see the same storms, so
its variance comes from their scores summed within each block. Each window then gets the prior that
brings its own fit to just that shape, with just that variance.

Totals must rise with the window, and means must not. One shape nearly ensures that, but each
window's location and scale still have errors of their own. With one shape, levels that are in order
at two return periods are in order at all periods between. So the levels at two periods are replaced
by the nearest that are in order, and the prior is tilted to bring the fit there.
"""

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
from xevmiss.model.pooling.evidence import assign_prior, evidence_of, prior_type
from xevmiss.model.specification import Model, fitted_variables, model_of
from xevmiss.model.workspace import LOG_SIGMA, XI

# For the shared shape
N_NEWTON_STEPS = 3
LONGEST_STEP = 0.15
SHAPES = (-0.8, 1.5)  # The steps keep xi between these.
HOLDING_PRECISION = 1e4  # The precision of a prior that holds xi still, while its score is measured
# A prior has at least this share of the information, or it could not move its window.
LEAST_PRIOR_SHARE = 0.05
UNLIKE = 3.5  # A window is cautioned if its score is this many standard deviations from 0.

# For the order of the levels
VARIATES = np.array([0.0, 10.0])  # The Gumbel variates of 1.6 and 22,000 blocks
# Levels are kept this many scales apart for each factor e in the window's length, so that rounding
# cannot undo their order.
MARGIN = 0.002
TILTING_SHARE = 0.1  # A tilt needs some precision. It gets this share of the window's own.
MOST_ROUNDS = 50


class ShapeProfile(NamedTuple):
    """Each window's profile likelihood of xi, around the point where it was held."""

    shape: np.ndarray
    score: np.ndarray
    information: np.ndarray
    is_pooled: np.ndarray  # Whether the window counts towards the shared shape


def require_windows(table: xr.Dataset) -> None:
    if "window" not in table["block_extreme"].dims:
        raise ValueError(
            "pool='windows' gives several windows one shape, and this fit has only one. Give a "
            "list, such as window=['1h', '6h', '24h'] with statistic='sum'."
        )


def shared_shape_priors(
    table: xr.Dataset, alone: xr.Dataset, fit_table: Callable[[xr.Dataset], xr.Dataset]
) -> xr.Variable:
    """The priors that give each cell's windows one shape. `alone` is the fit without pooling.

    Each Newton step fits all windows with xi held at the last shape, to measure their scores.
    """
    model = model_of(alone)
    dtype = prior_type(len(model.parameters))
    has_enough = alone.variables["n_blocks"] >= model.min_blocks
    evidence = evidence_of(alone)
    priors = _over_windows(_first_guess, dtype, evidence)
    for k in range(N_NEWTON_STEPS + 1):
        held = evidence_of(fit_table(assign_prior(table, priors, alone)))
        step = _newton_step if k < N_NEWTON_STEPS else _final_priors
        priors = _over_windows(step, dtype, held, priors, has_enough)
    return priors


def _over_windows(function: Callable[..., Any], dtype: np.dtype, *inputs: xr.Variable) -> Any:
    """Make priors on xi from a function of all of a cell's windows, which are its last axis.

    The function returns the priors' means and precisions, and whether each window is unlike.
    """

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
    """Hold xi at the mean of the windows' own shapes."""
    shapes, is_fitted = evidence["estimate"][..., XI].clip(*SHAPES), evidence["is_fitted"]
    return _sum(shapes, is_fitted) / _sum(is_fitted, is_fitted), HOLDING_PRECISION, False


def _profile(held: np.ndarray, priors: np.ndarray, has_enough: np.ndarray) -> ShapeProfile:
    """Read each window's score and information from how far it pulled xi from where it was held."""
    is_held = priors["precision"][..., XI, XI] > 0
    shape = np.where(is_held, priors["mean"][..., XI], np.nan)
    precision = 1 / held["variance"][..., XI]
    score = precision * (held["estimate"][..., XI] - shape)
    return ShapeProfile(shape, score, precision - HOLDING_PRECISION, held["is_fitted"] & has_enough)


def _newton_step(*arrays: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """Hold xi one Newton step closer to the maximum of the summed likelihoods."""
    shape, score, information, is_pooled = _profile(*arrays)
    step = _sum(score, is_pooled) / np.maximum(_sum(information, is_pooled), 1.0)
    return (shape + step.clip(-LONGEST_STEP, LONGEST_STEP)).clip(*SHAPES), HOLDING_PRECISION, False


def _final_priors(held: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """The priors that bring each window to the shared shape, with its sandwich variance."""
    shape, score, information, is_pooled = _profile(held, *arrays)
    total = _sum(information, is_pooled)
    expected = (
        held["count"] * total / _sum(held["count"], is_pooled)
    )  # Steadier than each one's own
    influence = held["influence"][..., XI, :]
    is_used = influence != 0
    influence = (influence - _sum(influence, is_used) / _sum(is_used, is_used)) * is_used
    influence *= np.sqrt(expected[..., None] / _sum(influence**2, is_used))
    by_block = np.sum(influence, axis=-2, where=is_pooled[..., None])
    wanted = total**2 / np.sum(by_block**2, axis=-1, keepdims=True)
    precision = np.maximum(wanted - information, LEAST_PRIOR_SHARE * wanted)
    precision = np.where(held["is_fitted"], precision, np.nan)
    return shape - score / precision, precision, score**2 > UNLIKE**2 * expected


# Levels that are in order


def has_order(table: xr.Dataset) -> bool:
    """Whether the windows are sums or means, whose levels must be in order."""
    return read_attribute(table, "statistic") is not None


def ordering_priors(fit: xr.Dataset, priors: xr.Variable) -> xr.Variable:
    """Tilt the priors that gave `fit` its one shape, in the windows that are out of order."""
    is_amount = ~(fit.variables["block_extreme"] < 0).any("block")
    mu, sigma = ordered_parameters(fit, is_amount)
    inputs = fitted_variables(fit, with_blocks=True) | {"priors": priors, "mu": mu, "sigma": sigma}
    inputs |= {"own_mu": fit.variables["mu"], "own_sigma": fit.variables["sigma"]}
    model = model_of(fit)
    outputs: dict = {"priors": (prior_type(len(model.parameters)), ()), "is_moved": (bool, ())}
    return apply_to_cells(partial(_tilt_priors, model), inputs, outputs)["priors"]


def ordered_parameters(fit: xr.Dataset, is_amount: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    """The nearest mu and sigma to the fit's, whose levels are in order from window to window."""
    model = model_of(fit)
    lengths = fit["window_hours" if "window_hours" in fit.coords else "window"].values
    to_mean = lengths if fit.attrs["statistic"] == "sum" else np.ones(len(lengths))
    mu, sigma, xi = (fit.variables[name] for name in ("mu", "sigma", "xi"))
    given = [mu, sigma, xi, is_amount]
    chunks = mu.chunksizes
    return xr.apply_ufunc(
        partial(_ordered_parameters, lengths.astype(float), model.sign * to_mean),
        *(v.chunk({"window": -1}) if chunks else v for v in given),
        input_core_dims=[["window"]] * len(given),
        output_core_dims=[["window"]] * 2,
        dask="parallelized",
        output_dtypes=[np.float64] * 2,
    )


def _ordered_parameters(
    lengths: np.ndarray, to_mean: np.ndarray, *arrays: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest mu and sigma whose levels are in order.

    Dividing a window's extremes by `to_mean` turns them into the maxima of a mean.
    """
    order = np.argsort(lengths)
    mu, sigma, xi, is_amount = (array[..., order] for array in np.broadcast_arrays(*arrays))
    lengths, to_mean = lengths[order], to_mean[order]
    shape: Any = xi[..., None, :]
    scale, growth = sigma / abs(to_mean), standard_level(VARIATES[:, None], shape)
    levels = (mu / to_mean)[..., None, :] + scale[..., None, :] * growth
    # For minima, the order of the totals follows from that of the means.
    is_amount = is_amount.all(axis=-1) & (to_mean[0] > 0)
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
    """Make the means fall with the window, and then any totals rise, until both hold."""
    factors = [-np.ones_like(lengths)]
    if is_amount:
        factors.append(lengths)
    for _ in range(MOST_ROUNDS):
        before = means
        for factor in factors:
            sd = scale * abs(factor)
            margin = MARGIN * sd.min() * np.log(lengths)
            means = (
                isotonic_regression(means * factor - margin, weights=sd**-2).x + margin
            ) / factor
        if (abs(means - before) < 1e-10 * scale).all():
            break
    return means


def _tilt_priors(model: Model, cells: Cells, threaded: bool) -> dict[str, np.ndarray]:
    """Change the priors so that each moved window has its optimum at the new mu and sigma.

    There the prior's gradient must cancel the likelihood's score.
    """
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
