"""Smoothed quantiles of weighted nodes, which are the posterior's credible limits.

A quantile is smoothed by a parabola through the nodes near it, against the log odds of the weight
that lies below each. Only those nodes are put in order. Quicksort divides the nodes into runs, and
a run that lies wholly to one side of them is divided no further.
"""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.elementary import aligned_zeros, choose, log
from xevmiss.core.jit import compiled, inlined, integer, summing

# The parabola goes through the nodes within WINDOW of the quantile, in log odds. The values may
# have a corner or a pole, so it may move the quantile only as far as the nodes within LEEWAY.
WINDOW = 1.0
LEEWAY = 0.25

SHORT_RUN = 32  # A run of so few nodes is sorted by counting, which needs no branches.
# A node's *key* is an integer that rises with its value, but has the node's number in these last
# bits. So one array is sorted, and it has no ties. A value's first ten digits decide its place.
NODE_BITS = 2**17 - 1
LAST_KEY = 2**63 - 1


class Sorting(NamedTuple):
    """Working space. Each array has room for all the nodes and a short run more."""

    keys: np.ndarray
    ends: np.ndarray  # Of the runs that wait, with the next one last
    reached: np.ndarray  # The weight up to each of those ends
    value: np.ndarray  # Of the nodes that are in order
    weight: np.ndarray
    passed: np.ndarray  # The weight before each of them


def allocate_sorting(n_nodes: int) -> Sorting:
    assert n_nodes <= NODE_BITS + 1
    size = n_nodes + SHORT_RUN
    keys, ends = aligned_zeros((2, size), np.int64)
    keys[:] = LAST_KEY
    return Sorting(keys, ends, *aligned_zeros((4, size)))


@compiled
def lower_quantile(
    values: np.ndarray, sign: float, weight: np.ndarray, share: float, work: Sorting
) -> tuple[float, float, float]:
    """The smoothed quantile of `sign * values` that has `share` of the weight below it.

    NaN values are left out, and if all are NaN the quantile is -inf. Also returns the quantile's
    slope against the log odds of the share, which is NaN beside an infinite value, and the standard
    error that those log odds would have if the nodes were independent.
    """
    total = _set_keys(values, sign, weight, work.keys)
    if not total > 0.0:
        return -math.inf, math.nan, 0.0
    odds = share / (1.0 - share)
    least, most = total / (1.0 + math.exp(WINDOW) / odds), total / (1.0 + math.exp(-WINDOW) / odds)
    work.ends[0], work.reached[0] = len(values), total
    first, stop = _sort_between(values, sign, weight, least, most, work)
    before = -LAST_KEY
    for i in range(first):
        before = max(before, work.keys[i])
    plain = low = sign * values[before & NODE_BITS] if first else work.value[0]
    high = math.inf
    for i in range(stop - first):
        middle = work.passed[i] + 0.5 * work.weight[i]
        if work.passed[i] < share * total:
            plain = work.value[i]
        if middle < odds * math.exp(-LEEWAY) * (total - middle):
            low = work.value[i]
        if middle > odds * math.exp(LEEWAY) * (total - middle):
            high = work.value[i]
            break
    error = math.sqrt(_sum_squares(values, sign, weight, plain, share * total)) / (share * total)
    smooth, slope = _fit_parabola(work, stop - first, total, odds)
    if not math.isfinite(smooth):
        return plain, math.nan, error
    return max(min(smooth, high), low), slope, error


@summing
def _set_keys(values: np.ndarray, sign: float, weight: np.ndarray, keys: np.ndarray) -> float:
    """Set the keys, and return the weight of the nodes that count. The others will come last."""
    total = 0.0
    for i in range(len(values)):
        bits = np.float64(sign * values[i]).view(np.int64)
        rising = bits ^ LAST_KEY if bits < 0 else bits  # A negative number's bits fall as it rises.
        counts = (weight[i] > 0.0) & (not math.isnan(values[i]))
        keys[i] = ((rising if counts else LAST_KEY) & ~NODE_BITS) | i
        total += weight[i] if counts else 0.0
    return total


