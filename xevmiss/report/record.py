"""The page's chapter on the record: its extremes through time, its gaps, and what was left out."""

from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from xevmiss.core.cf import BOUNDS, read_attribute
from xevmiss.core.flags import NO_DATA
from xevmiss.report import words
from xevmiss.report.facts import (
    counts_steps,
    has_yearly_blocks,
    left_out_by_reason,
    missing_words,
    part_blocks,
    shortest_window,
)
from xevmiss.report.layout import Row, Section, format_significant
from xevmiss.report.markup import HALF_INCHES, PagePart, draw_image
from xevmiss.report.plot import DatasetPlots
from xevmiss.report.plot.canvas import BLUE, DrawnAxes, add_legend
from xevmiss.report.scope import PageScope

MOST_INCOMPLETE_LISTED = 10
MOST_BLOCKS_LISTED = 25
RECORD_INCHES = (8.4, 3.0)


def record_chapter(scope: PageScope) -> Iterator[PagePart]:
    fit, noun = scope.fit, words.cell_noun(scope.fit)
    observed = scope.block_totals["all_observed"].values
    possible = scope.block_totals["all_possible"].values
    if sentences := [*_gap_sentences(fit, observed, possible), *_part_block_sentences(fit)]:
        yield " ".join(sentences)
    if scope.has_overview:
        counts = scope.block_totals["all_left_out"].sum("block").to_series()
        if rows := [[str(reason), f"{count:,}"] for reason, count in counts.items() if count]:
            yield Section(["Left out", f"{words.block_noun(fit)}s, over all {noun}s"], rows)
        used = fit["n_blocks"].assign_attrs(long_name=f"{words.block_noun(fit)}s used")
        yield from scope.draw_map(used, f"The number of {used.long_name}.")
        if counts_steps(fit) and (observed < possible).any():
            caption = f"How much is missing, over all {noun}s that had a record then."
            yield draw_image(caption, _plot_missing_share, fit, observed, possible)
    for place in scope.places:
        if not (place["status"] == NO_DATA).all():
            yield from scope.heading_for(place)
            yield from _place_record(scope, place)


def _gap_sentences(fit: xr.Dataset, observed: np.ndarray, possible: np.ndarray) -> Iterator[str]:
    if not counts_steps(fit) or not possible.sum():
        return
    if share := 1 - observed.sum() / possible.sum():
        yield f"Gaps make up {missing_words(shortest_window(fit), share)}."
        if read_attribute(fit, "exclude"):
            yield "They include the values that were excluded, which are listed at the end."
    else:
        yield "The record has no gaps."


def _part_block_sentences(fit: xr.Dataset) -> Iterator[str]:
    if names := part_blocks(fit):
        yield f"Left out, as the record covers only part of each: {', '.join(names)}."
    elif "part_blocks" not in fit.attrs and read_attribute(fit, "edges") == "drop":  # An old fit
        yield f"Any part {words.block_noun(fit)} at an end of the record was left out."


def _place_record(scope: PageScope, place: xr.Dataset) -> Iterator[PagePart]:
    first = shortest_window(place)
    for k, cell in enumerate(scope.cells_of(place)):
        # The gaps are shown once, for the shortest window, where they are nearest to the record's.
        has_gaps = k == 0 and counts_steps(cell) and bool(_is_incomplete(cell).any())
        caption = f"Each {words.block_noun(cell)}'s {words.extreme_words(cell).singular}"
        if "block_peaks" in cell:
            caption = "The events that were fitted"
        if "window" in place.dims:
            caption += f" for {words.window_words(cell)}"
        caption += f", and how complete each {words.block_noun(cell)} is." if has_gaps else "."
        if cell["status"] != NO_DATA:
            yield draw_image(caption, _plot_extremes, cell, with_counts=has_gaps)
    if words.has_bounds(first) and "threshold" not in first:
        yield from _bounded_blocks(first)
    yield from _incomplete_blocks(first)
    yield from _left_out_blocks(first)


def _is_incomplete(cell: xr.Dataset) -> np.ndarray:
    return ((cell["n_observed"] < cell["n_possible"]) & (cell["in_record"] == 1)).values


def _plot_extremes(cell: xr.Dataset, *, with_counts: bool) -> DrawnAxes:
    _, axes = plt.subplots(1, 1 + with_counts, figsize=RECORD_INCHES, layout="constrained")
    DatasetPlots(cell).blocks(ax=axes, title="")
    for ax in np.ravel(axes):
        ax.set_title("")
        place: Any = {
            "loc": "lower left",
            "bbox_to_anchor": (0, 1),
            "ncols": 2 if with_counts else 4,
        }
        add_legend(ax, frameon=False, borderaxespad=0, **place)  # Where it hides no value
    return axes


