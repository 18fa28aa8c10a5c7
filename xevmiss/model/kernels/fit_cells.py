"""Fit many cells, one after another."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core import statuses
from xevmiss.core.compilation import compiled, entry_point, summing
from xevmiss.model.kernels.codes import SLOPES, XI
from xevmiss.model.kernels.gap_check import gap_statistic
from xevmiss.model.kernels.likelihood import log_prior
from xevmiss.model.kernels.maximum import estimate, invert_information, start_afresh
from xevmiss.model.kernels.sample import Samples, load
from xevmiss.model.kernels.scaling import report
from xevmiss.model.kernels.workspace import (
    LOG_EXPOSURE,
    WEIGHT,
    Cell,
    Workspace,
    copy_vector,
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
    work: Workspace, samples: Samples, at: np.ndarray, min_blocks: int, check_gaps: bool, out: Fits
) -> None:
    """Fit each cell whose status is still OK."""
    cell, blocks = work.cells[0], work.blocks
    for index in range(len(out.status)):
        status = load(cell, blocks, samples, index, min_blocks)
        out.n_blocks[index] = cell.n
        if out.status[index] == statuses.OK or status == statuses.TOO_FEW_BLOCKS:
            out.status[index] = status
        if out.status[index] != statuses.OK:
            continue
        stationary = _fit_stationary_then_trend(cell, blocks)
        if cell.best.value == -math.inf:
            out.status[index] = statuses.NO_MAXIMUM
            continue
        out.trend_statistic[index] = 2.0 * (cell.best.value - stationary)
        out.log_likelihood[index] = _log_likelihood(cell, blocks)
        invert_information(cell)
        report(cell, at[index], out.estimates[index], out.covariance[index])
        if check_gaps:
            is_fresh = cell.current.value == cell.best.value
            out.gap_statistic[index] = gap_statistic(cell, blocks, is_fresh)


@compiled
def _fit_stationary_then_trend(cell: Cell, blocks: np.ndarray) -> float:
    """Returns the height of the stationary fit, or NaN if that has no maximum."""
    size = size_of(cell)
    start_afresh(cell)
    cell.size = SLOPES
    is_found = estimate(cell, blocks)
    stationary = cell.best.value if is_found else math.nan
    cell.size = size
    if size > SLOPES:
        start_afresh(cell)
        if is_found:
            copy_vector(cell.best.theta, cell.current.theta, SLOPES)
        estimate(cell, blocks)
    return stationary


@summing
def _log_likelihood(cell: Cell, blocks: np.ndarray) -> float:
    """At the best point, in the data's units, with its constant and without the prior."""
    constant = -cell.total_weight * math.log(cell.spread)
    for i in range(cell.padded):
        constant += blocks[WEIGHT, i] * blocks[LOG_EXPOSURE, i]
    return cell.best.value + constant - log_prior(cell, cell.best.theta[XI])[0]
