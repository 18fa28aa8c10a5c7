"""How much the truth itself differs from place to place, at each distance.

The step from a cell to the mean of its nearest neighbours, or from that mean to the next wider
one, has a sampling variance that is known. What the steps show beyond it is real.
"""

import numpy as np

from xevmiss.model.pooling.neighbour_means import Means
from xevmiss.model.pooling.neighbourhoods import Neighbourhoods, WholeRegion

# Close by, as along a coast, the steps may be larger than over the widest neighbourhood. That is
# believed half-way when so many independent steps show it.
CONVINCING_STEPS = 15


def real_variance(
    means: Means, weight: np.ndarray, near: Neighbourhoods | WholeRegion, cells: np.ndarray
) -> np.ndarray:
    """That of the true part of each step, on (cell, parameter, step)."""
    variance = np.diagonal(means.covariance, axis1=2, axis2=3)
    shared = np.diagonal(means.covariance, 1, axis1=2, axis2=3)
    noise = variance[..., :-1] + variance[..., 1:] - 2 * shared
    parts = [np.diff(means.value) ** 2, noise, variance, np.ones_like(variance[..., :1])]
    terms = np.concatenate(parts, axis=2) * (weight * means.has_lender[:, None])[..., None]
    starts, real = np.cumsum([part.shape[2] for part in parts[:-1]]), np.zeros_like(noise)

    def keep(some: np.ndarray, sums: np.ndarray) -> None:
        sums = sums[[max(len(sums) - 2, 0), -1]].reshape(2, len(some), *terms.shape[1:])
        seen, expected, variance, _ = np.split(_ratio(sums, sums[..., -1:]), starts, axis=3)
        # A mean that has a tenth of the variance of another holds ten independent ones of those.
        steps, wide = variance[1, ..., :-1], variance[1, ..., -1:]
        n_wide = 1 + _ratio(steps, wide)
        n_close = np.maximum(_ratio(steps, variance[1, ..., max(steps.shape[2] - 1, 1), None]), 1)
        excess = seen[1] - expected[1]
        doubt = np.maximum(seen[1], expected[1]) * np.sqrt(2 / n_wide)
        # Never zero: few steps cannot show that there is no difference.
        usual = (excess + np.hypot(excess, doubt)) / 2
        further = np.maximum(seen[0] - expected[0] - usual, 0)
        real[some] = usual + further * n_close / (n_close + CONVINCING_STEPS)

    near.for_sums(terms.reshape(len(terms), -1), cells, keep)
    return real


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)
