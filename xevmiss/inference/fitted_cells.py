"""Estimates, standard errors and profile limits of targets, for many fitted cells."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core import flags
from xevmiss.core.jit import compiled, entry_point, inlined, integer
from xevmiss.inference.profile import limit, start_at_shortest_tail
from xevmiss.model.optimise import bilinear, invert_information, try_from_here
from xevmiss.model.sample import Samples, load, reported_target, restore, set_climate, set_target
from xevmiss.model.targets import evaluate_target
from xevmiss.model.workspace import LOG_SIGMA, Cell, Workspace, copy_vector, n_covariates, size_of

ROUNDING = 0.2  # In standard errors: how far saved estimates may lie from their summit.


class Targets(NamedTuple):
    """Kinds on (target,), arguments on (cell, target), and two climates on (cell, covariate)."""

    kinds: np.ndarray
    arguments: np.ndarray
    at: np.ndarray
    reference: np.ndarray


@entry_point
def delta_cells(
    work: Workspace,
    estimates: np.ndarray,
    at: np.ndarray,
    covariance: np.ndarray,
    targets: Targets,
    value: np.ndarray,
    error: np.ndarray,
) -> None:
    """Each target's estimate and delta-method standard error. This needs no blocks."""
    cell = work.cells[0]
    cell.sample.centre, cell.sample.spread = 0.0, 1.0
    for index in range(len(value)):
        sigma = estimates[index, LOG_SIGMA]
        if math.isnan(sigma):
            continue
        for c in range(n_covariates(cell)):
            cell.sample.covariate_centre[c], cell.sample.covariate_spread[c] = at[index, c], 1.0
        restore(cell, at[index], estimates[index])
        set_climates(cell, targets, index)
        for t in range(len(targets.kinds)):
            set_target(cell, targets.kinds[t], targets.arguments[index, t])
            value[index, t] = evaluate_target(cell, cell.current.theta)
            gradient = cell.target.gradient
            gradient[LOG_SIGMA] /= sigma
            if math.isfinite(value[index, t]):
                variance = bilinear(gradient, covariance[index], gradient, size_of(cell))
                error[index, t] = math.sqrt(max(variance, 0.0))


@entry_point
def profile_cells(
    work: Workspace,
    samples: Samples,
    estimates: np.ndarray,
    targets: Targets,
    drops: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> int:
    """Each target's limits, where its profile log-likelihood has fallen by its drop.

    Returns the number of cells that get none because their estimates are not those of their blocks.
    """
    cell, terms = work.cells[0], work.terms
    n_altered = 0
    for index in range(len(lower)):
        if not resume(cell, terms, samples, estimates, index):
            continue
        invert_information(cell)
        if not _is_at_summit(cell, samples.at[index], estimates[index]):
            n_altered += 1
            continue
        set_climates(cell, targets, index)
        has_corner = False
        for t in range(len(targets.kinds)):
            set_target(cell, targets.kinds[t], targets.arguments[index, t])
            if t == 0 or drops[t] != drops[t - 1]:
                cell.question.cut = cell.best.value - drops[t]
                has_corner = start_at_shortest_tail(cell, terms)
            if is_answerable(cell):
                lower[index, t] = reported_target(cell, limit(cell, terms, -1.0, has_corner))
                upper[index, t] = reported_target(cell, limit(cell, terms, 1.0, has_corner))
    return n_altered


@inlined
def _is_at_summit(cell: Cell, at: np.ndarray, estimates: np.ndarray) -> bool:
    restore(cell, at, estimates)
    is_near = True
    for j in range(size_of(cell)):
        distance = cell.current.theta[j] - cell.best.theta[j]
        is_near &= distance**2 <= ROUNDING**2 * cell.covariance[j, j] + 1e-10
    copy_vector(cell.best.theta, cell.current.theta, size_of(cell))
    return is_near


@compiled
def resume(
    cell: Cell, terms: np.ndarray, samples: Samples, estimates: np.ndarray, index: int
) -> bool:
    """Load a fitted cell, and make its estimates the best point."""
    cell.best.value = -math.inf
    return reload(cell, terms, samples, estimates, index) and try_from_here(cell, terms)


@inlined
def reload(
    cell: Cell, terms: np.ndarray, samples: Samples, estimates: np.ndarray, index: int
) -> bool:
    """Load a fitted cell, with its reported estimates as the current point."""
    if math.isnan(estimates[index, LOG_SIGMA]):
        return False
    if load(cell, terms, samples, index, integer(0)) != flags.OK:
        return False
    restore(cell, samples.at[index], estimates[index])
    return True


@inlined
def set_climates(cell: Cell, targets: Targets, index: int) -> None:
    set_climate(cell, 0, targets.at[index])
    set_climate(cell, 1, targets.reference[index])


@inlined
def is_answerable(cell: Cell) -> bool:
    """False where a field of values or of covariates has a hole."""
    total = cell.question.argument
    for c in range(n_covariates(cell)):
        total += cell.question.climates[c, 0] + cell.question.climates[c, 1]
    return math.isfinite(total)
