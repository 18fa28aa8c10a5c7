"""Block maxima and counts: the first pass over a record."""

import math
from dataclasses import dataclass
from functools import reduce as fold
from typing import NamedTuple

import numpy as np

from xevmiss.blocks.graph import PARTS, Reading
from xevmiss.blocks.series import STRIP, Reduced, Segments, Stretches, reduce, reduce_stretches
from xevmiss.core.flags import SUSPECT_FILL_VALUE
from xevmiss.core.jit import entry_point, inlined, read_only
from xevmiss.io.options import is_code

# MERGED: The first pass over a record: partial extremes and counts, which merge in any grouping.


NEVER = 2**62


class ByBlock(NamedTuple):
    """As in `Stretches`, on (..., block, 1) or (..., block, part)."""

    extreme: np.ndarray
    n_observed: np.ndarray
    extreme_part: np.ndarray
    part_count: np.ndarray
    part_extreme: np.ndarray

    def of(self, start: int, stop: int) -> "ByBlock":
        return ByBlock(*(field[..., start:stop, :] for field in self))

    def empty(self, n_blocks: int) -> "ByBlock":
        """For so many blocks, laid out in memory as this is."""

        def blank(field: np.ndarray) -> np.ndarray:
            shape = (*field.shape[:-2], n_blocks, field.shape[-1])
            return np.full_like(field, -np.inf if field.dtype.kind == "f" else 0, shape=shape)

        return ByBlock(*map(blank, self))

    def absorb(self, later: "ByBlock") -> None:
        np.copyto(self.extreme_part, later.extreme_part, where=later.extreme > self.extreme)
        np.maximum(self.extreme, later.extreme, out=self.extreme)
        np.maximum(self.part_extreme, later.part_extreme, out=self.part_extreme)
        np.add(self.n_observed, later.n_observed, out=self.n_observed)
        np.add(self.part_count, later.part_count, out=self.part_count)


@dataclass(frozen=True, eq=False)
class Extremes:
    """What a span of time holds. Its blocks are joined only at the end, to spare copies."""

    blocks: list[tuple[int, ByBlock]]  # in order of time, each with the number of its first block
    nothing: ByBlock  # for no blocks
    lowest: np.ndarray  # on (...), of the raw values
    highest: np.ndarray
    first_step: np.ndarray
    last_step: np.ndarray
    coarser: np.ndarray  # The widest regular spacing that fills a block, in steps


