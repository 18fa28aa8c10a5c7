"""Where a fit's cautions are: the table of them all, and the worst few in words.

The fit marks each block that it doubts in `block_caution`. A large grid's blocks may not fit in
memory, so the marked ones are listed chunk by chunk, and only those short lists are joined.
"""

from collections.abc import Iterator
from typing import Any

import dask
import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core import flags
from xevmiss.core.cf import read_attribute
from xevmiss.core.compat import chunk_slices
from xevmiss.core.flags import CAUTIONS
from xevmiss.core.messages import require_choice
from xevmiss.core.notes import saved_warnings
from xevmiss.inference.points import label_text
from xevmiss.report import words
from xevmiss.report.facts import (
    cell_name,
    chunk_if_large,
    has_yearly_blocks,
    number_unnamed_cells,
    restore_integer_flags,
)
from xevmiss.report.layout import format_significant
from xevmiss.time.calendars import DAY, as_dates, calendar_of
from xevmiss.time.steps import parse_span

MOST_NAMED = 5  # A summary names so many blocks or cells for each caution.
MOST_CELLS_LISTED = 12  # With no more, a summary has a row for each cell, and its cautions.
WORST = "worst_blocks"  # A fit that has been cut down for its summary keeps them under this name.
# Each mark's caution, and its reason. `usual` is the median of the cell's unmarked extremes, and
# `nearest` is the one of them that is nearest to the marked value.
MARKS = {
    flags.ABOVE_OTHER_BLOCKS: ("far_outside", "far above the others, which reach {nearest}"),
    flags.BELOW_OTHER_BLOCKS: ("far_outside", "far below the others, which go down to {nearest}"),
    flags.ABOVE_NEIGHBOURS: ("far_outside", "far above what the nearest stations had then"),
    flags.BELOW_NEIGHBOURS: ("far_outside", "far below what the nearest stations had then"),
    flags.LONE_BLOCK: ("lone_extremes", "alone in time, where the usual extreme is {usual}"),
}
MARKED_BLOCK = np.dtype(
    [
        ("cell", np.int64),  # Its position in the flattened cells
        ("block", np.int64),
        ("mark", np.int8),
        ("value", np.float64),
        ("nearest", np.float64),
        ("usual", np.float64),
        ("distance", np.float64),  # From the usual extreme, in the others' mean deviations from it
    ]
)


# The marked blocks


def assign_worst_blocks(fit: xr.Dataset) -> xr.Dataset:
    """Add the few marked blocks that a summary names, so that it needs no variable on the blocks.

    They are lazy if the fit is, and are then computed in the same pass as the rest of it.
    """
    if WORST in fit or not _may_have_marks(fit):
        return fit
    parts = _marked_by_chunk(fit)
    if isinstance(parts[0], np.ndarray):
        return fit.assign({WORST: ("worst_block", _keep_worst(*parts))})
    worst = dask.delayed(_keep_worst)(*map(dask.delayed(_keep_worst), parts))
    size = MOST_NAMED * len(CAUTIONS)
    lazy = dask.array.from_delayed(worst, (size,), meta=np.empty(0, MARKED_BLOCK))
    return fit.assign({WORST: ("worst_block", lazy)})


def _may_have_marks(fit: xr.Dataset) -> bool:
    if "block_caution" not in fit or not fit["block_caution"].size:  # An older fit has none.
        return False
    cautions = restore_integer_flags(fit).variables["cautions"]
    with_blocks = flags.FAR_OUTSIDE | flags.LONE_EXTREMES
    return cautions.chunks is not None or bool((cautions.values & with_blocks).any())


def _marked_by_chunk(fit: xr.Dataset) -> list[Any]:
    """An array of MARKED_BLOCK for each chunk. They are delayed if the fit is lazy or large."""
    fit = chunk_if_large(fit)
    sizes = {**fit["status"].sizes, "block": fit.sizes["block"]}
    values = fit.variables["block_extreme"]
    for name in ("block_lower", "block_upper"):  # A bound stands in for its extreme.
        if name in fit:
            values = values.fillna(fit.variables[name].where(fit.variables["block_caution"] > 0))
    fields = fit.variables["block_caution"], values, fit.variables["weight"]
    arrays = [field.set_dims(sizes).data for field in fields]
    shape = fit["status"].shape
    if not any(map(dask.is_dask_collection, arrays)):
        return [_list_marked(shape, (0,) * len(shape), *arrays)]
    chunks = (*next(filter(dask.is_dask_collection, arrays)).chunks[:-1], -1)
    arrays = [dask.array.asarray(array).rechunk(chunks) for array in arrays]
    # Optimising would rename the tasks, and the rest of the fit could then not share them.
    pieces = zip(*(array.to_delayed(optimize_graph=False).ravel() for array in arrays), strict=True)
    return [
        dask.delayed(_list_marked)(shape, tuple(part.start for part in parts[:-1]), *piece)
        for parts, piece in zip(chunk_slices(arrays[0].chunks), pieces, strict=True)
    ]