@inlined
def _sort_between(
    values: np.ndarray, sign: float, weight: np.ndarray, least: float, most: float, work: Sorting
) -> tuple[int, int]:
    """Put in order the nodes at which the weight rises from `least` to `most`, and one more.

    Returns the range of their keys. Their values and weights are at the start of `work`'s arrays.
    """
    keys, ends, reached = work.keys, work.ends, work.reached
    first = start = depth = 0
    passed = 0.0
    while depth >= 0 and (start == first or work.passed[start - first - 1] < most):
        stop = ends[depth]
        if reached[depth] < least:
            first = stop
        elif stop - start > SHORT_RUN:
            count, part = _partition(keys[start:stop], weight)
            depth += 1
            ends[depth], reached[depth] = start + count, passed + part
            continue
        else:
            run = keys[start:]
            for i in range(stop - start):
                place = start - first
                for j in range(SHORT_RUN):  # Any keys beyond the run are greater.
                    place += run[j] < run[i]
                node = run[i] & NODE_BITS
                work.value[place], work.weight[place] = sign * values[node], weight[node]
            for i in range(start - first, stop - first):
                work.passed[i] = passed
                passed += work.weight[i]
        start, passed = stop, reached[depth]
        depth -= 1
    return first, start


@compiled
def _partition(keys: np.ndarray, weight: np.ndarray) -> tuple[int, float]:
    """Move the keys below a pivot to the front, and return their number and their weight.

    Every key is swapped and only the count is conditional, so that the loop has no branch.
    """
    n = len(keys)
    a, b, c = keys[n // 4], keys[n // 2], keys[3 * n // 4]
    pivot = max(min(a, b), min(max(a, b), c))
    count, total = np.uint64(0), 0.0
    for i in range(n):
        key = keys[i]
        keys[i], keys[count] = keys[count], key
        count += np.uint64(key < pivot)
    for i in range(count):
        total += weight[keys[i] & NODE_BITS]
    return integer(count), total


@summing
def _sum_squares(
    values: np.ndarray, sign: float, weight: np.ndarray, quantile: float, tail: float
) -> float:
    """The sum of the squared weights up to a quantile, which has the weight `tail` below it.

    Many nodes may tie there, as at infinity. Their order is arbitrary, so each counts in part.
    """
    below = squares = tied = tied_squares = 0.0
    for i in range(len(values)):
        lesser = weight[i] if sign * values[i] < quantile else 0.0
        equal = weight[i] if sign * values[i] == quantile else 0.0
        below, squares = below + lesser, squares + lesser * lesser
        tied, tied_squares = tied + equal, tied_squares + equal * equal
    usual = tied_squares / tied
    return squares + usual * max(tail - below, usual)


@summing
def _fit_parabola(work: Sorting, n: int, total: float, odds: float) -> tuple[float, float]:
    """The parabola's value at the quantile, or NaN if few nodes are near, and a line's slope."""
    # The sums of w x**k and of w x**k value, for weighted least squares
    s0 = s1 = s2 = s3 = s4 = v0 = v1 = v2 = 0.0
    n_near = 0
    for i in range(n):
        below = work.passed[i] + 0.5 * work.weight[i]
        above = max(total - below, 1e-16)
        x = log(below / (above * odds))
        is_near = (abs(x) < WINDOW) & (work.weight[i] > 0.0)
        w = (1.0 - (x / WINDOW) ** 2) * work.weight[i] / (below * above) if is_near else 0.0
        value = choose(is_near, work.value[i], 0.0)
        s0, s1, s2, s3, s4 = s0 + w, s1 + w * x, s2 + w * x**2, s3 + w * x**3, s4 + w * x**4
        v0, v1, v2 = v0 + w * value, v1 + w * x * value, v2 + w * x**2 * value
        n_near += is_near
    c0, c1, c2 = s2 * s4 - s3 * s3, s2 * s3 - s1 * s4, s1 * s3 - s2 * s2
    smooth = (c0 * v0 + c1 * v1 + c2 * v2) / (c0 * s0 + c1 * s1 + c2 * s2)
    return smooth if n_near >= 10 else math.nan, (s0 * v1 - s1 * v0) / (s0 * s2 - s1 * s1)
