"""Check a Dataset that is a block table already: one of ours, or extremes with their counts.

A user may have masked, selected, stacked or joined one of our tables with xarray. Where that kept
its meaning, the table is put back into its usual form. Where it made the counts wrong, as merging
blocks does, the table is refused, because a fit would give a plausible wrong answer.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.blocks.blocks_per_year import correct_blocks_per_year
from xevmiss.blocks.exclude import exclude_from_table
from xevmiss.blocks.from_blocks import Values, assemble_table, refuse_where
from xevmiss.blocks.options import BlockOptions
from xevmiss.blocks.table import SECOND_PASSES
from xevmiss.core.cf import (
    BOUNDS,
    COUNTS,
    TABLE_VARIABLES,
    decode_windows,
    read_attribute,
    require_readable,
    sign_of,
)
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.flags import CAUTIONS, SEASONAL_BLOCKS, CautionBits
from xevmiss.core.messages import quote_names, suggest_choices, warn
from xevmiss.io.masking import as_plain, strip_quantities
from xevmiss.io.options import is_code
from xevmiss.time.calendars import DAY, as_dates, calendar_of, compute_now
from xevmiss.time.steps import parse_span

# A table's other variables, which must not be taken for its extremes
BESIDE_EXTREMES = ("in_record", "cautions", "block_peaks", "threshold", "seasonal_exposure")
BLOCKS_WERE_MERGED = (
    "This table's blocks were merged, which leaves their counts wrong. For longer blocks, give "
    "block= with the raw record; or give xevmiss.from_blocks the largest extreme and the summed "
    "counts of each group."
)
ARITHMETIC_ON_TABLE = (
    "This table's in_record is not 0 or 1, so arithmetic was done on the whole table, counts and "
    "all. Do it on the record, or on block_extreme alone."
)


def validate_table(
    data: xr.Dataset, variable: Hashable | None, options: BlockOptions, method: str | None
) -> xr.Dataset:
    """The Dataset as a block table in its usual form. `method` is None unless it is for a fit."""
    if method in SECOND_PASSES:
        raise ValueError(
            f"method={method!r} needs the raw record, and this is a block table. Call "
            f".evmiss.fit(method={method!r}) on the record, or use method='adjust'."
        )
    _refuse_late_options(data, options)
    if is_own_table(data):
        table = _mask_table(_restore_table(data, variable), options)
        if options.threshold is not None:
            table = _raise_threshold(table, options.threshold)
    elif all(name in data for name in TABLE_VARIABLES) and "extreme" not in options.given():
        raise ValueError(
            "This block table has lost the attributes that say what it holds. Use it as xevmiss "
            "gave it, or else say extreme='max' or extreme='min'."
        )
    else:
        table = _table_from_extremes(data, variable, options)
    table = exclude_from_table(table, options)
    return _select_ranks(table, options.largest, is_for_fit=method is not None)


def is_own_table(data: xr.Dataset) -> bool:
    """Whether xevmiss made this table, and it still has the attributes that say what it holds."""
    is_whole = all(name in data for name in TABLE_VARIABLES)
    return is_whole and {"quantity", "extreme"} <= set(data["block_extreme"].attrs)


def require_both_counts(data: xr.Dataset | xr.DataArray) -> None:
    """Refuse a Dataset that looks like a table but lacks counts, and would pass for a record."""
    if not isinstance(data, xr.Dataset):
        return
    bounds = [name for name in BOUNDS if name in data.data_vars]
    if bounds and not any(name in data for name in COUNTS):
        raise ValueError(
            f"There is a variable {bounds[0]!r}, but no counts. Give the extremes and their bounds "
            "to xevmiss.from_blocks, with lower= and upper=."
        )
    for present, absent in (COUNTS, COUNTS[::-1]):
        if present in data.variables and absent not in data.variables:
            raise ValueError(
                f"There is a variable {present!r} but no {absent!r}. A block table needs both. If "
                f"this is a raw record, remove it with .drop_vars({present!r})."
            )


def _refuse_late_options(data: xr.Dataset, options: BlockOptions) -> None:
    """Most block options act on a record, and would be ignored in silence on a table."""
    given = options.given(BlockOptions)
    allowed = {"exclude", "largest"}
    # In a table made from a record, a code has been counted as a value, and has hidden others.
    if "block" not in data.attrs:
        allowed.add("missing_values")
    if is_own_table(data) and {"threshold", "block_peaks"} <= set(data.data_vars):
        allowed.add("threshold")
    if not is_own_table(data):
        allowed |= {"dim", "extreme"}
    elif given.get("extreme") == data["block_extreme"].attrs["extreme"]:
        allowed.add("extreme")
    if given.get("dim") == data.attrs.get("dim") and "block" not in data.attrs:
        allowed.add("dim")  # The extremes lay along it.
    if late := [name for name, value in given.items() if name not in allowed and value is not None]:
        raise ValueError(
            f"This is a block table, so it is too late for {quote_names(late)}. Give block options "
            "with the raw record, or extreme= to xevmiss.from_blocks."
        )


def _table_from_extremes(
    data: xr.Dataset, variable: Hashable | None, options: BlockOptions
) -> xr.Dataset:
    """A table from the user's own variable of extremes, and the counts beside it."""
    extremes = _mask_codes(as_plain(data[_name_of_extremes(data, variable)]), options)
    beside: dict[str, Values] = {
        name.removeprefix("block_"): data[name] for name in (*COUNTS, *BOUNDS) if name in data
    }
    rank_dim = "rank" if "rank" in extremes.dims else None
    # These may be variables that were picked from one of our tables, and still say what they are.
    is_ours = "xevmiss_format" in data.attrs
    own = extremes.attrs.get("extreme") if is_ours and "extreme" not in options.given() else None
    per_year = read_attribute(data, "blocks_per_year") if is_ours else None
    table = assemble_table(
        data, extremes, beside, options.dim, rank_dim, own or options.extreme, per_year
    )
    table, notes = correct_blocks_per_year(table)
    warn(notes)
    return table


