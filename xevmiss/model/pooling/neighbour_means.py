"""The mean of each cell's neighbours, and how its error goes with the cell's own.

Neighbours share their storms. So errors are summed within each block before they are squared,
and the sums say how much a mean really knows.
"""

from typing import NamedTuple

import numpy as np

from xevmiss.model.kernels.codes import LOG_SIGMA, MU, XI
from xevmiss.model.pooling.features import Features
from xevmiss.model.pooling.neighbourhoods import Neighbourhoods, WholeRegion
from xevmiss.model.pooling.scale_law import N_MOMENTS, fitted_law, moments

LEAST_WEIGHT = 1e-4  # Of a whole neighbour. With less, a neighbourhood is empty.


class Means(NamedTuple):
    """A rung is the cell itself, or the others in one of its neighbourhoods, from the smallest.

    The scale is now its departure from the neighbours' law.
    """

    has_lender: np.ndarray
    value: np.ndarray  # On (cell, parameter, rung)
    covariance: np.ndarray  # Of sampling errors, on (cell, parameter, rung, rung)
    correlation: np.ndarray  # Of the neighbours' errors, on (cell, parameter, parameter)
    slope: np.ndarray  # Of the law of the scale
    law_variance: np.ndarray  # What the doubt of that slope means for this cell


def neighbour_means(
    features: Features, influence: np.ndarray, near: Neighbourhoods | WholeRegion, cells: np.ndarray
) -> Means:
    n_cells, size, n_blocks = influence.shape
    unit, n_rungs = features.unit, near.n_sizes + 1
    weight, value = features.weight.copy(), features.value.copy()
    count, deviation = weight[:, LOG_SIGMA], np.sqrt(features.variance)
    location, value[:, XI] = value[:, MU] * unit, features.lent_shape
    law_terms = moments(location, value[:, LOG_SIGMA] * unit, unit) * count[:, None]
    # The location is averaged as it stands, and the nearer to zero its unit, the more it counts.
    totals = np.column_stack([count / unit, weight[:, 1:]])
    head = np.column_stack([count > 0, law_terms, totals, weight * value])
    terms = np.empty((n_cells, head.shape[1] + size * n_blocks))
    terms[:, : head.shape[1]] = head
    weighted = terms[:, head.shape[1] :].reshape(influence.shape)
    np.multiply(influence, (weight * deviation)[..., None], out=weighted)
    shapes = (size, n_rungs), (size, n_rungs, n_rungs), (size, size), (), ()
    out = Means(np.zeros(n_cells, bool), *(np.zeros((n_cells, *shape)) for shape in shapes))

    def keep(some: np.ndarray, sums: np.ndarray) -> None:
        sums -= terms[some]
        has_lender = sums[-1, :, 0] > LEAST_WEIGHT
        if not has_lender.all():
            some, sums = some[has_lender], sums[:, has_lender]
        for k in reversed(range(len(sums) - 1)):
            is_empty = sums[k, :, 0] <= LEAST_WEIGHT
            sums[k, is_empty] = sums[k + 1, is_empty]
        starts = np.cumsum([1, N_MOMENTS, size, size])
        _, law_sums, total, mean, error = np.split(sums, starts, axis=2)
        law = fitted_law(law_sums[-1], law_sums[-1, :, -1] / sums[-1, :, 0])
        over_unit, in_units = (part[..., MU] / total[..., LOG_SIGMA] for part in (total, mean))
        own_unit = unit[some]

        values = np.concatenate([features.value[None, some], mean / total])
        values[1:, :, MU] /= own_unit
        values[0, :, LOG_SIGMA] -= law.scale(location[some]) / own_unit
        values[1:, :, LOG_SIGMA] -= law.intercept * over_unit + law.slope * in_units
        # The errors are sums as yet. Their small matrices are divided, which is quicker.
        errors = np.empty((len(some), size, n_rungs, n_blocks))
        errors[:, :, 0] = influence[some] * deviation[some, :, None]
        errors[:, :, 1:] = error.reshape(len(sums), len(some), size, n_blocks).transpose(1, 2, 0, 3)
        errors[:, LOG_SIGMA] -= law.slope[:, None, None] * errors[:, MU]
        divisor = np.ones((len(some), size, n_rungs))
        divisor[..., 1:] = total.transpose(1, 2, 0)
        divisor[:, MU, 1:] *= own_unit[:, None]

        out.has_lender[some] = True
        out.value[some] = values.transpose(1, 2, 0)
        out.covariance[some] = errors @ errors.mT / (divisor[..., None] * divisor[..., None, :])
        out.correlation[some] = _correlation(errors[:, :, max(n_rungs - 2, 1)])
        out.slope[some] = law.slope
        lever = (location[some] - law.centre) / own_unit - in_units[-1] + law.centre * over_unit[-1]
        out.law_variance[some] = law.slope_variance * lever**2

    near.for_sums(terms, cells, near.n_sizes, keep)
    return out


def _correlation(errors: np.ndarray) -> np.ndarray:
    products = errors @ errors.mT
    norm = np.sqrt(np.diagonal(products, axis1=1, axis2=2))
    norm = np.where(norm > 0, norm, 1.0)
    return products / (norm[:, None] * norm[..., None])
