"""The one solver: a safeguarded Newton ascent from `cell.current`.

It climbs the likelihood, or, given a `sharpness`, the barrier function whose summit
tends to a profile limit as the sharpness grows.
"""

import math

import numpy as np

from xevmiss.core.compilation import compiled, inlined
from xevmiss.model.kernels.codes import LOG_SIGMA, XI
from xevmiss.model.kernels.likelihood import evaluate
from xevmiss.model.kernels.linear import dot, factorise, solve
from xevmiss.model.kernels.targets import evaluate_target
from xevmiss.model.kernels.workspace import Cell, Point, copy_point, size_of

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