def find_extremes(count_type: np.dtype, n_part_extremes: int, reading: Reading) -> Extremes:
    raw, series, block = reading.raw, reading.series, reading.span.block
    bounds = _bounds(block)
    found = _stretches(reading, bounds, count_type, n_part_extremes)
    lowest, highest, raw_bounds, counts = found.lowest, found.highest, bounds, found.n_observed
    if series is not raw.values:
        raw_bounds = np.array([0, raw.values.shape[1]])
        highest, lowest, counts = reduce(raw.values, raw_bounds)
    sampling = survey(raw.values, reading.span.piece.row_step, raw_bounds, counts)
    if n_part_extremes:  # `events` has no use for the parts' counts, which would fill memory.
        found = found._replace(part_count=found.part_count[:, :, :0].copy())
    n_outer, n_stretches, n_inner = found.extreme.shape
    folded = [
        raw.unfold(field.reshape(n_outer, field.size // n_outer // n_inner, n_inner))
        for field in found[:5]
    ]
    whole = ByBlock(
        *(f.reshape(*f.shape[:-1], n_stretches, f.shape[-1] // n_stretches) for f in folded)
    )
    numbers = block[bounds[:-1]].tolist()
    if numbers[0] >= 0 and np.all(np.diff(numbers) == 1):
        blocks = [(numbers[0], whole)]
    else:
        blocks = [(number, whole.of(k, k + 1)) for k, number in enumerate(numbers) if number >= 0]
    by_cell = (field.reshape(n_outer, 1, n_inner) for field in (lowest, highest, *sampling))
    return Extremes(blocks, whole.empty(0), *(raw.unfold(field)[..., 0] for field in by_cell))


def _bounds(labels: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.flatnonzero(np.diff(labels)) + 1, [len(labels)]])


def _stretches(
    reading: Reading, stretch_bounds: np.ndarray, count_type: np.dtype, n_part_extremes: int
) -> Stretches:
    series, span = reading.series, reading.span
    bounds = np.union1d(stretch_bounds, _bounds(span.part))
    stretch = np.searchsorted(stretch_bounds, bounds[:-1], side="right") - 1
    segments = Segments(
        *(read_only(a, np.int64) for a in (bounds, stretch, span.part[bounds[:-1]]))
    )
    n_outer, n, n_inner = series.shape[0], len(stretch_bounds) - 1, series.shape[2]
    huge = np.finfo(series.dtype).max
    out = Stretches(
        np.full((n_outer, n, n_inner), -np.inf, series.dtype),
        np.zeros((n_outer, n, n_inner), np.int32),
        np.zeros((n_outer, n, n_inner), np.uint8),
        np.zeros((n_outer, n, PARTS, n_inner), count_type),
        np.full((n_outer, n, n_part_extremes, n_inner), -np.inf, series.dtype),
        np.full((n_outer, n_inner), -huge),
        np.full((n_outer, n_inner), huge),
    )
    width = min(n_inner, STRIP)
    scratch = Reduced(*(np.empty(width, dtype) for dtype in (series.dtype, series.dtype, np.int32)))
    is_minimum = bool(reading.recipe.is_minimum)
    reduce_stretches(read_only(series, series.dtype), segments, is_minimum, scratch, out)
    is_empty = out.highest < out.lowest
    out.highest[is_empty] = out.lowest[is_empty] = np.nan
    return out


def survey(
    values: np.ndarray, steps: np.ndarray, bounds: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's first and last observed step, and its widest regular spacing in a segment."""
    shape = values.shape[0], values.shape[2]
    out = np.full(shape, NEVER), np.full(shape, -NEVER), np.ones(shape, np.int32)
    values = read_only(values, values.dtype)
    survey_sampling(values, read_only(steps, np.int64), read_only(bounds, np.int64), count, *out)
    return out


def merge_extremes(*spans: Extremes) -> Extremes:
    blocks = [run for span in spans for run in span.blocks]
    n_held = sum(run.extreme.shape[-2] for _, run in blocks)
    if blocks and n_held > 1.2 * len(touched := _touched(blocks)):  # Chunks shorter than a block
        blocks = [(touched.start, joined(blocks, touched))]
    return Extremes(
        blocks,
        spans[0].nothing,
        fold(np.fmin, (span.lowest for span in spans)),
        fold(np.fmax, (span.highest for span in spans)),
        fold(np.minimum, (span.first_step for span in spans)),
        fold(np.maximum, (span.last_step for span in spans)),
        fold(np.maximum, (span.coarser for span in spans)),
    )


def _touched(blocks: list[tuple[int, ByBlock]]) -> range:
    return range(blocks[0][0], blocks[-1][0] + blocks[-1][1].extreme.shape[-2])


def joined(blocks: list[tuple[int, ByBlock]], wanted: range) -> ByBlock:
    """One set of arrays for the wanted blocks, which include all that are given."""
    if len(blocks) == 1 and _touched(blocks) == wanted:
        return blocks[0][1]
    whole, filled = blocks[0][1].empty(len(wanted)), 0
    for first, run in blocks:
        start, n = first - wanted.start, run.extreme.shape[-2]
        n_shared = int(start < filled)
        whole.of(start, start + n_shared).absorb(run.of(0, n_shared))
        targets = whole.of(start + n_shared, start + n)
        for target, source in zip(targets, run.of(n_shared, n), strict=True):
            target[...] = source
        filled = start + n
    return whole


def seasonal_exposure(blocks: ByBlock, n_possible: np.ndarray) -> np.ndarray:
    """On (..., block). It is NaN in a cell that has no gaps, or whose extremes show no season."""
    n_observed = blocks.n_observed[..., 0]
    has_gaps = ((n_observed > 0) & (n_observed < n_possible.astype(np.int32))).any(axis=-1)
    if not has_gaps.any():
        return np.full_like(n_observed, np.nan, np.float32)
    fields = blocks.n_observed, blocks.extreme_part, blocks.part_count
    by_cell = [field.reshape(-1, *field.shape[-2:]) for field in fields]
    is_by_cell = by_cell[-1].flags.c_contiguous
    folded = [a[..., None] if is_by_cell else np.moveaxis(a, 0, -1)[None] for a in by_cell]
    part_size = np.diff(-(-n_possible[:, None] * np.arange(PARTS + 1) // PARTS))
    exposure = np.full(folded[0].shape, np.nan, np.float32)
    counts, parts, part_counts, sizes = (read_only(a, a.dtype) for a in (*folded, part_size))
    seasonal_exposures(counts, parts, part_counts, sizes, np.empty((2, PARTS)), exposure)
    exposure = exposure[:, :, 0, 0] if is_by_cell else exposure[0, :, 0].T
    exposure = exposure.reshape(n_observed.shape)
    exposure[~has_gaps] = np.nan
    return exposure


# MERGED: How each cell of a record, folded to (outer, time, inner), was sampled.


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


# MERGED: A rough exposure from the first pass, which allows for where in a block its gaps lie.
#
# Each part of a block counts by how often the extreme comes in that part, for the time observed.

SEASON_CRITICAL = 18.475306906582357  # The 99% point of chi-squared with PARTS - 1 degrees


@entry_point
def seasonal_exposures(
    n_observed: np.ndarray,
    extreme_part: np.ndarray,
    part_count: np.ndarray,
    part_size: np.ndarray,
    scratch: np.ndarray,
    exposure: np.ndarray,
) -> None:
    """Arrays are on (outer, block, 1 or part, inner), and the sizes on (block, part).

    A cell whose extremes show no season is left as it is.
    """
    rate, expected = scratch[0], scratch[1]
    for outer in range(n_observed.shape[0]):
        for inner in range(n_observed.shape[3]):
            for part in range(PARTS):
                rate[part] = expected[part] = 0.0
            for block in range(len(part_size)):
                if n_observed[outer, block, 0, inner]:
                    rate[extreme_part[outer, block, 0, inner]] += 1.0
                    # With no season, the extreme is as likely on any observed step.
                    chance = 1.0 / n_observed[outer, block, 0, inner]
                    for part in range(PARTS):
                        expected[part] += chance * part_count[outer, block, part, inner]
            statistic = 0.0
            for part in range(PARTS):
                rate[part] = rate[part] / expected[part] if expected[part] else 0.0
                statistic += expected[part] * (rate[part] - 1.0) ** 2
            for block in range(len(part_size) if statistic > SEASON_CRITICAL else 0):
                seen = _weighted(part_count[outer, block, :, inner], rate)
                exposure[outer, block, 0, inner] = seen / _weighted(part_size[block], rate)


@inlined
def _weighted(counts: np.ndarray, rate: np.ndarray) -> float:
    total = 0.0
    for part in range(PARTS):
        total += rate[part] * counts[part]
    return total


# MERGED: The usual codes for a missing value, such as -9999.


# 99.9 and 999 are left out: they are also everyday humidities and pressures.
SHORT_CODES = np.array(
    [
        *(-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999),
        *(999.9, 9999, 9999.9, 99999, 999999, -32768, -32767, 32767, 65535),
        *(-2147483648, -2147483647, 2147483647),
    ]
)
LONG_CODES = np.array([1e20, 1e30, 1e34, 1e35, 1e36, 9.96921e36, 1e37, 1e38, 3.40282e38])


def is_fill_value(values: np.ndarray) -> np.ndarray:
    """Whether each value is one of the usual codes for a missing one."""
    values = np.asarray(values, np.float64)
    found = np.zeros(values.shape, bool)
    could_be = (values < -98) | (values > 999)
    if could_be.any():
        some, codes = values[could_be], (*SHORT_CODES, *LONG_CODES, *-LONG_CODES)
        found[could_be] = np.any([is_code(some, code) for code in codes], axis=0)
    return found


def fill_value_caution(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    is_suspect = is_fill_value(lowest) | is_fill_value(highest)
    return np.asarray(is_suspect * np.int16(SUSPECT_FILL_VALUE))
