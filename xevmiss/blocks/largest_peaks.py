"""Each block's largest events, gathered chunk by chunk.

A value near either end of a span of time waits until the neighbouring span has been seen.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from xevmiss.blocks.kernels.local_peaks import Steps, rank_local_peaks
from xevmiss.blocks.passes import Reading
from xevmiss.blocks.peak_rule import PeakRule
from xevmiss.core.compilation import read_only


@dataclass(frozen=True, eq=False)
class LocalPeaks:
    """What a span of time holds. Peaks and saddles are by block, each on (cell, rank)."""

    ends: np.ndarray  # on (cell, row): the values that wait, and their neighbours
    steps: Steps  # of those rows. The ones that are due are those that wait.
    peaks: dict[int, np.ndarray]
    saddles: dict[int, np.ndarray]


def find_local_peaks(rule: PeakRule, reading: Reading) -> LocalPeaks:
    block = reading.span.block
    steps = Steps(reading.span.piece.steps, block, block >= 0)
    return _judged(rule, reading.by_cell, steps, [])


def merge_local_peaks(rule: PeakRule, *spans: LocalPeaks, is_last: bool = False) -> LocalPeaks:
    series = np.concatenate([span.ends for span in spans], axis=1)
    steps = Steps(*map(np.concatenate, zip(*(span.steps for span in spans), strict=True)))
    return _judged(rule, series, steps, list(spans), is_last)


def ranked_local_peaks(
    rule: PeakRule, n_blocks: int, found: LocalPeaks
) -> tuple[np.ndarray, np.ndarray]:
    """The whole record's peaks and saddles, on (block, cell, rank)."""
    found = merge_local_peaks(rule, found, is_last=True)
    peaks, saddles = _blank(rule, n_blocks, found.ends)
    for block in found.peaks:
        peaks[block] = found.peaks[block]
        # Which of the saddles under the last peak were ranked depends on the chunks.
        is_under = found.saddles[block] <= peaks[block, :, -1:]
        saddles[block] = np.where(is_under, np.nan, found.saddles[block])
    return peaks, saddles


def _blank(rule: PeakRule, n_blocks: int, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shape, n_saddles = (n_blocks, len(series)), rule.n_candidates if rule.per_block else 0
    peaks = np.full((*shape, rule.n_candidates), np.nan, series.dtype)
    return peaks, np.full((*shape, n_saddles), np.nan, series.dtype)


def _judged(
    rule: PeakRule,
    series: np.ndarray,
    steps: Steps,
    earlier: list[LocalPeaks],
    is_last: bool = False,
) -> LocalPeaks:
    from_end = np.minimum(steps.step - steps.step[:1], steps.step[-1:] - steps.step)
    waits = steps.is_due & (from_end < rule.separation) & (not is_last)
    is_due = steps.is_due & ~waits
    blocks = np.unique(steps.block[is_due])
    numbers = np.where(steps.block < 0, -1, np.searchsorted(blocks, steps.block))
    due = Steps(read_only(steps.step, np.int64), read_only(numbers, np.int64), is_due)
    folded = series[:, :, None] if series.flags.c_contiguous else series.T[None]
    peaks, saddles = _blank(rule, len(blocks), series)
    rank_local_peaks(
        read_only(folded, series.dtype), due, rule.sign, rule.separation, peaks, saddles
    )
    kept = np.flatnonzero(from_end < 2 * rule.separation)
    return LocalPeaks(
        series[:, kept],
        Steps(steps.step[kept], steps.block[kept], waits[kept]),
        _largest([dict(zip(blocks.tolist(), peaks, strict=True)), *(e.peaks for e in earlier)]),
        _largest([dict(zip(blocks.tolist(), saddles, strict=True)), *(e.saddles for e in earlier)]),
    )


def _largest(spans: list[dict[int, np.ndarray]]) -> dict[int, np.ndarray]:
    parts = defaultdict(list)
    for span in spans:
        for block, ranked in span.items():
            parts[block].append(ranked)
    return {block: own[0] if len(own) == 1 else _joined(own) for block, own in parts.items()}


def _joined(rows: list[np.ndarray]) -> np.ndarray:
    return -np.sort(-np.concatenate(rows, axis=1), axis=1)[:, : rows[0].shape[1]]
