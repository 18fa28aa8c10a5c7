"""Importance sampling: points of the unit cube become parameters along the ridge, with weights."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.elementary import exp, log
from xevmiss.core.jit import compiled, inlined, integer, summing
from xevmiss.model.likelihood import height
from xevmiss.model.optimise import (
    ROUGHLY,
    climb,
    dot,
    enter_support,
    factorise,
    solve,
    start_afresh,
    try_from_here,
    xi_room,
)
from xevmiss.model.workspace import (
    GEOPHYSICAL_PRIOR,
    LOG_SIGMA,
    MU,
    N_GEV_PARAMETERS,
    PROPORTIONAL,
    XI,
    Cell,
    copy_vector,
    has_fixed_shape,
    n_covariates,
    size_of,
)

# MERGED: The ridge of the posterior: at each of a row of shapes, a normal approximation to the rest.
#
# The posterior bends, and may have no summit, but at one shape it is nearly normal.


MOST_SLICES = 129
STEP = 0.8  # Between slices, in standard deviations of xi
# How far the log density of xi falls before the ridge is left, and how far it must have fallen if
# the ridge cannot be followed.
NEGLIGIBLE, SLIGHT = 14.0, 7.0
NEAR_EDGE = 0.03
# Below this shape the largest value pins the end point, and the curvature at the summit hides a
# long slope to one side.
PINNED_BELOW = -0.3
PINNED_ABOVE = 0.6  # Here the smallest value does.
FIRST_SHAPES = np.array([-0.7, 0.0, 0.4])  # Where to start, if there is no summit


class Ridge(NamedTuple):
    """The slices in use are `span[0]` to `span[1]`, in order of xi."""

    centre: np.ndarray  # on (slice, parameter)
    root: np.ndarray  # on (slice, axis, axis): the lower Cholesky factor of the covariance
    log_density: np.ndarray  # of xi, by Laplace's method
    span: np.ndarray


@inlined
def parameter_of(axis: int) -> int:
    """A slice's axes are log sigma, mu and the slopes."""
    return LOG_SIGMA if axis == 0 else MU if axis == 1 else axis + 1


@inlined
def is_location(cell: Cell, axis: int) -> bool:
    """Whether the parameter is in the data's units, so that its spread goes with sigma."""
    n_slopes = 0 if cell.model.trend == PROPORTIONAL else n_covariates(cell)
    return 1 <= axis < N_GEV_PARAMETERS - 1 + n_slopes


@compiled
def trace(cell: Cell, terms: np.ndarray, ridge: Ridge) -> bool:
    """False if the slices leave out part of the posterior. The span is empty if there are none."""
    middle = MOST_SLICES // 2
    ridge.span[0] = ridge.span[1] = middle
    if not _find_ridge(cell, terms):
        return False
    copy_vector(cell.current.theta, cell.scratch.kept, size_of(cell))
    is_whole = True
    for side in range(2):
        copy_vector(cell.scratch.kept, cell.current.theta, size_of(cell))
        is_whole &= _follow(cell, terms, ridge, side)
    return is_whole


@inlined
def _find_ridge(cell: Cell, terms: np.ndarray) -> bool:
    cell.best.value = -math.inf
    start_afresh(cell)
    if try_from_here(cell, terms):
        return True
    for xi in FIRST_SHAPES:
        start_afresh(cell)
        cell.current.theta[XI] = cell.model.shape if has_fixed_shape(cell) else xi
        if _climb_slice(cell, terms):
            return True
    return False


@compiled
def _climb_slice(cell: Cell, terms: np.ndarray) -> bool:
    cell.scratch.holds_shape = 1
    is_found = enter_support(cell, terms) and climb(cell, terms, ROUGHLY, None)
    cell.scratch.holds_shape = 0
    return is_found


