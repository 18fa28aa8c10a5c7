"""What goes into pooling and what comes out: each cell's evidence, and its prior.

A cell's *evidence* is its own fit, with each block's influence on the estimates. Evidence and
priors are each one NumPy record to a cell, so that dask passes them around as one array.

Both describe maxima, so minima are negated, and both have log sigma for sigma. They are taken at
the mean of the covariates, where the location and its slopes are nearly independent.
"""

from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core import flags
from xevmiss.core.cf import add_cf_attrs
from xevmiss.core.parallel import Cells, apply_to_cells, batch_size, run_in_batches
from xevmiss.model.fit import block_scores, estimates_of
from xevmiss.model.specification import Model, fitted_variables, model_of
from xevmiss.model.workspace import LOG_SIGMA, MU, N_GEV_PARAMETERS, XI

# A Gumbel variable's mean above its location, and its standard deviation, in units of its scale
GUMBEL_MEAN, GUMBEL_SD = np.euler_gamma, np.pi / np.sqrt(6)
MAXIMA, LARGEST, OVER_THRESHOLD = range(3)  # The kinds of sample
AXES = ("parameter", "other_parameter")
# A short record can have a wild slope. If that changes its scale by more than this factor, from its
# own years to the covariates' mean, its fit says nothing about the climate there.
WILD_FACTOR = 4.0


def _evidence_type(model: Model, n_blocks: int) -> np.dtype:
    size = len(model.parameters)
    return np.dtype(
        [
            ("estimate", float, (size,)),  # For a cell with no fit, a rough location and scale
            ("variance", float, (size,)),
            ("influence", float, (size, n_blocks)),  # Each block's part in the error, in sds
            ("shift", float, (len(model.covariates),)),  # From `at` to the covariates' mean
            ("count", float),  # Of the extremes or peaks in use. With none, a cell is masked.
            ("kind", np.int8),
            ("is_fitted", bool),
        ],
        align=True,
    )


def prior_type(size: int) -> np.dtype:
    """The record of a normal prior. `is_unlike` says that the cell's own fit disagrees with it."""
    fields = [("mean", float, (size,)), ("precision", float, (size, size)), ("is_unlike", bool)]
    return np.dtype(fields, align=True)


def evidence_of(fit: xr.Dataset) -> xr.Variable:
    """The evidence of every cell of a fit. It is lazy if the fit is."""
    model = model_of(fit)
    inputs = fitted_variables(fit, with_blocks=True)
    inputs |= {name: fit.variables[name] for name in ("status", "n_peaks") if name in fit}
    dtype = _evidence_type(model, fit.sizes["block"])
    outputs: dict = {"evidence": (dtype, ()), "count": (np.float64, ())}
    return apply_to_cells(partial(_evidence, model, dtype), inputs, outputs)["evidence"]


def _evidence(model: Model, dtype: np.dtype, cells: Cells, threaded: bool) -> dict[str, np.ndarray]:
    evidence = np.zeros(cells.size, dtype)
    scores = block_scores(cells, model, threaded=threaded)["score"]
    n_blocks = scores.shape[-1]
    scores = scores.reshape(cells.size, len(model.parameters), n_blocks)

    def work(batch: slice) -> None:
        with np.errstate(all="ignore"):
            _fill_evidence(evidence[batch], cells, model, batch, scores[batch])

    run_in_batches(work, cells.size, batch_size(n_blocks, 8), threaded=threaded)
    return {"evidence": cells.restore(evidence), "count": cells.restore(evidence["count"])}


