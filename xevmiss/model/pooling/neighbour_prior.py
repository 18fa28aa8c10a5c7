"""What a cell's neighbours say of it, beyond what its own record says already.

Let y be a cell's estimate, and m a mean of its neighbours, whose error is rho times that of y and
an independent part. Then m - rho y estimates (1 - rho) times the truth, and is independent of y.
So it can be a prior. A copy of the cell has rho = 1, and adds nothing. The means at all distances
are joined by generalised least squares, with their real differences as further errors.
"""

import numpy as np

from xevmiss.model.kernels.codes import LOG_SIGMA, MU, XI
from xevmiss.model.pooling.evidence import as_reported, prior_type
from xevmiss.model.pooling.features import Features, features_of, is_in_units
from xevmiss.model.pooling.heterogeneity import real_covariance
from xevmiss.model.pooling.neighbour_means import Means, neighbour_means
from xevmiss.model.pooling.neighbourhoods import Neighbourhoods, WholeRegion
from xevmiss.model.specification import Model

N_PASSES = 3  # So many neighbourhoods away, a cell can still matter.
LEAST_ERROR = 0.005  # No mean is trusted beyond this share of one cell's variance.
# In standard deviations: beyond the first the prior gives way, and beyond the second is a caution.
GIVES_WAY, UNLIKE = 3.0, 3.5
# Neighbours lend their location only if they know it this well, compared with the cell itself.
LEAST_LOCATION_SHARE = 0.04
ROUGH_LOCATION_VARIANCE = 1.5  # That of a cell with no fit, in its unit, times its count
WIDEST_SUPPORT = 0.35  # With a wider prior on xi, a cell that has no fit of its own gets none.


def priors_from(
    evidence: np.ndarray, near: Neighbourhoods | WholeRegion, cells: np.ndarray, model: Model
) -> np.ndarray:
    """The priors of `cells`, which are among a list of cells that may all lend to each other."""
    lenders = near.around(cells)
    features = features_of(evidence, near, near.around(lenders), model)
    means = neighbour_means(features, evidence["influence"], near, lenders)
    real = real_covariance(means, features.weight, near, cells)
    priors = np.zeros(len(cells), prior_type(len(model.parameters)))
    some = cells[means.has_lender[cells]]
    priors[means.has_lender[cells]] = _priors(
        evidence[["count", "is_fitted"]][some],
        Features(*(part[some] for part in features)),
        Means(*(part[some] for part in means)),
        real[some],
        model,
    )
    return as_reported(priors, evidence["shift"][cells], model)


def _priors(
    own: np.ndarray, features: Features, means: Means, real: np.ndarray, model: Model
) -> np.ndarray:
    size, is_fitted = real.shape[1], own["is_fitted"][:, None]
    offset, variance, noise = _least_squares(means, real)
    variance[:, LOG_SIGMA] += means.law_variance
    own_variance = np.where(is_fitted, means.covariance[..., 0, 0], np.inf)
    own_variance[:, MU] = np.where(
        own["is_fitted"], own_variance[:, MU], ROUGH_LOCATION_VARIANCE / own["count"]
    )
    is_unlike = (offset**2 > UNLIKE**2 * (variance + own_variance))[:, LOG_SIGMA:].any(axis=1)
    precision = 1 / np.maximum(variance, (offset / GIVES_WAY) ** 2 - own_variance)
    precision[:, MU] -= LEAST_LOCATION_SHARE / own_variance[:, MU]
    is_supported = own["is_fitted"] | (precision[:, XI] > WIDEST_SUPPORT**-2)
    if model.shape is not None:
        is_supported[:], precision[:, XI] = True, 0.0
    precision = np.maximum(precision, 0) * is_supported[:, None]

    # Real differences are taken as independent between parameters, but sampling errors are not.
    share = np.sqrt((noise * precision).clip(0, 0.99))
    correlation = means.correlation * share[:, None] * share[..., None]
    correlation[:, range(size), range(size)] = 1.0
    units = np.where(is_in_units(model), features.unit[:, None], 1.0)
    jacobian = np.eye(size) / units[:, None]
    jacobian[:, LOG_SIGMA, MU] = -means.slope / features.unit
    jacobian *= np.sqrt(precision)[..., None]

    offset *= precision > 0
    mean = (features.value + offset) * units
    mean[:, LOG_SIGMA] += np.log(features.unit) - 1 + means.slope * offset[:, MU]
    priors = np.empty(len(own), prior_type(size))
    priors["mean"], priors["is_unlike"] = mean, is_unlike
    priors["precision"] = jacobian.mT @ np.linalg.solve(correlation, jacobian)
    return priors


def _least_squares(means: Means, real: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The prior's mean less the cell's estimate, its variance, and the sampling part of that."""
    own, shared = means.covariance[..., 0, :1], means.covariance[..., 0, 1:]
    rho = shared / np.where(own > 0, own, np.inf)
    noise = means.covariance[..., 1:, 1:] - rho[..., None] * shared[..., None, :]
    largest = np.maximum(own, means.covariance[..., 1, 1:2])[..., None]
    errors = noise + real
    errors += np.where(largest > 0, LEAST_ERROR * largest, 1.0) * np.eye(real.shape[2])
    weights = np.linalg.solve(errors, (1 - rho)[..., None])[..., 0]
    # Among mere copies nothing is known, and what is left is rounding.
    precision = np.einsum("cps,cps->cp", weights, 1 - rho)
    is_known = precision * largest[..., 0, 0] > 1e-4
    variance = 1 / np.where(is_known, precision, np.inf)
    weights *= variance[..., None]
    offset = np.einsum("cps,cps->cp", weights, means.value[..., 1:] - means.value[..., :1])
    sampling = np.einsum("cps,cpst,cpt->cp", weights, noise, weights)
    return offset, np.where(is_known, variance, np.inf), sampling
