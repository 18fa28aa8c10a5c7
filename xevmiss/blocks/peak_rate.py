"""The threshold that gives a wanted number of events in a fully observed block."""

from typing import Any, NamedTuple

import numpy as np

from xevmiss.blocks.kernels.local_peaks import level_for_count
from xevmiss.blocks.largest_peaks import LocalPeaks, ranked_local_peaks
from xevmiss.blocks.peak_rule import PeakRule
from xevmiss.core.compilation import read_only
from xevmiss.core.messages import warn

CELLS_AT_ONCE = 1024
NEAR_ENOUGH = (
    1.5  # Ties let the count miss its aim. By more than this factor, that is worth a word.
)
OUT_OF_REACH = (
    "In some cells no threshold gives nearly peaks_per_year events, because their values tie or "
    "run together. The nearest was taken: see n_peaks. Ask for fewer, or give threshold=."
)


class Candidates(NamedTuple):
    peaks: np.ndarray  # on (..., block, rank)
    saddles: np.ndarray
    wanted: np.ndarray  # on (...)


def candidates(
    rule: PeakRule, n_possible: np.ndarray, table: dict[str, Any], found: LocalPeaks
) -> Candidates:
    in_record = table["in_record"] == 1
    ranked = [
        np.moveaxis(each, 0, 1).reshape(*in_record.shape, -1)
        for each in ranked_local_peaks(rule, len(n_possible), found)
    ]
    for each in ranked:
        each[~in_record] = np.nan
    n_blocks = np.sum(table["n_observed"] * in_record / n_possible, axis=-1)
    return Candidates(ranked[0], ranked[1], np.asarray(n_blocks * (rule.per_block or 0)))


def threshold_for_rate(rule: PeakRule, *chunks: Candidates) -> np.ndarray:
    """On the cells, with a length of 1 along the members, which the chunks share between them."""
    axes = rule.member_axes
    wanted = np.sum([chunk.wanted.sum(axis=axes, keepdims=True) for chunk in chunks], axis=0)
    shape, wanted = wanted.shape, np.round(wanted.ravel(), 8)  # The sum's order must not matter.
    peaks = [_by_cell(chunk.peaks, axes, len(wanted)) for chunk in chunks]
    saddles = [_by_cell(chunk.saddles, axes, len(wanted)) for chunk in chunks]
    level, count = np.empty(len(wanted)), np.empty(len(wanted), np.int64)
    for start in range(0, len(wanted), CELLS_AT_ONCE):
        cells = slice(start, start + CELLS_AT_ONCE)
        lists = _rising(peaks, cells), _rising(saddles, cells)
        level_for_count(*lists, read_only(wanted[cells]), level[cells], count[cells])
    is_off = (count > NEAR_ENOUGH * (wanted + 1)) | (count + 1 < wanted / NEAR_ENOUGH)
    warn([OUT_OF_REACH] if (is_off & (count > 0)).any() else [])
    return np.where(level > -np.inf, rule.sign * level, np.nan).reshape(shape)


def _by_cell(ranked: np.ndarray, axes: tuple[int, ...], n_cells: int) -> np.ndarray:
    """On (cell, block and member, rank)."""
    last = range(ranked.ndim - 2 - len(axes), ranked.ndim - 2)
    return np.moveaxis(ranked, axes, last).reshape(n_cells, -1, ranked.shape[-1])


def _rising(lists: list[np.ndarray], cells: slice) -> np.ndarray:
    values = np.concatenate([each[cells] for each in lists], axis=1)
    values = np.pad(values.reshape(len(values), -1), ((0, 0), (1, 0)), constant_values=np.nan)
    return read_only(np.sort(np.fmax(values, -np.inf), axis=1))
