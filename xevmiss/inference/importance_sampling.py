"""Importance sampling of a cell's posterior, and quantiles of the weighted sample.

The posterior is curved, and may have no mode. But at any one shape xi it is nearly normal in the
other parameters. So the proposal is built in three steps:

1. At each of a row of shapes, maximise over the other parameters, and approximate the posterior
   there by a normal distribution. That is a *slice*, and the row of slices is the *ridge*.
2. Take points in the unit cube. The first coordinate chooses xi, by the mass of the slices. The
   others give *scores*: a place within the slice, in standard deviations.
3. Each point so becomes a *node*: parameters theta, with the weight

       w = posterior(theta) / proposal(theta)

A *spread* shifts and stretches the scores. After a round of sampling, the weighted moments of the
scores give a better spread for the next round.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xevmiss.core.elementary import exp, log
from xevmiss.core.jit import compiled, inlined, integer, read_only, summing
from xevmiss.model.likelihood import penalised_log_likelihood
from xevmiss.model.optimise import (
    ROUGH_TOLERANCE,
    dot,
    enter_support,
    factorise,
    maximise,
    maximise_from_current,
    reset_to_start,
    shape_margin,
    solve,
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
    n_parameters,
)

MOST_SLICES = 129
STEP = 0.8  # Between slices, in standard deviations of xi
# The ridge ends where the log density of xi has fallen this far below its peak.
NEGLIGIBLE = 14.0
# If the ridge cannot be followed so far, it still counts as whole after a fall of this much.
SLIGHT = 7.0
# Within this distance of an end of the range of xi, the last slice is repeated at that end.
NEAR_EDGE = 0.03
# Below this shape the largest value pins the upper end point. The curvature at the maximum then
# understates how far the posterior reaches to one side, so the slice is widened.
PINNED_BELOW = -0.3
# Above this shape the smallest value pins the lower end point.
PINNED_ABOVE = 0.6
# The shapes at which to look for the ridge, if the posterior has no mode.
FIRST_SHAPES = np.array([-0.7, 0.0, 0.4])
# xi is drawn from its density to this power, since limits and long periods depend on its tails.
TEMPERING = 0.4

# Korobov's lattices, as {n: a}. Point i of n is i (1, a, a**2, ...) / n, modulo 1. Each a came from
# a search for the least worst-case error, with most weight on the first axes. Lattices converge
# quickly here, because the weights vanish on every face of the cube.
MULTIPLIERS = {761: 360, 2039: 196, 8191: 1733, 32749: 14945, 131071: 56568}

# A quantile is smoothed by a parabola through the nodes within WINDOW of it, in log odds. The
# values may have a corner or a pole, so it may move only as far as the nodes within LEEWAY.
WINDOW = 1.0
LEEWAY = 0.25


class Ridge(NamedTuple):
    """The slices in use are `span[0]` to `span[1]`, in order of xi.

    A slice's axes are log sigma, mu and the slopes.
    """

    centre: np.ndarray  # on (slice, parameter)
    root: np.ndarray  # on (slice, axis, axis): the lower Cholesky factor of the covariance
    log_density: np.ndarray  # of xi, by Laplace's method
    span: np.ndarray


class SamplingPoints(NamedTuple):
    """Points of the unit cube, prepared for sampling. They are the same for every cell."""

    share: np.ndarray  # on (node,), rising: where xi lies in its distribution
    deviates: np.ndarray  # on (node, axis), with mean 0 and variance 1
    log_density: np.ndarray  # of the deviates


class Nodes(NamedTuple):
    """A weighted sample of one cell's posterior."""

    theta: np.ndarray  # on (node, parameter)
    scores: np.ndarray  # on (node, axis): the place in its slice, in standard deviations
    weight: np.ndarray  # They sum to 1.


class Heap(NamedTuple):
    """A binary heap of nodes, with the least value on top. Only one tail is ever put in order."""

    value: np.ndarray
    weight: np.ndarray


# Points and their spread


