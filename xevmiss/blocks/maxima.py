"""Block maxima and counts: the first pass over a record.

Each piece of the time axis is reduced to a `PartialTable`, and consecutive ones merge in any
grouping. While it has the values at hand, the pass also notes what the fit's cautions need: how
each cell was sampled, where in a block its gaps lie, and whether it holds a code such as -9999.
"""

import math
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from xevmiss.blocks.graph import Search
from xevmiss.blocks.layout import PARTS, Layout
from xevmiss.blocks.segments import (
    STRIP,
    Ranges,
    Segments,
    Stretches,
    reduce_stretches,
    segment_ranges,
)
from xevmiss.blocks.series import Reading
from xevmiss.core.flags import EXTREME_LEFT_OUT, SUSPECT_FILL_VALUE, CautionBits
from xevmiss.core.jit import entry_point, inlined, read_only
from xevmiss.core.messages import warn
from xevmiss.io.options import is_code

NEVER = 2**62  # The first step of a cell that has no value. Its last step is the negative of this.
# A segment counts as regularly sampled only if it has this many values. Fewer might line up by
# chance.
ENOUGH_TO_BE_REGULAR = 30
SEASON_CRITICAL = 18.475306906582357  # The 99% point of chi-squared with PARTS - 1 degrees

# The usual codes for a missing value. 99.9 and 999 are left out, because they are also everyday
# humidities and pressures.
SHORT_CODES = np.array(
    [
        *(-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999),
        *(999.9, 9999, 9999.9, 99999, 999999, -32768, -32767, 32767, 65535),
        *(-2147483648, -2147483647, 2147483647),
    ]
)
# The fills of short integers, unpacked as tenths or hundredths
SCALED_CODES = (-3276.7, -3276.8, -327.67, -327.68, 3276.7, 6553.5)
LONG_CODES = np.array([1e20, 1e30, 1e34, 1e35, 1e36, 9.96921e36, 1e37, 1e38, 3.40282e38])


class BlockMaxima(NamedTuple):
    """The fields of `Stretches` for a run of blocks, on (..., block, 1) or (..., block, part)."""

    extreme: np.ndarray
    n_observed: np.ndarray
    extreme_part: np.ndarray
    part_count: np.ndarray
    part_extreme: np.ndarray

    def select(self, start: int, stop: int) -> "BlockMaxima":
        return BlockMaxima(*(field[..., start:stop, :] for field in self))

    def empty(self, n_blocks: int) -> "BlockMaxima":
        """So many blocks with no values, laid out in memory as these are."""

        def blank(field: np.ndarray) -> np.ndarray:
            shape = (*field.shape[:-2], n_blocks, field.shape[-1])
            return np.full_like(field, -np.inf if field.dtype.kind == "f" else 0, shape=shape)

        return BlockMaxima(*map(blank, self))

    def absorb(self, later: "BlockMaxima") -> None:
        """Add, in place, what a later span of time holds of the same blocks."""
        np.copyto(self.extreme_part, later.extreme_part, where=later.extreme > self.extreme)
        np.maximum(self.extreme, later.extreme, out=self.extreme)
        np.maximum(self.part_extreme, later.part_extreme, out=self.part_extreme)
        np.add(self.n_observed, later.n_observed, out=self.n_observed)
        np.add(self.part_count, later.part_count, out=self.part_count)


@dataclass(frozen=True, eq=False)
class PartialTable:
    """What the first pass finds in a span of time.

    Its runs of blocks are usually joined only at the end of the pass, to spare copies.
    """

    blocks: list[tuple[int, BlockMaxima]]  # in order of time, each after its first block's number
    template: BlockMaxima  # It has no blocks, and gives the dtypes if `blocks` is empty.
    lowest: np.ndarray  # This and the rest have one value for each cell.
    highest: np.ndarray  # Both are of the raw values, and are not negated for minima.
    first_step: np.ndarray  # that was observed
    last_step: np.ndarray
    spacing: np.ndarray  # The widest regular spacing of the values through a block, in steps


