"""Importance sampling: points of the unit cube become parameters along the ridge, with weights."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.compilation import compiled, inlined, summing
from xevmiss.core.elementary import exp, log
from xevmiss.inference.kernels.ridge import Ridge, is_location, parameter_of
from xevmiss.model.kernels.codes import XI
from xevmiss.model.kernels.likelihood import height
from xevmiss.model.kernels.workspace import Cell, copy_vector, has_fixed_shape, size_of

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
