"""Which cells and which steps each row of `exclude=` means.

A row becomes *boxes*, each a range of positions along every dimension. That takes only the
coordinates. Dates are compared as *keys*, which count 32 days to every month, so one comparison
serves all calendars, and a date that the calendar lacks simply matches nothing.
"""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.cf import read_attribute
from xevmiss.core.coordinates import ID_NAMES
from xevmiss.core.matching import find_labels, fold_id, ids_in
from xevmiss.core.messages import quote_names
from xevmiss.core.places import geographic_coordinate, named_angle
from xevmiss.io.exclusions import (
    CHECKS,
    DateParts,
    format_date,
    has_short_year,
    is_blank,
    read_date_parts,
)
from xevmiss.io.text.cells import plain_number
from xevmiss.time.calendars import DAY, SECOND, Calendar, as_dates, calendar_of
from xevmiss.time.steps import parse_span

EVERY = "*"  # In place of a label, this means all of them.
# The columns that never name a cell
OWN_COLUMNS = re.compile(
    "start|end|year|value|check|reason|caution|n_values|why|(note|comment|remark)s?", re.IGNORECASE
)
STATION_COLUMNS = re.compile(f"{ID_NAMES}|station|site|gauge|location|name", re.IGNORECASE)
MONTH_KEY = 32 * DAY
# The length of a year, a month and so on, as keys, and the number at which each starts
PART_KEYS = (12 * MONTH_KEY, MONTH_KEY, DAY, 3600 * SECOND, 60 * SECOND, SECOND)
FIRST_PARTS = (0, 1, 1, 0, 0, 0)
TO_THE_MONTH, TO_THE_DAY, TO_THE_SECOND = 2, 3, 6  # How many parts of a date count
MOST_VALUES_COMPARED = 20
ROUNDING = 0.02  # A spreadsheet may have rounded a value by this share.


class Match(NamedTuple):
    """What one row covers."""

    boxes: np.ndarray  # On (box, dimension, start or stop)
    start: str  # The row's dates, in their usual spelling
    end: str
    fault: str  # Why there is no box, if there is none

    @property
    def size(self) -> int:
        return int(np.diff(self.boxes)[..., 0].prod(axis=1).sum())


