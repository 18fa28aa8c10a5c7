"""The Anderson-Darling statistic of a fit, and its rank among those of replicates."""

import math

import numpy as np

from xevmiss.core.compilation import compiled, entry_point
from xevmiss.inference.kernels.redrawing import Redrawn, refit, stream_of, take_for_truth
from xevmiss.model.kernels.codes import XI
from xevmiss.model.kernels.likelihood import evaluate
from xevmiss.model.kernels.sample import Samples
from xevmiss.model.kernels.workspace import (
    BOUND,
    INTENSITY,
    LOG_EXPOSURE,
    RANK,
    VARIATE,
    Cell,
    Workspace,
)


@entry_point
def anderson_darling_cells(
    work: Workspace,
    samples: Samples,
    estimates: np.ndarray,
    redrawn: Redrawn,
    by_moments: bool | None,
    n_replicates: int,
    statistic: np.ndarray,
    p_value: np.ndarray,
    n_failed: np.ndarray,
) -> None:
    """The statistic of each fit, and its rank among those of refits."""
    cell, terms = work.cells[0], work.terms
    for index in range(len(statistic)):
        if not (
            take_for_truth(cell, terms, samples, estimates, index, redrawn, by_moments)
            and cell.sample.n
        ):
            continue
        stream = stream_of(cell, terms, redrawn.seed)
        statistic[index] = _anderson_darling(cell, terms)
        n_as_large = 0
        for replicate in range(n_replicates):
            if refit(cell, terms, samples, index, redrawn, stream, replicate, by_moments):
                n_as_large += _anderson_darling(cell, terms) >= statistic[index]
            else:
                n_failed[index] += 1
        p_value[index] = (1 + n_as_large) / (1 + n_replicates - n_failed[index])


@compiled
def _anderson_darling(cell: Cell, terms: np.ndarray) -> float:
    evaluate(cell, terms, cell.best)
    intensity, n = terms[INTENSITY], cell.sample.n  # -log of each event's probability
    for i in range(n):
        if not cell.sample.is_maxima:
            intensity[i] = _among_peaks(terms, i)
        if math.isnan(terms[VARIATE, i]):  # L-moments can leave a value outside the support.
            intensity[i] = 1e-12 if cell.best.theta[XI] < 0.0 else -math.log(1e-12)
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
def _among_peaks(terms: np.ndarray, i: int) -> float:
    """-log of the chance of a lesser value: among those over its threshold, or else at its rank."""
    if terms[BOUND, i] >= 0.0:
        return -math.log(-math.expm1(terms[VARIATE, int(terms[BOUND, i])] - terms[VARIATE, i]))
    mean = math.exp(terms[LOG_EXPOSURE, i] - terms[VARIATE, i])  # of the number of larger events
    term = total = 1.0
    for k in range(1, int(terms[RANK, i]) + 1):
        term *= mean / k
        total += term
    return max(mean - math.log(total), 1e-15)
