"""A Dataset that is a block table already: one of ours, or extremes with their counts."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.given_extremes import table_with_counts
from xevmiss.blocks.reduction import SECOND_PASSES
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import choices, listed
from xevmiss.core.metadata import COUNTS, TABLE, require_readable
from xevmiss.io.calendars import loaded


def require_both_counts(data: xr.Dataset | xr.DataArray) -> None:
    for present, absent in (COUNTS, COUNTS[::-1]) if isinstance(data, xr.Dataset) else ():
        if present in data.variables and absent not in data.variables:
            raise ValueError(
                f"There is a variable {present!r} but no {absent!r}. A block table needs both. If "
                f"this is a raw record, remove it with .drop_vars({present!r})."
            )


def is_own_table(data: xr.Dataset) -> bool:
    return all(name in data for name in TABLE) and "quantity" in data["block_extreme"].attrs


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
    if fixed:
        raise ValueError(
            f"This is a block table, so it is too late for {listed(fixed)}. Give block options "
            "with the raw record, or extreme= to xevmiss.from_blocks."
        )
    if is_ours:
        return _own_table(data, variable)
    if all(name in data for name in TABLE) and "extreme" not in given:
        raise ValueError(
            "This block table has lost the attributes that say what it holds. Use it as xevmiss "
            "gave it, or else say extreme='max' or extreme='min'."
        )
    return table_with_counts(data, _extremes_in(data, variable), options.dim, options.extreme)


def _own_table(data: xr.Dataset, variable: Hashable | None) -> xr.Dataset:
    require_readable(data)
    if variable not in (None, "block_extreme"):
        raise ValueError(f"This is a block table, with no variable {variable!r}. Leave that out.")
    lazy = [name for name, c in data.coords.items() if c.dims == ("block",) and c.chunks]
    data = data.assign_coords({name: loaded(data[name]) for name in lazy})
    # Masking or joining tables leaves NaN in their counts and flags.
    types = {"in_record": np.int8, "cautions": np.int16}
    spoilt = [n for n in (*COUNTS, *types) if n in data and data[n].dtype.kind == "f"]
    return data.assign({n: data[n].fillna(0).astype(types.get(n, data[n].dtype)) for n in spoilt})


def _extremes_in(data: xr.Dataset, variable: Hashable | None) -> Hashable:
    taken = {*COUNTS, "in_record", "cautions", *bounds_and_mappings(data)}
    names = [name for name in data.data_vars if name not in taken]
    if variable is None and len(names) == 1:
        return names[0]
    if variable not in names:
        raise ValueError(f"Name the block extremes with variable=. {choices(variable, names)}")
    return variable
