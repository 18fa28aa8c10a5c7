"""The kernels that loop over cells: each cell is loaded, fitted and reported in turn.

All cells of a call share one workspace. fit.py calls these kernels on batches of cells.
"""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core import flags
from xevmiss.core.jit import compiled, entry_point, integer, summing
from xevmiss.model.gaps import gap_statistic
from xevmiss.model.gev import ZERO_JET
from xevmiss.model.likelihood import add_priors, event_jet, set_from_jet, set_likelihood
from xevmiss.model.lmoments import estimate_by_moments, set_jackknife_covariance
from xevmiss.model.optimise import find_optimum, invert_information, reset_to_start
from xevmiss.model.sample import (
    Samples,
    gather_terms,
    load_cell,
    report_optimum,
    restore_parameters,
    standardise,
    unit_of,
)
from xevmiss.model.workspace import (
    LOG_EXPOSURE,
    LOG_SIGMA,
    MU,
    N_GEV_PARAMETERS,
    WEIGHT,
    Cell,
    Workspace,
    copy_vector,
    n_covariates,
    n_parameters,
)


class Fits(NamedTuple):
    """Results by cell. For a cell whose status is not OK, only the first two are written."""

    status: np.ndarray
    n_blocks: np.ndarray
    estimates: np.ndarray
    covariance: np.ndarray
    log_likelihood: np.ndarray
    trend_statistic: np.ndarray  # Twice what the trend adds to the log-likelihood
    gap_statistic: np.ndarray  # See gaps.py


@entry_point
def fit_cells(
    work: Workspace, samples: Samples, min_blocks: int, check_gaps: bool, out: Fits
) -> None:
    """Fit each cell whose status is still OK, by maximum likelihood."""
    cell, terms = work.cells[0], work.terms
    for index in range(len(out.status)):
        if not _load_and_check(cell, terms, samples, index, min_blocks, out):
            continue
        stationary = _fit_stationary_then_trend(cell, terms)
        if cell.optimum.value == -math.inf:
            out.status[index] = flags.NO_MAXIMUM
            continue
        out.trend_statistic[index] = 2.0 * (cell.optimum.value - stationary)
        out.log_likelihood[index] = _reported_log_likelihood(cell, terms)
        invert_information(cell)
        report_optimum(cell, samples.at[index], out.estimates[index], out.covariance[index])
        if check_gaps and cell.sample.is_maxima:
            is_fresh = cell.current.value == cell.optimum.value
            out.gap_statistic[index] = gap_statistic(cell, terms, is_fresh)


@entry_point
def fit_cells_by_moments(work: Workspace, samples: Samples, min_blocks: int, out: Fits) -> None:
    """Fit each cell whose status is still OK, by L-moments."""
    cell, terms = work.cells[0], work.terms
    for index in range(len(out.status)):
        if not _load_and_check(cell, terms, samples, index, min_blocks, out):
            continue
        if not estimate_by_moments(cell, terms):
            out.status[index] = flags.NO_MAXIMUM
            continue
        set_jackknife_covariance(cell, terms)
        report_optimum(cell, samples.at[index], out.estimates[index], out.covariance[index])


@entry_point
def score_cells(
    work: Workspace, samples: Samples, estimates: np.ndarray, scores: np.ndarray
) -> None:
    """Set each block's score: the gradient of its log-likelihood at the estimates.

    The gradient is in the reported parameters, with log sigma for sigma. `scores` is on
    (cell, parameter, block).
    """
    cell, terms = work.cells[0], work.terms
    chain, point = cell.scratch.factor, cell.current
    for index in range(len(estimates)):
        if load_cell(cell, terms, samples, index, integer(0)) != flags.OK:
            continue
        restore_parameters(cell, samples.at[index], estimates[index])
        for j in range(n_parameters(cell)):
            for k in range(n_parameters(cell)):
                chain[j, k] = 1.0 if j == k else 0.0
            if n_covariates(cell):
                chain[j, MU] = cell.tile.d_mu[j, 0]
                chain[j, LOG_SIGMA] = cell.tile.d_log_sigma[j, 0]
        # For plain maxima, one evaluation gives every block's term. Otherwise each block is loaded
        # and evaluated by itself.
        is_plain = cell.sample.is_maxima and not n_covariates(cell)
        i = 0
        set_likelihood(cell, terms, point)
        for block in range(scores.shape[2]):
            if is_plain and samples.weight[index, block] > 0.0:
                set_from_jet(point, event_jet(terms, i, point.theta))
                i += 1
            elif is_plain:
                set_from_jet(point, ZERO_JET)
            else:
                gather_terms(cell, terms, samples, index, block, block + 1)
                standardise(cell, terms)
                set_likelihood(cell, terms, point)
            for j in range(n_parameters(cell)):
                total = 0.0
                for k in range(n_parameters(cell)):
                    total += chain[j, k] * point.gradient[k]
                scores[index, j, block] = total / unit_of(cell, j)


@compiled
def _load_and_check(
    cell: Cell, terms: np.ndarray, samples: Samples, index: int, min_blocks: int, out: Fits
) -> bool:
    """Load a cell, update its status, and say whether it can be fitted.

    Too few blocks is reported in place of any status that the cell had already.
    """
    status = load_cell(cell, terms, samples, index, min_blocks)
    out.n_blocks[index] = cell.sample.n_blocks
    if out.status[index] == flags.OK or status == flags.TOO_FEW_BLOCKS:
        out.status[index] = status
    return bool(out.status[index] == flags.OK)


@compiled
def _fit_stationary_then_trend(cell: Cell, terms: np.ndarray) -> float:
    """Find the optimum. A model with a trend starts from the fit without one.

    Returns the log-likelihood of that stationary fit, or NaN if it has no maximum.
    """
    size = n_parameters(cell)
    reset_to_start(cell)
    cell.model.size = N_GEV_PARAMETERS
    is_found = find_optimum(cell, terms)
    stationary = cell.optimum.value if is_found else math.nan
    cell.model.size = size
    if size > N_GEV_PARAMETERS:
        reset_to_start(cell)
        if is_found:
            copy_vector(cell.optimum.theta, cell.current.theta, N_GEV_PARAMETERS)
        find_optimum(cell, terms)
    return stationary


@summing
def _reported_log_likelihood(cell: Cell, terms: np.ndarray) -> float:
    """The optimum's log-likelihood in the data's units, with its constant but no priors."""
    constant = -cell.sample.total_weight * math.log(cell.sample.spread)
    for i in range(cell.sample.n_padded):
        constant += terms[WEIGHT, i] * terms[LOG_EXPOSURE, i]
    copy_vector(cell.optimum.theta, cell.trial.theta, n_parameters(cell))
    cell.trial.value = 0.0
    add_priors(cell, cell.trial)
    return cell.optimum.value + constant - cell.trial.value
