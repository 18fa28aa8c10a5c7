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
from xevmiss.model.pooling.heterogeneity import real_covariance, step_terms
from xevmiss.model.pooling.neighbour_means import Means, neighbour_means
from xevmiss.model.pooling.neighbourhoods import Neighbourhoods, WholeRegion
from xevmiss.model.specification import Model

N_PASSES = 3  # So many neighbourhoods away, a cell can still matter.
LEAST_ERROR = 0.005  # No mean is trusted beyond this share of one cell's variance.
# In standard deviations of a cell's difference from its prior: a caution, and where the prior
# gives way. That is later for xi, whose estimate is often far off by chance.
UNLIKE, GIVES_WAY, SHAPE_GIVES_WAY = 3.5, 3.0, 5.0
# The mean and sd of xi in nature. The less the neighbours know, the more their mean is drawn to it.
NATURAL_SHAPE = (0.1, 0.3)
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
    size = len(model.parameters)
    priors = np.zeros(len(evidence), prior_type(size))

    def keep(some: np.ndarray, sums: np.ndarray) -> None:
        real = real_covariance(sums, size, near.n_sizes)
        found = _priors(
            evidence["count"][some],
            Features(*(part[some] for part in features)),
            Means(*(part[some] for part in means)),
            real,
            model,
        )
        priors[some] = as_reported(found, evidence["shift"][some], model)

    near.for_sums(step_terms(means, features.weight), cells[means.has_lender[cells]], 2, keep)
    return priors[cells]


def _priors(
    count: np.ndarray, features: Features, means: Means, real: np.ndarray, model: Model
) -> np.ndarray:
    size, is_fitted = real.shape[1], features.weight[:, MU] > 0
    offset, variance, noise = _least_squares(means, real)
    variance[:, LOG_SIGMA] += means.law_variance
    own_variance = np.where(is_fitted[:, None], means.covariance[..., 0, 0], np.inf)
    own_variance[:, MU] = np.where(is_fitted, own_variance[:, MU], ROUGH_LOCATION_VARIANCE / count)
    is_unlike = (offset**2 > UNLIKE**2 * (variance + own_variance))[:, LOG_SIGMA:].any(axis=1)
    furthest = np.where(np.arange(size) == XI, SHAPE_GIVES_WAY, GIVES_WAY)
    credible = offset.copy()
    credible[:, XI] += features.value[:, XI] - features.lent_shape
    precision = 1 / np.maximum(variance, (credible / furthest) ** 2 - own_variance)
    to_nature = NATURAL_SHAPE[0] - features.value[:, XI] - offset[:, XI]
    offset[:, XI] += to_nature / (1 + precision[:, XI] * NATURAL_SHAPE[1] ** 2)
    precision[:, MU] -= LEAST_LOCATION_SHARE / own_variance[:, MU]
    is_supported = is_fitted | (precision[:, XI] > WIDEST_SUPPORT**-2)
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
    priors = np.empty(len(count), prior_type(size))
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
