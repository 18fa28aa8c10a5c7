"""A Dataset that is a block table already: one of ours, or extremes with their counts."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.blocks_per_year import with_blocks_per_year
from xevmiss.blocks.edited_tables import BOUNDS, restored
from xevmiss.blocks.given_arrays import Values
from xevmiss.blocks.given_extremes import given_table
from xevmiss.blocks.reduction import SECOND_PASSES
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.durations import with_durations
from xevmiss.core.messages import choices, listed, warn
from xevmiss.core.metadata import COUNTS, TABLE, read_attribute, require_readable
from xevmiss.io.conversion import is_code
from xevmiss.io.plain_values import as_plain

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
