"""Peaks over a threshold, and the r largest events of each block."""

import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
import xarray as xr

from xevmiss.blocks.declustering import (
    Closed,
    Clusters,
    Steps,
    close_clusters,
    join_clusters,
    level_for_count,
    rank_local_peaks,
    rank_peaks,
)
from xevmiss.blocks.graph import Reading, Search, Sweep
from xevmiss.blocks.high_values import as_maxima, high_values
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.options import BlockOptions
from xevmiss.blocks.plan import Plan
from xevmiss.core.jit import read_only
from xevmiss.core.messages import listed, warn
from xevmiss.io.masking import as_plain
from xevmiss.io.record import Record

# MERGED: Which of a record's events are kept: the peak options, in the terms of its steps and cells.


# The number of ranks must be known before the record is read. It is as many as keep a table's
# peaks to this many values, within the limits. A block with more peaks than that keeps its largest.
MOST_VALUES, LEAST_ROOM, MOST_ROOM = 2**23, 8, 367
METHODS_FOR_MAXIMA = ("weight1", "weight2")


@dataclass(frozen=True)
class PeakRule:
    sign: float  # -1 for minima
    separation: int  # in steps
    room: int  # The ranks of a block in the table
    per_block: float | None = (
        None  # The events wanted in a complete block, if that sets a threshold
    )
    member_axes: tuple[int, ...] = ()  # Along these, cells share that threshold.

    @property
    def n_candidates(self) -> int:
        """The local peaks to rank in each block. A busy block has several times its share."""
        return self.room if self.per_block is None else math.ceil(3 * self.per_block) + 8