@lru_cache(maxsize=16)
def lattice(n: int, size: int) -> SamplingPoints:
    """A lattice of n points, for a model with `size` parameters."""
    generator = [pow(MULTIPLIERS[n], axis, n) for axis in range(size)]
    return points_from_cube((np.outer(np.arange(n), generator) % n + 0.5) / n)


def points_from_cube(cube: np.ndarray) -> SamplingPoints:
    """Prepare points on (node, axis), which must rise along the first axis.

    The deviates are logistic, so that the proposal has heavier tails than the posterior.
    """
    rest = cube[:, 1:]
    deviates = np.log(rest / (1 - rest)) * (np.sqrt(3) / np.pi)
    log_density = np.log(rest * (1 - rest)).sum(axis=1)
    return SamplingPoints(read_only(cube[:, 0]), read_only(deviates), read_only(log_density))


def initial_spreads(n_cells: int, size: int) -> np.ndarray:
    """The spreads of a first round. Each is a lower triangle, and then a column of means."""
    spread = np.eye(size - 1, size) * _margin(size)
    spread[0, -1] = 0.2  # The mean of log sigma lies above its mode.
    return np.tile(spread, (n_cells, 1, 1))


def adapt_spreads(moments: np.ndarray) -> np.ndarray:
    """The spreads that cover the moments that `measure_scores` found, one for each cell."""
    mean = moments[..., -1:]
    size = moments.shape[-1]
    covariance = moments[..., :-1] - mean * mean.swapaxes(-1, -2)
    # The moments may rest on few nodes, so a little is added to keep any direction from
    # collapsing. Only the lower triangle is read.
    root = np.linalg.cholesky(covariance + 0.05 * np.eye(size - 1))
    return np.concatenate([root * _margin(size), mean], axis=-1)


def _margin(size: int) -> float:
    """How much wider than the posterior the points are spread: less, the more axes there are."""
    return 1.05 + 1.1 / (size - 1)


# The ridge


@compiled
def trace_ridge(cell: Cell, terms: np.ndarray, ridge: Ridge) -> bool:
    """Find the slices. False if they leave out part of the posterior.

    If there are none, the two ends of the span are equal.
    """
    middle = MOST_SLICES // 2
    ridge.span[0] = ridge.span[1] = middle
    if not _find_ridge(cell, terms):
        return False
    copy_vector(cell.current.theta, cell.scratch.saved_theta, n_parameters(cell))
    is_whole = True
    for side in range(2):
        copy_vector(cell.scratch.saved_theta, cell.current.theta, n_parameters(cell))
        is_whole &= _follow_ridge(cell, terms, ridge, side)
    return is_whole


@inlined
def _find_ridge(cell: Cell, terms: np.ndarray) -> bool:
    """Move to any point on the ridge: the mode, if there is one."""
    cell.optimum.value = -math.inf
    reset_to_start(cell)
    if maximise_from_current(cell, terms):
        return True
    for xi in FIRST_SHAPES:
        reset_to_start(cell)
        cell.current.theta[XI] = cell.model.shape if has_fixed_shape(cell) else xi
        if _maximise_slice(cell, terms):
            return True
    return False


@compiled
def _maximise_slice(cell: Cell, terms: np.ndarray) -> bool:
    """Maximise over all the parameters but xi."""
    cell.scratch.holds_shape = 1
    is_found = enter_support(cell, terms) and maximise(cell, terms, ROUGH_TOLERANCE, None)
    cell.scratch.holds_shape = 0
    return is_found


