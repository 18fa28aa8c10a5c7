"""A quantile of weighted nodes, smoothed, with its standard error."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.compilation import compiled, inlined
from xevmiss.core.elementary import log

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
