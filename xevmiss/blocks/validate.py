"""A Dataset that is a block table already: one of ours, or extremes with their counts."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.blocks.from_blocks import Values, given_table, refused_where
from xevmiss.blocks.options import BlockOptions
from xevmiss.blocks.plan import with_blocks_per_year
from xevmiss.blocks.table import SECOND_PASSES
from xevmiss.core.cf import BOUNDS, COUNTS, TABLE, read_attribute, require_readable, with_durations
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.flags import CAUTIONS, SEASONAL_BLOCKS
from xevmiss.core.messages import choices, listed, warn
from xevmiss.io.masking import as_plain, without_quantities
from xevmiss.io.options import is_code
from xevmiss.time.calendars import DAY, as_dates, calendar_of, loaded
from xevmiss.time.steps import parse_span

# MERGED: A Dataset that is a block table already: one of ours, or extremes with their counts.


BESIDE_EXTREMES = ("in_record", "cautions", "block_peaks", "threshold", "seasonal_exposure")


def require_both_counts(data: xr.Dataset | xr.DataArray) -> None:
    bounds = [name for name in BOUNDS if name in getattr(data, "data_vars", ())]
    if bounds and not any(name in data for name in COUNTS):
        raise ValueError(
            f"There is a variable {bounds[0]!r}, but no counts. Give the extremes and their bounds "
            "to xevmiss.from_blocks, with lower= and upper=."
        )
    for present, absent in (COUNTS, COUNTS[::-1]) if isinstance(data, xr.Dataset) else ():
        if present in data.variables and absent not in data.variables:
            raise ValueError(
                f"There is a variable {present!r} but no {absent!r}. A block table needs both. If "
                f"this is a raw record, remove it with .drop_vars({present!r})."
            )


def is_own_table(data: xr.Dataset) -> bool:
    is_whole = all(name in data for name in TABLE)
    return is_whole and {"quantity", "extreme"} <= set(data["block_extreme"].attrs)


def checked_table(
    data: xr.Dataset, variable: Hashable | None, options: BlockOptions, method: str | None
) -> xr.Dataset:
    given, is_ours = options.given(BlockOptions), is_own_table(data)
    if method in SECOND_PASSES:
        raise ValueError(
            f"method={method!r} needs the raw record, and this is a block table. Call "
            f".evmiss.fit(method={method!r}) on the record, or use method='adjust'."
        )
    fixed = [name for name in given if is_ours or name not in ("dim", "extreme")]
    if is_ours and given.get("extreme") == data["block_extreme"].attrs["extreme"]:
        fixed.remove("extreme")
    # In a table made from a record, a code has been counted as a value, and has hidden others.
    free = {"largest"} if "block" in data.attrs else {"largest", "missing_values"}
    fixed = [name for name in fixed if name not in free and given[name] is not None]
    if fixed:
        raise ValueError(
            f"This is a block table, so it is too late for {listed(fixed)}. Give block options "
            "with the raw record, or extreme= to xevmiss.from_blocks."
        )
    if is_ours:
        table = _without_codes(_own_table(data, variable), options)
        return _with_ranks(table, options.largest, method is not None)
    if all(name in data for name in TABLE) and "extreme" not in given:
        raise ValueError(
            "This block table has lost the attributes that say what it holds. Use it as xevmiss "
            "gave it, or else say extreme='max' or extreme='min'."
        )
    return _with_ranks(_foreign_table(data, variable, options), options.largest, method is not None)


def _foreign_table(
    data: xr.Dataset, variable: Hashable | None, options: BlockOptions
) -> xr.Dataset:
    extremes = _masked(as_plain(data[_extremes_in(data, variable)]), options)
    beside: dict[str, Values] = {
        name.removeprefix("block_"): data[name] for name in (*COUNTS, *BOUNDS) if name in data
    }
    rank_dim = "rank" if "rank" in extremes.dims else None
    # Some variables of one of our tables still say what they are.
    is_ours = "xevmiss_format" in data.attrs
    own = extremes.attrs.get("extreme") if is_ours and "extreme" not in options.given() else None
    per_year = read_attribute(data, "blocks_per_year") if is_ours else None
    table = given_table(
        data, extremes, beside, options.dim, rank_dim, own or options.extreme, per_year
    )
    table, notes = with_blocks_per_year(table)
    warn(notes)
    return table


def _without_codes(table: xr.Dataset, options: BlockOptions) -> xr.Dataset:
    if not options.missing_values:
        return table
    names = [name for name in ("block_extreme", "block_peaks", *BOUNDS) if name in table]
    masked = table.assign({name: _masked(table[name], options) for name in names})
    is_kept = masked["block_extreme"].notnull() | table["block_extreme"].isnull()
    return masked.assign(n_observed=table["n_observed"].where(is_kept, 0))


def _masked(values: xr.DataArray, options: BlockOptions) -> xr.DataArray:
    for code in np.ravel(options.missing_values or ()):
        values = values.copy(data=np.where(is_code(values.data, code), np.nan, values.data))
    return values


def _with_ranks(table: xr.Dataset, largest: int | None, is_for_fit: bool) -> xr.Dataset:
    """The table with so many ranks: by default those it was made for, or else its extremes."""
    if "threshold" in table.variables and "block_peaks" in table:
        if largest is not None:
            raise ValueError(
                "This table holds the peaks over a threshold, so it is too late for largest=. "
                "Leave that out, or give it with the raw record."
            )
        return table
    n_ranks = table.sizes["rank"] if "block_peaks" in table else 1
    if largest is None:
        if read_attribute(table, "largest") is not None:
            return table.assign_attrs(largest=n_ranks)
        if "block_peaks" in table and is_for_fit:
            return table.drop_dims("rank")
        return table
    if largest > n_ranks:
        raise ValueError(
            f"largest={largest} asks for more than the {n_ranks} of each block that this table "
            "holds. Give it with the raw record, or give xevmiss.from_blocks more, with rank_dim=."
        )
    return table.isel(rank=slice(largest), missing_dims="ignore").assign_attrs(largest=largest)


def _own_table(data: xr.Dataset, variable: Hashable | None) -> xr.Dataset:
    require_readable(data)
    if variable not in (None, "block_extreme"):
        raise ValueError(f"This is a block table, with no variable {variable!r}. Leave that out.")
    table, notes = restored(with_durations(data))
    table, more = with_blocks_per_year(table)
    warn([*notes, *more])
    return table


def _extremes_in(data: xr.Dataset, variable: Hashable | None) -> Hashable:
    taken = {*COUNTS, *BOUNDS, *BESIDE_EXTREMES, *bounds_and_mappings(data)}
    names = [name for name in data.data_vars if name not in taken]
    if variable is None and len(names) == 1:
        return names[0]
    if variable not in names:
        raise ValueError(f"Name the block extremes with variable=. {choices(variable, names)}")
    return variable


# MERGED: One of our block tables after xarray has masked, selected, stacked or joined it.


MERGED = (
    "This table's blocks were merged, which leaves their counts wrong. For longer blocks, give "
    "block= with the raw record; or give xevmiss.from_blocks the largest extreme and the summed "
    "counts of each group."
)
COMPUTED_ON = (
    "This table's in_record is not 0 or 1, so arithmetic was done on the whole table, counts and "
    "all. Do it on the record, or on block_extreme alone."
)


def restored(table: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """The table in its usual form, and notes to warn with. One that cannot be is refused."""
    table = _along_block(without_quantities(table))
    lazy = [name for name, c in table.coords.items() if c.dims == ("block",) and c.chunks]
    table = table.assign_coords({name: loaded(table[name]) for name in lazy})
    table = table.assign(_by_cell(table) | _by_block(table))
    if "block" in table.attrs and table.sizes["block"] > 1:
        _require_alike_blocks(table)
    return table, _repeat_notes(table)


def _along_block(table: xr.Dataset) -> xr.Dataset:
    if "block" in table["block_extreme"].dims:
        stacked = isinstance(table.indexes.get("block"), pd.MultiIndex)
        return table.reset_index("block") if stacked else table
    if "block" not in table.coords or table["block"].ndim != 1:
        raise ValueError(
            "This block table has no dimension 'block' any more. If it was renamed or unstacked, "
            f"undo that. If one block was selected, select several. Otherwise: {MERGED}"
        )
    (dim,) = table["block"].dims
    along = {name: c for name, c in table.coords.variables.items() if c.dims == (dim,)}
    is_stacked = isinstance(table.indexes.get(dim), pd.MultiIndex)
    labels = {
        n: ("block", c.values, c.attrs) for n, c in along.items() if n != dim or not is_stacked
    }
    return table.drop_vars(along).rename_dims({dim: "block"}).assign_coords(labels)


def _by_cell(table: xr.Dataset) -> dict[str, xr.Variable]:
    """Masking and joining spread these over the blocks, and leave NaN in them."""
    variables = {}
    for name in bounds_and_mappings(table) & set(table.data_vars):
        if "block" in (spread := table.variables[name]).dims and spread.dtype.kind in "iuf":
            variables[str(name)] = spread.max("block", keep_attrs=True)
    if "threshold" in table and "block" in (spread := table.variables["threshold"]).dims:
        variables["threshold"] = spread.fillna(spread.max("block"))
    if "cautions" in table:
        flags = _whole(table.variables["cautions"], np.int16)
        own = [dim for dim in ("block", "rank") if dim in flags.dims]
        if own:
            bits = [(flags & flag.code).max(own) for flag in CAUTIONS.values()]
            flags = sum(bits[1:], bits[0])
        flags = flags & ~np.int16(SEASONAL_BLOCKS)  # It is about the blocks as they were.
        variables["cautions"] = xr.Variable(flags.dims, flags.data, table["cautions"].attrs)
    return variables


def _by_block(table: xr.Dataset) -> dict[str, xr.Variable]:
    if any("rank" in table[name].dims for name in TABLE):
        raise ValueError(
            "This table was masked by rank, which gave its counts that dimension too. To use fewer "
            "ranks, give largest=."
        )
    variables = {
        name: table.variables[name].fillna(0) for name in COUNTS if table[name].dtype.kind == "f"
    }
    flags = table.variables["in_record"]
    if flags.dtype != np.int8 or (
        flags.chunks is None and flags.values.view(np.uint8).max(initial=0) > 1
    ):
        is_wrong = flags.notnull() & (flags != 0) & (flags != 1)
        variables["in_record"] = _whole(refused_where(is_wrong, flags, COMPUTED_ON), np.int8)
    if "block_peaks" in table:  # A block whose extreme was masked is masked whole.
        known = [table.variables[n].notnull() for n in ("block_extreme", *BOUNDS) if n in table]
        is_known = sum(known[1:], known[0]) > 0
        variables["block_peaks"] = _checked_peaks(table).where(known[0])
        observed = variables.get("n_observed", table.variables["n_observed"])
        variables["n_observed"] = observed.where(is_known, 0)
    return {name: xr.Variable(v.dims, v.data, table[name].attrs) for name, v in variables.items()}


def _checked_peaks(table: xr.Dataset) -> xr.Variable:
    peaks, extremes = table.variables["block_peaks"], table.variables["block_extreme"]
    if "rank" not in peaks.dims:
        raise ValueError("This table has lost its dimension 'rank'. To use fewer, give largest=.")
    if "threshold" in table or not peaks.size:
        return peaks
    first = peaks.isel(rank=0)
    return refused_where(
        extremes.notnull() & first.notnull() & (abs(first - extremes) > 1e-6 * abs(extremes)),
        peaks,
        "The first rank of block_peaks is not block_extreme. Change both alike, and select ranks "
        "only from the first on.",
    )


def _whole(variable: xr.Variable, dtype: type) -> xr.Variable:
    return (variable.fillna(0) if variable.dtype.kind == "f" else variable).astype(dtype)


def _require_alike_blocks(table: xr.Dataset) -> None:
    """For a table that was made from a record, and so knows its blocks' dates."""
    starts = as_dates(table.get("block_start", table["block"]))
    if starts is None or starts.hasnans or not isinstance(table.attrs["block"], str):
        return
    if table.attrs["block"] == "labels":
        return
    calendar, span = calendar_of(starts), parse_span("block", table.attrs["block"], "")
    ticks = calendar.ticks(starts)
    is_plain = not read_attribute(table, "inferred_season") and not read_attribute(table, "season")
    # Resampling drops the other coordinates, and coarsening averages them.
    is_resampled = not {"year", "block_end"} & set(table.coords) and np.all(
        np.diff(np.unique(ticks)) > 1.5 * span.days * DAY
    )
    if is_resampled or (is_plain and span.months and calendar.month_and_offset(ticks)[1].any()):
        raise ValueError(MERGED)
    ends = as_dates(table["block_end"]) if "block_end" in table.coords else None
    if ends is None or ends.hasnans:
        return
    ticks, rows = np.unique(ticks, return_index=True)
    lengths = calendar.ticks(ends)[rows] - ticks
    is_mixed = is_plain and lengths.max() > 2 * lengths.min() and span.days > 27
    if is_mixed or np.any(lengths[:-1] > np.diff(ticks)):
        raise ValueError(
            "These blocks overlap or differ in length, so tables of different blocks were joined. "
            "Make them with the same block= and season=, or fit them one by one."
        )


def _repeat_notes(table: xr.Dataset) -> list[str]:
    """Blocks may repeat as those of an ensemble's members do, if a coordinate tells them apart."""
    names = [name for name, c in table.coords.items() if c.dims == ("block",)]
    if "block" not in table.indexes or table.indexes["block"].is_unique:
        return []
    labels = pd.DataFrame({name: table[name].values for name in names})
    repeats = np.flatnonzero(labels.duplicated())
    if not len(repeats):
        return []
    first = labels.groupby(names, sort=False, dropna=False).ngroup().to_numpy()
    originals = np.unique(first, return_index=True)[1][first[repeats]]
    name = str(labels["block"].iloc[repeats[0]]).removesuffix(" 00:00:00")
    fault = f"{len(repeats)} blocks are in this table more than once, first {name}"
    extremes = table.variables["block_extreme"]
    if not extremes.chunks and extremes.isel(block=repeats).equals(extremes.isel(block=originals)):
        raise ValueError(
            f"{fault}, with the same extremes. Remove them with .drop_duplicates('block')."
        )
    return [
        f"{fault}, and each counts as a further sample. If they are parts or copies of one block, "
        "join the records and not their tables."
    ]