def _plot_missing_share(fit: xr.Dataset, observed: np.ndarray, possible: np.ndarray) -> Axes:
    has_years = "year" in fit.coords
    x = fit["year"].values if has_years else np.arange(fit.sizes["block"])
    totals = pd.DataFrame({"observed": observed, "possible": possible}).groupby(x).sum()
    _, ax = plt.subplots(figsize=HALF_INCHES, layout="constrained")
    ax.bar(totals.index, 100 * (1 - totals["observed"] / totals["possible"]), color=BLUE)
    ax.set(xlabel="year" if has_years else "block", ylabel="missing [%]")
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    return ax


# Tables of blocks


def _bounded_blocks(cell: xr.Dataset) -> Iterator[PagePart]:
    """A row for each run of blocks that have the same bounds, such as the years with no flood."""
    is_bounded = ((cell["weight"] > 0) & cell["block_extreme"].isnull()).values
    lower, upper = (np.broadcast_to(cell.get(name, np.nan), is_bounded.shape) for name in BOUNDS)
    names = words.block_names(cell, as_years=has_yearly_blocks(cell))
    by_bounds: dict[str, list[str]] = {}
    for k in np.flatnonzero(is_bounded):
        ends = [format_significant(float(bound[k]), 5) for bound in (lower, upper)]
        text = f"{ends[0]} to {ends[1]}"
        if np.isnan(lower[k] + upper[k]):
            text = f"below {ends[1]}" if np.isnan(lower[k]) else f"above {ends[0]}"
        by_bounds.setdefault(text, []).append(names[k])
    noun = words.block_noun(cell)
    rows = [
        [", ".join(own) if len(own) <= 5 else f"{len(own):,} {noun}s, {own[0]} to {own[-1]}", text]
        for text, own in by_bounds.items()
    ]
    if rows:
        title = words.with_units(words.extreme_name(cell), words.units_of(cell))
        header = ["Known only by bounds", title]
        yield Section(header, rows[:MOST_BLOCKS_LISTED], _more_notes(len(rows)))


def _incomplete_blocks(cell: xr.Dataset) -> Iterator[PagePart]:
    share = (cell["n_observed"] / cell["n_possible"]).values
    incomplete = np.flatnonzero((cell["weight"].values > 0) & (share < 1))
    if not len(incomplete):
        return
    noun = words.block_noun(cell)
    counted = (cell["exposure"] * cell["weight"]).values
    share = np.minimum(share, counted)
    listed = incomplete[np.argsort(share[incomplete], kind="stable")[:MOST_INCOMPLETE_LISTED]]
    text = f"Gaps touch {len(incomplete):,} of the {int(cell['n_blocks']):,} {noun}s used"
    if len(listed) < len(incomplete):
        text += f", and these {len(listed)} lack the most"
    yield f"{text}."
    yield _block_section(
        cell, f"counts as this share of a {noun}", {k: f"{counted[k]:.1%}" for k in listed}
    )


def _left_out_blocks(cell: xr.Dataset) -> Iterator[PagePart]:
    """Those that have values get a table, since they could have changed the fit."""
    left_out = left_out_by_reason(cell)
    empty = np.flatnonzero(left_out.pop("no values"))
    reasons = [(int(k), text) for text, is_own in left_out.items() for k in np.flatnonzero(is_own)]
    if reasons:
        table = _block_section(cell, "why it is left out", dict(reasons[:MOST_BLOCKS_LISTED]))
        yield Section(table.header, table.rows, _more_notes(len(reasons)), n_remarks=1)
    if len(empty):
        names = words.block_names(cell, as_years=has_yearly_blocks(cell))
        yield f"There are no values for {_list_runs(names, empty)}."


def _list_runs(names: list[str], positions: np.ndarray) -> str:
    """Such as "1962, 1970 to 1975"."""
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    texts = [" to ".join(dict.fromkeys([names[run[0]], names[run[-1]]])) for run in runs]
    return ", ".join(texts[:MOST_BLOCKS_LISTED]) + " and more" * (len(texts) > MOST_BLOCKS_LISTED)


def _more_notes(n_rows: int) -> list[str]:
    return [f"And {n_rows - MOST_BLOCKS_LISTED:,} more."] if n_rows > MOST_BLOCKS_LISTED else []


def _block_section(cell: xr.Dataset, title: str, texts: dict[int, str]) -> Section:
    """A row for each of some blocks. `texts` holds their last column, by the block's position."""
    names = words.block_names(cell, as_years=has_yearly_blocks(cell))
    observed, possible = (cell[name].fillna(0).values for name in ("n_observed", "n_possible"))
    rows: list[Row] = [
        [
            names[k],
            f"{observed[k]:,.0f} of {possible[k]:,.0f}",
            format_significant(float(cell["block_extreme"][k]), 5),
            texts[k],
        ]
        for k in sorted(texts)
    ]
    extreme = words.with_units(words.extreme_words(cell).singular, words.units_of(cell))
    steps = f"{words.step_words(cell)[1]}s observed"
    return Section([words.block_noun(cell).capitalize(), steps, extreme, title], rows)
