"""Maximise the likelihood of one cell.

The GEV likelihood has no global maximum: it grows without bound for xi < -1, and in a small sample
it may have several local maxima. The estimate is the highest local maximum with xi > -1, which
`find_optimum` looks for and leaves in `cell.optimum`.

There is one solver, `maximise`, which is Newton's method with a line search. Profile limits use it
too, on a barrier function whose maximum tends to the limit (`apply_barrier`).
"""

import math

import numpy as np

from xevmiss.core.jit import compiled, inlined
from xevmiss.model.likelihood import evaluate_likelihood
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
    n_parameters,
)

# The shapes at which the likelihood is scanned, outwards from the Gumbel case.
SHORT_TAILS = -np.concatenate([np.arange(0.0, 0.7, 0.1), np.arange(0.7, 0.99, 0.02)])
HEAVY_TAILS = np.concatenate([np.arange(0.0, 2.0, 0.125), np.arange(2.0, 6.1, 0.25)])
# A second maximum is worth looking for only with fewer events than this, or an unusual shape.
FEW_BLOCKS = 16
# A scan ends where the log-likelihood is this far below the optimum, and still falling.
SCAN_DEPTH = 4.0

# Tolerances for twice the gain that is left. Below one, the last step is taken without a check.
TOLERANCE = 1e-9
ROUGH_TOLERANCE = 1e-3  # For a maximum that only serves as the start of another search
# Beyond these, a search is on its way to an edge of the parameter space and not to a maximum.
LEAST_SHAPE_MARGIN = 1e-4
HIGHEST_XI = 8.0
LOWEST_LOG_SIGMA = -60.0
# A longer step than these could leap over a maximum.
LONGEST_XI_STEP = 0.4
LONGEST_LOG_SIGMA_STEP = 1.5


@compiled
def find_optimum(cell: Cell, terms: np.ndarray) -> bool:
    """Find `cell.optimum`, starting from `cell.current.theta`. False if there is no maximum."""
    cell.optimum.value = -math.inf
    is_found = maximise_from_current(cell, terms)
    if has_fixed_shape(cell):
        if is_found:
            return True
        _start_from_quartiles(cell)
        return maximise_from_current(cell, terms)
    if is_found and cell.sample.n_events >= FEW_BLOCKS and -0.6 < cell.optimum.theta[XI] < 0.8:
        return True
    _scan_shapes(cell, terms, SHORT_TAILS)
    _scan_shapes(cell, terms, HEAVY_TAILS)
    return cell.optimum.value > -math.inf


@inlined
def reset_to_start(cell: Cell) -> None:
    """Put `cell.current` at the sample's starting point, with no trend."""
    for j in range(n_parameters(cell)):
        cell.current.theta[j] = cell.sample.start[j] if j < N_GEV_PARAMETERS else 0.0


@inlined
def _start_from_quartiles(cell: Cell) -> None:
    """Start near the Gumbel distribution that has the sample's median and quartiles."""
    reset_to_start(cell)
    if cell.sample.is_maxima:
        cell.current.theta[MU] = -0.2
        cell.current.theta[LOG_SIGMA] = -0.4


@compiled
def maximise_from_current(cell: Cell, terms: np.ndarray) -> bool:
    """Maximise from `cell.current.theta`, and keep the result in `cell.optimum` if it is higher."""
    if not (enter_support(cell, terms) and maximise(cell, terms, TOLERANCE, None)):
        return False
    if cell.current.value > cell.optimum.value + 1e-7:
        copy_point(cell.current, cell.optimum, n_parameters(cell))
    return True


@compiled
def enter_support(cell: Cell, terms: np.ndarray) -> bool:
    """Increase sigma until every block lies well inside the support, and evaluate that point."""
    current = cell.current
    if cell.model.shape_prior == GEOPHYSICAL_PRIOR and abs(current.theta[XI]) >= 0.5:
        return False
    widening = 0.15
    for _ in range(40):
        is_covered = evaluate_likelihood(cell, terms, current)
        if is_covered and current.gradient[LOG_SIGMA] < 3.0 * (
            cell.sample.total_weight + cell.sample.n_bounds
        ):
            return True
        current.theta[LOG_SIGMA] += widening
        widening *= 1.2
    return False


