"""Put the cells' estimates on a common footing, so that means of them can be taken."""

from typing import NamedTuple

import numpy as np

from xevmiss.model.kernels.codes import LOG_SIGMA, MU, SLOPES, XI
from xevmiss.model.pooling.evidence import LARGEST, MAXIMA, OVER_THRESHOLD
from xevmiss.model.pooling.neighbourhoods import Neighbourhoods, WholeRegion
from xevmiss.model.pooling.scale_law import N_MOMENTS, fitted_law, moments
from xevmiss.model.specification import Model

UNIT_RANGE = 4.0  # A cell's unit stays within this factor of its own scale.
WILDEST_SHAPE = 0.6  # A shape further than this from those around it is lent as if it were not.
# The bias of mu / sigma, log sigma and xi, each over its variance, is close to a + b xi. These
# (a, b) are from simulated samples of 20 to 80 blocks, with xi from -0.35 to 0.35.
BIAS = {
    MAXIMA: [(0.5, -0.7), (-1.8, 0.0), (-0.75, 3.4)],
    LARGEST: [(-0.25, 0.0), (-2.4, 6.0), (-1.3, 5.5)],
    OVER_THRESHOLD: [(0.0, 0.0), (-1.6, 2.0), (-2.3, 5.0)],
}
BIAS_PER_SLOPE = -0.7  # Each slope of the location takes a degree of freedom from the scale.
LARGEST_BIAS = 0.2


class Features(NamedTuple):
    """All but `unit` are on (cell, parameter).

    The location and its slopes are in the cell's unit. The scale is 1 + log(sigma / unit), which
    is close to sigma in that unit, but has the even errors of a logarithm.
    """

    unit: np.ndarray  # The scale that is usual nearby, for the cell's location
    value: np.ndarray
    variance: np.ndarray
    weight: np.ndarray  # In its neighbours' means
    lent_shape: np.ndarray


def is_in_units(model: Model) -> np.ndarray:
    return np.array([name.startswith("mu") for name in model.parameters])


def features_of(
    evidence: np.ndarray, near: Neighbourhoods | WholeRegion, cells: np.ndarray, model: Model
) -> Features:
    """Only those of `cells` are right. The others are finite."""
    value, variance = evidence["estimate"].copy(), evidence["variance"].copy()
    count, is_fitted = evidence["count"], evidence["is_fitted"]
    location, scale = value[:, MU].copy(), np.exp(value[:, LOG_SIGMA])
    weight = count * is_fitted
    log_variance = np.log(np.where(variance[:, XI] > 0, variance[:, XI] * count, 1.0))
    terms = np.column_stack([moments(location, scale, scale), value[:, XI], log_variance])
    means = terms.copy()

    def keep(some: np.ndarray, sums: np.ndarray) -> None:
        has_lender = sums[-1, :, N_MOMENTS - 1] > 1e-6
        means[some[has_lender]] = sums[-1, has_lender]

    near.for_sums(terms * weight[:, None], cells, 1, keep)
    unit = np.maximum(fitted_law(means[:, :N_MOMENTS], count).scale(location), scale / UNIT_RANGE)
    unit = np.where(is_fitted, np.minimum(unit, scale * UNIT_RANGE), unit)
    usual_shape, log_variance = (means[:, N_MOMENTS:] / means[:, N_MOMENTS - 1, None]).T

    value[:, LOG_SIGMA] = 1 + np.log(scale / unit) * is_fitted
    value[:, is_in_units(model)] /= unit[:, None]
    variance[:, is_in_units(model)] /= unit[:, None] ** 2
    if model.shape is None:  # A cell's own variance of xi goes up and down with its error.
        variance[:, XI] = np.exp(log_variance) / count * is_fitted
    bias = variance * _bias_over_variance(evidence["kind"], usual_shape, model)
    bias[:, MU] *= unit / scale
    value -= bias.clip(-LARGEST_BIAS, LARGEST_BIAS)
    variance *= _excess_variance(count, value.shape[1])

    weights = np.repeat(weight[:, None], value.shape[1], axis=1)
    slopes = (
        variance[:, SLOPES:]
        * np.where(is_in_units(model), (unit / scale)[:, None] ** 2, 1)[:, SLOPES:]
    )
    weights[:, SLOPES:] = np.divide(1, slopes, out=np.zeros_like(slopes), where=slopes > 0)
    lent = value[:, XI].clip(usual_shape - WILDEST_SHAPE, usual_shape + WILDEST_SHAPE)
    return Features(unit, value, variance, weights, lent)


def _bias_over_variance(kind: np.ndarray, shape: np.ndarray, model: Model) -> np.ndarray:
    """That of maximum likelihood. It is small beside one cell's error, but no mean lessens it."""
    intercept, slope = np.array([BIAS[k] for k in range(len(BIAS))])[kind].transpose(2, 0, 1)
    factors = np.zeros((len(kind), len(model.parameters)))
    factors[:, :SLOPES] = intercept + slope * shape.clip(-0.4, 0.4)[:, None]
    factors[:, LOG_SIGMA] += BIAS_PER_SLOPE * (is_in_units(model).sum() - 1)
    return factors


def _excess_variance(count: np.ndarray, size: int) -> np.ndarray:
    """The variance of estimates from so many extremes, over that which the information gives."""
    excess = np.where(np.arange(size) == XI, 8.0, 2.5)
    return 1 + np.minimum(excess / count[:, None], 0.5)