@compiled
def _follow(cell: Cell, terms: np.ndarray, ridge: Ridge, side: int) -> bool:
    """Add slices below (side 0) or above (side 1) the current point, until they hold no more."""
    theta, direction = cell.current.theta, 2 * side - 1
    edge = cell.sample.least_shape if side == 0 else math.inf
    if cell.model.shape_prior == GEOPHYSICAL_PRIOR:
        edge = 0.5 * direction
    top = last = -math.inf
    for count in range(MOST_SLICES // 2):
        k = MOST_SLICES // 2 + direction * count
        if not _climb_slice(cell, terms):
            break
        _set_slice(cell, ridge, k)
        ridge.span[side], last = k, ridge.log_density[k]
        top = max(top, last)
        if last < top - NEGLIGIBLE:
            return True
        if has_fixed_shape(cell) or abs(edge - theta[XI]) < NEAR_EDGE:
            ridge.span[side] = k + direction
            _set_slice(cell, ridge, k + direction)
            ridge.centre[k + direction, XI] = theta[XI] if has_fixed_shape(cell) else edge
            return True
        _step_along(cell, integer(direction), 0.5 * abs(edge - theta[XI]))
    return last < top - SLIGHT


@compiled
def _set_slice(cell: Cell, ridge: Ridge, k: int) -> None:
    point, root, n = cell.current, ridge.root[k], size_of(cell) - 1
    _set_root(cell, root)
    copy_vector(point.theta, ridge.centre[k], size_of(cell))
    widening = _widening(cell)
    ridge.centre[k, MU] += (widening - 1.0) * root[1, 1]
    ridge.log_density[k] = point.value
    for a in range(n):
        for b in range(1, a + 1 if is_location(cell, a) else 0):
            root[a, b] *= widening
        ridge.log_density[k] += math.log(root[a, a])


@inlined
def _widening(cell: Cell) -> float:
    return math.sqrt(max((1.0 + PINNED_BELOW) / xi_room(cell, cell.current.theta), 1.0))


@compiled
def _set_root(cell: Cell, root: np.ndarray) -> None:
    """The inverse of a factor of the information, which is factorised from its last axis back."""
    factor, last = cell.covariance, size_of(cell) - 2
    for a in range(last + 1):
        for b in range(a + 1):
            factor[a, b] = -cell.current.hessian[parameter_of(last - a), parameter_of(last - b)]
    factorise(factor, last + 1)
    for b in range(last + 1):
        root[b, b] = math.sqrt(factor[last - b, last - b])
        for a in range(b + 1, last + 1):
            root[a, b] = 0.0
            for c in range(b, a):
                root[a, b] -= factor[last - c, last - a] * root[c, b]


@compiled
def _step_along(cell: Cell, direction: int, longest: float) -> None:
    """Move the current point along the ridge's tangent."""
    point, tangent, size = cell.current, cell.scratch.step, size_of(cell)
    # The climb has left the factors of the information, with xi held.
    solve(cell.scratch.factor, point.hessian[XI], tangent, size)
    tangent[XI] = 1.0
    curvature = -dot(point.hessian[XI], tangent, size)
    fall = -direction * dot(point.gradient, tangent, size)
    length = min(longest, STEP / math.sqrt(max(curvature, 10.0)), 4.0 / max(fall, 1.0))
    step, xi = direction * length, point.theta[XI]
    if xi > PINNED_ABOVE:  # It is the end point, mu - sigma / xi, that must move in a line.
        change, growth = step * tangent[LOG_SIGMA], step / xi
        bend = math.exp(change) / (1.0 + growth) - 1.0 - change + growth
        point.theta[MU] += bend * math.exp(point.theta[LOG_SIGMA]) / xi
    for j in range(size):
        point.theta[j] += step * tangent[j]


# MERGED: Importance sampling: points of the unit cube become parameters along the ridge, with weights.


# xi is drawn from its density to this power, since limits and long periods depend on its tails.
TEMPERING = 0.4


class Points(NamedTuple):
    """The same for every cell."""

    share: np.ndarray  # on (node,), rising: where xi lies in its distribution
    deviates: np.ndarray  # on (node, axis), with mean 0 and variance 1
    log_density: np.ndarray  # of the deviates


class Nodes(NamedTuple):
    theta: np.ndarray  # on (node, parameter)
    scores: np.ndarray  # on (node, axis): the place in its slice, in standard deviations
    weight: np.ndarray  # They sum to 1.


@compiled
def integrate(
    cell: Cell, terms: np.ndarray, ridge: Ridge, points: Points, spread: np.ndarray, nodes: Nodes
) -> float:
    """Set the nodes, and return their effective number.

    The scores are `spread[:, -1]`, plus the lower triangle of `spread` times the deviates.
    """
    _spread_out(cell, points, spread, nodes)
    _place_on_ridge(cell, ridge, points, nodes)
    weight, top = nodes.weight, -math.inf
    for i in range(len(weight)):
        copy_vector(nodes.theta[i], cell.trial.theta, size_of(cell))
        weight[i] += height(cell, terms, cell.trial)
        top = max(top, weight[i])
    for i in range(len(weight)):
        weight[i] = exp(weight[i] - top) if weight[i] > top - 300.0 else 0.0
    return normalise(weight)


@summing
def normalise(weight: np.ndarray) -> float:
    """Returns Kish's effective number of nodes."""
    total = squares = 0.0
    for i in range(len(weight)):
        total, squares = total + weight[i], squares + weight[i] ** 2
    for i in range(len(weight)):
        weight[i] *= 1.0 / total
    return total * total / squares


@inlined
def _spread_out(cell: Cell, points: Points, spread: np.ndarray, nodes: Nodes) -> None:
    n = size_of(cell) - 1
    for i in range(len(nodes.weight)):
        for a in range(n):
            score = spread[a, n]
            for b in range(a + 1):
                score += spread[a, b] * points.deviates[i, b]
            nodes.scores[i, a] = score


@compiled
def _place_on_ridge(cell: Cell, ridge: Ridge, points: Points, nodes: Nodes) -> None:
    """Set theta, and in place of each weight, minus the log density from which it was drawn.

    That of xi is linear between slices.
    """
    first, last, top, total = ridge.span[0], ridge.span[1], -math.inf, 0.0
    for k in range(first, last + 1):
        top = max(top, ridge.log_density[k])
    for k in range(first, last):
        width, left, right = _segment(cell, ridge, k, top)
        total += 0.5 * width * (left + right)
    i, passed = 0, 0.0
    for k in range(first, last):
        width, left, right = _segment(cell, ridge, k, top)
        stop = passed + 0.5 * width * (left + right) if k < last - 1 else math.inf
        while i < len(nodes.weight) and points.share[i] * total < stop:
            area = (points.share[i] * total - passed) / width
            density = math.sqrt(max(left * left + 2.0 * area * (right - left), 1e-300))
            log_volume = _place(cell, ridge, k, 2.0 * area / (left + density), nodes, i)
            nodes.weight[i] = log_volume - log(density) - points.log_density[i]
            i += 1
        passed = stop


@inlined
def _segment(cell: Cell, ridge: Ridge, k: int, top: float) -> tuple[float, float, float]:
    width = 1.0 if has_fixed_shape(cell) else ridge.centre[k + 1, XI] - ridge.centre[k, XI]
    left, right = ridge.log_density[k] - top, ridge.log_density[k + 1] - top
    return width, exp(TEMPERING * left), exp(TEMPERING * right)


@inlined
def _place(cell: Cell, ridge: Ridge, k: int, share: float, nodes: Nodes, i: int) -> float:
    """Put a node a share of the way from slice k to the next. Returns the log of the Jacobian.

    Locations move with sigma and not with its logarithm, as the ends of the distribution do.
    """
    theta, scores, centre, root = nodes.theta[i], nodes.scores[i], ridge.centre, ridge.root
    for j in range(size_of(cell)):
        theta[j] = _between(centre[k, j], centre[k + 1, j], share)
    volume = _between(root[k, 0, 0], root[k + 1, 0, 0], share)
    growth = exp(volume * scores[0])
    as_sigma = (growth - 1.0) / volume
    theta[parameter_of(0)] += volume * scores[0]
    for a in range(1, size_of(cell) - 1):
        first, stretch = (as_sigma, growth) if is_location(cell, a) else (scores[0], 1.0)
        offset = _between(root[k, a, 0], root[k + 1, a, 0], share) * first
        for b in range(1, a + 1):
            offset += _between(root[k, a, b], root[k + 1, a, b], share) * stretch * scores[b]
        theta[parameter_of(a)] += offset
        volume *= _between(root[k, a, a], root[k + 1, a, a], share) * stretch
    return log(volume)


@inlined
def _between(left: float, right: float, share: float) -> float:
    return left + share * (right - left)


@compiled
def measure_scores(cell: Cell, nodes: Nodes, moments: np.ndarray) -> None:
    """Set their second moments (the lower triangle) and means (the last column).

    The weights are flattened first, until enough nodes count to settle so many numbers.
    """
    weight, n = nodes.weight, size_of(cell) - 1
    for _ in range(10):
        if normalise(weight) >= min(20.0 * n, 0.25 * len(weight)):
            break
        for i in range(len(weight)):
            weight[i] = math.sqrt(weight[i])
    normalise(weight)
    for i in range(len(weight)):
        for a in range(n):
            moments[a, n] += weight[i] * nodes.scores[i, a]
            for b in range(a + 1):
                moments[a, b] += weight[i] * nodes.scores[i, a] * nodes.scores[i, b]