def _fill_evidence(
    out: np.ndarray, cells: Cells, model: Model, batch: slice, scores: np.ndarray
) -> None:
    """Write the evidence of a batch of cells into `out`."""
    extreme = cells.take("block_extreme", batch, sign=model.sign)
    is_used = (cells.take("weight", batch) > 0) & np.isfinite(extreme)
    to_own_years = np.empty_like(out["shift"])
    for k, name in enumerate(model.covariates):
        values, at = (cells.take(f"{kind}_{name}", batch) for kind in ("covariate", "at"))
        centre = np.nansum(values, axis=1) / np.isfinite(values).sum(axis=1)
        out["shift"][:, k] = np.nan_to_num(centre - at)
        to_own_years[:, k] = np.where(is_used, values, 0).sum(axis=1) / is_used.sum(axis=1) - at
    estimate = np.array(estimates_of(cells, model, batch))
    units = np.ones_like(estimate) * model.signs
    units[:, LOG_SIGMA] /= estimate[:, LOG_SIGMA]
    estimate[:, LOG_SIGMA] = np.log(estimate[:, LOG_SIGMA])
    covariance = cells.take("covariance", batch) * units[:, :, None] * units[:, None]
    if model.shape is not None:
        covariance[:, XI] = covariance[:, :, XI] = 0.0
    out["estimate"], jacobian = shift_parameters(estimate, out["shift"], model)
    out["variance"] = np.einsum("cij,cij->ci", jacobian @ covariance, jacobian)
    influence = (jacobian @ covariance * model.signs) @ scores
    norm = np.sqrt(np.einsum("cib,cib->ci", influence, influence))
    np.divide(influence, np.where(norm > 0, norm, 1.0)[..., None], out=out["influence"])

    status = cells.arrays["status"][batch]
    own_log_scale = shift_parameters(estimate, to_own_years, model)[0][:, LOG_SIGMA]
    is_wild = abs(out["estimate"][:, LOG_SIGMA] - own_log_scale) > np.log(WILD_FACTOR)
    is_finite = np.isfinite(norm + out["variance"]).all(axis=1)
    out["is_fitted"] = (status == flags.OK) & is_finite & ~is_wild
    out["count"] = cells.arrays["n_peaks"][batch] if "n_peaks" in cells.arrays else is_used.sum(1)
    if "block_peaks" in cells.arrays:
        out["kind"] = OVER_THRESHOLD if "threshold" in cells.arrays else LARGEST

    # A cell with no fit of its own may still borrow one. The mean and the standard deviation of its
    # extremes give it a rough location and scale.
    rest = np.flatnonzero(~out["is_fitted"])
    out["influence"][rest] = out["variance"][rest] = out["estimate"][rest] = 0.0
    extreme, is_used = extreme[rest], is_used[rest]
    n = is_used.sum(axis=1)
    mean = extreme.sum(axis=1, where=is_used) / np.maximum(n, 1)
    squares = np.sum((extreme - mean[:, None]) ** 2, axis=1, where=is_used)
    scale = np.sqrt(squares / np.maximum(n - 1, 1)) / GUMBEL_SD
    is_short = np.isin(status[rest], (flags.TOO_FEW_BLOCKS, flags.NO_MAXIMUM)) | is_wild[rest]
    can_borrow = is_short & (scale > 1e-12 * abs(mean))
    out["count"][rest] *= can_borrow
    out["estimate"][rest, MU] = mean - GUMBEL_MEAN * scale
    out["estimate"][rest, LOG_SIGMA] = np.log(np.where(can_borrow, scale, 1.0))


def shift_parameters(
    theta: np.ndarray, shift: np.ndarray, model: Model
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters at covariates that are greater by `shift`, and the Jacobian of that change."""
    result = theta.copy()
    jacobian = np.tile(np.eye(theta.shape[1]), (len(theta), 1, 1))
    for k in range(N_GEV_PARAMETERS, theta.shape[1]):
        of = MU if model.parameters[k].startswith("mu_") else LOG_SIGMA
        jacobian[:, of, k] = shift[:, (k - N_GEV_PARAMETERS) % shift.shape[1]]
        result[:, of] += theta[:, k] * jacobian[:, of, k]
    if model.trend == "proportional":
        jacobian[:, MU, MU] = np.exp(result[:, LOG_SIGMA] - theta[:, LOG_SIGMA])
        result[:, MU] *= jacobian[:, MU, MU]
        jacobian[:, MU, N_GEV_PARAMETERS:] = result[:, MU, None] * shift
    return result, jacobian


def convert_to_reported(priors: np.ndarray, shift: np.ndarray, model: Model) -> np.ndarray:
    """Convert priors, in place, to the data's own sign and to the covariates `at` of the fit."""
    mean, _ = shift_parameters(priors["mean"], -shift, model)
    jacobian = shift_parameters(mean, shift, model)[1] * model.signs
    priors["precision"] = jacobian.mT @ priors["precision"] @ jacobian
    priors["mean"] = mean * model.signs
    return priors


def field_of(records: xr.Variable, name: str) -> xr.Variable:
    """One field of an array of records, as a variable with its parameter dimensions."""
    values = records.data[name]
    return xr.Variable((*records.dims, *AXES)[: values.ndim], values)


def assign_prior(table: xr.Dataset, priors: xr.Variable, fit: xr.Dataset) -> xr.Dataset:
    """The table with the variables `prior_mean` and `prior_precision`, which a fit then uses."""
    variables = {f"prior_{name}": field_of(priors, name) for name in ("mean", "precision")}
    return table.assign(add_cf_attrs(variables, fit))
