"""Credible limits, predictive values and draws, for many cells."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core import statuses
from xevmiss.core.compilation import compiled, entry_point, inlined, integer
from xevmiss.core.elementary import exp
from xevmiss.inference.kernels.interval_cells import Targets, is_answerable, set_climates
from xevmiss.inference.kernels.nodes import Nodes, Points, integrate, measure_scores
from xevmiss.inference.kernels.predictive import Distributions, predictive_level, predictive_variate
from xevmiss.inference.kernels.quantiles import Heap, lower_quantile
from xevmiss.inference.kernels.ridge import Ridge, trace
from xevmiss.model.kernels import codes
from xevmiss.model.kernels.codes import LOG_SIGMA, MU, SLOPES, XI
from xevmiss.model.kernels.gev import quantile
from xevmiss.model.kernels.sample import Samples, load
from xevmiss.model.kernels.scaling import reported_target, set_target
from xevmiss.model.kernels.targets import evaluate_target, place_climates
from xevmiss.model.kernels.workspace import Cell, Workspace, size_of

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
    return load(cell, terms, samples, index, integer(0)) == statuses.OK and trace(
        cell, terms, ridge
    )


@compiled
def _set_distributions(cell: Cell, room: Room) -> None:
    theta, gev = room.nodes.theta, room.gev
    for i in range(len(theta)):
        mu, log_sigma = theta[i, MU], theta[i, LOG_SIGMA]
        if size_of(cell) > SLOPES:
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
    if cell.question.kind == codes.LEVEL:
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
    if cell.question.kind == codes.LEVEL:
        return predictive_level(room.gev, room.nodes.weight, argument, per_year, start)
    found, _, error = predictive_variate(room.gev, room.nodes.weight, argument, per_year)
    return found, 0.0 if found - math.log(per_year) > BEYOND_TELLING else error
