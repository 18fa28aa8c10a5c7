"""Blocks that the user marks with a label on each row."""

import numpy as np
import pandas as pd

from xevmiss.blocks.boundaries import Boundaries, by_span, require_few_enough
from xevmiss.blocks.layout import WHOLE_ENOUGH, Runs
from xevmiss.blocks.spans import Span
from xevmiss.blocks.steps import StepGrid

CALENDAR_BLOCKS = [
    *(Span(months=12, first_month=month) for month in range(12)),
    *(Span(months=3, first_month=month, cycle=3) for month in range(3)),
    Span(months=1, cycle=1),
]


def by_labels(
    labels: np.ndarray, steps: np.ndarray, grid: StepGrid | None, in_season: Runs | None
) -> Boundaries:
    """A row whose label is missing is in no block."""
    codes, names = pd.factorize(labels)
    labelled, names = codes[codes >= 0], np.asarray(names)
    if not len(names):
        raise ValueError("Every label in block is missing. Give each row its block's label.")
    if np.any(np.diff(labelled) < 0):
        name = names[labelled[np.argmax(np.diff(labelled) < 0) + 1]]
        raise ValueError(
            f"The block label {name} comes back after other labels. Give each block a label of "
            "its own, such as its year; for the same months of every year, use season=."
        )
    require_few_enough(len(names))
    if np.any((np.diff(steps) == 0) & (np.diff(codes) != 0)):
        raise ValueError("The block label changes inside a step. Use a shorter step.")
    if grid and len(labelled) == len(codes) and (found := _on_calendar(codes, names, steps, grid)):
        return found
    return _as_given(codes, names, steps, grid, in_season)


def _on_calendar(
    codes: np.ndarray, names: np.ndarray, steps: np.ndarray, grid: StepGrid
) -> Boundaries | None:
    """Labels that mark calendar years, quarters or months get their counts from the calendar."""
    changes = np.flatnonzero(np.diff(codes))
    firsts, lasts = steps[np.append(0, changes + 1)], steps[np.append(changes, -1)]
    for span in CALENDAR_BLOCKS if len(changes) else ():
        try:
            found = by_span(grid, steps, span)
        except ValueError:  # These blocks are shorter than a step, or too many.
            continue
        held, blocks = found.blocks.find(firsts), found.blocks
        if np.any(held != blocks.find(lasts)) or not np.diff(held).all():
            continue
        if names.dtype.kind in "iuf" and np.all(names - held == names[0]):
            labels = np.arange(held[-1] + 1, dtype=names.dtype) + names[0]
            return Boundaries(blocks, found.per_year, labels=labels)
        return Boundaries(Runs(blocks.start[held], blocks.stop[held]), found.per_year, labels=names)
    return None


def _as_given(
    codes: np.ndarray,
    names: np.ndarray,
    steps: np.ndarray,
    grid: StepGrid | None,
    in_season: Runs | None,
) -> Boundaries:
    firsts = np.flatnonzero(np.diff(codes, prepend=-2))
    start, stop = steps[firsts], steps[np.append(firsts[1:], len(steps)) - 1] + 1
    count = in_season.count_before if in_season else np.asarray
    unclaimed = np.flatnonzero(count(start[1:]) > count(stop[:-1]))
    if grid and len(unclaimed):
        date = grid.calendar.describe(grid.start_of(stop[unclaimed[:1]])[0])
        raise ValueError(
            f"The rows from {date} are absent, between two block labels, so neither block can be "
            "counted. Reindex the record to every step before you label it, or give block as an "
            "offset such as 'YS-OCT'."
        )
    run_code = codes[firsts]
    start, stop, run_code = start[run_code >= 0], stop[run_code >= 0], run_code[run_code >= 0]
    first_run = np.searchsorted(run_code, np.arange(len(names)))
    last_run = np.append(first_run[1:], len(start)) - 1
    inner = (stop[last_run] - start[first_run])[1:-1]
    if grid and len(inner):  # A short block at an end of the axis is a part of a usual one.
        short, usual = WHOLE_ENOUGH * inner.min(), int(np.median(inner))
        if codes[0] >= 0 and stop[last_run[0]] - start[0] < short:
            start[0] = stop[last_run[0]] - usual
        if codes[-1] >= 0 and stop[-1] - start[first_run[-1]] < short:
            stop[-1] = start[first_run[-1]] + usual
    blocks = Runs(start[first_run], stop[last_run])
    return Boundaries(blocks, labels=names, covered=Runs(start, stop))
