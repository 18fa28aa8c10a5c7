"""Gaps: how much of each block was observed, what each method makes of that, and a test of it.

Block i has n_i of its n values. A method is only a rule for the exposure r and the weight w with
which the block enters the likelihood (likelihood.py). All but the last of these are compared in
section 4.2 of Simpson and Northrop (2026):

| method  | exposure r                      | weight w                            |
|---------|---------------------------------|-------------------------------------|
| adjust  | n_i / n                         | 1                                   |
| naive   | 1                               | 1                                   |
| discard | 1                               | 0 if over a tenth is missing, or 1  |
| weight1 | 1                               | n_i / n                             |
| weight2 | 1                               | F(m_i)^(n - n_i), with F empirical  |
| events  | the share of extremes observed  | 0 if that share is small, or 1      |

The last two need the raw record, so the stage `blocks` computes their numbers.

G^(n_i/n) assumes that values are missing at random. The gap check asks whether the blocks with gaps
fall as far short as that implies. It fits G^(r^g), and tests g = 1 by likelihood ratio.
"""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from xevmiss.core.elementary import choose, exp, larger, smaller
from xevmiss.core.jit import compiled, entry_point, summing
from xevmiss.model.likelihood import evaluate_likelihood
from xevmiss.model.optimise import ROUGH_TOLERANCE, enter_support, maximise
from xevmiss.model.sample import compensate_for_exposure
from xevmiss.model.workspace import (
    EXPOSURE,
    INTENSITY,
    LOG_EXPOSURE,
    WEIGHT,
    Cell,
    copy_point,
    n_parameters,
)

# With less exposure, a block's extreme comes from the body of the distribution, not its tail.
LEAST_EVENT_EXPOSURE = 0.25

# To the gap check, a block has gaps if its exposure is below this.
NEARLY_COMPLETE = 0.97
# The check makes its second fit only if the score statistic is above this. That saves time, and it
# prevents false alarms: as g grows, a few deep gaps let any sample's likelihood rise without end.
LEAST_SCORE = 2.0
# If no exposure is below SHALLOW, the score statistic is close to the likelihood ratio statistic,
# whose critical value is 6.63. More cells can then be spared the second fit.
SHALLOW = 0.7
LEAST_SCORE_IF_SHALLOW = 4.0

HUGE = sys.float_info.max  # With infinity in its place, LLVM does not vectorise the loop.


class Completeness(NamedTuple):
    """How complete a table is. The first two are on (cell, block), and the rest on (cell,)."""

    share: np.ndarray  # n_i / n
    usable: np.ndarray  # 1 or 0
    missing_fraction: np.ndarray
    best_share: np.ndarray  # NaN if the cell has no extreme at all
    lowest: np.ndarray  # of the usable extremes
    highest: np.ndarray


@entry_point
def measure_completeness(
    extreme: np.ndarray,
    n_observed: np.ndarray,
    n_possible: np.ndarray,
    in_record: np.ndarray,
    max_missing: float,
    out: Completeness,
) -> bool:
    """Compute n_i / n for every block, and decide which blocks can be used.

    Returns False if any count is impossible. If `n_possible` or `in_record` has only one row, that
    row serves every cell.
    """
    n_impossible = 0
    for cell in range(len(extreme)):
        n_impossible += _measure_cell(
            extreme[cell],
            n_observed[cell],
            n_possible[cell % len(n_possible)],
            in_record[cell % len(in_record)],
            max_missing,
            out,
            cell,
        )
    return n_impossible == 0


@summing
def _measure_cell(
    extreme: np.ndarray,
    n_observed: np.ndarray,
    n_possible: np.ndarray,
    in_record: np.ndarray,
    max_missing: float,
    out: Completeness,
    cell: int,
) -> int:
    """Returns how many counts are impossible. The loops avoid branches, so that they vectorise."""
    shares, usable = out.share[cell], out.usable[cell]
    observed = possible = n_impossible = 0.0
    best = -1.0
    lowest, highest = HUGE, -HUGE
    for i in range(len(extreme)):
        n_i, n = n_observed[i], n_possible[i]
        is_inside = in_record[i] != 0
        has_value = abs(extreme[i]) < math.inf
        is_sound = (n_i >= 0.0) & (n_i <= n) & ((n_i > 0.0) | (not has_value))
        share = n_i / n if is_sound & (n_i > 0.0) else 0.0
        # The margin keeps a block with exactly the greatest missing fraction.
        is_usable = has_value & is_inside & (share >= 1.0 - max_missing - 1e-12)
        shares[i] = share
        usable[i] = 1.0 if is_usable else 0.0
        n_impossible += 0.0 if is_sound else 1.0
        observed += n_i if is_inside & has_value else 0.0
        possible += n if is_inside else 0.0
    for i in range(len(extreme)):
        x = extreme[i]
        best = larger(best, choose(abs(x) < math.inf, shares[i], -1.0))
        lowest = smaller(lowest, choose(usable[i] > 0.0, x, HUGE))
        highest = larger(highest, choose(usable[i] > 0.0, x, -HUGE))
    out.missing_fraction[cell] = 1.0 - observed / possible if possible > 0.0 else 1.0
    out.best_share[cell] = best if best >= 0.0 else math.nan
    out.lowest[cell], out.highest[cell] = lowest, highest
    return int(n_impossible)