def _list_marked(
    shape: tuple[int, ...],
    corner: tuple[int, ...],
    marks: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    """The marked blocks of one chunk, whose first cell is at `corner` among cells of this shape."""
    *cell, block = np.nonzero(marks > 0)
    found = np.zeros(len(block), MARKED_BLOCK)
    if not len(found):
        return found
    own = tuple(cell)
    if own:
        found["cell"] = np.ravel_multi_index(tuple(map(np.add, own, corner)), shape)
    found["block"], found["mark"], found["value"] = block, marks[*own, block], values[*own, block]
    others = np.atleast_2d(np.where((marks[own] == 0) & (weight[own] > 0), values[own], np.nan))
    others = np.broadcast_to(others.astype(np.float64), (len(found), others.shape[1]))
    nearest = np.nanargmin(abs(others - found["value"][:, None]), axis=1)
    found["nearest"] = others[np.arange(len(found)), nearest]
    found["usual"] = np.nanmedian(others, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        deviation = np.nanmean(abs(others - found["usual"][:, None]), axis=1)
        found["distance"] = abs(found["value"] - found["usual"]) / deviation
    return found


def _worst_first(*parts: np.ndarray) -> np.ndarray:
    """The lists joined. Each cell's worst block comes before any cell's second worst."""
    marked = np.concatenate(parts)
    marked = marked[marked["mark"] > 0]
    marked = marked[np.lexsort((marked["block"], marked["cell"], -marked["distance"]))]
    turn = pd.Series(marked["cell"]).groupby([marked["cell"], _cautions_of(marked)]).cumcount()
    return marked[np.argsort(turn.to_numpy(), kind="stable")]


def _keep_worst(*parts: np.ndarray) -> np.ndarray:
    """The worst of each caution, and one more to show that there are more. The size is fixed."""
    marked = _worst_first(*parts)
    rank = pd.Series(marked["cell"]).groupby(_cautions_of(marked)).cumcount().to_numpy()
    kept = marked[rank <= MOST_NAMED]
    return np.concatenate([kept, np.zeros(MOST_NAMED * len(CAUTIONS) - len(kept), MARKED_BLOCK)])


def _cautions_of(marked: np.ndarray) -> np.ndarray:
    return np.array([MARKS[mark][0] for mark in marked["mark"]], object)


def _reason(row: np.void) -> str:
    numbers = {name: format_significant(row[name], 5) for name in ("nearest", "usual")}
    return MARKS[row["mark"]][1].format(**numbers)


# In words


def describe_cautions(fit: xr.Dataset) -> Iterator[str]:
    """Each caution with its meaning, its remedy and where it is; then each saved warning."""
    fit = restore_integer_flags(assign_worst_blocks(fit))
    cautions, noun = fit["cautions"].values, words.cell_noun(fit)
    for name, flag in CAUTIONS.items():
        cells = np.flatnonzero(cautions & flag.code)
        if not len(cells):
            continue
        count = f" in {len(cells):,} of {cautions.size:,} {noun}s" if cautions.size > 1 else ""
        yield f"Caution {name}{count}: {flag.meaning}. {flag.remedy}"
        if lines := block_notes(fit, name):
            yield from lines
        elif cautions.size > max(len(cells), MOST_CELLS_LISTED):
            more = "; and more" if len(cells) > MOST_NAMED else ""
            yield f"- At {'; '.join(cell_name(fit, cell) for cell in cells[:MOST_NAMED])}{more}."
    yield from warning_notes(fit)


def block_notes(fit: xr.Dataset, caution: str | None = None) -> list[str]:
    """A line for each of the worst marked blocks: those of one caution, or else of any."""
    fit = assign_worst_blocks(fit)
    marked = fit[WORST].values if WORST in fit else np.empty(0, MARKED_BLOCK)
    marked = marked[marked["mark"] > 0]
    if caution:
        marked = marked[_cautions_of(marked) == caution]
    lines = [f"- {_block_words(fit, row)}." for row in marked[:MOST_NAMED]]
    if len(marked) > MOST_NAMED:
        lines.append("- And more. See .evmiss.caution_table(), or the command 'xevmiss cautions'.")
    if any(MARKS[mark][0] == "far_outside" for mark in marked["mark"]):
        lines.append("A real event can be as rare. If a value is wrong, make it a gap: exclude=.")
    return lines


def warning_notes(fit: xr.Dataset) -> list[str]:
    return [f"Warning: {note}" for note in saved_warnings(fit)]


def _block_words(fit: xr.Dataset, row: np.void) -> str:
    """Such as "station 162, 1977: 55 degC is far above the others, which reach 34.4"."""
    labels = fit["year"] if has_yearly_blocks(fit) else words.block_labels(fit)
    when = label_text(labels.values[row["block"]])
    names = [cell_name(fit, row["cell"])] if fit["status"].size > 1 else []
    for member in str(read_attribute(fit, "members") or "").split():
        if member in fit.coords:
            names.append(f"{member} {label_text(fit[member].values[row['block']])}")
    is_plain_count = labels.name != "year" and as_dates(labels) is None
    names.append(f"block {when}" if is_plain_count else when)
    units = words.units_of(fit)
    value = format_significant(row["value"], 5) + ("" if units in ("", "1") else f" {units}")
    return f"{', '.join(names)}: {value} is {_reason(row)}"


# The table


def caution_table(fit: xr.Dataset, caution: str | None = None) -> pd.DataFrame:
    """A row for each marked block, worst first, and then for each other caution of each cell."""
    if caution is not None:
        require_choice("caution", caution, CAUTIONS)
    fit = restore_integer_flags(fit)
    parts = _marked_by_chunk(fit) if _may_have_marks(fit) else [np.empty(0, MARKED_BLOCK)]
    cautions = fit["cautions"].data
    if dask.is_dask_collection(cautions):
        cautions = cautions.to_delayed(optimize_graph=False).tolist()
    cautions, *parts = dask.compute(cautions, *parts)
    cautions, marked = np.ravel(np.block(cautions)), _worst_first(*parts)

    names = _cautions_of(marked)
    blocks = block_columns(fit).iloc[marked["block"]].reset_index(drop=True)
    reasons = list(map(_reason, marked))
    # Unpacking leaves noise in a value's last digits.
    digits = np.finfo(np.result_type(fit["block_extreme"].dtype, np.float32)).precision
    values = np.array([float(f"{value:.{digits}g}") for value in marked["value"]])
    tables = [blocks.assign(value=values, caution=names, reason=reasons)]
    cells = [marked["cell"]]
    for name, flag in CAUTIONS.items():
        own = np.setdiff1d(np.flatnonzero(cautions & flag.code), marked["cell"][names == name])
        if len(own):
            tables.append(pd.DataFrame({"caution": name, "reason": flag.meaning}, own))
            cells.append(own)
    table = pd.concat(tables, ignore_index=True)
    labels = cell_columns(fit, np.concatenate(cells))
    # A user's coordinate may have the name of one of our columns.
    labels.columns = [f"{name}_coordinate" if name in table else name for name in labels]
    table = pd.concat([labels, table], axis=1)
    return table if caution is None else table[table["caution"] == caution].reset_index(drop=True)


def cell_columns(fit: xr.Dataset, cells: np.ndarray) -> pd.DataFrame:
    """The labels that name these cells."""
    status, names = fit["status"], words.naming_coordinates(fit)
    fit = number_unnamed_cells(fit)
    index = np.unravel_index(cells, status.shape) if status.ndim else ()
    along = dict(zip(status.dims, index, strict=True))
    columns = {}
    for name in names:
        labels = words.coordinate_labels(fit, name)
        values = labels.values[along[labels.dims[0]]]
        columns[str(name)] = list(map(label_text, values)) if values.dtype.kind in "OS" else values
    return pd.DataFrame(columns, range(len(cells)))


def block_columns(fit: xr.Dataset) -> pd.DataFrame:
    """Each block's members, its `year`, and its first and last day as `start` and `end`."""
    members = str(read_attribute(fit, "members") or "").split()
    columns: dict[str, Any] = {name: fit[name].values for name in members if name in fit.coords}
    if "year" in fit.coords:
        columns["year"] = pd.array(np.floor(fit["year"].values), "Int64")
    labels = words.block_labels(fit)
    dates = as_dates(labels)
    starts = ends = [label_text(label) for label in labels.values]
    length = read_attribute(fit, "block")
    if dates is not None and isinstance(length, str) and length != "labels":
        calendar, span = calendar_of(dates), parse_span("block", length, "")
        first = calendar.ticks(dates)
        months, offsets = calendar.month_and_offset(first)
        stop = calendar.month_start(months + span.months) + offsets + span.ticks
        is_whole_days = not (offsets % DAY).any() and not span.ticks % DAY
        last = stop - (DAY if is_whole_days else 1)
        starts, ends = ([calendar.describe(tick) for tick in ticks] for ticks in (first, last))
    return pd.DataFrame(columns | {"start": starts, "end": ends})