@compiled
def _follow_ridge(cell: Cell, terms: np.ndarray, ridge: Ridge, side: int) -> bool:
    """Add slices below (side 0) or above (side 1) the current point. False if mass is left out."""
    theta = cell.current.theta
    direction = 2 * side - 1
    edge = cell.sample.least_shape if side == 0 else math.inf
    if cell.model.shape_prior == GEOPHYSICAL_PRIOR:
        edge = 0.5 * direction
    top = last = -math.inf
    for count in range(MOST_SLICES // 2):
        k = MOST_SLICES // 2 + direction * count
        if not _maximise_slice(cell, terms):
            break
        _set_slice(cell, ridge, k)
        ridge.span[side] = k
        last = ridge.log_density[k]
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
    """Make slice k the normal approximation at the current point."""
    point = cell.current
    root = ridge.root[k]
    n = n_parameters(cell) - 1
    _set_root(cell, root)
    copy_vector(point.theta, ridge.centre[k], n_parameters(cell))
    widening = _widening(cell)
    ridge.centre[k, MU] += (widening - 1.0) * root[1, 1]
    ridge.log_density[k] = point.value
    for a in range(n):
        if _is_location(cell, a):
            for b in range(1, a + 1):
                root[a, b] *= widening
        ridge.log_density[k] += math.log(root[a, a])


@inlined
def _widening(cell: Cell) -> float:
    """The factor by which a slice is widened, which is 1 unless xi is near its least value."""
    return math.sqrt(max((1.0 + PINNED_BELOW) / shape_margin(cell, cell.current.theta), 1.0))


@compiled
def _set_root(cell: Cell, root: np.ndarray) -> None:
    """Set the lower Cholesky factor of the slice's covariance.

    If the information is factorised from its last axis back, this is the inverse of that factor.
    """
    factor = cell.covariance
    last = n_parameters(cell) - 2
    for a in range(last + 1):
        for b in range(a + 1):
            factor[a, b] = -cell.current.hessian[_parameter_of(last - a), _parameter_of(last - b)]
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
    point = cell.current
    tangent = cell.scratch.step
    size = n_parameters(cell)
    # The maximisation has left the factors of the information, with xi held.
    solve(cell.scratch.factor, point.hessian[XI], tangent, size)
    tangent[XI] = 1.0
    curvature = -dot(point.hessian[XI], tangent, size)
    fall = -direction * dot(point.gradient, tangent, size)
    length = min(longest, STEP / math.sqrt(max(curvature, 10.0)), 4.0 / max(fall, 1.0))
    step = direction * length
    xi = point.theta[XI]
    if xi > PINNED_ABOVE:  # Move the end point mu - sigma / xi in a straight line, and not mu.
        change = step * tangent[LOG_SIGMA]
        growth = step / xi
        bend = math.exp(change) / (1.0 + growth) - 1.0 - change + growth
        point.theta[MU] += bend * math.exp(point.theta[LOG_SIGMA]) / xi
    for j in range(size):
        point.theta[j] += step * tangent[j]


@inlined
def _parameter_of(axis: int) -> int:
    """The index in theta of a slice's axis."""
    return LOG_SIGMA if axis == 0 else MU if axis == 1 else axis + 1


@inlined
def _is_location(cell: Cell, axis: int) -> bool:
    """Whether the parameter is in the data's units, so that its spread goes with sigma."""
    n_slopes = 0 if cell.model.trend == PROPORTIONAL else n_covariates(cell)
    return 1 <= axis < N_GEV_PARAMETERS - 1 + n_slopes


# Nodes and their weights


@compiled
def sample_posterior(
    cell: Cell,
    terms: np.ndarray,
    ridge: Ridge,
    points: SamplingPoints,
    spread: np.ndarray,
    nodes: Nodes,
) -> float:
    """Set the nodes and their weights, and return their effective number."""
    _set_scores(cell, points, spread, nodes)
    _place_on_ridge(cell, ridge, points, nodes)
    weight = nodes.weight
    top = -math.inf
    for i in range(len(weight)):
        copy_vector(nodes.theta[i], cell.trial.theta, n_parameters(cell))
        weight[i] += penalised_log_likelihood(cell, terms, cell.trial)
        top = max(top, weight[i])
    for i in range(len(weight)):
        weight[i] = exp(weight[i] - top) if weight[i] > top - 300.0 else 0.0
    return _normalise(weight)


@summing
def _normalise(weight: np.ndarray) -> float:
    """Scale the weights to sum to 1, and return Kish's effective number of nodes."""
    total = squares = 0.0
    for i in range(len(weight)):
        total += weight[i]
        squares += weight[i] ** 2
    for i in range(len(weight)):
        weight[i] *= 1.0 / total
    return total * total / squares


@inlined
def _set_scores(cell: Cell, points: SamplingPoints, spread: np.ndarray, nodes: Nodes) -> None:
    """The scores are the spread's last column, plus its lower triangle times the deviates."""
    n = n_parameters(cell) - 1
    for i in range(len(nodes.weight)):
        for a in range(n):
            score = spread[a, n]
            for b in range(a + 1):
                score += spread[a, b] * points.deviates[i, b]
            nodes.scores[i, a] = score


@compiled
def _place_on_ridge(cell: Cell, ridge: Ridge, points: SamplingPoints, nodes: Nodes) -> None:
    """Set each node's theta, and start its log weight at minus the log density of the proposal.

    The proposal's density of xi is linear between slices, so its quantiles solve a quadratic.
    """
    first, last = ridge.span[0], ridge.span[1]
    top = -math.inf
    total = 0.0
    for k in range(first, last + 1):
        top = max(top, ridge.log_density[k])
    for k in range(first, last):
        width, left, right = _segment_density(cell, ridge, k, top)
        total += 0.5 * width * (left + right)
    i = 0
    passed = 0.0
    for k in range(first, last):
        width, left, right = _segment_density(cell, ridge, k, top)
        stop = passed + 0.5 * width * (left + right) if k < last - 1 else math.inf
        while i < len(nodes.weight) and points.share[i] * total < stop:
            area = (points.share[i] * total - passed) / width
            density = math.sqrt(max(left * left + 2.0 * area * (right - left), 1e-300))
            log_volume = _place_node(cell, ridge, k, 2.0 * area / (left + density), nodes, i)
            nodes.weight[i] = log_volume - log(density) - points.log_density[i]
            i += 1
        passed = stop


@inlined
def _segment_density(cell: Cell, ridge: Ridge, k: int, top: float) -> tuple[float, float, float]:
    """The distance from slice k to the next, and the proposal's density of xi at each of them."""
    width = 1.0 if has_fixed_shape(cell) else ridge.centre[k + 1, XI] - ridge.centre[k, XI]
    left, right = ridge.log_density[k] - top, ridge.log_density[k + 1] - top
    return width, exp(TEMPERING * left), exp(TEMPERING * right)


@inlined
def _place_node(cell: Cell, ridge: Ridge, k: int, share: float, nodes: Nodes, i: int) -> float:
    """Put a node a share of the way from slice k to the next. Returns the log of the Jacobian.

    Locations move with sigma and not with its logarithm, as the ends of the distribution do.
    """
    theta, scores = nodes.theta[i], nodes.scores[i]
    centre, root = ridge.centre, ridge.root
    for j in range(n_parameters(cell)):
        theta[j] = _interpolate(centre[k, j], centre[k + 1, j], share)
    volume = _interpolate(root[k, 0, 0], root[k + 1, 0, 0], share)
    growth = exp(volume * scores[0])
    as_sigma = (growth - 1.0) / volume
    theta[_parameter_of(0)] += volume * scores[0]
    for a in range(1, n_parameters(cell) - 1):
        first, stretch = (as_sigma, growth) if _is_location(cell, a) else (scores[0], 1.0)
        offset = _interpolate(root[k, a, 0], root[k + 1, a, 0], share) * first
        for b in range(1, a + 1):
            offset += _interpolate(root[k, a, b], root[k + 1, a, b], share) * stretch * scores[b]
        theta[_parameter_of(a)] += offset
        volume *= _interpolate(root[k, a, a], root[k + 1, a, a], share) * stretch
    return log(volume)


@inlined
def _interpolate(left: float, right: float, share: float) -> float:
    return left + share * (right - left)


@compiled
def measure_scores(cell: Cell, nodes: Nodes, moments: np.ndarray) -> None:
    """Add the scores' second moments to the lower triangle, and their means to the last column.

    First the nodes' weights are flattened, in place, until enough nodes count to estimate so many
    moments.
    """
    weight = nodes.weight
    n = n_parameters(cell) - 1
    for _ in range(10):
        if _normalise(weight) >= min(20.0 * n, 0.25 * len(weight)):
            break
        for i in range(len(weight)):
            weight[i] = math.sqrt(weight[i])
    _normalise(weight)
    for i in range(len(weight)):
        for a in range(n):
            moments[a, n] += weight[i] * nodes.scores[i, a]
            for b in range(a + 1):
                moments[a, b] += weight[i] * nodes.scores[i, a] * nodes.scores[i, b]


# Quantiles of the weighted nodes


@compiled
def lower_quantile(
    values: np.ndarray, sign: float, weight: np.ndarray, share: float, heap: Heap
) -> tuple[float, float, float]:
    """The smoothed quantile of `sign * values` that has `share` of the weight below it.

    NaN values are left out, and if all are NaN the quantile is -inf. Also returns the quantile's
    slope against the log odds of the share, which is NaN beside an infinite value, and the standard
    error that those log odds would have if the nodes were independent.
    """
    n, total = _fill_heap(heap, values, sign, weight)
    odds = log(share / (1.0 - share))
    passed = squares = 0.0
    low = plain = high = -math.inf
    # The sums of w x**k and of w x**k value, for the parabola's weighted least squares.
    s0 = s1 = s2 = s3 = s4 = v0 = v1 = v2 = 0.0
    n_near = 0
    for left in range(n, 0, -1):
        value = heap.value[0]
        own = heap.weight[0] / total
        _sift_down(heap, 0, left - 1, heap.value[left - 1], heap.weight[left - 1])
        middle = min(passed + 0.5 * own, 1.0 - 1e-16)
        x = log(middle / (1.0 - middle)) - odds
        if passed < share:
            plain = value
            squares += own * own
        if x < -LEEWAY or left == n:
            low = value
        if high == -math.inf and x > LEEWAY:
            high = value
        passed += own
        if x >= WINDOW:
            break
        if x > -WINDOW:
            w = (1.0 - (x / WINDOW) ** 2) * own / (middle * (1.0 - middle))
            s0, s1, s2, s3, s4 = s0 + w, s1 + w * x, s2 + w * x**2, s3 + w * x**3, s4 + w * x**4
            v0, v1, v2 = v0 + w * value, v1 + w * x * value, v2 + w * x**2 * value
            n_near += 1
    c0, c1, c2 = s2 * s4 - s3 * s3, s2 * s3 - s1 * s4, s1 * s3 - s2 * s2
    smooth = (c0 * v0 + c1 * v1 + c2 * v2) / (c0 * s0 + c1 * s1 + c2 * s2)
    error = math.sqrt(squares) / share
    if n_near < 10 or not math.isfinite(smooth):
        return plain, math.nan, error
    return max(min(smooth, high), low), (s0 * v1 - s1 * v0) / (s0 * s2 - s1 * s1), error


@inlined
def _fill_heap(
    heap: Heap, values: np.ndarray, sign: float, weight: np.ndarray
) -> tuple[int, float]:
    """Put the nodes that count on the heap, and return their number and their total weight."""
    n = 0
    total = 0.0
    for i in range(len(weight)):
        if weight[i] > 0.0 and not math.isnan(values[i]):
            heap.value[n], heap.weight[n] = sign * values[i], weight[i]
            n += 1
            total += weight[i]
    for i in range(n // 2 - 1, -1, -1):
        _sift_down(heap, i, n, heap.value[i], heap.weight[i])
    return n, total


@inlined
def _sift_down(heap: Heap, i: int, n: int, value: float, weight: float) -> None:
    """Put a node at place i of a heap of n, or as far below it as keeps the least on top."""
    while 2 * i + 1 < n:
        child = 2 * i + 1
        # Adding the comparison avoids a branch that the processor could not predict.
        child += heap.value[min(child + 1, n - 1)] < heap.value[child]
        if value <= heap.value[child]:
            break
        heap.value[i], heap.weight[i] = heap.value[child], heap.weight[child]
        i = child
    heap.value[i], heap.weight[i] = value, weight
