"""The profile interval of any target, including those that are infinite for some parameters."""

import math

import numpy as np

from xevmiss.core.compilation import compiled, inlined
from xevmiss.inference.kernels.profile_search import (
    barrier_limit,
    profile_limit,
    start_at_shortest_tail,
)
from xevmiss.model.kernels import codes
from xevmiss.model.kernels.likelihood import evaluate
from xevmiss.model.kernels.targets import evaluate_target
from xevmiss.model.kernels.workspace import (
    Cell,
    copy_vector,
    has_fixed_shape,
    n_covariates,
    size_of,
)


@compiled
def limit(cell: Cell, terms: np.ndarray, direction: float, has_corner: bool) -> float:
    """The limit in a direction. `has_corner` says that a fit at xi = -1 is above the cut."""
    estimate = evaluate_target(cell, cell.best.theta)
    can_be_infinite = cell.question.kind == codes.VARIATE or cell.question.kind == codes.LOG_RATIO
    is_shape = cell.question.kind == codes.PARAMETER and cell.question.argument == codes.XI
    if estimate == direction * math.inf or (is_shape and has_fixed_shape(cell)):
        return estimate
    if can_be_infinite and _is_unbounded(cell, terms, direction):
        return direction * math.inf
    if math.isfinite(estimate):
        found = profile_limit(cell, terms, direction)
    else:
        found = _from_inside_support(cell, terms, direction, estimate)
    if has_corner and start_at_shortest_tail(cell, terms):
        cell.question.direction = direction
        other = evaluate_target(cell, cell.current.theta)
        other = barrier_limit(cell, terms) if math.isfinite(other) else other
        found = other if other * direction > found * direction else found
    return found


@compiled
def _is_unbounded(cell: Cell, terms: np.ndarray, direction: float) -> bool:
    """Whether a fit above the cut makes the value impossible, and so the target infinite."""
    for climate in range(2 if cell.question.kind == codes.LOG_RATIO else 1):
        if _extreme_support(cell, terms, climate, -1.0) > 0.0:
            continue
        # A ratio of two impossible events is undefined: come back until only one of them is.
        inside, outside = 0.0, 1.0
        for _ in range(40):
            share = outside if inside == 0.0 and outside == 1.0 else 0.5 * (inside + outside)
            value = _target_on_the_way(cell, share)
            if math.isinf(value):
                if value * direction > 0.0:
                    return True
                break
            inside, outside = (inside, 0.999 * share) if math.isnan(value) else (share, outside)
    return False


@compiled
def _from_inside_support(cell: Cell, terms: np.ndarray, direction: float, outside: float) -> float:
    """The limit of a target that is infinite or undefined at the estimate.

    The search starts from the fit above the cut that makes the value most nearly possible.
    """
    for climate in range(2 if cell.question.kind == codes.LOG_RATIO else 1):
        _extreme_support(cell, terms, climate, 1.0)
        for share in (0.9, 0.99, 0.999, 0.9999):
            value = _target_on_the_way(cell, share)
            if value == direction * math.inf:
                return value
            is_above = evaluate(cell, terms, cell.trial) and cell.trial.value > cell.question.cut
            if is_above and math.isfinite(value):
                copy_vector(cell.trial.theta, cell.current.theta, size_of(cell))
                cell.question.direction = direction
                return barrier_limit(cell, terms)
    return direction * math.inf if math.isnan(outside) else outside


@compiled
def _extreme_support(cell: Cell, terms: np.ndarray, climate: int, direction: float) -> float:
    kind, cell.question.kind = cell.question.kind, codes.SUPPORT
    _swap_climates(cell, climate)
    found = profile_limit(cell, terms, direction)
    _swap_climates(cell, climate)
    cell.question.kind = kind
    return found


@inlined
def _swap_climates(cell: Cell, other: int) -> None:
    for c in range(n_covariates(cell)):
        cell.question.climates[c, 0], cell.question.climates[c, other] = (
            cell.question.climates[c, other],
            cell.question.climates[c, 0],
        )


@compiled
def _target_on_the_way(cell: Cell, share: float) -> float:
    """The target at a share of the way from the best point to the current one."""
    for j in range(size_of(cell)):
        start = cell.best.theta[j]
        cell.trial.theta[j] = start + share * (cell.current.theta[j] - start)
    return evaluate_target(cell, cell.trial.theta)