@dataclass(frozen=True, eq=False)
class Timeline:
    """When each position along a dimension is: a record's steps, or a table's blocks."""

    dim: Hashable
    labels: np.ndarray
    first: np.ndarray | None = None  # The keys of each one's first and last moment, if it has dates
    last: np.ndarray | None = None
    n_parts: int = TO_THE_SECOND
    years: np.ndarray | None = None  # of a table's blocks. A row with only a year goes by these.
    zone: tzinfo | None = None

    @property
    def span(self) -> tuple[int, int]:
        assert self.first is not None
        return int(self.first.min() // PART_KEYS[0]), int(self.first.max() // PART_KEYS[0])


def match_rows(rows: pd.DataFrame, array: xr.DataArray, timeline: Timeline) -> list[Match]:
    """The match of each row. If the dates can be read in two ways, the rows' values decide."""
    cells = _match_cells(rows, array, timeline.dim)
    ways = [
        [_make_match(array, timeline.dim, *pair) for pair in zip(cells, times, strict=True)]
        for times in _match_times(rows, timeline)
    ]
    scores = [_count_agreeing(rows, array, way) for way in ways] if len(ways) > 1 else [1]
    if scores.count(max(scores)) > 1:
        k = next(k for k, (a, b) in enumerate(zip(*ways, strict=True)) if a[1:3] != b[1:3])
        one, other = (f"{way[k].start} to {way[k].end}" for way in ways)
        raise ValueError(
            f"In exclude=, {rows.index[k]} could be {one}, or {other}, and no row shows whether "
            "the day or the month comes first. Write the dates as year-month-day."
        )
    return ways[int(np.argmax(scores))]


def _count_agreeing(rows: pd.DataFrame, array: xr.DataArray, matches: list[Match]) -> int:
    """How many of the first rows have a `value` that the array holds where they start."""
    values = [plain_number(str(cell)) for cell in rows.get("value", [])]
    pairs = [
        (value, tuple(match.boxes[0, :, 0]))
        for value, match in zip(values, matches, strict=False)
        if len(match.boxes) and np.isfinite(value)
    ]
    return sum(
        bool(np.isclose(array.variable[corner].values, value, rtol=ROUNDING, atol=0))
        for value, corner in pairs[:MOST_VALUES_COMPARED]
    )


# Cells


class CellMatch(NamedTuple):
    positions: list[dict[Hashable, int]]  # A dimension that one lacks is taken whole.
    fault: str = ""


def _match_cells(rows: pd.DataFrame, array: xr.DataArray, dim: Hashable) -> list[CellMatch]:
    groups: dict[frozenset, dict[str, xr.DataArray]] = {}
    for column, labels in label_columns(rows, array, dim).items():
        groups.setdefault(frozenset(labels.dims), {})[column] = labels
    matches = [CellMatch([{}])] * len(rows)
    for dims, group in groups.items():
        # The axes of a rotated grid settle what its latitudes and longitudes would.
        if len(dims) < 2 or not all(frozenset([d]) in groups for d in dims):
            matches = list(map(_intersect, matches, _match_group(rows, _most_telling(group))))
    return matches


def _intersect(one: CellMatch, other: CellMatch) -> CellMatch:
    pairs = product(one.positions, other.positions)
    both = [a | b for a, b in pairs if all(a[dim] == b[dim] for dim in a.keys() & b.keys())]
    return CellMatch(both, one.fault or other.fault)


def label_columns(
    rows: pd.DataFrame, array: xr.DataArray, dim: Hashable
) -> dict[str, xr.DataArray]:
    """The coordinate that each column stands for. The other columns are the user's notes."""
    dims = [d for d in array.dims if d != dim]
    names = [*dims, *(name for name, c in array.coords.items() if dim not in c.dims)]
    by_spelling = {fold_id(str(name)): name for name in names}
    columns = [column for column in rows.columns if not OWN_COLUMNS.fullmatch(column)]
    for column in columns:  # `lat` and `lon` serve whatever the grid calls them.
        if (kind := named_angle(column)) and geographic_coordinate(array, kind) in names:
            by_spelling.setdefault(fold_id(column), geographic_coordinate(array, kind))
    found = {c: array[by_spelling[fold_id(c)]] for c in columns if fold_id(c) in by_spelling}
    unknown = [column for column in columns if column not in found]
    labelled = {d for labels in found.values() for d in labels.dims}
    left = [d for d in dims if d not in labelled and array.sizes[d] > 1 and d != "window"]
    ids = [column for column in unknown if STATION_COLUMNS.fullmatch(column)]
    if len(ids) == len(left) == 1 and left[0] in array.coords:
        return found | {ids[0]: array[left[0]]}
    if left and unknown:
        raise ValueError(
            f"The table of exclude= has no column {left[0]!r}, and the data have no coordinate "
            f"{quote_names(unknown)}. Rename the column that says which {left[0]} is meant; or, "
            f"to mean every one, add a column {left[0]!r} that holds {EVERY!r}."
        )
    for column in [] if found else [*ids, *filter(named_angle, unknown)]:
        if rows[column].nunique() > 1:
            raise ValueError(
                f"The table of exclude= has rows for several of {column!r}, and the data do not "
                f"say which they are. Give only their own rows, or a coordinate {column!r}."
            )
    return found


def _most_telling(group: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """An id settles a row, so a rounded latitude beside it does no harm."""
    ids = {
        column: labels
        for column, labels in group.items()
        if labels.dtype.kind != "f" and labels.name in labels.coords
    }
    return ids if any(pd.Index(c.values.ravel()).is_unique for c in ids.values()) else group


def _match_group(rows: pd.DataFrame, group: dict[str, xr.DataArray]) -> list[CellMatch]:
    """Each row's positions along the dimensions that these coordinates share."""
    first = next(iter(group.values()))
    codes, wanted = [], []
    for column, labels in group.items():
        if blank := [name for name, cell in rows[column].items() if cell is None]:
            raise ValueError(
                f"In exclude=, {blank[0]} has nothing under {column!r}. Name it, or write "
                f"{EVERY!r} for every one."
            )
        own, distinct = pd.factorize(labels.transpose(*first.dims).values.ravel())
        codes.append(own)
        wanted.append(
            _find(xr.DataArray(distinct, name=labels.name, attrs=labels.attrs), rows[column])
        )
    texts = [", ".join(map("{} {}".format, group, row)) for row in rows[list(group)].to_numpy()]
    keys = list(zip(*wanted, strict=True))
    found: dict[tuple, list[dict[Hashable, int]]] = {}
    for key in set(keys):
        tests = [(own == k) & (k >= 0) for own, k in zip(codes, key, strict=True) if k is not None]
        indices = np.argwhere(np.logical_and.reduce(tests).reshape(first.shape)) if tests else [()]
        found[key] = [dict(zip(first.dims, map(int, k), strict=False)) for k in indices]
    return [
        CellMatch(found[key], "" if found[key] else f"there is no {text}")
        for key, text in zip(keys, texts, strict=True)
    ]


def _find(labels: xr.DataArray, cells: pd.Series) -> list[int | None]:
    """The position of each cell among distinct labels: -1 if it is absent, and None for all."""
    texts = ids_in(xr.DataArray(cells.to_numpy(object)))
    if labels.dtype.kind == "f":
        numbers = [plain_number(text.replace("\N{MINUS SIGN}", "-")) for text in texts]
        values, back = np.unique(np.nan_to_num(numbers, nan=np.inf), return_inverse=True)
        found = np.full(len(values), -1)
        wanted = xr.DataArray(values[np.isfinite(values)], name=labels.name, attrs=labels.attrs)
        found[np.isfinite(values)] = find_labels(labels, wanted)
        found = found[back]
    else:
        own = ids_in(labels.copy(data=labels.to_index().astype(object).to_numpy()))
        found = np.full(len(texts), -1)
        for simplify in (str, fold_id, _as_spreadsheet_saves):
            simple = own.map(simplify)
            single = np.flatnonzero(~simple.duplicated(keep=False))
            again = np.append(single, -1)[simple[single].get_indexer(texts.map(simplify))]
            found = np.where(found < 0, again, found)
    return [None if text == EVERY else int(k) for text, k in zip(texts, found, strict=True)]


def _as_spreadsheet_saves(text: str) -> str:
    """An id without what a spreadsheet drops or adds: 007 and 7.0 are both 7."""
    text = fold_id(text).removeprefix("'").removesuffix("00:00:00")
    number = re.fullmatch(r"0*(\d+?)(?:[.,]0+)?", text)
    return number[1] if number else text


# Times


class TimeMatch(NamedTuple):
    positions: np.ndarray
    start: str
    end: str


def record_timeline(array: xr.DataArray, dim: Hashable, dates: pd.Index | None) -> Timeline:
    """A value goes by its own time stamp, as in `.sel`. A daily one goes by its day."""
    if dates is None:
        return Timeline(dim, array[dim].values)
    calendar = calendar_of(dates)
    keys = _keys(calendar, calendar.ticks(dates))
    ordered = np.sort(keys)
    n_parts = TO_THE_DAY if np.diff(ordered // DAY).all() else TO_THE_SECOND
    months = np.diff(ordered // MONTH_KEY)
    if len(months) and months.all() and np.median(months) == 1:
        n_parts = TO_THE_MONTH
    return Timeline(dim, np.asarray(dates), keys, keys, n_parts, zone=getattr(dates, "tz", None))


def block_timeline(table: xr.Dataset) -> Timeline:
    """The blocks of a table. Extremes that the user gave with dates go by those."""
    labels = table.get("block_label", table["block"])
    years = table["year"].values if "year" in table.coords else None
    dates = as_dates(table.get("block_start", labels))
    if dates is None:
        if years is None:
            return Timeline("block", labels.values)
        first = years.astype(np.int64) * PART_KEYS[0]
        last = first + 11 * MONTH_KEY + 30 * DAY
        return Timeline("block", labels.values, first, last, years=years)
    calendar = calendar_of(dates)
    starts = calendar.ticks(dates)
    ends, step = (
        as_dates(table.get("block_end", table["n_possible"])),
        read_attribute(table, "step"),
    )
    if ends is not None:
        lasts = calendar.ticks(ends) - 1
    elif step:  # A fit has dropped its blocks' ends.
        span, n = parse_span("step", step, ""), table["n_possible"].values.astype(np.int64)
        n = n.reshape(-1, len(starts)).max(axis=0)
        lasts = calendar.month_start(calendar.month_of(starts) + n * span.months) - 1
        lasts = lasts if span.months else starts + n * span.ticks - 1
    else:
        lasts = starts
    first, last = _keys(calendar, starts), _keys(calendar, lasts)
    n_parts = TO_THE_DAY if (np.diff(np.unique(first)) >= DAY).all() else TO_THE_SECOND
    return Timeline("block", labels.values, first, last, n_parts, years)


def _keys(calendar: Calendar, ticks: np.ndarray) -> np.ndarray:
    months, offsets = calendar.month_and_offset(ticks)
    return months * MONTH_KEY + offsets


def _key_range(parts: DateParts) -> tuple[int, int]:
    """The first key of a date, and the first after it. A year, say, lasts until its end."""
    start = sum((p - f) * key for p, f, key in zip(parts, FIRST_PARTS, PART_KEYS, strict=False))
    return start, start + PART_KEYS[len(parts) - 1]


def _match_times(rows: pd.DataFrame, timeline: Timeline) -> list[list[TimeMatch]]:
    """Each row's steps or blocks, for each way in which the dates can be read."""
    starts = rows["start"].where(~rows["start"].map(is_blank), rows.get("year"))
    if blank := [name for name, cell in starts.items() if is_blank(cell) or cell != cell]:
        raise ValueError(
            f"In exclude=, {blank[0]} has no 'start'. Give it one, or remove the row. To leave out "
            "a whole station, select the others."
        )
    ends = rows["end"].where(~rows["end"].map(is_blank), starts)
    if timeline.first is None:
        return [list(map(_match_labels, [timeline] * len(rows), starts, ends))]
    cells, names = [*starts, *ends], [*rows.index, *rows.index]
    first_year, last_year = timeline.span
    ways: list[Any] = read_date_parts(cells, first_year, timeline.zone)
    for name, cell, parts in zip(names, cells, ways[0], strict=True):
        if parts is None or (has_short_year(cell) and parts[0] + 100 <= last_year):
            fault = "has no century" if parts else "is not a date in the style of the others"
            raise ValueError(
                f"In exclude=, {name} has {str(cell)!r}, which {fault}. Write it as "
                "year-month-day, as in 1987-10-16, or remove the row."
            )
    is_exact = [*rows["check"].isin(CHECKS)] * 2 if "check" in rows else [False] * len(cells)
    pairs = [np.split(_settle_precision(way, cells, is_exact), 2) for way in ways]
    is_backward = [list(map(_is_backward, *pair)) for pair in pairs]
    if all(map(any, is_backward)):
        name = rows.index[is_backward[0].index(True)]
        raise ValueError(f"In exclude=, {name} ends before it starts. Correct its dates.")
    order = np.argsort(timeline.first, kind="stable")
    assert timeline.last is not None
    in_order = order, timeline.first[order], np.maximum.accumulate(timeline.last[order])
    return [
        [_match_dates(timeline, in_order, *row) for row in zip(rows.index, *pair, strict=True)]
        for pair, backward in zip(pairs, is_backward, strict=True)
        if not any(backward)
    ]


def _settle_precision(dates: list[DateParts], cells: list[Any], is_exact: list[bool]) -> np.ndarray:
    """Say whether each midnight is a moment or a whole day, which its type cannot.

    The user's own time stamps are days if all are at midnight, as they would be in a CSV file.
    """
    stamps = [k for k, cell in enumerate(cells) if not (isinstance(cell, str) or is_exact[k])]
    has_clock = any(any(dates[k][TO_THE_DAY:]) or getattr(cells[k], "tzinfo", None) for k in stamps)
    days = set() if has_clock else set(stamps)
    settled = np.empty(len(dates), object)
    for k, parts in enumerate(dates):
        is_moment = is_exact[k] and len(parts) == TO_THE_DAY
        settled[k] = (*parts, 0, 0, 0) if is_moment else parts[:TO_THE_DAY] if k in days else parts
    return settled


def _is_backward(start: DateParts, end: DateParts) -> bool:
    return _key_range(end)[1] <= _key_range(start)[0]


def _match_dates(
    timeline: Timeline, in_order: Sequence[np.ndarray], name: str, start: DateParts, end: DateParts
) -> TimeMatch:
    start, end = start[: timeline.n_parts], end[: timeline.n_parts]
    texts = format_date(start), format_date(end)
    if timeline.years is not None and len(start) == len(end) == 1:
        is_named = (timeline.years >= start[0]) & (timeline.years <= end[0])
        return TimeMatch(np.flatnonzero(is_named), *texts)
    low, high = _key_range(start)[0], _key_range(end)[1]
    order, first, last = in_order
    touched = slice(np.searchsorted(last, low), np.searchsorted(first, high))
    if first[touched].min(initial=low) < low or last[touched].max(initial=low) >= high:
        raise ValueError(
            f"In exclude=, {name} covers only part of a block, and a block table does not know the "
            "extreme of the rest. Give exclude= with the raw record; or, to leave out the whole "
            "block, give its year as 'start'."
        )
    return TimeMatch(np.sort(order[touched]), *texts)


def _match_labels(timeline: Timeline, start: Any, end: Any) -> TimeMatch:
    """With no dates, a row gives the labels of its first and last step."""
    labels, texts = timeline.labels, (str(start), str(end))
    if labels.dtype.kind in "iuf":
        low, high = map(plain_number, texts)
        return TimeMatch(np.flatnonzero((labels >= low) & (labels <= high)), *texts)
    own = ids_in(xr.DataArray(labels))
    first, last = (np.flatnonzero(own == text) for text in texts)
    is_found = len(first) and len(last)
    return TimeMatch(np.arange(first[0], last[-1] + 1) if is_found else np.arange(0), *texts)


def _make_match(array: xr.DataArray, dim: Hashable, cells: CellMatch, time: TimeMatch) -> Match:
    runs = np.split(time.positions, np.flatnonzero(np.diff(time.positions) > 1) + 1)
    boxes = []
    for cell, run in product(cells.positions, runs if len(time.positions) else []):
        ranges = {d: (k, k + 1) for d, k in cell.items()} | {dim: (run[0], run[-1] + 1)}
        boxes.append([ranges.get(d, (0, size)) for d, size in array.sizes.items()])
    when = time.start if time.start == time.end else f"{time.start} to {time.end}"
    fault = (
        f"nothing is dated {when}" if cells.positions else cells.fault or "no cell has its labels"
    )
    if dim == "block" and cells.positions:
        fault += ": a block goes by its year or its label"
    shape = (len(boxes), array.ndim, 2)
    return Match(np.reshape(boxes, shape).astype(np.int64), time.start, time.end, fault)