def exposure_and_weight(
    method: str,
    share: np.ndarray,
    usable: np.ndarray,
    from_record: np.ndarray | None,
    has_threshold: bool,
) -> tuple[np.ndarray | float, np.ndarray]:
    """Each block's r and w. `share` is n_i / n, and `from_record` comes from the raw record."""
    if method == "adjust":
        return share, usable
    if method == "weight1":
        return 1.0, usable * share
    if from_record is None:  # For "discard", `max_missing` has already made blocks unusable.
        return 1.0, usable
    if method == "weight2":
        return 1.0, usable * from_record
    return from_record, usable * (from_record >= least_exposure(has_threshold))


def least_exposure(has_threshold: bool) -> float:
    """The exposure below which method="events" leaves a block out.

    Peaks over a threshold come from the tail, however little of their block was observed.
    """
    return float(np.finfo(float).tiny) if has_threshold else LEAST_EVENT_EXPOSURE


def exposure_at_risk(exposure: Any, gap_risk: float) -> Any:
    """The exposure if an extreme is `gap_risk` times as likely in a gap as at an observed step."""
    return exposure if gap_risk == 1 else exposure / (exposure + gap_risk * (1 - exposure))


# The gap check


@compiled
def gap_statistic(cell: Cell, terms: np.ndarray, is_fresh: bool) -> float:
    """The likelihood ratio statistic for g = 1, or 0 if the score shows that it would be small.

    `is_fresh` says that the optimum was the last point to be evaluated, so that `terms` holds its
    intensities. This function overwrites the exposures in `terms`.
    """
    if not is_fresh:
        evaluate_likelihood(cell, terms, cell.optimum)
    score, information, n_gappy = _score(cell, terms)
    if n_gappy == 0 or not score * score > LEAST_SCORE * information > 1e-10:
        return 0.0
    depth = _deepest_gap(terms, cell.sample.n_events)
    if depth < -math.log(SHALLOW) and score * score < LEAST_SCORE_IF_SHALLOW * information:
        return 0.0
    copy_point(cell.optimum, cell.current, n_parameters(cell))
    # Maximise the profile likelihood of g by the secant method.
    exponent = 1.0
    best_gain = 0.0
    step = _limit_step(score / information, depth)
    for _ in range(30):
        exponent += step
        total = _raise_exposures(cell, terms, exponent)
        compensate_for_exposure(cell.current.theta, step * total / cell.sample.total_weight)
        is_found = enter_support(cell, terms) and maximise(cell, terms, 0.1 * ROUGH_TOLERANCE, None)
        gain = cell.current.value + (exponent - 1.0) * total - cell.optimum.value
        if gain > best_gain:
            best_gain = gain
        if not is_found:
            break
        last_score = score
        score, information, _ = _score(cell, terms)
        secant = (last_score - score) / step
        step = _limit_step(score / (secant if secant > 0.0 else information), depth)
        if not step * score > 1e-3:
            break
    return 2.0 * best_gain


@summing
def _score(cell: Cell, terms: np.ndarray) -> tuple[float, float, int]:
    """The score of g, the lesser of its observed and expected information, and the gappy blocks.

    The information allows for a common factor in all exposures, which mu and sigma can absorb.
    """
    plain = plain_squares = total = tilted = tilted_squares = 0.0
    n_gappy = 0
    for i in range(cell.sample.n_padded):
        weight, log_r = terms[WEIGHT, i], terms[LOG_EXPOSURE, i]
        tilt = weight * terms[INTENSITY, i]
        plain += weight * log_r
        plain_squares += weight * log_r * log_r
        total += tilt
        tilted += tilt * log_r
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
def _limit_step(step: float, depth: float) -> float:
    """Shorten a step in g, so that it changes no exposure by more than a factor of e^2."""
    return math.copysign(min(abs(step), 2.0 / depth), step)


@summing
def _raise_exposures(cell: Cell, terms: np.ndarray, exponent: float) -> float:
    """Set the exposures to r^g, and return the likelihood's constant at g = 1."""
    total = 0.0
    for i in range(cell.sample.n_padded):
        terms[EXPOSURE, i] = exp(exponent * terms[LOG_EXPOSURE, i])
        total += terms[WEIGHT, i] * terms[LOG_EXPOSURE, i]
    return total
