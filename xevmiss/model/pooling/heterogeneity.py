"""How much the truth itself differs from place to place, at each distance.

The step from a cell to the mean of its nearest neighbours, or from that mean to the next wider
one, has a sampling variance that is known. What the steps show beyond it is real.
"""

import numpy as np

from xevmiss.model.pooling.neighbour_means import Means
from xevmiss.model.pooling.neighbourhoods import Neighbourhoods, WholeRegion

PERSISTENCE = (-0.5, 0.8)  # The range of the correlation between one step and the next


def real_covariance(
    means: Means, weight: np.ndarray, near: Neighbourhoods | WholeRegion, cells: np.ndarray
) -> np.ndarray:
    """That of the true differences between a cell and its means, on (cell, parameter, 2 sizes)."""
    steps, noise = np.diff(means.value), np.diff(np.diff(means.covariance, axis=2), axis=3)
    variance = _diagonal(means.covariance)
    products = steps[..., :-1] * steps[..., 1:] - _diagonal(noise, 1)
    parts = [steps**2, _diagonal(noise), products, variance, np.ones_like(variance[..., :1])]
    terms = np.concatenate(parts, axis=2) * (weight * means.has_lender[:, None])[..., None]
    starts, real = np.cumsum([part.shape[2] for part in parts[:-1]]), np.zeros_like(noise)

    def keep(some: np.ndarray, sums: np.ndarray) -> None:
        sums = sums[[max(len(sums) - 2, 0), -1]].reshape(2, len(some), *terms.shape[1:])
        seen, expected, products, variance, _ = np.split(_ratio(sums, sums[..., -1:]), starts, 3)
        real[some] = _accumulated(_step_variance(seen, expected, variance[1]), products[1])

    near.for_sums(terms.reshape(len(terms), -1), cells, keep)
    return real


def _step_variance(seen: np.ndarray, expected: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """From the mean squares of the steps, close by and then over the widest neighbourhood."""
    # A mean that has a tenth of the variance of another holds ten independent ones of those.
    inner, close = variance[..., :-1], max(variance.shape[2] - 2, 1)
    n_wide = 1 + _ratio(inner, variance[..., -1:])
    n_close = np.maximum(_ratio(inner, variance[..., close, None]), 1)
    excess = seen[1] - expected[1]
    doubt = np.maximum(seen[1], expected[1]) * np.sqrt(2 / n_wide)
    usual = (excess + np.hypot(excess, doubt)) / 2  # Never 0, which few steps could not show.
    # Close by, as along a coast, the steps may be larger than chance would explain.
    chance = (expected[0] + usual) * (1 + np.sqrt(2 / n_close))
    return usual + np.maximum(seen[0] - chance, 0)


def _accumulated(variance: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The covariance of sums of steps. On a slope, each step goes the way of the one before."""
    sd, n_steps = np.sqrt(variance), variance.shape[2]
    persistence = _ratio(products, sd[..., :-1] * sd[..., 1:]).clip(*PERSISTENCE)
    covariance = sd[..., None] * sd[..., None, :]
    for k in range(n_steps - 1):
        covariance[..., : k + 1, k + 1 :] *= persistence[..., k, None, None]
        covariance[..., k + 1 :, : k + 1] *= persistence[..., k, None, None]
    return covariance.cumsum(axis=2).cumsum(axis=3)


def _diagonal(matrices: np.ndarray, offset: int = 0) -> np.ndarray:
    return np.diagonal(matrices, offset, axis1=2, axis2=3)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)
