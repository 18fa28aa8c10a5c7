"""How each cell of a record, folded to (outer, time, inner), was sampled."""

import math

import numpy as np

from xevmiss.core.compilation import entry_point, inlined

# A segment counts as regularly sampled only with this many values, which chance does not line up.
ENOUGH_TO_BE_REGULAR = 30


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
