"""Peaks over a threshold, and the r largest events of each block.

Both are gathered piece by piece, and give the table `block_peaks`, on (..., block, rank). An event
may straddle two pieces, so whatever lies within a separation of either end of a span of time is
held back until the neighbouring span has been seen. `declustering.py` says what an event is.

With `peaks_per_year=`, the first pass ranks each block's local peaks, a threshold is chosen from
them, and the second pass finds the peaks over it. Peaks and thresholds here are negated for minima.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
import xarray as xr

from xevmiss.blocks.declustering import (
    ClosedEvents,
    Clusters,
    close_clusters,
    join_clusters,
    level_for_count,
    rank_peaks,
)
from xevmiss.blocks.graph import Search, Sweep
from xevmiss.blocks.high_values import find_high_values
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.local_peaks import SeriesRows, rank_local_peaks
from xevmiss.blocks.options import BlockOptions
from xevmiss.blocks.plan import Plan
from xevmiss.blocks.series import Reading
from xevmiss.core.flags import LOW_THRESHOLD, PEAK_RATE_MISSED, CautionBits
from xevmiss.core.jit import read_only
from xevmiss.core.matching import align_cells, same_coordinate
from xevmiss.core.messages import quote_names, warn
from xevmiss.io.masking import as_plain
from xevmiss.io.record import Record

# The number of ranks must be fixed before the record is read. A table gets as many as keep its
# peaks to MAX_PEAK_VALUES, within the two limits. A block with more peaks keeps its largest.
MAX_PEAK_VALUES = 2**23
MIN_RANKS = 8
MAX_RANKS = 367

METHODS_FOR_MAXIMA = ("weight1", "weight2")
CELLS_AT_ONCE = 128  # While thresholds are chosen, the working copies then stay in the cache.
# Tied values can make the number of events miss its aim. A miss by more than this factor warns.
NEAR_ENOUGH = 1.5
# A threshold lies in the body of the data if this share of the values exceed it. Showers are short,
# so for rain it is the number of events that tells. That rule is for blocks of a month or more.
BODY_SHARE = 0.25
BODY_EVENTS_PER_DAY = 0.1
OUT_OF_REACH = (
    "In some cells no threshold gives nearly peaks_per_year events, because their values tie or "
    "run together. The nearest was taken: see n_peaks. Ask for fewer, or give threshold=."
)


@dataclass(frozen=True)
class PeakRule:
    """Which events are kept: the peak options, in terms of a record's steps and cells."""

    separation: int  # in steps
    n_ranks: int  # How many peaks the table holds for each block
    per_block: float | None = None  # If a threshold is chosen, the events wanted in a whole block
    member_axes: tuple[int, ...] = ()  # Cells share that threshold along these axes.
    most_per_step: float = math.inf  # More events than this are not extremes.

    @property
    def n_candidates(self) -> int:
        """How many local peaks to rank in each block. A busy one has several times its share."""
        return self.n_ranks if self.per_block is None else math.ceil(3 * self.per_block) + 8


