"""Turn one cell's blocks into the terms of its likelihood, in units of the cell's own."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core import statuses
from xevmiss.core.compilation import compiled, inlined, integer, summing
from xevmiss.core.elementary import log
from xevmiss.model.kernels.codes import COLLINEAR, SLOPES
from xevmiss.model.kernels.linear import factorise
from xevmiss.model.kernels.scaling import set_own_prior
from xevmiss.model.kernels.start import choose_units, set_start
from xevmiss.model.kernels.workspace import (
    BOUND,
    COVARIATES,
    EXPOSURE,
    EXTREME,
    LANES,
    LOG_EXPOSURE,
    LOWER,
    RANK,
    WEIGHT,
    Cell,
    copy_vector,
    n_covariates,
    size_of,
)

# Below xi = -1 the likelihood has no bound, as the upper end closes in on the largest event. A
# maximum known to lie above every event keeps that end away, as with low flows at their floor.
LEAST_SHAPE_IF_CENSORED = -3.0


class Samples(NamedTuple):
    """What is known of each block, as maxima. An array that is not needed has an empty last axis.

    Apart from its listed events, a block's largest value lies between `lower` and `upper`, which
    may be infinite. Where they are NaN, it lies below the last event.
    """

    events: np.ndarray  # on (cell, block, rank), falling, and padded with NaN
    lower: np.ndarray  # on (cell, block)
    upper: np.ndarray
    exposure: np.ndarray
    weight: np.ndarray
    covariates: np.ndarray  # on (cell, covariate, block)
    at: np.ndarray  # on (cell, covariate): where the parameters are reported
    prior_mean: np.ndarray  # on (cell, parameter), as estimates are reported
    prior_precision: np.ndarray  # on (cell, parameter, parameter), with log sigma for sigma


@compiled
def load(cell: Cell, terms: np.ndarray, samples: Samples, index: int, min_blocks: int) -> int:
    """Gather and standardise the blocks of positive weight. Returns a status."""
    sample, precision = cell.sample, samples.prior_precision[index]
    gather(cell, terms, samples, index, integer(0), samples.weight.shape[1])
    cell.prior.size = 0
    for j in range(len(precision)):
        cell.prior.size = size_of(cell) if precision[j, j] > 0.0 else cell.prior.size
    least, n_values = (SLOPES, SLOPES)
    if not cell.prior.size:
        least, n_values = max(min_blocks, size_of(cell)), max(min_blocks // 2, size_of(cell))
    if sample.n_blocks < (least if sample.is_maxima else min(least, min_blocks)):
        return statuses.TOO_FEW_BLOCKS
    status = choose_units(cell, terms, n_values)
    if status != statuses.OK:
        return status
    if n_covariates(cell):
        _choose_covariate_units(cell, samples.covariates[index], samples.weight[index])
    standardise(cell, terms)
    if n_covariates(cell) and not _are_independent(
        cell, samples.covariates[index], samples.weight[index]
    ):
        return statuses.BAD_COVARIATE
    set_start(cell, terms)
    if cell.prior.size:
        set_own_prior(cell, samples.at[index], samples.prior_mean[index], precision)
    return statuses.OK


@compiled
def gather(
    cell: Cell, terms: np.ndarray, samples: Samples, index: int, first: int, stop: int
) -> None:
    """Lay out the terms of a range of blocks, in the data's units."""
    sample = cell.sample
    sample.n = sample.n_bounds = sample.n_blocks = 0
    sample.is_maxima = samples.events.shape[2] == 1 and samples.upper.shape[1] == 0
    weight = samples.weight[index, first:stop]
    for i in range(len(weight)):
        sample.n_blocks += weight[i] > 0.0
    if sample.is_maxima and sample.n_blocks == len(weight):
        sample.n = n = len(weight)
        events = samples.events[index, first:stop].flat
        for i in range(n):
            terms[EXTREME, i] = events[i]
        copy_vector(samples.exposure[index, first:stop], terms[EXPOSURE], n)
        copy_vector(samples.exposure[index, first:stop], terms[LOG_EXPOSURE], n)
        copy_vector(weight, terms[WEIGHT], n)
        for c in range(n_covariates(cell)):
            copy_vector(samples.covariates[index, c, first:stop], terms[COVARIATES + c], n)
    else:
        for block in range(first, stop):
            if samples.weight[index, block] > 0.0:
                _add_block(cell, terms, samples, index, block)
    sample.padded = (sample.n + LANES - 1) // LANES * LANES
    for i in range(sample.n, sample.padded):
        for row in range(len(terms)):
            terms[row, i] = terms[row, 0]
        terms[WEIGHT, i] = 0.0


