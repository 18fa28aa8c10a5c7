"""The posterior: credible limits and predictive values."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xevmiss.core import flags
from xevmiss.core.elementary import exp, log
from xevmiss.core.jit import compiled, entry_point, inlined, integer, read_only, summing
from xevmiss.inference.fitted_cells import Targets, is_answerable, set_climates
from xevmiss.inference.importance_sampling import (
    MOST_SLICES,
    Nodes,
    Points,
    Ridge,
    integrate,
    measure_scores,
    trace,
)
from xevmiss.inference.options import DEFAULT_SHAPE_PRIOR
from xevmiss.model.gev import quantile, variate
from xevmiss.model.sample import Samples, load, reported_target, set_target
from xevmiss.model.specification import Model
from xevmiss.model.targets import evaluate_target, place_climates
from xevmiss.model.workspace import (
    GUMBEL_VARIATE,
    LEVEL,
    LOG_SIGMA,
    MU,
    N_GEV_PARAMETERS,
    XI,
    Cell,
    Workspace,
    size_of,
)

# MERGED: The predictive distribution of a year's maximum: the mean of G^k over the posterior.
#
# Its probabilities are given as the Gumbel variates of a block, as those of a fit are.


class Distributions(NamedTuple):
    """Each node's GEV, in the climate that is asked about."""

    mu: np.ndarray
    over_sigma: np.ndarray
    xi: np.ndarray
    variate: np.ndarray  # of the value last asked about


@compiled
def predictive_variate(
    gev: Distributions, weight: np.ndarray, value: float, per_year: float
) -> tuple[float, float, float]:
    """Also its slope in the value, and the relative standard error of the yearly chance."""
    chance, density, variance = _mean_chance(gev, weight, value, per_year)
    intensity = -math.log1p(-min(chance, 1.0))
    slope = density / ((1.0 - chance) * intensity)
    return math.log(per_year / intensity), slope, math.sqrt(max(variance, 0.0)) / chance


@compiled
def predictive_level(
    gev: Distributions, weight: np.ndarray, wanted: float, per_year: float, start: float
) -> tuple[float, float]:
    """The value with this variate, by a guarded Newton search, and the error of its chance."""
    level, below, above, error = start, -math.inf, math.inf, math.inf
    for _ in range(200):
        found, slope, error = predictive_variate(gev, weight, level, per_year)
        step = (wanted - found) / slope
        if abs(wanted - found) < 1e-4:
            return level + step, error
        below, above = (level, above) if found < wanted else (below, level)
        if below < level + step < above:
            level += step
        elif math.isfinite(above - below):
            level = 0.5 * (below + above)
        else:
            level += math.copysign(1.0 + abs(level), wanted - found)
    return level, math.inf


@summing
def _mean_chance(
    gev: Distributions, weight: np.ndarray, value: float, per_year: float
) -> tuple[float, float, float]:
    """The mean of 1 - G^k, minus its derivative, and its variance if the nodes were independent."""
    mu, over_sigma, xi, y = gev
    for i in range(len(weight)):
        z = (value - mu[i]) * over_sigma[i]
        y[i] = variate(z, xi[i]) if xi[i] * z > -1.0 else math.copysign(700.0, z)
    chance = density = squares = products = weights = 0.0
    for i in range(len(weight)):
        intensity = per_year * exp(-max(y[i], -50.0)) if y[i] < 600.0 else 0.0
        stays = exp(-intensity)
        own = 1.0 - stays if intensity > 1e-5 else intensity * (1.0 - 0.5 * intensity)
        support = max(1.0 + xi[i] * (value - mu[i]) * over_sigma[i], 1e-100)
        part = weight[i] * own
        chance += part
        density += weight[i] * stays * intensity * over_sigma[i] / support
        squares, products = squares + part * part, products + part * weight[i]
        weights += weight[i] * weight[i]
    return chance, density, squares - 2.0 * chance * products + chance * chance * weights


# MERGED: A quantile of weighted nodes, smoothed, with its standard error.


# The nodes within this of the quantile, in log odds, are smoothed by a parabola. That may move it
# only as far as the nodes within the second, since the values may have a corner or a pole.
WINDOW, LEEWAY = 1.0, 0.25


class Heap(NamedTuple):
    """Room for the nodes, of which only one tail is ever put in order."""

    value: np.ndarray
    weight: np.ndarray