def peak_rule(
    record: Record, options: BlockOptions, plan: Plan, method: str | None
) -> PeakRule | None:
    """None if each block gives only its extreme."""
    if not options.has_peaks:
        return None
    if method in METHODS_FOR_MAXIMA:
        raise ValueError(
            f"method={method!r} weights a block by its one extreme, so it cannot fit peaks or the "
            "largest events. Use method='adjust' or method='events'."
        )
    separation = _separation_in_steps(options, plan)
    if options.largest:
        return PeakRule(separation, options.largest)
    n_possible, cell_dims = plan.layout.n_possible, _cell_dims(record)
    most_events = math.ceil(n_possible.max() / (separation + 1))
    n_rows = len(n_possible) * math.prod(record.array.sizes[dim] for dim in cell_dims)
    n_ranks = min(max(MAX_PEAK_VALUES // n_rows, MIN_RANKS), MAX_RANKS, most_events + 1)
    is_long = n_possible.max() >= 28 * plan.layout.steps_per_day
    most_per_step = BODY_EVENTS_PER_DAY / plan.layout.steps_per_day if is_long else math.inf
    if options.peaks_per_year is None:
        return PeakRule(separation, n_ranks, most_per_step=most_per_step)
    blocks_per_year = plan.attributes["blocks_per_year"] or 1
    per_block = options.peaks_per_year / blocks_per_year
    if per_block > most_events / 2:
        raise ValueError(
            f"peaks_per_year={options.peaks_per_year:g} is too many: a year has room for at most "
            f"{most_events * blocks_per_year:.0f} separate events, and peaks must be far fewer. "
            "Ask for fewer; 2 to 6 is usual for a daily record."
        )
    n_ranks = min(max(n_ranks, math.ceil(2 * per_block) + 2), math.ceil(8 * per_block) + 16)
    members = getattr(options, "members", None) or ()  # An option of fit(), and not of blocks()
    axes = tuple(k for k, dim in enumerate(cell_dims) if dim in members)
    return PeakRule(separation, n_ranks, per_block, axes, most_per_step)


def peak_search(rule: PeakRule, threshold: str | None) -> Search:
    """The search for events over the threshold that this stage holds, or else for the largest."""
    if threshold:
        return Search(
            partial(_find_exceedances, rule), partial(_merge_exceedances, rule), threshold
        )
    return Search(partial(_find_local_peaks, rule), partial(_merge_local_peaks, rule))


def collect_peaks(
    sweep: Sweep, rule: PeakRule, layout: Layout, table: str, found: str, threshold: str | None
) -> str:
    """Add the stage that makes `block_peaks`, and any `threshold`, from what the search found."""
    if threshold:
        finish = partial(_peaks_over_threshold, rule, layout.n_possible)
        return sweep.then("peaks", finish, table, found, threshold)
    return sweep.then("peaks", partial(_largest_events, rule), table, found)


def _separation_in_steps(options: BlockOptions, plan: Plan) -> int:
    span, steps = options.separation_span, plan.layout.row_step
    if span and options.separation and not plan.grid:
        raise ValueError(
            f"separation={options.separation!r} is a length of time, and this record has no dates. "
            "Give a number of steps."
        )
    # The factor keeps a rounding error from losing a whole step.
    n_steps = span.days * plan.layout.steps_per_day * (1 + 1e-9) if span else options.separation
    return min(int(n_steps), int(steps[-1] - steps[0]))  # type: ignore[arg-type]


def _cell_dims(record: Record) -> list[Hashable]:
    return [dim for dim in record.array.dims if dim != record.dim]


# A threshold that the user gives


def threshold_field(record: Record, options: BlockOptions) -> np.ndarray | dask.array.Array | None:
    """The threshold that was given, checked and broadcast to the record's cells."""
    if options.threshold is None:
        return None
    field = as_plain(xr.DataArray(options.threshold))
    sizes = {dim: record.array.sizes[dim] for dim in _cell_dims(record)}
    if record.dim in field.dims:
        raise ValueError(
            f"threshold varies along {record.dim!r}, but a cell has one threshold. Give one that "
            "is high enough at all times, and any trend with covariates=."
        )
    units = [array.attrs.get("units") for array in (field, record.array)]
    if None not in units and units[0] != units[1]:
        raise ValueError(
            f"threshold is in {units[0]!r} and the record in {units[1]!r}. Convert its values to "
            "the record's units, and set its attribute to match."
        )
    described = record.carried.coords.variables.items()
    cells = record.array.assign_coords(
        {n: c for n, c in described if n not in record.array.coords and set(c.dims) <= set(sizes)}
    )
    field = align_cells(field, cells, "threshold")
    if others := [dim for dim in field.dims if dim not in sizes]:
        raise ValueError(
            f"threshold has the dimension {quote_names(others)}, and the record does not. Select "
            "one value of it, or give the record that dimension too, with .expand_dims()."
        )
    for name in set(field.coords) & set(cells.coords) - set(field.dims):
        own, wanted = field[name], cells[name]
        if own.dims and not (own.chunks or wanted.chunks or same_coordinate(own, wanted)):
            raise ValueError(
                f"threshold and the record differ in {name!r}, so their cells do not match. Put "
                "them in the same order, or make the threshold from the record."
            )
    values = field.variable.astype(np.float64).set_dims(sizes).data
    return values if isinstance(values, dask.array.Array) else np.array(values)


# Peaks over a threshold


@dataclass(frozen=True, eq=False)
class Exceedances:
    """The events over the threshold in a span of time."""

    cell_shape: tuple[int, ...]
    first_step: int
    last_step: int
    open: Clusters  # These are near an end of the span, and so may still grow.
    closed: list[ClosedEvents]
    n_steps: np.ndarray  # How many values of each cell exceed the threshold


def _find_exceedances(rule: PeakRule, reading: Reading, threshold: np.ndarray) -> Exceedances:
    # Compare in the record's own precision. Otherwise a value of 30.1 could exceed a threshold
    # of 30.1.
    with np.errstate(over="ignore"):
        level = np.asarray(threshold, reading.series.dtype)
    shape = reading.raw.unfold(reading.series).shape[:-1]
    high, _ = find_high_values(reading, np.broadcast_to(np.nextafter(level, np.inf), shape))
    steps = reading.piece.steps.astype(np.int64)
    step, block = steps[high.rows], reading.piece.block.astype(np.int64)[high.rows]
    clusters = Clusters(high.cells, step, step.copy(), block, high.values)
    n_steps = np.bincount(high.cells, minlength=math.prod(shape))
    span = Exceedances(shape, int(steps[0]), int(steps[-1]), clusters, [], n_steps)
    return _decluster(rule, span)


def _merge_exceedances(rule: PeakRule, *spans: Exceedances) -> Exceedances:
    clusters = Clusters(*map(np.concatenate, zip(*(span.open for span in spans), strict=True)))
    closed = [each for span in spans for each in span.closed]
    first, last = spans[0], spans[-1]
    n_steps = np.sum([span.n_steps for span in spans], axis=0)
    whole = replace(first, last_step=last.last_step, open=clusters, closed=closed, n_steps=n_steps)
    return _decluster(rule, whole)


def _peaks_over_threshold(
    rule: PeakRule,
    n_possible: np.ndarray,
    table: dict[str, Any],
    found: Exceedances,
    threshold: np.ndarray,
) -> dict[str, np.ndarray]:
    """The whole record has been seen, so the events that are still open are complete too."""
    shape, n_cells = table["n_observed"].shape, int(np.prod(found.cell_shape))
    last, _ = _split_closed(found.open, found.first_step, found.last_step, n_cells)
    by_cell = [_number_by_cell(each, n_cells, shape[-1]) for each in (*found.closed, last)]
    peaks = _rank_events(by_cell, range(n_cells * shape[-1]), rule.n_ranks).reshape(*shape, -1)
    cautions = _threshold_cautions(rule, n_possible, table, peaks, found.n_steps)
    return {
        "block_peaks": peaks,
        "threshold": np.array(np.broadcast_to(threshold, shape[:-1])),
        "cautions": np.asarray(table["cautions"] | cautions, CautionBits),
    }


def _number_by_cell(events: ClosedEvents, n_cells: int, n_blocks: int) -> ClosedEvents:
    """Number the rows as the table does, so that a fit finds each cell's peaks side by side."""
    block = events.rows // n_cells
    wide = np.int32 if n_cells * n_blocks < 2**31 else np.int64
    return events._replace(rows=(events.rows - block * n_cells).astype(wide) * n_blocks + block)


def _threshold_cautions(
    rule: PeakRule,
    n_possible: np.ndarray,
    table: dict[str, Any],
    peaks: np.ndarray,
    n_over: np.ndarray,
) -> np.ndarray:
    """The cautions of a threshold that is too low, or that missed the number of events wanted."""
    n_events = np.count_nonzero(np.isfinite(peaks), axis=-1)
    n_observed = table["n_observed"].sum(axis=-1)
    is_low = n_over.reshape(n_observed.shape) > BODY_SHARE * n_observed
    is_low |= n_events.sum(axis=-1) / np.maximum(n_observed, 1) > rule.most_per_step
    if not rule.per_block or rule.member_axes:  # Members need only meet the rate together.
        return LOW_THRESHOLD * is_low
    count = np.sum(n_events * table["in_record"], axis=-1)
    is_off = _misses(count, _events_wanted(rule, n_possible, table))
    return LOW_THRESHOLD * is_low | PEAK_RATE_MISSED * is_off


def _decluster(rule: PeakRule, span: Exceedances) -> Exceedances:
    """Join the open clusters that are near, and close those that are far from the span's ends."""
    n_cells = int(np.prod(span.cell_shape))
    n = join_clusters(span.open, rule.separation, np.full(n_cells, -1))
    clusters = Clusters(*(field[:n] for field in span.open))
    first, last = span.first_step + rule.separation, span.last_step - rule.separation
    newly_closed, still_open = _split_closed(clusters, first, last, n_cells)
    closed = _drop_surplus([*span.closed, newly_closed], rule.n_ranks)
    return replace(span, open=still_open, closed=closed)


def _split_closed(
    clusters: Clusters, first: int, last: int, n_cells: int
) -> tuple[ClosedEvents, Clusters]:
    """The clusters that lie between two steps, as closed events; and the others."""
    n = len(clusters.cell)
    is_narrow = (clusters.block.max(initial=0) + 1) * n_cells < 2**31
    closed = ClosedEvents(
        np.empty(n, np.int32 if is_narrow else np.int64), np.empty_like(clusters.peak)
    )
    places = np.empty(n, np.int64)
    n_open = close_clusters(clusters, first, last, n_cells, closed, places)
    still_open = Clusters(*(field[places[:n_open]] for field in clusters))
    return ClosedEvents(*(field[: n - n_open] for field in closed)), still_open


def _drop_surplus(lists: list[ClosedEvents], n_ranks: int) -> list[ClosedEvents]:
    """Drop the peaks that the table has no rank for, if they are many, as over a low threshold."""
    lists = [each for each in lists if len(each.rows)]
    if not lists:
        return []
    first, last = min(c.rows.min() for c in lists), max(c.rows.max() for c in lists)
    rows = range(int(first), int(last) + 1)
    if sum(len(each.rows) for each in lists) <= len(rows) * n_ranks:
        return lists
    ranked = _rank_events(lists, rows, n_ranks)
    is_kept = ~np.isnan(ranked)
    numbers = np.arange(rows.start, rows.stop, dtype=last.dtype)
    return [ClosedEvents(numbers.repeat(is_kept.sum(axis=1)), ranked[is_kept])]


def _rank_events(lists: list[ClosedEvents], rows: range, n_ranks: int) -> np.ndarray:
    """The largest peaks in each of these rows, in falling order and padded with NaN."""
    ranked = np.full((len(rows), n_ranks), np.nan, lists[0].peaks.dtype)
    for each in lists:
        numbers = read_only(each.rows, each.rows.dtype)
        rank_peaks(numbers, rows.start, read_only(each.peaks, ranked.dtype), ranked)
    return ranked


# Each block's largest events


@dataclass(frozen=True, eq=False)
class LocalPeaks:
    """The highest peaks and saddles in a span of time: for each block, an array on (cell, rank)."""

    ends: np.ndarray  # on (cell, row): the values that are held back, and their neighbours
    steps: SeriesRows  # Those rows. The ones that are held back are marked as due.
    peaks: dict[int, np.ndarray]
    saddles: dict[int, np.ndarray]


def _find_local_peaks(rule: PeakRule, reading: Reading) -> LocalPeaks:
    block = reading.piece.block
    steps = SeriesRows(reading.piece.steps, block, block >= 0)
    return _classify_values(rule, reading.by_cell, steps, [], sign=reading.recipe.sign)


def _merge_local_peaks(rule: PeakRule, *spans: LocalPeaks, is_last: bool = False) -> LocalPeaks:
    series = np.concatenate([span.ends for span in spans], axis=1)
    steps = SeriesRows(*map(np.concatenate, zip(*(span.steps for span in spans), strict=True)))
    return _classify_values(rule, series, steps, list(spans), is_last=is_last)


def _largest_events(
    rule: PeakRule, table: dict[str, Any], found: LocalPeaks
) -> dict[str, np.ndarray]:
    """A block's extreme is always its first event, even if a higher value lies just outside it."""
    shape = table["n_observed"].shape
    ranked, _ = _all_local_peaks(rule, shape[-1], found)
    maxima = table["block_extreme"].reshape(-1, shape[-1])
    is_absent = ~(ranked[..., 0] >= maxima)
    ranked[is_absent] = np.column_stack([maxima[is_absent], ranked[is_absent][:, :-1]])
    return {"block_peaks": ranked.reshape(*shape, -1)}


def _all_local_peaks(
    rule: PeakRule, n_blocks: int, found: LocalPeaks
) -> tuple[np.ndarray, np.ndarray]:
    """The whole record's peaks and saddles, on (cell, block, rank)."""
    found = _merge_local_peaks(rule, found, is_last=True)
    above = {b: _saddles_above(found.saddles[b], own[:, -1]) for b, own in found.peaks.items()}
    n_ranks = rule.n_candidates, max((own.shape[1] for own in above.values()), default=0)
    peaks, saddles = (
        np.full((len(found.ends), n_blocks, n), np.nan, found.ends.dtype) for n in n_ranks
    )
    for block, own in above.items():
        peaks[:, block], saddles[:, block, : own.shape[1]] = found.peaks[block], own
    return peaks, saddles


def _saddles_above(saddles: np.ndarray, last_peak: np.ndarray) -> np.ndarray:
    """Drop the saddles under the last peak, since which of those were ranked depends on the chunks.

    Few are left, so the ranks that no cell needs are dropped too.
    """
    floor, n = np.fmax(last_peak, -np.inf), 0
    while n < saddles.shape[1] and (saddles[:, n] > floor).any():
        n += 1
    return np.where(saddles[:, :n] > floor[:, None], saddles[:, :n], np.nan)


def _classify_values(
    rule: PeakRule,
    series: np.ndarray,
    steps: SeriesRows,
    earlier: list[LocalPeaks],
    *,
    sign: float = 1.0,
    is_last: bool = False,
) -> LocalPeaks:
    """Rank the peaks and saddles of `sign * series`, and merge them with the earlier ones.

    The values near its ends are held back, unless `is_last` says that these are the record's ends.
    """
    from_end = np.minimum(steps.step - steps.step[:1], steps.step[-1:] - steps.step)
    waits = steps.is_due & (from_end < rule.separation) & (not is_last)
    is_due = steps.is_due & ~waits
    blocks = np.unique(steps.block[is_due])
    numbers = np.where(steps.block < 0, -1, np.searchsorted(blocks, steps.block))
    due = SeriesRows(steps.step, numbers, is_due)
    n_saddles = rule.n_candidates if rule.per_block else 0  # They serve only to choose a threshold.
    peaks = _merge_ranks([span.peaks for span in earlier], rule.n_candidates)
    saddles = _merge_ranks([span.saddles for span in earlier], n_saddles)
    ranked = [
        _stack_ranks(own, blocks, (len(series), n), series.dtype)
        for own, n in ((peaks, rule.n_candidates), (saddles, n_saddles))
    ]
    rank_local_peaks(series, due, sign, rule.separation, *ranked)
    for block, own_peaks, own_saddles in zip(blocks.tolist(), *ranked, strict=True):
        peaks[block], saddles[block] = own_peaks, _saddles_above(own_saddles, own_peaks[:, -1])
    kept = np.flatnonzero(from_end < 2 * rule.separation)
    held = SeriesRows(steps.step[kept], steps.block[kept], waits[kept])
    return LocalPeaks(sign * series[:, kept], held, peaks, saddles)


def _merge_ranks(spans: list[dict[int, np.ndarray]], n_ranks: int) -> dict[int, np.ndarray]:
    """For each block, the largest of the values that the spans have ranked."""
    merged: dict[int, np.ndarray] = {}
    for span in spans:
        for block, ranked in span.items():
            if block in merged:
                ranked = -np.sort(-np.hstack([merged[block], ranked]), axis=1)[:, :n_ranks]
            merged[block] = ranked
    return merged


def _stack_ranks(
    by_block: dict[int, np.ndarray], blocks: np.ndarray, shape: tuple[int, int], dtype: np.dtype
) -> np.ndarray:
    """The ranks of these blocks, on (block, cell, rank) and padded with NaN."""
    ranked = np.full((len(blocks), *shape), np.nan, dtype)
    for block, own in zip(blocks, ranked, strict=True):
        if block in by_block:
            own[:, : by_block[block].shape[1]] = by_block[block]
    return ranked


# The threshold that gives a wanted number of events in a fully observed block


class ThresholdCandidates(NamedTuple):
    peaks: np.ndarray  # on (..., block, rank)
    saddles: np.ndarray
    wanted: np.ndarray  # Each cell's number of events, for as much as it observed


def choose_threshold(sweep: Sweep, rule: PeakRule, layout: Layout, table: str, found: str) -> str:
    """Add the stage that holds each cell's threshold, from the local peaks that were found."""
    stage = sweep.then(
        "candidates", partial(_find_candidates, rule, layout.n_possible), table, found
    )
    return sweep.across("threshold", partial(_threshold_for_rate, rule), stage, rule.member_axes)


def _find_candidates(
    rule: PeakRule, n_possible: np.ndarray, table: dict[str, Any], found: LocalPeaks
) -> ThresholdCandidates:
    in_record = table["in_record"] == 1
    ranked = [
        each.reshape(*in_record.shape, each.shape[-1])
        for each in _all_local_peaks(rule, len(n_possible), found)
    ]
    for each in ranked:
        each[~in_record] = np.nan
    return ThresholdCandidates(ranked[0], ranked[1], _events_wanted(rule, n_possible, table))


def _events_wanted(rule: PeakRule, n_possible: np.ndarray, table: dict[str, Any]) -> np.ndarray:
    n_blocks = np.sum(table["n_observed"] * (table["in_record"] == 1) / n_possible, axis=-1)
    return np.asarray(n_blocks * (rule.per_block or 0))


def _misses(count: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    is_off = (count > NEAR_ENOUGH * (wanted + 1)) | (count + 1 < wanted / NEAR_ENOUGH)
    return is_off & (count > 0)


def _threshold_for_rate(rule: PeakRule, *chunks: ThresholdCandidates) -> np.ndarray:
    """One threshold for each cell, which its members share even if they lie in other chunks.

    The result has a length of 1 along the members' axes.
    """
    axes = rule.member_axes
    wanted = np.sum([chunk.wanted.sum(axis=axes, keepdims=True) for chunk in chunks], axis=0)
    shape = wanted.shape
    wanted = np.round(wanted.ravel(), 8)  # The order of the sum's terms must not matter.
    peaks = [_pool_members(chunk.peaks, axes, len(wanted)) for chunk in chunks]
    saddles = [_pool_members(chunk.saddles, axes, len(wanted)) for chunk in chunks]
    level, count = np.empty(len(wanted)), np.empty(len(wanted), np.int64)
    for start in range(0, len(wanted), CELLS_AT_ONCE):
        cells = slice(start, start + CELLS_AT_ONCE)
        lists = _sort_rising(peaks, cells), _sort_rising(saddles, cells)
        level_for_count(*lists, read_only(wanted[cells]), level[cells], count[cells])
    if _misses(count, wanted).any():
        warn(of_cautions=[OUT_OF_REACH])
    return np.where(level > -np.inf, level, np.nan).reshape(shape)


def _pool_members(ranked: np.ndarray, axes: tuple[int, ...], n_cells: int) -> np.ndarray:
    """A row for each cell, with the values of all its members, blocks and ranks."""
    last = range(ranked.ndim - 2 - len(axes), ranked.ndim - 2)
    return np.moveaxis(ranked, axes, last).reshape(n_cells, ranked.size // n_cells)


def _sort_rising(lists: list[np.ndarray], cells: slice) -> np.ndarray:
    """All of each cell's values in rising order, after at least one `-inf`."""
    parts = [each[cells] for each in lists]
    values = np.hstack([np.full((len(parts[0]), 1), np.nan, parts[0].dtype), *parts])
    np.fmax(values, -np.inf, out=values)
    values.sort(axis=1)
    return read_only(values)
