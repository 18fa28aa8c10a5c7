"""Whether the places of a cell's gaps matter to a fit by `adjust`, which takes them as random.

A cell whose extremes have a season is fitted again with the rough exposures that allow for it.
"""

from collections.abc import Callable

import numpy as np

from xevmiss.core.compilation import read_only
from xevmiss.core.statuses import NO_MAXIMUM, OK
from xevmiss.model.kernels.codes import XI
from xevmiss.model.kernels.fit_cells import Fits
from xevmiss.model.kernels.sample import Samples

# A bias of so many standard errors brings a 95% interval's coverage below 90%.
STANDARD_ERRORS = 0.75
SHAPE_CHANGE = 0.07
# Exposures whose logs change by less than this, in a sum of squares, cannot move a fit so far.
WORTH_A_FIT = 0.1
# The 99% and 99.9% points of chi-squared with one degree of freedom, for the test of G^(r^g). It is
# all that a bare table has. For a record it is left to catch what is no matter of season.
CRITICAL_FOR_TABLE, CRITICAL_FOR_RECORD = 6.6348966010212145, 10.827566170662733

WITH_GAPS_BELOW = 0.97


def is_unlike_random(samples: Samples, fits: Fits) -> np.ndarray:
    """For a record. It takes more blocks with gaps than the two ends, where a flood may fall."""
    is_unlike = fits.gap_statistic > CRITICAL_FOR_RECORD
    has_gaps = (samples.exposure[is_unlike] < WITH_GAPS_BELOW) & (samples.weight[is_unlike] > 0)
    is_unlike[is_unlike] = has_gaps.sum(axis=1) > 2
    return is_unlike


def is_moved_by_seasons(
    samples: Samples,
    fits: Fits,
    seasonal: np.ndarray,
    least_exposure: float,
    estimate: Callable[[Samples], Fits],
) -> np.ndarray:
    """`seasonal` has the rough exposures on (cell, block), or NaN.

    A block that they put under the least exposure, and far under its share, is left out.
    """
    is_moved = np.zeros(len(seasonal), bool)
    was_tried = (fits.status == OK) | (fits.status == NO_MAXIMUM)
    cells = np.flatnonzero(was_tried & (seasonal > 0).any(axis=1))
    share, weight, seasonal = samples.exposure[cells], samples.weight[cells], seasonal[cells]
    ratio = np.divide(seasonal, share, out=np.ones_like(share), where=(weight > 0) & (seasonal > 0))
    is_worth = np.sum(np.log(ratio) ** 2, axis=1) > WORTH_A_FIT
    if not is_worth.any():
        return is_moved
    cells, ratio, exposure = cells[is_worth], ratio[is_worth], (share * ratio)[is_worth]
    weight = weight[is_worth] * ((exposure >= least_exposure) | (ratio > 0.5))
    some = Samples(*(read_only(field[cells]) for field in samples))
    again = estimate(some._replace(exposure=read_only(exposure), weight=read_only(weight)))
    change = np.abs(again.estimates - fits.estimates[cells])
    variance = np.diagonal(fits.covariance[cells], axis1=1, axis2=2)
    is_moved[cells] = (
        (again.status != fits.status[cells])
        | (change**2 > STANDARD_ERRORS**2 * variance).any(axis=1)
        | (change[:, XI] > SHAPE_CHANGE)
    )
    return is_moved
