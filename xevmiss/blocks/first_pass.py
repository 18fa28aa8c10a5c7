"""The first pass over a record: partial extremes and counts, which merge in any grouping."""

from dataclasses import dataclass
from functools import reduce as fold

import numpy as np

from xevmiss.blocks.kernels.segments import survey_sampling
from xevmiss.blocks.recipe import Recipe
from xevmiss.blocks.series import Folded, Piece, one_value_a_step, reduce
from xevmiss.core.compilation import read_only

NEVER = 2**62


@dataclass(frozen=True, eq=False)
class Tally:
    """What a stretch of time holds. A group is a block, or a part of one."""

    first_group: int
    extreme: np.ndarray  # on (..., group)
    count: np.ndarray
    lowest: np.ndarray  # on (...), of the raw values
    highest: np.ndarray
    first_step: np.ndarray
    last_step: np.ndarray
    coarser: np.ndarray  # The widest regular spacing that fills a group, in steps

    @property
    def groups(self) -> range:
        return range(self.first_group, self.first_group + self.count.shape[-1])


def tally_piece(values: np.ndarray, piece: Piece, groups: np.ndarray, recipe: Recipe) -> Tally:
    """`values` has time last. `groups` has the group of each of the piece's steps, or -1."""
    raw = Folded.of(values, recipe.missing_values)
    series = one_value_a_step(raw.values, piece, recipe)
    bounds = np.concatenate([[0], np.flatnonzero(np.diff(groups)) + 1, [len(groups)]])
    reduced = reduce(series, bounds)
    raw_bounds, raw_reduced = bounds, reduced
    if series is not raw.values:
        raw_bounds = np.array([0, raw.values.shape[1]])
        raw_reduced = reduce(raw.values, raw_bounds)
    by_cell = (
        np.fmin.reduce(raw_reduced.lowest, axis=1),
        np.fmax.reduce(raw_reduced.highest, axis=1),
        *survey(raw.values, piece.row_step, raw_bounds, raw_reduced.count),
    )
    extreme = raw.unfold(reduced.lowest if recipe.is_minimum else reduced.highest)
    return Tally(
        *_by_group(groups[bounds[:-1]], extreme, raw.unfold(reduced.count), recipe),
        *(raw.unfold(field[:, None])[..., 0] for field in by_cell),
    )


def survey(
    values: np.ndarray, steps: np.ndarray, bounds: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    shape = values.shape[0], values.shape[2]
    out = np.full(shape, NEVER), np.full(shape, -NEVER), np.ones(shape, np.int32)
    values = read_only(values, values.dtype)
    survey_sampling(values, read_only(steps, np.int64), read_only(bounds, np.int64), count, *out)
    return out


def merge_tallies(recipe: Recipe, *tallies: Tally, groups: range | None = None) -> Tally:
    """One tally over the given groups, or over all that the parts touch."""
    touched = [tally.groups for tally in tallies if tally.groups] or [range(0)]
    groups = groups or range(min(g.start for g in touched), max(g.stop for g in touched))
    if len(tallies) == 1 and tallies[0].groups == groups:
        return tallies[0]
    extreme, count = _nothing_yet(tallies[0].extreme, tallies[0].count, len(groups))
    for tally in tallies:
        start = max(tally.first_group - groups.start, 0)
        _absorb(extreme, count, start, tally.extreme, tally.count, recipe)
    return Tally(
        groups.start,
        extreme,
        count,
        fold(np.fmin, (tally.lowest for tally in tallies)),
        fold(np.fmax, (tally.highest for tally in tallies)),
        fold(np.minimum, (tally.first_step for tally in tallies)),
        fold(np.maximum, (tally.last_step for tally in tallies)),
        fold(np.maximum, (tally.coarser for tally in tallies)),
    )


def outermost(recipe: Recipe) -> np.ufunc:
    return np.fmin if recipe.is_minimum else np.fmax


def _by_group(
    segment_group: np.ndarray, extreme: np.ndarray, count: np.ndarray, recipe: Recipe
) -> tuple[int, np.ndarray, np.ndarray]:
    if segment_group[0] >= 0 and np.all(np.diff(segment_group) == 1):
        return int(segment_group[0]), extreme, count
    segments = np.flatnonzero(segment_group >= 0)
    first, last = segment_group[segments[[0, -1]]] if len(segments) else (0, -1)
    totals = _nothing_yet(extreme, count, last + 1 - first)
    for k in segments:
        part = np.s_[..., k : k + 1]
        _absorb(*totals, segment_group[k] - first, extreme[part], count[part], recipe)
    return int(first), *totals


def _nothing_yet(extreme: np.ndarray, count: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    shape = (*count.shape[:-1], n)
    return np.full_like(extreme, np.nan, shape=shape), np.zeros_like(count, shape=shape)


def _absorb(
    extreme: np.ndarray,
    count: np.ndarray,
    start: int,
    more_extreme: np.ndarray,
    more_count: np.ndarray,
    recipe: Recipe,
) -> None:
    part = np.s_[..., start : start + more_count.shape[-1]]
    outermost(recipe)(extreme[part], more_extreme, out=extreme[part])
    count[part] += more_count
