"""Maximise the likelihood."""

import math

import numpy as np

from xevmiss.core.jit import compiled, inlined
from xevmiss.model.likelihood import evaluate
from xevmiss.model.targets import evaluate_target
from xevmiss.model.workspace import (
    GEOPHYSICAL_PRIOR,
    LOG_SIGMA,
    MU,
    N_GEV_PARAMETERS,
    XI,
    Cell,
    Point,
    copy_point,
    copy_vector,
    has_fixed_shape,
    size_of,
)

# MERGED: Find the highest local maximum of the likelihood with xi > -1, and leave it in `cell.best`.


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
        cell.current.theta[j] = cell.sample.start[j] if j < N_GEV_PARAMETERS else 0.0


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


# MERGED: The one solver: a safeguarded Newton ascent from `cell.current`.
#
# It climbs the likelihood, or, given a `sharpness`, the barrier function whose summit
# tends to a profile limit as the sharpness grows.


# Twice the gain that is left, below which the last step is taken without being checked.
CONVERGED = 1e-9
ROUGHLY = 1e-3  # For a summit that only shows the way to another
# Beyond these the search is on its way to an end of the parameter space, not to a maximum.
LEAST_XI_ROOM, HIGHEST_XI, LOWEST_LOG_SIGMA = 1e-4, 8.0, -60.0
LONGEST_XI_STEP, LONGEST_LOG_SIGMA_STEP = 0.4, 1.5


@compiled
def climb(cell: Cell, terms: np.ndarray, tolerance: float, sharpness: float | None) -> bool:
    """Climb from `cell.current`, which has been evaluated. True at a local maximum."""
    current, trial, step, size = cell.current, cell.trial, cell.scratch.step, size_of(cell)
    for _ in range(200 if sharpness is None else 1000):
        is_concave = _newton_step(cell, size)
        gain = dot(step, current.gradient, size)
        if gain < tolerance:
            for j in range(size if sharpness is None else 0):
                current.theta[j] += step[j]
            return is_concave
        length = safe_length(cell, current.theta, step)
        for _ in range(40):
            for j in range(size):
                trial.theta[j] = current.theta[j] + length * step[j]
            is_valid = evaluate(cell, terms, trial)
            if sharpness is not None:
                is_valid = is_valid and to_barrier(cell, trial, sharpness)
            if is_valid and trial.value > current.value + 1e-4 * length * gain:
                break
            length *= 0.4
        else:
            return is_concave and gain < 1e3 * tolerance  # Rounding hides so small a gain.
        copy_point(trial, current, size)
        if has_run_off(current.theta) or (
            sharpness is None and xi_room(cell, current.theta) < LEAST_XI_ROOM
        ):
            return False
    return False


@inlined
def xi_room(cell: Cell, theta: np.ndarray) -> float:
    return theta[XI] - cell.sample.least_shape


@inlined
def has_run_off(theta: np.ndarray) -> bool:
    return theta[XI] > HIGHEST_XI or theta[LOG_SIGMA] < LOWEST_LOG_SIGMA


@inlined
def _newton_step(cell: Cell, size: int) -> bool:
    for j in range(size):
        for k in range(j + 1):
            cell.scratch.factor[j, k] = -cell.current.hessian[j, k]
    if cell.scratch.holds_shape:
        cell.scratch.factor[XI, XI] = 1e200
    is_concave = factorise(cell.scratch.factor, size)
    solve(cell.scratch.factor, cell.current.gradient, cell.scratch.step, size)
    return is_concave


@inlined
def safe_length(cell: Cell, theta: np.ndarray, step: np.ndarray) -> float:
    """The share of a step that leaps neither over a maximum nor past the least shape."""
    room = LONGEST_XI_STEP if step[XI] > 0.0 else min(LONGEST_XI_STEP, 0.6 * xi_room(cell, theta))
    return 1.0 / max(1.0, abs(step[XI]) / room, abs(step[LOG_SIGMA]) / LONGEST_LOG_SIGMA_STEP)


@compiled
def to_barrier(cell: Cell, point: Point, sharpness: float) -> bool:
    """Turn a log-likelihood l into log(l - cut) + log(1 + xi) / 4 + sharpness * asinh(target).

    The target is in standard errors from its estimate; asinh tames its growth in a heavy tail.
    """
    slack, target = point.value - cell.question.cut, cell.target
    if not slack > 0.0:
        return False
    scale = cell.question.direction / cell.question.spread
    score = (evaluate_target(cell, point.theta) - cell.question.centre) * scale
    if not math.isfinite(score):
        return False
    first = sharpness * scale / math.hypot(1.0, score)
    second = -first * scale * score / (1.0 + score * score)
    for j in range(size_of(cell)):
        for k in range(size_of(cell)):
            point.hessian[j, k] = (
                (point.hessian[j, k] - point.gradient[j] * point.gradient[k] / slack) / slack
                + first * target.hessian[j, k]
                + second * target.gradient[j] * target.gradient[k]
            )
    for j in range(size_of(cell)):
        point.gradient[j] = point.gradient[j] / slack + first * target.gradient[j]
    room = xi_room(cell, point.theta)
    point.value = math.log(slack) + 0.25 * math.log(room) + sharpness * math.asinh(score)
    point.gradient[XI] += 0.25 / room
    point.hessian[XI, XI] -= 0.25 / room**2
    return True


# MERGED: Symmetric systems of a few unknowns, which are too small to be worth a call to LAPACK.


@inlined
def factorise(matrix: np.ndarray, size: int) -> bool:
    """Overwrite with L and 1/D of L D L'. True if the matrix is positive definite.

    Otherwise the pivots are made positive, so that a Newton step still points uphill.
    """
    is_definite = True
    for j in range(size):
        pivot, floor = matrix[j, j], 1e-14 * abs(matrix[j, j]) + 1e-100
        for k in range(j):
            total = matrix[j, k]
            for m in range(k):
                total -= matrix[m, j] * matrix[k, m]
            matrix[k, j], matrix[j, k] = total, total * matrix[k, k]  # L D is kept above.
            pivot -= total * matrix[j, k]
        if not pivot > floor:
            is_definite, pivot = False, max(abs(pivot), floor)
        matrix[j, j] = 1.0 / pivot
    return is_definite


@inlined
def solve(factor: np.ndarray, right: np.ndarray, result: np.ndarray, size: int) -> None:
    for j in range(size):
        total = right[j]
        for k in range(j):
            total -= factor[j, k] * result[k]
        result[j] = total
    for back in range(size):
        j = size - 1 - back
        total = result[j] * factor[j, j]
        for k in range(j + 1, size):
            total -= factor[k, j] * result[k]
        result[j] = total


@inlined
def dot(left: np.ndarray, right: np.ndarray, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += left[j] * right[j]
    return total


@inlined
def bilinear(left: np.ndarray, matrix: np.ndarray, right: np.ndarray, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += left[j] * dot(matrix[j], right, size)
    return total
