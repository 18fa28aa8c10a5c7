"""Importance sampling of a cell's posterior.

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

from xevmiss.core.elementary import aligned_zeros, exp, larger, log
from xevmiss.core.jit import compiled, inlined, integer, read_only, summing
from xevmiss.inference.node_likelihood import (
    NODE_TILE,
    allocate_tile,
    set_log_densities,
    set_single_log_densities,
    suits_single_precision,
)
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


class Ridge(NamedTuple):
    """The slices in use are `span[0]` to `span[1]`, in order of xi.

    A slice's axes are log sigma, mu and the slopes.
    """

    centre: np.ndarray  # on (slice, parameter)
    root: np.ndarray  # on (slice, axis, axis): the lower Cholesky factor of the covariance
    log_density: np.ndarray  # of xi, by Laplace's method
    proposal: np.ndarray  # The density from which xi is drawn
    span: np.ndarray


class SamplingPoints(NamedTuple):
    """Points of the unit cube, prepared for sampling. They are the same for every cell."""

    share: np.ndarray  # on (node,), rising: where xi lies in its distribution
    deviates: np.ndarray  # on (axis, node), with mean 0 and variance 1
    log_density: np.ndarray  # of the deviates


class Nodes(NamedTuple):
    """A weighted sample of one cell's posterior. Nodes lie along rows, so that loops vectorise."""

    theta: np.ndarray  # on (parameter, node)
    scores: np.ndarray  # on (axis, node): the place in its slice, in standard deviations
    weight: np.ndarray  # They sum to 1.
    starts: np.ndarray  # on (slice,): the first node that lies beyond the slice
    way: np.ndarray  # The share of the way from the slice before a node to the one after it
    scratch: np.ndarray  # on (3, node)
    tile: np.ndarray  # One NodeTile


def allocate_sampling(points: SamplingPoints) -> tuple[Ridge, Nodes]:
    n_axes, n = points.deviates.shape
    ridge = Ridge(
        centre=np.zeros((MOST_SLICES, n_axes + 1)),
        root=np.zeros((MOST_SLICES, n_axes, n_axes)),
        log_density=np.zeros(MOST_SLICES),
        proposal=np.zeros(MOST_SLICES),
        span=np.zeros(2, np.int64),
    )
    nodes = Nodes(
        theta=aligned_zeros((n_axes + 1, n)),
        scores=aligned_zeros((n_axes, n)),
        weight=aligned_zeros(n),
        starts=np.zeros(MOST_SLICES, np.int64),
        way=aligned_zeros(n),
        scratch=aligned_zeros((3, n)),
        tile=allocate_tile(),
    )
    return ridge, nodes


# Points and their spread


@lru_cache(maxsize=16)
def lattice(n: int, size: int) -> SamplingPoints:
    """A lattice of n points, for a model with `size` parameters."""
    return points_from_cube(lattice_cube(n, size))


def lattice_cube(n: int, size: int) -> np.ndarray:
    """The n points of Korobov's lattice in the unit cube, on (node, axis)."""
    generator = [pow(MULTIPLIERS[n], axis, n) for axis in range(size)]
    return (np.outer(np.arange(n), generator) % n + 0.5) / n


def points_from_cube(cube: np.ndarray) -> SamplingPoints:
    """Prepare points on (node, axis), which must rise along the first axis.

    The deviates are logistic, so that the proposal has heavier tails than the posterior. Copies of
    the last point fill the last tile, and their infinite density gives them no weight.
    """
    n = len(cube)
    cube = np.pad(cube, [(0, -n % NODE_TILE), (0, 0)], "edge")
    rest = cube[:, 1:].T
    deviates = np.log(rest / (1 - rest)) * (np.sqrt(3) / np.pi)
    log_density = np.log(rest * (1 - rest)).sum(axis=0)
    log_density[n:] = np.inf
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
        if is_location(cell, _parameter_of(a)):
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
def is_location(cell: Cell, j: int) -> bool:
    """Whether parameter j is in the data's units, so that its spread goes with sigma."""
    n_slopes = 0 if cell.model.trend == PROPORTIONAL else n_covariates(cell)
    return j == MU or N_GEV_PARAMETERS <= j < N_GEV_PARAMETERS + n_slopes


# Nodes and their weights


