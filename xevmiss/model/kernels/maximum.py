"""Find the highest local maximum of the likelihood with xi > -1, and leave it in `cell.best`."""

import math

import numpy as np

from xevmiss.core.compilation import compiled, inlined
from xevmiss.model.kernels.codes import GEOPHYSICAL_PRIOR, LOG_SIGMA, MU, SLOPES, XI
from xevmiss.model.kernels.likelihood import evaluate
from xevmiss.model.kernels.linear import dot, factorise, solve
from xevmiss.model.kernels.newton import CONVERGED, ROUGHLY, climb
from xevmiss.model.kernels.workspace import Cell, copy_point, copy_vector, has_fixed_shape, size_of

# The shapes at which the likelihood is scanned, outwards from the Gumbel case.
SHORT_TAILS = -np.concatenate([np.arange(0.0, 0.7, 0.1), np.arange(0.7, 0.99, 0.02)])
HEAVY_TAILS = np.concatenate([np.arange(0.0, 2.0, 0.125), np.arange(2.0, 6.1, 0.25)])
# A second maximum is worth looking for only with fewer blocks than this, or an unusual shape.
FEW_BLOCKS = 16
# A scan ends where it is this far below the best maximum, and still falling.
HOPELESS = 4.0


@compiled
def estimate(cell: Cell, terms: np.ndarray) -> bool:
    """Search from the parameters in `cell.current`. False if there is no maximum."""
    cell.best.value = -math.inf
    if has_fixed_shape(cell):
        return try_from_here(cell, terms) or _try_from_quartiles(cell, terms)
    if (
        try_from_here(cell, terms)
        and cell.sample.n >= FEW_BLOCKS
        and -0.6 < cell.best.theta[XI] < 0.8
    ):
        return True
    _scan(cell, terms, SHORT_TAILS)
    _scan(cell, terms, HEAVY_TAILS)
    return cell.best.value > -math.inf


@inlined
def start_afresh(cell: Cell) -> None:
    for j in range(size_of(cell)):
        cell.current.theta[j] = cell.sample.start[j] if j < SLOPES else 0.0


@inlined
def _start_from_quartiles(cell: Cell) -> None:
    start_afresh(cell)
    if cell.sample.is_maxima:
        cell.current.theta[MU], cell.current.theta[LOG_SIGMA] = -0.2, -0.4


@inlined
def _try_from_quartiles(cell: Cell, terms: np.ndarray) -> bool:
    _start_from_quartiles(cell)
    return try_from_here(cell, terms)


@compiled
def try_from_here(cell: Cell, terms: np.ndarray) -> bool:
    """Climb from `cell.current.theta`, and keep the summit if it is the best so far."""
    if not (enter_support(cell, terms) and climb(cell, terms, CONVERGED, None)):
        return False
    if cell.current.value > cell.best.value + 1e-7:
        copy_point(cell.current, cell.best, size_of(cell))
    return True


@compiled
def enter_support(cell: Cell, terms: np.ndarray) -> bool:
    """Widen the distribution until it covers every block with ease, and evaluate it."""
    current = cell.current
    if cell.model.shape_prior == GEOPHYSICAL_PRIOR and abs(current.theta[XI]) >= 0.5:
        return False
    widening = 0.15
    for _ in range(40):
        is_covered = evaluate(cell, terms, current)
        if is_covered and current.gradient[LOG_SIGMA] < 3.0 * (
            cell.sample.total_weight + cell.sample.n_bounds
        ):
            return True
        current.theta[LOG_SIGMA] += widening
        widening *= 1.2
    return False


@compiled
def _scan(cell: Cell, terms: np.ndarray, shapes: np.ndarray) -> None:
    """Follow the profile likelihood of xi, and climb from wherever a summit may be near."""
    current = cell.current
    _start_from_quartiles(cell)
    last_slope = math.nan
    for xi in shapes:
        if abs(xi) > 0.35 and not math.isnan(last_slope):  # Keep the end point where it is.
            current.theta[LOG_SIGMA] += math.log(xi / current.theta[XI])
        current.theta[XI] = xi
        cell.scratch.holds_shape = 1
        is_found = enter_support(cell, terms) and climb(cell, terms, ROUGHLY, None)
        cell.scratch.holds_shape = 0
        if not is_found:
            last_slope = math.nan
            continue
        height = current.value
        slope = current.gradient[XI] + dot(current.hessian[XI], cell.scratch.step, size_of(cell))
        copy_vector(current.theta, cell.scratch.kept, size_of(cell))
        if slope * last_slope < 0.0 or _newton_stays_near(cell):
            try_from_here(cell, terms)
            copy_vector(cell.scratch.kept, current.theta, size_of(cell))
        if height < cell.best.value - HOPELESS and slope * xi < 0.0:
            return
        last_slope = slope


@inlined
def _newton_stays_near(cell: Cell) -> bool:
    is_concave = factorise_information(cell, cell.current.hessian)
    solve(cell.scratch.factor, cell.current.gradient, cell.scratch.step, size_of(cell))
    return is_concave and abs(cell.scratch.step[XI]) < 0.1 * (1.0 + cell.current.theta[XI])


@inlined
def factorise_information(cell: Cell, hessian: np.ndarray) -> bool:
    for j in range(size_of(cell)):
        for k in range(j + 1):
            cell.scratch.factor[j, k] = -hessian[j, k]
    return factorise(cell.scratch.factor, size_of(cell))


@compiled
def invert_information(cell: Cell) -> None:
    """Set the covariance of the best point."""
    factorise_information(cell, cell.best.hessian)
    for j in range(size_of(cell)):
        for k in range(size_of(cell)):
            cell.scratch.step[k] = 1.0 if j == k else 0.0
        solve(cell.scratch.factor, cell.scratch.step, cell.covariance[j], size_of(cell))
    if has_fixed_shape(cell):
        cell.covariance[XI, XI] = 0.0
