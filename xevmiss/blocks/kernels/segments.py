"""Reduce a record, folded to (outer, time, inner), over segments of time.

NaN and the infinities are missing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xevmiss.core.compilation import compiled, entry_point, inlined
from xevmiss.core.elementary import choose, larger, smaller

STREAMS = 8
RUN = 64  # Values that the widest vector loop takes at a time.
STRIP = 2048  # Cells whose running results stay in the first-level cache.
# A segment counts as regularly sampled only with this many values, which chance does not line up.
ENOUGH_TO_BE_REGULAR = 30


class Reduced(NamedTuple):
    """On (outer, segment, inner). The extremes of an empty segment are NaN."""

    highest: np.ndarray
    lowest: np.ndarray
    count: np.ndarray  # type: ignore[assignment]


@inlined
def _include(high: Any, low: Any, count: Any, value: Any, huge: Any) -> tuple[Any, Any, Any]:
    is_observed = abs(value) <= huge
    return (
        larger(high, choose(is_observed, value, -huge)),
        smaller(low, choose(is_observed, value, huge)),
        np.int32(count + is_observed),
    )


@entry_point
def reduce_segments(values: np.ndarray, bounds: np.ndarray, out: Reduced) -> None:
    """The largest and smallest value, and the count, from each bound to the next."""
    # Not infinity, which LLVM folds into a form that it then cannot vectorise.
    huge = values.dtype.type(np.finfo(values.dtype).max)
    n_outer, _, n_inner = values.shape
    for outer in range(n_outer):
        for segment in range(len(bounds) - 1):
            rows = values[outer, bounds[segment] : bounds[segment + 1]]
            high, low = out.highest[outer, segment], out.lowest[outer, segment]
            count = out.count[outer, segment]
            if n_inner == 1:
                high[0], low[0], count[0] = _along_time(rows, huge)
            else:
                for start in range(0, n_inner, STRIP):
                    strip = slice(start, start + STRIP)
                    _across_cells(rows, start, high[strip], low[strip], count[strip], huge)
            for i in range(n_inner):
                if count[i] == 0:
                    high[i] = low[i] = np.nan


@inlined
def _along_time(rows: np.ndarray, huge: Any) -> tuple[Any, Any, Any]:
    high, low, count = -huge, huge, np.int32(0)
    series, n = rows.flat, len(rows)
    whole = n if n < RUN else n // RUN * RUN
    for i in range(whole):
        high, low, count = _include(high, low, count, series[i], huge)
    if whole < n:  # A whole last run, with what it repeats masked, is quicker than a scalar tail.
        last, n_repeated = rows[n - RUN :].flat, np.int32(RUN - (n - whole))
        for i in range(RUN):
            value = choose(np.int32(i) >= n_repeated, last[i], np.nan)
            high, low, count = _include(high, low, count, value, huge)
    return high, low, count


@compiled
def _across_cells(
    rows: np.ndarray, start: int, high: np.ndarray, low: np.ndarray, count: np.ndarray, huge: Any
) -> None:
    """Rows from several parts of the segment at a time.

    That spares most loads and stores of the running results, and keeps the memory busy.
    """
    for i in range(len(high)):
        high[i], low[i], count[i] = -huge, huge, 0
    part = len(rows) // STREAMS
    for t in range(part):
        for i in range(len(high)):
            top, bottom, n = high[i], low[i], count[i]
            for k in range(STREAMS):
                value = rows[np.uint64(t + k * part), np.uint64(start + i)]
                top, bottom, n = _include(top, bottom, n, value, huge)
            high[i], low[i], count[i] = top, bottom, n
    for t in range(part * STREAMS, len(rows)):
        a = rows[t, start:]
        for i in range(len(high)):
            high[i], low[i], count[i] = _include(high[i], low[i], count[i], a[i], huge)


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