@compiled
def lower_quantile(
    values: np.ndarray, sign: float, weight: np.ndarray, share: float, heap: Heap
) -> tuple[float, float, float]:
    """That of `sign * values`, among those that are not NaN. With none, it is -inf.

    Also its slope in log odds (NaN beside an infinite value), and the standard error of those
    log odds if the nodes were independent.
    """
    n, total = _fill(heap, values, sign, weight)
    odds, passed, squares = log(share / (1.0 - share)), 0.0, 0.0
    low = plain = high = -math.inf
    s0 = s1 = s2 = s3 = s4 = v0 = v1 = v2 = 0.0
    n_near = 0
    for left in range(n, 0, -1):
        value, own = heap.value[0], heap.weight[0] / total
        _sink(heap, 0, left - 1, heap.value[left - 1], heap.weight[left - 1])
        middle = min(passed + 0.5 * own, 1.0 - 1e-16)
        x = log(middle / (1.0 - middle)) - odds
        if passed < share:
            plain, squares = value, squares + own * own
        low = value if x < -LEEWAY or left == n else low
        high, passed = (value if high == -math.inf and x > LEEWAY else high), passed + own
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
def _fill(heap: Heap, values: np.ndarray, sign: float, weight: np.ndarray) -> tuple[int, float]:
    n, total = 0, 0.0
    for i in range(len(weight)):
        if weight[i] > 0.0 and not math.isnan(values[i]):
            heap.value[n], heap.weight[n] = sign * values[i], weight[i]
            n, total = n + 1, total + weight[i]
    for i in range(n // 2 - 1, -1, -1):
        _sink(heap, i, n, heap.value[i], heap.weight[i])
    return n, total


@inlined
def _sink(heap: Heap, i: int, n: int, value: float, weight: float) -> None:
    """Put a node at place i of a heap of n, or as far below it as keeps the least on top."""
    while 2 * i + 1 < n:
        child = 2 * i + 1
        child += heap.value[min(child + 1, n - 1)] < heap.value[child]
        if value <= heap.value[child]:
            break
        heap.value[i], heap.weight[i], i = heap.value[child], heap.weight[child], child
    heap.value[i], heap.weight[i] = value, weight


# MERGED: Credible limits, predictive values and draws, for many cells.


# What is not yet good enough in an answer. More nodes may mend the first two.
LIMITS, PREDICTIVE, RIDGE = 1, 2, 4
# The variate, in years, of a period of ten million. No number of nodes would settle a longer one.
BEYOND_TELLING = math.log(1e7)


class Room(NamedTuple):
    """The memory of one cell's integration."""

    ridge: Ridge
    nodes: Nodes
    gev: Distributions
    heap: Heap
    values: np.ndarray


class Demands(NamedTuple):
    tails: np.ndarray  # on (target,): the probability beyond each limit
    least_nodes: float  # The effective number below which no standard error is believed
    limit_error: float  # The standard error allowed, as a share of the interval's width
    chance_error: float  # and as a share of a probability


class Answers(NamedTuple):
    """On (cell, target)."""

    lower: np.ndarray
    upper: np.ndarray
    predictive: np.ndarray
    doubts: np.ndarray


@entry_point
def posterior_cells(
    work: Workspace,
    samples: Samples,
    targets: Targets,
    chosen: np.ndarray,
    points: Points,
    spreads: np.ndarray,
    demands: Demands,
    room: Room,
    out: Answers,
    moments: np.ndarray,
) -> None:
    """Answer afresh what is in doubt in the chosen cells, and measure those still in doubt."""
    cell, terms = work.cells[0], work.terms
    for k in range(len(chosen)):
        index, doubts = chosen[k], out.doubts[chosen[k]]
        is_whole = _load_ridge(cell, terms, samples, index, room.ridge)
        n_effective = math.nan
        if room.ridge.span[0] < room.ridge.span[1]:
            n_effective = integrate(cell, terms, room.ridge, points, spreads[k], room.nodes)
        if not n_effective >= 1.0:
            for t in range(len(doubts)):
                doubts[t] = RIDGE
            continue
        set_climates(cell, targets, index)
        _set_distributions(cell, room)
        needs_more = False
        for t in range(len(doubts)):
            set_target(cell, targets.kinds[t], targets.arguments[index, t])
            if not is_answerable(cell):
                doubts[t] = 0
            elif doubts[t] & (LIMITS | PREDICTIVE):
                left = _answer(cell, room, demands, out, index, t)
                doubts[t] = left if n_effective >= demands.least_nodes else doubts[t]
                doubts[t] |= 0 if is_whole else RIDGE
                needs_more |= doubts[t] & (LIMITS | PREDICTIVE) > 0
        if needs_more:
            measure_scores(cell, room.nodes, moments[k])


@entry_point
def posterior_nodes(
    work: Workspace,
    samples: Samples,
    targets: Targets,
    index: int,
    points: Points,
    spread: np.ndarray,
    room: Room,
    values: np.ndarray,
    moments: np.ndarray,
) -> bool:
    """One cell's targets on (target, node), with weights in `room.values`. False if in doubt."""
    cell, terms = work.cells[0], work.terms
    is_whole = _load_ridge(cell, terms, samples, index, room.ridge)
    if room.ridge.span[0] == room.ridge.span[1]:
        return False
    integrate(cell, terms, room.ridge, points, spread, room.nodes)
    set_climates(cell, targets, index)
    for t in range(len(values)):
        set_target(cell, targets.kinds[t], targets.arguments[index, t])
        for i in range(values.shape[1]):
            values[t, i] = reported_target(cell, evaluate_target(cell, room.nodes.theta[i]))
    for i in range(values.shape[1]):
        room.values[i] = room.nodes.weight[i]
    measure_scores(cell, room.nodes, moments)
    return is_whole


@compiled
def _load_ridge(cell: Cell, terms: np.ndarray, samples: Samples, index: int, ridge: Ridge) -> bool:
    ridge.span[0] = ridge.span[1] = 0
    return load(cell, terms, samples, index, integer(0)) == flags.OK and trace(cell, terms, ridge)


@compiled
def _set_distributions(cell: Cell, room: Room) -> None:
    theta, gev = room.nodes.theta, room.gev
    for i in range(len(theta)):
        mu, log_sigma = theta[i, MU], theta[i, LOG_SIGMA]
        if size_of(cell) > N_GEV_PARAMETERS:
            place_climates(cell, theta[i])
            mu, log_sigma = cell.tile.mu[0], cell.tile.log_sigma[0]
        gev.mu[i], gev.over_sigma[i], gev.xi[i] = mu, exp(-log_sigma), theta[i, XI]


@compiled
def _answer(cell: Cell, room: Room, demands: Demands, out: Answers, index: int, t: int) -> int:
    """Returns the doubts that remain."""
    doubts, start = (
        out.doubts[index, t],
        evaluate_target(cell, room.ridge.centre[len(room.ridge.centre) // 2]),
    )
    if doubts & LIMITS:
        lower, upper, is_good = _limits(cell, room, demands, demands.tails[t])
        out.lower[index, t] = reported_target(cell, lower)
        out.upper[index, t] = reported_target(cell, upper)
        doubts -= LIMITS * is_good
    if doubts & PREDICTIVE:
        found, error = _predictive(cell, room, start)
        out.predictive[index, t] = reported_target(cell, found)
        doubts -= PREDICTIVE * (error <= demands.chance_error)
    return doubts


@compiled
def _set_values(cell: Cell, room: Room) -> None:
    """The target at each node. Levels, the usual one, take a loop that is vectorised."""
    values, argument = room.values, cell.question.argument
    mu, over_sigma, xi, _ = room.gev
    if cell.question.kind == LEVEL:
        for i in range(len(values)):
            values[i] = mu[i] + quantile(argument, xi[i])[0] / over_sigma[i]
    else:
        for i in range(len(values)):
            values[i] = evaluate_target(cell, room.nodes.theta[i])


@inlined
def _limits(cell: Cell, room: Room, demands: Demands, tail: float) -> tuple[float, float, bool]:
    values, weight = room.values, room.nodes.weight
    _set_values(cell, room)
    lower, lower_slope, lower_error = lower_quantile(values, 1.0, weight, tail, room.heap)
    negated, upper_slope, upper_error = lower_quantile(values, -1.0, weight, tail, room.heap)
    width, is_good = -negated - lower, True
    for slope, error in ((lower_slope, lower_error), (upper_slope, upper_error)):
        is_good &= error <= 2.0 * demands.chance_error
        if math.isfinite(slope * width) and width > 1e-9:
            is_good &= slope * error <= demands.limit_error * width
    return lower, -negated, is_good


@inlined
def _predictive(cell: Cell, room: Room, start: float) -> tuple[float, float]:
    argument, per_year = cell.question.argument, cell.model.blocks_per_year
    if cell.question.kind == LEVEL:
        return predictive_level(room.gev, room.nodes.weight, argument, per_year, start)
    found, _, error = predictive_variate(room.gev, room.nodes.weight, argument, per_year)
    return found, 0.0 if found - math.log(per_year) > BEYOND_TELLING else error


# MERGED: Credible limits and predictive values: integrate each cell's posterior until they are settled.
#
# Each answer is that of the first round that settles it, whatever else is asked, of whichever cells.


# The nodes of each round, which is spread as the last one found the posterior to be. The
# first is too few for a model with slopes.
ROUNDS = (761, 2039, 2039, 8191, 8191, 32749, 32749, 131071)
# The standard errors allowed, were the nodes independent: of a limit over the interval's width,
# and of a probability over itself. With few parameters a lattice errs by a fraction of that.
ERRORS = {3: (0.07, 0.2), 4: (0.03, 0.08)}
ERRORS_WITH_MORE = (0.015, 0.04)


def credible_limits(
    model: Model,
    samples: Samples,
    has_posterior: np.ndarray,
    targets: Targets,
    tails: np.ndarray,
    out: dict[str, np.ndarray],
) -> None:
    """Fill in `lower`, `upper` and `predictive` on (cell, target), and `is_poor`."""
    is_level = (targets.kinds == LEVEL) & (targets.arguments != 0)
    is_predicted = is_level | (targets.kinds == GUMBEL_VARIATE)
    doubts = (LIMITS | PREDICTIVE * is_predicted) * has_posterior[:, None]
    answers = Answers(out["lower"], out["upper"], out["predictive"], doubts)
    for own, has_it in priors(model, samples):
        _refine(own, samples, targets, read_only(tails), np.flatnonzero(has_it), answers)
    out["is_poor"][:] = doubts.any(axis=1)


def _refine(
    model: Model,
    samples: Samples,
    targets: Targets,
    tails: np.ndarray,
    chosen: np.ndarray,
    out: Answers,
) -> None:
    size, work = len(model.parameters), model.workspace(samples)
    moments = None
    for n in ROUNDS[size > N_GEV_PARAMETERS :]:
        is_open = (out.doubts[chosen] & (LIMITS | PREDICTIVE)).any(axis=1)
        chosen = chosen[is_open]
        if not chosen.size:
            return
        if moments is None:
            spreads = first_spreads(len(chosen), size)
        else:
            spreads = spreads_of(moments[is_open])
        moments = np.zeros_like(spreads)
        demands = Demands(tails, min(0.3 * n, 1500.0), *ERRORS.get(size, ERRORS_WITH_MORE))
        points, room = lattice(n, size), room_for(n, size)
        posterior_cells(
            work, samples, targets, chosen, points, spreads, demands, room, out, moments
        )


# MERGED: What the posterior's kernels are given: its default prior, points, spreads and memory.


# Korobov's lattices: n points, of which point i is i (1, a, a^2, ...) / n modulo 1. Each a is that
# of a search for the least worst-case error, with most weight on the first axes. Lattices converge
# quickly here, because the weights vanish on every face of the cube.
MULTIPLIERS = {761: 360, 2039: 196, 8191: 1733, 32749: 14945, 131071: 56568}


def priors(model: Model, samples: Samples) -> list[tuple[Model, np.ndarray]]:
    """The model with each prior on xi that is in use, and the cells that have it."""
    precision = samples.prior_precision
    is_pooled = precision[:, XI, XI] > 0 if precision.size else np.zeros(len(precision), bool)
    default = replace(model, shape_prior=model.shape_prior or DEFAULT_SHAPE_PRIOR)
    return [(model, is_pooled), (default, ~is_pooled)]


@lru_cache(maxsize=16)
def lattice(n: int, size: int) -> Points:
    generator = [pow(MULTIPLIERS[n], axis, n) for axis in range(size)]
    return as_points((np.outer(np.arange(n), generator) % n + 0.5) / n)


def as_points(cube: np.ndarray) -> Points:
    """From (node, axis), with the first axis rising. Logistic tails outlast the posterior's."""
    rest = cube[:, 1:]
    deviates = np.log(rest / (1 - rest)) * (np.sqrt(3) / np.pi)
    return Points(*map(read_only, (cube[:, 0], deviates, np.log(rest * (1 - rest)).sum(axis=1))))


def first_spreads(n_cells: int, size: int) -> np.ndarray:
    """The mean of log sigma lies above its mode."""
    spread = np.eye(size - 1, size) * _margin(size)
    spread[0, -1] = 0.2
    return np.tile(spread, (n_cells, 1, 1))


def spreads_of(moments: np.ndarray) -> np.ndarray:
    """The spreads that cover what was measured, on (cell, axis, axis and mean)."""
    mean, size = moments[..., -1:], moments.shape[-1]
    covariance = moments[..., :-1] - mean * mean.swapaxes(-1, -2)
    # Few nodes may have counted, so no direction is let collapse. Only the lower triangle is read.
    root = np.linalg.cholesky(covariance + 0.05 * np.eye(size - 1))
    return np.concatenate([root * _margin(size), mean], axis=-1)


def _margin(size: int) -> float:
    """How much wider than the posterior the points are spread. Each axis costs efficiency."""
    return 1.05 + 1.1 / (size - 1)


def room_for(n: int, size: int) -> Room:
    slices = (np.zeros((MOST_SLICES, *own)) for own in ((size,), (size - 1, size - 1), ()))
    return Room(
        Ridge(*slices, np.zeros(2, np.int64)),  # type: ignore[call-arg]
        Nodes(np.empty((n, size)), np.empty((n, size - 1)), np.empty(n)),
        Distributions(*np.empty((4, n))),
        Heap(*np.empty((2, n))),
        np.empty(n),
    )
