"""Keep the levels of a cell's windows in order: totals rise with the window, and means do not.

One shape nearly ensures that, but each window's location and scale still have errors of their own.
With one shape, levels that are in order at two return periods are so at all between. So those two
are replaced by the nearest that are in order, and the prior is tilted to bring the fit there.
"""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import isotonic_regression

from xevmiss.core.apply import apply_to_cells
from xevmiss.core.cells import Cells
from xevmiss.core.metadata import read_attribute
from xevmiss.model.distribution import standard_level
from xevmiss.model.estimation import block_scores
from xevmiss.model.formats import fitted_variables, model_of
from xevmiss.model.kernels.codes import LOG_SIGMA, XI
from xevmiss.model.pooling.evidence import prior_type
from xevmiss.model.specification import Model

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