def maxima_search(layout: Layout, keeps_parts: bool) -> Search:
    """The search that gives a `PartialTable`.

    It keeps either the maximum of each part of a block, for `method="events"`, or else each part's
    count, for the seasonal exposure. Both at once would take too much memory.
    """
    count_type = np.min_scalar_type(layout.n_possible.max() // PARTS + 1)
    return Search(partial(_find_maxima, count_type, keeps_parts), _merge_maxima)


def _find_maxima(count_type: np.dtype, keeps_parts: bool, reading: Reading) -> PartialTable:
    raw, block = reading.raw, reading.piece.block
    bounds = _run_bounds(block)
    found = _reduce_by_block(reading, bounds, count_type, keeps_parts)
    if reading.series is raw.values:
        raw_bounds = bounds
        highest, lowest, counts = found.highest, found.lowest, found.n_observed
    else:  # The cautions are about the raw values, which a sum would hide.
        raw_bounds = np.array([0, raw.values.shape[1]])
        highest, lowest, counts = segment_ranges(raw.values, raw_bounds)
    sampling = find_spacing(raw.values, reading.piece.row_step, raw_bounds, counts)
    if reading.recipe.statistic and np.any((found.n_observed == 0) & (counts > 0)):
        sampling = (*sampling[:2], _spacing_of_lost_blocks(reading, bounds, found.n_observed))
    if keeps_parts:
        found = found._replace(part_count=found.part_count[:, :, :0].copy())

    n_outer, n_stretches, n_inner = found.extreme.shape

    def unfold(field: np.ndarray) -> np.ndarray:
        n_parts = field.size // found.extreme.size
        by_cell = raw.unfold(field.reshape(n_outer, n_stretches * n_parts, n_inner))
        return by_cell.reshape(*by_cell.shape[:-1], n_stretches, n_parts)

    whole = BlockMaxima(*(unfold(getattr(found, name)) for name in BlockMaxima._fields))
    numbers = block[bounds[:-1]].tolist()
    if numbers[0] >= 0 and np.all(np.diff(numbers) == 1):
        blocks = [(numbers[0], whole)]
    else:  # Some blocks are skipped, or some stretches are in no block.
        blocks = [(n, whole.select(k, k + 1)) for k, n in enumerate(numbers) if n >= 0]
    by_cell = (field.reshape(n_outer, 1, n_inner) for field in (lowest, highest, *sampling))
    return PartialTable(blocks, whole.empty(0), *(raw.unfold(field)[..., 0] for field in by_cell))


def _run_bounds(labels: np.ndarray) -> np.ndarray:
    """Where each run of equal labels begins, and where the last one ends."""
    return np.concatenate([[0], np.flatnonzero(np.diff(labels)) + 1, [len(labels)]])


def _reduce_by_block(
    reading: Reading, stretch_bounds: np.ndarray, count_type: np.dtype, keeps_parts: bool
) -> Stretches:
    series, part = reading.series, reading.piece.part
    bounds = np.union1d(stretch_bounds, _run_bounds(part))
    stretch = np.searchsorted(stretch_bounds, bounds[:-1], side="right") - 1
    segments = Segments(*(read_only(a, np.int64) for a in (bounds, stretch, part[bounds[:-1]])))
    n_outer, n, n_inner = series.shape[0], len(stretch_bounds) - 1, series.shape[2]
    huge = np.finfo(series.dtype).max
    out = Stretches(
        np.full((n_outer, n, n_inner), -np.inf, series.dtype),
        np.zeros((n_outer, n, n_inner), np.int32),
        np.zeros((n_outer, n, n_inner), np.uint8),
        np.zeros((n_outer, n, PARTS, n_inner), count_type),
        np.full((n_outer, n, PARTS if keeps_parts else 0, n_inner), -np.inf, series.dtype),
        np.full((n_outer, n_inner), -huge),
        np.full((n_outer, n_inner), huge),
    )
    width = min(n_inner, STRIP)
    scratch = Ranges(*(np.empty(width, dtype) for dtype in (series.dtype, series.dtype, np.int32)))
    reduce_stretches(
        read_only(series, series.dtype), segments, reading.recipe.is_minimum, scratch, out
    )
    is_empty = out.highest < out.lowest
    out.highest[is_empty] = out.lowest[is_empty] = np.nan
    return out


def _merge_maxima(*spans: PartialTable) -> PartialTable:
    blocks = [run for span in spans for run in span.blocks]
    n_held = sum(run.extreme.shape[-2] for _, run in blocks)
    # Chunks that are shorter than a block would each keep their own copy of it.
    if blocks and n_held > 1.2 * len(touched := _block_range(blocks)):
        blocks = [(touched.start, join_blocks(blocks, touched))]
    return PartialTable(
        blocks,
        spans[0].template,
        reduce(np.fmin, (span.lowest for span in spans)),
        reduce(np.fmax, (span.highest for span in spans)),
        reduce(np.minimum, (span.first_step for span in spans)),
        reduce(np.maximum, (span.last_step for span in spans)),
        reduce(np.maximum, (span.spacing for span in spans)),
    )


def _block_range(blocks: list[tuple[int, BlockMaxima]]) -> range:
    return range(blocks[0][0], blocks[-1][0] + blocks[-1][1].extreme.shape[-2])


def join_blocks(blocks: list[tuple[int, BlockMaxima]], wanted: range) -> BlockMaxima:
    """Join runs of blocks into one run of the wanted blocks, which include all that are given.

    A run may begin in the block in which the one before it ends.
    """
    if len(blocks) == 1 and _block_range(blocks) == wanted:
        return blocks[0][1]
    whole, filled = blocks[0][1].empty(len(wanted)), 0
    for first, run in blocks:
        start, n = first - wanted.start, run.extreme.shape[-2]
        n_shared = int(start < filled)
        whole.select(start, start + n_shared).absorb(run.select(0, n_shared))
        targets = whole.select(start + n_shared, start + n)
        for target, source in zip(targets, run.select(n_shared, n), strict=True):
            target[...] = source
        filled = start + n
    return whole


# How each cell was sampled


def _spacing_of_lost_blocks(
    reading: Reading, bounds: np.ndarray, n_observed: np.ndarray
) -> np.ndarray:
    """Each cell's widest regular spacing, in rows, in the blocks where it has no whole sum."""
    piece, raw = reading.piece, reading.raw.values
    row_bounds = np.append(0, piece.last_rows[bounds[1:] - 1] + 1 - piece.rows.start)
    counts = np.where(n_observed == 0, segment_ranges(raw, row_bounds).count, np.int32(0))
    return find_spacing(raw, np.arange(raw.shape[1]), row_bounds, counts)[2]


def find_spacing(
    values: np.ndarray, steps: np.ndarray, bounds: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's first and last observed step, and its widest regular spacing in a segment.

    The values are on (outer, time, inner), and the results on (outer, inner).
    """
    shape = values.shape[0], values.shape[2]
    out = np.full(shape, NEVER), np.full(shape, -NEVER), np.ones(shape, np.int32)
    values = read_only(values, values.dtype)
    survey_sampling(values, read_only(steps, np.int64), read_only(bounds, np.int64), count, *out)
    return out


@entry_point
def survey_sampling(
    values: np.ndarray,
    steps: np.ndarray,
    bounds: np.ndarray,
    count: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    widest: np.ndarray,
) -> None:
    """Fill the results of `find_spacing`. The counts say where to look, so few values are read."""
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
                        widest[outer, inner] = max(widest[outer, inner], spacing)
            if last_segment >= 0:
                last[outer, inner] = steps[_next_observed(series, bounds[last_segment + 1] - 1, -1)]


@inlined
def _next_observed(series: np.ndarray, row: int, direction: int) -> int:
    while not math.isfinite(series[row]):
        row += direction
    return row


@inlined
def _common_spacing(series: np.ndarray, steps: np.ndarray, start: int, stop: int) -> int:
    """The greatest common divisor of the distances between the observed steps."""
    start = _next_observed(series, start, 1)
    spacing = 0
    for row in range(start + 1, stop):
        if math.isfinite(series[row]):
            spacing = math.gcd(spacing, steps[row] - steps[start])
            if spacing == 1:
                break
    return spacing


# Where in a block the gaps lie


def seasonal_exposure(blocks: BlockMaxima, n_possible: np.ndarray) -> np.ndarray:
    """A rough exposure, on (..., block), that allows for where in a block its gaps lie.

    n_i / n takes every step to be as likely to hold the extreme. Here each part of a block counts
    by how often the extreme comes in that part, for the time observed. The result is NaN in a cell
    that has no gaps, or whose extremes show no season.
    """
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


@entry_point
def seasonal_exposures(
    n_observed: np.ndarray,
    extreme_part: np.ndarray,
    part_count: np.ndarray,
    part_size: np.ndarray,
    scratch: np.ndarray,
    exposure: np.ndarray,
) -> None:
    """Fill `exposure` in the cells whose extremes show a season, by a chi-squared test.

    The arrays are on (outer, block, 1 or part, inner), and `part_size` is on (block, part).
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
            if statistic > SEASON_CRITICAL:
                for block in range(len(part_size)):
                    seen = _weighted_sum(part_count[outer, block, :, inner], rate)
                    exposure[outer, block, 0, inner] = seen / _weighted_sum(part_size[block], rate)


@inlined
def _weighted_sum(counts: np.ndarray, rate: np.ndarray) -> float:
    total = 0.0
    for part in range(PARTS):
        total += rate[part] * counts[part]
    return total


# Cautions


def is_fill_value(values: np.ndarray) -> np.ndarray:
    """Whether each value is one of the usual codes for a missing one."""
    values = np.asarray(values, np.float64)
    found = np.zeros(values.shape, bool)
    could_be = (values < -98) | (values > 999)
    if could_be.any():
        some, codes = values[could_be], (*SHORT_CODES, *SCALED_CODES, *LONG_CODES, *-LONG_CODES)
        found[could_be] = np.any([is_code(some, code) for code in codes], axis=0)
    return found


def fill_value_caution(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """The caution for each cell whose lowest or highest value looks like a code."""
    is_suspect = is_fill_value(lowest) | is_fill_value(highest)
    if is_suspect.any():  # Few users would know these codes by sight, so they are named.
        warn(
            f"{code} looks like a fill value that was scaled, and counts as observed. If it is "
            f"one, give missing_values={code}."
            for code in SCALED_CODES
            if is_code(lowest, code).any() or is_code(highest, code).any()
        )
    return np.where(is_suspect, CautionBits(SUSPECT_FILL_VALUE), CautionBits(0))


def left_out_caution(maxima: np.ndarray, in_record: np.ndarray) -> np.ndarray:
    """The caution for each cell whose highest value is in a part block, which a fit leaves out.

    The maximum of an empty block is `-inf`.
    """
    is_used = in_record == 1
    if is_used.all():
        return np.zeros(maxima.shape[:-1], CautionBits)
    used = np.where(is_used, maxima, -np.inf).max(axis=-1)
    is_left_out = (maxima.max(axis=-1) > used) & (used > -np.inf)
    return np.where(is_left_out, CautionBits(EXTREME_LEFT_OUT), CautionBits(0))
