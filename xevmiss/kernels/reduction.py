"""Reduce a record, folded to (outer, time, inner), over segments of time.

NaN and the infinities are missing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xevmiss.kernels.compilation import compiled, entry_point, inlined
from xevmiss.kernels.elementary import larger, smaller

STRIP = 2048  # Cells whose running results stay in the first-level cache.
# A segment counts as regularly sampled only with this many values, which chance does not line up.
ENOUGH_TO_BE_REGULAR = 30


class Reduced(NamedTuple):
    """On (outer, segment, inner). The extremes of an empty segment are NaN."""

    highest: np.ndarray
    lowest: np.ndarray
    count: np.ndarray  # type: ignore[assignment]


@inlined
def _include(high: Any, low: Any, count: Any, value: Any, infinity: Any) -> tuple[Any, Any, Any]:
    is_observed = abs(value) < infinity
    return (
        larger(high, value if is_observed else -infinity),
        smaller(low, value if is_observed else infinity),
        np.int32(count + is_observed),
    )


@entry_point
def reduce_segments(values: np.ndarray, bounds: np.ndarray, out: Reduced) -> None:
    """The largest and smallest value, and the count, from each bound to the next."""
    infinity = values.dtype.type(np.inf)
    n_outer, _, n_inner = values.shape
    for outer in range(n_outer):
        for segment in range(len(bounds) - 1):
            rows = values[outer, bounds[segment] : bounds[segment + 1]]
            high, low = out.highest[outer, segment], out.lowest[outer, segment]
            count = out.count[outer, segment]
            if n_inner == 1:
                high[0], low[0], count[0] = _along_time(rows, infinity)
            else:
                for start in range(0, n_inner, STRIP):
                    strip = slice(start, start + STRIP)
                    _across_cells(rows, start, high[strip], low[strip], count[strip], infinity)
            for i in range(n_inner):
                if count[i] == 0:
                    high[i] = low[i] = np.nan


@inlined
def _along_time(rows: np.ndarray, infinity: Any) -> tuple[Any, Any, Any]:
    high, low, count = -infinity, infinity, np.int32(0)
    series = rows.flat
    for i in range(len(rows)):
        high, low, count = _include(high, low, count, series[i], infinity)
    return high, low, count


@compiled
def _across_cells(
    rows: np.ndarray, start: int, high: np.ndarray, low: np.ndarray, count: np.ndarray, inf: Any
) -> None:
    """Four rows at a time, which quarters the loads and stores of the running results."""
    for i in range(len(high)):
        high[i], low[i], count[i] = -inf, inf, 0
    whole = len(rows) // 4 * 4
    for t in range(0, whole, 4):
        a, b, c, d = rows[t, start:], rows[t + 1, start:], rows[t + 2, start:], rows[t + 3, start:]
        for i in range(len(high)):
            top, bottom, n = _include(high[i], low[i], count[i], a[i], inf)
            top, bottom, n = _include(top, bottom, n, b[i], inf)
            top, bottom, n = _include(top, bottom, n, c[i], inf)
            high[i], low[i], count[i] = _include(top, bottom, n, d[i], inf)
    for t in range(whole, len(rows)):
        a = rows[t, start:]
        for i in range(len(high)):
            high[i], low[i], count[i] = _include(high[i], low[i], count[i], a[i], inf)


@entry_point
def survey_sampling(
    values: np.ndarray,
    steps: np.ndarray,
    bounds: np.ndarray,
    count: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    coarser: np.ndarray,
) -> None:
    """Each cell's first and last observed step, and any wider spacing that fills a segment.

    The segments' counts say where to look, so few values are read. Outputs are on (outer, inner).
    """
    for outer in range(values.shape[0]):
        for inner in range(values.shape[2]):
            series, counts = values[outer, :, inner], count[outer, :, inner]
            last_segment = -1
            for segment in range(len(counts)):
                if counts[segment] == 0:
                    continue
                start, stop = bounds[segment], bounds[segment + 1]
                if last_segment < 0:
                    first[outer, inner] = steps[_next_observed(series, start, 1)]
                last_segment = segment
                span = steps[stop - 1] - steps[start] + 1
                if ENOUGH_TO_BE_REGULAR <= counts[segment] <= span // 2 + 1:
                    spacing = _common_spacing(series, steps, start, stop)
                    if spacing * counts[segment] >= 0.7 * span:
                        coarser[outer, inner] = max(coarser[outer, inner], spacing)
            if last_segment >= 0:
                last[outer, inner] = steps[_next_observed(series, bounds[last_segment + 1] - 1, -1)]


@inlined
def _next_observed(series: np.ndarray, row: int, direction: int) -> int:
    while not math.isfinite(series[row]):
        row += direction
    return row


@inlined
def _common_spacing(series: np.ndarray, steps: np.ndarray, start: int, stop: int) -> int:
    start = _next_observed(series, start, 1)
    spacing = 0
    for row in range(start + 1, stop):
        if math.isfinite(series[row]):
            spacing = math.gcd(spacing, steps[row] - steps[start])
            if spacing == 1:
                break
    return spacing


@entry_point
def running_totals(
    values: np.ndarray, steps: np.ndarray, window: int, divisor: float, out: np.ndarray
) -> None:
    """The sum, over the divisor, of each window that ends in the last `out.shape[1]` rows.

    Each is summed afresh, so that it does not depend on where a chunk began.
    """
    skipped, n_inner = values.shape[1] - out.shape[1], values.shape[2]
    total = np.empty(n_inner)
    for outer in range(values.shape[0]):
        for row in range(skipped, values.shape[1]):
            start = row - window + 1
            is_whole = start >= 0 and steps[row] - steps[start] == window - 1
            for i in range(n_inner):
                total[i] = 0.0 if is_whole else np.nan
            for t in range(start, row + 1 if is_whole else start):
                for i in range(n_inner):
                    total[i] += values[outer, t, i]
            for i in range(n_inner):
                out[outer, row - skipped, i] = total[i] / divisor