def _name_of_extremes(data: xr.Dataset, variable: Hashable | None) -> Hashable:
    taken = {*COUNTS, *BOUNDS, *BESIDE_EXTREMES, *bounds_and_mappings(data)}
    names = [name for name in data.data_vars if name not in taken]
    if variable is None and len(names) == 1:
        return names[0]
    if variable not in names:
        raise ValueError(
            f"Name the block extremes with variable=. {suggest_choices(variable, names)}"
        )
    return variable


def _mask_table(table: xr.Dataset, options: BlockOptions) -> xr.Dataset:
    """Make an empty block of each one whose extreme is one of the `missing_values`."""
    if not options.missing_values:
        return table
    names = [name for name in ("block_extreme", "block_peaks", *BOUNDS) if name in table]
    masked = table.assign({name: _mask_codes(table[name], options) for name in names})
    is_kept = masked["block_extreme"].notnull() | table["block_extreme"].isnull()
    return masked.assign(n_observed=table["n_observed"].where(is_kept, 0))


def _mask_codes(values: xr.DataArray, options: BlockOptions) -> xr.DataArray:
    for code in np.ravel(options.missing_values or ()):
        values = values.copy(data=np.where(is_code(values.data, code), np.nan, values.data))
    return values


def _raise_threshold(table: xr.Dataset, given: float | xr.DataArray) -> xr.Dataset:
    """A table of peaks with only those over a higher threshold. The events stay as they are."""
    sign, own = sign_of(table["block_extreme"].attrs["extreme"]), table.variables["threshold"]
    if isinstance(given, xr.DataArray):
        raise ValueError(
            "On a table of peaks, threshold= is one number. Give a field with the record."
        )
    threshold = refuse_where(
        sign * own > sign * given,
        xr.full_like(own, given),
        "This table holds only the peaks beyond its own threshold, so it is too late for "
        f"threshold={given:g}. Give a more extreme one, or give it with the raw record.",
    ).copy(deep=False)
    threshold.attrs = own.attrs
    peaks = table["block_peaks"]
    changed = {"threshold": threshold, "block_peaks": peaks.where(sign * peaks > sign * given)}
    quiet = BOUNDS[1] if sign > 0 else BOUNDS[0]  # The bound of a block that had no peak
    if quiet in table:
        changed[quiet] = table[quiet].where(table[quiet].isnull(), given)
    return table.assign(changed).assign_attrs(threshold=given, peaks_per_year="none")


def _select_ranks(table: xr.Dataset, largest: int | None, is_for_fit: bool) -> xr.Dataset:
    """The table with `largest` ranks.

    By default, a table that was made with `largest=` keeps its ranks. Any other is fitted by its
    extremes alone.
    """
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


# One of our own tables, after xarray has worked on it


def _restore_table(data: xr.Dataset, variable: Hashable | None) -> xr.Dataset:
    """The table in its usual form. One that cannot be put back into it is refused."""
    require_readable(data)
    if variable not in (None, "block_extreme"):
        raise ValueError(f"This is a block table, with no variable {variable!r}. Leave that out.")
    table = _restore_block_dimension(strip_quantities(decode_windows(data)))
    lazy = [name for name, c in table.coords.items() if c.dims == ("block",) and c.chunks]
    table = table.assign_coords({name: compute_now(table[name]) for name in lazy})
    table = table.assign(_restore_cell_variables(table) | _restore_block_variables(table))
    if "block" in table.attrs and table.sizes["block"] > 1:
        _require_alike_blocks(table)
    notes = _repeat_notes(table)
    table, more = correct_blocks_per_year(table)
    warn([*notes, *more])
    return table