@compiled
def sample_posterior(
    cell: Cell,
    terms: np.ndarray,
    ridge: Ridge,
    points: SamplingPoints,
    spread: np.ndarray,
    nodes: Nodes,
    is_exact: bool,
) -> float:
    """Set the nodes and their weights, and return their effective number.

    Unless they must be exact, the weights may be of single precision.
    """
    _set_scores(points, spread, nodes)
    _place_along_ridge(cell, ridge, points, nodes)
    _place_in_slices(cell, ridge, nodes)
    weight, log_density = nodes.weight, nodes.scratch[0]
    log_sigma = ridge.centre[MOST_SLICES // 2, LOG_SIGMA]
    if is_exact or not suits_single_precision(cell, terms, log_sigma):
        set_log_densities(cell, terms, nodes.theta, log_density)
    else:
        set_single_log_densities(cell, terms, nodes.theta, nodes.tile[0], log_density)
    top = -math.inf
    for i in range(len(weight)):
        weight[i] = log(weight[i]) + log_density[i] - points.log_density[i]
        top = larger(top, weight[i])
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
def _set_scores(points: SamplingPoints, spread: np.ndarray, nodes: Nodes) -> None:
    """The scores are the spread's last column, plus its lower triangle times the deviates."""
    n = len(nodes.scores)
    for a in range(n):
        scores = nodes.scores[a]
        for b in range(a + 1):
            mean, factor, deviates = spread[a, n], spread[a, b], points.deviates[b]
            for i in range(len(scores)):
                scores[i] = (scores[i] if b else mean) + factor * deviates[i]


@compiled
def _place_along_ridge(cell: Cell, ridge: Ridge, points: SamplingPoints, nodes: Nodes) -> None:
    """Put each node between two slices, and start its weight at one over the density of that.

    The proposal's density of xi is linear between slices, so its quantiles solve a quadratic.
    """
    first, last = ridge.span[0], ridge.span[1]
    top = -math.inf
    total = 0.0
    for k in range(first, last + 1):
        top = max(top, ridge.log_density[k])
    for k in range(first, last + 1):
        ridge.proposal[k] = math.exp(TEMPERING * (ridge.log_density[k] - top))
    for k in range(first, last):
        total += 0.5 * _width(cell, ridge, k) * (ridge.proposal[k] + ridge.proposal[k + 1])
    stop = nodes.starts[first] = 0
    passed = 0.0
    for k in range(first, last):
        width, left, right = _width(cell, ridge, k), ridge.proposal[k], ridge.proposal[k + 1]
        reached = passed + 0.5 * width * (left + right) if k < last - 1 else math.inf
        start = stop
        while stop < len(points.share) and points.share[stop] * total < reached:
            stop += 1
        nodes.starts[k + 1] = stop
        share, way, weight = points.share[start:], nodes.way[start:], nodes.weight[start:]
        for i in range(stop - start):
            area = (share[i] * total - passed) * (1.0 / width)
            density = math.sqrt(max(left * left + 2.0 * area * (right - left), 1e-300))
            way[i], weight[i] = 2.0 * area / (left + density), 1.0 / density
        passed = reached


@inlined
def _width(cell: Cell, ridge: Ridge, k: int) -> float:
    """The distance from slice k to the next."""
    return 1.0 if has_fixed_shape(cell) else ridge.centre[k + 1, XI] - ridge.centre[k, XI]


@compiled
def _place_in_slices(cell: Cell, ridge: Ridge, nodes: Nodes) -> None:
    """Set each node's theta from its scores, and multiply its weight by the Jacobian of that.

    Locations move with sigma and not with its logarithm, as the ends of the distribution do.
    """
    weight, scores = nodes.weight, nodes.scores
    root, growth, as_sigma = nodes.scratch[0], nodes.scratch[1], nodes.scratch[2]
    for j in range(n_parameters(cell)):
        _interpolate(ridge, ridge.centre[:, j], nodes, nodes.theta[j])
    for a in range(len(scores)):
        theta, with_sigma = nodes.theta[_parameter_of(a)], is_location(cell, _parameter_of(a))
        for b in range(a + 1):
            _interpolate(ridge, ridge.root[:, a, b], nodes, root)
            score = as_sigma if with_sigma and b == 0 else scores[b]
            if with_sigma and b > 0:
                for i in range(len(root)):
                    root[i] *= growth[i]
            for i in range(len(root)):
                theta[i] += root[i] * score[i]
        for i in range(len(root)):
            weight[i] *= root[i]  # The last entry of a row is on the diagonal.
        if a == 0:  # The axis of log sigma
            for i in range(len(root)):
                growth[i] = exp(root[i] * scores[0, i])
                as_sigma[i] = (growth[i] - 1.0) / root[i]


@compiled
def _interpolate(ridge: Ridge, by_slice: np.ndarray, nodes: Nodes, by_node: np.ndarray) -> None:
    """Take a property of the slices to the nodes between them."""
    for k in range(ridge.span[0], ridge.span[1]):
        start = nodes.starts[k]
        way, out = nodes.way[start:], by_node[start:]
        left, rise = by_slice[k], by_slice[k + 1] - by_slice[k]
        for i in range(nodes.starts[k + 1] - start):
            out[i] = left + way[i] * rise


@summing
def measure_scores(nodes: Nodes, moments: np.ndarray) -> None:
    """Set the lower triangle to the scores' second moments, and the last column to their means.

    The weights are first flattened, until enough nodes count to estimate so many moments.
    """
    weight, scores, n = nodes.scratch[0], nodes.scores, len(nodes.scores)
    copy_vector(nodes.weight, weight, len(weight))
    for n_times in range(11):
        if _normalise(weight) >= 20.0 * n or n_times == 10:
            break
        for i in range(len(weight)):
            weight[i] = math.sqrt(weight[i])
    for a in range(n):
        for b in range(a + 1):
            mean = product = 0.0
            for i in range(len(weight)):
                mean += weight[i] * scores[a, i]
                product += weight[i] * scores[a, i] * scores[b, i]
            moments[a, n], moments[a, b] = mean, product
