"""Priors on the slopes: the user's own, or adaptive ones that draw a doubtful slope towards zero.

The model is first fitted without them, with any pooling. They are then added to each cell's own
prior, and it is fitted again. So a prior counts once, and not again in every cell that lends.

Let b be a slope of that first fit, and V its variance. The adaptive prior is

    slope ~ Normal(0, V + b^2)

which leaves about the share (V + b^2) / (2 V + b^2) of b: a half if b is nothing beside its error,
and 91% if it is three standard errors. b^2 and V have the same units, so no units matter.

Pooling averages away the noise of single stations, but not a few wet or dry decades that a whole
region shares. Those pass for a trend, and errors that are reckoned year by year do not show them.
So a cell that borrows its slope is doubted more, in two ways. What its neighbours say of the slope
counts at a quarter of its weight, which leaves b as it is and makes V up to four times as large.
And only a third of b^2 goes into the prior's variance.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.cf import PRIOR_VARIABLES, add_cf_attrs
from xevmiss.core.flags import MOSTLY_BORROWED, NO_MAXIMUM, OK, UNLIKE_NEIGHBOURS, CautionBits
from xevmiss.core.messages import warn
from xevmiss.core.parallel import Cells, apply_to_cells
from xevmiss.model.options import ADAPTIVE, ModelOptions, OneSlopePrior, SlopePrior
from xevmiss.model.pooling.evidence import assign_prior, convert_to_reported, prior_type
from xevmiss.model.pooling.windows import has_order, ordering_priors
from xevmiss.model.specification import Model, model_of, priors_by_slope

# These two are part of the meaning of preset="design", so they never change.
DISCOUNT = 0.75  # The share of the neighbours' information on a slope that is not believed
WEIGHT_IF_BORROWED = 1 / 3  # Of b^2 in the prior's variance
SINGULAR = 1e-10  # A scaled precision matrix says nothing along an eigenvalue below this.


def refit_with_slope_priors(
    table: xr.Dataset,
    first: xr.Dataset,
    options: ModelOptions,
    fit_table: Callable[[xr.Dataset], xr.Dataset],
) -> xr.Dataset:
    """The fit with its slope priors, from the `first` fit without them. It has no levels yet."""
    assert options.slope_prior is not None
    _warn_of_units(first, options)
    priors = _with_slope_priors(first, options.slope_prior)
    fit = fit_table(assign_prior(table, priors, first))
    if options.pool == "windows" and has_order(table):  # The new slopes may have upset the order.
        fit = fit_table(assign_prior(table, ordering_priors(fit, priors), first))
    of_pooling = first.variables["cautions"] & (MOSTLY_BORROWED | UNLIKE_NEIGHBOURS)
    # A prior is no evidence of a trend, so the test stays that of the first fit.
    kept = {name: first.variables[name] for name in ("trend_p_value", "borrowed") if name in first}
    cautions = (fit.variables["cautions"] | of_pooling).astype(CautionBits)
    fit.update(add_cf_attrs(kept | {"cautions": cautions}, fit))
    return fit


def _warn_of_units(first: xr.Dataset, options: ModelOptions) -> None:
    """A prior such as 7% a degree is for a proportional trend, which is not the default."""
    if options.trend is not None or first["status"].chunks is not None:
        return
    covariates = list(model_of(first).covariates)
    for name, prior in priors_by_slope(options.slope_prior or {}, covariates, None).items():
        is_share = isinstance(prior, tuple) and 0 < abs(prior[0]) <= 0.2 and 0.01 <= prior[1] <= 0.1
        errors = first[f"{name}_se"].values
        if is_share and (errors > 30 * float(prior[1])).sum() > 0.5 * np.isfinite(errors).sum():
            warn(
                [
                    f"slope_prior= is taken in the data's units, in which {prior} fixes {name} "
                    "near zero. If it is a share, such as 7% a degree, give trend='proportional'."
                ]
            )


def _with_slope_priors(fit: xr.Dataset, given: SlopePrior) -> xr.Variable:
    """Each cell's prior, as in pooling/evidence.py: that of `fit`, with the slopes' added."""
    model = model_of(fit)
    priors = priors_by_slope(given, list(model.covariates), model.trend)
    names = [*model.parameters, "covariance", "status", *(n for n in PRIOR_VARIABLES if n in fit)]
    inputs = {name: fit.variables[name] for name in names}
    for name in model.covariates:
        centre = fit.variables[f"covariate_{name}"].mean("block")
        inputs[f"shift_{name}"] = (centre - fit.variables[f"at_{name}"]).fillna(0.0)
    outputs: dict = {"priors": (prior_type(len(model.parameters)), ()), "has_prior": (bool, ())}
    return apply_to_cells(partial(_add_to_priors, model, priors), inputs, outputs)["priors"]


def _add_to_priors(
    model: Model, given: Mapping[str, OneSlopePrior], cells: Cells, threaded: bool
) -> dict[str, np.ndarray]:
    every = slice(0, cells.size)
    priors = np.zeros(cells.size, prior_type(len(model.parameters)))
    if "prior_mean" in cells.arrays:
        priors["mean"] = cells.arrays["prior_mean"]
        priors["precision"] = cells.arrays["prior_precision"]
    # A cell with too few blocks gets none, since any prior would pass for support from neighbours.
    has_prior = np.isin(cells.arrays["status"], (OK, NO_MAXIMUM))
    has_prior &= np.isfinite(priors["precision"].sum(axis=(1, 2)) + priors["mean"].sum(axis=1))

    # A pooled prior is normal at the covariates' mean, and only nearly so at `at`. So work there.
    # The conversion also negates minima, and is its own inverse if the shift is reversed.
    shift = cells.stack([f"shift_{name}" for name in model.covariates], every)[has_prior]
    own = convert_to_reported(priors[has_prior], -shift, model)
    estimates = cells.stack(model.parameters, every)[has_prior] * model.signs
    covariance = cells.arrays["covariance"][has_prior] * np.outer(model.signs, model.signs)

    # What is added is a precision, and its product with a mean.
    precision, pull = np.zeros_like(covariance), np.zeros_like(estimates)
    adaptive = [model.parameters.index(n) for n, prior in given.items() if prior == ADAPTIVE]
    if adaptive:
        precision, pull = _adaptive_terms(
            estimates, covariance, own["precision"], np.array(adaptive)
        )
    for name, prior in given.items():
        if isinstance(prior, tuple):
            k, (mean, sd) = model.parameters.index(name), prior
            precision[:, k, k], pull[:, k] = sd**-2, model.signs[k] * mean * sd**-2
    own["precision"] += precision
    pull -= np.einsum("cjk,ck->cj", precision, own["mean"])
    own["mean"] += np.einsum("cjk,ck->cj", _pseudo_inverse(own["precision"]), pull)
    priors[has_prior] = convert_to_reported(own, shift, model)
    return {"priors": cells.restore(priors), "has_prior": cells.restore(has_prior)}


def _adaptive_terms(
    estimates: np.ndarray, covariance: np.ndarray, pooled: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The precision and the pull that the adaptive prior adds. A cell with no fit gets neither."""
    precision, pull = np.zeros_like(covariance), np.zeros_like(estimates)
    cells = np.flatnonzero(np.isfinite(covariance).all(axis=(1, 2)))
    block = np.ix_(cells, slopes, slopes)
    b, information = estimates[np.ix_(cells, slopes)], _pseudo_inverse(covariance[block])
    discounted = DISCOUNT * _marginal_precision(pooled[cells], slopes)
    variance = np.diagonal(_pseudo_inverse(information - discounted), axis1=1, axis2=2)
    variance = np.maximum(variance, np.diagonal(covariance[block], axis1=1, axis2=2))
    is_borrowed = np.diagonal(discounted, axis1=1, axis2=2) * variance > 1e-6
    prior_variance = variance + np.where(is_borrowed, WEIGHT_IF_BORROWED, 1.0) * b**2
    precision[block] = np.eye(len(slopes)) / prior_variance[..., None] - discounted
    pull[np.ix_(cells, slopes)] = -np.einsum("cjk,ck->cj", discounted, b)
    return precision, pull


def _marginal_precision(precision: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """What a prior says of the chosen parameters, whatever the others are."""
    others = [k for k in range(precision.shape[1]) if k not in chosen]
    cross = precision[:, chosen][:, :, others]
    explained = cross @ _pseudo_inverse(precision[:, others][:, :, others]) @ cross.mT
    return precision[:, chosen][:, :, chosen] - explained


def _pseudo_inverse(matrices: np.ndarray) -> np.ndarray:
    """Invert with a unit diagonal, so that the parameters' units cannot cost precision."""
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    scale = scale[:, None] * scale[..., None]
    return np.linalg.pinv(matrices * scale, SINGULAR, hermitian=True) * scale
