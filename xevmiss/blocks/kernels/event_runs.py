"""A cell's largest events: the runs of its high values above the level that gives enough."""

import math
from typing import NamedTuple

import numpy as np

from xevmiss.core.compilation import allocating, entry_point

FEW_VALUES = 300


class Dates(NamedTuple):
    """For each row of the record: its step, its block (or -1), and its position in that block."""

    step: np.ndarray
    block: np.ndarray
    position: np.ndarray
    n_possible: np.ndarray


class Spans(NamedTuple):
    """In steps."""

    neighbours: int  # The furthest apart that two neighbours in an event may be
    shift: int
    n_shifts: int  # each way; at most 7


class Events(NamedTuple):
    """Event e has the members from `offsets[e]` to `offsets[e + 1]`."""

    offsets: np.ndarray
    positions: np.ndarray  # of the members
    block: np.ndarray
    weight: np.ndarray


@entry_point
def event_numbers(
    rows: np.ndarray, values: np.ndarray, dates: Dates, spans: Spans, wanted: int, out: np.ndarray
) -> None:
    """Number one cell's high values by their event. Those in no event are left as they are."""
    before = _highest_before(rows, values, dates, spans.neighbours)
    threshold, number = _threshold(values, before, wanted), -1
    for k in range(len(rows)):
        if values[k] >= threshold:
            number += before[k] < threshold
            out[k] = number


@allocating
def find_events(
    rows: np.ndarray, values: np.ndarray, dates: Dates, spans: Spans, wanted: int
) -> tuple[Events, np.ndarray]:
    """The events, with their weights unset, and the positions of their peaks."""
    before = _highest_before(rows, values, dates, spans.neighbours)
    threshold = _threshold(values, before, wanted)
    offsets, positions = np.zeros(len(rows) + 1, np.int64), np.empty(len(rows), np.int64)
    block, peak = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    n, n_members, top = 0, 0, -math.inf
    for k in range(len(rows)):
        if values[k] < threshold:
            continue
        if before[k] < threshold:
            n, top = n + 1, -math.inf
        if values[k] > top:
            top = values[k]
            peak[n - 1], block[n - 1] = dates.position[rows[k]], dates.block[rows[k]]
        positions[n_members] = dates.position[rows[k]]
        offsets[n] = n_members = n_members + 1
    return Events(offsets, positions, block, np.empty(n)), peak[:n]


@allocating
def _highest_before(rows: np.ndarray, values: np.ndarray, dates: Dates, reach: int) -> np.ndarray:
    """For each value, the highest of the earlier ones that could share its event."""
    before = np.full(len(rows), -math.inf)
    for k in range(len(rows)):
        for earlier in range(k - 1, -1, -1):
            is_near = dates.step[rows[k]] - dates.step[rows[earlier]] <= reach
            if not is_near or dates.block[rows[k]] != dates.block[rows[earlier]]:
                break
            before[k] = max(before[k], values[earlier])
    return before


@allocating
def _threshold(values: np.ndarray, before: np.ndarray, wanted: int) -> float:
    """The highest threshold with the wanted number of events; failing that, with the most.

    As the threshold falls, a value starts an event from its own height down to that of the highest
    before it.
    """
    starts, ends = np.empty(len(values)), np.empty(len(values))
    n_starts = n_ends = 0
    for k in range(len(values)):
        starts[n_starts], ends[n_ends] = -values[k], -before[k]
        n_starts += values[k] > before[k]
        n_ends += values[k] > before[k] > -math.inf
    starts, ends = _sorted(starts[:n_starts]), _sorted(ends[:n_ends])
    threshold, most, n_ended = math.inf, 0, 0
    for k in range(n_starts):
        while n_ended < n_ends and ends[n_ended] <= starts[k]:
            n_ended += 1
        if k + 1 - n_ended > most and (k + 1 == n_starts or starts[k + 1] > starts[k]):
            threshold, most = -starts[k], k + 1 - n_ended
            if most >= wanted:
                break
    return threshold


@allocating
def _sorted(values: np.ndarray) -> np.ndarray:
    """A few values are placed by counting those below each, which has no branch to mispredict."""
    if len(values) > FEW_VALUES:
        return np.sort(values)
    ordered = np.full(len(values), -math.inf)
    for k in range(len(values)):
        n_below, value = 0, values[k]
        for other in range(len(values)):
            n_below += values[other] < value
        ordered[n_below] = value
    for k in range(1, len(values)):  # Equal values took one place, and left the next ones empty.
        ordered[k] = max(ordered[k], ordered[k - 1])
    return ordered