@compiled
def _scan_shapes(cell: Cell, terms: np.ndarray, shapes: np.ndarray) -> None:
    """Follow the profile likelihood of xi, and maximise from wherever a maximum may be near."""
    current = cell.current
    _start_from_quartiles(cell)
    last_slope = math.nan
    for xi in shapes:
        if abs(xi) > 0.35 and not math.isnan(last_slope):
            # Change sigma with xi, so that the distribution's end, mu - sigma / xi, stays put.
            current.theta[LOG_SIGMA] += math.log(xi / current.theta[XI])
        current.theta[XI] = xi
        cell.scratch.holds_shape = 1
        is_found = enter_support(cell, terms) and maximise(cell, terms, ROUGH_TOLERANCE, None)
        cell.scratch.holds_shape = 0
        if not is_found:
            last_slope = math.nan
            continue
        profile = current.value
        slope = current.gradient[XI] + dot(
            current.hessian[XI], cell.scratch.step, n_parameters(cell)
        )
        copy_vector(current.theta, cell.scratch.saved_theta, n_parameters(cell))
        if slope * last_slope < 0.0 or _newton_stays_near(cell):
            maximise_from_current(cell, terms)
            copy_vector(cell.scratch.saved_theta, current.theta, n_parameters(cell))
        if profile < cell.optimum.value - SCAN_DEPTH and slope * xi < 0.0:
            return
        last_slope = slope


@inlined
def _newton_stays_near(cell: Cell) -> bool:
    """Whether a Newton step from the current point would find a maximum at a similar shape."""
    is_concave = _newton_step(cell)
    return is_concave and abs(cell.scratch.step[XI]) < 0.1 * (1.0 + cell.current.theta[XI])


@inlined
def factorise_information(cell: Cell, hessian: np.ndarray) -> bool:
    """Factorise minus the Hessian into `cell.scratch.factor`. True if it is positive definite."""
    for j in range(n_parameters(cell)):
        for k in range(j + 1):
            cell.scratch.factor[j, k] = -hessian[j, k]
    if cell.scratch.holds_shape:
        cell.scratch.factor[XI, XI] = 1e200
    return factorise(cell.scratch.factor, n_parameters(cell))


@compiled
def invert_information(cell: Cell) -> None:
    """Set `cell.covariance` to the inverse of the observed information at the optimum."""
    factorise_information(cell, cell.optimum.hessian)
    for j in range(n_parameters(cell)):
        for k in range(n_parameters(cell)):
            cell.scratch.step[k] = 1.0 if j == k else 0.0
        solve(cell.scratch.factor, cell.scratch.step, cell.covariance[j], n_parameters(cell))
    if has_fixed_shape(cell):
        cell.covariance[XI, XI] = 0.0


# The solver


@compiled
def maximise(cell: Cell, terms: np.ndarray, tolerance: float, sharpness: float | None) -> bool:
    """Move `cell.current`, which has been evaluated, to a local maximum. False if none is reached.

    With no `sharpness` the function is the log-likelihood. With one, it is that of `apply_barrier`.
    """
    current, trial = cell.current, cell.trial
    step = cell.scratch.step
    size = n_parameters(cell)
    for _ in range(200 if sharpness is None else 1000):
        is_concave = _newton_step(cell)
        gain = dot(step, current.gradient, size)
        if gain < tolerance:
            if sharpness is None:  # An unchecked step could cross a barrier.
                for j in range(size):
                    current.theta[j] += step[j]
            return is_concave
        length = safe_step_length(cell, current.theta, step)
        for _ in range(40):
            for j in range(size):
                trial.theta[j] = current.theta[j] + length * step[j]
            is_valid = evaluate_likelihood(cell, terms, trial)
            if sharpness is not None:
                is_valid = is_valid and apply_barrier(cell, trial, sharpness)
            if is_valid and trial.value > current.value + 1e-4 * length * gain:
                break
            length *= 0.4
        else:
            return is_concave and gain < 1e3 * tolerance  # Rounding hides so small a gain.
        copy_point(trial, current, size)
        if has_diverged(current.theta) or (
            sharpness is None and shape_margin(cell, current.theta) < LEAST_SHAPE_MARGIN
        ):
            return False
    return False


