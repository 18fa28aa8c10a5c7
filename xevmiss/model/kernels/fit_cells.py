"""Fit many cells, one after another."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core import statuses
from xevmiss.core.compilation import compiled, entry_point, integer, summing
from xevmiss.model.kernels.codes import LOG_SIGMA, MU, SLOPES
from xevmiss.model.kernels.gap_check import gap_statistic
from xevmiss.model.kernels.gev import ZERO_JET
from xevmiss.model.kernels.likelihood import evaluated_event, set_likelihood
from xevmiss.model.kernels.maximum import estimate, invert_information, start_afresh
from xevmiss.model.kernels.moments import estimate_by_moments, set_jackknife_covariance
from xevmiss.model.kernels.prior import add_priors
from xevmiss.model.kernels.sample import Samples, gather, load, standardise
from xevmiss.model.kernels.scaling import report, restore, unit_of
from xevmiss.model.kernels.trend import set_stationary
from xevmiss.model.kernels.workspace import (
    LOG_EXPOSURE,
    WEIGHT,
    Cell,
    Workspace,
    copy_vector,
    n_covariates,
    size_of,
)


class Fits(NamedTuple):
    """Results by cell. Those of a cell that is not OK are left as they were."""

    status: np.ndarray
    n_blocks: np.ndarray
    estimates: np.ndarray
    covariance: np.ndarray
    log_likelihood: np.ndarray
    trend_statistic: np.ndarray
    gap_statistic: np.ndarray


@entry_point
def fit_cells(
    work: Workspace, samples: Samples, min_blocks: int, check_gaps: bool, out: Fits
) -> None:
    """Fit each cell whose status is still OK, by maximum likelihood."""
    cell, terms = work.cells[0], work.terms
    for index in range(len(out.status)):
        if not _is_ready(cell, terms, samples, index, min_blocks, out):
            continue
        stationary = _fit_stationary_then_trend(cell, terms)
        if cell.best.value == -math.inf:
            out.status[index] = statuses.NO_MAXIMUM
            continue
        out.trend_statistic[index] = 2.0 * (cell.best.value - stationary)
        out.log_likelihood[index] = _log_likelihood(cell, terms)
        invert_information(cell)
        report(cell, samples.at[index], out.estimates[index], out.covariance[index])
        if check_gaps and cell.sample.is_maxima:
            is_fresh = cell.current.value == cell.best.value
            out.gap_statistic[index] = gap_statistic(cell, terms, is_fresh)


@entry_point
def fit_cells_by_moments(work: Workspace, samples: Samples, min_blocks: int, out: Fits) -> None:
    cell, terms = work.cells[0], work.terms
    for index in range(len(out.status)):
        if not _is_ready(cell, terms, samples, index, min_blocks, out):
            continue
        if not estimate_by_moments(cell, terms):
            out.status[index] = statuses.NO_MAXIMUM
            continue
        set_jackknife_covariance(cell, terms)
        report(cell, samples.at[index], out.estimates[index], out.covariance[index])


@entry_point
def score_cells(
    work: Workspace, samples: Samples, estimates: np.ndarray, scores: np.ndarray
) -> None:
    """Each used block's gradient in the reported parameters, with log sigma for sigma.

    `scores` is on (cell, parameter, block).
    """
    cell, terms = work.cells[0], work.terms
    chain, point = cell.scratch.factor, cell.current
    for index in range(len(estimates)):
        if load(cell, terms, samples, index, integer(0)) != statuses.OK:
            continue
        restore(cell, samples.at[index], estimates[index])
        for j in range(size_of(cell)):
            for k in range(size_of(cell)):
                chain[j, k] = 1.0 if j == k else 0.0
            if n_covariates(cell):
                chain[j, MU], chain[j, LOG_SIGMA] = (
                    cell.tile.d_mu[j, 0],
                    cell.tile.d_log_sigma[j, 0],
                )
        is_plain, i = cell.sample.is_maxima and not n_covariates(cell), 0
        set_likelihood(cell, terms, point)
        for block in range(scores.shape[2]):
            if is_plain and samples.weight[index, block] > 0.0:
                set_stationary(point, evaluated_event(terms, i, point.theta))
                i += 1
            elif is_plain:
                set_stationary(point, ZERO_JET)
            else:
                gather(cell, terms, samples, index, block, block + 1)
                standardise(cell, terms)
                set_likelihood(cell, terms, point)
            for j in range(size_of(cell)):
                total = 0.0
                for k in range(size_of(cell)):
                    total += chain[j, k] * point.gradient[k]
                scores[index, j, block] = total / unit_of(cell, j)


@compiled
def _is_ready(
    cell: Cell, terms: np.ndarray, samples: Samples, index: int, min_blocks: int, out: Fits
) -> bool:
    status = load(cell, terms, samples, index, min_blocks)
    out.n_blocks[index] = cell.sample.n_blocks
    if out.status[index] == statuses.OK or status == statuses.TOO_FEW_BLOCKS:
        out.status[index] = status
    return bool(out.status[index] == statuses.OK)


@compiled
def _fit_stationary_then_trend(cell: Cell, terms: np.ndarray) -> float:
    """Returns the height of the stationary fit, or NaN if that has no maximum."""
    size = size_of(cell)
    start_afresh(cell)
    cell.model.size = SLOPES
    is_found = estimate(cell, terms)
    stationary = cell.best.value if is_found else math.nan
    cell.model.size = size
    if size > SLOPES:
        start_afresh(cell)
        if is_found:
            copy_vector(cell.best.theta, cell.current.theta, SLOPES)
        estimate(cell, terms)
    return stationary


@summing
def _log_likelihood(cell: Cell, terms: np.ndarray) -> float:
    """At the best point, in the data's units, with its constant and without the priors."""
    constant = -cell.sample.total_weight * math.log(cell.sample.spread)
    for i in range(cell.sample.padded):
        constant += terms[WEIGHT, i] * terms[LOG_EXPOSURE, i]
    copy_vector(cell.best.theta, cell.trial.theta, size_of(cell))
    cell.trial.value = 0.0
    add_priors(cell, cell.trial)
    return cell.best.value + constant - cell.trial.value
