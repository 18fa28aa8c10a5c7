"""The gap check: do blocks with gaps fall as far short as G^r says, no more and no less?

It fits G^(r^g) and tests g = 1 by likelihood ratio.
"""

import math

import numpy as np

from xevmiss.core.elementary import exp
from xevmiss.core.jit import compiled, summing
from xevmiss.model.likelihood import evaluate
from xevmiss.model.optimise import ROUGHLY, climb, enter_support
from xevmiss.model.sample import make_up_for
from xevmiss.model.workspace import (
    EXPOSURE,
    INTENSITY,
    LOG_EXPOSURE,
    WEIGHT,
    Cell,
    copy_point,
    size_of,
)

NEARLY_COMPLETE = 0.97
# Only a score statistic above these earns the second fit. That saves time, and it guards against
# a false alarm: as g grows, a few deep gaps let the likelihood rise without end in any sample.
WORTH_A_FIT = 2.0
# With shallow gaps the score is close to the ratio, whose critical value is 6.63.
WORTH_A_FIT_IF_SHALLOW, SHALLOW = 4.0, 0.7


@compiled
def gap_statistic(cell: Cell, terms: np.ndarray, is_fresh: bool) -> float:
    """The likelihood ratio statistic, or 0 if the cell is spared the second fit.

    `is_fresh` says that the blocks' intensities are those of the best point. The exposures are
    left changed.
    """
    if not is_fresh:
        evaluate(cell, terms, cell.best)
    score, information, n_gappy = _score(cell, terms)
    if n_gappy == 0 or not score * score > WORTH_A_FIT * information > 1e-10:
        return 0.0
    depth = _deepest_gap(terms, cell.sample.n)
    if depth < -math.log(SHALLOW) and score * score < WORTH_A_FIT_IF_SHALLOW * information:
        return 0.0
    copy_point(cell.best, cell.current, size_of(cell))
    exponent, height, highest = 1.0, 0.0, 0.0
    step = _shortened(score / information, depth)
    for _ in range(30):
        exponent += step
        total = _raise_exposures(cell, terms, exponent)
        make_up_for(cell.current.theta, step * total / cell.sample.total_weight)
        is_found = enter_support(cell, terms) and climb(cell, terms, 0.1 * ROUGHLY, None)
        height = cell.current.value + (exponent - 1.0) * total - cell.best.value
        highest = height if height > highest else highest
        if not is_found:
            break
        last_score = score
        score, information, _ = _score(cell, terms)
        secant = (last_score - score) / step
        step = _shortened(score / (secant if secant > 0.0 else information), depth)
        if not step * score > 1e-3:
            break
    return 2.0 * highest


@summing
def _score(cell: Cell, terms: np.ndarray) -> tuple[float, float, int]:
    """The score of g, and the lesser of its observed and expected information.

    The information allows for a common factor in all exposures, which mu and sigma can absorb.
    """
    plain = plain_squares = total = tilted = tilted_squares = 0.0
    n_gappy = 0
    for i in range(cell.sample.padded):
        weight, log_r = terms[WEIGHT, i], terms[LOG_EXPOSURE, i]
        tilt = weight * terms[INTENSITY, i]
        plain, plain_squares = plain + weight * log_r, plain_squares + weight * log_r * log_r
        total, tilted = total + tilt, tilted + tilt * log_r
        tilted_squares += tilt * log_r * log_r
        n_gappy += log_r < math.log(NEARLY_COMPLETE)
    expected = plain_squares - plain * plain / cell.sample.total_weight
    return plain - tilted, min(expected, tilted_squares - tilted * tilted / total), n_gappy


@compiled
def _deepest_gap(terms: np.ndarray, n: int) -> float:
    """The largest -log r."""
    depth = 0.0
    for i in range(n):
        depth = max(depth, -terms[LOG_EXPOSURE, i])
    return depth


@compiled
def _shortened(step: float, depth: float) -> float:
    """A step in g that changes no exposure by more than a factor of e^2."""
    return math.copysign(min(abs(step), 2.0 / depth), step)


@summing
def _raise_exposures(cell: Cell, terms: np.ndarray, exponent: float) -> float:
    """Set the exposures to r^g, and return the likelihood's constant at g = 1."""
    total = 0.0
    for i in range(cell.sample.padded):
        terms[EXPOSURE, i] = exp(exponent * terms[LOG_EXPOSURE, i])
        total += terms[WEIGHT, i] * terms[LOG_EXPOSURE, i]
    return total
