"""Fit many cells, one after another."""

import math
import sys
from typing import NamedTuple

import numpy as np

from xevmiss.core import flags
from xevmiss.core.elementary import choose, larger, smaller
from xevmiss.core.jit import compiled, entry_point, integer, summing
from xevmiss.model.gap_check import gap_statistic
from xevmiss.model.gev import ZERO_JET
from xevmiss.model.likelihood import add_priors, evaluated_event, set_likelihood, set_stationary
from xevmiss.model.lmoments import estimate_by_moments, set_jackknife_covariance
from xevmiss.model.optimise import estimate, invert_information, start_afresh
from xevmiss.model.sample import Samples, gather, load, report, restore, standardise, unit_of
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
    size_of,
)

# MERGED: Fit many cells, one after another.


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
            out.status[index] = flags.NO_MAXIMUM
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
            out.status[index] = flags.NO_MAXIMUM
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
        if load(cell, terms, samples, index, integer(0)) != flags.OK:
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
    if out.status[index] == flags.OK or status == flags.TOO_FEW_BLOCKS:
        out.status[index] = status
    return bool(out.status[index] == flags.OK)


@compiled
def _fit_stationary_then_trend(cell: Cell, terms: np.ndarray) -> float:
    """Returns the height of the stationary fit, or NaN if that has no maximum."""
    size = size_of(cell)
    start_afresh(cell)
    cell.model.size = N_GEV_PARAMETERS
    is_found = estimate(cell, terms)
    stationary = cell.best.value if is_found else math.nan
    cell.model.size = size
    if size > N_GEV_PARAMETERS:
        start_afresh(cell)
        if is_found:
            copy_vector(cell.best.theta, cell.current.theta, N_GEV_PARAMETERS)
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


# MERGED: One pass over a block table, to see which blocks can be used.


HUGE = sys.float_info.max  # With infinity in its place, LLVM does not vectorise the loop.


class Screened(NamedTuple):
    """`share` and `usable` are on (cell, block), and the rest on (cell,)."""

    share: np.ndarray  # n_i / n
    usable: np.ndarray  # 1 or 0
    missing_fraction: np.ndarray
    best_share: np.ndarray  # NaN if the cell has no extreme at all
    lowest: np.ndarray  # of the usable extremes
    highest: np.ndarray


@entry_point
def screen_blocks(
    extreme: np.ndarray,
    n_observed: np.ndarray,
    n_possible: np.ndarray,
    in_record: np.ndarray,
    max_missing: float,
    out: Screened,
) -> bool:
    """False if any count is impossible. A lone row of `n_possible` or `in_record` serves all."""
    n_impossible = 0
    for cell in range(len(extreme)):
        n_impossible += _screen_cell(
            extreme[cell],
            n_observed[cell],
            n_possible[cell % len(n_possible)],
            in_record[cell % len(in_record)],
            max_missing,
            out,
            cell,
        )
    return n_impossible == 0


@summing
def _screen_cell(
    extreme: np.ndarray,
    n_observed: np.ndarray,
    n_possible: np.ndarray,
    in_record: np.ndarray,
    max_missing: float,
    out: Screened,
    cell: int,
) -> int:
    shares, usable = out.share[cell], out.usable[cell]
    observed = possible = n_impossible = 0.0
    best, lowest, highest = -1.0, HUGE, -HUGE
    for i in range(len(extreme)):
        x, n_i, n, is_inside = extreme[i], n_observed[i], n_possible[i], in_record[i] != 0
        has_value = abs(x) < math.inf
        is_sound = (n_i >= 0.0) & (n_i <= n) & ((n_i > 0.0) | (not has_value))
        share = n_i / n if is_sound & (n_i > 0.0) else 0.0
        # The margin keeps a block with exactly the greatest missing fraction.
        is_usable = has_value & is_inside & (share >= 1.0 - max_missing - 1e-12)
        shares[i], usable[i] = share, 1.0 if is_usable else 0.0
        n_impossible += 0.0 if is_sound else 1.0
        observed += n_i if is_inside & has_value else 0.0
        possible += n if is_inside else 0.0
    for i in range(len(extreme)):
        x = extreme[i]
        best = larger(best, choose(abs(x) < math.inf, shares[i], -1.0))
        lowest = smaller(lowest, choose(usable[i] > 0.0, x, HUGE))
        highest = larger(highest, choose(usable[i] > 0.0, x, -HUGE))
    out.missing_fraction[cell] = 1.0 - observed / possible if possible > 0.0 else 1.0
    out.best_share[cell] = best if best >= 0.0 else math.nan
    out.lowest[cell], out.highest[cell] = lowest, highest
    return int(n_impossible)