@inlined
def shape_margin(cell: Cell, theta: np.ndarray) -> float:
    """How far xi lies above the least shape that is allowed."""
    return theta[XI] - cell.sample.least_shape


@inlined
def has_diverged(theta: np.ndarray) -> bool:
    return theta[XI] > HIGHEST_XI or theta[LOG_SIGMA] < LOWEST_LOG_SIGMA


@compiled
def _newton_step(cell: Cell) -> bool:
    """Set `cell.scratch.step` from the current point. True if the function is concave there."""
    is_concave = factorise_information(cell, cell.current.hessian)
    solve(cell.scratch.factor, cell.current.gradient, cell.scratch.step, n_parameters(cell))
    return is_concave


@inlined
def safe_step_length(cell: Cell, theta: np.ndarray, step: np.ndarray) -> float:
    """The share of a step that leaps neither over a maximum nor past the least shape."""
    margin = (
        LONGEST_XI_STEP if step[XI] > 0.0 else min(LONGEST_XI_STEP, 0.6 * shape_margin(cell, theta))
    )
    return 1.0 / max(1.0, abs(step[XI]) / margin, abs(step[LOG_SIGMA]) / LONGEST_LOG_SIGMA_STEP)


@compiled
def apply_barrier(cell: Cell, point: Point, sharpness: float) -> bool:
    """Turn a log-likelihood l into log(l - cut) + log(1 + xi) / 4 + sharpness * asinh(target).

    The two logarithms keep a search inside the confidence region and above the least shape. So as
    the sharpness grows, the maximum tends to the target's profile limit. The target is measured in
    standard errors from its estimate, and asinh slows its growth in a heavy tail.

    Returns False if the point lies outside the region, or the target is not finite there.
    """
    target = cell.target
    slack = point.value - cell.search.cut
    if not slack > 0.0:
        return False
    scale = cell.search.direction / cell.search.spread
    score = (evaluate_target(cell, point.theta) - cell.search.centre) * scale
    if not math.isfinite(score):
        return False
    first = sharpness * scale / math.hypot(1.0, score)
    second = -first * scale * score / (1.0 + score * score)
    for j in range(n_parameters(cell)):
        for k in range(n_parameters(cell)):
            point.hessian[j, k] = (
                (point.hessian[j, k] - point.gradient[j] * point.gradient[k] / slack) / slack
                + first * target.hessian[j, k]
                + second * target.gradient[j] * target.gradient[k]
            )
    for j in range(n_parameters(cell)):
        point.gradient[j] = point.gradient[j] / slack + first * target.gradient[j]
    margin = shape_margin(cell, point.theta)
    point.value = math.log(slack) + 0.25 * math.log(margin) + sharpness * math.asinh(score)
    point.gradient[XI] += 0.25 / margin
    point.hessian[XI, XI] -= 0.25 / margin**2
    return True


# Linear algebra. These symmetric systems have too few unknowns to be worth a call to LAPACK.


@compiled
def factorise(matrix: np.ndarray, size: int) -> bool:
    """Overwrite a matrix with L and 1/D of its factors L D L'. True if it is positive definite.

    If it is not, the pivots are made positive, so that a Newton step still increases the function.
    """
    is_definite = True
    for j in range(size):
        pivot = matrix[j, j]
        floor = 1e-14 * abs(pivot) + 1e-100
        for k in range(j):
            total = matrix[j, k]
            for m in range(k):
                total -= matrix[m, j] * matrix[k, m]
            matrix[k, j] = total  # L D is kept above the diagonal.
            matrix[j, k] = total * matrix[k, k]
            pivot -= total * matrix[j, k]
        if not pivot > floor:
            is_definite = False
            pivot = max(abs(pivot), floor)
        matrix[j, j] = 1.0 / pivot
    return is_definite


@compiled
def solve(factor: np.ndarray, right: np.ndarray, result: np.ndarray, size: int) -> None:
    """Solve A result = right, where `factor` is what `factorise` made of A."""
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


@compiled
def bilinear(left: np.ndarray, matrix: np.ndarray, right: np.ndarray, size: int) -> float:
    """left' matrix right."""
    total = 0.0
    for j in range(size):
        total += left[j] * dot(matrix[j], right, size)
    return total