def _restore_block_dimension(table: xr.Dataset) -> xr.Dataset:
    """The table along a plain dimension `block`, if that was swapped or stacked with another."""
    if "block" in table["block_extreme"].dims:
        stacked = isinstance(table.indexes.get("block"), pd.MultiIndex)
        return table.reset_index("block") if stacked else table
    if "block" not in table.coords or table["block"].ndim != 1:
        raise ValueError(
            "This block table has no dimension 'block' any more. If it was renamed or unstacked, "
            f"undo that. If one block was selected, select several. Otherwise: {BLOCKS_WERE_MERGED}"
        )
    (dim,) = table["block"].dims
    along = {name: c for name, c in table.coords.variables.items() if c.dims == (dim,)}
    is_stacked = isinstance(table.indexes.get(dim), pd.MultiIndex)
    labels = {
        n: ("block", c.values, c.attrs) for n, c in along.items() if n != dim or not is_stacked
    }
    return table.drop_vars(along).rename_dims({dim: "block"}).assign_coords(labels)


def _restore_cell_variables(table: xr.Dataset) -> dict[str, xr.Variable]:
    """The variables that belong to a cell, which masking and joining spread over the blocks.

    They also leave NaN in them, and so turn flags into floats.
    """
    variables = {}
    for name in bounds_and_mappings(table) & set(table.data_vars):
        if "block" in (spread := table.variables[name]).dims and spread.dtype.kind in "iuf":
            variables[str(name)] = spread.max("block", keep_attrs=True)
    if "threshold" in table and "block" in (spread := table.variables["threshold"]).dims:
        variables["threshold"] = spread.fillna(spread.max("block"))
    if "cautions" in table:
        flags = _as_integers(table.variables["cautions"], CautionBits)
        own = [dim for dim in ("block", "rank") if dim in flags.dims]
        if own:
            bits = [(flags & flag.code).max(own) for flag in CAUTIONS.values()]
            flags = sum(bits[1:], bits[0])
        flags = flags & ~SEASONAL_BLOCKS  # This is judged anew from the present blocks.
        variables["cautions"] = xr.Variable(flags.dims, flags.data, table["cautions"].attrs)
    return variables


def _restore_block_variables(table: xr.Dataset) -> dict[str, xr.Variable]:
    """The counts, flags and peaks of the blocks, with any that were masked counted as empty."""
    if any("rank" in table[name].dims for name in TABLE_VARIABLES):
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
        variables["in_record"] = _as_integers(
            refuse_where(is_wrong, flags, ARITHMETIC_ON_TABLE), np.int8
        )
    if "block_peaks" in table:  # A block whose extreme was masked is masked whole.
        known = [table.variables[n].notnull() for n in ("block_extreme", *BOUNDS) if n in table]
        is_known = sum(known[1:], known[0]) > 0
        variables["block_peaks"] = _check_peaks(table).where(known[0])
        observed = variables.get("n_observed", table.variables["n_observed"])
        variables["n_observed"] = observed.where(is_known, 0)
    return {name: xr.Variable(v.dims, v.data, table[name].attrs) for name, v in variables.items()}


def _check_peaks(table: xr.Dataset) -> xr.Variable:
    """The table's `block_peaks`, if their first rank is still the block's extreme."""
    peaks, extremes = table.variables["block_peaks"], table.variables["block_extreme"]
    if "rank" not in peaks.dims:
        raise ValueError("This table has lost its dimension 'rank'. To use fewer, give largest=.")
    if "threshold" in table or not peaks.size:
        return peaks
    first = peaks.isel(rank=0)
    return refuse_where(
        extremes.notnull() & first.notnull() & (abs(first - extremes) > 1e-6 * abs(extremes)),
        peaks,
        "The first rank of block_peaks is not block_extreme. Change both alike, and select ranks "
        "only from the first on.",
    )


def _as_integers(variable: xr.Variable, dtype: type) -> xr.Variable:
    return (variable.fillna(0) if variable.dtype.kind == "f" else variable).astype(dtype)


def _require_alike_blocks(table: xr.Dataset) -> None:
    """Refuse blocks that were merged, or that overlap or differ in length.

    Only a table that was made from a record can be checked, since it knows its blocks' dates.
    """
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
        raise ValueError(BLOCKS_WERE_MERGED)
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
    """Warn of blocks that are in the table twice, and refuse exact copies.

    A block may repeat if a coordinate tells the repeats apart, as for an ensemble's members.
    """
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