def peak_rule(
    record: Record,
    options: BlockOptions,
    plan: Plan,
    method: str | None,
) -> PeakRule | None:
    if not options.has_peaks:
        return None
    if method in METHODS_FOR_MAXIMA:
        raise ValueError(
            f"method={method!r} weights a block by its one extreme, so it cannot fit peaks or the "
            "largest events. Use method='adjust' or method='events'."
        )
    sign, separation = -1.0 if options.extreme == "min" else 1.0, _separation(options, plan)
    if options.largest:
        return PeakRule(sign, separation, options.largest)
    n_possible, cell_dims = plan.layout.n_possible, _cell_dims(record)
    most_events = math.ceil(n_possible.max() / (separation + 1))
    n_rows = len(n_possible) * math.prod(record.array.sizes[dim] for dim in cell_dims)
    room = min(max(MOST_VALUES // n_rows, LEAST_ROOM), MOST_ROOM, most_events + 1)
    if options.peaks_per_year is None:
        return PeakRule(sign, separation, room)
    blocks_per_year = plan.attributes["blocks_per_year"] or 1
    per_block = options.peaks_per_year / blocks_per_year
    if per_block > most_events / 2:
        raise ValueError(
            f"peaks_per_year={options.peaks_per_year:g} is too many: a year has room for at most "
            f"{most_events * blocks_per_year:.0f} separate events, and peaks must be far fewer. "
            "Ask for fewer; 2 to 6 is usual for a daily record."
        )
    room = min(max(room, math.ceil(2 * per_block) + 2), math.ceil(8 * per_block) + 16)
    members = getattr(options, "members", None) or ()  # An option of fit(), and not of blocks()
    axes = tuple(k for k, dim in enumerate(cell_dims) if dim in members)
    return PeakRule(sign, separation, room, per_block, axes)


def _separation(options: BlockOptions, plan: Plan) -> int:
    span, steps = options.separation_span, plan.layout.row_step
    if span and options.separation and not plan.grid:
        raise ValueError(
            f"separation={options.separation!r} is a length of time, and this record has no dates. "
            "Give a number of steps."
        )
    n_steps = span.days * plan.layout.steps_per_day * (1 + 1e-9) if span else options.separation
    return min(int(n_steps), int(steps[-1] - steps[0]))  # type: ignore[arg-type]


def _cell_dims(record: Record) -> list[Hashable]:
    return [dim for dim in record.array.dims if dim != record.dim]


def threshold_field(record: Record, options: BlockOptions) -> np.ndarray | dask.array.Array | None:
    """The threshold that was given, on the record's cells."""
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
    if others := [dim for dim in field.dims if dim not in sizes]:
        raise ValueError(
            f"threshold has the dimension {listed(others)}, and the record does not. Select one "
            "value of it, or give the record that dimension too, with .expand_dims()."
        )
    for dim in field.dims:
        field = _lined_up(field, record.array, dim)
    for name in set(field.coords) & set(record.carried.coords) - set(field.dims):
        own, wanted = field.coords[name].variable, record.carried.variables[name]
        if own.dims and not (own.chunks or wanted.chunks or _is_same(own, wanted)):
            raise ValueError(
                f"threshold and the record differ in {name!r}, so their cells do not match. Put "
                "them in the same order, or make the threshold from the record."
            )
    values = field.variable.astype(np.float64).set_dims(sizes).data
    return values if isinstance(values, dask.array.Array) else np.array(values)


def _is_same(own: xr.Variable, wanted: xr.Variable) -> bool:
    if own.dtype.kind == wanted.dtype.kind == "f":  # Places are often saved in single precision.
        own, wanted = own.astype(np.float32), wanted.astype(np.float32)
    return own.broadcast_equals(wanted)


def _lined_up(field: xr.DataArray, record: xr.DataArray, dim: Hashable) -> xr.DataArray:
    own, wanted = field.indexes.get(dim), record.indexes.get(dim)
    if own is None or wanted is None or own.equals(wanted):
        if field.sizes[dim] == record.sizes[dim]:
            return field
    elif own.is_unique and (places := own.get_indexer(wanted)).min() >= 0:
        return field.isel({dim: places})
    raise ValueError(
        f"threshold does not have all the record's cells along {dim!r}. Make it from the record, "
        "or bring it to the record's grid with .interp_like()."
    )


# MERGED: The peaks over a threshold, gathered chunk by chunk.
#
# An event near either end of a span of time stays open until the neighbouring span has been seen.


@dataclass(frozen=True, eq=False)
class Exceedances:
    """What a span of time holds."""

    cell_shape: tuple[int, ...]
    first_step: int
    last_step: int
    open: Clusters
    closed: list[Closed]


def find_exceedances(rule: PeakRule, reading: Reading, threshold: np.ndarray) -> Exceedances:
    # In the record's own precision, or a value of 30.1 might pass a threshold of 30.1.
    with np.errstate(over="ignore"):
        level = np.asarray(as_maxima(threshold, reading.recipe), reading.series.dtype)
    shape = reading.raw.unfold(reading.series).shape[:-1]
    high, _ = high_values(reading, np.broadcast_to(np.nextafter(level, np.inf), shape))
    steps = reading.span.piece.steps.astype(np.int64)
    step, block = steps[high.rows], reading.span.block.astype(np.int64)[high.rows]
    clusters = Clusters(high.cells, step, step.copy(), block, high.values)
    return _declustered(rule, Exceedances(shape, int(steps[0]), int(steps[-1]), clusters, []))


def merge_exceedances(rule: PeakRule, *spans: Exceedances) -> Exceedances:
    clusters = Clusters(*map(np.concatenate, zip(*(span.open for span in spans), strict=True)))
    closed = [each for span in spans for each in span.closed]
    first, last = spans[0], spans[-1]
    whole = Exceedances(first.cell_shape, first.first_step, last.last_step, clusters, closed)
    return _declustered(rule, whole)


def ranked_exceedances(rule: PeakRule, n_blocks: int, found: Exceedances) -> np.ndarray:
    """The whole record's peaks, on (block, cell, rank)."""
    n_cells = int(np.prod(found.cell_shape))
    last, _ = _closed(found.open, found.first_step, found.last_step, n_cells)
    closed = [*found.closed, last]
    return _ranked(closed, range(n_blocks * n_cells), rule.room).reshape(n_blocks, n_cells, -1)


def _declustered(rule: PeakRule, span: Exceedances) -> Exceedances:
    n_cells = int(np.prod(span.cell_shape))
    n = join_clusters(span.open, rule.separation, np.full(n_cells, -1))
    clusters = Clusters(*(field[:n] for field in span.open))
    first, last = span.first_step + rule.separation, span.last_step - rule.separation
    newly_closed, still_open = _closed(clusters, first, last, n_cells)
    closed = _thinned([*span.closed, newly_closed], rule.room)
    return Exceedances(span.cell_shape, span.first_step, span.last_step, still_open, closed)


def _closed(clusters: Clusters, first: int, last: int, n_cells: int) -> tuple[Closed, Clusters]:
    """Those that lie between two steps, and the others."""
    n, is_narrow = len(clusters.cell), (clusters.block.max(initial=0) + 1) * n_cells < 2**31
    closed = Closed(np.empty(n, np.int32 if is_narrow else np.int64), np.empty_like(clusters.peak))
    places = np.empty(n, np.int64)
    n_open = close_clusters(clusters, first, last, n_cells, closed, places)
    still_open = Clusters(*(field[places[:n_open]] for field in clusters))
    return Closed(*(field[: n - n_open] for field in closed)), still_open


def _thinned(lists: list[Closed], room: int) -> list[Closed]:
    """Without the peaks that there is no room for, if they are many, as under a low threshold."""
    lists = [each for each in lists if len(each.rows)]
    if not lists:
        return []
    first, last = min(c.rows.min() for c in lists), max(c.rows.max() for c in lists)
    rows = range(int(first), int(last) + 1)
    if sum(len(each.rows) for each in lists) <= len(rows) * room:
        return lists
    ranked = _ranked(lists, rows, room)
    is_kept = ~np.isnan(ranked)
    numbers = np.arange(rows.start, rows.stop, dtype=last.dtype)
    return [Closed(numbers.repeat(is_kept.sum(axis=1)), ranked[is_kept])]


def _ranked(lists: list[Closed], rows: range, room: int) -> np.ndarray:
    ranked = np.full((len(rows), room), np.nan, lists[0].peaks.dtype)
    for each in lists:
        numbers = read_only(each.rows, each.rows.dtype)
        rank_peaks(numbers, rows.start, read_only(each.peaks, ranked.dtype), ranked)
    return ranked


# MERGED: Each block's largest events, gathered chunk by chunk.
#
# A value near either end of a span of time waits until the neighbouring span has been seen.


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


# MERGED: The stages that give a table its `block_peaks` and `threshold`.


def peak_search(rule: PeakRule, threshold: str | None) -> Search:
    """For the events over the threshold that this stage holds, or else for the largest."""
    if threshold:
        return Search(partial(find_exceedances, rule), partial(merge_exceedances, rule), threshold)
    return Search(partial(find_local_peaks, rule), partial(merge_local_peaks, rule))


def chosen_threshold(sweep: Sweep, rule: PeakRule, layout: Layout, table: str, found: str) -> str:
    stage = sweep.then("candidates", partial(candidates, rule, layout.n_possible), table, found)
    return sweep.across("threshold", partial(threshold_for_rate, rule), stage, rule.member_axes)


def peak_fields(sweep: Sweep, rule: PeakRule, table: str, found: str, threshold: str | None) -> str:
    if threshold:
        return sweep.then("peaks", partial(_over_threshold, rule), table, found, threshold)
    return sweep.then("peaks", partial(_largest_fields, rule), table, found)


def _over_threshold(
    rule: PeakRule, table: dict[str, Any], found: Exceedances, threshold: np.ndarray
) -> dict[str, np.ndarray]:
    shape = table["n_observed"].shape
    return {
        "block_peaks": _for_table(rule, ranked_exceedances(rule, shape[-1], found), shape),
        "threshold": np.array(np.broadcast_to(threshold, shape[:-1])),
    }


def _largest_fields(
    rule: PeakRule, table: dict[str, Any], found: LocalPeaks
) -> dict[str, np.ndarray]:
    """A block's extreme is always its first event, even if a higher value lies just outside it."""
    shape = table["n_observed"].shape
    ranked, _ = ranked_local_peaks(rule, shape[-1], found)
    maxima = rule.sign * table["block_extreme"].reshape(-1, shape[-1]).T
    is_absent = ~(ranked[..., 0] >= maxima)
    ranked[is_absent] = np.column_stack([maxima[is_absent], ranked[is_absent][:, :-1]])
    return {"block_peaks": _for_table(rule, ranked, shape)}


def _for_table(rule: PeakRule, ranked: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if rule.sign < 0:
        np.negative(ranked, out=ranked)
    return np.moveaxis(ranked, 0, 1).reshape(*shape, rule.room)


# MERGED: The threshold that gives a wanted number of events in a fully observed block.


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
