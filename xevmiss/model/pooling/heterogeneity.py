"""How much the truth itself differs from place to place, at each distance.

The step from a cell to the mean of its nearest neighbours, or from that mean to the next wider
one, has a sampling variance that is known. What the steps show beyond it is real.
"""

import numpy as np

from xevmiss.model.kernels.codes import XI
from xevmiss.model.pooling.neighbour_means import Means

PERSISTENCE = (-0.5, 0.8)  # The range of the correlation between one step and the next
# What is known beforehand of real differences in xi. Where few steps are seen, they are about the
# first of these. Beyond the second they come from the smallest extremes, as of rivers that nearly
# run dry, and say nothing of the largest.
USUAL_SHAPE_SD, LARGEST_SHAPE_SD = 0.1, 0.17


def step_terms(means: Means, weight: np.ndarray) -> np.ndarray:
    """What each cell adds to the sums that `real_covariance` takes."""
    covariance, steps = means.covariance, np.diff(means.value)
    variance, beside, beyond = (np.diagonal(covariance, k, 2, 3) for k in range(3))
    noise = variance[..., :-1] + variance[..., 1:] - 2 * beside
    shared = beside[..., :-1] + beside[..., 1:] - variance[..., 1:-1] - beyond
    products = steps[..., :-1] * steps[..., 1:] - shared
    terms = np.concatenate([steps**2, noise, products, variance, np.ones((*weight.shape, 1))], 2)
    terms *= (weight * means.has_lender[:, None])[..., None]
    return terms.reshape(len(terms), -1)


def real_covariance(sums: np.ndarray, n_parameters: int, n_steps: int) -> np.ndarray:
    """That of the true differences between a cell and its means, on (cell, parameter, 2 sizes).

    The first of the `sums` is over the cells close by, and the second over the widest.
    """
    sums = sums.reshape(*sums.shape[:2], n_parameters, -1)
    starts = np.cumsum([n_steps, n_steps, n_steps - 1, n_steps + 1])
    seen, expected, products, variance, _ = np.split(_ratio(sums, sums[..., -1:]), starts, axis=3)
    return _accumulated(_step_variance(seen, expected, variance[1]), products[1])


def _step_variance(seen: np.ndarray, expected: np.ndarray, variance: np.ndarray) -> np.ndarray:
    # A mean that has a tenth of the variance of another holds ten independent ones of those.
    inner, close = variance[..., :-1], max(variance.shape[2] - 2, 1)
    n_wide = 1 + _ratio(inner, variance[..., -1:])
    n_close = np.maximum(_ratio(inner, variance[..., close, None]), 1)
    excess = seen[1] - expected[1]
    doubt = np.maximum(seen[1], expected[1]) * np.sqrt(2 / n_wide)
    excess[:, XI] -= (doubt[:, XI] / USUAL_SHAPE_SD) ** 2  # As an exponential prior would
    usual = (excess + np.sqrt(excess**2 + doubt**2)) / 2  # Never 0, which no sample could show
    # Close by, as along a coast, the steps may be larger than chance would explain.
    chance = (expected[0] + usual) * (1 + np.sqrt(2 / n_close))
    real = usual + np.maximum(seen[0] - chance, 0)
    real[:, XI] /= np.maximum(real[:, XI].sum(axis=1, keepdims=True) / LARGEST_SHAPE_SD**2, 1)
    return real


def _accumulated(variance: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The covariance of sums of steps. On a slope, each step goes the way of the one before."""
    sd, n_steps = np.sqrt(variance), variance.shape[2]
    persistence = _ratio(products, sd[..., :-1] * sd[..., 1:]).clip(*PERSISTENCE)
    covariance = sd[..., None] * sd[..., None, :]
    for k in range(n_steps - 1):
        covariance[..., : k + 1, k + 1 :] *= persistence[..., k, None, None]
        covariance[..., k + 1 :, : k + 1] *= persistence[..., k, None, None]
    sums = np.kron(*[np.tri(n_steps)] * 2)
    return (covariance.reshape(-1, n_steps**2) @ sums.T).reshape(covariance.shape)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)
