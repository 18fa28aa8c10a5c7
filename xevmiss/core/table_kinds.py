"""A mark on each block of a table, since `xr.concat` keeps only the first table's attributes."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.messages import warn

KIND = "block_kind"
MIXED = (
    "This joins tables that differ in their units, or maxima with minima, and all are fitted as "
    "the first. Convert the records alike before you make their tables, or fit them apart. If "
    f"they do agree, say so with .drop_vars({KIND!r})."
)


def kind_of(extremes: Mapping[Any, object], n_blocks: int) -> xr.Variable:
    """From the extremes' attributes. It is small enough to outlast masking, as a float."""
    code = zlib.crc32(f"{extremes['extreme']} {extremes.get('units')}".encode()) % 2**20
    attrs = {"long_name": "code for the units and the kind of extreme", "units": "1"}
    return xr.Variable("block", np.full(n_blocks, code, np.int32), attrs)


def without_kinds(table: xr.Dataset) -> xr.Dataset:
    """It warns if they differ."""
    if KIND not in table.data_vars:
        return table
    mark = table.variables[KIND]
    # Masking by a lazy condition ties the mark to the record, which must not be read for it.
    codes = np.empty(0) if mark.chunks else np.ravel(mark.values)
    if len(np.unique(codes[codes > 0])) > 1:
        warn([MIXED])
    return table.drop_vars(KIND)