@inlined
def _add_block(cell: Cell, terms: np.ndarray, samples: Samples, index: int, block: int) -> None:
    sample, events, exposure = (
        cell.sample,
        samples.events[index, block],
        samples.exposure[index, block],
    )
    bound = -1
    if samples.upper.shape[1] and not math.isnan(samples.upper[index, block]):
        bound = _add_bound(cell, terms, samples, index, block)
    for rank in range(len(events)):
        if math.isnan(events[rank]):
            break
        i, is_last = sample.n, rank + 1 == len(events) or math.isnan(events[rank + 1])
        _describe(cell, terms, i, samples, index, block)
        terms[EXTREME, i], terms[RANK, i], terms[BOUND, i] = events[rank], rank, bound
        terms[EXPOSURE, i], terms[LOG_EXPOSURE, i] = (
            exposure if is_last and bound < 0 else 0.0,
            exposure,
        )
        sample.n += 1


@compiled
def _add_bound(cell: Cell, terms: np.ndarray, samples: Samples, index: int, block: int) -> int:
    """Returns its column. Blocks that stay below one threshold in one climate share a term."""
    sample, lower, upper = cell.sample, samples.lower[index, block], samples.upper[index, block]
    i, exposure = sample.first_bound + sample.n_bounds, samples.exposure[index, block]
    if (
        sample.n_bounds
        and not n_covariates(cell)
        and terms[EXTREME, i - 1] == upper
        and lower == terms[LOWER, i - 1] == -math.inf
    ):
        terms[EXPOSURE, i - 1] += exposure * samples.weight[index, block] / terms[WEIGHT, i - 1]
        return i - 1
    _describe(cell, terms, i, samples, index, block)
    terms[LOWER, i], terms[EXTREME, i], terms[EXPOSURE, i] = lower, upper, exposure
    sample.n_bounds += 1
    return i


@inlined
def _describe(
    cell: Cell, terms: np.ndarray, i: int, samples: Samples, index: int, block: int
) -> None:
    terms[WEIGHT, i] = samples.weight[index, block]
    for c in range(n_covariates(cell)):
        terms[COVARIATES + c, i] = samples.covariates[index, c, block]


@summing
def standardise(cell: Cell, terms: np.ndarray) -> None:
    """Put freshly gathered terms in the cell's standard units."""
    sample, total_weight = cell.sample, 0.0
    centre, over_spread = sample.centre, 1.0 / sample.spread
    for i in range(sample.padded):
        terms[EXTREME, i] = (terms[EXTREME, i] - centre) * over_spread
        terms[LOG_EXPOSURE, i] = log(terms[LOG_EXPOSURE, i])
        total_weight += terms[WEIGHT, i]
    sample.total_weight, sample.least_shape = total_weight, -1.0
    for i in range(sample.first_bound, sample.first_bound + sample.n_bounds):
        terms[EXTREME, i] = (terms[EXTREME, i] - centre) * over_spread
        terms[LOWER, i] = (terms[LOWER, i] - centre) * over_spread
        if terms[LOWER, i] > -math.inf and _is_above_events(cell, terms, terms[LOWER, i]):
            sample.least_shape = LEAST_SHAPE_IF_CENSORED
    for c in range(n_covariates(cell)):
        row, centre, spread = (
            terms[COVARIATES + c],
            sample.covariate_centre[c],
            sample.covariate_spread[c],
        )
        for i in range(sample.padded):
            row[i] = (row[i] - centre) / spread
        for i in range(sample.first_bound, sample.first_bound + sample.n_bounds):
            row[i] = (row[i] - centre) / spread


@compiled
def _is_above_events(cell: Cell, terms: np.ndarray, bound: float) -> bool:
    n_above = 0
    for i in range(cell.sample.n):
        n_above += terms[EXTREME, i] >= bound
    return n_above == 0


@compiled
def _choose_covariate_units(cell: Cell, covariates: np.ndarray, weight: np.ndarray) -> None:
    sample = cell.sample
    for c in range(n_covariates(cell)):
        total = 0.0
        for i in range(len(weight)):
            total += covariates[c, i] if weight[i] > 0.0 else 0.0
        sample.covariate_centre[c] = total / sample.n_blocks
        sample.covariate_spread[c] = math.sqrt(_covariance(cell, covariates, weight, c, c))


@compiled
def _are_independent(cell: Cell, covariates: np.ndarray, weight: np.ndarray) -> bool:
    """False if a covariate is absent, constant or a combination of the others."""
    correlation, spread = cell.scratch.factor, cell.sample.covariate_spread
    for c in range(n_covariates(cell)):
        if not spread[c] > 1e-12 * abs(cell.sample.covariate_centre[c]):
            return False
        for other in range(c):
            covariance = _covariance(cell, covariates, weight, c, other)
            correlation[c, other] = covariance / (spread[c] * spread[other])
        correlation[c, c] = 1.0 - COLLINEAR
    return factorise(correlation, n_covariates(cell))


@summing
def _covariance(
    cell: Cell, covariates: np.ndarray, weight: np.ndarray, c: int, other: int
) -> float:
    centre, total = cell.sample.covariate_centre, 0.0
    for i in range(len(weight)):
        product = (covariates[c, i] - centre[c]) * (covariates[other, i] - centre[other])
        total += product if weight[i] > 0.0 else 0.0
    return total / cell.sample.n_blocks
