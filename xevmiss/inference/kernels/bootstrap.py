"""The parametric bootstrap: redraw block i from G^r, and fit again."""

import math

import numpy as np

from xevmiss.core.compilation import compiled, entry_point, inlined, integer
from xevmiss.core.elementary import exp, log
from xevmiss.inference.kernels.interval_cells import (
    Fitted,
    Targets,
    is_answerable,
    resume,
    set_climates,
)
from xevmiss.model.kernels.codes import XI
from xevmiss.model.kernels.gev import quantile
from xevmiss.model.kernels.likelihood import evaluate
from xevmiss.model.kernels.maximum import estimate
from xevmiss.model.kernels.sample import Samples
from xevmiss.model.kernels.scaling import reported_target, set_target
from xevmiss.model.kernels.targets import evaluate_target
from xevmiss.model.kernels.trend import place
from xevmiss.model.kernels.workspace import (
    COVARIATES,
    EXTREME,
    INTENSITY,
    LOG_EXPOSURE,
    TILE,
    Cell,
    Workspace,
    copy_vector,
    size_of,
)

GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


@entry_point
def bootstrap_cells(
    work: Workspace,
    samples: Samples,
    fitted: Fitted,
    targets: Targets,
    seed: int,
    draws: np.ndarray,
    n_failed: np.ndarray,
) -> None:
    """Each target in each refit, on (cell, target, replicate). A failed refit is left out."""
    cell, blocks = work.cells[0], work.blocks
    truth = np.empty(size_of(cell))
    for index in range(len(draws)):
        if not resume(cell, blocks, samples, fitted, index):
            continue
        set_climates(cell, targets, index)
        copy_vector(cell.best.theta, truth, size_of(cell))
        stream = _stream(cell, blocks, seed)
        for replicate in range(draws.shape[2]):
            if not _refit(cell, blocks, truth, stream, replicate):
                n_failed[index] += 1
                continue
            for t in range(len(targets.kinds)):
                set_target(cell, targets.kinds[t], targets.arguments[index, t])
                if is_answerable(cell):
                    value = evaluate_target(cell, cell.best.theta)
                    draws[index, t, replicate] = reported_target(cell, value)


@entry_point
def anderson_darling_cells(
    work: Workspace,
    samples: Samples,
    fitted: Fitted,
    seed: int,
    n_replicates: int,
    statistic: np.ndarray,
    p_value: np.ndarray,
    n_failed: np.ndarray,
) -> None:
    """The statistic of each fit, and its rank among those of refits."""
    cell, blocks = work.cells[0], work.blocks
    truth = np.empty(size_of(cell))
    for index in range(len(statistic)):
        if not resume(cell, blocks, samples, fitted, index):
            continue
        copy_vector(cell.best.theta, truth, size_of(cell))
        stream = _stream(cell, blocks, seed)
        statistic[index] = _anderson_darling(cell, blocks)
        n_as_large = 0
        for replicate in range(n_replicates):
            if _refit(cell, blocks, truth, stream, replicate):
                n_as_large += _anderson_darling(cell, blocks) >= statistic[index]
            else:
                n_failed[index] += 1
        p_value[index] = (1 + n_as_large) / (1 + n_replicates - n_failed[index])


@compiled
def _anderson_darling(cell: Cell, blocks: np.ndarray) -> float:
    evaluate(cell, blocks, cell.best)
    intensity, n = blocks[INTENSITY], cell.n  # -log of each block's adjusted probability
    total = 0.0
    for i in range(n):
        below = tied = 0
        for j in range(n):
            below += intensity[j] > intensity[i]
            tied += intensity[j] == intensity[i]
        share = (2 * below + tied) / n
        total += share * intensity[i] - (2.0 - share) * math.log(-math.expm1(-intensity[i]))
    return total - n


@compiled
def _refit(
    cell: Cell, blocks: np.ndarray, truth: np.ndarray, stream: np.uint64, replicate: int
) -> bool:
    xi = truth[XI]
    for first in range(0, cell.padded, TILE):
        count = min(TILE, cell.padded - first)
        place(cell, truth, blocks, integer(COVARIATES), first, count)
        extreme, log_exposure = blocks[EXTREME, first:], blocks[LOG_EXPOSURE, first:]
        for i in range(count):
            bits = _mix(stream + np.uint64(replicate * cell.n + first + i) * GOLDEN_RATIO)
            uniform = (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52
            variate = log_exposure[i] - log(-log(uniform))
            extreme[i] = cell.mu[i] + exp(cell.log_sigma[i]) * quantile(variate, xi)[0]
    for i in range(cell.n, cell.padded):
        blocks[EXTREME, i] = blocks[EXTREME, 0]
    copy_vector(truth, cell.current.theta, size_of(cell))
    return estimate(cell, blocks)


@compiled
def _stream(cell: Cell, blocks: np.ndarray, seed: int) -> np.uint64:
    """A cell's own stream, keyed by the ranks of its blocks.

    Neither chunks, threads, the cell's place in the grid nor a change of units can alter those.
    """
    key = _mix(np.uint64(seed) + GOLDEN_RATIO)
    for i in range(cell.n):
        rank = 0
        for j in range(min(cell.n, TILE)):
            rank += blocks[EXTREME, j] < blocks[EXTREME, i]
        key = _mix(key + GOLDEN_RATIO + np.uint64(rank))
    return key


@inlined
def _mix(bits: np.uint64) -> np.uint64:
    """The SplitMix64 output function: of a counter, it gives independent random bits."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
